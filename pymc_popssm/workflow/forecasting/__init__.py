"""Forecasts. Every value of a future year is given by the user, drawn from the model, or is time.

=============  ==================================================================================
`forecast`     the public functions, which run each scenario
`scenario`     one scenario's series, for its rules to look back on and for its result
`given`        what the names in a scenario stand for
`settings`     numbers, functions and rules, checked and matched to the future years and the sites
`years`        the labels of the future
`future`       one scenario, a year at a time; the only place where a setting replaces a value
`step`         a population's transition, or a scenario's processes, for all draws at once
`actions`      traces those processes, whose rates may change by future year
`recipes`      a compiled program for one later year of each input, year effect, survey and result
`rows`         writes those programs' graphs, with `series`, `time_axis` and `bases`
`sampler`      draws from any distribution, with random numbers that scenarios can share
`ceiling`      holds the draws that grow without bound
=============  ==================================================================================
"""

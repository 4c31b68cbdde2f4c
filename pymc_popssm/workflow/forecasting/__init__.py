"""Forecasts. Every value of a future year is given by the user, drawn from the model, or is time.

=============  ==================================================================================
`forecast`     the public functions, which run each scenario
`given`        a scenario's values, checked and matched to the future years
`future`       one scenario, a year at a time; the only place where a given value replaces another
`step`         a population's transition, or a scenario's processes, for all draws at once
`recipes`      a compiled program for one later year of each input, year effect and result
`rows`         writes those programs' graphs, with `series`, `time_axis` and `bases`
`ceiling`      holds the draws that grow without bound
=============  ==================================================================================
"""

"""Particle, Kalman and forward filters, and the likelihoods that samplers get from them.

A filter reads a *table*, which has a row for each year: the inputs that lead to that year, and the
surveys' covariates and data. So its programs know nothing of the model's parameters.

- `view` finds a population in a model, with its surveys and the graph of its table.
- `blocks` compiles its year for a block of particles, and `runner` runs the particle filter.
- `linearised` is the Kalman filter of the linear-Gaussian approximation; `forward` sums counts out.
- `marginal` joins the filters of all populations with the model's other terms, for samplers.
- `particle_filter` is the filter that users call.
"""

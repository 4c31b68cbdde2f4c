"""Sequential Monte Carlo samplers (Del Moral, Doucet and Jasra 2006).

A sample of particles goes from one density to another through the densities in between. At each
*temperature* the particles are weighted, resampled, and moved apart by Metropolis-Hastings. The
mean weights multiply to an estimate of the ratio of the two normalising constants.

`tempering` is that loop, and `moves` the Metropolis-Hastings. Neither knows of models: a
`TemperedTarget` gives them the terms of the log-density. There are two targets.

- `sample_smc` tempers in all the years at once, with a filter's estimate as their likelihood
  (`posterior`). `stages` lists the densities to pass through, `pilot` chooses the filter, `modes`
  looks for modes that tempering missed, and `evidence` takes one run through them. `fitting`
  shares the runs among workers, and `checkpoints` stores them.
- `sample_liu_west` can temper in one year at a time, with the path as part of each particle
  (`liu_west.exact`), before kernel smoothing takes over.

`docs/methods/tempering.md` and `docs/methods/liu_west.md` describe the methods.
"""

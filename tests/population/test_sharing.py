"""One draw of animals is given to several sites only if the user says so."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps

Poisson, Binomial, Bernoulli = pm.Poisson.dist, pm.Binomial.dist, pm.Bernoulli.dist
FIRST = np.arange(3) == 0


def build(step, start=lambda: Poisson(4), dims="site"):
    with pm.Model(coords={"year": range(2), "site": range(3), "age": range(2)}):
        return ps.Population(
            "a", {"n": start()}, lambda n: {"n": step(n["n"])}, time="year", dims=dims
        )


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (lambda n: Binomial(n, 0.5) + Poisson(2), {}),
        (lambda n: n + 2 * Poisson(2), {}),
        (lambda n: n + Bernoulli(0.3), {}),
        (lambda n: n + pt.round(pm.Normal.dist(20, 3)), {}),
        (lambda n: Poisson(pt.exp(-0.1 * (n + Poisson(2)))), {}),
        (lambda n: pt.maximum(n - Poisson(2), 0), {}),
        (lambda n: n - pt.minimum(n, Poisson(2)), {}),
        (lambda n: pt.switch(n > 0, n, Poisson(2)), {}),
        (lambda n: n + (n > 0) * Poisson(2), {}),
        (lambda n: np.ones(3, int) * Poisson(2), {}),
        (lambda n: Binomial(n + Poisson(2), 0.5), {}),
        (lambda n: n + Binomial(Poisson(2), [0.1, 0.2, 0.3]), {}),
        (lambda n: n + pm.Multinomial.dist(9, [0.5, 0.5])[0], {}),
        (lambda n: n[1:].inc(Poisson(2)), {}),
        (lambda n: n + Poisson(2, shape=2), {"dims": ("site", "age")}),
        (lambda n: n + Poisson(2, shape=3)[:, None], {"dims": ("site", "age")}),
        (lambda n: n, {"start": lambda: np.arange(3) + Poisson(2)}),
        (lambda n: n, {"start": lambda: Binomial(Poisson(9), 0.5)}),
        (lambda z: pt.switch(z, Bernoulli(0.8), Bernoulli(0.1)), {}),
        (lambda z: z * Bernoulli(0.8), {"start": lambda: Bernoulli(0.5)}),
    ],
)
def test_a_count_that_sites_would_share_is_refused(step, options):
    with pytest.raises(ValueError, match=r"independent draws.*shape=.*broadcast_to"):
        build(step, **options)


@pytest.mark.parametrize(
    "step",
    [
        lambda n: Poisson(n * pm.LogNormal.dist(0, 0.1)),
        lambda n: Poisson(n * Poisson(2)),
        lambda n: n + pm.Normal.dist(),
        lambda n: Binomial(n, pm.math.invlogit(np.arange(3.0) - 0.3 * Poisson(2) + 1)),
        lambda n: Poisson(n * pt.exp(np.arange(3.0) - Poisson(2))),
        lambda n: n * Bernoulli(0.9) + Poisson(2, shape=3),
        lambda n: Binomial(n, np.full(3, 0.5) + 0.2 * Bernoulli(0.5)),
        lambda n: pt.switch(Bernoulli(0.1), 0, n),
        lambda n: pt.switch(FIRST, Poisson(2), n),
        lambda n: n + FIRST * Poisson(2),
        lambda n: n + np.array([-1, 1, 0]) * Binomial(n[0], 0.5),
        lambda n: n + pm.Multinomial.dist(Poisson(5), [0.2, 0.3, 0.5]),
        lambda n: n + Poisson(2, shape=2)[[0, 0, 1]],
        lambda n: n[0].inc(Poisson(2)),
    ],
)
def test_year_effects_and_draws_for_one_cell_are_accepted(step):
    assert build(step)["n"].type.shape == (2, 3)


@pytest.mark.long
@pytest.mark.parametrize("shared", [False, True])
def test_both_ways_to_write_it_have_their_own_posterior(shared):
    """The stage is 5 and then 5 plus recruits, which two of the sites count with error."""

    def step(n):
        return n + (pt.broadcast_to(Poisson(3), (3,)) if shared else Poisson(3, shape=3))

    birds, data = build(step, lambda: 5), [[np.nan] * 3, [9, 3, np.nan]]
    with birds.model:
        birds.observe("y", lambda n: Binomial(n["n"], 0.6), data)
        idata = pm.sample(
            600,
            tune=200,
            chains=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    recruits = np.arange(40)
    seen = np.vstack([stats.binom.pmf([[9], [3]], 5 + recruits, 0.6), np.ones(40)])
    weights = stats.poisson.pmf(recruits, 3) * (seen.prod(0) * np.ones((3, 1)) if shared else seen)
    draws = idata.posterior["a_n"].values[0, :, 1] - 5
    error = draws.std(axis=0) / np.sqrt(100)  # both have over 100 effective draws
    assert (abs(draws.mean(axis=0) - weights @ recruits / weights.sum(1)) < 4 * error).all()
    assert (draws == draws[:, :1]).all() == shared

"""Single visits under vague priors: abundance can rise without bound as detection falls."""

import numpy as np
import pymc as pm
from scipy.special import expit, softmax

import pymc_popssm as ps

COUNTS = np.random.default_rng(1).poisson(2, (3, 12))


def _exact():
    """Each count is Poisson, with the product of abundance and detection as its mean."""
    grid = np.meshgrid(np.linspace(-2, 34, 721), np.linspace(-40, 40, 1601))
    rate = np.exp(grid[0]) * expit(grid[1])
    weights = softmax(
        COUNTS.sum() * np.log(rate) - COUNTS.size * rate - np.square(grid).sum(0) / 200
    )
    means = [(weights * x).sum() for x in grid]
    return [(m, np.sqrt((weights * (x - m) ** 2).sum())) for x, m in zip(grid, means, strict=True)]


REFERENCE = dict(zip(["log_abundance", "logit_detection"], _exact(), strict=True))


def build():
    with pm.Model(coords={"year": range(3), "site": range(12)}) as model:
        abundance = pm.math.exp(pm.Normal("log_abundance", 0, 10))
        detection = pm.math.invlogit(pm.Normal("logit_detection", 0, 10))

        def year(n=None):
            return {"n": pm.Poisson.dist(abundance, shape=12)}

        birds = ps.Population("birds", year(), year, time="year", dims="site")
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], detection), COUNTS)
    return model

"""A few animals at each of many sites: four simulated studies, and two published ones.

The simulated ones take a ``size`` that scales their number of sites. The others take the folder
that holds a folder of tables for each study. ``PUBLISHED`` has posterior means and sds.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps

SIMULATED = ["repeated_counts", "occupancy", "colonies", "patches"]
PUBLISHED = {
    "woodpecker": {
        "first": (0.599, 0.068),
        "survival": (0.821, 0.012),
        "recruits": (0.378, 0.017),
        "detection": (0.290, 0.009),
    },
    "crossbill": {
        "first": (0.3134, 0.0329),
        "colonisation": (0.1238, 0.0120),
        "extinction": (0.1745, 0.0218),
    },
}
invlogit = pm.math.invlogit


def _open_population(first, recruits):
    """The model of Dail and Madsen (2011). Returns the population and the detection."""
    survival, shape = pm.Uniform("survival"), len(pm.modelcontext(None).coords["site"])
    birds = ps.Population(
        "birds",
        {"n": pm.Poisson.dist(first)},
        lambda n: {
            "n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(recruits, shape=shape)
        },
        time="year",
        dims="site",
    )
    return birds, pm.Uniform("detection")


def _occupied_sites():
    first, gain, loss = (pm.Uniform(name) for name in ("first", "colonisation", "extinction"))
    return ps.Population(
        "birds",
        {"present": pm.Binomial.dist(1, first)},
        lambda n: {"present": pm.Binomial.dist(1, pt.switch(n["present"], 1 - loss, gain))},
        time="year",
        dims="site",
    )


def repeated_counts(size=1.0, n_years=8):
    """100 sites of about five animals, each counted three times a year."""
    rng, n_sites, n_years = np.random.default_rng(1), round(100 * size), int(n_years)
    n = [rng.poisson(5, n_sites)]
    while len(n) < n_years:
        n.append(rng.binomial(n[-1], 0.7) + rng.poisson(1.5, n_sites))
    counts = rng.binomial(np.array(n)[:, None], 0.5, (n_years, 3, n_sites))
    with pm.Model(coords={"year": range(n_years), "site": range(n_sites)}) as model:
        birds, p = _open_population(pm.Uniform("first", 0, 100), pm.Uniform("recruits", 0, 5))
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], p), counts)
    return model


def occupancy(size=1.0):
    """200 sites over ten years, with the number of three visits that found the species."""
    rng, n_sites = np.random.default_rng(2), round(200 * size)
    present = [rng.random(n_sites) < 0.6]
    while len(present) < 10:
        present.append(rng.random(n_sites) < 0.2 + 0.6 * present[-1])
    with pm.Model(coords={"year": range(10), "site": range(n_sites)}) as model:
        birds, p = _occupied_sites(), pm.Uniform("detection")
        found = rng.binomial(3, 0.4 * np.array(present))
        birds.observe("count", lambda n: pm.Binomial.dist(3, p * n["present"]), found)
    return model


def colonies(size=1.0):
    """30 colonies of 5 to 500 over 20 years, with effects of both. A third are missed each year."""
    rng, n_sites = np.random.default_rng(3), round(30 * size)
    n, own = [np.geomspace(5, 500, n_sites).round()], rng.normal(0.01, 0.04, n_sites)
    while len(n) < 20:
        n.append(rng.poisson(n[-1] * np.exp(own + rng.normal(0, 0.1))))
    counts = np.where(rng.random((20, n_sites)) < 0.3, np.nan, rng.poisson(n))
    coords = {"year": range(20), "interval": range(19), "site": range(n_sites)}
    with pm.Model(coords=coords) as model:
        by_site = pm.HalfNormal("site_sd", 0.1) * pm.Normal("site_effect", dims="site")
        by_year = pm.HalfNormal("year_sd", 0.2) * pm.Normal("year_effect", dims="interval")
        birds = ps.Population(
            "birds",
            {"n": pm.Poisson.dist(pm.LogNormal("first", 4, 1.5, dims="site"))},
            lambda n, growth: {"n": pm.Poisson.dist(n["n"] * pt.exp(growth + by_site))},
            inputs={"growth": pm.Normal("trend", 0, 0.1) + by_year},
            time="year",
            interval="interval",
            dims="site",
        )
        birds.observe("count", lambda n: pm.Poisson.dist(n["n"]), counts)
    return model


def patches(size=1.0):
    """12 patches of up to 40 animals over 15 years, whose young settle in those nearby."""
    rng, n_sites = np.random.default_rng(4), round(12 * size)
    x, y = rng.random((2, n_sites, 1))
    distance = np.hypot(x - x.T, y - y.T)
    n, near = [rng.poisson(12, n_sites)], np.exp(-distance / 0.15)
    while len(n) < 15:
        n.append(rng.binomial(n[-1], 0.6) + rng.poisson(0.42 * (n[-1] / near.sum(axis=1)) @ near))
    counts = rng.binomial(np.array(n)[:, None], 0.6, (15, 2, n_sites))
    with pm.Model(coords={"year": range(15), "site": range(n_sites)}) as model:
        survival, young = pm.Beta("survival", 6, 4), pm.LogNormal("young", -1, 0.5)
        closeness = -pm.Data("distance", distance) / pm.LogNormal("reach", -2, 0.5)
        settling, p = young * pm.math.softmax(closeness, axis=1), pm.Uniform("detection")
        birds = ps.Population(
            "birds",
            {"n": pm.Poisson.dist(12)},
            lambda n: {
                "n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(n["n"] @ settling)
            },
            time="year",
            dims="site",
        )
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], p), counts)
    return model


def _coords(rows, site="site"):
    return {"year": range(rows["year"].min(), rows["year"].max() + 1), site: np.unique(rows[site])}


def woodpecker(folder):
    """Kéry and Royle (2021), section 2.5.6: 10,435 visits to 267 quadrats."""
    rows = pd.read_csv(Path(folder, "green_woodpecker", "counts.csv"))
    with pm.Model(coords=_coords(rows)) as model:
        birds, p = _open_population(pm.Uniform("first", 0, 100), pm.Uniform("recruits", 0, 5))
        at = rows[["year", "site"]]
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], p), rows["count"], at=at)
    return model


def crossbill(folder, detection="constant"):
    """Dynamic occupancy of the same quadrats. Detection may vary by year and ``"date"``."""
    rows = pd.read_csv(Path(folder, "crossbill", "visits.csv")).dropna()
    with pm.Model(coords=_coords(rows)) as model:
        birds, day = _occupied_sites(), ((rows["day"] - 54.2882) / 22.0319).to_numpy()
        if detection == "date":
            by_year = pm.Normal("by_year", 0, 1.5, dims="year")[rows["year"].to_numpy() - 1999]
            p = invlogit(by_year + pm.Normal("slope") * day + pm.Normal("curve") * day**2)
        else:
            p = pm.Uniform("detection") * np.ones(len(rows))
        birds.observe(
            "count",
            lambda n, p: pm.Bernoulli.dist(p * n["present"]),
            rows["detected"],
            inputs={"p": p},
            at=rows[["year", "site"]],
        )
    return model

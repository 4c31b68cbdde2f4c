"""Woodchat shrikes (Schaub and Kéry 2022, section 10.5): the viability of about ten pairs."""

import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps

OPTIONS = {
    "do nothing": {},
    "20% more young": {"f": lambda f: 1.2 * f},
    "steadier survival": {"sa_sd": lambda sd: sd / 2**0.5},  # half the variance
    "releases": ps.Release("adult", [3] * 5 + [0] * 10),
}
TARGETS = {
    "extinct": lambda future: (future["total"] == 0).any("year"),
    "over 20 pairs": lambda future: future["total"].isel(year=-1) > 20,
}
PUBLISHED_RISK = 0.229


def by_year(name, upper, link, inverse, dims):
    mean, sd = pm.Uniform(f"{name}_mean", 0, upper), pm.Uniform(f"{name}_sd", 0, 10)
    effect = pm.Normal(f"{name}_effect", 0, sd, dims=dims)
    return pm.Deterministic(name, inverse(link(mean) + effect), dims=dims)


def build(folder):
    folder = folder / "woodchat"
    years = ps.read_table(folder / "years.csv")
    young, adults = (ps.read_marray(folder / f"marray_{a}.csv") for a in ("juvenile", "adult"))
    with pm.Model(coords={"year": years.index, "interval": years.index[:-1]}) as model:
        # The survival of juveniles and of adults, and the female fledglings of a brood.
        sj, sa = (by_year(n, 1, pm.math.logit, pt.sigmoid, "interval") for n in ("sj", "sa"))
        f = by_year("f", 10, pt.log, pt.exp, "year")

        def transition(n, sj, sa, f):
            total = n["yearling"] + n["adult"]
            recruits = pm.Poisson.dist(sj * f * total)
            return {"yearling": recruits, "adult": pm.Binomial.dist(total, sa)}

        first = {stage: pm.DiscreteUniform.dist(1, 50) for stage in ("yearling", "adult")}
        rates = {"sj": sj, "sa": sa, "f": f[:-1]}
        birds = ps.Population(
            "shrikes", first, transition, inputs=rates, time="year", interval="interval"
        )
        pm.Deterministic("total", birds["yearling"] + birds["adult"], dims="year")
        sd, p = pm.Uniform("count_sd", 0.5, 50), pm.Uniform("p")
        birds.observe(
            "pairs", lambda n: pm.Normal.dist(n["yearling"] + n["adult"], sd), years.pairs
        )
        pm.Poisson("fledglings", f * years["broods"].to_numpy(), observed=years["fledglings"])
        ps.CormackJollySeber("young", ps.by_age([sj, sa], len(young)), p, observed=young)
        ps.CormackJollySeber("adults", sa, p, observed=adults)
    return model


def plot(idata):
    idata = ps.forecast(idata, years=15, scenarios=OPTIONS, random_seed=1)
    print(ps.decision_table(idata, TARGETS).round(3).to_string())
    print(f"The published risk of extinction, if nothing is done, is {PUBLISHED_RISK}.")
    return ps.plots.forecast(idata, "total", observed="pairs")


if __name__ == "__main__":
    main("woodchat", build, plot)

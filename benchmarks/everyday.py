"""Textbook models on simulated data, each written in the ways that its users write it.

Each function takes a factor for the size of the population, and simulates its own data.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps


def _with_simulated_data(build, **truth):
    """``build(data)`` looks each stream up in ``data``, and at first finds none."""
    blank = pm.do(build({}), truth)
    names = [rv.name for rv in blank.observed_RVs]
    draws = pm.draw([blank[name] for name in names], random_seed=1, mode="FAST_COMPILE")
    return build(dict(zip(names, draws, strict=True)))


def _years(n, **others):
    return pm.Model(coords={"year": range(n), "interval": range(n - 1)} | others)


def census(size, error="none"):
    """Two stages whose total is known exactly, or to within ``"one"`` animal."""

    def build(data):
        with _years(24) as model:
            survival, births = pm.Beta("survival", 16, 4), pm.LogNormal("births", -1, 0.5)
            first = {"calf": pm.Poisson.dist(150 * size), "cow": pm.Poisson.dist(600 * size)}

            def transition(n):
                cows = pm.Binomial.dist(n["calf"] + n["cow"], survival)
                return {"calf": pm.Poisson.dist(births * n["cow"]), "cow": cows}

            def total(n):
                count = n["calf"] + n["cow"]
                return count if error == "none" else pm.Normal.dist(count, 1)

            herd = ps.Population("herd", first, transition, time="year")
            herd.observe("total", total, data.get("total"))
        return model

    return _with_simulated_data(build, survival=0.8, births=0.26)


def cull(size):
    """A park's deer, counted exactly after a cull of known size."""

    def build(data):
        with _years(20) as model:
            survival, births = pm.Beta("survival", 18, 2), pm.LogNormal("births", -1, 0.5)
            processes = [
                ps.Survival({"deer": survival}),
                ps.Birth("deer", into="deer", rate=births),
                ps.Harvest("deer", number="shot"),
            ]
            park = ps.Population(
                "park",
                {"deer": pm.Poisson.dist(500 * size)},
                ps.LifeCycle(["deer"], processes),
                inputs={"shot": np.round(size * np.resize([10, 30, 0, 20], 19))},
                time="year",
            )
            park.observe("count", lambda n: n["deer"], data.get("count"))
        return model

    return _with_simulated_data(build, survival=0.88, births=0.2)


def age_at_harvest(size):
    """Five ages, the bag of each known exactly, and a rough survey of them all."""

    def build(data):
        with _years(18, age=range(5)) as model:
            survival, shot = pm.Beta("survival", 16, 4), pm.Beta("shot", 2, 6)
            born = pm.LogNormal("born", np.log(1500 * size), 0.5)

            def hunted(alive):
                return {"alive": alive, "bag": pm.Binomial.dist(alive, shot)}

            def transition(n):
                older = pm.Binomial.dist((n["alive"] - n["bag"])[:-1], survival)
                return hunted(pt.concatenate([pm.Poisson.dist(born, shape=1), older]))

            def first():
                return hunted(pm.Poisson.dist(born * 0.6 ** np.arange(5)))

            boar = ps.Population("boar", first, transition, time="year", dims="age")
            boar.observe("bags", lambda n: n["bag"], data.get("bags"))
            boar.observe(
                "survey", lambda n: pm.Normal.dist(n["alive"].sum(), 500 * size), data.get("survey")
            )
        return model

    return _with_simulated_data(build, survival=0.8, shot=0.25, born=1500.0 * size)


def ricker(size, effects="centred"):
    """Year effects that are ``"centred"``, ``"scaled"``, or drawn ``"inside"`` the transition."""

    def build(data):
        with _years(40) as model:
            rate, capacity = (
                pm.HalfNormal("rate"),
                pm.LogNormal("capacity", np.log(1500 * size), 0.5),
            )
            sd, error = pm.HalfNormal("sd", 0.5), pm.HalfNormal("error", 0.1)
            inputs = {}
            if effects == "centred":
                inputs["effect"] = pm.Normal("effect", 0, sd, dims="interval")
            elif effects == "scaled":
                inputs["effect"] = sd * pm.Normal("effect", dims="interval")

            def transition(n, effect=None):
                effect = pm.Normal.dist(0, sd) if effect is None else effect
                growth = pt.exp(rate * (1 - n["adult"] / capacity) + effect)
                return {"adult": pm.Poisson.dist(n["adult"] * growth)}

            first = {"adult": pm.DiscreteUniform.dist(int(300 * size), int(3000 * size))}
            moths = ps.Population("moths", first, transition, inputs=inputs, time="year")
            moths.observe(
                "index", lambda n: pm.LogNormal.dist(pt.log(n["adult"]), error), data.get("index")
            )
        return model

    return _with_simulated_data(build, rate=0.5, capacity=1500.0 * size, sd=0.25, error=0.06)


def random_walk(size):
    """Log abundance with a drift, and both sds unknown."""

    def build(data):
        with _years(25) as model:
            drift, sd, error = pm.Normal("drift"), pm.Uniform("sd"), pm.Uniform("error")
            walk = ps.Population(
                "walk",
                {"level": pm.Normal.dist(np.log(200 * size), 3)},
                lambda n: {"level": pm.Normal.dist(n["level"] + drift, sd)},
                time="year",
            )
            walk.observe("index", lambda n: pm.Normal.dist(n["level"], error), data.get("index"))
        return model

    return _with_simulated_data(build, drift=0.01, sd=0.08, error=0.08)


def releases(size):
    """A population founded by known releases, with nearly every animal seen."""

    def build(data):
        with _years(18) as model:
            young, adult = pm.Beta("young", 2, 2), pm.Beta("adult", 2, 2)
            births, seen = pm.LogNormal("births", -0.5, 0.7), pm.Beta("seen", 17, 3)

            def transition(n, freed):
                adults = pm.Binomial.dist(n["chick"], young) + pm.Binomial.dist(n["adult"], adult)
                return {"adult": adults + freed, "chick": pm.Poisson.dist(births * adults)}

            freed = np.ceil(size * np.array([12, 9, 0, 7, 7] + [0] * 12)).astype(int)
            kites = ps.Population(
                "kites", {"chick": 0, "adult": 0}, transition, inputs={"freed": freed}, time="year"
            )
            for stage in ("chick", "adult"):
                name = f"{stage}s_seen"
                kites.observe(name, lambda n, s=stage: pm.Binomial.dist(n[s], seen), data.get(name))
        return model

    return _with_simulated_data(build, young=0.5, adult=0.82, births=0.5, seen=0.88)


def integrated(size, priors="vague"):
    """Counts, nests and collars. The year effects are centred, with the ``"vague"`` priors of a
    JAGS program, or are ``"correlated"``."""
    rng, n_years = np.random.default_rng(1), 20
    rates = 1 / (1 + np.exp(-rng.normal([-0.8, 0.4], [0.3, 0.02], (n_years - 1, 2))))
    counts = [round(200 * size)]
    for young, adult in rates:
        counts.append(rng.poisson(counts[-1] * 1.3 * young) + rng.binomial(counts[-1], adult))

    with _years(n_years, age=["young", "adult"]) as model:
        mean, dims = pm.Normal("mean", 0, 31.6, dims="age"), ("interval", "age")
        if priors == "vague":
            precision = pm.Gamma("precision", 0.001, 0.001)
            sds = pt.stack([pm.Uniform("sd", 0, 1000), precision**-0.5])
            survival = pm.math.invlogit(pm.Normal("logit", mean, sds, dims=dims))
        else:
            root = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(shape=2))[0]
            survival = pm.math.invlogit(pm.MvNormal("logit", mean, chol=root, dims=dims))
        brood, error = pm.Uniform("brood", 0, 10), pm.Uniform("error", 0, 1000)

        def transition(n, survival):
            recruits = pm.Poisson.dist(n["pairs"] * brood / 2 * survival[0])
            return {"pairs": recruits + pm.Binomial.dist(n["pairs"], survival[1])}

        first = {"pairs": pm.DiscreteUniform.dist(1, int(1000 * size))}
        birds = ps.Population(
            "birds", first, transition, inputs={"survival": survival}, time="year"
        )
        seen = rng.normal(counts, 8 * size)
        birds.observe("count", lambda n: pm.Normal.dist(n["pairs"], error), seen)
        pm.Binomial("collars", 60, survival, observed=rng.binomial(60, rates))
        pm.Poisson("nests", 30 * brood, observed=rng.poisson(30 * 2.6, n_years))
    return model

"""Four case studies of Schaub and Kéry (2022), written as their equations read.

Each function takes the folder that holds a folder of tables for each study. ``PUBLISHED`` has the
book's posterior means and sds.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps

PUBLISHED = {
    "elk": {
        "h": (
            [0.116, 0.145, 0.086, 0.085, 0.080, 0.182],
            [0.012, 0.018, 0.011, 0.013, 0.013, 0.036],
        ),
        "s": (
            [0.851, 0.929, 0.934, 0.951, 0.817, 0.792],
            [0.068, 0.046, 0.044, 0.046, 0.071, 0.082],
        ),
        "f": ([0.259, 0.300, 0.316, 0.207, 0.140], [0.035, 0.038, 0.043, 0.034, 0.034]),
    },
    "grouse": {
        "rho_mean": (2.175, 0.163),
        "g": (0.493, 0.021),
        "p_mean": (0.430, 0.038),
        "rho_sd": (0.298, 0.065),
        "p_sd": (0.376, 0.112),
    },
    "hoopoes": {
        "phi_j_mean": (0.122, 0.012),
        "phi_a_mean": (0.363, 0.020),
        "delta": (0.459, 0.125),
        "g": (0.154, 0.055),
        "omega_mean": (19.886, 3.032),
        "omega_sd": (0.178, 0.143),
        "phi_j_sd": (0.278, 0.101),
        "count_sd": (2.807, 2.163),
    },
}
logit, invlogit = pm.math.logit, pm.math.invlogit


def elk(folder):
    """Chapter 17: age at harvest, a survey of hunters and radio-tracking."""
    harvest, years, first = (
        pd.read_csv(Path(folder, "elk", f"{name}.csv"), index_col=0)
        for name in ("harvest", "years", "initial")
    )
    fates = years.filter(like="radio").to_numpy()
    coords = {"year": years.index, "interval": years.index[:-1], "age": first.index}
    with pm.Model(coords=coords) as model:
        h, s, r = (pm.Uniform(name, dims="year") for name in "hsr")
        f = pm.Uniform("f", dims="interval")

        def transition(n, f, survival):
            calves = pm.Poisson.dist(f * n["cows"][1:].sum(), shape=1)
            return {"cows": pt.concatenate([calves, pm.Binomial.dist(n["cows"][:-1], survival)])}

        herd = ps.Population(
            "elk",
            {"cows": pm.Poisson.dist(first["prior_mean"].to_numpy())},
            transition,
            inputs={"f": f, "survival": ((1 - h) * s)[:-1]},
            time="year",
            dims="age",
        )
        herd.observe(
            "shot", lambda n, p: pm.Binomial.dist(n["cows"], p), harvest, inputs={"p": h * r}
        )
        pm.Binomial("reported", years["hunters_surveyed"], r, observed=years["hunters_reported"])
        chances = pt.stack([h, (1 - h) * (1 - s), (1 - h) * s], axis=1)
        pm.Multinomial("radio", fates.sum(axis=1), chances, observed=fates)
    return model


def grouse(folder, chicks="split"):
    """Chapter 15. The chicks are one Poisson draw that is ``"split"`` by sex, or ``"two"``."""
    years = pd.read_csv(Path(folder, "black_grouse", "years.csv"), index_col=0)
    radio = pd.read_csv(Path(folder, "black_grouse", "radio_summary.csv"))
    levels = {
        "age": ["juvenile", "adult"],
        "sex": ["female", "male"],
        "season": ["spring", "summer", "autumn", "winter"],
    }
    radio = radio.set_index(list(levels)).loc[pd.MultiIndex.from_product(levels.values())]
    with pm.Model(coords={"year": years.index} | levels) as model:
        s, g = pm.Uniform("s", dims=tuple(levels)), pm.Uniform("g")
        rho_mean, rho_sd = pm.Uniform("rho_mean", 0, 5), pm.Uniform("rho_sd")
        rho = pt.exp(pm.Normal("log_rho", pt.log(rho_mean), rho_sd, dims="year"))
        p_mean, p_sd = pm.Uniform("p_mean"), pm.Uniform("p_sd", 0, 5)
        p = invlogit(pm.Normal("logit_p", logit(p_mean), p_sd, dims="year"))
        to_spring = s[..., 1] ** 0.5 * s[..., 2] ** 2 * s[..., 3] ** 5 * s[1, :, 0]

        def summer(yearlings, older, rho):
            adults = pm.Binomial.dist(yearlings + older, s[1, :, 0] * s[1, :, 1] ** 2.5)
            if chicks == "split":
                brood = pm.Poisson.dist(rho * adults[0])
                young = pt.stack([females := pm.Binomial.dist(brood, g), brood - females])
            else:
                young = pm.Poisson.dist(rho * adults[0] * pt.stack([g, 1 - g]))
            return {"spring": yearlings + older, "adults": adults, "chicks": young}

        birds = ps.Population(
            "grouse",
            lambda: summer(*(pm.DiscreteUniform.dist(1, 100, shape=2) for _ in "yo"), rho[0]),
            lambda n, rho: summer(
                pm.Binomial.dist(n["chicks"], to_spring[0]),
                pm.Binomial.dist(n["adults"], to_spring[1]),
                rho,
            ),
            inputs={"rho": rho[1:]},
            time="year",
            dims="sex",
        )
        birds.observe("leks", lambda n: pm.Poisson.dist(n["spring"][1]), years["spring_males"])
        seen = years[["summer_females", "summer_males"]].to_numpy()
        birds.observe("seen", lambda n, p: pm.Binomial.dist(n["adults"], p), seen, inputs={"p": p})
        pm.Poisson("broods", rho * seen[:, 0], observed=years["summer_chicks"])
        sexed = years[["chicks_sexed", "chicks_female"]].dropna().to_numpy()
        pm.Binomial("sexed", sexed[:, 0], g, observed=sexed[:, 1])
        pm.Binomial("radio", radio["at_risk"].to_numpy(), s.ravel(), observed=radio["survived"])
    return model


def hoopoes(folder):
    """Chapter 14: two unseen classes of mothers, and immigration."""
    folder = Path(folder, "hoopoe")
    pairs = pd.read_csv(folder / "counts.csv", index_col=0)["pairs"]
    broods = pd.read_csv(folder / "fledglings.csv")
    coords = {"year": pairs.index, "interval": pairs.index[:-1], "class": ["low", "high"]}
    with pm.Model(coords=coords) as model:

        def by_year(name, upper, spread, link, dims):
            mean, sd = pm.Uniform(f"{name}_mean", 0, upper), pm.Uniform(f"{name}_sd", *spread)
            return pm.Normal(name, link(mean), sd, dims=dims)

        phi_j, phi_a = (
            invlogit(by_year(name, 1, (0, 3), logit, "interval")) for name in ("phi_j", "phi_a")
        )
        omega = pt.exp(by_year("omega", 50, (0.001, 5), pt.log, "year"))
        alpha = pm.Normal("alpha", 0, 10) + pm.HalfNormal("delta", 10) * np.arange(2)
        rho_sd = pm.Uniform("rho_sd", 0.001, 2, dims="class")
        rho = pt.exp(pm.Normal("log_rho", alpha, rho_sd, dims=("year", "class")))
        g = pm.Uniform("g", 0, 0.5)

        def split(total):
            return pt.stack([low := pm.Binomial.dist(total, 1 - g), total - low])

        def first_year():
            totals = [pm.DiscreteUniform.dist(1, 50) for _ in "rs"] + [pm.Poisson.dist(omega[0])]
            return {"females": sum(map(split, totals))}

        def transition(n, phi_j, phi_a, rho, omega):
            recruits = pm.Poisson.dist(phi_j * (rho * n["females"]).sum() / 2)
            survivors = pm.Binomial.dist(n["females"], phi_a)
            return {"females": split(recruits) + survivors + split(pm.Poisson.dist(omega))}

        rates = {"phi_j": phi_j, "phi_a": phi_a, "rho": rho[:-1], "omega": omega[1:]}
        birds = ps.Population(
            "hoopoes", first_year, transition, inputs=rates, time="year", dims="class"
        )
        count_sd = pm.Uniform("count_sd", 0.4, 20)
        birds.observe("pairs", lambda n: pm.Normal.dist(n["females"].sum(), count_sd), pairs)

        p_j, p_a, k = pm.Uniform("p_j"), pm.Uniform("p_a"), len(pairs) - 1
        young, adults = (ps.read_marray(folder / f"marray_{a}.csv") for a in ("juvenile", "adult"))
        survival, recapture = ps.by_age([phi_j, phi_a], k), ps.by_age([p_j, p_a], k)
        ps.CormackJollySeber("young", survival, recapture, observed=young)
        ps.CormackJollySeber("adults", phi_a, p_a, observed=adults)

        mother, year = pd.factorize(broods["mother"])[0], pairs.index.get_indexer(broods["year"])
        brood = pm.Normal.dist(rho[year], pm.Uniform("brood_sd", 0.001, 5))
        each = pm.logp(brood, broods[["fledglings"]].to_numpy(float))
        by_class = pt.zeros((mother.max() + 1, 2))[mother].inc(each)
        pm.Potential(
            "mothers", pt.logaddexp(pt.log(1 - g) + by_class[:, 0], pt.log(g) + by_class[:, 1])
        )
    return model


def bats(folder):
    """Chapter 13, first model: exact births, and survivals with correlated year effects."""
    years = pd.read_csv(Path(folder, "horseshoe_bat", "years.csv"), index_col=0)
    marks = pd.read_csv(Path(folder, "horseshoe_bat", "marray.csv"))
    k, born = len(years) - 1, years["newborn"].to_numpy()
    coords = {"year": years.index, "interval": years.index[:-1], "sex": ["female", "male"]}
    with pm.Model(coords=coords | {"age": [1, 2, 3]}) as model:
        sds = pm.Uniform.dist(0.001, 10, shape=6)
        root = pm.LKJCholeskyCov("root", n=6, eta=1, sd_dist=sds)[0]
        s_mean = pm.Uniform("s_mean", shape=6)
        s = invlogit(pm.MvNormal("logit_s", logit(s_mean), chol=root, shape=(k, 6)))
        s = s.reshape((k, 2, 3))
        q_mean, q_sd = (
            pm.Uniform(n, 0, m, dims=("sex", "age")) for n, m in [("q_mean", 1), ("q_sd", 5)]
        )
        q = invlogit(pm.Normal("logit_q", logit(q_mean), q_sd, dims=("year", "sex", "age")))
        rho_mean, rho_sd = pm.Uniform("rho_mean"), pm.Uniform("rho_sd", 0, 10)
        rho = invlogit(pm.Normal("logit_rho", logit(rho_mean), rho_sd, dims="year"))
        share, count_sd = pm.Beta("share", 289, 293), pm.Uniform("count_sd", 0.5, 20)

        def transition(n, s, born):
            young = pt.stack([females := pm.Binomial.dist(born, share), born - females])
            before = pt.stack([young, n["n"][:, 0], n["n"][:, 1] + n["n"][:, 2]], axis=1)
            return {"n": pm.Binomial.dist(before, s)}

        colony = ps.Population(
            "bats",
            {"n": pm.DiscreteUniform.dist(1, np.array([[50, 50, 100]] * 2))},
            transition,
            inputs={"s": s, "born": born[:-1]},
            time="year",
            dims=("sex", "age"),
        )
        colony.observe(
            "born", lambda n, rho: pm.Binomial.dist(n["n"][0, 2], rho), born, inputs={"rho": rho}
        )
        colony.observe(
            "exits",
            lambda n, q: pm.Normal.dist((q * n["n"]).sum(), count_sd),
            years["exit_count"],
            inputs={"q": q},
        )

        effort = years["recapture"].to_numpy()[1:, None, None]
        caught = q[1:] * (effort == "full")
        caught += pm.Uniform("partial", dims=("sex", "age")) * (effort == "partial")
        for (sex, age), rows in marks.groupby(["sex", "age_class"]):
            table, x = np.zeros((k, k + 1), int), coords["sex"].index(sex)
            again = (rows["next_year"] - years.index[1]).fillna(k).astype(int)
            np.add.at(table, (rows["release_year"] - years.index[0], again), rows["bats"])
            rates = [ps.by_age([v[:, x, a] for a in range(age - 1, 3)], k) for v in (s, caught)]
            ps.CormackJollySeber(f"{sex}{age}", *rates, observed=table)
    return model

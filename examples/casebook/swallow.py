"""Barn swallows at nine Swiss sites (Schaub and Kéry 2022, chapter 16): synchrony of rates."""

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps

STAGES = ["recruits", "survivors", "immigrants"]


def spread(name, **options):
    precision = pm.Gamma(f"{name}_precision", 0.001, 0.001, **options)
    return pm.Deterministic(f"{name}_sd", precision**-0.5, **options)


def rate(name, link, dim):
    """Site means, year effects that the sites share, and effects of each site and year."""
    mean = pm.Normal(f"{name}_mean", 0, 31.62, dims="site")
    shared = pm.Normal(f"{name}_year", 0, spread(f"{name}_year"), dims=dim)
    own = pm.Normal(f"{name}_own", 0, spread(f"{name}_own"), dims=(dim, "site"))
    return pm.Deterministic(name, link(mean + shared[:, None] + own), dims=(dim, "site"))


def build(folder):
    names = "sites", "site_years", "marray"
    sites, rows, marks = (pd.read_csv(folder / "barn_swallow" / f"{n}.csv") for n in names)
    years, labels = range(1997, 2004), {"site": sites["site"], "age": ["juvenile", "adult"]}
    at = rows["year"].to_numpy() - years[0], pd.Index(sites["site"]).get_indexer(rows["site"])

    def known(value, *columns):
        """A rate and some columns, for the rows that have them all."""
        has = rows[list(columns)].notna().all(axis=1).to_numpy()
        return value[at][has], *rows.loc[has, list(columns)].to_numpy().T

    with pm.Model(coords={"year": years, "interval": years[:-1]} | labels) as model:
        phi_j, phi_a = (rate(name, pt.sigmoid, "interval") for name in ("phi_j", "phi_a"))
        omega, again = rate("omega", pt.exp, "interval"), rate("again", pt.sigmoid, "year")
        chance, first, second = known(again, "first_broods", "second_broods")
        pm.Binomial("second_broods", first, chance, observed=second)
        fledged = 0
        for i, share in ((1, 1), (2, again)):
            clutch, success = (
                rate(f"clutch{i}", pt.exp, "year"),
                rate(f"success{i}", pt.sigmoid, "year"),
            )
            mean, broods, eggs = known(clutch, f"broods{i}", f"eggs{i}")
            pm.Poisson(f"eggs{i}", mean * broods, observed=eggs)
            chance, eggs, young = known(success, f"eggs{i}", f"fledglings{i}")
            pm.Binomial(f"fledglings{i}", eggs, chance, observed=young)
            fledged += share * clutch * success

        def transition(n, recruitment, phi_a, omega):
            pairs = sum(n.values())
            return {
                "recruits": pm.Poisson.dist(recruitment * pairs),
                "survivors": pm.Binomial.dist(pairs, phi_a),
                "immigrants": pm.Poisson.dist(omega * pairs),
            }

        birds = ps.Population(
            "swallows",
            {s: pm.DiscreteUniform.dist(1, sites["initial_max"].to_numpy()) for s in STAGES},
            transition,
            inputs={"recruitment": fledged[:-1] * phi_j / 2, "phi_a": phi_a, "omega": omega},
            time="year",
            dims="site",
            first_year=sites["first_year"],
        )
        birds.observe(
            "pairs",
            lambda n, sd: pm.LogNormal.dist(pt.log(sum(n.values())), sd),
            rows["pairs"],
            inputs={"sd": spread("count", dims="site")[at[1]]},
            at=rows[["year", "site"]],
        )

        columns = marks["release_year"], marks["next_year"], marks["birds"]
        tables = ps.tabulate_marray(*columns, years=years, by=marks[["age", "site"]], labels=labels)
        p_j, p_a = (pm.Uniform(name, dims=("site", "interval")) for name in ("p_j", "p_a"))
        by_age = ps.by_age([phi_j.T, phi_a.T], 6), ps.by_age([p_j, p_a], 6)
        ps.CormackJollySeber("juveniles", *by_age, observed=tables[0])
        ps.CormackJollySeber("adults", phi_a.T, p_a, observed=tables[1])
    return model


def plot(idata):
    return ps.plots.trajectory(idata, [f"swallows_{s}" for s in STAGES], observed="pairs")


if __name__ == "__main__":
    main("swallow", build, plot)

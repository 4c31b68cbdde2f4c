"""Five peels of the Norwegian lynx, whose family groups are counted and whose females are shot."""

import pandas as pd
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

TABLE = pd.read_csv(folder_with("lynx.csv") / "lynx.csv", index_col=0)


def build(last=2021):
    table = TABLE.loc[:last]
    with pm.Model(coords={"year": table.index}) as model:
        growth, spread = pm.TruncatedNormal("growth", 1.2, 10, lower=0), pm.Uniform("spread", 0, 5)
        share, error = pm.Beta("share", mu=0.44, sigma=0.03), pm.Uniform("error", 0, 100)
        lynx = ps.Population(
            "lynx",
            {"n": pm.Normal.dist(69, 10) / share},
            lambda n, shot: {
                "n": pm.math.maximum(1, (n["n"] - shot) * pm.Normal.dist(growth, spread))
            },
            inputs={"shot": table["females_shot"].iloc[:-1]},
            time="year",
        )
        lynx.observe(
            "count", lambda n: pm.Normal.dist(share * n["n"], error), table["family_groups"]
        )
    return model


def measure(model, seed):
    found = ps.retrospective(build, range(2016, 2022), cores=1, random_seed=seed, progressbar=False)
    return {"mohn_rho": float(found.mohn_rho["lynx_n"])}

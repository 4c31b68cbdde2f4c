"""What the cases share: their command line, the table beside the published one, and a figure."""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm


def beside_published(case, posterior):
    """``gap`` is the difference in sds, and ``z`` in errors: both runs', and that of rounding."""
    rows = pd.read_csv(Path(__file__).with_name("published.csv"), dtype=str, keep_default_na=False)
    rows, table = rows[rows["case"] == case], {}
    sizes = pd.to_numeric(rows["n_eff"])
    for row, size in zip(rows.itertuples(), sizes.fillna(sizes.min()), strict=True):
        draws = posterior[row.quantity]
        for dim, label in zip(draws.dims[2:], row.labels.split(), strict=True):
            draws = draws.isel({dim: list(map(str, draws[dim].values)).index(label)})
        draws, mean, sd = draws.values.astype(float), float(row.mean), float(row.sd)
        rounding = 10.0 ** -len(row.mean.partition(".")[2]) / np.sqrt(12)
        error = np.sqrt(sd**2 / size + draws.var() / float(az.ess(draws)) + rounding**2)
        gap = draws.mean() - mean
        name = f"{row.quantity} {row.labels}".strip()
        table[name] = draws.mean(), draws.std(), mean, sd, gap / max(sd, rounding), gap / error
    columns = ["mean", "sd", "published", "its sd", "gap", "z"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns)


def main(case, build, plot, shown=(), derive=None, **choices):
    """Fit a case. ``shown`` are the variables to print if there are no published values."""
    parser = argparse.ArgumentParser(description=f"The {case} of Schaub and Kéry (2022).")
    parser.add_argument("--data", metavar="FOLDER", type=Path, required=True, help="see tables.py")
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    for name, values in choices.items():
        parser.add_argument(f"--{name}", type=type(values[0]), choices=values, default=values[0])
    options = vars(parser.parse_args())
    draws, folder = options.pop("draws"), options.pop("data")
    with build(folder, **options):
        idata = pm.sample(draws, tune=min(draws, 1000), random_seed=1)
        if derive:
            derive(idata, folder)
        table = az.summary(idata, list(shown)) if shown else beside_published(case, idata.posterior)
        print(table.round(3).to_string())
        np.ravel(plot(idata))[0].figure.savefig(f"{case}.png")

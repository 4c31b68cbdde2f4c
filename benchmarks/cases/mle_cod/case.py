"""North Sea cod: a state-space catch-at-age model (Nielsen and Berg 2014) with 636 states and 34
parameters, by Laplace's method."""

import numpy as np
import pandas as pd

from benchmarks.case import find, folder_with
from benchmarks.likelihood import measure  # noqa: F401

YEARS, FOLDER = np.arange(1963, 2016), folder_with("cod_catch.csv")
DATA = {
    name: pd.read_csv(FOLDER / f"cod_{name}.csv", index_col=0).reindex(YEARS).to_numpy()
    for name in ("catch", "q1", "q3", "m")
}
#: The years whose catches were misreported, each by its own factor.
SCALED = 1.0 * np.equal.outer(YEARS, np.arange(1993, 2006))


def build():
    return find(["cod"])[0].load()["build"]()


def tmb():
    start = {"log_sd_f": np.log([0.5, 0.5]), "log_sd_n": np.zeros(2), "log_sd": np.zeros(7)}
    start |= {"logit_rho": 0, "log_q": np.full(9, -4), "log_scale": np.zeros(13)}
    start |= {"u_n": np.full((len(YEARS), 6), 10), "u_f": np.full((len(YEARS), 6), -1)}
    data = {"caught": DATA["catch"], "q1": DATA["q1"], "q3": DATA["q3"], "m": DATA["m"]}
    return data | {"scaled": SCALED}, start

"""Four correlated random walks of harbour seals' log counts, by maximum likelihood."""

import numpy as np
import pandas as pd

from benchmarks.case import find, folder_with
from benchmarks.likelihood import measure  # noqa: F401

FILE = folder_with("harbour_seals.csv") / "harbour_seals.csv"
COUNTS = pd.read_csv(FILE, index_col=0).iloc[:, :4]


def build():
    return find(["harbour_seals"])[0].load()["build"]()


def tmb():
    start = {"drift": 0, "logit": 0, "log_process": np.log(0.3), "log_error": np.log([0.3] * 4)}
    return {"y": COUNTS}, start | {"u_x": np.full(COUNTS.shape, 6.5)}

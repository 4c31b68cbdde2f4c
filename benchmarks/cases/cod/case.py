"""The model of examples/assessments/cod.py. The reference is from a separate program."""

import numpy as np
import pandas as pd

from benchmarks.case import example, folder_with

FOLDER = folder_with("cod_catch.csv")
REFERENCE = {
    "sd_f": ([0.1787, 0.1071], [0.0446, 0.0141]),
    "sd_n": ([0.7565, 0.1122], [0.0857, 0.0175]),
    "rho": (0.8817, 0.057),
    "sd_obs": (
        [0.633, 0.2486, 0.0647, 0.5001, 0.2369, 0.4046, 0.2723],
        [0.074, 0.0364, 0.0191, 0.0704, 0.0194, 0.0666, 0.0276],
    ),
}


def build():
    return example("cod").build(FOLDER)


def stan(seen, draw):
    M = pd.read_csv(FOLDER / "cod_m.csv", index_col=0).loc[:2015]
    data = {"Y": len(M), "M": M.to_numpy(), "first_doubted": M.index.get_loc(1993) + 1}
    for name in ("catch", "q1", "q3"):
        year, age = np.nonzero(~np.isnan(seen[name]))
        data |= {f"n_{name}": len(year), f"log_{name}": np.log(seen[name][year, age])}
        data |= {f"{name}_year": year + 1, f"{name}_age": age + 1}
    return data, {"log_n": draw["cod_log_n"], "log_f": draw["cod_log_f"]}

"""The model of examples/assessments/salmon.py. The reference is from Stan."""

import numpy as np

from benchmarks.case import example, folder_with, picked

FOLDER = folder_with("yukon_chinook.csv")
REFERENCE = {
    "log_alpha": (1.057, 0.56),
    "beta": (0.009287, 0.0039),
    "sigma": (0.4473, 0.071),
    "phi": (0.8012, 0.12),
    "d_scale": (0.2421, 0.021),
    "maturity": ([0.06563, 0.3259, 0.5271, 0.08139], [0.0095, 0.019, 0.02, 0.011]),
}


def build():
    return example("salmon").build(FOLDER)


def stan(seen, draw):
    data = picked(seen, "escapement harvest") | {"ages": seen["ages"].astype(int)}
    # The three broods before the first year are seen only in the runs.
    broods = np.vstack([np.tile(draw["fish_brood"][0], (3, 1)), draw["fish_brood"]])
    for year, age in zip(*np.triu_indices(4, 1), strict=True):
        broods[year + 3 - age, age] = draw["fish_run"][year, age]
    sizes = broods.sum(axis=1)
    start = {"log_size": np.log(sizes), "shares": broods / sizes[:, None]}
    return data | {"Y": len(data["ages"])}, start

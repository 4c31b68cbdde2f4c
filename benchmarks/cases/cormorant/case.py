"""The model of examples/casebook/cormorant.py."""

import numpy as np

from benchmarks.case import example, folder_with, published

FOLDER = folder_with("cormorant")
REFERENCE = published("cormorant")


def build():
    return example("cormorant").build(FOLDER)


def jags(seen, draw):
    m = np.zeros((13, 6, 40))
    for history, birds in zip(*np.unique(seen["rings"], axis=0, return_counts=True), strict=True):
        times = np.flatnonzero(history)
        for t, then in zip(times[times < 13], [*times[1:], None], strict=False):
            m[t, history[t] - 1, 39 if then is None else 3 * then + history[then] - 7] += birds
    data = {"m": m, "released": m.sum(axis=2), "nests": seen["nests"]}
    data["low"] = [[4270, 1710, 680], [3500, 1400, 560]]
    data["high"] = [[7940, 3180, 1270], [6500, 2600, 1040]]
    return data, {"start": [draw["birds_waiting"][0], draw["birds_breeders"][0]]}

"""The Jolly-Seber model of the meadow voles. JAGS augments the data to 600 animals."""

import numpy as np

import pymc_popssm as ps


def build():
    return ps.models.jolly_seber()


def histories_with(statistics):
    """Any histories with these statistics have the same likelihood."""
    rows, due = [], []
    for j, (unmarked, marked, recaptured) in enumerate(statistics.to_numpy()):
        new = [np.zeros(len(statistics), int) for _ in range(unmarked)]
        caught, rows = due[:marked] + new, rows + new
        for row in caught:
            row[j] = 1
        due = due[marked:] + caught[:recaptured]
    return np.array(rows)


def jags(seen, draw):
    y = np.pad(histories_with(ps.models.meadow_voles()), [(0, 306), (0, 0)])
    alive = np.maximum.accumulate(y, axis=1) * np.maximum.accumulate(y[:, ::-1], axis=1)[:, ::-1]
    # The added animals come and go at the draw's rates, as they would in the posterior.
    rng, added = np.random.default_rng(1), np.flatnonzero(~y.any(axis=1))
    for i in added:
        entered = np.argmax([*(rng.random(5) < draw["entry"]), True])
        stayed = np.argmin([*(rng.random(5) < draw["survival"])[entered:], False])
        alive[i, entered : entered + stayed + 1] = 1
    return {"y": y, "M": len(y), "k": 6}, {"alive": alive, "real": y.any(axis=1)}

"""The British grey seals, 1984-2002."""

import numpy as np

import pymc_popssm as ps
from benchmarks.case import folder_with

DISTANCE = [[0, 0.9, 1, 0.45], [0.9, 0, 0.2, 0.55], [1, 0.2, 0, 0.45], [0.45, 0.55, 0.45, 0]]
BETA_SCALE = [2.07e-4, 2.96e-4, 7.40e-5, 5.76e-5]
PUPS = ps.read_table(folder_with("grey_seal_pups.csv") / "grey_seal_pups.csv").loc[:2002]
DATA = {"y": PUPS, "T": len(PUPS), "R": 4, "distance": DISTANCE, "beta_scale": BETA_SCALE}


def build():
    return ps.models.grey_seal(PUPS, distances=DISTANCE, beta_scale=BETA_SCALE)


def stan(seen, draw):
    return DATA, {"blur": np.ones((7, 4)), "z": np.zeros((len(PUPS), 7, 4))}


def jags(seen, draw):
    """The stages are the draw's. The counts behind them are set near their means."""
    pups, adults = draw["seals_pups"], draw["seals_age6plus"]
    young = np.stack([draw[f"seals_age{age}"] for age in range(1, 6)], axis=1)

    def unblurred(mean, blurred):
        return np.clip(np.round(mean), np.ceil(blurred / 1.3), np.floor(blurred / 0.7))

    first = unblurred(PUPS.iloc[0].to_numpy(), pups[0])
    mean = pups[0] * draw["phi_j"] / 2 / (1 + draw["beta"] * pups[0])
    cohort = unblurred(mean * draw["phi_ad"] ** np.arange(5)[:, None], young[0])
    cohort = np.maximum.accumulate(cohort[::-1])[::-1]  # a cohort cannot grow
    cohort = np.minimum.accumulate(unblurred(cohort, young[0]))
    mothers = unblurred(pups[0] / draw["alpha"], adults[0])
    start = {"first_pups": first, "cohort": cohort, "barren": mothers - pups[0]}
    start["blur"] = [pups[0] / first, *young[0] / cohort, adults[0] / mothers]

    # Each region recruits its share of the year's total, rounded so that the shares add up.
    candidates = young[:-1, 3].cumsum(axis=1)
    shares = np.round(candidates * young[1:, 4].sum(axis=1, keepdims=True) / candidates[:, -1:])
    later = {"recruits": np.diff(shares, prepend=0), "young": young[1:, :4]}
    later |= {"age5": young[1:, 4] * [1, 1, 1, np.nan], "adults": adults[1:], "pups": pups[1:]}
    return DATA, start | {k: np.insert(1.0 * v, 0, np.nan, axis=0) for k, v in later.items()}

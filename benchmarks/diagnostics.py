"""One summary of draws, for our fits and the peers' alike."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np

#: Each scalar's draws by chain, under a name such as ``beta[0]``.
Columns = dict[str, np.ndarray]


def columns(name: str, draws: np.ndarray) -> Columns:
    return {label(name, index): draws[(..., *index)] for index in np.ndindex(draws.shape[2:])}


def label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def ess(draws: np.ndarray) -> float:
    """The bulk ESS. Draws that never moved count as one, whatever ArviZ makes of them."""
    return float(az.ess(draws.astype(float))) if np.ptp(draws) > 0 else 1.0


def mixing(judged: Columns) -> dict[str, Any]:
    """The lowest ESS, whose it is, and the highest R-hat."""
    sizes = {name: ess(draws) for name, draws in judged.items()}
    worst = min(sizes, key=sizes.__getitem__)
    r_hat = max((float(az.rhat(x)) for x in judged.values() if np.ptp(x) > 0), default=None)
    return {"ess": sizes[worst], "worst": worst, "r_hat": r_hat}


def gap(found: Columns, reference: Mapping[str, tuple[float, ...]]) -> dict[str, Any]:
    """The largest distance of a mean from the reference's, in its sds and in Monte Carlo errors.

    The reference gives a mean, an sd and, if it is known, the error of that mean.
    """
    in_sds, in_errors = [], []
    for name in reference.keys() & found.keys():
        mean, sd, *error = reference[name]
        distance = abs(found[name].mean() - mean)
        in_sds.append(distance / sd)
        in_errors.append(distance / np.hypot(sd / np.sqrt(ess(found[name])), sum(error)))
    row: dict[str, Any] = {"gap": max(in_sds), "gap_in_errors": max(in_errors)} if in_sds else {}
    missing = {name.partition("[")[0] for name in reference.keys() - found.keys()}
    return row | ({"not_compared": sorted(missing)} if missing else {})

"""Spatial capture-recapture in plain NumPy: a simulator, and the likelihood as a sum."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist


def grid(xs, ys=None):
    return pd.DataFrame(
        [(x, y) for x in xs for y in (xs if ys is None else ys)], columns=["x", "y"]
    )


def hazards(centres, traps, g0, sigma, effort, detection="halfnormal"):
    """By centre, trap and occasion."""
    z = cdist(centres, traps[["x", "y"]])[..., None] / sigma
    return -effort * np.log1p(-g0 * np.exp(-z if detection == "exponential" else -z * z / 2))


def chance(counts, hazard, detector):
    """Of one animal's counts by trap and occasion, for each centre."""
    if detector == "count":
        return stats.poisson.pmf(counts, hazard).prod(axis=(1, 2))
    if detector == "proximity":
        return np.where(counts > 0, -np.expm1(-hazard), np.exp(-hazard)).prod(axis=(1, 2))
    total = hazard.sum(axis=1)
    caught = (counts * hazard).sum(axis=1) / total.clip(min=1e-300) * -np.expm1(-total)
    return np.where(counts.any(axis=0), caught, np.exp(-total)).prod(axis=1)


def as_captures(counts):
    """From counts by animal, trap and occasion."""
    animal, trap, occasion = np.argwhere(counts).repeat(counts[counts > 0], axis=0).T
    return pd.DataFrame({"animal": animal, "occasion": occasion + 1, "trap": trap})


def simulate(rng, hazard, detector):
    """Counts by animal, trap and occasion, for those that are caught."""
    if detector == "multi":
        with np.errstate(divide="ignore"):
            times = rng.exponential(size=hazard.shape) / hazard
        counts = ((times == times.min(axis=1, keepdims=True)) & (times < 1)) * 1
    else:
        counts = rng.poisson(hazard).clip(max=1 if detector == "proximity" else None)
    return counts[counts.any(axis=(1, 2))]


def trapping(n=250, g0=0.3, sigma=1.0, detector="multi", seed=1, **options):
    """Four occasions at a grid of 25 traps, with animals up to 6 from its edge."""
    rng, traps = np.random.default_rng(seed), grid(1.5 * np.arange(5))
    hazard = hazards(rng.uniform(-6, 12, (n, 2)), traps, g0, sigma, np.ones(4), **options)
    captures = as_captures(simulate(rng, hazard, detector))
    return {"traps": traps, "observed": captures, "occasions": 4, "detector": detector}

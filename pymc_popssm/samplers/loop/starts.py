"""The points that new chains start from, as ``pm.sample`` would choose them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain

from pymc_popssm.samplers.shared.identity import pointwise_terms
from pymc_popssm.samplers.shared.posterior import Point

_JITTER_TRIES = 10  # as in PyMC


def initial_points(model: pm.Model, initvals: Any, seeds: Sequence[int]) -> list[Point]:
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
    )
    return [function(seed) for function, seed in zip(functions, seeds, strict=True)]


def jittered(model: pm.Model, point: Point, rng: np.random.Generator) -> Point:
    """A possible point within one of this, for PyMC's NUTS. Our own steps disperse their starts."""
    for _ in range(_JITTER_TRIES):
        moved = {
            name: np.asarray(x + rng.uniform(-1, 1, x.shape), x.dtype) for name, x in point.items()
        }
        if all(np.isfinite(term).all() for term in pointwise_terms(model, moved).values()):
            return moved
    return point

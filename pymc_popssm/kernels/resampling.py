"""Four resampling schemes, each also in the form that is conditional on one survivor.

The conditional form draws from the scheme's own law, given that one slot descends from a chosen
particle (Chopin and Singh 2015). Merely overwriting a slot would be biased, except for multinomial.
"""

import math
from typing import Any

from pymc_popssm.kernels.jit import helper
from pymc_popssm.kernels.variates import uniform

SCHEMES = ("multinomial", "stratified", "systematic", "residual")
MULTINOMIAL, STRATIFIED, SYSTEMATIC, RESIDUAL = range(4)


@helper
def invert(weights: Any, points: Any, ancestors: Any) -> None:
    """The particle that each of the sorted points in [0, 1] falls on. None has zero weight."""
    total, last = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
        last = i if weights[i] > 0 else last
    # One step for each slot or particle, with no branch for the processor to mispredict.
    slot, particle, edge = 0, 0, weights[0]
    while slot < len(ancestors):
        onward = (points[slot] * total >= edge) & (particle < last)
        ancestors[slot] = particle
        slot, particle = slot + (not onward), particle + onward
        edge += weights[particle] * onward


@helper
def _multinomial(weights: Any, ancestors: Any, points: Any, stream: Any) -> None:
    running = 0.0
    for slot in range(len(ancestors)):
        running -= math.log(uniform(stream))
        points[slot] = running
    scale = 1.0 / (running - math.log(uniform(stream)))
    for slot in range(len(ancestors)):
        points[slot] *= scale
    invert(weights, points, ancestors)


@helper
def resample(
    scheme: int, weights: Any, survivor: int, ancestors: Any, points: Any, stream: Any
) -> int:
    """Fill ``ancestors`` from weights that sum to one, which may be overwritten.

    If ``survivor`` is not negative, the draw is conditional and the survivor's slot is returned.
    """
    n, slot = len(weights), -1
    if scheme in (STRATIFIED, SYSTEMATIC):
        offset = uniform(stream)
        if survivor >= 0:
            point = uniform(stream) * weights[survivor]
            for i in range(survivor):
                point += weights[i]
            slot = min(int(n * point), n - 1)
            offset = n * point - slot
        for i in range(n):
            points[i] = (i + (uniform(stream) if scheme == STRATIFIED else offset)) / n
        invert(weights, points, ancestors)
    else:
        filled = 0
        for i in range(n if scheme == RESIDUAL else 0):
            copies = min(int(n * weights[i]), n - filled)
            if i == survivor and uniform(stream) * n * weights[i] < copies:
                slot = filled
            for _ in range(copies):
                ancestors[filled] = i
                filled += 1
            weights[i] = n * weights[i] - copies
        end = n
        if survivor >= 0 and slot < 0:  # these schemes ignore order, so any slot will do
            slot = end = n - 1
        _multinomial(weights, ancestors[filled:end], points, stream)
    if survivor >= 0:
        ancestors[slot] = survivor
    return slot

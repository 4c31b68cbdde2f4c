"""A change of variable for each parameter that takes the skew out of its posterior.

Data constrain rates on their natural scale, so on the logit or log scale that PyMC samples, their
ridges are curved and stiffer at one end than the other. No mass matrix can undo that, but
straightening each parameter's own distribution undoes much of it.
"""

import dataclasses

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Warp:
    """``x = u + skew * (hypot(u - centre, width) - width)`` for the first entries of a position.

    ``table`` has a row (centre, width, skew) for each of those entries.
    """

    table: Array = dataclasses.field(default_factory=lambda: np.empty((0, 3)))

    def bend(self, straight: Array) -> Array:
        """x from u."""
        centre, width, skew = self.table.T
        bent = straight.copy()
        bent[..., : len(skew)] += skew * (np.hypot(bent[..., : len(skew)] - centre, width) - width)
        return bent

    def straighten(self, bent: Array) -> Array:
        """u from x."""
        centre, width, skew = self.table.T
        straight, room = bent.copy(), 1 - skew * skew
        shifted = bent[..., : len(skew)] - centre + skew * width
        root = np.sqrt(shifted * shifted + room * width * width)
        straight[..., : len(skew)] = centre + (shifted - skew * root) / room
        return straight

    def pull_back(self, straight: Array, gradient: Array) -> Array:
        """The gradient of the log-density of u, from that of x."""
        centre, width, skew = self.table.T
        offset = straight[..., : len(skew)] - centre
        radius = np.hypot(offset, width)
        slope, pulled = 1 + skew * offset / radius, gradient.copy()
        pulled[..., : len(skew)] *= slope
        pulled[..., : len(skew)] += skew * width**2 / (radius**3 * slope)
        return pulled


def fit_warp(draws: Array, gradients: Array) -> Warp:
    """The warp that makes each column's spread times its gradient's spread smallest.

    That product is one for a normal distribution and more for any other.
    """
    centre, width = np.median(draws, axis=0), 2 * draws.std(axis=0) + 1e-12
    skews, losses = np.linspace(-0.8, 0.8, 33), []
    for skew in skews:
        warp = Warp(np.column_stack([centre, width, np.full_like(centre, skew)]))
        straight = warp.straighten(draws)
        product = straight.std(axis=0) * warp.pull_back(straight, gradients).std(axis=0)
        losses.append(np.log(product + 1e-12) + 10 * skew**2 / len(draws))
    return Warp(np.column_stack([centre, width, skews[np.argmin(losses, axis=0)]]))

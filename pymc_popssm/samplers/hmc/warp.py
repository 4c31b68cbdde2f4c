"""A change of variable for each parameter that takes the skew out of its posterior.

Data constrain rates on their natural scale, so on the logit or log scale that PyMC samples, their
ridges are curved and stiffer at one end than the other. No mass matrix can undo that, but
straightening each parameter's own distribution undoes much of it.
"""

import dataclasses
import itertools

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: In logs of the product that `fit_warp` minimises: a poor fit, and a gain worth a sharper bend.
_POOR, _GAIN = 0.3, 0.15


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
        radius = np.sqrt(offset * offset + width * width)
        slope, pulled = 1 + skew * offset / radius, gradient.copy()
        pulled[..., : len(skew)] *= slope
        pulled[..., : len(skew)] += skew * width**2 / (radius * radius * radius * slope)
        return pulled


def _best(draws: Array, gradients: Array, tables: list[Array]) -> tuple[Array, Array]:
    """Each column's best row among these tables, and its loss."""
    losses = []
    for table in tables:
        straight = (warp := Warp(table)).straighten(draws)
        product = straight.std(axis=0) * warp.pull_back(straight, gradients).std(axis=0)
        losses.append(np.log(product + 1e-12) + 10 * table[:, 2] ** 2 / len(draws))
    return np.array(tables)[np.argmin(losses, axis=0), np.arange(draws.shape[1])], np.min(losses, 0)


def peak_sd(draws: Array) -> Array:
    """By column: an sd that a long tail does not inflate."""
    return 1.48 * np.median(abs(draws - np.median(draws, axis=0)), axis=0)


def fit_warp(draws: Array, gradients: Array, tails: Array | None = None) -> Warp:
    """The warp that makes each column's spread times its gradient's spread smallest.

    That product is one for a normal distribution and more for any other. A vague prior can leave a
    tail far longer than the peak is wide, and a column with such a tail may get a sharper bend.
    It always does if ``tails`` gives that ratio, signed by the side: the draws may have missed it.
    """
    centre, sd = np.median(draws, axis=0), draws.std(axis=0) + 1e-12
    gentle = [np.column_stack([centre, 2 * sd, s + 0 * sd]) for s in np.linspace(-0.8, 0.8, 33)]
    table, loss = _best(draws, gradients, gentle)
    if len(draws) >= 100 and len(poor := np.flatnonzero(loss > _POOR)):
        forms = itertools.product((-1, 1), (0.8, 0.9, 0.96, 0.99), (1, 0.3, 0.1), (0, 0.5, 0.9))
        sharp = [
            np.column_stack([centre + way * shift * width * sd, width * sd, way * skew + 0 * sd])
            for way, skew, width, shift in forms
        ]
        found, less = _best(draws[:, poor], gradients[:, poor], [each[poor] for each in sharp])
        table[poor] = np.where((less < loss[poor] - _GAIN)[:, None], found, table[poor])
    if tails is not None:
        # The peak then lies a width from the bend, where the slope is 1 - skew / sqrt(2).
        width, sides = 5.5 * peak_sd(draws), np.sign(tails)
        skews = ((abs(tails) - 1) / (1 + abs(tails) / np.sqrt(2))).clip(max=0.96)
        bends = np.column_stack([centre + sides * width, width, sides * skews])
        is_unbent = table[:, 2] * sides < 0.9 * abs(sides)
        table[is_unbent] = bends[is_unbent]
    return Warp(table)

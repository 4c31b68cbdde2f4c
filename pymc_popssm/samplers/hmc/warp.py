"""A change of variable that takes the skew out of each parameter's posterior.

Data constrain rates on their natural scale, so on the logit or log scale that PyMC samples, their
ridges are curved and stiffer at one end than the other. No mass matrix can undo that, but
straightening each parameter's own distribution undoes much of it, and `shear` most of the rest.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.samplers.hmc.shear import Shear, candidates

Array = NDArray[np.float64]

#: In logs of the product that `_bends` minimises: a poor fit, and a gain worth a sharper bend.
_POOR, _GAIN = 0.3, 0.15
#: Over the number of draws: what the best of thousands of candidate ridges gains by chance, if
#: the draws have an autocorrelation time of about three.
_CHANCE_GAIN = 45
#: Fewer draws than this show no more than a skew.
_MANY_DRAWS = 100
#: The log-density is probed over two spans beyond the draws, each of this many of the peak's sds. A
#: tail is long if the second falls by under a half for each sd. It holds a thousandth of the mass
#: or more, unless the first falls by this much further.
_SPAN, _LONG_FALL, _REMOTE = 12.0, 6.0, 3.0


@dataclasses.dataclass(frozen=True)
class Warp:
    """``v = u + skew * (hypot(u - centre, width) - width)`` for the first entries of a position,
    and then the ``shear`` from v to x.

    ``table`` has a row (centre, width, skew) for each of those entries.
    """

    table: Array = dataclasses.field(default_factory=lambda: np.empty((0, 3)))
    shear: Shear = dataclasses.field(default_factory=Shear)

    @property
    def arrays(self) -> tuple[Array, Array]:
        """As `kernels.warp` takes it."""
        return self.table, self.shear.ridges

    def bend(self, straight: Array) -> Array:
        """x from u."""
        centre, width, skew = self.table.T
        bent = straight.copy()
        bent[..., : len(skew)] += skew * (np.hypot(bent[..., : len(skew)] - centre, width) - width)
        return self.shear.apply(bent)

    def straighten(self, bent: Array) -> Array:
        """u from x."""
        centre, width, skew = self.table.T
        straight, room = self.shear.apply(bent, -1), 1 - skew * skew
        shifted = straight[..., : len(skew)] - centre + skew * width
        root = np.sqrt(shifted * shifted + room * width * width)
        straight[..., : len(skew)] = centre + (shifted - skew * root) / room
        return straight

    def pull_back(self, straight: Array, gradient: Array) -> Array:
        """The gradient of the log-density of u, from that of x."""
        centre, width, skew = self.table.T
        offset = straight[..., : len(skew)] - centre
        radius = np.sqrt(offset * offset + width * width)
        bent = straight[..., : len(skew)] + skew * (radius - width)
        slope, pulled = 1 + skew * offset / radius, self.shear.pull_back(bent, gradient)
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


def _bends(draws: Array, gradients: Array) -> tuple[Array, Array]:
    """The table that makes each column's spread times its gradient's spread smallest, and the logs
    of those products. They are zero for a normal distribution and more for any other."""
    centre, sd = np.median(draws, axis=0), draws.std(axis=0) + 1e-12
    gentle = [np.column_stack([centre, 2 * sd, s + 0 * sd]) for s in np.linspace(-0.8, 0.8, 33)]
    table, loss = _best(draws, gradients, gentle)
    poor = np.flatnonzero(loss > _POOR)
    if len(draws) >= _MANY_DRAWS and len(poor):
        forms = itertools.product((-1, 1), (0.8, 0.9, 0.96, 0.99), (1, 0.3, 0.1), (0, 0.5, 0.9))
        sharp = [
            np.column_stack([centre + way * shift * width * sd, width * sd, way * skew + 0 * sd])
            for way, skew, width, shift in forms
        ]
        found, less = _best(draws[:, poor], gradients[:, poor], [each[poor] for each in sharp])
        is_better = less < loss[poor] - _GAIN
        table[poor[is_better]], loss[poor[is_better]] = found[is_better], less[is_better]
    return table, loss


def _misfits(draws: Array, gradients: Array, pairs: NDArray[np.intp]) -> Array:
    """By pair: half the log-determinant of the draws' covariance times their gradients', once each
    column is bent. No mass matrix changes that, and it is zero for a normal distribution."""
    draws, gradients = draws[:, pairs.ravel()], gradients[:, pairs.ravel()]
    table, loss = _bends(draws, gradients)
    straight = Warp(table).straighten(draws)
    misfits = loss.reshape(2, -1).sum(axis=0)
    for values in straight, Warp(table).pull_back(straight, gradients):
        first, second = np.split((values - values.mean(axis=0)) / values.std(axis=0), 2, axis=1)
        misfits += np.log1p(-((first * second).mean(axis=0) ** 2)) / 2
    return misfits


def _shear(draws: Array, gradients: Array, columns: NDArray[np.intp]) -> Shear:
    """The candidates that bring their pairs nearer to normal than bends alone can."""
    shear = candidates(draws, gradients, columns)
    if not len(shear.ridges):
        return shear
    sheared = shear.apply(draws, -1), shear.pull_back(draws, gradients)
    gains = _misfits(draws, gradients, shear.pairs) - _misfits(*sheared, shear.pairs)
    return Shear(shear.ridges[gains > _CHANCE_GAIN / len(draws)])


def _long_tails(
    draws: Array, gradients: Array, heights: Callable[[Array], Array], columns: NDArray[np.intp]
) -> Array:
    """For each parameter with a long tail: its length in the peak's sds, signed by its side.

    An sd that may be zero leaves such a tail in its logarithm, and so does a rate that may be one
    under a vague prior on its logit. Warm-up can miss it, and a chain that found it later would
    stay for hundreds of draws.
    """
    lengths = np.zeros(gradients.shape[1])
    sds = _peak_sd(draws[:, : len(lengths)])
    steps = _SPAN * np.outer(range(3), [-1, 1]).ravel()
    for i in columns[sds[columns] > 0]:
        probes = draws[[draws[:, i].argmin(), draws[:, i].argmax()] * 3]
        probes[:, i] += sds[i] * steps
        falls = -np.diff(heights(probes).reshape(3, 2), axis=0)
        falls[0] /= max(gradients[:, i].var() * sds[i] ** 2, 1)  # it is less if others can follow
        is_long = (falls[1] < _LONG_FALL) & (falls[0] < falls[1] + _REMOTE)
        if is_long.sum() == 1:
            lengths[i] = is_long @ [-1, 1] * _SPAN / max(falls[1, is_long.argmax()], 1)
    return lengths


def _peak_sd(draws: Array) -> Array:
    """By column: an sd that a long tail does not inflate."""
    return 1.48 * np.median(abs(draws - np.median(draws, axis=0)), axis=0)


def fit_warp(
    draws: Array, gradients: Array, heights: Callable[[Array], Array], columns: NDArray[np.intp]
) -> Warp:
    """For as many of the draws' first entries as have gradients.

    The ``columns`` are also searched for ridges, and for tails far longer than the peak is wide,
    which get a sharper bend. ``heights`` gives the log-density of positions in rows.
    """
    shear, size = _shear(draws, gradients, columns), gradients.shape[1]
    draws, gradients = shear.apply(draws, -1), shear.pull_back(draws, gradients)
    table, _ = _bends(draws[:, :size], gradients)
    tails = _long_tails(draws, gradients, lambda points: heights(shear.apply(points)), columns)
    # The peak then lies a width from the bend, where the slope is 1 - skew / sqrt(2).
    width, sides = 5.5 * _peak_sd(draws[:, :size]), np.sign(tails)
    skews = ((abs(tails) - 1) / (1 + abs(tails) / math.sqrt(2))).clip(max=0.96)
    centre = np.median(draws[:, :size], axis=0) + sides * width
    is_unbent = table[:, 2] * sides < 0.9 * abs(sides)
    table[is_unbent] = np.column_stack([centre, width, sides * skews])[is_unbent]
    return Warp(table, shear)

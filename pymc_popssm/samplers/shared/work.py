"""The one unit of work, and the two rules that spend it.

Work is in nanoseconds of an ordinary core. It is counted from the sizes of things, and never timed,
so that a seed gives the same draws on every run. A count may be out by a factor of two.
"""

import math
from typing import Any

import numpy as np

SECOND, MILLISECOND = 1e9, 1e6

#: For all the searches and pilots that come before a first draw: about as long as a user waits for
#: PyMC to fit a regression, twice over.
SET_UP = 8 * SECOND
#: What PyMC takes to store a draw.
_STORING = 0.15 * MILLISECOND
#: With draws of these costs, the default 2,000 take a dozen seconds, a couple of minutes, and a
#: quarter of an hour.
QUICK_DRAW, _SLOW_DRAW, _SLOWEST_DRAW = 6 * MILLISECOND, 50 * MILLISECOND, 450 * MILLISECOND
#: An ESS of 400 from those needs an autocorrelation time of 5 draws, and warm-up's estimate of a
#: time can be half the truth.
_LONGEST_TIME = 2.5
#: The worst of many short times is overstated by chance, by about this share of that.
_CHANCE = 0.4
_EFFECTIVE_DRAWS = 1000


class Budget:
    """Work that may still be done. What a `part` spends is also taken from the whole."""

    def __init__(self, work: float = SET_UP, whole: "Budget | None" = None) -> None:
        self.left, self._whole = work, whole

    def spend(self, work: float) -> None:
        self.left = max(self.left - work, 0.0)
        if self._whole is not None:
            self._whole.spend(work)

    def part(self, share: float) -> "Budget":
        """This share of what is left."""
        return Budget(share * self.left, self)

    def for_pilot(self) -> "Budget":
        """Under half of what is left, so that a rival can still be compiled and tried. A pilot
        that begins after others have failed gets enough to be of use."""
        return Budget(max(0.4 * self.left, SET_UP / 5), self)


def repays(saving: float, compiling: float) -> bool:
    """Whether a saving on each effective draw of a default fit is worth compiling another sampler,
    and half as much again for its pilot."""
    return saving * _EFFECTIVE_DRAWS > 1.5 * compiling


def updates_per_draw(time: float, cost: float, lasting_time: float = math.inf) -> int:
    """How many updates of this cost go between stored draws, given their autocorrelation time.

    Quick draws are made independent. Slower ones get what a default fit needs to converge, unless
    that would take so long that the user had better see a result soon, and extend it. One excursion
    can make a time look long, so minutes are spent only on a ``lasting_time``.
    """
    cost = max(cost, 1.0)
    if time * cost <= QUICK_DRAW:
        # The estimate is rough, so a margin that costs what storing does is added.
        return round(min(time + _STORING / cost, 2 * time)) if time > 1.25 else 1

    def needed(time: float) -> int:
        return math.ceil(time / _LONGEST_TIME - _CHANCE)

    lasting, most = needed(min(time, lasting_time)), int(_SLOW_DRAW / cost)
    if lasting * cost <= 2 * _SLOWEST_DRAW:  # it may still converge, without the margin
        most = max(most, min(lasting, int(_SLOWEST_DRAW / cost)))
    return max(min(max(round(QUICK_DRAW / cost), needed(time)), most), 1)


def autocorrelation_time(trace: Any) -> float:
    """That of the slowest column, summing each one's correlations until they fall to 0.1.

    ArviZ's estimate is too noisy for this use: its worst column, of many in a short trace, is
    mostly chance.
    """
    values = np.array(trace)
    values -= values.mean(axis=0)
    variance = np.square(values).mean(axis=0)
    times, going = np.ones(len(variance)), np.ones(len(variance), bool)
    for lag in range(1, len(values) // 8):
        products = (values[lag:] * values[:-lag]).mean(axis=0)
        correlation = np.divide(products, variance, out=np.ones_like(products), where=variance > 0)
        going &= correlation > 0.1
        times += 2 * correlation * going
        if not going.any():
            break
    return float(times.max(initial=1))


def lasting_time(trace: Any) -> float:
    """What every third of a trace bears out. So short a part can show only half of a long time."""
    return 2 * min(map(autocorrelation_time, np.array_split(np.array(trace), 3)))


def time_of_spread(trace: Any) -> float:
    """The same for distances from the centre, which a move that mirrors a parameter keeps."""
    values = np.array(trace)
    return autocorrelation_time(abs(values - np.median(values, axis=0))) / 2

"""One element of a draw, aimed at the data: its stand-in, its exact map and that map's inverse."""

import functools
import math
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.ops import KernelCall
from pymc_popssm.compile.pointwise import Pointwise
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import soft_floor
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.families.base import Weighted, above_zero, hyperbola, inverse_hyperbola
from pymc_popssm.dynamics.guide.cells import UNSEEN


def _log_phi(z: Variable) -> Variable:
    return -0.5 * (z * z + math.log(2 * math.pi))


def _mass_slopes(log_mass: Variable, low: Variable, high: Variable) -> Tensors:
    return [-pt.exp(_log_phi(low) - log_mass), pt.exp(_log_phi(high) - log_mass)]


def _quantile_slopes(z: Variable, e: Variable, low: Variable, high: Variable) -> Tensors:
    parts = (e, _log_mass(low, high)), (low, _log_mass(e, np.inf)), (high, _log_mass(-np.inf, e))
    return [pt.exp(0.5 * (z - at) * (z + at) + log_mass) for at, log_mass in parts]


_log_mass, _within = KernelCall("normal_log_mass", _mass_slopes), KernelCall("normal_within")
_truncated_quantile = KernelCall("truncated_quantile", _quantile_slopes)
_truncated_score = KernelCall("truncated_score")


def _less_rounding(variance: Variable) -> Variable:
    """The sd of a normal variable that has about this variance once it is rounded."""
    return pt.sqrt(variance - variance / (12 * variance + 4 / 3))


class _Aim:
    """One element of a draw. At a distance d from its mean, the data's log-density is near
    ``pull d - precision d^2 / 2 + skew d^3 / 6``, and is -inf below ``wall``. ``extent`` is the
    pull if the forecasts were zero. Each method gives the value first.

    An aim that fails must not rule out a possible path, so the exact map then goes without it.
    """

    def __init__(
        self,
        law: Family,
        is_exact: bool,
        pull: Variable,
        precision: Variable,
        extent: Variable,
        skew: Variable | None = None,
        wall: Variable | None = None,
    ) -> None:
        self._is_exact = is_exact
        if is_exact:
            known, law = abs(pull) + abs(precision) < UNSEEN, law.defined()
            pull, precision = (pt.switch(known, v, 0) for v in (pull, precision))
        self.law, self._pull, self._precision, self._extent = law, pull, precision, extent
        self._wall = None if wall is None else self._safe(wall, -UNSEEN)
        # A real draw is forecast at its centre, as its mean may be remote.
        self.mean = law.moments()[0] if law.discrete else law.bulk()[0]
        sd = self._point()
        self._bend = None if skew is None else self._safe(skew * sd**3 / 6, 0.0)

    def _safe(self, value: Variable, otherwise: float) -> Variable:
        return pt.switch(abs(value) < UNSEEN, value, otherwise) if self._is_exact else value

    def _point(self) -> Variable:
        """Take aim, and return the sd that the data leave."""
        law, pull, precision = self.law, self._pull, self._precision
        centre, variance = law.bulk()
        pull = pull - precision * (centre - self.mean) if law.discrete else pull
        shift = variance * pull / (1 + variance * precision)
        self._a, slope = (self._safe(v, 0.0) for v in law.reach(shift))
        self._freedom = 1 / (1 + precision * slope * slope)
        self._b = pt.sqrt(self._freedom)
        return self._b * slope

    def _skewed(self, e: Variable) -> tuple[Variable, Variable | float]:
        """A guided score with the data's skew, and its slope."""
        if self._bend is None:
            return e, 1.0
        value, slope = hyperbola(e, self._bend)
        return value - self._bend / pt.sqrt(1 + 2.4 * self._bend**2), slope

    def _unskewed(self, x: Variable) -> Variable:
        if self._bend is None:
            return x
        e = inverse_hyperbola(x - self._skewed(pt.zeros(()))[0], self._bend)[0]
        return pt.switch(abs(x) < UNSEEN, e, x)

    def _weighted(self, e: Variable, draw: Callable[[Variable], Weighted]) -> Tensors:
        skewed, slope = self._skewed(e)
        x, weight = draw(z := self._a + self._b * skewed)
        change = 0.5 * (e * e - z * z)
        return [x, change if weight is None else change + weight, self._b * slope]

    def smooth(self, e: Variable) -> Tensors:
        """The value, and a log-weight and a factor that multiplies the weight."""
        return self._weighted(e, lambda z: self.law.aimed(z, self._freedom))

    @functools.cached_property
    def _bounds(self) -> tuple[Variable | float, Variable | float]:
        """Scores that would lead beyond these lead to them."""
        least, most = self.law.bounds()
        if self._wall is not None:
            wall = self.mean + self._wall
            least = pt.clip(pt.ceil(wall - 1e-6 - 1e-9 * abs(wall)), least, most)
        return least, most

    @functools.cached_property
    def _rounding(self) -> Tensors:
        """Whether the data fix a count so closely that it is best made by rounding a normal
        variable, and that variable's mean and sd. Its quantile could miss the one right count."""
        variance, precision = self.law.moments()[1], self._precision
        tight = (variance > 0) & ((variance + 0.3) * precision > 4)
        variance = variance + 0.3 + pt.sqr(precision / 100)
        variance = variance / (1 + variance * precision)
        return [tight, self.mean + variance * self._pull, _less_rounding(variance)]

    def _edges(self, x: Variable) -> Tensors:
        """The bounds of a count's cell among the guided scores, before their skew."""
        tight, aim, sd = self._rounding
        return [
            pt.switch(tight, (at + 0.5 - aim) / sd, (self.law.edge(at) - self._a) / self._b)
            for at in (x - 1, x)
        ]

    def _cell(self, x: Variable) -> Tensors:
        (below, above), (least, most) = map(self._unskewed, self._edges(x)), self._bounds
        return [pt.switch(x > least, below, -np.inf), pt.switch(x < most, above, np.inf)]

    def _count(self, e: Variable) -> Variable:
        tight, aim, sd = self._rounding
        x = self.law.quantile(pt.switch(tight, 0.0, self._a + self._b * e))
        return pt.switch(tight & ~pt.isnan(x), pt.floor(aim + sd * e + 0.5), x)

    def _log_probability(self, x: Variable) -> Variable:
        return _log_mass(self.law.edge(x - 1), self.law.edge(x))

    def exact(self, e: Variable) -> Tensors:
        """As `smooth`. A count's weight is its probability over that of its guided scores."""
        if not self.law.discrete:
            return self._weighted(e, self.law.from_normal)
        x = pt.clip(self._count(self._skewed(e)[0]), *self._bounds)
        return [x, self._log_probability(x) - _log_mass(*self._cell(x)), pt.ones_like(x)]

    def score(self, x: Variable, uniform: Variable) -> Tensors:
        if self.law.discrete:
            return [x, _within(uniform, *self._cell(x))]
        return [x, self._unskewed((self.law.to_normal(x, uniform) - self._a) / self._b)]


class _FlatAim(_Aim):
    """A count with a uniform prior. The data make it a normal variable, cut off at its bounds."""

    def _point(self) -> Variable:
        self._width = self.law.params[1] - self.law.params[0] + 1
        self._variance = 1 / (self._precision + 0.1 / pt.sqr(self._width))
        self._aim = self.mean + self._variance * self._pull
        self._freedom = 1 / (1 + self._precision * pt.sqr(self._width) / 12)
        return self._width * pt.sqrt(self._freedom / 12)

    def _ends(self, sd: Variable) -> Tensors:
        lower, upper = self.law.params
        return [(lower - 0.5 - self._aim) / sd, (upper + 0.5 - self._aim) / sd]

    def smooth(self, e: Variable) -> Tensors:
        """Bounds as sharp as a precise survey would be cliffs for the draws before this one. So
        they are blurred, in proportion to the range or to the data, whichever is less, and the
        log-weight falls in a straight line beyond them."""
        size = abs(self._extent) / (self._precision + 1e-50)
        blur = 0.1 + 1 / (30 / self._width + 30 / (size + 1))
        outside = above_zero(abs(self._aim - self.mean) - self._width / 2, blur)
        ends = self._ends(pt.sqrt(self._variance + blur * (blur + outside)))
        (skewed, slope), sd = self._skewed(e), pt.sqrt(self._variance)
        z = _truncated_quantile(skewed, *ends)
        above = self._aim + sd * z - self.law.params[0]
        x = self.law.params[0] + above + self._freedom * (soft_floor(above) - above)
        weight = _log_mass(*ends) - _log_phi(z) + 0.5 * (e * e - skewed * skewed)
        return [x, weight, slope * sd / self._width]

    def _edges(self, x: Variable) -> Tensors:
        sd = _less_rounding(self._variance)
        return [_truncated_score((at + 0.5 - self._aim) / sd, *self._ends(sd)) for at in (x - 1, x)]

    def _count(self, e: Variable) -> Variable:
        sd = _less_rounding(self._variance)
        x = pt.floor(self._aim + sd * _truncated_quantile(e, *self._ends(sd)) + 0.5)
        return pt.switch(self.law.valid(), x, np.nan)

    def _log_probability(self, x: Variable) -> Variable:
        return -pt.log(self._width)


@functools.cache
def formula(family: type[Family], method: str, n_params: int, n_aim: int, n_own: int) -> Pointwise:
    """The arguments of `_Aim` and then of its method -> the mean, and the method's results."""

    def apply(*values: Variable) -> Tensors:
        kind = _FlatAim if family is counts.DiscreteUniform else _Aim
        law = family((), *values[:n_params])
        aim = kind(law, method != "smooth", *values[n_params : n_params + n_aim])
        return [aim.mean, *getattr(aim, method)(*values[-n_own:])]

    return Pointwise.of(apply, n_params + n_aim + n_own)

"""The proposal for one element of a guided draw: its surrogate, its exact map and the inverse."""

import functools
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.ops import KernelCall
from pymc_popssm.compile.pointwise import Pointwise
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import soft_floor
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.families.base import (
    Weighted,
    above_zero,
    hyperbola,
    inverse_hyperbola,
    log_normal_density,
    normal_log_mass,
    truncated_inverse,
    truncated_quantile,
)
from pymc_popssm.dynamics.guide.readings import UNSEEN

_within = KernelCall("normal_within")


def _less_rounding(variance: Variable) -> Variable:
    """The sd of a normal variable that has about this variance once it is rounded."""
    return pt.sqrt(variance - variance / (12 * variance + 4 / 3))


class Proposal:
    """One element of a draw, given the data. Each method returns the element's value first.

    At a distance d from the element's mean, the data's log-density is taken to be
    ``gradient d - precision d^2 / 2 + skew d^3 / 6``, and -inf for d below ``floor``.
    ``data_gradient`` is what the gradient would be if the predictions were zero.

    A proposal must not rule out a possible path. So wherever one of those numbers is not finite,
    the exact map goes without it.
    """

    def __init__(
        self,
        law: Family,
        is_exact: bool,
        gradient: Variable,
        precision: Variable,
        data_gradient: Variable,
        skew: Variable | None = None,
        floor: Variable | None = None,
    ) -> None:
        self._is_exact = is_exact
        if is_exact:
            known, law = abs(gradient) + abs(precision) < UNSEEN, law.defined()
            gradient, precision = (pt.switch(known, v, 0) for v in (gradient, precision))
        self.law = law
        self._gradient = gradient
        self._precision = precision
        self._data_gradient = data_gradient
        self._floor = None if floor is None else self._safe(floor, -UNSEEN)
        # A real draw is predicted at its centre, as its mean may be remote.
        self.mean = law.moments()[0] if law.discrete else law.bulk()[0]
        sd = self._fit()
        self._bend = None if skew is None else self._safe(skew * sd**3 / 6, 0.0)

    def _safe(self, value: Variable, otherwise: float) -> Variable:
        return pt.switch(abs(value) < UNSEEN, value, otherwise) if self._is_exact else value

    def _fit(self) -> Variable:
        """Find a and b, and return the element's sd given the data."""
        law, gradient, precision = self.law, self._gradient, self._precision
        centre, variance = law.bulk()
        gradient = gradient - precision * (centre - self.mean) if law.discrete else gradient
        return self._aim(variance * gradient / (1 + variance * precision))

    def _aim(self, shift: Variable) -> Variable:
        law, precision = self.law, self._precision
        self._a, slope = (self._safe(v, 0.0) for v in law.invert_surrogate(shift))
        self._variance_ratio = 1 / (1 + precision * slope * slope)
        self._b = pt.sqrt(self._variance_ratio)
        return self._b * slope

    def _skewed(self, e: Variable) -> tuple[Variable, Variable | float]:
        """The sampler's e with the data's skew, and the slope of that."""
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
        z = self._a + self._b * skewed
        x, weight = draw(z)
        change = 0.5 * (e * e - z * z)
        return [x, change if weight is None else change + weight, self._b * slope]

    def surrogate(self, e: Variable) -> Tensors:
        """The value, and a log-weight and a factor that multiplies the weight."""
        return self._weighted(e, lambda z: self.law.guided_surrogate(z, self._variance_ratio))

    @functools.cached_property
    def _bounds(self) -> tuple[Variable | float, Variable | float]:
        """An e that would lead to a count beyond these leads to them."""
        least, most = self.law.bounds()
        if self._floor is not None:
            floor = self.mean + self._floor
            least = pt.clip(pt.ceil(floor - 1e-6 - 1e-9 * abs(floor)), least, most)
        return least, most

    @functools.cached_property
    def _rounding(self) -> Tensors:
        """Whether the data fix a count so closely that it is best made by rounding a normal
        variable, and that variable's mean and sd. Its quantile could miss the one right count."""
        variance, precision = self.law.moments()[1], self._precision
        tight = (variance > 0) & ((variance + 0.3) * precision > 4)
        variance = variance + 0.3 + pt.sqr(precision / 100)
        variance = variance / (1 + variance * precision)
        return [tight, self.mean + variance * self._gradient, _less_rounding(variance)]

    def _edges(self, x: Variable) -> Tensors:
        """The bounds of a count's cell among the values of e, once those are skewed."""
        tight, centre, sd = self._rounding
        return [
            pt.switch(tight, (at + 0.5 - centre) / sd, (self.law.edge(at) - self._a) / self._b)
            for at in (x - 1, x)
        ]

    def _cell(self, x: Variable) -> Tensors:
        (below, above), (least, most) = map(self._unskewed, self._edges(x)), self._bounds
        return [pt.switch(x > least, below, -np.inf), pt.switch(x < most, above, np.inf)]

    def _count(self, e: Variable) -> Variable:
        tight, centre, sd = self._rounding
        x = self.law.quantile(pt.switch(tight, 0.0, self._a + self._b * e))
        return pt.switch(tight & ~pt.isnan(x), pt.floor(centre + sd * e + 0.5), x)

    def _log_probability(self, x: Variable) -> Variable:
        return normal_log_mass(self.law.edge(x - 1), self.law.edge(x))

    def exact(self, e: Variable) -> Tensors:
        """As `surrogate`. A count's weight is its probability over that of its cell of e."""
        if not self.law.discrete:
            return self._weighted(e, self.law.from_normal)
        x = pt.clip(self._count(self._skewed(e)[0]), *self._bounds)
        return [x, self._log_probability(x) - normal_log_mass(*self._cell(x)), pt.ones_like(x)]

    def inverse(self, x: Variable, uniform: Variable) -> Tensors:
        if self.law.discrete:
            return [x, _within(uniform, *self._cell(x))]
        return [x, self._unskewed((self.law.to_normal(x, uniform) - self._a) / self._b)]


class UniformProposal(Proposal):
    """A count with a uniform prior. The data make it a normal variable, cut off at its bounds."""

    def _fit(self) -> Variable:
        self._width = self.law.params[1] - self.law.params[0] + 1
        self._variance = 1 / (self._precision + 0.1 / pt.sqr(self._width))
        self._centre = self.mean + self._variance * self._gradient
        self._variance_ratio = 1 / (1 + self._precision * pt.sqr(self._width) / 12)
        return self._width * pt.sqrt(self._variance_ratio / 12)

    def _ends(self, sd: Variable) -> Tensors:
        lower, upper = self.law.params
        return [(lower - 0.5 - self._centre) / sd, (upper + 0.5 - self._centre) / sd]

    def surrogate(self, e: Variable) -> Tensors:
        """Bounds as sharp as a precise survey would be cliffs for the draws before this one. So
        they are blurred, in proportion to the range or to the data, whichever is less, and the
        log-weight falls in a straight line beyond them."""
        size = abs(self._data_gradient) / (self._precision + 1e-50)
        blur = 0.1 + 1 / (30 / self._width + 30 / (size + 1))
        outside = above_zero(abs(self._centre - self.mean) - self._width / 2, blur)
        ends = self._ends(pt.sqrt(self._variance + blur * (blur + outside)))
        (skewed, slope), sd = self._skewed(e), pt.sqrt(self._variance)
        z = truncated_quantile(skewed, *ends)
        above = self._centre + sd * z - self.law.params[0]
        x = self.law.params[0] + above + self._variance_ratio * (soft_floor(above) - above)
        weight = normal_log_mass(*ends) - log_normal_density(z) + 0.5 * (e * e - skewed * skewed)
        return [x, weight, slope * sd / self._width]

    def _edges(self, x: Variable) -> Tensors:
        sd = _less_rounding(self._variance)
        return [
            truncated_inverse((at + 0.5 - self._centre) / sd, *self._ends(sd)) for at in (x - 1, x)
        ]

    def _count(self, e: Variable) -> Variable:
        sd = _less_rounding(self._variance)
        x = pt.floor(self._centre + sd * truncated_quantile(e, *self._ends(sd)) + 0.5)
        return pt.switch(self.law.valid(), x, np.nan)

    def _log_probability(self, x: Variable) -> Variable:
        return -pt.log(self._width)


@functools.cache
def formula(family: type[Family], method: str, n_params: int, n_data: int, n_own: int) -> Pointwise:
    """The arguments of `Proposal` and then of its method -> the mean, and the method's results."""

    def apply(*values: Variable) -> Tensors:
        kind = UniformProposal if family is counts.DiscreteUniform else Proposal
        law = family((), *values[:n_params])
        proposal = kind(law, method != "surrogate", *values[n_params : n_params + n_data])
        return [proposal.mean, *getattr(proposal, method)(*values[-n_own:])]

    return Pointwise.of(apply, n_params + n_data + n_own)

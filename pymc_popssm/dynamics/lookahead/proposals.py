"""The proposal for one element of a draw, given what the data say of it near its reference."""

import functools
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.pointwise import Pointwise
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.dynamics.families import Family, counts, reals
from pymc_popssm.dynamics.families.base import (
    above_zero,
)
from pymc_popssm.dynamics.guide.proposals import Proposal, UniformProposal


class _CurvedProposal(Proposal):
    """Any other real draw, whose prior is taken as it is around a ``centre``."""

    def __init__(self, centre: Variable, *arguments: Any) -> None:
        self._centre = centre
        super().__init__(*arguments)

    def _fit(self) -> Variable:
        mean, variance = self.law.near(self._centre)
        # With no data it keeps its own centre, wherever the reference is.
        weak = 1 / (1 + variance * self._precision)
        return self._aim(weak * ((1 - weak) * (mean - self.mean) + variance * self._gradient))


class _LinearProposal(Proposal):
    """A real draw that is linear in its latent normal, or whose logarithm is. The data's
    ``gradient`` and ``precision`` are in its departure from a ``centre``, as `dynamics.lookahead`
    measures that."""

    def __init__(self, law: Family, is_exact: bool, curve: str | None, *of_data: Variable) -> None:
        self.law, self._is_exact, self._bend = law, is_exact, None
        gradient, precision, centre, is_curved = of_data
        mean, sd = law.log_moments() or (law.params[0] - centre, law.params[1])
        if curve == "log":
            unit, is_straight = pt.switch(is_curved, centre, 1.0), is_curved > 0
            a, ratio = _normal_fit(unit * (mean - pt.log(unit)), unit * sd, gradient, precision)
        else:
            centre, is_straight = 1.0, is_curved < 1
            a, ratio = _normal_fit(mean, sd, gradient, precision)
        if curve is not None:
            bent = _gamma_fit(mean, sd, gradient + precision * centre, precision)
            a, ratio = pt.switch(is_straight, a, bent[0]), pt.switch(is_straight, ratio, bent[1])
            # The third derivative in z is from a gamma's own prior, and from the data if they bend.
            third = float(isinstance(law, reals.Gamma)) + pt.switch(is_straight, 0, 3 * (ratio - 1))
            skewness = -sd * third / (ratio * pt.sqrt(ratio))
            # That of the logarithm of a gamma variable is never below -2.
            self._bend = self._safe(skewness / 6 / pt.sqrt(1 + skewness * skewness / 4), 0.0)
        self._a, self._variance_ratio = self._safe(a, 0.0), 1 / self._safe(ratio, 1.0)
        self._b = pt.sqrt(self._variance_ratio)


def _normal_fit(mean: Variable, sd: Variable, gradient: Variable, precision: Variable) -> Tensors:
    """The mean and the precision of z, for a value of ``mean + sd z``."""
    total = 1 + precision * sd * sd
    return [sd / total * (gradient - precision * mean), total]


def _gamma_fit(mean: Variable, sd: Variable, gradient: Variable, precision: Variable) -> Tensors:
    """The same for ``exp(mean + sd z)``. Its prior is taken to be a gamma distribution, for which
    the peak solves a quadratic, and stays positive whatever the data say."""
    median, variance = pt.exp(mean), sd * sd
    tightness = precision * median * median * variance
    linear = 1 - gradient * median * variance
    inverse = above_zero(linear, pt.sqrt(tightness + 1e-16))
    return [-pt.log(inverse) / (sd + 1e-100), 1 + tightness / (inverse * inverse)]


@functools.cache
def formula_at_reference(
    family: type[Family], curve: str | None, method: str, n_params: int, n_own: int
) -> Pointwise:
    """(parameters, the data as `_LinearProposal` takes them, a method's arguments) -> results."""

    def apply(*values: Variable) -> Tensors:
        law, is_exact = family((), *values[:n_params]), method != "surrogate"
        gradient, precision, centre, _ = of_data = values[n_params:-n_own]
        proposal: Proposal
        if isinstance(law, reals.Normal) or law.log_moments() is not None:
            proposal = _LinearProposal(law, is_exact, curve, *of_data)
        else:
            kind: Any = UniformProposal if family is counts.DiscreteUniform else Proposal
            kind = kind if law.discrete else functools.partial(_CurvedProposal, centre)
            mean = law.defined().moments()[0] if law.discrete else law.bulk()[0]
            at_zero = gradient + precision * centre
            proposal = kind(
                law, is_exact, gradient - precision * (mean - centre), precision, at_zero
            )
        return getattr(proposal, method)(*values[-n_own:])

    return Pointwise.of(apply, n_params + 4 + n_own)

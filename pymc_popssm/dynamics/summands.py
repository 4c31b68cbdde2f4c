"""A count that is a sum of unseen draws, such as the young of two age classes of mothers."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add

from pymc_popssm.compile.graphs import is_random
from pymc_popssm.compile.ops import KernelCall
from pymc_popssm.compile.relax import soft_floor
from pymc_popssm.dynamics.families import Family, counts, family_of
from pymc_popssm.kernels import sums

#: A normal density with this variance is nowhere above one.
WIDENING = 0.16


def _slopes_of_law(
    code: Variable, a: Variable, b: Variable, x: Variable, digamma: Any
) -> list[Any]:
    def ratio(count: Variable, scale: Variable) -> Variable:
        return pt.switch(count > 0, count / scale, 0.0)

    is_poisson, is_binomial = pt.eq(code, sums.POISSON), pt.eq(code, sums.BINOMIAL)
    in_a = pt.switch(is_poisson, ratio(x, a) - 1, pt.switch(is_binomial, 0.0, digamma + pt.log(b)))
    in_b = pt.switch(is_binomial, ratio(x, b) - ratio(a - x, 1 - b), a / b - ratio(x, 1 - b))
    return [0.0, in_a, pt.switch(is_poisson, 0.0, in_b)]


def _slopes(log_mass: Variable, what: Variable, total: Variable, *laws: Variable) -> list[Any]:
    mean, digamma = (given_sum(v, total, *laws) for v in (sums.MEAN, sums.MEAN_DIGAMMA))
    first, second = (*laws[:3], mean, digamma), (*laws[3:], total - mean, 0.0)
    return [0.0, 0.0, *_slopes_of_law(*first), *_slopes_of_law(*second)]  # type: ignore[call-arg]


#: `kernels.sums.given_sum`, for arguments of one shape. Only the log-mass has a gradient.
given_sum = KernelCall("given_sum", _slopes)


def _is_chancy(value: Variable) -> bool:
    return any(map(is_random, ancestors([value])))


def _terms(value: Variable) -> list[Variable]:
    is_sum = _is_chancy(value) and isinstance(getattr(value.owner.op, "scalar_op", None), Add)
    return [term for v in value.owner.inputs for term in _terms(v)] if is_sum else [value]


class Summands(NamedTuple):
    """One or two independent laws, of which only the last can be a Poisson; and what is added."""

    laws: list[Family]
    offset: Variable | None

    @classmethod
    def of(cls, dist: Variable, shape: tuple[int, ...]) -> "Summands | None":
        """None unless each cell adds up binomial and Poisson draws of its own. Any number of
        Poissons count as one."""
        terms = _terms(dist)
        draws, known = list(filter(_is_chancy, terms)), [v for v in terms if not _is_chancy(v)]
        binomials, means = [], []
        for draw in draws:
            family = family_of(draw)
            if family not in (counts.Binomial, counts.Poisson) or draws.count(draw) > 1:
                return None
            params = draw.owner.op.dist_params(draw.owner)
            if draw.broadcastable != dist.broadcastable or any(map(_is_chancy, params)):
                return None
            if family is counts.Binomial:
                binomials.append(counts.Binomial(shape, *params))
            else:
                means.append(counts.Poisson(shape, *params))
        if len(means) > 1:  # a negative mean must not hide in the total
            total = pt.add(*(law.params[0] for law in means))
            means = [counts.Poisson(shape, pt.switch(_all_valid(means), total, -1.0))]
        laws: list[Family] = [*binomials, *means]
        return cls(laws, sum(known[1:], known[0]) if known else None) if len(laws) <= 2 else None

    def moments(self) -> tuple[Variable, Variable]:
        """Of the draws' total, without the offset."""
        means, variances = zip(*(law.moments() for law in self.laws), strict=True)
        return sum(means[1:], means[0]), sum(variances[1:], variances[0])

    def logp(self, x: Variable) -> Variable:
        """The exact log-mass of the draws' total."""
        if len(self.laws) == 1:
            logp = self.laws[0].logp(x)
        else:
            laws: list[Any] = [law.defined() for law in self.laws]
            rows = [v for law in laws for v in (law.code, law.params[0], law.params[-1])]
            zeros = np.zeros(laws[0].shape)
            x = pt.switch(_all_valid(laws), x, -1.0)
            logp = given_sum(*(v + zeros for v in (sums.LOG_MASS, x, *rows)))
        return pt.switch(pt.eq(x, pt.floor(x)), logp, -np.inf)

    def saddlepoint(self, x: Variable) -> Variable:
        """A stand-in for the log-mass of two laws' total (Daniels 1954). Their odds are multiplied
        by the one factor that puts the mean at x, and there the mass is taken as a normal peak."""
        x, sizes = soft_floor(10 * x) / 10, [soft_floor(10 * v.params[0]) / 10 for v in self.laws]
        chances = [law.params[1] for law in self.laws if isinstance(law, counts.Binomial)]
        logp = -1e4 * sum(pt.sqr(p - pt.clip(p, 0, 1)) for p in chances)
        chances = [pt.clip(p, 1e-9, 1 - 1e-4) for p in chances]
        if len(chances) == 2:  # too few animals are made up, at a price
            lack = soft_floor(sizes[0] + sizes[1] - x) - (sizes[0] + sizes[1] - x)
            logp, sizes = logp - 4 * lack * lack, [n + lack / 2 for n in sizes]
            (n1, n2), (p1, p2) = sizes, chances
            mean1, mean2 = n1 * p1, n2 * p2
        else:
            (n1, mean2), (p1, p2) = sizes, (chances[0], 0.0)
            mean1 = n1 * p1
        a = mean1 * p2 + mean2 * p1 - x * p1 * p2
        b = (mean1 - x * p1) * (1 - p2) + (mean2 - x * p2) * (1 - p1)
        c = x * (1 - p1) * (1 - p2)
        far = abs(b) + pt.sqrt(b * b + 4 * a * c)
        factor = pt.switch(b > 0, 2 * c / far, far / (2 * a))
        total1, total2 = (1 + p * (factor - 1) for p in (p1, p2))
        logp += n1 * pt.log(total1) - x * pt.log(factor)
        logp += sizes[1] * (pt.log(total2) if len(chances) == 2 else factor - 1)
        variance = factor * (mean1 * (1 - p1) / pt.sqr(total1) + mean2 * (1 - p2) / pt.sqr(total2))
        return logp - 0.5 * pt.log(2 * math.pi * (variance + WIDENING))


def _all_valid(laws: Sequence[Family]) -> Variable:
    return functools.reduce(pt.and_, [law.valid() for law in laws])

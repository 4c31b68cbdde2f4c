"""A count that is a sum of unseen draws, such as the young of two age classes of mothers."""

import functools
import math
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


_CODES: dict[type[Family], float] = {
    counts.Binomial: sums.BINOMIAL,
    counts.Poisson: sums.POISSON,
    counts.NegativeBinomial: sums.NEGATIVE_BINOMIAL,
    counts.DiscreteUniform: sums.UNIFORM,
    counts.Categorical: sums.TABLE,
    counts.BetaBinomial: sums.BETA_BINOMIAL,
}


def _slopes(log_mass: Variable, what: Variable, total: Variable, *laws: Variable) -> list[Any]:
    mean, digamma = (_given_sum(v, total, *laws) for v in (sums.MEAN, sums.MEAN_DIGAMMA))
    digamma = pt.switch(pt.eq(laws[0], sums.NEGATIVE_BINOMIAL), digamma, 0.0)
    slopes: list[Any] = [0.0, 0.0]
    for law in ((*laws[:3], mean, digamma), (*laws[3:], total - mean, 0.0)):
        slopes += [0.0, _law_slope(0.0, *law), _law_slope(1.0, *law)]
    return slopes


#: Only the log-mass has a gradient.
_given_sum, _law_slope = KernelCall("given_sum", _slopes), KernelCall("law_slope")


def marked(law: Family) -> Family:
    """The same law, with NaN for its parameters wherever they are invalid."""
    params = law.defined().params
    is_valid = law.valid()[..., None] if isinstance(law, counts.Categorical) else law.valid()
    return type(law)(law.shape, *(pt.switch(is_valid, p, np.nan) for p in params))


def _is_chancy(value: Variable) -> bool:
    return any(map(is_random, ancestors([value])))


def _terms(value: Variable) -> list[Variable]:
    is_sum = _is_chancy(value) and isinstance(getattr(value.owner.op, "scalar_op", None), Add)
    return [term for v in value.owner.inputs for term in _terms(v)] if is_sum else [value]


class SumOfCounts(NamedTuple):
    """Up to two independent laws, of which only the last can be a Poisson; and what is added."""

    laws: list[Family]
    offset: Variable | None

    @classmethod
    def of(cls, dist: Variable, shape: tuple[int, ...]) -> "SumOfCounts | None":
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
            is_valid = functools.reduce(pt.and_, [law.valid() for law in means])
            means = [counts.Poisson(shape, pt.switch(is_valid, total, -1.0))]
        laws: list[Family] = [*binomials, *means]
        return cls(laws, sum(known[1:], known[0]) if known else None) if len(laws) <= 2 else None

    def moments(self) -> tuple[Variable, Variable]:
        """Of the draws' total, without the offset."""
        means, variances = zip(*(law.moments() for law in self.laws), strict=True)
        return sum(means[1:], means[0]), sum(variances[1:], variances[0])

    @property
    def codes(self) -> tuple[float, ...]:
        """Those of `kernels.sums`, or NaN. A Poisson of zero stands for a law that is missing."""
        codes = [_CODES.get(type(law), np.nan) for law in self.laws]
        return (*codes, sums.POISSON, sums.POISSON)[:2]

    def row(self, shape: tuple[int, ...]) -> list[Variable]:
        """The parameters, in the order that `kernels.sums` has for a row."""
        zero = pt.constant(np.zeros(shape))
        columns: list[list[Variable]] = [[], []]
        for i, law in enumerate(self.laws):
            columns[i] = law.params
            if isinstance(law, counts.Categorical):
                columns[i] = [law.params[0][..., k] for k in range(law.params[0].type.shape[-1])]
        first, second = ([*each, zero, zero][: max(len(each), 2)] for each in columns)
        return [zero if self.offset is None else self.offset, *second, *first]

    def given(self, what: Any, total: Variable) -> Variable:
        """`kernels.sums.given_sum`, for two laws that are `marked`, and their total."""
        shape, (code1, code2) = self.laws[0].shape, self.codes
        _, a2, b2, a1, b1 = self.row(shape)
        arguments = what, total, code1, a1, b1, code2, a2, b2
        return _given_sum(*(pt.as_tensor(v + np.zeros(shape)) for v in arguments))

    def logp(self, value: Variable, wanted: Any = 1) -> Variable:
        """For laws that are `marked`. Where it is not ``wanted`` it may be wrong, to save time."""
        x = value if self.offset is None else value - self.offset
        if len(self.laws) == 2:
            return self.given(sums.LOG_MASS, pt.switch(wanted, x, -1.0))
        return self.laws[0].logp(x) if self.laws else pt.switch(pt.eq(x, 0), 0.0, -np.inf)

    def checked_logp(self, value: Variable) -> Variable:
        """For any parameters, and a value that may not be whole."""
        laws = list(map(marked, self.laws)) if len(self.laws) == 2 else self.laws
        x = value if self.offset is None else value - self.offset
        return pt.switch(pt.eq(x, pt.floor(x)), SumOfCounts(laws, None).logp(x), -np.inf)

    def saddlepoint(self, x: Variable) -> Variable:
        """A surrogate for the log-mass of two laws' total (Daniels 1954). Their odds are multiplied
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

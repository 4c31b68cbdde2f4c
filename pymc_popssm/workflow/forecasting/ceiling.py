"""Hold the draws of a forecast that grow without bound at a ceiling.

Overflow is told from a mistake by its cause. An infinite or undefined value is held only if an
exponential or a power behind it has become huge, so a division by zero is still an error.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import is_real
from pymc_popssm.dynamics.families import Family, counts, reals
from pymc_popssm.dynamics.year import Draw, YearGraph
from pymc_popssm.kernels.quantiles import MAX_COUNT
from pymc_popssm.workflow.fitted import Simulator

#: The usual ceiling of a count. An exact binomial draw of many more is slow.
MAX_ANIMALS = 1e12
#: The ceiling of a real stage. Its tenth power is still a number.
MAX_REAL = 1e30
#: Products of numbers that are larger than this may overflow.
HUGE = np.float64(1e100)

_GROWING = (scalar.Exp, scalar.Expm1, scalar.Pow)
_SIGNED = (reals.Normal, reals.StudentT, reals.TruncatedNormal)
_UNBOUNDED = (counts.Poisson, counts.NegativeBinomial, reals.Gamma, *_SIGNED)


def count_ceiling(stages: Sequence[NDArray[Any]]) -> float:
    """It leaves the fitted stages room to grow a thousandfold, if any count can."""
    largest = max((abs(v).max() for v in stages if v.dtype.kind == "i"), default=0)
    return MAX_ANIMALS if 1000.0 * largest < MAX_ANIMALS else MAX_COUNT


def _any(flags: Sequence[Variable]) -> Variable:
    return functools.reduce(pt.or_, [flag.any() for flag in flags], pt.constant(np.array(False)))


def _is_finite(x: Variable) -> Variable:
    return abs(x) < np.inf


def _has_huge_part(graphs: Sequence[Variable], leaves: Sequence[Variable]) -> Variable:
    flags = []
    for v in ancestors(graphs, blockers=leaves):
        if v in leaves and is_real(v) and type(v.type) is pt.TensorType:
            flags.append(v > HUGE)
        elif isinstance(getattr(v.owner and v.owner.op, "scalar_op", None), _GROWING):
            base = v.owner.inputs[0]
            flags.append((abs(v) > HUGE) & _is_finite(base) & pt.neq(base, 0))
    return _any(flags)


def capped(x: Variable, ceiling: float, leaves: Sequence[Variable]) -> list[Variable]:
    """A graph of the leaves as reals within the ceiling, and whether any of it was held there."""
    x, ceiling = x.astype("float64"), np.float64(ceiling)
    is_over = (abs(x) > ceiling) & (_is_finite(x) | _has_huge_part([x], leaves))
    return [pt.switch(is_over, pt.switch(x < 0, -ceiling, ceiling), x), is_over.any()]


class HeldSimulator(Simulator):
    """Gives the stages as reals, then whether any was held, and last whether a draw was invalid.

    ``state`` are the symbols of the stages, which tell counts from reals.
    """

    def __init__(
        self,
        year: YearGraph,
        state: Sequence[Variable],
        others: Sequence[Variable],
        max_count: float,
    ) -> None:
        self._max_count = max_count
        self._state, self._symbols = list(state), [*state, *others]
        self._held: list[Variable] = []
        super().__init__(year, self._symbols)

    def _quantile(self, draw: Draw, law: Family, normal: Variable) -> Variable:
        ceiling = np.float64(self._max_count if law.discrete else MAX_REAL)
        first, *others = law.params
        if isinstance(law, counts.Poisson | counts.Binomial | counts.Multinomial):
            size, is_over = capped(first, ceiling, self._symbols)
            self._held.append(is_over & (size > 0))
            x = draw.law([size, *others]).quantile(normal)
        else:
            x = law.quantile(normal)
        if not isinstance(law, _UNBOUNDED):
            return x
        has_overflowed = _has_huge_part(law.params, self._symbols)
        if isinstance(law, _SIGNED) and not isinstance(law, reals.LogNormal):
            mu = others[0] if isinstance(law, reals.StudentT) else first
            ceiling = pt.switch(mu < 0, -ceiling, ceiling)
        elif not isinstance(law, reals.LogNormal):
            has_overflowed &= ~(first < 0)  # no growth makes a mean or a shape negative
        is_over = (abs(x) > abs(ceiling)) | (pt.isnan(x) & (law.valid() | has_overflowed))
        if isinstance(law, counts.Poisson):
            is_over |= pt.eq(size, ceiling)
        self._held.append(is_over)
        return pt.switch(is_over, ceiling, x)

    def _results(self, stages: list[Variable]) -> list[Variable]:
        results = []
        for stage, symbol in zip(stages, self._state, strict=False):
            ceiling = MAX_REAL if is_real(symbol) else self._max_count
            result, is_over = capped(stage, ceiling, self._symbols)
            results.append(result)
            self._held.append(is_over)
        others = [v.astype("float64") for v in stages[len(results) :]]
        return [*results, *others, _any(self._held)]

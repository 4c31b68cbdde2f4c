"""One draw, aimed at the data: its stand-in, its exact map and that map's inverse."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.ops import KernelCall
from pymc_popssm.compile.pointwise import Pointwise
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.families.base import Weighted, hyperbola, inverse_hyperbola
from pymc_popssm.dynamics.guide.cells import UNSEEN
from pymc_popssm.dynamics.guide.layout import Rounds

_log_mass, _within = KernelCall("normal_log_mass"), KernelCall("normal_within")


class Evidence(NamedTuple):
    """What the data say of one draw. ``gaps`` are the data less their forecasts, by cell. The rest
    are by round and element, and some then by that element's cells.

    ``gains`` are the forecasts' ``slopes`` times the precision of all that is still to come.
    ``extents`` and ``skews`` are as `_Aim` takes them, and ``slacks`` as `Cells` has them.
    """

    gaps: Variable
    slopes: Variable
    gains: Variable
    extents: Variable
    skews: Variable
    slacks: Variable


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
        def safe(value: Variable, otherwise: float) -> Variable:
            return pt.switch(abs(value) < UNSEEN, value, otherwise) if is_exact else value

        if is_exact:
            known = abs(pull) + abs(precision) < UNSEEN
            law, pull, precision = law.defined(), *(pt.switch(known, v, 0) for v in (pull, precision))
        self.law, self._pull, self._precision = law, pull, precision
        self._wall = None if wall is None else safe(wall, -UNSEEN)
        self._size = abs(extent) / (precision + 1e-50)
        centre, variance = law.bulk()
        # A real draw is forecast at its centre, as its mean may be remote.
        self.mean = law.moments()[0] if law.discrete else centre
        pull = pull - precision * (centre - self.mean) if law.discrete else pull
        self._shift = variance * pull / (1 + variance * precision)
        self._a, slope = (safe(v, 0.0) for v in law.reach(self._shift))
        self._freedom = 1 / (1 + precision * slope * slope)
        self._b = pt.sqrt(self._freedom)
        self._bend = None if skew is None else safe(skew * (self._b * slope) ** 3 / 6, 0.0)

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
        return self._weighted(
            e, lambda z: self.law.aimed(z, self._shift, self._size, self._freedom)
        )

    @functools.cached_property
    def _bounds(self) -> tuple[Variable | float, Variable | float]:
        """Scores that would lead beyond these lead to them."""
        least, most = self.law.bounds() if self.law.is_held else (-np.inf, np.inf)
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
        # Rounding adds up to 1/12 to the variance.
        sd = pt.sqrt(variance - variance / (12 * variance + 4 / 3))
        return [tight, self.mean + variance * self._pull, sd]

    def _cell(self, x: Variable) -> Tensors:
        """The bounds of a count's cell: among its own scores, and among the guided ones."""
        (tight, aim, sd), (least, most) = self._rounding, self._bounds
        edges = self.law.edge(x - 1), self.law.edge(x)
        below, above = (
            self._unskewed(pt.switch(tight, (x + half - aim) / sd, (edge - self._a) / self._b))
            for half, edge in zip((-0.5, 0.5), edges, strict=True)
        )
        return [*edges, pt.switch(x > least, below, -np.inf), pt.switch(x < most, above, np.inf)]

    def exact(self, e: Variable) -> Tensors:
        """As `smooth`. A count's weight is its probability over that of its guided scores."""
        if not self.law.discrete:
            return self._weighted(e, self.law.from_score)
        (tight, aim, sd), e = self._rounding, self._skewed(e)[0]
        x = self.law.quantile(pt.switch(tight, 0.0, self._a + self._b * e))
        x = pt.clip(pt.switch(tight & ~pt.isnan(x), pt.floor(aim + sd * e + 0.5), x), *self._bounds)
        low, high, below, above = self._cell(x)
        weight = _log_mass(low, high) - _log_mass(below, above)
        return [pt.clip(x, *self.law.bounds()), weight, pt.ones_like(x)]

    def score(self, x: Variable, uniform: Variable) -> Tensors:
        if self.law.discrete:
            return [x, _within(uniform, *self._cell(x)[2:])]
        return [x, self._unskewed((self.law.to_score(x, uniform) - self._a) / self._b)]


@functools.cache
def _formula(
    family: type[Family], method: Callable[..., Tensors], n_params: int, n_aim: int, n_method: int
) -> Pointwise:
    """The arguments of `_Aim` and then of its method -> the mean, and the method's results."""

    def apply(*values: Variable) -> Tensors:
        law = family((), *values[:n_params])
        aim = _Aim(law, method is not _Aim.smooth, *values[n_params : n_params + n_aim])
        return [aim.mean, *method(aim, *values[-n_method:])]

    return Pointwise.of(apply, n_params + n_aim + n_method)


@dataclasses.dataclass
class GuidedDraw:
    """Takes the place of a `Family` for samplers. Elements that share a cell are drawn in turn."""

    law: Family
    rounds: Rounds
    evidence: Evidence
    #: Whether any cell has a skew or a slack.
    has_binomial: bool

    def smooth(self, e: Variable) -> Weighted:
        return self._weighted(_Aim.smooth, e)

    def from_score(self, e: Variable) -> Weighted:
        x, weight = self._weighted(_Aim.exact, e)
        if isinstance(self.law, counts.Multinomial):
            x = pt.switch(self.law.valid()[..., None], x, np.nan)
        return x, weight

    def to_score(self, x: Variable, uniform: Variable) -> Variable:
        x = x[..., :-1] if isinstance(self.law, counts.Multinomial) else x
        return self._each(_Aim.score, x.astype("float64"), uniform)[1]

    quantile_score = to_score

    def _weighted(self, method: Callable[..., Tensors], e: Variable) -> Weighted:
        x, weight, factor = self._each(method, e)
        if isinstance(self.law, counts.Multinomial):
            x = pt.concatenate([x, (self.law.params[0] - x.sum(-1))[..., None]], axis=-1)
        return x, weight + pt.log(factor)

    def _each(self, method: Callable[..., Tensors], *arrays: Variable) -> Tensors:
        """The ledger holds the gaps, a spare entry, and the animals that a multinomial has left."""
        law, rounds = self.law, self.rounds
        shape, splits = law.score_shape(law.shape), isinstance(law, counts.Multinomial)
        ledger, params = [self.evidence.gaps, pt.zeros(1)], law.params
        if isinstance(law, counts.Multinomial):
            ledger, params = (
                [*ledger, pt.broadcast_to(params[0], shape[:-1]).ravel()],
                [law.hazards()],
            )
        entries = pt.specify_shape(pt.concatenate(ledger), rounds.ledger_size)
        by_element = [
            pt.broadcast_to(v, shape).ravel()[rounds.elements] for v in (*params, *arrays)
        ]
        tables = [
            pt.constant(rounds.cells),
            pt.constant(rounds.totals),
            *self.evidence[1:],
        ]
        tables = [pt.specify_shape(v, rounds.elements.shape) for v in by_element] + tables

        def one_round(carried: Tensors, rows: Sequence[Variable]) -> tuple[Tensors, Tensors]:
            [ledger], (*rows, cells, totals, slopes, gains, extents, skews, slacks) = carried, rows
            width, own = rounds.elements.shape[1:], rows[: len(params)]
            own = [ledger[totals], *own] if splits else own
            aim = [(gains * ledger[cells]).sum(-1), (gains * slopes).sum(-1), extents]
            aim += [skews] * self.has_binomial
            if self.has_binomial and law.discrete and method is not _Aim.smooth:
                walls = (ledger[cells] - slacks) / slopes
                aim.append(pt.switch((slopes > 0) & (slacks < UNSEEN), walls, -UNSEEN).max(-1))
            family, rest = counts.Binomial if splits else type(law), rows[len(params) :]
            formula = _formula(family, method, len(own), len(aim), len(rest))
            mean, *results = formula(*(pt.specify_shape(v, width) for v in (*own, *aim, *rest)))
            ledger = pt.inc_subtensor(ledger[cells], (mean - results[0])[:, None] * slopes)
            if splits:
                ledger = pt.inc_subtensor(ledger[totals], -results[0])
            return [pt.specify_shape(ledger, rounds.ledger_size)], results

        if len(rounds.elements) == 1:
            results = one_round([entries], [v[0] for v in tables])[1]
        else:
            results = recur(one_round, [entries], tables, len(rounds.elements))[1]
        return [pt.specify_shape(v.ravel()[rounds.places].reshape(shape), shape) for v in results]

"""One draw, aimed at the data element by element."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.families.base import Weighted
from pymc_popssm.dynamics.guide.aims import formula
from pymc_popssm.dynamics.guide.cells import UNSEEN
from pymc_popssm.dynamics.guide.layout import Rounds


class Evidence(NamedTuple):
    """What the data say of one draw. ``gaps`` are the data less their forecasts, by cell. The rest
    are by round and element, and some then by that element's cells.

    ``gains`` are the forecasts' ``slopes`` times the precision of all that is still to come.
    ``extents`` and ``skews`` are as `guide.aims` takes them, and ``slacks`` as `Cells` has them.
    """

    gaps: Variable
    slopes: Variable
    gains: Variable
    extents: Variable
    skews: Variable
    slacks: Variable


@dataclasses.dataclass
class GuidedDraw:
    """Takes the place of a `Family` for samplers. Elements that share a cell are drawn in turn."""

    law: Family
    rounds: Rounds
    evidence: Evidence
    #: Whether any cell has a skew or a slack.
    has_binomial: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def surrogate(self, e: Variable) -> Weighted:
        return self._weighted("smooth", e)

    def from_normal(self, e: Variable) -> Weighted:
        x, weight = self._weighted("exact", e)
        if isinstance(self.law, counts.Multinomial):
            x = pt.switch(self.law.valid()[..., None], x, np.nan)
        return x, weight

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        x = x[..., :-1] if isinstance(self.law, counts.Multinomial) else x
        return self._each("score", x.astype("float64"), uniform)[1]

    propose, inverse_quantile = from_normal, to_normal

    def _weighted(self, method: str, e: Variable) -> Weighted:
        x, weight, factor = self._each(method, e)
        if isinstance(self.law, counts.Multinomial):
            x = pt.concatenate([x, (self.law.params[0] - x.sum(-1))[..., None]], axis=-1)
        return x, weight + pt.log(factor)

    def _each(self, method: str, *arrays: Variable) -> Tensors:
        """The ledger holds the gaps, a spare entry, and the animals that a multinomial has left."""
        law, rounds = self.law, self.rounds
        shape, splits = law.normal_shape(law.shape), isinstance(law, counts.Multinomial)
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
            if self.has_binomial and law.discrete and method != "smooth":
                walls = (ledger[cells] - slacks) / slopes
                aim.append(pt.switch((slopes > 0) & (slacks < UNSEEN), walls, -UNSEEN).max(-1))
            family: Any = counts.Binomial if splits else type(law)
            rest = rows[len(params) :]
            aimed = formula(family, method, len(own), len(aim), len(rest))
            mean, *results = aimed(*(pt.specify_shape(v, width) for v in (*own, *aim, *rest)))
            ledger = pt.inc_subtensor(ledger[cells], (mean - results[0])[:, None] * slopes)
            if splits:
                ledger = pt.inc_subtensor(ledger[totals], -results[0])
            return [pt.specify_shape(ledger, rounds.ledger_size)], results

        if len(rounds.elements) == 1:
            results = one_round([entries], [v[0] for v in tables])[1]
        else:
            results = recur(one_round, [entries], tables, len(rounds.elements))[1]
        return [pt.specify_shape(v.ravel()[rounds.places].reshape(shape), shape) for v in results]

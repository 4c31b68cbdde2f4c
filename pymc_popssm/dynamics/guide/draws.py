"""One draw, guided by the data element by element."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.recurrence import Body, Tensors, recur
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.families.base import Weighted
from pymc_popssm.dynamics.guide.layout import Index, Rounds
from pymc_popssm.dynamics.guide.proposals import formula
from pymc_popssm.dynamics.guide.readings import UNSEEN


class Innovations(NamedTuple):
    """What the data say of one draw, in the terms of a Kalman filter.

    ``residuals`` are the data less their predictions, by cell. The rest are by round and element,
    and some then by that element's cells. ``gains`` are the predictions' ``slopes`` times the
    precision of the data, given this element and all before it. ``data_gradients`` and ``skews``
    are as `guide.proposals` takes them, and ``slacks`` as `Readings` has them.
    """

    residuals: Variable
    slopes: Variable
    gains: Variable
    data_gradients: Variable
    skews: Variable
    slacks: Variable


@dataclasses.dataclass
class ProposedDraw:
    """Takes the place of a `Family` in a rule. A subclass says how its elements are proposed."""

    law: Family

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def surrogate(self, e: Variable) -> Weighted:
        return self._weighted("surrogate", e)

    def from_normal(self, e: Variable) -> Weighted:
        x, weight = self._weighted("exact", e)
        if isinstance(self.law, counts.Multinomial):
            x = pt.switch(self.law.valid()[..., None], x, np.nan)
        return x, weight

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        x = x[..., :-1] if isinstance(self.law, counts.Multinomial) else x
        return self._each("inverse", x.astype("float64"), uniform)[1]

    propose, inverse_quantile = from_normal, to_normal

    def _weighted(self, method: str, e: Variable) -> Weighted:
        x, weight, factor = self._each(method, e)
        if isinstance(self.law, counts.Multinomial):
            x = pt.concatenate([x, (self.law.params[0] - x.sum(-1))[..., None]], axis=-1)
        return x, weight + pt.log(factor)

    def _each(self, method: str, *arrays: Variable) -> Tensors:
        """Apply a method of `guide.proposals` to each element, with its entries of ``arrays``."""
        raise NotImplementedError

    def _in_turn(self, body: Body, start: Tensors, tables: Tensors, places: Index) -> Tensors:
        """What a loop over the tables' rows emits, with each element put back in its place."""
        n_turns, shape = tables[0].type.shape[0], self.law.normal_shape(self.shape)
        if n_turns == 1:
            results = body(start, [v[0] for v in tables])[1]
        else:
            results = recur(body, start, tables, n_turns)[1]
        return [pt.specify_shape(v.ravel()[places].reshape(shape), shape) for v in results]


@dataclasses.dataclass
class GuidedDraw(ProposedDraw):
    """Elements that share a cell are drawn in turn."""

    rounds: Rounds
    innovations: Innovations
    #: Whether any cell has a skew or a slack.
    has_binomial: bool

    def _each(self, method: str, *arrays: Variable) -> Tensors:
        """The elements go in rounds, and each changes what is left for the later ones. So the loop
        carries a vector of *remainders*: the residual of each cell, a spare entry that padding
        writes to, and for a multinomial the animals that each of its splits has yet to place.
        """
        law, rounds = self.law, self.rounds
        shape, params = law.normal_shape(law.shape), law.params
        remainders = [self.innovations.residuals, pt.zeros(1)]
        if isinstance(law, counts.Multinomial):
            remainders.append(pt.broadcast_to(params[0], shape[:-1]).ravel())
            params = [law.hazards()]
        start = pt.specify_shape(pt.concatenate(remainders), rounds.n_entries)
        by_element = [
            pt.broadcast_to(v, shape).ravel()[rounds.elements] for v in (*params, *arrays)
        ]
        tables = [pt.specify_shape(v, rounds.elements.shape) for v in by_element]
        tables += [pt.constant(rounds.cells), pt.constant(rounds.totals), *self.innovations[1:]]

        one_round = functools.partial(self._round, method, len(params))
        return self._in_turn(one_round, [start], tables, rounds.places)

    def _round(
        self, method: str, n_params: int, carried: Tensors, rows: Tensors
    ) -> tuple[Tensors, Tensors]:
        """The remainders after one round, and the method's results for its elements."""
        [remainders], splits = carried, isinstance(self.law, counts.Multinomial)
        *rows, cells, totals, slopes, gains, data_gradients, skews, slacks = rows
        params, arguments = rows[:n_params], rows[n_params:]
        if splits:
            params = [remainders[totals], *params]
        of_data = [(gains * remainders[cells]).sum(-1), (gains * slopes).sum(-1), data_gradients]
        if self.has_binomial:
            of_data.append(skews)
            if self.law.discrete and method != "surrogate":
                floors = (remainders[cells] - slacks) / slopes
                of_data.append(pt.switch((slopes > 0) & (slacks < UNSEEN), floors, -UNSEEN).max(-1))

        family: type = counts.Binomial if splits else type(self.law)
        proposal = formula(family, method, len(params), len(of_data), len(arguments))
        width = self.rounds.elements.shape[1:]
        mean, *results = proposal(
            *(pt.specify_shape(v, width) for v in (*params, *of_data, *arguments))
        )
        remainders = pt.inc_subtensor(remainders[cells], (mean - results[0])[:, None] * slopes)
        if splits:
            remainders = pt.inc_subtensor(remainders[totals], -results[0])
        return [pt.specify_shape(remainders, self.rounds.n_entries)], results

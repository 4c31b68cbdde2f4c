"""The forward pass: each element of a draw, given the later data and all that is already drawn."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import connected_components

from pymc_popssm.compile.graphs import joined, placeholder
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.guide import layout
from pymc_popssm.dynamics.guide.draws import ProposedDraw
from pymc_popssm.dynamics.lookahead.elimination import Index, Plan
from pymc_popssm.dynamics.lookahead.linearised import Centre, LinearisedYear
from pymc_popssm.dynamics.lookahead.proposals import formula_at_reference
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.year import Draw, DrawRule, YearGraph


class _Turns:
    """A draw's elements, in groups that the data do not tie together. Each group makes one element
    in each turn; one that has run out repeats its last, to no effect.

    ``elements`` is by turn and group, and so is each of the ``picks`` of a form, which are an
    element's coefficients with the variables in ``earlier``, itself, and the group's next ones.
    """

    def __init__(self, draw: Draw, first: int, plan: Plan) -> None:
        cells = np.arange(math.prod(draw.shape)).reshape(draw.shape)
        #: Each element's place among the draw's values.
        self.cells = cells[tuple(map(slice, draw.normal_shape))].ravel()
        own = first + self.cells
        tied = plan.pairs[np.ix_(own, own)]
        self.starts_split = np.zeros(len(own), bool)
        if draw.family is counts.Multinomial:
            self.starts_split = self.cells % draw.shape[-1] == 0
            tied |= np.diag(~self.starts_split[1:], -1)
        n_groups, labels = connected_components(tied, directed=False)
        table = layout.padded([np.flatnonzero(labels == i).tolist() for i in range(n_groups)], -1).T
        is_made, self.elements = table >= 0, np.maximum.accumulate(table, axis=0)
        self.places = np.flatnonzero(is_made)[np.argsort(table[is_made])]

        variables = own[self.elements]
        rows = [np.flatnonzero(plan.pairs[v, :first]).tolist() for v in own]
        earlier = layout.padded(rows, -1)[self.elements]
        self.earlier = np.maximum(earlier, 0)
        n_turns = len(table)
        later = np.arange(n_turns)[:, None] + np.arange(1, n_turns)
        is_next = (later < n_turns)[..., None] & is_made[later % n_turns]
        picks = [
            (plan.places[variables[..., None], earlier], is_made[..., None] & (earlier >= 0)),
            (plan.places[variables, variables], is_made),
            (plan.places[variables[:, None], variables[later % n_turns]], is_next),
        ]
        self.picks: list[Index] = [np.where(keep, places, plan.spare) for places, keep in picks]


class _Message(NamedTuple):
    """The tensors for `_Turns.picks`, with the first summed over the earlier variables."""

    linear: Variable
    square: Variable
    cross: Variable


@dataclasses.dataclass
class _InformedDraw(ProposedDraw):
    turns: _Turns
    message: _Message
    centre: Centre

    def _each(self, method: str, *arrays: Variable) -> Tensors:
        """The loop carries the linear coefficients of the elements that each group has yet to make,
        and for a multinomial the animals that are left to place."""
        law, turns = self.law, self.turns
        shape, params = law.normal_shape(law.shape), law.params
        if isinstance(law, counts.Multinomial):
            params = [params[0][..., None], law.hazards()]
        tables = [pt.broadcast_to(v, shape).ravel()[turns.elements] for v in (*params, *arrays)]
        cells = turns.cells[turns.elements]
        tables += [v.ravel()[cells] for v in (self.centre.value, self.centre.is_curved)]
        tables += [pt.constant(turns.starts_split[turns.elements])]
        tables = [pt.specify_shape(v, turns.elements.shape) for v in tables]
        tables += self.message[1:]

        one_turn = functools.partial(self._turn, method, len(params))
        start = [self.message.linear, pt.zeros(turns.elements.shape[1:])]
        return self._in_turn(one_turn, start, tables, turns.places)

    def _turn(
        self, method: str, n_params: int, carried: Tensors, rows: Tensors
    ) -> tuple[Tensors, Tensors]:
        (linear, left), splits = carried, isinstance(self.law, counts.Multinomial)
        *rows, centre, is_curved, starts_split, square, cross = rows
        params, arguments = rows[:n_params], rows[n_params:]
        if splits:
            left = params[0] = pt.switch(starts_split, params[0], left)
        family: type = counts.Binomial if splits else type(self.law)
        proposal = formula_at_reference(family, self.centre.curve, method, n_params, len(arguments))
        given = *params, -linear[0], 2 * square, centre, is_curved, *arguments
        width = self.turns.elements.shape[1:]
        results = proposal(*(pt.specify_shape(v, width) for v in given), return_list=True)
        x = results[0]
        departure = Centre(centre, is_curved, self.centre.curve).departure(x)
        linear = pt.concatenate([linear[1:] + cross * departure, pt.zeros((1, *width))])
        linear = pt.specify_shape(linear, self.turns.elements.shape)
        return [linear, left - x if splits else left], results


class InformedYear(YearGraph):
    """Takes the place of a year. It also reads the centres of last year's stages and of its draws,
    and the ``symbols`` that stand for the ``picks`` of its form."""

    def __init__(
        self, year: YearGraph, state: Tensors, linearised: LinearisedYear, plan: Plan
    ) -> None:
        super().__init__(year.draws, year.stages)
        values = [*state, *(draw.value for draw in year.draws)]
        self._centres = dict(zip(values, linearised.before + linearised.drawn, strict=True))
        self._informed: dict[Draw, tuple[_Turns, Tensors]] = {}
        first = plan.nodes.first
        for draw in year.draws:
            stop = first + math.prod(draw.shape)
            if plan.pairs.diagonal()[first:stop].any() and all(draw.normal_shape):
                turns = _Turns(draw, first, plan)
                self._informed[draw] = turns, [placeholder("float64", p.shape) for p in turns.picks]
            first = stop
        self.picks = [pick for turns, _ in self._informed.values() for pick in turns.picks]
        self.symbols = [v for _, symbols in self._informed.values() for v in symbols]

    def _law(self, draw: Draw, symbols: Symbols, rule: DrawRule) -> Any:
        law = super()._law(draw, symbols, rule)
        if draw not in self._informed:
            return law
        turns, (coefficients, square, cross) = self._informed[draw]
        departures = [pt.ones(1)]
        for value, centre in self._centres.items():
            if value is draw.value:
                break
            if value in symbols:
                departures.append(centre.within(symbols).departure(symbols[value]))
            else:  # the first year has no state before it
                departures.append(pt.zeros(value.type.shape))
        linear = (symbols[coefficients] * joined(departures)[turns.earlier]).sum(-1)
        linear = pt.specify_shape(linear, turns.elements.shape)
        message = _Message(linear, symbols[square], symbols[cross])
        return _InformedDraw(law, turns, message, self._centres[draw.value].within(symbols))

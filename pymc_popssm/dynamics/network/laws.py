"""The law of each node of one year, given last year's nodes and this year's earlier ones."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import joined, rebuild, split
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.families.base import phi_inverse
from pymc_popssm.dynamics.network.nodes import Group, Places, PlainYear, Summand
from pymc_popssm.dynamics.summands import SumOfCounts, marked
from pymc_popssm.dynamics.year import Draw


def take(vector: Variable, places: Places) -> Variable:
    """With a zero for -1."""
    padded = pt.concatenate([vector, pt.zeros(1, vector.dtype)]) if (places < 0).any() else vector
    return pt.specify_shape(padded[places if places.ndim else int(places)], places.shape)


def gathered(values: Variable, places: Places, size: int) -> Variable:
    """The sum, for each place but -1, of the last axis's entries that have it."""
    chosen, zeros = np.flatnonzero(places >= 0), pt.zeros((*values.type.shape[:-1], size))
    return (
        pt.inc_subtensor(zeros[..., places[chosen]], values[..., chosen]) if len(chosen) else zeros
    )


def representatives(owner: Places) -> Places:
    """The owners, with -1 for all but the first cell of each. That one can stand for their sum."""
    first = np.full(len(owner), -1)
    values, places = np.unique(owner, return_index=True)
    first[places] = values
    return first


def as_tensors(symbols: Sequence[Variable], nodes: Variable, places: Places) -> dict[Any, Any]:
    pieces = split(places, [v.type.shape for v in symbols])
    return {v: take(nodes, at).astype(v.dtype) for v, at in zip(symbols, pieces, strict=True)}


class YearLaws:
    """Graphs of ``before`` and ``now``, which are vectors of all nodes, and of the year's inputs.

    A total that follows from this year's other nodes is *derived*; the rest of the year's nodes are
    *free*. ``reads`` has a row for each node, and the columns of ``before`` and then of ``now``.
    """

    def __init__(
        self,
        year: PlainYear,
        groups: list[Group],
        state: Sequence[Variable],
        total_of: Places,
        symbols: tuple[Variable, Variable],
        examples: Mapping[Variable, Any],
    ) -> None:
        self._year, self.groups, (self.before, self.now) = year, groups, symbols
        [size], n_totals = self.now.type.shape, total_of.max(initial=-1) + 1
        values = [draw.value for draw in year.draws]
        ends = np.cumsum([0, *(int(np.prod(v.type.shape)) for v in values)])
        self._starts = dict(zip(year.draws, ends, strict=False))
        #: The node that each cell of the draws is, or is part of; -1 for a summand of a total.
        self.node_of = np.full(ends[-1], -1)
        for nodes, summands in groups:
            for cells in (self._cells(summand) for summand in summands):
                self.node_of[cells] = np.where(nodes < n_totals, -1, nodes)[:, None]
        self._state = as_tensors(state, self.before, representatives(total_of))
        self._mapping = self._state | as_tensors(values, self.now, representatives(self.node_of))
        #: What is added to each node's draws.
        self.offsets = gathered(joined(rebuild(year.stages, self._mapping)), total_of, size)
        self.laws = [self._law(group) for group in groups]

        self._order = np.full(size, -1)
        listed = np.concatenate([np.empty(0, int), *(group.nodes for group in groups)])
        self._order[listed] = np.arange(len(listed))
        rows = [law.row(group.nodes.shape) for group, law in zip(groups, self.laws, strict=True)]
        self.graph = ScalarGraph(symbols, [v for row in rows for v in row], examples)
        outputs = iter(self.graph.outputs)
        #: For each group, the cells of its law's row in the graph.
        self.cells = [[next(outputs) for _ in row] for row in rows]
        owners = [group.nodes for group, each in zip(groups, self.cells, strict=True) for _ in each]
        self.reads = self.graph.reads(self.graph.outputs, owners, size)
        self.is_drawn = np.zeros(size, bool)
        for nodes, summands in groups:
            self.is_drawn[nodes] = bool(summands)
        self.is_free = self.is_drawn | (self.reads[:, :size].sum(axis=1) > 0)
        self.is_derived = (self._order >= 0) & ~self.is_free

    def _cells(self, summand: Summand) -> Places:
        return summand.cells + [self._starts[draw] for draw in summand.draws]

    @functools.cached_property
    def _params(self) -> dict[Draw, list[Variable]]:
        found = {}
        for draw in self._year.draws:
            params = marked(draw.law(rebuild(draw.params, self._mapping))).params
            if draw.family is counts.Categorical:
                shares = counts.normalised(params[0])
                params = [shares[..., i] for i in range(draw.params[0].type.shape[-1])]
            found[draw] = [pt.broadcast_to(p, draw.shape).ravel() for p in params]
        return found

    def _columns(self, summand: Summand) -> list[list[Variable]]:
        pairs = zip(summand.draws, summand.cells.T, strict=True)
        return [[take(p, cells) for p in self._params[draw]] for draw, cells in pairs]

    def _law(self, group: Group) -> SumOfCounts:
        laws, offset = [], take(self.offsets, group.nodes)
        for summand in group.summands:
            family = summand.draws[0].family
            params = [sum(each[1:], each[0]) for each in zip(*self._columns(summand), strict=True)]
            if summand.reflected:
                offset, params = offset - params[0], [params[0], 1 - params[1]]
            if family is counts.Categorical:
                params = [pt.stack(params, axis=-1)]
            laws.append(family(group.nodes.shape, *params))
        return SumOfCounts(laws, offset)

    def completed(self) -> Variable:
        """``now``, with its derived totals worked out."""
        if not self.is_derived.any():
            return self.now
        offsets = rebuild([self.offsets], {self.before: pt.zeros_like(self.now)})[0]
        return pt.specify_shape(pt.switch(self.is_derived, offsets, self.now), self.now.type.shape)

    def logp(self, wanted: Variable) -> Variable:
        """Each node's log-density. One that is not ``wanted`` may be wrong, to save time."""
        terms = []
        for (nodes, summands), law in zip(self.groups, self.laws, strict=True):
            draws = [summand.draws[0] for summand in summands]
            if [(draw.family, draw.levels) for draw in draws] == [(counts.Binomial, range(2))]:
                law = law._replace(laws=[counts.OneTrial(nodes.shape, *law.laws[0].params)])
            terms.append(law.logp(take(self.now, nodes), take(wanted, nodes)))
        return take(joined(terms), np.where(self.is_free, self._order, -1))

    @property
    def needs_noise(self) -> bool:
        """Whether the nodes leave some of the stored draws to chance."""
        sizes = (sum(summand.cells.shape[1] for summand in g.summands) for g in self.groups)
        return max(sizes, default=0) > 1 or bool(self._year.noise)

    def draws(self, noise: Variable) -> list[Variable]:
        """The stored draws. Uniform ``noise``, one for each of their cells, splits the sums."""
        values, places = [], [np.empty(0, int)]
        for (nodes, summands), law in zip(self.groups, self.laws, strict=True):
            parts = [take(self.now, nodes) - law.offset][: len(summands)]
            if len(summands) == 2:
                first = law.given(take(noise, self._cells(summands[0])[:, 0]), parts[0])
                parts = [first, parts[0] - first]
            for summand, own_law, left in zip(summands, law.laws, parts, strict=True):
                cells, means = self._cells(summand).T, [p[0] for p in self._columns(summand)]
                for i, own in enumerate(cells[:-1]):
                    share = pt.switch(means[i] > 0, means[i] / sum(means[i:]), 0.0)
                    binomial = counts.Binomial(own.shape, left, pt.minimum(share, 1))
                    values.append(binomial.quantile(phi_inverse(take(noise, own))))
                    left = left - values[-1]
                values.append(own_law.params[0] - left if summand.reflected else left)
                places += list(cells)
        symbols = [draw.value for draw in self._year.draws]
        drawn = as_tensors(symbols, joined(values), np.argsort(np.concatenate(places)))
        for draw, symbol in self._year.noise.items():
            [cells] = split(np.arange(self._starts[draw], len(self.node_of)), [draw.shape])
            drawn[symbol] = take(noise, cells)
        return rebuild(self._year.stored, self._state | drawn)

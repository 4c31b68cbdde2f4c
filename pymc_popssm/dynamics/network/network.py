"""A whole path as an array of nodes, with a row for each year."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    Evaluator,
    is_real,
    joined,
    nodes_between,
    placeholder,
    rebuild,
    used,
)
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.scalar_graph import ScalarGraph, mixed
from pymc_popssm.compile.scalars import TabledGammaLn
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.network.laws import YearLaws, as_tensors, gathered, representatives
from pymc_popssm.dynamics.network.nodes import PlainYear, YearReads, find_totals
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.errors import Refusal

#: A tensor for each symbol of the dynamics and the surveys. Some have a leading axis of years.
Given = Mapping[Variable, Variable]
#: Picking out a stream's years copies its inputs, so it is done only if under this share have data.
_MOST_YEARS = 0.75


def _with_tables(graphs: Tensors) -> Tensors:
    """Factorials of counts are looked up."""
    tabled = Elemwise(_compat.float_operation(TabledGammaLn))
    mapping: dict[Variable, Variable] = {}
    for node in nodes_between((), graphs):
        if isinstance(getattr(node.op, "scalar_op", None), ps.GammaLn):
            [x] = rebuild(node.inputs, mapping)
            mapping[node.out] = tabled(x.astype("float64"))
    return rebuild(graphs, mapping)


class Network:
    """The nodes are the totals, then the first year's others, then the later years' others.

    ``read_outside`` marks the cells of the stages that something other than the ``streams`` reads.
    If it ``reorders``, the likeliest cell of a multinomial may take the remainder.
    Raises `Refusal` for a population that has no such form.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        streams: Sequence[FilteredSurvey],
        read_outside: NDArray[np.bool_],
        reorders: bool = True,
    ) -> None:
        self.dynamics, self.streams, state = dynamics, list(streams), dynamics.state
        self.n_years, self.examples = len(dynamics.years), dict(dynamics.examples)
        logps = []
        for stream in streams:
            survey, self.examples = stream.survey, self.examples | stream.survey.examples
            values = [stream.stages.get(v, v) for v in survey.rows + survey.shared]
            logps.append(survey.year_logp(survey.datum, values, smooth=False))
        surveys = ScalarGraph(state, [joined(logps)], self.examples)
        [cells] = surveys.outputs
        slopes = np.concatenate(surveys.pull(cells, mixed(1, np.arange(len(cells)))), axis=None)
        slopes += mixed(2, np.arange(len(slopes))) * read_outside

        plain = [
            PlainYear.of(year, self.examples, reorders)
            for year in (dynamics.initial, dynamics.transition)
        ]
        self._places = plain[0].places + plain[1].places
        readers = [YearReads(year, state, self.examples) for year in plain]
        reals = np.concatenate([np.full(math.prod(v.type.shape), is_real(v)) for v in state])
        self.total_of, weights = find_totals(reals, readers[1], slopes)
        self.size = self.n_totals = len(weights)
        if not self.n_totals:
            raise Refusal(f"Nothing reads the stages of {dynamics.name!r}.")
        whole = ~np.isin(np.arange(self.n_totals), self.total_of[reals])
        groups = []
        for reader in readers:
            groups.append(reader.groups(weights, self.total_of, whole, self.size))
            self.size = max(self.size, *(int(group.nodes.max()) + 1 for group in groups[-1]))

        self.before, self.now = symbols = tuple(placeholder("float64", [self.size]) for _ in "ab")
        self.examples |= dict.fromkeys(symbols, np.ones(self.size))
        self.years = [
            YearLaws(year, each, state, self.total_of, symbols, self.examples)  # type: ignore[arg-type]
            for year, each in zip(plain, groups, strict=True)
        ]
        self.is_real = np.zeros(self.size, bool)
        self.is_real[: self.n_totals] = ~whole
        for nodes, summands in groups[0] + groups[1]:
            self.is_real[nodes] |= any(not each.draws[0].family.discrete for each in summands)
        if (self.is_real & self.is_rigid).any():
            raise Refusal(f"A real stage of {dynamics.name!r} is carried from year to year.")
        self._stages = as_tensors(state, self.now, representatives(self.total_of))
        self.survey_terms = _with_tables(self.on_nodes(logps))
        data = [stream.survey.datum for stream in streams]
        self.survey_graph = ScalarGraph(symbols, self.survey_terms, self.examples, data)
        self.survey_cells = np.concatenate([np.empty(0, int), *self.survey_graph.outputs], None)
        sizes = [cells.size for cells in self.survey_graph.outputs]
        self.stream_of, n_cells = np.repeat(np.arange(len(sizes)), sizes), sum(sizes)
        self.survey_reads = self.survey_graph.reads(
            [self.survey_cells], [np.arange(n_cells)], n_cells
        )
        self.is_read_outside = np.isin(np.arange(self.size), self.total_of[read_outside])

    def on_nodes(self, graphs: Tensors) -> Tensors:
        """Graphs of a year's stages, as graphs of ``now``."""
        return rebuild(graphs, dict(self._stages))

    @property
    def is_rigid(self) -> NDArray[np.bool_]:
        """The totals that are carried on with no draw of their own."""
        return self.years[1].is_free & ~self.years[1].is_drawn

    @functools.cached_property
    def parts(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The independent part of each node, and of each cell of the surveys."""
        size = self.size
        reads = scipy.sparse.vstack([self.years[0].reads + self.years[1].reads, self.survey_reads])
        rows, columns = reads.nonzero()
        links = scipy.sparse.coo_array(
            (np.ones(len(rows), bool), (rows, columns % size)), (reads.shape[0],) * 2
        )
        labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        # A cell that reads no node must still be counted once.
        return labels[:size], np.where(labels[size:] > labels[:size].max(), 0, labels[size:])

    def _first_and_later(
        self, graphs_of: Callable[[int], Tensors], given: Given, rows: Given
    ) -> tuple[Tensors, Tensors]:
        """Graphs of the first year, and of the later ones. Each of ``rows`` has all the years, but
        that of ``before`` is read a year late."""
        first = {v: given[v] for v in self.dynamics.shared}
        first |= {v: array[0, : v.type.shape[0]] for v, array in rows.items()}
        later = {v: array[:-1] if v is self.before else array[1:] for v, array in rows.items()}
        first = {v: pt.specify_shape(value, v.type.shape) for v, value in first.items()}
        of_first = rebuild(graphs_of(0), first)
        return of_first, for_each(graphs_of(1), {**given, **later}, self.n_years - 1)

    def stacked(self, graph_of: Callable[[YearLaws], Variable], given: Given, rows: Given) -> Any:
        """A graph of the nodes of each kind of year, with a row for each year."""
        [first], [later] = self._first_and_later(lambda i: [graph_of(self.years[i])], given, rows)
        shape = self.n_years, *(None,) * (first.ndim - 1), self.size
        return pt.specify_shape(pt.concatenate([first[None], later]), shape)

    def completed(self, nodes: Variable, given: Given) -> Variable:
        if not any(year.is_derived.any() for year in self.years):
            return nodes
        return self.stacked(YearLaws.completed, given, {self.now: nodes})

    def logp(self, before: Variable, now: Variable, given: Given, wanted: Variable) -> Variable:
        """Each completed node's log-density in ``now``, with last year's taken from ``before``.

        ``now``, ``wanted`` and the result have a first axis of versions, which share the work that
        depends on last year alone.
        """
        n_versions = wanted.type.shape[0]
        versions = placeholder("float64", (n_versions, self.size))
        mask = placeholder("float64", [self.size])

        def of_year(year: YearLaws) -> Variable:
            logps = _with_tables([year.logp(mask)])
            if n_versions == 1:
                return rebuild(logps, {self.now: versions[0], mask: wanted[0]})[0][None]
            return for_each(logps, {self.now: versions, mask: wanted}, n_versions)[0]

        rows = {self.before: before, versions: now.swapaxes(0, 1)}
        return self.stacked(of_year, given, rows).swapaxes(0, 1)

    def logp_by_year(self, nodes: Variable, given: Given, wanted: Variable) -> Variable:
        """The same for one path, whose ``wanted`` nodes differ by year."""
        mask = placeholder("float64", [self.size])
        rows = {self.before: nodes, self.now: nodes, mask: wanted}
        return self.stacked(lambda year: _with_tables([year.logp(mask)])[0], given, rows)

    def survey_logp(self, nodes: Variable, given: Given, chosen: Any = None) -> Variable:
        """By year and cell, for all the streams or for those that are marked as chosen."""
        chosen = np.ones(len(self.streams), bool) if chosen is None else chosen
        given, blocks = {**given, self.now: nodes}, [pt.zeros((self.n_years, 0))]
        by_years = itertools.groupby(
            np.flatnonzero(chosen), lambda i: self._years_of(given[self.streams[i].survey.datum])
        )
        for years, group in by_years:
            streams = list(group)
            terms = joined([self.survey_terms[i] for i in streams])
            terms = pt.specify_shape(terms, int(np.isin(self.stream_of, streams).sum()))
            if len(years) == self.n_years:
                blocks += for_each([terms], given, self.n_years)
            else:
                read = {v: given[v] for v in used(list(given), [terms])}
                rows = {v: x[years] if x.ndim > v.ndim else x for v, x in read.items()}
                zeros = pt.zeros((self.n_years, *terms.type.shape))
                blocks.append(pt.set_subtensor(zeros[years], *for_each([terms], rows, len(years))))
        logps = blocks[1] if len(blocks) == 2 else pt.concatenate(blocks, axis=1)
        return pt.specify_shape(logps, (self.n_years, int(chosen[self.stream_of].sum())))

    def _years_of(self, data: Variable) -> list[int]:
        """Those in which a stream was surveyed, if leaving out the rest repays picking them."""
        if is_constant(data):
            is_seen = ~np.isnan(Evaluator()(data)).reshape(self.n_years, -1).all(axis=1)
            if 0 < is_seen.mean() < _MOST_YEARS:
                return np.flatnonzero(is_seen).tolist()
        return list(range(self.n_years))

    def stages(self, nodes: Variable) -> Tensors:
        """Right in the cells that are read from outside; a sum is all in its first cell."""
        return for_each(list(self._stages.values()), {self.now: nodes}, self.n_years)

    def encode(self, vectors: Tensors, inputs: Tensors) -> Variable:
        """The nodes of a stored path."""
        dynamics, n_years = self.dynamics, self.n_years

        def by_year(arrays: Tensors, n: int, places: Any) -> Variable:
            rows = [
                pt.zeros((n, 0)),
                *(v.astype("float64").reshape((n, v.size // n)) for v in arrays),
            ]
            rows = pt.specify_shape(pt.concatenate(rows, axis=1), (n, len(places)))
            return gathered(rows, places, self.size)

        values, n_first = dynamics.unpack(vectors), len(dynamics.initial.draws)
        totals = by_year(dynamics.replay(values, inputs), n_years, self.total_of)
        plain = [
            x.reshape((-1, math.prod(draw.shape)))[:, places]
            for draw, x, places in zip(dynamics.draws, values, self._places, strict=True)
        ]
        first = by_year(plain[:n_first], 1, self.years[0].node_of)
        later = by_year(plain[n_first:], n_years - 1, self.years[1].node_of)
        return totals + pt.concatenate([first, later])

    @property
    def noise_shape(self) -> tuple[int, int]:
        return self.n_years, max(len(year.node_of) for year in self.years)

    def decode(self, nodes: Variable, noise: Variable, given: Given) -> Tensors:
        """A stored path that has these completed nodes: a draw from them, for uniform noise."""
        row = placeholder("float64", self.noise_shape[1:])
        rows = {self.before: nodes, self.now: nodes, row: noise}
        first, later = self._first_and_later(lambda i: self.years[i].draws(row), given, rows)
        return self.dynamics.pack(first + later)

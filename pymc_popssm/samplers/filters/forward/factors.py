"""Cut a network into sites of one form, and compile the laws and the surveys of a single site."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import building_quickly, is_real, joined, rebuild, used
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.scalar_graph import ScalarGraph, mixed
from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.dynamics.network.network import Given, Network
from pymc_popssm.dynamics.network.thinnings import Thinnings
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.blocks import LANES

Places = NDArray[np.int64]

#: A part with more nodes than this has too many states, and one with more formulas is no pattern.
_MAX_NODES, _MAX_TOTALS, _MAX_FORMULAS = 16, 6, 24
_SURVEY = 2


@dataclasses.dataclass(eq=False)
class Factor:
    """One formula, and the sites that have it. A site may have a survey's several times.

    Its ``inputs`` are the leaves, and then the counts in the slots ``reads``. A site's slots are
    its nodes last year and then this year. In year t, the leaves lie at ``places + t * strides``.
    """

    number: int
    sites: Places
    reads: list[int]
    places: Places
    strides: Places
    #: Which of its leaves are a survey's data.
    is_data: NDArray[np.bool_]
    inputs: list[Variable]
    outputs: list[Variable]
    #: The first leaves, which need slopes.
    n_wanted: int
    #: Whether it reads no leaf that varies.
    is_fixed: bool = False

    @functools.cached_property
    def programs(self) -> tuple[Program, Program]:
        """The formula; and its pullback, if it needs one. Raises `Refusal`."""
        program = _block_program(self.inputs, self.outputs)
        if not self.n_wanted:
            return program, program
        seeds = [v.type() for v in self.outputs]
        slopes = pull_back(self.outputs, seeds, self.inputs[: self.n_wanted])
        if any(isinstance(slope.type, NullType) for slope in slopes):
            raise Refusal("A site uses an operation that has no gradient.")
        return program, _block_program(self.inputs + seeds, slopes)


@dataclasses.dataclass
class Step:
    """The draw of one of a site's nodes."""

    node: int
    codes: tuple[float, ...]
    factors: list[Factor]

    @property
    def reads(self) -> set[int]:
        return {slot for factor in self.factors for slot in factor.reads}


class SiteFactors:
    """``nodes`` has a row for each site that can be summed out. ``steps`` are for the first year
    and for later ones; each ends with a total, and draws the ``totals`` in their order. ``parts``
    are the sites' parts of the network.

    The leaves lie in one vector: the ``n_varying`` that depend on the symbols ``varying``, and get
    slopes; the fixed ones; and ``constants``. Raises `Refusal` if no site can be summed out.
    """

    def __init__(self, network: Network, varying: Sequence[Variable]) -> None:
        self.network, self.name, self._varying = network, network.dynamics.name, list(varying)
        self._choose_sites()
        self.all: list[Factor] = []
        #: The kind of each factor: of the first year, of the later ones, or of a survey.
        self._kinds: list[int] = []
        self._choose_surveys()
        try:
            first, later = self._steps(0), self._in_order(self._steps(1))
            self.totals = [step.node for step in later if step.node < self.n_totals]
            ranks = {node: rank for rank, node in enumerate(self.totals)}
            self.steps = [sorted(first, key=lambda step: ranks.get(step.node, -1)), later]
            self.surveys = self._surveys()
        except Unsupported as reason:
            raise Refusal(f"A site of {self.name!r} uses {reason}.") from None
        self._lay_out()

    def _choose_sites(self) -> None:
        """The parts of the commonest form, less any that something else reads."""
        network, part_of = self.network, self.network.parts[0]
        order = np.argsort(part_of, kind="stable")
        self._slot = np.empty(network.size, int)
        self._slot[order] = np.arange(network.size) - np.searchsorted(
            part_of[order], part_of[order]
        )
        forms, sizes = np.zeros(part_of.max() + 1, np.uint64), np.bincount(part_of)
        is_barred = network.is_real | network.is_read_outside
        for kind, year in enumerate(network.years):
            for (nodes, _), law, cells in zip(year.groups, year.laws, year.cells, strict=True):
                is_barred[nodes] |= np.isnan(law.codes).any()
                codes = np.nan_to_num(law.codes)
                form = mixed(
                    1 + kind, *codes, len(cells), self._slot[nodes], nodes < network.n_totals
                )
                np.add.at(forms, part_of[nodes], form)
        n_totals = np.bincount(part_of[: network.n_totals], minlength=len(sizes))
        usable = (sizes <= _MAX_NODES) & (n_totals > 0) & (n_totals <= _MAX_TOTALS)
        usable[part_of[is_barred]] = False
        if not usable.any():
            raise Refusal(f"No part of {self.name!r} is small and independent.")
        self.parts = np.flatnonzero(usable & (forms == pd.Series(forms[usable]).mode()[0]))
        self.nodes = order[np.isin(part_of[order], self.parts)].reshape(len(self.parts), -1)
        self.n_totals = int((self.nodes[0] < network.n_totals).sum())
        self._site = np.full(len(forms), -1)
        self._site[self.parts] = np.arange(len(self.parts))

    def _choose_surveys(self) -> None:
        """Records that share a count are collapsed, if they have rates of their own. With common
        rates, those that saw the same number already share their work."""
        network = self.network
        self._survey_graph, self._cell_parts = network.survey_graph, network.parts[1]
        self._data = [stream.survey.datum for stream in network.streams]
        leaves = network.survey_graph.leaves
        if sum(at.size for v, at in leaves.items() if used(self._varying, [v])) > network.n_totals:
            with contextlib.suppress(Refusal):
                terms, nodes, self._data = Thinnings(network).terms()
                symbols = network.before, network.now
                self._survey_graph = ScalarGraph(symbols, terms, network.examples, self._data)
                self._cell_parts = network.parts[0][nodes]

    def _in_order(self, steps: list[Step]) -> list[Step]:
        """The order of elimination: each draw in turn is the one that leaves the fewest counts in
        the state. The work of a step is the product of their windows."""
        n_slots, left, order = self.nodes.shape[1], list(steps), []
        totals, known = {n_slots + i for i in range(self.n_totals)}, set(range(self.n_totals))

        def n_kept(step: Step) -> int:
            needed = totals.union(*(other.reads for other in left if other is not step))
            return len((known | {n_slots + step.node}) & needed)

        while left:
            ready = [step for step in left if step.reads <= known]
            if len(totals - known) == 1:  # a year ends with a total
                ready = [step for step in ready if step.node >= self.n_totals] or ready
            order.append(min(ready, key=n_kept))
            left.remove(order[-1])
            known.add(n_slots + order[-1].node)
        return order

    def _signatures(self, graph: ScalarGraph) -> Any:
        return graph.signatures([mixed(2 + i, self._slot) for i in range(2)])

    def _steps(self, kind: int) -> list[Step]:
        year = self.network.years[kind]
        steps: dict[int, Step] = {}
        signatures = self._signatures(year.graph)
        for (nodes, _), law, cells in zip(year.groups, year.laws, year.cells, strict=True):
            sites = self._site[self.network.parts[0][nodes]]
            keys = mixed(self._slot[nodes], *(signatures[each] for each in cells))
            for chosen in _alike(keys, sites >= 0):
                slot = int(self._slot[nodes[chosen[0]]])
                step = steps.setdefault(slot, Step(slot, law.codes, []))
                outputs = [each[chosen] for each in cells]
                step.factors.append(self._factor(kind, outputs, sites[chosen]))
        return sorted(steps.values(), key=lambda step: (step.node < self.n_totals, step.node))

    def _surveys(self) -> list[Factor]:
        graph, sites = self._survey_graph, self._site[self._cell_parts]
        cells = np.concatenate([np.empty(0, int), *graph.outputs], axis=None)
        groups = _alike(self._signatures(graph)[cells], sites >= 0)
        return [self._factor(_SURVEY, [cells[chosen]], sites[chosen]) for chosen in groups]

    def _graph(self, kind: int) -> ScalarGraph:
        return self._survey_graph if kind == _SURVEY else self.network.years[kind].graph

    def _factor(self, kind: int, outputs: list[Places], sites: Places) -> Factor:
        """Until `_lay_out`, its places are addresses in its graph."""
        if len(self.all) >= _MAX_FORMULAS + 2 * self.nodes.shape[1]:
            raise Unsupported("too many different formulas")
        graph = self._graph(kind)
        formula, start, size = graph.formula(outputs), graph.sources[0][0], self.network.size
        cells = [int(each[0] - start) for each in formula.sources.values()]
        reads = [int(self._slot[i % size]) + i // size * self.nodes.shape[1] for i in cells]

        def addresses_of(leaves: Iterable[Variable]) -> Places:
            return np.concatenate([[], *(graph.leaves.get(v, []) for v in leaves)], axis=None)

        moving = addresses_of(v for v in graph.leaves if is_real(v) and used(self._varying, [v]))
        wanted = [v for v, at in formula.leaves.items() if np.isin(at, moving).any()]
        leaves = list(dict.fromkeys([*wanted, *formula.leaves]))
        places = np.array([formula.leaves[v] for v in leaves], int).reshape(-1, len(sites))
        data = addresses_of(self._data)

        is_data, inputs = np.isin(places, data).all(axis=1), [*leaves, *formula.sources]
        graphs = inputs, formula.outputs, len(wanted)
        self.all.append(Factor(len(self.all), sites, reads, places, places, is_data, *graphs))
        self._kinds.append(kind)
        return self.all[-1]

    def _n_rows(self, leaf: Variable, kind: int) -> int:
        """How many years a leaf has, or zero if it is the same in all."""
        yearly = list(self.network.dynamics.rows)
        for survey in (stream.survey for stream in self.network.streams):
            yearly += [*survey.rows, survey.datum]
        return self.network.n_years - (kind == 1) if used(yearly, [leaf]) else 0

    def _lay_out(self) -> None:
        """Give each leaf that a formula reads its place in the vector."""
        sizes = {kind: self._graph(kind).tape.size for kind in self._kinds}
        is_read = {kind: np.zeros(size, bool) for kind, size in sizes.items()}
        for factor, kind in zip(self.all, self._kinds, strict=True):
            is_read[kind][factor.places] = True
        places, strides = ({k: np.zeros(n, int) for k, n in sizes.items()} for _ in range(2))
        self._leaves: dict[bool, list[tuple[Variable, int]]] = {True: [], False: []}
        self.n_leaves = self.n_varying = 0
        for varies, kind in itertools.product((True, False), sizes):
            for leaf, at in self._graph(kind).leaves.items():
                if is_read[kind][at].any() and bool(used(self._varying, [leaf])) == varies:
                    n_rows = self._n_rows(leaf, kind)
                    strides[kind][at] = stride = at.size * bool(n_rows)
                    places[kind][at] = self.n_leaves + at - at.flat[0] - stride * (kind == 1)
                    self._leaves[varies].append((leaf, n_rows))
                    self.n_leaves += at.size * max(n_rows, 1)
                    is_read[kind][at] = False
            self.n_varying = self.n_leaves if varies else self.n_varying

        # A datum is missing for as long as it has always been like this NaN.
        self.constants = np.full(1, np.nan)
        for kind in sizes:
            at = np.flatnonzero(is_read[kind])
            places[kind][at] = self.n_leaves + len(self.constants) + np.arange(len(at))
            self.constants = np.r_[self.constants, self._graph(kind).tape.known(at)]
        for factor, kind in zip(self.all, self._kinds, strict=True):
            factor.places, factor.strides = (
                places[kind][factor.places],
                strides[kind][factor.places],
            )
            in_second_year = factor.places + factor.strides * (kind == 1)
            factor.is_fixed = bool((in_second_year >= self.n_varying).all())

    def leaves(self, given: Given, varying: bool) -> Variable:
        """Those that vary, or the fixed ones."""
        values: dict[Any, Variable] = {}
        listed = self._leaves[varying]
        for n_rows in {n for _, n in listed}:
            leaves = list(dict.fromkeys(leaf for leaf, n in listed if n == n_rows))
            symbols = used(list(given), leaves)
            shared = {v: pt.specify_shape(given[v], v.type.shape) for v in symbols if not n_rows}
            found = for_each(leaves, given, n_rows) if n_rows else rebuild(leaves, shared)
            values |= {(leaf, n_rows): value for leaf, value in zip(leaves, found, strict=True)}
        size = self.n_varying if varying else self.n_leaves - self.n_varying
        return pt.specify_shape(joined([values[key] for key in listed]), size)


def _alike(keys: Any, usable: Any) -> list[Places]:
    return [np.flatnonzero(usable & (keys == key)) for key in pd.unique(keys[usable])[:100]]


def _block_program(inputs: list[Variable], outputs: list[Variable]) -> Program:
    outputs = [pt.broadcast_to(v.astype("float64"), [LANES]) for v in outputs]
    with building_quickly():
        program = Program(inputs, outputs, [(LANES,)] * len(inputs))
    if program.callbacks:
        raise Refusal("A site uses an operation that has no compiled form.")
    return program

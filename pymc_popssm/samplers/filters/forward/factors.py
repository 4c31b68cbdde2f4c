"""Cut a network into sites of one form, and compile the laws and the surveys of a single site."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.graphs import is_real, joined, pull_back, rebuild, used
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.scalar_graph import ScalarGraph, mixed
from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.dynamics.network.network import Given, Network, each_year
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.blocks import LANES

Places = NDArray[np.int64]

#: A part with more nodes than this has too many states, and one with more formulas is no pattern.
_MAX_NODES, _MAX_TOTALS, _MAX_FORMULAS = 16, 6, 24


@dataclasses.dataclass(eq=False)
class Factor:
    """One formula, and the sites that have it. A site may have a survey's several times.

    Its program takes the leaves, and then the counts in the slots ``reads``. A site's slots are its
    nodes last year and then this year. In year t, the leaves lie at ``places + t * strides``.
    """

    sites: Places
    reads: list[int]
    places: Places
    strides: Places
    program: Program
    #: Gives the slopes in these of the leaves.
    wanted: Places
    pullback: Program | None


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
    and for later ones, and end with the totals. ``parts`` are the sites' parts of the network.

    The leaves lie in one vector: first `leaves`, and then ``constants``. ``varying`` are the
    network's symbols that need slopes. Raises `Refusal` if no site can be summed out.
    """

    def __init__(self, network: Network, varying: Sequence[Variable]) -> None:
        self.network, self._varying = network, list(varying)
        self._choose_sites()
        self._leaves: list[tuple[Variable, int]] = []
        self._constants, self.n_leaves, self._n_formulas = [np.full(1, np.nan)], 0, 0
        self._pending: list[tuple[Factor, ScalarGraph, int, Places]] = []
        #: For each of the surveys' factors, the rows of its leaves that hold data.
        self.data_rows: list[Any] = []
        try:
            self.steps = [self._steps(kind) for kind in (0, 1)]
            self.surveys = self._surveys()
        except Unsupported as reason:
            raise Refusal(f"A site of {network.dynamics.name!r} uses {reason}.") from None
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
        for kind, year in enumerate(network.years):
            for (nodes, _), law in zip(year.groups, year.laws, strict=True):
                codes = np.nan_to_num(law.codes, nan=9)
                form = mixed(
                    1 + kind, *codes, len(law.row()), self._slot[nodes], nodes < network.n_totals
                )
                np.add.at(forms, part_of[nodes], form)
        n_totals = np.bincount(part_of[: network.n_totals], minlength=len(sizes))
        usable = (sizes <= _MAX_NODES) & (n_totals > 0) & (n_totals <= _MAX_TOTALS)
        usable[part_of[network.is_real | network.is_read_outside]] = False
        if not usable.any():
            raise Refusal(f"No part of {network.dynamics.name!r} is small and independent.")
        self.parts = np.flatnonzero(usable & (forms == pd.Series(forms[usable]).mode()[0]))
        self.nodes = order[np.isin(part_of[order], self.parts)].reshape(len(self.parts), -1)
        self.n_totals = int((self.nodes[0] < network.n_totals).sum())
        self._site = np.full(len(forms), -1)
        self._site[self.parts] = np.arange(len(self.parts))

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
                step.factors.append(self._factor(year.graph, kind, outputs, sites[chosen]))
        return sorted(steps.values(), key=lambda step: (step.node < self.n_totals, step.node))

    def _surveys(self) -> list[Factor]:
        graph, cells = self.network.survey_graph, self.network.survey_cells
        sites, factors = self._site[self.network.parts[1]], []
        data = [graph.leaves[stream.survey.datum] for stream in self.network.streams]
        for chosen in _alike(self._signatures(graph)[cells], sites >= 0):
            factors.append(self._factor(graph, 2, [cells[chosen]], sites[chosen]))
            addresses = self._pending[-1][3]
            self.data_rows.append(np.isin(addresses, np.concatenate([[], *data], None)).all(axis=1))
        return factors

    def _factor(
        self, graph: ScalarGraph, kind: int, outputs: list[Places], sites: Places
    ) -> Factor:
        self._n_formulas += 1
        if self._n_formulas > _MAX_FORMULAS + 2 * self.nodes.shape[1]:
            raise Unsupported("too many different formulas")
        formula, start, size = graph.formula(outputs), graph.sources[0][0], self.network.size
        cells = [int(each[0] - start) for each in formula.sources.values()]
        reads = [int(self._slot[i % size]) + i // size * self.nodes.shape[1] for i in cells]
        addresses = np.array(list(formula.leaves.values()), int).reshape(-1, len(sites))
        moving = [at for v, at in graph.leaves.items() if is_real(v) and used(self._varying, [v])]
        wanted = np.flatnonzero(np.isin(addresses, np.concatenate([[], *moving], None)).any(axis=1))

        inputs, pullback = [*formula.leaves, *formula.sources], None
        if len(wanted):
            seeds = [v.type() for v in formula.outputs]
            slopes = pull_back(formula.outputs, seeds, [inputs[i] for i in wanted])
            if any(isinstance(slope.type, NullType) for slope in slopes):
                raise Unsupported("an operation that has no gradient")
            pullback = _block_program(inputs + seeds, slopes)
        program = _block_program(inputs, formula.outputs)
        factor = Factor(sites, reads, addresses, addresses, program, wanted, pullback)
        self._pending.append((factor, graph, kind, addresses))
        return factor

    def _n_rows(self, leaf: Variable, kind: int) -> int:
        """How many years a leaf has, or zero if it is the same in all."""
        yearly = list(self.network.dynamics.rows)
        for survey in (stream.survey for stream in self.network.streams):
            yearly += [*survey.rows, survey.datum]
        return self.network.n_years - (kind == 1) if used(yearly, [leaf]) else 0

    def _lay_out(self) -> None:
        """Give each leaf that a formula reads its place in the vector."""
        tables, n_constants = {}, 1
        for kind, graph in {kind: graph for _, graph, kind, _ in self._pending}.items():
            is_read = np.zeros(graph.tape.size, bool)
            for _, _, own, addresses in self._pending:
                if own == kind:
                    is_read[addresses] = True
            tables[kind] = places, strides = np.zeros((2, graph.tape.size), int)
            for leaf, at in graph.leaves.items():
                if is_read[at].any():
                    n_rows = self._n_rows(leaf, kind)
                    strides[at] = at.size * bool(n_rows)
                    places[at] = self.n_leaves + at - at.flat[0] - strides[at] * (kind == 1)
                    self._leaves.append((leaf, n_rows))
                    self.n_leaves += at.size * max(n_rows, 1)
                    is_read[at] = False
            fixed = np.flatnonzero(is_read)
            self._constants.append(graph.tape.known(fixed))  # type: ignore[arg-type]
            places[fixed], strides[fixed] = n_constants + np.arange(len(fixed)), -1
            n_constants += len(fixed)
        for factor, _, kind, addresses in self._pending:
            places, strides = (table[addresses] for table in tables[kind])
            factor.places, factor.strides = places + self.n_leaves * (strides < 0), strides.clip(0)
        self.constants, self._pending = np.concatenate(self._constants), []

    def leaves(self, given: Given) -> Variable:
        """The start of the vector."""
        values: dict[Any, Variable] = {}
        for n_rows in {n for _, n in self._leaves}:
            leaves = list(dict.fromkeys(leaf for leaf, n in self._leaves if n == n_rows))
            symbols = used(list(given), leaves)
            shared = {v: pt.specify_shape(given[v], v.type.shape) for v in symbols if not n_rows}
            found = each_year(leaves, given, n_rows) if n_rows else rebuild(leaves, shared)
            values |= {(leaf, n_rows): value for leaf, value in zip(leaves, found, strict=True)}
        return pt.specify_shape(joined([values[key] for key in self._leaves]), self.n_leaves)


def _alike(keys: Any, usable: Any) -> list[Places]:
    return [np.flatnonzero(usable & (keys == key)) for key in pd.unique(keys[usable])[:100]]


def _block_program(inputs: list[Variable], outputs: list[Variable]) -> Program:
    outputs = [pt.broadcast_to(v.astype("float64"), [LANES]) for v in outputs]
    program = Program(inputs, outputs, [(LANES,)] * len(inputs))
    if program.callbacks:
        raise Unsupported("an operation that has no compiled form")
    return program

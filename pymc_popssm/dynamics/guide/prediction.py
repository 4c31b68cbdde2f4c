"""What a year's surveys are expected to show, part of the way through the year's draws."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import is_real, joined, placeholder, rebuild, used
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import relax
from pymc_popssm.compile.scalar_graph import ScalarGraph
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.guide.readings import IS_SMOOTH, UNSEEN, Readings, readings_of
from pymc_popssm.dynamics.structure import kinks_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import Draw, DrawRule, YearGraph

Array = NDArray[np.float64]


class Prediction:
    """The surveys' readings as graphs of the year's own symbols, with some draws yet to be made.

    ``settled`` are the draws with levels that can be made before all others. ``draws`` are the
    others that some cell depends on. Each has a vector of ``shifts``: symbols that are added to its
    elements, so that the predictions can be differentiated. ``start`` is the readings before any of
    those draws, and ``variances`` are the elements'.

    ``is_hard`` marks the cells that rule counts out, and are known to be affine in the draws, or to
    be so between kinks, as after a cull that may take every animal.
    """

    def __init__(self, year: YearGraph, state: Tensors, streams: Sequence[FilteredSurvey]) -> None:
        self.settled: list[Draw] = []
        for draw in year.draws:
            others = [d.value for d in year.draws if d not in self.settled]
            if draw.levels and not used(others, draw.params):
                self.settled.append(draw)
        later = [d for d in year.draws if d not in self.settled]
        stages = dict(zip(state, year.stages, strict=True))
        found = list(filter(None, (_usable(stream, stages, later) for stream in streams)))
        self._cells = Readings(*(joined([each.cells[i] for each in found]) for i in range(5)))
        self.is_hard = np.concatenate([np.empty(0, bool), *(each.is_hard for each in found)])
        self._margins = [margin for each in found for margin in each.margins]
        self._is_kinked = np.array([bool(each.margins) for each in found for _ in each.is_hard])
        self.has_binomial = any(s.survey.binomial for s in streams)
        self.draws = _read_by(self._cells.prediction, later)
        self._spread = _read_by(pt.add(*self._cells), later)

        self.shifts = {d: placeholder("float64", [math.prod(d.normal_shape)]) for d in self.draws}
        self.start, self.variances = self.given((), shifted=True)

    def given(self, drawn: Collection[Draw], shifted: bool = False) -> tuple[Readings, Variable]:
        """The cells with all other draws at their centres, and the variance of each element."""
        year = YearGraph(
            [d for d in self._spread if d not in drawn], [*self._cells, *self._margins]
        )
        shifts = {d: v.reshape(d.normal_shape) for d, v in self.shifts.items() if shifted}
        graphs, _, results = year.apply(DrawRule(_at_centre, relax), {}, shifts)
        cells, margins = Readings(*graphs[: len(self._cells)]), graphs[len(self._cells) :]
        variances = {draw: variance for draw, [variance] in zip(year.draws, results, strict=True)}
        remaining = joined([variances[d] for d in self.draws if d not in drawn])
        if margins:
            # Where a kink is within reach, a linear proposal would hide paths.
            spread, gaps = remaining.sum() + 1, abs(cells.datum - cells.prediction)
            gap = pt.switch(self._is_kinked & (cells.variance < UNSEEN), gaps, 0.0).sum()
            beyond = pt.maximum(joined(margins) - gap, 0)
            doubt = 4 * spread * pt.exp(-beyond * beyond / (6 * spread)).sum()
            cells = cells._replace(variance=cells.variance + self._is_kinked * doubt)
        return cells, remaining

    def hard_reads(self, examples: Mapping[Variable, Any]) -> NDArray[np.bool_]:
        """By cell and element: whether a hard cell may depend on it, for any value of the inputs.

        Differences would miss a coefficient that happens to be zero, and so rule out paths.
        """
        shifts, graph = list(self.shifts.values()), self.start.prediction
        zeros = {v: np.zeros(v.type.shape) for v in (*shifts, IS_SMOOTH)}
        scalars = ScalarGraph(shifts, [graph], {**examples, **zeros}, roots_of([graph], shifts))
        hard = np.flatnonzero(self.is_hard)
        return scalars.reads([scalars.outputs[0][hard]], [hard], len(self.is_hard)).toarray()


def _at_centre(draw: Draw, law: Family, shift: Variable | None = None) -> Tensors:
    """A draw's value, and the variance of each element. A real draw's mean may be remote."""
    law = law.defined()
    if isinstance(law, counts.Multinomial):
        x, variance = law.expected(shift)
    else:
        x, variance = law.moments() if law.discrete else law.bulk()
        x = x if shift is None else x + shift
    variance = pt.broadcast_to(pt.maximum(variance, 0), draw.normal_shape)
    return [pt.broadcast_to(x, draw.shape), variance]


def roots_of(graphs: Tensors, but: Tensors) -> Tensors:
    roots = [v for v in ancestors(graphs) if v.owner is None and not isinstance(v, Constant)]
    return [v for v in roots if v not in but]


def _read_by(graph: Variable, draws: Sequence[Draw]) -> list[Draw]:
    """The draws that a graph depends on, directly or through others."""
    graphs, found = [graph], []
    for draw in reversed(draws):
        if used([draw.value], graphs):
            found.append(draw)
            graphs += draw.params
    return found[::-1]


class _Usable(NamedTuple):
    cells: Readings
    is_hard: NDArray[np.bool_]
    margins: Tensors


def _usable(
    stream: FilteredSurvey, stages: Mapping[Variable, Variable], draws: Sequence[Draw]
) -> _Usable | None:
    """A survey's cells in the year's symbols, unless a guide by them could hide possible paths."""
    cells = readings_of(stream)
    if cells is None:
        return None
    mapping = {row: stages[s].astype(row.dtype) for row, s in stream.stages.items()}
    cells = Readings(*rebuild(cells, mapping))
    if any(d.levels for d in _read_by(pt.add(*cells), draws)):
        return None
    values = used([d.value for d in draws], [cells.prediction])
    kinks, is_counted = kinks_of(cells.prediction, values), stream.survey.counted is not None
    is_binomial = stream.survey.binomial is not None
    is_hard = kinks is not None if is_counted else is_binomial and kinks == []
    is_hard &= not any(map(is_real, values)) and not used(values, cells[1:])
    if is_counted and not is_hard:
        return None
    shape = (stream.survey.binomial or [stream.survey.seen])[-1].type.shape
    return _Usable(cells, np.full(math.prod(shape), is_hard), kinks if kinks and is_counted else [])


class FiniteDifferences:
    """A prediction as a program, for finding the sizes of its slopes and its form."""

    def __init__(self, prediction: Prediction) -> None:
        shifts, start = list(prediction.shifts.values()), prediction.start
        outputs = [start.prediction, start.variance, prediction.variances]
        self.symbols = roots_of(outputs, shifts)
        shapes = [v.type.shape for v in shifts + self.symbols]
        program = Program({"shifts": shifts, "symbols": self.symbols}, outputs, shapes)
        self._workspace = Workspace(program)

    def at(self, values: Mapping[Variable, Any]) -> tuple[Array, Array, Array, Array]:
        """The cells' variances and the elements'; and by cell and element, the prediction's slope
        and whether its logarithm is straighter than it is."""
        workspace = self._workspace
        given = [0.0 if v is IS_SMOOTH else values[v] for v in self.symbols]
        arrays = map(np.broadcast_to, given, [v.type.shape for v in self.symbols])
        workspace["symbols"][:] = np.concatenate([[], *arrays], axis=None)
        workspace["shifts"][:] = 0.0
        workspace.run()
        centre, noise, variances = (v.copy() for v in workspace.outputs)
        steps = np.clip(0.1 * np.sqrt(np.nan_to_num(variances)), 1e-3, 0.1)
        up, down = (workspace.run_rows(np.diag(sign * steps))[:, : len(centre)] for sign in (1, -1))
        with np.errstate(all="ignore"):
            change = np.where(abs(up - down) > 1e-13 * abs(centre), up - down, 0.0)
            bend = abs(up + down - 2 * centre) / centre
            in_logs = (abs(np.log(up * down / centre**2)) < bend) & (bend > 1e-9) & (down > 0)
        return noise, variances, (np.nan_to_num(change) / (2 * steps[:, None])).T, in_logs.T

    def generic(self, examples: Mapping[Variable, Any], rng: np.random.Generator) -> list[Any]:
        """`at` near the examples, and again with their zeros and gaps filled, which could hide a
        dependence."""

        def near(symbol: Variable, filled: bool) -> Array:
            value = np.asarray(examples[symbol], float)
            fill = 0.1 if is_real(symbol) else 1.0
            value = np.where(np.isnan(value) | ((value == 0) & filled), fill, value)
            return value * rng.uniform(0.95, 1, value.shape) if is_real(symbol) else value

        return [
            self.at({v: near(v, filled) for v in self.symbols if v is not IS_SMOOTH})
            for filled in (False, True)
        ]

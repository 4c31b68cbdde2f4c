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
from pymc_popssm.dynamics.families import counts, family_of
from pymc_popssm.dynamics.guide.cells import IS_SMOOTH, UNSEEN, Cells, cells_of
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.tracing import kinks_of
from pymc_popssm.dynamics.year import Draw, YearGraph

Array = NDArray[np.float64]


def n_normals(draw: Draw) -> int:
    return math.prod(draw.family.normal_shape(draw.shape))


class Forecast:
    """Graphs of the year's own symbols, in which only what is still to be drawn is made real.

    ``settled`` are the draws with few levels that can be made before all others. ``draws`` are
    those with a stand-in that some cell depends on, and each has a vector of ``nudges``, which are
    added to its elements. ``is_hard`` marks the cells that rule counts out, and are known to be
    affine in the draws, or to be so between kinks, as after a cull that may take every animal.
    """

    def __init__(self, year: YearGraph, state: Tensors, streams: Sequence[FilteredSurvey]) -> None:
        self.settled: list[Draw] = []
        for draw in year.draws:
            others = [d.value for d in year.draws if d not in self.settled]
            self.settled += [draw] if draw.levels and not used(others, draw.params) else []
        later = [d for d in year.draws if d not in self.settled]
        stages = dict(zip(state, year.stages, strict=True))
        found = [cells for stream in streams if (cells := _usable(stream, stages, later))]
        self._cells = Cells(*(joined([each.cells[i] for each in found]) for i in range(5)))
        self.is_hard = np.concatenate([np.empty(0, bool), *(each.is_hard for each in found)])
        self._margins = [margin for each in found for margin in each.margins]
        self._is_kinked = np.array([bool(each.margins) for each in found for _ in each.is_hard])
        self.has_binomial = any(family_of(s.survey.dist) is counts.Binomial for s in streams)
        self.draws = _read_by(self._cells.forecast, later)
        self._spread = _read_by(pt.add(*self._cells), later)

        self.nudges = {d: placeholder("float64", [n_normals(d)]) for d in self.draws}
        self.start, self.variances = self.given((), nudged=True)

    def given(self, drawn: Collection[Draw], nudged: bool = False) -> tuple[Cells, Variable]:
        """The cells with all other draws at their centres, and the variance of each element."""
        mapping: dict[Variable, Variable] = {}
        variances = {}
        for draw in (d for d in self._spread if d not in drawn):
            law = draw.law(rebuild(draw.params, mapping, relax)).defined()
            shape = draw.family.normal_shape(draw.shape)
            nudge = self.nudges[draw].reshape(shape) if nudged and draw in self.nudges else None
            if isinstance(law, counts.Multinomial):
                x, variance = law.expected(nudge)
            else:
                x, variance = law.moments() if law.discrete else law.bulk()
                x = x if nudge is None else x + nudge
            mapping[draw.value] = pt.specify_shape(pt.broadcast_to(x, draw.shape), draw.shape)
            variances[draw] = pt.broadcast_to(pt.maximum(variance, 0), shape)
        cells = Cells(*rebuild(self._cells, mapping, relax))
        remaining = joined([variances[d] for d in self.draws if d not in drawn])
        if self._margins:
            # Where a kink is within reach, an aim along one straight line would hide paths.
            spread, gaps = remaining.sum() + 1, abs(cells.datum - cells.forecast)
            gap = pt.switch(self._is_kinked & (cells.variance < UNSEEN), gaps, 0.0).sum()
            margins = pt.maximum(joined(rebuild(self._margins, mapping, relax)) - gap, 0)
            doubt = 4 * spread * pt.exp(-margins * margins / (6 * spread)).sum()
            cells = cells._replace(variance=cells.variance + self._is_kinked * doubt)
        return cells, remaining

    def probe(self) -> "Probe":
        return Probe(
            list(self.nudges.values()), [self.start.forecast, self.start.variance, self.variances]
        )


def _read_by(graph: Variable, draws: Sequence[Draw]) -> list[Draw]:
    """The draws that a graph depends on, directly or through others."""
    graphs, found = [graph], []
    for draw in reversed(draws):
        if used([draw.value], graphs):
            found.append(draw)
            graphs += draw.params
    return found[::-1]


class _Usable(NamedTuple):
    cells: Cells
    is_hard: NDArray[np.bool_]
    margins: Tensors


def _usable(
    stream: FilteredSurvey, stages: Mapping[Variable, Variable], draws: Sequence[Draw]
) -> _Usable | None:
    """A survey's cells in the year's symbols, unless aiming at them could hide possible paths."""
    if (cells := cells_of(stream)) is None:
        return None
    mapping = {row: stages[s].astype(row.dtype) for row, s in stream.stages.items()}
    cells = Cells(*rebuild(cells, mapping))
    if any(d.levels for d in _read_by(pt.add(*cells), draws)):
        return None
    values = used([d.value for d in draws], [cells.forecast])
    kinks, is_counted = kinks_of(cells.forecast, values), stream.survey.counted is not None
    is_binomial = family_of(stream.survey.dist) is counts.Binomial
    is_hard = kinks is not None if is_counted else is_binomial and kinks == []
    is_hard &= not any(map(is_real, values)) and not used(values, cells[1:])
    if is_counted and not is_hard:
        return None
    size = math.prod(stream.survey.shape)
    return _Usable(cells, np.full(size, is_hard), kinks if kinks and is_counted else [])


class Probe:
    """A forecast as a program, for finding its form and its slopes by differences."""

    def __init__(self, nudges: Tensors, outputs: Tensors) -> None:
        roots = [v for v in ancestors(outputs) if v.owner is None and not isinstance(v, Constant)]
        self.symbols = [v for v in roots if v not in nudges]
        self._size, inputs = sum(v.type.shape[0] for v in nudges), nudges + self.symbols
        self._workspace = Workspace(Program(inputs, outputs, [v.type.shape for v in inputs]))

    def at(self, values: Mapping[Variable, Any]) -> tuple[Array, Array, Array, Array]:
        """The cells' variances and the elements'; and by cell and element, the forecast's slope and
        whether its logarithm is straighter than it is."""
        workspace = self._workspace
        for view, symbol in zip(workspace.inputs[::-1], self.symbols[::-1], strict=False):
            view[...] = 0.0 if symbol is IS_SMOOTH else values[symbol]
        workspace.run_at(np.zeros(self._size))
        centre, noise, variances = (v.copy() for v in workspace.outputs)
        steps = np.clip(0.1 * np.sqrt(np.nan_to_num(variances)), 1e-3, 0.1)
        up, down = (workspace.run_rows(np.diag(sign * steps))[:, : len(centre)] for sign in (1, -1))
        with np.errstate(all="ignore"):
            change = np.where(abs(up - down) > 1e-13 * abs(centre), up - down, 0.0)
            bend = abs(up + down - 2 * centre) / centre
            in_logs = (abs(np.log(up * down / centre**2)) < bend) & (bend > 1e-9) & (down > 0)
        return noise, variances, (np.nan_to_num(change) / (2 * steps[:, None])).T, in_logs.T

    def spoiled(self) -> NDArray[np.bool_]:
        """By cell and element, whether NaN passes from one to the other, as it does through a
        coefficient that happens to be zero."""
        n_cells = len(self._workspace.outputs[0])
        rows = self._workspace.run_rows(np.diag(np.full(self._size, np.nan)))
        return np.isnan(rows[:, :n_cells]).T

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

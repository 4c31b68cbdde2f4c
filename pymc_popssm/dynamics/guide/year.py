"""A year whose draws are guided. It takes the place of the `YearGraph` that it is made from."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import joined, rebuild, used
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.guide import layout
from pymc_popssm.dynamics.guide.draws import GuidedDraw, Innovations
from pymc_popssm.dynamics.guide.prediction import FiniteDifferences, Prediction
from pymc_popssm.dynamics.guide.readings import IS_SMOOTH, UNSEEN, Readings
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import ByDraw, Draw, DrawRule, Outcome, YearGraph


class _Gains(NamedTuple):
    """Vectors that end in a zero, for padding. ``pairs`` has each element's cells, and where the
    slope and the gain of each lie."""

    slopes: Variable
    gains: Variable
    pairs: list[list[tuple[int, int]]]


class GuidedYear(YearGraph):
    """The slopes of the predictions are taken once, before any draw. The predictions themselves are
    made again before each draw, so later draws make up for the rounding of earlier ones.

    ``examples`` has a plausible value for each symbol of the year and of the surveys.
    """

    def __init__(
        self,
        year: YearGraph,
        state: Tensors,
        streams: Sequence[FilteredSurvey],
        examples: Mapping[Variable, Any],
    ) -> None:
        super().__init__(year.draws, year.stages)
        self._prediction = prediction = Prediction(year, state, streams)
        levels = {d.value: np.full(d.shape, d.levels[0]) for d in year.draws if d.levels}
        self.is_guided, self._examples = False, {**examples, **levels}
        if not prediction.draws:
            return
        self._differences = FiniteDifferences(prediction)
        found = self._differences.generic(self._examples, np.random.default_rng(0))
        _, variances, slopes, in_logs = map(np.array, zip(*found, strict=True))
        #: By cell and element: whether the one depends on the other, and is linear in logarithms.
        self._reads, self._in_logs = (slopes != 0).any(axis=0), in_logs.any(axis=0)
        if prediction.is_hard.any():
            self._reads |= prediction.hard_reads(self._examples)
        # A slope that is left out is added to the others of its colour. That must not happen to a
        # hard cell's, which would then rule possible paths out.
        is_read_by_hard = self._reads[prediction.is_hard].any(axis=0)
        is_weak = layout.weak(abs(slopes).max(axis=0)) & ~is_read_by_hard
        self._reads &= ~is_weak
        #: By cell, so that those slopes mostly cancel each other.
        self._signs = np.where(is_weak.any(axis=1), (-1.0) ** np.arange(len(is_weak)), 1.0)
        #: For each element, the most variance that it adds to any prediction.
        self._influence = np.nan_to_num(variances[-1]) * np.square(slopes[-1]).max(axis=0)
        ends = np.cumsum([0, *(math.prod(d.normal_shape) for d in prediction.draws)])
        self._elements = {d: np.arange(*ends[i : i + 2]) for i, d in enumerate(prediction.draws)}
        for draw, elements in self._elements.items():
            self._in_logs[:, elements] &= not draw.family.discrete
        self.is_guided = bool(self._reads.any())

    def strength(self, values: Mapping[Variable, Any]) -> float:
        """How much more the draws vary than the surveys do, in the cell where that is most."""
        if not self.is_guided:
            return 0.0
        noise, variances, slopes, _ = self._differences.at({**self._examples, **values})
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.square(slopes) @ variances / noise).max())

    @functools.cached_property
    def order(self) -> list[Draw]:
        """The draw with most influence on the predictions is last, to take up any residual."""
        if not self.is_guided:
            return self.draws
        order, values = list(self._prediction.settled), [d.value for d in self.draws]
        parents = {d: set(used(values, d.params)) for d in self.draws}
        influence = {
            d: self._influence[elements].max(initial=0) for d, elements in self._elements.items()
        }
        while len(order) < len(self.draws):
            done = {d.value for d in order}
            ready = [d for d in self.draws if d not in order and parents[d] <= done]
            order.append(min(ready, key=lambda d: influence.get(d, 0.0)))
        return order

    def _turns(self, draw: Draw) -> np.ndarray:
        """The order of a draw's elements, counted from its first."""
        influence = self._influence[self._elements[draw]]
        return np.argsort(influence * (draw.family is not counts.Multinomial), kind="stable")

    @functools.cached_property
    def _element_order(self) -> np.ndarray:
        draws = [d for d in self.order if d in self._elements]
        return np.concatenate([self._elements[d][self._turns(d)] for d in draws])

    def _slopes(self, start: Readings) -> tuple[Variable, np.ndarray]:
        """The Jacobian of the predictions, compressed by colouring the cells. Returns its entries
        by colour and element, end to end and then a zero for padding; and each cell's colour."""
        prediction, colours = self._prediction, layout.colours(self._reads)
        shifts = list(prediction.shifts.values())
        seeds = np.arange(colours.max() + 1)[:, None] == colours
        seed = pt.tensor(dtype="float64", shape=(len(colours),))
        products = pull_back([start.prediction], [seed], shifts)
        pairs = zip(products, shifts, strict=True)
        row = joined([pt.zeros_like(v) if isinstance(p.type, NullType) else p for p, v in pairs])
        row = pt.specify_shape(row, self._reads.shape[1])

        def of_colour(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            return [], rebuild([row], {seed: rows[0]})

        table = pt.constant(seeds * self._signs)
        if len(seeds) == 1:
            _, slopes = of_colour([], [table[0]])
        else:
            _, slopes = recur(of_colour, [], [table], len(seeds))
        return joined([*slopes, pt.zeros(1)]), colours

    def _gains(self, start: Readings) -> _Gains:
        (flat, colours), size = self._slopes(start), self._reads.shape[1]
        whole = np.concatenate([[d.family.discrete] * len(e) for d, e in self._elements.items()])
        variances = self._prediction.variances
        variances = pt.switch(whole, counts.with_rare_tail(variances), variances)
        variances = joined([variances, pt.zeros(1)])
        ratio = pt.switch(_positive(start), start.datum / start.prediction, 1.0)
        all_slopes, all_gains, n_pairs = [], [], 0
        pairs: list[list[tuple[int, int]]] = [[] for _ in range(size)]
        for groups in layout.grouped(self._reads, self._element_order):
            cells, elements = np.broadcast_arrays(groups.cells, groups.elements[..., None])
            read = self._reads[cells, elements] & (elements >= 0)
            slopes = flat[np.where(read, colours[cells] * size + elements, -1)]
            slopes *= self._signs[cells]
            in_logs = read & self._in_logs[cells, elements]
            if in_logs.any():
                slopes *= pt.switch(in_logs, ratio[cells], 1.0)
            slopes = pt.specify_shape(slopes, cells.shape)
            all_slopes.append(slopes)
            spreads = pt.specify_shape(variances[groups.elements], groups.elements.shape)
            all_gains.append(_backwards(slopes, spreads, start.variance[groups.cells]))
            for at in np.flatnonzero(elements >= 0):
                pairs[elements.flat[at]].append((int(cells.flat[at]), n_pairs + int(at)))
            n_pairs += cells.size
        return _Gains(joined([*all_slopes, pt.zeros(1)]), joined([*all_gains, pt.zeros(1)]), pairs)

    @functools.cached_property
    def _gains_at_start(self) -> _Gains:
        return self._gains(self._prediction.start)

    @functools.cached_property
    def _bounded(self) -> np.ndarray:
        """The element that each cell bounds, or -1; and a -1 for padding. Only a hard cell bounds
        any, and only the last that it reads."""
        backwards = self._element_order[::-1]
        last = backwards[self._reads[:, backwards].argmax(axis=1)]
        return np.append(np.where(self._prediction.is_hard & self._reads.any(axis=1), last, -1), -1)

    @functools.cached_property
    def _guides(self) -> dict[Draw, tuple[layout.Rounds, Innovations]]:
        """For each draw that some cell depends on."""
        draws = [d for d in self.order if d in self._elements]
        return {
            draw: self._guide(draw, draws[:i])
            for i, draw in enumerate(draws)
            if self._reads[:, self._elements[draw]].any()
        }

    def _guide(self, draw: Draw, drawn: list[Draw]) -> tuple[layout.Rounds, Innovations]:
        prediction, elements = self._prediction, self._elements[draw]
        cells = prediction.given(drawn)[0] if drawn else prediction.start
        residuals, in_logs = cells.datum - cells.prediction, self._in_logs[:, elements].any(axis=1)
        if in_logs.any():
            ratio = pt.switch(_positive(cells), cells.datum / cells.prediction, 1.0)
            residuals = pt.switch(
                in_logs & _positive(cells), cells.datum * pt.log(ratio), residuals
            )
        found, rows = self._gains_at_start, None
        if draw.family is counts.Multinomial:
            rows = np.arange(len(elements)) // (draw.shape[-1] - 1)
            # How one share of a split bears on the rest depends on the chances as drawn.
            if used([d.value for d in drawn], draw.params[1:]):
                found = self._gains(prediction.given(drawn, shifted=True)[0])
        pairs = [found.pairs[element] for element in elements]
        rounds = layout.in_rounds(self._turns(draw), pairs, rows, len(self._reads))
        slopes, gains = (
            pt.specify_shape(v[rounds.pairs], rounds.pairs.shape)
            for v in (found.slopes, found.gains)
        )
        data, skews, slacks = (
            pt.specify_shape(joined([v, pt.zeros(1)])[rounds.cells], rounds.cells.shape)
            for v in (cells.datum, cells.skew, cells.slack)
        )
        bounds = self._bounded[rounds.cells] == elements[rounds.elements][..., None]
        return rounds, Innovations(
            residuals,
            slopes,
            gains,
            data_gradients=(gains * data).sum(-1),
            skews=(gains * gains * gains * skews).sum(-1),
            slacks=pt.specify_shape(pt.switch(bounds, slacks, UNSEEN), bounds.shape),
        )

    def apply(self, rule: DrawRule, symbols: Symbols, *given: ByDraw) -> Outcome:
        symbols |= {v: pt.zeros(v.type.shape) for v in self._prediction.shifts.values()}
        symbols[IS_SMOOTH] = pt.constant(np.float64(not rule.is_exact))
        return super().apply(rule, symbols, *given)

    def _law(self, draw: Draw, symbols: Symbols, rule: DrawRule) -> Any:
        law = super()._law(draw, symbols, rule)
        if not self.is_guided or draw not in self._guides:
            return law
        rounds, innovations = self._guides[draw]
        innovations = Innovations(*self._evaluate(innovations, symbols, rule))
        return GuidedDraw(law, rounds, innovations, self._prediction.has_binomial)


def _positive(cells: Readings) -> Variable:
    return (cells.prediction > 0) & (cells.datum > 0)


def _backwards(slopes: Variable, variances: Variable, noise: Variable) -> Variable:
    """By turn, group and cell: the slopes, times the inverse covariance of the group's data given
    that turn's element and all before it."""
    n_turns, n_groups, n_cells = slopes.type.shape
    shares = variances[..., None] * slopes * slopes
    if n_cells == 1:
        if n_turns > 1:
            later = pt.cumsum(shares[:0:-1], axis=0)[::-1]
            noise = noise + pt.concatenate([later, pt.zeros((1, n_groups, 1))])
        return slopes / noise
    # The updates subtract, so the noise must not vanish beside what they add.
    precision = np.eye(n_cells) / (noise + 1e-11 * shares.sum(axis=0))[..., None]

    def earlier(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
        [precision], (slope, variance) = carried, rows
        gain = (precision * slope[:, None, :]).sum(-1)
        factor = variance / (1 + variance * (gain * slope).sum(-1))
        return [precision - factor[:, None, None] * gain[:, :, None] * gain[:, None, :]], [gain]

    precision = pt.specify_shape(precision, (n_groups, n_cells, n_cells))
    return recur(earlier, [precision], [slopes[::-1], variances[::-1]], n_turns)[1][0][::-1]

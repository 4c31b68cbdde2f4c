"""A year whose draws are guided. It takes the place of the `YearGraph` that it is made from."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.graphs import joined, pull_back, rebuild, used
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.guide import layout
from pymc_popssm.dynamics.guide.cells import IS_SMOOTH, UNSEEN, Cells
from pymc_popssm.dynamics.guide.draws import Evidence, GuidedDraw
from pymc_popssm.dynamics.guide.forecast import Forecast, n_normals
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.survey import FilteredSurvey
from pymc_popssm.dynamics.year import ByDraw, Draw, Outcome, Rule, YearGraph


class GuidedYear(YearGraph):
    """The slopes of the forecasts are taken once, before any draw. The forecasts themselves are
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
        self._forecast = forecast = Forecast(year, state, streams)
        levels = {d.value: np.full(d.shape, d.levels[0]) for d in year.draws if d.levels}
        self.is_guided, self._examples = False, {**examples, **levels}
        if not forecast.draws:
            return
        self._probe = forecast.probe()
        found = self._probe.generic(self._examples, np.random.default_rng(0))
        _, variances, slopes, in_logs = map(np.array, zip(*found, strict=True))
        self._reads, self._in_logs = (slopes != 0).any(axis=0), in_logs.any(axis=0)
        self._reads |= self._probe.spoiled() & forecast.is_hard[:, None]
        self._room = np.nan_to_num(variances[-1]) * np.square(slopes[-1]).max(axis=0)
        ends = np.cumsum([0, *map(n_normals, forecast.draws)])
        self._elements = {d: np.arange(*ends[i : i + 2]) for i, d in enumerate(forecast.draws)}
        for draw, elements in self._elements.items():
            self._in_logs[:, elements] &= not draw.family.discrete
        self.is_guided = bool(self._reads.any())

    def strength(self, values: Mapping[Variable, Any]) -> float:
        """How much more the draws vary than the surveys do, in the cell where that is most."""
        if not self.is_guided:
            return 0.0
        noise, variances, slopes, _ = self._probe.at({**self._examples, **values})
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.square(slopes) @ variances / noise).max())

    @functools.cached_property
    def order(self) -> list[Draw]:
        """The draw with most room comes last, since it must take up whatever gap is left."""
        if not self.is_guided:
            return self.draws
        order, values = list(self._forecast.settled), [d.value for d in self.draws]
        parents = {d: set(used(values, d.params)) for d in self.draws}
        room = {d: self._room[elements].max(initial=0) for d, elements in self._elements.items()}
        while len(order) < len(self.draws):
            done = {d.value for d in order}
            ready = [d for d in self.draws if d not in order and parents[d] <= done]
            order.append(min(ready, key=lambda d: room.get(d, 0.0)))
        return order

    def _turns(self, draw: Draw) -> np.ndarray:
        """The order of a draw's elements, counted from its first."""
        room = self._room[self._elements[draw]]
        return np.argsort(room * (draw.family is not counts.Multinomial), kind="stable")

    @functools.cached_property
    def _element_order(self) -> np.ndarray:
        draws = [d for d in self.order if d in self._elements]
        return np.concatenate([self._elements[d][self._turns(d)] for d in draws])

    def _slopes(self, start: Cells) -> tuple[Variable, np.ndarray]:
        """By colour and element, end to end and then a zero; and each cell's colour."""
        forecast, colours = self._forecast, layout.colours(self._reads)
        nudges, seeds = (
            list(forecast.nudges.values()),
            np.arange(colours.max() + 1)[:, None] == colours,
        )
        seed = pt.tensor(dtype="float64", shape=(len(colours),))
        products = pull_back([start.forecast], [seed], nudges)
        pairs = zip(products, nudges, strict=True)
        row = joined([pt.zeros_like(v) if isinstance(p.type, NullType) else p for p, v in pairs])
        row = pt.specify_shape(row, self._reads.shape[1])

        def of_colour(_: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            return [], rebuild([row], {seed: rows[0]})

        table = pt.constant(seeds.astype(float))
        slopes = (
            of_colour([], [table[0]])
            if len(seeds) == 1
            else recur(of_colour, [], [table], len(seeds))
        )
        return joined([*slopes[1], pt.zeros(1)]), colours

    def _gains(self, start: Cells) -> tuple[Variable, Variable, list[list[tuple[int, int]]]]:
        """Slopes and gains, each ending in a zero; and each element's cells and places in them."""
        (flat, colours), size = self._slopes(start), self._reads.shape[1]
        whole = np.concatenate([[d.family.discrete] * len(e) for d, e in self._elements.items()])
        variances = self._forecast.variances
        # A rare count has a longer tail than its variance suggests.
        variances = variances + pt.switch(whole, 0.25 * variances / (variances + 0.08), 0.0)
        variances = joined([variances, pt.zeros(1)])
        ratio = pt.switch(_positive(start), start.datum / start.forecast, 1.0)
        all_slopes, all_gains, n_pairs = [], [], 0
        pairs: list[list[tuple[int, int]]] = [[] for _ in range(size)]
        for groups in layout.grouped(self._reads, self._element_order):
            cells, elements = np.broadcast_arrays(groups.cells, groups.elements[..., None])
            read = self._reads[cells, elements] & (elements >= 0)
            slopes = flat[np.where(read, colours[cells] * size + elements, -1)]
            if (in_logs := read & self._in_logs[cells, elements]).any():
                slopes *= pt.switch(in_logs, ratio[cells], 1.0)
            all_slopes.append(slopes := pt.specify_shape(slopes, cells.shape))
            spreads = pt.specify_shape(variances[groups.elements], groups.elements.shape)
            all_gains.append(_backwards(slopes, spreads, start.variance[groups.cells]))
            for at in np.flatnonzero(elements >= 0):
                pairs[elements.flat[at]].append((int(cells.flat[at]), n_pairs + int(at)))
            n_pairs += cells.size
        return joined([*all_slopes, pt.zeros(1)]), joined([*all_gains, pt.zeros(1)]), pairs

    @functools.cached_property
    def _guides(self) -> dict[Draw, tuple[layout.Rounds, Evidence]]:
        forecast, guides, order = self._forecast, {}, self._element_order
        at_start = self._gains(forecast.start)
        # A cell bounds only the last element that it reads.
        last = order[::-1][self._reads[:, order[::-1]].argmax(axis=1)]
        last = np.append(np.where(forecast.is_hard & self._reads.any(axis=1), last, -1), -1)
        for i, draw in enumerate(self.order):
            elements = self._elements.get(draw, np.empty(0, int))
            if not self._reads[:, elements].any():
                continue
            drawn = [d for d in self.order[:i] if d in self._elements]
            cells = forecast.given(drawn)[0] if drawn else forecast.start
            gaps = cells.datum - cells.forecast
            if (in_logs := self._in_logs[:, elements].any(axis=1)).any():
                ratio = pt.switch(_positive(cells), cells.datum / cells.forecast, 1.0)
                gaps = pt.switch(in_logs & _positive(cells), cells.datum * pt.log(ratio), gaps)
            splits = draw.family is counts.Multinomial
            # How one share of a split bears on the rest depends on the chances as drawn.
            anew = splits and used([d.value for d in drawn], draw.params[1:])
            found = self._gains(forecast.given(drawn, nudged=True)[0]) if anew else at_start
            all_slopes, all_gains, pairs = found
            rows = np.arange(len(elements)) // (draw.shape[-1] - 1) if splits else None
            own = [pairs[element] for element in elements]
            rounds = layout.in_rounds(self._turns(draw), own, rows, len(self._reads))
            slopes, gains = (
                pt.specify_shape(v[rounds.pairs], rounds.pairs.shape)
                for v in (all_slopes, all_gains)
            )
            data, skews, slacks = (
                pt.specify_shape(joined([v, pt.zeros(1)])[rounds.cells], rounds.cells.shape)
                for v in (cells.datum, cells.skew, cells.slack)
            )
            bounds = last[rounds.cells] == elements[rounds.elements][..., None]
            evidence = Evidence(
                gaps,
                slopes,
                gains,
                (gains * data).sum(-1),
                (gains * gains * gains * skews).sum(-1),
                pt.specify_shape(pt.switch(bounds, slacks, UNSEEN), bounds.shape),
            )
            guides[draw] = rounds, evidence
        return guides

    def apply(self, rule: Rule, symbols: Symbols, *given: ByDraw) -> Outcome:
        symbols |= {v: pt.zeros(v.type.shape) for v in self._forecast.nudges.values()}
        symbols[IS_SMOOTH] = pt.constant(np.float64(not rule.is_exact))
        return super().apply(rule, symbols, *given)

    def _law(self, draw: Draw, symbols: Symbols, rule: Rule) -> Any:
        law = super()._law(draw, symbols, rule)
        if not self.is_guided or draw not in self._guides:
            return law
        rounds, evidence = self._guides[draw]
        evidence = Evidence(*self._evaluate(evidence, symbols, rule))
        return GuidedDraw(law, rounds, evidence, self._forecast.has_binomial)


def _positive(cells: Cells) -> Variable:
    return (cells.forecast > 0) & (cells.datum > 0)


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

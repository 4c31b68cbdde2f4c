"""Lay out the states of every site and year, given a window of values for each of their nodes.

Sites that have the same rates and data are summed once. Those that have the same rates, and
windows of about one size, are bundled; a bundle's windows hold those of all its sites.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_popssm.compile.scalar_graph import mixed
from pymc_popssm.dynamics.network.thinnings import ragged
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import forward, sums
from pymc_popssm.kernels.forward import BEGIN, CHANCES, FIRST, PLACE, SOURCE, TARGET, WIDTH
from pymc_popssm.kernels.vectors import CHUNK
from pymc_popssm.samplers.filters.forward.alike import Alike, distinct
from pymc_popssm.samplers.filters.forward.factors import Factor, Places, SiteFactors, Step

#: The most chunks that one pass may add up, and the greatest count. They bound the memory.
MAX_WORK, MAX_COUNT = 12_000_000, 3000
#: A site whose data average more than this is not worth summing out.
LARGE = 60
#: A bundle takes about as long as this many single sites with its windows.
_BUNDLE_COST = 3.0
#: Nanoseconds of a gradient: in all; for each step, state and chunk of a chain; for each lane of a
#: state; for each row of chances, and each of its entries; and for each weight, and each value.
_CALL, _STEP, _STATE, _CHUNK, _LANE = 15_000, 20, 5, 2.5, 2
_ROW, _ENTRY, _WEIGHT, _VALUE = 120, 4, 12, 25


class TooLarge(Refusal):
    """The counts range too widely to be summed out."""


class Impossible(TooLarge):
    """No counts that could be summed out can produce the data."""


class _Draw(NamedTuple):
    """One step in each of some years: the slots in its states, and those that it passes on."""

    step: Step | None
    years: Places
    numbers: Places
    live: list[int]
    kept: list[int]
    is_weighed: bool


def _padded(width: Any) -> Any:
    return (width + CHUNK - 1) // CHUNK * CHUNK


def _hulls(windows: Places, groups: Places) -> Places:
    """For each group of sites, the narrowest windows that hold theirs."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    low, high, starts = *windows[:, order], np.cumsum(sizes) - sizes
    return np.array([np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)])


def _work(windows: Places) -> Any:
    """Roughly, for each site: its states in one year times those in the next."""
    return np.square((windows[1] - windows[0] + 1).prod(axis=-1, dtype=float)).sum(axis=-1)


def _slots(windows: Places) -> tuple[Places, Places]:
    """Their least values and their widths. A year's slots are last year's nodes and then its own,
    and one more year ends each chain."""
    windows = np.pad(windows, [(0, 0), (0, 0), (0, 1), (0, 0)])
    low, high = np.concatenate([np.roll(windows, 1, axis=2), windows], axis=3)
    return low, high - low + 1


def _draws(factors: SiteFactors, n_years: int) -> list[_Draw]:
    totals, n_slots, start, draws = factors.totals, factors.nodes.shape[1], 0, []
    for steps, years in zip(factors.steps, np.split(np.arange(n_years), [1]), strict=True):
        live = totals if years.any() else []
        for i, step in enumerate(steps if len(years) else ()):
            needed = {n_slots + j for j in totals}.union(*(s.reads for s in steps[i + 1 :]))
            kept = [slot for slot in live if slot in needed]
            numbers = start + i + len(steps) * np.arange(len(years))
            draws.append(_Draw(step, years, numbers, live, kept, bool(years[0]) and not i))
            live = [*kept, n_slots + step.node]
        start += len(steps) * len(years)
    return [*draws, _Draw(None, np.array([n_years]), np.array([start]), totals, [], True)]


def _sizes(draws: list[_Draw], width: Places) -> Any:
    """By chain and step: the numbers of states, of those that are passed on, and of values."""
    sizes = np.ones((3, len(width), draws[-1].numbers[0] + 1))
    for step, years, numbers, live, kept, _ in draws:
        drawn = [] if step is None else [width.shape[-1] // 2 + step.node]
        for size, slots in zip(sizes, (live, kept, drawn), strict=True):
            size[:, numbers] = width[:, years][..., slots].prod(-1, float)
    return sizes


def _pass_cost(n_states: Any, widths: Any, lanes: Any) -> float:
    by_state = _STATE + _LANE * lanes + _CHUNK * _padded(widths * lanes) / CHUNK
    return float((_STEP + n_states * by_state).sum())


def check_cost(factors: SiteFactors, windows: Places, limit: float) -> None:
    """Raise `TooLarge` if these windows would cost over the limit even in full bundles. This needs
    neither leaves nor compiled code."""
    n_states, _, widths = _sizes(_draws(factors, windows.shape[2]), _slots(windows)[1])
    if _pass_cost(n_states, widths, CHUNK) / CHUNK > limit:
        raise TooLarge(f"Summing out the counts of {factors.name!r} would be slow.")


class Trellis:
    """The ``layout`` that `kernels.forward` takes. It never changes.

    ``windows`` is (2, sites, years, nodes): the least and the greatest values that are asked for.
    ``covered`` are those that are summed. ``cost`` is roughly the nanoseconds of a gradient; it is
    counted, to be the same on each run. Raises `TooLarge` if that would be over the ``limit``.
    """

    def __init__(self, alike: Alike, windows: Places, limit: float = math.inf) -> None:
        self.alike, self.windows, self._n_slots = alike, windows, windows.shape[-1]
        by_chain = self._bundle()
        self.covered = by_chain[:, self._chains]
        #: The source ends with these, so that a factor reads counts as it does leaves.
        self.counts = np.arange(windows.min(), windows.max() + 1.0)
        self._low, self._width = _slots(by_chain)

        draws = _draws(alike.factors, windows.shape[2])
        self._count_states(draws, limit)
        self._tables: list[tuple[int, ...]] = []
        self._places, self._rows = [np.empty(0, int)], [np.empty((0, 3), int)]
        self.n_values, self.n_chances = 0, CHUNK
        weights = self._weigh()
        for draw in draws:
            self._link(draw)
        self._check(limit)
        self.layout = forward.Layout(
            states=self._states,
            steps=self._steps,
            n_bundles=int((self._n_lanes > 1).sum()),
            copies=np.bincount(self.lanes, minlength=self._n_lanes.sum()) * 1.0,
            tables=np.array(self._tables, forward.TABLE),
            places=np.concatenate(self._places, axis=None).astype(np.uint32),
            rows=np.concatenate(self._rows),
            **weights,
        )
        del self._low, self._width, self._places, self._rows

    def _bundle(self) -> Places:
        """Give each site its chain and its lane, and return the chains' windows."""
        data, hashes = self.alike.data, self.alike.rates
        self._distinct, copy_of = distinct(
            hashes, mixed(data, np.arange(data.shape[1])).sum(axis=1)
        )
        windows, rates = _hulls(self.windows, copy_of), distinct(hashes[self._distinct])[1]
        order = np.lexsort((-_work(windows), rates))
        lane, run = np.empty((2, len(order)), int)
        lane[order] = ragged(np.bincount(rates))[1] % CHUNK
        run[order] = np.cumsum(lane[order] == 0) - 1
        pays = _BUNDLE_COST * _work(_hulls(windows, run)) < np.bincount(run, _work(windows))
        keys = np.where(pays[run], run, len(pays) + np.arange(len(run)))
        _, first, chain = np.unique(keys, return_index=True, return_inverse=True)
        self._n_lanes = np.where(pays[run[first]], CHUNK, 1)
        self._leaders, self._chains = self._distinct[first], chain[copy_of]
        self._first_lanes = np.cumsum(self._n_lanes) - self._n_lanes
        self.lanes = (self._first_lanes[chain] + lane * pays[run])[copy_of]
        return _hulls(windows, chain)

    def _count_states(self, draws: list[_Draw], limit: float) -> None:
        """Make the steps, and room for the states if they are not too many."""
        n_states, n_targets, widths = _sizes(draws, self._width)
        shape, lanes = widths.shape, self._n_lanes[:, None]
        lows, is_weighed = np.zeros((2, *shape))
        #: The year and the node of each step but the last.
        self.step_years, self.step_nodes = np.zeros((2, shape[1] - 1), int)
        for step, years, numbers, _, _, weighed in draws:
            is_weighed[:, numbers] = weighed
            if step is not None:
                lows[:, numbers] = self._low[:, years, self._n_slots + step.node]
                self.step_years[numbers], self.step_nodes[numbers] = years, step.node
        spans = _padded(widths * lanes)
        n_chunks = (n_states * spans).sum() / CHUNK
        if n_chunks > MAX_WORK or abs(self.windows).max() > MAX_COUNT:
            raise TooLarge(f"The counts of {self.alike.factors.name!r} range too widely.")
        self.cost = _CALL + _pass_cost(n_states, widths, lanes)
        self._check(limit)

        n_masses = n_targets * spans
        ends, stops = n_states.cumsum().reshape(shape), CHUNK + n_masses.cumsum().reshape(shape)
        columns = ends - n_states, ends, stops - n_masses, stops, widths, lows, is_weighed
        self._steps: Any = np.stack(columns, axis=-1).astype(np.int64)
        lanes = np.repeat(self._n_lanes, n_states.sum(axis=1).astype(int))
        self._states: Any = np.zeros((len(lanes), 4), np.uint32)
        self._states[:, PLACE] = np.cumsum(lanes) - lanes
        self.n_masses, self._n_places = int(stops[-1, -1]), lanes.sum()

    def _check(self, limit: float) -> None:
        if self.cost > limit:
            raise TooLarge(f"Summing out the counts of {self.alike.factors.name!r} would be slow.")

    def _list(self, chains: Places, years: Places, live: list[int]) -> tuple[Any, Any, Any]:
        """For each state of these cells: its cell, its number there, and its place by window."""
        widths = self._width[chains, years][:, live]
        cell, number = ragged(widths.prod(axis=1))
        digits, left = {}, number
        for i in range(len(live) - 1, 0, -1):
            left, digits[live[i]] = np.divmod(left, widths[cell, i])
        return cell, number, digits | dict.fromkeys(live[:1], left)

    def _add_table(
        self, factor: Factor, places: Places, counts: list[Places], law: tuple = (-1, 0, 0)
    ) -> None:
        """``law`` is a step's first row of chances, and its codes."""
        zero = len(self.alike.like) - int(self.counts[0])
        places = np.vstack([places, *(zero + each for each in counts)])
        n_inputs, n_columns = places.shape
        inputs = sum(each.size for each in self._places), n_inputs, factor.n_wanted
        values = self.n_values, len(factor.outputs)
        self._tables.append((factor.number, n_columns, *inputs, *values, *law, factor.is_fixed))
        self.cost += _VALUE * n_columns * (law[0] < 0 and not factor.is_fixed)
        self._places.append(places)
        self.n_values += len(factor.outputs) * n_columns

    def _link(self, draw: _Draw) -> None:
        """Point a draw's states to their masses, and to the rows of their chances."""
        chains, which = np.divmod(np.arange(len(self._steps) * len(draw.years)), len(draw.years))
        years, numbers, lanes = draw.years[which], draw.numbers[which], self._n_lanes[chains]
        low, width = self._low[chains, years], self._width[chains, years]
        steps, before = self._steps[chains, numbers], self._steps[chains, numbers - 1]
        cell, number, digits = self._list(chains, years, draw.live)
        at = steps[cell, FIRST] + number
        if draw.live:
            run = number // before[cell, WIDTH] * _padded(before[:, WIDTH] * lanes)[cell]
            self._states[at, SOURCE] = (
                before[cell, BEGIN] + run + digits[draw.live[-1]] * lanes[cell]
            )
        run = np.zeros(len(cell), int)
        for slot in draw.kept:
            run = run * width[cell, slot] + digits[slot]
        self._states[at, TARGET] = steps[cell, BEGIN] + run * _padded(steps[:, WIDTH] * lanes)[cell]
        if draw.step is None:
            return

        for factor in draw.step.factors:
            instances = np.full(len(self.alike.factors.nodes), -1)
            instances[factor.sites] = np.arange(len(factor.sites))
            instances = instances[self.alike.sites[self._leaders[chains]]]
            chosen = np.flatnonzero((instances >= 0)[cell])
            if not len(chosen):
                continue
            own, (places, kinds) = cell[chosen], self.alike.inputs(factor, instances, years)
            counts = [low[own, slot] + digits[slot][chosen] for slot in factor.reads]
            first, row = distinct(kinds[own], *counts)
            law = sum(map(len, self._rows)), *map(int, draw.step.codes)
            self._add_table(factor, places[:, own[first]], [each[first] for each in counts], law)
            # A row has a value to spare on each side of every window that uses it.
            least = steps[own, forward.LOW]
            begins, stops = least[first] - 1, least[first]
            np.minimum.at(begins, row, least - 1)
            np.maximum.at(stops, row, least + steps[own, WIDTH] + 1)
            sizes = stops - begins
            starts = self.n_chances + np.cumsum(_padded(sizes)) - _padded(sizes)
            self._rows.append(np.column_stack([starts, begins, sizes]))
            self._states[at[chosen], CHANCES] = (starts - begins)[row] + least
            self.n_chances += int(_padded(sizes).sum())
            is_convolved = sums.NEGATIVE_BINOMIAL in law[1:] or law[2] != sums.POISSON
            self.cost += float((_ROW + _ENTRY * sizes + 0.2 * is_convolved * sizes * sizes).sum())

    def _weigh(self) -> dict[str, Any]:
        """A weight is the likelihood of all of a site's data in one year, at one state. Returns
        the fields of the layout that concern them."""
        n_years, kinds = self.windows.shape[2], self.alike.data.ravel()
        sites = np.repeat(self._distinct, n_years)
        years, chains = np.arange(len(sites)) % n_years, self._chains[sites]
        totals = [self._n_slots + j for j in self.alike.factors.totals]
        cell, number, digits = self._list(chains, years, totals)
        values = {slot: self._low[chains, years, slot][cell] + digits[slot] for slot in totals}
        first, weights = distinct(kinds[sites * n_years + years][cell], *values.values())
        first_cells = (sites * n_years + years)[cell[first]]

        # A year's data weigh the states of the next year's first step.
        steps = np.flatnonzero(self._steps[0, :, forward.IS_WEIGHED])[years]
        starts = self._states[self._steps[chains, steps, FIRST], PLACE]
        starts = starts + self.lanes[sites] - self._first_lanes[chains]
        weight_of = np.zeros(self._n_places, np.uint32)
        weight_of[starts[cell] + number * self._n_lanes[chains][cell]] = weights

        owners, logs = [np.empty(0, int)], [np.empty(0, int)]
        for factor, cells, places, record_kinds in self.alike.records:
            begins = np.searchsorted(cells, first_cells)
            weight, record = ragged(np.searchsorted(cells, first_cells + 1) - begins)
            record += begins[weight]
            if len(record):
                counts = [values[slot][first[weight]] for slot in factor.reads]
                chosen, log = distinct(record_kinds[record], *counts)
                owners.append(weight + len(first) * (not factor.is_fixed))
                logs.append(self.n_values + log)
                self._add_table(
                    factor, places[:, record[chosen]], [each[chosen] for each in counts]
                )
        owner, group_of = np.concatenate(owners), distinct(kinds)[1]
        terms = np.concatenate(logs)[np.argsort(owner, kind="stable")]
        ends = np.bincount(owner, minlength=2 * len(first)).cumsum().reshape(2, -1)
        self.cost += _WEIGHT * len(first)
        indices = {"terms": terms, "term_ends": ends, "groups": group_of[first_cells]}
        fields = {"weight_of": weight_of, "group_sizes": np.bincount(group_of) * 1.0}
        return fields | {name: each.astype(np.uint32) for name, each in indices.items()}

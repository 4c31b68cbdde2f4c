"""Lay out the states of every site and year, given a window of values for each of their nodes.

Whatever has the same leaves and the same counts is computed once. So sites that share their rates
share a transition matrix, and visits that saw the same number share a likelihood.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_popssm.compile.scalar_graph import mixed
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import sums
from pymc_popssm.kernels.vectors import CHUNK
from pymc_popssm.samplers.filters.forward.factors import Factor, Places, SiteFactors, Step

#: The most chunks that one pass may add up. Memory is about 100 bytes for each.
MAX_WORK = 12_000_000
#: A site whose data average more than this is not worth summing out.
LARGE = 60


class TooLarge(Refusal):
    """The counts range too widely to be summed out."""


class Impossible(TooLarge):
    """No counts that could be summed out can produce the data."""


@dataclasses.dataclass
class Table:
    """The distinct inputs of a factor, in columns. A step's table has a row of chances for each."""

    factor: Factor
    places: Any
    counts: Any
    codes: tuple[float, ...] = ()
    rows: Any = None


class _Stage(NamedTuple):
    """One step in each of some years: the slots in its states, and those that it passes on."""

    step: Step | None
    years: Places
    numbers: Places
    live: list[int]
    kept: list[int]
    is_weighed: bool


def _padded(width: Any) -> Any:
    return (width + CHUNK - 1) // CHUNK * CHUNK


def _ragged(sizes: Places) -> tuple[Places, Places]:
    """For runs of these lengths, laid end to end: each entry's run, and its place in the run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def distinct(*keys: Any) -> tuple[Places, Places]:
    """The first entry of each distinct combination, and each entry's combination."""
    codes, values = pd.factorize(mixed(*keys))
    first = np.empty(len(values), int)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first, codes


class Trellis:
    """The tables that `kernels.forward` takes. It never changes.

    ``windows`` is (2, sites, years, nodes): the least and the greatest values, for these ``sites``
    of the factors. ``like`` points from each leaf to the first that has always had its value.
    """

    def __init__(
        self, factors: SiteFactors, sites: Places, windows: Places, like: Places, is_nan: Any
    ) -> None:
        self.windows, self.like, self._n_slots = windows, like.astype(np.uint32), windows.shape[-1]
        self._chain = np.full(len(factors.nodes), -1)
        self._chain[sites] = np.arange(len(sites))
        # A year's slots are last year's nodes and then its own. One more year ends each chain.
        slots = np.concatenate(
            [np.roll(w := np.pad(windows, [(0, 0)] * 2 + [(0, 1), (0, 0)]), 1, 2), w], 3
        )
        self._low, self._width = slots[0], slots[1] - slots[0] + 1
        stages = self._stages(factors)
        n_steps = stages[-1].numbers[0] + 1
        #: The year and the node of each step but the last.
        self.step_years, self.step_nodes = np.zeros((2, n_steps - 1), int)
        n_states, n_targets, widths = np.ones((3, len(sites), n_steps))
        for step, years, numbers, live, kept, _ in stages:
            n_states[:, numbers] = self._width[:, years][..., live].prod(-1, float)
            n_targets[:, numbers] = self._width[:, years][..., kept].prod(-1, float)
            if step is not None:
                widths[:, numbers] = self._width[:, years, self._n_slots + step.node]
                self.step_years[numbers], self.step_nodes[numbers] = years, step.node
        self.n_chunks = (n_states * _padded(widths)).sum() / CHUNK
        if self.n_chunks > MAX_WORK or windows.max() > 3000:
            raise TooLarge(f"The counts of {factors.network.dynamics.name!r} range too widely.")
        sizes = np.array([n_states, n_targets * _padded(widths)], int)
        ends = sizes.reshape(2, -1).cumsum(axis=1).reshape(sizes.shape)
        ends[1] += CHUNK
        columns = ends[0] - sizes[0], ends[0], ends[1] - sizes[1], ends[1], widths
        self.steps = np.stack(columns, axis=-1).astype(np.int64)
        self.states = np.zeros((ends[0, -1, -1], 4), np.uint32)
        self.n_masses, self.n_chances = int(ends[1, -1, -1]), CHUNK
        self.tables: list[Table] = []
        weights = self._weigh(factors, is_nan)
        for stage in stages:
            self._fill(stage, *weights)
        del self._low, self._width

    def _stages(self, factors: SiteFactors) -> list[_Stage]:
        n_years, n_slots, stages = self.windows.shape[2], self._n_slots, []
        totals, start = list(range(factors.n_totals)), 0
        for steps, years in zip(factors.steps, (np.arange(1), np.arange(1, n_years)), strict=True):
            live = totals if years.any() else []
            for i, step in enumerate(steps if len(years) else ()):
                needed = {n_slots + j for j in totals}.union(*(s.reads for s in steps[i + 1 :]))
                kept = [slot for slot in live if slot in needed]
                numbers = start + i + len(steps) * np.arange(len(years))
                stages.append(_Stage(step, years, numbers, live, kept, bool(years[0]) and not i))
                live = [*kept, n_slots + step.node]
            start += len(steps) * len(years)
        return [*stages, _Stage(None, np.array([n_years]), np.array([start]), totals, [], True)]

    def _states(self, chains: Places, years: Places, live: list[int]) -> tuple[Any, Any, Any]:
        """For each state of these cells: its cell, its number there, and its place by window."""
        widths = self._width[chains, years][:, live]
        cell, number = _ragged(widths.prod(axis=1))
        digits, left = {}, number
        for i in range(len(live) - 1, 0, -1):
            left, digits[live[i]] = np.divmod(left, widths[cell, i])
        return cell, number, digits | dict.fromkeys(live[:1], left)

    def _classes(self, factor: Factor, instances: Places, years: Places) -> tuple[Any, Any]:
        places = factor.places[:, instances] + years * factor.strides[:, instances]
        return places, mixed(np.ones(len(years)), *self.like[places])

    def _table(self, factor: Factor, places: Places, counts: list[Places], first: Places) -> Table:
        counts = np.array([each[first] for each in counts], float).reshape(-1, len(first))  # type: ignore[assignment]
        return Table(factor, np.ascontiguousarray(places, np.uint32), counts)

    def _fill(self, stage: _Stage, weight_starts: Places, weight_of: Places) -> None:
        n_chains, n_years = len(self.steps), len(stage.years)
        chains, which = np.divmod(np.arange(n_chains * n_years), n_years)
        years, numbers = stage.years[which], stage.numbers[which]
        cell, number, digits = self._states(chains, years, stage.live)
        low, width, steps = (
            self._low[chains, years],
            self._width[chains, years],
            self.steps[chains, numbers],
        )
        at = steps[cell, 0] + number
        if stage.live:
            last = width[cell, stage.live[-1]]
            place = number // last * _padded(last) + digits[stage.live[-1]]
            self.states[at, 0] = self.steps[chains, numbers - 1, 2][cell] + place
        target = np.zeros(len(cell), int)
        for slot in stage.kept:
            target = target * width[cell, slot] + digits[slot]
        self.states[at, 1] = steps[cell, 2] + target * _padded(steps[:, 4])[cell]
        if stage.is_weighed:
            self.states[at, 3] = 1 + weight_of[weight_starts[chains, years - 1][cell] + number]
        if stage.step is None:
            return
        for factor in stage.step.factors:
            instance = np.full(n_chains + 1, -1)
            instance[self._chain[factor.sites]] = np.arange(len(factor.sites))
            if not len(chosen := np.flatnonzero((instance[chains] >= 0)[cell])):
                continue
            own, (places, classes) = cell[chosen], self._classes(factor, instance[chains], years)
            counts = [low[own, slot] + digits[slot][chosen] for slot in factor.reads]
            first, row = distinct(classes[own], *counts)
            table = self._table(factor, places[:, own[first]], counts, first)
            # A row has a value to spare on each side of every window that uses it.
            least = low[own, self._n_slots + stage.step.node]
            begins, stops = least[first] - 1, least[first]
            np.minimum.at(begins, row, least - 1)
            np.maximum.at(stops, row, least + steps[own, 4] + 1)
            ends = self.n_chances + np.cumsum(sizes := _padded(stops - begins))
            table.codes, table.rows = (
                stage.step.codes,
                np.column_stack([ends - sizes, begins, stops - begins]),
            )
            self.states[at[chosen], 2] = (ends - sizes - begins)[row] + least
            self.n_chances = int(ends[-1])
            self.tables.append(table)

    def _weigh(self, factors: SiteFactors, is_nan: Any) -> tuple[Places, Places]:
        """A weight is the likelihood of all of a site's data in one year, at one state.

        Returns where each site and year's states begin in a list, and that list of their weights.
        """
        n_chains, n_years = self.windows.shape[1:3]
        records, kinds = [], np.ones(n_chains * n_years, np.uint64)
        for i, (factor, data) in enumerate(zip(factors.surveys, factors.data_rows, strict=True)):
            instances = np.flatnonzero(self._chain[factor.sites] >= 0)
            instances, years = (
                np.repeat(instances, n_years),
                np.tile(np.arange(n_years), len(instances)),
            )
            places, classes = self._classes(factor, instances, years)
            seen = np.flatnonzero(~is_nan[places[data]].all(axis=0) | ~data.any())
            cells = (self._chain[factor.sites[instances]] * n_years + years)[seen]
            order = np.argsort(cells, kind="stable")
            records.append((factor, cells[order], places[:, seen[order]], classes[seen[order]]))
            np.add.at(kinds, cells, mixed(i + 1, classes[seen]))

        chains, years = np.divmod(np.arange(n_chains * n_years), n_years)
        totals = [self._n_slots + j for j in range(factors.n_totals)]
        cell, _, digits = self._states(chains, years, totals)
        values = {slot: self._low[chains, years, slot][cell] + digits[slot] for slot in totals}
        first, weight_of = distinct(kinds[cell], *values.values())
        group_of = distinct(kinds)[1]
        self.groups, self.group_sizes = (
            group_of[cell[first]].astype(np.uint32),
            np.bincount(group_of) * 1.0,
        )

        self.surveys: list[Table] = []
        owners, logs, self.n_logs = [np.empty(0, int)], [np.empty(0, int)], 0
        for factor, cells, places, classes in records:
            begins, stops = (
                np.searchsorted(cells, cell[first], side) for side in ("left", "right")
            )  # type: ignore[call-overload]
            weight, record = _ragged(stops - begins)
            if len(record := record + begins[weight]):
                counts = [values[slot][first[weight]] for slot in factor.reads]
                chosen, log = distinct(classes[record], *counts)
                self.surveys.append(self._table(factor, places[:, record[chosen]], counts, chosen))
                owners.append(weight)
                logs.append(self.n_logs + log)
                self.n_logs += len(chosen)
        owner = np.concatenate(owners)
        listed = np.concatenate(logs)[np.argsort(owner, kind="stable")].astype(np.uint32)
        self.terms = np.bincount(owner, minlength=len(first)).cumsum(), listed
        return np.searchsorted(cell, np.arange(n_chains * n_years)).reshape(n_chains, -1), weight_of

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a gradient. It is counted, to be the same on each run."""
        cost = (
            5 * len(self.states) + 1.5 * self.n_chunks + 2 * len(self.terms[1]) + 15 * self.n_logs
        )
        for table in self.tables:
            widths = table.rows[:, 2]
            is_slow = sums.NEGATIVE_BINOMIAL in table.codes or table.codes[1] != sums.POISSON
            cost += (200 + 4 * widths + 0.2 * is_slow * widths * widths).sum()
        return 50_000 + float(cost)

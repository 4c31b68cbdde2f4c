"""One scenario's series by year: for its rules to look back on, and for its result."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import used
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.population.life_cycle import Process
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.workflow.forecasting.actions import Action
from pymc_popssm.workflow.forecasting.future import Future
from pymc_popssm.workflow.forecasting.given import Names
from pymc_popssm.workflow.forecasting.recipes import Calendar, Input
from pymc_popssm.workflow.forecasting.settings import (
    Array,
    ByYear,
    Frame,
    Given,
    NotYet,
    Ruled,
    Setting,
    Target,
    Unknown,
    setting_of,
)
from pymc_popssm.workflow.forecasting.step import YearStep
from pymc_popssm.workflow.forecasting.years import later_years, result_intervals

#: The most numbers in a result that is not a stage: 800 MB. A matrix for each year may have more.
_MOST_NUMBERS = 10**8


class Label(NamedTuple):
    """The names of an input or a rate, and whether the model's variable of its name is the same."""

    name: str
    full_name: str
    is_variable: bool = False


@dataclasses.dataclass
class Outcome:
    """A scenario's results. One that other scenarios may lack has an attribute ``absent``."""

    variables: dict[str, xr.DataArray] = dataclasses.field(default_factory=dict)
    inputs: dict[Label, xr.DataArray] = dataclasses.field(default_factory=dict)
    #: Why each other result is unknown.
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    #: The names whose settings nothing read.
    unread: set[str] = dataclasses.field(default_factory=set)
    trends: list[str] = dataclasses.field(default_factory=list)
    n_held: int = 0


@dataclasses.dataclass
class Series:
    """Something by year or by interval. ``fitted`` has the years second; a result has them after so
    many of the ``dims`` as ``axis`` says."""

    population: PopulationView
    is_by_interval: bool
    dims: Sequence[Dim | str]
    fitted: Callable[[], Array]
    future: ByYear
    axis: int = 0
    #: Whether its intervals are labelled by the years in which they end.
    is_by_end: bool = False
    _rows: list[Array] = dataclasses.field(default_factory=list)

    def rows(self, n_years: int) -> list[Array]:
        while len(self._rows) < n_years:
            self._rows.append(self.future(len(self._rows) + 1))
        return self._rows[:n_years]

    def rows_known(self, n_years: int) -> list[Array]:
        """Without any that wait for the decision in hand."""
        try:
            return self.rows(n_years)
        except NotYet:
            return list(self._rows)


def _last_years(values: Array, n: int) -> Array:
    """A copy of so many, with NaN before a series that starts late."""
    if values.shape[1] >= n:
        return values[:, -n:].copy()
    gap = np.full((len(values), n - values.shape[1], *values.shape[2:]), np.nan)
    return np.concatenate([gap, values], 1)


class Past(Mapping[str, xr.DataArray]):
    """What a rule is given. Each array is made when it is asked for, and one whose future is
    unknown is not listed."""

    def __init__(self, names: Collection[str], find: Callable[[str], xr.DataArray]) -> None:
        self._names, self._find = names, find

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self._names:
            raise KeyError(f"A rule asks for {name!r}, but the past has {list(self._names)}.")
        return self._find(name)

    def __contains__(self, name: object) -> bool:
        try:
            return super().__contains__(name)
        except Unknown:
            return False

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Scenario:
    """``values`` has, for each name, what it was set to in turn."""

    def __init__(
        self,
        calendar: Calendar,
        frame: Frame,
        draws: Draws,
        values: Mapping[str, list[Any]],
        seed: int,
    ) -> None:
        self._calendar, self._frame, self._draws, self.values = calendar, frame, draws, values
        self.names, self._year = Names(calendar, frame), 0
        self._n = len(draws[calendar.stages[0].name])
        self._settings: dict[Target, Setting] = {}
        self._targets = {name: self.names.targets(name) for name in values}
        for name, targets in self._targets.items():
            for target, slot in targets.items():
                own = [self.names.future_part(target, value) for value in values[name]]
                self._settings[target] = setting_of(own, slot, frame, self._look_back)
        self._future = Future(calendar, draws, self._settings, self._n, seed)
        self._variable = functools.cache(self._series_of)
        self._inputs: dict[Label, Series] = {}
        self._taken: dict[str, Series] = {}
        for entry in calendar.inputs + calendar.covariates:
            is_variable = calendar.years_of(entry.graph)[0].name == entry.name
            self._inputs[Label(*entry.names, is_variable)] = self._input(entry)
        self.rate_names: list[str] = []

    def prepare(
        self, transitions: Sequence[YearStep], processes: Sequence[Process], max_count: float
    ) -> None:
        """Each process acts on every population that has its stages."""
        calendar, n_years = self._calendar, self._frame.n_years
        named = {name: values for name, values in self.values.items() if not self._targets[name]}
        self._steps, faults = [[step] for step in transitions], []
        for each, steps in zip(calendar.populations, self._steps, strict=True):
            if processes:
                known = calendar.model, each, self._draws, processes, named
                action = Action(*known, n_years, max_count)
                faults.append(action.faults)
                if action.step is not None:
                    steps.append(action.step)
                    self._adopt(each, action)
            self._record_taken(each, steps)
        for place in range(len(processes)):
            if all(place in each for each in faults):
                raise faults[-1][place]

    @property
    def strays(self) -> set[str]:
        """The names that stand for nothing."""
        return {name for name, found in self._targets.items() if not found} - set(self.rate_names)

    def _adopt(self, population: PopulationView, action: Action) -> None:
        for symbol, (slot, values) in action.rates.items():
            self._settings[symbol, 0] = setting_of(values, slot, self._frame, self._look_back)
            if slot.name in self.values:
                self.rate_names.append(slot.name)
                label = Label(slot.name, f"{population.dynamics.name}_{slot.name}")
                fitted = self._before(population, slot.shape, np.nan)
                rate = functools.partial(self._future.rate, symbol)
                self._inputs[label] = Series(population, False, slot.dims, fitted, rate)

    def _before(self, population: PopulationView, shape: Any, value: float) -> Callable[[], Array]:
        return lambda: np.broadcast_to(value, (self._n, len(population.dynamics.years), *shape))

    def _record_taken(self, population: PopulationView, steps: Sequence[YearStep]) -> None:
        """A scenario's process took nothing in the fitted years. Those of the transition's are
        not known."""
        model, future = self._calendar.model, self._future
        stages = dict(zip(population.dynamics.stages, population.stage_names, strict=True))
        for step, before in zip(steps, (np.nan, 0), strict=False):
            for i, (process, stage, _) in enumerate(step.taken):
                variable = model[stages[stage]]
                name, count = f"{variable.name}_{process}", 1
                while name in self._taken or name in model.named_vars:
                    count += 1
                    name = f"{variable.name}_{process}_{count}"

                def taken(year: int, key: Any = (step, i), dtype: str = variable.dtype) -> Array:
                    return future.taken[key[0], key[1], year].astype(dtype)

                fitted = self._before(population, variable.type.shape[1:], before)
                dims = model.named_vars_to_dims[variable.name][1:]
                self._taken[name] = Series(population, False, dims, fitted, taken)

    def _input(self, entry: Input) -> Series:
        slot, population = self.names.of_input(entry)[1], entry.population
        is_by_end = slot.years.labels[0] == later_years(population, 1).labels[0]
        fitted = functools.partial(self._future.fitted, entry.graph)
        future = functools.partial(self._future.input, entry)
        is_by_interval = entry.stream is None
        return Series(population, is_by_interval, slot.dims, fitted, future, 0, is_by_end)

    def _series_of(self, variable: Variable) -> Series:
        """One that has no years is repeated for each interval."""
        calendar, future, name = self._calendar, self._future, variable.name
        population = calendar.population_of(variable)
        survey = variable.owner.op.survey if variable in calendar.streams else None
        axis = 0 if survey else calendar.axis_of(variable)
        dims: list[Any] = self.names.dims(variable, axis, name)
        years, interval = population.dynamics.years, population.dynamics.interval
        if survey is not None and survey.records is not None:
            places = [f"{i}: {v}" if v else str(i) for i, v in enumerate(survey.records.labels)]
            dims = [Dim(f"{name}_slot", places), *dims]
        overhang, is_short = 0, axis is None
        if axis is not None and survey is None:
            overhang, is_short = self.names.overhang(variable, axis)

        def fitted() -> Array:
            values = future.fitted(variable)
            if survey is not None:
                grid = survey.gridded(values[0].astype(float))
                return np.broadcast_to(grid, (self._n, *grid.shape))
            if axis is None:
                return np.repeat(values[:, None], len(years) - 1, 1)
            values = np.moveaxis(values, axis + 1, 1)
            values = _last_years(values[:, : values.shape[1] - overhang], len(years) - is_short)
            if variable in calendar.model.deterministics and np.isnan(values[:, -1]).all():
                try:  # it may read what the forecast gives for that year, such as the last catch
                    values[:, -1] = future.variable(variable, axis, 0)
                except NotYet:
                    return values[:, :-1]
                except Unknown:
                    pass
            return values

        def row(year: int) -> Array:
            if year == 1:
                self._check_not_bypassed(variable)
            return future.variable(variable, axis, year - overhang)

        is_by_end = list(calendar.model.coords.get(interval) or ()) == list(years[1:])
        return Series(population, is_short, dims, fitted, row, axis or 0, is_by_end)

    def _check_not_bypassed(self, variable: Variable) -> None:
        """What an input would have been is not what happened, once that input is set."""
        calendar = self._calendar
        settled = [*calendar.behind_stages, *(v for v, _ in self._settings)]
        for entry in calendar.inputs:
            if (entry.symbol, 0) in self._settings:
                same = {entry.graph, calendar.model.named_vars.get(entry.name, entry.graph)}
                same = (same | {calendar.years_of(entry.graph)[0]}) - set(calendar.surveys)
                if (same - set(settled)) & set(used([*same, *settled], [variable])):
                    raise Unknown(
                        f"it reads what the input {entry.name!r} would have been; set the variable "
                        "or the data that the input is made of instead"
                    )

    def _look_back(self, year: int) -> Past:
        if year > self._year:
            raise NotYet("it needs a decision that is made after the forecast's last year")
        return Past(self._seen, functools.partial(self._up_to, year))

    @functools.cached_property
    def _seen(self) -> dict[str, Series | Variable]:
        """By each name that a rule may use. A later entry takes the place of an earlier one."""
        calendar, model, found = self._calendar, self._calendar.model, {}
        for each in calendar.populations:
            for stage, name in zip(each.dynamics.stages, each.stage_names, strict=True):
                found[stage] = None if stage in found else model[name]
        hidden = [v for each in calendar.populations for v in each.vectors] + model.potentials
        found |= {name: v for name, v in model.named_vars.items() if v not in hidden}
        names = [label.name for label in self._inputs]
        for label, series in self._inputs.items():
            found.setdefault(label.full_name, series)
            is_stream = found.get(label.name) in calendar.streams
            if names.count(label.name) == 1 and not is_stream:
                found[label.name] = series
        return {name: v for name, v in (found | self._taken).items() if v is not None}

    def _up_to(self, year: int, name: str) -> xr.DataArray:
        found = self._seen[name]
        if isinstance(found, Variable):
            has_years = found in self._calendar.streams or self._calendar.axis_of(found) is not None
            if not has_years and not isinstance(self._settings.get((found, None)), Ruled):
                dims = self.names.dims(found, None, name)
                return self._frame.labelled(self._future.fitted(found), dims)
            found = self._variable(found)
        try:
            rows = [row[:, None] for row in found.rows_known(year)]
        except Unknown as why:
            raise Unknown(f"a rule reads {name!r}, whose future is not known: {why}") from None
        population, start = found.population, int(found.is_by_interval and found.is_by_end)
        years = [*population.dynamics.years, *later_years(population, year).labels][start:]
        n_known = len(population.dynamics.years) + year - found.is_by_interval
        values = np.concatenate([found.fitted(), *rows], 1)[:, :n_known]
        time = Dim(population.time, years[: values.shape[1]])
        return self._frame.labelled(values, [time, *found.dims])

    def run(self, wanted: Collection[str]) -> Outcome:
        """``wanted`` are the names that any scenario sets, which every result has."""
        calendar, future, outcome = self._calendar, self._future, Outcome()
        model, why_not = calendar.model, outcome.left_out
        for year in range(1, self._frame.n_years + 1):
            for each, steps in zip(calendar.populations, self._steps, strict=True):
                future.advance(each, year, steps)
            self._year = year

        def add(group: Any, key: Any, series: Series, **attrs: float) -> None:
            try:
                group[key] = self._result(series, key).assign_attrs(attrs)
            except Unknown as why:
                why_not[getattr(key, "name", key)] = str(why)

        yearly = [v for v in model.deterministics if calendar.axis_of(v) is not None]
        for v in dict.fromkeys([*calendar.stages, *yearly, *calendar.surveys]):
            add(outcome.variables, v.name, self._variable(v))
        outcome.unread = self._unread()
        drawn = [v for v, _ in future.rows if v in model.free_RVs]
        drawn = [v for v in drawn if v in calendar.axes or v.name not in model.named_vars_to_dims]
        inputs = {label.name for label in self._inputs}
        chosen = [v for key, v in model.named_vars.items() if key in wanted and key not in inputs]
        for v in dict.fromkeys([*drawn, *chosen]):
            add(outcome.variables, v.name, self._variable(v))
        for name, series in self._taken.items():
            add(outcome.variables, name, series, absent=0)
        own = {entry.names for entry in calendar.inputs}
        for label, series in self._inputs.items():
            if label.name in self.rate_names:
                add(outcome.inputs, label, series, absent=np.nan)
            elif label[:2] in own or not {*label[:2]}.isdisjoint(wanted):
                add(outcome.inputs, label, series)
        outcome.trends, outcome.n_held = future.trends, int(future.held.sum())
        return outcome

    def _unread(self) -> set[str]:
        """Numbers for data may go unread, as one table may serve several models."""
        found = set()
        for name, targets in self._targets.items():
            settings = [self._settings[target] for target in targets]
            is_data = name in self._calendar.data or any(name in v[:2] for v in self._inputs)
            if not any(v.is_read or (is_data and isinstance(v, Given)) for v in settings):
                found.add(name)
        return found - set(self.rate_names)

    def _result(self, series: Series, key: Any) -> xr.DataArray:
        n_years, model = self._frame.n_years, self._calendar.model
        is_stage = any(key == v.name for v in self._calendar.stages)
        if series.rows(1)[0].size * n_years > _MOST_NUMBERS and not is_stage:
            raise Unknown(f"it would hold more than {_MOST_NUMBERS:,} numbers")
        years = later_years(series.population, n_years)
        if series.is_by_interval:
            years = result_intervals(model, series.population, n_years)
        dims = [*series.dims[: series.axis], years, *series.dims[series.axis :]]
        return self._frame.labelled(np.stack(series.rows(n_years), series.axis + 1), dims)

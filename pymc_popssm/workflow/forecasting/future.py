"""One scenario's future: its stages, inputs and year effects, a year at a time."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, used
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws, Redraw
from pymc_popssm.workflow.forecasting.bases import MOST_DISTORTION
from pymc_popssm.workflow.forecasting.given import Given, Target, Unknown
from pymc_popssm.workflow.forecasting.recipes import Calendar, Recipe
from pymc_popssm.workflow.forecasting.rows import Source, Use
from pymc_popssm.workflow.forecasting.step import YearStep
from pymc_popssm.workflow.forecasting.time_axis import carried_on

Array = NDArray[Any]


class Future:
    """Year 0 is the present, and every array has the draws first. A value is found when it is first
    needed, so only what the populations and the results read must have a future.

    ``held`` marks the draws that have reached a ceiling, and ``trends`` names the inputs in which
    time went on.
    """

    def __init__(
        self, calendar: Calendar, draws: Draws, given: Mapping[Target, Given], n: int, seed: int
    ) -> None:
        self._calendar, self._given, self._n, self._seed = calendar, given, n, seed
        self._stored = {*calendar.model.basic_RVs, *calendar.stages}
        self._fitted = {v: draws[v.name] for v in self._stored if v.name in draws}
        #: The future rows of the stages and the year effects.
        self._rows: dict[tuple[Variable, int], list[Array]] = {(v, 0): [] for v in calendar.stages}
        self._has_read_time = False
        self.held = np.zeros(n, bool)
        self.trends: list[str] = []

    def advance(
        self, population: PopulationView, year: int, transition: YearStep, action: YearStep | None
    ) -> None:
        """Take a population into a year, at whose end a scenario's processes act."""
        variables, key = (
            [self._calendar.model[v] for v in population.stage_names],
            population.stage_names[0],
        )
        stages = [self._at(Source(v, 0, 1), year)[:, 0] for v in variables]
        inputs = self._inputs(population, year)
        for step, stream in ((transition, key), (action, f"scenario {key}")):
            if step is not None:
                inputs |= {v: self._constant(graph, year) for v, graph in step.shared.items()}
                stages = step(year, stages, inputs, self.held, self._rng(stream, year))
        for v, values in zip(variables, stages, strict=True):
            self._rows[v, 0].append(values[:, None].astype(v.dtype))

    def results(self, n_years: int) -> Draws:
        """The stages, the Deterministics whose future is known, and the year effects."""
        calendar, model, found = self._calendar, self._calendar.model, {}
        years, bypassed = range(1, n_years + 1), self._bypassed()
        settled = {*calendar.stages, *(v for v, _ in self._given)}
        for v in model.deterministics:
            is_new = v in calendar.axes and v not in settled
            if is_new and bypassed.isdisjoint(used([*bypassed, *calendar.stages], [v])):
                with contextlib.suppress(Unknown):
                    recipe = calendar.row(v, calendar.axes[v], Use(), is_result=True)
                    rows, are_held = zip(*(self._run(recipe, year) for year in years), strict=True)
                    found[v.name] = np.concatenate(rows, calendar.axes[v] + 1).astype(v.dtype)
                    self.held |= np.any(are_held, axis=0)
        for v, axis in list(self._rows):
            has_other_dims = v.name in model.named_vars_to_dims and v not in calendar.axes
            if v in self._stored and not has_other_dims and v not in bypassed:
                with contextlib.suppress(Unknown):
                    drawn = [self._at(Source(v, axis, 0), year) for year in years]
                    found[v.name] = np.concatenate(drawn, axis + 1)
        return {v.name: found.pop(v.name) for v in calendar.stages} | found

    def _bypassed(self) -> set[Variable]:
        """What the inputs that were given would have been, which is not what happened."""
        calendar, found = self._calendar, set()
        for _, name, symbol, graph in calendar.inputs:
            if (symbol, 0) in self._given:
                found |= {graph, calendar.model.named_vars.get(name, graph)}
        return found - {*calendar.stages, *(v for v, _ in self._given)}

    def _given_or(self, target: Target, year: int, otherwise: Callable[[], Array]) -> Array:
        """A year's value, with no axis of years. Every value that a scenario can set comes through
        here, and ``otherwise`` finds what it would have been."""
        return self._given[target].at(year) if target in self._given else otherwise()

    def _inputs(self, population: PopulationView, year: int) -> dict[Variable, Array]:
        """This year's row of each of a population's inputs."""
        calendar, dynamics, faults = self._calendar, population.dynamics, []
        values = {v: np.full((self._n, *v.type.shape), x) for v, x in dynamics.lasting.items()}
        for entry in (entry for entry in calendar.inputs if entry.population is population):

            def own(entry: Any = entry) -> Array:
                return self._run(calendar.input(entry), year)[0][:, 0]

            self._has_read_time = False
            try:
                values[entry.symbol] = self._given_or((entry.symbol, 0), year, own)
            except Unknown as why:
                faults.append(f"{entry.name!r} ({why})")
            if self._has_read_time and entry.name not in self.trends:
                self.trends.append(entry.name)
        if faults:
            raise Unknown(
                f"The future is not known for these inputs of {dynamics.name!r}: "
                f"{', '.join(faults)}. Give it in `inputs`, under the name of the input, or of the "
                "data or the yearly variable that it is made of. A trend goes on by itself if its "
                "years are a pm.Data named 'time'."
            )
        return values

    def _rng(self, name: str, year: int) -> np.random.Generator:
        """The same in every scenario."""
        return np.random.default_rng([self._seed, year, *name.encode()])

    def _past(self, variable: Variable) -> Array:
        """Its value in the fit."""
        if variable not in self._fitted:
            if variable in self._stored:
                raise Unknown(f"{variable.name!r} is not in the posterior")
            if variable.owner is None:
                value = np.asarray(Evaluator()(variable))
                self._fitted[variable] = np.broadcast_to(value, (self._n, *value.shape))
            else:
                self._fitted[variable] = self._constant(variable, 0)
        return self._fitted[variable]

    def _constant(self, graph: Variable, year: int) -> Array:
        """A graph that has no axis of years. Only data that are given anew can change it."""
        formulas = self._calendar.whole(graph)
        return formulas({name: self._whole(name, year) for name in formulas.names}, self._n)[0]

    def _whole(self, name: str, year: int) -> Array:
        variable = self._calendar.model[name]
        if not year:
            return self._past(variable)
        return self._given_or((variable, None), year, lambda: self._past(variable))

    def _run(self, recipe: Recipe, year: int, *rng: np.random.Generator) -> Any:
        """The results of a recipe's program. One that draws needs a generator."""
        program, check, sources = recipe.program, recipe.distortions, recipe.sources
        names: Sequence[Any] = program.parents if isinstance(program, Redraw) else program.names
        arguments = {
            name: self._at(sources[name], year) if name in sources else self._whole(name, year)
            for name in [*names, *check.names]
        }
        for subject, distortion in zip(recipe.guarded, check(arguments, self._n), strict=True):
            if not distortion.mean() <= MOST_DISTORTION:
                raise Unknown(
                    f"{subject} is a Gaussian process or another sum of waves, whose basis does "
                    f"not reach future year {year}: fit it with a wider boundary, `L` or `c`"
                )
        return program(arguments, self._n, *rng)

    def _at(self, source: Source, year: int) -> Array:
        """A source's row, with its axis of years."""
        variable, axis, ahead = source.variable, source.axis, year - source.lag
        if ahead <= 0:
            return np.take(self._past(variable), [ahead - 1], axis + 1)
        row = self._given_or((variable, axis), ahead, lambda: self._own(source, ahead))
        return np.expand_dims(row, axis + 1)

    def _own(self, source: Source, year: int) -> Array:
        """What the model says of a source in a future year."""
        variable, axis = source.variable, source.axis
        if source.fault:
            raise Unknown(source.fault)
        if source.is_time:
            self._has_read_time = True
            row = carried_on(np.moveaxis(self._past(variable)[0], axis, 0), year)
            return np.repeat(np.expand_dims(row, 0), self._n, 0)
        rows = self._rows.setdefault((variable, axis), [])
        while len(rows) < year:
            rows.append(self._next_row(variable, axis, len(rows) + 1))
        return rows[year - 1].squeeze(axis + 1)

    def _next_row(self, variable: Variable, axis: int, year: int) -> Array:
        name, last = variable.name, self._at(Source(variable, axis, 1), year)
        recipe = self._calendar.step(variable, axis)
        if recipe is None:
            raise Unknown(f"the years of {name!r} cannot be drawn one at a time")
        if isinstance(recipe.program, Redraw):
            try:
                drawn = self._run(recipe, year, self._rng(name, year))
            except NotImplementedError:
                raise Unknown(f"the prior of {name!r} cannot be drawn from") from None
            # The years are the first axis of a walk's steps, wherever they lie in the walk.
            row = np.expand_dims(drawn.take(-1, 1 if recipe.join else axis + 1), axis + 1)
        else:
            [row] = self._run(recipe, year)
        with np.errstate(over="ignore"):
            return recipe.join(last, row) if recipe.join else row

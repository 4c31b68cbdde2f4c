"""One scenario's future: its stages, inputs and year effects, a year at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_real
from pymc_popssm.dynamics.variables import stage_source
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws
from pymc_popssm.workflow.forecasting.bases import MOST_DISTORTION
from pymc_popssm.workflow.forecasting.recipes import Calendar, Input, Recipe
from pymc_popssm.workflow.forecasting.rows import Source, Use
from pymc_popssm.workflow.forecasting.sampler import Sampler
from pymc_popssm.workflow.forecasting.settings import Array, ByYear, Setting, Target, Unknown
from pymc_popssm.workflow.forecasting.step import YearStep
from pymc_popssm.workflow.forecasting.time_axis import carried_on


class Future:
    """Year 0 is the present, and every array has the draws first. A value is found when it is first
    needed, so only what the populations, the rules and the results read must have a future.

    ``held`` marks the draws that have reached a ceiling, and ``trends`` names the inputs in which
    time went on.
    """

    def __init__(
        self,
        calendar: Calendar,
        draws: Draws,
        settings: Mapping[Target, Setting],
        n: int,
        seed: int,
    ) -> None:
        self._calendar, self._settings, self._n, self._seed = calendar, settings, n, seed
        self._stored = {*calendar.model.free_RVs, *calendar.stages}
        named = calendar.model.named_vars.values()
        self._fitted = {v: draws[v.name] for v in named if v.name in draws and v.owner}
        #: The future rows of the stages and of the variables by year, before any setting.
        self.rows: dict[tuple[Variable, int], list[Array]] = {(v, 0): [] for v in calendar.stages}
        #: By step, position in its `taken`, and year.
        self.taken: dict[tuple[YearStep, int, int], Array] = {}
        self._has_read_time = False
        self.held = np.zeros(n, bool)
        self.trends: list[str] = []
        # By population and year, those of its lagged stages.
        self._histories = {each: [present] for each, present in calendar.histories.items()}

    def advance(self, population: PopulationView, year: int, steps: Sequence[YearStep]) -> None:
        """Take a population into a year: by its transition, and then by a scenario's processes."""
        variables = [self._calendar.model[v] for v in population.stage_names]
        key = population.stage_names[0]
        stages = [self._at(Source(v, 0, 1), year)[:, 0] for v in variables]
        inputs = self._inputs(population, year)
        (transition, *actions), dynamics = steps, population.dynamics
        inputs |= {v: self._constant(g, year) for step in steps for v, g in step.shared.items()}
        state, rng = [*stages, *self._histories[population][-1]], self._rng(key, year)
        for i in range(population.steps):
            if dynamics.clock is not None:
                inputs[dynamics.clock] = np.full(self._n, i)
            state = self._take(transition, year, state, inputs, rng)
        stages, histories = state[: len(stages)], state[len(stages) :]
        self._histories[population].append(histories)
        inputs |= zip(dynamics.state[len(stages) :], histories, strict=True)
        for step in actions:
            inputs |= {v: self.rate(v, year) for v in step.rows if v not in inputs}
            stages = self._take(step, year, stages, inputs, self._rng(f"scenario {key}", year))
        for v, values in zip(variables, stages, strict=True):
            self.rows[v, 0].append(values[:, None].astype(v.dtype))

    def _take(self, step: YearStep, year: int, state: list[Array], inputs: Any, rng: Any) -> Any:
        """The state after a step. What it took is added to the year's."""
        found = step(year, state, inputs, self.held, rng)
        for i, amount in enumerate(found[len(state) :]):
            self.taken[step, i, year] = self.taken.get((step, i, year), 0) + amount
        return found[: len(state)]

    def _given_or(self, target: Target, year: int, own: ByYear) -> Array:
        """A year's value, with no axis of years. Every value that a scenario can set comes through
        here, and ``own`` finds what it would have been."""
        return self._settings[target].at(year, own) if target in self._settings else own(year)

    def rate(self, symbol: Variable, year: int) -> Array:
        """Of a scenario's process."""
        setting = self._settings[symbol, 0]

        def own(year: int) -> Array:
            raise Unknown(f"{setting.slot.name!r} has a function, but no value for it to change")

        try:
            return setting.at(year, own)
        except Unknown as why:
            raise type(why)(f"A process lacks its rate: {why}.") from None

    def input(self, entry: Input, year: int) -> Array:
        source = stage_source(entry.graph)
        for each, histories in self._histories.items():
            if source is None or source.owner.inputs[0] is not each.vectors[0]:
                continue
            if source.index >= len(each.stage_names):  # a survey reads a lag
                return histories[year][source.index - len(each.stage_names)]

        def own(year: int) -> Array:
            return self._run(self._calendar.input(entry), year)[0][:, 0]

        return self._given_or((entry.symbol, 0), year, own)

    def variable(self, variable: Variable, axis: int | None, year: int) -> Array:
        """A year of any variable of the model, with no axis of years."""
        if axis is None:
            return self._constant(variable, year)
        if variable in self._calendar.stages or variable in self._calendar.model.basic_RVs:
            return self._at(Source(variable, axis, 0), year).squeeze(axis + 1)
        row, is_held = self._run(self._calendar.row(variable, axis, Use(), is_result=True), year)
        self.held |= is_held
        return row.squeeze(axis + 1).astype(variable.dtype if variable.owner else float)

    def _inputs(self, population: PopulationView, year: int) -> dict[Variable, Array]:
        """This year's row of each of a population's inputs."""
        calendar, dynamics, faults = self._calendar, population.dynamics, []
        values = {v: np.full((self._n, *v.type.shape), x) for v, x in dynamics.lasting.items()}
        for entry in (entry for entry in calendar.inputs if entry.population is population):
            self._has_read_time = False
            try:
                values[entry.symbol] = self.input(entry, year)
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

    def fitted(self, variable: Variable) -> Array:
        """Its value in the fit."""
        if variable not in self._fitted:
            if variable in self._stored:
                raise Unknown(f"{variable.name!r} is not in the posterior")
            data = self._calendar.model.rvs_to_values.get(variable, variable)
            if data.owner is None or data is not variable:
                value = np.asarray(Evaluator()(data))
                self._fitted[variable] = np.broadcast_to(value, (self._n, *value.shape))
            else:
                is_replaced = variable in self._calendar.replaced
                graph = variable.owner.inputs[0] if is_replaced else variable
                self._fitted[variable] = self._constant(graph, 0)
        return self._fitted[variable]

    def _constant(self, graph: Variable, year: int) -> Array:
        """A graph that has no axis of years. Only a setting can change it."""
        formulas = self._calendar.whole(graph)
        return formulas({name: self._whole(name, year) for name in formulas.names}, self._n)[0]

    def _whole(self, name: str, year: int) -> Array:
        variable = self._calendar.model[name]

        def own(year: int) -> Array:
            if variable in self._calendar.replaced:
                return self._constant(variable.owner.inputs[0], year)
            return self.fitted(variable)

        return self._given_or((variable, None), year, own) if year else self.fitted(variable)

    def _run(self, recipe: Recipe, year: int, of: Variable | None = None) -> Any:
        """The results of a recipe's program, which may be that ``of`` a variable's next row."""
        program, check, sources = recipe.program, recipe.distortions, recipe.sources
        arguments = {
            name: self._at(sources[name], year, of) if name in sources else self._whole(name, year)
            for name in [*program.names, *check.names]
        }
        for subject, distortion in zip(recipe.guarded, check(arguments, self._n), strict=True):
            if not distortion.mean() <= MOST_DISTORTION:
                raise Unknown(
                    f"{subject} is a Gaussian process or another sum of waves, whose basis does "
                    f"not reach future year {year}: fit it with a wider boundary, `L` or `c`"
                )
        if isinstance(program, Sampler):
            return self._drawn(of, program, arguments, year)
        return program(arguments, self._n)

    def _drawn(self, variable: Any, sampler: Sampler, arguments: Any, year: int) -> Array:
        try:
            return sampler(arguments, self._n, self._rng(variable.name, year))
        except NotImplementedError:
            raise Unknown(f"the distribution of {variable.name!r} cannot be drawn from") from None
        except ValueError as error:  # NumPy's generators check their parameters
            raise Unknown(f"{variable.name!r} is invalid in future year {year}: {error}") from None

    def _at(self, source: Source, year: int, of: Variable | None = None) -> Array:
        """A source's row, with its axis of years. A walk goes on from what it would have been, so
        a change to it does not compound."""
        target, ahead = (source.variable, source.axis), year - source.lag
        lead = self._settings[target].slot.lead if target in self._settings else 0
        if ahead + lead <= 0 or source.variable is of:
            row = self._own(source, ahead)
        else:
            row = self._given_or(target, ahead + lead, lambda t: self._own(source, t - lead))
        return np.expand_dims(row, source.axis + 1)

    def _own(self, source: Source, year: int) -> Array:
        """What the model says of a source in a year."""
        variable, axis = source.variable, source.axis
        if year <= 0:
            return np.take(self.fitted(variable), year - 1, axis + 1)
        if source.fault:
            raise Unknown(source.fault)
        if source.is_time:
            self._has_read_time = True
            row = carried_on(np.moveaxis(self.fitted(variable)[0], axis, 0), year)
            return np.repeat(np.expand_dims(row, 0), self._n, 0)
        rows = self.rows.setdefault((variable, axis), [])
        while len(rows) < year:
            rows.append(self._next_row(variable, axis, len(rows) + 1))
        return rows[year - 1].squeeze(axis + 1)

    def _next_row(self, variable: Variable, axis: int, year: int) -> Array:
        if variable in self._calendar.streams and not axis:
            return self._survey(variable, year)[:, None]
        name, recipe = variable.name, self._calendar.step(variable, axis)
        if recipe is None:
            raise Unknown(f"the years of {name!r} cannot be drawn one at a time")
        if isinstance(recipe.program, Sampler):
            # The years are the first axis of a walk's steps, wherever they lie in the walk.
            row = self._run(recipe, year, variable).take(-1, 1 if recipe.join else axis + 1)
            is_lost = np.isnan(row).reshape(self._n, -1).any(axis=1)
            if (is_lost & ~self.held).any() and variable in self._stored:
                raise Unknown(f"the prior of {name!r} is invalid in future year {year}")
            row = np.expand_dims(row, axis + 1)
            row = row if is_real(variable) or is_lost.any() else row.astype(variable.dtype)
        else:
            [row] = self._run(recipe, year, variable)
        if recipe.join is None:
            return row
        with np.errstate(over="ignore"):
            return recipe.join(self._at(Source(variable, axis, 1), year, variable), row)

    def _survey(self, stream: Variable, year: int) -> Array:
        calendar, survey = self._calendar, stream.owner.op.survey
        if survey.records is not None and survey.records.n_slots == len(survey.records.slots):
            raise Unknown(f"the records of {stream.name!r} have no layout that each year repeats")
        graphs = stream.owner.inputs[1 + len(survey.rows) :]
        values = {v: self._constant(g, year) for v, g in zip(survey.shared, graphs, strict=True)}
        for entry in calendar.survey_inputs(stream):
            try:
                values[entry.symbol] = self.input(entry, year)
            except Unknown as why:
                name, full_name = entry.names
                if survey.records is not None and (entry.symbol, 0) not in self._settings:
                    why = type(why)(
                        f"it is by record, and each of {survey.shape[0]} slots needs it"
                    )
                raise type(why)(
                    f"its input {name!r}, or {full_name!r}, is unknown: {why}"
                ) from None
        return self._drawn(stream, calendar.survey(stream), values, year)

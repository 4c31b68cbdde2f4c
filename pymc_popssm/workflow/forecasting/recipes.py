"""What in a model changes by year, and a compiled recipe for one later year of each such thing."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_random, is_real, used
from pymc_popssm.dynamics.variables import Random, SurveyRV, stage_source
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, shape_of
from pymc_popssm.workflow.forecasting import series
from pymc_popssm.workflow.forecasting.ceiling import HUGE, capped
from pymc_popssm.workflow.forecasting.rows import Rows, Source, Use
from pymc_popssm.workflow.forecasting.sampler import Sampler
from pymc_popssm.workflow.forecasting.time_axis import TimeAxis

_LARGEST_INTEGER = 2.0**62


class Input(NamedTuple):
    """An input of a population, or of its ``stream`` of surveys: the ``symbol`` of one row, and the
    model's ``graph`` of all."""

    population: PopulationView
    name: str
    symbol: Variable
    graph: Variable
    stream: Variable | None = None

    @property
    def names(self) -> tuple[str, str]:
        """Its own, and one that no other input has."""
        owner = self.population.dynamics if self.stream is None else self.stream
        return self.name, f"{owner.name}_{self.name}"


@dataclasses.dataclass
class Recipe:
    """A year's value as a ``program`` of the model's variables and of the ``sources``' symbols.

    ``distortions`` says how far from holding each basis is that ``guarded`` names. ``join`` makes a
    series' next row from its last, if that is not the program's value itself.
    """

    program: Formulas | Sampler
    sources: dict[Variable, Source]
    guarded: list[str]
    distortions: Formulas
    join: np.ufunc | None = None


class Calendar:
    """The recipes that scenarios share.

    ``replaced`` are Deterministics that a scenario sets, so other recipes read them, and not what
    they are made of.
    """

    def __init__(
        self,
        model: pm.Model,
        populations: Sequence[PopulationView],
        draws: Draws,
        replaced: Collection[Variable] = (),
    ) -> None:
        populations = [each.on_times() for each in populations]
        self.model, self.populations, self.replaced = model, populations, replaced
        self._draws = draws
        self.stages = [model[name] for each in populations for name in each.stage_names]
        self.inputs = [
            Input(each, *entry)
            for each in populations
            for entry in zip(
                each.dynamics.input_names, each.dynamics.rows, each.inputs, strict=False
            )
        ]
        #: What hides the paths from a graph that reads the stages, also after `pm.do`.
        self.behind_stages = [*self.stages, *(v.owner.inputs[0] for v in self.stages)]
        self.streams = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, SurveyRV)]
        read = (v for rv in self.streams for v in rv.owner.inputs[1:])
        self.behind_stages += [v for v in read if stage_source(v) is not None]  # lags too
        dims = [d for each in populations for d in (each.time, each.dynamics.interval) if d]
        self._time = TimeAxis(populations[0].dynamics.years, dims)
        #: The axis of the years, for each variable that has a dim of years or intervals.
        self.axes = {
            model[name]: next(i for i, dim in enumerate(own) if dim in dims)
            for name, own in model.named_vars_to_dims.items()
            if set(own) & set(dims)
        }
        # A likelihood of marked animals, such as an m-array, is no yearly survey.
        plain = [rv for rv in model.observed_RVs if not isinstance(rv.owner.op, Random)]
        #: The streams, and any other data by year.
        self.surveys = [*self.streams, *(rv for rv in plain if rv in self.axes)]
        self.covariates = [v for rv in self.streams for v in self.survey_inputs(rv) if v.name]
        self.data = _covariates(model, self.inputs, draws)
        self._basic = [*model.basic_RVs, *model.data_vars, *self.stages, *replaced]
        self.leaves = {v: v for v in [*self._basic, *self.data.values()]}
        # After `pm.do`, a graph reads what a Deterministic names, and not the Deterministic.
        self.leaves |= {v.owner.inputs[0]: v for v in [*self.stages, *series.imputed(model)]}
        known = filter(lambda v: v.name in draws, [*model.basic_RVs, *self.stages])
        self._example = Evaluator({v: np.asarray(draws[v.name][0], v.dtype) for v in known})
        # Each recipe is compiled once.
        self.whole = functools.cache(self._whole)
        self.row = functools.cache(self._row)
        self.step = functools.cache(self._step)
        self.survey = functools.cache(self._survey)

    @functools.cached_property
    def histories(self) -> dict[PopulationView, list[Any]]:
        """Those of each population's lagged stages, in its last year."""
        found = {}
        for each in self.populations:
            last = len(each.dynamics.years) - 1
            found[each] = [x[:, 0] for x in each.histories(self.model, self._draws, last)]
        return found

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return shape_of(variable, self._example)

    def population_of(self, variable: Variable) -> PopulationView:
        """One whose years it has, or else the first."""
        dims = set(self.model.named_vars_to_dims.get(variable.name, ()))
        years = variable.owner.op.survey.years if variable in self.streams else None
        found = [each for each in self.populations if dims & {each.time, each.dynamics.interval}]
        found += [each for each in self.populations if each.dynamics.years == years]
        return (found or self.populations)[0]

    def years_of(self, graph: Variable) -> tuple[Variable, int]:
        """The tensor of which a graph is all but the first or the last row, and whether the last is
        left out. Any other graph is all of itself."""
        if graph.owner is not None and isinstance(graph.owner.op, Subtensor):
            whole = graph.owner.inputs[0]
            cells = np.arange(np.prod(self.shape(whole))).reshape(self.shape(whole))
            rows = Evaluator({whole: cells})(graph)
            for lag, kept in enumerate([cells[1:], cells[:-1]]):
                if np.array_equal(rows, kept):
                    return whole, lag
        return graph, 0

    def survey_inputs(self, stream: Variable) -> list[Input]:
        """Those that are stages have no name."""
        survey, population = stream.owner.op.survey, self.population_of(stream)
        return [
            Input(population, survey.input_names.get(row, ""), row, graph, stream)
            for row, graph in zip(survey.rows, stream.owner.inputs[1:], strict=False)
        ]

    def _survey(self, stream: Variable) -> Sampler:
        survey = stream.owner.op.survey
        example = Evaluator(survey.examples)
        return Sampler(self.model, survey.dist, survey.rows + survey.shared, example)

    def _whole(self, graph: Variable) -> Formulas:
        """A graph of the fitted years, or of none. It is real, as integer data may be given a
        fraction for the future."""
        return Formulas(self.model, [graph.astype("float64")], self._basic)

    def _row(self, graph: Variable, axis: int, use: Use, is_result: bool = False) -> Recipe:
        """The row of a graph. A result comes with whether it was held at a ceiling."""
        rows = Rows(graph, self.leaves, self._time, self._example)
        row = rows.row(graph, axis, 0, use)
        leaves = [*self._basic, *rows.sources]
        ceiling = HUGE if is_real(graph) else _LARGEST_INTEGER
        results = capped(row, ceiling, leaves) if is_result else [row.astype("float64")]
        return self._recipe(Formulas(self.model, results, leaves), rows)

    def input(self, entry: Input) -> Recipe:
        return self.row(entry.graph, 0, Use(name=entry.name or None))

    def _step(self, variable: Variable, axis: int) -> Recipe | None:
        """The next year of a year effect, an autoregression, a walk, a running sum, or a
        Deterministic that is replaced."""
        op = variable.owner.op
        if variable in self.replaced:
            return self.row(variable.owner.inputs[0], axis, Use(repr(variable.name)))
        if isinstance(op, CumOp):
            recipe = self.row(variable.owner.inputs[0], axis, Use("a running sum"))
            return dataclasses.replace(recipe, join=np.add if op.mode == "add" else np.multiply)
        prior = series.prior_of(self.model, variable, self.shape(variable))
        if prior is None:
            return None
        is_walk = series.is_walk(prior, axis)
        prior = _compat.walk_steps(prior) if is_walk else prior
        rows = Rows(prior, self.leaves, self._time, self._example)
        noun = "distribution" if variable in self.surveys else "prior"
        use = Use(f"the {noun} of {variable.name!r}", is_parameter=True)
        if series.is_autoregression(prior, axis):
            constant, rho, sd = _compat.autoregression_parts(prior)
            past = [rows.row(variable, axis, 1 + i, use) for i in range(self.shape(rho)[-1])]
            mean = constant + (rho * pt.concatenate(past, axis=-1)).sum(axis=-1, keepdims=True)
            drawn = pm.Normal.dist(mean, sd[..., None])
        elif self.axes.get(variable, axis) != axis or series.is_constrained(
            self.model, variable, axis, self.shape(variable)[axis]
        ):
            return None
        else:
            drawn = self._in_one_year(prior, 0 if is_walk else axis, rows, use)
        if drawn is None:
            return None
        ones = {v: np.ones(v.type.shape, v.dtype) for v in rows.sources}
        example = Evaluator(self._example.values | ones)
        if isinstance(drawn.owner.op, RandomVariable) and not drawn.owner.op.ndim_supp:
            drawn = _one_row(drawn, shape_of(drawn, example), 0 if is_walk else axis)
        program = Sampler(self.model, drawn, [*self._basic, *rows.sources], example)
        return self._recipe(program, rows, np.add if is_walk else None)

    def _in_one_year(self, rv: Variable, axis: int, rows: Rows, use: Use) -> Variable | None:
        """A distribution with one year's parameters in every year, if its years are independent."""
        axes, inputs = series.parameter_axes(rv, axis), list(rv.owner.inputs)
        if axes is None:
            return None
        for i, own in axes.items():
            shape = self.shape(inputs[i])
            if is_random(inputs[i]) and inputs[i] not in self.leaves:  # a part of a mixture
                inputs[i] = self._in_one_year(inputs[i], own, rows, use)
            elif shape[own] == self.shape(rv)[axis]:
                inputs[i] = pt.broadcast_to(rows.row(inputs[i], own, 0, use), shape)
        if any(v is None for v in inputs):
            return None
        return rv.owner.op.make_node(*inputs).outputs[rv.index]

    def _recipe(self, program: Formulas | Sampler, rows: Rows, join: Any = None) -> Recipe:
        guards, leaves = list(rows.guards.values()), [*self._basic, *rows.sources]
        distortions = Formulas(self.model, [guard.distortion() for guard in guards], leaves)
        return Recipe(program, rows.sources, [guard.subject for guard in guards], distortions, join)

    def _sources(self, recipe: Recipe | None, of: Variable | None = None) -> Iterator[Source]:
        """Those of a recipe, and theirs in turn. A series may read its own past."""
        for source in recipe.sources.values() if recipe else ():
            yield source
            v = source.variable
            if v.owner and not (source.fault or source.is_time or v in self.stages or v is of):
                yield from self._sources(self.step(v, source.axis), v)

    def _readings(self, variable: Variable, entries: Sequence[Input]) -> list[Source]:
        sources = (source for each in entries for source in self._sources(self.input(each)))
        return [source for source in sources if source.variable is variable]

    def lag_of(self, variable: Variable) -> int:
        """How many years pass before a population reads it, or else a survey."""
        sources = self._readings(variable, self.inputs) or self._readings(variable, self.covariates)
        return min((source.lag for source in sources), default=0)

    def axis_of(self, variable: Variable) -> int | None:
        """That of its years: by its dims, by how the inputs use it, or by what it is made of."""
        if variable in self.axes or not variable.ndim:
            return self.axes.get(variable)
        for source in self._readings(variable, self.inputs + self.covariates):
            return source.axis
        if variable not in self.model.deterministics or not used(list(self.axes), [variable]):
            return None
        n_years = len(self.populations[0].dynamics.years)
        for axis, length in enumerate(self.shape(variable)):
            if length in (n_years, n_years - 1):
                sources = self._sources(self.row(variable, axis, Use(), is_result=True))
                if any(self.axes.get(source.variable) == source.axis for source in sources):
                    return axis
        return None


def _one_row(rv: Variable, shape: tuple[int, ...], axis: int) -> Variable:
    """The last along an axis, of a draw whose elements are independent."""
    op, last = rv.owner.op, (*[slice(None)] * axis, slice(-1, None))
    params = [pt.broadcast_to(v, shape)[last] for v in op.dist_params(rv.owner)]
    return op.make_node(rv.owner.inputs[0], None, *params).outputs[rv.index]


def _covariates(model: pm.Model, inputs: Sequence[Input], draws: Draws) -> dict[str, Variable]:
    """By name. An array is one if it was given the name of the input that reads it."""
    arrays = [
        v
        for _, name, _, graph, _ in inputs
        for v in ancestors([graph], blockers=model.basic_RVs)
        if isinstance(v, Constant) and v.name == name and v is not graph
    ]
    parts = [f"{v.name}_observed" for v in series.imputed(model)]
    observed = [v for v in model.observed_RVs if v.name in draws.keys() - parts]
    return {v.name: v for v in [*arrays, *model.data_vars, *series.imputed(model), *observed]}

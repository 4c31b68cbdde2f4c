"""Carry a model's year effects, covariates and inputs into the future, one year at a time.

A future value is given by the user, drawn from the model, or is time itself. Anything else is
`Unknown`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp

from pymc_popssm.compile.graphs import Evaluator, is_random, is_real
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas, Redraw, shape_of
from pymc_popssm.workflow import series
from pymc_popssm.workflow.bases import MOST_DISTORTION
from pymc_popssm.workflow.ceiling import HUGE, capped
from pymc_popssm.workflow.fitted import FittedPopulation
from pymc_popssm.workflow.rows import Rows, Source, Use
from pymc_popssm.workflow.time_axis import TimeAxis, carried_on

Array = NDArray[Any]

_RUNNING = {"add": np.add, "mul": np.multiply}
_LARGEST_INTEGER = 2.0**62


class Unknown(ValueError):
    """Something has no known future. The message says what."""


@dataclasses.dataclass
class Recipe:
    """A year's value as a ``program`` of the model's variables and of the ``sources``' symbols.

    ``distortions`` says how far from holding each basis is that ``guarded`` names.
    """

    program: Formulas | Redraw
    sources: dict[Variable, Source]
    guarded: list[str]
    distortions: Formulas


class Calendar:
    """What in a model changes by year, and the compiled recipes that scenarios share.

    ``replaced`` are variables whose future is given, so that what they are made of does not matter.
    """

    def __init__(
        self,
        model: pm.Model,
        populations: Sequence[FittedPopulation],
        draws: Draws,
        replaced: Sequence[Variable] = (),
    ) -> None:
        self.model, self._populations = model, populations
        self.stages = [model[name] for each in populations for name in each.stages]
        dims = [d for each in populations for d in (each.time, each.dynamics.interval) if d]
        self._time = TimeAxis(populations[0].dynamics.years, dims)
        #: The axis of the years, for each variable that has a dim of years or intervals.
        self.axes = {
            model[name]: next(i for i, dim in enumerate(own) if dim in dims)
            for name, own in model.named_vars_to_dims.items()
            if set(own) & set(dims)
        }
        #: Covariates by name. An array is one if it was given the name of the input that reads it.
        self.data = {
            v.name: v
            for each in populations
            for name, graph in zip(each.dynamics.input_names, each.inputs, strict=False)
            for v in ancestors([graph], blockers=model.basic_RVs)
            if isinstance(v, Constant) and v.name == name and v is not graph
        }
        self.data |= {v.name: v for v in [*model.data_vars, *series.imputed(model)]}
        parts = [f"{v.name}_observed" for v in series.imputed(model)]
        self.data |= {v.name: v for v in model.observed_RVs if v.name in draws.keys() - parts}
        self._basic = [*model.basic_RVs, *model.data_vars, *self.stages]
        self.leaves = {v: v for v in [*self._basic, *self.data.values(), *replaced]}
        # After `pm.do`, a graph reads what a Deterministic names, and not the Deterministic.
        self.leaves |= {v.owner.inputs[0]: v for v in [*self.stages, *series.imputed(model)]}
        known = (v for v in [*model.basic_RVs, *self.stages] if v.name in draws)
        self._example = Evaluator({v: np.asarray(draws[v.name][0], v.dtype) for v in known})
        self._recipes: dict[Any, Any] = {}

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return shape_of(variable, self._example)

    def _cached(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._recipes:
            self._recipes[key] = make()
        return self._recipes[key]

    def whole(self, graph: Variable) -> Formulas:
        """A graph of the fitted years, or of none. It is real, as integer data may be given a
        fraction for the future."""
        return self._cached(
            graph, lambda: Formulas(self.model, [graph.astype("float64")], self._basic)
        )

    def row(self, graph: Variable, axis: int, use: Use, is_result: bool = False) -> Recipe:
        """The row of a graph. A result comes with whether it was held at a ceiling."""

        def make() -> Recipe:
            rows = Rows(graph, self.leaves, self._time, self._example)
            row = rows.row(graph, axis, 0, use)
            leaves = [*self._basic, *rows.sources]
            ceiling = HUGE if is_real(graph) else _LARGEST_INTEGER
            results = capped(row, ceiling, leaves) if is_result else [row.astype("float64")]
            return self._recipe(Formulas(self.model, results, leaves), rows)

        return self._cached((graph, axis, use, is_result), make)

    def _recipe(self, program: Formulas | Redraw, rows: Rows) -> Recipe:
        guards = list(rows.guards.values())
        leaves = [*self._basic, *rows.sources]
        distortions = Formulas(self.model, [guard.distortion() for guard in guards], leaves)
        return Recipe(program, rows.sources, [guard.subject for guard in guards], distortions)

    def prior(self, variable: Variable) -> Variable | None:
        find = functools.partial(series.prior_of, self.model, variable, self.shape(variable))
        return self._cached((variable, "prior"), find)

    def afresh(self, rv: Variable, axis: int, name: str) -> Recipe | None:
        """Draws of a distribution with one year's parameters in every year, if its years are
        independent."""
        rows = Rows(rv, self.leaves, self._time, self._example)
        use = Use(f"the prior of {name!r}", is_parameter=True)

        def in_one_year(rv: Variable, axis: int) -> Variable | None:
            axes = series.parameter_axes(rv, axis)
            if axes is None:
                return None
            inputs = list(rv.owner.inputs)
            for i, own in axes.items():
                shape = self.shape(inputs[i])
                if is_random(inputs[i]) and inputs[i] not in self.leaves:  # a part of a mixture
                    inputs[i] = in_one_year(inputs[i], own)
                elif shape[own] == self.shape(rv)[axis]:
                    row = rows.row(inputs[i], own, 0, use)
                    inputs[i] = pt.broadcast_to(row, shape)
            if any(v is None for v in inputs):
                return None
            return rv.owner.op.make_node(*inputs).outputs[rv.index]

        def make() -> Recipe | None:
            drawn = in_one_year(rv, axis)
            if drawn is None:
                return None
            return self._recipe(Redraw(self.model, drawn, [*self._basic, *rows.sources]), rows)

        return self._cached((rv, axis, "afresh"), make)

    def step(self, variable: Variable, axis: int) -> Recipe | None:
        """What gives the next year of a year effect, or the next step of a walk or running sum."""
        if isinstance(variable.owner.op, CumOp):
            return self.row(variable.owner.inputs[0], axis, Use("a running sum"))
        prior = self.prior(variable)
        if prior is None or self.axes.get(variable, axis) != axis:
            return None
        if series.is_constrained(self.model, variable, axis, self.shape(variable)[axis]):
            return None
        if series.is_walk(prior) and axis == prior.ndim - prior.owner.op.ndim_supp:
            return self.afresh(prior.owner.inputs[1], 0, variable.name)
        return self.afresh(prior, axis, variable.name)

    def inputs(self, population: FittedPopulation) -> dict[str, Recipe]:
        pairs = zip(population.dynamics.input_names, population.inputs, strict=False)
        return {name: self.row(graph, 0, Use(name=name)) for name, graph in pairs}

    def _sources(self, recipe: Recipe | None) -> Iterator[Source]:
        for source in recipe.sources.values() if recipe else ():
            yield source
            v = source.variable
            if v.owner and not (source.fault or source.is_time or v in self.stages):
                yield from self._sources(self.step(v, source.axis))

    def axis_of(self, variable: Variable) -> int | None:
        """That of its years, by its dims or else by how the populations' inputs use it."""
        if variable in self.axes or not variable.ndim:
            return self.axes.get(variable)
        recipes = [recipe for each in self._populations for recipe in self.inputs(each).values()]
        sources = (source for recipe in recipes for source in self._sources(recipe))
        return next((source.axis for source in sources if source.variable is variable), None)


@dataclasses.dataclass
class Given:
    """Future ``values`` by draw and year, and their ``axis`` of years in the model, if any."""

    name: str
    values: Array
    years: Sequence[Any]
    axis: int | None

    def at(self, year: int) -> Array:
        values = self.values[:, year - 1]
        if np.isnan(values).any():
            raise Unknown(f"the future of {self.name!r} has no number for {self.years[year - 1]}")
        return values


class Future:
    """One scenario. Year 0 is the present, and every array has the draws first.

    ``drawn`` holds the future rows of the stages and the year effects, by variable and axis.
    ``held`` marks the draws that have reached a ceiling, and ``n_trends`` counts the uses of time.
    """

    def __init__(
        self, calendar: Calendar, draws: Draws, given: Mapping[Variable, Given], n: int, seed: int
    ) -> None:
        self._calendar, self._draws, self._given = calendar, draws, given
        self._n, self._seed = n, seed
        self._fitted: dict[Variable, Array] = {}
        self.drawn: dict[tuple[Variable, int], list[Array]] = {(v, 0): [] for v in calendar.stages}
        self.held = np.zeros(n, bool)
        self.n_trends = 0

    def rng(self, name: str, year: int) -> np.random.Generator:
        """The same in every scenario."""
        return np.random.default_rng([self._seed, year, *name.encode()])

    def fitted(self, variable: Variable) -> Array:
        model = self._calendar.model
        if variable in model.basic_RVs:
            if variable.name not in self._draws:
                raise Unknown(f"{variable.name!r} is not in the posterior")
            return self._draws[variable.name]
        if variable in self._calendar.stages:
            return self._draws[variable.name]
        if variable not in self._fitted:
            if variable.owner is None:
                value = np.asarray(Evaluator()(variable))
                self._fitted[variable] = np.broadcast_to(value, (self._n, *value.shape))
            else:
                self._fitted[variable] = self.constant(variable, 0)
        return self._fitted[variable]

    def constant(self, graph: Variable, year: int) -> Array:
        """A graph that has no axis of years. Only data that are given anew can change it."""
        formulas = self._calendar.whole(graph)
        return formulas(self._arguments(formulas.names, {}, year), self._n)[0]

    def _arguments(
        self, names: Sequence[Any], sources: Mapping[Variable, Source], year: int
    ) -> dict[Any, Array]:
        found = {}
        for name in names:
            if name in sources:
                found[name] = self.at(sources[name], year)
                continue
            variable = self._calendar.model[name]
            given = self._given.get(variable)
            is_new = year and given is not None and given.axis is None
            found[name] = given.at(year) if given and is_new else self.fitted(variable)
        return found

    def run(self, recipe: Recipe, year: int, *rng: np.random.Generator) -> Any:
        """The results of a recipe's program. One that draws needs a generator."""
        program, check = recipe.program, recipe.distortions
        names = program.parents if isinstance(program, Redraw) else program.names
        arguments = self._arguments([*names, *check.names], recipe.sources, year)
        for subject, distortion in zip(recipe.guarded, check(arguments, self._n), strict=True):
            if not distortion.mean() <= MOST_DISTORTION:
                raise Unknown(
                    f"{subject} is a Gaussian process or another sum of waves, whose basis does "
                    f"not reach future year {year}: fit it with a wider boundary, `L` or `c`"
                )
        return program(arguments, self._n, *rng)

    def at(self, source: Source, year: int) -> Array:
        """A source's row, with its axis of years."""
        variable, axis, ahead = source.variable, source.axis, year - source.lag
        if ahead <= 0:
            return np.take(self.fitted(variable), [ahead - 1], axis + 1)
        given = self._given.get(variable)
        if given is not None and given.axis == axis:
            return np.expand_dims(given.at(ahead), axis + 1)
        if source.fault:
            raise Unknown(source.fault)
        if source.is_time:
            self.n_trends += 1
            row = carried_on(np.moveaxis(self.fitted(variable)[0], axis, 0), ahead)
            return np.repeat(np.expand_dims(row, (0, axis + 1)), self._n, 0)
        rows = self.drawn.setdefault((variable, axis), [])
        while len(rows) < ahead:
            rows.append(self._next_row(variable, axis, len(rows) + 1))
        return rows[ahead - 1]

    def _next_row(self, variable: Variable, axis: int, year: int) -> Array:
        calendar, name, op = self._calendar, variable.name, variable.owner.op
        last = self.at(Source(variable, axis, 1), year)
        prior = None if isinstance(op, CumOp) else calendar.prior(variable)
        if prior is not None and series.is_autoregression(prior) and axis == prior.ndim - 1:
            lags = range(prior.owner.op.ar_order, 0, -1)
            past = np.concatenate([self.at(Source(variable, axis, k), year) for k in lags], -1)
            rho, sd = (self.constant(v, year) for v in prior.owner.inputs[:2])
            row = series.next_autoregressive(prior.owner.op, past, rho, sd, self.rng(name, year))
            return row[..., None]
        recipe = calendar.step(variable, axis)
        if recipe is None:
            raise Unknown(f"the years of {name!r} cannot be drawn one at a time")
        if prior is None:
            with np.errstate(over="ignore"):
                return _RUNNING[op.mode](last, self.run(recipe, year)[0])
        try:
            drawn = self.run(recipe, year, self.rng(name, year))
        except NotImplementedError:
            raise Unknown(f"the prior of {name!r} cannot be drawn from") from None
        if series.is_walk(prior) and axis == prior.ndim - prior.owner.op.ndim_supp:
            return last + np.expand_dims(drawn[:, -1], axis + 1)
        return np.take(drawn, [-1], axis + 1)

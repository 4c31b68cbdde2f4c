"""A population's expected year, and the posterior draws of all that it depends on."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import placeholder, rebuild, used
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.year import YearGraph
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.ancestral import Draws, Formulas
from pymc_popssm.samplers.shared.results import entry_labels
from pymc_popssm.workflow.fitted import check_stages, fitted_draws, fitted_model, population_of
from pymc_popssm.workflow.mean_transition import MeanOfSteps, MeanTransition, at_step


def _make_rates_inputs(view: PopulationView, model: pm.Model) -> None:
    """Put each named rate's fitted values in place of its formula. An input that only those read
    is then no input."""
    dynamics, year = view.dynamics, view.dynamics.transition
    prefix = view.stage_names[0].removesuffix(dynamics.stages[0])
    series = [model[prefix + name] for name in dynamics.rates]
    rows = [placeholder(v.dtype, v.type.shape[1:]) for v in series]
    mapping = dict(zip(dynamics.rates.values(), rows, strict=True))
    draws = [dataclasses.replace(d, params=rebuild(d.params, mapping)) for d in year.draws]
    year = YearGraph(draws, rebuild(year.stages, mapping))
    gone = set(used(dynamics.rows, dynamics.rates.values())) - set(used(dynamics.rows, year.graphs))
    kept = [row not in gone for row in dynamics.rows + dynamics.shared]
    view.inputs = [*series, *itertools.compress(view.inputs, kept)]
    view.dynamics = dataclasses.replace(
        dynamics,
        transition=year,
        rows=[*rows, *itertools.compress(dynamics.rows, kept)],
        input_names=(*dynamics.rates, *itertools.compress(dynamics.input_names, kept)),
    )


class ExpectedYear:
    """``chosen`` are the parts of the state that are animals: stages, whose ``n_present`` entries
    come first, and then their histories. Each array has the draws first.

    A stage that is a categorical draw is a regime, and the expectation is given its fitted value.
    """

    def __init__(
        self,
        idata: Any,
        population: Population | str | None,
        stages: Sequence[str] | None,
        model: pm.Model | None,
        rates_as_inputs: bool = False,
    ) -> None:
        self.model = fitted_model(model or getattr(population, "model", None))
        by_step = population_of(self.model, population)
        self.fitted = fitted = by_step.on_times()
        draws, self.result = fitted_draws(self.model, idata)
        check_stages(fitted, draws)
        if rates_as_inputs and fitted.dynamics.rates:
            _make_rates_inputs(fitted, self.model)
        self.dynamics = dynamics = fitted.dynamics
        year, self.n = dynamics.transition, len(draws[fitted.stage_names[0]])
        categories = [d.value for d in year.draws if d.family is counts.Categorical]
        #: For each part of the state, the position of its stage.
        self._stage_of = [dynamics.stages.index(s) for s in (*dynamics.stages, *dynamics.lagged)]
        self.is_category = [year.stages[i] in categories for i in self._stage_of]
        if stages is None:
            stages = [s for i, s in enumerate(dynamics.stages) if not self.is_category[i]]
        stages = [stages] if isinstance(stages, str) else stages
        for name in stages:
            if name not in dynamics.stages:
                raise ValueError(
                    f"Population {dynamics.name!r} has no stage {name!r}, only {dynamics.stages}."
                )
        self.chosen = [dynamics.stages.index(name) for name in stages]
        self.n_present = sum(math.prod(dynamics.state[i].type.shape) for i in self.chosen)
        self.chosen += [i for i, j in enumerate(self._stage_of) if i != j and j in self.chosen]

        leaves = [*self.model.basic_RVs, *(self.model[name] for name in fitted.stage_names)]
        inputs = Formulas(self.model, fitted.inputs, leaves)(draws, self.n)
        self.stages = [draws[name] for name in fitted.stage_names]
        self.stages += by_step.histories(self.model, draws)
        self.rows, shared = inputs[: len(dynamics.rows)], inputs[len(dynamics.rows) :]
        self._shared = dict(zip(dynamics.shared, shared, strict=True))
        self._yearly = dict(
            zip(dynamics.state + dynamics.rows, self.stages + self.rows, strict=True)
        )
        for symbol, values in zip(year.stages, self.stages, strict=True):
            if symbol in categories:
                self._yearly[symbol] = values[:, 1:]
        self._stepwise = self._within_years(by_step, draws) if fitted.steps > 1 else {}

    def _within_years(self, by_step: PopulationView, draws: Draws) -> dict[Variable, Any]:
        """The regimes, and the rows that are no inputs of the user's, by draw, year and step."""
        dynamics, graphs = self.dynamics, {}
        for i in np.flatnonzero(self.is_category):
            graphs[dynamics.state[i]] = by_step.states[i][:-1]
            if i < len(dynamics.stages):
                graphs[dynamics.transition.stages[i]] = by_step.states[i][1:]
        graphs |= list(zip(dynamics.rows, by_step.inputs, strict=False))[
            len(dynamics.input_names) :
        ]
        arrays = Formulas(self.model, list(graphs.values()))(draws, self.n)
        shape = self.n, len(dynamics.years) - 1, by_step.steps
        return {v: x.reshape(shape + v.type.shape) for v, x in zip(graphs, arrays, strict=True)}

    def mean(self, varied: Sequence[Variable]) -> MeanTransition | MeanOfSteps:
        """Next year's chosen stages, as a function of these of the stages' and inputs' symbols."""
        state, steps = self.dynamics.state, self.fitted.steps
        if steps == 1:
            return self._mean_of_a_step(varied, self.chosen)
        others = [i for i, is_fitted in enumerate(self.is_category) if not is_fitted]
        carried = list(dict.fromkeys(self.chosen + others))
        symbols = [v for v in varied if v not in state], [state[i] for i in carried]
        one_step = self._mean_of_a_step([*symbols[0], *symbols[1]], carried)
        return MeanOfSteps(one_step, steps, varied, *symbols, len(self.chosen))

    def _mean_of_a_step(self, varied: Sequence[Variable], parts: list[int]) -> MeanTransition:
        year, state = self.dynamics.transition, self.dynamics.state
        fixed = [v for v in [*self._yearly, *self._shared] if v not in varied]

        def case(t: int, step: int) -> tuple[dict[Variable, Any], NDArray[np.float64]]:
            values = at_step(self.values(t), step)
            # An empty stage has a slope too, which is that of its first animal.
            each = [values[v] + (values[v] == 0) * (v in state) for v in varied]
            return values, np.column_stack([x.reshape(self.n, -1) for x in each]).astype(float)

        n_steps = self.fitted.steps if self._stepwise else 1
        cases = (case(*at) for at in np.ndindex(len(self.dynamics.years) - 1, n_steps))
        return MeanTransition(year.draws, [year.stages[i] for i in parts], varied, fixed, cases)

    def values(self, t: int) -> dict[Variable, NDArray[Any]]:
        """The value of each symbol, from year t to the next. Some have a second axis of steps."""
        return {v: x[:, t] for v, x in (self._yearly | self._stepwise).items()} | self._shared

    @property
    def animals(self) -> NDArray[np.float64]:
        """The chosen stages, end to end in each year."""
        each = [self.stages[i].reshape(self.n, len(self.dynamics.years), -1) for i in self.chosen]
        return np.concatenate(each, axis=2, dtype=float)

    @property
    def realised_growth(self) -> NDArray[np.float64]:
        totals = self.animals[:, :, : self.n_present].sum(axis=2)
        return totals[:, 1:] / totals[:, :-1]

    def labels(self, i: int) -> list[str]:
        """One for each entry of a stage, or of a history."""
        dynamics, j = self.dynamics, self._stage_of[i]
        name, shape = self.fitted.stage_names[j], dynamics.state[j].type.shape
        labels = entry_labels(self.model, name, dynamics.stages[j], shape, 1)
        if i == j:
            return labels
        lags = range(-dynamics.state[i].type.shape[0], 0)
        return [f"{label}, {lag}" for lag in lags for label in labels]

    def dataset(self, arrays: dict[str, tuple[list[str], Any]], **coords: Any) -> Any:
        """Arrays with their dims, by chain and draw."""
        result, leading = self.result.copy(), (self.result.sizes[d] for d in ("chain", "draw"))
        shape = tuple(leading)
        for name, (dims, values) in arrays.items():
            result[name] = ["chain", "draw", *dims], values.reshape(shape + values.shape[1:])
        return result.assign_coords(from_year=list(self.dynamics.years[:-1]), **coords)

"""A population's expected year, and the posterior draws of all that it depends on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics.families import counts
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.results import entry_labels
from pymc_popssm.workflow.fitted import check_stages, fitted_draws, fitted_model, population_of
from pymc_popssm.workflow.mean_transition import MeanTransition


class ExpectedYear:
    """``chosen`` are the stages that are animals. Each array has the draws first.

    A stage that is a categorical draw is a regime, and the expectation is given its fitted value.
    """

    def __init__(
        self,
        idata: Any,
        population: Population | str | None,
        stages: Sequence[str] | None,
        model: pm.Model | None,
    ) -> None:
        self.model = fitted_model(model or getattr(population, "model", None))
        self.fitted = fitted = population_of(self.model, population)
        draws, self.result = fitted_draws(self.model, idata)
        check_stages(fitted, draws)
        self.dynamics = dynamics = fitted.dynamics
        year, self.n = dynamics.transition, len(draws[fitted.stage_names[0]])
        categories = [d.value for d in year.draws if d.family is counts.Categorical]
        self.is_category = [v in categories for v in year.stages]
        if stages is None:
            stages = [
                s for s, skip in zip(dynamics.stages, self.is_category, strict=True) if not skip
            ]
        stages = [stages] if isinstance(stages, str) else stages
        for name in stages:
            if name not in dynamics.stages:
                raise ValueError(
                    f"Population {dynamics.name!r} has no stage {name!r}, only {dynamics.stages}."
                )
        self.chosen = [dynamics.stages.index(name) for name in stages]

        inputs = Formulas(self.model, fitted.inputs)(draws, self.n)
        self.stages = [draws[name] for name in fitted.stage_names]
        self.rows, shared = inputs[: len(dynamics.rows)], inputs[len(dynamics.rows) :]
        self._shared = dict(zip(dynamics.shared, shared, strict=True))
        self._yearly = dict(
            zip(dynamics.state + dynamics.rows, self.stages + self.rows, strict=True)
        )
        for symbol, values in zip(year.stages, self.stages, strict=True):
            if symbol in categories:
                self._yearly[symbol] = values[:, 1:]

    def mean(self, varied: Sequence[Variable]) -> MeanTransition:
        """Next year's chosen stages, as a function of these of the stages' and inputs' symbols."""
        year = self.dynamics.transition
        fixed = [v for v in [*self._yearly, *self._shared] if v not in varied]
        state = self.dynamics.state

        def case(t: int) -> tuple[dict[Variable, Any], NDArray[np.float64]]:
            values = self.values(t)
            # An empty stage has a slope too, which is that of its first animal.
            each = [values[v] + (values[v] == 0) * (v in state) for v in varied]
            return values, np.column_stack([x.reshape(self.n, -1) for x in each]).astype(float)

        cases = map(case, range(len(self.dynamics.years) - 1))
        stages = [year.stages[i] for i in self.chosen]
        return MeanTransition(year.draws, stages, varied, fixed, cases)

    def values(self, t: int) -> dict[Variable, NDArray[Any]]:
        """The value of each symbol, from year t to the next."""
        return {v: values[:, t] for v, values in self._yearly.items()} | self._shared

    @property
    def animals(self) -> NDArray[np.float64]:
        """The chosen stages, end to end in each year."""
        each = [self.stages[i].reshape(self.n, len(self.dynamics.years), -1) for i in self.chosen]
        return np.concatenate(each, axis=2, dtype=float)

    @property
    def realised_growth(self) -> NDArray[np.float64]:
        totals = self.animals.sum(axis=2)
        return totals[:, 1:] / totals[:, :-1]

    def labels(self, i: int) -> list[str]:
        """One for each entry of a stage."""
        stage, shape = self.dynamics.stages[i], self.dynamics.state[i].type.shape
        return entry_labels(self.model, self.fitted.stage_names[i], stage, shape, 1)

    def dataset(self, arrays: dict[str, tuple[list[str], Any]], **coords: Any) -> Any:
        """Arrays with their dims, by chain and draw."""
        result, leading = self.result.copy(), (self.result.sizes[d] for d in ("chain", "draw"))
        shape = tuple(leading)
        for name, (dims, values) in arrays.items():
            result[name] = ["chain", "draw", *dims], values.reshape(shape + values.shape[1:])
        return result.assign_coords(from_year=list(self.dynamics.years[:-1]), **coords)

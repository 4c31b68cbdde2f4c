"""A population's expected year, and the posterior draws of all that it depends on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.year import Draw
from pymc_popssm.population.population import Population
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.results import entry_labels, stored_draws
from pymc_popssm.workflow.fitted import FittedPopulation, fitted_model


class ExpectedYear:
    """``chosen`` are the stages that are animals. Each array has the draws first.

    ``symbols`` are the stages, the inputs' rows, the shared inputs and the year's categories.
    """

    def __init__(
        self,
        idata: Any,
        population: Population | str | None,
        stages: Sequence[str] | None,
        model: pm.Model | None,
    ) -> None:
        self.model = fitted_model(model or getattr(population, "model", None))
        self.fitted = fitted = FittedPopulation.one_of(self.model, population)
        (draws, self.result), self.dynamics = stored_draws(idata), fitted.dynamics
        fitted.check(draws)
        dynamics, year, self.n = (
            self.dynamics,
            self.dynamics.transition,
            len(draws[fitted.stages[0]]),
        )
        self._regimes = {
            d: placeholder("int64", d.shape) for d in year.draws if d.family is counts.Categorical
        }
        self.is_category = [any(v is d.value for d in self._regimes) for v in year.stages]
        if stages is None:
            stages = [
                s for s, skip in zip(dynamics.stages, self.is_category, strict=True) if not skip
            ]
        stages = [stages] if isinstance(stages, str) else stages
        for name in set(stages) - set(dynamics.stages):
            raise ValueError(
                f"Population {dynamics.name!r} has no stage {name!r}, only {dynamics.stages}."
            )
        self.chosen = [dynamics.stages.index(name) for name in stages]
        self.symbols = [*dynamics.state, *dynamics.rows, *dynamics.shared, *self._regimes.values()]

        inputs = Formulas(self.model, fitted.inputs)(draws, self.n)
        self.stages = [draws[name] for name in fitted.stages]
        self.rows, self._shared = inputs[: len(dynamics.rows)], inputs[len(dynamics.rows) :]
        self._categories = []
        if self._regimes:
            path = np.concatenate([draws[v.name] for v in fitted.node.outputs[1:]], 1)
            ends = np.cumsum(dynamics.part_sizes)
            places = dynamics.unpack(np.split(np.arange(ends[-1]), ends[:-1]))
            self._categories = [path[:, places[dynamics.draws.index(d)]] for d in self._regimes]

    def graphs(self, mapping: dict[Variable, Variable]) -> list[Variable]:
        """Next year's chosen stages, with each draw but the categories at its mean."""

        def value_of(draw: Draw, law: Family) -> Variable:
            if draw in self._regimes:
                return self._regimes[draw]
            return law.gaussian(pt.zeros(law.score_shape(draw.shape)))

        stages = self.dynamics.transition.unroll(mapping, value_of, relax)
        return [stages[i] for i in self.chosen]

    def values(self, t: int) -> list[NDArray[Any]]:
        """The value of each symbol, from year t to the next."""
        yearly = [v[:, t] for v in self.stages + self.rows]
        return yearly + self._shared + [v[:, t] for v in self._categories]

    @property
    def totals(self) -> NDArray[np.float64]:
        """The animals in each year."""
        each = [self.stages[i].reshape(self.n, len(self.dynamics.years), -1) for i in self.chosen]
        return np.concatenate(each, axis=2).sum(axis=2, dtype=float)

    def labels(self, i: int) -> list[str]:
        """One for each entry of a stage."""
        stage, shape = self.dynamics.stages[i], self.dynamics.state[i].type.shape
        return entry_labels(self.model, self.fitted.stages[i], stage, shape, 1)

    def dataset(self, arrays: dict[str, tuple[list[str], Any]], **coords: Any) -> Any:
        """Arrays with their dims, by chain and draw."""
        result, leading = self.result.copy(), (self.result.sizes[d] for d in ("chain", "draw"))
        shape = tuple(leading)
        for name, (dims, values) in arrays.items():
            result[name] = ["chain", "draw", *dims], values.reshape(shape + values.shape[1:])
        return result.assign_coords(from_year=list(self.dynamics.years[:-1]), **coords)

"""What could guide each path of a model, and whether that is needed. Nothing here is compiled."""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import used
from pymc_popssm.compile.recurrence import invariants_of
from pymc_popssm.compile.tape import check_memory
from pymc_popssm.dynamics.variables import SurveyRV
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.hmc.effects import find_effects
from pymc_popssm.samplers.hmc.guided_path import GuidedPath
from pymc_popssm.samplers.shared.posterior import Point, Posterior

#: Below this ratio of a year's variance to a survey's, a guide costs more than it gains.
_WEAK_GUIDE = 0.25
#: Assumed of a year effect whose prior does not say, when judging that.
_TYPICAL_PRECISION = 100.0


def check_gradient_memory(model: pm.Model, path: Apply) -> None:
    """The gradient holds, for every year, a slope in whatever the years share of the parameters."""
    dynamics = path.op.dynamics
    year, shared = dynamics.transition, path.inputs[1 + len(dynamics.series) :]
    unknown = [s for s, v in zip(dynamics.shared, shared, strict=True) if used(model.free_RVs, [v])]
    common = invariants_of(
        [*year.stages, *(p for draw in year.draws for p in draw.params)],
        {*dynamics.state, *dynamics.rows, *(draw.value for draw in year.draws)},
    )
    sizes = (math.prod(n or 1 for n in v.type.shape) for v in common if used(unknown, [v]))
    check_memory((len(dynamics.years) - 1) * sum(sizes))


class Guides(Posterior):
    """A model's effects, and for each path the guide that it would have."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        super().__init__(model, variables, point)
        self.effects = find_effects(model, self.parameters, point)
        self.paths: list[GuidedPath] = []
        self._graphs = []
        for i, node in enumerate(self.nodes):
            check_gradient_memory(model, node)
            view = PopulationView(model, node, [v for n in self.nodes[i:] for v in n.outputs[1:]])
            earlier = [v for path in self.paths for v in path.inputs] + list(view.surveyed.values())
            taken = [effect for path in self.paths for effect in path.effects]
            unused = [e for e in self.effects if e not in taken and not used([e.rv], earlier)]
            self.paths.append(path := GuidedPath(view, unused))
            self._graphs.append(
                [self.plain(model.replace_rvs_by_values(g)) for g in (path.inputs, view.states)]
            )
        surveys = [
            rv.owner.op.survey for rv in model.observed_RVs if isinstance(rv.owner.op, SurveyRV)
        ]
        self._has_counted = any(survey.counted is not None for survey in surveys)
        self.has_binomial = any(survey.binomial for survey in surveys)

    @property
    def cost_ahead(self) -> float:
        """Roughly the work of a gradient that looks ahead; infinite, if no path can."""
        return sum(path.look_ahead.cost for path in self.paths if path.look_ahead) or math.inf

    def are_needed(self, point: Point) -> bool:
        """Whether some survey is precise, beside what a year's draws add to the population."""
        evaluate = self.evaluator(point)
        for effect in self.effects:
            precision = np.full(effect.shape, 0.0 if effect.described else _TYPICAL_PRECISION)
            pull = precision * point[effect.value.name]
            evaluate.values |= {effect.pull: pull, effect.precision: precision}
        return self._has_counted or any(
            path.strength(*([evaluate(v) for v in each] for each in graphs)) > _WEAK_GUIDE
            for path, graphs in zip(self.paths, self._graphs, strict=True)
        )

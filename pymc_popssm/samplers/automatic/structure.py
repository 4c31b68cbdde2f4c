"""What can be told of a model before anything is compiled."""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_popssm.compile.graphs import Evaluator, is_real, nodes_between, used
from pymc_popssm.dynamics.variables import PathRV, SurveyRV, is_path
from pymc_popssm.samplers.filters.forward.trellis import LARGE
from pymc_popssm.samplers.filters.view import PopulationView
from pymc_popssm.samplers.shared.posterior import Point

#: Below this a count's distribution is far from any smooth curve.
SMALL = 8


class PopulationFacts:
    """One population. Its data are the only sign of how large its counts are."""

    def __init__(self, model: pm.Model, node: Apply, point: Point) -> None:
        dynamics, evaluate = node.op.dynamics, Evaluator()
        self.vectors = list(node.outputs[1:])
        self.n_draws = sum(point[model.rvs_to_values[rv].name].size for rv in self.vectors)
        self.has_counts = not all(map(is_real, self.vectors))
        sizes = [math.prod(v.type.shape) for v in dynamics.state]
        #: The entries of its stages, over all years.
        self.n_cells = len(dynamics.years) * sum(sizes)
        levels = [math.prod(draw.shape) for draw in dynamics.transition.draws if draw.levels]
        #: Whether some draw has only a few levels; and whether it is made at many sites, as with
        #: occupancy, and not once a year, as with a regime.
        self.has_levels, has_site_levels = bool(levels), max(levels, default=0) > 2

        streams = PopulationView(model, node).observed
        data = np.concatenate([[], *(evaluate(model.rvs_to_values[v]) for v in streams)], axis=None)
        data = abs(data[~np.isnan(data)])
        self.n_years, self.n_data = len(dynamics.years), len(data)
        #: A count that a quarter of the data are below.
        self.low_count = float(np.quantile(data, 0.25)) if len(data) else 0.0
        is_small = (data < SMALL) & (data % 1 == 0)
        #: The cells that seem to hold a small count. Repeated visits see the same cell.
        self.n_small = self.n_cells if has_site_levels else min(int(is_small.sum()), self.n_cells)
        self.may_be_small = self.has_counts and (has_site_levels or self.low_count < LARGE)


class Structure:
    """The variables that a plan must update, and the facts that rule plans in or out."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        rvs = model.values_to_rvs
        self.paths = [v for v in variables if is_path(rvs[v])]
        self.parameters = [v for v in variables if v not in self.paths]
        self.sizes = {v: point[v.name].size for v in self.parameters}
        self.n_parameters = sum(self.sizes.values())
        nodes = dict.fromkeys(rvs[v].owner for v in self.paths)
        self.populations = [PopulationFacts(model, node, point) for node in nodes]
        self.n_draws = sum(each.n_draws for each in self.populations)
        #: A guess from the data, until a pilot has seen the counts themselves.
        self.n_small = sum(each.n_small for each in self.populations)
        self.has_counts = any(each.has_counts for each in self.populations)
        self.has_regimes = any(each.has_levels for each in self.populations)
        compared = _causing_jumps(model)
        #: The parameters that reach a population through a comparison.
        self.thresholds = [v for v in self.parameters if rvs[v] in compared]
        self.threshold_names = ", ".join(rvs[v].name for v in self.thresholds)
        self._nodes, self._rvs = list(nodes), rvs

    def count_small(self, point: Point) -> None:
        """From a pilot's paths, as large data may be sums of small counts. A zero is left out,
        since most are cells that cannot be filled."""
        evaluate = Evaluator({self._rvs[v]: point[v.name] for v in self.paths})
        stages = [v for n in self._nodes for v in n.op.states(n.outputs[1:], n.inputs[1:])]
        counts = [evaluate(v) for v in stages if not is_real(v)]
        self.n_small = sum(int(((x > 0) & (x < SMALL)).sum()) for x in counts)


def informed_by_counts_alone(
    model: pm.Model, sizes: dict[Variable, int], most: int
) -> list[Variable]:
    """Parameters that no other data inform, smallest first, with up to ``most`` entries in all."""
    own = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, PathRV | SurveyRV)]
    others = [rv for rv in model.observed_RVs if rv not in own]

    def parents(rvs: Sequence[Variable]) -> set[Variable]:
        inputs = [v for rv in rvs for v in rv.owner.inputs]
        return {model.rvs_to_values[rv] for rv in used(model.free_RVs, inputs)}

    uninformed = parents(own) - parents(others)
    alone = sorted((v for v in sizes if v in uninformed), key=sizes.__getitem__)
    totals = np.cumsum([sizes[v] for v in alone])
    return [v for v, total in zip(alone, totals, strict=True) if total <= most]


def _causing_jumps(model: pm.Model) -> list[Variable]:
    """The variables that reach a population through a comparison, as a threshold does."""
    found = []
    for node in {rv.owner: None for rv in model.free_RVs if isinstance(rv.owner.op, PathRV)}:
        dynamics = node.op.dynamics
        outer = dict(zip(dynamics.rows + dynamics.shared, node.inputs[1:], strict=True))
        inner = [
            *dynamics.transition.stages,
            *(p for d in dynamics.transition.draws for p in d.params),
        ]
        compared = [outer[v] for v in used(list(outer), _compared(inner, []))]
        found += used(model.free_RVs, compared + _compared(node.inputs[1:], model.free_RVs))
    return found


def _compared(outputs: Sequence[Variable], leaves: Sequence[Variable]) -> list[Variable]:
    """The operands of the inequalities that affect the outputs' values."""
    operands, needed = [], set(outputs)
    for node in reversed(nodes_between(leaves, outputs)):
        if not needed.isdisjoint(node.outputs):
            needed.update(node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs)
            if isinstance(getattr(node.op, "scalar_op", None), ps.LT | ps.LE | ps.GT | ps.GE):
                operands += node.inputs
    return operands

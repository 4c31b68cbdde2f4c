"""The priors that later years are drawn from: of year effects, covariates, walks and AR terms."""

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.op import RandomVariable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    Evaluator,
    has_named_dims,
    inner_graph,
    is_random,
    is_real,
    rebuild,
)
from pymc_popssm.distributions.external import external_node
from pymc_popssm.dynamics.variables import is_path


def is_walk(prior: Variable, axis: int) -> bool:
    """Whether it is a random walk along this axis."""
    op = prior.owner.op
    return isinstance(op, RandomWalkRV) and axis == prior.ndim - op.ndim_supp


def is_autoregression(prior: Variable, axis: int) -> bool:
    return isinstance(prior.owner.op, AutoRegressiveRV) and axis == prior.ndim - 1


def inlined(v: Variable) -> Variable:
    """With the graph that its operation stands for, if any, in place of that operation."""
    inner = inner_graph(v.owner)
    if inner is None:
        return v
    return rebuild(inner[1], dict(zip(inner[0], v.owner.inputs, strict=True)))[v.index]


def imputed(model: pm.Model) -> dict[Variable, Variable]:
    """Each variable whose gaps PyMC imputes, and the free variable that fills them."""
    parts = {v: model.named_vars.get(f"{v.name}_unobserved") for v in model.deterministics}
    return {v: part for v, part in parts.items() if part in model.free_RVs}


def prior_of(model: pm.Model, variable: Variable, shape: tuple[int, ...]) -> Variable | None:
    """The distribution of a variable's whole array, as a plain tensor, if it has one."""
    part = imputed(model).get(variable)
    if part is not None:
        return _compat.before_imputing(part, shape)
    if not is_random(variable):
        return None
    if not has_named_dims(variable):
        return variable
    return next(v for v in ancestors([inlined(variable)]) if is_random(v))


def parameter_axes(rv: Variable, axis: int) -> dict[int, int] | None:
    """By the position of each of a distribution's parameters, the axis that lines up with this one
    of its own. None if that is not an axis of independent draws."""
    node, op = rv.owner, rv.owner.op
    if not isinstance(op, RandomVariable | SymbolicRandomVariable):
        return None
    n_batch = rv.ndim - op.ndim_supp
    if isinstance(op, CustomSymbolicDistRV):
        inside = ancestors(_compat.inner_graph(op)[1])
        if any(isinstance(v.owner and v.owner.op, Scan | CumOp) for v in inside):
            return None
    if axis >= n_batch:
        return None
    cores = _compat.core_ndims(rv)
    axes = {i: v.ndim - cores[v] - n_batch + axis for i, v in enumerate(node.inputs) if v in cores}
    return {i: own for i, own in axes.items() if own >= 0}


def is_constrained(model: pm.Model, rv: Variable, axis: int, n_years: int) -> bool:
    """Whether more than its distribution makes up a variable's prior: an ordering of its years, or
    a term that has no data, such as a penalty on its steps. Real zeros are no data."""
    transform = model.rvs_to_transforms.get(rv)
    if isinstance(transform, pm.distributions.transforms.Ordered) and axis == rv.ndim - 1:
        return True

    def is_data(v: Variable) -> bool:
        shape = np.shape(Evaluator()(v)) if isinstance(v, Constant | SharedVariable) else ()
        return is_path(v) or (max(shape, default=0) > 2 and shape != (n_years, n_years))

    terms = [[v] for v in model.potentials if not external_node(v)]
    for v in model.observed_RVs:
        if is_real(v) and not np.any(Evaluator()(model.rvs_to_values[v])):
            terms.append(v.owner.inputs)
    for graphs in terms:
        read = list(ancestors(graphs, blockers=model.basic_RVs))
        if rv in read and not any(map(is_data, read)):
            return True
    return False

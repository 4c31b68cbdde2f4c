"""Which of a model's free variables are estimated, and which are integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as scalar
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import basic, elemwise, extra_ops, math
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_real, nodes_between, rebuild, used
from pymc_popssm.distributions.likelihood import Likelihood
from pymc_popssm.dynamics.variables import PathRV, Stages, SurveyRV, is_path
from pymc_popssm.errors import Refusal

#: Operations that rearrange or add up the entries of their input.
_LINEAR = (
    *_compat.TAKE_OPS,
    TypeCastingOp,
    basic.Alloc,
    basic.Join,
    elemwise.DimShuffle,
    extra_ops.CumOp,
    extra_ops.Repeat,
    Reshape,
    SpecifyShape,
)


class Roles(NamedTuple):
    """Random variables. One that no datum depends on integrates to one, and is left out."""

    parameters: tuple[Variable, ...]
    effects: tuple[Variable, ...]
    paths: tuple[Variable, ...]


def find_effects(model: pm.Model) -> list[Variable]:
    """The variables but paths whose prior has an unknown parameter, in a centred form or not."""
    others = [rv for rv in model.free_RVs if not is_path(rv)]
    centred = [rv for rv in others if used(model.free_RVs, rv.owner.inputs)]
    fixed, terms = [rv for rv in others if rv not in centred], _written_out(model)
    return centred + [v for v in fixed if _is_standard(v) and _is_scaled(v, fixed, terms, model)]


def find_roles(model: pm.Model, random: Sequence[str] | None = None) -> Roles:
    """``random`` names the effects, in place of those that would be found."""
    others = [rv for rv in model.free_RVs if not is_path(rv)]
    if random is None:
        effects = find_effects(model)
    else:
        names = [random] if isinstance(random, str) else list(random)
        if not set(names) <= {rv.name for rv in model.free_RVs}:
            raise ValueError(f"`random` must list some of {[v.name for v in others]}, not {names}.")
        effects = [rv for rv in others if rv.name in names]
    parameters = tuple(rv for rv in others if rv not in effects)
    read = {v.owner for v in ancestors(model.observed_RVs + model.potentials)}
    roles = Roles(
        parameters,
        tuple(rv for rv in effects if rv.owner in read),
        tuple(rv for rv in model.free_RVs if is_path(rv) and rv.owner in read),
    )
    if not model.observed_RVs and not model.potentials:
        raise ValueError("The model has no data, so it has no likelihood.")
    for rv in roles.parameters + roles.effects:
        if not is_real(rv):
            raise Refusal(
                f"{rv.name!r} is discrete, so `find_mle` can neither estimate it nor integrate it "
                "out. Sum it out, as `ps.NMixture`, `pm.Mixture` or a stage of a population does; "
                "or use `ps.sample`."
            )
    return roles


def _is_standard(rv: Variable) -> bool:
    """Whether it is an array of standard normals, perhaps with a sum of zero."""
    op, example = rv.owner.op, Evaluator()
    if isinstance(op, pm.Normal.rv_type):
        mean, sd = map(example, op.dist_params(rv.owner))
    elif isinstance(op, pm.ZeroSumNormal.rv_type):
        mean, sd = 0, example(op.dist_params(rv.owner)[0])
    else:
        return False
    return bool(np.all(mean == 0) and np.all(sd == 1) and np.size(example(rv)) > 1)


def _written_out(model: pm.Model) -> list[Variable]:
    """What each density is given, with one year of each population and survey written out."""
    graphs = list(model.potentials)
    for node in dict.fromkeys(rv.owner for rv in model.basic_RVs):
        if isinstance(node.op, PathRV):
            source: Any = node.op.dynamics
            inner = source.initial.graphs + source.transition.graphs
        elif isinstance(node.op, SurveyRV):
            source, inner = node.op.survey, node.op.survey.dist.owner.inputs
        else:
            graphs += node.op.written_out(node) if isinstance(node.op, Likelihood) else node.inputs
            continue
        pairs = zip(source.rows + source.shared, node.inputs[1:], strict=True)
        graphs += rebuild(inner, {v: x[0] if x.ndim > v.ndim else x for v, x in pairs})
    return graphs


def _is_scaled(
    rv: Variable, fixed: Sequence[Variable], terms: Sequence[Variable], model: pm.Model
) -> bool:
    """Whether each use multiplies it by something of other parameters alone. That is how a
    non-centred effect is written, and the product's prior then has an unknown parameter."""
    stages = [v for v in ancestors(terms) if v.owner and isinstance(v.owner.op, Stages)]
    leaves, unscaled, found = [*model.basic_RVs, *stages], {rv}, False
    symbols = [v for v in ancestors(terms, leaves) if v.owner is None and not hasattr(v, "data")]
    leaves += [v for v in symbols if not hasattr(v, "get_value")]
    for node in nodes_between(leaves, terms):
        if unscaled.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        factors = used(leaves, [v for v in node.inputs if v not in unscaled])
        is_product = isinstance(op, scalar.Mul | scalar.TrueDiv | math.Dot)
        if is_product and factors and set(factors) <= set(fixed) - {rv}:
            found = True
        elif (is_product and not factors) or isinstance(op, (*_LINEAR, scalar.Identity)):
            unscaled.update(node.outputs)
        else:
            return False
    return found and unscaled.isdisjoint(terms)

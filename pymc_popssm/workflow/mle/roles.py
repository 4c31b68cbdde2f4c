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
from pymc_popssm.compile.graphs import Evaluator, is_real, nodes_between, rebuild, used_by_value
from pymc_popssm.distributions.likelihood import Likelihood
from pymc_popssm.dynamics.variables import PathRV, Stages, SurveyRV, is_path
from pymc_popssm.errors import Refusal
from pymc_popssm.workflow.forecasting.series import imputed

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
_PRODUCTS = (scalar.Mul, scalar.TrueDiv, math.Dot)
#: These are as good as linear, unless they bring in another variable.
_ARITHMETIC = (*_PRODUCTS, *_compat.PUT_OPS, scalar.Add, scalar.Sub, scalar.Neg)


class Roles(NamedTuple):
    """Random variables. One that no datum depends on integrates to one, and is left out."""

    parameters: tuple[Variable, ...]
    effects: tuple[Variable, ...]
    paths: tuple[Variable, ...]


def find_effects(model: pm.Model) -> tuple[list[Variable], list[Variable]]:
    """The variables but paths whose prior has an unknown parameter, in a centred form or not, with
    any imputed data. Also those that only multiply each other, so that either may be the effect."""
    others, gaps = [rv for rv in model.free_RVs if not is_path(rv)], imputed(model).values()
    centred = [v for v in others if v in gaps or used_by_value(model.free_RVs, v.owner.inputs)]
    standard = [rv for rv in others if rv not in centred and _is_standard(rv, model)]
    # An effect that is bounded may be an sd. Any other is a latent covariate.
    bounded = [rv for rv in centred if rv not in gaps and model.rvs_to_transforms[rv]]
    scales, terms = {*others} - {*centred} | {*bounded}, _written_out(model)
    scaled = [rv for rv in standard if _is_scaled(rv, scales, terms, model)]
    sure = [rv for rv in scaled if _is_scaled(rv, scales - {*scaled}, terms, model)]
    rest = [rv for rv in scaled if rv not in sure]
    return centred + sure, [rv for rv in rest if _is_scaled(rv, scales - {*sure}, terms, model)]


def find_roles(model: pm.Model, random: Sequence[str] | None = None) -> Roles:
    """``random`` names the effects, in place of those that would be found."""
    others = [rv for rv in model.free_RVs if not is_path(rv)]
    if random is None:
        effects, doubtful = find_effects(model)
        if doubtful:
            raise ValueError(
                f"{[rv.name for rv in doubtful]} multiply each other, so any may be the random "
                "effect. List all that is to be integrated out in `random=`."
            )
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


def _is_standard(rv: Variable, model: pm.Model) -> bool:
    """Whether it is an array about zero with no scale of its own to estimate: standard normals or
    Student's t, or unbounded with a joint prior, such as a walk."""
    op, example = rv.owner.op, Evaluator()
    if isinstance(op, pm.Normal.rv_type | pm.StudentT.rv_type):
        is_unit: Any = np.all(example(op.dist_params(rv.owner)[-1]) == 1)
    elif isinstance(op, pm.ZeroSumNormal.rv_type):
        is_unit = np.all(example(op.dist_params(rv.owner)[0]) == 1)
    else:
        is_unit = getattr(op, "ndim_supp", 0) and is_real(rv) and not model.rvs_to_transforms[rv]
    return bool(is_unit and np.size(example(rv)) > 1 and not np.any(example(rv)))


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
    rv: Variable, scales: set[Variable], terms: Sequence[Variable], model: pm.Model
) -> bool:
    """Whether each use multiplies it by something of the other ``scales`` alone. That is how a
    non-centred effect is written, and the product's prior then has an unknown parameter."""
    stages = [v for v in ancestors(terms) if v.owner and isinstance(v.owner.op, Stages)]
    leaves, unscaled, found = [*model.basic_RVs, *stages], {rv}, False
    symbols = [v for v in ancestors(terms, leaves) if v.owner is None and not hasattr(v, "data")]
    leaves += [v for v in symbols if not hasattr(v, "get_value")]
    for node in nodes_between(leaves, terms):
        if unscaled.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        factors = used_by_value(leaves, [v for v in node.inputs if v not in unscaled])
        if isinstance(op, _PRODUCTS) and factors and set(factors) <= scales - {rv}:
            found = True
        elif isinstance(op, (*_LINEAR, scalar.Identity, *(() if factors else _ARITHMETIC))):
            unscaled.update(node.outputs)
        else:
            return False
    return found and unscaled.isdisjoint(terms)

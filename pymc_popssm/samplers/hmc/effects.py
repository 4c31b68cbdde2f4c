"""Hierarchical effects, in coordinates that suit them whether their sd is large or near zero.

Data that bear on an effect u act roughly like a Gaussian, ``pull u - precision u^2 / 2``. A sampler
moves u, standardised under that and its prior together. This is the non-centred form where the
sd is small, and the centred one where it is large (Papaspiliopoulos, Roberts and Sköld 2007),
whichever the user wrote. Warm-up learns the Gaussians; any will give the exact posterior.
"""

import collections
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import Evaluator, nodes_between, placeholder, used
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared.posterior import Point, Vector

#: The transform that makes a distribution one of location and scale, which are its last parameters.
_TRANSFORMS = {
    pm.Normal.rv_type: None,
    pm.StudentT.rv_type: None,
    pm.Laplace.rv_type: None,
    pm.Logistic.rv_type: None,
    pm.MvNormal.rv_type: None,
    pm.LogNormal.rv_type: "log",
}


_SERIES, _VAGUE = (RandomWalkRV, AutoRegressiveRV), (0.0, 10.0)


@dataclasses.dataclass(eq=False)
class Effect:
    """``graphs`` are the prior mean and sd of the value variable, and then the offset and factor
    that make the effect from it. A correlated effect has a covariance for an sd.

    A random walk or an autoregression has each element's own mean and sd, given those before it,
    and a fifth graph: the coefficients of its lags.

    Any other prior is not ``described``. Its graphs are those of a vague normal one,
    and its Gaussian is as wide as its elements are spread.
    """

    rv: Variable
    value: Variable
    shape: tuple[int, ...]
    graphs: Tensors
    is_hierarchical: bool
    in_logs: bool
    described: bool

    def __post_init__(self) -> None:
        self.is_serial = len(self.graphs) > 4
        is_joint = self.described and isinstance(self.rv.owner.op, pm.MvNormal.rv_type)
        self.is_correlated = self.is_serial or is_joint
        self.position, self.pull, self.precision = (
            placeholder("float64", self.shape) for _ in range(3)
        )

    def affine(self, graphs: Tensors) -> tuple[Variable, Variable]:
        """The value at a position of zero, and its slope. A correlated effect's slopes have one
        more axis, for the position's last."""
        if self.is_correlated:
            size = self.shape[-1]
            probes = np.eye(size + 1, size).reshape(-1, *[1] * (len(self.shape) - 1), size)
            values = self.correlated(graphs, pt.constant(probes + np.zeros(self.shape)))[0]
            return values[-1], pt.moveaxis(values[:-1] - values[-1], 0, -1)
        mean, sd, offset, factor = graphs
        a, b = _narrowed(offset + factor * mean, factor * sd, self.pull, self.precision)
        return self._shaped(mean + sd * a), self._shaped(sd * b)

    def _shaped(self, graph: Variable) -> Variable:
        return pt.specify_shape(pt.broadcast_to(graph, self.shape), self.shape)

    def correlated(
        self, graphs: Tensors, given: Variable, inverse: bool = False
    ) -> tuple[Variable, Variable]:
        """The value at a position, or the position at a value; and each element's slope.

        Along the last axis, each element's prior is its conditional given those before it.
        """
        shape, size = (*given.type.shape[: -len(self.shape)], *self.shape), self.shape[-1]
        mean, given = (
            pt.specify_shape(pt.broadcast_to(v, shape), shape) for v in (graphs[0], given)
        )
        if self.is_serial:
            return self._serial(mean, graphs[1], graphs[4], given, inverse)
        root = pt.specify_shape(pt.linalg.cholesky(graphs[1]), (size, size))

        def one(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            [means], (given, pull, precision, column, which) = carried, rows
            mean, sd = (means * which).sum(-1), (column * which).sum()
            a, b = _narrowed(mean, sd, pull, precision)
            z = (given - mean) / sd if inverse else a + b * given
            result = (z - a) / b if inverse else mean + sd * z
            return [means + z[..., None] * column], [result, sd * b]

        rows = [pt.moveaxis(v, -1, 0) for v in (given, self.pull, self.precision)]
        results = recur(one, [mean], [*rows, root.T, pt.constant(np.eye(size))], size)[1]
        return pt.moveaxis(results[0], 0, -1), pt.moveaxis(results[1], 0, -1)

    def _serial(
        self, mean: Variable, sd: Variable, rho: Variable, given: Variable, inverse: bool
    ) -> tuple[Variable, Variable]:
        order, size = rho.type.shape[-1], self.shape[-1]
        shape = (*given.type.shape[:-1], order)

        def one(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            [lags], (given, mean, sd, pull, precision, has_lags) = carried, rows
            mean += has_lags * (rho * lags).sum(-1)
            a, b = _narrowed(mean, sd, pull, precision)
            value = given if inverse else mean + sd * (a + b * given)
            lags = pt.concatenate([value[..., None], lags[..., :-1]], axis=-1)
            result = ((given - mean) / sd - a) / b if inverse else value
            return [pt.specify_shape(lags, shape)], [result, sd * b]

        rows = [given, mean, self._shaped(sd), self.pull, self.precision]
        rows = [pt.moveaxis(v, -1, 0) for v in (*rows, pt.constant(np.arange(size) >= order))]
        results = recur(one, [pt.constant(np.zeros(shape))], rows, size)[1]
        return pt.moveaxis(results[0], 0, -1), pt.moveaxis(results[1], 0, -1)


def _narrowed(
    mean: Variable, sd: Variable, pull: Variable, precision: Variable
) -> tuple[Variable, Variable]:
    """The mean and sd of an effect, standardised by its prior, given a Gaussian for its data."""
    variance = 1 / (1 + sd * sd * precision)
    return sd * (pull - precision * mean) * variance, pt.sqrt(variance)


def find_effects(model: pm.Model, parameters: Sequence[Variable], point: Point) -> list[Effect]:
    """The arrays among the parameters that have a prior of location and scale, or no transform."""
    paths, found = list(filter(is_path, model.free_RVs)), []
    for rv in model.free_RVs:
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        if value not in parameters or point[value.name].size < 2 or used(paths, rv.owner.inputs):
            continue
        prior, shape = _location_and_scale(rv, transform, model), point[value.name].shape
        if prior is None and transform is not None:
            continue
        mean, sd, *lags = (prior := prior or _series(rv, shape, model)) or _VAGUE
        graphs = [pt.as_tensor(v).astype("float64") for v in (mean, sd, 0.0, 1.0, *lags)]
        hierarchical = bool(used(model.free_RVs, graphs[1:2]))
        found.append(
            Effect(rv, value, shape, graphs, hierarchical, transform is not None, bool(prior))
        )

    users = collections.defaultdict(list)
    for node in nodes_between((), model.basic_RVs + model.potentials):
        for v in node.inputs:
            users[v].append(node)
    others, example = paths + [effect.rv for effect in found if effect.described], Evaluator()
    for effect in found:
        is_normal = effect.described and type(effect.rv.owner.op) is pm.Normal.rv_type
        if is_normal and not effect.is_hierarchical:
            _find_scaling(effect, users, others, model.free_RVs, example)
    return found


def _location_and_scale(rv: Variable, transform: Any, model: pm.Model) -> Tensors | None:
    op = rv.owner.op
    if _TRANSFORMS.get(type(op), "") != getattr(transform, "name", None):
        return None
    mean, sd = op.dist_params(rv.owner)[-2:]
    if not isinstance(op, pm.MvNormal.rv_type):
        return [mean, sd]
    is_shared = all(sd.type.broadcastable[:-2]) and used(model.free_RVs, [sd])
    return [mean, sd[(0,) * (sd.ndim - 2)]] if is_shared else None


def _series(rv: Variable, shape: tuple[int, ...], model: pm.Model) -> Tensors | None:
    """The means, sds and lags of a random walk or an autoregression whose sd is unknown."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if not isinstance(op, _SERIES) or op.ndim_supp != 1:
        return None
    if isinstance(op, RandomWalkRV):
        priors = (_location_and_scale(v, None, model) for v in inputs[:2])
        first, later = (prior and [pt.moveaxis(v, 0, -1) for v in prior] for prior in priors)
        rho = pt.constant(np.ones(1))
    else:
        first = _location_and_scale(inputs[2], None, model)
        later = [inputs[0][..., :1] * float(op.constant_term), inputs[1][..., None]]
        rho = pt.specify_shape(
            inputs[0][..., -op.ar_order :], [*[None] * (inputs[0].ndim - 1), op.ar_order]
        )
    if later is None or not used(model.free_RVs, later[1:]):
        return None
    lengths = rho.type.shape[-1], shape[-1] - rho.type.shape[-1]
    parts = (
        [
            pt.broadcast_to(v, (*shape[:-1], n)).astype("float64")
            for v, n in zip(pair, lengths, strict=True)
        ]
        for pair in zip(first or _VAGUE, later, strict=True)
    )
    return [*(pt.concatenate(each, axis=-1) for each in parts), rho]


def _find_scaling(
    effect: Effect,
    users: Mapping[Variable, list[Apply]],
    others: Tensors,
    parameters: Tensors,
    example: Evaluator,
) -> None:
    """Recognise ``offset + factor * z``, which is how a non-centred effect is written."""

    def operands(v: Variable, kind: type) -> tuple[Variable | None, Tensors]:
        """The one use of v, if it is of this kind, and those of its operands that can serve."""
        if len(users[v]) != 1 or not isinstance(getattr(users[v][0].op, "scalar_op", None), kind):
            return None, []
        free = [x for x in users[v][0].inputs if not used(others, [x])]
        fit = [x for x in free if np.broadcast_shapes(np.shape(example(x)), shape) == shape]
        return users[v][0].outputs[0], [x for x in fit if x.ndim == len(shape)]

    shape = effect.shape
    product, factors = operands(effect.rv, ps.Mul)
    if product is None or len(factors) + 1 != len(product.owner.inputs):
        return
    if used(parameters, factors):
        offsets, total = [], product
        while total is not None:
            total, terms = operands(total, ps.Add)
            offsets += terms
        effect.graphs[2:] = (
            pt.add(effect.graphs[2], 0.0, *offsets),
            pt.mul(effect.graphs[3], *factors),
        )
        effect.is_hierarchical = True


def first_centring(effects: Vector) -> Vector:
    """Keeps each effect within a unit or so of these values, however wide its prior starts."""
    return np.array([np.nan_to_num(effects), np.ones_like(effects)])


def learn_centring(
    old: Vector, effects: Vector, slopes: Vector, residuals: Vector, groups: Sequence[Effect]
) -> Vector:
    """New pulls and precisions, from warm-up draws in rows.

    ``slopes`` are the effects' slopes in their positions, and ``residuals`` the gradient in those
    positions less a standard normal's. That is what the old Gaussians left unexplained, and a
    straight line through it gives the new ones. Poorly fitted lines lean on their group's.
    """
    pull, precision = old
    weights = slopes * slopes + 1e-300
    gradients = residuals * slopes / weights + pull - precision * effects
    weights /= weights.sum(axis=0)
    centre, level = ((weights * v).sum(axis=0) for v in (effects, gradients))
    x, y = effects - centre, gradients - level
    spread = (weights * x * x).sum(axis=0) + 1e-300
    found = -(weights * x * y).sum(axis=0) / spread
    noise = (weights * np.square(y + found * x)).sum(axis=0) / spread * 2 / len(effects)
    start = 0
    for effect in groups:
        own = slice(start, start := start + math.prod(effect.shape))
        if not effect.described:
            found[own], level[own] = 1 / (effects[:, own].var() + 1e-100), 0.0
            continue
        between = max(found[own].var() - noise[own].mean(), 0.1 * noise[own].mean(), 1e-300)
        typical = np.average(found[own], weights=1 / (noise[own] + between))
        found[own] += (typical - found[own]) * noise[own] / (noise[own] + between)
    found = np.maximum(found, 0)
    new = np.array([level + found * centre, found])
    return np.where(np.isfinite(new).all(axis=0), new, old)

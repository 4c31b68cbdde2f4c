"""The joint density of the data and of all that is integrated out, compiled.

A *position* is one vector: the unconstrained parameters; the effects and the paths' latent normals;
the paths' stages; and a Lagrange multiplier for each stage. The stages are free, and the
multipliers tie them to the transition, so an entry meets only its own year and the next.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType

from pymc_popssm import _compat
from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import (
    building_quickly,
    is_real,
    joined,
    placeholder,
    rebuild,
    same_operation,
    split,
    used,
)
from pymc_popssm.compile.ops import Compiled, HandlerCall
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics import rules
from pymc_popssm.dynamics.families import counts, family_of
from pymc_popssm.dynamics.scan import for_each
from pymc_popssm.dynamics.variables import Stages, SurveyLogp
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.forward import GRADIENT
from pymc_popssm.samplers.filters.forward.filter import ForwardFilter
from pymc_popssm.samplers.filters.forward.trellis import TooLarge, check_cost
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.shared.posterior import Point, Posterior, Vector
from pymc_popssm.samplers.shared.work import MILLISECOND
from pymc_popssm.workflow.mle.roles import Roles

#: The most work that one sum over counts may take. A fit needs a few hundred.
_LONGEST_SUM = 100 * MILLISECOND


class _Path:
    """A population's symbols, each with a leading axis of years or of intervals."""

    def __init__(self, node: Apply, vectors: Tensors, inputs: Tensors) -> None:
        self.dynamics = dynamics = node.op.dynamics
        self.vectors, self.inputs = vectors, inputs
        self.normals = {d: placeholder("float64", dynamics.normal_shape(d)) for d in dynamics.draws}
        shapes = [(len(dynamics.years), *v.type.shape) for v in dynamics.state]
        self.stages = [placeholder("float64", shape) for shape in shapes]
        self.multipliers = [v.type() for v in self.stages]
        self.has_counts = not all(map(is_real, dynamics.state + vectors))

    def years(self, inputs: Tensors, stages: Tensors, smooth: bool) -> tuple[Any, Tensors, Tensors]:
        """The normals' log-density, the draws, and the stages that each year makes of the given
        ones of the year before. No year waits for another."""
        dynamics, rule = self.dynamics, rules.RELAXED if smooth else rules.FROM_NORMAL
        given = dict(zip(dynamics.rows + dynamics.shared, inputs, strict=True))
        given |= {v: x[:-1] for v, x in zip(dynamics.state, stages, strict=True)}
        given |= {placeholder("float64", d.normal_shape): z for d, z in self.normals.items()}
        normals = dict(zip(dynamics.draws, list(given)[-len(self.normals) :], strict=True))
        # New symbols, as counts may have become real.
        symbols = {v: placeholder(x.dtype, v.type.shape) for v, x in given.items()}
        given, made = {symbols[v]: x for v, x in given.items()}, []
        for year, n in ((dynamics.initial, 1), (dynamics.transition, len(dynamics.years) - 1)):
            own = {draw: symbols[normals[draw]] for draw in year.draws}
            outcome = year.apply(rule, dict(symbols), own)
            invalid = [] if smooth else [(x - x).sum() for x in outcome.values]  # NaN if so
            graphs = [pt.add(outcome.total, 0.0, *invalid), *outcome.values]
            graphs += dynamics.as_state(outcome.stages, rule.is_exact)
            made.append(for_each(graphs, given, n))
        (first, later), n = made, len(stages)
        logp = first[0].sum() + later[0].sum()
        logp -= sum(0.5 * (z * z + math.log(2 * math.pi)).sum() for z in self.normals.values())
        values = [x[0] for x in first[1:-n]] + later[1:-n]
        return (
            logp,
            values,
            [pt.join(0, *pair) for pair in zip(first[-n:], later[-n:], strict=True)],
        )


class Joint(Posterior):
    """``keys`` are the `Roles`, and then a `SiteView` of each population that is summed out.

    ``smooth`` gives the Lagrangian and its gradient, with a real surrogate for each count. In the
    multipliers, that gradient is what the stages lack of those that the transition makes. ``exact``
    gives the density and the same gaps, with whole counts.
    """

    reads_deterministics = True

    def __init__(self, model: pm.Model, keys: Sequence[Any], point: Point) -> None:
        roles: Roles = keys[0]
        self.views: list[SiteView] = list(keys[1:])
        own = [v for view in self.views for v in view.own]
        paths = [rv for rv in roles.paths if rv not in own]
        self.estimated, self.effects = roles.parameters, roles.effects
        values = [model.rvs_to_values[rv] for rv in (*self.estimated, *self.effects, *paths)]
        super().__init__(model, values, point)
        self._unknown = [v for v in model.value_vars if v not in values]
        self.context = list(self._symbols)
        self._free_of, self._starts = self._unconstrained(model)

        sources = [*self.effects, *model.observed_RVs, *model.potentials]
        sources = [v for v in sources if v not in own]
        self._terms, fixed_leaves = self.lift(self.log_terms(model, sources)), []
        for i, view in enumerate(self.views):
            given = view.graphs(model, self)
            self._terms.append(HandlerCall(i)(view.factors.leaves(given, True))[0])
            fixed_leaves.append(view.factors.leaves(given, False))
        self.fixed_leaves = self.program([], fixed_leaves) if self.views else None
        self._paths = [
            _Path(
                node,
                [model.rvs_to_values[rv] for rv in node.outputs[1:]],
                self.lift(model.replace_rvs_by_values(node.inputs[1:])),
            )
            for node in self.nodes
        ]
        self.has_counts = any(path.has_counts for path in self._paths)
        self._lay_out()
        self.smooth = self._smooth()
        self._reports: dict[tuple[Variable, ...], Program] = {}

    def _unconstrained(self, model: pm.Model) -> tuple[dict[Variable, Variable], dict]:
        """A variable whose transform was switched off still keeps to its support. Returns a graph
        for its value, and the position's symbol and start for each value variable."""
        graphs, starts = {}, {}
        for rv in self.estimated + self.effects:
            value, transform = model.rvs_to_values[rv], _compat.default_transform(rv)
            symbol, start = placeholder("float64", self._shapes[value]), value
            graphs[value] = symbol
            if rv in self.estimated and transform and model.rvs_to_transforms[rv] is None:
                start = self.plain([transform.forward(value, *rv.owner.inputs)])[0]
                graphs[value] = self.plain([transform.backward(symbol, *rv.owner.inputs)])[0]
            graphs[value], starts[symbol] = graphs[value].astype(value.dtype), start
        return graphs, starts

    def _lay_out(self) -> None:
        def size(symbols: Sequence[Variable]) -> int:
            return sum(math.prod(v.type.shape) for v in symbols)

        normals = [z for path in self._paths for z in path.normals.values()]
        stages = [x for path in self._paths for x in path.stages]
        multipliers = [x for path in self._paths for x in path.multipliers]
        self._position = [*self._starts, *normals, *stages, *multipliers]
        self.n_parameters = size(self._position[: len(self.estimated)])
        self.n_stages, self.size = size(stages), size(self._position)
        #: The number of effects and latent normals, which is the dimension of the integral.
        self.n_random = self.size - self.n_parameters - 2 * self.n_stages
        of_normals, of_stages, first = [np.full(self.n_random - size(normals), -1)], [], 0
        places = split(np.arange(self.n_stages), [x.type.shape for x in stages])
        firsts = [np.broadcast_to(x[:1], x.shape) for x in places]
        for path in self._paths:
            dynamics = path.dynamics
            of_normals += [first + dynamics.normal_years(draw) for draw in dynamics.draws]
            of_stages += [first + np.indices(x.type.shape)[0] for x in path.stages]
            first += len(dynamics.years)
        #: For the random entries and the stages: the year, counted on from one population to the
        #: next, so that a stage reads no later one. An effect has -1.
        self.years = np.concatenate(of_normals + of_stages, axis=None)
        #: For each entry of the stages, that of its first year.
        self.first_years = np.concatenate([np.empty(0, int), *firsts], axis=None)

    def _at_position(self, graphs: Tensors, smooth: bool) -> tuple[Tensors, Tensors, Tensors]:
        """The graphs; each path's log-density; and the gap of each stage."""
        mapping = dict(self._free_of)
        stages_of: dict[Variable, Tensors] = {}
        smooth = smooth and self.has_counts

        def build(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
            if isinstance(node.op, Stages) and node.inputs[0] in stages_of:
                return stages_of[node.inputs[0]]
            if list(map(is_real, inputs)) == list(map(is_real, node.inputs)):
                return same_operation(node, inputs)
            if isinstance(node.op, SurveyLogp) and family_of(node.op.survey.dist) is counts.Poisson:
                return Compiled.relaxed(node.op, inputs, relax)  # its surrogate lacks a constant
            return relax(node, inputs)

        logps, gaps = [], []
        for path in self._paths:
            stages = [
                x if smooth or is_real(v) else pt.round(x).astype(v.dtype)
                for v, x in zip(path.dynamics.state, path.stages, strict=True)
            ]
            logp, values, made = path.years(rebuild(path.inputs, mapping, build), stages, smooth)
            stages_of[path.vectors[0]] = stages
            for vector, packed in zip(path.vectors, path.dynamics.pack(values), strict=True):
                mapping[vector] = packed if smooth else packed.astype(vector.dtype)
            logps.append(logp)
            gaps += [new - old for new, old in zip(made, path.stages, strict=True)]
        return rebuild(graphs, mapping, build), logps, gaps

    def _smooth(self) -> Program:
        terms, logps, gaps = self._at_position(self._terms, smooth=True)
        multipliers = [x for path in self._paths for x in path.multipliers]
        ties = [gap * x for gap, x in zip(gaps, multipliers, strict=True)]
        terms = [term.sum() for term in terms + logps + ties]
        try:
            gradient = pull_back(terms, [1.0] * len(terms), self._position)
        except NotImplementedError:
            gradient = [NullType()()]
        if any(isinstance(v.type, NullType) for v in gradient):
            raise Refusal("Some term of the model has no gradient, which `find_mle` needs.")
        return self.program(self._position, [joined(terms).sum(), *gradient])

    @functools.cached_property
    def exact(self) -> Program:
        with building_quickly():
            terms, logps, gaps = self._at_position(self._terms, smooth=False)
            return self.program(self._position, [joined(terms + logps).sum(), *gaps])

    def report(self, model: pm.Model, variables: Sequence[Variable]) -> Program:
        """From a position to these variables of the model."""
        if (key := tuple(variables)) not in self._reports:
            graphs = model.replace_rvs_by_values(list(variables))
            for variable, graph in zip(variables, graphs, strict=True):
                if used(self._unknown, [graph]):
                    raise ValueError(
                        f"{variable.name!r} depends on what was summed out, or on what no datum "
                        "bears on. To draw it, fix the estimates with `pm.do`, and sample."
                    )
            with building_quickly():
                outputs = self._at_position(self.plain(graphs), smooth=True)[0]
                self._reports[key] = self.program(self._position, outputs)
        return self._reports[key]

    def start(self, point: Point) -> Vector:
        """The point's parameters and effects, with zeros for the rest."""
        known = np.concatenate([[], *map(self.evaluator(point), self._starts.values())], axis=None)
        return np.concatenate([known, np.zeros(self.size - len(known))])


class _Sum:
    """Answers a program's callbacks for one population's likelihood, by the forward algorithm."""

    def __init__(self, view: SiteView, fixed_leaves: Vector) -> None:
        sites = np.arange(len(view.factors.nodes))
        windows = view.first_windows(sites)
        check_cost(view.factors, windows, _LONGEST_SUM)
        self._forward = ForwardFilter(view.factors, sites, windows)
        self._forward.load(fixed_leaves, view.factors.n_varying)
        self._n_calls = 0
        self.refusal: Refusal | None = None

    def __call__(self, leaves: Vector, out: Vector) -> None:
        """Counts that range too widely have no value. A search then turns back."""
        forward, out[:] = self._forward, np.nan
        if np.isnan(leaves).all() and len(leaves):
            return
        forward.load(leaves)
        self._n_calls += 1
        try:
            if self._n_calls > 1 and not forward.run()[0] > -math.inf:
                return
            forward.log_likelihood(limit=_LONGEST_SUM)
        except TooLarge as refusal:
            self.refusal = refusal
            return
        out[:] = forward.run(GRADIENT)[: len(out)]


class JointEvaluator:
    """One fit's working copy, with the data as they were when it was made."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self._data = joint, [np.array(x) for x in joint.context_values({})]
        self.sums: dict[int, _Sum] = {}
        if joint.fixed_leaves is not None:
            leaves = joint.fixed_leaves(*self._data)
            self.sums = dict(enumerate(map(_Sum, joint.views, leaves)))
        self._smooth = self.workspace(joint.smooth)

    def workspace(self, program: Program) -> Workspace:
        workspace = Workspace(program, self.sums)
        workspace["context"][:] = np.concatenate([[], *self._data], axis=None)
        return workspace

    def __call__(self, position: Vector) -> tuple[float, Vector]:
        """The Lagrangian and its gradient. It is -inf unless both are finite."""
        self._smooth.run_at(position)
        out = self._smooth.memory[self.joint.smooth.outputs.span]
        return float(out[0]) if np.isfinite(out).all() else -math.inf, out[1:].copy()

    def gradients(self, positions: Vector) -> Vector:
        return self._smooth.run_rows(positions)[:, 1:]

    def check_sums(self, point: Point) -> None:
        """Raises `TooLarge` if some counts cannot be summed out at this point."""
        self(self.joint.start(point))
        for each in self.sums.values():
            if each.refusal is not None:
                raise each.refusal

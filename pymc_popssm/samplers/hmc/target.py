"""A model's posterior with each path written as latent normals, compiled for gradient samplers.

A *position* is one vector: the unconstrained parameters, the latent normals of the draws, and last
the values of the draws that have only a few levels. Gradients are for all but that last part.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.gradients import pull_back
from pymc_popssm.compile.graphs import placeholder, rebuild, same_operation, split, used
from pymc_popssm.compile.program import Program
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.faults import invalid_draw
from pymc_popssm.dynamics.lookahead import LookAhead
from pymc_popssm.dynamics.variables import Stages
from pymc_popssm.dynamics.year import Draw
from pymc_popssm.samplers.hmc.checks import Check, check_of
from pymc_popssm.samplers.hmc.covariances import find_covariances
from pymc_popssm.samplers.hmc.effects import Effect
from pymc_popssm.samplers.hmc.guided_path import GuidedPath
from pymc_popssm.samplers.hmc.guides import Guides
from pymc_popssm.samplers.shared.posterior import Point, Posterior, Vector, compiled


@dataclasses.dataclass
class _Path:
    """``dynamics`` and ``inputs`` are the guide's, if there is one. ``normals`` has no entry for
    its draw of year effects, whose positions are among the parameters."""

    stored: Dynamics
    dynamics: Dynamics
    vectors: list[Variable]  # PyMC's value variables
    inputs: list[Variable]
    stored_inputs: list[Variable]
    guide: GuidedPath | None
    normals: dict[Draw, Variable]
    ahead: LookAhead | None = None

    def completed(self, inputs: list[Variable], smooth: bool) -> list[Variable]:
        """All that ``dynamics`` takes, given graphs for ``inputs``."""
        return self.ahead.inputs(inputs, smooth) if self.ahead else inputs

    @property
    def effects(self) -> list[Effect]:
        return self.guide.effects if self.guide else []

    def with_effects(self, arrays: list[Variable], of_effects: Mapping[Effect, Variable]) -> list:
        """An array for each draw, from those for each stored draw and for each effect."""
        n = len(self.stored.initial.draws)
        drawn = [self.guide.gather(of_effects)] if self.guide and self.effects else []
        return arrays[:n] + drawn + arrays[n:]

    def without_effects(
        self, arrays: list[Variable], of_effects: Mapping[Effect, Variable]
    ) -> tuple[list[Variable], dict[Effect, Variable]]:
        """The inverse. ``of_effects`` gives the entries that no year reads."""
        if not self.guide or not self.effects:
            return arrays, {}
        n = len(self.stored.initial.draws)
        return arrays[:n] + arrays[n + 1 :], self.guide.scatter(arrays[n], of_effects)


class _Graphs(NamedTuple):
    """Graphs of a position. ``logps`` and ``draws`` are by path, and exact ``logps`` by year."""

    log_jacobian: Variable
    draws: list[list[Variable]]
    parameters: list[Variable]
    logps: list[Variable]
    terms: list[Variable]
    carried: list[Variable]
    effects: list[Variable]
    slopes: list[Variable]
    centres: list[Variable]


class Target(Posterior):
    """Three programs, whose inputs all end with a centring, a reference and the ``context``.

    ``smooth``
        position -> the surrogate's log-density, its gradient, the effects, their slopes, what is
        ``carried``, and the paths as a reference holds them
    ``exact``
        position -> the log-density, the parameters and the paths' vectors, the log-density without
        the effects' change of variable, the ``checks``
    ``to_normals``
        parameters, the paths' vectors, uniform noise -> the position
    """

    is_guided = looks_ahead = False
    #: Whether it holds counts fixed that another step moves.
    is_conditional = False
    #: The number of those.
    n_held = 0
    #: If trajectories carry counts: their terms, and the leaves of those.
    carried: Sequence[Variable] = ()

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        super().__init__(model, variables, point)
        terms = self._read_model(model, compiled(Guides, model, variables, point))
        normals = [(p, d, z) for p in self._paths for d, z in p.normals.items()]
        normals.sort(key=lambda entry: entry[1].levels is not None)
        self._normals = [z for *_, z in normals]
        self._lay_out(normals)

        self.without_gradient: list[str] = []
        self.checks = [
            Check(f"population {p.stored.name!r}", p.stored.years, i)
            for i, p in enumerate(self._paths)
        ]
        self.checks += [check_of(model, source) for source in self.sources]
        self._covariances = find_covariances(model, self.parameters, point)
        positions = {effect.value: effect.position for effect in self.effects}
        positions |= {covariance.value: covariance.position for covariance in self._covariances}
        self._position = [positions.get(v, v) for v in self.parameters] + self._normals
        centring = [e.pull for e in self.effects] + [e.precision for e in self.effects]
        self._tunable = {"centring": centring, "reference": self._lay_out_reference()}
        self.smooth, self.exact = self._smooth(terms), self._exact(terms)
        self.to_normals = self._to_normals()

    def _read_model(self, model: pm.Model, guides: Guides) -> list[Variable]:
        """Find the paths and the effects, and return the other terms."""
        guided = guides.paths if self.is_guided else [None] * len(self.nodes)
        inside = [effect for path in filter(None, guided) for effect in path.effects]
        self.effects = [e for e in guides.effects if e.is_hierarchical and e not in inside]
        self.effects += inside
        #: For each element of each effect: whether it has a centring. A look-ahead needs none for
        #: an effect that only the paths read.
        ahead = [p for p in guides.paths if self.looks_ahead and p.look_ahead]
        known = [e for p in ahead for e in p.effects if e.described and self._only_in_paths(e)]
        self.is_centred = np.repeat(
            np.array([e not in known for e in self.effects], bool),
            np.array([math.prod(e.shape) for e in self.effects], int),
        )
        groups = [e.graphs for e in self.effects]
        for node, guide in zip(self.nodes, guided, strict=True):
            groups += [node.inputs[1:], guide.inputs if guide else []]
        terms = self.log_terms(model, self.sources)
        graphs = model.replace_rvs_by_values([v for group in groups for v in group])
        remaining = iter(self.lift([*terms, *graphs]))
        terms, *groups = ([next(remaining) for _ in group] for group in (terms, *groups))
        self._graphs = {effect: groups.pop(0) for effect in self.effects}
        self._affine = {e: e.affine(self._graphs[e]) for e in self.effects if not e.is_correlated}
        self._paths = []
        for node, guide in zip(self.nodes, guided, strict=True):
            stored, own, inputs = node.op.dynamics, groups.pop(0), groups.pop(0)
            normals = {d: placeholder("float64", stored.normal_shape(d)) for d in stored.draws}
            vectors = [model.rvs_to_values[rv] for rv in node.outputs[1:]]
            path = _Path(stored, stored, vectors, inputs if guide else own, own, guide, normals)
            if guide and self.looks_ahead and guide.look_ahead:
                path.ahead, path.dynamics = guide.look_ahead, guide.look_ahead.dynamics
            elif guide:
                path.dynamics = guide.one_year
            self._paths.append(path)
        return terms

    def _only_in_paths(self, effect: Effect) -> bool:
        graphs = [v for each in self.sources if each is not effect.rv for v in each.owner.inputs]
        stages = [v for v in ancestors(graphs) if v.owner and isinstance(v.owner.op, Stages)]
        return effect.rv not in used([effect.rv, *stages], graphs)

    def _lay_out(self, normals: list[tuple[_Path, Draw, Variable]]) -> None:
        years = [np.full(self.n_parameters, -1)]
        levels = [np.empty((0, 2))]
        for path, draw, _ in normals:
            years.append(path.stored.normal_years(draw).ravel())
            if draw.levels is not None:
                levels.append(np.tile([draw.levels.start, len(draw.levels)], (years[-1].size, 1)))
        #: The year that each entry of a position belongs to; -1 for parameters.
        self.years = np.concatenate(years)
        #: The lowest value and the number of values of each entry that holds a level.
        self.levels = np.concatenate(levels)
        self.size = len(self.years)
        self.n_values = sum(math.prod(self._shapes[v]) for v in self.parameters + self.vectors)
        self.n_smooth = self.size - len(self.levels)
        shapes = [self._shapes[v] for v in self.parameters]
        places = dict(
            zip(self.parameters, split(np.arange(self.n_parameters), shapes), strict=True)
        )
        #: Where each element of each effect lies in a position.
        self.effect_entries = np.array([i for e in self.effects for i in places[e.value].flat], int)
        series = [e for e in self.effects if e.is_serial]
        self.serial_entries = np.array([i for e in series for i in places[e.value].flat], int)
        inside = [i for p in self._paths for e in p.effects for i in places[e.value].flat]
        #: The entries that a guide makes nearly standard normal, given the others.
        self.informed_entries = np.array([*inside, *range(self.n_parameters, self.n_smooth)], int)

    def _lay_out_reference(self) -> list[Variable]:
        """A reference is all the centres, then all their choices of curves, and the trusts."""
        aheads = [path.ahead for path in self._paths if path.ahead]
        centres = [v for ahead in aheads for v in ahead.centres]
        choices = [v for ahead in aheads for v in ahead.is_curved]
        symbols = [*centres, *choices, *(ahead.trust for ahead in aheads)]
        size = sum(math.prod(v.type.shape) for v in symbols)
        entries = [x.ravel() for x in split(np.arange(size), [v.type.shape for v in symbols])]
        curves = [curve for ahead in aheads for curve in ahead.curves]
        #: For each array that has a curve: that, and the entries of its centre and of its choices.
        self.curves = [
            x for x in zip(curves, entries, entries[len(curves) :], strict=False) if x[0]
        ]
        self.trust_entries = np.arange(size - len(aheads), size)
        return symbols

    def _graphs_at(self, terms: list[Variable], smooth: bool) -> _Graphs:
        mapping: dict[Variable, Variable] = {}
        stages_of: dict[Variable, list[Variable]] = {}

        def build(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
            if isinstance(node.op, Stages) and node.inputs[0] in stages_of:
                return stages_of[node.inputs[0]]
            return relax(node, inputs) if smooth else same_operation(node, inputs)

        positions = {effect: effect.position for effect in self.effects}
        logps, draws, centres, normals = [], [], [], dict(positions)
        for path in self._paths:
            inputs = path.completed(rebuild(path.inputs, mapping, build), smooth)
            given = path.with_effects([*path.normals.values()], positions)
            stages, values, parts = path.dynamics.from_normals(given, inputs, smooth)
            centres += [*values, *stages] if path.ahead else []
            if path.guide and path.effects:  # their priors are among the other terms
                n, (mean, sd) = len(path.stored.initial.draws), path.guide.effect_moments(inputs)
                values[n] = (values[n] - mean) / sd
                parts[n].append(0.5 * pt.sqr(values[n]))
            if smooth:
                logps.append(_total([term for part in parts for term in part]))
            else:  # an invalid draw is NaN
                pairs = zip(parts, values, strict=True)
                logps.append(path.dynamics.by_year([[*part, x - x] for part, x in pairs]))
            values, drawn = path.without_effects(values, positions)
            normals |= drawn
            stages_of[path.vectors[0]] = stages
            for vector, packed in zip(path.vectors, path.stored.pack(values), strict=True):
                mapping[vector] = packed if smooth else packed.astype(vector.dtype)
            draws.append(values)
        terms, carried = (rebuild(each, mapping, build) for each in (terms, self.carried))

        natural: dict[Variable, Variable] = {}
        effects, slopes, jacobian = [], [], []
        for covariance in self._covariances:
            natural[covariance.value], log_jacobian = covariance.at_position()
            jacobian.append(log_jacobian)
        for effect, graphs in self._graphs.items():
            if effect.is_correlated:
                value, slope = effect.correlated(graphs, normals[effect])
            else:
                base, slope = self._affine[effect]
                value = base + slope * normals[effect]
            natural[effect.value] = pt.specify_shape(rebuild([value], natural)[0], effect.shape)
            effects.append(graphs[2] + graphs[3] * value)
            slopes.append(graphs[3] * slope)
            jacobian.append(pt.log(slope))
        groups = self.parameters, logps, terms, carried, effects, slopes, centres
        [log_jacobian], *draws = (rebuild(each, natural) for each in ([_total(jacobian)], *draws))
        return _Graphs(log_jacobian, draws, *(rebuild(group, natural) for group in groups))

    def _gradient(self, terms: list[Variable], labels: list[str], wrt: list[Variable]) -> list[Any]:
        """The gradient of the terms that have one. Leaving one out costs acceptance only."""

        def of(chosen: list[Variable]) -> list[Variable] | None:
            try:
                products = pull_back(chosen, [1.0] * len(chosen), wrt)
            except NotImplementedError:
                return None
            return None if any(isinstance(p.type, NullType) for p in products) else products

        if (gradient := of(terms)) is not None:
            return gradient
        usable = [of([term]) is not None for term in terms]
        self.without_gradient = [s for s, keep in zip(labels, usable, strict=True) if not keep]
        return of([term for term, keep in zip(terms, usable, strict=True) if keep]) or []

    def _smooth(self, terms: list[Variable]) -> Program:
        graphs = self._graphs_at(terms, smooth=True)
        labels = [check.label for check in self.checks]
        held = [z for p in self._paths for d, z in p.normals.items() if d.levels is not None]
        terms = [*graphs.logps, *graphs.terms, graphs.log_jacobian]
        gradient = self._gradient(
            terms, [*labels, ""], [v for v in self._position if v not in held]
        )
        others = [v for v in self.context if v not in self._symbols]
        #: Whether another step moves anything that the density reads, and so its centre.
        self.is_tethered = self.is_conditional or bool(used(others, terms))
        outputs = {
            "logp": [_total(terms)],
            "gradient": gradient,
            "effects": graphs.effects + graphs.slopes,
            "count terms": graphs.carried[:1],
            "leaves": graphs.carried[1:],
            "paths": graphs.centres,
        }
        return self.program({"position": self._position, **self._tunable}, outputs, exact=False)

    def _exact(self, terms: list[Variable]) -> Program:
        graphs = self._graphs_at(terms, smooth=False)
        pairs = zip(self._paths, graphs.draws, strict=True)
        vectors = [vector for path, values in pairs for vector in path.stored.pack(values)]
        checks = list(graphs.logps)
        for term, check in zip(graphs.terms, self.checks[len(checks) :], strict=True):
            term = term if check.records is None else check.records.grid(term, 0.0)
            checks.append(term if check.years else term.sum()[None])
        total = _total([*graphs.logps, *graphs.terms])
        outputs = {
            "logp": [total + graphs.log_jacobian],
            "values": graphs.parameters + vectors,
            "model_logp": [total],
            "checks": checks,
        }
        return self.program({"position": self._position, **self._tunable}, outputs)

    def _to_normals(self) -> Program:
        standard = {
            effect: (effect.value - self._affine[effect][0]) / self._affine[effect][1]
            if effect in self._affine
            else effect.correlated(graphs, effect.value, inverse=True)[0]
            for effect, graphs in self._graphs.items()
        }
        noise = {z: z.type() for z in self._normals}
        found = {effect.position: normal for effect, normal in standard.items()}
        found |= {covariance.position: covariance.at_value() for covariance in self._covariances}
        for path in self._paths:
            values = path.with_effects(path.stored.unpack(path.vectors), standard)
            if path.guide and path.effects:
                n, (mean, sd) = (
                    len(path.stored.initial.draws),
                    path.guide.effect_moments(path.inputs),
                )
                values[n] = mean + sd * values[n]
            uniforms = path.with_effects([noise[z] for z in path.normals.values()], standard)
            normals = path.dynamics.to_normals(values, uniforms, path.completed(path.inputs, False))
            normals, drawn = path.without_effects(normals, standard)
            found.update(zip(path.normals.values(), normals, strict=True))
            found |= {effect.position: normal for effect, normal in drawn.items()}
        inputs = {
            "values": self.parameters + self.vectors,
            "uniforms": list(noise.values()),
            **self._tunable,
        }
        return self.program(inputs, {"position": [found.get(v, v) for v in self._position]})

    def effects_at(self, point: Point) -> Vector:
        evaluate = self.evaluator(point)
        effects = [evaluate(g[2] + g[3] * e.value) for e, g in self._graphs.items()]
        return np.concatenate([[], *effects], axis=None)

    def centres_at(self, point: Point) -> Vector:
        """The point's paths, as a reference holds them."""
        graphs = []
        for path in (path for path in self._paths if path.ahead):
            values = path.stored.unpack(path.vectors)
            graphs += path.with_effects(values, {e: e.value for e in path.effects})
            graphs += path.stored.replay(values, path.stored_inputs)
        if not graphs:
            return np.empty(0)
        return np.concatenate(list(map(self.evaluator(point), graphs)), axis=None)

    def explain(self, index: int, point: Point, vectors: Sequence[NDArray[Any]]) -> str | None:
        """Which draw of a path is invalid, given the exact program's vectors for all paths."""
        given = dict(zip(self.vectors, vectors, strict=True))
        path = self._paths[index]
        values = path.stored.unpack([given[v] for v in path.vectors])
        typed = {v.name: np.nan_to_num(value).astype(v.dtype) for v, value in given.items()}
        inputs = list(map(self.evaluator({**point, **typed}), path.stored_inputs))
        return invalid_draw(path.stored, values, inputs)


class GuidedTarget(Target):
    is_guided = True


class LookAheadTarget(Target):
    is_guided = looks_ahead = True


def _total(terms: Sequence[Variable]) -> Variable:
    return pt.add(pt.constant(0.0, dtype="float64"), 0.0, *(term.sum() for term in terms))

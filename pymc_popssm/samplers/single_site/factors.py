"""A model's log-density as a circuit, for steps that update one number at a time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import Evaluator, is_real, placeholder
from pymc_popssm.dynamics.families import Family, counts
from pymc_popssm.dynamics.variables import is_path, stage_source
from pymc_popssm.dynamics.year import Draw, DrawRule
from pymc_popssm.kernels import circuit as ops
from pymc_popssm.samplers.shared.conjugacy import Conjugate
from pymc_popssm.samplers.shared.posterior import Point, Posterior
from pymc_popssm.samplers.single_site.circuit import Circuit, Scalar, Terms
from pymc_popssm.samplers.single_site.splits import Cohorts, Split, hideable
from pymc_popssm.samplers.single_site.unroll import Nodes, unroll

_SPLITTING = (counts.Binomial, counts.Multinomial)


@dataclasses.dataclass(frozen=True)
class UpdateRequest:
    """What a step asks for. ``updated`` are random variables, and the rest are as users give
    them."""

    updated: Sequence[Variable]
    integrated: Sequence[Variable] = ()
    products: Sequence[tuple[Variable, Variable]] = ()
    from_transition: bool = False

    def changed(self, model: pm.Model) -> list[Variable]:
        """Every random variable that the step may give a new value."""
        stages = [stage for stage in map(stage_source, self.integrated) if stage is not None]
        paths = {stage.owner.inputs[0].owner for stage in stages}
        rvs = {*self.updated, *self.integrated, *(follower for follower, _ in self.products)}
        return [rv for rv in model.free_RVs if rv in rvs or rv.owner in paths]


class DensityCircuit(Posterior):
    """The step's real variables are on their natural scale here, with no Jacobian.

    ``loaded`` are the nodes of all value variables and data, end to end. ``entering`` then gives
    the node that sets each of the step's other inputs. ``leaving`` is the new values of
    ``changed``, which may use the standard ``normals`` and the ``uniforms``.
    """

    def __init__(self, model: pm.Model, request: UpdateRequest, point: Point) -> None:
        super().__init__(model, model.value_vars, point)
        self.circuit = circuit = Circuit()
        self.variables = self.parameters + self.vectors
        self.changed = request.changed(model)
        self.normals: list[int] = []
        self.uniforms: list[int] = []
        self.splits: list[Split] = []
        #: For a draw that is not a split: a fresh draw from the first normal, and its log-density.
        self.own: dict[int, tuple[int, int]] = {}
        #: For each variable that was integrated out, nodes that must be near zero after leaving.
        self.residuals: dict[str, list[int]] = {}
        self._normal()

        given = {self._symbols.get(v, v): self._inputs(v) for v in self.variables + self.context}
        self.loaded = np.concatenate(list(given.values()), axis=None)
        self._nodes = {rv: given[model.rvs_to_values[rv]] for rv in model.free_RVs}
        natural = {rv: self._natural(model, rv) for rv in self.changed if not is_path(rv)}
        self._nodes |= {rv: self._inputs(model.rvs_to_values[rv]) for rv in natural}
        sites = {rv: self._nodes[rv] for rv in natural}
        for follower, leader in request.products:
            self._nodes[follower] = self._each(ops.DIV, sites[follower], sites[leader])
        given |= {symbol: self._nodes[rv] for rv, symbol in natural.items()}

        terms, starts, ends, stages = self._read(model, natural, given, request.from_transition)
        for follower, leader in request.products:
            starts[follower] = self._each(ops.MUL, starts[follower], starts[leader])
            scales = np.broadcast_to(sites[leader], sites[follower].shape)
            log_scales = self._each(ops.LOG, self._each(ops.ABS, scales))
            terms += self._each(ops.NEG, log_scales).ravel().tolist()
        self.entering = {
            int(site): int(node)
            for rv in natural
            for site, node in zip(sites[rv].flat, starts[rv].flat, strict=True)
        }

        leaving = [ends.get(rv, self._nodes[rv]) for rv in self.changed]
        hidden = self._hidden(request.integrated, stages, terms)
        cohorts = Cohorts(circuit, self.splits, hidden, self._normal)
        self.terms = circuit.split_sum(terms + cohorts.terms)
        self.leaving = [
            cohorts.drawn.get(n, n) for n in np.concatenate(leaving, axis=None).tolist()
        ]
        for rv in request.integrated:
            if stage_source(rv) is None:
                self._integrate(rv, sites[rv])
        #: The node of each number to update, and its name.
        self.sites = {
            int(node): rv.name + (str(list(index)) if index else "")
            for rv in request.updated
            for index, node in np.ndenumerate(self._nodes[rv])
            if node not in hidden
        }

    def _normal(self) -> int:
        self.normals.append(self.circuit.input())
        return self.normals[-1]

    def _inputs(self, variable: Variable) -> Nodes:
        shape, whole = self._shapes[variable], not is_real(variable)
        nodes = [self.circuit.input(whole) for _ in np.ndindex(shape)]
        return np.array(nodes, np.int64).reshape(shape)

    def _each(self, op: int, *arrays: Nodes) -> Nodes:
        apply = np.vectorize(lambda *args: self.circuit.apply(op, *map(int, args)), [np.int64])
        return apply(*arrays)

    def _natural(self, model: pm.Model, rv: Variable) -> Variable:
        value = model.rvs_to_values[rv]
        if is_real(rv) and np.shape(Evaluator()(rv)) != self._shapes[value]:
            raise ValueError(
                f"The entries of {rv.name!r} are tied together, so they cannot be updated one at a "
                "time. Leave it to NUTS."
            )
        return value.type(rv.name)

    def _read(
        self, model: pm.Model, natural: Mapping[Variable, Variable], given: Any, fresh: bool
    ) -> tuple[list[int], dict[Variable, Nodes], dict[Variable, Nodes], dict[Variable, Nodes]]:
        """All terms but the splits'; the natural values of the step's variables, from their value
        variables and back; and every stage."""
        values: dict[str, Any] = {
            "rvs_to_values": model.rvs_to_values | natural,
            "rvs_to_transforms": model.rvs_to_transforms | dict.fromkeys(natural),
        }
        rvs = [v for v in self.sources if v not in model.potentials]
        graphs = {"terms": list(transformed_conditional_logp(rvs, **values)) if rvs else []}
        graphs["terms"] += replace_rvs_by_values(model.potentials, **values)
        graphs["starts"] = model.replace_rvs_by_values(list(natural))
        forward = [
            transform.forward(rv, *rv.owner.inputs) if transform else rv
            for rv, transform in ((rv, model.rvs_to_transforms[rv]) for rv in natural)
        ]
        stages = [v for v in model.deterministics if stage_source(v) is not None]
        graphs["ends"] = replace_rvs_by_values(forward, **values)
        graphs["stages"] = replace_rvs_by_values(stages, **values)
        graphs = {key: self.lift(group) for key, group in graphs.items()}
        for node in self.nodes:
            inputs = self.lift(replace_rvs_by_values(node.inputs[1:], **values))
            vectors = [model.rvs_to_values[rv] for rv in node.outputs[1:]]
            graphs |= self._path_graphs(node, vectors, inputs, given, fresh)

        results = iter(unroll(self.circuit, given, [v for group in graphs.values() for v in group]))
        found = {key: [next(results) for _ in group] for key, group in graphs.items()}
        terms = [node for nodes in found["terms"] for node in nodes.ravel().tolist()]
        for draw in (draw for node in self.nodes for draw in node.op.dynamics.draws):
            if draw.family in _SPLITTING:
                self._add_splits(draw, *found[draw])
            else:
                terms += self._add_draw(draw, *found[draw])
        starts, ends = (dict(zip(natural, found[key], strict=True)) for key in ("starts", "ends"))
        return terms, starts, ends, dict(zip(stages, found["stages"], strict=True))

    def _path_graphs(
        self, node: Apply, vectors: list[Variable], inputs: list[Variable], given: Any, fresh: bool
    ) -> dict[Any, list[Variable]]:
        dynamics, normal = node.op.dynamics, placeholder("float64", ())
        given[normal] = np.array(self.normals[0])

        def describe(draw: Draw, law: Family, x: Variable) -> list[Variable]:
            if isinstance(law, _SPLITTING):
                n, p = law.params[0], law.chances
                batch = draw.shape[: len(draw.shape) - isinstance(law, counts.Multinomial)]
                spread = [pt.broadcast_to(v, batch) for v in (n, law.valid())]
                return [x, x, pt.broadcast_to(p, draw.shape), *spread]
            drawn = [law.quantile(pt.broadcast_to(normal, draw.shape))] if fresh else []
            return [x, x, law.logp(x), *drawn]

        values = dynamics.by_draw(dynamics.unpack(vectors))
        results = dynamics.scan(DrawRule(describe), inputs, values).results
        return dict(zip(dynamics.draws, results, strict=True))

    def _add_splits(
        self, draw: Draw, values: Nodes, chances: Nodes, totals: Nodes, valid: Nodes
    ) -> None:
        binomial = draw.family is counts.Binomial
        width = 1 if binomial else draw.shape[-1]
        by_cell = (a.reshape(-1, width).tolist() for a in (values, chances))
        rows = zip(totals.ravel().tolist(), *by_cell, valid.ravel().tolist(), strict=True)
        self.splits += [Split(total, cells, p, ok, binomial) for total, cells, p, ok in rows]

    def _add_draw(
        self, draw: Draw, values: Nodes, logps: Nodes, fresh: Nodes | None = None
    ) -> list[int]:
        """The terms of a draw that is not a split."""
        circuit, terms, sites = self.circuit, logps.ravel().tolist(), values.ravel().tolist()
        if fresh is not None:
            for site, node, term in zip(sites, fresh.ravel().tolist(), terms, strict=True):
                self.own[site] = node, term
        if draw.levels:
            low, high = circuit.constant(draw.levels[0]), circuit.constant(draw.levels[-1])
            for site in sites:
                terms += circuit.requirements(circuit.apply(ops.LE, low, site))
                terms += circuit.requirements(circuit.apply(ops.LE, site, high))
        return terms

    def _hidden(
        self, integrated: Sequence[Variable], stages: Mapping[Variable, Nodes], terms: list[int]
    ) -> set[int]:
        """The counts of the named stages, and those of their paths that belong to no stage."""
        named = [source for source in map(stage_source, integrated) if source is not None]
        if not named:
            return set()
        paths = [source.owner.inputs[0] for source in named]
        hidden = hideable(self.circuit, self.splits, terms)
        hidden &= set(np.concatenate([self._nodes[rv] for rv in paths]).tolist())
        for stage, nodes in stages.items():
            if stage_source(stage) not in named:
                hidden -= set(nodes.ravel().tolist())
            elif hidden.isdisjoint(nodes[:-1].ravel().tolist()):
                raise ValueError(
                    f"{stage.name!r} cannot be integrated out. That needs a binomial or "
                    "multinomial count that is used only as the total of another such draw."
                )
        return hidden

    def _integrate(self, rv: Variable, sites: Nodes) -> None:
        """Replace the terms that use a conjugate variable by their integral, an entry at a time."""
        circuit, typical = self.circuit, np.broadcast_to(Evaluator()(rv), sites.shape)
        for site, value in zip(sites.ravel().tolist(), typical.flat, strict=True):
            form = Conjugate.of(rv, float(value))
            if form is None:
                raise ValueError(
                    f"{rv.name!r} cannot be integrated out: that needs a Beta, Gamma, Exponential "
                    "or InverseGamma prior."
                )
            at = [self._terms_at(site, circuit.constant(probe)) for probe in form.probes]
            c, a, b = (sum(f * w for f, w in zip(at, row, strict=True)) for row in form.solver)
            self.uniforms.append(circuit.input())
            drawn = form.quantile(a, b, Scalar(circuit, self.uniforms[-1])).apply(ops.MAX, 1e-300)
            drawn = drawn if form.power else drawn.apply(ops.MIN, 1 - 2**-53)
            s, t = form.statistics(drawn)
            actual = self._terms_at(site, drawn.node)
            residual = (actual - (c + a * s + b * t)) / ((a * s).apply(ops.ABS) * 1e-4 + 1)

            for name, nodes in self.residuals.items():
                self.residuals[name] = circuit.substitute(nodes, {site: drawn.node})
            self.residuals.setdefault(rv.name, []).append(residual.node)
            self.leaving = circuit.substitute(self.leaving, {site: drawn.node})
            touched = self._touched(site)
            self.terms = {node: w for node, w in self.terms.items() if node not in touched}
            self.terms[(c + form.log_integral(a, b)).node] = 1.0

    def _touched(self, site: int) -> Terms:
        reached = {site}
        for node in self.circuit.ancestors(self.terms):
            if not reached.isdisjoint(self.circuit.rows[node][1:]):
                reached.add(node)
        return {node: weight for node, weight in self.terms.items() if node in reached}

    def _terms_at(self, site: int, value: int) -> Scalar:
        circuit, touched = self.circuit, self._touched(site)
        nodes = circuit.substitute(list(touched), {site: value})
        pairs = zip(nodes, touched.values(), strict=True)
        return Scalar(circuit, circuit.total([(Scalar(circuit, n) * w).node for n, w in pairs]))

"""A model's posterior with each path written as normal scores, compiled for gradient samplers.

A *position* is one vector: the unconstrained parameters, the scores of the draws, and last the
values of the draws that have only a few levels. Gradients are for all but that last part.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType

from pymc_popssm.compile.graphs import (
    placeholder,
    pull_back,
    rebuild,
    same_operation,
)
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.dynamics import Dynamics
from pymc_popssm.dynamics.faults import explain_invalid_path
from pymc_popssm.dynamics.variables import Stages, SurveyRV
from pymc_popssm.dynamics.year import Draw
from pymc_popssm.samplers.shared.conditional import ConditionalModel, Point


@dataclasses.dataclass
class _Path:
    dynamics: Dynamics
    vectors: list[Variable]  # PyMC's value variables
    inputs: list[Variable]
    scores: dict[Draw, Variable]


class Check(NamedTuple):
    """An output of the exact program that is finite wherever the posterior is positive.

    It has an entry for each of ``years``, or else just one.
    """

    label: str
    years: tuple[Any, ...] | None = None
    path: int | None = None


class Target(ConditionalModel):
    """Three programs, whose inputs all end with the values of ``context``.

    ``smooth``
        position -> the stand-in's log-density, its gradient
    ``exact``
        position -> the log-density, the paths' vectors, the ``checks``
    ``to_scores``
        parameters, the paths' vectors, uniform noise -> the position after its parameters
    """

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        super().__init__(model, variables, point)
        terms = self._read_model(model)
        scores = [(p, d, z) for p in self._paths for d, z in p.scores.items()]
        scores.sort(key=lambda entry: entry[1].levels is not None)
        self._scores = [z for *_, z in scores]
        self._lay_out(scores)

        self.without_gradient: list[str] = []
        self.checks = [Check("", p.dynamics.years, i) for i, p in enumerate(self._paths)]
        self.checks += map(_check_of, self.sources)
        self._compile(terms)

    def _read_model(self, model: pm.Model) -> list[Variable]:
        """Find the paths, and return the other terms."""
        terms = model.logp(vars=self.sources, sum=False) if self.sources else []
        inputs = model.replace_rvs_by_values([v for node in self.nodes for v in node.inputs[1:]])
        remaining = iter(self.lift([*terms, *inputs]))
        terms = [next(remaining) for _ in terms]
        self._paths = []
        for node in self.nodes:
            dynamics = node.op.dynamics
            self._paths.append(
                _Path(
                    dynamics,
                    [model.rvs_to_values[rv] for rv in node.outputs[1:]],
                    [next(remaining) for _ in dynamics.inputs],
                    {d: placeholder("float64", dynamics.score_shape(d)) for d in dynamics.draws},
                )
            )
        return terms

    def _lay_out(self, scores: list[tuple[_Path, Draw, Variable]]) -> None:
        years = [np.full(self.n_parameters, -1)]
        levels = [np.empty((0, 2))]
        for path, draw, _ in scores:
            years.append(path.dynamics.score_years(draw).ravel())
            if draw.levels is not None:
                levels.append(np.tile([draw.levels.start, len(draw.levels)], (years[-1].size, 1)))
        #: The year that each entry of a position belongs to; -1 for parameters.
        self.years = np.concatenate(years)
        #: The lowest value and the number of values of each entry that holds a level.
        self.levels = np.concatenate(levels)
        self.size = len(self.years)
        self.n_smooth = self.size - len(self.levels)

    def _posterior(self, terms: list[Variable], smooth: bool) -> tuple[list, list, list]:
        """The paths' log-densities and draws, and the other terms, as functions of the scores."""
        mapping: dict[Variable, Variable] = {}
        stages_of: dict[Variable, list[Variable]] = {}

        def build(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
            if isinstance(node.op, Stages) and node.inputs[0] in stages_of:
                return stages_of[node.inputs[0]]
            return relax(node, inputs) if smooth else same_operation(node, inputs)

        logps, draws = [], []
        for path in self._paths:
            inputs = rebuild(path.inputs, mapping, build)
            stages, values, logp = path.dynamics.from_scores(
                [*path.scores.values()], inputs, smooth
            )
            stages_of[path.vectors[0]] = stages
            for vector, packed in zip(path.vectors, path.dynamics.pack(values), strict=True):
                mapping[vector] = packed if smooth else packed.astype(vector.dtype)
            logps.append(logp)
            draws.append(values)
        return logps, draws, rebuild(terms, mapping, build)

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

    def _compile(self, terms: list[Variable]) -> None:
        position = self.parameters + self._scores
        logps, _, others = self._posterior(terms, smooth=True)
        labels = [f"population {p.dynamics.name!r}" for p in self._paths]
        labels += [check.label for check in self.checks[len(labels) :]]
        held = [z for p in self._paths for d, z in p.scores.items() if d.levels is not None]
        gradient = self._gradient(logps + others, labels, [v for v in position if v not in held])
        self.smooth = self.program(position, [_total(logps + others), *gradient], exact=False)

        logps, draws, others = self._posterior(terms, smooth=False)
        vectors, checks = [], []
        for path, values in zip(self._paths, draws, strict=True):
            vectors += path.dynamics.pack(values)
            n_first = len(path.dynamics.initial.draws)
            later = [_by_year(v) for v in values[n_first:]]
            later.append(pt.zeros(len(path.dynamics.years) - 1))
            checks.append(pt.concatenate([_total(values[:n_first])[None], sum(later)]))
        logps = [
            pt.switch(pt.isnan(c.sum()), np.nan, p) for p, c in zip(logps, checks, strict=True)
        ]
        checks = [pt.inc_subtensor(c[-1], p) for p, c in zip(logps, checks, strict=True)]
        for term, check in zip(others, self.checks[len(checks) :], strict=True):
            checks.append(_by_year(term) if check.years else term.sum()[None])
        self.exact = self.program(position, [_total(logps + others), *vectors, *checks])

        noise = {z: z.type() for z in self._scores}
        scores: dict[Variable, Variable] = {}
        for path in self._paths:
            values, symbols = path.dynamics.unpack(path.vectors), list(path.scores.values())
            found = path.dynamics.to_scores(values, [noise[z] for z in symbols], path.inputs)
            scores.update(zip(symbols, found, strict=True))
        self.to_scores = self.program(
            [*self.parameters, *self.vectors, *noise.values()], [scores[z] for z in self._scores]
        )

    def explain(self, index: int, point: Point, vectors: Sequence[NDArray[Any]]) -> str:
        """Why a path is invalid at a point, given the exact program's vectors for all paths."""
        given = dict(zip(self.vectors, vectors, strict=True))
        path = self._paths[index]
        values = path.dynamics.unpack([given[v] for v in path.vectors])
        typed = {v.name: np.nan_to_num(value).astype(v.dtype) for v, value in given.items()}
        inputs = list(map(self.evaluator({**point, **typed}), path.inputs))
        return explain_invalid_path(path.dynamics, values, inputs)


def _total(terms: Sequence[Variable]) -> Variable:
    return pt.add(pt.constant(0.0, dtype="float64"), 0.0, *(term.sum() for term in terms))


def _by_year(values: Variable) -> Variable:
    return values.sum(axis=tuple(range(1, values.ndim)))


def _check_of(source: Variable) -> Check:
    op = source.owner.op if source.owner else None
    return Check(repr(source.name), op.survey.years if isinstance(op, SurveyRV) else None)

"""One year of a population: a list of draws, and the arithmetic between them.

`YearGraph.apply` is the only interpreter of a year. Densities, samples, surrogates and their
inverses differ only in the `DrawRule` that it is given, and `dynamics.rules` lists those.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import (
    Builder,
    Evaluator,
    is_random,
    joined,
    nodes_between,
    placeholder,
    rebuild,
    same_operation,
    split,
)
from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.dynamics.families import Family, counts, family_of
from pymc_popssm.dynamics.families.composed import WRITERS, Writer, plain
from pymc_popssm.dynamics.families.unsupported import advice
from pymc_popssm.dynamics.scan import Symbols
from pymc_popssm.dynamics.structure import is_constant

#: A draw with at most this many possible values is a label rather than a count.
_FEW_LEVELS = 5

_WRITERS = {getattr(pm, name).rv_type: write for name, write in WRITERS.items()}

Key = TypeVar("Key")


@dataclasses.dataclass(eq=False)
class Draw:
    """A random quantity. ``params`` may use the ``value`` symbols of the draws before it.

    ``levels`` is the range of a draw that has too few values for a smooth surrogate.
    """

    family: type[Family]
    params: list[Variable]
    value: Variable
    stage: str
    levels: range | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.type.shape

    @property
    def normal_shape(self) -> tuple[int, ...]:
        """The shape of its latent normals."""
        return self.family.normal_shape(self.shape)

    def law(self, params: Sequence[Variable] | None = None) -> Family:
        return self.family(self.shape, *(self.params if params is None else params))

    def __str__(self) -> str:
        return f"{self.family.__name__} draw for stage {self.stage!r}"


#: A tensor for each draw.
ByDraw = Mapping[Draw, Variable]


@dataclasses.dataclass(frozen=True)
class DrawRule:
    """How draws get their values.

    ``of_draw(draw, its distribution, *what it is given)`` returns the draw's value, and then any
    other results. ``of_levels``, if there is one, takes its place for the draws with levels.
    ``build`` remakes the arithmetic between the draws.
    """

    of_draw: Callable[..., Sequence[Variable]]
    build: Builder = same_operation
    of_levels: Callable[..., Sequence[Variable]] | None = None

    @property
    def is_exact(self) -> bool:
        """Whether counts stay whole numbers. Otherwise they become real."""
        return self.build is same_operation


class Outcome(NamedTuple):
    """The stages, and each draw's value and other results. An invalid draw's value is NaN."""

    stages: Tensors
    values: Tensors
    results: list[Tensors]

    @property
    def total(self) -> Variable:
        """The sum of all results: a log-density or a log-weight."""
        return joined([v for results in self.results for v in results]).sum()


class Taken(NamedTuple):
    """The ``amount`` that a process takes from a stage, or adds to it if that is what it does."""

    process: str
    stage: str
    amount: Variable


@dataclasses.dataclass
class YearGraph:
    """``stages`` are graphs of the draws' values, of last year's stages and of the inputs."""

    draws: list[Draw]
    stages: Tensors
    #: What some processes take, for forecasts to report.
    taken: Sequence[Taken] = dataclasses.field(default=(), kw_only=True)

    def apply(self, rule: DrawRule, symbols: Symbols, *given: ByDraw) -> Outcome:
        """Make each draw in turn by the rule, which is handed the draw's entries in ``given``.

        ``symbols`` has the values of last year's stages and of the inputs, and gains the draws'.
        """
        values, results = {}, {}
        for draw in self.order:
            law = self._law(draw, symbols, rule)
            arguments = [each[draw] for each in given if draw in each]
            make = rule.of_levels if draw.levels and rule.of_levels else rule.of_draw
            value, *results[draw] = make(draw, law, *arguments)
            values[draw] = value = pt.specify_shape(value, law.shape)
            if rule.is_exact and (value not in arguments or value.dtype != draw.value.dtype):
                # NaN has no integer form, so the rest of the year goes on from a zero.
                value = pt.switch(pt.isnan(value), 0, value).astype(draw.value.dtype)
            symbols[draw.value] = value
        stages = self._evaluate(self.stages, symbols, rule)
        return Outcome(stages, [values[d] for d in self.draws], [results[d] for d in self.draws])

    @property
    def graphs(self) -> Tensors:
        """All that the year computes: its stages, and then its draws' parameters."""
        return [*self.stages, *(param for draw in self.draws for param in draw.params)]

    @property
    def order(self) -> list[Draw]:
        """The order in which the draws are made."""
        return self.draws

    def _law(self, draw: Draw, symbols: Symbols, rule: DrawRule) -> Family:
        return draw.law(self._evaluate(draw.params, symbols, rule))

    def _evaluate(self, graphs: Sequence[Variable], symbols: Symbols, rule: DrawRule) -> Tensors:
        return rebuild(graphs, symbols, rule.build)

    @property
    def n_normals(self) -> int:
        return sum(math.prod(draw.normal_shape) for draw in self.draws)

    def normals(self, packed: Any) -> dict[Draw, Any]:
        """Each draw's latent normals, which lie end to end along the last axis."""
        return unpacked(packed, {draw: draw.normal_shape for draw in self.draws})

    def values(self, packed: Variable) -> dict[Draw, Variable]:
        """Each draw's value, likewise."""
        return unpacked(packed, {draw: draw.shape for draw in self.draws})


def unpacked(packed: Any, shapes: Mapping[Key, tuple[int, ...]]) -> dict[Key, Any]:
    """`split`, by key."""
    return dict(zip(shapes, split(packed, shapes.values()), strict=True))


def distribution_name(draw: Variable) -> str:
    return type(draw.owner.op).__name__.removesuffix("RV")


def drawn_as(rv: Variable) -> tuple[type[Family] | None, list[Variable]]:
    """The family of a draw in a population's year, and its parameters."""
    op, family = rv.owner.op, family_of(rv)
    if type(op) is pm.Bernoulli.rv_type:
        [p] = op.dist_params(rv.owner)
        return counts.Binomial, [pt.constant(np.ones((1,) * p.ndim, "int64")), p]
    return family, list(op.dist_params(rv.owner)) if family else []


def writer_of(rv: Variable) -> Writer | None:
    """What writes a draw in terms of the families, or None if a year cannot have it."""
    family = drawn_as(rv)[0]
    return plain(family) if family else _WRITERS.get(type(rv.owner.op))


def _writer(owner: str, stage: str, rv: Variable) -> Writer:
    """Ask for the last draw's first, so that an error names a mixture and not one of its parts."""
    name, write = distribution_name(rv), writer_of(rv)
    if write is None:
        raise ValueError(
            f"{owner}: stage {stage!r} uses a {name} draw, which is not supported. {advice(name)}"
        )
    return write


def _with_shape(graph: Variable, example: Evaluator) -> Variable:
    return pt.specify_shape(graph, np.shape(example(graph))) if None in graph.type.shape else graph


def split_year(
    owner: str, stages: Mapping[str, Variable], example: Evaluator, taken: Sequence[Taken] = ()
) -> YearGraph:
    """Separate the draws from the stages' graphs. ``example`` gains a value for each draw."""
    mapping: dict[Variable, Variable] = {}
    draws: list[Draw] = []

    def new(family: type[Family], params: list[Variable], plausible: Any) -> Variable:
        value = placeholder(rv.dtype if family.discrete else "float64", np.shape(plausible))
        example.values[value] = plausible
        params = [_with_shape(p, example) for p in params]
        draws.append(Draw(family, params, value, stage, _levels(family, params, example)))
        return value

    for stage, output in stages.items():
        nodes = [node for node in nodes_between(mapping, [output]) if is_random(node.outputs[0])]
        writers = {node: _writer(owner, stage, node.outputs[-1]) for node in reversed(nodes)}
        for node in nodes:
            rv, write = node.outputs[-1], writers[node]
            params = [
                pt.specify_shape(param, np.shape(example(old)))
                for old in drawn_as(rv)[1] or node.op.dist_params(node)
                for param in rebuild([old], mapping)
            ]
            mapping[rv] = _with_shape(write(new, example, rv, *params), example)
    outputs = rebuild(stages.values(), mapping)
    for stage, output in reversed(list(zip(stages, outputs, strict=True))):
        direct = set(ancestors([output]))
        for draw in draws:  # name a draw after a stage that it enters without another draw between
            draw.stage = stage if draw.value in direct else draw.stage
    # A draw that reaches no stage is no part of the year, so what it takes is not known.
    taken = [each._replace(amount=rebuild([each.amount], mapping)[0]) for each in taken]
    taken = [each for each in taken if not any(map(is_random, ancestors([each.amount])))]
    return YearGraph(draws, outputs, taken=taken)


def _levels(family: type[Family], params: list[Variable], example: Evaluator) -> range | None:
    if family is counts.Categorical:
        return range(params[0].type.shape[-1])
    if family is counts.Binomial and is_constant(params[0]) and np.all(example(params[0]) <= 1):
        return range(2)
    if family is counts.DiscreteUniform and is_constant(*params):
        low, high = np.min(example(params[0])), np.max(example(params[1]))
        if 0 <= high - low < _FEW_LEVELS:
            return range(int(low), int(high) + 1)
    return None

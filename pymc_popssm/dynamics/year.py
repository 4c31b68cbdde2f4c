"""One year of a population: a list of draws, and the arithmetic between them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import (
    Builder,
    Evaluator,
    is_random,
    nodes_between,
    placeholder,
    rebuild,
    same_operation,
)
from pymc_popssm.dynamics.families import FAMILIES, Family, counts, family_of
from pymc_popssm.dynamics.tracing import is_constant

#: A draw with at most this many possible values is a label rather than a count.
_FEW_LEVELS = 5


@dataclasses.dataclass(eq=False)
class Draw:
    """A random quantity. ``params`` may use the ``value`` symbols of the draws before it.

    ``levels`` is the range of a draw that has too few values for a smooth stand-in.
    """

    family: type[Family]
    params: list[Variable]
    value: Variable
    stage: str
    levels: range | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.type.shape

    def law(self, params: Sequence[Variable] | None = None) -> Family:
        return self.family(self.shape, *(self.params if params is None else params))

    def __str__(self) -> str:
        return f"{self.family.__name__} draw for stage {self.stage!r}"


@dataclasses.dataclass
class YearGraph:
    draws: list[Draw]
    stages: list[Variable]

    def unroll(
        self,
        mapping: dict[Variable, Variable],
        value_of: Callable[[Draw, Family], Variable],
        build: Builder = same_operation,
    ) -> list[Variable]:
        """The stages, with symbols replaced by the mapping and each draw by ``value_of``."""
        for draw in self.draws:
            mapping[draw.value] = value_of(draw, draw.law(rebuild(draw.params, mapping, build)))
        return rebuild(self.stages, mapping, build)


def distribution_name(draw: Variable) -> str:
    return type(draw.owner.op).__name__.removesuffix("RV")


def drawn_as(rv: Variable) -> tuple[type[Family] | None, list[Variable]]:
    """The family of a draw in a population's year, and its parameters."""
    op, family = rv.owner.op, family_of(rv)
    if type(op) is pm.Bernoulli.rv_type:
        [p] = op.dist_params(rv.owner)
        return counts.Binomial, [pt.constant(np.ones((1,) * p.ndim, "int64")), p]
    return family, list(op.dist_params(rv.owner)) if family else []


def split_year(owner: str, stages: Mapping[str, Variable], example: Evaluator) -> YearGraph:
    """Separate the draws from the stages' graphs. ``example`` gains a value for each draw."""
    mapping: dict[Variable, Variable] = {}
    draws = []
    for stage, output in stages.items():
        for node in nodes_between(mapping, [output]):
            if not is_random(node.outputs[0]):
                continue
            rv = node.outputs[-1]
            family, given = drawn_as(rv)
            if family is None:
                raise ValueError(
                    f"{owner}: stage {stage!r} uses a {distribution_name(rv)} draw, which is not "
                    "supported. The draws are Bernoulli, "
                    f"{', '.join(f.__name__ for f in FAMILIES)}."
                )
            params = [
                pt.specify_shape(new, np.shape(example(old)))
                for old in given
                for new in rebuild([old], mapping)
            ]
            mapping[rv] = value = placeholder(rv.dtype, np.shape(example(rv)))
            example.values[value] = example(rv)
            draws.append(Draw(family, params, value, stage, _levels(family, params, example)))
    outputs = rebuild(stages.values(), mapping)
    for stage, output in reversed(list(zip(stages, outputs, strict=True))):
        direct = set(ancestors([output]))
        for draw in draws:  # name a draw after a stage that it enters without another draw between
            draw.stage = stage if draw.value in direct else draw.stage
    return YearGraph(draws, outputs)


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

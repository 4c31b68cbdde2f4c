"""Refuse a draw of animals that broadcasting would silently hand to every site.

A real draw that the sites share is a year effect, and so is a count that only sets a rate. But in
``survivors + pm.Poisson.dist(20)`` nothing says whether each site has recruits of its own.
"""

import math
from collections.abc import Collection, Sequence
from typing import NoReturn

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, nodes_between
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.structure import is_constant, is_whole
from pymc_popssm.dynamics.year import Draw, YearGraph

_SUMS = ps.Add, ps.Sub, ps.Minimum, ps.Maximum, ps.Clip, ps.Switch


def refuse_shared_counts(
    owner: str, year: YearGraph, example: Evaluator, indicators: Collection[Variable] = ()
) -> None:
    """``indicators`` are the stages that hold zero or one, as for occupancy."""
    tracker, nodes = _Tracker(owner, year, example, indicators), nodes_between((), year.graphs)
    predictors = _linear_predictors(nodes)
    for node in nodes:
        is_sum = isinstance(getattr(node.op, "scalar_op", None), ps.Add | ps.Sub)
        if not (is_sum and node.out in predictors):
            for term in tracker.terms(node):
                tracker.follow(node, term)
    for stage in year.stages:
        tracker.check(stage, np.shape(example(stage)))
    for draw in year.draws:
        if draw.family in (counts.Binomial, counts.Multinomial):
            shape = draw.shape[:-1] if draw.family is counts.Multinomial else draw.shape
            tracker.check(draw.params[0], shape)


class _Tracker:
    """Follows each draw of animals through a year's arithmetic."""

    def __init__(
        self, owner: str, year: YearGraph, example: Evaluator, indicators: Collection[Variable]
    ) -> None:
        self._owner, self._example, self._indicators = owner, example, indicators
        self._reals = {draw.value: draw for draw in year.draws if not draw.family.discrete}
        #: The tensors that are a draw or arithmetic on it, and those where a product repeats it.
        self._source = {draw.value: draw for draw in year.draws if draw.family.discrete}
        self._repeated: set[Variable] = set()

    def _size(self, value: Variable) -> int:
        return np.size(self._example(value))

    def check(self, value: Variable, shape: tuple[int, ...]) -> None:
        """Refuse a value that would fill cells of this shape with copies of a draw."""
        is_spread = value in self._source and self._size(value) < math.prod(shape)
        if is_spread or value in self._repeated:
            _refuse(self._owner, self._source[value], shape)

    def terms(self, node: Apply) -> list[Variable]:
        """The inputs of a node that carry a draw on to its output."""
        scalar_op, output = getattr(node.op, "scalar_op", None), node.outputs[0]
        is_unary = isinstance(scalar_op, ps.UnaryScalarOp)
        if is_unary and node.inputs[0] in self._reals and is_whole(output):
            self._source[output] = self._reals[node.inputs[0]]  # rounded, it is a number of animals
        inputs = node.inputs[1:] if isinstance(scalar_op, ps.Switch) else node.inputs
        terms = [v for v in inputs if v in self._source]
        if terms and isinstance(node.op, _compat.PUT_OPS):
            index = _compat.numpy_index(node.op, [self._example(v) for v in node.inputs[2:]])
            self.check(node.inputs[1], np.shape(self._example(output)[index]))
            return terms
        if terms and isinstance(node.op, _compat.TAKE_OPS):
            # A part of a draw is one too; but `draw[region_of_site]` says who shares it.
            is_part = self._size(output) < self._size(node.inputs[0])
            return [v for v in terms if v is node.inputs[0] and is_part]
        return terms if isinstance(node.op, Elemwise | DimShuffle | SpecifyShape) else []

    def follow(self, node: Apply, term: Variable) -> None:
        draw, output, example = self._source[term], node.outputs[0], self._example
        is_label = draw.levels is not None
        if output.dtype == "bool" or (is_label and not is_whole(output)):
            return
        is_sum = isinstance(getattr(node.op, "scalar_op", None), _SUMS)
        if is_sum and (term in self._repeated or _copies(node, term, example) > 1):
            _refuse(self._owner, draw, np.shape(example(output)))
        is_spread = isinstance(node.op, Elemwise) and self._size(term) < self._size(output)
        if is_spread and not _is_gate(node, term, self._indicators if is_label else None, example):
            return
        self._source[output] = draw
        if is_spread or term in self._repeated:
            self._repeated.add(output)


def _linear_predictors(nodes: Sequence[Apply]) -> set[Variable]:
    """What is summed on the log or the logit scale, where a count is no number of animals."""
    found: set[Variable] = set()
    for node in reversed(nodes):
        scalar_op = getattr(node.op, "scalar_op", None)
        is_term = isinstance(scalar_op, ps.Add | ps.Sub) and node.out in found
        if is_term or isinstance(scalar_op, ps.Exp | ps.Sigmoid):
            found.update(node.inputs)
    return found


def _copies(node: Apply, term: Variable, example: Evaluator) -> float:
    """How many cells of a sum each cell of a term enters. A fixed mask may put it in just one, as
    it puts recruits in the first age class."""
    cells = np.ones(np.shape(example(node.outputs[0])), bool)
    if isinstance(node.op.scalar_op, ps.Switch) and is_constant(node.inputs[0]):
        cells &= (example(node.inputs[0]) != 0) == (term is node.inputs[1])
    return cells.sum() / np.size(example(term))


def _is_gate(
    node: Apply, term: Variable, indicators: Collection[Variable] | None, example: Evaluator
) -> bool:
    """Whether a product hands the whole draw to several cells, as ``occupied * draw`` does. Real
    shares split it instead; and a draw of zero or one that multiplies counts is a catastrophe."""
    factors = [v for v in node.inputs if v is not term]
    if not isinstance(node.op.scalar_op, ps.Mul) or not all(map(is_whole, factors)):
        return False
    if is_constant(*factors):
        weights = np.broadcast_to(math.prod(map(example, factors)), np.shape(example(node.out)))
        return bool(np.isin(weights, (0, 1)).all() and weights.sum() > np.size(example(term)))
    leaves = [v for v in ancestors(factors) if v.owner is None and not isinstance(v, Constant)]
    return indicators is None or all(v in indicators for v in leaves)


def _refuse(owner: str, draw: Draw, shape: tuple[int, ...]) -> NoReturn:
    raise ValueError(
        f"{owner}: the {draw} has shape {draw.shape}, but is used for cells of shape {shape}, "
        "which would all get the same number. For independent draws, write "
        f"`.dist(..., shape={shape})`. If the cells are meant to share it, write "
        f"`pt.broadcast_to(draw, {shape})`."
    )

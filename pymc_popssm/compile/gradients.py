"""Differentiate PyTensor graphs in reverse mode."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.op import Op
from pytensor.graph.type import Type

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    BY_TYPES,
    MOST_TEMPLATES,
    applied,
    copy_node,
    duplicates,
    is_real,
    nodes_between,
    used,
)


def pull_back(
    outputs: Sequence[Variable], cotangents: Sequence[Variable], inputs: Sequence[Variable]
) -> list[Variable]:
    """The vector-Jacobian product for each input: zero if it has no effect, null if undefined.

    The rules are PyTensor's, but its `grad` is not used: that derives each elementwise rule anew
    for every node, and differentiates a repeated expression as often as it occurs.
    """
    if not outputs or not inputs:
        return [pt.zeros_like(v) for v in inputs]
    cost = pt.add(*((o * c).sum() for o, c in zip(outputs, cotangents, strict=True)))
    nodes = nodes_between(inputs, [cost])
    earlier, varying = duplicates(nodes), _varying(nodes, inputs)
    totals = {cost: pt.constant(1.0, dtype="float64")}
    for node in reversed(nodes):
        if totals.keys().isdisjoint(node.outputs) or varying.isdisjoint(node.outputs):
            continue
        arguments = [earlier.get(v, v) for v in node.inputs]
        wanted = tuple(v in varying for v in arguments)
        products = _products(node, arguments, [totals.get(v) for v in node.outputs], wanted)
        for v, product in zip(itertools.compress(arguments, wanted), products, strict=True):
            if is_connected(product):
                totals[v] = _total(totals[v], product) if v in totals else product
    return [totals[v] if v in totals else pt.zeros_like(v, dtype="float64") for v in inputs]


def _varying(nodes: Iterable[Apply], inputs: Iterable[Variable]) -> set[Variable]:
    """The real variables that have a slope in some input."""
    found = set(filter(is_real, inputs))
    for node in nodes:
        if found.isdisjoint(node.inputs):
            continue
        outputs = node.outputs
        if hasattr(node.op, "connection_pattern"):
            pairs = zip(node.inputs, node.op.connection_pattern(node), strict=True)
            columns = zip(*(row for v, row in pairs if v in found), strict=True)
            outputs = itertools.compress(outputs, map(any, columns))
        found.update(filter(is_real, outputs))
    return found


def _total(a: Variable, b: Variable) -> Variable:
    if isinstance(a.type, NullType) or isinstance(b.type, NullType):
        return NullType()()
    return applied(pt.add, [a, b])[0] if type(a.type) is pt.TensorType else a + b


def _products(
    node: Apply, inputs: list[Variable], totals: list[Variable | None], wanted: tuple[bool, ...]
) -> list[Variable]:
    """One node's vector-Jacobian product for each wanted input."""
    if any(total is not None and isinstance(total.type, NullType) for total in totals):
        return [NullType()()] * sum(wanted)
    cotangents = [
        DisconnectedType()() if total is None else total.astype(v.type.dtype)
        for total, v in zip(totals, node.outputs, strict=True)
    ]
    if not isinstance(node.op, BY_TYPES):
        products = _compat.pullback(node.op, inputs, node.outputs, cotangents)
        return list(itertools.compress(products, wanted))
    given = [*inputs, *node.outputs, *cotangents]
    symbols, steps, products = _template(node.op, wanted, *(v.type for v in given))
    mapping = dict(zip(symbols, given, strict=True))
    for step in steps:
        copies = copy_node(step, [mapping.get(v, v) for v in step.inputs])
        mapping.update(zip(step.outputs, copies, strict=True))
    return [mapping.get(v, v) for v in products]


@functools.lru_cache(maxsize=MOST_TEMPLATES)
def _template(
    op: Op, wanted: tuple[bool, ...], *types: Type
) -> tuple[list[Variable], list[Apply], list[Variable]]:
    """A pullback to copy: symbols for the inputs, the outputs and their cotangents; the nodes that
    depend on those; and the wanted products."""
    symbols = [kind() for kind in types]
    ends = len(wanted), (len(symbols) + len(wanted)) // 2
    parts = symbols[: ends[0]], symbols[ends[0] : ends[1]], symbols[ends[1] :]
    products = list(itertools.compress(_compat.pullback(op, *parts), wanted))
    return (
        symbols,
        [node for node in nodes_between(symbols, products) if used(symbols, node.inputs)],
        products,
    )


def is_connected(cotangent: Variable) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)

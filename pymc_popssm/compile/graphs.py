"""Walk, rebuild and evaluate PyTensor graphs without compiling them."""

import contextlib
import copy
import functools
import gc
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.type import Type
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.basic import BinomialRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i

from pymc_popssm import _compat

Builder = Callable[[Apply, list[Variable]], Sequence[Variable]]

#: The results that are remembered for an operation and its input types. A model has a few hundred.
MOST_TEMPLATES = 4096
#: The types of these operations' inputs settle those of their outputs, and their pullbacks.
BY_TYPES = Elemwise, DimShuffle, CAReduce


def nodes_between(inputs: Collection[Variable], outputs: Iterable[Variable]) -> list[Apply]:
    """The nodes that compute the outputs from the inputs, in an order that can be run."""
    return list(toposort(list(outputs), blockers=list(inputs)))


def used(candidates: Sequence[Variable], outputs: Iterable[Variable]) -> list[Variable]:
    """The candidates that the outputs depend on."""
    reached = set(ancestors(list(outputs), blockers=candidates))
    return [v for v in candidates if v in reached]


def used_by_value(candidates: Sequence[Variable], outputs: Iterable[Variable]) -> list[Variable]:
    """The candidates of which the outputs depend on more than the shape."""
    outputs = list(outputs)
    shapes = [v for v in ancestors(outputs) if v.owner and isinstance(v.owner.op, Shape | Shape_i)]
    reached = set(ancestors(outputs, blockers=[*candidates, *shapes]))
    return [v for v in candidates if v in reached]


def is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | MeasurableOp
    )


def is_real(variable: Variable) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")


def placeholder(dtype: str, shape: Sequence[int]) -> Variable:
    return pt.tensor(dtype=dtype, shape=tuple(int(n) for n in shape))


def split(packed: Any, shapes: Iterable[Sequence[int]]) -> list[Any]:
    """Consecutive pieces of the last axis of a tensor or an array. Other axes lead each piece."""
    leading = (packed.type if isinstance(packed, Variable) else packed).shape[:-1]
    pieces, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        pieces.append(packed[..., start:stop].reshape((*leading, *shape)))
        start = stop
    return pieces


def joined(parts: Sequence[Variable]) -> Variable:
    return pt.concatenate([pt.zeros(0), *(part.astype("float64").ravel() for part in parts)])


def has_named_dims(variable: Variable) -> bool:
    """Whether it is a variable of ``pymc.dims``."""
    return hasattr(variable.type, "dims")


def is_array(variable: Variable) -> bool:
    return type(variable.type) is pt.TensorType or has_named_dims(variable)


def without_named_dims(outputs: Sequence[Variable]) -> list[Variable]:
    """The same values as plain tensors, by operations on plain tensors. Any draws are new ones."""
    if not any(map(has_named_dims, ancestors(outputs))):
        return list(outputs)
    plain = [v.values if has_named_dims(v) else v for v in copied(outputs, same_operation)]
    return list(rewrite_graph(plain, include=["lower_xtensor"]))


def inner_graph(node: Apply) -> tuple[list[Variable], list[Variable]] | None:
    """The inputs and outputs of a graph that a node stands for, if it is not itself run."""
    if isinstance(node.op, OpFromGraph):
        return _compat.inner_graph(node.op)
    if isinstance(node.op, TypeCastingOp) or not any(map(has_named_dims, node.outputs)):
        return None
    inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
    return inputs, without_named_dims(node.op.make_node(*inputs).outputs)


@functools.lru_cache(maxsize=MOST_TEMPLATES)
def _output_types(op: Op, *types: Type) -> list[Type] | None:
    """None if the operation would convert an input of these types."""
    inputs = [kind() for kind in types]
    node = op.make_node(*inputs)
    return [v.type for v in node.outputs] if node.op is op and node.inputs == inputs else None


def applied(op: Op, inputs: Sequence[Variable]) -> list[Variable]:
    """For an operation whose outputs' types follow from those of its inputs. PyTensor takes ten
    times as long to work those out as to make the node."""
    types = _output_types(op, *(v.type for v in inputs))
    if types is None:
        return op.make_node(*inputs).outputs
    return Apply(op, inputs, [kind.make_variable() for kind in types]).outputs


def copy_node(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """For inputs whose types are those of the node's own."""
    return Apply(node.op, inputs, [v.type.make_variable() for v in node.outputs]).outputs


def same_operation(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """The node's operation on other inputs."""
    changed = [(new, old) for new, old in zip(inputs, node.inputs, strict=True) if new is not old]
    by_types = isinstance(node.op, BY_TYPES)
    # A whole number may be a length, and so bear on the type of an output.
    if all(new.type == old.type and (by_types or is_real(new)) for new, old in changed):
        return copy_node(node, inputs)
    if by_types and all(type(v.type) is pt.TensorType for v in inputs):
        return applied(node.op, inputs)
    inputs = [
        pytensor.xtensor.as_xtensor(new, dims=old.type.dims)
        if has_named_dims(old) and not has_named_dims(new)
        else new
        for new, old in zip(inputs, node.inputs, strict=True)
    ]
    return node.op.make_node(*inputs).outputs


@contextlib.contextmanager
def building_quickly() -> Iterator[None]:
    """Spare PyTensor from keeping a traceback for each variable, and Python from searching a
    growing graph for garbage. Together those take a third of the time to build a large one."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with pytensor.config.change_flags(traceback__limit=0):
            yield
    finally:
        if was_collecting:
            gc.enable()


def rebuild(
    outputs: Iterable[Variable], mapping: dict[Variable, Variable], build: Builder = same_operation
) -> list[Variable]:
    """The outputs with variables replaced. ``mapping`` also gains every variable rebuilt."""
    outputs = list(outputs)
    for node in nodes_between(mapping, outputs):
        inputs = [mapping.get(v, v) for v in node.inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            for old, new in zip(node.outputs, build(node, inputs), strict=True):
                mapping.setdefault(old, new)
    return [mapping.get(v, v) for v in outputs]


def copied(outputs: Sequence[Variable], build: Builder) -> list[Variable]:
    """As `rebuild`, but every node is built again."""
    mapping: dict[Variable, Variable] = {}
    for node in nodes_between((), outputs):
        inputs = [mapping.get(v, v) for v in node.inputs]
        mapping.update(zip(node.outputs, build(node, inputs), strict=True))
    return [mapping.get(v, v) for v in outputs]


def is_dense_constant(variable: Variable) -> bool:
    return isinstance(variable, Constant) and isinstance(variable.data, np.ndarray)


def duplicates(nodes: Iterable[Apply]) -> dict[Variable, Variable]:
    """For each variable that is computed just as an earlier one is, that earlier one."""
    found: dict[Variable, Variable] = {}
    constants: dict[Hashable, Variable] = {}
    results: dict[Hashable, Apply] = {}
    for node in nodes:
        for v in node.inputs:
            if is_dense_constant(v) and v not in found:
                found[v] = constants.setdefault((v.type, v.data.shape, v.data.tobytes()), v)
        first = results.setdefault((node.op, *(found.get(v, v) for v in node.inputs)), node)
        if first is not node:
            found.update(zip(node.outputs, first.outputs, strict=True))
    return found


def perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Run one node in Python."""
    op = node.op
    if type(op) is DimShuffle:
        x = np.asarray(values[0])
        shape = [1 if axis == "x" else x.shape[axis] for axis in op.new_order]
        return [x.transpose([*op.shuffle, *op.drop]).reshape(shape)]
    if type(op) is Reshape:
        return [np.reshape(*values)]
    if isinstance(op, CAReduce) and not np.ndim(values[0]):  # PyMC's CAR sums a scalar's axis
        return [np.asarray(values[0], node.outputs[0].dtype)]
    # A copy, because preparing a node leaves unpicklable functions on it.
    node = copy_node(node, [v.type.make_variable() for v in node.inputs])[0].owner
    storage = {v: [value] for v, value in zip(node.inputs, values, strict=True)}
    storage |= {v: [None] for v in node.outputs}
    computed = {v: [v.owner is None] for v in storage}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        node.op.make_thunk(node, storage, computed, no_recycling=[], impl="py")()
    return [storage[v][0] for v in node.outputs]


def _with_real_parameters(draw: Variable) -> Variable:
    """PyMC cannot find a binomial's support point if its probability is written as 0 or 1."""
    op = draw.owner.op
    if not isinstance(op, BinomialRV) or is_real(draw.owner.inputs[-1]):
        return draw
    *others, p = draw.owner.inputs
    return op.make_node(*others, p.astype("float64")).outputs[1]


class Evaluator:
    """Evaluates graphs in Python, with each random variable at its support point.

    It finds shapes and checks arguments when a model is built, where compiling would be slow.
    """

    def __init__(self, given: dict[Variable, Any] | None = None) -> None:
        self.values = dict(given or {})
        self._in_progress: set[Variable] = set()

    def __call__(self, variable: Variable) -> Any:
        if variable not in self.values:
            self._find(variable)
        return self.values[variable]

    def _find(self, variable: Variable) -> None:
        if isinstance(variable, Constant):
            self.values[variable] = variable.data
        elif isinstance(variable, SharedVariable):
            self.values[variable] = copy.copy(variable.get_value(borrow=True))
        elif variable.owner is None:
            raise ValueError(f"{variable} is a symbolic input that has no value in the model.")
        elif not self._use_support_point(variable):
            node = variable.owner
            self.values.update(zip(node.outputs, self._run(node), strict=True))

    def _use_support_point(self, variable: Variable) -> bool:
        # A support point may refer to its own variable, for the shape: that one is then drawn.
        is_draw = is_random(variable) and isinstance(variable.type, pt.TensorType)
        if not is_draw or variable in self._in_progress:
            return False
        self._in_progress.add(variable)
        try:
            self.values[variable] = self(support_point(_with_real_parameters(variable)))
        except NotImplementedError:
            return False
        return True

    def _run(self, node: Apply) -> list[Any]:
        values = [self(v) for v in node.inputs]
        if isinstance(node.op, CheckAndRaise | TypeCastingOp):
            return values[:1]
        inner = inner_graph(node)
        if inner:
            evaluate = Evaluator(dict(zip(inner[0], values, strict=True)))
            return [evaluate(v) for v in inner[1][::-1]][::-1]  # a draw before its generator
        return perform(node, values)

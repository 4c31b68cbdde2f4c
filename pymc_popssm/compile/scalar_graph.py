"""A tensor graph as a graph of its cells: which cell reads which, and by what formula.

Cells are addresses on a tape, so indexing and reshaping have already been resolved. Only what
depends on the *sources* is recorded. The tensors at which the rest joins in are the *leaves*.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse
from numpy.typing import NDArray
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile import indexing
from pymc_popssm.compile.graphs import Evaluator, nodes_between, placeholder
from pymc_popssm.compile.lowering import Known, Lowering, Value, numpy_index
from pymc_popssm.compile.operations import OPERATIONS, name_of
from pymc_popssm.compile.ops import Compiled, KernelCall
from pymc_popssm.compile.recurrence import Recurrence
from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.compile.tape import Addresses, Call, Statement, Tape
from pymc_popssm.kernels.blocks import LANES

Hashes = NDArray[np.uint64]

_ONE, _MINUS_ONE = np.uint64(1), np.uint64(2**64 - 1)


def mixed(*keys: Any) -> Hashes:
    """A hash of whole numbers, elementwise. That of a single zero is zero."""
    x = np.zeros(1, np.uint64)
    for key in keys:
        x = x + np.asarray(key).astype(np.uint64)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        x ^= x >> np.uint64(31)
    return x


def _chosen(position: Variable, *options: Variable) -> Variable:
    position = pt.switch(position < 0, position + len(options), position)
    result = pt.full_like(position, np.nan)
    for i, option in enumerate(options):
        result = pt.switch(pt.eq(position, i), option, result)
    return result


_FORMULAS: dict[str, Callable[..., Variable]] = {k: v.tensor for k, v in OPERATIONS.items()} | {
    "copy": lambda x: x,
    "max": lambda *args: functools.reduce(pt.maximum, args),
    "min": lambda *args: functools.reduce(pt.minimum, args),
    "single": lambda x: x.astype("float32"),
    "whole": lambda x: x.astype("int64"),
    "choose": _chosen,
}


class _CellTape(Tape):
    has_loops = False

    def apply(self, operation: str, *operands: Addresses | float) -> Addresses:
        """A product with a constant zero reads nothing, so a sparse matrix joins few cells."""
        out = super().apply(operation, *operands)
        if operation == "mul":
            for operand in operands:
                values = None if isinstance(operand, float) else self.known(operand)
                if values is not None:
                    out = np.where(values == 0, self.zero, out)
        return out

    def cumulate(self, operation: str, identity: float, x: Addresses, axis: int) -> Addresses:
        rows = map(np.asarray, np.moveaxis(x, axis, 0))
        running = itertools.accumulate(rows, functools.partial(self.apply, operation))
        return np.stack(list(running), axis) if x.shape[axis] else x

    def _sink_into_selection(self, operation: str, args: tuple[Addresses, ...]) -> None:
        return None


class _Recorder(Lowering):
    """Keeps each elementwise operation whole. One that it cannot see into reads every cell."""

    def __init__(self, example: Evaluator) -> None:
        super().__init__()
        self.tape, self.example, self.formulas = _CellTape(), example, dict(_FORMULAS)

    def node(self, node: Any, args: list[Value], wanted: Sequence[bool]) -> Sequence[Any]:
        op, tape = node.op, self.tape
        if isinstance(op, KernelCall):
            self.formulas[op.kernel] = op
            return [tape.apply(op.kernel, *map(self.addresses, args))]
        if isinstance(op, Compiled) or (isinstance(op, Recurrence) and not op.n_carried):
            return self._inlined(op, args, wanted)
        if hasattr(op, "record"):
            return self._defer(node, args, "")
        if all(isinstance(arg, Known) for arg in args):
            return super().node(node, args, wanted)
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return [self.settle(self._elementwise(node, args), node.outputs[0])]
        moving = [i for i, arg in enumerate(args) if i and not isinstance(arg, Known)]
        if isinstance(op, _compat.TAKE_OPS) and len(moving) == 1:
            try:
                index = numpy_index(op, node.inputs[1:], args[1:])
                options = indexing.options(self.addresses(args[0]), index)
            except Unsupported:
                return self._defer(node, args, "")
            return [tape.apply("choose", *options)]
        if isinstance(op, _compat.TAKE_OPS + _compat.PUT_OPS) and max(moving, default=0) > 1:
            return self._defer(node, args, "")
        return super().node(node, args, wanted)

    def _inlined(self, op: Any, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        for symbol, arg in zip(op.inputs, args, strict=True):
            shape = self.addresses(arg).shape
            example = np.ones(shape[len(shape) - symbol.ndim :], symbol.dtype)
            self.example.values.setdefault(symbol, example)
        return (op.unrolled if isinstance(op, Recurrence) else op.record)(self, args, wanted)

    def _elementwise(self, node: Any, args: list[Value]) -> Addresses:
        arrays, kind = [self.addresses(arg) for arg in args], type(node.op.scalar_op)
        is_wide = node.out.dtype in ("float64", "int64")  # so arithmetic in doubles is right
        keeps = kind is ps.Cast and np.can_cast(node.inputs[0].dtype, node.out.dtype)
        if keeps or kind in (ps.Identity, ps.Second):
            return np.broadcast_arrays(*arrays)[-1]
        name = name_of(node.op.scalar_op)
        if name in ("add", "mul") and is_wide:
            return functools.reduce(functools.partial(self.tape.apply, name), arrays)
        if (name in ("sub", "neg") and is_wide) or (name == "select" and node.out.dtype != "bool"):
            return self.tape.apply(name, *arrays)
        if kind is ps.Cast and node.out.dtype == "int64":
            return self.tape.apply("whole", *arrays)
        op, dtypes = node.op, [v.dtype for v in node.inputs]
        name = f"{kind.__name__} {op} of {dtypes}"
        self.formulas[name] = lambda *xs: op(*map(pt.cast, xs, dtypes))
        return self.tape.apply(name, *arrays)

    def _defer(self, node: Any, args: list[Value], reason: str) -> list[Value]:
        cells = [self.addresses(arg).ravel() for arg in args if not isinstance(arg, Known)]
        hub = self.tape.reduce("unknown", 0.0, np.concatenate([[self.tape.one] * 2, *cells]), (0,))
        shapes = [
            np.shape(self.example(v)) if None in v.type.shape else v.type.shape
            for v in node.outputs
        ]
        return [self.tape.apply("unknown", hub, self.tape.allocate(shape)) for shape in shapes]


@dataclasses.dataclass
class Formula:
    """One formula for several cells, as graphs of vectors with an entry for each of `LANES`.

    ``leaves`` and ``sources`` give, for each of their symbols, the cell that each instance reads.
    """

    outputs: list[Variable]
    leaves: dict[Variable, Addresses]
    sources: dict[Variable, Addresses]


class ScalarGraph:
    """``sources``, ``leaves`` and ``outputs`` hold the address of each cell. ``examples`` has a
    value for each input of the graphs. The inputs in ``data`` are leaves just as they are."""

    def __init__(
        self,
        sources: Sequence[Variable],
        outputs: Sequence[Variable],
        examples: Mapping[Variable, Any],
        data: Sequence[Variable] = (),
    ) -> None:
        example = Evaluator(dict(examples))
        recorder = _Recorder(example)
        self.tape, self._formulas = recorder.tape, recorder.formulas
        self.sources = [self.tape.allocate(v.type.shape) for v in sources]
        given: dict[Variable, Value] = dict(zip(sources, self.sources, strict=True))
        self.leaves = {v: self.tape.allocate(v.type.shape) for v in data}
        given |= self.leaves
        for leaf, is_fixed in frontier([*sources, *data], outputs).items():
            if is_fixed:
                given[leaf] = Known(example(leaf))
            else:
                given[leaf] = self.leaves[leaf] = self.tape.allocate(np.shape(example(leaf)))
        self.outputs = [recorder.addresses(value) for value in recorder.graph(outputs, given)]
        self._varies = np.zeros(self.tape.size, bool)
        for cells in self.sources:
            self._varies[cells] = True
        self._is_source = self._varies.copy()
        #: For each statement: its operation, and for each argument the cells written and read.
        self._edges: list[tuple[str, list[tuple[Addresses, Addresses]]]] = []
        for item in self.tape.items:
            self._add(item)

    def _add(self, item: Any) -> None:
        if isinstance(item, Call):  # through a cell of the result
            hub, read = item.out.flat[0], np.concatenate(item.args, axis=None)
            pairs = [
                (np.full(len(read), hub), read),
                (item.out.ravel()[1:], np.full(item.out.size - 1, hub)),
            ]
        else:
            assert isinstance(item, Statement)
            pairs = [
                (item.out.ravel(), np.broadcast_to(a, item.out.shape).ravel()) for a in item.args
            ]
            if item.accumulate and item.operation == "add":
                pairs = [
                    (out[read != self.tape.zero], read[read != self.tape.zero])
                    for out, read in pairs
                ]
        self._edges.append((getattr(item, "operation", "unknown"), pairs))
        for out, read in pairs:
            self._varies[out[self._varies[read]]] = True

    def pull(self, cells: Addresses, weights: Hashes) -> list[Hashes]:
        """The sources' slopes in a weighted sum of cells, modulo 2^64, with a random slope for
        each step that is not linear. Two get the same just if they are read through their sum."""
        slopes = np.zeros(self.tape.size, np.uint64)
        np.add.at(slopes, cells, weights)
        for number, (operation, pairs) in reversed(list(enumerate(self._edges))):
            for i, (out, read) in reversed(list(enumerate(pairs))):
                slope: Any = mixed(number + 1, i, np.arange(len(out))) | _ONE
                if operation in ("add", "copy", "sub", "neg"):
                    slope = _MINUS_ONE if (operation, i) in (("sub", 1), ("neg", 0)) else _ONE
                elif len(pairs) > 1 and (operation == "mul" or (operation == "select" and i)):
                    other = pairs[1 - i if operation == "mul" else 0][1]
                    fixed = mixed(1 + i * (operation == "select"), other) | _ONE
                    slope = np.where(self._varies[other], slope, fixed)
                np.add.at(slopes, read, slopes[out] * slope)
        return [slopes[cells] for cells in self.sources]

    @functools.cached_property
    def _arguments(self) -> tuple[Addresses, Addresses, Addresses]:
        """Where each cell's list begins; and in the lists, the cell read and the statement."""
        edges = [np.empty((3, 0), np.int64)]
        for number, (_, pairs) in enumerate(self._edges):
            edges += [np.array([out, read, np.full(len(out), number)]) for out, read in pairs]
        out, read, numbers = np.concatenate(edges, axis=1)
        order = np.argsort(out, kind="stable")
        starts = np.searchsorted(out[order], np.arange(self.tape.size + 1))
        return starts, read[order], numbers[order]

    def reads(self, cells: Sequence[Addresses], rows: Sequence[Any], n_rows: int) -> Any:
        """A sparse matrix: which of the sources' cells, end to end, each row's cells depend on."""
        (starts, read, _), size = self._arguments, self.tape.size
        step = scipy.sparse.csr_array(
            (self._varies[read], read.copy(), starts.copy()), (size, size)
        )
        step.eliminate_zeros()
        sources = np.concatenate([np.empty(0, np.int64), *self.sources], axis=None)
        at = tuple(np.concatenate([np.empty(0, np.int64), *v], axis=None) for v in (rows, cells))
        front = scipy.sparse.csr_array((np.ones(len(at[0]), bool), at), (n_rows, size))
        found = front[:, sources]
        while front.nnz:
            front = front @ step
            found = found + front[:, sources]
        return found

    def varies(self, cells: Addresses) -> NDArray[np.bool_]:
        """Whether each depends on a source."""
        return self._varies[cells]

    def multiples(self, cells: Addresses) -> tuple[Addresses, NDArray[np.bool_]]:
        """For sources that are whole numbers: which of their cells, end to end, each of these cells
        is a fixed multiple of, or -1; and whether it is that source itself."""
        starts, read, numbers = self._arguments

        @functools.cache
        def follow(cell: int) -> tuple[int, bool]:
            if self._is_source[cell]:
                return cell - self.sources[0].item(0), True
            args = read[starts[cell] : starts[cell + 1]]
            if self._varies[args].sum() != 1:
                return -1, False
            operation = self._edges[numbers[starts[cell + 1] - 1]][0]
            source, is_equal = follow(args[self._varies[args]][0])
            others = self.tape.known(args[~self._varies[args]])
            if operation in ("add", "copy") and others is not None and not others.any():
                return source, is_equal
            if operation == "mul" or (operation.startswith("TrueDiv") and self._varies[args[0]]):
                return source, False
            return (source, True) if operation == "whole" and is_equal else (-1, False)

        sources, are_equal = np.array(list(map(follow, cells)), int).reshape(-1, 2).T
        return sources, are_equal > 0

    def signatures(self, of_sources: Sequence[Hashes]) -> Hashes:
        """By address: equal for cells that have one formula, of sources with equal signatures."""
        (starts, read, numbers), found = self._arguments, np.ones(self.tape.size, np.uint64)
        for cells, signature in zip(self.sources, of_sources, strict=True):
            found[cells] = signature
        out = np.repeat(np.arange(self.tape.size), np.diff(starts))
        order = np.argsort(numbers, kind="stable")
        for edges in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            rank = edges - starts[out[edges]]
            np.add.at(found, out[edges], mixed(numbers[edges] + 1, rank, found[read[edges]]))
        return found

    def formula(self, outputs: Sequence[Addresses]) -> Formula:
        """For vectors of cells, each of one signature. Raises `Unsupported` if there is none."""
        (starts, read, numbers), found = self._arguments, Formula([], {}, {})
        built: dict[bytes, Variable] = {}

        def build(cells: Addresses) -> Variable:
            key = cells.tobytes()
            if key not in built:
                built[key] = new(cells).astype("float64")
            return built[key]

        def new(cells: Addresses) -> Variable:
            first, end = starts[cells[0]], starts[cells[0] + 1]
            if first == end:
                values = self.tape.known(cells)
                if values is not None and len(np.unique(values)) == 1:
                    return pt.constant(np.full(LANES, values[0]))
                symbol = placeholder("float64", [LANES])
                (found.sources if self._is_source[cells[0]] else found.leaves)[symbol] = cells
                return symbol
            operation = self._edges[numbers[end - 1]][0]
            if operation not in self._formulas or end - first > 256:
                raise Unsupported("an operation on many cells at once")
            args = [build(read[starts[cells] + i]) for i in range(end - first)]
            return self._formulas[operation](*args)

        found.outputs = [build(cells) for cells in outputs]
        return found


def frontier(sources: Sequence[Variable], outputs: Sequence[Variable]) -> dict[Variable, bool]:
    """The last tensors that no source affects, before any broadcasting; and whether each is fixed
    by constants and shapes alone."""
    varying, pending = set(sources), list(outputs)
    free: set[Variable] = set()
    for node in nodes_between(sources, outputs):
        free.update(v for v in node.inputs if v.owner is None and not isinstance(v, Constant))
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
            pending += node.inputs
        elif not isinstance(node.op, Shape | Shape_i) and not free.isdisjoint(node.inputs):
            free.update(node.outputs)
    found, seen = {}, set(varying)
    while pending:
        v = pending.pop()
        if v in seen or isinstance(v, Constant):
            continue
        seen.add(v)
        op, is_fixed = v.owner and v.owner.op, v.owner is not None and v not in free
        is_fill = isinstance(getattr(op, "scalar_op", None), ps.Second)
        spreads = is_fill or isinstance(op, DimShuffle | Alloc | SpecifyShape)
        if not is_fixed and (spreads or not isinstance(v.type, pt.TensorType)):
            pending += v.owner.inputs
        else:
            found[v] = is_fixed
    return found

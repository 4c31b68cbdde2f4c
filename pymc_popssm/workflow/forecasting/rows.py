"""Rewrite a graph of all the fitted years as the graph of one later year.

`Rows.row` starts at the graph's axis of years, and follows it back through each operation to the
variables that it comes from. One year of each becomes a symbol, for which a `Source` says where to
find a value. Whatever has no such axis keeps its fitted value, as a mean over the years does.
An operation that is not known to treat every year alike becomes a source with a ``fault``.

A row keeps its axis of years, with length one.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import (
    Evaluator,
    is_random,
    perform,
    placeholder,
    used,
    used_by_value,
)
from pymc_popssm.samplers.shared.ancestral import shape_of
from pymc_popssm.workflow.forecasting import bases
from pymc_popssm.workflow.forecasting.series import inlined
from pymc_popssm.workflow.forecasting.time_axis import TimeAxis

_UNCHANGING = (TypeCastingOp, SpecifyShape, CheckAndRaise)
_REARRANGING = (*_compat.TAKE_OPS, basic.Alloc, basic.Split, Reshape, extra_ops.Repeat)
_ASSEMBLING = (*_compat.PUT_OPS, basic.Join, basic.MakeVector)
_ALONG_AN_AXIS = (extra_ops.CumOp, *_compat.SOFTMAX_OPS)


@dataclasses.dataclass(frozen=True)
class Source:
    """A variable's value ``lag`` years before the one in question, along its ``axis``.

    Beyond its fitted years it goes on by itself if it ``is_time``, and cannot if it has a
    ``fault``.
    """

    variable: Variable
    axis: int
    lag: int
    is_time: bool = False
    fault: str | None = None


@dataclasses.dataclass(frozen=True)
class Use:
    """What is done with a tensor, on the way from it to the graph's result."""

    #: How an error names the nearest result.
    subject: str = "it"
    #: The name under which the tensor itself was given as an input.
    name: str | None = None
    #: The constant that would change nothing here: zero in a sum, and one in a product.
    neutral: float | None = None
    #: Whether it is a parameter of a prior, which may be written out for every year.
    is_parameter: bool = False
    #: Whether a regression coefficient multiplies it, and whether such terms are added up.
    has_coefficient: bool = False
    is_summed: bool = False


class Rows:
    """The rows of one ``graph``. ``leaves`` has the model's variables that they may be made of,
    under each tensor that stands for one.

    ``sources`` gains each symbol, and ``guards`` each basis that holds only so far.
    """

    def __init__(
        self,
        graph: Variable,
        leaves: Mapping[Variable, Variable],
        time: TimeAxis,
        example: Evaluator,
    ) -> None:
        self._graph, self._leaves, self._time, self._example = graph, leaves, time, example
        self.sources: dict[Variable, Source] = {}
        self.guards: dict[Variable, bases.Guard] = {}
        self._rows: dict[Any, Variable] = {}

    def shape(self, v: Variable) -> tuple[int, ...]:
        return shape_of(v, self._example)

    def row(self, v: Variable, axis: int, lag: int, use: Use) -> Variable:
        v = self._leaves.get(v, v)
        key = v, axis, lag, use
        if key not in self._rows:
            if v.name and v not in self._leaves:
                use = dataclasses.replace(use, subject=repr(v.name))
            row = self._derive(v, axis, lag, use)
            if row is None:
                fault = f"{use.subject} ties its years together, by the operation {v.owner.op}"
                row = self._symbol(Source(v, axis, lag, fault=fault))
            self._rows[key] = row
        return self._rows[key]

    def _row_shape(self, v: Variable, axis: int) -> tuple[int, ...]:
        return tuple(1 if i == axis else n for i, n in enumerate(self.shape(v)))

    def _symbol(self, source: Source) -> Variable:
        symbol = placeholder(source.variable.dtype, self._row_shape(source.variable, source.axis))
        self.sources[symbol] = source
        return symbol

    def _depends_on_time(self, row: Variable) -> bool:
        return any(self.sources[v].is_time for v in used(list(self.sources), [row]))

    def _derive(self, v: Variable, axis: int, lag: int, use: Use) -> Variable | None:
        if isinstance(v, Constant | SharedVariable):
            return self._array(v, axis, lag, use)
        node, op = v.owner, v.owner.op
        if v in self._leaves or is_random(v):
            return self._symbol(Source(v, axis, lag))
        if isinstance(op, basic.ARange):
            if self._example(node.inputs[2]) != 1:
                return self._array(v, axis, lag, use)
            return self._symbol(Source(v, axis, lag, is_time=True))
        if isinstance(op, extra_ops.CumOp) and (op.axis or 0) % v.ndim == axis:
            return self._symbol(Source(v, axis, lag)) if node.inputs[0].ndim == v.ndim else None
        plain = node.inputs[0] if isinstance(op, _UNCHANGING) else inlined(v)
        if plain is not v:
            return self.row(plain, axis, lag, use)
        if isinstance(op, (DimShuffle, *_REARRANGING, *_ASSEMBLING)):
            return self._rearranged(v, axis, lag, use)
        use = dataclasses.replace(use, name=None, neutral=None, is_parameter=False)
        return self._computed(v, axis, lag, use)

    def _rearranged(self, v: Variable, axis: int, lag: int, use: Use) -> Variable | None:
        node, op = v.owner, v.owner.op
        if isinstance(op, DimShuffle):
            own = op.new_order[axis]
            return v if own == "x" else op(self.row(node.inputs[0], own, lag, use))
        if isinstance(op, _compat.PUT_OPS) and not node.op.set_instead_of_inc:
            return self._incremented(node, axis, lag, use)
        if isinstance(op, _compat.TAKE_OPS) and any(map(self._varies, node.inputs[1:])):
            return self._looked_up(node, axis, lag, use)
        return self._moved(v, axis, lag, use)

    def _computed(self, v: Variable, axis: int, lag: int, use: Use) -> Variable | None:
        node, op = v.owner, v.owner.op
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return self._elementwise(node, axis, lag, use)
        if isinstance(op, Dot | Blockwise):
            return self._batched(v, axis, lag, use)
        if isinstance(op, CAReduce | Argmax):
            [x] = node.inputs
            kept = [i for i in range(x.ndim) if i not in np.mod(op.axis, x.ndim)]
            return op(self.row(x, kept[axis], lag, dataclasses.replace(use, is_summed=True)))
        is_across = isinstance(op, _ALONG_AN_AXIS) and node.op.axis is not None
        if is_across and axis not in np.mod(op.axis, v.ndim):
            return op(self.row(node.inputs[0], axis, lag, use))
        return None

    def _array(self, v: Variable, axis: int, lag: int, use: Use) -> Variable:
        """Numbers that the user gave. They have a future only as time, or as a mere broadcast."""
        values = np.moveaxis(np.asarray(self._example(v)), axis, 0)
        columns = values.reshape(len(values), -1).T
        is_blank = (columns == use.neutral).all(axis=1) & (v not in self._leaves)
        if v not in self._leaves and (values == values[0]).all():
            is_by_site = use.has_coefficient and len(np.unique(values)) > 1
            if is_blank.all() or is_by_site or use.is_parameter:
                return pt.constant(np.moveaxis(values[:1], 0, axis))
        names = [name for name in (v.name, use.name) if name] or [None]
        is_time = not is_blank.all() and all(
            any(self._time.includes(column, name, use.has_coefficient) for name in names)
            for column in np.unique(columns[~is_blank], axis=0)
        )
        fault = f"{use.subject} was given for past years only"
        if v in self._leaves:
            fault = f"the data {v.name!r} have no future values"
        elif use.is_summed and use.has_coefficient and len(columns) > 1:
            fault = f"{use.subject} uses a basis or a design matrix of past years only"
        elif v is not self._graph:
            fault = f"{use.subject} uses an array of past years only"
        return self._symbol(Source(v, axis, lag, is_time, None if is_time else fault))

    def _aligned(self, x: Variable, v: Variable, axis: int, lag: int, use: Use) -> Variable:
        """The row of something that is broadcast against ``v``."""
        return self.row(x, axis, lag, use) if self._is_yearly(x, v, axis) else x

    def _is_yearly(self, x: Variable, v: Variable, axis: int) -> bool:
        is_new_axis = isinstance(x.owner and x.owner.op, DimShuffle) and axis in x.owner.op.augment
        return self.shape(x)[axis] == self.shape(v)[axis] and not is_new_axis

    def _elementwise(self, node: Apply, axis: int, lag: int, use: Use) -> Variable:
        v, kind = node.outputs[0], type(node.op.scalar_op)
        if kind is scalar.Second:  # the first input only lends its shape
            row = self._aligned(node.inputs[1], v, axis, lag, use)
            return pt.broadcast_to(row, self._row_shape(v, axis))
        fixed = [x for x in node.inputs if not self._is_yearly(x, v, axis)]
        if kind is scalar.Mul:
            has_coefficient = use.has_coefficient or any(map(bases.is_coefficient, fixed))
            inner = dataclasses.replace(use, neutral=1, has_coefficient=has_coefficient)
        else:
            inner = dataclasses.replace(use, neutral=0 if kind is scalar.Add else None)
        rows = [self._aligned(x, v, axis, lag, inner) for x in node.inputs]
        row = node.op(*rows)
        effects = [self.sources[s].variable for s in used(list(self.sources), rows)]
        effects = [effect for effect in effects if is_random(effect)]
        for x in fixed:
            is_summary = bool(used(effects, [x]))
            if is_summary and not (kind is scalar.Sub and _is_centre(x)):
                fault = f"{use.subject} is scaled by a summary of its own years"
                return self._symbol(Source(v, axis, lag, fault=fault))
        guard = bases.guard_of(node, axis, rows[0], self._graph, self._example, use.subject)
        if guard is not None:
            self.guards[row] = guard
        is_basis = use.is_summed and use.has_coefficient and kind not in bases.LASTING
        if is_basis and self._depends_on_time(row):
            fault = f"{use.subject} uses a basis in time, which holds for past years only"
            return self._symbol(Source(v, axis, lag, fault=fault))
        return row

    def _batched(self, v: Variable, axis: int, lag: int, use: Use) -> Variable | None:
        """A product of matrices, or any operation on one matrix for each year."""
        node, op = v.owner, v.owner.op
        if isinstance(op, Blockwise) and axis < op.batch_ndim(node):
            rows = [self._aligned(x, v, axis, lag, use) for x in node.inputs]
            return op.make_node(*rows).outputs[v.index]
        if not isinstance(getattr(op, "core_op", op), Dot):
            return None
        side = axis - (v.ndim - 2)  # the rows of the first matrix, or the columns of the second
        basis, weights = node.inputs[side], node.inputs[1 - side]
        has_coefficient = use.has_coefficient or bases.is_coefficient(weights)
        use = dataclasses.replace(use, neutral=1, has_coefficient=has_coefficient, is_summed=True)
        row = self.row(basis, axis, lag, use)
        for waves in used(list(self.guards), [row]):
            self.guards[waves].weigh(node, side, axis, row, self._example)
        return op(weights, row) if side else op(row, weights)

    def _varies(self, index: Variable) -> bool:
        """Whether it depends on more than the shapes of the model's variables."""
        return bool(used_by_value(list(self._leaves), [index]))

    def _looked_up(self, node: Apply, axis: int, lag: int, use: Use) -> Variable | None:
        """A table read at an index that is itself a variable. One of the two has the years."""
        v, examples = node.outputs[0], [self._example(x) for x in node.inputs]
        for i, x in enumerate(node.inputs):
            for own in np.flatnonzero(np.equal(np.shape(examples[i]), self.shape(v)[axis])):
                trial = [*examples[:i], np.take(examples[i], [0], own), *examples[i + 1 :]]
                try:
                    fits = perform(_loosened(node), trial)[0].shape == self._row_shape(v, axis)
                except IndexError:
                    continue
                if fits:
                    row = self.row(x, int(own), lag, Use(use.subject) if i else use)
                    if i and self._depends_on_time(row):
                        return None  # later years have no entry in the table
                    return node.op(*node.inputs[:i], row, *node.inputs[i + 1 :])
        return None

    def _incremented(self, node: Apply, axis: int, lag: int, use: Use) -> Variable | None:
        """Amounts that are added to the same cells in every year."""
        (x, y, *indices), v = node.inputs, node.outputs[0]
        is_yearly = y.ndim == v.ndim and self._is_yearly(y, v, axis)
        if any(map(self._varies, indices)):
            return None

        def hits(shape: tuple[int, ...], of_y: tuple[int, ...]) -> Any:
            trial = [np.zeros(shape), np.ones(of_y), *map(self._example, indices)]
            return perform(_loosened(node), trial)[0]

        try:
            of_y = self._row_shape(y, axis) if is_yearly else self.shape(y)
            one_year = hits(self._row_shape(v, axis), of_y)
        except (IndexError, ValueError):
            return None
        if (one_year != hits(self.shape(v), self.shape(y))).any():
            return None
        use = dataclasses.replace(use, name=None, neutral=0)
        amounts = self.row(y, axis, lag, use) if is_yearly else y
        return node.op(self.row(x, axis, lag, use), amounts, *indices)

    def _moved(self, v: Variable, axis: int, lag: int, use: Use) -> Variable | None:
        """Cells that are only rearranged. Each must come from one place in every year, or from a
        place that moves on by one along some axis. The first years of an assembled tensor may come
        from elsewhere, as those of a lag do."""
        parts, origins = _origins(v, self._example)
        origins = np.moveaxis(origins, axis, 0).reshape(self.shape(v)[axis], -1)
        starts = np.cumsum([0, *(math.prod(self.shape(part)) for part in parts)])
        owners = np.searchsorted(starts, origins[-1], "right") - 1
        n_regular = len(origins)
        groups: dict[tuple[int, int | None, int], dict[int, int]] = {}
        for cell, (column, i) in enumerate(zip(origins.T, owners, strict=True)):
            shape = self.shape(parts[i])
            own, place, run = _progress(
                column - starts[i], shape, axis if len(shape) == v.ndim else 0
            )
            n_regular = min(n_regular, run)
            behind = 0 if own is None else shape[own] - 1 - int(place[own])
            row_shape = shape if own is None else self._row_shape(parts[i], own)
            groups.setdefault((i, own, behind), {})[cell] = _flat(place, row_shape)
        may_start = isinstance(v.owner.op, _ASSEMBLING) and 2 * n_regular > len(origins)
        if lag >= n_regular or not (n_regular == len(origins) or may_start):
            return None
        pieces = []
        for (i, own, behind), places in groups.items():
            row = parts[i] if own is None else self.row(parts[i], own, lag + behind, use)
            pieces.append(row.ravel()[np.array(list(places.values()))].astype(v.dtype))
        order = np.argsort([cell for places in groups.values() for cell in places])
        shape = self._row_shape(v, axis)
        return pt.specify_shape(pt.concatenate(pieces)[order].reshape(shape), shape)


def _is_centre(x: Variable) -> bool:
    """Whether it is a mean, or one year's value. Later years can be measured from those, but have
    no part in a sum that earlier years are shares of."""
    while isinstance(x.owner.op, (DimShuffle, *_UNCHANGING)) and x.owner.inputs[0].owner:
        x = x.owner.inputs[0]
    is_ratio = isinstance(getattr(x.owner.op, "scalar_op", None), scalar.TrueDiv)
    return is_ratio or isinstance(x.owner.op, _compat.TAKE_OPS)


def _loosened(node: Apply) -> Apply:
    """The same operation, on tensors of any shape."""
    inputs = [
        pt.tensor(dtype=x.dtype, shape=[None] * x.ndim) if type(x.type) is pt.TensorType else x
        for x in node.inputs
    ]
    return node.op.make_node(*inputs)


def _origins(v: Variable, example: Evaluator) -> tuple[list[Variable], Any]:
    """The inputs that a rearrangement takes cells from, and where each cell of its result lies
    among theirs, laid end to end."""
    node, op = v.owner, v.owner.op
    given = node.inputs[: 2 if isinstance(op, _compat.PUT_OPS) else 1]
    if isinstance(op, basic.Join):
        along, given = _compat.join_arguments(op, node.inputs, example)
    elif isinstance(op, basic.MakeVector):
        given = node.inputs
    parts: list[Variable] = []
    numbered: list[Any] = []
    count = 0
    for x in given:
        same = [i for i, earlier in enumerate(given[: len(numbered)]) if _is_same(x, earlier)]
        if same:
            numbered.append(numbered[same[0]])
            continue
        shape = shape_of(x, example)
        parts.append(x)
        numbered.append(count + np.arange(math.prod(shape)).reshape(shape))
        count += math.prod(shape)
    if isinstance(op, basic.Join):
        return parts, np.concatenate(numbered, along)
    if isinstance(op, basic.MakeVector):
        return parts, np.stack(numbered)
    return parts, perform(node, [*numbered, *map(example, node.inputs[len(given) :])])[v.index]


def _is_same(x: Variable, y: Variable) -> bool:
    """``pt.stack`` gives each part its own new axis, even if all are one variable."""
    are_shuffled = all(isinstance(v.owner and v.owner.op, DimShuffle) for v in (x, y))
    return x is y or (
        are_shuffled and x.owner.op == y.owner.op and x.owner.inputs == y.owner.inputs
    )


def _progress(cells: Any, shape: tuple[int, ...], usual: int) -> tuple[int | None, Any, int]:
    """For the cells of an array that successive years take: the axis along which they move, if
    any; the index of the last; and for how many years they have moved so.

    A single year shows no movement, and is taken to move along the ``usual`` axis.
    """
    place, back = np.unravel_index(cells[-1], shape), np.arange(len(cells))
    if len(cells) == 1:
        return (usual if shape else None), place, 1
    runs: dict[int | None, Any] = {None: cells[::-1] == cells[-1]}
    for own in range(len(shape)):
        stride = math.prod(shape[own + 1 :])
        runs[own] = (cells[::-1] == cells[-1] - stride * back) & (back <= place[own])
    lengths = {own: int(np.cumprod(run).sum()) for own, run in runs.items()}
    best = max(lengths, key=lengths.__getitem__)
    return best, place, lengths[best]


def _flat(place: Any, shape: tuple[int, ...]) -> int:
    """Where a cell lies in a row, in which its year is the only one."""
    return int(np.ravel_multi_index(place, shape, mode="clip")) if shape else 0

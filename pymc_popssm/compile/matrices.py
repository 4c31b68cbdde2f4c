"""Factors, solves and determinants on a tape. Any axes before a matrix's own two are a batch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_popssm import _compat
from pymc_popssm.compile.scalars import Unsupported
from pymc_popssm.compile.tape import Addresses, Statement, Tape

#: Beyond this order, LAPACK's blocked elimination repays a callback.
_MOST_ELIMINATED = 64


def _broadcast(*arrays: Addresses) -> list[Addresses]:
    batch = np.broadcast_shapes(*(a.shape[:-2] for a in arrays))
    return [np.broadcast_to(a, batch + a.shape[-2:]) for a in arrays]


def _kernel(tape: Tape, name: str, *arrays: Addresses) -> Addresses:
    """One of `kernels.linalg` for each of a batch. Its result is shaped like its last argument."""
    stacks = _broadcast(*arrays)
    shape, kernel = stacks[-1].shape, f"@kernel:{name}"
    if 0 in shape:
        return tape.allocate(shape)
    count, core = math.prod(shape[:-2]), shape[-2:]
    stacks = [a.reshape(count, *a.shape[-2:]) for a in stacks]
    if count == 1 or not tape.has_loops:
        results = [tape.call(kernel, core, *each) for each in zip(*stacks, strict=True)]
        return np.reshape(results, shape)
    out = tape.allocate((count, *core))
    with tape.loop(count):
        result = tape.call(kernel, core, *map(tape.row_of, stacks))
        tape.items.append(Statement("write", out, (result,)))
    return out.reshape(shape)


def _cholesky(tape: Tape, op: Any, matrix: Addresses) -> Addresses:
    if op.lower:
        return _kernel(tape, "cholesky", matrix)
    return _kernel(tape, "cholesky", matrix.swapaxes(-1, -2)).swapaxes(-1, -2)


def _substituted(tape: Tape, matrix: Addresses, right: Addresses, lower: bool) -> Addresses:
    if lower:
        return _kernel(tape, "solve_lower", matrix, right)
    flipped = _kernel(tape, "solve_lower", matrix[..., ::-1, ::-1], right[..., ::-1, :])
    return flipped[..., ::-1, :]


def _solve_triangular(tape: Tape, op: Any, matrix: Addresses, right: Addresses) -> Addresses:
    if op.unit_diagonal:
        matrix = np.where(np.eye(matrix.shape[-1], dtype=bool), tape.one, matrix)
    return _substituted(tape, matrix, right, op.lower)


def _cholesky_solve(tape: Tape, op: Any, factor: Addresses, right: Addresses) -> Addresses:
    lower = factor if op.lower else factor.swapaxes(-1, -2)
    return _substituted(tape, lower.swapaxes(-1, -2), _substituted(tape, lower, right, True), False)


def _eliminated(tape: Tape, matrix: Addresses, right: Addresses) -> tuple[Addresses, Addresses]:
    """Pivots whose product is the determinant, and the solution."""
    n = matrix.shape[-1]
    if n > _MOST_ELIMINATED:
        raise Unsupported(f"a solve, inverse or determinant of over {_MOST_ELIMINATED} rows")
    out = _kernel(tape, "eliminate", np.concatenate(_broadcast(matrix, right), axis=-1))
    return out[..., range(n), range(n)], out[..., n:]


def _solve(tape: Tape, op: Any, matrix: Addresses, right: Addresses) -> Addresses:
    """It reads only those entries that SciPy would."""
    rows, columns = np.indices(matrix.shape[-2:])
    if op.assume_a in ("sym", "her", "pos"):
        is_read = rows >= columns if op.lower else rows <= columns
        matrix = np.where(is_read, matrix, matrix.swapaxes(-1, -2))
    elif op.assume_a == "tridiagonal":
        matrix = np.where(abs(rows - columns) <= 1, matrix, tape.zero)
    return _eliminated(tape, matrix, right)[1]


def _inverse(tape: Tape, op: Any, matrix: Addresses) -> Addresses:
    return _eliminated(tape, matrix, tape.constant(np.eye(matrix.shape[-1])))[1]


def _determinant(tape: Tape, op: Any, matrix: Addresses) -> Addresses:
    pivots = _eliminated(tape, matrix, matrix[..., :0])[0]
    return tape.reduce("mul", 1.0, pivots, (pivots.ndim - 1,))


RULES: dict[type, Callable[..., Addresses]] = {
    _compat.Cholesky: _cholesky,
    _compat.SolveTriangular: _solve_triangular,
    _compat.CholeskySolve: _cholesky_solve,
    _compat.Solve: _solve,
    _compat.MatrixInverse: _inverse,
    _compat.Det: _determinant,
}


def lower_matrices(tape: Tape, op: Any, arrays: list[Addresses]) -> Addresses:
    """Record an operation that is among the `RULES`."""
    if getattr(op, "b_ndim", 2) == 1:
        return RULES[type(op)](tape, op, arrays[0], arrays[1][..., None])[..., 0]
    return RULES[type(op)](tape, op, *arrays)

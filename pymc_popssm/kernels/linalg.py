"""Dense factorisations for generated code, on row-major matrices of order n."""

import math
from typing import Any

import numba

SIGNATURE = "void(CPointer(float64), CPointer(float64), CPointer(float64), int64, int64)"


def cholesky(out: Any, matrix: Any, unused: Any, n: int, m: int) -> None:
    """The lower Cholesky factor; all NaN unless the matrix is positive definite."""
    a, factor = numba.carray(matrix, (n, n)), numba.carray(out, (n, n))
    for j in range(n):
        for i in range(j):
            factor[i, j] = 0.0
        for i in range(j, n):
            rest = a[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if i > j:
                factor[i, j] = rest / factor[j, j]
            elif rest > 0.0:
                factor[j, j] = math.sqrt(rest)
            else:
                for k in range(n * n):
                    out[k] = math.nan
                return


def solve_lower(out: Any, matrix: Any, right: Any, n: int, m: int) -> None:
    """Solve a lower-triangular system for m right-hand sides."""
    a, b, x = numba.carray(matrix, (n, n)), numba.carray(right, (n, m)), numba.carray(out, (n, m))
    for i in range(n):
        for j in range(m):
            rest = b[i, j]
            for k in range(i):
                rest -= a[i, k] * x[k, j]
            x[i, j] = rest / a[i, i]

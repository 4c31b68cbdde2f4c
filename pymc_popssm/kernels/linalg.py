"""Dense factorisations for generated code, on row-major matrices of order n."""

import math
from typing import Any


def cholesky(factor: Any, matrix: Any, n: int, m: int) -> None:
    """The lower Cholesky factor; all NaN unless the matrix is positive definite."""
    for j in range(n):
        for i in range(j):
            factor[i * n + j] = 0.0
        for i in range(j, n):
            rest = matrix[i * n + j]
            for k in range(j):
                rest -= factor[i * n + k] * factor[j * n + k]
            if i > j:
                factor[i * n + j] = rest / factor[j * n + j]
            elif rest > 0.0:
                factor[j * n + j] = math.sqrt(rest)
            else:
                for k in range(n * n):
                    factor[k] = math.nan
                return


def solve_lower(out: Any, matrix: Any, right: Any, n: int, m: int) -> None:
    """Solve a lower-triangular system for m right-hand sides."""
    for i in range(n):
        for j in range(m):
            rest = right[i * m + j]
            for k in range(i):
                rest -= matrix[i * n + k] * out[k * m + j]
            out[i * m + j] = rest / matrix[i * n + i]

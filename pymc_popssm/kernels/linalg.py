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


def eliminate(out: Any, system: Any, n: int, m: int) -> None:
    """Gaussian elimination with partial pivoting, of a matrix with right-hand sides beside it: m
    columns in all. The solutions replace those, and the diagonal's product is the determinant."""
    for i in range(n * m):
        out[i] = system[i]
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(out[i * m + k]) > abs(out[best * m + k]):
                best = i
        if best != k:
            for j in range(k, m):  # the change of sign keeps the determinant
                out[k * m + j], out[best * m + j] = out[best * m + j], -out[k * m + j]
        for i in range(k + 1, n):
            if out[i * m + k] != 0.0:
                ratio = out[i * m + k] / out[k * m + k]
                for j in range(k + 1, m):
                    out[i * m + j] -= ratio * out[k * m + j]
    for i in range(n - 1, -1, -1):
        for j in range(n, m):
            rest = out[i * m + j]
            for k in range(i + 1, n):
                rest -= out[i * m + k] * out[k * m + j]
            out[i * m + j] = rest / out[i * m + i]

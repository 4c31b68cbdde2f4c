"""Special functions for kernels and generated code: SciPy's, as C symbols, and a quick exp."""

import ctypes
import functools
import re
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pymc_popssm.kernels.jit import inline_helper

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


@functools.cache
def scipy_symbol(name: str, n_arguments: int) -> str | None:
    """Register the all-double form of a SciPy function, and return its symbol if it has one.

    Only the signature on its capsule tells that form from the others. Cython appends one integer
    argument, which callers set to zero.
    """
    wanted = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)".encode()
    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.sub(r"^__pyx_fuse_[\d_]+", "", exported) == name and _capsule_name(capsule) == wanted:
            symbol = f"popssm_scipy_{name}"
            llvm.add_symbol(symbol, get_cython_function_address(cython_special.__name__, exported))
            return symbol
    return None


def _external(name: str, n_arguments: int = 1) -> Any:
    signature = numba.float64(*[numba.float64] * n_arguments, numba.intc)
    return numba.types.ExternalFunction(scipy_symbol(name, n_arguments), signature)


gammaln = _external("gammaln")
ndtr = _external("ndtr")
log_ndtr = _external("log_ndtr")
ndtri = _external("ndtri")
ndtri_exp = _external("ndtri_exp")
stdtr = _external("stdtr", 2)


@inline_helper
def exp(x: float) -> float:
    """exp(x) for x up to zero, to full precision and without branches; zero below -700."""
    k = np.floor(max(x, -700.0) * 1.4426950408889634 + 0.5)
    r = x - k * 6.93147180369123816490e-01 - k * 1.90821492927058770002e-10
    total = 1.0
    for i in range(13, 0, -1):
        total = 1.0 + total * (r * (1.0 / i))
    return total * np.int64((np.int64(k) + 1023) << 52).view(np.float64) if x > -700.0 else 0.0


@inline_helper
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b)) for finite b, without branches."""
    smaller = exp(-abs(a - b))
    s = smaller / (2.0 + smaller)  # log(1 + smaller) = 2 atanh(s), and s is at most a third
    total = 0.0
    for odd in range(33, 0, -2):
        total = 2.0 / odd + total * (s * s)
    return max(a, b) + s * total

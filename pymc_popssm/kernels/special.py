"""SciPy's special functions as C symbols, for kernels and generated code to call."""

import ctypes
import functools
import re
from typing import Any

import llvmlite.binding as llvm
import numba
from scipy.special import cython_special

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def scipy_symbol(name: str, n_arguments: int) -> str | None:
    """Register the all-double form of a SciPy function, and return its symbol if it has one.

    Cython appends one integer argument, which callers set to zero.
    """
    wanted = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)".encode()
    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.sub(r"^__pyx_fuse_[\d_]+", "", exported) == name and _capsule_name(capsule) == wanted:
            symbol = f"popssm_scipy_{name}"
            llvm.add_symbol(symbol, _capsule_pointer(capsule, wanted))
            return symbol
    return None


def _unary(name: str) -> Any:
    signature = numba.float64(numba.float64, numba.intc)
    return numba.types.ExternalFunction(scipy_symbol(name, 1), signature)


gammaln = _unary("gammaln")
ndtr = _unary("ndtr")
ndtri_exp = _unary("ndtri_exp")

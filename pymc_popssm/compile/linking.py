"""From LLVM's text to machine code in this process, with every function that it calls."""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from pymc_popssm.compile.instructions import symbol_name
from pymc_popssm.kernels import (
    cache,
    cells,
    detectors,
    information,
    linalg,
    quantiles,
    roots,
    sums,
    variates,
)
from pymc_popssm.kernels.jit import c_function, once
from pymc_popssm.kernels.special import scipy_symbol

#: What the emitter calls, and what LLVM puts in its place on one system or another.
C_LIBRARY = frozenset(
    {
        *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cos", "cosh", "sin", "sinh"),
        *("tan", "tanh", "exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "pow", "ldexp"),
        *("ceil", "floor", "fmod", "rint", "round", "trunc", "memcpy", "memmove", "memset"),
        *("exp10", "sincos", "__exp10", "__sincos_stret", "bzero", "memset_pattern16", "__chkstk"),
    }
)


def _of_scalars(count: int) -> str:
    return f"float64({', '.join(['float64'] * count)})"


def _of_arrays(count: int, pointer: str = "CPointer(float64)") -> str:
    """The output and the inputs, and then the output's two lengths."""
    return f"void({f'{pointer}, ' * (1 + count)}int64, int64)"


def _with_table(count: int) -> str:
    """As `_of_arrays`, with a table of integers before the inputs."""
    return f"void(CPointer(float64), CPointer(int64), {'CPointer(float64), ' * count}int64, int64)"


_KERNELS: dict[str, tuple[Callable[..., Any], str]] = {
    "count_quantile": (quantiles.count_quantile, _of_scalars(4)),
    "count_to_normal": (quantiles.count_to_normal, _of_scalars(5)),
    "count_edge": (cells.count_edge, _of_scalars(4)),
    "normal_log_mass": (cells.normal_log_mass, _of_scalars(2)),
    "normal_within": (cells.normal_within, _of_scalars(3)),
    "truncated_quantile": (cells.truncated_quantile, _of_scalars(3)),
    "truncated_inverse": (cells.truncated_inverse, _of_scalars(3)),
    "log_gamma_normal": (roots.log_gamma_normal, _of_scalars(3)),
    "given_sum": (sums.given_sum, _of_scalars(8)),
    "law_slope": (sums.law_slope, _of_scalars(6)),
    "filter_back": (information.filter_back, _with_table(3)),
    "filter_back_adjoint": (information.filter_back_adjoint, _with_table(4)),
    "log_gammas": (sums.log_gammas, _of_arrays(1)),
    "block_quantiles": (variates.block_quantiles, _of_arrays(4)),
    "trap_hazards": (detectors.trap_hazards, _of_arrays(9, "int64")),
    "centre_integrals": (detectors.centre_integrals, _of_arrays(12, "int64")),
    "cholesky": (linalg.cholesky, _of_arrays(1)),
    "eliminate": (linalg.eliminate, _of_arrays(1)),
    "solve_lower": (linalg.solve_lower, _of_arrays(2)),
}


def compiled_kernel(name: str) -> Any:
    """A kernel that generated code may call."""
    return c_function(*_KERNELS[name])


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=1,
        codemodel="jitdefault",
        jit=True,
    )


@functools.cache
def host() -> str:
    features = llvm.get_host_cpu_features().flatten()
    return f"{llvm.get_process_triple()} {llvm.get_host_cpu_name()} {features}"


def object_code(text: str, machine: Any) -> bytes:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


@functools.lru_cache(maxsize=256)
@global_compiler_lock
def machine_code(text: str) -> bytes:
    key = f"{host()} {llvm.llvm_version_info} {text}"
    code = cache.load(key)
    if code is None:
        code = object_code(text, _target_machine())
        cache.save(key, code)
    return code


@functools.cache
def _supply_c_library() -> None:
    """LLVM would look for these among the symbols that happen to be loaded, and a name that it
    does not find crashes the process."""
    names = ["ucrtbase", "vcruntime140", "ntdll"] if os.name == "nt" else [None]
    libraries = [ctypes.CDLL(name) for name in names]
    for name in C_LIBRARY:
        found = [getattr(library, name) for library in libraries if hasattr(library, name)]
        if found and not llvm.address_of_symbol(name):
            llvm.add_symbol(name, ctypes.cast(found[0], ctypes.c_void_p).value)


@once
def load(code: bytes, calls: tuple[tuple[str, int], ...]) -> tuple[int, Any]:
    """Link machine code into this process, for good: other compiled code may hold its address."""
    _supply_c_library()
    for operation, n_arguments in calls:
        library, _, name = operation[1:].rpartition(":")
        if library == "scipy":
            scipy_symbol(name, n_arguments)
        elif library == "kernel":
            llvm.add_symbol(symbol_name(operation), compiled_kernel(name).address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("run"), engine

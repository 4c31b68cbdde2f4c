"""Compile kernels with Numba, through our own disk cache.

Numba's own cache raises on a damaged file or an unwritable folder, and does not notice when a
function in another file changes. Here every entry is keyed on the source of its module, and of
the kernels that this imports.

That rests on private names of Numba. With a release that lacks one, Numba's own cache is used.
"""

import functools
import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.compiler_lock import global_compiler_lock

from pymc_popssm.kernels import cache

try:
    from numba.core import serialize, sigutils
    from numba.core.caching import NullCache
    from numba.core.ccallback import CFunc
    from numba.core.compiler import CompileResult
    from numba.core.cpu import CPUTargetOptions

    _ = (
        CompileResult._rebuild,
        CompileResult._reduce,
        CPUTargetOptions._nrt,
        numba.njit(lambda: 0)._cache,
    )
    _HAS_PRIVATE_NAMES = True
except (ImportError, AttributeError) as error:
    logging.getLogger("pymc.popssm").debug("Using Numba's own cache, because %s.", error)
    NullCache, _HAS_PRIVATE_NAMES = object, False


def _options(allocates: bool = False) -> dict[str, Any]:
    """Most kernels work in arrays that their callers own, so they need no reference counting."""
    return {"error_model": "numpy"} | ({"_nrt": allocates} if _HAS_PRIVATE_NAMES else {})


@functools.cache
def _build_stamp(module: str) -> str:
    folder, names, sources = Path(__file__).parent, [module.rpartition(".")[2], "jit"], {}
    while names:
        if (name := names.pop()) not in sources and (folder / f"{name}.py").exists():
            sources[name] = (folder / f"{name}.py").read_text("utf-8")
            for line in re.findall(r"^from pymc_popssm.kernels(.*)", sources[name], re.MULTILINE):
                names += re.findall(r"\w+", line)
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
    return f"{digest} {sys.version} {numba.__version__} {llvmlite.__version__}"


class _CheckedCache(NullCache):
    def __init__(self, name: str) -> None:
        self._name = name

    def _key(self, signature: Any, codegen: Any) -> str:
        stamp = _build_stamp(self._name.rpartition(".")[0])
        return f"{self._name} {signature} {stamp} {codegen.magic_tuple()}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        stored = cache.load(self._key(sig, target_context.codegen()))
        return stored and CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, data: Any) -> None:
        cache.save(self._key(sig, data.codegen), serialize.dumps(data._reduce()))


def kernel(function: Callable[..., Any], allocates: bool = False, **options: Any) -> Any:
    """Compile a function that Python calls."""
    options |= _options(allocates)
    if not _HAS_PRIVATE_NAMES:
        return numba.njit(function, cache=True, **options)
    dispatcher = numba.njit(function, no_cfunc_wrapper=True, **options)
    dispatcher._cache = _CheckedCache(f"{function.__module__}.{function.__name__}")
    return dispatcher


def helper(function: Callable[..., Any], allocates: bool = False, **options: Any) -> Any:
    """Compile a function that only other kernels call; it is cached as part of them."""
    options |= _options(allocates)
    return numba.extending.register_jitable(no_cfunc_wrapper=True, **options)(function)


#: A helper whose sums may be reordered, which lets them use vector instructions.
vector_helper = functools.partial(helper, fastmath={"reassoc", "contract"})
#: A helper that becomes part of its caller's loop.
inline_helper = functools.partial(helper, forceinline=True)
#: A helper that returns a view, which without reference counting only its caller's body can make.
view_helper = functools.partial(numba.njit, inline="always")
#: For kernels that make arrays of their own.
allocating_kernel = functools.partial(kernel, allocates=True)
allocating_helper = functools.partial(helper, allocates=True)


def once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Cache a function whose result owns machine code.

    The lock goes round the cache too. Otherwise two threads could each make a result, and the one
    that the cache dropped would free code whose address was in use.
    """
    return global_compiler_lock(functools.cache(function))


@once
def c_function(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function with the C calling convention, for generated code to call."""
    if not _HAS_PRIVATE_NAMES:
        return numba.cfunc(signature, cache=True, **_options())(function)
    compiled: Any = CFunc(function, sigutils.normalize_signature(signature), {}, _options())
    compiled._cache = _CheckedCache(f"{function.__module__}.{function.__name__}")
    compiled.compile()
    return compiled


@numba.extending.intrinsic
def run_program(typing_context: Any, address: Any, memory: Any) -> Any:
    """Call the generated function at ``address`` on its memory, from a kernel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        function_type = llvmlite.ir.FunctionType(llvmlite.ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), [data])
        return context.get_dummy_value()

    return numba.void(address, memory), generate

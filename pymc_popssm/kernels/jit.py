"""Compile kernels with Numba, through a disk cache whose failures cost time only.

Numba's own cache raises on a damaged file or an unwritable folder, and does not notice when a
function in another file changes. This one checks a digest before it loads machine code, and keys
every entry on the source of all kernels.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

_DIGEST_SIZE = hashlib.sha256().digest_size
# Kernels work in arrays that their callers own, so they need no reference counting.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def cache_folder() -> Path:
    """Where compiled kernels are kept."""
    if folder := os.environ.get("POPSSM_CACHE_DIR"):
        return Path(folder)
    if folder := os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME"):
        return Path(folder) / "pymc_popssm"
    return Path.home() / ".cache" / "pymc_popssm"


@functools.cache
def _build_stamp() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    return f"{digest} {sys.version} {numba.__version__} {llvmlite.__version__}"


class _CheckedCache(NullCache):
    def __init__(self, name: str) -> None:
        self._name = name

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = f"{_build_stamp()} {codegen.magic_tuple()} {signature}"
        return cache_folder() / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            stored = self._file(sig, target_context.codegen()).read_bytes()
        except (OSError, RuntimeError):  # RuntimeError: the account has no home folder
            return None
        digest, payload = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if hashlib.sha256(payload).digest() != digest:
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        payload = serialize.dumps(data._reduce())
        with contextlib.suppress(OSError, RuntimeError):
            file = self._file(sig, data.codegen)
            file.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
                draft = Path(scratch) / file.name
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(file)


def kernel(function: Callable[..., Any], *, fastmath: Any = False) -> Any:
    """Compile a function that Python calls."""
    dispatcher = numba.njit(function, fastmath=fastmath, no_cfunc_wrapper=True, **_OPTIONS)
    dispatcher._cache = _CheckedCache(function.__name__)
    return dispatcher


def helper(function: Callable[..., Any], *, fastmath: Any = False) -> Any:
    """Compile a function that only other kernels call; it is cached as part of them."""
    return numba.extending.register_jitable(fastmath=fastmath, no_cfunc_wrapper=True, **_OPTIONS)(
        function
    )


#: A helper whose sums may be reordered, which lets them use vector instructions.
vector_helper = functools.partial(helper, fastmath={"reassoc", "contract"})


@functools.cache
def c_function(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function with the C calling convention, for generated code to call."""
    compiled = CFunc(function, sigutils.normalize_signature(signature), {}, dict(_OPTIONS))
    compiled._cache = _CheckedCache(function.__name__)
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

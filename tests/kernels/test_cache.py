import os
import subprocess
import sys

import pytest

from pymc_popssm.kernels import cache, jit

SCRIPT = """
import numpy as np, pytensor.tensor as pt
from pymc_popssm.compile.linking import compiled_kernel
from pymc_popssm.compile.program import Program
x = pt.dmatrix()
[factor] = Program([x], [pt.linalg.cholesky(x)], [(1, 1)])([[9.0]])
print(factor.item(), compiled_kernel("cholesky").cache_hits)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("POPSSM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_missing_until_saved_again(folder, damage):
    cache.save("key", b"contents")
    [file] = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert cache.load("key") is None
    cache.save("key", b"contents")
    assert cache.load("key") == b"contents"


def test_a_folder_that_cannot_be_written_is_ignored(folder):
    folder.write_text("A file in its place stops even a superuser.")
    cache.save("key", b"contents")
    assert cache.load("key") is None


def test_the_cache_does_not_grow_without_end(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_ENTRIES", 4)
    for i in range(12):
        cache.save(str(i), b"")
    assert 0 < len(list(folder.iterdir())) <= 4


def test_an_old_entry_that_is_in_use_is_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_ENTRIES", 4)
    for i in range(4):
        cache.save(str(i), b"code")
        os.utime(cache._file(str(i)), (2e9, i))
    cache.load("0")
    cache.save("4", b"code")
    assert [cache.load(str(i)) is not None for i in range(5)] == [True, False, False, True, True]


@pytest.mark.long
def test_a_new_process_reuses_sound_code_and_recompiles_damaged_code(folder):
    def run():
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(command, env=os.environ, text=True).split()

    assert run() == ["3.0", "0"]
    assert run() == ["3.0", "1"]
    for file in folder.iterdir():
        stored = file.read_bytes()
        file.write_bytes(stored[:200] + bytes(100) + stored[300:])
    assert run() == ["3.0", "0"]


def test_this_numba_has_the_private_names_that_our_cache_needs():
    assert jit._HAS_PRIVATE_NAMES


@pytest.mark.long
def test_kernels_work_if_numba_loses_a_private_name(folder, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder / "numba"))
    hidden = "from numba.core.compiler import CompileResult; del CompileResult._rebuild"
    kernel = "from pymc_popssm.kernels.blocks import run_rows; print(run_rows._cache.cache_path)"
    command = [sys.executable, "-c", f"{hidden}; {SCRIPT.strip()}; {kernel}"]
    factor, _, path = subprocess.check_output(command, env=os.environ, text=True).split()
    assert factor == "3.0"
    assert path.startswith(str(folder / "numba"))
    assert list((folder / "numba").rglob("linalg.cholesky*.nbc"))

"""Programs compile for the machines that users have, and call only what we link for them."""

import re

import llvmlite.binding as llvm
import numpy as np
import pytensor.tensor as pt
import pytest

import pymc_popssm as ps
from pymc_popssm.compile import linking
from pymc_popssm.compile.instructions import symbol_name
from pymc_popssm.compile.program import Program
from pymc_popssm.kernels import cache
from pymc_popssm.samplers.hmc.target import GuidedTarget

FUNCTIONS = (
    "arccos arccosh arcsin arcsinh arctan arctanh cos cosh exp2 expm1 ceil floor round trunc sqrt "
    "log10 log1p log2 sin sinh tan tanh exp log erf gammaln"
)


@pytest.fixture(scope="module")
def programs():
    model = ps.models.little_owl(*ps.models.simulate_little_owl(random_seed=1)[:2])
    target, x = GuidedTarget(model, model.value_vars, model.initial_point()), pt.dvector(shape=(3,))
    outputs = [getattr(pt, name)(x) for name in FUNCTIONS.split()]
    outputs += [
        x**x,
        10**x,
        2**x,
        pt.arctan2(x, x + 1),
        x % (x + 1),
        x.astype("float32"),
        pt.round(x, "half_away_from_zero"),
    ]
    return [target.smooth, target.exact, target.to_normals, Program([x], outputs, [(3,)])]


@pytest.mark.long
@pytest.mark.parametrize(
    ("triple", "cpu"),
    [
        ("arm64-apple-darwin", "apple-m1"),
        ("x86_64-pc-windows-msvc-elf", "x86-64"),
        ("x86_64-pc-windows-msvc-elf", "haswell"),
    ],
)
def test_every_outside_symbol_is_one_that_we_supply(programs, triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this build of LLVM has no back end for {triple}")
    machine = target.create_target_machine(cpu=cpu, opt=2, codemodel="jitdefault", jit=True)
    for program in programs:
        code = linking.object_code(program._text, machine)
        found = {name.removeprefix("_" * ("apple" in triple)) for name in undefined_symbols(code)}
        own = {symbol_name(operation) for operation, _ in program._calls if ":" in operation}
        assert found
        assert found - own - linking.C_LIBRARY == set()


def undefined_symbols(code):
    """From the symbol table of a 64-bit ELF or Mach-O object."""

    def numbers(kind, start, count=1):
        return np.frombuffer(code, kind, count, start).tolist()

    if code.startswith(b"\x7fELF"):
        section = "<u4,<u4,<u8,<u8,<u8,<u8,<u4,<u4,<u8,<u8"
        sections = numbers(section, *numbers("<u8", 40), *numbers("<u2", 60))
        [(start, size, link)] = [s[4:7] for s in sections if s[1] == 2]
        entries, strings = numbers("<u4,u1,u1,<u2,<u8,<u8", start, size // 24), sections[link][4]
        starts = [entry[0] for entry in entries if entry[0] and not entry[3]]
    else:
        at = 32
        while (command := numbers("<u4", at, 5))[0] != 2:
            at += command[1]
        entries, strings = numbers("<u4,u1,u1,<u2,<u8", *command[2:4]), command[4]
        starts = [entry[0] for entry in entries if not entry[1] & 0xE]
    return [re.match(rb"[^\0]*", code[strings + start :])[0].decode() for start in starts]


def test_the_cache_key_names_the_processor():
    assert llvm.get_host_cpu_name() in linking.host()


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(path, contents):
        tries.append(path)
        raise PermissionError

    monkeypatch.setenv("POPSSM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(type(tmp_path), "write_bytes", refuse)
    cache.save("key", b"code")
    assert (len(tries), cache.load("key")) == (1, None)

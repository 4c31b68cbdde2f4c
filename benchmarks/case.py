"""Finding and loading cases, and what their files share."""

import csv
import dataclasses
import importlib
import os
import runpy
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
CASES = ROOT / "benchmarks" / "cases"


class Absent(Exception):
    """The data or a peer are not on this machine, so the run is skipped."""


@dataclasses.dataclass(frozen=True)
class Case:
    """A model file, and the words after any colons in its name, which are passed to ``build``."""

    name: str
    file: str

    @property
    def variant(self) -> list[str]:
        return self.name.split(":")[1:]

    def load(self) -> dict[str, Any]:
        sys.path.append(str(Path(self.file).parent))  # an outside file may import its neighbours
        return runpy.run_path(self.file)


def find(names: list[str]) -> list[Case]:
    """Cases by name, by file, or by folder of files. No names mean every case of ours."""
    cases = []
    for name in names or every_name():
        base, colon, variant = name.partition(":")
        path = Path(base).resolve()
        if (CASES / base / "case.py").is_file():
            cases.append(Case(name, str(CASES / base / "case.py")))
            continue
        files = sorted(path.glob("*.py")) if path.is_dir() else [path]
        files = [f for f in files if f.is_file() and "\ndef build(" in "\n" + f.read_text("utf-8")]
        if not files:
            raise SystemExit(f"{base} is not in {CASES}, nor a file or folder with a `build()`.")
        cases += [Case(f"{f.parent.name}/{f.stem}{colon}{variant}", str(f)) for f in files]
    return cases


def every_name() -> list[str]:
    """Each folder, and then the variants that its file ``variants`` lists."""
    names = []
    for file in sorted(CASES.glob("*/case.py")):
        listed = file.with_name("variants")
        variants = listed.read_text("utf-8").split() if listed.exists() else []
        names += [file.parent.name, *(f"{file.parent.name}:{variant}" for variant in variants)]
    return names


def folder_with(entry: str) -> Path:
    """The first of the folders given as ``--data`` that holds this file or folder."""
    for folder in os.environ.get("POPSSM_BENCHMARK_DATA", "").split(os.pathsep):
        if folder and Path(folder, entry).exists():
            return Path(folder)
    raise Absent(f"no folder of --data holds {entry}")


def example(name: str) -> ModuleType:
    """A script of ``examples/`` or of one of its folders."""
    sys.path += [str(ROOT / "examples" / folder) for folder in ("", "casebook", "assessments")]
    return importlib.import_module(name)


def published(case: str) -> dict[str, tuple[float, float]]:
    """The casebook's means and sds. An sd is no less than that of the printed mean's rounding."""
    reference = {}
    with open(ROOT / "examples" / "casebook" / "published.csv", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["case"] == case:
                labels = ",".join(row["labels"].split())
                name = f"{row['quantity']}[{labels}]" if labels else row["quantity"]
                rounding = 10.0 ** -len(row["mean"].partition(".")[2]) / np.sqrt(12)
                reference[name] = float(row["mean"]), max(float(row["sd"]), rounding)
    return reference


def with_simulated_data(build: Any, **truth: float) -> Any:
    """``build(data)`` looks each stream up in ``data``, and at first finds none."""
    import pymc as pm  # which the runner's own process does without

    blank = pm.do(build({}), truth)
    names = [rv.name for rv in blank.observed_RVs]
    draws = pm.draw([blank[name] for name in names], random_seed=1, mode="FAST_COMPILE")
    return build(dict(zip(names, draws, strict=True)))


def picked(values: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: values[name] for name in names.split()}


def standardised(n: int) -> np.ndarray:
    return (np.arange(n) - (n - 1) / 2) / np.arange(n).std(ddof=1)


def split(n: np.ndarray, survival: Any) -> dict[str, np.ndarray]:
    """Survivors and arrivals that add up to these yearly counts, as a peer's start."""
    survivors = np.minimum(np.round(survival * n[:-1]), n[1:])
    return {"n1": n[0], "survivors": survivors, "arrivals": n[1:] - survivors}


def with_copies(tallies: dict[str, Any], *names: str) -> dict[str, Any]:
    """In JAGS, a binomial whose every trial succeeded gives a power of its chance."""
    return tallies | {f"n_{name}": tallies[name] for name in names}

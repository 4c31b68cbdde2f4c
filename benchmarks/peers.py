"""One run of JAGS, Stan or NIMBLE: two chains, in turn, from draws of our posterior."""

import hashlib
import json
import os
import pickle
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import diagnostics, process
from benchmarks.case import Absent
from benchmarks.runner import Job, executable, program_of, starts_file

Values = dict[str, Any]
#: Draws by the peer's own names, and the figures for its row.
Result = tuple[diagnostics.Columns, Values]
#: The share of a run of JAGS or NIMBLE that is warm-up, and the most draws that a chain stores.
WARM_UP, MOST_DRAWS = 0.2, 10_000


class LimitReached(Exception):
    """One of the peer's processes was ended."""


def run(job: Job, report: Callable[..., None]) -> None:
    if not starts_file(job.case).exists():
        raise Absent("a peer starts from a finished fit by pm.sample, and there is none")
    contents, ours = job.case.load(), pickle.loads(starts_file(job.case).read_bytes())
    names, starts = contents.get("PEER_PARAMETERS", ours["parameters"]), []
    for draw in ours["draws"]:
        data, start = contents[job.sampler](ours["seen"], draw)
        starts.append({name: draw[name] for name in names if name in draw} | start)
    peer = {"jags": jags, "stan": stan, "nimble": nimble}[job.sampler]
    with tempfile.TemporaryDirectory() as folder:
        try:
            draws, figures = peer(job, Path(folder), data, starts, names)
        except LimitReached:
            report(status="limit", seconds=job.limit)
            return
    judged = {_from_zero(name): values for name, values in draws.items()}
    mixing = diagnostics.mixing(judged)
    if "gradients" in figures:
        figures["gradients"] /= mixing["ess"]
    report(**figures, **mixing, **diagnostics.gap(judged, ours["reference"]), status="done")


def jags(job: Job, folder: Path, data: Values, starts: list[Values], names: list[str]) -> Result:
    shutil.copy(program_of(job.case, "jags"), folder / "model.bug")
    (folder / "data.R").write_text(r_dump(data))
    opening = ['model in "model.bug"', 'data in "data.R"', "compile, nchains(2)"]
    for chain, start in enumerate(starts, start=1):
        seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {2 * job.seed + chain}\n'
        (folder / f"start{chain}.R").write_text(r_dump(start) + seed)
        opening.append(f'parameters in "start{chain}.R", chain({chain})')

    def iterate(n: int) -> process.Finished:
        warm_up, thin = max(int(WARM_UP * n), 1), 1 + n // MOST_DRAWS
        script = [*opening, "initialize", f"adapt {warm_up}"]
        script += [f"monitor {name}, thin({thin})" for name in names]
        script += [f"update {n - warm_up}", "coda *", "exit\n"]
        (folder / "script").write_text("\n".join(script))
        return call([executable("jags"), "script"], folder, job.limit, "CODAindex.txt")

    # JAGS tells no times, so a run of two iterations stands for its compiling.
    compiling, n = iterate(2).seconds, 10
    spent = iterate(n).seconds - compiling
    while spent < job.length / 20:
        n *= 3
        spent = iterate(n).seconds - compiling
    finished = iterate(max(int(n * job.length / spent), 25))
    chains = np.array([np.loadtxt(folder / f"CODAchain{i}.txt")[:, 1] for i in (1, 2)])
    index = map(str.split, (folder / "CODAindex.txt").read_text().splitlines())
    draws = {node: chains[:, int(first) - 1 : int(last)] for node, first, last in index}
    version = re.search(r"JAGS [\d.]+", finished.output)[0]
    return draws, {"seconds": finished.seconds, "compiling": compiling, "version": version}


def stan(job: Job, folder: Path, data: Values, starts: list[Values], names: list[str]) -> Result:
    program, n = _compiled_stan(program_of(job.case, "stan")), int(job.length)
    seconds, chains = 0.0, []
    for chain, start in enumerate(starts, start=1):
        for name, values in (("data", data), ("start", start)):
            lists = {key: np.asarray(value).tolist() for key, value in values.items()}
            (folder / f"{name}.json").write_text(json.dumps(lists))
        command = f"id={chain} sample num_warmup={n} num_samples={n} random seed={job.seed} "
        command += "data file=data.json init=start.json output file=draws.csv refresh=0"
        seconds += call([program, *command.split()], folder, job.limit, "draws.csv").seconds
        chains.append(pd.read_csv(folder / "draws.csv", comment="#"))
    found = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
    version = re.findall(r"stan_version_\w+ = (\d+)", (folder / "draws.csv").read_text())
    return {name: x for name, x in found.items() if name.partition(".")[0] in names}, {
        "seconds": seconds,
        "diverged": found["divergent__"].mean(),
        "gradients": float(found["n_leapfrog__"].sum()),
        "version": f"Stan {'.'.join(version)}",
    }


def _compiled_stan(source: Path) -> Path:
    """Built with CmdStan's own settings, once for each text and installation."""
    cmdstan, text = executable("stan"), source.read_text("utf-8")
    digest = hashlib.sha256(f"{cmdstan} {text}".encode()).hexdigest()[:12]
    program = process.cache("stan") / f"{source.parent.name}_{digest}"
    if not program.exists():
        program.with_suffix(".stan").write_text(text, "utf-8")
        call(["make", "-C", cmdstan, program], program.parent, 0, program.name)
    return program


def nimble(job: Job, folder: Path, data: Values, starts: list[Values], names: list[str]) -> Result:
    for name, values in zip(("data", "start1", "start2"), (data, *starts), strict=True):
        (folder / f"{name}.R").write_text(r_dump(values))
    command = [executable("nimble"), Path(__file__).with_name("nimble.R")]
    command += [program_of(job.case, "nimble"), job.seed, job.length, WARM_UP, MOST_DRAWS, *names]
    finished = call(command, folder, job.limit, "report")
    chains = [pd.read_csv(folder / f"chain{i}.csv") for i in (1, 2)]
    sampling, version = (folder / "report").read_text().split()
    return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}, {
        "seconds": finished.seconds,
        "compiling": finished.seconds - float(sampling),
        "version": f"NIMBLE {version}",
    }


def call(command: list[Any], folder: Path, limit: float, product: str) -> process.Finished:
    """Run a program that must write the file ``product``, since JAGS exits well after an error."""
    (folder / product).unlink(missing_ok=True)
    finished = process.run(command, limit, cwd=folder)
    if finished.hit_limit:
        raise LimitReached
    if finished.code or not (folder / product).exists():
        raise RuntimeError(f"{os.path.basename(command[0])} failed:\n{finished.output}")
    return finished


def _from_zero(name: str) -> str:
    """Our name for JAGS's and NIMBLE's ``beta[1]``, and for Stan's ``beta.1``."""
    variable, *index = re.findall(r"\w+", name)
    return diagnostics.label(variable, tuple(int(i) - 1 for i in index))


def r_dump(values: Values) -> str:
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        cells = ", ".join("NA" if np.isnan(x) else f"{x:.17g}" for x in array.ravel(order="F"))
        shape = ", ".join(map(str, array.shape))
        text = f"structure(c({cells}), .Dim = c({shape}))" if array.ndim > 1 else f"c({cells})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)

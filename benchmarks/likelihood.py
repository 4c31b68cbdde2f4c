"""Maximum likelihood: one fit by `ps.find_mle`, or by TMB or unmarked, with standard errors."""

import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pymc_popssm as ps
from benchmarks import peers, process
from benchmarks.fit import cpu_seconds
from benchmarks.runner import Job, executable, program_of


def measure(model: Any, seed: int) -> dict[str, Any]:
    """The same call again repeats all but the compiling."""
    seconds = []
    for _ in range(2):
        start = cpu_seconds()
        fit = ps.find_mle(model=model, random_seed=seed)
        seconds.append(cpu_seconds() - start)
    return {
        "seconds": seconds[0],
        "compiling": seconds[0] - seconds[1],
        "fitting": seconds[1],
        "maximum": f"{fit.log_likelihood:.4f}",
    }


def run(job: Job, report: Callable[..., None]) -> None:
    """The peer's time leaves out starting R and loading its packages, as ours does imports."""
    data, start = job.case.load()[job.sampler]()
    program = program_of(job.case, job.sampler)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.R").write_text(peers.r_dump(data))
        (folder / "start.R").write_text(peers.r_dump(start))
        command = [executable(job.sampler), Path(__file__).with_name("likelihood.R"), program]
        digest = hashlib.sha256(command[0].encode() + program.read_bytes()).hexdigest()[:12]
        peers.call([*command, process.cache(f"tmb/{digest}")], folder, job.limit, "report")
        compiling, fitting, maximum, version = (folder / "report").read_text().splitlines()
    report(
        seconds=float(compiling) + float(fitting),
        compiling=float(compiling),
        fitting=float(fitting),
        maximum=f"{float(maximum):.4f}",
        version=version,
        status="done",
    )

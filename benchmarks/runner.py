"""Which runs are still to do, a process for each, and a row of the results file from each."""

import argparse
import dataclasses
import hashlib
import importlib
import importlib.metadata
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import process
from benchmarks.case import ROOT, Absent, Case, find

Row = dict[str, Any]

#: ``script`` is a whole process, imports included, with warm caches or with empty ones.
SAMPLERS = ["pm", "ps", "script", "cold-script"]
#: The peers that maximise a likelihood, and then all.
MAXIMISERS = {"tmb": "model.cpp", "unmarked": "unmarked.R"}
PROGRAMS = {"jags": "model.bug", "stan": "model.stan", "nimble": "model.R"} | MAXIMISERS
R_PACKAGES = {"nimble": "nimble", "tmb": "TMB", "unmarked": "unmarked"}
#: A shared machine's speed drifts, so the unit is measured again after this many seconds.
UNIT_LIFETIME = 600

#: The first argument is the checkout. It comes after ``benchmarks``, of which it may have its own.
CHILD = "import sys, benchmarks.runner as r; sys.path.insert(0, sys.argv[1]); r.serve(sys.argv[2])"
SCRIPT = """
import runpy, sys, benchmarks
checkout, file, seed, *variant = sys.argv[1:]
sys.path[:0] = checkout, file.rpartition("/")[0]
import pymc as pm
with runpy.run_path(file)["build"](*variant):
    pm.sample(chains=2, cores=1, random_seed=int(seed), progressbar=False)
"""


@dataclasses.dataclass(frozen=True)
class Job:
    case: Case
    sampler: str  # or peer
    seed: int
    limit: float
    first_draw_only: bool = False
    length: float | None = None  # of a peer's run: Stan's draws, or the others' seconds
    folder: str = ""  # for the run's own files

    @property
    def cache(self) -> Path:
        return Path(self.folder, "cache")


class Runner:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._checkout = options, options.checkout.resolve()
        if not (self._checkout / "pymc_popssm").is_dir():
            raise SystemExit(f"{self._checkout} has no folder pymc_popssm.")
        self._setting = {"commit": commit_of(self._checkout), "hardware": hardware()}
        self._unit, self._unit_measured = options.unit, None
        self._warmed: set[Case] = set()
        folders = [folder.resolve() for folder in options.data]
        if not folders and os.environ.get("POPSSM_DATA"):  # where the tests look
            data = Path(os.environ["POPSSM_DATA"]).resolve()
            folders = [data, *(data.parent / "cases" / each for each in ("data", "field/data"))]
        self._environment = os.environ | {
            "POPSSM_BENCHMARK_DATA": os.pathsep.join(map(str, folders)),
            "OPENBLAS_NUM_THREADS": "1",  # idle threads would count as CPU time
        }

    def run(self) -> None:
        for case in find(self._options.cases):
            skipped = set()
            for job in self._jobs(case):
                if job.sampler in skipped or (self._is_recorded(job) and not self._options.again):
                    continue
                try:
                    self._record(job)
                except Absent as reason:
                    print(f"{case.name} by {job.sampler}: skipped, as {reason}", flush=True)
                    skipped.add(job.sampler)

    def _jobs(self, case: Case) -> list[Job]:
        options = self._options
        jobs = [
            Job(case, sampler, seed, options.limit, options.first_draw and "script" not in sampler)
            for seed in options.seeds
            for sampler in options.samplers
        ]
        for peer in [] if options.first_draw else options.peers:
            if program_of(case, peer).exists():
                length = options.stan_draws if peer == "stan" else options.peer_seconds
                jobs += [
                    Job(case, peer, s, options.limit, False, length) for s in options.peer_seeds
                ]
        return jobs

    def _key(self, job: Job) -> Row:
        """What makes two runs the same. A peer's run does not depend on our commit."""
        key = {"case": job.case.name, "sampler": job.sampler, "seed": job.seed} | self._setting
        if job.sampler in PROGRAMS:
            key |= {"commit": None, "length": job.length}
        return key

    def _is_recorded(self, job: Job) -> bool:
        """A failure is tried again, and so is a run that was stopped sooner than this would be."""
        for row in read(self._options.results):
            if all(row.get(name) == value for name, value in self._key(job).items()):
                if row["status"] in ("done", "refused"):
                    return True
                if row["status"] == "limit" and row["limit"] >= job.limit:
                    return True
                if job.first_draw_only and "first_draw" in row:
                    return True
        return False

    def _record(self, job: Job) -> None:
        row = self._measure(job)
        if row["status"] == "done" and "ess" in row:
            row["rate"] = row["ess"] / (row["seconds"] - row.get("compiling", 0))
        if job.sampler not in PROGRAMS:
            row["unit"] = self._measure_unit(again="script" in job.sampler)
            row["version"] = f"PyMC {importlib.metadata.version('pymc')}"
            row["units"] = row.get("seconds", 0) / row["unit"]
            if "first_draw" in row:
                row["units_to_first_draw"] = row["first_draw"] / row["unit"]
        row = {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in row.items()}
        line = json.dumps(self._key(job) | {"limit": job.limit, "stops": job.first_draw_only} | row)
        with open(self._options.results, "a", encoding="utf-8") as file:
            print(line, file=file)
        print(line, flush=True)

    def _measure(self, job: Job) -> Row:
        if job.sampler in PROGRAMS:
            executable(job.sampler)  # skips an absent peer before any work is done
        if job.sampler == "script" and job.case not in self._warmed:
            self._script(job)
            self._warmed.add(job.case)
        if "script" in job.sampler:
            return self._script(job)
        while True:
            with tempfile.TemporaryDirectory() as folder:
                job = dataclasses.replace(job, folder=folder)
                shutil.copytree(process.cache("kernels"), job.cache)
                row = self._child(job)
                new = kernels_in(job.cache) - kernels_in(process.cache("kernels"))
                for name in new:
                    shutil.copy(job.cache / name, process.cache("kernels"))
            if not new:
                return row
            print(f"{job.case.name}: compiled {len(new)} kernels, so it runs again", flush=True)

    def _child(self, job: Job) -> Row:
        command = [sys.executable, "-c", CHILD, self._checkout, json.dumps(dataclasses.asdict(job))]
        environment = self._environment | {"POPSSM_CACHE_DIR": str(job.cache)}
        finished = process.run(command, cwd=ROOT, env=environment)
        row = {"megabytes": finished.megabytes} if job.sampler not in PROGRAMS else {}
        for news in read(Path(job.folder, "news")):
            row |= news
        if row.get("status") == "skipped":
            raise Absent(row["why"])
        if finished.hit_limit:
            silence = max(row.get("silence", 0), job.limit - row.get("seconds", 0))
            return row | {"status": "limit", "seconds": job.limit, "silence": silence}
        return row | (_failure(finished) if finished.code else {})

    def _script(self, job: Job) -> Row:
        command = [sys.executable, "-c", SCRIPT, self._checkout, job.case.file, job.seed]
        with tempfile.TemporaryDirectory() as folder:
            empty = {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            empty |= {"NUMBA_CACHE_DIR": folder, "POPSSM_CACHE_DIR": folder}
            environment = self._environment | (empty if job.sampler == "cold-script" else {})
            done = process.run([*command, *job.case.variant], job.limit, cwd=ROOT, env=environment)
        absent = re.search(r"\.Absent: (.*)", done.output)
        if absent:
            raise Absent(absent[1])
        row = {"seconds": done.seconds, "wall": done.wall, "megabytes": done.megabytes}
        if done.hit_limit:
            return row | {"status": "limit"}
        return row | (_failure(done) if done.code else {"status": "done"})

    def _measure_unit(self, again: bool) -> float:
        if self._options.unit:
            return self._options.unit
        job = Job(find(["regression"])[0], "script", 1, limit=0)
        if again or not self._unit or time.monotonic() - self._unit_measured > UNIT_LIFETIME:
            row = self._measure(job)
            if row["status"] != "done":
                raise SystemExit(f"The regression script failed: {row['why']}")
            self._unit, self._unit_measured = row["seconds"], time.monotonic()
        return self._unit


def serve(description: str) -> None:
    """Do a job in this process. Each report is a line of the file ``news``, for the runner."""
    fields = json.loads(description)
    job = Job(**fields | {"case": Case(**fields["case"])})
    of_peers = "likelihood" if job.sampler in MAXIMISERS else "peers"
    module = importlib.import_module(f"benchmarks.{of_peers if job.sampler in PROGRAMS else 'fit'}")
    with open(Path(job.folder, "news"), "w", encoding="utf-8", buffering=1) as file:

        def report(**news: Any) -> None:
            file.write(json.dumps(news) + "\n")

        try:
            module.run(job, report)
        except Absent as reason:
            report(status="skipped", why=str(reason))


def _failure(finished: process.Finished) -> Row:
    print(finished.output, file=sys.stderr)
    last = finished.output.strip().rpartition("\n")[2]
    return {"status": "failed", "why": last or f"exit code {finished.code}"}


def read(file: Path) -> list[Row]:
    lines = file.read_text("utf-8").splitlines() if file.exists() else []
    return [json.loads(line) for line in lines]


def kernels_in(cache: Path) -> set[str]:
    """The entries that all models share. They name their module, and a model's code does not."""
    return {file.name for file in cache.glob("*") if b"pymc_popssm." in file.read_bytes()}


def starts_file(case: Case) -> Path:
    return process.cache("starts") / f"{case.name.replace('/', '-')}.pickle"


def program_of(case: Case, peer: str) -> Path:
    return Path(case.file).with_name(PROGRAMS[peer])


def executable(peer: str) -> str:
    """JAGS, an Rscript that has the package, or CmdStan's folder, which conda puts on the PATH."""
    if peer == "stan":
        named = [os.environ["CMDSTAN"]] if os.environ.get("CMDSTAN") else []
        folders = named or [os.path.join(folder, "cmdstan") for folder in os.get_exec_path()]
        found = next((folder for folder in folders if Path(folder, "makefile").exists()), None)
    elif peer in R_PACKAGES:
        paths = filter(None, (shutil.which("Rscript", path=each) for each in os.get_exec_path()))
        test = f"find.package('{R_PACKAGES[peer]}')"
        found = next((path for path in paths if not process.run([path, "-e", test]).code), None)
    else:
        found = shutil.which(peer)
    if not found:
        raise Absent("it is not installed")
    return found


def commit_of(checkout: Path) -> str:
    """The last commit that changed the package, and a digest of any changes since."""

    def git(*words: str) -> str:
        command = ["git", "-C", checkout, *words, "--", "pymc_popssm"]
        return subprocess.run(command, capture_output=True, text=True).stdout.strip()

    commit, changes = git("log", "-1", "--format=%H")[:7] or "unknown", git("diff", "HEAD")
    return f"{commit}+{hashlib.sha256(changes.encode()).hexdigest()[:4]}" if changes else commit


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores"

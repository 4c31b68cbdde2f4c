"""Running a program under a limit of CPU time, and what it cost."""

import dataclasses
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

#: Kernels, Stan programs and the peers' starts are kept here between runs.
CACHE_VARIABLE = "POPSSM_BENCHMARK_CACHE"


@dataclasses.dataclass(frozen=True)
class Finished:
    code: int
    output: str
    seconds: float  # of CPU, with its children's
    wall: float
    megabytes: float

    @property
    def hit_limit(self) -> bool:
        return self.code == -signal.SIGPROF


def cache(name: str) -> Path:
    default = Path.home() / ".cache" / "pymc_popssm_benchmarks"
    folder = Path(os.environ.get(CACHE_VARIABLE) or default, name).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def end_after(seconds: float) -> None:
    """End this process once it has used so much more CPU time; zero means never.

    The signal is left unhandled, as a handler would wait for compiled code to return.
    """
    signal.setitimer(signal.ITIMER_PROF, seconds)


def run(command: Sequence[Any], limit: float = 0, **options: Any) -> Finished:
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        start = time.perf_counter()
        child = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            preexec_fn=lambda: end_after(limit),
            **options,
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode, wall = os.waitstatus_to_exitcode(status), time.perf_counter() - start
        output.seek(0)
        seconds = usage.ru_utime + usage.ru_stime
        return Finished(child.returncode, output.read(), seconds, wall, usage.ru_maxrss / 1024)

"""Take a run through legs of about a second until it meets its goal, reporting and saving it."""

import concurrent.futures
import dataclasses
import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pymc as pm
from pymc.stats import convergence
from pymc.step_methods.arraystep import PopulationArrayStepShared

from pymc_popssm import _compat
from pymc_popssm.samplers.loop import files
from pymc_popssm.samplers.loop.chains import BLOCK, ChainRunner, run_leg
from pymc_popssm.samplers.loop.goal import Goal, Verdict, parameter_names
from pymc_popssm.samplers.loop.run import Run
from pymc_popssm.samplers.shared import progress
from pymc_popssm.samplers.shared.accuracy import check_posterior, checked_names, keeping
from pymc_popssm.samplers.shared.workers import Cloudpickled, Workers

_log = logging.getLogger("pymc.popssm")

#: A chain's leg is to last this long. One that was quicker may be followed by one so much longer.
_LEG_SECONDS, _MOST_GROWTH = 1.0, 10
#: Saves are at least this many seconds apart, and take at most this share of the time.
_SAVE_SECONDS, _SAVING_SHARE = 2.0, 0.05


class Driver:
    """``run`` is always whole, and is what there is after an interruption."""

    def __init__(self, model: pm.Model, run: Run, goal: Goal, file: Path | None) -> None:
        self.run, self._model, self._goal, self._file = run, model, goal, file
        self._steps: list[Any] = []
        self._saved, self._next_save = run, 0.0
        # A run that was stopped between two looks goes on to the second, as it would have.
        is_under_way = run.goal == dataclasses.asdict(goal) and run.n_draws < run.next_look
        self._verdict = Verdict(run.next_look) if is_under_way else goal.judge(model, run.posterior)

    @property
    def is_over(self) -> bool:
        return self.run.n_draws >= self._verdict.draws

    def finish(
        self,
        steps: Callable[[], list[Any]],
        executor: concurrent.futures.Executor | None,
        cores: int | None,
        progressbar: bool,
    ) -> None:
        """``steps`` builds them, and is not called for a run that is over."""
        workers = Workers(executor, cores, len(self.run.chains))
        try:
            if not self.is_over:
                with progress.aloud(progressbar), progress.stage("Setting up the steps"):
                    runner = self._runner(steps())
                with workers, progress.steady_report("Sampling", progressbar) as report:
                    self._sample(runner, workers, report)
        except KeyboardInterrupt:
            self._save()
            if not self.run.n_draws:
                raise
            _log.warning("Interrupted. The result has the draws that every chain had finished.")
        else:
            self._save()
            self._warn()

    def checked(self, result: Any) -> Any:
        """The run's result, unless a likelihood finds that it has biased the draws."""
        with keeping(result):
            check_posterior(self._model, self.run.posterior)
        return result

    def _runner(self, steps: list[Any]) -> Cloudpickled[ChainRunner]:
        for step in steps:
            if isinstance(step, PopulationArrayStepShared):
                raise ValueError(
                    f"{type(step).__name__} needs all chains at once. Use `pm.sample`."
                )
        self._steps, model = steps, self._model
        self.run = self._saved = self.run.prepared(model, steps)
        names = list(
            dict.fromkeys([*self.run.names, *parameter_names(model), *checked_names(model)])
        )
        return Cloudpickled(ChainRunner(model, steps, names, self.run.chains[0].point))

    def _sample(
        self, runner: Cloudpickled[ChainRunner], workers: Workers, report: Callable[..., None]
    ) -> None:
        length = BLOCK
        while not self.is_over:
            run, began = self.run, time.monotonic()
            draws = self._verdict.draws - run.n_draws
            n = min(length, run.warm_up or draws)
            report(*self._progress())
            legs = workers.map([(run_leg, runner, c, n, run.warm_up, draws) for c in run.chains])
            self.run = run.after(legs, n, time.monotonic() - began)
            convergence.log_warning_stats([{"warning": w} for leg in legs for w in leg.warnings])
            pace = min(_LEG_SECONDS / max(1e-6, *(leg.seconds for leg in legs)), _MOST_GROWTH)
            # A draw may be many times the work of an iteration of warm-up.
            length = BLOCK if n == run.warm_up else BLOCK * max(int(n * pace / BLOCK), 1)
            if self.is_over:
                self.run = self.run.gathered(self._model, self._steps)
                self._verdict = self._goal.judge(self._model, self.run.posterior)
            if self._file is not None and time.monotonic() > self._next_save:
                self._save()
        report(*self._progress())

    def _progress(self) -> tuple[float, str]:
        run, wanted, summary = self.run, self._verdict.draws, self._verdict.summary
        share = (run.tune - run.warm_up + run.n_draws) / (run.tune + wanted)
        if run.warm_up:
            return share, f"warm-up {run.tune - run.warm_up:,} of {run.tune:,}"
        return share, f"draw {run.n_draws:,} of {wanted:,}" + (f"; {summary}" if summary else "")

    def _save(self) -> None:
        self.run, began = self.run.gathered(self._model, self._steps), time.monotonic()
        if self._file is not None and self.run is not self._saved:
            goal, next_look = dataclasses.asdict(self._goal), self._verdict.draws
            planned = dataclasses.replace(self.run, goal=goal, next_look=next_look)
            files.write(self._model, planned, self._file)
            self._saved, now = self.run, time.monotonic()
            self._next_save = now + max(_SAVE_SECONDS, (now - began) / _SAVING_SHARE)

    def _warn(self) -> None:
        """As ``pm.sample`` does, in the log; but a goal that was missed is a Python warning."""
        stats = _compat.inference_data({k: v for k, v in self.run.groups.items() if "stats" in k})
        for check in (convergence.warn_divergences, convergence.warn_treedepth):
            convergence.log_warnings(check(stats))
        if self._verdict.complaint and self._goal.ess:
            warnings.warn(self._verdict.complaint, stacklevel=4)
        elif self._verdict.complaint:
            _log.warning("%s", self._verdict.complaint)

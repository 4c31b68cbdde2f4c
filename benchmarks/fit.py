"""One fit of ours, in a process of its own.

It reports as it goes, so that a fit which is ended at its limit still leaves what was known.
"""

import contextlib
import logging
import os
import pickle
import resource
import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

import pymc_popssm as ps
from benchmarks import diagnostics, process
from benchmarks.case import Case
from benchmarks.runner import Job, kernels_in, starts_file

Report = Callable[..., None]


class FirstDraw(BaseException):
    """Stops a fit, past any handler of errors."""


def cpu_seconds() -> float:
    """Of this process, and of any compilers that it has run."""
    return time.process_time() + sum(os.times()[2:4])


class Watch(logging.Handler):
    """Times the log lines and the draws of one call."""

    def __init__(self, report: Report, stops: Callable[[], bool]) -> None:
        super().__init__()
        self._report, self._stops, self._start = report, stops, cpu_seconds()
        self._heard = self._silence = 0.0
        self.first_draw: float | None = None

    def hear(self, **news: Any) -> float:
        now = cpu_seconds() - self._start
        self._heard, self._silence = now, max(self._silence, now - self._heard)
        self._report(seconds=now, silence=self._silence, **news)
        return now

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        self.hear(**{"chose": message} if message.startswith("Chose") else {})
        if message == "Sampling...":  # ps.sample has no callback, and says this as it starts
            self.on_draw()

    def on_draw(self, *_: Any, **__: Any) -> None:
        now = self.hear()
        if self.first_draw is None:
            self.first_draw = now
            self._report(first_draw=now)
            if self._stops():
                raise FirstDraw

    def sample(self, model: pm.Model, job: Job) -> Any:
        """The result, or None if the fit was stopped at its first draw."""
        logging.getLogger("pymc").handlers = [self]
        options = {"model": model, "chains": 2, "cores": 1, "random_seed": job.seed}
        with contextlib.suppress(FirstDraw):
            if job.sampler == "pm":
                idata = pm.sample(**options, progressbar=False, callback=self.on_draw)
            else:
                idata = ps.sample(**options)  # off a terminal, its progress goes to the log
            self.hear()
            return idata
        return None


def run(job: Job, report: Report) -> None:
    contents = job.case.load()
    if job.sampler == "ps" and (not hasattr(ps, "sample") or "measure" in contents):
        report(status="skipped", why="ps.sample does not apply")
        return
    start = cpu_seconds()
    process.end_after(job.limit)
    try:
        model = contents["build"](*job.case.variant)
        start = cpu_seconds()
        process.end_after(job.limit)
        if "measure" not in contents:
            _fit(contents, model, job, report)
        elif job.first_draw_only:
            report(status="skipped", why="it has no first draw")
        else:
            figures = contents["measure"](model, job.seed)
            report(**{"seconds": cpu_seconds() - start} | figures)
            report(status="done")
    except ValueError as error:
        # A refusal is raised on purpose. An error of NumPy's, say, is a failure.
        place = traceback.extract_tb(error.__traceback__)[-1]
        if not (place.filename.startswith(ps.__path__[0]) and place.line.startswith("raise ")):
            raise
        report(status="refused", why=str(error), seconds=cpu_seconds() - start)
    finally:
        process.end_after(0)


def _fit(contents: dict[str, Any], model: pm.Model, job: Job, report: Report) -> None:
    warm = kernels_in(process.cache("kernels"))

    def stops() -> bool:  # the runner repeats a fit that had to compile a kernel
        return job.first_draw_only or bool(kernels_in(job.cache) - warm)

    cold = Watch(report, stops)
    idata = cold.sample(model, job)
    process.end_after(0)
    report(megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    if idata is None:
        report(status="first draw")
        return

    # The same call again repeats the search for a start and the pilot runs, but not the compiling.
    again = Watch(lambda **_: None, lambda: True)
    again.sample(model, job)
    report(compiling=max(cold.first_draw - again.first_draw, 0))

    names = contents.get("PARAMETERS") or parameters(model)
    judged = {}
    for name in names:
        judged |= diagnostics.columns(name, idata.posterior[name].values)
    mixing, stats = diagnostics.mixing(judged), idata.sample_stats
    report(**mixing, draws=idata.posterior.sizes["draw"])
    if "diverging" in stats:
        report(diverged=float(stats["diverging"].mean()))
    if "n_steps" in stats:
        report(gradients=float(stats["n_steps"].sum()) / mixing["ess"])
    own = "_".join(["REFERENCE", *job.case.variant]).upper()
    report(**_gap(idata.posterior, contents.get(own, contents.get("REFERENCE", {}))))
    if job.sampler == "pm" and contents.keys() & {"jags", "stan", "nimble"}:
        _save_starts(job.case, idata, names, judged)
    report(status="done")


def parameters(model: pm.Model) -> list[str]:
    """The free variables that are neither paths nor effects.

    An effect has an unknown parameter in its prior. If it is non-centred, it is an array of
    standard normals that something unknown multiplies.
    """
    free, scaled = set(model.free_RVs), set()
    for variable in ancestors([*model.basic_RVs, *model.potentials]):
        if variable.owner and variable.owner.op == pt.mul:
            factors = [free & set(ancestors([x], blockers=free)) for x in variable.owner.inputs]
            if sum(map(bool, factors)) > 1:
                scaled.update(*(sources for sources in factors if len(sources) == 1))

    def is_effect(rv: Any) -> bool:
        if free & set(ancestors(rv.owner.inputs)):
            return True
        if rv not in scaled or rv.ndim == 0 or not isinstance(rv.owner.op, pm.Normal):
            return False
        mean, sd = (p.eval(mode="FAST_COMPILE") for p in rv.owner.op.dist_params(rv.owner))
        return bool(np.all(mean == 0) and np.all(sd == 1))

    return [rv.name for rv in model.free_RVs if "_path_" not in rv.name and not is_effect(rv)]


def _gap(posterior: Any, reference: dict[str, Any]) -> dict[str, Any]:
    """A reference is keyed by a variable, or by an element's labels as in ``"n[2001,adult]"``."""
    found, flat = {}, {}
    for key, (mean, sd) in reference.items():
        for index in np.ndindex(np.shape(mean)):
            flat[diagnostics.label(key, index)] = np.asarray(mean)[index], np.asarray(sd)[index]
        name, _, labels = key.rstrip("]").partition("[")
        if name in posterior:
            draws = posterior[name]
            for dim, label in zip(draws.dims[2:], filter(None, labels.split(",")), strict=False):
                draws = draws.isel({dim: list(map(str, draws[dim].values)).index(label.strip())})
            found |= diagnostics.columns(key, draws.values)
    return diagnostics.gap(found, flat)


def _save_starts(case: Case, idata: Any, names: list[str], judged: diagnostics.Columns) -> None:
    """What a peer needs of this fit: the data, each chain's last draw, and means to agree with."""
    posterior = idata.posterior.data_vars
    groups = [getattr(idata, name, None) for name in ("constant_data", "observed_data")]
    starts = {
        "parameters": names,
        "seen": {k: v.values for group in groups if group for k, v in group.data_vars.items()},
        "draws": [{k: v.values[chain, -1] for k, v in posterior.items()} for chain in (0, 1)],
        "reference": {
            name: (x.mean(), x.std(), x.std() / np.sqrt(diagnostics.ess(x)))
            for name, x in judged.items()
        },
    }
    starts_file(case).write_bytes(pickle.dumps(starts))

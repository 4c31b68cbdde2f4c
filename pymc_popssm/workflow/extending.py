"""More draws for a fit, from where each chain stopped."""

import concurrent.futures
import dataclasses
import itertools
import logging
import math
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm import _compat
from pymc_popssm.samplers.automatic import steps_for
from pymc_popssm.samplers.loop import files
from pymc_popssm.samplers.loop.driver import Driver
from pymc_popssm.samplers.loop.goal import FEWEST_DRAWS, USUAL_DRAWS, Goal
from pymc_popssm.samplers.loop.run import INDEPENDENT, Run, stopped_chains
from pymc_popssm.samplers.loop.sampling import check_lengths
from pymc_popssm.samplers.shared import provenance, stored_tuning
from pymc_popssm.workflow.densities import densities, derivable
from pymc_popssm.workflow.fitted import fitted_model

_log = logging.getLogger("pymc.popssm")


def extend(
    idata: Any,
    draws: int | None = None,
    *,
    until_ess: float | None = None,
    model: pm.Model | None = None,
    save: str | os.PathLike[str] | None = None,
    step: Any = None,
    tune: int = 1000,
    trust: bool = False,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Any:
    """Run each chain of a finished or interrupted fit on from its last draw.

    There is no new warm-up if the result holds the tuning of every step. A result of another
    model, or of other data, is refused, and so is one that cannot be checked.

    Parameters
    ----------
    idata : InferenceData, DataTree or path
        What ``pm.sample``, `sample` or `extend` returned, or a netCDF file of it. It is not
        changed. Only the path of a file that those two saved may lack a free variable.
    draws : int, optional
        How many to add to each chain; with ``until_ess``, the most to add. The default is 1,000.
    until_ess : float, optional
        Go on until every parameter has this bulk effective sample size.
    model : pymc.Model, optional
    save : path, optional
        A netCDF file that is replaced, in one move, every few seconds and at the end.
    step : step method or list of them, optional
        The steps of the first fit, if they were not those of plain ``pm.sample()``.
    tune : int, default 1000
        The length of a warm-up, if one is needed.
    trust : bool, default False
        Take your word that the result is of this model, where it holds too little to tell. A
        difference that can be seen is still refused.
    cores, executor, random_seed, progressbar
        As for `sample`.

    Returns
    -------
    InferenceData or DataTree
        The old draws and then the new, with ``draw`` numbered on. ``log_likelihood`` and
        ``log_prior`` are computed again. Any other group that came from the old draws, such as
        ``posterior_predictive`` or the warm-up, is left out.
    """
    check_lengths(draws, until_ess, tune)
    model, seed = fitted_model(model), int(np.random.default_rng(random_seed).integers(2**63))
    try:
        old = dataclasses.replace(_stopped_run(model, idata, seed, trust), tune=int(tune))
    except files.UnusableFile as error:
        raise ValueError(f"The result cannot be extended with this model: it {error}.") from None
    derived = derivable(model, old.groups)
    kept = {"posterior", "sample_stats", *INDEPENDENT, *derived}
    stale = [name for name in old.groups if name not in kept]

    most = None if until_ess and not draws else old.n_draws + int(draws or USUAL_DRAWS)
    goal = Goal(most, None)
    if until_ess is not None:
        goal = Goal(most, float(until_ess), math.inf, FEWEST_DRAWS, max(old.n_draws, USUAL_DRAWS))
    file = None if save is None else files.writable(save)
    driver = Driver(model, old, goal, file)
    if stale and file is not None and file.exists() and not driver.is_over:
        _log.warning("The file as it was is kept as %s.", _keep_copy(file))
    driver.finish(lambda: steps_for(model, step), executor, cores, progressbar)

    new = driver.run
    if new.n_draws > old.n_draws:
        again = {k: densities(model, new.posterior, k, like) for k, like in derived.items()}
        new = dataclasses.replace(new, groups=new.groups | again)
        if stale:
            _log.warning("%s came from the old draws alone, and are not in the new result.", stale)
    if file is not None and (derived or new.n_draws == old.n_draws):
        files.write(model, new, file)
    return driver.checked(_compat.inference_data(new.result()))


def _stopped_run(model: pm.Model, idata: Any, seed: int, trust: bool) -> Run:
    if isinstance(idata, str | os.PathLike):
        groups = files.read(idata)
        if files.GROUP in groups and "posterior" not in groups:
            raise files.UnusableFile("is still in its warm-up. Repeat the call of `ps.sample`")
        if files.is_as_saved(groups):
            run = files.saved_run(model, groups, seed, trust, provenance.IF_SURE)
            # A snapshot would bring back the old generators, and leave `random_seed` unused.
            chains = [dataclasses.replace(chain, snapshots=()) for chain in run.chains]
            return dataclasses.replace(run, chains=chains)
    else:
        groups = {name: group.compute() for name, group in _compat.groups(idata).items()}
    groups.pop(files.GROUP, None)
    why = provenance.objection_to_chains(model, groups, trust)
    if why:
        raise files.UnusableFile(why)
    posterior = groups["posterior"]
    points = [provenance.unconstrained(model, x) for x in provenance.last_draws(model, posterior)]
    chains = stopped_chains(points, stored_tuning.tuning_of(groups), seed, posterior.sizes["draw"])
    return Run(chains, list(map(str, posterior.data_vars)), groups)


def _keep_copy(file: Path) -> Path:
    names = (file.with_stem(f"{file.stem}.before_extend_{i}") for i in itertools.count(1))
    return Path(shutil.copy2(file, next(name for name in names if not name.exists())))

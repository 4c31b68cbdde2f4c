"""The arguments of ``ps.sample``, and the run that they begin or go on with."""

import concurrent.futures
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_popssm import _compat
from pymc_popssm.dynamics.arrays import check_whole
from pymc_popssm.samplers.automatic import steps_for
from pymc_popssm.samplers.loop import files
from pymc_popssm.samplers.loop.chains import Chain
from pymc_popssm.samplers.loop.driver import Driver
from pymc_popssm.samplers.loop.goal import ESS, FEWEST_DRAWS, USUAL_DRAWS, Goal
from pymc_popssm.samplers.loop.run import Run
from pymc_popssm.samplers.loop.starts import initial_points
from pymc_popssm.samplers.shared import progress

_IF_SURE = ". If you are sure that it is of this model, use `ps.extend(..., trust=True)`"


def sample(
    draws: int | None = None,
    *,
    until_ess: float | None = None,
    tune: int = 1000,
    chains: int = 4,
    var_names: Sequence[str] | None = None,
    save: str | os.PathLike[str] | None = None,
    step: Any = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    target_accept: float | None = None,
    nuts: Mapping[str, Any] | None = None,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Any:
    """Sample with the steps of ``pm.sample``, until the parameters have converged.

    By default each chain takes 1,000 draws, and then more until every parameter has an R-hat of at
    most 1.01 and a bulk effective sample size of 400. If that is out of reach, it returns what it
    has, with a warning that names the parameters and says why. So does a keyboard interrupt after
    the warm-up.

    Parameters
    ----------
    draws : int, optional
        Take just this many in each chain; with ``until_ess``, at most this many.
    until_ess : float, optional
        The effective sample size to reach, in place of 400. A run may then be under 1,000 draws.
    tune : int, default 1000
        The iterations of warm-up, which are not kept.
    chains : int, default 4
    var_names : list of str, optional
        The variables and Deterministics to keep. The default is all.
    save : path, optional
        A netCDF file that is replaced, in one move, every few seconds from warm-up on. The same
        call goes on from it after a kill, or returns its result if it is finished. A file of
        anything else is refused, and left as it is.
    step, initvals, target_accept, nuts
        As for ``pm.sample``.
    cores : int, optional
        The number of processes. The default is one for each chain, if there are cores enough.
    executor : concurrent.futures.Executor, optional
        Runs the chains in place of those processes. A Dask client will do.
    model : pymc.Model, optional
    random_seed : int or Generator, optional
        The draws depend on neither ``cores`` nor ``executor``.
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``.

    Examples
    --------
    >>> with pm.Model(coords={"year": range(2020, 2024)}):
    ...     growth = pm.LogNormal("growth", 0, 0.2)
    ...     def transition(n):
    ...         return {"n": pm.Poisson.dist(growth * n["n"])}
    ...     deer = ps.Population("deer", {"n": pm.Poisson.dist(200)}, transition, time="year")
    ...     counts = deer.observe("count", lambda n: pm.Poisson.dist(n["n"]), [190, 215, 200, 204])
    ...     idata = ps.sample(var_names=["growth"], cores=1, random_seed=1, progressbar=False)
    >>> idata.posterior["growth"].shape
    (4, 1000)
    """
    model = _compat.whole_model(model)
    check_lengths(draws, until_ess, tune)
    check_whole("chains", chains, least=1)
    chains, names = int(chains), _recorded_names(model, var_names)
    options = dict(nuts or {})
    if target_accept is not None:
        if "target_accept" in options:
            raise ValueError("Give `target_accept` by itself or in `nuts`, but not in both.")
        options["target_accept"] = target_accept
    goal = Goal(draws and int(draws), None if draws else ESS)
    if until_ess is not None:
        first_look = max(math.ceil(until_ess / chains), FEWEST_DRAWS)
        usual = USUAL_DRAWS * max(until_ess / ESS, 1)
        goal = Goal(goal.draws, float(until_ess), first_look=first_look, usual=usual)

    seeds = get_random_generator(random_seed).integers(2**63, size=chains).tolist()
    settings = {"chains": chains, "tune": int(tune), "target_accept or nuts": options}
    settings["var_names"] = None if var_names is None else names
    settings["random_seed"] = None if random_seed is None else seeds[0]
    file = None if save is None else files.writable(save)
    with progress.aloud(progressbar):
        if file is not None and file.exists():
            with progress.stage(f"Reading {file.name}"):
                run = _saved(model, file, settings, seeds)
        else:
            with progress.stage("Finding an initial point"):
                points = initial_points(model, initvals, seeds)
            begun = [Chain(p, np.random.default_rng(s)) for p, s in zip(points, seeds, strict=True)]
            run = Run(begun, names, settings=settings, tune=int(tune), warm_up=int(tune))

    def steps() -> list[Any]:
        """A saved run gets the steps that it began with, so they are not built where it ended."""
        point = initial_points(model, initvals, seeds)[0] if run.has_begun else run.chains[0].point
        return steps_for(model, step, point, **options)

    driver = Driver(model, run, goal, file)
    driver.finish(steps, executor, cores, progressbar)
    groups = driver.run.result()
    if goal.draws is not None and driver.run.n_draws > goal.draws:
        first = {"draw": slice(goal.draws)}
        groups = {name: group.isel(first, missing_dims="ignore") for name, group in groups.items()}
    return driver.checked(_compat.inference_data(groups))


def check_lengths(draws: int | None, until_ess: float | None, tune: int) -> None:
    check_whole("draws", 1 if draws is None else draws, least=1)
    check_whole("tune", tune, least=0)
    if until_ess is not None and not 0 < until_ess < math.inf:
        raise ValueError(f"`until_ess` must be a positive number, not {until_ess}.")


def _recorded_names(model: pm.Model, var_names: Sequence[str] | None) -> list[str]:
    if not model.free_RVs:
        raise ValueError("The model has no free variables to sample.")
    known = [v.name for v in model.unobserved_RVs]
    wanted = known if var_names is None else list(var_names)
    if not wanted or any(name not in known for name in wanted):
        raise ValueError(f"`var_names` must list some of {known}, not {wanted}.")
    for v in (v for v in model.deterministics if v.name in wanted):
        sources = set(ancestors([v], blockers=model.basic_RVs)) - set(model.basic_RVs)
        if any(isinstance(source.type, RandomType) for source in sources):
            raise ValueError(
                f"The Deterministic {v.name!r} has a random draw of its own. Leave it out with "
                "`var_names`, and get it from `pm.sample_posterior_predictive`."
            )
    return [name for name in known if name in wanted]


def _saved(model: pm.Model, file: Path, settings: dict[str, Any], seeds: list[int]) -> Run:
    try:
        run = files.saved_run(model, files.read(file), seeds[0], remedy=_IF_SURE)
        earlier = run.settings | {"chains": len(run.chains)}
        if settings["random_seed"] is None:  # then a file of any seed will do
            earlier.pop("random_seed", None)
        for name, value in earlier.items():
            if value != settings[name]:
                given = "another `random_seed`" if name == "random_seed" else f"{name}={value!r}"
                raise files.UnusableFile(f"was made with {given}")
    except files.UnusableFile as error:
        raise ValueError(
            f"The file {str(file)!r} {error}. It is left as it is: to start afresh, delete it or "
            "give another name."
        ) from None
    return run

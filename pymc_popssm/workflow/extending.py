"""More draws for a fit, from where each chain stopped."""

import itertools
import logging
import math
import os
import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.kernels.cache import drafting
from pymc_popssm.samplers.shared import stored_tuning
from pymc_popssm.samplers.shared.base import check_updates
from pymc_popssm.samplers.shared.provenance import last_draws, objection_to_chains, unconstrained
from pymc_popssm.samplers.shared.state import RestorableStep
from pymc_popssm.workflow.fitted import fitted_model
from pymc_popssm.workflow.joining import CARRIED_ON, Groups, densities, derivable, joined

_log = logging.getLogger("pymc.popssm")

_SECONDS_BETWEEN_SAVES, _FEWEST_DRAWS = 120, 50
#: `until_ess` gives up at this multiple of the draws that it began with, or of 1,000.
_PATIENCE = 50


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
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Any:
    """Run each chain of a finished or interrupted fit on from its last draw.

    There is no new warm-up if the result holds the tuning of every step. A result of another
    model, or of other data, is refused, and so is one that cannot be checked.

    Parameters
    ----------
    idata : InferenceData, DataTree or path
        What ``pm.sample`` or `extend` returned, or a netCDF file of it. It is not changed.
    draws : int, optional
        How many to add to each chain; with ``until_ess``, the most to add. The default is 1,000.
    until_ess : float, optional
        Go on until every parameter has this bulk effective sample size.
    model : pymc.Model, optional
    save : path, optional
        A netCDF file that is replaced, in one move, about every two minutes and at the end.
    step : step method or list of them, optional
        The steps of the first fit, if they were not those of plain ``pm.sample()``.
    tune : int, default 1000
        The length of a warm-up, if one is needed.
    trust : bool, default False
        Take your word that the result is of this model, where it holds too little to tell. A
        difference that can be seen is still refused.
    cores, random_seed, progressbar
        As for ``pm.sample``.

    Returns
    -------
    InferenceData or DataTree
        The old draws and then the new, with ``draw`` numbered on. ``log_likelihood`` and
        ``log_prior`` are computed again. Any other group that came from the old draws, such as
        ``posterior_predictive`` or the warm-up, is left out.
    """
    check_updates(draws, "draws")
    if until_ess is not None and not 0 < until_ess < math.inf:
        raise ValueError(f"`until_ess` must be a positive number, not {until_ess}.")
    model, groups = fitted_model(model), _opened(idata)
    why = objection_to_chains(model, groups, trust)
    if why:
        raise ValueError(f"The result cannot be extended with this model: it {why}.")
    derived = derivable(model, groups)
    stale = [name for name in groups if name not in CARRIED_ON and name not in derived]
    n_first, rng = groups["posterior"].sizes["draw"], np.random.default_rng(random_seed)
    most = n_first + int(draws or (_PATIENCE * max(n_first, 1000) if until_ess else 1000))
    if save is not None:
        if stale and Path(save).exists() and _wanted(model, groups["posterior"], until_ess, most):
            _log.warning("The file as it was is kept as %s.", _keep_copy(Path(save)))
        _write(groups, Path(save))  # so that a folder that cannot be written costs no draws
    affordable, steps = _FEWEST_DRAWS if save else most, None
    while (wanted := _wanted(model, groups["posterior"], until_ess, most)) > 0:
        steps = steps or _compat.all_steps(model, step)
        size, began = min(wanted, affordable), time.monotonic()
        # The old draws are in the seed, so the first fit's own seed gives new random numbers.
        seed = np.random.default_rng([rng.integers(2**63), groups["posterior"].sizes["draw"]])
        new = _sample(model, groups, steps, size, tune, cores, seed, progressbar)
        if new is not None:
            groups = joined(groups, new, [s for s in steps if isinstance(s, RestorableStep)])
            if save is not None:
                _write(groups, Path(save))
                pace = min(_SECONDS_BETWEEN_SAVES / (time.monotonic() - began + 1e-3), 20)
                affordable = max(int(size * pace), 1)
        if new is None or new["posterior"].sizes["draw"] < size:
            _log.warning("Interrupted. The result has the draws that every chain had finished.")
            break
    if groups["posterior"].sizes["draw"] > n_first:
        groups |= {k: densities(model, groups["posterior"], k, v) for k, v in derived.items()}
        if derived and save is not None:
            _write(groups, Path(save))
        if stale:
            _log.warning("%s came from the old draws alone, and are not in the new result.", stale)
    return _compat.inference_data(groups)


def _opened(idata: Any) -> Groups:
    if not isinstance(idata, str | os.PathLike):
        return {name: group.compute() for name, group in _compat.groups(idata).items()}
    if not Path(idata).is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(idata)!r}.")
    try:
        with xr.open_datatree(idata, engine="h5netcdf") as tree:
            return _opened(tree)
    except OSError as error:
        raise ValueError(f"{os.fspath(idata)!r} is not a whole netCDF file ({error}).") from None


def _write(groups: Groups, file: Path) -> None:
    with drafting(file) as draft:
        xr.DataTree.from_dict(dict(groups)).to_netcdf(draft, engine="h5netcdf")


def _keep_copy(file: Path) -> Path:
    names = (file.with_stem(f"{file.stem}.before_extend_{i}") for i in itertools.count(1))
    return Path(shutil.copy2(file, next(name for name in names if not name.exists())))


def _wanted(model: pm.Model, posterior: xr.Dataset, until_ess: float | None, most: int) -> int:
    """The draws to add before looking again."""
    n = posterior.sizes["draw"]
    if until_ess is None:
        return most - n
    import arviz

    names = [rv.name for rv in model.free_RVs if not is_path(rv)] or [
        v.name for v in model.free_RVs
    ]
    worst = 1.0
    if n >= _FEWEST_DRAWS:
        found = arviz.ess(posterior[names])
        worst = np.nanmin(np.concatenate([[math.inf], *(found[k] for k in names)], axis=None))
    if worst >= until_ess:
        return 0
    if n >= most:
        warnings.warn(
            f"After {n:,} draws a chain, the worst effective sample size is {worst:.0f}, and not "
            f"{until_ess:g}. If R-hat is high too, more draws are unlikely to help.",
            stacklevel=3,
        )
    return min(max(int(n * min(1.15 * until_ess / worst - 1, 3)), 2 * _FEWEST_DRAWS), most - n)


def _sample(
    model: pm.Model,
    groups: Groups,
    steps: list[Any],
    size: int,
    tune: int,
    cores: int | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups | None:
    """The next draws; or None if an interruption left some chain without any."""
    starts, tunings = last_draws(model, groups["posterior"]), stored_tuning.tuning_of(groups)
    stored = list(groups["posterior"].data_vars)
    has_transformed = not set(stored) <= set(model.named_vars)
    points = [unconstrained(model, start) for start in starts]
    ours = [step for step in steps if isinstance(step, RestorableStep)]
    is_tuned = len(ours) == len(steps) and all(s.can_resume(t) for s in ours for t in tunings)
    if not is_tuned:
        names = " + ".join(type(step).__name__ for step in steps)
        _log.info("The result has no tuning for %s, so each chain is warmed up again.", names)
    else:
        _log.info("Going on with the stored tuning, and no warm-up.")
    try:
        for step in ours:
            if not is_tuned:  # with room to spare, as tuning that is lost costs a third warm-up
                step.make_room(size // 4)
            step.resume(
                [(p, t if is_tuned else None) for p, t in zip(points, tunings, strict=True)]
            )
        idata = pm.sample(
            size,
            tune=0 if is_tuned else tune,
            chains=len(starts),
            cores=cores,
            step=steps,
            initvals=starts,
            var_names=None if has_transformed else stored,
            idata_kwargs={"include_transformed": has_transformed},
            model=model,
            random_seed=rng,
            progressbar=progressbar,
            quiet=not progressbar,
            compute_convergence_checks=False,
        )
    except KeyboardInterrupt:
        return None
    except ValueError as error:
        if "Not enough samples" in str(error):  # how PyMC reports an early interruption
            return None
        raise
    finally:
        for step in ours:
            step.resume([])
            step.make_room(stored_tuning.MOST_PIECES)
    new = _compat.groups(idata)
    is_whole = new["posterior"].sizes["chain"] == len(starts) and new["posterior"].sizes["draw"]
    return {name: new[name] for name in ("posterior", "sample_stats")} if is_whole else None

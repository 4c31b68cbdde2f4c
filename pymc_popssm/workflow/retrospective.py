"""Fit a model again without its last years, to see how far those years change what it said."""

import concurrent.futures
import itertools
import logging
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.labels import places
from pymc_popssm.dynamics.variables import is_path, stage_names
from pymc_popssm.plots._retrospective import plot_retrospective
from pymc_popssm.samplers.loop.sampling import sample
from pymc_popssm.samplers.shared.progress import progress_bar
from pymc_popssm.samplers.shared.results import observed_data
from pymc_popssm.samplers.shared.workers import Cloudpickled, Task, Workers, compiling
from pymc_popssm.workflow.hindcast import COLUMNS, hindcast

Build = Callable[[Any], pm.Model]


class _Time(NamedTuple):
    """A variable's dim of years or of intervals, if any; and the dim of those years."""

    dim: str | None
    years: str | None


class Retrospective:
    """What `retrospective` returns. The fit of the latest year is the reference, and the others are
    *peels*.

    Attributes
    ----------
    mohn_rho : Series
        By variable: the mean, over the peels, of the relative difference of a peel's posterior
        median in its last year from the reference's in that year (Mohn 1999). A variable that has
        other dims has a row for its total, and one for each entry.
    differences : DataFrame
        Those relative differences, with a row for each peel.
    hindcasts : DataFrame
        A row for each peel and each datum that it left out, within the horizon: the ``observed``
        value, the ``predicted`` median, the ``lower`` and ``upper`` ends of its interval, and the
        ``naive`` forecast, which is the last datum that the peel had.
    skill : DataFrame
        By stream: the number ``n`` of those data; ``mase``, the mean absolute error of their
        predictions over that of the naive forecast, in logs for a log-normal survey; and the
        ``coverage`` of their intervals.
    fits : dict
        Each result of `sample`, by its last year.
    """

    def __init__(
        self, fits: dict[Any, Any], times: Mapping[str, _Time], hindcasts: pd.DataFrame
    ) -> None:
        self.fits, self.hindcasts, self._times = fits, hindcasts, times
        *peels, latest = fits
        rows: dict[Any, dict[str, float]] = {year: {} for year in peels}
        for name, (time, _) in times.items():
            for year in peels:
                pair = self._draws(name, year), self._draws(name, latest)
                if time is not None:
                    end = pair[0].dropna(time, how="all")[time].values[-1]
                    pair = pair[0].sel({time: end}), pair[1].sel({time: end})
                # The reference's total leaves out any site that the peel lacks.
                pair = xr.align(*pair, join="inner", exclude=["chain", "draw"])
                peel, whole = (_medians(name, draws) for draws in pair)
                rows[year] |= ((peel - whole) / whole).to_dict()
        self.differences = pd.DataFrame.from_dict(rows, "index").rename_axis("last_year")
        self.mohn_rho = self.differences.mean(skipna=False).rename("mohn_rho")
        skill = {name: _skill(table) for name, table in hindcasts.groupby("stream", sort=False)}
        self.skill = pd.DataFrame.from_dict(skill, "index", columns=["n", "mase", "coverage"])

    def _draws(self, name: str, year: Any) -> xr.DataArray:
        """As far as the fit's last year, since a model may go on beyond its data."""
        posterior, (time, years) = _compat.groups(self.fits[year])["posterior"], self._times[name]
        [at] = [-1] if years is None else places([year], posterior[years].values)
        if at < 0:
            return posterior[name]
        n_later = posterior.sizes[years] - at - 1
        return posterior[name].isel({time: slice(posterior.sizes[time] - n_later)})

    def _total(self, name: str, year: Any) -> xr.DataArray:
        draws = self._draws(name, year)
        return draws.sum(set(draws.dims) - {"chain", "draw", self._times[name].dim}, skipna=False)

    def __repr__(self) -> str:
        *peels, latest = self.fits
        lines = [f"Retrospective of {len(peels)} peels, against the fit up to {latest}"]
        lines += [f"Mohn's rho of {name}: {self.mohn_rho[name]:.3f}" for name in self._times]
        return "\n".join(lines + [self.skill.to_string()] * bool(len(self.skill)))

    def plot(self, *, ax: Any = None) -> Any:
        """A panel for each variable's total, with each peel against the reference and its 95%
        interval; and one for each stream's hindcasts. ``ax`` may give the Axes."""
        totals = {key: {year: self._total(key, year) for year in self.fits} for key in self._times}
        return plot_retrospective(totals, self.mohn_rho, self.hindcasts, self.skill, ax)


def _medians(name: str, draws: xr.DataArray) -> pd.Series:
    """Of the total, and of each entry if there are several."""
    values = draws.to_numpy().reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
    found = {name: np.median(values.sum(axis=1))}
    if draws.ndim > 2:
        cells = itertools.product(*(map(str, draws[dim].values) for dim in draws.dims[2:]))
        labels = (f"{name}[{', '.join(cell)}]" for cell in cells)
        found |= zip(labels, np.median(values, axis=0), strict=True)
    return pd.Series(found)


def _skill(table: pd.DataFrame) -> tuple[int, float, float]:
    values = table[["observed", "predicted", "naive"]].dropna().astype(float)
    values = np.log(values) if table["in_logs"].all() else values
    errors = values.sub(values["observed"], axis=0).abs().mean()
    mase = errors["predicted"] / errors["naive"] if errors["naive"] > 0 else np.nan
    return len(table), mase, table["observed"].between(table["lower"], table["upper"]).mean()


def _built(build: Build, year: Any) -> pm.Model:
    model = build(year)
    if not isinstance(model, pm.Model):
        raise TypeError(f"`build({year!r})` must return a PyMC model, not {type(model).__name__}.")
    return model


def _peel(
    build: Cloudpickled[Build],
    years: tuple[Any, Any],
    options: Any,
    seed: int,
    horizon: int,
    level: float,
) -> tuple[Any, pd.DataFrame | None, list[str]]:
    """A fit up to the first year, its hindcasts of the model up to the second, and any warnings."""
    (year, latest), log, table = years, logging.getLogger("pymc.popssm"), None
    faults: list[str] = []
    with compiling, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model, loudness = _built(build.open(), year), log.level
        idata = sample(**options, model=model, cores=1, random_seed=seed, progressbar=False)
        log.setLevel(logging.ERROR)  # a forecast lists what it leaves out
        try:
            if year != latest:
                whole = _built(build.open(), latest)
                table, faults = hindcast(model, idata, whole, year, horizon, level, seed)
        finally:
            log.setLevel(loudness)
    return idata, table, [str(each.message) for each in caught] + faults


def _time_dims(short: pm.Model, whole: pm.Model, names: Any, first: Any) -> dict[str, _Time]:
    """Each variable's dim of years: that of a population, or one that the peels have less of.
    ``short`` is the model up to the ``first`` year."""
    paths = [rv for rv in whole.free_RVs if is_path(rv)]
    stages = [name for rv in paths for name in stage_names(rv)]
    known = [v.name for v in whole.unobserved_RVs if v not in paths]
    names = stages if names is None else [names] if isinstance(names, str) else list(names)
    names = list(dict.fromkeys(names))
    if not names or not set(names) <= set(known):
        raise ValueError(f"`var_names` must list some of {known}, not {names}.")
    own = [(whole.named_vars_to_dims[stage_names(rv)[0]][0], rv.owner.op.dynamics) for rv in paths]
    lacks = {d: len(x or ()) - len(short.coords.get(d) or ()) for d, x in whole.coords.items()}
    # Sites or records may be fewer too, but seldom by as many as the years.
    peeled = [lacks[dim] for dim, _ in own]
    shorter = [d for d, n in lacks.items() if n > 0 and (n in peeled or not own)]
    dated = [d for d, x in short.coords.items() if x and places([first], x)[0] >= 0]
    if own and not any(dim in shorter + dated for dim, _ in own):
        raise ValueError(
            f"The model for {first} has all the years, and none is labelled {first}, so it is not "
            f"known where its data end. Label {own[0][0]!r} as `years` is."
        )
    times = {dim: dim for dim, _ in own} | {each.interval: dim for dim, each in own}
    times |= {d: d for d in sorted(shorter, key=lambda d: d not in dated) if d not in times}
    found = {}
    for name in names:
        dims = whole.named_vars_to_dims.get(name, ())
        dim = next((dim for dim in times if dim and dim in dims), None)
        found[name] = _Time(dim, dim and times[dim])
        shapes = [np.shape(Evaluator()(model[name])) for model in (short, whole)]
        if dim is None and shapes[0] != shapes[1] and not any(map(lacks.get, dims)):
            raise ValueError(f"{name!r} grows with the years, so give it their dim in `dims`.")
    return found


def retrospective(
    build: Build,
    years: Iterable[Any],
    *,
    var_names: Sequence[str] | None = None,
    horizon: int = 1,
    level: float = 0.95,
    cores: int | None = None,
    executor: concurrent.futures.Executor | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Retrospective:
    """Fit a model up to each of several years, and compare the earlier fits with the latest.

    Each is run by `sample` until it has converged. Each earlier fit also predicts the surveys that
    it left out, given the inputs that really followed, such as the catches.

    Parameters
    ----------
    build : callable
        ``build(last_year)`` gives the model of the data up to that year. Its years may stop there,
        or go on with NaN for data.
    years : iterable
        The last years. The latest is the reference, so ``range(2016, 2022)`` gives five peels.
    var_names : list of str, optional
        The variables for Mohn's rho and the plot. The default is the stages.
    horizon : int, default 1
        How many years each peel predicts.
    level : float, default 0.95
        Of the predictions' intervals.
    cores : int, optional
        The number of processes, each of which makes whole fits. The default is all the cores.
    executor : concurrent.futures.Executor, optional
        Makes the fits in place of those processes. A Dask client will do.
    random_seed : int or Generator, optional
        The result depends on neither ``cores`` nor ``executor``.
    progressbar : bool, default True
    **options
        For `sample`, such as ``chains``, ``until_ess`` or ``target_accept``.

    Returns
    -------
    Retrospective
    """
    years = sorted(set(years))
    if len(years) < 2:
        raise ValueError(f"`years` must have the latest year and some earlier ones, not {years}.")
    if not horizon >= 1 or horizon % 1 or not 0 < level < 1:
        raise ValueError("`horizon` must be a whole number of years, and `level` between 0 and 1.")
    unshared = sorted({"model", "save", "step"} & set(options))
    if unshared or not callable(build):
        raise TypeError(
            f"Each fit has a model of its own, so {unshared or 'a model'} cannot be given. Pass a "
            "function `build(last_year)` that makes one."
        )
    if pm.Model.get_context(error_if_none=False) is not None:
        raise TypeError("Call this outside any `with model:`, or each fit would join that model.")
    short, whole = _built(build, years[0]), _built(build, years[-1])
    times = _time_dims(short, whole, var_names, years[0])
    data = [*map(observed_data, (short, whole))]
    if data[1] and all(np.array_equal(data[0].get(k, ()), x, True) for k, x in data[1].items()):
        raise ValueError(f"`build` gives the same data for {years[0]} as for {years[-1]}.")
    seeds = np.random.default_rng(random_seed).integers(2**63, size=len(years)).tolist()
    workers, packed, results = Workers(executor, cores, len(years)), Cloudpickled(build), {}
    with progress_bar("Retrospective", len(years), progressbar) as report:

        def task(year: Any, seed: int) -> Task:
            try:
                ends = year, years[-1]
                results[year] = yield _peel, packed, ends, options, seed, int(horizon), level
            except Exception as error:
                error.add_note(f"This was in the fit up to {year}.")
                raise
            report(year, 1.0, "")

        for pair in zip(years[::-1], seeds, strict=True):  # the longest first
            workers.add(task(*pair))
        workers.run()
    for message in dict.fromkeys(message for year in years for message in results[year][2]):
        whose = ", ".join(str(year) for year in years if message in results[year][2])
        warnings.warn(f"Up to {whose}: {message}", stacklevel=2)
    tables = [results[year][1] for year in years[:-1] if len(results[year][1])]
    hindcasts = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)
    return Retrospective({year: results[year][0] for year in years}, times, hindcasts)

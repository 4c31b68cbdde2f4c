"""Stages through time, past and future."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.dynamics.records import positions
from pymc_popssm.plots._axes import STYLES, label_years, panels, plain, returned, without_periods
from pymc_popssm.plots._streams import Stream, are_alike, scale_of
from pymc_popssm.samplers.shared.results import Quantity, total_of
from pymc_popssm.workflow.forecasting.forecast import predictions_of

_LONGEST_LABEL = 30
_MOST_PANELS = 16
#: With more places than that, those at these quantiles of size are shown.
_SHOWN = (1.0, 0.9, 0.75, 0.5, 0.25)


def _bands(ax: Any, values: xr.DataArray, style: Any, levels: list[float], label: str) -> None:
    [time] = set(values.dims) - {"chain", "draw"}
    for level in levels:
        low, high = values.quantile([(1 - level) / 2, (1 + level) / 2], ("chain", "draw"))
        ax.fill_between(values[time], low, high, color=style[0], alpha=0.15, linewidth=0)
    median = values.median(("chain", "draw"))
    ax.plot(values[time], median, color=style[0], linestyle=style[1], label=plain(label))


def _selections(values: xr.DataArray, show: Any, ax: Any) -> list[dict[Any, Any] | None]:
    """A place for each panel. None is the total."""
    others = values.dims[3:]
    if show is not None and not isinstance(show, Mapping):
        if len(others) != 1:
            raise ValueError(
                f"`show` must be a dict of labels for some of the dims {list(others)}."
            )
        show = {others[0]: show}
    labels = {dim: values[dim].values for dim in others}
    for dim, chosen in (show or {}).items():
        if dim not in labels:
            raise ValueError(f"`show` names {dim!r}, but {values.name!r} has {list(others)}.")
        labels[dim] = labels[dim][positions("`show`", dim, np.atleast_1d(chosen), labels[dim])]
    places: list[Any] = [
        dict(zip(others, at, strict=True)) for at in itertools.product(*labels.values())
    ]
    if show is not None:
        return [None, *places]
    if len(places) <= max(_MOST_PANELS, np.size(ax)):
        return places
    order = np.argsort(values.mean(values.dims[:3]).values.ravel())
    return [None, *(places[order[round(q * (len(order) - 1))]] for q in _SHOWN)][
        : None if ax is None else np.size(ax)
    ]


def _at(values: xr.DataArray, at: dict[Any, Any] | None, dims: Any) -> xr.DataArray:
    return values.sum(dims) if at is None else values.sel(at, drop=True)


def _label(name: str) -> str:
    """The names in a long sum would run into the next panel."""
    n_terms = name.count(" + ") + 1
    return f"sum of {n_terms} stages" if n_terms > 1 and len(name) > _LONGEST_LABEL else name


class _Panel(NamedTuple):
    at: dict[Any, Any] | None
    title: str
    values: xr.DataArray
    series: dict[str, Any]


def _by_column(whole: list[_Panel], room: int) -> list[_Panel]:
    """A panel for each column of the data, such as a fleet, if there is room. Visits to each of
    several places stay together if they are on one scale."""
    apart = [
        panel._replace(title=", ".join(filter(None, [panel.title, column])), series=series)
        for panel in whole
        for column, series in [(k, {k: v}) for k, v in panel.series.items()] or [("", {})]
    ]
    is_needed = len(whole) == 1 or not all(
        are_alike([scale_of(points) for points in panel.series.values()]) for panel in whole
    )
    return apart if is_needed and len(apart) <= room else whole


def _past(
    idata: Any, quantity: Quantity, observed: str | None, show: Any, model: Any, ax: Any
) -> Iterator[tuple[Any, _Panel]]:
    """Draw each panel's past, and yield it with its axes."""
    values = total_of(_compat.groups(idata)["posterior"], quantity)
    values = without_periods(values).transpose("chain", "draw", ...)
    if values.ndim < 3:
        raise ValueError(f"{values.name!r} does not change by year.")
    time, *others = values.dims[2:]
    model = model or pm.Model.get_context(error_if_none=False)
    stream = None if observed is None else Stream(idata, observed, values, model and model.root)
    whole = []
    for at in _selections(values, show, ax):
        own = _at(values, at, others)
        if at is None:  # a total of data with gaps would mislead
            whole.append(_Panel(at, f"total of {values[0, 0, 0].size}", own, {}))
        else:
            series = stream.series(at, own.median(("chain", "draw"))) if stream else {}
            whole.append(_Panel(at, ", ".join(map(str, at.values())), own, series))
    shown = _by_column(whole, _MOST_PANELS if ax is None else np.size(ax))
    for axes, panel in zip(panels(ax, len(shown)), shown, strict=True):
        _bands(axes, panel.values, STYLES[0], [0.5, 0.95], "median, 50% and 95%")
        if stream and panel.series:
            stream.draw(axes, panel.series)
        axes.set(title=plain(panel.title), ylabel=plain(_label(str(values.name or ""))))
        label_years(axes, values[time])
        yield axes, panel


def _finished(axes: list[Any]) -> Any:
    entries: dict[str, Any] = {}  # the first panel may be a total, which has no data
    for each in axes:
        handles, labels = each.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    axes[0].legend(entries.values(), entries, frameon=False, fontsize="small")
    return returned(panels(axes, len(axes)))


def trajectory(
    idata: Any,
    quantity: Quantity,
    *,
    observed: str | None = None,
    show: Any = None,
    model: pm.Model | None = None,
    ax: Any = None,
) -> Any:
    """The posterior of a stage by year, with a panel for each region.

    If there are more than 16, it shows their total, and five that range from the largest to a small
    one.

    Parameters
    ----------
    idata : InferenceData or DataTree
    quantity : str, list of str or callable
        A variable, several to add up, or a function of the posterior.
    observed : str, optional
        The data to show as points, with a panel for each fleet or other column. Data that are not
        on the stage's scale, such as an index, get their own axis.
    show : list or dict, optional
        The labels of the regions to show after the total, or a dict of them by dim.
    model : pymc.Model, optional
        With it, or inside its block, each datum has its fitted value and the range of its
        replicates. Without it, an index's scale is estimated from the data, and the legend says so.
    ax : Axes or array of Axes, optional
    """
    return _finished([axes for axes, _ in _past(idata, quantity, observed, show, model, ax)])


def forecast(
    idata: Any,
    quantity: Quantity,
    *,
    observed: str | None = None,
    show: Any = None,
    model: pm.Model | None = None,
    ax: Any = None,
) -> Any:
    """As `trajectory`, with the fan of `pymc_popssm.forecast`; several scenarios get 80% bands."""
    future, drawn = without_periods(total_of(predictions_of(idata), quantity)), []
    for axes, (at, _, past, _) in _past(idata, quantity, observed, show, model, ax):
        time, names = past.dims[2], future.coords.get("scenario")
        for i, name in enumerate([None] if names is None else names.values):
            values = future if name is None else future.sel(scenario=name, drop=True)
            values = _at(values, at, set(values.dims) - set(past.dims))
            values = xr.concat([past.isel({time: [-1]}).reset_coords(drop=True), values], time)
            levels, label = (
                ([0.5, 0.8, 0.95], "forecast, 50%, 80% and 95%")
                if name is None
                else ([0.8], f"{name}, 80%")
            )
            _bands(axes, values, STYLES[1 + i % (len(STYLES) - 1)], levels, label)
        axes.axvline(past[time].values[-1], color="0.6", linewidth=0.8)
        drawn.append(axes)
    return _finished(drawn)

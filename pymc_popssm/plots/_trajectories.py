"""Stages through time, past and future."""

import itertools
from collections.abc import Iterator
from typing import Any

import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.plots._axes import STYLES, label_years, panels, returned
from pymc_popssm.samplers.shared.results import Quantity, total_of


def _bands(ax: Any, values: xr.DataArray, style: Any, levels: list[float], label: str) -> None:
    [time] = set(values.dims) - {"chain", "draw"}
    for level in levels:
        low, high = values.quantile([(1 - level) / 2, (1 + level) / 2], ("chain", "draw"))
        ax.fill_between(values[time], low, high, color=style[0], alpha=0.15, linewidth=0)
    median = values.median(("chain", "draw"))
    ax.plot(values[time], median, color=style[0], linestyle=style[1], label=label)


def _past(
    idata: Any, quantity: Quantity, observed: str | None, ax: Any
) -> Iterator[tuple[Any, Any, Any]]:
    """Draw each panel's past, and yield its axes, its selection and its values."""
    groups = _compat.groups(idata)
    values = total_of(groups["posterior"], quantity).transpose("chain", "draw", ...)
    if values.ndim < 3:
        raise ValueError(f"{values.name!r} does not change by year.")
    time, *others = values.dims[2:]
    data = None if observed is None else total_of(groups["observed_data"], observed)
    if data is not None and time not in data.dims:
        raise ValueError(f"The data {observed!r} do not have the dim {time!r}.")
    selections = [
        dict(zip(others, at, strict=True))
        for at in itertools.product(*(values[d].values for d in others))
    ]
    for axes, at in zip(panels(ax, len(selections)), selections, strict=True):
        _bands(axes, values.sel(at), STYLES[0], [0.5, 0.95], "median, 50% and 95%")
        if data is not None:
            points = data.sel({dim: label for dim, label in at.items() if dim in data.dims})
            lines = axes.plot(
                points[time],
                points.transpose(time, ...).values.reshape(points.sizes[time], -1),
                "o",
            )
            for line in lines:
                line.set(markersize=4, markerfacecolor="white", markeredgecolor="black")
            lines[0].set_label(observed)
        axes.set(title=", ".join(map(str, at.values())), ylabel=str(values.name or ""))
        label_years(axes, values[time])
        yield axes, at, values.sel(at)


def _finished(axes: list[Any]) -> Any:
    axes[0].legend(frameon=False, fontsize="small")
    return returned(panels(axes, len(axes)))


def trajectory(
    idata: Any, quantity: Quantity, *, observed: str | None = None, ax: Any = None
) -> Any:
    """The posterior of a stage by year, with a panel for each region.

    Parameters
    ----------
    idata : InferenceData or DataTree
    quantity : str, list of str or callable
        A variable, several to add up, or a function of the posterior.
    observed : str, optional
        The data to show as points.
    ax : Axes or array of Axes, optional
    """
    return _finished([axes for axes, _, _ in _past(idata, quantity, observed, ax)])


def forecast(idata: Any, quantity: Quantity, *, observed: str | None = None, ax: Any = None) -> Any:
    """As `trajectory`, with the fan of `pymc_popssm.forecast`; several scenarios get 80% bands."""
    if (predictions := _compat.groups(idata).get("predictions")) is None:
        raise ValueError("The result has no predictions. Pass it through `ps.forecast` first.")
    future, drawn = total_of(predictions, quantity), []
    for axes, at, past in _past(idata, quantity, observed, ax):
        time, names = past.dims[2], future.coords.get("scenario")
        for i, name in enumerate([None] if names is None else names.values):
            values = future.sel(at if name is None else at | {"scenario": name}, drop=True)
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

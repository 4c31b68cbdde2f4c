"""Figures for advice: the trade-off between scenarios, and the status of a fished stock."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.plots._axes import STYLES, panels, plain, without_periods
from pymc_popssm.samplers.shared.results import Quantity, total_of
from pymc_popssm.workflow.decisions import with_parameters

#: By whether the stock is overfished, and whether it is being fished too hard.
_QUADRANTS = {
    (False, False): ("#b7e0b0", "healthy"),
    (False, True): ("#fcd5a0", "overfishing"),
    (True, False): ("#fbf3b0", "overfished"),
    (True, True): ("#f4b0a8", "both"),
}
#: These tell scenarios apart once the styles run out.
_MARKERS = "os^D"
#: More points than this only blacken the cloud.
_MOST_POINTS = 1000


def trade_off(
    table: pd.DataFrame, x: str | None = None, y: str | None = None, *, ax: Any = None
) -> Any:
    """Each scenario as a point, with bars of two Monte Carlo errors.

    Parameters
    ----------
    table : DataFrame
        What `pymc_popssm.decision_table` returned.
    x, y : str, optional
        Two of its measures. The defaults are the mean catch, and the first measure that is left.
    ax : Axes, optional
    """
    if not isinstance(table, pd.DataFrame) or list(table.index.names) != ["scenario", "measure"]:
        raise TypeError("This plots what `ps.decision_table` returns.")
    measures = list(table.index.unique("measure"))
    if x is None:
        others = [name for name in measures if name != y]
        x = "mean catch" if "mean catch" in others else next(reversed(others), None)
    if y is None:
        y = next((name for name in measures if name != x), None)
    if x not in measures or y not in measures:
        raise ValueError(f"`x` and `y` must be two of the table's measures, which are {measures}.")
    across, up = (table.xs(name, level="measure") for name in (x, y))
    [ax] = panels(ax, 1, (5.6, 4.0))
    points = across["estimate"], up["estimate"]
    ax.errorbar(*points, 2 * up["error"], 2 * across["error"], "o", color=STYLES[0][0])
    for name, *point in zip(across.index, *points, strict=True):
        ax.annotate(plain(name), point, (5, 5), textcoords="offset points", fontsize="small")
    ax.margins(0.15)
    ax.set(xlabel=plain(x), ylabel=plain(y))
    return ax


def _status(group: xr.Dataset, biomass: Quantity, harvest: Quantity) -> xr.DataArray:
    """By ratio, year and draw, for the years in which both ratios are known."""
    pair = xr.broadcast(*xr.align(*(total_of(group, v) for v in (biomass, harvest))))
    if len(set(pair[0].dims) - {"chain", "draw"}) != 1:
        raise ValueError(
            f"The two ratios must share one dim of years, but have dims {pair[0].dims}. For one "
            "of several stocks, pass functions that select it."
        )
    status = xr.concat([without_periods(v) for v in pair], "ratio")
    status = status.transpose("ratio", ..., "chain", "draw")
    return status[:, status.notnull().all(["ratio", "chain", "draw"]).values]


def _medians(status: xr.DataArray) -> Any:
    return status.median(["chain", "draw"]).values


def kobe(
    idata: Any, biomass: Quantity = "b_bmsy", harvest: Quantity = "f_fmsy", *, ax: Any = None
) -> Any:
    """A stock's biomass and harvest rate, each over its value at the maximum sustainable yield.

    It shows their medians by year, the draws of the last fitted year in which both are known, and
    that year's chance of each quadrant. After a forecast it adds each scenario's medians.

    Parameters
    ----------
    idata : InferenceData or DataTree
    biomass, harvest : str or callable
        The two ratios by year: variables, or functions of the posterior. The defaults are those of
        the built-in fishery models.
    ax : Axes, optional
    """
    groups = _compat.groups(idata)
    status = _status(groups["posterior"], biomass, harvest)
    years, track, last = status[status.dims[1]].values, _medians(status), status.values[:, -1]
    last = last.reshape(2, -1)
    [ax] = panels(ax, 1, (6.8, 4.4))
    cloud = last[:, :: -(-last.shape[1] // _MOST_POINTS)]
    ax.plot(
        *cloud, ".", color="0.35", alpha=0.25, markersize=3, label=plain(f"draws of {years[-1]}")
    )
    ax.plot(*track, ".-", color=STYLES[0][0], linewidth=1, label="medians by year")
    for i in (0, -1):
        ax.annotate(plain(years[i]), track[:, i], (5, 5), textcoords="offset points")
    shown = [track, np.quantile(last, [0.99], axis=1).T]
    future = with_parameters(idata) if "predictions" in groups else None
    if future is not None and all(v in future for v in (biomass, harvest) if isinstance(v, str)):
        for i, name in enumerate(future["scenario"].values):
            own = future.sel(scenario=name, drop=True)
            shown.append(np.c_[track[:, -1], _medians(_status(own, biomass, harvest))])
            turn, place = divmod(i, len(STYLES) - 1)
            (colour, line), marker = STYLES[1 + place], _MARKERS[turn % len(_MARKERS)]
            label = plain(name)
            ax.plot(
                *shown[-1], color=colour, linestyle=line, marker=marker, markevery=[-1], label=label
            )
    # A collapsed stock's harvest rate is huge, and would leave nothing else to see.
    fitted, whole = (np.concatenate(v, axis=1).max(axis=1) for v in (shown[:2], shown))
    right, top = np.maximum(1.1 * np.minimum(whole, 2 * np.maximum(fitted, 1)), 2)
    for (is_low, is_hard), (colour, name) in _QUADRANTS.items():
        chance = np.mean(((last[0] < 1) == is_low) & ((last[1] > 1) == is_hard))
        corners = [0, 1] if is_low else [1, right], *([1, top] if is_hard else [0, 1])
        ax.fill_between(*corners, color=colour, linewidth=0, label=f"{name}: {chance:.0%}")
    ax.set(xlim=(0, right), ylim=(0, top), xlabel="B / B at MSY", ylabel="F / F at MSY")
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax

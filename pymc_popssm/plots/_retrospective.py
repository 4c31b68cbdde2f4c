"""The figure of a retrospective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_popssm.plots._axes import label_years, panels, plain, returned, without_periods

_DRAWS = "chain", "draw"


def _peels(ax: Any, fits: Mapping[Any, xr.DataArray], colours: Mapping[Any, Any]) -> None:
    """The last fit is the reference. A variable with no years is shown by each fit's last."""
    for i, (year, draws) in enumerate(fits.items()):
        low, median, high = without_periods(draws).quantile([0.025, 0.5, 0.975], _DRAWS)
        style = {"color": colours[year], "label": plain(year)}
        if not median.ndim:
            ax.errorbar(i, median, [[median - low], [high - median]], marker="o", **style)
            ax.set_xticks(range(len(fits)), [plain(each) for each in fits])
            ax.set_xlabel("last year of the data")
            continue
        years = median[median.dims[0]]
        ax.plot(years, median, marker="o", markevery=[-1], **style)
        if i == len(fits) - 1:
            ax.fill_between(years, low, high, color=colours[year], alpha=0.12, linewidth=0)
            label_years(ax, years)


def _hindcasts(ax: Any, table: pd.DataFrame, colours: Mapping[Any, Any]) -> None:
    for year, rows in table.groupby("last_year"):
        ax.vlines(rows["observed"], rows["lower"], rows["upper"], color=colours[year], alpha=0.5)
        ax.plot(rows["observed"], rows["predicted"], "o", color=colours[year])
    ends = [table["observed"].min(), table["observed"].max()]
    ax.plot(ends, ends, color="black", linewidth=0.8)
    scale = "log" if table["in_logs"].all() else "linear"
    ax.set(xlabel="observed", ylabel="predicted", xscale=scale, yscale=scale)


def plot_retrospective(
    totals: Mapping[str, Mapping[Any, xr.DataArray]],
    mohn_rho: pd.Series,
    hindcasts: pd.DataFrame,
    skill: pd.DataFrame,
    ax: Any,
) -> Any:
    from matplotlib import colormaps

    axes, years = panels(ax, len(totals) + len(skill)), list(next(iter(totals.values())))
    shades = colormaps["plasma"](np.linspace(0.85, 0.2, len(years) - 1))
    colours = dict(zip(years, [*shades, "black"], strict=True))
    for each, (name, fits) in zip(axes, totals.items(), strict=False):
        _peels(each, fits, colours)
        each.set(ylabel=plain(name), title=f"Mohn's rho {mohn_rho[name]:.2f}")
    for each, (name, row) in zip(axes[len(totals) :], skill.iterrows(), strict=True):
        _hindcasts(each, hindcasts[hindcasts["stream"] == name], colours)
        each.set_title(f"{plain(name)}: MASE {row['mase']:.2f}, coverage {row['coverage']:.0%}")
    axes[0].legend(title="data up to", frameon=False, fontsize="small", ncols=2)
    return returned(axes)

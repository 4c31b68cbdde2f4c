"""The figure of a life table response experiment."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_popssm.plots._axes import label_years, panels, plain, without_periods


def ltre(result: xr.Dataset, *, ax: Any = None) -> Any:
    """Each source's share of the variance in growth, and its part in each year's change.

    Parameters
    ----------
    result : xarray.Dataset
        What `pymc_popssm.ltre` returned. Sources that contribute nothing are left out.
    ax : two matplotlib Axes, optional
    """
    if "share" not in getattr(result, "data_vars", ()):
        raise TypeError("This plots what `ps.ltre` returns.")
    shares, changes = axes = panels(ax, 2, (5.6, 3.8))
    draws = "chain", "draw"
    result = without_periods(result).isel(source=(abs(result["share"]).mean(draws) > 1e-6).values)
    names, years = [plain(name) for name in result["source"].values], result["from_year"][1:]
    colours = ["0.6" if name == "other" else f"C{i}" for i, name in enumerate(names)]
    low, middle, high = result["share"].quantile([0.025, 0.5, 0.975], draws).values
    shares.barh(names, middle, xerr=[middle - low, high - middle], color=colours)
    shares.axvline(0, color="black", linewidth=0.8)
    shares.invert_yaxis()
    shares.set_xlabel("share of the variance in growth: median and 95% interval")

    above, below = np.zeros((2, len(years)))
    for name, colour, part in zip(
        names, colours, result["change"].mean(draws).values[1:].T, strict=True
    ):
        changes.bar(years, part, bottom=np.where(part > 0, above, below), color=colour, label=name)
        above, below = above + part.clip(min=0), below + part.clip(max=0)
    changes.plot(years, above + below, "k.", label="all")
    changes.axhline(0, color="black", linewidth=0.8)
    label_years(changes, years)
    changes.set(xlabel="start of the interval", ylabel="change in growth since the one before")
    changes.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes

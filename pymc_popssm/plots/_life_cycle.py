"""The life-cycle graph."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_popssm.plots._axes import panels, plain

_RADIUS = 0.17  # of a stage; the stages lie on a circle of radius one


def life_cycle(demography: xr.Dataset, *, ax: Any = None) -> Any:
    """The stages, and an arrow with the posterior mean of each rate between them.

    Parameters
    ----------
    demography : xarray.Dataset
        What `pymc_popssm.demography` returned. An arrow's width shows its elasticity.
    ax : Axes, optional
    """
    from matplotlib.patches import Circle, FancyArrowPatch
    from matplotlib.path import Path

    rates, weights = (
        demography[name].mean(("chain", "draw")).values for name in ("projection", "elasticity")
    )
    n = len(rates)
    radius = min(_RADIUS * (1 + 1 / n), 1.2 / n)
    [axes] = panels(ax, 1, (max(6, 0.4 * n),) * 2)
    places = -np.exp(-2j * np.pi * np.arange(n) / n)
    text = {"ha": "center", "va": "center", "fontsize": 9 if n < 10 else 6}
    for place, name in zip(places, demography["stage"].values, strict=True):
        axes.add_patch(
            Circle((place.real, place.imag), radius, facecolor="0.92", edgecolor="black")
        )
        axes.text(place.real, place.imag, plain(name).replace("[", "\n["), **text)
    for to, origin in np.argwhere(abs(rates) > 1e-3):
        start, end = places[origin], places[to]
        if to == origin:
            out = start * np.exp(np.array([0.6j, -0.6j]))
            points = start + radius * np.array([out[0], 3 * out[0], 3 * out[1], out[1]])
        else:  # bent to its left, so that the arrow back stays apart
            along, bend = (end - start) / abs(end - start), np.exp(0.3j)
            first, last = start + radius * along * bend, end - radius * along / bend
            reach = abs(last - first) / 3
            points = np.array(
                [first, first + reach * along * bend, last - reach * along / bend, last]
            )
        path = Path(np.column_stack([points.real, points.imag]), [Path.MOVETO, *[Path.CURVE4] * 3])
        width = 0.7 + 5 * min(abs(np.nan_to_num(weights[to, origin])), 1)
        axes.add_patch(
            FancyArrowPatch(
                path=path, arrowstyle="-|>", mutation_scale=16, linewidth=width, color="0.25"
            )
        )
        middle = points @ [0.125, 0.375, 0.375, 0.125]
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(middle.real, middle.imag, f"{rates[to, origin]:.2g}", bbox=box, **text)
    margin = 2.6 * radius
    axes.set(xlim=(places.real.min() - margin, places.real.max() + margin), aspect="equal")
    axes.set(ylim=(min(places.imag.min(), -0.2) - margin, max(places.imag.max(), 0.2) + margin))
    axes.set_axis_off()
    return axes

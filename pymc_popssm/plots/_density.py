"""The map of a spatial capture-recapture study."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_popssm.plots._axes import panels, plain, returned


def density(result: xr.Dataset, kind: str = "expected", *, per: float = 1.0, ax: Any = None) -> Any:
    """A map of density with the traps, for each session and on one scale of colour.

    Parameters
    ----------
    result : xarray.Dataset
        What `pymc_popssm.spatial_density` returned, or a selection of its sessions.
    kind : {"expected", "realised"}
    per : float, default 1
        The unit of area, in squared units of x: 10,000 gives hectares from metres.
    ax : matplotlib Axes, one for each session, optional
    """
    from matplotlib.collections import PolyCollection

    if "trap_x" not in getattr(result, "coords", ()):
        raise TypeError("This plots what `ps.spatial_density` returns.")
    if kind not in result.data_vars:
        raise ValueError(f"`kind` must be one of {list(result.data_vars)}, not {kind!r}.")
    values = per * np.atleast_2d(result[kind].transpose(..., "point"))
    sessions = [result[dim].values for dim in result[kind].dims if dim != "point"]
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 * result.attrs["spacing"]
    cells = np.column_stack([result["x"], result["y"]])[:, None] + corners
    axes = panels(ax, len(values), (4.6, 4.0))
    for i, panel in enumerate(axes):
        colours = PolyCollection(cells, array=values[i], clim=(0, values.max()), edgecolors="face")
        panel.add_collection(colours)
        panel.plot(result["trap_x"], result["trap_y"], "+", color="#d95f02", markersize=4)
        title = plain(sessions[0][i]) if sessions else ""
        panel.set(aspect="equal", xlabel="x", ylabel="y", title=title)
    label = f"{kind} animals in an area of {per:,g}"
    axes[0].figure.colorbar(colours, ax=list(axes), label=label)
    return returned(axes)

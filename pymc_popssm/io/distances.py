"""Count the detections of a distance survey in bands."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_KEYS = "year", "site", "visit"


def checked_edges(edges: Any) -> np.ndarray:
    values = np.asarray(edges, float)
    is_valid = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not (is_valid and values[0] >= 0 and (np.diff(values) > 0).all()):
        raise ValueError(
            f"`edges` must be two or more rising distances, from zero up, not {edges}."
        )
    return values


def distance_bands(
    detections: pd.DataFrame, edges: Any, surveys: pd.DataFrame | None = None
) -> xr.DataArray:
    """The number of detections in each band, for `NMixture` or `CellCounts`.

    Parameters
    ----------
    detections : DataFrame
        A row for each, with its ``distance`` and ``site``, and perhaps its ``year`` and ``visit``.
    edges : array_like, shape (bands + 1,)
        A distance on an edge is in the nearer band.
    surveys : DataFrame, optional
        The ``site``, ``year`` and ``visit`` of every survey that was made. Without it, one that
        found nothing must have a row of ``detections`` with no distance.

    Returns
    -------
    DataArray
        By those of year, site and visit that are given, and band. NaN marks no survey.

    Examples
    --------
    >>> rows = pd.DataFrame({"site": ["a", "a", "b"], "distance": [12, 70, np.nan]})
    >>> ps.distance_bands(rows, [0, 50, 100]).to_numpy()
    array([[1., 1.],
           [0., 0.]])
    """
    edges, keys = checked_edges(edges), [key for key in _KEYS if key in detections]
    made = detections if surveys is None else surveys
    if not {"site", "distance"} <= set(detections) or not set(keys) <= set(made):
        raise ValueError(
            f"`detections` needs the columns 'site' and 'distance', and `surveys` needs {keys}."
        )
    distance = pd.to_numeric(detections["distance"], errors="coerce").to_numpy(float)
    is_blank = detections["distance"].isna().to_numpy()
    if surveys is None and not is_blank.any():
        raise ValueError(
            "The detections do not show which surveys found nothing. Pass `surveys=`, a table of "
            "all that were made; if none was empty, pass the detections themselves."
        )
    index = pd.MultiIndex.from_frame(made[keys].dropna()).unique()
    rows = index.get_indexer(pd.MultiIndex.from_frame(detections[keys]))
    is_inside = (distance >= edges[0]) & (distance <= edges[-1])
    for is_wrong, why in (
        (rows < 0, "belongs to no survey that was made"),
        (is_blank & (made is not detections), "has no distance"),
        (
            ~is_inside & ~is_blank,
            f"is not from {edges[0]:g} to {edges[-1]:g} away. Drop it, or add a band",
        ),
    ):
        if is_wrong.any():
            row = detections[[*keys, "distance"]][is_wrong].head(1)
            raise ValueError(f"Row {row.index[0]}, {row.to_dict('records')[0]}, {why}.")
    counts = np.zeros((len(index), len(edges) - 1))
    np.add.at(counts, (rows[is_inside], np.searchsorted(edges[1:], distance[is_inside])), 1)
    bands = pd.Index([f"{a:g} to {b:g}" for a, b in itertools.pairwise(edges)], name="band")
    table = pd.DataFrame(counts, index, bands).stack(future_stack=True).to_xarray()
    ordered = table.sortby([key for key in keys if key != "site"])
    return ordered.sel(site=index.unique("site"), band=bands)

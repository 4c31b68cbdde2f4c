"""The cells in which activity centres may lie, and the points that stand for them in a sum."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.dynamics.labels import shown
from pymc_popssm.kernels.vectors import CHUNK

#: A sum over more points than this would not fit in a program's memory.
_MOST_POINTS = 1_000_000
#: A cell may be this share of its width from its place on a grid, as coordinates get rounded.
_ROUNDING = 0.02
#: Strips of this many columns give tiles that are nearly square.
_STRIP = 3


def coordinates(what: str, table: Any) -> Array:
    """The ``x`` and ``y`` of each row of a table."""
    if not isinstance(table, pd.DataFrame) or not {"x", "y"} <= set(table) or table.empty:
        raise ValueError(f"{what} must be a DataFrame with the columns 'x' and 'y', and some rows.")
    xy = table[["x", "y"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not np.isfinite(xy).all():
        row = table.index[np.isfinite(xy).all(axis=1).argmin()]
        raise ValueError(f"{what} has no number for 'x' or 'y' in row {shown(row)}.")
    return xy


def check_length(name: str, value: Any) -> None:
    if not isinstance(value, int | float | np.number) or not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be a positive distance, in the units of x, not {value}.")


def _check_size(n_points: float, spacing: float) -> None:
    if n_points > _MOST_POINTS:
        raise ValueError(
            f"The mask would have about {n_points:.1g} points, {spacing:.3g} apart. Check that "
            "`buffer` and `mask` are in the units of the traps' x and y, or give a wider `spacing`."
        )


def _grid_near(traps: Array, radius: float, origin: Array, step: Array) -> tuple[Array, Array]:
    """The places on a grid that are within a radius of some trap, and how far. Only the blocks
    beside the traps are searched, as arrays of traps may lie far apart."""
    size = np.ceil(radius / step)
    around = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    blocks = np.unique(np.concatenate((traps - origin) // (step * size) + around[:, None]), axis=0)
    _check_size(len(blocks) * size.prod() / len(around), step.max())
    within = np.indices(size.astype(int).tolist()).reshape(2, -1).T
    places = np.concatenate(blocks[:, None] * size + within)
    distances = KDTree(traps).query(origin + places * step, distance_upper_bound=radius)[0]
    return places[distances < radius], distances[distances < radius]


def _grid_step(values: Array, least: float) -> float:
    """The width of a column, or NaN if there is just one."""
    values = np.unique(values)
    gaps = np.diff(values)[np.diff(values) > least]
    if not len(gaps):
        return math.nan
    typical = np.median(gaps[gaps < 1.5 * gaps.min()])
    return float(np.ptp(values) / np.round(gaps / typical).sum())


@dataclasses.dataclass(frozen=True)
class Mask:
    """Cells of a grid with this ``step`` in x and y, and the ``area`` of habitat in each. ``cell``
    is the row of the density that each has."""

    xy: Array
    area: Array
    step: Array
    cell: Array

    @classmethod
    def around(cls, traps: Array, buffer: float, spacing: float) -> "Mask":
        """A cell on the edge counts for the share of it that is inside."""
        origin, step = (traps.min(axis=0) + traps.max(axis=0)) / 2, np.full(2, float(spacing))
        places, distances = _grid_near(traps, buffer + spacing / 2, origin, step)
        area = np.minimum(0.5 + (buffer - distances) / spacing, 1.0) * step.prod()
        return cls(origin + places * step, area, step, np.arange(len(area)))

    @classmethod
    def of(cls, table: Any) -> "Mask":
        xy = coordinates("`mask`", table)
        nearest = KDTree(xy).query(xy, 2)[0][:, 1]
        least = _ROUNDING * np.median(nearest)
        step = np.array([_grid_step(values, least) for values in xy.T])
        step = np.where(np.isnan(step), step[::-1], step)
        places = (xy - xy.min(axis=0)) / step
        is_stray = ~(abs(places - places.round()) < _ROUNDING).all(axis=1) | (nearest <= least)
        if is_stray.any() or step.max() < np.min(nearest) / 2:
            raise ValueError(
                "`mask` must list the centres of several cells of one regular grid along x and y, "
                f"once each, and row {shown(table.index[is_stray.argmax()])} does not fit. "
                "`ps.trap_mask` makes such a grid."
            )
        area = np.broadcast_to(np.asarray(table.get("area", step.prod()), float), len(xy))
        if not ((area >= 0).all() and abs(area.max() / step.prod() - 1) < 2 * _ROUNDING):
            raise ValueError(
                f"The 'area' of `mask` must be the habitat in each cell, from 0 to "
                f"{step.prod():.6g} in squared units of x, with some cell whole. Or drop it."
            )
        return cls(xy, area, step, np.arange(len(xy)))

    def refined(self, spacing: float) -> "Mask":
        """With each cell cut into equal parts that are no wider than this."""
        parts = np.maximum(np.ceil(self.step / spacing - _ROUNDING), 1)
        _check_size(len(self.xy) * parts.prod(), spacing)
        within = np.indices(parts.astype(int).tolist()).reshape(2, -1).T
        offsets = ((within + 0.5) / parts - 0.5) * self.step
        xy, n = (self.xy[:, None] + offsets).reshape(-1, 2), len(offsets)
        return Mask(xy, self.area.repeat(n) / n, self.step / parts, self.cell.repeat(n))

    def beyond(self, traps: Array, radius: float, known: float | None) -> "Mask":
        """What is left out within a radius of the traps and may be habitat, with the density of
        the nearest cell. All habitat is listed up to the distance ``known``, or by default as far
        as the mask extends."""
        origin, tree = self.xy[0], KDTree(self.xy)
        places, distances = _grid_near(traps, radius, origin, self.step)
        xy = origin + places * self.step
        gap, nearest = tree.query(xy)
        area = self.step.prod() - np.where(gap < self.step.min() / 2, self.area[nearest], 0)
        if known is None:
            low, high = self.xy.min(axis=0) - self.step / 2, self.xy.max(axis=0) + self.step / 2
            is_unknown = distances > KDTree(traps).query(self.xy)[0].max() - self.step.max()
            is_unknown |= ((xy < low) | (xy > high)).any(axis=1)
        else:
            is_unknown = distances > known - self.step.max() / 2
        kept = is_unknown & (area > 2 * _ROUNDING * self.step.prod())
        return Mask(xy[kept], area[kept], self.step, self.cell[nearest[kept]])

    def tiled(self) -> tuple["Mask", Array]:
        """The cells in tiles of a chunk, filled up with copies of no area; and the tiles' boxes."""
        strips = np.round((self.xy[:, 0] - self.xy[:, 0].min()) / self.step[0]) // _STRIP
        order = np.lexsort([self.xy[:, 1], strips])
        runs = np.split(order, np.flatnonzero(np.diff(strips[order])) + 1)
        runs = [np.pad(run, (0, -len(run) % CHUNK), "edge") for run in runs]
        at = np.concatenate(runs)
        xy, area = self.xy[at], self.area[at] * (np.diff(at, prepend=-1) != 0)
        sides = [(self.xy[run, 0].min(), self.xy[run, 0].max()) for run in runs]
        y = xy[:, 1].reshape(-1, CHUNK)
        across = np.repeat(sides, [len(run) // CHUNK for run in runs], axis=0)
        boxes = np.column_stack([across, y.min(axis=1), y.max(axis=1)])
        return Mask(xy, area, self.step, self.cell[at]), boxes


def trap_mask(traps: pd.DataFrame, buffer: float, spacing: float) -> pd.DataFrame:
    """The square cells within a buffer of any trap, for the ``mask`` of `SpatialRecapture`.

    Add covariates as columns, and drop the rows that are not habitat.

    Parameters
    ----------
    traps : DataFrame
        With ``x`` and ``y``.
    buffer, spacing : float
        In the same units. The spacing is a cell's width, and need only suit the covariates.

    Returns
    -------
    DataFrame
        By ``cell``: ``x``, ``y``, and the ``area`` of it that is within the buffer.

    Examples
    --------
    >>> import pandas as pd
    >>> mask = ps.trap_mask(pd.DataFrame({"x": [0], "y": [0]}), buffer=100, spacing=5)
    >>> round(mask["area"].sum() / 100**2, 2)
    np.float64(3.14)
    """
    check_length("buffer", buffer)
    check_length("spacing", spacing)
    mask = Mask.around(coordinates("`traps`", traps), buffer, spacing)
    table = pd.DataFrame({"x": mask.xy[:, 0], "y": mask.xy[:, 1], "area": mask.area})
    return table.rename_axis("cell")

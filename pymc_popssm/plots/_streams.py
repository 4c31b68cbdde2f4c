"""A stream of data beside a stage: each datum with its fitted value, in the stream's own units."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.plots._axes import plain, without_periods
from pymc_popssm.samplers.shared.results import total_of
from pymc_popssm.workflow.checks import Replicates

_N_REPLICATES = 500
_MARKERS = "osD^vP<>X"
#: Scales within this factor of each other can share an axis. Data that have their fitted values
#: beside them can be further from the stage's.
_ALIKE, _ALIKE_IF_FITTED = 1.1, 1.5


class Stream:
    """``places`` has the labels of each datum by dim, and ``points`` its value ``y``. Given the
    model, that also has the ``fitted`` centre, ``low`` and ``high`` of its replicates.

    ``columns`` are its dims that the stage lacks, such as fleets or visits.
    """

    def __init__(self, idata: Any, name: str, stage: xr.DataArray, model: pm.Model | None) -> None:
        groups, self.name, self.time = _compat.groups(idata), name, stage.dims[2]
        data = without_periods(total_of(groups["observed_data"], name))
        where = groups.get("constant_data", {})
        cells = dict(zip(data.dims, np.indices(data.shape).reshape(data.ndim, -1), strict=True))
        labels = {dim: data[dim].values[cells[dim]] for dim in data.dims}
        if self.time not in labels:
            if f"{name}_{self.time}_index" not in where:
                raise ValueError(f"The data {name!r} do not have the dim {self.time!r}.")
            del labels[data.dims[0]]
            for dim in (dim for dim in stage.dims[2:] if f"{name}_{dim}_index" in where):
                positions = where[f"{name}_{dim}_index"].values[cells[data.dims[0]]]
                labels[dim] = stage[dim].values[positions]
        self.columns = [dim for dim in labels if dim not in stage.dims]
        self.places, self.points = pd.DataFrame(labels), pd.DataFrame({"y": data.values.ravel()})
        if model is not None:
            if name not in model.named_vars or model[name] not in model.observed_RVs:
                raise ValueError(
                    f"The model does not observe {name!r}. Pass the one that was fitted."
                )
            replicates = Replicates(model, idata, _N_REPLICATES, np.random.default_rng(0))
            again = replicates.of(model[name], math.ceil(_N_REPLICATES / replicates.n))
            again = again.reshape(len(again), -1).astype(float)
            # Small counts have too coarse a median, and real data may have too heavy a tail.
            centre = np.median if (again % 1 > 0).any() else np.mean
            self.points["fitted"] = centre(again, axis=0)
            self.points["low"], self.points["high"] = np.quantile(again, [0.025, 0.975], axis=0)

    def series(self, at: Mapping[Any, Any], median: xr.DataArray) -> dict[str, pd.DataFrame]:
        """The points at one place, by column, with their ``year`` and the ``stage`` in it."""
        is_here = self.points["y"].notna()
        for dim in (dim for dim in at if dim in self.places):
            is_here &= self.places[dim] == at[dim]
        places = self.places[is_here]
        points = self.points[is_here].assign(year=places[self.time])
        points["stage"] = median.to_series().reindex(points["year"]).to_numpy()
        if not self.columns:
            return {"": points} if len(points) else {}
        by_column = points.groupby([places[dim] for dim in self.columns], sort=False)
        return {", ".join(map(str, key)): rows for key, rows in by_column}

    def draw(self, ax: Any, series: Mapping[str, pd.DataFrame]) -> None:
        """Data that are not on the stage's scale get an axis of their own, at the right."""
        from matplotlib.transforms import Affine2D

        scale, units = scale_of(pd.concat(series.values())), ax.transData
        if scale != 1:
            units = Affine2D().scale(1, 1 / scale) + ax.transData
            right = ax.secondary_yaxis("right", (lambda y: y * scale, lambda y: y / scale))
            right.set_ylabel(plain(self.name))
        fit = {"color": "#2b6cb0", "linewidth": 1, "transform": units}
        data = {"ms": 4, "markerfacecolor": "white", "markeredgecolor": "black", "transform": units}
        has_own_markers = 1 < len(series) <= len(_MARKERS)
        for marker, (column, points) in zip(itertools.cycle(_MARKERS), series.items()):
            years = points["year"].to_numpy()
            if "fitted" in points:
                ax.plot(years, points["fitted"], "_", label="fitted, and 95% of new data", **fit)
                ax.vlines(years, points["low"], points["high"], alpha=0.6, **fit)
            elif scale != 1 or scale_of(points) != 1:
                line = (scale_of(points) * points["stage"]).groupby(points["year"]).first()
                label = "median, scaled to the data; `model=` gives the fit"
                ax.plot(line.index, line.to_numpy(), label=label, **fit)
            label = f"{self.name}, {column}" if has_own_markers else self.name
            ax.plot(
                years, points["y"], marker if has_own_markers else "o", label=plain(label), **data
            )


def scale_of(points: pd.DataFrame) -> float:
    """The stream's units for each of the stage's; or one, if that is about right. Without the
    model, this can only be estimated from the data."""
    points = points.dropna()
    size, stage = abs(points["fitted" if "fitted" in points else "y"]), abs(points["stage"])
    if not size.any() or not stage.any():
        return 1.0
    ratio = size.sum() / stage.sum()
    if "fitted" in points:
        return 1.0 if are_alike([ratio, 1], _ALIKE_IF_FITTED) else float(ratio)
    error = np.linalg.norm(size - ratio * stage) / stage.sum()
    return 1.0 if are_alike([ratio, 1]) or abs(ratio - 1) < 3 * error else float(ratio)


def are_alike(scales: list[float], factor: float = _ALIKE) -> bool:
    return max(scales, default=1) < factor * min(scales, default=1)

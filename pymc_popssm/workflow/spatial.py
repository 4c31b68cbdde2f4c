"""Where the animals of a spatial capture-recapture study live, and how many live in a region."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.spatial.mask import coordinates
from pymc_popssm.distributions.spatial.recapture import SpatialRecaptureRV
from pymc_popssm.dynamics import labels
from pymc_popssm.samplers.shared.accuracy import check_posterior
from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.workflow.abundance import n_mixture_abundance
from pymc_popssm.workflow.fitted import fitted_draws, fitted_model

#: A cell's share in a region is that of this many points along each of its sides.
_PROBES = 8


class _Fit:
    """One study. By draw and session, ``sizes`` are its numbers of animals in the whole mask, and
    ``means`` their expectations, which for a given number are the same."""

    def __init__(self, idata: Any, name: str | None, model: pm.Model | None, seed: Any) -> None:
        model, self.rng = fitted_model(model), np.random.default_rng(seed)
        rvs = {v.name: v for v in model.observed_RVs if isinstance(v.owner.op, SpatialRecaptureRV)}
        if name not in rvs and (name is not None or len(rvs) != 1):
            raise ValueError(f"`name` must be one of the model's SpatialRecapture: {list(rvs)}.")
        rv = rvs[name or next(iter(rvs))]
        self.op, self.integrals = rv.owner.op, rv.owner.op.integrals
        self._posterior = fitted_draws(model, idata)[0]
        check_posterior(model, {k: v[None] for k, v in self._posterior.items()})
        self._params = Formulas(model, self.op.dist_params(rv.owner))
        self.whole = n_mixture_abundance(idata, model=model, random_seed=self.rng)[rv.name]
        self.sizes = self.means = self.whole.values.reshape(-1, len(self.integrals.study.effort))
        if f"{rv.name}_expected" in model.named_vars:
            n = len(self.sizes)
            [means] = Formulas(model, [model[f"{rv.name}_expected"]])(self._posterior, n)
            self.means = np.broadcast_to(means.reshape(n, -1), self.sizes.shape)

        symbols, inside = self.op.symbols, placeholder("float64", [len(self.integrals.points.xy)])
        (g0, sigma, habitat), own = symbols, self.integrals
        shape, hazards = (len(own.study.effort), len(own.points.xy)), own.hazards(g0, sigma)
        shares = pt.broadcast_to(own.shares(habitat), shape)
        self._everywhere = own.of_histories(g0, sigma, shares, hazards)
        self._within = own.of_histories(g0, sigma, shares * inside + 1e-100, hazards)[0]
        self._graphs, self._inputs = [shares, shares * (1 - own.seen(hazards))], [*symbols, inside]

    def each_draw(self, rows: Any, inside: Array | None = None) -> Any:
        """By session and point, the shares of all animals and of those missed. Then the number of
        caught ones at each point; or given the share of each that is ``inside`` a region, each
        animal's chance of living there."""
        logs, centres = self._everywhere
        last = centres if inside is None else pt.exp(self._within - logs)
        shapes = [v.type.shape for v in self._inputs]
        workspace = Workspace(Program(self._inputs, [*self._graphs, last], shapes))
        workspace.inputs[-1][...] = 1.0 if inside is None else inside
        for i in rows:
            params = self._params({k: v[i : i + 1] for k, v in self._posterior.items()}, 1)
            workspace.run_at(np.concatenate(params, axis=None))
            shares, missed, found = workspace.outputs
            yield i, shares, missed / missed.sum(axis=1, keepdims=True).clip(min=1e-300), found


def _crosses_itself(corners: Array) -> bool:
    """Two sides cross if each has the ends of the other on opposite sides of it."""
    starts = corners @ [1, 1j]
    ends = np.roll(starts, -1)

    def parts(a: Any, b: Any, c: Any, d: Any) -> Any:
        left, right = ((b - a).real * v.imag - (b - a).imag * v.real for v in (c - a, d - a))
        return left * right < 0

    return any(
        (parts(a, b, starts, ends) & parts(starts, ends, a, b)).any()
        for a, b in zip(starts, ends, strict=True)
    )


def _inside(op: SpatialRecaptureRV, region: Any) -> tuple[Array, float]:
    """The share of each point's cell that is in a region, and the region's area beyond the mask."""
    points = op.integrals.points
    if region is None:
        return np.ones(len(points.xy)), 0.0
    if np.ndim(region) == 1:
        chosen = np.asarray(labels.matched("`region`", region, [op.cells]))
        if (
            op.cells is None
            or chosen.shape != (len(op.cells),)
            or not np.isin(chosen, (0, 1)).all()
        ):
            raise ValueError("As a vector, `region` must be true or false for each row of `mask`.")
        return chosen[points.cell] * 1.0, 0.0
    if np.ndim(region) != 2 or len(region) < 3:
        raise ValueError(
            "`region` must be the x and y of three or more corners, or true or false by cell."
        )
    from matplotlib.path import Path

    table = region if isinstance(region, pd.DataFrame) else pd.DataFrame(region, columns=["x", "y"])
    corners = coordinates("`region`", table)
    if _crosses_itself(corners):
        raise ValueError(
            "The sides of `region` cross, so it is no polygon. List its corners in order around "
            "it. To choose cells, pass true or false for each row of `mask`."
        )
    offsets = (np.indices((_PROBES, _PROBES)).reshape(2, -1).T + 0.5) / _PROBES - 0.5
    probes = (Path(corners).contains_points(points.xy + v * points.step) for v in offsets)
    inside = np.mean(list(probes), axis=0)
    x, y = (corners - corners[0]).T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    # A buffer only ends the sum, and the habitat goes on. Beyond a mask there is none.
    return inside, float(area - inside @ points.area) if op.cells is None else 0.0


def spatial_abundance(
    idata: Any,
    region: Any = None,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """The number of animals whose activity centres are in a region, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
    region : array_like, optional
        The corners of a polygon in order, as rows of x and y; or true or false for each row of the
        study's ``mask``. By default the whole mask. A polygon may reach beyond a ``buffer``, where
        the density is taken to be the same. There are no animals beyond a ``mask``.
    name : str, optional
        Of the `SpatialRecapture`, if the model has several.
    model : pymc.Model, optional
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        By chain, draw and any session: ``realised``, the caught and the missed animals that live
        there; and ``expected``, the integral of the density (Efford and Fewster 2013).
    """
    fit = _Fit(idata, name, model, random_seed)
    (inside, beyond), study, rng = _inside(fit.op, region), fit.integrals.study, fit.rng
    expected, realised = np.array(fit.means, float), fit.sizes.copy()
    for i, shares, missed, chances in fit.each_draw(
        range(len(realised) * (region is not None)), inside
    ):
        further = fit.means[i] * beyond / fit.integrals.area.sum()
        expected[i] = fit.means[i] * (shares @ inside) + further
        realised[i] = (
            np.bincount(study.session, rng.random(len(chances)) < chances, len(study.effort))
            + rng.binomial(fit.sizes[i] - study.caught, (missed @ inside).clip(0, 1))
            + rng.poisson(further.clip(min=0))
        )
    found = {"realised": realised, "expected": expected}
    return xr.Dataset(
        {k: fit.whole.copy(data=v.reshape(fit.whole.shape)) for k, v in found.items()}
    )


def spatial_density(
    idata: Any,
    *,
    draws: int = 200,
    name: str | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> xr.Dataset:
    """The posterior mean density across the mask, for `pymc_popssm.plots.density`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    draws : int, default 200
        The most posterior draws to use.
    name, model, random_seed
        As for `spatial_abundance`.

    Returns
    -------
    xarray.Dataset
        By any session and by ``point``, in animals for each squared unit of x: ``expected``, the
        model's density; and ``realised``, that of the caught and the missed animals' centres. The
        second is smooth wherever there are no traps, so it is no map of habitat. The coordinates
        are each point's ``x``, ``y`` and ``area``, and the traps' ``trap_x`` and ``trap_y``.
    """
    if not draws >= 1:
        raise ValueError(f"`draws` must be 1 or more, not {draws}.")
    fit = _Fit(idata, name, model, random_seed)
    study, points, n = fit.integrals.study, fit.integrals.points, len(fit.sizes)
    rows = np.linspace(0, n - 1, min(int(draws), n)).astype(int)
    expected, realised = np.zeros((2, len(study.effort), len(points.xy)))
    for i, shares, missed, centres in fit.each_draw(rows):
        expected += fit.means[i][:, None] * shares
        realised += (fit.sizes[i] - study.caught)[:, None] * missed + centres
    kept, sessions = points.area > 0, fit.whole.isel(chain=0, draw=0, drop=True)
    (x, y), area, dims = points.xy[kept].T, points.area[kept], (*sessions.dims, "point")
    coords = {"x": ("point", x), "y": ("point", y), "area": ("point", area), **sessions.coords}
    coords |= {"trap_x": ("trap", study.traps[:, 0]), "trap_y": ("trap", study.traps[:, 1])}
    found = {
        k: (dims, (v[:, kept] / area / len(rows)).reshape(*sessions.shape, -1))
        for k, v in (("expected", expected), ("realised", realised))
    }
    return xr.Dataset(found, coords, {"spacing": points.step})

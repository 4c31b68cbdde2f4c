"""The distribution of spatial capture histories, and its arguments."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_real, placeholder
from pymc_popssm.compile.ops import Compiled
from pymc_popssm.distributions.caught import Sessions
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import checked_rate, shape_of
from pymc_popssm.distributions.spatial import replicates
from pymc_popssm.distributions.spatial.accuracy import MaskCheck, first_guess
from pymc_popssm.distributions.spatial.integrals import CUTOFFS, Exposure, Integrals
from pymc_popssm.distributions.spatial.mask import Mask, check_length
from pymc_popssm.distributions.spatial.study import (
    Captures,
    effort_table,
    is_by_session,
    session_labels,
)
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.label_tags import refuse_misordered
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.dynamics.variables import stage_source

#: A predictive check expects the mean of this many replicates. More would add little power.
_N_REFERENCES = 4


class SpatialRecaptureRV(Likelihood):
    """Each animal's history, given that it was caught. The parameters are those of `Integrals`.
    ``cells`` labels the rows of the user's mask, if there is one."""

    title = "SpatialRecapture"

    def __init__(
        self,
        name: str,
        integrals: Integrals,
        shapes: list[tuple[int, ...]],
        buffer: float | None,
        cells: Dim | None,
    ) -> None:
        data = integrals.study.value(integrals.study.detections)
        super().__init__(data.shape, data, data.dtype.name)
        self.ndim_supp, self.shapes = data.ndim - 1, shapes
        self.integrals, self.cells = integrals, cells
        self.symbols = [placeholder("float64", shape) for shape in shapes]
        self.check_draws = MaskCheck(name, integrals, buffer, self.symbols)

    def terms(self, value: Variable | None, *params: Variable) -> Variable:
        g0, sigma, habitat = params
        logs, seen = self.integrals.likelihood(g0, sigma, habitat, value)
        is_valid = ((g0 >= 0) & (g0 <= 1)).all() & (sigma > 0).all() & (habitat >= 0).all()
        logs -= pt.log(pt.maximum(seen, 1e-300))[self.integrals.study.session]
        # As a term of its own, the check leaves the kernel one pass for the value and its slopes.
        return logs + pt.switch(is_valid, 0.0, -np.inf)

    def data_terms(self, *params: Variable) -> Variable:
        return self.terms(None, *params)

    @functools.cached_property
    def caught_from(self) -> Compiled:
        """By session and point: the chance that an animal lives there and is caught."""
        (g0, sigma, habitat), integrals = self.symbols, self.integrals
        seen = integrals.seen(integrals.hazards(g0, sigma))
        return Compiled(self.symbols, [seen * integrals.shares(habitat)])

    def seen(self, *params: Variable) -> Variable:
        """The chance of being caught at all: by session, or one if all sessions have the same.
        Where there was no effort it is unused."""
        total, effort = self.caught_from.outputs[0].sum(1), self.integrals.study.effort
        seen = Compiled(self.symbols, [pt.switch(effort.any(axis=(1, 2)), total, 0.5)])(*params)
        is_same = all(shape[0] == 1 for shape in self.shapes) and (effort == effort[0]).all()
        return seen[0] if is_same else seen

    def _detections(self, rng: np.random.Generator, params: Sequence[Array], n: int) -> list[Array]:
        [centres] = self.caught_from.program(*params)
        if not (centres.sum(axis=1) > 0)[self.integrals.study.session].all():
            raise ValueError(
                f"No animal can be caught with a g0 of {params[0].min():.3g} and a sigma of "
                f"{params[1].min():.3g}, on a spacing of {self.integrals.mask.step.max():.3g}. "
                "Give sigma a prior that keeps it from zero, such as a log-normal."
            )
        g0, sigma, _ = params
        return [
            replicates.draw_detections(self.integrals, g0, sigma, centres, rng) for _ in range(n)
        ]

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        return self.integrals.study.value(self._detections(rng, params, 1)[0])

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        study, drawn = self.integrals.study, self._detections(rng, params, 1 + _N_REFERENCES)
        found = [study.detections, *(replicates.with_losses(study, v, rng) for v in drawn)]
        tallies = [replicates.tallies(study, v, np.nanmean(params[1])) for v in found]
        return replicates.distances(tallies[:2], tallies[2:])


class SpatialRecapture:
    """Captures of marked animals at known places, with their activity centres summed out.

    An animal whose centre is at a distance d from a lone trap is detected there, in one unit of
    effort, with chance ``g0 exp(-d^2 / (2 sigma^2))``. The centres are summed over a mask. A fit
    raises an error if the mask is too narrow or too coarse for the sigma that it finds.

    It adds two observed variables: ``name``, the histories given capture, with a term for each
    animal; and ``<name>_caught``, the number of animals by session. With a density it also adds
    ``<name>_expected``, the mean number in the mask. After a fit see `spatial_abundance`,
    `spatial_density` and `n_mixture_abundance`.

    Parameters
    ----------
    name : str
    density : tensor_like, or unnamed distribution of counts
        Animals for each squared unit of x: a scalar, or of shape (cells,), (sessions,) or
        (sessions, cells). A distribution, an integer variable or a population's stage is instead
        the number of animals in the whole mask, for all sessions or for each.
    g0, sigma : tensor_like
        A scalar; a vector by session, by occasion or, for ``g0``, by trap; or an array that
        broadcasts to (sessions, traps, occasions).
    traps : DataFrame
        ``x`` and ``y``, indexed by trap, as from `read_traps`.
    observed : DataFrame
        A row for each capture, as from `read_spatial_captures`: ``animal``, ``occasion`` from 1,
        and ``trap``; and any of ``session``, ``count``, and ``lost`` for an animal that was not
        released. An animal's name holds within its session. Sessions are matched to a dim of
        the model by label, or else are in sorted order.
    buffer : float, optional
        Centres lie within this distance of a trap. About 4 sigma is enough, or 12 if exponential.
        With a ``mask``, it is the distance up to which that lists all habitat; ``np.inf`` says that
        no animal lives outside it.
    mask : DataFrame, optional
        The ``x`` and ``y`` of each cell of habitat, on a regular grid, as from `trap_mask`.
    detector : {"multi", "proximity", "count"}
        On one occasion an animal is held by one trap at most; or may be noted once by each; or any
        number of times, with a Poisson distribution.
    occasions : int, or dict by session
        A dict lists every session that had traps, even if it caught nothing.
    effort : array_like, str, or dict of those by session, optional
        Of shape (traps,), (traps, occasions) or (sessions, traps, occasions); or a column of
        ``traps``, by default one named "effort" or "usage". It multiplies each occasion's hazard.
    detection : {"halfnormal", "exponential"}
        The second is ``g0 exp(-d / sigma)``.
    habitat : tensor_like of shape (cells,) or (sessions, cells), optional
        The relative density of each cell, where ``density`` is a number of animals.
    spacing : float, optional
        The widest gap between the points of the sum. By default it follows from how far animals
        moved and how often they were caught. Cells of a ``mask`` are cut to fit it.
    dims : tuple of str, optional
        Names for the axes of the variable. Those are animals and occasions, with 0 or the trap's
        position from 1, for multi-catch traps. Otherwise they are animals, occasions and traps.
    model : pymc.Model, optional

    Examples
    --------
    >>> import pandas as pd
    >>> traps = pd.DataFrame({"x": [0, 30], "y": [0, 0]}, index=["A", "B"])
    >>> captures = pd.DataFrame({"animal": [7, 7, 8], "occasion": [1, 2, 2], "trap": list("ABB")})
    >>> with pm.Model():
    ...     density, sigma = pm.LogNormal("density", -8, 1), pm.LogNormal("sigma", 3, 0.3)
    ...     mice = ps.SpatialRecapture(
    ...         "mice", density, 0.3, sigma, traps=traps, buffer=150, occasions=2, observed=captures
    ...     )
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        density: Any,
        g0: Any,
        sigma: Any,
        *,
        traps: pd.DataFrame,
        observed: pd.DataFrame,
        buffer: float | None = None,
        mask: pd.DataFrame | None = None,
        detector: str = "multi",
        occasions: Any = None,
        effort: Any = None,
        detection: str = "halfnormal",
        habitat: Any = None,
        spacing: float | None = None,
        dims: Sequence[str] | None = None,
        model: pm.Model | None = None,
    ) -> Variable:
        model = pm.modelcontext(model)
        if detection not in CUTOFFS:
            raise ValueError(f"`detection` must be one of {tuple(CUTOFFS)}, not {detection!r}.")
        captures = Captures(name, observed, traps, detector)
        guess, fine_enough = first_guess(captures, detection)
        spacing = fine_enough if spacing is None else spacing
        region = _region(captures.traps, buffer, mask, spacing)
        cells = None if mask is None else Dim(str(mask.index.name or "cell"), list(mask.index))
        given = session_labels(captures, occasions, effort)

        abundance, relative, is_density = _abundance(density, region, cells, given, model)
        if is_density and habitat is not None:
            raise ValueError("`habitat` goes with a number of animals. Multiply a `density` by it.")
        is_one = len(given or ()) == 1 and not np.ndim(abundance)
        if is_one and not is_by_session(occasions, effort):
            given = None
        # `Sessions` would take a mean that happens to be whole for the number itself.
        is_mean = is_density and isinstance(abundance, Variable)
        prior = pm.Poisson.dist(abundance) if is_mean else abundance
        sessions = Sessions(name, prior, given, model)
        table = effort_table(captures, sessions, given, traps, occasions, effort)
        study = captures.study(sessions, given, table)

        times = Dim("occasion", range(1, table.shape[1] + 1), borrowed=True)
        axes = [sessions.dim, times, captures.trap_dim]
        params = [_by_axis(k, v, table, axes, model) for k, v in (("g0", g0), ("sigma", sigma))]
        if habitat is not None:
            relative = _by_cell("habitat", habitat, sessions.dim, cells, model)
        params.append(relative)
        shapes = [v.type.shape for v in params]
        if shapes[2][0] not in (1, sessions.size):
            raise ValueError(f"`habitat` has {shapes[2][0]} rows, for {sessions.size} session(s).")
        exposure = Exposure(study, np.broadcast_shapes(shapes[0][:2], shapes[1][:2]))
        integrals = Integrals(
            study, exposure, region.refined(spacing), region.area, detection, guess
        )
        op = SpatialRecaptureRV(name, integrals, shapes, buffer, cells)
        own = [captures.animal_labels, times.labels, captures.trap_dim.labels][: op.data.ndim]
        rv = op.register(name, params, _dims(name, dims, own, model), model)
        caught = np.where(table.any(axis=(1, 2)), study.caught, np.nan)
        sessions.register(caught, op.seen(*params))
        if is_density:
            mean = pt.as_tensor_variable(abundance)
            along = sessions.dim_name if shape_of(mean) == (sessions.size,) else None
            pm.Deterministic(f"{name}_expected", mean, model, along)
        return rv


def _region(traps: Array, buffer: Any, mask: Any, spacing: float) -> Mask:
    check_length("spacing", spacing)
    if buffer is None and mask is None:
        raise ValueError(
            "Give a `buffer`, the distance from the traps within which animals may live, or a "
            "`mask` of habitat. Four times sigma is enough for half-normal detection."
        )
    if mask is None or buffer not in (None, math.inf):
        check_length("buffer", buffer)
    return Mask.around(traps, buffer, min(spacing, buffer / 2)) if mask is None else Mask.of(mask)


def _is_stage(variable: Variable) -> bool:
    """Whether it only selects and adds up the entries of stages."""
    if stage_source(variable) is not None:
        return True
    node = variable.owner
    if node is not None and isinstance(node.op, (*_compat.TAKE_OPS, DimShuffle, Sum, ViewOp)):
        return _is_stage(node.inputs[0])
    return node is not None and node.op == pt.add and all(map(_is_stage, node.inputs))


def _abundance(
    density: Any, region: Mask, cells: Dim | None, sessions: list[Any] | None, model: pm.Model
) -> tuple[Any, Variable, bool]:
    """The number of animals or its mean, the relative density by session and cell, and whether
    ``density`` was one."""
    is_drawn = isinstance(density, Variable) and not is_constant(density)
    if is_drawn and (not is_real(density) or _is_stage(density)):
        return density, pt.ones((1, 1)), False
    tensor = density if isinstance(density, Variable) else pt.constant(np.asarray(density, float))
    shape = shape_of(tensor)
    if cells is not None and shape == (len(cells),) == (len(sessions or ()),):
        raise ValueError("`density` could be by cell or by session. Give it both axes.")
    if cells is not None and shape[-1:] == (len(cells),):
        # `Sessions` takes its order from the dims of a tensor.
        is_table = sessions is not None and isinstance(density, labels.LABELLED)
        rows = Dim("session", sessions or (), borrowed=True) if is_table else None
        relative = _by_cell("density", density, rows, cells, model)
        mean = (relative * region.area).sum(1)
        return mean if len(shape) > 1 else mean[0], relative, True
    if len(shape) > 1 and shape[1:] != (1,):
        n_cells = "no `mask`" if cells is None else f"{len(cells)} cells"
        raise ValueError(f"`density` has shape {shape}, for sessions and cells, and {n_cells}.")
    if is_constant(tensor) and not (Evaluator()(tensor) >= 0).all():
        raise ValueError("`density` must be 0 or more, with no gaps.")
    is_labelled = isinstance(density, labels.LABELLED) and len(shape) == 1
    mean = density if is_labelled else tensor[:, 0] if len(shape) > 1 else tensor
    return mean * region.area.sum(), pt.ones((1, 1)), True


def _in_order(name: str, value: Any, axes: list[Dim | None], model: pm.Model) -> Variable:
    """A table is put in the order of its axes. A tensor in another order is refused, as it may have
    been combined with arrays that have no labels."""
    ours = [dim for dim in axes if dim is not None]
    refuse_misordered(f"`{name}`", [value], ours)
    for dim, theirs in itertools.product(ours, _dims_of(value, model)):
        if not isinstance(value, Variable) or len(theirs) != len(dim):
            continue
        at = labels.places(theirs.labels, dim.labels)
        is_same = theirs.name == dim.name or labels.is_distinctive(dim.labels)
        if is_same and (at >= 0).all() and (np.diff(at) < 0).any():
            raise ValueError(
                f"`{name}` varies along {theirs.name!r}, which has {labels.span(theirs)}, but each "
                f"{dim.name} is taken in the order {labels.span(dim)}. Use that in `coords`."
            )
    return pt.as_tensor_variable(labels.matched(f"`{name}`", value, axes)).astype("float64")


def _by_cell(
    name: str, value: Any, sessions: Dim | None, cells: Dim | None, model: pm.Model
) -> Variable:
    axes = [sessions, cells][2 - np.ndim(value) :]
    tensor = pt.atleast_2d(_in_order(name, value, axes, model))
    values = np.asarray(Evaluator()(tensor))
    if values.ndim > 2 or values.shape[1] not in (1, len(cells or ())):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but needs one for each row of `mask`."
        )
    is_bad = ~(values >= 0).all(axis=0)
    if is_bad.any():
        row = labels.shown(cells.labels[int(is_bad.argmax())] if cells else 0)
        raise ValueError(f"`{name}` is NaN or negative in row {row} of `mask`.")
    return pt.specify_shape(tensor, values.shape)


def _by_axis(
    name: str, value: Any, effort: Array, axes: list[Dim | None], model: pm.Model
) -> Variable:
    """A parameter of detection, with axes for sessions, occasions and traps."""
    words = "session", "occasion", "trap"
    sizes = dict(zip(words, effort.shape, strict=True)) | ({} if name == "g0" else {"trap": 1})
    dims = dict(zip(words, axes, strict=True))
    shape = shape_of(value) if isinstance(value, Variable) else np.shape(value)
    order = ["session", "trap", "occasion"][max(3 - len(shape), 0) :]
    if len(shape) == 1 and shape != (1,):
        named = {dim.name for dim in _dims_of(value, model) if (len(dim),) == shape}
        order = [w for w in words if {w, getattr(dims[w], "name", w)} & named] or list(words)
        order = [word for word in order if (sizes[word],) == shape]
    elif len(shape) == 2 and shape == (sizes["session"], 1) != (sizes["trap"], 1):
        order = ["session", "occasion"]
    if len(order) != len(shape) or any(
        n not in (1, sizes[w]) for w, n in zip(order, shape, strict=True)
    ):
        raise ValueError(
            f"`{name}` has shape {shape}, which does not say what it varies by. Give it axes that "
            f"broadcast to (sessions, traps, occasions) = "
            f"{sizes['session'], sizes['trap'], sizes['occasion']}, as with `[:, None, None]`."
        )
    own = [dims[w] if n > 1 else None for w, n in zip(order, shape, strict=True)]
    tensor = _in_order(name, value, own, model)
    pattern = [order.index(w) if w in order else "x" for w in words]
    tensor = pt.specify_shape(tensor, shape).dimshuffle(pattern)
    if name == "g0":
        tensor = checked_rate(name, tensor, [tensor.type.shape], effort == 0)
    is_used = (effort > 0).any(
        tuple(i for i, n in enumerate(tensor.type.shape) if n == 1), keepdims=True
    )
    if name == "sigma" and not (np.asarray(Evaluator()(tensor)) > 0)[is_used].all():
        raise ValueError("`sigma` must be positive. Give it a prior such as a log-normal.")
    return tensor if is_used.all() else pt.switch(is_used, tensor, 0.5)


def _dims_of(value: Any, model: pm.Model) -> list[Dim]:
    """The axes of a table, or the dims of all that a tensor is made from."""
    if isinstance(value, labels.LABELLED):
        return [Dim(axis.name, list(axis)) for axis in labels.unpacked("", value)[1]]
    sources = ancestors([value]) if isinstance(value, Variable) else ()
    names = {name for v in sources for name in model.named_vars_to_dims.get(v.name, ()) if name}
    sizes = {name: int(Evaluator()(model.dim_lengths[name])) for name in sorted(names)}
    return [Dim(name, model.coords[name] or range(n)) for name, n in sizes.items()]


def _dims(name: str, dims: Any, own: list[Any], model: pm.Model) -> list[str]:
    """The names of the variable's axes, which the model is given the labels of."""
    names = [dims] if isinstance(dims, str) else list(dims or ())
    names += [model.name_for(f"{name}_{v}") for v in ("animal", "occasion", "trap")][len(names) :]
    for dim, ours in zip(names, own, strict=False):
        theirs = model.coords.get(dim)
        if theirs is None:
            model.add_coord(dim, list(ours))
        elif labels.places(theirs, ours).tolist() != list(range(len(ours))):
            raise ValueError(
                f"{dim!r} has {labels.span(Dim(dim, theirs))}, but {name!r} has "
                f"{labels.span(Dim(dim, ours))}. Leave it out of `coords`, and it gets those."
            )
    return names[: len(own)]

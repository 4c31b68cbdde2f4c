"""``ps.find_mle``: how a model's likelihood is computed, and the search for its maximum."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_popssm import _compat
from pymc_popssm.compile.fallback import give_notice
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.arrays import check_whole
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.automatic.structure import SMALL, PopulationFacts
from pymc_popssm.samplers.filters.sites import SiteView
from pymc_popssm.samplers.loop.starts import initial_points
from pymc_popssm.samplers.shared.posterior import Point, Vector, compiled
from pymc_popssm.workflow.mle import surface
from pymc_popssm.workflow.mle.joint import Joint, JointEvaluator
from pymc_popssm.workflow.mle.laplace import Laplace
from pymc_popssm.workflow.mle.result import MaximumLikelihood
from pymc_popssm.workflow.mle.roles import Roles, find_roles

_log = logging.getLogger("pymc.popssm")

#: The gain in log-likelihood at which a climb ends: a hundred times the noise of an exact one, and
#: of one by Laplace's method.
_EXACT_TOLERANCE, _LAPLACE_TOLERANCE = 1e-9, 1e-7
#: Further starts that are tried if the first ones have no likelihood.
_SPARE_STARTS = 10
#: An error of this much in a log-likelihood is worth a parameter to the AIC.
_LARGE_ERROR = 1.0
#: The standard error of the importance sampling when about four draws have all the weight.
_UNSURE = 0.5


def find_mle(
    *,
    model: pm.Model | None = None,
    random: Sequence[str] | None = None,
    initvals: Mapping[Any, Any] | None = None,
    starts: int | None = None,
    random_seed: int | np.random.Generator | None = 0,
) -> MaximumLikelihood:
    """Maximum-likelihood estimates, with their standard errors and intervals, and the AIC.

    The paths of populations are integrated out. So is any variable whose prior has an unknown
    parameter, any array of standard normals that one multiplies, and any imputed data. Every other
    prior gives only its support and a start. A ``pm.Potential`` counts as likelihood.

    Small counts at independent sites are summed out exactly. All else is integrated by Laplace's
    method, which is exact for a linear Gaussian model; importance sampling measures its error.

    Parameters
    ----------
    model : pymc.Model, optional
    random : list of str, optional
        The variables to integrate out beside the paths, in place of those above.
    initvals : dict, optional
        Starting values, as for ``pm.sample``.
    starts : int, optional
        The number of climbs, of which the highest is kept. All but the first start at random. The
        default is three, or one with Laplace's method.
    random_seed : int or Generator, default 0
        For those starts, and for the importance sampling.

    Returns
    -------
    MaximumLikelihood

    Examples
    --------
    >>> with pm.Model():
    ...     survival = pm.Uniform("survival")
    ...     alive = pm.Binomial("alive", 40, survival, observed=30)
    ...     fit = ps.find_mle()
    >>> fit.table.loc["survival", ["estimate", "se"]].astype(float).round(4).tolist()
    [0.75, 0.0685]
    """
    model, rng = _compat.whole_model(model), np.random.default_rng(random_seed)
    if starts is not None:
        check_whole("starts", starts)
    roles = find_roles(model, random)
    if not roles.parameters:
        raise ValueError(
            "The model has no parameter to estimate: every variable is integrated out."
        )
    point = _initial_point(model, initvals)
    with one_thread(), np.errstate(all="ignore"):
        evaluator = _evaluator(model, roles, point)
        joint, start = evaluator.joint, evaluator.joint.start(point)
        give_notice([joint.smooth])
        likelihood = Laplace(evaluator, start, rng) if joint.n_random else evaluator
        n_starts = int(starts or (1 if joint.n_random else 3))
        peak, shape, converged = _search(likelihood, start[: joint.n_parameters], n_starts, rng)
        fit = MaximumLikelihood(model, evaluator, likelihood, peak, shape, converged)
    if not fit.error_se < _UNSURE:
        _refuse_small_counts(model, joint, point)
    if not converged:
        warnings.warn(
            "`find_mle` stopped where the likelihood still rises, so this is no maximum. The "
            "likelihood may have a kink, or rise without end. Try other `initvals`.",
            stacklevel=2,
        )
    if not fit.error_se < _UNSURE:
        warnings.warn(
            "Laplace's method could not be checked: the integrand is so far from Gaussian that a "
            "few importance draws outweigh the rest. `ps.sample` makes no such approximation.",
            stacklevel=2,
        )
    elif abs(fit.error) - 2 * fit.error_se > _LARGE_ERROR:
        warnings.warn(
            f"Laplace's method is off by about {fit.error:.1f} in this log-likelihood, enough to "
            "mislead the AIC, and perhaps the estimates. `ps.sample` makes no such approximation.",
            stacklevel=2,
        )
    return fit


def _initial_point(model: pm.Model, initvals: Any) -> Point:
    """PyMC compiles a function for this, which can take longer than the fit."""
    if initvals or any(x is not None for x in model.rvs_to_initial_values.values()):
        return initial_points(model, initvals, [0])[0]
    evaluate, point = Evaluator(), {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        graph = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        value = np.zeros(rv.type.shape, rv.dtype) if is_path(rv) else evaluate(graph)
        point[model.rvs_to_values[rv].name] = np.asarray(value)
    return point


def _evaluator(model: pm.Model, roles: Roles, point: Point) -> JointEvaluator:
    """With each population summed out, if it can be."""
    views = []
    for node in dict.fromkeys(rv.owner for rv in roles.paths):
        facts = PopulationFacts(model, node, point)
        has_levels = any(draw.levels for draw in node.op.dynamics.draws)
        try:
            if has_levels or facts.may_be_small:
                views.append(_whole_view(model, facts))
        except Refusal as reason:
            if has_levels:
                raise Refusal(
                    f"Population {node.op.dynamics.name!r} draws categories, which `find_mle` can "
                    f"only sum out, and it cannot here. {reason} Use `ps.sample`."
                ) from None
            _log.debug("The counts are not summed out. %s", reason)
    try:
        evaluator = JointEvaluator(compiled(Joint, model, [roles, *views], point))
        evaluator.check_sums(point)
    except Refusal as reason:
        needed = [v for v in views if any(draw.levels for draw in v.network.dynamics.draws)]
        if needed == views:
            raise
        _log.debug("The counts are not summed out. %s", reason)
        evaluator = JointEvaluator(compiled(Joint, model, [roles, *needed], point))
    return evaluator


def _refuse_small_counts(model: pm.Model, joint: Joint, point: Point) -> None:
    """For a fit whose check has failed, as these are far from their smooth surrogates."""
    for node in joint.nodes:
        facts = PopulationFacts(model, node, point)
        if facts.has_counts and facts.n_small and facts.low_count < SMALL:
            raise Refusal(
                f"The counts of {node.op.dynamics.name!r} cannot be summed out, and are too small "
                "for Laplace's method, which failed its check. Use `ps.sample`."
            )


def _whole_view(model: pm.Model, facts: PopulationFacts) -> SiteView:
    view = compiled(SiteView, model, facts.vectors)
    if view.readers:
        raise Refusal(f"{view.readers[0].name!r} uses its stages, and is not one of its surveys.")
    if view.factors.nodes.size < view.network.size:
        raise Refusal("Its sites are large or linked, or have real stages.")
    return view


def _search(
    likelihood: surface.Surface, start: Vector, n: int, rng: np.random.Generator
) -> tuple[surface.Peak, surface.Shape, bool]:
    """A peak on a boundary often has a rival, as when either process noise or survey error could be
    zero. So one more climb begins there, with the parameters on the boundary put back."""
    tolerance = _LAPLACE_TOLERANCE if isinstance(likelihood, Laplace) else _EXACT_TOLERANCE
    found = surface.maximise(likelihood, _highest(likelihood, start, n, rng), tolerance)
    peak, shape, _ = found
    if len(shape.boundaries):
        is_out = abs(shape.boundaries / surface.units(peak.x)).max(axis=0) > 0.1
        rival = surface.begin(likelihood, np.where(is_out, start, peak.x))
        rival = surface.climb(likelihood, rival, surface.CLEAR)
        if rival.value > peak.value:
            found = surface.maximise(likelihood, rival, tolerance)
    return found


def _highest(
    likelihood: surface.Surface, start: Vector, n: int, rng: np.random.Generator
) -> surface.Peak:
    """The best of n rough climbs. A random start is moved by up to one on each link's scale, or by
    less if that has no likelihood, as when a covariate is large."""
    peaks, reach = [], 1.0
    for attempt in range(n + _SPARE_STARTS):
        moves = reach * rng.uniform(-1, 1, len(start)) if attempt else 0.0
        peak = surface.begin(likelihood, start + moves)
        if peak.value > -math.inf:
            peaks.append(surface.climb(likelihood, peak, surface.CLEAR))
        elif peaks:
            reach /= 4
        if len(peaks) == n:
            break
    if not peaks:
        raise ValueError(
            "No start was found at which the data have a likelihood. Give `initvals` near what you "
            "expect. If a datum is impossible, `ps.sample` names it."
        )
    return max(peaks, key=lambda peak: peak.value)

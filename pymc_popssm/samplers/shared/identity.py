"""Whether a stored result is of this model.

There are two kinds of evidence. Hashes of the log-density's graph see any change, even to a
constraint that no draw has touched, but other software may build another graph for the same model.
Stored values of the density hold under any software, but only say what it is like at their points.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_real, used
from pymc_popssm.distributions.external import external_node
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared import stored_tuning
from pymc_popssm.samplers.shared.conditional import Point, compiled, data_of
from pymc_popssm.samplers.shared.digests import GraphDigest, software_digest

Groups = Mapping[str, xr.Dataset]
#: The totals of the log-density's terms at a point, by name.
Terms = dict[str, float]

#: Statistics that every draw carries, so that no selection of draws can lose them.
STATISTICS = SOFTWARE, MODEL, POTENTIALS = "software_id", "model_id", "potentials_id"

#: Operations whose result says nothing of what it would be on the other side of a threshold.
_THRESHOLDS = {type(f.scalar_op) for f in (pt.lt, pt.le, pt.gt, pt.ge, pt.maximum, pt.minimum)}
_THRESHOLDS |= {pytensor.scalar.Clip, pytensor.scalar.Sign}
_IF_SURE = "If you are sure that this is the model that was fitted, pass `trust=True`"


def _log_terms(model: pm.Model, _: Sequence[Variable]) -> dict[str, Variable]:
    sources = model.basic_RVs + model.potentials
    return dict(zip((v.name for v in sources), model.logp(sources, sum=False), strict=True))


class ModelIdentity:
    """It is small enough to travel with a step, and follows ``pm.set_data``."""

    def __init__(self, model: pm.Model, _: Sequence[Variable]) -> None:
        terms = compiled(_log_terms, model, [])  # type: ignore[arg-type, var-annotated]
        self._whole = GraphDigest(terms, model.value_vars)
        potentials = {v.name: terms[v.name] for v in model.potentials}
        self._potentials = GraphDigest(potentials, model.value_vars)
        self.data = self._whole.data

    @classmethod
    def of(cls, model: pm.Model) -> "ModelIdentity":
        return compiled(cls, model, [])

    def statistics(self) -> dict[str, float]:
        """Whole numbers of 48 bits, which a double holds exactly."""
        digests = software_digest(), self._whole(), self._potentials()
        numbers = (float(int.from_bytes(digest[:6], "little")) for digest in digests)
        return dict(zip(STATISTICS, numbers, strict=True))


def pointwise_terms(model: pm.Model, values: Point) -> dict[str, NDArray[Any]]:
    """Each term of the log-density that can be computed. ``values`` may also replace data."""
    evaluate = Evaluator({v: values[v.name] for v in model.value_vars})
    evaluate.values |= {v: values[v.name] for v in data_of(model) if v.name in values}
    terms = compiled(_log_terms, model, [])  # type: ignore[arg-type, var-annotated]
    return {k: np.asarray(evaluate(v)) for k, v in terms.items() if not external_node(v)}


def totals(terms: Mapping[str, NDArray[Any]]) -> Terms:
    return {name: float(x[np.isfinite(x)].sum()) for name, x in terms.items()}


def terms_at(model: pm.Model, values: Point) -> Terms:
    """For each variable and potential, the total of its log-density's finite entries."""
    return totals(pointwise_terms(model, values))


class ReferencePoint:
    """``stored`` is a point, with the data then in force, and the model's terms there."""

    def __init__(self, model: pm.Model, _: Sequence[Variable], point: Point) -> None:
        rng, values = np.random.default_rng(0), {}
        for v in model.value_vars:
            values[v.name] = np.asarray(point[v.name])
            if is_real(v) and not is_path(model.values_to_rvs[v]):
                # At PyMC's own start, a slope of zero would hide its covariate.
                shift = rng.normal(0, 0.1, values[v.name].shape)
                values[v.name] = np.asarray(values[v.name] + shift)
        values |= {v.name: v.get_value() for v in data_of(model) if v.name}
        self.stored: stored_tuning.Tuning = {}
        with contextlib.suppress(ValueError, NotImplementedError):  # the hashes are still stored
            self.stored = {"model": {"point": values, "terms": terms_at(model, values)}}


def last_draws(model: pm.Model, posterior: xr.Dataset) -> list[dict[str, Any]]:
    last = posterior.isel(draw=-1).transpose("chain", ...)
    return [
        {rv.name: np.asarray(last[rv.name].values[chain], rv.dtype) for rv in model.free_RVs}
        for chain in range(posterior.sizes["chain"])
    ]


def unconstrained(model: pm.Model, draw: Point) -> dict[str, Any]:
    """The point that a draw is, on the scale that PyMC samples."""
    evaluate, point = Evaluator({rv: draw[rv.name] for rv in model.free_RVs}), {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        point[model.rvs_to_values[rv].name] = np.asarray(evaluate(value))
    return point


def objection(
    model: pm.Model,
    groups: Groups,
    draws: Sequence[Point],
    terms_of: Callable[[Point], Terms],
    trust: bool,
    shared: str = MODEL,
) -> str:
    """Why the result may be of another density, or nothing. Its data are the caller's to compare.

    ``draws`` are each chain's last. ``terms_of`` gives the terms that the result should have at a
    point, and ``shared`` is the hash that it should share with the model. ``trust`` removes a
    doubt, but not a difference that has been seen.
    """
    stats = stored_tuning.statistics_of(groups)
    references = [each["model"] for each in stored_tuning.tuning_of(groups) if "model" in each]
    now = ModelIdentity.of(model).statistics()
    matches = {k for k in STATISTICS if k in stats and (stats[k] == now[k]).all()}
    why = _compare_terms(model, references[0], terms_of) if references else ""
    if why:
        return why
    # A draw near a bound loses digits in its transform, so this is the last resort.
    densities = {} if references or MODEL in matches else _last_densities(stats, groups)
    for chain, density in densities.items():
        total = sum(terms_of(unconstrained(model, draws[chain])).values())
        if not _is_close(abs(density), abs(total)):  # some samplers store the negative
            return "it is of another model, as its last draw has another density"
    if trust or MODEL in matches:
        return ""
    if SOFTWARE in matches and shared not in matches:
        return (
            "it is of another model, or of one that is written differently. The difference may be "
            f"in a prior, a transform, or a constraint that no draw has touched. {_IF_SURE}"
        )
    if not references and not densities:
        return f"it holds no log-density or hash that would tell which model it is of. {_IF_SURE}"
    constraints = [] if POTENTIALS in matches else _constraints(model)
    if constraints:
        return f"its draws cannot show whether {constraints[0]!r} has been loosened. {_IF_SURE}"
    return ""


def _is_close(stored: float, now: float) -> bool:
    """To half of the digits, as a stored draw has been through its transform and back."""
    tolerance = 10 * np.finfo(pytensor.config.floatX).eps ** 0.5
    return bool(abs(stored - now) <= tolerance * (100 + abs(stored)))


def _compare_terms(
    model: pm.Model, reference: Mapping[str, Any], terms_of: Callable[[Point], Terms]
) -> str:
    for v in model.value_vars:
        if v.name not in reference["point"]:
            name = model.values_to_rvs[v].name
            return f"it is of another model, in which {name!r} has another support or transform"
    then, now = reference["terms"], terms_of(reference["point"])
    for name in now | then:  # parents come first
        if name not in then or name not in now or not _is_close(then[name], now[name]):
            is_own = name in model.named_vars and is_path(model[name])
            parts = (
                "initial state, transition or inputs" if is_own else "distribution or its arrays"
            )
            return f"it is of another model, as the density of {name!r} differs. Check the {parts}"
    return ""


def _last_densities(stats: xr.Dataset, groups: Groups) -> dict[int, float]:
    """By the position of a chain. Of several steps, PyMC leaves zero for all but the last."""
    stored = stats.get("lp", stats.get("logp"))  # the second is nutpie's name
    posterior = groups["posterior"]
    if stored is None or stored["draw"].values[-1] != posterior["draw"].values[-1]:
        return {}
    last = stored.isel(draw=-1).reindex(chain=posterior["chain"])
    values = last.values.reshape(posterior.sizes["chain"], -1)[:, -1]
    return {chain: float(x) for chain, x in enumerate(values) if np.isfinite(x) and x != 0}


def _constraints(model: pm.Model) -> list[str]:
    """The potentials that have a threshold. A distribution's own bounds show in its density."""

    def inputs(variable: Variable) -> list[Variable]:
        if variable.owner is None or variable in model.basic_RVs:
            return []
        is_check = isinstance(variable.owner.op, _compat.CheckParameterValue)
        return variable.owner.inputs[:1] if is_check else variable.owner.inputs

    def is_threshold(variable: Variable) -> bool:
        op = getattr(variable.owner and variable.owner.op, "scalar_op", None)
        return type(op) in _THRESHOLDS and bool(used(model.free_RVs, [variable]))

    return [v.name for v in model.potentials if any(map(is_threshold, walk([v], inputs)))]

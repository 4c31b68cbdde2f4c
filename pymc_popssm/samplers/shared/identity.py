"""The identity of a model, and the one test of whether stored draws are of it.

There are two kinds of evidence. Hashes of the log-density's graph see any change, even to a
constraint that no draw has touched, but other software may build another graph for the same model.
Stored values of the density hold under any software, but only say what it is like at their points.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_real, used
from pymc_popssm.distributions.external import external_node
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared.digests import GraphDigest, software_digest
from pymc_popssm.samplers.shared.posterior import Point, compiled, data_of

#: The totals of the log-density's terms at a point, by name.
Terms = dict[str, float]
#: Log-densities as they were stored and as the model now gives them, by what a change would show.
Densities = Mapping[str, tuple[ArrayLike, ArrayLike]]

#: Statistics that every draw carries, so that no selection of draws can lose them.
STATISTICS = SOFTWARE, MODEL, POTENTIALS = "software_id", "model_id", "potentials_id"

#: Operations whose result says nothing of what it would be on the other side of a threshold.
_THRESHOLDS = {type(f.scalar_op) for f in (pt.lt, pt.le, pt.gt, pt.ge, pt.maximum, pt.minimum)}
_THRESHOLDS |= {pytensor.scalar.Clip, pytensor.scalar.Sign}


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
        self.stored: dict[str, dict[str, Any]] = {}
        with contextlib.suppress(ValueError, NotImplementedError):  # the hashes are still stored
            self.stored = {"model": {"point": values, "terms": terms_at(model, values)}}


def objection(
    model: pm.Model,
    hashes: Mapping[str, float],
    densities: Densities,
    *,
    trust: bool = False,
    remedy: str = "",
    shared: str = MODEL,
) -> str:
    """Why draws that were stored with these hashes and densities may be of another model, or "".

    ``shared`` is the hash that they should share with this model. ``trust`` removes a doubt, but
    not a difference that has been seen; the ``remedy`` follows a doubt.
    """
    # To half of the digits, as a stored draw may have been through its transform and back.
    tolerance = 10 * np.finfo(pytensor.config.floatX).eps ** 0.5
    for difference, (then, now) in densities.items():
        if not np.allclose(now, then, rtol=tolerance, atol=100 * tolerance):
            return f"is of another model, {difference}"
    present = ModelIdentity.of(model).statistics()
    matches = {name for name in STATISTICS if hashes.get(name) == present[name]}
    if trust or MODEL in matches:
        return ""
    if SOFTWARE in matches and shared not in matches:
        return (
            "is of another model, or of one that is written differently. It may have another prior "
            f"or transform, or other constraints that no draw has touched{remedy}"
        )
    if not densities:
        return f"holds no log-density or hash that would tell which model it is of{remedy}"
    constraints = [] if POTENTIALS in matches else _constraints(model)
    if constraints:
        return (
            "may be of a model with other constraints, as its draws cannot show whether "
            f"{constraints[0]!r} has been loosened{remedy}"
        )
    return ""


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

"""A survey's cells as Gaussian readings of the stages: a prediction, a datum and its variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.graphs import Evaluator, is_random, is_real, nodes_between, rebuild, used
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.families import counts, family_of
from pymc_popssm.dynamics.summands import WIDENING
from pymc_popssm.dynamics.survey import (
    EXACT_VARIANCE,
    FilteredSurvey,
    Survey,
    missed_moments,
    skewed_share,
)

#: The variance of a cell that says nothing.
UNSEEN = np.float64(1e100)

Moments = tuple[Variable, Variable]


#: Stands for one in the smooth map, and for zero in the exact one.
IS_SMOOTH = pt.dscalar("is_smooth")


class Readings(NamedTuple):
    """Vectors in a survey's symbols. ``skew`` is the third cumulant of what the data say of the
    prediction, and no prediction is possible that lies more than ``slack`` below the datum."""

    prediction: Variable
    datum: Variable
    variance: Variable
    skew: Variable
    slack: Variable


#: For distributions with no family. Heavy tails count as extra variance, so that an outlier does
#: not drag a draw with it.
_MOMENTS: dict[type, Callable[..., Moments]] = {
    pm.StudentT.rv_type: lambda nu, mu, sigma: (mu, sigma**2 * (1 + 8 / nu)),
    pm.Cauchy.rv_type: lambda mu, scale: (mu, 9 * scale**2),
    pm.Laplace.rv_type: lambda mu, scale: (mu, 2 * scale**2),
    pm.Logistic.rv_type: lambda mu, scale: (mu, 3.3 * scale**2),
    pm.TruncatedNormal.rv_type: lambda mu, sigma, *_: (mu, sigma**2),
    pm.Wald.rv_type: lambda mu, lam, shift: (mu + shift, mu**3 / lam),
    pm.MvNormal.rv_type: lambda mu, cov: (mu, pt.diagonal(cov, axis1=-2, axis2=-1)),
    pm.BetaBinomial.rv_type: lambda *params: counts.BetaBinomial((), *params).moments(),
    pm.Multinomial.rv_type: lambda n, p: (n[..., None] * p,) * 2,
}


def _moments(draw: Variable, shape: tuple[int, ...]) -> Moments | None:
    node, family = draw.owner, family_of(draw)
    if type(node.op) in _MOMENTS:
        return _MOMENTS[type(node.op)](*(p.astype("float64") for p in node.op.dist_params(node)))
    if family in (None, counts.Categorical, counts.Multinomial):
        return None
    return family(shape, *node.op.dist_params(node)).moments()


def _of_count(mean: Variable, variance: Variable, y: Variable) -> tuple[Variable, ...]:
    """A count's variance follows its mean, and the datum is a safer guess at that than the
    prediction. A small count's likelihood has a long tail."""
    return mean, y + 0.5, (y + 2) * (variance + 1e-9) / (mean + 1e-9)


def _reading(survey: Survey) -> tuple[Variable, ...] | None:
    """The prediction, the datum and the variance, on the data's own scale or their logarithm's."""
    dist, y, family = survey.dist, survey.filled, family_of(survey.dist)
    if survey.counted is not None:
        return survey.counted, y, pt.constant(EXACT_VARIANCE, dtype="float64")
    if is_random(dist) and type(dist.owner.op) is pm.LogNormal.rv_type:
        return survey.params[0], pt.log(y), pt.sqr(survey.params[1])
    # Arithmetic on one draw, such as `n + 2 * pm.Normal.dist()`, is followed to first order.
    nodes: list[Apply] = [n for n in nodes_between((), [dist]) if is_random(n.outputs[-1])]
    if len(nodes) > 1 and survey.summands:
        (mean, variance), offset = survey.summands.moments(), survey.summands.offset
        return _of_count(mean if offset is None else mean + offset, variance, y)
    if len(nodes) != 1:
        return None
    draw = nodes[0].outputs[-1]
    moments = _moments(draw, survey.shape)
    if moments is None:
        return None
    mean, variance = moments
    if draw is not dist:
        at = [rebuild([dist], {draw: x}, relax)[0] for x in (mean, mean + pt.sqrt(variance))]
        return at[0], y, pt.sqr(at[1] - at[0])
    if is_real(dist) or family is counts.DiscreteUniform:
        return mean, y, variance
    return _of_count(mean, variance, y)


def _straightest_link(prediction: Variable, stream: FilteredSurvey) -> str:
    """The function of a prediction that is most nearly linear in the stages."""
    values = []
    for size in (5, 7, 9):
        stages = {row: np.full(row.type.shape, size, row.dtype) for row in stream.stages}
        values.append(np.asarray(Evaluator(stream.survey.examples | stages)(prediction), float))
    bends: dict[str, float] = {}
    links: dict[str, Any] = {"identity": np.asarray, "exp": np.exp, "log": np.log}
    with np.errstate(all="ignore"):
        for name, link in links.items():
            low, middle, high = map(link, values)
            bend = np.nansum(abs(high - 2 * middle + low)) / np.nansum(abs(high - low))
            bends[name] = bend + 0.01 * len(bends) if np.isfinite(bend) else np.inf
    return min(bends, key=bends.__getitem__)


def _of_binomial(n: Variable, p: Variable, y: Variable) -> Readings:
    missed, variance = missed_moments(y, p)
    variance += EXACT_VARIANCE + WIDENING * IS_SMOOTH
    skew = (y + 1) * (1 - p) * (2 - p) * (1 + IS_SMOOTH * (skewed_share(missed) - 1))
    slack = missed * p + 1e-11 * (y + 1)  # so that no rounding error rules a count out
    return Readings(n * p, (y + missed) * p, variance * p * p, skew, slack)


def _of_any(stream: FilteredSurvey, straightened: bool) -> Readings | None:
    survey = stream.survey
    reading = _reading(survey)
    if reading is None or not used(list(stream.stages), reading[:1]):
        return None
    prediction, datum, variance = reading
    straightened &= survey.counted is None
    link = _straightest_link(prediction, stream) if straightened else "identity"
    if link == "exp":
        prediction, datum = pt.exp(prediction), pt.exp(datum)
        variance = datum * datum * pt.expm1(pt.minimum(variance, 20.0))
    elif link == "log":
        usable, datum = datum > 0, pt.switch(datum > 0, datum, 1.0)
        variance = pt.switch(usable, variance / (datum * datum), UNSEEN)
        prediction, datum = pt.log(prediction), pt.log(datum)
    return Readings(prediction, datum, variance, pt.zeros(()), pt.constant(UNSEEN))


def readings_of(stream: FilteredSurvey, straightened: bool = True) -> Readings | None:
    """None if the survey has no mean and variance, or its mean does not depend on a stage. If they
    are ``straightened``, they are on the scale that is most nearly linear in the stages."""
    survey, binomial = stream.survey, stream.survey.binomial
    cells = _of_binomial(*binomial[:3]) if binomial else _of_any(stream, straightened)
    seen = binomial[3] if binomial else survey.seen
    if cells is None:
        return None
    variance, slack = (pt.switch(seen, v + 1e-100, UNSEEN) for v in (cells.variance, cells.slack))
    graphs = cells._replace(variance=variance, slack=slack)
    flat = [pt.broadcast_to(v.astype("float64"), survey.shape[: seen.ndim]).ravel() for v in graphs]
    return Readings(*survey.without_gaps(flat))

"""The open-population model with its births and deaths as unknowns (Barker and Schofield 2007)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_popssm import _compat
from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.jolly_seber import (
    Rates,
    checked_logp,
    checked_rates,
    log_binomial,
    study_variable,
)
from pymc_popssm.distributions.open_population import OpenStudy
from pymc_popssm.distributions.rates import log, log_complement
from pymc_popssm.dynamics.variables import Random

RATES = ("survival", "capture", "entry")


class CompleteDataRV(Random):
    """Flat, since rates may depend on it; a Potential holds its density. ``given`` names the model
    variable that each rate is, if it is one."""

    title, ndim_supp = "CompleteData", 2

    def __init__(self, study: OpenStudy, prefix: str) -> None:
        self.study, self.counts, self.sampled, self.prefix = (
            study,
            study.counts,
            study.sampled,
            prefix,
        )
        self.output_types = [pt.TensorType("int64", (3, len(self.counts)))]
        self.given: dict[str, str] = {}

    def summed_out(self, model: pm.Model) -> Variable:
        """The same study and rates, as an unnamed `JollySeber`."""
        return study_variable(self.study, [model[f"{self.prefix}_{key}"] for key in RATES])

    def draw(self, rng: np.random.Generator, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        raise NotImplementedError(
            f"The superpopulation of {self.prefix!r} has a flat prior, which cannot be drawn from."
        )


@_compat.register_logp(CompleteDataRV)
def _flat(op: CompleteDataRV, values: Any, *inputs: Any, **kwargs: Any) -> Variable:
    return pt.switch((values[0] >= 0).all(), np.float64(0), -np.inf)


@_compat.register_support_point(CompleteDataRV)
def _support_point(op: CompleteDataRV, rv: Variable, *inputs: Any) -> Variable:
    """Every animal enters just before its first capture, and dies just after its last."""
    unmarked, _, released, recaptured = op.counts.T
    return pt.as_tensor(
        np.array([unmarked, 0 * unmarked, np.append((released - recaptured)[:-1], 0)])
    )


def complete_logp(counts: np.ndarray, complete: Variable, rates: Rates) -> Variable:
    """The density of the histories and the complete data, up to a constant."""
    (unmarked, marked, released, recaptured), (survival, capture, entry) = counts.T, rates
    born, died_unmarked, died_marked = (complete[i].astype("float64") for i in range(3))
    logp = pt.gammaln(born.sum() + 1) + (born * log(entry) - pt.gammaln(born + 1)).sum()
    # Left unmarked after each occasion; and marked and alive then, but never to be seen again.
    left = pt.cumsum(born - unmarked - died_unmarked) + died_unmarked
    ghosts = pt.cumsum(released - recaptured - died_marked) + died_marked
    logp += log_binomial(unmarked, left + unmarked, capture).sum()
    for alive, died in ((left, died_unmarked), (ghosts, died_marked)):
        logp += log_binomial(alive[:-1] - died[:-1], alive[:-1], survival).sum()
    due = open_population.due(marked, recaptured)
    missed = ghosts - (released - recaptured) + (due - marked)
    logp += (marked * log(capture) + missed * log_complement(capture)).sum()
    logp += (due[1:] * log(survival)).sum()
    return checked_logp(pt.eq(complete[1:, -1], 0).all(), logp, rates)


def CompleteJollySeber(
    name: str,
    survival: Any,
    capture: Any,
    entry: Any,
    *,
    intervals: Any = None,
    observed: Any,
    model: pm.Model | None = None,
) -> Variable:
    """`JollySeber` with the births and deaths as unknowns, for `JollySeberGibbs` to sample.

    It adds ``{name}_abundance`` by occasion, and ``{name}_superpopulation``, whose prior is flat
    unless a Potential says more.

    Parameters
    ----------
    survival, capture : tensor_like or callable
        As for `JollySeber`; or a function that gives those rates from the abundance at the start of
        each interval, or at each occasion.
    name, entry, intervals, observed, model
        As for `JollySeber`.

    Returns
    -------
    TensorVariable
        The abundance.
    """
    model, study = pm.modelcontext(model), OpenStudy.of(name, observed, intervals)
    op, counts = CompleteDataRV(study, model.name_for(name)), study.counts
    [complete] = op.variables([])
    abundance = open_population.abundance(counts, complete)
    given = dict(zip(RATES, (survival, capture, entry), strict=True))
    for key, sizes in (("survival", abundance[:-1]), ("capture", abundance)):
        given[key] = given[key](sizes) if callable(given[key]) else given[key]
    rates = checked_rates(len(counts), given["survival"], given["capture"], entry, intervals, study)
    for key, rate in given.items():
        if any(rate is rv for rv in model.free_RVs) and (key != "survival" or intervals is None):
            op.given[key] = rate.name

    model.register_rv(complete, f"{name}_counts")
    for key, rate in zip(RATES, rates, strict=True):
        pm.Deterministic(f"{name}_{key}", rate, model=model)
    pm.Deterministic(f"{name}_superpopulation", complete[0].sum(), model=model)
    pm.Potential(name, complete_logp(counts, complete, rates), model=model)
    return pm.Deterministic(f"{name}_abundance", abundance, model=model)

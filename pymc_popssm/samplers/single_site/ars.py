"""Gibbs sampling by adaptive rejection."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import is_real
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.kernels import ars
from pymc_popssm.samplers.shared.posterior import Point
from pymc_popssm.samplers.single_site.single_site import SingleSiteStep, reporting

_MAX_POINTS = 120


class ARSGibbs(SingleSiteStep):
    """Draw each entry from its full conditional, by adaptive rejection (Gilks and Wild 1992).

    The conditional must be log-concave on the variable's natural scale, as that of a survival
    probability with a beta prior is. If it is found not to be, the step raises a ``ValueError``.

    Parameters
    ----------
    vars : list of variables, optional
        Continuous scalars or arrays. The default is every continuous variable that is not a path.
    metropolis : bool, default False
        Allow any conditional, and correct each draw by a Metropolis-Hastings test (Gilks, Best and
        Tan 1995).
    integrate, products, updates_per_draw, model, rng, initial_point, compile_kwargs, blocked
        As for `ContinuousTMetropolis`.

    Examples
    --------
    >>> with pm.Model():
    ...     survival = pm.Beta("survival", 2, 2)
    ...     alive = pm.Binomial("alive", 40, survival**3, observed=11)
    ...     step = ps.ARSGibbs([survival])
    """

    name, statistic = "ars_gibbs", "ars_evaluations"
    advice = "Leave these variables to NUTS."
    stats_dtypes_shapes = reporting(statistic)
    progress_columns = ((statistic, "ARS evaluations", ".1f"),)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        metropolis: bool = False,
        integrate: Sequence[Variable] = (),
        products: Sequence[tuple[Variable, Variable]] = (),
        updates_per_draw: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._strict = not metropolis
        self._work = np.zeros((_MAX_POINTS, 2)), np.zeros((2 * _MAX_POINTS, 6))
        self._build(vars, model, rng, initial_point, updates_per_draw, integrate, products)

    def _takes(self, rv: Variable) -> bool:
        return is_real(rv) and not is_path(rv)

    def _sweep(self, tally: np.ndarray, stream: np.ndarray) -> None:
        state = self._plan, self._memory.machine, self._tuning, self.tune
        outcome, site = ars.ars_sweep(*state, self._strict, self._memo, self._work, tally, stream)
        if outcome == ars.NOT_PROPER:
            raise ValueError(
                f"The conditional density of {self._names[site]} has no finite integral."
            )
        if outcome == ars.NOT_CONCAVE:
            raise ValueError(
                f"The conditional density of {self._names[site]} is not log-concave. Pass "
                "`metropolis=True`, or leave that variable to another step."
            )

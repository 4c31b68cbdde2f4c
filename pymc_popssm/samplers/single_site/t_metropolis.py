"""Single-site Metropolis-Hastings steps: fitted t proposals, and proposals from the transition."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import is_real
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.kernels.site_updates import hybrid_sweep, t_sweep
from pymc_popssm.samplers.shared.posterior import Point
from pymc_popssm.samplers.single_site.single_site import SingleSiteStep, reporting

_REAL_DEGREES = 4.0


class _TMetropolis(SingleSiteStep):
    def _set_degrees(self, real: float, whole: float) -> None:
        """``real`` is the default, or the same as ``whole``."""
        if not 0 < whole < np.inf:
            raise ValueError(f"`degrees_of_freedom` must be positive and finite, not {whole}.")
        self._degrees = np.array([real, whole], float)

    def _sweep(self, tally: np.ndarray, stream: np.ndarray) -> None:
        machine, tuning = self._memory.machine, self._tuning
        t_sweep(self._plan, machine, tuning, self.tune, self._degrees, self._memo, tally, stream)


class DiscreteTMetropolis(_TMetropolis):
    """Update each count in turn, from a discretised t distribution (Newman et al. 2009).

    The proposal has the mode and curvature of the count's full conditional, and is truncated to the
    range that the neighbouring counts allow. Counts that are tied by a sum move in pairs.

    Parameters
    ----------
    vars : list of variables, optional
        Integer variables of any model, and paths; a stage stands for its whole path. The default
        is all of them. A path's real draws are updated as by `ContinuousTMetropolis`.
    integrate : list of variables, optional
        These are integrated out during the sweep, and drawn back after it. Each is a variable with
        a conjugate Beta, Gamma, Exponential or InverseGamma prior, or a stage whose binomial or
        multinomial counts are used only as the total of another such draw.
    degrees_of_freedom : float, default 30
    updates_per_draw : int, default 1
        Sweeps between stored draws.
    model, rng, initial_point, compile_kwargs, blocked
        As for `CountHMC`.

    Examples
    --------
    >>> with pm.Model():
    ...     present = pm.Poisson("present", 5000)
    ...     seen = pm.Binomial("seen", present, 0.4, observed=2100)
    ...     step = ps.DiscreteTMetropolis()
    """

    name, statistic = "discrete_t_metropolis", "state_acceptance"
    advice = "Its counts may be tied by more than a sum; try plain `pm.sample()`."
    stats_dtypes_shapes = reporting(statistic)
    progress_columns = ((statistic, "States accepted", ".2f"),)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        integrate: Sequence[Variable] = (),
        degrees_of_freedom: float = 30,
        updates_per_draw: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._set_degrees(_REAL_DEGREES, degrees_of_freedom)
        self._build(vars, model, rng, initial_point, updates_per_draw, integrate)

    def _takes(self, rv: Variable) -> bool:
        return is_path(rv) or not is_real(rv)


class ContinuousTMetropolis(_TMetropolis):
    """`DiscreteTMetropolis` for continuous variables, on their natural scale.

    Parameters
    ----------
    vars : list of variables, optional
        The default is every continuous variable that is not a path.
    products : list of pairs of variables, optional
        For a pair ``(a, b)``, b is updated with the product of a and b held fixed, so a follows it.
    degrees_of_freedom : float, default 4
    integrate, updates_per_draw, model, rng, initial_point, compile_kwargs, blocked
        As for `DiscreteTMetropolis`.
    """

    name, statistic = "continuous_t_metropolis", "parameter_acceptance"
    advice = "Warm up for longer, or leave these variables to NUTS."
    stats_dtypes_shapes = reporting(statistic)
    progress_columns = ((statistic, "Parameters accepted", ".2f"),)

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        integrate: Sequence[Variable] = (),
        products: Sequence[tuple[Variable, Variable]] = (),
        degrees_of_freedom: float = _REAL_DEGREES,
        updates_per_draw: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._set_degrees(degrees_of_freedom, degrees_of_freedom)
        self._build(vars, model, rng, initial_point, updates_per_draw, integrate, products)

    def _takes(self, rv: Variable) -> bool:
        return is_real(rv) and not is_path(rv)


class HybridMetropolis(SingleSiteStep):
    """Update each draw of a path in turn, by proposing it afresh from its transition.

    The ratio is that of the data and the later draws that depend on it. It needs no fitting, but it
    accepts less often than `DiscreteTMetropolis`.

    Parameters
    ----------
    vars : list of variables, optional
        Paths, or stages that stand for them. The default is every path.
    updates_per_draw, model, rng, initial_point, compile_kwargs, blocked
        As for `DiscreteTMetropolis`.
    """

    name, statistic = "hybrid_metropolis", "hybrid_acceptance"
    advice = "Try `ps.DiscreteTMetropolis`."
    stats_dtypes_shapes = reporting(statistic)
    progress_columns = ((statistic, "States accepted", ".2f"),)
    _from_transition = True

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        updates_per_draw: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._build(vars, model, rng, initial_point, updates_per_draw)

    def _takes(self, rv: Variable) -> bool:
        return is_path(rv)

    def _sweep(self, tally: np.ndarray, stream: np.ndarray) -> None:
        normal = self._memory.values[self._normals[0] :][:1]
        hybrid_sweep(self._plan, self._memory.machine, normal, tally, stream)

"""Hamiltonian Monte Carlo for integer counts, with no approximation in the result."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import is_real
from pymc_popssm.kernels import nuts
from pymc_popssm.population.surface import Surface, Vector
from pymc_popssm.population.target import Point, is_path, target_for
from pymc_popssm.population.variables import Stages
from pymc_popssm.steps import start
from pymc_popssm.steps.metric import Metric
from pymc_popssm.steps.moves import Walker
from pymc_popssm.steps.tuning import StepSize, Tuning, curvature_metric

#: Below this acceptance of the exact correction, a draw also gets many moves that need no stand-in.
_POOR_CORRECTION = 0.5


@dataclasses.dataclass(frozen=True)
class _Start:
    """A position of positive density, near a peak of the given height, and how to leave it."""

    height: float
    position: Vector
    metric: Metric
    step_size: float


class CountHMC(_compat.Step):
    """Sample populations' integer paths and the continuous parameters together, by gradients.

    Each draw of a path is written as the exact quantile of a normal score. NUTS moves the scores
    and the parameters under a smooth stand-in for the quantiles, and a Metropolis-Hastings test
    with the exact ones then accepts or rejects the move. The posterior is therefore exact.

    Parameters
    ----------
    vars : list of variables, optional
        Continuous variables, and paths; a stage such as ``birds["adult"]`` stands for its whole
        path. The default is every path and every continuous variable.
    target_accept : float, default 0.8
        The mean acceptance along a smooth trajectory, which sets the step size.
    max_treedepth : int, default 9
        A trajectory has fewer than ``2**max_treedepth`` steps.
    updates_per_draw : int, optional
        Trajectories between stored draws. By default warm-up picks from 1 to 12.
    model : pymc.Model, optional
    rng : int or Generator, optional
    initial_point, compile_kwargs, blocked
        Passed by ``pm.sample``. The step compiles its own code, so it ignores ``compile_kwargs``.

    Examples
    --------
    >>> pups, truth = ps.models.simulate_grey_seal(random_seed=1)
    >>> with ps.models.grey_seal(pups):
    ...     step = ps.CountHMC(target_accept=0.9)
    """

    name = "count_hmc"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "correction_rate": (np.float64, []),
        "diverging": (bool, []),
        "divergences": (int, []),
        "reached_max_treedepth": (bool, []),
        "n_steps": (np.float64, []),
        "n_updates": (int, []),
        "step_size": (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    progress_columns = (
        ("divergences", "Divergences", "d"),
        ("acceptance_rate", "Accept", ".2f"),
        ("correction_rate", "Correction", ".2f"),
    )

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        target_accept: float = 0.8,
        max_treedepth: int = 9,
        updates_per_draw: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept}.")
        if max_treedepth not in range(1, 16):
            raise ValueError(f"`max_treedepth` must be from 1 to 15, not {max_treedepth}.")
        if updates_per_draw is not None and (updates_per_draw < 1 or updates_per_draw % 1):
            raise ValueError(f"`updates_per_draw` must be 1 or more, not {updates_per_draw}.")
        model = pm.modelcontext(model)
        self.vars, self.rng = _value_variables(vars, model), get_random_generator(rng)
        self._target_accept, self._fixed_updates = target_accept, updates_per_draw

        point = dict(model.initial_point() if initial_point is None else initial_point)
        self._surface = Surface(target_for(model, self.vars, point), point)
        _give_notice(self._surface)
        self._walker = Walker(self._surface, int(max_treedepth))
        # Found here, so that impossible data raise in the caller's process and not in a worker.
        self._default_point, self._pilot = point, self._run_pilot(point)
        self.start_chain()

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        return Competence.PREFERRED if is_path(var) else Competence.INCOMPATIBLE

    def start_chain(self) -> None:
        self.tune = True
        self._last: dict[str, Any] | None = None
        self._n_updates, self._n_divergent, self._thorough = int(self._fixed_updates or 1), 0, False
        self._tuning = Tuning(self._pilot.metric, self._pilot.step_size, self._target_accept)
        self._warning: SamplerWarning | None = None

    def stop_tuning(self) -> None:
        self.tune = False
        self._n_updates = int(self._fixed_updates or self._tuning.updates_per_draw())
        rate = self._tuning.correction_rate
        self._thorough = rate < _POOR_CORRECTION
        if rate < 0.1:
            message = (
                f"CountHMC's exact correction accepted {rate:.0%} of proposals in warm-up, so this "
                "chain will mix slowly: the data fix the counts to within a few animals, or rule "
                "many out. Check R-hat, and raise `updates_per_draw` or `draws`."
            )
            self._warning = SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")

    def step(self, point: Point) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        self._follow(point)
        walker, tuning, rng = self._walker, self._tuning, self.rng
        n_updates = 1 if self.tune else self._n_updates
        step_size = tuning.step_size.current if self.tune else tuning.step_size.average
        thorough = tuning.correction_rate < _POOR_CORRECTION if self.tune else self._thorough
        totals, correction = np.zeros_like(walker.report), 0.0
        walker.shuffle(1, tuning.sd, rng)
        for _ in range(n_updates):
            if self._surface.target.n_smooth:
                proposal = walker.trajectory(walker.position, tuning.metric, step_size, rng)
                correction += walker.correct(proposal, rng)
                totals[nuts.ACCEPTANCE :] += walker.report[nuts.ACCEPTANCE :]
                if self.tune:
                    args = proposal, walker.position, walker.report, correction
                    tuning.learn(self._surface, *args, rng)
            walker.relabel(64, rng)
            walker.shuffle(20 if thorough else 0, tuning.sd, rng)

        self._last = self._surface.values(walker.position)
        diverging = bool(totals[nuts.DIVERGED])
        self._n_divergent += diverging and not self.tune
        stats = {
            "acceptance_rate": totals[nuts.ACCEPTANCE] / n_updates,
            "correction_rate": correction / n_updates,
            "diverging": diverging,
            "divergences": self._n_divergent,
            "reached_max_treedepth": bool(totals[nuts.HIT_MAX_DEPTH]),
            "n_steps": totals[nuts.N_STEPS],
            "n_updates": n_updates,
            "step_size": step_size,
            "warning": self._warning,
        }
        self._warning = None
        return {**point, **{name: value.copy() for name, value in self._last.items()}}, [stats]

    def _follow(self, point: Point) -> None:
        """Put the walker at the point. Its scores stay valid until something else moves it."""
        context_changed = self._surface.condition_on(point)
        if self._last is None:
            self._begin(point)
        elif context_changed or self._thorough or not self._matches(point, self._last):
            self._walker.place(self._surface.position(point, self.rng))

    def _matches(self, point: Point, other: Point) -> bool:
        return all(point[v.name].tobytes() == other[v.name].tobytes() for v in self.vars)

    def _begin(self, point: Point) -> None:
        """Disperse a chain's start. A possible point that is given without warm-up is kept."""
        surface, walker, rng = self._surface, self._walker, self.rng
        if not self.tune and not self._matches(point, self._default_point):
            walker.place(surface.position(point, rng))
            if walker.logp > -math.inf:
                return
        jittered = start.jittered(surface, surface.parameters(point), rng, by=1.0)
        height, position = start.climb(surface, jittered)
        if height < self._pilot.height - 25:  # a minor peak, far below the best one known
            position = self._pilot.position
        walker.place(self._settle(position, self._pilot.metric, self._pilot.step_size, rng)[0])
        if walker.logp == -math.inf:
            walker.place(self._pilot.position)
        if walker.logp == -math.inf:  # the data or another step's variables have changed
            walker.place(self._run_pilot(point).position)

    def _settle(
        self, position: Vector, metric: Metric, initial: float, rng: np.random.Generator
    ) -> tuple[Vector, float]:
        """Spread from a peak into the bulk of the smooth density, and find a step size for it."""
        step_size, possible = StepSize(initial, self._target_accept), None
        for _ in range(20 if len(metric.scale) else 0):
            position = self._walker.trajectory(position, metric, step_size.current, rng)
            if not math.isfinite(self._walker.report[nuts.START_LOGP]):
                break
            step_size.update(self._walker.report[nuts.ACCEPTANCE])
            possible = position if self._surface.exact(position) > -math.inf else possible
        return position if possible is None else possible, step_size.average

    def _run_pilot(self, point: Point) -> _Start:
        """A start for any chain. Its seed is fixed, so it is a function of the model and data."""
        surface, rng = self._surface, np.random.default_rng(0)
        peaks: list[tuple[float, Vector]] = []
        for by in [0.0, 1.0, 1.0, *np.linspace(1, 5, 50)]:
            if sum(height > -math.inf for height, _ in peaks) < 3:
                position = start.jittered(surface, surface.parameters(point), rng, by)
                peaks.append(start.climb(surface, position))
        height, peak = max(peaks, key=lambda entry: entry[0])
        metric = curvature_metric(surface, peak[None], rng)
        position, step_size = self._settle(peak, metric, 0.5 * surface.target.size**-0.25, rng)
        found, position = start.make_possible(surface, position, rng)
        if not found:  # the data may have pulled the stand-in far from anything possible
            prior = start.jittered(surface, surface.parameters(point), rng, by=0.0)
            found, position = start.make_possible(surface, prior, rng)
        if not found:
            raise ValueError(surface.explain(position, point))
        return _Start(height, position, metric, step_size)


def _value_variables(vars: Any, model: pm.Model) -> list[Variable]:
    """The value variables to update, in the model's order, with each path whole."""
    if vars is None:
        rvs = [rv for rv in model.free_RVs if is_path(rv) or is_real(rv)]
    else:
        given = [_path_of(v) for v in (vars if isinstance(vars, Sequence) else [vars])]
        rvs = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(given, model)]
    for rv in rvs:
        if not is_path(rv) and not is_real(rv):
            raise ValueError(f"CountHMC cannot update {rv.name!r}: it is discrete and not a path.")
    if not any(map(is_path, rvs)):
        raise ValueError("CountHMC needs the path of a Population. Without one, use `pm.NUTS`.")
    nodes = {rv.owner for rv in rvs if is_path(rv)}
    return [model.rvs_to_values[rv] for rv in model.free_RVs if rv in rvs or rv.owner in nodes]


def _path_of(variable: Variable) -> Variable:
    """The path of a stage; any other variable is returned as it is."""
    source = variable.owner.inputs[0] if variable.owner and variable.owner.inputs else variable
    is_stage = source.owner is not None and isinstance(source.owner.op, Stages)
    return source.owner.inputs[0] if is_stage else variable


def _give_notice(surface: Surface) -> None:
    reasons = [c.reason for program in surface.programs for c in program.callbacks.values()]
    if reasons:
        warnings.warn(
            f"The model uses {reasons[0]}, which the fast path cannot compile. That part falls "
            "back to PyTensor's own function: the result is the same, but sampling is slower.",
            stacklevel=3,
        )
    if terms := surface.target.without_gradient:
        warnings.warn(
            f"There is no gradient for {', '.join(terms)}. The result is still exact, but CountHMC "
            "may mix slowly.",
            stacklevel=3,
        )

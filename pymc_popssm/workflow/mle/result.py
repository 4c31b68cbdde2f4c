"""What ``ps.find_mle`` returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.interpolate
import scipy.stats
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import used
from pymc_popssm.kernels.threads import one_thread
from pymc_popssm.samplers.shared.accuracy import N_DRAWS, checked_variables, keeping
from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.results import entry_labels
from pymc_popssm.workflow.mle import surface
from pymc_popssm.workflow.mle.joint import JointEvaluator
from pymc_popssm.workflow.mle.laplace import Laplace, estimated_error

#: Pairs of importance draws: to tell whether the weights vary at all, and to measure the error.
_FIRST_PAIRS, _PAIRS = 8, 200
#: Log-weights that are all within this of zero show a Gaussian integrand, but for rounding.
_CONSTANT = 1e-4
#: A flat direction bears on a quantity if it moves it by this share of its standard error.
_BEARS = 0.01
#: The points of a profile are about this many standard errors apart.
_PROFILE_STEP = 0.3


@dataclasses.dataclass(frozen=True)
class Profile:
    """The ``log_likelihood`` by value of a quantity, maximised over all else; and the ``lower`` and
    ``upper`` ends of the likelihood-ratio interval. If the data set no limit on one side, that end
    is as far as the quantity was followed, or its bound."""

    log_likelihood: pd.Series
    lower: float
    upper: float


class MaximumLikelihood:
    """The result of `find_mle`.

    Attributes
    ----------
    table : DataFrame
        A row for each parameter: its ``estimate``, standard error ``se``, and the ``lower`` and
        ``upper`` ends of a 95% Wald interval, made on the scale of its link. A ``note`` marks one
        that is on a ``"boundary"``, or is ``"not separable"`` from others by the data. Either has
        no standard error, and the estimate of the second is one of many that fit as well.
    log_likelihood, aic : float
    n_parameters : int
        As the AIC counts them: those on a boundary, but only what the data can separate.
    integrated : list of str
        The populations and variables that were integrated out.
    exact : bool
        Whether the likelihood is exact. If not, it is by Laplace's method.
    error, error_se : float
        The true log-likelihood less ``log_likelihood``, by importance sampling, and the Monte Carlo
        error of that. Both are zero if it is exact.
    converged : bool
    """

    def __init__(
        self,
        model: pm.Model,
        evaluator: JointEvaluator,
        likelihood: surface.Surface,
        peak: surface.Peak,
        shape: surface.Shape,
        converged: bool,
    ) -> None:
        self._model, self._evaluator, self._likelihood = model, evaluator, likelihood
        self._peak, self._shape, self.converged = peak, shape, bool(converged)
        joint = evaluator.joint
        self.log_likelihood = float(likelihood(peak.x)[0])
        self.n_parameters = len(peak.x) - len(shape.ridges)
        self.aic = 2 * (self.n_parameters - self.log_likelihood)
        populations = [view.network.dynamics for view in joint.views]
        populations += [node.op.dynamics for node in joint.nodes]
        self.integrated = [each.name for each in (*populations, *joint.effects)]
        self.exact, self.error, self.error_se, self._position = True, 0.0, 0.0, peak.x
        if isinstance(likelihood, Laplace):
            self._position = likelihood.position
            self.exact = bool(abs(likelihood.log_weights(_FIRST_PAIRS)).max() < _CONSTANT)
            if not self.exact:
                self.error, self.error_se = estimated_error(likelihood.log_weights(_PAIRS))
        self.table = self._table(joint.estimated, 0.95)
        for rv in checked_variables(model):
            with keeping(self):
                self._check_accuracy(rv.owner.op, rv.owner.op.dist_params(rv.owner))

    def _check_accuracy(self, op: Any, params: Sequence[Variable]) -> None:
        """As for a posterior, with draws from the estimates' normal distribution."""
        at, axes = self._peak.x, self._shape.axes
        if isinstance(self._likelihood, Laplace) and self._is_latent(params):
            self._likelihood(at)
            at, axes = self._position, self._likelihood.axes(axes)
        rows = at + np.random.default_rng(0).standard_normal((N_DRAWS, len(axes))) @ axes
        program = self._evaluator.joint.report(self._model, params)
        op.check_draws(self._evaluator.workspace(program).run_each(rows))

    def __repr__(self) -> str:
        how = "exact"
        if not self.exact:
            how = f"by Laplace's method, whose error is {self.error:.2f} +/- {self.error_se:.2f}"
        lines = [
            f"Log-likelihood {self.log_likelihood:.4f} ({how})",
            f"AIC {self.aic:.4f}, with {self.n_parameters} parameters",
            *[f"Integrated out: {', '.join(self.integrated)}"] * bool(self.integrated),
            *["This is not a maximum: the search did not converge."] * (not self.converged),
        ]
        return "\n".join([*lines, self.table.to_string()])

    def derived(self, var_names: Sequence[str] | str, level: float = 0.95) -> pd.DataFrame:
        """As ``table``, for Deterministics, stages, effects or parameters, by the delta method.

        What Laplace's method integrated out is at its mode given the data. Its standard error
        allows both for its spread about that, and for the error of the parameters.
        """
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        with one_thread(), np.errstate(all="ignore"):
            return self._table(list(map(self._variable, names)), level)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of a parameter, or of a Deterministic of the parameters.

        ``name`` is that of a row of ``table`` or `derived`, such as ``"survival[2003]"``.
        """
        limit, peak = _normal_quantile(level), self._peak
        variable = self._variable(name if name in self._model else name.rpartition("[")[0] or name)
        if self._is_latent([variable]):
            raise ValueError(f"{name!r} depends on what is integrated out, so it has no profile.")
        values, labels = self._quantities([variable])
        if name not in labels:
            raise ValueError(f"A profile is of one entry, such as {labels[0]!r}, not of {name!r}.")

        def quantity(rows: Vector) -> Vector:
            return values(rows)[:, labels.index(name)]

        points, ends = {quantity(peak.x[None])[0]: peak.value}, []
        with one_thread(), np.errstate(all="ignore"):
            start = surface.off_boundaries(self._likelihood, quantity, peak, self._shape.boundaries)
            for sign in (-1, 1):
                self._likelihood(start.x)
                roots = {0.0: quantity(peak.x[None])[0]}
                for found in surface.profile(
                    self._likelihood, quantity, start, self._shape.axes, sign, _PROFILE_STEP
                ):
                    root = math.sqrt(2 * max(peak.value - found.value, 0))
                    roots[max(root, *roots)] = value = quantity(found.x[None])[0]
                    points[value] = found.value
                    if root > limit + _PROFILE_STEP:
                        break
                end = roots[max(roots)]
                if max(roots) > limit:
                    end = scipy.interpolate.PchipInterpolator([*roots], [*roots.values()])(limit)
                ends.append(float(end))
        curve = pd.Series(points, name="log_likelihood").sort_index().rename_axis(name)
        return Profile(curve, *ends)

    def _variable(self, name: str) -> Variable:
        known = [v.name for v in self._model.unobserved_RVs]
        if name not in known:
            raise ValueError(f"The model has no {name!r}, only {known}.")
        return self._model[name]

    def _is_latent(self, variables: Sequence[Variable]) -> bool:
        return not set(used(self._model.free_RVs, variables)) <= {*self._evaluator.joint.estimated}

    def _quantities(self, variables: Sequence[Variable]) -> tuple[surface.Quantity, list[str]]:
        """A function from rows of positions, or of parameters alone, to the variables' entries; and
        the label of each."""
        program = self._evaluator.joint.report(self._model, variables)
        pairs = zip(variables, program.outputs.shapes, strict=True)
        labels = [x for v, shape in pairs for x in entry_labels(self._model, v.name, v.name, shape)]
        return self._evaluator.workspace(program).run_rows, labels

    def _table(self, variables: Sequence[Variable], level: float) -> pd.DataFrame:
        """An interval's ends are the quantity's values at two points: so many standard errors away,
        in the direction that changes it most. For a link of a linear predictor, that is the
        predictor's interval, transformed."""
        (values, labels), at, shape = self._quantities(variables), self._peak.x, self._shape
        axes, boundaries, ridges = shape
        if isinstance(self._likelihood, Laplace) and self._is_latent(variables):
            self._likelihood(at)
            at, rows = self._position, self._likelihood.axes(np.vstack([*shape[1:], axes]))
            boundaries, ridges, axes = np.split(rows, np.cumsum([len(boundaries), len(ridges)]))
        slopes, [estimates] = surface.slopes_of(values, at, axes), values(at[None])
        se = np.linalg.norm(slopes, axis=0)
        moves = _normal_quantile(level) * np.nan_to_num(slopes / se).T @ axes
        ends = np.sort([np.diag(values(at + sign * moves)) for sign in (-1, 1)], axis=0)
        notes = np.full(len(labels), "", object)
        for note, directions in (("boundary", boundaries), ("not separable", ridges)):
            changes = abs(surface.slopes_of(values, at, directions)).max(axis=0, initial=0)
            notes[changes > _BEARS * se] = note
        if variables is self._evaluator.joint.estimated:  # one that has rounded to its bound
            notes[(se == 0) & (notes == "") & bool(len(boundaries))] = "boundary"
        columns: dict[str, Any] = {"se": se, "lower": ends[0], "upper": ends[1]}
        columns = {name: np.where(notes == "", x, np.nan) for name, x in columns.items()}
        return pd.DataFrame({"estimate": estimates, **columns, "note": notes}, labels)


def _normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(scipy.stats.norm.ppf(0.5 + level / 2))

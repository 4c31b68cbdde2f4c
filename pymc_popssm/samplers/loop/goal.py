"""When a run has enough draws, how many more it needs, or why more would not help.

The verdict follows from the draws alone, so it is the same on any machine and after any restart.
"""

import dataclasses
import math

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.loop.diagnostics import rhat_and_ess
from pymc_popssm.samplers.shared.results import entry_labels

#: The thresholds of Vehtari and others (2021), and the draws that ``pm.sample`` would take.
RHAT, ESS, USUAL_DRAWS = 1.01, 400, 1000
#: PyMC judges no shorter chain, as the diagnostics would be mostly noise.
FEWEST_DRAWS = 100
#: A run is out of all proportion if it needs this many times the usual length, or this much memory.
_PATIENCE, _MOST_BYTES = 50, 2e9
#: In fewer draws than this, one unlucky stretch could account for such a projection.
_FAIR_TRIAL = 2 * USUAL_DRAWS
#: A projection is rough, so the next look is a little past it, and within these multiples of now.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.25, 3
_MOST_NAMED = 6


def parameter_names(model: pm.Model) -> list[str]:
    """The variables that are judged: all but the paths, unless there is nothing else."""
    return [v.name for v in model.free_RVs if not is_path(v)] or [v.name for v in model.free_RVs]


@dataclasses.dataclass(frozen=True)
class Verdict:
    #: The draws that each chain should have at the next look. A run that has them is over.
    draws: int
    summary: str = ""
    #: Why a run that is over has not converged.
    complaint: str = ""


@dataclasses.dataclass(frozen=True)
class Goal:
    """With an ``ess``, ``draws`` is the most that a chain may have. Without, it is the number."""

    draws: int | None
    ess: float | None
    rhat: float = RHAT
    first_look: int = USUAL_DRAWS
    #: The length by which a run is judged to be out of proportion.
    usual: float = USUAL_DRAWS

    def judge(self, model: pm.Model, posterior: xr.Dataset) -> Verdict:
        n, most = posterior.sizes.get("draw", 0), self.draws or math.inf
        wanted = int(min(most, self.first_look) if self.ess else most)
        if n < wanted:
            return Verdict(wanted)
        if n < FEWEST_DRAWS:
            return Verdict(n, complaint=f"{n} draws a chain are too few to judge convergence.")

        found = _Diagnosis(model, posterior, self.rhat, self.ess or ESS)
        summary = f"R-hat {found.rhat.max(initial=1):.3f}, ESS {found.ess.min(initial=np.inf):.0f}"
        if not found.failing.size:
            return Verdict(n, summary)
        needed = n * found.shortfall.max()
        if self.draws is None:
            affordable = _MOST_BYTES * n / posterior.nbytes
            most = max(min(_PATIENCE * self.usual, affordable), _FAIR_TRIAL)
        is_hopeless = self.draws is None and n >= _FAIR_TRIAL and needed > most
        if n < most and not is_hopeless:
            more = np.clip(_MARGIN * needed, _LEAST_GROWTH * n, _MOST_GROWTH * n)
            return Verdict(math.ceil(min(more, most)), summary)
        reason = found.obstacle() or (
            f"At this rate each chain needs about {float(f'{needed:.2g}'):,.0f} draws, which would "
            f"take {needed * posterior.nbytes / n / 1e9:.2g} GB. Ask for them with `draws=`, keep "
            "less with `var_names=`, or reparameterise the model."
        )
        complaint = f"After {n:,} draws a chain, these have not converged: {found}. {reason}"
        return Verdict(n, summary, complaint)


class _Diagnosis:
    """The diagnostics of every entry of the parameters, end to end."""

    def __init__(self, model: pm.Model, posterior: xr.Dataset, rhat: float, ess: float) -> None:
        self._model, self._chains = model, posterior["chain"].values
        self._arrays = {
            name: posterior[name].transpose("chain", "draw", ...).values
            for name in parameter_names(model)
        }
        flat = [x.reshape(*x.shape[:2], -1) for x in self._arrays.values()]
        self._draws = np.concatenate(flat, axis=2)
        self.rhat, self.ess = rhat_and_ess(self._draws)
        # An entry may be constant by design. If all are, and they are real, no chain has moved.
        is_constant = (self._draws == self._draws[:1, :1]).all(axis=(0, 1))
        is_frozen = is_constant.all() and self._draws.dtype.kind == "f"
        self.rhat[is_constant], self.ess[is_constant] = (np.inf, 1) if is_frozen else (1, np.inf)
        # If the chains mix, the ESS grows as their length, and R-hat^2 - 1 falls as its inverse.
        excess = np.nan_to_num(self.rhat**2 - 1, posinf=self._draws.shape[1])
        self.shortfall = np.fmax(ess / self.ess, excess / (rhat**2 - 1))
        #: The entries that have not converged, worst first.
        self.failing = np.argsort(-self.shortfall)[: (self.shortfall > 1).sum()]

    def __str__(self) -> str:
        """The worst entry of each variable that has not converged."""
        entries = [
            (name, label)
            for name, x in self._arrays.items()
            for label in entry_labels(self._model, name, name, x.shape[2:])
        ]
        worst: dict[str, str] = {}
        for i in self.failing:
            name, label = entries[i]
            numbers = f"R-hat {self.rhat[i]:.3f}, effective sample size {self.ess[i]:.0f}"
            worst.setdefault(name, f"{label} ({numbers})" if len(worst) < _MOST_NAMED else label)
        n_more = len(self.failing) - len(worst)
        return ", ".join(worst.values()) + (f", and {n_more} more entries" if n_more else "")

    def obstacle(self) -> str:
        """What stands in the way, if it is not just slow mixing."""
        half, worst = self._draws.shape[1] // 2, self.failing[0]
        is_stuck = (self._draws[:, half:] == self._draws[:, -1:]).all(axis=(1, 2))
        if is_stuck.any():
            return (
                f"Chains {self._chains[is_stuck].tolist()} are stuck: they have not moved in the "
                "second half of the run. Try a longer warm-up, other `initvals`, or another step."
            )
        # Twice the draws should have halved the excess. Here it has not even lost a quarter.
        [earlier], _ = rhat_and_ess(self._draws[:, :half, [worst]])
        is_large = self.rhat[worst] > 1.1  # the older, looser threshold of Gelman and Rubin
        if is_large and self.rhat[worst] ** 2 - 1 > 0.75 * (earlier**2 - 1):
            return (
                f"The chains disagree and are not closing, as R-hat was {earlier:.3f} half-way. "
                "The posterior may have several modes, or the data may not identify these."
            )
        return ""

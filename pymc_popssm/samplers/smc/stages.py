"""The passes of a run of `sample_smc`, each as a list of stages from one density to the next."""

import dataclasses
import enum
import itertools
import math

from pymc_popssm.dynamics.arrays import check_whole
from pymc_popssm.samplers.filters.runner import FilterSettings
from pymc_popssm.samplers.smc.posterior import WELL_MIXED, Density

#: The excess variance that particles may keep between temperatures. At a conditional ESS of a half,
#: these leave them correlated by 0.2, 0.5 and 0.7 with where they were.
_STRICT, _USUAL, _LOOSE = 0.04, 1 / 3, 1.0
#: Shares of the usual budget for moves. With regimes the surrogate is costly, and its modes are
#: left to the search. After the surrogate the particles are spread, and only copies need to part.
_WITH_REGIMES, _AFTER_SURROGATE = 0.2, 0.1
#: A mixture fits its modes less well than a t distribution fits one. So this many particles for
#: each draw go from it to the surrogate, where they are cheap, on the budget of one.
_OVERSAMPLING = 2


@dataclasses.dataclass(frozen=True)
class SMCOptions:
    """The arguments of `sample_smc` that affect a run's result."""

    draws: int = 1000
    tempering: str = "refined"
    importance_stage: bool = True
    n_particles: int | None = None
    linear_gaussian: bool = False

    def __post_init__(self) -> None:
        check_whole("draws", self.draws, least=50)
        if self.tempering not in ("refined", "standard"):
            raise ValueError(f"`tempering` is 'refined' or 'standard', not {self.tempering!r}.")
        FilterSettings(1 if self.n_particles is None else self.n_particles)


class Pass(enum.Enum):
    #: From the prior, to choose a filter and to fit the reference density.
    PILOT = "pilot run"
    #: From a mixture over the surrogate's modes as far as the surrogate, to fit that mixture.
    REFIT = "fitting the modes"
    #: From the reference, for the draws and the evidence.
    MAIN = "main run"


@dataclasses.dataclass(frozen=True)
class Stage:
    """The tolerances are for moves, on the way and at the end. ``effort`` scales their budget."""

    start: Density
    end: Density
    n_particles: int
    tolerance: float = _USUAL
    final_tolerance: float = WELL_MIXED
    effort: float = 1.0


def plan(
    kind: Pass,
    start: Density,
    options: SMCOptions,
    n_parameters: int,
    *,
    surrogate: bool = False,
    regimes: bool = False,
    modes: bool = False,
) -> list[Stage]:
    """The stages of a pass. The flags say whether it goes by way of the surrogate, whether that
    has regimes, and whether the reference is a mixture over its modes."""
    route = [start]
    if start is Density.PRIOR and options.tempering == "refined":
        route.append(Density.GIVEN_OTHER_DATA)
    if surrogate or options.linear_gaussian:
        route.append(Density.SURROGATE)
    if kind is not Pass.REFIT and not options.linear_gaussian:
        route.append(Density.POSTERIOR)

    n = int(options.draws)
    if kind is Pass.PILOT:
        n = max(n // 4, 10 * n_parameters, 50)  # enough to fit a covariance
    stages = []
    for first, last in itertools.pairwise(route):
        if kind is Pass.MAIN and not options.importance_stage:
            # Over the many temperatures from the prior, any lag in the tails would add up.
            stage = Stage(first, last, n, _STRICT, _STRICT)
        elif last is Density.SURROGATE:
            factor = _OVERSAMPLING if modes else 1
            effort = (_WITH_REGIMES if regimes else 1.0) / factor
            stage = Stage(first, last, factor * n, effort=effort)
        elif first is Density.SURROGATE:
            # A pilot's last weights only show that the surrogate is close, so no move follows.
            final = math.inf if kind is Pass.PILOT else _USUAL
            stage = Stage(first, last, n, _LOOSE, final, _AFTER_SURROGATE)
        elif kind is Pass.PILOT and last is Density.POSTERIOR:
            stage = Stage(first, last, n, _LOOSE, _USUAL)  # every move runs a filter
        else:
            stage = Stage(first, last, n)
        stages.append(stage)
    return stages

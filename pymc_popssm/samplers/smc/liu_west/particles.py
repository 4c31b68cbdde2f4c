"""What a batch of particles is given, and what it hands on."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student

#: Draws of the posterior that are kept for each year.
YEARLY_DRAWS = 500


@dataclasses.dataclass
class EarlierPosterior:
    """Equally weighted draws, with an entry of ``states`` and ``draws`` for each step so far."""

    parameters: Vector
    states: list[Vector]
    draws: list[Vector]
    log_evidence: float = 0.0
    #: How many consecutive draws are worth one, if moves have failed to part them.
    family_size: int = 1

    @property
    def n_steps(self) -> int:
        return len(self.draws)

    def share(self, index: int, count: int) -> "EarlierPosterior":
        """One of ``count`` runs of the draws. Batches that shared draws would hide their error."""
        rows = np.array_split(np.arange(len(self.parameters)), count)[index]
        states, draws = ([array[rows] for array in each] for each in (self.states, self.draws))
        return EarlierPosterior(self.parameters[rows], states, draws)


@dataclasses.dataclass(frozen=True)
class LiuWestSettings:
    """``proposal`` replaces the prior if there are other data."""

    n_particles: int
    n_draws: int
    shrinkage: float
    oversampling: float
    proposal: Student | None = None
    start: EarlierPosterior | None = None


@dataclasses.dataclass
class DrawsAndEvidence:
    """Equally weighted draws, and the log evidence of what they are conditional on."""

    log_evidence: float
    arrays: list[NDArray[Any]]
    n_ancestors: int = 0

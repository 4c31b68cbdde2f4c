"""A whole model as a target for tempering. A state is the parameters, and then the paths.

The counts' likelihood is a filter's unbiased estimate, which each particle keeps until it moves
(Duan and Fulop 2015). A Kalman filter's likelihood may serve as its surrogate.
"""

import enum
import functools
import math

import numpy as np

from pymc_popssm.samplers.shared.posterior import Vector
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc.mixture import Mixture
from pymc_popssm.samplers.smc.moves import Moves, Proposals
from pymc_popssm.samplers.smc.scoring import TermEvaluator
from pymc_popssm.samplers.smc.tempering import Particles, temper, weighted

#: The terms. The reference is the importance density, if the particles did not start at the prior.
REFERENCE, PRIOR, OTHER_DATA, SURROGATE, COUNTS = range(5)

#: Roughly what a proposal and its Kalman filter cost, in runs of a particle filter. They are not
#: timed, as a seed must give one result.
_PROPOSAL_COST, _SURROGATE_COST = 0.05, 0.2
#: The excess variance of particles that are as good as independent: each is worth 0.9 of a draw.
WELL_MIXED = 0.1


class Density(enum.Enum):
    """The powers of the terms in the densities that tempering passes through."""

    REFERENCE = 1, 0, 0, 0, 0
    PRIOR = 0, 1, 0, 0, 0
    GIVEN_OTHER_DATA = 0, 1, 1, 0, 0
    SURROGATE = 0, 1, 1, 1, 0
    POSTERIOR = 0, 1, 1, 0, 1


class PosteriorTarget:
    """One worker's `TemperedTarget`. ``n_filters`` counts the estimates that it has made."""

    largest_step = 1.0

    def __init__(
        self, evaluator: TermEvaluator, reference: Student | Mixture | None, has_surrogate: bool
    ) -> None:
        self.evaluator, self._reference, self._has_surrogate = evaluator, reference, has_surrogate
        self.columns, self.n_filters = np.arange(evaluator.n), 0
        #: In runs of a filter, for a particle at one temperature. Random walks slow in proportion
        #: to the dimension.
        self.budget = 10 + evaluator.n / 4

    def fit(self, points: Vector) -> Student | Mixture:
        if isinstance(self._reference, Mixture):
            return self._reference.refitted(points)
        return Student.fit(points)

    def cheap_terms(self, states: Vector, rng: np.random.Generator) -> Vector:
        """The terms, with zero for the counts."""
        terms = np.zeros((len(states), COUNTS + 1))
        terms[:, [PRIOR, OTHER_DATA]] = self.evaluator.cheap(states)
        if self._reference is not None:
            terms[:, REFERENCE] = self._reference.log_density(states[:, self.columns])
        if self._has_surrogate:
            possible = terms[:, PRIOR] > -math.inf
            terms[possible, SURROGATE] = self.evaluator.kalman(states[possible], rng)
        return terms

    def estimate(
        self,
        states: Vector,
        terms: Vector,
        rng: np.random.Generator,
        among: np.ndarray | bool = True,
    ) -> None:
        """Filter the states that the prior allows, and set their counts' term and their paths."""
        chosen = among & (terms[:, PRIOR] > -math.inf)
        terms[chosen, COUNTS], states[chosen] = self.evaluator.counts(states[chosen], rng)
        self.n_filters += int(chosen.sum())

    def weigh(
        self, proposals: Proposals, old_terms: Vector, powers: Vector, rng: np.random.Generator
    ) -> tuple[Vector, Vector, Vector]:
        terms = self.cheap_terms(proposals.states, rng)
        change, n = terms - old_terms, len(terms)
        log_ratio = proposals.log_hastings + weighted(change[:, :COUNTS], powers[:COUNTS])
        costs = np.full(n, _PROPOSAL_COST + _SURROGATE_COST * self._has_surrogate)
        if not powers[COUNTS]:
            return terms, log_ratio, costs
        # Delayed acceptance (Christen and Fox 2005). An autoregressive step allows for the counts,
        # so a first test with no surrogate for them would mislead.
        is_tested = proposals.is_walk | self._has_surrogate
        first = np.where(is_tested, log_ratio + powers[COUNTS] * change[:, SURROGATE], 0.0)
        passed = (first > -rng.exponential(size=n)) & (log_ratio > -math.inf)
        self.estimate(proposals.states, terms, rng, passed)
        log_ratio += powers[COUNTS] * (terms[:, COUNTS] - old_terms[:, COUNTS])
        return terms, np.where(passed, log_ratio - first, -math.inf), costs + passed


def given_other_data(evaluator: TermEvaluator, rng: np.random.Generator) -> Student:
    """A fit to the parameters' posterior, given only the data that need no filter."""
    target = PosteriorTarget(evaluator, None, has_surrogate=False)
    start, end = Density.PRIOR.value, Density.GIVEN_OTHER_DATA.value
    # Forty points for each dimension fit a covariance well, and these cost little.
    particles = Particles(evaluator.from_prior(max(2000, 40 * evaluator.n), rng))
    move = functools.partial(
        Moves(rng).run, particles, target, tolerance=WELL_MIXED, budget=target.budget
    )
    with np.errstate(over="ignore", invalid="ignore"):
        particles.terms = target.cheap_terms(particles.states, rng)
        if np.isinf(particles.log_weights(start, end)).all():
            raise ValueError("The other data have zero probability at every draw of the prior.")
        temper(particles, start, end, move, rng)
    return Student.fit(particles.states)

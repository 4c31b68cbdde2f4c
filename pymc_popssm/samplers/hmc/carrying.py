"""Trajectories that carry held counts with the parameters, by `kernels.zigzag`."""

import math

import numpy as np

from pymc_popssm.compile.program import Workspace
from pymc_popssm.kernels import hmc, nuts, zigzag
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.hmc.chain import HamiltonianChain
from pymc_popssm.samplers.hmc.count_terms import CountTerms
from pymc_popssm.samplers.hmc.metric import Metric
from pymc_popssm.samplers.shared.posterior import Vector

#: The parameters' time between sweeps. They then go about as many sds as the counts do.
_BETWEEN_SWEEPS = 0.5
#: The share of strides that should be taken. They are then a little under a count's sd, given the
#: rest; with longer ones, turning round loses more momentum than the length gains.
_TAKEN = 0.65
#: Nanoseconds, for each term that a direction changes and for the call.
_TERM_COST, _CALL_COST = 8, 100e3


class Carrier:
    """One chain's working copy. Warm-up learns the length of each direction's ``strides``."""

    def __init__(self, terms: CountTerms, chain: HamiltonianChain) -> None:
        self._directions, self._chain = terms.directions, chain
        self._terms = Workspace(terms.program)
        self.start_chain()

    def start_chain(self) -> None:
        self.strides, self.n_tuned = np.where(self._directions.is_real, 0.1, 1.0), 0

    def cost(self, recipe: hmc.Recipe) -> float:
        """The work of the sweeps in such a trajectory. Each colour computes every term, but the
        sums in about half of them only where those are wanted."""
        sweep = len(self._directions.colours) * self._terms.program.cost / 2
        sweep += _TERM_COST * len(self._directions.terms) + self._chain.evaluator.gradient_cost
        return _CALL_COST + sweep * (1 + recipe.fixed_steps / _steps_between(recipe))

    def _momenta(self, n_sweeps: int, rng: np.random.Generator) -> zigzag.Momenta:
        n = len(self.strides)
        lengths = self.strides * rng.uniform(0.7, 1.3, n)
        lengths = np.where(self._directions.is_real, lengths, np.round(lengths))
        signed, totals = lengths * rng.choice([-1, 1], n), rng.gamma(n, size=n_sweeps)
        return zigzag.Momenta(rng.exponential(size=n), signed, np.zeros(n), totals)

    def run(
        self, metric: Metric, recipe: hmc.Recipe, rng: np.random.Generator, tunes: bool
    ) -> tuple[Vector, Vector]:
        """One trajectory, and its test by the exact density. Returns the nodes that the chain then
        has, and the statistics."""
        chain, evaluator = self._chain, self._chain.evaluator
        state, terms, step_size = chain.state, self._terms, recipe.step_size * rng.uniform(0.8, 1.2)
        n_between = _steps_between(recipe)
        n_sweeps = 1 + math.ceil(recipe.fixed_steps * rng.uniform(0.5, 1.5) / n_between)
        momenta, shared = self._momenta(n_sweeps, rng), evaluator.carried()
        before, moving = shared[0].copy(), metric.warp.straighten(state.position)
        gain = zigzag.travel(
            evaluator.handles[0],
            shared,
            zigzag.Terms(terms.handle, *(terms[name] for name in zigzag.Terms._fields[1:])),
            self._directions,
            momenta,
            moving,
            metric.warp.arrays,
            metric.arrays,
            (step_size, n_between, bool(recipe.refines), bool(rng.random() < 0.5)),
            new_stream(rng),
            state.work,
            state.report,
        )
        terms.raise_pending()
        evaluator.raise_pending()
        nodes, proposal = shared[0].copy(), metric.warp.bend(moving)
        evaluator.hold(nodes)
        change = evaluator.exact(proposal) - chain.logp - gain
        chance = 0.0 if math.isnan(change) else math.exp(min(change, 0))
        if tunes:
            self._learn(momenta.n_taken / n_sweeps)
        if rng.random() < chance:
            chain.place(proposal)
        else:
            evaluator.hold(nodes := before)
        state.proposal[:] = state.position  # warm-up needs a position that goes with the nodes
        return nodes, self._statistics(chance)

    def _learn(self, taken: Vector) -> None:
        self.n_tuned += 1
        self.strides = self.strides * np.exp((taken - _TAKEN) * 3 / math.sqrt(self.n_tuned + 3))
        self.strides = np.where(self._directions.is_real, self.strides, self.strides.clip(min=1))

    def _statistics(self, chance: float) -> Vector:
        """Also complete the report, which warm-up learns from."""
        report, row = self._chain.state.report, np.zeros(hmc.N_STATISTICS)
        report[nuts.ACCEPTANCE] *= chance
        report[nuts.END_CHANCE], row[hmc.CORRECTION] = chance, 1
        known = report[[nuts.ACCEPTANCE, nuts.N_STEPS, nuts.DIVERGED, nuts.START_ENERGY]]
        row[[hmc.ACCEPTANCE, hmc.N_STEPS, hmc.DIVERGED, hmc.ENERGY]] = known
        return row


def _steps_between(recipe: hmc.Recipe) -> int:
    return max(round(min(_BETWEEN_SWEEPS / recipe.step_size, recipe.fixed_steps)), 1)

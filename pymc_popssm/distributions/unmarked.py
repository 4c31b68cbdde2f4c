"""The animals that a robust design catches for the first time, given its expected abundances.

Animals arrive as a Poisson process and then live independently, so the numbers first caught in the
periods are independent Poisson counts. The histories are conditional on just those numbers, and the
product of the two likelihoods is that of the whole study. docs/methods/robust_design.md derives it.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.ops import Compiled
from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import log, only_if


class UnmarkedRV(Likelihood):
    """By period, the number of animals that were new; or NaN if there was no effort.

    Its parameters are by period too: the expected number present; the chance of being caught if
    present; and the transition to the next period, whose first state is "present".
    """

    title, ndim_supp = "Unmarked", 0
    #: As `Sessions.description`.
    sessions: Any = None

    def __init__(self, primary: Encounters) -> None:
        self._primary, self._sought = primary, primary.sampled.any(axis=0)
        k = len(self._sought)
        data = np.where(self._sought, np.bincount(primary.first, minlength=k), np.nan)
        super().__init__((k,), data, "int64" if self._sought.all() else "float64")

    @functools.cached_property
    def expected(self) -> Compiled:
        """The mean number that are present and unmarked as each period starts."""
        abundance, seen, transition = symbols = [placeholder("float64", v) for v in self.shapes]
        is_present = np.arange(transition.type.shape[-1]) == 0

        def period(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
            [marked], (abundance, seen, moves) = carried, rows
            unmarked = pt.maximum(abundance - marked[0], 0)
            later = ((marked + unmarked * seen * is_present)[:, None] * moves).sum(0)
            return [pt.specify_shape(later, len(is_present))], [unmarked]

        none, series = pt.constant(0.0 * is_present), [abundance, seen * self._sought, transition]
        return Compiled(symbols, recur(period, [none], series, len(self.data))[1])

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        [unmarked] = self.expected.program(*params)
        return np.where(self._sought, rng.poisson(unmarked * params[1]), np.nan)

    def terms(self, value: Variable, *params: Variable) -> Variable:
        y = pt.switch(self._sought, value, 0).astype("float64")
        mean = self.expected(*params) * params[1] * self._sought
        return only_if((y >= 0) & (params[0] >= 0), y * log(mean) - mean - pt.gammaln(y + 1))

    def _releases(self) -> tuple[Array, Array]:
        """By cohort: the number next caught in each period, and the number never caught again.
        Cohort 0 is the unmarked, and cohort t + 1 those that were released in period t."""
        (animals, when), k = np.nonzero(self._primary.seen), len(self.data)
        is_new = np.diff(animals, prepend=-1) > 0
        met = np.zeros((k + 1, k), np.int64)
        np.add.at(met, (np.where(is_new, 0, np.roll(when, 1) + 1), when), 1)
        last = when[np.roll(is_new, -1)]
        return met, np.bincount(last[~self._primary.lost] + 1, minlength=k + 1)

    def abundances(
        self, rng: np.random.Generator, unmarked: Array, seen: Array, transition: Array
    ) -> Array:
        """The numbers present given all the data, by draw and period; ``unmarked`` is `expected`.

        This is forward filtering and backward sampling, of how many of each cohort are in each
        state. Death is a last state, and the unmarked may also have just arrived.
        """
        (n, k), (met, never) = unmarked.shape, self._releases()
        moves = np.pad(transition, [(0, 0), (0, 0), (0, 1), (0, 1)])
        moves[..., -1] = np.maximum(1 - moves.sum(axis=-1), 0)
        uncaught, origins = np.zeros((n, k + 1, moves.shape[-1])), []
        for t in range(k):
            flows = uncaught[..., None] * moves[:, None, t - 1]
            # If more of the unmarked would stay than the abundance has room for, the rest are lost.
            staying = flows[:, 0, :, 0]
            room = unmarked[:, t, None] / np.maximum(staying.sum(1, keepdims=True), 1e-150)
            lost = staying * np.maximum(1 - room, 0)
            flows[:, 0, :, 0] -= lost
            flows[:, 0, :, -1] += lost
            uncaught = flows.sum(axis=2)
            uncaught[:, 0, 0] = unmarked[:, t]
            origins.append(flows.swapaxes(2, 3) / np.maximum(uncaught, 1e-300)[..., None])
            uncaught[..., 0] *= 1 - seen[:, t, None] * self._sought[t]
            uncaught[:, t + 1, 0] = 1

        def split(counts: Array, shares: Array) -> Array:
            """Without those that the shares leave over."""
            shares = np.concatenate([shares.clip(0, 1), 0 * shares[..., :1]], axis=-1)
            return rng.multinomial(counts, shares)[..., :-1]

        counts = split(never, uncaught / np.maximum(uncaught.sum(2, keepdims=True), 1e-300))
        counts[:, 0] = rng.poisson(uncaught[:, 0])
        present = np.zeros((n, k), np.int64)
        for t in reversed(range(k)):
            counts[:, t + 1] = 0  # in this period they are among those that were met
            counts[..., 0] += met[:, t]
            present[:, t] = counts[..., 0].sum(axis=1)
            counts = split(counts, origins[t]).sum(axis=2)
        return present

"""Answer a target's calls for the likelihood of the sites that it sums out."""

import math

import numpy as np

from pymc_popssm.samplers.filters.forward.filter import ForwardFilter
from pymc_popssm.samplers.filters.forward.trellis import TooLarge
from pymc_popssm.samplers.shared.conditional import Vector

#: Roughly the share of the posterior that all the narrow windows together may lose.
_NARROW_LOSS = 0.3


class SumHost:
    """A call widens the windows as far as its point needs. A point that needs too much gets a
    lower bound, and ``is_truncated`` then says so.

    `stand_in` never widens. Unless ``is_wide``, it uses any cheaper windows that `learn` gave it.
    """

    def __init__(self, forward: ForwardFilter) -> None:
        self.forward, self.is_truncated, self.widens = forward, False, False
        self._narrow, self.is_wide = ForwardFilter(forward.factors, forward.sites), False

    def __call__(self, leaves: Vector, out: Vector) -> None:
        self.leaves = leaves.copy()
        self.forward(leaves, out[:1])
        try:
            while self.widens and out[0] > -math.inf and self.forward.widen():
                self.forward(leaves, out[:1])
        except TooLarge:
            self.is_truncated = True
        self._total = out[0]

    def stand_in(self, leaves: Vector, out: Vector) -> None:
        is_wide = self.is_wide or self._narrow.trellis is None
        (self.forward if is_wide else self._narrow)(leaves, out)

    def learn(self) -> None:
        """After a call: let the narrow windows hold the bulk of the posterior at its point."""
        if self._total == -math.inf:
            return
        needed, old = self.forward.needed(_NARROW_LOSS / self.forward.windows.size), self._narrow
        if old.trellis is None:
            self._narrow = ForwardFilter(old.factors, old.sites, needed)
            self._narrow(self.leaves, np.zeros(1))
        elif (needed[0] < old.windows[0]).any() or (needed[1] > old.windows[1]).any():
            old.cover([needed, old.windows])

    def keep_windows(self) -> None:
        """Let each chain begin with the present ones."""
        self._first = self.forward.trellis, self._narrow.trellis

    def start_chain(self) -> None:
        (self.forward.trellis, self._narrow.trellis), self.is_truncated = self._first, False

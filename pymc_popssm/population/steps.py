"""Several steps between two times. The dynamics then have each step as a year of their own."""

import inspect
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_popssm.dynamics.tracing import Closure
from pymc_popssm.population.lags import is_positive_whole
from pymc_popssm.population.life_cycle import LifeCycle
from pymc_popssm.population.stages import check_size

#: Gaps between labels that agree this well are equal, as rounded twelfths of a year are.
_EVEN_GAPS = 0.02


class Steps:
    """There are ``n`` in each interval. Their ``length`` is in the units of the times, and None
    unless those are numbers that rise evenly."""

    def __init__(self, name: str, steps: Any, times: Sequence[Any]) -> None:
        if steps is not None and not is_positive_whole(steps):
            raise ValueError(
                f"Population {name!r}: `steps` must be a whole number, 1 or more, not {steps!r}."
            )
        self._were_given, self._times, self.n = steps is not None, times, int(steps or 1)
        check_size(name, len(times) * self.n)
        self.length: float | None = None
        if all(isinstance(label, numbers.Real) for label in times):
            gaps = np.diff(np.array(times, float))
            if gaps[0] > 0 and np.allclose(gaps, gaps[0], _EVEN_GAPS, 0):
                self.length = float(gaps.mean()) / self.n

    @property
    def labels(self) -> tuple[Any, ...]:
        """The times, and between them labels such as "2001 + 5/12" for errors to name."""
        n, times = self.n, self._times
        return (*(f"{t} + {i}/{n}" if i else t for t in times[:-1] for i in range(n)), times[-1])

    def arguments(
        self, transition: Any, inputs: Collection[str], closure: Closure
    ) -> dict[str, Any]:
        """Those of `dt` and `step` that the transition takes, unless inputs have those names."""
        wanted = [
            key for key in ("dt", "step") if key not in inputs and self._is_taken(transition, key)
        ]
        found = {"dt": np.float64(self.length or 1 / self.n)} if "dt" in wanted else {}
        if "step" in wanted:
            numbered = np.tile(np.arange(self.n), len(self._times) - 1)
            found["step"] = closure.add_series(pt.constant(numbered))
        return found

    def _is_taken(self, transition: Any, key: str) -> bool:
        """Unless `steps` was given, a default of the transition's own stands."""
        if isinstance(transition, LifeCycle):
            return self._were_given
        try:
            own = inspect.signature(transition).parameters.get(key)
        except ValueError:  # a built-in has no signature
            return False
        return own is not None and (self._were_given or own.default is own.empty)

"""Several steps between two times. The dynamics then have each step as a year of their own."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_popssm.population.life_cycle import LifeCycle


def step_length(times: Sequence[Any], steps: int) -> float | None:
    """In the units of the times, if those are numbers that rise evenly."""
    if not all(isinstance(label, numbers.Real) for label in times):
        return None
    gaps = np.diff(np.array(times, float))
    return float(gaps.mean()) / steps if gaps[0] > 0 and np.allclose(gaps, gaps[0], 1e-3) else None


def step_labels(times: Sequence[Any], steps: int) -> tuple[Any, ...]:
    """The times, and between them labels such as "2001 + 5/12" for errors to name."""
    within = (f"{t} + {i}/{steps}" if i else t for t in times[:-1] for i in range(steps))
    return (*within, times[-1])


def takes(transition: Callable[..., Any], name: str, has_steps: bool) -> bool:
    """Whether to pass it `dt` or `step`. Unless `steps` was given, a default of its own stands."""
    if isinstance(transition, LifeCycle):
        return has_steps
    try:
        parameter = inspect.signature(transition).parameters.get(name)
    except ValueError:  # a built-in has no signature
        return False
    return parameter is not None and (has_steps or parameter.default is parameter.empty)

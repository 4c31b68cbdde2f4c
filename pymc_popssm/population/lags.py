"""A stage's earlier values, held in the state as a history that shifts by one at every step."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_popssm.compile.graphs import is_random
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.dynamics import history_name
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.population.labelling import Labelling

Shape = tuple[int, ...]


class BeyondLags(ValueError):
    """A stage was read further ``back`` than its history goes."""

    def __init__(self, message: str, stage: str = "", back: int = 0) -> None:
        super().__init__(message)
        self.stage, self.back = stage, back


def lagged_value(
    population: str, stage: str, lag: Any, now: Variable, history: Variable | None
) -> Variable:
    """``n[stage, lag]``. A list of lags gives a first axis."""
    lags = np.asarray(lag)
    if lags.dtype.kind not in "iu" or lags.ndim > 1 or not lags.size or lags.max() > 0:
        raise ValueError(
            f"Population {population!r}: in `n[{stage!r}, lag]` the lag must be zero or a negative "
            f"whole number, or a list of those, not {lag!r}. For a site, write `n[{stage!r}][i]`."
        )
    back, n_earlier = -int(lags.min()), 0 if history is None else history.type.shape[0]
    if back > n_earlier:
        raise BeyondLags(
            f"Population {population!r} does not hold `n[{stage!r}, {-back}]` here. That needs "
            f"`lags={{{stage!r}: {back + 1}}}`, which counts `n[{stage!r}]` itself.",
            stage,
            back,
        )
    if not lags.ndim:
        return pt.specify_shape(history[-back], now.type.shape) if back else now  # type: ignore[index]
    values = now[None] if history is None else pt.concatenate([history, now[None]])
    return pt.specify_shape(values[n_earlier + lags], (len(lags), *now.type.shape))


def shifted(history: Variable, now: Variable) -> Variable:
    return pt.specify_shape(pt.concatenate([history[1:], now[None]]), history.type.shape)


class Lags:
    """How many values of some stages a population holds, counting the present one.

    ``first`` is the first label of ``time``, and ``dt`` a step's length, if time is in numbers.
    """

    def __init__(self, name: str, lags: Any, time: str, first: Any, dt: float | None) -> None:
        lags = {} if lags is None else lags
        if not isinstance(lags, Mapping) or not all(map(is_positive_whole, lags.values())):
            raise ValueError(
                f"Population {name!r}: `lags` must be a dict from stages to whole numbers of one "
                f"or more, such as {{'adult': 3}}, not {lags!r}."
            )
        self._name, self._time, self._first, self._dt = name, time, first, dt
        self._asked = {stage: int(n) for stage, n in lags.items()}
        #: The number held, for each stage whose one initial value stands for all of them.
        self._spread: dict[str, int] = {}

    def __contains__(self, stage: str) -> bool:
        return stage in self._asked

    def check(self, stages: Sequence[str]) -> None:
        strays = [stage for stage in self._asked if stage not in stages]
        if strays:
            raise ValueError(f"Population {self._name!r}: `lags` names no stage: {strays[0]!r}.")

    def matched(self, what: str, value: Any, labelling: Labelling, stage: str) -> Any:
        """A labelled initial value as an array, with its times first."""
        if not isinstance(value, labels.LABELLED) or not value.ndim:
            return labelling.matched(what, value)
        layout = labelling.layouts.get(stage, ())
        axes = labels.unpacked(what, value, layout)[1]
        named = [axis for axis in axes if axis.name == self._time]
        if len(axes) <= len(layout) and not named:
            by_site = labelling.matched(what, value)
            return np.expand_dims(by_site, tuple(range(1 + len(layout) - by_site.ndim)))
        if self._dt is None and not labels.is_default((named or axes)[0]):
            raise ValueError(
                f"{what} has labels, but those before {self._time!r} begins are known only if it "
                "is in numbers. Pass its `.to_numpy()`, oldest first."
            )
        n, lengths = self._asked[stage], [len(axis) for axis in named or axes]
        if lengths[0] == n + 1 or (n not in lengths and n + 1 in lengths):
            n += 1
        earlier = np.arange(n) if self._dt is None else self._first + self._dt * np.arange(1 - n, 1)
        return labelling.matched(what, value, Dim(self._time, earlier.tolist()))

    def laid_out(
        self, owner: str, stage: str, value: Variable, given: Shape, declared: Shape | None
    ) -> tuple[Variable, Shape]:
        """An initial value of this ``given`` shape, and the shape that it is to be spread over: the
        values held, oldest first, and then the stage's own. One more than was asked for will do."""
        n, own = self._asked[stage], given[1:] if declared is None else declared
        has_times = len(given) == len(own) + 1
        may_be_times = bool(given) and given[0] > 1 and given[0] in (n, n + 1)
        is_drawn = any(map(is_random, ancestors([value])))
        if may_be_times and has_times:
            return value, (given[0], *own)
        if may_be_times and len(given) == 1 and given != own[-1:] and not is_drawn:
            return pt.shape_padright(value, len(own)), (given[0], *own)
        is_one = given[0] == 1 if has_times else len(given) <= len(own) and not may_be_times
        if is_one and (n == 1 or not is_drawn or is_random(value)):
            return value, (self._spread.setdefault(stage, n), *own)
        raise ValueError(
            f"{owner} gives stage {stage!r} the shape {given}, but with `lags={{{stage!r}: {n}}}` "
            f"it needs {(n, *own)}: {n} values, oldest first and ending with the first "
            f"{self._time}'s. A single number or draw, or a first axis of length one, stands for "
            "all of them." + " If its first axis is sites, declare `dims`." * (declared is None)
        )

    def split(self, stages: Mapping[str, Variable], shapes: dict[str, Shape]) -> dict[str, Any]:
        """The first state: the stages, and then their histories. ``shapes`` follows suit."""
        state = dict(stages)
        for stage in filter(self.__contains__, stages):
            n, *own = shapes[stage]
            state[stage], shapes[stage] = stages[stage][-1], tuple(own)
            if n > 1:
                state[history_name(stage)] = stages[stage][:-1]
                shapes[history_name(stage)] = (n - 1, *own)
        return state

    def lengthen(self, fault: BeyondLags) -> bool:
        """Hold one more value, if `lags` was meant to count only the earlier ones and the initial
        value leaves that open."""
        if not fault.back == self._asked.get(fault.stage) == self._spread.get(fault.stage):
            return False
        self._spread[fault.stage] += 1
        return True


def is_positive_whole(number: Any) -> bool:
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    return is_number and number >= 1 and number % 1 == 0

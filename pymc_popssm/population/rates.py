"""The kinds of rate that a process takes."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Constant, Variable

from pymc_popssm.population.labelling import Labelling


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Rule:
    """A decision that is made in each year of a forecast, from what has been seen so far.

    It is given to `forecast` as an input's value, or as the rate of a scenario's process.

    Parameters
    ----------
    decide : callable
        Plain NumPy or xarray code. ``decide(past)`` returns the value that takes this year to the
        next: one number, one year's values, or shape (chain, draw, ...). ``past`` maps the names of
        streams, stages, inputs and yearly variables to DataArrays of shape (chain, draw, years so
        far, ...), which are real and then simulated; and those of parameters to their draws. Its
        dim of years is the population's ``time``, and each array is a copy.

    Examples
    --------
    A tenth of the last index, but within 20% of last year's catch:

    >>> def quota(past):
    ...     last = past["catch"].isel(year=-1)
    ...     return (0.1 * past["index"].isel(year=-1)).clip(0.8 * last, 1.2 * last)
    >>> ps.Rule(quota)
    Rule(quota)
    """

    decide: Callable[[Mapping[str, Any]], Any]

    def __post_init__(self) -> None:
        if not callable(self.decide):
            raise TypeError(f"A Rule takes a function of the past, not {self.decide!r}.")

    def __repr__(self) -> str:
        return f"Rule({describe(self.decide)})"


@dataclasses.dataclass(frozen=True)
class Year:
    """What a process may consult besides the animals in front of it.

    Attributes
    ----------
    start : dict
        The stages as they were before the year's first process.
    inputs : dict
        This year's row of each of the population's inputs.
    """

    start: Mapping[str, Variable]
    inputs: Mapping[str, Variable]
    _labelling: Labelling = dataclasses.field(default_factory=Labelling, repr=False)

    def value(self, rate: "Rate", stage: str | None = None, *, is_matrix: bool = False) -> Variable:
        """This year's value of a rate.

        A rate is a number or tensor, the name of an input, a density-dependent rate, or a
        function ``rate(n, **inputs)`` of the stages at the start of the year and of whichever
        inputs it names. A pandas or xarray object is matched to the stages' dims by its labels.

        In a forecast's scenario it may also be a `Rule`, or have a row for each future year. Those
        take their dims from the ``stage`` that the rate is for, with the last one twice if the rate
        ``is_matrix``. With no stage, a rule gives one number.
        """
        if isinstance(rate, Rule):
            raise ValueError(
                "A Rule acts only in a forecast. Name an input as this rate, and give the rule "
                "under that name in a scenario."
            )
        if isinstance(rate, str):
            if rate not in self.inputs:
                raise ValueError(
                    f"The rate {rate!r} is not among the population's inputs {list(self.inputs)}."
                )
            return self.inputs[rate]
        if isinstance(rate, _DensityDependence):
            density = pt.add(0, 0, *(self.start[stage] for stage in names(rate.stages)))
            maximum, strength = (self.value(v, stage) for v in (rate.maximum, rate.strength))
            return maximum * rate._decline(strength * density)
        if callable(rate) and not isinstance(rate, Variable):
            accepted = inspect.signature(rate).parameters
            takes_all = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
            wanted = {k: v for k, v in self.inputs.items() if takes_all or k in accepted}
            rate = rate(self.start, **wanted)
        return pt.as_tensor_variable(self._labelling.matched("A rate", rate))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _DensityDependence:
    maximum: "Rate"
    strength: "Rate"
    stages: str | Sequence[str]

    _formula: ClassVar[str]

    def _decline(self, crowding: Variable) -> Variable:
        raise NotImplementedError

    def __repr__(self) -> str:
        stages = list(map(str, names(self.stages)))
        density = stages[0] if len(stages) == 1 else f"({' + '.join(stages)})"
        return self._formula.format(describe(self.maximum), describe(self.strength), density)


class BevertonHolt(_DensityDependence):
    """The rate ``maximum / (1 + strength * N)``.

    Parameters
    ----------
    maximum, strength : rate
        The rate in an empty habitat, and the effect of one animal.
    stages : str or list of str
        The stages whose sum, at the start of the year, is N.

    Examples
    --------
    >>> ps.BevertonHolt(0.8, 0.001, "pups")
    0.8 / (1 + 0.001 * pups)
    """

    _formula = "{} / (1 + {} * {})"

    def _decline(self, crowding: Variable) -> Variable:
        return 1 / (1 + crowding)


class Ricker(_DensityDependence):
    """The rate ``maximum * exp(-strength * N)``, with the parameters of `BevertonHolt`."""

    _formula = "{} * exp(-{} * {})"

    def _decline(self, crowding: Variable) -> Variable:
        return pt.exp(-crowding)


Rate: TypeAlias = ArrayLike | Variable | str | _DensityDependence | Rule | Callable[..., Any]


def names(stages: str | Sequence[str]) -> list[str]:
    """A pair such as ``("adult", -2)`` is one stage, at a lag."""
    is_lag = isinstance(stages, tuple) and len(stages) == 2 and isinstance(stages[1], Integral)
    return [stages] if isinstance(stages, str) or is_lag else list(stages)  # type: ignore[list-item]


def describe(value: Any) -> str:
    """A short description of a rate, or of any other setting of a process."""
    if isinstance(value, Constant):
        value = value.data
    if isinstance(value, Variable):
        return value.name or "<expression>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {describe(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(describe, value)) + "]"
    if isinstance(value, np.ndarray) and value.ndim:
        return describe(value.tolist()) if value.size <= 6 else f"<array {value.shape}>"
    if isinstance(value, float | np.ndarray):
        return f"{value:g}"
    if callable(value):
        return getattr(value, "__name__", "<function>").replace("<lambda>", "<function>")
    return str(value)

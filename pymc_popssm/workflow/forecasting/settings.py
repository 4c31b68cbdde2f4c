"""The ways to set a future value: numbers, a function of what it would have been, or a rule.

Inside a forecast, an array has one axis of draws, which is its first. Users see chains and draws.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.labels import LABELLED, Dim, dims_of, matched
from pymc_popssm.dynamics.structure import is_constant
from pymc_popssm.population.rates import Rule

Array = NDArray[Any]
#: A value in each future year, of which the first is 1.
ByYear = Callable[[int], Array]
#: What a scenario sets: the symbol of an input's row, or a model variable; and its axis of years.
Target = tuple[Variable, int | None]
#: All that is known so many years after the fit.
LookBack = Callable[[int], Mapping[str, xr.DataArray]]

_BY_RULE = "to set it from stages or surveys, use a `ps.Rule`"


class Unknown(ValueError):
    """Something has no known future. The message says what."""


class NotYet(Unknown):
    """It waits for a rule's decision."""


class _Values(xr.DataArray):
    """What a user's function is given. Unlike a plain DataArray, it works in `pm.math`."""

    __slots__ = ()


@_compat.register_conversion(_Values)
def _as_tensor(values: _Values, *args: Any, **kwargs: Any) -> Variable:
    return pt.as_tensor_variable(values.to_numpy(), *args, **kwargs)


class Frame:
    """Takes a forecast's arrays to labelled ones, and back. ``leading`` has its chains and draws,
    and ``sites`` names the stages' dims."""

    def __init__(
        self, model: pm.Model, leading: xr.Dataset, sites: Sequence[str], n_years: int
    ) -> None:
        self.n_years = n_years
        self.leading = [Dim(dim, leading[dim].values) for dim in ("chain", "draw")]
        self.dims = {dim.name: dim for dim in dims_of(model.coords)}
        self._sites = [self.dims[name] for name in dict.fromkeys(sites) if name in self.dims]

    def labelled(self, values: Array, dims: Sequence[Dim | str]) -> xr.DataArray:
        """It shares no memory with the values, so users may write into it."""
        names = [dim if isinstance(dim, str) else dim.name for dim in dims]
        known = [self.dims.get(dim) if isinstance(dim, str) else dim for dim in dims]
        coords = {d.name: pd.Index(list(d.labels), tupleize_cols=False) for d in known if d}
        array = np.array(values).reshape(*map(len, self.leading), *values.shape[1:])
        return _Values(array, coords, ["chain", "draw", *names])

    def array(
        self, what: str, value: Any, dims: Sequence[Dim | str], shape: tuple[int, ...]
    ) -> Array:
        """A copy with the draws first, and then this shape. A label that a table lacks is NaN."""
        full, is_labelled = (*map(len, self.leading), *shape), isinstance(value, LABELLED)
        known = [self.dims.get(dim) if isinstance(dim, str) else dim for dim in dims]
        if isinstance(value, xr.DataArray) and ("draw" in value.dims or value.ndim == len(full)):
            known = [*self.leading, *known]
        if isinstance(value, pd.DataFrame) and value.shape[1] == len(known) == 1:
            value = value.iloc[:, 0]
        if isinstance(value, Variable):  # as `pm.math` gives
            if not is_constant(value):
                raise ValueError(
                    f"{what} must be numbers, not a tensor of the model. To change a value, give a "
                    "function of what it would have been, such as `lambda x: 1.2 * x`."
                )
            value = Evaluator()(value)
        others = list(self.dims.values())
        value = matched(what, value, known, likely=self._sites, others=others, gaps=True)
        try:
            array = np.ma.filled(np.ma.array(value, float, copy=True), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"{what} must be numbers, not a {type(value).__name__}.") from None
        lengths = zip(array.shape[::-1], full[::-1], strict=False)
        fits = is_labelled and array.ndim <= len(known) and all(n in (1, k) for n, k in lengths)
        is_by_year = bool(dims) and isinstance(dims[0], Dim)
        if not fits and array.shape not in ((), shape[is_by_year:], shape, full):
            raise ValueError(
                f"{what} must be one number, or one year's values, or have shape {shape} or "
                f"{full}; it has shape {array.shape}."
                if is_by_year
                else f"{what} must be one number, or have shape {shape}, or {full} for the chains "
                f"and draws; it has shape {array.shape}."
            )
        return np.broadcast_to(array, full).reshape(-1, *shape)


@dataclasses.dataclass
class Slot:
    """What a name stands for: the labels of its future ``years``, and one year's dims and shape.
    ``time`` is the dim of its population's years.

    Its first value takes the place of a fitted one if it has a ``lead`` of one. A rule decides each
    value after the year before it, or ``delay`` years later.
    """

    name: str
    time: str
    years: Dim
    dims: Sequence[str]
    shape: tuple[int, ...]
    lead: int = 0
    delay: int = 0
    may_be_negative: bool = True


class Setting:
    """A slot's future. It takes the place of the ``earlier`` setting, or else of the model's."""

    def __init__(self, value: Any, slot: Slot, frame: Frame, earlier: "Setting | None") -> None:
        self.slot, self._value, self._frame, self._earlier = slot, value, frame, earlier
        self.is_read = False

    def at(self, year: int, own: ByYear) -> Array:
        """``own`` has what the model says of each year."""
        self.is_read = True
        slot, values = self.slot, self._at(year, own)
        if not np.isfinite(values).all():
            raise Unknown(self._fault(slot.years.labels[year - 1]))
        if not slot.may_be_negative and (values < 0).any():
            raise ValueError(
                f"The number for {slot.name!r} is negative in {slot.years.labels[year - 1]}. To "
                "release none in that case, use `np.maximum(number, 0)`."
            )
        return values

    def _at(self, year: int, own: ByYear) -> Array:
        raise NotImplementedError

    def _fault(self, label: Any) -> str:
        return f"the future of {self.slot.name!r} has no number for {label}"

    def _by_year(self, what: str, value: Any, years: Dim) -> Array:
        slot = self.slot
        return self._frame.array(what, value, [years, *slot.dims], (len(years), *slot.shape))


class Given(Setting):
    """Numbers. Those that have no axis of years hold beyond the forecast too, and a slot with a
    lead may be given that one year more."""

    def __init__(self, value: Any, slot: Slot, frame: Frame, earlier: Setting | None) -> None:
        super().__init__(value, slot, frame, earlier)
        what = f"The future of {slot.name!r}"
        try:
            self._values = self._by_year(what, value, first(slot.years, frame.n_years))
        except ValueError:
            if not slot.lead or not (
                isinstance(value, LABELLED) or len(slot.years) in np.shape(value)
            ):
                raise
            self._values = self._by_year(what, value, slot.years)
        if np.isinf(self._values).any() or (
            np.isnan(self._values).any() and not isinstance(value, LABELLED)
        ):
            raise ValueError(f"{what} holds NaN or infinity, but must be numbers.")
        self._lasts = not isinstance(value, LABELLED) and np.ndim(value) <= len(slot.shape)

    def _at(self, year: int, own: ByYear) -> Array:
        n_years = self._values.shape[1]
        if year > n_years and not self._lasts:
            raise Unknown(f"the future of {self.slot.name!r} ends a year too soon for it")
        return self._values[:, min(year, n_years) - 1]


class Changed(Setting):
    """A function of all the future years. Any that depend on stages yet to come are NaN, and it is
    called again when those are known."""

    def __init__(self, value: Any, slot: Slot, frame: Frame, earlier: Setting | None) -> None:
        super().__init__(value, slot, frame, earlier)
        self._before: list[Array] = []
        self._after: dict[int, Array] = {}

    def _at(self, year: int, own: ByYear) -> Array:
        n_years, before = self._frame.n_years, self._before
        if year in self._after:
            return self._after[year]
        try:
            for later in range(len(before) + 1, max(year, n_years) + 1):
                before.append(self._earlier.at(later, own) if self._earlier else own(later))
        except Unknown as why:
            if len(before) < year:
                raise type(why)(f"{why}, so a function has nothing to change; {_BY_RULE}") from None
        skipped = max(year - n_years, 0)  # a result may need one year more
        rows = before[skipped:]
        rows += [np.full(rows[0].shape, np.nan)] * (n_years - len(rows))
        years = Dim(self.slot.time, self.slot.years.labels[skipped : skipped + n_years])
        argument = self._frame.labelled(np.stack(rows, 1, dtype=float), [years, *self.slot.dims])
        what = f"The function for {self.slot.name!r}"
        try:
            result = self._value(argument)
        except Exception as error:
            error.add_note(
                f"{what} was given what it would have been, as a DataArray of sizes "
                f"{dict(argument.sizes)}, for NumPy or xarray code; {_BY_RULE}."
            )
            raise
        after = self._by_year(f"{what} gives a value that", result, years)
        for known in range(skipped, len(before)):
            self._after.setdefault(known + 1, after[:, known - skipped])
        return self._after[year]

    def _fault(self, label: Any) -> str:
        return f"the function for {self.slot.name!r} gives NaN or infinity for {label}"


class Ruled(Setting):
    """A rule's decisions, each of which is made once."""

    def __init__(self, value: Rule, slot: Slot, frame: Frame, look_back: LookBack) -> None:
        super().__init__(value, slot, frame, None)
        self._look_back, self._is_deciding = look_back, False
        self._decisions: list[Array] = []

    def _at(self, year: int, own: ByYear) -> Array:
        slot, what = self.slot, f"The rule for {self.slot.name!r}"
        while len(self._decisions) < year:
            if self._is_deciding:
                raise NotYet(f"{slot.name!r} is still to be decided")
            past = self._look_back(len(self._decisions) + slot.delay)
            self._is_deciding = True
            try:
                result = self._value.decide(past)
            finally:
                self._is_deciding = False
            value = self._frame.array(f"{what} gives a value that", result, slot.dims, slot.shape)
            self._decisions.append(value)
        return self._decisions[year - 1]

    def _fault(self, label: Any) -> str:
        return (
            f"the rule for {self.slot.name!r} gives NaN or infinity for {label}; a year that had "
            "no survey is NaN in `past`"
        )


def first(years: Dim, n: int) -> Dim:
    return Dim(years.name, years.labels[:n], [first(alias, n) for alias in years.aliases])


def setting_of(values: Sequence[Any], slot: Slot, frame: Frame, look_back: LookBack) -> Setting:
    """From each of the values that a name was given in turn."""
    setting: Any = None
    for value in values:
        if isinstance(value, Rule):
            setting = Ruled(value, slot, frame, look_back)
        elif callable(value):
            setting = Changed(value, slot, frame, setting)
        else:
            setting = Given(value, slot, frame, setting)
    return setting

"""Match a pandas or xarray object to the dims that its axes stand for, by label.

Only what has no labels counts by position: an array, a list, a tensor or a default index.
"""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_popssm.io.years import are_calendar, times_of

LABELLED = pd.Series, pd.DataFrame, xr.DataArray
Places = NDArray[np.int64]

_NUMBER = re.compile(r"(?:(?:x|y|yr|year)[ ._]?(?=\d{4}$))?([-+]?\d+(\.\d*)?)", re.I)
_SEASON = re.compile(r"(\d{4}) ?[-/_.\u2013] ?(\d{4}|\d\d)")
_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d\d([ T][\d:.]+)?)?")
_BY_POSITION = "To count by position instead, pass its `.to_numpy()`."


@dataclasses.dataclass(frozen=True)
class Dim:
    """What an axis stands for. ``aliases`` label the same places in other ways, as the years in
    which intervals start and end do.

    ``borrowed`` labels are those of another argument, and not of the model. A default index is
    aligned with them as pandas would do it, and an axis that has none of them in another place
    counts by position.
    """

    name: str
    labels: Sequence[Any]
    aliases: Sequence["Dim"] = ()
    borrowed: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def names(self) -> list[str]:
        return [each.name for each in (self, *self.aliases)]


def dims_of(coords: Mapping[str, Any]) -> list[Dim]:
    """Those of a model's coordinates that have labels."""
    return [Dim(name, labels) for name, labels in coords.items() if labels is not None]


def matched(
    what: str,
    value: Any,
    dims: Sequence[Dim | None] = (),
    *,
    likely: Sequence[Dim] = (),
    others: Sequence[Dim] = (),
    gaps: bool = False,
) -> Any:
    """A labelled object as an array, in the order of its dims. Anything else as it is.

    Parameters
    ----------
    what : str
        How an error names the value.
    dims : list of Dim or None
        What the first axes of the result stand for. The object's may come in any order, and each
        level of a MultiIndex may be one. If it has too few, the others get length one.
    likely, others : list of Dim
        For further axes, and for None: see `dims_for`.
    gaps : bool
        Whether labels may be left out, as in data. They become NaN, and a label that the dim lacks
        may be there if it has only NaN.
    """
    if not isinstance(value, LABELLED):
        return value
    array, axes = unpacked(what, value, [*(d for d in dims if d is not None), *likely])
    slots = slots_of(axes, [*dims, *[None] * (len(axes) - len(dims))])
    found = [dims[slot] if slot < len(dims) else None for slot in slots]
    unknown = [axis for axis, dim in zip(axes, found, strict=True) if dim is None]
    guessed = iter(dims_for(what, unknown, likely, others))
    for i, (axis, given) in enumerate(zip(axes, found, strict=True)):
        dim = next(guessed) if given is None else given
        if dim is not None:
            array = _along(what, array, i, axis, dim, gaps)
    absent = [slot for slot in range(min(slots, default=0), len(dims)) if slot not in slots]
    array = array.transpose(np.argsort(slots))
    return np.expand_dims(array, tuple(slot - min(slots) for slot in absent)) if slots else array


def further_axes(
    what: str, value: Any, dims: Sequence[Dim], likely: Sequence[Dim]
) -> list[pd.Index]:
    """The axes of a labelled object that are left once these dims have theirs."""
    axes = unpacked(what, value, [*dims, *likely])[1]
    slots = slots_of(axes, [*dims, *[None] * (len(axes) - len(dims))])
    return [axes[i] for i in np.argsort(slots)[len(dims) :]]


def dims_for(
    what: str, axes: Sequence[pd.Index], likely: Sequence[Dim], others: Sequence[Dim]
) -> list[Dim | None]:
    """The dim that each axis stands for, where the caller cannot know.

    That is the dim of its name, or else one that shares its labels, or else a ``likely`` one of
    its length that no other axis stands for. Small numbers label too many things to point to one
    of the ``others``.
    """
    found = [_pointed_to(what, axis, likely, others) for axis in axes]
    free = [d for d in likely if not d.borrowed and not any(d is taken for taken in found)]
    for i, axis in enumerate(axes):
        if found[i] is None and not is_default(axis):
            found[i] = next((dim for dim in free if len(dim) == len(axis)), None)
    return found


def _pointed_to(
    what: str, axis: pd.Index, likely: Sequence[Dim], others: Sequence[Dim]
) -> Dim | None:
    own = [d for d in likely if not d.borrowed or (len(d) == len(axis) and not is_default(axis))]
    others = [dim for dim in others if len(dim) == len(axis)]
    for dim in [*own, *others]:
        if axis.name == dim.name:
            return dim
    others = [dim for dim in others if is_distinctive(dim.labels)]
    for group in (own, others):
        found = _with_all_labels(what, axis, group)
        if found is not None:
            return found
    best = max([*own, *others], key=lambda dim: _share(axis, dim), default=None)
    return best if not is_default(axis) and _share(axis, best) else None


def _with_all_labels(what: str, axis: pd.Index, dims: Sequence[Dim]) -> Dim | None:
    """A dim that has just the axis's labels. Any others that have them must agree on the order."""
    found = [(dim, places(axis, dim.labels)) for dim in dims if len(dim) == len(axis)]
    whole = [(dim, at) for dim, at in found if (at >= 0).all()]
    if len({tuple(at) for _, at in whole}) > 1:
        raise ValueError(
            f"{what} has labels that could be those of {[dim.name for dim, _ in whole]}. Name "
            f"its axis after one of them, with `.rename_axis`. {_BY_POSITION}"
        )
    return whole[0][0] if whole else None


def places(labels: Iterable[Any], known: Iterable[Any]) -> Places:
    """Where each label lies among the known ones, or -1.

    2001, 2001.0, "2001" and a date in 2001 are one year, and "7" is site 7.
    """
    given, known = list(labels), list(known)
    best = np.full(len(given), -1)
    for theirs, ours in _spellings(given, known):
        place = {label: i for i, label in enumerate(ours)}
        if len(place) == len(known):
            found = np.array([place.get(label, -1) for label in theirs], np.int64)
            best = found if (found >= 0).sum() > (best >= 0).sum() else best
        if (best >= 0).all():
            break
    return best


def is_default(axis: pd.Index) -> bool:
    """Whether an axis only numbers its rows, as pandas does for one that was given no labels."""
    unnamed = axis.name is None or isinstance(axis.name, _NameAlone)
    return unnamed and axis.dtype.kind in "iu" and np.array_equal(axis, np.arange(len(axis)))


def unpacked(what: str, value: Any, dims: Sequence[Dim] = ()) -> tuple[Any, list[pd.Index]]:
    """A labelled object's array and axes. A MultiIndex becomes an axis for each of its levels,
    unless one of the dims is labelled by tuples."""
    if isinstance(value, xr.DataArray):
        indexes = value.indexes
        return value.to_numpy(), [
            indexes[d].to_flat_index().rename(d)
            if d in indexes
            else pd.RangeIndex(n, name=_NameAlone(d))
            for d, n in value.sizes.items()
        ]
    array, axes = value.to_numpy(), []
    by_tuples = any(isinstance(label, tuple) for dim in dims for label in dim.labels[:1])
    for axis in value.axes:
        if axis.nlevels == 1 or by_tuples or not dims:
            axes.append(axis.to_flat_index())
            continue
        _refuse_repeats(what, axis, axis.duplicated())
        levels = [axis.get_level_values(i) for i in range(axis.nlevels)]
        # A level such as the "count" that `pivot` puts over every column is no axis.
        levels = [v for v in levels if v.nunique() > 1 or any(_share(v, d) for d in dims)]
        uniques = [level.unique() for level in levels]
        shape = [len(level) for level in uniques]
        cells = [u.get_indexer(level) for u, level in zip(uniques, levels, strict=True)]
        source = np.full(shape, -1)
        source[tuple(cells)] = np.arange(len(axis)) if cells else 0
        array = _taken(array, source, len(axes))
        axes += uniques
    return array, axes


def shown(label: Any) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label)


def span(dim: Dim) -> str:
    """The labels of a dim, for an error."""
    texts = [shown(label) for label in dim.labels]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "...", *texts[-2:]])


class _NameAlone(str):
    """The name of an xarray dim that has no coordinate."""


def _plain(label: Any) -> Any:
    """A number or a date as such, however it is written."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, str):
        label = label.strip()
        number = _NUMBER.fullmatch(label)
        if number:
            label = float(number[1]) if number[2] else int(number[1])
        elif _DATE.fullmatch(label):
            label = pd.to_datetime(label, errors="coerce")
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).tz_localize(None)
    if isinstance(label, float | np.floating) and label % 1:
        return float(f"{label:.12g}")  # 0.1 + 0.2 is day 0.3
    return label


def normal_form(labels: Sequence[Any]) -> list[Any]:
    """Only the whole list tells the season 2000-01 from the month."""
    seasons = [_SEASON.fullmatch(v.strip()) if isinstance(v, str) else None for v in labels]
    if all(found and (int(found[2]) - int(found[1])) % 100 == 1 for found in seasons):
        return [f"season {found[1]}" for found in seasons if found]
    return [_plain(label) for label in labels]


def _spellings(given: list[Any], known: list[Any]) -> Iterator[tuple[list[Any], list[Any]]]:
    """Both lists in each form in which they may agree, the most literal first."""
    yield given, known
    theirs, ours = normal_form(given), normal_form(known)
    yield theirs, ours
    if any(isinstance(label, pd.Timestamp) for label in (*theirs, *ours)):
        # A date stands for its year or its month, if those are what the known labels count.
        yield _coarse(theirs, "Y"), _coarse(ours, "Y")
        yield _coarse(theirs, "M"), _coarse(ours, "M")
    if given and all(isinstance(label, str) for label in given):
        # `read_table` names the columns of several values by site "pups_a", "pups_b" and so on.
        for prefix in (given[0][: mark.end()] for mark in re.finditer("_", given[0])):
            if all(label.startswith(prefix) for label in given):
                yield normal_form([label.removeprefix(prefix) for label in given]), ours


def _coarse(labels: list[Any], unit: str) -> list[Any]:
    periods = [v.to_period(unit) if isinstance(v, pd.Timestamp) else v for v in labels]
    return [v.year if unit == "Y" and isinstance(v, pd.Period) else v for v in periods]


def is_distinctive(labels: Iterable[Any]) -> bool:
    """Whether these are names, dates or calendar years, which two dims seldom share by chance."""
    plain = normal_form(list(itertools.islice(labels, 2)))
    are_numbers = all(isinstance(label, int | float | np.number) for label in plain)
    return not are_numbers or are_calendar(np.array(plain))


def _share(axis: pd.Index, dim: Dim | None) -> float:
    """How many of an axis's labels the dim has, from zero to one."""
    if dim is None or not len(axis):
        return 0.0
    return max((places(axis, each.labels) >= 0).mean() for each in (dim, *dim.aliases))


def slots_of(axes: Sequence[pd.Index], dims: Sequence[Dim | None]) -> tuple[int, ...]:
    """The dim of each axis. They are in order unless their names or their labels say otherwise."""
    if len(dims) < 2:
        return tuple(range(len(axes)))
    shares = np.array([[0 if is_default(a) else _share(a, d) for d in dims] for a in axes])
    names = [[] if d is None else d.names for d in dims]

    def evidence(slots: Sequence[int]) -> tuple[int, bool, float]:
        pairs = list(enumerate(slots))
        return (
            sum(axes[i].name in names[slot] for i, slot in pairs),
            all(shares[i, slot] == 1 for i, slot in pairs),
            sum(shares[i, slot] for i, slot in pairs if is_distinctive(axes[i])),
        )

    last = tuple(range(len(dims) - len(axes), len(dims)))
    return max([last, *itertools.permutations(range(len(dims)), len(axes))], key=evidence)


def _along(what: str, array: Any, i: int, axis: pd.Index, dim: Dim, gaps: bool) -> Any:
    """The array with its axis ``i`` in the order of the dim."""
    readings = dim, *dim.aliases
    if any(len(axis) == len(each) and list(axis) == list(each.labels) for each in readings):
        return array
    found = max((places(axis, each.labels) for each in readings), key=lambda at: (at >= 0).sum())
    is_whole = len(axis) == len(dim) and (found >= 0).all()
    if is_default(axis):
        if isinstance(axis.name, _NameAlone) or not is_whole:
            return array
        if isinstance(axis, pd.RangeIndex) and not dim.borrowed and (np.diff(found) < 0).any():
            raise ValueError(
                f"{what} has the default index 0 to {len(axis) - 1}, and {dim.name!r} has those "
                f"labels in another order: {span(dim)}. To match them, pass its "
                f"`.rename_axis({dim.name!r})`. {_BY_POSITION}"
            )
    if len(axis) == len(dim) == 1 and axis.name is None and np.isnan(times_of(axis)).all():
        return array  # the column "count" of a table of one site
    are_years = are_calendar(times_of(axis)) and are_calendar(times_of(dim.labels))
    is_in_place = (found < 0) | ((found == np.arange(len(axis))) & (len(axis) == len(dim)))
    if dim.borrowed and is_in_place.all() and not are_years and axis.name not in dim.names[1:]:
        return array
    _refuse_repeats(what, dim.labels, pd.Index(list(dim.labels)).duplicated(), dim.name)
    _refuse_repeats(what, axis, pd.Index(found).duplicated() & (found >= 0))
    is_stray = found < 0
    if gaps and not is_stray.all():
        is_stray &= ~pd.isna(np.moveaxis(array, i, 0)).reshape(len(axis), -1).all(axis=1)
    if is_stray.any():
        raise ValueError(
            f"{what} has {span(Dim('', axis[is_stray]))} among its labels, but {dim.name!r} has "
            f"{span(dim)}. Relabel it, or select what belongs with `.loc`. {_BY_POSITION}"
        )
    source = np.full(len(dim), -1)
    source[found[found >= 0]] = np.flatnonzero(found >= 0)
    if not gaps and (source < 0).any():
        absent = Dim("", [dim.labels[j] for j in np.flatnonzero(source < 0).tolist()])
        raise ValueError(f"{what} has nothing for {span(absent)} of {dim.name!r}, but needs all.")
    return _taken(array, source, i)


def _taken(array: Any, source: Places, axis: int) -> Any:
    """With NaN where the source is -1."""
    if (source < 0).any():
        shape = *array.shape[:axis], 1, *array.shape[axis + 1 :]
        array = np.concatenate([array, np.full(shape, np.nan)], axis)
    return array.take(source, axis)


def _refuse_repeats(what: str, labels: Any, is_repeat: Any, dim: str | None = None) -> None:
    if is_repeat.any():
        label = shown(labels[int(is_repeat.argmax())])
        if dim is not None:
            raise ValueError(f"{what} cannot be matched to {dim!r}, which has {label} twice.")
        raise ValueError(
            f"{what} has more than one entry for {label}. Merge them; or, for repeated surveys, "
            f"give `observe` a long table with `at=`. {_BY_POSITION}"
        )

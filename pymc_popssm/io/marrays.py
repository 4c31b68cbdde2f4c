"""Ready-made m-arrays, in any of the layouts that books and programs use."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.grid import Grid
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.sources import Source, open_document

_NEVER = re.compile(r"never|not[ _.]|unseen", re.IGNORECASE)
_TOTAL = re.compile(r"^r(_?i|\(i\))?$|releas|ringed|banded|marked|tagged|total", re.IGNORECASE)


def marray_frame(
    cells: NDArray[Any], releases: Sequence[Any], intervals: Sequence[Any]
) -> pd.DataFrame:
    return pd.DataFrame(
        cells.astype(np.int64), pd.Index(releases, name="released"), [*intervals, "never"]
    )


def read_marray(
    source: Source,
    *,
    releases_first: bool | None = None,
    never_seen_last: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read an m-array of recaptures or recoveries, into K rows and K + 1 columns.

    The file may have a header, and a first column of years. An empty cell or a dash is a zero.

    Parameters
    ----------
    source : path, open file or DataFrame
    releases_first, never_seen_last : bool, optional
        Whether the numbers released come before the recaptures, and whether the numbers never seen
        again come after them. One of the two must. By default the only layout that fits is taken.
    decimal, separator, header, encoding, sheet
        As for `read_table`.

    Examples
    --------
    >>> from io import StringIO
    >>> ps.read_marray(StringIO("year ringed 2002 2003\\n2001 50 9 4\\n2002 80 - 12"))
              2002  2003  never
    released
    2001         9     4     37
    2002         0    12     68
    """
    document = open_document(source, encoding, sheet)
    grid = Grid(document, separator)
    # Rows of a triangle get shorter, so only a row with one cell is taken for a title.
    grid.skip_title(header or int(grid.lines[((grid.codes > 0).sum(axis=1) > 1).argmax()]))
    numbers = Numbers(grid, decimal)
    top = grid.codes[0]
    names = np.array([v for v in grid.text(top) if v.isdecimal()], float)
    counts_up = len(names) > 2 and (np.diff(names) == 1).all()
    if document.text is None and isinstance(source, pd.DataFrame):
        counts_up = True
    if (
        header
        or counts_up
        or numbers.is_text(top[1:]).any()
        or numbers.is_text(top[:1]).sum() > numbers.is_text(grid.codes[-1, :1]).sum()
    ):
        grid.take_header()
    else:
        grid.drop_leading_columns()

    labelled = bool(numbers.is_text(grid.codes[:, 0]).all())
    if grid.codes.shape[1] < 2 + labelled:
        raise grid.error(0, "there are too few columns. Give the `separator=`.")
    cells = np.nan_to_num([numbers.column(i) for i in range(labelled, grid.codes.shape[1])]).T
    for row, column in np.argwhere((cells < 0) | (cells % 1 != 0))[:1]:
        raise grid.error(row, f"{cells[row, column]:g} is not a number of animals.")
    labels = numbers.labels(0) if labelled else None
    first = cells[:, 0]
    in_sequence = (
        (np.diff(first) == 1).all() and first[0] < 2200 and (len(first) > 1 or first[0] > 1800)
    )
    last_name = grid.names[-1] if grid.names else ""
    if _TOTAL.search(last_name) and not _NEVER.search(last_name):
        raise document.error(
            None,
            f"its last column is {last_name!r}. Put the numbers released before the recaptures, or "
            "end with the numbers never seen again.",
        )
    if never_seen_last is None and _NEVER.search(last_name):
        never_seen_last = True

    fits: list[tuple[Any, ...]] = []
    faults: list[tuple[Any, ...]] = []
    options = [
        [True, False] if stated is None else [stated]
        for stated in (releases_first, never_seen_last)
    ]
    skips = [0] if labelled or not in_sequence else [1] if len(first) > 2 else [1, 0]
    for skipped, released, never in itertools.product(skips, *options):
        if released or never:
            array, fault = _arranged(cells[:, skipped:], bool(released), bool(never))
            (faults if fault else fits).append((array, fault, skipped, released, never))
    square = [fit for fit in fits if fit[0].shape[1] == len(cells) + 1] or fits
    if not square:
        row, why = max((fault for _, fault, *_ in faults), default=(0, "no layout is allowed"))
        raise grid.error(
            max(row, 0),
            f"{why}. An m-array has the numbers released first or those never seen again last; say "
            "which with `releases_first=` and `never_seen_last=`.",
        )
    if len(square) > 1:
        raise grid.error(
            0, "more than one layout fits. Say which with `releases_first=` and `never_seen_last=`."
        )

    array, _, skipped, released, never = square[0]
    for row in np.flatnonzero((never and not released) & numbers.is_missing[grid.codes[:, -1]])[:1]:
        raise grid.error(row, "the number never seen again is missing. Write 0 if there were none.")
    n_intervals, start = array.shape[1] - 1, int(labelled) + skipped + released
    releases = (
        list(labels)
        if labels is not None
        else list(first.astype(int))
        if skipped
        else [*range(1, len(cells) + 1)]
    )
    while len(releases) < n_intervals:  # recoveries went on after the last release
        releases.append(releases[-1] + 1 if labels is None else f"after {releases[-1]}")
    intervals = [int(n) if n.isdecimal() else n for n in grid.names[start : start + n_intervals]]
    array = np.pad(array, [(0, n_intervals - len(array)), (0, 0)])
    return marray_frame(array, releases, intervals or range(1, n_intervals + 1))


def _arranged(cells: NDArray[np.float64], released: bool, never: bool) -> tuple[Any, Any]:
    """The m-array under one layout, and its first fault as a row and a reason, if it has one."""
    met = cells[:, released : cells.shape[1] - never]
    if met.shape[1] < len(met):
        return None, (-1, f"there are too few columns for {len(met)} releases")
    unseen = cells[:, 0] - met.sum(axis=1) if released else cells[:, -1]
    for bad, why in (
        (np.tril(met, -1).any(axis=1), "there are animals below the diagonal"),
        (unseen < 0, "more animals were met again than were released"),
        (never & (unseen != cells[:, -1]), "the row does not add up to the number released"),
    ):
        for row in np.flatnonzero(bad)[:1]:
            return None, (int(row), why)
    return np.column_stack([met, unseen]), None

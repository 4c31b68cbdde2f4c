"""Read capture histories, whichever program they were prepared for."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_popssm.io.capture_tables import CaptureTable
from pymc_popssm.io.grid import Grid
from pymc_popssm.io.histories import CaptureHistories
from pymc_popssm.io.mark import MarkFile, Names
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.sources import Source, open_document


def read_capture_histories(
    source: Source,
    groups: Names = None,
    *,
    covariates: Names = None,
    occasions: Sequence[Any] | None = None,
    live_dead: bool | None = None,
    columns: Mapping[str, str] | None = None,
    blank: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> CaptureHistories:
    """Read a MARK input file or a table of captures. The contents decide which, not the name.

    A table may be RMark's, E-SURGE's, have a column for each occasion, or have a row for each
    capture. Whatever is ambiguous raises a ``ValueError`` that names the line, and the argument
    that settles it.

    Parameters
    ----------
    source : path, open file or DataFrame
    groups, covariates : int or list of str, optional
        For a MARK file, how many columns of each follow the history, or their names. For a table,
        ``groups`` names the columns that hold the groups, and every column with no other role is
        kept as a covariate.
    occasions : list, optional
        Their labels, in order. In a table they also pick the columns of the occasions, or restore
        leading zeros that a spreadsheet has dropped.
    live_dead : bool, optional
        Whether histories are pairs of a live capture and a dead recovery. By default they are if
        many histories fit that pattern and none breaks it.
    columns : dict, optional
        A table's column for any of the roles ``"history"``, ``"frequency"``, ``"lost"``,
        ``"animal"``, ``"occasion"`` and ``"caught"``, where its name is not a usual one. With a row
        for each capture, ``"state"`` names the column of states.
    blank : {"missed", "unsampled"}, optional
        What an empty cell means in the column of an occasion.
    decimal, separator, header, encoding, sheet
        As for `read_table`.

    Examples
    --------
    >>> from io import StringIO
    >>> birds = ps.read_capture_histories(StringIO("110 2 0; /* lost */ 101 0 -1;"), ["m", "f"])
    >>> birds.marray()
              2  3  never
    released
    1         2  1      0
    2         0  0      2
    """
    if blank not in (None, "missed", "unsampled"):
        raise ValueError(f"`blank` must be 'missed' or 'unsampled', not {blank!r}.")
    document, mark = open_document(source, encoding, sheet), None
    occasions = None if occasions is None else list(occasions)
    if document.text is not None and not (columns or header or separator):
        mark = MarkFile(document)
    if mark is not None and mark.is_mark:
        encounters, is_recovery = mark.encounters(groups, covariates)
        return encounters.histories(is_recovery or live_dead, occasions)
    grid = Grid(document, separator)
    grid.skip_title(header)
    grid.take_header()
    table = CaptureTable(grid, Numbers(grid, decimal), dict(columns or {}), occasions)
    return table.encounters(groups, covariates, blank).histories(live_dead, occasions)


def read_nests(
    source: Source, groups: Names = None, *, covariates: Names = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a nest survival file of Program MARK, for `NestSurvival`.

    ``groups`` names its groups, and ``covariates`` the numbers that follow each frequency.

    Returns
    -------
    DataFrame
        A row for each nest: ``found``, ``last_alive``, ``last_checked``, ``failed``, ``group``, and
        the covariates.

    Examples
    --------
    >>> from io import StringIO
    >>> ps.read_nests(StringIO("Nest survival group=1; 1 9 9 0 1; 5 5 9 1 1;"))
       found  last_alive  last_checked  failed  group
    0      1           9             9       0      1
    1      5           5             9       1      1
    """
    return MarkFile(open_document(source, encoding, None)).nests(groups, covariates)

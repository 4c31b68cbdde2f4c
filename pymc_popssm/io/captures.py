"""Read capture histories, whichever program they were prepared for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.io.capture_tables import CaptureTable
from pymc_popssm.io.grid import Grid
from pymc_popssm.io.header import Header, take_header
from pymc_popssm.io.histories import CaptureHistories
from pymc_popssm.io.mark import MarkFile, Names, without_comments
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.sources import Source, open_document


def read_capture_histories(
    source: Source,
    groups: Names = None,
    *,
    covariates: Names = None,
    occasions: Sequence[Any] | None = None,
    live_dead: bool | None = None,
    dead_recoveries: bool = False,
    unsampled: Sequence[Any] | None = None,
    columns: Mapping[str, str] | None = None,
    blank: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: Header = None,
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
    dead_recoveries : bool, default False
        Whether each history has a mark in the year of ringing, and another if the animal was found
        dead: in the year that ends the interval of its death.
    unsampled : list, optional
        The labels of occasions with no effort. Any that the file leaves out are added.
    columns : dict, optional
        A table's column for any of the roles ``"history"``, ``"frequency"``, ``"lost"``,
        ``"animal"``, ``"occasion"`` and ``"caught"``, where its name is not a usual one. With a row
        for each capture, ``"state"`` names the column of states.
    blank : {"missed", "unsampled"}, optional
        What an empty cell means in the column of an occasion; or a dash or NA, in a file that has
        no other way to write a miss.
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
    unsampled = [] if unsampled is None else list(np.atleast_1d(np.array(unsampled, object)))
    if dead_recoveries and (live_dead is not None or unsampled):
        raise ValueError("`dead_recoveries` cannot be given with `live_dead` or `unsampled`.")
    if document.text is not None and not (columns or header or separator):
        mark = MarkFile(document)
    if mark is not None and mark.is_mark:
        encounters, is_paired = mark.encounters(groups, covariates)
        live_dead, dead_recoveries = is_paired or live_dead, dead_recoveries and not is_paired
    else:
        if document.text is not None:
            document.text = without_comments(document.text, "")
        grid = Grid(document, separator)
        take_header(grid, numbers := Numbers(grid, decimal), header)
        table = CaptureTable(grid, numbers, dict(columns or {}), occasions)
        encounters = table.encounters(groups, covariates, blank, unsampled)
    if dead_recoveries:
        return encounters.recoveries(occasions)
    if unsampled:
        if live_dead:
            raise ValueError("In live-dead pairs, mark an occasion with no effort by a dot.")
        encounters, occasions = encounters.with_unsampled(unsampled, occasions), None
    return encounters.histories(live_dead, occasions)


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

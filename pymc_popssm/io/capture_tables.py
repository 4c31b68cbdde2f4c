"""Capture histories in tables: RMark's, E-SURGE's, a column for each occasion, a row for each
capture."""

import collections
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_popssm.io.encounters import (
    CAUGHT,
    MISSED,
    STATES,
    UNSAMPLED,
    Encounters,
    events_of,
    unknown_event,
)
from pymc_popssm.io.grid import Grid
from pymc_popssm.io.mark import Names
from pymc_popssm.io.numbers import Numbers
from pymc_popssm.io.years import are_calendar, every_label, left_out, times_of, with_centuries

_USUAL = {
    "history": ["ch", "history", "capture_history"],
    "frequency": ["freq", "frequency", "s:"],
    "lost": ["not_released", "lost", "removed", "rc:"],
    "animal": ["animal", "id", "individual", "ring", "band", "tag", "animal_id", "ring_number"],
    "occasion": ["occasion", "occ", "session", "year", "time"],
    "caught": ["caught", "captured", "seen", "detected"],
    "state": [],  # a column of that name may as well be a covariate
}
_TRUTHS = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}


class CaptureTable:
    """``columns`` names the column for any of the roles above. What has no role is a covariate."""

    def __init__(
        self, grid: Grid, numbers: Numbers, columns: dict[str, str], occasions: Any
    ) -> None:
        for role in columns.keys() - _USUAL.keys():
            raise ValueError(f"`columns` has the role {role!r}, but the roles are {list(_USUAL)}.")
        self._grid, self._numbers, self._occasions = grid, numbers, occasions
        self._roles = {role: grid.find(columns.get(role), usual) for role, usual in _USUAL.items()}
        self._taken, self._stated = {self._roles["frequency"], self._roles["lost"]}, set(columns)
        headed = [i for i, name in enumerate(grid.names) if name.lower().startswith("h:")]
        if len(headed) == 1 and self._roles["history"] is None:  # E-SURGE's, as one word
            self._roles["history"] = headed[0]
        found = (grid.find(None, [name]) for name in _USUAL["animal"])
        self._identities = [i for i in found if i is not None]
        self._marked_groups = [i for i, n in enumerate(grid.names) if n.lower().startswith("$cov:")]
        grid.names = [re.sub(r"^\$?cov:(?=.)", "", name, flags=re.I) for name in grid.names]

    def encounters(
        self, groups: Names, covariates: Names, blank: str | None, unsampled: Sequence[Any]
    ) -> Encounters:
        grid, roles = self._grid, self._roles
        rows, labels, lost = np.arange(len(grid.codes)), None, self._flags(roles["lost"])
        is_long = roles["animal"] is not None and roles["occasion"] is not None
        if roles["history"] is not None:
            events = self._words(roles["history"])
        elif (wide := self._occasion_columns()) and not (
            is_long and self._repeats(roles["animal"])
        ):
            events, labels = self._wide(wide, blank)
            gaps = [v for v in left_out(labels) if v not in unsampled]
            if gaps and self._occasions is None:
                grid.document.warn(
                    f"there is no column for {gaps}, so an interval is longer than the others. To "
                    f"add occasions with no effort, pass `unsampled={gaps}`; to leave them out "
                    "with no warning, list the `occasions=`."
                )
        elif is_long:
            events, labels, rows, lost = self._long(lost, unsampled)
        else:
            raise grid.document.error(
                None,
                f"no histories were found among its columns {grid.names}. Name them with "
                "`columns=` (a 'history', or an 'animal' and an 'occasion'), or list them as "
                "`occasions=`.",
            )
        frequency = self._frequency(covariates)[rows]
        table = pd.DataFrame(
            {
                name or "label": self._numbers.labels(i)
                if i == roles["animal"]
                else (self._numbers.identities if i in self._identities else self._numbers.typed)(i)
                for i, name in enumerate(grid.names)
                if i not in self._taken
            },
            range(len(grid.codes)),
        )
        group = self._groups(groups)[rows]
        names = list(dict.fromkeys(group.tolist()))
        if isinstance(groups, int) and groups != len(names):
            raise grid.document.error(
                None, "in a table, `groups=` names the columns that hold them."
            )
        return Encounters(
            grid.document,
            lambda row: int(grid.lines[rows[row]]),
            events,
            np.where(lost, -abs(frequency), frequency),
            group,
            names,
            table.iloc[rows].reset_index(drop=True),
            labels,
        )

    def _repeats(self, column: Any) -> bool:
        return pd.Index(self._grid.codes[:, column]).has_duplicates

    def _flags(self, column: int | None) -> NDArray[np.bool_]:
        grid = self._grid
        if column is None:
            return np.zeros(len(grid.codes), bool)
        present, places = np.unique(grid.codes[:, column], return_inverse=True)
        known = _TRUTHS | {"": 0, "0": 0, "0.0": 0, "1": 1, "1.0": 1, "-1": 1}
        flags = np.array([known.get(word.lower(), -1) for word in grid.text(present)])[places]
        for row in np.flatnonzero(flags < 0)[:1]:
            raise grid.error(row, f"{grid.names[column]!r} must be 1 or 0, or yes or no.")
        return flags == 1

    def _frequency(self, covariates: Names) -> NDArray[np.float64]:
        grid, column = self._grid, self._roles["frequency"]
        stated = [covariates] if isinstance(covariates, str) else covariates
        stated = [grid.find(name) for name in stated] if isinstance(stated, Sequence) else []
        if column is not None:
            return self._numbers.column(column)
        doubtful = grid.find(None, ["count", "n", "number", "effectif"])
        if grid.header_line is None and self._numbers.is_number[grid.codes[:, -1]].all():
            doubtful = len(grid.names) - 1
        if doubtful not in (None, *stated, *self._taken):
            name = grid.names[doubtful or 0]
            raise grid.document.doubt(
                int(grid.lines[0]),
                f"{name!r} could be the number of animals, or a covariate",
                {
                    "their number": f"columns={{'frequency': {name!r}}}",
                    "a covariate": f"covariates=[{name!r}]",
                },
            )
        return np.ones(len(grid.codes))

    def _groups(self, groups: Names) -> NDArray[Any]:
        """By default there is one, except for the columns that an E-SURGE file marks."""
        grid = self._grid
        if groups is None or isinstance(groups, int):
            columns = self._marked_groups
        else:
            columns = [
                grid.find(name) or 0 for name in ([groups] if isinstance(groups, str) else groups)
            ]
        for column in columns:
            for row in np.flatnonzero(self._numbers.is_missing[grid.codes[:, column]])[:1]:
                raise grid.error(row, f"there is no {grid.names[column]!r}, which is a group.")
        parts = [self._numbers.typed(column).astype(object) for column in columns]
        if len(parts) > 1:
            return np.fromiter(zip(*parts, strict=True), object, len(grid.codes))
        return parts[0] if parts else np.ones(len(grid.codes), object)

    def _words(self, column: int) -> NDArray[np.int8]:
        grid = self._grid
        self._taken.add(column)
        present, places = np.unique(grid.codes[:, column], return_inverse=True)

        def line(i: int) -> int:
            return int(grid.lines[(places == i).argmax()])

        words = [word.lstrip("'") for word in grid.text(present)]
        for i, (value, word) in enumerate(zip(grid.values[present], words, strict=True)):
            if len(word) > 15 if not isinstance(value, str) else "e+" in word.lower():
                raise grid.document.error(
                    line(i), f"the history {word} was stored as a number, and has lost digits."
                )
        if self._occasions is not None:
            words = [word.zfill(len(self._occasions)) for word in words]
        elif len({*map(len, words)}) > 1:  # name the first of the short ones
            longest = max(map(len, words))
            i = min((i for i, word in enumerate(words) if len(word) < longest), key=line)
            events_of([words[i], "0" * longest, "0" * longest], grid.document, lambda _: line(i))
        return events_of(words, grid.document, line)[places]

    def _occasion_columns(self) -> list[int]:
        """Those that the user lists; or E-SURGE's; or the largest set like ``occ1, occ2, ...``."""
        grid = self._grid
        lowered = [name.lower() for name in grid.names]
        if self._occasions is not None and all(str(o).lower() in lowered for o in self._occasions):
            return [lowered.index(str(o).lower()) for o in self._occasions]
        if headed := [i for i, name in enumerate(lowered) if name.startswith("h:")]:
            return headed
        if grid.header_line is None:
            return [i for i in range(len(lowered)) if i not in self._taken and self._has_events(i)]
        families = collections.defaultdict(list)
        for i, name in enumerate(lowered):
            if re.search(r"\d", name):
                families[re.sub(r"\d+", "0", name)].append(i)
        return max((family for family in families.values() if len(family) > 1), key=len, default=[])

    def _has_events(self, column: int) -> bool:
        codes = np.unique(self._grid.codes[:, column])
        words = self._grid.text(codes[~self._numbers.is_missing[codes]])
        return all(len(word) == 1 for word in words) and not "".join(words).isalpha()

    def _wide(self, columns: list[int], blank: str | None) -> tuple[NDArray[np.int8], list[Any]]:
        grid, numbers = self._grid, self._numbers
        self._taken.update(columns)
        meanings = {"0": MISSED, "1": CAUGHT, "0.0": MISSED, "1.0": CAUGHT} | _TRUTHS
        words = [str(v) for v in grid.values]
        states = np.array([STATES.get(word.removesuffix(".0"), -1) for word in words], np.int8)
        table = np.array([meanings.get(word.lower(), -1) for word in words], np.int8)
        others = np.unique(grid.codes[:, columns])
        others = others[(table[others] < 0) & ~numbers.is_missing[others]]
        if any(words[i].isalpha() for i in others):  # then Y and N are states too
            table = np.where(states < 0, table, states)
        table = np.where(table < 0, states, table)
        table[numbers.is_missing] = UNSAMPLED
        codes = grid.codes[:, columns]
        table[self._blanks(codes, (table[codes] == MISSED).any(), blank)] = MISSED
        for row, j in np.argwhere((events := table[codes]) < 0)[:1]:
            raise grid.error(row, unknown_event(str(grid.values[codes[row, j]])))
        digits = np.where(events > UNSAMPLED, events - ord("0"), events == CAUGHT)
        label = " ".join(grid.text(np.delete(grid.codes[-1], columns)))
        if (
            digits[-1].max() > 1
            and (digits[:-1].sum(axis=0) == digits[-1]).all()
            and (digits[:-1].max() == 1 or re.search("total|sum", label, re.IGNORECASE))
        ):
            raise grid.error(len(codes) - 1, "this row is the total of the others. Remove it.")
        names = [grid.names[i] for i in columns]
        numbered = [re.fullmatch(r"\D*(\d+)\D*", name) for name in names]
        times, labels = times_of(names), list[Any](names)
        if all(numbered):
            times = np.array([int(n[1]) for n in numbered if n])
            labels = (times := with_centuries(times)).tolist()
        if len(set(labels)) < len(labels) or grid.header_line is None:
            return events, list(range(1, len(labels) + 1))
        is_kept = np.isnan(times).any() or self._occasions is not None
        order = np.arange(len(labels)) if is_kept else np.argsort(times)
        return events[:, order], [labels[i] for i in order]

    def _blanks(self, codes: NDArray[np.int64], has_zeros: bool, blank: str | None) -> Any:
        """The values that mean a miss. A dash or NA is a blank if nothing else can be a miss, and
        otherwise marks an occasion with no effort."""
        grid, is_absent = self._grid, self._numbers.is_missing[codes]
        in_doubt = (codes == 0) & codes.any(axis=0)
        if not has_zeros and not in_doubt.any():
            in_doubt = is_absent & ~is_absent.all(axis=0)
        for row, j in np.argwhere(in_doubt)[: blank is None]:
            mark = grid.values[codes[row, j]]
            raise grid.document.doubt(
                int(grid.lines[row]),
                f"an occasion is {repr(mark) if mark else 'empty'}",
                {"a miss": "blank='missed'", "a time with no effort": "blank='unsampled'"},
            )
        if blank == "missed" and not in_doubt.any() and (is_absent & (codes > 0)).any():
            grid.document.warn(
                f"it has zeros for misses, so {grid.values[codes[is_absent].max()]!r} was taken "
                "for an occasion with no effort, whatever `blank=` says."
            )
        return [0, *np.unique(codes[in_doubt])] if blank == "missed" else []

    def _animals(self, column: int) -> NDArray[np.int64]:
        """Each row's animal, from zero."""
        grid = self._grid
        who, rings = pd.factorize(pd.Series(self._numbers.labels(column)).str.casefold())
        if len(rings) == len(who) and "animal" not in self._stated:
            for name in (grid.names[i] for i in self._identities if self._repeats(i)):
                own = grid.names[column]
                raise grid.document.doubt(
                    grid.header_line,
                    f"{own!r} never repeats, but {name!r} does",
                    {
                        "the number of a record": f"columns={{'animal': {name!r}}}",
                        "the animal": f"columns={{'animal': {own!r}}}",
                    },
                )
            if len(who) > 2:
                grid.document.warn(
                    f"no {grid.names[column]!r} is there twice, so there are no recaptures. If "
                    "another column tells the animals apart, name it: `columns={'animal': ...}`."
                )
        bare = pd.Index(rings.str.replace(r"(?<!\d)0+(?=\d)|\s", "", regex=True))
        for i in np.flatnonzero(bare.duplicated())[:1]:
            grid.document.warn(
                f"{rings[(bare == bare[i]).argmax()]!r} and {rings[i]!r} were read as two animals, "
                "but may be one ring that has lost a leading zero or a space."
            )
        return who

    def _times(self, column: int) -> tuple[list[Any], NDArray[np.int64]]:
        """The occasions' labels, and each row's place among them."""
        grid, words = self._grid, self._numbers.labels(column)
        if self._occasions is not None:
            when = pd.Index(map(str, self._occasions)).get_indexer(words)
            for row in np.flatnonzero(when < 0)[:1]:
                raise grid.error(row, "this occasion is not among `occasions=`.")
            return list(self._occasions), when
        are_words = self._numbers.is_text(grid.codes[:, column]).all()
        if are_words and (seasons := every_label(pd.unique(words).tolist())):
            return seasons, pd.Index(seasons).get_indexer(words)
        if are_words and are_calendar(times_of(words[:20].tolist())):
            raise grid.error(
                0,
                f"{grid.names[column]!r} holds dates, which do not say where an occasion ends. "
                "Read the file with `read_table(records=True)`, replace them by each capture's "
                "year or season, and pass that table; or list every date in `occasions=`.",
            )
        times = with_centuries(self._numbers.column(column, " List the `occasions=`, in order."))
        if (times % 1).any() or np.ptp(times) > 1000:
            raise grid.error(0, "the occasions are not consecutive numbers. List the `occasions=`.")
        return list(range(int(times.min()), int(times.max()) + 1)), (times - times.min()).astype(
            int
        )

    def _long(
        self, lost: NDArray[np.bool_], unsampled: Sequence[Any]
    ) -> tuple[NDArray[np.int8], list[Any], Any, Any]:
        """Also each animal's first row, and whether it was lost."""
        grid, numbers, roles = self._grid, self._numbers, self._roles
        animal, occasion = roles["animal"] or 0, roles["occasion"] or 0
        self._taken |= {occasion, roles["caught"], roles["state"]}
        for row, _ in np.argwhere(numbers.is_missing[grid.codes[:, [animal, occasion]]])[:1]:
            raise grid.error(row, "a capture needs an animal and an occasion.")
        (labels, when), who = self._times(occasion), self._animals(animal)
        n_rows = np.bincount(when, minlength=len(labels))
        gaps = [v for v, n in zip(labels, n_rows, strict=True) if not n and v not in unsampled]
        if gaps and self._occasions is None:
            grid.document.warn(
                f"nothing was caught in {gaps}. If there was no effort then, pass "
                f"`unsampled={gaps}`; if there was, list all the `occasions=`."
            )
        seen = np.ones(len(who), bool) if roles["caught"] is None else self._flags(roles["caught"])
        events = np.zeros((who.max() + 1, len(labels)), np.int8)
        states = np.full(len(who), CAUGHT)
        if roles["state"] is not None:
            words = pd.Series(numbers.labels(roles["state"])).astype(str)
            states = words.map(STATES | {"1": CAUGHT}).fillna(-1).to_numpy(int)
            for row in np.flatnonzero(seen & (states < 0))[:1]:
                raise grid.error(row, f"a state is one digit or letter, not {words[row]!r}.")
        events[who[seen], when[seen]] = states[seen]
        for row in np.flatnonzero(seen & (events[who, when] != states))[:1]:
            raise grid.error(row, "this animal has two states in one occasion.")
        if n_repeats := int(seen.sum() - np.count_nonzero(events)):
            grid.document.warn(
                f"{n_repeats} captures repeat an animal within an occasion, and count once."
            )
        last = len(labels) - 1 - (events[:, ::-1] > 0).argmax(axis=1)
        for row in np.flatnonzero(lost & (when < last[who]))[:1]:
            raise grid.error(row, "this animal was not released, but is caught again later.")

        order = np.lexsort((when, ~seen, who))
        first = order[np.flatnonzero(np.diff(who[order], prepend=-1))]
        varying = (grid.codes != grid.codes[first[who]]).any(axis=0)
        others = set(np.flatnonzero(varying)) - self._taken - {animal}
        if names := [grid.names[i] for i in sorted(others) if grid.names[i]]:
            grid.document.warn(
                f"{names} change between captures; each animal keeps its first value."
            )
        return events, labels, first, np.bincount(who, lost) > 0

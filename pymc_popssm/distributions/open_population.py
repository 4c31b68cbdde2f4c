"""The arithmetic of an open population on arrays, whose last axis is the occasions or intervals.

The complete data are three rows of counts: the animals that enter before each occasion, and the
unmarked and the marked ones that die after it (zero for the last).
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.rates import array_module, log, log_complement, shape_of
from pymc_popssm.distributions.tables import are_counts, check_years
from pymc_popssm.distributions.unseen import log_waiting
from pymc_popssm.dynamics.arrays import fixed_data
from pymc_popssm.dynamics.labels import LABELLED, Dim
from pymc_popssm.io.histories import STATISTICS, CaptureHistories


@dataclasses.dataclass(eq=False)
class OpenStudy:
    """The statistics by occasion, whether each had any effort, and the histories if they were
    given."""

    counts: Array
    occasions: Dim
    sampled: Array
    histories: CaptureHistories | None

    @classmethod
    def of(cls, name: str, observed: Any, intervals: Any) -> "OpenStudy":
        data = _as_read(fixed_data(repr(name), observed))
        table = checked_statistics(data)
        remedy = "Give the years between the occasions as `intervals`."
        check_years(repr(name), table.index, remedy if intervals is None else None)
        occasions = Dim("occasion", list(table.index), borrowed=True)
        if not isinstance(data, CaptureHistories):
            return cls(table.to_numpy(), occasions, np.ones(len(table), bool), None)
        # `data.sampled` would list every animal.
        return cls(table.to_numpy(), occasions, data._records.sampled.any(axis=0), data)

    @functools.cached_property
    def animals(self) -> Encounters | None:
        return None if self.histories is None else Encounters.alive(self.histories)

    @property
    def release(self) -> Array:
        """The share of each occasion's catch that was released."""
        caught = self.counts[:, :2].sum(axis=1)
        return np.where(caught > 0, self.counts[:, 2] / np.maximum(caught, 1), 1.0)


def _as_read(data: Any) -> Any:
    """A plain table of histories as `CaptureHistories`. Anything else as it is."""
    names = {str(name).lower() for name in getattr(data, "columns", ())}
    if isinstance(data, CaptureHistories) or names & set(STATISTICS) or np.ndim(data) != 2:
        return data
    if np.shape(data)[1] < 2:
        return data
    given = Encounters.of("observed", data)
    labels = given.occasions if isinstance(data, LABELLED) else range(1, given.seen.shape[1] + 1)
    return CaptureHistories._of(given.seen, given.sampled, given.lost, labels)


def checked_statistics(data: Any) -> pd.DataFrame:
    data = _as_read(data)
    if isinstance(data, CaptureHistories):
        data = data._statistics(data._poolable(None))  # an occasion with no effort has zeros
    table = data.rename(columns=lambda c: str(c).lower()) if isinstance(data, pd.DataFrame) else {}
    if not {"unmarked", "marked", "recaptured"} <= set(table) or len(data) < 2:
        raise ValueError(
            "The data must be CaptureHistories, or a DataFrame with a row for each of two or more "
            f"occasions and the columns {STATISTICS}, of which 'released' is optional; or a table "
            "of zeros and ones, by animal and occasion."
        )
    table = pd.DataFrame(table).reindex(columns=STATISTICS).astype(float)
    for row, column in ((0, 1), (-1, 3)):  # tables in print leave these zeros blank
        table.iloc[row, column] = np.nan_to_num(table.iloc[row, column])
    if table["released"].isna().all():
        table["released"] = table["unmarked"] + table["marked"]
    unmarked, marked, released, recaptured = counts = table.to_numpy().T
    missed = due(marked, recaptured) - marked
    for bad, why in (
        (~are_counts(counts).all(axis=0), "a value is not a count"),
        (released > unmarked + marked, "more were released than caught"),
        (recaptured > released, "more were recaptured than released"),
        (missed < 0, "more marked animals have been caught than were ever recaptured"),
        (
            (missed + recaptured > 0) & (np.arange(len(table)) == len(table) - 1),
            "`marked` and `recaptured` must have the same total",
        ),
    ):
        if bad.any():
            occasion = table.index[bad.argmax()]
            raise ValueError(f"The statistics are impossible at occasion {occasion}: {why}.")
    return table.astype(np.int64)


def checked_intervals(intervals: Any, k: int) -> Array:
    lengths = np.ones(k - 1) if intervals is None else np.asarray(intervals, float)
    if lengths.shape != (k - 1,) or not (lengths > 0).all():
        raise ValueError(f"`intervals` must be {k - 1} positive lengths of time.")
    return lengths


def due(marked: Any, recaptured: Any) -> Any:
    """The marked animals that will be caught again, now or later, for arrays or tensors."""
    return (recaptured - marked).cumsum(axis=0) - recaptured + marked


def _present_and_again(survival: Any, capture: Any, entry: Any) -> tuple[Any, Any]:
    """By occasion, for arrays or tensors: the chance of being present and not yet caught, and that
    of being caught again if released."""
    xp = array_module(entry)
    k = entry.shape[-1] if xp is np else shape_of(entry)[-1]
    passes = log(survival) + log_complement(capture[..., :-1])
    # From being present at one occasion to being present, and still uncaught, at another.
    logs = log_waiting(passes[..., None, :], ~np.tri(k, k - 1, -1, bool))
    unseen, none = (
        xp.where(np.tri(k, k, -1, bool), 0.0, xp.exp(logs)),
        xp.zeros_like(survival[..., :1]),
    )
    again = survival * (unseen[..., 1:, :] * capture[..., None, :]).sum(axis=-1)
    return (entry[..., None] * unseen).sum(axis=-2), xp.concatenate([again, none], axis=-1)


def _share(part: Array, whole: Array) -> Array:
    return np.clip(part / np.maximum(whole, 1e-300), 0, 1)


def cell_chances(survival: Any, capture: Any, entry: Any) -> tuple[Any, Any, Any]:
    """All that the data can tell: the chances of being first caught at each occasion, of being
    caught again after it, and of being caught at it if that is to happen then or later."""
    present, again = _present_and_again(survival, capture, entry)
    return present * capture, again, capture / (capture + (1 - capture) * again + 1e-150)


def expected_sizes(survival: Array, entry: Array) -> Array:
    """The share of the superpopulation that is present, if none is lost on capture."""
    return _present_and_again(survival, np.zeros_like(entry), entry)[0]


def draw_complete_data(
    counts: Array,
    survival: Array,
    capture: Array,
    entry: Array,
    rng: np.random.Generator,
    total: Array | None = None,
) -> Array:
    """From their conditional given the rates, and the superpopulation or else a flat prior on it.

    Animals with the same first, or last, capture share one distribution of their time of birth, or
    of death, so they are drawn together and the cost does not grow with their number.
    """
    unmarked, _, released, recaptured = counts.T
    present, again = _present_and_again(survival, capture, entry)
    never = np.maximum(1 - again, 0)
    unseen = entry * (1 - capture) * never
    chance = unseen.sum(axis=-1, keepdims=True)
    n_unseen = rng.negative_binomial(unmarked.sum() + 1, 1 - chance[..., 0])
    n_unseen = n_unseen if total is None else total - unmarked.sum()
    hidden = rng.multinomial(n_unseen, _share(unseen, chance * (1 + 1e-12)))
    complete = np.zeros((*entry.shape[:-1], 3, len(counts)), np.int64)

    waiting, newly = 0, _share(entry, present)
    for j in reversed(range(len(counts))):
        born = rng.binomial(
            waiting + unmarked[j], newly[..., j] if j else np.ones_like(chance[..., 0])
        )
        complete[..., 0, j], waiting = born + hidden[..., j], waiting + unmarked[j] - born
    alive, dying = np.zeros_like(complete[..., 1:, 0]), _share(1 - survival, never[..., :-1])
    for j in range(len(counts) - 1):
        alive[..., 0] += hidden[..., j]
        alive[..., 1] += released[j] - recaptured[j]
        complete[..., 1:, j] = rng.binomial(alive, dying[..., j, None])
        alive -= complete[..., 1:, j]
    return complete


def abundance(counts: Array, complete: Any) -> Any:
    """The animals present at each occasion, for arrays or tensors."""
    leaving = (
        complete[..., 1, :] + complete[..., 2, :] + (counts[:, 0] + counts[:, 1] - counts[:, 2])
    )
    return (complete[..., 0, :] - leaving).cumsum(axis=-1) + leaving

"""The likelihood of encounter histories whose states are hidden between encounters, or always.

Every rate has two leading axes: the animals, and the intervals. Either may have a length of one.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.recurrence import Tensors, recur
from pymc_popssm.distributions.discrepancies import in_groups, of_encounters
from pymc_popssm.distributions.encounters import Encounters, distinct
from pymc_popssm.distributions.likelihood import Array, Likelihood
from pymc_popssm.distributions.rates import only_if, safe_log
from pymc_popssm.distributions.unseen import never_seen
from pymc_popssm.dynamics.arrays import digits

#: How far rounding may take the sum of a row past one.
SLACK = 1e-9

#: An animal, an occasion, and what is wrong there.
Fault = tuple[Any, Any, str]


def _by_interval(rate: Variable, m: int) -> Variable:
    shape = m, *np.delete(rate.type.shape, 1).tolist()
    return pt.specify_shape(pt.broadcast_to(rate.swapaxes(0, 1), shape), shape)


def _is_valid(*rates: Variable) -> Variable:
    return pt.all([(rate >= 0).all() & (rate.sum(-1) <= 1 + SLACK).all() for rate in rates])


def pick(chances: Any, rng: np.random.Generator) -> NDArray[np.int64]:
    """An index for each row; what a row lacks of one gives the index past its end."""
    return (chances.cumsum(-1) < rng.random((len(chances), 1))).sum(-1)


class EventsRV(Likelihood):
    """Parameters: ``transition`` (S, S), ``events`` (S, E) and ``start`` (animals or 1, occasions
    or 1, S, E), the joint chances of an animal's first state and event.
    """

    title = "MultieventRecapture"

    def __init__(self, data: Encounters) -> None:
        super().__init__(data.seen.shape, data.seen)
        self.first, intervals = data.first, np.arange(data.seen.shape[1] - 1)
        self.followed = (intervals >= self.first[:, None]) & (intervals < data.end[:, None])
        self.sought = self.followed & data.sampled[:, 1:]

    @property
    def is_shared(self) -> bool:
        return all(shape[0] == 1 for shape in self.shapes)

    def parts(self, *params: Any) -> tuple[Any, Any, Any]:
        """The transition, the events, and each animal's start: of arrays or of tensors."""
        transition, events, start = params
        n, k = self.shapes[2][:2]
        return transition, events, start[np.arange(len(self.first)) * (n > 1), self.first * (k > 1)]

    def simulate(self, rng: np.random.Generator, *params: Array) -> Array:
        transition, events, start = self.parts(*params)
        (n, m), (n_states, n_events) = self.followed.shape, events.shape[-2:]
        rows, seen = np.arange(n), np.zeros((n, m + 1), np.int64)
        transition, events = (
            np.broadcast_to(v, (n, m, *v.shape[2:])) for v in (transition, events)
        )
        joint = start.reshape(n, -1)
        state, event = np.divmod(
            pick(joint / joint.sum(1, keepdims=True) * (1 + SLACK), rng), n_events
        )
        seen[rows, self.first] = event + 1
        for t in range(m):
            moves = self.followed[:, t] & (state < n_states)
            state = np.where(moves, pick(transition[rows, t, state % n_states], rng), state)
            event = pick(events[rows, t, state % n_states], rng)
            is_seen = self.sought[:, t] & (state < n_states) & (event < n_events)
            seen[is_seen, t + 1] = event[is_seen] + 1
        return seen

    def discrepancies(self, data: Array, params: list[Array], rng: np.random.Generator) -> Any:
        """First events by occasion, and the later ones."""
        rates, found = self.parts(*params), []
        chances = rates[2].sum(axis=1)
        for y in (data.astype(int), self.simulate(rng, *params)):
            first = np.eye(chances.shape[1])[y[np.arange(len(y)), self.first] - 1]
            later = of_encounters(y, self.followed, self.sought, *rates)
            found.append(in_groups(self.first, first, chances) + later)
        return found

    def terms(self, value: Variable, *params: Variable) -> Variable:
        return self._forward(value, np.arange(len(self.first)), *params)

    def _forward(self, value: Variable, rows: Any, *params: Variable) -> Variable:
        """The forward algorithm, for the animals in these rows."""
        transition, events, start = self.parts(*params)
        first, followed, sought = self.first[rows], self.followed[rows], self.sought[rows]
        (n, m), (n_states, n_events) = followed.shape, events.type.shape[-2:]
        codes = np.arange(1, n_events + 1)
        shown = pt.eq(value[np.arange(n), first][:, None], codes)
        alive = pt.specify_shape((start[rows] * shown[:, None]).sum(-1), (n, n_states))

        def step(carried: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
            (alive, dead), (moves, chances, seen, is_followed, is_sought) = carried, given
            is_missed = pt.eq(seen, 0)
            shown = (chances * pt.eq(seen[:, None], codes)[:, None]).sum(-1)
            missed = pt.maximum(1 - chances.sum(-1) * is_sought[:, None], 0)
            moved = (alive[:, :, None] * moves).sum(1) * pt.switch(
                is_missed[:, None], missed, shown
            )
            died = (dead + (alive * pt.maximum(1 - moves.sum(-1), 0)).sum(-1)) * is_missed
            moved = pt.switch(is_followed[:, None], moved, alive)
            died = pt.switch(is_followed, died, dead)
            total = moved.sum(-1) + died
            scale = pt.switch(total > 1e-150, total, 1.0)
            moved = pt.specify_shape(moved / scale[:, None], (n, n_states))
            return [moved, pt.specify_shape(died / scale, (n,))], [pt.specify_shape(total, (n,))]

        series = [_by_interval(transition, m), _by_interval(events, m)]
        series += [
            pt.specify_shape(value[:, 1:].T, (m, n)),
            *map(pt.constant, (followed.T, sought.T)),
        ]
        [totals] = recur(step, [alive, pt.constant(np.zeros(n))], series, m)[1]
        is_free = np.pad(sought, [(0, 0), (1, 0)]) | (np.arange(m + 1) == first[:, None])
        possible = (totals > 0).all(0) & (is_free | pt.eq(value, 0)).all(1)
        possible &= abs(start[rows].sum((1, 2)) - 1) < 1e-6
        return only_if(possible & _is_valid(transition, events), safe_log(totals).sum(0))

    @functools.cached_property
    def _distinct(self) -> tuple[Any, Any, Any]:
        """As `distinct` gives. Animals that have rates of their own all differ."""
        if self.is_shared:
            return distinct(self.data, self.followed, self.sought)
        return np.arange(len(self.data)), slice(None), 1

    def _distinct_terms(self, *params: Variable) -> Variable:
        rows = self._distinct[0]
        return self._forward(pt.constant(self.data[rows]), rows, *params)

    def data_terms(self, *params: Variable) -> Variable:
        return self._distinct_terms(*params)[self._distinct[1]]

    def data_total(self, *params: Variable) -> Variable:
        return (self._distinct_terms(*params) * self._distinct[2]).sum()

    def fault(self, params: Sequence[Array], gaps: Sequence[Array]) -> Fault | None:
        """Where these rates are invalid or rule the data out.

        ``gaps`` say by animal, interval and state where the first two were given as NaN.
        """
        transition, events, start = self.parts(*params)
        return (
            self._invalid_row("transition", transition, 0)
            or self._invalid_row("chances of being seen", events, 1)
            or self._impossible_history(transition, events, start, gaps)
        )

    def _invalid_row(self, what: str, rate: Array, later: int) -> Fault | None:
        bad = (rate.sum(-1) > 1 + SLACK) | ~(rate >= 0).all(-1)
        if not bad.any():
            return None
        animal, t, state = np.argwhere(bad)[0]
        row = rate[animal, t, state]
        why = (
            f"the {what} from state {state + 1}, [{', '.join(map(digits, row))}], must add "
            f"up to at most one, with none negative; the sum is {row.sum():.12g}"
        )
        return self.followed[:, t].argmax() if len(rate) == 1 else animal, t + later, why

    def _impossible_history(
        self, transition: Array, events: Array, start: Array, gaps: Sequence[Array]
    ) -> Fault | None:
        """The forward algorithm, on whether each state is possible."""
        rows = np.sort(self._distinct[0])
        data, first = self.data[rows], self.first[rows]
        alive = start[rows, :, data[np.arange(len(rows)), first] - 1] > 0
        bad = ~alive.any(1) | (abs(start[rows].sum((1, 2)) - 1) > 1e-6)
        if bad.any():
            i = rows[bad.argmax()]
            why = "`initial` must add up to one over states that can be seen, and allow that event"
            return i, self.first[i], f"{why}; the sum is {start[i].sum():.12g}"
        dead = np.zeros(len(rows), bool)
        for t, seen in enumerate(data[:, 1:].T):
            moves, chances = (v[rows % len(v), t % v.shape[1]] for v in (transition, events))
            missed = (chances.sum(-1) < 1) | ~self.sought[rows, t, None]
            shown = (chances[np.arange(len(rows)), :, seen - 1] > 0) & self.sought[rows, t, None]
            arrives = (alive[:, :, None] & (moves > 0)).any(1)
            unknown, unseen = (v[rows % len(v), t % v.shape[1]] for v in gaps)
            for what, needed, later in (
                ("transition", (alive & unknown).any(1) & self.followed[rows, t], 0),
                ("chance of being seen", (arrives & unseen).any(1) & self.sought[rows, t], 1),
            ):
                if needed.any():
                    return (
                        rows[needed.argmax()],
                        t + later,
                        f"the {what} is NaN. Check its covariates",
                    )
            moved = arrives & np.where(seen[:, None], shown, missed)
            died = (dead | (alive & (moves.sum(-1) < 1)).any(1)) & (seen == 0)
            is_followed = self.followed[rows, t]
            alive, dead = np.where(is_followed[:, None], moved, alive), died & is_followed
            is_possible = alive.any(1) | dead
            if not is_possible.all():
                return rows[is_possible.argmin()], t + 1, "the rates give its history no chance"
        return None


class StatesRV(EventsRV):
    """Each event is a state. Parameters: ``transition`` (S, S) and ``detection`` (S,)."""

    title = "MultistateRecapture"

    def parts(self, *params: Any) -> tuple[Any, Any, Any]:
        transition, detection = params
        eye = np.eye(self.shapes[1][-1])
        start = eye[self.data[np.arange(len(self.first)), self.first] - 1][:, :, None] * eye
        is_tensor = isinstance(detection, Variable)
        return transition, detection[..., None] * eye, pt.constant(start) if is_tensor else start

    def data_total(self, *params: Variable) -> Variable:
        """With shared rates, from the multistate m-array."""
        effort = self.sought.any(axis=0)
        if not self.is_shared or (self.sought != (self.followed & effort)).any():
            return super().data_total(*params)
        m, n_states = len(effort), self.shapes[1][-1]
        moves, found = (_by_interval(v, m)[:, 0] for v in params)
        valid = _is_valid(moves, found[..., None])
        found = found * effort[:, None]

        animals, when = np.nonzero(self.data)
        state, is_met = self.data[animals, when] - 1, np.append(np.diff(animals) == 0, False)
        is_lost = ~is_met & ~np.pad(self.followed, [(0, 0), (0, 1)])[animals, when]
        never = np.zeros((m + 1, n_states))
        np.add.at(never, (when, state), ~is_met & ~is_lost)

        died = pt.specify_shape(pt.maximum(1 - moves.sum(-1), 0), (m, n_states))
        missed = moves * (1 - found[:, None])
        chances = never_seen(missed, died, lambda passes, later: (passes * later).sum(-1))
        chances, counts = chances[np.nonzero(never)], never[np.nonzero(never)]
        if is_met.any():
            releases, row = np.unique((when * n_states + state)[is_met], return_inverse=True)
            cells = np.zeros((m, len(releases), n_states))
            np.add.at(cells, (np.roll(when, -1)[is_met] - 1, row, np.roll(state, -1)[is_met]), 1)
            joins = np.zeros_like(cells)
            joins[releases // n_states, np.arange(len(releases)), releases % n_states] = 1

            def later(carried: Tensors, rows: Tensors) -> tuple[Tensors, Tensors]:
                [unseen], (moves, found, joins) = carried, rows
                moved = pt.specify_shape(
                    ((unseen + joins)[:, :, None] * moves).sum(1), cells.shape[1:]
                )
                return [moved * (1 - found)], [moved * found]

            series = [moves, found, pt.constant(joins)]
            [met] = recur(later, [pt.constant(0 * cells[0])], series, m)[1]
            chances = pt.concatenate([chances, met[np.nonzero(cells)]])
            counts = np.append(counts, cells[np.nonzero(cells)])
        return only_if(valid & (chances > 0).all(), (counts * safe_log(chances)).sum())

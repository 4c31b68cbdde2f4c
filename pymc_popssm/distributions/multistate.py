"""Encounter histories of animals that change state: multistate and multievent models."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.encounters import Encounters
from pymc_popssm.distributions.hidden_states import EventsRV, StatesRV
from pymc_popssm.distributions.rates import can_evaluate, shape_of
from pymc_popssm.distributions.tables import by_place, matched_rate
from pymc_popssm.dynamics import labels
from pymc_popssm.dynamics.gaps import with_gaps_found
from pymc_popssm.dynamics.labels import Dim
from pymc_popssm.io.years import are_calendar, times_of


def state_transition(survival: Any, movement: Any = None) -> Variable:
    """The transition of an animal that survives in its old state, and then moves.

    Parameters
    ----------
    survival : tensor_like, shape (..., S)
    movement : tensor_like, shape (..., S, S), optional
        Rows are origins, and add up to one. The default is no movement.

    Examples
    --------
    >>> ps.state_transition([0.5, 1.0], [[0.8, 0.2], [0.0, 1.0]]).eval()
    array([[0.4, 0.1],
           [0. , 1. ]])
    """
    survival, moves = by_place(
        "`survival`", survival, "`movement`", 1 if movement is None else movement
    )
    if movement is None:
        moves = pt.constant(np.eye(shape_of(survival)[-1] if survival.ndim else 1))
    return survival.astype("float64")[..., None] * moves


def _states(codes: Sequence[Any], *rates: Any) -> Dim:
    """The states that the data have ``codes`` for, and then any others that the first labelled
    rate has. If it does not go by those codes, its own order stands."""
    tables = (labels.unpacked("", rate)[1] for rate in rates if isinstance(rate, labels.LABELLED))
    axes = (axis for each in tables for axis in reversed(each) if not labels.is_default(axis))
    given = next((list(axis) for axis in axes if not are_calendar(times_of(axis))), list(codes))
    found = labels.places(codes, given).tolist()
    order = [] if -1 in found else found
    order += [i for i in range(len(given)) if i not in order]
    return Dim("state", [given[i] for i in order], borrowed=True)


def _codes(observed: Any, data: Encounters) -> Sequence[Any]:
    return getattr(observed, "states", range(1, data.seen.max() + 1))


def _rate(name: str, value: Any, core: tuple[Any, ...], n: int, lengths: tuple[int, ...]) -> Any:
    """With axes of animals and of time. None in the ``core`` shape stands for any length."""
    rate = pt.as_tensor_variable(value).astype("float64")
    rate = pt.broadcast_to(rate, core) if not rate.ndim and None not in core else rate
    shape = shape_of(rate)
    leading = shape[: len(shape) - len(core)]
    found = (1,) * (2 - len(leading)) + leading
    fits = len(shape) >= len(core) and len(leading) <= 2
    fits = fits and all(a in (b, None) for a, b in zip(core, shape[len(leading) :], strict=True))
    if not fits or found[0] not in (1, n) or found[1] not in (1, *lengths):
        own = ", ".join("any" if size is None else str(size) for size in core)
        raise ValueError(
            f"`{name}` has shape {shape}, but must have shape ({own}), ({lengths[0]}, {own}) or "
            f"({n}, {lengths[0]} or 1, {own})."
        )
    return pt.specify_shape(rate, shape)[(None,) * (2 - len(leading))]


def _transition(value: Any, n: int, m: int) -> Variable:
    size = (shape_of(pt.as_tensor_variable(value)) or (1,))[-1]
    return _rate("transition", value, (size, size), n, (m,))


def _closed(rate: Variable, n_core: int) -> tuple[Variable, Any]:
    """A rate with zero in place of NaN; and by animal, time and state, where that was."""
    whole, gaps = with_gaps_found(rate) if can_evaluate(rate) else (rate, np.array(False))
    if not gaps.any():
        return whole, np.zeros((1, 1, 1), bool)
    closed = pt.specify_shape(pt.switch(gaps, 0.0, whole), gaps.shape)
    return closed, gaps.any(axis=-1) if n_core == 2 else gaps


def _with_effort(data: Encounters, chances: Variable) -> Variable:
    """In live-dead pairs, only a 2 can be seen where no living animal was sought."""
    effort = data.live_effort
    if effort is None:
        return chances
    effort = effort[:1, 1:] if (effort == effort[0]).all() else effort[:, 1:]
    mask = effort[..., None] | (np.arange(chances.type.shape[-1]) == 1)
    return chances * (mask if chances.ndim == 3 else mask[:, :, None])


def _checked(
    name: str, data: Encounters, op: EventsRV, params: list[Variable], gaps: list[Any]
) -> list[Variable]:
    """The parameters, with a row for each animal where they had one for each of the user's rows.

    A fault in them counts only if the centre of the priors has it, and so do draws from them.
    """
    what, n_codes = "state" if isinstance(op, StatesRV) else "event", shape_of(params[1])[-1]
    if data.seen.max() > n_codes:
        row, t = np.argwhere(data.seen > n_codes)[0]
        raise ValueError(
            f"{name!r}: {data.describe(row, t)} has the {what} {data.seen[row, t]}, "
            f"but the model has {n_codes}."
        )
    params = [v[data.rows] if v.type.shape[0] > 1 and data.is_repeated else v for v in params]
    params = [pt.specify_shape(v, shape_of(v)) for v in params]
    gaps = [v[data.rows] if len(v) > 1 else v for v in gaps]
    op.shapes = [v.type.shape for v in params]
    fault = op.fault(list(map(Evaluator(), params)), gaps) if can_evaluate(*params) else None
    if fault is None:
        return params
    with contextlib.suppress(NotImplementedError):
        draws = pm.draw(params, 20, random_seed=0, mode="FAST_COMPILE")
        if not all(op.fault(each, gaps) for each in zip(*draws, strict=True)):
            return params
    raise ValueError(f"{name!r}: for {data.describe(*fault[:2])}, {fault[2]}.")


class MultistateRecapture:
    """Histories of animals that move between states, given each one's first capture.

    This is the Arnason-Schwarz model. The pointwise log-likelihood has one term for each animal.
    With rates that all animals share, the cost does not depend on their number.

    Parameters
    ----------
    name : str
    transition : tensor_like, shape (S, S), (intervals, S, S) or (animals, intervals or 1, S, S)
        Rows are origins, and what a row lacks of one is death. See `state_transition`.
    detection : tensor_like, shape (S,), (intervals, S) or (animals, intervals or 1, S)
        At the end of the interval. It is zero for a state that is never seen.
    observed : CaptureHistories, or array_like of int of shape (animals, occasions)
        0 for not seen, and 1 to S for the state. NaN marks an occasion with no effort. Live-dead
        pairs that were read have one more occasion, and their state 2 is "newly dead".
    counts : array_like of int, optional
        How many animals each row of an array stands for.
    lost : array_like of bool, optional
        The rows that were not released after their last capture.
    dims : tuple of str, optional
    model : pymc.Model, optional

    Examples
    --------
    >>> with pm.Model() as model:
    ...     moves = ps.state_transition([0.5, 0.5], [[0.8, 0.2], [0.0, 1.0]])
    ...     seen = ps.MultistateRecapture("seen", moves, [1.0, 0.5], observed=[[1, 2], [2, 0]])
    >>> np.exp(pm.logp(seen, [[1, 2], [2, 0]]).eval())
    array([0.05, 0.75])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        transition: Any,
        detection: Any,
        *,
        observed: Any,
        counts: Any = None,
        lost: Any = None,
        dims: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        data = Encounters.of(name, observed, counts, lost, dims, model)
        data.check_steps(name)
        op, n, m = StatesRV(data), data.n_rows, data.seen.shape[1] - 1
        state = _states(_codes(observed, data), transition, detection)
        transition = matched_rate("transition", transition, [*data.by_interval, state, state])
        detection = matched_rate("detection", detection, [*data.by_interval, state])
        transition, unknown = _closed(_transition(transition, n, m), 2)
        size = transition.type.shape[-1]
        detection, unseen = _closed(_rate("detection", detection, (size,), n, (m,)), 1)
        params = [transition, _with_effort(data, detection)]
        return op.register(name, _checked(name, data, op, params, [unknown, unseen]), dims, model)


class MultieventRecapture:
    """Histories of events that show an animal's state imperfectly (Pradel 2005).

    It covers uncertain states, and hidden classes. The likelihood is conditional on the occasion of
    each animal's first capture, and has a term for each animal.

    Parameters
    ----------
    name : str
    initial : tensor_like, shape (S,), (occasions, S) or (animals, occasions or 1, S)
        The state of an animal when it is first seen.
    transition : tensor_like
        As for `MultistateRecapture`.
    events : tensor_like, shape (S, E), (intervals, S, E) or (animals, intervals or 1, S, E)
        The chance of each event in each state, at the end of the interval. What a row lacks of one
        is "not seen". An animal's first event comes from its state's row, rescaled to sum to one.
        The first occasion uses the first interval's rows, unless there are rows for every occasion.
    observed, counts, lost, dims, model
        As for `MultistateRecapture`, with 1 to E for the event.

    Examples
    --------
    >>> with pm.Model():  # two classes of survival, which look alike
    ...     moves = ps.state_transition([0.2, 0.8])
    ...     y = ps.MultieventRecapture("y", [0.5, 0.5], moves, [[1], [1]], observed=[[1, 1, 1]])
    >>> np.exp(pm.logp(y, [[1, 1, 1]]).eval())
    array([0.34])
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        initial: Any,
        transition: Any,
        events: Any,
        *,
        observed: Any,
        counts: Any = None,
        lost: Any = None,
        dims: Any = None,
        model: pm.Model | None = None,
    ) -> Variable:
        data = Encounters.of(name, observed, counts, lost, dims, model)
        data.check_steps(name)
        op, n, k = EventsRV(data), data.n_rows, data.seen.shape[1]
        state, event = _states((), transition, initial), _states(_codes(observed, data), events)
        has_every_occasion = isinstance(events, labels.LABELLED) and events.shape[-3:-2] == (k,)
        times = data.by_occasion if has_every_occasion else data.by_interval
        initial = matched_rate("initial", initial, [*data.by_occasion, state])
        transition = matched_rate("transition", transition, [*data.by_interval, state, state])
        events = matched_rate("events", events, [*times, state, event])
        transition, unknown = _closed(_transition(transition, n, k - 1), 2)
        size = transition.type.shape[-1]
        initial = _closed(_rate("initial", initial, (size,), n, (k,)), 1)[0]
        at_first, unseen = _closed(_rate("events", events, (size, None), n, (k - 1, k)), 2)
        events = at_first
        if events.type.shape[1] == k:
            events, unseen = events[:, 1:], unseen[:, 1 - k :]
        elif events.type.shape[1] > 1:
            at_first = events[:, np.arange(-1, k - 1).clip(0)]
        totals = at_first.sum(-1, keepdims=True)
        start = initial[..., None] * at_first / pt.switch(totals > 0, totals, 1.0)
        params = [transition, _with_effort(data, events), start]
        return op.register(name, _checked(name, data, op, params, [unknown, unseen]), dims, model)

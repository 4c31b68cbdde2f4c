"""All that a step needs to go on from the middle of a run, warm-up included, as plain data.

A snapshot names private attributes, so it is only for the software that took it. Any other falls
back on the stored tuning, whose names are fixed.
"""

import collections
import dataclasses
import operator
from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep

from pymc_popssm.samplers.shared.state import RestorableStep
from pymc_popssm.samplers.shared.stored_tuning import shaped_like

Snapshot = dict[str, Any]


def taken(step: BlockedStep) -> Snapshot:
    """It is empty for a step of another package, which may not declare all of its state."""
    if isinstance(step, RestorableStep):
        paths = [*(step.adapting if step.tune else ()), *step.tuned.values(), *step.running]
        values = {path: _as_data(operator.attrgetter(path)(step)) for path in paths}
        return {"key": _key(step), "values": values, "steps": list(map(taken, step.steps))}
    if type(step).__module__.startswith("pymc."):
        return {"key": _key(step), "values": _as_data(step.sampling_state)}
    return {}


def fits(step: BlockedStep, snapshot: Snapshot) -> bool:
    return snapshot.get("key") == _key(step)


def restore(step: BlockedStep, snapshot: Snapshot) -> None:
    """The step has just started a chain."""
    if not isinstance(step, RestorableStep):
        step.sampling_state = shaped_like(step.sampling_state, snapshot["values"])
        return
    step.go_on(snapshot["values"])
    for inner, own in zip(step.steps, snapshot["steps"], strict=True):
        restore(inner, own)


def _key(step: BlockedStep) -> str:
    if isinstance(step, RestorableStep):
        return " + ".join([step._tuning_key, *map(_key, step.steps)])
    return " ".join([type(step).__name__, *(v.name for v in step.vars)])


def _as_data(value: Any) -> Any:
    """What `shaped_like` takes. PyMC marks the fields that sampling never changes as frozen."""
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, list | collections.deque):
        return list(map(_as_data, value))
    if dataclasses.is_dataclass(value):
        names = [f.name for f in dataclasses.fields(value) if not f.metadata.get("frozen")]
    elif hasattr(value, "__dict__"):
        names = list(vars(value))
    else:
        return value
    return {name: _as_data(getattr(value, name)) for name in names}

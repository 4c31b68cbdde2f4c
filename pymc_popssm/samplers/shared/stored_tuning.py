"""What warm-up learnt, as text in a result's ``sample_stats``, so that a chain can go on later.

A statistic is the only way from a chain's process into PyMC's result. The text has a line for each
step and one for the model. `docs/internals.md` gives the format, which holds no pickles.
"""

import base64
import collections
import contextlib
import dataclasses
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_popssm.compile.graphs import Evaluator, is_real
from pymc_popssm.distributions.external import external_node
from pymc_popssm.dynamics.variables import is_path
from pymc_popssm.samplers.shared.conditional import Point, data_of

STATISTIC, FORMAT_VERSION = "tuning", 1


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.tobytes()).decode()
        return {"dtype": value.dtype.str, "shape": value.shape, "data": data}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return list(value) if isinstance(value, collections.deque) else value.item()


def _array(entry: dict[str, Any]) -> Any:
    if entry.keys() != {"dtype", "shape", "data"}:
        return entry
    flat = np.frombuffer(base64.b64decode(entry["data"]), entry["dtype"])
    return flat.reshape(entry["shape"]).copy()


def line(key: str, values: dict[str, Any]) -> str:
    text = json.dumps({"format": FORMAT_VERSION, "key": key, "values": values}, default=_plain)
    return base64.b64encode(zlib.compress(text.encode(), 1)).decode() + "\n"


def pieces(text: str, n: int) -> list[str]:
    return [text[len(text) * i // n : len(text) * (i + 1) // n] for i in range(n)]


def joined(texts: NDArray[Any]) -> str:
    """One chain's text, from its pieces by draw, and by step if there are several."""
    columns = texts.reshape(len(texts), -1).T
    return "\n".join(
        "".join(piece for piece in column if isinstance(piece, str)) for column in columns
    )


def read(text: str) -> dict[str, dict[str, Any]]:
    """The last values under each key. A line that is damaged or too new costs only a warm-up."""
    found = {}
    for each in text.split():
        with contextlib.suppress(ValueError, KeyError, TypeError, zlib.error):
            entry = json.loads(zlib.decompress(base64.b64decode(each)), object_hook=_array)
            if entry["format"] == FORMAT_VERSION:
                found[entry["key"]] = entry["values"]
    return found


def shaped_like(present: Any, stored: Any) -> Any:
    """A stored value, in the classes that the present one has."""
    if dataclasses.is_dataclass(present) and not isinstance(present, type):
        fields = {name: shaped_like(getattr(present, name), v) for name, v in stored.items()}
        return dataclasses.replace(present, **fields)
    if isinstance(present, collections.deque):
        return collections.deque(stored, present.maxlen)
    if isinstance(present, list):
        return [shaped_like(*pair) for pair in zip(present, stored, strict=True)]
    return stored


class Fingerprint:
    """A point, with the data then in force, and each of the model's terms there."""

    def __init__(self, model: pm.Model, _: Sequence[Variable], point: Point) -> None:
        rng, values = np.random.default_rng(0), {}
        for v in model.value_vars:
            is_free = is_real(v) and not is_path(model.values_to_rvs[v])
            values[v.name] = np.asarray(point[v.name])
            if is_free:  # at PyMC's own start, a slope of zero would hide its covariate
                values[v.name] = np.asarray(
                    values[v.name] + rng.normal(0, 0.1, point[v.name].shape)
                )
        values |= {v.name: v.get_value() for v in data_of(model) if v.name}
        self.line = ""
        with contextlib.suppress(ValueError, NotImplementedError):
            self.line = line("model", {"point": values, "terms": terms_at(model, values)})


def terms_at(model: pm.Model, values: Point) -> dict[str, float]:
    """For each variable and potential, the total of its log-density's finite entries."""
    sources = model.basic_RVs + [v for v in model.potentials if not external_node(v)]
    evaluate = Evaluator({v: values[v.name] for v in model.value_vars})
    evaluate.values |= {v: values[v.name] for v in data_of(model) if v.name in values}
    terms = (np.asarray(evaluate(term)) for term in model.logp(sources, sum=False))
    return {v.name: float(x[np.isfinite(x)].sum()) for v, x in zip(sources, terms, strict=True)}

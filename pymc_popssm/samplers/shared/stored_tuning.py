"""What warm-up learnt, as numbers in a result's ``sample_stats``, so that a chain can go on later.

A statistic is the only way from a chain's process into PyMC's result. So the tuning is compressed
and cut into pieces, and the draws carry those in turn, over and over. `docs/internals.md` gives the
format, which holds no pickles.
"""

import base64
import collections
import contextlib
import copy
import dataclasses
import json
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

#: By a step's key, its values by name.
Tuning = dict[str, dict[str, Any]]

STATISTIC, FORMAT_VERSION = "tuning", 2

#: A row begins with the format, the whole's checksum, the number of pieces and this piece's place.
_HEADER = 4
#: Bytes in each number. A double holds them exactly, and is never NaN.
_WORD = 6
_NARROWEST = 36  # ten such rows hold the tuning of a small model
#: A longer chain repeats its pieces, so that one that is cut or interrupted still has them all.
MOST_PIECES = 200
#: Tuning is sized before warm-up, in which a metric may gain directions.
_GROWTH = 3
#: How PyMC renames a step's statistics, except in a ``ZarrTrace``.
RENAMED = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


def is_tuning(name: Any) -> bool:
    """In format 2, the name goes on to say whose tuning it is."""
    return str(name).partition("_")[0] == STATISTIC


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.tobytes()).decode()
        return {"dtype": value.dtype.str, "shape": value.shape, "data": data}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, collections.deque):  # recent rates or counts, which are only averaged
        return [round(x, 2) for x in value]
    return value.item()


def _array(entry: dict[str, Any]) -> Any:
    if entry.keys() != {"dtype", "shape", "data"}:
        return entry
    flat = np.frombuffer(base64.b64decode(entry["data"]), entry["dtype"])
    return flat.reshape(entry["shape"]).copy()


def packed(tuning: Tuning) -> bytes:
    return zlib.compress(json.dumps(tuning, default=_plain).encode(), 1)


def unpacked(data: bytes) -> Any:
    return json.loads(zlib.decompress(data), object_hook=_array)


def width_for(first_size: int, n_draws: int, size: int = 0) -> int:
    """The length of a row, for tuning of ``first_size`` bytes before warm-up and ``size`` after.

    It goes up by doubling, so that fits of one model seldom differ in it.
    """
    width, wanted = _NARROWEST, max(_GROWTH * first_size, size)
    while (width - _HEADER) * _WORD * min(max(n_draws, 1), MOST_PIECES) < wanted:
        width *= 2
    return width


def pieces(data: bytes, width: int) -> NDArray[np.float64]:
    """A row for each piece."""
    n_words = width - _HEADER
    filled = np.frombuffer(data + bytes(-len(data) % (n_words * _WORD)), np.uint8)
    words = filled.reshape(-1, n_words, _WORD) @ 256.0 ** np.arange(_WORD)
    header = [[FORMAT_VERSION, zlib.crc32(data), len(words), i] for i in range(len(words))]
    return np.column_stack([header, words])


def piece_at(draw: Any, n_pieces: int) -> Any:
    """Each pass starts one piece further on, so that thinning does not keep missing the same."""
    return (draw + draw // n_pieces) % n_pieces


def _from_rows(rows: NDArray[np.float64]) -> Tuning:
    """The last tuning that has all of its pieces. Joining results may have added NaN to a row."""
    rows = rows[rows[:, 0] == FORMAT_VERSION]
    for checksum in dict.fromkeys(rows[::-1, 1]):
        own = rows[rows[:, 1] == checksum]
        own = own[np.unique(own[:, 3], return_index=True)[1]]
        if len(own) == own[0, 2]:
            words = own[:, _HEADER:][np.isfinite(own[:, _HEADER:])].astype("<u8")
            with contextlib.suppress(ValueError, zlib.error):
                return unpacked(words.view(np.uint8).reshape(-1, 8)[:, :_WORD].tobytes())
    return {}


def _from_format_1(texts: NDArray[Any]) -> Tuning:
    """Lines of base64, in pieces by draw, with a column for each step."""
    found = {}
    for column in texts.T:
        for line in "".join(piece for piece in column if isinstance(piece, str)).split():
            with contextlib.suppress(ValueError, KeyError, TypeError, zlib.error):
                entry = unpacked(base64.b64decode(line))
                if entry["format"] == 1:
                    found[entry["key"]] = entry["values"]
    return found


def statistics_of(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The statistics of each draw. A ``ZarrTrace``'s get the names that they have elsewhere."""
    stats, by_name = groups.get("sample_stats", xr.Dataset()), collections.defaultdict(list)
    for name in sorted(map(str, stats.data_vars)):
        if not {"chain", "draw"} <= set(stats[name].dims) or name == "in_warmup":
            continue
        plain = re.sub(r"^sampler_\d+__", "", name)
        if not plain.startswith("warning") and plain != "tune":
            dims = {d: str(d).replace(name, plain) for d in stats[name].dims if name in str(d)}
            by_name[RENAMED.get(plain, plain)].append(stats[name].rename(dims))
    arrays = {
        name: xr.concat(each, f"{name}_dim_0") if len(each) > 1 else each[0]
        for name, each in by_name.items()
    }
    return xr.Dataset(arrays, attrs=stats.attrs).transpose(
        "chain", "draw", ..., missing_dims="ignore"
    )


def tuning_of(groups: Mapping[str, xr.Dataset]) -> list[Tuning]:
    """For each chain, what its steps stored. What is damaged or too new costs only a warm-up."""
    stats, chains = statistics_of(groups), groups["posterior"]["chain"].values
    found: list[Tuning] = [{} for _ in chains]
    for name in filter(is_tuning, stats.data_vars):
        for tuning, chain in zip(found, chains, strict=True):
            if chain in stats["chain"]:
                values = stats[name].sel(chain=chain).values
                rows = values.reshape(len(values), -1)
                tuning |= _from_rows(rows) if rows.dtype.kind == "f" else _from_format_1(rows)
    return found


def shaped_like(present: Any, stored: Any) -> Any:
    """A stored value, in the classes that the present one has."""
    if dataclasses.is_dataclass(present) and not isinstance(present, type):
        fields = {name: shaped_like(getattr(present, name), v) for name, v in stored.items()}
        for field in dataclasses.fields(present):  # one that was not stored is not another run's
            if field.default_factory is not dataclasses.MISSING:
                fields.setdefault(field.name, field.default_factory())
        return dataclasses.replace(present, **fields)
    if isinstance(present, collections.deque):
        return collections.deque(stored, present.maxlen)
    if isinstance(present, list) and any(map(dataclasses.is_dataclass, present)):
        return [shaped_like(*pair) for pair in zip(present, stored, strict=True)]
    if isinstance(present, tuple) and hasattr(present, "_fields"):
        return type(present)(*stored)
    if isinstance(present, np.random.Generator):
        present = copy.deepcopy(present)
        present.bit_generator.state = stored
        return present
    if hasattr(present, "__dict__"):
        present = copy.copy(present)
        vars(present).update({k: shaped_like(vars(present).get(k), v) for k, v in stored.items()})
        return present
    return stored

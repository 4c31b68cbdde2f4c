"""Finished runs on disk. `docs/comparing_models.md` gives the format."""

import dataclasses
import hashlib
import json
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.kernels.cache import drafting
from pymc_popssm.samplers.shared.digests import data_digest
from pymc_popssm.samplers.smc.evidence import FinishedRun
from pymc_popssm.samplers.smc.stages import SMCOptions

FORMAT_VERSION = 1


class CheckpointError(ValueError):
    """A stored run cannot be used. Its file is left as it is."""


@dataclasses.dataclass
class StoredRun:
    outcome: FinishedRun
    seed: int
    log_density: NDArray[np.float64]
    #: What the model was like away from the draws, which only a file without hashes needs.
    probes: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    #: The statistics of the model's `ModelIdentity`. A file need not have these.
    identity: dict[str, float] = dataclasses.field(default_factory=dict)


class Checkpoints:
    """The runs of one model in a folder, which other models may share."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        name: str,
        options: SMCOptions,
        data: Mapping[str, Any],
    ) -> None:
        self._folder, self._name = Path(folder), name
        self._options = json.loads(json.dumps(dataclasses.asdict(options), default=int))
        self._data = {key: data_digest(values) for key, values in data.items()}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            trial = self._folder / f"{uuid.uuid4().hex}.partial"
            trial.touch()
            trial.unlink()
        except OSError as error:
            raise CheckpointError(f"Checkpoints cannot be written in {folder}: {error}") from None

    def _file(self, run: int) -> Path:
        readable = re.sub(r"[^A-Za-z0-9]+", "_", self._name)[:60]
        unique = hashlib.sha256(self._name.encode()).hexdigest()[:8]
        return self._folder / f"{readable}-{unique}-run{run}.npz"

    def refusal(self, run: int, why: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self._file(run)} {why}. Use another folder, or delete that file."
        )

    def load(self, run: int, seed: int | None) -> StoredRun | None:
        """A stored run, if there is one. With no ``seed``, one from any seed will do."""
        if not self._file(run).exists():
            return None
        try:
            with self._file(run).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                version = header["format_version"]
                if version != FORMAT_VERSION:
                    raise self.refusal(run, f"has format {version}, from a later pymc_popssm")
                values = {
                    name: archive[f"values_{i}"] for i, name in enumerate(header["variables"])
                }
                outcome = FinishedRun(values, dict(header["statistics"]))
                probes = {k[6:]: archive[k] for k in archive.files if k.startswith("probe_")}
                stored = StoredRun(outcome, int(header["seed"]), archive["log_density"], probes)
                stored.identity = dict(header.get("identity", {}))
                data, options = dict(header["data"]), dict(header["options"])
        except CheckpointError:
            raise
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise self.refusal(run, f"is damaged, or is not one of ours ({error})") from None
        for key in sorted(data.keys() | self._data.keys()):
            if data.get(key) != self._data.get(key):
                raise self.refusal(run, f"is of another data set: {key!r} differs")
        for key, value in options.items():
            if value != self._options.get(key):
                raise self.refusal(run, f"was made with {key}={value!r}")
        if seed not in (None, stored.seed):
            raise self.refusal(run, "was made with another `random_seed`")
        return stored

    def save(self, run: int, stored: StoredRun) -> None:
        values = stored.outcome.values
        header = {
            "format_version": FORMAT_VERSION,
            "model": self._name,
            "run": run,
            "seed": stored.seed,
            "options": self._options,
            "data": self._data,
            "identity": stored.identity,
            "variables": list(values),
            "statistics": stored.outcome.statistics,
        }
        arrays: dict[str, Any] = {f"values_{i}": array for i, array in enumerate(values.values())}
        with drafting(self._file(run)) as draft, draft.open("wb") as file:
            np.savez_compressed(
                file, header=json.dumps(header), log_density=stored.log_density, **arrays
            )

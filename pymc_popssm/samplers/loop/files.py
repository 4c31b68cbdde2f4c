"""A run in a netCDF file: the result so far, and one more group that lets its chains go on.

`docs/internals.md` gives the format, which holds no pickles.
"""

import dataclasses
import functools
import glob
import os
import zlib
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.kernels.cache import drafting
from pymc_popssm.samplers.loop.run import Groups, Run, labelled_by_pymc, stopped_chains
from pymc_popssm.samplers.shared import identity, provenance, stored_tuning
from pymc_popssm.samplers.shared.posterior import compiled

GROUP, FORMAT_VERSION = "sampling_state", 1
_RECORD = "pymc_popssm_record"
_FIELDS = "names", "settings", "tune", "warm_up", "goal", "next_look"


class UnusableFile(ValueError):
    """Its message says what the file is or has, with no subject."""


def writable(name: str | os.PathLike[str]) -> Path:
    """Tried at once, so that a folder that cannot be written costs no draws."""
    file = Path(name).expanduser().resolve()
    if file.is_dir():
        raise IsADirectoryError(f"`save` must name a file, but {os.fspath(name)!r} is a folder.")
    for draft in file.parent.glob(f"{glob.escape(file.name)}.{'[0-9a-f]' * 12}.partial"):
        draft.unlink()  # a process was killed while it wrote this
    trial = file.with_name(f"{file.name}.{'0' * 12}.partial")
    trial.touch()
    trial.unlink()
    return file


def write(model: pm.Model, run: Run, file: Path) -> None:
    record = {
        "hashes": identity.ModelIdentity.of(model).statistics(),
        "reference": compiled(identity.ReferencePoint, model, [], run.chains[0].point).stored,
        "points": [chain.point for chain in run.chains],
        "tunings": [chain.tuning for chain in run.chains],
        "snapshots": [chain.snapshots for chain in run.chains],
        **{name: getattr(run, name) for name in _FIELDS},
    }
    groups = run.result() or {k: v for k, v in labelled_by_pymc(model, {}).items() if v}
    state = run.posterior[[name for name in run.posterior if name not in run.names]]
    state[_RECORD] = f"{_RECORD}_byte", np.frombuffer(stored_tuning.packed(record), np.uint8)
    state.attrs = {
        "format_version": FORMAT_VERSION,
        "sizes": _sizes(groups.get("posterior", xr.Dataset())),
    }
    with drafting(file) as draft:
        xr.DataTree.from_dict(groups | {GROUP: state}).to_netcdf(draft, engine="h5netcdf")


def read(file: str | os.PathLike[str]) -> Groups:
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(file)!r}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            return {k: v.compute().drop_encoding() for k, v in _compat.groups(tree).items()}
    except OSError as error:
        raise UnusableFile(f"is not a whole netCDF file ({error})") from None


def is_as_saved(groups: Groups) -> bool:
    """Whether a file has a run's state, and still all of the draws and variables saved with it."""
    state, sizes = groups.get(GROUP, xr.Dataset()), _sizes(groups.get("posterior", xr.Dataset()))
    return _RECORD in state and np.array_equal(state.attrs.get("sizes", sizes), sizes)


def _sizes(posterior: xr.Dataset) -> list[int]:
    return [posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0), len(posterior)]


def saved_run(
    model: pm.Model, groups: Groups, seed: int, trust: bool = False, remedy: str = ""
) -> Run:
    """The run that a file's groups hold, if it can go on under this model."""
    if not is_as_saved(groups):
        raise UnusableFile("is not as `ps.sample` saves a run. To add to a fit, use `ps.extend`")
    groups = dict(groups)
    state = groups.pop(GROUP)
    version = state.attrs.get("format_version")
    if version != FORMAT_VERSION:
        raise UnusableFile(f"has format {version}, from a later pymc_popssm")
    try:
        record = stored_tuning.unpacked(state[_RECORD].values.tobytes())
    except (ValueError, zlib.error) as error:
        raise UnusableFile(f"is damaged ({error})") from None
    if "posterior" in groups:
        groups["posterior"] = groups["posterior"].assign(state.drop_vars(_RECORD).data_vars)
    why = _objection(model, groups, record, trust, remedy)
    if why:
        raise UnusableFile(why)

    run = Run([], groups=groups, **{name: record[name] for name in _FIELDS})
    chains = stopped_chains(record["points"], record["tunings"], seed, run.n_draws)
    present = identity.ModelIdentity.of(model).statistics()
    if record["hashes"] == present:
        pairs = zip(chains, record["snapshots"], strict=True)
        chains = [dataclasses.replace(chain, snapshots=own) for chain, own in pairs]
    return dataclasses.replace(run, chains=chains)


def _objection(model: pm.Model, groups: Groups, record: dict, trust: bool, remedy: str) -> str:
    why = provenance.objection_to_layout(model, groups)
    if why:
        return why
    densities: identity.Densities = {}
    if record["reference"]:
        terms_of = functools.partial(identity.terms_at, model)
        densities = provenance.reference_densities(model, record["reference"]["model"], terms_of)
    why = identity.objection(model, record["hashes"], densities, trust=trust, remedy=remedy)
    if why or "posterior" not in groups:
        return why
    return provenance.objection_to_deterministics(model, groups["posterior"], record["points"][0])

"""Turn arrays of draws into the object that ``pm.sample`` returns."""

import datetime
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.program import Workspace
from pymc_popssm.distributions.external import external_node
from pymc_popssm.samplers.shared.accuracy import check_posterior, keeping
from pymc_popssm.samplers.shared.identity import ModelIdentity
from pymc_popssm.samplers.shared.posterior import ContextLoader, Point, Posterior, Vector

Arrays = dict[str, NDArray[Any]]
#: A variable, several to add up, or a function of a group of a result.
Quantity = str | Sequence[str] | Callable[[xr.Dataset], xr.DataArray]


class Recorder(Posterior):
    """From states, as `SplitDensity` lays them out, to the variables that a posterior holds."""

    reads_deterministics = True

    def __init__(self, model: pm.Model, variables: Sequence[Variable], point: Point) -> None:
        super().__init__(model, variables, point)
        self._point = dict(point)
        self._types = {v.name: v.dtype for v in model.unobserved_RVs}
        sources = model.basic_RVs + [v for v in model.potentials if not external_node(v)]
        outputs = self.lift(model.replace_rvs_by_values(model.unobserved_RVs))
        outputs += self.lift([pt.as_tensor(model.logp(vars=sources))])
        self._program = self.program(self.parameters + self.vectors, outputs)

    def record(self, states: Vector) -> tuple[Arrays, Vector]:
        """The variables and the log-density, each with the leading axes of ``states``."""
        workspace, leading = Workspace(self._program), states.shape[:-1]
        ContextLoader(self, [workspace]).load(self._point)
        outputs = workspace.run_each(states.reshape(-1, states.shape[-1]))
        arrays = [values.reshape(leading + values.shape[1:]) for values in outputs]
        typed = zip(self._types.items(), arrays, strict=False)
        return {name: array.astype(dtype) for (name, dtype), array in typed}, arrays[-1]


class DrawRecorder(Posterior):
    """From draws of the value variables to those of some named variables, of either kind."""

    reads_deterministics = True

    def __init__(self, model: pm.Model, names: Sequence[str], point: Point) -> None:
        super().__init__(model, model.value_vars, point)
        self._names, self._point = list(names), dict(point)
        derived = [model[name] for name in names if name not in point]
        self._types = {v.name: v.dtype for v in derived}
        outputs = self.lift(model.replace_rvs_by_values(derived)) if derived else []
        self._program = self.program(self.parameters + self.vectors, outputs) if derived else None

    def record(self, values: Arrays) -> Arrays:
        """The first axis of every array is the draws."""
        found = dict(values)
        if self._program is not None:
            workspace = Workspace(self._program)
            ContextLoader(self, [workspace]).load(self._point)
            columns = [values[v.name] for v in self.parameters + self.vectors]
            rows = np.concatenate([x.reshape(len(x), -1) for x in columns], axis=1, dtype=float)
            for (name, dtype), x in zip(self._types.items(), workspace.run_each(rows), strict=True):
                found[name] = x.astype(dtype)
        return {name: found[name] for name in self._names}


def labelled(
    model: pm.Model,
    arrays: Mapping[str, Any],
    leading: Sequence[str] = (),
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Arrays named as model variables, with their dims and coordinates after the leading ones."""
    variables = {}
    for name, array in arrays.items():
        dims = model.named_vars_to_dims.get(name) or [None] * (np.ndim(array) - len(leading))
        variables[name] = (*leading, *(d or f"{name}_dim_{i}" for i, d in enumerate(dims))), array
    dataset, known = xr.Dataset(variables), {**model.coords, **(coords or {})}
    labels = {d: known.get(d) for d in dataset.sizes}
    return dataset.assign_coords(
        {d: np.arange(dataset.sizes[d]) if v is None else list(v) for d, v in labels.items()}
    )


def stored_draws(idata: Any) -> tuple[Arrays, xr.Dataset]:
    """A posterior's variables with the chains end to end, and its chain and draw coordinates."""
    posterior = _compat.groups(idata).get("posterior")
    if posterior is None:
        raise ValueError("The result has no posterior.")
    arrays = {k: v.transpose("chain", "draw", ...).values for k, v in posterior.data_vars.items()}
    flat = {str(name): array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
    return flat, xr.Dataset(coords={dim: posterior[dim].values for dim in ("chain", "draw")})


def thinned(draws: Arrays, most: int) -> tuple[Arrays, int]:
    """Evenly spaced draws, and their number."""
    total = len(next(iter(draws.values())))
    if not most >= 1:
        raise ValueError(f"`draws` must be 1 or more, not {most}.")
    rows = np.linspace(0, total - 1, min(int(most), total)).astype(int)
    return {name: values[rows] for name, values in draws.items()}, len(rows)


def total_of(dataset: xr.Dataset, quantity: Quantity) -> xr.DataArray:
    if callable(quantity):
        return quantity(dataset)
    names = [quantity] if isinstance(quantity, str) else list(quantity)
    for name in names:
        if name not in dataset:
            raise ValueError(f"There is no variable {name!r}, only {list(dataset.data_vars)}.")
    if len({dataset[name].dims for name in names}) != 1:
        raise ValueError(
            f"{names} must have the same dims to be added up. Pass a function instead."
        )
    return sum((dataset[name] for name in names[1:]), dataset[names[0]]).rename(" + ".join(names))


def entry_labels(
    model: pm.Model, name: str, label: str, shape: tuple[int, ...], skipped: int = 0
) -> list[str]:
    """Such as ``beta[Orkney]``, for each entry of a variable after its first ``skipped`` dims."""
    dims = list(model.named_vars_to_dims.get(name, ()))[skipped:] or [None] * len(shape)
    coords = [model.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
    entries = [", ".join(map(str, at)) for at in itertools.product(*coords)]
    return [f"{label}[{entry}]" if shape else label for entry in entries]


def observed_data(model: pm.Model) -> Arrays:
    """Every data set that the model's likelihood is of, by name."""
    data = dict(find_observations(model))
    for node in filter(None, map(external_node, model.potentials)):
        data[node.op.label] = np.array(node.op.data)
    return data


def inference_data(
    model: pm.Model, posterior: Arrays, attrs: Mapping[str, Any], **groups: xr.Dataset
) -> Any:
    """``attrs`` go on the posterior, and must be numbers or strings to be saved as netCDF."""
    groups = {"posterior": labelled(model, posterior, ("chain", "draw")), **groups}
    now = datetime.datetime.now(datetime.UTC).isoformat()
    groups["posterior"].attrs = {"created_at": now, "inference_library": "pymc_popssm", **attrs}
    if "sample_stats" in groups:
        sizes = tuple(groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
        for name, value in ModelIdentity.of(model).statistics().items():
            groups["sample_stats"][name] = ("chain", "draw"), np.full(sizes, value)
    data = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    groups |= {group: labelled(model, arrays) for group, arrays in data.items() if arrays}
    result = _compat.inference_data(groups)
    with keeping(result):
        check_posterior(model, posterior)
    return result

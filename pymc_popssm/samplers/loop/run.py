"""A fit that may be unfinished: its chains, and the result that their draws make so far."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_popssm import _compat
from pymc_popssm.samplers.loop import snapshots
from pymc_popssm.samplers.loop.chains import Chain, Leg, end_to_end
from pymc_popssm.samplers.loop.starts import jittered
from pymc_popssm.samplers.shared import identity, stored_tuning
from pymc_popssm.samplers.shared.results import Arrays
from pymc_popssm.samplers.shared.state import RestorableStep

_log = logging.getLogger("pymc.popssm")

Groups = dict[str, xr.Dataset]

#: The groups that owe nothing to the posterior's draws, and so stay true as those are added to.
INDEPENDENT = (
    "observed_data",
    "constant_data",
    "prior",
    "prior_predictive",
    "sample_stats_prior",
    "unconstrained_prior",
)


@dataclasses.dataclass(frozen=True)
class Run:
    """All chains are equally long. It is replaced and never changed, so an interruption at any
    moment leaves a whole one."""

    chains: list[Chain]
    #: The variables of the result. The posterior in ``groups`` also has every parameter.
    names: list[str]
    groups: Groups = dataclasses.field(default_factory=dict)
    #: The arguments that a call must repeat, to go on from a file of this run.
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: The length of the warm-up, and the iterations of it that are left.
    tune: int = 0
    warm_up: int = 0
    #: For a saved run, the fields of its `Goal`, and the draws at which it was next to be judged.
    goal: dict[str, Any] = dataclasses.field(default_factory=dict)
    next_look: int = 0
    #: By leg, each chain's draws and statistics that are not yet in ``groups``; and their time.
    pending: tuple[list[tuple[Arrays, Arrays]], ...] = ()
    seconds: float = 0.0

    @property
    def posterior(self) -> xr.Dataset:
        return self.groups.get("posterior", xr.Dataset())

    @property
    def n_draws(self) -> int:
        new = sum(len(leg[0][0][self.names[0]]) for leg in self.pending)
        return self.posterior.sizes.get("draw", 0) + new

    @property
    def has_begun(self) -> bool:
        return self.chains[0].tuning is not None

    def prepared(self, model: pm.Model, steps: Sequence[Any]) -> "Run":
        """For these steps. A chain is warmed up again unless it holds what they all have learnt."""
        if not self.has_begun:
            if [type(step) for step in steps] != [pm.NUTS]:
                return self
            chains = [Chain(jittered(model, c.point, c.rng), c.rng) for c in self.chains]
            return dataclasses.replace(self, chains=chains)
        stored = self.chains[0].snapshots
        if len(stored) == len(steps) and all(map(snapshots.fits, steps, stored)):
            _log.info("Going on from where the run was saved.")
            return self
        is_tuned = not self.warm_up and all(
            isinstance(step, RestorableStep) and step.can_resume(chain.tuning or {})
            for step in steps
            for chain in self.chains
        )
        if is_tuned:
            _log.info("Going on with the stored tuning, and no warm-up.")
        else:
            names = " + ".join(type(step).__name__ for step in steps)
            _log.info("The result has no tuning for %s, so each chain is warmed up again.", names)
        chains = [Chain(c.point, c.rng, c.tuning if is_tuned else {}) for c in self.chains]
        return dataclasses.replace(self, chains=chains, warm_up=0 if is_tuned else self.tune)

    def after(self, legs: Sequence[Leg], n: int, seconds: float) -> "Run":
        new = () if self.warm_up else ([(leg.draws, leg.stats) for leg in legs],)
        return dataclasses.replace(
            self,
            chains=[leg.chain for leg in legs],
            warm_up=max(self.warm_up - n, 0),
            pending=self.pending + new,
            seconds=self.seconds + seconds,
        )

    def gathered(self, model: pm.Model, steps: Sequence[Any]) -> "Run":
        """With the pending draws in the groups. Any group that they outdate is dropped."""
        if not self.pending:
            return self
        draws, stats = (self._by_chain(part) for part in range(2))
        if self.posterior:
            groups = {name: group for name, group in self.groups.items() if name in INDEPENDENT}
            groups["posterior"] = _continued(self.posterior, draws)
            earlier = _plain_statistics(self.groups)
            offset = earlier["divergences"].values[:, -1:] if "divergences" in earlier else 0
            groups["sample_stats"] = _continued(earlier, _with_total(stats, offset))
        else:
            groups = labelled_by_pymc(model, draws)
            groups["sample_stats"] = _statistics(_with_total(stats, 0))
            for name in ("posterior", "sample_stats"):
                groups[name].attrs |= groups["posterior"].attrs
                groups[name].attrs |= {"sampling_time": 0.0, "tuning_steps": self.tune}
        groups["sample_stats"].update(self._stored(model, steps))
        for attrs in (groups[name].attrs for name in ("posterior", "sample_stats")):
            if "sampling_time" in attrs:
                attrs["sampling_time"] = attrs["sampling_time"] + self.seconds
        return dataclasses.replace(self, groups=groups, pending=(), seconds=0.0)

    def result(self) -> Groups:
        return self.groups | {"posterior": self.posterior[self.names]} if self.posterior else {}

    def _by_chain(self, part: int) -> Arrays:
        by_chain = zip(*self.pending, strict=True)
        chains = [end_to_end([leg[part] for leg in legs]) for legs in by_chain]
        return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}

    def _stored(self, model: pm.Model, steps: Sequence[Any]) -> xr.Dataset:
        """Our steps' tuning and the model's hashes. Old draws have been checked, or vouched for."""
        ours = [step for step in steps if isinstance(step, RestorableStep)]
        tunings, shape = [c.tuning or {} for c in self.chains], (len(self.chains), self.n_draws)
        arrays = {step.tuning_statistic: step.tuning_rows(tunings, shape[1]) for step in ours}
        hashes = identity.ModelIdentity.of(model).statistics() if ours else {}
        columns = (len(ours),) if len(ours) > 1 else ()  # PyMC has one for each step
        arrays |= {name: np.full(shape + columns, value) for name, value in hashes.items()}
        return _statistics(arrays).drop_vars(["chain", "draw"], errors="ignore")


def stopped_chains(
    points: Sequence[Any], tunings: Sequence[Any], seed: int, n_draws: int
) -> list[Chain]:
    """The old draws are in the new seeds, so the first fit's own seed gives new random numbers."""
    rngs = np.random.default_rng([seed, n_draws]).spawn(len(points))
    return list(map(Chain, points, rngs, tunings))


def labelled_by_pymc(model: pm.Model, draws: Arrays) -> Groups:
    """A posterior and the groups of data, with the dims and attributes that PyMC gives them."""
    groups = _compat.groups(pm.to_inference_data(posterior_predictive=draws, model=model))
    return {"posterior": groups.pop("posterior_predictive", xr.Dataset()), **groups}


def _statistics(arrays: Arrays) -> xr.Dataset:
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
            for name, x in arrays.items()
        }
    )
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _with_total(stats: Arrays, offset: Any) -> Arrays:
    """A step counts its divergences only from where it took the chain up."""
    shapes = [stats[name].shape for name in ("divergences", "diverging") if name in stats]
    if len(shapes) < 2 or shapes[0] != shapes[1]:
        return stats
    fits = np.shape(offset)[2:] == stats["diverging"].shape[2:]
    return stats | {"divergences": stats["diverging"].cumsum(axis=1) + (offset if fits else 0)}


def _plain_statistics(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """For the posterior's draws, and without what `Run._stored` gives again."""
    stats, posterior = stored_tuning.statistics_of(groups), groups["posterior"]
    labels = {dim: posterior[dim].values for dim in ("chain", "draw")}
    names = [k for k in stats if not stored_tuning.is_tuning(k) and k not in identity.STATISTICS]
    return stats[names].reindex(labels)


def _continued(old: xr.Dataset, arrays: Arrays) -> xr.Dataset:
    """The old draws and then these, with the old labels. What one side lacks is NaN there."""
    old, new = old.transpose("chain", "draw", ...), xr.Dataset()
    for name, array in _statistics(arrays).items():
        if name not in old:
            new[name] = array.drop_vars(["chain", "draw"]).astype(float)
        elif old[name].shape[2:] == array.shape[2:]:
            new[name] = old[name].dims, array.values
    old = old.assign({name: old[name].astype(float) for name in old if name not in new})
    n_new = next(iter(arrays.values())).shape[1] if arrays else 0
    new = new.assign_coords(draw=int(old["draw"].max()) + 1 + np.arange(n_new))
    new = new.assign_coords({k: v for k, v in old.coords.items() if "draw" not in v.dims})
    return xr.concat([old, new], "draw", "all", "minimal", compat="override", join="outer")

"""Adapters for the ``particles`` package (Chopin and Papaspiliopoulos 2020), an optional extra."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_popssm.compile.program import Workspace
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.samplers.filters.blocks import BlockPrograms
from pymc_popssm.samplers.filters.runner import Array, FilterSettings

try:
    import particles
    from particles import state_space_models
except ImportError as error:
    raise ImportError(
        "This needs the `particles` package, version 0.3: install the `particles` extra."
    ) from error


class PopulationFeynmanKac(particles.FeynmanKac):
    """A population's bootstrap filter. Its moves use its own generator, not NumPy's global one."""

    def __init__(self, blocks: BlockPrograms, table: Array, rng: np.random.Generator) -> None:
        super().__init__(T=len(table))
        self._workspaces = [Workspace(program) for program in blocks.advance]
        self._table, self._rng, self._n_states = table, rng, blocks.n_states

    def M0(self, N: int) -> Array:
        return self.M(0, np.zeros((N, self._n_states + 1)))

    def M(self, t: int, xp: Array) -> Array:
        workspace, moved = self._workspaces[t > 0], np.empty_like(xp)
        states, normals, year = workspace.inputs
        year[...] = self._table[t]
        for start in range(0, len(xp), LANES):
            block = xp[start : start + LANES, :-1]
            states[:, : len(block)] = block.T
            self._rng.standard_normal(out=normals)
            workspace.run()
            moved[start : start + LANES] = np.vstack(workspace.outputs).T[: len(block)]
        return moved

    def logG(self, t: int, xp: Array, x: Array) -> Array:
        return x[:, -1]


def estimate(
    build: Callable[..., Any],
    parameters: Mapping[str, Any],
    data: Any,
    settings: FilterSettings,
    rng: np.random.Generator,
) -> float:
    """One run of a user's own state-space model, seeded from ``rng``."""
    model = state_space_models.Bootstrap(ssm=build(**parameters), data=data)
    options = {"resampling": settings.resampling, "ESSrmin": settings.ess_threshold}
    run = particles.SMC(fk=model, N=int(settings.n_particles), collect="off", **options)
    # The package draws from NumPy's global generator, so borrow that and then put it back.
    state = np.random.get_state()  # noqa: NPY002
    try:
        np.random.seed(rng.integers(2**32, size=4))  # noqa: NPY002
        with np.errstate(invalid="ignore", divide="ignore"):
            for _ in run:
                if not run.wgts.lw.max() > -np.inf:
                    return -np.inf
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return float(run.logLt)

"""One sampler's working copy of a compiled target: NumPy arrays in, numbers out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.compile.program import Workspace
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.posterior import ContextLoader, Point, Vector

#: The work of a leapfrog step for each entry, beside its gradient.
_LEAPFROG_COST = 8


class TargetEvaluator:
    """Evaluates a target at positions, with the other steps' variables and the data held fixed."""

    def __init__(self, target: Target, point: Point, *handlers: Any) -> None:
        """``handlers`` are those of the smooth program and of the exact one, if they have any."""
        self.target = target
        self._smooth = Workspace(target.smooth, *handlers[:1])
        self._exact = Workspace(target.exact, *handlers[1:])
        self._to_normals = Workspace(target.to_normals)
        self.context = ContextLoader(target, [self._smooth, self._exact, self._to_normals])
        self.context.load(point)
        self.centring = np.zeros((2, len(target.effect_entries)))
        self.first_reference = np.zeros(len(self._smooth["reference"]))
        centres = target.centres_at(point)
        self.first_reference[: len(centres)] = np.nan_to_num(centres, posinf=0, neginf=0)
        self.reference = self.first_reference
        #: What the programs' callbacks add to the work of a gradient.
        self.callback_cost = 0.0

    @property
    def gradient_cost(self) -> float:
        """The work of a leapfrog step."""
        return self.target.smooth.cost + _LEAPFROG_COST * self.target.n_smooth + self.callback_cost

    @property
    def exact_cost(self) -> float:
        return self.target.exact.cost + self.callback_cost

    @property
    def centring(self) -> Vector:
        """The effects' pulls and precisions. What a position means depends on them."""
        return self._centring

    @centring.setter
    def centring(self, centring: Vector) -> None:
        self._centring = centring
        for workspace in self.context.workspaces:
            workspace["centring"][:] = (centring * self.target.is_centred).ravel()

    @property
    def reference(self) -> Vector:
        """The paths that a look-ahead is linearised at. What a position means depends on them."""
        return self._reference

    @reference.setter
    def reference(self, reference: Vector) -> None:
        self._reference = reference
        for workspace in self.context.workspaces:
            workspace["reference"][:] = reference

    def paths(self, positions: Vector) -> Vector:
        """The surrogate's paths by position, as a reference holds them."""
        return self._smooth.run_rows(positions)[:, -len(self._smooth["paths"]) :]

    def effects(self, positions: Vector) -> list[Vector]:
        """By position: the gradient in the effects' entries, the effects, and their slopes."""
        outputs, entries = self._smooth.run_rows(positions)[:, 1:], self.target.effect_entries
        of_effects = outputs[:, self.target.n_smooth :][:, : 2 * len(entries)]
        return [outputs[:, entries], *np.split(of_effects, 2, axis=1)]

    def smooth(self, position: Vector) -> tuple[float, Vector]:
        """The surrogate's log-density and its gradient."""
        return self._smooth.log_density(position), self._smooth["gradient"].copy()

    def gradients(self, positions: Vector) -> Vector:
        return self._smooth.run_rows(positions)[:, 1 : 1 + self.target.n_smooth]

    def heights(self, positions: Vector) -> Vector:
        """The surrogate's log-density, by position."""
        return self._smooth.run_rows(positions)[:, 0]

    @property
    def handles(self) -> tuple[Any, Any, Any]:
        """The three programs, as kernels take them."""
        return self._smooth.handle, self._exact.handle, self._to_normals.handle

    def raise_pending(self) -> None:
        """Raise any error that a kernel met in a callback."""
        for workspace in self.context.workspaces:
            workspace.raise_pending()

    def exact(self, position: Vector) -> float:
        """The log-density of the posterior in these coordinates."""
        return self._exact.log_density(position)

    def is_at(self, position: Vector) -> bool:
        """Whether `exact` last ran here."""
        return np.array_equal(self._exact["position"], position)

    def reached(self) -> Vector:
        """The parameters, the paths and the model's own log-density, where `exact` last ran."""
        return np.concatenate([self._exact["values"], self._exact["model_logp"]])

    def named(self, reached: Vector) -> dict[str, NDArray[Any]]:
        return self.target.unflatten(self.target.parameters + self.target.vectors, reached)

    def values(self, position: Vector) -> dict[str, NDArray[Any]]:
        """PyMC's values for a position."""
        self.exact(position)
        return self.named(self.reached())

    def recentre(self, centring: Vector, positions: Vector, effects: Vector) -> Vector:
        """Take a new centring. Returns the positions, moved to give nearly these effects."""
        positions, serial = positions.copy(), self.target.serial_entries
        if len(serial):  # each element moves all that follow, so the passes below would diverge
            stop = self.target.n_parameters + 1
            parameters = self._exact.run_rows(positions)[:, 1:stop]
            self.centring = centring
            positions[:, serial] = self._to_normals.run_rows(parameters)[:, serial]
        self.centring = centring
        # A look-ahead standardises its own effects under any centring.
        is_kept = np.isin(self.target.effect_entries, self.target.informed_entries)
        is_kept &= self.target.looks_ahead
        for _ in range(8):  # more than one pass is needed where an effect's guide reads others
            _, now, slopes = self.effects(positions)
            change = np.nan_to_num((effects - now) / slopes, posinf=0, neginf=0)
            change[:, is_kept] = 0.0
            positions[:, self.target.effect_entries] += change
            if abs(change).max() < 0.05:
                break
        return positions

    def parameters(self, point: Point) -> Vector:
        return self.target.flatten(self.target.parameters, point)

    def position(self, point: Point, rng: np.random.Generator) -> Vector:
        """A draw from the positions that lead to a point."""
        target, workspace = self.target, self._to_normals
        workspace["values"][:] = target.flatten(target.parameters + target.vectors, point)
        workspace["uniforms"][:] = rng.random(target.size - target.n_parameters) + 1e-300
        workspace.run()
        return workspace["position"].copy()

    def failures(self) -> list[tuple[int, tuple[int, ...], int]]:
        """For each check that failed when `exact` last ran: (check, first bad entry, rows)."""
        outputs = self._exact.outputs[-len(self.target.checks) :]
        return [
            (i, tuple(np.argwhere(~finite)[0].tolist()), len(finite))
            for i, finite in enumerate(map(np.isfinite, outputs))
            if not finite.all()
        ]

    def explain(self, position: Vector, point: Point) -> str:
        """Why the posterior is zero at a position."""
        target = self.target
        self.exact(position)
        failures = sorted(self.failures(), key=lambda failure: failure[1][0])
        outputs = self._exact.outputs[1:]
        parameters = {v.name: x for v, x in zip(target.parameters, outputs, strict=False)}
        vectors = outputs[len(parameters) :][: len(target.vectors)]
        for index, (row, *cell), _ in failures:
            if (check := target.checks[index]).path is None:
                return check.blame(row, cell)
            if fault := target.explain(check.path, {**point, **parameters}, vectors):
                return fault
        return target.checks[failures[0][0]].blame(failures[0][1][0], ())

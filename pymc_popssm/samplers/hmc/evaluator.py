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

    def _held(self, workspace: Workspace) -> Vector:
        """A view of the nodes that another step moves, which end the context."""
        return workspace["context"][len(workspace["context"]) - self.target.n_held :]

    def with_held(self, position: Vector) -> Vector:
        """The position, and then the nodes that are held now. The methods that take positions in
        rows take these too, and evaluate each with its own nodes."""
        return np.concatenate([position, self._held(self._smooth)])

    def _rows(self, workspace: Workspace, positions: Vector) -> Vector:
        size, held, rows = self.target.size, self._held(workspace), []
        if positions.shape[1] == size:
            return workspace.run_rows(positions)
        before = held.copy()
        for position in positions:
            held[:] = position[size:]
            rows.append(workspace.run_rows(position[None, :size]))
        held[:] = before
        return np.vstack(rows)

    def paths(self, positions: Vector) -> Vector:
        """The surrogate's paths by position, as a reference holds them."""
        return self._rows(self._smooth, positions)[:, -len(self._smooth["paths"]) :]

    def effects(self, positions: Vector) -> list[Vector]:
        """By position: the gradient in the effects' entries, the effects, and their slopes."""
        outputs, entries = self._rows(self._smooth, positions)[:, 1:], self.target.effect_entries
        of_effects = outputs[:, self.target.n_smooth :][:, : 2 * len(entries)]
        return [outputs[:, entries], *np.split(of_effects, 2, axis=1)]

    def smooth(self, position: Vector) -> tuple[float, Vector]:
        """The surrogate's log-density and its gradient."""
        return self._smooth.log_density(position), self._smooth["gradient"].copy()

    def gradients(self, positions: Vector) -> Vector:
        return self._rows(self._smooth, positions)[:, 1 : 1 + self.target.n_smooth]

    def heights(self, positions: Vector) -> Vector:
        """The surrogate's log-density, by position."""
        return self._rows(self._smooth, positions)[:, 0]

    @property
    def handles(self) -> tuple[Any, Any, Any]:
        """The three programs, as kernels take them."""
        return self._smooth.handle, self._exact.handle, self._to_normals.handle

    def carried(self) -> tuple[Vector, Vector, Vector]:
        """Views of the surrogate's held nodes, and of their leaves and terms."""
        return self._held(self._smooth), self._smooth["leaves"], self._smooth["count terms"]

    def hold(self, nodes: Vector) -> None:
        """Replace those nodes in all the programs."""
        self.context.forget()
        for workspace in self.context.workspaces:
            self._held(workspace)[:] = nodes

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
            parameters = self._rows(self._exact, positions)[:, 1:stop]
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
        values = self.target.flatten(self.target.parameters + self.target.vectors, point)
        return self.positions(values[None], rng)[0]

    def positions(self, values: Vector, rng: np.random.Generator) -> Vector:
        """The same for rows of parameters and paths."""
        uniforms = rng.random((len(values), self.target.size - self.target.n_parameters)) + 1e-300
        return self._to_normals.run_rows(np.hstack([values, uniforms]))

    def value_rows(self, positions: Vector) -> Vector:
        """By position: the parameters and the paths, or NaN if those are impossible."""
        rows = self._rows(self._exact, positions)
        return np.where(np.isfinite(rows[:, :1]), rows[:, 1 : 1 + self.target.n_values], np.nan)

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

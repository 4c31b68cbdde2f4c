"""Run the filter kernel for one population, in memory that is reused from run to run."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.dynamics.arrays import check_whole
from pymc_popssm.dynamics.faults import explain_invalid_path
from pymc_popssm.dynamics.year import unpacked
from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import filtering, kalman
from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.kernels.resampling import SCHEMES
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.filters.blocks import BlockPrograms

Array = NDArray[np.float64]

METHODS = ("bootstrap", "guided", "auxiliary")

#: The most numbers that a filter may hold, its history included (800 MB).
MAX_NUMBERS = 100_000_000


class UndefinedDensity(ValueError):
    """A filter met a density that is neither a number nor zero."""


@dataclasses.dataclass(frozen=True)
class FilterSettings:
    n_particles: int = 1000
    method: str = "bootstrap"
    resampling: str = "systematic"
    ess_threshold: float = 0.5
    sample_ancestors: bool = False

    def __post_init__(self) -> None:
        check_whole("n_particles", self.n_particles)
        for name, choices in (("method", METHODS), ("resampling", SCHEMES)):
            if getattr(self, name) not in choices:
                raise ValueError(f"`{name}` must be one of {choices}, not {getattr(self, name)!r}.")
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(f"`ess_threshold` must lie in [0, 1], not {self.ess_threshold}.")


class FilterRunner:
    """Call `load` with a table of the years' values, and then `run` as often as needed.

    A filter that is not the bootstrap filter falls back to it wherever its Gaussian approximation
    fails. That depends on the table alone, so it keeps every sampler exact.
    """

    def __init__(self, blocks: BlockPrograms, settings: FilterSettings) -> None:
        self.blocks, self.settings = blocks, settings
        self._workspaces: dict[Program, Workspace] = {}
        self._no_draws = np.empty((0, 0))
        self._n_years, self._n_normals = len(blocks.dynamics.years), np.array(blocks.n_normals)
        self._guide, self._no_guide = self._empty_guide(self._n_years), self._empty_guide(0)
        self._allocated: tuple[int, bool, bool] | None = None
        self.load(np.empty((0, 0)))

    def _empty_guide(self, n: int) -> filtering.Guide:
        s, z = self.blocks.n_states, max(self.blocks.n_normals)
        shapes = (n, s), (n, z), (n, z, s), (n, z, z), (n, s), (n, s, s)
        return filtering.Guide(*map(np.zeros, shapes))

    def _handles(self, *programs: Program) -> list[Any]:
        for program in programs:
            if program not in self._workspaces:
                self._workspaces[program] = Workspace(program)
        return [self._workspaces[program].handle for program in programs]

    @property
    def programs(self) -> list[Program]:
        """Those that have been run."""
        return list(self._workspaces)

    def _raise_pending(self) -> None:
        for workspace in self._workspaces.values():
            workspace.raise_pending()

    def load(self, table: Array, pins: Array | None = None) -> None:
        """``pins`` are latent normals by year, which all particles must take. NaN is no pin."""
        self.table, self.pins = table, self._no_draws if pins is None else pins
        self._approximated_for: str | None = None

    def approximate(self) -> float:
        """The Gaussian approximation's log-likelihood, up to a constant; NaN if it fails."""
        method = self.settings.method
        if self._approximated_for != method:
            self._approximation = kalman.approximate(
                *self._handles(*self.blocks.smooth),
                self._n_normals,
                self.blocks.seen,
                self.table,
                self.pins,
                method == "auxiliary",
                self._no_guide if method == "bootstrap" else self._guide,
            )
            self._approximated_for = method
            self._raise_pending()
        return self._approximation

    def _allocate(self, history: bool, moments: bool) -> None:
        n, n_years = int(self.settings.n_particles), self._n_years
        if self._allocated == (n, history, moments):
            return
        n_states, n_normals, kept = self.blocks.n_states, self._n_normals.max(), n_years * history
        if n * (2 * n_states + 8 + kept * (int(n_normals) + 1)) > MAX_NUMBERS:
            raise Refusal(
                f"{n:,} particles of {self.blocks.dynamics.name!r} would need more than "
                f"{MAX_NUMBERS:,} numbers of memory. Use fewer particles."
            )
        self.record = filtering.Record(
            increments=np.empty(n_years),
            ess=np.empty(n_years),
            moments=np.empty((n_years * moments, 2, n_states)),
            normals=np.zeros((kept, n_normals, n)),
            ancestors=np.empty((kept, n), np.int64),
        )
        self._memory = filtering.FilterMemory(
            states=np.zeros((2, n_states, n)),
            ancestors=np.zeros(n, np.int64),
            weights=np.zeros(n),
            logs=np.zeros(n),
            ahead=np.zeros(n),
            scratch=np.zeros((2, n)),
            lanes=np.zeros((2 + 2 * n_normals, LANES)),
        )
        self._allocated = n, history, moments

    def run(
        self,
        rng: np.random.Generator,
        reference: Array | None = None,
        history: bool = False,
        moments: bool = False,
    ) -> float:
        """The log-likelihood estimate. ``reference`` is a path to keep, with its vectors joined."""
        settings, blocks = self.settings, self.blocks
        guided = settings.method != "bootstrap" and not blocks.meeting_counts
        guided = guided and not math.isnan(self.approximate())
        first, later = self._handles(*blocks.advance)
        if reference is None:
            kept = filtering.Reference(self._no_draws, first, later, later, False)
        else:
            density = blocks.density if settings.sample_ancestors else blocks.inverse[1]
            at_first, after, weigh = self._handles(*blocks.inverse, density)
            draws = reference[blocks.dynamics.places]
            kept = filtering.Reference(draws, at_first, after, weigh, settings.sample_ancestors)
        self._allocate(history, moments)
        log_likelihood, self.failed_year = filtering.run_filter(
            first,
            later,
            self._n_normals,
            self.table,
            self.pins,
            self._guide if guided else self._no_guide,
            guided and settings.method == "auxiliary",
            SCHEMES.index(settings.resampling),
            float(settings.ess_threshold),
            kept,
            self.record,
            self._memory,
            new_stream(rng),
        )
        self._raise_pending()
        if math.isnan(log_likelihood):
            raise UndefinedDensity(
                f"The density of the data is NaN or infinite {self.describe_failure()}."
            )
        return log_likelihood

    def _path_at(self, normals: Array | float) -> Workspace:
        self._handles(self.blocks.path)
        workspace = self._workspaces[self.blocks.path]
        workspace["table"][:], workspace["normals"][:] = self.table.ravel(), np.ravel(normals)
        workspace.run()
        return workspace

    def draw_path(self, rng: np.random.Generator) -> Workspace:
        """One path from the last run, which must have a history. The outputs of the result are
        the path's ``"vectors"`` and its ``"stages"``, until the next call."""
        normals = np.empty(self.record.normals.shape[:2])
        weights = self._memory.weights
        filtering.trace_back(self.record, weights, rng.random(1), np.zeros(1, np.int64), normals)
        return self._path_at(normals)

    def invalid_parameters(self) -> str | None:
        """Which draw of the median path is invalid, if any. That is an error, and not bad luck."""
        dynamics, median = self.blocks.dynamics, self._path_at(0.0)
        if not np.isnan(median["vectors"]).any():
            return None
        values = dynamics.unpack(median.outputs[: len(dynamics.parts)])
        return explain_invalid_path(dynamics, values, self.blocks.inputs(self.table))

    def describe_failure(self) -> str:
        """The year in which the last run ended early, and that year's data."""
        blocks, t = self.blocks, self.failed_year
        value_of = unpacked(self.table[t], {v: v.type.shape for v in blocks.given})
        data = []
        for survey in (stream.survey for stream in blocks.streams):
            if not np.isnan(value_of[survey.datum]).all():
                shown = np.array2string(value_of[survey.datum], formatter={"all": "{:g}".format})
                data.append(f"{survey.name!r} is {shown}")
        where = f"in year {blocks.dynamics.years[t]} of population {blocks.dynamics.name!r}"
        return f"{where}, where {' and '.join(data)}" if data else where

"""Choose a mask's spacing from the captures, and check a mask against a posterior.

If a better mask would add e(theta) to the log-likelihood, then to first order no posterior mean
would move by more than sd(e) of its own sds, by the Cauchy-Schwarz inequality.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy.spatial import KDTree
from scipy.special import logsumexp

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.program import RowProgram
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.spatial.integrals import CUTOFFS, Integrals
from pymc_popssm.distributions.spatial.study import Captures

#: The bias that a mask may cause, in posterior sds: twice the Monte Carlo error of an ESS of 400.
LARGEST_BIAS = 0.1
#: In sigmas: the distance beyond which a trap has under 1e-5 of its hazard.
_RANGES = {"halfnormal": 5.0, "exponential": 15.0}


def first_guess(captures: Captures, detection: str) -> tuple[float, float]:
    """Sigma, and the widest spacing that would pass the check even if it were three standard errors
    lower. Sigma is the pooled sd of each animal's places, which the traps' extent biases low.

    With r detections a centre is nearly normal, with sd sigma / sqrt(r). By Poisson's summation
    formula, a grid misses its integral by at most 4 exp(-x), where x = 2 (pi sd / spacing)^2.
    """
    places, animal, count = captures.traps[captures.trap], captures.animal, captures.count
    r = np.bincount(animal, count)
    centres = np.column_stack([np.bincount(animal, count * v) / r for v in places.T])
    n_moves, distinct = max((r - 1).sum(), 1), np.unique(captures.traps, axis=0)
    sigma = math.sqrt(count @ np.square(places - centres[animal]).sum(axis=1) / (2 * n_moves))
    # With less than a fifth of the gap between traps, no animal would be found in a second one.
    sigma = max(sigma, np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]) / 5)
    if sigma == math.inf:
        raise ValueError("All the traps are in one place, so they can show nothing of movement.")
    error = 0.5 / math.sqrt(n_moves)  # of log sigma
    ratios = np.linspace(1, 0.02, 50)
    x = 2 * np.square(math.pi / ratios[:, None]) / r
    is_fine = ((4 * np.exp(-x) * 2 * x * error).sum(axis=1) < LARGEST_BIAS) & (x.min(axis=1) > 1)
    spacing = sigma * math.exp(-3 * error) * ratios[is_fine].max(initial=ratios[-1])
    if detection == "exponential":  # whose variance is 3 sigma^2, and whose peak has a point
        return sigma / math.sqrt(3), spacing / math.sqrt(3) / 2
    return sigma, spacing


class MaskCheck:
    """Compares a mask with one of half the spacing and next to no truncation, and with a wider one.

    ``buffer`` is the distance up to which the mask lists all habitat, if the user gave one.
    """

    def __init__(
        self, name: str, integrals: Integrals, buffer: float | None, symbols: list[Variable]
    ) -> None:
        self._name, self._integrals, self._buffer, self._symbols = name, integrals, buffer, symbols
        self._rings: dict[float, RowProgram | None] = {}

    @functools.cached_property
    def _moved(self) -> RowProgram:
        """Four shifts of the traps stand for four times as many points."""
        shift, cutoff = placeholder("float64", [2]), placeholder("float64", [])
        moved = copy.copy(self._integrals)
        moved.traps, moved.cutoff = moved.traps + shift, cutoff
        return RowProgram([*self._symbols, shift, cutoff], moved.likelihood(*self._symbols))

    @functools.cached_property
    def _extent(self) -> float:
        own = self._integrals
        return self._buffer or float(KDTree(own.study.traps).query(own.mask.xy)[0].max())

    def _ring(self, reach: float) -> RowProgram | None:
        """Twice the extent takes in nearly all that a mask leaves out, unless that is gross."""
        own = self._integrals
        if reach <= (self._buffer or 0):
            return None
        rounded = 2 ** (math.ceil(2 * math.log2(reach)) / 2)  # so that few rings are compiled
        radius = min(rounded, 2 * self._extent)
        if radius not in self._rings:
            ring, self._rings[radius] = own.mask.beyond(own.study.traps, radius, self._buffer), None
            if len(ring.xy):
                outer = Integrals(own.study, own.exposure, ring, own.area, own.detection, own.sigma)
                self._rings[radius] = RowProgram(self._symbols, outer.likelihood(*self._symbols))
        return self._rings[radius]

    def _run(self, program: RowProgram, params: Sequence[Array], *settings: Any) -> Array:
        """By draw: the log chance of each history, and of being caught in each session."""
        n = len(params[0])
        values = [*params, *(np.broadcast_to(v, (n, *np.shape(v))) for v in settings)]
        logs, seen = program(dict(zip(program.symbols, values, strict=True)), n)
        return np.hstack([logs, np.log(seen.clip(min=1e-300))])

    def _bias(self, change: Array) -> float:
        """The histories' part; and the density's, whose log has an sd of 1 / sqrt(n) or more."""
        study = self._integrals.study
        in_logs, in_seen = np.split(change, [len(study.session)], axis=1)
        of_histories = (in_logs.sum(axis=1) - in_seen @ study.caught).std()
        return float(of_histories + np.sqrt(np.mean(np.square(in_seen) @ study.caught)))

    def biases(self, params: Sequence[Array]) -> tuple[float, float]:
        """Bounds on what the buffer and the spacing do to these draws, in posterior sds."""
        own, cutoff = self._integrals, CUTOFFS[self._integrals.detection]
        used = self._run(self._moved, params, np.zeros(2), cutoff)
        shifts = own.mask.step / 4 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        parts = [self._run(self._moved, params, shift, 2 * cutoff) for shift in shifts]
        finer = logsumexp(parts, axis=0) - math.log(len(parts))
        ring = self._ring(_RANGES[own.detection] * self._sigmas(params).max())
        wider = used if ring is None else np.logaddexp(used, self._run(ring, params))
        return self._bias(wider - used), self._bias(finer - used)

    def _sigmas(self, params: Sequence[Array]) -> Array:
        """Those of the occasions that had traps."""
        effort = self._integrals.study.effort
        return np.broadcast_to(params[1][..., 0], (len(params[1]), *effort.shape[:2]))[
            :, effort.any(axis=2)
        ]

    def __call__(self, params: Sequence[Array]) -> None:
        (of_buffer, of_spacing), sigmas = self.biases(params), self._sigmas(params)
        own = self._integrals
        found = f"for a sigma of {sigmas.min():.3g} to {sigmas.max():.3g}"
        if of_buffer > LARGEST_BIAS:
            wanted = max(0.8 * _RANGES[own.detection] * sigmas.max(), 1.5 * (self._buffer or 0))
            raise ValueError(
                f"The mask of {self._name!r} ends too near the traps {found}: animals from beyond "
                f"it could move the estimates by {of_buffer:.2g} posterior sds. Use a `buffer`, or "
                f"a `mask`, that reaches {wanted:.3g} from them. If no animal lives outside your "
                "`mask`, as on an island, say so with `buffer=np.inf`. If sigma is too large to "
                "be true, the data say little of it, and it needs a tighter prior."
            )
        if of_spacing > LARGEST_BIAS:
            spacing = own.mask.step.max()
            raise ValueError(
                f"The mask of {self._name!r} is too coarse {found}: its spacing of {spacing:.3g} "
                f"could move the estimates by {of_spacing:.2g} posterior sds. Pass "
                f"`spacing={min(spacing, sigmas.min()) / 2:.2g}`."
            )

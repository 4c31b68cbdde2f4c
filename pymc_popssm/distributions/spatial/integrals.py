"""A study's likelihood as graphs around the two kernels of `kernels/detectors.py`.

Its parameters are ``g0`` and ``sigma``, which broadcast to sessions, occasions and traps, and
``habitat``, the relative density, which broadcasts to sessions and cells.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable

from pymc_popssm.compile.gradients import is_connected
from pymc_popssm.compile.graphs import placeholder, split
from pymc_popssm.compile.lowering import Lowering, Value
from pymc_popssm.compile.ops import OwnOp
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.rates import safe_log
from pymc_popssm.distributions.spatial.mask import Mask
from pymc_popssm.distributions.spatial.study import Study
from pymc_popssm.kernels.detectors import BATCH
from pymc_popssm.kernels.vectors import CHUNK

#: By detection function, the z beyond which a trap has 1e-7 of its hazard over the plane: that
#: share is exp(-z), or (1 + z) exp(-z). An animal's sum leaves out only terms that are under
#: exp(-z) of its largest.
CUTOFFS = {"halfnormal": 16.2, "exponential": 19.2}
#: The hazard of a g0 of one is infinite.
LARGEST_G0 = 1 - 1e-12
#: Below this total hazard, a series is more accurate than 1 - exp(-H).
_SMALL_HAZARD = 1e-3


class _Kernel(OwnOp):
    """A kernel of arrays, whose later outputs are the slopes of its first."""

    def __init__(self, name: str, shapes: Sequence[tuple[int, ...]], scratch: int, cost: float):
        self.kernel, self.shapes, self.scratch, self.cost = name, list(shapes), scratch, cost

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(v).astype("float64") for v in inputs]
        return Apply(self, tensors, [placeholder("float64", shape) for shape in self.shapes])

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        size, arrays = (
            sum(map(math.prod, self.shapes)) + self.scratch,
            map(lowering.addresses, args),
        )
        out = lowering.tape.call(f"@kernel:{self.kernel}", (1, size), *arrays, cost=self.cost)
        return split(out[0], self.shapes)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if any(map(is_connected, cotangents[1:])):
            raise NotImplementedError(f"{self.kernel} has no second derivative.")
        return self._gradients(inputs, self._slopes(inputs, outputs, cotangents[0]))

    def _slopes(self, inputs: Any, outputs: Any, cotangent: Variable) -> dict[int, Variable]:
        raise NotImplementedError


class _Hazards(_Kernel):
    """Its last input is the part of log g0 that a set's traps share. The kernel reads only their
    whole g0, but one pass gives the slope in that part, and the slope by trap takes a second."""

    def record(self, lowering: Lowering, args: list[Value], wanted: Sequence[bool]) -> list[Any]:
        *others, shared = map(lowering.addresses, args)
        others[4] = lowering.tape.apply("add", others[4], shared[:, None])
        return super().record(lowering, [*others], wanted)

    def _slopes(self, inputs: Any, outputs: Any, cotangent: Variable) -> dict[int, Variable]:
        settings, *middle, _, shared = inputs
        sigma, sets = inputs[5:7]
        is_in = pt.eq(sets, np.arange(self.shapes[-1][0])[:, None])
        in_g0, in_sigma = ((is_in * (v * cotangent).sum(1)).sum(1) for v in outputs[1:3])
        by_trap = self(pt.set_subtensor(settings[-1], 1.0), *middle, cotangent, shared)[-1]
        return {4: by_trap, 5: in_sigma / sigma, 9: in_g0}


class _CentreIntegrals(_Kernel):
    def _slopes(self, inputs: Any, outputs: Any, cotangent: Variable) -> dict[int, Variable]:
        """For a plain sum of the terms this is the same call again, which a tape makes once."""
        _, in_fields, in_g0, in_sigma = self(*inputs[:-1], cotangent)
        return {4: in_g0, 5: in_sigma / inputs[5], 6: in_fields}


def _log_caught_per_hazard(hazard: Variable) -> Variable:
    """log((1 - exp(-H)) / H)."""
    large = pt.maximum(hazard, _SMALL_HAZARD)
    series = hazard * (hazard / 24 - 0.5)
    return pt.switch(hazard < _SMALL_HAZARD, series, pt.log((1 - pt.exp(-large)) / large))


class Exposure:
    """The fewest totals of hazard that a study needs.

    Occasions with the same g0 and sigma are a *set*. ``set_of`` is by session and occasion, and
    ``first`` has one of each. A *row* is a set, in ``sets``, with ``effort`` by trap. Traps
    that compete need a row for each occasion, and others one for all until some animal is lost.
    Session s has the rows ``rows[s]``; ``counts[s, t]`` marks the one that begins on occasion t.
    """

    def __init__(self, study: Study, varies: tuple[int, ...]) -> None:
        shape, is_used = study.effort.shape[:2], study.effort.any(axis=2)
        kinds = np.broadcast_to(np.arange(math.prod(varies)).reshape(varies), shape)
        used, examples = np.unique(kinds[is_used], return_index=True)
        self.first = tuple(np.argwhere(is_used)[examples].T)
        self.set_of = np.where(is_used, np.searchsorted(used, kinds), 0)
        blocks: dict[tuple[int, int, int], list[int]] = {}
        for s, t in np.argwhere(is_used).tolist():
            part = t if study.detector == "multi" else (study.last[study.session == s] < t).sum()
            blocks.setdefault((s, self.set_of[s, t], part), []).append(t)
        table = [[each, *study.effort[s, times].sum(0)] for (s, each, _), times in blocks.items()]
        distinct, found = np.unique(table, axis=0, return_inverse=True)
        self.sets, self.effort = distinct[:, 0], distinct[:, 1:]
        row_of = np.full(shape, -1)
        for ((s, *_), times), row in zip(blocks.items(), found.ravel(), strict=True):
            row_of[s, times[0]] = row
        own = [np.unique(each[each >= 0]) for each in row_of]
        rows = np.array([[*each, *[-2] * (max(map(len, own)) - len(each))] for each in own], int)
        self.rows, self.counts = rows.clip(min=0), (row_of[:, :, None] == rows[:, None]) * 1.0


class Integrals:
    """Sums over the ``points`` of a mask. ``area`` is that of each cell of the study's region, and
    ``sigma`` is a guess, which serves only to count the work."""

    def __init__(
        self,
        study: Study,
        exposure: Exposure,
        mask: Mask,
        area: Array,
        detection: str,
        sigma: float,
    ) -> None:
        self.study, self.exposure, self.area = study, exposure, area
        self.detection, self.sigma, self.mask = detection, sigma, mask
        self.points, self._boxes = mask.tiled()
        #: Where the traps are taken to be, and how far they reach. A check varies them.
        self.traps: Any = study.traps
        self.cutoff: Any = CUTOFFS[detection]

    def _work(self, n_traps: float, power: float = 1) -> float:
        """Roughly the nanoseconds for some traps and the points near them, at 4 for each pair."""
        z = CUTOFFS[self.detection] / power
        near = math.pi * self.sigma**2 * (z * z if self.detection == "exponential" else 2 * z)
        return 4 * n_traps * min(near / self.points.step.prod(), len(self.points.xy))

    def _by_set(self, value: Variable) -> Variable:
        """By set, and by trap if it varies by trap."""
        at = (i % n for i, n in zip(self.exposure.first, value.type.shape, strict=False))
        return value[tuple(at)]

    def _log_g0(self, g0: Variable) -> Variable:
        return safe_log(pt.minimum(self._by_set(g0), LARGEST_G0))

    def _leading(self, log_g0: Any, sigma: Variable, *settings: float) -> list[Any]:
        """The arguments that both kernels begin with."""
        sizes = len(self._boxes), len(self.study.traps), len(self.exposure.first[0])
        is_exponential = self.detection == "exponential"
        joined = pt.concatenate([[*sizes, is_exponential * 1.0], [self.cutoff], np.array(settings)])
        by_trap = pt.broadcast_to(log_g0, (sizes[2], sizes[1]))
        places = self.points.xy.T, self._boxes, self.traps
        return [joined, *places, by_trap, self._by_set(sigma)[:, 0]]

    def hazards(self, g0: Variable, sigma: Variable) -> Variable:
        """By row and point."""
        exposure, log_g0 = self.exposure, self._log_g0(g0)
        (n_rows, n_traps), n_sets = exposure.effort.shape, len(exposure.first[0])
        shapes = [(n_rows, len(self.points.xy))] * 3 + [(n_sets, n_traps)]
        work = self._work(n_traps) * (0.8 * n_sets + 0.2 * n_rows)
        own, shared = (log_g0, np.zeros(n_sets)) if g0.type.shape[2] > 1 else (0.0, log_g0[:, 0])
        op = _Hazards("trap_hazards", shapes, len(self._boxes), work)
        leading = self._leading(own, sigma, n_rows, 0.0)
        return op(*leading, exposure.sets, exposure.effort, 0.0, shared)[0]

    def shares(self, habitat: Variable) -> Variable:
        """The prior chance of a centre at each point, for all sessions or for each."""
        if habitat.type.shape[1] == 1:
            return pt.constant(self.points.area[None] / self.area.sum())
        total = (habitat * self.area).sum(1, keepdims=True)
        return habitat[:, self.points.cell] * self.points.area / total

    def seen(self, hazards: Variable) -> Variable:
        """By session and point: the chance of being caught at all."""
        exposure = self.exposure
        table = np.column_stack([exposure.rows, exposure.counts.sum(axis=1)])
        distinct, which = np.unique(table, axis=0, return_inverse=True)
        rows, counts = np.split(distinct, 2, axis=1)
        total = (hazards[rows.astype(int)] * counts[:, :, None]).sum(1)
        series = total * (1 - total / 2 * (1 - total / 3 * (1 - total / 4)))
        return pt.switch(total < _SMALL_HAZARD, series, 1 - pt.exp(-total))[which.ravel()]

    def of_histories(
        self, g0: Variable, sigma: Variable, shares: Variable, hazards: Variable, value: Any = None
    ) -> list[Variable]:
        """The log of each history's chance, summed over its centre; and for each row of the shares,
        how many of the centres are expected at each point. By default they are the data's."""
        study, exposure = self.study, self.exposure
        starts, records, constants, occasions = self._data() if value is None else self._any(value)
        # Animals are lost for reasons that are outside the model, so other values have no losses.
        is_at_risk = (np.arange(study.effort.shape[1]) <= study.last[:, None]) | (value is not None)
        n_shares, n_animals, counts = shares.type.shape[0], len(study.session), exposure.counts
        rows = n_shares + exposure.rows[study.session]
        largest = disconnected_grad(shares.max())
        fields = [safe_log(shares / largest), -hazards]
        which = [study.session[:, None] % n_shares, rows]
        powers = [np.ones((n_animals, 1)), (is_at_risk[:, :, None] * counts[study.session]).sum(1)]
        if study.detector == "multi":  # being caught takes the place of being missed
            caught = (occasions[:, :, None] * counts[study.session]).sum(1)
            fields.append(_log_caught_per_hazard(hazards))
            which.append(rows + len(exposure.sets))
            powers = [powers[0], powers[1] - caught, caught]
        table, (n_tiles, n_sets) = np.hstack(which), (len(self._boxes), len(exposure.first[0]))
        n_fields, most = n_shares + (len(fields) - 1) * len(exposure.sets), np.diff(starts).max()
        shapes = [(n_animals,), (n_fields, CHUNK * n_tiles), (n_sets, len(study.traps)), (n_sets,)]
        scratch = int((1 + CHUNK) * n_tiles + (3 + 2 * BATCH * CHUNK) * most)
        n_records = len(study.detections)
        work = 2 * self._work(n_records, n_records / n_animals / 2)
        settings = n_animals, n_fields, table.shape[1], most, study.detector == "proximity"
        logs, in_fields, *_ = _CentreIntegrals("centre_integrals", shapes, scratch, work)(
            *self._leading(self._log_g0(g0), sigma, *map(float, settings)),
            pt.concatenate(fields),
            table,
            pt.concatenate(powers, axis=1),
            starts,
            records,
            np.ones(n_animals),
        )
        return [logs + constants + pt.log(largest), in_fields[:n_shares]]

    def _data(self) -> tuple[Any, ...]:
        """Where each animal's records start, and the records; the part of its term that has no
        parameter; and on which occasions it was caught. Records that are alike are merged."""
        study, (animal, occasion, trap, count) = self.study, self.study.detections.T
        session, n_animals = study.session[animal], len(study.session)
        effort = study.effort[session, occasion, trap]
        terms = count * np.log(effort) - np.array([math.lgamma(n + 1) for n in count])
        own = effort if study.detector == "proximity" else np.ones(len(effort))
        rows = np.column_stack([animal, trap, self.exposure.set_of[session, occasion], own])
        distinct, merged = np.unique(rows, axis=0, return_inverse=True)
        records = np.column_stack([distinct[:, 1:], np.bincount(merged.ravel(), count)])
        occasions = np.zeros((n_animals, study.effort.shape[1]))
        occasions[animal, occasion] = 1
        starts = np.searchsorted(distinct[:, 0], np.arange(n_animals + 1))
        return starts, records, np.bincount(animal, terms), occasions

    def _any(self, value: Variable) -> tuple[Any, ...]:
        """The same for any value, with a record for each of its entries."""
        study, value = self.study, value.astype("float64")
        (n_animals, n_traps), effort = (len(study.session), len(study.traps)), study.effort
        sets = self.exposure.set_of[study.session]
        most = {"multi": n_traps, "proximity": 1, "count": np.inf}[study.detector]
        is_valid = (value >= 0) & (value <= most) & pt.eq(value, pt.floor(value))
        count = pt.switch(is_valid, value, 0.0)
        if study.detector == "multi":
            trap, count = pt.maximum(count - 1, 0), pt.minimum(count, 1)
            at = np.ogrid[: len(effort), : effort.shape[1]]
            places = (at[0] * effort.shape[1] + at[1])[study.session] * n_traps
            own = pt.constant(effort.ravel())[places + trap.astype("int64")]
        else:
            trap, sets, own = np.arange(n_traps), sets[:, :, None], effort[study.session]
        terms = count * safe_log(own) - pt.gammaln(count + 1)
        terms = pt.switch(is_valid & ((own > 0) | pt.eq(count, 0)), terms, -np.inf)
        shape = (n_animals, *effort.shape[1 : value.ndim])
        columns = [pt.broadcast_to(v, shape).astype("float64") for v in (trap, sets, own, count)]
        starts = np.arange(n_animals + 1) * math.prod(shape[1:])
        return starts, pt.stack(columns, -1), terms.reshape((n_animals, -1)).sum(1), count

    def likelihood(
        self, g0: Variable, sigma: Variable, habitat: Variable, value: Any = None
    ) -> list[Variable]:
        """The log chance of each history, and by session the chance of being caught at all."""
        shares, hazards = self.shares(habitat), self.hazards(g0, sigma)
        logs = self.of_histories(g0, sigma, shares, hazards, value)[0]
        return [logs, (self.seen(hazards) * shares).sum(1)]

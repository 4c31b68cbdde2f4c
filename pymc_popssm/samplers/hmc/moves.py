"""The moves of CountHMC, each of which leaves the exact posterior unchanged."""

import math

import numpy as np

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.metric import Metric
from pymc_popssm.samplers.hmc.warp import Warp
from pymc_popssm.samplers.shared.conditional import Vector

_MAX_LEAF_ENTRIES = 16_000_000


class ChainState:
    """A position with its exact log-density, and the ways to move it."""

    def __init__(self, evaluator: TargetEvaluator, max_depth: int) -> None:
        self.evaluator, self.max_depth = evaluator, max_depth
        target = evaluator.target
        self.position, self.logp = np.zeros(target.size), -math.inf
        self.report = np.zeros(nuts.REPORT_SIZE)
        self._work = np.zeros((nuts.workspace_rows(max_depth), target.n_smooth))
        self._leaves = np.empty((0, 2 + target.n_smooth))
        years = target.years[: target.n_smooth]
        self._blocks = [np.array([i]) for i in range(target.n_parameters)]
        self._blocks += [np.flatnonzero(years == year) for year in np.unique(years[years >= 0])]

    def place(self, position: Vector) -> None:
        self.position, self.logp = position, self.evaluator.exact(position)
        #: The parameters and the paths, end to end.
        self.reached = self.evaluator.reached()

    def refresh(self, rng: np.random.Generator) -> None:
        """Draw the scores again, given the values that they lead to."""
        self.place(self.evaluator.leading_to(self.reached, rng))

    def trajectory(
        self,
        start: Vector,
        metric: Metric,
        step_size: float,
        rng: np.random.Generator,
        reach: float | None = None,
        refines: bool = False,
    ) -> Vector:
        """Where one NUTS transition on the smooth density leads. ``report`` describes it.

        It lasts for at least half an orbit of this ``reach``, which is by default the metric's. The
        many scores would turn it back sooner than the slowest parameter. With ``refines``, rough
        steps are taken in parts.
        """
        steps = 1.15 * math.pi * (metric.reach if reach is None else reach) / step_size
        end, size = metric.warp.straighten(start), len(metric.scale)
        nuts.transition(
            self.evaluator.smooth_program(start),
            end[:size],
            metric.warp.table,
            (metric.scale, metric.support, metric.basis, metric.variances),
            step_size,
            max(min(math.ceil(math.log2(max(steps, 1.0))), self.max_depth - 2), 0),
            self.max_depth,
            refines,
            rng.standard_normal(size),
            rng.random(2**self.max_depth + 2 * self.max_depth),
            self._work,
            self._leaves,
            self.report,
        )
        self.evaluator.raise_pending()
        return metric.warp.bend(end)

    def mirror(self, metric: Metric, step_size: float, rng: np.random.Generator) -> Vector:
        """As `trajectory`, for half an orbit, which always ends opposite the start."""
        n_steps = math.ceil(math.pi / step_size)
        end, size = metric.warp.straighten(self.position), len(metric.scale)
        nuts.glide(
            self.evaluator.smooth_program(self.position),
            end[:size],
            metric.warp.table,
            (metric.scale, metric.support, metric.basis, metric.variances),
            2 * math.sin(math.pi / n_steps / 2) * rng.uniform(0.93, 1.0),
            n_steps,
            rng.standard_normal(size),
            rng.random(),
            self._work,
            self.report,
        )
        self.evaluator.raise_pending()
        return metric.warp.bend(end)

    def correct(self, proposal: Vector, rng: np.random.Generator) -> float:
        """Accept or reject the end of the last trajectory, and return the chance of accepting.

        NUTS is reversible for the smooth density, so the Metropolis-Hastings ratio is the change
        in the exact log-density less the change in the smooth one.
        """
        smooth_change = self.report[nuts.END_LOGP].item() - self.report[nuts.START_LOGP].item()
        return self._consider(proposal, rng, smooth_change) if math.isfinite(smooth_change) else 0.0

    def keep_leaves(self) -> bool:
        """Prepare for `correct_among`, and say whether there is room."""
        shape = 2**self.max_depth, self._leaves.shape[1]
        if not len(self._leaves) and math.prod(shape) <= _MAX_LEAF_ENTRIES:
            self._leaves = np.zeros(shape)
        return bool(len(self._leaves))

    def correct_among(self, n_tries: int, warp: Warp, rng: np.random.Generator) -> float:
        """As `correct`, with several points of the last trajectory, whose errors average out.

        The points lie along [0, 2), each as long as its smooth weight. Each half gets a comb of
        evenly spaced tries, and one tooth falls in the present point. The move is to the other
        half by the ratio of the two combs' total corrections, and then to a tooth by its own.
        """
        first, last = int(self.report[nuts.EARLIEST]), int(self.report[nuts.LATEST])
        if first == last or not math.isfinite(self.report[nuts.START_LOGP]):
            return 0.0
        steps, (within, offset, jump) = np.arange(first, last + 1), rng.random(3)
        ends = np.exp((logs := self._leaves[steps, 0]) - logs.max()).cumsum()
        ends *= 2 / ends[-1]
        here = within * ends[-first] + (1 - within) * (ends[-first - 1] if first else 0.0)
        comb, half = np.arange(n_tries) / n_tries, min(here // 1, 1)
        teeth = np.concatenate([half + (here + comb) % 1, 1 - half + (offset + comb) % 1])
        tried = [0, *steps[np.searchsorted(ends[:-1], teeth[1:])].tolist()]

        states = {0: (self.position, self.logp, self.reached)}
        others = sorted(set(tried) - {0})
        for step, smooth in zip(others, warp.bend(self._leaves[others, 2:]), strict=True):
            position = np.concatenate([smooth, self.position[len(smooth) :]])
            states[step] = position, self.evaluator.exact(position), self.evaluator.reached()
        logs = np.array([states[step][1] for step in tried]) - self._leaves[tried, 1]
        if (top := logs.max()) == -math.inf:
            return 0.0
        own, other = np.exp(logs - top).reshape(2, n_tries).cumsum(axis=1)
        chance = other[-1] / max(own[-1], other[-1])
        totals, start = (other, n_tries) if jump < chance else (own, 0)
        tooth = start + np.searchsorted(totals, (1 - rng.random()) * totals[-1])
        self.position, self.logp, self.reached = states[tried[tooth]]
        return chance

    def relabel(self, n_moves: int, rng: np.random.Generator) -> None:
        """Metropolis moves of single draws that have only a few levels."""
        target = self.evaluator.target
        for site in rng.permutation(len(target.levels))[:n_moves]:
            lowest, count = target.levels[site]
            # Proposing the present level too keeps a chain on two equal levels from alternating.
            level = lowest + math.floor(count * rng.random())
            if level != self.position[target.n_smooth + site]:
                proposal = self.position.copy()
                proposal[target.n_smooth + site] = level
                self._consider(proposal, rng)

    def walk(self, sd: Vector, rng: np.random.Generator) -> None:
        """A random-walk move of one parameter or one year's scores.

        It uses the exact density alone, so it reaches whatever the stand-in wrongly rules out.
        """
        if self._blocks:
            block = self._blocks[int(len(self._blocks) * rng.random())]
            reach = 10 ** rng.uniform(-1, 0.5) / math.sqrt(len(block))
            proposal = self.position.copy()
            proposal[block] += reach * sd[block] * rng.standard_normal(len(block))
            self._consider(proposal, rng)

    def _consider(self, proposal: Vector, rng: np.random.Generator, offset: float = 0.0) -> float:
        logp = self.evaluator.exact(proposal)
        chance = math.exp(min(logp - self.logp - offset, 0.0)) if logp > -math.inf else 0.0
        if rng.random() < chance:
            self.position, self.logp, self.reached = proposal, logp, self.evaluator.reached()
        return chance

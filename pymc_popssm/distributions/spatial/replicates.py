"""Draw the histories of animals that are caught, and compare them with the data's."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from pymc_popssm.distributions.discrepancies import freeman_tukey
from pymc_popssm.distributions.likelihood import Array
from pymc_popssm.distributions.spatial.integrals import LARGEST_G0, Integrals
from pymc_popssm.distributions.spatial.study import Study

#: Moves are counted in bands of half a sigma, up to this many; and detections in as many classes.
_N_CLASSES = 12


def _pick(rng: np.random.Generator, weights: Array) -> Array:
    """A place along the last axis, in proportion to the weights."""
    ends = weights.cumsum(axis=-1)
    return (ends <= rng.random((*ends.shape[:-1], 1)) * ends[..., -1:]).sum(axis=-1)


def draw_detections(
    integrals: Integrals, g0: Array, sigma: Array, centres: Array, rng: np.random.Generator
) -> Array:
    """As `Study.detections`. ``centres`` weigh the points by session, given capture.

    Every kind of detector records a Poisson process of encounters: all of them, the first in each
    trap on each occasion, or the first on each occasion.
    """
    study, found = integrals.study, []
    for s in np.flatnonzero(study.caught):
        [animals], effort = np.nonzero(study.session == s), study.effort[s]
        at = rng.choice(centres.shape[1], len(animals), p=centres[s] / centres[s].sum())
        z = cdist(integrals.points.xy[at], study.traps)[:, None] / sigma[s % len(sigma)]
        z = z if integrals.detection == "exponential" else z * z / 2
        hazard = -np.log1p(-g0[s % len(g0)].clip(max=LARGEST_G0) * np.exp(-z))
        rates = np.where(effort > 0, hazard * effort, 0.0).reshape(len(animals), -1)
        total = rates.sum(axis=1)
        # The first encounter is certain, and the others have the time that is left after it.
        left = total + np.log1p(rng.random(len(total)) * np.expm1(-total))
        counts = rng.multinomial(1 + rng.poisson(left.clip(min=0)), rates / total[:, None])
        counts = counts.reshape(len(animals), *effort.shape)
        if study.detector == "multi":
            i, occasion = np.nonzero(counts.any(axis=2))
            trap = _pick(rng, counts[i, occasion])
        else:
            i, occasion, trap = np.nonzero(counts)
        count = counts[i, occasion, trap] if study.detector == "count" else np.ones_like(i)
        found.append(np.column_stack([animals[i], occasion, trap, count]))
    detections = np.concatenate(found)
    return detections[np.argsort(detections[:, 0], kind="stable")]


def with_losses(study: Study, detections: Array, rng: np.random.Generator) -> Array:
    """Without what follows a loss, which is as likely at any capture as it was in the data."""
    n_occasions = study.effort.shape[1]
    rate = (study.last < n_occasions - 1).sum() / max(
        (study.detections[:, 1] < n_occasions - 1).sum(), 1
    )
    is_lost, last = rng.random(len(detections)) < rate, np.full(len(study.last), n_occasions)
    np.minimum.at(last, detections[is_lost, 0], detections[is_lost, 1])
    return detections[detections[:, 1] <= last[detections[:, 0]]]


def tallies(study: Study, detections: Array, sigma: float) -> list[Array]:
    """Counts that show, in turn: animals that differ; the wrong shape of detection; occasions that
    differ; a response to capture; and traps or places that differ."""
    (animal, occasion, trap, count), (_, n_occasions, n_traps) = detections.T, study.effort.shape
    is_first = np.diff(animal, prepend=-1) != 0
    moves = np.hypot(*np.diff(study.traps[trap], axis=0).T)[~is_first[1:]]
    classes = np.floor(2 * np.log2(np.bincount(animal, count))), np.ceil(2 * moves / sigma)
    return [
        *(np.bincount(v.clip(max=_N_CLASSES).astype(int), None, _N_CLASSES + 1) for v in classes),
        np.bincount(occasion, count, n_occasions),
        np.bincount(occasion[is_first], None, n_occasions),
        np.bincount(trap[is_first], None, n_traps),
    ]


def distances(found: Sequence[list[Array]], references: Sequence[list[Array]]) -> list[float]:
    """For each set of `tallies`, the worst of its Freeman-Tukey statistics from the references'
    mean. Each is near a chi-square, and is made a standard normal (Wilson and Hilferty 1931), so
    that a kind with many classes hides no other."""
    means = [np.mean(kind, axis=0) for kind in zip(*references, strict=True)]
    n = np.array([max(np.count_nonzero(mean), 1) for mean in means])
    statistics = np.array([list(map(freeman_tukey, own, means)) for own in found])
    ratios = 4 * statistics / (1 + 1 / len(references)) / n
    return list(((np.cbrt(ratios) - 1 + 2 / (9 * n)) / np.sqrt(2 / (9 * n))).max(axis=1))

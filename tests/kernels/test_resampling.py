import collections

import numpy as np
import pytest
from scipy import stats

from pymc_popssm.kernels import resampling
from pymc_popssm.kernels.jit import kernel
from pymc_popssm.kernels.variates import new_stream

WEIGHTS = np.array([0.0, 0.47, 0.08, 0.45, 0.0])
resample = kernel(resampling.resample)


def outcomes(scheme, survivors):
    stream, ancestors = new_stream(np.random.default_rng(scheme)), np.zeros(5, np.int64)
    for survivor in survivors:
        slot = resample(scheme, WEIGHTS.copy(), survivor, ancestors, np.zeros(5), stream)
        yield ancestors.copy(), slot


@pytest.mark.parametrize("scheme", range(4), ids=resampling.SCHEMES)
def test_offspring_are_in_proportion_to_the_weights(scheme):
    counts = np.array([np.bincount(a, minlength=5) for a, _ in outcomes(scheme, [-1] * 20_000)])
    assert (abs(counts.mean(0) - 5 * WEIGHTS) <= 4 * stats.sem(counts)).all()


@pytest.mark.parametrize("scheme", range(4), ids=resampling.SCHEMES)
def test_the_conditional_form_is_the_conditional_distribution(scheme):
    """A random slot of a plain draw must look like the survivor's slot of a conditional one."""
    rng, n = np.random.default_rng(9), 30_000
    plain = [(*sorted(a), a[rng.integers(5)]) for a, _ in outcomes(scheme, [-1] * n)]
    survivors = rng.choice(5, n, p=WEIGHTS)
    conditional = [(*sorted(a), a[slot]) for a, slot in outcomes(scheme, survivors)]
    assert [outcome[-1] for outcome in conditional] == list(survivors)
    tallies = collections.Counter(plain), collections.Counter(conditional)
    common = [key for key, count in (tallies[0] + tallies[1]).items() if count >= 20]
    assert stats.chi2_contingency([[t[key] for key in common] for t in tallies]).pvalue > 1e-3


def test_the_ends_of_the_unit_interval_never_pick_a_particle_of_zero_weight():
    ancestors = np.zeros(2, np.int64)
    kernel(resampling.invert)(WEIGHTS, np.array([0.0, 1.0]), ancestors)
    assert list(ancestors) == [1, 3]

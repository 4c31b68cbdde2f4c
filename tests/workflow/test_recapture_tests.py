import numpy as np
import pytest
from scipy import stats

import pymc_popssm as ps


def simulate(rng, transients=0.0, shyness=0.0, n=2500, k=7):
    first, seen = rng.integers(k - 1, size=n), np.zeros((n, k), int)
    last = first + (rng.geometric(0.25, n) - 1) * (rng.random(n) > transients)
    for t in range(k):
        is_caught = rng.random(n) < 0.5 - shyness * seen[:, t - 1]
        seen[:, t] = (t == first) | ((t > first) & (t <= last) & is_caught)
    return seen


def test_each_test_is_calibrated_under_the_model():
    rng = np.random.default_rng(1)
    p_values = np.array([ps.recapture_tests(simulate(rng))["p_value"] for _ in range(150)])
    assert (stats.kstest(p_values, "uniform").pvalue > 0.002).all()


def test_the_signs_show_transience_and_trap_shyness():
    rng = np.random.default_rng(1)
    assert ps.recapture_tests(simulate(rng, transients=0.3)).loc["3.SR", "signed"] > 4
    assert ps.recapture_tests(simulate(rng, shyness=0.2)).loc["2.CT", "signed"] > 4


def test_animals_that_were_not_released_are_not_taken_for_transients():
    histories, counts = [[1, 1, 1], [1, 1, 0], [0, 1, 1], [0, 1, 0], [0, 1, 0]], [20] * 5
    found = ps.recapture_tests(histories, counts=counts, lost=[0, 0, 0, 0, 1])
    assert found.loc["overall", ["statistic", "df"]].tolist() == [0, 1]


def test_the_dippers_match_u_care(real_data):
    birds = ps.read_capture_histories(real_data / "mark" / "dipper.inp", groups=["male", "female"])
    males, females = (ps.recapture_tests(birds.select(sex)) for sex in birds.groups)
    assert males.loc["3.SR", ["statistic", "df"]].tolist() == pytest.approx([6.778, 5], abs=0.002)
    assert females.loc["2.CT", ["statistic", "df"]].tolist() == pytest.approx([3.25, 4], abs=0.002)

import io

import numpy as np
import pandas as pd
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


def test_an_occasion_with_no_effort_changes_nothing():
    rng = np.random.default_rng(1)
    seen = simulate(rng, shyness=0.2).astype(float)
    lost, gaps = rng.random(len(seen)) < 0.1, np.insert(seen, [0, 2, 4, 4, 7], np.nan, axis=1)
    is_gone = lost[:, None] & (np.nancumsum(gaps[:, ::-1], axis=1)[:, ::-1] == 0)
    found = ps.recapture_tests(np.where(is_gone, np.nan, gaps), lost=lost)
    pd.testing.assert_frame_equal(found, ps.recapture_tests(seen, lost=lost))

    plain = ps.jolly_seber_mle(seen, intervals=[1, 2, 1, 3, 1, 1]).query("identifiable")
    np.testing.assert_allclose(ps.jolly_seber_mle(gaps).query("identifiable")["se"], plain["se"])
    np.testing.assert_allclose(ps.jolly_seber_mle(gaps)["estimate"].dropna(), plain["estimate"])


@pytest.mark.parametrize("function", [ps.recapture_tests, ps.jolly_seber_mle])
def test_several_states_are_refused(function):
    with pytest.raises(ValueError, match="without_states"):
        function([[1, 1, 2, 0], [0, 1, 0, 1]])


def test_groups_are_tested_apart_and_added_up():
    rng = np.random.default_rng(1)
    groups = [simulate(rng, n=800), simulate(rng, n=800)]
    rows = [["".join(map(str, row)) for row in seen] for seen in groups]
    rows[1] = [row[:3] + "." + row[4:] for row in rows[1] if "1" in row[:3] + row[4:]]
    text = "".join(f"{row} {2 - 2 * i} {i};\n" for i in range(2) for row in rows[i])
    birds = ps.read_capture_histories(io.StringIO(text), groups=["a", "b"])
    short = np.delete(groups[1], 3, axis=1)
    expected = ps.recapture_tests(np.tile(groups[0], (2, 1))) + ps.recapture_tests(
        short[short.any(axis=1)]
    )
    columns = ["statistic", "df"]
    np.testing.assert_allclose(ps.recapture_tests(birds)[columns], expected[columns])
    with pytest.raises(ValueError, match="only some animals"):
        ps.recapture_tests(birds, pooled=True)


def test_an_occasion_with_no_captures_changes_nothing():
    seen = simulate(np.random.default_rng(1), shyness=0.2)
    found = ps.recapture_tests(np.insert(seen, [2, 4], 0, axis=1))
    pd.testing.assert_frame_equal(found, ps.recapture_tests(seen))


def test_years_out_of_order_are_refused():
    table = pd.DataFrame([[1, 1, 0], [0, 1, 1]], columns=[2001, 2000, 2002])
    with pytest.raises(ValueError, match="2000 after 2001"):
        ps.recapture_tests(table)

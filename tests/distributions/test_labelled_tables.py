"""A likelihood of labelled tables is that of the arrays that they stand for."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator

YEARS = [2000, 2001, 2002, 2003]
MARRAY = pd.DataFrame([[5, 2, 1, 9], [0, 4, 2, 8], [0, 0, 6, 7]], YEARS[:-1], [*YEARS[1:], "never"])
HISTORIES = pd.DataFrame([[1, 0, 1, 1], [1, 1, 0, 0], [0, 1, 1, 0]], list("xyz"), YEARS)
FATES = HISTORIES.iloc[:, :3].clip(1).assign(**{"2003": [0, 1, 0]})
RATE, OWN = pd.Series([0.3, 0.5, 0.8], YEARS[:-1]), pd.Series([0.2, 0.4, 0.9], list("xyz"))
MOVES = pd.DataFrame([[0.7, 0.3], [0.1, 0.9]], list("AB"), list("AB"))
BY_STATE = pd.Series([0.4, 0.8], list("AB"))
NESTS = pd.DataFrame({"found": [1, 2, 1], "last_alive": [2, 4, 3], "last_checked": [4, 4, 3]})


def logp(build, *args, coords=None, **kwargs):
    with pm.Model(coords=coords) as model:
        build("y", *args, **kwargs)
    return Evaluator()(model.logp())


def geese():
    return ps.read_capture_histories(io.StringIO("A0AB 2; AA00 3; 0BBA 4;"))


def flipped(table):
    return table.iloc[::-1, ::-1] if table.ndim == 2 else table[::-1]


#: Each takes a function that presents its labelled arguments.
CASES = {
    "m-array": lambda f: logp(ps.CormackJollySeber, f(RATE), 0.6, observed=MARRAY),
    "by the years' ends": lambda f: logp(
        ps.RingRecovery, 0.6, recovery=f(RATE.set_axis(YEARS[1:])), observed=MARRAY
    ),
    "releases": lambda f: logp(
        ps.RingRecovery, 0.6, 0.5, released=f(MARRAY.sum(axis=1)), observed=MARRAY
    ),
    "histories": lambda f: logp(
        ps.IndividualCormackJollySeber,
        f(RATE),
        f(OWN.to_frame()),
        observed=HISTORIES,
        counts=f((10 * OWN).round()),
        lost=f(OWN < 0.3),
    ),
    "states": lambda f: logp(ps.MultistateRecapture, f(0.9 * MOVES), f(BY_STATE), observed=geese()),
    "events": lambda f: logp(
        ps.MultieventRecapture, f(BY_STATE / 1.2), 0.9 * MOVES, f(0.5 * MOVES), observed=geese()
    ),
    "fates": lambda f: logp(ps.KnownFate, f(OWN.to_frame()), observed=FATES),
    "the model's animals": lambda f: logp(
        lambda name: ps.KnownFate(
            name, OWN.to_numpy()[:, None], observed=f(FATES.iloc[:, 3:]), dims=("animal", "year")
        ),
        coords={"animal": list("xyz"), "year": [2003]},
    ),
    "nests": lambda f: logp(ps.NestSurvival, 0.9, **NESTS, observed=f(pd.Series([1, 0, 0]))),
    "open population": lambda f: logp(
        ps.JollySeber, f(RATE), 0.5, f(RATE), intervals=f(3 * RATE), observed=HISTORIES
    ),
    "kernel": lambda f: Evaluator()(ps.movement_kernel(BY_STATE, f(MOVES), 2, 0.5)),
    "transition": lambda f: Evaluator()(ps.state_transition(BY_STATE, f(MOVES))),
}


@pytest.mark.parametrize("case", CASES)
def test_labels_in_another_order_change_nothing(case):
    expected = CASES[case](lambda table: table.to_numpy())
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(CASES[case](flipped), expected, rtol=1e-12)


def test_the_sites_of_m_arrays_are_matched():
    arrays = xr.DataArray([MARRAY, 2 * MARRAY], {"site": ["b", "a"]}, ["site", "from", "to"])
    found = logp(ps.CormackJollySeber, pd.Series({"a": 0.3, "b": 0.7}), 0.5, observed=arrays)
    assert found == pytest.approx(logp(ps.CormackJollySeber, [0.7, 0.3], 0.5, observed=arrays.data))


SKIPPING = {2002: 2005, 2003: 2006}


@pytest.mark.parametrize(
    ("build", "rates", "data", "message"),
    [
        (ps.CormackJollySeber, (0.5, 0.5), MARRAY.rename(index=SKIPPING), "from 2001 to 2005"),
        (ps.RingRecovery, (0.5, 0.5), MARRAY.rename(columns={2003: 2007}), "from 2002 to 2007"),
        (ps.RingRecovery, (RATE.set_axis([2002, 2003, 2004]), 0.5), MARRAY, "2004 among"),
        (ps.RingRecovery, (RATE[::-1], 0.5), MARRAY.to_numpy(), "2001 after 2002"),
        (ps.IndividualCormackJollySeber, (0.5, 0.5), HISTORIES.iloc[:, ::-1], "2002 after 2003"),
        (ps.IndividualCormackJollySeber, (0.5, 0.5), HISTORIES.rename(columns=SKIPPING), "NaN"),
        (ps.MultistateRecapture, (0.5, 0.5), HISTORIES.rename(columns=SKIPPING), "skips"),
        (ps.JollySeber, (0.5, 0.5, [0.5] * 3), HISTORIES.rename(columns=SKIPPING), "`intervals`"),
        (ps.JollySeber, (0.5, 0.5, [0.25, 0.25, 0.25, 0.25001]), HISTORIES, "1.00001"),
        (ps.KnownFate, (1.0000001,), FATES, "it is 1.0000001"),
        (ps.MultistateRecapture, ([[0.5, 0.50001], [0, 1]], 0.5), HISTORIES, "sum is 1.00001"),
    ],
)
def test_what_does_not_fit_is_named(build, rates, data, message):
    with pytest.raises(ValueError, match=message):
        logp(build, *rates, observed=data)


def test_a_table_in_a_rates_arithmetic_must_be_in_order():
    moves = ps.state_transition(BY_STATE[::-1], MOVES)
    with pytest.raises(ValueError, match="'B', 'A' in arithmetic"):
        logp(ps.MultistateRecapture, moves, 0.5, observed=geese())
    with pytest.raises(ValueError, match="2002, 2001, 2000 in arithmetic"):
        logp(ps.RingRecovery, pm.math.invlogit(RATE[::-1]), 0.5, observed=MARRAY)


def test_year_effects_must_be_of_the_datas_years():
    def build(first):
        with pm.Model(coords={"interval": range(first, first + 3)}):
            survival = pm.math.invlogit(pm.Normal("effect", dims="interval"))
            return ps.CormackJollySeber("y", survival, 0.5, observed=MARRAY)

    for first in (2000, 2001):
        assert build(first).type.shape == MARRAY.shape
    for first in (1999, 2002):
        with pytest.raises(ValueError, match=f"'interval', which has {first}"):
            build(first)


@pytest.mark.parametrize("build", [ps.CormackJollySeber, ps.RingRecovery])
def test_a_column_of_nan_had_no_effort(build):
    zeros = MARRAY.astype(float).to_numpy() * [1, 0, 1, 1]
    expected = logp(build, RATE, [0.6, 0, 0.6], observed=zeros)
    blank = np.where([0, 1, 0, 0], np.nan, zeros)
    for seen in (0.6, [0.6, np.nan, 0.6], np.full((3, 3), 0.6), ps.by_age([0.6, 0.6], 3)):
        assert logp(build, RATE, seen, observed=blank) == pytest.approx(expected)
    with pm.Model():
        rv = build("y", RATE, 0.6, observed=blank)
    assert Evaluator()(rv.owner.op.total_logp(rv.owner, zeros)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "arguments", "data"),
    [
        (ps.IndividualCormackJollySeber, (0.5, 0.5), HISTORIES),
        (ps.MultistateRecapture, (0.5, 0.5), HISTORIES),
        (ps.MultieventRecapture, ([1], 0.5, [[0.5]]), HISTORIES),
        (ps.JollySeber, (0.5, 0.5, [0.5] * 3), HISTORIES),
        (ps.KnownFate, (0.5,), FATES),
        (lambda *a, **k: ps.NestSurvival(*a, **NESTS, **k), (0.5,), pd.Series([1, 0, 0])),
    ],
)
def test_data_may_be_a_container_which_then_cannot_change(build, arguments, data):
    with pm.Model() as model:
        build("y", *arguments, observed=pm.Data("data", data))
    assert Evaluator()(model.logp()) == pytest.approx(logp(build, *arguments, observed=data))
    for each in (model, model.copy()):
        with pytest.raises(ValueError, match="'data' cannot be changed"):
            pm.set_data({"data": 1 - data}, model=each)


def test_an_m_array_follows_its_container():
    with pm.Model() as model:
        ps.CormackJollySeber("y", 0.5, 0.6, observed=pm.Data("data", MARRAY))
        density = model.logp()
        pm.set_data({"data": 3 * MARRAY})
    expected = logp(ps.CormackJollySeber, 0.5, 0.6, observed=3 * MARRAY)
    assert Evaluator()(density) == pytest.approx(expected)

"""Labelled arguments reach the year and the site that they name, or are refused."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator

YEARS, SITES, AGES = [2000, 2001, 2002], ["b", "c", "a"], [1, 2, 3]
COORDS = {"year": YEARS, "interval": YEARS[:-1], "site": SITES, "age": AGES, "plot": [3, 1, 2]}
TABLE = pd.DataFrame(np.arange(1, 10).reshape(3, 3), YEARS, SITES)
MIXED = TABLE.iloc[::-1, [2, 0, 1]]
NAN = np.nan


def population(start=0, step=dict, coords=COORDS, dims="site", **options):
    """Its stage "n" is certain, so that its values can be compared."""

    def transition(n, **inputs):
        return {"n": step(n, **inputs)["n"], "noise": pm.Poisson.dist(1)}

    with pm.Model(coords=coords):
        first = {"n": start, "noise": pm.Poisson.dist(1)}
        dims = {"n": dims, "noise": dims} if dims else None
        return ps.Population("birds", first, transition, time="year", dims=dims, **options)


def path(birds):
    return Evaluator()(birds["n"])


def data_of(birds, rv):
    return Evaluator()(birds.model.rvs_to_values[rv])


def counted(birds, data, distribution=lambda n: pm.Poisson.dist(n["n"] + 1), **options):
    return data_of(birds, birds.observe("y", distribution, data, **options))


@pytest.mark.parametrize(
    "data",
    [
        MIXED,
        MIXED.T,
        MIXED.T.stack(),
        MIXED.add_prefix("pups_").rename(index=str),
        xr.DataArray(MIXED.rename_axis(index="year", columns="site").T),
    ],
)
@pytest.mark.parametrize("dims", [None, "site"])
def test_data_are_matched_to_years_and_sites(data, dims):
    np.testing.assert_array_equal(counted(population(), data, dims=dims), TABLE)


def test_a_table_that_was_read_fits_numbered_sites():
    text = "year,site,count\n2000,10,7\n2000,2,5\n2002,10,8\n2002,2,6\n"
    birds = population(coords={"year": [*YEARS, 2003], "site": [1, 2, 10]})
    expected = [[NAN, 5, 7], [NAN] * 3, [NAN, 6, 8], [NAN] * 3]
    np.testing.assert_array_equal(counted(birds, ps.read_table(io.StringIO(text))), expected)


def test_a_stage_with_no_declared_dims_follows_a_coordinate_or_its_first_values():
    birds = population(np.zeros(3, int), dims=None)
    np.testing.assert_array_equal(counted(birds, MIXED), TABLE)
    birds = population(TABLE.iloc[0], coords={"year": YEARS}, dims=None)
    np.testing.assert_array_equal(counted(birds, MIXED), TABLE)


def test_columns_that_are_not_sites_keep_their_order():
    visits = TABLE.set_axis([1, 2, 3], axis=1)
    found = counted(population(), visits, lambda n: pm.Poisson.dist(n["n"].sum()))
    np.testing.assert_array_equal(found, TABLE)
    found = counted(population(), TABLE[["a", "b"]], lambda n: pm.Poisson.dist(n["n"][[2, 0]]))
    np.testing.assert_array_equal(found, TABLE[["a", "b"]])


@pytest.mark.parametrize("coords", [COORDS, {"year": YEARS}])
def test_inputs_of_a_survey_go_with_their_data(coords):
    birds = population(coords=coords, dims=None)
    data, inputs = TABLE.drop(2001), {"mean": MIXED.drop(2001)}
    y = birds.observe("y", lambda n, mean: pm.Normal.dist(n["n"] + mean), data, inputs=inputs)
    [mean] = [v.data for v in y.owner.inputs if isinstance(v, pt.TensorConstant)]
    np.testing.assert_array_equal(mean, data_of(birds, y))
    with pytest.raises(ValueError, match="'mean' of observation 'z' is nan in year 2001"):
        birds.observe("z", lambda n, mean: pm.Normal.dist(n["n"] + mean), TABLE, inputs=inputs)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.rename(columns={"a": "A"}), "has 'A' among"),
        (TABLE.set_axis(["x", "y", "z"], axis=1), "'site' has 'b', 'c', 'a'"),
        (TABLE.assign(d=1), "has 'd' among"),
        (TABLE.set_axis([2001, 2002, 2003]), "has 2003 among"),
        (TABLE.loc[2000], "'year' has 2000"),
        (TABLE.assign(year=YEARS), "has a column 'year'"),
        (xr.DataArray(np.ones((3, 3, 3)), dims=["year", "site", "visit"]), "along another axis"),
    ],
)
def test_data_that_do_not_fit_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        counted(population(), data)


@pytest.mark.parametrize("years", [[2001, 2000], [2002, 2001]])
def test_inputs_and_first_values_are_matched(years):
    added = MIXED.iloc[:2].set_axis(years)
    birds = population(MIXED.loc[2000], lambda n, x: {"n": n["n"] + x}, inputs={"x": added.T})
    np.testing.assert_array_equal(path(birds), TABLE.cumsum())


def test_inputs_may_leave_nothing_out():
    for added, message in ((TABLE.iloc[:1], "nothing for 2001"), (TABLE.iloc[:2, :2], "for 'a'")):
        with pytest.raises(ValueError, match=message):
            population(0, lambda n, x: {"n": n["n"] + x}, inputs={"x": added})


def test_a_variable_with_its_years_last_is_turned():
    with pm.Model(coords=COORDS):
        data = pm.Data("data", TABLE.T, dims=("site", "year"))
        birds = ps.Population("birds", {"n": pm.Poisson.dist(5)}, dict, time="year", dims="site")
        y = birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), data)
    np.testing.assert_array_equal(data_of(birds, y), TABLE)


def test_a_rate_goes_along_its_own_dim_of_a_stage():
    def released(number):
        with pm.Model(coords=COORDS):
            first = {"n": 0, "noise": pm.Poisson.dist(1)}
            cycle = ps.LifeCycle(list(first), [ps.Release("n", number)])
            return path(ps.Population("birds", first, cycle, time="year", dims=("site", "age")))[1]

    by_age = MIXED.set_axis(AGES[::-1])
    np.testing.assert_array_equal(released(by_age), TABLE.T)
    np.testing.assert_array_equal(released(MIXED.loc[2000]), [[1] * 3, [2] * 3, [3] * 3])
    with pytest.raises(ValueError, match="has 2000, 2001, 2002 among"):
        released(TABLE["a"])


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_first_years_are_matched(kind):
    birds = population(5, first_year=kind({"a": "2002", "b": 2000.0, "c": 2001}), dims="site")
    np.testing.assert_array_equal(path(birds), 5 * np.tri(3))


def test_the_columns_of_a_long_table_are_aligned_by_index():
    rows = pd.DataFrame({"year": ["2002", "2000", "2001"], "site": list("aab"), "y": [3, 1, 2]})
    at, cover = rows.sort_values("year")[["year", "site"]], pd.Series({"a": 10, "b": 20})
    inputs = {"own": rows["y"][::-1], "cover": cover[at["site"]]}

    def survey(n, own, cover):
        return pm.Normal.dist(n["n"] + own + cover)

    birds = population()
    y = birds.observe("y", survey, rows["y"], at=at, inputs=inputs)
    assert data_of(birds, y).tolist() == [1, 2, 3]
    logp = Evaluator()(pm.logp(y, [11, 22, 13], warn_rvs=False))
    np.testing.assert_allclose(logp, -0.5 * np.log(2 * np.pi))
    with pytest.raises(ValueError, match="has 7 among"):
        birds.observe("z", survey, rows["y"].set_axis([1, 7, 2]), at=at, inputs=inputs)
    with pytest.raises(ValueError, match="has 'a', 'a', 'b' among"):
        birds.observe("z", survey, rows.set_index("site")["y"], at=at, inputs=inputs)


def test_intervals_must_be_in_order():
    with pytest.raises(ValueError, match="'interval' has 2000 after 2001"):
        population(coords=COORDS | {"interval": [2001, 2000]}, interval="interval")


@pytest.mark.parametrize(
    "years",
    [
        [2000, 2001, 2005, 2006],
        [2000, 2002, 2005, 2007],
        [2000, 2002, 2004],
        pd.to_datetime(["2000-06-01", "2005-06-01", "2010-06-01"]),
        ["2000-01", "2001-02", "2003-04"],
        pd.to_datetime(["2000-06-01", "2001-06-01", "2004-06-01"]),
        [2002, 2001, 2000],
        [2000, 2000, 2001],
        [1, 2, 5],
    ],
)
def test_years_that_are_skipped_or_out_of_order_are_refused(years):
    with pytest.raises(ValueError, match="List every year once and in order"):
        population(coords={"year": years}, dims=None)


@pytest.mark.parametrize("steps", [[0, 5, 10], pd.date_range("2001-02-27", periods=3)])
def test_even_steps_that_are_not_calendar_years_may_be_of_any_length(steps):
    assert len(path(population(coords={"year": steps}, dims=None))) == 3


def test_a_table_in_the_users_own_arithmetic_must_be_in_order():
    wrong, rain = MIXED.loc[2000], pd.Series([1.0, 2.0], [2001, 2000])
    rows = pd.DataFrame({"year": YEARS, "hours": 1.0})
    for build in (
        lambda: population(pm.Poisson.dist(wrong)),
        lambda: population(0, lambda n: {"n": n["n"] + 2 * wrong}),
        lambda: population(0, lambda n, x: {"n": n["n"] + x}, inputs={"x": pt.exp(rain)}),
        lambda: counted(population(), TABLE, lambda n: pm.Normal.dist(n["n"], wrong)),
        lambda: counted(
            population(dims=None),
            [1, 2, 3],
            lambda n, x: pm.Normal.dist(n["n"], x),
            at=rows[["year"]][::-1],
            inputs={"x": pt.exp(rows["hours"])},
        ),
    ):
        with pytest.raises(ValueError, match=r"in arithmetic.*\.loc"):
            build()
    birds = population(0, lambda n: {"n": n["n"] + wrong[SITES]})
    assert path(birds)[1].tolist() == [1, 2, 3]


def test_the_only_site_takes_a_column_of_any_name():
    coords, table = {"year": YEARS, "site": ["a"]}, MIXED[["b"]].set_axis(["count"], axis=1)
    np.testing.assert_array_equal(counted(population(coords=coords), table), TABLE[["b"]])
    with pytest.raises(ValueError, match="'b' among its labels"):
        counted(population(coords=coords), MIXED[["b"]].rename_axis(columns="site"))


def test_sites_are_not_reordered_both_by_label_and_by_an_index():
    def as_in_the_table(n):
        return pm.Poisson.dist(n["n"][[2, 0, 1]] + 1)

    with pytest.raises(ValueError, match="reorders a stage too"):
        counted(population(), MIXED, as_in_the_table)
    plain = MIXED.to_numpy()
    np.testing.assert_array_equal(counted(population(), plain, as_in_the_table), plain)


@pytest.mark.parametrize(
    ("dims", "of_stage"), [(("newest", "site"), None), (("year", "sorted"), "site")]
)
def test_a_variable_with_its_own_order_of_years_or_sites_is_refused(dims, of_stage):
    coords = COORDS | {"newest": YEARS[::-1], "sorted": sorted(SITES)}
    birds = population(coords=coords, dims=of_stage)
    data = pm.Data("data", TABLE.to_numpy(), dims=dims, model=birds.model)
    with pytest.raises(ValueError, match="Give both dims the same order"):
        counted(birds, data)


def test_years_in_another_order_are_refused_even_if_they_are_then_cut():
    rain = (pt.constant(2) * MIXED["a"])[:-1]
    with pytest.raises(ValueError, match="in arithmetic"):
        population(step=lambda n, rain: {"n": n["n"] + rain}, inputs={"rain": rain})


@pytest.mark.parametrize("label", ["Winter {}", "FY{}", "{}-05-03 10:30"])
def test_a_gap_is_refused_whatever_surrounds_the_years(label):
    population(coords={"year": [label.format(year) for year in YEARS]}, dims=None)
    with pytest.raises(ValueError, match="List every year"):
        population(coords={"year": [label.format(y) for y in (2000, 2001, 2005)]}, dims=None)

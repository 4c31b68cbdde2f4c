import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_popssm.dynamics.labels import Dim, matched

YEARS, SITES = Dim("year", (2000, 2001, 2002)), Dim("site", ("b", "c", "a"))
TABLE = pd.DataFrame(np.arange(9).reshape(3, 3), YEARS.labels, SITES.labels)
SHUFFLED = TABLE.iloc[[2, 0, 1], [1, 2, 0]]
NAMED = SHUFFLED.rename_axis(index="year", columns="site")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2002, 1999, -1),
        [2002.0, 2001.0, 2000.0],
        ["2002", " 2001", "2000.0"],
        ["X2002", "X2001", "X2000"],
        ["2002-06-15", "2001-05-30", "2000-12-31"],
        pd.to_datetime(["2002-06-15", "2001-05-30", "2000-12-31"], utc=True),
        pd.period_range("2000", "2002", freq="Y")[::-1],
        pd.CategoricalIndex([2002, 2001, 2000]),
    ],
)
def test_a_year_is_the_same_however_it_is_written(index):
    assert matched("y", pd.Series([3, 2, 1], index), [YEARS]).tolist() == [1, 2, 3]
    theirs = Dim("year", tuple(index))
    assert matched("y", pd.Series([1, 2, 3], YEARS.labels), [theirs]).tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    ("given", "known"),
    [
        (["2001/2002", "2000/2001"], ["2000-01", "2001-02"]),
        (["2000-02-15", "2000-01-20"], pd.period_range("2000-01", periods=2, freq="M")),
        (["10", "02"], [2, 10]),
        (["07", "7"], ["7", "07"]),
        (["pups_b", "pups_a"], ["a", "b"]),
        ([0.1 + 0.2, 0.1], [0.1, 0.3]),
        (pd.MultiIndex.from_tuples([("b", 1), ("a", 1)]), [("a", "1"), ("b", "1")]),
        (pd.RangeIndex(2, name="plot"), [1, 0]),
    ],
)
def test_other_labels_have_one_form_too(given, known):
    assert matched("y", pd.Series([2, 1], given), [Dim("d", known)]).tolist() == [1, 2]


@pytest.mark.parametrize(
    "table",
    [
        SHUFFLED,
        SHUFFLED.T,
        SHUFFLED.stack(),
        SHUFFLED.T.stack(),
        pd.concat({"count": SHUFFLED}, axis=1),
        xr.DataArray(NAMED.T),
        xr.DataArray(TABLE.to_numpy().T, dims=["site", "year"]),
        TABLE.reset_index(drop=True),
        TABLE.T.reset_index(drop=True),
        TABLE.to_numpy(),
    ],
)
def test_a_table_may_lie_in_any_way(table):
    np.testing.assert_array_equal(matched("y", table, [YEARS, SITES]), TABLE)
    np.testing.assert_array_equal(matched("y", table, [YEARS], likely=[SITES]), TABLE)


def test_small_numbers_turn_a_table_only_if_all_agree():
    years, sites = Dim("year", (1, 2, 3)), Dim("site", (3, 1, 2))
    square = pd.DataFrame(TABLE.to_numpy(), years.labels, sites.labels)
    np.testing.assert_array_equal(matched("y", square, [years, sites]), TABLE)
    turned = square.rename_axis(index="year").T
    np.testing.assert_array_equal(matched("y", turned, [years, sites]), TABLE)
    visits = pd.DataFrame(TABLE.to_numpy(), columns=[1, 2, 3])
    np.testing.assert_array_equal(matched("y", visits, [years], others=[sites]), TABLE)


def test_too_few_axes_are_laid_out_to_broadcast():
    by_year, by_site = SHUFFLED["b"], SHUFFLED.loc[2000]
    assert matched("y", by_year, [YEARS, SITES]).tolist() == [[0], [3], [6]]
    assert matched("y", by_site, [YEARS, SITES]).tolist() == [0, 1, 2]


def test_intervals_go_by_either_of_their_years():
    intervals = Dim("interval", (2000, 2001), [Dim("year", (2001, 2002))])
    for labels in ([2001, 2000], [2002, 2001]):
        assert matched("x", pd.Series([2, 1], labels), [intervals]).tolist() == [1, 2]


def test_data_may_leave_labels_out_and_have_empty_ones():
    data = pd.DataFrame({"a": [1, np.nan], "z": np.nan}, [2002, 1999])
    expected = np.full((3, 3), np.nan)
    expected[2, 2] = 1
    np.testing.assert_array_equal(matched("y", data, [YEARS, SITES], gaps=True), expected)


@pytest.mark.parametrize(
    ("index", "dim", "gaps", "message"),
    [
        ([2001, 2002, 2003], YEARS, True, "has 2003 among its labels"),
        ([2000, 2001], YEARS, False, "nothing for 2002 of 'year'"),
        ([2000, "2000", 2001], YEARS, True, "more than one entry for '2000'"),
        (pd.to_datetime(["2000-03-01", "2000-09-01"]), YEARS, True, "more than one entry"),
        (["2000-01", "2001-02", "2002-03"], YEARS, True, "'2000-01'"),
        (["a", "B", "c"], SITES, True, "has 'B' among"),
        ([5, 6, 7], YEARS, True, "to_numpy"),
        ([2000, 2001], Dim("year", range(2)), True, "2000, 2001 among"),
        (pd.RangeIndex(3), Dim("plot", (2, 0, 1)), True, "default index.*rename_axis"),
        (["b", "a"], Dim("site", ("a", "a", "b")), True, "has 'a' twice"),
    ],
)
def test_labels_that_do_not_fit_are_named(index, dim, gaps, message):
    with pytest.raises(ValueError, match=message):
        matched("y", pd.Series(1.0, index), [dim], gaps=gaps)

"""Small files in the shapes that ringing schemes, secr, E-SURGE, TRIM and unmarked give them."""

import io

import numpy as np
import pytest

import pymc_popssm as ps
from tests.io.reading import advice

NAN = np.nan


def histories(text, **options):
    return ps.read_capture_histories(io.StringIO(text), **options)


def visits(text, **options):
    return ps.read_visits(io.StringIO(text), **options)


def traps(text, **options):
    return ps.read_traps(io.StringIO(text), **options)


def test_a_study_of_every_other_year_gets_the_years_between_in_every_reader():
    years, every = [2000, 2002, 2004], [*range(2000, 2005)]
    table = ps.read_table(io.StringIO("year,n\n2000,5\n2002,6\n2004,7"))
    counts = visits("site,2000,2002,2004\nA,5,6,7\nB,0,0,0")
    assert table.index.tolist() == counts["year"].values.tolist() == every
    for found in (table["n"], counts["y"].sel(site="A")):
        np.testing.assert_array_equal(found, [5, NAN, 6, NAN, 7])

    records = "110 1; 101 1; 011 1;"
    listed = "ring,year\nA,2000\nA,2002\nB,2000\nB,2004\nC,2002\nC,2004"
    marrays = [
        histories("2000,2002,2004\n1,1,0\n1,0,1\n0,1,1").marray(),
        histories(listed, blank="unsampled").marray(),
        histories(records, occasions=years).marray(),
        histories(records, intervals=[2, 2]).marray(),
        ps.read_marray(io.StringIO("year,2002,2004,never\n2000,1,1,0\n2002,0,1,1")),
        ps.tabulate_marray([2000, 2000, 2002, 2002], [2002, 2004, 2004, NAN], years=years),
    ]
    empty = [NAN, 0, NAN, 0, 0]
    for marray in marrays:
        np.testing.assert_array_equal(
            marray, [[NAN, 1, NAN, 1, 0], empty, [NAN, 0, NAN, 1, 1], empty]
        )
    with pytest.raises(ValueError, match="head each with its year"):
        ps.read_marray(io.StringIO("year,a,b,never\n2000,1,1,0\n2002,0,1,1"))
    with pytest.raises(ValueError, match="time intervals") as caught:
        histories("/* time intervals = 2 2 */\n" + records)
    assert [len(histories(records, **v).occasions) for v in advice(caught.value)] == [5, 3]


def test_m_arrays_by_age_share_the_years_with_no_effort():
    birds = histories("1.11 1 0; 1.01 0 2; ...1 1 0;", groups=["young", "old"])
    found, empty = birds.marrays_by_age("young"), [NAN, 0, 0, 0]
    np.testing.assert_array_equal(found["young"], [[NAN, 1, 0, 0], empty, empty])
    np.testing.assert_array_equal(found["adult"], [[NAN, 0, 2, 0], empty, [NAN, 0, 1, 0]])


def test_tables_say_which_columns_were_used_and_log_nothing(caplog):
    table = ps.read_table(io.StringIO("yr,colony,n\n2001,A,5\n2001,B,6"))
    grid = traps("station,east,north\n01,0,0\n02,5,5")
    captures = ps.read_spatial_captures(io.StringIO("tag,night,station\n7,1,02\n7,2,01"), grid)
    assert table.attrs["columns"] == "year in 'yr'; labels in 'colony'; values in 'n'"
    assert grid.attrs["columns"] == "trap in 'station'; x in 'east'; y in 'north'"
    assert captures.attrs["columns"] == "occasion in 'night'; animal in 'tag'; trap in 'station'"
    assert grid.loc[captures["trap"], "x"].tolist() == [5, 0]
    assert not caplog.records


def test_several_columns_of_frequencies_are_groups():
    text = "ch,males,females\n101,2,0\n110,3,-2"
    with pytest.raises(ValueError, match="could be data") as caught:
        histories(text)
    for birds in (
        histories(text, **advice(caught.value)[1]),
        histories("H:;H:;H:;S:m;S:f\n1;0;1;2;0\n1;1;0;3;-2"),
    ):
        males, females = birds.groups
        assert birds.select(males).caught.tolist() == [[1, 0, 1]] * 2 + [[1, 1, 0]] * 3
        assert birds.select(females).lost.tolist() == [True, True]


def test_the_advice_for_mark_allows_for_covariates():
    text = "110 1 0 12.5;\n011 0 2 9.1;"
    with pytest.raises(ValueError, match="groups=") as caught:
        histories(text)
    birds = histories(text, **advice(caught.value)[0])
    assert birds.group.tolist() == [1, 2, 2]
    assert birds.covariates.values.ravel().tolist() == [12.5, 9.1, 9.1]


def test_states_with_no_semicolons_are_read_once_their_columns_are_named():
    text = "AB0 2\n0BB 1"
    with pytest.raises(ValueError, match=r"column1.*`columns=`"):
        histories(text)
    birds = histories(text, columns={"history": "column1", "frequency": "column2"})
    assert birds.seen.tolist() == [[1, 2, 0], [1, 2, 0], [0, 2, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "ring,year,recapture_year\nA,2001,2003\nB,2002,",
        "ring,year_ringed,year\nA,2000,2001\nB,2001,2002",
        "ring,year,status\nA,2001,Dead\nB,2002,alive",
    ],
)
def test_a_list_with_other_events_than_its_live_captures_is_questioned(text):
    with pytest.raises(ValueError, match="a row for each live capture") as caught:
        histories(text)
    assert histories(text, **advice(caught.value)[0]).caught.tolist() == [[1, 0], [0, 1]]


def test_dates_with_two_digits_for_the_year():
    birds = histories("ring,visit_date\nA,13/05/59\nA,03/06/60\nB,04/05/61", period="year")
    assert birds.occasions == [1959, 1960, 1961]
    with pytest.raises(ValueError, match=r"'010513'.*is not a date"):
        histories("ring,date\nA,010513\nA,020603", period="year")


def test_a_row_that_may_be_commented_out():
    text = "#Detector x y\nA1 0 0\n#A2 20 0\nA3 40 0"
    with pytest.raises(ValueError, match="line 3") as caught:
        traps(text)
    found = [traps(text, **options).index.tolist() for options in advice(caught.value)]
    assert found == [["A1", "A3"], ["A1", "#A2", "A3"]]
    assert traps("trap,x,y\n#1,0,0\n#2,5,5").index.tolist() == ["#1", "#2"]


def test_a_covariate_does_not_name_the_traps():
    with pytest.raises(ValueError, match="name the 'trap'"):
        traps("x,y,elevation\n0,0,2\n20,0,1")


@pytest.mark.parametrize("separator", ",;")
def test_a_spreadsheets_line_that_states_the_separator(separator):
    text = "sep=,\nyear,n\n2001,5\n2002,6".replace(",", separator)
    assert ps.read_table(io.StringIO(text))["n"].tolist() == [5, 6]


@pytest.mark.parametrize(
    "text",
    [
        "site,x,y,1,2\nA,10.5,20.5,1,0\nB,11,21,0,2",
        "site,y1,y2,wind1,wind2,wind\nA,1,0,3,4,3.5\nB,0,2,5,5,5",
        "site,visit1,visit2,y1,y2\nA,121,140,1,0\nB,122,139,0,2",
        "site,y001,y002\nA,1,0\nB,0,2",
        "site,y121,y135\nA,1,0\nB,0,2",
        "site,visit,y\nA,V2,1\nA,V10,0\nB,V2,0\nB,V10,2",
    ],
)
def test_the_counts_keep_their_name_and_their_visits(text):
    assert visits(text)["y"].values.tolist() == [[1, 0], [0, 2]]


def test_seasons_in_one_digit_and_in_words():
    for text in (
        "site,y11,y12,y21,y22\nA,1,0,3,4",
        "site,season,y1,y2\nA,wet,1,0\nA,dry,3,4",
    ):
        assert visits(text)["y"].values.tolist() == [[[1, 0]], [[3, 4]]]


@pytest.mark.parametrize(
    ("text", "columns", "counts"),
    [
        ("101 0 1\n105 2 0", {"count": ["column2", "column3"]}, [[0, 1], [2, 0]]),
        ("0 1 230\n2 0 1450", {"count": ["column1", "column2"]}, [[0, 1], [2, 0]]),
        ("site,y,y.1,y.2\nA,1,0,2", {"count": ["y", "y.1", "y.2"]}, [[1, 0, 2]]),
        (
            "1 1984 5\n1 1985 4\n2 1984 7\n2 1985 3",
            {"site": "column1", "year": "column2", "count": "column3"},
            [[5, 7], [4, 3]],
        ),
    ],
)
def test_a_column_that_may_be_no_visit_is_questioned(text, columns, counts):
    with pytest.raises(ValueError, match="could be counts or not"):
        visits(text)
    assert next(iter(visits(text, columns=columns).values())).values.tolist() == counts


def test_the_frequencies_of_sites():
    found = visits("01 1 0; 00 0 2;", groups=["wet", "dry"])
    assert found["group"].values.tolist() == ["wet", "dry", "dry"]
    with pytest.raises(ValueError, match="line 2: this is no number of sites"):
        visits("00 2;\n10 -1;")


def test_occasions_in_traps_keep_their_numbers_across_a_long_gap():
    traps = ps.read_traps(io.StringIO("A 0 0\nB 30 0"))
    rows = "".join(f"w 7 {night} A\n" for night in (1, 2, 3, 97, 98, 99))
    found = ps.read_spatial_captures(io.StringIO(rows), traps)
    assert found["occasion"].tolist() == [1, 2, 3, 97, 98, 99]

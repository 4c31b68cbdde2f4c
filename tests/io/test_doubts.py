"""Files that invite a guess are read rightly, or the message names the doubt and its remedy."""

import io
import zipfile

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_popssm as ps
from tests.io.reading import advice, workbook


def table(text, **options):
    return ps.read_table(io.StringIO(text), **options)


def histories(text, **options):
    return ps.read_capture_histories(io.StringIO(text), **options)


def rows_of(birds):
    return ["".join(map(str, row)) for row in birds.caught.astype(int)]


@pytest.mark.parametrize(
    ("text", "index", "values"),
    [
        ("year count\n2001 1,204\n2002 1,980\n", None, None),
        ("year count\n2001 1 204\n2002 980\n", [2001, 2002], [[1204], [980]]),
        ("Terns, North\nMade 2020\n\nyear,count\n2001,10\n2002,12\n", [2001, 2002], [[10], [12]]),
        ("site,2001,2002\n1,11,12\n5,51,52\n", [2001, 2002], [[11, 51], [12, 52]]),
        (
            "season,n\n1986-87,15\n1984-85,10\n",
            ["1984-85", "1985-86", "1986-87"],
            [[10], [np.nan], [15]],
        ),
        ("year,n\n98,1\n99,2\n00,3\n", None, [[1], [2], [3]]),
    ],
)
def test_tables_that_have_one_reading(text, index, values):
    if values is None:
        with pytest.raises(ValueError, match="decimal="):
            table(text)
        assert table(text, decimal=".")["count"].tolist() == [1204, 1980]
        return
    found = table(text)
    np.testing.assert_array_equal(found, values)
    assert index is None or list(found.index) == index


@pytest.mark.parametrize(
    ("text", "named", "values"),
    [
        ("site,2001,2002,Total\nA,1,2,3\nB,4,5,9\n", "Total", [[1, 4], [2, 5]]),
        ("site,2001,2002\nA,1,2\nB,4,5\nTotal,5,7\n", "Total", [[1, 4], [2, 5]]),
        ("site,2001,2002\nA,1,2\nB,5,6\nMean,3,4\n", "Mean", [[1, 5], [2, 6]]),
        ("season,count\n1984/85,10\n1985/86,12\nTotal,22\n", "Total", [[10], [12]]),
        ("2001,10,NA\n2002,12,4\n", "header is missing", [[10, np.nan], [12, 4]]),
        ("year;young\n2001;3\n2001;0\n2002;4\n", "2001", [[2001, 3], [2001, 0], [2002, 4]]),
    ],
)
def test_a_doubt_is_named_and_its_advice_works(text, named, values):
    with pytest.raises(ValueError, match=named) as caught:
        table(text)
    np.testing.assert_array_equal(table(text, **advice(caught.value)[0]), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,site\n2001,A\n2001,B\n", "column of values"),
        ("year,count\n2001,?\n2002,?\n2003,210\n", r"'\?'"),
    ],
)
def test_tables_with_no_reading(text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_workbooks():
    two_rows = [[None, "North", None, "South"], ["year", "ad", "juv", "ad", "juv"]]
    found = ps.read_table(workbook([*two_rows, [2001, 1, 2, 3, 4], [2002, 3, 4, 5, 6]]))
    assert found.loc[2001].to_dict() == {
        "North_ad": 1,
        "North_juv": 2,
        "South_ad": 3,
        "South_juv": 4,
    }
    with pytest.raises(ValueError, match="formula"):
        ps.read_table(workbook([["year", "pairs"], [2001, 50], [2002, "=31+24"]]))

    misleading = io.BytesIO()
    with (
        zipfile.ZipFile(workbook([["year", "n"], [2001, 5], [2002, 6], [2003, 7]])) as old,
        zipfile.ZipFile(misleading, "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:B4"', b'ref="A1:B2"'))
    assert ps.read_table(io.BytesIO(misleading.getvalue()))["n"].tolist() == [5, 6, 7]


@pytest.mark.long
@given(
    counts=st.integers(0, 2**32).map(lambda s: np.random.default_rng(s).integers(0, 5000, (4, 3))),
    layout=st.sampled_from(["by year", "by site", "long"]),
    labels=st.sampled_from(["{}", "{}-{:02d}", "{}/{:02d}"]),
    sites=st.sampled_from([["North", "Mid", "South"], ["1", "2", "5"], ["007", "012", "A3"]]),
    separator=st.sampled_from([",", ";", "\t", " ", "workbook"]),
    total=st.booleans(),
    backwards=st.booleans(),
    title=st.sampled_from([[], [["Terns, North"], []]]),
)
def test_a_random_table_comes_back_or_the_advice_brings_it_back(
    counts, layout, labels, sites, separator, total, backwards, title
):
    years = [labels.format(y, (y + 1) % 100) for y in (1998, 1999, 2001, 2002)]
    frame = pd.DataFrame(counts, pd.Index(years, name="year"), pd.Index(sites, name="site"))
    frame = frame.assign(Total=frame.sum(axis=1)) if total else frame
    frame = frame[::-1] if backwards else frame
    frame = {"by year": frame, "by site": frame.T, "long": frame.stack().rename("n")}[layout]
    frame = frame.reset_index()
    rows, options = [*title, list(frame), *frame.values.tolist()], {}
    options |= {"totals": "drop"} if total and layout == "by year" else {}
    for _ in range(3):
        text = "\n".join(separator.join(map(str, row)) for row in rows)
        file = workbook(rows) if separator == "workbook" else io.StringIO(text)
        try:
            found = ps.read_table(file, **options)
            break
        except ValueError as error:
            options |= advice(error)[0]
    assert len(found) == 5
    np.testing.assert_array_equal(
        found.dropna()[[c for s in sites for c in found if str(c) == s]], counts
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "5 2 1 40 2001\n0 6 2 50 2002\n0 0 7 60 2003\n",
            [[5, 2, 1, 40], [0, 6, 2, 50], [0, 0, 7, 60]],
        ),
        (
            "year,ringed,2002,2003,2004\n2001,50,9,4,1\n2003,60,,,8\n",
            [[9, 4, 1, 36], [0] * 4, [0, 0, 8, 52]],
        ),
        ("year,2002,2003,ringed,Notes\n2001,9,4,50,wet\n2002,,8,60,\n", [[9, 4, 37], [0, 8, 52]]),
    ],
)
def test_m_arrays_keep_their_years(text, expected):
    np.testing.assert_array_equal(ps.read_marray(io.StringIO(text)), expected)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("ring,y98,y99,y00,y01\nA,1,1,0,0\nB,1,0,1,1\n", {}, ["1100", "1011"]),
        ("ring,2001,2002,2003\nA,1,1,-\nB,1,-,1\n", {"blank": "missed"}, ["110", "101"]),
        ("H: H: H: S:\n/* note here */\n1 1 0 1\n0 1 1 2\n", {}, ["110", "011", "011"]),
        ("H: S: $COV:sex\n1101 1 m\n0110 1 f\n", {}, ["1101", "0110"]),
    ],
)
def test_histories_that_have_one_reading(text, options, expected):
    assert rows_of(histories(text, **options)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "ring,2001,2002,2004\nA,1,1,0\nB,1,0,1\n",
        "ring,year\nA,2001\nA,2002\nB,2001\nB,2004\n",
    ],
)
def test_a_year_that_captures_leave_out_may_be_named(text):
    birds = histories(text, unsampled=[2003])
    assert rows_of(birds) == ["1100", "1001"]
    assert birds.sampled[0].tolist() == [True, True, False, True]


def test_recoveries_with_a_column_for_each_year():
    text = "2001,2002,2003\n1,1,0\n1,0,1\n1,0,0\n0,1,1\n0,1,0\n"
    with pytest.raises(ValueError, match="dead_recoveries=True"):
        histories(text).recoveries()
    found = histories(text, dead_recoveries=True).recoveries()
    np.testing.assert_array_equal(found, [[1, 1, 1], [0, 1, 1]])


def build(years, inputs=None):
    with pm.Model(coords={"year": years}):
        first, step = {"a": pm.Poisson.dist(12)}, lambda n, **_: {"a": pm.Poisson.dist(n["a"])}
        ps.Population("birds", first, step, time="year", inputs=inputs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("years", "named"),
    [
        ([2001, 2002, 2005], "2005|2003"),
        ([2003, 2002, 2001], "2002"),
        ([2001, 2002, 2002], "2002"),
        (["1984/85", "1985/86", "1988/89"], "1988/89|1986/87"),
        (["1984/85", "1985/86", "Total"], "Total"),
    ],
)
def test_a_models_years_that_are_not_consecutive_are_named(years, named):
    with pytest.raises((ValueError, UserWarning), match=named):
        build(years)


def test_an_input_that_nothing_uses_is_named():
    with pytest.warns(UserWarning, match="frost"):
        build([1, 2, 3], {"frost": [0.1, 0.2]})


def test_a_long_table_is_added_up_into_m_arrays():
    rows = {"released": [2001, 2001, 2002, 2001], "met_again": [2003, np.nan, 2003, 2003]}
    options = {"years": range(2001, 2004), "by": {"sex": list("mffm")}, "labels": {"sex": "fm"}}
    found = ps.tabulate_marray(**rows, counts=[1, 2, 3, 4], **options)
    assert found.tolist() == [[[0, 0, 2], [0, 3, 0]], [[0, 5, 0], [0, 0, 0]]]
    for change, message in [
        ({"met_again": [2002] * 4}, "Row 2 was met again no later"),
        ({"released": [2003] * 4}, "Row 0 of `released` is 2003"),
        ({"counts": [1, 1, np.nan, 1]}, "Row 2 of `counts`"),
        ({"labels": {"sex": "f"}}, "Row 0 of 'sex' is m"),
        ({"years": [2001, 2003, 2002]}, "in order"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.tabulate_marray(**rows | options | change)


@pytest.mark.parametrize("space", ["\u00a0", "  ", "\n"])
def test_a_label_is_the_same_with_any_space(space):
    found = table(f'year,site,n\n2001,North Rona,5\n2002,"North{space}Rona",6\n2002,May,7\n')
    assert list(found) == ["North Rona", "May"]
    assert found["North Rona"].tolist() == [5, 6]


@pytest.mark.parametrize("stray", ["#DIV/0!", "about 12"])
def test_a_stray_word_among_a_covariates_numbers_is_named(stray):
    text = f"ch,ring,mass\n101,1,11.5\n110,2b,{stray}\n011,3,13\n"
    named = f"line 3: '{stray}', in column 'mass'.*kept as text"
    with pytest.warns(UserWarning, match=named):
        histories(text)
    with pytest.warns(UserWarning, match=named):
        table(text, records=True)
    masses = histories(text, missing=[stray]).covariates["mass"]
    np.testing.assert_array_equal(masses, [11.5, np.nan, 13])


@pytest.mark.parametrize("twin", ["female", "Female.", "\uff26emale"])
def test_groups_that_are_spelt_nearly_alike_are_one(twin):
    read = histories(f"ch,sex\n101,Female\n110,Male\n011,{twin}\n", groups="sex")
    assert list(read.group) == list(read.covariates["sex"]) == ["Female", "Male", "Female"]


def test_full_width_numbers_are_numbers():
    read = histories("ch,mass\n101,\uff11\uff11\uff0e\uff15\n110,12\n")
    assert read.covariates["mass"].tolist() == [11.5, 12]


@pytest.mark.parametrize("codes", [["AA", "Aa", "aa"], ["AABB", "AaBb", "aabb"], ["F", "M", "f"]])
def test_codes_that_differ_in_case_stay_apart_and_are_named(codes):
    with pytest.warns(UserWarning, match=f"'{codes[0]}', .*'{codes[2]}'.*separate groups"):
        read = histories("ch,kind\n101,{}\n110,{}\n011,{}\n".format(*codes), groups="kind")
    assert list(read.group) == codes


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (histories, "ch,freq\n10100,3\n01101,2\nTotal,5\n", "line 4: remove this total"),
        (histories, "mass,y1,y2,y3\n(g),,,\n9,1,0,1\n8,0,1,1\n", "line 2.*row of units"),
        (table, "year,site,n\n,,-\n2001,A,1\n2001,B,2\n2002,A,3\n", "line 2: there is no year"),
        (table, "date,n\n40312,1\n40666,2\n", "format them as dates"),
    ],
)
def test_what_a_spreadsheet_adds_is_named(reader, text, message):
    options = {"blank": "missed"} if reader is histories else {}
    with pytest.raises(ValueError, match=message):
        reader(text, **options)


def test_the_other_readers_name_a_stray_word_and_a_total():
    traps = ps.read_traps(io.StringIO("A1 0 0\nA2 30 0"))
    for read, text in [
        (ps.read_visits, "site,y.1,y.2,cover\nA,0,1,0.5\nB,2,0,#REF!"),
        (ps.read_traps, "trap,x,y,cover\nA1,0,0,0.5\nA2,30,0,#REF!"),
        (
            lambda file: ps.read_spatial_captures(file, traps),
            "animal,occasion,trap,cover\n7,1,A1,0.5\n8,2,A2,#REF!",
        ),
    ]:
        with pytest.warns(UserWarning, match="line 3: '#REF!', in column 'cover'"):
            read(io.StringIO(text))
    for read, text in [
        (ps.read_traps, "trap,x,y\nA1,0,5\nA2,30,5\nTotal,30,10"),
        (ps.read_marray, "year,released,2002,2003\n2001,50,9,4\n2002,80,0,12\nTotal,130,9,16"),
    ]:
        with pytest.raises(ValueError, match="line 4: remove this total"):
            read(io.StringIO(text))

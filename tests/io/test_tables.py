import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_popssm as ps

CLEAN = "year,north,mass\n1990,1900,3.5\n1991,,12.25\n1993,12345,0.125\n"
EXPECTED = pd.DataFrame(
    {"north": [1900, np.nan, np.nan, 12345], "mass": [3.5, 12.25, np.nan, 0.125]},
    pd.Index(range(1990, 1994), name="year"),
)


def read(contents, reader=ps.read_table, **options):
    return reader(
        io.BytesIO(contents.encode() if isinstance(contents, str) else contents), **options
    )


def assert_same(table, expected=EXPECTED):
    pd.testing.assert_frame_equal(table, expected, check_index_type=False)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([",.,", ",. ", "\t.,", "\t,.", ";,.", ";,\u00a0", ";.'", "|.,"]),
    grouped=st.booleans(),
    absent=st.sampled_from(["", "NA", "na", "-", "\u2013", " n/a "]),
    title=st.sampled_from([[], ["Zählung der Robben"], ["Seals", "", "# by region"]]),
    spare=st.booleans(),
    rows=st.permutations(range(3)),
)
def test_a_table_reads_the_same_however_it_was_saved(
    encoding, ending, marks, grouped, absent, title, spare, rows
):
    separator, decimal, thousands = marks

    def written(x):
        text = f"{x:{',' * grouped}}".translate({ord(","): thousands, ord("."): decimal})
        return f'"{text}"' if separator in text else text

    body = [["1990", written(1900), written(3.5)], ["1991", absent, written(12.25)]]
    body.append(["1993", written(12345), written(0.125)])
    lines = [
        separator.join(row + [""] * spare)
        for row in [["year", "north", " mass"], *(body[i] for i in rows)]
    ]
    lines.insert(2, separator * 2 * spare)
    assert_same(read(ending.join([*title, *lines, ""]).encode(encoding)))


@given(st.text(alphabet='019,;.\t\n\r "-aé#', max_size=40))
def test_any_text_is_read_or_refused_with_a_value_error(text):
    for reader in (ps.read_table, ps.read_marray, ps.read_capture_histories):
        try:
            assert len(read(text, reader)) >= 0
        except ValueError as error:
            assert str(error).startswith("The text"), text  # noqa: PT017


def test_long_and_transposed_tables_and_workbooks(tmp_path):
    long = EXPECTED.drop(1992).reset_index().melt("year", var_name="site")
    assert_same(read(long.to_csv(index=False)))
    assert_same(read(long[["site", "year", "value"]].to_csv(index=False)))
    assert_same(read(EXPECTED.T.to_csv()))
    assert_same(read(EXPECTED.reset_index().to_csv()))  # with R's or pandas' row numbers
    assert_same(read(CLEAN.replace(",,", ",NA,").replace(",", "   ")))
    assert_same(ps.read_table(EXPECTED))

    book = openpyxl.Workbook()
    for row in (["Seals"], [], ["year", "north", "mass"], [1990, 1900, 3.5], [1991, "-", 12.25]):
        book.active.append([None, *row])
    book.active.append([None, 1993, 12345, 0.125])
    book.create_sheet("notes").append(["counted by air"])
    book.save(path := tmp_path / "seals.xlsx")
    with pytest.raises(ValueError, match="Choose one with `sheet=`"):
        ps.read_table(path)
    assert_same(table := ps.read_table(path, sheet=0))
    assert table.attrs["title"] == ["Seals"]


def test_text_stays_text():
    table = read("year,Föhr,weather\n1,5,wet\n2,6,dry\n".encode("cp1252"))
    assert table.to_dict("list") == {"Föhr": [5, 6], "weather": ["wet", "dry"]}
    assert table["Föhr"].dtype == np.int64


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("year,n\n1,5\n2,-1\n", r"line 3.*missing=\[-1\]", {"missing": [-1]}, [5, -7]),
        ("year,n\n1,5\n2,-1\n", r"`missing=\[\]`", {"missing": []}, [5, -1]),
        (
            "year,n\n1,5\n2,lost\n3,4\n",
            "line 3: 'lost'.*`missing=`",
            {"missing": ["lost"]},
            [5, -7, 4],
        ),
        ("year;n\n1;950\n2;1.325\n", "line 3.*'1.325'.*`decimal=", {"decimal": ","}, [950, 1325]),
        (
            "year,zone,n\n1,1,5\n1,2,6\n",
            "line 3: year 1 is there twice.*`by=`",
            {"by": "zone"},
            [5, 6],
        ),
        ("Seals,Orkney\nyear,n\n1,5\n2,6\n", "line 2", {"header": 2}, [5, 6]),
    ],
)
def test_what_is_ambiguous_names_the_line_and_the_argument(text, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options).fillna(-7).to_numpy().ravel().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("year,a,b\n1990,5,6\n1991,7\n1992,1,1\n", "line 3: there are fewer cells"),
        ("year,a\n1990,5\n1991,1,200\n1992,1\n", "line 3: there are more cells"),
        ("1990,5\n1991,6\n", "line 1: the header is missing"),
        ("year,a\n1990,5\n1991,6\nTotal,11\n", "line 4: 'Total'"),
        ("year,a\n1990,5\n1991,6\n19922,7\n", "the years jump.*19922"),
        ("year,a,A\n1990,5,6\n", "line 1: the header has 'a' twice"),
    ],
)
def test_a_faulty_table_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


MARRAY = [[9, 4, 1, 36], [0, 12, 3, 65], [0, 0, 10, 50]]


@pytest.mark.parametrize(
    "text",
    [
        "released,2002,2003,2004,never\n2001,9,4,1,36\n2002,0,12,3,65\n2003,0,0,10,50",
        "Dippers\nYear;R;2002;2003;2004\n2001;50;9;4;1\n2002;80;;12;3\n2003;60;-;-;10",
        "50 9 4 1 36\n80 0 12 3 65\n60 0 0 10 50",
        "9,4,1,36\n,12,3,65\n,,10,50",
        "first\t50\t9\t4\t1\nsecond\t80\t0\t12\t3\nthird\t60\t0\t0\t10",
    ],
)
def test_the_layouts_of_an_m_array(text):
    assert read(text, ps.read_marray).to_numpy().tolist() == MARRAY


def test_an_m_array_whose_layout_is_unclear_or_wrong():
    with pytest.raises(ValueError, match="more than one layout"):
        read("9,4\n", ps.read_marray)
    assert read("9,4\n", ps.read_marray, releases_first=True).to_numpy().tolist() == [[4, 5]]
    with pytest.raises(ValueError, match=r"line 2.*below the diagonal"):
        read("9,4,36\n1,12,65\n", ps.read_marray, releases_first=False)
    with pytest.raises(ValueError, match="too few columns"):
        read("year,a,b,c\n2001,9,4,1\n2002,0,12,3\n2003,0,0,10", ps.read_marray)
    longer = read("ringed,a,b,c\n50,9,4,1\n80,0,12,3\n", ps.read_marray)
    assert longer.to_numpy().tolist() == [*MARRAY[:2], [0] * 4]


def test_the_advice_for_a_single_column_works():
    text = "captures\n5\n2\n2\n"
    with pytest.raises(ValueError, match=r"only one column.*`records=True`"):
        ps.read_table(io.StringIO(text))
    assert ps.read_table(io.StringIO(text), records=True)["captures"].tolist() == [5, 2, 2]


@pytest.mark.parametrize("site", ["Föhr", "Île", "Ü"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le"])
def test_a_short_file_with_a_few_accents(site, encoding):
    text = f"year,site,n\n2001,{site},\u22120.5\n2002,{site},4\n"
    assert read(text.encode(encoding)).to_dict("list") == {"site": [site] * 2, "n": [-0.5, 4]}

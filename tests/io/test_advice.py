"""Every error that offers arguments is settled by them, and each gives its own right result."""

import io

import numpy as np
import pytest

import pymc_popssm as ps
from tests.io.reading import advice

TRAPS = "1 0 0\n2 1 1\n3 2 1"


def histories(text, **options):
    """Each animal's history, with a dot for no effort."""
    birds = ps.read_capture_histories(io.StringIO(text), **options)
    sampled = np.pad(birds.sampled, [(0, 0), (0, 1)], constant_values=True)[
        :, : birds.seen.shape[1]
    ]
    return " ".join(map("".join, np.where(sampled, birds.seen.astype(str), ".")))


def table(text, **options):
    return ps.read_table(io.StringIO(text), **options).fillna(-7).to_numpy().tolist()


def marray(text, **options):
    return ps.read_marray(io.StringIO(text), **options).to_numpy().tolist()


def visits(text, **options):
    return ps.read_visits(io.StringIO(text), **options)["y"].fillna(-7).values.tolist()


def trapped(text, **options):
    traps = ps.read_traps(io.StringIO(TRAPS))
    return ps.read_spatial_captures(io.StringIO(text), traps, **options)["trap"].tolist()


# A reader, a file, and the result of each piece of advice in turn. None is advice for another
# kind of file, which leads to a further error.
CASES = [
    (table, "year;n\n1;950\n2;1.325", [[[950], [1.325]], [[950], [1325]]]),
    (table, "year,n\n1,5\n2,-1", [[[5], [-7]], [[5], [-1]]]),
    (table, "year,n\n1,5\n2,999\n3,9999", [[[5], [-7], [-7]], [[5], [999], [9999]]]),
    (table, "year,t\n1,-3.5\n2,-999", [[[-3.5], [-7]], [[-3.5], [-999]]]),
    (table, "2001,10\n2002,12", [[[10], [12]], [[12]]]),
    (table, "Seals,Orkney\nyear,n\n1,5\n2,6", [[[5], [6]], [[5], [6]]]),
    (table, "site,2001,2002,Sum\nA,1,2,3\nB,4,5,9", [[[1, 4], [2, 5]]]),
    (table, "site,2001\nA,1\nB,4\nAll,5", [[[1, 4]], [[1, 4, 5]]]),
    (
        table,
        "site,2001,2002\nA,90,80\nB,70,60\nUK,160,140",
        [[[90, 70], [80, 60]], [[90, 70, 160], [80, 60, 140]]],
    ),
    (table, "n,jg\n5,2001\n6,2002", [[[5], [6]], [[2001], [2002]]]),
    (table, "year,eggs\n2001,3\n2001,4", [[[2001, 3], [2001, 4]]]),
    (table, "year,zone,n\n1,1,5\n1,2,5", [[[1, 1, 5], [1, 2, 5]], [[5, 5]]]),
    (
        table,
        "site,ha,2001,2002\nA,7,1,2\nB,7,4,5",
        [[[1, 4], [2, 5]], [["A", 7, 1, 2], ["B", 7, 4, 5]]],
    ),
    (marray, "9,4", [[[4, 5]], [[9, 4]]]),
    (histories, "1,2,3\n1,0,3\n0,2,0", ["103 020", "123 103 020"]),
    (histories, "1 1 0 2\n0 1 1 1\n1 0 1 1", ["110 110 011 101", "110 011 101"]),
    (histories, "1 1 0 1\n0 1 1 0\n1 0 1 2", ["110 101 101", "1101 0110 1012", "110 011 101"]),
    (histories, "t1,t2,t3,birds\n1,1,0,2\n0,1,1,1", ["110 110 011", "110 011"]),
    (histories, "t1,t2,t3,geese\n1,1,0,2\n0,1,1,1", ["110 110 011", "110 011"]),
    (histories, "id,first,t2,t3\na,1,1,0\nb,0,1,1", ["110 011", "10 11"]),
    (histories, "a1,b1,a2,b2\n1,0,0,1\n0,1,1,1", ["10 01", "01 11", "1001 0111"]),
    (histories, "id,t1,t2,t3\n1,1,,1\n2,0,1,1", ["101 011", "1.1 011"]),
    (histories, "ring,year\nA,2001\nA,2003\nB,2001", ["101 100", "1.1 1.0"]),
    (histories, "id,ring,year\n1,A,2001\n2,A,2002\n3,B,2001", ["11 10", "10 01 10"]),
    (histories, "id,year,night\nA,1,1\nA,2,1\nB,1,2\nB,2,2", ["1010 0101", "11 11", "10 01"]),
    (histories, "id,year,found\nA,1,1\nA,2,0\nB,1,1\nB,2,1", ["10 11", "11 11"]),
    *(
        (histories, f"tag,year\n51,1\n{tag},1\n{tag},2\n52,2\n53,1", ["10 01 10", "10 11 01 10"])
        for tag in ("-1", "?", "unringed", "no tag", "0", "9999", "sans bague")
    ),
    (histories, "ring,year\n123,1\n0123,2", ["10 01"]),
    (histories, "id,date\nA,15/05/2012\nA,2/9/2012\nB,1/3/2013", ["10 01", "11 01"]),
    (histories, "1100 1; 1000 1; 0011 1;", ["1100 1000 0011", "120 100 012"]),
    (histories, "1010 1; 0010 1;", ["1010 0010", "110 010"]),
    (histories, "110 1 0; 011 0 1;", ["110 011"]),
    (histories, "/* time intervals = 1 2 */ 101 1; 011 1;", ["10.1 01.1", "101 011"]),
    (visits, "site,y.1,y.2\nA,0,999\nB,3,1", [[[0, -7], [3, 1]], [[0, 999], [3, 1]]]),
    (trapped, "w 7 1 1 1\nw 7 2 2 1", [[1, 2], [2, 3]]),
]


@pytest.mark.filterwarnings("ignore:.*change between captures")
@pytest.mark.parametrize(("read", "text", "results"), CASES)
def test_each_piece_of_advice_gives_its_result(read, text, results):
    with pytest.raises(ValueError, match="`") as caught:
        read(text)
    assert [read(text, **options) for options in advice(caught.value)] == results


@pytest.mark.parametrize(
    ("read", "text", "options", "result"),
    [
        (table, "year,n\n1,5\n2,ice\n3,4", {"missing": ["ice"]}, [[5], [-7], [4]]),
        (table, "year:n\n1:5\n2:6", {"separator": ":"}, [[5], [6]]),
        (table, "year,n,n\n.,a,b\n1,5,6", {"header": [1, 2]}, [[5, 6]]),
        (table, "ring,n\n7,1\n900,2", {"year": "n"}, [[7], [900]]),
        (histories, "ch\n101\n11", {"occasions": [1, 2, 3]}, "101 011"),
        (histories, "t1,t2,t3\n1,9,1\n0,1,0", {"missing": [9]}, "1.1 010"),
        (histories, "id,season\nA,wet\nA,dry\nB,wet", {"occasions": ["dry", "wet"]}, "11 01"),
        (histories, "vole,t\nA,1\nA,2\nB,2", {"columns": {"animal": "vole"}}, "11 01"),
        (histories, "110 1 7; 011 1 9;", {"groups": 1, "covariates": 1}, "110 011"),
        (visits, "site,a,b\nA,0,1\nB,0,0", {"columns": {"count": ["a", "b"]}}, [[0, 1], [0, 0]]),
        (trapped, "vole,night,trap\n7,1,2\n7,2,3", {"columns": {"animal": "vole"}}, [2, 3]),
    ],
)
def test_an_argument_that_an_error_names_settles_it(read, text, options, result):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}="):
        read(text)
    assert read(text, **options) == result


def test_advice_that_follows_an_argument():
    text = "id,date\nA,1/9/2012\nA,2/3/2013\nB,3/3/2013"
    with pytest.raises(ValueError, match="day-first or month-first") as caught:
        histories(text, period="Y-JUN")
    day_first, month_first = advice(caught.value)
    with pytest.raises(ValueError, match="two or more occasions"):
        histories(text, period="Y-JUN", **day_first)
    assert histories(text, period="Y-JUN", **month_first) == "11 01"

    text = "year,stage,zone,n\n1,pup,1,5\n1,pup,2,5\n1,cow,1,7"
    with pytest.raises(ValueError, match="line 3") as caught:
        table(text, by="stage")
    assert table(text, **advice(caught.value)[-1]) == [[5, 5, 7]]

    text = "2001,2002,2003\n1,0,1\n0,1,0"
    with pytest.raises(ValueError, match="not live-dead pairs") as caught:
        histories(text, live_dead=True)
    assert histories(text, **advice(caught.value)[1]) == "1.2 .10"


def test_a_date_may_be_spread_over_columns():
    text = "id,day,month,year\nA,3,9,2012\nA,9,3,2013\nB,1,8,2013\nA,2,Aug,2013"
    with pytest.raises(
        ValueError, match="line 5: '2', in column 'day', makes no date with 'month'"
    ):
        histories(text, period="Y-JUN")
    text = text.replace("Aug", "8")
    with pytest.warns(UserWarning, match="change between captures"):
        assert histories(text) == "11 01"
    seasons = ps.read_capture_histories(io.StringIO(text), period="Y-JUN")
    assert seasons.occasions == ["2012-13", "2013-14"]
    stated = {"columns": {"occasion": ["year", "month", "day"]}, "blank": "missed"}
    assert histories(text, period="Q", **stated) == "10101 00001"
    assert histories("id,month,year\nA,5,99\nB,7,99\nA,1,00", period="Y-JUN") == "11 01"

    text = "id,trap,year,month,day\nA,1,2020,2,28\nA,2,2020,3,1"
    traps = ps.read_traps(io.StringIO(TRAPS))
    captures = ps.read_spatial_captures(io.StringIO(text), traps, period="day")
    assert captures["occasion"].tolist() == [1, 3]

import io
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_popssm as ps


def read(text, *arguments, **options):
    return ps.read_capture_histories(io.StringIO(text), *arguments, **options)


def slow_marray(animals):
    cells = np.zeros((4, 5), int)
    for history, lost, _ in animals:
        times = [t for t, caught in enumerate(history) if caught == "1"]
        for release, recapture in itertools.pairwise(times):
            cells[release, recapture - 1] += 1
        if times[-1] < 4 and not lost:
            cells[times[-1], -1] += 1
    return cells.tolist()


def as_mark(animals):
    records = [
        f"/* {i};\n*/ {h}\n {(1 - 2 * lost) * (sex == 'f')} /**/ {(1 - 2 * lost) * (sex == 'm')};"
        for i, (h, lost, sex) in enumerate(animals)
    ]
    return "\n".join(records), ["f", "m"]


def as_rmark(animals):
    return "CH\tFreq\tsex\n" + "\n".join(f"{h}\t{1 - 2 * x}\t{s}" for h, x, s in animals), "sex"


def as_e_surge(animals):
    rows = [f"{' '.join(h)} 1 {-lost} {sex}" for h, lost, sex in animals]
    return "H: H: H: H: H: S: RC: $COV:sex\n" + "\n".join(rows), None


def as_columns(animals):
    rows = [f"{i};{sex};{';'.join(h)};{lost:d}" for i, (h, lost, sex) in enumerate(animals)]
    return "Voles\n\nid;sex;t1;t2;t3;t4;t5;not released\n" + "\n".join(rows), ["sex"]


def as_captures(animals):
    rows = [
        f"A{i},{t + 1},{sex},{'yes' if lost and t == h.rindex('1') else 'no'}"
        for i, (h, lost, sex) in enumerate(animals)
        for t in range(5)
        if h[t] == "1"
    ]
    return "ring,occasion,sex,lost\n" + "\n".join(rows[::-1]), "sex"


ANIMAL = st.tuples(st.integers(1, 31).map("{:05b}".format), st.booleans(), st.sampled_from("fm"))


@pytest.mark.long
@pytest.mark.parametrize("write", [as_mark, as_rmark, as_e_surge, as_columns, as_captures])
@given(animals=st.lists(ANIMAL, max_size=12))
def test_every_format_gives_the_same_summaries(write, animals):
    animals += [("10011", False, "f"), ("01100", True, "m")]
    histories = read(*write(animals))
    assert len(histories) == len(animals)
    assert histories.marray().to_numpy().tolist() == slow_marray(animals)
    females = [animal for animal in animals if animal[2] == "f"]
    assert histories.marray("f").to_numpy().tolist() == slow_marray(females)

    statistics, marray = histories.jolly_seber_statistics(), histories.marray().to_numpy()
    assert statistics["released"][:-1].tolist() == marray.sum(axis=1).tolist()
    assert statistics["recaptured"][:-1].tolist() == marray[:, :-1].sum(axis=1).tolist()
    assert statistics["marked"][1:].tolist() == marray[:, :-1].sum(axis=0).tolist()
    by_age = histories.marrays_by_age(young="f")
    assert (by_age["young"] + by_age["adult"]).equals(histories.marray())
    first_only = [
        ("1".join(h.split("1")[:3][:2]) + "1" * (h.count("1") > 1), h, x) for h, x, _ in females
    ]
    young = [(cut.ljust(5, "0"), lost or h.count("1") > 1, "f") for cut, h, lost in first_only]
    assert by_age["young"].to_numpy().tolist() == slow_marray(young)


def test_covariates_dots_and_leading_zeros(tmp_path):
    birds = read("1.1 2 3.5;\n0.1 -1 -2e1;", covariates=["mass"], occasions=[2001, 2002, 2003])
    assert birds.covariates["mass"].tolist() == [3.5, 3.5, -20]
    assert birds.lost.tolist() == [False, False, True]
    np.testing.assert_array_equal(birds.marray().loc[2001], [np.nan, 2, 0])
    with pytest.raises(ValueError, match="Occasion 2 was sampled for some"):
        read("1.1 1; 111 1;").marray()

    numbers = pd.DataFrame({"ch": [101, 11, 1]})
    with pytest.raises(ValueError, match=r"row 3: .*leading zeros, list the `occasions=`"):
        ps.read_capture_histories(numbers)
    expected = [[1, 0, 1], [0, 1, 1], [0, 0, 1]]
    assert ps.read_capture_histories(numbers, occasions=range(3)).caught.tolist() == expected
    book = openpyxl.Workbook()
    for value in ("ch", 101, "011", 1):
        book.active.append([value])
    book.active["A4"].number_format = "000"
    book.save(tmp_path / "birds.xlsx")
    assert ps.read_capture_histories(tmp_path / "birds.xlsx").caught.tolist() == expected


def test_recovery_triangles_and_live_dead_pairs_agree():
    expected = [[3, 1, 6], [0, 2, 18]]
    triangle = read("recovery matrix group=1;\n03 01;\n 02;\n10 20;")
    pairs = read("1100 3; 1001 1; 1000 6; 0011 2; 0010 18;", live_dead=True)
    assert (
        triangle.recoveries().to_numpy().tolist()
        == pairs.recoveries().to_numpy().tolist()
        == expected
    )
    with pytest.raises(ValueError, match="live_dead=True"):
        read("1100 3;").recoveries()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("/* a\nb */\n101 1 0;\n011 0 1;", "line 3.*`groups=` and `covariates=`"),
        ("101 1;\n011 1\n110 1;\n111 1;", "line 2.*semicolon"),
        ("101 1;\n0110 1;\n111 1;", "line 2.*3 occasions"),
        ("101 1;\n000 2;", "line 2.*never caught"),
        ("101 1;\n011 0.5;", "line 2.*whole number"),
        ("101 1;\n/* open\n011 1;", "line 2.*comment"),
        ("101 1;\n0?1 1;", "line 2.*one digit or letter"),
        ("recovery matrix group=1;\n3 1;\n2 2;\n10 20;", "line 3.*1 numbers"),
        ("id,t1,t2,t3\n1,1,,1\n2,0,1,1", "line 2.*`blank="),
        ("ch,n\n101,4\n011,2", "frequency in 'n'"),
        ("id,year,lost\n7,1,1\n7,2,0", "line 2.*caught again"),
        ("a,b\nx,y", "no histories were found"),
    ],
)
def test_a_fault_names_its_line_and_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_files_of_program_mark(real_data):
    def mark(name, *arguments):
        return ps.read_capture_histories(real_data / "mark" / f"{name}.inp", *arguments)

    dippers = mark("dipper", ["male", "female"])
    statistics = dippers.jolly_seber_statistics()[:-1]
    assert len(dippers) == 294
    assert statistics["recaptured"].tolist() == [13, 25, 36, 48, 51, 52]
    assert statistics["released"].tolist() == [22, 60, 78, 80, 88, 98]
    assert (len(capsids := mark("capsid")), capsids.lost.sum()) == (1189, 7)
    adults = mark("brownadt").recoveries()
    assert adults.equals(mark("brownie", "ReleaseAge").recoveries("Adult"))
    assert adults.sum(axis=1).iloc[[0, -1]].tolist() == [231, 312]
    assert mark("ld1", 2).recoveries(1).shape == (8, 9)
    with pytest.raises(ValueError, match="read_nests"):
        mark("killdeer")
    voles = ps.read_capture_histories(real_data / "meadow_vole_histories.csv", "sex")
    assert (len(voles), voles.lost.sum(), voles.occasions) == (308, 16, [1, 2, 3, 4, 5, 6])

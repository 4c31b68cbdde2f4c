"""Random studies, written in each layout among decoy columns, come back as they were."""

import datetime
import io
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_popssm as ps
from tests.io.reading import following_advice, workbook

pytestmark = pytest.mark.filterwarnings("ignore:.*change between captures")
FEW = settings(max_examples=12)
SEEDS = st.integers(0, 2**32).map(np.random.default_rng)
DIALECTS = st.tuples(
    st.sampled_from([",", ";", "\t", " ", "workbook"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([[], [["# Rhône, 2020"]], [["Wühlmäuse"], []]]),
    st.sampled_from([str, str.upper]),
)
DECOYS = {
    "sex": [0, 1],
    "status": [1, 1, "R"],
    "wing": [71.5, 68.25, "NA"],
    "notes": ["ok", "?", "wet"],
    "flagged": [0, 1],
    "observer": ["Zoë", "Ål"],
}


def saved(frame, dialect, rng=None, header=True):
    """A function that opens the file. With ``rng``, decoys stand at both ends."""
    separator, encoding, title, case = dialect
    for name in rng.permutation(list(DECOYS))[:3] if rng else ():
        values = rng.choice(np.array(DECOYS[name], object), len(frame))
        frame = frame.assign(**{name: values})
        frame = frame[[name, *frame.columns[:-1]]] if rng.random() < 0.5 else frame
    rows = [[case(str(v)) for v in frame]] * header + frame.astype(object).values.tolist()
    rows = [*title, *rows[:3], [], *rows[3:]]
    if separator == "workbook":
        return lambda: workbook(rows)
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    return lambda: io.BytesIO(text.encode(encoding))


def as_covariate(ways):
    """A decoy may be questioned, and nothing else may."""
    assert ways[-1]["covariates"][-1].lower() in DECOYS
    return ways[-1]


def study(rng, k=6):
    caught = (rng.random((12, k)) < 0.5).astype(int)
    caught[:k] |= np.eye(k, dtype=int)
    caught[k:, 1] = caught[0, -1] = 1
    caught[1, -1] = 0
    return caught


@FEW
@given(rng=SEEDS, dialect=DIALECTS, n_states=st.sampled_from([1, 3]))
def test_a_bare_matrix(rng, dialect, n_states):
    seen = study(rng) * rng.integers(1, n_states + 1, (12, 6))
    seen[-1] = [0, *[n_states] * 5]
    birds = ps.read_capture_histories(saved(pd.DataFrame(seen), dialect, header=False)())
    np.testing.assert_array_equal(birds.seen, seen)


@pytest.mark.parametrize(
    ("names", "sessions"),
    [
        ([f"occ{i}" for i in range(8, 14)], [1] * 6),
        ([f"{month}{year}" for year in (2018, 2019, 2020) for month in ("May", "Aug")], [2] * 3),
        (["28May", "2Jun", "9Jun", "30Jun", "1Jul", "4Jul"], [1] * 6),
        ([f"{v}-2018" for v in ("28-May", "2-Jun", "9-Jun", "30-Jun", "1-Jul", "4-Jul")], [6]),
        (["p1_s1", "p1_s2", "p2_s1", "p2_s2", "p2_s3", "p2_s4"], [2, 4]),
        (["y2018.1", "y2019.1", "y2019.2", "y2019.3", "y2020.1", "y2020.2"], [1, 3, 2]),
        (["s1_2018", "s2_2018", "s3_2018", "s1_2019", "s2_2019", "s3_2019"], [3, 3]),
    ],
)
@FEW
@given(rng=SEEDS, dialect=DIALECTS)
def test_a_column_for_each_occasion(names, sessions, rng, dialect):
    caught = study(rng)
    file = saved(pd.DataFrame(caught, columns=names).assign(id=range(12)), dialect, rng)
    birds = following_advice(lambda **v: ps.read_capture_histories(file(), **v), as_covariate)
    np.testing.assert_array_equal(birds.caught, caught)
    assert birds.sessions == sessions
    assert names[0].lower() in repr(birds).lower()
    pooled = [part.max(axis=1) for part in np.split(caught, np.cumsum(sessions)[:-1], axis=1)]
    np.testing.assert_array_equal(birds.primary().caught.T, pooled)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d", "%Y-%m-%dT%H:%M"],
)
@FEW
@given(rng=SEEDS, dialect=DIALECTS)
def test_captures_with_dates_are_grouped_into_seasons(spelling, rng, dialect):
    caught = study(rng)
    who, when = np.nonzero(caught)
    days = [20, *rng.integers(0, 360, len(who) - 1).tolist()]
    dates = [
        datetime.datetime(2001 + t, 7, 1) + datetime.timedelta(d)
        for t, d in zip(when, days, strict=True)
    ]
    frame = pd.DataFrame({"ring": who + 100, "date": [v.strftime(spelling) for v in dates]})
    file = saved(frame, dialect, rng)
    birds = following_advice(
        lambda **v: ps.read_capture_histories(file(), **v), as_covariate, period="Y-JUN"
    )
    np.testing.assert_array_equal(birds.caught, caught)
    assert birds.occasions[::5] == ["2001-02", "2006-07"]


@FEW
@given(rng=SEEDS, dialect=DIALECTS)
def test_a_robust_design_in_two_columns_or_in_time_intervals(rng, dialect):
    caught = study(rng)
    who, when = np.nonzero(caught)
    times = np.array([(2001, 1), (2001, 2), (2002, 1), (2002, 2), (2002, 3), (2003, 1)])[when]
    frame = pd.DataFrame({"tag": who + 1, "secondary": times[:, 1], "primary": times[:, 0]})
    file = saved(frame, dialect, rng)
    listed = following_advice(lambda **v: ps.read_capture_histories(file(), **v), as_covariate)
    records = "".join(f"{''.join(map(str, row))} 1;\n" for row in caught)
    for birds in (
        listed,
        ps.read_capture_histories(io.StringIO("/* time intervals = 0 1 0 0 1 */\n" + records)),
        ps.read_capture_histories(io.StringIO(records), intervals=[0, 1, 0, 0, 1]),
    ):
        np.testing.assert_array_equal(birds.caught, caught)
        assert birds.sessions == [2, 3, 1]
    assert listed.primary().occasions == [2001, 2002, 2003]


@FEW
@given(rng=SEEDS, dialect=DIALECTS, layout=st.sampled_from(["sites", "site years", "visits"]))
def test_visits_to_sites(rng, dialect, layout):
    years, sites = [2001, 2002, 2004], ["S2", "S10", "S1", "S7"]
    counts = rng.poisson(2, (3, 4, 2)) * 1.0
    counts[:, 0], counts[1, 1, 1] = 0, np.nan
    wind, forest = rng.random(counts.shape).round(2), np.array([0.5, 0.25, 0.5, 0.75])
    index = pd.MultiIndex.from_product([years, sites, [1, 2]], names=["year", "site", "visit"])
    frame = pd.DataFrame({"y": counts.ravel(), "wind": wind.ravel()}, index)
    if layout != "visits":
        frame = frame.unstack(["year", "visit"] if layout == "sites" else "visit")
        frame = frame.reindex(sites, level="site" if layout == "site years" else None)
        frame.columns = [".".join(map(str, name)) for name in frame]
    frame = frame.reset_index().astype(object).fillna("NA")
    frame["forest"] = frame["site"].map(dict(zip(sites, forest, strict=True)))
    data = ps.read_visits(saved(frame, (*dialect[:3], str), rng)())
    assert (data["year"].values.tolist(), data["site"].values.tolist()) == (
        [*range(2001, 2005)],
        sites,
    )
    assert data["y"].dims == ("year", "site", "visit")
    assert data["y"].sel(year=2003).isnull().all()
    np.testing.assert_array_equal(data["y"].sel(year=years), counts)
    np.testing.assert_array_equal(data["wind"].sel(year=years), wind)
    np.testing.assert_array_equal(data["forest"], forest)


@pytest.mark.parametrize(
    "text",
    [
        "00 2;\n1. 1;",
        "/* A */ 00 1 0.5;\n00 1 0.1;\n1. 1 0.2;",
        "ch,freq\n00,2\n1.,1",
        "0 0\n0 0\n1 -",
        "A 0 0\nB 0 0\nC 1 NA",
        '"","y.1","y.2","cover"\n"1",0,0,2.5\n"2",0,0,1\n"3",1,NA,4',
    ],
)
def test_occupancy_keeps_its_empty_sites(text):
    data = ps.read_visits(io.StringIO(text))
    with pm.Model():
        found = ps.NMixture("found", pm.Bernoulli.dist(0.5), 0.8, observed=data["y"])
    np.testing.assert_array_equal(found.owner.op.data, [[0, 0], [0, 0], [1, np.nan]])


@FEW
@given(rng=SEEDS, dialect=DIALECTS)
def test_a_long_table_with_several_labels(rng, dialect):
    counts = rng.integers(0, 90, (2, 2, 3))
    index = pd.MultiIndex.from_product([[2001, 2002], ["pup", "cow"], [3, 1, 2]])
    frame = pd.Series(counts.ravel(), index.set_names(["year", "stage", "site"]), name="n")
    table = ps.read_table(saved(frame.reset_index().assign(notes="ok"), dialect)())
    assert list(table) == [f"{a}_{b}" for a, b in itertools.product(["pup", "cow"], [3, 1, 2])]
    np.testing.assert_array_equal(table, counts.reshape(2, 6))


@FEW
@given(
    rng=SEEDS, dialect=DIALECTS, header=st.booleans(), place=st.sampled_from([["trap"], ["x", "y"]])
)
def test_captures_in_traps(rng, dialect, header, place):
    traps = pd.DataFrame({"trap": ["A1", "A2", "B1"], "x": [0.0, 30.5, 0], "y": [0.0, 0, 30]})
    who, when = np.nonzero(study(rng))
    captures = pd.DataFrame({"session": "wood", "animal": who + 1, "occasion": when + 1})
    captures = captures.join(traps.iloc[rng.integers(0, 3, len(who))].reset_index(drop=True))
    read = ps.read_traps(saved(traps, dialect, header=header)())
    pd.testing.assert_frame_equal(read, traps.set_index("trap"), check_index_type=False)
    file = saved(
        captures[["session", "animal", "occasion", *place]],
        dialect,
        rng if header else None,
        header,
    )
    found, names = ps.read_spatial_captures(file(), read), ["animal", "occasion", "trap"]
    assert found[names].values.tolist() == captures[names].values.tolist()


def test_a_capture_in_an_unknown_trap_names_its_line():
    traps = ps.read_traps(io.StringIO("# Detector x y\nA 0 0\nB 0 30"))
    with pytest.raises(ValueError, match=r"line 3: 'C'.*not in the list of traps"):
        ps.read_spatial_captures(io.StringIO("w 1 1 A\nw 1 2 B\nw 2 1 C"), traps)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2001,2002,2005\n1,1,0\n1,0,1\n0,1,1", {}),
        ("110 1; 101 1; 011 1;", {"occasions": [2001, 2002, 2005]}),
        ("110 1; 101 1; 011 1;", {"intervals": [1, 3]}),
        (
            "id,year\nA,2001\nA,2002\nB,2001\nB,2005\nC,2002\nC,2005",
            {"occasions": [2001, 2002, 2005]},
        ),
    ],
)
def test_years_that_are_skipped_have_no_effort(text, options):
    birds = ps.read_capture_histories(io.StringIO(text), **options)
    assert birds.sampled.tolist() == [[True, True, False, False, True]] * 3
    nan = np.nan
    expected = [[1, nan, nan, 1, 0], [0, nan, nan, 1, 1], *[[0, nan, nan, 0, 0]] * 2]
    for marray in (
        birds.marray(),
        ps.read_marray(io.StringIO("year,2002,2005,never\n2001,1,1,0\n2002,0,1,1")),
        ps.tabulate_marray(
            [2001, 2001, 2002, 2002], [2002, 2005, 2005, nan], years=[2001, 2002, 2005]
        ),
    ):
        np.testing.assert_array_equal(marray, expected)
    with pytest.raises(ValueError, match="Pass the histories"):
        birds.jolly_seber_statistics()


def test_statements_and_comments_are_no_data():
    text = "proc title Dippers;\nglabel(2)=Hens;\n110 2 0 0.5;\n# wet\n011 0 1 3;\nglabel(1)=Cocks;"
    birds = ps.read_capture_histories(io.StringIO(text))
    assert birds.group.tolist() == ["Cocks", "Cocks", "Hens"]
    assert birds.covariates.values.tolist() == [[0.5], [0.5], [3]]
    text = "# From the database\n# Grid Animal Night\nwood 21 1\n# rain\nwood 21 2\nwood 22 2"
    assert ps.read_capture_histories(io.StringIO(text)).caught.tolist() == [[1, 1], [0, 1]]


def test_the_files_of_other_programs(case_data):
    folder = case_data.parent / "field" / "data"
    assert ps.read_capture_histories(folder / "robust.inp").sessions == [2, 2, 4, 5, 2]
    traps = ps.read_traps(folder / "secr_trap.txt")
    captures = ps.read_spatial_captures(folder / "secr_capt.txt", traps)
    assert (len(traps), len(captures), captures["animal"].nunique()) == (100, 235, 76)
    assert traps.loc[captures["trap"][0]].tolist() == [365, 605]
    assert ps.read_visits(case_data / "crossbill" / "visits.csv")["detected"].shape == (9, 267, 3)

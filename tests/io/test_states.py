"""Multistate histories, known fates and nests."""

import io

import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps
from tests.helpers import total_logp

SEEN = [[1, 3, 1], [0, 2, 0], [3, 0, 2]]


def layouts(symbols):
    rows = [[symbols[state] for state in row] for row in SEEN]
    words = ["".join(row) for row in rows]
    captures = [f"{i},{t + 1},{s}" for i, r in enumerate(rows) for t, s in enumerate(r) if s != "0"]
    yield "".join(f"{word} 1;\n" for word in words), {}
    yield " ".join(f"{word} 1;" for word in words), {}
    yield "ch,freq\n" + "".join(f"{word},1\n" for word in words), {}
    yield "H:1\tH:2\tH:3\tS:\n" + "".join("\t".join([*row, "1\n"]) for row in rows), {}
    yield "2001;2002;2003\n" + "".join(";".join(row) + "\n" for row in rows), {}
    yield "\n".join(["id,occasion,where", *captures]), {"columns": {"state": "where"}}


@pytest.mark.parametrize("symbols", ["0123", "0ABC", "0ENY", "0abc"])
def test_every_layout_gives_the_same_states(symbols):
    for text, options in layouts(symbols):
        histories = ps.read_capture_histories(io.StringIO(text), **options)
        assert histories.seen.tolist() == SEEN, text
        assert "".join(map(str, histories.states)) == symbols[1:]


def test_a_model_of_one_state_does_not_pool_states_unasked():
    histories = ps.read_capture_histories(io.StringIO("130 1;\n101 2;"))
    assert histories.states == [1, 2, 3]
    with pm.Model():
        for use in (
            histories.marray,
            lambda: ps.IndividualCormackJollySeber("y", 0.5, 0.5, observed=histories),
        ):
            with pytest.raises(ValueError, match="without_states"):
                use()
    assert histories.without_states().marray().to_numpy().tolist() == [[1, 2, 0], [0, 0, 1]]


def test_live_dead_pairs_have_a_state_for_the_newly_dead():
    text, s, p, r = "1011 1;\n1000 1;\n1100 1;", 0.7, 0.4, 0.2
    histories = ps.read_capture_histories(io.StringIO(text), live_dead=True)
    with pm.Model() as model:
        ps.MultistateRecapture("y", [[s, 1 - s], [0, 0]], [p, r], observed=histories)
    never = (1 - s) * (1 - r) + s * (1 - p) * (1 - (1 - s) * r)
    expected = s * p * (1 - s) * r * never * (1 - s) * r
    assert total_logp(model, {})[0] == pytest.approx(np.log(expected))


@pytest.mark.parametrize("text", ["101011 1;\n001010 2;", "known fate group=1;\n1 0;\n3 0;\n3 1;"])
def test_known_fates_are_read_as_pairs_or_as_totals(text):
    fates = ps.read_capture_histories(io.StringIO(text), live_dead=True).fates()
    assert (fates.count().tolist(), fates.sum().tolist()) == ([1, 3, 3], [1, 3, 2])


def test_nests_keep_their_groups_and_covariates():
    text = "Nest survival group=1;\n/*A*/ 1 9 9 0 2 0.5;\nNest survival group=2;\n5 5 9 1 1 0.7;"
    nests = ps.read_nests(io.StringIO(text), ["wet", "dry"], covariates="cover")
    assert nests.to_numpy().tolist() == [[1, 9, 9, 0, "wet", 0.5]] * 2 + [[5, 5, 9, 1, "dry", 0.7]]
    with pytest.raises(ValueError, match=r"line 4.*five whole numbers"):
        ps.read_nests(io.StringIO(text.replace(" 0.7", "")))


def test_the_real_files(real_data):
    assert ps.read_capture_histories(real_data / "mark" / "MSJS.inp").states == ["B"]
    nests = ps.read_nests(real_data / "mark" / "killdeer.inp")
    assert nests.iloc[1].tolist() == [5, 5, 9, 1, 1]


@pytest.mark.parametrize("rows", ["a,1,0\nb,1,1\n,2,1", "a,1,0\nb,2,1\nTotal,3,1"])
def test_a_row_of_totals_is_no_animal(rows):
    with pytest.raises(ValueError, match=r"line 4.*total of the others"):
        ps.read_capture_histories(io.StringIO("id,2001,2002\n" + rows))

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pymc.backends.arviz import find_observations

import pymc_popssm as ps
from pymc_popssm.samplers.shared.identity import terms_at
from tests.helpers import sample

FOLDER = Path(__file__).parents[1] / "examples" / "casebook"
CASES = ["elk", "grouse", "cormorant", "bats", "swallow", "hoopoe", "catbird", "kestrel"]


@pytest.fixture(scope="module")
def module():
    sys.path.insert(0, str(FOLDER))
    yield importlib.import_module
    sys.path.remove(str(FOLDER))


@pytest.fixture(scope="module")
def written(case_data, module, tmp_path_factory):
    pytest.importorskip("rdata")
    module("tables").write_tables(
        case_data / "IPMbook", folder := tmp_path_factory.mktemp("tables")
    )
    knots = Path("kestrel", "knots_substitute.csv")  # which are a matter of chance
    (folder / knots).write_bytes((case_data / knots).read_bytes())
    return folder


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_tables_from_the_r_package_give_the_model_that_independent_tables_do(
    name, module, written, case_data
):
    ours, theirs = (module(name).build(folder) for folder in (written, case_data))
    for key, values in find_observations(theirs).items():
        np.testing.assert_array_equal(
            *(np.sort(v, axis=0) for v in (find_observations(ours)[key], values))
        )
    rng, point = np.random.default_rng(1), theirs.initial_point()
    point |= {
        k: np.asarray(v + rng.normal(0, 0.1, v.shape)) for k, v in point.items() if "path" not in k
    }
    assert terms_at(ours, point) == pytest.approx(terms_at(theirs, point))


@pytest.mark.long
def test_the_elk_match_the_published_means(module, case_data):
    idata = sample(module("elk").build(case_data), 1000, 1000, chains=2)
    table = module("presentation").beside_published("elk", idata.posterior)
    assert (abs(table["gap"]) < 0.15 + 3 * table["gap"] / table["z"]).all()  # as `assert_agrees`


@pytest.mark.long
def test_the_bats_small_counts_are_found_behind_their_large_totals(module, case_data, caplog):
    sample(module("bats").build(case_data, variant=4), 2, 2, quiet=False)
    assert "Chose LocalMoves + ZigzagHMC," in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_case_prints_its_table_and_saves_its_figure(name, written, tmp_path):
    command = [sys.executable, FOLDER / f"{name}.py", "--data", written, "--draws", "50"]
    assert "mean" in subprocess.check_output(command, cwd=tmp_path, text=True)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def woodchat_tables(module, case_data, tmp_path):
    """From the R package's list, which is made again of independent tables."""
    rdata, field = pytest.importorskip("rdata"), case_data.parent / "field" / "data"
    years = pd.read_csv(field / "woodchat10_years.csv")
    data = {
        k: years[v].to_numpy(float)
        for k, v in {"count": "count", "J": "young", "B": "broods"}.items()
    }
    for age in "ja":
        data[f"marr.{age}"] = np.loadtxt(field / f"woodchat10_marray_{age}.csv", delimiter=",")
    rdata.write_rda(tmp_path / "woodchat10.rda", {"woodchat10": data})
    module("tables").write_tables(tmp_path, tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_woodchats_have_the_published_risk_of_extinction(module, woodchat_tables):
    case = module("woodchat")
    model = case.build(woodchat_tables)
    idata = sample(model, 2000, 1000, chains=2)
    assert (
        abs(module("presentation").beside_published("woodchat", idata.posterior)["z"]) < 4
    ).all()
    future = ps.forecast(idata, 15, model=model, scenarios=case.OPTIONS, random_seed=1)
    risks = ps.decision_table(future, case.TARGETS).xs("extinct", level="measure")
    risk, published_error = risks.loc["do nothing"], 0.421 / np.sqrt(15_000)
    assert abs(risk["estimate"] - 0.229) < 4 * np.hypot(risk["error"], published_error)
    better = risks.loc[["20% more young", "releases"]]
    assert (better["difference"] < -4 * better["difference_error"]).all()
    with model:
        assert case.plot(idata).get_ylabel() == "total"

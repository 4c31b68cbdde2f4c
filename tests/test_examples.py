import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import pymc_popssm as ps

ROOT = Path(__file__).parents[1]
SEALS = ROOT / "examples" / "grey_seals.py"


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_in(page)]


@pytest.mark.long
def test_the_seal_example_runs_from_any_folder(tmp_path):
    command = [sys.executable, SEALS, "--until", "1992", "--draws", "100"]
    environment = os.environ | {"MPLBACKEND": "agg"}
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert "beta[Orkney]" in output
    assert (tmp_path / "grey_seals.png").read_bytes().startswith(b"\x89PNG")
    with xr.open_dataset(tmp_path / "grey_seals.nc", group="posterior") as posterior:
        assert posterior["seals_pups"].shape == (4, 100, 9, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("little_owls", "delta0"),
        ("grey_herons", "psi"),
        ("hoopoes", "sigma"),
        ("chinook_salmon", "30 years"),
        ("meadow_voles", "slope"),
        ("fisheries", "deriso_schnute"),
        ("tree_mortality", "light"),
    ],
)
def test_the_examples_run_on_simulated_data(name, row, tmp_path):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", "--draws", "50"]
    assert row in subprocess.check_output(command, cwd=tmp_path, text=True)


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/notebooks/data", tmp_path / "docs/notebooks/data")
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec(code_in(page).replace("pm.sample(", "pm.sample(20, tune=20, cores=1, "), scope)
    if isinstance(scope.get("fit"), ps.MaximumLikelihood):
        assert scope["fit"].converged
        return
    assert any(
        name.endswith(("_adult", "_depletion", "_ill", "superpopulation"))
        for name in scope["idata"].posterior.data_vars
    )

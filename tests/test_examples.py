import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]
SEALS = ROOT / "examples" / "grey_seals.py"
TABLE = "year,north,south\n1990,900,400\n1991,950,\n1992,1000,450\n"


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
    ("name", "row"), [("little_owls", "delta0"), ("grey_herons", "psi"), ("hoopoes", "sigma")]
)
def test_the_integrated_examples_run_on_simulated_data(name, row, tmp_path):
    command = [sys.executable, ROOT / "examples" / f"{name}.py", "--draws", "50"]
    assert row in subprocess.check_output(command, cwd=tmp_path, text=True)


def read_pups(tmp_path, contents):
    (tmp_path / "pups.csv").write_bytes(contents)
    return runpy.run_path(str(SEALS))["read_pups"](tmp_path / "pups.csv")


@pytest.mark.parametrize(
    "contents",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        (TABLE.replace(",", " ; ") + ";;\n").encode(),
    ],
)
def test_the_seal_example_reads_a_table_however_it_was_saved(tmp_path, contents):
    pups = read_pups(tmp_path, contents).fillna(0)
    assert pups.to_dict("index") == {
        1990: {"north": 900, "south": 400},
        1991: {"north": 950, "south": 0},
        1992: {"north": 1000, "south": 450},
    }


def test_the_seal_example_does_not_guess_at_a_separator(tmp_path):
    with pytest.raises(ValueError, match=r"'1\.000' in row 3 of column 'north'"):
        read_pups(tmp_path, TABLE.replace("1000", "1.000").encode())


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/populations.md",
        "docs/life_cycles.md",
        "docs/integrated_models.md",
        "docs/filters.md",
    ],
)
def test_the_code_in_the_manual_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    scope = {}
    exec("\n".join(blocks).replace("pm.sample(", "pm.sample(20, tune=20, cores=1, "), scope)
    assert any(name.endswith("_adult") for name in scope["idata"].posterior.data_vars)

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from hypothesis import settings

import pymc_popssm as ps

plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_for_doctests(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, ps=ps)


@pytest.fixture(scope="session")
def real_data():
    """The folder of field data, which is not ours to distribute."""
    folder = Path(os.environ.get("POPSSM_DATA") or Path(__file__).parents[1] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the field data are absent: set POPSSM_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def case_data(real_data):
    """The tables of published case studies, which lie beside the field data."""
    if not (folder := real_data.parent / "cases" / "data").is_dir():
        pytest.skip("the tables of the case studies are absent")
    return folder


@pytest.fixture(scope="session")
def field_data(case_data):
    """The tables of other people's analyses."""
    if not (folder := case_data.parent / "field" / "data").is_dir():
        pytest.skip("the tables of the field analyses are absent")
    return folder


@pytest.fixture(autouse=True)
def _no_open_figures():
    yield
    plt.close("all")


def pytest_addoption(parser):
    parser.addoption(
        "--random-models", type=int, default=0, help="how many random models to fit and check"
    )

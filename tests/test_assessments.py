"""The examples and benchmarks that use lags, steps and vector draws, against the same models
written without them."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_popssm.samplers.shared.ancestral import Formulas
from pymc_popssm.samplers.shared.identity import terms_at
from tests.helpers import draw

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.long


@pytest.fixture
def pair(field_data, monkeypatch):
    """A benchmark case's model, and the longer one whose file lies beside the data."""
    monkeypatch.setenv("POPSSM_BENCHMARK_DATA", str(field_data))

    def build(case, name, *variant):
        ours = runpy.run_path(ROOT / "benchmarks" / "cases" / case / "case.py")["build"]()
        return ours, runpy.run_path(field_data.parent / f"{name}.py")["build"](*variant)

    return build


@pytest.mark.parametrize(
    "names",
    [
        ("blowflies", "blowflies"),
        ("flu", "school_flu", "grid"),
        ("cod", "north_sea_cod"),
        ("harbour_seals", "harbour_seals"),
    ],
    ids=lambda names: names[0],
)
def test_the_short_form_has_the_same_density(names, pair):
    ours, theirs = pair(*names)
    rng, point = np.random.default_rng(1), theirs.initial_point()
    for key, value in point.items():
        if value.dtype.kind == "f":
            point[key] = np.asarray(value + rng.normal(0, 0.01, value.shape))
    found, expected = terms_at(ours, point), terms_at(theirs, point)
    assert np.isfinite(list(expected.values())).all()
    assert found == pytest.approx(expected)


def test_the_salmon_have_the_same_prior_and_the_same_likelihood(pair):
    models, n = pair("salmon", "yukon_chinook"), 4000
    values = {"log_alpha": 1.1, "beta": 0.01, "phi": 0.7, "sigma": 0.4, "log_r0": 5.0}
    values |= {"sigma0": 0.3, "maturity": np.array([0.1, 0.3, 0.5, 0.1]), "d_scale": 0.25}
    values["u"] = np.linspace(0.6, 0.2, len(models[0].coords["year"]))
    found = []
    for seed, model in enumerate(models):
        fixed = pm.do(model, values)
        run, spawners = draw([fixed["fish_run"], fixed["fish_spawners"]], n, seed)
        found.append(
            np.column_stack(
                [
                    run[:, [0, 1, 3, 4, 9, -1]].reshape(n, -1),
                    run[:, 8, 0] / run[:, 9, 1],
                    run[:, 9, 0] / spawners[:, 5],
                    run[:, 10, 0] / run[:, 9, 0],
                ]
            )
        )
    assert stats.ks_2samp(*found).pvalue.min() > 0.001 / found[0].shape[1]

    given = {key: np.asarray(value)[None] for key, value in values.items()}
    given |= {"fish_run": run[:1], "fish_spawners": spawners[:1]}
    terms = []
    for model in models:
        logps = [pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False) for rv in model.observed_RVs]
        logps += [pm.logp(model[key], value) for key, value in values.items()]
        leaves = [model[key] for key in given]
        terms.append(np.concatenate(Formulas(model, logps, leaves)(given, 1), axis=None))
    np.testing.assert_allclose(*terms)

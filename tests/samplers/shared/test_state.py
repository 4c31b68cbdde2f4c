"""Steps in pickles and in PyMC's ZarrTrace, and the hashes of a model."""

import importlib.metadata
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.samplers.shared import stored_tuning
from pymc_popssm.samplers.shared.identity import ModelIdentity
from tests.helpers import sample
from tests.steps import STEPS, marked, population


def run(step, point, n=5):
    points = [point := step.step(point)[0] for _ in range(n)]
    return point, np.concatenate([v for each in points for v in each.values()], axis=None)


@pytest.mark.parametrize("name", ["CountHMC", "PMMH", "in turn"])
def test_a_step_and_its_state_go_through_plain_pickle(name):
    build, make = STEPS[name]
    with build() as model:
        step = make(model)
    point, _ = run(step, model.initial_point())
    copy, state = pickle.loads(pickle.dumps(step)), pickle.dumps(step.sampling_state)
    expected = run(step, point)[1]
    np.testing.assert_array_equal(run(copy, point)[1], expected)
    step.sampling_state = pickle.loads(state)
    np.testing.assert_array_equal(run(step, point)[1], expected)
    model, step = pickle.loads(cloudpickle.dumps((model, step)))
    assert set(step.vars) <= set(model.value_vars)


@pytest.mark.long
def test_a_zarr_trace_holds_the_tuning(monkeypatch):
    pytest.importorskip("zarr")
    if importlib.metadata.version("zarr").startswith("2") == _compat.PYMC_6:
        pytest.skip("PyMC 5 needs zarr 2, and PyMC 6 needs zarr 3.")
    from pymc.backends.zarr import ZarrTrace

    # PyMC 5 pickles into the store, which here is in this test's own memory.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    model, trace = marked(), ZarrTrace(draws_per_chunk=25)
    sample(model, 20, 30, trace=trace, return_inferencedata=_compat.PYMC_6)
    rows = trace.sample_stats["sampler_0__tuning_CompiledNUTS"][0]
    assert [key.split()[0] for key in stored_tuning._from_rows(rows)] == ["model", "CompiledNUTS"]
    if _compat.PYMC_6:  # the xarray of today cannot read zarr 2
        new = ps.extend(trace.to_inferencedata(), 5, model=model, cores=1, progressbar=False)
        assert len(np.unique(new.sample_stats["step_size"])) == 1


def test_damaged_tuning_is_no_tuning():
    tuning = {"step": {"values": np.random.default_rng(1).random(100)}}
    rows = stored_tuning.pieces(stored_tuning.packed(tuning), 36)
    padded = np.pad(rows[::-1], [(0, 0), (0, 3)], constant_values=np.nan)
    np.testing.assert_equal(stored_tuning._from_rows(padded), tuning)
    assert stored_tuning._from_rows(rows[1:]) == {}
    rows[1, 10] += 1
    assert stored_tuning._from_rows(rows) == {}


def built(a=8, cap=0.9, compare=pt.lt, datum=204, limit=1e6, transform="default", scale=1.0):
    @wrap_py([pt.dscalar], [pt.dscalar])
    def outside(x):
        return np.asarray(scale * x)

    options = {} if transform == "default" else {"default_transform": transform}
    with pm.Model(coords={"year": range(4)}) as model:
        survival = pm.Beta("s", pm.Data("a", a), 2, **options)
        population(survival, [190, 215, 200, 204])
        birds = ps.Population(
            "other",
            {"n": pm.Poisson.dist(9)},
            lambda n: {"n": pm.Poisson.dist(pt.minimum(n["n"], limit))},
            time="year",
        )
        birds.observe("y", lambda n: pm.Poisson.dist(n["n"]), [9, 8, 7, datum])
        pm.Potential("cap", pt.switch(compare(survival, cap), outside(survival), -np.inf))
        ps.KnownFate("fates", survival, observed=[[1, 0, np.nan], [1, 1, 1]])
    return model


def model_id(model):
    return ModelIdentity.of(model).statistics()["model_id"]


def test_any_change_to_the_density_changes_its_hash_and_nothing_else_does():
    changes = [{}, {"a": 9}, {"cap": 0.9001}, {"compare": pt.le}, {"datum": 205}, {"limit": 2e6}]
    changes += [{"transform": None}, {"scale": 2.0}]
    hashes = [model_id(built(**change)) for change in changes]
    assert len(set(hashes)) == len(changes)
    with built() as model:
        pm.Deterministic("mortality", 1 - model["s"])
    assert model_id(model) == hashes[0]
    pm.set_data({"a": 9}, model=model)
    assert model_id(model) == model_id(model.copy()) == hashes[1]

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.workflow import extending
from tests.helpers import assert_matches, enumerate_posterior, herd, sample
from tests.steps import STEPS

COUNTS, QUIET = (20, 18, 23, 19, 21), {"cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    model = herd()[0]
    return model, sample(model, 100, 300, chains=2)


def edited(idata, change):
    return _compat.inference_data(
        {name: change(group) for name, group in _compat.groups(idata).items()}
    )


def test_a_fit_extended_in_a_new_process_keeps_its_draws_and_matches_enumeration(fit, tmp_path):
    old, file = fit[1], tmp_path / "fit.nc"
    old.to_netcdf(file)
    script = f"""
import pymc_popssm as ps
from tests.helpers import herd
ps.extend({str(file)!r}, until_ess=7500, model=herd()[0], save={str(file)!r}, tune=10**9, **{QUIET})
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
    new = extending._opened(file)
    xr.testing.assert_equal(
        new["posterior"].isel(draw=slice(100)), _compat.groups(old)["posterior"]
    )
    np.testing.assert_array_equal(new["posterior"]["draw"], range(new["posterior"].sizes["draw"]))
    assert (new["sample_stats"]["step_size"] == old.sample_stats["step_size"].values[:, :1]).all()
    n = np.arange(70)

    def system(p):
        moves = stats.binom.pmf(n, n[:, None], p) @ stats.poisson.pmf(n - n[:, None], 6)
        return stats.poisson.pmf(n, 20), moves, stats.poisson.pmf(np.array(COUNTS)[:, None], n)

    nodes, weights, states = enumerate_posterior(stats.beta(4, 2).pdf, system)
    assert float(az.ess(new["posterior"]["survival"].values)) >= 7500
    assert_matches(new["posterior"]["survival"], nodes, weights)
    assert_matches(new["posterior"]["herd_adult"][..., -1], n, states[-1], 3000)


@pytest.mark.parametrize("name", STEPS)
def test_every_step_goes_on_with_its_tuning(name):
    build, make = STEPS[name]
    with build() as model:
        steps = [make(model), *([ps.CountHMC()] if name == "ParticleGibbs" else [])]
    old = sample(model, 10, 120, chains=2, step=steps)
    new = ps.extend(old, 15, model=model, step=steps, tune=10**9, **QUIET)
    assert new.posterior.sizes["draw"] == 25
    for stat in {"step_size", "n_updates", "n_particles", "n_proposals"} & set(old.sample_stats):
        assert (new.sample_stats[stat] == old.sample_stats[stat].values[:, :1]).all()
    assert all(len(np.unique(new.posterior[rv.name][:, 10:])) > 2 for rv in model.free_RVs)


def test_a_result_with_no_tuning_is_warmed_up_once(fit):
    model, bare = fit[0], edited(fit[1], lambda group: group.drop_vars("tuning", errors="ignore"))
    once = ps.extend(bare, 20, model=model, tune=100, **QUIET)
    assert ps.extend(once, 20, model=model, tune=10**9, **QUIET).posterior.sizes["draw"] == 140


def test_a_model_that_pymc_samples_is_extended_or_refused():
    def built(sd):
        with pm.Model() as model:
            pm.Normal("y", pm.HalfNormal("mean", sd), observed=[1.0, 2.0])
        return model

    old = sample(model := built(1), 20, 50)
    assert ps.extend(old, 10, model=model, tune=50, **QUIET).posterior["mean"].shape == (1, 30)
    with pytest.raises(ValueError, match="another model"):
        ps.extend(old, model=built(2))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: herd((20, 18, 23, 19, 22)), "other data, as 'count' differs"),
        (lambda: herd(survival=lambda: pm.Beta("survival", 4, 3)), "density of 'survival' differs"),
        (
            lambda: herd(survival=lambda: 0.9 * pm.Beta("survival", 4, 2)),
            "'herd_path_counts' differs",
        ),
        (lambda: herd(survival=lambda: pm.Beta("phi", 4, 2)), "has no 'survival'"),
    ],
)
def test_another_model_or_other_data_are_refused(fit, other, message):
    with pytest.raises(ValueError, match=message):
        ps.extend(fit[1], model=other()[0])


def test_a_save_that_fails_leaves_the_last_one_whole(fit, tmp_path, monkeypatch):
    (model, old), file, saves = fit, tmp_path / "fit.nc", []

    def flush(descriptor):
        saves.append(descriptor)
        if len(saves) == 3:
            raise OSError("disk full")

    monkeypatch.setattr(extending.os, "fsync", flush)
    with pytest.raises(OSError, match="disk full"):
        ps.extend(old, 300, model=model, save=file, **QUIET)
    assert list(tmp_path.iterdir()) == [file]
    assert extending._opened(file)["posterior"].sizes["draw"] == 150
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(ValueError, match="not a whole netCDF file"):
        ps.extend(file, model=model)


def test_the_tuning_takes_room_in_proportion_to_the_draws(fit):
    idata = sample(fit[0], 400, 100)
    assert idata.sample_stats["tuning"].nbytes <= 400 * 4 * 64
    interrupted = edited(idata, lambda group: group.isel(draw=slice(150), missing_dims="ignore"))
    assert (
        ps.extend(interrupted, 5, model=fit[0], tune=10**9, **QUIET).posterior.sizes["draw"] == 155
    )

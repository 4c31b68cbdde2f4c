import logging
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.samplers.loop import driver, files
from pymc_popssm.samplers.shared import identity, provenance
from pymc_popssm.workflow.densities import densities
from tests.helpers import assert_matches, enumerate_posterior, herd, sample
from tests.steps import STEPS, population

COUNTS, QUIET = (20, 18, 23, 19, 21), {"cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    model = herd()[0]
    return model, sample(model, 100, 300, chains=2)


def edited(idata, change):
    return _compat.inference_data(
        {name: change(group) for name, group in _compat.groups(idata).items()}
    )


def without(idata, *names):
    return edited(idata, lambda group: group.drop_vars(names, errors="ignore"))


@pytest.mark.long
def test_a_fit_extended_in_a_new_process_keeps_its_draws_and_matches_enumeration(fit, tmp_path):
    old, file = fit[1], tmp_path / "fit.nc"
    old.to_netcdf(file)
    script = f"""
import pymc_popssm as ps
from tests.helpers import herd
ps.extend({str(file)!r}, until_ess=7500, model=herd()[0], save={str(file)!r}, tune=10**9, **{QUIET})
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
    new = files.read(file)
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


@pytest.fixture
def no_warm_up(monkeypatch):
    run_leg = driver.run_leg

    def run_without_tuning(runner, chain, n, warm_up, draws):
        assert warm_up == 0
        return run_leg(runner, chain, n, warm_up, draws)

    return lambda: monkeypatch.setattr(driver, "run_leg", run_without_tuning)


@pytest.mark.long
@pytest.mark.parametrize("name", STEPS)
def test_every_step_goes_on_with_its_tuning(name, no_warm_up):
    build, make = STEPS[name]
    with build() as model:
        steps = [make(model), *([ps.CountHMC()] if name == "ParticleGibbs" else [])]
    old = sample(model, 10, 120, chains=2, step=steps)
    no_warm_up()
    new = ps.extend(old, 15, model=model, step=steps, **QUIET)
    assert all(stat.dtype.kind in "bif" for stat in old.sample_stats.values())
    assert {k: v.dims for k, v in new.sample_stats.items()} == {
        k: v.dims for k, v in old.sample_stats.items()
    }
    assert new.posterior.sizes["draw"] == 25
    for stat in {"step_size", "n_updates", "n_particles", "n_proposals"} & set(old.sample_stats):
        assert (new.sample_stats[stat] == old.sample_stats[stat].values[:, :1]).all()
    assert all(len(np.unique(new.posterior[rv.name][:, 10:])) > 2 for rv in model.free_RVs)


@pytest.mark.parametrize("name", ["CountHMC", "summed out", "compiled NUTS", "in turn"])
def test_a_stored_result_of_format_1_goes_on_with_its_tuning(name, no_warm_up):
    """The first three were saved under PyMC 6, and the last under PyMC 5."""
    file = Path(__file__).parent / "results_format_1" / f"{name.replace(' ', '_').lower()}.nc"
    (build, make), old = STEPS[name], files.read(file)
    with build() as model:
        step = make(model)
    no_warm_up()
    new = ps.extend(file, 10, model=model, step=step, **QUIET)
    new = _compat.groups(ps.extend(new, 5, model=model, step=step, **QUIET))
    xr.testing.assert_equal(new["posterior"].isel(draw=slice(12)), old["posterior"])
    assert all(len(np.unique(new["posterior"][rv.name][:, 12:])) > 2 for rv in model.free_RVs)
    for stat in {"step_size", "n_updates"} & set(old["sample_stats"]):
        assert (new["sample_stats"][stat] == old["sample_stats"][stat].values[:, :1]).all()
    assert all(stat.dtype.kind in "bif" for stat in new["sample_stats"].values())


def test_a_stored_result_of_format_1_is_checked_or_needs_trust():
    old = _compat.inference_data(
        files.read(Path(__file__).parent / "results_format_1" / "counthmc.nc")
    )
    with pm.Model(coords={"year": range(4)}) as other:
        population(pm.Beta("s", 8, 3))
    with pytest.raises(ValueError, match="density of 's' differs"):
        ps.extend(old, model=other)
    with pytest.raises(ValueError, match="`trust=True`"):
        ps.extend(selected(old, draw=slice(6, None)), model=other)


def test_a_result_with_no_tuning_is_warmed_up_once(fit, no_warm_up):
    model, bare = fit[0], without(fit[1], "tuning_CountHMC")
    once = ps.extend(bare, 20, model=model, tune=100, **QUIET)
    no_warm_up()
    assert ps.extend(once, 20, model=model, **QUIET).posterior.sizes["draw"] == 140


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


def selected(idata, **where):
    return edited(idata, lambda group: group.isel(where, missing_dims="ignore"))


def test_a_selection_of_draws_keeps_the_tuning_and_the_identity(fit, no_warm_up):
    (model, idata), other = fit, herd(survival=lambda: pm.Beta("survival", 4, 2.001))[0]
    no_warm_up()
    for where in ({"draw": slice(50, None)}, {"draw": slice(None, None, 2)}, {"chain": [1]}):
        part = selected(idata, **where)
        new = ps.extend(part, 5, model=model, **QUIET)
        assert new.posterior.sizes["draw"] == part.posterior.sizes["draw"] + 5
        with pytest.raises(ValueError, match="density of 'survival' differs"):
            ps.extend(part, model=other, trust=True)
    with pytest.raises(ValueError, match="another model"):
        ps.extend(selected(idata, draw=[-1]), model=other)


def capped(cap):
    with herd()[0] as model:
        pm.Potential("cap", pm.math.switch(model["herd_adult"].max() < cap, 0, -np.inf))
    return model


def test_a_result_that_cannot_be_checked_needs_trust(fit):
    bare = without(fit[1], "tuning_CountHMC", "model_id", "potentials_id", "software_id")
    with pytest.raises(ValueError, match=r"no log-density or hash.*`trust=True`"):
        ps.extend(bare, model=fit[0])
    once = ps.extend(bare, 10, model=fit[0], tune=20, trust=True, **QUIET)
    assert ps.extend(once, 5, model=fit[0], **QUIET).posterior.sizes["draw"] == 115


@pytest.mark.long
def test_a_constraint_that_no_draw_touches_is_not_loosened(monkeypatch):
    old = sample(capped(500), 10, 20)
    with pytest.raises(ValueError, match="constraints that no draw has touched"):
        ps.extend(old, model=capped(501))
    monkeypatch.setattr(identity, "software_digest", lambda: b"a later release")
    assert not provenance.objection_to_chains(capped(500), _compat.groups(old), trust=False)
    with pytest.raises(ValueError, match="whether 'cap' has been loosened"):
        ps.extend(old, model=capped(501))


@pytest.mark.long
@pytensor.config.change_flags(mode="FAST_COMPILE")
def test_no_group_covers_the_old_draws_alone_and_none_is_lost(tmp_path, caplog):
    model, file = STEPS["compiled NUTS"][0](), tmp_path / "fit.nc"
    kept = {"discard_tuned_samples": False, "idata_kwargs": {"include_transformed": True}}
    groups = _compat.groups(sample(model, 10, 30, **kept))
    groups["log_likelihood"] = densities(
        model, groups["posterior"], "log_likelihood", groups["observed_data"]
    )
    groups["prior"] = groups["posterior_predictive"] = groups["posterior"][["s"]]
    _compat.inference_data(groups).to_netcdf(file)
    with caplog.at_level(logging.WARNING, "pymc.popssm"):
        new = _compat.groups(ps.extend(file, 5, model=model, save=file, **QUIET))
    assert set(new) == {"posterior", "sample_stats", "log_likelihood", "prior", "observed_data"}
    assert "posterior_predictive" in caplog.text
    np.testing.assert_allclose(
        special.expit(new["posterior"]["s_logodds__"]), new["posterior"]["s"]
    )
    s, p = (new["posterior"][name].values[0] for name in "sp")
    cells = np.stack([s * p, s * s * (1 - p) * p], axis=1)
    expected = stats.multinomial.logpmf([5, 2, 40], 47, np.c_[cells, 1 - cells.sum(1)])
    expected += stats.binom.logpmf(6, 56, s * p)
    np.testing.assert_allclose(new["log_likelihood"]["m"].values[0].sum(-1), expected)
    assert set(files.read(file)) == {*new, files.GROUP}
    assert set(files.read(tmp_path / "fit.before_extend_1.nc")) == set(groups)


def test_a_save_that_fails_leaves_the_last_one_whole(fit, tmp_path, monkeypatch):
    (model, old), file, saves = fit, tmp_path / "fit.nc", []

    def flush(descriptor):
        saves.append(descriptor)
        if len(saves) == 2:
            raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", flush)
    with pytest.raises(OSError, match="disk full"):
        ps.extend(old, 300, model=model, save=file, **QUIET)
    assert list(tmp_path.iterdir()) == [file]
    assert files.read(file)["posterior"].sizes["draw"] == 120
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(ValueError, match="not a whole netCDF file"):
        ps.extend(file, model=model)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # R-hat of a constant statistic
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # ArviZ 0.23 does
def test_arviz_takes_the_statistics_of_fresh_and_extended_fits(fit):
    model, fresh = fit
    longer = ps.extend(selected(fresh, draw=slice(60)), 40, model=model, **QUIET)
    # ArviZ 1 takes no quantile of a Boolean, such as the `diverging` of PyMC's own NUTS.
    numbers = [k for k, v in fresh.sample_stats.items() if v.dtype != bool or not _compat.PYMC_6]
    assert "step_size" in az.summary(fresh, numbers, group="sample_stats").index
    energy = longer.sample_stats["energy"].values
    # The kinetic energy of eleven numbers has this variance, and is drawn afresh for each draw.
    assert 11 / 2 < np.diff(energy).var() < 4 * 11
    az.plot_energy(longer)
    plt.close("all")
    if hasattr(az, "concat"):
        assert az.concat(longer, fresh, dim="chain").sample_stats.sizes["chain"] == 4
        both = az.concat(longer, fresh, dim="draw")
        assert ps.extend(both, 5, model=model, **QUIET).posterior.sizes["draw"] == 205

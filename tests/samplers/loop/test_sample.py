import concurrent.futures
import logging
import multiprocessing
import os
import signal
import threading
import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.compile import linking
from pymc_popssm.samplers.loop import chains, driver, files
from pymc_popssm.samplers.shared import identity, progress
from tests.helpers import assert_matches, enumerate_posterior, herd, sample
from tests.steps import STEPS

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
SHORT = QUIET | {"draws": 90, "tune": 130}


@pytest.fixture(scope="module")
def deer():
    """A model and its step, with which a call need not run a pilot; and the result of `SHORT`."""
    with herd()[0] as model:
        pm.Deterministic("loss", pm.Data("scale", 100.0) * (1 - model["survival"]))
        options = SHORT | {"model": model, "step": ps.CountHMC()}
    return options, ps.sample(**options)


def assert_same(one, other):
    one, other = _compat.groups(one), _compat.groups(other)
    assert set(one) == set(other)
    for name, group in one.items():
        timings = [k for k in group if "counter" in k or "time" in k]
        xr.testing.assert_equal(group.drop_vars(timings), other[name].drop_vars(timings))


def assert_same_form(ours, theirs):
    ours, theirs = _compat.groups(ours), _compat.groups(theirs)
    assert set(ours) == set(theirs)
    for name, group in theirs.items():
        assert ours[name].attrs.keys() == group.attrs.keys()
        assert {k: (v.dims, v.dtype) for k, v in ours[name].variables.items()} == {
            k: (v.dims, v.dtype) for k, v in group.variables.items()
        }
        for dim in (d for d in group.coords if not d.startswith("tuning")):
            xr.testing.assert_equal(ours[name][dim], group[dim])


@pytest.mark.long
def test_it_goes_on_until_it_has_converged_and_matches_enumeration():
    idata = ps.sample(until_ess=8000, model=herd()[0], **QUIET)
    n, counts = np.arange(70), np.array([20, 18, 23, 19, 21])

    def system(p):
        moves = stats.binom.pmf(n, n[:, None], p) @ stats.poisson.pmf(n - n[:, None], 6)
        return stats.poisson.pmf(n, 20), moves, stats.poisson.pmf(counts[:, None], n)

    nodes, weights, states = enumerate_posterior(stats.beta(4, 2).pdf, system)
    survival = idata.posterior["survival"].values
    assert 8000 <= float(az.ess(survival)) < 24_000
    assert float(az.rhat(survival)) <= 1.01
    assert_matches(survival, nodes, weights)
    assert_matches(idata.posterior["herd_adult"][..., -1], n, states[-1], 3000)


@pytest.mark.long
@pytensor.config.change_flags(mode="FAST_COMPILE")
def test_the_result_is_what_pymc_returns(deer):
    options, idata = deer
    model = options["model"]
    assert_same_form(idata, sample(model, 90, 130, chains=2, step=options["step"]))
    assert idata.posterior.attrs["tuning_steps"] == 130
    np.testing.assert_allclose(idata.posterior["loss"], 100 * (1 - idata.posterior["survival"]))
    found = pm.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False
    )
    expected = stats.poisson.logpmf([20, 18, 23, 19, 21], idata.posterior["herd_adult"])
    np.testing.assert_allclose(found["count"], expected)
    predicted = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    assert predicted.posterior_predictive["count"].mean() == pytest.approx(20, abs=1.5)
    longer = ps.extend(idata, 10, model=model, tune=10**9, cores=1, progressbar=False)
    assert longer.posterior.sizes["draw"] == 100


def test_only_the_variables_that_are_asked_for_are_kept(deer):
    options, whole = deer
    idata = ps.sample(var_names=["herd_adult"], **options)
    assert list(idata.posterior.data_vars) == ["herd_adult"]
    xr.testing.assert_equal(idata.posterior["herd_adult"], whole.posterior["herd_adult"])


def mixed():
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("mean") + pm.Bernoulli("shifted", 0.5), observed=[1.0, 2.0])
        pm.Poisson("z", pm.Poisson("count", 3) + 1, observed=2)
    return model


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [name if name == "CountHMC" else pytest.param(name, marks=pytest.mark.long) for name in STEPS],
)
def test_the_draws_depend_on_neither_the_workers_nor_the_legs(name, monkeypatch):
    build, make = STEPS[name]
    with build() as model:
        options = SHORT | {"model": model, "step": make(model)}
    expected = ps.sample(**options)
    assert all(len(np.unique(expected.posterior[rv.name])) > 2 for rv in model.free_RVs)
    monkeypatch.setattr(linking, "machine_code", in_this_thread_only(linking.machine_code))
    monkeypatch.setattr(driver, "_LEG_SECONDS", 0)
    assert_same(ps.sample(**options | {"cores": 2}), expected)
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        assert_same(ps.sample(executor=threads, **options), expected)


def in_this_thread_only(function):
    own = os.getpid(), threading.get_ident()

    def guarded(*arguments):
        assert (os.getpid(), threading.get_ident()) == own
        return function(*arguments)

    return guarded


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_same_draws(deer):
    distributed = pytest.importorskip("distributed")
    layout = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(**layout) as cluster, distributed.Client(cluster) as client:
        assert_same(ps.sample(executor=client, **deer[0]), deer[1])


def stop_after(monkeypatch, n_legs, how):
    """Each leg is then one block, and is saved. Returns the lengths of the chains' legs."""
    lengths = []

    def run_leg(runner, chain, n, *rest):
        if len(lengths) == 2 * n_legs + 1:  # with one chain ahead of the other
            how()
        lengths.append(n)
        return chains.run_leg(runner, chain, n, *rest)

    for name, value in {"_LEG_SECONDS": 0, "_SAVE_SECONDS": 0, "_SAVING_SHARE": np.inf}.items():
        monkeypatch.setattr(driver, name, value)
    monkeypatch.setattr(driver, "run_leg", run_leg)
    return lengths


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.long
@pytest.mark.parametrize(("n_legs", "left"), [(3, 160), (9, 50)], ids=["in warm-up", "later"])
def test_a_killed_run_goes_on_to_the_same_draws(deer, tmp_path, monkeypatch, n_legs, left):
    file = tmp_path / "fit.nc"
    options = deer[0] | {"save": file, "var_names": ["loss"]}
    stop_after(monkeypatch, n_legs, lambda: os.kill(os.getpid(), signal.SIGKILL))
    process = multiprocessing.get_context("fork").Process(target=ps.sample, kwargs=options)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    (tmp_path / "fit.nc.0123456789ab.partial").touch()

    lengths = stop_after(monkeypatch, np.inf, None)
    monkeypatch.setattr(driver, "_SAVE_SECONDS", 100)
    idata = ps.sample(**options)
    assert sum(lengths) == 2 * left
    xr.testing.assert_equal(idata.posterior["loss"], deer[1].posterior["loss"])
    xr.testing.assert_equal(idata.sample_stats, deer[1].sample_stats)
    assert list(tmp_path.iterdir()) == [file]

    contents = file.read_bytes()
    assert_same(ps.sample(**options), idata)
    assert (sum(lengths), file.read_bytes()) == (2 * left, contents)


@pytest.mark.long
@pytest.mark.parametrize("name", STEPS)
def test_every_step_goes_on_from_the_middle_of_its_warm_up(name, tmp_path, monkeypatch):
    build, make = STEPS[name]
    with build() as model:
        options = SHORT | {"model": model, "step": make(model), "save": tmp_path / "fit.nc"}
    stop_after(monkeypatch, 6, interrupt)
    monkeypatch.setattr(driver, "_SAVE_SECONDS", 100)
    with pytest.raises(KeyboardInterrupt):
        ps.sample(**options)
    lengths = stop_after(monkeypatch, np.inf, None)
    monkeypatch.setattr(driver, "_SAVE_SECONDS", 100)
    idata = ps.sample(**options)
    assert sum(lengths) == 2 * 100
    assert all(len(np.unique(idata.posterior[rv.name])) > 2 for rv in model.free_RVs)


@pytest.mark.long
@pytensor.config.change_flags(mode="FAST_COMPILE")
def test_the_steps_of_pymc_give_its_result_and_go_on_from_a_file(tmp_path, monkeypatch):
    options = QUIET | {"draws": 30, "tune": 40, "model": mixed()}
    expected = ps.sample(**options)
    assert_same_form(expected, sample(options["model"], 30, 5, chains=2))
    stop_after(monkeypatch, 1, interrupt)
    with pytest.raises(KeyboardInterrupt):
        ps.sample(save=tmp_path / "fit.nc", **options)
    monkeypatch.undo()
    assert_same(ps.sample(save=tmp_path / "fit.nc", **options | {"cores": 2}), expected)


def test_an_interrupt_returns_the_draws_so_far(deer, monkeypatch, caplog):
    stop_after(monkeypatch, 9, interrupt)
    idata = ps.sample(**deer[0])
    xr.testing.assert_equal(idata.posterior, deer[1].posterior.isel(draw=slice(40)))
    assert "Interrupted" in caplog.text


@pytest.fixture(scope="module")
def saved(deer, tmp_path_factory):
    file = tmp_path_factory.mktemp("saved") / "fit.nc"
    ps.sample(save=file, var_names=["survival"], **deer[0])
    return file.read_bytes()


@pytest.mark.long
def test_a_file_without_the_path_goes_on_under_other_software(deer, saved, tmp_path, monkeypatch):
    (file := tmp_path / "fit.nc").write_bytes(saved)
    options = deer[0] | {"save": file, "var_names": ["survival"]}
    monkeypatch.setattr(identity, "software_digest", lambda: b"a later release")
    lengths = stop_after(monkeypatch, np.inf, None)
    assert ps.sample(**options | {"draws": 100}).posterior.sizes["draw"] == 100
    model = options["model"]
    longer = ps.extend(file, 15, model=model, save=file, cores=1, progressbar=False)
    assert lengths == [10, 10, 15, 15]
    assert list(longer.posterior.data_vars) == ["survival"]
    xr.testing.assert_equal(files.read(file)["posterior"], _compat.groups(longer)["posterior"])
    xr.testing.assert_equal(
        ps.sample(**options).posterior["survival"], deer[1].posterior["survival"]
    )


@pytest.mark.long
def test_a_file_of_anything_else_is_refused_and_kept(deer, saved, tmp_path):
    file = tmp_path / "fit.nc"
    options = deer[0] | {"save": file, "var_names": ["survival"], "step": None}
    deer[1].to_netcdf(file)
    other_prior = herd(survival=lambda: pm.Beta("survival", 4, 3))[0]
    with other_prior:
        pm.Data("scale", 100.0)
    for contents, change, why in (
        (file.read_bytes(), {}, "use `ps.extend`"),
        (b"year,count\n", {}, "not a whole netCDF file"),
        (saved[:3000], {}, "not a whole netCDF file"),
        (saved, {"model": other_prior}, "density of 'survival' differs"),
        (saved, {"model": herd((20, 18, 23, 19, 22))[0]}, "other data, as 'count' differs"),
        (saved, {"chains": 3}, "made with chains=2"),
        (saved, {"var_names": None}, r"made with var_names=\['survival'\]"),
        (saved, {"random_seed": 2}, "another `random_seed`"),
    ):
        file.write_bytes(contents)
        with pytest.raises(ValueError, match=why):
            ps.sample(**options | change)
        assert file.read_bytes() == contents
    groups = files.read(file)
    groups[files.GROUP].attrs["format_version"] = 99
    xr.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf")
    with pytest.raises(ValueError, match="has format 99, from a later"):
        ps.sample(**options)
    with pytest.raises(FileNotFoundError):
        ps.sample(**options | {"save": tmp_path / "absent" / "fit.nc"})


@pytest.mark.long
def test_chains_in_different_modes_end_with_a_warning():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope", 0, 5) ** 2, 0.1, observed=9.0)
    starts = [{"slope": -3.0}, {"slope": 3.0}]
    with pytest.warns(UserWarning, match=r"slope \(R-hat 1\.\d+.*disagree and are not closing"):
        idata = ps.sample(model=model, tune=200, initvals=starts, target_accept=0.9, **QUIET)
    np.testing.assert_allclose(idata.posterior["slope"].mean("draw"), [-3, 3], atol=0.01)


def test_a_slow_leg_is_not_silent(deer, monkeypatch, caplog):
    monkeypatch.setattr(progress, "_PATIENCE", 0.02)
    stop_after(monkeypatch, 1, lambda: time.sleep(0.5))
    with caplog.at_level(logging.INFO, "pymc.popssm"):
        ps.sample(**deer[0] | {"progressbar": True})
    assert caplog.text.count("Sampling: warm-up 20 of 130") > 3
    assert "Sampling: draw 90 of 90" in caplog.text


@pytest.mark.parametrize(
    "bad",
    [
        {"draws": 0},
        {"draws": 2.5},
        {"tune": -1},
        {"chains": 0},
        {"cores": 0},
        {"until_ess": np.nan},
        {"var_names": ["survivl"]},
        {"target_accept": 1.5},
    ],
)
def test_a_bad_argument_is_named(deer, bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        ps.sample(**deer[0] | {"step": None} | bad)


def test_what_the_loop_cannot_do_is_refused():
    with herd()[0] as model:
        pm.Deterministic("replicate", pm.Poisson.dist(model["herd_adult"]))
    with pytest.raises(ValueError, match="'replicate' has a random draw"):
        ps.sample(model=model)
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("x")
        with pytest.raises(ValueError, match="needs all chains at once"):
            ps.sample(step=pm.DEMetropolis(), **QUIET)

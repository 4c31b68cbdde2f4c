import concurrent.futures
import json
import multiprocessing
import os
import signal
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared import identity
from pymc_popssm.samplers.shared.workers import Workers
from pymc_popssm.samplers.smc.evidence import EvidenceRun
from tests.helpers import herd, smc

OPTIONS = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def coin(a, b, heads=14, name="heads"):
    with pm.Model() as model:
        pm.Binomial(name, 20, pm.Beta("p", a, b), observed=heads)
    return model


def compare(models, **options):
    return ps.compare_models(models, **OPTIONS | options)


def assert_same(one, other):
    assert one.table.equals(other.table)
    for name, result in one.results.items():
        for key, values in result.posterior.data_vars.items():
            xr.testing.assert_equal(values, other.results[name].posterior[key])


@pytest.fixture(scope="module")
def herds():
    models = {"high": herd()[0], "low": herd(survival=lambda: pm.Beta("survival", 2, 4))[0]}
    return models, compare(models)


def test_the_table_and_the_average_follow_from_the_evidence():
    models = {"fair": coin(30, 30), "any": coin(1, 1, name="renamed")}
    comparison = compare(models, draws=2000, prior={"fair": 3, "any": 1})
    evidence = np.array([stats.betabinom.pmf(14, 20, a, a) for a in (30, 1)])
    chances = evidence * [3, 1] / (evidence @ [3, 1])
    table = comparison.table.loc[list(models)]
    assert (abs(table["log_evidence"] - np.log(evidence)) < 4 * table["error"]).all()
    np.testing.assert_allclose(table["bayes_factor"], evidence / evidence.max(), rtol=0.03)
    np.testing.assert_allclose(table["probability"], chances, atol=0.01)

    averaged = comparison.average("p", random_seed=1)
    assert averaged.dims == ("draw",)
    assert averaged.mean() == pytest.approx(chances @ [44 / 80, 15 / 22], abs=0.007)
    assert (averaged["model"] == "fair").mean() == pytest.approx(chances[0], abs=0.03)
    with pytest.raises(ValueError, match="has no variable 'q'"):
        comparison.average("q")
    ax = comparison.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(comparison.table.index)
    plt.close(ax.figure)


def test_models_that_cannot_be_compared_are_refused():
    with pytest.raises(ValueError, match=r"different data.*heads\[0\] is 14 in 'a' and 15 in 'b'"):
        compare({"a": coin(1, 1), "b": coin(1, 1, heads=15)})
    with coin(1, 1) as more:
        pm.Poisson("extra", 3, observed=2)
    with pytest.raises(ValueError, match="'a' has no observed variable with the values of 'extra'"):
        compare({"a": coin(1, 1), "b": more})
    ordered = {"shape": 2, "transform": pm.distributions.transforms.ordered}
    for kind, options in ((pm.Flat, {}), (pm.HalfFlat, {}), (pm.Normal, ordered)):
        with coin(1, 1) as improper:
            kind("x", **options)
        with pytest.raises(ValueError, match=r"'b' cannot be compared.*prior of 'x' is improper"):
            compare({"a": coin(1, 1), "b": improper})
    studies = {}
    for name, size in (("given", None), ("explained", 400)):
        with pm.Model() as studies[name]:
            rates = 0.7, pm.Beta("p", 1, 1), np.ones(6) / 6
            ps.JollySeber("y", *rates, superpopulation=size, observed=ps.models.meadow_voles())
    with pytest.raises(ValueError, match="number of animals caught as given"):
        compare(studies)
    with coin(1, 1) as circular:
        pm.VonMises("phase", 0, 1)
    with pytest.raises(ValueError, match=r"circular transform.*'phase'"):
        smc(circular)


def test_one_model_that_fails_loses_none_of_the_others():
    with coin(1, 1) as impossible:
        pm.Potential("never", -np.inf * impossible["p"])
    with pytest.warns(UserWarning, match="'bad' failed.*zero probability"):
        comparison = compare({"bad": impossible, "good": coin(1, 1)})
    assert list(comparison.failures) == ["bad"]
    assert comparison.table["probability"].isna().all()
    good = comparison.table.loc["good"]
    assert abs(good["log_evidence"] - np.log(1 / 21)) < 4 * good["error"]
    with pytest.raises(ValueError, match="without_failures"):
        comparison.average("p")
    assert comparison.without_failures().table["probability"].to_dict() == {"good": 1}


def test_a_worker_that_dies_fails_only_its_own_task():
    outcomes, workers = {}, Workers(None, 2, 9)

    def task(name, *call):
        try:
            outcomes[name] = yield call
        except concurrent.futures.BrokenExecutor:
            outcomes[name] = "died"

    for arguments in (("slow", time.sleep, 0.3), ("fatal", os._exit, 1), ("late", abs, -2)):
        workers.add(task(*arguments))
    workers.run()
    assert outcomes == {"slow": None, "fatal": "died", "late": 2}


@pytest.mark.long
def test_the_result_does_not_depend_on_the_workers(herds):
    models, expected = herds
    assert_same(compare(models, cores=2), expected)
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        assert_same(compare(models, executor=threads), expected)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.long
def test_a_dask_cluster_gives_the_same_result(herds):
    distributed = pytest.importorskip("distributed")
    models, expected = herds
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same(compare(models, executor=client), expected)


@pytest.mark.long
def test_a_killed_comparison_resumes_where_it_stopped(herds, tmp_path, monkeypatch):
    models, expected = herds
    step, started = EvidenceRun.step, set()

    def fatal_step(run, evaluator):
        if len(list(tmp_path.glob("*.npz"))) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        step(run, evaluator)

    monkeypatch.setattr(EvidenceRun, "step", fatal_step)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=compare, args=[models], kwargs={"checkpoint": tmp_path})
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL

    monkeypatch.setattr(EvidenceRun, "step", lambda *a: (started.add(a[0]), step(*a)))
    assert_same(compare(models, checkpoint=tmp_path), expected)
    assert len(started) == 1


def test_a_checkpoint_of_anything_else_is_refused_and_kept(tmp_path):
    smc(coin(1, 1), 100, chains=1, checkpoint=tmp_path)
    [file] = tmp_path.iterdir()
    contents = file.read_bytes()
    for model, options, why in (
        (coin(2, 1), {}, "is of another model"),
        (herd()[0], {}, "is of another data set"),
        (coin(1, 1, heads=3), {}, "another data set: 'heads' differs"),
        (coin(1, 1), {"draws": 200}, "was made with draws=100"),
        (coin(1, 1), {"random_seed": 2}, "another `random_seed`"),
    ):
        with pytest.raises(ValueError, match=why):
            smc(model, **{"draws": 100, "chains": 1, "checkpoint": tmp_path} | options)
    assert file.read_bytes() == contents

    np.savez(file, header=json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="has format 99, from a later"):
        smc(coin(1, 1), 100, checkpoint=tmp_path)
    for damaged in (contents[:-40], contents[:300] + b"x" * 40 + contents[340:], b"", b"text"):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            smc(coin(1, 1), 100, checkpoint=tmp_path)


def test_a_checkpoint_of_format_1_opens_and_goes_on(tmp_path):
    """It holds the first run alone, as a call that was killed in its second would have left it."""
    for file in (Path(__file__).parent / "checkpoint_format_1").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    idata = smc(herd()[0], 50, chains=2, checkpoint=tmp_path, random_seed=None)
    stored, new = idata.sample_stats["log_marginal_likelihood"].values
    assert stored == pytest.approx(-14.5327329, abs=1e-6)
    assert idata.posterior["herd_adult"][0].sum() == 5030
    assert new != stored
    assert new == pytest.approx(stored, abs=1)
    assert len(list(tmp_path.iterdir())) == 2


def floored(floor, folder, chains=1):
    with pm.Model() as model:
        pm.Binomial("alive", 30, survival := pm.Beta("survival", 1, 1), observed=12)
        pm.Potential("floor", pm.math.switch(survival > floor, 0, -np.inf))
    return smc(model, 200, chains=chains, checkpoint=folder).sample_stats.attrs["log_evidence"]


@pytest.mark.parametrize(
    ("floor", "by", "upgraded"), [(0.6, 0.1, True), (0.25, 0.1, True), (0.6, 1e-4, False)]
)
def test_a_checkpoint_is_refused_once_a_constraint_is_loosened(
    tmp_path, monkeypatch, floor, by, upgraded
):
    first = floored(floor, tmp_path)
    if upgraded:
        monkeypatch.setattr(identity, "software_digest", lambda: b"a later release")
    assert floored(floor, tmp_path) == first
    with pytest.raises(ValueError, match="other constraints"):
        floored(floor - by, tmp_path)


def test_a_checkpoint_with_probes_and_no_hashes_opens_until_a_constraint_is_loosened(tmp_path):
    for file in (Path(__file__).parent / "checkpoint_with_probes").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    exact = np.log(stats.beta(13, 19).sf(0.25) / 31)
    assert floored(0.25, tmp_path) == pytest.approx(exact, abs=0.1)
    with pytest.raises(ValueError, match="other constraints"):
        floored(0.15, tmp_path)
    assert floored(0.25, tmp_path, chains=3) == pytest.approx(exact, abs=0.1)

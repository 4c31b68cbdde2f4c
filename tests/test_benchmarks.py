import logging
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps

if sys.platform != "linux":
    pytest.skip("the benchmarks run on Linux", allow_module_level=True)

from benchmarks import diagnostics, fit, runner, tables
from benchmarks.__main__ import main
from benchmarks.case import CASES, ROOT, find

ENDLESS = """
def build():
    while True:
        pass
"""
REFUSED = """
import pymc_popssm as ps
def build():
    return ps.models.grey_seal("no table")
"""
BROKEN = """
import numpy as np
def build():
    return np.ones(2) + np.ones(3)
"""
NORMAL = """
import pymc as pm
REFERENCE = {"mean": (1.0, 0.5**0.5)}  # exactly
def build():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=2.0)
    return model
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command on a model's text, or on a case of ours, and gives every row so far."""
    monkeypatch.setenv("POPSSM_BENCHMARK_CACHE", str(tmp_path / "cache"))

    def run(case, options=""):
        if "\n" in case:
            (tmp_path / "model.py").write_text(case)
            case = str(tmp_path)
        results = tmp_path / "results.jsonl"
        main(["run", case, "--results", str(results), *f"--unit 4 --seeds 1 {options}".split()])
        return runner.read(results)

    return run


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_the_docs_agree_with_the_results_file(page):
    text, rows = page.read_text("utf-8"), runner.read(ROOT / "benchmarks" / "results.jsonl")
    assert "<!-- table: " in text
    assert tables.filled(text, rows) == text, "run `python -m benchmarks docs`"


def test_a_ratio_is_of_our_latest_median_on_the_peers_machine():
    def row(sampler, rate, seed=1, commit="new", hardware="here"):
        return locals() | {"case": "seals", "status": "done"}

    rows = [row("pm", 1, commit="old"), row("stan", 4, commit=None), row("pm", 7, 3)]
    rows += [row("pm", 90), row("pm", 20, 2), row("pm", 10, 3), row("pm", 999, hardware="there")]
    [line] = tables.against_peers(rows, ["seals"])
    assert (line["ratio of `pm.sample`"], line["commit"]) == ("5", "new")


def test_a_run_is_repeated_only_if_it_may_now_get_further(run, monkeypatch):
    def measure(self, job):
        return {"status": {1: "done", 2: "limit", 3: "failed", 4: "refused"}[job.seed]}

    def seeds(options):
        return [row["seed"] for row in run("regression", options)]

    monkeypatch.setattr(runner.Runner, "_measure", measure)
    assert seeds("--seeds 1 2 --limit 5") == [1, 2]
    assert seeds("--seeds 1 2 3 4 --limit 5")[2:] == [3, 4]
    assert seeds("--seeds 1 2 3 4 --limit 9")[4:] == [2, 3]
    monkeypatch.setattr(runner, "commit_of", lambda checkout: "another")
    assert seeds("--seeds 1")[6:] == [1]


def test_an_absent_peer_is_skipped(run, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(runner, "commit_of", lambda checkout: "any")  # git is on the PATH too
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CMDSTAN", raising=False)
    assert run("hoopoes", "--samplers") == []
    assert capsys.readouterr().out.count("skipped, as it is not installed") == 3


def test_each_peers_program_has_a_function_for_its_data():
    for case in find([]):
        text = (CASES / case.name.partition(":")[0] / "case.py").read_text("utf-8")
        for peer in runner.PROGRAMS:
            assert runner.program_of(case, peer).exists() == (f"def {peer}(" in text), case


def test_effects_and_paths_are_not_judged():
    with pm.Model(coords={"year": range(3)}) as model:
        pm.Normal("centred", pm.Normal("mean"), pm.HalfNormal("sd"), dims="year")
        effect = model["sd"] * pm.Normal("non_centred", dims="year")
        pm.Normal("y", effect + pm.Normal("slopes", dims="year") * 2.0, observed=np.ones(3))
        first = {"n": pm.Poisson.dist(5)}
        ps.Population("birds", first, lambda n: {"n": pm.Poisson.dist(n["n"])}, time="year")
    assert fit.parameters(model) == ["mean", "sd", "slopes"]


def test_a_parameter_that_never_moved_is_the_worst():
    draws = np.random.default_rng(1).normal(size=(2, 500, 3)) * [1, 0, 1]
    mixing = diagnostics.mixing(diagnostics.columns("x", draws))
    assert (mixing["worst"], mixing["ess"]) == ("x[1]", 1)


@pytest.mark.long
@pytest.mark.parametrize("status", ["limit", "refused", "failed"])
def test_a_fit_that_does_not_finish_is_recorded(run, status):
    [row] = run({"limit": ENDLESS, "refused": REFUSED, "failed": BROKEN}[status], "--limit 0.5")
    assert row["status"] == status
    assert row["silence"] == 0.5 if status == "limit" else row["why"]


@pytest.mark.long
def test_a_fit_that_stopped_at_its_first_draw_is_later_done_in_full(run):
    run(NORMAL, "--first-draw")
    stopped, whole = run(NORMAL)
    assert (stopped["status"], whole["status"]) == ("first draw", "done")
    assert "ess" not in stopped
    assert 0 < whole["compiling"] < whole["first_draw"] < whole["seconds"]
    assert whole["units"] == pytest.approx(whole["seconds"] / 4, rel=1e-4)
    assert whole["gap_in_errors"] < 4


@pytest.mark.long
def test_a_second_call_repeats_the_pilot_runs(caplog):
    """The runner takes what a second call saves for compiling, so it must save nothing else."""
    model, said = find(["random_walk"])[0].load()["build"](), []
    for _ in range(2):
        caplog.clear()
        with caplog.at_level(logging.INFO, "pymc.popssm"):
            pm.sample(1, tune=1, chains=1, model=model, compute_convergence_checks=False)
        said.append([line for line in caplog.messages if "pilot" in line and "so far" not in line])
    assert said[0] == said[1] != []

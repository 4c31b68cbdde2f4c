"""What the benchmarks share: data, CPU clocks, effective sample sizes and a JAGS runner."""

import argparse
import contextlib
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_popssm as ps

EXAMPLES = Path(__file__).parents[1] / "examples" / "casebook"
CASES = ["elk", "grouse", "cormorant", "bats", "swallow", "hoopoe", "catbird", "kestrel"]
sys.path.append(str(EXAMPLES))

SEEDS = range(1, 6)
SEAL_PARAMETERS = ["alpha", "phi_ad", "phi_j", "gamma_dd", "gamma_dist", "beta", "psi"]


def seal_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--pups", type=Path, help="CSV of pup estimates; simulated if omitted")
    parser.add_argument("--until", type=int, default=2002, help="the last year to fit")
    return parser


def load_pups(arguments):
    if arguments.pups is None:
        return ps.models.simulate_grey_seal(random_seed=1)[0]
    return ps.read_table(arguments.pups).loc[: arguments.until]


def cpu_seconds():
    """CPU time of this process and of its children that have ended."""
    return sum(os.times()[:4])


@contextlib.contextmanager
def clock(timer=cpu_seconds):
    """Yields a list that holds the elapsed time once the block ends."""
    elapsed, start = [], timer()
    yield elapsed
    elapsed.append(timer() - start)


def worst_mixing(draws):
    """The lowest bulk ESS and the highest R-hat among arrays of shape (chain, draw, ...)."""
    columns = [
        np.asarray(array)[(..., *index)] for array in draws for index in np.ndindex(array.shape[2:])
    ]
    return min(float(az.ess(c)) for c in columns), max(float(az.rhat(c)) for c in columns)


def report(label, ess, r_hat, seconds):
    print(f"{label:28} {seconds:6.1f} s  ESS {ess:7.1f}  R-hat {r_hat:.3f}  {ess / seconds:.4g}/s")


def summary(values, digits=".3g"):
    """The median and the range."""
    return "{:{d}} ({:{d}} to {:{d}})".format(*np.quantile(values, [0.5, 0, 1]), d=digits)


def fit_rate(label, model, names, seed, **options):
    """Sample two chains. Returns the result, and the worst ESS of ``names`` per CPU second."""
    with clock() as seconds:
        idata = pm.sample(
            model=model,
            chains=2,
            random_seed=seed,
            quiet=True,
            compute_convergence_checks=False,  # JAGS makes none
            **options,
        )
    ess, r_hat = worst_mixing(idata.posterior[name].values for name in names)
    report(label, ess, r_hat, seconds[0])
    return idata, ess / seconds[0]


def _r_dump(values):
    lines = []
    for name, value in values.items():
        if isinstance(value, str):
            lines.append(f'"{name}" <- "{value}"')
            continue
        array = np.asarray(value, dtype=float)
        cells = ", ".join("NA" if np.isnan(x) else f"{x:.17g}" for x in array.ravel(order="F"))
        shape = ", ".join(map(str, array.shape))
        text = f"structure(c({cells}), .Dim = c({shape}))" if array.ndim > 1 else f"c({cells})"
        lines.append(f'"{name}" <- {text}')
    return "\n".join(lines) + "\n"


def run_jags(model_file, data, starts, monitors, warm_up, iterations, thin=1):
    """Run a chain from each start, in turn. Returns draws by node, and the CPU seconds."""
    if shutil.which("jags") is None:
        raise SystemExit("This benchmark needs JAGS: `apt-get install jags`.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(model_file, folder / "model.bug")
        (folder / "data.R").write_text(_r_dump(data))
        script = ['model in "model.bug"', 'data in "data.R"', f"compile, nchains({len(starts)})"]
        for chain, start in enumerate(starts, start=1):
            seed = {".RNG.name": "base::Mersenne-Twister", ".RNG.seed": chain}
            (folder / f"start{chain}.R").write_text(_r_dump(start | seed))
            script.append(f'parameters in "start{chain}.R", chain({chain})')
        script += ["initialize", f"adapt {warm_up}"]
        script += [f"monitor {node}, thin({thin})" for node in monitors]
        script += [f"update {iterations}", "coda *", "exit"]
        (folder / "script").write_text("\n".join(script) + "\n")
        with clock() as seconds:
            run = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
        if not (folder / "CODAindex.txt").exists():
            raise SystemExit(f"JAGS failed:\n{run.stdout}{run.stderr}")
        chains = np.array(
            [np.loadtxt(folder / f"CODAchain{i + 1}.txt")[:, 1] for i in range(len(starts))]
        )
        index = [line.split() for line in (folder / "CODAindex.txt").read_text().splitlines()]
    return {node: chains[:, int(first) - 1 : int(last)] for node, first, last in index}, seconds[0]


def run_jags_for(seconds, model_file, data, starts, monitors):
    """Run JAGS for about this many CPU seconds, a fifth of them warm-up."""
    n, setting_up = 4, run_jags(model_file, data, starts, monitors, 1, 1)[1]
    while (
        spent := run_jags(model_file, data, starts, monitors, n, n)[1] - setting_up
    ) < seconds / 20:
        n *= 3
    total = max(int(seconds / spent * 2 * n), 25)
    thin = max(1, total // 10_000)
    return run_jags(model_file, data, starts, monitors, total // 5, total - total // 5, thin)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def wall_clock():
    return clock(time.perf_counter)

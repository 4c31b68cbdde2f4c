"""The vole model against JAGS with data augmentation, and the cost of many animals."""

import argparse
import io
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from common import SEEDS, fit_rate, report, run_jags_for, summary, wall_clock, worst_mixing

import pymc_popssm as ps


def histories_with(statistics):
    """Any histories with these statistics have the same likelihood."""
    rows, due = [], []
    for j, (unmarked, marked, recaptured) in enumerate(statistics.to_numpy()):
        new = [np.zeros(len(statistics), int) for _ in range(unmarked)]
        caught, rows = due[:marked] + new, rows + new
        for row in caught:
            row[j] = 1
        due = due[marked:] + caught[:recaptured]
    return np.array(rows)


def against_jags(seconds):
    rates, names = {}, ["survival", "capture", "entry"]
    for label, complete in (("NUTS, marginal", False), ("Gibbs, complete data", True)):
        model = ps.models.jolly_seber(complete_data=complete)
        step = ps.JollySeberGibbs(model=model, updates_per_draw=10) if complete else None
        fit_rate("(compiling)", model, names, 0, step=step, draws=20, tune=20)
        rates[label] = np.array([fit_rate(label, model, names, s, step=step)[1] for s in SEEDS])

    y = np.pad(histories_with(ps.models.meadow_voles()), [(0, 306), (0, 0)])
    alive = np.maximum.accumulate(y, axis=1) * np.maximum.accumulate(y[:, ::-1], axis=1)[:, ::-1]
    alive[~y.any(axis=1), -1] = 1
    data, start = {"y": y, "M": len(y), "k": 6}, {"alive": alive, "real": y.any(axis=1)}
    nodes, taken = run_jags_for(
        seconds, Path(__file__).with_name("voles.bug"), data, [start] * 2, names
    )
    del nodes["entry[6]"]
    ess, r_hat = worst_mixing(nodes.values())
    report("JAGS", ess, r_hat, taken)
    for label, rate in rates.items():
        print(f"{label}: ratio to JAGS {summary(rate * taken / ess)}")


def many_animals():
    caught = np.random.default_rng(1).random((100_000, 30)) < 0.2
    caught[~caught.any(axis=1), 0] = True
    words = ["".join(row) for row in np.where(caught, "1", "0")]
    texts = {
        "MARK": "".join(f"{word} 1;\n" for word in words),
        "RMark": "ch\n" + "\n".join(words),
        "columns": pd.DataFrame(caught * 1).add_prefix("t").to_csv(index=False),
    }
    with tempfile.TemporaryDirectory() as folder:
        for label, text in texts.items():
            (path := Path(folder) / label).write_text(text)
            with wall_clock() as ours:
                histories = ps.read_capture_histories(path)
                histories.marray(), histories.jolly_seber_statistics()
            with wall_clock() as peer:
                pd.read_csv(io.StringIO(text), dtype=str)
            print(
                f"{label}: read and summarised in {ours[0]:.2f} s; pandas reads the text in "
                f"{peer[0]:.2f} s"
            )
    for factor in (1, 10_000):
        model = ps.models.jolly_seber(ps.models.meadow_voles() * factor)
        gradient, point = model.compile_dlogp(), model.initial_point()
        seconds = min(timeit.repeat(lambda: gradient(point), number=500, repeat=7)) / 500  # noqa: B023
        print(f"{294 * factor:,} animals: {1e6 * seconds:.0f} us a gradient")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jags-seconds", type=float, default=40)
    against_jags(parser.parse_args().jags_seconds)
    many_animals()

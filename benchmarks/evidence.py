"""The cost and accuracy of `ps.sample_smc`, and the gain of refined over standard tempering.

The peer is the CPU time that Finke et al. (2019) report for one run; their code is not run here.
"""

import numpy as np
import pymc as pm
from common import clock
from integrated import EXAMPLES, data_arguments, load, parameter_names

import pymc_popssm as ps

#: The herons' productivity, and the paper's CPU hours for a run.
HERONS = {
    "constant": ({"productivity": "constant"}, 29),
    "two": ({"productivity": "regime", "n_levels": 2}, 32),
    "three": ({"productivity": "regime", "n_levels": 3}, None),
    "four": ({"productivity": "regime", "n_levels": 4}, None),
}


def against_the_paper(kind, folder, n_runs):
    data = EXAMPLES["herons"]["read"](folder) if folder else load("herons", None)[1]
    options, hours = HERONS[kind]
    with clock() as seconds:
        model = ps.models.grey_heron(*data, **options)
        idata = ps.sample_smc(model=model, chains=n_runs, random_seed=1, progressbar=False)
    runs, errors = (
        idata.sample_stats[f"log_marginal_likelihood{k}"].values for k in ("", "_error")
    )
    each = seconds[0] / n_runs
    print(
        f"herons, {kind}: mean {runs.mean():.2f}, sd {runs.std(ddof=1):.3f}, mean reported error "
        f"{errors.mean():.3f}; {each:.1f} CPU s a run, with compiling"
        + (f"; {3600 * hours / each:,.0f} times less than the paper's" if hours else ""),
        flush=True,
    )


def tempering_gain(folder, repeats):
    """The paper's equation 6: mean square error of the posterior means, times the time."""
    model, _ = load("owls", folder)
    names = parameter_names(model)

    def means(idata):
        return np.column_stack([idata.posterior[name].mean("draw") for name in names])

    truth = means(pm.sample(10_000, chains=2, model=model, random_seed=1, quiet=True)).mean(axis=0)
    options = {"model": model, "cores": 1, "random_seed": 1, "progressbar": False}
    ps.sample_smc(50, chains=1, **options)  # compiles
    for importance_stage in (False, True):
        costs = {}
        for tempering in ("standard", "refined"):
            with clock() as seconds:
                idata = ps.sample_smc(
                    250,
                    chains=repeats,
                    tempering=tempering,
                    importance_stage=importance_stage,
                    **options,
                )
            error = np.mean((means(idata) - truth) ** 2)
            spread = float(idata.sample_stats["log_marginal_likelihood"].std(ddof=1))
            print(
                f"owls, {tempering}, {importance_stage=}: {seconds[0] / repeats:.2f} s a run, "
                f"MSE {error:.2g}, sd of the log evidence {spread:.2f}"
            )
            costs[tempering] = error * seconds[0]
        print(f"  gain of refined tempering: {costs['standard'] / costs['refined']:.1f}")


if __name__ == "__main__":
    parser = data_arguments(__doc__)
    parts = [*HERONS, "tempering"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--runs", type=int, default=12, help="of each heron model")
    arguments = parser.parse_args()
    for part in arguments.parts:
        if part == "tempering":
            tempering_gain(arguments.data, arguments.repeats)
        else:
            against_the_paper(part, arguments.data, arguments.runs)

"""The owl, heron, hoopoe and fishery models for the benchmarks, on real or simulated data."""

import argparse
import runpy
from pathlib import Path

import pymc_popssm as ps

EXAMPLES = {
    name: runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{file}.py"))
    for name, file in (
        ("owls", "little_owls"),
        ("herons", "grey_herons"),
        ("hoopoes", "hoopoes"),
        ("fish", "fisheries"),
    )
}


def data_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data", metavar="FOLDER", help="the examples' files; simulated if omitted"
    )
    return parser


def load(name, folder):
    """A model, and its data as its example reads them."""
    if name == "voles":
        data = load("owls", folder)[1]
        return ps.models.little_owl(*data, voles=True), data
    build, simulate = {
        "owls": (ps.models.little_owl, lambda: ps.models.simulate_little_owl(random_seed=1)[:2]),
        "herons": (ps.models.grey_heron, lambda: ps.models.simulate_grey_heron(random_seed=1)[:2]),
        "hoopoes": (EXAMPLES["hoopoes"]["hoopoe_model"], EXAMPLES["hoopoes"]["simulate"]),
    }[name]
    data = EXAMPLES[name]["read"](folder) if folder else simulate()
    return build(*data), data


def fishery(folder, stock, kind):
    example = EXAMPLES["fish"]
    data = example["series"](ps.read_table(Path(folder, f"{stock}.csv")))
    return getattr(ps.models, kind)(*data, **example["YELLOWFIN"] if "deriso" in kind else {})


def parameter_names(model):
    return [rv.name for rv in model.free_RVs if "_path_" not in rv.name]

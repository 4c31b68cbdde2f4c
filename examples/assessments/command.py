"""What the assessments share: their command line, a table of parameters, and a figure."""

import argparse
from pathlib import Path

import arviz as az
import numpy as np

import pymc_popssm as ps


def main(name, build, shown, stage, observed=None):
    """Fit a model, print the variables ``shown``, and save a figure of a stage."""
    parser = argparse.ArgumentParser(description=f"Fit the {name}. See docs/from_tmb.md.")
    parser.add_argument("--data", metavar="FOLDER", type=Path, required=True)
    parser.add_argument("--draws", type=int, help="for each chain; by default, until converged")
    options = parser.parse_args()
    with build(options.data):
        idata = ps.sample(draws=options.draws, random_seed=1)
        print(az.summary(idata, shown).to_string())
        axes = ps.plots.trajectory(idata, stage, observed=observed)
    np.ravel(axes)[0].figure.savefig(f"{name}.png")

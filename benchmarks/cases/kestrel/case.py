"""The model of examples/casebook/kestrel.py."""

import numpy as np

from benchmarks.case import example, folder_with, picked, published, split

FOLDER = folder_with("kestrel")
REFERENCE = published("kestrel")


def build():
    return example("kestrel").build(FOLDER)


def jags(seen, draw):
    read, spline_basis = example("kestrel").read, example("kestrel").spline_basis
    counts, atlas, sites = (read(FOLDER, name) for name in ("monitoring", "atlas", "ringing_sites"))
    m, visits = np.array([seen["juveniles"], seen["adults"]]), atlas.filter(like="count")
    data = {"Z": spline_basis(FOLDER).loc[[*counts.index, *atlas.index, *sites["quadrat"]]]}
    data |= {"count": seen["count"], "atlas": visits, "lag": atlas["year_as_fitted"] - 1999}
    start = picked(draw, "lambda_field phi_field gamma_field logit_young")
    start |= split(draw["kestrels_n"], 0.85) | {"M": visits.max(axis=1) + 1}
    return data | {"m": m, "released": m.sum(axis=3)}, start

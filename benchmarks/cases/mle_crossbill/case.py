"""The crossbills' dynamic occupancy, by maximum likelihood."""

from benchmarks.case import find
from benchmarks.likelihood import measure  # noqa: F401

SAMPLED = find(["crossbill"])[0].load()


def build():
    return SAMPLED["build"]()


def unmarked():
    rows = SAMPLED["ROWS"].pivot(index="site", columns=["year", "visit"], values="detected")
    return {"y": rows.sort_index(axis=1), "n_years": len(SAMPLED["YEARS"])}, {}

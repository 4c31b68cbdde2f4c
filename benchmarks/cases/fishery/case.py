"""The albacore or the yellowfin, under one of the three biomass models."""

import pymc_popssm as ps
from benchmarks.case import example, folder_with


def build(stock="albacore", kind="schaefer"):
    fisheries, file = example("fisheries"), f"{stock}.csv"
    data = fisheries.series(ps.read_table(folder_with(file) / file))
    return getattr(ps.models, kind)(*data, **fisheries.YELLOWFIN if "deriso" in kind else {})

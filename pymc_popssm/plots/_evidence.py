"""The plot of a model comparison."""

from typing import Any

import pandas as pd

from pymc_popssm.plots._axes import panels, plain


def plot_evidence(table: pd.DataFrame, ax: Any) -> Any:
    [ax] = panels(ax, 1, (8, 1.2 + 0.26 * len(table)))
    rows = range(len(table))
    ax.errorbar(table["log_evidence"], rows, xerr=2 * table["error"], fmt="o", color="black", ms=4)
    ax.set_yticks(rows, [plain(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.grid(axis="y", color="0.9")
    kind = " (linear-Gaussian approximation)" if "approximation" in table else ""
    ax.set_xlabel(f"log evidence{kind}, with two Monte Carlo errors")
    chances = ax.secondary_yaxis("right")
    labels = table["probability"].map("{:.2f}".format).where(table["probability"].notna(), "")
    chances.set_yticks(rows, labels.where(table["log_evidence"].notna(), "failed"))
    chances.set_ylabel("posterior probability")
    return ax

"""What the plots share. Pyplot is imported only when a figure is made."""

import math
from typing import Any

import numpy as np
import pandas as pd

#: Colours that differ in grey too, each with its own line.
STYLES = [
    ("#111111", "-"),
    ("#d95f02", "--"),
    ("#2b6cb0", ":"),
    ("#66a61e", "-."),
    ("#7570b3", (0, (6, 1, 1, 1, 1, 1))),
]


def panels(axes: Any, n: int, size: tuple[float, float] = (5.2, 3.2)) -> np.ndarray:
    """The axes that were given, or else a new figure's."""
    if axes is not None:
        if np.size(axes) < n:
            raise ValueError(f"This plot has {n} panels, but {np.size(axes)} axes were given.")
        return np.ravel(axes)[:n]
    import matplotlib.pyplot as plt

    n_columns = min(math.ceil(math.sqrt(n)), 4)
    n_rows = math.ceil(n / n_columns)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n)])


def plain(text: Any) -> str:
    """A user's name as Matplotlib will show it, with no part taken for mathematics."""
    return str(text).replace("$", r"\$")


def returned(axes: np.ndarray) -> Any:
    return axes[0] if len(axes) == 1 else axes


def without_periods(data: Any) -> Any:
    """An xarray object, in labels that Matplotlib can place: a period of pandas becomes its year,
    or the date on which it starts if it is shorter."""
    for dim, labels in data.indexes.items():
        if len(labels) and isinstance(labels[0], pd.Period):
            periods = pd.PeriodIndex(list(labels))
            is_yearly = isinstance(periods.freq, pd.offsets.YearEnd)
            data = data.assign_coords(
                {dim: (periods.year if is_yearly else periods.start_time).values}
            )
    return data


def label_years(ax: Any, years: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set_xlabel(plain(years.name))
    if years.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)

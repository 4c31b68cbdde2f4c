"""The open-population model of Barker and Schofield (2007)."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

import pymc_popssm as ps
from pymc_popssm.models import _shared


def meadow_voles() -> pd.DataFrame:
    """Six monthly samples of meadow voles at Patuxent, as in the paper's Table 2.1."""
    columns = {
        "unmarked": [96, 42, 27, 30, 38, 61],
        "marked": [0, 76, 71, 70, 59, 87],
        "recaptured": [81, 74, 65, 61, 82, 0],
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, 7, name="occasion"))


def jolly_seber(
    data: Any = None,
    *,
    complete_data: bool = False,
    survival: Literal["time", "constant"] = "time",
    capture: Literal["time", "constant"] = "time",
    intervals: ArrayLike | None = None,
) -> pm.Model:
    """An open population with uniform priors on ``survival``, ``capture`` and ``entry``.

    ``entry`` is the share of the animals not yet entered that enter before each occasion but the
    last. `jolly_seber_posterior` gives the abundance, births and growth.

    Parameters
    ----------
    data : CaptureHistories, array_like or DataFrame, optional
        As ``observed`` in `JollySeber`. The default is `meadow_voles`.
    complete_data : bool, default False
        Whether births and deaths are unknowns, for `JollySeberGibbs`, or are summed out, for NUTS.
    survival, capture : {"time", "constant"}
    intervals : array_like, optional
        The times between occasions.

    Examples
    --------
    >>> model = ps.models.jolly_seber(complete_data=True)
    >>> step = ps.JollySeberGibbs(model=model)
    """
    data = meadow_voles() if data is None else data
    for name, choice in (("survival", survival), ("capture", capture)):
        _shared.check_choice(name, choice, ("time", "constant"))
    if isinstance(data, ps.CaptureHistories):
        occasions = data.occasions
    elif np.ndim(data) != 2:
        raise ValueError("`data` must be CaptureHistories, or a DataFrame of their statistics.")
    elif isinstance(data, pd.DataFrame):
        are_statistics = "unmarked" in [str(name).lower() for name in data]
        occasions = list(data.index if are_statistics else data.columns)
    else:
        occasions = list(range(1, np.shape(data)[1] + 1))
    with pm.Model(coords={"occasion": occasions, "interval": occasions[:-1]}) as model:
        rates = [
            pm.Beta("survival", 1, 1, dims="interval" if survival == "time" else None),
            pm.Beta("capture", 1, 1, dims="occasion" if capture == "time" else None),
            pm.Beta("entry", 1, 1, dims="interval"),
        ]
        study: Any = ps.CompleteJollySeber if complete_data else ps.JollySeber
        study("study", *rates, intervals=intervals, observed=data)
    return model

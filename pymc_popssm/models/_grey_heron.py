"""The grey heron models of Finke, King, Beskos and Dellaportas (2019), section 6."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

import pymc_popssm as ps
from pymc_popssm.models import _shared

PRODUCTIVITIES = ("constant", "frost", "density", "threshold", "regime")


def grey_heron(
    years: pd.DataFrame,
    recoveries: pd.DataFrame,
    *,
    n_ages: int = 4,
    productivity: Literal["constant", "frost", "density", "threshold", "regime"] = "constant",
    n_levels: int = 2,
) -> pm.Model:
    """An integrated model of counts and ring recoveries of grey herons.

    Its stages are the females ``herons_age1`` and up, and ``herons_regime`` if there are regimes.
    Its parameters are ``omega`` (the counts' dispersion), ``alpha0`` and ``beta0`` (recovery),
    ``alpha`` and ``beta`` (survival, by age), and those of the productivity.

    Parameters
    ----------
    years : DataFrame
        Indexed by consecutive years, with columns ``count`` and ``frost_days_std``. The population
        starts in the first year with a count. A row before that supplies lagged frost.
    recoveries : DataFrame
        An m-array of birds ringed as chicks, indexed by consecutive years of release.
    n_ages : {2, 3, 4}
    productivity : {"constant", "frost", "density", "threshold", "regime"}
        Its logarithm is ``psi``, or linear in last year's frost (``gamma0``, ``gamma1``) or in the
        count (``epsilon0``, ``epsilon1``). Or it takes levels set by ``zeta``, which switch at
        thresholds of the count (``eta``) or by a Markov chain (``varpi``).
    n_levels : {1, 2, 3, 4}
        For thresholds and regimes.

    Examples
    --------
    >>> years, recoveries, truth = ps.models.simulate_grey_heron(random_seed=1)
    >>> model = ps.models.grey_heron(years, recoveries, n_ages=3, productivity="regime")
    """
    _shared.check_choice("n_ages", n_ages, (2, 3, 4))
    _shared.check_choice("productivity", productivity, PRODUCTIVITIES)
    _shared.check_choice("n_levels", n_levels, (1, 2, 3, 4))
    table = _shared.yearly_table("years", years, ["count", "frost_days_std"])
    counts = table["count"].loc[table["count"].first_valid_index() :]
    intervals, ages = counts.index[:-1], [f"age{a + 1}" for a in range(n_ages)]
    ringed = _ringing_intervals(recoveries, intervals)
    frost = _shared.complete("years", table["frost_days_std"].loc[intervals])
    coords = {"year": counts.index, "interval": intervals, "age": range(1, n_ages + 1)}

    with pm.Model(coords=coords) as model:
        kappa = pm.math.invlogit(pm.Normal("omega", -2, 2))
        time = _shared.standardised(intervals)[ringed]
        recovery = pm.math.invlogit(pm.Normal("alpha0") + pm.Normal("beta0") * time)
        phi = pm.math.invlogit(
            pm.Normal("alpha", dims="age") + pm.Normal("beta", dims="age") * frost[:, None]
        )
        rho = _productivity(productivity, n_levels, counts, table["frost_days_std"])

        means = [1000] * (n_ages - 1) + [5000 - 1000 * (n_ages - 1)]
        initial = {
            age: pm.NegativeBinomial.dist(n=mean / 99, p=0.01)
            for age, mean in zip(ages, means, strict=True)
        }
        if productivity == "regime":
            switching = pt.special.softmax(pm.Normal("varpi", dims=("level", "next_level")), axis=1)
            initial["regime"] = pm.Categorical.dist(np.full(n_levels, 1 / n_levels))

        def breeders(n: Mapping[str, Any]) -> Any:
            return sum(n[age] for age in ages[1:])

        def transition(n: Mapping[str, Any], phi: Any, rho: Any) -> dict[str, Any]:
            new = {}
            if productivity == "regime":
                new["regime"] = pm.Categorical.dist(switching[n["regime"]])
                rho = rho[new["regime"]]
            new["age1"] = pm.Poisson.dist(rho * phi[0] * breeders(n))
            for a in range(1, n_ages):
                last_year = n[ages[a - 1]] + (n[ages[a]] if a == n_ages - 1 else 0)
                new[ages[a]] = pm.Binomial.dist(last_year, phi[a])
            return new

        herons = ps.Population(
            "herons",
            initial,
            transition,
            inputs={"phi": phi, "rho": rho},
            time="year",
            interval="interval",
        )
        herons.observe(
            "count",
            lambda n: pm.NegativeBinomial.dist(n=kappa / (1 - kappa) * breeders(n), p=kappa),
            counts,
        )
        ps.RingRecovery(
            "recoveries", ps.by_age(phi[ringed].T, len(time)), recovery, observed=recoveries
        )
    return model


def _productivity(kind: str, n_levels: int, counts: pd.Series, frost: pd.Series) -> Any:
    """A row for each interval: the productivity, or its value in each regime."""
    ones = np.ones(len(counts) - 1)
    if kind == "constant":
        return pm.math.exp(pm.Normal("psi")) * ones
    if kind == "frost":
        lagged = _shared.complete("years", frost.reindex(counts.index[:-1] - 1))
        return pm.math.exp(pm.Normal("gamma0") + pm.Normal("gamma1") * lagged)
    if kind == "density":
        density = _shared.standardised(_shared.complete("years", counts))[:-1]
        return pm.math.exp(pm.Normal("epsilon0") + pm.Normal("epsilon1") * density)

    pm.modelcontext(None).add_coords(dict.fromkeys(["level", "next_level"], range(n_levels)))
    steps = pm.math.exp(pm.Normal("zeta", dims="level"))
    nu = pm.Deterministic("nu", pt.cumsum(steps[::-1])[::-1], dims="level")
    if kind == "regime":
        return nu * ones[:, None]
    y = _shared.complete("years", counts)
    shares = pt.cumsum(pt.special.softmax(pm.Normal("eta", dims="level"), axis=0))[:-1]
    return nu[(y[:-1, None] >= y.min() + (y.max() - y.min()) * shares).sum(axis=1)]


def _ringing_intervals(recoveries: pd.DataFrame, intervals: pd.Index) -> slice:
    released = list(recoveries.index) if isinstance(recoveries, pd.DataFrame) else []
    start = intervals.get_loc(released[0]) if released and released[0] in intervals else 0
    if not released or released != list(intervals[start : start + len(released)]):
        raise ValueError(
            "`recoveries` must be a DataFrame indexed by consecutive years of release, within "
            f"{intervals[0]} to {intervals[-1]}."
        )
    return slice(start, start + len(released))


def simulate_grey_heron(
    years: ArrayLike = range(1928, 1999),
    *,
    released: int = 300,
    parameters: Mapping[str, ArrayLike] | None = None,
    random_seed: _shared.Seed = None,
    n_ages: int = 4,
    productivity: Literal["constant", "frost", "regime"] = "constant",
    n_levels: int = 2,
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate grey heron data, with standard normal frost and ringing in the last 60% of years.

    The density and threshold models condition on the whole series of counts, so they define no way
    to generate one.

    Parameters
    ----------
    years : array_like of int
    released : int
        Chicks ringed in each of those years.
    parameters : dict, optional
        True values by name. The others keep the population roughly steady.
    random_seed : int or Generator, optional
    n_ages, productivity, n_levels
        As for `grey_heron`.

    Returns
    -------
    years, recoveries
        Ready for `grey_heron`.
    truth : dict
        The parameters and the stages, named as in the posterior.
    """
    _shared.check_choice("productivity", productivity, ("constant", "frost", "regime"))
    rng, labels = np.random.default_rng(random_seed), np.asarray(years)
    index = pd.Index([labels[0] - 1, *labels], name="year")
    table = pd.DataFrame({"count": 0.0, "frost_days_std": rng.standard_normal(len(index))}, index)
    table.iloc[0, 0] = np.nan
    template = _shared.unrecovered(released, labels[int(0.4 * len(labels)) : -1])
    model = grey_heron(table, template, n_ages=n_ages, productivity=productivity, n_levels=n_levels)

    alpha = np.array([-0.2, *[0.4, 0.9][: n_ages - 2], 1.3])
    phi = 1 / (1 + np.exp(-alpha))
    lifespan = np.cumprod(phi[1:]) / np.append(np.ones(n_ages - 2), 1 - phi[-1])
    steady = 1 / (phi[0] * lifespan.sum())
    levels = steady * (1 + 0.15 * (np.arange(n_levels)[::-1] - (n_levels - 1) / 2))
    defaults = {"omega": -3.0, "alpha0": -1.5, "beta0": -0.8, "alpha": alpha, "beta": -0.2}
    defaults |= {"psi": np.log(steady), "gamma0": np.log(steady), "gamma1": -0.05}
    defaults |= {"zeta": np.log(-np.diff(levels, append=0)), "varpi": 2 * np.eye(n_levels)}
    data, truth = _shared.simulate(model, defaults, parameters, rng)  # type: ignore[arg-type]
    table.iloc[1:, 0] = data["count"]
    return table, pd.DataFrame(data["recoveries"], template.index, template.columns), truth

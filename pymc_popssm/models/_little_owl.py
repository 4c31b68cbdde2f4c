"""The little owl models of Finke, King, Beskos and Dellaportas (2019), section 5."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

import pymc_popssm as ps
from pymc_popssm.dynamics.labels import Dim, matched
from pymc_popssm.models import _shared

GROUPS = ["female_juvenile", "female_adult", "male_juvenile", "male_adult"]
_COLUMNS = ["count", "breeding_females", "fledglings", "voles_high"]
_SIMULATED = {"alpha0": -2.5, "alpha1": 0.3, "alpha2": 3.2, "alpha3": 0.1, "beta": -0.4}
_SIMULATED |= {"beta1": -0.8, "gamma": 0.8, "delta0": -1.3, "delta1": 0.2}


def little_owl(
    years: pd.DataFrame,
    marrays: Mapping[str, ArrayLike],
    *,
    recapture: Literal["constant", "year"] = "constant",
    productivity: Literal["constant", "year"] = "constant",
    trend: bool = True,
    sex: bool = True,
    voles: bool = False,
) -> pm.Model:
    """An integrated model of counts, recaptures and nest records of little owls.

    Its stages are the females ``owls_juvenile`` and ``owls_adult``.

    Parameters
    ----------
    years : DataFrame
        Indexed by T consecutive years, with columns ``count``, ``breeding_females``,
        ``fledglings`` and ``voles_high`` (0 or 1). Counts and nest records may be NaN.
    marrays : dict
        M-arrays of shape (T - 1, T) for ``"female_juvenile"``, ``"female_adult"``,
        ``"male_juvenile"`` and ``"male_adult"``.
    recapture, productivity : {"constant", "year"}
        Whether ``beta`` (logit recapture of females) and ``gamma`` (log productivity) vary by year.
    trend : bool, default True
        Whether survival has a trend, ``alpha3``.
    sex : bool, default True
        Whether males differ in survival, ``alpha1``, and in recapture, ``beta1``.
    voles : bool, default False
        Whether immigration depends on voles, ``delta1``.

    Examples
    --------
    >>> years, marrays, truth = ps.models.simulate_little_owl(random_seed=1)
    >>> model = ps.models.little_owl(years, marrays, voles=True)
    """
    _shared.check_choice("recapture", recapture, ("constant", "year"))
    _shared.check_choice("productivity", productivity, ("constant", "year"))
    years = _shared.yearly_table("years", years, _COLUMNS if voles else _COLUMNS[:3])
    if set(marrays) != set(GROUPS):
        raise ValueError(f"`marrays` must have the keys {GROUPS}, not {list(marrays)}.")
    releases = Dim("year", list(years.index[:-1]), borrowed=True)
    for group, marray in marrays.items():  # the rates are by position, so the years must agree
        matched(f"The m-array {group!r}", marray, [releases])
    n_intervals, nests = len(years) - 1, years[["breeding_females", "fledglings"]].dropna()

    with pm.Model(coords={"year": years.index, "interval": years.index[:-1]}) as model:

        def effect(name: str, present: bool = True, mean: float = 0, dims: Any = None) -> Any:
            return pm.Normal(name, mean, np.sqrt(2), dims=dims) if present else 0.0

        alpha0, alpha1, alpha2 = effect("alpha0"), effect("alpha1", sex), effect("alpha2")
        alpha3, beta1 = effect("alpha3", trend), effect("beta1", sex)
        beta = effect("beta", dims="interval" if recapture == "year" else None)
        gamma = effect("gamma", dims="year" if productivity == "year" else None)
        delta0, delta1 = effect("delta0", mean=-2), effect("delta1", voles)

        def survival(male: bool, adult: bool) -> Any:
            year = _shared.standardised(years.index[:-1])
            return pm.math.invlogit(
                alpha0 + alpha1 * int(male) + alpha2 * int(adult) + alpha3 * year
            )

        rho = pm.math.exp(gamma) * np.ones(len(years))
        vole_years = (
            _shared.complete("years", years["voles_high"].iloc[:-1])
            if voles
            else np.zeros(n_intervals)
        )
        eta = pm.math.exp(delta0 + delta1 * vole_years)

        def transition(
            n: Mapping[str, Any], recruitment: Any, phi: Any, eta: Any
        ) -> dict[str, Any]:
            females = n["juvenile"] + n["adult"]
            return {
                "juvenile": pm.Poisson.dist(females * recruitment),
                "adult": pm.Binomial.dist(females, phi) + pm.Poisson.dist(females * eta),
            }

        owls = ps.Population(
            "owls",
            {stage: pm.DiscreteUniform.dist(0, 50) for stage in ("juvenile", "adult")},
            transition,
            inputs={
                "recruitment": rho[:-1] * survival(False, False) / 2,
                "phi": survival(False, True),
                "eta": eta,
            },
            time="year",
            interval="interval",
        )
        owls.observe("count", lambda n: pm.Poisson.dist(n["juvenile"] + n["adult"]), years["count"])

        for group in GROUPS:
            male = group.startswith("male")
            ps.CormackJollySeber(
                group,
                ps.by_age(
                    [survival(male, group.endswith("adult")), survival(male, True)], n_intervals
                ),
                pm.math.invlogit(beta + beta1 * int(male)),
                observed=marrays[group],
            )
        expected = nests["breeding_females"].to_numpy() * rho[years.index.get_indexer(nests.index)]
        pm.Poisson("fledglings", expected, observed=_shared.counts("years", nests["fledglings"]))
    return model


def simulate_little_owl(
    years: ArrayLike = range(1978, 2004),
    *,
    released: int = 12,
    parameters: Mapping[str, ArrayLike] | None = None,
    random_seed: _shared.Seed = None,
    **options: Any,
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], dict[str, np.ndarray]]:
    """Simulate little owl data, with 12 nests a year and high voles every third year.

    Parameters
    ----------
    years : array_like of int
    released : int
        Birds ringed in each group and year.
    parameters : dict, optional
        True values by name. The others are near the estimates for the real population.
    random_seed : int or Generator, optional
    **options
        Passed to `little_owl`.

    Returns
    -------
    years, marrays
        Ready for `little_owl`.
    truth : dict
        The parameters and the stages, named as in the posterior.
    """
    table = pd.DataFrame(0, pd.Index(years, name="year"), _COLUMNS).assign(breeding_females=12)
    table["voles_high"] = (table.index % 3 == 0).astype(int)
    template = _shared.unrecovered(released, table.index[:-1])
    model = little_owl(table, dict.fromkeys(GROUPS, template), **options)
    data, truth = _shared.simulate(model, _SIMULATED, parameters, random_seed)
    marrays = {
        g: pd.DataFrame(data[g], template.index, [*table.index[1:], "never"]) for g in GROUPS
    }
    return table.assign(count=data["count"], fledglings=data["fledglings"]), marrays, truth

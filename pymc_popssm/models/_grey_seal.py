"""The British grey seal metapopulation of Newman, Fernández, Thomas and Buckland (2009)."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.moments.means import mean

import pymc_popssm as ps
from pymc_popssm.dynamics.labels import Dim, matched
from pymc_popssm.models import _shared

AGES = ["pups", "age1", "age2", "age3", "age4", "age5", "age6plus"]

_REGIONS = ["northsea", "innerhebrides", "outerhebrides", "orkney"]
# The paper's distances are unpublished.
_DISTANCES = [[0, 0.9, 1, 0.45], [0.9, 0, 0.2, 0.55], [1, 0.2, 0, 0.45], [0.45, 0.55, 0.45, 0]]
_BETA_SCALES = [2.07e-4, 2.96e-4, 7.40e-5, 5.76e-5]


def grey_seal(
    pups: pd.DataFrame,
    *,
    distances: ArrayLike | None = None,
    density_dependence: Literal["survival", "fecundity"] = "survival",
    beta_scale: ArrayLike | None = None,
    total: Mapping[Any, tuple[float, float]] | None = None,
    males_per_female: float = 1.0,
) -> pm.Model:
    """The grey seal model, for any number of regions.

    Its parameters are ``alpha``, ``phi_ad``, ``phi_j``, ``gamma_dd``, ``gamma_dist``, ``beta`` (by
    region) and ``psi``. Its stages are ``seals_pups`` and the females ``seals_age1`` to
    ``seals_age5`` and ``seals_age6plus``.

    Parameters
    ----------
    pups : DataFrame, shape (T, R)
        Estimated pups, by year (the index) and region. The first row sets the initial state and
        must be complete; later cells may be NaN, and a skipped year counts as not surveyed.
    distances : array_like, shape (R, R), optional
        Between regions. The default for four regions is ours, for the North Sea, Inner Hebrides,
        Outer Hebrides and Orkney: by name, or else in that order. For any other number, all are 1.
    density_dependence : {"survival", "fecundity"}
        Whether last year's pups depress pup survival or this year's births.
    beta_scale : array_like, shape (R,), optional
        The scale of each region's Gamma(4) prior on ``beta``. The default for four regions is the
        paper's; for any other number it is 0.35 divided by the first year's pups.
    total : dict, optional
        Independent estimates of the whole population, pups included, as ``{year: (estimate, sd)}``.
    males_per_female : float, default 1
        Among seals of age one or more. Only ``total`` uses it.

    Examples
    --------
    >>> pups, truth = ps.models.simulate_grey_seal(random_seed=1)
    >>> model = ps.models.grey_seal(pups)
    """
    pups = _checked_pups(pups)
    first, n_regions = pups.iloc[0].to_numpy(), pups.shape[1]
    _shared.check_choice("density_dependence", density_dependence, ("survival", "fecundity"))
    regions, order = Dim("region", list(pups.columns)), _among_british_regions(pups.columns)
    if distances is None:
        distances = (
            np.array(_DISTANCES)[np.ix_(order, order)] if n_regions == 4 else 1 - np.eye(n_regions)
        )
    if beta_scale is None:
        beta_scale = np.array(_BETA_SCALES)[order] if n_regions == 4 else 0.35 / first
    distances = _checked("distances", distances, [regions, regions])
    beta_scale = _checked("beta_scale", beta_scale, [regions])

    with pm.Model(coords={"year": pups.index, "region": pups.columns}) as model:
        alpha = pm.Beta("alpha", 22.05, 1.15)
        phi_ad = pm.Beta("phi_ad", 22.05, 1.15)
        phi_j = pm.Beta("phi_j", 14.53, 6.23)
        gamma_dd = pm.Gamma("gamma_dd", 1.0, 1 / 3.89)
        gamma_dist = pm.Gamma("gamma_dist", 2.25, 1 / 0.22)
        beta = pm.Gamma("beta", 4.0, 1 / beta_scale, dims="region")
        psi = pm.Gamma("psi", 2.1, 1 / 66.67)

        def pup_survival(n: Mapping[str, Any]) -> Any:
            return phi_j / (1 + beta * n["pups"]) if density_dependence == "survival" else phi_j

        def fecundity(n: Mapping[str, Any]) -> Any:
            return alpha / (1 + beta * n["pups"]) if density_dependence == "fecundity" else alpha

        def female_pup_survival(n: Mapping[str, Any]) -> Any:
            return 0.5 * pup_survival(n)

        def destinations(n: Mapping[str, Any]) -> Any:
            quality = pup_survival(n) if density_dependence == "survival" else fecundity(n)
            return ps.movement_kernel(quality, distances, gamma_dd, gamma_dist)

        def initial() -> dict[str, Any]:
            def blurred(animals: Any) -> Any:
                return pt.round(pm.Uniform.dist(0.7, 1.3, shape=n_regions) * animals)

            n = {"pups": blurred(pm.Normal.dist(first, first / np.sqrt(140)))}
            cohort = n["pups"]
            for age, survival in zip(
                AGES[1:6], [female_pup_survival(n), *[phi_ad] * 4], strict=True
            ):
                cohort = pm.Binomial.dist(cohort, survival)
                n[age] = blurred(cohort)
            barren = pm.NegativeBinomial.dist(n=n["pups"], p=fecundity(n))
            return n | {"age6plus": blurred(n["pups"] + barren)}

        life_cycle = ps.LifeCycle(
            AGES,
            [
                ps.Ageing(AGES),
                ps.Survival({"age1": female_pup_survival} | dict.fromkeys(AGES[2:], phi_ad)),
                ps.Movement("age5", destinations),
                ps.Birth("age6plus", into="pups", probability=fecundity),
            ],
        )
        seals = ps.Population("seals", initial, life_cycle, time="year", dims="region")

        surveys = pups.to_numpy(copy=True)
        surveys[0] = np.nan  # already used, for the initial state
        seals.observe(
            "pups", lambda n: pm.Normal.dist(n["pups"], n["pups"] / pt.sqrt(psi)), observed=surveys
        )
        if total:

            def census(n: Mapping[str, Any], sd: Any) -> Any:
                older = (1 + males_per_female) * sum(n[age] for age in AGES[1:])
                return pm.Normal.dist((n["pups"] + older).sum(), sd)

            estimates = _checked_totals(total, pups.index)
            seals.observe("total", census, estimates["estimate"], inputs={"sd": estimates["sd"]})
    return model


def grey_seal_steps(model: pm.Model, sweeps_per_draw: int = 10) -> Any:
    """The paper's MCMC scheme for a `grey_seal` model, for ``pm.sample(step=...)``.

    ``psi``, ``alpha`` and ages 1 to 4 are integrated out and drawn back, ``phi_j`` moves with
    ``gamma_dd * phi_j`` held fixed, and the two survivals are drawn by adaptive rejection. It needs
    the paper's own model: density-dependent survival, and no ``total``.
    """
    ages = [model[f"seals_{age}"] for age in AGES[1:5]]
    survivals, gamma_m = [model["phi_ad"], model["phi_j"]], (model["gamma_dd"], model["phi_j"])
    others = [model[name] for name in ("gamma_dd", "gamma_dist", "beta")]
    steps = [
        ps.DiscreteTMetropolis(integrate=[*ages, model["psi"], model["alpha"]], model=model),
        ps.ARSGibbs(survivals, integrate=ages, products=[gamma_m], model=model),
        ps.ContinuousTMetropolis(others, integrate=ages, model=model),
    ]
    return ps.in_turn(steps, sweeps_per_draw, model=model)


def simulate_grey_seal(
    first_pups: ArrayLike | pd.Series = (1300, 1300, 7600, 4700),
    years: ArrayLike = range(1984, 2003),
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    random_seed: _shared.Seed = None,
    **options: Any,
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate pup estimates from the grey seal model.

    Parameters
    ----------
    first_pups : array_like or Series, shape (R,)
        The first year's estimates. A Series names the regions.
    years : array_like of int
    parameters : dict, optional
        True values by name. The others are at their prior means.
    random_seed : int or Generator, optional
    **options
        Passed to `grey_seal`.

    Returns
    -------
    pups : DataFrame
        Ready for `grey_seal`.
    truth : dict
        The parameters and the stages, named as in the posterior.
    """
    first = pd.Series(first_pups)
    pups = pd.DataFrame(np.nan, pd.Index(years, name="year"), first.index)
    pups.iloc[0] = first
    model = grey_seal(pups, **options)
    priors = [rv for rv in model.free_RVs if not rv.name.startswith("seals_")]
    means = pm.draw([mean(rv) for rv in priors], mode="FAST_COMPILE")
    defaults = {rv.name: value for rv, value in zip(priors, means, strict=True)}
    data, truth = _shared.simulate(model, defaults, parameters, random_seed)
    pups.iloc[1:] = np.round(data["pups"][1:])
    return pups, truth


def _checked_pups(pups: pd.DataFrame) -> pd.DataFrame:
    """The estimates as reals, with a row for every year."""
    if not isinstance(pups, pd.DataFrame) or pups.empty:
        raise ValueError(
            "`pups` must be a DataFrame with years as its index and regions as columns."
        )
    for column in pups.columns:
        if str(column).strip().lower() == "year":
            raise ValueError(f"`pups` has the column {column!r}: use `pups.set_index({column!r})`.")
    for labels in pups.axes:
        if labels.has_duplicates:
            raise ValueError(f"`pups` lists {labels[labels.duplicated()][0]} twice.")
    if pd.api.types.is_numeric_dtype(pups.index):
        fractions = pups.index[pups.index % 1 != 0]
        if len(fractions):
            raise ValueError(f"`pups` has the year {fractions[0]}, which is not a whole number.")
        pups = pups.reindex(range(int(pups.index.min()), int(pups.index.max()) + 1))
    numbers = _shared.as_numbers("pups", pups)
    bad = (numbers < 0).to_numpy(copy=True)
    bad[0] = ~(numbers.iloc[0] > 0)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        rule = "a number, not negative, or NaN" if row else "positive, to set the initial state"
        raise ValueError(
            f"`pups` is {pups.iat[row, column]} in year {pups.index[row]} for region "
            f"{pups.columns[column]!r}, but must be {rule}."
        )
    return numbers


def _among_british_regions(regions: pd.Index) -> list[int]:
    """The place of each of four regions among the paper's. One with another name takes the first
    place that is left."""
    names = [re.sub("[^a-z]", "", str(region).lower()) for region in regions]
    known = [next((i for i, r in enumerate(_REGIONS) if r in name), None) for name in names]
    known = [None if known.count(i) > 1 else i for i in known]
    left = (i for i in itertools.count() if i not in known)
    return [next(left) if i is None else i for i in known]


def _checked(name: str, value: ArrayLike, dims: list[Dim]) -> np.ndarray:
    array, shape = np.asarray(matched(f"`{name}`", value, dims), float), tuple(map(len, dims))
    if array.shape != shape or not np.all(np.isfinite(array) & (array >= 0)):
        raise ValueError(
            f"`{name}` must have shape {shape} and hold numbers that are not negative."
        )
    return array


def _checked_totals(total: Mapping[Any, tuple[float, float]], years: pd.Index) -> pd.DataFrame:
    for year, pair in total.items():
        if year not in years or np.shape(pair) != (2,) or not min(pair) > 0:
            raise ValueError(
                f"`total` is {pair} in year {year}, but needs a year from {years[0]} to "
                f"{years[-1]} and a positive (estimate, sd)."
            )
    return pd.DataFrame.from_dict(dict(total), "index", columns=["estimate", "sd"]).reindex(years)

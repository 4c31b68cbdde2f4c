"""The Chinook salmon model of Newman, Fernández, Thomas and Buckland (2009), web appendix A."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

import pymc_popssm as ps
from pymc_popssm.dynamics.labels import Dim, matched
from pymc_popssm.models import _shared

SEXES = ["female", "male"]
CLASSES = [f"{sex}_{age}" for age in (2, 3, 4) for sex in SEXES]
_MATURE_AT_2, _MATURE_AT_3 = np.array([0.07, 0.15]), np.array([0.5, 0.6])
_TRAP_EFFICIENCY = 0.0003


def _spawners(n: Mapping[str, Any]) -> Any:
    return pt.concatenate([n[f"spawners{age}"] for age in (2, 3, 4)])


def chinook_salmon(
    estimates: pd.DataFrame,
    juvenile_variance: ArrayLike,
    spawner_covariance: ArrayLike,
    *,
    first_females: ArrayLike | None = None,
) -> pm.Model:
    """The Chinook salmon model, whose first year comes before the first survey.

    Its parameters are ``alpha`` and ``beta`` (recruitment), ``phi2`` (survival to age 2, by
    interval), ``phi2_before`` (that of the three cohorts already at sea), ``phi3`` and ``phi4``.
    Its stages are ``salmon_juveniles`` and, by sex, ``salmon_ocean2``, ``salmon_ocean3`` and
    ``salmon_spawners2`` to ``salmon_spawners4``.

    Parameters
    ----------
    estimates : DataFrame
        Indexed by T consecutive years, with columns ``juveniles``, ``female_2``, ``male_2``,
        ``female_3``, ``male_3``, ``female_4`` and ``male_4``. Any cell may be NaN.
    juvenile_variance : array_like, shape (T,)
    spawner_covariance : array_like, shape (T, 6, 6)
        The surveys' errors, which are treated as known.
    first_females : array_like of int, shape (4,), optional
        The spawning females in the four years before the model's first. By default each is uniform
        from 200 to 1600.

    Examples
    --------
    >>> *data, truth = ps.models.simulate_chinook_salmon(10, random_seed=1)
    >>> model = ps.models.chinook_salmon(*data)
    """
    table = _shared.yearly_table("estimates", estimates, ["juveniles", *CLASSES])
    years, classes = Dim("year", list(table.index)), Dim("class", CLASSES)
    before = Dim("year", range(table.index[0] - 5, table.index[0] - 1))
    first_females = matched("`first_females`", first_females, [before])
    variance = _with_first_year("juvenile_variance", juvenile_variance, [years])
    covariance = _with_first_year(
        "spawner_covariance", spawner_covariance, [years, classes, classes]
    )
    table = table.reindex(range(table.index[0] - 1, table.index[-1] + 1))
    coords = {"year": table.index, "interval": table.index[:-1], "sex": SEXES, "class": CLASSES}

    with pm.Model(coords=coords | {"cohort": table.index[0] - np.arange(3, 0, -1)}) as model:
        alpha, beta = pm.Gamma("alpha", 4.68, 1 / 1068), pm.Beta("beta", 0.99, 997)
        phi2_before = pm.Beta("phi2_before", 1.55, 308, dims="cohort")
        phi2 = pm.Beta("phi2", 1.55, 308, dims="interval")
        phi3, phi4 = pm.Beta("phi3", 5.06, 5.06), pm.Beta("phi4", 5.80, 3.87)

        def offspring(females: Any) -> Any:
            return females * pm.Poisson.dist(alpha / (1 + beta * females))

        def to_age_2(juveniles: Any, survival: Any) -> dict[str, Any]:
            shares = np.concatenate([1 - _MATURE_AT_2, _MATURE_AT_2]) / 2
            fates = pm.Multinomial.dist(
                juveniles, pt.concatenate([survival * shares, [1 - survival]])
            )
            return {"ocean2": fates[:2], "spawners2": fates[2:4]}

        def to_age_3(ocean: Any) -> dict[str, Any]:
            chances = [phi3 * (1 - _MATURE_AT_3), phi3 * _MATURE_AT_3, (1 - phi3) * np.ones(2)]
            fates = pm.Multinomial.dist(ocean, pt.stack(chances, axis=1))
            return {"ocean3": fates[:, 0], "spawners3": fates[:, 1]}

        def initial() -> dict[str, Any]:
            known = first_females is not None
            females = (
                pt.as_tensor(first_females)
                if known
                else pm.DiscreteUniform.dist(200, 1600, shape=4)
            )
            juveniles = offspring(females)
            cohorts = [to_age_2(juveniles[i], phi2_before[i]) for i in range(3)]
            eldest = to_age_3(cohorts[0]["ocean2"])["ocean3"]
            young = {"juveniles": juveniles[3], **cohorts[2], **to_age_3(cohorts[1]["ocean2"])}
            return young | {"spawners4": pm.Binomial.dist(eldest, phi4)}

        def transition(n: Mapping[str, Any], phi2: Any) -> dict[str, Any]:
            return {
                "juveniles": offspring(_spawners(n)[::2].sum()),
                **to_age_2(n["juveniles"], phi2),
                **to_age_3(n["ocean2"]),
                "spawners4": pm.Binomial.dist(n["ocean3"], phi4),
            }

        by_sex = ["ocean2", "ocean3", "spawners2", "spawners3", "spawners4"]
        salmon = ps.Population(
            "salmon",
            initial,
            transition,
            inputs={"phi2": phi2},
            time="year",
            interval="interval",
            dims=dict.fromkeys(by_sex, "sex"),
        )
        salmon.observe(
            "juveniles",
            lambda n, variance: pm.Normal.dist(n["juveniles"], pt.sqrt(variance)),
            table["juveniles"],
            inputs={"variance": variance},
        )
        salmon.observe(
            "spawners",
            lambda n, covariance: pm.MvNormal.dist(_spawners(n), covariance),
            table[CLASSES],
            inputs={"covariance": covariance},
            dims="class",
        )
    return model


def _with_first_year(name: str, values: ArrayLike, dims: list[Dim]) -> np.ndarray:
    """The first year has no survey, so any valid row will do for it."""
    array = np.asarray(matched(f"`{name}`", values, dims, gaps=True), float)
    shape = tuple(map(len, dims))
    if array.shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, not {array.shape}.")
    return np.concatenate([[np.eye(6) if array.ndim > 1 else 1.0], array])


def chinook_salmon_steps(model: pm.Model, sweeps_per_draw: int = 10, *, joint: bool = True) -> Any:
    """The paper's MCMC scheme for a `chinook_salmon` model, for ``pm.sample(step=...)``.

    The ocean stages are integrated out by cohort, ``beta`` moves with ``alpha`` drawn from its
    conditional, and the survivals are drawn by adaptive rejection.

    Those steps creep along the ridge between the eggs laid and the share that survives. So each
    draw also gets one trajectory of `CountHMC`, which moves the counts and the rates together.
    ``joint=False`` leaves it out, as the paper does.
    """
    ocean = [model["salmon_ocean2"], model["salmon_ocean3"]]
    survivals = [model[name] for name in ("phi2_before", "phi2", "phi3", "phi4")]
    steps = [
        ps.DiscreteTMetropolis(integrate=ocean, model=model),
        ps.ContinuousTMetropolis([model["beta"]], integrate=[model["alpha"]], model=model),
        ps.ARSGibbs(survivals, integrate=ocean, model=model),
    ]
    once = [ps.CountHMC(updates_per_draw=1, model=model)] if joint else []
    return ps.in_turn(steps, sweeps_per_draw, once=once, model=model)


def simulate_chinook_salmon(
    n_years: int = 30,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    random_seed: _shared.Seed = None,
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Simulate surveys of years 1 to ``n_years``, from the paper's true values.

    Parameters
    ----------
    n_years : int, default 30
    parameters : dict, optional
        True values by name, in place of the paper's.
    random_seed : int or Generator, optional

    Returns
    -------
    estimates, juvenile_variance, spawner_covariance
        Ready for `chinook_salmon`.
    truth : dict
        The parameters and the stages, named as in the posterior.
    """
    rng = np.random.default_rng(random_seed)
    table = pd.DataFrame(
        np.nan, pd.RangeIndex(1, n_years + 1, name="year"), ["juveniles", *CLASSES]
    )
    errors = np.ones(n_years), np.tile(np.eye(6), (n_years, 1, 1))
    model = chinook_salmon(table, *errors, first_females=[300, 400, 350, 500])
    defaults: dict[str, Any] = {"alpha": 4000, "beta": 0.0015, "phi3": 0.6, "phi4": 0.7}
    defaults["phi2_before"], defaults["phi2"] = np.split(
        rng.uniform(0.001, 0.008, n_years + 3), [3]
    )
    truth = _shared.simulate(model, defaults, parameters, rng)[1]

    juveniles = truth["salmon_juveniles"][1:]
    spawners = np.concatenate([truth[f"salmon_spawners{age}"][1:] for age in (2, 3, 4)], axis=1)
    variance = np.maximum(juveniles, 1) * (1 - _TRAP_EFFICIENCY) / _TRAP_EFFICIENCY
    covariance = np.array(
        [(s.sum() * np.diag(s) - np.outer(s, s)) / 200 + 0.01 * np.outer(s, s) for s in spawners]
    ) + np.eye(6)
    table["juveniles"] = rng.normal(juveniles, np.sqrt(variance))
    table[CLASSES] = [
        rng.multivariate_normal(*pair) for pair in zip(spawners, covariance, strict=True)
    ]
    return table, variance, covariance, truth

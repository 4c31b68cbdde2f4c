"""Biomass models of a fished stock, seen through an index of abundance."""

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size

import pymc_popssm as ps
from pymc_popssm.dynamics.labels import Dim, is_default, matched, normal_form
from pymc_popssm.models import _shared

_FLOOR = 0.001  # of K

Priors = Mapping[str, Any] | None


def _by_year(catch: pd.Series, index: pd.Series) -> pd.DataFrame:
    """Both in one table of all their years. One that has no labels takes those of the other."""
    given = {"catch": catch, "index": index}
    if not all(isinstance(series, pd.Series) and len(series) for series in given.values()):
        raise ValueError("`catch` and `index` must be Series that are indexed by year.")
    for name, series in given.items():
        if not is_default(series.index):
            labels = [getattr(label, "year", label) for label in normal_form(series.index)]
            if not all(isinstance(v, numbers.Real) and v % 1 == 0 for v in labels):
                raise ValueError(f"`{name}` must have whole years or dates as its index.")
            given[name] = series.set_axis(pd.Index(labels, int, name="year"))
    labelled = [v.index for v in given.values() if not is_default(v.index)]
    known = np.concatenate(labelled or [catch.index, index.index])
    years = Dim("year", range(known.min(), known.max() + 1))
    for name, series in given.items():
        if labelled and is_default(series.index) and len(series) != len(years):
            raise ValueError(f"`{name}` has no years, so it needs {len(years)} rows.")
        series = series if labelled else series.rename_axis("year")
        given[name] = matched(f"`{name}`", series, [years], gaps=True)
    return pd.DataFrame(given, list(years.labels))


class _Stock:
    """What the three models share. They work in depletion, the biomass as a share of K."""

    def __init__(self, catch: pd.Series, index: pd.Series, priors: Priors) -> None:
        table = _shared.yearly_table("catch", _by_year(catch, index), ["catch", "index"])
        self._largest = _shared.complete("catch", table["catch"].iloc[:-1]).max()
        self._catches = table["catch"].dropna().to_numpy()  # the last year's may not be known
        self._index = table["index"]
        is_odd = (table["catch"] < 0) | (table["index"] <= 0)
        if is_odd.any():
            year = is_odd.idxmax()
            raise ValueError(f"In year {year} the catch is negative, or the index is not positive.")
        self._priors = dict(priors or {})

    @contextlib.contextmanager
    def model(self) -> Iterator[pm.Model]:
        years, size = self._index.index, 10 * (self._largest or 1)
        level = self._index.max() if self._index.notna().any() else size
        with pm.Model(coords={"year": years, "interval": years[:-1]}) as model:
            self.capacity = self.parameter("K", pm.LogNormal.dist(np.log(size), 1))
            self._log_q = self.parameter("log_q", pm.Normal.dist(np.log(level / size), 2))
            self._variances = [
                self.parameter(f"{kind}_variance", pm.InverseGamma.dist(2, 0.01))
                for kind in ("process", "index")
            ]
            yield model
        if self._priors:
            name = next(iter(self._priors))
            raise ValueError(f"`priors` has {name!r}, but the model has no such parameter.")

    def parameter(self, name: str, default: Any) -> Any:
        prior = change_dist_size(self._priors.pop(name, default), ())
        return pm.modelcontext(None).register_rv(prior, name)

    def noisy(self, median: Any) -> Any:
        return pm.LogNormal.dist(pt.log(pt.maximum(median, _FLOOR)), pt.sqrt(self._variances[0]))

    def finish(self, initial: Any, transition: Callable[..., Any], msy: Any) -> None:
        """``transition`` takes the catch as a share of K."""
        # The last year's catch moves no fitted year. Under its input's name, a forecast finds it.
        catches = pt.constant(self._catches, name="catch")
        stock = ps.Population(
            "stock",
            initial,
            lambda n, catch: transition(n, catch / self.capacity),
            inputs={"catch": catches[: len(self._index) - 1]},
            time="year",
            interval="interval",
        )
        pm.Deterministic("biomass", self.capacity * stock["depletion"], dims="year")
        pm.Deterministic("q", pt.exp(self._log_q))
        pm.Deterministic("msy", self.capacity * msy)

        def survey(n: Mapping[str, Any]) -> Any:
            median = self._log_q + pt.log(self.capacity * n["depletion"])
            return pm.LogNormal.dist(median, pt.sqrt(self._variances[1]))

        stock.observe("index", survey, self._index)


def schaefer(catch: pd.Series, index: pd.Series, *, priors: Priors = None) -> pm.Model:
    """The Schaefer surplus-production model, as Meyer and Millar (1999) fit it.

    Its parameters are ``K``, ``r``, ``log_q``, ``process_variance`` and ``index_variance``. It also
    has ``stock_depletion`` and ``biomass`` by year, ``q``, and the maximum sustainable yield
    ``msy``.

    Parameters
    ----------
    catch, index : Series
        By year. The index may have gaps, and the last year's catch may be unknown. A forecast
        takes the later catches, in the same unit, as ``inputs={"catch": ...}``.
    priors : dict, optional
        Distributions, such as ``pm.LogNormal.dist(5, 0.5)``, in place of the weak defaults.

    Examples
    --------
    >>> import pandas as pd
    >>> catch = pd.Series([20.0, 35.0, 30.0], [2001, 2002, 2003])
    >>> index, truth = ps.models.simulate_fishery(ps.models.schaefer, catch, {"K": 300, "r": 0.3})
    >>> model = ps.models.schaefer(catch, index)
    """
    stock = _Stock(catch, index, priors)
    with stock.model() as model:
        r = stock.parameter("r", pm.LogNormal.dist(np.log(0.4), 0.7))

        def transition(n: Mapping[str, Any], catch: Any) -> dict[str, Any]:
            size = n["depletion"]
            return {"depletion": stock.noisy(size + r * size * (1 - size) - catch)}

        stock.finish({"depletion": stock.noisy(1.0)}, transition, r / 4)
    return model


def ricker(catch: pd.Series, index: pd.Series, *, priors: Priors = None) -> pm.Model:
    """The Ricker model: what escapes the catch, E, grows to E exp(a - b E), where b = a / K.

    It has ``a`` in place of ``r``, and is otherwise as `schaefer`.
    """
    stock = _Stock(catch, index, priors)
    with stock.model() as model:
        a = stock.parameter("a", pm.LogNormal.dist(np.log(0.4), 0.7))

        def transition(n: Mapping[str, Any], catch: Any) -> dict[str, Any]:
            escaped = pt.maximum(n["depletion"] - catch, _FLOOR)
            return {"depletion": stock.noisy(escaped * pt.exp(a * (1 - escaped)))}

        # The best escapement is (1 - w) / a, where w + log w = 1 - a. Newton's method finds log w.
        log_w = -a / 2
        for _ in range(5):
            log_w -= (pt.exp(log_w) + log_w - 1 + a) / (pt.exp(log_w) + 1)
        msy = -pt.expm1(log_w) / a * pt.expm1(-log_w)
        stock.finish({"depletion": stock.noisy(1.0)}, transition, msy)
    return model


def deriso_schnute(
    catch: pd.Series,
    index: pd.Series,
    *,
    mortality: float,
    rho: float,
    weight_ratio: float,
    priors: Priors = None,
) -> pm.Model:
    """The Deriso-Schnute delay-difference model, with constant recruitment ``R``.

    It has ``recruitment``, which is R / K, in place of ``r``, and is otherwise as `schaefer`.

    Parameters
    ----------
    catch, index, priors
        As for `schaefer`.
    mortality : float
        The instantaneous natural mortality, M.
    rho : float
        Ford's growth coefficient, from 0 to 1.
    weight_ratio : float
        A recruit's weight a year before it recruits, over its weight when it does: w, from 0 to 1.
    """
    if not (0 < mortality < np.inf and 0 <= rho <= 1 and 0 <= weight_ratio <= 1):
        raise ValueError("`mortality` must be positive, and `rho` and `weight_ratio` in [0, 1].")
    stock, natural = _Stock(catch, index, priors), np.exp(-mortality)

    def steady(survival: Any) -> Any:
        """The biomass for each unit of recruitment, if survival stays the same."""
        return (1 - rho * weight_ratio * survival) / ((1 - survival) * (1 - rho * survival))

    with stock.model() as model:
        recruits = stock.parameter("recruitment", pm.LogNormal.dist(-np.log(steady(natural)), 0.5))
        pm.Deterministic("R", recruits * stock.capacity)

        def transition(n: Mapping[str, Any], catch: Any) -> dict[str, Any]:
            survivors = natural * pt.maximum(n["depletion"] - catch, _FLOOR)
            survival = survivors / n["depletion"]
            median = (1 + rho) * survivors - rho * survival * n["survivors"]
            median += recruits * (1 - rho * weight_ratio * survival)
            return {"depletion": stock.noisy(median), "survivors": survivors}

        harvest = np.linspace(0, 1, 1001)
        msy = recruits * np.max(harvest * steady(natural * (1 - harvest)))
        stock.finish(
            lambda: transition({"depletion": 1.0, "survivors": natural}, 0.0), transition, msy
        )
    return model


def simulate_fishery(
    build: Callable[..., pm.Model],
    catch: pd.Series,
    parameters: Mapping[str, ArrayLike],
    *,
    random_seed: _shared.Seed = None,
    **options: Any,
) -> tuple[pd.Series, dict[str, np.ndarray]]:
    """Simulate an index from `schaefer`, `ricker` or `deriso_schnute`, under known catches.

    Parameters
    ----------
    build : callable
        One of those three.
    catch : Series
    parameters : dict
        True values of ``K`` and the model's own parameter. By default ``log_q`` is zero, the
        process variance 0.0025 and the index variance 0.01.
    random_seed : int or Generator, optional
    **options
        Passed to ``build``.

    Returns
    -------
    index : Series
    truth : dict
        The parameters and the biomass, named as in the posterior.
    """
    model = build(catch, catch * np.nan, **options)
    given = {"log_q": 0.0, "process_variance": 0.0025, "index_variance": 0.01, **parameters}
    for rv in model.free_RVs:
        if rv.name not in given and not rv.name.startswith("stock_"):
            raise ValueError(f"`parameters` needs a value for {rv.name!r}.")
    data, truth = _shared.simulate(model, given, parameters, random_seed)
    years = pd.Index(model.coords["year"], name=catch.index.name)
    return pd.Series(data["index"], years, name="index"), truth

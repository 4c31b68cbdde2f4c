"""Biomass models of a fished stock, seen through indices of abundance."""

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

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
#: The Fox model is the limit at a shape of one. This far from it, the formulas agree to 8 digits.
_NEAR_FOX = 1e-8

Priors = Mapping[str, Any] | None
Indices: TypeAlias = pd.Series | pd.DataFrame
Errors: TypeAlias = pd.Series | pd.DataFrame | float | None


def _with_years(name: str, data: Any) -> Any:
    """A Series or a table with whole years as its labels, if it has labels."""
    if is_default(data.index):
        return data
    labels = [getattr(label, "year", label) for label in normal_form(data.index)]
    if not all(isinstance(v, numbers.Real) and v % 1 == 0 for v in labels):
        raise ValueError(f"`{name}` must have whole years or dates as its index.")
    return data.set_axis(pd.Index(labels, int, name="year"))


def _by_year(catch: pd.Series, index: Indices) -> tuple[pd.Series, pd.DataFrame]:
    """Both for all their years. One that has no labels takes those of the other."""
    are_pandas = isinstance(catch, pd.Series) and isinstance(index, pd.Series | pd.DataFrame)
    if not are_pandas or catch.empty or index.empty:
        raise ValueError(
            "`catch` and `index` must be Series that are indexed by year. For several indices, "
            "give a DataFrame with a column for each."
        )
    tables = {"catch": catch.to_frame("catch"), "index": index}
    if isinstance(index, pd.Series):
        tables["index"] = index.to_frame("index")
    elif index.columns.has_duplicates or index.columns.nlevels > 1:
        raise ValueError("Each column of `index` needs a name of its own.")
    tables = {name: _with_years(name, table) for name, table in tables.items()}
    labelled = [v.index for v in tables.values() if not is_default(v.index)]
    known = np.concatenate(labelled or [catch.index, index.index])
    years = Dim("year", range(known.min(), known.max() + 1))
    for name, table in tables.items():
        if labelled and is_default(table.index) and len(table) != len(years):
            raise ValueError(f"`{name}` has no years, so it needs {len(years)} rows.")
        table = table if labelled else table.rename_axis("year")
        columns = {c: matched(f"`{name}`", table[c], [years], gaps=True) for c in table}
        tables[name] = _shared.as_numbers(name, pd.DataFrame(columns, list(years.labels)))
    return _shared.yearly_table("catch", tables["catch"], ["catch"])["catch"], tables["index"]


def _known_errors(se: Errors, index: pd.DataFrame, dims: list[Dim]) -> Any:
    """One number, or an array like the data. An index that has none gets zeros."""
    if isinstance(se, pd.Series | pd.DataFrame):
        if se.ndim > len(dims):
            raise ValueError("`index` is one Series, so `se` cannot be a table.")
        is_by_year = se.ndim == len(dims)
        se = _with_years("se", se) if is_by_year else se
        values = matched("`se`", se, dims if is_by_year else dims[1:], gaps=True)
        values = np.broadcast_to(values.reshape(-1, index.shape[1]), index.shape)
        table = _shared.as_numbers("se", pd.DataFrame(values, index.index, index.columns))
        lacking = (table.isna() & index.notna() & table.notna().any()).stack()
        if lacking.any():
            year, name = lacking.idxmax()
            raise ValueError(
                f"`se` has no value for {name!r} in year {year}, which was surveyed. Fill it in, "
                "as with `se.fillna(0.2)`."
            )
        se = table.fillna(0.0).to_numpy().reshape([len(dim) for dim in dims])
    elif not isinstance(se, numbers.Real):
        raise ValueError("`se` must be a number, or be labelled as `index` is.")
    errors = np.asarray(se, float)
    if not np.all((errors >= 0) & (errors < np.inf)):
        raise ValueError("`se` must be finite and not negative.")
    return errors if errors.ndim else float(errors)


class _Stock:
    """What the models share. They work in depletion, the biomass as a share of K."""

    def __init__(self, catch: pd.Series, index: Indices, se: Errors, priors: Priors) -> None:
        catch, table = _by_year(catch, index)
        self._largest = _shared.complete("catch", catch.iloc[:-1]).max()
        self._catches = catch.to_numpy(float)  # the last year's may be NaN
        is_odd = (catch < 0) | (table <= 0).any(axis=1)
        if is_odd.any():
            year = is_odd.idxmax()
            raise ValueError(f"In year {year} the catch is negative, or the index is not positive.")
        self._years = table.index
        #: The dim of the indices, if they came as a table.
        self._series = [Dim("series", list(table))] if index.ndim == 2 else []
        self._index = table if self._series else table["index"]
        dims = [Dim("year", list(self._years)), *self._series]
        self._se = None if se is None else _known_errors(se, table, dims)
        self._priors = dict(priors or {})

    @contextlib.contextmanager
    def model(self) -> Iterator[pm.Model]:
        size = 10 * (self._largest or 1)
        level = np.nan_to_num(self._index.max(), nan=size)
        coords = {"year": self._years, "interval": self._years[:-1]}
        with pm.Model(coords=coords | {dim.name: dim.labels for dim in self._series}) as model:
            self.capacity = self.parameter("K", pm.LogNormal.dist(np.log(size), 1))
            log_q = pm.Normal.dist(np.log(level / size), 2)
            self._log_q = self.parameter("log_q", log_q, self._series)
            self._variances = [
                self.parameter(f"{kind}_variance", pm.InverseGamma.dist(2, 0.01), dims)
                for kind, dims in (("process", []), ("index", self._series))
            ]
            self.start = self.parameter("initial_depletion", 1.0)
            yield model
        if self._priors:
            name = next(iter(self._priors))
            raise ValueError(f"`priors` has {name!r}, but the model has no such parameter.")

    def parameter(self, name: str, default: Any, dims: Sequence[Dim] = ()) -> Any:
        """A variable with the user's prior or the default one; or a number, if that is one."""
        prior = self._priors.pop(name, default)
        if isinstance(prior, numbers.Real):
            prior = float(prior)
            is_allowed = prior > 0 or name == "log_q" or (prior == 0 and "variance" in name)
            if not (is_allowed and np.isfinite(prior)):
                raise ValueError(f"{name!r} cannot be fixed at {prior}.")
            return pt.constant(np.full([len(dim) for dim in dims], prior, float))
        if not isinstance(prior, pt.TensorVariable):
            raise ValueError(f"The prior of {name!r} must be a number, or be made with `.dist`.")
        prior = change_dist_size(prior, [len(dim) for dim in dims])
        return pm.modelcontext(None).register_rv(prior, name, dims=[d.name for d in dims] or None)

    def noisy(self, median: Any) -> Any:
        return pm.LogNormal.dist(pt.log(pt.maximum(median, _FLOOR)), pt.sqrt(self._variances[0]))

    def finish(self, initial: Any, transition: Callable[..., Any], best: Any, rate: Any) -> None:
        """``transition`` takes the catch as a share of K. The largest yield is sustained at the
        depletion ``best``, by this harvest rate."""
        # The last year's catch moves no fitted year. Under its input's name, a forecast finds it.
        catches = pt.constant(self._catches, name="catch")
        stock = ps.Population(
            "stock",
            initial,
            lambda n, catch: transition(n, catch / self.capacity),
            inputs={"catch": catches[:-1]},
            time="year",
            interval="interval",
        )
        series = [dim.name for dim in self._series] or None
        biomass = pm.Deterministic("biomass", self.capacity * stock["depletion"], dims="year")
        pm.Deterministic("q", pt.exp(self._log_q), dims=series)
        b_msy = pm.Deterministic("b_msy", self.capacity * best)
        pm.Deterministic("msy", b_msy * pm.Deterministic("f_msy", rate))
        pm.Deterministic("b_bmsy", stock["depletion"] / best, dims="year")
        pm.Deterministic("f_fmsy", catches / biomass / rate, dims="year")

        def survey(n: Mapping[str, Any], se: Any = self._se) -> Any:
            median = self._log_q + pt.log(self.capacity * n["depletion"])
            variance = self._variances[1] if se is None else self._variances[1] + se**2
            return pm.LogNormal.dist(median, pt.sqrt(variance))

        inputs = {"se": self._se} if isinstance(self._se, np.ndarray) else {}
        stock.observe("index", survey, self._index, inputs=inputs, dims=series)


def schaefer(
    catch: pd.Series, index: Indices, *, se: Errors = None, priors: Priors = None
) -> pm.Model:
    """The Schaefer surplus-production model, as Meyer and Millar (1999) fit it.

    Its parameters are ``K``, ``r``, ``log_q``, ``process_variance`` and ``index_variance``. It also
    has ``stock_depletion`` and ``biomass`` by year, ``q``, and the maximum sustainable yield
    ``msy``. That is the harvest rate ``f_msy`` of the biomass ``b_msy``, and ``b_bmsy`` and
    ``f_fmsy`` are each year's biomass and harvest rate over those.

    Parameters
    ----------
    catch : Series
        By year; the last year's may be unknown. A forecast takes the later catches, in the same
        unit, as ``inputs={"catch": ...}``.
    index : Series or DataFrame
        By year, with NaN or no row where there was no survey. Each column of a table is an index
        with its own ``log_q`` and ``index_variance``, along the dim ``series``.
    se : float, Series or DataFrame, optional
        Known standard errors of the index's logarithm, whose squares add to ``index_variance``.
        They are labelled as ``index`` is, or by its columns alone. A column left out has none.
    priors : dict, optional
        Distributions, such as ``pm.LogNormal.dist(5, 0.5)``, in place of the weak defaults; or
        numbers, which fix their parameters. ``initial_depletion``, the median of the first year's
        depletion, is by default fixed at one.

    Examples
    --------
    >>> import pandas as pd
    >>> catch = pd.Series([20.0, 35.0, 30.0], [2001, 2002, 2003])
    >>> index, truth = ps.models.simulate_fishery(ps.models.schaefer, catch, {"K": 300, "r": 0.3})
    >>> model = ps.models.schaefer(catch, index)
    """
    stock = _Stock(catch, index, se, priors)
    with stock.model() as model:
        r = stock.parameter("r", pm.LogNormal.dist(np.log(0.4), 0.7))

        def transition(n: Mapping[str, Any], catch: Any) -> dict[str, Any]:
            size = n["depletion"]
            return {"depletion": stock.noisy(size + r * size * (1 - size) - catch)}

        stock.finish({"depletion": stock.noisy(stock.start)}, transition, 0.5, r / 2)
    return model


def pella_tomlinson(
    catch: pd.Series,
    index: Indices,
    *,
    shape: float | None = None,
    se: Errors = None,
    priors: Priors = None,
) -> pm.Model:
    """The surplus-production model of Pella and Tomlinson (1969), whose curve may lean either way.

    A biomass X grows by ``r X (1 - (X / K) ** (m - 1)) / (m - 1)``. It is otherwise as `schaefer`.

    Parameters
    ----------
    catch, index, se, priors
        As for `schaefer`.
    shape : float, optional
        m. The yield is largest at 0.5 K for 2, which is Schaefer's model, at 0.4 K for 1.188, and
        at 0.37 K for 1, which is Fox's. By default it is estimated, as the parameter ``shape``.

    Examples
    --------
    >>> import pandas as pd
    >>> catch = pd.Series([20.0, 35.0, 30.0], [2001, 2002, 2003])
    >>> trawl, longline = pd.Series({2001: 1.2, 2002: 1.1}), pd.Series({2002: 40, 2003: 33})
    >>> indices = pd.DataFrame({"trawl": trawl, "longline": longline})
    >>> model = ps.models.pella_tomlinson(catch, indices, shape=1.188, se=0.1)
    >>> model.coords["series"]
    ('trawl', 'longline')
    """
    if shape is not None and "shape" in (priors or {}):
        raise ValueError("`shape` is fixed, so it cannot also be in `priors`.")
    stock = _Stock(catch, index, se, priors)
    with stock.model() as model:
        r = stock.parameter("r", pm.LogNormal.dist(np.log(0.4), 0.7))
        m = stock.parameter("shape", pm.LogNormal.dist(np.log(2), 0.5) if shape is None else shape)
        power = m - 1 + _NEAR_FOX * pt.eq(m, 1).astype("float64")

        def transition(n: Mapping[str, Any], catch: Any) -> dict[str, Any]:
            size = n["depletion"]
            surplus = -r * size * pt.expm1(power * pt.log(size)) / power
            return {"depletion": stock.noisy(size + surplus - catch)}

        best = pt.exp(-pt.log1p(power) / power)
        stock.finish({"depletion": stock.noisy(stock.start)}, transition, best, r / m)
    return model


def ricker(
    catch: pd.Series, index: Indices, *, se: Errors = None, priors: Priors = None
) -> pm.Model:
    """The Ricker model: what escapes the catch, E, grows to E exp(a - b E), where b = a / K.

    It has ``a`` in place of ``r``, and is otherwise as `schaefer`.
    """
    stock = _Stock(catch, index, se, priors)
    with stock.model() as model:
        a = stock.parameter("a", pm.LogNormal.dist(np.log(0.4), 0.7))

        def transition(n: Mapping[str, Any], catch: Any) -> dict[str, Any]:
            escaped = pt.maximum(n["depletion"] - catch, _FLOOR)
            return {"depletion": stock.noisy(escaped * pt.exp(a * (1 - escaped)))}

        # The best escapement is (1 - w) / a, where w + log w = 1 - a. Newton's method finds log w.
        log_w = -a / 2
        for _ in range(5):
            log_w -= (pt.exp(log_w) + log_w - 1 + a) / (pt.exp(log_w) + 1)
        best, rate = pt.expm1(-log_w) / a, -pt.expm1(log_w)  # that escapement grows by 1 / w
        stock.finish({"depletion": stock.noisy(stock.start)}, transition, best, rate)
    return model


def deriso_schnute(
    catch: pd.Series,
    index: Indices,
    *,
    mortality: float,
    rho: float,
    weight_ratio: float,
    se: Errors = None,
    priors: Priors = None,
) -> pm.Model:
    """The Deriso-Schnute delay-difference model, with constant recruitment ``R``.

    It has ``recruitment``, which is R / K, in place of ``r``, and is otherwise as `schaefer`.

    Parameters
    ----------
    catch, index, se, priors
        As for `schaefer`. ``initial_depletion`` is that of the year before the first.
    mortality : float
        The instantaneous natural mortality, M.
    rho : float
        Ford's growth coefficient, from 0 to 1.
    weight_ratio : float
        A recruit's weight a year before it recruits, over its weight when it does: w, from 0 to 1.
    """
    if not (0 < mortality < np.inf and 0 <= rho <= 1 and 0 <= weight_ratio <= 1):
        raise ValueError("`mortality` must be positive, and `rho` and `weight_ratio` in [0, 1].")
    stock, natural = _Stock(catch, index, se, priors), np.exp(-mortality)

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

        rates = np.linspace(0, 1, 1001)
        rate = rates[np.argmax(rates * steady(natural * (1 - rates)))]
        before = {"depletion": stock.start, "survivors": natural * stock.start}
        best = recruits * steady(natural * (1 - rate))
        stock.finish(lambda: transition(before, 0.0), transition, best, pt.constant(rate))
    return model


def simulate_fishery(
    build: Callable[..., pm.Model],
    catch: pd.Series,
    parameters: Mapping[str, ArrayLike],
    *,
    random_seed: _shared.Seed = None,
    **options: Any,
) -> tuple[Indices, dict[str, np.ndarray]]:
    """Simulate indices from one of the fishery models, under known catches.

    Parameters
    ----------
    build : callable
        `schaefer`, `pella_tomlinson`, `ricker` or `deriso_schnute`.
    catch : Series
    parameters : dict
        True values of ``K`` and the model's own parameter. By default ``log_q`` is zero, the
        process variance 0.0025 and the index variance 0.01. For several indices, give ``log_q`` as
        a Series by their names.
    random_seed : int or Generator, optional
    **options
        Passed to ``build``.

    Returns
    -------
    index : Series or DataFrame
    truth : dict
        The parameters and the biomass, named as in the posterior.
    """
    log_q, blank = parameters.get("log_q"), catch * np.nan
    if isinstance(log_q, pd.Series):
        blank, series = pd.DataFrame(np.nan, catch.index, log_q.index), Dim("series", log_q.index)
        parameters = {k: matched(repr(k), v, [series]) for k, v in parameters.items()}
    model = build(catch, blank, **options)
    defaults = {"log_q": 0.0, "process_variance": 0.0025, "index_variance": 0.01}
    given = {k: v for k, v in defaults.items() if k in model.named_vars} | dict(parameters)
    for rv in model.free_RVs:
        if rv.name not in given and not rv.name.startswith("stock_"):
            raise ValueError(f"`parameters` needs a value for {rv.name!r}.")
    data, truth = _shared.simulate(model, given, parameters, random_seed)
    years = pd.Index(model.coords["year"], name=catch.index.name)
    if blank.ndim == 2:
        return pd.DataFrame(data["index"], years, blank.columns), truth
    return pd.Series(data["index"], years, name="index"), truth

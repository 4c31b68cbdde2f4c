import concurrent.futures
import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.stats as st

import pymc_popssm as ps

YEARS = pd.RangeIndex(2010, 2018, name="year")
CATCH = pd.Series([1.0, 0, 2, 1, 0, 6, 3, 9], YEARS)
EFFORT = pd.Series([1.0, 1, 2, 1, 1, 2, 1, 3], YEARS)
INDEX = pd.Series([20.3, 21.0, 44.1, np.nan, 24.0, 55.0, 22.4, 66.0], YEARS)
OPTIONS = {"chains": 2, "draws": 2000, "tune": 300, "random_seed": 1, "progressbar": False}


def stock(last, blank=False, scaled=False):
    """Linear and Gaussian. With ``blank`` its years go on, with no data."""
    years = YEARS if blank else YEARS[: last - 2009]
    catch = CATCH[years[:-1]] / (CATCH[years].max() if scaled else 1)
    with pm.Model(coords={"year": years}) as model:
        gain = pm.Normal("gain", 2, 1)
        fish = ps.Population(
            "fish",
            {"x": pm.Normal.dist(20, 2)},
            lambda n, change: {"x": pm.Normal.dist(n["x"] + change, 0.5)},
            inputs={"change": gain - catch.to_numpy()},
            time="year",
        )
        fish.observe(
            "index",
            lambda n, effort: pm.Normal.dist(effort * n["x"], 1),
            INDEX.loc[:last],
            inputs={"effort": EFFORT[years]},
        )
    return model


def exact(last):
    """The mean and the sd of each year's state, given the index so far."""
    t = np.arange(8)
    mean = 20 + 2 * t - np.r_[0, CATCH.cumsum()[:-1]]
    cov = 4 + np.outer(t, t) + 0.25 * np.minimum.outer(t, t)
    seen = INDEX.notna().to_numpy() & (last >= YEARS)
    design = np.diag(EFFORT)[seen]
    gain = cov @ design.T @ np.linalg.inv(design @ cov @ design.T + np.eye(seen.sum()))
    mean = mean + gain @ (INDEX.to_numpy()[seen] - design @ mean)
    return pd.Series(mean, YEARS), pd.Series(np.diag(cov - gain @ design @ cov) ** 0.5, YEARS)


@pytest.mark.long
@pytest.mark.parametrize(("blank", "cores"), [(False, 2), (True, 1)])
def test_a_linear_model_matches_gaussian_algebra(blank, cores):
    build, peels = functools.partial(stock, blank=blank), [2013, 2016]
    names = ["fish_x", "gain"]
    retro = ps.retrospective(
        build, [2017, *peels], var_names=names, horizon=2, level=0.8, cores=cores, **OPTIONS
    )
    assert list(retro.fits) == [*peels, 2017]
    # In sds, for a quantile of at least 1,000 effective draws: four of its Monte Carlo errors.
    error, final = 4 * 1.7 / np.sqrt(1000), exact(2017)[0]
    for year in peels:
        mean, sd = (each[year] for each in exact(year))
        found = retro.differences.loc[year, "fish_x"]
        assert found == pytest.approx(mean / final[year] - 1, abs=error * sd / final[year])
    assert retro.mohn_rho.to_dict() == pytest.approx(retro.differences.mean().to_dict())

    table = retro.hindcasts
    rows = [[2013, 2014, 1, 44.1], [2013, 2015, 2, 44.1], [2016, 2017, 1, 22.4]]
    assert table[["last_year", "year", "horizon", "naive"]].to_numpy().tolist() == rows
    for row in table.itertuples():
        mean, sd = (EFFORT[row.year] * each[row.year] for each in exact(row.last_year))
        expected = st.norm.ppf([0.1, 0.5, 0.9], mean, np.hypot(sd, 1))
        found = [row.lower, row.predicted, row.upper]
        assert found == pytest.approx(expected, abs=error * np.hypot(sd, 1))
        assert row.observed == INDEX[row.year]
    errors = [abs(table["observed"] - table[by]).sum() for by in ("predicted", "naive")]
    covered = np.mean((table["lower"] < table["observed"]) & (table["observed"] < table["upper"]))
    assert retro.skill.loc["index"].tolist() == pytest.approx([3, errors[0] / errors[1], covered])
    titles = [ax.get_title() for ax in retro.plot()]
    assert titles[0] == f"Mohn's rho {retro.mohn_rho['fish_x']:.2f}"
    assert titles[2].startswith("index: MASE")
    assert "2 peels" in repr(retro)


@pytest.mark.long
def test_year_effects_are_drawn_but_the_weather_and_the_visits_are_real():
    rain = np.array([0.1, -0.2, 0.0, 0.2, 2.0])
    visits = pd.DataFrame(
        [(year, site) for year in range(6) for site in "ba"] + [(5, "b")], columns=["year", "site"]
    )
    visits["area"] = np.where(visits["year"] == 5, 10.0, 1.0)
    level = np.r_[0, rain.cumsum()][visits["year"]] + (visits["site"] == "b")
    visits["seen"] = visits["area"] * np.exp(level)

    def build(last):
        rows = visits[visits["year"] <= last]
        with pm.Model(
            coords={"year": range(last + 1), "interval": range(last), "site": ["a", "b"]}
        ) as model:
            weather = pm.Data("rain", rain[:last], dims="interval")
            plants = ps.Population(
                "plants",
                {"x": pm.Normal.dist(0, 2)},
                lambda n, r: {"x": n["x"] + r},
                inputs={"r": weather + pm.Normal("luck", 0, 0.05, dims="interval")},
                time="year",
                interval="interval",
                dims="site",
            )
            plants.observe(
                "seen",
                lambda n, area: pm.LogNormal.dist(n["x"] + pm.math.log(area), 0.1),
                rows["seen"],
                inputs={"area": rows["area"]},
                at=rows[["year", "site"]],
            )
        return model

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        retro = ps.retrospective(build, [4, 5], executor=threads, **OPTIONS)
    table = retro.hindcasts.set_index("cell")
    expected = {"site a": 10 * np.exp(2.1), "site b": 10 * np.exp(3.1)}
    assert table["observed"].to_dict() == pytest.approx(expected)
    assert table["predicted"].to_dict() == pytest.approx(expected, rel=0.03)  # the sd is 13%
    assert list(retro.mohn_rho.index) == ["plants_x", "plants_x[a]", "plants_x[b]"]
    assert retro.skill.loc["seen", "mase"] < 0.03 / 4.3


@pytest.mark.long
def test_an_input_that_each_model_scales_differently_gives_no_hindcast():
    build = functools.partial(stock, scaled=True)
    with pytest.warns(
        UserWarning, match="Up to 2016: There is no hindcast: the early years of 'ch"
    ):
        retro = ps.retrospective(build, [2016, 2017], cores=1, **OPTIONS)
    assert retro.skill.empty
    assert np.isfinite(retro.mohn_rho["fish_x"])


def rising(name, last, **options):
    """It gains one a year, from ten in 2000. Its years are the dim of its name."""
    years = np.array(pm.modelcontext(None).coords[name])
    population = ps.Population(
        name,
        {"x": pm.Normal.dist(10, 2)},
        lambda n, gain: {"x": pm.Normal.dist(n["x"] + gain, 0.1)},
        inputs={"gain": np.ones(len(years) - 1)},
        time=name,
        **options,
    )
    data = np.where(years <= last, years - 1990, np.nan)
    data = np.tile(data[:, None], population["x"].type.shape[1]) if "dims" in options else data
    population.observe(f"{name}_index", lambda n: pm.Normal.dist(n["x"], 0.1), data)
    return population, data


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*Data in plain contains missing")
@pytest.mark.parametrize("blank", [False, True])
def test_each_population_and_interval_ends_in_its_own_year(blank):
    def build(last):
        end = 2008 if blank else last
        coords = {"old": range(2000, 2004), "new": range(2002, end + 1), "step": range(2002, end)}
        with pm.Model(coords=coords) as model:
            rising("old", last)
            new, data = rising("new", last, interval="step")
            pm.Deterministic("start", new["x"][:-1] + last - 2008, dims="step")
            pm.Normal("plain", new["x"], observed=np.r_[np.nan, data[1:]], dims="new")
        return model

    with pytest.warns(UserWarning, match="no hindcast of 'plain': PyMC imputes"):
        retro = ps.retrospective(build, [2006, 2008], var_names="start", cores=1, **OPTIONS)
    # The last interval starts at 15, which the peel lowers by two. The sd is under 0.1.
    assert retro.mohn_rho["start"] == pytest.approx(-2 / 15, abs=0.002)
    [row] = retro.hindcasts.itertuples()
    assert (row.stream, row.year, row.observed, row.naive) == ("new_index", 2007, 17, 16)
    assert row.predicted == pytest.approx(17, abs=0.05)


@pytest.mark.long
def test_a_total_leaves_out_the_sites_that_a_peel_lacks():
    def build(last):
        coords = {"site": list("abcd" if last > 2004 else "ab"), "all": range(2000, last + 1)}
        with pm.Model(coords=coords) as model:
            pm.Deterministic("first", rising("all", last, dims="site")[0]["x"][0], dims="site")
        return model

    names = ["all_x", "first"]
    with pytest.warns(UserWarning, match="other columns"):
        retro = ps.retrospective(build, [2004, 2005], var_names=names, **OPTIONS)
    expected = {name + site: 0 for name in names for site in ("", "[a]", "[b]")}
    assert retro.mohn_rho.to_dict() == pytest.approx(expected, abs=0.002)


@pytest.mark.long
def test_bad_arguments_are_refused_before_any_fit():
    with pytest.raises(ValueError, match="some earlier ones"):
        ps.retrospective(stock, [2017])
    with pytest.raises(ValueError, match="`var_names` must list some of"):
        ps.retrospective(stock, [2016, 2017], var_names=["biomass"])
    with pytest.raises(TypeError, match="must return a PyMC model"):
        ps.retrospective(lambda last: None, [2016, 2017])
    with pytest.raises(TypeError, match="a model cannot be given"):
        ps.retrospective(pm.Model(), [2016, 2017])
    with pm.Model(), pytest.raises(TypeError, match="outside any"):
        ps.retrospective(stock, [2016, 2017])
    with pytest.raises(ValueError, match="none is labelled 6"):
        ps.retrospective(lambda last: stock(2010 + last, blank=True), [6, 7])
    with pytest.raises(ValueError, match="same data"):
        ps.retrospective(lambda last: stock(2017), [2016, 2017])

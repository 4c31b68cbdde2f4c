import io
import itertools
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.compile.program import Workspace
from pymc_popssm.samplers.automatic.chooser import steps_for
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import sample, years
from tests.spatial_studies import as_captures, chance, grid, hazards, simulate, trapping

DETECTORS = ["multi", "proximity", "count"]
TRAPS, MASK = grid([0.0, 1.3], [0.0, 1.1, 9.0]), grid(np.arange(-3.0, 5), np.arange(-3.0, 12))
#: The mask's own cells are the points of the sum, and are all the habitat.
AS_IT_IS = {"traps": TRAPS, "mask": MASK, "spacing": 1, "buffer": np.inf}
EFFORT = np.array([[1, 0, 2], [0.5, 1, 1], [1, 1, 1], [0, 0, 3], [1, 2, 0], [1, 1, 1]])
SLOPE = np.exp(0.2 * MASK["x"].to_numpy())


def tiny(detector, seed=1):
    rng = np.random.default_rng(seed)
    hazard = hazards(MASK.sample(70, replace=True, random_state=rng), TRAPS, 0.4, 1.0, EFFORT)
    return simulate(rng, hazard, detector)


def terms(model, name="y", value=None):
    rv = model[name]
    return Evaluator()(pm.logp(rv, model.rvs_to_values[rv] if value is None else value))


def by_unseen_animals(counts, hazard, weights, prior, detector):
    """The chance of the histories in their order, summed over N and over every centre."""
    shares, n = weights / weights.sum(), len(counts)
    never, size = shares @ chance(0 * counts[0], hazard, detector), np.arange(n, n + 2000)
    unseen = prior.pmf(size) * special.comb(size, n) * never ** (size - n)
    return np.log([shares @ chance(y, hazard, detector) for y in counts]).sum() + np.log(
        unseen.sum()
    )


@pytest.mark.parametrize("detection", ["halfnormal", "exponential"])
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.long
def test_the_likelihood_is_the_sum_over_centres_and_unseen_animals(detector, detection):
    counts, g0 = tiny(detector), np.linspace(0.1, 0.95, 18).reshape(6, 3)
    design = AS_IT_IS | {"effort": EFFORT, "detector": detector, "detection": detection}
    with pm.Model() as model:
        ps.SpatialRecapture(
            "y", 0.5 * SLOPE, g0, [1, 0.8, 1], observed=as_captures(counts), **design
        )
    hazard = hazards(MASK, TRAPS, g0, np.array([1, 0.8, 1]), EFFORT, detection)
    expected = by_unseen_animals(counts, hazard, SLOPE, stats.poisson(0.5 * SLOPE.sum()), detector)
    assert terms(model).sum() + terms(model, "y_caught").sum() == pytest.approx(expected, abs=1e-5)
    value = pytensor.shared(model["y"].owner.op.data)  # not known to be the data
    np.testing.assert_allclose(terms(model, value=value), terms(model), atol=1e-9)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.long
def test_sessions_have_their_own_effort_rates_numbers_and_losses(detector):
    counts, g0, sigma = [tiny(detector), tiny(detector, 2)[:, :, :2]], [0.3, 0.5], [1.2, 0.9]
    counts[1], efforts = counts[1][counts[1].any(axis=(1, 2))], [EFFORT, EFFORT[:, :2]]
    lost = counts[0][:, :, 0].any(axis=1).argmax()
    counts[0][lost, :, 1:] = 0
    tables = [as_captures(y).assign(session=s) for y, s in zip(counts, "ab", strict=True)]
    captures = pd.concat(tables, ignore_index=True)
    captures["lost"] = (captures["animal"] == lost) & (captures["session"] == "a")
    with pm.Model() as model:
        ps.SpatialRecapture(
            "y",
            pm.NegativeBinomial.dist(n=[5, 9], p=0.1),
            pd.Series(g0[::-1], ["b", "a"]),
            sigma,
            observed=captures,
            habitat=SLOPE,
            effort={"b": efforts[1], "a": efforts[0]},
            detector=detector,
            **AS_IT_IS,
        )
    each = [hazards(MASK, TRAPS, *v) for v in zip(g0, sigma, efforts, strict=True)]
    priors = stats.nbinom(5, 0.1), stats.nbinom(9, 0.1)
    expected = sum(map(by_unseen_animals, counts, each, [SLOPE] * 2, priors, [detector] * 2))
    whole, cut = (SLOPE @ chance(counts[0][lost], each[0] * v, detector) for v in (1, [1, 0, 0]))
    found = terms(model).sum() + terms(model, "y_caught").sum()
    assert found == pytest.approx(expected + np.log(cut / whole), abs=1e-5)


@pytest.mark.parametrize(
    ("detector", "detection", "g0_shape"),
    [
        ("multi", "halfnormal", ()),
        ("proximity", "exponential", (6,)),
        ("count", "halfnormal", (3,)),
    ],
)
@pytest.mark.long
def test_the_compiled_gradient_is_the_slope_of_the_sum(detector, detection, g0_shape):
    counts = tiny(detector)
    design = AS_IT_IS | {"effort": EFFORT, "detector": detector, "detection": detection}
    with pm.Model() as model:
        level, slope, sigma = pm.Flat("level"), pm.Flat("slope"), pm.math.exp(pm.Flat("sigma"))
        g0 = pm.math.sigmoid(pm.Flat("g0", shape=g0_shape))
        density = pm.math.exp(level + slope * MASK["x"].to_numpy())
        ps.SpatialRecapture("y", density, g0, sigma, observed=as_captures(counts), **design)

    def exact(x):
        g0, density = special.expit(x[3:]), np.exp(x[0] + x[1] * MASK["x"].to_numpy())
        g0 = g0[:, None] if len(g0) == len(TRAPS) else g0
        hazard = hazards(MASK, TRAPS, g0, np.exp(x[2]), EFFORT, detection)
        return by_unseen_animals(counts, hazard, density, stats.poisson(density.sum()), detector)

    program = Target(model, model.value_vars, model.initial_point()).smooth
    workspace, x = Workspace(program), np.linspace(-0.5, 0.6, 3 + int(np.prod(g0_shape)))
    workspace.run_at(x)
    slopes = [(exact(x + h) - exact(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(workspace["gradient"], slopes, atol=1e-4)
    assert not program.callbacks
    if not g0_shape:
        assert program._text.count("call void @popssm_kernel") == 2


@pytest.mark.parametrize("sigma", [0.05, 0.4, 30.0])
def test_what_is_left_out_is_negligible_however_unlikely_the_data(sigma):
    counts = tiny("count")
    with pm.Model() as model:
        options = {"observed": as_captures(counts), "effort": EFFORT, "detector": "count"}
        ps.SpatialRecapture("y", 1.0, 0.9, sigma, **options, **AS_IT_IS)
    z = np.square(MASK.to_numpy()[:, None] - TRAPS.to_numpy()).sum(axis=2)[..., None] / 2 / sigma**2
    p = 0.9 * np.exp(-z.clip(max=100))
    logs = np.log(0.9) - z + np.log(-np.log1p(-p) / p) + np.log(EFFORT.clip(min=1e-300))
    total = np.exp(logs).sum(axis=(1, 2))
    joint = [(y * logs).sum(axis=(1, 2)) - total - special.gammaln(y + 1).sum() for y in counts]
    expected = special.logsumexp(joint, axis=1) - np.log(-np.expm1(-total).sum())
    np.testing.assert_allclose(terms(model), expected, atol=1e-6)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.long
def test_random_histories_have_the_chances_that_the_density_gives(detector):
    effort, n = np.array([[1, 0.5], [2, 0], *[[0, 0]] * 4]), 4000
    captures = pd.DataFrame({"animal": np.arange(n), "occasion": 1, "trap": 0})
    with pm.Model():
        design = AS_IT_IS | {"effort": effort, "detector": detector, "observed": captures}
        rv = ps.SpatialRecapture("y", SLOPE, 0.5, 1.0, **design)
    drawn = pm.draw(rv, random_seed=1, mode="FAST_COMPILE")
    if detector == "multi":
        drawn = drawn[..., None] == np.arange(1, 7)
    hazard, found, chances = hazards(MASK, TRAPS, 0.5, 1.0, effort), [], []
    for cells in list(itertools.product((0, 1), repeat=3))[1:]:
        counts = np.zeros((6, 2), int)
        counts[effort > 0] = cells
        if detector != "multi" or counts[:, 0].sum() < 2:
            found.append((drawn == counts.T).all(axis=(1, 2)).sum())
            chances.append(SLOPE @ chance(counts, hazard, detector))
    means = n * np.array(chances) / (SLOPE @ -np.expm1(-hazard.sum(axis=(1, 2))))
    assert (abs(found - means) < 4 * np.sqrt(means)).all()


def mice(study, sigma=None, **options):
    with pm.Model() as model:
        density, g0 = pm.LogNormal("density", 0, 2), pm.Beta("g0", 1, 1)
        sigma = pm.LogNormal("sigma", 0, 1) if sigma is None else sigma()
        ps.SpatialRecapture("y", density, g0, sigma, **({"buffer": 4.5} | study | options))
    return model


@pytest.mark.parametrize("on_its_mask", [True, False])
@pytest.mark.long
def test_the_maximum_for_the_demonstration_data_is_that_of_secr(real_data, on_its_mask):
    """Its mask is the cells of a grid of 64 by 64 whose centres are within the buffer."""
    folder = real_data.parent / "cases" / "field" / "data"
    if not folder.is_dir():
        pytest.skip("the field cases are absent")
    traps = ps.read_traps(folder / "secr_trap.txt")
    captures = ps.read_spatial_captures(folder / "secr_capt.txt", traps)
    cells = grid(265 + 470 / 64 * (np.arange(64) + 0.5))
    mask = cells[cdist(cells, traps).min(axis=1) <= 100] if on_its_mask else None
    with pm.Model():
        density, g0, sigma = pm.HalfFlat("density"), pm.Uniform("g0"), pm.HalfNormal("sigma", 50)
        options = {"traps": traps, "buffer": 100, "occasions": 5, "observed": captures}
        ps.SpatialRecapture("mice", density / 1e4, g0, sigma, mask=mask, **options)
        found = ps.find_mle(starts=1).table["estimate"]
    np.testing.assert_allclose(found, [5.4798, 0.2732, 29.366], rtol=3e-4)
    if on_its_mask:
        assert list(map(round, found, (4, 4, 3))) == [5.4798, 0.2732, 29.366]


def with_a_switch():
    """PyMC's own steps must sample this."""
    return pm.LogNormal("sigma", 0, 1) * (1 + pm.Bernoulli("is_wider", 0.5) / 100)


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"buffer": 1.5}, sample, "too near the traps"),
        ({"spacing": 2}, sample, "too coarse"),
        ({"buffer": None, "mask": grid(np.arange(-1, 7.5, 0.5))}, sample, "as on an island"),
        pytest.param(
            {"buffer": 1.5, "sigma": with_a_switch}, sample, "too near", marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.long
def test_a_fit_on_a_mask_that_biases_it_is_refused(options, fit, message):
    with pytest.raises(ValueError, match=message):
        fit(mice(trapping(), **options))


@pytest.mark.long
def test_a_finished_fit_is_kept_when_its_mask_is_refused():
    model = mice(trapping(), buffer=1.5)

    def kept(fit, *args, **options):
        with pytest.raises(ValueError, match="too near the traps") as refused:
            fit(*args, model=model, **options)
        return refused.value.result

    assert kept(ps.find_mle, starts=1).converged
    idata = kept(ps.sample, 40, tune=40, chains=2, cores=1, random_seed=1)
    assert idata.posterior["sigma"].shape == (2, 40)
    assert kept(ps.extend, idata, draws=10, cores=1).posterior["sigma"].shape == (2, 50)
    idata = kept(ps.sample_smc, 60, chains=1, cores=1, random_seed=1)
    assert idata.posterior["sigma"].shape == (1, 60)


@pytest.mark.slow
def test_the_check_has_a_path_that_the_result_leaves_out():
    with pm.Model(coords=years(2)):
        walk = ps.Population(
            "walk",
            {"x": pm.Normal.dist(0, 0.1)},
            lambda x: {"x": pm.Normal.dist(x["x"], 0.1)},
            time="year",
        )
        study, sigma = trapping(), pm.math.exp(walk["x"][-1])
        ps.SpatialRecapture("y", pm.LogNormal("density"), 0.3, sigma, buffer=5, **study)
        idata = ps.sample(30, tune=30, chains=1, var_names=["density"], random_seed=1)
    assert list(idata.posterior) == ["density"]


@pytest.mark.long
def test_the_check_bounds_the_bias_and_a_coarse_mask_is_refined():
    study, rng = trapping(), np.random.default_rng(1)
    tables = {}
    for name, options in {
        "best": {"buffer": 7, "spacing": 0.3},
        "narrow": {"buffer": 3.3},
        "coarse": {"mask": grid(np.arange(-4.5, 12, 3)), "buffer": None},
    }.items():
        model = mice(study, **options)
        tables[name] = table = ps.find_mle(model=model, starts=1).table
        g0, sigma = (
            rng.normal(*table.loc[v, ["estimate", "se"]], (30, 1, 1, 1)) for v in ("g0", "sigma")
        )
        bound = sum(model["y"].owner.op.check_draws.biases([g0, sigma, np.ones((30, 1, 1))]))
        moved = abs(table["estimate"] - tables["best"]["estimate"]) / table["se"]
        assert moved.max() < bound + 0.002 < 0.1


@pytest.fixture(scope="module")
def fitted():
    model = mice(trapping())
    return model, sample(model, 150, 100)


@pytest.mark.long
def test_a_fit_has_labelled_terms_and_replicates(fitted):
    model, idata = fitted
    assert (
        abs(idata.posterior["density"].mean() - 250 / 18**2) < 3 * idata.posterior["density"].std()
    )
    terms = ps.compute_log_likelihood(idata, model=model).log_likelihood
    assert terms["y"].dims == ("chain", "draw", "y_animal")
    assert not ps.predictive_check(idata, draws=100, model=model, random_seed=1)["flagged"].any()
    copy = pickle.loads(cloudpickle.dumps(model))
    assert pm.draw(copy["y"], random_seed=1, mode="FAST_COMPILE").any(axis=1).all()


@pytest.mark.parametrize(
    "truth",
    [
        {"g0": np.repeat([0.1, 0.6], 400)[:, None, None]},
        {"g0": np.array([0.05, 0.3, 0.3, 0.5])},
        {"g0": 0.8, "sigma": 0.55, "detection": "exponential"},
    ],
    ids=["animals differ", "occasions differ", "long moves"],
)
@pytest.mark.long
def test_the_predictive_check_sees_a_wrong_model(truth):
    model, rng = (
        mice(trapping(800, detector="proximity", **truth), buffer=5),
        np.random.default_rng(1),
    )
    table = ps.find_mle(model=model, starts=1).table
    draws = {
        name: rng.normal(row["estimate"], row["se"], (1, 60)) for name, row in table.iterrows()
    }
    check = ps.predictive_check(inference_data(model, draws, {}), model=model, random_seed=1)
    assert check.loc["y", "flagged"]


def yearly(model_years=4, seed=1):
    captures = pd.concat(
        trapping(150, seed=seed + i)["observed"].assign(session=2000 + i) for i in (0, 1, 3)
    )
    with pm.Model(coords=years(model_years)) as model:
        growth = pm.LogNormal("growth", 0, 0.1)
        mice = ps.Population(
            "mice",
            {"n": pm.Poisson.dist(90)},
            lambda n: {"n": pm.Poisson.dist(growth * n["n"])},
            time="year",
        )
        ps.SpatialRecapture(
            "y",
            mice["n"],
            pm.Beta("g0", 12, 28),
            pm.LogNormal("sigma", 0, 0.1),
            traps=trapping()["traps"],
            observed=captures,
            buffer=4.5,
            occasions={2000: 4, 2001: 4, 2003: 4},
        )
    return model


@pytest.mark.long
def test_a_stage_is_the_number_of_animals_in_the_mask():
    model = yearly()
    idata = sample(model, 100, 100)
    found = ps.spatial_abundance(idata, model=model, random_seed=1)
    np.testing.assert_array_equal(found["realised"], idata.posterior["mice_n"])
    assert found["realised"].dims[-1] == "year"
    area = ps.trap_mask(trapping()["traps"], 4.5, 0.1)["area"].sum()
    assert abs(found["realised"].mean() - 150 * area / 18**2) < 3 * found["realised"].std()
    density = ps.spatial_density(idata, draws=100, model=model)
    np.testing.assert_allclose(
        (density["realised"] * density["area"]).sum("point"),
        found["realised"].mean(["chain", "draw"]),
    )
    assert [ax.get_title() for ax in ps.plots.density(density)] == ["2000", "2001", "2002", "2003"]


def alone(detector):
    with pm.Model() as model:
        density = pm.LogNormal("density", np.log(0.4), 0.3)
        g0, sigma = pm.Beta("g0", 6, 14), pm.LogNormal("sigma", 0, 0.15)
        ps.SpatialRecapture("y", density, g0, sigma, buffer=4, **trapping(100, detector=detector))
    return model


@pytest.mark.parametrize("kind", [*DETECTORS, "population"])
@pytest.mark.slow
def test_calibration(kind):
    model = yearly() if kind == "population" else alone(kind)
    options = {"draws": 80, "tune": 60, "cores": 1, "random_seed": 1, "progressbar": False}
    result = ps.calibrate(50, step=lambda model: steps_for(model)[0], model=model, **options)
    assert result.passed, result


CAPTURES = pd.DataFrame({"animal": [7, 7, 8], "occasion": [1, 2, 2], "trap": [0, 1, 2]}, [4, 5, 6])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"observed": CAPTURES.assign(trap=[0, 66, 2])},
            "Row 5 of 'y' has animal 7, occasion 2, trap 66",
        ),
        ({"observed": CAPTURES.assign(trap=[0, 1, np.nan])}, "Row 6 .* lacks a value"),
        ({"observed": CAPTURES.assign(occasion=[0, 1, 1])}, "Row 4 .* numbered from 1"),
        ({"observed": CAPTURES.assign(occasion=[1, 2, 4])}, "Row 6 .* only 3 occasions"),
        ({"observed": CAPTURES.assign(occasion=2)}, "Row 5 .* holds an animal"),
        (
            {"observed": CAPTURES.assign(count=[1, 2, 1]), "detector": "proximity"},
            "Row 5 .* more than once",
        ),
        ({"observed": CAPTURES.assign(lost=[True, False, False])}, "Row 5 .* was lost"),
        ({"observed": CAPTURES.assign(trap=[0, 0, 2]), "effort": EFFORT}, "Row 5 .* no effort"),
        ({"observed": CAPTURES[:0]}, "no captures"),
        ({"effort": EFFORT - 1}, "-0.5 for trap 1 on occasion 1"),
        ({"effort": EFFORT.T}, "6 traps and 3 occasions"),
        ({"occasions": None}, "number of `occasions`"),
        ({"occasions": {1: 3}}, "no 'session'"),
        (
            {
                "observed": CAPTURES.assign(session=1),
                "occasions": {1: 3},
                "effort": {1: 1, 2: 1},
            },
            "`occasions` has nothing for session 2",
        ),
        ({"traps": TRAPS.assign(trap=TRAPS.index + 1)}, "set_index"),
        ({"detector": "single"}, "close to 'multi'"),
        ({"traps": TRAPS.assign(x=[0, 0, np.nan, 1, 1, 1])}, "in row 2"),
        ({"buffer": None}, "Give a `buffer`"),
        ({"buffer": 1e5}, "units of the traps"),
        ({"mask": MASK.assign(x=MASK["x"] + 0.3 * (MASK.index == 9))}, "regular grid"),
        ({"mask": MASK.assign(area=1e-4)}, "squared units"),
        ({"mask": MASK, "density": np.where(MASK.index == 9, np.nan, 1)}, "in row 9 of `mask`"),
        ({"density": SLOPE}, "abundance has shape|sessions"),
        ({"g0": 1.2}, "must lie in"),
        ({"g0": [0.1, 0.2]}, "what it varies by"),
        ({"sigma": 0}, "must be positive"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"density": 1.0, "g0": 0.3, "sigma": 1.0, "traps": TRAPS, "observed": CAPTURES}
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.SpatialRecapture("y", **(arguments | {"buffer": 4, "occasions": 3} | changes))


def test_a_year_with_no_captures_must_be_said_to_have_had_traps_or_not():
    def caught(occasions):
        with pm.Model(coords=years(3)) as model:
            density, captures = (
                pm.HalfFlat("d", dims="year"),
                CAPTURES.assign(session=[2000, 2000, 2002]),
            )
            options = {"traps": TRAPS, "buffer": 4, "observed": captures}
            ps.SpatialRecapture("y", density, 0.3, 1.0, occasions=occasions, **options)
        return model.rvs_to_values[model["y_caught"]].data.ravel()

    with pytest.raises(ValueError, match="2 of 3 sessions"):
        caught(3)
    np.testing.assert_array_equal(caught({2000: 3, 2002: 2}), [1, np.nan, 1])
    np.testing.assert_array_equal(caught({2002: 2, 2001: 1, 2000: 3}), [1, 0, 1])


def built(**changes):
    arguments = {"density": 1.0, "g0": 0.3, "sigma": 1.0, "observed": CAPTURES, "occasions": 3}
    return ps.SpatialRecapture("y", **(AS_IT_IS | arguments | changes))


def test_a_session_with_no_animals_is_not_dropped():
    with pm.Model():
        rv = built(observed=CAPTURES.assign(session=[1, 1, 2], count=[1, 1, 0]))
    np.testing.assert_array_equal(rv.owner.op.integrals.study.caught, [1, 0])
    text = io.StringIO("a 7 1 0\na 7 2 1\na 8 2 1\nb NONE 3 0")
    captures = ps.read_spatial_captures(text, TRAPS, missing=["NONE"])
    with pm.Model(), pytest.raises(ValueError, match="1 of 2 sessions"):
        built(observed=captures)
    with pm.Model():
        rv = built(observed=captures, occasions={"a": 3, "b": 3})
    np.testing.assert_array_equal(rv.owner.op.integrals.study.caught, [2, 0])


SEASONS = CAPTURES.assign(session=["spring", "spring", "autumn"])


@pytest.mark.parametrize(
    ("argument", "dim", "order"),
    [
        ("g0", "trap", TRAPS.index[::-1]),
        ("sigma", "occasion", [3, 1, 2]),
        ("density", "cell", MASK.index[::-1]),
    ],
)
def test_a_variable_whose_dim_is_in_another_order_is_refused(argument, dim, order):
    with pm.Model(coords={dim: order}):
        changes = {"density": pm.HalfFlat("d", shape=2), argument: pm.Beta("v", 1, 1, dims=dim) / 2}
        with pytest.raises(ValueError, match=f"varies along '{dim}'"):
            built(observed=SEASONS, **changes)


@pytest.mark.long
def test_sessions_take_the_order_of_the_models_dim():
    sigmas, found = pd.Series({"autumn": 0.9, "spring": 1.2}), []
    for order in (["autumn", "spring"], ["spring", "autumn"]):
        with pm.Model(coords={"season": order}) as model:
            sigma = pm.Data("sigma", sigmas[order].to_numpy(), dims="season")
            built(observed=SEASONS, sigma=sigma, density=pm.Poisson.dist(9))
        found.append(float(model.compile_logp(mode="FAST_COMPILE")(model.initial_point())))
    assert np.isfinite(found[0])
    assert found[0] == pytest.approx(found[1])


def test_a_vector_by_session_is_not_taken_for_one_by_occasion():
    with pm.Model(coords={"session": [1, 2, 3]}), pytest.raises(ValueError, match="varies by"):
        built(g0=pm.Beta("g0", 1, 1, dims="session"), observed=CAPTURES.assign(session=[1, 1, 3]))


@pytest.mark.parametrize("argument", ["density", "habitat"])
def test_a_table_by_session_and_cell_is_matched_to_the_sessions(argument):
    table = pd.DataFrame([SLOPE, 1 / SLOPE], ["spring", "autumn"])
    with pm.Model():
        changes = {"density": pm.Poisson.dist(9), argument: table}
        node = built(observed=SEASONS, **changes).owner
    np.testing.assert_allclose(Evaluator()(node.op.dist_params(node)[2]), table.sort_index())


def test_effort_by_session_is_matched_on_every_axis():
    coords = {"session": ["autumn", "spring"], "trap": TRAPS.index, "occasion": [1, 2, 3]}
    effort = xr.DataArray([EFFORT, 2 * EFFORT], coords)
    with pm.Model():
        rv = built(observed=SEASONS, effort=effort[::-1, ::-1, ::-1].T)
    np.testing.assert_array_equal(rv.owner.op.integrals.study.effort, effort.values.swapaxes(1, 2))


def test_a_named_sum_of_real_stages_is_a_number_of_animals():
    with pm.Model(coords=years(2)) as model:
        start = dict.fromkeys("ab", pm.LogNormal.dist(3, 0.1))
        mice = ps.Population("mice", start, lambda n: {"a": n["b"], "b": n["a"]}, time="year")
        total = pm.Deterministic("total", mice["a"] + mice["b"], dims="year")
        built(density=total, observed=CAPTURES.assign(session=[2000, 2000, 2001]))
    assert "y_expected" not in model.named_vars


@pytest.mark.parametrize(
    "text",
    [
        "trap x y usage\nA 0 0 110\nB 30 0 011",
        "A 0 0 110\nB 30 0 011",
        "A 0 0 110 35\nB 30 0 011 7",
        "A 0 0 110/wood\nB 30 0 011/bog",
        "A 0 0 1 1 0\nB 30 0 0 1 1",
        "A 0 0 1.0 1 0 / 5\nB 30 0 0.0 1 1 / 6",
    ],
)
def test_usage_and_losses_come_from_the_files(text):
    traps = ps.read_traps(io.StringIO(text))
    captures = ps.read_spatial_captures(io.StringIO("wood 7 1 A\nwood 7 -2 B\nwood 8 3 B"), traps)
    with pm.Model():
        options = {"traps": traps, "buffer": 60, "occasions": 3, "observed": captures}
        study = ps.SpatialRecapture("y", 1e-3, 0.3, 15, **options).owner.op.integrals.study
    np.testing.assert_array_equal(study.effort[0].T, [[1, 1, 0], [0, 1, 1]])
    np.testing.assert_array_equal(study.last, [1, 2])


def test_labelled_effort_is_matched_to_traps_and_occasions():
    effort = pd.DataFrame(EFFORT, columns=[1, 2, 3]).rename_axis("trap").iloc[::-1, ::-1]
    with pm.Model():
        rv = ps.SpatialRecapture(
            "y", 1, 0.3, 1, traps=TRAPS, buffer=4, effort=effort, observed=CAPTURES
        )
    np.testing.assert_array_equal(rv.owner.op.integrals.study.effort[0].T, EFFORT)


def test_usage_that_has_lost_its_leading_zeros_is_refused():
    traps = ps.read_traps(io.StringIO("0 0 0 110\n1 30 0 11\n2 60 0 111"))
    with pm.Model(), pytest.raises(ValueError, match="usage of trap 1 is 11,"):
        ps.SpatialRecapture("y", 1, 0.3, 9, traps=traps, buffer=40, occasions=3, observed=CAPTURES)

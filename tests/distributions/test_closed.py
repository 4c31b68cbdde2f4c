import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import assert_gradient, assert_matches, draw, pointwise, total_logp, years

Y = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 1], [0, 0, 1], [0, 1, 0]])
EVERY = np.array(list(itertools.product([0, 1], repeat=3))[1:])
BY_TIME, N = np.array([0.2, 0.5, 0.3]), np.arange(300)
ONE = {"x": np.zeros(1)}


def chance(history, capture, recapture=None):
    """Of one animal's history, occasion by occasion."""
    total, is_marked = 1.0, False
    for t, seen in enumerate(history):
        rate = recapture if is_marked and recapture is not None else capture
        p = np.broadcast_to(rate, len(history))[t]
        total *= 1 if np.isnan(seen) else p if seen else 1 - p
        is_marked |= seen == 1
    return total


def over_effects(history, sd, *rates):
    def weighted(z):
        moved = (special.expit(special.logit(p) + sd * z) for p in rates)
        return stats.norm.pdf(z) * chance(history, *moved)

    return integrate.quad(weighted, -9, 9, epsabs=0, epsrel=1e-9, points=[-1, 0, 1])[0]


MODELS = {
    "M0": (lambda x: {"capture": 0.3 + x}, lambda h: chance(h, 0.3)),
    "Mt": (lambda x: {"capture": BY_TIME + x}, lambda h: chance(h, BY_TIME)),
    "Mtb": (
        lambda x: {"capture": BY_TIME + x, "recapture": 0.6 - x},
        lambda h: chance(h, BY_TIME, 0.6),
    ),
    "classes": (
        lambda x: {"capture": [BY_TIME, 0.7 + x], "recapture": [0.1, 0.4], "mixture": 0.25 + x},
        lambda h: 0.25 * chance(h, BY_TIME, 0.1) + 0.75 * chance(h, 0.7, 0.4),
    ),
    "logit-normal": (
        lambda x: {"capture": BY_TIME + x, "recapture": 0.6, "heterogeneity": 1.5 + x},
        lambda h: over_effects(h, 1.5, BY_TIME, 0.6),
    ),
}


def build(options, abundance=lambda: pm.NegativeBinomial.dist(n=3, p=0.25), observed=Y):
    with pm.Model() as model:
        ps.ClosedCaptures("y", abundance(), observed=observed, **options(pm.Flat("x", shape=1)[0]))
    return model


def joint(of_history, histories=Y):
    """By abundance: which animals were caught, their histories, and the others' empty ones."""
    unseen = of_history(0 * histories[0]) ** np.maximum(N - len(histories), 0)
    caught = special.comb(N, len(histories)) * np.prod(list(map(of_history, histories)))
    return stats.nbinom.pmf(N, 3, 0.25) * caught * unseen


@pytest.mark.long
@pytest.mark.parametrize("kind", MODELS)
def test_the_likelihood_is_the_sum_over_the_unseen_animals(kind):
    options, of_history = MODELS[kind]
    model = build(options)
    assert total_logp(model, ONE)[0] == pytest.approx(np.log(joint(of_history).sum()), abs=1e-7)
    for y in (Y, EVERY[2:]):
        expected = np.array(list(map(of_history, y))) / (1 - of_history([0, 0, 0]))
        np.testing.assert_allclose(pointwise(model, ONE, None if y is Y else y), np.log(expected))


@pytest.mark.long
def test_the_gradient():
    options = {"capture": [BY_TIME, 0.7], "recapture": 0.4, "mixture": 0.3, "heterogeneity": 1.0}

    def moved(x):
        return {k: [p + x for p in v] if k == "capture" else v + x for k, v in options.items()}

    assert_gradient(build(moved), ONE)


@pytest.mark.parametrize("kind", ["Mtb", "classes"])
def test_draws_have_the_chances_of_the_density(kind):
    options, of_history = MODELS[kind]
    with pm.Model() as model:
        ps.ClosedCaptures("y", None, observed=[[1, 0, 0]], counts=[20_000], **options(0))
    found = np.bincount(draw(model["y"], 1) @ [4, 2, 1], minlength=8)
    expected = np.array(list(map(of_history, EVERY)))
    assert found[0] == 0
    assert stats.chisquare(found[1:], 20_000 * expected / expected.sum()).pvalue > 0.001


@pytest.mark.long
@pytest.mark.parametrize(("k", "sd"), [(2, 5.0), (8, 5.0), (18, 5.0), (18, 0.3), (60, 5.0)])
def test_the_quadrature_is_as_close_as_is_stated(k, sd):
    captures, z = np.unique([1, 2, k // 2, k]), np.linspace(-12, 12, 40_001)
    options = {"capture": 0.15, "heterogeneity": sd, "occasions": k}
    model = build(lambda x: options, lambda: None, captures)
    p = special.expit(special.logit(0.15) + sd * z)
    chances = stats.binom.pmf(np.r_[0, captures][:, None], k, p) @ stats.norm.pdf(z) * 24 / 40_000
    expected = np.log(chances[1:] / (1 - chances[0]))
    np.testing.assert_allclose(pointwise(model, ONE), expected, atol=1e-6, rtol=0)
    np.testing.assert_allclose(pointwise(model, ONE, captures[::-1]), expected[::-1], atol=1e-6)


def test_no_effort_and_losses_on_capture():
    observed = np.insert(Y * 1.0, 1, np.nan, axis=1)
    options = {"capture": [0.2, np.nan, 0.5, 0.3], "lost": [0, 1, 0, 0, 0]}
    model = build(
        lambda x: options | {"capture": x + np.array(options["capture"])}, observed=observed
    )
    expected = joint(lambda h: chance(h, BY_TIME)).sum() / 0.7  # one had no third chance
    assert total_logp(model, ONE)[0] == pytest.approx(np.log(expected))
    drawn = draw(pm.do(model, {"x": np.zeros(1)})["y"], 200)
    assert not drawn[..., 1].any()
    assert (drawn[:, 1].sum(axis=1) == 1).all()


@pytest.mark.long
def test_covariates_of_animals_give_huggins_likelihood_and_abundance():
    own = pd.Series([0.2, 0.3, 0.4, 0.5, 0.6], list("abcde"))
    model = build(lambda x: {"capture": own[::-1]}, lambda: None, pd.DataFrame(Y, own.index))
    seen = 1 - (1 - own) ** 3
    expected = [chance(h, p) for h, p in zip(Y, own, strict=True)] / seen
    np.testing.assert_allclose(pointwise(model, ONE), np.log(expected))
    idata = inference_data(model, {"x": np.zeros((1, 20_000, 1))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"]
    variance = ((1 - seen) / seen**2).sum()
    assert abs(found.mean() - (1 / seen).sum()) < 4 * np.sqrt(variance / 20_000)
    assert abs(found.var() - variance) < 4 * ((found - found.mean()) ** 2).std() / 20_000**0.5


@pytest.mark.long
def test_the_abundance_is_recovered():
    options, of_history = MODELS["classes"]
    model, chances = build(options), joint(of_history)
    idata = inference_data(model, {"x": np.zeros((2, 4000, 1))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"]
    assert_matches(found, N, chances / chances.sum())


def test_sessions_are_matched_to_the_years():
    studies = {2003: Y[:2, :2], 2000: Y, 2002: np.zeros((0, 3))}
    means, p = np.array([9.0, 5.0, 2.0, 4.0]), np.array([0.3, 0.4, 0.5, 0.6])
    with pm.Model(coords=years(4)) as model:
        abundance = pm.Poisson.dist(pm.Data("mean", means, dims="year"))
        ps.ClosedCaptures("y", abundance, pm.Data("p", p, dims="year"), observed=studies)
    expected = 0.0
    for year, y in studies.items():
        mean, rate = means[year - 2000], p[year - 2000]
        expected += sum(np.log(mean * chance(h, rate)) for h in y) - special.gammaln(len(y) + 1)
        expected -= mean * (1 - (1 - rate) ** y.shape[1])
    assert total_logp(model, {})[0] == pytest.approx(expected)


def test_files_are_split_by_period_or_by_group(tmp_path):
    (periods := tmp_path / "a.inp").write_text("/* time intervals = 0 1 0 */\n1001 2;\n0011 -1;\n")
    (groups := tmp_path / "b.inp").write_text("10 2 0;\n01 0 2;\n11 0 -1;\n")
    totals = []
    for file, n_groups in ((periods, 1), (groups, 2)):
        histories = ps.read_capture_histories(file, n_groups, live_dead=False)
        with pm.Model() as model:
            ps.ClosedCaptures("y", np.array([4, 7]), [[0.5], [0.4]], observed=histories)
        totals.append(total_logp(model, {})[0])
    expected = 6 * 0.25**4 * 35 * 0.24**2 * 0.16 * 0.36**4
    np.testing.assert_allclose(totals, np.log(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [[1, 0], [0, 0]]}, "row 1 was never caught"),
        ({"observed": [[1, 0], [0, 2]]}, "zeros and ones.*row 1 at occasion 1"),
        ({"observed": [[1, 0], [1, np.nan]]}, "no effort for the animal in row 1 at occasion 1"),
        ({"observed": {2001: Y, 2002: 0 * Y}}, r"'y\[2002\]': the animal in row 0"),
        ({"observed": [1, 4], "occasions": 3}, "row 1 has 4 captures on 3 occasions"),
        ({"observed": [1, 2], "occasions": 3, "recapture": 0.2}, "Give the histories"),
        ({"capture": np.full((5, 1), 0.5)}, "Huggins"),
        ({"capture": [0.5, 0.5]}, r"`capture` has shape \(2,\)"),
        ({"capture": [0.1, 0.2, 0.3], "mixture": 0.5}, "2 classes"),
        ({"capture": [0.5, 0.0, 0.5]}, "row 1 was caught when its chance of capture was zero"),
        ({"recapture": [1.0, 0.0, 0.5]}, "row 2 was caught when"),
        ({"capture": pm.Beta.dist(2, 2)}, "unnamed distribution"),
        ({"observed": [Y, 0 * Y]}, r"'y\[1\]': the animal in row 0"),
        ({"mixture": [0.5, 0.6]}, "add up to one"),
        ({"heterogeneity": -1}, "sd of the logit"),
    ],
)
def test_bad_input_is_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.ClosedCaptures("y", pm.Poisson.dist(9), **{"capture": 0.5, "observed": Y} | options)


def test_a_capture_under_an_effort_of_zero_is_named():
    with pm.Model(), pytest.raises(ValueError, match="row 1 was caught when"):
        ps.ClosedCaptures("y", None, pm.Uniform("p") * np.array([1, 0, 1]), observed=Y)


def density(abundance, capture, observed, coords=None, **options):
    with pm.Model(coords=coords) as model:
        capture = capture() if callable(capture) else capture
        ps.ClosedCaptures("y", abundance, capture, observed=observed, **options)
    return total_logp(model, {})[0]


def test_an_abundance_with_no_dims_is_in_the_order_of_the_models_years():
    means, p = pm.Poisson.dist([9.0, 3.0]), [[0.2], [0.5]]
    found = density(means, p, {2001: Y[:2], 2000: Y}, years(2))
    assert found == pytest.approx(density(means, p, [Y, Y[:2]]))


@pytest.mark.parametrize("dims", [["night"], ["night", "grid"], ["grid", "night"]])
def test_numbered_sessions_are_not_mistaken_for_occasions(dims):
    studies = [Y, Y[:2], Y[1:]]

    def given(index):
        numbered, coords = dict(enumerate(studies, 1)), dict.fromkeys(dims, (1, 2, 3))
        return density(None, lambda: pm.Data("p", BY_TIME, dims="night")[index], numbered, coords)

    with pytest.raises(ValueError, match="sessions or of the occasions"):
        given(np.s_[:])
    assert given(np.s_[None, :]) == pytest.approx(density(None, BY_TIME, studies))
    assert given(np.s_[:, None]) == pytest.approx(density(None, BY_TIME[:, None], studies))


def test_labels_are_kept_for_numbers_of_captures():
    captures = pd.Series([1, 2, 3], list("abc"))
    own, counts = captures.to_frame("p") / 5, 4 - captures
    expected = counts @ (
        stats.binom.logpmf(captures, 4, own["p"]) - np.log1p(-((1 - own["p"]) ** 4))
    )
    found = density(None, own[::-1], captures, occasions=4, counts=counts[::-1])
    assert found == pytest.approx(expected)


def test_labels_are_kept_for_several_sessions():
    table = pd.DataFrame(Y, list("abcde"), ["mon", "tue", "wed"])
    studies, own = {"wood": table[:3], "field": table[3:]}, np.linspace(0.2, 0.6, 5)[:, None]
    for rate in (pd.Series(BY_TIME, table.columns), pd.DataFrame(own, table.index)):
        assert density(None, rate[::-1], studies) == pytest.approx(density(None, rate.values, Y))

import itertools

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.compile.program import Program
from pymc_popssm.samplers.shared.posterior import Posterior
from tests.helpers import assert_matches, draw, sample, total_logp

MARRAY = np.array([[5, 2, 1, 12], [0, 0, 0, 0], [0, 0, 4, 6]])
BOTH = pytest.mark.parametrize("kind", [ps.CormackJollySeber, ps.RingRecovery])


def cells(kind, survival, detection):
    """Each cell's probability, by listing every history of survival and detection."""
    survival, detection = (
        np.broadcast_to(np.array(r, object), (3, 3)) for r in (survival, detection)
    )
    table = np.zeros((3, 4), object)
    for i in range(3):
        for history in itertools.product([0, 1], repeat=2 * (3 - i)):
            chance, column, alive = 1, 3, True
            for j, lives, found in zip(range(i, 3), history[::2], history[1::2], strict=True):
                chance *= survival[i, j] if lives else 1 - survival[i, j]
                chance *= detection[i, j] if found else 1 - detection[i, j]
                if alive and found and lives == (kind is ps.CormackJollySeber):
                    column = min(column, j)
                alive &= bool(lives)
            table[i, column] += chance
    return table


def logp(kind, survival, detection, marray=MARRAY):
    return pm.logp(kind.dist(survival, detection, released=marray.sum(1)), marray)


@BOTH
@pytest.mark.parametrize(
    ("survival", "detection"),
    [(0.6, 0.3), ([0.6, 0.2, 0.9], [0.3, 0.5, 0.7]), (np.linspace(0.1, 0.9, 9).reshape(3, 3), 0.4)],
)
def test_the_density_and_draws_match_an_enumeration_of_histories(kind, survival, detection):
    table = cells(kind, survival, detection).astype(float)
    expected = [stats.multinomial.logpmf(m, m.sum(), p) for m, p in zip(MARRAY, table, strict=True)]
    np.testing.assert_allclose(Evaluator()(logp(kind, survival, detection)), expected, atol=1e-12)
    dist = kind.dist(survival, detection, released=[10**6, 0, 10**6])
    assert (abs(draw(dist, 1) - table * [[1e6], [0], [1e6]]) <= 4 * np.sqrt(1e6 * table)).all()
    assert np.isfinite(Evaluator()(pm.logp(dist, Evaluator()(dist)))).all()


@BOTH
@pytest.mark.parametrize("rates", list(itertools.product([1e-14, 1 - 2**-45], repeat=2)))
def test_rates_near_zero_and_one_keep_their_precision(kind, rates):
    with mpmath.workdps(80):
        first = cells(kind, *map(mpmath.mpf, rates))[0]
        fit = float(sum(m * mpmath.log(p) for m, p in zip(MARRAY[0], first, strict=True)))
    ways = stats.multinomial.logpmf(MARRAY[0], 20, [0.25] * 4) - 20 * np.log(0.25)
    assert Evaluator()(logp(kind, *rates))[0] == pytest.approx(fit + ways, rel=1e-10)


@BOTH
def test_gradients_are_right_even_with_a_year_of_no_effort(kind):
    marray, effort, x = (
        np.array([[5, 0, 1, 12], [0, 0, 2, 7], [0, 0, 0, 0]]),
        np.array([1, 0, 1]),
        pt.dvector(),
    )
    total = logp(kind, ps.by_age([x[0], x[1]], 3), x[2] * effort, marray).sum()
    function = pm.compile([x], [total, pt.grad(total, x)], mode="FAST_COMPILE")
    point, steps = np.array([0.3, 0.7, 0.4]), 1e-6 * np.eye(3)
    with np.errstate(all="ignore"):
        numeric = [(function(point + h)[0] - function(point - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(function(point)[1], numeric, rtol=1e-6)
        assert function([0.3, 0.7, 1.2])[0] == -np.inf
    assert Evaluator()(logp(kind, 0.5, 0.4 * effort))[0] == -np.inf


@pytest.mark.long
def test_it_is_sampled_by_nuts_with_no_population():
    with pm.Model() as model:
        ps.CormackJollySeber("ringed", pm.Beta("phi", 1, 1), 0.5, observed=MARRAY)
        idata = sample(model, 1500)
        pm.compute_log_likelihood(idata, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)
    assert idata.log_likelihood["ringed"].shape == (1, 1500, 3)
    assert (predicted.posterior_predictive["ringed"].values.sum(-1) == [20, 0, 10]).all()
    grid = np.linspace(0.005, 0.995, 100)
    weights = np.array(
        [float((cells(ps.CormackJollySeber, p, 0.5) ** MARRAY).prod()) for p in grid]
    )
    assert_matches(idata.posterior["phi"], grid, weights / weights.sum(), min_ess=300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": MARRAY[:, :3]}, r"'m' has shape \(3, 3\).*never seen again"),
        ({"observed": MARRAY[::-1]}, "5 in row 2, column 0, below the diagonal.*K releases"),
        ({"observed": -MARRAY}, "-5 in row 0, column 0, which is not a count.*K releases"),
        ({"observed": MARRAY / 2}, "2.5 in row 0"),
        ({"released": [20, 0, 11]}, "do not add up"),
        ({"observed": None}, "needs the numbers `released`"),
        ({"survival": [0.5] * 4}, r"'m': `survival` has shape \(4,\)"),
        ({"recapture": 1.5}, r"`recapture` must lie in \[0, 1\]"),
    ],
)
def test_bad_input_says_what_is_expected(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.CormackJollySeber(
            "m", **{"survival": 0.5, "recapture": 0.5, "observed": MARRAY} | options
        )


def test_by_age_refuses_a_rate_of_the_wrong_length():
    with pytest.raises(ValueError, match="age class 1 has shape"):
        ps.by_age([0.2, [0.5, 0.6]], 3)


@BOTH
@pytest.mark.parametrize("n_classes", [1, 2, 3])
def test_the_total_that_samplers_use_is_the_sum_of_the_rows(kind, n_classes):
    rng = np.random.default_rng(n_classes)
    counts = np.triu(rng.poisson(3, (6, 7)))
    with pm.Model() as model:
        rates = pm.Uniform("rates", shape=(2, n_classes, 6), default_transform=None)
        survival, detection = (
            ps.by_age([rates[i, age] for age in range(n_classes)], 6)
            if n_classes > 1
            else rates[i, 0]
            for i in range(2)
        )
        rv = kind("marray", survival, detection, observed=counts)
    assert rv.owner.op.total_logp(rv.owner, counts) is not None
    [total], rows = Posterior.log_terms(model, [rv]), model.logp([rv])
    program = Program(model.value_vars, [total, rows], [(2, n_classes, 6)])
    for values in rng.random((5, 2, n_classes, 6)):
        np.testing.assert_allclose(*program(values), rtol=1e-12)


@pytest.mark.parametrize("kind", [ps.CormackJollySeber, ps.RingRecovery])
def test_leading_dims_give_what_separate_m_arrays_do(kind):
    rng, k = np.random.default_rng(1), 4
    tables = np.triu(rng.poisson(3, (2, 3, k, k + 1)))
    ages, seen = rng.uniform(0.2, 0.8, (3, 2, 3, k)), rng.uniform(0.2, 0.8, (2, 1, 1))
    with pm.Model() as model:
        shift = pm.Flat("shift")
        together = kind("all", ps.by_age(ages + shift, k), seen, observed=tables)
        apart = [
            kind(
                f"{at}",
                ps.by_age(ages[:, *at] + shift, k),
                seen[at[0], 0, 0],
                observed=tables[at],
            )
            for at in np.ndindex(2, 3)
        ]
    evaluate = Evaluator({model.rvs_to_values[shift]: np.array(0.05)})
    rows, *each = map(evaluate, model.logp([together, *apart], sum=False))
    np.testing.assert_allclose(rows.reshape(6, k), each)
    assert evaluate(Posterior.log_terms(model, [together])[0]) == pytest.approx(rows.sum())
    drawn = draw(kind.dist(ps.by_age(list(ages), k), seen, released=tables.sum(-1)), 1)
    np.testing.assert_array_equal(drawn.sum(-1), tables.sum(-1))


@pytest.mark.long
def test_a_plain_model_gets_compiled_nuts_unless_an_option_is_for_pymcs():
    with pm.Model() as model:
        ps.CormackJollySeber("m", pm.Beta("s", 1, 1), pm.Beta("p", 1, 1), observed=MARRAY)
    ours, theirs = sample(model, 20, 50), sample(model, 20, 50, nuts={"step_scale": 0.2})
    assert {"n_updates", "energy", "tree_depth"} <= set(ours.sample_stats.data_vars)
    assert "n_updates" not in theirs.sample_stats
    last = {f"{k}_logodds__": special.logit(ours.posterior[k].values[0, -1]) for k in "sp"}
    assert ours.sample_stats["lp"].values[0, -1] == pytest.approx(total_logp(model, last)[0])

"""Open populations and individual histories, against listed lives and published tables."""

import collections
import io
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions import open_population
from pymc_popssm.distributions.complete_data import complete_logp
from pymc_popssm.distributions.jolly_seber import checked_rates
from tests.helpers import draw, run_chain, sample

S, P, ENTRY = np.array([0.7, 0.5]), np.array([0.6, 0.3, 0.8]), np.array([0.5, 0.2, 0.3])
value = Evaluator()


def lives(survival=S):
    """Every (first occasion, last occasion, history) of one animal, with its chance."""
    for born, last in itertools.combinations_with_replacement(range(3), 2):
        life = ENTRY[born] * survival[born:last].prod() * (1 - np.append(survival, 0)[last])
        for seen in itertools.product((0, 1), repeat=last - born + 1):
            chance = life * stats.bernoulli.pmf(seen, P[born : last + 1]).prod()
            yield (born, last, (0,) * born + seen + (0,) * (2 - last)), chance


def statistics(histories):
    text = "".join(f"{''.join(map(str, h))} 1;" for h in histories if any(h))
    return ps.read_capture_histories(io.StringIO(text)).jolly_seber_statistics() if text else None


@pytest.mark.long
def test_the_likelihood_and_the_draws_are_those_of_listed_lives():
    by_history, chances = collections.Counter(), collections.Counter()
    for (_, _, history), chance in lives(S ** np.array([1, 2])):
        by_history[history] += chance
    for three in itertools.combinations_with_replacement(by_history, 3):
        table = statistics(three)
        counts = [three.count(history) for history in by_history]
        key = (0,) * 12 if table is None else tuple(table.to_numpy().ravel())
        chances[key] += stats.multinomial.pmf(counts, 3, list(by_history.values()))
    dist = ps.JollySeber.dist(S, P, ENTRY, superpopulation=3, n_occasions=3, intervals=[1, 2])
    drawn = collections.Counter(map(tuple, draw(dist, 4000).reshape(-1, 12)))
    for key, chance in chances.most_common(12):
        assert np.exp(value(pm.logp(dist, np.reshape(key, (3, 4))))) == pytest.approx(chance)
        assert stats.binomtest(drawn[key], 4000, chance).pvalue > 1e-4


@pytest.mark.long
def test_births_and_deaths_are_drawn_from_their_conditional():
    seen, posterior = [(0, 1, 0), (1, 0, 0)], collections.Counter()
    options = [[pair for pair in lives() if pair[0][2] == h] for h in [*seen, (0, 0, 0)]]
    for n_unseen in range(3):
        for animals in itertools.product(*options[:2], *options[2:] * n_unseen):
            complete = np.zeros((3, 3), int)
            for (born, last, history), _ in animals:
                complete[0, born] += 1
                complete[1 + any(history), last] += last < 2
            chance = special.comb(2 + n_unseen, 2) * np.prod([p for _, p in animals])
            posterior[tuple(complete.ravel())] += chance
    counts, rates = statistics(seen).to_numpy(), checked_rates(3, S, P, ENTRY, None)
    many = [np.tile(rate, (100_000, 1)) for rate in (S, P, ENTRY)]
    drawn = open_population.draw_complete_data(counts, *many, np.random.default_rng(1))
    drawn = collections.Counter(map(tuple, drawn[drawn[:, 0].sum(axis=1) <= 4].reshape(-1, 9)))
    assert drawn.keys() <= posterior.keys()
    offsets = []
    for key, chance in posterior.most_common(15):
        assert stats.binomtest(drawn[key], drawn.total(), chance / posterior.total()).pvalue > 1e-4
        logp = complete_logp(counts, pm.math.constant(np.reshape(key, (3, 3))), rates)
        offsets.append(value(logp) - np.log(chance))
    assert np.ptp(offsets) < 1e-9


def test_table_2_2():
    table = ps.jolly_seber_mle(ps.models.meadow_voles())
    expected = {
        "survival": {1: (0.875, 0.041), 2: (0.659, 0.049), 3: (0.681, 0.05), 4: (0.619, 0.05)},
        "capture": {2: (0.905, 0.04), 3: (0.855, 0.047), 4: (0.934, 0.036), 5: (0.909, 0.039)},
        "birth_rate": {2: (0.22, 0.056), 3: (0.253, 0.062), 4: (0.378, 0.078)},
    }
    for name, rows in expected.items():
        found = table.loc[name].query("identifiable")[["estimate", "se"]].round(3)
        assert {j: tuple(row) for j, row in found.iterrows()} == rows


def test_estimates_with_losses_are_the_classical_ones():
    data = ps.models.meadow_voles().assign(released=[90, 110, 98, 95, 90, 148])
    u, m, r, released = (data[c].to_numpy() for c in data)
    marked = m + released * (np.cumsum(r - m) - r) / np.maximum(r, 1)
    sizes, survival = (u + m) * marked / np.maximum(m, 1), marked[1:] / (marked - m + released)[:-1]
    births = sizes[1:] - survival * (sizes - u - m + released)[:-1]
    table = ps.jolly_seber_mle(data, intervals=[1, 2, 1, 1, 1])["estimate"].dropna()
    np.testing.assert_allclose(table["abundance"], sizes[1:-1])
    np.testing.assert_allclose(table["births"], births[1:-1])
    np.testing.assert_allclose(table["survival"], survival[:-1] ** [1, 0.5, 1, 1])


TABLE_2_3 = {
    "survival": {1: (0.874, 0.042), 2: (0.659, 0.049), 3: (0.681, 0.051), 4: (0.616, 0.05)},
    "birth_rate": {2: (0.222, 0.058), 3: (0.257, 0.064), 4: (0.377, 0.079)},
    "capture": {2: (0.886, 0.043), 3: (0.839, 0.048), 4: (0.913, 0.041), 5: (0.891, 0.041)},
    "abundance": {2: (132.4, 5.1), 3: (116.3, 5.1), 4: (108.8, 3.9), 5: (108.1, 3.7)},
    "births": {2: (28.7, 4.1), 3: (29.3, 3.4), 4: (41.0, 3.6)},
}


@pytest.mark.parametrize("complete_data", [False, True])
@pytest.mark.long
def test_table_2_3(complete_data):
    model = ps.models.jolly_seber(complete_data=complete_data)
    step = ps.JollySeberGibbs(model=model, updates_per_draw=4) if complete_data else None
    idata = sample(model, 2000, 700, chains=2, step=step)
    posterior = ps.jolly_seber_posterior(idata, model=model, random_seed=1)
    for name, rows in TABLE_2_3.items():
        dim = posterior[name].dims[-1]
        assert posterior[dim][posterior[f"{name}_identifiable"]].values.tolist() == list(rows)
        for j, (mean, sd) in rows.items():
            draws = posterior[name].sel({dim: j}).values
            assert abs(draws.mean() - mean) < 0.15 * sd, (name, j)
            assert abs(draws.std() / sd - 1) < 0.2, (name, j)
    assert not posterior["superpopulation_identifiable"]
    assert posterior["abundance"].dtype == np.int64


def test_constant_rates_identify_everything():
    model = ps.models.jolly_seber(complete_data=True, survival="constant", capture="constant")
    idata = sample(model, 20, 20, step=ps.JollySeberGibbs(model=model))
    posterior = ps.jolly_seber_posterior(idata, model=model)
    assert all(posterior[f"{name}_identifiable"].all() for name in posterior.data_vars)


@pytest.mark.long
def test_rates_that_depend_on_abundance():
    data = statistics([(1, 1, 0), (1, 0, 1), (0, 1, 0), (1, 0, 0), (0, 0, 1)])
    with pm.Model() as model:
        ps.CompleteJollySeber("a", lambda n: 4 / (4 + n), P, ENTRY, observed=data)
        steps = ps.JollySeberGibbs(updates_per_draw=3), ps.DiscreteTMetropolis(updates_per_draw=60)
    gibbs, single_site = (
        run_chain(step, model, 6000)["a_counts"][:, :, 0].sum(-1) for step in steps
    )
    assert abs(gibbs.mean() - single_site.mean()) < 0.08 * single_site.std()
    assert abs(gibbs.std() / single_site.std() - 1) < 0.08


@pytest.mark.long
def test_an_occasion_that_was_not_sampled_says_nothing_of_capture():
    data = ps.read_capture_histories(io.StringIO("1.1 30; 1.0 20; 0.1 25;"))
    table = ps.read_capture_histories(io.StringIO("101 30; 100 20; 001 25;"))
    logps, grid = [], np.linspace(0.005, 0.995, 100)
    for observed, effort in ((data, 1), (table, np.array([1, 0, 1]))):
        with pm.Model() as model:
            p = pm.Beta("p", 1, 1, default_transform=None)
            ps.JollySeber("y", 0.9, p * effort, ENTRY, observed=observed)
        logp = model.compile_logp(mode="FAST_COMPILE")
        logps.append([logp({"p": x}) for x in grid])
    np.testing.assert_allclose(*logps)
    with pm.Model() as model:
        ps.CompleteJollySeber("y", 0.9, pm.Beta("p", 1, 1), ENTRY, observed=data)
    drawn = run_chain(ps.JollySeberGibbs(model=model, updates_per_draw=4), model, 1000)
    mean = special.expit(drawn["p_logodds__"]).mean()
    assert mean == pytest.approx(special.softmax(logps[0]) @ grid, abs=0.01)


def test_with_two_occasions_a_beta_entry_is_a_dirichlet():
    data, means = pd.DataFrame({"unmarked": [80, 90], "marked": [0, 58], "recaptured": [58, 0]}), []
    for kind, parameters in ((pm.Beta, ([1], [1])), (pm.Dirichlet, [np.ones(2)])):
        with pm.Model() as model:
            ps.CompleteJollySeber(
                "y", 0.8, 0.9, kind("e", *parameters, default_transform=None), observed=data
            )
        means.append(run_chain(ps.JollySeberGibbs(model=model), model, 500)["e"][..., 0].mean())
    assert means[0] == pytest.approx(means[1], abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"marked": [0, 90, 57, 70, 59, 87]}, "occasion 2: more marked"),
        ({"released": 500}, "more were released"),
    ],
)
def test_impossible_statistics_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ps.jolly_seber_mle(ps.models.meadow_voles().assign(**change))
    with pytest.raises(ValueError, match="must be CaptureHistories, or a DataFrame"):
        ps.jolly_seber_mle(pd.DataFrame({"u": [1, 2]}))


def test_individual_histories_are_listed_lives():
    chances = collections.Counter()
    for (born, _, history), chance in lives():
        chances[history] += chance / (ENTRY[0] * P[0]) if born == 0 and history[0] else 0
    histories = np.array([h for h in chances if h[0]])
    dist = ps.IndividualCormackJollySeber.dist(S, P[1:], first=[0] * 4, n_occasions=3)
    expected = [chances[tuple(h)] for h in histories]
    np.testing.assert_allclose(np.exp(value(pm.logp(dist, histories))), expected)
    drawn = collections.Counter(map(tuple, draw(dist, 1000).reshape(-1, 3)))
    assert (
        stats.chisquare([drawn[tuple(h)] for h in histories], 4000 * np.array(expected)).pvalue
        > 1e-3
    )

    with pm.Model() as model:
        read = ps.read_capture_histories(io.StringIO("110 -1; 1.1 1; 001 1;"))
        ps.IndividualCormackJollySeber("y", [[0.7], [0.6], [0.1]], 0.3, observed=read)
    [logp] = model.logp(sum=False)
    np.testing.assert_allclose(np.exp(value(logp)), [0.7 * 0.3, 0.6 * 0.6 * 0.3, 1])


def test_dippers_give_the_estimates_of_program_mark(real_data):
    dippers = ps.read_capture_histories(real_data / "mark" / "dipper.inp", 2)
    with pm.Model() as model:
        ps.IndividualCormackJollySeber("y", *(rates := pm.Flat("rates", shape=2)), observed=dippers)
    logp = model.compile_logp(mode="FAST_COMPILE")

    def cost(x):
        return -float(logp({rates.name: np.asarray(x)}))

    best = optimize.minimize(cost, [0.5, 0.8], method="Nelder-Mead", options={"xatol": 1e-8})
    assert best.x == pytest.approx([0.560243, 0.902584], abs=2e-6)
    assert 2 * best.fun == pytest.approx(666.8377, abs=1e-4)
    steps = 1e-4 * np.eye(2)
    signs = list(itertools.product((1, -1), repeat=2))
    hessian = [
        [sum(i * j * cost(best.x + i * a + j * b) for i, j in signs) / 4e-8 for a in steps]
        for b in steps
    ]
    assert np.sqrt(np.linalg.inv(hessian).diagonal()) == pytest.approx(
        [0.025133, 0.028586], abs=2e-6
    )

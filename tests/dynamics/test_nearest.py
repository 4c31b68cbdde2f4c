"""`initvals` for stages."""

import numpy as np
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_fn

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from tests.helpers import herd, sample, years


def stage_at_start(model, name, values):
    point = make_initial_point_fn(model=model, overrides={model[name]: values})(1)
    [stage] = model.replace_rvs_by_values([model[name]])
    return Evaluator({v: point[v.name] for v in model.value_vars})(stage)


def test_a_sum_of_counts_starts_at_the_values_given():
    wanted = np.array([26, 19, np.nan, 30, 22])
    found = stage_at_start(herd()[0], "herd_adult", wanted)
    np.testing.assert_array_equal(np.delete(found, 2), np.delete(wanted, 2))


def test_occupancy_starts_at_the_values_given():
    wanted = np.random.default_rng(1).integers(2, size=(4, 6))
    with pm.Model(coords=years(4) | {"site": range(6)}) as model:
        ps.Population(
            "a",
            {"z": pm.Bernoulli.dist(0.5)},
            lambda n: {"z": pm.Bernoulli.dist(0.2 + 0.6 * n["z"])},
            time="year",
            dims="site",
        )
    np.testing.assert_array_equal(stage_at_start(model, "a_z", wanted), wanted)


def test_values_that_cannot_occur_or_have_the_wrong_shape_are_named():
    with pm.Model(coords=years(3)) as model:
        ps.Population("a", {"n": 50}, lambda n: {"n": pm.Binomial.dist(n["n"], 0.8)}, time="year")
    with pytest.warns(UserWarning, match="The nearest one is used"):
        assert stage_at_start(model, "a_n", np.array([50, 40, 90])).max() == 50
    with pytest.raises(ValueError, match=r"stage 'n' of 'a' has shape \(2,\)"):
        stage_at_start(model, "a_n", np.array([50, 40]))


@pytest.mark.long
def test_they_give_a_start_that_no_search_finds():
    with pm.Model(coords=years(2)) as model:
        a = ps.Population(
            "a", {"n": pm.Poisson.dist(1e4)}, lambda n: {"n": pm.Poisson.dist(1e4)}, time="year"
        )
        needle = pm.math.eq(a["n"], [10_700, 9_400]).all()
        pm.Potential("needle", pm.math.switch(needle, 0, -np.inf))
    found = sample(model, 3, 3, initvals={"a_n": np.array([10_700, 9_400])}).posterior["a_n"]
    assert (found == [10_700, 9_400]).all()

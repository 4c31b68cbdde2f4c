"""The published models match their tables to each other by label."""

import numpy as np
import pandas as pd
import pytest

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.models._little_owl import GROUPS
from pymc_popssm.models._shared import unrecovered

REGIONS = ["Orkney", "North Sea", "outer_hebrides", "inner hebrides"]
PUPS = pd.DataFrame([[4700, 1300, 7600, 1400]] * 2, [1984, 1985], REGIONS)


def test_the_seals_priors_go_with_their_regions():
    def prior_means(**options):
        return Evaluator()(ps.models.grey_seal(PUPS, **options)["beta"])

    np.testing.assert_allclose(prior_means() / 4, [5.76e-5, 2.07e-4, 7.40e-5, 2.96e-4])
    scales = pd.Series([1e-4, 2e-4, 3e-4, 4e-4], REGIONS)
    np.testing.assert_allclose(prior_means(beta_scale=scales[::-1]) / 4, scales)
    with pytest.raises(ValueError, match="`distances` has 'a'"):
        prior_means(distances=pd.DataFrame(1, list("abcd"), list("abcd")))


def test_the_owls_m_arrays_must_be_of_their_years():
    years = pd.DataFrame(5, range(2000, 2004), ["count", "breeding_females", "fledglings"])
    late = dict.fromkeys(GROUPS, unrecovered(3, range(2001, 2004)))
    with pytest.raises(ValueError, match="has 2003 among"):
        ps.models.little_owl(years, late)


def test_the_salmons_variances_must_be_of_their_years():
    columns = ["juveniles", *(f"{sex}_{age}" for age in (2, 3, 4) for sex in ("female", "male"))]
    table, covariance = pd.DataFrame(9, [2000, 2001], columns), np.tile(np.eye(6), (2, 1, 1))
    with pytest.raises(ValueError, match="has 2002 among"):
        ps.models.chinook_salmon(table, pd.Series(1, [2001, 2002]), covariance)

"""Find which sites and records are alike, so that what they share is computed once.

Sites with the same rates share a transition matrix, and visits that saw the same number share a
likelihood. Two leaves count as the same only while they have always had the same value.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_popssm.compile.scalar_graph import Hashes, mixed
from pymc_popssm.samplers.filters.forward.factors import Factor, Places, SiteFactors


def distinct(*keys: Any) -> tuple[Places, Places]:
    """The first entry of each distinct combination, and each entry's combination."""
    codes, values = pd.factorize(mixed(*keys))
    first = np.empty(len(values), int)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first, codes


class Records(NamedTuple):
    """The uses of a survey's factor that have data, in order of their cell: a site and a year."""

    factor: Factor
    cells: Places
    places: Places
    kinds: Hashes


class Alike:
    """For these ``sites`` of the factors, over their first years. ``like`` points from each leaf to
    the first that has always had its value.

    ``rates`` has a hash for each site, and ``data`` one for each site and year.
    """

    def __init__(self, factors: SiteFactors, sites: Places, n_years: int, like: Places) -> None:
        self.factors, self.sites, self.like = factors, sites, like.astype(np.uint32)
        number = np.full(len(factors.nodes), -1)
        number[sites] = np.arange(len(sites))

        def uses(factor: Factor, years: Places) -> tuple[Places, Places]:
            instances = np.flatnonzero(number[factor.sites] >= 0)
            return np.repeat(instances, len(years)), np.tile(years, len(instances))

        self.rates = np.ones(len(sites), np.uint64)
        for steps, all_years in zip(factors.steps, np.split(np.arange(n_years), [1]), strict=True):
            for factor in (factor for step in steps for factor in step.factors):
                instances, years = uses(factor, all_years)
                kinds = mixed(self.inputs(factor, instances, years)[1], years)
                np.add.at(self.rates, number[factor.sites[instances]], kinds)

        is_nan = like == like[factors.n_leaves]
        self.records, self.data = [], np.ones((len(sites), n_years), np.uint64)
        for factor in factors.surveys:
            instances, years = uses(factor, np.arange(n_years))
            places, kinds = self.inputs(factor, instances, years)
            cells = number[factor.sites[instances]] * n_years + years
            seen = np.flatnonzero(~is_nan[places[factor.is_data]].all(0) | ~factor.is_data.any())
            seen = seen[np.argsort(cells[seen], kind="stable")]
            self.records.append(Records(factor, cells[seen], places[:, seen], kinds[seen]))
            np.add.at(self.data.ravel(), cells[seen], kinds[seen])

    def inputs(self, factor: Factor, instances: Places, years: Places) -> tuple[Places, Hashes]:
        """For each of these uses of a factor: the places of its leaves, and a hash of them."""
        places = factor.places[:, instances] + years * factor.strides[:, instances]
        return places, mixed(np.full(len(years), 1 + factor.number), *self.like[places])

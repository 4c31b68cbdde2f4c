import numpy as np
import pymc as pm
import pytest
import scipy.stats as st
import xarray as xr

import pymc_popssm as ps
from pymc_popssm import _compat


@pytest.fixture(scope="module")
def fit():
    """The drift's prior is far from its data, that of `level` is vague, and `idle` has no data."""
    with pm.Model(coords={"year": range(12)}) as model:
        drift, level = pm.Normal("drift", 0, 0.1), pm.Flat("level")
        pm.Normal("idle")
        voles = ps.Population(
            "voles",
            {"x": pm.Normal.dist(0, 1)},
            lambda n: {"x": pm.Normal.dist(n["x"] + drift, 0.2)},
            time="year",
        )
        voles.observe("count", lambda n: pm.Normal.dist(n["x"], 0.5), 0.5 * np.arange(12))
        pm.Potential("weight", -0.5 * (level - 3) ** 2)
        return model, ps.sample(2000, chains=2, cores=1, random_seed=1, progressbar=False)


@pytest.mark.long
def test_only_the_parameters_priors_are_scaled(fit):
    table = ps.prior_sensitivity(fit[1], model=fit[0])
    assert table["diagnosis"][["drift", "level"]].tolist() == ["prior-data conflict", ""]
    assert table.loc["idle", "prior"] > 0.05
    assert table.loc["level", "likelihood"] > 0.05
    assert len(ps.prior_sensitivity(fit[1], "voles_x", model=fit[0])) == 12
    with pytest.raises(ValueError, match=r"has no \['trend'\]"):
        ps.prior_sensitivity(fit[1], ["trend"], model=fit[0])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
def test_the_sensitivities_are_those_of_arviz(fit):
    arviz_stats = pytest.importorskip("arviz_stats")
    posterior = _compat.groups(fit[1])["posterior"]
    logs = st.norm.logpdf(posterior["drift"], 0, 0.1) + st.norm.logpdf(posterior["idle"])
    groups = {"posterior": posterior, "log_prior": xr.Dataset({"all": (("chain", "draw"), logs)})}
    names = ["drift", "level", "idle"]
    theirs = arviz_stats.psense(xr.DataTree.from_dict(groups), var_names=names, group="prior")
    ours = ps.prior_sensitivity(fit[1], model=fit[0])["prior"]
    assert ours.to_dict() == pytest.approx(
        {k: float(theirs[k]) for k in names}, rel=0.03, abs=0.003
    )

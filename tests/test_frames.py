"""Each read of PyMC's stack frames has no supported route. If PyMC moves one, a test here fails."""

import ast
import inspect

import numpy as np
import pymc as pm
import pytest

from pymc_popssm import _compat


class Found(Exception):
    pass


def read_within(call, read, at, monkeypatch):
    """What ``read`` gives when PyMC, in the course of ``call``, reaches the attribute ``at``."""

    def stop(*args, **kwargs):
        raise Found(read())

    monkeypatch.setattr(*at, stop)
    with pytest.raises(Found) as found:
        call()
    return found.value.args[0]


@pytest.fixture
def model():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("twice", 2 * x)
        pm.Normal("y", x, observed=1.0)
    return model


def test_every_read_has_a_test():
    calls = [n for n in ast.walk(ast.parse(inspect.getsource(_compat))) if isinstance(n, ast.Call)]
    read = {ast.unparse(n.args[0]) for n in calls if ast.unparse(n.func) == "_locals_of"}
    assert read == {
        "assign_step_methods",
        "pm.sample",
        "make_initial_point_expression",
        "pm.find_MAP",
        "pm.sample_posterior_predictive",
    }


def test_the_model_and_the_arguments_are_found_while_steps_are_chosen(model, monkeypatch):
    def read():
        given = _compat.sample_arguments()
        own = _compat.asks_for_own_nuts({"target_accept"})
        return _compat.model_being_sampled(), given["draws"], given["quiet"], own

    at = pm.NUTS, "competence"
    for options, own in [
        ({"target_accept": 0.9}, False),
        ({"init": "adapt_diag"}, True),
        ({"nuts_sampler": "numpyro"}, True),
        ({"nuts": {"step_scale": 0.1}}, True),
        ({"compile_kwargs": {"mode": "FAST_COMPILE"}}, True),
    ]:
        found = read_within(
            lambda: pm.sample(123, model=model, quiet=True, **options),  # noqa: B023
            read,
            at,
            monkeypatch,
        )
        assert found == (model, 123, True, own), options


def test_starting_values_are_found(model, monkeypatch):
    found = read_within(
        lambda: pm.initial_point.make_initial_point_fn(model=model, overrides={"twice": 3.0}),
        _compat.starting_values,
        (pm.initial_point, "FunctionGraph"),
        monkeypatch,
    )
    assert found == {"twice": 3.0}


@pytest.mark.filterwarnings("ignore:.find_MAP. will")
def test_a_search_for_the_mode_is_noticed(model, monkeypatch):
    at = pm.Model, "logp"
    assert read_within(lambda: pm.find_MAP(model=model), _compat.is_finding_map, at, monkeypatch)
    assert not _compat.is_finding_map()


def test_the_inputs_of_a_prediction_are_found(model, monkeypatch):
    fit = [{"x": np.array(0.0)}]
    found = read_within(
        lambda: pm.sample_posterior_predictive(fit, model=model, var_names=["y"]),
        _compat.prediction_inputs,
        (pm.sampling.forward, "compile_forward_sampling_function"),
        monkeypatch,
    )
    assert found == ({"x"}, {"y"})

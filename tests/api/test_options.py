"""Every entry point has the same options."""

import inspect
from dataclasses import fields

import pytest
import surface

import bpst
from bpst.api.options import Options


def test_entry_points_share_options_and_defaults():
    flags, regressor = surface.flags(), bpst.BPSTRegressor().get_params()
    arguments = dict(inspect.signature(bpst.fit).parameters)
    for option in fields(Options):
        assert arguments.pop(option.name).default == regressor[option.name] == option.default
        assert f"fit --{option.name.replace('_', '-')}" in flags
    assert set(arguments) == {"points", "y", "covariates", "domain", "weights", "crs", "unknown"}


def test_unknown_option_error_lists_valid_names():
    message = "no option 'critrion'. Did you mean 'criterion'.*lam, model, n_triangles"
    with pytest.raises(TypeError, match=message):
        bpst.fit([(0, 0)], [1], critrion="reml")
    with pytest.raises(TypeError, match=message):
        bpst.fit_formula("v ~ 1", {}, critrion="reml")

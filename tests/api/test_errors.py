"""Exception attributes, diagnostic codes, and the two syntaxes of an option in a message."""

import pickle

import meshes
import numpy as np
import pytest

import bpst
from bpst._checks.messages import Message, Option, render_message, use_flag_syntax

MESH = meshes.regular(2)
POINTS, Y, _ = meshes.sample(MESH)


@pytest.mark.parametrize(
    ("option", "python", "flag"),
    [
        (Option("adaptive", True), "adaptive=True", "--adaptive"),
        (Option("shared_errors", False), "shared_errors=False", "--no-shared-errors"),
        (Option("outside", "drop"), "outside='drop'", "--outside drop"),
        (Option("n_triangles"), "n_triangles", "--n-triangles"),
        (Option("without_flag", 1), "without_flag=1", "without_flag=1"),
    ],
)
def test_nested_option_renders_in_both_syntaxes(option, python, flag):
    message = Message(t"{1234:,} {'adaptive=True'}: {Message(t'{option}')}")
    assert message == render_message(message) == f"1,234 adaptive=True: {python}"
    with use_flag_syntax({"adaptive", "shared_errors", "outside", "n_triangles"}):
        assert render_message(message) == f"1,234 adaptive=True: {flag}"


def test_exception_survives_pickling():
    with pytest.raises(bpst.UnsupportedCombinationError) as caught:
        bpst.fit(POINTS, Y, domain=MESH, adaptive=True, lam=1)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.parameter, error.code, str(error)) == ("lam", "adaptive+lam", str(caught.value))
    with use_flag_syntax({"adaptive"}):
        assert "--adaptive" in render_message(error)


def test_hurdle_parts_preserve_warning_codes():
    with pytest.warns(bpst.BPSTWarning) as caught:
        bpst.fit(POINTS, np.exp(Y) * (np.arange(len(Y)) % 3 > 0), family="hurdle_gamma", lam=1)
    assert "convex_hull_domain" in [warning.message.code for warning in caught]


def test_fit_with_callable_boundary_value_can_be_pickled():
    res = bpst.fit(POINTS, Y, domain=MESH, lam=1, boundary_value=lambda points: points[:, 0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(res)).fittedvalues, res.fittedvalues)

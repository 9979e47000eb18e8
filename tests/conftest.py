import os
from contextlib import contextmanager

import pytest

import bpst
from bpst.linalg._native import load_cholmod


@pytest.fixture(params=["cholmod", "superlu"])
def solver(request, monkeypatch):
    """Run a test on each solver. CI sets BPST_REQUIRE_CHOLMOD, which makes its absence fail."""
    is_required = os.environ.get("BPST_REQUIRE_CHOLMOD")
    if request.param == "cholmod" and not (is_required or load_cholmod()):
        pytest.skip("CHOLMOD is not installed")
    monkeypatch.setenv("BPST_SOLVER", request.param)
    return {"cholmod": "CHOLMOD", "superlu": "SuperLU"}[request.param]


@pytest.fixture
def expect_parameter_error():
    """Return a context manager that requires a ParameterError for a given parameter."""
    return lambda parameter, match=None: pytest.raises(
        bpst.ParameterError, match=match, check=lambda error: error.parameter == parameter
    )


@pytest.fixture
def expect_warning():
    """Return a context manager that requires a BPSTWarning with a given code and substring."""

    @contextmanager
    def check_warning(code, text=""):
        with pytest.warns(bpst.BPSTWarning) as records:
            yield
        messages = [record.message for record in records]
        assert any(getattr(m, "code", None) == code and text in str(m) for m in messages), messages

    return check_warning

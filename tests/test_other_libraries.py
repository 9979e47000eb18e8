"""bpst lives beside other programs, and other builds of what it uses."""

import subprocess
import sys

import numba
import pytest
import sympy


def test_numba_compiles_a_function_that_has_no_module():
    x = sympy.Symbol("x")
    assert numba.njit(sympy.lambdify(x, x**2 + 1))(2.0) == 5


@pytest.mark.slow
def test_a_fit_needs_no_private_name_of_another_library():
    script = """
import formulaic, numpy as np, pandas as pd, sys
del sys.modules["formulaic.utils.stateful_transforms"].stateful_eval
import bpst
d = pd.DataFrame(np.random.default_rng(0).random((60, 3)), columns=["x", "y", "a"])
res = bpst.fit_formula("I(x + 2 * a) ~ a", d, domain=[(0, 0), (1, 0), (1, 1), (0, 1)], lam=1)
assert np.allclose(res.predict(d), d.x + 2 * d.a)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0

"""What the package stores of the built-in elements equals a new derivation."""

import numpy as np
import pytest

from bpst.symbolic import named_element
from bpst.symbolic._element import ELEMENTS
from bpst.symbolic._element_templates import Shapes, get_basis_template

NAMES = [n if n == "argyris" else pytest.param(n, marks=pytest.mark.slow) for n in ELEMENTS]


@pytest.mark.parametrize("name", NAMES)
def test_stored_basis_equals_the_derivation(name):
    """If this fails after a change to an element, run ``make element-templates``."""
    elements = named_element(name), ELEMENTS[name]()
    assert elements[0].reproduces == elements[1].reproduces
    stored, derived = map(get_basis_template, elements)
    assert stored is not derived
    np.testing.assert_array_equal(stored.piece_rows, derived.piece_rows)
    np.testing.assert_array_equal(stored.matrix.row, derived.matrix.row)
    np.testing.assert_array_equal(stored.matrix.column, derived.matrix.column)
    rng = np.random.default_rng(0)
    shapes = Shapes(rng.random((50, 3, 2)), rng.uniform(0.5, 2, (50, 5 * (name == "powell_sabin"))))
    np.testing.assert_allclose(stored.matrix.fill(shapes), derived.matrix.fill(shapes), atol=1e-12)

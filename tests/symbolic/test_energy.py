"""Derivatives and energies against plain Cartesian calculus."""

import numpy as np
import pytest
import sympy

from bpst import symbolic

x, y, s, t = sympy.symbols("x y s t")
TRIANGLE = [(0, 0), (1, 3), (4, 0)]  # clockwise, area 6


def polynomial(degree):
    c = np.random.default_rng(degree).integers(-5, 6, len(symbolic.multi_indices(degree)))
    return sympy.Matrix(c), symbolic.bform(c, TRIANGLE)


def integral(f):
    mapped = sympy.expand(f.subs({x: s + 4 * t, y: 3 * s}, simultaneous=True))
    return 12 * sympy.integrate(sympy.expand(sympy.integrate(mapped, (t, 0, 1 - s))), (s, 0, 1))


@pytest.mark.parametrize(("degree", "order"), [(1, 0), (1, 1), (2, 2), (3, 1), (4, 3), (5, 2)])
def test_energy(degree, order):
    c, f = polynomial(degree)
    density = sum(
        sympy.binomial(order, i) * f.diff((x, i), (y, order - i)) ** 2 for i in range(order + 1)
    )
    assert c.dot(symbolic.energy_matrix(degree, TRIANGLE, order) * c) == integral(density)


def test_laplacian():
    c, f = polynomial(4)
    expected = integral((f.diff(x, 2) + f.diff(y, 2)) ** 2)
    assert c.dot(symbolic.laplacian_matrix(4, TRIANGLE) * c) == expected


@pytest.mark.parametrize("edge", range(3))
def test_normal_derivative(edge):
    c, f = polynomial(3)
    a, b = sympy.Matrix(TRIANGLE[edge - 1]), sympy.Matrix(TRIANGLE[edge - 2])
    along, point = b - a, a + s * (b - a)
    slope = (f.diff(x) * along[1] - f.diff(y) * along[0]).subs({x: point[0], y: point[1]})
    expected = sympy.integrate(sympy.expand(slope**2), (s, 0, 1)) / along.norm()
    found = c.dot(symbolic.normal_derivative_matrix(3, TRIANGLE, edge) * c)
    assert sympy.expand(found - expected) == 0


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (3, 0), (3, 2), (5, 3)])
def test_directional_derivative(degree, order):
    c, f = polynomial(degree)
    for _ in range(order):
        f = 2 * f.diff(x) - f.diff(y)
    steps = [2 * b.diff(x) - b.diff(y) for b in symbolic.barycentric(TRIANGLE)]
    names = ["c_{}_{}_{}".format(*index) for index in symbolic.multi_indices(degree)]
    values = dict(zip(sympy.symbols([*names, "a1", "a2", "a3"]), [*c, *steps], strict=True))
    derived = [e.subs(values) for e in symbolic.directional_derivative(degree, order).values()]
    assert sympy.expand(symbolic.bform(derived, TRIANGLE) - f) == 0

"""The derived conditions hold if and only if the join is C^r.

The independent side is Cartesian. Put the shared edge on the x axis: a polynomial has r derivatives
vanishing there exactly when it has no monomial x^p y^q with q ≤ r. Smoothness and B-coefficients
are unchanged by affine maps, so the vertices below, with a symbolic v4, cover every pair.
"""

from dataclasses import replace
from itertools import permutations
from math import factorial

import pytest
import sympy
from expectations import expect_error
from sympy.polys.rings import ring

from bpst import ParameterError
from bpst.symbolic import check_smoothness, edge_conditions, multi_indices

R, x, y, u, v = ring("x y u v", sympy.QQ)
CASES = [(d, r) for d in range(1, 9) for r in range(min(d, 4))]


def jets(degree, smoothness, coordinates):
    """The part of each Bernstein polynomial that has y to a power of at most r."""
    result = {}
    for index in multi_indices(degree):
        term = R(factorial(degree))
        for b, power in zip(coordinates, index, strict=True):
            term = term * b**power / factorial(power)
        result[index] = R({m: c for m, c in term.items() if m[1] <= smoothness})
    return result


def imply_smoothness(conditions, degree, smoothness):
    # v1 = (0, 1), v2 = (0, 0), v3 = (1, 0) and v4 = (u, v). The second triangle's coordinates are
    # multiplied by v, which clears their denominators.
    first = jets(degree, smoothness, (y, 1 - x - y, x))
    second = jets(degree, smoothness, (y, v - y - (x * v - u * y), x * v - u * y))
    b = (v, 1 - u - v, u)
    jump = {index: v**degree * jet for index, jet in first.items()}
    for condition in conditions:
        for index, factor, (p, q, s) in condition.terms:
            weight = sympy.QQ(factor.p, factor.q) * b[0] ** p * b[1] ** q * b[2] ** s
            jump[index] -= weight * second[condition.index]
    free = second.keys() - {condition.index for condition in conditions}
    return not any(jump.values()) and not any(second[index] for index in free)


@pytest.mark.parametrize(("degree", "smoothness"), CASES)
def test_conditions_imply_smoothness(degree, smoothness):
    assert imply_smoothness(edge_conditions(degree, smoothness), degree, smoothness)


@pytest.mark.parametrize(("degree", "smoothness"), CASES)
def test_smoothness_implies_conditions(degree, smoothness):
    """Given c, smoothness leaves no freedom in the coefficients that the conditions determine.

    Their jets are triangular: the lowest term of B̃_ijk is a multiple of x^k y^i by a power of v,
    which is not zero for any triangle. So the solution above is the only one.
    """
    second = jets(degree, smoothness, (y, v - y - (x * v - u * y), x * v - u * y))
    conditions = edge_conditions(degree, smoothness)
    assert len({condition.index for condition in conditions}) == len(conditions)
    for i, j, k in (condition.index for condition in conditions):
        lowest = min((m[1], m[0]) for m in second[i, j, k])
        assert lowest == (i, k)
        assert [m[2:] for m in second[i, j, k] if (m[1], m[0]) == lowest] == [(0, j + k)]


@pytest.mark.parametrize(("degree", "smoothness"), [(2, 1), (5, 1), (4, 3)])
def test_incorrect_conditions_are_detected(degree, smoothness):
    *good, last = edge_conditions(degree, smoothness)
    (index, factor, powers), *rest = last.terms
    for term in [(index, 2 * factor, powers), (index, factor, (*powers[:2], powers[2] + 1))]:
        assert not imply_smoothness([*good, replace(last, terms=(term, *rest))], degree, smoothness)
    assert not imply_smoothness(good, degree, smoothness)


def ridge_power(degree, power, first, second, corners):
    """B-coefficients of first^power · second^(degree − power), by expanding affine functions."""
    S, *t = ring("t1 t2 t3", sympy.QQ)
    f, g = (sum(h(*p) * b for p, b in zip(corners, t, strict=True)) for h in (first, second))
    whole = S(f**power * g ** (degree - power))
    scale = sum(t) ** degree
    return [
        sympy.QQ.to_sympy(whole.get(i, sympy.QQ.zero) / scale[i]) for i in multi_indices(degree)
    ]


@pytest.mark.parametrize(("degree", "smoothness"), CASES)
def test_verifier_in_every_vertex_order_and_orientation(degree, smoothness):
    vertices = [(1, 5), (0, 0), (4, 2), (3, -2)]

    def edge(x, y):
        return x - 2 * y

    def other(x, y):
        return 3 * x + y + 1

    def piece(triangle, jump=None):
        corners = [vertices[i] for i in triangle]
        smooth = ridge_power(degree, 1, lambda x, y: x - 7, other, corners)
        extra = (
            [0] * len(smooth) if jump is None else ridge_power(degree, jump, edge, other, corners)
        )
        return [a + b for a, b in zip(smooth, extra, strict=True)]

    for one in permutations((0, 1, 2)):
        for two in permutations((3, 1, 2)):
            for jump in (smoothness, smoothness + 1):
                pieces = [piece(one), piece(two, jump)]
                report = check_smoothness(vertices, [one, two], pieces, degree, smoothness)
                expected = [((1, 2), jump)] if jump == smoothness else []
                assert [(f.edge, f.order) for f in report.failures] == expected
                assert bool(report) == (not expected)


def test_verifier_with_symbolic_vertices():
    p, q = sympy.symbols("p q", positive=True)
    vertices, triangles = [(0, 1), (0, 0), (1, 0), (p, -q)], [(0, 1, 2), (3, 1, 2)]
    x_squared = [[0, 0, 0, 0, 0, 1], [p**2, 0, p, 0, 0, 1]]
    assert check_smoothness(vertices, triangles, x_squared, 2, 1)
    x_squared[1][2] = 1
    (failure,) = check_smoothness(vertices, triangles, x_squared, 2, 1).failures
    assert (failure.order, failure.residual) == (1, p - 1)


@pytest.mark.parametrize(
    ("vertices", "triangles", "count", "expectation"),
    [
        (
            [(0, 0), (1, 0), (0, 0.1)],
            [(0, 1, 2)],
            3,
            expect_error(ParameterError, code="inexact_value"),
        ),
        (
            [(0, 0), (1, 0), (2, 0)],
            [(0, 1, 2)],
            3,
            expect_error(ParameterError, code="degenerate_triangle"),
        ),
        ([(0, 0), (1, 0), (0, 1)], [(1, 2, 3)], 3, expect_error(ParameterError, match="0 to 2")),
        (
            [(0, 0), (1, 0), (0, 1)],
            [(0, 1, 2)],
            4,
            expect_error(ParameterError, code="invalid_shape", match=r"\b3\b"),
        ),
        (
            [(0, 0), (1, 0), (0, 1), (1, 1)],
            [(0, 1, 2), (0, 1, 3)],
            6,
            expect_error(ParameterError, code="overlapping_triangles"),
        ),
        (
            [(0, 0), (2, 0), (0, 1), (1, 0), (1, -1)],
            [(0, 1, 2), (0, 3, 4), (3, 1, 4)],
            9,
            expect_error(ParameterError, code="hanging_vertex"),
        ),
    ],
)
def test_verifier_rejects_invalid_input(vertices, triangles, count, expectation):
    with expectation:
        check_smoothness(vertices, triangles, [0] * count, 1, 0)


def test_conditions_display_as_latex():
    assert r"\tilde{c}_{1 1 0} &= b_{1} c_{1 1 0}" in edge_conditions(2, 1)._repr_latex_()

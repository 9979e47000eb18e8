"""The verifier passes nothing that is not smooth."""

import random
from fractions import Fraction
from itertools import combinations

import meshes
import numpy as np
import pandas as pd
import pytest
import sympy
from expectations import expect_error
from sympy import Rational, sqrt

import bpst
from bpst import ParameterError, symbolic
from bpst._checks.errors import BPSTError
from bpst.symbolic import bcoefficients, bform, check_smoothness

x, y = sympy.symbols("x y", real=True)
SQUARE, HALVES = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
TRIANGLE = SQUARE[:3]
MESH_ERROR_CODES = {
    "degenerate_triangle",
    "duplicate_triangles",
    "duplicate_vertices",
    "hanging_vertex",
    "nonmanifold_edge",
    "overlapping_triangles",
}


def lattice(seed, k=2):
    mesh = meshes.random_mesh(seed, k)
    return np.rint(mesh.vertices * 6 * k).astype(int).tolist(), mesh.triangles.tolist()


def by_differentiation(vertices, triangles, pieces, r):
    """The edges across which some derivative jumps, with the lowest order that does."""
    found, t = {}, sympy.Symbol("t")
    for (one, f), (two, g) in combinations(zip(triangles, pieces, strict=True), 2):
        if len(edge := tuple(sorted(set(one) & set(two)))) == 2:
            (ax, ay), (bx, by) = (vertices[v] for v in edge)
            line = {x: ax + t * (bx - ax), y: ay + t * (by - ay)}
            for order in reversed(range(r + 1)):
                jumps = (sympy.diff(f - g, x, i, y, order - i) for i in range(order + 1))
                if any(sympy.expand(jump.xreplace(line)) != 0 for jump in jumps):
                    found[edge] = order
    return found


@pytest.mark.parametrize("seed", range(12))
def test_mutated_splines_agree_with_differentiation(seed):
    rng, (vertices, triangles) = random.Random(seed), lattice(seed)
    d, r = rng.choice([(2, 0), (2, 1), (3, 1), (3, 2), (2, 2)])
    space = symbolic.ExactSpace(vertices, triangles, d, r)
    spline = space.spline([rng.randint(-5, 5) for _ in range(space.dimension)])
    rows = spline.coefficients
    for _ in range(seed % 3):
        rng.choice(rows)[rng.randrange(len(rows[0]))] += Rational(1, 10**40)
    pieces = [bform(row, [vertices[v] for v in t]) for row, t in zip(rows, triangles, strict=True)]
    asked = min(r + seed % 2, d)
    for given in (rows, pieces):
        report = check_smoothness(vertices, triangles, given, d, asked)
        found = {failure.edge: failure.order for failure in report.failures}
        assert found == by_differentiation(vertices, triangles, pieces, asked)
        assert report.edges_checked == 8


@pytest.mark.parametrize("seed", range(6))
def test_mutated_meshes_agree_with_triangulation(seed):
    rng, verdicts = random.Random(seed), set()
    for _ in range(60):
        vertices, triangles = lattice(seed, 3)
        triangles = rng.sample(triangles, rng.choice([4, 12, 17, 18]))
        kind, place = rng.randrange(4), [3 * rng.randint(0, 6) for _ in "xy"]
        if kind == 0:
            vertices[rng.randrange(16)] = place
        elif kind == 1:  # one corner gets a vertex of its own, perhaps where the old one is
            corners = rng.choice(triangles)
            vertices.append(rng.choice([place, vertices[corners[0]]]))
            corners[0] = 16
        elif kind == 2:
            triangles.append(rng.sample(range(16), 3))
        else:  # halve one triangle and not its neighbour
            a, b, c = triangles.pop()
            vertices.append([(p + q) / 2 for p, q in zip(vertices[a], vertices[b], strict=True)])
            triangles += [[a, 16, c], [16, b, c]]
        try:
            valid = bool(bpst.Triangulation(vertices, triangles))
        except ValueError:
            valid = False
        verdicts.add(valid)
        if valid:
            assert check_smoothness(vertices, triangles, [1] * len(triangles), 1, 1)
        else:
            with pytest.raises(BPSTError, check=lambda error: error.code in MESH_ERROR_CODES):
                check_smoothness(vertices, triangles, [1] * len(triangles), 1, 1)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    "one",
    [
        1,
        1.0,
        Fraction(3, 3),
        sqrt(3 + 2 * sqrt(2)) - sqrt(2),
        sympy.sin(1) ** 2 + sympy.cos(1) ** 2,
    ],
)
def test_duplicate_vertex_in_any_form_raises(one):
    vertices = [(0, 0), (1, 0), (1, 1), (one, one), (0, 1)]
    with pytest.raises(BPSTError, check=lambda error: error.code in MESH_ERROR_CODES):
        check_smoothness(vertices, [(0, 1, 2), (0, 3, 4)], [0, x - y], 2, 0)


def test_a_fan_that_winds_twice():
    star = [(4, 0), (-3, 2), (1, -4), (1, 4), (-3, -2), (0, 0)]
    with expect_error(ParameterError, code="overlapping_triangles"):
        check_smoothness(star, [(5, k, (k + 1) % 5) for k in range(5)], [0] * 5, 1, 0)


def test_assumptions_must_imply_mesh_validity():
    for assumption, expectation in (
        ({"real": True}, expect_error(BPSTError, code="undecidable", match="2.a.*positive=True")),
        ({"positive": True}, expect_error(ParameterError, code="hanging_vertex")),
    ):
        a = sympy.Symbol("a", **assumption)
        vertices = [(0, 0), (2 * a, 0), (a, 1), (a, 0), (0, -1), (2 * a, -1)]
        with expectation:
            check_smoothness(vertices, [(0, 1, 2), (0, 3, 4), (3, 1, 5)], [0, 1, 1], 2, 1)
    s, t = sympy.symbols("s t", positive=True)
    fan = [(4, k, (k + 1) % 4) for k in range(4)]
    assert check_smoothness([*SQUARE, (s / (1 + s), t / (1 + t))], fan, [x * y] * 4, 2, 2)
    with expect_error(BPSTError, code="undecidable"):
        check_smoothness([*SQUARE, (s, t)], fan, [x * y] * 4, 2, 2)


def test_zero_is_proved_and_never_sampled():
    t = sympy.Symbol("t", real=True)
    assert check_smoothness(
        SQUARE, HALVES, [x * sympy.sin(t) ** 2, x - x * sympy.cos(t) ** 2], 1, 1
    )
    assert not check_smoothness(SQUARE, HALVES, [x * abs(t), x * t], 1, 1)
    assert not check_smoothness(SQUARE, HALVES, [x * sqrt(10**80 + 1), x * 10**40], 1, 1)
    with expect_error(BPSTError, code="undecidable"):
        check_smoothness(SQUARE, HALVES, [x * sympy.Max(t - 1000, 0), 0], 1, 1)


def test_users_own_symbols():
    assert bform([0, 0, 0, 1, 0, 1], [(0, 0), (1, 0), (0, 1)]).diff(x) == 2 * x
    assert symbolic.bernstein((0, 0, 1), TRIANGLE) == symbolic.barycentric(TRIANGLE)[2] == y
    assert check_smoothness(SQUARE, HALVES, [x**2, sympy.Symbol("x") ** 2], 2, 2)
    u, v = sympy.symbols("u v")
    assert (
        bform(bcoefficients(u * v, TRIANGLE, 3, variables=(u, v)), TRIANGLE, variables=(u, v))
        == u * v
    )
    for call, expectation in [
        (
            lambda: bcoefficients(u * v, TRIANGLE, 2),
            expect_error(ParameterError, code="missing_variables", match="variables="),
        ),
        (
            lambda: bcoefficients(abs(x), TRIANGLE, 2),
            expect_error(ParameterError, code="not_polynomial"),
        ),
        (
            lambda: bcoefficients(x**3, TRIANGLE, 2),
            expect_error(ParameterError, code="degree_too_high", match="degree 3"),
        ),
        (
            lambda: bcoefficients(0.1 * x, TRIANGLE, 2),
            expect_error(ParameterError, code="inexact_value"),
        ),
        (
            lambda: bform([0, 1, 2], [(0, 0), (x, 0), (0, 1)]),
            expect_error(ParameterError, code="variable_name_clash"),
        ),
    ]:
        with expectation:
            call()


@pytest.mark.parametrize(
    "corner", [3, sqrt(2) + sqrt(3), sympy.Symbol("a", positive=True) + sqrt(2)]
)
def test_bcoefficients_inverts_bform(corner):
    triangle, f = [(0, 1), (corner, 0), (-1, -2)], x**3 - 2 * x * y + 5
    assert sympy.simplify(bform(bcoefficients(f, triangle, 4), triangle) - f) == 0


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e6, 1e9)])
@pytest.mark.parametrize("degree", [3, 5])
def test_a_fitted_surface(degree, scale, shift):
    mesh = meshes.random_mesh(0)
    points, values, _ = meshes.sample(mesh)
    mesh = bpst.Triangulation(mesh.vertices * 900 + 5e6, mesh.triangles)
    surface = bpst.fit(
        points * 900 + 5e6, values * scale + shift, None, mesh, degree, lam=1e4
    ).surface
    assert surface.check_smoothness(1).edges_checked == 21
    assert surface.check_smoothness(1)
    assert {failure.order for failure in surface.check_smoothness(2).failures} == {2}
    for harm in (1e-5 * scale, np.nan):
        bent = surface.coefficients.copy()
        bent[4] += harm
        assert not bpst.Spline(surface.space, bent).check_smoothness(1)
    centre = mesh.vertices[mesh.triangles[3]].mean(axis=0)
    value = surface.polynomial(3).subs({x: Rational(centre[0]), y: Rational(centre[1])})
    assert float(value) == pytest.approx(surface([centre])[0], rel=1e-9)


@pytest.mark.parametrize(
    "pieces",
    [
        {(0, 1, 2): x, (0, 2, 3): x + 1},  # whose keys happen to be a continuous spline
        [{0: 5, 1: 6, 2: 7}, {0: 1, 1: 4, 2: 9}],
        [{0, 1, 2}, {0, 2, 3}],
        pd.DataFrame([[1, 2], [3, 4]]),
    ],
)
def test_containers_that_iterate_over_keys_raise(pieces):
    with expect_error(ParameterError, code="unordered_collection"):
        check_smoothness(SQUARE, HALVES, pieces, 1, 0)


def test_coefficients_and_values_are_not_read_from_keys():
    values = {0: 5, 1: 6, 2: 7}
    with expect_error(ParameterError, code="unordered_collection"):
        bform(values, TRIANGLE)
    with expect_error(ParameterError, code="unordered_collection"):
        symbolic.ExactSpace(TRIANGLE, [(0, 1, 2)], 1, 0).spline(values)


def test_naming_other_variables_does_not_make_x_a_constant():
    u, v, a = sympy.symbols("u v a")
    with expect_error(ParameterError, code="unused_variables"):
        check_smoothness(SQUARE, HALVES, [abs(x - y)] * 2, 2, 1, variables=(u, v))
    assert bcoefficients(a, TRIANGLE, 1, variables=(u, v)) == [a, a, a]
    assert bcoefficients(x * u, TRIANGLE, 1, variables=(u, v)) == [0, x, x]


def test_smoothness_at_a_nonmanifold_vertex_raises():
    bow_tie = [(0, 0), (1, 0), (1, 1), (-1, 0), (-1, -1)], [(0, 1, 2), (0, 3, 4)]
    with expect_error(ParameterError, code="nonmanifold_vertex", match="vertex 0"):
        symbolic.ExactSpace(*bow_tie, 2, 1, at_vertices=2)
    assert symbolic.ExactSpace(*bow_tie, 2, 1, at_vertices={1: 2}).dimension == 12


def test_a_symbol_that_must_be_zero_is_not_generic():
    star = [(0, 0), (1, 0), (0, 1), (-1, sympy.Symbol("z", zero=True)), (0, -1)]
    fan = [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 1)]
    assert symbolic.ExactSpace(star, fan, 2, 1).dimension == 8  # the centre is singular

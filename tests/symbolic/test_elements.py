"""Conditions, nodal bases and special positions, against monomials and known elements."""

from itertools import product

import numpy as np
import pytest
import sympy
from expectations import expect_error
from scipy.spatial import Delaunay
from sympy import Rational
from sympy.abc import x, y
from sympy.polys.matrices import DomainMatrix

import bpst
from bpst import plotting, symbolic
from bpst._checks.errors import BPSTError, ParameterError
from bpst.symbolic import Derivative, ExactSpace, NormalDerivative

TRIANGLE = [(0, 0), (4, 0), (1, 3)], [(0, 1, 2)]
PAIR = [(0, 0), (4, 0), (1, 3), (3, -4)], [(0, 1, 2), (0, 3, 1)]
SIDES = [(0, 1), (1, 2), (0, 2)]
a, b = sympy.symbols("a b", positive=True)


def jets(vertices, order):
    return [
        Derivative(v, i, k - i) for v in vertices for k in range(order + 1) for i in range(k + 1)
    ]


def by_monomials(vertices, triangles, d, r, at_edges, vanish, normal_degree, points):
    """The dimension, from the definitions and nothing of bpst."""
    powers, t = [(i, k - i) for k in range(d + 1) for i in range(k + 1)], sympy.Symbol("t")
    unknowns = sympy.symarray("c", (len(triangles), len(powers)))
    pieces = [
        sum(c * x**i * y**j for c, (i, j) in zip(row, powers, strict=True)) for row in unknowns
    ]
    equations = [pieces[k].diff(x, dx).subs({x: p[0], y: p[1]}) for k, p, dx in points]

    def across(piece, edge, order):  # the coefficients of a normal derivative, highest first
        (p, q), (u, v) = (vertices[end] for end in edge)
        for _ in range(order):
            piece = (v - q) * piece.diff(x) + (p - u) * piece.diff(y)
        along = piece.xreplace({x: p + t * (u - p), y: q + t * (v - q)})
        return sympy.Poly(along, t).all_coeffs()

    for edge in {tuple(sorted((c[k], c[k - 1]))) for c in triangles for k in range(3)}:
        own = [piece for piece, c in zip(pieces, triangles, strict=True) if set(edge) < set(c)]
        order = at_edges.get(edge, r) if len(own) == 2 else vanish.get(edge, -1)
        for m in range(order + 1):
            equations += across(own[0] - sum(own[1:]), edge, m)
        for piece in own if edge in normal_degree else ():
            equations += across(piece, edge, 1)[: -normal_degree[edge] - 1]
    matrix = sympy.linear_eq_to_matrix(equations, list(unknowns.flat))[0]
    return unknowns.size - DomainMatrix.from_Matrix(matrix).to_field().rank()


@pytest.mark.parametrize("seed", range(8))
def test_random_conditions_against_monomials(seed):
    rng = np.random.default_rng(seed)
    vertices = [(0, 0), (40, 0), (0, 40), *map(tuple, rng.permutation(17)[:4].reshape(2, 2) + 2)]
    vertices, triangles = np.array(vertices).tolist(), Delaunay(vertices).simplices.tolist()
    d, r = 2 + seed % 3, seed % 2
    inner = sorted(
        {tuple(sorted((c[k], c[k - 1]))) for c in triangles for k in range(3)} - {*SIDES}
    )
    at_edges = {inner[k]: int(rng.integers(-1, d + 1)) for k in rng.permutation(len(inner))[:2]}
    vanish, normal = (
        {SIDES[seed % 3]: seed // 4},
        {[*SIDES, *inner][seed]: int(rng.integers(d - 1))},
    )
    centre = [Rational(int(total), 3) for total in np.array(vertices)[triangles[0]].sum(axis=0)]
    space = ExactSpace(
        vertices,
        triangles,
        d,
        r,
        at_edges=at_edges,
        vanish=vanish,
        normal_degree=normal,
        conditions=[Derivative(centre, dx=1)],
    )
    assert space.dimension == by_monomials(
        vertices, triangles, d, r, at_edges, vanish, normal, [(0, centre, 1)]
    )
    assert space.spline(rng.integers(9, size=space.dimension)) in space


def test_known_dimensions():
    split = symbolic.clough_tocher(*TRIANGLE, at=(2, 1))
    edges = [{}, {(0, 3): 2}, {(0, 3): 2, (3, 1): 2}]
    assert [ExactSpace(*split, 3, 1, at_edges=e).dimension for e in edges] == [12, 11, 10]
    assert ExactSpace(*symbolic.powell_sabin_12(*TRIANGLE), 2, 1).dimension == 12
    found = [
        ExactSpace(*symbolic.type1_mesh(2), d, 1, vanish=v) for d in (5, 3) for v in (None, 0, 1)
    ]
    assert [space.dimension for space in found] == [83, 47, 21, 27, 7, 0]
    assert ExactSpace(*symbolic.type2_mesh(3, 2), 2, 1).dimension == (3 + 2) * (2 + 2) - 1
    table = symbolic.dimension_table(*symbolic.morgan_scott(), range(7), range(4))
    assert [(table[2 * r, r], table.lower_bounds[2 * r, r]) for r in (1, 2, 3)] == [
        (7, 6),
        (16, 15),
        (32, 31),
    ]
    assert (table[0, 0], table[0, 3], table[1, 0], table[2, 3]) == (1, 1, 6, 6)
    assert r"7\ (6)" in sympy.latex(table)


def element(name, vertices, triangles):
    """The space on a mesh, and its usual data."""
    corners = range(len(vertices))
    edges = sorted({tuple(sorted((c[k], c[k - 1]))) for c in triangles for k in range(3)})
    slopes, centres = (
        list(map(NormalDerivative, edges)),
        range(len(vertices), len(vertices) + len(triangles)),
    )
    if name in ("Argyris", "Bell"):
        reduced = dict.fromkeys(edges, 3) if name == "Bell" else None
        space = ExactSpace(vertices, triangles, 5, 1, 2, normal_degree=reduced)
        return space, jets(corners, 2) + slopes * (not reduced)
    if "Clough" in name:
        reduced = dict.fromkeys(edges, 1) if "reduced" in name else None
        space = ExactSpace(
            *symbolic.clough_tocher(vertices, triangles), 3, 1, normal_degree=reduced
        )
        return space, jets(corners, 1) + slopes * (not reduced)
    split = symbolic.powell_sabin(vertices, triangles)
    if name == "Powell–Sabin":
        return ExactSpace(*split, 2, 1), jets(corners, 1)
    spokes = {tuple(sorted(v for v in c if v not in corners)): 3 for c in split[1]}
    space = ExactSpace(*split, 5, 2, dict.fromkeys([*corners, *centres], 3), at_edges=spokes)
    return space, jets(corners, 3) + jets(centres, 0)


ELEMENTS = {
    "Argyris": 21,
    "Bell": 18,
    "Clough–Tocher": 12,
    "reduced Clough–Tocher": 9,
    "Powell–Sabin": 9,
    "C² Powell–Sabin": 31,
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_standard_elements_are_unisolvent_and_conforming(name):
    space, data = element(name, *TRIANGLE)
    assert space.dimension == len(data) == ELEMENTS[name]
    basis = space.nodal_basis(data)
    assert [f(basis[-1]) for f in data] == [0] * (len(data) - 1) + [1] and basis[0] in space
    # Data can be chosen freely on two triangles with smoothness imposed between them, so elements
    # that share their data are that spline.
    both, shared = element(name, *PAIR)
    assert both.dimension == len(shared) and both.is_determining(shared)
    assert both.spline(range(len(shared)), shared).check_smoothness(both.smoothness)
    with expect_error(ParameterError, code="not_determining") as error:
        space.nodal_basis(data[1:])
    assert not any(f(error.value.spline) for f in data[1:]) and data[0](error.value.spline)


@pytest.mark.parametrize("name", ["Bell", "Clough–Tocher"])
def test_nodal_bases_with_symbolic_vertices(name):
    space, data = element(name, [(0, 0), (1, 0), (a, b)], [(0, 1, 2)])
    last = space.nodal_basis(data)[-1]
    assert [sympy.simplify(f(last)) for f in data[-3:]] == [0, 0, 1]


def test_functionals_match_derivatives_or_raise_if_ambiguous():
    p = x**3 * y + y**2
    spline = symbolic.ExactSpline(*PAIR, [p, p + y**2], 4)
    assert (2 * Derivative((1, 1), 2, 1) - Derivative(2) / 3)(spline) == 12 - 4
    slope = (p.diff(x) + p.diff(y)).subs({x: 3, y: 1}) / sympy.sqrt(2)
    assert NormalDerivative((1, 2), Rational(1, 3))(spline) == slope
    assert Derivative(0, dy=2, triangle=1)(spline) == 4
    for refused in (
        lambda: Derivative(0, dy=2)(spline),
        lambda: ExactSpace(*PAIR, 4, 1).is_determining([Derivative(0, dy=2)]),
        lambda: ExactSpace(*PAIR, 4, 1, conditions=[Derivative(0, dy=2)]),
    ):
        with pytest.raises(
            ParameterError, check=lambda error: error.code == "ambiguous_functional"
        ):
            refused()
    with pytest.raises(ParameterError, check=lambda error: error.code == "point_outside_mesh"):
        Derivative((9, 9))(spline)
    linear = [
        sum(NormalDerivative(e, t) * w for t, w in ((0, 1), (0.5, -2), (1, 1))) for e in SIDES
    ]
    assert ExactSpace(*symbolic.powell_sabin_12(*TRIANGLE), 2, 1, conditions=linear).dimension == 9
    assert not ExactSpace(*TRIANGLE, 1, 0).is_determining(
        [Derivative((t, t / 2)) for t in (a - a, Rational(1), sympy.sqrt(2))]
    )


def test_membership_reports_the_failing_condition():
    space = ExactSpace(*PAIR, 3, 1, {0: 2}, vanish={(1, 2): 0}, normal_degree={(0, 3): 0})
    assert list(space.check([y**2, 0]).failures) == [
        "C^2 at vertex 0",
        "zero to order 0 on edge (1, 2)",
    ]
    assert "normal derivative" in repr(space.check(symbolic.ExactSpline(*PAIR, [x * y] * 2, 2)))
    assert [0, 0] in space and symbolic.ExactSpline(*PAIR, [x**4] * 2, 4) not in space


@pytest.mark.parametrize("r", [1, 2])
def test_special_positions_are_where_the_dimension_rises(r):
    def mesh(u, v):
        return symbolic.morgan_scott(
            [(u, v), (Rational(1, 5), Rational(2, 5)), (Rational(2, 5), Rational(1, 5))]
        )

    space = ExactSpace(*mesh(a, b if r == 1 else Rational(2, 5)), 2 * r, r)
    found = space.special_positions()
    assert r > 1 or [sympy.factor(p) for p in found] in ([a - b], [b - a])
    for u, v in product(
        steps := Rational(1, 20) * np.arange(7, 10), steps if r == 1 else steps[1:2]
    ):
        special = any(not any(sympy.Matrix([p]).subs({a: u, b: v})) for p in found)
        assert (ExactSpace(*mesh(u, v), 2 * r, r).dimension > space.dimension) == special


def test_a_singular_vertex_takes_two_equations():
    fan = [(0, 0), (4, 0), (3, 3), (0, 4), (a, b)], [(4, k, (k + 1) % 4) for k in range(4)]
    assert ExactSpace(*fan, 3, 1).special_positions() == [(a - 2, b - 2)]
    assert len(ExactSpace(*fan, 3, 2).special_positions()) == 2  # each diagonal alone
    assert ExactSpace(*symbolic.clough_tocher(*TRIANGLE, at=(a, b)), 3, 1).special_positions() == []


def test_results_are_invariant_to_symbol_names_and_expression_form():
    for names in ("a b c d e f", "x3 y3 x4 y4 x5 y5", "a1 b1 a2 b2 a3 b3"):
        inner = np.reshape(sympy.symbols(names, real=True), (3, 2))
        assert ExactSpace(*symbolic.morgan_scott(inner), 2, 1).dimension == 6
    space = ExactSpace([(0, 0), (1, 0), (a / (1 + a), 1)], [(0, 1, 2)], 1, 0)
    assert space.is_determining(
        [(0, 0), (sympy.sin(b) ** 2 + sympy.cos(b) ** 2, 0), (1 - 1 / (1 + a), 1)]
    )


@pytest.mark.parametrize("pieces", [[[1, 1]] * 3, [[1], [1] * 4, [1]], [x] * 6, sympy.ones(3, 2)])
def test_invalid_piece_shapes_raise(pieces):
    with pytest.raises(BPSTError, match=r"2 polynomials.*2 rows of 3"):
        symbolic.check_smoothness(*PAIR, pieces, 1, 1)


@pytest.mark.parametrize("n", [4, 64])
def test_jump_is_detected_or_reported_as_undecided(n):
    mesh = bpst.Triangulation(
        *(
            np.array(part, kind)
            for part, kind in zip(symbolic.type1_mesh(n), (float, int), strict=True)
        )
    )
    corners = np.maximum(mesh.vertices[mesh.triangles][:, None, :, 0] - 0.5, 0)
    net, space = (
        np.prod(corners ** np.array(symbolic.multi_indices(5)), axis=2),
        bpst.SplineSpace(mesh, 5, 0),
    )
    assert bpst.Spline(space, net).check_smoothness(4)
    assert len(bpst.Spline(space, net).check_smoothness(5).failures) == n
    blurred = bpst.Spline(space, net + 1e10).check_smoothness(5)
    assert not blurred and "cannot tell" in repr(blurred)


def test_latex_and_plots():
    space, data = element("Argyris", *TRIANGLE)
    assert sympy.latex(symbolic.edge_conditions(1, 0)).startswith(r"\begin{aligned}")
    assert r"\begin{cases}x^{2} &" in sympy.latex(symbolic.ExactSpline(*PAIR, [x**2, 0], 2))
    assert sympy.latex(2 * Derivative(1, 1, 1)) == "2 D_{xy} s(v_{1})"
    ax = plotting.domain_points(space, data)
    assert (len(ax.collections), len(ax.patches)) == (6, 3)  # circles and arrows

"""Exact spaces against the dimensions in the literature, and against the numerical ones."""

from itertools import product

import meshes
import numpy as np
import pytest
import sympy
from expectations import expect_error
from sympy import Rational, sqrt

import bpst
from bpst import plotting, symbolic
from bpst._checks.errors import ParameterError
from bpst.symbolic import ExactSpace

x, y = sympy.symbols("x y")
TRIANGLE = [(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]


def rational(mesh):
    return [[Rational(round(c * 360), 360) for c in v] for v in mesh.vertices], mesh.triangles


def morgan_scott(shift, height=1):
    vertices = [(0, 0), (5, 0), (0, 5), (2, 2), (1 + shift, 2), (2, 1)]
    triangles = [(3, 4, 5), (0, 5, 4), (1, 3, 5), (2, 4, 3), (0, 1, 5), (1, 2, 3), (2, 0, 4)]
    return ExactSpace([(p, q * height) for p, q in vertices], triangles, 2, 1)


def test_morgan_scott():
    assert (morgan_scott(0).dimension, morgan_scott(0).lower_bound) == (7, 6)
    assert morgan_scott(0, sqrt(3) / 2).dimension == 7
    assert morgan_scott(Rational(1, 10**30)).dimension == 6
    generic = morgan_scott(sympy.Symbol("t"), sqrt(3))
    assert (generic.dimension, generic.generic) == (6, True)
    assert "generic dimension 6" in repr(generic)


def test_clough_tocher():
    space = ExactSpace(*symbolic.clough_tocher(*TRIANGLE), 3, 1)
    spline = space.spline(sympy.symbols("c:12"))
    assert (space.dimension, spline.vertex_smoothness(3)) == (12, 2)
    assert set(spline.edge_smoothness().values()) == {1}
    jets = [
        spline.polynomial(t).diff(x, y).subs({x: Rational(1, 3), y: Rational(1, 3)})
        for t in range(3)
    ]
    assert len(set(map(sympy.expand, jets))) == 1


def test_powell_sabin():
    assert ExactSpace(*symbolic.powell_sabin(*TRIANGLE), 2, 1).dimension == 9
    # The line between these two centroids misses the shared edge.
    skew = [(0, 0), (1, 0), (9, 1), (9, -1)], [(0, 1, 2), (0, 1, 3)]
    assert ExactSpace(*symbolic.powell_sabin(*skew), 2, 1).dimension == 12


def test_argyris():
    mesh = meshes.random_mesh(0)
    space = ExactSpace(*rational(mesh), 5, 1, at_vertices=2)
    assert space.dimension == 6 * len(mesh.vertices) + len(mesh.edges)
    spline = space.spline([k**3 % 17 for k in range(space.dimension)])
    assert min(map(spline.vertex_smoothness, range(16))) == 2


def test_zwart_powell():
    vertices, triangles = rational(meshes.criss_cross(3))
    vertices = [(3 * p - Rational(3, 2), 3 * q - Rational(3, 2)) for p, q in vertices]

    def cone(u, v, p, q):
        """The truncated power of the four directions, in the piece that holds (p, q)."""
        if q < 0 or p + q < 0:
            return 0
        return (u + v) ** 2 / 4 if p < 0 else v**2 / 2 - (v - u) ** 2 / 4 * int(bool(p < q))

    def piece(corners):
        """The box spline is the cone's difference along each of the four directions."""
        p, q = (sum(vertices[v][k] for v in corners) / 3 for k in (0, 1))
        total = 0
        for chosen in product((0, 1), repeat=4):
            s, t = np.array(chosen) @ [(1, 0), (0, 1), (1, 1), (-1, 1)] - np.array(
                [Rational(1, 2), Rational(3, 2)]
            )
            total += (-1) ** sum(chosen) * cone(x - s, y - t, p - s, q - t)
        return total

    pieces = [piece(corners) for corners in triangles]
    assert symbolic.check_smoothness(vertices, triangles, pieces, 2, 1)
    assert not symbolic.check_smoothness(vertices, triangles, pieces, 2, 2)
    spline = bpst.Spline.from_exact(symbolic.ExactSpline(vertices, triangles, pieces, 2))
    assert (spline.integral(), spline.space.smoothness) == pytest.approx((1, 1))


@pytest.mark.parametrize(
    ("d", "r"), [(1, 0), (2, 1), (3, 1), (4, 1), (5, 1), (3, 2), (5, 2), (8, 2)]
)
@pytest.mark.parametrize(
    "make", [lambda: meshes.random_mesh(3), meshes.criss_cross, meshes.with_hole, meshes.two_pieces]
)
def test_exact_and_numerical_spaces_agree(make, d, r):
    vertices, triangles = rational(make())
    space = ExactSpace(vertices, triangles, d, r)
    numerical = bpst.SplineSpace(bpst.Triangulation(np.array(vertices, float), triangles), d, r)
    assert space.dimension == numerical.dimension >= space.lower_bound
    if d < 5:
        H, basis = space.smoothness_matrix(), space.basis()
        np.testing.assert_allclose(
            np.array(H, float), numerical.smoothness_matrix().toarray(), atol=1e-12
        )
        assert (H * basis).is_zero_matrix


def test_determining_sets():
    space = ExactSpace(*rational(meshes.regular(1)), 3, 1)
    own = space.determining_set()
    everything = [(t, index) for t in (0, 1) for index in symbolic.multi_indices(3)]
    assert space.is_determining(own) and space.is_determining(everything)
    assert not space.is_determining([*own[1:], own[1]])
    spline = space.spline(range(len(own)))
    values = sympy.flatten(spline.coefficients)
    assert [values[everything.index(point)] for point in own] == list(range(len(own)))
    assert space.spline(values, everything).coefficients == spline.coefficients
    with pytest.raises(ParameterError, check=lambda error: error.code == "inconsistent_values"):
        space.spline(range(20), everything)
    with expect_error(ParameterError, code="not_determining"):
        space.spline([1], own[:1])
    ax = plotting.domain_points(space, report=spline.check_smoothness(2))
    assert ax.get_legend_handles_labels()[1] == ["13 marked points", "fails at order 2"]


@pytest.mark.parametrize(("split", "degree"), [("clough_tocher", 3), ("powell_sabin", 2)])
def test_fit_on_split_meshes(split, degree):
    coarse = meshes.random_mesh(0, 6)
    mesh = getattr(coarse, split)()
    points = np.random.default_rng(0).random((4000, 2))
    res = bpst.fit(points, np.sin(4 * points[:, 0] * points[:, 1]), domain=mesh, degree=degree)
    assert res.space.dimension == 3 * len(coarse.vertices) + len(coarse.edges) * (degree == 3)
    assert res.resid.std() < 2e-3
    assert res.surface.check_smoothness(1)


def test_inexact_or_expensive_space_raises():
    a = sympy.Symbol("a")
    with expect_error(ParameterError, code="transcendental_value"):
        ExactSpace([(0, 0), (1, 0), (sympy.cos(a), sympy.sin(a))], [(0, 1, 2)], 2, 1)
    with expect_error(ParameterError, "vertices"):
        ExactSpace([(0, 0), (2 * a, 0), (a, 1), (a, 0), (0, -1)], [(0, 1, 2), (0, 3, 4)], 2, 1)
    with expect_error(ParameterError, "triangles", match="50,000"):
        ExactSpace(*rational(meshes.regular(40)), 5, 1)
    assert len(symbolic.edge_conditions(20, 20)) == 231

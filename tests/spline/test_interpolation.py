"""Interpolation at scattered points and from an element's data; and what goes with it."""

import meshes
import meshio
import numpy as np
import pytest
import shapely
import sympy
from expectations import expect_diagnostic, expect_error
from scipy import linalg
from scipy.interpolate import RBFInterpolator
from sympy.abc import x, y

import bpst
from bpst import DataError

SQUARE = shapely.box(0, 0, 1, 1)


@pytest.mark.parametrize(("n", "with_slopes"), [(1, False), (2, False), (500, False), (100, True)])
def test_rough_values_are_interpolated(n, with_slopes):
    rng = np.random.default_rng(n)
    points, values, slopes = (
        5e5 + 1e3 * rng.random((n, 2)),
        rng.normal(100, 1, n),
        rng.normal(0, 0.01, (n, 2)),
    )
    domain = shapely.box(5e5, 5e5, 501e3, 501e3)
    spline = bpst.interpolate(points, values, domain, slopes if with_slopes else None)
    np.testing.assert_allclose(spline(points), values, rtol=0, atol=1e-8 * np.ptp(values) + 1e-12)
    assert spline.check_smoothness(1)
    if with_slopes:
        np.testing.assert_allclose(spline.derivative(points, dy=1), slopes[:, 1], atol=1e-10)


def test_interpolant_minimizes_energy():
    rng = np.random.default_rng(0)
    cells = np.argwhere(np.ones((4, 3)))  # one site in each, so that none is close to another
    points, values = (cells + rng.uniform(0.2, 0.8, (12, 2))) / [4, 3], rng.normal(size=12)
    spline = bpst.interpolate(points, values, meshes.regular(2))
    q = spline.space.null_basis().toarray()
    others = q @ linalg.null_space(spline.space.basis_matrix(points) @ q)
    gradient = spline.space.penalty_matrix() @ spline.coefficients
    assert abs(others.T @ gradient).max() < 1e-7 * abs(gradient).max()
    plane = bpst.interpolate(points, points @ [2, -1], SQUARE)
    assert plane([(1, 0)]) == pytest.approx(2, abs=1e-8)


def evaluate_wave(points):
    return np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])


@pytest.mark.parametrize("distance", [3e-3, 1e-4])
def test_noisy_close_sites_are_no_worse_than_a_thin_plate_spline(distance):
    rng = np.random.default_rng(1)
    sites, held_out = rng.random((60, 2)), rng.random((1000, 2))
    sites = np.vstack([sites, sites[:6] + np.array([0, distance])])
    values = evaluate_wave(sites) + rng.normal(0, 0.02, 66)
    actual, reference = (
        np.linalg.norm(spline(held_out) - evaluate_wave(held_out))
        for spline in (bpst.interpolate(sites, values, SQUARE), RBFInterpolator(sites, values))
    )
    assert actual < reference


@pytest.mark.parametrize(("distance", "jump"), [(1e-3, 0.1), (1e-5, 0.1), (1e-4, 1), (1e-8, 0)])
def test_difference_between_close_sites_stays_local(distance, jump):
    rng = np.random.default_rng(2)
    sites, held_out = rng.random((40, 2)), rng.random((1000, 2))
    close = np.vstack([sites, sites[0] + np.array([distance, 0])])
    values = evaluate_wave(close) + jump * (np.arange(41) == 40)
    with_pair, without = (bpst.interpolate(close[:n], values[:n], SQUARE) for n in (41, 40))
    np.testing.assert_allclose(with_pair(close), values, atol=2e-8)
    assert abs(with_pair(held_out) - without(held_out)).max() < jump + 0.1


def test_infeasible_interpolation_raises():
    points = [(0.2, 0.2), (0.8, 0.3), (0.5, 0.9), (0.2, 0.2)]
    assert bpst.interpolate(points, [1, 2, 3, 1], SQUARE)(points[:1]) == pytest.approx(1)
    with expect_error(DataError, "values", match="0, 3"):
        bpst.interpolate(points, [1, 2, 3, 4], SQUARE)
    with expect_error(bpst.DataError, "points"):
        bpst.interpolate([*points[:3], (0.2 + 1e-14, 0.2)], [1, 2, 3, 4], SQUARE)


def test_tiny_lambda_suggests_interpolate():
    rng = np.random.default_rng(0)
    with expect_diagnostic("interpolation_failed", "bpst.interpolate"):
        bpst.fit(rng.random((1000, 2)), rng.normal(size=1000), domain=SQUARE, lam=1e-12)


def test_an_element_takes_numbers_functions_and_splines():
    mesh, points = meshes.regular(2), np.random.default_rng(0).random((20, 2))
    space, (a, b) = bpst.SplineSpace(mesh, element="reduced_hct"), mesh.vertices.T
    quintic = bpst.SplineSpace(mesh, element="argyris").interpolate(x * y)
    for given in (
        np.column_stack([a * b, b, a]),
        lambda p: p.prod(axis=1),
        lambda s, t: s * t,
        quintic,
    ):
        np.testing.assert_allclose(
            space.interpolate(given)(points), points.prod(axis=1), atol=1e-10
        )
    with expect_error(DataError, "expression", match=r"\(9, 3\)"):
        space.interpolate(np.ones(9))


def test_data_on_edges_are_the_functionals_own_values():
    mesh = bpst.Triangulation([(0, 0), (3, 1), (1, 2)], [(0, 1, 2)])
    space, f = bpst.SplineSpace(mesh, element="argyris"), x**4 * y - y**3
    exact = bpst.symbolic.ExactSpline([(0, 0), (3, 1), (1, 2)], [(0, 1, 2)], [f], 5)
    data = np.array([functional(exact) for functional in space.element.functionals], float)
    spline = space.interpolate((data[:18].reshape(3, 6), data[18:]))
    assert spline([(1, 1)]) == pytest.approx(0, abs=1e-10)


def test_derivative_matrices_edges_and_vtk(tmp_path):
    mesh = bpst.triangulate(SQUARE.difference(shapely.box(0.4, 0.4, 0.6, 0.7)), n_triangles=30)
    f, space = x**3 * y**2, bpst.SplineSpace(mesh, element="argyris")
    spline, (points, _) = space.interpolate(f), space.quadrature(2)
    for dx, dy in [(1, 0), (1, 2), (6, 0)]:
        expected = sympy.lambdify([x, y], f.diff((x, dx), (y, dy)))(*points.T)
        np.testing.assert_allclose(
            space.basis_matrix(points, dx, dy) @ spline.coefficients, expected, atol=1e-8
        )
    assert np.linalg.det(mesh.vertices[mesh.boundary_edges]).sum() / 2 == pytest.approx(0.94)
    bpst.io.write_vtk(spline, tmp_path / "f.vtu")
    read = meshio.read(tmp_path / "f.vtu")
    (a, b, _), corners = read.points.T, read.points[read.cells_dict["triangle"], :2]
    np.testing.assert_allclose(read.point_data["gradient"][:, 1], 2 * a**3 * b, atol=1e-10)
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(0.94)

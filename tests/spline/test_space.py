import meshes
import numpy as np
import pytest
import sympy
from expectations import expect_error
from scipy import linalg

import bpst
from bpst import DataError, symbolic
from bpst._checks.errors import ParameterError

MESHES = {
    "regular": meshes.regular,
    "criss-cross": meshes.criss_cross,
    "shaken by 1e-3": lambda: meshes.criss_cross(shake=1e-3),
    "shaken by 1e-7": lambda: meshes.criss_cross(shake=1e-7),
    "shaken by 1e-10": lambda: meshes.criss_cross(shake=1e-10),
    "random": lambda: meshes.random_mesh(1),
    "refined": lambda: meshes.random_mesh(2, k=2).refine(),
    "hole": meshes.with_hole,
    "pieces": meshes.two_pieces,
    "one triangle": lambda: bpst.Triangulation([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]),
}
LOCAL = [(1, 0), (2, 0), (4, 0), (5, 1), (6, 1), (8, 2), (9, 2), (11, 3)]
LOW = [(2, 1), (3, 1), (4, 1), (3, 2), (5, 2), (7, 2), (6, 3), (6, 5)]


def interpolate(space, function):
    """B-coefficients of a function that is a polynomial on each triangle."""
    nodes = (np.array(symbolic.multi_indices(space.degree)) + 0.1) / (space.degree + 0.3)
    points = (nodes @ space.mesh.vertices[space.mesh.triangles]).reshape(-1, 2)
    return linalg.solve(space.basis_matrix(points).toarray(), function(*points.T))


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(("d", "r"), LOCAL)
def test_local_basis(name, d, r):
    mesh = MESHES[name]()
    space = bpst.SplineSpace(mesh, d, r)
    H, Q = space.smoothness_matrix(), space.null_basis()
    assert space.dimension == Q.shape[1] == meshes.schumaker(mesh, d, r)
    assert np.abs((H @ Q).data).max(initial=0) < (1e-8 if "1e-10" in name else 1e-11)
    spectrum = linalg.eigvalsh((Q.T @ Q).toarray())
    assert spectrum[-1] / spectrum[0] < 200
    column, row = Q.T.nonzero()
    triangles = np.unique(column * len(mesh.triangles) + row // (Q.shape[0] // len(mesh.triangles)))
    assert (
        np.bincount(triangles // len(mesh.triangles)).max()
        <= np.bincount(mesh.triangles.ravel()).max()
    )


@pytest.mark.parametrize(
    "name", [name for name in MESHES if "1e-7" not in name and "1e-10" not in name]
)
@pytest.mark.parametrize(("d", "r"), LOW)
def test_low_degree_basis(name, d, r):
    space = bpst.SplineSpace(MESHES[name](), d, r)
    H, Q = space.smoothness_matrix().toarray(), space.null_basis().toarray()
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    assert space.dimension == H.shape[1] - (np.linalg.matrix_rank(H, 1e-10) if len(H) else 0)
    assert np.abs(H @ Q).max(initial=0) < 1e-10
    np.testing.assert_allclose(Q.T @ Q, np.eye(space.dimension), atol=1e-12)


def test_smoothness_four():
    mesh = meshes.random_mesh(1)
    assert bpst.SplineSpace(mesh, 14, 4).dimension == meshes.schumaker(mesh, 14, 4)


@pytest.mark.parametrize("seed", range(5))
def test_basis_on_slivers(seed):
    from scipy.spatial import Delaunay

    vertices = np.random.default_rng(seed).random((30, 2))
    mesh = bpst.Triangulation(vertices, Delaunay(vertices).simplices)
    for d, r in [(5, 1), (8, 2)]:
        space = bpst.SplineSpace(mesh, d, r)
        H, Q = space.smoothness_matrix(), space.null_basis()
        assert space.dimension == meshes.schumaker(mesh, d, r)
        assert (abs(H @ Q).max(axis=1).toarray() / abs(H).max(axis=1).toarray()).max() < 1e-11
        assert linalg.eigvalsh((Q.T @ Q).toarray())[0] > 1e-3


@pytest.mark.parametrize(("d", "r"), [(3, 1), (5, 1), (5, 3)])
def test_polynomials_satisfy_the_conditions_and_a_kink_does_not(d, r):
    space = bpst.SplineSpace(meshes.regular(2), d, r)
    H = space.smoothness_matrix()
    smooth = interpolate(space, lambda x, y: (x - 2 * y) ** d + np.maximum(x - y, 0) ** (r + 1))
    assert np.abs(H @ smooth).max() < 1e-10
    assert np.abs(H @ interpolate(space, lambda x, y: np.maximum(x - y, 0) ** r)).max() > 1e-3


@pytest.mark.parametrize("order", range(5))
def test_penalty_is_the_energy(order):
    x, y = sympy.symbols("x y")
    f = x**4 - 3 * x * y**2 + x**2 * y**2 + y
    density = sum(
        sympy.binomial(order, i) * f.diff((x, i), (y, order - i)) ** 2 for i in range(order + 1)
    )
    space = bpst.SplineSpace(meshes.random_mesh(3), 4, 1)
    gamma = interpolate(space, sympy.lambdify((x, y), f))
    expected = float(sympy.integrate(sympy.expand(density), (x, 0, 1), (y, 0, 1)))
    assert gamma @ space.penalty_matrix(order) @ gamma == pytest.approx(expected, rel=1e-6)


def test_spline_values_derivatives_and_integral():
    space = bpst.SplineSpace(meshes.random_mesh(4))
    spline = bpst.Spline(space, interpolate(space, lambda x, y: x**3 * y**2 + y))
    points = np.random.default_rng(0).random((100_000, 2))
    x, y = points.T
    np.testing.assert_allclose(spline(points), x**3 * y**2 + y, atol=1e-11)
    np.testing.assert_allclose(spline.derivative(points, dy=1), 2 * x**3 * y + 1, atol=1e-10)
    np.testing.assert_allclose(spline.derivative(points, 2, 1), 12 * x * y, atol=1e-7)
    assert not spline.derivative(points, 4, 3).any()
    assert spline.integral() == pytest.approx(1 / 12 + 1 / 2)
    assert np.isnan(spline([(2, 2), (np.nan, 0), (np.inf, 0)])).all()


@pytest.mark.parametrize(("d", "r"), [(0, 0), (3, 3), (3, -1), (2.5, 1), (21, 1), (True, 0)])
def test_invalid_degree_or_smoothness_raises(d, r):
    with pytest.raises(ParameterError) as error:
        bpst.SplineSpace(meshes.regular(), d, r)
    assert error.value.parameter == ("smoothness" if d == 3 else "degree")


def test_basis_matrix_rejects_outside_points():
    with expect_error(DataError, "points", "outside_domain", match=r"1 of 2 .* 0.5: row\(s\) 1"):
        bpst.SplineSpace(meshes.regular()).basis_matrix([(0.5, 0.5), (1.5, 0.5)])

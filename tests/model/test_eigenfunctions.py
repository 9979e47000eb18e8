"""Laplacian eigenfunctions, against a dense generalized eigensolver."""

import meshes
import numpy as np
import pytest
from scipy import linalg

import bpst
from bpst.spline._modes import compute_eigenfunctions
from bpst.spline._penalties import compute_energy_blocks


def build_islands(island_count):
    """Translated copies of a mesh with the symmetries of a square."""
    island = meshes.criss_cross(2 if island_count < 10 else 1)
    vertices = [island.vertices + np.array([2 * k, 0]) for k in range(island_count)]
    triangles = [island.triangles + k * len(island.vertices) for k in range(island_count)]
    return bpst.Triangulation(np.vstack(vertices), np.vstack(triangles))


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(
    ("mesh", "degree", "count"),
    [
        (build_islands(1), 4, 20),
        (build_islands(4), 3, 30),
        (build_islands(24), 2, 16),
        (build_islands(24), 2, 60),
        (build_islands(1), 2, 100),  # more than the space has
        (bpst.Triangulation([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]), 1, 5),
    ],
)
def test_eigenpairs_match_the_dense_solver(mesh, degree, count, centred):
    space = bpst.SplineSpace(mesh, degree, 0)
    mass, stiffness = (
        linalg.block_diag(*compute_energy_blocks(mesh, degree, k)) / mesh.area for k in (0, 1)
    )
    basis = space.null_basis().toarray()
    expected = linalg.eigvalsh(basis.T @ stiffness @ basis, basis.T @ mass @ basis)
    expected = expected[int(centred) :][: min(count, space.dimension // 2 + 1)]
    eigenfunctions, spectrum = compute_eigenfunctions(space, count, centred)
    vectors = np.vstack(eigenfunctions)
    np.testing.assert_allclose(spectrum, expected, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(vectors.T @ mass @ vectors, np.eye(len(expected)), atol=1e-6)
    np.testing.assert_allclose(vectors.T @ stiffness @ vectors, np.diag(expected), atol=1e-4)
    if centred:
        np.testing.assert_allclose(mass.sum(axis=0) @ vectors, 0, atol=1e-10)
    np.testing.assert_array_equal(compute_eigenfunctions(space, count, centred)[0], eigenfunctions)


def test_penalty_method_gives_dirichlet_eigenvalues_on_the_active_island():
    mesh = build_islands(2)
    space = bpst.SplineSpace(mesh, 6, 0)
    side = np.linspace(0, 1, 41)[:, None] * [1, 0]
    boundary = np.vstack([side, side[:, ::-1], 1 - side, 1 - side[:, ::-1]])
    values = space.basis_matrix(boundary).toarray().reshape(len(boundary), len(mesh.triangles), -1)
    constraint_blocks = 1e9 * np.einsum("nti,ntj->tij", values, values)
    is_active = mesh.vertices[mesh.triangles, 0].max(axis=1) < 1.5
    eigenfunctions, spectrum = compute_eigenfunctions(
        space, 6, boundary_blocks=constraint_blocks, active_cells=is_active
    )
    np.testing.assert_allclose(spectrum, np.pi**2 * np.array([2, 5, 5, 8, 10, 10]), rtol=1e-3)
    assert not eigenfunctions[~is_active].any()

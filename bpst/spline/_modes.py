"""The first eigenfunctions of a domain's Laplacian.

They are splines of the given space, so none crosses a boundary. With the stiffness matrix K and the
mass matrix M, they solve Kv = μMv. LAPACK solves a small problem, and ARPACK in shift-invert mode a
large one.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .._types import Array
from ..linalg._cholesky import analyse_pattern, select_solver
from ..linalg._pattern import replace_values
from ..linalg._threads import limit_blas_threads
from ..mesh._triangulation import get_mesh_arrays
from ._penalties import compute_energy_blocks
from ._space import SplineSpace, get_basis

_TOLERANCE = 1e-8  # of each eigenpair's residual, relative to its eigenvalue
_CHECK_TOLERANCE = 1e-2  # the same, in the search for an eigenvalue that was missed
_MAX_RATIO = 1e5  # of shifted eigenvalues; a larger one is a mode of the boundary penalty
_DENSE_RATIO = 6  # unknowns per eigenpair, up to which the dense solver is faster


def compute_eigenfunctions(
    space: SplineSpace,
    count: int,
    centred: bool = False,
    boundary_blocks: Array | None = None,
    active_cells: Array | None = None,
) -> tuple[Array, Array]:
    """B-coefficients (N, m, count) with a mean square of one, and their mean squared slopes.

    ``centred`` omits the constant. ``boundary_blocks`` impose zero boundary values by a penalty.
    The functions vanish outside the components that the mask ``active_cells`` (N,) marks. A small
    space may have fewer than ``count``.
    """
    if active_cells is None:
        active_cells = np.ones(len(space.split.components), bool)
    area = get_mesh_arrays(space.split).areas[active_cells].sum()
    dimension = int(space.dimension * active_cells.mean())
    mass, stiffness = (compute_energy_blocks(space.split, space.degree, k) / area for k in (0, 1))
    mass[~active_cells] = 0
    count, subspace = min(count, dimension // 2 + 1), get_basis(space).to_explicit()
    shift = count / area
    shifted = stiffness + shift * mass + (0 if boundary_blocks is None else boundary_blocks / area)

    with limit_blas_threads():
        lower_mass = replace_values(subspace.pattern, subspace.restrict(mass))
        lower_shifted = replace_values(subspace.pattern, subspace.restrict(shifted))
        active = np.flatnonzero(lower_mass.diagonal() > 0)
        eigenvalues, eigenvectors = _find_smallest_eigenpairs(
            lower_shifted[active][:, active], lower_mass[active][:, active], count + centred
        )
        is_free = eigenvalues < _MAX_RATIO * eigenvalues.min()
        coordinates = np.zeros((subspace.dimension, is_free.sum()))
        coordinates[active] = eigenvectors[:, is_free]
        # Rayleigh–Ritz sorts them, among the combinations of mean zero if ``centred``.
        basis = np.eye(coordinates.shape[1])
        if centred:
            means = subspace.restrict_vectors(mass.sum(axis=2, keepdims=True)).T @ coordinates
            basis = linalg.null_space(means)
        spectrum, rotation = np.linalg.eigh(basis.T * (eigenvalues[is_free] - shift) @ basis)
        return subspace.expand_vectors(coordinates @ (basis @ rotation)), np.maximum(spectrum, 0)


def _find_smallest_eigenpairs(
    lower_stiffness: sparse.csc_array, lower_mass: sparse.csc_array, count: int
) -> tuple[Array, Array]:
    """At most ``count`` eigenvalues with their M-orthonormal eigenvectors. Both matrices are
    positive definite, and are given by their lower triangles.

    Lanczos's method can miss copies of a repeated eigenvalue, as on a square or on equal islands.
    So the problem is deflated by the eigenvectors found, and searched again from a new vector,
    until it has no eigenvalue below those that are kept.
    """
    stiffness, mass = ((m + sparse.triu(m.T, 1)).tocsr() for m in (lower_stiffness, lower_mass))
    size = mass.shape[0]
    if size <= _DENSE_RATIO * max(count, 20):
        # The inverted problem keeps the smallest eigenvalues accurate despite boundary penalties.
        indices = [max(size - count, 0), size - 1]
        pencil = mass.toarray(), stiffness.toarray()
        inverses, vectors = linalg.eigh(*pencil, subset_by_index=indices)
        return 1 / inverses, vectors / np.sqrt(inverses)

    lower_stiffness.sort_indices()
    cholesky, rng = analyse_pattern(lower_stiffness, select_solver()), np.random.default_rng(0)
    cholesky.factorize(lower_stiffness)

    def run_lanczos(excluded: Array, pair_count: int, tolerance: float) -> tuple[Array, Array]:
        weighted = mass @ excluded

        def solve(right: Array) -> Array:
            solution = cholesky.solve(right[:, None]).ravel()
            return solution - excluded @ (solution @ weighted)

        inverse = LinearOperator((size, size), solve, dtype=float)
        return eigsh(stiffness, pair_count, mass, sigma=0, OPinv=inverse, tol=tolerance, rng=rng)

    values, vectors = run_lanczos(np.empty((size, 0)), count, _TOLERANCE)
    while True:
        (smallest_remaining,), _ = run_lanczos(vectors, 1, _CHECK_TOLERANCE)
        if smallest_remaining >= values.max() * (1 - 1e-6):
            return values, vectors
        more_values, more_vectors = run_lanczos(vectors, count, _TOLERANCE)
        values, vectors = np.append(values, more_values), np.hstack([vectors, more_vectors])
        kept = np.argsort(values, kind="stable")[:count]
        values, vectors = values[kept], vectors[:, kept]

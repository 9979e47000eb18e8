"""Minimum-energy spline interpolation.

The method of multipliers minimizes γᵀPγ subject to Cγ = v: each condition is a quadratic penalty
whose target is shifted by its residual. One factorization serves every iteration. Triangles with
too many conditions are refined, as are those that are large for the spacing of the sites.

Two close sites with different values prescribe a steep slope, which a uniform plate carries far
beyond them. So the plate's rigidity falls with the square of the distance from such a pair, within
the radius over which the typical slope would give their difference. The slope then decays there.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._checks import format_list, to_float_array, warn
from .._checks.errors import DataError
from .._runtime import require_memory, show_progress
from .._types import Array, Crs, Numbers, Points
from ..linalg._factor import SingularError
from ..linalg._threads import limit_blas_threads
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..spline._forms import extract_diagonal_blocks
from ..spline._kind import estimate_peak_bytes
from ..spline._penalties import compute_energy_blocks
from ..spline._space import Spline, SplineSpace, build_space, factorize_blocks, get_block_shape
from ..table._sample import read_observation_data
from .options import Domain, Options
from .placement import place_observations
from .specification import build_spec
lazy from ..meshing._generate import mesh_outline

_TOLERANCE = 1e-9  # of the values' range
_MAX_CONDITIONS_PER_TRIANGLE = 3  # about half of a quintic's 6.5 parameters per triangle
_PENALTY_METHOD_WEIGHT = 1e5  # relative to the triangle's stiffness; gains several digits a step
_MEMBRANE_WEIGHT = 1e-6  # regularizes each step, to select the flattest of equivalent planes
_MAX_SIDE_RATIO = 3  # of a triangle's longest side to the local spacing of the sites
_MIN_SPACING_RATIO = 0.25  # of the mean spacing; closer sites are resolved only if they are steep
_STEEP_RATIO = 3  # of the slope between two sites to the typical slope around them
_NEIGHBOUR_COUNT = 12  # of a site; the farther half gives the typical slope around it
_MAX_ITERATIONS = 30
_MAX_ROUNDS = 16  # an edge is then 65,000 times shorter, and its energy costs half the digits


def interpolate(
    points: Points,
    values: Numbers,
    domain: Domain = None,
    gradients: Numbers | None = None,
    *,
    crs: Crs | None = None,
) -> Spline:
    """Return the C¹ spline of minimum bending energy that takes ``values`` at ``points``.

    ``points``, ``domain`` and ``crs`` are as for :func:`fit`, which is the function for noisy
    values. The mesh, even one given as the domain, is refined until every value is met to 1e-8 of
    their range. ``gradients`` (n, 2) prescribes the x and y derivatives, per unit of the mesh; NaN
    leaves one free. The spline takes points in the coordinates of ``points``.

    Around two close points whose values differ far more than the surrounding slope explains, the
    energy has less weight, so that their difference stays local.

    Examples
    --------
    >>> square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    >>> tent = interpolate([*square, (0.5, 0.5)], [0, 0, 0, 0, 1], square)
    >>> tent([(0.5, 0.5)]).round(8)
    array([1.])
    """
    spec = build_spec(domain, Options())
    projected = place_observations(spec, read_observation_data(points, values, None, None, crs), [])
    xy, prescribed = projected.data.points, np.full((len(projected.data.y), 3), np.nan)
    if projected.data.censored is not None and projected.data.censored.any():
        raise DataError("Censored values cannot be interpolated. Use bpst.fit.", "values")
    if gradients is not None:
        slopes = to_float_array(gradients, "gradients")
        if slopes.shape != xy.shape or np.isinf(slopes).any():
            raise DataError(f"gradients must be finite or NaN, with shape {xy.shape}.", "gradients")
        prescribed[:, 1:] = slopes
    prescribed[:, :1] = projected.data.y[:, None]
    rows = _deduplicate_points(xy, prescribed)
    region, space_spec = projected.region, spec.domain.space_spec
    mesh = region if isinstance(region, Triangulation) else mesh_outline(region, xy, None)
    counts, unresolved = np.isfinite(prescribed[rows]).sum(axis=1), rows
    max_conditions = _MAX_CONDITIONS_PER_TRIANGLE / space_spec.refinement_factor
    spacing = _SiteSpacing(mesh, xy[rows], prescribed[rows, 0])

    for _ in show_progress(range(_MAX_ROUNDS), "Refining"):
        triangle = mesh.locate(xy[rows])
        split = np.bincount(triangle, counts, len(mesh.triangles)) > max_conditions
        split &= np.bincount(triangle, minlength=len(split)) > 1
        split |= spacing.find_coarse_triangles(mesh)
        if not split.any():
            task = f"Interpolating {len(rows):,} points on {len(split):,} triangles"
            required = estimate_peak_bytes(len(split), space_spec, len(rows), 1)
            require_memory(required, task, "Use fewer points, or smooth with bpst.fit.")
            try:
                with limit_blas_threads():
                    space = build_space(mesh, space_spec)
                    rigidity = spacing.compute_rigidity(space.split)
                    surface, is_violated = _minimize_energy(
                        space, xy[rows], prescribed[rows], rigidity
                    )
            except SingularError:
                break
            if not is_violated.any():
                return Spline(space, surface, crs=projected.data.crs)
            split[triangle[is_violated]] = True
        unresolved = rows[split[triangle]] if split[triangle].any() else unresolved
        mesh = mesh.refine(where=split)
    raise DataError(
        f"No spline passes through row(s) {format_list(unresolved)} in floating point: they are "
        "too close together for their values. Merge them, or smooth with bpst.fit.",
        "points",
    )


class _SiteSpacing:
    """The local spacing of distinct sites, and the radius of reduced rigidity around each."""

    def __init__(self, mesh: Triangulation, xy: Array, values: Array) -> None:
        self._tree, arrays = KDTree(xy), get_mesh_arrays(mesh)
        # The variation of the nearest site's value along the edges weights all areas equally.
        at_vertices = values[self._tree.query(arrays.vertices)[1]]
        corner_values = at_vertices[arrays.triangles]
        mean_slope = abs(corner_values - np.roll(corner_values, 1, 1)).sum() / arrays.lengths.sum()
        # A single site stands for its own neighbour.
        ranks = np.arange(min(2, len(xy)), min(_NEIGHBOUR_COUNT + 1, len(xy)) + 1)
        distances, neighbours = self._tree.query(xy, ranks)
        differences = abs(values[neighbours] - values[:, None])
        far_slopes = (differences / (distances + 1e-300))[:, len(ranks) // 2 :]
        slopes = np.maximum(mean_slope, far_slopes.max(axis=1))
        radii = differences / (slopes[:, None] + 1e-300)
        min_spacing = _MIN_SPACING_RATIO * (mesh.area / len(xy)) ** 0.5
        is_steep = (distances < min_spacing) & (radii > _STEEP_RATIO * distances)
        self._radii = (radii * is_steep).max(axis=1)
        self._min_sizes = min_spacing * ~is_steep.any(axis=1)
        self._site_sizes = np.maximum(distances[:, 0], self._min_sizes)

    def find_coarse_triangles(self, mesh: Triangulation) -> Array:
        """Return a mask of the triangles that are too large to approximate the minimizer."""
        distances, site = self._query_centroids(mesh)
        sizes = np.maximum(distances, self._min_sizes[site])
        np.minimum.at(sizes, mesh.locate(self._tree.data), self._site_sizes)
        return get_mesh_arrays(mesh).lengths.max(axis=1) > _MAX_SIDE_RATIO * sizes

    def compute_rigidity(self, mesh: Triangulation) -> Array:
        """Return the weight of each triangle's bending energy, which is at most one."""
        distances, site = self._query_centroids(mesh)
        return np.maximum(self._radii[site] / distances, 1) ** -2

    def _query_centroids(self, mesh: Triangulation) -> tuple[Array, Array]:
        """Return each triangle's distance to its second nearest site, and its nearest site."""
        distances, sites = self._tree.query(get_mesh_arrays(mesh).corners.mean(axis=1), 2)
        return distances[:, 1], sites[:, 0]


def _deduplicate_points(xy: Array, prescribed: Array) -> Array:
    """Return the first row at each location. Rows at one location must have equal values."""
    _, first, location = np.unique(xy, axis=0, return_index=True, return_inverse=True)
    is_equal = np.isclose(prescribed, prescribed[first[location]], 1e-12, 0, equal_nan=True)
    if len(conflicts := np.flatnonzero(np.isin(location, location[~is_equal.all(axis=1)]))):
        raise DataError(
            f"Row(s) {format_list(conflicts)} repeat a location with different values, so no "
            "surface passes through them. Average them, or use bpst.fit.",
            "values",
        )
    return np.sort(first)


def _minimize_energy(
    space: SplineSpace, xy: Array, prescribed: Array, rigidity: Array
) -> tuple[Array, Array]:
    """Return the B-coefficients, and a mask of the points whose conditions they violate."""
    mesh, (count, size), side = space.split, get_block_shape(space), space.split.area**0.5
    # Centre the values, and scale the slopes by the size of the domain to make them comparable.
    values, slopes = np.hsplit(prescribed, [1])
    centre = values.mean()
    scaled = np.hstack([values - centre, side * slopes])
    derivative, point = np.nonzero(np.isfinite(scaled.T))
    bases = [space.basis_matrix(xy), *(side * space.basis_matrix(xy, k, 1 - k) for k in (1, 0))]
    conditions = sparse.vstack(bases, format="csr")[derivative * len(xy) + point]
    targets, triangle = scaled[point, derivative], mesh.locate(xy)[point]

    order = min(space.smoothness + 1, 2)
    energy = rigidity[:, None, None] * compute_energy_blocks(mesh, space.degree, order)
    stiffness = np.einsum("tii->t", energy)
    weights = _PENALTY_METHOD_WEIGHT * stiffness[triangle] / conditions.power(2).sum(axis=1)
    membrane = compute_energy_blocks(mesh, space.degree, 1)
    blocks = energy + _MEMBRANE_WEIGHT * side ** (2 - 2 * order) * membrane
    blocks += extract_diagonal_blocks(conditions.T @ sparse.diags_array(weights) @ conditions, size)
    empty = ~np.isin(mesh.components, mesh.components[triangle])
    blocks[empty] += stiffness[empty, None, None] * np.eye(size)

    solve, surface = factorize_blocks(space, blocks), np.zeros((count, size, 1))
    shifted, residual, tolerance = targets.copy(), targets, _TOLERANCE * abs(targets).max()
    for step in range(_MAX_ITERATIONS):
        forces = conditions.T @ (weights * (shifted - conditions @ surface.ravel()))
        surface += solve(forces.reshape(surface.shape) - energy @ surface)
        shifted += (residual := targets - conditions @ surface.ravel())
        if step and abs(residual).max() <= tolerance / 100:
            break
    is_violated = np.isin(np.arange(len(xy)), point[abs(residual) > tolerance])
    if empty.any() and not is_violated.any():
        warn("The spline is NaN on connected components without a point.", "empty_components")
    return np.where(empty[:, None], np.nan, surface.squeeze(axis=-1) + centre), is_violated

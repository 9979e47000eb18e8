"""Assemble H from the edge template, and check the smoothness of a floating-point spline."""

import numpy as np
from scipy import sparse

from .._checks.errors import DataError
from .._types import Array
from ..mesh._arrays import label_equivalence_classes
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import _templates
from ..symbolic._verify import SmoothnessFailure, SmoothnessReport

_ROUNDING = 100 * np.finfo(float).eps  # storage and solver error, relative to the largest value
_MIN_DETECTABLE_JUMP = 0.1  # this fraction of a derivative must be distinguishable from round-off


def find_shared_corners(mesh: Triangulation) -> Array:
    """For each interior edge and each of its triangles, the corner that is v2, then v3."""
    triangle, opposite = np.divmod(get_mesh_arrays(mesh).interior, 3)
    ends = (opposite[..., None] + [1, 2]) % 3
    vertices = get_mesh_arrays(mesh).triangles[triangle[..., None], ends]
    return np.where(vertices[..., :1] < vertices[..., 1:], ends, ends[..., ::-1])


def label_vertex_fans(mesh: Triangulation) -> Array:
    """Label the corners (N, 3) so that those connected through shared edges have one label.
    Triangles that touch only at a vertex get different labels there."""
    arrays = get_mesh_arrays(mesh)
    ends = 3 * (arrays.interior // 3)[..., None] + find_shared_corners(mesh)
    first, second = ends[:, 0].flatten(), ends[:, 1].flatten()
    return label_equivalence_classes(arrays.triangles.size, first, second).reshape(-1, 3)


def compute_edge_entries(mesh: Triangulation, degree: int, smoothness: int) -> tuple[Array, Array]:
    """The column and the value of each entry of the template, with a row per interior edge."""
    arrays, template = get_mesh_arrays(mesh), _templates.get_edge_template(degree, smoothness)
    triangle, opposite = np.divmod(arrays.interior, 3)
    ends = find_shared_corners(mesh)
    first, order = triangle[:, :1], np.column_stack([opposite[:, 0], ends[:, 0]])
    # A barycentric coordinate is measured from a vertex of the edge at which it vanishes.
    origins = arrays.corners[first, order[:, [1, 2, 1]]]
    v4 = arrays.corners[triangle[:, 1:], opposite[:, 1:]]
    barycentric = (arrays.gradients[first, order] * (v4 - origins)).sum(axis=2)
    # Where v1, v2 and v4 are collinear the local basis takes the limit of nearby meshes, which
    # needs the direction of a vanishing row.
    barycentric[barycentric == 0] = 1e-20
    stored = _templates.relabelling(degree)
    columns = triangle[..., None] * stored.shape[2] + stored[opposite, ends[..., 0]]
    return columns[:, template.side, template.column], template.fill(barycentric)


def build_smoothness_matrix(mesh: Triangulation, degree: int, smoothness: int) -> sparse.csr_array:
    """The rows of H for C^r across every interior edge."""
    row = _templates.get_edge_template(degree, smoothness).row
    width = len(mesh.triangles) * len(_templates.indices(degree))
    entries = compute_edge_entries(mesh, degree, smoothness)
    return assemble_rows(row, *entries, width).sorted_indices()


def assemble_rows(
    row: Array, columns: Array, values: Array, width: int, height: int = 0
) -> sparse.csr_array:
    """Stack one copy of a template's rows for each edge. If some of those rows may be empty,
    ``height`` says how many it has."""
    own = np.bincount(row, minlength=height) if height else np.unique(row, return_counts=True)[1]
    counts = np.tile(own, len(columns))
    indptr = np.concatenate([[0], np.cumsum(counts)])
    if values.size <= np.iinfo(columns.dtype).max:  # or SciPy would widen the columns to match
        indptr = indptr.astype(columns.dtype)
    return sparse.csr_array((values.ravel(), columns.ravel(), indptr), (len(counts), width))


def check_jumps(
    triangulation: Triangulation, blocks: Array, degree: int, r: int, tolerance: float
) -> SmoothnessReport:
    """See :meth:`Spline.check_smoothness`. ``blocks`` are the B-coefficients, (N, m)."""
    mesh, template = get_mesh_arrays(triangulation), _templates.get_edge_template(degree, r)
    finite = blocks[np.isfinite(blocks)]
    if not len(finite):
        raise DataError("The spline has no finite coefficient.", "coefficients")
    pairs = mesh.interior // 3
    fitted = np.flatnonzero(~np.isnan(blocks[pairs]).all(axis=(1, 2)))  # skip empty components
    sizes = _compute_derivative_scales(triangulation, blocks, degree, r)[pairs[fitted]].max(axis=1)
    # Far from the origin the mesh itself is rounded, which moves each coefficient by its slope.
    spans = np.ptp(np.nan_to_num(blocks), axis=1)
    vertex_error = (4 * mesh.rounding / mesh.lengths.min(axis=1) * spans)[pairs[fitted]]
    noise = _ROUNDING * np.abs(finite).max() + vertex_error.max(axis=1, keepdims=True)
    allowed = (tolerance * sizes + noise)[:, template.orders]

    columns, values = (part[fitted] for part in compute_edge_entries(triangulation, degree, r))
    starts = np.flatnonzero(np.diff(template.row, prepend=-1))
    residuals = np.add.reduceat(values * blocks.ravel()[columns], starts, axis=1)
    is_violated = ~(np.abs(residuals) <= allowed * np.add.reduceat(np.abs(values), starts, axis=1))
    is_nonconstant = np.ptp(finite) > noise[:, 0]
    is_undecided = (noise > _MIN_DETECTABLE_JUMP * sizes).any(axis=1) & is_nonconstant
    edges = mesh.edges[mesh.edge_of[mesh.interior[fitted, 0]]]

    failures = []
    for k in np.flatnonzero(is_violated.any(axis=1)):
        row, (s, t) = is_violated[k].argmax(), pairs[fitted[k]].tolist()
        a, b = edges[k].tolist()
        failure = (int(template.orders[row]), float(residuals[k, row]))
        failures.append(SmoothnessFailure((a, b), (s, t), *failure))
    undecided = tuple(map(tuple, edges[is_undecided & ~is_violated.any(axis=1)].tolist()))
    max_allowed = float(allowed.max(initial=0))
    return SmoothnessReport(r, tuple(failures), len(fitted), max_allowed, undecided)


def _compute_derivative_scales(mesh: Triangulation, blocks: Array, degree: int, r: int) -> Array:
    """Return the scale of each triangle's mth derivatives, in differences of coefficients.

    It is at least that of a surface that traverses its range once across the domain.
    """
    diameter = np.hypot(*np.ptp(mesh.vertices, axis=0))
    relative_size = get_mesh_arrays(mesh).lengths.max(axis=1) / diameter
    span = np.ptp(blocks[np.isfinite(blocks)])
    nets = np.nan_to_num(blocks, posinf=0, neginf=0)[:, None]
    sizes = [np.full(len(blocks), span)]
    for m in range(1, r + 1):
        first, second = _templates.derivatives(degree + 1 - m) / (degree + 1 - m)
        nets = np.concatenate([nets @ first.T, nets[:, -1:] @ second.T], axis=1)
        sizes.append(np.maximum(np.abs(nets).max(axis=(1, 2)), span * relative_size**m))
    return np.column_stack(sizes)

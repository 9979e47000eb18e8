"""A sparse basis of ker H for r = 0, and for d ≥ 3r + 2 with r ≤ 3.

After identifying the coefficients that continuity makes equal, each function of the basis belongs
to a triangle, an edge or a vertex, and lives on the triangles around it:

- a triangle owns each coefficient whose three indices exceed r: no condition involves those;
- an edge owns the splines made of the coefficients whose indices exceed r at both its ends;
- a vertex owns the splines made of those whose index exceeds r there, and which are orthogonal to
  the splines of its edges.

A spline of an edge or vertex generically vanishes to order μ = ⌊(3r + 1)/2⌋ at every vertex but
its own, so coefficients that close to another vertex are left out. Then no rank depends on the
geometry, except at a vertex whose edges have few distinct slopes, where Schumaker's formula gives
it. No rank is guessed from singular values. For r ≥ 4 this breaks down where two edges are
collinear: several conditions at the far vertex then tend to the same limit.
"""

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._basis import SparseBasis, pack_csr_basis
from ..linalg._cholesky import compute_fill_reducing_ranks
from ..linalg._patches import compute_patch_null_spaces
from ..mesh._arrays import label_equivalence_classes
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import _templates
from ._smoothness import assemble_rows, compute_edge_entries, find_shared_corners

_SLOPE_TOLERANCE = 1e-8  # radians; edges whose directions differ by less have one slope
_MAX_TOLERANCE = 1e-6  # however coarse the rounding, the conditions must hold to this tolerance


def has_local_basis(degree: int, smoothness: int) -> bool:
    """Whether the construction here holds for this space."""
    return smoothness == 0 or (degree >= 3 * smoothness + 2 and smoothness <= 3)


def build_local_basis(triangulation: Triangulation, degree: int, smoothness: int) -> SparseBasis:
    """Return a basis of the spline space, in a fill-reducing order."""
    mesh, index = get_mesh_arrays(triangulation), _templates.indices(degree)
    merged, conditions = _impose_continuity(triangulation, degree, smoothness)
    size = conditions.shape[1]
    # Triangles that touch only at a vertex see it as different vertices: one for each fan.
    fans = np.unique(merged[:, index.argmax(axis=0)], return_inverse=True)[1].reshape(-1, 3)
    edges = mesh.edge_of.reshape(-1, 3)
    of_triangle, of_edge, of_vertex = _assign_coefficients(degree, smoothness)

    def build_patches(owners: Array, member: Array) -> sparse.csr_array:
        """A row for each edge or vertex, marking the merged coefficients that it may use."""
        coefficient, corner = np.nonzero(member)
        where = (owners[:, corner].ravel(), merged[:, coefficient].ravel())
        return sparse.csr_array((np.ones(len(where[0]), bool), where), (owners.max() + 1, size))

    inner = merged[:, of_triangle].ravel()
    indptr = np.arange(len(inner) + 1)
    on_triangles = sparse.csr_array((np.ones(len(inner)), inner, indptr), (len(inner), size))
    edge_patches = build_patches(edges, of_edge)
    on_edges, edge = compute_patch_null_spaces(conditions, edge_patches, np.zeros(1, int))
    # Taking the edges' splines as conditions makes those of the vertices orthogonal to them.
    on_vertices, vertex = compute_patch_null_spaces(
        sparse.vstack([conditions, on_edges], format="csr"),
        build_patches(fans, of_vertex),
        _count_redundant_conditions(triangulation, fans, smoothness),
    )
    functions = sparse.vstack([on_triangles, on_vertices, on_edges], format="csr")
    functions.eliminate_zeros()

    triangle_ranks, vertex_ranks, edge_ranks = compute_elimination_ranks(fans, edges)
    ranks = [np.repeat(triangle_ranks, of_triangle.sum()), vertex_ranks[vertex], edge_ranks[edge]]
    order = np.argsort(np.concatenate(ranks), kind="stable")
    return SparseBasis(pack_csr_basis(functions[order].T.tocsr(), merged))


def _impose_continuity(
    mesh: Triangulation, degree: int, smoothness: int
) -> tuple[Array, sparse.csr_array]:
    """Merge the coefficients that C⁰ continuity makes equal.

    Return each coefficient's merged index, (N, m), and the conditions of order ≥ 1 on those.
    """
    template, count = _templates.get_edge_template(degree, smoothness), len(mesh.triangles)
    columns, values = compute_edge_entries(mesh, degree, smoothness)
    joins = template.orders[template.row] == 0
    pairs = (columns[:, joins & (template.side == side)].ravel() for side in (0, 1))
    merged = label_equivalence_classes(count * len(_templates.indices(degree)), *pairs)
    merged_columns, width = merged[columns[:, ~joins]], merged.max() + 1
    conditions = assemble_rows(template.row[~joins], merged_columns, values[:, ~joins], width)
    return merged.reshape(count, -1), conditions


def _assign_coefficients(degree: int, smoothness: int) -> tuple[Array, Array, Array]:
    """Which of a triangle's m coefficients it owns (m,); which the edge opposite each corner may
    use (m, 3); and which the vertex at each corner may use (m, 3)."""
    index = _templates.indices(degree)
    clear = index > smoothness  # of the conditions across the edge opposite this corner
    near = index >= degree - (3 * smoothness + 1) // 2  # within μ of this corner
    edges_cleared, near_any = clear.sum(axis=1, keepdims=True), near.any(axis=1, keepdims=True)
    of_edge = ~clear & (edges_cleared == 2) & ~near_any
    of_vertex = clear & (edges_cleared < 3) & (near | ~near_any)
    return edges_cleared[:, 0] == 3, of_edge, of_vertex


def compute_elimination_ranks(fans: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Return the elimination ranks of the triangles, vertices and edges.

    Only the small vertex graph is ordered. Eliminating a triangle or edge with the earliest of its
    vertices adds no fill.
    """
    ranks = compute_fill_reducing_ranks(fans)
    at_corners, of_edges = ranks[fans], np.empty(edges.max() + 1, np.int64)
    of_edges[edges] = np.minimum(at_corners[:, [1, 2, 0]], at_corners[:, [2, 0, 1]])
    return at_corners.min(axis=1), ranks, of_edges


def _count_redundant_conditions(mesh: Triangulation, fans: Array, smoothness: int) -> Array:
    """How many conditions of order ≥ 1 around each vertex follow from the others.

    None at the boundary. Inside, where the edges have e slopes, C(r + 2, 2) − 1 plus Schumaker's
    Σ (r + j + 1 − j e)₊ over j ≥ 1.
    """
    shared_edges, slopes = _count_slopes(mesh, fans)
    inside = shared_edges == np.bincount(fans.ravel())  # a closed fan has an edge per triangle
    j = np.arange(1, smoothness + 1)
    singular = np.maximum(smoothness + j + 1 - j * slopes[:, None], 0).sum(axis=1)
    return inside * ((smoothness + 1) * (smoothness + 2) // 2 - 1 + singular)


def _count_slopes(triangulation: Triangulation, fans: Array) -> tuple[Array, Array]:
    """At each vertex, the number of shared edges, and of different slopes among them."""
    mesh, count = get_mesh_arrays(triangulation), fans.max() + 1
    triangle, ends = mesh.interior[:, :1] // 3, find_shared_corners(triangulation)[:, 0]
    along = np.diff(mesh.corners[triangle, ends], axis=1)[:, 0]
    # Far from the origin, rounded coordinates perturb a slope by more than the tolerance.
    tolerance = np.clip(4 * mesh.rounding / np.hypot(*along.T), _SLOPE_TOLERANCE, _MAX_TOLERANCE)

    # List each edge at both its ends, sorted by vertex and then by slope.
    fan = fans[triangle, ends].ravel()
    slope = np.repeat(np.arctan2(along[:, 1], along[:, 0]) % np.pi, 2)
    order = np.lexsort((slope, fan))
    fan, slope, tolerance = fan[order], slope[order], np.repeat(tolerance, 2)[order]

    # Compare each slope with the next; a vertex's last wraps round to its first, plus π.
    following, last = np.arange(1, len(fan) + 1), np.diff(fan, append=-1) != 0
    following[last] = np.flatnonzero(np.diff(fan, prepend=-1))
    distinct = slope[following] + np.pi * last - slope > np.maximum(tolerance, tolerance[following])
    return np.bincount(fan, minlength=count), np.bincount(fan, distinct, count).astype(np.int64)

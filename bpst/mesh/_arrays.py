"""The geometry and topology of a triangulation, as arrays.

Side ``3 t + k`` is the edge of triangle t opposite its corner k.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import (
    MAX_TRIANGLES,
    format_list,
    to_coordinate_array,
    to_float_array,
    validate_finite,
)
from .._checks.errors import DataError
from .._runtime import kernel
from .._types import Array, Geometry, Numbers
from ._grid import Grid


class BoundaryTolerance(NamedTuple):
    """For a generalized mesh: the true outline, and how far into it a surface is extended."""

    outline: Geometry
    distance: float


@kernel
def label_equivalence_classes(count: int, first: Array, second: Array) -> Array:
    """Number the classes of ``range(count)`` when each first[i] is identified with second[i]."""
    label = np.arange(count)  # union-find parents: a smaller member of the same class, or itself
    for k in range(len(first)):
        a, b = first[k], second[k]
        while label[a] != label[b]:
            a, b = (a, b) if label[a] > label[b] else (b, a)
            above, label[a] = label[a], label[b]
            a = above
    found = 0
    for i in range(count):
        label[i], found = (found, found + 1) if label[i] == i else (label[label[i]], found)
    return label


def measure_triangles(corners: Array) -> tuple[Array, Array, Array]:
    """Return the side vectors, twice the signed areas, and the barycentric gradients."""
    sides = corners[:, [2, 0, 1]]
    sides -= corners[:, [1, 2, 0]]
    twice = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients = sides[..., ::-1] / twice[:, None, None]
    gradients[..., 0] *= -1
    return sides, twice, gradients


class MeshArrays:
    """Validated vertices and triangles, and the arrays derived from them. Treat as read-only."""

    vertices: Array  # (V, 2)
    triangles: Array  # (N, 3)
    corners: Array  # (N, 3, 2), the coordinates of each triangle's vertices
    lengths: Array  # (N, 3), of each side
    areas: Array  # (N,)
    gradients: Array  # (N, 3, 2), of the barycentric coordinates
    rounding: float  # how far a coordinate may be off through rounding alone
    edges: Array  # (E, 2), each edge's vertices
    edge_of: Array  # (3 N,), the edge of each side
    interior: Array  # the two sides of each shared edge
    boundary: Array  # the sides that are not shared

    def __init__(
        self,
        vertices: Numbers,
        triangles: Numbers,
        boundary_tolerance: BoundaryTolerance | None = None,
    ) -> None:
        self.vertices = to_coordinate_array(vertices, "vertices").copy()
        validate_finite(self.vertices, "vertices")
        self.triangles = check_indices(triangles, len(self.vertices))
        self.boundary_tolerance = boundary_tolerance
        try:
            check_triangles(self.vertices, self.triangles, self._compute_geometry())
            self._compute_topology()
            arrays = self.corners, self.triangles, self.boundary
            check_boundary(*arrays, self.grid, self._tolerance)
        except DataError as error:
            hint = " If the indices are 1-based, subtract 1." if self.triangles.min() == 1 else ""
            raise DataError(f"{error}{hint}", error.parameter, error.code) from None

    def _compute_geometry(self) -> Array:
        """Set the geometric attributes, and return a mask of the degenerate triangles."""
        corners = self.corners = self.vertices[self.triangles]
        sides, twice, self.gradients = measure_triangles(corners)
        self.lengths = np.hypot(sides[..., 0], sides[..., 1])
        self.areas, self._anticlockwise = np.abs(twice) / 2, twice > 0
        self.rounding = float(np.finfo(float).eps * max(corners.max(), -corners.min()))
        return np.abs(twice) <= self._tolerance * self.lengths.max(axis=1)

    def get_corners(self, triangles: slice) -> Array:
        """Return a slice of ``corners``, which a split mesh computes without storing them all."""
        return self.corners[triangles]

    def get_gradients(self, triangles: slice) -> Array:
        """Return a slice of ``gradients``, in the same way."""
        return self.gradients[triangles]

    @property
    def _tolerance(self) -> float:
        return 16 * self.rounding

    @cached_property
    def grid(self) -> Grid:
        reach = 4 * self._tolerance + 1e-9 * np.sqrt(self.areas.min())
        return Grid(self.corners, self.gradients[:, :2], float(self.areas.sum()), reach)

    def _compute_topology(self) -> None:
        start, end = self.triangles[:, [1, 2, 0]].ravel(), self.triangles[:, [2, 0, 1]].ravel()
        low, high = np.minimum(start, end), np.maximum(start, end)
        on_left = (start < end) == np.repeat(self._anticlockwise, 3)
        key = 2 * (low * len(self.vertices) + high) + on_left
        order = np.argsort(key, kind="stable")
        if len(clash := np.flatnonzero(np.diff(key[order]) == 0)):
            raise build_overlap_error(*order[clash[0] : clash[0] + 2] // 3)
        new = np.diff(key[order] // 2, prepend=-1) > 0
        edge_of, second = np.empty(len(key), np.int64), np.flatnonzero(~new)
        edge_of[order] = np.cumsum(new) - 1
        self.edges, self.edge_of = np.column_stack([low, high])[order[new]], edge_of
        self.interior = np.sort(np.column_stack([order[second - 1], order[second]]), axis=1)
        self.boundary = np.flatnonzero(np.bincount(edge_of)[edge_of] == 1)

    @cached_property
    def components(self) -> Array:
        """The index of each triangle's connected component."""
        return label_equivalence_classes(len(self.triangles), *(self.interior.T // 3).copy())

    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top of the domain."""
        if self.boundary_tolerance:
            return self.boundary_tolerance.outline.bounds
        x, y = self.corners.reshape(-1, 2).T
        return x.min(), y.min(), x.max(), y.max()

    def boundary_edges(self) -> Array:
        """Return their vertices (B, 2), ordered so that the domain is on the left."""
        triangle, opposite = np.divmod(self.boundary[:, None], 3)
        steps = np.where(self._anticlockwise[triangle], [1, 2], [2, 1])
        return self.triangles[triangle, (opposite + steps) % 3]

    def get_boundary_segments(self) -> Array:
        """Return the endpoints of the boundary edges, shape (B, 2, 2)."""
        return self.vertices[self.edges[self.edge_of[self.boundary]]]


def check_indices(triangles: Numbers, n_vertices: int) -> Array:
    """Return ``triangles`` as an (N, 3) integer array of valid vertex indices."""
    values = to_float_array(triangles, "triangles")
    if values.ndim != 2 or values.shape[1] != 3 or not len(values):
        message = f"triangles must have shape (N, 3) with N ≥ 1, not {values.shape}."
        raise DataError(message, "triangles", "invalid_shape")
    if len(values) > MAX_TRIANGLES:
        message = f"{len(values):,} triangles exceed the limit of {MAX_TRIANGLES:,}."
        raise DataError(message, "triangles")
    if values.min() >= 1 and values.max() == n_vertices:
        message = "The triangles look 1-based, as R and MATLAB write them: subtract 1."
        raise DataError(message, "triangles", "one_based_indices")
    bad = ~((values >= 0) & (values < n_vertices) & (values == np.round(values))).all(axis=1)
    if bad.any():
        message = f"Bad vertex index in triangle(s) {format_list(np.flatnonzero(bad))}"
        raise DataError(f"{message}: expected integers from 0 to {n_vertices - 1}.", "triangles")
    return values.astype(np.int64)


def check_triangles(vertices: Array, triangles: Array, flat: Array) -> None:
    """Reject degenerate triangles, duplicate triangles and duplicate vertices."""
    if flat.any():
        message = f"Degenerate triangle(s) {format_list(np.flatnonzero(flat))}"
        message += ": the vertices are collinear. Remove them."
        raise DataError(message, "triangles", "degenerate_triangle")
    if pair := _find_duplicate_rows(np.sort(triangles, axis=1)):
        message = f"Triangles {pair[0]} and {pair[1]} are duplicates. Remove one."
        raise DataError(message, "triangles", "duplicate_triangles")
    used = np.flatnonzero(np.bincount(triangles.ravel()))
    if pair := _find_duplicate_rows(vertices[used]):
        raise DataError(
            f"Vertices {used[pair[0]]} and {used[pair[1]]} are duplicates, so the triangles there "
            "do not join. Merge them, or move them apart to make a barrier.",
            "vertices",
            "duplicate_vertices",
        )


def _find_duplicate_rows(rows: Array) -> list[int]:
    order = np.lexsort(rows.T)
    same = np.flatnonzero((rows[order[1:]] == rows[order[:-1]]).all(axis=1))
    return sorted(order[same[0] : same[0] + 2]) if len(same) else []


def build_overlap_error(first: int, second: int) -> DataError:
    message = f"Triangles {first} and {second} overlap. They may share only a vertex or an edge."
    return DataError(message, "triangles", "overlapping_triangles")


def check_boundary(
    corners: Array, triangles: Array, boundary: Array, grid: Grid, tolerance: float
) -> None:
    """Reject overlaps and hanging vertices.

    Once neighbours are known to lie on opposite sides of their edge, any region covered twice is
    bounded by unshared edges, so only the triangles that have one are checked.
    """
    is_boundary = np.zeros(triangles.shape, dtype=bool)
    is_boundary.flat[boundary] = True
    t, other, corner = _find_conflict(corners, is_boundary, grid.starts, grid.members, tolerance)
    if corner >= 0:
        message = f"Hanging vertex: vertex {triangles[other, corner]} lies inside an edge"
        message += f" of triangle {t}. Split that triangle there."
        raise DataError(message, "triangles", "hanging_vertex")
    if t >= 0:
        raise build_overlap_error(*sorted((t, other)))


@kernel
def _compute_edge_offset(triangle: Array, k: int, point: Array) -> tuple[float, float]:
    """Return the distance left of the edge opposite corner k, and along it from its nearer end."""
    x, y = triangle[k - 2, 0], triangle[k - 2, 1]
    ex, ey, px, py = triangle[k - 1, 0] - x, triangle[k - 1, 1] - y, point[0] - x, point[1] - y
    length = np.sqrt(ex * ex + ey * ey)
    along = (ex * px + ey * py) / length
    return (ex * py - ey * px) / length, min(along, length - along)


@kernel
def _separates(one: Array, two: Array, tolerance: float) -> bool:
    """Whether an edge of the first triangle has all of the second on its far side."""
    for k in range(3):
        sign, depth = np.sign(_compute_edge_offset(one, k, one[k])[0]), -np.inf
        for corner in range(3):
            depth = max(depth, sign * _compute_edge_offset(one, k, two[corner])[0])
        if depth <= tolerance:
            return True
    return False


@kernel
def _find_conflict(
    corners: Array, is_boundary: Array, starts: Array, members: Array, tolerance: float
) -> tuple[int, int, int]:
    checked = np.full(len(corners), -1)
    for cell in range(len(starts) - 1):
        for i in range(starts[cell], starts[cell + 1]):
            t = members[i]
            if not (is_boundary[t, 0] or is_boundary[t, 1] or is_boundary[t, 2]):
                continue
            for j in range(starts[cell], starts[cell + 1]):
                other = members[j]
                if other == t or checked[other] == t:
                    continue
                checked[other] = t
                one, two = corners[t], corners[other]
                if not (_separates(one, two, tolerance) or _separates(two, one, tolerance)):
                    return t, other, -1
                for k in range(3):
                    for corner in range(3 if is_boundary[t, k] else 0):
                        across, along = _compute_edge_offset(one, k, two[corner])
                        if abs(across) <= tolerance < along:
                            return t, other, corner
    return -1, -1, -1

"""An element on every triangle of a mesh: the split, the numbering of the shared data, Q and H.

Each unknown is one datum, such as the x derivative at a vertex. Its column of Q is the nodal basis
function, supported on the triangles that share that datum.
"""

from functools import cached_property
from operator import call
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import kernel, map_parallel, run_parallel
from .._types import Array
from ..linalg._basis import SparseBasis, sort_unknowns
from ..linalg._basis_kernels import BasisArrays
from ..mesh._arrays import MeshArrays, measure_triangles
from ..mesh._grid import MeshLocations
from ..mesh._triangulation import Triangulation, from_arrays, get_mesh_arrays
from ..symbolic._element import Element, get_definition, get_generic_element, get_split
from ..symbolic._element_templates import (
    MatrixTemplate,
    Shapes,
    compile_conditions,
    get_basis_template,
)
from ..symbolic._macro import SIDES
from ..symbolic._splits import split_in_six
from ..symbolic._templates import relabelling
from ._local_basis import compute_elimination_ranks
from ._smoothness import assemble_rows, build_smoothness_matrix, label_vertex_fans


class ElementMesh:
    """Triangle t of N has the P cells P t to P t + P − 1 of the split."""

    def __init__(self, mesh: Triangulation, element: Element) -> None:
        self.mesh, self.element, self._split = mesh, element, get_split(element)
        #: The element's vertices 0, 1 and 2 are these corners of each triangle, (N, 3).
        self.order = np.argsort(mesh.triangles, axis=1).astype(np.int8)
        self.cell_nodes = np.array(self._split.pieces)  # (P, 3)
        self.cell_count = len(self.cell_nodes)

    def _reorder_corners(self, by_corner: Array) -> Array:
        return np.take_along_axis(by_corner.reshape(-1, 3), self.order, axis=1)

    def _reorder_sides(self, by_opposite_corner: Array) -> Array:
        """Values (N, 3) of the sides, in the element's order of them."""
        return self._reorder_corners(by_opposite_corner)[:, [3 - sum(side) for side in SIDES]]

    @cached_property
    def _cuts(self) -> Array:
        """The fraction along each edge at which the line between two incentres crosses it."""
        mesh = get_mesh_arrays(self.mesh)
        vertices = mesh.vertices - mesh.corners[0, 0]
        *_, fractions = split_in_six(vertices, mesh.triangles, mesh.lengths)
        return fractions

    def shapes(self) -> Shapes:
        """Return each triangle's values of the generic triangle's parameters."""
        mesh = get_mesh_arrays(self.mesh)
        corners = mesh.vertices[self._reorder_corners(mesh.triangles)]
        if not self._split.follows_neighbours:
            return Shapes(corners, np.empty((len(corners), 0)))
        weights = self._reorder_corners(mesh.lengths)
        cuts = self._cuts[self._reorder_sides(mesh.edge_of)]
        return Shapes(corners, np.hstack([weights[:, 1:] / weights[:, :1], cuts / (1 - cuts)]))

    @cached_property
    def nodes(self) -> Array:
        """The barycentric coordinates of the split's nodes, in the element's order of corners.

        The shape is (N, nodes, 3), or (1, nodes, 3) if the split is the same on every triangle.
        """
        mesh, split = get_mesh_arrays(self.mesh), self._split
        if not split.follows_neighbours:
            return np.array([split.nodes], float)
        nodes = np.zeros((len(self.order), len(split.nodes), 3))
        lengths = self._reorder_corners(mesh.lengths)
        nodes[:, :3] = np.eye(3)
        nodes[:, split.inner] = (lengths / lengths.sum(axis=1)[:, None])[:, None]
        for side, cuts in zip(SIDES, self._cuts[self._reorder_sides(mesh.edge_of)].T, strict=True):
            (node,) = split.on_side(side)
            nodes[:, node, side] = np.column_stack([1 - cuts, cuts])
        return nodes

    def split(self, origin: Array | float = 0.0) -> Triangulation:
        """Return the cells as a view of the mesh, with coordinates measured from ``origin``."""
        if self.cell_count == 1:
            return self.mesh
        return from_arrays(SplitView(self, origin), self.mesh.crs, self.mesh.notes)

    def number_cells(self, origin: Array | float) -> tuple[Array, Array]:
        """Return the vertices and the triangles of the split."""
        mesh, split = get_mesh_arrays(self.mesh), self._split
        vertices, nodes = mesh.vertices - origin, np.array(split.nodes, float)
        own, edges = self._reorder_corners(mesh.triangles), self._reorder_sides(mesh.edge_of)
        if split.follows_neighbours:
            inner, cuts = self.nodes[:, split.inner], self._cuts[:, None]
        else:
            inner, cuts = nodes[split.inner], nodes[split.on_side((0, 1)), 1]
        start, end = vertices[mesh.edges.T][:, :, None]
        on_edges, first = start + cuts[..., None] * (end - start), vertices[own[:, :1]]
        inside = first + inner @ (vertices[own] - first)

        # After the mesh's own vertices come those on its edges, and then those inside triangles.
        numbers, per_edge = np.empty((len(own), len(nodes)), np.int64), on_edges.shape[1]
        numbers[:, :3] = own
        for side, edge in zip(SIDES, edges.T, strict=True):
            on_side = len(vertices) + per_edge * edge[:, None] + np.arange(per_edge)
            numbers[:, split.on_side(side)] = on_side
        before = len(vertices) + per_edge * len(mesh.edges)
        numbers[:, split.inner] = before + np.arange(inside.size // 2).reshape(inside.shape[:2])
        points = np.vstack([vertices, on_edges.reshape(-1, 2), inside.reshape(-1, 2)])
        return points, numbers[:, self.cell_nodes].reshape(-1, 3)

    def as_stored(self, by_coefficient: Array) -> Array:
        """Reorder values (N, P m) from the element's order of coefficients to the split's (N P, m).
        An unsplit triangle keeps the user's order of its corners."""
        if self.cell_count > 1:
            return by_coefficient.reshape(self.cell_count * len(self.order), -1)
        indices, stored = relabelling(self.element.degree), np.empty_like(by_coefficient)
        np.put_along_axis(stored, indices[self.order[:, 0], self.order[:, 1]], by_coefficient, 1)
        return stored

    def owners(self) -> tuple[Array, Array, Array]:
        """Return each triangle's vertex, edge and triangle indices, in the element's order."""
        mesh = get_mesh_arrays(self.mesh)
        own = np.arange(len(mesh.triangles))[:, None]
        return self._reorder_corners(mesh.triangles), self._reorder_sides(mesh.edge_of), own

    def columns(self) -> Array:
        """Return the index in γ of each of a triangle's coefficients, (N, P m)."""
        indices = relabelling(self.element.degree)
        size = self.cell_count * indices.shape[2]
        first, second, _ = self.order.T
        own = np.arange(size) if self.cell_count > 1 else indices[first, second]
        return size * np.arange(len(self.order))[:, None] + own

    @cached_property
    def unknowns(self) -> Array:
        """The index of each datum of each triangle, (N, k), in a fill-reducing order."""
        mesh, (_, owned) = get_mesh_arrays(self.mesh), get_definition(self.element)
        fans = label_vertex_fans(self.mesh)
        edges = mesh.edge_of.reshape(-1, 3)
        of_triangles, of_vertices, of_edges = compute_elimination_ranks(fans, edges)
        owners = self._reorder_corners(fans), *self.owners()[1:]
        numbers, ranks, count = [], [], 0
        for owner, rank, data in zip(
            owners, (of_vertices, of_edges, of_triangles), owned, strict=True
        ):
            own = count + len(data) * owner[..., None] + np.arange(len(data))
            numbers.append(own.reshape(len(fans), owner.shape[1] * len(data)))
            ranks.append(np.repeat(rank, len(data)))
            count += len(data) * len(rank)
        # Within a rank the triangles' data go first, since they have the fewest couplings.
        permutation = np.lexsort([np.arange(count) < count - len(ranks[-1]), np.concatenate(ranks)])
        return np.argsort(permutation).astype(np.int32)[np.hstack(numbers)]


class SplitView(MeshArrays):
    """The cells of an element, as a mesh whose arrays are computed only if they are read.

    Points are located in the parent mesh, and geometry is computed a slice of cells at a time.
    """

    def __init__(self, elements: ElementMesh, origin: Array | float) -> None:
        self._elements, self._origin = elements, origin
        self._parent = get_mesh_arrays(elements.mesh)
        self.boundary_tolerance = self._parent.boundary_tolerance
        self.rounding = self._parent.rounding
        reference_corners = elements.nodes[:, elements.cell_nodes, 1:].reshape(-1, 3, 2)
        _, fractions, _ = measure_triangles(reference_corners)
        fractions = abs(fractions).reshape(-1, elements.cell_count)
        self.areas = (self._parent.areas[:, None] * fractions).ravel()
        self.components = np.repeat(self._parent.components, elements.cell_count)
        self.grid = self  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Array:
        if name in ("vertices", "triangles"):
            self.vertices, self.triangles = self._elements.number_cells(self._origin)
        elif name in ("corners", "lengths", "gradients", "_anticlockwise"):
            self._compute_geometry()
        elif name in ("edges", "edge_of", "interior", "boundary"):
            self._compute_topology()
        else:
            raise AttributeError(name)
        return vars(self)[name]

    def _compute_corners(self, cells: slice, is_relative: bool) -> Array:
        elements, (first, stop, _) = self._elements, cells.indices(len(self.areas))
        corners = np.empty((stop - first, 3, 2))
        split = elements.order, elements.nodes, elements.cell_nodes
        _fill_cell_corners(first, self._parent.corners, *split, is_relative, corners)
        return corners

    def get_corners(self, triangles: slice) -> Array:
        return self._compute_corners(triangles, is_relative=False) - self._origin

    def get_gradients(self, triangles: slice) -> Array:
        _, _, gradients = measure_triangles(self._compute_corners(triangles, is_relative=True))
        return gradients

    def bounds(self) -> tuple[float, float, float, float]:
        return self._parent.bounds()

    def get_boundary_segments(self) -> Array:
        return self._parent.get_boundary_segments()

    def locate(self, points: Array) -> MeshLocations:
        """Find the triangle of each point, and then its cell in that triangle."""
        found, elements = self._parent.grid.locate(points), self._elements
        args = elements.order, elements.nodes, elements.cell_nodes, *found
        run_parallel(_locate_cells, len(points), 40_000, "Locating points", *args)
        return found


@kernel
def _fill_cell_corners(
    first: int,
    whole: Array,
    order: Array,
    nodes: Array,
    cells: Array,
    is_relative: bool,
    corners: Array,
) -> None:
    """Fill in the ``corners`` of the cells from ``first`` on. If ``is_relative``, they are measured
    from a vertex of their triangle, which keeps their digits far from the origin."""
    for k in range(len(corners)):
        t, cell = divmod(first + k, len(cells))
        own = t if len(nodes) > 1 else 0
        for axis in range(2):
            origin = whole[t, order[t, 0], axis]
            u, v = whole[t, order[t, 1], axis] - origin, whole[t, order[t, 2], axis] - origin
            for i in range(3):
                offset = nodes[own, cells[cell, i], 1] * u + nodes[own, cells[cell, i], 2] * v
                corners[k, i, axis] = offset if is_relative else origin + offset


@kernel
def _locate_cells(
    lo: int, hi: int, order: Array, nodes: Array, cells: Array, triangle: Array, barycentric: Array
) -> None:
    """Replace each point's triangle and barycentric coordinates by those of its cell."""
    point = np.empty(3)
    for i in range(lo, hi):
        t = triangle[i]
        if t < 0:
            continue
        point[0], point[1] = barycentric[i, 0], barycentric[i, 1]
        point[2] = 1 - point[0] - point[1]
        own = nodes[t if len(nodes) > 1 else 0]
        best = -np.inf
        for k in range(len(cells)):
            a, b, c = own[cells[k, 0]], own[cells[k, 1]], own[cells[k, 2]]
            x, y = point[order[t, 1]] - c[1], point[order[t, 2]] - c[2]
            twice = (a[1] - c[1]) * (b[2] - c[2]) - (a[2] - c[2]) * (b[1] - c[1])
            first = (x * (b[2] - c[2]) - y * (b[1] - c[1])) / twice
            second = (y * (a[1] - c[1]) - x * (a[2] - c[2])) / twice
            least = min(first, second, 1 - first - second)
            if least > best:
                best, triangle[i] = least, t * len(cells) + k
                barycentric[i, 0], barycentric[i, 1] = first, second


class NodalBasis(NamedTuple):
    """Column j of Q is the nodal basis function of datum j, over ``sizes[j]``."""

    subspace: SparseBasis
    sizes: Array  # so that Q's entries are at most one, whatever the units


def build_nodal_basis(elements: ElementMesh) -> NodalBasis:
    """The space that the element spans on the mesh."""
    (template, piece_rows), shapes = get_basis_template(elements.element), elements.shapes()
    # METIS orders the unknowns on one core, which leaves the others to the template.
    steps = [lambda: elements.unknowns, lambda: template.fill(shapes)]
    unknowns, entries = map_parallel(call, steps, "Elements")
    sizes, (count, width) = np.zeros(int(unknowns.max()) + 1), unknowns.shape
    _scale_columns(entries, unknowns, template.column, sizes)
    rows = piece_rows.astype(np.int32)
    if elements.cell_count == 1:  # the order of the coefficients then differs between triangles
        rows = elements.as_stored(np.tile(rows, (count, 1)))
    columns, positions = sort_unknowns(unknowns)
    arrays = BasisArrays(
        rows=rows,
        indptr=np.searchsorted(template.row, np.arange(piece_rows.max() + 2)),
        indices=template.column.astype(np.int32),
        data=entries.ravel(),
        starts=np.arange(0, unknowns.size + 1, width),
        columns=columns,
        size=len(sizes),
        max_width=width,
        group=elements.cell_count,
        stride=entries.shape[1],
        positions=positions,
    )
    return NodalBasis(SparseBasis(arrays), sizes)


@kernel
def _scale_columns(entries: Array, unknowns: Array, columns: Array, sizes: Array) -> None:
    """Divide each entry by the largest of its column of Q, and write those to ``sizes``."""
    for t in range(len(entries)):
        for k in range(len(columns)):
            column = unknowns[t, columns[k]]
            sizes[column] = max(sizes[column], abs(entries[t, k]))
    for t in range(len(entries)):
        for k in range(len(columns)):
            entries[t, k] /= sizes[unknowns[t, columns[k]]]


def build_element_conditions(elements: ElementMesh) -> sparse.csr_array:
    """H: smoothness on the split; the element's own conditions; and that shared data agree."""
    element, shapes, columns = elements.element, elements.shapes(), elements.columns()
    data_template, conditions = compile_conditions(get_generic_element(element))

    def filled(template: MatrixTemplate) -> sparse.csr_array:
        entries = template.fill(shapes)
        return assemble_rows(template.row, columns[:, template.column], entries, columns.size)

    data = filled(data_template)
    _, first, unknown = np.unique(elements.unknowns.ravel(), return_index=True, return_inverse=True)
    later = np.flatnonzero(first[unknown] != np.arange(len(unknown)))
    further = [filled(conditions)] if conditions else []
    rows = sparse.vstack([*further, data[later] - data[first[unknown[later]]]], format="csr")
    rows = sparse.diags_array(1 / (np.sqrt(rows.power(2).sum(axis=1)) + 1e-300)) @ rows
    # Far from the origin, the split's new vertices would be rounded off the lines they lie on.
    split = elements.split(origin=shapes.corners[0, 0])
    plain = build_smoothness_matrix(split, element.degree, element.smoothness)
    return sparse.vstack([plain, rows], format="csr").sorted_indices()

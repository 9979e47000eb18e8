"""A triangulation with exact vertices: its validity, and the rows of its H.

A join that the list of triangles does not show would go unchecked. So two triangles may meet only
in a vertex or an edge that both of them list. With symbols this must follow from their assumptions.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, combinations, compress, count
from operator import mul

import numpy as np
import sympy
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from .._checks import validate_integer
from .._checks.errors import BPSTError, ParameterError
from .._types import Array
from ._bernstein import Condition, Index, edge_conditions, multi_indices
from ._bform import Point, Vector, compute_barycentric, cross
from ._field import Exact, Field, Scalar, Signs, is_zero, satisfies_assumptions, to_exact

Triangles = Sequence[Sequence[int]]
Row = dict[int, Scalar]  # of H, by column
Edge = tuple[int, int]
Sides = dict[Edge, list[tuple[int, int]]]  # each edge's triangles, with their opposite vertices
_DRAW_COUNT = 120
_DENOMINATOR = 9973
_STEEPNESS = 20.0  # of the cost of a triangle's shape, which runs from −0.29 to 0.29


def read_vertices(vertices: Sequence[Point]) -> list[tuple[sympy.Expr, sympy.Expr]]:
    rows = vertices.tolist() if isinstance(vertices, sympy.MatrixBase) else vertices
    if not all(hasattr(row, "__len__") and len(row) == 2 for row in rows):
        raise ParameterError("Each vertex must be a pair of coordinates.", "vertices")
    points = [(to_exact(x), to_exact(y)) for x, y in rows]
    for value in (c for point in points for c in point):
        may_be_real = value.is_real or (value.is_real is None and value.free_symbols)
        if value.has(sympy.I) or not may_be_real:
            raise ParameterError(f"The coordinate {value} is not a real number.", "vertices")
    return points


class ExactMesh:
    """Vertices in a field that also contains ``extra_values``. Call `validate` separately."""

    def __init__(
        self, vertices: Sequence[Point], triangles: Triangles, extra_values: Iterable[Exact] = ()
    ) -> None:
        self.vertices = read_vertices(vertices)
        if not len(triangles) or any(len(triangle) != 3 for triangle in triangles):
            raise ParameterError("triangles must be one or more triples of indices.", "triangles")
        last = len(self.vertices) - 1
        self.triangles = [
            tuple(validate_integer(v, "Each vertex index", 0, last) for v in triangle)
            for triangle in triangles
        ]
        self.coordinates = [c for vertex in self.vertices for c in vertex]
        self.field = Field([*self.coordinates, *extra_values])
        self.points = [[self.field(c) for c in vertex] for vertex in self.vertices]
        sides: Sides = defaultdict(list)
        for t, (a, b, c) in enumerate(self.triangles):
            for opposite, *ends in ((a, b, c), (b, c, a), (c, a, b)):
                sides[min(ends), max(ends)].append((t, opposite))
        self.sides: Sides = dict(sorted(sides.items()))
        self.interior = [edge for edge, found in self.sides.items() if len(found) == 2]
        self.boundary = [edge for edge, found in self.sides.items() if len(found) == 1]

    def equals(self, vertices: Sequence[Point], triangles: Triangles) -> bool:
        """Whether another mesh is the same, however its coordinates are written."""
        if list(triangles) != self.triangles or len(vertices) != len(self.vertices):
            return False
        pairs = zip(sympy.flatten(vertices), self.coordinates, strict=True)
        return all(is_zero(theirs - ours) for theirs, ours in pairs)

    def validate(self) -> None:
        """Raise unless it is a triangulation for all admissible values of the symbols."""
        _Validator(ExactMesh(self.vertices, self.triangles) if self.field.generators else self)

    def validate_somewhere(self) -> None:
        """Raise unless it is a triangulation for some values of the symbols."""
        try:
            return self.validate()
        except Undecided as error:
            undecided = error
        for point in _iterate_candidate_values(self):
            try:
                vertices = [[c.xreplace(point) for c in vertex] for vertex in self.vertices]
                return ExactMesh(vertices, self.triangles).validate()
            except ValueError:
                continue
        message = f"No values of the symbols were found that give a triangulation. {undecided}"
        raise ParameterError(message, "vertices")

    def require_one_fan(self, vertex: int) -> None:
        """Smoothness at a vertex is passed from triangle to triangle across the edges there."""
        # An open fan has two edges on the boundary, and a closed one none.
        if sum(len(self.sides[edge]) == 1 for edge in self.edges_at.get(vertex, ())) > 2:
            raise ParameterError(
                f"Triangles that are not joined by edges touch at vertex {vertex}, so smoothness "
                "there is not defined. Leave that vertex out.",
                code="nonmanifold_vertex",
            )

    @cached_property
    def edges_at(self) -> dict[int, list[Edge]]:
        found = defaultdict(list)
        for edge in self.sides:
            for vertex in edge:
                found[vertex].append(edge)
        return dict(found)

    def iterate_rows(
        self, edge: Edge, degree: int, smoothness: int
    ) -> Iterator[tuple[Condition, Row]]:
        """Each of :func:`edge_conditions` across an edge, written as (right side) − c̃ = 0.

        The columns, signs and order are those of the numerical H.
        """
        (first, v1), (second, v4) = self.sides[edge]
        one, powers = self.field.domain.one, []
        for b in compute_barycentric([self.points[v] for v in (v1, *edge)], self.points[v4]):
            powers.append(list(accumulate([b] * smoothness, mul, initial=one)))
        c = self.get_columns(first, (v1, *edge), degree)
        ctilde = self.get_columns(second, (v4, *edge), degree)
        for condition in edge_conditions(degree, smoothness):
            row = {
                c[index]: self.field(factor) * powers[0][p] * powers[1][q] * powers[2][s]
                for index, factor, (p, q, s) in condition.terms
            }
            yield condition, {k: v for k, v in row.items() if v} | {ctilde[condition.index]: -one}

    def apply(self, row: Row, coefficients: Sequence[sympy.Expr]) -> Scalar:
        terms = (v * self.field(coefficients[k]) for k, v in row.items())
        return sum(terms, self.field.domain.zero)

    def find_side(self, ends: object, name: str) -> list[Edge]:
        """The edges that make up the segment between two vertices, such as a side of a split
        triangle."""
        pair = tuple(sorted(ends)) if isinstance(ends, tuple) else ()
        if pair in self.sides:
            return [(int(pair[0]), int(pair[1]))]
        if len(set(pair)) == len(pair) == 2 and set(pair) <= set(self.edges_at):
            on_it = self.find_vertices_in([self.points[v] for v in pair])
            edges = [edge for edge in self.sides if set(edge) <= set(on_it)]
            if len(edges) == len(on_it) - 1:
                return edges
        message = f"In {name}, {ends!r} is neither an edge nor a straight run of edges."
        raise ParameterError(f"{message} Give the two end vertices of one.", name)

    def find_vertices_in(self, corners: Sequence[Vector]) -> dict[int, list[Scalar]]:
        """Return the barycentric coordinates of the vertices provably in a segment or triangle."""
        found = {}
        for v in self.edges_at:
            point = self.points[v]
            if len(corners) == 3:
                coordinates = compute_barycentric(corners, point)
            elif not cross(corners[0], corners[1], point):
                start, end = corners
                k = 0 if start[0] != end[0] else 1
                fraction = (point[k] - start[k]) / (end[k] - start[k])
                coordinates = [1 - fraction, fraction]
            else:
                continue
            if self._is_nonnegative(coordinates):
                found[v] = coordinates
        return found

    def find_cells_in(self, corners: Sequence[Vector]) -> Iterator[tuple[Scalar, list, list[int]]]:
        """For each edge in a segment, or triangle in a triangle, yield its fraction of the length
        or area, the barycentric coordinates of its vertices, and the triangles that contain it."""
        inside = self.find_vertices_in(corners)
        cells = {triangle: [t] for t, triangle in enumerate(self.triangles)}
        if len(corners) == 2:
            cells = {edge: [t for t, _ in sides] for edge, sides in self.sides.items()}
        for vertices, triangles in cells.items():
            if all(v in inside for v in vertices):
                own = [inside[v] for v in vertices]
                signed = own[1][1] - own[0][1] if len(own) == 2 else cross(*own)
                yield signed if 1 in self.field.find_signs(signed) else -signed, own, triangles

    def to_barycentric(self, t: int, point: Sequence[Scalar]) -> list[Scalar]:
        return compute_barycentric([self.points[v] for v in self.triangles[t]], point)

    def find_domain_point(self, point: Sequence[Scalar], degree: int) -> list[int]:
        """Return the columns of the coefficients whose domain point is ``point``."""
        indices, found = multi_indices(degree), []
        for t in range(len(self.triangles)):
            index = tuple(degree * self.field.expression(b) for b in self.to_barycentric(t, point))
            if self.field.generators:  # over algebraic numbers a constant may not look like one
                index = tuple(map(sympy.simplify if self.field.opaque else sympy.radsimp, index))
            found += [t * len(indices) + indices.index(index)] if index in indices else []
        return found

    def find_triangles(self, point: Sequence[Scalar]) -> list[int]:
        """Return the triangles that provably contain a point. Numeric signs are tried first."""
        coordinates = [self.to_barycentric(t, point) for t in range(len(self.triangles))]
        is_numeric = [all(self.field.expression(v).is_number for v in b) for b in coordinates]
        for tried in (compress(count(), is_numeric), range(len(coordinates))):
            if found := [t for t in tried if self._is_nonnegative(coordinates[t])]:
                return found
        return []

    def _is_nonnegative(self, values: Vector) -> bool:
        return all(-1 not in self.field.find_signs(value) for value in values)

    def differentiate(self, t: int, degree: int, point: Vector, along: Sequence[Vector]) -> Row:
        """The row that differentiates triangle t's piece along each vector in turn, at a point.

        Each step of de Casteljau's algorithm takes three weights: the point's barycentric
        coordinates or, for a derivative, their change along the vector.
        """
        if len(along) > degree:
            return {}
        here, zero = self.to_barycentric(t, point), self.field.domain.zero
        steps = [here] * (degree - len(along))
        for x, y in along:
            there = self.to_barycentric(t, (point[0] + x, point[1] + y))
            steps.append([b - a for a, b in zip(here, there, strict=True)])
        net = {(0, 0, 0): self.field(sympy.ff(degree, len(along)))}
        for weights in steps:
            lower, net = net, {}
            for (i, j, k), value in lower.items():
                successors = (i + 1, j, k), (i, j + 1, k), (i, j, k + 1)
                for index, weight in zip(successors, weights, strict=True):
                    if weight:
                        net[index] = net.get(index, zero) + weight * value
        columns = self.get_columns(t, self.triangles[t], degree)
        return {columns[index]: value for index, value in net.items() if value}

    def get_columns(self, t: int, order: Sequence[int], degree: int) -> dict[Index, int]:
        """Where triangle t's coefficients are, indexed as if its vertices came in this order."""
        indices, (p, q, s) = multi_indices(degree), map(self.triangles[t].index, order)
        return {(i[p], i[q], i[s]): t * len(indices) + n for n, i in enumerate(indices)}


def combine_rows(parts: Iterable[tuple[Scalar, Row]]) -> Row:
    """The sum of weight × row."""
    total: Row = {}
    for weight, row in parts:
        for k, value in row.items():
            total[k] = total[k] + weight * value if k in total else weight * value
    return {k: value for k, value in total.items() if value}


def get_vertex_order(condition: Condition, edge: Edge, vertex: int) -> int:
    """The order of smoothness at one end of the edge that a condition belongs to.

    A condition involves only coefficients as near that vertex as the one that it determines.
    """
    return sum(condition.index) - condition.index[1 + edge.index(vertex)]


class Undecided(BPSTError):
    """The symbols' assumptions allow a valid mesh, and do not provably exclude an invalid one."""

    code = "undecidable"


class _Validator:
    """The constructor raises unless the mesh is valid."""

    def __init__(self, mesh: ExactMesh) -> None:
        self._field, self._points, self._triangles = mesh.field, mesh.points, mesh.triangles
        self._signs: dict[Scalar, Signs] = {}
        self._unknown: list[Scalar] = []  # values whose sign was needed and is unknown
        self._require_distinct()
        self._orientations = [self._find_orientation(t) for t in range(len(mesh.triangles))]
        for edge, found in mesh.sides.items():
            self._require_opposite_sides(edge, found)
        # With neighbours on opposite sides, a point is covered as often as the boundary winds round
        # it. Inside one simple loop that is once, wherever the inner vertices are.
        if not self._is_simple_loop(mesh.boundary):
            outer = {mesh.sides[edge][0][0] for edge in mesh.boundary}
            self._require_disjoint(mesh.boundary, outer)

    def _get_signs(self, value: Scalar) -> Signs:
        if value not in self._signs:
            self._signs[value] = self._field.find_signs(value)
        if len(self._signs[value]) > 1:
            self._unknown.append(value)
        return self._signs[value]

    def _test_left(self, a: int, b: int, c: int) -> Signs:
        """1 if c is to the left of the line from a to b."""
        return self._get_signs(cross(self._points[a], self._points[b], self._points[c]))

    def _test_beyond(self, a: int, b: int, c: int) -> Signs:
        """1 if c is further along the line from a to b than b is."""
        (ax, ay), (bx, by), (cx, cy) = (self._points[v] for v in (a, b, c))
        return self._get_signs((cx - bx) * (bx - ax) + (cy - by) * (by - ay))

    def _build_undecided(self, question: str) -> Undecided:
        values = dict.fromkeys(sympy.factor(self._field.expression(v)) for v in self._unknown[-3:])
        return Undecided(
            f"Cannot decide whether {question}: that takes the sign of "
            f"{' or '.join(map(str, values))}. Declare the symbols with positive=True or "
            "negative=True, and write the vertices so that this fixes it: for a value between 0 "
            "and 1, use t/(1 + t) with t positive."
        )

    def _require_distinct(self) -> None:
        first: dict[tuple[Scalar, ...], int] = {}
        for v in sorted({v for triangle in self._triangles for v in triangle}):
            if (other := first.setdefault(tuple(self._points[v]), v)) != v:
                message = f"Vertices {other} and {v} are duplicates, so triangles do not join."
                raise ParameterError(f"{message} Use one index.", "vertices", "duplicate_vertices")

    def _find_orientation(self, t: int) -> int:
        self._unknown.clear()
        signs = self._test_left(*self._triangles[t])
        if signs == {0}:
            message = f"Triangle {t} is degenerate: its vertices are collinear."
            raise ParameterError(message, code="degenerate_triangle")
        if len(signs) > 1:
            raise self._build_undecided(f"triangle {t} keeps its area and orientation")
        return min(signs)

    def _require_opposite_sides(self, edge: Edge, found: list[tuple[int, int]]) -> None:
        if len(found) > 2:
            message = f"Edge {edge} belongs to {len(found)} triangles; at most two may."
            raise ParameterError(message, code="nonmanifold_edge")
        if len(found) == 2:
            (s, one), (t, two) = found
            if one == two:
                message = f"Triangles {s} and {t} are duplicates. Remove one."
                raise ParameterError(message, code="duplicate_triangles")
            if self._get_side(s, *edge) == self._get_side(t, *edge):
                message = f"Triangles {s} and {t} overlap along edge {edge}."
                raise ParameterError(message, code="overlapping_triangles")

    def _get_side(self, t: int, a: int, b: int) -> int:
        """1 if triangle t is to the left of its edge from a to b."""
        corners = self._triangles[t]
        return self._orientations[t] * (1 if corners[corners.index(a) - 2] == b else -1)

    def _find_near_pairs(self, shapes: Sequence[Sequence[int]]) -> Iterator[tuple[int, int]]:
        """Yield the pairs whose padded bounding boxes intersect. With symbols, yield all pairs."""
        if self._field.generators:
            yield from combinations(range(len(shapes)), 2)
            return
        used = {v for shape in shapes for v in shape}
        convert = self._field.expression
        values = {v: [convert(c).evalf(20, maxn=5000) for c in self._points[v]] for v in used}
        corners: Array = np.array([[values[v] for v in shape] for shape in shapes], float)
        corners = np.clip(corners, -1e300, 1e300)
        padding = 1e-9 * np.abs(corners) + 1e-300
        low, high = (corners - padding).min(axis=1), (corners + padding).max(axis=1)
        for i in range(len(shapes)):
            meet = ((low[i] <= high[i + 1 :]) & (low[i + 1 :] <= high[i])).all(axis=1)
            yield from ((i, int(j)) for j in i + 1 + np.flatnonzero(meet))

    def _is_simple_loop(self, edges: list[Edge]) -> bool:
        if set((degrees := Counter(v for edge in edges for v in edge)).values()) != {2}:
            return False
        ends = np.searchsorted(sorted(degrees), np.transpose(edges))
        graph = sparse.coo_array((np.ones(len(edges)), tuple(ends)), (len(degrees),) * 2)
        return connected_components(graph, directed=False)[0] == 1 and all(
            self._are_disjoint(edges[i], edges[j]) for i, j in self._find_near_pairs(edges)
        )

    def _are_disjoint(self, one: Edge, two: Edge) -> bool:
        """Whether they provably intersect in at most a shared endpoint."""
        return any(
            self._is_separated(a, b, other, inside)
            for (a, b), other in ((one, two), (two, one))
            for inside in (1, -1)
        )

    def _is_separated(self, a: int, b: int, vertices: Sequence[int], inside: int) -> bool:
        """Whether the hull of the vertices provably avoids one side of the line ab, and the segment
        itself except for an endpoint that is one of them."""
        on_line = []
        for v in set(vertices) - {a, b}:
            if inside in (signs := self._test_left(a, b, v)):
                return False
            on_line += [v] * (0 in signs)
        return any(
            start not in vertices and all(self._test_beyond(start, end, v) == {1} for v in on_line)
            for start, end in ((a, b), (b, a))
        )

    def _require_disjoint(self, boundary: list[Edge], outer: set[int]) -> None:
        """Any region covered twice is bounded by unshared edges, so check their triangles."""
        for s, t in self._find_near_pairs(self._triangles):
            one, two = self._triangles[s], self._triangles[t]
            if not outer & {s, t} or len(set(one) & set(two)) == 2:
                continue
            self._unknown.clear()
            if not any(
                self._is_separated(own[k - 1], own[k], other, self._orientations[u])
                for u, own, other in ((s, one, two), (t, two, one))
                for k in range(3)
            ):
                raise self._build_error(s, t, boundary)

    def _build_error(self, s: int, t: int, boundary: list[Edge]) -> ValueError:
        question = f"triangles {s} and {t} stay apart"
        undecided = self._build_undecided(question) if self._unknown else None
        for a, b in boundary:
            for v in {*self._triangles[s], *self._triangles[t]} - {a, b}:
                between = self._test_beyond(a, b, v) == self._test_beyond(b, a, v) == {-1}
                if between and self._test_left(a, b, v) == {0}:
                    message = f"Vertex {v} hangs on edge {(a, b)}: split it there."
                    return ParameterError(message, code="hanging_vertex")
        message = f"Triangles {s} and {t} overlap. They may share only a vertex or a whole edge."
        return undecided or ParameterError(message, code="overlapping_triangles")


def _iterate_candidate_values(mesh: ExactMesh) -> Iterator[dict[sympy.Symbol, sympy.Expr]]:
    """Yield values of the symbols for which a mesh may be valid; the caller proves that it is.

    Random values seldom untangle a mesh with several free vertices. So each draw is improved, in
    floating point, until all triangles are consistently oriented.
    """
    coordinates, symbols = mesh.coordinates, _sort_symbols(mesh.coordinates)
    evaluate = sympy.lambdify(symbols, coordinates, "mpmath", dummify=True)
    corners, component = _orient_triangles(mesh.triangles)
    numbers = [float(c) for c in coordinates if c.is_number]
    low, high = min(numbers, default=0), max(numbers, default=1)
    # Small offsets, fractions, positions within the rest of the mesh, and positions around it.
    ranges = [(-0.01, 0.01), (0, 1), (low, high), (2 * low - high - 2, 2 * high - low + 2)]
    signs = np.array([bool(s.is_nonnegative) - bool(s.is_nonpositive) for s in symbols])

    def apply_signs(values: Array) -> Array:
        return np.where(signs, signs * np.abs(values), values)

    def compute_cost(values: Array) -> Array:
        points = np.array(evaluate(*apply_signs(values)), float).reshape(-1, 2) @ [1, 1j]
        sides = points[corners] - points[corners[:, [1, 2, 0]]]
        areas = (sides[:, 0].conj() * sides[:, 1]).imag
        areas *= np.where(np.bincount(component, areas) < 0, -1, 1)[component]
        return np.exp(-_STEEPNESS * areas / ((np.abs(sides) ** 2).sum(axis=1) + 1e-300))

    rng = np.random.default_rng(0)
    for draw in range(_DRAW_COUNT):
        values = rng.uniform(*ranges[draw % 4], len(symbols))
        try:
            if compute_cost(values).max() >= 1:
                values = optimize.least_squares(compute_cost, values, max_nfev=60).x
            if compute_cost(values).max() >= 1:
                continue
        except ArithmeticError, TypeError, ValueError:  # a pole, or a complex value
            continue
        pairs = zip(symbols, apply_signs(values), strict=True)
        yield {symbol: _round_to_admissible(symbol, value) for symbol, value in pairs}


def _round_to_admissible(symbol: sympy.Symbol, value: float) -> sympy.Expr:
    near = sympy.Rational(round(value * _DENOMINATOR), _DENOMINATOR)
    options = (near, -near, sympy.Integer(round(value)), sympy.ceiling(near), sympy.floor(near))
    return next((v for v in options if satisfies_assumptions(symbol, v)), symbol)


def _sort_symbols(coordinates: list[sympy.Expr]) -> list[sympy.Symbol]:
    """The symbols in the order of where and how they occur, so that their names do not matter."""
    symbols = set().union(*(c.free_symbols for c in coordinates))

    def get_sort_key(symbol: sympy.Symbol) -> list[tuple[int, str]]:
        values = {s: sympy.Rational(3 + 2 * (s == symbol), 7) for s in symbols}
        return [(k, str(c.xreplace(values))) for k, c in enumerate(coordinates) if c.has(symbol)]

    return sorted(symbols, key=get_sort_key)


def _orient_triangles(triangles: Sequence[Sequence[int]]) -> tuple[Array, Array]:
    """Return consistently oriented triangles, and a label of each one's connected component."""
    corners, component = np.array(triangles), np.full(len(triangles), -1)
    for first in range(len(corners)):
        queue = [first] * int(component[first] < 0)
        component[queue] = first
        for t in queue:
            edges = set(zip(corners[t], np.roll(corners[t], 1), strict=True))
            is_neighbour = np.isin(corners, corners[t]).sum(axis=1) == 2
            for other in np.flatnonzero(is_neighbour & (component < 0)):
                if edges & set(zip(corners[other], np.roll(corners[other], 1), strict=True)):
                    corners[other] = corners[other, ::-1].copy()
                component[other] = first
                queue.append(int(other))
    return corners, component

"""The constraints of an exact space, as named rows of H."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy

from .._checks import validate_integer
from .._checks.errors import ParameterError
from ._functionals import BoundFunctional
from ._mesh import Edge, ExactMesh, Row, combine_rows, get_vertex_order

type Side = tuple[Edge, ...]
NamedRows = Iterator[tuple[str, Row]]


class Requirements:
    """The arguments of :class:`ExactSpace`, checked."""

    def __init__(
        self,
        mesh: ExactMesh,
        degree: int,
        smoothness: int,
        at_vertices: int | Mapping[int, int] | None,
        at_edges: Mapping[Edge, int] | None,
        vanish: int | Mapping[Edge, int] | None,
        normal_degree: Mapping[Edge, int] | None,
        conditions: Sequence[BoundFunctional],
    ) -> None:
        self.degree, self.smoothness, self.conditions = degree, smoothness, conditions
        self._mesh = mesh
        if not isinstance(vanish, Mapping | None):
            vanish = dict.fromkeys(mesh.boundary, vanish)
        self.at_edges = self._read_edges(at_edges, "at_edges", -1)
        self.vanish = self._read_edges(vanish, "vanish", 0)
        self.normal_degree = self._read_sides(normal_degree, "normal_degree", 0)
        for edge in self.at_edges.keys() & mesh.boundary:
            raise ParameterError(f"In at_edges, {edge} is on the boundary. See vanish.", "at_edges")
        for edge in self.vanish.keys() - mesh.boundary:
            message = f"In vanish, {edge} is not on the boundary. Use conditions."
            raise ParameterError(message, "vanish")
        if not isinstance(at_vertices, Mapping):
            at_vertices = {} if at_vertices is None else dict.fromkeys(mesh.edges_at, at_vertices)
        minimum, last = min([smoothness, *self.at_edges.values()]), len(mesh.vertices) - 1
        self.at_vertices = {}
        for key, order in at_vertices.items():
            vertex = validate_integer(key, "Each vertex in at_vertices", 0, last)
            order = validate_integer(order, "Each order in at_vertices", minimum, degree)
            self.at_vertices[vertex] = order
            mesh.require_one_fan(vertex)

    def _read_sides(self, orders: object, parameter: str, minimum: int) -> dict[Side, int]:
        """Return the order given for each side, which is one edge or a straight run of them."""
        if not isinstance(orders, Mapping | None):
            message = f"{parameter} must map edges to orders, as in {{(0, 1): 2}}."
            raise ParameterError(message, parameter)
        mesh, name = self._mesh, f"Each number in {parameter}"
        pairs = [
            (mesh.find_side(ends, parameter), validate_integer(order, name, minimum, self.degree))
            for ends, order in (orders or {}).items()
        ]
        edges = [edge for side, _ in pairs for edge in side]
        if len(set(edges)) < len(edges):
            message = f"{parameter} names an edge twice, in each direction or as part of a side."
            raise ParameterError(f"{message} Keep one.", parameter)
        return {tuple(side): order for side, order in pairs}

    def _read_edges(self, orders: object, parameter: str, minimum: int) -> dict[Edge, int]:
        by_side = self._read_sides(orders, parameter, minimum)
        return {edge: order for side, order in by_side.items() for edge in side}

    @property
    def is_unconstrained(self) -> bool:
        """Whether the space is just S^r_d."""
        orders = {*self.at_vertices.values(), *self.at_edges.values()}
        has_constraints = self.vanish or self.normal_degree or self.conditions
        return orders <= {self.smoothness} and not has_constraints

    def rows(self, mesh: ExactMesh) -> NamedRows:
        """Smoothness across edges comes first."""
        yield from self._iterate_smoothness_rows(mesh)
        for edge, order in self.vanish.items():  # the coefficients within that many rows of it
            ((t, opposite),) = mesh.sides[edge]
            for index, k in mesh.get_columns(t, (opposite, *edge), self.degree).items():
                if index[0] <= order:
                    yield f"zero to order {order} on edge {edge}", {k: mesh.field.domain.one}
        yield from self._iterate_normal_rows(mesh)
        for condition in self.conditions:
            yield f"{condition.functional} = 0", condition.rows(mesh, self.degree)[0]

    def _iterate_smoothness_rows(self, mesh: ExactMesh) -> NamedRows:
        at_vertices = []
        for edge in mesh.interior:
            r = self.at_edges.get(edge, self.smoothness)
            orders = {v: self.at_vertices.get(v, -1) for v in edge}
            for condition, row in mesh.iterate_rows(edge, self.degree, max(0, r, *orders.values())):
                near = [v for v in edge if get_vertex_order(condition, edge, v) <= orders[v]]
                if condition.order <= r:
                    yield f"C^{r} across edge {edge}", row
                elif near:
                    at_vertices.append((f"C^{orders[near[0]]} at vertex {near[0]}", row))
        yield from at_vertices

    def _iterate_normal_rows(self, mesh: ExactMesh) -> NamedRows:
        """The normal derivative has degree k along an edge if its higher derivatives along the edge
        are zero at one end. Along a run of edges, the lower ones must agree too, so that it is one
        polynomial."""
        one = mesh.field.domain.one
        for side, k in self.normal_degree.items():
            name = f"a normal derivative of degree {k} on edge {' and '.join(map(str, side))}"
            (x, y), (u, v) = (mesh.points[end] for end in side[0])
            pieces = [t for edge in side for t, _ in mesh.sides[edge]]
            for order in range(self.degree):
                along = [(v - y, x - u), *[(u - x, v - y)] * order]
                rows = [mesh.differentiate(t, self.degree, (x, y), along) for t in pieces]
                if order > k:
                    yield from ((name, row) for row in rows)
                elif len(side) > 1:
                    yield from ((name, combine_rows([(one, r), (-one, rows[0])])) for r in rows[1:])


@dataclass(frozen=True, repr=False)
class Membership:
    """The result of :meth:`ExactSpace.check`: true exactly when no condition fails."""

    failures: dict[str, sympy.Expr]
    """The description of each failed condition, with its first nonzero residual."""

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        lines = (f"\n  {name} fails, by {residual}" for name, residual in self.failures.items())
        return "in the space" if self else "not in the space:" + "".join(lines)

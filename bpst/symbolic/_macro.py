"""Derive and prove an element on the *generic triangle*, whose shape is symbolic.

Its vertices 0, 1 and 2 are (0, 0), (a, b) and (c, d), which is any triangle after a translation, in
either orientation. On a mesh, a triangle's vertices are taken in the order of their indices. So the
two triangles at an edge agree on its direction, from its lower vertex to its higher.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, pairwise, product
from typing import NamedTuple

import sympy

from .._checks.errors import ParameterError
from .._runtime import show_progress
from ._bernstein import multi_indices
from ._bform import Point, barycentric, compute_bcoefficients, cross
from ._elimination import reduce_shortest_first, solve_nodal_basis, substitute_solved
from ._field import Field
from ._functionals import BoundFunctional, Functional, Pair
from ._mesh import Edge, ExactMesh, Row, Triangles, combine_rows
from ._requirements import Requirements
from ._special import Position, find_special_positions, format_positions
from ._splits import powell_sabin

type Splitter = Callable[[Sequence[Point], Triangles], tuple[Sequence[Point], Triangles]]
type Weights = tuple[sympy.Expr, ...]

SIDES = ((0, 1), (0, 2), (1, 2))
A, B, C, D = sympy.symbols("a b c d", real=True)
CORNERS = ((sympy.S.Zero, sympy.S.Zero), (A, B), (C, D))
#: Where a split follows the neighbours, its inner point has the weights 1 : u : v, and each side is
#: cut where its ends have the weights 1 : s. Any positive values are valid.
U, V, *CUTS = sympy.symbols("u v s01 s02 s12", positive=True)
# A side seen from its lower end. Both neighbours have the same vector along it, the same cut, and
# the same direction from the cut to their inner points. The rest is each one's own.
_SHARED = sympy.symbols("_along_x _along_y _cut _spoke_x _spoke_y")
_OWN = sympy.symbols("_far_x _far_y _reach")

# By piece along the side, order across it, order along it and datum: the factor on that datum.
Trace = dict[tuple[int, int, int, int], sympy.Expr]


@dataclass(frozen=True)
class Split:
    """How a triangle is cut into *pieces*."""

    nodes: tuple[Weights, ...]  # barycentric coordinates; the first three are its own vertices
    pieces: tuple[tuple[int, ...], ...]
    follows_neighbours: bool  # as Powell and Sabin's does, whose nodes differ between triangles

    @classmethod
    def from_function(cls, splitter: Splitter | None) -> Split:
        """Record how a function such as :func:`clough_tocher` splits the reference triangle."""
        triangle = [(0, 0), (1, 0), (0, 1)]
        if not (splitter is None or callable(splitter)):
            message = f"split must be a function such as clough_tocher, not {splitter!r}."
            raise ParameterError(message, "split")
        mesh = ExactMesh(*(splitter or (lambda *whole: whole))(triangle, [(0, 1, 2)]))
        mesh.validate()
        nodes = tuple(barycentric(triangle, vertex) for vertex in mesh.vertices)
        split = cls(nodes, tuple(mesh.triangles), splitter is powell_sabin)
        rational = all(weight.is_Rational and weight >= 0 for node in nodes for weight in node)
        boundary = mesh.sides.keys() - mesh.interior
        has_gap = any(all(nodes[v][k] or nodes[w][k] for k in range(3)) for v, w in boundary)
        if not rational or mesh.vertices[:3] != triangle or has_gap:
            raise ParameterError(
                "A split must keep the triangle's vertices as its first three, add only rational "
                "points of the triangle, and cover it.",
                "split",
            )
        if len({tuple(nodes[v][j] for v in split.on_side((i, j))) for i, j in SIDES}) > 1:
            message = "A split must cut all three sides alike, or neighbours would not conform."
            raise ParameterError(message, "split")
        return split

    def on_side(self, side: Edge) -> list[int]:
        """The nodes between the two ends of a side, from its lower end."""
        opposite, later = 3 - sum(side), range(3, len(self.nodes))
        between = (v for v in later if not self.nodes[v][opposite])
        return sorted(between, key=lambda v: self.nodes[v][side[1]])

    @property
    def inner(self) -> list[int]:
        """The nodes that are on no side."""
        return [v for v, node in enumerate(self.nodes) if all(node)]

    def map_to(self, corners: Sequence[Pair], generic: bool = False) -> list[Pair]:
        """The nodes on a triangle. Those that follow neighbours may be left ``generic``."""
        nodes = list(self.nodes)
        if generic and self.follows_neighbours:
            nodes[self.inner[0]] = (sympy.S.One, U, V)
            for (i, j), cut in zip(SIDES, CUTS, strict=True):
                weights = {i: sympy.S.One, j: cut}
                nodes[self.on_side((i, j))[0]] = tuple(weights.get(k, 0) for k in range(3))
        points = (sympy.Matrix([node]) * sympy.Matrix(corners) / sum(node) for node in nodes)
        return [(x, y) for x, y in points]


class Conditions(NamedTuple):
    """The arguments of :class:`ExactSpace` that pick an element's space on its split."""

    degree: int
    smoothness: int
    at_vertices: dict[int, int]
    at_edges: dict[Edge, int]
    normal_degree: dict[Edge, int]
    conditions: tuple[Functional, ...]


class GenericElement:
    """The linear algebra of an element, over the rational functions of the symbols."""

    def __init__(self, split: Split, space: Conditions, functionals: Sequence[Functional]) -> None:
        self.split, self.degree, self.smoothness = split, space.degree, space.smoothness
        vertices = split.map_to(CORNERS, generic=True)
        self.data = [BoundFunctional(functional, vertices) for functional in functionals]
        constraints = [BoundFunctional(functional, vertices) for functional in space.conditions]
        values = [value for bound in self.data + constraints for value in bound.values]
        mesh = self.mesh = ExactMesh(vertices, split.pieces, values)
        if mesh.field.opaque:
            raise ParameterError(
                "A functional adds up terms with different powers of a length or an area, which "
                "cannot be compared exactly. Use DirectionalDerivative, or keep them apart."
            )
        self.size = len(split.pieces) * len(multi_indices(self.degree))
        requirements = Requirements(mesh, *space[:4], None, space.normal_degree, constraints)
        #: The rows of H on this one triangle.
        self.conditions = [row for _, row in requirements.rows(mesh)]
        bound_rows = list(map(self._build_rows, show_progress(self.data + constraints, "Data")))
        #: The row of each functional.
        self.data_rows = [row for row, _ in bound_rows[: len(self.data)]]
        for bound, (_, differences) in zip(self.data + constraints, bound_rows, strict=True):
            if any(substitute_solved(difference, self._solved) for difference in differences):
                raise bound.build_ambiguity_error()

    def _build_rows(self, bound: BoundFunctional) -> tuple[Row, list[Row]]:
        try:
            return bound.rows(self.mesh, self.degree)
        except ValueError:
            if not self.split.follows_neighbours:
                raise
            raise ParameterError(
                f"Powell and Sabin's split points move with the neighbours, so {bound.functional} "
                "lies on no fixed piece. Take data at the vertices, or an EdgeIntegral."
            ) from None

    @cached_property
    def further_conditions(self) -> list[Row]:
        """Those beyond the smoothness that holds across every edge."""
        edges, pair = self.mesh.interior, (self.degree, self.smoothness)
        plain = [row for edge in edges for _, row in self.mesh.iterate_rows(edge, *pair)]
        return [row for row in self.conditions if row and row not in plain]

    @property
    def dimension(self) -> int:
        """That of the space, on all triangles but special ones."""
        return self.size - len(self._solved)

    @cached_property
    def nodal_basis(self) -> list[Row] | None:
        """Each B-coefficient in terms of the data, or None if they do not determine the space."""
        if len(self.data) != self.dimension:
            return None
        one = self.mesh.field.domain.one
        return solve_nodal_basis(self.conditions, self.data_rows, self.size, one)

    @cached_property
    def _solved(self) -> dict[int, Row]:
        """Each coefficient that H fixes, in terms of the free ones."""
        return reduce_shortest_first(self.conditions, self.size)


@dataclass(frozen=True, repr=False)
class Proof:
    """The result of :meth:`Element.prove`: true exactly when nothing fails on any valid mesh."""

    smoothness: int
    """The r with which neighbours were to join."""

    failures: tuple[str, ...]
    """A description of each failure."""

    positions: tuple[Position, ...] = ()
    """If the data fail on some triangles only, polynomials in the vertices (0, 0), (a, b) and
    (c, d) that are zero there. A tuple stands for equations that hold at once."""

    unisolvent: bool = True
    """Whether the data determine it on every triangle."""

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        determined = "the data determine it on every triangle"
        if self:
            return f"proved: {determined}, and neighbours join C^{self.smoothness}"
        passed = f" it is unisolvent, as {determined}, but" if self.unisolvent else ""
        return "\n  ".join([f"not proved:{passed}", *self.failures])


@cache
def prove(element: GenericElement, on_vertex: int, on_edge: int) -> Proof:
    """``on_vertex`` and ``on_edge`` count the data of each, which come first and in that order.

    Suppose that there are as many data as the space has dimensions on the generic triangle. On no
    triangle can it have fewer. So the data are unisolvent wherever [H; functionals] has full rank.
    """
    r, count = element.smoothness, len(element.data)
    if count != element.dimension:
        failure = f"it has {count} data for a space of dimension {element.dimension}"
        return Proof(r, (failure,), unisolvent=False)
    if element.nodal_basis is None:
        failure = "on every triangle, the data all vanish on some nonzero spline"
        return Proof(r, (failure,), unisolvent=False)
    failures = []
    if positions := find_special_positions(element.mesh, element.conditions + element.data_rows):
        triangle = f"the triangle (0, 0), (a, b), (c, d) {format_positions(positions)}"
        failures.append(f"the data do not determine it on {triangle}")
    if reason := _find_join_failure(element, on_vertex, on_edge):
        failures.append(f"neighbours need not join C^{r}: {reason}")
    return Proof(r, tuple(failures), tuple(positions), not positions)


def _find_join_failure(element: GenericElement, on_vertex: int, on_edge: int) -> str:
    """Write the derivatives up to order r along each side in terms of the data.

    If these rational formulas use only the data of that side and its ends, use nothing of the shape
    that the neighbour does not share, and agree for all three sides, then both neighbours compute
    the same derivatives. That is an identity, so it has no exceptions.
    """
    traces = []
    for number, side in enumerate(show_progress(SIDES, "Joining")):
        shared = [end * on_vertex + k for end in side for k in range(on_vertex)]
        shared += [3 * on_vertex + number * on_edge + k for k in range(on_edge)]
        trace: Trace = {}
        # Data that the neighbour lacks are the simpler cause, so they are checked first.
        found = _compute_trace(element, side)
        for piece, across, along, datum in sorted(found, key=lambda key: key[-1] in shared):
            factor = found[piece, across, along, datum]
            what = f"the derivative of order {across} across" if across else "the value on"
            if datum not in shared:
                functional = element.data[datum].functional
                return f"{what} side {side} depends on {functional}, which the neighbour lacks"
            if factor.free_symbols - set(_SHARED):
                return f"{what} side {side} depends on the rest of the triangle's shape"
            trace[piece, across, along, shared.index(datum)] = factor
        traces.append(trace)
    first, *others = traces
    for other, key in product(others, set().union(*traces)):
        if sympy.cancel(first.get(key, 0) - other.get(key, 0)) != 0:
            return "its three sides do not use their data in the same way"
    return ""


def _compute_trace(element: GenericElement, side: Edge) -> Trace:
    """The Taylor coefficients, about the side's lower end, of each piece along it."""
    mesh, degree, basis = element.mesh, element.degree, element.nodal_basis or []
    (x, y), (u, v) = (mesh.points[end] for end in side)
    nodes = [side[0], *element.split.on_side(side), side[1]]
    view = _parametrize_by_side(element, side)
    field, trace = Field(view.values()), {}
    for piece, ends in enumerate(pairwise(nodes)):
        ((t, _),) = mesh.sides[min(ends), max(ends)]
        for across in range(element.smoothness + 1):
            for along in range(degree + 1 - across):
                vectors = [(v - y, x - u)] * across + [(u - x, v - y)] * along
                row = mesh.differentiate(t, degree, (x, y), vectors)
                for datum, factor in combine_rows((w, basis[k]) for k, w in row.items()).items():
                    moved = field(sympy.factor(mesh.field.expression(factor)).xreplace(view))
                    trace[piece, across, along, datum] = field.expression(moved)
    return trace


def _parametrize_by_side(element: GenericElement, side: Edge) -> dict[sympy.Symbol, sympy.Expr]:
    """The generic triangle's symbols, in terms of those of one side."""
    (along_x, along_y, cut, *spoke), (*far, reach) = _SHARED, _OWN
    along = sympy.Matrix([along_x, along_y])
    placed = {side[0]: 0 * along, side[1]: along, 3 - sum(side): sympy.Matrix(far)}
    v0, v1, v2 = (placed[k] for k in range(3))
    view = dict(zip((A, B, C, D), [*(v1 - v0), *(v2 - v0)], strict=True))
    if element.split.follows_neighbours:
        inner = along * cut / (1 + cut) + reach * sympy.Matrix(spoke)
        first = cross(inner, v1, v2)
        view |= {U: cross(v0, inner, v2) / first, V: cross(v0, v1, inner) / first}
        view |= {other: other for other in CUTS} | {CUTS[SIDES.index(side)]: cut}
    return view


def compute_reproduced_degree(element: GenericElement) -> int:
    """The highest degree of which the space holds every polynomial, on every triangle."""
    mesh, zero = element.mesh, element.mesh.field.domain.zero
    for degree in range(element.degree + 1):
        for i in range(degree + 1):
            monomial = {(i, degree - i): sympy.S.One}
            pieces = ([mesh.points[v] for v in piece] for piece in mesh.triangles)
            nets = (compute_bcoefficients(mesh.field, monomial, p, element.degree) for p in pieces)
            net = list(chain.from_iterable(nets))
            rows = element.further_conditions  # any polynomial is smooth
            if any(sum((v * net[k] for k, v in row.items()), zero) for row in rows):
                return degree - 1
    return element.degree

"""Piecewise polynomials in exact arithmetic, and how smooth they are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import sympy
lazy from sympy.printing.latex import LatexPrinter

from .._checks import MAX_DEGREE, format_list, validate_integer
from .._checks.errors import ParameterError
from ._bernstein import Condition, multi_indices
from ._bform import (
    Point,
    Variables,
    bform,
    collect_terms,
    compute_bcoefficients,
    require_coordinates,
    resolve_variables,
)
from ._field import Exact, Scalar, to_exact, to_ordered_list
from ._functionals import Derivative
from ._mesh import Edge, ExactMesh, Triangles, get_vertex_order, read_vertices

type Pieces = Sequence[Exact | Sequence[Exact]] | sympy.MatrixBase
type _Piece = list[sympy.Expr] | sympy.Expr
_MAX_DISPLAYED = 400  # coefficients
UV = sympy.symbols("_u _v")  # coordinates that clash with no symbol of the user's
_MAX_PRINTED = 20  # failures that are printed


def check_smoothness(
    vertices: Sequence[Point],
    triangles: Triangles,
    coefficients: Pieces,
    degree: int,
    smoothness: int,
    *,
    variables: Variables = None,
) -> SmoothnessReport:
    """Decide in exact arithmetic whether a piecewise polynomial is C^r.

    The report is true if every shared edge passes, and otherwise names those that fail.
    ``vertices``, ``triangles``, ``degree`` and ``variables`` are as for :class:`ExactSpline`, and
    ``coefficients`` are its pieces. ``smoothness`` is r, from 0 to the degree. With symbols, the
    spline passes only if it is smooth, and the mesh valid, for all values that their assumptions
    allow.
    """
    spline = ExactSpline(vertices, triangles, coefficients, degree, variables=variables)
    return spline.check_smoothness(smoothness)


class ExactSpline:
    """A polynomial on each triangle of a valid mesh. Splines can be added, scaled and called.

    ``vertices`` are pairs of integers, fractions or SymPy expressions, and ``triangles`` are
    triples of 0-based indices, in any order and orientation. ``pieces`` has, for each triangle, a
    polynomial in x and y or a row of B-coefficients of this ``degree``; or the rows end to end.
    A row follows :func:`multi_indices`, with i, j, k for the triangle's vertices as listed.
    ``variables`` are the two coordinate symbols, if they are not named x and y.

    Examples
    --------
    >>> x, y = sympy.symbols("x y")
    >>> square, halves = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
    >>> spline = ExactSpline(square, halves, [x * (x - y) ** 2, 0], degree=3)
    >>> spline.edge_smoothness(), spline.vertex_smoothness(0)
    ({(0, 2): 1}, 2)
    >>> spline.check_smoothness(1)
    C^1 across every edge (1 checked)
    >>> (spline + spline.derivative(dx=1) / 2)(1, 0.5)
    7/8
    """

    degree: int
    """The degree d."""

    _op_priority = 20.0  # so that a SymPy number leaves a sum or a product to this class
    __array_ufunc__ = None  # and likewise a NumPy one

    def __init__(
        self,
        vertices: Sequence[Point],
        triangles: Triangles,
        pieces: Pieces,
        degree: int,
        *,
        variables: Variables = None,
    ) -> None:
        self.degree = validate_integer(degree, "degree", 1, MAX_DEGREE)
        given = _read_pieces(pieces, len(triangles), self.degree)
        _reject_coordinates(given, vertices, variables, self.degree)
        constants = [c for piece in given if isinstance(piece, list) for c in piece]
        monomials = {}
        if polynomials := {t: p for t, p in enumerate(given) if not isinstance(p, list)}:
            known = [*constants, *(c for vertex in read_vertices(vertices) for c in vertex)]
            require_coordinates(list(polynomials.values()), known, variables)
            xy = resolve_variables(variables or sympy.symbols("x y"), known)
            monomials = {t: collect_terms(p, xy, self.degree) for t, p in polynomials.items()}
        constants += [c for found in monomials.values() for c in found.values()]

        mesh = self._mesh = ExactMesh(vertices, triangles, constants)
        if not isinstance(self, GenericSpline):  # whose space has validated the mesh
            mesh.validate()
        self._values: list[Scalar] = []
        for t, piece in enumerate(given):
            if isinstance(piece, list):
                self._values += map(mesh.field, piece)
            else:
                points = [mesh.points[v] for v in mesh.triangles[t]]
                self._values += compute_bcoefficients(mesh.field, monomials[t], points, self.degree)

    @property
    def vertices(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """The coordinates."""
        return list(self._mesh.vertices)

    @property
    def triangles(self) -> list[tuple[int, ...]]:
        """0-based vertex indices."""
        return list(self._mesh.triangles)

    @property
    def coefficients(self) -> list[list[sympy.Expr]]:
        """A row of B-coefficients for each triangle."""
        return [self._get_row(t) for t in range(len(self._mesh.triangles))]

    def polynomial(self, triangle: int, *, variables: Variables = None) -> sympy.Expr:
        """Return the polynomial on one ``triangle``, in ``variables`` as for :func:`bform`."""
        t = validate_integer(triangle, "triangle", 0, len(self._mesh.triangles) - 1)
        corners = [self._mesh.vertices[v] for v in self._mesh.triangles[t]]
        return bform(self._get_row(t), corners, variables=variables)

    def __call__(self, x: Exact | Point, y: Exact | None = None) -> sympy.Expr:
        """Return the exact value at (``x``, ``y``). The first argument may also be the pair."""
        return Derivative(cast(Point, x if y is None else (x, y)))(self)

    def derivative(self, dx: int = 0, dy: int = 0) -> ExactSpline:
        """Differentiate each piece ``dx`` times in x and ``dy`` times in y.

        The degree of the result is lower by dx + dy, but at least one.
        """
        orders = validate_integer(dx, "dx", 0, 100), validate_integer(dy, "dy", 0, 100)
        steps = list(zip(UV, orders, strict=True))
        return self._map_pieces(lambda piece: piece.diff(*steps), max(self.degree - sum(orders), 1))

    def __add__(self, other: ExactSpline | Exact) -> ExactSpline:
        """The sum with a constant, or with a spline of any degree on the same mesh."""
        if not isinstance(other, ExactSpline):
            return self._map_pieces(lambda piece: piece + _to_constant(other), self.degree)
        if not self._mesh.equals(other.vertices, other.triangles):
            raise ParameterError("Splines on different meshes have no sum.", code="mesh_mismatch")
        degree = max(self.degree, other.degree)
        return self._map_pieces(sympy.Add, degree, other._get_pieces())

    def __mul__(self, factor: Exact) -> ExactSpline:
        return self._map_pieces(lambda piece: _to_constant(factor) * piece, self.degree)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> ExactSpline:
        return self * -1

    def __sub__(self, other: ExactSpline | Exact) -> ExactSpline:
        return self + -other

    def __rsub__(self, other: Exact) -> ExactSpline:
        return -self + other

    def __truediv__(self, divisor: Exact) -> ExactSpline:
        return self * (1 / _to_constant(divisor))

    def _get_pieces(self) -> list[sympy.Expr]:
        return [self.polynomial(t, variables=UV) for t in range(len(self._mesh.triangles))]

    def _map_pieces(self, function: Callable, degree: int, *others: list) -> ExactSpline:
        pieces = list(map(function, self._get_pieces(), *others, strict=True))
        return type(self)(self.vertices, self.triangles, pieces, degree, variables=UV)

    def check_smoothness(self, r: int) -> SmoothnessReport:
        """Check that the spline is C^r, for ``r`` from 0 to the degree.

        The report is true if every edge passes, and otherwise names those that fail.
        """
        r = validate_integer(r, f"For degree {self.degree}, smoothness", 0, self.degree)
        failures = []
        for edge in self._mesh.interior:
            if broken := next(self._find_violations(edge, r), None):
                (first, _), (second, _) = self._mesh.sides[edge]
                residual = self._mesh.field.expression(broken[1])
                failures.append(SmoothnessFailure(edge, (first, second), broken[0].order, residual))
        return SmoothnessReport(r, tuple(failures), len(self._mesh.interior))

    def edge_smoothness(self) -> dict[Edge, int]:
        """Return the highest order of smoothness across each shared edge, by pair of vertices.

        It is −1 for a jump, and d if both pieces are the same polynomial.
        """
        d, edges = self.degree, self._mesh.interior
        return {e: next((c.order - 1 for c, _ in self._find_violations(e, d)), d) for e in edges}

    def vertex_smoothness(self, vertex: int) -> int:
        """Return the highest order up to which all pieces have the same derivatives at ``vertex``,
        or −1 if even their values differ."""
        if vertex not in self._mesh.edges_at:
            raise ParameterError(f"No triangle has the vertex {vertex!r}.", "vertex")
        self._mesh.require_one_fan(vertex)
        shared = (edge for edge in self._mesh.edges_at[vertex] if len(self._mesh.sides[edge]) == 2)
        violations = ((c, e) for e in shared for c, _ in self._find_violations(e, self.degree))
        orders = (get_vertex_order(condition, edge, vertex) for condition, edge in violations)
        return min(orders, default=self.degree + 1) - 1

    def _get_row(self, t: int) -> list[sympy.Expr]:
        size = len(multi_indices(self.degree))
        return list(map(self._mesh.field.expression, self._values[t * size : (t + 1) * size]))

    def _find_violations(self, edge: Edge, smoothness: int) -> Iterator[tuple[Condition, Scalar]]:
        """The conditions that fail across an edge, lowest order first, with their residuals."""
        field = self._mesh.field
        for condition, row in self._mesh.iterate_rows(edge, self.degree, smoothness):
            residual = sum((v * self._values[k] for k, v in row.items()), field.domain.zero)
            if not field.is_zero(residual):
                yield condition, residual

    def _latex(self, printer: LatexPrinter) -> str:
        used = {s.name for g in self._mesh.field.generators for s in g.free_symbols}
        xy = sympy.symbols("xi eta" if used & {"x", "y"} else "x y")
        rows = (
            rf"{printer.doprint(self.polynomial(t, variables=xy))} & \text{{on }} "
            rf"\langle v_{{{a}}}, v_{{{b}}}, v_{{{c}}} \rangle"
            for t, (a, b, c) in enumerate(self.triangles)
        )
        return r"\begin{cases}" + r" \\ ".join(rows) + r"\end{cases}"

    def _repr_latex_(self) -> str | None:
        """A notebook falls back to the plain repr for a large spline."""
        return f"$${sympy.latex(self)}$$" if len(self._values) <= _MAX_DISPLAYED else None

    def __repr__(self) -> str:
        return f"<ExactSpline: degree {self.degree}, {len(self._mesh.triangles):,} triangles>"


class GenericSpline(ExactSpline):
    """A spline of an exact space, whose answers are generic if the space's are."""

    def __repr__(self) -> str:
        has_symbols = any(c.free_symbols for c in self._mesh.coordinates)
        return super().__repr__().replace(": ", ": generic, " if has_symbols else ": ")


def _to_constant(value: Exact) -> sympy.Expr:
    if isinstance(value, ExactSpline) or {"x", "y"} & set(map(str, to_exact(value).free_symbols)):
        raise ParameterError(
            f"{value!r} is not a constant. Splines can be added to each other, and scaled; for "
            "anything else, work with their polynomial().",
            code="not_constant",
        )
    return to_exact(value)


def _read_pieces(pieces: Pieces, count: int, degree: int) -> list[_Piece]:
    """A row of B-coefficients, or a polynomial, for each triangle."""
    size = len(multi_indices(degree))
    if isinstance(pieces, sympy.MatrixBase):
        pieces = list(pieces) if 1 in pieces.shape else pieces.tolist()

    def read(item: Any) -> _Piece:
        if not hasattr(item, "__len__") or isinstance(item, str):
            return to_exact(item)
        return list(map(to_exact, to_ordered_list(item, "Each row")))

    items = list(map(read, to_ordered_list(pieces, "The pieces")))
    lengths = [len(item) for item in items if isinstance(item, list)]
    if len(items) == count and set(lengths) <= {size}:
        return items
    if len(items) == count * size and set(lengths) <= {1}:  # flat, or one column
        return [sympy.flatten(items[k : k + size]) for k in range(0, len(items), size)]
    given = f"{len(lengths)} rows of {format_list(lengths)}" if lengths else f"{len(items)} items"
    raise ParameterError(
        f"{count} triangles of degree {degree} take {count} polynomials, {count} rows of {size} "
        f"coefficients, or {count * size} in one flat list, not {given}.",
        code="invalid_shape",
    )


def _reject_coordinates(
    given: list[_Piece], vertices: Sequence[Point], variables: Variables, degree: int
) -> None:
    """Reject a B-coefficient that contains x or y, which is a misplaced polynomial."""
    names = {v.name for v in resolve_variables(variables)} if variables else {"x", "y"}
    names -= {s.name for vertex in read_vertices(vertices) for c in vertex for s in c.free_symbols}
    for value in (c for piece in given if isinstance(piece, list) for c in piece):
        if names & {s.name for s in value.free_symbols}:
            count, size = len(given), len(multi_indices(degree))
            raise ParameterError(
                f"{value} is among {count * size} B-coefficients, which hold no coordinate. Give "
                f"{count} polynomials, one per triangle, or {count} rows of {size} coefficients.",
                code="invalid_shape",
            )


@dataclass(frozen=True)
class SmoothnessFailure:
    """An edge across which a derivative jumps."""

    edge: tuple[int, int]
    """Its two vertices."""

    triangles: tuple[int, int]
    """The triangles on its two sides."""

    order: int
    """The lowest order that jumps; 0 is the value itself."""

    residual: sympy.Expr | float
    """The residual of the first violated condition."""


@dataclass(frozen=True, repr=False)
class SmoothnessReport:
    """The result of :func:`check_smoothness`: true exactly when every edge is shown to pass."""

    smoothness: int
    """The r that was checked."""

    failures: tuple[SmoothnessFailure, ...]
    """One entry for each edge that fails."""

    edges_checked: int = 0
    """How many shared edges there are. Triangles that touch only at a vertex are not compared."""

    tolerance: float = 0.0
    """Zero for an exact check; see :meth:`bpst.Spline.check_smoothness`."""

    undecided: tuple[tuple[int, int], ...] = ()
    """In floating point, the edges where round-off could hide a jump."""

    def __bool__(self) -> bool:
        return not (self.failures or self.undecided)

    def __repr__(self) -> str:
        within = f", B-coefficients within {self.tolerance:.2g}" if self.tolerance else ""
        if self:
            return f"C^{self.smoothness} across every edge ({self.edges_checked:,} checked{within})"
        if not self.failures:
            return (
                f"cannot tell whether it is C^{self.smoothness}: round-off could hide a jump on "
                f"{len(self.undecided):,} of {self.edges_checked:,} edge(s)"
            )
        count = f"{len(self.failures):,} of {self.edges_checked:,} edge(s){within}"
        lines = [
            f"edge {f.edge} between triangles {f.triangles} fails at order {f.order}, "
            f"by {f.residual}"
            for f in self.failures[:_MAX_PRINTED]
        ]
        ellipsis = ["…"] if len(self.failures) > _MAX_PRINTED else []
        return "\n  ".join([f"not C^{self.smoothness} on {count}:", *lines, *ellipsis])

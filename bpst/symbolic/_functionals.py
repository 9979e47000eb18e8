"""Degrees of freedom: derivatives at points, integrals, and their linear combinations.

An element is a space with a list of these (Ciarlet, *The Finite Scalar Method for Elliptic
Problems*, section 2.3). On a mesh, each becomes a row that acts on the B-coefficients.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from math import prod
from numbers import Integral
from operator import mul
from typing import NamedTuple, Self, cast

import sympy
lazy from sympy.printing.latex import LatexPrinter

from .._checks import MAX_DEGREE, validate_integer
from .._checks.errors import ParameterError
from ._bernstein import build_basis, multi_indices
from ._bform import Point, Vector, cross
from ._field import Exact, Scalar, to_exact, to_ordered_list
from ._mesh import Edge, ExactMesh, Row, combine_rows, read_vertices
lazy from ._verify import ExactSpline

type Pair = tuple[sympy.Expr, sympy.Expr]
type Location = int | Pair | dict[int, sympy.Expr]  # a vertex, a point, or weights of vertices
type PointArgument = Point | int | Mapping[int, Exact]
type Node = tuple[Scalar, Vector, list[int]]  # a quadrature weight and point, and its triangles
_X, _Y = (sympy.S.One, sympy.S.Zero), (sympy.S.Zero, sympy.S.One)


class Functional:
    """A linear combination of derivatives and integrals, made by adding and scaling those. Call it
    with an :class:`ExactSpline` for its value.
    """

    _op_priority = 20.0  # so that a SymPy number times this is left to __rmul__
    __array_ufunc__ = None  # and likewise a NumPy one

    def __init__(self, terms: Sequence[tuple[sympy.Expr, Simple]]) -> None:
        self.terms = tuple(terms)

    def __add__(self, other: Functional) -> Functional:
        if isinstance(other, Functional):
            return Functional(self.terms + other.terms)
        return self if other == 0 else NotImplemented  # sum() starts from zero

    def __mul__(self, factor: Exact) -> Functional:
        return Functional([(to_exact(factor) * weight, part) for weight, part in self.terms])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Functional:
        return self * -1

    def __sub__(self, other: Functional) -> Functional:
        return self + -other

    def __truediv__(self, divisor: Exact) -> Functional:
        return self * (1 / to_exact(divisor))

    def __call__(self, spline: ExactSpline) -> sympy.Expr:
        """Return the exact value on ``spline``, an :class:`ExactSpline` on the mesh whose vertices
        the functional names."""
        if not hasattr(spline, "triangles"):
            usage = "ExactSpline(vertices, triangles, pieces, degree)"
            raise ParameterError(f"A functional takes an {usage}, not {spline!r}.", "spline")
        bound = BoundFunctional(self, spline.vertices)
        values = [c for row in spline.coefficients for c in row]
        mesh = ExactMesh(spline.vertices, spline.triangles, [*bound.values, *values])
        row, differences = bound.rows(mesh, spline.degree)
        if not all(mesh.field.is_zero(mesh.apply(other, values)) for other in differences):
            raise bound.build_ambiguity_error()
        return sympy.factor_terms(bound.scale * mesh.field.expression(mesh.apply(row, values)))

    def _to_expression(self) -> sympy.Expr:
        return sympy.Add(*(weight * sympy.Symbol(part.text) for weight, part in self.terms))

    def __repr__(self) -> str:
        return str(self._to_expression())

    def _latex(self, printer: LatexPrinter) -> str:
        names = {sympy.Symbol(part.text): part.tex for _, part in self.terms}
        return sympy.latex(self._to_expression(), symbol_names=names)

    def _repr_latex_(self) -> str:
        return f"${sympy.latex(self)}$"


class Simple(Functional, ABC):
    """One derivative or one integral. ``arguments`` are those of its constructor."""

    tex: str

    def __init__(self, **arguments: object) -> None:
        super().__init__([(sympy.S.One, self)])
        self.arguments = {name: v for name, v in arguments.items() if v not in (None, ())}
        first, *_ = arguments.values()
        others = (f", {name}={value}" for name, value in list(self.arguments.items())[1:])
        self.text = f"{type(self).__name__}({first}{''.join(others)})"

    @abstractmethod
    def placed(self, vertices: Sequence[Pair]) -> BoundTerm:
        # Binds it to these vertices. A docstring would put this method in the reference.
        raise NotImplementedError

    def _renumber(self, numbers: Sequence[int]) -> Self:
        changed = dict(self.arguments)
        for name, value in self.arguments.items():
            if name in ("edge", "corners", "towards"):
                changed[name] = tuple(numbers[v] for v in cast(tuple[int, ...], value))
            elif name == "point" and isinstance(value, dict):
                changed[name] = {numbers[v]: weight for v, weight in value.items()}
            elif name == "point" and isinstance(value, int):
                changed[name] = numbers[value]
        return type(self)(**changed)


def renumber_vertices(functional: Functional, numbers: Sequence[int]) -> Functional:
    """The functional with the vertex ``numbers[k]`` in place of each vertex k."""
    return Functional([(w, part._renumber(numbers)) for w, part in functional.terms])  # noqa: SLF001


class Derivative(Simple):
    """A partial derivative at a point; by default, the value there.

    ``point`` is a vertex index; coordinates; or a mapping from vertices to weights, for their
    weighted mean. So ``{0: 1, 1: 1}`` is the midpoint of vertices 0 and 1. ``dx`` and ``dy`` are
    the orders. ``triangle`` selects the piece, and is needed only where pieces may disagree.

    Examples
    --------
    >>> from bpst.symbolic import ExactSpline
    >>> from sympy.abc import x
    >>> spline = ExactSpline([(0, 0), (3, 0), (0, 4)], [(0, 1, 2)], [x**2], degree=2)
    >>> Derivative(1, dx=1)(spline)
    6
    """

    def __init__(
        self, point: PointArgument, dx: int = 0, dy: int = 0, *, triangle: int | None = None
    ) -> None:
        self.point, self.triangle = _read_location(point), triangle
        self.dx = validate_integer(dx, "dx", 0, MAX_DEGREE)
        self.dy = validate_integer(dy, "dy", 0, MAX_DEGREE)
        super().__init__(point=self.point, dx=dx or None, dy=dy or None, triangle=triangle)
        operator = f"D_{{{'x' * dx}{'y' * dy}}} " * bool(dx + dy)
        self.tex = operator + _format_point(self.point, triangle)

    def placed(self, vertices: Sequence[Pair]) -> BoundTerm:
        along = (_X,) * self.dx + (_Y,) * self.dy
        return BoundTerm(sympy.S.One, (_resolve_point(vertices, self.point),), along, self.triangle)


class DirectionalDerivative(Simple):
    """The derivative along several vectors in turn, at a point. The vectors keep their lengths.

    ``along`` lists vectors (x, y); one that is listed twice gives a second derivative. ``towards``
    lists vertex indices, each for the vector from the point to that vertex. ``point`` and
    ``triangle`` are as for :class:`Derivative`.
    """

    def __init__(
        self,
        point: PointArgument,
        along: Sequence[Point] = (),
        *,
        towards: Sequence[int] = (),
        triangle: int | None = None,
    ) -> None:
        if not all(hasattr(vector, "__len__") for vector in to_ordered_list(along, "along")):
            message = f"along must be a list of vectors, as in [(1, 2)], not {along!r}."
            raise ParameterError(message, "along")
        self.point, self.along = _read_location(point), tuple(read_vertices(along))
        self.towards, self.triangle = _validate_indices(towards, "towards"), triangle
        super().__init__(
            point=self.point, along=self.along, towards=self.towards, triangle=triangle
        )
        directions = [*map(sympy.latex, self.along), *(rf"\to v_{{{v}}}" for v in self.towards)]
        operators = "".join(f"D_{{{direction}}} " for direction in directions)
        self.tex = operators + _format_point(self.point, triangle)

    def placed(self, vertices: Sequence[Pair]) -> BoundTerm:
        x, y = _resolve_point(vertices, self.point)
        towards = tuple((u - x, v - y) for u, v in (_get_vertex(vertices, k) for k in self.towards))
        return BoundTerm(sympy.S.One, ((x, y),), self.along + towards, self.triangle)


class NormalDerivative(Simple):
    """The derivative across the segment between two vertices, at a point of it.

    ``edge`` has the indices of the two vertices, and may span several edges of a split mesh. ``at``
    is the exact fraction of the way from the first to the second, and ``order`` is that of the
    derivative. ``triangle`` is as for :class:`Derivative`. The unit normal points to the right, so
    outwards if the boundary is given anticlockwise.
    """

    def __init__(
        self, edge: Edge, at: Exact = sympy.S.Half, *, order: int = 1, triangle: int | None = None
    ) -> None:
        self.edge, self.at = _validate_indices(edge, "edge", 2), to_exact(at)
        self.triangle = triangle
        self.order = validate_integer(order, "order", 1, MAX_DEGREE)
        shown_order = None if order == 1 else order
        super().__init__(edge=self.edge, at=self.at, order=shown_order, triangle=triangle)
        where = dict(zip(self.edge, (1 - self.at, self.at), strict=True))
        self.tex = _format_normal(self.edge, order) + _format_point(where, triangle)

    def placed(self, vertices: Sequence[Pair]) -> BoundTerm:
        (x, y), (u, v) = ends = [_get_vertex(vertices, end) for end in self.edge]
        point = x + self.at * (u - x), y + self.at * (v - y)
        normal, length = _compute_normal(*ends)
        return BoundTerm(length**-self.order, (point,), (normal,) * self.order, self.triangle)


class EdgeIntegral(Simple):
    """The integral, by arc length, over the segment between two vertices.

    ``edge`` has their indices, and may span several edges of a split mesh. ``normal`` is the order
    of the :class:`NormalDerivative` to integrate, or 0 for the value. ``powers`` (i, j) multiply
    the integrand by (1 − t)^i t^j, where t runs from 0 to 1 along the segment.
    """

    def __init__(self, edge: tuple[int, int], normal: int = 0, powers: Sequence[int] = ()) -> None:
        self.edge, self.powers = _validate_indices(edge, "edge", 2), _validate_powers(powers, 2)
        self.normal = validate_integer(normal, "normal", 0, MAX_DEGREE)
        super().__init__(edge=self.edge, normal=normal or None, powers=self.powers)
        integrand = _format_normal(self.edge, normal) + "s"
        self.tex = _format_integral(self.edge, self.powers) + integrand

    def placed(self, vertices: Sequence[Pair]) -> BoundTerm:
        ends = tuple(_get_vertex(vertices, end) for end in self.edge)
        normal, length = _compute_normal(*ends)
        weight = length ** (1 - self.normal)
        return BoundTerm(weight, ends, (normal,) * self.normal, None, self.powers)


class TriangleIntegral(Simple):
    """The integral over the triangle between three vertices.

    ``corners`` has their indices, and may span several triangles of a split mesh. ``powers``
    (i, j, k) multiply the integrand by those powers of its barycentric coordinates.
    """

    def __init__(self, corners: tuple[int, int, int], powers: Sequence[int] = ()) -> None:
        self.corners = _validate_indices(corners, "corners", 3)
        self.powers = _validate_powers(powers, 3)
        super().__init__(corners=self.corners, powers=self.powers)
        self.tex = _format_integral(self.corners, self.powers) + "s"

    def placed(self, vertices: Sequence[Pair]) -> BoundTerm:
        corners = tuple(_get_vertex(vertices, corner) for corner in self.corners)
        return BoundTerm(abs(sympy.expand(cross(*corners))) / 2, corners, (), None, self.powers)


def _validate_indices(values: Sequence[int], name: str, count: int = 0) -> tuple[int, ...]:
    """Validate vertex indices: any number of them, or ``count`` distinct ones."""
    is_integral = hasattr(values, "__len__") and all(isinstance(v, Integral) for v in values)
    if not is_integral or (count and not len(values) == len(set(values)) == count):
        quantity = {0: "", 2: "two ", 3: "three "}[count]
        raise ParameterError(f"{name} must be the indices of {quantity}vertices, not {values!r}.")
    return tuple(map(int, values))


def _validate_powers(values: Sequence[int], count: int) -> tuple[int, ...]:
    if not hasattr(values, "__len__") or len(values) not in (0, count):
        raise ParameterError(f"powers must be {count} integers, not {values!r}.", "powers")
    return tuple(validate_integer(power, "Each of powers", 0, MAX_DEGREE) for power in values)


def _read_location(point: PointArgument) -> Location:
    if isinstance(point, Integral):
        return int(point)
    if not isinstance(point, Mapping):
        return read_vertices([cast(Point, point)])[0]
    if (total := sum(map(to_exact, point.values()))) == 0:
        raise ParameterError(f"The weights {point!r} sum to zero, so they have no mean.", "point")
    vertices = _validate_indices(list(point), "A point's keys")
    return {v: to_exact(point[v]) / total for v in vertices}


def _get_vertex(vertices: Sequence[Pair], number: int) -> Pair:
    return vertices[validate_integer(number, "A functional's vertex", 0, len(vertices) - 1)]


def _resolve_point(vertices: Sequence[Pair], location: Location) -> Pair:
    if isinstance(location, dict):
        x, y = (sum(w * _get_vertex(vertices, v)[k] for v, w in location.items()) for k in (0, 1))
        return x, y
    return _get_vertex(vertices, location) if isinstance(location, int) else location


def _compute_normal(start: Pair, end: Pair) -> tuple[Pair, sympy.Expr]:
    """Return the segment rotated clockwise by 90°, and its length."""
    (x, y), (u, v) = start, end
    return (v - y, x - u), sympy.sqrt(sympy.factor((u - x) ** 2 + (v - y) ** 2))


def _format_point(location: Location, triangle: int | None) -> str:
    piece = "s" if triangle is None else f"s_{{{triangle}}}"
    if isinstance(location, dict):
        mean = sum(weight * sympy.Symbol(f"v_{v}") for v, weight in location.items())
        return rf"{piece}\left({sympy.latex(mean)}\right)"
    return piece + (f"(v_{{{location}}})" if isinstance(location, int) else sympy.latex(location))


def _format_normal(edge: Sequence[int], order: int) -> str:
    """The normal's subscript shows the direction of its edge, and so its side."""
    power = f"^{{{order}}}" * (order > 1)
    return f"D_{{n_{{{edge[0]},{edge[1]}}}}}{power} " * (order > 0)


def _format_integral(corners: Sequence[int], powers: Sequence[int]) -> str:
    over = ", ".join(f"v_{{{v}}}" for v in corners)
    factors = (f"b_{{{v}}}^{{{p}}} " for v, p in zip(corners, powers, strict=False) if p)
    return rf"\int_{{\langle {over} \rangle}} {''.join(factors)}"


class BoundTerm(NamedTuple):
    """``weight`` times the mean, over a simplex, of the derivative along each vector in turn."""

    weight: sympy.Expr
    corners: tuple[Pair, ...]  # of the simplex: a point, a segment or a triangle
    along: tuple[Pair, ...]
    triangle: int | None  # the triangle to evaluate on, if one is specified
    powers: tuple[int, ...] = ()  # of its barycentric coordinates, which multiply the integrand


class BoundFunctional:
    """A functional bound to vertices. Its first weight is factored out as ``scale``, so that the
    square root in a length stays out of the field."""

    def __init__(self, functional: Functional, vertices: Sequence[Pair]) -> None:
        if not isinstance(functional, Functional):
            examples = "a Derivative, a NormalDerivative or a sum of them"
            raise ParameterError(f"{functional!r} is not a functional, such as {examples}.")
        self.functional = functional
        parts = [(weight, part.placed(vertices)) for weight, part in functional.terms]
        self.scale = parts[0][1].weight
        self.parts = [p._replace(weight=weight * p.weight / self.scale) for weight, p in parts]
        #: The values that the field must contain.
        self.values = sympy.flatten([(p.weight, p.corners, p.along) for p in self.parts])

    def rows(self, mesh: ExactMesh, degree: int) -> tuple[Row, list[Row]]:
        """Return its row divided by ``scale``, and the differences from the rows of the other
        triangles that contain the same point."""
        field, one = mesh.field, mesh.field.domain.one
        groups: dict[object, list[BoundTerm]] = defaultdict(list)
        for part in self.parts:
            corners = tuple(tuple(map(field, corner)) for corner in part.corners)
            groups[corners, part.triangle, part.powers].append(part)
        firsts, differences = [], []
        for parts in groups.values():
            vectors = [[tuple(map(field, vector)) for vector in part.along] for part in parts]
            for weight, point, triangles in self._iterate_nodes(mesh, degree, parts[0]):
                first, *others = (
                    combine_rows(
                        (field(part.weight), mesh.differentiate(t, degree, point, along))
                        for part, along in zip(parts, vectors, strict=True)
                    )
                    for t in triangles
                )
                firsts.append((weight, first))
                differences += [combine_rows([(one, other), (-one, first)]) for other in others]
        return combine_rows(firsts), differences

    def _iterate_nodes(self, mesh: ExactMesh, degree: int, part: BoundTerm) -> Iterator[Node]:
        """Yield a quadrature rule for the mean over the part's simplex, exact for any spline."""
        field = mesh.field
        corners = [tuple(map(field, corner)) for corner in part.corners]
        if len(corners) == 1:
            yield field.domain.one, corners[0], self._find_triangles(mesh, corners[0], part)
            return
        cells = list(mesh.find_cells_in(corners))
        if sum((fraction for fraction, *_ in cells), field.domain.zero) != field.domain.one:
            raise ParameterError(
                f"{self.functional} is over a region that is not provably made of whole edges or "
                "triangles of the mesh. Integrate over each of those, and add.",
                code="unaligned_region",
            )
        for fraction, coordinates, triangles in cells:
            for weight, fractions in _build_rational_rule(len(corners), degree + sum(part.powers)):
                inside = _combine_points(list(map(field, fractions)), coordinates)
                factor = prod(b**p for b, p in zip(inside, part.powers, strict=False) if p)
                point = _combine_points(inside, corners)
                yield field(weight) * fraction * factor, point, triangles

    def _find_triangles(self, mesh: ExactMesh, point: Vector, part: BoundTerm) -> list[int]:
        if part.triangle is not None:
            return [validate_integer(part.triangle, "triangle", 0, len(mesh.triangles) - 1)]
        if triangles := mesh.find_triangles(point):
            return triangles
        raise ParameterError(
            f"{self.functional} is at a point that is not provably in any triangle. Correct it, or "
            "name its piece with triangle=.",
            code="point_outside_mesh",
        )

    def build_ambiguity_error(self) -> ParameterError:
        return ParameterError(
            f"The pieces that meet there need not agree on {self.functional}. Require more "
            "smoothness there, or name the piece with triangle=.",
            code="ambiguous_functional",
        )


def _combine_points(weights: Vector, points: Sequence[Vector]) -> list[Scalar]:
    axes = zip(*points, strict=True)
    return [sum(map(mul, weights, axis, strict=True), 0 * weights[0]) for axis in axes]


@cache
def _build_rational_rule(corners: int, degree: int) -> list[tuple[sympy.Expr, list[sympy.Expr]]]:
    """Weights and barycentric points that give the mean of any polynomial of this degree over a
    segment or a triangle. The points are the domain points, and the weights follow from the fact
    that all Bernstein polynomials have the same mean."""
    indices = [index for index in multi_indices(degree) if corners == 3 or not index[2]]
    points = [[sympy.Rational(i, degree) for i in index] for index in indices]
    basis = build_basis(degree)
    values = sympy.Matrix([[basis[i](*at, 0, 0, 0) for at in points] for i in indices])
    weights = values.to_DM().to_field().inv().to_Matrix() * sympy.ones(len(indices), 1)
    return [(w / len(indices), at[:corners]) for w, at in zip(weights, points, strict=True)]

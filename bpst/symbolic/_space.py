"""Spline spaces in exact arithmetic: dimensions, bases and determining sets.

Chapters 5 and 9 of Lai and Schumaker, *Spline Functions on Triangulations*. All of it is read from
the reduced row echelon form of H. Its columns without a pivot are a minimal determining set, and
each of its rows gives one other coefficient in terms of those.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from math import comb
from typing import cast

import sympy
from sympy.polys.domains import Domain
lazy from sympy.printing.latex import LatexPrinter

from .._checks import MAX_DEGREE, validate_integer, warn
from .._checks.errors import BPSTError, ParameterError
from .._runtime import show_progress
from ._bernstein import Index, multi_indices
from ._bform import DegreeTooHigh, Point, Variables, cross
from ._elimination import compute_modular_rank, estimate_cost, reduce_modulo_prime, reduce_rows
from ._field import Exact, is_zero, to_exact, to_ordered_list
from ._functionals import BoundFunctional, Functional
from ._mesh import Edge, ExactMesh, Row, Triangles, combine_rows
from ._requirements import Membership, Requirements
from ._special import Generically, Position, find_special_positions
from ._verify import UV, ExactSpline, GenericSpline, Pieces

DomainPoint = tuple[int, Index]  # a triangle, and the index of one of its coefficients
Datum = Functional | DomainPoint | Point
BoundDatum = BoundFunctional | DomainPoint | Point

_MAX_COEFFICIENTS = 50_000  # beyond this, even filling in H takes minutes
_MAX_COST = 500  # measured times were between this many seconds and seventy times fewer
_MAX_COUPLED = 40_000  # conditions × r where no basis is local; time grows as its square
_GENERIC_NOTE = "These are generic: at special positions they may be higher."


class NotDetermining(ParameterError):
    """The data are not a determining set. ``spline`` is a nonzero spline on which they vanish."""

    code = "not_determining"

    def __init__(self, message: str, spline: ExactSpline | None = None) -> None:
        super().__init__(message)
        self.spline = spline


class ExactSpace:
    """S^r_d on vertices that are rational or algebraic numbers, or rational functions of symbols.

    A *domain point* is a triangle's index with a multi-index (i, j, k), and names a B-coefficient.
    The methods also take its coordinates, (i v1 + j v2 + k v3)/d.

    Parameters
    ----------
    vertices : sequence of pairs
        Exact coordinates. With a symbol in a vertex, answers are *generic*: they hold for all its
        values but special ones. To prove an element, use :class:`Element`.
    triangles : sequence of triples
        The 0-based vertex indices of each triangle.
    degree : int
        d, the degree of the polynomial on each triangle.
    smoothness : int
        r, the number of derivatives that are continuous across an edge.
    at_vertices : int or mapping
        Extra smoothness at the vertices: one order for all, or a mapping from some to their orders.
    at_edges : mapping
        The smoothness across some inner edges, in place of r; −1 allows a jump.
    vanish : int or mapping
        On these boundary edges, or all of them, every derivative up to this order is zero. So 0
        holds the value, and 1 the slope too.
    normal_degree : mapping
        Along these edges, the normal derivative has at most this degree. Here and in the two
        arguments above, a pair of vertices may span a straight run of edges, such as a whole side
        of a split triangle. The normal derivative is then one polynomial along all of it.
    conditions : sequence of Functional
        Functionals that must be zero.

    Examples
    --------
    >>> space = ExactSpace([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)], 2, 1)
    >>> space
    <ExactSpace: degree 2, smoothness 1, dimension 7, lower bound 7>
    >>> space.is_determining(space.determining_set())
    True
    """

    degree: int
    """The degree d."""

    smoothness: int
    """The smoothness r across edges."""

    generic: bool
    """Whether a vertex has a symbol. The dimension then holds for all its values but special ones,
    where it is higher."""

    def __init__(
        self,
        vertices: Sequence[Point],
        triangles: Triangles,
        degree: int,
        smoothness: int,
        at_vertices: int | Mapping[int, int] | None = None,
        *,
        at_edges: Mapping[Edge, int] | None = None,
        vanish: int | Mapping[Edge, int] | None = None,
        normal_degree: Mapping[Edge, int] | None = None,
        conditions: Sequence[Functional] = (),
    ) -> None:
        d = self.degree = validate_integer(degree, "degree", 1, MAX_DEGREE)
        r = self.smoothness = validate_integer(smoothness, f"For degree {d}, smoothness", 0, d)
        self._indices = multi_indices(d)
        self._size = len(triangles) * len(self._indices)
        if self._size > _MAX_COEFFICIENTS:
            raise ParameterError(
                f"An exact space takes up to {_MAX_COEFFICIENTS:,} coefficients, not "
                f"{self._size:,}. Use fewer triangles, or bpst.SplineSpace.",
                "triangles",
            )
        self._mesh = ExactMesh(vertices, triangles)
        conditions = to_ordered_list(conditions, "conditions")
        bound = [BoundFunctional(functional, self.vertices) for functional in conditions]
        self._use_field([value for condition in bound for value in condition.values])
        mesh = self._mesh
        count = len(mesh.interior) * (comb(d + 2, 2) - comb(d - r + 1, 2))
        if d <= 3 * r and count * r > _MAX_COUPLED:
            raise ParameterError(
                f"The exact rank of {count:,} conditions would take minutes. Use fewer "
                "triangles, a degree above 3 × smoothness, or bpst.SplineSpace."
            )
        mesh.validate_somewhere()
        self.generic = bool(mesh.field.generators)
        constraints = at_vertices, at_edges, vanish, normal_degree, bound
        self._requirements = Requirements(mesh, d, r, *constraints)
        for condition in bound:
            if any(map(self._restrict_row, condition.rows(mesh, d)[1])):
                raise condition.build_ambiguity_error()

    def _use_field(self, extra_values: list[sympy.Expr]) -> None:
        """Rebuild the mesh over a field that contains the vertices and these values."""
        self._extra_values = extra_values
        self._mesh = ExactMesh(self.vertices, self.triangles, extra_values)
        if opaque := self._mesh.field.opaque:
            raise ParameterError(
                f"An exact rank cannot be taken with {opaque[0]} in a vertex or a functional. Use "
                "rationals, symbols and a few algebraic numbers.",
                code="transcendental_value",
            )

    @property
    def vertices(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """The coordinates."""
        return list(self._mesh.vertices)

    @property
    def triangles(self) -> list[tuple[int, ...]]:
        """0-based vertex indices."""
        return list(self._mesh.triangles)

    @cached_property
    def dimension(self) -> int:
        """The number of free parameters, dim ker H."""
        # A rank modulo a prime bounds it from above. If that meets a lower bound, it is proved.
        maximum = self._size - compute_modular_rank(self._rows, self._mesh.field.domain)
        minimum = max(self.lower_bound or 0, self._size - len(self._rows))
        return maximum if maximum == minimum else len(self._free)

    @cached_property
    def lower_bound(self) -> int | None:
        """Schumaker's bound on the dimension, which it equals for d ≥ 3r + 2 (Hong, 1991).
        None if anything but C^r is asked for."""
        mesh, d, r = self._mesh, self.degree, self.smoothness
        if not self._requirements.is_unconstrained:
            return None
        total = self._size - len(mesh.interior) * (comb(d + 2, 2) - comb(d - r + 1, 2))
        for v, edges in mesh.edges_at.items():
            if all(len(mesh.sides[edge]) == 2 for edge in edges):
                ends = [mesh.points[sum(edge) - v] for edge in edges]
                slopes = sum(
                    all(cross(mesh.points[v], end, other) for other in ends[:k])
                    for k, end in enumerate(ends)
                )
                singular = sum(max(r + j + 1 - j * slopes, 0) for j in range(1, d - r + 1))
                total += comb(r + 2, 2) + singular
        return max(total, comb(d + 2, 2))  # the polynomials are always there

    def smoothness_matrix(self) -> sympy.SparseMatrix:
        """Return the exact matrix H, laid out as :meth:`bpst.SplineSpace.smoothness_matrix`.
        Any further conditions come last."""
        return self._to_matrix(dict(enumerate(self._rows)), len(self._rows), self._size)

    def determining_set(self) -> list[DomainPoint]:
        """Return a minimal determining set of domain points, as near the vertices as possible."""
        size = len(self._indices)
        return [(column // size, self._indices[column % size]) for column in self._free]

    def basis(self) -> sympy.SparseMatrix:
        """Return a basis of the space, as columns of B-coefficients.

        Column j is 1 at point j of :meth:`determining_set`, and 0 at the others.
        """
        rows = {column: self._get_free_row(column) for column in range(self._size)}
        return self._to_matrix(rows, self._size, self.dimension)

    def is_determining(self, points: Iterable[Datum]) -> bool | Generically:
        """Whether only the zero spline vanishes on ``points``: functionals or domain points.

        Such a set is minimal if it has :attr:`dimension` members. With symbols in the mesh or in
        the data, only a plain ``True`` holds for all their values. If there are exceptions, the
        result has them as its ``positions`` and prints them, and there is a warning.
        """
        space, rows, _ = self._build_data_rows(data := list(points))
        domain, count = space._mesh.field.domain, self.dimension  # noqa: SLF001
        if compute_modular_rank(rows, domain) < count and len(reduce_rows(rows, domain)) < count:
            return False
        return self._check_generic(data)

    def vanishing_spline(self, functionals: Iterable[Datum]) -> ExactSpline | None:
        """Return a nonzero spline on which all ``functionals`` or domain points vanish.

        The result is None if they determine the space, with a warning if only generically.
        """
        space, rows, _ = self._build_data_rows(data := list(functionals))
        field = space._mesh.field  # noqa: SLF001
        solved = reduce_rows(rows, field.domain)
        for free in set(range(self.dimension)) - set(solved):
            values = {k: row[free] for k, row in solved.items() if free in row}
            return space._build_spline(values | {free: field.domain.one})  # noqa: SLF001
        self._check_generic(data)
        return None

    def nodal_basis(self, functionals: Sequence[Datum]) -> list[ExactSpline]:
        """Return, for each of ``functionals``, the spline that is 1 on it and 0 on the others.

        They are functionals or domain points, as many as the dimension. If they do not determine
        the space, the ``ValueError`` has :meth:`vanishing_spline` as its attribute ``spline``.

        Examples
        --------
        >>> from bpst.symbolic import Derivative, ExactSpace
        >>> space = ExactSpace([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], 1, 0)
        >>> values = [Derivative(0), Derivative(1), Derivative(2)]
        >>> [spline.polynomial(0) for spline in space.nodal_basis(values)]
        [-x - y + 1, x, y]
        >>> space.spline([1, 3, 0], values).polynomial(0)
        2*x - y + 1
        """
        space, solved, scales = self._invert(to_ordered_list(functionals, "functionals"))
        if len(scales) > (count := self.dimension):
            redundant = min(k for k in solved if k >= count) - count
            raise ParameterError(
                f"These {len(scales)} functionals determine a space of dimension {count}, so some "
                f"follow from others, such as number {redundant}.",
                "functionals",
            )
        return [
            space._build_spline({k: row[j] for k, row in solved.items() if j in row}, 1 / scale)  # noqa: SLF001
            for j, scale in enumerate(scales, count)
        ]

    def spline(self, values: Sequence[Exact], points: Sequence[Datum] | None = None) -> ExactSpline:
        """Return the unique spline that has ``values``, exact numbers or symbols, on ``points``.

        Those are functionals or domain points, by default :meth:`determining_set`.
        """
        points = self.determining_set() if points is None else points
        data = to_ordered_list(points, "points")
        given, count = list(map(to_exact, to_ordered_list(values, "values"))), self.dimension
        if len(given) != len(data):
            raise ParameterError(f"Expected {len(data)} values, not {len(given)}.", "values")
        space, solved, scales = self._invert(data)
        given = [value / scale for value, scale in zip(given, scales, strict=True)]
        combine = space._combine  # noqa: SLF001
        for k in set(solved) - set(range(count)):
            if not is_zero(combine(solved[k], given, count) - given[k - count]):
                message = "No spline has these values: the set is not minimal, and they conflict."
                raise ParameterError(message, "values", "inconsistent_values")
        free = [combine(solved[k], given, count) for k in range(count)]
        found = [combine(space._get_free_row(column), free) for column in range(self._size)]  # noqa: SLF001
        return GenericSpline(self.vertices, self.triangles, found, self.degree, variables=UV)

    def check(self, spline: ExactSpline | Pieces, *, variables: Variables = None) -> Membership:
        """Check that ``spline`` meets every condition of the space, as ``spline in space`` does.

        It is an :class:`ExactSpline`, or its pieces and ``variables`` as for
        :func:`check_smoothness`. The result is true, or names each condition that fails.
        """
        if not isinstance(spline, ExactSpline):
            arguments = self.vertices, self.triangles, spline, self.degree
            try:
                spline = GenericSpline(*arguments, variables=variables)
            except DegreeTooHigh as error:
                excess = sympy.Integer(error.degree - self.degree)
                return Membership({f"degree {self.degree}": excess})
        elif not self._mesh.equals(spline.vertices, spline.triangles):
            raise ParameterError("The spline is on another mesh. Give its polynomials.", "spline")
        elif spline.degree != self.degree:
            pieces = [spline.polynomial(t, variables=UV) for t in range(len(self.triangles))]
            return self.check(pieces, variables=UV)
        values = [c for row in spline.coefficients for c in row]
        mesh, failures = ExactMesh(self.vertices, self.triangles, self._extra_values + values), {}
        for name, row in self._requirements.rows(mesh):
            if name not in failures and not mesh.field.is_zero(residual := mesh.apply(row, values)):
                failures[name] = mesh.field.expression(residual)
        return Membership(failures)

    def __contains__(self, spline: ExactSpline | Pieces) -> bool:
        return bool(self.check(spline))

    def special_positions(self) -> list[Position]:
        """Return polynomials in the mesh's symbols. The dimension rises exactly where one is zero.

        A tuple stands for polynomials that must all be zero, so the example's result is the point
        a = b = 1. Values that make a triangle degenerate are omitted, but others that make the mesh
        invalid may remain. Data may also fail to determine the space where the dimension does not
        rise, which :meth:`is_determining` reports.

        Examples
        --------
        >>> a, b = sympy.symbols("a b")
        >>> square, fan = [(0, 0), (2, 0), (2, 2), (0, 2)], [(4, k, (k + 1) % 4) for k in range(4)]
        >>> ExactSpace([*square, (a, b)], fan, 2, 1).special_positions()
        [(a - 1, b - 1)]
        """
        self._check_cost()
        return find_special_positions(self._mesh, self._rows)

    def _check_generic(self, data: list[Datum]) -> bool | Generically:
        """For data that determine the space generically, return True if they always do."""
        space, given = self._bind(data)
        mesh = space._mesh  # noqa: SLF001
        if not mesh.field.generators:
            return True
        rows = [
            f.rows(mesh, self.degree)[0]
            if isinstance(f, BoundFunctional)
            else {self._find_columns(f)[0]: mesh.field.domain.one}
            for f in given
        ]
        if not (positions := find_special_positions(mesh, space._rows + rows)):  # noqa: SLF001
            return True
        result = Generically(tuple(positions))
        message = f"These data determine the space only generically, and not {result.exceptions}."
        warn(message, "generic_result")
        return result

    def _bind(self, data: Iterable[Datum]) -> tuple[ExactSpace, list[BoundDatum]]:
        """Return the space over a field that also contains the data, and the bound data."""
        vertices = self.vertices
        bound = [BoundFunctional(f, vertices) if isinstance(f, Functional) else f for f in data]
        values = [v for f in bound if isinstance(f, BoundFunctional) for v in f.values]
        if self._mesh.field.contains_all(values):
            return self, bound
        other = copy(self)
        for name in ("_rows", "_trial", "_solved", "_free"):
            vars(other).pop(name, None)
        other._use_field(self._extra_values + values)  # noqa: SLF001
        return other, bound

    def _build_data_rows(self, data: list[Datum]) -> tuple[ExactSpace, list[Row], list[sympy.Expr]]:
        """Return the space over a field that contains the data, their rows in its free
        coefficients, and the scale factors of those rows."""
        space, given = self._bind(data)
        scales = [f.scale if isinstance(f, BoundFunctional) else sympy.S.One for f in given]
        return space, list(map(space._build_row, given)), scales  # noqa: SLF001

    def _build_row(self, datum: BoundDatum) -> Row:
        if not isinstance(datum, BoundFunctional):
            first, *others = map(self._get_free_row, self._find_columns(datum))
            if any(other != first for other in others):
                message = f"The pieces may differ at {datum}. Give a triangle and an index."
                raise ParameterError(message, "points")
            return first
        row, differences = datum.rows(self._mesh, self.degree)
        if any(map(self._restrict_row, differences)):
            raise datum.build_ambiguity_error()
        return self._restrict_row(row)

    def _invert(self, data: list[Datum]) -> tuple[ExactSpace, dict[int, Row], list[sympy.Expr]]:
        """Solve for the free coefficients in terms of the data, which take further columns."""
        (space, rows, scales), count = self._build_data_rows(data), self.dimension
        domain = space._mesh.field.domain  # noqa: SLF001
        solved = reduce_rows([row | {count + k: -domain.one} for k, row in enumerate(rows)], domain)
        if missing := len(set(range(count)) - set(solved)):
            raise NotDetermining(
                f"These are not a determining set: {missing} independent spline(s) of the space "
                "vanish on them all. vanishing_spline gives one.",
                self.vanishing_spline(data),
            )
        return space, solved, scales

    def _build_spline(self, free: Row, factor: sympy.Expr = sympy.S.One) -> ExactSpline:
        field, rows = self._mesh.field, map(self._get_free_row, range(self._size))
        zero = field.domain.zero
        found = (sum((v * free[k] for k, v in row.items() if k in free), zero) for row in rows)
        values = [factor * field.expression(value) for value in found]
        return GenericSpline(self.vertices, self.triangles, values, self.degree, variables=UV)

    def _restrict_row(self, row: Row) -> Row:
        return combine_rows((value, self._get_free_row(column)) for column, value in row.items())

    @cached_property
    def _rows(self) -> list[Row]:
        return [row for _, row in self._requirements.rows(self._mesh)]

    def _eliminate(self, method: Callable[[list[Row], Domain], dict[int, Row]]) -> dict[int, Row]:
        # Columns furthest from a vertex go first, for a local basis with short numbers.
        keys = [sorted(index, reverse=True) for index in self._indices]
        order = sorted(range(self._size), key=lambda k: (keys[k % len(keys)], -k))
        location = {column: k for k, column in enumerate(order)}
        rows = [{location[column]: v for column, v in row.items()} for row in self._rows]
        solved = method(rows, self._mesh.field.domain)
        return {order[k]: {order[j]: v for j, v in row.items()} for k, row in solved.items()}

    @cached_property
    def _trial(self) -> dict[int, Row]:
        return self._eliminate(reduce_modulo_prime)

    def _check_cost(self) -> None:
        if estimate_cost(self._trial, self._mesh.field.domain) > _MAX_COST:
            raise BPSTError(
                "Exact elimination would take minutes here, because of coefficient growth. Use "
                "fewer triangles or symbols, or a degree of at least 3 × smoothness + 2. The "
                f"dimension is at most {self._size - len(self._trial):,}."
            )

    @cached_property
    def _solved(self) -> dict[int, Row]:
        """Each coefficient that is not free, in terms of those that are."""
        self._check_cost()
        return self._eliminate(reduce_rows)

    @cached_property
    def _free(self) -> dict[int, int]:
        """The columns without a pivot, numbered."""
        columns = (column for column in range(self._size) if column not in self._solved)
        return {column: k for k, column in enumerate(columns)}

    def _get_free_row(self, column: int) -> Row:
        row = self._solved.get(column, {column: self._mesh.field.domain.one})
        return {self._free[k]: value for k, value in row.items()}

    def _combine(self, row: Row, values: list[sympy.Expr], start: int = 0) -> sympy.Expr:
        parts = (self._mesh.field.expression(v) * values[k - start] for k, v in row.items())
        return sympy.Add(*parts)

    def _to_matrix(self, rows: dict[int, Row], height: int, width: int) -> sympy.SparseMatrix:
        convert = self._mesh.field.expression
        entries = {(i, j): convert(v) for i, row in rows.items() for j, v in row.items()}
        return sympy.SparseMatrix(height, width, entries)

    def _find_columns(self, point: DomainPoint | Point) -> list[int]:
        """Return a domain point's column or, given coordinates, its column in each triangle."""
        size, triangles = len(self._indices), range(len(self.triangles))
        if hasattr(point, "__len__") and len(point) == 2:
            first, second = point
            if not hasattr(second, "__len__"):
                xy, mesh = [to_exact(first), to_exact(cast(Exact, second))], self._mesh
                if not mesh.field.contains_all(xy):
                    mesh = ExactMesh(self.vertices, self.triangles, xy)
                if found := mesh.find_domain_point(list(map(mesh.field, xy)), self.degree):
                    return found
            elif (index := tuple(cast(Index, second))) in self._indices and first in triangles:
                return [int(first) * size + self._indices.index(index)]
        raise ParameterError(
            f"{point!r} is not a domain point. Give a triangle's number and (i, j, k) with "
            f"i + j + k = {self.degree}, or the point's exact coordinates."
        )

    def __repr__(self) -> str:
        bound = "" if self.lower_bound is None else f", lower bound {self.lower_bound}"
        return (
            f"<ExactSpace: degree {self.degree}, smoothness {self.smoothness}, "
            f"{'generic ' * self.generic}dimension {self.dimension}{bound}>"
        )


class DimensionTable(dict[tuple[int, int], int]):
    """``table[d, r]`` is the dimension of S^r_d. It displays with the lower bound in brackets."""

    lower_bounds: dict[tuple[int, int], int]
    """Schumaker's, with the same keys."""

    generic: bool = False
    """Whether a vertex has a symbol. The dimensions are then higher at special values of it."""

    def _format_cells(self) -> list[list[str]]:
        degrees, orders = (list(dict.fromkeys(axis)) for axis in zip(*self, strict=True))
        return [["d", *(f"r = {r}" for r in orders)]] + [
            [str(d), *(f"{self[d, r]} ({self.lower_bounds[d, r]})" for r in orders)]
            for d in degrees
        ]

    def __repr__(self) -> str:
        cells = self._format_cells()
        width = 2 + max(len(cell) for row in cells for cell in row)
        lines = (f"{d:>2}" + "".join(c.rjust(width) for c in row) for d, *row in cells)
        return "\n".join([*lines, "In brackets, the lower bound.", *[_GENERIC_NOTE] * self.generic])

    def _latex(self, printer: LatexPrinter) -> str:
        head, *body = (" & ".join(row).replace(" (", r"\ (") for row in self._format_cells())
        start = rf"\begin{{array}}{{r|{'r' * head.count('&')}}} {head} \\ \hline "
        remark = rf"\quad \text{{{_GENERIC_NOTE}}}" * self.generic
        return start + r" \\ ".join(body) + r" \end{array}" + remark

    def _repr_latex_(self) -> str:
        return f"$${sympy.latex(self)}$$"


def dimension_table(
    vertices: Sequence[Point],
    triangles: Triangles,
    degrees: Iterable[int] | int,
    smoothness: Iterable[int] | int,
) -> DimensionTable:
    """Tabulate the dimension of S^r_d on one mesh, beside Schumaker's lower bound.

    ``vertices`` and ``triangles`` are as for :class:`ExactSpace`. ``degrees`` and ``smoothness``
    are the values of d and r, each an integer or an iterable of them.

    Examples
    --------
    >>> dimension_table([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)], range(3), [0, 1])
     d  r = 0  r = 1
     0  1 (1)  1 (1)
     1  4 (4)  3 (3)
     2  9 (9)  7 (7)
    In brackets, the lower bound.
    """
    ds = _validate_integers(degrees, "degrees", MAX_DEGREE)
    rs = _validate_integers(smoothness, "smoothness", 1000)
    # With r ≥ d, each connected component carries one polynomial. Constructing the other spaces
    # first rejects a table that is too large before any elimination is done.
    planes = ExactSpace(vertices, triangles, 1, 1)
    pieces = planes.dimension // 3
    spaces = {(d, r): ExactSpace(vertices, triangles, d, r) for d in ds for r in rs if r < d}
    table = DimensionTable()
    table.lower_bounds, table.generic = {}, planes.generic
    for d, r in show_progress([(d, r) for d in ds for r in rs], "Dimensions"):
        space, polynomials = spaces.pop((d, r), None), comb(d + 2, 2)
        table[d, r] = space.dimension if space else pieces * polynomials
        table.lower_bounds[d, r] = (space and space.lower_bound) or polynomials
    return table


def _validate_integers(values: Iterable[int] | int, name: str, maximum: int) -> list[int]:
    if not (items := list(values) if isinstance(values, Iterable) else [values]):
        raise ParameterError(f"{name} needs at least one number.", name)
    return [validate_integer(item, f"Each of {name}", 0, maximum, name) for item in items]

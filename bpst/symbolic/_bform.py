"""Convert between B-coefficients on a triangle and polynomials in x and y.

To SymPy, ``Symbol("x")`` and ``Symbol("x", real=True)`` are unrelated though they print alike, so
the derivative of one by the other is silently zero. Here a coordinate is identified by its name.
Inputs may use any symbols of that name, and outputs use the caller's own.
"""

import inspect
from collections.abc import Iterable, Sequence
from types import FrameType

import sympy
from sympy.polys.rings import PolyElement, ring

from .._checks import MAX_DEGREE, PACKAGE_PREFIX, validate_integer
from .._checks.errors import ParameterError
from ._bernstein import Index, build_basis, multi_indices
from ._field import Exact, Field, Scalar, is_zero, to_exact, to_ordered_list

Point = Sequence[Exact]
Triangle = Sequence[Point]
type Vector = Sequence[Scalar]
Variables = Sequence[sympy.Symbol] | None
type Monomials = dict[tuple[int, int], sympy.Expr]


def flatten_triangle(triangle: Triangle) -> list[sympy.Expr]:
    """Validate a triangle, and return x1, y1, x2, y2, x3, y3."""
    if len(triangle) != 3 or any(len(vertex) != 2 for vertex in triangle):
        raise ParameterError("A triangle is three vertices of two coordinates each.", "triangle")
    return [to_exact(c) for vertex in triangle for c in vertex]


def cross(a: Vector, b: Vector, c: Vector) -> Scalar:
    """Twice the signed area of a triangle, in any ring."""
    return (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])


def compute_barycentric(corners: Sequence[Vector], point: Vector) -> list[Scalar]:
    """Return the barycentric coordinates of ``point``, in any field."""
    a, b, c = corners
    total = cross(a, b, c)
    return [cross(*part) / total for part in ((point, b, c), (a, point, c), (a, b, point))]


def compute_double_area(triangle: Triangle) -> sympy.Expr:
    corners = flatten_triangle(triangle)
    return sympy.expand(cross(corners[:2], corners[2:4], corners[4:]))


def _to_field(triangle: Triangle, extra_values: list[sympy.Expr]) -> tuple[Field, list[Vector]]:
    corners = flatten_triangle(triangle)
    field = Field([*corners, *extra_values])
    points: list[Vector] = [list(map(field, corners[k : k + 2])) for k in (0, 2, 4)]
    if field.is_zero(cross(*points)):
        message = f"The triangle {triangle} has no area: its vertices are collinear."
        raise ParameterError(message, "triangle")
    return field, points


def barycentric(triangle: Triangle, point: Point | None = None) -> tuple[sympy.Expr, ...]:
    """Return the barycentric coordinates of ``point``, by default the symbols (x, y).

    The three vertices of ``triangle`` and the point are pairs of exact numbers or symbols.
    """
    _to_field(triangle, [])
    point = resolve_variables(None, flatten_triangle(triangle)) if point is None else point
    v1, v2, v3 = triangle
    parts = ((point, v2, v3), (v1, point, v3), (v1, v2, point))
    return tuple(compute_double_area(part) / compute_double_area(triangle) for part in parts)


def bernstein(
    index: Index, triangle: Triangle | None = None, *, variables: Variables = None
) -> sympy.Expr:
    """Return the Bernstein polynomial B_ijk for ``index`` (i, j, k), whose sum is the degree.

    It is written in b1, b2 and b3 or, given the three exact vertices of a ``triangle``, in x and y.
    ``variables`` are the two coordinate symbols, if they are not named x and y.

    Examples
    --------
    >>> bernstein((2, 1, 1))
    12*b1**2*b2*b3
    >>> bernstein((0, 1, 1), [(0, 0), (1, 0), (0, 1)])
    2*x*y
    """
    i, j, k = (validate_integer(power, "Each entry of index", 0, MAX_DEGREE) for power in index)
    b = sympy.symbols("b1:4")
    if triangle is not None:
        b = barycentric(triangle, resolve_variables(variables, flatten_triangle(triangle)))
    return build_basis(i + j + k)[i, j, k].as_expr(*b, 0, 0, 0)


def bform(
    coefficients: Sequence[Exact], triangle: Triangle, *, variables: Variables = None
) -> sympy.Expr:
    """Return the polynomial with these B-coefficients on the three vertices of ``triangle``.

    ``coefficients`` are exact numbers or symbols, in the order of :func:`multi_indices`.
    ``variables`` are the two coordinate symbols. By default they are those named x and y in the
    calling code, whatever their assumptions.

    Examples
    --------
    >>> bform([0, 0, 0, 1, 0, 1], [(0, 0), (1, 0), (0, 1)])
    x**2 + y**2
    """
    degree = round((2 * len(coefficients) + 0.25) ** 0.5 - 1.5)
    if degree < 0 or len(multi_indices(degree)) != len(coefficients):
        raise ParameterError(
            f"Degree d takes (d + 1)(d + 2)/2 coefficients (3, 6, 10, …), not {len(coefficients)}.",
            "coefficients",
        )
    values = list(map(to_exact, to_ordered_list(coefficients, "coefficients")))
    x, y = resolve_variables(variables, [*flatten_triangle(triangle), *values])
    field, points = _to_field(triangle, values)
    plane, *point = ring([sympy.Dummy(), sympy.Dummy()], field.domain)
    b = compute_barycentric([list(map(plane.ground_new, vertex)) for vertex in points], point)

    # De Casteljau's algorithm, at a point whose coordinates are x and y.
    net = dict(zip(multi_indices(degree), map(plane.ground_new, map(field, values)), strict=True))
    for lower in reversed(range(degree)):
        net = {
            (i, j, k): b[0] * net[i + 1, j, k] + b[1] * net[i, j + 1, k] + b[2] * net[i, j, k + 1]
            for i, j, k in multi_indices(lower)
        }
    found = (field.expression(c) * x**i * y**j for (i, j), c in net[0, 0, 0].items())
    return sympy.expand(sympy.Add(*found))


def bcoefficients(
    polynomial: Exact, triangle: Triangle, degree: int, *, variables: Variables = None
) -> list[sympy.Expr]:
    """Return the B-coefficients of ``polynomial`` on ``triangle``; the inverse of :func:`bform`.

    They are in the order of :func:`multi_indices`. ``degree`` is that of the Bernstein basis, and
    at least that of the polynomial. ``variables`` are its symbols, if they are not named x and y.
    """
    degree, value = validate_integer(degree, "degree", 0, MAX_DEGREE), to_exact(polynomial)
    require_coordinates([value], flatten_triangle(triangle), variables)
    xy = resolve_variables(variables or sympy.symbols("x y"), flatten_triangle(triangle))
    found = collect_terms(value, xy, degree)
    field, points = _to_field(triangle, list(found.values()))
    return [field.expression(c) for c in compute_bcoefficients(field, found, points, degree)]


def compute_bcoefficients(
    field: Field, monomials: Monomials, corners: Sequence[Vector], degree: int
) -> list[Scalar]:
    """Write x, y and 1 in barycentric coordinates, and compare with the Bernstein polynomials."""
    forms, *t = ring([sympy.Dummy() for _ in range(3)], field.domain)
    axes = zip(*corners, strict=True)
    x, y = (sum(map(PolyElement.mul_ground, t, axis, strict=True), forms.zero) for axis in axes)
    one, total = sum(t, forms.zero), forms.zero
    for power in range(degree + 1):  # Horner's rule in 1, which makes every term of full degree
        total *= one
        for (i, j), value in monomials.items():
            if i + j == power:
                total += (x**i * y**j).mul_ground(field(value))
    scale = one**degree
    return [total.get(index, field.domain.zero) / scale[index] for index in multi_indices(degree)]


class DegreeTooHigh(ParameterError):
    """A polynomial's ``degree`` exceeds the maximum."""

    code = "degree_too_high"

    def __init__(self, message: str, degree: int = 0) -> None:
        super().__init__(message)
        self.degree = degree


def resolve_variables(variables: Variables, constants: Iterable[sympy.Expr] = ()) -> tuple:
    """The given pair, or else the caller's x and y. ``constants`` must not involve them."""
    if variables is None:
        variables = _find_caller_symbol("x"), _find_caller_symbol("y")
    names = {v.name for v in variables if isinstance(v, sympy.Symbol)}
    if len(names) != 2 or len(variables) != 2:
        message = f"variables must be two different SymPy symbols, not {variables!r}."
        raise ParameterError(message, "variables")
    for symbol in set().union(*(value.free_symbols for value in constants)):
        if symbol.name in names:
            raise ParameterError(
                f"{symbol} is a coordinate of the plane, and is also in a vertex or a coefficient. "
                "Rename it, or give other variables.",
                code="variable_name_clash",
            )
    return tuple(variables)


def _find_caller_symbol(name: str) -> sympy.Symbol:
    """The symbol of this name that the calling code can see, or else a plain one."""
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE_PREFIX):
        frame = frame.f_back
    scopes = []
    if frame is not None:  # a comprehension or a helper, what called it, and then their module
        module = frame.f_globals
        while frame is not None and frame.f_globals is module:
            scopes.append(frame.f_locals)
            frame = frame.f_back
        scopes.append(module)
    for scope in scopes:
        found = {v for v in list(scope.values()) if type(v) is sympy.Symbol and v.name == name}
        if type(same := scope.get(name)) is sympy.Symbol and same in found:
            return same
        if len(found) > 1:
            message = f"Several symbols are named {name}. Choose with variables=(x, y)."
            raise ParameterError(message, "variables")
        if found:
            return found.pop()
    return sympy.Symbol(name)


def collect_terms(polynomial: sympy.Expr, xy: Sequence[sympy.Symbol], degree: int) -> Monomials:
    """The coefficient of each x^i y^j."""
    by_name = {v.name: v for v in xy}
    same = polynomial.xreplace({s: by_name.get(s.name, s) for s in polynomial.free_symbols})
    try:
        found = sympy.Poly(same if same.is_polynomial(*xy) else sympy.cancel(same), *xy).as_dict()
    except sympy.PolynomialError:
        message = f"{polynomial} is not a polynomial in {', '.join(by_name)}."
        raise ParameterError(message, code="not_polynomial") from None
    found = {powers: c for powers, c in found.items() if sum(powers) <= degree or not is_zero(c)}
    if (highest := max(map(sum, found), default=0)) > degree:
        raise DegreeTooHigh(f"{polynomial} has degree {highest}, which is above {degree}.", highest)
    return found


def require_coordinates(
    polynomials: Sequence[sympy.Expr], known: Iterable[sympy.Expr], variables: Variables
) -> None:
    """Polynomials in other symbols than the coordinates would be taken for constants."""
    parameters = set().union(*(value.free_symbols for value in known))
    names = {s.name for p in polynomials for s in p.free_symbols - parameters}
    if variables is not None:
        if names & {"x", "y"} and not names & {v.name for v in resolve_variables(variables)}:
            raise ParameterError(
                f"The polynomials are in x or y, and in neither of the variables {variables!r}. "
                "Leave variables unset, or rename those constants.",
                code="unused_variables",
            )
    elif names and not names & {"x", "y"}:
        raise ParameterError(
            f"There is no x or y here, only {', '.join(sorted(names))}. Say which two symbols are "
            "the coordinates, with variables=(…, …).",
            code="missing_variables",
        )

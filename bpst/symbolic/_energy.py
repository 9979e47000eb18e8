"""Energies of a polynomial on a triangle, as quadratic forms in its B-coefficients.

Equation 2.2 of the paper. With ∂1 and ∂2 the derivatives along v1 − v3 and v2 − v3, the gradient
is ∇b1 ∂1 + ∇b2 ∂2, so a triangle's shape enters only through g_pq = ∇b_p · ∇b_q. Every energy is
therefore a polynomial in g11, g12, g22 whose coefficients are rational matrices.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement, ring

from .._checks import MAX_DEGREE, validate_integer
from .._checks.errors import ParameterError
from .._types import Array
from ._bernstein import Index, build_basis, differentiate, multi_indices, to_bernstein
from ._bform import Triangle, barycentric, compute_double_area
from ._field import to_exact

Form = dict[Index, DomainMatrix]
_MAX_OPERATIONS = 3e7  # products of rationals in a derivation, which take about half a minute

# f1, f2 stand for ∂1, ∂2 acting on the left factor of a product, and h1, h2 on the right.
_, _G11, _G12, _G22, _F1, _F2, _H1, _H2 = ring("g11 g12 g22 f1 f2 h1 h2", sympy.QQ)
_, _S = ring("s", sympy.QQ)
X, Y = sympy.symbols("x y", real=True)
_USAGE = 'Write it in g = sympy.Function("g")(x, y), as in (g.diff(x) - y)**2.'


def _dot(u1: PolyElement, u2: PolyElement, v1: PolyElement, v2: PolyElement) -> PolyElement:
    return _G11 * u1 * v1 + _G12 * (u1 * v2 + u2 * v1) + _G22 * u2 * v2


@cache
def _integrate_line(p: int, q: int) -> sympy.QQ.dtype:
    """∫ s^p (1 − s)^q ds over [0, 1], term by term."""
    return sum(value / (power + 1) for (power,), value in (_S**p * (1 - _S) ** q).items())


def average_monomial(index: Index, edge: int | None = None) -> sympy.QQ.dtype:
    """The mean of t1^i t2^j t3^k over the triangle, or over the edge opposite one vertex."""
    i, j, k = index
    if edge is None:  # t2 = (1 − t1) s maps the unit square onto the triangle
        return 2 * _integrate_line(i, j + k + 1) * _integrate_line(j, k)
    return sympy.QQ.zero if index[edge] else _integrate_line(index[edge - 1], index[edge - 2])


@cache
def _derive_gram(degree: int, edge: int | None) -> DomainMatrix:
    """Means of the products of two Bernstein polynomials."""
    polynomials = build_basis(degree).values()
    products = ([p * q for q in polynomials] for p in polynomials)
    rows = [[pq.LC * average_monomial(pq.LM[:3], edge) for pq in row] for row in products]
    return DomainMatrix(rows, (len(rows), len(rows)), sympy.QQ).to_sparse()


def derive_weighted_gram(first: int, second: int, weight: dict[Index, sympy.Expr]) -> sympy.Matrix:
    """The means of the products of Bernstein polynomials of two degrees, times a polynomial in the
    barycentric coordinates. That is given by the coefficient of each of its monomials."""

    def compute_mean(pq: PolyElement) -> sympy.Expr:
        i, j, k, *_ = pq.LM
        means = ((c, average_monomial((i + a, j + b, k + d))) for (a, b, d), c in weight.items())
        return sum(c * sympy.QQ.to_sympy(pq.LC * own) for c, own in means)

    columns = build_basis(second).values()
    rows = build_basis(first).values()
    return sympy.Matrix([[compute_mean(p * q) for q in columns] for p in rows])


@cache
def derive_partial(degree: int, first: int, second: int) -> DomainMatrix:
    """The map from B-coefficients to those of ∂1^first ∂2^second."""
    position = {index: row for row, index in enumerate(multi_indices(degree - first - second))}
    entries = {}
    for column, polynomial in enumerate(build_basis(degree).values()):
        derivative = differentiate(differentiate(polynomial, (1, 0, -1), first), (0, 1, -1), second)
        for index, value in to_bernstein(derivative).items():
            entries[position[index], column] = value.LC
    return DomainMatrix.from_dok(entries, (len(position), len(build_basis(degree))), sympy.QQ)


def _derive_form(degree: int, operator: PolyElement, edge: int | None = None) -> Form:
    """The mean of a bilinear differential operator, by powers of g11, g12, g22."""
    form: Form = {}
    for (*powers, f1, f2, h1, h2), value in operator.items():
        left, right = derive_partial(degree, f1, f2), derive_partial(degree, h1, h2)
        term = left.transpose() * _derive_gram(degree - f1 - f2, edge) * right * value
        key = (powers[0], powers[1], powers[2])
        form[key] = form[key] + term if key in form else term
    return form


@cache
def derive_energy(degree: int, order: int) -> Form:
    """Σ C(υ, i) (∂x^i ∂y^j f)², which the binomial theorem writes as (∇ · ∇)^υ."""
    return _derive_form(degree, _dot(_F1, _F2, _H1, _H2) ** order)


@cache
def derive_laplacian(degree: int) -> Form:
    """(Δf)²."""
    return _derive_form(degree, _dot(_F1, _F2, _F1, _F2) * _dot(_H1, _H2, _H1, _H2))


@cache
def derive_normal_energy(degree: int, edge: int) -> Form:
    """(∂f/∂n)² on one edge; here g_pq stands for (n · ∇b_p)(n · ∇b_q)."""
    return _derive_form(degree, _dot(_F1, _F2, _H1, _H2), edge)


def compute_gradients(triangle: Triangle) -> sympy.Matrix:
    """∇b1, ∇b2, ∇b3 as rows. Coordinates may be symbols, even ones named x and y."""
    point = [sympy.Dummy("x"), sympy.Dummy("y")]
    return sympy.Matrix(barycentric(triangle, point)).jacobian(point)


def _fill_form(form: Form, g: sympy.Matrix, size: sympy.Expr) -> sympy.Matrix:
    monomials = {(p, q, s): g[0, 0] ** p * g[0, 1] ** q * g[1, 1] ** s for p, q, s in form}
    if all(entry.is_Rational for entry in g):  # much faster than adding SymPy matrices
        scaled = [form[key] * sympy.QQ.from_sympy(value) for key, value in monomials.items()]
        return size * sum(scaled[1:], scaled[0]).to_Matrix()
    terms = [sympy.cancel(value) * form[key].to_Matrix() for key, value in monomials.items()]
    return size * sum(terms[1:], terms[0])


def _fill_area_form(form: Form, triangle: Triangle) -> sympy.Matrix:
    gradients = compute_gradients(triangle)
    return _fill_form(form, gradients * gradients.T, abs(compute_double_area(triangle)) / 2)


def energy_matrix(degree: int, triangle: Triangle, order: int = 2) -> sympy.Matrix:
    """Return P with cᵀPc = ∫ Σ C(υ, i) (∂x^i ∂y^j f)² over ``triangle``, where i + j = υ.

    The polynomial f has this ``degree`` and the B-coefficients c, in the order of
    :func:`multi_indices`. The vertices are exact numbers or symbols. ``order`` is υ, and order 0
    gives the Gram matrix.
    """
    degree = validate_integer(degree, "degree", 1, MAX_DEGREE)
    order = validate_integer(order, "order", 0, degree)
    if (order + 1) ** 4 * len(multi_indices(degree)) ** 2 > _MAX_OPERATIONS:
        message = f"The exact energy of order {order} at degree {degree} would take minutes."
        raise ParameterError(f"{message} Lower one of them.", "order")
    return _fill_area_form(derive_energy(degree, order), triangle)


def laplacian_matrix(degree: int, triangle: Triangle) -> sympy.Matrix:
    """Return the matrix of ∫ (Δf)², for ``degree`` and ``triangle`` as in :func:`energy_matrix`."""
    degree = validate_integer(degree, "degree", 2, MAX_DEGREE)
    return _fill_area_form(derive_laplacian(degree), triangle)


def normal_derivative_matrix(degree: int, triangle: Triangle, edge: int) -> sympy.Matrix:
    """Return the matrix of ∫ (∂f/∂n)² along the side opposite vertex ``edge``, which is 0, 1 or 2.

    ``degree`` and ``triangle`` are as in :func:`energy_matrix`.
    """
    edge = validate_integer(edge, "edge", 0, 2)
    form = derive_normal_energy(validate_integer(degree, "degree", 1, MAX_DEGREE), edge)
    gradients = compute_gradients(triangle)
    across = gradients * gradients[edge, :].T  # ∇b_edge is normal to the edge, of length 1/height
    length = sympy.sqrt(sympy.cancel(across[edge] * compute_double_area(triangle) ** 2))
    return _fill_form(form, across * across.T / across[edge], length)


class Integrand(NamedTuple):
    """A user's quadratic in g(x, y) and its derivatives, as vᵀMv.

    v holds those derivatives and then a 1. The symmetric matrix M has functions of x and y, and its
    last row comes from the *source*, such as f in (Δg − f)².
    """

    derivatives: tuple[tuple[int, int], ...]  # the orders in x and y of each entry of v
    matrix: sympy.ImmutableMatrix

    @classmethod
    def from_expression(cls, expression: sympy.Expr) -> Integrand:
        """Parse an expression, which must be quadratic in one function and its derivatives."""
        expression = normalize_symbols(expression).doit()
        unknown = expression.atoms(AppliedUndef)
        if [g.args for g in unknown] != [(X, Y)]:
            message = f"A form needs exactly one unknown function of x and y. {_USAGE}"
            raise ParameterError(message, code="unknown_function_count")
        orders = {part: _get_orders(part) for part in expression.atoms(sympy.Derivative) | unknown}
        entries = {pair: sympy.Dummy(real=True) for pair in sorted(set(orders.values()))}
        plain = expression.xreplace({part: entries[pair] for part, pair in orders.items()})
        used = {pair: entry for pair, entry in entries.items() if plain.has(entry)}
        v, at_zero = list(used.values()), dict.fromkeys(used.values(), 0)
        squares = (sympy.hessian(plain, v) / 2).applyfunc(lambda e: e.expand() if e.has(*v) else e)
        if squares.has(*v) or squares.is_zero_matrix:
            raise ParameterError(
                f"The form {expression} is not quadratic. It must be a sum of squares of "
                "expressions that are linear in g and its derivatives.",
                code="not_quadratic",
            )
        source = sympy.Matrix([plain.diff(entry).xreplace(at_zero) / 2 for entry in v])
        last = source.T.row_join(sympy.Matrix([plain.xreplace(at_zero)]))
        return cls(tuple(used), squares.row_join(source).col_join(last).as_immutable())

    @property
    def orders(self) -> list[int]:
        return list(map(sum, self.derivatives))

    @property
    def has_source(self) -> bool:
        return any(entry != 0 for entry in self.matrix[-1, :-1])

    @property
    def polynomial_degree(self) -> int | None:
        """The highest degree of its coefficients, or None unless all are polynomials."""
        if not all(entry.is_polynomial(X, Y) for entry in self.matrix):
            return None
        return int(max(sympy.total_degree(entry, X, Y) for entry in self.matrix))

    def evaluate(self, xy: Array) -> Array:
        """M at each point, (n, k + 1, k + 1)."""
        values = [compile_function(entry)(xy) for entry in self.matrix]
        return np.stack(values, axis=1).reshape(len(xy), *self.matrix.shape)


def normalize_symbols(given: sympy.Expr) -> sympy.Expr:
    """Replace the symbols named x and y by the real symbols ``X`` and ``Y``."""
    try:
        expression = sympy.sympify(given, strict=True)
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, sympy.Expr):
        message = f"Give a SymPy expression in x and y, not {given!r}."
        raise ParameterError(message, code="not_expression")
    if others := sorted({symbol.name for symbol in expression.free_symbols} - {"x", "y"}):
        message = f"The expression may hold only x and y. Give {others[0]} a value."
        raise ParameterError(message, code="free_symbol")
    if expression.has(sympy.I):
        raise ParameterError(f"{expression} is not real. Take its real part.")
    return expression.xreplace({s: X if s.name == "x" else Y for s in expression.free_symbols})


@lru_cache(maxsize=256)  # a form's coefficients are evaluated for each batch of triangles
def compile_function(expression: sympy.Expr) -> Callable[[Array], Array]:
    """Compile an expression in ``X`` and ``Y`` to a function of points (n, 2); NaN if not real."""
    unsupported = (
        f"{expression} has a function that NumPy and SciPy cannot evaluate on arrays. Rewrite it "
        "with other functions, or give a Python function of points where one is accepted."
    )
    try:
        compiled = sympy.lambdify([X, Y], expression, ["scipy", "numpy"])
    except NotImplementedError as error:
        raise ParameterError(unsupported, code="unsupported_function") from error

    def evaluate(xy: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(compiled(*xy.T))
        except (NameError, TypeError) as error:
            raise ParameterError(unsupported, code="unsupported_function") from error
        if np.iscomplexobj(values):
            values = np.where(abs(values.imag) <= 1e-12 * abs(values.real), values.real, np.nan)
        return values.astype(float) + np.zeros(len(xy))

    return evaluate


def _get_orders(part: sympy.Expr) -> tuple[int, int]:
    if not isinstance(part, sympy.Derivative):
        return 0, 0
    if not isinstance(part.expr, AppliedUndef):
        raise ParameterError(f"SymPy cannot evaluate {part}. {_USAGE}")
    return part.variables.count(X), part.variables.count(Y)


def form_matrix(degree: int, triangle: Triangle, expression: sympy.Expr) -> sympy.Matrix:
    """Return the exact matrix P of a form with polynomial coefficients, on one ``triangle``.

    ``expression`` is a quadratic in ``g = sympy.Function("g")(x, y)`` and its derivatives, where g
    has this ``degree`` and the B-coefficients c. Then cᵀPc is the integral of its terms of the
    second degree in g. The vertices are exact numbers.

    Examples
    --------
    >>> from sympy.abc import x, y
    >>> g = sympy.Function("g")(x, y)
    >>> 6 * form_matrix(1, [(0, 0), (1, 0), (0, 1)], x * g.diff(y) ** 2)
    Matrix([
    [ 1, 0, -1],
    [ 0, 0,  0],
    [-1, 0,  1]])
    """
    degree = validate_integer(degree, "degree", 1, MAX_DEGREE)
    integrand = Integrand.from_expression(expression)
    if integrand.polynomial_degree is None:
        raise ParameterError("Only polynomial coefficients are exact. See SplineSpace.form_matrix.")
    corners = sympy.Matrix([list(map(to_exact, corner)) for corner in triangle])
    b, gradients = sympy.symbols("b1:4"), compute_gradients(triangle)
    substitution = dict(zip((X, Y), sympy.Matrix([b]) * corners, strict=True))
    kept = [(k, pair) for k, pair in enumerate(integrand.derivatives) if sum(pair) <= degree]
    maps = {k: _build_partial_map(degree, gradients, *pair) for k, pair in kept}
    total = sympy.zeros(len(multi_indices(degree)))
    for (i, left), (j, right) in product(kept, kept):
        if (weight := to_exact(integrand.matrix[i, j])) != 0:
            terms = sympy.Poly(weight.xreplace(substitution), *b).as_dict()
            gram = derive_weighted_gram(degree - sum(left), degree - sum(right), terms)
            total += maps[i].T * gram * maps[j]
    return total * abs(compute_double_area(triangle)) / 2


def _build_partial_map(degree: int, gradients: sympy.Matrix, dx: int, dy: int) -> sympy.Matrix:
    """The map from B-coefficients to those of a partial derivative, by the chain rule."""
    total = sympy.eye(len(multi_indices(degree)))
    for done, axis in enumerate([0] * dx + [1] * dy):
        first, second = (derive_partial(degree - done, k, 1 - k).to_Matrix() for k in (1, 0))
        total = (gradients[0, axis] * first + gradients[1, axis] * second) * total
    return total

"""Bernstein polynomials, the terms of (b1 + b2 + b3)^d: their derivatives and C^r conditions.

Section 2.2 of the paper; chapter 2 of Lai and Schumaker, *Spline Functions on Triangulations*.
Derivations run in a ``sympy.polys`` ring, where t1, t2, t3 are the barycentric coordinates of the
moving point and a1, a2, a3 are free parameters.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import sympy
from sympy.polys.rings import PolyElement, ring

from .._checks import MAX_DEGREE, validate_integer

Index = tuple[int, int, int]

RING, T1, T2, T3, A1, A2, A3 = ring("t1 t2 t3 a1 a2 a3", sympy.QQ)


def multi_indices(degree: int) -> list[Index]:
    """List all (i, j, k) with i + j + k = ``degree``, in the storage order of B-coefficients.

    Examples
    --------
    >>> multi_indices(2)
    [(2, 0, 0), (1, 1, 0), (1, 0, 1), (0, 2, 0), (0, 1, 1), (0, 0, 2)]
    """
    d = validate_integer(degree, "degree", 0, 2 * MAX_DEGREE)
    return [(d - rest, rest - k, k) for rest in range(d + 1) for k in range(rest + 1)]


@cache
def build_basis(degree: int) -> dict[Index, PolyElement]:
    """The Bernstein polynomials as ring elements."""
    terms = (T1 + T2 + T3) ** degree
    monomials = {index: (*index, 0, 0, 0) for index in multi_indices(degree)}
    return {index: RING({monomial: terms[monomial]}) for index, monomial in monomials.items()}


def differentiate(
    polynomial: PolyElement, direction: Sequence[int | PolyElement], order: int = 1
) -> PolyElement:
    """The chain rule, along a vector that changes the barycentric coordinates by ``direction``."""
    for _ in range(order):
        steps = zip(direction, (T1, T2, T3), strict=True)
        polynomial = sum((step * polynomial.diff(t) for step, t in steps), RING.zero)
    return polynomial


def to_bernstein(polynomial: PolyElement) -> dict[Index, PolyElement]:
    """B-coefficients of a polynomial homogeneous in t; they may depend on the parameters a."""
    result: dict[Index, PolyElement] = {}
    for monomial, value in polynomial.items():
        index = monomial[:3]
        term = RING({(0, 0, 0, *monomial[3:]): value / build_basis(sum(index))[index].LC})
        result[index] = result.get(index, RING.zero) + term
    return result


def make_symbol(index: Index, name: str = "c") -> sympy.Symbol:
    """The symbol of one B-coefficient, such as ``c_1_0_4``."""
    return sympy.Symbol("_".join((name, *map(str, index))))


def directional_derivative(degree: int, order: int = 1) -> dict[Index, sympy.Expr]:
    """Return the B-coefficients of the derivative of Σ c_ijk B_ijk along a vector, by index.

    The polynomial has this ``degree`` and is differentiated ``order`` times. The vector changes the
    barycentric coordinates by (a1, a2, a3), which sum to zero.

    Examples
    --------
    >>> directional_derivative(2)[1, 0, 0]
    2*a1*c_2_0_0 + 2*a2*c_1_1_0 + 2*a3*c_1_0_1
    """
    degree = validate_integer(degree, "degree", 1, MAX_DEGREE)
    order = validate_integer(order, "order", 0, degree)
    parts: dict[Index, list[sympy.Expr]] = {index: [] for index in multi_indices(degree - order)}
    for source, polynomial in build_basis(degree).items():
        for index, factor in to_bernstein(differentiate(polynomial, (A1, A2, A3), order)).items():
            parts[index].append(factor.as_expr() * make_symbol(source))
    return {index: sympy.Add(*found) for index, found in parts.items()}


@dataclass(frozen=True, repr=False)
class Condition:
    """One coefficient of the second triangle, written in those of the first.

    b1, b2, b3 are the barycentric coordinates of v4 in the first triangle.
    """

    index: Index
    """The coefficient c̃_ijk that the condition determines."""

    terms: tuple[tuple[Index, sympy.Rational, Index], ...]
    """Each term's coefficient c_ijk, its rational factor, and the powers of b1, b2, b3."""

    @property
    def order(self) -> int:
        """The order of the derivative that the condition matches."""
        return self.index[0]

    @property
    def equation(self) -> sympy.Eq:
        """The condition as a SymPy equation."""
        b1, b2, b3 = sympy.symbols("b1:4")
        right = sum(
            factor * b1**p * b2**q * b3**s * make_symbol(index)
            for index, factor, (p, q, s) in self.terms
        )
        return sympy.Eq(make_symbol(self.index, "ctilde"), right)

    def __repr__(self) -> str:
        return f"{self.equation.lhs} = {self.equation.rhs}"

    def _latex(self, printer: object) -> str:
        return sympy.latex(self.equation)

    def _repr_latex_(self) -> str:
        return Conditions((self,))._repr_latex_()


class Conditions(tuple[Condition, ...]):
    """A tuple that displays as aligned equations."""

    def __repr__(self) -> str:
        return "\n".join(map(repr, self))

    def _latex(self, printer: object) -> str:
        rows = (" &= ".join(map(sympy.latex, condition.equation.args)) for condition in self)
        return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${sympy.latex(self)}$$"


def edge_conditions(degree: int, smoothness: int) -> tuple[Condition, ...]:
    """Derive the conditions for a C^r join of two polynomials of one ``degree`` d.

    The triangles are ⟨v1, v2, v3⟩, with coefficients c, and ⟨v4, v2, v3⟩, with coefficients c̃.
    ``smoothness`` is r, from 0 to d; with r = d the two polynomials are the same. There is one
    condition for each coefficient that is determined. In a notebook they display as equations.

    Examples
    --------
    >>> edge_conditions(2, 1)
    ctilde_0_2_0 = c_0_2_0
    ctilde_0_1_1 = c_0_1_1
    ctilde_0_0_2 = c_0_0_2
    ctilde_1_1_0 = b1*c_1_1_0 + b2*c_0_2_0 + b3*c_0_1_1
    ctilde_1_0_1 = b1*c_1_0_1 + b2*c_0_1_1 + b3*c_0_0_2
    """
    degree = validate_integer(degree, "degree", 1, MAX_DEGREE)
    smoothness = validate_integer(smoothness, f"For degree {degree}, smoothness", 0, degree)
    return _derive_conditions(degree, smoothness)


@cache
def _derive_conditions(degree: int, smoothness: int) -> Conditions:
    """Two polynomials join C^r across v2v3 exactly when their difference is divisible by
    t1^(r + 1), where t1, t2, t3 are the barycentric coordinates of the second triangle. So write
    the first polynomial in t, and compare the terms that have at most r factors t1."""
    # The point t1 v4 + t2 v2 + t3 v3 has these coordinates in the first triangle, where v4 has a.
    b1, b2, b3 = A1 * T1, A2 * T1 + T2, A3 * T1 + T3
    terms: dict[Index, list] = defaultdict(list)
    for (i, j, k), polynomial in build_basis(degree).items():
        for index, value in to_bernstein(b1**i * b2**j * b3**k * polynomial.LC).items():
            terms[index] += [((i, j, k), sympy.QQ.to_sympy(c), p[3:]) for p, c in value.items()]
    unknowns = sorted((i for i in terms if i[0] <= smoothness), key=lambda i: (i[0], i[2]))
    return Conditions(Condition(index, tuple(terms[index])) for index in unknowns)

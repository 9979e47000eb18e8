"""Exact arithmetic in the smallest field that holds some SymPy values.

A field has one form for each number, so "is this zero?" has a sure answer there, which it does not
have for SymPy expressions at large. The field is the rationals, extended by any algebraic numbers
and then by any symbols. Whatever else occurs, such as π or cos t, is *opaque*: it counts as one
more symbol. What is zero then is truly zero, but what is not may yet be, and needs a second look.
"""

from collections.abc import Iterable, Mapping, Set
from fractions import Fraction
from numbers import Integral, Rational, Real
from typing import Any

import sympy
from sympy.polys.constructor import construct_domain

# A float must be exactly the decimal it prints as.
type Exact = int | float | Fraction | sympy.Expr
type Element = Any  # of a SymPy domain; each domain has its own class
Signs = frozenset[int]  # those of −1, 0 and 1 that a value may have

_MOST_ROOTS = 4  # each independent square root doubles the degree of the field
_MOST_OTHERS = 6  # other algebraic numbers; a regular heptagon has this many


def exact(value: Exact) -> sympy.Expr:
    """A SymPy value without rounding."""
    if isinstance(value, Integral):
        return sympy.Integer(int(value))
    if isinstance(value, Real) and not isinstance(value, Rational | sympy.Basic):
        number = float(value)
        if abs(number) < float("inf") and Fraction(number) == Fraction(repr(number)):
            return sympy.Rational(number)
    if isinstance(value, str):
        raise ValueError(f"{value!r} is text. Make it an expression, with sympy.sympify.")
    result = value.as_expr() if isinstance(value, sympy.Poly) else sympy.sympify(value, strict=True)
    inexact = (sympy.Float, sympy.nan, sympy.oo, -sympy.oo, sympy.zoo)
    if not isinstance(result, sympy.Expr) or result.has(*inexact):
        raise ValueError(
            f"{value!r} is not exact. Use integers, fractions.Fraction, sympy.Rational or symbols."
        )
    # A symbol that can only be zero would be taken for a generic number.
    return result.xreplace({s: sympy.S.Zero for s in result.free_symbols if s.is_zero})


def in_order[T](items: Iterable[T], what: str) -> list[T]:
    """Refuse containers that iterate over something other than their values in order."""
    if isinstance(items, Mapping | Set | sympy.Dict | sympy.Set) or hasattr(items, "columns"):
        raise ValueError(
            f"{what} must be a list or an array, not a {type(items).__name__}, which would be "
            "read by its keys or in no fixed order."
        )
    return list(items)


def _is_arithmetic(value: sympy.Expr) -> bool:
    return bool(value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer))


def _leaves(value: sympy.Expr) -> set[sympy.Expr]:
    """What is left when sums, products, whole powers and rationals are taken apart."""
    if _is_arithmetic(value):
        return set().union(*map(_leaves, value.args))
    return set() if value.is_Rational else {value}


def _algebraic(leaves: list[sympy.Expr]) -> list[sympy.Expr]:
    """The algebraic numbers among them, unless their field would take minutes to build."""
    numbers = [leaf for leaf in leaves if leaf.is_number and leaf.is_algebraic]
    roots = [n for n in numbers if n.is_Pow and n.exp == sympy.S.Half and n.base.is_Integer]
    primes = {p for root in roots for p in sympy.primefactors(root.base, limit=10_000)}
    small = (
        min(len(primes), len(roots)) <= _MOST_ROOTS and len(numbers) - len(roots) <= _MOST_OTHERS
    )
    return numbers if small else []


class Field:
    """Call it with a value made of the same parts, to get its element of ``domain``."""

    def __init__(self, values: Iterable[sympy.Expr]) -> None:
        leaves = sorted(set().union(*map(_leaves, set(values))), key=sympy.default_sort_key)
        numbers = _algebraic(leaves)
        ground, images = sympy.QQ, []
        if numbers:
            ground, images = construct_domain(numbers, field=True, extension=True)
        #: The symbols and the opaque parts.
        self.generators = [leaf for leaf in leaves if leaf not in numbers]
        self.opaque = [leaf for leaf in self.generators if not leaf.is_Symbol]
        self.domain = ground
        if self.generators:
            self.domain = ground.frac_field(*(sympy.Dummy() for _ in self.generators))
            images = [self.domain.field.ground_new(image) for image in images]
            images += self.domain.gens
        self._known = dict(zip(numbers + self.generators, images, strict=True))
        dummies = self.domain.symbols if self.generators else ()
        self._back = dict(zip(dummies, self.generators, strict=True))

    def __call__(self, value: sympy.Expr) -> Element:
        if value not in self._known:
            self._known[value] = self._convert(value)
        return self._known[value]

    def holds(self, values: Iterable[sympy.Expr]) -> bool:
        return all(leaf in self._known for value in values for leaf in _leaves(value))

    def _convert(self, value: sympy.Expr) -> Element:
        if value.is_Rational:
            return self.domain.from_sympy(value)
        if value.is_Pow:
            if value.exp < 0 and not self(value.base):
                raise ValueError(f"{value} divides by zero.")
            power = self(value.base) ** abs(int(value.exp))
            return power if value.exp > 0 else self.domain.one / power
        result, *rest = map(self, value.args)
        for part in rest:
            result = result + part if value.is_Add else result * part
        return result

    def expression(self, element: Element) -> sympy.Expr:
        value = self.domain.to_sympy(element)
        return value.xreplace(self._back) if self._back else value

    def is_zero(self, element: Element) -> bool:
        """Whether it is zero for all values of the symbols. Never true without a proof."""
        if not element or not self.opaque:
            return not element
        value = self.expression(element)
        if sympy.expand(value) == 0 or sympy.simplify(value) == 0:
            return True
        if any(sympy.simplify(part) == 0 for part in sympy.Mul.make_args(sympy.factor(value))):
            return True
        if _is_somewhere_nonzero(value):
            return False
        raise ValueError(
            f"Cannot decide whether {value} is zero. Write it with rational functions and roots of "
            "numbers, or give its symbols assumptions such as positive=True."
        )

    def signs(self, element: Element) -> Signs:
        """The signs that it may have, given the symbols' assumptions. Symbols count as real."""
        if not element:
            return frozenset({0})
        if self.domain.is_QQ:
            return frozenset({1 if element > 0 else -1})
        value = self.expression(element)
        if value.is_number:
            return frozenset({0 if self.is_zero(element) else _sign_of_nonzero(value)})
        value = value.xreplace({s: _real(s) for s in value.free_symbols if not s.is_real})
        possible = {-1, 0, 1}
        for form in (value, sympy.factor(value), *([sympy.simplify(value)] if self.opaque else [])):
            answers = {-1: form.is_negative, 0: form.is_zero, 1: form.is_positive}
            possible -= {sign for sign, answer in answers.items() if answer is False}
        return frozenset(possible)


def _real(symbol: sympy.Symbol) -> sympy.Dummy:
    return sympy.Dummy(symbol.name, **symbol.assumptions0 | {"real": True})


def _sign_of_nonzero(number: sympy.Expr) -> int:
    """SymPy raises its working precision until the leading digits are certain."""
    return 1 if number.evalf(15, maxn=100_000, strict=True) > 0 else -1


def is_zero(value: sympy.Expr) -> bool:
    """However it is written."""
    return (field := Field([value])).is_zero(field(value))


def allows(symbol: sympy.Symbol, value: sympy.Rational) -> bool:
    """Whether a value meets a symbol's assumptions."""
    return all(getattr(value, f"is_{name}") == so for name, so in symbol.assumptions0.items())


def _is_somewhere_nonzero(value: sympy.Expr) -> bool:
    trials = [sympy.Rational(p, q) for q in (7, 1) for p in (3, -5, 11, -2, 2, -13)]
    symbols = sorted(value.free_symbols, key=sympy.default_sort_key)
    for shift in range(len(trials)):
        turned = (trials[shift + k :] + trials for k in range(len(symbols)))
        point = {
            symbol: next((v for v in options if allows(symbol, v)), symbol)
            for symbol, options in zip(symbols, turned, strict=True)
        }
        try:
            number = value.xreplace(point).evalf(15, maxn=500, strict=True)
        except ArithmeticError:  # no digit is certain, as for a zero
            continue
        if number.is_number and number.is_finite and number != 0:
            return True
    return False

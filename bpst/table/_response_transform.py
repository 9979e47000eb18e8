"""The response transform on the left of a formula, and its symbolic inverse.

An expression of several columns, such as the ratio in log(catch / area), counts as one quantity.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import elementwise
lazy import sympy

from .._checks.errors import DataError
from .._types import Array
from ._grammar import ParsedFormula

Function = Callable[[Array], Array]

_OPERATORS: dict[type, Callable[..., sympy.Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_AFFINE = ("I", "center", "scale", "standardize")  # affine functions of the quantity


class Inverse(NamedTuple):
    """t = ``forward(y)`` and y = ``invert(t)``, for any t between the two ``ends``."""

    forward: Function
    slope: Function  # dt/dy
    invert: Function
    ends: tuple[float, float]
    is_increasing: bool
    rate: float | None  # if y is a + b e^(rate × t); zero if it is a line
    centre: float  # of the fitted t
    span: float  # their range
    largest: float  # of the fitted |y|


@dataclass(frozen=True)
class LeftSide:
    """The syntax ``tree`` of the left side. ``inner`` is the quantity, if it has several
    columns."""

    parsed: ParsedFormula
    tree: ast.expr
    inner: ast.expr | None

    @staticmethod
    @lru_cache(maxsize=32)
    def from_formula(formula: str) -> LeftSide:
        parsed = ParsedFormula(formula)
        code = " * ".join(factor.expr.strip() for term in parsed.lhs for factor in term.factors)
        tree = ast.parse(code, mode="eval").body
        inner = None if parsed.response_column else _find_quantity(tree, parsed)
        return LeftSide(parsed, tree, inner)

    @classmethod
    def from_name(cls, name: str) -> LeftSide | None:
        """Parse a response name, or return None if it is not an expression, like "depth (m)"."""
        try:
            return cls.from_formula(f"{name} ~ 1")
        except ValueError:
            return None

    @property
    def quantity(self) -> str:
        """The name of the untransformed quantity."""
        if self.inner is None:
            return str(self.parsed.response_column)
        return self.parsed.aliases.restore(ast.unparse(self.inner)).replace("`", "")

    @property
    def is_plain(self) -> bool:
        """Whether the response is the quantity itself."""
        node = self.tree
        while isinstance(node, ast.Call) and _get_name(node) == "I":
            node, *_ = node.args
        return node is self.inner or isinstance(node, ast.Name)

    @property
    def is_nonlinear(self) -> bool:
        """Whether a sum of responses cannot be turned into a sum of the quantity."""
        nodes = set(ast.walk(self.tree)) - set(ast.walk(self.inner) if self.inner else ())
        return any(_is_nonlinear(node, self.parsed) for node in nodes)

    def invert(self, t: Array, table: pd.DataFrame | None) -> Inverse:
        """Return the branch of the inverse that contains the transformed responses ``t``, or raise
        ``DataError``. ``table`` holds the fitted columns."""
        y, symbol = sympy.Dummy("y"), sympy.Dummy("t")
        observed = None
        if self.inner is None and table is not None:
            if table[self.quantity].dtype != float:
                raise DataError("the column holds no numbers", "formula")
            observed = table[self.quantity].to_numpy()
        function = self._to_sympy(self.tree, y, observed)
        forward, slope = (_compile(y, f) for f in (function, function.diff(y)))
        if observed is not None:
            signs = np.sign(slope(np.linspace(observed.min(), observed.max(), 1000)))
            order = np.sign(np.diff(forward(np.unique(observed.round(12)))))
            if {-1, 1} <= set(signs) | set(order):
                raise DataError("it both rises and falls over the fitted values", "formula")
        try:
            branches = sympy.solve(function - symbol, y, check=False, rational=False)
        except NotImplementedError:
            branches = []
        for branch in branches:
            inverse = _compile(symbol, branch)
            values, size = inverse(t), np.abs(t).max()
            expected = values if observed is None else observed
            agrees = np.allclose(values, expected, 1e-6, 1e-6 * abs(expected).max())
            if agrees and np.allclose(forward(values), t, 1e-6, 1e-6 * size):
                break
        else:
            raise DataError("SymPy finds no inverse for it", "formula")
        # The second derivative over the first is constant only for an exponential.
        ratio = sympy.simplify(branch.diff(symbol, 2) / branch.diff(symbol))
        rate, largest = float(ratio) if ratio.is_number else None, float(abs(values).max())
        increasing = bool(np.nanmedian(slope(values)) > 0)
        centre, span = float(np.median(t)), float(np.ptp(t) or size or 1)
        low = _find_end(forward, inverse, centre, -span, increasing)
        ends = low, _find_end(forward, inverse, centre, span, increasing)
        return Inverse(forward, slope, inverse, ends, increasing, rate, centre, span, largest)

    def _to_sympy(self, node: ast.expr, y: sympy.Symbol, observed: Array | None) -> sympy.Expr:
        """Translate a syntax tree to SymPy, without evaluating any text."""

        def convert(child: ast.expr) -> sympy.Expr:
            return self._to_sympy(child, y, observed)

        if node is self.inner or isinstance(node, ast.Name):
            return y
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return sympy.Rational(str(float(node.value)))
        if isinstance(node, ast.Attribute):
            return {"pi": sympy.pi, "e": sympy.E}[node.attr]
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](convert(node.operand))
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](convert(node.left), convert(node.right))
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            name, argument = _get_name(node), convert(*node.args)
            if name in (functions := _get_sympy_functions()):
                return functions[name](argument)
            if name in _AFFINE and observed is not None:  # their constants come from the data
                values = _compile(y, argument)(observed)
                unit = {"center": 1, "scale": values.std(ddof=1), "standardize": values.std()}
                return (argument - values.mean()) / unit[name]
        code = self.parsed.aliases.restore(ast.unparse(node))
        raise DataError(f"{code} has no inverse", "formula")


def _get_sympy_functions() -> dict[str, Callable[[sympy.Expr], sympy.Expr]]:
    same = ("log", "exp", "sqrt", "sin", "cos", "tan", "tanh")
    arcs = ("sin", "cos", "tan", "sinh")
    return {
        **{name: getattr(sympy, name) for name in same},
        **{f"arc{name}": getattr(sympy, f"a{name}") for name in arcs},
        "I": lambda x: x,
        "log2": lambda x: sympy.log(x, 2),
        "log10": lambda x: sympy.log(x, 10),
        "log1p": lambda x: sympy.log(1 + x),
        "expm1": lambda x: sympy.exp(x) - 1,
        "square": lambda x: x**2,
    }


def _get_name(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _has_column(node: ast.AST, parsed: ParsedFormula) -> bool:
    return any(getattr(part, "id", None) in parsed.aliases.columns for part in ast.walk(node))


def _find_quantity(node: ast.expr, parsed: ParsedFormula) -> ast.expr:
    """Return the smallest subtree that contains every column."""
    children = [child for child in ast.iter_child_nodes(node) if _has_column(child, parsed)]
    only, *others = children or [node, node]
    return node if others or not isinstance(only, ast.expr) else _find_quantity(only, parsed)


def _is_nonlinear(node: ast.AST, parsed: ParsedFormula) -> bool:
    if isinstance(node, ast.Call):
        is_transform = _get_name(node) in _get_sympy_functions().keys() - {"I"}
        return is_transform and _has_column(node, parsed)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Div):
        return _has_column(node if isinstance(node.op, ast.Pow) else node.right, parsed)
    return False


def _compile(symbol: sympy.Symbol, expression: sympy.Expr) -> Function:
    """Compile ``expression`` to a function of arrays, which is NaN where it is not real."""
    function = sympy.lambdify(symbol, expression, "scipy")

    def evaluate(x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = function(np.asarray(x, float)) + np.zeros(np.shape(x))
        return np.where(abs(np.imag(values)) <= 1e-9 * abs(values), np.real(values), np.nan)

    return evaluate


def _find_end(
    forward: Function, inverse: Function, centre: float, span: float, increasing: bool
) -> float:
    """Return the end of the inverse's domain, searching from ``centre`` in the direction of
    ``span``.

    The domain ends with the transform's range (zero for a square root), at a pole (zero for 1/y),
    or where the squares of the values would overflow.
    """
    middle = inverse(np.array(centre))

    def is_valid(t: float) -> bool:
        y = inverse(np.array(t))
        round_trips = abs(forward(y) - t) <= 1e-6 * abs(t - centre)
        return bool(round_trips and abs(y) < 1e100 and (y > middle) == (increasing == (span > 0)))

    inside, outside = centre, centre + span
    while is_valid(outside):
        if abs(outside - centre) > 1e100:
            return outside
        inside, outside = outside, centre + 16 * (outside - centre)
    # The function is a step, so the root is a bracket. Its end at which the inverse holds is used.
    sign = np.vectorize(lambda t: 1.0 if t == inside or is_valid(t) else -1.0, otypes=[float])
    tolerances = {"xatol": abs(outside - inside) * 2.0**-60}
    with np.errstate(all="ignore"):  # the inverse is evaluated outside its domain
        root = elementwise.find_root(sign, sorted([inside, outside]), tolerances=tolerances)
    return float(min(root.bracket) if span > 0 else max(root.bracket))

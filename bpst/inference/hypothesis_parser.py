"""A parser of linear hypotheses such as ``"a = b = 0, 2 * c = -1e-3"``.

An expression evaluates to a vector: the multiplier of each coefficient, and then the constant.
"""

import ast
import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._checks import format_list
from .._checks.errors import ParameterError
from .._types import Array

_NAME_PATTERN = r"[^\W\d][\w.:]*([(\[].*)?"  # an identifier with an optional call or level
_MAX_MAGNITUDE = 1e100  # the test statistic squares each number


@np.errstate(over="raise", invalid="raise")
def parse_restrictions(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of Rβ = q. Equalities may be chained, and a bare expression equals zero."""
    rows = []
    try:
        for chain in _substitute_placeholders(text, names).replace("^", "**").split(","):
            sides = re.split("==?", chain if "=" in chain else f"{chain} = 0")
            trees = (ast.parse(side.strip(), mode="eval").body for side in sides)
            rows += [a - b for a, b in pairwise(_evaluate_node(tree, len(names)) for tree in trees)]
        matrix, constants = np.hsplit(np.array(rows), [len(names)])
        if not (abs(matrix).max(axis=1) > 1 / _MAX_MAGNITUDE).all():
            raise ValueError("each equation needs a coefficient")
        if not (np.abs(rows) < _MAX_MAGNITUDE).all():
            raise ValueError(f"numbers must be below {_MAX_MAGNITUDE:g}")
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError) as error:
        reason = "invalid syntax" if isinstance(error, SyntaxError) else error
        known = format_list([f"`{name}`" for name in names], 30)
        raise ParameterError(
            f"Cannot read the hypothesis {text!r} ({reason}). Write linear equations, separated "
            f"by commas, in: {known}.",
            "hypothesis",
        ) from None
    return matrix, -constants.ravel()


def _substitute_placeholders(text: str, names: Sequence[str]) -> str:
    """Replace coefficient k by ``_k_``. A name such as ``2020`` or ``a-b`` needs backticks."""
    spellings = {name: k for k, name in enumerate(names) if re.fullmatch(_NAME_PATTERN, name)}
    spellings |= {f"`{name}`": k for k, name in enumerate(names)}
    if not spellings:
        raise ValueError("the fit has no coefficients")
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    pattern = rf"(?<![\w.])(?:{longest_first})(?![\w.])"
    return re.sub(pattern, lambda match: f" _{spellings[match.group()]}_ ", text)


def _evaluate_node(node: ast.expr, size: int) -> Array:
    unit = np.eye(size + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value) * unit[size]
        case ast.Name(id=name) if re.fullmatch(r"_\d+_", name) and int(name.strip("_")) < size:
            return unit[int(name.strip("_"))]
        case ast.Name(id=name):
            raise ValueError(f"no coefficient is called {name}")
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _evaluate_node(operand, size)
        case ast.BinOp(left=left, op=operator, right=right):
            operands = _evaluate_node(left, size), _evaluate_node(right, size)
            return _apply_operator(operator, *operands)
    raise ValueError("it is not linear")


def _apply_operator(operator: ast.operator, left: Array, right: Array) -> Array:
    (*in_left, first), (*in_right, second) = left.tolist(), right.tolist()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not any(in_left):
            return first * right
        case ast.Mult() if not any(in_right):
            return second * left
        case ast.Div() if not any(in_right):
            return (1 / second) * left
        case ast.Pow() if not any(in_left + in_right):
            return np.append(in_left, math.pow(first, second))
    raise ValueError("it is not linear")

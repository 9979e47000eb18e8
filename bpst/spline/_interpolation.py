"""Evaluate an element's degrees of freedom on an expression, spline, function or array."""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import sympy
from scipy import special

from .._checks import to_float_array, wrap_point_function
from .._checks.errors import DataError
from .._types import Array
from ..symbolic._element import get_definition, get_generic_element
from ..symbolic._energy import X, Y, compile_function, normalize_symbols
from ..symbolic._functionals import BoundTerm
from ._element_mesh import ElementMesh
from ._forms import build_triangle_rule

type PointFunction = Callable[[Array], Array]
_STEP = 1e-3  # of the domain's size; a second derivative then has about nine good digits
_GAUSS_POINTS = 12  # in each direction; exact to degree 22, far above any element's own error


def evaluate_element_data(source: Any, elements: ElementMesh) -> Array:
    """The value of each unknown."""
    is_array, shapes = hasattr(source, "__len__") and not isinstance(source, str), elements.shapes()
    measured = _gather_triangle_data(source, elements) if is_array else None
    get_partial = _build_differentiator(0 if is_array else source, elements.mesh.area**0.5)
    symbols, origin = shapes.values(), shapes.corners[:, 0]

    def evaluate_formula(formula: sympy.Expr) -> Array:
        return sympy.lambdify(list(symbols), formula)(*symbols.values()) + np.zeros(len(origin))

    def evaluate_term(part: BoundTerm) -> Array:
        corners, vectors = (
            np.array([list(map(evaluate_formula, pair)) for pair in pairs])
            for pairs in (part.corners, part.along)
        )
        total = np.zeros(len(origin))
        for weight, barycentric in _build_gauss_rule(len(corners)):
            xy = origin + np.tensordot(barycentric, corners, 1).T
            weight *= np.prod(barycentric ** (part.powers or 0))
            for axes in product((0, 1), repeat=len(vectors)):  # the chain rule, term by term
                factors = [vector[axis] for vector, axis in zip(vectors, axes, strict=True)]
                derivative = get_partial(axes.count(0), axes.count(1))
                total += weight * np.prod(factors, 0) * derivative(xy)
        return evaluate_formula(part.weight) * total

    data = np.empty(elements.unknowns.max() + 1)
    with np.errstate(all="ignore"):
        for k, bound in enumerate(get_generic_element(elements.element).data):
            if measured is None:
                values = sum(map(evaluate_term, bound.parts), np.zeros(len(origin)))
            else:
                values = measured[:, k] / evaluate_formula(bound.scale)
            data[elements.unknowns[:, k]] = values
            if len(bad := np.flatnonzero(~np.isfinite(values))):
                raise DataError(
                    f"The datum {bound.functional} is not finite on triangle {bad[0]}. The "
                    "function must be smooth on the whole mesh.",
                    "expression",
                )
    return data


def _gather_triangle_data(source: Any, elements: ElementMesh) -> Array:
    """Arrange the user's arrays as each triangle's data, (N, k)."""
    mesh, (_, owned) = elements.mesh, get_definition(elements.element)
    counts = {"vertex": len(mesh.vertices), "edge": len(mesh.edges)}
    counts["triangle"] = len(mesh.triangles)
    expected = [
        (name, (counts[name], len(data)), owner)
        for name, data, owner in zip(counts, owned, elements.owners(), strict=True)
        if data
    ]
    arrays = source if len(expected) > 1 else [source]
    tables = [to_float_array(array, "The data") for array in arrays]
    tables = [table[:, None] if table.ndim == 1 else table for table in tables]
    if [table.shape for table in tables] != [shape for _, shape, _ in expected]:
        shapes = (f"a row for each {name}, in shape {shape}" for name, shape, _ in expected)
        needs = ", then ".join(shapes)
        raise DataError(f"As arrays, this element's data need {needs}.", "expression")
    parts = (table[owner] for table, (*_, owner) in zip(tables, expected, strict=True))
    return np.hstack([part.reshape(len(mesh.triangles), -1) for part in parts])


def _build_differentiator(source: Any, size: float) -> Callable[[int, int], PointFunction]:
    """From the orders in x and y to a function of points. ``size`` is that of the domain."""
    if hasattr(source, "derivative"):
        return lambda dx, dy: lambda xy: source.derivative(xy, dx, dy)
    if callable(source) and not isinstance(source, sympy.Basic):
        function = wrap_point_function(source, "The function")
        step = _STEP * size
        return lambda dx, dy: lambda xy: _apply_differences(function, xy, dx, dy, step)
    expression = normalize_symbols(source)

    @cache
    def get_partial(dx: int, dy: int) -> Callable[[Array], Array]:
        # Abs and Max give Dirac deltas at their kinks, which vanish elsewhere.
        derivative = expression.diff((X, dx), (Y, dy))
        return compile_function(derivative.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero))

    return get_partial


def _apply_differences(function: PointFunction, xy: Array, dx: int, dy: int, h: float) -> Array:
    """Central differences of the fourth order, one derivative at a time."""
    if not dx + dy:
        return function(xy)
    step, rest = ((h, 0), (dx - 1, dy)) if dx else ((0, h), (dx, dy - 1))
    points = (xy + np.multiply(k, step) for k in (-2, -1, 1, 2))
    f = [_apply_differences(function, point, *rest, h) for point in points]
    return (8 * (f[2] - f[1]) - (f[3] - f[0])) / (12 * h)


def _build_gauss_rule(corners: int) -> list[tuple[float, Array]]:
    """Weights and barycentric points for the mean over a point, a segment or a triangle."""
    if corners == 1:
        return [(1.0, np.ones(1))]
    if corners == 2:
        nodes, weights = special.roots_sh_legendre(_GAUSS_POINTS)
        return list(zip(weights, np.column_stack([1 - nodes, nodes]), strict=True))
    nodes, weights = build_triangle_rule(_GAUSS_POINTS)
    return list(zip(weights, nodes, strict=True))

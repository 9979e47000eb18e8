"""Spline bases in formulas: the penalized ``s(x)``, and formulaic's regression splines.

``s(x)`` is a cubic spline with knots at quantiles of x, reparameterized so that the integral of its
squared second derivative is a sum of squared coefficients. Unless it is cyclic, its first column is
the unpenalized linear trend.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import linalg
from scipy.interpolate import CubicSpline

from .._checks import validate_integer, validate_positive
from .._checks.errors import FormulaError
from .._types import Array
from ..model.terms import TermInputType
from ._grammar import find_functions_by_input
from ._levels import format_level

LINE = "line"  # the label of a curve's unpenalized column
BASES = "bases"  # the key in formulaic's state of the Basis for each level of by, or for None
SIZES = "sizes"  # the key there of any selected column counts, by the suffix of the curve's name
MAX_KNOTS = 200
_INITIAL_KNOTS = 10
_MAX_CURVES = 30  # each has a λ of its own, and its columns are dense


def build_curve_basis(x: Array, knots: Array, cyclic: bool) -> Array:
    """Evaluate the penalized basis, which is zero at the end knots and linear beyond them."""
    values = np.eye(len(knots))[:, 1:-1]
    spline = CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")
    # The second derivative is linear between knots, so Simpson's rule integrates its square.
    ends = spline(knots, 2)
    middles = spline((knots[1:] + knots[:-1]) / 2, 2)
    widths = np.diff(knots)
    parts = ((1, ends[:-1]), (4, middles), (1, ends[1:]))
    energy = sum(weight * part.T * (widths / 6) @ part for weight, part in parts)
    inside = x if cyclic else np.clip(x, knots[0], knots[-1])
    columns = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return linalg.solve_triangular(np.linalg.cholesky(energy), columns.T, lower=True).T


@dataclass(frozen=True)
class Basis:
    """The basis of one curve. Subtracting ``centres`` leaves the intercept to the surface."""

    knots: Array
    cyclic: bool
    centres: Array | float = 0.0

    @property
    def labels(self) -> list[str]:
        return [LINE] * (not self.cyclic) + [str(j) for j in range(1, len(self.knots) - 1)]

    def __call__(self, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            finite = np.nan_to_num(x, posinf=0, neginf=0)
            columns = build_curve_basis(finite, self.knots, self.cyclic) + 0 * x[:, None]
        return (columns if self.cyclic else np.column_stack([x, columns])) - self.centres

    def wrap(self, x: Array) -> Array:
        """Map ``x`` into the first cycle of a cyclic curve."""
        return self.knots[0] + (x - self.knots[0]) % np.ptp(self.knots) if self.cyclic else x

    def is_extrapolated(self, x: Array) -> Array:
        """Return a mask of the values of ``x`` that require extrapolation."""
        return ((x < self.knots[0]) | (x > self.knots[-1])) & (not self.cyclic)


def build_spline_transforms(centred: bool, extrapolated: list[int] | None) -> dict[str, Any]:
    """Return ``s``, ``bs``, ``cr``, ``cs`` and ``cc`` as formulaic transforms.

    They append to ``extrapolated`` the rows outside their fitted range. If ``centred``, the cubic
    regression splines sum to zero. formulaic keeps ``_state`` from the training data for new data.
    """

    def wrap_transform(name: str, **defaults: str) -> Callable[..., object]:
        def evaluate(x: Array, *args: object, _state: Any, **options: object) -> object:
            if extrapolated is not None and name != "cc" and "extrapolation" not in options:
                is_outside = (x < _state["lower_bound"]) | (x > _state["upper_bound"])
                extrapolated.extend(np.flatnonzero(is_outside))
            return TRANSFORMS[name](x, *args, _state=_state, **defaults | options)

        return stateful_transform(evaluate)

    def s(
        x: pd.Series,
        k: int | None = None,
        cyclic: bool = False,
        period: float | None = None,
        bs: str | None = None,
        by: pd.Series | None = None,
        _state: Any = None,
    ) -> dict[str, Array]:
        values, cyclic = np.asarray(x, float), cyclic or period is not None or bs in ("cc", "cp")
        is_training = BASES not in _state
        bases = _state.setdefault(BASES, {})
        if is_training:
            k = None if k is None else validate_integer(k, "In s(), k", 3, MAX_KNOTS)
            bases |= dict.fromkeys([None] if by is None else by.cat.categories)
            if len(bases) > _MAX_CURVES:
                raise FormulaError(
                    f"by= has {len(bases):,} distinct values, but takes a factor with up to "
                    f"{_MAX_CURVES} levels. For a numeric modifier z, write z * bs(a, df=4)"
                )
        named: dict[str, Array] = {}
        for level, basis in bases.items():
            rows = np.full(len(values), True) if by is None else np.asarray(by == level)
            if is_training:
                size = _state.get(SIZES, {}).get(format_level_suffix(level))
                knot_count = k or (_INITIAL_KNOTS if size is None else size + 1 + cyclic)
                basis = Basis(_choose_knots(values[rows], knot_count, period), cyclic)
                basis = bases[level] = replace(basis, centres=basis(values[rows]).mean(axis=0))
            columns = np.zeros((len(values), len(basis.labels)))
            columns[rows] = basis(values[rows])
            if extrapolated is not None:
                extrapolated.extend(np.flatnonzero(rows & basis.is_extrapolated(values)))
            prefix = "" if level is None else f"{level}, "
            named |= dict(zip((prefix + label for label in basis.labels), columns.T, strict=True))
        return named

    constraints = {"constraints": "center"} if centred else {}
    transforms = {name: wrap_transform(name, **constraints) for name in ("cr", "cs", "cc")}
    transforms["bs"] = wrap_transform("bs", extrapolation="extend")
    curve_functions = find_functions_by_input(TermInputType.CURVE)
    return transforms | dict.fromkeys(curve_functions, stateful_transform(s))


def format_level_suffix(level: Hashable) -> str:
    """Return what follows the call in the name of the curve for a ``level`` of by, or for None."""
    return "" if level is None else f"[{format_level(level)}]"


def _choose_knots(values: Array, count: int, period: float | None) -> Array:
    """Place knots at quantiles of the distinct values. With ``period``, they span one cycle."""
    distinct = np.unique(values)
    if not np.isfinite(distinct).all():
        raise FormulaError("its argument has NaN or infinity. Remove those rows")
    if period is not None:
        start, period = distinct[0], validate_positive(period, "In s(), period")
        distinct = np.unique(np.append(start + (distinct - start) % period, start + period))
    if len(distinct) < 3:
        raise FormulaError("s() needs 3 distinct values per curve. Use a linear term, or C()")
    return np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))

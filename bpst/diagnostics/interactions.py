"""Tests for space-by-covariate interaction, such as a separate pattern in each year.

Within a group, the residuals are projected on the smoothest eigenfunctions of the domain. Under
independence, the product of two rows' projections has mean zero whatever their variances, so the
standardized sum of those products is a test statistic.
"""

import re

import numpy as np
import pandas as pd

from .._checks.errors import ParameterError
from .._types import Array, Numbers
from ..inference.fitted_model import FittedModel
from ..mesh._outside import locate_with_tolerance
from ..model.sampling_design import SquareGrid, sum_by_key
from ..model.terms import LowRankField
from ..spline._kernels import evaluate
from ..spline._modes import compute_eigenfunctions
from ..spline._space import SplineSpace
from ..table._frames import find_column
from .residuals import compute_pearson_residuals
from .result import DiagnosticCode, DiagnosticResult

_EIGENFUNCTION_COUNT = 16
_MAX_ROWS = 40_000
_BIN_COUNT = 6  # into which a date or a number is cut
_Z_THRESHOLD = 4.5  # standard errors; the statistic is skewed, and several columns are tested
_MIN_VARIANCE_FRACTION = 0.01  # of the residuals' variance
_TIME_NAME_PATTERN = re.compile("year|month|week|date|day|time", re.I)


def check_interactions(fit: FittedModel, by: str | Numbers | None) -> list[DiagnosticResult]:
    """Test for a residual spatial pattern that varies with a formula column, or with ``by``."""
    diagnostics = [_check_field_rank(fit, term) for term in fit.fields]
    columns = _find_candidate_columns(fit)
    if not columns and by is None:
        return diagnostics
    resid = compute_pearson_residuals(fit)
    rows = np.flatnonzero((fit.data.weights > 0) & ~np.isnan(resid))
    rows = np.random.default_rng(0).permutation(rows)[:_MAX_ROWS]
    locations = locate_with_tolerance(fit.mesh, fit.data.points[rows])
    space = SplineSpace(fit.mesh, 2, 0)
    eigenfunctions, _ = compute_eigenfunctions(space, _EIGENFUNCTION_COUNT, centred=True)
    basis = evaluate(eigenfunctions, 2, locations)
    resid = resid[rows] - resid[rows].mean()

    def test_interaction(
        name: str, column: pd.Series, is_binned: bool, term: str
    ) -> list[DiagnosticResult]:
        groups = _encode_groups(column.iloc[rows], is_binned)
        if not (fraction := _compute_pattern_fraction(resid, basis, groups)):
            return []
        result = DiagnosticCode.INTERACTION.report(
            f"The map of the residuals differs with {name}, by about {fraction:.0%} of their "
            "variance.",
            f"One surface does not serve all values of {name}, so maps and totals may be far off. "
            f"Add {term}.",
        )
        return [result]

    for name, (column, term) in columns.items():
        diagnostics += test_interaction(name, column, column.dtype == float, term)
    if by is None:
        return diagnostics
    column, code = _resolve_grouping(fit, by), DiagnosticCode.GROUP_EFFECT
    name, groups = str(column.name or "group"), _encode_groups(column.iloc[rows], False)
    # Bin dates and numbers whose values have too few rows each to show a spatial pattern.
    is_binned = column.dtype.kind in "fM" and len(rows) < _EIGENFUNCTION_COUNT * column.nunique()
    interaction = test_interaction(name, column, is_binned, _suggest_term(name, column, True))
    if shift := _compute_shared_fraction(resid, np.ones((len(rows), 1)), groups):
        observed = (
            f"Each {name} has a shift of its own, with {shift:.0%} of the residuals' variance."
        )
        advice = f"Intervals are then too narrow. Add re({name})."
        diagnostics.append(code.report(observed, advice))
    elif not interaction:
        observed = f"The residuals show no shift or pattern for each {name}."
        diagnostics.append(DiagnosticResult(code, observed))
    return diagnostics + interaction


def _find_candidate_columns(fit: FittedModel) -> dict[str, tuple[pd.Series, str]]:
    """Return the formula's columns that no field uses yet, each with a suggested term."""
    if not hasattr(fit.design, "calls"):
        return {}
    design, fields = fit.built_design, " ".join(term.name for term in fit.fields)
    candidates = {}
    for name, role in design.columns.items():
        if name not in design.offset_columns and not re.search(rf"\b{re.escape(name)}\b", fields):
            term = _suggest_term(
                name, design.data[name], role == "factor", role in ("date", "time")
            )
            candidates[name] = design.data[name], term
    return candidates


def _suggest_term(name: str, column: pd.Series, factor: bool, date: bool = False) -> str:
    """Return the formula term that lets the surface vary with a column."""
    quoted = name if name.isidentifier() else f"`{name}`"
    ordered = pd.Series(column.unique()).astype(str).str.match(r"-?\d").all()
    if date or (ordered and _TIME_NAME_PATTERN.search(name)):
        return f"evolving({quoted}, '{'ar1' if column.nunique() <= 200 else 'smooth'}')"
    return f"varying(C({quoted}))" if factor else f"varying({quoted})"


def _resolve_grouping(fit: FittedModel, by: str | Numbers) -> pd.Series:
    """Return the group of each fitted row, from a column name, or labels of fitted or all rows."""
    n, (table, used) = len(fit.data.points), fit.source or (None, None)
    if isinstance(by, str):
        if table is None:
            table, used = getattr(fit.design, "data", pd.DataFrame()), np.arange(n)
            if by not in table:
                raise ParameterError(f"The fit has no column {by!r}. Pass its values as by.", "by")
        by = table[find_column(table.columns, by)].iloc[used]
    elif isinstance(by, pd.Series) and (index := fit.data.index) is not None and by.index.is_unique:
        by = by.reindex(index)
    elif table is not None and len(pd.Series(by)) == len(table):
        by = pd.Series(by).iloc[used]
    if len(column := pd.Series(by)) != n or column.isna().any() or column.nunique() < 2:
        raise ParameterError(f"by needs one of two or more labels for each of {n:,} rows.", "by")
    return column


def _encode_groups(column: pd.Series, is_binned: bool) -> Array:
    """Return the integer code of each row's value or, if ``is_binned``, of its quantile bin."""
    if is_binned and column.nunique() > 2 * _BIN_COUNT:
        column = pd.qcut(column, _BIN_COUNT, duplicates="drop")
    codes, _ = pd.factorize(column)
    return codes


def _compute_pattern_fraction(resid: Array, basis: Array, groups: Array) -> float:
    """Return the fraction of variance due to spatial patterns within groups, net of their means.

    Helmert contrasts remove the means. Centring would correlate the rows, which in small groups
    resembles a pattern.
    """
    table = pd.DataFrame(np.column_stack([resid, basis]))
    before = table.groupby(groups).cumcount().to_numpy()[:, None]
    contrasts = ((before + 1) * table - table.groupby(groups).cumsum()).to_numpy()
    resid, basis = np.hsplit(contrasts / np.sqrt(np.maximum(before * (before + 1), 1)), [1])
    return _compute_shared_fraction(resid.ravel(), basis / basis.shape[1] ** 0.5, groups)


def _compute_shared_fraction(resid: Array, basis: Array, groups: Array) -> float:
    """Return the fraction of variance shared within groups, or zero if it is not significant."""

    def sum_squared_products(values: Array) -> float:
        """Return Σ (aᵢ·aⱼ)² over pairs of distinct rows in the same group."""
        moments = (sum_by_key(groups, values * column[:, None])[1] for column in values.T)
        return float(sum(np.vdot(m, m) for m in moments) - ((values**2).sum(axis=1) ** 2).sum())

    scores = basis * resid[:, None]
    _, group_scores = sum_by_key(groups, scores)
    total = (group_scores**2).sum() - (scores**2).sum()
    fraction = total / (sum_squared_products(basis) * np.mean(resid**2) + 1e-300)
    standard_error = np.sqrt(2 * abs(sum_squared_products(scores)))
    is_significant = total > _Z_THRESHOLD * standard_error + 1e-9 * (scores**2).sum()
    return float(min(fraction, 1)) if is_significant and fraction > _MIN_VARIANCE_FRACTION else 0.0


def compute_unresolved_fraction(fit: FittedModel, term: LowRankField) -> float:
    """Return the fraction of the residuals' variance that finer eigenfunctions of ``term`` could
    explain, or zero if it is not significant. Cells of half their wavelength stand for them."""
    resid = compute_pearson_residuals(fit)
    rows = np.flatnonzero((fit.data.weights > 0) & ~np.isnan(resid))
    assert fit.data.term_inputs is not None
    (block, loadings), *_ = term.compute_loadings(fit.data.term_inputs[rows, term.input_index])
    grid = SquareGrid(fit.mesh.vertices.min(axis=0), term.domain_size / (2 * term.rank) ** 0.5)
    _, cell = np.unique(grid.compute_keys(fit.data.points[rows]), return_inverse=True)
    # A cell's mean is detail of the common surface.
    centred = resid[rows] - (np.bincount(cell, resid[rows]) / np.bincount(cell))[cell]
    loadings = loadings / np.sqrt(np.square(loadings).sum(axis=1).mean())
    return _compute_shared_fraction(centred, loadings, block * (cell.max() + 1) + cell)


def _check_field_rank(fit: FittedModel, term: LowRankField) -> DiagnosticResult:
    """The rank has grown already, unless it was given or has reached its limit."""
    fraction = compute_unresolved_fraction(fit, term)
    return DiagnosticCode.FIELD_BASIS.report(
        f"{term.name} has {term.rank} shapes. Finer ones could explain {fraction:.0%} of the "
        "residuals' variance.",
        f"Its intervals are for the surfaces at that resolution. Write size={2 * term.rank} in it.",
        fraction,
    )

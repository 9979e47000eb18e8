"""Charts of residuals, penalized terms, totals and the selection of λ."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from .._checks import validate_choice
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._types import Array
from ..api.results import Results, get_fitted_model
from ..inference.covariance import compute_critical_value
from ..model.terms import Term, TermInputType
from ..selection.criteria import CRITERIA
from ..table._design import Design
from ._canvas import MAX_MARKERS, ensure_axes

_MAX_LABELS, _MAX_BARS = 30, 200


def criterion(res: Results, ax: Axes | None = None) -> Axes:
    """Plot the criterion of the fit ``res`` at each λ that was evaluated, on ``ax``."""
    path, name = res.lam_path, res.criterion
    if name is None:
        message = t"λ was fixed, so it has no criterion curve. Omit {Option('lam')} or pass a grid."
        raise ParameterError(message, "res")
    ax = ensure_axes(ax)
    path = path.dropna(subset=name)
    ax.semilogx(path["lam"], path[name], "o-", markersize=4)
    if name == "blocks":  # the error at small λ can be orders of magnitude worse
        ax.set_yscale("log")
    ax.axvline(res.lam, color="0.3", linestyle=":", label=f"λ = {res.lam:.3g}, edf = {res.edf:.1f}")
    ax.set(xlabel="λ", ylabel=CRITERIA[name].axis_label)
    ax.margins(y=0.25 * (name != "blocks"))  # room for the legend
    ax.legend(loc="upper center", fontsize="small")
    return ax


def residuals(res: Results, ax: Axes | None = None) -> Axes:
    """Plot the residuals of the fit ``res`` against its fitted values, on ``ax``."""
    get_fitted_model(res).require_observations("A plot of residuals")
    fitted = get_fitted_model(res).statistics.per_observation.fitted
    resid, label = get_residuals(res)
    ax = ensure_axes(ax)
    if len(resid) > MAX_MARKERS:
        ax.figure.colorbar(ax.hexbin(fitted, resid, bins="log", cmap="Blues"), ax=ax, label="count")
    else:
        ax.plot(fitted, resid, "o", markersize=3, alpha=0.6, markeredgewidth=0)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set(xlabel="fitted value", ylabel=label)
    spans_decades = np.nanmax(fitted) > 30 * np.nanmin(fitted)
    if res.family.link_name == "log" and spans_decades and len(resid) <= MAX_MARKERS:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=4)
    return ax


def quantiles(res: Results, ax: Axes | None = None) -> Axes:
    """Draw a normal Q-Q plot of the quantile residuals of the fit ``res``, on ``ax``.

    The points follow the line if the family is correct. Ends that curve away show heavy tails.
    """
    get_fitted_model(res).require_observations("A quantile plot")
    observed = np.asarray(res.resid_quantile)
    if res.family.is_normal:  # high leverage shrinks residuals, whatever their distribution
        observed = observed / np.sqrt(np.maximum(1 - np.asarray(res.leverage), 1e-6))
    observed = np.sort(observed[np.isfinite(observed)])
    expected = special.ndtri((np.arange(len(observed)) + 0.5) / len(observed))
    indices = np.arange(len(observed))
    if len(observed) > MAX_MARKERS:  # thin evenly along the line, which keeps the tails
        steps = np.linspace(expected.min(), expected.max(), MAX_MARKERS)
        indices = np.unique(np.searchsorted(expected, steps))
    ax = ensure_axes(ax)
    ax.plot(expected[indices], observed[indices], "o", markersize=3, alpha=0.6, markeredgewidth=0)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    return ax


def get_residuals(res: Results) -> tuple[Array, str]:
    """Return residuals and their label. Quantile residuals avoid the banding and heteroscedasticity
    of raw residuals for counts.
    """
    if get_fitted_model(res).model.family.is_quadratic:
        return np.asarray(res.resid), "residual"
    return np.asarray(res.resid_quantile), "quantile residual"


def is_plottable(term: Term) -> bool:
    """Return whether ``term`` is a curve or has one effect per level."""
    return term.input_type is TermInputType.CURVE or term.has_effects


def term(
    res: Results, name: str | None = None, ax: Axes | None = None, *, simultaneous: bool = False
) -> Axes:
    """Plot one penalized term of the fit ``res`` on ``ax``, on the link scale, with 95 % intervals.

    ``name`` is its name in ``res.terms``, such as ``"s(z1)"``; the default is the first. With
    ``simultaneous``, a curve's band holds along its whole length at once.
    """
    fit = get_fitted_model(res)
    terms = {term.name: term for term in fit.model.terms if is_plottable(term)}
    if not (terms and isinstance(fit.design, Design)):
        raise ParameterError("res has no s() or re() term. For fields, see surfaces.", "res")
    selected = terms[validate_choice(name or next(iter(terms)), "name", list(terms))]
    ax, t = ensure_axes(ax), compute_critical_value(0.05, fit.t_df)
    if selected.input_type is TermInputType.CURVE:
        table = res.curve(selected.name, simultaneous=simultaneous)
        ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, linewidth=0)
        ax.plot(table.index, table["mean"])
        label = table.index.name
    elif simultaneous:
        message = f"simultaneous=True requires a curve, and {selected.name} is not one."
        raise ParameterError(message, "simultaneous")
    else:
        table = res.effects[selected.name]
        label = ":".join(map(str, table.index.names))
        if len(table) > _MAX_LABELS:  # sort, and thin so that the bars stay distinct
            table = table.sort_values("effect").iloc[:: 1 + len(table) // _MAX_BARS]
            label += ", in order of effect"
        x = np.arange(len(table))
        ax.errorbar(x, table["effect"], t * table["se"], fmt="o", markersize=3, linewidth=1)
        ticks = x[: len(x) * (len(x) <= _MAX_LABELS)]
        ax.set_xticks(ticks, list(map(str, table.index[ticks])), rotation=90, parse_math=False)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(str(label), parse_math=False)
    ax.set_ylabel(f"{selected.name}, edf {res.terms.edf[selected.name]:.1f}", parse_math=False)
    return ax


def index(totals: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot ``totals``, the table from ``res.total(..., by=...)``, with its interval on ``ax``."""
    if not {"estimate", "lower", "upper"} <= set(getattr(totals, "columns", ())):
        raise ParameterError("totals must be the result of res.total(grid, by=...).", "totals")
    ax, is_ordered = ensure_axes(ax), totals.index.dtype.kind in "iufM"
    x = totals.index if is_ordered else np.arange(len(totals))
    ax.fill_between(x, totals["lower"], totals["upper"], alpha=0.25, linewidth=0)
    ax.plot(x, totals["estimate"], "o-", markersize=4)
    if not is_ordered:
        ax.set_xticks(x, list(map(str, totals.index)), parse_math=False)
    elif totals.index.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(str(totals.index.name or ""), parse_math=False)
    ax.set(ylabel="total", ylim=(0 if (totals["lower"] > 0).all() else None, None))
    return ax

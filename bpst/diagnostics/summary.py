"""The printed summary of a fit."""

import html
import sys
import textwrap

import numpy as np

from ..inference.covariance import (
    NORMAL_DF,
    compute_confidence_intervals,
    compute_degrees_of_freedom,
    compute_pvalues,
    compute_standard_errors,
)
from ..inference.fitted_model import FittedModel
from ..inference.term_table import tabulate_terms
from ..model.adaptive_weights import AdaptiveWeights
from ..selection.criteria import CRITERIA

REPORT_WIDTH = 78
_CELL_WIDTH = 27  # characters, for a value in the right half of the table
_PRINTED_DECISIONS = ("errors", "confounding", "identification")  # the table shows the others
# Reports are printed to files and consoles that have no Greek.
_ASCII_TRANSLATION = str.maketrans(
    {"λ": "lambda", "β": "beta", "δ": "delta", "θ": "theta", "≤": "<=", "≥": ">="}
)


class ReportText(str):
    """A string that is displayed without quotes or escapes, at the prompt and in notebooks."""

    def __str__(self) -> str:
        """Escape characters that stdout cannot encode, as column names may have any."""
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return self.encode(encoding, "backslashreplace").decode(encoding)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def format_paragraph(text: str, label: str = "") -> str:
    """Wrap ``text`` to the report's width, with a hanging indent after ``label``."""
    text, indent = text.translate(_ASCII_TRANSLATION), " " * len(label)
    return textwrap.fill(text, REPORT_WIDTH, initial_indent=label, subsequent_indent=indent)


def format_summary(fit: FittedModel, kind: str) -> ReportText:
    """Format the formula, coefficients, penalized terms, fit statistics and notes."""
    data = fit.data
    model = fit.design.formula if fit.design else f"{data.response} ~ {' + '.join(data.names) or 1}"
    lines = [format_paragraph(f"{model} + g({', '.join(data.axes)})"), "=" * REPORT_WIDTH]
    lines += _format_coefficients(fit, kind) + _format_terms(fit) + _format_statistics(fit, kind)
    lines += ["=" * REPORT_WIDTH, *_format_coefficient_notes(fit, kind), *_format_notes(fit)]
    return ReportText("\n".join(lines))


def _format_coefficients(fit: FittedModel, kind: str) -> list[str]:
    """Format the coefficient table."""
    if not fit.n_covariates:
        return []
    errors, dfs = compute_standard_errors(fit, kind), compute_degrees_of_freedom(fit, kind)
    ratio = "z" if dfs.min() > NORMAL_DF else "t"
    width = max(12, *map(len, fit.names))
    headers = ("coef", "std err", ratio, f"P>|{ratio}|", "[0.025", "0.975]")
    lines = [" " * width + "".join(f"{header:>11}" for header in headers)]
    limits, pvalues = compute_confidence_intervals(fit, 0.05, kind), compute_pvalues(fit, kind)
    for name, beta, error, pvalue, (lower, upper) in zip(
        fit.names, fit.params, errors, pvalues, limits, strict=True
    ):
        cells = f"{beta:11.4g}{error:11.4g}{beta / error if error else np.nan:11.3g}{pvalue:11.2g}"
        lines.append(f"{name:<{width}}{cells}{lower:11.4g}{upper:11.4g}")
    return [*lines, "-" * REPORT_WIDTH]


def _format_coefficient_notes(fit: FittedModel, kind: str) -> list[str]:
    """State the reference distribution of the coefficient table."""
    if not fit.n_covariates:
        return []
    dfs = compute_degrees_of_freedom(fit, kind)
    shown = ["over a million" if df > NORMAL_DF else f"{df:,.0f}" for df in dfs]
    each = ", ".join(f"{df} for {name}" for df, name in zip(shown, fit.names, strict=True))
    distribution = f"Student's t, with degrees of freedom of {each}"
    if dfs.min() > NORMAL_DF:
        distribution = "the normal distribution"
    elif len(set(shown)) == 1:
        distribution = f"Student's t on {shown[0]} degrees of freedom"
    text = f"The limits and p-values come from {distribution}."
    if fit.correlated_variance and kind != "blocks":
        text += (
            " The standard errors allow for shared errors, and are widened where sums over "
            "clusters of rows call for it."
        )
    return [format_paragraph(text, "Limits: ")]


def _format_terms(fit: FittedModel) -> list[str]:
    """Format the table of penalized terms."""
    if not len(terms := tabulate_terms(fit).rename(columns={"lam": "lambda"})):
        return []
    width = max(12, *map(len, terms.index))
    lines = [" " * width + "".join(f"{header:>11}" for header in terms)]
    for name, (edf, *rest) in terms.iterrows():
        cells = "".join(" " * 11 if np.isnan(value) else f"{value:11.4g}" for value in rest)
        lines.append(f"{name:<{width}}{edf:11.2f}{cells}".rstrip())
    return [*lines, "-" * REPORT_WIDTH]


def _format_statistics(fit: FittedModel, kind: str) -> list[str]:
    """Format the fit statistics in two columns."""
    statistics, criterion = fit.statistics, fit.statistics.selection.criterion
    penalty, family = statistics.penalty, statistics.family
    name = penalty.name
    if len(name) > _CELL_WIDTH:
        name = f"a sum of {len(penalty.forms)} forms"
    order = f", order {penalty.order}" if penalty.order != 2 else ""
    left = [
        ("Events" if fit.is_point_process else "Observations", f"{fit.nobs:,}"),
        ("Triangles", f"{len(fit.space.mesh.triangles):,}"),
        ("Degree, smoothness", f"{fit.space.degree}, {fit.space.smoothness}"),
        ("Solver", statistics.solver),
        ("Standard errors", kind),
        ("Log likelihood", f"{statistics.loglik:.1f}"),
    ]
    spread = [("Residual sd", f"{np.sqrt(fit.scale):.4g}"), ("GCV", f"{statistics.gcv:.4g}")]
    if family.intrinsic_scale:
        label = "Residual sd" if family.is_normal else "Sigma"
        spread = [(label, f"{np.sqrt(fit.scale):.4g}"), ("Deviance", f"{statistics.deviance:.6g}")]
    elif fit.is_point_process:  # whose deviance depends on the quadrature
        spread = [("Scale", "1"), ("Area", f"{fit.mesh.polygon().area:.4g}")]
    elif not family.is_quadratic:
        spread = [("Scale", f"{fit.scale:.4g}"), ("Deviance", f"{statistics.deviance:.6g}")]
    right = [
        ("Penalty", name + order),
        ("Lambda", f"{statistics.lam:.4g} ({CRITERIA[criterion].label if criterion else 'fixed'})"),
        ("Effective df", f"{statistics.edf:.2f}"),
        *spread,
        ("AIC", f"{fit.aic:.1f}"),
    ]
    if element := fit.space.element:
        left.insert(3, ("Element", element.name[:17]))
        right.insert(3, ("Parameters", f"{fit.space.dimension:,}"))
    if not family.is_quadratic:
        left.insert(0, ("Link", family.link_name))
        right.insert(0, ("Family", str(family).replace("negative_", "neg. ")))
    return [f"{a:<18}{b:>17}    {c:<12}{d:>27}" for (a, b), (c, d) in zip(left, right, strict=True)]


def _format_adaptive_weights(fit: FittedModel, weights: AdaptiveWeights) -> str:
    active = fit.active
    lams = fit.statistics.lam * np.exp(weights.log_stiffness[active])
    text = f"λ runs from {lams.min():.2g} to {lams.max():.2g} over the map"
    if not fit.statistics.family.has_known_scale:
        name = "sd of the noise" if fit.statistics.family.is_quadratic else "root of the scale"
        sds = np.sqrt(fit.scale * weights.compute_predictive_variance()[active])
        text += f", and the {name} from {sds.min():.2g} to {sds.max():.2g}"
    return f"{text}. Letting them vary takes {weights.edf:.1f} further degrees of freedom."


def _format_notes(fit: FittedModel) -> list[str]:
    """Format the description of the penalty, the model selection decisions and the notes."""
    lines, notes, selection = [], list(fit.notes), fit.statistics.selection
    weights = fit.model.lam * fit.model.penalty.compute_weights()
    if text := fit.model.penalty.format_description(
        fit.space, weights, fit.statistics.roughness_fractions
    ):
        lines.append(format_paragraph(text, "Surface: "))
    for decision in selection.decisions:
        if decision.subject in _PRINTED_DECISIONS:
            lines.append(format_paragraph(decision.evidence, f"{decision.subject.title()}: "))
    if adaptive := fit.statistics.adaptive_weights:
        lines.append(format_paragraph(_format_adaptive_weights(fit, adaptive), "Unevenness: "))
    trials = fit.mesh_trials
    if len(trials) > 1 and any(decision.subject == "mesh" for decision in selection.decisions):
        notes.append("The mesh was refined where it limited the fit; see res.mesh_path.")
    elif len(trials) > 1:
        by_gcv = fit.model.family.is_quadratic or any(np.isnan(trial.aic) for trial in trials)
        notes.append(f"{'GCV' if by_gcv else 'AIC'} chose the mesh among {len(trials)}.")
    if (dirichlet := fit.model.shore) is not None:
        low, high, count = dirichlet.values.min(), dirichlet.values.max(), len(dirichlet.values)
        value = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        notes.append(f"The surface is held at {value} on {count:,} points of the shore.")
    if fit.model.bounds is not None:
        sides = zip(("at or above", "at or below"), fit.model.bounds, strict=True)
        kept = " and ".join(f"{side} {bound:g}" for side, bound in sides if np.isfinite(bound))
        notes.append(f"The surface is kept {kept}.")
    if selection.boundary:
        notes.append(f"Lambda is at the {selection.boundary} end of its range; see check().")
    return lines + [format_paragraph(note, "Note: ") for note in notes]

"""The report of ``check()``, and the checks of the paper's conditions C2–C6.

The conditions are asymptotic, so no sample can pass or fail them. The thresholds here mark where
acting on the advice tends to help.
"""

import re
from collections.abc import Iterable
from typing import Self

import numpy as np

from .._checks.messages import Message, Option, render_message
from .._types import Numbers
from ..inference.cluster_covariance import build_sampling_design
from ..inference.fitted_model import FittedModel
from ..mesh._triangulation import get_mesh_arrays
from ..spline._space import get_block_shape
from .covariates import (
    check_cluster_variance_ratio,
    check_confounding,
)
from .events import check_events
from .fixed_smoothing import check_fixed_smoothing
from .interactions import check_interactions
from .residuals import check_family
from .result import DiagnosticCode, DiagnosticResult
from .sampling import check_sampling_design, check_surface_range
from .summary import ReportText, format_paragraph


class CheckReport(ReportText):
    """The text of ``check()``, with the findings from which it was formatted."""

    findings: tuple[DiagnosticResult, ...]

    def __new__(cls, text: str, diagnostics: Iterable[DiagnosticResult] = ()) -> Self:
        report = super().__new__(cls, text)
        report.findings = tuple(diagnostics)
        return report

    @property
    def codes(self) -> set[DiagnosticCode]:
        """The codes of the findings that have advice."""
        return {diagnostic.code for diagnostic in self.findings if diagnostic.advice}


def check_fit(fit: FittedModel, by: str | Numbers | None = None) -> CheckReport:
    return format_report(fit, run_diagnostics(fit, by))


def run_diagnostics(fit: FittedModel, by: str | Numbers | None) -> list[DiagnosticResult]:
    """Run every check that applies to ``fit``."""
    if by is not None:
        fit.require_observations("check(by=…)")
        fit.require_responses("groups to check")
        fit.require_points("check(by=…)")
    results = [_check_mesh_size(fit), _check_smoothing(fit), _check_mesh_quality(fit)]
    results += check_fixed_smoothing(fit)
    # The checks of locations do not apply to quadrature nodes or polygons.
    if fit.is_point_process:
        return [*results, *check_events(fit)]
    if fit.data.polygons is not None:
        return [*results, *check_confounding(fit), *check_family(fit), check_surface_range(fit)]
    results = [*_check_coverage(fit), *results]
    if fit.data.in_memory:
        results += check_family(fit) + check_interactions(fit, by) + check_sampling_design(fit)
        results += check_confounding(fit) + check_cluster_variance_ratio(fit)
    return results


def format_verdict(diagnostics: list[DiagnosticResult]) -> str:
    count = sum(bool(diagnostic.advice) for diagnostic in diagnostics)
    return f"See the advice marked -> ({count})." if count else "These checks found no fault."


def format_report(fit: FittedModel, diagnostics: list[DiagnosticResult]) -> CheckReport:
    """Format the verdict and then each result, in order of priority."""
    lines = [format_verdict(diagnostics)]
    for diagnostic in sorted(diagnostics, key=_get_priority):
        lines.append(format_paragraph(diagnostic.observed, f"{diagnostic.code.heading:<14}"))
        if diagnostic.advice:
            lines.append(format_paragraph(render_message(diagnostic.advice), f"{'-> ':>14}"))
    if not fit.data.in_memory:
        note = "their spacing, their residuals and the map's range were not checked."
        lines.append(format_paragraph(f"The rows are not in memory, so {note}"))
    return CheckReport("\n".join(lines), diagnostics)


def _get_priority(diagnostic: DiagnosticResult) -> int:
    """Rank failed model checks first, then failed conditions of the paper, then passed checks."""
    if not diagnostic.advice:
        return 2
    return 1 if re.match(r"C\d", diagnostic.code.heading) else 0


def _check_coverage(fit: FittedModel) -> tuple[DiagnosticResult, DiagnosticResult]:
    """Check conditions C2 and C3: coverage of the domain, and crowding in one triangle."""
    counts, areas = fit.statistics.counts, get_mesh_arrays(fit.mesh).areas
    _, size = get_block_shape(fit.space)
    if element := fit.space.element:  # count by macro-triangle, not by subtriangle
        shape = (len(fit.space.mesh.triangles), -1)
        counts, areas = counts.reshape(shape).sum(axis=1), areas.reshape(shape).sum(axis=1)
        size = len(element.functionals)
    # Under uniform sampling, a triangle is empty with probability exp(−expected count).
    site_count = build_sampling_design(fit).location_count if fit.data.in_memory else fit.nobs
    expected = np.average(np.exp(-site_count * areas / areas.sum()), weights=areas)
    empty = np.average(counts == 0, weights=areas)
    coverage = DiagnosticCode.COVERAGE.report(
        f"{empty:.0%} of the area is in triangles with no rows, where even sampling would leave "
        f"{expected:.0%}. {(counts >= size).mean():.0%} of triangles have the {size} rows that "
        "would fix their polynomial alone. In the others, the penalty does part of the work.",
        "Far more is empty than even sampling would leave. The surface is extrapolated there: "
        "map its standard error, or trim the domain.",
        empty > expected + 0.25,
    )
    crowding = DiagnosticCode.CROWDING.report(
        f"The median triangle has {np.median(counts):g} row(s), and the fullest {counts.max():,}.",
        "One triangle holds much of the data. Use more triangles.",
        counts.max() > max(10 * size, 0.2 * fit.nobs) and len(counts) > 25,
    )
    return coverage, crowding


def _check_mesh_size(fit: FittedModel) -> DiagnosticResult:
    """Check condition C4: the dimension of the space should far exceed the surface's edf."""
    used = fit.statistics.surface_edf / fit.space.dimension
    return DiagnosticCode.MESH_SIZE.report(
        f"{len(fit.space.mesh.triangles):,} triangles give {fit.space.dimension:,} parameters, of "
        f"which the surface uses {used:.0%}.",
        t"The mesh, not λ, limits the fit. Use more triangles, by raising {Option('n_triangles')}.",
        used > 0.5,
    )


def _check_smoothing(fit: FittedModel) -> DiagnosticResult:
    """Check condition C5: λ should be inside its search range, and not nearly interpolate."""
    boundary, advice = fit.statistics.selection.boundary, ""
    nearly_interpolates = fit.statistics.surface_edf + fit.n_covariates > 0.6 * fit.nobs
    if boundary and isinstance(fit.spec.lam, tuple):
        advice = Message(t"λ is at the end of the grid. Extend it, or omit {Option('lam')}.")
    elif nearly_interpolates and fit.statistics.selection.criterion != "reml":
        advice = Message(
            t"The fit comes close to interpolating. Unless the data have almost no noise, try "
            t"{Option('criterion', 'reml')}; look for repeated rows and correlated errors."
        )
    elif boundary == "rough":
        advice = "The best fit has no penalty at all, so the mesh limits it. Use more triangles."
    elif boundary == "smooth":
        advice = "A linear model would do, since the data show no more than a mean or a plane."
    lam, edf = fit.statistics.lam, fit.statistics.edf
    observed = f"λ = {lam:.3g} gives {edf:.1f} degrees of freedom for {fit.nobs:,} points."
    return DiagnosticResult(DiagnosticCode.SMOOTHING, observed, advice)


def _check_mesh_quality(fit: FittedModel) -> DiagnosticResult:
    """Check condition C6: the triangles should be shape-regular."""
    quality = fit.space.mesh.quality()
    thin = (quality.angles.min(axis=1) < 15).mean()
    return DiagnosticCode.MESH_QUALITY.report(
        f"The smallest angle of a triangle is {quality.min_angle:.0f}°. The longest edge is "
        f"{quality.size:.3g}, which is {quality.delta:.1f} times the radius of the smallest "
        "inscribed circle. The paper suggests under 10.",
        f"{thin:.0%} of triangles have an angle below 15°. Remesh with bpst.triangulate.",
        thin > 0.01,
    )

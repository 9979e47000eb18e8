"""Checks of covariates: spatial confounding, and cluster-robust standard errors."""

import numpy as np

from .._checks import format_list
from ..inference.confounding import get_covariate_patterns
from ..inference.covariance import compute_standard_errors
from ..inference.fitted_model import FittedModel
from .result import DiagnosticCode, DiagnosticResult

_MAX_EXPLAINED_FRACTION = 0.25  # of a covariate's variance, by location
_MAX_SE_RATIO = 2.0  # of cluster-robust to model-based standard errors; up to 1.3 by chance


def check_confounding(fit: FittedModel) -> list[DiagnosticResult]:
    """For coefficients without control functions, report the covariates that location explains."""
    if fit.model.controls is not None or fit.is_point_process or not fit.n_covariates:
        return []
    patterns = get_covariate_patterns(fit)
    shares = [f"{f:.0%} of {name}" for f, name in zip(patterns.explained, fit.names, strict=True)]
    is_suspect = patterns.explained > _MAX_EXPLAINED_FRACTION
    advice = (
        f"The coefficient of {format_list(np.array(fit.names)[is_suspect].tolist())} may include "
        "part of the surface, which its standard error ignores. Report res.debiased()."
    )
    observed = f"Location explains {format_list(shares)}."
    return [DiagnosticCode.CONFOUNDING.report(observed, advice, bool(is_suspect.any()))]


def check_cluster_variance_ratio(fit: FittedModel) -> list[DiagnosticResult]:
    """Compare cluster-robust with model-based standard errors, to test the correlation model."""
    if not (fit.correlated_variance and fit.n_covariates):
        return []
    variances = fit.scale * fit.statistics.bread.diagonal()[: fit.n_covariates]
    ratios = compute_standard_errors(fit) / np.sqrt(variances)
    name, ratio = fit.names[ratios.argmax()], ratios.max()
    if not ratio > _MAX_SE_RATIO:
        return []
    observed = f"Clusters of rows widen the standard error of {name} {ratio:.1f} times."
    advice = (
        "Errors seem to last along tracks that cross, and its interval may still be too narrow. "
        "Add re(track), with a label for each track."
    )
    return [DiagnosticCode.CLUSTER_VARIANCE.report(observed, advice)]

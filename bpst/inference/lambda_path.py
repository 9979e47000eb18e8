"""The criterion as a function of λ."""

from contextlib import suppress

import numpy as np

from ..linalg._factor import SingularError
from ..selection.criteria import evaluate_criteria
from ..selection.report import LambdaPath
from ..solver.pirls import fit_pirls
from .fitted_model import FittedModel, cache_per_fit

_FACTORS = (0.01, 0.1, 0.3, 1, 3, 10, 100)  # times the chosen λ


@cache_per_fit
def compute_lam_path(fit: FittedModel) -> LambdaPath:
    """Return the search path, or evaluate one after Newton's method, which leaves no curve in λ."""
    report = fit.statistics.selection
    if len(report.path.lam) or report.criterion is None or not len(fit.data.points):
        return report.path
    paths = [report.path]
    with fit.resume_pirls() as state:
        for factor in _FACTORS:
            with suppress(SingularError):
                paths.append(evaluate_criteria(fit_pirls(state, factor * fit.statistics.lam)))
    return LambdaPath(*map(np.concatenate, zip(*paths, strict=True)))

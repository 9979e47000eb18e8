"""The check that the smoothing of a given ``model`` suits the new observations."""

from contextlib import suppress

import numpy as np

from .._checks.messages import Message, Option
from ..inference.fitted_model import FittedModel
from ..linalg._factor import SingularError
from ..selection.lattice import estimate_typical_lam
from ..selection.reml import evaluate_reml
from ..solver.pirls import fit_pirls
from .result import DiagnosticCode, DiagnosticResult

_DEVIANCE_THRESHOLD = 20.0  # twice the 0.1 % point, since the model's λ is an estimate too
_LAM_FACTORS = (100, 10, 1, 0.1, 0.01)  # times the typical λ


def check_fixed_smoothing(fit: FittedModel) -> list[DiagnosticResult]:
    """Compare the REML deviance at the model's λ with those at lower values."""
    data = fit.data
    if fit.spec.model is None or not (data.in_memory and fit.model.lam and fit.scale > 0):
        return []
    if fit.model.family.is_quadratic:  # resampled rows would imply that there is no noise
        rows = np.hstack([data.points, data.columns])[data.weights > 0]
        if len(np.unique(rows, axis=0)) < 0.9 * len(rows):
            return []
    deviances, lam = [], fit.model.lam
    with fit.resume_pirls() as state, suppress(SingularError):
        typical = estimate_typical_lam(state.problem) * np.array(_LAM_FACTORS)
        for trial in sorted([lam, lam / 10, *typical[typical < lam]], reverse=True):
            deviances.append(evaluate_reml(state := fit_pirls(state, trial)).deviance)
    if not deviances or (gain := deviances[0] - min(deviances)) < _DEVIANCE_THRESHOLD:
        return []
    observed = f"The data reject the model's λ: a lower one gains {gain:.0f} in -2 log likelihood."
    advice = Message(
        t"The surface is too smooth, and its intervals too narrow. Fit without {Option('model')}."
    )
    return [DiagnosticResult(DiagnosticCode.SMOOTHING, observed, advice)]

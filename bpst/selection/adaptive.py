"""Adaptive smoothing: the steps of a local weight of the penalty."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..model.adaptive_weights import AdaptiveWeights
from ..model.model import Model
from .local_fields import FieldPrior, FieldStatistics
from .reml import RemlEvaluation, get_surface_sensitivity

GAIN_TOLERANCE = (
    0.1  # for each parameter of a field; the step is then a third of its standard error
)
_MAX_EDF_PER_SITE = {40.0: 0.6, 10.0: 0.5, 2.4: 0.4, 0.6: 0.3}  # for each prior precision


def get_adaptive_weights(model: Model) -> AdaptiveWeights:
    """Return the model's local weights, which are uniform if it has none."""
    cell_count = len(model.space.split.components)
    return model.penalty.unevenness or AdaptiveWeights.create_uniform(cell_count)


def replace_adaptive_weights(model: Model, **changes: Array | float) -> Model:
    weights = replace(get_adaptive_weights(model), **changes)  # type: ignore[arg-type]
    varies = weights.log_stiffness.any() or weights.log_precision_variance.any()
    return replace(model, penalty=replace(model.penalty, unevenness=weights if varies else None))


def compute_roughness_statistics(evaluation: RemlEvaluation) -> FieldStatistics:
    """Return each cell's penalized edf, and its penalty over φ."""
    fit = evaluation.fit
    _, _, edf, roughness, _ = get_surface_sensitivity(fit.posterior)
    sums = np.array([edf.sum(axis=1), roughness.sum(axis=1) / (evaluation.scale + 1e-300)])
    return FieldStatistics(*np.maximum(sums, 0) * fit.data.active)


class LocalWeightStep(NamedTuple):
    """A change of the penalty's log weights from ``start``, to a stationary penalty if
    ``precision`` is infinite."""

    prior: FieldPrior
    start: Array
    change: Array
    cell_edf: Array
    precision: float
    gain: float
    edf: float  # of the field

    def apply(self, model: Model, fraction: float) -> tuple[Model, float]:
        """Return the model after a fraction of the step, and the gain in −2 log prior. The field
        keeps its mean of zero, and λ keeps the edf."""
        is_stationary = np.isinf(self.precision)
        field = 0 * self.start if is_stationary else self.start + fraction * self.change
        field -= field.mean()
        shift = np.average(field - self.start, weights=self.cell_edf + 1e-300)
        model = replace_adaptive_weights(model, log_stiffness=field, roughness_edf=self.edf)
        gain = self.precision * (self.prior.evaluate(self.start) - self.prior.evaluate(field))
        return replace(model, lam=model.lam * np.exp(-shift)), gain


class LocalWeightSearch:
    """Proposes the steps of the penalty's local weights on one mesh."""

    def __init__(self, prior: FieldPrior) -> None:
        self._prior, self._precisions, self._last = prior, list(_MAX_EDF_PER_SITE), 0.0
        self._least_used = np.inf  # edf per site, so far

    def propose_step(self, evaluation: RemlEvaluation) -> LocalWeightStep | None:
        """Return None if the penalty is stationary and stays so."""
        fit, field = evaluation.fit, get_adaptive_weights(evaluation.fit.model).log_stiffness
        statistics = compute_roughness_statistics(evaluation)
        # Near interpolation no residual checks the local weights, and the variance of the surface
        # collapses wherever a few responses agree. Weights that lower the edf lead away from that.
        used = statistics.expected.sum() / fit.data.sampling_design.site_count
        self._least_used = min(self._least_used, used)
        precisions = [
            k for k in self._precisions if used <= max(_MAX_EDF_PER_SITE[k], self._least_used)
        ]
        step = self._prior.compute_step(field, statistics, precisions)
        if step is None and not field.any():
            return None
        precision = step.precision if step else np.inf
        if 0 < self._last < precision:  # a return to a rougher field could cycle
            self._precisions = [k for k in self._precisions if k >= precision]
        self._last = precision
        new, gain, edf = (step.field, step.gain, step.edf) if step else (0 * field, np.inf, 0.0)
        return LocalWeightStep(
            self._prior, field, new - field, statistics.expected, precision, gain, edf
        )

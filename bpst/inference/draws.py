"""Joint draws of the mean response, and of new observations."""

import zlib

import numpy as np

from .._checks import validate_integer
from .._runtime import require_memory
from .._types import Array
from ..solver.design import multiply_design
from .fitted_model import FittedModel
from .linear_predictor import NewData
from .prediction import Prediction
from .transforms import require_mean


def create_generator(
    fit: FittedModel, size: int, points: int, seed: int | None
) -> np.random.Generator:
    """Validate ``size`` and check memory. The default seed is a hash of the fitted coefficients."""
    size = validate_integer(size, "size", 1, 10**9)
    require_memory(32.0 * size * points, f"{size:,} draws at {points:,} points", "Draw fewer.")
    fit_seed = zlib.crc32(np.nan_to_num(fit.statistics.smooths).tobytes())
    return np.random.default_rng(fit_seed if seed is None else seed)


def draw_responses(
    prediction: Prediction, size: int, rng: np.random.Generator, observations: bool
) -> Array:
    """Return draws (size, n) of the mean, or of new ``observations``."""
    errors = draw_eta_errors(prediction.fit, prediction.new_data, size, rng)
    scores = np.nan_to_num(errors / (prediction.se + 1e-300))
    drawn = prediction.marginal.compute_quantile(scores) + 0 * prediction.df
    if observations:
        return prediction.draw_observations(drawn, rng)
    if prediction.transform:
        require_mean(prediction.fit, prediction.transform)
    return prediction.compute_conditional_mean(drawn)


def draw_eta_errors(
    fit: FittedModel, new_data: NewData, size: int, rng: np.random.Generator
) -> Array:
    """Return joint draws (size, n) of η − η̂, including the terms' innovations."""
    terms, observations = fit.model.terms, new_data.to_observations(fit)
    with fit.open_posterior() as posterior:
        batches = posterior.draw_errors(size, rng)
        errors = np.hstack([multiply_design(observations, terms, batch) for batch in batches])
    for innovation in filter(None, (term.compute_innovation(observations) for term in terms)):
        root = innovation.compute_root()
        for values in innovation.values.T:
            effects = root @ rng.standard_normal((len(root), size))
            errors += values[:, None] * effects[innovation.group]
    return np.sqrt(fit.scale) * errors.T

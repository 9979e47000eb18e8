"""The degrees of freedom of a prediction whose variance depends on a few random levels."""

import numpy as np

from .._types import Array
from .fitted_model import FittedModel
from .linear_predictor import NewData


def compute_predictor_df(
    fit: FittedModel, new_data: NewData, variance: Array | float, is_observation: bool = False
) -> Array | float:
    """Return Satterthwaite's (1946) degrees of freedom for a ``variance`` of η at each row.

    At a new level, η includes the mean of the k fitted levels, whose variance τ²/k is estimated
    with k − 1 degrees of freedom. If ``is_observation``, ``variance`` is that of the prediction
    error, which includes τ² itself. A fitted level adds neither part.
    """
    terms = [term for term in fit.model.terms if term.has_uncertain_variance]
    if not (terms and fit.scale > 0):
        return fit.t_df
    observations, dfs = new_data.to_observations(fit), [term.get_variance_df() for term in terms]
    parts = [
        fit.scale * term.compute_unobserved_variance(observations) * (is_observation + 1 / (df + 1))
        for term, df in zip(terms, dfs, strict=True)
    ]
    total = np.fmax(variance, sum(parts)) + 1e-300
    components = zip([*parts, total - sum(parts)], [*dfs, fit.t_df], strict=True)
    return np.fmin(1 / sum((part / total) ** 2 / df for part, df in components), fit.t_df)

"""Detection of unbounded estimates, due to all-zero groups, separation or full censoring."""

import numpy as np
import pandas as pd

from .._checks import format_list
from .._types import Array
from ..coordinates._crs import format_location
from ..model.terms.term import find_unpenalized_columns
from .fitted_model import FittedModel
from .linear_predictor import compute_typical_weight

UNBOUNDED_SE = 50.0  # a larger standard error of η means that the data do not bound it
_BOUNDARY_MEAN_RATIO = 1e-6  # of the overall mean; only the PIRLS ridge keeps such a mean positive


def check_separation(fit: FittedModel) -> list[str]:
    """Return a list of at most one warning."""
    if fit.data.censored is not None:
        causes, reason = _find_fully_censored(fit, fit.data.censored), "is fully censored"
    else:
        causes = [] if fit.model.family.link_name == "identity" else _find_separated(fit)
        reason = "has only zeros, or is perfectly separated"
    warning = (
        f"The data set no bound on {format_list(causes)}: some group of rows {reason}. Its "
        "predictions have one-sided limits, and its coefficients have no standard error. To "
        "estimate them, merge that group with another, or make it a random effect."
    )
    return [warning] if causes else []


def find_unbounded_coefficients(fit: FittedModel) -> Array:
    """Return a mask of the columns of Z whose coefficient has no finite estimate."""
    statistics, is_censored = fit.statistics, fit.data.censored is not None
    if not len(fit.data.points) or (fit.model.family.link_name == "identity" and not is_censored):
        return np.zeros(len(statistics.params), bool)
    # Censored variances are relative to the noise of a typical observation.
    scale = compute_typical_weight(fit) if is_censored else fit.scale
    is_unpenalized = find_unpenalized_columns(statistics.terms, len(statistics.params))
    variances = np.asarray(fit.data.z.var(axis=0)) * statistics.bread.diagonal() * is_unpenalized
    return scale * variances > UNBOUNDED_SE**2


def _name_unbounded_coefficients(fit: FittedModel) -> list[str]:
    indices = np.flatnonzero(find_unbounded_coefficients(fit))
    return [f"the coefficient of {fit.data.names[j]}" for j in indices]


def _find_separated(fit: FittedModel) -> list[str]:
    causes = _name_unbounded_coefficients(fit)
    causes = (causes and _find_separated_levels(fit)) or causes
    mesh, counts = fit.mesh, fit.statistics.counts
    variances = fit.scale * np.nan_to_num(fit.statistics.variance.mean(axis=1))
    excess = np.bincount(mesh.components, counts * (variances - UNBOUNDED_SE**2))
    for k in np.flatnonzero(excess > 0):
        center = mesh.vertices[mesh.triangles[mesh.components == k]].mean(axis=(0, 1))
        causes.append(f"the surface on the component near {format_location(center, mesh.crs)}")
    return causes


def _find_fully_censored(fit: FittedModel, sides: Array) -> list[str]:
    causes = _name_unbounded_coefficients(fit)
    component = fit.mesh.components[fit.build_input_observations().operator.triangle]
    is_one_sided = abs(np.bincount(component, sides)) == np.maximum(np.bincount(component), 1)
    return causes + [f"the surface on component {k}" for k in np.flatnonzero(is_one_sided)]


def _find_separated_levels(fit: FittedModel) -> list[str]:
    """Name the levels whose means are all at a limit. If one is the reference level, every contrast
    is unbounded, so coefficient names would mislead."""
    if fit.design is None:
        return []
    variance = fit.statistics.family.variance(fit.statistics.per_observation.fitted)
    at_limit = pd.Series(~(variance > _BOUNDARY_MEAN_RATIO * np.nanmean(variance)))
    factors = fit.design.data.select_dtypes("category")
    by_factor = {name: at_limit.groupby(factors[name], observed=True).all() for name in factors}
    levels = [(name, level) for name, all_at in by_factor.items() for level in all_at.index[all_at]]
    return [f"the level {level} of {name}" for name, level in levels]

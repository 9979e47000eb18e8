"""Totals and centers of gravity of the mean response.

To first order a total is a linear functional of the fit, whose variance takes one solve. Pointwise
standard errors cannot be summed, because nearby errors are strongly correlated.

A total is the sum of its rows' predictions, which include any bias correction.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, InitVar, dataclass, fields, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
lazy import shapely

from .._checks import format_list, to_float_array, warn
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._types import Array, Numbers
from ..coordinates._crs import transform as reproject
from ..mesh._outside import is_outside_outline
from ..mesh._triangulation import get_mesh_arrays
from ..model.observations import Observations
from .corrections import compute_skew_shift
from .covariance import compute_critical_value
from .fitted_model import FittedModel
from .linear_predictor import NewData, evaluate_surface
from .prediction import Prediction
from .transforms import is_transformed, require_mean


@dataclass(frozen=True, repr=False)
class Total:
    """The result of :meth:`Results.total`."""

    estimate: float
    """The sum of area × mean response."""
    se: float
    """Its standard error, from the full covariance of the fit."""
    lower: float
    """The lower limit."""
    upper: float
    """The upper limit. The two are usually symmetric on the scale of the link."""

    _: KW_ONLY
    if TYPE_CHECKING:  # type checkers assume that an InitVar is not stored
        units: str | None = None
    else:
        units: InitVar[str | None] = None  # no field, so that tuples and tables have four numbers
        """Such as ``"depth × metre²"``, for an integral in a known coordinate system."""

    def __post_init__(self, units: str | None) -> None:  # type: ignore[override]
        object.__setattr__(self, "units", units)

    def __repr__(self) -> str:
        names = [field.name for field in fields(self)] + ["units"] * bool(self.units)
        return f"Total({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def build_totals(*columns: Array) -> list[Total]:
    """Return a total for each row of the estimates, standard errors, lower and upper limits."""
    return [Total(*map(float, row)) for row in zip(*columns, strict=True)]


def validate_areas(new_data: NewData, areas: Numbers) -> Array:
    """Validate ``areas`` and broadcast it to the rows."""
    n, labels = len(new_data.xy), new_data.labels
    if isinstance(areas, pd.Series) and not (labels is None or areas.index.equals(labels)):
        raise DataError("areas and points have different indexes. Align them.", "areas")
    sizes = to_float_array(areas, "areas")
    if sizes.shape not in ((), (1,), (n,)) or not ((sizes >= 0) & (sizes < np.inf)).all():
        raise ParameterError("areas must be one nonnegative number, or one per point.", "areas")
    return np.broadcast_to(sizes, n)


def validate_area_offset(fit: FittedModel, new_data: NewData, sizes: Array) -> None:
    """Reject areas that duplicate the offset, which multiplies the mean under a log link."""
    effort, has_area = np.broadcast_to(new_data.offset, len(sizes)), sizes > 0
    if fit.statistics.family.link_name != "log" or (sizes == 1).all():
        return
    if new_data.operator and new_data.operator.spans_cells:
        raise ParameterError("A polygon's expected count allows for its size. Omit areas.", "areas")
    if not effort[has_area].any():
        return
    ratio = np.log10(sizes[has_area]) - effort[has_area] / np.log(10)
    # They may differ by a change of units, which for constant values is a power of ten.
    is_power_of_ten = abs(ratio.mean() - np.rint(ratio.mean())) < 1e-6
    if np.ptp(ratio) < 1e-6 and (is_power_of_ten or np.ptp(effort[has_area]) > 1e-6):
        raise ParameterError(
            "areas equals the offset up to its unit, and would count twice. Omit areas, or drop "
            "the offset's columns from the table.",
            "areas",
        )


class AreaSum:
    """Area-weighted sums by group, over the rows that have a prediction.

    Methods take arrays that :meth:`weight` has restricted to those rows.
    """

    def __init__(self, prediction: Prediction, areas: Array, groups: Array) -> None:
        self._fit, self.is_fitted = prediction.fit, ~np.isnan(prediction.eta)
        areas = mask_unfitted_areas(prediction, areas)
        self.group_areas = np.bincount(groups, areas)
        self._areas, self.groups = areas[self.is_fitted], groups[self.is_fitted]
        self.observations = prediction.new_data.to_observations(self._fit).take(self.is_fitted)

    def weight(self, values: Array) -> Array:
        """Return area × ``values`` at the fitted rows."""
        return self._areas * values[self.is_fitted]

    def sum(self, values: Array) -> Array:
        return np.bincount(self.groups, values, len(self.group_areas))

    def compute_variance(self, gradient: Array) -> Array:
        """Return the delta-method variance of each group's statistic, given its gradient in η."""
        with self._fit.open_posterior() as posterior:
            variances = posterior.compute_sum_variances(self.observations, gradient, self.groups)
        return self._fit.scale * variances


def estimate_totals(
    prediction: Prediction, areas: Array, groups: Array, alpha: float
) -> list[Total]:
    """Return the total of each group."""
    if prediction.transform:
        require_mean(prediction.fit, prediction.transform)
    if not (cells := AreaSum(prediction, areas, groups)).group_areas.all():
        raise DataError("There is no area to total over.", "areas")
    estimate = _estimate_original_totals if prediction.transform else _estimate_link_totals
    sums, se, lower, upper = estimate(prediction, cells, alpha)
    is_linear = not prediction.transform and prediction.family.link_name == "identity"
    if not is_linear and prediction.marginal.is_bounded.any():
        pointwise = prediction.compute_confidence_interval(alpha)
        lower, upper = clip_limits(
            sums, lower, upper, [cells.sum(cells.weight(x)) for x in pointwise]
        )
    return build_totals(sums, se + 0 * prediction.df, lower, upper)


def compute_total_multiplier(prediction: Prediction, alpha: float, link_variances: Array) -> Array:
    """Return the critical value for totals whose average η has ``link_variances``."""
    df = prediction.compute_df(np.mean(link_variances))
    return compute_critical_value(alpha, np.fmin.reduce(np.ravel(df)))


def clip_limits(
    estimate: Array, lower: Array, upper: Array, pointwise: Sequence[Array]
) -> tuple[Array, Array]:
    """Combine the delta method's limits of totals with the sums of their ``pointwise`` limits.

    Those hold under perfect correlation, so they are the widest possible. They replace the delta
    method if its limits are wider still, as when the standard error exceeds the total.
    """
    low, high = pointwise
    is_wider = upper > high
    lower = np.where(is_wider, np.minimum(low, lower), np.maximum(low, lower))
    return np.minimum(lower, estimate), np.maximum(np.minimum(upper, high), estimate)


def _estimate_link_totals(
    prediction: Prediction, cells: AreaSum, alpha: float
) -> tuple[Array, ...]:
    """Return the totals, their standard errors, and limits that are symmetric on the link scale."""
    fit, family, areas = prediction.fit, prediction.family, cells.group_areas
    if uses_expansion := prediction.corrects_totals and not prediction.is_corrected:
        omitted = prediction.unobserved_variance - fit.correlated_variance
        prediction = copy(prediction)
        prediction.smearing_variance = fit.statistics.smearing_variance + omitted
    means, slopes, curvatures = (cells.weight(prediction.compute_mean(k)) for k in range(3))
    sums, variances = cells.sum(means), cells.compute_variance(slopes)
    variances += _propagate_variance_components(fit, cells, curvatures, prediction.corrects_totals)
    link_se = np.sqrt(variances) / areas / family.compute_mean_derivative(sums / areas)
    if uses_expansion:
        sums = _expand_to_second_order(fit, cells, means, slopes, curvatures)
    centers = [family.link(sums / areas)]
    if fit.model.bounds is not None:
        # An active bound biases the total, so the interval also covers the unconstrained fit's.
        operator = prediction.new_data.to_observations(fit).operator
        with fit.open_posterior() as posterior:
            unconstrained = operator.evaluate(posterior.iterate.surface)
        centers.append(cells.sum(cells.weight(unconstrained)) / areas)
    margin = compute_total_multiplier(prediction, alpha, link_se**2) * link_se
    limits = np.min(centers, axis=0) - margin, np.max(centers, axis=0) + margin
    lower, upper = (areas * family.mean(fit.clip_to_bounds(limit)) for limit in limits)
    se = link_se * areas * family.compute_mean_derivative(sums / areas)
    return sums, se, lower, upper


def _estimate_original_totals(
    prediction: Prediction, cells: AreaSum, alpha: float
) -> tuple[Array, ...]:
    """Totals on the original scale sum posterior means, so they need no bias correction."""
    df, transform = prediction.df, prediction.transform
    assert transform is not None
    means, slopes, curvatures = (cells.weight(prediction.compute_mean(k)) for k in range(3))
    # The noise variance is estimated too, with a relative variance of 2/df.
    noise_effect = cells.sum(curvatures * prediction.noise_variance[cells.is_fitted]) / 2
    se = np.sqrt((variances := cells.compute_variance(slopes)) + noise_effect**2 * 2 / df)
    link_variances = variances / (cells.sum(slopes) ** 2 + 1e-300)
    sums = cells.sum(means)
    margin = compute_total_multiplier(prediction, alpha, link_variances) * se
    if np.isinf(transform.lower_bound):
        return sums, se, sums - margin, sums + margin
    minimum = cells.group_areas * transform.lower_bound
    return sums, se, *(minimum + compute_log_limits(sums - minimum, margin))


def compute_log_limits(estimate: Array, margin: Array) -> Array:
    """Return ``estimate`` ± ``margin`` as limits that are symmetric on the log scale."""
    log_margin = np.minimum(margin / (estimate + 1e-300), 200)
    return estimate * np.exp([-log_margin, log_margin])


def mask_unfitted_areas(prediction: Prediction, sizes: Array) -> Array:
    """Return the areas, set to zero on land and in connected components without a fit."""
    fit, new_data, eta = prediction.fit, prediction.new_data, prediction.eta
    if (land := is_outside_outline(fit.mesh, new_data.xy) & ~np.isnan(eta) & (sizes > 0)).any():
        warn(
            f"{land.sum():,} point(s), with {sizes[land].sum() / sizes.sum():.2%} of the area, "
            "are on land that the mesh covers, such as small islands. They are excluded from the "
            "total.",
            "points_on_land",
        )
        sizes = sizes * ~land
    if not (is_nan := np.isnan(eta)).any():
        return sizes
    within = fit.mesh.locate(new_data.xy) >= 0
    if (boundary_tolerance := get_mesh_arrays(fit.mesh).boundary_tolerance) is not None:
        within |= shapely.intersects_xy(boundary_tolerance.outline, new_data.xy)
    is_unfitted = within & np.isnan(evaluate_surface(fit, new_data.xy))
    if len(invalid := np.flatnonzero(is_nan & ~is_unfitted)):
        raise DataError(
            f"{len(invalid):,} point(s) are outside the fitted domain or incomplete. Exclude "
            "row(s) "
            f"{format_list(invalid if new_data.labels is None else new_data.labels[invalid])}.",
            "points",
        )
    if sizes[is_nan].any():
        warn(
            f"{sizes[is_nan].sum() / sizes.sum():.2%} of the area ({is_nan.sum():,} point(s)) is "
            "in components or inlets that have no fit, and is excluded from the total. To "
            "include it, fit on a domain that connects them to the rest, such as the outline "
            "with a buffer.",
            "unfitted_area",
        )
    return sizes * ~is_nan


def _propagate_variance_components(
    fit: FittedModel, cells: AreaSum, curvatures: Array, bias_correct: bool
) -> Array:
    """Return the variance of each total that is due to the estimated variance components.

    A component with K coefficients has about edf²/K degrees of freedom.
    """
    variances = np.zeros(len(cells.group_areas))
    for term, edf in zip(fit.statistics.terms, fit.statistics.term_edfs, strict=True):
        if bias_correct or term.is_error:
            unobserved = term.compute_unobserved_variance(cells.observations)
            effect = cells.sum(curvatures * fit.scale * unobserved) / 2
            variances += effect**2 * 2 * term.size / max(edf, 1) ** 2
    return variances


def _expand_to_second_order(
    fit: FittedModel, cells: AreaSum, means: Array, slopes: Array, curvatures: Array
) -> Array:
    """Return the bias-corrected totals of a fit that was saved in formats 1 to 5."""
    with fit.resume_pirls() as state:
        state, _ = state.linearize()  # with the observed information
        posterior = state.solve().extend(cells.observations)

    def compute_moments(observations: Observations) -> tuple[Array, Array]:
        """Return the posterior mean minus the mode of η, and its variance."""
        shift = compute_skew_shift(fit, observations)
        return shift, fit.scale * posterior.compute_variance(observations)

    shift, variance = compute_moments(cells.observations)
    sums = cells.sum(np.maximum(means + slopes * shift + curvatures * variance / 2, 0))
    if fit.statistics.smearing_variance == fit.correlated_variance or not fit.data.in_memory:
        return sums
    # Smearing already calibrates the total of the fitted rows, so their correction is divided out.
    used = (fit.data.weights > 0) & ~np.isnan(fitted := fit.statistics.per_observation.fitted)
    shift, variance = compute_moments(replace(fit.build_observations(), is_new=True).take(used))
    factors = np.maximum(1 + shift + variance / 2, 0)
    return sums / np.average(factors, weights=(fit.data.weights * fitted)[used])


def estimate_centers(
    prediction: Prediction, areas: Array, groups: Array, alpha: float
) -> pd.DataFrame:
    """Return each group's center of gravity c = Σ m x / Σ m in the data's coordinates.

    m is area × mean. The derivative in m is (x − c)/Σ m, so a common factor cancels from the error.
    """
    fit = prediction.fit
    if prediction.transform:
        require_mean(fit, prediction.transform)
    elif is_transformed(fit):
        raise ParameterError(
            t"A centre of gravity of {fit.data.response} needs {Option('original_scale', True)}.",
            "original_scale",
        )
    cells = AreaSum(prediction, areas, groups)
    means, slopes = (cells.weight(prediction.compute_mean(k)) for k in range(2))
    masses = cells.sum(np.nan_to_num(means))
    if not (masses > 0).all():
        raise DataError("A centre of gravity needs a positive total. Fit a family with a log link.")
    xy, groups = prediction.new_data.xy[cells.is_fitted], cells.groups
    centers = np.column_stack([cells.sum(means * axis) for axis in xy.T]) / masses[:, None]
    gradients = (xy - centers[groups]) * (slopes / masses[groups])[:, None]

    # The reprojection is nearly linear over a standard error.
    step, crs = 1e-6 * fit.mesh.area**0.5, (fit.mesh.crs, fit.data.crs or fit.mesh.crs)
    locations = reproject(centers, *crs)
    differences = [reproject(centers + step * unit, *crs) - locations for unit in np.eye(2)]
    gradients = np.einsum("nij,nj->ni", (np.dstack(differences) / step)[groups], gradients)
    se = np.sqrt([cells.compute_variance(gradient) for gradient in gradients.T]).T
    se += 0 * prediction.df
    return build_center_table(locations, se, compute_critical_value(alpha, prediction.df))


def build_center_table(locations: Array, se: Array, multiplier: Array) -> pd.DataFrame:
    """Return each coordinate with its standard error, and limits ``multiplier`` × ``se`` away."""
    margin = multiplier * se
    columns = {"": locations, "_se": se, "_lower": locations - margin, "_upper": locations + margin}
    return pd.DataFrame(
        {axis + suffix: columns[suffix][:, k] for k, axis in enumerate("xy") for suffix in columns}
    )

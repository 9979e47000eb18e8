"""New data, and their linear predictor η̂ with its standard error."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import capture_warnings
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option, get_message
from .._types import Array, Frame, Labelled, Numbers, Points
from ..coordinates._points import read_points_in_crs
from ..mesh._outside import locate_with_tolerance, mask_land
from ..model.observations import Observations
from ..model.operators import PointOperator
from ..model.terms.term import compute_chunk_size
from ..solver.design import evaluate_terms
from ..spline._kernels import evaluate_at
from ..table._frames import find_column, has_column, to_frame
from ..table._polygons import (
    build_areal_operator,
    clip_to_domain,
    compute_log_areas,
    extract_polygons,
    find_interior_points,
    project_polygons,
)
from ..table._sample import align_to_labels, match_covariates, read_offset
from ..table._times import find_nearest_times
from .events import sample_covariates
from .fitted_model import FittedModel
lazy from ..mesh._cutting import get_true_outline

_NEAR_TIME_RATIO = 0.01  # of the gap between a fitted time and the next
_MAX_UTC_OFFSET = 0.6  # days; no zone is further from universal time


def to_mesh_coordinates(fit: FittedModel, points: Points) -> Array:
    """Convert ``points`` from the data's coordinate system to the mesh's. Those on land are NaN."""
    return mask_land(fit.mesh, project_points(fit, points))


def project_points(fit: FittedModel, points: Points) -> Array:
    return read_points_in_crs(fit.mesh.crs, points, fit.data.crs or fit.mesh.crs)


def read_locations(fit: FittedModel, points: Points | Frame) -> Array:
    """Return mesh coordinates of points, or of a table with the formula's columns."""
    if len(getattr(points, "columns", ())) > 2:
        points = fit.built_design.extract_locations(to_frame(points))
    return to_mesh_coordinates(fit, points)


def get_labels(points: Points) -> pd.Index | None:
    return points.index if isinstance(points, pd.DataFrame | pd.Series) else None


class NewData(NamedTuple):
    """Locations in mesh coordinates, and covariates in the fitted order."""

    xy: Array
    z: Array
    offset: Array | float = 0.0
    labels: pd.Index | None = None
    term_inputs: Array | None = None  # a sparse term adds nothing for None or NaN
    table: pd.DataFrame | None = None  # the source table, which may hold weights
    operator: PointOperator | None = None  # the locations in the mesh, if known
    has_effort: bool = False  # whether the offset is each row's own, even if it is zero

    def attach_labels(self, values: Array) -> Labelled:
        return values if self.labels is None else pd.Series(values, self.labels)

    def exclude_land(self, fit: FittedModel) -> NewData:
        """Return the rows with NaN locations on land that the mesh covers. A total needs the
        original ones, to distinguish land from invalid rows."""
        return self._replace(xy=mask_land(fit.mesh, self.xy))

    def to_observations(self, fit: FittedModel) -> Observations:
        """Locate the rows in the mesh. Those outside the domain get zero weight."""
        n, chunk_size = len(self.xy), compute_chunk_size(fit.model.terms)
        operator = self.operator or PointOperator(*locate_with_tolerance(fit.mesh, self.xy))
        columns = np.column_stack([np.broadcast_to(self.z, (n, len(fit.data.names))), np.zeros(n)])
        weights, offset = 1.0 * (operator.triangle >= 0), np.broadcast_to(self.offset, n)
        inputs = fit.get_missing_term_inputs() if self.term_inputs is None else self.term_inputs
        inputs = np.broadcast_to(inputs, (n, inputs.shape[-1]))
        return Observations(
            self.xy, operator, columns, weights, offset, inputs, is_new=True, chunk_size=chunk_size
        )


def read_new_data(
    fit: FittedModel,
    points: Points | Frame,
    covariates: Numbers | None,
    offset: Numbers | None = None,
    per_unit: bool = False,
) -> NewData:
    """Validate new rows. With ``per_unit`` or ``offset``, a table may omit the offset's columns."""
    offsets: Array | float = 0.0
    term_inputs, labels, table = None, get_labels(points), None
    covariates = align_to_labels(covariates, labels, "covariates")
    offset = align_to_labels(offset, labels, "offset")
    if fit.design is not None and hasattr(points, "columns") and np.isscalar(covariates):
        raise ParameterError(
            "A table holds its own covariates. Pass options by name.", "covariates"
        )
    if fit.is_point_process and covariates is None:
        return _read_event_locations(fit, points, offset)
    if fit.design is not None and covariates is None and hasattr(points, "columns"):
        table = to_frame(points)
        points, columns = fit.design.evaluate_new_data(table, per_unit or offset is not None)
        covariates, offsets, term_inputs = columns
        validate_near_times(fit, term_inputs)
    _require_term_inputs(fit, term_inputs)
    polygons = _read_polygons(fit, points)
    xy = project_points(fit, points) if polygons is None else find_interior_points(polygons)
    z = match_covariates(fit.data, covariates, len(xy))
    offsets = offsets if offset is None else read_offset(offset, len(xy))
    if offset is None and not per_unit and _is_offset_unavailable(fit, term_inputs is not None):
        raise ParameterError(
            "The fit has an offset, so new rows need one too. For the mean per unit of effort, "
            "pass offset=0.",
            "offset",
            "missing_offset",
        )
    operator = None
    if polygons is not None:
        areal = build_areal_operator(fit.mesh, polygons, xy)
        operator, constants = areal.linearize(fit.statistics.surface, fit.model.family.link_name)
        log_areas = compute_log_areas(polygons) if fit.data.has_area_offset else 0
        offsets = offsets + constants + log_areas
    offsets = np.broadcast_to(offsets, len(xy))
    has_effort = has_offset_columns(fit, table) if offset is None else np.ndim(offset) > 0
    return NewData(xy, z, offsets, get_labels(points), term_inputs, table, operator, has_effort)


def has_offset_columns(fit: FittedModel, table: pd.DataFrame | None) -> bool:
    names = getattr(fit.design, "offset_columns", ())
    return table is not None and any(has_column(table.columns, name) for name in names)


def _read_polygons(fit: FittedModel, supplied: object) -> Array | None:
    """For an areal fit, return any ``supplied`` polygons clipped to the domain."""
    if fit.data.polygons is None or (extracted := extract_polygons(supplied)) is None:
        return None
    polygons, crs = extracted
    polygons = project_polygons(polygons, crs or fit.data.crs, fit.mesh.crs)
    return clip_to_domain(polygons, get_true_outline(fit.mesh))


def _read_event_locations(
    fit: FittedModel, points: Points | Frame, offset: Numbers | None
) -> NewData:
    """A point process has covariate maps, so locations suffice."""
    table = to_frame(points) if hasattr(points, "columns") else None
    is_wide = table is not None and len(table.columns) > 2 and not hasattr(table, "geometry")
    xy = project_points(fit, fit.built_design.extract_locations(table) if is_wide else points)
    covariates = sample_covariates(fit, xy, table)
    z, offsets, term_inputs = fit.built_design.evaluate_covariates(covariates, False)
    offsets = offsets if offset is None else read_offset(offset, len(xy))
    return NewData(xy, z.to_numpy(), offsets, get_labels(points), term_inputs, table)


def validate_near_times(fit: FittedModel, term_inputs: Array) -> None:
    """Reject a time that nearly equals a fitted one, such as the same day in another zone."""
    for term in fit.temporal_fields:
        fitted = np.asarray(term.get_fitted_times())
        requested = np.unique(term_inputs[:, term.input_index])
        nearest = find_nearest_times(fitted, requested)
        gaps = np.diff(fitted, prepend=-np.inf, append=np.inf)
        gap = np.minimum(gaps[:-1], gaps[1:])[np.searchsorted(fitted, nearest)]
        encoder = fit.built_design.clocks[fit.built_design.time_columns[term.name]]
        max_zone_shift = np.minimum(_MAX_UTC_OFFSET, gap / 4) * encoder.dates
        tolerance = np.maximum(_NEAR_TIME_RATIO * gap, max_zone_shift)
        near = (requested != nearest) & (abs(requested - nearest) < tolerance)
        near &= term.is_sensitive_to_near_times(np.isin(nearest, requested))
        if near.any():
            time, other = encoder.decode(np.array([requested[near].min(), nearest[near].min()]))
            raise DataError(
                f"In {term.name}, {time} is very near the fitted time {other}, but would be "
                "treated as a new time. Give the fitted time exactly, or a new one further away.",
                "data",
                "near_fitted_time",
            )


def _require_term_inputs(fit: FittedModel, term_inputs: Array | None) -> None:
    """Unlike a random intercept, a field cannot be omitted from a prediction."""
    for term in fit.fields if term_inputs is None else ():
        raise DataError(f"With {term.name}, give the rows as a table with its column.", "points")


def _is_offset_unavailable(fit: FittedModel, from_table: bool) -> bool:
    """Whether part of the fitted offset was an array, which new rows cannot reproduce."""
    if (offset := fit.data.offset) is None or fit.data.has_area_offset:
        return False
    in_formula = getattr(fit.design, "offset", None) if from_table else None
    return not fit.data.in_memory or not np.allclose(
        offset, 0 if in_formula is None else in_formula
    )


def to_value_table(values: Mapping[str, object]) -> pd.DataFrame:
    """Return a table with a column for each name. Scalars give one row."""
    return pd.DataFrame({name: np.atleast_1d(np.asarray(v)) for name, v in values.items()})


def broadcast_covariates(
    fit: FittedModel, covariates: Numbers | Frame | None, xy: Array
) -> NewData:
    """Return rows at ``xy`` that share one set of ``covariates``."""
    if isinstance(covariates, dict):
        covariates = to_value_table(covariates)
    if fit.is_point_process:  # whose other covariates come from maps
        supplied = None if covariates is None else to_frame(covariates).iloc[np.zeros(len(xy), int)]
        table = sample_covariates(fit, xy, supplied, True)
        # Maps slightly exceed the range at the fitted cells, which needs no warning.
        with capture_warnings() if supplied is None else nullcontext():
            z, offset, term_inputs = fit.built_design.evaluate_covariates(table, False)
        # The intensity is zero where a covariate or the offset is missing.
        offset = np.where(z.isna().any(axis=1).to_numpy() | np.isnan(offset), -np.inf, offset)
        return NewData(xy, np.nan_to_num(z), offset, None, np.nan_to_num(term_inputs))
    if fit.design is not None and (covariates is None or isinstance(covariates, pd.DataFrame)):
        frame = pd.DataFrame(index=[0]) if covariates is None else covariates
        try:
            z, offset, term_inputs = fit.design.evaluate_covariates(frame, per_unit=True)
            z = match_covariates(fit.data, z, 1)
        except ValueError as error:
            raise DataError(
                t"{get_message(error)} A region takes one row of covariates, in "
                t"{Option('covariates')}; for more, give points.",
                "covariates",
            ) from None
        return NewData(xy, z, offset, None, term_inputs, has_effort=has_offset_columns(fit, frame))
    _require_term_inputs(fit, None)
    if covariates is not None and not hasattr(covariates, "columns"):
        covariates = np.atleast_2d(np.asarray(covariates))
    return NewData(xy, match_covariates(fit.data, covariates, 1))


def build_reference_data(fit: FittedModel, xy: Array) -> NewData:
    """Return rows whose η is the surface alone: zero covariates, and no time or level."""
    term_inputs = fit.get_missing_term_inputs()
    for term in fit.fields:
        term_inputs[term.input_index] = term.reference_input
    z, offset = np.zeros((len(xy), len(fit.data.names))), np.zeros(len(xy))
    return NewData(xy, z, offset, term_inputs=None if np.isnan(term_inputs).all() else term_inputs)


def evaluate_surface(fit: FittedModel, xy: Array) -> Array:
    """Return ĝ, with any covariate of ``varying`` at its mean."""
    return evaluate_at(fit.statistics.surface[..., None], fit.space.degree, fit.mesh, xy).ravel()


def compute_linear_predictor(fit: FittedModel, new_data: NewData) -> Array:
    """Return η̂, including the offset."""
    (surface, coefficients), operator = fit.statistics.iterate, new_data.operator
    eta = operator.evaluate(surface) if operator else evaluate_surface(fit, new_data.xy)
    eta = eta + new_data.offset
    if new_data.term_inputs is not None and len(fit.statistics.effects):
        observations = new_data.to_observations(fit)
        return eta + observations.map_chunks(evaluate_terms, fit.model.terms, coefficients)
    return eta + new_data.z @ fit.statistics.params if new_data.z.size else eta


def compute_predictor_se(fit: FittedModel, new_data: NewData) -> Array:
    """The standard error of η̂: σ √{b(x)ᵀ Q V22⁻¹ Qᵀ b(x) + (z − ẑ(x))ᵀ U11 (z − ẑ(x))}.

    A polygon, or a level of a sparse term, needs covariances that the variance spline lacks.
    """
    statistics, observations = fit.statistics, new_data.to_observations(fit)
    if observations.operator.spans_cells or _has_sparse_columns(fit, observations):
        variance = np.full(len(observations), np.nan)
        is_known = ~np.isnan(observations.operator.evaluate(statistics.surface))
        if is_known.any():
            with fit.open_posterior() as posterior:
                variance[is_known] = posterior.compute_variance(observations.take(is_known))
    else:
        z = new_data.z - observations.operator.evaluate(statistics.z_smooths)
        variance = observations.operator.evaluate(statistics.variance)
        variance += (z @ statistics.bread * z).sum(axis=1)
    return np.sqrt(fit.scale * np.maximum(variance, 0))


def _has_sparse_columns(fit: FittedModel, observations: Observations) -> bool:
    """Whether a sparse term contributes to any row, which depends only on the term inputs."""
    if np.isnan(observations.term_inputs).all():
        return False
    inputs = np.nan_to_num(observations.term_inputs, nan=-np.inf)
    unique = observations.take(np.unique(inputs, axis=0, return_index=True)[1])
    return any(
        unique.map_chunks(lambda chunk, term=term: term.build_columns(chunk).block >= 0).any()
        for term in fit.statistics.terms
        if term.is_sparse
    )


def compute_typical_weight(fit: FittedModel) -> float:
    """Return the weight that gives the average noise variance. With a known scale, a weight is a
    number of trials, so an observed one is returned: the lower median."""
    weights = np.asarray(fit.data.weights)  # computes a Dask array
    if not len(weights := weights[weights > 0]):
        return 1.0
    if fit.model.family.has_known_scale:
        return float(np.quantile(weights, 0.5, method="lower"))
    return float(1 / (1 / weights).mean())


def compute_noise_sd(fit: FittedModel, xy: Array) -> Array:
    """Return the square root of the local scale."""
    if (family := fit.statistics.family).has_known_scale:
        raise ParameterError(
            f"The {family.name} family has no scale parameter: its mean determines its variance. "
            "Use predict_interval for the limits of a new observation.",
            "family",
        )
    return np.sqrt(fit.scale * fit.evaluate_relative_scale(xy))


def encode_groups(table: object, by: str | Numbers | None, n: int) -> tuple[Array, pd.Index]:
    """Return each row's group index, and the sorted group labels."""
    if not n:
        raise DataError("There are no points to sum over.", "points")
    if by is None:
        return np.zeros(n, int), pd.Index(["all"])
    if isinstance(by, str):
        if not hasattr(table, "columns"):
            raise ParameterError(
                t"{Option('by', by)} needs a table. Otherwise give a label for each row.", "by"
            )
        by = (frame := to_frame(table))[find_column(frame.columns, by)]
    elif isinstance(by, pd.Series) and not by.index.equals(getattr(table, "index", by.index)):
        raise DataError(
            "by and the rows have different indexes. Align them, or pass an array.", "by"
        )
    codes, labels = pd.factorize(values := pd.Series(by), sort=True)
    if len(codes) != n or (codes < 0).any():
        raise DataError(
            t"{Option('by')} needs a label for each of the {n:,} rows, with none missing.", "by"
        )
    return codes, pd.Index(labels, name=values.name)

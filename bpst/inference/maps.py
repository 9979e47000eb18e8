"""New data that cover a map, and contour lines of their predictions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._checks import format_list, warn
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option, get_message
from .._types import Array, Frame, GeoDataFrame, Numbers
from ..coordinates._crs import transform
from ..mesh._grid import MeshLocations
from ..model.operators import PointOperator
from ..spline._space import Spline
from ..table._frames import to_frame
from .events import sample_covariates
from .fitted_model import FittedModel
from .linear_predictor import NewData, has_offset_columns, to_value_table
from .predictor import Predictor
lazy from ..spline._contours import build_contour_layer
lazy from ..table._design import UnavailableDesign, select_columns


def build_map_data(
    fit: FittedModel, xy: Array, table: pd.DataFrame, offset: float | None
) -> NewData:
    """Pair ``xy`` with the rows of ``table``. Without an offset, they are per unit of effort."""
    if offset is not None and (np.ndim(offset) or not np.isfinite(offset)):
        raise ParameterError("offset must be one finite number, or be in covariates.", "offset")
    table = sample_covariates(fit, xy, table) if fit.is_point_process else table
    has_effort = offset is None and has_offset_columns(fit, table)
    has_offset = offset is not None or has_effort
    if fit.data.offset is not None and not (has_offset or fit.data.has_area_offset):
        warn("The covariates hold no offset, so the map is per unit of effort.", "missing_offset")
    try:
        if fit.design is None:
            z = select_columns(table, dict.fromkeys(fit.data.names, "number")).to_numpy(float)
            return NewData(xy, z, offset or 0.0, table=table)
        augmented = table
        if fit.design.coords is not None:  # a formula may use them as covariates too
            data_xy = transform(xy, fit.mesh.crs, fit.data.crs or fit.mesh.crs)
            augmented = table.assign(**dict(zip(fit.design.coords, data_xy.T, strict=True)))
        covariates, offsets, inputs = fit.design.evaluate_covariates(augmented, per_unit=True)
    except ValueError as error:
        if len(table.columns) or isinstance(fit.design, UnavailableDesign):
            raise DataError(t"In covariates: {get_message(error)}", "covariates") from None
        required = list(getattr(fit.design, "columns", fit.data.names))
        raise ParameterError(
            t"A prediction needs {format_list(required)} on the whole map: give "
            t"{Option('covariates')}.",
            "covariates",
        ) from None
    offsets = offsets if offset is None else np.full(len(xy), offset)
    z = covariates.to_numpy(float)
    return NewData(xy, z, offsets, term_inputs=inputs, table=table, has_effort=has_effort)


def compute_contours(
    predictor: Predictor,
    levels: Numbers,
    covariates: Frame | Mapping[str, object] | None,
    offset: float | None,
) -> GeoDataFrame:
    """See ``Results.contours``."""
    fit = predictor.fit
    if isinstance(covariates, Mapping):
        covariates = to_value_table(covariates)
    row = pd.DataFrame(index=[0]) if covariates is None else to_frame(covariates)
    if len(row) != 1:
        raise ParameterError(
            t"Contours take one row of {Option('covariates')}, not {len(row)}. For covariates "
            t"that vary in space, write a raster.",
            "covariates",
        )

    def predict(xy: Array, locations: MeshLocations) -> Array:
        table = row.iloc[np.zeros(len(xy), int)].reset_index(drop=True)

        def build_data(part: FittedModel) -> NewData:
            operator = PointOperator(*locations) if part is fit else None
            return build_map_data(part, xy, table, offset)._replace(operator=operator)

        return predictor(build_data).compute_mean()

    return build_contour_layer(fit.mesh, predict, levels, fit.data.crs)


class PartialSurface(Spline):
    """The surface of a fit with covariates, whose contours are not those of a prediction."""

    def contours(self, levels: Numbers) -> GeoDataFrame:
        warn(
            t"These are contours of the surface alone, with every covariate at zero. For those of "
            t"the full prediction, give {Option('covariates')}.",
            "partial_surface",
        )
        return super().contours(levels)

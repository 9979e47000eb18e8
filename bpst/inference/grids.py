"""A fit on a grid of pixels."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy import xarray

from .._checks import import_optional, validate_positive
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._runtime import require_memory
from .._types import Array
from .._version import __version__
from ..coordinates._crs import is_geographic, wrap_longitudes
from ..mesh._outside import is_outside_outline
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from .fields import (
    CoefficientMap,
    Time,
    build_data_at_time,
    get_fitted_times,
    get_spatiotemporal_terms,
    validate_term_arguments,
)
from .fitted_model import FittedModel
from .linear_predictor import (
    build_reference_data,
    compute_linear_predictor,
    compute_predictor_se,
)

MAX_PIXELS = 1_000_000_000


class PixelGrid(NamedTuple):
    """A raster grid, whose first row is at the top."""

    left: float
    top: float
    pixel_width: float
    pixel_height: float
    column_count: int
    row_count: int
    crs: str | None

    @classmethod
    def from_mesh(cls, mesh: Triangulation, resolution: float) -> PixelGrid:
        """Return square pixels with edges at multiples of ``resolution``, so that grids align."""
        step = validate_positive(resolution, "resolution")
        low, high = np.reshape(get_mesh_arrays(mesh).bounds(), (2, 2)) / step
        (left, bottom), (right, top) = np.floor(low + 1e-9), np.ceil(high - 1e-9)
        if not 2 <= (right - left) * (top - bottom) <= MAX_PIXELS or (high - low).max() <= 1:
            width, _ = (high - low) * step
            raise ParameterError(
                t"{Option('resolution', step)} gives {right - left:,.0f} × {top - bottom:,.0f} "
                t"pixels; the limits are 2 and {MAX_PIXELS:,}. It is in the mesh's units, in "
                t"which the domain is {width:.4g} wide.",
                "resolution",
            )
        shape = int(right - left), int(top - bottom)
        return cls(left * step, top * step, step, step, *shape, mesh.crs)

    @property
    def x(self) -> Array:
        return self.left + self.pixel_width * (np.arange(self.column_count) + 0.5)

    @property
    def y(self) -> Array:
        return self.top - self.pixel_height * (np.arange(self.row_count) + 0.5)

    def compute_centres(self, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        """Return the pixel centers (n, 2) of a window, in row-major order."""
        return np.stack(np.meshgrid(self.x[columns], self.y[rows]), axis=-1).reshape(-1, 2)

    def locate(self, xy: Array) -> tuple[Array, Array, Array]:
        """Return a mask of the points on the grid, and their rows and columns."""
        xy = wrap_longitudes(xy, self.crs, self.left)
        offsets = (xy - [self.left, self.top]) / [self.pixel_width, -self.pixel_height]
        column, row = np.floor(offsets).T
        inside = (column >= 0) & (column < self.column_count) & (row >= 0) & (row < self.row_count)
        return inside, row[inside].astype(int), column[inside].astype(int)


def resolve_times(fit: FittedModel, times: Iterable[Time] | None) -> pd.Index | None:
    """Return ``times``, by default the fitted ones, or None if the surface is static."""
    if times is None:
        return get_fitted_times(fit) if fit.temporal_fields else None
    fitted = get_fitted_times(fit)
    requested = pd.Index(np.atleast_1d(np.array(times, object)).tolist())
    if requested.empty:
        raise ParameterError(
            t"{Option('times')} is empty. Omit it to use the fitted times.", "times"
        )
    first, *_ = get_spatiotemporal_terms(fit)
    days = fit.built_design.encode_times(first.name, pd.Series(requested))
    return fit.built_design.clocks[str(fitted.name)].decode(days).rename(fitted.name)


def format_time(time: Time) -> str:
    """Dates are formatted in local time."""
    time = time.tz_localize(None) if isinstance(time, pd.Timestamp) else time
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def to_xarray(
    fit: FittedModel, resolution: float, times: Iterable[Time] | None, term: str | None
) -> xarray.Dataset:
    """See ``Results.to_xarray``."""
    pixels, link = PixelGrid.from_mesh(fit.mesh, resolution), fit.model.family.link_name
    time_index = resolve_times(fit, times) if term is None else None
    count = 1 if time_index is None else len(time_index)
    size = count * pixels.column_count * pixels.row_count
    require_memory(200.0 * size, "That grid", "Give fewer times or larger pixels.")
    xy = pixels.compute_centres()
    xy[is_outside_outline(fit.mesh, xy)] = np.nan
    if term is not None:
        validate_term_arguments(times=times)
        title, (values, se) = term, CoefficientMap(fit, term).evaluate(xy)
    else:
        new_data = build_reference_data(fit, np.tile(xy, (count, 1)))
        if time_index is not None:
            inputs = [build_data_at_time(fit, xy[:1], time).term_inputs for time in time_index]
            new_data = new_data._replace(term_inputs=np.repeat(np.array(inputs), len(xy), axis=0))
        title = fit.data.response if link == "identity" else f"{link} of mean {fit.data.response}"
        title += ", with every covariate at zero" if fit.data.names else ""
        values, se = compute_linear_predictor(fit, new_data), compute_predictor_se(fit, new_data)
    se = se if fit.model.has_error_model else np.nan * se
    layers = {"surface": (title, values), "se": (f"standard error of {title}", se)}
    dataset = build_cf_dataset(pixels, layers, time_index)
    for name in layers:
        dataset[name].attrs["link"] = link
    return dataset


def build_cf_dataset(
    pixels: PixelGrid, layers: Mapping[str, tuple[str, Array]], times: pd.Index | None = None
) -> xarray.Dataset:
    """Return (title, values) ``layers`` with the CF metadata that a GIS needs to place them."""
    axes = {name: {"long_name": f"{name} coordinate"} for name in "yx"}
    coordinates: dict[str, object] = {}
    if pixels.crs:
        system = import_optional("pyproj", "gis").CRS(pixels.crs)
        axes |= {axis["axis"].lower(): axis for axis in system.cs_to_cf() if axis["axis"] in "XY"}
        geotransform = (pixels.left, pixels.pixel_width, 0, pixels.top, 0, -pixels.pixel_height)
        attrs = system.to_cf() | {"GeoTransform": " ".join(map(str, geotransform))}
        attrs["long_name"] = "coordinate system"
        coordinates["crs"] = ((), np.int32(0), attrs)
    for name, centers in (("y", pixels.y), ("x", pixels.x)):
        attrs = {"standard_name": f"projection_{name}_coordinate"} | axes[name]
        if attrs.get("units") == "metre":
            attrs["units"] = "m"
        # Unless it is in metres, GDAL takes the axis X for a longitude, and may move it by 360.
        if attrs.get("units") != "m" and not is_geographic(pixels.crs):
            attrs.pop("axis", None)
        coordinates[name] = name, centers, attrs, {"_FillValue": None}  # CF allows none there
    shape = {"y": pixels.row_count, "x": pixels.column_count}
    if times is not None:
        coordinates["time"], shape = _build_time_axis(times), {"time": len(times), **shape}
    mapping = {"grid_mapping": "crs"} if pixels.crs else {}
    variables = {
        name: (list(shape), values.reshape(*shape.values()), {"long_name": title, **mapping})
        for name, (title, values) in layers.items()
    }
    titles = "; ".join(title for title, _ in layers.values())
    attrs = {"Conventions": "CF-1.8", "title": titles, "history": f"Made by bpst {__version__}."}
    return import_optional("xarray", "gis").Dataset(variables, coordinates, attrs)


def _build_time_axis(times: pd.Index) -> tuple[str, Array, dict[str, str], dict[str, object]]:
    """Return the dimension, values, attributes and encoding. NetCDF 3 has no 64-bit integers."""
    attrs = {"long_name": str(times.name)}
    encoding: dict[str, object] = {"_FillValue": None, "dtype": "float64"}
    if times.dtype.kind != "M":  # without a known unit, this is not a CF time axis
        if times.dtype.kind == "i" and np.abs(times).max() < 2**31:
            encoding["dtype"] = "int32"
        return "time", times.to_numpy(), attrs | {"units": "1"}, encoding
    if times.tz is not None:  # CF reads a time without a zone as UTC
        attrs["comment"] = f"These are in UTC. The fitted times were in the zone {times.tz}."
        times = times.tz_convert(None)
    unit = "microseconds" if times.microsecond.any() else "seconds"
    encoding |= {"units": f"{unit} since {times.min().date()}", "calendar": "proleptic_gregorian"}
    return "time", times.to_numpy(), attrs | {"standard_name": "time", "axis": "T"}, encoding

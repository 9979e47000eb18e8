"""Covariates over the whole map: rasters, tables on a grid, functions and constants.

NetCDF is read by its own coordinates, through xarray. GDAL would take the last dimension for x, and
even out uneven steps. Every other format is GDAL's.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy
from scipy import ndimage

from .._checks import format_list, import_optional, wrap_point_function
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._files import validate_input_path
from .._types import Array, Frame
from ..coordinates._crs import is_geographic, is_local, to_wkt, transform, wrap_longitudes
from ..coordinates._points import read_points
from ..inference.fitted_model import FittedModel
from ..inference.grids import PixelGrid
from ..symbolic._energy import compile_function, normalize_symbols
from ..table._design import extract_locations
from ..table._frames import resolve_coords, to_frame

_GRID_TOLERANCE = 0.02  # of a cell; coordinates in a file are rounded
_MAX_CELLS_PER_ROW = 1000  # scattered rows also lie on a grid, if it is fine enough
_NO_GRID = (
    t"The rows of {Option('covariates')} are not on a regular grid. Pass a regular grid or "
    t"rasters; for scattered rows, use predict."
)
_NETCDF = (".nc", ".nc4", ".cdf")
_DEFAULT_FILL = 9.9e36  # just below the value that NetCDF gives to floats that were never written
_SPACING_TOLERANCE = 1e-3  # of a cell; coordinates are often stored in single precision
# For each axis: the CF standard names, the start of the CF units, and the usual names.
_AXES = {
    "X": (
        ("longitude", "projection_x_coordinate"),
        ("degrees_e", "degree_e", "degreese", "degreee"),
        ("x", "lon", "long", "longitude", "easting"),
    ),
    "Y": (
        ("latitude", "projection_y_coordinate"),
        ("degrees_n", "degree_n", "degreesn", "degreen"),
        ("y", "lat", "latitude", "northing"),
    ),
}
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}


class CovariateMaps(NamedTuple):
    """The covariates' grid, if any, and their lookup at points in mesh coordinates, which gives
    missing values outside the grid."""

    pixels: PixelGrid | None
    evaluate: Callable[[Array], pd.DataFrame]


def open_covariate_maps(
    fit: FittedModel, covariates: Frame | Mapping[str, object], files: ExitStack
) -> CovariateMaps:
    """Open a table, or a mapping of rasters and constants. ``files`` owns the open rasters."""
    if not isinstance(covariates, Mapping) or any(
        pd.api.types.is_list_like(value) for value in covariates.values() if not is_grid(value)
    ):
        return _read_grid_table(fit, to_frame(covariates))
    crs = fit.data.crs or fit.mesh.crs
    grids = {name: open_grid(v, name, crs, files) for name, v in covariates.items() if is_grid(v)}
    constants = {name: value for name, value in covariates.items() if name not in grids}

    def evaluate(xy: Array) -> pd.DataFrame:
        values = {name: grid.evaluate(xy, fit.mesh.crs) for name, grid in grids.items()}
        return pd.DataFrame(values | constants, pd.RangeIndex(len(xy)))

    return CovariateMaps(next((grid.pixels for grid in grids.values()), None), evaluate)


def evaluate_map(
    source: object, name: str, xy: Array, mesh_crs: str | None, crs: str | None, blend: bool = False
) -> Array:
    """Evaluate ``source`` at points in mesh coordinates. It is a number, a raster, or an expression
    or function of coordinates in ``crs``.
    """
    if is_grid(source):
        with ExitStack() as files:
            return open_grid(source, name, crs or mesh_crs, files).evaluate(xy, mesh_crs, blend)
    if callable(source) and not isinstance(source, sympy.Basic):
        return wrap_point_function(source, name)(transform(xy, mesh_crs, crs))
    if not isinstance(source, sympy.Basic | Real):
        raise ParameterError(
            f"{name} must be a number, a SymPy expression in x and y, a function of points or a "
            f"raster, not {type(source).__name__}."
        )
    return compile_function(normalize_symbols(source))(transform(xy, mesh_crs, crs))


def _read_grid_table(fit: FittedModel, table: pd.DataFrame) -> CovariateMaps:
    names = getattr(fit.design, "coords", None) or fit.data.axes
    coords = resolve_coords(table, names if set(names) <= set(table.columns) else None)
    xy, declared, *_ = read_points(extract_locations(table, coords))
    if len(unlocated := table.index[~np.isfinite(xy).all(axis=1)]):
        rows_text = t"Row(s) {format_list(unlocated)} of {Option('covariates')}"
        raise DataError(t"{rows_text} have no location. Remove them.", "covariates")
    (left, width, columns), (bottom, height, rows) = map(_infer_axis, xy.T)
    if columns * rows > _MAX_CELLS_PER_ROW * len(xy):
        raise DataError(_NO_GRID, "covariates", "irregular_grid")
    crs = declared or fit.data.crs or fit.mesh.crs
    grid = PixelGrid(left, bottom + rows * height, width, height, columns, rows, crs)
    _, row, column = grid.locate(xy)
    if (cells := pd.Index(row * columns + column)).has_duplicates:
        message = t"{Option('covariates')} has several rows for one cell, as for several years."
        raise DataError(t"{message} Pass one row per cell.", "covariates")
    by_cell = pd.DataFrame(table).set_axis(cells)

    def look_up_cells(xy: Array) -> pd.DataFrame:
        inside, row, column = grid.locate(transform(xy, fit.mesh.crs, grid.crs))
        indices = np.full(len(xy), -1)
        indices[inside] = row * columns + column
        return by_cell.reindex(indices).reset_index(drop=True)

    return CovariateMaps(grid, look_up_cells)


def _infer_axis(centres: Array) -> tuple[float, float, int]:
    """Return the first edge, cell width and cell count along one axis."""
    span, gaps = np.ptp(centres), np.diff(np.unique(centres))
    if not span:
        raise DataError(_NO_GRID, "covariates", "irregular_grid")
    # Tiny gaps are round-off. Every other gap is an integer number of cells.
    gaps = gaps[gaps > 1e-6 * gaps.max()]
    count = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    steps = (centres - centres.min()) / (span / count)
    if abs(steps - np.rint(steps)).max() > _GRID_TOLERANCE:
        raise DataError(_NO_GRID, "covariates", "irregular_grid")
    return centres.min() - span / count / 2, span / count, int(count) + 1


@dataclass(frozen=True)
class Grid:
    """Cells between increasing edges, so that row 0 is the lowest."""

    x_edges: Array
    y_edges: Array
    crs: str | None
    read_window: Callable[[slice, slice], Array]  # of rows and columns; NaN if missing

    @property
    def pixels(self) -> PixelGrid | None:
        """The equivalent regular grid, or None if the cells differ in size."""
        widths, heights = np.diff(self.x_edges), np.diff(self.y_edges)
        if any(np.ptp(sizes) > _SPACING_TOLERANCE * sizes.mean() for sizes in (widths, heights)):
            return None
        sizes = float(widths.mean()), float(heights.mean()), len(widths), len(heights)
        return PixelGrid(float(self.x_edges[0]), float(self.y_edges[-1]), *sizes, self.crs)

    def evaluate(self, xy: Array, crs: str | None, blend: bool = False) -> Array:
        """Return the value of the cell that contains each point, which may be a category code. With
        ``blend``, interpolate bilinearly, filling missing cells from the nearest valid one.
        """
        x, y = wrap_longitudes(transform(xy, crs, self.crs), self.crs, self.x_edges[0]).T
        rows, columns = (
            np.interp(coord, edges, np.arange(len(edges)), left=np.nan, right=np.nan)
            for coord, edges in ((y, self.y_edges), (x, self.x_edges))
        )
        positions = np.array([rows, columns])
        inside, values = np.isfinite(positions).all(axis=0), np.full(len(xy), np.nan)
        if not inside.any():
            return values
        last = np.array([[len(self.y_edges) - 2], [len(self.x_edges) - 2]])
        cells = np.minimum(positions[:, inside].astype(int), last)
        low = np.maximum(cells.min(axis=1, keepdims=True) - 2, 0)
        high = np.minimum(cells.max(axis=1, keepdims=True) + 2, last) + 1
        window = self.read_window(*map(slice, low.ravel(), high.ravel(), strict=True))
        if not blend or np.isnan(window).all():
            values[inside] = window[tuple(cells - low)]
            return values
        distance, nearest = ndimage.distance_transform_edt(np.isnan(window), return_indices=True)
        centres = positions[:, inside] - 0.5 - low
        blended = ndimage.map_coordinates(window[tuple(nearest)], centres, order=1, mode="nearest")
        # Coastlines from two sources differ by up to 2 cells; a wider gap is missing data.
        values[inside] = np.where(distance[tuple(cells - low)] <= 2, blended, np.nan)
        return values


def is_grid(value: object) -> bool:
    """Return whether ``value`` is a raster or its path. Other strings are levels or dates."""
    is_filename = isinstance(value, str) and (
        os.path.isfile(value)
        or value.lower().endswith((".tif", ".tiff", ".asc", ".vrt", ".img", *_NETCDF))
    )
    is_open = hasattr(value, "read_masks") or type(value).__name__ == "DataArray"
    return is_filename or isinstance(value, os.PathLike) or is_open


def open_grid(source: Any, name: str, default_crs: str | None, files: ExitStack) -> Grid:
    """Open a grid, which has ``default_crs`` if it declares none. ``name`` selects among NetCDF
    variables, and ``files`` owns the open file.
    """
    if type(source).__name__ == "DataArray":
        return _open_data_array(source, default_crs)
    if getattr(source, "driver", "") == "netCDF":  # GDAL's view of it cannot be trusted
        file, variable = source.files[0], source.tags(1).get("NETCDF_VARNAME", name)
        return _open_netcdf(file, variable, default_crs, files)
    if not hasattr(source, "read_masks") and str(source).lower().endswith(_NETCDF):
        return _open_netcdf(validate_input_path(source), name, default_crs, files)
    return _open_raster(source, default_crs, files)


def _open_raster(source: Any, default_crs: str | None, files: ExitStack) -> Grid:
    rasterio, raster = import_optional("rasterio", "gis"), source
    try:
        if not hasattr(source, "read_masks"):
            raster = files.enter_context(rasterio.open(validate_input_path(source)))
    except rasterio.errors.RasterioError as error:
        raise DataError(f"{source} is not a readable raster: {error}") from None
    x_step, x_shear, left, y_shear, y_step, y_origin, *_ = raster.transform
    if raster.count != 1 or x_shear or y_shear or x_step < 0 or raster.transform.is_identity:
        raise DataError(
            f"{raster.name} must have one band, on a georeferenced grid that is not rotated. "
            "Export it again from your GIS."
        )
    crs = to_wkt(raster.crs.to_wkt()) if raster.crs else None
    if crs is not None and is_local(crs) and default_crs not in (None, crs):
        raise DataError(
            f"{raster.name} has a coordinate system that GDAL cannot identify. Assign the correct "
            "one in your GIS, or none if it is that of the data."
        )

    def read_window(rows: slice, columns: slice) -> Array:
        span = rows.start, rows.stop
        if y_step <= 0:
            span = raster.height - rows.stop, raster.height - rows.start
        cells = raster.read(1, window=(span, (columns.start, columns.stop)), masked=True)
        (scale,), (offset,) = raster.scales, raster.offsets
        return cells.astype(float).filled(np.nan)[:: 1 if y_step > 0 else -1] * scale + offset

    y_edges = np.sort(y_origin + y_step * np.arange(raster.height + 1))
    x_edges = left + x_step * np.arange(raster.width + 1)
    return Grid(x_edges, y_edges, crs or default_crs, read_window)


def _open_netcdf(file: object, name: str, default_crs: str | None, files: ExitStack) -> Grid:
    xarray = import_optional("xarray", "gis")
    try:
        data = files.enter_context(
            xarray.open_dataset(file, decode_coords="all", decode_times=False, mask_and_scale=False)
        )
    except (OSError, ValueError, TypeError, IndexError) as error:
        reason, _, _ = str(error).partition("\n")
        raise DataError(f"{file} is not a readable NetCDF file ({reason}).") from None
    variables = [key for key, variable in data.data_vars.items() if variable.ndim > 1]
    if name not in variables and len(variables) != 1:
        raise DataError(
            f"{file} has the variables [{format_list(variables)}], and none is named {name}. Open "
            "it with xarray, and pass one variable."
        )
    return _open_data_array(data[name if name in variables else variables[0]], default_crs)


def _open_data_array(array: Any, default_crs: str | None) -> Grid:
    """Open a DataArray, identifying its axes by CF attributes or names and never by order."""
    array = array.squeeze()
    low, high = _get_valid_range(array)
    dataset = array.to_dataset(name="values").copy()
    xarray = import_optional("xarray", "gis")
    decoded = xarray.decode_cf(dataset, decode_times=False, decode_coords=False)
    array = decoded["values"].rename(array.name)
    x, y = (_find_axis(array, axis) for axis in "XY")
    if array.ndim != 2 or x is None or y is None or x.dims == y.dims:
        raise DataError(
            f"The grid {array.name} has the dimensions [{format_list(array.dims)}]. It needs just "
            "two, with coordinates such as lon and lat, or x and y. Select any time or depth, and "
            "regrid a curved grid, with xarray."
        )
    crs, unit = _resolve_crs(array, x, default_crs)
    values = array.transpose(*y.dims, *x.dims).variable
    xs, ys = (np.asarray(axis, float) * unit for axis in (x, y))
    xs = np.unwrap(xs, period=360) if is_geographic(crs) else xs
    orders = [np.argsort(centres) for centres in (ys, xs)]

    def read_window(*parts: slice) -> Array:
        rows, columns = (order[part] for order, part in zip(orders, parts, strict=True))
        cells = np.asarray(values[rows, columns], float)
        return np.where((cells < low) | (cells > min(high, _DEFAULT_FILL)), np.nan, cells)

    return Grid(_compute_edges(xs, x.name), _compute_edges(ys, y.name), crs, read_window)


def _get_valid_range(array: Any) -> tuple[float, float]:
    """Return the CF valid range (section 2.5.1), which xarray ignores, in unpacked units."""
    attributes = array.encoding | array.attrs  # xarray moves what it has decoded to the encoding
    defaults = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
    limits = [np.asarray(limit) for limit in attributes.get("valid_range", defaults)]
    if str(attributes.get("_Unsigned")).lower() == "true":
        limits = [v.astype(f"u{v.itemsize}") if v.dtype.kind == "i" else v for v in limits]
    bounds = np.array(limits, float)
    if np.dtype(attributes.get("dtype", array.dtype)).kind in "iu":
        if any(limit.dtype.kind == "f" and np.isfinite(limit) for limit in limits):
            # Against CF, some products give unpacked limits for packed integers.
            return tuple(bounds + 1e-6 * abs(bounds) * [-1, 1])
        bounds += [-0.5, 0.5]  # unpacking rounds
    else:
        bounds += 1e-7 * abs(bounds) * [-1, 1]  # single precision
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return tuple(np.sort(bounds * scale + offset))


def _find_axis(array: Any, axis: str) -> Any:
    standard, units, names = _AXES[axis]
    candidates = [coord for coord in array.coords.values() if coord.ndim == 1]
    labelled = (
        coord
        for coord in candidates
        if coord.attrs.get("axis") == axis
        or coord.attrs.get("standard_name") in standard
        or str(coord.attrs.get("units")).lower().startswith(units)
    )
    named = (coord for coord in candidates if str(coord.name).lower() in names)
    return next(labelled, next(named, None))


def _resolve_crs(array: Any, x: Any, default_crs: str | None) -> tuple[str | None, float]:
    """Return the grid's CRS, and the factor that converts its coordinates to that CRS's units."""
    units = str(x.attrs.get("units", "")).lower()
    for coord in array.coords.values():
        if coord.attrs.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"}:
            system = import_optional("pyproj", "gis").CRS.from_cf(coord.attrs)
            metres = _METRES.get(units.removesuffix("s")) if system.is_projected else None
            factor = metres / system.axis_info[0].unit_conversion_factor if metres else 1.0
            return to_wkt(system), factor
    if mapping := (array.encoding | array.attrs).get("grid_mapping"):
        raise DataError(
            f"The grid {array.name} has grid_mapping={mapping!r}, but no such coordinate defines "
            "its coordinate system. Pass the file's path, or open it with decode_coords='all'. If "
            "the grid is in the system of the data, delete that attribute."
        )
    in_degrees = units.startswith("degree") or str(x.name).lower().startswith("lon")
    if in_degrees and default_crs is not None and not is_geographic(default_crs):
        return to_wkt("EPSG:4326"), 1.0
    return default_crs, 1.0


def _compute_edges(centres: Array, name: object) -> Array:
    """Return the midpoints of ``centres``, extended by half a step at each end."""
    steps = np.diff(centres := np.sort(centres))
    if not (steps > 0).all():
        raise DataError(f"The grid's coordinate {name} has missing or repeated values.")
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]

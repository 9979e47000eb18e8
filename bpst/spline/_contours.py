"""Trace contour lines, and write them in the coordinate system that each vector format requires.

Each triangle is cut into small ones on which the surface is nearly flat. The lines never leave a
triangle of the mesh, so none crosses a barrier, however thin. This module imports GeoPandas.
"""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
lazy import pyogrio

from .._checks import import_optional, to_float_array, warn
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._files import PathLike, write_atomically
from .._types import Array, Layer, Numbers
from ..coordinates._crs import cut_at_180, is_geographic, is_local
from ..mesh._cutting import subdivide_triangle
from ..mesh._grid import MeshLocations
from ..mesh._triangulation import Triangulation, get_mesh_arrays

_TARGET_CELL_COUNT = 400_000  # small triangles in total, which is finer than print resolution
_MIN_CUTS, _MAX_CUTS = 2, 64  # of each side
# GDAL's names for the common formats. For KML it has two drivers, and would pick neither.
DRIVERS = {
    ".fgb": "FlatGeobuf",
    ".geojson": "GeoJSON",
    ".gml": "GML",
    ".gpkg": "GPKG",
    ".json": "GeoJSON",
    ".kml": "KML",
    ".shp": "ESRI Shapefile",
}
geopandas = import_optional("geopandas", "gis")


def build_contour_layer(
    mesh: Triangulation,
    function: Callable[[Array, MeshLocations], Array],
    levels: Numbers,
    crs: str | None,
) -> Lines:
    """Return the contours of a function of points and their locations, as a layer in ``crs``."""
    level_values = np.atleast_1d(to_float_array(levels, "levels"))
    if level_values.ndim > 1 or not np.isfinite(level_values).all():
        raise ParameterError(f"levels must be finite numbers, not {levels!r}.", "levels")
    count = len(mesh.triangles)
    cut_count = int(np.clip(np.sqrt(_TARGET_CELL_COUNT / count), _MIN_CUTS, _MAX_CUTS))
    nodes, cells = subdivide_triangle(cut_count)
    triangles = np.repeat(np.arange(count), len(nodes))
    locations = MeshLocations(triangles, np.tile(nodes[:, :2], (count, 1)))
    points = (nodes @ get_mesh_arrays(mesh).corners).reshape(-1, 2)
    values = function(points, locations).reshape(count, -1)
    lines = _trace_contours(mesh, nodes, cells, values[:, cells], level_values)
    parts, level_indices = shapely.get_parts(lines, return_index=True)
    if not (has_length := shapely.length(parts) > 0).any():
        limits = f"{np.nanmin(values):.4g} and {np.nanmax(values):.4g}"
        warn(f"The surface reaches none of those levels. It lies within {limits}.", "no_contours")
    line_levels = level_values[level_indices[has_length]]
    layer = Lines({"level": line_levels}, geometry=parts[has_length], crs=mesh.crs)
    return Lines(reproject_lines(layer, crs)) if mesh.crs and crs else layer


def _trace_contours(
    mesh: Triangulation, nodes: Array, cells: Array, values: Array, levels: Array
) -> list[shapely.Geometry]:
    """Return each level's lines within the true outline. ``values`` are at the cells' corners."""
    arrays, size = get_mesh_arrays(mesh), np.nanmedian(np.abs(values))
    low, high, lines = values.min(axis=2), values.max(axis=2), []
    origin, rounding = arrays.vertices.min(axis=0), 1e-7 * arrays.lengths.min()
    for level in levels:
        # Perturb the level, since round-off on a plateau at that level would give spurious lines.
        level = level + 1e-10 * max(size, abs(level))
        triangle, cell = np.nonzero((low <= level) & (level < high))
        corners = nodes[cells[cell]] @ (arrays.corners[triangle] - origin)
        excess = values[triangle, cell] - level
        following = np.roll(excess, -1, axis=1)
        crossed = (excess > 0) != (following > 0)  # two sides of each cell
        fractions = (excess[crossed] / (excess - following)[crossed])[:, None]
        next_corners = np.roll(corners, -1, axis=1)
        ends = (1 - fractions) * corners[crossed] + fractions * next_corners[crossed]
        # Neighbours find the same crossing up to round-off, and must agree exactly to be joined.
        ends = origin + np.rint(ends / rounding) * rounding
        line = shapely.LineString()
        if len(ends):
            line = shapely.line_merge(shapely.multilinestrings(ends.reshape(-1, 2, 2)))
        if arrays.boundary_tolerance:
            line = line.intersection(arrays.boundary_tolerance.outline)
        lines.append(line)
    return lines


def reproject_lines(layer: Layer, crs: str) -> Layer:
    """In degrees, a line that crosses 180° is cut there, or it would run right round the Earth."""
    projected = layer.to_crs(crs)
    if is_geographic(crs):
        projected[projected.active_geometry_name] = list(map(cut_at_180, projected.geometry))
    return projected


def to_format_crs(layer: Layer, driver: str | None) -> Layer:
    """GeoJSON and KML are in WGS 84 by definition. Other formats carry their own system."""
    if driver not in ("GeoJSON", "KML"):
        return layer
    if _is_georeferenced(layer):
        return reproject_lines(layer, "EPSG:4326")
    raise ParameterError(
        t"{driver} holds longitude and latitude, and the fit has no coordinate system. Fit with "
        t"{Option('crs')}, or write a .gpkg.",
        "path",
        "missing_crs",
    )


def write_lines(
    layer: Layer, path: PathLike, overwrite: bool, name: str | None = None, update: bool = False
) -> None:
    """The format follows the suffix, and ``name`` is that of the layer within the file. With
    ``update``, a GeoPackage keeps its other layers, as it does under GeoPandas."""
    file = Path(path)
    driver = DRIVERS.get(file.suffix.lower())
    name_to_read = (name or file.stem) if driver == "GPKG" else None
    with write_atomically(file, overwrite, partial(_is_complete, layer, name_to_read)) as temporary:
        if update and driver == "GPKG":
            for suffix in ("", "-wal"):  # SQLite's log has the edits of a program that is running
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{file.resolve()}{suffix}", f"{temporary}{suffix}")
        try:
            if file.suffix.endswith("parquet"):
                layer.to_parquet(temporary)
            else:
                standard = to_format_crs(layer, driver)
                geopandas.GeoDataFrame.to_file(standard, temporary, driver, layer=name)
            if driver == "ESRI Shapefile":  # GDAL writes its suffix in lower case, whatever we ask
                temporary.with_suffix(".shp").replace(temporary)
            if temporary.is_dir():  # of shapefiles, which GeoPandas writes for any unknown suffix
                raise ValueError("that is no GIS format")
        except ParameterError:
            raise
        except (RuntimeError, ValueError) as error:
            message = f"Cannot write {path} ({error}). Try a .gpkg or .geojson."
            raise ParameterError(message, "path") from None


def _is_complete(layer: Layer, name: str | None, file: Path) -> bool:
    """Return whether ``file`` has every line of ``layer``, which it may reproject or split."""
    suffix = file.suffix.lower()
    if layer.empty:  # some formats cannot be read when they have no features
        return file.exists()
    if suffix.endswith("parquet"):
        written = geopandas.read_parquet(file)
    else:
        written = geopandas.read_file(file, layer=name)
    if _count_lines(written) < _count_lines(layer):
        return False
    has_levels = "level" in written and "level" in layer
    if has_levels and written["level"].count() < layer["level"].count():
        return False
    if suffix == ".gpkg":  # GDAL adds its index last, and omits it if the disk is full
        info = pyogrio.read_info(file, layer=name)
        return bool(info["capabilities"]["fast_spatial_filter"])
    if _is_georeferenced(layer) and written.crs:
        actual, expected = written.to_crs(layer.crs).total_bounds, layer.total_bounds
        if not abs(actual - expected).max() < 0.01 * np.ptp(expected.reshape(2, 2), axis=0).max():
            raise ValueError("If not, its format cannot hold this coordinate system. Try a .gpkg.")
    return True


def _count_lines(layer: Layer) -> int:
    return int((shapely.length(layer.geometry.to_numpy()) > 0).sum())


def _is_georeferenced(layer: Layer) -> bool:
    return layer.crs is not None and not is_local(layer.crs.to_wkt())


class Lines(geopandas.GeoDataFrame):  # type: ignore[name-defined]
    """A GeoDataFrame whose ``to_file`` keeps to the standards for GeoJSON and KML, and leaves the
    old file intact if the new one cannot be written."""

    def to_file(self, filename: Any, driver: str | None = None, *args: Any, **options: Any) -> None:
        file = Path(filename if isinstance(filename, str | os.PathLike) else "").expanduser()
        usual = DRIVERS.get(file.suffix.lower())
        is_ordinary_file = usual is not None and driver in (None, usual) and file.parent.is_dir()
        if is_ordinary_file and not args and options.keys() <= {"layer"}:
            write_lines(self, file, overwrite=True, name=options.get("layer"), update=True)
        else:  # a stream, or options such as appending, whose output cannot be verified
            driver = driver or usual
            layer = to_format_crs(self, driver)
            geopandas.GeoDataFrame.to_file(layer, filename, driver, *args, **options)

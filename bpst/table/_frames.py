"""Conversion of data frames, and lookup of columns by name."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
lazy import shapely

from .._checks import format_list, warn
from .._checks.errors import DataError
from .._checks.messages import Option

LONGITUDE, LATITUDE = ("lon", "long", "lng", "longitude"), ("lat", "latitude")


def split_words(name: object) -> set[str]:
    """Return the lowercase words of a column name, such as Lon_dd or ringId."""
    return set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def get_geographic_axis(name: object) -> str | None:
    """Return "longitude" or "latitude" if a column name says so, as Lon_dd does, and else None."""
    words = split_words(name)
    return next((names[-1] for names in (LONGITUDE, LATITUDE) if words & set(names)), None)


def is_geopandas(data: object) -> bool:
    """Return whether ``data`` is a GeoPandas object, without importing GeoPandas."""
    return any(kind.__module__.startswith("geopandas") for kind in type(data).__mro__)


def find_coordinate_columns(available: Iterable[str]) -> tuple[str, str] | None:
    """Find columns named x and y, else easting and northing, else longitude and latitude."""
    names = {_normalize_name(name): name for name in available}
    for pair in ((("x",), ("y",)), (("easting",), ("northing",)), (LONGITUDE, LATITUDE)):
        east, north = ([names[name] for name in side if name in names] for side in pair)
        if east and north:
            return east[0], north[0]
    return None


def resolve_coords(frame: pd.DataFrame, coords: Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the names of the two coordinate columns, or None to use a GeoDataFrame's geometry."""
    if coords is None and is_geopandas(frame):
        return None
    option = Option("coords")
    if coords is None and (coords := find_coordinate_columns(frame.columns)) is None:
        names = format_list(frame.columns, 30)
        raise DataError(t"Give {option}, the two coordinate columns among {names}.", "coords")
    if isinstance(coords, str) or len(set(coords)) != 2 or len(coords) != 2:
        raise DataError(t"{option} must name two distinct columns, not {coords!r}.", "coords")
    return tuple(coords)


def to_frame(data: Any) -> pd.DataFrame:
    """Convert a pandas, GeoPandas or Polars frame, or a mapping of columns, to a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame({name: convert_polars_series(column) for name, column in data.items()})
    if not hasattr(data, "get_column"):
        kind = f"{type(data).__module__.split('.')[0]}'s {type(data).__name__}"
        remedy = "Collect a lazy one first, or pass Dask arrays to bpst.fit."
        raise DataError(f"data must be a pandas or Polars data frame, not {kind}. {remedy}", "data")
    return pd.DataFrame({series.name: convert_polars_series(series) for series in data})


def convert_polars_series(series: Any) -> Any:
    """Return a Polars Series as an array for pandas, and any other object unchanged."""
    if not (type(series).__module__.startswith("polars") and hasattr(series, "dtype")):
        return series
    dtype, kind = series.dtype, series.dtype.base_type().__name__
    if dtype.is_nested() or kind in ("Int128", "UInt128"):
        return pd.Series(series.to_list(), dtype=object).to_numpy()
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(series.to_numpy(), list(dtype.categories) if kind == "Enum" else None)
    if dtype.is_integer() and series.has_nulls():  # to_numpy would round to float64
        values = series.fill_null(0).to_numpy(writable=True)
        return pd.arrays.IntegerArray(values, series.is_null().to_numpy(writable=True))
    if zone := getattr(dtype, "time_zone", None):  # to_numpy gives UTC
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone).array
    return series.to_numpy()


def _normalize_name(name: object) -> str:
    return "_".join(str(name).lower().replace("_", " ").split())


def has_column(available: Iterable[str], name: str) -> bool:
    return _normalize_name(name) in map(_normalize_name, available)


def find_column(available: Iterable[str], name: str) -> str:
    """Return ``name``, or else the only column that differs from it only in case or spacing."""
    columns, key = list(available), _normalize_name(name)
    matches = [c for c in columns if c == name] or [c for c in columns if _normalize_name(c) == key]
    if len(matches) > 1:
        names = format_list(matches)
        raise DataError(f"Several columns could be {name!r}: {names}. Rename them.", "data")
    if not matches:
        close = difflib.get_close_matches(str(name), list(map(str, columns)), 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        names = format_list(columns, 30) or "none"
        raise DataError(f"There is no column {name!r}; the table has {names}.{hint}", "data")
    return matches[0]


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame[find_column(frame.columns, name)]


def has_lines(frame: pd.DataFrame) -> bool:
    """Return whether ``frame`` is a GeoDataFrame of lines, such as contours."""
    if not is_geopandas(frame) or not frame.active_geometry_name:
        return False
    kinds = set(frame.geom_type.dropna())
    return bool(kinds) and kinds <= {"LineString", "MultiLineString", "LinearRing"}


def explode_vertices(lines: pd.DataFrame) -> pd.DataFrame:
    """Return one row per vertex, with its line's columns and any elevation as ``z``. The repeated
    last vertex of a closed line is omitted."""
    parts, line_index = shapely.get_parts(lines.geometry.to_numpy(), return_index=True)
    xyz, part = shapely.get_coordinates(parts, include_z=True, return_index=True)
    kept = ~((np.diff(part, append=-1) != 0) & shapely.is_closed(parts)[part])
    rows, xyz = lines.iloc[line_index[part[kept]]].reset_index(drop=True), xyz[kept]
    points = shapely.points(xyz[:, :2])
    rows[lines.active_geometry_name] = type(lines.geometry)(points, crs=lines.crs)
    if np.isfinite(xyz[:, 2]).any() and not has_column(rows.columns, "z"):
        rows["z"] = xyz[:, 2]
    message = f"Each of the {len(rows):,} vertices of the {len(lines):,} line(s) is a row."
    warn(message, "lines_as_vertices")
    return rows

"""Boundaries from GIS files and from tables of rings."""

import numpy as np
import pandas as pd
import shapely

from .._checks import format_list, import_optional, warn
from .._checks.errors import DataError
from .._files import PathLike, validate_input_path
from .._types import Array, Crs, Layer
from ..coordinates._crs import to_wkt
from ..meshing._domain import nest
from ..table._cells import convert_column
from ..table._frames import LONGITUDE, find_coordinate_columns, split_words
from ._layers import is_layer, read_layer
from ._tables import prefix_errors, read_table_file

_RING_NAMES = ("ring", "part", "piece", "group", "polygon")
_ID_WORDS = ("id", "fid", "shapeid", "island", "hole", "loop", "shape", "feature")


def read_boundary(
    path: PathLike,
    *,
    crs: Crs | None = None,
    layer: str | None = None,
    decimal: str | None = None,
) -> shapely.Geometry | Layer:
    r"""Read a domain from any vector file that GDAL reads, GeoParquet, or a table of x and y.

    If ``path`` is a table, a new ring starts after a row of NA, after a ring closes, or when a
    column named ``ring``, ``part_id`` or the like changes. A ring inside another is a hole.

    ``crs`` overrides the file's coordinate system, ``layer`` selects one of several layers, and
    ``decimal`` (``"."`` or ``","``) resolves an ambiguous decimal mark. The result is a GeoPandas
    object for a GIS file or if ``crs`` is given, and otherwise a Shapely geometry.

    >>> file = tmp_path / "pond.csv"
    >>> _ = file.write_text("x,y\n0,0\n4,0\n0,4\nNA,NA\n1,1\n2,1\n1,2\n")
    >>> read_boundary(file).area
    7.5
    """
    file = validate_input_path(path)
    if is_layer(file):
        frame = read_layer(file, layer)
        if frame.geometry.isna().all():
            raise DataError(f"{file} has no readable shapes. Check its features and coordinates.")
        return frame if crs is None else frame.set_crs(to_wkt(crs), allow_override=True)
    table = read_table_file(file, None, decimal, layer, require_header=False).table
    with prefix_errors(file):
        rings = [run for run, _ in _split_runs(table)]
        for ring in rings:
            _validate_point_count(ring, 3)
        shape = nest(rings)
    if crs is None:
        return shape
    return import_optional("geopandas", "gis").GeoSeries([shape], crs=to_wkt(crs))


def read_shapes(
    path: PathLike, crs: Crs | None, decimal: str | None, geographic_crs: str | None
) -> list[shapely.Geometry | Layer]:
    """Read polygons and lines. In a table, a run of points is a polygon only if it is closed.

    Columns named as longitude and latitude are in ``geographic_crs``, if that is given.
    """
    file = validate_input_path(path)
    if is_layer(file):
        layer = read_layer(file, None)
        return [layer if layer.crs or crs is None else layer.set_crs(to_wkt(crs))]
    table = read_table_file(file, decimal=decimal, require_header=False).table
    with prefix_errors(file):
        runs = _split_runs(table)
        for run, is_closed in runs:
            _validate_point_count(run, 3 if is_closed else 2)
    rings = [run for run, is_closed in runs if is_closed]
    lines = [shapely.LineString(run) for run, is_closed in runs if not is_closed]
    shapes = [nest(rings), *lines] if rings else lines
    x_name = (find_coordinate_columns(table.columns) or "x")[0]
    if geographic_crs and str(x_name).lower() in LONGITUDE:
        return [import_optional("geopandas", "gis").GeoSeries(shapes, crs=geographic_crs)]
    return shapes


def read_numeric_columns(table: pd.DataFrame, counts: tuple[int, ...], expected: str) -> Array:
    """Return all columns but row numbers and text. Their number must be one of ``counts``."""
    table = table.drop(columns="unnamed_1", errors="ignore")
    numbers = {name: pd.to_numeric(table[name].astype(object), errors="coerce") for name in table}
    text_columns = [name for name, column in numbers.items() if column.isna().mean() > 0.5]
    if text_columns and table.shape[1] - len(text_columns) in counts:
        warn(f"Ignored the non-numeric column(s) {format_list(text_columns)}.", "ignored_columns")
        table = table.drop(columns=text_columns)
    if table.shape[1] not in counts:
        raise DataError(f"expected {expected}, but the columns are {format_list(table.columns)}.")
    roles = ("east", "north") if table.shape[1] == 2 else ("number",) * table.shape[1]
    return np.column_stack([convert_column(table[n], r) for n, r in zip(table, roles, strict=True)])


def read_xy(table: pd.DataFrame) -> Array:
    """Return the columns named as coordinates, or else the only two."""
    if names := find_coordinate_columns(table.columns):
        table = table[list(names)]
    return read_numeric_columns(table, (2,), "two columns, or ones named x and y (or lon and lat)")


def _validate_point_count(run: Array, minimum: int) -> None:
    if len(run) < minimum:
        shape = f"the shape that starts at ({format_list(run[0])})"
        raise DataError(f"{shape} has too few points: {len(run)}, not {minimum} or more.")


def _is_ring_label(name: object, column: pd.Series) -> bool:
    """Return whether ``name`` is a ring name, or has an ID word and runs of 2 or more rows."""
    if str(name).lower() in _RING_NAMES:
        return True
    runs = (column != column.shift()).fillna(True).cumsum()[column.notna()]
    return bool(split_words(name) & {*_RING_NAMES, *_ID_WORDS} and runs.value_counts().min() > 1)


def _split_runs(table: pd.DataFrame) -> list[tuple[Array, bool]]:
    """Return each run of points, and whether it is closed."""
    labels = [name for name in table if _is_ring_label(name, table[name])]
    unlabelled = table.drop(columns=labels)
    xy = read_xy(unlabelled)
    used = find_coordinate_columns(unlabelled.columns) or unlabelled.columns
    if ignored := [name for name in unlabelled if name not in (*used, "unnamed_1")]:
        message = f"The boundary's column(s) {format_list(ignored)} were ignored."
        warn(f"{message} If one identifies its rings, name it ring.", "ignored_columns")
    is_missing = np.isnan(xy)
    if (is_incomplete := ~np.isfinite(xy).all(axis=1) & ~is_missing.all(axis=1)).any():
        lines = format_list(table.index[is_incomplete])
        raise DataError(f"line(s) {lines} lack one coordinate. Complete or remove them.", "data")
    label_changes = (table[labels] != table[labels].shift()).fillna(True).any(axis=1)
    starts = is_missing[:, 0] | label_changes.to_numpy(bool)
    runs = []
    for run in np.split(xy, np.flatnonzero(starts)):
        run = run[~np.isnan(run[:, 0])]
        run = run[np.diff(run, axis=0, prepend=np.nan).any(axis=1)]
        while len(run):
            closing_indices = np.flatnonzero((run[1:] == run[0]).all(axis=1))
            end = closing_indices[0] + 1 if len(closing_indices) else len(run)
            runs.append((run[:end], len(closing_indices) > 0))
            run = run[end + 1 :]
    return runs

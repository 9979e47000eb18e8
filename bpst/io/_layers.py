"""GIS vector files, read through GeoPandas. GDAL decides which formats those are."""

import glob
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from shapely.errors import ShapelyError

from .._checks import format_list, import_optional
from .._checks.errors import DataError
from .._checks.messages import Option
from .._types import Layer
from ._delimited import TEXT_SUFFIXES, list_zipped_tables, read_text

PARQUET = (".parquet", ".pq", ".geoparquet")
_TABLE_SUFFIXES = (*TEXT_SUFFIXES, "", ".gz", ".bz2", ".xz", ".xlsx", ".xlsm", ".xls")
# Read as GIS files even if damaged. Any other suffix is a table unless GDAL recognizes the file.
_GIS_SUFFIXES = ".shp .geojson .json .gpkg .kml .kmz .fgb .gml .gpx .gdb".split()
_GDAL_SYNTAX = re.compile("[!?;{}]")  # in a path


def is_layer(file: Path) -> bool:
    suffix = file.suffix.lower()
    if suffix in (".shx", ".prj"):
        raise DataError(f"{file} is a sidecar file of a shapefile. Pass the .shp file.")
    if suffix == ".zip":
        return not list_zipped_tables(file)
    if suffix in (*_TABLE_SUFFIXES, *_GIS_SUFFIXES):
        return suffix in _GIS_SUFFIXES
    try:
        if suffix in PARQUET:
            schema = import_optional("pyarrow.parquet", "files").read_schema(file)
            return b"geo" in (schema.metadata or {})
        with _prepare_for_gdal(file) as source:
            return bool(_list_layers(source, False))
    except ImportError, RuntimeError, ValueError, OSError:
        return False


def read_layer(
    file: Path, layer: str | None, as_table: bool = False, encoding: str | None = None
) -> Layer:
    """Read ``layer``, or the only nonempty one. ``as_table`` is true for data, not boundaries."""
    geopandas, suffix = import_optional("geopandas", "gis"), file.suffix.lower()
    if suffix == ".shp" and not any(file.with_suffix(s).exists() for s in (".shx", ".SHX")):
        raise DataError(f"{file} needs its .shx, .dbf and .prj files in the same directory.")
    try:
        if suffix in PARQUET:
            return restore_nullable_types(geopandas.read_parquet(file), file)
        with _prepare_for_gdal(file, encoding) as source:
            layers = _list_layers(source, as_table)
            matches = [entry for entry in layers if layer in (None, entry.name, entry.path)]
            if len(matches) == 1:
                return _read_entry(matches[0], encoding)
    except UnicodeDecodeError:
        advice = t"Pass {Option('encoding')}, or save it as UTF-8."
        raise DataError(t"{file} has text that is not UTF-8. {advice}", "encoding") from None
    except (RuntimeError, ValueError, ShapelyError, zipfile.BadZipFile) as error:
        message = f"{file} is not a readable GIS file: {str(error).split(';')[0]}"
        raise DataError(message, code="unreadable_file") from None
    has_unique_names = len({entry.name for entry in layers}) == len(layers)
    names = format_list([entry.name if has_unique_names else entry.path for entry in layers])
    option = "sheet" if as_table else "layer"
    raise DataError(t"{file} has the layers [{names}]. Select one with {Option(option)}.", option)


def restore_nullable_types(table: pd.DataFrame, file: Path) -> pd.DataFrame:
    """Reread the integer and Boolean columns that have nulls, since floats round long integers."""
    for field in import_optional("pyarrow.parquet", "files").read_schema(file):
        is_exact = str(field.type).startswith(("int", "uint", "bool"))
        if is_exact and field.name in table and table[field.name].dtype.kind in "fO":
            exact = pd.read_parquet(file, columns=[field.name], dtype_backend="numpy_nullable")
            table[field.name] = exact[field.name].array
    return table


def _read_entry(entry: _Entry, encoding: str | None) -> Layer:
    """Read one layer. ``encoding`` applies only to dBase tables, which may not declare theirs."""
    pyogrio, is_dbase = import_optional("pyogrio", "gis"), entry.source.lower().endswith(".shp")
    options = {"layer": entry.name, "encoding": encoding if is_dbase else None}
    layer = import_optional("geopandas", "gis").read_file(entry.source, **options)
    info = pyogrio.read_info(entry.source, **options)
    for name, kind in zip(info["fields"], info["dtypes"], strict=True):
        if kind.startswith(("int", "bool")) and layer[name].dtype.kind == "f":  # it has a null
            quoted, missing = name.replace('"', '""'), layer[name].isna().to_numpy()
            query: dict = {"columns": [name], "where": f'"{quoted}" IS NOT NULL', **options}
            query |= {"read_geometry": False, "fid_as_index": True}
            non_null = pyogrio.read_dataframe(entry.source, **query)
            values = pd.array(non_null[name].sort_index().to_numpy(kind))
            layer[name] = pd.Series(values, layer.index[~missing])
    return layer


class _Entry(NamedTuple):
    source: str  # for GDAL
    name: str
    path: str  # within an archive, where two layers may have the same name


def _list_layers(file: Path, as_table: bool) -> list[_Entry]:
    """Return the layers that have geometry, omitting empty ones unless all are empty."""
    pyogrio, sources = import_optional("pyogrio", "gis"), [(str(file), "")]
    if file.suffix.lower() in (".zip", ".kmz"):  # GDAL does not search subdirectories
        with zipfile.ZipFile(file) as archive:
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX")]
        files = (name for name in names if not name.endswith(("/", ".json")))
        members = [name for name in files if Path(name).suffix.lower() in _GIS_SUFFIXES]
        members += sorted({n.rpartition("/")[0] for n in names if ".gdb/" in n.lower()})
        sources = [(f"/vsizip/{{{file}}}/{member}", member) for member in members] or sources
    layers = []
    for source, member in sources:
        for name, kind in pyogrio.list_layers(source):
            stem = member.rpartition(".")[0]
            path = stem if Path(stem).name == name else f"{member}/{name}"
            layers += [(_Entry(source, name, path), kind)] * (kind is not None)
    if len(layers) > 1:
        sizes = [pyogrio.read_info(*e[:2], force_feature_count=True)["features"] for e, _ in layers]
        layers = list(compress(layers, sizes)) or layers
    if file.suffix.lower() == ".gpx":  # GDAL lists each track twice, as a line and as points
        layers = [pair for pair in layers if pair[1].startswith("Point") == as_table] or layers
    return [entry for entry, _ in layers]


@contextmanager
def _prepare_for_gdal(file: Path, encoding: str | None = None) -> Iterator[Path]:
    """Yield ``file`` or a temporary copy: GDAL needs UTF-8 JSON, and parses ``!?;{}`` in paths."""
    absolute, text = file.absolute(), None
    if file.suffix.lower() in (".geojson", ".json"):
        decoded, codec = read_text(file, encoding)
        text = None if codec == "utf_8" else decoded.encode()
    if text is None and not _GDAL_SYNTAX.search(str(absolute)):
        yield absolute
        return
    with tempfile.TemporaryDirectory() as directory:
        for part in absolute.parent.glob(f"{glob.escape(absolute.stem)}.*"):  # and sidecar files
            copy = shutil.copytree if part.is_dir() else shutil.copyfile
            copy(part, Path(directory, _GDAL_SYNTAX.sub("_", part.name)))
        source = Path(directory, _GDAL_SYNTAX.sub("_", absolute.name))
        if text is not None:
            source.write_bytes(text)
        yield source

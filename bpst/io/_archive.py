"""The container of a saved fit: a ZIP of one JSON header and plain NumPy arrays."""

import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._checks.errors import DataError
from .._types import Array
from ..table._times import get_zone_name


def write_archive(file: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), (1, 0), allow_pickle=False)


class Archive:
    """Reads members. None is compressed, so memory is bounded by the size of the file."""

    def __init__(self, archive: zipfile.ZipFile, prefix: str = "") -> None:
        """``prefix`` selects the arrays of one part of a hurdle fit."""
        self._archive, self._prefix = archive, prefix
        #: Arrays that a migration supplies instead of members.
        self.added: dict[str, Array] = {}

    def _get_member(self, name: str) -> zipfile.ZipInfo:
        info = self._archive.getinfo(name)
        if info.compress_type != zipfile.ZIP_STORED:
            raise DataError(f"{name} is compressed")
        return info

    def read_header(self) -> Any:
        return json.loads(self._archive.read(self._get_member("header.json")))

    def array(self, name: str, *shape: int | None, kinds: str = "f") -> Array:
        """Read an array and validate its ``shape``, since compiled kernels do not check bounds."""
        if name in self.added:
            return self.added[name]
        with self._archive.open(self._get_member(f"{self._prefix}{name}.npy")) as member:
            np.lib.format.read_magic(member)
            actual, fortran, dtype = np.lib.format.read_array_header_1_0(member)
            raw = member.read()
        matches = len(actual) == len(shape)
        matches = matches and all(s in (None, f) for s, f in zip(shape, actual, strict=True))
        if dtype.kind not in kinds or not matches or math.prod(actual) * dtype.itemsize != len(raw):
            raise DataError(f"{name} has shape {actual} and type {dtype}")
        values = np.frombuffer(raw, dtype).reshape(actual, order="F" if fortran else "C")
        return values.copy(order="K")


def encode_labels(labels: Any, key: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Describe an index or column for the header, putting its bulk into ``arrays``."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if isinstance(index, pd.MultiIndex):
        parts = [index.get_level_values(k) for k in range(index.nlevels)]
        encoded = [encode_labels(part, f"{key}.{k}", arrays) for k, part in enumerate(parts)]
        return {"kind": "multi", "levels": encoded}
    name = index.name if isinstance(index.name, int | None) else str(index.name)
    entry: dict[str, Any] = {"name": name, "key": key}
    if isinstance(index, pd.CategoricalIndex):
        arrays[key] = index.codes
        levels = encode_labels(index.categories, f"{key}.levels", arrays)
        return entry | {"kind": "factor", "levels": levels, "ordered": bool(index.ordered)}
    if isinstance(index, pd.IntervalIndex):
        left = encode_labels(index.left, f"{key}.left", arrays)
        ends = [left, encode_labels(index.right, f"{key}.right", arrays)]
        return entry | {"kind": "interval", "ends": ends, "closed": index.closed}
    if isinstance(index.dtype, pd.DatetimeTZDtype):
        arrays[key] = index.tz_convert(None).to_numpy()
        return entry | {"kind": "array", "zone": get_zone_name(index)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
        arrays[key] = index.to_numpy()
        return entry | {"kind": "array"}
    if index.inferred_type == "date":
        return entry | {"kind": "dates", "values": list(map(str, index))}
    values = index.astype(str) if isinstance(index, pd.PeriodIndex) else index
    scalars = [None if v is pd.NA else v.item() if isinstance(v, np.generic) else v for v in values]
    for value in scalars:
        if not isinstance(value, str | int | float | None):
            kind = type(value).__name__
            raise DataError(f"Cannot save labels of type {kind}. Convert them to text and refit.")
    return entry | {"kind": "list", "values": scalars, "dtype": str(index.dtype)}


def _convert_to_zone(index: pd.Index, zone: str) -> pd.Index:
    try:
        return index.tz_localize("UTC").tz_convert(zone)
    except KeyError, ValueError, OSError:
        warn(f"The time zone {zone} is unknown, so row labels are in UTC.", "unknown_time_zone")
        return index.tz_localize("UTC")


def decode_labels(entry: dict[str, Any], archive: Archive) -> pd.Index:
    kind = entry["kind"]
    if kind == "multi":
        return pd.MultiIndex.from_arrays([decode_labels(part, archive) for part in entry["levels"]])
    if kind == "factor":
        codes = archive.array(entry["key"], None, kinds="i")
        levels = decode_labels(entry["levels"], archive)
        index = pd.Index(pd.Categorical.from_codes(codes, levels, entry["ordered"]))
    elif kind == "interval":
        left, right = (decode_labels(end, archive) for end in entry["ends"])
        index = pd.IntervalIndex.from_arrays(left, right, entry["closed"])
    elif kind == "array":
        index = pd.Index(archive.array(entry["key"], None, kinds="biufmM"))
        index = _convert_to_zone(index, entry["zone"]) if "zone" in entry else index
    elif kind == "dates":
        index = pd.Index(pd.to_datetime(entry["values"]).date)
    else:
        try:
            index = pd.Index(entry["values"], dtype=entry["dtype"])
        except TypeError, ValueError, ImportError:  # a type that this pandas does not have
            index = pd.Index(entry["values"], dtype=object)
    return index.rename(entry["name"])

"""Conversion of a column to numbers or factor levels, and the markers and codes of missing data."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from .._checks import format_list
from .._checks.errors import DataError
from .._types import Array
from ._censoring import validate_uncensored
from ._times import TimeEncoder

MISSING = {"", "NA", "na", "N/A", "n/a", "N/a", "NaN", "nan", "NAN", "<NA>"}
"""Missing-value markers in any column. They are case-sensitive, because Na is sodium."""
MISSING |= {"NULL", "null", "Null", "\\N"}  # from databases
MISSING |= {"#N/A", "#n/a", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"}  # Excel's

MAYBE_LEVELS = {"none", "nil"}
MISSING_NUMBER = {word.lower() for word in MISSING} | MAYBE_LEVELS
MISSING_NUMBER |= {"missing", "n.a.", "#na", "-", "--", "–", "—", ".", "?"}
"""Missing-value markers in a numeric column, compared in lowercase."""

TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER_LIKE = r"\s*[<>≤≥~±$€£(]?\s*[-+−]?[\d.,' \u00a0]*\d(e[-+]?\d+)?\s*[%*)]?\s*$"
_DECIMAL = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"^(?P<before>[NSEW])?\s*(?P<minus>[-−])?\+?(?P<degrees>{_DECIMAL})"
    rf"(?:(?:\s*[°º˚d:]\s*|\s+)(?:(?P<minutes>{_DECIMAL})"
    rf"(?:(?:\s*['′’:]\s*|\s+)(?:(?P<seconds>{_DECIMAL})\s*(?:[\"″”]|'')?)?)?)?)?\s*(?P<after>[NSEW])?$"
)
_CODE = re.compile(
    r"-(99|888+)|-?(999+(\.9+)?|3276[78]|214748364[78])|65535|4294967295"  # and integer limits
    r"|-?(1e\+(20|3[0-8])|9\.9692\d*e\+36|(1\.7014|3\.4)\d*e\+38|1\.79\d*e\+308)"  # fill values
)
_MIN_SINGLE_CODE = 9999  # a smaller positive value may be a large count, unless it repeats


def convert_column(column: pd.Series, role: str) -> pd.Series:
    """Convert a column to floats or factor levels. Mostly numeric text is a factor only in ``C()``.

    ``role`` is one of those of ``ParsedFormula``, or "east" or "north" for a coordinate.
    """
    name, dtype, is_bare = column.name, column.dtype, role == "bare"
    if role == "factor" or (is_bare and isinstance(dtype, pd.CategoricalDtype)):
        return _normalize_levels(column)
    if pd.api.types.is_numeric_dtype(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=name)
    if role in ("date", "time"):
        times = TimeEncoder.from_column(column, role == "date").encode(column, role == "date")
        return pd.Series(times, column.index, name=name)
    if is_bare and (dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)):
        return _normalize_levels(column)
    if dtype.kind in "mM":
        remedy = f"Write days({name})" if dtype.kind == "M" else "Convert it"
        raise DataError(f"Column {name!r} holds dates or times. {remedy} for a number.", "data")
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    unparsed = (numbers.isna() & column.notna()).to_numpy(copy=True)
    if not unparsed.any():
        return numbers
    text = column[unparsed].astype(str).str.strip()
    validate_uncensored(column)
    if is_bare and column.dropna().astype(str).str.match(_NUMBER_LIKE, False).mean() < 0.2:
        return _normalize_levels(column)
    parsed = _parse_angles(text, role) if role in ("east", "north") else text.str.lower().map(TRUTH)
    numbers[unparsed] = parsed.to_numpy(float)
    unparsed[unparsed] = parsed.isna() & ~text.str.lower().isin(MISSING_NUMBER)
    if unparsed.any():
        invalid = column[unparsed].astype(str).drop_duplicates()[:3]
        examples = format_list([f"{cell!r} in row {row}" for row, cell in invalid.items()])
        factor = f", or write C({name}) if it is a factor" if is_bare else ""
        raise DataError(
            f"Column {name!r} should be numbers but has {unparsed.sum():,} other value(s), such as "
            f"{examples}. Correct them{factor}. Write a censored response as '<0.5', not blank.",
            "data",
        )
    return numbers


def _normalize_levels(column: pd.Series) -> pd.Series:
    """Normalize whitespace and Unicode in text, and give dates a single format."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "iuf":
        return column

    def normalize(cell: Any) -> object:
        if isinstance(cell, pd.Period | pd.Timedelta | pd.Interval):
            return str(cell)
        if hasattr(cell, "year") and hasattr(cell, "isoformat"):
            return str(cell).removesuffix(" 00:00:00")
        is_text = isinstance(cell, str)
        return " ".join(unicodedata.normalize("NFC", cell).split()) if is_text else cell

    codes, distinct = pd.factorize(column.astype(object))
    levels = np.array([*map(normalize, distinct), np.nan], object)[codes]
    return pd.Series(levels, column.index, object if column.dtype == bool else None, column.name)


def _parse_angles(text: pd.Series, role: str) -> pd.Series:
    """Parse degrees with minutes and seconds or a hemisphere letter. Other text gives NaN."""
    parts = text.str.extract(_ANGLE, flags=re.I)
    hemisphere = parts["before"].fillna(parts["after"]).fillna("").astype(str).str.upper()
    if hemisphere.isin(["N", "S"] if role == "east" else ["E", "W"]).any():
        raise DataError("Longitude and latitude are swapped: give E or W first.", "coords")
    degrees, minutes, seconds = (
        parts[name].astype("string").str.replace(",", ".").astype(float)
        for name in ("degrees", "minutes", "seconds")
    )
    value = degrees + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600
    # A bare 1,5 is left to the table's reader, which knows the decimal mark.
    marked = hemisphere.ne("") | minutes.notna() | text.str.contains("[°º˚]")
    conflict = parts["minus"].notna() & hemisphere.isin(["N", "E"])
    valid = marked & ~conflict & ~(minutes >= 60) & ~(seconds > 60) & (value <= 360)
    is_negative = hemisphere.isin(["S", "W"]) | parts["minus"].notna()
    return value.where(valid) * np.where(is_negative, -1, 1)


def _is_code(value: float) -> bool:
    """Match the shortest decimal form, which for an inexact value may be that of a float32."""
    digits = 10 if value % 1 == 0 and abs(value) < 1e10 else 7
    return bool(_CODE.fullmatch(f"{value:.{digits}g}"))


def _has_extreme_code(values: Array) -> bool:
    return any(_is_code(float(f.reduce(values, initial=np.nan))) for f in (np.fmin, np.fmax))


def find_missing_codes(values: Array, reference: Array | None = None) -> list[float]:
    """Return the conventional codes among ``values`` that are far from all other values.

    A code is far if its distance from the others exceeds their range, or if it alone is negative.
    The others include the ``reference``, such as the values of the training data.
    """
    if not _has_extreme_code(values):
        return []
    others, candidates = values[np.isfinite(values)], list[float]()
    while len(others) and (codes := [v for v in (others.min(), others.max()) if _is_code(v)]):
        others, candidates = others[~np.isin(others, codes)], candidates + codes
    if candidates and reference is not None:
        others = np.append(others, reference)
    if not (candidates and len(others)):
        return []
    low, high = others.min(), others.max()
    return [
        code
        for code in dict.fromkeys(candidates)
        if (max(low - code, code - high) > high - low or code < 0 <= low)
        and (not 0 < code < _MIN_SINGLE_CODE or np.count_nonzero(values == code) > 1)
    ]


def validate_missing_codes(
    values: Array, name: object, parameter: str, labels: Array | None, is_used: Array | bool = True
) -> None:
    """Raise if ``values`` has a code for missing data where ``is_used``. NaN is ignored."""
    values = values if np.all(is_used) else np.where(is_used, values, np.nan)
    if codes := find_missing_codes(values):
        rows = np.flatnonzero(is_code := np.isin(values, codes))
        others = values[~is_code & np.isfinite(values)]
        raise DataError(
            f"{name} is {format_list([f'{code:.10g}' for code in codes])} in row(s) "
            f"{format_list(rows if labels is None else labels[rows])}, which looks like a code "
            f"for missing data: its other values are {others.min():.4g} to {others.max():.4g}. "
            "Remove those rows, or write NA in the table. If they are measurements, change the "
            "column's unit.",
            parameter,
            "missing_value_code",
        )


def mask_missing_codes(values: Array, training_values: Array) -> Array:
    """Return the values of a covariate in new data, with NaN for its missing-value codes."""
    return np.where(np.isin(values, find_missing_codes(values, training_values)), np.nan, values)

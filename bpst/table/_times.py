"""Parsing of time columns. The format is inferred once, at the fit, and kept in a `TimeEncoder`.

Numbers are unchanged. Dates become days since 1970-01-01 UTC.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks.errors import DataError
from .._types import Array

_DAY_AND_MONTH = r"^\s*(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?(?P<year>\d{4})(?P<time>.*)$"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[A-Za-z]{3,9})\.?"
_YEAR = r"[-/, ]+(?P<year>\d{4})\b,?(?P<time>.*)$"
_NAMED_MONTHS = (rf"^\s*{_DAY}[-/. ]*{_MONTH}{_YEAR}", rf"^\s*{_MONTH}[-/ ]*{_DAY}{_YEAR}")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:size]: f"{k:02}" for k, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)
}
_OFFSET = r"\d:\d\d(?::\d\d(?:\.\d+)?)?\s*(Z|[-+]\d\d(?::?\d\d)?)$"
_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("s")
_REMEDY = "Write dates as year-month-day, such as 2021-03-04, which can be read only one way."

# Times are equal within these tolerances, relative to their magnitude and to their range.
_MAGNITUDE_TOLERANCE, _RANGE_TOLERANCE = 1e-13, 1e-9


class TimeEncoder(NamedTuple):
    """The format of a time column in the training data."""

    dates: bool  # otherwise numbers
    zone: str | None = None  # of the fitted dates; assumed for new dates that have none
    day_first: bool | None = None  # in dates such as 04/03/2021, if the fitted rows had any

    @classmethod
    def from_column(cls, column: pd.Series, years_are_dates: bool = False) -> TimeEncoder:
        """Infer the format. A column is numeric if all its non-missing cells are, but with
        ``years_are_dates``, as in ``days()``, text such as "2019" is a date."""
        if not has_dates(cells := _simplify_dtype(column, years_are_dates), years_are_dates):
            return cls(dates=False)
        _, day_first = _parse_dates(cells, None)
        return cls(True, _find_zone(cells), day_first)

    def encode(self, column: pd.Series, years_are_dates: bool = False) -> Array:
        """Convert a column of numbers or dates to floats."""
        if not has_dates(cells := _simplify_dtype(column, years_are_dates), years_are_dates):
            return np.asarray(_parse_numbers(cells))
        dates, _ = _parse_dates(cells, self.day_first)
        if self.zone and (local := _lacks_zone(cells)).any():
            try:
                localized = dates[local].dt.tz_localize(None).dt.tz_localize(self.zone)
            except Exception as error:  # its class depends on the library of time zones
                message = f"Column {column.name!r} has a time that is unclear in {self.zone}"
                raise DataError(f"{message} ({error}). Give it with its zone.", "data") from None
            dates = dates.copy()
            dates[local] = localized.dt.tz_convert("UTC").array
        return ((dates - _EPOCH) / pd.Timedelta(days=1).as_unit("s")).to_numpy(float)

    def decode(self, times: Array) -> pd.Index:
        """Invert `encode`. Days as floats resolve a date to under a microsecond."""
        if not self.dates:
            return pd.Index(times if (times % 1).any() else times.astype(np.int64))
        dates = pd.DatetimeIndex((np.rint(times * 8.64e9).astype(np.int64) * 10).astype("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates


def has_dates(column: pd.Series, years_are_dates: bool = False) -> bool:
    cells = _simplify_dtype(column, years_are_dates)
    is_text = cells.dtype.kind == "O" and cells.notna().any()
    return _parse_numbers(cells) is None or bool(years_are_dates and is_text)


def has_labels(column: pd.Series) -> bool:
    """Return whether a column holds text such as "s1", rather than valid or malformed dates."""
    try:
        TimeEncoder.from_column(column)
    except ValueError:
        return not column.astype(str).str.contains(r"\d{4}[-/.]\d|\d[-/.]\d{4}").any()
    return False


def merge_close_times(times: Array) -> Array:
    """Make times that differ only by rounding error equal."""
    distinct, inverse = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _get_tolerance(distinct)
    return distinct[is_new][np.cumsum(is_new) - 1][inverse]


def snap_to_fitted_times(times: Array, fitted: Array) -> Array:
    """Replace each time that is within rounding error of a ``fitted`` time with that time."""
    nearest = find_nearest_times(fitted, times)
    return np.where(abs(times - nearest) <= _get_tolerance(fitted), nearest, times)


def find_nearest_times(fitted: Array, times: Array) -> Array:
    """Return the nearest of the sorted ``fitted`` times to each of ``times``."""
    return fitted[np.searchsorted((fitted[1:] + fitted[:-1]) / 2, times)]


def _get_tolerance(times: Array) -> float:
    return max(_MAGNITUDE_TOLERANCE * abs(times).max(), _RANGE_TOLERANCE * np.ptp(times))


def _simplify_dtype(column: pd.Series, years_are_dates: bool) -> pd.Series:
    """Convert to numbers, dates or text. A period becomes its year or start, a duration days."""
    cells = column
    if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) or column.dtype == object:
        codes, distinct = pd.factorize(column)
        plain = pd.Series(pd.Index(list(distinct), tupleize_cols=False)).reindex(codes)
        cells = plain.set_axis(column.index).rename(column.name)
    if isinstance(cells.dtype, pd.PeriodDtype):
        is_year = cells.array.freqstr[0] in "YA" and not years_are_dates
        return cells.dt.year.where(cells.notna()) if is_year else cells.dt.to_timestamp()
    return cells / pd.Timedelta(days=1) if cells.dtype.kind == "m" else cells


def _parse_numbers(cells: pd.Series) -> Array | None:
    """Return the cells as floats, or None unless all are numeric."""
    if cells.dtype.kind == "M":
        return None
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise DataError(f"Column {cells.name!r} has an infinite time. Correct it.", "data")
    return numbers if np.isnan(numbers).sum() == cells.isna().sum() else None


def _parse_dates(cells: pd.Series, day_first: bool | None) -> tuple[pd.Series, bool | None]:
    """Parse dates to UTC, which is assumed if they have no zone, and return whether the day comes
    first. If ``day_first`` is None, only one order may fit all rows."""

    def parse_iso(values: pd.Series) -> pd.Series:
        # pandas would read "today" and "now" as the moment at which the program runs.
        if values.dtype.kind != "M":
            values = values.mask(values.astype(str).str.strip().str.isalpha())
        dates = pd.to_datetime(values, errors="coerce", format="ISO8601", utc=True)
        return dates.dt.as_unit("us")  # nanoseconds would reach only from 1677 to 2262

    is_present, dates = cells.notna(), parse_iso(cells)
    if not dates[is_present].isna().any():
        return dates, None
    text = cells.astype("string")
    for pattern in _NAMED_MONTHS:
        parts = text.str.extract(pattern)
        month = parts.month.str.lower().map(_MONTH_NUMBERS).astype("string")
        iso_text = parts.year + "-" + month + "-" + parts.day.str.zfill(2) + parts.time
        dates = dates.fillna(parse_iso(iso_text))
    if not dates[is_present].isna().any():
        return dates, None
    parts = text.str.extract(_DAY_AND_MONTH)
    first, second = parts["first"].str.zfill(2), parts["second"].str.zfill(2)
    readings = {
        order: dates.fillna(parse_iso(parts.year + "-" + month + "-" + day + parts.time))
        for order, (day, month) in {True: (first, second), False: (second, first)}.items()
    }
    counts = {order: reading.count() for order, reading in readings.items()}
    order = counts[True] >= counts[False] if day_first is None else day_first
    if len(invalid := cells[readings[order].isna() & is_present]):
        cell, row = invalid.iloc[0], invalid.index[0]
        raise DataError(f"Column {cells.name!r} has {cell!r} in row {row}. {_REMEDY}", "data")
    if day_first is not None or counts[True] != counts[False]:
        return readings[order], bool(order)
    if len(invalid := cells[is_present & (readings[True] != readings[False])]):
        raise DataError(
            f"In column {cells.name!r}, {invalid.iloc[0]!r} is ambiguous: no row shows whether "
            f"the day or the month comes first. {_REMEDY}",
            "data",
        )
    return readings[order], None


def _extract_offsets(cells: pd.Series) -> pd.Series:
    return cells.astype("string").str.extract(_OFFSET, expand=False)


def _lacks_zone(cells: pd.Series) -> Array:
    if cells.dtype.kind == "M":
        return np.full(len(cells), not isinstance(cells.dtype, pd.DatetimeTZDtype))
    return _extract_offsets(cells).isna().to_numpy()


def _find_zone(cells: pd.Series) -> str | None:
    """Return the time zone of dates or, for text, the UTC offset if all cells share one."""
    if cells.dtype.kind != "M":
        offsets = _extract_offsets(cells.dropna()).unique()
        if len(offsets) == 1 and pd.notna(offsets[0]):
            cells = pd.Series([pd.Timestamp(f"2000-01-01T00:00{offsets[0]}")])
    has_zone = isinstance(cells.dtype, pd.DatetimeTZDtype)
    return get_zone_name(pd.DatetimeIndex(cells.dropna())) if has_zone else None


def get_zone_name(index: pd.DatetimeIndex) -> str:
    """Return the first of the zone's name, file name and offset that keeps local times, or UTC."""
    own, offset = str(index.tz), index[0].strftime("%z") if index[:1].notna().any() else "+0000"
    for name in (own, own.partition("zoneinfo/")[2].rstrip("')"), f"{offset[:3]}:{offset[3:5]}"):
        with suppress(KeyError, ValueError, OSError, IndexError, AttributeError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return name
    return "UTC"

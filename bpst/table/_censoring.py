"""Censored values in laboratory notation: "<0.5", "2.5U", "ND(2.5)", ">200".

The censoring code of a row is −1 if it is left-censored, 1 if right-censored and 0 if observed.
"""

import re

import numpy as np
import pandas as pd

from .._checks import format_list
from .._checks.errors import DataError
from .._checks.messages import Option
from .._types import Array, Numbers

_NOT_DETECTED = re.compile(
    r"(?i:n\.?/?d\.?|b\.?d\.?l\.?|b?lo[dq]|bql|[mr]?dl|rl|not? detect(?:ed)?|non-?detect(?:ed|s)?)"
)
#: The text before the number in a censored cell.
PREFIX = rf"(?:{_NOT_DETECTED.pattern}[\s:,]*)?\(?\s*[<>≤≥]=?\s*"
_NUMBER = r"[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?"
_BRACKETED = rf"{_NOT_DETECTED.pattern}\s*\(\s*"  # as in ND(2.5)
_UNDETECTED = r"\s*[Uu][Jj]?"  # the qualifier of the US Environmental Protection Agency, as in 2.5U
LIMIT = re.compile(
    rf"(?:{PREFIX}{_NUMBER}\s*\)?|{_BRACKETED}{_NUMBER}\s*\)|(?:<\s*)?{_NUMBER}{_UNDETECTED})"
)
WITHOUT_LIMIT = re.compile(rf"(?:<\s*)?{_NOT_DETECTED.pattern}")
_SIGNS = dict.fromkeys(["<", "≤", "<=", "u", "uj"], -1) | dict.fromkeys([">", "≥", ">="], 1)
_FLAGS = _SIGNS | {"true": -1, "false": 0, "=": 0, "": 0}


def parse_censored_column(column: pd.Series) -> tuple[pd.Series, Array]:
    """Return the column without its censoring marks, and the codes. Invalid cells are unchanged."""
    if column.dtype.kind not in "OU":
        return column, np.zeros(len(column))
    text = column.astype(object).fillna("").astype(str).str.normalize("NFKC").str.strip()
    if len(bare := text[text.str.fullmatch(WITHOUT_LIMIT.pattern)]):
        raise DataError(
            t"Column {column.name!r} has {bare.iloc[0]!r}, which gives no limit, in {len(bare):,} "
            t"row(s): {format_list(bare.index)}. Write each with its limit, as in '<0.5', or mark "
            t"the limits with {Option('censored')}. Dropping those rows would bias the fit upward.",
            "y",
        )
    if not (is_censored := text.str.fullmatch(LIMIT.pattern).to_numpy(bool)).any():
        return column, np.zeros(len(column))
    marks = rf"^(?:{PREFIX}|{_BRACKETED})|(?:\s*\)|{_UNDETECTED})$"
    numbers = text.mask(is_censored, text.str.replace(marks, "", regex=True))
    has_comma = numbers.str.fullmatch(r"[-+−]?\d*,\d+(?:[eE][-+]?\d+)?")
    is_ambiguous = numbers.str.fullmatch(r"[-+−]?[1-9]\d{0,2},\d{3}")
    if is_ambiguous.any() and not (has_comma & ~is_ambiguous).any():
        raise DataError(
            f"In column {column.name!r}, the comma in {text[is_ambiguous].iloc[0]!r} could be a "
            "decimal or thousands separator. Write a point, or no separator.",
            "y",
        )
    numbers = numbers.mask(has_comma, numbers.str.replace(",", ".")).str.replace("−", "-")
    return numbers, is_censored * np.where(text.str.contains("[>≥]"), 1.0, -1.0)


def validate_uncensored(column: pd.Series) -> None:
    """Reject censored cells in a covariate, for which the model has no likelihood."""
    text = column.dropna().astype(str).str.strip()
    is_censored = text.str.fullmatch(LIMIT.pattern) | text.str.fullmatch(WITHOUT_LIMIT.pattern)
    # A column of labels may hold "ND" too, but its other cells are not numeric.
    others = text[~is_censored].str.fullmatch(r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?")
    if is_censored.any() and (others.mean() > 0.5 or is_censored.all()):
        cells = text[is_censored]
        raise DataError(
            f"Column {column.name!r} has {len(cells):,} value(s) that are only limits, such as "
            f"{cells.iloc[0]!r} in row {cells.index[0]}. Only the response may be censored. Write "
            f"C({column.name}), bin it, or omit it.",
            "data",
        )


def read_codes(censored: Numbers, n: int, labels: pd.Index | None = None) -> Array:
    """Convert the argument ``censored`` to n codes. True means left-censored."""
    option = Option("censored")
    if np.shape(censored) != (n,):
        raise DataError(t"{option} must be {n:,} codes, or a formula's column name.", "censored")
    cells = pd.Series(np.asarray(censored))
    if cells.dtype == bool:
        return -cells.to_numpy(float) + 0.0
    codes = pd.to_numeric(cells, errors="coerce")
    if cells.dtype.kind in "OU":
        text = cells.astype(object).fillna("").astype(str).str.strip().str.lower()
        # In a column of signs, a blank means observed. Otherwise it is missing.
        codes = text.map(_FLAGS).mask((text == "") & (not text.isin(_SIGNS).any())).fillna(codes)
    if len(invalid := np.flatnonzero(~codes.isin([-1, 0, 1]))):
        raise DataError(
            t"{option} must be -1, '<' or True for a value below its limit, 1 or '>' for one "
            t"above, and 0 or False if measured, with no blanks. It is not in row(s) "
            t"{format_list(invalid if labels is None else labels[invalid])}.",
            "censored",
        )
    return codes.to_numpy(float)


def format_censored_counts(codes: Array) -> str:
    counts = {"below": np.count_nonzero(codes == -1), "above": np.count_nonzero(codes == 1)}
    parts = [f"{count:,} are {side} a limit" for side, count in counts.items() if count]
    return f"Of {len(codes):,} values, {' and '.join(parts)}. They are fitted by their likelihood."


def merge_censoring_codes(
    parsed: Array, censored: Numbers | None, labels: pd.Index | None
) -> Array | None:
    """Merge the codes ``parsed`` from the cells with ``censored``. Return None if all are zero."""
    given = parsed if censored is None else read_codes(censored, len(parsed), labels)
    if len(conflicts := np.flatnonzero(parsed * given < 0)):
        rows = format_list(conflicts if labels is None else labels[conflicts])
        message = t"{Option('censored')} and the cells disagree in row(s) {rows}"
        raise DataError(t"{message}. 1 means above the value, and -1 below it.", "censored")
    return np.where(parsed, parsed, given) if parsed.any() or given.any() else None


def is_censoring_reversed(values: Array, codes: Array) -> bool:
    """Return whether the median censored value lies in the opposite decile of the observed ones."""
    measured = values[codes == 0]
    return len(measured) > 0 and any(
        np.median(side * values[codes == side]) <= np.quantile(side * measured, 0.1)
        for side in np.unique(codes[codes != 0])
    )


def _validate_indicator(values: Array, codes: Array, name: str, marks: Numbers) -> None:
    """Reject an indicator whose conventional direction contradicts the values. ``marks`` is the
    argument ``censored``; signs and −1 state their direction, but 1 and True do not."""
    text = pd.Series(pd.unique(np.asarray(marks))).astype(str).str.strip().str.lower()
    if text.isin([*_SIGNS, "-1", "-1.0"]).any() or not is_censoring_reversed(values, codes):
        return
    raise DataError(
        t"{Option('censored')} reads 1 as above the limit and True as below it, but the marked "
        t"values of {name} are at the opposite end of its range. Mark non-detects with -1 or '<', "
        t"and values above their limit with '>'.",
        "censored",
        "censoring_reversed",
    )


def validate_censoring_direction(values: Array, codes: Array, name: str, marks: Numbers) -> None:
    """Reject inverted codes. Detection limits repeat and measurements do not, so the marked values
    should not be much more varied than the others."""
    marked, others = values[codes != 0], values[codes == 0]
    if not (len(marked) and len(others)):
        return
    marked_count, other_count = len(np.unique(marked)), len(np.unique(others))
    others_repeat = other_count / len(others) <= marked_count / len(marked) / 2
    # Rounded measurements repeat too, but they lie above the left-censored values.
    are_rounded = other_count > 1 and codes.max() == 0 and np.median(others) > np.median(marked)
    if marked_count > 3 * other_count and others_repeat and not are_rounded:
        raise DataError(
            t"{Option('censored')} seems to mark the measured rows, like a 'detected' flag: the "
            t"{len(marked):,} marked values of {name} nearly all differ, and the other "
            t"{len(others):,} repeat {other_count:,} value(s), as limits do. Turn it round, as in "
            t"data['detected'] == 0. If it is correct, write each limit in its cell, as in '<0.5'.",
            "censored",
        )
    _validate_indicator(values, codes, name, marks)

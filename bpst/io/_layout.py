"""Locate a table among the rows of a file: below titles and units, and above totals and notes."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import numpy as np
import pandas as pd

from .._checks import format_list
from .._checks.errors import DataError
from ..table._cells import MISSING_NUMBER
from ..table._censoring import LIMIT, WITHOUT_LIMIT

type Rows = dict[int, list[Any]]  # the cells of each nonblank line, by line number

NUMBER = re.compile(r"[-+−]?[\d.,\s']*\d\.?([eE][-+]?\d+)?")
_SAMPLE_ROWS = 50
_SUMMARY_LABEL = re.compile(
    r"(grand |sub-?|column )?(totals?|sum\w{0,2}|means?|averages?|avg|median|min|max|minimum|"
    r"maximum|sd|std|stdev|std\.? ?dev|count)\W*",
    re.I,
)
_MAX_SUMMARY_ROWS = 6
_MIN_DATA_ROWS = 4
_MAX_P_VALUE = 1e-4


@dataclass
class Layout:
    """The header and extent of a table."""

    first_line: int  # of the data
    names: list[str]  # empty strings if there is no header
    numeric_columns: set[int]
    skipped_lines: dict[str, list[int]]  # by reason
    short_lines: list[int]

    def apply(self, table: pd.DataFrame, ragged_rows: Rows) -> pd.DataFrame:
        """Return ``table`` with named columns and no footnotes, and record the skipped lines."""
        footnotes = list(takewhile(lambda k: self._is_footnote(table.loc[k]), table.index[::-1]))
        self.skipped_lines["below the table"] = footnotes[::-1]
        for line, row in ragged_rows.items():
            if line not in footnotes:
                self._validate_length(line, row)
        names = self.names + [""] * table.shape[1]
        table = table.iloc[: len(table) - len(footnotes)]
        table = table.reindex(columns=range(max(table.shape[1], len(self.names))))
        used = [k for k in table if names[k] or table[k].dropna().astype(str).str.strip().any()]
        labels = [names[k] or f"unnamed_{k + 1}" for k in used]
        if repeated := [name for name, count in Counter(labels).items() if count > 1]:
            message = f"the column name(s) {format_list(repeated)} repeat. Rename them."
            raise DataError(message, code="duplicate_columns")
        return table[used].set_axis(labels if any(names) else pd.RangeIndex(len(used)), axis=1)

    def _is_footnote(self, row: pd.Series) -> bool:
        cells = row.astype(object).fillna("").tolist()
        is_sparse = len(_get_nonblank_cells(cells)) <= max(len(self.names) // 2, 1)
        return bool(self.numeric_columns) and (
            (is_sparse and any(map(_is_word, cells)) and sum(map(_is_number, cells)) < 2)
            or str(cells[0]).startswith(("# ", "* "))
        )

    def _validate_length(self, line: int, row: list[Any]) -> None:
        """A row may omit trailing text columns. Any other length means that cells have shifted."""
        width = len(self.names)
        expected = max((k + 1 for k, name in enumerate(self.names) if name), default=width)
        minimum = max(self.numeric_columns, default=width) + 1 if any(self.names) else width
        if _get_nonblank_cells(row[width:]) or (
            len(row) < expected
            and (len(row) < minimum or any(_is_word(row[k]) for k in self.numeric_columns))
        ):
            raise DataError(
                f"line {line} has {len(row)} field(s), not {expected}. Look there for a missing or "
                "extra separator, or a note that is not part of the table.",
                code="field_count",
            )
        if len(row) < expected:
            self.short_lines.append(line)


def detect_layout(rows: Rows, is_whitespace_separated: bool) -> Layout:
    """Return the layout of a table, given its first ``rows``."""
    if len(rows) < 2:
        raise DataError("there are no rows of data.", code="empty_table")
    start, has_header = _find_header(rows)
    body = {line: row for line, row in rows.items() if line >= start + has_header}
    numeric_columns = _find_numeric_columns(body)

    def is_units_row(line: int) -> bool:
        cells = [cell for k, cell in enumerate(body[line]) if k in numeric_columns]
        has_units = any(map(_is_word, cells)) or set("".join(map(str, body[line]))) <= set("-–— ")
        return has_header and has_units and not any(map(_is_number, cells))

    units = list(takewhile(is_units_row, islice(body, 3)))
    if not (body := {line: row for line, row in body.items() if line not in units}):
        raise DataError("there are no rows below the header.", code="empty_table")
    width = Counter(map(len, body.values())).most_common(1)[0][0]
    names = [" ".join(str(cell).split()) for cell in rows[start]] if has_header else [""] * width
    if width == len(names) + 1 and _has_row_names(body, is_whitespace_separated):
        names = ["", *names]
    skipped = {"above the table": [line for line in rows if line < start], "as units": units}
    return Layout(min(body), names, numeric_columns, skipped, [])


def _get_nonblank_cells(row: list[Any]) -> list[str]:
    return list(filter(None, map(str.strip, map(str, row))))


def _is_number(cell: object) -> bool:
    """A limit such as "<0.5" counts, since its row is data."""
    text = str(cell).strip()
    return bool(NUMBER.fullmatch(text) or LIMIT.fullmatch(text))


def _is_word(cell: object) -> bool:
    text = str(cell).strip()
    return not (_is_number(text) or text.lower() in MISSING_NUMBER or WITHOUT_LIMIT.fullmatch(text))


def _is_column_name(cell: str) -> bool:
    return cell[0].isalpha() and not (cell in ("NA", "NaN", "ND") or LIMIT.fullmatch(cell))


def _find_header(rows: Rows) -> tuple[int, bool]:
    """Return the table's first line number, and whether that line is a header.

    A header is the fullest row of words above the first one that is full of numbers.
    """
    cells = {n: _get_nonblank_cells(row) for n, row in rows.items()}
    widths = {n: len(row) for n, row in cells.items()}
    comments = {n for n, row in cells.items() if row[0].startswith("#")}
    sample = ([n for n in rows if n not in comments] or list(rows))[-_SAMPLE_ROWS:]
    mode = Counter(widths[n] for n in sample).most_common(1)[0][0]

    def count_numbers(n: int) -> int:
        return sum(_is_number(cell) or "°" in cell[1:4] for cell in cells[n])

    wide = [n for n in rows if widths[n] > mode / 2]
    first = next((n for n in wide if n not in comments and count_numbers(n) >= 2), None)
    above = [n for n in rows if (first is None or n < first) and widths[n] >= max(2, mode / 2)]
    words = {n: sum(map(_is_column_name, cells[n])) for n in above}
    above = [n for n in above if words[n] > count_numbers(n)]
    if above := [n for n in above if n not in comments] or above:
        exact = [n for n in above if mode > 2 and widths[n] in (mode, mode - 1)]
        if first and any(widths[n] > mode + 1 and n < max(exact, default=0) - 2 for n in above):
            above = exact  # a long sentence, split at its commas
        # A title with a comma in it is as wide as a header of two columns.
        return max(above, key=lambda n: (widths[n], words[n], n if mode == 2 else -n)), True
    start, *below = wide  # some names may be numbers, such as years
    has_names = _has_column_name(rows[start], [rows[n] for n in below[:_SAMPLE_ROWS]])
    return start, has_names and count_numbers(start) < widths[start] - 1


def _has_column_name(row: list[Any], below: list[list[Any]]) -> bool:
    """Return whether ``row`` has a word unlike every cell ``below`` it. A date, a time or a code
    such as "A17" that differs from them only in its digits is data."""

    def mask_digits(cell: object) -> str:
        return re.sub(r"\d+", "0", str(cell).strip())

    return any(
        _is_word(cell)
        and mask_digits(cell) not in {mask_digits(other[k]) for other in below if len(other) > k}
        for k, cell in enumerate(row)
    )


def _find_numeric_columns(body: Rows) -> set[int]:
    numbers, words = Counter[int](), Counter[int]()
    for row in islice(body.values(), _SAMPLE_ROWS):
        numbers.update(k for k, cell in enumerate(row) if _is_number(cell))
        words.update(k for k, cell in enumerate(row) if _is_word(cell))
    return {k for k in numbers if numbers[k] > words[k]}


def _has_row_names(body: Rows, is_whitespace_separated: bool) -> bool:
    """R leaves out the name of its first column, which has a different label on each row."""
    first = [str(row[0]) for row in body.values()]
    is_unique = is_whitespace_separated and len(set(first)) == len(first)
    has_last_column = any(str(row[-1]).strip() for row in body.values())
    return has_last_column and (is_unique or all(map(str.isdigit, first)))


def find_summary_rows(table: pd.DataFrame) -> pd.Index:
    """Return the lines of totals or means. Raise if the last line only has the label of one.

    With a label, most of a row's numbers must be statistics of the columns above; without one, all
    must, beyond chance. A word that also occurs higher in its column is not a label: "Total" may be
    a fraction, and "SD" a state.
    """
    start = max(len(table) - _MAX_SUMMARY_ROWS, _MIN_DATA_ROWS)
    tail = table.iloc[start:].astype(object)

    def is_label(name: object, cell: object) -> bool:
        is_word = _SUMMARY_LABEL.fullmatch(str(cell).strip())
        return bool(is_word) and not table[name].iloc[:start].isin([cell]).any()

    labelled = [any(map(is_label, row.index, row, strict=True)) for _, row in tail.iterrows()]
    columns = [column for _, column in table.items() if column.dtype.kind in "iuf"]
    for first in range(start, len(table)):
        rows = range(first, len(table))
        if all(_is_summary(columns, first, row, labelled[row - start]) for row in rows):
            return table.index[first:]
    if labelled and labelled[-1] and any(pd.notna(column.iloc[-1]) for column in columns):
        raise DataError(
            f"line {table.index[-1]} is labelled like a total or a mean, but is not that of the "
            "rows above. Remove it or, if it is an observation, move it above the last row.",
            code="suspected_summary_row",
        )
    return table.index[:0]


def _is_summary(columns: list[pd.Series], first: int, row: int, labelled: bool) -> bool:
    """Return whether ``row`` summarizes the rows before index ``first``."""
    # Two means alone may be the centre of a shape, so a sum counts as two matches.
    p_value, matches, misses = 1.0, 0, 0
    for column in columns:
        values = np.asarray(column, float)
        above, value = values[:first], values[row]
        if np.isnan(total := above.sum()):
            total = (above := above[~np.isnan(above)]).sum()
        if np.isnan(value) or len(above) < _MIN_DATA_ROWS:
            continue
        if above[0] == above[1] and not np.ptp(above):  # a constant column
            continue
        statistics = [total, total / len(above)]
        if labelled:
            statistics += [np.median(above), above.min(), above.max(), len(above)]
            statistics += [above.std(), above.std(ddof=1)]
        digits = len(np.format_float_positional(value).partition(".")[2])
        rounding = 0.501 * 10.0**-digits + 1e-9 * abs(value)
        if np.abs(np.subtract(statistics, value)).min() <= rounding:
            exceeds_range = abs(value) > 2 * np.abs(above).max()  # as a sum does, unlike a data row
            p_value *= _MAX_P_VALUE**0.6 if exceeds_range else min(2 * rounding / above.std(), 1)
            matches += 1 + exceeds_range
        elif labelled:
            misses += 1
        else:
            return False
    return matches > misses if labelled else matches > 2 and p_value < _MAX_P_VALUE

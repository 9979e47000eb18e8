"""From columns of text to numbers, whichever decimal mark they use.

A column stays text if numbers would lose something that may matter, as for the codes 007 and 1.10.
A formula that wants a number from it still gets one.
"""

import re
from itertools import zip_longest

import numpy as np
import pandas as pd

from .._checks.errors import DataError
from .._checks.messages import Option
from ..table._cells import MAYBE_LEVELS, MISSING, MISSING_NUMBER
from ..table._censoring import LIMIT, PREFIX

_NUMBER_LIKE = "[-+−.,0-9<>≤≥=eE '’\u00a0\u202f]*[0-9] *"
_LONG_COLUMN_ROWS = 10_000  # longer text columns are classified from a sample
_DOMINANT_FRACTION = 0.3  # of a column's cells, for its mark to apply to other columns
_DECIMAL_FRACTION = 0.8  # of cells with decimals, above which a thousands mark is suspect


def _build_number_pattern(mark: str) -> str:
    groups = "." if mark == "," else ","
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups} '’][0-9]{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def infer_dtypes(
    rows: list[list[str]], decimal: str | None, separator: str
) -> tuple[dict[int, str], str]:
    """Return the dtypes in which to parse columns, and the decimal mark, given sample ``rows``.

    Only unambiguous numbers are parsed as such. ``convert_numbers`` handles all other columns.
    """
    columns = [list(map(str.strip, cells)) for cells in zip_longest(*rows, fillvalue="")]
    joined = ["\n".join(cells) + "\n" for cells in columns]
    decimals = {mark: re.compile(rf"(?m)^-?\d+[{mark}](?!\d{{3}}$)\d+$") for mark in ".,"}
    min_count = _DOMINANT_FRACTION * len(rows)
    marks = {m for m in ".," for text in joined if len(decimals[m].findall(text)) > min_count}
    if separator == "," and not re.search(r"\d,\d", "".join(joined)):
        marks = {"."}
    mark = decimal or max(marks, default=".")
    number = rf"-?(?:0|[1-9][0-9]{{0,14}})(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?"
    is_unambiguous, dtypes = bool(decimal) or len(marks) == 1, {}
    for k, (cells, text) in enumerate(zip(columns, joined, strict=True)):
        has_low_cardinality = len(set(cells)) <= len(cells) / 2
        if is_unambiguous and re.fullmatch(rf"(?:(?:{number}|NA|NaN|)\n)*+", text):
            if re.fullmatch(r"(?:-?[0-9]+\n)*+", text):
                dtypes[k] = "int64"
            elif not has_low_cardinality or not re.search(rf"[0-9][{mark}]", text):
                dtypes[k] = "float"  # otherwise 1.1 and 1.10 may be distinct labels
        elif has_low_cardinality and cells[0].isalpha():
            dtypes[k] = "category"
    return dtypes, mark


class Column:
    """The distinct cells of a column, and the decimal marks under which each is a number."""

    def __init__(self, cells: pd.Series) -> None:
        self._cells = cells
        self._codes, distinct = pd.factorize(cells)
        self._distinct = pd.Series(np.asarray(distinct, object), dtype=object)
        is_text = self._distinct.map(type) == str  # noqa: E721
        self.text = self._distinct[is_text].astype(str).str.strip()
        self._counts = pd.Series(np.bincount(self._codes + 1, minlength=len(distinct) + 1)[1:])
        # The number in a limit such as "< 0,5" has the file's decimal mark too.
        signed = self.text[self.text.str.contains("[<>≤≥]")]
        limits = signed[signed.str.fullmatch(LIMIT.pattern) & ~signed.str.contains("[)UJuj]$")]
        self._prefixes = limits.str.extract(f"^({PREFIX})", expand=False)
        bare = self.text.copy()
        bare[limits.index] = limits.str.replace(f"^{PREFIX}", "", regex=True)
        # Only what starts like a number needs the slow patterns.
        bare = bare[bare.str.match("[-+−.,0-9]")].str.replace("−", "-")
        self._bare = bare = bare.str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
        self._numbers = {m: bare[bare.str.fullmatch(_build_number_pattern(m))] for m in ".,"}
        either = self._numbers["."].index.intersection(self._numbers[","].index)
        #: For each mark, how many cells can be read only with it.
        self.mark_counts = {mark: self._count(self._numbers[mark].drop(either)) for mark in ".,"}
        self.ambiguous = bare[either][bare[either].str.contains("[.,]")]
        min_count = _DOMINANT_FRACTION * self._count(bare)
        self.dominant_marks = {mark for mark in ".," if self.mark_counts[mark] > min_count}

    def _count(self, subset: pd.Series) -> int:
        return int(self._counts[subset.index].sum())

    def find_line(self, subset: pd.Series) -> object:
        return self._cells.index[np.argmax(self._codes == subset.index[0])]

    def find_conflicting_cells(self, mark: str) -> pd.Series:
        """Return cells such as 5.125 in a column of decimal commas."""
        grouped = self.ambiguous[~self.ambiguous.str.contains(mark, regex=False)]
        decimal_count = self._count(self._bare[self._bare.str.contains(mark, regex=False)])
        ungrouped_count = self._count(self._bare) - self._count(grouped)
        return grouped if decimal_count > _DECIMAL_FRACTION * ungrouped_count else grouped[:0]

    def convert(self, mark: str) -> pd.Series:
        numeric, others = self._numbers[mark], self.text.drop(self._numbers[mark].index)
        lower = others.str.lower()
        words = others[~lower.isin(MISSING_NUMBER)]
        given = self._counts.sum() - self._count(self.text)  # cells that were numbers in a workbook
        # Codes such as 007, and integers too long for a float, would not survive as numbers.
        has_codes = self._bare.str.fullmatch("0[0-9]+|[0-9]{16,}").any()
        is_code = has_codes and not any(self.mark_counts.values())
        if is_code or self._count(words) > self._count(numeric) + given:
            return self._expand(_clean_text(self.text))

        groups = "[" + ("." if mark == "," else ",") + " '’]"
        plain = numeric.str.replace(groups, "", regex=True).str.replace(",", ".")
        values = plain.astype(object).astype(float)
        named = others[lower.isin(MAYBE_LEVELS)]
        merges = plain.nunique() > values.nunique()  # 1.1 and 1.10
        if len(limits := self._prefixes.index.intersection(plain.index)):
            plain[limits] = self._prefixes[limits] + plain[limits]
        has_low_cardinality = len(self._distinct) <= len(self._cells) / 2
        if len(words) or len(limits) or (has_low_cardinality and (merges or len(named))):
            return self._expand(pd.concat([plain, words, named]).reindex(self.text.index))
        return self._expand(values.reindex(self.text.index))

    def _expand(self, converted: pd.Series) -> pd.Series:
        """Return the whole column, given the ``converted`` value of each distinct text."""
        if len(converted) < len(self._distinct):
            mixed = self._distinct.astype(object)
            mixed[converted.index] = converted
            converted = mixed.infer_objects()
        return pd.Series(converted.array.take(self._codes, allow_fill=True), self._cells.index)


def _clean_text(text: pd.Series) -> pd.Series:
    """Mask missing values, and remove the formula escapes that ``write_table`` adds."""
    if (quoted := text.str.startswith("'")).any():
        text = text.mask(quoted, text[quoted].str.replace(r"^'(\s*[-=+@])", r"\1", regex=True))
    return text.mask(text.isin(MISSING))


def _convert_labels(cells: pd.Series) -> pd.Series | None:
    """Return a long column of labels or remarks as clean text, or None if it may have numbers."""
    if cells.dtype == "category":
        labels = pd.Series(cells.cat.categories).str.strip()
        if not labels.str.fullmatch(_NUMBER_LIKE).any():
            return pd.Series(_clean_text(labels).array.take(cells.cat.codes), cells.index)
    elif cells.dtype == "str" and len(cells) >= _LONG_COLUMN_ROWS:
        sample = cells[:: len(cells) // 1000]
        if sample.nunique() > 100 and not sample.str.fullmatch(_NUMBER_LIKE).any():
            return _clean_text(cells.str.strip())
    return None


def _downcast_to_integers(values: pd.Series) -> pd.Series:
    """Return ``values`` as integers if all of them are integral and exact."""
    if values.dtype != float or (values.iloc[:100] % 1 > 0).any():
        return values
    known = values.dropna().to_numpy()
    if len(known) and (known == np.rint(known)).all() and np.abs(known).max() < 2**53:
        return values.astype("Int64" if len(known) < len(values) else np.int64)
    return values


def convert_numbers(
    table: pd.DataFrame, decimal: str | None, comma_separated: bool, parsed_mark: str
) -> tuple[pd.DataFrame, str]:
    """Return ``table`` with numeric columns converted, and its dominant decimal mark.

    A value such as 1,234 takes its meaning from its own column or, failing that, from columns
    that use one mark throughout. Columns that are numeric already were parsed with
    ``parsed_mark``."""
    parsed = {name: cells for name, cells in table.items() if cells.dtype.kind in "iuf"}
    parsed |= {name: text for name in table if (text := _convert_labels(table[name])) is not None}
    columns = {name: Column(cells) for name, cells in table.items() if name not in parsed}
    has_decimals = any(c.dtype == float and (c[:1000] % 1 > 0).any() for c in parsed.values())
    table_marks = {mark for column in columns.values() for mark in column.dominant_marks}
    table_marks |= set(parsed_mark * has_decimals)
    converted = dict(table.items()) | parsed
    for name, column in columns.items():
        marks, ambiguous = table_marks, column.ambiguous
        if any(column.mark_counts.values()):
            marks = {own := max(".,", key=column.mark_counts.__getitem__)}
            ambiguous = column.find_conflicting_cells(own)
        elif len(marks) == 1:
            ambiguous = ambiguous[:0]
        elif comma_separated and "," not in table_marks and not ambiguous.str.contains(",").any():
            marks, ambiguous = {"."}, ambiguous[:0]
        if len(ambiguous) and not decimal:
            raise DataError(
                t"In column {name!r}, line {column.find_line(ambiguous)}, {ambiguous.iloc[0]!r} "
                t"could have a decimal or thousands separator. Correct it, or pass "
                t"{Option('decimal', '.')} or {Option('decimal', ',')}.",
                "decimal",
            )
        converted[name] = column.convert(decimal or min(marks, default="."))
    table_marks = table_marks or {m for m in ".," for c in columns.values() if c.mark_counts[m]}
    converted = {name: _downcast_to_integers(cells) for name, cells in converted.items()}
    return pd.DataFrame(converted, table.index, copy=False), decimal or max(table_marks or ".")

"""Delimited text: the dialect and layout come from the first lines, and pandas parses the rest."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
lazy import charset_normalizer

from .._checks import format_list, warn
from .._checks.errors import DataError
from .._checks.messages import Option
from ._layout import NUMBER, Layout, Rows, detect_layout
from ._numbers import infer_dtypes

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xyz")
_DECOMPRESSORS: dict = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
HEAD_LINES = 1000  # in which the header must be
_LARGE_FILE = 400_000  # characters, above which pandas converts the plain numbers
_SAMPLE_ROWS = 300
_SCAN_CHUNK_SIZE = 2**18  # characters, so that the temporary arrays stay in the cache
_NEXT_LINE = re.compile(r"\n([^\r\n]+)")
_OPEN_QUOTE = "a quote is left open on line {}. Close or remove it."
_QUOTED_CELL = r'"(?<![^,;\t|\n]")[^"]{0,1000}"'


@dataclass
class Dialect:
    """The format of a text table. The default encoding has the BOM that Excel needs for UTF-8."""

    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8-sig"
    newline: str = "\r\n"
    has_separator_hint: bool = False  # Excel's first line "sep=;"


def list_zipped_tables(file: Path) -> list[str]:
    """Return the text tables in a ZIP archive, or none if it also has GIS files."""
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    except zipfile.BadZipFile:
        return []
    if {Path(name).suffix.lower() for name in names} - {*TEXT_SUFFIXES, "", ".md", ".pdf"}:
        return []
    tables = [name for name in names if Path(name).suffix.lower() in TEXT_SUFFIXES]
    return [name for name in tables if not name.lower().endswith(".txt")] or tables


def _read_bytes(file: Path) -> bytes:
    suffix = file.suffix.lower()
    try:
        if suffix != ".zip":
            return _DECOMPRESSORS.get(suffix, bytes)(file.read_bytes())
        if len(names := list_zipped_tables(file)) == 1:
            with zipfile.ZipFile(file) as archive:
                return archive.read(names[0])
    except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"it is damaged or not compressed as its suffix says: {error}") from None
    raise DataError(f"it contains the tables [{format_list(names)}]. Extract the one to read.")


def read_text(file: Path, encoding: str | None) -> tuple[str, str]:
    """Return the text of ``file`` without a BOM, and the codec that encodes it as it was."""
    codec = encoding and re.sub("(?i)[-_]sig$", "", encoding)  # the BOM is detected anyway
    # Scoring one character makes the first valid encoding win. Longer samples of numeric tables
    # score as noise, and valid UTF-8 is then rejected or taken for Windows-1252.
    match = charset_normalizer.from_bytes(
        _read_bytes(file),
        steps=1,
        chunk_size=1,
        cp_isolation=[codec] if codec else ["utf_8", "utf_16", "utf_32", "cp1252"],
    ).best()
    if match is None or "\0" in (text := str(match).removeprefix("\ufeff")):
        raise DataError(
            t"it is not a text table in {encoding or 'UTF-8, Windows-1252 or UTF-16 with a BOM'}. "
            t"Pass {Option('encoding')}, such as 'cp1250' or 'utf-16-le'. For Excel or Parquet, "
            t"correct the suffix.",
            "encoding",
        )
    if match.encoding == "cp1252" and not encoding:
        message = t"{file} is not UTF-8 and was decoded as Windows-1252."
        warn(t"{message} Otherwise, pass {Option('encoding')}.", "assumed_encoding")
    return text, "utf_8_sig" if match.bom and match.encoding == "utf_8" else match.encoding


def read_delimited(
    file: Path, encoding: str | None, decimal: str | None, parse_numbers: bool
) -> tuple[pd.DataFrame, Layout, Dialect]:
    """Return the cells by line number. They are text, except for the columns of plain numbers if
    ``parse_numbers`` is true; the dialect has the decimal mark of those."""
    original, encoding = read_text(file, encoding)
    text, dialect = _detect_dialect(original.rstrip("\x1a"), encoding)
    head = text[: _find_line_offset(text, HEAD_LINES + 1)]
    records = list(_iterate_records(head, dialect.separator))
    records = records if len(head) == len(text) else records[:-1]  # the last may be truncated
    rows = {line: row for line, row in records if "".join(row).strip()}
    layout = detect_layout(rows, dialect.separator in " \t")
    width = max(len(row) for line, row in rows.items() if line >= layout.first_line)
    offset, dtypes = _find_line_offset(text, layout.first_line), dict[int, str]()
    if parse_numbers and len(text) > _LARGE_FILE:
        # The sample spans the file, which may be sorted.
        starts = range(offset - 1, len(text), len(text) // _SAMPLE_ROWS)
        lines = (match[1] for k in starts if (match := _NEXT_LINE.search(text, k)))
        sample = [_split_line(line, dialect.separator) for line in lines]
        dtypes, dialect.decimal = infer_dtypes(sample, decimal, dialect.separator)
    # pandas parses on all cores only if it is given a path.
    is_verbatim = text is original and file.suffix.lower() in TEXT_SUFFIXES
    use_path = is_verbatim and layout.first_line == 2 and encoding.startswith("utf_8")

    def parse_body(width: int, dtypes: dict[int, str], low_memory: bool) -> pd.DataFrame:
        return pd.read_csv(
            file if use_path else io.BytesIO(text[offset:].encode()),
            skiprows=int(use_path),
            sep=dialect.separator,
            decimal=dialect.decimal,
            names=range(width),
            dtype={k: dtypes.get(k, "str") for k in range(width) if dtypes.get(k) != "infer"},
            na_values={k: ["", "NA", "NaN"] for k in dtypes if dtypes[k] in ("float", "infer")},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=" " in text,
            low_memory=low_memory,
        )

    integer_columns = [k for k, dtype in dtypes.items() if dtype == "int64"]
    try:
        with ThreadPoolExecutor(1) as executor:  # the scan overlaps with parsing
            scanned = text if dtypes else ""
            zero_padding = executor.submit(_has_zero_padding, scanned, dialect.separator)
            table = parse_body(width, dtypes, True)
    except ValueError, OverflowError:  # a row has more fields, or a numeric column has text
        dtypes |= {k: "infer" for k, dtype in dtypes.items() if dtype != "category"}
        try:
            table = parse_body(width, dtypes, False)
        except pd.errors.ParserError:
            body = _iterate_records(text[offset:], dialect.separator, layout.first_line)
            widths = {line: len(row) for line, row in body}
            if max(widths.values()) <= width:
                raise DataError(_OPEN_QUOTE.format(max(widths)), code="unclosed_quote") from None
            table = parse_body(width := max(widths.values()), dtypes, False)
    # The sample may have missed a cell that makes its column text, as it would be in a small file.
    lossy = [k for k in table if _has_lost_text(table[k], k in integer_columns)]
    suspects = [k for k in table if _is_integral(table[k])] if zero_padding.result() else []
    if lossy or suspects:
        cells = parse_body(width, {}, True)
        lossy += [k for k in suspects if cells[k].str.fullmatch(r"\s*0[0-9]+\s*").any()]
        for k in lossy:
            table[k] = cells[k]
    table.index = pd.RangeIndex(layout.first_line, layout.first_line + len(table), name="line")
    if width == len(layout.names) and _is_rectangular(table, text, offset, dialect.separator):
        return layout.apply(table, {}), layout, dialect
    table, ragged_rows = _index_by_line(table, text[offset:], dialect.separator, layout)
    return layout.apply(table, ragged_rows), layout, dialect


def _find_line_offset(text: str, line: int) -> int:
    line_ends = (match.end() for match in re.finditer(r"\r\n?|\n", text))
    return next(islice(line_ends, line - 2, None), len(text)) if line > 1 else 0


def _detect_dialect(text: str, encoding: str) -> tuple[str, Dialect]:
    """Return the text without a separator hint or padding, and its dialect."""
    newline = match[0] if (match := re.search(r"\r\n?|\n", text)) else "\n"
    if newline == "\r":
        text = re.sub(r"\r\n?", "\n", text)
    if text.endswith(("\n\n", "\n\r\n")):  # blank lines would need a scan for line numbers
        text = text.rstrip("\r\n")
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):
        return text[hint.end() :], Dialect(hint[1], ".", encoding, newline, True)
    head = text[: _find_line_offset(text, HEAD_LINES + 1)]
    head = re.sub(_QUOTED_CELL, lambda match: " ".join(match[0].splitlines()), head)
    lines = [line.strip(" ") for line in head.splitlines() if line.strip()]
    # The last lines that have two numbers are past any preamble.
    data_lines = list(filter(re.compile(r"[^#\d]*\d+\D+\d").match, lines))
    sample = lines if len(lines) < 10 or len(data_lines) < 5 else data_lines[-50:]
    scores = {}
    for separator in "\t;|, ":  # in order of preference, since a comma may be a decimal mark
        widths = Counter(len(_split_line(line, separator)) for line in sample)
        scores[separator] = max((count for width, count in widths.items() if width > 1), default=0)
    separator = next(key for key, score in scores.items() if score >= 0.7 * max(scores.values()))
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    return text, Dialect(separator, ".", encoding, newline)


def _split_line(line: str, separator: str) -> list[str]:
    lines = [line[: csv.field_size_limit()]]
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _iterate_records(text: str, separator: str, start: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield the first line number and the fields of each record. ``text`` begins at ``start``."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = start
    try:
        for row in reader:
            next_line = start + reader.line_num
            if next_line > line + 1 and any(_contains_row(cell, separator) for cell in row):
                raise DataError(_OPEN_QUOTE.format(line), code="unclosed_quote")
            yield line, row
            line = next_line
    except csv.Error as error:
        message = f"line {line}: {error}. Is a quote left open?"
        raise DataError(message, code="unclosed_quote") from None


def _contains_row(cell: str, separator: str) -> bool:
    """Return whether a continuation line of ``cell`` has two numeric fields, as data rows do."""
    lines = (line.split(separator) for line in cell.splitlines()[1:])
    return any(sum(bool(NUMBER.fullmatch(field.strip())) for field in line) >= 2 for line in lines)


def _has_zero_padding(text: str, separator: str) -> bool:
    """Return whether a field may be a zero-padded integer such as 007."""
    for start in range(0, len(text), _SCAN_CHUNK_SIZE):
        chunk = text[start : start + _SCAN_CHUNK_SIZE + 3].encode() + b"\n"
        codes = np.frombuffer(chunk, np.uint8)
        previous, first, second, third = codes[:-3], codes[1:-2], codes[2:-1], codes[3:]
        is_match = previous <= ord('"')  # whitespace or a quote
        is_match |= previous == separator.encode()[-1]
        is_match &= first == ord("0")
        is_match &= second - ord("0") < 10
        if is_match.any() and not np.isin(third[is_match], list(b"-./:")).all():  # dates and times
            return True
    return False


def _is_integral(column: pd.Series) -> bool:
    if column.dtype != float:
        return column.dtype.kind in "iu"
    return not (column.iloc[:100] % 1 > 0).any() and not (column % 1 > 0).any()


def _has_lost_text(column: pd.Series, is_integer_sample: bool) -> bool:
    """Return whether pandas converted labels or identifiers of 16 or more digits to numbers."""
    if column.dtype == "category":
        return column.cat.categories.dtype != "str"
    if _is_integral(column):
        return max(column.max(), -column.min()) >= 10**15
    return is_integer_sample and column.dtype == float  # it may have both 1.1 and 1.10


def _is_rectangular(table: pd.DataFrame, text: str, offset: int, separator: str) -> bool:
    """Return whether each line is one complete row. pandas pads short rows without an error."""
    has_quotes = text.find('"', offset) >= 0
    if has_quotes and text.count("\n", offset, -1) + 1 != len(table):
        return False
    if not (is_padded := _is_blank(table.iloc[:, -1])).any():
        return True
    return (
        not _is_blank(table.iloc[is_padded, 0]).any()
        and text.count(separator, offset) == len(table) * (table.shape[1] - 1)
        and not has_quotes  # a quoted separator would make up for a missing one
    )


def _is_blank(column: pd.Series) -> np.ndarray:
    return (column.isna() if column.dtype.kind in "iuf" else column.eq("")).to_numpy(bool)


def _index_by_line(
    table: pd.DataFrame, body: str, separator: str, layout: Layout
) -> tuple[pd.DataFrame, Rows]:
    """Return the nonblank rows by line number, and those whose length differs from the header's."""
    lines, ragged_rows = [], {}
    for line, row in _iterate_records(body, separator, layout.first_line):
        lines.append(line if "".join(row).strip() else 0)
        if lines[-1] and len(row) != len(layout.names):
            ragged_rows[line] = row
    table = table.set_axis(pd.Index(lines, name="line"))
    return table[table.index > 0], ragged_rows

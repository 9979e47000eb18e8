"""Read and write tables. Text stays text, and a file that is written back keeps its dialect."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._checks import capture_warnings, format_list, import_optional, validate_choice, warn
from .._checks.errors import DataError
from .._checks.messages import Option, get_message
from .._files import PathLike, validate_input_path, write_atomically
from ..table._frames import explode_vertices, has_lines
from ._delimited import HEAD_LINES, Dialect, read_delimited
from ._layers import PARQUET, is_layer, read_layer, restore_nullable_types
from ._layout import Layout, detect_layout, find_summary_rows
from ._numbers import convert_numbers

_EXCEL = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_FORMULA = r"^(?!(?:-|[-+]?[\d.,]+(?:[eE][-+]?\d+)?)\Z)(?=[\t\r]|\s*[=+\-@])"


class TableFile(NamedTuple):
    """A table, and what is needed to write it back."""

    file: Path
    table: pd.DataFrame
    dialect: Dialect
    skipped: list[str]  # a message for each part of the file that is not in the table


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read delimited text, perhaps compressed; Excel or Parquet; or a GIS file of points or lines.

    The encoding, separator, decimal mark, header row and missing-value spellings of ``path`` are
    detected. If one is ambiguous, the error names the option to pass: ``encoding``, the code page
    of a text file or shapefile, such as ``"cp1250"``; ``decimal``, ``"."`` or ``","``; or
    ``sheet``, the sheet of a workbook or the layer of a GIS file.

    A GIS file gives a GeoDataFrame, and lines such as contours give a row for each vertex. For text
    and Excel the index is the line number, so that later messages point into the file.

    >>> file = tmp_path / "survey.csv"
    >>> _ = file.write_text("x;y;depth\n1,5;2;n/a\n\n3;4;0,25\n")
    >>> read_table(file)
            x  y  depth
    line
    2     1.5  2    NaN
    4     3.0  4   0.25
    """
    return read_table_file(path, encoding, decimal, sheet).table


def read_table_file(
    path: PathLike,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    require_header: bool = True,
) -> TableFile:
    """Read as :func:`read_table` does. A table without a header gets numbered columns."""
    file = validate_input_path(path)
    if decimal is not None:
        validate_choice(decimal, "decimal", (".", ","))
    if has_column_types(file):
        return TableFile(file, _read_typed_table(file, encoding, sheet), Dialect(), [])
    with prefix_errors(file):
        cells, layout, dialect = _read_cells(file, encoding, decimal, sheet, parse_numbers=True)
        options = decimal, dialect.separator in (",", " "), dialect.decimal
        table, dialect.decimal = convert_numbers(cells, *options)
        summary_lines = find_summary_rows(table)
        if len(summary_lines):  # their labels and decimals may have changed a column's type
            table, _ = convert_numbers(cells.drop(summary_lines), *options)
    if require_header and table.columns.dtype.kind == "i":
        message = f"{path} has no header. Add a first row that names the columns."
        raise DataError(message, code="missing_header")
    reasons = layout.skipped_lines | {"as totals or means of those above": list(summary_lines)}
    skipped = [
        warn(f"Skipped line(s) {format_list(lines)} of {file}, {reason}.", "skipped_lines")
        for reason, lines in reasons.items()
        if lines
    ]
    if lines := layout.short_lines:
        warn(f"Padded the short line(s) {format_list(lines)} of {file} with blanks.", "short_lines")
    return TableFile(file, table, dialect, skipped)


@contextmanager
def prefix_errors(source: object, advice: str = "") -> Iterator[None]:
    """Re-raise a ValueError as a DataError whose message starts with ``source``."""
    try:
        yield
    except ValueError as error:
        parameter, code = getattr(error, "parameter", None), getattr(error, "code", None)
        raise DataError(t"{source}: {get_message(error)}{advice}", parameter, code) from None


def has_column_types(file: Path) -> bool:
    """Return whether the format of ``file`` stores column types, so that none is inferred."""
    return file.suffix.lower() in PARQUET or is_layer(file)


def read_unconverted(source: TableFile, sheet: str | None = None) -> pd.DataFrame:
    """Return the rows of ``source.table`` with no conversion of text to numbers."""
    if has_column_types(source.file):
        return source.table.copy()
    cells, *_ = _read_cells(source.file, source.dialect.encoding, None, sheet, parse_numbers=False)
    return cells.loc[source.table.index]


def _read_typed_table(file: Path, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    if is_layer(file):
        layer = read_layer(file, sheet, True, encoding)
        return explode_vertices(layer) if has_lines(layer) else layer
    import_optional("pyarrow", "files")
    try:
        return restore_nullable_types(pd.read_parquet(file), file)
    except (ValueError, OSError) as error:
        raise DataError(f"{file} is not a readable Parquet file: {error}") from None


def _read_cells(
    file: Path, encoding: str | None, decimal: str | None, sheet: str | None, parse_numbers: bool
) -> tuple[pd.DataFrame, Layout, Dialect]:
    if file.suffix.lower() not in _EXCEL:
        return read_delimited(file, encoding, decimal, parse_numbers)
    import_optional(_EXCEL[file.suffix.lower()], "files")
    try:
        book = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    except Exception as error:  # the engines share no exception class
        raise DataError(f"it is not a readable Excel file: {error}") from None
    names = [name for name, cells in book.items() if cells.size]
    if sheet is None and len(names) == 1:
        sheet = names[0]
    if sheet not in names:
        message = t"it has data in the sheets [{format_list(names)}]. Pass {Option('sheet')}."
        raise DataError(message, "sheet")
    cells = book[sheet].set_axis(pd.RangeIndex(1, len(book[sheet]) + 1, name="line"))
    cells = cells[cells.map(lambda cell: bool(str(cell).strip())).any(axis=1)]
    layout = detect_layout({line: row for line, *row in cells[:HEAD_LINES].itertuples()}, False)
    return layout.apply(cells.loc[layout.first_line :], {}), layout, Dialect(separator="")


def write_table(table: pd.DataFrame, path: PathLike, overwrite: bool = False) -> None:
    """Write ``table`` to ``path``, a .csv, .tsv, .xlsx or .parquet file.

    The index is written unless it only numbers the rows or lines. Parquet keeps a GeoDataFrame's
    geometry and coordinate system. An existing file is replaced only with ``overwrite``. If the
    table has all of that file's columns, its separator, decimal mark, encoding and the text of
    unchanged columns are kept; if part of the file would be lost, an error is raised.

    Text stays text: in Excel such cells are typed as text, and in CSV one that a spreadsheet would
    take for a formula gets a leading apostrophe.

    >>> write_table(pd.DataFrame({"site": ["=1+1"], "z": [-2.5]}), tmp_path / "out.csv")
    >>> (tmp_path / "out.csv").read_text("utf-8-sig").splitlines()
    ['site,z', "'=1+1,-2.5"]
    """
    table, source = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table), None
    if overwrite:
        # No table there, so none to preserve.
        with suppress(ValueError, OSError), capture_warnings():
            source = read_table_file(path)
    if source and not set(source.table.columns) <= set(table.columns):
        source = None
    write_derived_table(table, Path(path), overwrite, source)


def write_derived_table(
    table: pd.DataFrame, file: Path, overwrite: bool, source: TableFile | None
) -> None:
    """Write ``table``, which has all the columns of ``source``, in the dialect of ``source``."""
    suffix = validate_choice(file.suffix.lower(), "The table's suffix", _SUFFIXES)
    same_format = source if source and source.file.suffix.lower() == suffix else None
    replaced = source if source and file.exists() and file.samefile(source.file) else None
    with write_atomically(file, overwrite) as temporary:
        if replaced and replaced.skipped:
            message = f"Writing over {file} would lose part of it. {replaced.skipped[0]}"
            raise DataError(f"{message} Choose another name.")
        if suffix == ".parquet":
            return _write_parquet(table, temporary, same_format)
        if _has_labels(table) and not set(table.index.names) <= set(table.columns):
            table = table.reset_index()
        if hasattr(table, "to_wkt"):
            if table.active_geometry_name and table.crs:
                message = f"{file.name} cannot store the coordinate system. Parquet can."
                warn(message, "crs_not_written")
            table = pd.DataFrame(table.to_wkt(rounding_precision=-1))
        if suffix == ".xlsx":
            return _write_excel(table, temporary, _get_sheet_name(file, replaced is not None))
        decimal = source.dialect.decimal if source else "."
        dialect = Dialect("\t" if suffix == ".tsv" else ";" if decimal == "," else ",", decimal)
        _write_text(table, temporary, same_format.dialect if same_format else dialect, replaced)


def _has_labels(table: pd.DataFrame) -> bool:
    """Return whether the index of ``table`` is data, and not row or line numbers."""
    is_numbering = table.index.names == [None] and table.index.dtype.kind == "i"
    return table.index.names != ["line"] and not is_numbering


def _escape_formula(cell: object) -> object:
    return re.sub(_FORMULA, "'", cell) if isinstance(cell, str) else cell


def _write_text(
    table: pd.DataFrame, file: Path, dialect: Dialect, replaced: TableFile | None
) -> None:
    output = table.rename(columns=_escape_formula)
    for k in (k for k, dtype in enumerate(table.dtypes) if dtype.kind not in "biufmM"):
        output.isetitem(k, table.iloc[:, k].astype(object).map(_escape_formula))
    if replaced:  # unchanged columns keep their text, so that the code 1.10 does not become 1.1
        lines = table.index if table.index.names == ["line"] else replaced.table.index
        parsed, text = replaced.table.reindex(lines), read_unconverted(replaced).reindex(lines)
        for name in parsed:
            if any(table[name].array.equals(frame[name].array) for frame in (parsed, text)):
                output[_escape_formula(name)] = text[name].array
    try:
        with file.open("w", encoding=dialect.encoding, newline="") as stream:
            stream.write(f"sep={dialect.separator}{dialect.newline}" * dialect.has_separator_hint)
            options = {"decimal": dialect.decimal, "lineterminator": dialect.newline}
            output.to_csv(stream, sep=dialect.separator, index=False, **options)
    except UnicodeEncodeError as error:
        raise DataError(
            f"The file is in {dialect.encoding}, which has no {error.object[error.start]!r}. "
            "Choose another name, or save it as UTF-8 first."
        ) from None


def _write_parquet(table: pd.DataFrame, file: Path, source: TableFile | None) -> None:
    """pandas lacks many Parquet types, so an unchanged ``source`` is copied through Arrow."""
    arrow = import_optional("pyarrow", "files")
    parquet = import_optional("pyarrow.parquet", "files")
    if source is None or not table[source.table.columns].equals(source.table):
        return table.to_parquet(file, index=_has_labels(table))
    output = parquet.read_table(source.file)
    for name in table.columns.difference(source.table.columns, sort=False):
        output = output.append_column(str(name), arrow.Array.from_pandas(table[name]))
    parquet.write_table(output, file)


def _write_excel(table: pd.DataFrame, file: Path, sheet: str) -> None:
    errors = import_optional("openpyxl.utils.exceptions", "files")
    if len(table) >= 2**20:
        raise DataError(f"Excel holds about a million rows, not {len(table):,}. Write CSV.")
    table = table.copy()
    for k, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "iu" and (column.abs() >= 10**15).any():  # Excel keeps 15 digits
            table.isetitem(k, column.astype("str"))
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        try:
            table.to_excel(writer, sheet_name=sheet, index=False)
        except errors.IllegalCharacterError:
            raise DataError("Excel cannot hold control characters in text. Write CSV.") from None
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in "fe":  # formula or error
                    cell.data_type = "s"


def _get_sheet_name(file: Path, is_source: bool) -> str:
    """Return the sheet name to write. Raise if other sheets or source formulas would be lost."""
    try:
        book = import_optional("openpyxl", "files").load_workbook(file)
    except Exception:  # not a workbook, so it has nothing to lose
        return "Sheet1"
    cells = (cell for row in book.worksheets[0].iter_rows() for cell in row)
    if len(book.sheetnames) > 1:
        lost = f"the sheets {format_list(book.sheetnames)}"
    elif is_source and any(cell.data_type == "f" for cell in cells):
        lost = "formulas"
    else:
        return str(book.sheetnames[0])
    raise DataError(f"{file} has {lost}, which would be lost. Choose another name.")

"""In a large file, an irregular row far from the header is read correctly or reported by line."""

import numpy as np
import pandas as pd
import pytest

from bpst.io import read_table, write_table

ROW_COUNT, INDEX = 30_000, 20_011
LINE = INDEX + 2
LONG_ID = 617700169958293503


@pytest.fixture
def write_rows(tmp_path):
    def write(row, header="a,b,site,c", encoding="utf-8", row_count=ROW_COUNT):
        lines = [f"{k / 7:.4f},{k * 37},mud,{k % 3}" for k in range(row_count)]
        lines[INDEX] = row
        (file := tmp_path / "t.csv").write_text("\n".join([header, *lines, ""]), encoding)
        return file

    return write


@pytest.mark.parametrize(
    ("row", "column", "expected"),
    [
        ("NA,5,mud,1", "a", np.nan),
        (",5,mud,1", "a", np.nan),
        ("#DIV/0!,5,mud,1", "a", np.nan),
        ("1.5,5,mud,", "c", np.nan),
        ("<0.05,5,mud,1", "a", "<0.05"),
        ('"1,234.5",5,mud,1', "a", 1234.5),
        ("1.5,2.5,mud,1", "b", 2.5),
        ("1.5,5,007,1", "site", "007"),
        ("1.5,5,mud,1,,", "c", 1),
        (f"1.5,5,mud,{LONG_ID}", "c", str(LONG_ID)),
        ('1.5,5,"two\nlines",1', "site", "two\nlines"),
    ],
)
def test_irregular_cell(row, column, expected, write_rows):
    table = read_table(write_rows(row))
    assert table.shape == (ROW_COUNT, 4)
    actual = table.loc[LINE, column]
    assert pd.isna(actual) if pd.isna(expected) else actual == expected
    assert table.index[-1] == ROW_COUNT + 1 + row.count("\n")
    assert table.b.iloc[-1] == 37 * (ROW_COUNT - 1)


@pytest.mark.parametrize("row_count", [ROW_COUNT, 300_000])  # pandas splits the larger file
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.5,5,mud", f"line {LINE} has 3 field"),
        ("1,5,5,mud,1", f"line {LINE} has 5 field"),
        ('1.5,5,"mud,1\n2.5,6,mud",1', f"quote is left open on line {LINE}"),
    ],
)
def test_shifted_cells_are_reported_by_line(row, message, row_count, write_rows):
    with pytest.raises(ValueError, match=message):
        read_table(write_rows(row, row_count=row_count))


@pytest.mark.parametrize("row", ["", ",,,", "  "])
def test_blank_row_is_skipped(row, write_rows):
    table = read_table(write_rows(row))
    assert list(table.index[INDEX - 1 : INDEX + 1]) == [LINE - 1, LINE + 1]
    assert table.b.dtype == np.int64


@pytest.mark.parametrize("cell", ["007", " 007", '"007"', "00", "1.10", "-07", str(LONG_ID)])
@pytest.mark.parametrize("common", ["7", "1.1", "NA"])
@pytest.mark.parametrize("index", [1001, -1])
def test_rare_cell_is_read_alike_in_small_and_large_files(cell, common, index, tmp_path):
    def read_codes(row_count):
        lines = [f"{k / 7:.6f},{common if k % 2 else 12}" for k in range(row_count)]
        lines[index] = f"0.5,{cell}"
        (file := tmp_path / "t.csv").write_text("\n".join(["x,code", *lines]))
        return read_table(file).code.iloc[[0, 1, index]].reset_index(drop=True)

    pd.testing.assert_series_equal(read_codes(40_000), read_codes(2000))


def test_zero_padding_affects_only_its_column(write_rows):
    table = read_table(write_rows("1.5,5,mud,002"))
    assert set(table.c) == {"0", "1", "2", "002"} and table.b.dtype == np.int64


def test_late_windows_1252_character(write_rows, expect_warning):
    with expect_warning("assumed_encoding"):
        assert read_table(write_rows("1.5,5,Sjö,1", encoding="cp1252")).site[LINE] == "Sjö"


def test_sorted_codes_keep_their_text(tmp_path):
    codes = pd.DataFrame(
        {
            "padded": np.repeat(["120", "110", "007"], ROW_COUNT // 3),
            "plot": np.repeat(["1.1", "1.2", "1.10"], ROW_COUNT // 3),
            "is_wet": np.repeat(["TRUE", "FALSE", "TRUE"], ROW_COUNT // 3),
            "x": np.arange(ROW_COUNT) / 8,
        }
    )
    write_table(codes, file := tmp_path / "t.csv")
    pd.testing.assert_frame_equal(read_table(file).reset_index(drop=True), codes)


def test_long_identifier_beside_a_missing_value(tmp_path):
    lines = [f"{k / 8},{k if k % 2 else ''}" for k in range(2 * ROW_COUNT)]
    lines[INDEX] = f"1.5,{LONG_ID}"
    (file := tmp_path / "t.csv").write_text("\n".join(["x,id", *lines]))
    assert read_table(file).id[LINE] == str(LONG_ID)


def test_total_row_leaves_integer_columns(tmp_path, expect_warning):
    lines = [f"{k},{k / 8},{k % 7}" for k in range(ROW_COUNT)]
    total = f"Mean,{(ROW_COUNT - 1) / 16},{np.mean(np.arange(ROW_COUNT) % 7):.4f}"
    (file := tmp_path / "t.csv").write_text("\n".join(["id,x,n", *lines, total]))
    with expect_warning("skipped_lines", "as totals"):
        table = read_table(file)
    assert (len(table), table.id.dtype, table.n.dtype) == (ROW_COUNT, np.int64, np.int64)

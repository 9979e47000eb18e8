import numpy as np
import openpyxl
import pandas as pd
import pytest
from expectations import expect_error

import bpst
from bpst._checks.errors import DataError
from bpst._checks.messages import render_message, use_flag_syntax
from bpst.io import read_boundary, read_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore:Skipped line", "ignore:.*Windows-1252")
CLEAN = "x,y,depth,site\n1.5,2.125,NA,Åsen\n1234.25,-4,0.5,b\n3,5.75,7,c\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "x": [1.5, 1234.25, 3],
    "y": [2.125, -4, 5.75],
    "depth": [np.nan, 0.5, 7],
    "site": ["Åsen", "b", "c"],
}


def check(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), pd.DataFrame(EXPECTED))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(encoding, tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.encode(encoding))
    check(read_table(tmp_path / "t.csv"))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_bom_needs_the_encoding(encoding, tmp_path):
    (file := tmp_path / "t.csv").write_bytes(CLEAN.encode(encoding))
    with pytest.raises(DataError) as caught:
        read_table(file)
    assert caught.value.parameter == "encoding"
    with use_flag_syntax(["encoding"]):
        assert "--encoding" in render_message(caught.value)
    check(read_table(file, encoding=encoding))


@pytest.mark.parametrize("label", ["½", "m²", "±", "€", "é", "5°3'N", "ÄÖÜäöüß", "– “a”"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_symbols_do_not_mislead_encoding_detection(label, encoding, tmp_path):
    (file := tmp_path / "t.csv").write_text("x,y,n\n" + f"1,2,{label}\n" * 3, encoding)
    assert read_table(file).n.tolist() == [label] * 3


@pytest.mark.parametrize("encoding", ["cp1250", "Windows-1250", "latin2", "UTF-8-sig", "utf8"])
def test_explicit_encodings(encoding, tmp_path):
    (file := tmp_path / "t.csv").write_text("x,y,n\n1,2,Łódź\n", encoding)
    assert read_table(file, encoding=encoding).n.item() == "Łódź"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("site\n", "site\n-,-,-,\n"),
        "\n\n" + CLEAN,
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("1234", "1.234"),
        SEMICOLONS.replace("1234", "1\u00a0234").replace("-", "−"),
        CLEAN.replace("1234.25", '"1,234.25"'),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n\r\n,,,\r\n"),
        "Lake survey, spring 2020\n\n" + CLEAN,
        "Lake survey;;;\n" + SEMICOLONS,
        *(CLEAN.replace("NA", blank) for blank in ("", "n/a", "#N/A", "NULL", "-", ".")),
    ],
)
def test_layouts(text, tmp_path):
    (tmp_path / "t.csv").write_bytes(text.encode())
    check(read_table(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("text", "expectation"),
    [
        ("x;y\n1,234;5\n6;7\n", expect_error(DataError, "decimal", match="line 2, '1,234'")),
        ("x,y\n1,2\n3,4,5\n6,7\n", expect_error(DataError, match=r"line 3\b")),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", expect_error(DataError, match=r"line 3\b")),
        (
            'x,y,z\n1,2,"a\n4,5,b\n6,7,c\n8,9,d\n',
            expect_error(DataError, code="unclosed_quote"),
        ),
        ('x,y,z\n1,2,a\n4,5,"b\n', expect_error(DataError, match=r"line 3\b")),
        ("x,x\n1,2\n", expect_error(DataError, match=r"\bx\b")),
        ("1,2\n3,4\n", expect_error(DataError, code="missing_header")),
        ("x,y\n", expect_error(DataError, match="no rows")),
        ("", expect_error(DataError, "path")),
        ("PK\3\4\0" + "abcdefgh" * 9, expect_error(DataError, "encoding")),
    ],
)
def test_malformed_tables(text, expectation, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with expectation:
        read_table(tmp_path / "t.csv")


def test_invalid_value_is_reported_by_line(tmp_path):
    (tmp_path / "t.csv").write_text(SEMICOLONS.replace("0,5", "<0,05"), "utf-8")
    with pytest.raises(ValueError, match=r"'<0\.05' in row 3"):
        bpst.fit_formula("y ~ depth", read_table(tmp_path / "t.csv"))


@pytest.mark.parametrize("header", ["x,y\n", ""])
@pytest.mark.parametrize("cell", ["NaN", "about 1"])
def test_a_damaged_first_row_is_not_taken_for_the_header(header, cell, tmp_path):
    (tmp_path / "b.csv").write_text(f"{header}{cell},0\n4,0\n4,4\n0,4\n")
    with expect_error(DataError, "data"):
        read_boundary(tmp_path / "b.csv")


def test_codes_and_an_explicit_decimal_mark(tmp_path):
    (tmp_path / "t.csv").write_text("id;x;y\n007;1,234;1\n008;5;2\n")
    assert read_table(tmp_path / "t.csv", decimal=",").iloc[0].tolist() == ["007", 1.234, 1]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_round_trip_and_no_silent_overwrite(suffix, tmp_path):
    file = tmp_path / f"t.{suffix}"
    write_table(pd.DataFrame(EXPECTED), file)
    with pytest.raises(FileExistsError, match="overwrite"):
        write_table(pd.DataFrame(), file)
    check(read_table(file))
    assert list(tmp_path.iterdir()) == [file]


def test_workbooks(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        pd.DataFrame(["notes"]).to_excel(writer, sheet_name="About")
        pd.DataFrame(EXPECTED).to_excel(
            writer, sheet_name="Data", index=False, startrow=2, startcol=1
        )
        writer.sheets["Data"]["A1"] = "Lake survey"
    with pytest.raises(
        DataError, match="About, Data", check=lambda error: error.parameter == "sheet"
    ):
        read_table(tmp_path / "t.xlsx")
    check(read_table(tmp_path / "t.xlsx", sheet="Data"))


def test_text_is_never_a_formula(tmp_path):
    table = pd.DataFrame({"=a": ["=1+1", "@b", "-2+3", " +c", "#N/A"], "z": -1.5})
    write_table(table, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(c.value, c.data_type) for c in cells] == [(text, "s") for text in ["=a", *table["=a"]]]
    write_table(table, tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    assert lines[:5] == ["'=a,z", "'=1+1,-1.5", "'@b,-1.5", "'-2+3,-1.5", "' +c,-1.5"]


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0,0\n4,0\n0,4\nNA,NA\n1,1\n2,1\n1,2\n",
        "0,0\n4,0\n0,4\n0,0\n1,1\n2,1\n1,2\n1,1\n",
        "lat;ring;lon\n1;b;1\n1;b;2\n2;b;1\n0;a;0\n0;a;4\n4;a;0\n",
        '"","V1","V2"\n1,0,0\n2,4,0\n3,0,4\n4,0,0\n5,1,1\n6,2,1\n7,1,2\n',
    ],
)
def test_rings(text, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    shape = read_boundary(tmp_path / "b.csv")
    assert (shape.area, len(shape.interiors)) == (7.5, 1)

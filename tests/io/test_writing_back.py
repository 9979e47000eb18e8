"""Whatever is read and then written back keeps what it had."""

import datetime
import decimal

import geopandas as gpd
import meshes
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from expectations import expect_error

import bpst
from bpst import DataError
from bpst.cli import main
from bpst.io import read_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    points, y, _ = meshes.sample(meshes.regular())
    file = tmp_path_factory.mktemp("fit") / "m"
    bpst.fit_formula(
        "v ~ 1", {"x": points[:, 0], "y": points[:, 1], "v": y}, crs=32633, domain=meshes.regular()
    ).save(file)
    return str(file)


def saved(kind, directory, rng):
    """A random table, spelled in a random way; and what an independent reader finds in it."""
    n = rng.integers(8, 30)
    d = pd.DataFrame(rng.uniform(0.1, 0.9, (n, 2)).round(4), columns=["x", "y"])
    d = d.assign(
        site=rng.choice(["Sjö", "a;b, c", 'the "pit"', "007"], n), k=rng.integers(9, size=n)
    )
    file = directory / f"t.{kind.split()[-1]}"
    if kind in ("csv", "tsv"):
        way = {
            "sep": "\t" if kind == "tsv" else rng.choice([",", ";", "|", "\t"]),
            "decimal": rng.choice([".", ","]),
            "encoding": rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        }
        d.to_csv(file, index=False, lineterminator=str(rng.choice(["\n", "\r\n"])), **way)
        start = file.read_bytes()[:8]
        return file, lambda: (pd.read_csv(file, **way), file.read_bytes()[:8] == start)
    if kind == "xlsx":
        d.assign(day=pd.Timestamp("2021-03-04")).to_excel(file, sheet_name="Tows", index=False)
        return file, lambda: (pd.read_excel(file, "Tows"), True)
    d.index = pd.Index([f"S{k}" for k in range(n)], name=rng.choice(["station", None]))
    if kind == "geo parquet":
        gpd.GeoDataFrame(d, geometry=shapely.points(d[["x", "y"]]), crs=32633).to_parquet(file)
        return file, lambda: (gpd.read_parquet(file), gpd.read_parquet(file).crs == 32633)
    table = pa.Table.from_pandas(d.astype({"site": "category", "k": "int8"}))
    for name, value in (
        ("big", 2**60 + 1),
        ("day", datetime.date.today()),
        ("sum", decimal.Decimal("1.50")),
    ):
        table = table.append_column(name, pa.array([None, *[value] * (n - 1)]))
    pq.write_table(table, file)
    before = pq.read_table(file)
    return file, lambda: (
        pd.read_parquet(file),
        pq.read_table(file, columns=before.column_names).equals(before),
    )


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx", "parquet", "geo parquet"])
@pytest.mark.parametrize("seed", range(6))
def test_round_trip(kind, seed, model, tmp_path):
    file, read = saved(kind, tmp_path, np.random.default_rng(seed))
    before = read()[0]
    write_table(read_table(file).assign(more=0.125), file, overwrite=True)
    assert main(["predict", model, str(file), "--out", str(file), "--overwrite"]) == (
        kind == "xlsx"
    )
    after, intact = read()
    pd.testing.assert_frame_equal(after[before.columns], before)
    assert intact and (after.more == 0.125).all()
    if kind != "xlsx":
        np.testing.assert_allclose(after.predicted, bpst.load(model).predict(before))


def test_changed_rows_keep_their_types_and_labels(tmp_path):
    file, _ = saved("parquet", tmp_path, np.random.default_rng(0))
    types = pq.read_schema(file).field("day").type
    write_table(some := read_table(file)[:5].drop(columns=[]), file, overwrite=True)
    assert pq.read_schema(file).field("day").type == types
    assert read_table(file).index.equals(some.index)


def test_lossy_overwrite_is_rejected(model, tmp_path):
    (file := tmp_path / "t.csv").write_bytes(
        text := "Surveyed in May\n\nx,y,n\n.1,.2,ö\n.3,.4,b\n".encode()
    )
    assert main(["predict", model, str(file), "--out", str(file), "--overwrite"]) == 1
    assert file.read_bytes() == text
    file.write_text("x,y,n\n.1,.2,ö\n.3,.4,b\n", "cp1252")
    with expect_error(DataError, match="cp1252.*'λ'"):
        write_table(read_table(file).assign(n="λ"), file, overwrite=True)
    book = openpyxl.Workbook()
    for row in (["x", "y", "z"], [1, 2, "=A2"], [3, 4, "=A3"]):
        book.active.append(row)
    book.save(file := tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="formulas"):
        write_table(read_table(file), file, overwrite=True)


def test_codes_survive_in_filtered_rows(tmp_path):
    rows = ["007,1.10,617700169958293503,1.50", "010,1.1,,2", "011,2.1,617700169958293505,3"]
    (file := tmp_path / "t.csv").write_text("\n".join(["site,plot,cell,v", *rows]))
    write_table(read_table(file)[::2].assign(k=1), file, overwrite=True)
    assert file.read_text().splitlines()[1:] == [f"{row},1" for row in rows[::2]]


def test_excel_gets_long_integers_as_text(tmp_path):
    write_table(pd.DataFrame({"cell": [2**60 + 1, 5], "n": [1, 2]}), file := tmp_path / "t.xlsx")
    assert [cell.value for cell in openpyxl.load_workbook(file).active[2]] == [str(2**60 + 1), 1]

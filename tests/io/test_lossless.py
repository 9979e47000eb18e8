"""Reading and writing a table loses no row, label or digit."""

import os
import shutil

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

import bpst
from bpst import io
from bpst._files import write_atomically

LONG_ID = 617700169958293503  # no float holds it


@pytest.mark.parametrize("word", ["Total", "SD", "Max", "Mean"])
def test_repeated_value_is_not_a_summary_label(tmp_path, word):
    table = pd.DataFrame(np.random.default_rng(0).random((60, 3)).round(4), columns=list("xyv"))
    table.assign(year=np.repeat([2020, 2021], 30), kind=word).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert len(io.read_table(tmp_path / "a.csv")) == 60


def test_integers_beside_a_null_keep_every_digit(tmp_path):
    pq.write_table(pa.table({"x": [0.2, 0.4], "id": [LONG_ID, None]}), tmp_path / "a.parquet")
    columns = {"id": pd.array([LONG_ID, None], "Int64"), "ok": pd.array([True, None], "boolean")}
    points = geopandas.points_from_xy([0, 1], [0, 1])
    geopandas.GeoDataFrame(columns, geometry=points, crs=32633).to_file(tmp_path / "a.gpkg")
    for name in ("a.parquet", "a.gpkg"):
        table = io.read_table(tmp_path / name)
        assert int(table["id"].iloc[0]) == LONG_ID
        assert pd.isna(table["id"].iloc[1])
    assert table.ok.dtype == "boolean"


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_an_index_of_labels_is_written(tmp_path, suffix):
    totals = pd.DataFrame({"estimate": [1.5, 2.5]}, pd.Index([2015, 2022], name="year"))
    io.write_table(totals, tmp_path / f"a.{suffix}")
    assert list(io.read_table(tmp_path / f"a.{suffix}").reset_index().year) == [2015, 2022]


def test_unchanged_cells_keep_their_text(tmp_path):
    (file := tmp_path / "a.csv").write_text("plot,note,v\n1.1,-5 m,1.50\n1.10,+ve,2\n2.1,ok,3\n")
    io.write_table(io.read_table(file).assign(new="=1+1"), file, overwrite=True)
    assert file.read_text().splitlines()[1:3] == ["1.1,-5 m,1.50,'=1+1", "1.10,+ve,2,'=1+1"]


def test_a_shapefile_is_read_in_the_encoding_given(tmp_path):
    sites = geopandas.GeoDataFrame({"site": ["Łódź"]}, geometry=[shapely.Point(0, 0)], crs=2180)
    sites.to_file(tmp_path / "a.shp", encoding="cp1250")
    (tmp_path / "a.cpg").unlink()
    assert list(io.read_table(tmp_path / "a.shp", encoding="cp1250").site) == ["Łódź"]


def test_a_zipped_geodatabase(tmp_path):
    (tmp_path / "in").mkdir()
    lake = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 9, 9)], crs=32633)
    lake.to_file(tmp_path / "in" / "lake.gdb", driver="OpenFileGDB", layer="lake")
    archive = shutil.make_archive(str(tmp_path / "lake.gdb"), "zip", tmp_path / "in")
    assert io.read_boundary(archive).area.sum() == pytest.approx(81)


@pytest.mark.filterwarnings("ignore")
def test_contour_lines_give_their_vertices(tmp_path):
    lines = [shapely.LineString([(k, y) for y in range(5)]) for k in range(4)]
    layer = geopandas.GeoDataFrame({"depth": [0.0, 2, 4, 6]}, geometry=lines, crs=32633)
    layer.to_file(tmp_path / "a.shp")
    rows = io.read_table(tmp_path / "a.shp")
    assert len(rows) == 20
    np.testing.assert_array_equal(rows.depth, 2 * rows.geometry.x)
    res = bpst.fit_formula("depth ~ 1", layer, domain=shapely.box(0, 0, 3, 4), lam=1)
    assert res.surface([(1.25, 2)]) == pytest.approx(2.5)


def test_atomic_writes_beside_its_target_with_default_permissions(tmp_path):
    (ordinary := tmp_path / "ordinary").mkdir()
    (ordinary / "b.txt").touch()
    with write_atomically(tmp_path / "a.txt", False) as temporary:
        temporary.write_text("whole")
        assert temporary.parent.parent == tmp_path
    assert (tmp_path / "a.txt").stat().st_mode == (ordinary / "b.txt").stat().st_mode
    assert sorted(os.listdir(tmp_path)) == ["a.txt", "ordinary"]

"""Unusual but valid files, which must be neither misread nor rejected."""

import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_error

import bpst
from bpst import DataError
from bpst.io import read_boundary, read_mesh, read_table, write_raster
from bpst.table._cells import convert_column

LAKE = gpd.GeoSeries([shapely.box(15, 60, 16, 62)], crs=4326)


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(n, seed=0):
    d = pd.DataFrame(np.random.default_rng(seed).uniform(0, 90, (n, 3)).round(1), columns=[*"xyv"])
    return d.assign(site=np.arange(n))


@pytest.mark.parametrize("n", [30, 3000])
@pytest.mark.parametrize(
    "closing",
    [
        {"Total": "sum"},
        {"Mittelwert": "mean"},
        {"": "sum"},
        {"Sum": "sum", "Mean:": "mean", "SD": "std"},
    ],
)
def test_summary_rows_are_skipped(closing, n, expect_warning):
    d = rows(n)
    more = d[[*"xyv"]].agg(list(closing.values())).round(2).assign(site=list(closing))
    pd.concat([d, more]).to_csv("t.csv", index=False)
    with expect_warning("skipped_lines", "as totals"):
        np.testing.assert_array_equal(read_table("t.csv").to_numpy(float), d)


@pytest.mark.slow
def test_trailing_data_rows_are_kept():
    for seed in range(60):
        d = rows(5 + seed % 9, seed) // (1 + seed % 3 * 14)  # coarse values match by chance
        d.to_csv("t.csv", index=False)
        assert len(read_table("t.csv")) == len(d)
    pd.concat([rows(9), rows(1, 5).assign(site="Total")]).to_csv("t.csv", index=False)
    with expect_error(bpst.DataError, code="suspected_summary_row"):
        read_table("t.csv")


@pytest.mark.parametrize("label", ["ring", "id", "ring_id", "PartID", "kind"])
def test_ignored_boundary_column_warns(label, tmp_path, expect_warning):
    lines = "1,0,0\n1,10,0\n1,10,10\n1,0,10\n2,4,4\n2,6,4\n2,6,6\n2,4,6\n"
    (tmp_path / "b.csv").write_text(f"{label},x,y\n{lines}")
    if label == "kind":
        with expect_warning("ignored_columns", "kind"):
            read_boundary("b.csv")
    else:
        assert read_boundary("b.csv").area == 96


def test_two_files_of_one_name_in_an_archive(tmp_path):
    with zipfile.ZipFile("lake.zip", "w") as archive:
        for year in (1, 2):
            LAKE.translate(year).to_file("shore.shp")
            for part in tmp_path.glob("shore.*"):
                archive.write(part, f"{year}/{part.name}")
    for layer in (None, "shore"):
        with pytest.raises(ValueError, match="1/shore, 2/shore"):
            read_boundary("lake.zip", layer=layer)
    assert read_boundary("lake.zip", layer="1/shore").total_bounds[0] == 16


@pytest.mark.parametrize("name", ["lake.shp", "lake.gdb", "lake.gpkg", "lake.geojson"])
def test_special_characters_in_path(name, tmp_path):
    (tmp_path / "plain").mkdir()
    LAKE.to_file(f"plain/{name}", driver="OpenFileGDB" if name.endswith("gdb") else None)
    (tmp_path / "plain").rename("!maps; new")
    np.testing.assert_allclose(read_boundary(f"!maps; new/{name}").total_bounds, LAKE.total_bounds)


def test_special_characters_in_raster_directory(tmp_path):
    (tmp_path / "!maps").mkdir()
    res = bpst.fit_formula("v ~ 1", rows(40), domain=shapely.box(0, 0, 90, 90))
    write_raster(res, "!maps/v.tif", 9)
    assert (tmp_path / "!maps/v.tif").stat().st_size > 500


def test_gpx_legacy_json_and_remarks(tmp_path, expect_warning):
    gpd.GeoSeries([LAKE[0].exterior], crs=4326).map(shapely.LineString).set_crs(4326).to_file(
        "walk.gpx"
    )
    assert len(read_table("walk.gpx")) == 5 and len(read_boundary("walk.gpx")) == 1
    text = gpd.GeoDataFrame({"name": ["Sjö"]}, geometry=LAKE).to_json(ensure_ascii=False)
    (tmp_path / "lake.json").write_text(text, "cp1252")
    with expect_warning("assumed_encoding"):
        assert read_boundary("lake.json").name[0] == "Sjö"
    (tmp_path / "V.csv").write_text("x,y\n0,0\n1,0\n0,1\n1,1\n")
    (tmp_path / "T.csv").write_text("v1,v2,v3,remarks\n1,2,3,\n2,4,3,thin\n")
    with expect_warning("ignored_columns", "remarks"):
        assert read_mesh("V.csv", "T.csv").area == 1


def test_dates_are_read_if_one_order_fits():
    def days(*cells):
        return convert_column(pd.Series(cells), "date").tolist()

    expected = days("2021-03-04", "2021-03-25 12:00")
    assert days("04.03.2021", "25.03.2021 12:00") == days("3/4/2021", "3/25/2021 12:00") == expected
    with expect_error(DataError, "data"):
        days("04.03.2021", "05.03.2021")
    with expect_error(DataError, "data", match="year-month-day"):
        days("25.03.2021", "03.25.2021")


def test_boundary_summary_row_and_multiline_cell(tmp_path, expect_warning):
    (tmp_path / "b.csv").write_text("ring,x,y\n1,0,0\n1,9,0\n1,9,9\n1,0,9\n1,0,4\nTotal,18,22\n")
    with expect_warning("skipped_lines", "as totals"):
        assert read_boundary("b.csv").area == 81
    rows(12).assign(site=["a b\nc", "d e"] * 6).to_csv("t.csv", index=False)
    assert read_table("t.csv").shape == (12, 4)

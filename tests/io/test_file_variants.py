"""Variants of a file give the clean file's result, or an error that names the line."""

import bz2
import gzip
import os
import signal
import subprocess
import sys
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_error

import bpst
from bpst import DataError
from bpst.cli import main
from bpst.io import read_boundary, read_table, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:Skipped line", "ignore:No domain")
RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {"lon": RNG.uniform(-9, -8, 40), "lat": RNG.uniform(50, 51, 40), "a": RNG.uniform(1, 9, 40)}
)
CLEAN = (
    CLEAN.assign(v=2 * CLEAN.a + RNG.normal(0, 0.1, 40)).round(4).assign(bed=["mud", "sand"] * 20)
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    with open("t.csv", "w", encoding="utf-8") as file:
        file.write(text)
    return read_table("t.csv", **options)


def fit(table, formula="v ~ a"):
    return bpst.fit_formula(
        formula, table, domain=shapely.box(-9, 50, -8, 51), lam=1, n_triangles=8
    )


@pytest.mark.parametrize("copies", [1, 400])  # pandas converts the numbers of the large file
@pytest.mark.parametrize(
    "change",
    [
        lambda head, body: f"{head}\n°E,°N,m,µg/l,\n{body}",
        lambda head, body: f"{head}\n{body}\n* by probe\nSource: the survey, 2020\n",
        lambda head, body: "# station, 1, 2, 3\n" * 90 + f"{head}\n{body}",
        lambda head, body: "".join(f"setting {k}: on\n" for k in range(300)) + f"{head}\n{body}",
        lambda head, body: f"{head}\n{body}".replace(",", ";").replace(".", ","),
        lambda head, body: f"{head}\n{body}".replace("\n", "\r\n").replace("mud", '" mud"'),
    ],
)
def test_layouts(change, copies):
    found = read(change(HEADER, BODY * copies)).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, pd.concat([CLEAN] * copies, ignore_index=True))


def test_short_rows_and_r_row_names(expect_warning):
    with expect_warning("short_lines"):
        assert read("x,y,note\n1,2\n3,4,windy\n5,6\n").y.tolist() == [2, 4, 6]
    assert read('"x" "y"\n"S1" 1 2\n"S2" 3 4\n').y.tolist() == [2, 4]
    read('"x","y"\nNA,NA\n0,0\n4,0\n0,4\nNA,NA\n1,1\n2,1\n1,2\n')
    assert read_boundary("t.csv").area == 7.5


def test_decimal_mark_is_inferred_per_column():
    assert read('a,gear\n19.300,1\n8.601,2\n7.250,3\n5.859,"1,2"\n').a[2] == 19.3
    with pytest.raises(ValueError, match=r"line 4, '5\.125'"):
        read("a;b\n7,55;1\n8,27;2\n5.125;3\n6,1;4\n")
    with expect_error(DataError, match=r"line 3\b"):
        read('x,y,note\n1,2,calm\n3,4,"\n5,6,"\n7,8,calm\n')
    assert read('x,y,note\n1,2,"two\nlines, here"\n3,4,b\n').note[2] == "two\nlines, here"


def test_compressed_tables_and_gis_formats():
    for name, pack in {"t.csv.gz": gzip.compress, "t.csv.bz2": bz2.compress}.items():
        with open(name, "wb") as file:
            file.write(pack(TEXT.encode()))
    lake = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 2, 1)], crs=4326)
    for name in ("l.kml", "l.fgb", "l.shp", "l.geojson"):
        lake.to_file(name, **({"driver": "KML"} if name == "l.kml" else {}))
    lake.to_parquet("l.parquet")
    with open("l.geojson") as narrow, open("wide.geojson", "w", encoding="utf-16") as wide:
        wide.write(narrow.read())
    parts = {"t.zip": ["t.csv"], "l.kmz": ["l.kml"], "l.zip": ["l.shp", "l.shx", "l.dbf"]}
    read(TEXT)
    for name, members in parts.items():
        with zipfile.ZipFile(name, "w") as archive:
            for member in members:
                archive.write(member, f"folder/{member}")
    for name in ("t.csv.gz", "t.csv.bz2", "t.zip"):
        assert read_table(name).v.tolist() == CLEAN.v.tolist()
    for name in ("l.kml", "l.kmz", "l.fgb", "l.zip", "l.parquet", "wide.geojson"):
        assert read_boundary(name).geometry[0].area == 2


@pytest.mark.parametrize(
    "format_degrees",
    [
        lambda v, side: f"{int(v)}°{int(v * 60 % 60)}'{v * 3600 % 60:.4f}\"{side}",
        lambda v, side: f"{side} {int(v)} {v * 60 % 60:.6f}",
        lambda v, side: f"{v} {side}",
    ],
)
def test_degree_formats(format_degrees):
    table = CLEAN.assign(
        lon=[format_degrees(-v, "W") for v in CLEAN.lon],
        lat=[format_degrees(v, "N") for v in CLEAN.lat],
    )
    np.testing.assert_allclose(
        fit(read(table.to_csv(index=False))).resid, fit(CLEAN).resid, atol=1e-7
    )


@pytest.mark.parametrize(
    "levels", [["1.1", "1.10"], ["none", "10"], ["Na", "K"], ["01", "10"], ["-N", "+N"]]
)
def test_levels_survive_fitting_and_predicting(levels):
    res = fit(read(CLEAN.assign(k=levels * 20).to_csv(index=False)), "v ~ a + C(k)")
    assert (res.nobs, len(res.params)) == (40, 2)
    res.save("m")
    for row in (0, 1):
        CLEAN[row : row + 1].assign(k=levels[row]).to_csv("new.csv", index=False)
        assert main("predict m new.csv --out out.csv --overwrite".split()) == 0
        back = read_table("out.csv")
        assert back.predicted.item() == pytest.approx(res.fittedvalues.iloc[row])
        assert row == 0 or levels[0] != "-N" or back.k.item() == "+N"


def test_booleans_and_dates_match_in_csv_and_excel():
    table = CLEAN.assign(wet=[True, False] * 20, day=pd.date_range("2021", periods=4).repeat(10))
    table.to_excel("t.xlsx", index=False)
    tables = read(table.to_csv(index=False).replace("True", "TRUE")), read_table("t.xlsx")
    for formula in ("v ~ wet", "v ~ C(wet)", "v ~ days(day)", "v ~ C(day)"):
        for one, other in (tables, tables[::-1]):
            res = fit(one, formula)
            np.testing.assert_allclose(res.predict(other), res.fittedvalues)
    for table in tables:
        res = fit(table, "v ~ day")
        assert len(res.params) == 3 and "days(day)" in " ".join(res.notes)


def test_few_integers_are_noted():
    assert "write C(a)" in fit(CLEAN.assign(a=[1, 2, 10, 10] * 10)).summary()


def test_predict_preserves_input_text_and_files(capsys):
    fit(read(TEXT), "v ~ log(a)").save("m")
    lines = [
        "lon,lat,a,id,note",
        "-8.50,50.5,2,1.10,NA",
        "-8.5,50.5,0,2E3,none",
        "-8.5,50.5,3,+44,101 202",
    ]
    read("\n".join(lines))
    assert main("predict m t.csv --out p.csv".split()) == 0
    with open("p.csv", encoding="utf-8-sig") as file:
        written = file.read().splitlines()
    assert [line.rsplit(",", 6)[0] for line in written] == lines
    assert written[2].endswith(",,,,,,") and "infinite: 3" in capsys.readouterr().err
    with pd.ExcelWriter("two.xlsx") as book:
        for sheet in "ab":
            CLEAN.to_excel(book, sheet_name=sheet)
    for command in (
        "fit t.csv --formula a~1 --out t.csv",
        "predict m t.csv --out two.xlsx",
        "plot m --out m",
    ):
        assert main([*command.split(), "--overwrite"]) == 1
        assert "would be lost" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs signals and limits")
@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))", 1),
        ("bpst.io._rasters.show_progress = lambda *_: os.kill(os.getpid(), 15)", -signal.SIGTERM),
    ],
)
@pytest.mark.slow
def test_failed_raster_write_preserves_existing_file(fault, status, tmp_path):
    (res := fit(CLEAN)).save("m")
    write_raster(res, "z.tif", 10_000, term="surface")
    before = (tmp_path / "z.tif").read_bytes()
    command = "predict m --resolution 200 --term surface --out z.tif --overwrite".split()
    script = f"import os, resource, bpst.cli, bpst.io; {fault}; exit(bpst.cli.main({command}))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == status
    assert (tmp_path / "z.tif").read_bytes() == before
    if status == 1:  # a signal leaves the temporary directory behind
        assert sorted(os.listdir()) == ["m", "z.tif"]


def test_overwrite_keeps_permissions_and_removes_stale_sidecars(tmp_path):
    for name in ("z.tif", "z.tif.ovr", "z.tif.aux.xml"):
        (tmp_path / name).write_text("old")
    os.chmod("z.tif", 0o600)
    mode = os.stat("z.tif").st_mode
    write_raster(fit(CLEAN), "z.tif", 10_000, overwrite=True, term="surface")
    assert (os.listdir(), os.stat("z.tif").st_mode) == (["z.tif"], mode)


def test_coordinate_systems_are_compared_by_definition():
    points = gpd.GeoDataFrame(
        CLEAN[["a", "v"]], geometry=shapely.points(CLEAN[["lon", "lat"]]), crs="OGC:CRS84"
    )
    res = bpst.fit_formula("v ~ a", points, crs=4326)
    np.testing.assert_allclose(res.predict(CLEAN), res.fittedvalues)
    with expect_error(DataError, "crs", match="zone=29.*zone=12"):
        zone = "+proj=utm +zone={} +ellps=GRS80".format
        bpst.fit_formula("v ~ a", points.to_crs(zone(29)), crs=zone(12))
    with pytest.raises(ValueError, match="swapped"):
        bpst.fit_formula("v ~ a", CLEAN, ("lat", "lon"), crs=4326)
    shifted = bpst.fit_formula(
        "v ~ a", points.to_crs("+proj=longlat +ellps=intl +towgs84=-87,-98,-121")
    )
    np.testing.assert_allclose(shifted.predict(points), shifted.fittedvalues, atol=1e-7)


def test_utf16_geojson_encoding_is_detected(tmp_path):
    polygon = '{"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 2], [0, 0]]]}'
    (file := tmp_path / "lake.geojson").write_text(polygon, "utf-16")
    assert read_boundary(file).geometry[0].area == 2

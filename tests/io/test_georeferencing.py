"""Grids, times and lines keep their coordinates when GDAL and xarray read them back."""

import os
import signal
import sqlite3
from contextlib import closing, contextmanager
from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from expectations import expect_diagnostic

import bpst
from bpst import io
from bpst.cli import main

KILOMETRES = "+proj=utm +zone=9 +datum=WGS84 +units=km"
REGIONS = {
    "kilometres": ((400, 5600, 500, 5700), KILOMETRES),
    "no system": ((400, 5600, 500, 5700), None),
    "equal earth": ((0, 0, 1e5, 1e5), "+proj=eqearth +lon_0=20 +datum=WGS84"),
    "across 180": ((176, 50, 184, 55), 4326),
    "Greenwich": ((-4, 50, 4, 55), 4326),
}


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def fit_region(region, formula="v ~ 1"):
    """Without z, the surface rises from 0 in the south to 1 in the north."""
    (box, crs), rng = REGIONS[region], np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(box[:2], box[2:], (200, 2)), columns=["x", "y"])
    d["z"] = rng.uniform(0, 60, 200)
    d["v"] = d.z if "z" in formula else (d.y - box[1]) / (box[3] - box[1])
    return bpst.fit_formula(formula, d, domain=shapely.box(*box), crs=crs, n_triangles=12, lam=1)


@pytest.mark.parametrize("region", ["kilometres", "no system", "equal earth", "across 180"])
@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_gdal_finds_each_pixel_where_it_was_predicted(region, suffix):
    res = fit_region(region)
    io.write_raster(res, f"map.{suffix}", res.mesh.area**0.5 / 9)
    with rasterio.open("map.tif" if suffix == "tif" else "netcdf:map.nc:surface") as raster:
        values, crs = raster.read(1), raster.crs
        xy = np.column_stack(raster.xy(*np.nonzero(np.isfinite(values))))
    assert bool(crs) == bool(REGIONS[region][1])
    if crs:
        to_data = pyproj.Transformer.from_crs(crs.to_wkt(), REGIONS[region][1], always_xy=True)
        xy = np.column_stack(to_data.transform(*xy.T))
    np.testing.assert_allclose(values[np.isfinite(values)], res.predict(xy), atol=1e-5)
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("region", ["Greenwich", "across 180", "kilometres"])
@pytest.mark.parametrize("west", [-180, 0])
def test_a_covariate_grid_is_read_by_its_own_coordinates(order, region, west):
    lat, lon = np.r_[np.arange(45, 52, 0.2), np.arange(52, 60, 0.1)], west + np.arange(0.5, 360)
    axes = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    grid = xr.Dataset({"z": (("lat", "lon"), np.add.outer(lat, 0 * lon))}, axes)
    grid.transpose(*order).to_netcdf("z.nc")
    res = fit_region(region, "v ~ z")
    io.write_raster(res, "map.tif", res.mesh.area**0.5 / 9, covariates={"z": "z.nc"})
    with rasterio.open("map.tif") as raster:
        values = raster.read(1)
        to_degrees = pyproj.Transformer.from_crs(raster.crs.to_wkt(), 4326, always_xy=True)
        _, latitudes = to_degrees.transform(*raster.xy(*np.nonzero(np.isfinite(values))))
    assert len(latitudes) > 70
    np.testing.assert_allclose(values[np.isfinite(values)], latitudes, atol=0.101)


def fit_evolving(times):
    rng = np.random.default_rng(0)
    k = np.arange(90) % len(times)
    d = pd.DataFrame(rng.random((90, 2)), columns=["x", "y"])
    d = d.assign(t=times[k], v=k * d.x + rng.normal(0, 0.1, 90))
    return bpst.fit_formula(
        "v ~ evolving(t, size=3)", d, domain=shapely.box(0, 0, 1, 1), n_triangles=8
    )


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-10-31 01:00", periods=4, freq="h", tz="Europe/Oslo"),
        pd.to_datetime(
            ["2018-01-01 10:00:00.25", "2019-01-01 11:00:00.10", "2020-01-01 00:00:00.75"]
        ),
        pd.Index([2018, 2019, 2020]),
    ],
    ids=["as summer time ends", "fractions of a second", "years"],
)
def test_written_times_are_the_same_instants_in_order(times):
    io.write_raster(fit_evolving(times), "maps.nc", 0.25, times=[*times[::-1], times[0]])
    with xr.open_dataset("maps.nc") as maps:
        found = pd.Index(maps.time.to_numpy())
    assert list(found) == list(times.tz_convert(None) if getattr(times, "tz", None) else times)


def read_directory(directory):
    return {file: file.read_bytes() for file in directory.iterdir()}


@contextmanager
def limit_file_size(name):
    """A limit on the size of files stands in for a disk that fills during the last 100 bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(name) - 100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def contours(name, *levels):
    return main(["predict", "fit.bpst", "--contours", *levels, "--out", name, "--overwrite"])


@pytest.mark.parametrize("suffix", ["geojson", "kml", "gpkg", "shp", "SHP"])
@pytest.mark.parametrize("region", ["kilometres", "across 180"])
def test_contour_coordinates_round_trip(region, suffix):
    (res := fit_region(region)).save("fit.bpst")
    assert contours(f"a.{suffix}", "0.5") == 0
    res.surface.contours([0.5]).to_file(f"b.{suffix}")
    (west, _, east, _), crs = REGIONS[region]
    for name in "ab":
        back = geopandas.read_file(f"{name}.{suffix}").to_crs(crs)
        np.testing.assert_allclose(res.predict(back.get_coordinates()[1:-1]), 0.5, atol=1e-3)
        assert shapely.length(back.geometry.to_numpy()).sum() == pytest.approx(
            east - west, rel=0.01
        )


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_replaced_shapefile_keeps_no_old_index_or_system():
    fit_region("kilometres").surface.contours([0.1]).to_file("a.shp", SPATIAL_INDEX="YES")
    fit_region("no system").save("fit.bpst")
    assert contours("a.shp", "0.1", "0.5", "0.9") == 0
    back = geopandas.read_file("a.shp", bbox=(400, 5640, 500, 5700))
    assert len(back) == 2 and back.crs is None


@pytest.mark.parametrize(
    "command",
    [
        *(f"--contours 0.5 --out out.{suffix}" for suffix in ("geojson", "shp", "kml", "gpkg")),
        *(f"--resolution 2 --out out.{suffix}" for suffix in ("tif", "nc")),
    ],
)
def test_a_full_disk_leaves_the_old_file(command, tmp_path):
    fit_region("kilometres").save("fit.bpst")
    arguments = f"predict fit.bpst --overwrite {command}".split()
    assert main(arguments) == 0
    before = read_directory(tmp_path)
    with limit_file_size(arguments[-1]):
        status = main(arguments)
    assert status == 1 and read_directory(tmp_path) == before


@pytest.mark.parametrize("suffix", ["geojson", "shp", "kml", "gml", "gpkg"])
def test_a_full_disk_leaves_the_old_file_under_to_file(suffix, tmp_path):
    lines = fit_region("kilometres").surface.contours([0.5])
    lines.to_file(name := f"out.{suffix}")
    before = read_directory(tmp_path)
    with limit_file_size(name), pytest.raises((OSError, ValueError), match=name):
        lines.to_file(name)
    assert read_directory(tmp_path) == before


def test_to_file_keeps_other_layers_and_appends_as_geopandas_does():
    surface = fit_region("kilometres").surface
    surface.contours([0.1]).to_file("a.gpkg", layer="low")
    surface.contours([0.4]).to_file("a.gpkg")
    with closing(sqlite3.connect("a.gpkg")) as gis:  # an edit that is still in SQLite's log
        gis.executescript("pragma journal_mode=wal; create table notes as select 7 as number")
        surface.contours([0.5]).to_file("a.gpkg", driver="GPKG")
    surface.contours([0.2]).to_file("a.gpkg", layer="low", mode="a")
    found = {name: list(geopandas.read_file("a.gpkg", layer=name).level) for name in ("low", "a")}
    assert found == {"low": [0.1, 0.2], "a": [0.5]}
    with closing(sqlite3.connect("a.gpkg")) as gis:
        assert gis.execute("select number from notes").fetchall() == [(7,)]


def test_format_that_loses_crs_is_rejected(capsys):
    """GDAL writes UTM in kilometres to FlatGeobuf as UTM in metres."""
    fit_region("kilometres").save("fit.bpst")
    if contours("a.fgb", "0.5"):
        assert "cannot hold this coordinate system" in capsys.readouterr().err
    else:
        assert geopandas.read_file("a.fgb").to_crs(KILOMETRES).total_bounds[0] == pytest.approx(400)


def test_contours_can_be_refitted():
    lines = fit_region("kilometres").surface.contours([0.2, 0.5, 0.8])
    with expect_diagnostic("lines_as_vertices"):
        res = bpst.fit_formula("level ~ 1", lines, domain=shapely.box(399, 5600, 501, 5700), lam=1)
    assert res.predict([[450, 5635]]) == pytest.approx(0.35)

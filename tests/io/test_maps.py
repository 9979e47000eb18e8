"""Rasters and contours, read back as a GIS reads them."""

import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_diagnostic, expect_error

import bpst
from bpst import DataError, ParameterError

rasterio, geopandas = pytest.importorskip("rasterio"), pytest.importorskip("geopandas")
pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

ISLAND = shapely.box(500_403, 5_000_403, 500_417, 5_000_417)
LAKE = shapely.box(500_003, 5_000_007, 501_000, 5_000_800).difference(ISLAND)


def covariates(d):
    return d.assign(z=np.cos(d.x / 90) * np.sin(d.y / 70), soil=(d.x + d.y) // 130 % 3)


@pytest.fixture(scope="module")
def res():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        rng.uniform([500_010, 5_000_010], [500_990, 5_000_790], (200, 2)), columns=["x", "y"]
    )
    d = covariates(d[shapely.distance(ISLAND, shapely.points(d)) > 30])
    d["c"] = np.exp((d.y - 5e6) / 400 + d.z + d.soil / 3 + rng.normal(0, 0.2, len(d)))
    return bpst.fit_formula(
        "log(c) ~ z + C(soil)", d, domain=LAKE, crs=32633, n_triangles=20, lam=1e4
    )


@pytest.fixture(scope="module")
def grid():
    x, y = np.meshgrid(np.arange(499_990, 501_020, 20.0), np.arange(5_000_810, 4_999_990, -20.0))
    return covariates(pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))


def read(name, points):
    with rasterio.open(name) as raster:
        return np.array(list(raster.sample(points[["x", "y"]].to_numpy()))), raster.profile


@pytest.mark.parametrize("source", ["table", "rasters"])
def test_raster_matches_prediction_on_covariate_grid(res, grid, source, tmp_path):
    source_data, affine = (
        grid.sample(frac=1, random_state=0),
        rasterio.Affine(20, 0, 499_980, 0, -20, 5_000_820),
    )
    if source == "rasters":
        source_data = {name: tmp_path / f"{name}.tif" for name in ("z", "soil")}
        for name, file in source_data.items():
            with rasterio.open(file, "w", "GTiff", 52, 41, 1, 32633, affine, "float64") as raster:
                raster.write(grid[name].to_numpy().reshape(41, 52), 1)
    for name in ("map.tif", "map.nc"):
        bpst.io.write_raster(
            res, tmp_path / name, covariates=source_data, original_scale=True, exceedance=4
        )
    band = res.predict_interval(grid, original_scale=True)
    band["chance"] = res.exceedance(grid, 4)
    expected = band[["mean", "se", "chance"]].to_numpy(copy=True)
    on_island = shapely.contains_xy(ISLAND, grid.x, grid.y)
    assert on_island.sum() == 1 and np.isnan(expected[on_island]).all()
    found, profile = read(tmp_path / "map.tif", grid)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-30)
    chances, other = read(f"NETCDF:{tmp_path / 'map.nc'}:exceedance", grid)
    np.testing.assert_array_equal(chances[:, 0], found[:, 2])
    assert profile["transform"] == other["transform"] == affine and profile["crs"] == other["crs"]
    with expect_diagnostic("points_on_land"):
        total = res.total(grid[band.se.notna() | on_island], original_scale=True)
    assert total.estimate == pytest.approx(np.nansum(expected[:, 0]))


def test_prediction_is_nan_inside_dropped_hole_but_not_on_its_boundary(res):
    def rows(shape):
        return covariates(pd.DataFrame(shapely.get_coordinates(shape), columns=["x", "y"]))

    assert res.mesh.locate(centre := shapely.get_coordinates(ISLAND.centroid)) >= 0
    for method in (res.predict, res.predict_interval, res.draw):
        assert np.isnan(np.asarray(method(rows(ISLAND.centroid)))).all()
    assert res.surface_interval(centre).isna().all(axis=None)
    assert np.isfinite(res.predict(rows(ISLAND))).all()


def test_surface_raster_aligns_to_resolution(res, grid, tmp_path):
    bpst.io.write_raster(res, tmp_path / "g.tif", 20, term="surface")
    res.to_xarray(20).to_netcdf(tmp_path / "g.nc")
    with (
        rasterio.open(tmp_path / "g.tif") as one,
        rasterio.open(f"NETCDF:{tmp_path}/g.nc:surface") as two,
    ):
        assert one.bounds == two.bounds == (500_000, 5_000_000, 501_000, 5_000_800)
        assert "at zero" in one.descriptions[0] and np.isnan(one.read(1)).sum() == 1
        np.testing.assert_allclose(one.read(1), two.read(1), rtol=1e-6)


def test_bad_covariates_leave_no_file(res, grid, tmp_path):
    for source_data, expectation in (
        (grid.drop(columns="z"), expect_error(DataError, "covariates", match="'z'")),
        (pd.concat([grid, grid]), expect_error(DataError, "covariates")),
        (
            grid.assign(x=grid.x + np.random.default_rng(0).random(len(grid)) * 9),
            expect_error(DataError, "covariates", "irregular_grid"),
        ),
        (grid.assign(x=grid.x + 1e4), expect_error(DataError, "covariates", "empty_raster")),
        ({"z": 0, "soil": 1}, expect_error(ParameterError, "resolution")),
    ):
        with expectation:
            bpst.io.write_raster(res, tmp_path / "map.tif", covariates=source_data)
    assert not list(tmp_path.iterdir())


def test_contours_are_merged_and_clipped_to_boundary(res):
    through_island = res.surface(shapely.get_coordinates(ISLAND)).mean()
    lines = res.surface.contours([0.5, through_island, 99])
    assert lines.level.tolist() == [0.5, through_island, through_island] and lines.crs == 32633
    xy, which = shapely.get_coordinates(lines.geometry, return_index=True)
    assert np.nanmax(abs(res.surface(xy) - lines.level.to_numpy()[which])) < 1e-4
    assert not lines.intersects(ISLAND.buffer(-0.01)).any()

import geopandas as gpd
import meshes
import numpy as np
import pytest
import rasterio
import shapely
from expectations import expect_error

import bpst
from bpst import io
from bpst._checks.errors import DataError

LAKE = gpd.GeoSeries(
    [shapely.box(500_000, 0, 500_400, 300) - shapely.box(500_100, 100, 500_200, 200)], crs=3006
)


@pytest.mark.parametrize("suffix", ["shp", "geojson", "gpkg"])
def test_boundaries(suffix, tmp_path):
    LAKE.to_file(tmp_path / f"lake.{suffix}")
    found = io.read_boundary(tmp_path / f"lake.{suffix}")
    assert found.crs == LAKE.crs
    assert bpst.triangulate(found).area == pytest.approx(110_000)
    (tmp_path / f"lake.{suffix}").write_text("junk")
    with expect_error(bpst.DataError, code="unreadable_file"):
        io.read_boundary(tmp_path / f"lake.{suffix}")


def test_layers_are_not_guessed(tmp_path):
    for layer in ("north", "south"):
        LAKE.to_file(tmp_path / "lakes.gpkg", layer=layer)
    with pytest.raises(
        DataError, match="north, south", check=lambda error: error.parameter == "layer"
    ):
        io.read_boundary(tmp_path / "lakes.gpkg")
    assert len(io.read_boundary(tmp_path / "lakes.gpkg", layer="south")) == 1


@pytest.mark.parametrize("names", [["m.vtu"], ["m.msh"], ["m.obj"], ["V.csv", "Tr.csv"]])
def test_meshes(names, tmp_path):
    mesh, files = meshes.random_mesh(0), [tmp_path / name for name in names]
    io.write_mesh(mesh, *files)
    found = io.read_mesh(*files)
    np.testing.assert_array_equal(found.vertices, mesh.vertices)
    np.testing.assert_array_equal(found.triangles, mesh.triangles)
    files[0].write_text("junk\n")
    with pytest.raises(ValueError, match=names[0]):
        io.read_mesh(*files)


def test_raster(tmp_path):
    mesh = bpst.triangulate(LAKE)
    points = meshes.inside(mesh, 100, np.random.default_rng(0))
    res = bpst.fit(points, np.sin(points @ [0.01, 0.02]), domain=mesh)
    io.write_raster(res, tmp_path / "map.tif", 0.5)
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert (raster.crs.to_epsg(), raster.shape) == (3006, (600, 800))
        points = [raster.xy(row, column) for row, column in [(5, 790), (590, 3), (300, 300)]]
        expected = res.surface_interval(points)[["mean", "se"]]
        np.testing.assert_allclose(list(raster.sample(points)), expected, rtol=1e-6)
    assert list(expected.se.isna()) == [False, False, True]
    with pytest.raises(ValueError, match="1,000,000,000"):
        io.write_raster(res, tmp_path / "huge.tif", 1e-4)

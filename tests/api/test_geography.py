"""Ground areas, undeclared longitude and latitude, and boundary values on small islands."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from expectations import expect_error

import bpst

RNG = np.random.default_rng(0)
UNIT = RNG.uniform(0.02, 0.98, (80, 2))
LONLAT, SEA = UNIT * [4, 6] + [10, 58], shapely.box(10, 58, 14, 64).segmentize(0.25)
SEA_AREA = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(SEA)[0])
VALUES = 10 + RNG.normal(0, 1e-4, 80)
FIXED = {"lam": 1e6, "n_triangles": 100}
ISLANDS = [shapely.Point(-0.4, -0.2).buffer(0.02), shapely.Point(0.3, 0.4).buffer(0.001)]
LAKE = shapely.Point(0, 0).buffer(1, 64) - shapely.union_all(ISLANDS)
SOUNDINGS = 1.4 * UNIT - 0.7
DEPTHS = shapely.distance(shapely.points(SOUNDINGS), LAKE.boundary)


@pytest.mark.parametrize(
    ("crs", "metres"),
    [(3857, 1), (4087, 1), (3413, 1), (3035, 1), (4326, 1), ("+proj=merc +units=km", 1000)],
)
def test_total_is_over_ground_area(crs, metres, tmp_path):
    points = gpd.GeoSeries.from_xy(*LONLAT.T, crs=4326).to_crs(crs)
    res = bpst.fit(points, VALUES, domain=gpd.GeoSeries([SEA], crs=4326).to_crs(crs), **FIXED)
    res.save(tmp_path / "fit")
    total = bpst.load(tmp_path / "fit").total()
    assert total.estimate * metres**2 == pytest.approx(10 * SEA_AREA, rel=5e-4)


def test_event_count_does_not_depend_on_the_projection():
    points = gpd.GeoSeries.from_xy(*LONLAT.T, crs=4326).to_crs(3857)
    domain = gpd.GeoSeries([SEA], crs=4326).to_crs(3857)
    res = bpst.fit_events(points, domain, lam=1e13, n_triangles=60)
    assert res.total(bias_correct=False).estimate == pytest.approx(80, rel=0.01)


@pytest.mark.parametrize("names", [("lon", "lat"), ("decimalLongitude", "Lat_dd")])
def test_undeclared_degrees_are_projected(names):
    table = pd.DataFrame(LONLAT, columns=names).assign(v=VALUES)
    res = bpst.fit_formula("v ~ 1", table, names, SEA, **FIXED)
    assert res.total().estimate == pytest.approx(10 * SEA_AREA, rel=5e-4)
    for options in ({"domain": res.mesh, "lam": res.lam}, {"domain": SEA, "model": res.model}):
        again = bpst.fit_formula("v ~ 1", table, names, **options)
        np.testing.assert_allclose(again.predict(table), res.fittedvalues, atol=1e-7)
    with expect_error(bpst.DataError, "coords"):
        bpst.fit_formula("v ~ 1", table, names[::-1])


@pytest.mark.parametrize("names", [("x", "y"), ("along", "lateral")])
def test_small_coordinates_are_not_degrees(names):
    table = pd.DataFrame(UNIT, columns=names).assign(v=VALUES)
    res = bpst.fit_formula("v ~ 1", table, names, shapely.box(0, 0, 1, 1), lam=1, n_triangles=20)
    assert res.mesh.crs is None and res.total().estimate == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("where", [None, ISLANDS[1].exterior])
def test_boundary_value_holds_on_small_islands(where):
    options = {"boundary_value": 0, "boundary_where": where, "lam": 1e-3, "n_triangles": 60}
    res = bpst.fit(SOUNDINGS, DEPTHS + 1, domain=LAKE, **options)
    first, second = (abs(res.surface(shapely.get_coordinates(i.buffer(1e-6)))) for i in ISLANDS)
    assert second.max() < 0.02
    assert first.max() < 0.05 if where is None else first.min() > 0.5


def test_mesh_that_covers_a_constrained_island_is_rejected():
    options = {"domain": bpst.triangulate(LAKE, n_triangles=60), "boundary_value": 0, "lam": 1}
    with expect_error(bpst.ParameterError, "domain", "boundary_islands_covered"):
        bpst.fit(SOUNDINGS, DEPTHS, **options)
    assert bpst.fit(SOUNDINGS, DEPTHS, boundary_where=LAKE.exterior, **options).nobs == 80


def test_line_along_one_bank_of_a_channel_is_accepted():
    channel, bank = shapely.box(0, 0, 10, 0.1), shapely.LineString([(0, 0), (10, 0)])
    points, options = UNIT * [10, 0.1], {"boundary_value": 0, "lam": 1e-4, "n_triangles": 60}
    res = bpst.fit(points, UNIT[:, 1], domain=channel, boundary_where=bank, **options)
    np.testing.assert_allclose(res.predict([(5, 0), (5, 0.1)]), [0, 1], atol=0.02)

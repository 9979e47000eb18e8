"""Land, barrier lines, and imperfect outlines."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_error
from shapely import LineString, box

import bpst
from bpst._checks.errors import DataError, UnsupportedCombinationError
from bpst._checks.messages import render_message, use_flag_syntax
from bpst.cli import main

LAKE = box(0, 0, 400, 200)
RNG = np.random.default_rng(0)
POINTS = RNG.random((400, 2)) * [400, 200]
STEP = np.where(POINTS[:, 0] < 200, 5.0, 25.0) + RNG.normal(0, 0.1, 400)
BANKS = [(198, 50), (202, 50)]


@pytest.mark.parametrize(
    "barrier",
    [
        LineString([(200, 0), (200, 200)]),
        LineString([(200, -90), (200, 900)]),
        LineString([(200, 0.05), (200, 199.9)]),  # drawn just short of the boundary
        [LineString([(200, 0), (200, 120)]), LineString([(200, 200), (200, 120.05)])],
        gpd.GeoSeries([box(199.99, -50, 200.01, 250), box(900, 900, 950, 950)]),
    ],
)
def test_nothing_crosses_a_barrier(barrier):
    res = bpst.fit(POINTS, STEP, domain=LAKE, barriers=barrier)
    np.testing.assert_allclose(res.surface(BANKS), [5, 25], atol=0.1)
    assert res.mesh.components.max() == 1


@pytest.mark.parametrize("start", [0, 40])
def test_a_jetty_is_meshed_with_ordinary_triangles(start):
    mesh = bpst.triangulate(LAKE, n_triangles=150, barriers=LineString([(200, start), (200, 150)]))
    crossing = shapely.linestrings(mesh.vertices[mesh.edges])
    assert not shapely.intersects(crossing, LineString([(200, start + 1), (200, 149)])).any()
    assert (mesh.components.max(), mesh.quality().min_angle > 20) == (0, True)
    assert len(mesh.triangles) < 200


def test_land_is_cut_from_the_hull_in_its_own_coordinate_system():
    island = gpd.GeoSeries([box(500150, 6e6 + 60, 500250, 6e6 + 140)], crs=32633)
    far = gpd.GeoSeries([box(-170, -80, -20, 70)], crs=4326)
    xy = POINTS + np.array([500000, 6e6])
    is_inside = ~shapely.contains_xy(island[0], xy)
    land = pd.concat([island.to_crs(4326), far])
    res = bpst.fit(xy[is_inside], 0.01 * POINTS[is_inside, 0], crs=32633, barriers=land)
    assert np.isnan(res.surface([(500200, 6e6 + 100), (500100, 6e6 + 100)])).tolist() == [
        True,
        False,
    ]


def test_invalid_barriers_raise():
    for barriers, code in [
        (box(900, 0, 950, 9), "disjoint_geometry"),
        (box(-9, -9, 900, 900), "empty_domain"),
        (shapely.Point(9, 9), "invalid_geometry"),
        ([(0, 0), (9, 9)], "invalid_type"),
    ]:
        with pytest.raises(DataError) as error:
            bpst.triangulate(LAKE, barriers=barriers)
        assert (error.value.parameter, error.value.code) == ("barriers", code)
        with use_flag_syntax({"barriers"}):
            assert "--barriers" in render_message(error.value)
    with pytest.raises(UnsupportedCombinationError, match="barriers"):
        bpst.fit(POINTS, STEP, domain=bpst.triangulate(LAKE), barriers=box(0, 0, 9, 9))


@pytest.mark.parametrize("options", [{}, {"outside": "drop"}, {"snap": 500}])
def test_inverted_domain_suggests_barriers(options):
    with expect_error(DataError, match="barriers"):
        bpst.fit(POINTS, STEP, domain=LAKE.buffer(90) - LAKE, **options)


def test_line_segments_merge_into_nested_rings():
    island, pond = box(100, 50, 300, 150), box(150, 80, 200, 120)
    shore = shapely.get_coordinates(LAKE)
    lines = [island.exterior, LineString(shore[:3]), pond.exterior, LineString(shore[2:])]
    assert bpst.triangulate(gpd.GeoSeries(lines)).area == pytest.approx(80000 - 20000 + 2000)


def test_joined_features_are_noted():
    assert bpst.triangulate([box(0, 0, 1, 1), box(1, 0, 2, 1)]).notes[0].code == "joined_features"
    with expect_error(bpst.DataError, "domain", "nested_features"):
        bpst.triangulate([LAKE, box(9, 9, 20, 20)])
    assert bpst.triangulate([box(0, 0, 1, 1), box(1.0001, 0, 2, 1)]).components.max() == 1


@pytest.mark.parametrize("rounding", [1e-9, 1e-6, 1e-3])
def test_rounded_cells_make_one_domain(rounding):
    centres = np.mgrid[:8, :8].reshape(2, -1).T + RNG.integers(-1, 2, (64, 2)) * rounding + 5000
    mesh = bpst.triangulate(shapely.union_all(box(*(centres - 0.5).T, *(centres + 0.5).T)))
    assert mesh.polygon().length == pytest.approx(32, rel=0.01)
    assert mesh.quality().min_angle > 20


@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
@pytest.mark.parametrize("width", [1e-9, 1e-6, 1e-4])
def test_any_valid_outline_can_be_fitted(width):
    square, points = box(0, 0, 1, 1), POINTS / [400, 400] + [0, 0.5]
    for domain in (
        square | box(1, 0.4, 1.5, 0.4 + width) | box(1.5, 0, 2, 1),
        square | shapely.Polygon([(1, 0.4), (2, 0.4), (1, 0.4 + width)]),
        square | box(1.2, 0, 1.2 + width, 1),
        square - box(0.3, width, 0.7, 0.4),
    ):
        res = bpst.fit(points, points @ [1, 2] + STEP % 5 / 500, domain=domain, n_triangles=60)
        np.testing.assert_allclose(res.fittedvalues, points @ [1, 2], atol=0.02)


@pytest.mark.filterwarnings("ignore:No domain")
@pytest.mark.parametrize(
    "domain",
    [
        [(179, 51), (-179, 51), (-179, 52), (179, 52)],
        gpd.GeoSeries([box(179, 51, 180, 52), box(-180, 51, -179, 52)], crs=4326),
        None,
    ],
)
def test_antimeridian_is_not_a_boundary(domain):
    east = 179.05 + POINTS[:, 0] / 211
    lonlat = np.c_[(east + 180) % 360 - 180, 51.05 + POINTS[:, 1] / 230]
    res = bpst.fit(lonlat, east, domain=domain, crs=4326, n_triangles=50)
    assert res.mesh.components.max() == 0
    np.testing.assert_allclose(
        res.surface([(179.9, 51.5), (-179.9, 51.5)]), [179.9, 180.1], atol=1e-3
    )


def test_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "v": STEP}).to_csv("data.csv", index=False)
    for name, shape in {
        "lake": LAKE,
        "dam": LineString([(200, 0), (200, 200)]),
        "west": LineString([(0, 0), (0, 200)]),
    }.items():
        pd.DataFrame(shapely.get_coordinates(shape), columns=["x", "y"]).to_csv(
            f"{name}.csv", index=False
        )
    flags = "--barriers dam.csv --boundary-value 5.2 --boundary-where west.csv --criterion blocks"
    command = f"fit data.csv --formula v~1 --boundary lake.csv {flags} --errors blocks --out m"
    assert main(command.split()) == 0
    found = bpst.load("m").surface([(0, 100), *BANKS, (400, 100)])
    np.testing.assert_allclose(found, [5.2, 5, 25, 25], atol=0.12)
    assert found[0] == pytest.approx(5.2, abs=0.01)
    assert "held at 5.2" in capsys.readouterr().out

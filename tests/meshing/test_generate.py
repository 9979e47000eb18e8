import meshes
import numpy as np
import pytest
import shapely
from expectations import expect_diagnostic, expect_error
from shapely import affinity

import bpst
from bpst import DataError, ParameterError

SQUARE = np.array([(0, 0), (4, 0), (4, 4), (0, 4)], float)


def sample_uniform(shape, n, seed=0):
    points = np.random.default_rng(seed).uniform(shape.bounds[:2], shape.bounds[2:], (n, 2))
    return points[shapely.contains_xy(shape, points)]


def perturb_outline(shape, step=0.01, seed=0):
    rng = np.random.default_rng(seed)

    def perturb_ring(ring):
        xy = shapely.get_coordinates(shapely.segmentize(ring, step))[:-1]
        return xy + rng.uniform(-0.2, 0.2, xy.shape) * step

    return shapely.Polygon(
        perturb_ring(shape.exterior), [perturb_ring(ring) for ring in shape.interiors]
    )


@pytest.mark.parametrize(
    "ring",
    [
        SQUARE,
        SQUARE[::-1],
        SQUARE[[0, 1, 1, 2, 3, 0]],
        np.column_stack([SQUARE, [1, 2, 3, 4]]),
        SQUARE.tolist(),
        shapely.Polygon(SQUARE),
        shapely.LinearRing(SQUARE),
        [shapely.box(0, 0, 2, 4), shapely.box(2, 0, 4, 4)],
    ],
)
def test_domain_input_formats(ring):
    mesh = bpst.triangulate(ring, n_triangles=100)
    assert mesh.polygon().equals(shapely.Polygon(SQUARE))
    assert 80 <= len(mesh.triangles) <= 120
    assert [note for note in mesh.notes if not note.startswith("Joined")] == []


def test_holes_components_and_max_edge():
    domain = shapely.MultiPolygon([shapely.Polygon(SQUARE), shapely.box(4, 4, 6, 5)])
    mesh = bpst.triangulate(domain, [SQUARE / 4 + 1, [(0, 3), (1, 3), (1, 3.5)]], max_edge=0.3)
    assert mesh.area == pytest.approx(18 - 1 - 0.25)
    assert mesh.components.max() == 1
    assert mesh.quality().size <= 0.3
    assert mesh.quality().min_angle > 20


def test_self_intersection_is_repaired_with_a_warning():
    with expect_diagnostic("repaired_outline", r"\(2 2\)"):
        mesh = bpst.triangulate(SQUARE[[0, 1, 3, 2]])
    assert mesh.area == pytest.approx(8)
    assert mesh.notes[0].code == "repaired_outline"


@pytest.mark.filterwarnings("ignore:Made")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [60, 400])
def test_generalizing_keeps_barriers_channels_and_observations(size, seed):
    west = shapely.box(0, 0, 4, 4) - shapely.box(1.99, -1, 2.01, 3)  # a thin, long spit
    lakes = west | shapely.box(4, 1.98, 5, 2.02) | shapely.box(5, 0, 8, 4)  # and a thin channel
    shape = perturb_outline(
        lakes - shapely.box(6, 1, 6.02, 3) - shapely.box(7, 2, 7.02, 2.02), seed=seed
    )
    points = np.vstack(
        [sample_uniform(shape, 2000, seed), shapely.get_coordinates(shape.exterior)[::97]]
    )
    mesh = bpst.triangulate(shape, n_triangles=size, points=points)
    covered = mesh.polygon()
    assert (mesh.locate(points) >= 0).all()
    assert mesh.components.max() == 0
    assert len(covered.interiors) == 1
    for crossing in ([(1.5, 0.5), (2.5, 0.5)], [(1.5, 2.5), (2.5, 2.5)], [(5.5, 2), (6.5, 2)]):
        assert not covered.covers(shapely.LineString(crossing))
    assert mesh.area == pytest.approx(shape.area, rel=0.05)
    assert len(mesh.triangles) < size + 200
    assert "1 small island(s)" in mesh.notes[0]


def test_small_component_is_kept_only_if_observed():
    domain = shapely.MultiPolygon(
        [perturb_outline(shapely.Polygon(SQUARE)), shapely.box(5, 0, 5.05, 0.05)]
    )
    assert "1 small component(s)" in bpst.triangulate(domain, n_triangles=100).notes[0]
    assert bpst.triangulate(domain, n_triangles=100, points=[(5.02, 0.02)]).components.max() == 1


def test_surface_extends_to_the_true_boundary():
    shape = perturb_outline(shapely.Point(0, 0).buffer(1), 0.02)
    points = sample_uniform(shape, 60)
    res = bpst.fit(points, points[:, 0], domain=shape, n_triangles=30)
    grid = np.random.default_rng(1).uniform(-1.1, 1.1, (5000, 2))
    is_inside = shapely.contains_xy(shape, grid)
    assert (res.mesh.locate(grid[is_inside]) < 0).sum() > 10
    assert np.mean(np.abs(res.surface(grid[is_inside]) - grid[is_inside, 0]) < 0.1) > 0.999
    assert np.isnan(res.surface(grid[~is_inside & (res.mesh.locate(grid) < 0)])).all()


@pytest.mark.parametrize("change", [(37, 1, 0), (0, 1e5, 0), (0, 1e-5, 0), (0, 1, 1e7)])
def test_mesh_is_equivariant_under_similarity(change):
    shape = shapely.Polygon([(0, 0), (5.1, 0.3), (4.2, 3.3), (2.3, 1.7), (0.4, 3.9)])
    moved = affinity.rotate(affinity.scale(shape, change[1], change[1]), change[0])
    first, second = (bpst.triangulate(s) for s in (shape, affinity.translate(moved, change[2])))
    angles = [np.sort(mesh.quality().angles.ravel()) for mesh in (first, second)]
    np.testing.assert_allclose(*angles, atol=1e-5)


@pytest.mark.parametrize(
    ("domain", "options", "expectation"),
    [
        ([(0, 0), (1, 1), (2, 2)], {}, expect_error(DataError, "domain", "empty_domain")),
        ([(0, 0), (1, 1)], {}, expect_error(DataError, match="k ≥ 3")),
        ([(0, 0), (1, np.nan), (2, 0)], {}, expect_error(DataError, match="NaN")),
        ("lake.shp", {}, expect_error(DataError, match="read_boundary")),
        (
            shapely.LineString(SQUARE),
            {},
            expect_error(DataError, "domain", "open_ring", match="LineString"),
        ),
        (
            SQUARE,
            {"holes": [SQUARE + 9]},
            expect_error(DataError, "holes", "disjoint_geometry", match=r"\b0\b"),
        ),
        (
            SQUARE,
            {"n_triangles": 10**9},
            expect_error(ParameterError, "n_triangles", match="5,000,000"),
        ),
        (SQUARE, {"max_edge": 1e-6}, expect_error(ParameterError, "max_edge", match="5,000,000")),
        (
            SQUARE,
            {"max_edge": 1, "n_triangles": 9},
            expect_error(ParameterError, "max_edge", match="n_triangles"),
        ),
    ],
)
def test_invalid_domain_raises(domain, options, expectation):
    with expectation:
        bpst.triangulate(domain, **options)


@meshes.needs_data
@pytest.mark.filterwarnings("ignore:Repaired")
@pytest.mark.parametrize(
    "files",
    [
        "aral/boundary.csv",
        "meuse/boundary.csv",
        "boundaries/montreal*.csv",
        "boundaries/tampa*.csv",
        "boundaries/siljan.shp",
    ],
)
@pytest.mark.slow
def test_real_shorelines(files):
    from bpst.meshing._domain import read_outline

    domain, *holes = map(bpst.io.read_boundary, sorted(meshes.DATA.glob(files)))
    shape = read_outline(domain, holes).shape
    points = sample_uniform(shape, 5000)
    mesh = bpst.triangulate(domain, holes, 2000, points=points)
    assert 1000 <= len(mesh.triangles) <= 4000
    assert np.mean(mesh.quality().angles.min(axis=1) > 20) >= 0.99
    assert mesh.area == pytest.approx(shape.area, rel=0.05)
    assert (mesh.locate(points) >= 0).all()

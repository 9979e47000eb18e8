import meshes
import networkx
import numpy as np
import pytest
import shapely
from expectations import expect_error

import bpst
from bpst._checks.errors import DataError, ParameterError

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.mark.parametrize(
    ("vertices", "triangles", "expectation"),
    [
        (SQUARE, [(1, 2, 3), (1, 3, 4)], expect_error(DataError, "triangles", "one_based_indices")),
        (SQUARE, [(0, 1, 7)], expect_error(DataError, "triangles", match="triangle.s. 0")),
        (
            SQUARE,
            [(0, 1, 2), (0, 2, -1)],
            expect_error(DataError, "triangles", match="triangle.s. 1"),
        ),
        (SQUARE, [(0, 1, 2.5)], expect_error(DataError, "triangles", match="0 to 3")),
        (
            SQUARE,
            [(0, 1, 2, 3)],
            expect_error(DataError, "triangles", "invalid_shape", match=r"shape \(N, 3\)"),
        ),
        (
            SQUARE,
            [(0, 1, 2), (0, 2, 2)],
            expect_error(DataError, "triangles", match="triangle.s. 1"),
        ),
        (
            [(0, 0), (0.1, 0.1), (0.3, 0.3)],
            [(0, 1, 2)],
            expect_error(DataError, "triangles", "degenerate_triangle"),
        ),
        (
            [(0, 0), (1, np.nan), (0, 1)],
            [(0, 1, 2)],
            expect_error(DataError, "vertices", match="NaN"),
        ),
        (
            SQUARE,
            [(0, 1, 2), (0, 2, 3), (2, 1, 0)],
            expect_error(DataError, "triangles", "duplicate_triangles", "0 and 2"),
        ),
        (
            [*SQUARE, (0, 0)],
            [(0, 1, 2), (4, 2, 3)],
            expect_error(DataError, "vertices", "duplicate_vertices", "0 and 4"),
        ),
        (
            SQUARE,
            [(0, 1, 2), (0, 1, 3)],
            expect_error(DataError, "triangles", "overlapping_triangles", "0 and 1"),
        ),
        (
            [*SQUARE, (0.6, 0.1), (0.9, 0.1), (0.9, 0.4)],
            [(0, 1, 2), (4, 5, 6)],
            expect_error(DataError, "triangles", "overlapping_triangles", "0 and 1"),
        ),
        (
            [(0, 0), (2, 0), (1, 2), (0, 1.3), (2, 1.3), (1, -1)],
            [(0, 1, 2), (3, 4, 5)],
            expect_error(DataError, "triangles", "overlapping_triangles"),
        ),
        (
            [*SQUARE, (0.5, 0.5)],
            [(0, 1, 2), (0, 4, 3), (4, 2, 3)],
            expect_error(DataError, "triangles", "hanging_vertex", "vertex 4"),
        ),
    ],
)
def test_invalid_mesh_raises(vertices, triangles, expectation):
    with expectation:
        bpst.Triangulation(vertices, triangles)


@pytest.mark.parametrize("shift", [0, 1e7])
@pytest.mark.parametrize(
    "build_mesh", [meshes.with_hole, meshes.two_pieces, lambda: meshes.random_mesh(0, 9)]
)
def test_locate_agrees_with_shapely(build_mesh, shift):
    base, rng = build_mesh(), np.random.default_rng(0)
    mesh = bpst.Triangulation(base.vertices + shift, base.triangles)
    triangles = shapely.polygons(mesh.vertices[mesh.triangles])
    points = rng.uniform(-0.2, 2.2, (3000, 2)) + shift
    found = mesh.locate(points)
    np.testing.assert_array_equal(
        found >= 0, shapely.intersects_xy(shapely.union_all(triangles), points)
    )
    assert shapely.intersects_xy(triangles[found[found >= 0]], points[found >= 0]).all()
    a, b = mesh.vertices[mesh.edges.T]
    assert (mesh.locate(np.vstack([a, b, a + rng.random((len(a), 1)) * (b - a)])) >= 0).all()


def test_topology():
    graph = meshes.with_hole().dual_graph()
    assert (len(graph), len(networkx.cycle_basis(graph))) == (30, 6)  # 5 inner vertices, 1 hole
    assert meshes.with_hole().polygon().area == pytest.approx(15 / 16)
    np.testing.assert_array_equal(meshes.two_pieces().components, [0] * 8 + [1] * 8)
    assert meshes.regular(1).dual_graph().edges[0, 1]["edge"] == (0, 3)


def test_quality_and_refinement():
    mesh = meshes.regular(2).refine(2)
    quality = mesh.quality()
    assert (len(mesh.triangles), mesh.area) == (128, pytest.approx(1))
    assert quality.size == pytest.approx(2**0.5 / 8)
    assert quality.delta == pytest.approx(2 + 2 * 2**0.5)
    assert (quality.min_angle, quality.max_angle) == pytest.approx((45, 90))
    with pytest.raises(ParameterError, match="5,000,000") as error:
        mesh.refine(12)
    assert error.value.parameter == "times"

"""A spline on a generalized mesh, and its contours without a coordinate system."""

import numpy as np
import shapely
from expectations import expect_error

import bpst


def test_spline_is_nan_on_a_covered_island(tmp_path):
    island = shapely.Point(0.3, 0.2).buffer(1e-4)
    mesh = bpst.triangulate(shapely.Point(0, 0).buffer(1, 64) - island, n_triangles=40)
    spline = bpst.SplineSpace(mesh, element="argyris").interpolate(lambda x, y: x)
    assert mesh.locate([(0.3, 0.2)]) >= 0
    assert np.isnan([spline([(0.3, 0.2)]), spline.derivative([(0.3, 0.2)], dx=1)]).all()
    for points in (shapely.get_coordinates(island), mesh.vertices):
        np.testing.assert_allclose(spline(points), points[:, 0], atol=1e-8)
    with expect_error(bpst.ParameterError, "path", "missing_crs"):
        spline.contours([0]).to_file(tmp_path / "lines.geojson")

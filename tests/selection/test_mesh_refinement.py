"""Meshes that are refined in places, by the user or by the fit."""

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely

import bpst

SQUARE = shapely.box(0, 0, 1, 1)
LAKE = SQUARE - shapely.Point(0.7, 0.7).buffer(0.1, quad_segs=3)


@pytest.mark.parametrize("seed", range(4))
def test_local_refinement_keeps_the_domain_the_angles_and_every_old_spline(seed):
    rng = np.random.default_rng(seed)
    first = mesh = bpst.triangulate(LAKE, n_triangles=60, barriers=shapely.box(0.2, -1, 0.25, 0.4))
    for _ in range(4):
        chosen = rng.random(len(mesh.triangles)) < 0.15
        finer = mesh.refine(where=chosen)
        parents = mesh.locate(finer.vertices[finer.triangles].mean(axis=1))
        assert (np.bincount(parents)[chosen] == 4).all()
        corners = shapely.polygons(mesh.vertices[mesh.triangles])[parents]
        children = shapely.polygons(finer.vertices[finer.triangles])
        assert shapely.area(shapely.difference(children, corners)).max() < 1e-12
        mesh = finer
    assert mesh.area == pytest.approx(first.area)
    assert mesh.polygon().length == pytest.approx(first.polygon().length)  # so there is no crack
    assert mesh.quality().min_angle > first.quality().min_angle / 2


def test_a_polygon_or_a_mask_picks_the_triangles():
    mesh, spot = meshes.regular(4), shapely.box(0.3, 0.3, 0.32, 0.32)
    touched = shapely.intersects(shapely.polygons(mesh.vertices[mesh.triangles]), spot)
    np.testing.assert_array_equal(
        mesh.refine(where=spot).triangles, mesh.refine(where=touched).triangles
    )
    twice = mesh.refine(2, where=touched)
    parents = mesh.locate(twice.vertices[twice.triangles].mean(axis=1))
    assert (np.bincount(parents)[touched] == 16).all()
    for wrong in [0, 1], touched[1:], shapely.box(5, 5, 6, 6):
        with pytest.raises(ValueError, match="where"):
            mesh.refine(where=wrong)


def test_a_place_in_degrees_needs_its_coordinate_system():
    series = pytest.importorskip("geopandas").GeoSeries
    mesh = bpst.triangulate(series([shapely.box(10, 50, 10.1, 50.1)], crs=4326), n_triangles=40)
    corner = shapely.box(10, 50, 10.01, 50.01)
    with pytest.raises(ValueError, match="longitude"):
        mesh.refine(where=corner)
    added = mesh.refine(where=series([corner], crs=4326)).vertices[len(mesh.vertices) :]
    assert (added.mean(axis=0) < mesh.vertices.mean(axis=0) - 1000).all()
    metres = shapely.Point(mesh.vertices.mean(axis=0)).buffer(50)
    assert len(mesh.refine(where=metres).triangles) > len(mesh.triangles)


def pits(xy):
    centres = [(0.47, 0.47), (0.53, 0.5), (0.48, 0.54)]
    return xy[:, 0] + sum(np.exp(-((xy - c) ** 2).sum(axis=1) / 0.008**2) for c in centres)


@pytest.fixture(scope="module")
def block():
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.random((300, 2)), rng.uniform(0.42, 0.58, (4000, 2))])
    return xy, rng.normal(pits(xy), 0.03)


def test_a_generated_mesh_is_fine_in_a_dense_block_alone(block, tmp_path):
    res = bpst.fit(*block, domain=SQUARE, criterion="gcv")
    assert np.sqrt(np.mean((res.fittedvalues - pits(block[0]))[300:] ** 2)) < 0.02
    areas = shapely.area(shapely.polygons(res.mesh.vertices[res.mesh.triangles]))
    in_block, outside = areas[res.mesh.locate([(0.47, 0.47), (0.1, 0.9)])]
    assert in_block < outside / 3
    assert res.mesh_path.triangles.is_monotonic_increasing and len(res.mesh_path) > 1
    assert "refined" in res.decisions.evidence["mesh"] and "chose the mesh" not in res.summary()
    assert bpst.fit(*block, domain=res.mesh, criterion="gcv").lam == pytest.approx(res.lam)
    res.save(tmp_path / "fit")
    assert bpst.load(tmp_path / "fit").summary() == res.summary()


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_given_mesh_that_limits_the_fit_is_named_with_the_place(block, adaptive):
    with pytest.warns(bpst.BPSTWarning) as said:
        bpst.fit(*block, domain=meshes.regular(10), penalty="thin_plate", adaptive=adaptive)
    words = " ".join(str(warning.message) for warning in said)
    assert words.count("too coarse") == 1 and "from (0.4, 0.4) to (0.6, 0.6)" in words
    assert "shared" not in words


@pytest.mark.parametrize("noise", ["normal", "heavy", "none", "counts"])
def test_a_mesh_that_is_fine_enough_draws_no_warning(noise):
    rng = np.random.default_rng(0)
    xy = rng.random((8000, 2))
    mean, family = np.sin(4 * xy[:, 0]) * np.cos(3 * xy[:, 1]), "gaussian"
    y = mean + {"normal": rng.normal(0, 0.1, 8000), "heavy": rng.standard_t(2, 8000)}.get(noise, 0)
    if noise == "counts":
        y, family = rng.poisson(np.exp(mean - 3)), "poisson"
    res = bpst.fit(xy, y, domain=meshes.regular(3), family=family, criterion="reml")
    assert "too coarse" not in res.summary()


def test_a_smooth_surface_keeps_a_coarse_mesh_and_loses_nothing():
    rng = np.random.default_rng(0)
    xy = rng.random((4000, 2))
    truth = np.sin(4 * xy[:, 0]) * np.cos(3 * xy[:, 1])
    y = rng.normal(truth, 0.2)
    default, fine = (bpst.fit(xy, y, domain=SQUARE, n_triangles=n) for n in (None, 700))
    assert len(default.mesh.triangles) < 250
    assert np.std(default.fittedvalues - truth) < 1.05 * np.std(fine.fittedvalues - truth)


@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
def test_ripples_below_the_first_mesh_are_found(family):
    rng = np.random.default_rng(0)
    xy = rng.random((2000, 2))
    eta = 3 + 0.6 * np.sin(50 * xy).prod(axis=1)
    y = rng.normal(eta, 0.2) if family == "gaussian" else rng.poisson(np.exp(eta))
    res = bpst.fit(xy, y, domain=SQUARE, family=family)
    assert np.std(res.surface(xy) - eta) < 0.5 * np.std(eta)


def test_refinement_keeps_a_field_and_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1200, 3)), columns=["x", "y", "a"])
    slope = 1 + np.sin(3 * data["x"])
    data["v"] = rng.normal(np.sin(12 * data["x"] * data["y"]) + slope * data["a"], 0.05)
    res = bpst.fit_formula("v ~ varying(a, size=20)", data, domain=SQUARE)
    assert len(res.mesh_path) > 1
    effect = res.predict(data.assign(a=1)) - res.predict(data.assign(a=0))
    assert np.sqrt(np.mean((effect - slope) ** 2)) < 0.05
    res.save(tmp_path / "fit")
    np.testing.assert_allclose(bpst.load(tmp_path / "fit").total(data).se, res.total(data).se, 1e-6)


def test_rare_counts_keep_a_coarse_mesh():
    rng = np.random.default_rng(0)
    xy = rng.random((6000, 2))
    counts = rng.poisson(np.exp(2 * xy[:, 0] - 6))
    assert len(bpst.fit(xy, counts, domain=SQUARE, family="poisson").mesh_path) == 1

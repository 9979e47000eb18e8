"""Penalties as sums of forms, each against dense algebra or a definition."""

import meshes
import numpy as np
import pytest
import shapely
from dense import Dense
from fields import rough
from scipy import linalg, optimize

import bpst
from bpst import penalties
from bpst.model.penalties.named import Tension
from bpst.spline._channel import compute_channel_energy, directions, is_channel

SMALL, SPACE = (bpst.SplineSpace(meshes.regular(k)) for k in (2, 5))


def test_forms_add_in_code_and_in_text():
    whole = penalties.plate() + penalties.curvature() + penalties.shore() + penalties.channel()
    assert (
        whole + penalties.bed() + penalties.anisotropy() + penalties.plate() == penalties.default()
    )
    assert penalties.thin_plate() + penalties.laplacian() == penalties.plate() + penalties.shore()
    points, y = rough()
    by_text, by_code = (
        bpst.fit(points, y, domain=SMALL, penalty=penalty)
        for penalty in ("membrane+ bed", penalties.membrane() + penalties.bed())
    )
    assert by_text.lam == by_code.lam and by_code.penalty == "membrane + bed"
    assert (
        bpst.fit(points, y, domain=SMALL, penalty="auto").lam
        == bpst.fit(points, y, None, SMALL).lam
    )


@pytest.mark.parametrize("name", ["thin_plate", "laplacian", "matern", "tension"])
def test_a_named_penalty_is_the_same_as_an_object(name):
    fits = (
        bpst.fit(*rough(), None, SMALL, lam=0.01, penalty=p)
        for p in (name, getattr(penalties, name)())
    )
    np.testing.assert_array_equal(*(res.fittedvalues for res in fits))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("degree", [5, 3])
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_sum_matches_dense_reml_optimum(family, degree, solver):
    rng, space = np.random.default_rng(0), bpst.SplineSpace(meshes.random_mesh(0, 2), degree)
    points, z = rng.random((600, 2)), rng.normal(size=(600, 1))
    eta = 2 + np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1]) + z[:, 0] / 4
    counts = family == "poisson"
    y = rng.poisson(np.exp(eta)) if counts else rng.normal(eta, 0.5)
    options = {"family": family, "penalty": "plate + membrane + bed", "shared_errors": False}
    res = bpst.fit(points, y, z, space, **options)
    dense = Dense(space, points, np.c_[z, np.ones(600)])
    bending, slope, size = (dense.energy(order) for order in (2, 1, 0))
    forms = [bending + size / 4, slope + size / 2, size]  # the square's diagonal is √2

    def reml(logs):  # these data are far from being interpolated, so the prior is flat
        return dense.reml(y, dense.penalty(np.tensordot(np.exp(logs), forms, 1)), 2, counts)

    weights = res.lam * res.model.penalty.compute_weights()
    c, inverse, edf = dense.solve(y, dense.penalty(np.tensordot(weights, forms, 1)), counts)
    band, x = res.surface_interval(points), dense.x * (np.arange(len(c)) > 0)
    np.testing.assert_allclose(band["mean"], x @ c, atol=1e-6)
    np.testing.assert_allclose(band.se**2, res.sigma2 * (x @ inverse * x).sum(1), rtol=1e-5)
    assert res.edf == pytest.approx(edf.sum(), rel=1e-6)
    best = optimize.minimize(reml, np.log(weights), bounds=[(-25, 10)] * 3, options={"eps": 1e-4})
    assert reml(np.log(weights)) < best.fun + 0.5


def test_other_criteria_keep_the_reml_relative_weights():
    by_reml, by_gcv = (
        bpst.fit(*rough(), domain=SPACE, penalty="auto", criterion=c) for c in ("reml", "gcv")
    )
    np.testing.assert_allclose(
        by_gcv.model.penalty.compute_weights(), by_reml.model.penalty.compute_weights()
    )
    for factor in (0.8, 1.25):
        assert bpst.fit(*rough(), model=by_gcv.model, lam=factor * by_gcv.lam).gcv > by_gcv.gcv


def test_channel_follows_a_ring_and_matches_its_integral():
    mesh = bpst.triangulate(
        shapely.Point(0, 0).buffer(1) - shapely.Point(0, 0).buffer(0.8), (), 300
    )
    along, corners = directions(mesh), mesh.vertices[mesh.triangles]
    assert abs((along * corners).sum(axis=2)).max() < 0.05 and is_channel(mesh)
    assert not is_channel(meshes.regular(8))
    # For the plane x + 2y the integrand is quadratic, and the edge-midpoint rule is exact.
    gamma = (corners @ [1, 2]) @ np.array(bpst.symbolic.multi_indices(5)).T / 5
    slopes = (along + np.roll(along, 1, axis=1)) / 2 @ [1, 2]
    areas = abs(linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    actual = np.einsum("ti,tij,tj->t", gamma, compute_channel_energy(mesh, 5).to_blocks(), gamma)
    np.testing.assert_allclose(actual, areas * (slopes**2).mean(axis=1), rtol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_tension_matches_dense_reml_optimum(family, solver):
    rng = np.random.default_rng(0)
    points, z = rng.random((600, 2)), rng.normal(size=(600, 1))
    eta = 2 + np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1]) + z[:, 0] / 4
    counts = family == "poisson"
    y = rng.poisson(np.exp(eta)) if counts else rng.normal(eta, 0.5)
    res = bpst.fit(points, y, z, SMALL, family=family, penalty="tension", criterion="reml")
    dense = Dense(SMALL, points, np.c_[z, np.ones(600), points])
    energies = [dense.energy(order) for order in (2, 1, 0)]

    def penalty(lam, a, b):
        return dense.penalty(lam * np.tensordot([1, a**-2, (a * b) ** -2], energies, 1))

    actual = np.log([res.lam, *res.terms.loc["surface", ["bends", "range"]]])
    c, inverse, edf = dense.solve(y, penalty(*np.exp(actual)), counts)
    band, x = res.surface_interval(points), dense.x * (np.arange(len(c)) > 0)
    np.testing.assert_allclose(band["mean"], x @ c, atol=1e-4)
    np.testing.assert_allclose(band.se**2, res.sigma2 * (x @ inverse * x).sum(1), rtol=1e-3)
    assert res.edf == pytest.approx(edf.sum(), rel=1e-4)
    assert res.bse[0] ** 2 == pytest.approx(res.sigma2 * inverse[0, 0], rel=1e-4)

    def reml(logs):  # these data are far from being interpolated, so the prior is flat
        return dense.reml(y, penalty(*np.exp(logs)), 4, counts)

    lengths = [
        (None, None),
        *(
            (search_range.low, search_range.high)
            for search_range in Tension().get_search_ranges(SMALL)
        ),
    ]
    best = optimize.minimize(reml, actual, bounds=lengths, options={"eps": 1e-4})
    assert reml(actual) < best.fun + 0.3


def test_few_locations_keep_a_positive_nugget():
    points, y = rough(n=60)
    for penalty in ("tension", None):
        assert bpst.fit(points, y, domain=SPACE, penalty=penalty).edf < 0.85 * 60


def test_matern_has_one_mean_for_all_components():
    sea, rng = shapely.box(0, 0, 60, 40) | shapely.box(62, 0, 66, 4), np.random.default_rng(0)
    points = np.r_[rng.random((200, 2)) * [60, 40], [[64, 2]]]
    y = np.append(rng.poisson(3 * np.exp(np.sin(points[:200, 0] / 8))), 0)
    res = bpst.fit(points, y, domain=sea, family="poisson", penalty="matern", n_triangles=60)
    pond = res.surface_interval(points[-1:]).iloc[0]
    assert -1 < pond["mean"] < np.log(y.mean()) and pond.se < 1.5 * res.terms.sd["surface"]

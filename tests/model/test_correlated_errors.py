"""Correlated errors and the Matérn penalty, against dense algebra and on surveys."""

import dask.array as da
import meshes
import numpy as np
import pytest
import shapely
import surveys
from dense import Dense, indicators
from scipy import optimize
from scipy.sparse import csgraph

import bpst
from bpst.api.results import get_fitted_model

SMALL, SPACE = (bpst.SplineSpace(meshes.regular(k)) for k in (2, 7))
quiet = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


def get_tree(res):
    """Return each observation's cell, and the distances along the tree."""
    fit = get_fitted_model(res)
    term = fit.statistics.terms[-1]
    (child, parent), size = term.get_parents(), term.stop - term.start
    graph = np.zeros((size, size))
    graph[child, parent] = term.distance[child]
    return indicators(term.build_columns(fit.build_observations()).block), csgraph.shortest_path(
        graph, directed=False
    )


def test_correlated_errors_match_dense_reml_optimum(solver):
    points, y = (part[::6] for part in surveys.tracks())
    z, noise = np.random.default_rng(2).normal(size=(2, len(y)))
    res = bpst.fit(
        points, y := y + z + noise / 10, z, SMALL, penalty="thin_plate", shared_errors=True
    )
    cells, distances = get_tree(res)
    dense = Dense(SMALL, points, z[:, None], cells)

    def penalty(lam, ratio, reach):
        return dense.penalty(
            lam * dense.energy(), ratio * np.linalg.inv(np.exp(-distances / reach))
        )

    actual = np.log([res.lam, *res.terms.loc["shared errors", ["lam", "range"]]])
    c, inverse, edf = dense.solve(y, penalty(*np.exp(actual)))
    x = dense.columns(points, z[:, None], 0 * cells)  # predictions exclude the errors
    band = res.predict_interval(points, z)
    np.testing.assert_allclose([band["mean"], res.fittedvalues], [x @ c] * 2, atol=1e-7)
    np.testing.assert_allclose(band.se**2, res.sigma2 * (x @ inverse * x).sum(1), rtol=1e-5)
    assert res.edf == pytest.approx(edf.sum())
    whole = band.se**2 + res.sigma2 + res.terms.sd.iloc[0] ** 2
    t = (band.upper - band["mean"]) / band.se
    np.testing.assert_allclose(band.obs_upper - band["mean"], t * whole**0.5)

    def reml(logs):
        return dense.reml(y, penalty(*np.exp(logs)), 4)

    assert (
        reml(actual)
        < optimize.minimize(reml, actual, options={"eps": 1e-4, "gtol": 0.01}).fun + 0.05
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_matern_matches_dense_reml_optimum(family, solver):
    rng = np.random.default_rng(0)
    points, z = rng.random((300, 2)), rng.normal(size=(300, 1))
    eta = 2 + np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1]) + z[:, 0] / 4
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
    res = bpst.fit(points, y, z, SMALL, family=family, penalty="matern")
    dense = Dense(SMALL, points, np.c_[z, np.ones(300)])
    energies = [dense.energy(order) for order in (2, 1, 0)]

    def penalty(lam, reach):
        square = 8 / reach**2
        return dense.penalty(lam * np.tensordot([1, 2 * square, square**2], energies, 1))

    actual = np.log([res.lam, res.terms.range["surface"]])
    c, inverse, edf = dense.solve(y, penalty(*np.exp(actual)), family == "poisson")
    band = res.surface_interval(points)
    x = dense.columns(points, np.c_[0 * z, np.ones(300)])
    np.testing.assert_allclose(band["mean"], x @ c, atol=1e-4)
    np.testing.assert_allclose(band.se**2, res.sigma2 * (x @ inverse * x).sum(1), rtol=1e-3)
    assert res.edf == pytest.approx(edf.sum(), rel=1e-4)
    sd = res.family.link(res.draw(points[:9], 0 * z[:9], 4000)).std(axis=0)
    np.testing.assert_allclose(sd, band.se[:9], rtol=0.06)
    best = optimize.minimize(
        lambda logs: dense.reml(y, penalty(*np.exp(logs)), 2, family == "poisson"),
        actual + 0.2,
        options={"eps": 1e-4, "gtol": 1e-2},
    )
    np.testing.assert_allclose(actual, best.x, atol=0.05)


def test_matern_surface_reverts_to_its_mean():
    rng = np.random.default_rng(0)
    points, waves = rng.random((900, 2)) * [0.5, 1], rng.normal(0, 14, (2, 100))
    y = 3 + np.cos(points @ waves + rng.uniform(0, 7, 100)).sum(1) / 7 + rng.normal(0, 0.5, 900)
    res = bpst.fit(points, y, domain=SPACE, penalty="matern")
    assert "range" in res.summary()
    far = res.surface_interval([(0.9, 0.5)]).iloc[0]
    assert far["mean"] == pytest.approx(y.mean(), abs=0.3)
    assert far.se == pytest.approx(res.terms.sd["surface"], rel=0.25)


@pytest.mark.parametrize("penalty", [None, "thin_plate"])
@pytest.mark.parametrize("make", [surveys.stations, surveys.tracks])
def test_default_detects_correlated_errors(make, penalty, expect_warning):
    points, y = make()
    with expect_warning("correlated_errors"):
        res = bpst.fit(points, y, domain=SPACE, penalty=penalty)
    assert "shared errors" in res.summary() and "shared_errors=True" not in res.check()
    band, truth = res.surface_interval(surveys.GRID), surveys.truth(surveys.GRID)
    assert np.mean((band.lower < truth) & (truth < band.upper)) > 0.85


@quiet
@pytest.mark.parametrize("penalty", [None, "thin_plate"])
@pytest.mark.parametrize(("make", "count"), [(surveys.stations, 5), (surveys.tracks, 1)])
def test_error_variance_is_recovered(make, count, penalty):
    ratios = [
        bpst.fit(points, y, domain=SPACE, penalty=penalty).terms.sd["shared errors"]
        / np.std(y - surveys.truth(points))
        for points, y in map(make, range(count))
    ]
    assert np.mean(ratios) == pytest.approx(1, rel=0.3)


@quiet
def test_errors_are_optional_and_invariant_to_units_order_and_chunks():
    points, y = surveys.tracks()
    first, order = bpst.fit(points, y, domain=SPACE), np.random.default_rng(0).permutation(len(y))
    mesh = bpst.Triangulation(SPACE.mesh.vertices * 700 + 5e6, SPACE.mesh.triangles)
    moved = bpst.fit(points[order] * 700 + 5e6, 3 * y[order], domain=bpst.SplineSpace(mesh))
    np.testing.assert_allclose(moved.fittedvalues, 3 * first.fittedvalues[order], atol=0.01)
    lazy = bpst.fit(da.from_array(points, (900, 2)), da.from_array(y, 900), domain=SPACE)
    np.testing.assert_allclose(lazy.resid.compute(), first.resid, atol=1e-4)
    for option in ({"shared_errors": False}, {"criterion": "gcv"}, {"lam": 1}):
        assert bpst.fit(points, y, domain=SPACE, **option).terms.filter(like="errors", axis=0).empty


@quiet
@pytest.mark.slow
def test_beta_intervals_cover_with_crossing_tracks():
    """The tree joins two tracks at a crossing, which would underestimate the variance of β."""
    line, covered = np.linspace(0, 1, 150), 0
    across = np.vstack([np.c_[line, 0 * line + c] for c in np.arange(0.1, 1, 0.2)])
    points = np.vstack([across, across[:, ::-1]])
    for seed in range(96):
        z, errors = (surveys.drifting([seed, k], len(points), 0.3, 0.9) for k in (0, 1))
        res = bpst.fit(points, points[:, 0] + z + errors, z, SMALL, shared_errors=True)
        covered += res.conf_int()[0, 0] < 1 < res.conf_int()[0, 1]
    assert covered >= 80  # ten in twelve; the tree alone gives about half
    z, errors = (surveys.drifting([0, k], len(points), 0.3, 0.97) for k in (0, 1))
    assert "re(track)" in bpst.fit(points, z + errors, z, SMALL, shared_errors=True).check()


@quiet
def test_remote_observations_do_not_oversmooth_a_dense_cluster():
    rng = np.random.default_rng(0)
    points = np.r_[rng.uniform(0.05, 0.4, (1200, 2)), rng.random((20, 2))]
    y = np.sin(25 * points).prod(axis=1) + rng.normal(0, 0.3, 1220)
    default, gcv = (bpst.fit(points, y, domain=SPACE, criterion=c) for c in (None, "gcv"))
    truth = np.sin(25 * points[:1200]).prod(axis=1)
    ours, papers = (np.std(res.fittedvalues[:1200] - truth) for res in (default, gcv))
    assert ours < 1.1 * papers


def test_contours_warn_about_intervals_but_rounded_values_do_not(expect_warning):
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radii = np.repeat([0.48, 0.4, 0.3, 0.15], 400)
    rings = 0.5 + radii[:, None] * np.tile(np.c_[np.cos(angle), np.sin(angle)], (4, 1))
    with expect_warning("contour_data"):
        bpst.fit(rings, np.repeat([0, -5, -10, -15], 400), domain=SPACE)
    points, y = surveys.tracks()
    with expect_warning("correlated_errors"):
        bpst.fit(points, np.round(5 * y), domain=SPACE)


def test_tree_edges_stay_inside_the_domain():
    lake = shapely.box(0, 0, 1, 1) - shapely.box(0.49, 0, 0.51, 0.9)
    points = np.c_[np.tile([0.485, 0.515], 100), np.repeat(np.linspace(0.02, 0.6, 100), 2)]
    points[:, 0] += np.sign(points[:, 0] - 0.5) * points[:, 1] ** 2 / 20
    y = np.random.default_rng(0).normal(size=200)
    res = bpst.fit(points, y, domain=lake, shared_errors=True, order=1, lam=1)
    cells, distances = get_tree(res)
    cell = cells.argmax(axis=1)
    assert np.isinf(distances[cell[::2]][:, cell[1::2]]).all()

"""λ by blocks, and honest data that keep GCV."""

import dask.array as da
import meshes
import numpy as np
import pytest
import surveys
from scipy.spatial import KDTree

import bpst
from bpst.api.results import get_fitted_model
from bpst.inference.cluster_covariance import build_sampling_design

SPACE = bpst.SplineSpace(meshes.regular(9))
quiet = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"penalty": "laplacian"}, {"boundary_value": surveys.truth}]
)
def test_scores_are_the_errors_of_refitting_without_each_fold(options, monkeypatch):
    monkeypatch.setattr("bpst.api.boundary_values._MAX_ROUNDS", 0)  # the same held points at each λ
    points, y = surveys.stations()
    z, weights = np.random.default_rng(1).uniform(1, 2, (2, len(y)))
    data = (points, y + z - 1.5, z - 1.5, SPACE)  # a boundary value applies at z = 0
    options = {"weights": weights, **options}
    res = bpst.fit(*data, lam=[0.01, 0.1, 1], criterion="blocks", **options)
    errors = [
        bpst.fit(*data, lam=lam, **options).cross_validate("blocks").rmse for lam in (0.01, 0.1, 1)
    ]
    np.testing.assert_allclose(res.lam_path.blocks, np.square(errors), rtol=1e-5)
    assert res.lam == res.lam_path.lam[np.argmin(errors)]


def test_rows_are_held_out_as_far_as_the_map_must_reach():
    points, y = surveys.tracks()
    fold = build_sampling_design(
        get_fitted_model(bpst.fit(points, y, domain=SPACE, lam=1))
    ).fold_grid.assign_folds(points)
    held = [KDTree(points[fold != k]).query(points[fold == k])[0] for k in range(5)]
    gap = KDTree(points).query(np.random.default_rng(0).random((5000, 2)))[0]
    assert np.mean(np.concatenate(held) ** 2) ** 0.5 == pytest.approx(
        np.mean(gap**2) ** 0.5, rel=0.25
    )


@pytest.mark.parametrize("make", [surveys.stations, surveys.tracks])
def test_blocks_ignore_units_origin_row_order_and_chunks(make):
    points, y = make()
    first = bpst.fit(points, y, domain=SPACE, criterion="blocks")
    order = np.random.default_rng(0).permutation(len(y))
    mesh = bpst.Triangulation(SPACE.mesh.vertices * 700 + 5e6, SPACE.mesh.triangles)
    moved = bpst.fit(points[order] * 700 + 5e6, 3 * y[order] - 8, domain=mesh, criterion="blocks")
    assert moved.lam == pytest.approx(first.lam * 700**2, rel=1e-6)
    lazy = bpst.fit(
        da.from_array(points, (90, 2)), da.from_array(y, 90), domain=SPACE, criterion="blocks"
    )
    assert lazy.lam == pytest.approx(first.lam)


def test_a_given_criterion_is_obeyed_and_warns_of_a_wild_map(expect_warning):
    points, y = surveys.stations()
    points = np.vstack([points, points[:8] + 0.002])  # a second station beside the first
    y = np.append(y, y[:8] + 3)
    with expect_warning("overshoot", "criterion='blocks'"):
        res = bpst.fit(points, y, domain=SPACE, criterion="gcv")
    assert res.criterion == "gcv"
    assert "extrapolated far beyond" in res.check()
    assert bpst.fit(points, y, domain=SPACE, lam=1).criterion is None


@pytest.mark.parametrize(
    ("points", "y"),
    [*(surveys.stations(seed, offset=0) for seed in range(5)), surveys.tracks(drift=0)],
    ids=[*(f"replicates {seed}" for seed in range(5)), "exact tracks"],
)
def test_honest_data_do_as_well_as_under_the_papers_fit(points, y):
    ours, papers = (bpst.fit(points, y, domain=SPACE, criterion=c) for c in (None, "gcv"))
    assert surveys.error(ours) < 1.25 * surveys.error(papers) + 1e-3


def test_too_few_locations():
    points, y = surveys.stations(count=3)
    with pytest.raises(bpst.DataError, check=lambda error: error.code == "too_few_locations"):
        bpst.fit(points, y, domain=SPACE, criterion="blocks")


@quiet
def test_a_level_or_a_piece_that_lies_in_one_fold():
    points, y = surveys.stations()
    points, y = np.vstack([points, [[1.2, 1.2], [1.8, 1.3], [1.5, 1.9]]]), np.append(y, [5, 6, 7])
    alone = np.arange(len(y)) < 8
    res = bpst.fit(points, y + 2 * alone, alone, meshes.two_pieces(), criterion="blocks")
    assert surveys.error(res) < 0.3
    np.testing.assert_allclose(res.resid[-3:], 0, atol=1e-6)
    assert np.isfinite(res.cov_params("blocks")).all()


@quiet
@pytest.mark.slow
def test_block_intervals_cover_when_stations_share_errors():
    covered = {"blocks": 0, "asymptotic": 0}
    for seed in range(40):
        points, y = surveys.stations(seed)
        z = np.repeat(np.random.default_rng([1, seed]).normal(size=30), 8)
        res = bpst.fit(points, y + z, z, meshes.regular(), criterion="blocks")
        for kind in covered:
            low, high = res.conf_int(kind=kind)[0]
            covered[kind] += low < 1 < high
    assert covered["blocks"] >= 36 > 30 > covered["asymptotic"]


@quiet
def test_auto_keeps_to_the_contours():
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    ring = np.c_[np.cos(angle), np.sin(angle)]
    points = np.vstack([0.5 + r * ring for r in (0.48, 0.46, 0.44, 0.42, 0.40)])
    res = bpst.fit(points, np.repeat([0, -5, -10, -15, -20], 400), domain=SPACE, penalty="auto")
    assert res.order == 1
    assert res.surface([(0.5, 0.5)])[0] > -25  # or there would be a line at -25


def test_one_transect_cannot_test_the_map(expect_warning):
    points, y = (part[:250] for part in surveys.tracks())
    with expect_warning("short_holdout_distance"):
        bpst.fit(points, y, domain=SPACE, lam=1).cross_validate("blocks")

"""Curves that grow, components with their own means, and components without observations."""

import numpy as np
import pandas as pd
import pytest
import shapely

import bpst
from bpst.api import pipeline

SQUARE = bpst.triangulate(shapely.box(0, 0, 1, 1), n_triangles=8)
LAKES = bpst.triangulate(
    shapely.union_all([shapely.box(2 * k, 0, 2 * k + 1, 1) for k in range(3)]), n_triangles=24
)
GRID = np.mgrid[0.1:1:0.2, 0.1:1:0.2].reshape(2, -1).T


def simulate_curve(curve, row_count=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((row_count, 3)), columns=["x", "y", "a"])
    data["g"] = np.where(np.arange(row_count) % 2, "rough", "smooth")
    data["truth"] = data.x + curve(data)
    return data.assign(v=data.truth + rng.normal(0, 0.2, row_count))


def get_sizes(results):
    return [term.size for term in results.model.terms if term.kind == "s"]


def compute_rmse(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


@pytest.mark.parametrize(
    ("term", "frequency"), [("s(a)", 40), ("s(a)", 130), ("s(a, period=1)", 16 * np.pi)]
)
def test_basis_grows_until_it_resolves_the_curve(term, frequency):
    data = simulate_curve(lambda d: np.sin(frequency * d.a))
    results = bpst.fit_formula(f"v ~ {term}", data, domain=SQUARE, lam=1)
    # An unbiased fit has an error of about σ √(edf / n).
    assert compute_rmse(results.fittedvalues, data.truth) < 1.2 * 0.2 * (results.edf / 600) ** 0.5


def test_given_k_is_kept():
    data = simulate_curve(lambda d: np.sin(40 * d.a))
    assert get_sizes(bpst.fit_formula("v ~ s(a, k=10)", data, domain=SQUARE, lam=1)) == [9]


def test_smooth_curve_is_fitted_once(monkeypatch):
    calls, estimate = [], pipeline._select_best_fit
    monkeypatch.setattr(pipeline, "_select_best_fit", lambda *a: calls.append(a) or estimate(*a))
    bpst.fit_formula("v ~ s(a)", simulate_curve(lambda d: np.sin(6 * d.a)), domain=SQUARE, lam=1)
    assert len(calls) == 1


def test_sizes_are_per_level_and_survive_saving_and_replay(tmp_path):
    data = simulate_curve(lambda d: np.sin(np.where(d.g == "rough", 40, 3) * d.a))
    formula = "v ~ s(a, by=g)"
    results = bpst.fit_formula(formula, data, domain=SQUARE, lam=1)
    rough, smooth = get_sizes(results)
    assert rough > 20 and smooth == 9
    results.save(tmp_path / "fit")
    for other in (
        bpst.load(tmp_path / "fit"),
        bpst.fit_formula(formula, data, model=results.model),
    ):
        np.testing.assert_allclose(other.predict(data), results.fittedvalues, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("wave_number", "expected_rank"), [(12, 100), (26, 200)])
def test_field_rank_grows_only_if_detail_is_missed(wave_number, expected_rank):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((2400, 2)), columns=["x", "y"]).assign(t=np.arange(2400) % 3)
    truth = np.sin(wave_number * data.x + 2 * data.t) * np.cos(wave_number * data.y + data.t)
    data["v"] = truth + rng.normal(0, 0.3, len(data))
    mesh = bpst.triangulate(shapely.box(0, 0, 1, 1), n_triangles=150)
    results = bpst.fit_formula("v ~ evolving(t, 'independent')", data, domain=mesh, lam=1)
    intervals = results.predict_interval(data)
    assert results.model.terms[0].rank == expected_rank
    assert truth.between(intervals.lower, intervals.upper).mean() > 0.9


def simulate_lakes(step, counts=(100, 100, 8)):
    rng = np.random.default_rng(0)
    lake = np.repeat(np.arange(3), counts)
    points = rng.random((len(lake), 2)) + np.outer(lake, [2, 0])
    return points, np.sin(3 * points[:, 1]) + step * lake + rng.normal(0, 0.1, len(lake)), lake


@pytest.mark.parametrize("penalty", [None, "matern"])
def test_distant_levels_get_their_own_means(penalty, tmp_path):
    new, predictions = np.add(GRID, [4, 0]), []
    for step in (0, 1e3, 1e5):
        points, y, _ = simulate_lakes(step)
        results = bpst.fit(points, y, domain=LAKES, penalty=penalty)
        predictions.append(results.predict(new) - 2 * step)
    common, separate, distant = (compute_rmse(p, np.sin(3 * new[:, 1])) for p in predictions)
    assert distant == pytest.approx(separate, rel=0.05) and separate < 1.5 * common
    results.save(tmp_path / "fit")
    for other in (bpst.load(tmp_path / "fit"), bpst.fit(points, y, model=results.model)):
        assert other.total().se == pytest.approx(results.total().se, rel=0.02)


def test_levels_that_a_covariate_explains_keep_the_common_mean():
    points, y, lake = simulate_lakes(1e3)
    results = bpst.fit(points, y, lake[:, None], domain=LAKES)
    assert results.params.item() == pytest.approx(1e3, abs=1)


@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_component_of_zero_counts_stays_bounded():
    points, _, lake = simulate_lakes(0)
    counts = np.random.default_rng(1).poisson(np.where(lake < 2, 200, 0))
    results = bpst.fit(points, counts, domain=LAKES, family="poisson")
    assert results.predict_interval([(4.5, 0.5)]).upper.item() < 50


@pytest.mark.parametrize("penalty", [None, "matern"])
def test_unsampled_component_is_the_limit_of_an_uninformative_observation(penalty):
    points, y, _ = simulate_lakes(0, (100, 100, 1))
    results = bpst.fit(points[:-1], y[:-1], domain=LAKES, penalty=penalty)
    weights = np.append(np.ones(200), 1e-9)
    limit = bpst.fit(points, y, weights=weights, model=results.model)
    actual, expected = (each.surface_interval(np.add(GRID, [4, 0])) for each in (results, limit))
    np.testing.assert_allclose(actual[["mean", "se"]], expected[["mean", "se"]], rtol=0.02)
    assert np.ptp(actual["mean"]) < 1e-6
    assert actual.se.min() > 3 * results.surface_interval(GRID).se.mean()

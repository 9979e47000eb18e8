"""Roughness and noise that vary over the map."""

from dataclasses import replace

import meshes
import numpy as np
import pytest
from scipy import linalg

import bpst
from bpst import plotting, reference
from bpst.api.results import get_fitted_model
from bpst.selection import adaptive as _adaptive
from bpst.selection.reml import evaluate_reml
from bpst.solver.pirls import fit_pirls

SPACE = bpst.SplineSpace(meshes.regular(7))
UNIT_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
GRID = (np.mgrid[:30, :30].reshape(2, -1).T + 0.5) / 30


def mound(xy):
    return xy[:, 0] + 3 * np.exp(-((xy - [0.3, 0.6]) ** 2).sum(axis=1) / 0.006)


def waves(xy):
    return np.sin(4 * xy[:, 0]) * np.cos(3 * xy[:, 1])


def rising(xy):
    return 0.05 * 8 ** xy[:, 0]


def sample(surface, noise, n=900, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2))
    return xy, rng.normal(surface(xy), noise(xy) if callable(noise) else noise)


def error(res, surface):
    return np.sqrt(np.mean((res.surface(GRID) - surface(GRID)) ** 2))


@pytest.fixture(scope="module")
def uneven():
    (xy, y), z = sample(mound, rising), np.random.default_rng(1).normal(size=900)
    return bpst.fit(xy, y + z, z, SPACE, adaptive=True, penalty="thin_plate"), xy, y + z, z


def test_the_fit_and_its_errors_are_those_of_dense_algebra(uneven):
    res, xy, y, z = uneven
    fields, Q = get_fitted_model(res).statistics.adaptive_weights, reference.qr_null_basis(SPACE)
    P = SPACE.penalty_matrix().toarray() * np.repeat(np.exp(fields.log_stiffness), 21)
    w = np.exp(fields.log_precision)[SPACE.mesh.locate(xy)]
    X = np.column_stack([z, SPACE.basis_matrix(xy) @ Q])
    inverse = np.linalg.inv(X.T @ (w[:, None] * X) + res.lam * linalg.block_diag(0, Q.T @ P @ Q))
    np.testing.assert_allclose(res.fittedvalues, X @ inverse @ X.T @ (w * y), atol=1e-6)
    new = np.column_stack([np.ones(5), SPACE.basis_matrix(GRID[::180]) @ Q])
    covariance = res.sigma2 * new @ inverse @ new.T
    band = res.predict_interval(GRID[::180], np.ones(5))
    np.testing.assert_allclose(band.se**2, covariance.diagonal(), rtol=1e-5)
    assert res.total(GRID[::180], np.ones(5)).se ** 2 == pytest.approx(covariance.sum(), rel=1e-5)
    assert res.cov_params("bayesian").item() == pytest.approx(res.sigma2 * inverse[0, 0], rel=1e-5)
    draws = res.draw(GRID[::180], np.ones(5), size=2000, seed=0)
    np.testing.assert_allclose(np.std(draws, axis=0), band.se, rtol=0.07)


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "auto"}, {"penalty": "tension"}, {"boundary_value": 0.5}]
)
def test_the_evidence_of_roughness_is_the_slope_of_the_restricted_likelihood(options):
    options = {"penalty": "thin_plate", **options}
    res = bpst.fit(*sample(mound, 0.2, 300), domain=meshes.regular(3), adaptive=True, **options)
    direction = np.random.default_rng(0).normal(size=len(res.mesh.triangles))
    with get_fitted_model(res).resume_pirls() as state:
        penalty, fields = state.model.penalty, state.model.penalty.unevenness

        def deviance(step):
            moved = replace(fields, log_stiffness=fields.log_stiffness + step * direction)
            tuning = replace(state.model, penalty=replace(penalty, unevenness=moved))
            fit = fit_pirls(state, tuning)
            problem, deviance = fit.problem, evaluate_reml(fit).deviance
            if penalty.is_proper:
                return deviance
            return (
                deviance
                + problem.equations.constraints.log_determinant
                - problem.factorize_prior()[1]
            )

        expected, found = _adaptive.compute_roughness_statistics(
            evaluate_reml(fit_pirls(state, res.lam))
        )
        slope = (deviance(0.01) - deviance(-0.01)) / 0.02
    assert (found - expected) @ direction == pytest.approx(slope, abs=0.01)


def test_it_finds_the_mound_and_the_noise(uneven):
    res, xy, y, z = uneven
    even = bpst.fit(xy, y, z, SPACE, penalty="thin_plate")
    assert error(res, mound) < 0.7 * error(even, mound) and res.aic < even.aic - 100
    assert np.std(np.log(res.noise_sd(GRID) / rising(GRID))) < 0.25
    assert np.isnan(res.noise_sd([(2, 2)])).all() and np.ptp(even.noise_sd(GRID)) == 0
    fresh = sample(mound, rising, 4000, seed=5)
    band = res.predict_interval(fresh[0], np.zeros(4000))
    held = (band.obs_lower < fresh[1]) & (fresh[1] < band.obs_upper)
    assert min(held[fresh[0][:, 0] < 0.3].mean(), held[fresh[0][:, 0] > 0.7].mean()) > 0.91
    assert 0.9 < np.std(res.resid_quantile) < 1.05


def test_a_stationary_surface_gets_the_stationary_fit():
    xy, y = sample(waves, 0.2)
    stationary, default = (bpst.fit(xy, y, domain=SPACE, adaptive=a) for a in (False, None))
    assert default.model.penalty.unevenness is None
    np.testing.assert_allclose(default.fittedvalues, stationary.fittedvalues, atol=1e-8)


def test_default_intervals_cover_a_scarp():
    def scarp(xy):
        return np.tanh(40 * (xy[:, 0] - 0.2 * xy[:, 1] - 0.4))

    res = bpst.fit(*sample(scarp, 0.2, 2500), domain=UNIT_SQUARE)
    heights = np.linspace(0.02, 0.98, 60)
    bends = np.vstack([np.c_[0.4 + 0.2 * heights + side / 60, heights] for side in (-1, 1)])
    band = res.surface_interval(bends)
    assert np.mean((band.lower < scarp(bends)) & (scarp(bends) < band.upper)) > 0.88


def test_local_noise_widens_intervals_without_biasing_skewed_data():
    biases, coverages = [], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        mean = np.exp(2 * waves(xy := rng.random((900, 2))))
        y, fresh = mean * rng.gamma(2, 0.5, (2, 900))
        res = bpst.fit(xy, y, domain=UNIT_SQUARE)
        biases.append(res.fittedvalues.mean() / y.mean() - 1)
        fits = res, bpst.fit(xy, y, domain=UNIT_SQUARE, adaptive=False)
        bands, is_high = (fit.predict_interval(xy) for fit in fits), mean > np.quantile(mean, 0.8)
        coverages.append([((b.obs_lower < fresh) & (fresh < b.obs_upper))[is_high] for b in bands])
    local, constant = np.mean(coverages, axis=(0, 2))
    assert np.abs(biases).max() < 1e-6 and local > 0.88 and constant < 0.82


def test_a_narrow_peak_is_not_taken_for_noise():
    def peak(xy):
        return np.exp(-((xy - [0.62, 0.37]) ** 2).sum(axis=1) / 0.025**2)

    res = bpst.fit(*sample(peak, 0.03, 2000), domain=UNIT_SQUARE)
    assert res.surface([(0.62, 0.37)]).item() == pytest.approx(1, abs=0.2)


def test_it_survives_saving_and_is_repeated_in_each_fold(uneven, tmp_path):
    res, xy, y, z = uneven
    res.save(tmp_path / "fit")
    again = bpst.load(tmp_path / "fit")
    assert again.summary() == res.summary()
    np.testing.assert_array_equal(again.predict_interval(xy, z), res.predict_interval(xy, z))
    first = np.arange(900) % 2 == 0
    half = bpst.fit(xy[first], y[first], z[first], SPACE, adaptive=True, penalty="thin_plate")
    expected = (y - half.predict(xy, z))[~first]
    np.testing.assert_allclose(again.cross_validate(first).resid[~first], expected, atol=1e-4)


def test_the_pictures_show_the_fields(uneven):
    res, *_ = uneven
    noise = plotting.noise(res).images[0].get_array()
    assert noise[:, -20:].mean() > 4 * noise[:, :20].mean()
    rough = plotting.roughness(res).images[0].get_array()
    peak = np.divide(np.unravel_index(rough.argmax(), rough.shape), rough.shape)
    np.testing.assert_allclose(peak, [0.6, 0.3], atol=0.15)


def test_unsupported_options_are_refused(expect_parameter_error):
    xy, y = sample(waves, 0.2, 100)
    for options in {"lam": 1.0}, {"order": 3}, {"adaptive": "yes"}:
        with pytest.raises(bpst.ParameterError, match="adaptive"):
            bpst.fit(xy, y, domain=SPACE, **{"adaptive": True, **options})
    counts = bpst.fit(xy, np.arange(100) % 3, domain=SPACE, family="poisson", lam=1.0)
    with expect_parameter_error("family"):
        counts.noise_sd(xy)
    assert (plotting.roughness(counts).images[0].get_array() == 1).all()

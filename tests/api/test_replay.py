"""``model=`` fixes the structure and the smoothing, and nothing else."""

import effects
import numpy as np
import pytest
import shapely
from expectations import expect_error

import bpst
from bpst import penalties
from bpst.diagnostics.result import DiagnosticCode

SPACE, SQUARE = effects.space(1), shapely.box(0, 0, 1, 1)


def make_table(seed=0, noise_sd=0.2, amplitude=1.0, n=300):
    rng = np.random.default_rng(seed)
    table = effects.places(rng, n).assign(a=rng.random(n), g=np.arange(n) % 10)
    table["v"] = rng.normal(amplitude * effects.pattern(table), noise_sd)
    return table.assign(w=rng.uniform(0.5, 2, n))


@pytest.fixture(scope="module")
def first():
    return bpst.fit_formula("v ~ a", make_table(), domain=SQUARE, n_triangles=20)


def test_resampled_rows_are_kept(first):
    resampled = make_table().sample(frac=1, replace=True, random_state=0, ignore_index=True)
    res = bpst.fit_formula("v ~ a", resampled, model=first.model)
    assert res.nobs == len(resampled) and DiagnosticCode.SMOOTHING not in res.check().codes


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_result_does_not_depend_on_the_unit_of_the_weights(family):
    table, formula = make_table(), "v ~ s(a) + re(g)"
    table["v"] += np.sin(6 * table.a) + table.g / 10
    options = {"domain": SPACE, "family": family, "weights": "w"}
    res = bpst.fit_formula(formula, table.assign(w=1e4 * table.w), **options)
    replay = bpst.fit_formula(formula, table, model=res.model, weights="w")
    np.testing.assert_allclose(replay.fittedvalues, res.fittedvalues, atol=1e-6)
    assert replay.sigma2 == pytest.approx(res.sigma2 / 1e4)
    assert replay.edf == pytest.approx(res.edf)


def test_censored_noise_is_estimated_again():
    def fit(noise_sd, **options):
        table = make_table(1, noise_sd)
        table = table.assign(v=table.v.clip(lower=-0.3), below=table.v < -0.3)
        return bpst.fit_formula("v ~ 1", table, censored="below", **options)

    res = fit(0.1, domain=SPACE)
    replay = fit(0.3, model=res.model)
    assert replay.sigma2**0.5 == pytest.approx(0.3, rel=0.15) and replay.lam == res.lam


def test_dispersion_is_estimated_again():
    def fit(theta, **options):
        table, rng = make_table(n=600), np.random.default_rng(1)
        table["v"] = rng.poisson(rng.gamma(theta, np.exp(2 + effects.pattern(table)) / theta))
        return bpst.fit_formula("v ~ 1", table, family="negative_binomial", **options)

    replay = fit(1.5, model=fit(20, domain=SPACE).model)
    assert replay.family.theta == pytest.approx(1.5, rel=0.25)


def test_simultaneous_band_is_reproduced(first):
    replay = bpst.fit_formula("v ~ a", make_table(), model=first.model)
    points = effects.GRID[::20]
    expected = first.surface_interval(points, simultaneous=True)
    actual = replay.surface_interval(points, simultaneous=True)
    np.testing.assert_allclose(actual.upper - actual.lower, expected.upper - expected.lower, 0.02)


def test_other_domain_is_refused(first):
    table, line = make_table(), shapely.LineString([(0.5, -1), (0.5, 2)])
    bpst.fit_formula("v ~ a", table, domain=SQUARE, model=first.model)
    for options in (
        {"domain": SQUARE, "barriers": line},
        {"domain": SQUARE - shapely.Point(0.5, 0.5).buffer(0.01)},
    ):
        with expect_error(bpst.ParameterError, "domain"):
            bpst.fit_formula("v ~ a", table, model=first.model, outside="drop", **options)


def test_other_current_is_refused():
    table, eastward = make_table(), penalties.plate() + penalties.along(1, 0)
    model = bpst.fit_formula("v ~ 1", table, domain=SPACE, penalty=eastward).model
    bpst.fit_formula("v ~ 1", table, model=model, penalty=penalties.plate() + penalties.along(1, 0))
    northward = penalties.plate() + penalties.along(0, 1)
    with expect_error(bpst.ParameterError, "penalty"):
        bpst.fit_formula("v ~ 1", table, model=model, penalty=northward)


def test_check_rejects_only_the_smoothing_of_a_flat_survey(first):
    flat = bpst.fit_formula("v ~ a", make_table(amplitude=0), domain=SPACE)
    for model, is_rejected in [(flat.model, True), (first.model, False)]:
        codes = bpst.fit_formula("v ~ a", make_table(2), model=model).check().codes
        assert (DiagnosticCode.SMOOTHING in codes) == is_rejected

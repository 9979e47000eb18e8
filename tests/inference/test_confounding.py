"""Control functions, against dense algebra, the within-station estimator and known truths."""

import effects
import numpy as np
import pytest
import shapely
from expectations import expect_diagnostic

import bpst
from bpst.diagnostics.result import DiagnosticCode

pytestmark = pytest.mark.filterwarnings("ignore:The data show shared errors")
SPACE, SQUARE = effects.space(1), shapely.box(0, 0, 1, 1)


def make_table(n=300, seed=0, local_sd=0.1):
    """The coefficients of ``a`` and ``z`` are 1, and ``z`` follows the surface."""
    rng = np.random.default_rng(seed)
    table = effects.places(rng, n).assign(a=rng.normal(size=n))
    table["z"] = effects.pattern(table) + rng.normal(0, local_sd, n)
    table["eta"] = table.a + table.z + 2 * effects.pattern(table)
    return table.assign(v=rng.normal(table.eta, 0.3))


def make_visits(seed=0, within_sd=0.4):
    """The coefficient of ``z`` is 0.3, and each station's error follows its mean of ``z``."""
    rng = np.random.default_rng(seed)
    table = effects.places(rng, 120, 5).assign(station=np.repeat(np.arange(120), 5))
    confounder = rng.normal(size=120)[table.station]
    table["z"] = rng.normal(confounder, within_sd)
    return table.assign(v=rng.normal(0.3 * table.z + 0.5 * confounder, 0.3))


def assert_covers(res, name, truth):
    lower, upper = res.conf_int(0.002).loc[name]
    assert lower < truth < upper


def test_fit_is_penalized_least_squares_with_an_unpenalized_control():
    table, new = make_table(), make_table(20, 1)
    res = bpst.fit_formula("v ~ a + z", table, domain=SPACE, penalty="thin_plate", adaptive=False)
    q, control = SPACE.null_basis().toarray(), res.model.controls.reshape(-1, 1)

    def build_design(rows):
        basis = SPACE.basis_matrix(rows[["x", "y"]])
        return np.hstack([rows[["a", "z"]], basis @ control, basis @ q])

    design, new_design = build_design(table), build_design(new)
    precision = design.T @ design
    precision[3:, 3:] += res.lam * q.T @ SPACE.penalty_matrix() @ q
    covariance = np.linalg.inv(precision)
    coefficients = covariance @ design.T @ table.v
    np.testing.assert_allclose(res.params, coefficients[:2], 1e-6)
    np.testing.assert_allclose(res.edf, np.trace(covariance @ design.T @ design), 1e-6)
    np.testing.assert_allclose(res.cov_params("bayesian"), res.sigma2 * covariance[:2, :2], 1e-5)
    predicted = res.predict_interval(new)
    np.testing.assert_allclose(predicted["mean"], new_design @ coefficients, atol=1e-6)
    variances = res.sigma2 * (new_design @ covariance * new_design).sum(axis=1)
    np.testing.assert_allclose(predicted.se**2, variances, 1e-5)
    assert np.corrcoef(design[:, 2], effects.pattern(table))[0, 1] > 0.99

    paper = bpst.fit_formula("v ~ a + z", table, domain=SPACE, lam=res.lam)
    assert paper.conf_int().loc["z", 0] > 1 and DiagnosticCode.CONFOUNDING in paper.check().codes
    np.testing.assert_allclose(paper.debiased().coef, coefficients[:2], 1e-6)
    np.testing.assert_allclose(
        paper.debiased().se ** 2, res.sigma2 * covariance.diagonal()[:2], 1e-5
    )


@pytest.mark.parametrize(("make", "truth"), [(make_table, 1), (make_visits, 0.3)])
def test_saving_and_replay_keep_the_model(make, truth, tmp_path):
    table = make()
    res = bpst.fit_formula("v ~ z", table, domain=SPACE)
    assert_covers(res, "z", truth)
    assert "Confounding" in res.summary() and DiagnosticCode.CONFOUNDING not in res.check().codes
    np.testing.assert_allclose(res.predict(table), res.fittedvalues, atol=1e-8)
    res.save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    for other in (loaded, bpst.fit_formula("v ~ z", table, model=loaded.model)):
        np.testing.assert_allclose(other.conf_int(), res.conf_int(), 1e-6)
        np.testing.assert_allclose(other.debiased().coef, res.params, 1e-6)
        np.testing.assert_allclose(other.predict_interval(table), res.predict_interval(table), 1e-5)
        np.testing.assert_allclose(other.total(table).se, res.total(table).se, 1e-5)


def test_cross_validation_estimates_the_controls_in_each_fold():
    table = make_table()
    first = bpst.fit_formula("v ~ a + z", table, domain=SPACE)
    is_test = np.arange(len(table)) % 3 == 0
    errors = bpst.fit_formula("v ~ a + z", table, model=first.model).cross_validate(is_test).resid
    training = bpst.fit_formula("v ~ a + z", table[~is_test], model=first.model)
    expected = table.v[is_test] - training.predict(table[is_test])
    np.testing.assert_allclose(errors[is_test], expected, atol=1e-6)


def test_revisited_stations_give_the_within_estimator():
    table = make_visits()
    res = bpst.fit_formula("v ~ z", table, domain=SPACE)
    within = table[["z", "v"]] - table.groupby("station")[["z", "v"]].transform("mean")
    assert res.params.z == pytest.approx(within.z @ within.v / (within.z @ within.z), abs=1e-3)
    assert res.bse.z == pytest.approx(0.3 / np.linalg.norm(within.z), rel=0.15)
    new = make_visits(1)
    limits = res.predict_interval(new)
    assert 0.9 < new.v.between(limits.obs_lower, limits.obs_upper).mean() < 0.99


@pytest.mark.parametrize("shared_errors", [None, False])
def test_random_station_effects_take_the_control(shared_errors, tmp_path):
    table, formula = make_visits(), "v ~ z + re(station) + re(crew)"
    table["crew"] = np.arange(len(table)) % 8
    res = bpst.fit_formula(formula, table, domain=SPACE, shared_errors=shared_errors)
    assert_covers(res, "z", 0.3)
    assert np.std(table.v - res.predict(table)) < 0.33  # the noise is 0.3
    assert len(res.effects["re(station)"]) == 120
    assert res.terms.sd["re(station)"] == pytest.approx(0.5, rel=0.2)
    res.save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    for other in (loaded, bpst.fit_formula(formula, table, model=loaded.model)):
        np.testing.assert_allclose(other.predict_interval(table), res.predict_interval(table), 1e-4)
    assert loaded.cross_validate(2).rmse == pytest.approx(res.cross_validate(2).rmse, rel=1e-3)


def test_negligible_variation_within_stations_is_not_used():
    res = bpst.fit_formula("v ~ z", make_visits(within_sd=0.001), domain=SPACE)
    assert res.params.z == pytest.approx(0.8, abs=0.05)


def test_chance_revisits_give_no_station_control():
    table = make_visits().iloc[np.r_[0:600:5, 1:40:5]]
    res = bpst.fit_formula("v ~ z + re(station)", table, domain=SPACE)
    assert "confounding" not in res.decisions.index


def test_replay_keeps_the_class_of_each_covariate():
    table = make_table()
    model = bpst.fit_formula("v ~ z", table.assign(z=table.x**2), domain=SPACE).model
    res = bpst.fit_formula("v ~ z", table, model=model)
    assert res.model.is_determined == {"z": True} and not res.model.controls.size


def test_patternless_covariate_gets_no_control():
    res = bpst.fit_formula("v ~ a", make_table(), domain=SPACE)
    assert not res.model.controls.size and "confounding" not in res.decisions.index


@pytest.mark.parametrize("power", [1, 0.5])
def test_function_of_location_keeps_its_estimate(power):
    table = make_table()
    table["river"] = abs(table.x - 0.4 - np.sin(6 * table.y) / 10) ** power
    res = bpst.fit_formula("v ~ a + river", table, domain=effects.space())
    assert not res.model.controls.size and "river" in res.decisions.evidence["identification"]
    assert "Identification" in res.summary()
    with expect_diagnostic("unidentifiable_covariate", "river"):
        assert res.debiased().coef.isna().tolist() == [False, True]


def test_coefficients_are_equivariant_under_a_change_of_units():
    table = make_table()
    res = bpst.fit_formula("v ~ z", table, domain=SPACE)
    scaled = table.assign(v=1e6 * table.v, z=500 + 1e-3 * table.z)
    other = bpst.fit_formula("v ~ z", scaled, domain=SPACE)
    np.testing.assert_allclose(other.conf_int() / 1e9, res.conf_int(), 1e-3)


def test_controls_keep_the_boundary_value():
    table = make_table()
    table["v"] = table.z + 3 * np.sin(np.pi * table.x) * np.sin(np.pi * table.y) + table.a / 5
    res = bpst.fit_formula("v ~ z", table, domain=effects.space(), boundary_value=0)
    assert res.model.controls.shape[-1] == 1
    np.testing.assert_allclose(res.surface([(0, 0), (0, 0.5), (1, 1), (0.5, 1)]), 0, atol=1e-3)
    assert_covers(res, "z", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["binomial", "negative_binomial", "gamma", "student", "censored"]
)
def test_every_family_is_adjusted(family):
    table, rng = make_table(800, local_sd=0.25), np.random.default_rng(1)
    eta, options = table.eta - table.a, {"family": family}
    table["v"] = {
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "negative_binomial": rng.poisson(rng.gamma(4, np.exp(eta) / 4)),
        "gamma": rng.gamma(4, np.exp(eta) / 4),
        "student": eta + rng.standard_t(3, 800) / 2,
        "censored": np.maximum(rng.normal(eta, 0.5), -1),
    }[family]
    if family == "censored":
        table["below"], options = table.v == -1, {"censored": "below"}
    res = bpst.fit_formula("v ~ z", table, domain=SPACE, **options)
    assert res.model.controls.shape[-1] == 1
    assert_covers(res, "z", 1)


@pytest.mark.slow
def test_automatic_mesh_resolves_a_fine_pattern():
    rng = np.random.default_rng(0)
    table = effects.places(rng, 3000)
    pattern = np.sin(35 * table.x) * np.cos(30 * table.y)
    table["z"] = rng.normal(pattern, 0.25)
    table["v"] = rng.normal(0.3 * pattern, 1)
    assert_covers(bpst.fit_formula("v ~ z", table, domain=SQUARE), "z", 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["measurements", "counts", "stations"])
@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_intervals_reach_nominal_coverage(kind):
    covered = [effects.confounded(kind, 0.2, 1000 + seed)[0] for seed in range(30)]
    assert sum(covered) >= 25  # which 95 % limits reach 997 times in 1,000

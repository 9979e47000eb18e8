"""Inference against its definitions in dense algebra, and against refitting."""

import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_diagnostic, expect_error
from scipy import linalg, stats

import bpst
from bpst import DataError, reference
from bpst.diagnostics.result import DiagnosticCode
from bpst.solver import pirls

SPACE = bpst.SplineSpace(meshes.with_hole())
POINTS, Y, Z = meshes.sample(SPACE.mesh)
W = np.random.default_rng(1).uniform(0.5, 2, len(Y))
LAM = 0.003


@pytest.fixture(scope="module")
def res():
    return bpst.fit(POINTS, Y, pd.DataFrame(Z, columns=["a", "log(b)"]), SPACE, lam=LAM, weights=W)


@pytest.fixture(scope="module")
def dense():
    Q2 = reference.qr_null_basis(SPACE)
    X = np.hstack([Z, SPACE.basis_matrix(POINTS) @ Q2])
    P = linalg.block_diag(np.zeros((2, 2)), Q2.T @ SPACE.penalty_matrix() @ Q2)
    inverse = np.linalg.inv(X.T @ (W[:, None] * X) + LAM * P)
    return Q2, inverse, (inverse @ X.T * W)[:2]


def test_sandwich_and_robust_covariances(res, dense):
    estimator = dense[2]
    np.testing.assert_allclose(res.cov_params("sandwich"), res.sigma2 * estimator / W @ estimator.T)
    robust = estimator * res.loo_resid.to_numpy() ** 2 @ estimator.T
    np.testing.assert_allclose(res.cov_params("robust"), robust)


def test_intervals_and_p_values(res, expect_parameter_error):
    t = stats.t(res.nobs - res.edf)
    np.testing.assert_allclose(res.conf_int(0.1)[1], res.params + t.ppf(0.95) * res.bse)
    np.testing.assert_allclose(res.pvalues, 2 * t.sf(abs(res.params / res.bse)))
    with expect_parameter_error("alpha"):
        res.conf_int(95)


def test_wald(res, expect_parameter_error):
    assert res.wald_test("a = 0").pvalue == pytest.approx(res.pvalues["a"], rel=1e-9, abs=0)
    joint = res.wald_test("a + `log(b)` = 0.5, 2 * a = 2")
    miss = res.params - [1, -0.5]
    assert joint.statistic == pytest.approx(miss @ np.linalg.solve(res.cov_params(), miss) / 2)
    assert joint.pvalue == pytest.approx(stats.f(2, res.nobs - res.edf).sf(joint.statistic))
    assert res.wald_test(np.eye(2), [1, -0.5]).statistic == pytest.approx(joint.statistic)
    for bad, message in [
        ("c = 0", "`a`, `log"),
        ("a = 0, a = 1", "not independent"),
        ([1], "one column"),
    ]:
        with expect_parameter_error("hypothesis", message):
            res.wald_test(bad)


def test_pointwise_standard_errors(res, dense):
    Q2, inverse, _ = dense
    points, _, z = meshes.sample(SPACE.mesh, 30, seed=9)
    for table, covariates in [
        (res.predict_interval(points, z), z),
        (res.surface_interval(points), 0 * z),
    ]:
        X = np.hstack([covariates, SPACE.basis_matrix(points) @ Q2])
        np.testing.assert_allclose(table.se**2, res.sigma2 * (X @ inverse * X).sum(axis=1))
        np.testing.assert_allclose(table["mean"], res.predict(points, covariates))
    table = res.predict_interval(points, z, weights=4)
    half = stats.t(res.nobs - res.edf).ppf(0.975) * np.sqrt(table.se**2 + res.sigma2 / 4)
    np.testing.assert_allclose(table.obs_upper - table["mean"], half)
    assert res.surface_interval([(0.375, 0.375)]).isna().all(axis=None)


def test_new_covariates_are_matched_by_name(res):
    frame = pd.DataFrame({"log(b)": Z[:, 1], "a": Z[:, 0]})
    np.testing.assert_allclose(res.predict(POINTS, frame), res.fittedvalues)
    for wrong in (None, frame.rename(columns={"a": "c"})):
        with expect_error(DataError, "covariates", match=r"a, log\(b\)"):
            res.predict(POINTS, wrong)


def test_leave_one_out_equals_refitting(res):
    for i in (0, 50, 119):
        rest = np.arange(120) != i
        without = bpst.fit(POINTS[rest], Y[rest], Z[rest], SPACE, lam=LAM, weights=W[rest])
        assert res.loo_resid[i] == pytest.approx(Y[i] - without.predict(POINTS[[i]], Z[[i]])[0])


def test_cross_validation_chooses_lambda_in_each_fold():
    res, labels = bpst.fit(POINTS, Y, Z, SPACE), np.array(list("abc") * 40)
    actual = res.cross_validate(labels)
    for label in "abc":
        held = labels == label
        without = bpst.fit(POINTS[~held], Y[~held], Z[~held], SPACE)
        assert actual.folds.lam[label] == pytest.approx(without.lam)
        np.testing.assert_allclose(
            actual.resid[held], Y[held] - without.predict(POINTS[held], Z[held]), atol=1e-7
        )
    assert actual.rmse == pytest.approx(np.sqrt(np.mean(actual.resid**2)))
    assert (
        res.cross_validate(3, seed=1).rmse
        == res.cross_validate(3, seed=1).rmse
        != res.cross_validate(3).rmse
    )
    with pytest.raises(ValueError, match="120"):
        res.cross_validate(labels[1:])


def test_check_reports_expected_codes(expect_warning):
    assert not bpst.fit(POINTS, Y, Z, SPACE).check().codes
    with expect_warning("overshoot"):
        corner = bpst.fit(POINTS / 3, Y, Z, meshes.regular(6), criterion="gcv")
    assert DiagnosticCode.COVERAGE in corner.check().codes
    plane = bpst.fit(POINTS, POINTS[:, 0], Z, SPACE, criterion="gcv").check()
    assert DiagnosticCode.SMOOTHING in plane.codes and DiagnosticCode.CONFOUNDING not in plane.codes
    points = meshes.sample(meshes.regular(), 2000)[0]
    with expect_diagnostic("coarse_mesh"):
        coarse = bpst.fit(points, np.sin(9 * points[:, 0]), domain=meshes.regular(1))
    assert DiagnosticCode.MESH_SIZE in coarse.check().codes
    pattern = np.sin(5 * points[:, 0])
    z, noise = np.random.default_rng(0).normal(0, 0.2, (2, 2000))
    assert (
        DiagnosticCode.CONFOUNDING
        in bpst.fit(points, 3 * pattern + noise, z + pattern, meshes.regular(), criterion="gcv")
        .check()
        .codes
    )
    thin = bpst.Triangulation(SPACE.mesh.vertices * [10, 1], SPACE.mesh.triangles)
    assert DiagnosticCode.MESH_QUALITY in bpst.fit(POINTS * [10, 1], Y, Z, thin).check().codes


def test_summary_is_escaped_in_notebooks():
    res = bpst.fit(POINTS, pd.Series(Y, name="<b>"), Z, SPACE)
    assert "&lt;b&gt; ~ z1 + z2" in res.summary()._repr_html_()
    assert f"{res.params[0]:.4g}" in res.summary()


def test_iteration_limit_raises_convergence_error(monkeypatch):
    monkeypatch.setattr(pirls, "_MAX_ITERATIONS", 1)
    counts = np.random.default_rng(0).poisson(np.exp(3 * POINTS[:, 0]))
    with pytest.raises(bpst.ConvergenceError, match="poisson"):
        bpst.fit(POINTS, counts, domain=SPACE, family="poisson", lam=1)

"""Censoring and outliers, against dense maximization of their likelihoods."""

import meshes
import numpy as np
import pandas as pd
import pytest
from dense import Dense
from expectations import expect_error
from scipy import optimize, stats

import bpst
from bpst import UnsupportedCombinationError
from bpst._checks.errors import DataError
from bpst.families import Student

SPACE = bpst.SplineSpace(meshes.regular(1), 4, 1)
POINTS, Y, Z = meshes.sample(SPACE.mesh, 150)
WEIGHTS = 1.0 + np.arange(150) % 3
LOW, HIGH = np.quantile(Y, 0.3) + np.arange(150) % 2 / 2, np.quantile(Y, 0.9)
CODES = 1 * (Y > HIGH) - (Y < LOW)
TABLE = pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=Z[:, 0], c=np.exp(np.clip(Y, LOW, HIGH)))


def censored_loglik(y, eta, sd):
    normal = stats.norm(eta, sd / np.sqrt(WEIGHTS))
    return np.choose(CODES + 1, [normal.logcdf(y), normal.logpdf(y), normal.logsf(y)])


def student_loglik(y, eta, sd):
    return stats.t(5, eta, sd / np.sqrt(WEIGHTS)).logpdf(y)


def test_censored_fit_matches_dense_expectation_propagation():
    """It takes one row at a time, with the moments of SciPy's truncated normal distribution."""
    y = np.clip(Y, LOW, HIGH)
    res = bpst.fit(POINTS, y, Z, SPACE, lam=0.02, weights=WEIGHTS, censored=CODES)
    dense, noise = Dense(SPACE, POINTS, Z), res.sigma2 / WEIGHTS
    prior, values, precisions = (
        dense.penalty(0.02 * dense.energy()) / res.sigma2,
        y.copy(),
        1 / noise,
    )
    for k in np.tile(np.flatnonzero(CODES), 6):
        precisions[k] = 0
        covariance = np.linalg.inv(dense.x.T * precisions @ dense.x + prior)
        mean = dense.x[k] @ covariance @ dense.x.T @ (precisions * values)
        variance = dense.x[k] @ covariance @ dense.x[k]
        spread = np.sqrt(variance + noise[k])
        shift, kept = stats.truncnorm.stats(*sorted([(y[k] - mean) / spread, CODES[k] * np.inf]))
        taken = max(1 - kept, 1e-12)
        values[k], precisions[k] = mean + spread * shift / taken, 1 / (spread**2 / taken - variance)
    covariance = np.linalg.inv(dense.x.T * precisions @ dense.x + prior)
    eta = dense.x @ covariance @ dense.x.T @ (precisions * values)
    assert res.fittedvalues == pytest.approx(eta, abs=2e-4)
    assert res.bse == pytest.approx(covariance.diagonal()[:2] ** 0.5, rel=1e-3)
    assert res.loglik == pytest.approx(censored_loglik(y, eta, res.sigma2**0.5).sum(), abs=0.01)


def test_students_fit_is_the_dense_maximum():
    loglik, y = student_loglik, Y + 9 * (np.arange(150) < 4)
    res = bpst.fit(POINTS, y, Z, SPACE, lam=0.02, weights=WEIGHTS, family=Student(5))
    dense = Dense(SPACE, POINTS, Z)
    penalty = dense.penalty(0.02 * dense.energy())

    def mode(sd):
        def slopes(c, h=1e-4):
            low, middle, high = (loglik(y, dense.x @ c + k * h, sd) for k in (-1, 0, 1))
            return middle, (high - low) / (2 * h), (2 * middle - low - high) / h**2

        actual = optimize.minimize(
            lambda c: c @ penalty @ c / sd**2 / 2 - slopes(c)[0].sum(),
            dense.solve(np.clip(Y, LOW, HIGH), penalty)[0],
            jac=lambda c: penalty @ c / sd**2 - dense.x.T @ slopes(c)[1],
            method="BFGS",
            tol=1e-7,
        )
        weights = WEIGHTS * 6 / 8 / sd**2
        information = dense.x.T * weights @ dense.x + penalty / sd**2
        reml = (
            2 * actual.fun + np.linalg.slogdet(information)[1] + (len(penalty) - 5) * np.log(sd**2)
        )
        return actual.x, information, reml

    c, information, reml = mode(sd := res.sigma2**0.5)
    assert res.fittedvalues == pytest.approx(dense.x @ c, abs=2e-4)
    assert res.bse == pytest.approx(np.linalg.inv(information).diagonal()[:2] ** 0.5, rel=1e-3)
    assert res.loglik == pytest.approx(loglik(y, dense.x @ c, sd).sum(), abs=0.01)
    assert reml < min(mode(0.99 * sd)[2], mode(1.01 * sd)[2])


@pytest.mark.parametrize("options", [{"censored": CODES}, {"family": "student"}])
def test_units_do_not_matter(options):
    y = np.clip(Y, LOW, HIGH) + 5 * (np.arange(150) < 3) * ("family" in options)
    first, second = (bpst.fit(POINTS, y * k, Z, SPACE, **options) for k in (1e-5, 1e6))
    assert second.fittedvalues / 1e11 == pytest.approx(first.fittedvalues, rel=1e-3)


def fit(formula, table, **options):
    return bpst.fit_formula(formula, table, domain=SPACE, lam=0.02, **options)


@pytest.mark.parametrize(
    ("below", "above", "mark"),
    [("<", ">", "."), ("< ", "≥ ", ","), ("ND<", ">=", "."), ("n.d. <", ">", ",")],
)
def test_censored_values_are_parsed_from_text(below, above, mark, tmp_path):
    table = TABLE.assign(c=TABLE.c.round(4), flag=np.choose(CODES + 1, ["<", "", ">"]))
    text = np.choose(CODES + 1, [below, "", above]) + table.c.astype(str).str.replace(".", mark)
    lab = table.assign(c=text).iloc[np.argsort(CODES, kind="stable")]  # censored values come first
    lab.to_csv(tmp_path / "lab.csv", sep=";", decimal=mark, index=False)
    expected = fit("log(c) ~ z", table, censored=CODES)
    assert (
        f"{(CODES < 0).sum()} are below a limit and {(CODES > 0).sum()} are above"
        in expected.notes[0]
    )
    for res in (
        fit("log(c) ~ z", lab),
        fit("log(c) ~ z", bpst.io.read_table(tmp_path / "lab.csv")),
        fit("log(c) ~ z", table, censored="flag"),
    ):
        assert (res.nobs, res.params.z) == (150, pytest.approx(expected.params.z, rel=1e-5))
    assert fit("I(-log(c)) ~ z", lab).params.z == pytest.approx(-expected.params.z, rel=1e-5)


def test_leading_censored_values_are_not_a_units_row(tmp_path):
    cells = ["<0.5", "ND", "ND<1", *range(20)]
    (file := tmp_path / "lab.csv").write_text("well,result\n" + "".join(f"W,{c}\n" for c in cells))
    assert bpst.io.read_table(file).result.tolist() == list(map(str, cells))


@pytest.mark.parametrize(
    ("formula", "cell", "options", "expectation"),
    [
        ("log(c) ~ z", "ND", {}, expect_error(DataError, "y", match="'ND'.*censored")),
        ("z ~ c", "ND<3", {}, expect_error(DataError, "data")),
        ("z ~ c", "ND", {}, expect_error(DataError, "data")),
        (
            "c ~ z",
            "<1",
            {"family": "gamma"},
            expect_error(
                UnsupportedCombinationError, "family", "censored_values+non_gaussian", match="gamma"
            ),
        ),
        (
            "c ~ z",
            "<1",
            {"family": "student"},
            expect_error(
                UnsupportedCombinationError,
                "family",
                "censored_values+non_gaussian",
                match="student",
            ),
        ),
        ("c ~ z", "<1,500", {}, expect_error(DataError, "y", match="1,500")),
        ("c ~ z", "<1", {"censored": np.ones(150)}, expect_error(DataError, "censored")),
        (
            "c ~ z",
            "1",
            {"censored": np.full(150, 2)},
            expect_error(DataError, "censored", match="-1"),
        ),
        ("c ~ z", "1", {"censored": np.ones(150, bool)}, expect_error(DataError, "censored")),
    ],
)
def test_invalid_censoring_raises(formula, cell, options, expectation):
    with expectation:
        fit(formula, TABLE.assign(c=TABLE.c.astype(str).mask(TABLE.index < 90, cell)), **options)


def test_labels_are_not_parsed_as_censored_values():
    assert len(fit("c ~ state", TABLE.assign(state=["ND", "SD", "MN"] * 50)).params) == 2


def test_fully_censored_level_warns(expect_warning):
    table = TABLE.assign(clean=(CODES < 0) & (np.arange(150) % 2 == 0))
    with expect_warning("separation", "clean"):
        fit("log(c) ~ clean", table, censored=CODES)


def test_check_reports_outliers_and_student_ignores_them():
    contaminated = Y + 10 * np.isin(np.arange(150), [17, 88])
    clean, bent = (bpst.fit(POINTS, y, Z, SPACE) for y in (Y, contaminated))
    advice = " ".join(bent.check().split())
    assert "student" not in clean.check() and "family='student'" in advice
    assert "17, 88" in advice or "88, 17" in advice
    robust = bpst.fit(POINTS, contaminated, Z, SPACE, family="student")
    assert np.std(robust.fittedvalues - clean.fittedvalues) < 0.05
    assert np.std(bent.fittedvalues - clean.fittedvalues) > 0.15


def test_miscoded_or_unmarked_censoring_is_detected():
    low = TABLE.c < TABLE.c.median()
    table = TABLE.assign(c=TABLE.c.mask(low, TABLE.c.median()))
    with pytest.raises(DataError, check=lambda error: error.parameter == "censored"):
        fit("log(c) ~ z", table.assign(c=table.c.mask(low)), censored=low)
    assert "Ties" in fit("log(c) ~ z", table).check()
    assert "Ties" not in fit("log(c) ~ z", table, censored=low).check()

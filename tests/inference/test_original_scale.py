"""Predictions on the original scale, against the fit's own draws and against quadrature."""

import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_error
from scipy import stats

import bpst
from bpst import ParameterError

SPACE = bpst.SplineSpace(meshes.regular(2))
RNG = np.random.default_rng(0)
D = pd.DataFrame(RNG.random((300, 3)), columns=["x", "y", "z"]).assign(soil=np.arange(300) % 3)
D["c"] = np.exp(1 + np.sin(4 * D.x) + D.z + RNG.normal(0, 0.4, 300))
D = D.assign(n=RNG.poisson(D.c), present=1 * (D.c > 6), u=RNG.random(300))
NEW = D[:6]


def fit(formula, **options):
    return bpst.fit_formula(formula, D, domain=SPACE, lam=0.01, **options)


@pytest.mark.parametrize(
    ("response", "back"),
    [
        ("log(c)", np.exp),
        ("np.log10(c + 2)", lambda t: 10**t - 2),
        ("log1p(c)", np.expm1),
        ("sqrt(c)", lambda t: max(t, 0) ** 2),
    ],
)
def test_the_mean_is_that_of_a_new_observation(response, back):
    res = fit(f"{response} ~ z")
    plain, actual = res.predict_interval(NEW), res.predict_interval(NEW, original_scale=True)
    normals = map(stats.norm, plain["mean"], np.sqrt(plain.se**2 + res.sigma2), strict=True)
    means = [normal.expect(back, lb=-10, ub=15) for normal in normals]
    assert actual["mean"].to_numpy() == pytest.approx(means, rel=1e-6)
    assert res.predict(NEW, original_scale=True).equals(actual["mean"].rename(None))
    assert actual.obs_upper.tolist() == pytest.approx(list(map(back, plain.obs_upper)))
    assert res.exceedance(NEW, actual.obs_upper).to_numpy() == pytest.approx(0.025)
    total, sums = (
        res.total(NEW, original_scale=True),
        res.draw(NEW, size=20_000, original_scale=True).sum(1),
    )
    assert total.estimate == pytest.approx(sum(means)) == pytest.approx(sums.mean(), rel=0.003)
    assert total.se == pytest.approx(sums.std(), rel=0.05)


@pytest.mark.parametrize(
    ("response", "family", "limit"),
    [
        ("log(c)", "gaussian", 6),
        ("log(c)", "student", 6),
        ("c", "gamma", 6),
        ("n", "poisson", 6),
        ("n", "negative_binomial", 6),
        ("n", "tweedie", 6),
        ("present", "binomial", 0),
    ],
)
@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_exceedance_matches_fraction_of_draws(response, family, limit):
    res = fit(f"{response} ~ z", family=family)
    drawn = res.draw(NEW, size=20_000, observations=True, original_scale=True)
    assert res.exceedance(NEW, limit).to_numpy() == pytest.approx(
        (drawn > limit).mean(0), abs=0.012
    )
    assert np.isnan(res.exceedance(NEW.assign(x=9), limit)).all()


def test_the_centre_of_gravity_varies_as_that_of_draws():
    res, grid = fit("c ~ z", family="gamma"), D.assign(area=1 + D.u)
    centres, draws = res.centre(grid, grid.area, by="soil"), res.draw(grid, size=5000)
    for soil, own in grid.groupby("soil"):
        for axis in "xy":
            masses = draws[:, own.index] * own.area.to_numpy()
            drawn = masses @ own[axis] / masses.sum(axis=1)
            assert centres.loc[soil, axis] == pytest.approx(
                np.average(own[axis], weights=res.predict(own) * own.area)
            )
            assert centres.loc[soil, f"{axis}_se"] == pytest.approx(drawn.std(), rel=0.05)


def test_invalid_back_transform_is_rejected():
    for call, expectation in (
        (
            lambda: fit("c ~ z").predict(NEW, original_scale=True),
            expect_error(ParameterError, "original_scale", "no_transform"),
        ),
        (
            lambda: fit("floor(c) ~ z").exceedance(NEW, 1),
            expect_error(ParameterError, "original_scale"),
        ),
        (
            lambda: fit("log(c) ~ z").centre(NEW, original_scale=False),
            expect_error(ParameterError, "original_scale", match="original_scale=True"),
        ),
        (
            lambda: fit("log(c) ~ z", family="student").total(NEW, original_scale=True),
            expect_error(ParameterError, "original_scale"),
        ),
        (lambda: fit("c ~ z").exceedance(NEW, np.nan), expect_error(ParameterError, "limit")),
    ):
        with expectation:
            call()


@pytest.mark.filterwarnings("error")
def test_a_unit_in_a_name_is_no_transform():
    named = D.c.rename("biomass kg/m^2")
    by_arrays = bpst.fit(D[["x", "y"]], named, domain=SPACE, lam=1)
    by_formula = bpst.fit_formula("`biomass kg/m^2` ~ 1", D.join(named), domain=SPACE, lam=1)
    assert by_arrays.total().estimate == pytest.approx(by_formula.total().estimate)


def test_whole_terms(expect_parameter_error):
    res = fit("log(c) ~ C(soil) + s(z, k=8) + s(u) + poly(I(u * z), 2)")
    assert res.wald_test("C(soil)") == res.wald_test("soil") == res.wald_test(np.eye(4)[:2])
    assert res.wald_test("poly(I(u * z), 2)") == res.wald_test(np.eye(4)[2:])
    assert res.wald_test("s(z)").pvalue < 1e-3 < res.wald_test("s(u)").pvalue
    with expect_parameter_error("hypothesis"):
        res.wald_test("s(depth)")
    with expect_error(ParameterError, "hypothesis", match=r"'s\(u\)'"):
        res.wald_test("u")


@pytest.mark.slow
def test_curve_test_has_nominal_size_and_power():
    def pvalue(seed, size):
        noise = np.random.default_rng(seed).normal(0, 0.4, 300)
        d = D.assign(v=np.sin(4 * D.x) + size * np.cos(2 * np.pi * D.u) + noise)
        return (
            bpst.fit_formula("v ~ s(u)", d, domain=SPACE, criterion="reml").wald_test("s(u)").pvalue
        )

    assert stats.kstest([pvalue(seed, 0) for seed in range(200)], "uniform").pvalue > 0.001
    assert np.median([pvalue(seed, 0.15) for seed in range(10)]) < 0.01


def test_the_units_of_weights_do_not_matter():
    plain, heavy = (
        bpst.fit_formula("log(c) ~ z", D, domain=SPACE, lam=w, weights=np.full(300, w))
        for w in (1, 100)
    )
    for answer in (lambda r: r.predict(NEW, original_scale=True), lambda r: r.exceedance(NEW, 6)):
        assert answer(heavy).to_numpy() == pytest.approx(answer(plain).to_numpy())


@pytest.mark.parametrize("response", ["log(c / 1000)", "scale(c)", "I(c + 10)"])
def test_a_limit_is_never_read_on_another_scale(response):
    plain = fit(f"{'log(c)' if 'log' in response else 'c'} ~ z").exceedance(NEW, 6)
    np.testing.assert_allclose(fit(f"{response} ~ z").exceedance(NEW, 6), plain, 1e-4)

"""Intervals, probabilities, draws and maps come from one distribution, and so agree."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from expectations import expect_error
from scipy import integrate, special, stats

import bpst
from bpst import DataError
from bpst.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

SQUARE = shapely.box(0, 0, 1, 1)
MESH = bpst.triangulate(SQUARE, n_triangles=12)
FAMILIES = ["gaussian", "student", "poisson", "negative_binomial", "binomial", "gamma", "tweedie"]
TERMS = ["a", "s(a)", "a + re(g)", "varying(a, size=4)", "a + evolving(t, size=4)"]


def make_table(family="gaussian", n=160, weighted=False, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "a"])
    d = d.assign(g=np.arange(n) % 8, t=np.arange(n) % 3, w=rng.integers(2, 9, n) ** weighted)
    eta = 1 + d.x - d.y + d.a / 2 + rng.normal(0, 0.2, 8)[d.g]
    own = {
        "student": bpst.families.Student(5),
        "poisson": bpst.families.Poisson(),
        "negative_binomial": bpst.families.NegativeBinomial(4),
        "binomial": bpst.families.Binomial(),
        "gamma": bpst.families.Gamma(),
        "tweedie": bpst.families.Tweedie(1.5),
    }.get(family, bpst.families.Gaussian())
    scale = {"tweedie": 2.0, "gamma": 0.3}.get(family, 0.04)
    d["v"] = own.sample(own.mean(eta.to_numpy()), d.w.to_numpy(float), scale, rng)
    return d.assign(c=np.exp(d.v.clip(upper=20)), below=d.v < 0.9)


def fit(formula, d, **options):
    return bpst.fit_formula(formula, d, domain=MESH, **{"lam": 0.5, **options})


def generate_cases():
    """Each family meets each term, and each meets weights and none."""
    for i, family in enumerate([*FAMILIES, "censored"]):
        for j, term in enumerate(TERMS):
            logged = family in ("gaussian", "student", "censored")
            for transformed in (False, True) if logged else (False,):
                for weighted in (False, True):
                    is_quick = (i + j) % 5 == 0 and weighted == (i + transformed) % 2
                    is_quick |= (family, term, weighted) == ("gaussian", "a + re(g)", False)
                    marks = () if is_quick else pytest.mark.slow
                    yield pytest.param(family, term, weighted, transformed, marks=marks)


@pytest.mark.parametrize(("family", "term", "weighted", "transformed"), list(generate_cases()))
def test_intervals_probabilities_draws_and_rasters_agree(
    family, term, weighted, transformed, tmp_path
):
    d, options = make_table(family, weighted=weighted), {"family": family}
    if family == "censored":
        d, options = d.assign(v=d.v.clip(0.9), c=d.c.clip(np.exp(0.9))), {"censored": "below"}
    formula = f"{'log(c)' if transformed else 'v'} ~ {term}"
    res = fit(formula, d, weights="w" if weighted else None, **options)
    shared = {"a": 0.3, "t": 1, "w": 5}  # with no level of g, as on a map
    new = pd.DataFrame({"x": [0.25, 0.75, 0.25, 0.75], "y": [0.75, 0.75, 0.25, 0.25], **shared})
    scale = {"original_scale": transformed}
    dist, band = res.distribution(new, **scale), res.predict_interval(new, alpha=0.2, **scale)

    np.testing.assert_allclose(dist.mean(), res.predict(new, **scale))
    np.testing.assert_allclose(dist.mean(), band["mean"])
    np.testing.assert_allclose(dist.interval(0.8), [band.obs_lower, band.obs_upper])
    limit = band.obs_upper.to_numpy()
    probability, nearly = res.exceedance(new, limit), res.exceedance(new, limit - 0.01)
    assert (probability < 0.1 + 1e-4).all() and (nearly > 0.1 - 1e-4).all()
    np.testing.assert_allclose(probability, dist.sf(limit))
    for drawn in (res.draw(new, size=4000, observations=True, **scale), dist.rvs((4000, 4), 0)):
        np.testing.assert_allclose((drawn > limit + 1e-9).mean(axis=0), probability, atol=0.02)
    bpst.io.write_raster(
        res, tmp_path / "map.tif", 0.5, covariates=shared, exceedance=limit.max(), **scale
    )
    with rasterio.open(tmp_path / "map.tif") as raster:
        bands = raster.read().reshape(3, 4)
    np.testing.assert_allclose(bands, [band["mean"], band.se, dist.sf(limit.max())], 1e-5, 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_density_matches_cdf_and_variance(family):
    d = make_table(family, weighted=True)
    dist = fit("v ~ a + re(g)", d, family=family, weights="w").distribution(d[:1].drop(columns="g"))
    (low,), (high,) = dist.interval(0.9)
    if family in ("poisson", "negative_binomial", "binomial"):
        values = np.arange(d.w[0] + 1) / d.w[0] if family == "binomial" else np.arange(200)
        probabilities = dist.pmf(values)
        np.testing.assert_allclose(probabilities.cumsum(), dist.cdf(values), atol=2e-4)
        assert dist.var().item() == pytest.approx(
            np.cov(values, aweights=probabilities, ddof=0), rel=2e-3
        )
    else:
        values = np.linspace(max(low, 1e-9) if family == "tweedie" else low, high, 400)
        inside = integrate.simpson(dist.pdf(values), x=values)
        assert inside == pytest.approx(np.ptp(dist.cdf(values)), abs=1e-3)
        assert dist.std() == pytest.approx(dist.rvs(100_000, 0).std(), rel=0.03)


def test_large_count_probability_matches_integral_over_eta():
    d = make_table().assign(v=lambda d: np.rint(1e5 * np.exp(d.v)))
    res = fit("v ~ a + re(g)", d, family="poisson")
    dist = res.distribution(d[:1].drop(columns="g"))
    count, logs = np.rint(dist.median()), np.log(dist.rvs(200_000, 0))
    normal = stats.norm(logs.mean(), logs.std())  # beside which the Poisson noise is nothing
    assert dist.logpmf(count) == pytest.approx(
        normal.logpdf(np.log(count)) - np.log(count), abs=0.02
    )
    assert dist.logpmf([-1, 0.5]).tolist() == [-np.inf, -np.inf]


def test_normal_errors_give_the_textbook_t_distribution():
    d = make_table()
    res, new = fit("v ~ a", d, lam=1e12, penalty="thin_plate"), make_table(seed=1)[:5]
    x, at = (np.column_stack([np.ones(len(t)), t.x, t.y, t.a]) for t in (d, new))
    beta, (squares,), *_ = np.linalg.lstsq(x, d.v)
    leverage = (at @ np.linalg.inv(x.T @ x) * at).sum(axis=1)
    expected, actual = (
        stats.t(156, at @ beta, np.sqrt(squares / 156 * (1 + leverage))),
        res.distribution(new),
    )
    for method in ("cdf", "sf", "logcdf", "logsf", "pdf", "logpdf", "ppf", "isf"):
        given = np.array([[0.2], [0.9]])
        np.testing.assert_allclose(
            getattr(actual, method)(given), getattr(expected, method)(given), 1e-5, 1e-12
        )
    for method in ("mean", "median", "var", "std"):
        np.testing.assert_allclose(getattr(actual, method)(), getattr(expected, method)(), 1e-5)
    np.testing.assert_allclose(actual.expect(), expected.mean(), 1e-5)
    with expect_error(DataError, match=r"\b5\b"):
        actual.cdf([1, 2])


def test_a_new_row_takes_the_argument_then_its_column_then_the_typical_weight(tmp_path):
    d = make_table(weighted=True)
    fit("v ~ a", d, weights="w").save(tmp_path / "fit")
    res, new = bpst.load(tmp_path / "fit"), d[:6]

    def noise(rows, **options):
        band = res.predict_interval(rows, **options)
        t = (band.upper - band["mean"]) / band.se
        return ((band.obs_upper - band["mean"]) / t) ** 2 - band.se**2

    np.testing.assert_allclose(noise(new, weights=50), res.sigma2 / 50)
    np.testing.assert_allclose(noise(new.assign(k=7), weights="k"), res.sigma2 / 7)
    np.testing.assert_allclose(noise(new), res.sigma2 / new.w)
    np.testing.assert_allclose(noise(new.drop(columns="w")), res.sigma2 * np.mean(1 / d.w))
    with expect_error(bpst.ParameterError, "weights"):
        noise(new.assign(w=0))


@pytest.mark.parametrize("family", ["gaussian", "student", "gamma"])
def test_scaling_all_weights_changes_nothing(family):
    d, new = make_table(family, weighted=True), make_table(seed=1)[:4].drop(columns="w")
    first, second = (
        fit("v ~ a", d.assign(w=d.w * k), weights="w", family=family, lam=k).predict_interval(new)
        for k in (1, 1e-6)
    )
    np.testing.assert_allclose(first, second, 1e-3)


@pytest.mark.parametrize(
    ("left", "forward", "back"),
    [
        ("log(1000 * c + 1)", lambda c: np.log(1000 * c + 1), lambda t: np.expm1(t) / 1000),
        ("log10(c - 1/2)", lambda c: np.log10(c - 0.5), lambda t: 10**t + 0.5),
        ("I(c ^ 0.25)", lambda c: c**0.25, lambda t: t**4),
        ("I(-log(c))", lambda c: -np.log(c), lambda t: np.exp(-t)),
        ("I(c / 1000)", lambda c: c / 1000, lambda t: 1000 * t),
        ("arcsinh(c)", np.arcsinh, np.sinh),
        ("log(c / (20 - c))", lambda c: special.logit(c / 20), lambda t: 20 * special.expit(t)),
        (
            "arcsin(sqrt(c / 20))",
            lambda c: np.arcsin((c / 20) ** 0.5),
            lambda t: 20 * np.sin(t) ** 2,
        ),
    ],
)
def test_monotone_transform_is_inverted(left, forward, back):
    d, new = make_table(), pd.DataFrame({"x": [0.6], "y": [0.3], "a": [0.5]})
    res = fit(f"{left} ~ a", d)
    fitted, own = res.distribution(new), res.distribution(new, original_scale=True)
    band = res.predict_interval(new).iloc[0]
    normal = stats.norm(band["mean"], np.hypot(band.se, res.sigma2**0.5))
    reach = dict(zip(("lb", "ub"), normal.interval(1 - 1e-12), strict=True))
    assert own.mean() == pytest.approx(normal.expect(back, **reach), rel=1e-6)
    below = fitted.cdf(forward(5.0))
    assert own.sf(5) == pytest.approx(1 - below if forward(6.0) > forward(5.0) else below)
    assert own.cdf(own.ppf(0.3)) == pytest.approx(0.3)
    assert own.pdf(5) == pytest.approx((own.cdf(5.0001) - own.cdf(4.9999)) / 2e-4, rel=1e-5)
    total = res.total(new, original_scale=True)
    assert (
        total.lower < total.estimate == pytest.approx(own.mean().item())
        and total.upper > total.estimate
    )


def test_a_reciprocal_has_a_median_and_no_mean(expect_parameter_error, expect_warning):
    res, new = fit("I(1 / c) ~ a", make_table()), make_table()[:3]
    with expect_warning("undefined_mean"):
        np.testing.assert_allclose(res.predict(new, original_scale=True), 1 / res.predict(new))
    with expect_parameter_error("original_scale"):
        res.total(new, original_scale=True)


@pytest.mark.parametrize(
    ("left", "reason"),
    [("abs(c - 3)", "abs.* has no inverse"), ("I((c - 3)^2)", "rises and falls")],
)
def test_noninvertible_transform_is_rejected(left, reason, expect_parameter_error):
    res = fit(f"{left} ~ a", make_table())
    with expect_parameter_error("original_scale", reason):
        res.predict(make_table(), original_scale=True)
    with expect_parameter_error("original_scale", reason):
        res.exceedance(make_table(), 1)


def test_contours_lie_where_the_prediction_has_their_level(
    tmp_path, expect_parameter_error, expect_warning
):
    res = fit("log(c) ~ a + offset(w)", make_table())
    lines = res.contours([4], {"a": 0.8, "w": 1}, original_scale=True)
    on_line = pd.DataFrame(shapely.get_coordinates(lines.geometry), columns=["x", "y"])
    np.testing.assert_allclose(
        res.predict(on_line.assign(a=0.8, w=1), original_scale=True), 4, 1e-4
    )
    with expect_warning("partial_surface"):
        res.surface.contours([0])
    with expect_parameter_error("covariates", "a, w"):
        res.contours([1])
    res.save(tmp_path / "fit")
    arguments = ["predict", str(tmp_path / "fit"), "--contours", "4", "--original-scale"]
    assert not main([*arguments, "--covariates", "a=0.8", "w=1", "--out", str(tmp_path / "c.gpkg")])
    written = geopandas.read_file(tmp_path / "c.gpkg")
    assert written.length.sum() == pytest.approx(lines.length.sum())


def test_a_varying_coefficient_is_mapped_as_the_surface_is(tmp_path, expect_parameter_error):
    d, term = make_table(n=400).assign(v=lambda d: d.v + 3 * d.x * d.a), "varying(a)"
    res, xy = fit("v ~ varying(a)", d), [(0.25, 0.75), (0.75, 0.75), (0.25, 0.25), (0.75, 0.25)]
    band = res.surface_interval(xy, term=term)
    assert (abs(band["mean"] - 0.5 - 3 * np.array(xy)[:, 0]) < 3 * band.se).all()
    grid = res.to_xarray(0.5, term=term)
    np.testing.assert_allclose([grid.surface.values.ravel(), grid.se.values.ravel()], band.T[:2])
    res.save(tmp_path / "fit")
    arguments = ["predict", str(tmp_path / "fit"), "--term", term, "--resolution", "0.5"]
    assert not main([*arguments, "--out", str(tmp_path / "a.tif")])
    with rasterio.open(tmp_path / "a.tif") as raster:
        np.testing.assert_allclose(raster.read().reshape(2, 4), band.T[:2], 1e-5)
    drawn = res.draw(xy, size=4000, term=term)
    np.testing.assert_allclose([drawn.mean(axis=0), drawn.std(axis=0)], band.T[:2], 0.05)
    on_line = shapely.get_coordinates(res.contours([2], term=term).geometry)
    np.testing.assert_allclose(res.surfaces[term](on_line), 2, 1e-4)
    with expect_parameter_error("observations"):
        res.draw(xy, term=term, observations=True)


def test_each_polygon_gets_its_own_total(tmp_path, expect_warning):
    res = fit("v ~ 1", make_table("poisson"), family="poisson")
    boxes = [shapely.box(k / 4, 0, (k + 1) / 4, 1) for k in (0, 1, 3, 8)]
    zones = geopandas.GeoDataFrame({"zone": ["west", "west", "east", "far"]}, geometry=boxes)
    with expect_warning("empty_region", "far"):
        actual = res.total(region=zones, by="zone")
    for name in ("west", "east"):
        alone = res.total(region=zones[zones.zone == name])
        np.testing.assert_allclose(
            actual.loc[name], [alone.estimate, alone.se, alone.lower, alone.upper]
        )
    assert actual.loc["far"].isna().all()
    res.save(tmp_path / "fit")
    zones.set_crs(32633).to_file(file := tmp_path / "zones.gpkg")
    arguments = ["total", str(tmp_path / "fit"), "--region", str(file), "--by", "zone"]
    assert not main([*arguments, "--out", str(tmp_path / "totals.csv")])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "totals.csv", index_col=0), actual)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_surface_test_has_nominal_size(family):
    def pvalue(seed, height):
        rng = np.random.default_rng(seed)
        d = make_table(seed=seed).assign(a=lambda d: d.a + d.x)  # the covariate follows the map
        eta = d.a + height * np.sin(5 * d.y)
        d["v"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
        return fit("v ~ a", d, family=family).wald_test("surface").pvalue

    assert stats.kstest([pvalue(seed, 0) for seed in range(60)], "uniform").pvalue > 0.01
    assert pvalue(0, 0.4) < 1e-3


@pytest.mark.parametrize(
    ("left", "has_mean"), [("arcsinh(20 * v)", True), ("I(c^2)", True), ("exp(-c)", False)]
)
def test_only_an_inverse_with_a_pole_has_no_mean(left, has_mean, expect_parameter_error):
    res, new = fit(f"{left} ~ a", make_table().assign(v=lambda d: d.v - 1)), make_table()[:3]
    if has_mean:
        total = res.total(new, original_scale=True).estimate
        assert total == pytest.approx(
            res.distribution(new, original_scale=True).expect().sum(), 0.02
        )
    else:
        with expect_parameter_error("original_scale"):
            res.distribution(new, original_scale=True).std()


def test_square_root_transform_has_point_mass_at_zero():
    d = make_table().assign(c=lambda d: (d.v - 1).clip(0))
    res = fit("sqrt(c) ~ a", d)
    own, negative = res.distribution(d, original_scale=True), res.distribution(d).cdf(0)
    np.testing.assert_allclose(
        [own.cdf(0), own.pdf(0), 1 - res.exceedance(d, 0)], [negative] * 3, atol=1e-6
    )
    assert not own.cdf(-0.01).any()


@pytest.mark.parametrize(
    ("family", "ends"),
    [("gaussian", [-np.inf, np.inf]), ("poisson", [0, np.inf]), ("binomial", [0, 1])],
)
def test_extreme_quantiles_match_family_support(family, ends):
    dist = fit("v ~ a", make_table(family), family=family).distribution(
        make_table()[:1], weights=10
    )
    assert np.ravel(dist.interval(1)).tolist() == ends
    assert (dist.pdf(0.33) > 0) == (family == "gaussian")

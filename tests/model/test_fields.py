"""Surfaces that change with time or with a covariate, against dense algebra and known truths."""

import meshes
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
from dense import Dense
from expectations import expect_error
from scipy import linalg, optimize

import bpst
from bpst import FormulaError, _runtime, plotting
from bpst._checks import capture_warnings
from bpst._checks.errors import BPSTError, DataError
from bpst.api.results import get_fitted_model
from bpst.cli import main
from bpst.spline._modes import compute_eigenfunctions

SMALL, SPACE = (bpst.SplineSpace(meshes.regular(k)) for k in (2, 5))
TIMES = np.array([0, 1, 2, 4, 5, 8.0])
GRID = pd.DataFrame((np.mgrid[:12, :12].reshape(2, -1).T + 0.5) / 12, columns=["x", "y"])
COVARIANCES = {  # in time, from each kind's definition
    "independent": lambda s, t, rho: 1.0 * (s == t),
    "ar1": lambda s, t, rho: rho ** abs(s - t),
    "walk": lambda s, t, rho: 1 + np.where(s * t > 0, np.minimum(abs(s), abs(t)), 0),
}


def simulate_survey(seed=0, n=360, drift=1.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]).assign(
        z=rng.normal(3, 1, n), t=rng.choice(TIMES, n)
    )
    d["eta"] = np.sin(4 * d.y) + d.z / 4 + drift * np.sin(4 * d.x + d.t / 3)
    return d.assign(
        v=rng.normal(d.eta, 0.4),
        n=rng.poisson(np.exp(d.eta)),
        date=pd.Timestamp("2020") + pd.to_timedelta(d.t, "D"),
    )


def get_eigenpairs(res, d):
    """Return the eigenfunctions at the observations, and the eigenvalues."""
    (field,) = get_fitted_model(res).fields
    return res.space.basis_matrix(d[["x", "y"]]) @ np.vstack(
        field.eigenfunctions
    ), field.eigenvalues


def test_eigenfunctions_of_a_square_are_cosines():
    waves = np.sort(np.add.outer(np.arange(6) ** 2, np.arange(6) ** 2).ravel())[:12]
    np.testing.assert_allclose(
        compute_eigenfunctions(SPACE, 12)[1], np.pi**2 * waves, rtol=0.02, atol=0.01
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_evolving_matches_dense_model_at_observed_and_new_times(kind, family):
    d, counts = simulate_survey(), family == "poisson"
    y = d.n if counts else d.v
    res = bpst.fit_formula(
        f"{y.name} ~ z + evolving(t, '{kind}', size=6)",
        d,
        domain=SMALL,
        family=family,
        penalty="thin_plate",
    )
    new = d[:42].assign(t=np.repeat([1, 2.5, 3, 6, 9, 11, -2], 6))
    times = np.r_[TIMES, 2.5, 3, 6, 9, 11, -2]

    def columns(rows):
        return linalg.khatri_rao(
            1.0 * (rows.t.to_numpy() == times[:, None]), get_eigenpairs(res, rows)[0].T
        ).T

    dense, figures = Dense(SMALL, d[["x", "y"]], d[["z"]].to_numpy(), columns(d)), res.terms.iloc[0]

    def penalty(lam, ratio, reach, rho=None):
        variances = (1 + get_eigenpairs(res, d)[1] * reach**2 / 8) ** -2
        in_time = COVARIANCES[kind](times[:, None], times, rho)
        return dense.penalty(
            lam * dense.energy(),
            ratio * np.linalg.inv(np.kron(in_time, np.diag(variances / variances.sum()))),
        )

    actual = np.log([res.lam, figures.lam, figures.range, *figures.filter(["rho"])])
    c, inverse, edf = dense.solve(y.to_numpy(), penalty(*np.exp(actual)), counts)
    x, band = dense.columns(new[["x", "y"]], new[["z"]], columns(new)), res.predict_interval(new)
    mean = dense.compute_poisson_mean(x, c, inverse) if counts else x @ c
    np.testing.assert_allclose(res.family.link(band["mean"]), res.family.link(mean), atol=1e-3)
    link_se = band.se / res.family.compute_mean_derivative(mean)
    np.testing.assert_allclose(link_se**2, res.sigma2 * (x @ inverse * x).sum(1), rtol=2e-3)
    slope = np.exp(x @ c) if counts else np.ones(len(x))
    assert res.edf == pytest.approx(edf.sum(), rel=1e-3)
    total = res.total(new, bias_correct=False).se
    assert total**2 == pytest.approx(res.sigma2 * slope @ x @ inverse @ x.T @ slope, rel=3e-3)
    with capture_warnings():
        sd = res.family.link(res.draw(new, size=3000)).sum(axis=1).var()
    assert sd == pytest.approx(res.sigma2 * (x @ inverse @ x.T).sum(), rel=0.12)
    np.testing.assert_allclose(
        res.surface_at(3)(new[12:18][["x", "y"]]), (x @ c - new.z * c[0])[12:18], atol=1e-3
    )
    if not counts:

        def reml(logs):
            return dense.reml(y.to_numpy(), penalty(*np.exp(logs)), 4)

        # The reference search has only the upper bounds on the range and the correlation.
        bounds = [(None, None), (None, None), (None, np.log(2 * 2**0.5)), (None, -1 / 800)]
        best = optimize.minimize(reml, actual, bounds=bounds[: len(actual)], options={"eps": 1e-4})
        assert reml(actual) < best.fun + 0.05


def test_varying_matches_dense_model_for_any_origin():
    d = simulate_survey(drift=0).assign(v=lambda d: d.v + d.z * d.x)
    options = {"domain": SMALL, "penalty": "thin_plate"}
    res, xy = bpst.fit_formula("v ~ varying(z, size=6)", d, **options), d[["x", "y"]]
    (eigenfunctions, spectrum), figures, name = (
        get_eigenpairs(res, d),
        res.terms.iloc[0],
        res.terms.index[0],
    )
    variances = (1 + spectrum * figures.range**2 / 8) ** -2
    dense = Dense(
        SMALL, xy, d[["z"]].to_numpy(), eigenfunctions * (d[["z"]] - d.z.mean()).to_numpy()
    )
    prior = np.diag(res.sigma2 / figures.sd**2 * variances.sum() / variances)
    c, inverse, _ = dense.solve(d.v.to_numpy(), dense.penalty(res.lam * dense.energy(), prior))
    x = np.c_[np.ones(len(d)), np.zeros((len(d), SMALL.dimension)), eigenfunctions]
    band = res.surface_interval(xy, term=name)
    np.testing.assert_allclose([band["mean"], res.surfaces[name](xy)], [x @ c] * 2, atol=1e-3)
    np.testing.assert_allclose(band.se**2, res.sigma2 * (x @ inverse * x).sum(1), rtol=0.01)
    np.testing.assert_allclose(res.surface(xy) + d.z * band["mean"], res.predict(d))
    np.testing.assert_allclose(res.surface(xy), res.surface_interval(xy)["mean"])
    moved = bpst.fit_formula("v ~ z + varying(z, size=6)", d.assign(z=d.z * 9 + 500), **options)
    np.testing.assert_allclose(moved.fittedvalues, res.fittedvalues, atol=1e-4)
    assert figures.p == res.wald_test(name).pvalue < 1e-4


def test_varying_factor_has_a_surface_for_each_level():
    d = simulate_survey().assign(g=lambda d: np.where(d.t < 3, "wet", "dry"))
    res, xy = bpst.fit_formula("v ~ varying(C(g))", d, domain=SPACE), GRID[["x", "y"]]
    for level in ("wet", "dry"):
        whole = res.surface(xy) + res.surfaces[f"varying(C(g))[{level}]"](xy)
        np.testing.assert_allclose(whole, res.predict(GRID.assign(g=level)))
    assert res.terms.p.iloc[0] < 1e-4 and len(plotting.surfaces(res).axes) == 3


@pytest.mark.slow
def test_variation_test_has_nominal_size():
    fits = (
        bpst.fit_formula("v ~ varying(z, size=12)", simulate_survey(k, 150, 0), domain=SMALL)
        for k in range(60)
    )
    p = np.array([res.terms.p.iloc[0] for res in fits])
    assert (p < 0.05).sum() <= 7 and 0.38 < p.mean() < 0.62


def test_cyclic_field_repeats_and_extrapolation_widens_intervals():
    d = simulate_survey(n=600).assign(t=np.arange(600) * 1.7)
    d["v"] += np.sin(2 * np.pi * d.t / 365) * (d.x - 0.5) * 3
    res = bpst.fit_formula(
        "v ~ z + evolving(t, 'smooth', period=365, k=6, size=10)", d, domain=SMALL
    )
    xy = [(0.05, 0.5), (0.95, 0.5)]
    np.testing.assert_allclose(res.surface_at(91)(xy), res.surface_at(91 + 3650)(xy))
    np.testing.assert_allclose(res.surface_at(91)(xy) - res.surface(xy), [-1.35, 1.35], atol=0.4)
    res = bpst.fit_formula(
        "v ~ z + evolving(t, 'smooth', size=10)", simulate_survey(), domain=SMALL
    )
    assert (
        res.surface_interval(xy, time=14).se.min() > 2 * res.surface_interval(xy, time=4).se.max()
    )


def test_dates_are_days_and_are_not_mixed_with_numbers(tmp_path):
    d = simulate_survey()
    numbers, dates = (
        bpst.fit_formula(f"v ~ C({t}) + evolving({t}, size=6)", d, domain=SMALL)
        for t in ("t", "date")
    )
    dates.save(tmp_path / "m")
    dates = bpst.load(tmp_path / "m")
    np.testing.assert_allclose(
        dates.predict(d.astype({"date": str})), numbers.predict(d), atol=1e-6
    )
    np.testing.assert_allclose(
        dates.surface_at("2020-01-04").coefficients, numbers.surface_at(3).coefficients, atol=1e-6
    )
    with expect_error(DataError, "data"):
        dates.surface_at(2020)
    alone = bpst.fit_formula("v ~ evolving(t, size=6)", d, domain=SMALL)
    assert alone.predict(d[:2].assign(t=[np.nan, 1])).isna().tolist() == [True, False]
    assert alone.cross_validate(d.t).rmse < d.v.std()
    with pytest.raises(DataError, check=lambda error: error.parameter == "points"):
        alone.predict(d[["x", "y"]].to_numpy())


@pytest.mark.parametrize(
    ("term", "expectation"),
    [
        ("evolving(t, 'rw')", expect_error(FormulaError, match="'walk'")),
        ("evolving(t, 'smooth', period=-3)", expect_error(FormulaError, match="-3")),
        ("evolving(t, 'ar1', period=3)", expect_error(FormulaError, match="'smooth'.*'ar1'")),
        ("evolving(t, by=z)", expect_error(FormulaError, match=r"evolving\(t, by=z\)")),
        ("evolving(log(z))", expect_error(FormulaError)),
        ("varying(poly(z, 2))", expect_error(FormulaError)),
        ("z:varying(t)", expect_error(FormulaError)),
        ("evolving(z, size=500)", expect_error(BPSTError, code="out_of_memory", match="size=")),
    ],
)
def test_invalid_terms_raise(term, expectation, monkeypatch):
    monkeypatch.setattr(_runtime, "get_available_memory", lambda: 1e9)
    with expectation:
        bpst.fit_formula(f"v ~ {term}", simulate_survey(), domain=SPACE)


def simulate_moving_stock(seed):
    rng, year = np.random.default_rng(seed), np.repeat(np.arange(6), 250)
    d = pd.DataFrame(
        {"year": year, "x": rng.beta(3 - 0.4 * year, 1 + 0.4 * year), "y": rng.random(1500)}
    )
    return d.assign(n=rng.poisson(0.5 + 30 * np.exp(-(((d.x - 0.25 - 0.1 * year) / 0.1) ** 2))))


@pytest.mark.slow
def test_moving_stock_is_detected_and_its_total_estimated():
    d, grid = simulate_moving_stock(0), GRID.merge(pd.Series(range(6), name="year"), how="cross")
    still = bpst.fit_formula(
        "n ~ C(year)", d, domain=SPACE, family="negative_binomial", shared_errors=False
    )
    assert "Add evolving(year, 'ar1')" in " ".join(still.check().split())
    res = bpst.fit_formula("n ~ C(year) + evolving(year)", d, domain=SPACE, family="poisson")
    index = res.total(grid, areas=1 / len(GRID), by="year")
    np.testing.assert_allclose(index.estimate, 5.82, rtol=0.15)
    assert plotting.index(index).get_xlabel() == "year"


def test_check_detects_an_interaction_without_false_positives():
    for seed in range(6):
        d = simulate_survey(seed, drift=0).assign(cruise=lambda d: np.arange(len(d)) % 12)
        assert "->" not in bpst.fit_formula("v ~ z + C(t)", d, domain=SMALL).check(by="cruise")
    d.loc[0, "z"] = np.nan
    shifted = bpst.fit_formula("v ~ z", d.assign(v=d.v + np.sin(d.cruise) / 3), domain=SMALL)
    assert "re(cruise)" in shifted.check(by="cruise") and shifted.check(d.cruise) == shifted.check(
        "cruise"
    )
    tilted = bpst.fit_formula(
        "v ~ z", d.assign(v=d.v + np.sin(d.cruise) * (d.x - 0.5) * 3), domain=SMALL
    )
    assert "varying(C(cruise))" in tilted.check(by="cruise")


def test_field_respects_boundaries_and_dirichlet_values():
    lake, d = shapely.box(0, 0, 1, 1) - shapely.box(0.48, 0, 0.52, 0.95), simulate_survey(n=900)
    d = d[abs(d.x - 0.5) > 0.02].assign(
        v=lambda d: d.v - d.eta + (d.x < 0.5) * (d.t == 4) * (1 - d.y) * 4
    )
    res = bpst.fit_formula(
        "v ~ evolving(t, 'independent', size=20)", d, domain=lake, n_triangles=80
    )
    np.testing.assert_allclose(res.surface_at(4)([(0.47, 0.2), (0.53, 0.2)]), [3.2, 0], atol=0.5)
    held = bpst.fit_formula(
        "v ~ evolving(t, size=20)", simulate_survey(), domain=SPACE, boundary_value=1, lam=1
    )
    np.testing.assert_allclose(held.surface_at(4)([(0, 0.4), (1, 0.6)]), 1, atol=0.01)


@pytest.mark.slow
def test_files_and_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    simulate_survey().to_csv("d.csv", index=False)
    fit = ["fit", "d.csv", "--formula", "v ~ varying(z, size=5) + evolving(date, size=6)"]
    assert (
        main([*fit, *"--crs EPSG:32633 --n-triangles 20 --out m --check-by t --plot r.png".split()])
        == 0
    )
    for command in (
        "predict m --resolution 0.1 --term surface --out s.tif",
        "predict m --resolution 0.1 --term surface --out s.nc --times 2020-01-02 2020-02-01",
        "plot m --kind surfaces --out s.png",
        "total m d.csv --by date --plot i.png",
    ):
        assert main(command.split()) == 0, capsys.readouterr().err
    with rasterio.open("s.tif") as raster, xarray.open_dataset("s.nc") as cube:
        assert raster.count == 6 and raster.descriptions[1] == "2020-01-02"
        np.testing.assert_allclose(raster.read(2), cube.surface.sel(time="2020-01-02"), atol=1e-5)
        expected = bpst.load("m").surface_interval([(cube.x[4], cube.y[3])], time="2020-02-01")
        np.testing.assert_allclose([cube.surface[1, 3, 4], cube.se[1, 3, 4]], expected.iloc[0, :2])
        assert "33N" in cube.crs.crs_wkt


def test_check_ignores_small_groups_and_pools_single_dates():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((1200, 2)), columns=["x", "y"]).assign(v=rng.normal(size=1200))
    honest = bpst.fit_formula("v ~ 1", d, domain=SMALL)
    for size in (2, 3, 5):
        assert "->" not in honest.check(by=np.arange(1200) // size)
    day = rng.integers(1000, size=1200)
    d["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    d["v"] += 12 * (day / 1000 - 0.5) * (d.x - 0.5)  # of variance 1, as the noise has
    output = " ".join(bpst.fit_formula("v ~ 1", d, domain=SMALL).check(by="date").split())
    assert 35 < int(output.split("by about ")[1].split("%")[0]) < 65

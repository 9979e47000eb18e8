"""Curves, random effects and totals."""

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_error
from scipy import integrate, linalg, optimize
from scipy.interpolate import CubicSpline

import bpst
from bpst import FormulaError, plotting, reference
from bpst._checks.errors import DataError
from bpst.api.results import get_fitted_model
from bpst.cli import main
from bpst.table._smooths import build_curve_basis

SPACE = bpst.SplineSpace(meshes.regular(2))
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.random((300, 3)), columns=["x", "y", "depth"])
DATA = DATA.assign(
    a=RNG.normal(size=300), boat=RNG.integers(0, 12, 300), hour=RNG.uniform(0, 24, 300)
)
ETA = np.sin(4 * DATA.x) + np.sin(6 * DATA.depth) + 0.5 * DATA.a + RNG.normal(0, 0.5, 12)[DATA.boat]
DATA = DATA.assign(
    v=ETA + RNG.normal(0, 0.3, 300), n=RNG.poisson(np.exp(ETA + np.cos(DATA.hour * np.pi / 12)))
)


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_curves_penalty_is_its_squared_second_derivative(cyclic):
    knots, beta = np.array([0, 0.1, 0.5, 0.6, 2]), np.array([1, -2, 0.5])
    curve = CubicSpline(
        knots,
        build_curve_basis(knots, knots, cyclic) @ beta,
        bc_type="periodic" if cyclic else "natural",
    )
    assert integrate.quad(lambda x: curve(x, 2) ** 2, 0, 2, points=knots)[0] == pytest.approx(
        beta @ beta
    )


def test_smoothing_parameters_maximize_reml():
    res = bpst.fit_formula("v ~ s(depth) + a + re(boat)", DATA, domain=SPACE, penalty="thin_plate")
    Z, Q = get_fitted_model(res).data.columns[:, :-1], reference.qr_null_basis(SPACE)
    values, vectors = linalg.eigh(Q.T @ SPACE.penalty_matrix() @ Q)
    B = SPACE.basis_matrix(DATA[["x", "y"]]) @ Q @ vectors
    contrasts = linalg.null_space(np.hstack([Z[:, :2], B[:, :3]]).T).T
    boats = pd.get_dummies(DATA.boat).to_numpy(float)
    parts = [contrasts @ X for X in (B[:, 3:] / values[3:] ** 0.5, Z[:, 2:], boats)]

    def deviance(logs):
        V = np.eye(len(contrasts)) + sum(
            X @ X.T / np.exp(k) for X, k in zip(parts, logs, strict=True)
        )
        u = contrasts @ DATA.v
        return len(u) * np.log(u @ np.linalg.solve(V, u)) + np.linalg.slogdet(V)[1]

    actual = np.log([res.lam, *res.terms.lam])
    np.testing.assert_allclose(
        optimize.minimize(deviance, actual + 0.5, tol=1e-3).x, actual, atol=0.03
    )
    X = np.hstack([Z, boats, B])
    ridge = np.r_[0, 0, np.repeat(res.terms.lam, [8, 12]), 0, 0, 0, res.lam * values[3:]]
    edf = np.linalg.solve(X.T @ X + np.diag(ridge), X.T @ X).diagonal()
    np.testing.assert_allclose(
        [res.edf, *res.terms.edf], [edf.sum(), edf[1:10].sum(), edf[10:22].sum()], rtol=1e-6
    )
    assert list(res.params.index) == ["a"]


def test_terms_predict_draw_and_survive_saving(tmp_path, expect_warning):
    formula = "n ~ a + s(depth) + s(hour, period=24) + re(boat) + offset(log(1 + y))"
    res = bpst.fit_formula(formula, DATA, domain=SPACE, family="poisson")
    res.save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    assert loaded.summary() == res.summary() and "s(hour, period=24)" in res.summary()
    later = DATA[5:8].assign(hour=DATA.hour + 48)
    np.testing.assert_allclose(loaded.predict(later), res.predict(DATA[5:8]), rtol=1e-6)
    at_mode = loaded.total(later, by=[0, 1, 2], bias_correct=False).estimate
    np.testing.assert_allclose(at_mode, res.fittedvalues[5:8], rtol=1e-6)
    with expect_warning("unseen_levels"):
        np.testing.assert_allclose(
            res.predict(DATA[:3].assign(boat=99)), res.predict(DATA[:3].drop(columns="boat"))
        )
    depth, effect = plotting.term(loaded, "s(depth)").lines[0].get_data()
    assert np.std(effect - np.sin(6 * depth)) < 0.15
    assert len([ax for ax in plotting.report(res).axes if "edf" in ax.get_ylabel()]) == 3
    assert res.cross_validate(3).deviance < 2 and res.check()
    assert res.cov_params("blocks").shape == res.cov_params("robust").shape == (1, 1)


@pytest.mark.parametrize(
    ("terms", "expectation"),
    [
        ("s(x, y)", expect_error(FormulaError)),
        ("s(boat, bs='re')", expect_error(FormulaError, match=r"re\(g\)")),
        ("a:s(depth)", expect_error(FormulaError)),
        ("s(depth, by=a)", expect_error(DataError, "formula")),
        ("s(depth, bs='nonsense')", expect_error(FormulaError, match="nonsense")),
        ("te(depth, a)", expect_error(FormulaError)),
        ("re(boat/a)", expect_error(FormulaError, match=r"re\(a\) \+ re\(a:b\)")),
        ("I((a > 0) + (depth > 0.5))", expect_error(FormulaError)),
        ("s(x)", expect_error(DataError, "covariates")),
    ],
)
def test_invalid_terms_raise_with_advice(terms, expectation):
    with expectation:
        bpst.fit_formula(f"v ~ {terms}", DATA, domain=SPACE)


def test_a_total_over_a_region_is_the_integral():
    res = bpst.fit_formula("I(2 + x + 3 * a) ~ a", DATA, domain=SPACE, lam=1)
    region = shapely.Polygon([(0.1, 0.2), (3, 0.3), (0.4, 0.9)]) - shapely.Point(0.5, 0.5).buffer(
        0.1
    )
    inside = region & shapely.box(0, 0, 1, 1)
    assert res.total(region=region, covariates={"a": 1}).estimate == pytest.approx(
        inside.area * (5 + inside.centroid.x)
    )
    plain = bpst.fit_formula("v ~ 1", DATA, domain=SPACE)
    assert plain.total().estimate == pytest.approx(plain.surface.integral())
    disc = shapely.Point(0.5, 0.5).buffer(0.75, quad_segs=90)  # which the mesh generalizes
    flat = bpst.fit_formula("I(0 * x + 2.5) ~ 1", DATA, domain=disc, lam=1, n_triangles=20)
    assert flat.total().estimate == pytest.approx(2.5 * disc.area)
    for call, parameter in [
        (lambda: res.total(DATA.assign(x=DATA.x + 0.5)), "points"),
        (lambda: res.total(region=region), "covariates"),
        (lambda: plain.total(region=shapely.box(5, 5, 6, 6)), "region"),
    ]:
        with pytest.raises(DataError) as caught:
            call()
        assert caught.value.parameter == parameter


@pytest.mark.slow
def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.assign(year=2020 + DATA.index % 2).to_csv("d.csv", index=False)
    fit = "fit d.csv --formula n~C(year)+s(depth) --family negative_binomial --theta 3"
    fit += " --offset a --out m --plot p.png"
    for command in (
        fit,
        "total m d.csv --area 4 --by year --out t.csv",
        "predict m --resolution 0.1 --term surface --out r.tif",
    ):
        assert main(command.split()) == 0
    res = bpst.load("m")
    assert res.family.theta == 3
    table = pd.read_csv("d.csv")
    expected = 4 * res.predict(table).groupby(table.year).sum()
    np.testing.assert_allclose(pd.read_csv("t.csv").estimate, expected, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_prediction_intervals_include_the_variance_of_a_new_level(family):
    rng = np.random.default_rng(1)

    def simulate_catches(effects):
        return rng.poisson(np.exp(4 + effects)) if family == "poisson" else rng.normal(effects, 0.2)

    effects = rng.normal(size=60)
    effects *= 0.7 / effects.std()
    data = DATA.assign(
        boat=np.arange(300) % 60, v=simulate_catches(np.tile(effects - effects.mean(), 5))
    )
    res = bpst.fit_formula("v ~ re(boat)", data, domain=SPACE, family=family)
    intervals = res.predict_interval(data[["x", "y"]])
    fresh = simulate_catches(rng.normal(0, 0.7, (20, 300)))
    covered = (intervals.obs_lower.to_numpy() <= fresh) & (fresh <= intervals.obs_upper.to_numpy())
    assert 0.93 < covered.mean() < 0.97
    known = res.predict_interval(data)
    assert (known.obs_upper - known.obs_lower).mean() < 0.6 * np.ptp(intervals.iloc[0, -2:])


def test_partial_offset_raises_and_omitted_offset_is_zero(tmp_path, capsys):
    data = DATA.assign(hours=2.0, nets=5.0)
    formula = "n ~ offset(log(hours)) + offset(log(nets))"
    res = bpst.fit_formula(formula, data, domain=SPACE, family="poisson", lam=1)
    bare = data[["x", "y"]]
    assert res.total(data).estimate == pytest.approx(10 * res.total(bare).estimate)
    with pytest.raises(DataError, match=r"nets", check=lambda error: error.parameter == "data"):
        res.total(data.drop(columns="nets"))
    with pytest.raises(DataError, match=r"offset=0", check=lambda error: error.parameter == "data"):
        res.predict(bare)

    res.save(model := tmp_path / "m.bpst")
    bare.to_csv(grid := tmp_path / "grid.csv", index=False)
    assert main(["predict", str(model), str(grid), "--out", str(tmp_path / "out.csv")]) == 0
    assert "per unit of effort" in capsys.readouterr().err
    actual = pd.read_csv(tmp_path / "out.csv").predicted
    assert np.allclose(actual, res.predict(data) / 10)


def test_areas_must_align_with_points():
    res, areas = bpst.fit_formula("v ~ 1", DATA, domain=SPACE, lam=1), DATA.depth
    assert res.total(DATA, areas=areas).estimate == pytest.approx(areas @ res.fittedvalues)
    with pytest.raises(DataError, check=lambda error: error.parameter == "areas"):
        res.total(DATA.sort_values("x"), areas=areas)


def test_the_command_takes_the_trials_of_new_rows(tmp_path):
    data = DATA.assign(p=np.random.default_rng(0).binomial(40, 0.3, 300) / 40, trials=40)
    res = bpst.fit_formula("p ~ 1", data, domain=SPACE, family="binomial", weights="trials", lam=1)
    res.save(model := tmp_path / "m.bpst")
    data.to_csv(rows := tmp_path / "rows.csv", index=False)
    out = tmp_path / "out.csv"
    assert main(["predict", str(model), str(rows), "--out", str(out), "--weights", "trials"]) == 0
    assert pd.read_csv(out).predicted_obs_upper.between(0.4, 0.5).all()  # 0.3 + 2 × 0.072

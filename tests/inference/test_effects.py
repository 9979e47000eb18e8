"""Simultaneous bands, hypotheses, and the terms that go with them."""

import effects
import numpy as np
import pandas as pd
import pytest
from expectations import expect_error
from scipy import stats

import bpst
from bpst import FormulaError
from bpst.inference.hypothesis_parser import parse_restrictions

pytestmark = pytest.mark.filterwarnings("ignore:The data show shared errors")
SPACE = effects.space(1)


def make_table(n=300, seed=0):
    rng = np.random.default_rng(seed)
    d = effects.places(rng, n).assign(a=rng.normal(size=n), g=np.arange(n) % 10)
    d["z"] = effects.pattern(d) + rng.normal(0, 0.1, n)
    d["v"] = d.a + d.z + 2 * effects.pattern(d) + rng.normal(0, 0.3, n)
    return d, rng


def normalize_whitespace(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a = b = 0", [[1, -1, 0, 0], [0, 1, 0, 0]]),
        ("a = -2, -b/4 = 1e-3", [[1, 0, 0, -2], [0, -0.25, 0, 0.001]]),
        ("2*(a - 1) == 10^-2 - -b", [[2, -1, 0, 2.01]]),
        ("C(g, x)[T.a=b] + `a`", [[1, 0, 1, 0]]),
    ],
)
def test_parser_reads_linear_equations(text, rows):
    actual = parse_restrictions(text, ["a", "b", "C(g, x)[T.a=b]"])
    np.testing.assert_allclose(np.column_stack(actual), rows)


@pytest.mark.parametrize(
    "text", ["a*b = 0", "a^2 = 1", "c = 0", "1 = 1", "a > 0", "a = 1/0", "a ="]
)
def test_parser_rejects_invalid_equations(text, expect_parameter_error):
    with expect_parameter_error("hypothesis"):
        parse_restrictions(text, ["a", "b"])


def test_degrees_of_freedom_follow_where_a_covariate_varies():
    rng = np.random.default_rng(0)
    d = effects.places(rng, 40, 20).assign(within=rng.normal(size=800))
    d["between"] = np.repeat(rng.normal(size=40), 20)
    d["n"] = rng.poisson(np.exp(1 + np.repeat(rng.normal(0, 0.5, 40), 20)))
    res = bpst.fit_formula("n ~ within + between", d, domain=SPACE, family="poisson")
    within, between = (res.wald_test(f"{name} = 0") for name in ("within", "between"))
    assert within.df_denom > 300 and 10 < between.df_denom < 60
    assert (
        f"{between.df_denom:.0f} for between" in normalize_whitespace(res.summary())
        and "P>|t|" in res.summary()
    )


def test_simultaneous_band_covers_posterior_draws():
    res = bpst.fit_formula("v ~ 1", make_table()[0], domain=SPACE, lam=0.01)
    band = res.surface_interval(effects.GRID, simultaneous=True)
    drawn = res.draw(effects.GRID, seed=5)
    inside = (band.lower.to_numpy() < drawn) & (drawn < band.upper.to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.025)
    one = [(0.5, 0.5), (2, 2)]
    pd.testing.assert_frame_equal(
        res.surface_interval(one, simultaneous=True), res.surface_interval(one)
    )
    assert len(bpst.plotting.differences(res).collections) == 4  # two regions and their outlines


def test_random_slopes_are_the_mixed_model(tmp_path):
    d, rng = make_table()
    d["v"] = (1 + rng.normal(size=10)[d.g]) * d.a + rng.normal(0, 0.3, 300)
    res = bpst.fit_formula("v ~ a + re(g, slope=a)", d, domain=SPACE, lam=1e9)
    slopes, x = np.eye(10)[d.g] * np.c_[d.a - d.a.mean()], np.c_[d.a, np.ones(300), d.x, d.y]
    weight = np.linalg.inv(np.eye(300) + slopes @ slopes.T / res.terms.lam.iloc[0])
    bread = np.linalg.inv(x.T @ weight @ x)
    assert res.params["a"] == pytest.approx((bread @ x.T @ weight @ d.v)[0], rel=1e-5)
    assert res.bse["a"] ** 2 == pytest.approx(res.sigma2 * bread[0, 0], rel=1e-5)
    assert res.wald_test("a = 0").df_denom == pytest.approx(9, abs=0.3)
    res.save(tmp_path / "fit")
    new = bpst.load(tmp_path / "fit").distribution(d[:2].assign(a=[0, 3]).drop(columns="g"))
    assert np.diff(new.std() ** 2).item() > (9 - 6 * d.a.mean()) * res.terms.sd.iloc[0] ** 2
    with pytest.raises(ValueError, match=r"re\(g, slope=a\)"):
        bpst.fit_formula("v ~ re(g, a)", d, domain=SPACE)


def test_each_level_gets_its_curve():
    d, rng = make_table(600)
    d["kind"] = np.where(d.g < 5, "bent", "straight")
    d["v"] = np.where(d.g < 5, 2 + np.sin(2 * d.a), d.a) + rng.normal(0, 0.1, 600)
    res = bpst.fit_formula("v ~ s(a, by=kind, k=20)", d, domain=SPACE)
    at = np.linspace(-1.5, 1.5, 7)
    for kind, truth in {"bent": lambda a: np.sin(2 * a), "straight": lambda a: a}.items():
        curve = res.curve(f"s(a, by=kind, k=20)[{kind}]", at)
        np.testing.assert_allclose(
            curve["mean"], truth(at) - truth(d.a[d.kind == kind]).mean(), atol=0.08
        )
        new = pd.DataFrame({"x": 0.5, "y": 0.5, "a": at, "kind": kind})
        np.testing.assert_allclose(np.diff(res.predict(new)), np.diff(curve["mean"]))
    assert res.terms.edf.iloc[0] > 5 > res.terms.edf.iloc[1]


def test_replicates_with_labels_give_the_t_test_between_subjects():
    rng = np.random.default_rng(0)
    pixels = effects.places(rng, 60)
    d = pd.concat([pixels.assign(subject=f"s{k}", group="ab"[k % 2]) for k in range(10)])
    d["v"] = np.repeat(rng.normal(size=10), 60) + rng.normal(0, 0.1, 600)
    with expect_error(FormulaError, match=r"replicate\(subject\)"):
        bpst.fit_formula("v ~ evolving(subject, 'independent')", d, domain=SPACE)
    formula = "v ~ varying(group, size=4) + replicate(subject, size=4)"
    res = bpst.fit_formula(formula, d, domain=SPACE, criterion="reml")
    means = d.groupby(["group", "subject"]).v.mean()
    by_subjects = stats.ttest_ind(means["b"], means["a"])
    assert res.pvalues.iloc[0] == pytest.approx(by_subjects.pvalue, abs=0.1)
    term = "varying(group, size=4)[b] - varying(group, size=4)[a]"
    difference = res.surface_interval(pixels, term=term)
    assert difference["mean"].mean() == pytest.approx(
        means["b"].mean() - means["a"].mean(), abs=0.02
    )
    assert "replicate(subject, size=4)[s3]" in res.surfaces and not res.effects
    known, new = (res.distribution(r).std().item() for r in (d[:1], d[:1].drop(columns="subject")))
    assert known < 0.15 and new > 0.4


def test_simultaneous_band_allows_for_weak_nonlinearity():
    d, rng = make_table(seed=3)
    d["v"] = d.a + rng.normal(0, 0.3, 300)
    res = bpst.fit_formula("v ~ s(a)", d, domain=SPACE)
    pointwise, whole = (res.curve(at=[d.a.mean(), 2], simultaneous=s) for s in (False, True))
    assert res.terms.edf.iloc[0] < 1.1 and pointwise.se.iloc[0] < 0.005
    assert (whole.upper - whole.lower).iloc[0] > 0.05

"""Totals by group, their bias and units; draws; and block errors with terms."""

from dataclasses import astuple

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from dense import Dense
from expectations import expect_diagnostic
from scipy import stats

import bpst

SPACE, RNG = bpst.SplineSpace(meshes.regular(2)), np.random.default_rng(0)
D = pd.DataFrame(RNG.random((600, 3)), columns=["x", "y", "area"]).assign(k=np.arange(600) % 3)
D = D.assign(n=RNG.poisson(np.exp(4 * np.sin(5 * D.x) - 3 + D.k / 3)), site=np.arange(600) % 100)
GRID = D[["x", "y", "k"]][:90]


def test_by_gives_each_groups_total():
    res = bpst.fit_formula("log(area) ~ C(k)", D, domain=SPACE, lam=1)
    table = res.total(GRID, areas=GRID.x, by="k")
    assert table.index.name == "k"
    each = [res.total(part, areas=part.x) for _, part in GRID.groupby("k")]
    np.testing.assert_allclose(table, pd.DataFrame(each))


def test_the_correction_gives_the_posterior_mean():
    """Against importance sampling, where many zeros skew the likelihood."""
    space, d = bpst.SplineSpace(meshes.regular(1), 4, 1), D[:150]
    res = bpst.fit_formula("n ~ 1", d, domain=space, family="poisson", lam=0.02)
    dense, y = Dense(space, d[["x", "y"]], np.empty((150, 0))), d.n.to_numpy()
    mode, inverse, _ = dense.solve(y, penalty := 0.02 * dense.energy(), poisson=True)
    proposal = stats.multivariate_normal(mode, (inverse + inverse.T) / 2, seed=0)
    c = proposal.rvs(100_000)
    eta = c @ dense.x.T
    logs = eta @ y - np.exp(eta).sum(1) - (c @ penalty * c).sum(1) / 2 - proposal.logpdf(c)
    sparse = d.x.to_numpy() > 0.6
    exact = np.average(np.exp(eta[:, sparse]).sum(1), weights=np.exp(logs - logs.max()))
    plain, corrected = (res.total(d[sparse], bias_correct=b).estimate for b in (None, True))
    assert abs(corrected - exact) < 0.03 * exact
    naive = (res.fittedvalues * np.exp(res.surface_interval(d[["x", "y"]]).se ** 2 / 2))[
        sparse
    ].sum()
    assert plain == pytest.approx(res.fittedvalues[sparse].sum()) and naive > 1.1 * exact


@pytest.mark.slow
def test_total_averages_over_random_effects():
    effects = stats.norm.ppf((np.arange(100) + 0.5) / 100, -0.5)
    d = D.assign(n=np.random.default_rng(1).poisson(10 * np.exp(effects)[D.site]))
    res = bpst.fit_formula("n ~ re(site)", d, domain=SPACE, family="poisson")
    assert res.total().estimate == pytest.approx(10, rel=0.05)
    assert res.total(bias_correct=False).estimate == pytest.approx(10 * np.exp(-0.5), rel=0.07)


def test_an_area_does_not_count_twice(expect_parameter_error):
    res = bpst.fit_formula("n ~ offset(log(area))", D, domain=SPACE, family="poisson", lam=1)
    for grid, factor in ((GRID.assign(area=25.0), 1), (D[:90], 1e4), (GRID.assign(area=25.0), 1e4)):
        with expect_parameter_error("areas"):
            res.total(grid, areas=factor * grid.area)
    hauls = res.total(GRID.assign(area=2.0), areas=25).estimate  # an effort that is no area
    assert hauls == pytest.approx(50 * res.total(GRID).estimate)


def test_units():
    box, points = shapely.box(0, 0, 1000, 1000), D[["x", "y"]] * 1000
    options = {"domain": shapely.transform(box, lambda xy: xy + 5e5), "crs": 32633, "lam": 1e9}
    assert bpst.fit(points + 5e5, D.area, **options).total().units == "area × metre²"
    assert bpst.fit_formula("n ~ 1", D.assign(n=D.area), domain=SPACE).total().units is None


def test_unfitted_cells_are_excluded_with_warning(expect_warning):
    with expect_diagnostic("unfitted_component", r"\b1\b"):
        res = bpst.fit_formula("area ~ 1", D, domain=meshes.two_pieces(), lam=1)
    with expect_warning("unfitted_area", "10.00%"):
        actual = res.total(pd.concat([GRID, GRID[:10] + 1]))
    assert actual.estimate == pytest.approx(res.total(GRID).estimate)


def test_draws_repeat_for_one_fit_and_are_independent_between_two(tmp_path):
    first, second = (
        bpst.fit_formula("area ~ 1", d, domain=SPACE, lam=1) for d in (D[:300], D[300:])
    )
    first.save(tmp_path / "fit")
    np.testing.assert_allclose(bpst.load(tmp_path / "fit").draw(GRID), first.draw(GRID))
    assert abs(np.corrcoef(first.draw(GRID).sum(1), second.draw(GRID).sum(1))[0, 1]) < 0.1


def test_block_errors_allow_for_random_intercepts():
    rng, boat = np.random.default_rng(0), D.site % 15
    d = D.assign(boat=boat, power=rng.normal(size=15)[boat])
    d["v"] = d.power + rng.normal(size=15)[boat] + rng.normal(0, 0.5, 600)
    res = bpst.fit_formula("v ~ power + re(boat)", d, domain=SPACE)
    assert res.cov_params("blocks").iloc[0, 0] == pytest.approx(res.bse.power**2, rel=0.1)


@pytest.mark.slow
def test_joint_block_test_has_nominal_size_or_is_rejected(expect_parameter_error):
    rng = np.random.default_rng(0)

    def test(count):
        z = rng.normal(size=(600, count))
        res = bpst.fit(D[["x", "y"]], rng.normal(size=600), z, SPACE, lam=1)
        return res.wald_test(np.eye(count), kind="blocks").pvalue

    assert np.mean([test(18) < 0.05 for _ in range(40)]) <= 0.125
    with expect_parameter_error("kind"):
        test(40)


def test_units_are_a_keyword_but_no_column():
    total = bpst.Total(1.0, 0.1, 0.8, 1.2, units="kg")
    assert total.units == "kg" and astuple(total) == (1.0, 0.1, 0.8, 1.2)
    assert list(pd.DataFrame([total])) == ["estimate", "se", "lower", "upper"]

"""Further surfaces where surveys miss a basin, a pond or a lifetime, or the noise is unequal."""

import numpy as np
import pandas as pd
import pytest
import shapely

import bpst

SQUARE = shapely.box(0, 0, 1, 1)
CELLS = pd.DataFrame((np.mgrid[:6, :6].reshape(2, -1).T + 0.5) / 6, columns=["x", "y"])


def places(rng, n):
    return pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_one_old_survey_spoils_neither_the_fit_nor_the_years_between():
    rng = np.random.default_rng(2)
    d = places(rng, 900).assign(year=np.r_[rng.integers(2005, 2017, 800), [1930] * 100])
    truth = 2 * np.sin(4 * d.x + 0.7 * d.year)
    d["v"] = truth + rng.normal(0, 0.3, len(d))
    formula, options = "v ~ evolving(year, 'smooth', size=12)", {"domain": SQUARE, "n_triangles": 8}
    recent, whole = (bpst.fit_formula(formula, rows, **options) for rows in (d[:800], d))
    errors = [rms(res.fittedvalues[:800] - truth[:800]) for res in (recent, whole)]
    assert errors[1] < 1.15 * errors[0]
    for year in (1850, 1965, 2100):
        unseen = whole.predict_interval(CELLS.assign(year=year))
        np.testing.assert_allclose(unseen["mean"], whole.surface(CELLS), atol=0.02)
        # Nothing is known of such a year, so the error is about the spread of the surfaces.
        assert rms(unseen.se) == pytest.approx(truth.std(), rel=0.5)
    for edge, beside in ((1930, 1930.001), (2005, 2004.999), (2016, 2016.001)):
        at, near = (whole.predict(CELLS.assign(year=year)) for year in (edge, beside))
        np.testing.assert_allclose(at, near, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*piece")
def test_ponds_without_rows_change_no_standard_error():
    rng = np.random.default_rng(0)
    d = places(rng, 500).assign(z=rng.normal(size=500))
    d["v"] = np.sin(4 * d.x) * d.z + rng.normal(0, 0.3, 500)
    ponds = [shapely.box(1.05, 0.1 * k, 1.08, 0.1 * k + 0.03) for k in range(3)]
    alone, beside = (
        bpst.fit_formula("v ~ varying(z, size=20)", d, domain=domain, n_triangles=40)
        for domain in (SQUARE, shapely.MultiPolygon([SQUARE, *ponds]))
    )
    assert beside.bse.z == pytest.approx(alone.bse.z, rel=0.05)


def test_totals_by_time_are_those_of_each_time_alone():
    rng = np.random.default_rng(1)
    d = places(rng, 600).assign(t=np.arange(600) % 30)
    d["v"] = rng.poisson(np.exp(1 + np.sin(4 * d.x + d.t / 5)))
    res = bpst.fit_formula(
        "v ~ evolving(t, size=6)", d, domain=SQUARE, n_triangles=8, family="poisson"
    )
    together = res.total(CELLS.merge(pd.DataFrame({"t": range(31)}), how="cross"), by="t")
    for t in (0, 13, 29, 30):
        alone = res.total(CELLS.assign(t=t))
        found = together.loc[t, ["estimate", "se"]]
        np.testing.assert_allclose(found, [alone.estimate, alone.se], 1e-6)


def test_check_does_not_say_that_location_explains_the_years():
    rng = np.random.default_rng(0)
    d = places(rng, 600).assign(year=np.arange(600) % 4)
    d["v"] = np.sin(4 * d.x + 2 * d.year) + d.year + rng.normal(0, 0.3, 600)
    res = bpst.fit_formula(
        "v ~ C(year) + evolving(year, size=30)", d, domain=SQUARE, n_triangles=20
    )
    assert res.check().startswith("These checks found no fault.")


@pytest.mark.slow
def test_the_total_of_a_year_that_missed_a_basin_is_covered():
    lakes = shapely.MultiPolygon([SQUARE, shapely.box(1.2, 0, 2.2, 1)])
    space = bpst.SplineSpace(bpst.triangulate(lakes, n_triangles=30))
    grid = pd.concat([CELLS, CELLS.assign(x=CELLS.x + 1.2)], ignore_index=True).assign(t=5)

    def covered(seed):
        rng = np.random.default_rng(seed)
        d = places(rng, 720).assign(t=rng.integers(0, 6, 720))
        d["x"] += 1.2 * rng.integers(0, 2, 720) * (d.t < 5)
        level, phase = rng.normal(0, 0.5, (6, 2)), 6 * rng.random(6)

        def mean(d):
            return np.exp(1 + level[d.t, 1 * (d.x > 1.1)] + 0.4 * np.sin(5 * d.y + phase[d.t]))

        formula = "v ~ C(t) + evolving(t, 'independent', size=30)"
        d["v"] = rng.poisson(mean(d))
        total = bpst.fit_formula(formula, d, domain=space, family="poisson").total(grid)
        return total.lower < mean(grid).sum() < total.upper

    # A true rate of 85 % gives 30 or more of 40 in 97 of 100 sets of seeds; 58 % does in 2.
    assert sum(map(covered, range(40))) >= 30


@pytest.mark.slow
def test_the_test_of_varying_holds_under_unequal_noise_and_has_power():
    space = bpst.SplineSpace(bpst.triangulate(SQUARE, n_triangles=12))

    def rejects(seed, variation):
        rng = np.random.default_rng(seed)
        d = places(rng, 400).assign(z=rng.lognormal(0, 0.7, 400))
        slope = 0.5 + variation * np.cos(3 * d.y)
        d["v"] = np.sin(4 * d.x) * d.y + slope * d.z + rng.normal(0, 0.3, 400) * d.z**0.5
        return bpst.fit_formula("v ~ varying(z, size=20)", d, domain=space).terms.p.iloc[0] < 0.05

    assert sum(rejects(seed, 0) for seed in range(40)) <= 5  # 99 % sure at a true level of 5 %
    assert sum(rejects(seed, 0.4) for seed in range(10)) >= 8

"""Random slopes at any origin, few random levels, and groups of subjects with unequal variances."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import bpst

SQUARE = bpst.triangulate(shapely.box(0, 0, 1, 1), n_triangles=8)


def make_locations(rng, row_count):
    return pd.DataFrame(rng.random((row_count, 2)), columns=["x", "y"])


def test_random_slopes_are_invariant_to_the_origin(tmp_path):
    rng, site = np.random.default_rng(0), np.arange(240) % 12
    data = make_locations(rng, 240).assign(site=site, year=np.arange(240) // 24 - 4.5)
    slopes = rng.normal(1, 0.1, 12)
    data["v"] = rng.normal(0, 0.5, 12)[site] + slopes[site] * data.year + rng.normal(0, 0.2, 240)
    formula, shifted = (
        "v ~ year + re(site) + re(site, slope=year)",
        data.assign(year=data.year + 2014),
    )
    centred, results = (bpst.fit_formula(formula, d, domain=SQUARE, lam=1) for d in (data, shifted))
    np.testing.assert_allclose(results.conf_int(), centred.conf_int(), rtol=1e-4)
    assert results.bse.year == pytest.approx(slopes.std(ddof=1) / 12**0.5, rel=0.2)
    results.save(tmp_path / "fit")
    np.testing.assert_allclose(
        bpst.load(tmp_path / "fit").predict(shifted), centred.predict(data), 0, 1e-4
    )
    replayed = bpst.fit_formula(formula, shifted[:120], model=results.model)
    assert replayed.model.terms[1].centre == 2014


def test_few_levels_give_the_t_interval_for_their_mean():
    rng, level = np.random.default_rng(0), np.arange(400) % 4
    data = make_locations(rng, 400).assign(g=level)
    data["v"] = np.array([-1, 0.2, 0.5, 1.5])[level] + rng.normal(0, 0.1, 400)
    results = bpst.fit_formula("v ~ re(g)", data, domain=SQUARE, lam=1)
    # In a balanced design, the exact interval is Student's for the mean of the levels' means.
    expected = stats.t.ppf(0.975, 3) * data.groupby("g").v.mean().sem()
    centre = pd.DataFrame({"x": [0.5], "y": [0.5]})
    for interval in (results.surface_interval(centre), results.predict_interval(centre)):
        assert (interval.upper - interval.lower).item() / 2 == pytest.approx(expected, rel=0.02)
    total = results.total(centre, areas=1)
    assert (total.upper - total.lower) / 2 == pytest.approx(expected, rel=0.02)
    assert results.predict_interval(centre.assign(g=0)).eval("upper - lower").item() < 0.1


def test_groups_of_subjects_have_their_own_variances(tmp_path):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(20), 40)
    data = make_locations(rng, 800).assign(subject=subject, treated=1 * (subject < 5))
    effects = rng.normal(size=(20, 3)) * np.where(np.arange(20) < 5, 1, 0.2)[:, None]
    modes = np.column_stack([np.ones(800), np.cos(np.pi * data.x), np.cos(np.pi * data.y)])
    data["v"] = np.vecdot(effects[subject], modes) + rng.normal(0, 0.1, 800)
    formula = "v ~ treated + replicate(subject, size=8)"
    results = bpst.fit_formula(formula, data, domain=SQUARE, lam=1)
    (term,) = results.model.terms
    ratio = effects[:5].var(axis=0, ddof=1).sum() / effects[5:].var(axis=0, ddof=1).sum()
    treated, *_, control = term.compute_subject_variances()
    assert treated / control == pytest.approx(ratio, rel=0.5)
    assert 4 <= term.get_variance_df() < 4.5  # nearly all from the five treated subjects

    new = pd.DataFrame({"x": 0.5, "y": 0.5, "treated": [0, 1]})
    intervals = results.predict_interval(new)
    narrow, wide = intervals.obs_upper - intervals.obs_lower
    assert wide > 2 * narrow
    results.save(tmp_path / "fit")
    for other in (
        bpst.load(tmp_path / "fit"),
        bpst.fit_formula(formula, data, model=results.model),
    ):
        np.testing.assert_allclose(other.predict_interval(new), intervals, rtol=0.01)

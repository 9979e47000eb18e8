"""Options that contradict the response are rejected, and similar valid ones are not."""

import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_error

import bpst

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.random((300, 2)), columns=["x", "y"])
TRUTH, NOISE = np.sin(4 * ROWS.x) * np.cos(3 * ROWS.y), RNG.normal(0, 0.2, 300)


def fit(formula, table, **options):
    return bpst.fit_formula(formula, table, domain=meshes.regular(3), lam=0.01, **options)


@pytest.mark.parametrize(("formula", "bounds"), [("log(c)", (0, None)), ("percent", (0, 1))])
def test_bounds_on_another_scale_are_rejected(formula, bounds):
    table = ROWS.assign(c=np.exp(TRUTH + NOISE), percent=50 + 20 * TRUTH)
    with expect_error(bpst.ParameterError, "bounds", "bounds_exclude_data"):
        fit(f"{formula} ~ 1", table, bounds=bounds)


def test_noise_may_cross_a_bound():
    assert fit("v ~ 1", ROWS.assign(v=NOISE), bounds=(0, None)).fittedvalues.max() < 0.1


@pytest.mark.parametrize(("side", "indicator", "sign"), [(-1, int, "<"), (1, bool, ">")])
def test_indicator_at_the_opposite_end_needs_a_sign(side, indicator, sign):
    values = side * (TRUTH + NOISE)
    is_beyond = values > 0.4
    table = ROWS.assign(v=side * values.clip(upper=0.4), mark=is_beyond.astype(indicator))
    with expect_error(bpst.DataError, "censored", "censoring_reversed"):
        fit("v ~ 1", table, censored="mark")
    res = fit("v ~ 1", table.assign(mark=np.where(is_beyond, sign, "")), censored="mark")
    assert np.std(res.fittedvalues - TRUTH) < 0.1


def test_high_detection_limits_are_accepted_with_a_sign():
    is_diluted = ROWS.index % 10 == 0
    table = ROWS.assign(v=(TRUTH + NOISE).mask(is_diluted, 5), mark=np.where(is_diluted, "U", ""))
    assert np.std(fit("v ~ 1", table, censored="mark").fittedvalues - TRUTH) < 0.1

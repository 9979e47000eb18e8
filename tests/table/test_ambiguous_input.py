"""Ambiguous input is rejected, the remedy in the message works, and similar input is accepted."""

import meshes
import numpy as np
import pandas as pd
import pytest
import sympy
from expectations import expect_error

import bpst
from bpst import DataError

RNG, MESH = np.random.default_rng(0), meshes.regular(2)
ROWS = pd.DataFrame(RNG.random((120, 3)), columns=["x", "y", "z"])
ROWS["v"] = 10 + ROWS.x + 2 * ROWS.z + RNG.normal(0, 0.05, 120)
POINTS, STEP = ROWS[["x", "y"]].to_numpy(), RNG.permutation(120)


def fit(formula, table, **options):
    return bpst.fit_formula(formula, table, domain=MESH, lam=1, **options)


@pytest.mark.parametrize(
    "codes",
    [[-9999], [-99], [999, 999], [-999.9, 9999], [np.float32(-9999.9)], [-32768], [-3.4028235e38]],
)
@pytest.mark.parametrize(("column", "parameter"), [("v", "y"), ("z", "covariates")])
def test_missing_value_codes_are_rejected(codes, column, parameter):
    table = ROWS.copy()
    table.loc[: len(codes) - 1, column] = np.array(codes, float)
    with expect_error(DataError, parameter, "missing_value_code"):
        bpst.fit(POINTS, table.v, table.z, MESH, lam=1)
    with expect_error(DataError, parameter, "missing_value_code"):
        fit("v ~ z", table)
    res = fit("v ~ z", table, weights=1.0 * (table.index >= len(codes)))
    assert res.params.item() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "values",
    [
        np.append(STEP[1:], 999),  # one large count
        np.append(STEP[2:] * 8, [999, 999]),
        np.append(-80 * STEP[1:], -9999),  # ocean depths
        np.append(STEP[2:], [-9998, -9998]),
    ],
)
def test_plausible_extremes_are_accepted(values):
    assert fit("v ~ 1", ROWS.assign(v=values)).nobs == 120


def test_missing_value_code_in_coordinates_is_rejected():
    with expect_error(DataError, "points", "missing_value_code"):
        bpst.fit(np.vstack([POINTS[1:], [-9999, -9999]]), ROWS.v)


def test_missing_value_code_in_new_data_predicts_nan():
    new = ROWS[:3].assign(z=[0.5, -9999, 30])
    from_arrays = bpst.fit(POINTS, ROWS.v, ROWS.z, MESH, lam=1).predict(POINTS[:3], new.z)
    for predicted in (from_arrays, fit("v ~ scale(z)", ROWS).predict(new)):
        assert np.isnan(predicted).tolist() == [False, True, False]


def test_proportions_need_trials():
    table = ROWS.assign(p=RNG.binomial(50, 0.3, 120) / 50, n=50)
    with expect_error(DataError, "weights", "missing_trials"):
        fit("p ~ 1", table, family="binomial")
    for res in (
        fit("p ~ 1", table, family="binomial", weights="n"),
        fit("arcsin(sqrt(p)) ~ 1", table),
    ):
        means = res.predict(table, original_scale=res.family.name == "gaussian")
        assert means.mean() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("cells", "code", "remedies"),
    [
        ([f"{k % 20} m" for k in STEP], "ambiguous_cells", {"C(a)": 19}),
        ([f"2020-03-{k % 20 + 1:02}" for k in STEP], "ambiguous_cells", {"C(a)": 19, "days(a)": 1}),
        ([f"{k % 20:03}" for k in STEP], "text_as_numbers", {"C(a)": 19, "I(a)": 1}),
        ([str(k % 4) for k in STEP], "text_as_numbers", {"C(a)": 3, "I(a)": 1}),
        (["sand", "Sand", "clay"] * 40, "ambiguous_levels", {}),
    ],
)
def test_ambiguous_columns_are_rejected(cells, code, remedies):
    with expect_error(DataError, "data", code):
        fit("v ~ a", ROWS.assign(a=cells))
    for term, column_count in remedies.items():
        assert len(fit(f"v ~ {term}", ROWS.assign(a=cells)).params) == column_count


@pytest.mark.parametrize(
    ("cells", "column_count"),
    [
        (["10 m", "20 m", "50 m"] * 40, 2),
        ([f"{k % 5}{'ABCD'[k % 4]}" for k in STEP], 19),
        (list(map(str, STEP)), 1),
    ],
)
def test_unambiguous_text_is_accepted(cells, column_count):
    assert len(fit("v ~ a", ROWS.assign(a=cells)).params) == column_count


def test_cyclic_curve_on_a_grid_needs_its_period():
    table = ROWS.assign(month=STEP % 12 + 1, hour=STEP % 25)
    with expect_error(bpst.FormulaError, code="cyclic_endpoints", match="period=12"):
        fit("v ~ s(month, cyclic=True)", table)
    assert fit("v ~ s(month, cyclic=True, period=12) + s(hour, cyclic=True)", table).nobs == 120


def test_varying_form_needs_projected_data():
    x, y = sympy.symbols("x y")
    form = (x - 10) ** 2 * sympy.Function("g")(x, y).diff(x) ** 2
    with expect_error(bpst.ParameterError, "penalty", "penalty_coordinates"):
        domain = [(10, 50), (11, 50), (11, 51), (10, 51)]
        bpst.fit(np.add(POINTS, [10, 50]), ROWS.v, domain=domain, crs=4326, penalty=form, lam=1)


@pytest.mark.parametrize("formula", ["log(v) ~ 1", "z ~ scale(v)", "z ~ offset(v / 10)"])
def test_transformed_missing_value_code_is_rejected(formula):
    with expect_error(DataError, code="missing_value_code"):
        fit(formula, ROWS.assign(v=ROWS.v.mask(ROWS.index < 3, 9999)))

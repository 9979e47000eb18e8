"""Formulas: arbitrary column names, R idioms, and stateful transforms in prediction."""

import random

import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_diagnostic, expect_error

import bpst
from bpst import DataError, FormulaError

MESH = meshes.regular(2)
POINTS, Y, Z = meshes.sample(MESH, 200)
FRAME = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "v": Y, "a": Z[:, 0] + 5, "b": Z[:, 1]})
FRAME["k"] = np.arange(200) % 3
NAMES = [
    "Chl (µg/l)",
    "area m²",
    "yield",
    "class",
    "C",
    "Intercept",
    "a.1",
    "a_1",
    "Sum",
    "log",
    "it's",
]
TERMS = [
    "I(center({0}) * center({0}))",
    "scale({0})",
    "bs({0}, df=4)",
    "cr({0}, df=3)",
    "cc({0}, df=3)",
]
TERMS += [
    "cs({0}, df=3)",
    "poly({0}, 2)",
    "C(k):center({0})",
    "I(scale({0})^3 + scale({0}))",
    "{0}",
]


def fit(formula, frame=FRAME):
    return bpst.fit_formula(formula, frame, domain=MESH, lam=1)


@pytest.mark.parametrize("seed", range(30))
def test_any_subset_of_the_rows_predicts_its_fitted_values(seed, tmp_path):
    rng = random.Random(seed)
    first, second = rng.sample(NAMES, 2)
    terms = [rng.choice(TERMS) for _ in range(2)]
    frame = FRAME.rename(columns={"a": first, "b": second})
    res = fit(f"v ~ {terms[0].format(f'`{first}`')} + {terms[1].format(f'Q({second!r})')}", frame)
    plain = fit(f"v ~ {terms[0].format('a')} + {terms[1].format('b')}")
    np.testing.assert_allclose(res.params, plain.params)
    res.save(tmp_path / "fit")
    rows = rng.sample(range(200), rng.choice([1, 5]))
    for model in (res, bpst.load(tmp_path / "fit")):
        np.testing.assert_allclose(
            model.predict(frame.iloc[rows]), res.fittedvalues[rows], atol=1e-9
        )


def test_r_idioms_are_translated():
    frame = FRAME.rename(columns={"a": "dist.m", "k": "class", "b": "yield"})
    res = fit("v ~ sqrt(dist.m) + I(yield^2) + as.factor(class)", frame)
    assert list(res.params.index) == [
        "sqrt(dist.m)",
        "I(yield ** 2)",
        "C(class)[T.1]",
        "C(class)[T.2]",
    ]
    z = np.column_stack([np.sqrt(FRAME.a), FRAME.b**2, FRAME.k == 1, FRAME.k == 2])
    np.testing.assert_allclose(res.params, bpst.fit(POINTS, Y, z, MESH, lam=1).params)


@pytest.mark.parametrize(
    ("formula", "expectation"),
    [
        ("v ~ a^2", expect_error(FormulaError, match=r"I\(a\^2\)")),
        ("v ~ .", expect_error(FormulaError)),
        ("v ~ (1 | k)", expect_error(FormulaError, match=r"re\(g\)")),
        ("v ~ ns(a, 3)", expect_error(FormulaError, match="cr")),
    ],
)
def test_unsupported_r_idioms_suggest_a_replacement(formula, expectation):
    with expectation:
        fit(formula)


def test_spline_extrapolation_warns():
    with expect_diagnostic("curve_extrapolated", r"row\(s\) 8") as caught:
        predicted = fit("v ~ bs(a, df=4)").predict(FRAME[7:9].assign(a=[8, 30]))
    assert predicted.notna().all()
    assert "curve_extrapolated" in [warning.message.code for warning in caught]


def test_wide_designs_are_rejected_before_allocation():
    frame = pd.concat([FRAME] * 10, ignore_index=True)
    frame = frame.assign(p=np.arange(2000) % 900, q=np.arange(2000) % 899, site=np.arange(2000))
    for formula, expectation in (
        ("v ~ C(p) * C(q)", expect_error(DataError, "formula", match="807,302")),
        ("v ~ C(Q('site'))", expect_error(DataError, "formula", match="2,000")),
    ):
        with expectation:
            fit(formula, frame)

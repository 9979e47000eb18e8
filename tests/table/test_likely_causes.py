"""Parsing of times and labels, and diagnosis of points outside the domain."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from expectations import expect_diagnostic, expect_error

import bpst
from bpst import DataError

U = np.mgrid[0.1:1:0.1, 0.1:1:0.1].reshape(2, -1).T
ROWS, SQUARE = pd.DataFrame(U, columns=["x", "y"]), shapely.box(0, 0, 1, 1)
STEP = np.arange(81) * 7 % 11
FAULT = [shapely.LineString([(0.5, 0.15), (0.5, 0.85)])]


@pytest.mark.parametrize(
    ("points", "box", "options", "expectation"),
    [
        (
            U * 10 + [-170, 55],
            (190, 55, 200, 65),
            {},
            expect_error(DataError, "points", "coordinate_mismatch", match="360"),
        ),
        (
            U * 10 + [355, 55] - [360, 0] * (U[:, :1] > 0.5),
            (-5, 55, 5, 65),
            {"outside": "drop"},
            expect_error(DataError, "points", "coordinate_mismatch", match="360"),
        ),
        (
            U * 50 + [650, 6030],
            (650e3, 6030e3, 700e3, 6080e3),
            {},
            expect_error(DataError, "points", "coordinate_mismatch", match="kilometres.* metres"),
        ),
        (
            U * 5e4 + [65e4, 603e4],
            (650, 6030, 700, 6080),
            {},
            expect_error(
                DataError, "points", "coordinate_mismatch", match=r"\bmetres.* kilometres"
            ),
        ),
        (
            (U * 500 + 7000) / 0.3048,
            (7000, 7000, 7500, 7500),
            {},
            expect_error(DataError, "points", "coordinate_mismatch", match="feet"),
        ),
        (
            np.add(U, [5, 2]),
            (2, 5, 3, 6),
            {},
            expect_error(DataError, "points", "coordinate_mismatch", match="swapped"),
        ),
        (
            U,
            (0, 0, 1, 1),
            {"barriers": FAULT},
            expect_error(DataError, "points", "outside_domain", match=r"\b7 .*barrier"),
        ),
        (
            np.add(U, [2, 0]),
            (0, 0, 1, 1),
            {},
            expect_error(DataError, "points", "outside_domain", match=r"\(2.1, 0.1\) .* \(0, 0\)"),
        ),
        (
            np.add(U, [10, 50]),
            (10, 50, 10.85, 51),
            {"crs": 4326},
            expect_error(DataError, "points", "outside_domain", match=r" m: .*\(10.9, 50.1\)"),
        ),
    ],
)
def test_coordinate_mismatch_is_diagnosed(points, box, options, expectation):
    with expectation:
        bpst.fit(points, U.sum(axis=1), domain=shapely.box(*box), **options)


def test_empty_component_is_reported_in_degrees():
    lakes = shapely.box(10, 50, 11, 51).union(shapely.box(12, 50, 12.2, 50.2))
    with expect_diagnostic("unfitted_component", r"near \(12.\d+, 50.\d+\)"):
        bpst.fit(np.add(U, [10, 50]), U.sum(axis=1), domain=lakes, crs=4326, lam=1)


def fit_linear_trend(table):
    return bpst.fit_formula("v ~ days(t)", table, domain=SQUARE, lam=1)


def test_polars_keeps_its_time_zone():
    d = ROWS.assign(
        v=STEP + U[:, 0],
        t=pd.Timestamp("2021-03-01", tz="Pacific/Auckland") + pd.to_timedelta(STEP, "h"),
    )
    np.testing.assert_allclose(fit_linear_trend(d).predict(pl.from_pandas(d)), d.v, atol=1e-4)
    local = d.assign(t=d.t.dt.tz_localize(None))
    np.testing.assert_allclose(fit_linear_trend(pl.from_pandas(d)).predict(local), d.v, atol=1e-4)


def test_spreadsheet_serial_dates_are_rejected():
    d = ROWS.assign(v=STEP + U[:, 0], t=pd.Timestamp("2021-03-01") + pd.to_timedelta(STEP, "D"))
    with expect_error(bpst.DataError, "data", "numbers_as_dates"):
        fit_linear_trend(d).predict(d.assign(t=44256 + STEP))


def test_dates_before_1677(tmp_path):
    days = np.datetime64("1600-03-01") + 4000 * STEP
    d = ROWS.assign(v=STEP + U[:, 0], t=days.astype("datetime64[s]"))
    fit_linear_trend(d).save(tmp_path / "fit")
    assert bpst.load(tmp_path / "fit").params.item() == pytest.approx(1 / 4000)
    assert fit_linear_trend(d.assign(t=days.astype(str))).params.item() == pytest.approx(1 / 4000)


@pytest.mark.parametrize("word", ["today", "now"])
def test_relative_dates_are_rejected(word):
    with pytest.raises(bpst.DataError, match=f"'{word}' in row 0"):
        fit_linear_trend(
            ROWS.assign(v=U[:, 0], t=[word, *(f"2021-03-{1 + k:02}" for k in STEP[1:])])
        )


@pytest.mark.parametrize("tail", ["", ";0:0{};01.06.2020 09:3{}", ";A{};sand"])
def test_file_without_header_is_rejected(tail, tmp_path):
    rows = (f"10.1{i};50.2{i};{i + 1}.5" + tail.format(i, i) for i in range(5))
    (file := tmp_path / "sonar.csv").write_text("\n".join(rows))
    with expect_error(bpst.DataError, code="missing_header"):
        bpst.io.read_table(file)


@pytest.mark.parametrize(
    ("no", "yes"), [("no", "yes"), ("Absent", "present"), ("not seen", "seen")]
)
def test_binomial_response_with_text_labels(no, yes, tmp_path):
    is_present = np.random.default_rng(0).random(81) < U[:, 0]
    options = {"domain": SQUARE, "family": "binomial", "lam": 1}
    expected, words = bpst.fit(U, is_present, **options).predict(U), np.where(is_present, yes, no)
    (res := bpst.fit_formula("v ~ 1", ROWS.assign(v=words), **options)).save(tmp_path / "fit")
    np.testing.assert_allclose(bpst.load(tmp_path / "fit").predict(ROWS), expected)
    np.testing.assert_allclose(bpst.fit(U, words, **options).predict(U), expected)
    assert repr(yes) in res.notes[0]
    ordered = ROWS.assign(v=pd.Categorical(words, [yes, no]))
    np.testing.assert_allclose(
        bpst.fit_formula("v ~ 1", ordered, **options).predict(U), 1 - expected
    )

"""For every column dtype, predicting the training rows gives the fitted values, also after
saving."""

import datetime

import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_error

import bpst

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

SPACE = bpst.SplineSpace(meshes.regular(1), 4, 1)
K = np.arange(80) % 4
D = pd.DataFrame(np.random.default_rng(0).random((80, 3)), columns=["x", "y", "v"])
D["v"] = np.sin(4 * D.x + 2 * K) + D.v / 5
YEARS = pd.Series(2018 + K)
DATES = pd.to_datetime(YEARS.astype(str) + np.where(K == 3, "-06-21", "-06-01"))
BERLIN = DATES.dt.tz_localize("Europe/Berlin")
NUMBERS = {
    "int": YEARS,
    "float32": YEARS.astype("float32"),
    "Int64": YEARS.astype("Int64"),
    "arrow int": YEARS.astype("int64[pyarrow]"),
    "text": YEARS.astype(str),
    "objects": YEARS.astype(object),
    "category": YEARS.astype("category"),
    "category of text": YEARS.astype(str).astype("category"),
    "years": DATES.dt.to_period("Y"),
    "round-off": YEARS + 1e-12 * (np.arange(80) > 40),
}
DAYS = {
    "dates": DATES,
    "seconds": DATES.astype("datetime64[s]"),
    "milliseconds": DATES + pd.Timedelta("123ms"),
    "zone": BERLIN,
    "arrow zone": BERLIN.astype("timestamp[us, tz=Europe/Berlin][pyarrow]"),
    "date objects": DATES.dt.date,
    "category of dates": DATES.astype("category"),
    "category with a zone": BERLIN.astype("category"),
    "periods": DATES.dt.to_period("D"),
    "ISO text": DATES.astype(str),
    "text with an offset": BERLIN.astype(str),
    "day first": DATES.dt.strftime("%d/%m/%Y"),
    "named month": pd.Series([f"{d.day} Jun {d.year}" for d in DATES]),
    "month first": pd.Series([f"June {d.day}, {d.year}" for d in DATES]),
}
OTHERS = {"durations": DATES - DATES[0], "truth": YEARS > 2019, "intervals": pd.cut(YEARS, 4)}
COLUMNS = NUMBERS | DAYS | OTHERS
EVOLVING = "evolving(t, 'independent', size=4)"
TERMS = {
    "C(t)": COLUMNS,
    "re(t)": COLUMNS,
    "varying(C(t), size=3)": COLUMNS,
    "t": COLUMNS.keys() - {"durations", "text"},
    "s(t, k=4)": NUMBERS.keys() - {"years"},
    "days(t)": DAYS,
    EVOLVING: COLUMNS.keys() - {"intervals"},
    f"C(t) + {EVOLVING}": COLUMNS.keys() - {"intervals"},
    "evolving(t, 'smooth', k=3, size=3)": NUMBERS | DAYS,
}


def fit(term, column):
    return bpst.fit_formula(f"v ~ {term}", D.assign(t=column), domain=SPACE, lam=0.1)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize(
    "term", [t if t == EVOLVING else pytest.param(t, marks=pytest.mark.slow) for t in TERMS]
)
def test_the_fitted_rows_predict_the_fitted_values(term, kind, tmp_path):
    if kind not in TERMS[term]:
        try:
            res = fit(term, COLUMNS[kind])
        except ValueError as error:
            assert "'t'" in str(error) or term in str(error)
            return
    res = fit(term, COLUMNS[kind])
    res.save(tmp_path / "fit")
    table = D.assign(t=COLUMNS[kind])
    for model in (res, bpst.load(tmp_path / "fit")):
        # One year alone has to be read as all were, though its day and month could be swapped.
        for rows in (table, table[K == 1]):
            np.testing.assert_allclose(model.predict(rows), res.fittedvalues[rows.index], atol=1e-7)


@pytest.mark.parametrize("kind", NUMBERS | DAYS)
@pytest.mark.filterwarnings("error::bpst.BPSTWarning")
def test_surfaces_do_not_depend_on_the_time_dtype(kind):
    res, plain = fit(EVOLVING, COLUMNS[kind]), fit(EVOLVING, YEARS)
    np.testing.assert_allclose(
        res.to_xarray(0.25).surface, plain.to_xarray(0.25).surface, atol=1e-7
    )
    if kind != "milliseconds":
        time = 2019 if kind in NUMBERS else datetime.date(2019, 6, 1)
        assert res.surface_at(time).integral() == pytest.approx(plain.surface_at(2019).integral())
        in_utc = "2019-05-31T22:00" if "zone" in kind or "offset" in kind else str(time)
        assert str(res.to_xarray(0.25).time.values[1]).startswith(in_utc)


def test_a_time_that_is_nearly_a_fitted_one_is_rejected():
    for column, time in (
        (DAYS["milliseconds"], "2019-06-01"),
        (DATES, BERLIN[1]),
        (YEARS, 2019.001),
    ):
        with expect_error(bpst.DataError, "data", "near_fitted_time"):
            fit(EVOLVING, column).surface_at(time)


@pytest.mark.filterwarnings("error::bpst.BPSTWarning")
def test_a_daily_series_does_not_warn():
    days = pd.date_range("2019-01-01", "2019-12-31")
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "t": days})
    assert fit("evolving(t, size=3)", DATES).predict(new).notna().all()


def test_series_are_aligned_by_index_or_rejected():
    res = bpst.fit(D[["x", "y"]], D.v, YEARS.rename("t"), SPACE, lam=0.1)
    assert res.cross_validate(YEARS.sort_values()).rmse == res.cross_validate(YEARS).rmse
    assert res.predict(D[["x", "y"]], YEARS.rename("t")[::-1]).to_numpy() == pytest.approx(
        res.fittedvalues
    )
    with pytest.raises(bpst.DataError, check=lambda error: error.code == "index_mismatch"):
        res.cross_validate(YEARS.set_axis(YEARS.index + 1))
    frames = pytest.importorskip("dask.dataframe")
    points, same, other = (
        frames.from_pandas(a, npartitions=2, sort=False) for a in (D[["x", "y"]], D.v, D.v[::-1])
    )
    assert bpst.fit(points, same, domain=SPACE, lam=0.1).nobs == 80
    with pytest.raises(bpst.DataError, check=lambda error: error.code == "index_mismatch"):
        bpst.fit(points, other, domain=SPACE, lam=0.1)

"""Formulas, kinds of frame, coordinate systems, scikit-learn and Dask."""

import dask.array as da
import geopandas as gpd
import meshes
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from expectations import expect_error
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bpst
from bpst import DataError, FormulaError, ParameterError

MESH = meshes.regular()
POINTS, Y, Z = meshes.sample(MESH)
FRAME = pd.DataFrame(
    {
        "x": POINTS[:, 0],
        "y": POINTS[:, 1],
        "v": Y,
        "a": Z[:, 0],
        "b": Z[:, 1],
        "soil": list("pqr") * 40,
    },
    index=[f"s{k}" for k in range(120)],
)


def test_formula_builds_the_design():
    res = bpst.fit_formula("exp(v) ~ a * soil + I(b**2)", FRAME, domain=MESH)
    q, r = (FRAME.soil == level for level in "qr")
    z = np.column_stack([FRAME.a, q, r, FRAME.b**2, FRAME.a * q, FRAME.a * r])
    np.testing.assert_allclose(res.params, bpst.fit(POINTS, np.exp(Y), z, MESH).params, rtol=1e-6)
    assert res.params.index[1] == "soil[T.q]"


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "center(a) + scale(b)",
        "bs(a, df=4) + poly(b, 2)",
        "C(soil, Treatment('q')):a",
        "C(soil, Sum)",
        "I(soil == 'p') + np.abs(b)",
        "C(a > 3)",
    ],
)
def test_prediction_keeps_levels_and_state(terms):
    res = bpst.fit_formula(f"v ~ {terms}", FRAME, domain=MESH)
    pd.testing.assert_series_equal(
        res.predict(FRAME.iloc[[4, 1]].drop(columns="v")), res.fittedvalues.iloc[[4, 1]]
    )


def test_missing_and_outside_rows_are_dropped_and_counted():
    frame = FRAME.assign(unused=np.nan, w=1.0)
    for row, column in enumerate(["v", "soil", "x", "w"]):
        frame.loc[f"s{row}", column] = None
    frame.loc["s4", ["x", "soil"]] = 9, "only outside"
    res = bpst.fit_formula("v ~ a + soil", frame, domain=MESH, weights="w", outside="drop")
    clean = bpst.fit_formula("v ~ a + soil", FRAME[5:], domain=MESH)
    pd.testing.assert_series_equal(res.resid, clean.resid)
    assert "Dropped 4 row(s) with missing values" in res.summary()
    assert list(res.predict(frame[:4]).isna()) == [False, True, True, False]
    with expect_error(DataError, "data", match="'soil'.*'only outside'"):
        res.predict(frame)


@pytest.mark.parametrize(
    ("formula", "change", "expectation"),
    [
        (
            "v ~ a",
            {"a": ["<0.05", *map(str, Z[1:, 0])]},
            expect_error(DataError, "data", match="'<0.05'.* s0"),
        ),
        ("v ~ a", {"a": ["<0.05"] * 100 + ["0.07"] * 20}, expect_error(DataError, "data")),
        ("v ~ log(soil)", {}, expect_error(DataError, "data", match="'soil'")),
        ("soil ~ a", {}, expect_error(DataError, "data", match="'soil'")),
        ("v ~ soli", {}, expect_error(DataError, "data", match="'soli'.*'soil'")),
        ("v ~ soil", {"soil": "p"}, expect_error(DataError, "formula", match="soil")),
        ("v ~ log(b)", {}, expect_error(DataError, "covariates", match=r"log\(b\).* s\d")),
        ("v ~ a - 1", {}, expect_error(FormulaError)),
        ("v ~ a + x", {}, expect_error(DataError, "covariates", match=r"\bx\b")),
        ("v + a ~ b", {}, expect_error(FormulaError)),
        ("v ~ a +", {}, expect_error(FormulaError)),
        ("v", {}, expect_error(FormulaError)),
        ("v ~ a", {"a": np.nan}, expect_error(DataError, "data", match=r"\ba\b")),
        ("v ~ poly(a, 1000000000)", {}, expect_error(FormulaError, match=r"\b100\b")),
        ("v ~ cs(a, df=1000000000)", {}, expect_error(FormulaError, match=r"\b100\b")),
        ("v ~ print(a)", {}, expect_error(FormulaError)),
        ("v ~ a.cumsum()", {}, expect_error(FormulaError)),
        ("v ~ I([c for c in a])", {}, expect_error(FormulaError)),
        ("v ~ I(a + 9**9**9)", {}, expect_error(FormulaError)),
        ("v ~ np.load('f')", {}, expect_error(FormulaError)),
    ],
)
def test_invalid_formula_raises(formula, change, expectation):
    with expectation:
        bpst.fit_formula(formula, FRAME.assign(**change), domain=MESH)


def test_frame_types_and_column_name_normalization():
    expected = bpst.fit_formula("v ~ log(a + 9) + soil", FRAME, domain=MESH)
    geo = gpd.GeoDataFrame(FRAME.drop(columns=["x", "y"]), geometry=shapely.points(POINTS))
    for data in (pl.from_pandas(FRAME), geo, FRAME.rename(columns=lambda c: f" {c.upper()}")):
        res = bpst.fit_formula("v ~ log(a + 9) + soil", data, domain=MESH)
        np.testing.assert_allclose(res.predict(data), expected.fittedvalues)
    spaced = bpst.fit_formula(
        "v ~ log(`a 1` + 9) + Q('soil')", FRAME.rename(columns={"a": "a 1"}), domain=MESH
    )
    np.testing.assert_allclose(spaced.params, expected.params)


def test_shapely_coordinate_sequence_is_accepted():
    res = bpst.fit(POINTS, Y, Z, MESH)
    transect = shapely.LineString(POINTS[:5])
    np.testing.assert_array_equal(res.surface(transect.coords), res.surface(POINTS[:5]))


LAKE = gpd.GeoSeries([shapely.box(499_999, 6_699_999, 505_001, 6_705_001)], crs=3006)
SITES = gpd.GeoSeries(shapely.points(POINTS * 5000 + [500_000, 6_700_000]), crs=3006)
LONLAT = shapely.get_coordinates(SITES.to_crs(4326))


def test_data_and_boundary_are_projected_to_one_crs():
    expected = bpst.fit(SITES, Y, Z, LAKE)
    res = bpst.fit(LONLAT, Y, Z, LAKE, crs=4326)
    np.testing.assert_allclose(res.predict(LONLAT, Z), expected.fittedvalues, atol=1e-7)
    np.testing.assert_allclose(res.surface(SITES), res.surface(LONLAT), atol=1e-7)
    with pytest.warns(bpst.BPSTWarning) as caught:
        named = bpst.fit(pd.DataFrame(LONLAT, columns=["Lon", "Lat"]), Y, Z, LAKE)
    assert "assumed_crs" in [warning.message.code for warning in caught]
    np.testing.assert_allclose(named.params, expected.params)
    local = bpst.fit(LONLAT, Y, Z, LAKE.to_crs(4326))
    assert local.mesh.area == pytest.approx(LAKE.area[0], rel=2e-3)
    np.testing.assert_allclose(local.fittedvalues, expected.fittedvalues, atol=0.01)
    assert "Projected to azimuthal" in local.summary()


@pytest.mark.parametrize(
    ("points", "domain", "crs", "expectation"),
    [
        (
            LONLAT[:, ::-1],
            LAKE,
            4326,
            expect_error(DataError, "points", "coordinate_mismatch", match="swapped"),
        ),
        (
            LONLAT[:, ::-1],
            LAKE.to_crs(4326)[0],
            None,
            expect_error(DataError, "points", "coordinate_mismatch", match="swapped"),
        ),
        (
            pd.DataFrame(LONLAT[:, ::-1], columns=["lat", "lon"]),
            LAKE,
            None,
            expect_error(DataError, "coords"),
        ),
        (LONLAT[:, ::-1] + [0, 100], LAKE, 4326, expect_error(DataError, "crs")),
        (
            LONLAT,
            LAKE,
            None,
            expect_error(DataError, "points", "coordinate_mismatch", match="degrees.*metres"),
        ),
        (LONLAT, LAKE[0], 4326, expect_error(DataError, "crs", match="domain.*metres")),
        (
            shapely.get_coordinates(SITES),
            LAKE.to_crs(4326),
            None,
            expect_error(DataError, "crs", match="metres"),
        ),
        (LONLAT, LAKE, "nonsense", expect_error(ParameterError, "crs", match="nonsense")),
    ],
)
def test_mismatched_coordinates(points, domain, crs, expectation):
    with expectation:
        bpst.fit(points, Y, Z, domain, crs=crs, outside="drop")


def test_regressor():
    X, model = FRAME[["a", "b", "x", "y"]], bpst.BPSTRegressor(MESH, coords=("x", "y"))
    expected = bpst.fit(POINTS, Y, Z, MESH)
    np.testing.assert_allclose(clone(model).fit(X, Y).coef_, expected.params)
    scale = make_column_transformer((StandardScaler(), ["a", "b"]), remainder="passthrough")
    pipeline = make_pipeline(scale, bpst.BPSTRegressor(expected.space, coords=(2, 3)))
    np.testing.assert_allclose(pipeline.fit(X, Y).predict(X), expected.fittedvalues, atol=1e-7)
    search = GridSearchCV(pipeline, {"bpstregressor__lam": [1e-3, 1e3]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"bpstregressor__lam": 1e-3}
    model.set_params(snap=0.1).fit(X, Y)
    near = model.predict(X[:3].assign(a=0, b=0, x=[1, 1.05, 2], y=0.5))
    np.testing.assert_allclose(near, [near[0], near[0], np.nan])


def test_dask_rows_without_covariates():
    points, y, _ = meshes.sample(MESH, 500)
    lazy = bpst.fit(da.from_array(points, (200, 2)), da.from_array(y, 200), None, MESH, lam=0.1)
    expected = bpst.fit(points, y, None, MESH, lam=0.1)
    np.testing.assert_allclose(lazy.predict(points), expected.predict(points), atol=1e-8)


@pytest.mark.slow
def test_dask_on_two_worker_processes(tmp_path):
    from distributed import Client, LocalCluster

    points, y, z = meshes.sample(MESH, 5000)
    weights = np.linspace(1, 2, 5000)
    expected = bpst.fit(points, y, z, MESH, weights=weights)
    lazy = [da.from_array(points, (700, 1)), da.from_array(y, 900), da.from_array(z, (1000, 2))]
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        res = bpst.fit(*lazy, MESH, weights=weights)
        np.testing.assert_allclose(res.leverage.compute(), expected.leverage, rtol=1e-6)
    np.testing.assert_allclose(res.cov_params("robust"), expected.cov_params("robust"), rtol=1e-6)
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-8)
    res.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        bpst.load(tmp_path / "fit").predict(points, z), res.predict(points, z)
    )
    with expect_error(DataError, "points", "outside_domain"):
        bpst.fit(lazy[0] * 2, *lazy[1:], MESH)
    with expect_error(bpst.UnsupportedCombinationError, code="dask+in_memory_method"):
        res.cross_validate()

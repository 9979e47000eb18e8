"""Objects of Polars, GeoPandas, SymPy and NumPy give the same results as plain ones."""

from types import MappingProxyType

import geopandas
import numpy as np
import polars as pl
import pytest
import shapely
import sympy
from expectations import expect_error
from sympy.abc import x

import bpst
from bpst import ParameterError
from bpst.io._grids import evaluate_map

SQUARE = bpst.datasets.square()
MESH, DATA = SQUARE.mesh(2), SQUARE.sample(200)
POLARS = pl.DataFrame(DATA.to_dict("list"))
GROUPS = np.arange(200) % 4


def fit_params(formula, data):
    return bpst.fit_formula(formula, data, domain=MESH, lam=1).params.to_numpy()


@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
@pytest.mark.parametrize("dtype", [pl.Int64, pl.UInt64, pl.Int128])
def test_polars_long_identifiers_stay_distinct(dtype):
    sites = pl.Series([None, *(2**60 + int(group) for group in GROUPS[1:])], dtype=dtype)
    actual = fit_params("response ~ C(site)", POLARS.with_columns(site=sites))
    expected = fit_params("response ~ C(site)", DATA.assign(site=GROUPS)[1:])
    np.testing.assert_allclose(actual, expected)


def test_polars_named_categorical_is_a_factor():
    sites = pl.Series(GROUPS.astype(str), dtype=pl.Categorical(pl.Categories("site")))
    actual = fit_params("response ~ site", POLARS.with_columns(site=sites))
    np.testing.assert_allclose(actual, fit_params("response ~ C(site)", DATA.assign(site=GROUPS)))


@pytest.mark.parametrize("mapping", [frozendict, MappingProxyType])
def test_any_mapping_is_a_frame(mapping):
    actual = fit_params("response ~ z1", mapping(POLARS.to_dict()))
    np.testing.assert_allclose(actual, fit_params("response ~ z1", DATA))


def test_polars_response_and_geometry_array():
    points = geopandas.points_from_xy(DATA.x, DATA.y)
    actual = bpst.fit(points, POLARS["response"], POLARS["z1", "z2"], MESH, lam=1).params
    np.testing.assert_allclose(actual, fit_params("response ~ z1 + z2", DATA))


def test_polars_response_may_hold_limits():
    text = [f"{value:.3f}" if value > 0 else "<0" for value in DATA.response]
    actual, expected = (
        bpst.fit(DATA[["x", "y"]], y, DATA[["z1"]], MESH, lam=1) for y in (pl.Series(text), text)
    )
    np.testing.assert_allclose(actual.params, expected.params)


def test_complex_expression_is_nan_only_where_it_is_not_real():
    actual = evaluate_map(sympy.LambertW(x), "z", np.array([[np.e, 0], [-1, 0]]), None, None)
    np.testing.assert_allclose(actual, [1, np.nan])


@pytest.mark.parametrize("expression", [sympy.elliptic_k(x), sympy.Function("f")(x).diff(x)])
def test_unsupported_function_is_a_value_error(expression):
    with expect_error(ParameterError, code="unsupported_function"):
        evaluate_map(expression, "z", np.array([[0.1, 0], [0.2, 0]]), None, None)


def test_regressor_offset_is_a_column():
    columns = DATA[["x", "y", "z1", "z2"]]
    expected = fit_params("I(response - z2) ~ z1", DATA)
    for offset in ("z2", 3, np.int64(3)):
        estimator = bpst.BPSTRegressor(MESH, lam=1, offset=offset).fit(columns, DATA.response)
        np.testing.assert_allclose(estimator.coef_, expected)
    with expect_error(ParameterError, "offset"):
        bpst.BPSTRegressor(MESH, offset=DATA.z2.to_numpy()).fit(columns, DATA.response)


@pytest.mark.parametrize("suffix", ["geojson", "kml", "gpkg"])
def test_clipped_contours_are_written(suffix, tmp_path):
    data = DATA.assign(x=5e5 + 1e4 * DATA.x, y=1e4 * DATA.y, response=DATA.y)
    domain = shapely.box(5e5, 0, 5.1e5, 1e4)
    result = bpst.fit_formula("response ~ 1", data, domain=domain, crs=32631, n_triangles=8, lam=1)
    contours = result.contours([0.2, 0.8])
    contours["geometry"] = contours.intersection(shapely.box(5e5, 0, 5.05e5, 5e3))
    contours.to_file(file := tmp_path / f"clipped.{suffix}")
    assert geopandas.read_file(file).to_crs(32631).length.sum() == pytest.approx(5e3, rel=1e-3)


@pytest.mark.parametrize("suffix", ["ugrid", "su2"])
def test_mesh_format_without_a_round_trip_is_refused(suffix, tmp_path):
    with expect_error(ParameterError, "path"):
        bpst.io.write_mesh(MESH, tmp_path / f"mesh.{suffix}")
    assert not list(tmp_path.iterdir())

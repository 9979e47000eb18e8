import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from expectations import expect_diagnostic, expect_error
from kinds import BOX, FINE, events_of
from scipy import optimize

import bpst
from bpst import plotting
from bpst.cli import main
from bpst.mesh._cutting import build_patches, find_cell_centres


def evaluate_covariate(p):
    return np.sin(31 * p[:, 0]) * np.cos(27 * p[:, 1])


def evaluate_intensity(p):
    return 600 * np.exp(p[:, 0] - p[:, 1] + evaluate_covariate(p) / 2)


EVENTS = events_of(evaluate_intensity, 2700, BOX, np.random.default_rng(0))


@pytest.fixture(scope="module")
def res():
    return bpst.fit_events(EVENTS, BOX, "~ a", {"a": evaluate_covariate})


def test_large_lam_matches_log_linear_mle():
    def columns(p):
        return np.column_stack([evaluate_covariate(p), np.ones(len(p)), p])

    def loss(c):
        return np.exp(columns(FINE) @ c).mean() - (columns(EVENTS) @ c).sum()

    best = optimize.minimize(loss, [0, 6, 0, 0])
    result = bpst.fit_events(EVENTS, BOX, "~ a", {"a": evaluate_covariate}, lam=1e6)
    means = np.exp(columns(FINE) @ best.x)
    information = columns(FINE).T * means @ columns(FINE) / len(FINE)
    np.testing.assert_allclose(result.predict(FINE[::97]), means[::97], rtol=0.01)
    assert result.bse["a"] == pytest.approx(np.linalg.inv(information)[0, 0] ** 0.5, rel=0.01)
    assert result.loglik == pytest.approx(-best.fun, abs=0.5)


def test_totals_are_expected_counts(res):
    whole, half = res.total(), res.total(region=shapely.box(0, 0, 0.5, 1))
    assert whole.estimate == pytest.approx(len(EVENTS), rel=2e-3)
    assert whole.se == pytest.approx(len(EVENTS) ** 0.5, rel=0.02)
    assert half.lower < evaluate_intensity(FINE[FINE[:, 0] < 0.5]).sum() / len(FINE) < half.upper
    np.testing.assert_allclose(res.fittedvalues, res.predict(EVENTS))
    assert res.nobs == len(EVENTS) and "->" not in res.check()


@pytest.mark.parametrize("formula", ["~ 1", "~ offset(log(people))"])
def test_offset_map_scales_intensity_and_rejects_impossible_events(formula):
    def people(p):
        return np.exp(evaluate_covariate(p)) * (p[:, 0] > 0.2)

    def logarithm(p):
        with np.errstate(divide="ignore"):
            return np.log(people(p))

    events = events_of(lambda p: 500 * people(p), 1400, BOX, np.random.default_rng(1))
    arguments = {"offset": logarithm} if formula == "~ 1" else {"covariates": {"people": people}}
    result = bpst.fit_events(events, BOX, formula, **arguments)
    assert np.exp(result.surface([[0.6, 0.5]])) == pytest.approx(500, rel=0.15)
    assert result.total().estimate == pytest.approx(len(events), rel=0.01)
    with pytest.raises(bpst.DataError, check=lambda error: error.parameter == "offset"):
        bpst.fit_events(np.vstack([events, [0.1, 0.1]]), BOX, formula, **arguments)


def test_triplicated_events_keep_relative_standard_error():
    single, triple = (
        bpst.fit_events(np.repeat(EVENTS, k, 0), meshes.regular(3), lam=0.1) for k in (1, 3)
    )
    np.testing.assert_allclose(triple.predict(EVENTS), 3 * single.predict(EVENTS), rtol=1e-6)
    assert triple.total().se == pytest.approx(3 * single.total().se, rel=0.01)


def test_clusters_between_quadrature_points_keep_intensity_bounded():
    rng = np.random.default_rng(2)
    events = np.repeat(rng.uniform(0.05, 0.95, (150, 2)), 6, 0) + rng.normal(0, 1e-4, (900, 2))
    result = bpst.fit_events(events, BOX, n_triangles=40)
    assert result.predict(FINE).mean() == pytest.approx(900, rel=0.25)
    assert "Events come in clusters" in result.check()


def test_quadrature_cells_tile_exact_domain_of_simplified_mesh():
    angle = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    ring = (
        np.column_stack([np.cos(angle), np.sin(angle)]) * (1 + 0.03 * np.sin(90 * angle))[:, None]
    )
    lake = shapely.Polygon(ring).difference(shapely.Point(0.3, 0).buffer(0.02))
    mesh = bpst.triangulate(lake, n_triangles=60)
    points, areas = build_patches(mesh, 6)
    assert abs(mesh.area - lake.area) > 1e-4 and areas.sum() == pytest.approx(lake.area, rel=1e-9)
    assert shapely.intersects_xy(lake, *points.T).all()
    own = build_patches(plain := meshes.with_hole(), 6).points
    np.testing.assert_allclose(find_cell_centres(plain, own + 1e-4, 6), own, atol=1e-12)


def test_loaded_fit_and_model_reproduce_results(res, tmp_path):
    res.save(tmp_path / "fit")
    loaded, new = bpst.load(tmp_path / "fit"), pd.DataFrame(FINE[::999], columns=["x", "y"])
    assert (loaded.summary(), loaded.check()) == (res.summary(), res.check())
    np.testing.assert_allclose(
        loaded.predict(new.assign(a=evaluate_covariate(FINE[::999]))), res.predict(new)
    )
    with expect_diagnostic("approximate_covariates"):
        loaded.predict(new)
    refit = bpst.fit_events(EVENTS, None, "~ a", {"a": evaluate_covariate}, model=loaded.model)
    np.testing.assert_allclose(refit.params, res.params, rtol=1e-5)


@pytest.mark.slow
def test_cli_reads_raster_covariate_and_geographic_coordinates(res, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(EVENTS / 10 + [20, 0], columns=["lon", "lat"]).to_csv("fires.csv", index=False)
    (tmp_path / "park.json").write_text(shapely.to_geojson(shapely.box(20, 0, 20.1, 0.1)))
    axes = {"lon": 20 + np.unique(FINE) / 10, "lat": np.unique(FINE) / 10}
    xr.Dataset({"a": (list(axes), evaluate_covariate(FINE).reshape(200, 200))}, axes).to_netcdf(
        "a.nc"
    )
    command = "events fires.csv --boundary park.json --crs EPSG:4326 --formula ~a --out m.bpst"
    assert main(f"{command} --covariates a=a.nc --check --plot page.png".split()) == 0
    result = bpst.load("m.bpst")
    assert result.params["a"] == pytest.approx(res.params["a"], abs=0.02)
    assert result.total().estimate == pytest.approx(len(EVENTS), rel=0.01)


def test_residual_map_has_unit_variance(res):
    resid = plotting.residual_map(res).collections[0].get_array()
    assert len(resid) == len(res.mesh.triangles) and 0.8 < resid.std() < 1.2


@pytest.mark.parametrize(
    ("arguments", "parameter"),
    [
        ({"formula": "n ~ 1"}, "formula"),
        ({"formula": "~ depth"}, "covariates"),
        ({"covariates": {"a": evaluate_covariate}}, "covariates"),
        ({"family": "gamma"}, "family"),
        ({"domain": None}, "domain"),
    ],
)
def test_invalid_input_raises(arguments, parameter):
    with pytest.raises(bpst.ParameterError, check=lambda error: error.parameter == parameter):
        bpst.fit_events(EVENTS, **{"domain": BOX} | arguments)


def test_smooth_term_with_missing_location():
    table = pd.DataFrame(np.vstack([EVENTS, [np.nan, 0.5]]), columns=["x", "y"])
    with pytest.warns(bpst.BPSTWarning) as caught:
        result = bpst.fit_events(table, meshes.regular(3), "~ s(a)", {"a": evaluate_covariate})
    assert "missing_locations" in [warning.message.code for warning in caught]
    assert result.total().estimate == pytest.approx(len(EVENTS), rel=0.01)
    with pytest.raises(TypeError, match="weights"):
        bpst.fit_events(EVENTS, BOX, weights=np.ones(len(EVENTS)))


def test_manual_quadrature_suggests_fit_events():
    rows = pd.DataFrame(np.vstack([EVENTS[:50], FINE[::400]]), columns=["x", "y"])
    rows = rows.assign(n=1 * (rows.index < 50), area=np.where(rows.index < 50, 1e-8, 0.01))
    with expect_error(bpst.DataError, "offset", "events_as_counts", "fit_events"):
        bpst.fit_formula("n ~ offset(log(area))", rows, domain=BOX, family="poisson", lam=1)
    with pytest.raises(ValueError, match="fit_events"):
        bpst.fit_formula("~ 1", rows, domain=BOX)

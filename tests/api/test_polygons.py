import geopandas as gpd
import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from dense import Dense
from expectations import expect_error
from kinds import BOX, FINE, tracts, waves
from scipy import optimize

import bpst
from bpst import DataError, ParameterError
from bpst.cli import main

SPACE = bpst.SplineSpace(meshes.regular(2))
# Six by six boxes, whose sides follow no edge of the mesh, and Gauss's rule on many parts of each.
LOW = np.mgrid[:6, :6].reshape(2, -1).T / 6
BOXES = gpd.GeoSeries(shapely.box(*LOW.T, *(LOW + 1 / 6).T))
_ALONG = ((np.arange(10)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / 60).ravel()
NODES = (LOW[:, None] + np.stack(np.meshgrid(_ALONG, _ALONG), -1).reshape(-1, 2)).reshape(-1, 2)
A = np.random.default_rng(0).normal(size=36)
DENSE = Dense(SPACE, NODES, np.repeat(A, 400)[:, None])
AT_NODES = DENSE.x.reshape(36, 400, -1)


def test_measurements_agree_with_a_dense_solve(solver):
    y = waves(NODES).reshape(36, -1).mean(axis=1) + A + np.random.default_rng(1).normal(0, 0.1, 36)
    res, x = bpst.fit(BOXES, y, A, SPACE, lam=1e-3), AT_NODES.mean(axis=1)
    inverse = np.linalg.inv(x.T @ x + DENSE.penalty(1e-3 * DENSE.energy()))
    hat = x @ inverse @ x.T
    np.testing.assert_allclose(res.fittedvalues, hat @ y, atol=1e-6)
    np.testing.assert_allclose(res.leverage, hat.diagonal(), atol=1e-6)
    band = res.predict_interval(BOXES, A)
    np.testing.assert_allclose(band.se**2, res.sigma2 * hat.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(res.draw(BOXES, A, size=4000).std(axis=0), band.se, rtol=0.08)


def test_count_is_integral_of_intensity():
    truth = 2000 * np.exp(2 * waves(NODES)).reshape(36, -1).mean(axis=1) / 36 * np.exp(A / 2)
    y, penalty = np.random.default_rng(2).poisson(truth), DENSE.penalty(0.01 * DENSE.energy())
    res = bpst.fit(BOXES, y, A, SPACE, lam=0.01, family="poisson")

    def loss(c):
        means = (rates := np.exp(AT_NODES @ c) / 400 / 36).sum(axis=1)
        slope = 2 * np.einsum("n,nk,nkc->c", 1 - y / means, rates, AT_NODES) + 2 * penalty @ c
        return 2 * (means - y * np.log(means)).sum() + c @ penalty @ c, slope

    start = np.linalg.lstsq(DENSE.x, np.full(len(NODES), 7.6))[0]
    best = optimize.minimize(loss, start, jac=True).x
    np.testing.assert_allclose(res.fittedvalues, np.exp(AT_NODES @ best).mean(axis=1) / 36, 2e-3)
    np.testing.assert_allclose(res.predict(BOXES, A), res.fittedvalues, rtol=1e-6)
    assert res.total(BOXES, A).estimate == pytest.approx(y.sum(), rel=1e-4)
    with expect_error(ParameterError, "areas"):
        res.total(BOXES, A, areas=BOXES.area)
    total = res.total(region=BOXES[7], covariates=[A[7]])
    assert total.estimate == pytest.approx(res.fittedvalues[7], rel=2e-3)


def test_polygons_are_clipped_to_domain():
    """The centre of each U lies in the water, and each box reaches beyond the boundary."""
    city = BOX.difference(shapely.box(0.4, 0.2, 0.6, 1))
    bands = shapely.box(-1, np.arange(0, 1, 0.125), 2, np.arange(0, 1, 0.125) + 0.125)
    shapes = gpd.GeoSeries([*bands, *BOXES[BOXES.intersection(city).area > 0]])
    centres = shapes.intersection(city).centroid
    res = bpst.fit(shapes, 2 * centres.x - centres.y, domain=city, lam=1.0)
    np.testing.assert_allclose(res.predict([[0.1, 0.9], [0.9, 0.1]]), [-0.7, 1.7], atol=1e-6)
    assert "reach beyond the domain" in res.notes[0]
    with expect_error(DataError, "points", match=r"1 of 36 .* 35\b"):
        bpst.fit(BOXES, A, domain=BOX.difference(BOXES[35].buffer(0.01)))


@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_overdispersion_advice_applies_to_polygons():
    counts = np.random.default_rng(4).negative_binomial(2, 0.02, 36)
    report = " ".join(
        bpst.fit(BOXES, counts, domain=SPACE, family="poisson", lam=1).check().split()
    )
    assert "Counts for polygons must be Poisson" in report and "blocks" not in report


def test_polygon_fit_has_lower_error_than_centroid_fit():
    errors = []
    for seed in range(4):
        table, means = tracts(30, rng := np.random.default_rng(seed))
        y = rng.normal(means(waves), 0.01)
        fits = (
            bpst.fit(rows, y, domain=BOX, lam=1e-6) for rows in (table.geometry, table.centroid)
        )
        errors.append([np.std(res.predict(FINE[::31]) - waves(FINE[::31])) for res in fits])
    assert np.divide(*np.mean(errors, axis=0)) < 0.8


@pytest.mark.slow
def test_cli_round_trip_with_geographic_polygons(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shapes = BOXES.scale(0.1, 0.1, origin=(0, 0)).translate(10, 50).set_crs(4326)
    people = np.linspace(500, 2000, 36)
    cases = np.random.default_rng(3).poisson(people * 0.05 * np.exp(A / 2))
    table = gpd.GeoDataFrame({"a": A, "people": people, "cases": cases}, geometry=shapes)
    table.to_file("tracts.gpkg")
    formula = "cases~a+offset(log(people))"
    assert (
        main(f"fit tracts.gpkg --formula {formula} --family poisson --out m --plot m.png".split())
        == 0
    )
    assert main("predict m tracts.gpkg --out found.csv".split()) == 0
    res, loaded = bpst.fit_formula(formula, table, family="poisson"), bpst.load("m")
    assert abs(res.params["a"] - 0.5) < 2 * res.bse["a"] and loaded.summary() == res.summary()
    np.testing.assert_allclose(pd.read_csv("found.csv").predicted, res.fittedvalues, rtol=1e-5)
    np.testing.assert_allclose(loaded.predict(table.to_crs(3035)), res.fittedvalues, rtol=1e-4)
    refit = bpst.fit_formula(formula, table, model=loaded.model)
    np.testing.assert_allclose(refit.fittedvalues, res.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "options", "name"),
    [
        ("a", {"family": "gamma"}, "family"),
        ("a", {"family": "hurdle_gamma"}, "points"),
        ("a", {"shared_errors": True}, "shared_errors"),
        ("a", {"snap": 0.1}, "snap"),
        ("re(g)", {}, "formula"),
    ],
)
def test_unsupported_option_raises(term, options, name):
    table = gpd.GeoDataFrame({"v": np.exp(A), "a": A[::-1], "g": np.arange(36) % 6}, geometry=BOXES)
    with pytest.raises(
        bpst.UnsupportedCombinationError, check=lambda error: error.parameter == name
    ):
        bpst.fit_formula(f"v ~ {term}", table, domain=SPACE, **options)

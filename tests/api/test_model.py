"""``model=``. That it repeats the fit for every pair of options is in ``test_combinations.py``."""

import dataclasses

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
import surveys
from dense import Dense
from fields import rough, smooth
from sklearn.base import clone

import bpst
from bpst.api import discretization
from bpst.cli import main
from bpst.selection import lattice, reml_newton

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
SPACE, SQUARE = bpst.SplineSpace(meshes.regular(3)), shapely.box(0, 0, 1, 1)


def test_model_is_frozen_and_has_repr():
    model = bpst.fit(*surveys.stations(), domain=SPACE).model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.lam = 1
    assert all(part in repr(model) for part in ("18 triangles", "curvature", "shared errors"))


def test_model_skips_selection(monkeypatch):
    res = bpst.fit(*surveys.stations(), domain=SQUARE)
    monkeypatch.setattr(reml_newton, "differentiate_reml", None)
    monkeypatch.setattr(lattice.Lattice, "evaluate_node", None)
    refit = bpst.fit(*surveys.stations(), model=res.model)
    assert refit.decisions.empty and refit.criterion is None and refit.mesh is res.mesh
    assert (refit.edf, refit.aic) == pytest.approx((res.edf, res.aic))


def test_model_keeps_penalty_weights_on_new_data():
    model = bpst.fit(*rough(), domain=SPACE, penalty="plate + bed").model
    points, y = rough(seed=1, n=90)
    dense, (_, bed) = Dense(SPACE, points, np.ones((90, 1))), model.penalty.compute_weights()
    penalty = model.lam * (dense.energy(2) + (1 / 4 + bed) * dense.energy(0))
    c, *_ = dense.solve(y, dense.penalty(penalty))
    np.testing.assert_allclose(
        bpst.fit(points, y, model=model).fittedvalues, dense.x @ c, atol=1e-7
    )


@pytest.mark.parametrize("make", [surveys.stations, surveys.tracks])
def test_correlated_error_variance_is_kept_at_new_locations(make):
    res, (points, y) = bpst.fit(*make(), domain=SPACE), make(seed=1)
    other = bpst.fit(points[::2, ::-1], y[::2], model=res.model)
    assert other.terms.lam["shared errors"] == pytest.approx(res.terms.lam["shared errors"])
    assert other.terms.edf["shared errors"] > 10


@pytest.mark.parametrize("options", [{}, {"boundary_value": 0}])
@pytest.mark.parametrize("rows", ["spread", "stations", "twice"])
def test_decision_options_reproduce_fit(rows, options):
    points, y = surveys.stations() if rows == "stations" else smooth(n=80)
    if rows == "twice":
        points, y = np.tile(points, (2, 1)), np.tile(y, 2)
    res = bpst.fit(points, y, domain=SQUARE, **options)
    for option in res.decisions.option:
        options = options | eval(f"dict({option})")
    np.testing.assert_allclose(
        bpst.fit(points, y, **options).fittedvalues, res.fittedvalues, 0, 1e-7
    )


def test_model_snaps_and_drops_at_exact_boundary():
    lake, rng = shapely.Point(0, 0).buffer(1, 200), np.random.default_rng(0)
    points, options = rng.uniform(-1, 1, (200, 2)), {"snap": 0.05, "outside": "drop"}
    y = points[:, 0] ** 2 + rng.normal(0, 0.1, 200)
    res = bpst.fit(points, y, domain=lake, n_triangles=30, **options)
    for domain in (None, lake):
        refit = bpst.fit(points, y, domain=domain, model=res.model, **options)
        pd.testing.assert_series_equal(refit.fittedvalues, res.fittedvalues)


@pytest.mark.parametrize(
    "other",
    [
        {"penalty": "matern"},
        {"criterion": "gcv"},
        {"n_triangles": 50},
        {"degree": 3},
        {"element": "bell"},
        {"order": 1},
        {"family": "student"},
        {"shared_errors": True},
        {"boundary_value": 0},
        {"domain": meshes.regular(2)},
        {"domain": shapely.box(0, 0, 2, 2)},
        {"lam": [1, 2]},
    ],
    ids=str,
)
def test_conflicting_option_raises(other):
    model = bpst.fit(*rough(n=60), domain=SPACE).model
    with pytest.raises(
        bpst.ParameterError, check=lambda error: error.parameter == next(iter(other))
    ):
        bpst.fit(*rough(n=60), model=model, **other)


def test_different_terms_or_invalid_model_raise():
    points, y = rough()
    rows = pd.DataFrame(np.c_[points, y, np.arange(300) % 9], columns=["x", "y", "v", "g"])
    model = bpst.fit_formula("v ~ re(g)", rows, domain=SPACE).model
    with pytest.raises(bpst.FormulaError):
        bpst.fit_formula("v ~ 1", rows, model=model)
    with pytest.raises(bpst.ParameterError, check=lambda error: error.parameter == "model"):
        bpst.fit(points, y, model="matern")


def test_regressor_and_cli_accept_model(tmp_path):
    points, y = rough()
    (res := bpst.fit(points, y, domain=SQUARE)).save(first := tmp_path / "first.bpst")
    regressor = clone(bpst.BPSTRegressor(model=res.model)).fit(points, y)
    np.testing.assert_allclose(regressor.predict(points), res.fittedvalues, atol=1e-8)
    pd.DataFrame(np.c_[points, y], columns=["x", "y", "v"]).to_csv(rows := tmp_path / "rows.csv")
    arguments = [
        "fit",
        rows,
        "--formula",
        "v ~ 1",
        "--model",
        first,
        "--out",
        tmp_path / "refit.bpst",
    ]
    assert main(list(map(str, arguments))) == 0
    refit = bpst.load(tmp_path / "refit.bpst")
    assert refit.edf == pytest.approx(res.edf) and refit.cross_validate(3).folds.lam.nunique() == 1


def test_insufficient_memory_raises_instead_of_coarsening(monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.random((8000, 2)) * [0.3, 1] + [0.35, 0]  # dense enough to refine
    y = np.tanh(300 * (points[:, 0] - 0.5)) + rng.normal(0, 0.02, 8000)

    def check_memory(triangles, *_):
        if triangles > 1100:  # the first mesh fits, and the refined one does not
            raise ValueError("no memory")

    monkeypatch.setattr(discretization, "check_fit_memory", check_memory)
    with pytest.raises(ValueError, match="no memory"):
        bpst.fit(points, y, domain=SQUARE)

"""Dirichlet conditions."""

import meshes
import numpy as np
import pytest
import shapely
from expectations import expect_error
from scipy import linalg

import bpst
from bpst import reference
from bpst._checks.errors import ParameterError

DISC = shapely.Point(0, 0).buffer(1, quad_segs=10)
LEFT = shapely.LineString([(0, 0), (0, 1)])


def evaluate_wave(points):
    return 0.3 * np.sin(2 * points[:, 0]) + 0.2 * points[:, 1] ** 2


def solve_constrained(space, points, y, z, lam, order, value, only_left):
    """β, γ and the hat matrix's trace, with the constraints eliminated exactly."""
    ends = space.mesh.vertices[space.mesh.edges]
    held = np.unique(np.vstack([space.mesh.vertices, ends.mean(axis=1)]), axis=0)
    held = held[(held[:, 0] == 0) if only_left else ((held == 0) | (held == 1)).any(axis=1)]
    Q = reference.qr_null_basis(space)
    C, P = space.basis_matrix(held) @ Q, Q.T @ space.penalty_matrix(order) @ Q
    start, N = linalg.lstsq(C, value(held))[0], linalg.null_space(C)
    B = space.basis_matrix(points) @ Q
    X = np.hstack([z, B @ N])
    V = X.T @ X + lam * linalg.block_diag(np.zeros((2, 2)), N.T @ P @ N)
    actual = np.linalg.solve(V, X.T @ (y - B @ start) - lam * np.r_[0, 0, N.T @ P @ start])
    return actual[:2], Q @ (start + N @ actual[2:]), np.trace(np.linalg.solve(V, X.T @ X))


@pytest.mark.filterwarnings("ignore:The surface misses")  # no further points are constrained here
@pytest.mark.parametrize("only_left", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("value", [evaluate_wave, lambda points: 0 * points[:, 0] + 0.5])
def test_matches_exact_constraints(value, order, only_left, solver, monkeypatch):
    monkeypatch.setattr("bpst.api.boundary_values._MAX_ROUNDS", 0)
    space = bpst.SplineSpace(meshes.random_mesh(1))
    points, y, z = meshes.sample(space.mesh)
    where = LEFT if only_left else None
    res = bpst.fit(
        points, y, z, space, lam=2, order=order, boundary_value=value, boundary_where=where
    )
    beta, gamma, edf = solve_constrained(space, points, y, z, 2, order, value, only_left)
    np.testing.assert_allclose(res.params, beta, atol=1e-5)
    np.testing.assert_allclose(res.surface.coefficients, gamma, atol=1e-4)
    assert (res.edf, res.nobs, len(res.resid)) == pytest.approx((edf, 120, 120), rel=1e-5)
    assert res.sigma2 == pytest.approx(res.resid @ res.resid / (120 - edf))


def simulate_paraboloid(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (300, 2))
    points = points[shapely.contains_xy(DISC, points)][:100]
    g = (1 - (points**2).sum(axis=1)) * (3 + points[:, 0])
    return points, g + rng.normal(0, 0.3, 100), g


@pytest.mark.parametrize("criterion", [None, "reml", "blocks"])
@pytest.mark.parametrize("penalty", ["thin_plate", "laplacian", "auto"])
def test_boundary_values_are_imposed_without_locking(penalty, criterion, tmp_path):
    points, y, g = simulate_paraboloid(0)
    res = bpst.fit(points, y, domain=DISC, boundary_value=0, penalty=penalty, criterion=criterion)
    shore = shapely.get_coordinates(DISC.exterior.segmentize(0.01)) * (1 - 1e-9)
    assert np.abs(res.surface(shore)).max() < 0.01 * np.ptp(y)
    assert np.sqrt(np.mean((res.fittedvalues - g) ** 2)) < 0.2
    assert res.surface.derivative([(0.999, 0)], dx=1)[0] < -3  # the truth is -8
    res.save(tmp_path / "fit")
    loaded = bpst.load(tmp_path / "fit")
    assert (loaded.summary(), loaded.check()) == (res.summary(), res.check())


def test_steep_corner_is_constrained_and_open_boundary_is_free():
    points = np.random.default_rng(0).random((800, 2))
    y = np.tanh(12 * np.minimum(points[:, 0], np.minimum(points[:, 1], 1 - points[:, 1])))
    shore = shapely.LineString([(1, 0), (0, 0), (0, 1), (1, 1)])
    res = bpst.fit(points, y, domain=meshes.regular(5), boundary_value=0, boundary_where=shore)
    assert np.abs(res.surface(shapely.get_coordinates(shore.segmentize(0.003)))).max() < 0.01
    assert res.surface([(1, 0.5)])[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("options", "parameter"),
    [
        ({"boundary_where": LEFT}, "boundary_where"),
        ({"boundary_value": np.nan}, "boundary_value"),
        ({"boundary_value": [1, 2]}, "boundary_value"),
        ({"boundary_value": lambda points: points}, "boundary_value"),
        (
            {"boundary_value": 0, "boundary_where": shapely.box(0.4, 0.4, 0.6, 0.6)},
            "boundary_where",
        ),
        ({"boundary_value": 0, "lam": 0}, "lam"),
        ({"boundary_value": 0, "order": 3}, "order"),
    ],
)
def test_invalid_options_raise(options, parameter):
    with pytest.raises(ParameterError, check=lambda error: error.parameter == parameter):
        bpst.fit(*meshes.sample(meshes.regular()), meshes.regular(), **options)


def test_likely_mistakes_are_rejected():
    points, y, z = meshes.sample(meshes.regular())
    with expect_error(bpst.DataError, "covariates", "boundary_uncentred_covariate", "z1"):
        bpst.fit(points, y, z + np.array([20, 0]), meshes.regular(8), lam=9, boundary_value=0)
    detached = shapely.LineString([(0, 0), (0.04, 1)])
    with expect_error(ParameterError, "boundary_where", "boundary_line_detached"):
        bpst.fit(
            points, y, None, meshes.regular(8), lam=9, boundary_value=0, boundary_where=detached
        )


@pytest.mark.parametrize("options", [{}, {"penalty": "tension"}, {"penalty": "auto"}])
def test_boundary_mode_is_unpenalized(options):
    """On a disc the boundary mode is 1 − r², so the volume is that of a regression on it."""
    points = simulate_paraboloid(0)[0][:40]
    shape = 1 - (points**2).sum(axis=1)
    y = 4 * shape + np.random.default_rng(2).normal(0, 0.5, 40)
    res = bpst.fit(points, y, domain=DISC, boundary_value=0, **options)
    assert res.total().estimate == pytest.approx(shape @ y / (shape @ shape) * np.pi / 2, rel=0.015)


@pytest.mark.parametrize("options", [{}, {"lam": 0.1}])
def test_component_without_data_predicts_nan(options, expect_warning):
    points, y, _ = simulate_paraboloid(0)
    both = DISC | shapely.Point(3, 0).buffer(1)
    with expect_warning("unfitted_component"):
        res = bpst.fit(points, y, domain=both, boundary_value=0, **options)
    assert np.isnan(res.predict([(3, 0)])) and res.predict([(0, 0)]) > 2

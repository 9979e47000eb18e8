"""Bounds on the surface."""

import forms
import meshes
import numpy as np
import pytest
from scipy import linalg, optimize

import bpst

pytestmark = pytest.mark.filterwarnings("ignore:The data show shared errors")
RNG = np.random.default_rng(0)
POINTS = RNG.random((150, 2))
V = RNG.normal(forms.plume(POINTS), 0.1)


@pytest.mark.parametrize("bounds", [(0, None), (None, 2), (0, 3)])
def test_the_fit_is_the_solution_of_the_quadratic_program(bounds):
    space = bpst.SplineSpace(meshes.regular(2))
    res, q = (
        bpst.fit(POINTS, V, domain=space, lam=1e-4, bounds=bounds),
        space.null_basis().toarray(),
    )
    basis = space.basis_matrix(POINTS) @ q
    root = linalg.cholesky(basis.T @ basis + 1e-4 * q.T @ space.penalty_matrix() @ q)
    free = q @ linalg.cho_solve((root, False), basis.T @ V)
    # Its dual is a problem of least distance, and so of least squares with positive unknowns.
    sides = [(s, b) for s, b in zip((1, -1), bounds, strict=True) if b is not None]
    rows = np.vstack([s * q @ linalg.inv(root) for s, _ in sides])
    stacked = np.vstack([rows.T, np.concatenate([s * (b - free) for s, b in sides])])
    unit = np.eye(len(stacked))[-1]
    residual = stacked @ optimize.nnls(stacked, unit, maxiter=10**5)[0] - unit
    wanted = free - q @ linalg.solve(root, residual[:-1] / residual[-1])
    np.testing.assert_allclose(res.surface.coefficients, wanted, atol=5e-3)
    assert res.surface.check_smoothness(1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "student"},
        {"censored": V < 0},
        {"element": "reduced_hct"},
        {"shared_errors": True},
        {"adaptive": True},
        {"boundary_value": 0},
        {"penalty": "matern"},
    ],
    ids=lambda options: "".join(options),
)
@pytest.mark.filterwarnings("ignore:The surface misses")
def test_maps_limits_draws_and_totals_stay_within(options, tmp_path):
    values = np.maximum(V, 0) if "censored" in options else V
    options = options | {"domain": meshes.regular(4)}
    free = bpst.fit(POINTS, values, **options)
    bpst.fit(POINTS, values, bounds=(0, None), **options).save(tmp_path / "fit")
    res, truth = bpst.load(tmp_path / "fit"), forms.plume(forms.GRID)
    assert free.surface(forms.GRID).min() < 0 <= res.surface.coefficients.min()
    assert res.predict_interval(forms.GRID).lower.min() == 0 == res.draw(forms.GRID, size=20).min()
    assert res.surface_interval(forms.GRID[::9], simultaneous=True).lower.min() == 0
    assert res.total([(0.9, 0.1)]).lower >= 0
    (error, held), (error_without, _) = forms.scores(res, truth), forms.scores(free, truth)
    assert error < 1.1 * error_without and held > 0.85


def test_bounds_that_are_not_reached_change_nothing():
    first, second = (
        bpst.fit(POINTS, V, domain=meshes.regular(2), bounds=b) for b in (None, (-50, 50))
    )
    np.testing.assert_array_equal(first.surface.coefficients, second.surface.coefficients)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": POINTS[:, 0] ** 2},
        {"offset": V},
        {"family": "gamma"},
        {"boundary_value": -1},
        {"bounds": (1, 0)},
        {"bounds": 0},
    ],
    ids=lambda options: "".join(options),
)
def test_what_cannot_be_bounded_is_refused_by_name(options):
    with pytest.raises(bpst.ParameterError, match="bounds"):
        bpst.fit(POINTS, abs(V), domain=meshes.regular(2), **{"bounds": (0, None)} | options)

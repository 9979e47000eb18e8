"""The sparse estimator against dense algebra, published values and its invariances."""

import gc
import json
import pickle

import meshes
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import bpst
from bpst import reference
from bpst.solver.cache import release_posteriors
from bpst.spline._local_basis import has_local_basis

pytestmark = pytest.mark.filterwarnings("ignore:Splines of degree")


def stable_hat(space, points, z, lam, order=2, nullity=3):
    """The hat matrix by QR of the stacked least-squares problem, accurate at any λ."""
    Q2 = reference.qr_null_basis(space)
    values, vectors = linalg.eigh(Q2.T @ space.penalty_matrix(order) @ Q2)
    values[:nullity] = 0
    X = np.hstack([z, space.basis_matrix(points) @ Q2 @ vectors])
    ridge = np.diag(np.r_[np.zeros(z.shape[1]), np.sqrt(lam * values)])
    top = np.linalg.qr(np.vstack([X, ridge]))[0][: len(X)]
    return top @ top.T


@meshes.needs_data
@pytest.mark.parametrize("number", range(8))
def test_expected_values(number, solver):
    case = json.loads((meshes.DATA / "expected.json").read_text())[number]
    data = pd.read_csv(meshes.DATA / case["data"])
    options = {key: case[key] for key in ("degree", "smoothness", "lam")}
    res = bpst.fit_formula(
        case["formula"], data, domain=meshes.shared_mesh(case["mesh"]), **options
    )
    assert res.space.dimension == case["dimension"]
    assert res.solver == (
        solver if has_local_basis(case["degree"], case["smoothness"]) else "nested dissection"
    )
    for key in ("params", "bse", "edf", "sigma2", "gcv"):
        np.testing.assert_allclose(getattr(res, key), case[key], rtol=1e-7)
    scale = np.abs(case["surface"]).max()  # one value is 0.0007, at a zero crossing
    np.testing.assert_allclose(res.surface(case["at"]), case["surface"], rtol=0, atol=1e-8 * scale)


@pytest.mark.parametrize(("d", "r"), [(5, 1), (3, 1)])
def test_matches_the_papers_formulas(d, r, solver):
    space = bpst.SplineSpace(meshes.with_hole(), d, r)
    points, y, z = meshes.sample(space.mesh)
    res = bpst.fit(points, y, z, space, lam=1e-3)
    dense = reference.dense_fit(space, points, y, z, lam=1e-3)
    for key in ("params", "edf", "sigma2", "gcv"):
        np.testing.assert_allclose(getattr(res, key), getattr(dense, key), rtol=1e-8)
    np.testing.assert_allclose(res.cov_params(), dense.cov_params, rtol=1e-8)
    np.testing.assert_allclose(res.surface.coefficients, dense.coefficients, atol=1e-8)
    np.testing.assert_allclose(res.leverage, dense.hat.diagonal(), atol=1e-9)
    np.testing.assert_allclose(res.predict(points, z), dense.hat @ y, atol=1e-9)


SPACES = [(1, 0, 1), (3, 0, 1), (2, 1, 2), (3, 1, 2), (4, 1, 1), (5, 1, 2), (6, 1, 2), (3, 2, 3)]
SPACES += [(5, 2, 2), (7, 2, 3), (8, 2, 2), (8, 2, 3), (7, 3, 4)]
SPACES += [pytest.param(11, 3, 2, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("d", "r", "order"), SPACES)
def test_from_near_interpolation_to_the_polynomial_limit(d, r, order, solver):
    space = bpst.SplineSpace(meshes.random_mesh(d + r), d, r)
    points, y, z = meshes.sample(space.mesh, 80, seed=d)
    nullity = order * (order + 1) // 2
    for lam in np.array([1e-6, 1e-2, 1e2, 1e12]) / 100.0 ** (order - 1):
        res = bpst.fit(points, y, z, space, lam=lam, order=order)
        hat = stable_hat(space, points, z, lam, order, nullity)
        np.testing.assert_allclose(res.fittedvalues, hat @ y, atol=1e-6)
        assert res.edf == pytest.approx(np.trace(hat), rel=1e-7)
    assert res.edf == pytest.approx(nullity + 2, abs=1e-6)


@pytest.mark.parametrize(("d", "r", "order"), [(2, 0, 2), (3, 0, 3), (5, 1, 3), (5, 1, 5)])
def test_penalties_that_ignore_a_spline_space(d, r, order):
    space = bpst.SplineSpace(meshes.random_mesh(0), d, r)
    points, y, z = meshes.sample(space.mesh, 600)
    nullity = bpst.SplineSpace(space.mesh, order - 1, r).dimension
    for lam in np.array([1e-4, 1, 1e4]) / 1000.0 ** (order - 1):
        res = bpst.fit(points, y, z, space, lam=lam, order=order)
        hat = stable_hat(space, points, z, lam, order, nullity)
        np.testing.assert_allclose(res.fittedvalues, hat @ y, atol=1e-6)
        assert res.edf == pytest.approx(np.trace(hat), abs=1e-6)
    assert bpst.fit(points, y, z, space, order=order).edf > nullity + 1.99


@pytest.mark.parametrize("lam", [1e-9, 1e-3, 1e3, 1e20, None])
@pytest.mark.parametrize(
    "make", [meshes.criss_cross, meshes.two_pieces, lambda: meshes.random_mesh(5, 12)]
)
def test_linear_surfaces_are_reproduced(make, lam, solver):
    mesh = make()
    points, _, z = meshes.sample(mesh)
    penalty = "thin_plate" if mesh.components.any() else None  # the default pools the pieces
    res = bpst.fit(points, points @ [2, -3] + 5 + z @ [1, 2], z, mesh, lam=lam, penalty=penalty)
    np.testing.assert_allclose(res.params, [1, 2], atol=1e-7)
    np.testing.assert_allclose(res.surface(mesh.vertices), mesh.vertices @ [2, -3] + 5, atol=1e-6)


MOVES = {
    # The default penalty has a direction every 30°.
    "rotation": lambda xy: xy @ np.array([[1, 3**0.5], [-(3**0.5), 1]]) / 2,
    "shift": lambda xy: xy + 1e7,
    "large units": lambda xy: xy * 1e-5,
    "small units": lambda xy: xy * 1e5,
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("options", [{}, {"degree": 3}, {"penalty": "auto"}], ids=str)
@pytest.mark.parametrize("make", [lambda: meshes.criss_cross(3), lambda: meshes.random_mesh(6, 4)])
def test_invariance(make, options, move):
    mesh, change = make(), MOVES[move]
    if "degree" in options and move == "rotation":
        # In a dissected basis, round-off moves the default penalty's optimum by about 1e-5.
        options = options | {"penalty": "thin_plate"}
    points, y, z = meshes.sample(mesh)
    first = bpst.fit(points, y, z, mesh, **options)
    moved = bpst.Triangulation(change(mesh.vertices), mesh.triangles)
    second = bpst.fit(change(points), y, z, moved, **options)
    np.testing.assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-6)
    assert second.lam == pytest.approx(
        first.lam * (moved.area / mesh.area) ** (first.order - 1), rel=1e-4
    )


def test_fit_is_stable_on_both_sides_of_the_slope_tolerance():
    points, y, z = meshes.sample(meshes.criss_cross())
    fits = [
        bpst.fit(points, y, z, meshes.criss_cross(shake=s), lam=1e-3) for s in (0, 1e-9, 3e-8, 1e-6)
    ]
    assert [fit.space.dimension - fits[3].space.dimension for fit in fits] == [4, 4, 0, 0]
    np.testing.assert_allclose(fits[1].fittedvalues, fits[0].fittedvalues, atol=1e-7)
    np.testing.assert_allclose(fits[3].fittedvalues, fits[2].fittedvalues, atol=1e-6)
    # The space itself loses four dimensions in between, which moves the fit by far less than σ.
    np.testing.assert_allclose(fits[2].fittedvalues, fits[1].fittedvalues, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [60, 400, 30_000])
def test_search_finds_the_minimum_of_gcv(n, seed):
    space = bpst.SplineSpace(meshes.random_mesh(seed, 4))
    points, y, z = meshes.sample(space.mesh, n, seed)
    res = bpst.fit(points, y, z, space, criterion="gcv")
    best = optimize.minimize_scalar(
        lambda step: bpst.fit(points, y, z, space, lam=res.lam * np.exp(step)).gcv,
        bounds=(-1, 1),
        options={"xatol": 1e-3},
    )
    assert abs(best.x) < 0.01
    assert res.gcv <= best.fun * (1 + 1e-3 / n)


def test_reml_maximizes_the_restricted_likelihood():
    space = bpst.SplineSpace(meshes.random_mesh(0))
    points, y, z = meshes.sample(space.mesh)
    Q2 = reference.qr_null_basis(space)
    values, vectors = linalg.eigh(Q2.T @ space.penalty_matrix() @ Q2)
    random = space.basis_matrix(points) @ Q2 @ vectors[:, 3:] / np.sqrt(values[3:])
    contrasts = linalg.null_space(np.column_stack([np.ones(len(y)), points, z]).T).T

    def deviance(log_lam):
        V = np.eye(len(contrasts)) + contrasts @ random @ random.T @ contrasts.T / np.exp(log_lam)
        u = contrasts @ y
        return len(u) * np.log(u @ np.linalg.solve(V, u)) + np.linalg.slogdet(V)[1]

    expected = np.exp(optimize.minimize_scalar(deviance, bounds=(-14, 2)).x)
    assert bpst.fit(points, y, z, space, criterion="reml").lam == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_long_indices(solver, monkeypatch):
    points, y, z = meshes.sample(meshes.regular())
    short = bpst.fit(points, y, z, meshes.regular())
    monkeypatch.setattr("bpst.linalg._pattern._MAX_INT32_ENTRIES", 0)
    long = bpst.fit(points, y, z, meshes.regular())
    assert long.space._subspace.pattern.indices.dtype == np.int64
    np.testing.assert_allclose(long.leverage, short.leverage)


def test_grid(expect_warning):
    space = bpst.SplineSpace(meshes.regular())
    points, y, z = meshes.sample(space.mesh)
    grid = bpst.PAPER_GRID[:6]
    scores = [reference.dense_fit(space, points, y, z, lam=lam).gcv for lam in grid]
    res = bpst.fit(points, y, z, space, lam=bpst.PAPER_GRID)
    assert res.lam == grid[np.argmin(scores)]
    np.testing.assert_allclose(res.lam_path.gcv[:6], scores, rtol=1e-6)
    with expect_warning("lambda_at_grid_end"):
        assert bpst.fit(points, y, z, space, lam=[10, 1, 100]).lam == 1


def test_weights_act_as_repeated_rows(solver):
    mesh = meshes.regular()
    points, y, z = meshes.sample(mesh)
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), weights)
    weighted = bpst.fit(points, y, z, mesh, lam=0.01, weights=weights)
    repeated = bpst.fit(points[rows], y[rows], z[rows], mesh, lam=0.01)
    np.testing.assert_allclose(weighted.fittedvalues, repeated.predict(points, z), atol=1e-9)
    np.testing.assert_allclose(weighted.bse**2 / weighted.sigma2, repeated.bse**2 / repeated.sigma2)
    assert (weighted.edf, weighted.nobs) == pytest.approx((repeated.edf, np.count_nonzero(weights)))


def test_no_penalty_is_least_squares():
    space = bpst.SplineSpace(meshes.regular(1))
    points, y, _ = meshes.sample(space.mesh, 300)
    X = (space.basis_matrix(points) @ space.null_basis()).toarray()
    res = bpst.fit(points, y, domain=space, lam=0)
    np.testing.assert_allclose(res.fittedvalues, X @ linalg.lstsq(X, y)[0], atol=1e-8)
    assert res.edf == pytest.approx(31)


def test_laplacian_penalty_is_its_definition():
    from bpst.spline._penalties import compute_laplacian, compute_monomial_coefficients

    mesh = meshes.random_mesh(2)
    gamma = compute_monomial_coefficients(mesh.vertices[mesh.triangles], 5, 4)[..., 6]  # x³
    # ∫(6x)² = 12; the normal derivative is 3 on one side; w = 1/2.
    assert np.einsum(
        "ti,tij,tj", gamma, compute_laplacian(mesh, 5).to_blocks(), gamma
    ) == pytest.approx(12 + 6 * 9)

    space = bpst.SplineSpace(mesh)
    points, y, z = meshes.sample(mesh)
    Q2 = reference.qr_null_basis(space)
    X = np.hstack([z, space.basis_matrix(points) @ Q2])
    P = linalg.block_diag(
        np.zeros((2, 2)), Q2.T @ linalg.block_diag(*compute_laplacian(mesh, 5).to_blocks()) @ Q2
    )
    hat = X @ np.linalg.solve(X.T @ X + 0.01 * P, X.T)
    res = bpst.fit(points, y, z, space, lam=0.01, penalty="laplacian")
    np.testing.assert_allclose(res.fittedvalues, hat @ y, atol=1e-8)
    assert res.edf == pytest.approx(np.trace(hat))


def test_a_space_keeps_its_analysis_and_can_be_pickled(solver):
    space = bpst.SplineSpace(meshes.regular())
    points, y, z = meshes.sample(space.mesh)
    first = bpst.fit(points, y, z, space, criterion="gcv")
    release_posteriors()
    gc.collect()  # compiling a kernel leaves cycles that hold on to the first system
    kept = dict(space._subspace.idle_analyses)
    assert bpst.fit(points, -y, z, space, criterion="gcv").space is space
    release_posteriors()
    assert space._subspace.idle_analyses == kept
    assert bool(kept) == (solver == "CHOLMOD")
    again = bpst.fit(points, y, z, pickle.loads(pickle.dumps(space)), criterion="gcv")
    np.testing.assert_array_equal(again.params, first.params)


def test_an_analysis_survives_the_collection_of_its_borrower():
    space, rng = bpst.SplineSpace(meshes.with_hole()), np.random.default_rng(0)
    points, y = meshes.inside(space.mesh, 500, rng), rng.normal(size=500)
    system = space._subspace.create_factor()
    system.cycle = system  # as a traceback makes
    del system
    gc.collect()
    fresh = bpst.fit(points, y, domain=space.mesh, lam=1)
    assert bpst.fit(points, y, domain=space, lam=1).edf == pytest.approx(fresh.edf)

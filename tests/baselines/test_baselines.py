import shutil
import subprocess

import meshes
import numpy as np
import pytest
import shapely
from scipy import special
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from bpst import baselines, datasets
from bpst.baselines._methods import Geodesics

MESH = meshes.random_mesh(0, 5)
POINTS, Y, Z = meshes.sample(MESH)
NEW = meshes.sample(MESH, 20, seed=1)[0]
METHODS = [
    baselines.kriging,
    baselines.thin_plate,
    baselines.geodesic_thin_plate,
    baselines.finite_elements,
]


def test_thin_plate_against_scipy():
    fit = baselines.thin_plate(POINTS, Y, Z, lam=0.002)
    scipy = RBFInterpolator(POINTS, Y - Z @ fit.params, smoothing=0.002 * 8 * np.pi)
    np.testing.assert_allclose(fit.surface(NEW), scipy(NEW))
    np.testing.assert_allclose(Z.T @ fit.resid, 0, atol=1e-8)


def test_kriging_against_generalized_least_squares():
    def matern(a):
        r = np.maximum(cdist(a, POINTS), 1e-12) / 0.3
        return r * special.kv(1, r)

    X, inverse = (
        np.column_stack([Z, np.ones(120), POINTS]),
        np.linalg.inv(matern(POINTS) + 0.1 * np.eye(120)),
    )
    estimator = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    b = estimator @ Y
    fit = baselines.kriging(POINTS, Y, Z, lam=0.1, length=0.3)
    np.testing.assert_allclose(fit.params, b[:2])
    np.testing.assert_allclose(fit.bse**2, fit.sigma2 * (estimator[:2] ** 2).sum(axis=1))
    np.testing.assert_allclose(
        fit.surface(NEW), b[2] + NEW @ b[3:] + matern(NEW) @ inverse @ (Y - X @ b)
    )


@pytest.mark.slow
def test_against_the_r_package_fields(tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(fields)"], capture_output=True).returncode
    ):
        pytest.skip("needs R with the package fields")
    np.savetxt(tmp_path / "d", np.column_stack([POINTS, Y, Z]))
    script = """
    d <- as.matrix(read.table("d"))
    k <- mKrig(d[, 1:2], d[, 3], Z = d[, 4:5], lambda = 0.1, cov.function = "stationary.cov",
               cov.args = list(Covariance = "Matern", smoothness = 1, aRange = 0.3))
    t <- Tps(d[, 1:2], d[, 3], Z = d[, 4:5], scale.type = "unscaled")
    write.table(cbind(k$fitted.values, t$fitted.values), "out", row.names = F, col.names = F)
    """
    (tmp_path / "s.R").write_text("library(fields)\n" + script)
    subprocess.run(["Rscript", "s.R"], cwd=tmp_path, check=True, capture_output=True)
    kriged, tps = np.loadtxt(tmp_path / "out").T
    np.testing.assert_allclose(
        baselines.kriging(POINTS, Y, Z, lam=0.1, length=0.3).fittedvalues, kriged, atol=1e-7
    )
    np.testing.assert_allclose(baselines.thin_plate(POINTS, Y, Z).fittedvalues, tps, atol=2e-3)


def test_finite_elements_against_the_mixed_system():
    size = len(MESH.vertices)
    mass, stiffness, psi = np.zeros((size, size)), np.zeros((size, size)), np.zeros((120, size))
    where = MESH.locate(POINTS)
    for t, corners in enumerate(MESH.triangles):
        hats = np.linalg.inv(np.column_stack([np.ones(3), MESH.vertices[corners]]))
        area = 0.5 / abs(np.linalg.det(hats))
        mass[np.ix_(corners, corners)] += area * (1 + np.eye(3)) / 12
        stiffness[np.ix_(corners, corners)] += area * hats[1:].T @ hats[1:]
        psi[np.ix_(where == t, corners)] = hats[0] + POINTS[where == t] @ hats[1:]
    project = np.eye(120) - Z @ np.linalg.pinv(Z)
    system = np.block([[psi.T @ project @ psi, 0.01 * stiffness], [stiffness, -mass]])
    f = np.linalg.solve(system, np.r_[psi.T @ project @ Y, np.zeros(size)])[:size]
    fit = baselines.finite_elements(POINTS, Y, Z, MESH, lam=0.01)
    np.testing.assert_allclose(fit.surface(MESH.vertices), f)


def test_geodesics_stay_within_domain():
    shoe = datasets.horseshoe()
    geodesics = Geodesics(shoe.sample(1000)[["x", "y"]].to_numpy(), shoe.domain, 40, 10)
    upper, lower, land = geodesics(np.array([(3, 0.15), (3, -0.15), (3, 0)]))
    assert 6.2 < (upper + lower).min() < 7.2
    assert np.isnan(land).all()
    flat = Geodesics(POINTS, shapely.box(0, 0, 1, 1), 10, 200)  # a complete graph: plain distances
    knots = POINTS[flat(POINTS).argmin(axis=0)]
    np.testing.assert_allclose(flat(NEW), cdist(NEW, knots))


@pytest.mark.parametrize("method", METHODS)
def test_common_interface(method):
    fit = method(POINTS, Y, Z, MESH)
    np.testing.assert_allclose(fit.predict(POINTS, Z), fit.fittedvalues, atol=1e-6)
    assert (abs(fit.params - [1, -0.5]) < 4 * fit.bse).all()
    assert fit.gcv <= min(
        method(POINTS, Y, Z, MESH, lam=fit.lam * step).gcv for step in (0.8, 1.25)
    )
    with pytest.raises(ValueError, match="collinear"):
        method(POINTS, Y, np.ones(120), MESH)


def test_compare_refits_in_each_fold():
    folds = np.arange(120) % 2
    table = baselines.compare(POINTS, Y, Z, MESH, folds=folds).table
    missed = [
        Y[held]
        - baselines.thin_plate(POINTS[~held], Y[~held], Z[~held]).predict(POINTS[held], Z[held])
        for held in (folds == 0, folds == 1)
    ]
    assert table.rmspe["thin_plate"] == pytest.approx(np.sqrt(np.mean(np.square(missed))))
    assert list(table) == ["z1", "se(z1)", "z2", "se(z2)", "edf", "rmse", "rmspe"]
    assert (table.rmse < table.rmspe).all()

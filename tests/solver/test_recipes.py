"""The recipes of ``docs/architecture.md``: a term, a penalty, a likelihood and an operator."""

from dataclasses import dataclass, replace

import meshes
import numpy as np
import pandas as pd
import pytest
from dense import Dense, indicators
from expectations import expect_error
from scipy import linalg, optimize, special

import bpst
from bpst import FormulaError
from bpst.families import Family, Gaussian
from bpst.families._family import Derivatives
from bpst.families._names import FAMILIES
from bpst.inference.estimation import estimate_model
from bpst.io._schema import TERM_PARTS
from bpst.mesh._triangulation import get_mesh_arrays
from bpst.model.observations import Observations
from bpst.model.operators import ArealOperator
from bpst.model.penalties import COMPONENTS, ThinPlate
from bpst.model.penalties.components import PenaltyComponent
from bpst.model.spec import ModelSpec
from bpst.model.terms import TERMS, Term
from bpst.model.terms.term import TermColumns
from bpst.spline._penalties import compute_energy

SPACE = bpst.SplineSpace(meshes.regular(2))
POINTS, Y, Z = meshes.sample(SPACE.mesh, 200)
DATA = pd.DataFrame(np.c_[POINTS, Z, Y], columns=["x", "y", "a", "b", "v"])


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps(Term):
    """``steps(z, count=4)``: a random level in each of some equal intervals of z."""

    kind = function = "steps"

    edges: np.ndarray

    @classmethod
    def from_call(cls, call, link):
        count = call.bind_options(lambda count=4: None, "steps(z, count=4)")["count"]
        edges = np.linspace(call.values.min(), call.values.max(), count + 1)[1:-1]
        return cls(**call.get_common_fields(size=count), edges=edges)

    def build_columns(self, rows):
        z = rows.term_inputs[:, self.input_index]
        block = np.where(np.isnan(z), -1, np.searchsorted(self.edges, z))
        return TermColumns(block, np.ones((len(rows), 1)))


def test_new_term_matches_dense_algebra(monkeypatch, tmp_path):
    monkeypatch.setitem(TERMS, "steps", Steps)
    monkeypatch.setitem(TERM_PARTS, "steps", {"edges": "edges"})
    d = DATA.assign(v=DATA.v + np.sign(DATA.b))
    res = bpst.fit_formula("v ~ a + steps(2 * b, count=6)", d, domain=SPACE, penalty="thin_plate")
    interval = np.minimum(6 * (d.b - d.b.min()) // np.ptp(d.b), 5).astype(int)
    dense = Dense(SPACE, POINTS, Z[:, :1], indicators(interval, 6))

    def penalty(logs):
        return dense.penalty(np.exp(logs[0]) * dense.energy(), np.exp(logs[1]) * np.eye(6))

    logs = np.log([res.lam, *res.terms.lam])
    c, inverse, edf = dense.solve(d.v.to_numpy(), penalty(logs))
    best = optimize.minimize(lambda x: dense.reml(d.v.to_numpy(), penalty(x), 4), logs, tol=1e-3)
    np.testing.assert_allclose(logs, best.x, atol=0.03)
    res.save(tmp_path / "fit")
    for fit in (res, bpst.load(tmp_path / "fit")):
        band = fit.predict_interval(d)
        np.testing.assert_allclose(band["mean"], dense.x @ c, atol=1e-8)
        np.testing.assert_allclose(band.se**2, fit.sigma2 * (dense.x @ inverse * dense.x).sum(1))
        assert fit.terms.edf.item() == pytest.approx(edf[-6:].sum())
        assert "steps(2 * b, count=6)" in fit.summary() and fit.check()
    with expect_error(FormulaError, match=r"steps\(z, count=4\)"):
        bpst.fit_formula("v ~ steps(b, size=6)", d, domain=SPACE)


class EastwardRidge(PenaltyComponent):
    """The square of the surface, weighted by the x coordinate of the triangle."""

    def discretize(self, mesh, degree, cells):
        east = mesh.vertices[mesh.triangles[cells], 0].mean(axis=1)
        return compute_energy(mesh, degree, 0, cells).scale(east)


@pytest.mark.parametrize("element", [None, "reduced_hct"])
def test_new_penalty_component_matches_dense_algebra(element, monkeypatch, tmp_path):
    monkeypatch.setitem(
        COMPONENTS, "east", component := EastwardRidge("east", 0, "settle in the east")
    )
    space = bpst.SplineSpace(SPACE.mesh, element=element)
    bpst.fit(POINTS, Y, Z, space, penalty="plate + east").save(tmp_path / "fit")
    res, dense = bpst.load(tmp_path / "fit"), Dense(space, POINTS, np.c_[Z, np.ones(200)])
    east = (
        dense.q.T
        @ linalg.block_diag(*component.compute_blocks(space.split, space.degree))
        @ dense.q
    )
    plate = dense.energy(2) + dense.energy(0) / 4  # the square's diagonal is √2

    def penalty(logs):
        return dense.penalty(np.tensordot(np.exp(logs), [plate, east], 1))

    found = np.log(res.lam * res.model.penalty.compute_weights())
    c, _, edf = dense.solve(Y, penalty(found))
    np.testing.assert_allclose(res.predict(POINTS, Z), dense.x @ c, atol=1e-8)
    assert (res.penalty, res.edf) == ("plate + east", pytest.approx(edf.sum()))
    best = optimize.minimize(lambda x: dense.reml(Y, penalty(x), 3), found, method="Nelder-Mead")
    assert dense.reml(Y, penalty(found), 3) < best.fun + 0.05


@dataclass(frozen=True)
class Logistic(Family):
    """Errors with the logistic distribution, which is robust to outliers."""

    name, link_name, support_description = "logistic", "identity", "numbers"
    link, mean, compute_mean_derivative, compute_marginal_mean = (
        Gaussian.link,
        Gaussian.mean,
        Gaussian.compute_mean_derivative,
        Gaussian.compute_marginal_mean,
    )
    is_outside_support = Gaussian.is_outside_support

    def deviance(self, y, mean):
        return 4 * (np.logaddexp((y - mean) / 2, (mean - y) / 2) - np.log(2))

    def variance(self, mean):
        return np.full_like(mean, 3.0)  # one over the information

    def sum_saturated_logpdf(self, y, weights, scale):
        return -np.log(4) * weights.sum()

    def cdf(self, y, mean, weights, scale):
        return special.expit(y - mean)


def minimize_dense(loss, lam):
    dense = Dense(SPACE, POINTS, Z)
    penalty = dense.penalty(lam * dense.energy())

    def objective(c):
        value, slope = loss(dense.x @ c)
        return value.sum() + c @ penalty @ c, dense.x.T @ slope + 2 * penalty @ c

    start = dense.solve(Y, penalty)[0]
    return dense.x @ optimize.minimize(objective, start, jac=True, tol=1e-10).x


def test_new_likelihood_matches_dense_minimum(monkeypatch, tmp_path):
    y = Y + 50 * (np.arange(200) < 6)
    res = bpst.fit(POINTS, y, Z, SPACE, family=Logistic(), lam=0.05)
    with pytest.raises(ValueError, match="logistic"):
        res.save(tmp_path / "fit")
    monkeypatch.setitem(FAMILIES, "logistic", Logistic)
    bpst.fit(POINTS, y, Z, SPACE, family="logistic", lam=0.05).save(tmp_path / "fit")
    band = bpst.load(tmp_path / "fit").predict_interval(POINTS, Z)
    best = minimize_dense(
        lambda eta: (Logistic().deviance(y, eta), 2 * np.tanh((eta - y) / 2)), 0.05
    )
    np.testing.assert_allclose(band["mean"], best, atol=1e-4)
    np.testing.assert_allclose(band["mean"] - band.obs_lower, special.logit(0.975), rtol=0.1)
    searched = bpst.fit(POINTS, y, Z, SPACE, family="logistic")
    assert np.mean(searched.fittedvalues - Y) < 0.2  # least squares gives 1.5


@dataclass(frozen=True)
class TwoReadings(Logistic):
    """Each row has a second reading of the same mean, so its response is two numbers."""

    def compute_loss(self, response, eta):
        return self.deviance(response.value, eta) + self.deviance(response.extra[:, 0], eta)

    def compute_derivatives(self, response, eta):
        scores = np.tanh((eta - np.array([response.value, response.extra[:, 0]])) / 2)
        return Derivatives(scores.sum(axis=0), (1 - scores**2).sum(axis=0) / 2)

    def compute_information(self, eta):
        return 2 * super().compute_information(eta)


def test_bivariate_response_matches_dense_minimum():
    second, family = Y + 1 + POINTS[:, 0], TwoReadings()
    observations = Observations.from_points(SPACE.mesh, POINTS, np.c_[Z, Y], np.ones(200))
    observations = replace(observations, response_extra=second[:, None], chunk_size=70)
    fit = estimate_model(
        SPACE,
        observations,
        ["a", "b"],
        ModelSpec(ThinPlate(), 0.05, family=family, correlated_errors=False),
    )
    best = minimize_dense(
        lambda eta: (
            family.compute_loss(observations.response, eta),
            2 * family.compute_derivatives(observations.response, eta).slope,
        ),
        0.05,
    )
    np.testing.assert_allclose(fit.per_observation.fitted, best, atol=1e-4)


class TowOperator(ArealOperator):
    """The mean of the surface along a straight tow, by Gauss–Legendre quadrature."""

    @classmethod
    def from_nodes(cls, mesh, nodes, weights):
        locate, (count, node_count, _) = get_mesh_arrays(mesh).grid.locate, nodes.shape
        located, row = locate(nodes.reshape(-1, 2)), np.arange(count).repeat(node_count)
        order = np.lexsort([located.triangle, row])
        shares = np.tile(weights, count)[order]
        return cls(*locate(nodes.mean(axis=1)), located.take(order), row, shares)


def test_new_operator_matches_dense_algebra():
    steps, weights = special.roots_sh_legendre(5)
    nodes = POINTS[:, None] + steps[:, None] * 0.3 * (POINTS[::-1] - POINTS)[:, None]
    operator = TowOperator.from_nodes(SPACE.mesh, nodes, weights)
    observations = Observations.from_points(
        SPACE.mesh, nodes.mean(axis=1), np.c_[Z, Y], np.ones(200), operator=operator
    )
    spec = ModelSpec(ThinPlate(), 0.05, correlated_errors=False)
    fit = estimate_model(SPACE, observations, ["a", "b"], spec)

    dense = Dense(SPACE, POINTS, Z)
    dense.x = sum(weight * dense.columns(nodes[:, k], Z) for k, weight in enumerate(weights))
    c, inverse, edf = dense.solve(Y, dense.penalty(0.05 * dense.energy()))
    np.testing.assert_allclose(fit.per_observation.fitted, dense.x @ c, atol=1e-8)
    leverage = (dense.x @ inverse * dense.x).sum(axis=1)
    np.testing.assert_allclose(fit.per_observation.leverage, leverage, atol=1e-8)
    assert fit.edf == pytest.approx(edf.sum(), abs=1e-8)

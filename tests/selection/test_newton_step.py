"""The bounded Newton steps."""

import meshes
import numpy as np
import pytest
import surveys
from scipy import optimize

import bpst
from bpst.api.results import get_fitted_model
from bpst.selection.hyperparameters import Hyperparameters
from bpst.selection.hyperpriors import evaluate_hyperprior
from bpst.selection.newton_step import compute_log_step, compute_share_step
from bpst.selection.reml import RemlDerivatives
from bpst.solver.pirls import fit_pirls


@pytest.mark.parametrize("seed", range(10))
def test_log_step_is_the_minimum_within_bounds(seed):
    rng = np.random.default_rng(seed)
    root, target = rng.normal(size=(40, 6)), rng.normal(size=40)
    low, high = rng.uniform(0, 0.2, (2, 6)) * [[-1], [1]]
    derivatives = RemlDerivatives(-root.T @ target, root.T @ root, np.zeros(6))
    expected = optimize.lsq_linear(root, target, (low, high), "bvls")
    step = compute_log_step(derivatives, low, high)
    np.testing.assert_allclose(step.move(1), expected.x, atol=2e-4)  # the damping is 1e-3
    assert step.gain == pytest.approx(target @ target / 2 - expected.cost, rel=1e-3)


def test_negligible_component_returns_in_one_step():
    edf = np.array([50, 1e-5])
    gradient, hessian = edf * [0, -0.5], np.diag(edf**2 / 50)
    derivatives = RemlDerivatives(gradient, hessian, np.zeros(2))
    step = compute_share_step(derivatives, np.full(2, -9.0), np.full(2, 9.0), edf, 3.0)
    weights = edf * np.exp(step.move(1))
    assert weights[1] / weights.sum() == pytest.approx(0.3, abs=0.01)


@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_hyperprior_gradient_matches_finite_differences():
    res = bpst.fit(*surveys.stations(), domain=meshes.regular(3))
    with get_fitted_model(res).resume_pirls() as state:
        fit = fit_pirls(state, state.model)
        parameters = Hyperparameters.from_fit(fit, True)

        def evaluate(vector):
            return evaluate_hyperprior(fit.replace_model(parameters.to_model(vector, fit.model)))

        vector = parameters.to_vector(fit.model) + np.random.default_rng(0).normal(-2, 1, 12)
        expected = optimize.approx_fprime(vector, lambda x: evaluate(x).value, 1e-6)
        np.testing.assert_allclose(evaluate(vector).gradient, expected, atol=1e-4)

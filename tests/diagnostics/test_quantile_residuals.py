"""Quantile residuals are standard normal on data from the fitted model."""

import meshes
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import bpst

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning", "error::RuntimeWarning")

COUNT = 1000


def simulate(case):
    """Return the table, the right side of the formula, and the options of the fit."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((COUNT, 2)), columns=["x", "y"]).assign(row=np.arange(COUNT))
    eta, noise = np.sin(4 * data.x), rng.normal(size=COUNT)
    match case:
        case "large counts" | "small counts":
            counts = rng.poisson(
                np.exp(eta + 0.9 * noise + (2 if case == "large counts" else -0.5))
            )
            return data.assign(v=counts), "1", {"family": "poisson", "shared_errors": True}
        case "batches":
            data["v"] = rng.binomial(20, special.expit(eta + noise)) / 20
            return data.assign(trials=20), "re(row)", {"family": "binomial", "weights": "trials"}
        case "tracks":
            data["x"], data["y"] = (data.row // 200 + 0.5) / 5, data.row % 200 / 200
            drift = signal.lfilter([0.3], [1, -0.8], rng.normal(size=COUNT))
            return (
                data.assign(v=np.sin(4 * data.x) + drift + 0.2 * noise),
                "1",
                {"shared_errors": True},
            )
        case "local noise":
            return data.assign(v=eta + 0.1 * np.exp(2 * data.y) * noise), "1", {"adaptive": True}
        case "censored":
            data["below"] = (values := eta + 0.5 * noise) < 0.3
            return data.assign(v=values.clip(0.3)), "1", {"censored": "below"}
    return data.assign(v=eta + 0.3 * rng.standard_t(4, COUNT)), "1", {"family": "student"}


@pytest.mark.parametrize(
    "case",
    ["large counts", "batches", "tracks"]
    + [
        pytest.param(case, marks=pytest.mark.slow)
        for case in ("small counts", "local noise", "censored", "student")
    ],
)
def test_quantile_residuals_are_standard_normal(case):
    data, terms, options = simulate(case)
    res = bpst.fit_formula(f"v ~ {terms}", data, domain=meshes.regular(4), **options)
    residuals = res.resid_quantile
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    for _, half in residuals.groupby(data.y > 0.5):
        assert half.std() == pytest.approx(1, abs=0.1)


def test_gaussian_residuals_are_the_standardized_errors_of_refits():
    data, _, _ = simulate("local noise")
    res = bpst.fit_formula("v ~ 1", data[:40], domain=meshes.regular(2), lam=0.01)
    refit = bpst.fit_formula("v ~ 1", data[1:40], domain=meshes.regular(2), lam=0.01)
    band = refit.predict_interval(data[:1]).iloc[0]
    sd = np.sqrt(res.sigma2 * (1 + band.se**2 / refit.sigma2))
    assert res.resid_quantile[0] == pytest.approx((data.v[0] - band["mean"]) / sd)

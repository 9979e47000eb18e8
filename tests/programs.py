"""Programs written against a release, and the numbers that they print.

When a release is made, run this file on it to record them: ``python tests/programs.py FILE``.
"""

import json
import sys
import warnings

import meshes
import numpy as np
import pandas as pd

import bpst
from bpst.families import NegativeBinomial, Tweedie


def table(n=240):
    rng = np.random.RandomState(0)  # unlike a Generator's, its streams never change
    d = pd.DataFrame(rng.rand(n, 5), columns=["x", "y", "a", "b", "w"]) + np.array([0, 0, 0, 0, 1])
    d["k"], d["boat"] = np.arange(n) % 3, rng.randint(45, size=n)
    eta = np.sin(5 * d.x) * np.cos(3 * d.y) + d.a + np.sin(6 * d.b) / 2
    eta += rng.normal(0, 0.4, 45)[d.boat]
    return d.assign(
        v=eta + rng.normal(0, 0.3, n),
        n=rng.poisson(rng.gamma(4, np.exp(eta) * d.w / 4)),
        seen=1.0 * (rng.logistic(size=n) < 2 * eta - 1),
        mass=rng.gamma(3, np.exp(eta) / 3),
        catch=rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    )


GIVEN = {  # λ and everything else, so the numbers stay as they are
    "plain": ("v ~ a + C(k)", {}),
    "weights and an offset": ("v ~ a + offset(b)", {"weights": "w"}),
    "laplacian": ("v ~ a", {"penalty": "laplacian"}),
    "first order": ("v ~ a", {"order": 1, "degree": 2, "smoothness": 0}),
    "no local basis": ("v ~ a", {"degree": 3}),
    "shore": ("v ~ center(a)", {"boundary_value": 0.5}),
    "element": ("v ~ a", {"element": "reduced_hct"}),
    "poisson": ("n ~ a + offset(log(w))", {"family": "poisson"}),
    "binomial": ("seen ~ a", {"family": "binomial"}),
    "negative binomial": ("n ~ a", {"family": NegativeBinomial(2)}),
}
TUNED = {  # λ is given, but a scale, a shape or the terms' λs are searched
    "gamma": ("mass ~ a", {"family": "gamma"}),
    "tweedie": ("catch ~ a", {"family": Tweedie(1.5)}),
    "terms": ("v ~ a + s(b) + re(boat)", {}),
    "few levels": ("v ~ a + re(k)", {}),
    "matern": ("v ~ a", {"penalty": "matern"}),
    "tension": ("v ~ a", {"penalty": "tension"}),
    "tension and a shore": ("v ~ center(a)", {"penalty": "tension", "boundary_value": 0.5}),
    "student": ("v ~ a", {"family": "student"}),
    "shared errors": ("v ~ a", {"shared_errors": True}),
    "counts with shared errors": ("n ~ a", {"family": "poisson", "shared_errors": True}),
    "evolving": ("v ~ a + evolving(k, 'walk', size=8)", {}),
    "varying": ("v ~ varying(a, size=8)", {}),
}
SEARCHED = {
    f"{formula}, {family}, {rule}": (formula, {"family": family, "criterion": rule})
    for formula, family in (
        ("v ~ a", "gaussian"),
        ("v ~ a + s(b) + re(boat)", "gaussian"),
        ("n ~ a", "poisson"),
        ("n ~ a + s(b)", "negative_binomial"),
        ("catch ~ a", "tweedie"),
    )
    for rule in ("gcv", "reml", "blocks")
}


def fit(formula, options):
    with warnings.catch_warnings(action="ignore", category=bpst.BPSTWarning):
        return bpst.fit_formula(formula, table(), domain=meshes.regular(), **options)


def answers(name):
    if name in SEARCHED:
        return {"lam": [fit(*SEARCHED[name]).lam]}
    formula, options = (GIVEN | TUNED)[name]
    res, new = fit(formula, {"lam": 0.02, **options}), table()[:4]
    total = res.total(new, areas=2)
    found = {
        "params": res.params,
        "errors": [np.diag(res.cov_params(k)) for k in ("asymptotic", "sandwich", "robust")],
        "figures": [res.edf, res.sigma2, res.gcv, res.deviance],
        "predicted": res.predict_interval(new)[["mean", "se", "lower", "upper"]],
        "surface": res.surface_interval(new[["x", "y"]]),
        "total": [total.estimate, total.se, total.lower, total.upper],
        "rows": [res.leverage[:4], res.loo_resid[:4]],
        "held out": [(held := res.cross_validate(np.arange(240) // 80)).rmse, held.deviance],
    }
    return {key: np.ravel(value).tolist() for key, value in found.items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(n)}: {json.dumps(answers(n))}" for n in GIVEN | TUNED | SEARCHED)
    with open(sys.argv[1], "w") as file:
        file.write("{{\n{}\n}}\n".format(",\n".join(lines)))

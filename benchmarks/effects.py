"""The coverage of confounded coefficients and of simultaneous bands, and the level of tests."""

from functools import cache

import numpy as np
import pandas as pd
from common import ROOT, in_parallel, markdown

import bpst

GRID = pd.DataFrame((np.mgrid[:30, :30].reshape(2, -1).T + 0.5) / 30, columns=["x", "y"])


@cache
def space(number=2):
    return bpst.SplineSpace(bpst.datasets.square().mesh(number))


def pattern(d):
    return np.asarray(np.sin(4 * d.x) * np.cos(3 * d.y))


def places(rng, n, visits=1):
    return pd.DataFrame(np.repeat(rng.random((n, 2)), visits, axis=0), columns=["x", "y"])


def observed(kind, eta, rng):
    if kind == "counts":
        return rng.poisson(np.exp(0.5 + eta)), "poisson"
    if kind == "stations":
        eta = eta + np.repeat(rng.normal(0, 0.3, len(eta) // 4), 4)
    return rng.normal(eta, 0.5), "gaussian"


def sampled(kind, rng):
    return places(rng, 100, 4) if kind == "stations" else places(rng, 300)


def fitted(formula, d, kind, eta, rng):
    v, family = observed(kind, np.asarray(eta), rng)
    return bpst.fit_formula(formula, d.assign(v=v), domain=space(), family=family)


def confounded(kind, own_spread, seed):
    """Whether the interval of the default, and that of the paper's estimator, covers the true
    coefficient, and their squared errors."""
    rng = np.random.default_rng([7, seed])
    d, slope = sampled(kind, rng), 0.5 if kind == "counts" else 1
    own = rng.normal(size=len(d))
    d["z"] = own if own_spread is None else pattern(d) + own_spread * own
    d["v"], family = observed(kind, np.asarray(slope * (d.z + 2 * pattern(d))), rng)
    fits = [
        bpst.fit_formula("v ~ z", d, domain=space(), family=family, criterion=criterion)
        for criterion in (None, "gcv")
    ]
    limits = [res.conf_int().loc["z"] for res in fits]
    errors = [(res.params["z"] - slope) ** 2 for res in fits]
    return [*(low < slope < high for low, high in limits), *errors]


def confounding(runs):
    spreads = {"pattern + noise of 0.02": 0.02, "pattern + noise of 0.2": 0.2, "independent": None}
    cases = [("measurements", name) for name in spreads]
    cases += [(kind, "pattern + noise of 0.2") for kind in ("counts", "stations")]
    rows = []
    for kind, name in cases:
        found = in_parallel(confounded, runs, kind, spreads[name]).mean(axis=0)
        errors = [f"{error:.3f}" for error in found[2:] ** 0.5]
        rows.append([kind, name, *(f"{share:.1%}" for share in found[:2]), *errors])
    header = ["data", "covariate", "coverage, default", "coverage, paper's estimator"]
    header += ["RMSE of β, default", "RMSE of β, paper's estimator"]
    return markdown(header, rows)


def subjects(rng, difference):
    """Twenty images of 100 pixels, half of them treated. Each departs from its group's map by three
    random shapes, which are not those of the model."""
    pixels = (np.mgrid[:10, :10].reshape(2, -1).T + 0.5) / 10
    d = pd.DataFrame(np.tile(pixels, (20, 1)), columns=["x", "y"])
    d["subject"] = np.repeat(np.arange(20), 100)
    d["treated"] = d.subject % 2
    shapes = np.column_stack([np.ones(len(d)), np.sin(2 * np.pi * d.x), 2 * d.x * d.y - 0.5])
    own = (shapes * rng.normal(0, [0.3, 0.3, 0.4], (20, 3))[d.subject]).sum(axis=1)
    d["v"] = rng.normal(pattern(d) + difference(d) * d.treated + own, 0.3)
    formula = "v ~ varying(treated, size=15) + replicate(subject, size=15)"
    return bpst.fit_formula(formula, d, domain=space(1), criterion="reml")


def holds(band, truth):
    return bool(((band.lower < truth) & (truth < band.upper)).all())


def banded(name, seed):
    """For each map or curve of one fit: whether its two kinds of limits hold everywhere."""
    rng, ways = np.random.default_rng([9, seed]), (False, True)

    def of_map(res, truth, term=None):
        return [holds(res.surface_interval(GRID, term=term, simultaneous=s), truth) for s in ways]

    if name == "replicates":
        res = subjects(rng, lambda d: d.x * d.y)
        (term,) = (name for name in res.surfaces if name.startswith("varying"))
        return of_map(res, pattern(GRID)) + of_map(res, GRID.x * GRID.y, term)
    d = sampled(name, rng)
    if name != "terms":
        size = 0.15 if name == "faint" else 1
        res = fitted("v ~ 1", d, name, size * pattern(d), rng)
        return of_map(res, size * pattern(GRID) + 0.5 * (name == "counts"))
    d["a"], d["b"] = rng.normal(size=len(d)), rng.random(len(d))
    eta = pattern(d) + d.a * np.sin(3 * d.x) + np.sin(6 * d.b)
    res = fitted("v ~ varying(a, size=30) + s(b)", d, name, eta, rng)
    curves = [res.curve(simultaneous=s) for s in ways]
    (term,) = res.surfaces
    on_curve = [holds(c, np.sin(6 * c.index) - np.sin(6 * d.b).mean()) for c in curves]
    return of_map(res, np.sin(3 * GRID.x), term) + on_curve


BANDS = {
    "measurements": ["the surface, 300 measurements"],
    "counts": ["the surface, 300 counts"],
    "faint": ["a surface that hardly shows through the noise"],
    "terms": ["a varying coefficient", "a curve"],
    "replicates": ["the mean map of 20 replicates", "the difference between their two groups"],
}


def bands(runs):
    rows = []
    for name, labels in BANDS.items():
        found = in_parallel(banded, runs, name).mean(axis=0).reshape(-1, 2)
        rows += [[a, *(f"{v:.1%}" for v in b)] for a, b in zip(labels, found, strict=True)]
    return markdown(["limits for", "pointwise ones hold everywhere", "simultaneous ones do"], rows)


def tested(name, seed):
    """The p-values of true hypotheses."""
    rng = np.random.default_rng([10, seed])
    if name == "replicates":
        res = subjects(rng, lambda d: 0)
        return [res.wald_test(h).pvalue for h in ("treated = 0", "varying(treated)")]
    d = sampled(name, rng)
    d = d.assign(a=rng.normal(size=len(d)), b=rng.normal(size=len(d)), g=np.arange(len(d)) % 12)
    if name == "varying":
        res = fitted("v ~ b + varying(a, size=30)", d, name, pattern(d) - 2 * (d.a + d.b), rng)
        return [res.wald_test(h).pvalue for h in ("varying(a)", "a = b = -2")]
    if name == "slopes":
        eta = pattern(d) + rng.normal(0, 0.5, 12)[d.g] * d.a
        return [fitted("v ~ a + re(g, slope=a)", d, name, eta, rng).pvalues["a"]]
    return [fitted("v ~ a", d, name, d.a / 2, rng).wald_test("surface").pvalue]


TESTS = {
    "measurements": ["the surface is flat, for measurements"],
    "counts": ["the surface is flat, for counts"],
    "stations": ["the surface is flat, at stations with errors of their own"],
    "varying": ["a coefficient does not vary", "`a = b = -2`"],
    "slopes": ["12 random slopes average zero"],
    "replicates": ["two groups of 10 replicates have one mean", "their difference does not vary"],
}


def null_tests(runs):
    rows = []
    for name, labels in TESTS.items():
        found = (in_parallel(tested, runs, name) < 0.05).mean(axis=0)
        rows += [[label, f"{share:.1%}"] for label, share in zip(labels, found, strict=True)]
    return markdown(["true hypothesis", "rejected at 5 %"], rows)


def picture(path):
    """The map of the manual's page on effects, from that page's own first example."""
    first, scope = (ROOT / "docs/effects.md").read_text("utf-8").split("```")[1], {}
    exec(first.removeprefix("python"), scope)
    bpst.plotting.differences(scope["res"], level=0.3).figure.savefig(path, dpi=90)

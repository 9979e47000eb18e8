"""Do 95 % intervals hold? Designs, families and terms are crossed, with the truth known.

Every fit has the default settings but for its family.
"""

import warnings

import numpy as np
import pandas as pd
import shapely
from common import SQUARE, in_parallel, markdown
from designs import at_stations, design, drift
from kinds import BOX, FINE, events_of, tracts, waves
from scipy import stats
from scipy.special import expit

import bpst

GRID = pd.DataFrame((np.mgrid[:20, :20].reshape(2, -1).T + 0.5) / 20, columns=["x", "y"])
CHECKED = 20  # surveys on which check() is run too, as it takes longer than the fit
SHARED = 0.3  # the standard deviation of shared errors, on the link's scale
LEVELS = {"re(g), 4 levels": 4, "re(g), 40 levels": 40}
CASES = [  # design, family, term; † marks what no rule was tuned on
    *(("even", family, "") for family in ("gaussian", "poisson", "binomial")),
    *(("even", family, "") for family in ("negative_binomial", "gamma", "tweedie")),
    ("even", "gaussian", "s(b)"),
    ("even", "poisson", "re(g), 40 levels"),
    ("even", "gaussian", "re(g), 4 levels"),
    ("even †", "gaussian", "varying(b)"),
    ("even †", "gaussian", "evolving(t)"),
    ("even †", "poisson", "evolving(t, 'walk')"),
    ("stations †", "gaussian", "evolving(t, 'smooth')"),
    ("even, rough surface †", "gaussian", ""),
    ("even, heavy tails †", "tweedie", ""),
    ("even, scarp, uneven noise †", "gaussian", ""),
    ("even, scarp †", "poisson", ""),
    ("stations", "gaussian", ""),
    ("stations", "poisson", "s(b)"),
    ("stations, independent errors", "gaussian", ""),
    ("crossing tracks", "gaussian", ""),
    ("a zigzag †", "gaussian", "re(g), 40 levels"),
    ("a zigzag †", "binomial", ""),
    ("a spiral †", "gaussian", ""),
    ("a spiral †", "negative_binomial", ""),
    ("a tagged animal's path †", "gaussian", ""),
]
KINDS = [
    ("events †", "", ""),
    *(("even †", f"hurdle_{amount}", "") for amount in ("gamma", "lognormal", "negative_binomial")),
    *(("100 polygons †", family, "") for family in ("gaussian", "poisson")),
]
# The region of their totals, which cuts through polygons.
PART, IN_PART = shapely.box(0, 0, 0.6, 0.5), (FINE < [0.6, 0.5]).all(axis=1)


def sampled(name, rng):
    """Places, and a unit variable that close rows share as they share their errors."""
    if name.startswith("even"):
        return rng.random((400, 2)), lambda: rng.normal(size=400)
    if name.startswith("stations"):
        return at_stations(rng, 50, 10)[0], lambda: np.repeat(rng.normal(size=50), 10)
    xy = design(name.removesuffix(" †"), rng)[0][::5]
    return xy, lambda: drift(rng, len(xy), 1, 0.85)


def surface(name, rng):
    if "scarp" in name:
        return lambda d: np.tanh(25 * (d.x + 0.3 * d.y - 0.6))
    if "rough" not in name:
        return lambda d: np.sin(5 * d.x) * np.cos(4 * d.y)
    waves = rng.standard_t(3, (2, 200)) * 5  # a field with detail at every scale
    phases = rng.uniform(0, 2 * np.pi, 200)
    return lambda d: np.cos(d[["x", "y"]].to_numpy() @ waves + phases).sum(axis=1) / 14


def observed(family, eta, rng, noise):
    mean = np.exp(eta)
    return {
        "gaussian": lambda: rng.normal(eta, noise),
        "poisson": lambda: rng.poisson(mean),
        "binomial": lambda: 1.0 * (rng.random(len(eta)) < expit(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mean**0.5), 0.5 * mean**0.5),
    }[family]()


def run(name, family, term, seed):
    """Whether β, the surface, the total and new rows were covered, and whether bpst warned."""
    rng = np.random.default_rng([11, seed])
    (xy, lasting), g = sampled(name, rng), surface(name, rng)
    shared = SHARED * (not name.startswith("even") and "independent" not in name)
    levels, heavy = LEVELS.get(term, 0), 0.8 * ("heavy" in name)
    d = pd.DataFrame(xy, columns=["x", "y"]).assign(a=lasting(), b=rng.random(len(xy)))
    d["g"] = rng.integers(max(levels, 1), size=len(d))

    def curve(b):
        return (np.sin(6 * b) - np.sin(6 * d.b).mean()) / 2 * (term == "s(b)")

    d["t"] = np.arange(len(d)) % 5

    def change(d):  # what a further surface has to find
        if term.startswith("evolving"):
            return np.asarray(0.5 * np.sin(3 * d.x + d.t / 2) * np.cos(2 * d.y) * (d.t - 2) / 2)
        return np.asarray((d.x - 0.5) * d.b * 2 * term.startswith("varying"))

    def noise(d):
        return 0.1 * 6 ** d.y.to_numpy() if "uneven" in name else 0.3

    def tails(n):  # a lognormal factor of mean one, which no family has
        return rng.normal(-(heavy**2) / 2, heavy, n)

    eta = 0.5 + g(d) + d.a / 2 + curve(d.b) + shared * lasting() + tails(len(d)) + change(d)
    eta += rng.normal(0, 0.5, levels)[d.g] if levels else 0
    d["v"], new = observed(family, eta, rng, noise(d)), GRID.assign(a=0.0, b=0.5, t=3)
    truth, spread = 0.5 + np.asarray(g(new)), np.hypot(shared, 0.5 * bool(levels))
    with warnings.catch_warnings(record=True, action="always") as said:
        formula = " + ".join(filter(None, ["v ~ a", term.split(", 4")[0]]))
        res = bpst.fit_formula(formula, d, domain=SQUARE, family=family)
        time = 3 if term.startswith("evolving") else None
        band, total = res.surface_interval(GRID, time=time), res.total(new, areas=1 / len(new))
        limits, advice = res.predict_interval(new), res.check() if seed < CHECKED else ""
    eta = truth + curve(0.5) + change(new)
    truth = truth + change(new.assign(b=0))
    nodes, shares = np.polynomial.hermite_e.hermegauss(20)
    mean = (res.family.mean(eta[:, None] + spread * nodes) @ shares / shares.sum()).mean()
    fresh = observed(
        family, eta + rng.normal(0, spread, len(eta)) + tails(len(eta)), rng, noise(new)
    )
    low, high = res.conf_int().loc["a"]
    return [
        low < 0.5 < high,
        np.mean((band.lower < truth) & (truth < band.upper)),
        total.lower < mean < total.upper,
        np.mean((limits.obs_lower <= fresh) & (fresh <= limits.obs_upper)),
        "shared errors" in res.terms.index,
        "->" in advice or any("show shared errors" not in str(w.message) for w in said),
    ]


def patchy(p):
    """A covariate that has a map. Its patches are finer than the surface's features."""
    return np.sin(31 * p[:, 0] + 3 * np.sin(17 * p[:, 1])) * np.cos(27 * p[:, 1])


def of_events(rng):
    """Like the next two, it gives the fit, its total with the true one, and rows with fresh
    values."""

    def intensity(p):
        return 500 * np.exp(waves(p) + patchy(p) / 2)

    res = bpst.fit_events(events_of(intensity, 2300, BOX, rng), SQUARE, "~ a", {"a": patchy})
    return res, (res.total(region=PART), intensity(FINE[IN_PART]).sum() / len(FINE)), None


def of_two_parts(family, rng):
    def parts(d):
        eta = 0.5 + waves(d[["x", "y"]].to_numpy()) + d.a / 2
        return expit(2 * np.cos(4 * d.x + 2 * d.y) + d.a / 2), np.exp(eta)

    def drawn(d):
        chance, mean = parts(d)
        if family == "hurdle_negative_binomial":
            above_zero = stats.nbinom.sf(0, 2, p := 2 / (2 + mean))
            amount = stats.nbinom.isf(above_zero * rng.random(len(d)), 2, p)
        else:
            is_gamma = family == "hurdle_gamma"
            amount = mean * (
                rng.gamma(3, 1 / 3, len(d)) if is_gamma else rng.lognormal(-0.18, 0.6, len(d))
            )
        return amount * (rng.random(len(d)) < chance)

    d = pd.DataFrame(rng.random((800, 2)), columns=["x", "y"]).assign(a=rng.normal(size=800))
    res = bpst.fit_formula("v ~ a", d.assign(v=drawn(d)), domain=SQUARE, family=family)
    chance, mean = parts(new := GRID.assign(a=0.0))
    if family == "hurdle_negative_binomial":
        mean /= 1 - (2 / (2 + mean)) ** 2
    return res, (res.total(new), (chance * mean).sum()), (new, drawn(new))


def of_polygons(family, rng):
    table, means = tracts(100, rng)
    table["a"], is_count = rng.normal(size=len(table)), family == "poisson"

    def truth(p):
        return 1000 * np.exp(waves(p)) if is_count else waves(p)

    def drawn():
        if is_count:
            return rng.poisson(table.area * means(truth) * np.exp(table.a / 2))
        return rng.normal(means(truth) + table.a / 2, 0.3)

    res = bpst.fit_formula("v ~ a", table.assign(v=drawn()), domain=SQUARE, family=family)
    total = res.total(region=PART, covariates={"a": 0})
    return res, (total, truth(FINE[IN_PART]).sum() / len(FINE)), (table, drawn())


def run_kind(name, family, _, seed):
    """As ``run``, for events, two parts and polygons. In each, the true β is a half."""
    rng = np.random.default_rng([13, seed])
    with warnings.catch_warnings(record=True, action="always") as said:
        if name.startswith("events"):
            res, (total, truth), fresh = of_events(rng)
        else:
            of_kind = of_polygons if "polygons" in name else of_two_parts
            res, (total, truth), fresh = of_kind(family, rng)
        advice = res.check() if seed < CHECKED else ""
    limits, new_row = res.conf_int().to_numpy(), np.nan
    if fresh:
        rows, values = fresh
        band = res.predict_interval(rows)
        new_row = np.mean((band.obs_lower <= values) & (values <= band.obs_upper))
    holds = np.mean((limits[:, 0] < 0.5) & (limits[:, 1] > 0.5)), total.lower < truth < total.upper
    return [holds[0], np.nan, holds[1], new_row, np.nan, "->" in advice or bool(said)]


def row(case, runs):
    found = in_parallel(run_kind if case in KINDS else run, runs, *case)
    shares = *found[:, :-1].mean(axis=0), found[:CHECKED, -1].mean()
    return [*case, runs, *("" if np.isnan(share) else f"{100 * share:.0f}" for share in shares)]


def table(runs):
    rows = [row(case, runs) for case in CASES + KINDS]
    header = ["design", "family", "term", "surveys", "β", "surface", "total", "new row", "shared"]
    note = (
        f"All are per cent of the surveys, but the last column is of the first {CHECKED}. The "
        f"standard error for β and the total is {100 * (0.95 * 0.05 / runs) ** 0.5:.1f}."
    )
    return f"{markdown([*header, 'warned'], rows)}\n{note}\n"

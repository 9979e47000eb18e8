"""Every pair of options recovers a known truth, independently of row order, or raises an error that
names the option. The saved fit and its model reproduce the results.

To cover a new option, add it to ``CHOICES``, and its unsupported pairs to ``UNSUPPORTED``.
"""

from itertools import combinations, islice, product

import dask.array as da
import meshes
import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.special import expit

import bpst
from bpst import penalties

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

FIELDS = ["varying(b, size=5)", "evolving(few, size=5)", "evolving(b, 'smooth', k=3, size=4)"]
FIELDS += ["replicate(few, size=5)"]
CHOICES = {  # the first of each is the default
    "family": [
        "gaussian",
        "poisson",
        "binomial",
        "negative_binomial",
        "gamma",
        "tweedie",
        "student",
        "censored",
    ],
    "term": ["", "s(b)", "re(few)", "re(many)", "re(few, slope=b)", "s(b, by=half)", *FIELDS],
    "penalty": [None, "thin_plate", "laplacian", "matern", "tension", "plate + channel", "written"],
    "criterion": [None, "gcv", "reml", "blocks"],
    "shared_errors": [None, True],
    "adaptive": [None, True],
    "element": [None, "reduced_hct"],
    "weights": [False, True],
    "offset": [False, True],
    "shoreline": [False, True],
    "snap": [False, True],
    "degrees": [False, True],
    "dask": [False, True],
}
UNSUPPORTED = {  # a pair of choices, and a word of the error
    **{(("term", term), ("dask", True)): "Dask" for term in CHOICES["term"][1:]},
    (("penalty", "matern"), ("shoreline", True)): "boundary_value",
    (("family", "censored"), ("dask", True)): "censored",
    (("snap", True), ("dask", True)): "snap",
    (("degrees", True), ("dask", True)): "crs",
}


def get_pairs(case):
    return set(combinations(case.items(), 2))


def is_slow(case):
    """Nested searches with reweighting take thousands of passes. Cheaper cases cover each pair."""
    searches = [
        case["criterion"] in ("gcv", "blocks"),
        case["penalty"] in ("plate + channel", "written"),
    ]
    sparse = case["term"] in [*FIELDS, "re(many)"]
    costs = sum(
        [*searches, case["dask"], bool(case["shared_errors"]), bool(case["adaptive"]), sparse]
    )
    return costs > 2 and case["family"] != "gaussian"


def generate_covering_cases():
    """Greedily select the random case that covers the most uncovered pairs."""
    rng, cases = np.random.default_rng(0), []
    options = [[(name, value) for value in values] for name, values in CHOICES.items()]
    uncovered = {pair for two in combinations(options, 2) for pair in product(*two)} - set(
        UNSUPPORTED
    )
    while uncovered:
        required = dict(min(uncovered, key=str))
        candidates = (
            dict(o[rng.integers(len(o))] for o in options) | required for _ in range(9999)
        )
        allowed = (
            case
            for case in candidates
            if not get_pairs(case) & set(UNSUPPORTED) and not is_slow(case)
        )
        # Each pass over Dask arrays is slow, so they are used only where they cover something.
        sampled = islice(allowed, 100)
        cases.append(
            max(sampled, key=lambda case: len(get_pairs(case) & uncovered) - 6 * case["dask"])
        )
        uncovered -= get_pairs(cases[-1])
    return cases


def simulate_data(case):
    # Correlated observations carry less information, so the sample is larger.
    rng, n = np.random.default_rng(1), 520 if case["shared_errors"] else 260
    d = pd.DataFrame(rng.uniform(0.01, 0.99, (n, 5)), columns=["x", "y", "a", "b", "o"])
    d = d.assign(few=np.arange(n) % 6, many=np.arange(n) % 37, w=1.0 + np.arange(n) % 2)
    d["half"] = np.where(np.arange(n) % 4 < 2, "p", "q")
    if case["term"] in FIELDS:
        d["b"] -= 0.5
    if case["shared_errors"]:
        d[["x", "y"]] = d[["x", "y"]].to_numpy()[np.arange(n) // 4]
    d["a"] -= 0.5  # the boundary value holds where the covariates are zero
    slope = 2 if case["family"] == "binomial" else 1
    eta = 6 * d.x * (1 - d.x) * np.sin(np.pi * d.y) + d.a + d.o * case["offset"] / slope
    eta += 0.1 * case["shoreline"]
    eta += {
        "s(b)": (np.sin(6 * d.b) - np.sin(6 * d.b).mean()) / 2,
        **dict.fromkeys(FIELDS, np.sin(3 * d.b + d.few) * d.x * (1 - d.x) * d.y * (1 - d.y)),
        "re(few)": rng.normal(0, 0.5, 6)[d.few],
        "re(many)": rng.normal(0, 0.5, 37)[d.many],
        "re(few, slope=b)": np.linspace(-2, 2, 6)[d.few] * (d.b - d.b.mean()),
        "s(b, by=half)": (np.sin(6 * d.b) - np.sin(6 * d.b).mean()) * (d.half == "p") / 2,
    }.get(case["term"], 0)
    d["truth"] = 2 * eta - 1 if case["family"] == "binomial" else eta
    eta += np.repeat(rng.normal(0, 0.4, n // 4), 4) * bool(case["shared_errors"])
    mean, trials = np.exp(eta), (d.w ** case["weights"]).astype(int)
    noise = 0.3 / trials**0.5
    d["v"] = {
        "gaussian": rng.normal(eta, noise),
        "student": eta + noise * np.random.default_rng(2).standard_t(4, n),
        "censored": np.maximum(np.random.default_rng(2).normal(eta, noise), 0.3),
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(trials, expit(2 * eta - 1)) / trials,
        "negative_binomial": rng.poisson(rng.gamma(4, mean / 4)),
        "gamma": rng.gamma(4, mean / 4),
        "tweedie": rng.gamma(rng.poisson(mean**0.5), mean**0.5),
    }[case["family"]]
    if case["snap"]:
        d.loc[0, "x"] = -0.01
    d[["x", "y"]] = transform_points(case, d[["x", "y"]].to_numpy())
    return d


def transform_points(case, xy):
    return xy * [0.02, 0.01] + [14, 60] if case["degrees"] else xy * 1000 + 5e5


def fit(case, d, model=None):
    square = meshes.regular(2)
    mesh = bpst.Triangulation(transform_points(case, square.vertices), square.triangles)
    options = {name: case[name] for name in ("family", "penalty", "criterion", "shared_errors")}
    if case["penalty"] == "written":
        g = sympy.Function("g")(*sympy.symbols("x y"))
        options["penalty"] = penalties.plate() + penalties.Form(
            (g.diff("x") - 1e-4 * (not case["adaptive"])) ** 2
        )
    boundary_value = -0.8 if case["family"] == "binomial" else 0.1
    options |= {
        "adaptive": case["adaptive"],
        "element": case["element"],
        "boundary_value": boundary_value if case["shoreline"] else None,
        "snap": 50 if case["snap"] else None,
        "crs": 4326 if case["degrees"] else None,
    }
    if model is not None:  # it needs no domain, and knows the coordinate system
        options, mesh = {"model": model, "snap": options["snap"]}, None
    if case["family"] == "censored":
        options |= {"family": "gaussian", "censored": (d.v == 0.3).to_numpy()}
    lazy = {c: da.from_array(d[c].to_numpy(), 130) for c in d.drop(columns="half")}
    if case["dask"] and not case["term"]:
        options["weights"] = lazy["w"] if case["weights"] else None
        options["offset"] = lazy["o"] if case["offset"] else None
        return bpst.fit(da.stack([lazy["x"], lazy["y"]], 1), lazy["v"], lazy["a"], mesh, **options)
    terms = filter(None, ["a", case["term"], "offset(o)" * case["offset"]])
    return bpst.fit_formula(
        f"v ~ {' + '.join(terms)}",
        lazy["v"] if case["dask"] else d,
        domain=mesh,
        weights="w" if case["weights"] else None,
        **options,
    )


def compute_outputs(case, res, new):
    given = (new[["x", "y"]], new.a.to_numpy()) if case["dask"] else (new,)
    band = res.predict_interval(*given, offset=0)[["mean", "se"]]
    return np.r_[res.params, res.bse, res.edf, res.aic, np.ravel(band)]


def measure_recovery(case, res, d):
    """Return the RMSE of η relative to its standard deviation, and the interval coverage."""
    given = (d[["x", "y"]], d.a.to_numpy()) if case["dask"] else (d,)
    band = res.predict_interval(*given, offset=d.o * case["offset"])[1:]
    eta, lower, upper = (res.family.link(band[name]) for name in ("mean", "lower", "upper"))
    truth = d.truth[1:]
    if case["shared_errors"]:  # the mean response is averaged over them
        spread = 0.8 if case["family"] == "binomial" else 0.4
        truth = res.family.link(res.family.compute_marginal_mean(truth.to_numpy(), spread**2))
    return np.sqrt(np.mean((eta - truth) ** 2)) / truth.std(), np.mean(
        (lower < truth) & (truth < upper)
    )


def format_case_id(case):
    return "-".join(name if v is True else str(v) for name, v in case.items() if v)


@pytest.mark.parametrize("case", generate_covering_cases(), ids=format_case_id)
@pytest.mark.slow
def test_option_pair_recovers_truth_and_round_trips(case, tmp_path):
    d = simulate_data(case)
    res, shuffled = fit(case, d), fit(case, d.sample(frac=1, random_state=0))
    res.save(tmp_path / "fit")
    loaded, expected = bpst.load(tmp_path / "fit"), compute_outputs(case, res, d[1:6])
    slope = 2 if case["family"] == "binomial" else 1
    assert np.isfinite(expected).all() and abs(expected[0] - slope) < 4 * expected[len(res.params)]
    error, coverage = measure_recovery(case, res, d)
    # One sample's errors are spatially correlated, so its coverage varies widely about 95 %.
    assert error < 0.7 and coverage > 0.7
    # Where the likelihood is flat, round-off decides at which step a search stops.
    np.testing.assert_allclose(compute_outputs(case, shuffled, d[1:6]), expected, rtol=5e-3)
    np.testing.assert_allclose(compute_outputs(case, loaded, d[1:6]), expected, rtol=1e-8)
    assert loaded.summary() == res.summary()
    assert repr(loaded.model) == repr(res.model)
    for model, rows in ((res.model, d), (loaded.model, d[::-1])):
        np.testing.assert_allclose(
            compute_outputs(case, fit(case, rows, model), d[1:6]), expected, rtol=1e-5
        )
    if not case["dask"]:
        assert loaded.total(d[1:6]).se == pytest.approx(res.total(d[1:6]).se)
        assert np.nansum(res.leverage) == pytest.approx(res.edf, rel=1e-5)


@pytest.mark.parametrize("pair", UNSUPPORTED, ids=lambda pair: format_case_id(dict(pair)))
def test_unsupported_pair_error_names_the_option(pair):
    case = {name: values[0] for name, values in CHOICES.items()} | dict(pair)
    with pytest.raises(ValueError, match=UNSUPPORTED[pair]):
        fit(case, simulate_data(case))

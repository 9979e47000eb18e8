"""The models of the format-5 fixtures, and the outputs recorded for each. Public names only.

Commit a15393b wrote ``format5/`` with ``python format5_fixtures.py DIRECTORY [CASE ...]``.
Never regenerate a fixture with a later commit.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import sympy
from sympy.abc import x, y

import bpst
from bpst import families, penalties, symbolic

ROW_COUNT = 72
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
MESH = bpst.Triangulation([*SQUARE, (0.45, 0.55)], [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)])
G = sympy.Function("g")(x, y)
GRADIENT = [symbolic.Derivative(0), symbolic.Derivative(0, dx=1), symbolic.Derivative(0, dy=1)]


def simulate_table():
    rng, n = np.random.RandomState(5), ROW_COUNT  # the streams of RandomState never change
    table = pd.DataFrame(rng.rand(n, 4), columns=["x", "y", "a", "b"])
    index = np.arange(n)
    table["w"], table["year"] = 1 + rng.rand(n), 2020 + index % 3
    table["boat"] = [f"boat {k}" for k in rng.randint(6, size=n)]
    table["soil"] = pd.Categorical(np.array(["sand", "clay"])[index // 3 % 2], ["sand", "clay"])
    table["date"] = pd.Timestamp("2020-01-13", tz="Europe/Oslo") + pd.to_timedelta(9 * index, "D")
    table["day"] = table.date.dt.strftime("%d/%m/%Y")
    eta = np.sin(4 * table.x) * np.cos(3 * table.y) + table.a
    interaction = np.sin(3 * table.x + 2 * table.year) + 3 * (table.b - 0.5) * table.y
    boat_effect = rng.normal(0, 0.5, 6)[table.boat.str[-1].astype(int)]
    noise = rng.normal(0, 0.2, n)
    table["v"], table["u"] = eta + noise, eta + interaction + boat_effect + noise
    table["count"] = rng.poisson(rng.gamma(2, np.exp(1 + eta + boat_effect) / 2))
    table["trials"] = 3 + index % 4
    table["share"] = rng.binomial(table.trials, 1 / (1 + np.exp(1 - 2 * eta))) / table.trials
    table["mass"] = rng.gamma(4, np.exp(eta) / 4)
    table["catch"] = table.mass * (rng.logistic(size=n) < 2 * eta)
    table["fish"] = (table["count"] + 1) * (table.catch > 0)
    table["outliers"] = eta + 0.2 * rng.standard_t(3, n)
    table["clipped"] = table.v.clip(0, 1.3)
    table["side"] = np.sign(table.v - table.clipped).astype(int)
    table["dome"] = 16 * table.x * (1 - table.x) * table.y * (1 - table.y) + noise
    table["lon"], table["lat"] = 14.93 + 0.14 * table.x, 60.93 + 0.14 * table.y
    return table


TABLE = simulate_table()
NEW_ROWS = TABLE[:4].assign(x=[0.1, 0.4, 0.7, 0.9], y=[0.8, 0.3, 0.6, 0.2])
SITES = TABLE.assign(
    x=np.repeat(TABLE.x[:24], 3).to_numpy(),
    y=np.repeat(TABLE.y[:24], 3).to_numpy(),
    count=np.repeat(TABLE["count"][:24], 3).to_numpy() + TABLE.year % 2,
)
TRACKS = TABLE.assign(
    x=np.tile(np.linspace(0.03, 0.97, 24), 3),
    y=np.repeat([0.15, 0.5, 0.85], 24) + 0.1 * np.sin(np.arange(ROW_COUNT) / 4),
    v=np.sin(np.arange(ROW_COUNT) / 1.5) / 2 + TABLE.a + TABLE.b / 4,
)
CELLS = gpd.GeoDataFrame(
    TABLE[:36].drop(columns=["x", "y", "lon", "lat"]),
    geometry=[shapely.box(i / 6, j / 6, (i + 1) / 6, (j + 1) / 6) for i, j in np.ndindex(6, 6)],
).assign(v=np.sin(np.arange(36) // 6) + TABLE.a[:36] + TABLE.b[:36] / 4)
LAKE = gpd.GeoSeries([shapely.Point(15, 61).buffer(0.11, quad_segs=30)], crs=4326)


def fit_table(formula, table=TABLE, model=None, weights=None, censored=None, **options):
    """Fit with ``options``, or with ``model`` in their place."""
    if model is not None:
        return bpst.fit_formula(formula, table, model=model, weights=weights, censored=censored)
    space = {} if "element" in options else {"degree": 3, "smoothness": 1}
    options = {"domain": MESH} | space | options
    return bpst.fit_formula(formula, table, weights=weights, censored=censored, **options)


def fit_hurdle(formula, family, model=None, **options):
    options |= {"domain": MESH, "degree": 3} if model is None else {"model": model}
    return bpst.fit_formula(formula, TABLE, family=family, **options)


def fit_arrays(convert, model=None, **options):
    arrays = [convert(TABLE[names].to_numpy()) for names in (["x", "y"], "v", ["a", "b"])]
    options = {"domain": MESH, "degree": 3} | options if model is None else {"model": model}
    return bpst.fit(*arrays, **options)


def fit_geographic(model=None):
    table = TABLE.drop(columns=["x", "y"]).set_axis([f"site {k}" for k in range(ROW_COUNT)])
    table.loc["site 7", "a"] = np.nan
    options = {"domain": LAKE, "n_triangles": 12, "degree": 2, "smoothness": 0, "order": 1}
    options = options if model is None else {"model": model}
    return bpst.fit_formula("log(mass) ~ poly(a, 2) + soil", table, crs=4326, **options)


def fit_events(model=None):
    options = {"domain": MESH, "degree": 3} if model is None else {"domain": None, "model": model}
    events = TABLE[["x", "y"]].to_numpy() ** [0.5, 1]
    maps = {"a": lambda points: np.sin(9 * np.asarray(points)[:, 1])}
    return bpst.fit_events(events, formula="~ a", covariates=maps, **options)


def fit_user_element(split, model=None):
    if split == "powell_sabin":
        element = symbolic.Element(2, 1, symbolic.powell_sabin, on_vertex=GRADIENT, name="mine")
    elif split == "clough_tocher":
        on_edge = [symbolic.EdgeIntegral((0, 1), normal=1)]
        element = symbolic.Element(
            3, 1, symbolic.clough_tocher, on_vertex=GRADIENT, on_edge=on_edge
        )
    else:
        on_triangle = [2 * symbolic.TriangleIntegral((0, 1, 2))]
        element = symbolic.Element(3, 0, on_vertex=GRADIENT, on_triangle=on_triangle)
    return fit_table("v ~ a", model=model, element=element, order=1, lam=0.05)


#: For each fixture, a function that fits it. With ``model=`` it refits that model.
CASES = {
    "default_duplicates": partial(fit_table, "v ~ a + soil", pd.concat([TABLE, TABLE[:9]])),
    "arrays_lambda_grid": partial(fit_arrays, np.asarray, lam=[1e-3, 1e-2, 0.1], degree=5),
    "dask": partial(fit_arrays, partial(da.from_array, chunks=30), criterion="gcv"),
    "geographic_log_response": fit_geographic,
    "mesh_sizes": partial(
        fit_table, "sqrt(mass) ~ a", domain=SQUARE, n_triangles=[4, 10], criterion="gcv"
    ),
    "poisson_random_effects": partial(
        fit_table,
        "count ~ a + re(boat) + re(boat, slope=a) + offset(log(w))",
        family="poisson",
        penalty="matern",
        shared_errors=False,
    ),
    "binomial_curves": partial(
        fit_table,
        "share ~ s(a, k=4, by=soil) + s(b, k=5, period=1)",
        family="binomial",
        weights="trials",
        penalty="laplacian",
        shared_errors=False,
    ),
    "negative_binomial_ar1": partial(
        fit_table, "count ~ a + evolving(year, size=3)", family="negative_binomial", lam=0.02
    ),
    "gamma_tension": partial(fit_table, "mass ~ a", family="gamma", penalty="tension"),
    "tweedie_blocks": partial(fit_table, "catch ~ a", family="tweedie", criterion="blocks"),
    "student_anisotropy": partial(
        fit_table, "outliers ~ a", family=families.Student(df=4), penalty="plate + anisotropy"
    ),
    "censored_weights": partial(fit_table, "clipped ~ a", censored="side", weights="w", lam=0.01),
    "hurdle_gamma": partial(fit_hurdle, "catch ~ a", "hurdle_gamma", presence="~ s(b, k=4)"),
    "hurdle_lognormal": partial(fit_hurdle, "catch ~ a + re(boat)", "hurdle_lognormal"),
    "hurdle_negative_binomial": partial(fit_hurdle, "fish ~ a", "hurdle_negative_binomial"),
    "walk_varying": partial(
        fit_table, "u ~ evolving(year, 'walk', size=3) + varying(b, size=3)", lam=0.02
    ),
    "independent_replicate": partial(
        fit_table, "u ~ evolving(year, 'independent', size=3) + replicate(boat, size=3)", lam=0.02
    ),
    "dates_varying_factor": partial(
        fit_table,
        "u ~ evolving(date, 'smooth', k=4, size=3) + varying(C(soil), size=3)",
        lam=0.02,
    ),
    "text_dates_cyclic": partial(
        fit_table, "v ~ a + evolving(day, 'smooth', k=4, period=365, size=3)", lam=0.02
    ),
    "correlated_tracks": partial(fit_table, "v ~ a", TRACKS, shared_errors=True),
    "correlated_sites": partial(fit_table, "count ~ a", SITES, family="poisson"),
    "correlated_fixed_lambda": partial(
        fit_table, "count ~ a", SITES, family="poisson", shared_errors=True, lam=0.02
    ),
    "polygon_means": partial(fit_table, "v ~ a", CELLS, lam=0.01),
    "polygon_counts": partial(fit_table, "count ~ a", CELLS, family="poisson", lam=0.01),
    "events": fit_events,
    "boundary_default": partial(fit_table, "dome ~ 1", boundary_value=0, degree=5),
    "boundary_partial": partial(
        fit_table,
        "v ~ center(a)",
        boundary_value=0.5,
        boundary_where=shapely.LineString([(0, 0), (0, 1)]),
        lam=0.01,
    ),
    "bounds": partial(fit_table, "v ~ 1", bounds=(0.1, None), lam=0.001),
    "adaptive": partial(fit_table, "outliers ~ a", adaptive=True),
    "builtin_element": partial(fit_table, "v ~ a", element="reduced_hct", lam=0.01),
    "user_element_fixed_split": partial(fit_user_element, "clough_tocher"),
    "user_element_powell_sabin": partial(fit_user_element, "powell_sabin"),
    "user_element_no_split": partial(fit_user_element, None),
    "user_form_source": partial(
        fit_table, "v ~ a", penalty=penalties.Form((G.diff(x, 2) + G.diff(y, 2) - x) ** 2)
    ),
    "user_form_sum": partial(
        fit_table, "v ~ a", penalty=penalties.plate() + penalties.bed() + penalties.along(1, x)
    ),
}


def get_new_rows(case):
    """The positional arguments of ``predict`` for the fixture ``case``."""
    if case in ("arrays_lambda_grid", "dask"):
        return NEW_ROWS[["x", "y"]].to_numpy(), NEW_ROWS[["a", "b"]].to_numpy()
    if case == "geographic_log_response":
        return (NEW_ROWS.drop(columns=["x", "y"]),)
    return (NEW_ROWS,)


def get_total_fields(total):
    return [total.estimate, total.se, total.lower, total.upper]


def list_outputs(result, case):
    """For each output, a function that computes it from ``result``."""
    new = get_new_rows(case)
    columns = ["lon", "lat"] if case == "geographic_log_response" else ["x", "y"]
    points = NEW_ROWS[columns].to_numpy()

    def refit():
        again = CASES[case](model=result.model)
        return np.append(again.params, again.predict_interval(*new)[["mean", "se"]])

    attributes = "params bse pvalues lam edf nobs sigma2 deviance loglik aic gcv order terms"
    attributes += " fittedvalues resid leverage loo_resid resid_deviance lam_path mesh_path"
    outputs = {name: partial(getattr, result, name) for name in attributes.split()}
    for kind in (None, "asymptotic", "bayesian", "robust"):
        outputs[f"cov_params({kind})"] = partial(result.cov_params, kind)
    if result.parts is not None:
        for part in ("presence", "amount"):
            of_part = list_outputs(getattr(result.parts, part), case)
            outputs |= {f"{part}.{name}": of_part[name] for name in of_part if name != "refit"}
    return outputs | {
        "conf_int": result.conf_int,
        "effects": lambda: pd.concat(result.effects),
        "predict_interval": lambda: result.predict_interval(*new),
        "original_scale": lambda: result.predict_interval(*new, original_scale=True),
        "exceedance": lambda: result.exceedance(new[0], 1.0, *new[1:]),
        "surface_interval": lambda: result.surface_interval(points),
        "surfaces": lambda: [surface(points) for surface in result.surfaces.values()],
        "integral": lambda: result.surface.integral(),
        "noise_sd": lambda: result.noise_sd(points),
        "total": lambda: get_total_fields(result.total(*new, areas=2)),
        "domain_total": lambda: get_total_fields(result.total()),
        "cross_validate": lambda: result.cross_validate(3).rmse,
        "refit": refit,
    }


def flatten_numbers(value):
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    return np.ravel(np.asarray(value, float))


def get_labels(result):
    """The outputs that are not numbers."""
    if result.parts is not None:
        return [get_labels(result.parts.presence), get_labels(result.parts.amount)]
    return {
        "family": result.family.name,
        "penalty": result.penalty,
        "criterion": result.criterion,
        "params": list(getattr(result.params, "index", [])),
        "terms": list(result.terms.index),
        "notes": list(result.notes),
        "decisions": result.decisions.choice.tolist(),
    }


def write_fixture(case, directory):
    """Save the fit, and record every output that the reloaded fit supports."""
    file = directory / f"{case}.bpst"
    CASES[case]().save(file)
    result = bpst.load(file)
    record = {"labels": get_labels(result)}
    for name, compute in list_outputs(result, case).items():
        try:
            numbers = flatten_numbers(compute())
        except (ValueError, AttributeError) as error:
            print(f"{case} has no {name}: {error}")
        else:
            record[name] = [float(f"{number:.12g}") for number in numbers]
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    file.with_suffix(".json").write_text(f"{{\n{lines}\n}}\n", "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bpst.BPSTWarning)
    for name in sys.argv[2:] or CASES:
        write_fixture(name, Path(sys.argv[1]))

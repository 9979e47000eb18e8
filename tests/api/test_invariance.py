"""For every family, term and operator, the default fit does not depend on units, origins, the
order of the rows or the scale of the weights, and saving and ``model=`` reproduce it."""

from typing import NamedTuple

import geopandas as gpd
import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import expit

import bpst
from bpst import families

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

ROW_COUNT = 256
FAMILIES = ["gaussian", "student", "censored", "poisson", "binomial", "negative_binomial", "gamma"]
FAMILIES += ["tweedie", "hurdle_gamma", "hurdle_lognormal", "hurdle_negative_binomial"]
TERMS = ["s(b)", "s(b, by=half)", "re(group)", "re(group, slope=b)", "varying(b, size=5)"]
TERMS += ["evolving(time, size=5)", "evolving(time, 'walk', size=5)", "replicate(group, size=5)"]
TERMS += ["evolving(b, 'smooth', k=3, size=4)"]


class Case(NamedTuple):
    family: str = "gaussian"
    term: str = "1"
    operator: str = "points"

    @property
    def has_scale(self):
        """Whether the response and the weights have arbitrary units."""
        return self.family not in ("poisson", "binomial") and "negative_binomial" not in self.family


CASES = [*map(Case, FAMILIES), *(Case(term=term) for term in TERMS)]
CASES += [Case(operator="stations"), Case(operator="polygons")]
CASES += [Case("poisson", operator="polygons"), Case("poisson", operator="events")]


class Units(NamedTuple):
    """Each quantity is multiplied by its factor, and then shifted by its origin."""

    length: float = 1
    origin: float = 0
    covariate: float = 1
    covariate_origin: float = 0
    response: float = 1
    response_origin: float = 0
    weight: float = 1

    def convert_points(self, xy):
        return xy * self.length + self.origin

    def convert_table(self, table):
        converted = table.assign(v=table.v * self.response + self.response_origin)
        converted[["x", "y"]] = self.convert_points(table[["x", "y"]])
        covariates = ["a", "b", "time"]
        converted[covariates] = table[covariates] * self.covariate + self.covariate_origin
        return converted.assign(w=table.w * self.weight)


def evaluate_covariate(xy):
    return np.sin(31 * xy[:, 0]) * np.cos(27 * xy[:, 1])


def simulate_table(case):
    rng, rows = np.random.default_rng(0), np.arange(ROW_COUNT)
    d = pd.DataFrame(rng.uniform(0.01, 0.99, (ROW_COUNT, 4)), columns=["x", "y", "a", "b"])
    d = d.assign(group=rows % 8, time=rows % 4, half=np.where(rows % 2, "p", "q"))
    d["w"] = rng.integers(1, 3, ROW_COUNT)
    if case.operator == "stations":
        d[["x", "y"]] = d[["x", "y"]].to_numpy()[rows // 4]
    elif case.operator == "polygons":
        d[["x", "y"]] = (np.column_stack(divmod(rows, 16)) + 0.5) / 16
    elif case.operator == "events":
        d["x"] = np.sqrt(d.x)
    eta = 6 * d.x * (1 - d.x) * np.sin(np.pi * d.y) + d.a - 0.5
    eta += rng.normal(0, 0.4, ROW_COUNT // 4)[rows // 4] * (case.operator == "stations")
    eta += {
        "s": np.sin(6 * d.b),
        "re": rng.normal(0, 0.5, 8)[d.group] + rng.normal(0, 1, 8)[d.group] * d.b,
        "varying": np.cos(3 * d.x) * d.b,
        "evolving": np.cos(3 * d.x) * np.sin(3 * d.b if "smooth" in case.term else d.time),
        "replicate": np.cos(3 * d.x) * rng.normal(0, 0.5, 8)[d.group],
    }.get(case.term.partition("(")[0], 0)
    mean, noise = np.exp(eta), 0.3 / np.sqrt(d.w)
    presence = rng.binomial(1, expit(2 * eta - 1))
    d["v"] = {
        "gaussian": rng.normal(eta, noise),
        "student": eta + noise * rng.standard_t(4, ROW_COUNT),
        "censored": np.maximum(rng.normal(eta, noise), 0.3),
        "poisson": rng.poisson(mean),
        "binomial": presence,
        "negative_binomial": rng.poisson(rng.gamma(4, mean / 4)),
        "gamma": rng.gamma(4, mean / 4),
        "tweedie": rng.gamma(rng.poisson(mean**0.5), mean**0.5),
        "hurdle_gamma": presence * rng.gamma(4, mean / 4),
        "hurdle_lognormal": presence * rng.lognormal(eta, 0.5),
        "hurdle_negative_binomial": presence * (1 + rng.poisson(rng.gamma(2, mean))),
    }[case.family]
    return d.assign(below=d.v == 0.3)


def build_rows(case, table, units):
    rows = units.convert_table(table)
    if case.operator == "polygons":
        xy, margin = rows[["x", "y"]].to_numpy().T, units.length / 32
        boxes = shapely.box(*(xy - margin), *(xy + margin))
        return gpd.GeoDataFrame(rows.drop(columns=["x", "y"]), geometry=boxes)
    return rows


def fit(case, table, units, model=None):
    square, rows = meshes.regular(2), build_rows(case, table, units)
    mesh = bpst.Triangulation(units.convert_points(square.vertices), square.triangles)
    options = {"domain": mesh, "model": model}
    if case.operator == "events":

        def evaluate_map(xy):
            values = evaluate_covariate((xy - units.origin) / units.length)
            return values * units.covariate + units.covariate_origin

        events = rows[["x", "y"]]
        return bpst.fit_events(events, formula="~ a", covariates={"a": evaluate_map}, **options)
    if case.family == "censored":
        options["censored"] = "below"
    else:
        # An estimated power trades off against the unit, which moves the end of the search.
        options["family"] = families.Tweedie(1.5) if case.family == "tweedie" else case.family
    if case.has_scale and not case.family.startswith("hurdle"):
        options["weights"] = "w"
    return bpst.fit_formula(f"v ~ a + {case.term}", rows, **options)


def compute_outputs(case, res, table, units):
    """Return the predictions and a total at the first rows, in the original units."""
    rows = build_rows(case, table[:8], units)
    bands, total = res.predict_interval(rows), res.total(rows)
    bands["total"], bands["total_se"] = total.estimate / len(rows), total.se / len(rows)
    is_location = ~bands.columns.isin(["se", "total_se"])
    bands -= is_location * units.response_origin
    if case.operator == "events":  # an intensity is per unit of area
        return bands[["mean", "se", "lower", "upper", "total", "total_se"]] * units.length**2
    return bands / units.response


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (case != Case())) for case in CASES],
    ids=lambda case: "-".join(case),
)
def test_results_do_not_depend_on_the_representation_of_the_data(case, tmp_path):
    table, units = simulate_table(case), Units(700, 5e6, 40, -900)
    if case.has_scale:
        has_origin = case.family in ("gaussian", "student", "censored")
        units = units._replace(response=1e3, response_origin=-5e4 * has_origin, weight=1e-3)
    res = fit(case, table, Units())
    expected = compute_outputs(case, res, table, Units())
    assert np.isfinite(expected).all(axis=None)

    def assert_reproduced(other, other_units, tolerance):
        """The tolerance is relative to each column's largest value."""
        errors = compute_outputs(case, other, table, other_units) - expected
        assert (errors.abs().max() <= tolerance * expected.abs().max()).all(), errors

    # Where the likelihood is flat, round-off decides at which step a search stops.
    assert_reproduced(fit(case, table.sample(frac=1, random_state=0), units), units, 5e-3)
    res.save(tmp_path / "fit")
    assert_reproduced(loaded := bpst.load(tmp_path / "fit"), Units(), 1e-8)
    reweighted = Units(weight=units.weight)
    assert_reproduced(fit(case, table[::-1], reweighted, loaded.model), reweighted, 1e-5)

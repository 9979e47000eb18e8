"""Every pair in the table of unsupported combinations raises through a public function."""

import dask.array as da
import geopandas as gpd
import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
import sympy

import bpst
from bpst.api.combinations import UNSUPPORTED

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

MESH, SQUARE = meshes.regular(2), shapely.box(0, 0, 1, 1)
CORNERS = np.mgrid[:6, :6].reshape(2, -1).T / 6
POINTS, BOXES = CORNERS + 1 / 12, shapely.box(*CORNERS.T, *(CORNERS + 1 / 6).T)
Y, Z = np.random.default_rng(0).uniform(1, 2, (2, 36))
COLUMNS = {"v": Y, "a": Z, "g": np.arange(36) % 5}
CODES = -1 * (np.arange(36) == Y.argmin())
SOURCE_PENALTY = (sympy.Function("g")(*sympy.symbols("x y")).diff(sympy.Symbol("x")) - 1) ** 2

#: The arguments that request each feature. ``model=True`` stands for a fitted model.
ARGUMENTS = {
    "events": {"is_events": True},
    "dask": {"points": da.from_array(POINTS)},
    "polygons": {"points": BOXES},
    "hurdle": {"family": "hurdle_gamma"},
    "single_part": {"formula": "v ~ 1"},
    "presence": {"presence": "~ a"},
    **{name: {"family": "gamma"} for name in "family link non_gaussian nonadditive_family".split()},
    **{name: {"censored": CODES} for name in ("censored", "censored_values")},
    **{name: {"model": True} for name in ("single_model", "uncensored_model")},
    "model_mesh": {"model": True, "domain": None},
    "mesh": {"domain": MESH},
    "no_mesh": {"domain": SQUARE},
    "no_domain": {"domain": None},
    "several_mesh_sizes": {"n_triangles": [20, 40]},
    "n_triangles": {"n_triangles": 20},
    "barriers": {"barriers": shapely.box(0.4, 0.4, 0.41, 0.41)},
    "adaptive": {"adaptive": True},
    "weights": {"weights": Z},
    "offset": {"offset": Z},
    "covariates": {"covariates": Z},
    "boundary_value": {"boundary_value": 1},
    "bounds": {"bounds": (0, None)},
    "crs": {"crs": "EPSG:3006"},
    "snap": {"snap": 0.1},
    "outside": {"outside": "drop"},
    "lam": {"lam": 1},
    "custom_penalty": {"penalty": SOURCE_PENALTY},
    "high_order": {"order": 3},
    "matern": {"penalty": "matern"},
    "shared_errors": {"shared_errors": True},
    "block_cv": {"criterion": "blocks"},
    "terms": {"formula": "v ~ re(g)"},
    "sparse_terms": {"formula": "v ~ re(g)"},
}
PAIRS = [(first, second) for first, others, _ in UNSUPPORTED for second in others.split()]


def run_fit(points=POINTS, domain=MESH, formula=None, is_events=False, **options):
    if options.get("model"):
        options["model"] = bpst.fit(POINTS, Y, domain=MESH, lam=1).model
    if is_events:
        return bpst.fit_events(points, domain, **options)
    if formula is None:
        return bpst.fit(points, Y, domain=domain, **options)
    if points is BOXES:
        table = gpd.GeoDataFrame(COLUMNS, geometry=BOXES)
    else:
        table = pd.DataFrame(points, columns=["x", "y"]).assign(**COLUMNS)
    return bpst.fit_formula(formula, table, domain=domain, **options)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_unsupported_pair_raises(first, second):
    with pytest.raises(bpst.UnsupportedCombinationError) as caught:
        run_fit(**ARGUMENTS[first] | ARGUMENTS[second])
    assert caught.value.code == f"{first}+{second}"
    assert caught.value.parameter in ARGUMENTS[second]

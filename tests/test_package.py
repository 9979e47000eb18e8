"""Promises about the package as a whole."""

import subprocess
import sys

import numpy as np
import pytest

from bpst import datasets


@pytest.mark.slow
def test_import_stays_light():
    heavy = "matplotlib shapely geopandas pyproj rasterio dask sklearn formulaic networkx".split()
    script = f"import sys, bpst; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.slow
def test_introspection_needs_no_optional_package():
    script = """
import inspect, pydoc, sys
optional = "dask geopandas meshio netCDF4 polars pyarrow pyproj rasterio sklearn sksparse xarray"
sys.modules.update(dict.fromkeys(optional.split()))
import bpst
from bpst import *
assert {*bpst.__all__, "datasets", "plotting"} <= dict(inspect.getmembers(bpst)).keys()
assert "fit_formula(" in pydoc.plain(pydoc.render_doc(bpst))
for cls in filter(inspect.isclass, (getattr(bpst, name) for name in bpst.__all__)):
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        inspect.signature(method)
try:
    bpst.BPSTRegressor
except ImportError as error:
    print(error)
"""
    assert "sklearn" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_horseshoe_surface():
    points = [(-0.5, 0), (0, 0.5), (2, -0.5), (1, 0.9), (-0.2, 0), (-0.5 / 2**0.5, 0.5 / 2**0.5)]
    expected = [0, np.pi / 4, -np.pi / 4 - 2, np.pi / 4 + 1.16, 0.09, np.pi / 8]
    np.testing.assert_allclose(datasets.horseshoe().surface(points), expected, atol=1e-12)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_horseshoe_meshes_cover_the_domain(number):
    shoe = datasets.horseshoe()
    assert shoe.mesh(number).area == pytest.approx(shoe.domain.area)
    assert shoe.mesh(number).quality().min_angle > 15

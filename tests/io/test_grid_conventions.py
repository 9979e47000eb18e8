"""Covariate grids follow the CF conventions, as files and as DataArrays."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

from bpst.io._grids import evaluate_map

CENTRES = np.array([(0.5, 0.5), (1.5, 0.5), (0.5, 1.5), (1.5, 1.5)])
NAN = np.nan


def make_grid(values, dtype, **attributes):
    axes = {"y": [0.5, 1.5], "x": [0.5, 1.5]}
    return xr.DataArray(np.array(values, dtype).reshape(2, 2), axes, name="z", attrs=attributes)


@pytest.mark.parametrize("source", ["array", "file", "decoded"])
@pytest.mark.parametrize(
    ("values", "dtype", "attributes", "expected"),
    [
        (
            [1, -99, 3, 4],
            "i2",
            {"_FillValue": np.int16(-99), "scale_factor": 0.5},
            [0.5, NAN, 1.5, 2],
        ),
        ([1, -99, 3, 4], "f4", {"missing_value": np.float32(-99)}, [1, NAN, 3, 4]),
        ([0, -99, 9, 10], "f8", {"valid_range": [0.0, 9.0]}, [0, NAN, 9, NAN]),
        ([0, -99, 9, 10], "f8", {"valid_min": 0.0}, [0, NAN, 9, 10]),
        ([0, 1, 2, netCDF4.default_fillvals["f4"]], "f4", {}, [0, 1, 2, NAN]),
        (
            [0, 3, 4, -1],
            "i2",
            {"valid_range": np.int16([0, 3]), "scale_factor": np.float32(-0.1), "add_offset": 5.0},
            [5, 4.7, NAN, NAN],
        ),
        ([0, 30, 40, 5], "i2", {"valid_max": 3.0, "scale_factor": 0.1}, [0, 3, NAN, 0.5]),
        (
            [1, -56, -6, -1],
            "i1",
            {"valid_range": np.int8([0, -6]), "_Unsigned": "true"},
            [1, 200, 250, NAN],
        ),
    ],
)
def test_packing_and_missing_values(values, dtype, attributes, expected, source, tmp_path):
    grid = make_grid(values, dtype, **attributes)
    grid.to_netcdf(file := tmp_path / "z.nc", format="NETCDF4")
    sources = {"array": grid, "file": file, "decoded": xr.load_dataarray(file)}
    actual = evaluate_map(sources[source], "z", CENTRES, None, None)
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    assert grid.attrs.keys() == attributes.keys()


def test_absent_grid_mapping_is_an_error(tmp_path):
    system = pyproj.CRS(32632)
    dataset = make_grid([1, 2, 3, 4], float, grid_mapping="crs").to_dataset()
    dataset.assign(crs=((), 0, system.to_cf())).to_netcdf(file := tmp_path / "z.nc")
    with pytest.raises(ValueError, match="decode_coords='all'"):
        evaluate_map(xr.load_dataset(file).z, "z", CENTRES, None, None)
    points = np.column_stack(pyproj.Transformer.from_crs(system, 32631).transform(*CENTRES.T))
    array, crs = xr.load_dataset(file, decode_coords="all").z, pyproj.CRS(32631).to_wkt()
    assert evaluate_map(array, "z", points, crs, crs).tolist() == [1, 2, 3, 4]

"""Names for the types that several layers take. Importing this loads no optional package."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
lazy import geopandas
lazy import pandas as pd
lazy import polars
lazy import pyproj
lazy import shapely
lazy import xarray

type Array = NDArray[Any]
"""Inside the package: an array whose shape and type its function's docstring gives."""

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]

type Labelled = pd.Series | Floats
"""One number for each row or coefficient: a Series if those have labels."""

type Numbers = ArrayLike | pd.Series | pd.DataFrame
type Frame = pd.DataFrame | polars.DataFrame | Mapping[str, ArrayLike]
type Layer = geopandas.GeoDataFrame | geopandas.GeoSeries
type Points = Numbers | Layer | shapely.Geometry | Sequence[shapely.Point]
type Shape = shapely.Geometry | Sequence[shapely.Geometry] | Layer | Numbers
type Geometry = shapely.Geometry
type GeoDataFrame = geopandas.GeoDataFrame
type Dataset = xarray.Dataset
type Crs = str | int | pyproj.CRS


class SearchRange(NamedTuple):
    """Where a parameter is sought, on the scale on which the search moves it."""

    low: float
    initial: float
    high: float

    @classmethod
    def from_positive(cls, low: float, first: float, high: float) -> SearchRange:
        """For a positive parameter, which is sought by its logarithm."""
        return cls(*np.log([low, first, high]).tolist())

"""The validated observations, and the conversion of array inputs to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
lazy import dask.array as da

from .._checks import format_list, make_read_only, to_float_array, validate_finite
from .._checks.errors import DataError
from .._checks.messages import Option
from .._types import Array, Crs, Labelled, Numbers, Points
from ..coordinates._crs import check_degrees, get_crs_name, is_same_crs, to_wkt
from ..coordinates._points import read_points
from ._cells import mask_missing_codes
from ._censoring import merge_censoring_codes, parse_censored_column
from ._frames import convert_polars_series

_PandasData = pd.Series | pd.DataFrame
_MAX_MAGNITUDE = 1e150


@dataclass(frozen=True)
class ObservationData:
    """Finite rows of equal length; ``columns`` holds the covariates and then the response."""

    points: Array  # these three may be Dask arrays
    columns: Array
    weights: Array
    names: tuple[str, ...]
    has_names: bool = False  # whether the user named the covariates
    response: str = "y"
    index: pd.Index | None = None
    crs: str | None = None
    axes: tuple[str, ...] = ("x", "y")
    offset: Array | None = None
    term_inputs: Array | None = None  # (n, k): level codes, times and covariates of sparse terms
    censored: Array | None = None  # (n,): −1 if left-censored, 1 if right-censored, 0 if observed
    weight_column: str | None = None  # the column that also gives the weights of new rows
    # Each row's polygon within the domain, if the rows are not points.
    polygons: Array | None = None
    has_area_offset: bool = False  # whether the offset is the logarithm of those polygons' areas
    #: The event locations, if the rows are events and quadrature nodes of a ``PoissonProcess``.
    events: Array | None = None

    @property
    def response_extra(self) -> Array:
        """The censoring codes with shape (n, 1), or (n, 0) if there are none."""
        return np.empty((len(self.points), 0)) if self.censored is None else self.censored[:, None]

    @property
    def in_memory(self) -> bool:
        """False for Dask arrays, and for a saved fit to them, which has no rows."""
        return isinstance(self.points, np.ndarray) and len(self.points) > 0

    @property
    def z(self) -> Array:
        """The covariates, (n, p)."""
        return self.columns[:, : len(self.names)]

    @property
    def y(self) -> Array:
        """The response, (n,)."""
        return self.columns[:, len(self.names)]

    def label_by_covariate(self, values: Array) -> Labelled:
        """Return a Series indexed by covariate if the user named them, or else the array."""
        return pd.Series(values, list(self.names)) if self.has_names else values

    def label_by_row(self, values: Array) -> Labelled:
        """Return a Series if the rows have an index, or else a read-only array."""
        if self.index is not None:
            return pd.Series(values, self.index, copy=True)
        return make_read_only(values) if isinstance(values, np.ndarray) else values

    def take(self, rows: Array) -> ObservationData:
        """Select ``rows``, which keep their labels or, lacking those, their positions."""
        index = pd.RangeIndex(len(self.points)) if self.index is None else self.index
        names = ("points", "columns", "weights", "offset", "term_inputs", "censored", "polygons")
        arrays = {name: array[rows] for name in names if (array := getattr(self, name)) is not None}
        return replace(self, index=index[rows], **arrays)


def _read_covariates(covariates: Any, n: int) -> tuple[Array, tuple[str, ...] | None]:
    """Return an (n, p) array, and the column names if there are any."""
    names: tuple[str, ...] | None
    if covariates is None:
        return np.empty((n, 0)), None
    if hasattr(covariates, "columns"):
        names = tuple(map(str, covariates.columns))
        if len(set(names)) < len(names):
            raise DataError(f"Covariate names repeat: {format_list(names)}.", "covariates")
        label = "Covariate {} (for factors use fit_formula)"
        columns = [to_float_array(covariates[c], label.format(c)) for c in covariates.columns]
        z = np.column_stack(columns) if columns else np.empty((len(covariates), 0))
    else:
        z, name = to_float_array(covariates, "covariates"), getattr(covariates, "name", None)
        names, z = (str(name),) if name else None, z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or len(z) != n:
        raise _build_length_error("covariates", z, n)
    return z, names


def _build_length_error(name: str, array: Array, n: int) -> DataError:
    message = f"There are {n:,} points but {name} has shape {array.shape}: lengths differ."
    return DataError(message, name)


def match_covariates(data: ObservationData, covariates: Numbers | None, n: int) -> Array:
    """Return the covariates of n new rows, in the order of the fitted ones."""
    z, given = _read_covariates(covariates, n)
    by_name = given is not None and data.has_names
    if given is not None and by_name and set(data.names) <= set(given):
        z = z[:, [given.index(name) for name in data.names]]
    elif by_name or z.shape[1] != len(data.names):
        raise DataError(
            f"The fit has {len(data.names)} covariate(s) ({format_list(data.names)}), but got "
            f"{format_list(given) if given else z.shape[1]}. For ĝ alone, call surface(points).",
            "covariates",
        )
    if not (z.size and data.in_memory):
        return z
    return np.column_stack(list(map(mask_missing_codes, z.T, data.z.T, strict=True)))


def align_to_labels[T](values: T, labels: pd.Index | None, name: str) -> T:
    """Reorder a pandas object by ``labels``. Anything else is paired by position."""
    if labels is None or not isinstance(values, _PandasData) or values.index.equals(labels):
        return values
    if not (values.index.is_unique and labels.isin(values.index).all()):
        raise _build_index_error(name)
    return values.loc[labels]


def _build_index_error(name: str) -> DataError:
    message = f"{name} and the other inputs have different indexes. Align them, or pass arrays."
    return DataError(message, name, "index_mismatch")


def read_vector(values: Numbers, name: str, n: int) -> Array:
    vector = to_float_array(values, name)
    if vector.shape not in ((n,), (n, 1)):
        raise _build_length_error(name, vector, n)
    return vector.ravel()


def read_offset(offset: Numbers, n: int) -> Array:
    """Return ``offset`` as n values, broadcasting a scalar."""
    return read_vector(np.full(n, offset) if np.ndim(offset) == 0 else offset, "offset", n).copy()


def _find_shared_index(index: pd.Index | None, **inputs: object) -> pd.Index | None:
    """Return the index that all pandas ``inputs`` share with ``index``, or raise if they differ."""
    for name, values in inputs.items():
        if isinstance(values, _PandasData):
            if index is None:
                index = values.index
            elif not values.index.equals(index):
                raise _build_index_error(name)
    return index


def read_row_values(
    row_count: int,
    index: pd.Index | None,
    weights: Numbers | None = None,
    offset: Numbers | None = None,
    censored: Numbers | None = None,
    cell_codes: Array | None = None,
) -> tuple[Array, Array | None, Array | None]:
    """Return the weights, the offset and the censoring codes, merged with the ``cell_codes`` that
    were parsed from the response. Weights and offset may contain NaN."""
    index = _find_shared_index(index, weights=weights, offset=offset, censored=censored)
    w = np.broadcast_to(1.0, row_count)
    if weights is not None:
        w = read_vector(weights, "weights", row_count).copy()
    offset = None if offset is None else read_offset(offset, row_count)
    codes = np.zeros(row_count) if cell_codes is None else cell_codes
    return w, offset, merge_censoring_codes(codes, censored, index)


def read_observation_data(
    points: Points,
    y: Numbers,
    covariates: Numbers | None,
    weights: Numbers | None,
    crs: Crs | None,
    offset: Numbers | None = None,
    censored: Numbers | None = None,
) -> ObservationData:
    """Validate the shapes and values of array inputs, and that pandas inputs share an index."""
    xy, declared = read_points(points)
    if not len(xy):
        raise DataError("There are no rows to fit.", "points")
    cell_codes = None
    if isinstance(y, list | tuple) and any(isinstance(cell, str) for cell in y):
        y = np.array(y, object)
    response_name, y = str(getattr(y, "name", None) or "y"), convert_polars_series(y)
    if getattr(y, "dtype", np.dtype(float)).kind in "OU" and np.ndim(y) == 1:
        text, cell_codes = parse_censored_column(pd.Series(y, name=response_name))
        y = text if isinstance(y, pd.Series) else text.to_numpy()
    response = read_vector(y, "y", len(xy))
    z, names = _read_covariates(covariates, len(xy))
    inputs = {"y": y, "points": points, "covariates": covariates}
    index = _find_shared_index(None, **inputs, weights=weights, offset=offset)
    w, offset, codes = read_row_values(len(xy), index, weights, offset, censored, cell_codes)
    labels = names or tuple(f"z{j + 1}" for j in range(z.shape[1]))
    validate_finite(xy, "points", index)
    validate_finite(response, f"The response {response_name}", index, "y")
    validate_finite(w, "weights", index)
    if offset is not None:
        validate_finite(offset, "offset", index)
    for label, column in zip(labels, z.T, strict=True):
        validate_finite(column, f"Covariate {label}", index, "covariates")
    for label, column in zip((*labels, response_name), (*z.T, response), strict=True):
        if (largest := max(column.max(), -column.min())) > _MAX_MAGNITUDE:
            raise DataError(
                f"{label} reaches a magnitude of {largest:.3g}, whose square overflows. Remove "
                "any code for missing data, or change the unit.",
                "y" if column is response else "covariates",
                "overflow",
            )
    if (w < 0).any():
        rows = format_list(np.flatnonzero(w < 0))
        raise DataError(f"weights must not be negative, as in row(s) {rows}.", "weights")
    if not w.any():
        raise DataError("Too few rows to fit: every weight is zero.", "weights")
    crs = to_wkt(crs)
    if declared and crs and not is_same_crs(declared, crs):
        message = t"The points declare {get_crs_name(declared)}, not {get_crs_name(crs)}"
        raise DataError(t"{message}: omit {Option('crs')}.", "crs")
    check_degrees(xy, declared or crs, "The data")
    axes = ("x", "y") if hasattr(points, "geometry") else getattr(points, "columns", ("x", "y"))
    return ObservationData(
        points=xy.copy(),
        columns=np.column_stack([z, response]),
        weights=w,
        names=labels,
        has_names=names is not None,
        response=response_name,
        index=index,
        crs=declared or crs,
        offset=offset,
        censored=codes,
        axes=tuple(map(str, axes)),
    )


def read_dask_data(
    points: Numbers,
    y: Numbers,
    covariates: Numbers | None,
    weights: Numbers | None,
    offset: Numbers | None,
) -> ObservationData:
    """Check shapes now; values are checked as each chunk is read."""
    _require_equal_indexes(points, y, covariates, weights, offset)
    xy, response = _to_dask(points, "points"), _to_dask(y, "y")
    n = xy.shape[0]
    if np.isnan(n):
        raise DataError("points has unknown length: call compute_chunk_sizes() first.", "points")
    z = xy[..., :0] if covariates is None else _to_dask(covariates, "covariates")
    z = z[:, None] if z.ndim == 1 else z
    w = da.ones_like(response, dtype=float) if weights is None else _to_dask(weights, "weights")
    if (xy.shape, response.shape, z.shape[:-1], w.shape) != ((n, 2), (n,), (n,), (n,)):
        raise DataError(
            "points, y, covariates and weights must have shapes (n, 2), (n,), (n, p) and (n,), "
            f"not {xy.shape}, {response.shape}, {z.shape} and {w.shape}."
        )
    labels = list(getattr(covariates, "columns", ()))
    if isinstance(covariates, pd.Series) and covariates.name:
        labels = [covariates.name]
    names = tuple(map(str, labels)) or tuple(f"z{j + 1}" for j in range(z.shape[1]))
    columns = da.concatenate([z, response[:, None]], axis=1)
    offset = None if offset is None else da.broadcast_to(_to_dask(offset, "offset"), (n,))
    return ObservationData(xy, columns, w, names, has_names=bool(labels), offset=offset)


def _to_dask(values: Numbers, name: str) -> Array:
    """Convert to a Dask array of floats, with NaN for masked values."""
    if hasattr(values, "to_dask_array"):  # a Dask data frame
        values = values.to_dask_array(lengths=True)
    array = values if isinstance(values, da.Array) else da.from_array(to_float_array(values, name))
    return da.ma.filled(array.astype(float), np.nan)


def _require_equal_indexes(*inputs: Any) -> None:
    """Require equal indexes, since rows are paired by position. This reads Dask's indexes once."""
    pandas_types = pd.Series | pd.DataFrame
    frames = [a for a in inputs if isinstance(a, pandas_types) or hasattr(a, "to_dask_array")]
    if len(frames) < 2:
        return
    first, *others = (
        a.index.to_dask_array(lengths=True)
        if hasattr(a, "to_dask_array")
        else da.from_array(a.index.to_numpy(), 10**6)
        for a in frames
    )
    if any(other.shape != first.shape or (other != first).any().compute() for other in others):
        message = "The data frames have different indexes. Align them, or pass arrays."
        raise DataError(message, code="index_mismatch")

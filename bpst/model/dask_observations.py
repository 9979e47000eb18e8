"""Observations in Dask arrays. Each pass runs by chunk on the active scheduler."""

from collections.abc import Callable, Iterator
from itertools import batched
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from .._checks.errors import DataError
from .._types import Array
from ..mesh._outside import make_outside_error
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from .observations import (
    ObservationResults,
    Observations,
    ObservationTable,
    PassResult,
    add_totals,
    compute_total_only,
)
from .operators import PointOperator

_FAN_IN = 4  # totals that one task adds, so that no worker must hold them all


class _ScanContext(NamedTuple):
    """The inputs of a pass, which are sent to each worker once."""

    mesh: Triangulation
    function: Callable[..., PassResult[object]]
    args: tuple[object, ...]


class DaskObservations(ObservationTable):
    """Chunks are located again in each pass, so that none stays in memory."""

    def __init__(
        self,
        mesh: Triangulation,
        points: Array,
        columns: Array,
        weights: Array,
        offset: Array | None,
    ) -> None:
        offsets = da.zeros_like(weights) if offset is None else offset
        table = da.concatenate([points, columns, offsets[:, None], weights[:, None]], axis=1)
        self._table, self._mesh = table.astype(float).rechunk({1: -1}), mesh
        self._p: int = columns.shape[1] - 1

    @property
    def p(self) -> int:
        return self._p

    def scan[T](
        self, function: Callable[..., PassResult[T]], *args: object
    ) -> tuple[T, ObservationResults]:
        """Compute the total eagerly, and the results for each observation lazily."""
        totals, chunks, fields = [], [], range(len(ObservationResults._fields))
        for (total, results), size in self._iterate_tasks(function, args):
            totals.append(total)
            chunks.append([da.from_delayed(results[k], (size,), float) for k in fields])
        columns = map(da.concatenate, zip(*chunks, strict=True))
        return _reduce_totals(totals), ObservationResults(*columns)

    def sum_chunks[T](self, function: Callable[..., T], *args: object) -> T:
        """Skip the lazy arrays, which take longer to build than a small pass."""
        tasks = self._iterate_tasks(compute_total_only, (function, *args))
        return _reduce_totals([total for (total, _), _ in tasks])

    def _iterate_tasks(
        self, function: Callable[..., PassResult[object]], args: tuple[object, ...]
    ) -> Iterator[tuple[Delayed, int]]:
        """Yield the delayed result and the row count of each chunk."""
        shared = dask.delayed([_ScanContext(self._mesh, function, args)], traverse=False)
        sizes, _ = self._table.chunks
        starts = np.cumsum(sizes) - sizes
        for block, start, size in zip(self._table.to_delayed().ravel(), starts, sizes, strict=True):
            yield dask.delayed(_scan_chunk, nout=2)(block, start, shared), size


def _reduce_totals(totals: list[Delayed]) -> Any:
    while len(totals) > 1:
        groups = batched(totals, _FAN_IN, strict=False)
        totals = [dask.delayed(add_totals)(*group) for group in groups]
    return totals.pop().compute()


def _scan_chunk(block: Array, start: int, shared: list[_ScanContext]) -> PassResult[object]:
    """Run a pass on one chunk, whose first row is row ``start`` of the whole."""
    ((mesh, function, args),) = shared
    xy, columns, offset, weights = np.split(block, [2, -2, -1], axis=1)
    if len(invalid := np.flatnonzero(~np.isfinite(block).all(axis=1) | (weights.ravel() < 0))):
        raise DataError(
            f"Row {start + invalid.min()} has NaN, infinity or a negative weight. Remove it."
        )
    xy = np.ascontiguousarray(xy)
    operator = PointOperator(*get_mesh_arrays(mesh).grid.locate(xy))
    if (is_outside := operator.triangle < 0).any():
        remedy = "That is one chunk; filter them out before fitting."
        raise make_outside_error(mesh, xy, is_outside, remedy, start + np.arange(len(xy)))
    chunk = Observations(xy, operator, columns, weights.flatten(), offset.ravel(), xy[:, :0])
    return function(chunk, *args)

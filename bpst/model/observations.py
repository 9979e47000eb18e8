"""Observations, and passes over them.

A *pass* is a function that a table applies to each chunk, and whose results it sums. The solver
reads data only through passes, so it serves arrays in memory, Dask arrays and folds alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..families._family import Response, SiteParameters
from ..mesh._outside import make_outside_error
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from .operators import PointOperator

CHUNK_SIZE = 1_000_000  # observations; bounds the memory of a pass


class ObservationResults(NamedTuple):
    """The results for each observation. Each field is (n,)."""

    fitted: Array  # the mean response
    residual: Array
    leverage: Array


type PassResult[T] = tuple[T, ObservationResults | None]


class ObservationTable(ABC):
    """Observations in memory or out of core."""

    sites: SiteParameters | None = None  # the Gaussian sites of expectation propagation

    def get_operator(self) -> PointOperator:
        """Return the observation operator, which is empty unless the data are in memory."""
        return PointOperator(np.empty(0, np.int64), np.empty((0, 2)))

    @property
    @abstractmethod
    def p(self) -> int:
        """The number of dense columns."""

    @abstractmethod
    def scan[T](self, function: Callable[..., PassResult[T]], *args: object) -> PassResult[T]:
        """Call ``function(chunk, *args)``; sum its first results and concatenate its second."""

    def sum_chunks[T](self, function: Callable[..., T], *args: object) -> T:
        """Sum ``function(chunk, *args)`` with :func:`add_totals`."""
        total, _ = self.scan(compute_total_only, function, *args)
        return total

    def transform(self, transform: Callable[..., Observations], *args: object) -> ObservationTable:
        """Return the table whose chunks are ``transform(chunk, *args)``."""
        return _MappedTable(self, transform, args)


@dataclass(frozen=True)
class Observations(ObservationTable):
    """Observations in memory, located on a mesh."""

    points: Array  # (n, 2)
    operator: PointOperator
    columns: Array  # (n, p + 1): Z and then y, side by side since both are smoothed alike
    weights: Array
    offset: Array  # a known part of the linear predictor
    term_inputs: Array  # (n, k): the inputs of the sparse terms, such as level indices
    response_extra: Array | None = None  # (n, k): see Response.extra
    is_new: bool = False  # for prediction; its errors are independent of the fitted ones
    chunk_size: int = CHUNK_SIZE
    sites: SiteParameters | None = None  # for censored values

    @classmethod
    def from_points(
        cls,
        mesh: Triangulation,
        points: Array,
        columns: Array,
        weights: Array,
        offset: Array | None = None,
        term_inputs: Array | None = None,
        labels: Array | None = None,
        operator: PointOperator | None = None,
    ) -> Observations:
        """Locate ``points``, unless ``operator`` is given. Errors identify them by ``labels``."""
        operator = operator or PointOperator(*get_mesh_arrays(mesh).grid.locate(points))
        if (is_outside := operator.triangle < 0).any():
            raise make_outside_error(mesh, points, is_outside, "Snap or drop them.", labels)
        offset = np.broadcast_to(0.0, len(weights)) if offset is None else offset
        term_inputs = points[:, :0] if term_inputs is None else term_inputs
        return cls(points, operator, columns, weights, offset, term_inputs)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def p(self) -> int:
        return self.columns.shape[1] - 1

    @property
    def z(self) -> Array:
        """The dense columns, (n, p)."""
        return self.columns[:, : self.p]

    @property
    def y(self) -> Array:
        return self.columns[:, self.p]

    def get_operator(self) -> PointOperator:
        return self.operator

    def map_chunks(self, function: Callable[..., Array], *args: object) -> Array:
        """Concatenate ``function(chunk, *args)``."""
        starts = range(0, max(len(self), 1), self.chunk_size)
        chunks = (self.take(np.s_[k : k + self.chunk_size]) for k in starts)
        return np.concatenate([function(chunk, *args) for chunk in chunks])

    @property
    def response(self) -> Response:
        extra = np.empty((len(self), 0)) if self.response_extra is None else self.response_extra
        return Response(self.y, extra, self.weights, self.sites)

    def replace_y(self, y: Array) -> Observations:
        return replace(self, columns=np.column_stack([self.z, y]))

    def get_active_weights(self, active: Array) -> Array:
        """Return the weights, with zero outside the mask of triangles ``active``."""
        return self.weights if active.all() else self.weights * active[self.operator.triangle]

    def take(self, index: Array | slice) -> Observations:
        """Return a subset, by mask, indices or slice."""
        names = ("points", "columns", "weights", "offset", "term_inputs")
        return replace(
            self,
            operator=self.operator.take(index),
            response_extra=None if self.response_extra is None else self.response_extra[index],
            sites=self.sites and SiteParameters(*(part[index] for part in self.sites)),
            **{name: getattr(self, name)[index] for name in names},
        )

    def scan[T](self, function: Callable[..., PassResult[T]], *args: object) -> PassResult[T]:
        if len(self) <= self.chunk_size:
            return function(self, *args)
        total: Any = None
        joined = ObservationResults(*np.empty((len(ObservationResults._fields), len(self))))
        for start in range(0, len(self), self.chunk_size):
            part = slice(start, start + self.chunk_size)
            chunk_total, results = function(self.take(part), *args)
            total = chunk_total if total is None else add_totals(total, chunk_total)
            for column, values in zip(joined, results or (), strict=False):
                column[part] = values
        return total, results and joined

    def transform(self, transform: Callable[..., Observations], *args: object) -> Observations:
        """Apply ``transform`` eagerly."""
        return transform(self, *args)


@dataclass(frozen=True)
class _MappedTable(ObservationTable):
    """A table that is transformed lazily, in each pass."""

    table: ObservationTable
    function: Callable[..., Observations]
    function_args: tuple[object, ...]

    @property
    def p(self) -> int:
        return self.table.p

    def scan[T](self, function: Callable[..., PassResult[T]], *args: object) -> PassResult[T]:
        steps = self.function, self.function_args, function
        return self.table.scan(_transform_and_call, *steps, *args)


def _transform_and_call[T](
    observations: Observations,
    transform: Callable[..., Observations],
    transform_args: tuple[object, ...],
    function: Callable[..., T],
    *args: object,
) -> T:
    return function(transform(observations, *transform_args), *args)


def compute_total_only[T](
    observations: Observations, function: Callable[..., T], *args: object
) -> tuple[T, None]:
    return function(observations, *args), None


def add_totals(first: Any, *others: Any) -> Any:
    """Add numbers and arrays, concatenate lists, and combine tuples field by field."""
    if not isinstance(first, tuple):
        return sum(others, first)
    fields = [add_totals(*parts) for parts in zip(first, *others, strict=True)]
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)

"""The entries of an inverse that lie on the pattern of its Cholesky factor.

Takahashi's recurrence, by panels. For a panel with diagonal block L11, block L21 below it and
Y = L21 L11⁻¹, the inverse Σ has Σ21 = −Σ22 Y and Σ11 = L11⁻ᵀ L11⁻¹ − Yᵀ Σ21, and Σ22 is known once
the later panels are done. A panel of L is needed only for its own step, so Σ takes its place.
"""

import numpy as np

from .._runtime import THREAD_COUNT, kernel, run_parallel, show_progress
from .._types import Array
from ._factor import PanelMatrix
from ._panels import Panels
from ._threads import use_all_cores

_SMALL = 1_000_000  # entries; threads cost more than they save below this
_STEP = 200  # panels


def invert_in_place(factor: PanelMatrix) -> None:
    """Overwrite L with the inverse's entries; read them with :func:`gather`."""
    panels, values = factor
    if THREAD_COUNT > 1 and len(values) > _SMALL:
        _by_levels(panels, values)
        return
    order, work = np.arange(len(panels.starts))[::-1].copy(), _work_space(panels)
    for start in range(0, len(order), _STEP):  # in steps short enough for Ctrl-C to be heard
        _invert(order[start : start + _STEP], panels, values, work)


def _by_levels(panels: Panels, values: Array) -> None:
    """Panels at one depth of the elimination tree do not need each other. Near the root they are
    few and large, and BLAS has the threads; further down, each thread takes whole panels."""

    def run(lo: int, hi: int, level: Array) -> None:
        _invert(level[lo:hi], panels, values, _work_space(panels, level[lo:hi]))

    depth = _depths(panels)
    levels = np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])
    for level in show_progress(levels, "Inverting"):
        if len(level) < THREAD_COUNT:
            with use_all_cores():
                run(0, len(level), level)
        else:
            run_parallel(run, len(level), len(level) // (4 * THREAD_COUNT), "Inverting", level)


def _work_space(panels: Panels, chosen: Array | slice = slice(None)) -> Array:
    """Room for the largest Σ22. Fresh memory for each would cost as much as filling it."""
    return np.empty((panels.ends[chosen] - panels.starts[chosen]).max() ** 2)


@kernel
def _depths(panels: Panels) -> Array:
    depth = np.zeros(len(panels.starts), np.int64)
    for s in range(len(depth) - 1, -1, -1):
        below = panels.starts[s] + panels.first[s + 1] - panels.first[s]
        if below < panels.ends[s]:
            depth[s] = depth[panels.owner[panels.rows[below]]] + 1
    return depth


@kernel
def gather(panels: Panels, values: Array, rows: Array, work: Array) -> Array:
    """The dense submatrix of the inverse on sorted ``rows``, which must be mutual neighbours.

    It is written into ``work``.
    """
    size = len(rows)
    result, place = work[: size * size].reshape(size, size), np.empty(size, np.uint64)
    begin = 0
    while begin < size:  # the rows that are columns of one panel
        s, end = panels.owner[rows[begin]], begin
        k = panels.starts[s] + rows[begin] - panels.first[s]
        for i in range(begin, size):
            while panels.rows[k] != rows[i]:
                k += 1
            place[i] = k - panels.starts[s]
        while end < size and rows[end] < panels.first[s + 1]:
            line = np.uint64(panels.offsets[s] + (rows[end] - panels.first[s]) * panels.strides[s])
            target = result[end]
            for i in range(np.uint64(end), np.uint64(size)):
                target[i] = values[line + place[i]]
            end += 1
        begin = end
    for strip in range(0, size, 16):  # mirror in strips, which stay in the cache
        for i in range(np.uint64(strip), np.uint64(size)):
            for j in range(np.uint64(strip), np.minimum(np.uint64(strip + 16), i)):
                result[i, j] = result[j, i]
    return result


@kernel
def _invert(order: Array, panels: Panels, values: Array, work: Array) -> None:
    """One step of the recurrence for each panel in ``order``, whose ancestors must be done."""
    for s in order:
        width = panels.first[s + 1] - panels.first[s]
        start = panels.offsets[s]
        stride = panels.strides[s]
        below = panels.rows[panels.starts[s] + width : panels.ends[s]]
        inverse, transposed = (
            np.zeros((width, width)),
            np.empty((width, len(below))),
        )  # L11⁻¹ and L21ᵀ
        for k in range(width):
            inverse[k, k] = 1
            column, done = values[start + k * stride :], inverse[k]
            for j in range(k + 1):
                done[j] /= column[k]
            for i in range(k + 1, width):
                value, row = column[i], inverse[i]
                for j in range(k + 1):
                    row[j] -= value * done[j]
            for i in range(len(below)):
                transposed[k, i] = column[width + i]
        top = inverse.T @ inverse
        if len(below):
            y = inverse.T @ transposed
            np.dot(y, gather(panels, values, below, work), transposed)
            more = y @ transposed.T
            for k in range(width):
                for i in range(width):
                    top[k, i] += more[k, i]
        for k in range(width):
            column = values[start + k * stride :]
            for i in range(width):
                column[i] = top[k, i]
            for i in range(len(below)):
                column[width + i] = -transposed[k, i]

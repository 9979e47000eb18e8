"""A uniform grid that lists the triangles meeting each cell, and point location through it."""

from typing import NamedTuple

import numpy as np

from .._runtime import kernel, run_parallel
from .._types import Array


class MeshLocations(NamedTuple):
    """Each point's triangle (−1 outside) and its first two barycentric coordinates there."""

    triangle: Array
    barycentric: Array

    def take(self, chosen: Array | slice) -> MeshLocations:
        return MeshLocations(self.triangle[chosen], self.barycentric[chosen])


class Grid:
    """Point location. A point within ``tolerance`` of a triangle is inside."""

    def __init__(self, corners: Array, gradients: Array, area: float, tolerance: float) -> None:
        low = np.array([corners[..., 0].min(), corners[..., 1].min()]) - 4 * tolerance
        span = np.array([corners[..., 0].max(), corners[..., 1].max()]) + 4 * tolerance - low
        cells = 4 * len(corners) + 8000
        size = max(np.sqrt(max(area, span.prod() / 8) / cells), span.max() / cells)
        self.frame = (low[0], low[1], 1 / size, int(span[0] / size) + 1, int(span[1] / size) + 1)
        self.starts = np.zeros(self.frame[3] * self.frame[4] + 1, np.int64)
        self.members = _bin_triangles(corners, self.frame, 2 * tolerance, self.starts)
        self._affine = np.column_stack([corners[:, 2], gradients.reshape(-1, 4)])
        self._tolerance = tolerance

    def locate(self, points: Array) -> MeshLocations:
        found = MeshLocations(np.empty(len(points), np.int64), np.empty((len(points), 2)))
        index = (self.frame, self.starts, self.members, self._affine, self._tolerance)
        run_parallel(_locate, len(points), 40_000, "Locating points", points, *index, *found)
        return found


@kernel
def _compute_x_range(triangle: Array, bottom: float, top: float) -> tuple[float, float]:
    """Return the range of x over the part of a triangle with y in [bottom, top]."""
    left, right = np.inf, -np.inf
    for k in range(3):
        x0, y0, x1, y1 = triangle[k - 1, 0], triangle[k - 1, 1], triangle[k, 0], triangle[k, 1]
        if bottom <= y0 <= top:
            left, right = min(left, x0), max(right, x0)
        for y in (bottom, top):
            if (y0 < y) != (y1 < y):
                x = x0 + (x1 - x0) * (y - y0) / (y1 - y0)
                left, right = min(left, x), max(right, x)
    return left, right


@kernel
def _bin_triangles(corners: Array, frame: tuple, pad: float, starts: Array) -> Array:
    """Fill in the offset of each cell's triangles in ``starts``, and return the triangles."""
    x0, y0, scale, nx, ny = frame
    members = np.empty(0, np.int32)
    for filling in (False, True):
        for t in range(len(corners) - 1, -1, -1):
            ys = corners[t, 0, 1], corners[t, 1, 1], corners[t, 2, 1]
            first_row = int((min(ys) - pad - y0) * scale)
            for row in range(first_row, int((max(ys) + pad - y0) * scale) + 1):
                bottom, top = y0 + row / scale - pad, y0 + (row + 1) / scale + pad
                left, right = _compute_x_range(corners[t], bottom, top)
                if left > right:
                    continue
                first, last = int((left - pad - x0) * scale), int((right + pad - x0) * scale)
                for cell in range(row * nx + first, row * nx + last + 1):
                    starts[cell] += -1 if filling else 1
                    if filling:
                        members[starts[cell]] = t
        if not filling:
            for cell in range(nx * ny):
                starts[cell + 1] += starts[cell]
            members = np.empty(starts[-1], np.int32)
    return members


@kernel
def _locate(
    lo: int,
    hi: int,
    points: Array,
    frame: tuple,
    starts: Array,
    members: Array,
    affine: Array,
    tolerance: float,
    triangle: Array,
    barycentric: Array,
) -> None:
    x0, y0, scale, nx, ny = frame
    last = np.uint64(0)
    for i in range(np.uint64(lo), np.uint64(hi)):
        x, y = points[i, 0], points[i, 1]
        dx, dy = x - affine[last, 0], y - affine[last, 1]
        b1 = affine[last, 2] * dx + affine[last, 3] * dy
        b2 = affine[last, 4] * dx + affine[last, 5] * dy
        if (b1 > 1e-9) & (b2 > 1e-9) & (b1 + b2 < 1 - 1e-9):  # same triangle as the last point
            triangle[i], barycentric[i, 0], barycentric[i, 1] = last, b1, b2
            continue
        u, v = (x - x0) * scale, (y - y0) * scale
        found, first, second, nearest = -1, 0.0, 0.0, tolerance
        if 0 <= u < nx and 0 <= v < ny:
            cell = int(v) * nx + int(u)
            for k in range(starts[cell], starts[cell + 1]):
                t = members[k]
                dx, dy = x - affine[t, 0], y - affine[t, 1]
                p, q, r, s = affine[t, 2], affine[t, 3], affine[t, 4], affine[t, 5]
                b1, b2 = p * dx + q * dy, r * dx + s * dy
                b3 = 1 - b1 - b2
                least = min(b1, b2, b3)
                if least >= 0:
                    found, first, second, last = t, b1, b2, np.uint64(t)
                    break
                if least > -1e-3:  # on an edge, up to rounding?
                    gap = max(
                        -b1 / np.hypot(p, q), -b2 / np.hypot(r, s), -b3 / np.hypot(p + r, q + s)
                    )
                    if gap <= nearest:
                        found, first, second, nearest = t, b1, b2, gap
        triangle[i], barycentric[i, 0], barycentric[i, 1] = found, first, second

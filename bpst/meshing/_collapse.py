"""Simplify rings by collapsing short edges, preserving topology and coverage.

One step replaces the chain A-B-C-D by A-E-D. It is rejected if it would deviate too far from the
original boundary, cross or approach another edge, make a sharp corner, or uncover an observation.
The one exception to the first rule is the tip of a thin inlet, which may be cut off within an area
budget. Points are complex numbers, and the domain is to the left of every ring.
"""

from typing import NamedTuple

import numpy as np

from .._runtime import kernel
from .._types import Array

_BLOCK_SIZE = 64  # nodes that share a bounding box, so that most are skipped at once
_SHARP_ANGLE = np.radians(30)  # a corner narrower than this makes a poor triangle
_MAX_LENGTH = 0.6  # in triangle sides; a longer edge is not collapsed
_MAX_LENGTH_RATIO = (
    12  # in tolerances: early sweeps, whose tolerance is small, leave longer edges for later
)
_AREA_COST = 4  # weight of the boundary's mean displacement, relative to its maximum deviation
_MIN_GAP_RATIO = 0.8  # edges that are already close keep at least this fraction of their gap
# The tolerance grows from sweep to sweep, so that the finest detail goes first.
_TOLERANCE_SCHEDULE = 2.0 ** np.array([-6, -5, -4, -3, -2, -1.5, -1, -0.5, 0, 0, 0])


class _Rings(NamedTuple):
    """Linked nodes. The edge from node i represents the original points i, successor[i], …"""

    point: Array
    before: Array
    after: Array  # −1 once removed
    original: Array
    successor: Array
    is_exempt: Array  # original points on inlets that were cut off
    ring: Array
    area: Array  # signed, per ring
    max_tolerance: Array  # per ring
    boxes: Array  # bounds of the edges that start in each block of nodes


def collapse_edges(
    rings: list[Array], keep: Array, size: float, tolerances: Array, budget: float, rounding: float
) -> list[Array]:
    """Simplify open rings (k, 2) for triangles of side ``size``, covering the points ``keep``.
    Each ring has its own tolerance."""
    lengths = np.array([len(ring) for ring in rings])
    point, ends = np.vstack(rings) @ [1, 1j], np.cumsum(lengths)
    ring, after = np.repeat(np.arange(len(rings)), lengths), build_ring_successors(ends)
    local = point - point[ends - 1][ring]
    area = np.bincount(ring, (local.conj() * local[after]).imag / 2)
    boxes = _compute_block_bounds(np.column_stack([point, point[after]]).ravel(), 2 * _BLOCK_SIZE)
    is_exempt = np.zeros(len(point), bool)
    before = np.argsort(after)
    state = _Rings(
        point.copy(), before, after.copy(), point, after, is_exempt, ring, area, tolerances, boxes
    )
    # Observations go in blocks too, sorted along horizontal strips so that blocks are compact.
    kept = keep[np.lexsort((keep[:, 0], keep[:, 1] // size))] @ [1, 1j]
    block = max(_BLOCK_SIZE, int(len(kept) ** 0.5))
    observations = (kept, _compute_block_bounds(kept, block), block, rounding)
    for step in _TOLERANCE_SCHEDULE:
        budget = _run_sweep(state, observations, size, tolerances.max() * step, budget)
    is_active = state.after >= 0
    xy = np.column_stack([state.point.real, state.point.imag])[is_active]
    return np.split(xy, np.cumsum(np.bincount(ring[is_active]))[:-1])


def build_ring_successors(ends: Array) -> Array:
    """Return the index of each point's successor in its ring, for rings stored end to end."""
    after = np.arange(1, ends[-1] + 1)
    after[ends - 1] = np.r_[0, ends[:-1]]
    return after


def _compute_block_bounds(points: Array, block: int) -> Array:
    starts = np.arange(0, len(points), block)
    ends = (np.minimum, np.maximum)
    extrema = [f.reduceat(v, starts) for f in ends for v in (points.real, points.imag)]
    return np.column_stack(extrema)


@kernel
def _cross(u: complex, v: complex) -> float:
    return u.real * v.imag - u.imag * v.real


@kernel
def _distance(p: complex, a: complex, b: complex) -> float:
    """Return the distance from p to the segment ab."""
    u, v = b - a, p - a
    fraction = (u.real * v.real + u.imag * v.imag) / (u.real**2 + u.imag**2 + 1e-300)
    v -= min(max(fraction, 0.0), 1.0) * u
    return np.sqrt(v.real**2 + v.imag**2)


@kernel
def _segment_distance(p: complex, q: complex, a: complex, b: complex) -> float:
    """Return the distance between segments pq and ab, ignoring a shared endpoint."""
    straddles = _cross(b - a, p - a) * _cross(b - a, q - a) < 0 and not (p in (a, b) or q in (a, b))
    if straddles and _cross(q - p, a - p) * _cross(q - p, b - p) < 0:
        return 0.0
    gap = np.inf
    for end, start, stop in ((p, a, b), (q, a, b), (a, p, q), (b, p, q)):
        if end != start and end != stop:
            gap = min(gap, _distance(end, start, stop))
    return gap


@kernel
def _angle(a: complex, b: complex, c: complex) -> float:
    """The angle at b on the domain's side, in [0, 2π)."""
    return np.angle((a - b) * (c - b).conjugate()) % (2 * np.pi)


@kernel
def _is_enclosed(p: complex, loop: tuple) -> bool:
    """Whether the closed polygon ``loop`` winds around p."""
    winding = 0
    for k in range(len(loop)):
        a, b = loop[k - 1], loop[k]
        is_left = _cross(b - a, p - a) > 0
        if (a.imag <= p.imag) != (b.imag <= p.imag) and is_left == (b.imag > a.imag):
            winding += 1 if b.imag > a.imag else -1
    return winding != 0


@kernel
def _is_disjoint(boxes: Array, k: int, box: tuple) -> bool:
    left, bottom, right, top = box
    return boxes[k, 0] > right or boxes[k, 2] < left or boxes[k, 1] > top or boxes[k, 3] < bottom


@kernel
def _compute_bounds(loop: tuple, pad: float) -> tuple:
    left, bottom, right, top = np.inf, np.inf, -np.inf, -np.inf
    for p in loop:
        left, right = min(left, p.real), max(right, p.real)
        bottom, top = min(bottom, p.imag), max(top, p.imag)
    return left - pad, bottom - pad, right + pad, top + pad


@kernel
def _violates_clearance(rings: _Rings, chain: tuple, loop: tuple, clearance: float) -> bool:
    """Whether the step encloses a node, or approaches another edge to less than ``clearance``."""
    a, b, c, d, e = loop
    box, old, new = _compute_bounds(loop, clearance), np.inf, np.inf
    for block in range(len(rings.boxes)):
        if _is_disjoint(rings.boxes, block, box):
            continue
        for i in range(block * _BLOCK_SIZE, min((block + 1) * _BLOCK_SIZE, len(rings.point))):
            if rings.after[i] < 0 or i in chain[:3]:
                continue
            p, q = rings.point[i], rings.point[rings.after[i]]
            if min(p.real, q.real) > box[2] or max(p.real, q.real) < box[0]:
                continue
            if min(p.imag, q.imag) > box[3] or max(p.imag, q.imag) < box[1]:
                continue
            if p == e or (p != a and p != d and _is_enclosed(p, loop)):
                return True
            for start, end in ((a, b), (b, c), (c, d)):
                old = min(old, _segment_distance(p, q, start, end))
            new = min(new, _segment_distance(p, q, a, e), _segment_distance(p, q, e, d))
    return new <= min(clearance, _MIN_GAP_RATIO * old)


@kernel
def _uncovers_points(observations: tuple, loop: tuple) -> bool:
    points, boxes, size, rounding = observations
    a, b, c, d, e = loop
    box = _compute_bounds(loop, rounding)
    for block in range(len(boxes)):
        if _is_disjoint(boxes, block, box):
            continue
        for p in points[block * size : (block + 1) * size]:
            if not (box[0] <= p.real <= box[2] and box[1] <= p.imag <= box[3]):
                continue
            if min(_distance(p, a, b), _distance(p, b, c), _distance(p, c, d)) > rounding:
                if _is_enclosed(p, loop):
                    return True
            elif min(_distance(p, a, e), _distance(p, e, d)) > rounding:  # p was on the boundary
                first, second = _cross(e - a, p - a) > 0, _cross(d - e, p - e) > 0
                if not ((first and second) if _cross(e - a, d - e) > 0 else (first or second)):
                    return True
    return False


@kernel
def _compute_deviation(rings: _Rings, chain: tuple, e: complex, max_deviation: float) -> float:
    """Return the deviation of A-E-D from the original points, and exempt those too far away."""
    a, d = rings.point[chain[0]], rings.point[chain[3]]
    before, after = rings.point[rings.before[chain[0]]], rings.point[rings.after[chain[3]]]
    worst, offset, i = 0.0, np.inf, chain[0]
    while i != chain[3]:
        p = rings.original[i]
        offset = min(offset, _distance(e, p, rings.original[rings.successor[i]]))
        if not rings.is_exempt[i]:
            distance = min(_distance(p, a, e), _distance(p, e, d))
            if distance > min(worst, max_deviation):
                distance = min(distance, _distance(p, before, a), _distance(p, d, after))
                worst, rings.is_exempt[i] = max(worst, distance), distance > max_deviation
        i = rings.successor[i]
    is_new_point = e != rings.point[chain[1]] and e != rings.point[chain[2]]
    return max(worst, offset) if is_new_point else worst


@kernel
def _list_candidates(a: complex, b: complex, c: complex, d: complex, tolerance: float) -> Array:
    """Return positions for E: C, B, AB ∩ CD, the area-preserving point, and offsets from it."""
    normal = -1j * (d - a) / abs(d - a)
    middle = (b + c) / 2
    twice = _cross(b - a, c - a) + _cross(c - a, d - a) - _cross(middle - a, d - a)
    even = middle + normal * twice / abs(d - a)
    corner = a + (b - a) * (_cross(c - a, d - c) / _cross(b - a, d - c))
    step = normal * min(tolerance, abs(d - a))
    return np.array([c, b, corner, even, even + step / 4, even + step * 0.6, even - step / 3])


@kernel
def _get_corners(rings: _Rings, chain: tuple) -> tuple:
    point = rings.point
    return point[chain[0]], point[chain[1]], point[chain[2]], point[chain[3]]


@kernel
def _compute_area_loss(a: complex, b: complex, c: complex, d: complex, e: complex) -> float:
    return (_cross(b - a, c - a) + _cross(c - a, d - a)) / 2 - _cross(e - a, d - a) / 2


@kernel
def _compute_costs(
    rings: _Rings, chain: tuple, candidates: Array, costs: Array, tolerance: float, budget: float
) -> bool:
    """Fill in the cost of each allowed position of E. True if the first would cut off an inlet."""
    a, b, c, d = _get_corners(rings, chain)
    before, after = rings.point[rings.before[chain[0]]], rings.point[rings.after[chain[3]]]
    spike = _angle(a, b, c) < _SHARP_ANGLE
    # A step may make no corner sharper than those there, unless it is removing a pointed tip.
    pointed = spike or _angle(a, b, c) + _angle(b, c, d) < np.pi + 2 * _SHARP_ANGLE
    sharpest = 0 if pointed else min(_SHARP_ANGLE, _angle(before, a, b), _angle(c, d, after))
    inlet = False
    for k, e in enumerate(candidates):
        lost = _compute_area_loss(a, b, c, d, e)
        preserves_ring = 0.5 < 1 - lost / rings.area[rings.ring[chain[1]]] < 2
        if not abs(e - b) < np.inf or not preserves_ring:
            continue
        if min(_angle(before, a, e), _angle(a, e, d), _angle(e, d, after)) < sharpest:
            continue
        deviation = _compute_deviation(rings, chain, e, np.inf)
        if deviation <= tolerance:
            costs[k] = deviation + _AREA_COST * abs(lost) / (abs(e - a) + abs(d - e))
        elif k == 0 and spike and lost < min(budget, tolerance * max(abs(a - b), abs(c - b))):
            costs[k], inlet = 100 * tolerance, True  # the last resort
    return inlet


@kernel
def _apply_collapse(
    rings: _Rings, chain: tuple, kept_node: int, removed_node: int, loop: tuple
) -> None:
    """Move one of B and C to E, unlink the other, and widen the boxes of the edges that moved."""
    rings.area[rings.ring[kept_node]] -= _compute_area_loss(*loop)
    rings.point[kept_node], rings.after[removed_node] = loop[4], -1
    rings.after[chain[0]], rings.before[kept_node] = kept_node, chain[0]
    rings.after[kept_node], rings.before[chain[3]] = chain[3], kept_node
    box = _compute_bounds(loop, 0.0)
    for block in (chain[0] // _BLOCK_SIZE, kept_node // _BLOCK_SIZE):
        for j in range(2):
            rings.boxes[block, j] = min(rings.boxes[block, j], box[j])
            rings.boxes[block, j + 2] = max(rings.boxes[block, j + 2], box[j + 2])


@kernel
def _run_sweep(
    rings: _Rings, observations: tuple, size: float, sweep_tolerance: float, budget: float
) -> float:
    """Try to collapse each edge once, and return the remaining area budget."""
    last_moved = -1  # this node is skipped until the next sweep, which keeps the edges even
    clearance = min(size / 4, 2 * sweep_tolerance)  # the narrowest gap that a triangle can span
    for node in range(len(rings.point)):
        if rings.after[node] < 0 or node == last_moved:
            continue
        tolerance = min(sweep_tolerance, rings.max_tolerance[rings.ring[node]])
        chain = (rings.before[node], node, rings.after[node], rings.after[rings.after[node]])
        a, b, c, d = _get_corners(rings, chain)
        spike = _angle(a, b, c) < _SHARP_ANGLE
        short = abs(c - b) < min(_MAX_LENGTH * size, _MAX_LENGTH_RATIO * tolerance)
        if a == d or not (spike or short):  # with A = D the ring is a triangle already
            continue
        candidates = _list_candidates(a, b, c, d, tolerance)
        costs = np.full(len(candidates), np.inf)
        inlet = _compute_costs(rings, chain, candidates, costs, tolerance, budget)
        # Take the cheapest position that passes the two slow tests.
        for _ in range(len(candidates)):
            k = int(np.argmin(costs))
            if costs[k] == np.inf:
                break
            loop, costs[k] = (a, b, c, d, candidates[k]), np.inf
            if _violates_clearance(rings, chain, loop, clearance) or _uncovers_points(
                observations, loop
            ):
                continue
            if k == 0 and inlet:
                budget -= _compute_area_loss(*loop)
                _compute_deviation(rings, chain, candidates[k], tolerance)
            kept_node, removed_node = (chain[2], node) if k == 0 else (node, chain[2])
            _apply_collapse(rings, chain, kept_node, removed_node, loop)
            last_moved = -1 if spike else kept_node
            break
    return budget

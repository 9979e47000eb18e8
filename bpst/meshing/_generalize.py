"""Simplify an outline to the detail that triangles of a given size can represent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from .._types import Array
from ._collapse import collapse_edges

_TOLERANCE = 0.2  # maximum displacement of the boundary, in triangle sides
_ISLAND_TOLERANCE = 0.07  # the same for a constrained island, relative to the root of its area
_AREA_BUDGET = 0.015  # the fraction of area that islands, components and inlets may each change
_MIN_COMPONENT_RADIUS = 1 / 2  # in sides; a smaller component would be a single triangle
_MIN_ISLAND_RADIUS = 1 / 3  # the radius below which an island would force small triangles around it
_MAX_AREA_CHANGE = 0.045  # maximum relative change of the area in total


class GeneralizedOutline(NamedTuple):
    shape: shapely.Geometry
    tolerance: float = 0.0
    island_count: int = 0  # dropped
    component_count: int = 0


def extract_rings(shape: shapely.Geometry) -> list[Array]:
    """Open rings with no repeated points and the domain on their left, each shell first."""
    parts = shapely.get_parts(shapely.orient_polygons(shapely.remove_repeated_points(shape)))
    return [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(parts)]


def generalize_outline(
    shape: shapely.Geometry, size: float, keep: Array, constrained: Sequence[shapely.Geometry] = ()
) -> GeneralizedOutline:
    """Drop small islands and small empty components, then simplify. The points ``keep`` stay
    covered, and the islands near a ``constrained`` geometry keep their shape."""
    budget = _AREA_BUDGET * shape.area
    parts = shapely.get_parts(shape)
    small = shapely.minimum_bounding_radius(parts) < size * _MIN_COMPONENT_RADIUS
    if small.any():
        small[shapely.STRtree(parts).query(shapely.points(keep), "intersects")[1]] = False
    parts = parts[~(dropped := _select_within_budget(budget, shapely.area(parts), small))]

    rings, owner = shapely.get_rings(parts, return_index=True)
    faces = shapely.polygons(rings)
    is_hole = np.diff(owner, prepend=-1) == 0
    islets = is_hole & (shapely.minimum_bounding_radius(faces) < size * _MIN_ISLAND_RADIUS)
    islets[shapely.STRtree(parts).query(faces, "contains")[0]] = False  # islands with a pond
    is_constrained = np.zeros(len(faces), bool)
    if constrained:
        _, near = shapely.STRtree(faces).query(constrained, "dwithin", size * _TOLERANCE)
        is_constrained[near] = is_hole[near]
    islets &= ~is_constrained
    island_tolerances = _ISLAND_TOLERANCE * shapely.area(faces) ** 0.5
    max_tolerances = np.where(is_constrained, island_tolerances, np.inf)
    is_kept = ~_select_within_budget(budget, shapely.area(faces), islets)
    kept_polygons = shapely.polygons(rings[is_kept], indices=owner[is_kept])
    outline = extract_rings(shapely.multipolygons(kept_polygons))

    rounding = 16 * np.finfo(float).eps * np.abs(shape.bounds).max()
    # Steps keep rings apart, but rings that already touch can still come to intersect.
    for tolerance in size * _TOLERANCE / np.array([1, 1.4, 2, 4, np.inf]):
        tolerances = np.minimum(tolerance, max_tolerances[is_kept])
        simple = collapse_edges(outline, keep, size, tolerances, budget, rounding)
        linear_rings = [shapely.linearrings(ring) for ring in simple]
        result = shapely.multipolygons(shapely.polygons(linear_rings, indices=owner[is_kept]))
        if result.is_valid and abs(result.area / shape.area - 1) < _MAX_AREA_CHANGE:
            break
    return GeneralizedOutline(result, tolerance, int((~is_kept).sum()), int(dropped.sum()))


def _select_within_budget(budget: float, areas: Array, candidates: Array) -> Array:
    """Return a mask of the smallest candidates whose total area is within ``budget``."""
    order = np.argsort(areas)
    chosen = np.zeros(len(areas), bool)
    chosen[order] = candidates[order] & (np.cumsum((areas * candidates)[order]) <= budget)
    return chosen

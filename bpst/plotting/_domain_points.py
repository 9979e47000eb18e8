"""The domain points of a spline or of a space."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import sympy
from matplotlib.axes import Axes

from .._checks.errors import ParameterError
from .._types import Array
from ..spline._space import Spline
from ..symbolic import Element, ExactSpace, ExactSpline, Functional, SmoothnessReport, _templates
from ..symbolic._space import Datum
from ._canvas import ensure_axes, join_segments

_MAX_NUMBERED_VERTICES = 30  # more numbers would hide the points


def domain_points(
    source: ExactSpace | ExactSpline | Spline | Element,
    marked: Sequence[Datum] | None = None,
    report: SmoothnessReport | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mesh and domain points of ``source`` on ``ax``.

    ``marked`` lists domain points or functionals to mark. The default is the determining set of a
    space, or the functionals of an element. The failing edges of ``report`` are highlighted, and a
    small mesh has its vertices numbered as in a report.

    Functionals have the usual symbols: a dot for a value, a circle for each order of derivatives,
    an arrow for a normal derivative, a band for an integral along an edge and a square for one over
    a triangle.
    """
    if isinstance(source, Element):
        return domain_points(source.space(), marked or source.functionals, report, ax)
    if isinstance(source, Spline):
        mesh, degree = source.space.split, source.space.degree
        vertices, triangles = mesh.vertices, mesh.triangles
    else:
        try:
            vertices = np.array(source.vertices, float)
        except TypeError:
            message = "The vertices of source have symbols. Substitute values to draw it."
            raise ParameterError(message, "source") from None
        triangles, degree = np.array(source.triangles), source.degree
    if marked is None and isinstance(source, ExactSpace):
        marked = source.determining_set()
    corners, ax = vertices[triangles], ensure_axes(ax)
    points = (_templates.indices(degree) @ corners / degree).reshape(-1, 2)
    size = float(np.clip(45 / len(points) ** 0.5, 1, 4.5))
    ax.triplot(*vertices.T, triangles, color="0.45", linewidth=0.8)
    functionals = [f for f in (() if marked is None else marked) if isinstance(f, Functional)]
    if marked is not None:
        marked = [point for point in marked if not isinstance(point, Functional)]
    if marked or not functionals:
        ax.plot(*points.T, "o", color="0.35", markerfacecolor="w", markersize=size)
    _draw_functionals(ax, functionals, vertices)
    offset = (16, 9) if functionals else (5, 5)
    for k, vertex in enumerate(vertices if len(vertices) <= _MAX_NUMBERED_VERTICES else ()):
        ax.annotate(str(k), vertex, offset, textcoords="offset points", fontsize=8, color="0.3")
    if marked is not None and len(marked):
        entries: list = list(marked)
        xy = [np.array(p[1]) @ corners[p[0]] / degree if np.ndim(p[1]) else p for p in entries]
        label = f"{len(marked)} marked point{'s' * (len(marked) > 1)}"
        ax.plot(*np.array(xy, float).T, "o", color="C0", markersize=1.8 * size, label=label)
    failures = () if report is None else report.failures
    for order in sorted({failure.order for failure in failures}):
        edges = [failure.edge for failure in failures if failure.order == order]
        lines = join_segments(vertices[edges])
        colour = ("C3", "C1", "C4", "C5")[order % 4]
        ax.plot(*lines, color=colour, linewidth=2.5, zorder=1.9, label=f"fails at order {order}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _draw_functionals(ax: Axes, functionals: list[Functional], vertices: Array) -> None:
    """Draw a circle for the derivatives of one order at a point, dashed if some are missing."""
    exact = [(sympy.Float(x), sympy.Float(y)) for x, y in vertices]
    derivatives: dict[tuple[float, float, int], set[tuple]] = defaultdict(set)
    for _, term in (term for functional in functionals for term in functional.terms):
        part = term.placed(exact)
        corners = np.array(part.corners, float)
        x, y = np.round(corners.mean(axis=0), 12)
        if len(corners) == 2:
            ax.plot(*corners.T, color="C0", linewidth=6, alpha=0.3, solid_capstyle="butt")
        if len(corners) == 3:
            ax.plot(x, y, "s", color="C0", markersize=10, alpha=0.5)
        elif len(corners) == 1 or part.along:
            derivatives[x, y, len(part.along)].add(part.along)
    size = np.ptp(vertices, axis=0).max()
    for (x, y, order), directions in derivatives.items():
        if order == 0:
            ax.plot(x, y, "o", color="C0", markersize=6, clip_on=False)
        elif order == len(directions) == 1:
            step = np.array(next(iter(directions))[0], float)
            step *= 0.09 * size / np.hypot(*step)
            ax.arrow(x, y, *step, color="C0", width=size / 300, head_width=size / 45, zorder=3)
        else:
            style, area = "-" if len(directions) > order else "--", (6 + 7 * order) ** 2
            ax.scatter(x, y, area, c="none", edgecolors="C0", linestyle=style, clip_on=False)

"""Map axes with the domain boundary and ticks, and the layers that are drawn on them."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import Locator, MaxNLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory
from scipy import ndimage

from .._types import Array
from ..coordinates._crs import get_source_geographic_crs, transform
from ..mesh._cutting import get_true_outline
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..meshing._generalize import extract_rings

_MAX_STEPS = 6
_DIGIT_WIDTH = 0.65  # relative to the font size
PIXEL_COUNT = 250_000
MAX_MARKERS = 20_000  # larger samples are drawn as bins


class _MapTicks(Locator):
    """Round-number ticks along the bottom or left edge. They are in degrees if bpst chose the
    projection, whose metres would mean nothing to the reader.
    """

    def __init__(self, ax: Axes, is_x: bool, crs: str | None) -> None:
        self._ax, self._is_x, self._crs = ax, is_x, crs
        self._degrees = get_source_geographic_crs(crs)

    def _to_label_values(self, positions: Array) -> Array:
        """Return the coordinates to display at ``positions`` along the edge."""
        if self._degrees is None:
            return positions
        left, bottom = self._ax.viewLim.min
        edge = np.broadcast_arrays(*((positions, bottom) if self._is_x else (left, positions)))
        longitude, latitude = transform(np.column_stack(edge), self._crs, self._degrees).T
        return np.unwrap(longitude, period=360) if self._is_x else latitude

    def _format_value(self, value: float) -> str:
        if self._degrees is None:
            return f"{value + 0.0:.12g}".replace("-", "−")
        value = 180 - (180 - round(value, 5)) % 360
        positive, negative = "EW" if self._is_x else "NS"
        return f"{abs(round(value, 5)):.8g}°{negative if value < 0 else positive}"

    def format_tick(self, position: float, _: object) -> str:
        return self._format_value(self._to_label_values(np.array([position])).item())

    def __call__(self) -> Any:
        view, box = self._ax.viewLim, self._ax.bbox
        start, end = view.intervalx if self._is_x else view.intervaly
        positions = np.linspace(start, end, 2000)
        label_values = self._to_label_values(positions)
        if not np.isfinite(label_values).all():
            return []
        font = FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
        length = (box.width if self._is_x else box.height) * 72 / self._ax.figure.dpi
        for steps in range(_MAX_STEPS, 0, -1):
            locator = MaxNLocator(steps, steps=[1, 2, 5, 10], min_n_ticks=1)
            values = np.asarray(locator.tick_values(label_values.min(), label_values.max()))
            gap = np.diff(values).min() / np.ptp(label_values) * length
            values = values[(label_values.min() <= values) & (values <= label_values.max())]
            longest = max((len(self._format_value(value)) for value in values), default=0)
            if gap > font * (_DIGIT_WIDTH * longest + 1 if self._is_x else 2):
                break
        else:
            values = values[:1]
        if self._degrees is None:
            return values
        order = np.argsort(label_values)
        return np.interp(values, label_values[order], positions[order])


def ensure_axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(layout="constrained")[1]


def join_segments(segments: Array) -> Array:
    """Return (n, 2, 2) segments as the x and y of one line, separated by NaN."""
    return np.pad(segments, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T


def _compute_limits(triangulation: Triangulation) -> tuple[Array, Array]:
    """Return the lower left and upper right corners of a map."""
    low, high = np.reshape(get_mesh_arrays(triangulation).bounds(), (2, 2))
    margin = 0.02 * max(high - low)
    return low - margin, high + margin


def compute_aspect(triangulation: Triangulation) -> float:
    """Return a map's height divided by its width."""
    low, high = _compute_limits(triangulation)
    width, height = high - low
    return float(height / width)


def create_panels(triangulation: Triangulation, count: int) -> tuple[Figure, list[Axes]]:
    aspect = compute_aspect(triangulation)
    columns = 2 if aspect < 0.77 else 3
    rows, side = -(-count // columns), 11 / columns
    row_height = np.clip(0.7 * side * aspect + 0.8, 2.4, 4.5)
    # With margins, since maps of equal aspect get new tick labels after the layout is made.
    layout = ConstrainedLayoutEngine(rect=(0.015, 0, 0.97, 1))
    figure = plt.figure(figsize=(11, rows * row_height), layout=layout)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def create_map_axes(triangulation: Triangulation, ax: Axes | None) -> tuple[Axes, PathPatch]:
    """Return equal-aspect axes, and the boundary patch drawn on them."""
    ax = ensure_axes(ax)
    shape = get_true_outline(triangulation)
    shape = shapely.simplify(shape, shape.area**0.5 / 2000)
    boundary = PathPatch(_to_path(shape), fill=False, linewidth=0.6, zorder=2.5)
    ax.add_artist(boundary)
    (left, bottom), (right, top) = _compute_limits(triangulation)
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticks := _MapTicks(ax, axis is ax.xaxis, triangulation.crs))
        axis.set_major_formatter(ticks.format_tick)
    return ax, boundary


def _to_path(shape: shapely.Geometry) -> Path:
    rings = (Path(np.vstack([ring, ring[:1]]), closed=True) for ring in extract_rings(shape))
    return Path.make_compound_path(*rings)


def add_colorbar(ax: Axes, artist: Any, label: str) -> None:
    """Add a bar of fixed width in inches, with a pointed end wherever values are clipped."""
    corner = ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    from_right_edge = blended_transform_factory(ax.figure.dpi_scale_trans + corner, ax.transAxes)
    bar_axes = ax.inset_axes((0.08, 0, 0.12, 1), transform=from_right_edge)
    artist.autoscale_None()
    values = np.ma.masked_invalid(artist.get_array())
    is_clipped = bool(values.min() < artist.norm.vmin), bool(values.max() > artist.norm.vmax)
    extensions = {(False, False): "neither", (True, False): "min", (False, True): "max"}
    bar = ax.figure.colorbar(artist, cax=bar_axes, extend=extensions.get(is_clipped, "both"))
    bar.set_label(label, parse_math=False)


def draw_image(
    ax: Axes | None,
    triangulation: Triangulation,
    function: Callable[[Array], Array],
    label: str | None,
    contours: int,
    pixels: int = PIXEL_COUNT,
    **style: Any,
) -> Axes:
    """Draw ``function`` on a pixel grid independent of the mesh, clipped to the boundary."""
    ax, boundary = create_map_axes(triangulation, ax)
    left, bottom, right, top = get_mesh_arrays(triangulation).bounds()
    step = ((right - left) * (top - bottom) / pixels) ** 0.5
    x, y = np.arange(left, right + step, step), np.arange(bottom, top + step, step)
    values = function(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).reshape(len(y), len(x))
    # Extend by two pixels, so that the edge is the boundary and not the grid.
    distance, nearest = ndimage.distance_transform_edt(np.isnan(values), return_indices=True)
    values = np.where(distance <= 2, values[tuple(nearest)], np.nan)
    extent = (x[0] - step / 2, x[-1] + step / 2, y[0] - step / 2, y[-1] + step / 2)
    style = {"interpolation": "bilinear", **style}
    image = ax.imshow(values, origin="lower", extent=extent, **style)
    image.set_clip_path(boundary)
    if contours and np.nanmax(values) > np.nanmin(values):
        line_style: dict[str, Any] = {"colors": "k", "linewidths": 0.4, "linestyles": "-"}
        ax.contour(x, y, values, contours, alpha=0.6, **line_style).set_clip_path(boundary)
    if label is not None:
        add_colorbar(ax, image, label)
    return ax


def _build_centered_norm(values: Array) -> CenteredNorm:
    """Clip at the 99th percentile, so that a few outliers do not leave all other values white."""
    return CenteredNorm(0, float(np.nanpercentile(abs(values), 99)) or 1.0)


def draw_points(
    ax: Axes | None,
    triangulation: Triangulation,
    points: Array,
    values: Array,
    norm: Normalize | None = None,
    label: str = "residual",
) -> Axes:
    ax, _ = create_map_axes(triangulation, ax)
    (x, y), norm = points.T, norm or _build_centered_norm(values)
    cmap = "RdBu_r" if isinstance(norm, CenteredNorm) else None
    style: dict[str, Any] = {"norm": norm, "cmap": cmap}
    if len(values) > MAX_MARKERS:
        add_colorbar(ax, ax.hexbin(x, y, C=values, gridsize=70, **style), f"mean {label}")
    else:
        size = np.clip(4000 / len(values), 1.5, 25)
        style |= {"edgecolors": "0.4", "linewidths": size / 80}
        add_colorbar(ax, ax.scatter(x, y, s=size, c=values, **style), label)
    return ax


def draw_polygons(
    ax: Axes | None, triangulation: Triangulation, shapes: Array, values: Array, label: str
) -> Axes:
    """Fill polygons red for positive values and blue for negative ones."""
    ax, _ = create_map_axes(triangulation, ax)
    paths, norm = list(map(_to_path, shapes)), _build_centered_norm(values)
    polygons = PathCollection(paths, array=values, norm=norm, cmap="RdBu_r", linewidths=0)
    ax.add_collection(polygons, autolim=False)
    add_colorbar(ax, polygons, label)
    return ax

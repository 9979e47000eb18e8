"""Maps of meshes and fits."""

from collections.abc import Iterable
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._checks.errors import ParameterError
from .._types import Array, Points
from ..api.results import Results, get_fitted_model, get_predictor, get_reference_model
from ..baselines import BaselineFit, Comparison
from ..baselines._smoother import evaluate_projected
from ..coordinates._points import read_points
from ..diagnostics.events import count_events_by_triangle
from ..inference.bands import compute_surface_band
from ..inference.fields import Time
from ..inference.fitted_model import FittedModel
from ..inference.grids import format_time, resolve_times
from ..inference.linear_predictor import (
    NewData,
    broadcast_covariates,
    build_reference_data,
    compute_noise_sd,
)
from ..inference.prediction import Prediction
from ..mesh._outside import locate_with_tolerance
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..selection.adaptive import get_adaptive_weights
from ..selection.response_range import compute_surface_range
from ..spline._kernels import evaluate_at
from ..spline._space import Spline, get_block_shape
from ._canvas import (
    PIXEL_COUNT,
    create_map_axes,
    create_panels,
    draw_image,
    draw_points,
    draw_polygons,
    join_segments,
)
from ._charts import get_residuals

_MAX_MAPS = 24
_HATCHES = {"above": "///", "below": "..."}


def mesh(
    source: Triangulation | Results, points: Points | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the triangles of ``source``, a mesh or a fit, on ``ax``.

    ``points`` (an array or GeoPandas points) are marked. They default to the locations of a fit.
    """
    triangulation = get_reference_model(source).mesh if isinstance(source, Results) else source
    ax, _ = create_map_axes(triangulation, ax)
    segments = triangulation.vertices[triangulation.edges]
    width = np.clip(8 / len(triangulation.triangles) ** 0.5, 0.1, 0.5)
    for part in np.array_split(segments, 1 + len(segments) // 20_000):
        ax.plot(*join_segments(part), color="0.35", linewidth=width, zorder=2.2)
    if points is None and isinstance(source, Results):
        points = get_sites(get_reference_model(source))
    if points is not None:
        xy = read_points(points)[0]
        size = np.clip(45 / max(len(xy), 1) ** 0.5, 0.3, 3)
        # A pale colour keeps the mesh visible under dense points.
        colour = "C3" if len(xy) < 2 * len(triangulation.triangles) else "#f2b3b3"
        ax.plot(*xy.T, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=True)
    return ax


def get_sites(fit: FittedModel) -> Array | None:
    """Return the observed locations, or None if they are not in memory."""
    if not fit.data.in_memory:
        return None
    return fit.data.events if fit.is_point_process else fit.data.points


def surface(
    source: Results | Spline, ax: Axes | None = None, contours: int = 10, **style: Any
) -> Axes:
    """Map ``source``, a spline or a fit's ĝ, on ``ax`` with about ``contours`` contour lines.

    A hurdle fit has two surfaces, so its mean is drawn. ``style`` is passed to ``imshow``.
    """
    if isinstance(source, Results) and not get_predictor(source).has_surface:
        return _draw_mean(source, ax, contours, **style)
    if isinstance(source, Spline):
        return draw_spline(source, ax, "value", contours, **style)
    return draw_spline(source.surface, ax, get_surface_label(source), contours, **style)


def draw_spline(
    spline: Spline, ax: Axes | None, label: str | None, contours: int, **style: Any
) -> Axes:
    triangulation = spline.space.split
    blocks = spline.coefficients.reshape(len(triangulation.triangles), -1, 1)

    def evaluate(xy: Array) -> Array:
        return evaluate_at(blocks, spline.space.degree, triangulation, xy)[:, 0]

    return draw_image(ax, triangulation, evaluate, label, contours, **style)


def get_surface_label(res: Results) -> str:
    response = get_fitted_model(res).data.response
    if res.family.link_name != "identity":
        response = f"{res.family.link_name} of mean {response}"
    return f"{response}, spatial part" if get_fitted_model(res).data.names else response


def mean(res: Results, ax: Axes | None = None, **style: Any) -> Axes:
    """Map the mean response of the fit ``res`` on ``ax``, at average covariates and unit effort.

    For events it is the intensity, with the covariates taken from their maps. ``style`` is passed
    to ``imshow``.
    """
    return _draw_mean(res, ax, 10, **style)


def _draw_mean(res: Results, ax: Axes | None, contours: int, **style: Any) -> Axes:
    fit = get_reference_model(res)
    label = _predict_at_means(res, np.empty((0, 2))).name
    if fit.is_point_process or fit.data.has_area_offset:
        label += " per unit of area"
    elif any(part.data.offset is not None for part in get_predictor(res).fits):
        label += " per unit of effort"
    # On a linear scale, a few peaks of a rate would leave the rest in one colour.
    is_rate = get_predictor(res).link_name == "log"
    if is_rate and not {"norm", "vmin", "vmax"} & set(style):
        style["norm"] = PowerNorm(0.5)

    def evaluate(xy: Array) -> Array:
        return _predict_at_means(res, xy).compute_mean()

    return draw_image(ax, fit.mesh, evaluate, label, 0 if is_rate else contours, **style)


def _predict_at_means(res: Results, xy: Array) -> Prediction:
    """Return the prediction at the covariates' means, at points in mesh coordinates."""

    def build_new_data(fit: FittedModel) -> NewData:
        if fit.is_point_process:
            return broadcast_covariates(fit, None, xy)
        new_data = build_reference_data(fit, xy)
        if not fit.data.in_memory:
            return new_data
        return new_data._replace(z=new_data.z + fit.data.z.mean(axis=0))

    return get_predictor(res)(build_new_data)


def standard_error(res: Results, ax: Axes | None = None, **style: Any) -> Axes:
    """Map the pointwise standard error of the fit ``res`` at the covariates' means, on ``ax``.

    It is on the link scale; for a hurdle fit, it is that of the log mean. ``style`` is passed to
    ``imshow``.
    """

    def evaluate(xy: Array) -> Array:
        return _predict_at_means(res, xy).compute_link_se()

    style = {"cmap": "magma_r", **style}
    ax = draw_image(ax, get_reference_model(res).mesh, evaluate, get_error_label(res), 0, **style)
    if not {"norm", "vmax"} & set(style):  # a few corners would dominate the colour scale
        image: Any = ax.images[-1]
        image.set_clim(vmax=np.percentile(image.get_array().compressed(), 99))
    return ax


def get_error_label(res: Results) -> str:
    link = get_predictor(res).link_name
    return "standard error" if link == "identity" else f"standard error ({link} scale)"


def residual_map(res: Results, ax: Axes | None = None) -> Axes:
    """Map the residuals of the fit ``res`` on ``ax``, red above the fit and blue below.

    For events, each triangle shows its observed minus expected count, in standard deviations.
    """
    (fit := get_fitted_model(res)).require_observations("A map of residuals")
    if fit.is_point_process:
        observed, expected = count_events_by_triangle(fit)
        # Freeman-Tukey residuals, whose variance is about 1 whatever the Poisson mean.
        resid = np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1)
        triangles = shapely.polygons(get_mesh_arrays(fit.mesh).corners)
        return draw_polygons(ax, fit.mesh, triangles, resid, "residual")
    resid, label = get_residuals(res)
    if fit.data.polygons is not None:
        return draw_polygons(ax, fit.mesh, fit.data.polygons, resid, label)
    return draw_points(ax, fit.mesh, fit.data.points, resid, label=label)


def roughness(res: Results, ax: Axes | None = None, **style: Any) -> Axes:
    """Map the relative roughness √(λ / local λ) of the fit ``res`` on ``ax``.

    It is 1 on a typical triangle. ``style`` is passed to ``imshow``.
    """
    fit = get_fitted_model(res)
    weights = get_adaptive_weights(fit.model)
    by_triangle = np.where(fit.active, np.exp(-weights.log_stiffness / 2), np.nan)

    def evaluate(xy: Array) -> Array:
        return np.append(by_triangle, np.nan)[locate_with_tolerance(res.space.split, xy).triangle]

    style = {"cmap": "inferno", "norm": LogNorm(), **style}
    return draw_image(ax, res.mesh, evaluate, "relative roughness", 0, **style)


def noise(res: Results, ax: Axes | None = None, **style: Any) -> Axes:
    """Map :meth:`bpst.Results.noise_sd` of the fit ``res`` on ``ax``.

    ``style`` is passed to ``imshow``.
    """
    fit = get_fitted_model(res)
    label = "sd of the noise" if res.family.is_quadratic else "root of the scale"
    style = {"cmap": "cividis", **style}
    return draw_image(ax, res.mesh, lambda xy: compute_noise_sd(fit, xy), label, 0, **style)


def surfaces(res: Results, times: Iterable[Time] | None = None, **style: Any) -> Figure:
    """Return a new figure with a map of the fit ``res`` at each of ``times``, on one colour scale.

    The default is the fitted times or, if there are over 24, twelve spread over them. With no
    ``evolving()`` term, there is a map for each of ``res.surfaces``. ``style`` is passed to
    ``imshow``.
    """
    selected, label = resolve_times(get_fitted_model(res), times), get_surface_label(res)
    if selected is None:
        maps, label = res.surfaces, "coefficient"
    else:
        if times is None and len(selected) > _MAX_MAPS:
            selected = selected[np.linspace(0, len(selected) - 1, 12).round().astype(int)]
        maps = {format_time(time): res.surface_at(time) for time in selected}
    if not maps:
        raise ParameterError("res has no evolving() or varying() term. Use surface.", "res")
    blocks = [spline.coefficients.reshape(get_block_shape(res.space)) for spline in maps.values()]
    low, high = compute_surface_range(np.vstack(blocks))
    style = style if "norm" in style else {"vmin": low, "vmax": high, **style}
    width, height = np.ptp(np.reshape(get_mesh_arrays(res.mesh).bounds(), (2, 2)), axis=0)
    columns = min(int(np.ceil((len(maps) * min(height / width, 2)) ** 0.5 * 1.2)), len(maps), 6)
    rows, side = -(-len(maps) // columns), min(9.5 / columns, 4)
    size = (columns * side + 1.2, rows * (side * np.clip(height / width, 0.3, 1.5) + 0.35))
    figure = plt.figure(figsize=size, layout="constrained")
    for k, (name, spline) in enumerate(maps.items()):
        ax = figure.add_subplot(rows, columns, k + 1)
        draw_spline(spline, ax, None, 0, pixels=PIXEL_COUNT // 6, **style)
        ax.set_title(name, parse_math=False)
        ax.set_axis_off()
    bar = figure.colorbar(ax.images[0], ax=figure.axes, shrink=0.8, aspect=10 * rows + 5)
    bar.set_label(label, parse_math=False)
    return figure


def differences(
    res: Results,
    level: float = 0.0,
    ax: Axes | None = None,
    *,
    term: str | None = None,
    time: Time = None,
    alpha: float = 0.05,
) -> Axes:
    """Map the fit ``res`` on ``ax``, hatched where its simultaneous band excludes ``level``.

    ``level`` is on the link scale. The probability that any hatched point is on the wrong side of
    it is at most ``alpha``. ``term`` names one of ``res.surfaces``, or a difference of two, to draw
    instead of ĝ. ``time`` (a number, date or mapping) selects the time of an evolving surface.
    """
    margins: dict[str, Array] = {}

    def compute_mean(xy: Array) -> Array:
        band = compute_surface_band(get_fitted_model(res), xy, alpha, term, time, simultaneous=True)
        margins["above"] = band["lower"].to_numpy() - level
        margins["below"] = level - band["upper"].to_numpy()
        return band["mean"].to_numpy()

    label, style = term or get_surface_label(res), {"cmap": "RdBu_r", "norm": CenteredNorm(level)}
    ax = draw_image(ax, res.mesh, compute_mean, label, 0, PIXEL_COUNT // 4, **style)
    *_, image = ax.images
    (left, right, bottom, top), (rows, columns) = image.get_extent(), image.get_size()
    x = left + (np.arange(columns) + 0.5) * (right - left) / columns
    y = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    for side, margin in margins.items():
        if (margin > 0).any():
            grid, hatches = (x, y, margin.reshape(rows, columns)), [_HATCHES[side]]
            ax.contourf(*grid, [0, np.nanmax(margin)], colors="none", hatches=hatches)
            ax.contour(*grid, [0], colors="k", linewidths=0.8)
    handles = [Patch(fill=False, hatch=h, label=f"{s} {level:g}") for s, h in _HATCHES.items()]
    title = f"Simultaneous {100 * (1 - alpha):g} % confidence band"
    position: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(handles=handles, title=title, ncols=2, frameon=False, **position)
    return ax


def comparison(result: Comparison, residuals: bool = False) -> Figure:
    """Return a new figure with each method's surface beside the data, on one colour scale.

    ``result`` comes from :func:`bpst.baselines.compare`. With ``residuals``, each method's
    residuals are drawn instead.
    """
    res = cast(Results, result.fits["bpst"])
    data = get_fitted_model(res).data
    figure, axes = create_panels(res.mesh, len(result.fits) + (not residuals))
    # Surfaces are shown at the covariates' means, where the methods' levels are comparable.
    centre = data.z.mean(axis=0)
    norm = Normalize(*np.percentile(data.y, [1, 99]))
    limit = max(np.nanmax(np.abs(fit.resid)) for fit in result.fits.values())
    for ax, (name, fit) in zip(axes, result.fits.items(), strict=False):

        def evaluate(xy: Array, fit: BaselineFit | Results = fit) -> Array:
            mean = Prediction(get_fitted_model(res), NewData(xy, centre[None])).compute_mean()
            if not isinstance(fit, Results):
                inside = ~np.isnan(mean)
                mean[inside] = evaluate_projected(fit, xy[inside]) + centre @ np.asarray(fit.params)
            return mean

        if residuals:
            draw_points(ax, res.mesh, data.points, np.asarray(fit.resid), CenteredNorm(0, limit))
        else:
            draw_image(ax, res.mesh, evaluate, data.response, 10, PIXEL_COUNT // 6, norm=norm)
        ax.set_title(name.replace("_", " "))
    if not residuals:
        ax = draw_points(axes[-1], res.mesh, data.points, data.y, norm, data.response)
        ax.set_title("data")
    return figure

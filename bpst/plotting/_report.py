"""The one-page report of a fit: its panels and their layout."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..api.results import Results, get_fitted_model, get_reference_model
from ..table._design import Design
from . import _charts, _maps
from ._canvas import compute_aspect

# All lengths are in inches.
_PAGE_WIDTH, _LEFT, _BAR, _TITLE, _TICKS = 11.0, 1.0, 0.95, 0.45, 0.3
_MAX_MAP_HEIGHT, _MIN_COLUMN_WIDTH, _CHART_HEIGHT = 7.5, 2.9, 2.6
_MAX_CHARTS_PER_ROW, _MAX_SURFACES = 4, 4
_MAX_SITES = 2000  # more would hide the map


class _Panel(NamedTuple):
    title: str
    draw: Callable[..., Axes]  # takes ``ax``


class _Box(NamedTuple):
    """A rectangle on the page, measured from its top left corner."""

    left: float
    top: float
    width: float
    height: float


def report(res: Results) -> Figure:
    """Return a new figure with a large map of the fit ``res`` and its diagnostics.

    Smaller panels show the standard error, mesh, residuals and terms.
    """
    maps, charts = _list_small_maps(res), _list_charts(res)
    boxes = _lay_out_maps(compute_aspect(get_reference_model(res).mesh), len(maps))
    boxes += _lay_out_charts(max(box.top + box.height for box in boxes) + _TICKS, len(charts))
    page_height = max(box.top + box.height for box in boxes) + 2 * _TICKS
    figure = plt.figure(figsize=(_PAGE_WIDTH, page_height), layout="none")
    for panel, box in zip([_build_main_map(res), *maps, *charts], boxes, strict=True):
        left, bottom = box.left / _PAGE_WIDTH, 1 - (box.top + box.height) / page_height
        ax = figure.add_axes((left, bottom, box.width / _PAGE_WIDTH, box.height / page_height))
        panel.draw(ax=ax).set_title(panel.title, parse_math=False)
        if panel in maps:  # the main map has the ticks, and the title replaces the label
            ax.set(xticks=[], yticks=[])
            for bar in ax.child_axes:
                bar.set_ylabel("")
    return figure


def _build_main_map(res: Results) -> _Panel:
    fit = get_reference_model(res)

    def draw(ax: Axes) -> Axes:
        sites = _maps.get_sites(fit)
        if sites is not None and len(sites) <= _MAX_SITES and fit.data.polygons is None:
            style = {"markersize": 2.5, "markeredgewidth": 0.3, "markeredgecolor": "k"}
            ax.plot(*sites.T, "wo", zorder=3, **style)  # type: ignore[arg-type]
        return _maps.mean(res, ax)

    if fit.is_point_process:
        return _Panel("Fitted intensity", draw)
    return _Panel("Fitted mean" + ", at average covariates" * bool(fit.data.names), draw)


def _list_small_maps(res: Results) -> list[_Panel]:
    maps = [_Panel(_maps.get_error_label(res).capitalize(), partial(_maps.standard_error, res))]
    if res.parts is not None:
        presence, amount = (partial(_maps.mean, part) for part in res.parts)
        return [*maps, _Panel("Chance of presence", presence), _Panel("Amount if present", amount)]
    fit = get_fitted_model(res)
    maps.append(_Panel("Mesh and data", partial(_maps.mesh, res)))
    if fit.data.in_memory:
        maps.append(_Panel("Residuals", partial(_maps.residual_map, res)))
    if fit.statistics.adaptive_weights:
        maps.append(_Panel("Roughness", partial(_maps.roughness, res)))
        maps += [] if res.family.has_known_scale else [_Panel("Noise", partial(_maps.noise, res))]
    surfaces = res.surfaces if isinstance(fit.design, Design) else {}
    for name, spline in list(surfaces.items())[:_MAX_SURFACES]:
        maps.append(_Panel(name, partial(_maps.draw_spline, spline, label="", contours=0)))
    return maps


def _list_charts(res: Results) -> list[_Panel]:
    if res.parts is not None:
        presence, amount = (_list_term_charts(part) for part in res.parts)
        titled = [chart._replace(title="Presence") for chart in presence]
        amount = [*_list_residual_charts(res.parts.amount), *amount]
        return titled + [chart._replace(title="Amount") for chart in amount]
    charts = _list_residual_charts(res) + _list_term_charts(res)
    if res.criterion and len(res.lam_path):
        charts.append(_Panel("Choice of λ", partial(_charts.criterion, res)))
    return charts


def _list_residual_charts(res: Results) -> list[_Panel]:
    if not get_fitted_model(res).data.in_memory or get_fitted_model(res).is_point_process:
        return []
    charts = {"Residuals against fitted": _charts.residuals, "Normal Q-Q": _charts.quantiles}
    return [_Panel(title, partial(draw, res)) for title, draw in charts.items()]


def _list_term_charts(res: Results) -> list[_Panel]:
    fit = get_fitted_model(res)
    terms = fit.model.terms if isinstance(fit.design, Design) else ()
    names = [term.name for term in terms if _charts.is_plottable(term)]
    return [_Panel("", partial(_charts.term, res, name)) for name in names]


def _lay_out_maps(aspect: float, count: int) -> list[_Box]:
    """Return the boxes of the main map, as large as the page allows, and of ``count`` small maps,
    which go beside it if there is room and otherwise below. ``aspect`` is height over width.
    """
    max_width = _PAGE_WIDTH - _LEFT - _BAR - 0.2
    width = min(max_width, _MAX_MAP_HEIGHT / aspect)
    if width > 0.9 * max_width:  # the domain is wide
        main = _Box(_LEFT + (max_width - width) / 2, _TITLE, width, width * aspect)
        columns = 1 if aspect < 0.2 else min(count, 2 if count in (2, 4) else 3)
        top, cell = main.top + main.height + _TICKS, (max_width + _BAR) / columns
        height = -(-count // columns) * ((cell - _BAR) * aspect + _TITLE)
        region = _Box(_LEFT, top, max_width + _BAR, height)
        return [main, *_lay_out_grid(region, aspect, count, columns)]
    width = min(width, max_width - _MIN_COLUMN_WIDTH)
    main, left = _Box(_LEFT, _TITLE, width, width * aspect), _LEFT + width + _BAR + 0.2
    region = _Box(left, 0, _PAGE_WIDTH - left, max(main.height + _TITLE, 1.2 * count))
    grids = (_lay_out_grid(region, aspect, count, columns) for columns in range(1, count + 1))
    return [main, *max(grids, key=lambda boxes: min(box.width for box in boxes))]


def _lay_out_grid(region: _Box, aspect: float, count: int, columns: int) -> list[_Box]:
    """Return equal boxes in ``region``, with margins for titles and colour bars."""
    x_step, y_step = region.width / columns, region.height / -(-count // columns)
    width = min(x_step - _BAR, (y_step - _TITLE) / aspect)
    left, top = region.left + (x_step - _BAR - width) / 2, region.top + _TITLE
    cells = (divmod(k, columns) for k in range(count))
    return [_Box(left + j * x_step, top + i * y_step, width, width * aspect) for i, j in cells]


def _lay_out_charts(top: float, count: int) -> list[_Box]:
    """Return rows of about equal length. Each fills the page's width, unless it has one chart."""
    rows = np.array_split(np.arange(count), -(-count // _MAX_CHARTS_PER_ROW)) if count else []
    boxes, height = [], _CHART_HEIGHT - _TITLE
    for i, row in enumerate(rows):
        x_step = (_PAGE_WIDTH - 0.2) / max(len(row), 2)
        row_top = top + _TITLE + i * (_CHART_HEIGHT + 2 * _TICKS)
        left = _LEFT + (len(row) == 1) * x_step / 2
        boxes += [_Box(left + j * x_step, row_top, x_step - _LEFT, height) for j in range(len(row))]
    return boxes

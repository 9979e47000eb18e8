"""The reader for point events.

Events and quadrature cells become the observations of one weighted Poisson fit; see the family
``PoissonProcess``. Covariates are evaluated at each event, but the surface at the centre of its
cell, as in the integral. Otherwise a peak between quadrature points could make the likelihood
unbounded.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import format_list, warn
from .._checks.errors import DataError, FormulaError, ParameterError
from .._checks.messages import Message, Option
from .._types import Array, Crs
from ..coordinates._crs import transform
from ..coordinates._points import read_points
from ..inference.events import choose_subdivisions
from ..io._grids import evaluate_map
from ..mesh._cutting import build_patches, find_cell_centres
from ..mesh._triangulation import Triangulation
from ..meshing._generate import mesh_outline
from ..model.spec import DomainSpec, ModelSpec
from ..table._design import Design, extract_locations
from ..table._frames import (
    find_column,
    find_coordinate_columns,
    has_column,
    resolve_coords,
    to_frame,
)
from ..table._grammar import ParsedFormula
from ..table._placement import ProjectedObservations
from ..table._sample import ObservationData, read_observation_data
from .inputs import Inputs, ValidatedInputs
from .placement import place_observations

_RESPONSE = "events"
_OFFSET = "given_offset"  # the column that holds ``offset=``
_EVENT_AREA_FRACTION = 1e-6  # of the domain, for all events; the relative error of the integral
_SPLIT_DENSITY_RATIO = 5.0  # a triangle is split above this multiple of the mean event count
_MAX_UNIFORM_TRIANGLES, _MAX_REFINEMENTS = 1000, 3
_MIN_SPLIT_COUNT = 40  # distinct locations, which leaves ten for each of four child triangles
_MAX_MISSING_FRACTION = 0.05  # of the area; a raster often omits a strip along the boundary


def read_event_inputs(
    inputs: Inputs, spec: ModelSpec, notes: list[str], *, is_clustered: bool
) -> ValidatedInputs:
    """Build the weighted Poisson observations. If ``is_clustered``, events at one location are
    treated as a cluster."""
    events = _read_events(inputs.points, inputs.coords, inputs.crs, notes)
    projected = place_observations(spec, events, notes)
    events, mesh, formula = projected.data, _build_mesh(spec.domain, projected), inputs.formula
    left, tilde, terms = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if left.strip() or not tilde:
        raise FormulaError(
            f"Events have no response, so write a formula such as '~ slope', not {formula!r}."
        )
    maps, formula = dict(inputs.covariates or {}), f"{_RESPONSE} ~ {terms.strip()}"
    if inputs.offset is not None:
        maps[_OFFSET], formula = inputs.offset, f"{formula} + offset({_OFFSET})"
    (parsed := ParsedFormula(formula)).validate_semantics()
    sources = _select_maps(parsed, maps, events.axes)
    evaluate_maps = partial(_evaluate_maps, sources, events.axes, mesh.crs, events.crs)

    event_count = len(events.points)
    points, centres, areas = _build_quadrature(mesh, events.points, bool(parsed.needs))
    table = evaluate_maps(points)[list(parsed.needs)]
    table[_RESPONSE] = (np.arange(len(table)) < event_count) / areas
    used, design = _build_design(formula, table, areas, events, notes)
    weights = areas[used] / (_compute_cluster_size(events.points, notes) if is_clustered else 1.0)
    data = read_observation_data(
        centres[used], design.response, design.covariates, weights, None, design.offset
    )
    labels = pd.RangeIndex(event_count) if events.index is None else events.index
    cell_labels = labels[np.zeros(len(table) - event_count, int)]  # arbitrary: never displayed
    data = replace(
        data,
        index=labels.append(cell_labels)[used],
        crs=events.crs,
        axes=events.axes,
        term_inputs=design.term_inputs,
        events=events.points[used[:event_count]],
    )
    spec = replace(spec, domain=replace(spec.domain, region=mesh), correlated_errors=False)
    projected = ProjectedObservations(data, mesh, domain_crs=projected.domain_crs)
    return ValidatedInputs(spec, projected, design, covariate_maps=evaluate_maps)


def _read_events(
    events: Any, coords: Sequence[str] | None, crs: Crs | None, notes: list[str]
) -> ObservationData:
    if hasattr(events, "columns") or isinstance(events, Mapping):
        events = to_frame(events)
        if coords is not None or len(events.columns) != 2 or hasattr(events, "geometry"):
            events = extract_locations(events, resolve_coords(events, coords))
        elif names := find_coordinate_columns(events.columns):
            events = extract_locations(events, names)
        xy, *_ = read_points(events)
        if (missing := np.isnan(xy).any(axis=1)).any():
            message = f"Dropped {missing.sum():,} event(s) with no location."
            notes.append(warn(message, "missing_locations"))
            events = events[~missing]
    if not len(events):
        raise DataError("There are no events to fit.", "events")
    return read_observation_data(events, np.zeros(len(events)), None, None, crs)


def _build_mesh(domain: DomainSpec, projected: ProjectedObservations) -> Triangulation:
    """Return the mesh. The default mesh is refined where events are dense."""
    region, points, (size,) = projected.region, projected.data.points, domain.mesh_sizes
    if isinstance(region, Triangulation):
        return region
    if size is not None:
        return mesh_outline(region, points, size)
    sites, fineness = np.unique(points, axis=0), domain.space_spec.refinement_factor
    mesh = mesh_outline(region, sites, most=_MAX_UNIFORM_TRIANGLES, fineness=fineness)
    mean_count = len(sites) / len(mesh.triangles)
    threshold = max(_SPLIT_DENSITY_RATIO * mean_count, _MIN_SPLIT_COUNT / fineness)
    for _ in range(_MAX_REFINEMENTS):
        counts = np.bincount(mesh.locate(sites), minlength=len(mesh.triangles))
        mesh = mesh.refine(where=counts > threshold) if (counts > threshold).any() else mesh
    return mesh


def _build_quadrature(
    mesh: Triangulation, events: Array, has_covariates: bool
) -> tuple[Array, Array, Array]:
    """Return the locations, cell centres and areas of the events, followed by the cells'."""
    subdivisions = choose_subdivisions(mesh, len(events) * has_covariates)
    patches = build_patches(mesh, subdivisions)
    points = np.vstack([events, patches.points])
    centres = find_cell_centres(mesh, points, subdivisions)
    event_areas = np.full(len(events), _EVENT_AREA_FRACTION * patches.areas.sum() / len(events))
    is_inside = ~np.isnan(centres).any(axis=1)  # false for boundary slivers outside the mesh
    return points[is_inside], centres[is_inside], np.append(event_areas, patches.areas)[is_inside]


def _select_maps(
    parsed: ParsedFormula, maps: dict[str, object], axes: Sequence[str]
) -> dict[str, object]:
    """Return the map of each non-coordinate column in the formula."""
    needed = [name for name in parsed.needs if has_column(maps, name) or name not in axes]
    if missing := [name for name in needed if not has_column(maps, name)]:
        raise ParameterError(
            t"The formula needs {format_list(missing)} everywhere in the domain, and not just at "
            t"the events. Give a raster or a function for each in {Option('covariates')}.",
            "covariates",
        )
    sources = {name: maps[find_column(maps, name)] for name in needed}
    if unused := [name for name in maps if not has_column(sources, name)]:
        raise ParameterError(
            t"{Option('covariates')} has {format_list(unused)}, which the formula does not use.",
            "covariates",
        )
    return sources


def _evaluate_maps(
    sources: dict[str, object],
    axes: Sequence[str],
    mesh_crs: str | None,
    crs: str | None,
    xy: Array,
) -> pd.DataFrame:
    columns = dict(zip(axes, transform(xy, mesh_crs, crs).T, strict=True))
    for name, source in sources.items():
        columns[name] = evaluate_map(source, name, xy, mesh_crs, crs)
    return pd.DataFrame(columns)


def _build_design(
    formula: str, table: pd.DataFrame, areas: Array, events: ObservationData, notes: list[str]
) -> tuple[Array, Design]:
    """Return the mask of the retained rows, and their design. Rows with a missing covariate or an
    offset of −∞ are dropped."""
    is_event, used = table[_RESPONSE].to_numpy() > 0, table.notna().all(axis=1).to_numpy().copy()
    if not used.all():
        fraction = areas[~used].sum() / areas.sum()
        names = format_list(table.columns[table.isna().any()])
        count = (is_event & ~used).sum()
        problem = f"{fraction:.1%} of the domain, with {count:,} event(s), has no {names}"
        if fraction > _MAX_MISSING_FRACTION:
            raise DataError(f"{problem}. Check the map's extent, or clip the domain.", "covariates")
        notes.append(warn(f"{problem}, and is left out.", "missing_covariates"))
    design = Design(formula, table[used], events.axes, table[used])
    if design.offset is not None and np.isneginf(design.offset).any():
        is_excluded = np.zeros_like(used)
        is_excluded[used] = np.isneginf(design.offset)
        if (is_excluded & is_event).any():
            rows = format_list(events.take(is_excluded[is_event]).index)  # type: ignore[arg-type]
            raise DataError(
                f"The offset is −∞ (zero intensity) at the event(s) in row(s) {rows}. Remove "
                "them, or add a constant, as in offset(log(population + 1)).",
                "offset",
            )
        used &= ~is_excluded
        design = Design(formula, table[used], events.axes, table[used])
    return used, design


def _compute_cluster_size(points: Array, notes: list[str]) -> float:
    """Return the size-weighted mean cluster size, which scales the variance of every count."""
    _, sizes = np.unique(points, axis=0, return_counts=True)
    cluster_size = float(sizes @ sizes / sizes.sum())
    if cluster_size > 1:
        message = Message(
            t"The {len(points):,} events have {len(sizes):,} addresses. Those at one address are "
            t"treated as a cluster, which multiplies every variance by {cluster_size:.3g}. If they "
            t"coincide only through rounding, pass {Option('shared_errors', False)}."
        )
        notes.append(message)
    return cluster_size

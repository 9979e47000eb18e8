"""Observations that are vertices of contour lines.

They have no measurement error for a likelihood to model, so block cross-validation selects λ.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from ..._checks.errors import ParameterError
from ..._checks.messages import Message, Option
from ..._types import Array
from ...model.observations import Observations
from ...model.penalties import DEFAULT, parse_penalty
from ...model.spec import ModelSpec
from ...solver.pirls import FitData, PirlsState
from ..criteria import select_smoothing_parameters
from ..reml_newton import SelectionResult
from ..report import Decision
from ..response_range import compute_fit_overshoot

_WARNING = Message(
    "The observations look like contour lines, so λ was chosen by spatial blocks. Standard errors "
    "and limits are NaN, since lines show neither their own error nor that between them.",
    "contour_data",
)

_MAX_LEVELS = 200  # distinct values of the response
_MIN_ROWS_PER_LEVEL = 10
_MIN_RUN_LENGTH = 8.0  # in fill distances, of a typical run of one value
# Of the points that lie between their two nearest neighbours; for scattered points it is a third.
_MIN_COLLINEAR_FRACTION = 0.8


def fit_contours(state: PirlsState, spec: ModelSpec) -> SelectionResult:
    """Return the fit with the lowest held-out error."""
    if spec.adaptive:
        raise ParameterError(
            t"The observations look like contour lines, which have no noise from which "
            t"{Option('adaptive', True)} could estimate the roughness. Omit it, or pass "
            t"{Option('criterion')}.",
            "adaptive",
        )
    if spec.penalty != DEFAULT:
        return select_smoothing_parameters(state, "blocks").add_notes(warnings=[_WARNING])

    def fit_with_penalty(name: str) -> SelectionResult:
        model = replace(state.model, penalty=parse_penalty(name))
        return select_smoothing_parameters(state.replace_model(model), "blocks")

    # A missing outer contour bounds the surface, which cross-validation cannot detect.
    selection, levels = fit_with_penalty("plate"), _find_levels(state.data)
    evidence = "It stays within one interval of the outermost lines."
    if compute_fit_overshoot(selection.fit) > np.diff(levels).max() / np.ptp(levels):
        selection = fit_with_penalty("membrane")
        evidence = "The plate went so far beyond the outermost lines that there would be another."
    name = selection.fit.model.penalty.name
    decision = Decision("penalty", name, np.nan, evidence, f"penalty='{name}'")
    return selection.add_notes([decision], [_WARNING])


def is_contour_data(state: PirlsState) -> bool:
    """Return whether the response has few distinct values, each of which runs along lines."""
    data = state.data
    has_covariates = data.table.p or state.model.terms
    if not state.model.family.is_quadratic or has_covariates or data.design.spans_cells:
        return False
    levels = _find_levels(data)
    return (
        2 < len(levels) <= _MAX_LEVELS
        and data.sampling_design.location_count >= _MIN_ROWS_PER_LEVEL * len(levels)
        and _has_long_runs(data)
    )


def _find_levels(data: FitData) -> Array:
    return np.unique(np.concatenate(data.table.sum_chunks(_find_chunk_levels)))


def _find_chunk_levels(observations: Observations) -> list[Array]:
    """Return the distinct values of y, up to one more than ``_MAX_LEVELS``."""
    return [np.unique(observations.y[observations.weights > 0])[: _MAX_LEVELS + 1]]


def _has_long_runs(data: FitData) -> bool:
    """Distinguish contours, on which one value continues for many fill distances, from rounded
    values, which fill bands if they are scattered and alternate along a track."""
    gap = data.sampling_design.rms_fill_distance
    rows = np.vstack(data.table.sum_chunks(_thin_observations, gap / 4))
    _, first = np.unique(_deduplicate_by_cell(rows, gap / 4), axis=0, return_index=True)
    xy, values = np.hsplit(rows[first], [2])
    _, level = np.unique(values, return_inverse=True)
    # A third coordinate separates the levels, so that only points of one level are neighbours.
    apart = 10 * np.ptp(xy, axis=0).sum()
    tree = KDTree(np.column_stack([xy, apart * level.ravel()]))
    distances, near = tree.query(tree.data, [2, 3])
    before, after = (tree.data[near] - tree.data[:, None]).transpose(1, 0, 2)
    between = (before * after).sum(axis=1) < -distances.prod(axis=1) / 2  # an angle over 120°
    if not data.sampling_design.has_transects and between.mean() < _MIN_COLLINEAR_FRACTION:
        return False
    step = max(np.median(distances.mean(axis=1)), gap / 4)
    pairs = tree.query_pairs(max(1.5 * step, 0.6 * gap), output_type="ndarray").T
    graph = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (tree.n,) * 2)
    _, run = csgraph.connected_components(graph, directed=False)
    return bool(step * np.median(np.bincount(run)[run]) > _MIN_RUN_LENGTH * gap)


def _thin_observations(observations: Observations, side: float) -> list[Array]:
    """Return one row of x, y and the value for each distinct value in each cell of size
    ``side``."""
    triples = np.unique(
        np.column_stack([observations.points, observations.y])[observations.weights > 0], axis=0
    )
    _, first = np.unique(_deduplicate_by_cell(triples, side), axis=0, return_index=True)
    return [triples[first]]


def _deduplicate_by_cell(triples: Array, side: float) -> Array:
    xy, values = np.hsplit(triples, [2])
    return np.hstack([np.floor(xy / side), values])

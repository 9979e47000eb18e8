"""Refinement of a generated mesh where the fit uses much of its freedom.

The edf of a fit is a sum over the triangles. Where that nears their number of unknowns, the mesh
and not the penalty limits the fit. Detail far below the mesh's resolution takes no edf at all, so
triangles with autocorrelated residuals are split too.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array
from ..linalg._factor import SingularError
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..model.adaptive_weights import apply_precision_weights
from ..model.model import Model
from ..model.observations import Observations, ObservationTable
from ..model.terms import LowRankField
from ..solver.design import DesignStructure
from ..solver.pirls import LOOSE_TOLERANCE, PirlsResult, PirlsState, fit_pirls, restart_pirls
from ..solver.scale import compute_gcv, estimate_scale
from ..solver.working_data import Iterate
from ..spline._kernels import evaluate_at
from ..symbolic import _templates
from .adaptive import get_adaptive_weights
from .component_weights import find_starting_point
from .mesh_resolution import MeshResolution
from .reml import get_surface_sensitivity
from .report import MeshTrial

_MAX_SATURATION = 0.25  # a triangle's edf over its unknowns; 0.35 costs up to 5 % in accuracy
_MIN_SATURATED_FRACTION = 0.02  # of the triangles, below which refinement stops
_MAX_ROUNDS = 9  # an edge is then 500 times shorter, and its penalty 250,000 times stiffer
_WORK_PER_TRIANGLE = 1e4  # × N^1.5 operations: two factorizations of the surface on N triangles


@dataclass
class MeshRefiner:
    """``discretize`` returns the initial model and the observations on a mesh."""

    discretize: Callable[[Triangulation], tuple[Model, ObservationTable]]
    max_triangles: int
    #: Otherwise the mesh starts uniform and fine, and only autocorrelated residuals refine it.
    uses_edf: bool = True
    trials: list[MeshTrial] = field(default_factory=list)  # the fits on the meshes left behind
    reached_limit: bool = False
    _max_work: float = 0.0

    def will_refine(self, fit: PirlsResult) -> bool:
        """Return whether so many triangles are saturated that convergence would be wasted."""
        if self.reached_limit or not self.uses_edf:
            return False
        saturation, _ = _compute_saturation(fit)
        fraction = float(np.mean(saturation > 1.2 * _MAX_SATURATION))
        return fraction > 2 * _MIN_SATURATED_FRACTION

    def refine(self, fit: PirlsResult) -> PirlsResult | None:
        """Return the fit with the same hyperparameters on a finer mesh, or None."""
        if self.reached_limit:
            return None
        mesh, resolution = fit.model.space.mesh, MeshResolution(fit)
        saturated, is_unresolved = np.empty(0, int), resolution.find_unresolved_cells()
        if self.uses_edf:
            saturated = _rank_saturated_triangles(fit)
            is_unresolved |= resolution.find_outlier_clusters()
            if not (len(saturated) or is_unresolved.any()):
                is_unresolved |= resolution.has_widespread_detail()
        is_unresolved = is_unresolved.reshape(len(mesh.triangles), -1).any(axis=1)
        candidates = np.r_[np.flatnonzero(is_unresolved), saturated[~is_unresolved[saturated]]]
        if not len(candidates):
            return None
        finer, self.reached_limit = _split_within_limit(mesh, candidates, self.max_triangles)
        self.reached_limit |= len(self.trials) + 1 == _MAX_ROUNDS
        # Without saturation, the penalty hid the detail, so its weights are no guide.
        is_unresolved[saturated] = False
        is_stationary = not get_adaptive_weights(fit.model).log_stiffness.any()
        restarts = self.uses_edf and is_stationary and is_unresolved.any()
        gcv = compute_gcv(fit.data.n, fit.compute_deviance(), edf := fit.posterior.edf)
        trial = MeshTrial(len(mesh.triangles), fit.model.lam, edf, float(gcv), np.nan)
        with suppress(SingularError):  # as for noise-free data, at a λ near zero
            if finer and (state := self._transfer(fit, finer)):
                refit = (
                    find_starting_point(state)
                    if restarts
                    else fit_pirls(state, state.model, LOOSE_TOLERANCE)
                )
                self.trials.append(trial)
                return refit
        self.reached_limit = True
        return None

    def _transfer(self, fit: PirlsResult, mesh: Triangulation) -> PirlsState | None:
        """Carry the hyperparameters and the coefficients to ``mesh``. Return None if terms that
        couple distant triangles would make it too slow."""
        (model, table), old = self.discretize(mesh), fit.model
        space, weights = model.space, old.penalty.unevenness
        corners = get_mesh_arrays(space.split).get_corners(slice(None))
        # The nodes are slightly inside each cell, so that each finds the cell's own parent.
        nodes = (_templates.indices(space.degree) + 1e-3) / (space.degree + 3e-3)
        interpolation = np.linalg.inv(_templates.evaluate_basis(space.degree, nodes))

        def prolong(coefficients: Array) -> Array:
            points = (nodes @ corners).reshape(-1, 2)
            values = evaluate_at(coefficients, space.degree, old.space.split, points)
            return interpolation @ values.reshape(len(corners), len(nodes), -1)

        terms = tuple(
            replace(term, eigenfunctions=prolong(term.eigenfunctions))
            if isinstance(term, LowRankField)
            else term
            for term in old.terms
        )
        design = DesignStructure(space, terms, table)
        if any(term.is_sparse and not term.is_error for term in terms):
            self._max_work = self._max_work or max(
                _WORK_PER_TRIANGLE * self.max_triangles**1.5,
                2 * fit.data.design.estimate_factorization_work(),
            )
            if design.estimate_factorization_work() > self._max_work:
                return None
        weights = weights and weights.prolong(old.space.split.locate(corners.mean(axis=1)))
        penalty = replace(old.penalty, forms=model.penalty.forms, unevenness=weights)
        model = replace(old, space=space, penalty=penalty, shore=model.shore, terms=terms)
        if isinstance(table, Observations) and isinstance(current := fit.data.table, Observations):
            table = replace(table, columns=current.columns, sites=current.sites)
        iterate = None
        if not model.family.is_quadratic:
            surface, coefficients = fit.iterate
            iterate = Iterate(prolong(surface[..., None]).squeeze(axis=-1), coefficients)
        table = table.transform(apply_precision_weights, weights)
        return restart_pirls(fit, table, model, design, iterate)


def _compute_saturation(fit: PirlsResult) -> tuple[Array, Array]:
    """Return each triangle's edf, and its penalty, over its unknowns."""
    _, _, edf, roughness, _ = get_surface_sensitivity(fit.posterior)
    sums = np.array([edf.sum(axis=1), roughness.sum(axis=1) / (estimate_scale(fit).value + 1e-300)])
    count = len(fit.model.space.mesh.triangles)
    edf, roughness = sums.reshape(2, count, -1).sum(axis=2) * count / fit.model.space.dimension
    return edf, roughness


def _rank_saturated_triangles(fit: PirlsResult) -> Array:
    """Return the triangles to split, most saturated first. One at the edge of a gap in the data has
    little edf, but if it is rough, it passes its neighbour's slope far into the gap."""
    saturation, roughness = _compute_saturation(fit)
    is_saturated, triangles = saturation > _MAX_SATURATION, fit.model.space.mesh.triangles
    if is_saturated.mean() < _MIN_SATURATED_FRACTION:
        return np.empty(0, int)
    is_adjacent = np.isin(triangles, triangles[is_saturated]).any(axis=1)
    priority = np.maximum(saturation, is_adjacent * roughness)
    return np.argsort(-priority, kind="stable")[: np.count_nonzero(priority > _MAX_SATURATION)]


def _split_within_limit(
    mesh: Triangulation, candidates: Array, max_triangles: int
) -> tuple[Triangulation | None, bool]:
    """Split as many of the first ``candidates`` as ``max_triangles`` allows. Also return whether it
    excluded any."""
    count, is_limited = len(mesh.triangles), False
    while len(candidates):
        finer = mesh.refine(where=np.isin(np.arange(count), candidates))
        if len(finer.triangles) <= max_triangles:
            return finer, is_limited
        fraction = (max_triangles - count) / (len(finer.triangles) - count)
        candidates, is_limited = candidates[: max(int(0.95 * fraction * len(candidates)), 0)], True
    return None, True

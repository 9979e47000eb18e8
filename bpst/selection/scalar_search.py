"""Minimization of a score over λ for one least-squares problem: by decades, and then locally."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg._factor import SingularError
from ..solver.least_squares import PenalizedLeastSquares
from .lattice import NODES_PER_DECADE, CriterionCurve, Lattice
from .report import Decision, LambdaPath, SelectionReport

PAPER_GRID = tuple(np.logspace(-6, 7, 10).tolist())
"""The paper's ten values of λ, which suit coordinates of order one."""

Score = Callable[[CriterionCurve], Array]
"""What to minimize, on the scale of −2 log likelihood."""

_DEVIANCE_CUTOFF = 12.0  # a likelihood 400 times smaller; no minimum is sought beyond it
_MAX_EDF_RATIO = 0.9  # edf/n above which too few residual df remain to score a fit
_MIN_EDF_GAIN = 1e-3  # a relative gain in edf per decade below which the space is saturated
_MIN_PENALIZED_EDF = 0.005  # penalized degrees of freedom below which a larger λ changes nothing
_MAX_DECADES = 14  # above the start; by then round-off decides the scores
_MAX_REFINEMENTS = 12  # two or three are usual
_LOCAL_MINIMUM_DECISION = Decision(
    "dip",
    "the smoother",
    np.nan,
    "The criterion is a little lower still where the surface all but passes through every row.",
    "lam=res.lam",
)


def minimize_score(
    score: Score, problem: PenalizedLeastSquares, thorough: bool = False, refine: bool = True
) -> tuple[float, SelectionReport]:
    """Return the best λ short of interpolation. ``thorough`` searches beyond local maxima of the
    score. Without ``refine``, λ is interpolated from whole decades, with no further
    factorization."""
    lattice = Lattice(problem)
    k, end, is_local = _bracket_minimum(score, lattice, thorough)
    best = max(lattice.nodes) if end == "smooth" else _refine_minimum(score, lattice, k, refine)
    if end == "rough" and best > min(lattice.nodes) + 2:  # refining found a minimum after all
        end = ""
    return float(lattice.compute_lam(best)), SelectionReport(
        None, _build_path(lattice), end, decisions=(_LOCAL_MINIMUM_DECISION,) * is_local
    )


def _build_path(lattice: Lattice) -> LambdaPath:
    nodes = np.array(sorted(lattice.nodes), float)
    curve = lattice.interpolate(nodes, nodes[:, None])
    return curve.to_path().take((curve.edf > 0) & (curve.edf < _MAX_EDF_RATIO * curve.problem.n))


def classify_boundary(best: int, count: int) -> str:
    """Return which end of ``count`` increasing values of λ the index ``best`` is, if any."""
    return {0: "rough", count - 1: "smooth"}.get(best, "")


class _BracketEnd(NamedTuple):
    """One end of the bracket."""

    score: float
    next_node: int
    name: str


def _bracket_minimum(score: Score, lattice: Lattice, thorough: bool) -> tuple[int, str, bool]:
    """Return the midpoint of the best decade, its boundary if any, and whether a lower score was
    rejected.

    Each end is extended by decades, the one with the lower score first, until its score is clearly
    above the minimum or the fit no longer changes.
    """
    for start in (NODES_PER_DECADE, 0, -NODES_PER_DECADE):
        lattice.evaluate_node(start)
    if len(lattice.nodes) < 3:
        raise SingularError
    closed: set[str] = set()
    while True:
        midpoints, curve = lattice.evaluate_decades()
        scores = score(curve)
        closed |= _find_exhausted_ends(lattice, curve.edf)
        roughest, *_, smoothest = scores
        rough = _BracketEnd(roughest, min(lattice.nodes) - NODES_PER_DECADE, "rough")
        smooth = _BracketEnd(smoothest, max(lattice.nodes) + NODES_PER_DECADE, "smooth")
        candidates = [end for end in (rough, smooth) if end.score < scores.min() + _DEVIANCE_CUTOFF]
        max_edf, *_ = curve.edf
        if thorough and max_edf < min(lattice.problem.n, lattice.problem.size) / 2:
            candidates.append(rough)
        candidates = [end for end in candidates if end.name not in closed]
        if not candidates:
            best = _select_decade(scores, max_edf > _MAX_EDF_RATIO * lattice.problem.n)
            boundary = classify_boundary(best, len(scores))
            return int(midpoints[best]), boundary, bool(best != scores.argmin())
        end = min(candidates)
        if not lattice.evaluate_node(end.next_node):
            closed.add(end.name)


def _find_exhausted_ends(lattice: Lattice, edf: Array) -> set[str]:
    """Return the ends beyond which the fit is constant, or has too few residual df to score."""
    problem = lattice.problem
    finest = lattice.compute_lam(min(lattice.nodes))
    (max_edf, second_max), (second_min, min_edf) = edf[:2], edf[-2:]
    interpolates = max_edf > _MAX_EDF_RATIO * problem.n
    is_saturated = finest < problem.mesh_lam and max_edf - second_max < _MIN_EDF_GAIN * max_edf
    is_null_fit = min_edf < problem.nullity + _MIN_PENALIZED_EDF
    if problem.terms:  # their share of the edf is not known here
        is_null_fit = abs(second_min - min_edf) < 9 * _MIN_PENALIZED_EDF
    reached = {
        "rough": interpolates or is_saturated or finest < problem.min_lam,
        "smooth": is_null_fit or max(lattice.nodes) > _MAX_DECADES * NODES_PER_DECADE,
    }
    return {end for end in reached if reached[end]}


def _select_decade(scores: Array, first_interpolates: bool) -> int:
    """Return the index of the lowest score, or of a smoother local minimum that is nearly as low if
    the lowest interpolates. In small samples, GCV often has a second minimum there."""
    best = int(scores.argmin())
    if best > 0 or not first_interpolates:
        return best
    below_next = np.flatnonzero(np.diff(scores, append=np.inf)[1:] > 0) + 1
    minima = below_next[scores[below_next] < scores[below_next - 1]]
    minima = minima[scores[minima] < scores.min() + _DEVIANCE_CUTOFF]
    return int(minima[scores[minima].argmin()]) if len(minima) else 0


def _refine_minimum(score: Score, lattice: Lattice, k: float, may_factorize: bool) -> float:
    """Descend on the local polynomial until three nodes surround its minimum."""
    low, high = min(lattice.nodes), max(lattice.nodes)
    radius = 4.0  # in lattice steps: at first the whole decade and a little more
    for _ in range(_MAX_REFINEMENTS):
        at = np.linspace(max(k - radius, low + 1), min(k + radius, high - 1), 201)
        scores = score(lattice.interpolate(np.array([k]), at[None]))
        k, radius = _find_parabola_vertex(at, scores), 2.0
        missing = [j for j in round(k) + np.array([0, -1, 1]) if j not in lattice.nodes]
        if not (missing and may_factorize) or not lattice.evaluate_node(int(next(iter(missing)))):
            break
    return k


def _find_parabola_vertex(at: Array, scores: Array) -> float:
    """Return the vertex of the parabola through the lowest of equally spaced scores."""
    i = int(scores.argmin())
    if 0 < i < len(at) - 1 and (curvature := scores[i - 1] - 2 * scores[i] + scores[i + 1]) > 0:
        difference = scores[i + 1] - scores[i - 1]
        return float(at[i] - (at[i + 1] - at[i]) * difference / (2 * curvature))
    return float(at[i])

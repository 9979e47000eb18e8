"""The spatial pattern of each covariate, which does not depend on the response.

An analysis of variance over grid cells screens out the covariates without a pattern. The others
are smoothed together, so each λ costs one factorization, and REML selects a λ for each.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._types import Array
from ..linalg._factor import SingularError
from ..linalg._threads import limit_blas_threads
from ..model.model import Model
from ..model.observations import Observations, ObservationTable
from ..model.penalties import Penalty, ThinPlate
from ..model.sampling_design import SquareGrid, sum_by_key
from ..model.terms import Term
from ..model.terms.correlated_errors import CorrelatedErrors, SiteErrors
from ..model.terms.random_effects import RandomIntercepts
from ..model.terms.site_controls import remove_site_controls
from ..solver.pirls import initialize_pirls
from ..solver.posterior import Posterior
from ..spline._space import SplineSpace, get_block_shape

_MAX_ROWS = 1_000_000  # larger data are subsampled
_PATTERN_LEVEL = 0.001  # a p-value; an undetected pattern biases β by far less than its error
_SITE_LEVEL = 0.01  # the same for the differences between sites
_MIN_LOCATIONS = 12  # three in each cell of the coarsest grid
_TRACK_CELL_SIZE = 1.5  # in fill distances, about half the distance between parallel tracks
_MAX_SITE_RADIUS = 0.25  # relative to the distance between neighbouring sites
_DEVIANCE_MARGIN = 10.0  # the search ends when each REML deviance is this far above its minimum
_MIN_RESIDUAL_FRACTION = 1e-4  # of a covariate's variance; less may be approximation error
_MAX_KINK_FRACTION = 1e-2  # the same, if the covariate has a kink
_KINK_KURTOSIS_FACTOR = 0.125  # times √n: the excess kurtosis that indicates a kink
_MIN_NUGGET_FRACTION = 0.25  # of the semivariance of nearest neighbours; 0 if continuous, else 1
_MAX_AUTOCORRELATION = 0.2  # of the residuals of nearest neighbours, if the mesh resolves z
# The sum of squares within sites, over the variance between them. The error of β then adds at most
# a tenth of the noise variance to a prediction at a new site.
_MIN_WITHIN_RATIO = 10.0
_MIN_WITHIN_ROWS = 10  # the effective number of rows that carry that sum
_MIN_REVISIT_FRACTION = 0.1  # of the rows; fewer may share a site by chance


class CovariatePatterns(NamedTuple):
    """What location explains of p columns of Z."""

    smooths: Array  # (N, m, k): of the standardized columns in ``is_smoothed``
    site_means: Array  # (sites, l): of the residuals of the columns in ``is_within_sites``
    site_term: int | None  # the index of the term with an effect for each site
    is_smoothed: Array  # (p,): it has a pattern, and variation besides
    is_within_sites: Array  # (p,): it differs between revisited sites, and varies within them
    is_determined: Array  # (p,): it is a function of location
    explained: Array  # (p,): the fraction of its variance
    is_resolved: bool  # whether the mesh is fine enough for the smooths


@limit_blas_threads()
def find_patterns(
    table: ObservationTable, model: Model, counts: Array, names: Sequence[str]
) -> CovariatePatterns:
    """Analyse the first columns of Z, which have these ``names``. ``counts`` holds the fitted
    observations in each cell. A covariate that ``model`` has classified keeps its class."""
    step = -(-int(counts.sum()) // _MAX_ROWS)
    sample = table.sum_chunks(_sample_rows, counts > 0, len(names), step)
    points, z, term_inputs = map(np.concatenate, sample)
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
    terms = remove_site_controls(model.terms)
    keys, site_term = _group_rows(points, term_inputs, terms)
    _, location, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    means = _average_groups(location, z)
    distances = np.square(points - _average_groups(location, points)[location]).sum(axis=1)
    central = np.lexsort([distances, location])[np.cumsum(sizes) - sizes]  # nearest each centroid

    cell_counts = _screen_columns(points[central], means)
    has_pattern, is_resolved = cell_counts > 0, True
    is_determined, residuals = np.zeros_like(has_pattern), z.copy()
    smooths = np.empty((*get_block_shape(model.space), 0))
    if has_pattern.any():
        # The mean of a function over a cell is not its value at a point, so single observations
        # decide whether location determines a column.
        samples = [means, z[central]] if len(central) < len(z) else [means]
        values = np.hstack([sample[:, has_pattern] for sample in samples])
        smooths = _smooth_columns(model.space, points[central], values, cell_counts.max())
        fitted = _locate_rows(model.space, points, z).operator.evaluate(smooths)
        count = np.count_nonzero(has_pattern)
        residuals[:, has_pattern] -= fitted[:, :count]
        deviations = (values - fitted[central])[:, -count:]
        is_continuous, is_correlated = _classify_residuals(points[central], deviations)
        pairs = zip(compress(names, has_pattern), is_continuous, strict=True)
        is_continuous = np.array([model.is_determined.get(name, flag) for name, flag in pairs])
        is_determined[has_pattern] = is_continuous
        smooths = smooths[..., :count][..., ~is_continuous]
        is_resolved = not (is_correlated & ~is_continuous).any()

    site_means, is_within_sites = np.empty((0, 0)), np.zeros_like(has_pattern)
    if site_term is not None:
        by_location = _average_groups(location, residuals)
        within = residuals - by_location[location]
        is_within_sites = _compare_sites(by_location, sizes, within) & ~is_determined
        residuals[:, is_within_sites] = within[:, is_within_sites]
        site_means = np.zeros((terms[site_term].size, np.count_nonzero(is_within_sites)))
        site_means[keys[central]] = by_location[:, is_within_sites]
    explained = np.clip(1 - np.mean(residuals**2, axis=0), 0, 1) * (has_pattern | is_within_sites)
    return CovariatePatterns(
        smooths,
        site_means,
        site_term,
        has_pattern & ~is_determined,
        is_within_sites,
        is_determined,
        explained,
        is_resolved,
    )


def _sample_rows(
    observations: Observations, is_fitted: Array, column_count: int, step: int
) -> tuple[list[Array], ...]:
    rows = np.flatnonzero(observations.get_active_weights(is_fitted) > 0)[::step]
    z = observations.z[rows, :column_count]
    return [observations.points[rows]], [z], [observations.term_inputs[rows]]


def _locate_rows(space: SplineSpace, points: Array, z: Array) -> Observations:
    """Return observations of unit weight with the columns ``z`` and a zero response."""
    columns = np.column_stack([z, np.zeros(len(z))])
    return Observations.from_points(space.split, points, columns, np.ones(len(z)))


def _group_rows(points: Array, inputs: Array, terms: tuple[Term, ...]) -> tuple[Array, int | None]:
    """Group the observations whose covariates are dependent: by site, by a cell of the tracks, or
    else by location. Return their keys, and the index of the term whose coefficients those are."""
    for index, term in enumerate(terms):
        if type(term) is RandomIntercepts:
            if _are_sites(points, levels := inputs[:, term.input_index].astype(np.int64)):
                return levels, index
        elif isinstance(term, SiteErrors):
            keys = SquareGrid(term.origin, term.cell_size).compute_keys(points)
            return term.cell_indices[np.searchsorted(term.cell_keys, keys)], index
        elif isinstance(term, CorrelatedErrors):
            grid = SquareGrid(term.origin, _TRACK_CELL_SIZE * term.fill_distance)
            return grid.compute_keys(points), None
    return points @ np.array([1, 1j]), None


def _are_sites(points: Array, levels: Array) -> bool:
    """Return whether the levels are revisited, and small relative to the distances between them."""
    _, level = np.unique(levels, return_inverse=True)
    centroids = _average_groups(level, points)
    radius = np.sqrt(np.square(points - centroids[level]).sum(axis=1).mean())
    spacing = np.median(KDTree(centroids).query(centroids, [2])[0])
    return bool(1 < len(centroids) < len(points) and radius < _MAX_SITE_RADIUS * spacing)


def _average_groups(group: Array, values: Array) -> Array:
    return sum_by_key(group, values)[1] / np.bincount(group)[:, None]


def _screen_columns(points: Array, values: Array) -> Array:
    """Test each column for differences between the cells of nested grids, by F tests with
    Bonferroni's correction. Return the number of cells with the strongest evidence, or zero."""
    (n, p), centred = values.shape, values - values.mean(axis=0)
    totals, cell_counts, p_values = np.square(centred).sum(axis=0), [0], [np.ones(p)]
    scaled = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() * (1 + 1e-9) + 1e-300)
    columns = np.column_stack([np.ones(n), centred])
    for level in range(1, 20 if n >= _MIN_LOCATIONS else 0):
        keys = (scaled * 2**level).astype(np.int64) @ np.array([1 << 32, 1])
        sizes, sums = np.hsplit(sum_by_key(keys, columns)[1], [1])
        if (count := len(sizes)) > n / 2:
            break
        fractions = np.minimum((sums**2 / sizes).sum(axis=0) / (totals + 1e-12), 1)
        cell_counts.append(count)
        p_values.append(special.betaincc((count - 1) / 2, (n - count) / 2, fractions))
    is_significant = np.nanmin(p_values, axis=0) * len(p_values) < _PATTERN_LEVEL
    return np.take(cell_counts, np.nanargmin(p_values, axis=0)) * is_significant


def _smooth_columns(space: SplineSpace, points: Array, values: Array, min_edf: float) -> Array:
    """Return the REML smooth of each column, (N, m, k), with zero on unsampled components.

    Each step lowers λ so that the edf doubles. The search continues at least to ``min_edf``.
    """
    (n, count), plate = values.shape, ThinPlate.from_order(min(space.smoothness + 1, 2))
    penalty = Penalty(tuple(plate.get_summands()))
    state = initialize_pirls(_locate_rows(space, points, values), Model(space, penalty))
    # Only the smooths of the columns are needed. The ridge makes their slopes identifiable.
    problem = replace(state.problem, ridge=float(n))
    best, smooths = np.full(count, np.inf), np.zeros((*get_block_shape(space), count))
    for edf in 2.0 ** np.arange(2, np.log2(min(n, space.dimension)) + 4):
        spectrum = penalty.evaluate_spectral_penalty((4 * np.pi * edf / problem.area) ** 0.5)
        with suppress(SingularError):
            posterior = Posterior(problem, lam := n / problem.area / spectrum)
            objectives = np.linalg.inv(covariance := posterior.beta_covariance).diagonal() - n
            deviances = (n - 1) * np.log(np.maximum(objectives, 1e-10 * n))
            deviances += posterior.log_determinant + np.linalg.slogdet(covariance).logabsdet
            deviances -= (problem.size - problem.nullity) * np.log(lam)
            if (is_better := deviances < best).any():
                smooths[..., is_better] = posterior.smooths.surface[..., :count][..., is_better]
            best = np.minimum(best, deviances)
            if edf >= min_edf and (deviances > best + _DEVIANCE_MARGIN).all():
                break
    return np.nan_to_num(smooths)


def _classify_residuals(points: Array, residuals: Array) -> tuple[Array, Array]:
    """Return the masks of the columns that are continuous in space, and that are autocorrelated.

    The nugget is the semivariance at distance zero, extrapolated from the first and fifth nearest
    neighbours, which differ in distance even on a grid. A function of location has no nugget.
    """
    distances, neighbours = KDTree(points).query(points, [2, 6])
    near, far = (residuals[neighbours.T] - residuals) ** 2 / 2
    near_distance, far_distance = distances.mean(axis=0)
    nuggets = near - (far - near) * near_distance / (far_distance - near_distance + 1e-300)

    def is_positive(terms: Array, z_score: float) -> Array:
        return terms.mean(axis=0) > z_score * terms.std(axis=0) / len(terms) ** 0.5

    has_nugget = is_positive(nuggets - _MIN_NUGGET_FRACTION * near, 2) | ~is_positive(far - near, 3)
    # If the smooth explains little, the growth may be that of a pattern finer than the mesh.
    has_nugget |= (variances := np.mean(residuals**2, axis=0)) > 0.5
    # The error at a kink, as of a distance, is confined to about √n rows, so its kurtosis is high.
    kurtoses = np.mean(residuals**4, axis=0) / (variances**2 + 1e-300)
    has_kink = kurtoses > 3 + _KINK_KURTOSIS_FACTOR * len(points) ** 0.5
    is_negligible = variances < np.where(has_kink, _MAX_KINK_FRACTION, _MIN_RESIDUAL_FRACTION)
    is_correlated = is_positive((1 - _MAX_AUTOCORRELATION) * residuals**2 - near, 2)
    return is_negligible | ~has_nugget, is_correlated


def _compare_sites(means: Array, sizes: Array, within: Array) -> Array:
    """Mask the columns that differ significantly between sites, and vary enough within them."""
    site_count, df = len(means), len(within) - len(means)
    if site_count < 2 or df < _MIN_REVISIT_FRACTION * len(within):
        return np.zeros(means.shape[1], bool)
    between, squares = sizes @ means**2, np.square(within).sum(axis=0)
    p_values = special.betaincc(site_count / 2, df / 2, between / (between + squares + 1e-300))
    effective_rows = squares**2 / (np.sum(within**4, axis=0) + 1e-300)  # few for a rare indicator
    is_informative = squares > _MIN_WITHIN_RATIO * np.mean(means**2, axis=0)
    return (p_values < _SITE_LEVEL) & is_informative & (effective_rows > _MIN_WITHIN_ROWS)

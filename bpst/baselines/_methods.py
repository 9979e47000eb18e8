"""The four methods, each a choice of trend and kernel, and their comparison with bpst."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, optimize, sparse, special
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._checks import validate_integer, validate_positive
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._runtime import show_progress
from .._types import Array, Numbers, Points, Shape
from ..api.fit import fit
from ..api.results import Results, get_fitted_model
from ..diagnostics.cross_validation import assign_folds, compute_weighted_rmse
from ..linalg._threads import limit_blas_threads
from ..mesh._outside import locate_with_tolerance
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..meshing._domain import Outline
from ..meshing._generate import mesh_outline
from ..spline._space import SplineSpace
from ..table._placement import Region, project_observations
from ..table._sample import ObservationData, read_observation_data
from ._smoother import BaselineFit, Basis, Spectrum, build_fixed_design, replace_input_crs

type Domain = Shape | Triangulation | None
_MAX_SIZE = 5000


class Geodesics:
    """Shortest paths from any point to space-filling knots among the observed sites.

    Each site is linked to its nearest neighbours, except across the boundary. Their number doubles
    until the graph is connected.
    """

    def __init__(self, points: Array, shape: shapely.Geometry, knots: int, neighbours: int) -> None:
        sites = np.unique(points, axis=0)
        self._tree, self._shape = KDTree(sites), shape.buffer(1e-9 * shape.length)
        shapely.prepare(self._shape)
        self._count = neighbours + 1
        while True:
            lengths, nearest = self._find_neighbours(sites, self._count)
            is_visible = np.isfinite(lengths)
            sources, _ = np.nonzero(is_visible)
            graph = sparse.csr_array((lengths[is_visible], (sources, nearest[is_visible])))
            distances = csgraph.dijkstra(graph, directed=False)
            if np.isfinite(distances).all():
                break
            if self._count >= min(len(sites), 200):
                raise DataError(
                    "The sites' neighbour graph is disconnected. Fit each connected component "
                    "separately."
                )
            self._count *= 2
        selected = _select_knots(distances, min(knots, len(sites) // 2))
        self._to_knots = distances[:, selected]
        self.between_knots = self._to_knots[selected]

    def _find_neighbours(self, xy: Array, count: int) -> tuple[Array, Array]:
        """Return the distances (infinite across the boundary) and indices of the nearest sites."""
        lengths, nearest = self._tree.query(xy, np.arange(min(count, self._tree.n)) + 1)
        ends = np.stack(np.broadcast_arrays(xy[:, None], self._tree.data[nearest]), axis=2)
        blocked = ~shapely.covers(self._shape, shapely.linestrings(ends)) & (lengths > 0)
        return np.where(blocked, np.inf, lengths), nearest

    def __call__(self, xy: Array) -> Array:
        """Return distances (n, knots); NaN outside the domain, or if no nearby site is visible."""
        result, pending = np.full((len(xy), self._to_knots.shape[1]), np.nan), np.arange(len(xy))
        pending = pending[shapely.intersects_xy(self._shape, xy)]
        for count in (self._count, 4 * self._count):
            lengths, nearest = self._find_neighbours(xy[pending], count)
            is_visible = np.isfinite(lengths).any(axis=1)
            paths = lengths[is_visible, :, None] + self._to_knots[nearest[is_visible]]
            result[pending[is_visible]] = paths.min(axis=1)
            pending = pending[~is_visible]
        return result


def _select_knots(distances: Array, count: int) -> Array:
    """Return farthest-point samples, each then moved to the centre of its cluster."""
    selected = [int(distances.sum(axis=0).argmin())]
    while len(selected) < count:
        selected.append(int(distances[:, selected].min(axis=1).argmax()))
    for _ in range(5):
        cluster = distances[:, selected].argmin(axis=1)
        cells = (np.flatnonzero(cluster == k) for k in range(count))
        selected = [int(cell[distances[np.ix_(cell, cell)].max(axis=0).argmin()]) for cell in cells]
    return np.array(selected)


def _read_data(
    points: Points, y: Numbers, covariates: Numbers | None, domain: Domain, is_bounded: bool = True
) -> tuple[ObservationData, Region]:
    """A method that is not bounded uses ``domain`` only for its coordinate system."""
    data = read_observation_data(points, y, covariates, None, None)
    validate_integer(len(data.points), "For these dense methods, the number of rows", 6, _MAX_SIZE)
    if domain is None and not is_bounded:
        margin = 1e-3 * np.ptp(data.points, axis=0).max()
        domain = Outline(shapely.multipoints(data.points).envelope.buffer(margin))
    projected = project_observations(data, domain, "error", 0, [])
    return projected.data, projected.region


def _build_linear_trend(data: ObservationData) -> Basis:
    centre = data.points.mean(axis=0)
    return lambda xy: np.column_stack([np.ones(len(xy)), xy - centre])


def _build_radial_kernel(profile: Basis, data: ObservationData) -> Basis:
    return lambda xy: profile(cdist(xy, data.points))


def _build_ridge_kernel(features: Basis, data: ObservationData) -> Basis:
    fitted = features(data.points)
    return lambda xy: features(xy) @ fitted.T


def _evaluate_green(r: Array) -> Array:
    return special.xlogy(r**2, r) / (8 * np.pi)


def thin_plate(
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    domain: Domain = None,
    *,
    lam: float | None = None,
) -> BaselineFit:
    """Fit ``y`` on ``points`` and ``covariates`` with a thin plate spline.

    The penalty is the paper's energy over the whole plane, so the boundary of ``domain`` has no
    effect. ``lam`` is λ in the same units as bpst's; by default GCV chooses it.
    """
    data, region = _read_data(points, y, covariates, domain, is_bounded=False)
    kernel = _build_radial_kernel(_evaluate_green, data)
    return BaselineFit(data, region.crs, _build_linear_trend(data), kernel, lam)


def kriging(
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    domain: Domain = None,
    *,
    lam: float | None = None,
    length: float | None = None,
) -> BaselineFit:
    """Fit ``y`` on ``points`` and ``covariates`` by universal kriging with a linear trend.

    The correlation is Matérn with ν = 1, (r/ℓ) K₁(r/ℓ), and the boundary of ``domain`` has no
    effect. ``length`` is the range ℓ, by default its REML estimate. ``lam`` is the ratio of noise
    to sill; by default GCV chooses it.
    """
    data, region = _read_data(points, y, covariates, domain, is_bounded=False)
    trend, distances = _build_linear_trend(data), cdist(data.points, data.points)

    def evaluate_matern(r: Array) -> Array:
        return (r + 1e-100) * special.k1(r + 1e-100)

    def compute_deviance(log_length: float) -> float:
        kernel = evaluate_matern(distances / np.exp(log_length))
        return Spectrum(kernel, build_fixed_design(data, trend)[0], data.y).select_lambda("reml")[1]

    if length is None:
        bounds = np.log(distances.max() * np.array([0.01, 3]))
        optimum = optimize.minimize_scalar(compute_deviance, bounds=bounds, options={"xatol": 0.05})
        length = np.exp(optimum.x)
    scale = validate_positive(length, "length")
    kernel = _build_radial_kernel(lambda r: evaluate_matern(r / scale), data)
    return BaselineFit(data, region.crs, trend, kernel, lam)


def geodesic_thin_plate(
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    domain: Domain = None,
    *,
    lam: float | None = None,
    knots: int = 40,
    neighbours: int = 30,
) -> BaselineFit:
    """Fit ``y`` on ``points`` and ``covariates`` with a geodesic low-rank thin plate spline.

    This is the method of Wang and Ranalli (2007). Distances are measured within ``domain`` (by
    default the convex hull), along a graph that links each site to its ``neighbours`` nearest
    sites. ``knots`` is the number of knots, and so the rank. GCV chooses λ unless ``lam`` is given.
    """
    data, region = _read_data(points, y, covariates, domain)
    if isinstance(region, Triangulation):
        shape = region.polygon()
        if boundary_tolerance := get_mesh_arrays(region).boundary_tolerance:
            shape |= boundary_tolerance.outline
    else:
        shape = region.shape
    knots = validate_integer(knots, "knots", 3, _MAX_SIZE)
    neighbours = validate_integer(neighbours, "neighbours", 2, _MAX_SIZE)
    geodesics = Geodesics(data.points, shape, knots, neighbours)
    # r² log r depends on the unit of length here, so distances are relative to the longest.
    unit = geodesics.between_knots.max()
    values, vectors = linalg.eigh(_evaluate_green(geodesics.between_knots / unit))
    root = vectors / np.sqrt(np.abs(values))  # the matrix is not definite
    kernel = _build_ridge_kernel(lambda xy: _evaluate_green(geodesics(xy) / unit) @ root, data)
    return BaselineFit(data, region.crs, _build_linear_trend(data), kernel, lam)


def finite_elements(
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    domain: Domain = None,
    *,
    lam: float | None = None,
) -> BaselineFit:
    """Fit ``y`` on ``points`` and ``covariates`` with linear finite elements.

    This is the mixed Laplacian penalty of Sangalli, Ramsay and Ramsay (2013). With stiffness matrix
    R1 and mass matrix R0 it is fᵀ R1 R0⁻¹ R1 f, which approximates ∫(Δf)² for a surface with zero
    normal derivative on the boundary. ``domain`` defaults to the convex hull. GCV chooses λ unless
    ``lam`` is given.
    """
    data, region = _read_data(points, y, covariates, domain)
    mesh = region if isinstance(region, Triangulation) else mesh_outline(region, data.points)
    space = SplineSpace(mesh, 1, 0)
    validate_integer(space.dimension, "For this dense method, the number of vertices", 3, _MAX_SIZE)
    hat_basis = space.null_basis()
    stiffness, mass = (
        (hat_basis.T @ space.penalty_matrix(order) @ hat_basis).toarray() for order in (1, 0)
    )
    values, modes = linalg.eigh(stiffness, mass)
    component_count = mesh.components.max() + 1
    scaled = hat_basis @ (modes[:, component_count:] / values[component_count:])
    scaled = scaled.reshape(len(mesh.triangles), 3, -1)
    occupied = np.unique(mesh.components[mesh.locate(data.points)])

    def evaluate_features(xy: Array) -> Array:
        triangle, b = locate_with_tolerance(mesh, xy)
        return np.einsum("nk,nkm->nm", np.column_stack([b, 1 - b.sum(axis=1)]), scaled[triangle])

    def evaluate_indicators(xy: Array) -> Array:
        triangle = locate_with_tolerance(mesh, xy).triangle[:, None]
        member = (mesh.components[triangle] == occupied) & (triangle >= 0)
        return np.where(member.any(axis=1, keepdims=True), member, np.nan)

    kernel = _build_ridge_kernel(evaluate_features, data)
    return BaselineFit(data, mesh.crs, evaluate_indicators, kernel, lam)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of :func:`compare`. :func:`bpst.plotting.comparison` draws its maps."""

    table: pd.DataFrame
    """Coefficients and their standard errors, edf, RMSE and RMSPE, in a row for each method."""

    fits: dict[str, BaselineFit | Results] = field(repr=False)
    """Each method's fit, by name."""


def compare(
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    domain: Shape | Triangulation | None = None,
    *,
    folds: int | str | Numbers | None = None,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Fit bpst and the four other methods to the same observations, on the same mesh.

    ``points``, ``y``, ``covariates``, ``domain`` and ``options`` are as in :func:`bpst.fit`. In the
    result, RMSE is in sample and RMSPE is held out: by default the exact leave-one-out error at
    each method's selected λ. With ``folds`` and ``seed``, as in
    :meth:`bpst.Results.cross_validate`, each method is tuned again in each fold; one fold per
    observation gives the paper's procedure.

    >>> from bpst import datasets
    >>> shoe = datasets.horseshoe()
    >>> data = shoe.sample(seed=1)
    >>> result = compare(data[["x", "y"]], data.response, data[["z1", "z2"]], shoe.domain)
    >>> bool(result.table.rmspe["bpst"] < result.table.rmspe["thin_plate"])
    True
    """
    for name in ("weights", "boundary_value", "offset", "family"):
        if options.get(name) is not None and str(options[name]) != "gaussian":
            raise ParameterError(t"The comparison methods take no {Option(name)}. Omit it.", name)
    res = fit(points, y, covariates, domain, **options)
    get_fitted_model(res).require_observations("compare")
    data, errors = get_fitted_model(res).data, {}
    fits: dict[str, BaselineFit | Results] = {}
    xy, z, response = data.points, data.z, data.y
    labelled_z = pd.DataFrame(z, data.index, list(data.names)) if data.has_names else z
    fold_ids = np.empty(0) if folds is None else assign_folds(get_fitted_model(res), folds, seed)[0]
    methods = kriging, thin_plate, geodesic_thin_plate, finite_elements
    for method in show_progress(methods, "Methods"):
        with limit_blas_threads():
            full_fit = method(xy, data.label_by_row(response), labelled_z, res.mesh)
            fits[method.__name__] = replace_input_crs(full_fit, data.crs)
            resid = errors[method.__name__] = np.array(full_fit.loo_resid)
            for held in (fold_ids == fold for fold in np.unique(fold_ids)):
                fold_fit = method(xy[~held], response[~held], z[~held], res.mesh)
                resid[held] = response[held] - fold_fit.predict(xy[held], z[held])
    fits["bpst"] = res
    held_out_resid = res.loo_resid if folds is None else res.cross_validate(folds, seed).resid
    errors["bpst"] = np.array(held_out_resid)

    # Score only the observations that every method can predict.
    weights = np.where(np.isnan(list(errors.values())).any(axis=0), 0.0, 1.0)
    rows = [
        [
            *np.column_stack([result.params, result.bse]).ravel(),
            result.edf,
            compute_weighted_rmse(np.asarray(result.resid), weights),
            compute_weighted_rmse(errors[name], weights),
        ]
        for name, result in fits.items()
    ]
    columns = [label for name in data.names for label in (name, f"se({name})")]
    return Comparison(pd.DataFrame(rows, list(fits), [*columns, "edf", "rmse", "rmspe"]), fits)

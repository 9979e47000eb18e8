"""The fitted model, from which predictions, diagnostics, plots and files are computed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._checks.errors import DataError, UnsupportedCombinationError
from .._checks.messages import Option
from .._types import Array, Labelled
from ..families._family import Response
from ..linalg._threads import limit_blas_threads
from ..mesh._grid import MeshLocations
from ..mesh._outside import locate_with_tolerance
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..model.adaptive_weights import AdaptiveWeights, apply_precision_weights
from ..model.model import Model
from ..model.observations import Observations, ObservationTable
from ..model.operators import EventOperator, PointOperator
from ..model.spec import ModelSpec
from ..model.terms import LowRankField, Term, filter_fields
from ..model.terms.term import compute_chunk_size, compute_error_variance
from ..selection.report import MeshTrial
from ..solver.pirls import PirlsState, initialize_pirls
from ..solver.posterior import Posterior
from ..solver.working_data import NullModel, compute_working_rows, fit_null_model
from ..spline._space import SplineSpace
from ..table._polygons import build_areal_operator
from ..table._sample import ObservationData
from .estimate import FitStatistics
lazy from ..model.dask_observations import DaskObservations
lazy from ..table._design import Design, UnavailableDesign

type FormulaDesign = Design | UnavailableDesign  # defers the import

_NORMAL_DF = 1e12  # degrees of freedom at which Student's t is the normal distribution


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The data, specification and statistics of a fit."""

    statistics: FitStatistics
    data: ObservationData  # in mesh coordinates
    spec: ModelSpec
    notes: tuple[str, ...]
    mesh_trials: tuple[MeshTrial, ...]
    design: FormulaDesign | None = None  # the formula, if there was one
    source: tuple[pd.DataFrame, Array] | None = None  # its table and the rows used; not saved
    # For events, maps mesh coordinates to a table of covariates; not saved.
    covariate_maps: Callable[[Array], pd.DataFrame] | None = None

    @property
    def model(self) -> Model:
        return self.statistics.model

    @property
    def space(self) -> SplineSpace:
        return self.model.space

    @property
    def mesh(self) -> Triangulation:
        """The split triangulation, whose triangles index all arrays of a fit."""
        return self.space.split

    @property
    def nobs(self) -> int:
        """The number of fitted observations, or of events."""
        counts = self.data.y != 0 if self.is_point_process else self.statistics.counts
        return int(counts.sum())

    @property
    def is_point_process(self) -> bool:
        return self.model.family.is_point_process

    def require_responses(self, what: str) -> None:
        if self.is_point_process:
            raise UnsupportedCombinationError(
                f"Events have no response, and so no {what}. See check() and "
                "plotting.residual_map, which compare observed with expected counts.",
                code="events+residuals",
            )

    def require_points(self, what: str | Option) -> None:
        if self.data.polygons is not None:
            raise UnsupportedCombinationError(
                t"{what} is not available for polygons.", code="polygons+point_method"
            )

    @property
    def residual_df(self) -> float:
        """Residual degrees of freedom, n − edf; NaN if none are left."""
        return self.nobs - self.statistics.edf if self.nobs > self.statistics.edf else np.nan

    @property
    def t_df(self) -> float:
        """The degrees of freedom of Student's t, from the effective sample size."""
        sizes = [term.compute_effective_size() for term in self.model.terms if term.is_error]
        if not sizes:
            return self.scale_df
        # The floor allows for a rough surface, which also draws on single observations.
        return max(min(sizes) - self.statistics.surface_edf, min(sizes) / 3, 1)

    @property
    def scale_df(self) -> float:
        """The degrees of freedom of the scale φ."""
        return _NORMAL_DF if self.model.family.has_known_scale else self.residual_df

    @property
    def surface_df(self) -> float:
        """The degrees of freedom of the mean surface, at most those of any field's variance."""
        return min([self.t_df, *(term.get_variance_df() for term in self.fields)])

    @property
    def scale(self) -> float:
        return self.statistics.scale

    @property
    def correlated_variance(self) -> float:
        """τ², the variance of the correlated errors, or zero."""
        return compute_error_variance(self.statistics.terms, self.scale)

    @cached_property
    def conditional_mean(self) -> Array:
        """The means given the correlated errors, about which residuals are independent."""
        if not self.correlated_variance:
            return self.statistics.per_observation.fitted
        point = self.statistics.get_linearization(NullModel(np.nan, 0))
        return self.model.family.mean(point.compute_eta(self.build_observations()))

    @property
    def aic(self) -> float:
        """The conditional AIC. An estimated scale or shape counts as one parameter."""
        statistics, family = self.statistics, self.model.family
        estimates_scale = not (family.has_known_scale or family.intrinsic_scale)
        count = statistics.edf + (len(self.model.estimated_shapes) + estimates_scale)
        return 2 * (count - statistics.loglik) + statistics.aic_correction

    @property
    def active(self) -> Array:
        """A mask of the triangles whose connected component was fitted."""
        return np.isfinite(self.statistics.variance.sum(axis=1))

    def clip_to_bounds(self, eta: Array) -> Array:
        return eta if self.model.bounds is None else np.clip(eta, *self.model.bounds)

    def require_observations(self, what: str) -> None:
        if not self.data.in_memory:
            raise UnsupportedCombinationError(
                t"{what} needs the rows in memory, and this fit used Dask arrays.",
                code="dask+in_memory_method",
            )

    @property
    def n_covariates(self) -> int:
        return self.statistics.n_covariates

    @property
    def names(self) -> list[str]:
        return list(self.data.names[: self.n_covariates])

    @property
    def params(self) -> Array:
        return self.statistics.params[: self.n_covariates]

    @property
    def fields(self) -> list[LowRankField]:
        return filter_fields(self.statistics.terms)

    @property
    def temporal_fields(self) -> list[LowRankField]:
        return [term for term in self.fields if term.get_fitted_times() is not None]

    @property
    def built_design(self) -> Design:
        """The design of a formula fit. Raises an error if loading could not rebuild it."""
        assert self.design is not None
        if not hasattr(self.design, "calls"):
            self.design.evaluate_new_data(pd.DataFrame())
        return cast("Design", self.design)

    def get_missing_term_inputs(self) -> Array:
        """Return the inputs of a row to which no sparse term contributes."""
        inputs = self.data.term_inputs
        return np.full(0 if inputs is None else inputs.shape[1], np.nan)

    def label_by_covariate(self, values: Array) -> Labelled:
        return pd.Series(values, self.names) if self.data.has_names else values

    def build_input_observations(self) -> Observations:
        """Return the located observations with the user's weights."""
        self.require_observations("This")
        return cast(Observations, build_observation_table(self.data, self.mesh, self.model.terms))

    def build_observations(self) -> Observations:
        """Return the observations as fitted, with site parameters and adaptive weights."""
        observations = replace(self.build_input_observations(), sites=self.statistics.sites)
        return apply_precision_weights(observations, self.statistics.adaptive_weights)

    @property
    def response(self) -> Response:
        return Response(self.data.y, self.data.response_extra, self.weights, self.statistics.sites)

    @cached_property
    def weights(self) -> Array:
        """The prior weights, times the local precision of an adaptive fit."""
        is_adaptive = self.statistics.adaptive_weights
        return self.build_observations().weights if is_adaptive else self.data.weights

    def evaluate_relative_scale(self, xy: Array) -> Array:
        """Return the local scale divided by φ, or NaN where there is no fit."""
        adaptive = self.statistics.adaptive_weights
        adaptive = adaptive or AdaptiveWeights.create_uniform(len(self.active))
        scales = np.where(self.active, adaptive.compute_predictive_variance(), np.nan)
        return np.append(scales, np.nan)[locate_with_tolerance(self.mesh, xy).triangle]

    def build_working_observations(self) -> Observations:
        """Return the observations of the least-squares problem that this fit solves."""
        observations = self.build_observations()
        null_model = fit_null_model(observations, self.model.family)
        return compute_working_rows(observations, self.statistics.get_linearization(null_model))

    @contextmanager
    def open_posterior(self) -> Iterator[Posterior]:
        """Yield the posterior, for the use of this thread alone."""
        with self._open_cache() as (_, posterior):
            yield posterior

    @contextmanager
    def resume_pirls(self) -> Iterator[PirlsState]:
        """Yield the final PIRLS state, from which a nearby model can be fitted."""
        with self._open_cache() as (state, _):
            yield replace(state, model=self.model)

    @contextmanager
    def _open_cache(self) -> Iterator[tuple[PirlsState, Posterior]]:
        with limit_blas_threads():
            state, posterior = self.statistics.cache.get_entry(self._initialize_pirls)
            with state.problem.workspace.lock:
                yield state, posterior

    def _initialize_pirls(self) -> PirlsState:
        if not len(self.data.points):
            raise DataError("This needs the rows, and a fit to Dask arrays is saved without them.")
        statistics = self.statistics
        if self.data.in_memory:
            table: ObservationTable = self.build_observations()
        else:
            table = build_observation_table(self.data, self.mesh, statistics.terms)
            table = table.transform(apply_precision_weights, statistics.adaptive_weights)
        return initialize_pirls(table, statistics.model, iterate=statistics.iterate)


def build_observation_table(
    data: ObservationData,
    mesh: Triangulation,
    terms: tuple[Term, ...],
    locations: MeshLocations | None = None,
) -> ObservationTable:
    """Locate ``data`` in the mesh, unless its ``locations`` are given."""
    arrays = (mesh, data.points, data.columns, data.weights, data.offset)
    if not data.in_memory:
        return DaskObservations(*arrays)
    operator = None if locations is None else PointOperator(*locations)
    if data.polygons is not None:
        operator = build_areal_operator(mesh, data.polygons, data.points)
    elif data.events is not None:
        operator = EventOperator(*(locations or get_mesh_arrays(mesh).grid.locate(data.points)))
    table = Observations.from_points(*arrays, data.term_inputs, data.index, operator)
    return replace(table, chunk_size=compute_chunk_size(terms), response_extra=data.response_extra)


def cache_per_fit[T](compute: Callable[[FittedModel], T]) -> Callable[[FittedModel], T]:
    """Memoize a function of a fit without keeping the fit alive."""
    cache: WeakKeyDictionary[FittedModel, T] = WeakKeyDictionary()

    @wraps(compute)
    def get_cached(fit: FittedModel) -> T:
        if fit not in cache:
            cache[fit] = compute(fit)
        return cache[fit]

    return get_cached

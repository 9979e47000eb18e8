"""The numerical results of a fit, as arrays and plain values that can be saved."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._types import Array
from ..families import Family
from ..families._family import SiteParameters
from ..model.adaptive_weights import AdaptiveWeights
from ..model.model import Model
from ..model.observations import ObservationResults
from ..model.penalties import Penalty
from ..model.terms.term import Term
from ..selection.report import Decision, SelectionReport
from ..selection.response_range import ResponseRange
from ..solver.cache import PosteriorCache
from ..solver.scale import compute_gcv
from ..solver.working_data import Iterate, LinearizationPoint, NullModel


@dataclass(frozen=True, kw_only=True)
class FitStatistics:
    """Variances are for unit scale. Splines are NaN on components without enough data."""

    model: Model
    selection: SelectionReport
    params: Array  # (p,): β̂
    smooths: Array  # (N, m, p + 1): the surface's part of the smooth of each covariate, then of y
    effects: Array  # (q, p + 1): the sparse terms' part of those smooths
    variance: Array  # (N, (2d + 1)(d + 1)): of a smooth at a point, as a spline of degree 2d
    coefficient_variances: Array  # (p + q,)
    bread: Array  # (p, p): {Zᵀ(I − S)Z}⁻¹, the paper's U11
    homoscedastic_meat: Array  # (p, p): (Z − Ẑ)ᵀW(Z − Ẑ)
    meat: Array  # the same, weighted by squared leave-one-out residuals or by clusters' sums
    per_observation: ObservationResults
    counts: Array  # (N,): the number of observations in each triangle
    edf: float
    term_edfs: Array
    roughness_fractions: Array  # of the surface's roughness, for each penalty component
    deviance: float  # for least squares, RSS
    press: float  # the leave-one-out deviance
    scale: float  # φ
    saturated_loglik: float  # the log likelihood at φ if the deviance were zero
    solver: str
    # The mean response is averaged over a normal error of this variance in η.
    smearing_variance: float
    aic_correction: float  # what the terms add to −2 log likelihood + 2 edf
    sites: SiteParameters | None = None  # of censored observations
    response_range: ResponseRange | None = None  # of the data; it is not saved
    cache: PosteriorCache = field(default_factory=PosteriorCache)

    @property
    def lam(self) -> float:
        return self.model.lam

    @property
    def penalty(self) -> Penalty:
        return self.model.penalty

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.model.terms

    @property
    def family(self) -> Family:
        return self.model.family

    @property
    def adaptive_weights(self) -> AdaptiveWeights | None:
        return self.penalty.unevenness

    @property
    def z_smooths(self) -> Array:
        """The surface's part of Ẑ, (N, m, p)."""
        return self.smooths[..., : len(self.params)]

    @property
    def z_effects(self) -> Array:
        """The sparse terms' part of Ẑ, (q, p)."""
        return self.effects[:, : len(self.params)]

    @cached_property
    def surface(self) -> Array:
        """The B-coefficients of ĝ, (N, m)."""
        return self.smooths @ np.append(-self.params, 1)

    @cached_property
    def coefficients(self) -> Array:
        """β̂, and then those of the sparse terms."""
        return np.append(self.params, self.effects @ np.append(-self.params, 1))

    @property
    def mean_surface(self) -> Array:
        """ĝ, plus the smearing correction under a log link."""
        return self.surface + (self.smearing_variance / 2 if self.family.link_name == "log" else 0)

    @property
    def n_covariates(self) -> int:
        """The number of columns of Z that are covariates. Those of curves follow."""
        return min([len(self.params), *(term.start for term in self.terms)])

    @property
    def surface_edf(self) -> float:
        return float(self.edf - self.n_covariates - self.term_edfs.sum())

    @property
    def gcv(self) -> float:
        n = self.counts.sum()
        return float(compute_gcv(n, self.deviance, self.edf)) if n > self.edf else np.inf

    @property
    def loglik(self) -> float:
        return self.saturated_loglik - self.deviance / (2 * self.scale + 1e-300)

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.surface, self.coefficients)

    def get_linearization(self, null_model: NullModel) -> LinearizationPoint:
        """Return the linearization with expected information, which standard errors use."""
        return LinearizationPoint(self.family, null_model, self.terms, self.iterate, expected=True)

    def add_decisions(self, *decisions: Decision) -> FitStatistics:
        return replace(self, selection=self.selection.add_notes(decisions))

    def add_warnings(self, *texts: str) -> FitStatistics:
        return replace(self, selection=self.selection.add_notes(warnings=texts))

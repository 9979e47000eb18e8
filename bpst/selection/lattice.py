"""The criteria of a least-squares fit as functions of λ, from a few factorizations and no inverse.

With ρ = log λ, the function G(ρ) = log det V − ρ dim V has derivative −edf, so differences of
log-determinants give the degrees of freedom. V is factorized on a lattice in ρ, and local
polynomials interpolate. The origin of the lattice follows from the data's density, so the search is
invariant to units.
"""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from .._runtime import show_progress
from .._types import Array
from ..linalg._factor import SingularError
from ..solver.least_squares import PenalizedLeastSquares
from ..solver.posterior import Posterior
from ..solver.scale import compute_gcv
from .report import LambdaPath

NODES_PER_DECADE = 6
_STEP = np.log(10) / NODES_PER_DECADE
_STENCIL_SIZE = 5  # nodes that a local polynomial for G passes through
_HERMITE_NODE_COUNT = 3  # nodes whose values and slopes fix the polynomial for the objective


class Profile(NamedTuple):
    """What the criteria for λ need of a posterior, apart from its edf."""

    logdet: Array | float  # log det V − dim V × log λ, whose slope in log λ is −edf
    log_rss: Array | float  # of the objective without the surface's penalty
    log_objective: Array | float


def compute_profile(posterior: Posterior) -> Profile:
    logdet = posterior.log_determinant - posterior.problem.size * np.log(posterior.lam)
    return Profile(logdet, *np.log([posterior.compute_surface_objective(), posterior.objective]))


@dataclass(frozen=True)
class CriterionCurve:
    """A problem's fit at several λ. Each array has one value for each."""

    problem: PenalizedLeastSquares
    lam: Array
    edf: Array
    profile: Profile

    @property
    def gcv(self) -> Array:
        """n log GCV, which is on the scale of −2 log likelihood."""
        n = self.problem.n
        return n * (self.profile.log_rss + np.log(compute_gcv(n, 1.0, self.edf)))

    @property
    def reml(self) -> Array:
        """−2 × the restricted log likelihood, with σ² profiled out, up to a constant."""
        df = self.problem.n - self.problem.fixed_effect_count
        return df * self.profile.log_objective + self._determinants

    @property
    def reml_at_unit_scale(self) -> Array:
        """The same where σ² is known to be one."""
        return np.exp(self.profile.log_objective) + self._determinants

    @property
    def _determinants(self) -> Array:
        return self.profile.logdet + self.problem.nullity * np.log(self.lam)

    def to_path(self) -> LambdaPath:
        return LambdaPath.from_lam(
            self.lam, edf=self.edf, gcv=np.exp(self.gcv / self.problem.n), reml=self.reml
        )


def estimate_typical_edf(problem: PenalizedLeastSquares) -> float:
    """Return about 3 n^⅓, the rate for a smooth surface."""
    return float(min(3 * problem.n ** (1 / 3), problem.n / 2, problem.size / 2))


def estimate_typical_wave_number(problem: PenalizedLeastSquares) -> float:
    """By Weyl's law, a fit that resolves wave numbers up to w has about area × w²/4π edf."""
    return float((4 * np.pi * estimate_typical_edf(problem) / problem.area) ** 0.5)


def estimate_typical_lam(problem: PenalizedLeastSquares) -> float:
    """Return the λ at which the data and the penalty balance at that wave number."""
    spectrum = problem.penalty.evaluate_spectral_penalty(estimate_typical_wave_number(problem))
    return problem.weight / problem.area / spectrum


class Lattice:
    """Factorizations at integers k, the *nodes*, which stand for ρ = origin + k × step."""

    def __init__(self, problem: PenalizedLeastSquares) -> None:
        self.problem, self._origin = problem, np.log(estimate_typical_lam(problem))
        self.nodes: dict[int, Profile] = {}
        self._ticks = iter(show_progress(count(), "Choosing λ"))

    def compute_lam(self, k: Array | float) -> Array:
        return np.exp(self._origin + _STEP * np.asarray(k))

    def evaluate_node(self, k: int) -> bool:
        """Factorize at node ``k``. Return False if the system is singular there."""
        next(self._ticks)
        try:
            self.nodes[k] = compute_profile(Posterior(self.problem, float(self.compute_lam(k))))
        except SingularError:
            return False
        return True

    def _sort_nodes(self) -> tuple[Array, Array]:
        """Return the sorted nodes, and their profiles with one field in each row."""
        k = np.array(sorted(self.nodes))
        return k, np.array([self.nodes[node] for node in k]).T

    def evaluate_decades(self) -> tuple[Array, CriterionCurve]:
        """Return the midpoint of each decade and the criteria there, for nodes a decade apart."""
        k, fields = self._sort_nodes()
        middle = (k[1:] + k[:-1]) // 2
        edf = -np.diff(Profile(*fields).logdet) / np.log(10)  # the exact mean over the decade
        profile = Profile(*(fields[:, 1:] + fields[:, :-1]) / 2)
        return middle, CriterionCurve(self.problem, self.compute_lam(middle), edf, profile)

    def interpolate(self, centres: Array, at: Array) -> CriterionCurve:
        """Return the criteria at ``at.ravel()``. Each row uses the nodes nearest its centre."""
        (k, fields), centres = self._sort_nodes(), centres[:, None]
        nearest = np.argsort(abs(k - centres), kind="stable")[:, :_STENCIL_SIZE]
        logdet, log_rss, log_objective = fields[:, nearest, None]  # each is (centres, nodes, 1)
        known, known_slopes = _evaluate_monomials(_STEP * (k[nearest] - centres))
        query, query_slopes = _evaluate_monomials(_STEP * (at - centres))
        # Polynomials are fitted to differences from the nearest node, to avoid cancellation.
        used, nearest_node = np.s_[..., : nearest.shape[1]], np.s_[:, :1]

        powers = np.linalg.solve(known[used], logdet - logdet[nearest_node])
        new_logdet = query[used] @ powers + logdet[nearest_node]
        edf = -(query_slopes[used] @ powers)

        # The log of the objective has the known slope 1 − RSS/objective, so three nodes fix it to
        # the fifth degree, and RSS with it.
        hermite = np.s_[:, :_HERMITE_NODE_COUNT]
        differences = log_objective - log_objective[nearest_node]
        slopes = 1 - np.exp(log_rss - log_objective)
        conditions = np.hstack([known[hermite], known_slopes[hermite]])
        powers = np.linalg.solve(conditions, np.hstack([differences[hermite], slopes[hermite]]))
        new_objective = query @ powers + log_objective[nearest_node]
        new_rss = new_objective + np.log(np.maximum(1 - query_slopes @ powers, 1e-12))

        profile = Profile(new_logdet.ravel(), new_rss.ravel(), new_objective.ravel())
        return CriterionCurve(self.problem, self.compute_lam(at.ravel()), edf.ravel(), profile)


def _evaluate_monomials(x: Array) -> tuple[Array, Array]:
    """Return 1, x, …, x⁵ along a new last axis, and their derivatives."""
    powers = np.arange(2 * _HERMITE_NODE_COUNT)
    return x[..., None] ** powers, powers * x[..., None] ** np.maximum(powers - 1, 0)

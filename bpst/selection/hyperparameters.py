"""The hyperparameters as one vector: those of the penalty, of each term, and of the family.

The penalty has log λ and its θ. Independently weighted components have log λwₖ instead, so that any
one weight, including the first, can tend to zero while the others stay fixed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._types import Array, SearchRange
from ..model.model import Model
from ..model.penalties import Penalty
from ..solver.least_squares import PenalizedLeastSquares
from ..solver.pirls import PirlsResult
from .lattice import estimate_typical_lam, estimate_typical_wave_number

# This step leaves an error of 1 %. A family's parameter, or a search at fixed λ, uses a fifth.
_STEP_TOLERANCE = 0.1
# Above the typical log λ. The surface then lies in the penalty's null space, up to round-off.
_MAX_LOG_LAM_OFFSET = 25.0


@dataclass(frozen=True)
class Hyperparameters:
    """The search ranges, and the conversion between the vector and a model."""

    penalty: Penalty
    includes_lam: bool  # otherwise λ is kept exactly
    family_parameters: tuple[str, ...]
    low: Array
    typical: Array
    high: Array

    @classmethod
    def from_fit(cls, fit: PirlsResult, with_lam: bool) -> Hyperparameters:
        data, model = fit.data, fit.model
        ranges = [
            *_get_penalty_ranges(fit.problem),
            *(span for term in model.terms for span in data.get_search_ranges(term)),
            *data.family_ranges.values(),
        ]
        return cls(model.penalty, with_lam, tuple(data.family_ranges), *np.array(ranges, float).T)

    @property
    def free(self) -> Array:
        """A mask of the parameters that are optimized."""
        return np.r_[self.includes_lam, np.ones(len(self.low) - 1, bool)]

    @property
    def step_tolerances(self) -> Array:
        """The step in each parameter below which the search has converged."""
        is_family = np.arange(len(self.low)) >= len(self.low) - len(self.family_parameters)
        return np.where(is_family | (not self.includes_lam), _STEP_TOLERANCE / 5, _STEP_TOLERANCE)

    def to_vector(self, model: Model) -> Array:
        log_lam, penalty = np.log(model.lam or 1), model.penalty
        of_penalty = np.add(penalty.free_theta, log_lam * penalty.has_independent_weights)
        of_terms = [value for term in model.terms for value in term.theta]
        of_family = map(model.family.get_parameter, self.family_parameters)
        return np.array([log_lam, *of_penalty, *of_terms, *of_family])

    def to_model(self, vector: Array, template: Model) -> Model:
        """Invert :meth:`to_vector`. The rest of the model is that of ``template``."""
        values = iter(vector)
        log_lam, penalty, family = next(values), template.penalty, template.family
        shift = log_lam * penalty.has_independent_weights
        if theta := [next(values) - shift for _ in penalty.free_theta]:
            penalty = penalty.replace_theta(theta)
        terms = tuple(
            term.replace_theta([next(values) for _ in term.theta]) for term in template.terms
        )
        for name in self.family_parameters:
            family = family.replace_parameter(name, next(values))
        lam = float(np.exp(log_lam)) if self.includes_lam else template.lam
        return replace(template, lam=lam, penalty=penalty, terms=terms, family=family)

    def compute_jacobian(self) -> Array:
        """Return the derivatives, in this vector, of the parameters of ``differentiate_reml``."""
        penalty = self.penalty
        if penalty.has_independent_weights or not penalty.free_theta:
            return np.eye(len(self.low))
        tied = np.column_stack([np.ones(len(penalty.forms)), penalty.get_weight_exponents()])
        return linalg.block_diag(tied, np.eye(len(self.low) - tied.shape[1]))


def _get_penalty_ranges(problem: PenalizedLeastSquares) -> list[SearchRange]:
    """Each independent weight has the range that λ would have for its component alone."""
    penalty = problem.penalty
    minimum, typical = np.array([problem.min_lam]), np.array([estimate_typical_lam(problem)])
    if penalty.has_independent_weights and penalty.free_theta:
        stiffness = problem.assembler.compute_component_stiffness(penalty)
        balances = list(map(problem.compute_balanced_weight, stiffness.T))
        wave_number = estimate_typical_wave_number(problem)
        spectra = [component.evaluate_spectral_penalty(wave_number) for component in penalty.forms]
        minimum = minimum / problem.mesh_lam * balances
        typical = problem.weight / problem.area / np.array(spectra)
    ranges = [
        SearchRange(low, middle, middle + _MAX_LOG_LAM_OFFSET)
        for low, middle in zip(np.log(minimum), np.log(typical), strict=True)
    ]
    return ranges + (penalty.get_search_ranges(problem.space) if penalty.free_theta else [])

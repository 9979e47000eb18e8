"""The penalized least-squares problem of one PIRLS iteration, for any λ.

It minimizes ‖y − Xc‖² in the weighted norm, plus λθᵀSθ and the penalties of the other terms.
"""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._types import Array
from ..linalg._pattern import Factor, SymmetricPattern
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..model.boundary_conditions import MIN_DIRICHLET_LAM_RATIO
from ..model.null_space import NullSpace
from ..model.penalties import Penalty
from ..model.surface import PenaltyAssembler, SurfaceTerm
from ..model.terms.term import Term
from ..spline._space import SplineSpace
from .cross_products import CrossProducts
from .normal_equations import NormalEquations

_MIN_LAM_RATIO = np.exp(-20)  # λ over the mesh's own λ, below which the penalty is round-off


class FactorCache:
    """Holds one factorization. A request for another overwrites it, so the order of requests
    changes their time but never their results."""

    def __init__(self) -> None:
        self._pattern: SymmetricPattern | None = None
        self._key: Hashable = None

    def get_factor(
        self, key: Hashable, pattern: SymmetricPattern, assemble: Callable[[], tuple[Array, float]]
    ) -> tuple[Factor, float]:
        """Return the factor and its log-determinant, less the constant that ``assemble`` gives.
        The factor keeps ``assemble``, so a reference from that to the workspace would be a cycle,
        and would delay the release of its memory."""
        if (pattern, key) != self._key:
            self._key = None
            if pattern is not self._pattern:
                vars(self).pop("_factor", None)  # first, so that the next can have its memory
                self._pattern, self._factor = pattern, pattern.create_factor()
            values, constant = assemble()
            self._log_determinant = self._factor.factorize(values, lambda: assemble()[0]) - constant
            self._key = pattern, key
        return self._factor, self._log_determinant


@dataclass(eq=False)
class Workspace:
    """The large objects that the problems of one fit share."""

    assembler: PenaltyAssembler | None = None
    equations: dict[Hashable, NormalEquations] = field(default_factory=dict)  # the last ones only
    posterior: FactorCache = field(default_factory=FactorCache)
    prior: FactorCache = field(default_factory=FactorCache)
    #: Held while a finished fit answers a query, since queries may come from several threads.
    lock: threading.RLock = field(default_factory=threading.RLock)


@dataclass(frozen=True, eq=False)
class PenalizedLeastSquares:
    """The terms of a model, and the cross products of their columns."""

    surface: SurfaceTerm
    terms: tuple[Term, ...]
    sums: CrossProducts
    ridge: Array | float = 0.0  # the prior precision of each covariate's coefficient
    workspace: Workspace = field(default_factory=Workspace)

    def replace_penalties(self, penalty: Penalty, terms: tuple[Term, ...]) -> PenalizedLeastSquares:
        """Return the problem for the same data under other penalties."""
        surface = replace(self.surface, penalty=penalty)
        if not self.surface.can_replace_penalty(penalty):
            surface = build_surface(surface, self.sums, self.surface.active)
        return replace(self, surface=surface, terms=terms)

    @property
    def space(self) -> SplineSpace:
        return self.surface.space

    @property
    def penalty(self) -> Penalty:
        return self.surface.penalty

    @property
    def equations(self) -> NormalEquations:
        known, surface = self.workspace.equations, self.surface
        if (key := (self.sums, surface.null_space)) not in known:
            known.clear()
            known[key] = NormalEquations(self.sums, surface.null_space, surface.prior_mean)
        return known[key]

    @property
    def assembler(self) -> PenaltyAssembler:
        workspace, basis = self.workspace, self.sums.design.basis
        if not (workspace.assembler and workspace.assembler.is_valid_for(self.surface, basis)):
            workspace.assembler = PenaltyAssembler(self.surface, basis)
        return workspace.assembler

    # Dimensions

    @cached_property
    def n(self) -> int:
        return int(self.sums.counts.sum())

    @property
    def p(self) -> int:
        return self.sums.p

    @property
    def has_polynomial_null_space(self) -> bool:
        """A penalty of order υ > r + 1 instead ignores every spline of degree υ − 1."""
        return self.penalty.order <= self.space.smoothness + 1

    @cached_property
    def size(self) -> int:
        """The number of independent parameters in β and the surface."""
        null_space = self.surface.null_space
        redundant = int(null_space.redundant[null_space.active_groups].sum())
        return self.p + self.space.dimension + null_space.dimension - redundant

    @cached_property
    def nullity(self) -> int:
        """How many of those λ does not penalize."""
        known = self.p + self.surface.null_space.dimension
        if self.penalty.has_unknown_null_space:
            return known + self.surface.count_extra_nullity(self.sums.gram)
        if self.has_polynomial_null_space:
            return known
        mesh = self.space.split
        fitted = Triangulation(mesh.vertices, mesh.triangles[self.surface.active])
        return self.p + SplineSpace(fitted, self.penalty.order - 1, self.space.smoothness).dimension

    @property
    def fixed_effect_count(self) -> int:
        """How many of those nothing penalizes."""
        return self.nullity - sum(
            t.size - t.unpenalized_count for t in self.terms if not t.is_sparse
        )

    # Scales

    @cached_property
    def weight(self) -> float:
        """The sum of the weights."""
        return float(self.sums.gram.cell_weights.sum())

    @cached_property
    def area(self) -> float:
        return float(get_mesh_arrays(self.space.split).areas @ self.surface.active)

    @cached_property
    def mesh_lam(self) -> float:
        """The λ at which the data and the penalty weigh the same on one cell."""
        return self.compute_balanced_weight(self.assembler.get_stiffness(self.penalty))

    def compute_balanced_weight(self, stiffness: Array) -> float:
        """Return the same for a component of this ``stiffness`` (N,)."""
        stiffness = stiffness[self.surface.active]
        return float(self.sums.gram.compute_trace() / np.median(stiffness) / len(stiffness))

    @property
    def min_lam(self) -> float:
        """The lower bound of every search."""
        ratio = _MIN_LAM_RATIO if self.surface.dirichlet is None else MIN_DIRICHLET_LAM_RATIO
        return self.mesh_lam * ratio

    @property
    def total_squares(self) -> float:
        """The weighted sum of squares of y about its centre and the prior mean."""
        return float(self.equations.square[-1, -1])

    @property
    def round_off(self) -> float:
        """Sums of squares below this are round-off."""
        return 1e-13 * self.total_squares + 1e-300

    # Precision matrices

    @cached_property
    def dense_precision(self) -> Array:
        """The prior precision of each coefficient of Z, (p,)."""
        precision = self.ridge + np.zeros(self.p)
        for term in (term for term in self.terms if not term.is_sparse):
            precision[term.penalized_slice] += term.build_precision_root().diagonal() ** 2
        return precision

    def factorize_posterior(self, lam: float) -> tuple[Factor, float]:
        """Factorize the posterior precision of θ and u. May raise ``SingularError``."""
        equations, terms = self.equations, [term for term in self.terms if term.is_sparse]
        pattern, constraints = equations.pattern, equations.constraints
        assembler, penalty = self.assembler, self.penalty

        def assemble() -> tuple[Array, float]:
            surface, constant = assembler.compute_precision(penalty, lam, constraints, 1)
            values = equations.copy_gram()
            values[pattern.surface_entries] += surface
            for term in terms:
                rows, columns, precision = term.precision_entries
                index = equations.term_index
                values[pattern.find_entries(index[rows], index[columns])] += precision
            return values, constant + constraints.log_determinant

        key = equations, lam, self.penalty, *(term.theta for term in terms)
        return self.workspace.posterior.get_factor(key, pattern, assemble)

    def factorize_prior(self) -> tuple[Factor, float]:
        """Factorize S. If it is proper, it has no constraints, and serves any working weights."""
        assembler, constraints = self.assembler, self.equations.constraints
        key = assembler, self.penalty, None if self.penalty.is_proper else self.equations
        return self.workspace.prior.get_factor(
            key,
            assembler.basis,
            partial(assembler.compute_precision, self.penalty, 1, constraints, 0),
        )


def build_surface(
    template: SurfaceTerm, sums: CrossProducts, active: Array | None = None
) -> SurfaceTerm:
    """Return the term with the space, penalty and constraint of ``template``, for these data."""
    arguments = template.space, template.penalty, template.dirichlet
    surface = SurfaceTerm(*arguments, NullSpace.build(*arguments, sums.gram, sums.counts, active))
    return surface.add_prior_mean(sums.gram, sums.counts, sums.centre[-1])

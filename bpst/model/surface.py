"""The surface as a term: its unpenalized columns, and the mean and precision of its prior.

A Dirichlet condition is imposed by the penalty method, and a component without data gets a ridge.
Both are scaled by the *stiffness* of their cell, the trace of its penalty block, so that neither
depends on the units.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._runtime import map_parallel
from .._types import Array
from ..linalg._basis import SparseBasis
from ..linalg._pattern import MAX_CACHED_ENTRIES
from ..spline._space import SplineSpace, get_basis, get_block_shape
from ..symbolic._templates import TemplateSum
from .boundary_conditions import PENALTY_METHOD_WEIGHT, DirichletCondition
from .gram import Gram
from .null_space import IdentifiabilityConstraints, NullSpace
from .penalties import Penalty, ThinPlate

_RIDGE = 1e-12  # of a cell's stiffness, which is still far above its round-off
_REFINEMENT_STEPS = 5


class _Components(NamedTuple):
    """The K components Sₖ of a penalty, without their weights, on some cells."""

    blocks: TemplateSum
    membership: Array  # (J, K): whether a template belongs to a component

    @classmethod
    def from_penalty(cls, penalty: Penalty, space: SplineSpace, cells: slice) -> _Components:
        parts = [form.discretize(space.split, space.degree, cells) for form in penalty.forms]
        sizes = [part.templates.shape[0] for part in parts]
        return cls(TemplateSum.join(parts), np.eye(len(parts)).repeat(sizes, axis=0))

    def compute_traces(self, matrices: Array) -> Array:
        """Return the trace of each component's product with ``matrices`` (n, m, m), (n, K)."""
        products = matrices.reshape(len(matrices), -1) @ self.blocks.templates.T
        return (products * self.blocks.coefficients) @ self.membership

    def multiply(self, vectors: Array) -> Array:
        """Return each component's product with ``vectors`` (n, m), as (n, m, K)."""
        count, size = vectors.shape
        products = vectors @ self.blocks.templates.reshape((-1, size)).T
        products = products.reshape(count, -1, size)
        products *= self.blocks.coefficients[:, :, None]
        return (self.membership.T @ products).mT


class PenaltyAssembler:
    """Contracts the templates of a penalty's components with their coefficients on each cell. No
    block is stored, and a weighted sum of any number of components takes one assembly."""

    def __init__(self, surface: SurfaceTerm, basis: SparseBasis) -> None:
        self._surface, self.basis = surface, basis
        self._components: dict[Hashable, _Components] = {}
        self._assembled: tuple[Penalty, Array | None, Array] | None = None
        self._is_reused = False

    def is_valid_for(self, surface: SurfaceTerm, basis: SparseBasis) -> bool:
        old = self._surface
        return (basis, surface.dirichlet) == (self.basis, old.dirichlet) and (
            surface.null_space is old.null_space or np.array_equal(surface.active, old.active)
        )

    def _get_components(self, penalty: Penalty, cells: slice) -> _Components:
        """A single component is usually assembled once, so its coefficients are not kept."""
        key = penalty.forms, cells.start, cells.stop
        if (components := self._components.get(key)) is None:
            components = _Components.from_penalty(penalty, self._surface.space, cells)
            if len(penalty.forms) > 1:
                self._components[key] = components
        return components

    def _assemble(self, penalty: Penalty) -> tuple[Array, Array]:
        """Return S on the pattern of the basis, and the stiffness of each cell."""
        if self._assembled is not None and self._assembled[0] == penalty:
            _, values, stiffness = self._assembled
            if values is not None:
                return values, stiffness
        space, dirichlet = self._surface.space, self._surface.dirichlet
        is_empty, weights = ~self._surface.active, penalty.compute_weights()
        stiffness = np.empty(len(is_empty))

        def compute_blocks(cells: slice) -> tuple[slice, Array]:
            parts, membership = self._get_components(penalty, cells)
            weighted = replace(parts, coefficients=parts.coefficients * (membership @ weights))
            blocks = weighted.scale(penalty.get_local_weights(cells)).to_blocks()
            diagonal = np.einsum("tii->ti", blocks)
            stiffness[cells] = diagonal.sum(axis=1)
            diagonal[is_empty[cells]] += stiffness[cells][is_empty[cells], None]
            return cells, blocks

        first, *others = self._surface.null_space.iterate_chunks()
        if others and self._assembled is None:  # so that the threads find the geometry cached
            self._get_components(penalty, first)
        self._assembled = None
        values = self.basis.assemble(compute_blocks)
        if dirichlet is not None:
            blocks = dirichlet.compute_penalty_blocks(space.degree, stiffness)
            self.basis.restrict(blocks, dirichlet.triangle, values)
        self._assembled = penalty, values, stiffness
        return values, stiffness

    def get_stiffness(self, penalty: Penalty) -> Array:
        """Return the stiffness of each cell, (N,)."""
        if self._assembled is not None and self._assembled[0] == penalty:
            *_, stiffness = self._assembled
        else:
            _, stiffness = self._assemble(penalty)
        return stiffness

    def _map_chunks(self, penalty: Penalty, compute: Callable[..., Array]) -> Array:
        """Concatenate ``compute(components, cells)``, times each cell's local weight."""
        chunks = self._surface.null_space.iterate_chunks()

        def compute_chunk(cells: slice) -> Array:
            values = compute(self._get_components(penalty, cells), cells)
            return (values.T * penalty.get_local_weights(cells)).T

        return np.concatenate(list(map_parallel(compute_chunk, chunks, "Penalty")))

    def compute_component_stiffness(self, penalty: Penalty) -> Array:
        """Return the stiffness of each component on each cell, (N, K)."""
        identity = np.eye(get_block_shape(self._surface.space)[1])[None]
        return self._map_chunks(penalty, lambda parts, _: parts.compute_traces(identity))

    def compute_traces(self, penalty: Penalty, covariance: Array) -> Array:
        """Return tr(ΣSₖ) on each cell, (N, K), for a matrix Σ on the pattern of the basis."""
        return self._map_chunks(
            penalty, lambda parts, cells: parts.compute_traces(self.basis.expand(covariance, cells))
        )

    def multiply(self, penalty: Penalty, gamma: Array) -> Array:
        """Return Sₖγ on each cell, (N, m, K), for Bernstein coefficients (N, m)."""
        return self._map_chunks(penalty, lambda parts, cells: parts.multiply(gamma[cells]))

    def compute_precision(
        self,
        penalty: Penalty,
        lam: float,
        constraints: IdentifiabilityConstraints,
        constraint_weight: float,
    ) -> tuple[Array, float]:
        """Return λS plus the squared constraints, and what their weights add to a log-determinant.
        Each has ``constraint_weight`` plus a weight in proportion to λ."""
        values, stiffness = self._assemble(penalty)
        if len(values) > MAX_CACHED_ENTRIES and not self._is_reused:  # it may be needed only once
            self._assembled, self._is_reused = (penalty, None, stiffness), True
        values, stiffness = lam * values, stiffness[constraints.cells]
        if not len(constraints.cells):
            return values, 0.0
        squares = constraints.functionals**2
        weights = constraint_weight + lam * stiffness / squares.shape[1] / squares.sum(axis=1)
        blocks = weights[:, None, None] * constraints.compute_blocks()
        return self.basis.restrict(blocks, constraints.cells, values), np.log(weights).sum()


@dataclass(frozen=True, eq=False)
class SurfaceTerm:
    """g = g₀ + Tα + Qθ, where θ has the prior precision λS and α a flat prior."""

    space: SplineSpace
    penalty: Penalty
    dirichlet: DirichletCondition | None
    null_space: NullSpace
    #: g₀ less the centre of y, (N, m), or None if that is zero. It is the smoothest spline with
    #: the values of a Dirichlet condition, or the minimum of a penalty that has a source.
    prior_mean: Array | None = None

    def add_prior_mean(self, gram: Gram, counts: Array, centre: float) -> SurfaceTerm:
        """Return the term with its g₀. ``centre`` is that of y."""
        space, penalty, dirichlet = self.space, self.penalty, self.dirichlet
        if not (self.has_weighted_mean or (dirichlet is not None and np.ptp(dirichlet.values))):
            return self
        # If it can, g₀ minimizes a penalty that has no weights, so that a search does not move it.
        reference = replace(penalty, unevenness=None)
        if penalty.is_proper and not self.has_weighted_mean:
            reference = ThinPlate.from_order(max(penalty.order, 1))
        null_space = NullSpace.build(space, reference, dirichlet, gram, counts, self.active)
        mean = SurfaceTerm(space, reference, dirichlet, null_space).solve_prior_mean(gram, centre)
        return replace(self, prior_mean=mean)

    def differentiate_at_prior_mean(self) -> Array:
        """Return half the gradient of each component at g₀, (N, m, components)."""
        assert self.prior_mean is not None
        mesh, degree, mean = self.space.split, self.space.degree, self.prior_mean
        forms = self.penalty.forms
        return np.dstack(
            [np.matvec(f.compute_blocks(mesh, degree), mean) - f.compute_load() for f in forms]
        )

    @property
    def active(self) -> Array:
        """The mask of the cells that are fitted."""
        return self.null_space.active

    @property
    def has_weighted_mean(self) -> bool:
        """Whether g₀ depends on the weights of the penalty."""
        has_boundary_mean = self.dirichlet is not None and not self.penalty.null_space_order
        return self.penalty.has_source or has_boundary_mean

    def can_replace_penalty(self, penalty: Penalty) -> bool:
        """Whether ``penalty`` has the same null space and prior mean."""
        new, old = ((type(p), p.order, p.null_space_order) for p in (penalty, self.penalty))
        moves_mean = self.has_weighted_mean or penalty.has_source
        return new == old and (not moves_mean or penalty == self.penalty)

    def _assemble_precision(self, gram: Gram) -> tuple[Array, Array]:
        """Return S, made regular by the identifiability constraints, and its stiffness."""
        assembler = PenaltyAssembler(self, get_basis(self.space))
        products = self.null_space.compute_cell_products(gram)
        constraints = self.null_space.choose_constraints(gram, products)
        values, _ = assembler.compute_precision(self.penalty, 1.0, constraints, 0.0)
        return values, assembler.get_stiffness(self.penalty)

    def _assemble_ridge(self, stiffness: Array) -> Array:
        ridge = _RIDGE * (stiffness + stiffness.mean() * _RIDGE**0.5)
        basis, identity = get_basis(self.space), np.eye(get_block_shape(self.space)[1])
        return basis.assemble(lambda cells: (cells, ridge[cells, None, None] * identity))

    def solve_prior_mean(self, gram: Gram, centre: float) -> Array:
        """Return the Bernstein coefficients of the minimum of the penalty, less ``centre``."""
        (values, stiffness), dirichlet = self._assemble_precision(gram), self.dirichlet
        load = np.zeros(get_block_shape(self.space)) + self.penalty.compute_load()
        if dirichlet is not None:
            rows = dirichlet.build_weighted_functionals(self.space.degree, stiffness)
            np.add.at(load, dirichlet.triangle, rows * (dirichlet.values - centre)[:, None])
        # If the null space is unknown, any solution will do. A ridge picks one, and iterative
        # refinement removes its bias.
        basis, is_singular = get_basis(self.space), self.penalty.has_unknown_null_space
        factor, right = basis.create_factor(), basis.restrict_vectors(load[..., None])
        factor.factorize(values + self._assemble_ridge(stiffness) if is_singular else values)
        solution = factor.solve(right)
        for _ in range((_REFINEMENT_STEPS - 1) * is_singular):
            solution += factor.solve(right - basis.multiply(values, solution))
        return basis.expand_vectors(solution).squeeze(axis=-1)

    def count_extra_nullity(self, gram: Gram) -> int:
        """Return how many splines the penalty ignores besides the columns T, as (Δg)² does the
        harmonic ones. Each of them doubles the determinant when a small ridge is doubled."""
        basis = get_basis(self.space)
        values, stiffness = replace(self, dirichlet=None)._assemble_precision(gram)  # noqa: SLF001
        if self.dirichlet is not None:  # at an ordinary stiffness, whose round-off hides no ridge
            reduced = stiffness / PENALTY_METHOD_WEIGHT
            blocks = self.dirichlet.compute_penalty_blocks(self.space.degree, reduced)
            basis.restrict(blocks, self.dirichlet.triangle, values)
        factor, ridge = basis.create_factor(), self._assemble_ridge(stiffness)
        single, double = (factor.factorize(values + k * ridge) for k in (1, 2))
        return max(round((double - single) / np.log(2)), 0)

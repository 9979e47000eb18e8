"""The Gaussian posterior of the coefficients, for a scale of one.

The sparse block of V is factorized, and the border is eliminated in two steps:

1. Eliminating α gives each column of [Z, y] its *smooth*: its fit on all columns but Z.
2. The residuals of those smooths have a small Schur complement, from which β follows, as in the
   paper's formula for U11. The posterior mean is the smooth of y − Zβ.

The covariance is the inverse of the sparse block plus RRᵀ, where R has a column for each step of
that elimination. Variances, edf and the REML gradient need that inverse only on the pattern of V,
which selected inversion gives at the cost of about two factorizations.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import kernel, run_parallel
from .._types import Array
from ..linalg._factor import SingularError
from ..linalg._pattern import Factor, SparseFactor
from ..linalg._widened import ArealBasis
from ..model.gram import index_products
from ..model.observations import Observations
from ..model.sampling_design import sum_by_key
from ..model.terms.term import Term
from .design import (
    DesignStructure,
    Vectors,
    build_sparse_columns,
    multiply_design,
    multiply_design_transposed,
)
from .least_squares import PenalizedLeastSquares
from .working_data import Iterate

# Under a proper penalty the splines hold the null space too, so at a tiny λ its pivot is round-off.
_MIN_NULL_PIVOT = 1e-12  # relative to its diagonal entry
_BATCH_SIZE = 5_000_000  # random numbers at a time
_MIN_GROUPS_FOR_INVERSION = 20  # fewer solves take less time than one selected inversion


class Posterior:
    """The solution of a least-squares problem at one λ, and the only access to its factorization.

    Raises ``SingularError`` if the posterior precision is singular in floating point.
    """

    def __init__(self, problem: PenalizedLeastSquares, lam: float) -> None:
        self.problem, self.lam, self.equations = problem, lam, (equations := problem.equations)
        factor, log_determinant = problem.factorize_posterior(lam)
        self.solver, t, p = factor.solver, equations.width, problem.p
        self._solved = solved = factor.solve(equations.border)
        explained = equations.project(equations.border[:, :t], solved)
        try:
            null_gram = equations.null_gram + equations.null_filler[..., None] * np.eye(t)
            null_schur = null_gram - explained[..., :t]
            if problem.penalty.is_proper:
                null_schur += _compute_pivot_ridge(null_schur, null_gram)
            null_root = np.linalg.cholesky(null_schur)
            self._whitener = np.linalg.inv(null_root)
            self._scores = self._whitener @ (equations.null_cross - explained[..., t:])
            schur = equations.square - equations.border[:, t:].T @ solved[:, t:]
            schur -= (self._scores.mT @ self._scores).sum(axis=0)
            schur[range(p), range(p)] += problem.dense_precision
            self._dense_root = np.linalg.cholesky(schur[:p, :p])
        except np.linalg.LinAlgError as error:
            raise SingularError from error
        pivots = np.append(null_root.diagonal(axis1=1, axis2=2), self._dense_root.diagonal())
        #: log |V|, whose slope in log λ is dim V − edf.
        self.log_determinant = float(log_determinant + 2 * np.log(pivots).sum())
        self.beta: Array = np.linalg.solve(schur[:p, :p], schur[:p, p])
        #: [Z, y] times this is y − Zβ.
        self.contrast = np.append(-self.beta, 1)
        #: The residual sum of squares plus the penalties.
        self.objective = max(float(self.contrast @ schur @ self.contrast), problem.round_off)

    @property
    def _factor(self) -> Factor:
        factor, _ = self.problem.factorize_posterior(self.lam)
        return factor

    @cached_property
    def design(self) -> DesignStructure:
        return self.equations.design.replace_terms(self.problem.terms)

    # The mean

    @cached_property
    def _null_root(self) -> Array:
        """The columns of R for α, without their rows for β, which are zero."""
        equations, transposed = self.equations, self._whitener.mT
        sparse_part = -equations.combine(self._solved[:, : equations.width], transposed)
        return np.vstack([sparse_part, transposed.reshape(-1, equations.width)])

    @cached_property
    def _reduced_smooths(self) -> Array:
        smooths = self.equations.combine(self._null_root, self._scores)
        smooths[self.equations.sparse] += self._solved[:, self.equations.width :]
        return smooths

    @cached_property
    def mean(self) -> Array:
        """c, in reduced coordinates."""
        return np.append(self._reduced_smooths @ self.contrast, self.beta)

    @property
    def coefficients(self) -> Array:
        """β and then u, (p + q,)."""
        return self.mean[self.equations.term_index]

    @cached_property
    def _residual_products(self) -> Array:
        """[X, y]ᵀW(y − Xc)."""
        return -self.equations.multiply(self.mean[:, None], -1.0).ravel()

    @property
    def penalty_gradient(self) -> Array:
        """Sc. At the mean it equals XᵀW(y − Xc), which keeps the digits that a product with a
        large S would lose."""
        return self._residual_products[:-1]

    def compute_surface_objective(self) -> float:
        """Return the objective without λθᵀSθ."""
        others = self.equations.term_index
        residual = self._residual_products[-1] - self.mean @ self.penalty_gradient
        penalties = self.mean[others] @ self.penalty_gradient[others]
        return max(residual + penalties, self.problem.round_off)

    def expand_smooths(self, combinations: Array) -> Vectors:
        """Return the smooths of the centred [Z, y] × ``combinations``, in Bernstein form."""
        reduced = self._reduced_smooths @ combinations
        surface = self.equations.expand_surface(reduced)
        if self.equations.prior_mean is not None:
            surface += self.equations.prior_mean[..., None] * combinations[-1]
        return Vectors(surface, reduced[self.equations.u])

    @cached_property
    def smooths(self) -> Vectors:
        """The smooth of each column of [Z, y] as it was given, with NaN on cells without a fit."""
        smooths = self.expand_smooths(np.eye(len(self.contrast)))
        smooths.surface[...] += self.equations.centre
        smooths.surface[~self.problem.surface.active] = np.nan
        return smooths

    def expand_coefficients(self, reduced: Array) -> Iterate:
        """Return a value of c in Bernstein form, with NaN on cells without a fit."""
        equations = self.equations
        surface, others = (part[..., 0] for part in equations.expand(reduced[:, None]))
        surface += equations.centre[-1] + (
            0 if equations.prior_mean is None else equations.prior_mean
        )
        surface[~self.problem.surface.active] = np.nan
        return Iterate(surface, others)

    @cached_property
    def iterate(self) -> Iterate:
        """The mean in Bernstein form."""
        if "smooths" in vars(self):
            return Iterate(np.tensordot(self.smooths.surface, self.contrast, 1), self.coefficients)
        return self.expand_coefficients(self.mean)

    # The covariance

    @cached_property
    def _root(self) -> Array:
        """R. The columns for α hold all groups, so only entries within a group follow from it."""
        inverse, t = np.linalg.inv(self._dense_root).T, self.equations.width
        root = np.zeros((self.equations.size, t + len(inverse)))
        root[: len(self._null_root), :t] = self._null_root
        root[:, t:] = np.vstack([-self._reduced_smooths[:, :-1] @ inverse, inverse])
        return root

    @cached_property
    def _selected_inverse(self) -> Array:
        """The inverse of the sparse block, on its pattern."""
        return self._factor.invert()

    @cached_property
    def beta_covariance(self) -> Array:
        """The paper's U11."""
        root = self._root[self.equations.beta, self.equations.width :]
        return root @ root.T

    @cached_property
    def edf(self) -> float:
        """The trace of the hat matrix."""
        equations = self.equations
        low_rank = np.vdot(self._root, equations.multiply(self._root)[:-1])
        trace = equations.pattern.compute_trace(self._selected_inverse, equations.gram)
        return trace + float(low_rank)

    def compute_surface_covariance(self) -> Array:
        """Return the covariance of θ, on the pattern of the basis."""
        equations = self.equations
        values = self._selected_inverse[equations.pattern.surface_entries].copy()
        return equations.basis.add_outer_product(values, self._root[equations.theta])

    def compute_covariance_entries(self, rows: Array, columns: Array) -> Array:
        """Return entries of the covariance of [β, u] at which the prior precision has some."""
        rows, columns = (self.equations.term_index[index] for index in (rows, columns))
        entries = np.einsum("ij,ij->i", self._root[rows], self._root[columns])
        if (is_sparse := rows < self.equations.u.stop).any():
            found = self.equations.pattern.find_entries(rows[is_sparse], columns[is_sparse])
            entries[is_sparse] += self._selected_inverse[found]
        return entries

    def compute_trace(self, rows: Array, columns: Array, values: Array) -> float:
        """Return tr(ΣM), for a symmetric matrix M with this lower triangle among [β, u]."""
        entries = self.compute_covariance_entries(rows, columns)
        return float((2 - (rows == columns)) * values @ entries)

    def compute_term_edf(self, term: Term) -> float:
        return term.size - self.compute_trace(*term.precision_entries)

    def solve(self, right: Array) -> Array:
        """Return V⁻¹ times vectors (size, k) in reduced coordinates."""
        equations, beta_root = self.equations, self._root[:, self.equations.width :]
        solved, rest = beta_root @ (beta_root.T @ right), slice(equations.alpha.stop)
        solved[rest] += equations.combine(
            self._null_root, equations.project(self._null_root, right[rest])
        )
        solved[equations.sparse] += self._factor.solve(right[equations.sparse])
        return solved

    def multiply_covariance(self, gradients: Vectors) -> Vectors:
        """Return the covariance times vectors in Bernstein form that include β."""
        return self.equations.expand(self.solve(self.equations.restrict(gradients)))

    def multiply_term_covariance(self, index: Array, vectors: Array | None = None) -> Vectors:
        """Return the covariance of all coefficients with those at ``index`` in [β, u], times
        ``vectors`` if they are given."""
        vectors = np.eye(len(index)) if vectors is None else vectors
        right = np.zeros((self.equations.size, vectors.shape[1]))
        right[self.equations.term_index[index]] = vectors
        return self.equations.expand(self.solve(right))

    def draw_errors(self, count: int, rng: np.random.Generator) -> Iterator[Vectors]:
        """Yield ``count`` draws of the coefficients less their mean, in batches."""
        equations, sample = self.equations, self._factor.create_sampler(rng)
        batch = max(_BATCH_SIZE // (prod(equations.basis.block_shape) + equations.design.size), 1)
        for size in np.diff([*range(0, count, batch), count]).tolist():
            errors = self._root[:, equations.width :] @ rng.standard_normal((self.problem.p, size))
            normals = rng.standard_normal((*equations.null_filler.shape, size))
            errors[: equations.alpha.stop] += equations.combine(self._null_root, normals)
            errors[equations.sparse] += sample(size)
            yield equations.expand(errors)

    def compute_smallest_pivot(self) -> float:
        return self._factor.compute_smallest_pivot()

    # Variances of the linear predictor

    @cached_property
    def variance_spline(self) -> Array:
        """The variance of the surface's part of a smooth, in Bernstein form of twice the degree."""
        equations = self.equations
        indices, factors = index_products(equations.design.degree)
        count, _ = equations.basis.block_shape
        inverse = self._selected_inverse[equations.pattern.surface_entries]
        variance = np.zeros((count, indices.max() + 1))
        chunks, root = equations.null_space.iterate_chunks(), self._null_root

        def fill_chunks(lo: int, hi: int) -> None:
            for cells in chunks[lo:hi]:
                parts = equations.basis.expand(inverse, cells), equations.expand_chunk(root, cells)
                _add_variances(*parts, indices, factors, variance[cells])

        run_parallel(fill_chunks, len(chunks), 1, "Variances")
        variance[~self.problem.surface.active] = np.nan
        return variance

    def compute_row_variances(self, rows: sparse.csr_array) -> Array:
        """Return that variance for the functionals (n, N m) of fitted areal observations."""
        basis, root = self.equations.basis, self.equations.expand_surface(self._null_root)
        assert isinstance(basis, ArealBasis)
        inverse = self._selected_inverse[self.equations.pattern.surface_entries]
        of_null_space = np.square(rows @ root.reshape(rows.shape[1], -1)).sum(axis=1)
        return basis.compute_quadratic_forms(basis.reduce_rows(rows), inverse) + of_null_space

    @cached_property
    def marginals(self) -> Marginals:
        equations, couplings = self.equations, self.problem.sums.couplings
        variance = self.variance_spline  # first, since inversion frees a large factor's memory
        root = self._null_root if couplings else self._null_root[:, :0]
        return Marginals(
            self.design,
            self.smooths,
            self.beta_covariance,
            variance,
            equations.pattern.split_couplings(self._selected_inverse, couplings),
            Vectors(
                equations.expand_surface(root) if couplings else np.empty(0), root[equations.u]
            ),
            self if self.design.spans_cells else None,
        )

    def extend(self, observations: Observations) -> Posterior:
        """Return the same posterior on a pattern that also holds the pairs of blocks in new
        ``observations``, so that selected inversion gives their variances."""
        sums = self.problem.sums
        design, couplings = self.design.extend(observations, sums.couplings)
        if design is self.design:
            return self
        sums = replace(sums, design=design, couplings=couplings)
        return Posterior(replace(self.problem, sums=sums), self.lam)

    def compute_variance(self, observations: Observations) -> Array:
        """Return the variance of η at new ``observations``, (n,), including the terms'
        innovations."""
        if observations.operator.spans_cells:  # those join cells that the pattern does not
            count = len(observations)
            return self.compute_sum_variances(observations, np.ones(count), np.arange(count))
        extended = self.extend(observations)
        return observations.map_chunks(extended._compute_chunk_variance)  # noqa: SLF001

    def _compute_chunk_variance(self, observations: Observations) -> Array:
        """An observation between two times has a second block s beside its first part f. The
        pattern lacks their covariance, so solves give it: var(f + s) = var f + cov(2f + s, s)."""
        variance, terms = self.marginals.evaluate(observations).variance, self.problem.terms
        for index, block, values in build_sparse_columns(observations, terms).second:
            for number in np.unique(block[block >= 0]):
                subset, width = observations.take(selected := block == number), values.shape[1]
                columns = self.multiply_term_covariance(
                    observations.p + index.start + number * width + np.arange(width)
                )
                total = multiply_design(subset, terms, columns)
                second_blocks = build_sparse_columns(subset, terms)._replace(first=[])
                second = second_blocks @ columns.others[observations.p :]
                variance[selected] += ((2 * total - second) * values[selected]).sum(axis=1)
        innovations = filter(None, (term.compute_innovation(observations) for term in terms))
        return variance + sum(innovation.compute_variances() for innovation in innovations)

    def compute_sum_variances(
        self, observations: Observations, weights: Array, groups: Array
    ) -> Array:
        """Return the variance of Σ weight × η over each group of new ``observations``."""
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        inverts = bool(self.problem.sums.couplings) and len(members) > _MIN_GROUPS_FOR_INVERSION
        posterior = self.extend(observations) if inverts else self

        def compute_gradient(index: Array) -> Array:
            subset, design = observations.take(index), posterior.design
            gradient = multiply_design_transposed(subset, design, weights[index, None])
            return posterior.equations.restrict(gradient)

        variances, terms = np.full(len(members), np.nan), self.problem.terms
        if inverts:
            variances[:] = list(posterior._iterate_selected_forms(map(compute_gradient, members)))  # noqa: SLF001
        for k, index in enumerate(members):
            if np.isnan(variances[k]):
                gradient = compute_gradient(index)
                variances[k] = np.vdot(gradient, posterior.solve(gradient))
            innovations = (term.compute_innovation(observations.take(index)) for term in terms)
            for innovation in filter(None, innovations):
                times, sums = sum_by_key(innovation.group, weights[index, None] * innovation.values)
                variances[k] += np.vdot(innovation.covariance(times[:, None], times), sums @ sums.T)
        return variances

    def _iterate_selected_forms(self, gradients: Iterable[Array]) -> Iterator[float]:
        """Yield gᵀV⁻¹g for each gradient, or NaN where that needs a solve."""
        factor = self._factor
        assert isinstance(factor, SparseFactor)
        evaluate = factor.create_quadratic_form()
        for gradient in map(np.ravel, gradients):
            used = np.flatnonzero(gradient)
            low_rank = np.square(gradient[used] @ self._root[used]).sum()
            yield evaluate(gradient[self.equations.sparse]) + low_rank


class RowMarginals(NamedTuple):
    """The posterior at some observations."""

    residuals: Array  # (n, p + 1): the columns [Z, y] less their smooths
    variance: Array  # (n,): of η, where the weight is positive


@dataclass(frozen=True, eq=False)
class Marginals:
    """The part of a posterior that gives the marginal of η at observations within its pattern. It
    holds no factor, so a pass can send it to other processes."""

    design: DesignStructure
    smooths: Vectors
    beta_covariance: Array
    variance_spline: Array
    couplings: list[Array]  # the selected inverse where the sparse terms meet any block
    null_root: Vectors  # the columns of R for α, if there are sparse terms
    posterior: Posterior | None  # for an operator that spans cells

    def evaluate(self, observations: Observations) -> RowMarginals:
        """The second blocks of new observations are left out."""
        residuals = observations.columns - observations.operator.evaluate(self.smooths.surface)
        variance = observations.operator.compute_variance(self.posterior or self)  # type: ignore[arg-type]
        if self.design.size:
            columns = build_sparse_columns(observations, self.design.terms)._replace(second=[])
            residuals -= columns @ self.smooths.others
            of_surface = observations.operator.evaluate(self.null_root.surface)
            of_terms = columns @ self.null_root.others
            variance += self.design.compute_quadratic_forms(observations, self.couplings)
            variance += ((2 * of_surface + of_terms) * of_terms).sum(axis=1)
        z = residuals[:, : observations.p]
        of_beta = np.einsum("ij,ij->i", z @ self.beta_covariance, z)
        return RowMarginals(residuals, variance + of_beta)


@kernel
def _add_variances(
    blocks: Array, root: Array, indices: Array, factors: Array, variance: Array
) -> None:
    """Add the quadratic form of ``blocks`` + RRᵀ in the Bernstein polynomials to ``variance``."""
    for t in range(len(blocks)):
        for i in range(len(indices)):
            for j in range(i + 1):
                entry = blocks[t, i, j]
                for k in range(root.shape[2]):
                    entry += root[t, i, k] * root[t, j, k]
                variance[t, indices[i, j]] += (1 + (j < i)) * factors[i, j] * entry


def _compute_pivot_ridge(schur: Array, gram: Array) -> Array:
    """Return the least multiple of the diagonal of ``gram`` that raises the relative eigenvalues of
    its Schur complement to ``_MIN_NULL_PIVOT``. It is zero unless one of them is round-off."""
    roots = np.sqrt(gram.diagonal(axis1=1, axis2=2))[..., None] + 1e-150
    smallest = np.linalg.eigvalsh(schur / (roots * roots.mT)).min(axis=1, initial=_MIN_NULL_PIVOT)
    return (_MIN_NULL_PIVOT - smallest)[:, None, None] * gram * np.eye(gram.shape[-1])

"""Cross-validation folds of spatial blocks, and their held-out errors.

One pass gives each fold's cross products. A training fit uses those of the other four, and its
held-out error follows from the fold's own, so no value of λ needs a further pass.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks.errors import DataError
from .._checks.messages import Option
from .._runtime import show_progress
from .._types import Array
from ..linalg._factor import SingularError
from ..model.null_space import NullSpace
from ..model.observations import Observations, ObservationTable, add_totals
from ..model.sampling_design import FOLD_COUNT, SquareGrid
from ..solver.cross_products import CrossProducts, RowSums, sum_rows
from ..solver.design import DesignStructure
from ..solver.least_squares import PenalizedLeastSquares, build_surface
from ..solver.pirls import DEFAULT_TOLERANCE, PirlsState, fit_pirls
from ..solver.posterior import Posterior
from ..solver.working_data import sum_deviance

_RIDGE = 1e-9  # gives a coefficient of zero to a level that occurs in the held-out fold alone


class TooFewLocationsError(DataError):
    """The observations occupy too few blocks for cross-validation."""

    def __init__(self) -> None:
        super().__init__(
            t"Spatial blocks need observations in at least 2 folds, but there are too few distinct "
            t"locations. Use {Option('criterion', 'reml')}, or another kind of standard error.",
            code="too_few_locations",
        )


class FoldSplit(NamedTuple):
    fold: int
    training: PenalizedLeastSquares  # of the other folds
    held_out: CrossProducts


class Folds:
    """The working data of a fit, in five folds."""

    def __init__(self, state: PirlsState) -> None:
        self.state, self.grid = state, state.data.sampling_design.fold_grid
        problem, table = state.problem, state.build_working_table()
        self._sums = self._sum_by_fold(table, state.data.active)
        # A connected component that is unidentifiable without some fold is not scored.
        arguments = problem.space, problem.penalty, problem.surface.dirichlet
        masks = (
            NullSpace.build(*arguments, products.gram, products.counts).active
            for products in map(self._sum_training_folds, self._sums)
        )
        self.active = np.all([state.data.active, *masks], axis=0)
        if not np.array_equal(self.active, state.data.active):
            self._sums = self._sum_by_fold(table, self.active)

    def _sum_by_fold(self, table: ObservationTable, active: Array) -> dict[int, RowSums]:
        """Return the cross products of each nonempty fold."""
        sums = self.state.problem.sums
        by_fold = table.sum_chunks(_sum_folds, self.grid, sums.design, active, sums.centre)
        occupied = {
            fold: products for fold, products in enumerate(by_fold) if products.counts.any()
        }
        if len(occupied) < 2:
            raise TooFewLocationsError
        return occupied

    def _build_full_sums(self, *parts: RowSums) -> CrossProducts:
        template = self.state.problem.sums
        return CrossProducts(template.centre, template.design, *add_totals(*parts))

    def _sum_training_folds(self, fold: int) -> CrossProducts:
        return self._build_full_sums(*(sums for k, sums in self._sums.items() if k != fold))

    def _compute_ridge(self) -> Array:
        squares = sum(products.square for products in self._sums.values())
        return _RIDGE * np.diagonal(squares)[: self.state.problem.p] + 1e-300

    def iterate_splits(self) -> Iterator[FoldSplit]:
        """Hold out each fold in turn."""
        full = self.state.problem
        for fold, products in show_progress(self._sums.items(), "Blocks"):
            sums = self._sum_training_folds(fold)
            surface = build_surface(full.surface, sums)
            training = replace(full, surface=surface, sums=sums, ridge=self._compute_ridge())
            yield FoldSplit(fold, training, self._build_full_sums(products))

    def compute_errors(self, lams: Sequence[float]) -> Array:
        """Return the held-out mean squared error at each λ, or infinity where singular."""
        squares, weight = np.zeros(len(lams)), 0.0
        for _, training, held_out in self.iterate_splits():
            weight += held_out.gram.cell_weights.sum()
            for i, lam in enumerate(lams):
                try:
                    posterior = Posterior(training, lam)
                except SingularError:
                    squares[i] = np.inf
                    continue
                contrast = posterior.contrast[:, None]
                products = held_out.compute_residual_products(
                    posterior.expand_smooths(contrast), contrast
                )
                squares[i] += max(products.item(), training.round_off)
        return squares / weight


class DevianceFolds(Folds):
    """Each fold's fit is reweighted to convergence, and scored by its mean held-out deviance."""

    def compute_errors(self, lams: Sequence[float]) -> Array:
        deviances, weight, table = np.zeros(len(lams)), 0.0, self.state.data.table
        for fold in show_progress(self._sums, "Blocks"):
            training, held_out = (
                table.transform(_select_fold, self.grid, fold, h) for h in (False, True)
            )
            point = self.state.get_linearization()
            weight += held_out.sum_chunks(sum_deviance, point, self.active).weight
            last = self._restrict(training)
            for i in np.argsort(lams)[::-1]:  # from smooth to rough, each starting from the last
                try:
                    last = fit_pirls(last, lams[i], 100 * DEFAULT_TOLERANCE)
                    point = last.get_linearization()
                    deviances[i] += held_out.sum_chunks(sum_deviance, point, self.active).total
                except SingularError:
                    deviances[i] = np.inf
        return deviances / weight

    def _restrict(self, table: ObservationTable) -> PirlsState:
        """Return the state for a subset of the observations, at the current coefficients."""
        data = replace(self.state.data, table=table, active=self.active)
        state, _ = replace(self.state, data=data).linearize()
        surface = build_surface(state.problem.surface, state.problem.sums, self.active)
        problem = replace(state.problem, surface=surface, ridge=self._compute_ridge())
        return replace(state, problem=problem)


def create_folds(state: PirlsState) -> Folds:
    """Return folds that score a fit by its family's loss."""
    return Folds(state) if state.model.family.is_quadratic else DevianceFolds(state)


def _select_fold(
    observations: Observations, grid: SquareGrid, fold: int, held_out: bool
) -> Observations:
    return observations.take((grid.assign_folds(observations.points) == fold) == held_out)


def _sum_folds(
    observations: Observations,
    grid: SquareGrid,
    design: DesignStructure,
    active: Array,
    centre: Array,
) -> tuple[RowSums, ...]:
    fold = grid.assign_folds(observations.points)
    return tuple(
        sum_rows(observations.take(fold == k), design, active, centre) for k in range(FOLD_COUNT)
    )

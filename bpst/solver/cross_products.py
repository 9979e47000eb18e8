"""The weighted cross products of X and y, with the surface in Bernstein form.

One pass over the observations gives them, and least squares needs nothing else of the data. Z and y
are taken about a centre, which the constant in the surface absorbs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..model.gram import Gram
from ..model.observations import Observations, ObservationTable
from .design import DesignStructure, Vectors, build_sparse_columns


class RowSums(NamedTuple):
    """What a pass returns. Each field adds over chunks of observations."""

    counts: Array  # (N,): the observations of positive weight in each cell
    gram: Gram  # BᵀWB
    cross: Array  # (N, m, p + 1): BᵀW[Z, y]
    square: Array  # (p + 1, p + 1): [Z, y]ᵀW[Z, y]
    term_cross: Array  # (q, p + 1): AᵀW[Z, y]
    couplings: tuple[Array, ...]  # the blocks of BᵀWA and AᵀWA


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """The fields of :class:`RowSums`, with their centre and design."""

    centre: Array  # (p + 1,)
    design: DesignStructure
    counts: Array
    gram: Gram
    cross: Array
    square: Array
    term_cross: Array
    couplings: tuple[Array, ...]

    @property
    def p(self) -> int:
        """The number of columns of Z, which is also the index of y."""
        return len(self.centre) - 1

    def multiply(self, vectors: Vectors) -> Vectors:
        """Return [B, A]ᵀW(Bγ + Au)."""
        surface = self.gram.multiply(vectors.surface)
        if not self.couplings:
            return Vectors(surface, vectors.others)
        coupled = self.design.multiply_couplings(self.couplings, vectors)
        return Vectors(surface + coupled.surface, coupled.others)

    def compute_residual_products(self, smooths: Vectors, combinations: Array) -> Array:
        """Return RᵀWR, (k, k), for R = [Z, y] × ``combinations`` less the k ``smooths``."""
        fitted = self.multiply(smooths)
        half = np.tensordot(
            smooths.surface, fitted.surface - 2 * self.cross @ combinations, ([0, 1], [0, 1])
        )
        half += smooths.others.T @ (fitted.others - 2 * self.term_cross @ combinations)
        return combinations.T @ self.square @ combinations + (half + half.T) / 2

    def subtract_surface(self, surface: Array) -> CrossProducts:
        """Return the cross products for y less a spline with Bernstein coefficients (N, m)."""
        removed = Vectors(np.zeros_like(self.cross), np.zeros_like(self.term_cross))
        removed.surface[..., self.p] = surface
        fitted = self.multiply(removed)
        return replace(
            self,
            cross=self.cross - fitted.surface,
            square=self.compute_residual_products(removed, np.eye(self.p + 1)),
            term_cross=self.term_cross - fitted.others,
        )

    def compute_information(self) -> Array:
        """Return the weighted sum of squares of each column of Z and A, (p + q,)."""
        diagonals = [
            blocks.diagonal(axis1=1, axis2=2).ravel()
            for pairs, blocks in zip(self.design.couplings, self.couplings, strict=True)
            if pairs.first == pairs.second
        ]
        return np.concatenate([self.square.diagonal()[: self.p], *diagonals])


def compute_cross_products(
    table: ObservationTable, design: DesignStructure, active: Array, centre: Array | None = None
) -> CrossProducts:
    """Sum over the observations in the ``active`` cells, about ``centre`` or else their mean."""
    if centre is None:
        weight, total = table.sum_chunks(_sum_columns, active)
        centre = total / weight if weight else total
    return CrossProducts(centre, design, *table.sum_chunks(sum_rows, design, active, centre))


def _sum_columns(observations: Observations, active: Array) -> tuple[float, Array]:
    weights = observations.get_active_weights(active)
    return weights.sum(), weights @ observations.columns


def sum_rows(
    observations: Observations, design: DesignStructure, active: Array, centre: Array
) -> RowSums:
    """Return the sums of one chunk of observations."""
    weights = observations.get_active_weights(active)
    centred = observations.columns - centre
    operator = observations.operator
    weighted = centred * weights[:, None]
    return RowSums(
        counts=np.bincount(operator.triangle, weights > 0, len(active)).astype(np.int64),
        gram=operator.compute_gram(weights, design.degree, len(active)),
        cross=np.ascontiguousarray(
            operator.multiply_transposed(weighted, design.degree, len(active))
        ),
        square=centred.T @ weighted,
        term_cross=build_sparse_columns(observations, design.terms).multiply_transposed(weighted),
        couplings=tuple(design.sum_products(observations, weights)),
    )

"""The design matrix X = [B, A, Z] of the surface, the sparse terms and the dense columns.

An observation has one block of values in each *group*: the Bernstein polynomials of its cell in
group 0, and then a block of each sparse term. So XᵀWX has a small dense block for each pair of
blocks that meet in an observation. A *coupling* lists those pairs for two groups.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._runtime import require_memory
from .._types import Array
from ..linalg._basis import SparseBasis
from ..linalg._joint import BlockGroup, BlockPairs, JointPattern
from ..model.observations import Observations, ObservationTable
from ..model.terms.term import Term, TermColumns
from ..spline._space import SplineSpace, get_basis, get_block_shape
from ..symbolic._templates import evaluate_basis
from .block_columns import BlockColumns, ColumnGroup, add_matvecs, add_products, add_quadratic_forms

# Bytes for each value of the couplings and for each entry of the factor, at a fit's measured peak.
_BYTES_PER_VALUE, _BYTES_PER_ENTRY = 23.0, 46.0


class Vectors(NamedTuple):
    """k vectors of coefficients, with the surface in Bernstein form."""

    surface: Array  # (N, m, k)
    others: Array  # (q, k) for the sparse terms; or (p + q, k) where β is included

    def combine(self, combinations: Array) -> Vectors:
        """Return linear combinations (k, j) of the vectors."""
        return Vectors(self.surface @ combinations, self.others @ combinations)


def build_sparse_columns(observations: Observations, terms: Sequence[Term]) -> BlockColumns:
    """Return A, (n, q): the columns of the sparse terms among these, side by side."""
    first, second, start = [], [], 0
    for term in (term for term in terms if term.is_sparse):
        index = slice(start, start := start + term.size)
        first.append(ColumnGroup(index, *term.build_columns(observations)))
        if columns := term.build_second_columns(observations):
            second.append(ColumnGroup(index, *columns))
    return BlockColumns(len(observations), start, first, second)


def evaluate_terms(observations: Observations, terms: Sequence[Term], coefficients: Array) -> Array:
    """Return Zβ + Au, (n,), for coefficients (p + q,)."""
    beta, effects = np.split(coefficients, [observations.p])
    # Z alone is not contiguous, which would be slower
    dense = observations.columns @ np.append(beta, 0)
    return dense + build_sparse_columns(observations, terms) @ effects if len(effects) else dense


def multiply_design(observations: Observations, terms: Sequence[Term], vectors: Vectors) -> Array:
    """Return Bγ + Zβ + Au, (n, k), for vectors that include β."""
    beta, effects = np.split(vectors.others, [observations.p])
    surface = observations.operator.evaluate(vectors.surface)
    return surface + observations.z @ beta + build_sparse_columns(observations, terms) @ effects


def multiply_design_transposed(
    observations: Observations, design: DesignStructure, values: Array
) -> Vectors:
    """Return Xᵀ times ``values`` (n, k)."""
    effects = build_sparse_columns(observations, design.terms).multiply_transposed(values)
    surface = observations.operator.multiply_transposed(
        np.ascontiguousarray(values), design.degree, design.cell_count
    )
    return Vectors(surface, np.vstack([observations.z.T @ values, effects]))


class _RowBlocks(NamedTuple):
    """The observations' blocks in the two groups of one coupling."""

    pair: Array  # (n,): both blocks as one number, or −1 if one is missing or the weight is zero
    left: Array  # (n, width): the values in the first group
    right: Array


class DesignStructure:
    """The structure of X for a table: the pairs of blocks that meet in an observation of positive
    weight, the basis of the surface, and the sparsity pattern of the normal equations."""

    def __init__(self, space: SplineSpace, terms: Sequence[Term], table: ObservationTable) -> None:
        self._space, self._operator = space, table.get_operator()
        self.degree, (self.cell_count, size) = space.degree, get_block_shape(space)
        self.terms = [term for term in terms if term.is_sparse]
        self.spans_cells = self._operator.spans_cells
        self.is_pointwise = self._operator.is_pointwise
        self._groups = [BlockGroup(self.cell_count, size)]
        self._groups += [BlockGroup(term.size // term.width, term.width) for term in self.terms]
        self.couplings: list[BlockPairs] = []
        for first, second in combinations_with_replacement(range(len(self._groups)), 2):
            # Every block meets itself, even if no observation has it, to hold its prior.
            diagonal = np.arange(self._groups[second].blocks * (first == second))
            self.couplings += [BlockPairs(first, second, diagonal, diagonal)] * (second > 0)
        self._add_pairs(table)

    def __getstate__(self) -> dict[str, object]:
        """A pass over the observations needs neither the space nor the pattern."""
        dropped = ("_space", "_operator", "basis", "pattern")
        return {name: value for name, value in vars(self).items() if name not in dropped}

    def _encode_pairs(self, pairs: BlockPairs) -> Array:
        return pairs.rows * self._groups[pairs.second].blocks + pairs.columns

    def _add_pairs(self, table: ObservationTable) -> None:
        found = table.sum_chunks(self._find_pairs) if self.terms else ()
        merged = []
        for pairs, more in zip(self.couplings, found, strict=True):
            codes = np.unique(np.concatenate([self._encode_pairs(pairs), *more]))
            blocks = np.divmod(codes, self._groups[pairs.second].blocks)
            merged.append(BlockPairs(pairs.first, pairs.second, *blocks))
        self.couplings = merged

    def replace_terms(self, terms: Sequence[Term]) -> DesignStructure:
        """Return the same structure with other hyperparameters, on which new rows may depend."""
        design = object.__new__(DesignStructure)
        vars(design).update(vars(self), basis=self.basis, terms=[t for t in terms if t.is_sparse])
        return design

    def extend(
        self, observations: Observations, blocks: Sequence[Array]
    ) -> tuple[DesignStructure, tuple[Array, ...]]:
        """Return the design whose pattern also holds new ``observations``, and ``blocks`` laid out
        for it. If there is no new pair, that is the design itself."""
        wider = self.replace_terms(self.terms)
        vars(wider).pop("pattern", None)
        wider._add_pairs(observations)  # noqa: SLF001
        moved = []
        for old, new, values in zip(self.couplings, wider.couplings, blocks, strict=True):
            moved.append(np.zeros((len(new.rows), *values.shape[1:])))
            moved[-1][np.searchsorted(self._encode_pairs(new), self._encode_pairs(old))] = values
        is_same = sum(map(len, moved)) == sum(map(len, blocks))
        return (self, tuple(blocks)) if is_same else (wider, tuple(moved))

    @property
    def size(self) -> int:
        """q, the number of the sparse terms' coefficients."""
        return sum(term.size for term in self.terms)

    @cached_property
    def basis(self) -> SparseBasis:
        basis = get_basis(self._space)
        return self._operator.adapt_basis(basis.to_explicit() if self.terms else basis)

    @cached_property
    def pattern(self) -> SparseBasis | JointPattern:
        """That of the posterior precision of θ and u."""
        if not self.terms:
            return self.basis
        first = min(term.start for term in self.terms)
        parents = np.hstack([term.get_parents() + term.start - first for term in self.terms])
        return JointPattern(self.basis, self._groups, self.couplings, parents)

    def estimate_factorization_work(self) -> float:
        """Return the floating-point operations, for a design with sparse terms."""
        assert isinstance(self.pattern, JointPattern)
        return self.pattern.order.work

    def check_memory(self) -> None:
        """Raise ``ValueError`` if the factor with the sparse terms would not fit in memory."""
        if not self.terms:
            return
        assert isinstance(self.pattern, JointPattern)
        widths = [group.width for group in self._groups]
        values = sum(
            len(pairs.rows) * widths[pairs.first] * widths[pairs.second] for pairs in self.couplings
        )
        require_memory(
            _BYTES_PER_VALUE * values + _BYTES_PER_ENTRY * self.pattern.order.entries,
            f"A surface on {self.cell_count:,} triangles, joined to "
            + " and ".join(term.name for term in self.terms),
            "Lower n_triangles; or join levels or times, or lower size= in evolving() or "
            "varying().",
        )

    def sum_products(self, observations: Observations, weights: Array) -> Iterator[Array]:
        """Yield the blocks of XᵀWX on each coupling, (pairs, first width, second width)."""
        for pairs, rows in zip(self.couplings, self._iterate_row_blocks(observations), strict=True):
            blocks = np.zeros((len(pairs.rows), rows.left.shape[1], rows.right.shape[1]))
            weighted = rows.left * weights[:, None]
            add_products(*self._sort_rows(pairs, rows), weighted, rows.right, blocks)
            yield blocks

    def compute_quadratic_forms(
        self, observations: Observations, couplings: Sequence[Array]
    ) -> Array:
        """Return xᵀΣx for each observation of positive weight, where the symmetric Σ has only
        these blocks."""
        total = np.zeros(len(observations))
        parts = zip(self.couplings, self._iterate_row_blocks(observations), couplings, strict=True)
        for pairs, rows, blocks in parts:
            count = 1.0 if pairs.first == pairs.second else 2.0
            order, index = self._sort_rows(pairs, rows)
            add_quadratic_forms(order, index, rows.left, rows.right, blocks, count, total)
        return total

    def multiply_couplings(self, couplings: Sequence[Array], vectors: Vectors) -> Vectors:
        """Return the same Σ times ``vectors``."""
        k, ends = vectors.others.shape[1], np.cumsum([term.size for term in self.terms])[:-1]
        parts = zip([vectors.surface, *np.split(vectors.others, ends)], self._groups, strict=True)
        inputs = [np.ascontiguousarray(part).reshape(*group, k) for part, group in parts]
        products = [np.zeros(part.shape) for part in inputs]
        for (first, second, rows, columns), blocks in zip(self.couplings, couplings, strict=True):
            add_matvecs(rows, columns, blocks, False, inputs[second], products[first])
            if first != second:
                add_matvecs(columns, rows, blocks, True, inputs[first], products[second])
        surface, *others = products
        flat = [part.reshape(term.size, k) for part, term in zip(others, self.terms, strict=True)]
        return Vectors(surface, np.vstack(flat))

    def _iterate_row_blocks(self, observations: Observations) -> Iterator[_RowBlocks]:
        if not self.terms:
            return
        cell, b = observations.operator.locations
        surface = evaluate_basis(self.degree, np.column_stack([b, 1 - b.sum(axis=1)]))
        columns = [
            TermColumns(cell.astype(np.int64), surface),
            *(t.build_columns(observations) for t in self.terms),
        ]
        for first, second, _, _ in self.couplings:
            left, right = columns[first], columns[second]
            is_used = (left.block >= 0) & (right.block >= 0) & (observations.weights > 0)
            pair = np.where(is_used, left.block * self._groups[second].blocks + right.block, -1)
            yield _RowBlocks(pair, *map(np.ascontiguousarray, (left.values, right.values)))

    def _find_pairs(self, observations: Observations) -> tuple[list[Array], ...]:
        return tuple(
            [np.unique(rows.pair[rows.pair >= 0])]
            for rows in self._iterate_row_blocks(observations)
        )

    def _sort_rows(self, pairs: BlockPairs, rows: _RowBlocks) -> tuple[Array, Array]:
        """Return the observations that have a pair, sorted by it, and the index of each pair."""
        order = np.argsort(rows.pair, kind="stable")[np.count_nonzero(rows.pair < 0) :]
        return order, np.searchsorted(self._encode_pairs(pairs), rows.pair[order])

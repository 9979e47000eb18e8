"""An element's exact formulas, compiled into arrays that NumPy fills in for a whole mesh.

Each entry of its nodal basis is a ratio of two polynomials in the symbols of the generic triangle.
A template holds their coefficients, as those of ``_templates.py`` do for H and P.

Deriving a nodal basis takes SymPy a second or more, so the package holds those of the built-in
elements. ``make element-templates`` rewrites that file, and a test compares it with the derivation.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse
from sympy.polys.rings import PolyElement

from .._runtime import run_parallel
from .._types import Array
from ._element import ELEMENTS, Element, get_generic_element, is_named
from ._field import Field
from ._macro import CUTS, A, B, C, D, GenericElement, U, V
from ._mesh import Row

_STORED_BASES = Path(__file__).with_name("nodal_bases.npz")
_STORED_KEYS = "row column pieces powers0 terms0 powers1 terms1".split()
_SHAPE = (A, B, C, D, U, V, *CUTS)
_CHUNK_SIZE = 2048  # triangles, whose monomials then stay in the cache


class Shapes(NamedTuple):
    """The values of the generic triangle's symbols, for N triangles."""

    corners: Array  # (N, 3, 2), in the order of their vertices' numbers
    split: Array  # (N, 5): u, v and the three cuts; or (N, 0) if the split is the same on all

    def values(self) -> dict[sympy.Symbol, Array]:
        sides = (self.corners[:, 1:] - self.corners[:, :1]).reshape(-1, 4)
        return dict(zip(_SHAPE, np.hstack([sides, self.split]).T, strict=False))


class Ratios(NamedTuple):
    """Several ratios of polynomials in the same few variables."""

    powers: Array  # (monomials, variables)
    numerators: sparse.csr_array  # (ratios, monomials)
    denominators: sparse.csr_array

    @classmethod
    def compile(cls, pairs: Sequence[tuple[PolyElement, PolyElement]], order: list[int]) -> Ratios:
        """``order`` lists the ring's generators as the variables will be given."""
        monomials = sorted({monomial for pair in pairs for part in pair for monomial in part})
        tables = (
            [[float(p.get(m, 0)) for m in monomials] for p in parts]
            for parts in zip(*pairs, strict=True)
        )
        return cls(np.array(monomials)[:, order], *map(sparse.csr_array, map(np.array, tables)))

    def evaluate(self, variables: Array) -> Array:
        """The ratios (n, ratios), at variables (n, variables)."""
        monomials = np.ones((len(self.powers), len(variables)))
        for values, powers in zip(variables.T, self.powers.T, strict=True):
            monomials *= np.vander(values, powers.max() + 1, increasing=True).T[powers]
        return ((self.numerators @ monomials) / (self.denominators @ monomials)).T


class MatrixTemplate(NamedTuple):
    """A sparse matrix for each triangle. Its entries are sorted by row.

    A formula loses digits if a short side is written as the difference of two long ones. So each is
    held twice: in the sides that leave vertex 0, and in those that leave vertex 1.
    """

    row: Array
    column: Array
    from_vertex: tuple[Ratios, Ratios]

    @classmethod
    def compile(cls, rows: Sequence[Row], field: Field) -> MatrixTemplate:
        entries = [(i, k, row[k]) for i, row in enumerate(rows) for k in sorted(row)]
        row, column, values = zip(*entries, strict=True)
        order = [field.generators.index(symbol) for symbol in _SHAPE if symbol in field.generators]
        a, b, c, d, *_ = (field.domain.field.ring.gens[k] for k in order)
        pairs = [(value.numer, value.denom) for value in values]
        moved = [tuple(part.compose([(c, c + a), (d, d + b)]) for part in pair) for pair in pairs]
        ratios = Ratios.compile(pairs, order), Ratios.compile(moved, order)
        return cls(np.array(row), np.array(column), ratios)

    def fill(self, shapes: Shapes) -> Array:
        """The entries (N, entries)."""
        entries = np.empty((len(shapes.corners), len(self.row)))

        def fill_range(lo: int, hi: int) -> None:
            v0, v1, v2 = shapes.corners[lo:hi].swapaxes(0, 1)
            first, *others = (np.hypot(*side.T) for side in (v2 - v1, v1 - v0, v2 - v0))
            is_short = first < np.minimum(*others)  # the side that is opposite vertex 0
            cases = zip(self.from_vertex, (v0, v1), (~is_short, is_short), strict=True)
            for ratios, start, mask in cases:
                variables = np.hstack([v1 - v0, v2 - start, shapes.split[lo:hi]])
                entries[lo:hi][mask] = ratios.evaluate(variables[mask])

        run_parallel(fill_range, len(entries), _CHUNK_SIZE, "Elements")
        return entries


class BasisTemplate(NamedTuple):
    """The nodal basis. Pieces share the coefficients on their common edges, which are held once."""

    matrix: MatrixTemplate  # each distinct B-coefficient in terms of the data
    piece_rows: Array  # (pieces, m): the row of each coefficient of each piece

    @classmethod
    def derive(cls, generic: GenericElement) -> BasisTemplate:
        basis = generic.nodal_basis
        assert basis is not None
        firsts, rows = np.unique([basis.index(row) for row in basis], return_inverse=True)
        matrix = MatrixTemplate.compile([basis[k] for k in firsts], generic.mesh.field)
        return cls(matrix, rows.reshape(len(generic.split.pieces), -1))

    def to_arrays(self) -> list[Array]:
        arrays = [self.matrix.row, self.matrix.column, self.piece_rows]
        for powers, numerators, denominators in self.matrix.from_vertex:
            arrays += [powers, np.array([numerators.toarray(), denominators.toarray()])]
        return arrays


def get_basis_template(element: Element) -> BasisTemplate:
    """Return the template, which elements with equal definitions share."""
    if is_named(element):
        return _load_basis(element.name)
    return _derive_basis(get_generic_element(element))


_derive_basis = cache(BasisTemplate.derive)


@cache
def _load_basis(name: str) -> BasisTemplate:
    with np.load(_STORED_BASES) as arrays:
        row, column, pieces, *parts = (arrays[f"{name}/{key}"] for key in _STORED_KEYS)
    first, second = (Ratios(p, *map(sparse.csr_array, t)) for p, t in (parts[:2], parts[2:]))
    return BasisTemplate(MatrixTemplate(row, column, (first, second)), pieces)


def write_stored_bases() -> None:
    """Derive the nodal bases of the built-in elements, and rewrite their file."""
    arrays: dict[str, Any] = {}
    for name, build_element in ELEMENTS.items():
        keys = (f"{name}/{key}" for key in _STORED_KEYS)
        arrays.update(zip(keys, get_basis_template(build_element()).to_arrays(), strict=True))
    np.savez_compressed(_STORED_BASES, **arrays)


@cache
def compile_conditions(generic: GenericElement) -> tuple[MatrixTemplate, MatrixTemplate | None]:
    """Return each datum in terms of the B-coefficients, and the element's own rows of H, if any."""
    field, rows = generic.mesh.field, generic.further_conditions
    data = MatrixTemplate.compile(generic.data_rows, field)
    return data, MatrixTemplate.compile(rows, field) if rows else None

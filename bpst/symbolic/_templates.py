"""The derivations, compiled into arrays that NumPy fills in for a whole mesh at once.

This is the only route from the mathematics to H and P. Each template is derived on first use.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from math import isqrt

import numpy as np
from scipy import sparse
from sympy.polys.matrices import DomainMatrix

from .._types import Array
from . import _energy
from ._bernstein import build_basis, edge_conditions, multi_indices


def _to_floats(matrix: DomainMatrix) -> Array:
    result = np.zeros(matrix.shape)
    for location, value in matrix.to_dok().items():
        result[location] = float(value)
    return result


def _evaluate_monomials(values: Array, powers: Array) -> Array:
    """Π values[:, q]^powers[t, q] for each row of values and each term t."""
    table = np.ones((powers.max() + 1, *values.T.shape))
    for k in range(1, len(table)):
        table[k] = table[k - 1] * values.T
    found = table[powers[:, 0], 0] * table[powers[:, 1], 1] * table[powers[:, 2], 2]
    return np.ascontiguousarray(found.T)


@cache
def indices(degree: int) -> Array:
    return np.array(multi_indices(degree))


def position(index: Array) -> Array:
    """Where each multi-index (last axis) is stored among those of its degree."""
    rest = index[..., 1] + index[..., 2]
    return rest * (rest + 1) // 2 + index[..., 2]


@cache
def multinomials(degree: int) -> Array:
    """The constant factor of each Bernstein polynomial."""
    return np.array([float(polynomial.LC) for polynomial in build_basis(degree).values()])


def evaluate_basis(degree: int, barycentric: Array) -> Array:
    """All Bernstein polynomials at each row of barycentric coordinates."""
    return multinomials(degree) * _evaluate_monomials(barycentric, indices(degree))


@cache
def relabelling(degree: int) -> Array:
    """Entry [p, q] lists where a triangle stores each coefficient if corners p, q are v1, v2."""
    table = np.zeros((3, 3, len(indices(degree))), dtype=np.int64)
    for corners in permutations(range(3)):
        table[corners[:2]] = position(indices(degree)[:, np.argsort(corners)])
    return table


@cache
def product(first: int, second: int) -> sparse.csr_array:
    """The map from pairs of coefficients, flattened, to B-coefficients of the product."""
    target = position(indices(first)[:, None] + indices(second)[None]).ravel()
    factors = np.outer(multinomials(first), multinomials(second)).ravel()
    factors /= multinomials(first + second)[target]
    return sparse.csr_array((factors, (np.arange(len(target)), target)))


@cache
def derivatives(degree: int) -> Array:
    """The maps from B-coefficients to those of the derivatives along v1 − v3 and v2 − v3."""
    return np.array([_to_floats(_energy.derive_partial(degree, k, 1 - k)) for k in (1, 0)])


@cache
def means(degree: int) -> Array:
    """The mean of each Bernstein polynomial over its triangle."""
    monomial_means = [float(_energy.average_monomial(index)) for index in multi_indices(degree)]
    return multinomials(degree) * monomial_means


@dataclass(frozen=True)
class EdgeTemplate:
    """The entries of H for one edge, sorted by row; ``side`` is 1 for the second triangle."""

    orders: Array
    row: Array
    side: Array
    column: Array
    factor: Array
    powers: Array

    def fill(self, barycentric: Array) -> Array:
        """The entries, given each edge's coordinates of v4 in the first triangle."""
        return self.factor * _evaluate_monomials(barycentric, self.powers)


@cache
def get_edge_template(degree: int, smoothness: int) -> EdgeTemplate:
    """The C^r conditions, each written as (right side) − c̃ = 0."""
    conditions = edge_conditions(degree, smoothness)
    entries = []
    for row, condition in enumerate(conditions):
        entries += [(row, 0, index, float(f), powers) for index, f, powers in condition.terms]
        entries.append((row, 1, condition.index, -1.0, (0, 0, 0)))
    rows, side, index, factor, powers = map(np.array, zip(*entries, strict=True))
    orders = np.array([condition.order for condition in conditions])
    return EdgeTemplate(orders, rows, side, position(index), factor, powers)


@dataclass(frozen=True)
class TemplateSum:
    """One block for each of n triangles, as a combination of J matrices that all of them share."""

    coefficients: Array  # (n, J)
    templates: Array | sparse.sparray  # (J, m m)

    @classmethod
    def from_blocks(cls, blocks: Array) -> TemplateSum:
        """Take each entry of the blocks (n, m, m) as a coefficient."""
        return cls(blocks.reshape(len(blocks), -1), sparse.eye_array(blocks[0].size, format="csr"))

    @classmethod
    def join(cls, parts: Sequence[TemplateSum]) -> TemplateSum:
        """Return the sum of ``parts``, with their coefficients side by side."""
        templates = [part.templates for part in parts]
        is_sparse = any(map(sparse.issparse, templates))
        stacked = sparse.vstack(templates, "csr") if is_sparse else np.vstack(templates)
        return cls(np.hstack([part.coefficients for part in parts]), stacked)

    def scale(self, factors: Array | float) -> TemplateSum:
        """Multiply by one factor, or by one for each triangle."""
        return TemplateSum(self.coefficients * np.reshape(factors, (-1, 1)), self.templates)

    def to_blocks(self) -> Array:
        size = isqrt(self.templates.shape[1])
        return np.reshape(self.coefficients @ self.templates, (-1, size, size))


@dataclass(frozen=True)
class EnergyTemplate:
    """An energy as a polynomial in g11, g12, g22 with matrix coefficients."""

    powers: Array
    matrices: Array

    @classmethod
    def compile(cls, form: _energy.Form) -> EnergyTemplate:
        return cls(np.array(list(form)), np.array([_to_floats(matrix) for matrix in form.values()]))

    def combine(self, vectors: Array, sizes: Array) -> TemplateSum:
        """Return a block for each triangle, where g_pq is the product of its vectors p and q."""
        first, second = vectors[:, 0], vectors[:, 1]
        pairs = (first, first), (first, second), (second, second)
        g = np.column_stack([np.einsum("ti,ti->t", *pair) for pair in pairs])
        templates = self.matrices.reshape(len(self.matrices), -1)
        return TemplateSum(sizes[:, None] * _evaluate_monomials(g, self.powers), templates)


@cache
def get_energy_template(degree: int, order: int) -> EnergyTemplate:
    return EnergyTemplate.compile(_energy.derive_energy(degree, order))


@cache
def get_laplacian_template(degree: int) -> EnergyTemplate:
    return EnergyTemplate.compile(_energy.derive_laplacian(degree))


@cache
def get_normal_template(degree: int, edge: int) -> EnergyTemplate:
    return EnergyTemplate.compile(_energy.derive_normal_energy(degree, edge))

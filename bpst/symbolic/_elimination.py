"""Sparse elimination over an exact field."""

import random
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from math import prod

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse import csgraph
from sympy.polys.domains import GF, Domain
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from .._runtime import show_progress
from ._field import Scalar
from ._mesh import Row, combine_rows

type Rows = list[Row]
_MAX_PRIME = 3 * 10**9  # so that a product of two residues fits in 63 bits


def reduce_rows(rows: list[Row], domain: Domain) -> dict[int, Row]:
    """Solve the equations row · x = 0 for the earliest columns, in terms of the others."""
    entries = {i: row for i, row in enumerate(rows) if row}
    width = 1 + max((max(row) for row in entries.values()), default=0)
    reduced, pivots = DomainMatrix(entries, (len(rows), width), domain).rref(method="GJ")
    found = reduced.to_sdm()
    return {p: {k: -v for k, v in found[i].items() if k != p} for i, p in enumerate(pivots)}


def reduce_shortest_first(rows: list[Row], unknowns: int) -> dict[int, Row]:
    """Solve equations in rational functions for any of the columns below ``unknowns``.

    A fixed pivot order causes expression swell. So the next pivot is the shortest entry of the row
    with the fewest unknowns.
    """
    solved: dict[int, Row] = {}
    for _ in show_progress(range(len(rows)), "Eliminating"):
        candidates = [
            (sum(j < unknowns for j in row), len(v.numer) + len(v.denom), i, k)
            for i, row in enumerate(rows)
            for k, v in row.items()
            if k < unknowns
        ]
        if not candidates:
            break
        *_, i, k = min(candidates)
        solved[k] = {j: -v / rows[i][k] for j, v in rows[i].items() if j != k}
        rows = [substitute_solved(row, {k: solved[k]}) for row in rows[:i] + rows[i + 1 :]]
    for k in reversed(solved):
        solved[k] = substitute_solved(solved[k], solved)
    return solved


def substitute_solved(row: Row, solved: dict[int, Row]) -> Row:
    """The row, with each column that is solved for replaced by its value."""
    kept = {k: v for k, v in row.items() if k not in solved}
    parts = [(v, solved[k]) for k, v in row.items() if k in solved]
    return combine_rows([(1, kept), *parts]) if parts else row


def map_modulo_prime(rows: list[Row], domain: Domain) -> tuple[list[dict[int, int]], int]:
    """Return the rows modulo a prime, with random values for any symbols, and that prime.

    A minor that is nonzero there is nonzero in the field, so the modular rank is a lower bound. It
    is the true rank with high probability.
    """
    prime = _MAX_PRIME
    while True:
        prime = sympy.prevprime(prime)
        with suppress(ValueError):  # it divides a denominator, or the field has no image there
            image = _build_homomorphism(domain, prime)
            return [{k: v for k, c in row.items() if (v := image(c))} for row in rows], prime


def _build_homomorphism(domain: Domain, prime: int) -> Callable[[Scalar], int]:
    ground = domain.domain if domain.is_FractionField else domain
    rng = random.Random(prime)
    root = 0
    if ground.is_AlgebraicField:
        minimal = sympy.Poly(ground.mod.to_list(), sympy.Dummy()).clear_denoms(convert=True)[1]
        root = int(min(minimal.set_modulus(prime).ground_roots()))
    point = [rng.randrange(prime) for _ in (domain.gens if domain.is_FractionField else ())]

    def map_number(value: Scalar) -> int:
        total = 0
        for part in value.to_list() if ground.is_AlgebraicField else [value]:  # Horner's rule
            total = total * root + int(part.numerator) * pow(int(part.denominator), -1, prime)
        return total % prime

    def map_polynomial(terms: Scalar) -> int:
        return sum(map_number(c) * prod(map(pow, point, p, strict=True)) for p, c in terms.items())

    def map_fraction(value: Scalar) -> int:
        return map_polynomial(value.numer) * pow(map_polynomial(value.denom), -1, prime) % prime

    return map_fraction if point else map_number


def reduce_modulo_prime(rows: list[Row], domain: Domain) -> dict[int, Row]:
    images, prime = map_modulo_prime(rows, domain)
    finite = GF(prime)
    return reduce_rows([{k: finite(v) for k, v in row.items()} for row in images], finite)


def compute_modular_rank(rows: list[Row], domain: Domain) -> int:
    """Return the rank modulo a prime, by a frontal method: the columns are ordered into a band, and
    only the rows that reach the current column are stored, densely."""
    images, prime = map_modulo_prime(rows, domain)
    entries = [(i, k, v) for i, row in enumerate(images) for k, v in row.items()]
    if not entries:
        return 0
    i, k, values = np.array(entries).T
    pattern = sparse.csr_matrix((np.ones(len(i)), (i, k)))
    k = np.argsort(csgraph.reverse_cuthill_mckee((pattern.T @ pattern).tocsr(), True))[k]
    first = np.full(len(images), k.max())
    np.minimum.at(first, i, k)
    band, rank = (k - first[i]).max() + 1, 0
    matrix = sparse.csr_array((values, (i, k % band)), (len(images), band))
    front = np.zeros((0, band), np.int64)
    for column in show_progress(range(k.max() + 1), "Rank"):
        if len(arriving := np.flatnonzero(first == column)):
            front = np.vstack([front[front.any(axis=1)], matrix[arriving].toarray()])
        if len(hit := np.flatnonzero(front[:, column % band])):
            pivot = front[hit[0]] * pow(int(front[hit[0], column % band]), -1, prime) % prime
            front[hit] = (front[hit] - np.outer(front[hit, column % band], pivot)) % prime
            rank += 1
    return rank


def estimate_cost(trial: dict[int, Row], domain: Domain) -> float:
    """Estimate the cost of exact elimination from a trial modulo a prime.

    An entry's length grows with that of its row, and arithmetic costs the square of that.
    """
    ground = domain.domain if domain.is_FractionField else domain
    weight = (3 * ground.mod.degree()) ** 2 if ground.is_AlgebraicField else 1
    weight *= 30 * len(domain.gens) ** 3 if domain.is_FractionField else 1
    return 1e-7 * weight * sum(len(row) ** 3 for row in trial.values())


def solve_nodal_basis(conditions: Rows, data: Rows, size: int, one: Scalar) -> Rows | None:
    """Solve [conditions; data] c = [0; I] for the ``size`` coefficients c, or return None if it is
    singular. There are as many data as the space has dimensions, and ``one`` is of their field."""
    if all(v.numer.is_ground and v.denom.is_ground for row in conditions for v in row.values()):
        return _solve_in_stages(conditions, data, size, one)
    # Each datum's value takes a further column.
    augmented = [row | {size + k: -one} for k, row in enumerate(data)]
    if len(solved := reduce_shortest_first(conditions + augmented, size)) < size:
        return None
    return [{k - size: v for k, v in solved[column].items()} for column in range(size)]


def _split_monomials(row: Row, one: Scalar) -> tuple[dict[tuple[int, ...], Row], PolyElement]:
    """Write a row of rational functions as Σ monomial × a row of fractions, over a denominator."""
    common = reduce(PolyElement.lcm, {value.denom for value in row.values()}, one.denom)
    rows: dict[tuple[int, ...], Row] = defaultdict(dict)
    for k, value in row.items():
        for monomial, number in (value.numer * common.exquo(value.denom)).items():
            rows[monomial][k] = number
    return rows, common


def _solve_in_stages(conditions: Rows, data: Rows, size: int, one: Scalar) -> Rows | None:
    """Avoid expression swell where the conditions are constant, as on any fixed split.

    The slopes in x and y at a vertex are combinations of the slopes along its two sides, which are
    the same functionals on every triangle. Step 1 writes each datum in such *fixed* functionals,
    with rational functions as weights. Step 2 inverts that small, nearly triangular system. Step 3
    solves for the B-coefficients in terms of the fixed functionals, in plain fractions.
    """
    count, ring = len(data), one.field.ring
    parts, denominators = zip(*(_split_monomials(row, one) for row in data), strict=True)
    plain = [{k: v.numer.LC / v.denom.LC for k, v in row.items()} for row in conditions]
    smooth = reduce_rows(plain, sympy.QQ)

    # Step 1. The earliest rows that are independent on the space are the fixed functionals.
    sources = [(i, monomial) for i, own in enumerate(parts) for monomial in own]
    stacked = [substitute_solved(parts[i][monomial], smooth) for i, monomial in sources]
    nonzero = {j: row for j, row in enumerate(stacked) if row}
    weights, fixed = DomainMatrix(nonzero, (len(stacked), size), sympy.QQ).transpose().rref()
    if len(fixed) < count:
        return None
    numerators: list[Row] = [defaultdict(lambda: ring.zero) for _ in data]
    for (j, source), weight in weights.to_dok().items():
        i, monomial = sources[source]
        numerators[i][j] += ring.term_new(monomial, weight)

    # Step 2. Each datum's value takes a further column.
    equations = [
        {j: one.field.new(value, denominators[i]) for j, value in row.items()} | {count + i: -one}
        for i, row in enumerate(numerators)
    ]
    if len(in_data := reduce_shortest_first(equations, count)) < count:
        return None

    # Step 3, and then the product of the two.
    named = [stacked[source] | {size + j: -sympy.QQ.one} for j, source in enumerate(fixed)]
    in_fixed, basis = reduce_rows(plain + named, sympy.QQ), [Row() for _ in range(size)]
    for i in show_progress(range(count), "Nodal basis"):
        entries = {j: row[count + i] for j, row in in_data.items() if count + i in row}
        column, denominator = _split_monomials(entries, one)
        known: dict[PolyElement, Scalar] = {}  # pieces share the coefficients on their edges
        for k, row in enumerate(basis):
            terms = {
                monomial: sum(v * in_fixed[k].get(size + j, 0) for j, v in numbers.items())
                for monomial, numbers in column.items()
            }
            if numerator := ring.from_dict(terms):
                if numerator not in known:
                    known[numerator] = one.field.new(numerator, denominator)
                row[i] = known[numerator]
    return basis

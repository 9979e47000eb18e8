"""The values of the symbols at which H loses rank.

1. Eliminate with *safe* pivots: products of factors that are never zero on a valid mesh, such as
   the triangles' areas. That changes the rank nowhere, and leaves a small matrix.
2. Finish the elimination. The pivots multiply to a largest minor, so the rank can drop only where
   one of that minor's factors is zero.
3. On each such set, eliminate again with pivots that are not zero there. If they run out, the set
   is special. If not, their minor cuts it down to smaller sets, which are treated in the same way.

Sets are held as Gröbner bases (Cox, Little and O'Shea, *Ideals, Varieties, and Algorithms*).
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from math import prod

import sympy
from sympy.polys.groebnertools import groebner
from sympy.polys.rings import PolyElement

from .._runtime import show_progress
from ._bform import cross
from ._field import Field, Scalar
from ._mesh import ExactMesh, Row, combine_rows

type Position = sympy.Expr | tuple[sympy.Expr, ...]
type System = tuple[PolyElement, ...]  # a Gröbner basis


@dataclass(frozen=True, repr=False)
class Generically:
    """A result that is true for all values of the symbols except ``positions``."""

    positions: tuple[Position, ...]

    @property
    def exceptions(self) -> str:
        return format_positions(self.positions)

    def __repr__(self) -> str:
        return f"generically true, but not {self.exceptions}"


def format_positions(positions: Sequence[Position]) -> str:
    systems = (p if isinstance(p, tuple) else (p,) for p in positions)
    return ", or ".join("where " + " and ".join(f"{p} = 0" for p in system) for system in systems)


def find_special_positions(mesh: ExactMesh, rows: list[Row]) -> list[Position]:
    field = mesh.field
    if not field.generators:
        return []
    safe = _find_nonzero_factors(mesh, rows)
    rest = _eliminate(rows, cache(lambda numerator: _remove_factors(numerator, safe).is_ground))[0]
    rank = len(_eliminate(rest, bool)[1])
    queue: list[System] = [()]
    special: list[System] = [(factor,) for factor in safe]  # subsets of these are invalid meshes
    for system in show_progress(queue, "Special positions"):
        if any(_is_subvariety(system, other) for other in special):
            continue
        pivots = _eliminate(rest, lambda numerator, on=system: numerator.rem(list(on)))[1]  # type: ignore[misc]
        if len(pivots) < rank:
            special.append(system)
            continue
        minor = prod(pivots, start=field.domain.one)
        for factor, _ in _remove_factors(minor.numer, safe).factor_list()[1]:
            queue += [s for s in _decompose((*system, factor), safe) if s not in queue]
    found = special[len(safe) :]
    found = [s for s in found if not any(_is_subvariety(s, other) for other in found if other != s)]
    named = [tuple(_to_expression(p, field) for p in system) for system in found]
    return [s if len(s) > 1 else s[0] for s in named if all(map(_may_be_zero, s))]


def _to_expression(polynomial: PolyElement, field: Field) -> sympy.Expr:
    whole = polynomial.clear_denoms()[1] if polynomial.ring.domain.is_QQ else polynomial
    return whole.as_expr(*field.generators)


def _find_nonzero_factors(mesh: ExactMesh, rows: list[Row]) -> list[PolyElement]:
    """Return the factors of the areas, of the squared edge lengths, and of any denominator."""
    points = mesh.points
    values = [cross(*(points[v] for v in triangle)) for triangle in mesh.triangles]
    for a, b in mesh.sides:
        values.append((points[a][0] - points[b][0]) ** 2 + (points[a][1] - points[b][1]) ** 2)
    whole = {v.numer for v in values} | {v.denom for v in values}
    whole |= {v.denom for row in rows for v in row.values()}
    return list({factor.monic() for p in whole for factor, _ in p.factor_list()[1]})


def _remove_factors(polynomial: PolyElement, factors: list[PolyElement]) -> PolyElement:
    for factor in factors:
        while not polynomial.is_ground and not (parts := polynomial.div(factor))[1]:
            polynomial = parts[0]
    return polynomial


def _eliminate(
    rows: list[Row], may_pivot: Callable[[PolyElement], object]
) -> tuple[list[Row], list[Scalar]]:
    """The rows that are left when no entry's numerator is allowed as a pivot, and the pivots. The
    shortest entries go first, and of those the ones that make the least fill."""
    rows, pivots = [row for row in rows if row], []
    for _ in show_progress(count(), "Eliminating"):
        heights = Counter(k for row in rows for k in row)
        entries = sorted(
            (len(v.numer) + len(v.denom), (len(row) - 1) * (heights[k] - 1), i, k)
            for i, row in enumerate(rows)
            for k, v in row.items()
        )
        i, k = next(((i, k) for *_, i, k in entries if may_pivot(rows[i][k].numer)), (-1, -1))
        if i < 0:
            break
        own = rows.pop(i)
        pivots.append(own[k])
        one = own[k].field.one
        rows = [combine_rows([(one, r), (-r[k] / own[k], own)]) if k in r else r for r in rows]
        rows = [row for row in rows if row]
    return rows, pivots


def _is_subvariety(system: System, other: System) -> bool:
    return not any(polynomial.rem(list(system)) for polynomial in other)


def _decompose(system: System, safe: list[PolyElement]) -> list[System]:
    """Systems of irreducible polynomials whose zeros together are those of a system."""
    found, queue, ring = [], [system], system[0].ring
    for polynomials in queue:
        # A grevlex basis is much faster, and FGLM converts a zero-dimensional one to lex order.
        given = [p.as_expr() for p in polynomials]
        basis = sympy.groebner(given, *ring.symbols, order="grevlex", domain=ring.domain)
        if basis.exprs == [1]:
            continue
        if basis.is_zero_dimensional:
            own = tuple(map(ring, basis.fglm("lex").exprs))
        else:
            own = tuple(groebner(list(map(ring, basis.exprs)), ring))
        factored = (p.factor_list()[1] for p in reversed(own))
        if split := next((f for f in factored if len(f) > 1 or f[0][1] > 1), None):
            queue += [(*own, factor) for factor, _ in split if factor.monic() not in safe]
        elif own not in found:
            found.append(own)
    return found


def _may_be_zero(polynomial: sympy.Expr) -> bool:
    """Whether it may vanish for real values that the symbols' assumptions allow."""
    own = Field([polynomial])
    if len(own.generators) == 1 and (single := sympy.Poly(polynomial)).is_univariate:
        return bool(single.count_roots()) and 0 in own.find_signs(own(polynomial))
    return 0 in own.find_signs(own(polynomial))

"""Jobs of the benchmark in exact arithmetic. Each returns rows of the table."""

from fractions import Fraction

import numpy as np
from common import timed
from scipy.spatial import Delaunay

from bpst import symbolic


def rational_mesh(seed=0):
    """200 triangles whose inner vertices are random rationals."""
    grid = 36 * np.mgrid[:11, :11].reshape(2, -1).T
    grid += np.random.default_rng(seed).integers(-12, 13, grid.shape) * (grid % 360 != 0)
    return [[Fraction(c, 360) for c in vertex] for vertex in grid.tolist()], Delaunay(
        grid
    ).simplices


def wang():
    """A C² quintic on seven pieces (Wang, 1992, Computer Aided Geometric Design)."""

    def split(vertices, triangles):
        v = np.array(vertices) * Fraction(1)
        inner = (4 * v + 2 * np.roll(v, -1, axis=0) + np.roll(v, 1, axis=0)) / 7
        steps = [(k, (k + 1) % 3) for k in range(3)]
        ring = [piece for j, k in steps for piece in ((j, k, 3 + j), (k, 3 + k, 3 + j))]
        return [*vertices, *map(tuple, inner)], [(3, 4, 5), *ring]

    jet = [symbolic.Derivative(0, i, n - i) for n in range(3) for i in range(n + 1)]
    places = [(Fraction(1, 2), 1), (Fraction(1, 3), 2), (Fraction(2, 3), 2)]
    across = [symbolic.NormalDerivative((0, 1), at=at, order=order) for at, order in places]
    own = [symbolic.Derivative(k) for k in (3, 4, 5)]
    own += [symbolic.DirectionalDerivative(3 + k, towards=[3 + (k + 1) % 3]) for k in range(3)]
    return symbolic.Element(5, 2, split, on_vertex=jet, on_edge=across, on_triangle=own)


def exact_spaces():
    mesh, inner = rational_mesh(), symbolic.morgan_scott()
    for job, work in (
        (
            "exact basis of (5, 1), 200 rational triangles",
            lambda: symbolic.ExactSpace(*mesh, 5, 1).basis(),
        ),
        (
            "exact dimension of (4, 2) on the same",
            lambda: symbolic.ExactSpace(*mesh, 4, 2).dimension,
        ),
        (
            "dimensions for d ≤ 8, r ≤ 3 on Morgan–Scott",
            lambda: symbolic.dimension_table(*inner, range(9), range(4)),
        ),
        ("the proof of `reduced_hct`", lambda: symbolic.named_element("reduced_hct").prove()),
        ("the proof of `powell_sabin`", lambda: symbolic.named_element("powell_sabin").prove()),
        ("the proof of Wang's C² quintic", lambda: wang().prove()),
    ):
        yield job, f"{timed(work)[0]:.1f} s", "", ""

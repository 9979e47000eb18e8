"""Dirichlet conditions, imposed by the penalty method at boundary vertices and edge midpoints.

Whole edges are not constrained: a C¹ function that vanishes on two edges has zero gradient at their
corner, so a polygon would cause locking. The surface is g = g₀ + h, where g₀ is the smoothest
spline with the boundary values and h vanishes there. Their roughnesses add, so h is an ordinary fit
to y − g₀.

The condition removes the constant from the null space, so the penalty would shrink h and its
integral towards zero. The *boundary mode*, which solves −Δu = 1 and vanishes on the constrained
boundary, is left unpenalized instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..mesh._triangulation import get_mesh_arrays
from ..spline._penalties import compute_energy_blocks
from ..spline._space import SplineSpace, factorize_blocks
from ..symbolic import _templates

PENALTY_METHOD_WEIGHT = 1e8
"""Relative to the triangle's stiffness. It leaves half the digits to the roughness penalty."""

MIN_DIRICHLET_LAM_RATIO = 1e-5
"""Relative to the mesh's reference λ. Below it, data could move a constrained value by 0.1%."""


@dataclass(frozen=True, eq=False)
class DirichletCondition:
    """The triangle, three barycentric coordinates and value of each constrained point."""

    triangle: Array
    barycentric: Array
    values: Array
    boundary_mode: Array | None = None  # Bernstein coefficients (N, m)

    def add_boundary_mode(self, space: SplineSpace) -> DirichletCondition:
        """Attach a boundary mode of height one on each constrained connected component."""
        mesh, component = space.split, space.split.components
        is_constrained = np.isin(component, component[self.triangle])
        energy, mass = (compute_energy_blocks(mesh, space.degree, order) for order in (1, 0))
        self.add_penalty_blocks(energy, space.degree, np.trace(energy, axis1=1, axis2=2))
        energy[~is_constrained] += np.eye(energy.shape[1])  # the mode is zero there
        load = mass.sum(axis=2, keepdims=True) * is_constrained[:, None, None]
        mode = factorize_blocks(space, energy)(load).squeeze(axis=-1)
        height = np.zeros(component.max() + 1)
        np.maximum.at(height, component, mode.max(axis=1))
        # On a fully constrained component, only the error of the penalty method remains.
        areas = np.bincount(component, get_mesh_arrays(mesh).areas)
        exists = height > 100 / PENALTY_METHOD_WEIGHT * areas
        return replace(self, boundary_mode=mode * (exists / (height + 1e-300))[component, None])

    def build_functionals(self, degree: int) -> Array:
        """Return the rows that evaluate a triangle's Bernstein coefficients at each point."""
        return _templates.evaluate_basis(degree, self.barycentric)

    def build_weighted_functionals(self, degree: int, stiffness: Array) -> Array:
        weights = PENALTY_METHOD_WEIGHT * stiffness[self.triangle, None]
        return weights * self.build_functionals(degree)

    def compute_penalty_blocks(self, degree: int, stiffness: Array) -> Array:
        """Return what each point adds to the block of its triangle, (k, m, m)."""
        weighted = self.build_weighted_functionals(degree, stiffness)
        return weighted[..., None] * self.build_functionals(degree)[:, None]

    def add_penalty_blocks(self, blocks: Array, degree: int, stiffness: Array) -> None:
        np.add.at(blocks, self.triangle, self.compute_penalty_blocks(degree, stiffness))

    def get_centre(self, p: int) -> Array:
        """Return the centre of Z and y. Their means would need an unpenalized constant."""
        return np.append(np.zeros(p), self.values.mean())

"""Roughness penalties as one block per triangle, and their polynomial null spaces."""

from functools import cache

import numpy as np

from .._types import Array
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import _templates
from ..symbolic._templates import TemplateSum

_BOUNDARY_WEIGHT = 3.0


def compute_energy(
    mesh: Triangulation, degree: int, order: int, cells: slice = slice(None)
) -> TemplateSum:
    """Return the paper's energy of this order, on a slice of cells."""
    arrays, template = get_mesh_arrays(mesh), _templates.get_energy_template(degree, order)
    return template.combine(arrays.get_gradients(cells)[:, :2], arrays.areas[cells])


def compute_energy_blocks(mesh: Triangulation, degree: int, order: int) -> Array:
    return compute_energy(mesh, degree, order).to_blocks()


def compute_laplacian(mesh: Triangulation, degree: int, cells: slice = slice(None)) -> TemplateSum:
    """Return ∫(Δg)² + (3/w) ∮(∂g/∂n)², where w = 2 × area / perimeter of each connected
    component."""
    arrays = get_mesh_arrays(mesh)
    triangle, edge = np.divmod(arrays.boundary, 3)
    lengths, component = arrays.lengths[triangle, edge], mesh.components[triangle]
    widths = 2 * np.bincount(mesh.components, arrays.areas) / np.bincount(component, lengths)
    weights = np.zeros((len(arrays.areas), 3))
    weights[triangle, edge] = _BOUNDARY_WEIGHT / widths[component] * lengths
    gradients = arrays.get_gradients(cells)
    slopes = gradients[:, :2] @ (gradients / np.linalg.norm(gradients, axis=2, keepdims=True)).mT
    template = _templates.get_laplacian_template(degree)
    parts = [template.combine(gradients[:, :2], arrays.areas[cells])]
    for k in range(3):
        template = _templates.get_normal_template(degree, k)
        parts.append(template.combine(slopes[..., k, None], weights[cells, k]))
    return TemplateSum.join(parts)


def compute_monomial_coefficients(corners: Array, degree: int, below: int) -> Array:
    """B-coefficients (N, m, q) of the monomials x^i y^j with i + j < ``below``."""
    if below <= 2:  # fast path: a linear function's coefficients are its domain-point values
        ones = np.ones((len(corners), 3, 1))
        at_corners = np.concatenate([ones, corners], axis=2) if below == 2 else ones
        spread = np.kron(build_degree_elevation(1, degree), np.eye(width := at_corners.shape[2]))
        return (at_corners.reshape(len(corners), -1) @ spread).reshape(len(corners), -1, width)
    factors = (np.ones(corners.shape[:2]), corners[..., 0], corners[..., 1])
    columns = []
    for i, j in ((total - j, j) for total in range(below) for j in range(total + 1)):
        column = np.ones((len(corners), 1))
        for step, factor in enumerate([1] * i + [2] * j):
            pairs = column[:, :, None] * factors[factor][:, None, :]
            column = pairs.reshape(len(corners), -1) @ _templates.product(step, 1)
        columns.append(column @ build_degree_elevation(i + j, degree))
    return np.stack(columns, axis=2)


@cache
def build_degree_elevation(low: int, high: int) -> Array:
    """Rewrites B-coefficients in a higher degree, by multiplying with the constant 1."""
    pairs = _templates.product(low, high - low).toarray()
    return pairs.reshape(len(_templates.indices(low)), -1, pairs.shape[1]).sum(axis=1)

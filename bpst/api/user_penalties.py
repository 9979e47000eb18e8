"""User-defined penalty components: conversion from ``penalty``, and tabulation on a mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from .._checks.errors import ParameterError
from .._types import Array
from ..coordinates._crs import format_location, get_crs_name, is_same_crs, transform
from ..model.penalties import Penalty
from ..model.penalties.user_components import SymbolicComponent, TabulatedComponent, UserPenalty
from ..spline._space import SplineSpace, get_block_shape
lazy from ..io._grids import evaluate_map


def convert_penalty(value: Any, space: SplineSpace | None) -> str | Penalty | None:
    """Convert a SymPy expression, or a matrix on ``space``, to a penalty. Pass others through."""
    if isinstance(value, sympy.Expr):
        return UserPenalty((SymbolicComponent.from_expression(value),))
    if not (sparse.issparse(value) or np.ndim(value) == 2):
        return value
    if space is None:
        raise ParameterError("A penalty matrix needs its SplineSpace as the domain.", "penalty")
    return UserPenalty((TabulatedComponent.from_matrix(value, space),))


def tabulate_penalty(penalty: Penalty, space: SplineSpace, crs: str | None) -> Penalty:
    """Tabulate each symbolic component of ``penalty`` on ``space``. ``crs`` is that of the data."""
    components, (triangle_count, _) = [], get_block_shape(space)
    for component in penalty.forms:
        if isinstance(component, TabulatedComponent) and len(component.blocks) != triangle_count:
            raise ParameterError("The penalty was made for another mesh. Rebuild it.", "penalty")
        if isinstance(component, SymbolicComponent):
            velocity = component.velocity
            evaluate = velocity and partial(_evaluate_velocity, velocity, space.mesh.crs, crs)
            component = component.tabulate(space, evaluate)
        components.append(component)
    return replace(penalty, forms=tuple(components))


def describe_coordinates(penalty: Penalty, mesh_crs: str | None, crs: str | None) -> list[str]:
    """Return a note if the axes of a symbolic component are not the data's, and raise if its
    coefficients then depend on them."""
    integrands = [
        f.integrand for f in penalty.forms if isinstance(f, SymbolicComponent) and f.integrand
    ]
    if not (integrands and mesh_crs and crs) or is_same_crs(mesh_crs, crs):
        return []
    note = (
        f"In the form, x and y are the coordinates of the mesh, in {get_crs_name(mesh_crs)}, and "
        "not those of the data."
    )
    if any(integrand.polynomial_degree != 0 for integrand in integrands):
        raise ParameterError(
            f"The form's coefficients depend on x and y, which could be the data's coordinates, in "
            f"{get_crs_name(crs)}, or the mesh's, in {get_crs_name(mesh_crs)}. Convert the data "
            "and the domain to the projected coordinate system of the form.",
            "penalty",
            "penalty_coordinates",
        )
    return [note]


def _evaluate_velocity(
    current: tuple[object, object], mesh_crs: str | None, crs: str | None, xy: Array
) -> Array:
    """Return the velocity at mesh points, rotated from the data's axes to those of the mesh."""
    points, velocity = transform(xy, mesh_crs, crs), np.zeros_like(xy)
    for name, source, axis in zip("uv", current, np.eye(2), strict=True):
        values = evaluate_map(source, name, xy, mesh_crs, crs, blend=True)
        if (unknown := ~np.isfinite(values)).any():
            location = format_location(points[unknown.argmax()], None)
            raise ParameterError(
                f"The current's {name} has no value at {location}. It must cover the whole "
                "domain: give it as zero where it is not known.",
                "penalty",
            )
        step = 1e-6 * (abs(points).max() + 1) * axis
        tangent = transform(points + step, crs, mesh_crs) - transform(points - step, crs, mesh_crs)
        velocity += (values / np.hypot(*tangent.T))[:, None] * tangent
    return velocity

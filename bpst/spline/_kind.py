"""The parameters of a spline space, independent of its mesh, and the memory that a fit needs."""

from typing import NamedTuple

import numpy as np

from .._checks import validate_degree_and_smoothness
from .._checks.errors import ParameterError
from .._checks.messages import Message, Option
from .._runtime import get_available_memory, require_memory
from ..linalg._cholesky import select_solver
from ..symbolic import _templates
from ..symbolic._element import ELEMENTS, Element, get_definition, get_split, resolve_element
from ._local_basis import has_local_basis

DEFAULT_DEGREE_AND_SMOOTHNESS = 5, 1
_DEFAULT_UNKNOWNS = 6.5  # unknowns per triangle of a large mesh, in the default space
# Bytes for each entry of the factor. CHOLMOD holds one copy, which the selected inverse overwrites.
# SuperLU holds two triangles with their indices.
_BYTES_PER_ENTRY = {"cholmod": 11, "superlu": 60}
# Bytes where there is no local basis, fitted to the measured peaks of five such spaces.
_BYTES_FLEXIBLE, _BYTES_STIFF, _BYTES_PER_UNKNOWN = 50, 11, 90


class SplineSpaceSpec(NamedTuple):
    """S^r_d, or the part of it that an element spans on its split."""

    degree: int
    smoothness: int
    element: Element | None = None

    @classmethod
    def from_arguments(
        cls, degree: int, smoothness: int, element: str | Element | None
    ) -> SplineSpaceSpec:
        """Validate the user's arguments."""
        if element is None:
            return cls(*validate_degree_and_smoothness(degree, smoothness))
        element = resolve_element(element)
        element_pair = element.degree, element.smoothness
        if (degree, smoothness) not in (DEFAULT_DEGREE_AND_SMOOTHNESS, element_pair):
            options = t"{Option('degree')} and {Option('smoothness')}"
            raise ParameterError(t"The element is {element!r}: leave {options} unset.", "element")
        return cls(*element_pair, element)

    @property
    def cells_per_triangle(self) -> int:
        return len(get_split(self.element).pieces) if self.element else 1

    @property
    def unknowns_per_triangle(self) -> float:
        """For an element on a large mesh, which has ½ vertex and 1½ edges per triangle."""
        assert self.element is not None
        _, (on_vertex, on_edge, on_triangle) = get_definition(self.element)
        return len(on_vertex) / 2 + 1.5 * len(on_edge) + len(on_triangle)

    @property
    def refinement_factor(self) -> float:
        """The multiplier of the default triangle count. An element with fewer unknowns than the
        default space gets more triangles, so that it resolves as much detail."""
        return max(_DEFAULT_UNKNOWNS / self.unknowns_per_triangle, 1) if self.element else 1

    def __str__(self) -> str:
        pair = f"degree {self.degree}, smoothness {self.smoothness}"
        return f"{self.element.name}, {pair}" if self.element else pair


def estimate_peak_bytes(
    triangles: int, space_spec: SplineSpaceSpec, rows: int, columns: int
) -> float:
    """Return the peak bytes that a fit allocates. ``columns`` counts covariates and response."""
    size, r = len(_templates.indices(space_spec.degree)), space_spec.smoothness
    conditions = len(_templates.get_edge_template(space_spec.degree, r).orders)
    levels = np.log2(triangles + 1)  # of nested dissection; each adds about as much fill
    unknowns = max(2 * size - 3 * conditions + (r + 1) * (r + 2) / 2, 0)  # unknowns per vertex
    if space_spec.element:
        unknowns = 2 * space_spec.unknowns_per_triangle
    if space_spec.element or has_local_basis(space_spec.degree, r):
        factor = 0.9 * triangles * unknowns**2 * levels * _BYTES_PER_ENTRY[select_solver()]
    else:  # an edge of a separator has about an unknown for each condition, or fewer if stiff
        if_stiff = _BYTES_STIFF * conditions + _BYTES_PER_UNKNOWN * unknowns
        per_condition = min(_BYTES_FLEXIBLE * conditions, if_stiff)
        factor = triangles * conditions * per_condition * levels
    blocks = triangles * size * (30.0 * size + 64 * columns)  # Q, the matrices and the sums
    if space_spec.element:  # whose Q is shared through a template, but which has several cells
        per_cell = size * (88 + 32 * columns)
        blocks = triangles * (space_spec.cells_per_triangle * per_cell + 170 * unknowns**2)
    row_bytes = rows * (56 + 28 * columns)  # its location and results, and copies of each column
    return row_bytes + blocks + 64 * columns**2 + factor


def check_fit_memory(
    triangles: int, space_spec: SplineSpaceSpec, rows: int = 0, columns: int = 1, times: float = 1
) -> None:
    """Raise if ``times`` the memory of a plain fit is unavailable, and suggest other elements."""
    required = times * estimate_peak_bytes(triangles, space_spec, rows, columns)
    available, alternatives = get_available_memory() if required > 1e8 else np.inf, None
    for name in ELEMENTS if required > available else ():
        candidate = SplineSpaceSpec.from_arguments(*DEFAULT_DEGREE_AND_SMOOTHNESS, name)
        if (size := times * estimate_peak_bytes(triangles, candidate, rows, columns)) < available:
            option = t"{Option('element', name)} ({size / 1e9:,.1f} GB)"
            alternatives = t"{alternatives} or {option}" if alternatives else option
    remedy = Message(
        t"It would fit with {alternatives}. Or use fewer triangles."
        if alternatives
        else "Use fewer triangles or levels, or a lower degree; for many rows, pass Dask arrays."
    )
    space = space_spec.element.name if space_spec.element else f"degree {space_spec.degree}"
    sizes = f"{triangles:,} triangles of {space}, {rows:,} rows and {columns - 1:,} covariates"
    require_memory(required, f"A fit with {sizes}", remedy)

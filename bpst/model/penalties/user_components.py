"""User-defined components: a SymPy integrand, a velocity field, or a matrix.

A :class:`SymbolicComponent` holds the input. On a mesh it becomes a :class:`TabulatedComponent`,
which holds only arrays, so that loading a saved fit runs no user code.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
import sympy
from scipy import sparse

from ..._checks.errors import ParameterError
from ..._types import Array
from ...coordinates._crs import format_location
from ...mesh._triangulation import Triangulation, get_mesh_arrays
from ...spline._forms import (
    Coefficients,
    build_block_diagonal,
    build_triangle_quadrature,
    extract_diagonal_blocks,
    is_semidefinite,
    tabulate,
)
from ...spline._penalties import (
    compute_energy,
    compute_energy_blocks,
    compute_monomial_coefficients,
)
from ...spline._space import SplineSpace, get_block_shape
from ...symbolic._energy import Integrand
from ...symbolic._templates import TemplateSum
from .components import PenaltyComponent, compute_extent
from .named import NamedPenalty
from .penalty import Penalty

# Relative to the usual ridge, so that a large weight enforces the equation without flattening.
_REGULARIZATION_FACTOR = 1e-4
_CHECK_POINT_COUNT = 3  # Gauss points in each direction, at which positivity is checked


def _build_indefinite_error(location: str = "") -> ParameterError:
    message = f"The form is not positive{location}. Write it as a sum of squares with weights ≥ 0."
    return ParameterError(message, "penalty", "indefinite_form")


@dataclass(frozen=True, kw_only=True)
class _UserComponent(PenaltyComponent):
    min_order: int  # of its lowest derivative; polynomials of lower degree are unpenalized
    has_source_term: bool = False
    is_regularized: bool = False

    @property
    def penalizes_constants(self) -> bool:
        return not self.min_order

    @property
    def has_source(self) -> bool:
        return self.has_source_term

    def regularize(self) -> Self:
        return self if self.is_regularized else replace(self, is_regularized=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class SymbolicComponent(_UserComponent):
    """Either an ``integrand`` or the two components of a ``velocity``."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    integrand: Integrand | None = None
    velocity: tuple[object, object] | None = None

    @classmethod
    def from_expression(cls, expression: sympy.Expr) -> SymbolicComponent:
        parsed = Integrand.from_expression(expression)
        is_constant = parsed.polynomial_degree == 0
        if is_constant and not is_semidefinite(parsed.evaluate(np.zeros((1, 2)))).all():
            raise _build_indefinite_error()
        return cls(
            name="form",
            order=max(parsed.orders),
            effect="follow the form that was written",
            min_order=min(parsed.orders),
            has_source_term=parsed.has_source,
            integrand=parsed,
        )

    @classmethod
    def from_velocity(cls, u: object, v: object) -> SymbolicComponent:
        effect = "stay level along the current"
        return cls("along", 1, effect, is_isotropic=False, min_order=1, velocity=(u, v))

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        raise ParameterError(
            "An unfitted form has no matrix. Use SplineSpace.form_matrix.", "penalty"
        )

    def tabulate(
        self, space: SplineSpace, velocity: Coefficients | None = None
    ) -> TabulatedComponent:
        """For a velocity field, ``velocity`` maps mesh coordinates to vectors."""

        def evaluate_advection(xy: Array) -> Array:
            assert velocity is not None
            vectors = np.pad(velocity(xy), [(0, 0), (0, 1)])
            return vectors[:, :, None] * vectors[:, None, :]

        parsed, mesh = self.integrand, space.split
        derivatives = parsed.derivatives if parsed else ((1, 0), (0, 1))
        coefficients = parsed.evaluate if parsed else evaluate_advection
        degree = parsed.polynomial_degree if parsed else None
        blocks, load, means = tabulate(mesh, space.degree, derivatives, coefficients, degree)
        if parsed and degree != 0:
            points, _ = build_triangle_quadrature(get_mesh_arrays(mesh).corners, _CHECK_POINT_COUNT)
            if (negative := ~is_semidefinite(parsed.evaluate(points))).any():
                raise _build_indefinite_error(
                    f" at {format_location(points[negative.argmax()], None)}"
                )
        if not blocks.any():
            raise ParameterError(
                f"Penalty {self.name!r} is zero on the whole domain. Remove it.", "penalty"
            )
        common = {k: v for k, v in vars(self).items() if k not in ("integrand", "velocity")}
        spectrum = _compute_spectral_coefficients(derivatives, means)
        return TabulatedComponent(
            **common, blocks=blocks, source=load, spectral_coefficients=spectrum
        )


def _compute_spectral_coefficients(derivatives: tuple[tuple[int, int], ...], means: Array) -> Array:
    """Return the coefficient of each k²ʲ in the spectral penalty, averaged over space and angle."""
    angles, spectrum = np.arange(64) * np.pi / 32, np.zeros(max(map(sum, derivatives)) + 1)
    waves = [np.cos(angles) ** dx * np.sin(angles) ** dy for dx, dy in derivatives]
    for (a, first), (b, second) in product(enumerate(derivatives), repeat=2):
        if sum(first) == sum(second):
            spectrum[sum(first)] += means[a, b] * np.mean(waves[a] * waves[b])
    return spectrum


@dataclass(frozen=True, kw_only=True, eq=False)
class TabulatedComponent(_UserComponent):
    """A user-defined component on one mesh."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    blocks: Array  # (N, m, m)
    source: Array  # (N, m)
    spectral_coefficients: Array

    @classmethod
    def from_matrix(cls, matrix: sparse.sparray, space: SplineSpace) -> TabulatedComponent:
        """Infer ``min_order`` as the lowest degree of a polynomial that ``matrix`` penalizes."""
        (count, size), sparse_matrix = get_block_shape(space), sparse.csr_array(matrix, dtype=float)
        if sparse_matrix.shape != (count * size,) * 2:
            raise ParameterError(
                f"The penalty must have shape {(count * size,) * 2}, not {sparse_matrix.shape}.",
                "penalty",
            )
        blocks = extract_diagonal_blocks(sparse_matrix, size)
        error = abs(build_block_diagonal(blocks.mT) - sparse_matrix).max()
        is_block_diagonal = error <= 1e-12 * abs(sparse_matrix).max()
        if not (is_block_diagonal and blocks.any() and is_semidefinite(blocks).all()):
            raise ParameterError(
                "A penalty matrix must be symmetric, positive semidefinite and nonzero, with one "
                "diagonal block for each triangle, as from SplineSpace.form_matrix.",
                "penalty",
            )
        corners = get_mesh_arrays(space.split).corners
        local, min_order = corners - corners.mean(axis=1, keepdims=True), 0
        while min_order <= space.smoothness:
            monomials = compute_monomial_coefficients(local, space.degree, min_order + 1)
            round_off = 1e-12 * (abs(blocks) @ abs(monomials)).max(axis=1)
            if (abs(blocks @ monomials).max(axis=1) > round_off).any():
                break
            min_order += 1
        order = space.smoothness + 1
        energy_trace = np.einsum("tii->", compute_energy_blocks(space.split, space.degree, order))
        spectrum = np.eye(order + 1)[order] * np.einsum("tii->", blocks) / energy_trace
        return cls(
            name="matrix",
            order=order,
            effect="follow the matrix that was given",
            min_order=min_order,
            blocks=blocks,
            source=np.zeros((count, size)),
            spectral_coefficients=spectrum,
        )

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        lowest_mode = self.evaluate_spectral_penalty(1 / compute_extent(mesh))
        ridge = _REGULARIZATION_FACTOR * lowest_mode * self.is_regularized
        mass = compute_energy(mesh, degree, 0, cells).to_blocks()
        return TemplateSum.from_blocks(self.blocks[cells] + ridge * mass)

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        return float(np.polynomial.polynomial.polyval(wave_number**2, self.spectral_coefficients))

    def compute_load(self) -> Array:
        return self.source


@dataclass(frozen=True, repr=False)
class UserPenalty(NamedPenalty):
    """One user-defined component, unregularized. The data must identify its null space."""

    is_proper, has_unknown_null_space = False, True
    forms: tuple[_UserComponent]

    @property
    def name(self) -> str:  # type: ignore[override]
        return Penalty(self.forms).name

    @property
    def null_space_order(self) -> int:
        (component,) = self.forms
        return component.min_order

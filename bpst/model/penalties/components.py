"""Penalty components: quadratic forms with one block for each triangle.

Eₖ is the *energy* of order k: the integral of the squares of all derivatives of that order.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from ..._types import Array
from ...mesh._triangulation import Triangulation, get_mesh_arrays
from ...spline._channel import compute_channel_energy
from ...spline._penalties import compute_energy, compute_laplacian
from ...symbolic._templates import TemplateSum, get_energy_template

_MIN_HEIGHT = 0.01  # of the domain's extent, below which a triangle's E₃ is reduced
_EXTENTS: WeakKeyDictionary[Triangulation, float] = WeakKeyDictionary()


@dataclass(frozen=True)
class PenaltyComponent(ABC):
    """An integral of squared derivatives of the surface."""

    name: str
    order: int  # of its highest derivative, which needs a smoothness of one less
    effect: str  # completes "It lets the surface …"
    is_isotropic: bool = field(default=True, kw_only=True)  # every direction is penalized

    @abstractmethod
    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        """Return its matrix on a run of cells."""

    def compute_blocks(self, mesh: Triangulation, degree: int) -> Array:
        return self.discretize(mesh, degree, slice(None)).to_blocks()

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        """Return its value for a plane wave of unit L² norm."""
        return wave_number ** (2 * self.order)

    def evaluate_directional_penalty(self, wave_number: float, angles: Array) -> Array:
        """Return the same at ``angles`` from the x axis. A component whose direction varies in
        space gives zero, since it leaves each angle unpenalized somewhere."""
        return np.full(len(angles), self.evaluate_spectral_penalty(wave_number) * self.is_isotropic)

    @property
    def label(self) -> str:
        """Its name in the summary."""
        return self.name

    @property
    def penalizes_constants(self) -> bool:
        """Whether it does so by design, so that the mean cannot be unpenalized."""
        return False

    @property
    def has_source(self) -> bool:
        return False

    def compute_load(self) -> Array | float:
        """Return b, (N, m). With a source term, the form is γᵀSγ − 2bᵀγ plus a constant."""
        return 0.0

    def regularize(self) -> PenaltyComponent:
        """Return the positive definite version that a sum uses."""
        if not self.order:
            return self
        name, order, effect = self.name, self.order, self.effect
        return RegularizedComponent(name, order, effect, self, is_isotropic=self.is_isotropic)


class Energy(PenaltyComponent):
    """Eₖ, which is equation 2.2 of the paper."""

    @classmethod
    def from_order(cls, order: int) -> Energy:
        name, effect = {
            0: ("bed", "return to its mean"),
            1: ("membrane", "be rough without overshooting"),
            2: ("plate", "bend smoothly"),
        }.get(order, (f"energy{order}", "bend very smoothly"))
        return cls(name, order, effect)

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        return compute_energy(mesh, degree, self.order, cells)


class CurvatureGradient(PenaltyComponent):
    """E₃, summed over the triangles, so that it needs no more smoothness than the plate. The
    Argyris space is C² at the vertices, and there it ignores only global quadratics.

    Its stiffness grows as the inverse fifth power of a triangle's height. So that round-off does
    not dominate on small or thin triangles, it grows there only as fast as the plate's.
    """

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        inverse_heights = np.square(get_mesh_arrays(mesh).get_gradients(cells)).sum(axis=2)
        excess = inverse_heights.max(axis=1) * (_MIN_HEIGHT * compute_extent(mesh)) ** 2
        return compute_energy(mesh, degree, 3, cells).scale(1 / (1 + excess))

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        return wave_number**6


class SquaredLaplacian(PenaltyComponent):
    """The squared Laplacian, plus the squared normal derivative on the boundary."""

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        return compute_laplacian(mesh, degree, cells)


class AlongChannelGradient(PenaltyComponent):
    """The squared derivative along the channel."""

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        return compute_channel_energy(mesh, degree, cells)

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        """Average over directions."""
        return wave_number**2 / 2


@dataclass(frozen=True)
class DirectionalGradient(PenaltyComponent):
    """The squared derivative at ``angle`` from the x axis. A sum of several models anisotropy."""

    angle: float

    @property
    def label(self) -> str:
        """The direction is in degrees clockwise from the y axis."""
        return f"gradient at {(90 - np.degrees(self.angle).round()) % 180:.0f} deg"

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        arrays, direction = get_mesh_arrays(mesh), [[np.cos(self.angle)], [np.sin(self.angle)]]
        gradients = arrays.get_gradients(cells)[:, :2] @ direction
        return get_energy_template(degree, 1).combine(gradients, arrays.areas[cells])

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        return wave_number**2 / 2

    def evaluate_directional_penalty(self, wave_number: float, angles: Array) -> Array:
        return (wave_number * np.cos(angles - self.angle)) ** 2


class SmallComponentRidge(PenaltyComponent):
    """The mean square of the surface on connected components much smaller than the largest."""

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        areas = _compute_component_areas(mesh)
        return compute_energy(mesh, degree, 0, cells).scale(1 / areas[cells] - 1 / areas.max())

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        return 0.0


@dataclass(frozen=True)
class RegularizedComponent(PenaltyComponent):
    """A component plus a weak penalty on its null space.

    Order k gains E₀/D²ᵏ, where D is the extent of the domain. For the plate, a plane then costs
    hundreds of times less than the broadest bend.

    That term shrinks with area, and would leave the level and slope of a small island free. On a
    connected domain, they would cost an amount nearly independent of its size. So each connected
    component also gains π times the *means* of its squared lower derivatives. An island then has
    about the mainland's variance of slope or, under a membrane, of level.
    """

    component: PenaltyComponent

    @property
    def label(self) -> str:
        return self.component.label

    def discretize(self, mesh: Triangulation, degree: int, cells: slice) -> TemplateSum:
        extent = compute_extent(mesh)
        power = round(
            np.log2(self.evaluate_spectral_penalty(2) / self.evaluate_spectral_penalty(1))
        )
        ridge = compute_energy(mesh, degree, 0, cells).scale(extent**-power)
        parts = [self.component.discretize(mesh, degree, cells), ridge]
        if mesh.components.any():
            weights = np.pi * (1 / _compute_component_areas(mesh)[cells] - 1 / mesh.area)
            for lower in range(power // 2):
                units = extent ** (power - 2 - 2 * lower)
                parts.append(compute_energy(mesh, degree, lower, cells).scale(weights / units))
        return TemplateSum.join(parts)

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        return self.component.evaluate_spectral_penalty(wave_number)

    def evaluate_directional_penalty(self, wave_number: float, angles: Array) -> Array:
        return self.component.evaluate_directional_penalty(wave_number, angles)

    def regularize(self) -> PenaltyComponent:
        return self


def compute_extent(mesh: Triangulation) -> float:
    """Return the diagonal of a rectangle with the same second moment. It is rotation invariant."""
    if mesh not in _EXTENTS:
        corners, areas = get_mesh_arrays(mesh).get_corners(slice(None)), get_mesh_arrays(mesh).areas
        # The edge-midpoint rule is exact for quadratics.
        midpoints = (corners + np.roll(corners, 1, axis=1)) / 2
        midpoints -= np.average(midpoints.mean(axis=1), 0, areas)
        mean_square = np.average((midpoints**2).sum(axis=2).mean(axis=1), weights=areas)
        _EXTENTS[mesh] = float(12 * mean_square) ** 0.5
    return _EXTENTS[mesh]


def _compute_component_areas(mesh: Triangulation) -> Array:
    """Return the area of each triangle's connected component."""
    return np.bincount(mesh.components, get_mesh_arrays(mesh).areas)[mesh.components]


RIDGE, MEMBRANE, THIN_PLATE = map(Energy.from_order, range(3))
CURVATURE = CurvatureGradient("curvature", 2, "keep its curvature")
LAPLACIAN = SquaredLaplacian("shore", 2, "follow the bends of the shore")
CHANNEL = AlongChannelGradient(
    "channel", 1, "keep its cross-section along the water", is_isotropic=False
)
DIRECTIONS = tuple(  # every 30°, so that no direction is more than 15° from one of them
    DirectionalGradient("anisotropy", 1, "vary less in one direction", angle, is_isotropic=False)
    for angle in np.radians(np.arange(0, 180, 30)).tolist()
)
SMALL_COMPONENT_RIDGE = SmallComponentRidge("small pieces", 0, "stay near its mean on small pieces")

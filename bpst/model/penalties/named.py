"""Named penalties. List a component in ``COMPONENTS`` to allow it in ``penalty="a + b"``."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._checks.errors import ParameterError
from ..._checks.messages import Option
from ..._types import Array, SearchRange
from ...spline._space import SplineSpace
from .components import (
    CHANNEL,
    CURVATURE,
    DIRECTIONS,
    LAPLACIAN,
    MEMBRANE,
    RIDGE,
    SMALL_COMPONENT_RIDGE,
    THIN_PLATE,
    Energy,
    PenaltyComponent,
)
from .penalty import Penalty

COMPONENTS = {
    component.name: component.regularize()
    for component in (THIN_PLATE, CURVATURE, LAPLACIAN, MEMBRANE, CHANNEL, RIDGE)
}
ANISOTROPY = Penalty(tuple(component.regularize() for component in DIRECTIONS))
# The six directions with equal weights are the membrane.
DEFAULT = Penalty(tuple(c for c in COMPONENTS.values() if c.name != MEMBRANE.name)) + ANISOTROPY


@dataclass(frozen=True, repr=False)
class NamedPenalty(Penalty):
    """A penalty whose name fixes its components and the constraints on their weights."""

    name: ClassVar[str]
    has_independent_weights = has_nugget_prior = False

    @property
    def has_shared_null_space(self) -> bool:
        return False

    @property
    def absorbs_planes(self) -> bool:
        return self.null_space_order > 1

    def format_description(self, space: SplineSpace, weights: Array, shares: Array) -> str:
        return ""


@dataclass(frozen=True, repr=False)
class ThinPlate(NamedPenalty):
    """The paper's equation 2.2: the energy of one order, with its null space unpenalized."""

    name, is_proper = "thin_plate", False
    forms: tuple[PenaltyComponent, ...] = (THIN_PLATE,)

    @classmethod
    def from_order(cls, order: int) -> ThinPlate:
        return cls((Energy.from_order(order),))

    @property
    def null_space_order(self) -> int:
        return self.order

    def get_summands(self) -> list[PenaltyComponent]:
        if self.order > THIN_PLATE.order:
            raise ParameterError(
                f"A thin plate in a sum of penalties must have order 1 or 2, not {self.order}.",
                "penalty",
            )
        return super().get_summands()

    def validate_smoothness(self, smoothness: int) -> None:
        """Accept any order, since the energy is summed by triangle."""


@dataclass(frozen=True, repr=False)
class Laplacian(NamedPenalty):
    """The squared Laplacian alone, with an unpenalized constant on each connected component."""

    name, is_proper = "laplacian", False
    forms: tuple[PenaltyComponent, ...] = (LAPLACIAN,)


@dataclass(frozen=True, repr=False)
class Matern(NamedPenalty):
    """E₂ + 2κ²E₁ + κ⁴E₀ of g less its mean: a Matérn precision of smoothness 1 (Whittle, 1954,
    Biometrika). θ is the log of the range √8/κ, at which the correlation is 0.14.

    Under κ⁴E₀ alone, the level of a connected component has variance φ/(λκ⁴ × area), which is
    unbounded as the area shrinks. Adding 4πκ² times its mean square keeps that near the marginal
    variance.
    """

    name = "matern"
    forms: tuple[PenaltyComponent, ...] = (THIN_PLATE, MEMBRANE, RIDGE, SMALL_COMPONENT_RIDGE)

    @property
    def has_shared_null_space(self) -> bool:
        return self.has_common_mean

    @property
    def range(self) -> float:
        (log_range,) = self.theta
        return float(np.exp(log_range))

    def get_summands(self) -> list[PenaltyComponent]:
        return [form.regularize() for form in self.forms if form != SMALL_COMPONENT_RIDGE]

    def compute_weights(self) -> Array:
        square = 8 / self.range**2  # κ²
        return np.array([1, 2 * square, square**2, 4 * np.pi * square * self.has_common_mean])

    def get_weight_exponents(self) -> Array:
        return np.array([[0.0], [-2], [-4], [-2]])

    def get_search_ranges(self, space: SplineSpace) -> list[SearchRange]:
        cell_size, side, diagonal = _compute_length_scales(space)
        return [SearchRange.from_positive(cell_size / 4, side / 3, 2 * diagonal)]

    def summarize_parameters(self, lam: float, scale: float) -> dict[str, float]:
        """Away from the boundary, the marginal variance is φ / (4πκ²λ)."""
        sd = self.range * (scale / (32 * np.pi * lam + 1e-300)) ** 0.5
        return {"sd": sd, "range": self.range}


@dataclass(frozen=True, repr=False)
class Tension(NamedPenalty):
    """E₂ + E₁/a² + E₀/(a²b²) of g less its plane, with θ = (log a, log b).

    The surface behaves like a thin plate below the length a, like a membrane between a and b, and
    reverts to the plane beyond b. Special cases are the thin plate (a large), the first-order
    penalty (a small) and Matérn (b = 2a). Compare Smith and Wessel (1990, Geophysics).
    """

    name, has_nugget_prior = "tension", True
    forms: tuple[PenaltyComponent, ...] = (THIN_PLATE, MEMBRANE, RIDGE)

    @property
    def null_space_order(self) -> int:
        return 2

    def get_weight_exponents(self) -> Array:
        return np.array([[0.0, 0], [-2, 0], [-2, -2]])

    def get_search_ranges(self, space: SplineSpace) -> list[SearchRange]:
        """From the mesh resolution to the thin-plate limit. The initial a affects only about ten
        eigenfunctions, since about area/(4πa²) are broader than a."""
        cell_size, side, diagonal = _compute_length_scales(space)
        return [
            SearchRange.from_positive(cell_size / 30, side / 11, 2 * diagonal),
            SearchRange.from_positive(cell_size / 2, side / 2, 2 * diagonal),
        ]

    def summarize_parameters(self, lam: float, scale: float) -> dict[str, float]:
        a, b = np.exp(self.theta)
        return {"bends": float(a), "range": float(b)}

    def format_description(self, space: SplineSpace, weights: Array, shares: Array) -> str:
        (a, b), (_, _, diagonal) = np.exp(self.theta), _compute_length_scales(space)
        if b <= a:  # the slope term hardly matters, and the two others meet at √(ab)
            texture, reach = "It is smooth", np.pi * (a * b) ** 0.5
        elif a < diagonal / 4:
            texture = f"It is smooth over distances under {_format_length(a)} (bends)"
            texture, reach = f"{texture}, and rough over longer ones", b
        else:
            texture, reach = "It is as smooth as a thin plate", b
        if reach > diagonal / 2:
            return f"{texture}. Its pattern reaches across the whole domain."
        beyond = f"Further than about {_format_length(reach)} from the data"
        return f"{texture}. {beyond}, it returns to a plane."


def _compute_length_scales(space: SplineSpace) -> tuple[float, float, float]:
    """Return the square roots of the mean cell area and of the total area, and the diagonal."""
    side, diagonal = space.split.area**0.5, float(np.hypot(*np.ptp(space.mesh.vertices, axis=0)))
    return side / len(space.split.components) ** 0.5, side, diagonal


def _format_length(length: float) -> str:
    return f"{float(f'{length:.2g}'):g}"


NAMED_PENALTIES: dict[str, Penalty] = {
    p.name: p for p in (ThinPlate(), Laplacian(), Matern(), Tension())
}


def get_default_penalty(degree: int, smoothness: int) -> Penalty:
    """Return the default components that are defined in this space."""
    components = (form for form in DEFAULT.forms if form.order <= smoothness + 1)
    return Penalty(tuple(form for form in components if degree > 2 or form.name != CURVATURE.name))


def parse_penalty(text: object) -> Penalty:
    """Parse a name, or a sum of names joined by "+"."""
    singles = {name: Penalty((component,)) for name, component in COMPONENTS.items()}
    known = NAMED_PENALTIES | {"auto": DEFAULT, **singles, ANISOTROPY.name: ANISOTROPY}
    names = [name.strip() for name in text.split("+")] if isinstance(text, str) else [""]
    if not set(names) <= set(known):
        raise ParameterError(
            t"{Option('penalty')} must be one of {', '.join(map(repr, known))}, a sum such as "
            t"'plate + channel', or an object from bpst.penalties, not {text!r}.",
            "penalty",
        )
    first, *others = (known[name] for name in names)
    return sum(others, first)

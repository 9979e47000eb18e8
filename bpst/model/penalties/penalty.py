"""The penalty λ Σ wₖSₖ, which is the prior precision of the surface. The model holds λ; w₁ = 1."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from ..._checks.errors import ParameterError
from ..._checks.messages import Option
from ..._types import Array, SearchRange
from ...spline._space import SplineSpace
from ..adaptive_weights import AdaptiveWeights
from .components import CURVATURE, PenaltyComponent


@dataclass(frozen=True, repr=False)
class Penalty:
    """A roughness penalty, made by the functions of this module. Penalties add with ``+``.

    Its methods are internal and may change.
    """

    #: Whether it is positive definite on the splines, to which an unpenalized trend is added.
    is_proper: ClassVar[bool] = True
    #: Whether its selection includes the prior against zero noise variance.
    has_nugget_prior: ClassVar[bool] = True
    #: Whether each component has its own weight. Otherwise θ constrains them.
    has_independent_weights: ClassVar[bool] = True
    #: Whether the null space may exceed the polynomials below ``null_space_order``.
    has_unknown_null_space: ClassVar[bool] = False

    forms: tuple[PenaltyComponent, ...]
    #: Empty until selected. For independent weights, the logarithms of all but the first.
    theta: tuple[float, ...] = ()
    #: Whether θ is fixed, so that only λ is selected.
    held: bool = False
    #: The local weights of an adaptive fit.
    unevenness: AdaptiveWeights | None = field(default=None, kw_only=True)
    #: False gives each connected component its own unpenalized mean.
    has_common_mean: bool = field(default=True, kw_only=True, compare=False)

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Penalty):
            return NotImplemented
        return Penalty(tuple(dict.fromkeys([*self.get_summands(), *other.get_summands()])))

    def __repr__(self) -> str:
        return f"<Penalty: {self.name}>"

    @property
    def name(self) -> str:
        """The value of ``penalty=`` that selects it."""
        return " + ".join(dict.fromkeys(component.name for component in self.forms))

    def get_summands(self) -> list[PenaltyComponent]:
        """Return the components that it contributes to a sum."""
        return [component.regularize() for component in self.forms]

    def compute_weights(self) -> Array:
        """Return wₖ. Call :meth:`initialize_theta` first."""
        return np.exp(self.get_weight_exponents() @ self.theta)

    def get_weight_exponents(self) -> Array:
        """Return ∂ log w / ∂θ, (components, θ)."""
        return np.eye(len(self.forms))[:, 1:]

    @property
    def free_theta(self) -> tuple[float, ...]:
        return () if self.held else self.theta

    def replace_theta(self, theta: Sequence[float] | Array) -> Self:
        return replace(self, theta=tuple(map(float, theta)))

    def get_search_ranges(self, space: SplineSpace) -> list[SearchRange]:
        """Return the range of each θ, if the weights are not independent."""
        return []

    def initialize_theta(self, space: SplineSpace) -> Self:
        """Set θ to its initial value, unless it is set."""
        if self.theta or not self.has_independent_weights:
            initial = [bounds.initial for bounds in self.get_search_ranges(space)]
            return self.replace_theta(self.theta or initial)
        # By Weyl's law, this is the wave number of the tenth eigenfunction.
        return self.balance_weights((4 * np.pi * 10 / space.split.area) ** 0.5)

    def balance_weights(self, wave_number: float) -> Self:
        """Set θ so that all components penalize this wave number equally."""
        first, *others = (form.evaluate_spectral_penalty(wave_number) for form in self.forms)
        return self.replace_theta(np.log(first / np.array(others, float)))

    def evaluate_spectral_penalty(self, wave_number: float) -> float:
        """Return the penalty on a plane wave of unit L² norm."""
        values = [form.evaluate_spectral_penalty(wave_number) for form in self.forms]
        return float(self.compute_weights() @ values)

    def compute_min_spectral_terms(self, wave_number: float) -> Array:
        """Return each component's part of that in the least penalized direction, unless the
        penalty is zero there. Directions that tie are averaged."""
        terms = self.compute_directional_terms(wave_number)
        if (totals := terms.sum(axis=0)).all():
            return terms[:, totals <= totals.min() * (1 + 1e-9)].mean(axis=1)
        values = [form.evaluate_spectral_penalty(wave_number) for form in self.forms]
        return self.compute_weights() * values

    def compute_directional_terms(self, wave_number: float) -> Array:
        """Return each component's part of it in each direction, (components, 180)."""
        return self.compute_weights()[:, None] * _tabulate_directions(self.forms, wave_number)

    def compute_anisotropy(self, wave_number: float) -> dict[str, float]:
        """Return the most penalized ``direction``, in degrees clockwise from the y axis, and the
        ``ratio`` of the wavelengths along and across it whose penalty is the mean at
        ``wave_number``. The result is empty if the penalty is isotropic."""
        if CURVATURE.regularize() in self.forms:  # it is isotropic, and dominates the finest waves
            wave_number /= 2
        values = self.compute_directional_terms(wave_number).sum(axis=0)
        if np.ptp(values) <= 1e-12 * values.max():
            return {}
        level, logs = np.log(values).mean(), np.linspace(-12, 12, 241)
        curves = np.log(
            [
                self.compute_directional_terms(wave_number * np.exp(step)).sum(axis=0)
                for step in logs
            ]
        )
        along = np.interp(level, curves[:, values.argmax()], logs)
        across = np.interp(level, curves[:, values.argmin()], logs)
        direction = (90 - np.degrees(_ANGLES[values.argmax()])) % 180
        return {"direction": float(direction.round()), "ratio": float(np.exp(across - along))}

    @property
    def has_source(self) -> bool:
        return any(component.has_source for component in self.forms)

    def compute_load(self) -> Array | float:
        pairs = zip(self.compute_weights(), self.forms, strict=True)
        return sum(weight * form.compute_load() for weight, form in pairs)

    def get_local_weights(self, cells: slice = slice(None)) -> Array | float:
        """Return the factor on each cell's block, which is one unless the fit is adaptive."""
        return 1.0 if self.unevenness is None else np.exp(self.unevenness.log_stiffness[cells])

    @property
    def order(self) -> int:
        """The order of its highest derivative."""
        return max(component.order for component in self.forms)

    @property
    def null_space_order(self) -> int:
        """Polynomials of lower degree are unpenalized."""
        return 0 if any(component.penalizes_constants for component in self.forms) else 1

    @property
    def has_shared_null_space(self) -> bool:
        """Whether all connected components share those polynomials."""
        return self.has_common_mean

    @property
    def absorbs_planes(self) -> bool:
        """Whether a plane has zero or negligible penalty."""
        return self.order > 1 and self.null_space_order > 0

    def validate_smoothness(self, smoothness: int) -> None:
        if self.order > smoothness + 1:
            raise ParameterError(
                t"{Option('penalty', self.name)} has derivatives of order {self.order}, so it "
                t"needs {Option('smoothness')} ≥ {self.order - 1}, not {smoothness}.",
                "penalty",
                "insufficient_smoothness",
            )

    def summarize_parameters(self, lam: float, scale: float) -> dict[str, float]:
        """Return the parameters that the summary reports."""
        return {}

    def format_description(self, space: SplineSpace, weights: Array, shares: Array) -> str:
        """List each component's weight λwₖ, and its fraction of the roughness."""
        parts = zip(self.forms, weights, shares, strict=True)
        listed = ", ".join(
            f"{form.label} {weight:.2g} ({share:.0%})" for form, weight, share in parts
        )
        return f"The weights of the penalty, and their shares of the roughness, are {listed}."


@lru_cache(4)
def _tabulate_directions(components: tuple[PenaltyComponent, ...], wave_number: float) -> Array:
    return np.array(
        [each.evaluate_directional_penalty(wave_number, _ANGLES) for each in components]
    )


_ANGLES = np.radians(np.arange(180))

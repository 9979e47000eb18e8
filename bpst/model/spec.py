"""The model specification: what the user has fixed. Selection determines the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import to_float_array
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._types import Floats, Numbers, Shape
from ..families import Family, Gaussian
from ..mesh._triangulation import Triangulation
from ..spline._kind import DEFAULT_DEGREE_AND_SMOOTHNESS, SplineSpaceSpec
from ..spline._space import SplineSpace
from .boundary_conditions import DirichletCondition
from .model import Model, has_correlated_errors
from .penalties import Penalty
from .sampling_design import Layout
from .terms import Term

type Lam = float | tuple[float, ...] | None  # fixed, a grid, or selected
type BoundaryValue = float | Callable[[Floats], Numbers]


@dataclass(frozen=True)
class DomainSpec:
    """The geometric part of a specification. A fit resolves it into a space and a Dirichlet
    condition, and does not retain it."""

    region: Shape | Triangulation | None = None
    space: SplineSpace | None = None
    space_spec: SplineSpaceSpec = field(
        default_factory=lambda: SplineSpaceSpec.from_arguments(*DEFAULT_DEGREE_AND_SMOOTHNESS, None)
    )
    mesh_sizes: tuple[int | None, ...] = (None,)  # candidate triangle counts; None is automatic
    outside: str = "error"
    snap: float = 0.0
    barriers: Shape | None = None
    boundary_value: BoundaryValue | None = None
    boundary_where: Shape | None = None


@dataclass(frozen=True)
class ModelSpec:
    """Its fields are independent, and cross-validation applies them to every fold."""

    penalty: Penalty  # without fitted weights
    lam: Lam = None
    criterion: str | None = None  # None selects the model's default criterion
    family: Family = field(default_factory=Gaussian)
    terms: tuple[Term, ...] = ()
    dirichlet: DirichletCondition | None = None
    bounds: tuple[float, float] | None = None
    has_boundary_mode: bool = False  # whether the boundary mode of a Dirichlet fit is unpenalized
    correlated_errors: bool | None = None  # None decides from the sampling design
    survey_layout: Layout | None = None  # if the observations are a subset of a survey
    drop_duplicates: bool = False
    adjusts_confounding: bool = False  # whether control functions are added after selection
    adaptive: bool | None = False  # None adapts a sum of components whose weights REML selects
    model: Model | None = None  # if set, nothing is selected
    domain: DomainSpec = field(default_factory=DomainSpec)

    @classmethod
    def from_model(cls, model: Model) -> ModelSpec:
        """Return the specification that fixes every part of ``model``."""
        return cls(
            model.penalty,
            model.lam,
            family=model.family,
            dirichlet=model.shore,
            bounds=model.bounds,
            correlated_errors=has_correlated_errors(model),
            drop_duplicates=model.copies_count_once,
            adjusts_confounding=model.controls is not None,
            model=model,
        )

    @property
    def is_criterion_unspecified(self) -> bool:
        return self.lam is None and self.criterion is None

    @property
    def is_adaptive(self) -> bool:
        """Whether the penalty's weight and the noise variance may vary in space."""
        if self.adaptive is not None:
            return self.adaptive
        is_sum = self.penalty.has_independent_weights and len(self.penalty.forms) > 1
        return is_sum and self.is_criterion_unspecified and not self.penalty.has_source

    def build_initial_model(self, space: SplineSpace) -> Model:
        """Return the initial model on ``space``: independent errors, and no selected weights."""
        if self.model is not None:
            return replace(self.model, terms=self.terms, controls=None)
        return Model(
            space,
            self.penalty,
            family=self.family,
            estimated_shapes=tuple(self.family.free_parameters),
            terms=self.terms,
            shore=self.dirichlet,
            bounds=self.bounds,
            copies_count_once=self.drop_duplicates,
        )


def validate_lam(lam: Numbers | None) -> Lam:
    """Return λ as a float, a grid as a tuple, or None."""
    if lam is None:
        return None
    values, scalar = to_float_array(lam, "lam"), np.ndim(lam) == 0
    allowed = np.isfinite(values) & (values >= 0 if scalar else values > 0)
    if values.ndim > 1 or not values.size or not allowed.all():
        raise ParameterError(
            t"{Option('lam')} must be a finite number ≥ 0 or a list of positive ones, not {lam!r}.",
            "lam",
        )
    return values.item() if scalar else tuple(values.tolist())


def validate_bounds(bounds: Any) -> tuple[float, float] | None:
    """Return two floats, with infinity for None; or None if neither side is bounded."""
    if bounds is None:
        return None
    try:
        low, high = bounds
        pair = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except TypeError, ValueError:
        pair = np.nan, np.nan
    if isinstance(bounds, str) or not np.less(*pair):
        raise ParameterError(
            t"{Option('bounds')} must be an increasing pair, with None for no bound, such as "
            t"(0, None), not {bounds!r}.",
            "bounds",
        )
    return pair if np.isfinite(pair).any() else None

"""The immutable description of a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ..families import Family, Gaussian
from ..spline._space import SplineSpace, get_space_spec
from .boundary_conditions import DirichletCondition
from .penalties import Penalty
from .terms.term import Term


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Everything that a fit selected, without the data. It is the immutable :attr:`Results.model`.

    Print it to inspect it. A fit with ``model=res.model`` reproduces the results on the same data.
    On other data it keeps the structure and the smoothing, and estimates the rest.
    """

    space: SplineSpace
    """The spline space, and through it the mesh."""
    penalty: Penalty
    """The components, their relative weights, and any adaptive weights."""
    lam: float = np.nan
    """λ, which multiplies the whole penalty and is the weight of its first component."""
    family: Family = Gaussian()  # noqa: RUF009
    """The distribution of the response, with its shape parameters."""
    estimated_shapes: tuple[str, ...] = ()
    """The names of the estimated shape parameters, which AIC counts."""
    terms: tuple[Term, ...] = ()
    """The formula's penalized terms and any correlated errors, with their weights."""
    shore: DirichletCondition | None = None
    """The Dirichlet condition, if any."""
    bounds: tuple[float, float] | None = None
    """The lower and upper bound on the surface. Either may be infinite."""
    copies_count_once: bool = False
    """Whether the data had exact duplicates, which get zero weight."""
    covariance: str = "asymptotic"
    """The default ``kind`` of standard error."""
    corrects_totals: bool = False
    """Whether totals are corrected for bias unless ``bias_correct`` says otherwise."""
    crs: str | None = None
    """The coordinate system of the data, as WKT, if known."""
    within_outline: bool = False
    """Whether snapping and dropping refer to the original outline instead of the mesh."""
    normal_marginals: bool = False
    """Whether predictions use the normal approximation alone, as fits of formats 1 to 5 do."""
    controls: Array | None = None
    """The B-coefficients of the covariates' spatial smooths, which the surface holds unpenalized.
    It is None if the coefficients are not adjusted for confounding. Each fit estimates its own."""
    is_determined: Mapping[str, bool] = field(default_factory=dict)
    """For each covariate with a spatial pattern, whether it is a function of location."""
    has_selected_lam: bool = False
    """Whether λ is an estimate, whose uncertainty simultaneous bands include."""
    has_error_model: bool = True
    """False for contour lines, which give no standard errors or limits."""
    mean_weight: float = np.nan
    """The mean positive weight of the observations, which defines the unit of every λ."""
    reference_deviance: float = np.nan
    """The deviance without control functions, by which a fit recognizes the original data."""

    def __repr__(self) -> str:
        lines = {
            "space": f"{get_space_spec(self.space)}, {len(self.space.mesh.triangles):,} triangles",
            "family": str(self.family),
            "penalty": self.penalty.name + ", adaptive" * bool(self.penalty.unevenness),
        }
        for form, weight in zip(self.penalty.forms, self.penalty.compute_weights(), strict=True):
            label = f"  {form.name}"
            prefix = f"{lines[label]}," if label in lines else "weight"
            lines[label] = f"{prefix} {self.lam * weight:.4g}"
        for term in self.terms:
            lengths = {k: v for k, v in term.summarize_parameters(1.0).items() if k != "sd"}
            values = {"weight": term.lam, **lengths}
            lines[term.name] = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
        if self.shore is not None:
            lines["shore"] = f"held at {len(self.shore.values):,} points"
        if self.bounds is not None:
            lines["bounds"] = "from {:g} to {:g}".format(*self.bounds)
        if self.controls is not None and self.controls.size:
            lines["control functions"] = str(self.controls.shape[-1])
        if self.copies_count_once:
            lines["copies"] = "counted once"
        lines["standard errors"] = self.covariance
        width = max(map(len, lines))
        return "\n".join(["Model", *(f"  {key:<{width}}  {text}" for key, text in lines.items())])


def has_only_lam(model: Model) -> bool:
    """Return whether the model is least squares with only λ to select, as in the paper."""
    return model.family.is_quadratic and not (model.terms or model.penalty.free_theta)


def has_correlated_errors(model: Model) -> bool:
    return any(term.is_error for term in model.terms)

"""The surfaces of field terms: g at a given time, and spatially varying coefficients."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import format_list, validate_choice
from .._checks.errors import ParameterError, UnsupportedCombinationError
from .._checks.messages import Option
from .._types import Array
from ..mesh._outside import locate_with_tolerance
from ..model.operators import PointOperator
from ..model.terms import LowRankField
from ..table._levels import format_level
from .covariance import compute_covariance
from .fitted_model import FittedModel
from .linear_predictor import NewData, build_reference_data, validate_near_times

Time = Hashable | Mapping[str, Hashable]  # a number or a date; or one for each column of times


def compute_combined_surface(fit: FittedModel, term_inputs: Array | None) -> Array:
    """Return the B-coefficients of g plus the fields, for one row of term inputs."""
    total, coefficients = fit.statistics.iterate
    if term_inputs is not None:
        for term in fit.fields:
            total = total + term.compute_spline(term_inputs[term.input_index], coefficients)
    return total


def get_spatiotemporal_terms(fit: FittedModel) -> list[LowRankField]:
    """Return the fields that change with time, of which there must be at least one."""
    if not fit.temporal_fields or not hasattr(fit.design, "encode_times"):
        raise ParameterError("The surface does not change with time. Fit with evolving(t).", "time")
    return fit.temporal_fields


def get_fitted_times(fit: FittedModel) -> pd.Index:
    """Return the times of the first ``evolving`` term, in their original type."""
    (term, *_), design = get_spatiotemporal_terms(fit), fit.built_design
    name = design.time_columns[term.name]
    return design.clocks[name].decode(np.asarray(term.get_fitted_times())).rename(name)


def build_data_at_time(fit: FittedModel, xy: Array, time: Time) -> NewData:
    """Return rows whose η is the surface at ``time``. A scalar is for the first term's column."""
    terms, design = get_spatiotemporal_terms(fit), fit.built_design
    columns = [design.time_columns[term.name] for term in terms]
    new_data = build_reference_data(fit, xy)
    inputs = fit.get_missing_term_inputs() if new_data.term_inputs is None else new_data.term_inputs
    for column, value in (time if isinstance(time, Mapping) else {columns[0]: time}).items():
        validate_choice(column, "The column of times", columns)
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise ParameterError(f"time must be one number or date, not {value!r}.", "time")
        times = pd.Series([value], name=column)
        for term in (term for term in terms if design.time_columns[term.name] == column):
            inputs[term.input_index] = design.encode_times(term.name, times).item()
    validate_near_times(fit, inputs[None])
    return new_data._replace(term_inputs=inputs)


class FieldCoefficient(NamedTuple):
    """A varying coefficient: ``z`` times β, plus a linear combination of a term's surfaces."""

    term: LowRankField
    z: Array
    factors: dict[int, float]  # by the index of the surface

    @property
    def indices(self) -> Array:
        """The indices of those surfaces' coefficients among all p + q."""
        return np.concatenate([get_block_indices(self.term, block) for block in self.factors])

    def subtract(self, other: FieldCoefficient) -> FieldCoefficient:
        """Return the contrast with another level of the same term."""
        opposite = {block: -factor for block, factor in other.factors.items()}
        return FieldCoefficient(self.term, self.z - other.z, self.factors | opposite)


def get_field_coefficients(fit: FittedModel) -> dict[str, FieldCoefficient]:
    """Return the varying coefficients by name. A factor or subject has one per level."""
    coefficients = {}
    for term in fit.fields:
        if (factor := term.get_coefficient_scale()) is None:
            continue
        mean = np.isin(np.arange(fit.n_covariates), fit.built_design.means.get(term.name, []))
        if (groups := fit.built_design.groups.get(term.name)) is None:
            coefficients[term.name] = FieldCoefficient(term, 1.0 * mean, {0: factor})
            continue
        _, first_indices = np.unique(groups.codes, return_index=True)
        rows = fit.data.z[first_indices, : fit.n_covariates]
        for k, level in enumerate(groups.levels):
            name = f"{term.name}[{format_level(level)}]"
            coefficients[name] = FieldCoefficient(term, rows[k] * mean, {k: factor})
    return coefficients


def compute_coefficient_surface(fit: FittedModel, coefficient: FieldCoefficient) -> Array:
    """Return the B-coefficients (N, m) of a varying coefficient."""
    blocks = fit.statistics.coefficients[coefficient.indices].reshape(len(coefficient.factors), -1)
    field = coefficient.term.eigenfunctions @ (list(coefficient.factors.values()) @ blocks)
    return np.where(fit.active[:, None], coefficient.z @ fit.params + field, np.nan)


def get_block_indices(term: LowRankField, block: int) -> Array:
    """Return the indices of a block's coefficients among all p + q."""
    return term.start + block * term.width + np.arange(term.width)


class CoefficientMap:
    """A varying coefficient with its covariance, which takes one solve for any number of points."""

    def __init__(self, fit: FittedModel, name: str) -> None:
        self._fit, self._coefficient = fit, (coefficient := find_coefficient(fit, name))
        indices, p = np.r_[: fit.n_covariates, coefficient.indices], fit.n_covariates
        with fit.open_posterior() as posterior:
            columns = posterior.multiply_term_covariance(indices).others
        self._covariance = fit.scale * columns[indices]
        self._covariance[:p, :p] = compute_covariance(fit)  # which clustering may inflate
        standardized = fit.statistics.coefficients / np.sqrt(fit.scale + 1e-300)
        for term in fit.fields:
            part = term.coefficient_slice
            moments = standardized[part], fit.statistics.coefficient_variances[part]
            excess = columns[part].T @ term.multiply_excess_covariance(columns[part], *moments)
            self._covariance += fit.scale * excess
        self._estimates = fit.statistics.coefficients[indices]

    def _build_columns(self, xy: Array) -> Array:
        coefficient, locations = self._coefficient, locate_with_tolerance(self._fit.mesh, xy)
        blocks = (
            factor * coefficient.term.evaluate_eigenfunctions(PointOperator(*locations))
            for factor in coefficient.factors.values()
        )
        x = np.hstack([np.tile(coefficient.z, (len(xy), 1)), *blocks])
        x[(locations.triangle < 0) | ~self._fit.active[locations.triangle]] = np.nan
        return x

    def evaluate(self, xy: Array) -> tuple[Array, Array]:
        """Return the estimate and its standard error."""
        x = self._build_columns(xy)
        return x @ self._estimates, np.sqrt((x @ self._covariance * x).sum(axis=1))

    def draw(self, xy: Array, size: int, rng: np.random.Generator) -> Array:
        """Return joint draws with shape (size, n)."""
        drawn = rng.multivariate_normal(self._estimates, self._covariance, size, "ignore")
        return drawn @ self._build_columns(xy).T


def find_coefficient(fit: FittedModel, name: str) -> FieldCoefficient:
    """Return the named coefficient, or a contrast of two levels such as "first - second"."""
    if name in (known := get_field_coefficients(fit)):
        return known[name]
    for first in (first for first in known if str(name).startswith(first)):
        gap, _, second = map(str.strip, name.removeprefix(first).partition("-"))
        other = None if gap or second == first else known.get(second)
        if other and other.term is known[first].term:
            return known[first].subtract(other)
    raise ParameterError(
        t"{Option('term')} must be one of the fit's surfaces [{format_list(list(known))}], or two "
        t"levels of one term with a minus between them, not {name!r}. The surfaces of evolving() "
        t"are selected by time, and other terms are in effects and curve().",
        "term",
    )


def validate_term_arguments(**options: object) -> None:
    """Reject options that do not apply to a coefficient surface, which is on the link scale."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise UnsupportedCombinationError(
                t"{Option('term')} selects one coefficient, and cannot go with {Option(name)}.",
                name,
                f"term+{name}",
            )

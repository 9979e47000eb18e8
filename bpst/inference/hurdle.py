"""Predictions of a hurdle model: the probability of presence times the mean amount.

The likelihood factorizes, so the two fits are independent and their variances add.

If the offset enters both parts, a positive catch at a small effort is about one group of animals,
whatever that effort (Thorson, 2018, Canadian Journal of Fisheries and Aquatic Sciences). A
truncated count has that property. A continuous amount is multiplied by P(presence at the reference
effort)/P(presence), so that the mean stays proportional to the effort.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import astuple, dataclass, replace
from functools import cached_property, reduce
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy import special

from .._checks import warn
from .._checks.errors import UnsupportedCombinationError
from .._checks.messages import Option
from .._types import Array, Numbers
from ..families._counts import CloglogBinomial
from ..mesh._outside import find_nearest_boundary_points, locate_with_tolerance
from ..model.hurdle import HurdleParts
from .covariance import compute_critical_value
from .draws import draw_responses
from .fitted_model import FittedModel
from .linear_predictor import NewData, compute_linear_predictor, evaluate_surface
from .mixture import PredictiveMixture
from .prediction import Prediction, compute_probability, compute_quantile
from .predictor import ModelPredictor, RowBuilder
from .totals import (
    Total,
    build_center_table,
    build_totals,
    clip_limits,
    compute_log_limits,
    compute_total_multiplier,
    estimate_centers,
    estimate_totals,
    mask_unfitted_areas,
)
from .transforms import ResponseTransform, get_transform

SINGLE_PART_MESSAGE = (
    "That describes one part of a two-part fit. Ask it of res.parts.presence or res.parts.amount. "
    "For the whole, use predict, total, distribution or write_raster."
)
_ANGLES = np.linspace(0, np.pi / 2, 25)  # their spacing changes a normal score by under 0.06 %


def has_effort_in_presence(presence: FittedModel) -> bool:
    return isinstance(presence.model.family, CloglogBinomial)


def compute_reference_offset(presence: FittedModel) -> float:
    """Return the logarithm of the geometric mean of the fitted efforts."""
    assert presence.data.offset is not None
    return float(np.average(presence.data.offset, weights=presence.data.weights))


def compute_presence_ratios(presence: FittedModel, rows: NewData) -> Array:
    """Return P(presence) over its value at the reference effort, or 1 where there is no fit."""
    eta, family = compute_linear_predictor(presence, rows), presence.model.family
    actual, reference = (
        family.compute_marginal_mean(value, presence.statistics.smearing_variance)
        for value in (eta, eta - rows.offset + compute_reference_offset(presence))
    )
    return np.nan_to_num(actual / reference, nan=1)


class HurdlePredictor:
    """Composes the predictors of presence and of the amount. See :class:`Predictor`."""

    link_name, has_surface = "log", False

    def __init__(self, fits: HurdleParts[FittedModel], family: str) -> None:
        self.fits, self.fit, self._family = _register_empty_levels(fits), fits.presence, family
        presence, amount = self.fits
        amount_predictor = ModelPredictor(amount, transform=get_transform(amount))
        self._parts = HurdleParts(ModelPredictor(presence), amount_predictor)

    def get_single_fit(self) -> NoReturn:
        raise UnsupportedCombinationError(SINGLE_PART_MESSAGE, code="hurdle+single_model")

    def configure(
        self, weights: Numbers | str | None, original_scale: bool, bias_correct: bool | None = None
    ) -> Self:
        if weights is not None:
            message = t"{Option('family', self._family)} takes no weights."
            raise UnsupportedCombinationError(message, "weights", "hurdle+weights")
        configured = copy(self)
        configured._parts = HurdleParts(  # noqa: SLF001
            *(p if p.transform else replace(p, bias_correct=bias_correct) for p in self._parts)
        )
        return configured

    def __call__(self, build_rows: RowBuilder) -> HurdlePrediction:
        return HurdlePrediction(self._parts, build_rows)

    def draw(
        self, prediction: HurdlePrediction, size: int, rng: np.random.Generator, observations: bool
    ) -> Array:
        parts = prediction.observed_parts if observations else prediction.parts
        presence, amount = (draw_responses(part, size, rng, observations) for part in parts)
        return (
            presence
            * amount
            * (~prediction.is_structural_zero if observations else prediction.factor)
        )

    def estimate_totals(
        self, prediction: HurdlePrediction, areas: Array, groups: Array, alpha: float
    ) -> list[Total]:
        """Add the parts' relative variances. A part's total differs from the sum of the means
        only for a fit that was saved in formats 1 to 5, whose bias corrections multiply."""
        weights = prediction.compute_part_weights(areas)
        plug_in = np.bincount(groups, np.nan_to_num(weights.amount * prediction.means.amount))
        estimate, relative_variance = plug_in.astype(float), np.zeros(len(plug_in))
        if (is_nonzero := plug_in != 0).any():
            # Groups with a zero total are merged into another, to which they add nothing.
            merged = np.where(is_nonzero[groups], groups, plug_in.argmax())
            _, merged = np.unique(merged, return_inverse=True)
            for part, weight in zip(prediction.parts, weights, strict=True):
                totals = estimate_totals(part, weight, merged, alpha)
                sums, se, *_ = np.transpose(list(map(astuple, totals)))
                estimate[is_nonzero] *= sums / plug_in[is_nonzero]
                relative_variance[is_nonzero] += (se / sums) ** 2
        se = estimate * np.sqrt(relative_variance)
        multipliers = (
            compute_total_multiplier(p, alpha, relative_variance) for p in prediction.parts
        )
        margin = max(multipliers) * se
        lower, upper = compute_log_limits(estimate, margin)
        if not prediction.fit.model.normal_marginals:
            if any(part.marginal.is_bounded.any() for part in prediction.parts):
                limits = np.nan_to_num(prediction.compute_confidence_interval(alpha))
                counted = areas * (weights.amount > 0)
                sums = [np.bincount(groups, counted * limit) for limit in limits]
                lower, upper = clip_limits(estimate, lower, upper, sums)
            upper = np.where(is_nonzero, upper, np.nan)
        return build_totals(estimate, se, lower, upper)

    def estimate_centers(
        self, prediction: HurdlePrediction, areas: Array, groups: Array, alpha: float
    ) -> pd.DataFrame:
        """Both parts give the same center, each with its own component of the variance."""
        weights = prediction.compute_part_weights(areas)
        presence, amount = (
            estimate_centers(part, weight, groups, alpha)
            for part, weight in zip(prediction.parts, weights, strict=True)
        )
        se = np.hypot(*(table[["x_se", "y_se"]].to_numpy() for table in (presence, amount)))
        multiplier = compute_critical_value(alpha, prediction.df)
        return build_center_table(presence[["x", "y"]].to_numpy(), se, multiplier)


@dataclass(frozen=True)
class _HurdleMixture:
    """The distribution of new observations, with the methods of a ``PredictiveMixture``."""

    presence: Array  # P(Y > 0)
    amount: PredictiveMixture
    transform: ResponseTransform | None  # the logarithm, for the lognormal

    def take(self, rows: Array) -> _HurdleMixture:
        return _HurdleMixture(self.presence[rows], self.amount.take(rows), self.transform)

    def sf(self, y: Array) -> Array:
        above = compute_probability(self.amount, np.maximum(y, 0), self.transform, above=True)
        return np.where(y < 0, 1 + 0 * self.presence, self.presence * above)

    def cdf(self, y: Array) -> Array:
        return 1 - self.sf(y)

    def ppf(self, probability: Array) -> Array:
        q = 1 - (1 - probability) / (self.presence + 1e-300)
        values = compute_quantile(self.amount, np.where(q > 0, q, np.nan), self.transform)
        return np.where((q <= 0) & (probability >= 0), 0.0, values)

    def isf(self, probability: Array) -> Array:
        q = probability / (self.presence + 1e-300)
        is_zero = (q >= 1) & (probability <= 1)
        values = compute_quantile(self.amount, np.where(is_zero, np.nan, q), self.transform, True)
        return np.where(is_zero, 0.0, values)

    def sample_from_uniform(self, uniforms: Array, rng: np.random.Generator) -> Array:
        return self.ppf(uniforms)

    def logpdf(self, y: Array) -> Array:
        positive = np.where(y > 0, y, 1)
        fitted = np.log(positive) if self.transform else positive
        density = self.amount.logpdf(fitted) - (fitted if self.transform else 0)
        cases = [density + special.xlogy(1, self.presence), np.log1p(-self.presence), -np.inf]
        return np.select([y > 0, y == 0, y < 0], cases, np.nan)

    def variance(self) -> Array:
        mean, variance = self.amount.mean(), self.amount.variance()
        if self.transform:
            mean = np.exp(mean + variance / 2)
            variance = mean**2 * np.expm1(variance)
        return self.presence * (variance + (1 - self.presence) * mean**2)


class HurdlePrediction(Prediction):
    """The product of two predictions. ``fit`` and ``new_data`` are those of the amount.

    A connected component or factor level with only zeros has no fitted amount. Its rows are
    structural zeros: their probability of presence is 0, and their amount is a placeholder.
    """

    def __init__(self, predictors: HurdleParts[ModelPredictor], build_rows: RowBuilder) -> None:
        fit, presence_fit = predictors.amount.fit, predictors.presence.fit
        super().__init__(fit, build_rows(fit))
        presence_data = build_rows(presence_fit)
        if presence_fit.data.offset is None:  # a given offset belongs to the amount
            presence_data = presence_data._replace(offset=0.0)
        presence = predictors.presence(lambda _: presence_data)
        is_known = ~np.isnan(presence.eta)
        # The meshes can cover different parts of the land, and that of the presence decides.
        xy = np.where(np.isnan(self.new_data.xy), presence_data.xy, self.new_data.xy)
        xy, offset = snap_to_mesh(fit, xy, is_known), self.new_data.offset
        is_zero = (np.isnan(evaluate_surface(fit, xy)) | np.isneginf(offset)) & is_known
        if is_zero.any():
            warn(
                "Some connected components or levels had only zeros, so no amount was fitted "
                "there. Their estimated mean is zero, and has no upper limit.",
                "structural_zeros",
            )
            xy[is_zero] = fit.data.points[np.isfinite(fit.statistics.per_observation.fitted)][0]
            offset = np.where(is_zero, 0, offset)
        amount_data = self.new_data._replace(xy=xy, offset=offset, operator=None)
        self.parts = HurdleParts(presence, predictors.amount(lambda _: amount_data))
        self.is_structural_zero, self.factor = is_zero, 1.0 * ~is_zero  # which multiplies means
        self._predictors, self._actual_parts = predictors, self.parts
        if not has_effort_in_presence(presence_fit):
            return
        reference = compute_reference_offset(presence_fit)
        if not fit.model.family.has_known_scale:
            self.parts = self.parts._replace(presence=self._replace_offset(0, reference))
        elif not (presence_data.has_effort or np.any(np.nan_to_num(presence_data.offset))):
            # A mean per unit of effort must not depend on whether that unit is a typical effort.
            self.parts = HurdleParts(*(self._replace_offset(k, reference) for k in range(2)))
            self.factor = self.factor * np.exp(-reference)

    def _replace_offset(self, index: int, offset: Array | float) -> Prediction:
        """Return the prediction of the part ``index`` at another offset. NaN is preserved."""
        rows = self._actual_parts[index].new_data
        rows = rows._replace(offset=np.where(np.isnan(rows.offset), np.nan, offset))
        return self._predictors[index](lambda _: rows)

    @cached_property
    def observed_parts(self) -> HurdleParts[Prediction]:
        """The parts of a new observation, whose presence is that at its own effort."""
        presence, amount = self._actual_parts
        if presence is self.parts.presence or amount.family.has_known_scale:
            return self._actual_parts
        shift = np.log(self.parts.presence.compute_mean() / presence.compute_mean())
        return HurdleParts(presence, self._replace_offset(1, amount.new_data.offset + shift))

    def compute_part_weights(self, areas: Array) -> HurdleParts[Array]:
        """Return, for each part, the areas times the other part's means."""
        areas = mask_unfitted_areas(self.parts.presence, areas) * self.factor
        return HurdleParts(*(np.nan_to_num(areas * other) for other in reversed(self.means)))

    @property
    def df(self) -> float:
        return min(part.df for part in self.parts)

    @property
    def name(self) -> str:
        return self.parts.amount.name

    @cached_property
    def means(self) -> HurdleParts[Array]:
        return HurdleParts(*(part.compute_mean() for part in self.parts))

    @cached_property
    def mixture(self) -> Any:
        presence, amount = self.observed_parts
        probability = presence.mixture.mean() * ~self.is_structural_zero
        return _HurdleMixture(probability, amount.mixture, amount.transform)

    def compute_mean(self, derivative: int = 0) -> Array:
        return self.factor * self.means.presence * self.means.amount

    def compute_mean_se(self) -> Array:
        presence, amount = (part.compute_mean_se() for part in self.parts)
        se = np.hypot(presence * self.means.amount, amount * self.means.presence)
        return se * self.factor

    def compute_confidence_interval(self, alpha: float) -> Array:
        """The limits of the product are its extremes over the parts' normal scores on a circle,
        whose radius is the critical value (the first-order reliability method)."""
        if self.fit.model.normal_marginals:
            margin = compute_critical_value(alpha, self.df) * self.compute_mean_se()
            return compute_log_limits(self.compute_mean(), margin)
        presence, amount = self.parts
        first, second = (
            compute_critical_value(alpha, part.compute_df(part.se**2)) for part in self.parts
        )

        def iterate_products(sign: int) -> Iterator[Array]:
            for angle in _ANGLES:
                probability = presence.compute_mean_quantile(sign * first * np.cos(angle))
                yield probability * amount.compute_mean_quantile(sign * second * np.sin(angle))

        lower = reduce(np.minimum, iterate_products(-1))
        upper = reduce(np.maximum, iterate_products(1))
        return self.factor * [lower, np.where(self.is_structural_zero, np.nan, upper)]

    def compute_link_se(self) -> Array:
        return self.compute_mean_se() / (self.compute_mean() + 1e-300)

    @property
    def response_transform(self) -> None:
        return None


def snap_to_mesh(fit: FittedModel, xy: Array, required: Array) -> Array:
    """Snap ``required`` outside points to the boundary, which can differ between the parts."""
    is_outside, xy = required & (locate_with_tolerance(fit.mesh, xy).triangle < 0), xy.copy()
    if is_outside.any():
        xy[is_outside], _ = find_nearest_boundary_points(fit.mesh, xy[is_outside])
    return xy


def _register_empty_levels(fits: HurdleParts[FittedModel]) -> HurdleParts[FittedModel]:
    """Register with the amount's design the factor levels that only the presence has."""
    full, design = fits.presence.design, copy(fits.amount.design)
    if full is None or design is None or not hasattr(design, "empty_levels"):
        return fits
    design.empty_levels = {
        name: pd.Index(full.data[name].unique().tolist()).difference(column.cat.categories)
        for name, column in design.data.select_dtypes("category").items()
        if name in full.data
    }
    return fits._replace(amount=replace(fits.amount, design=design))

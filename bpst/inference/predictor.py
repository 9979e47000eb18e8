"""The interface through which results, plots and rasters query a fitted model at new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._types import Array, Numbers
from .draws import draw_responses
from .fitted_model import FittedModel
from .linear_predictor import NewData
from .prediction import Prediction
from .totals import Total, estimate_centers, estimate_totals
from .transforms import ResponseTransform, get_requested_transform

type RowBuilder = Callable[[FittedModel], NewData]
"""Builds the same new rows for any component fit, each of which has its own design."""


class Predictor[P: Prediction = Any](Protocol):
    """One model, a model of a transformed response, or a hurdle."""

    @property
    def fits(self) -> tuple[FittedModel, ...]:
        """The component fits."""

    @property
    def fit(self) -> FittedModel:
        """The fit whose mesh and coordinates maps use."""

    @property
    def link_name(self) -> str:
        """The scale of :meth:`Prediction.compute_link_se`."""

    @property
    def has_surface(self) -> bool:
        """Whether the model has a single surface ĝ."""

    def get_single_fit(self) -> FittedModel:
        """Return the only component fit, or raise an error."""

    def configure(
        self, weights: Numbers | str | None, original_scale: bool, bias_correct: bool | None = None
    ) -> Predictor:
        """Return the predictor for new rows of these ``weights``, on the requested scale."""

    def __call__(self, build_rows: RowBuilder) -> P:
        """Return the prediction that the remaining methods take."""

    def draw(self, prediction: P, size: int, rng: np.random.Generator, observations: bool) -> Array:
        """Return joint draws of the mean or of ``observations``, with shape (size, n)."""

    def estimate_totals(
        self, prediction: P, areas: Array, groups: Array, alpha: float
    ) -> list[Total]:
        """Return the sum of area × mean in each of the ``groups``, which are numbered from 0."""

    def estimate_centers(
        self, prediction: P, areas: Array, groups: Array, alpha: float
    ) -> pd.DataFrame:
        """Return the center of gravity of each group."""


class FitResults(Protocol):
    """A ``Results``, as the layers below the API see it."""

    _predictor: Predictor


@dataclass(frozen=True)
class ModelPredictor:
    """Predicts the response of one model, and inverts ``transform`` if one is given."""

    fit: FittedModel
    weights: Numbers | str | None = None
    transform: ResponseTransform | None = None
    bias_correct: bool | None = None

    has_surface = True
    draw = staticmethod(draw_responses)
    estimate_totals = staticmethod(estimate_totals)
    estimate_centers = staticmethod(estimate_centers)

    @property
    def fits(self) -> tuple[FittedModel, ...]:
        return (self.fit,)

    @property
    def link_name(self) -> str:
        return self.fit.statistics.family.link_name

    def get_single_fit(self) -> FittedModel:
        return self.fit

    def configure(
        self, weights: Numbers | str | None, original_scale: bool, bias_correct: bool | None = None
    ) -> Predictor:
        transform = get_requested_transform(self.fit, original_scale)
        return ModelPredictor(self.fit, weights, transform, bias_correct)

    def __call__(self, build_rows: RowBuilder) -> Prediction:
        new_data = build_rows(self.fit)
        return Prediction(self.fit, new_data, self.weights, self.transform, self.bias_correct)

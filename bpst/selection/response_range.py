"""Overshoot: how far a surface leaves the range of the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..model.boundary_conditions import DirichletCondition
from ..model.observations import Observations, ObservationTable
from ..solver.design import evaluate_terms
from ..solver.pirls import PirlsResult
from ..solver.working_data import LinearizationPoint
from ..spline._kernels import infer_degree
from ..symbolic import _templates

OVERSHOOT_THRESHOLD = 1.0  # in widths of the data's range, above which a fit warns


class Extremes(NamedTuple):
    """The extremes of one chunk of observations; see :class:`ResponseRange`."""

    low: float
    high: float
    magnitude: float  # of the responses themselves, which sets their round-off
    peak: float
    open_below: bool = False  # whether some responses are left-censored
    open_above: bool = False


class ResponseRange(NamedTuple):
    """The range of the partial responses: on the link scale, less all terms but the surface."""

    low: float
    high: float
    rounding: float  # a width below this is round-off
    link: str
    peak: float  # under a log link, ``high`` is of the first guess at each mean, and this of y
    open_below: bool = False
    open_above: bool = False

    @classmethod
    def from_extremes(
        cls, chunks: list[Extremes], link: str, dirichlet: DirichletCondition | None
    ) -> ResponseRange:
        """Combine the chunks, and include any boundary values."""
        low, high, magnitude, peak, open_below, open_above = np.array(chunks).T
        boundary = () if dirichlet is None else dirichlet.values
        return cls(
            low=np.min([*low, *boundary]),
            high=np.max([*high, *boundary]),
            rounding=1e-7 * magnitude.max() + 1e-300,
            link=link,
            peak=np.max([*peak, *boundary]),
            open_below=open_below.any(),
            open_above=open_above.any(),
        )

    @property
    def width(self) -> float:
        return max(self.high - self.low, self.rounding)

    def compute_overshoot(self, surface: Array) -> float:
        """How far a surface with B-coefficients (N, m) leaves the range, in its widths.

        A probability cannot leave its range. A positive mean's range starts at zero.
        """
        low, high = compute_surface_range(surface)
        if self.link == "identity":
            below = (self.low - low) * (not self.open_below)
            above = (high - self.high) * (not self.open_above)
            return max(0, below, above) / self.width
        return float(np.expm1(min(high - self.peak, 700))) if self.link == "log" else 0.0


def compute_surface_range(surface: Array) -> tuple[float, float]:
    """Return the minimum and maximum on a lattice in each triangle, finer than the degree."""
    degree = infer_degree(surface)
    steps = min(2 * degree, 20)
    values = surface @ _templates.evaluate_basis(degree, _templates.indices(steps) / steps).T
    return float(np.nanmin(values)), float(np.nanmax(values))


def find_extremes(
    observations: Observations, point: LinearizationPoint, active: Array
) -> list[Extremes]:
    """Return the chunk's extremes in a list, which is empty if it has no active observation."""
    assert point.iterate is not None
    if not (used := observations.get_active_weights(active) > 0).all():
        observations = observations.take(used)
    if not used.any():
        return []
    as_new = replace(observations, is_new=True)  # which excludes the correlated errors
    effects = evaluate_terms(as_new, point.terms, point.iterate.coefficients)
    if point.family.link_name == "identity":
        guess = observations.y - observations.offset
    else:
        guess = point._replace(iterate=None).compute_predictor(observations)
    partial, peak = guess - effects, -np.inf
    if point.family.link_name == "log":
        peak = (np.log(observations.y + 1e-300) - effects - observations.offset).max()
    sides = (observations.response.extra < 0).any(), (observations.response.extra > 0).any()
    magnitude = float(abs(guess).max())
    return [Extremes(partial.min(), partial.max(), magnitude, peak, *map(bool, sides))]


def compute_response_range(
    table: ObservationTable,
    point: LinearizationPoint,
    active: Array,
    dirichlet: DirichletCondition | None,
) -> ResponseRange:
    extremes = table.sum_chunks(find_extremes, point, active)
    return ResponseRange.from_extremes(extremes, point.family.link_name, dirichlet)


def compute_fit_overshoot(fit: PirlsResult) -> float:
    """Return how far the fitted surface leaves the range of the responses, in its widths."""
    data, point = fit.data, fit.get_linearization()
    span = compute_response_range(data.table, point, data.active, fit.model.shore)
    return span.compute_overshoot(fit.iterate.surface)

"""``evolving(t, kind)``: spatiotemporal fields.

The three Markov kinds have one surface for each observed time. Their precision is block
tridiagonal, so the cost is linear in the number of times. At another time, the surface is its
conditional mean given the adjacent times, plus an innovation that only widens intervals. The fourth
kind is a cubic spline in time.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from ..._checks import validate_choice, validate_integer, validate_positive
from ..._checks.errors import FormulaError, ParameterError
from ..._types import Array, SearchRange
from ...spline._space import SplineSpace
from ..boundary_conditions import DirichletCondition
from ..observations import Observations
from .low_rank_field import LowRankField, validate_rank
from .term import InnovationCovariance, Term, TermCall, TermColumns, TermInputType

_MAX_KNOTS, _DEFAULT_KNOTS = 40, 8
# A long range extrapolates slopes into the regions that one survey misses, with a variance that
# the data cannot bound. Under a log link, that inflates the total.
_MAX_LOG_LINK_RANGE = 0.2


def _declare_options(
    kind: str = "ar1", *, period: float | None = None, k: int | None = None, size: int | None = None
) -> None:
    """The signature of ``evolving`` after its time column."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatiotemporalField(LowRankField):
    function, input_type, biases_totals = "evolving", TermInputType.TIME, True
    data_dependent_fields: ClassVar[tuple[str, ...]] = ("times",)

    times: Array  # observed, sorted
    basin_mode_count: int = 0  # leading eigenfunctions with a separate variance; see bind_to_space

    @classmethod
    def from_call(cls, call: TermCall, link: str) -> Term:
        usage = "evolving(year, 'ar1', size=150) or evolving(day, 'smooth', period=365, k=8)"
        options, name = call.bind_options(_declare_options, usage), call.name
        markov = {
            "independent": IndependentField,
            "ar1": AutoregressiveField,
            "walk": RandomWalkField,
        }
        try:
            kind = validate_choice(options["kind"], f"In {name}, kind", [*markov, "smooth"])
            period, knots = options["period"], options["k"]
            period = None if period is None else validate_positive(period, f"In {name}, period")
        except ParameterError as error:
            raise FormulaError(str(error)) from None
        if kind != "smooth" and (period, knots) != (None, None):
            raise FormulaError(f"In {name}, period and k require kind='smooth', not {kind!r}.")
        if len(times := np.unique(call.values)) < 2:
            raise FormulaError(f"{name} needs at least 2 distinct times. Remove the term.")
        common: dict[str, Any] = call.get_common_fields() | {
            "times": times,
            "requested_rank": validate_rank(options["size"], name),
            "max_range": _MAX_LOG_LINK_RANGE if link == "log" else LowRankField.max_range,
        }
        if kind != "smooth":
            return markov[kind](**common)
        knots = _DEFAULT_KNOTS if knots is None else knots
        knots = validate_integer(knots, f"In {name}, k", 3, _MAX_KNOTS, "formula")
        return TemporalSplineField(**common, **_build_temporal_basis(times, knots, period))

    def bind_to_space(
        self, space: SplineSpace, dirichlet: DirichletCondition | None, active: Array, start: int
    ) -> Self:
        """If the range is capped to limit slopes, give the levels of basins a separate variance.

        On a convex domain of diameter D, nonconstant eigenfunctions have μ ≥ π²/D² (Payne and
        Weinberger, 1960, Archive for Rational Mechanics and Analysis). Those below that bound are
        nearly constant in each basin, even if a channel joins the basins.
        """
        term = super().bind_to_space(space, dirichlet, active, start)
        count = int((term.eigenvalues < (np.pi / term.diagonal) ** 2 / 2).sum())
        is_capped = self.max_range < LowRankField.max_range
        return replace(term, basin_mode_count=count) if count > 1 and is_capped else term

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        """θ continues with any log correlation time, and the log variance factor of the basins."""
        basins = [SearchRange.from_positive(1, 3, 1e4)] * bool(self.basin_mode_count)
        return super().get_search_ranges(information) + self.get_temporal_search_ranges() + basins

    def get_temporal_search_ranges(self) -> list[SearchRange]:
        return []

    def compute_relative_variances(self) -> Array:
        variances, (*_, log_factor) = super().compute_relative_variances(), self.theta
        variances[: self.basin_mode_count] *= np.exp(log_factor)
        return variances

    def get_fitted_times(self) -> Array:
        return self.times

    @property
    def time_step(self) -> float:
        """The smallest interval between times if all are multiples of it, or else the median."""
        steps = np.diff(self.times)
        smallest, median = steps.min(), np.median(steps)
        is_regular = np.allclose(steps / smallest, np.rint(steps / smallest))
        return float(smallest if is_regular and median < 5 * smallest else median)

    @property
    def correlation_time(self) -> float:
        """The exponential of the third θ, for the kinds that have one."""
        _, _, log_time, *_ = self.theta
        return float(np.exp(log_time))


class MarkovField(SpatiotemporalField):
    """A Markov process in time, which its :meth:`compute_covariance` defines."""

    @property
    def surface_count(self) -> int:
        return len(self.times)

    def compute_covariance(self, first: Array, second: Array) -> Array:
        """Return the covariance between times, at unit variance."""
        raise NotImplementedError

    def build_surface_precision_root(self) -> sparse.sparray:
        """Each surface is ``slope`` times the one before, plus an innovation."""
        before, after = self.times[:-1], self.times[1:]
        cross = self.compute_covariance(before, after)
        slope = cross / self.compute_covariance(before, before)
        root = (self.compute_covariance(after, after) - slope * cross) ** -0.5
        return sparse.diags_array([np.r_[1, root], -slope * root], offsets=[0, -1])

    def get_parents(self) -> Array:
        children = np.arange(self.width, self.size)
        return np.array([children, children - self.width])

    def _find_neighbours(self, term_inputs: Array) -> list[tuple[Array, Array]]:
        """Return the index and kriging weight of the observed time on each side. The second index
        is −1 for a time that was observed, or that lies outside their range."""
        times, covariance = self.times, self.compute_covariance
        below = np.searchsorted(times, term_inputs, "right") - 1
        above = np.searchsorted(times, term_inputs)
        first = np.where(below < 0, above, below)
        second = np.where((first == above) | (above == len(times)), -1, above)
        first, second = (np.where(np.isnan(term_inputs), -1, side) for side in (first, second))
        a, b, t = times[first], times[second], np.nan_to_num(term_inputs)
        # Regress on the first, and then on what the second adds to it.
        slope = covariance(a, b) / covariance(a, a)
        innovation = np.where(second < 0, np.inf, covariance(b, b) - slope * covariance(a, b))
        second_weight = (covariance(t, b) - slope * covariance(t, a)) / innovation
        first_weight = covariance(t, a) / covariance(a, a) - slope * second_weight
        return [(first, first_weight), (second, second_weight)]

    def compute_loadings(self, term_inputs: Array) -> list[TermColumns]:
        nearest = np.minimum(np.searchsorted(self.times, term_inputs), self.surface_count - 1)
        if (self.times[nearest] == term_inputs).all():  # as in a fit, where θ may be unset
            return [TermColumns.from_levels(nearest)]
        distinct, inverse = np.unique(term_inputs, return_inverse=True)
        sides = self._find_neighbours(distinct)
        return [TermColumns(index[inverse], weight[inverse, None]) for index, weight in sides]

    def is_sensitive_to_near_times(self, has_exact: Array) -> Array:
        """A fine grid of times legitimately passes near every fitted time."""
        return ~has_exact

    def compute_innovation(self, observations: Observations) -> InnovationCovariance | None:
        t, covariance = observations.term_inputs[:, self.input_index], self.compute_covariance
        if not (is_new := ~np.isin(t, self.times) & ~np.isnan(t)).any():
            return None
        new, inverse = np.unique(np.where(is_new, t, t[is_new].min()), return_inverse=True)
        sides = self._find_neighbours(new)

        def compute_conditional_covariance(i: Array, j: Array) -> Array:
            explained = sum(w[i] * covariance(self.times[index[i]], new[j]) for index, w in sides)
            return covariance(new[i], new[j]) - explained

        values = self.evaluate_eigenfunctions(observations.operator) * self.compute_prior_sds()
        values *= is_new[:, None]
        return InnovationCovariance(inverse, values, compute_conditional_covariance)


class IndependentField(MarkovField):
    """An independent surface for each time."""

    kind = "evolving independent"

    def compute_covariance(self, first: Array, second: Array) -> Array:
        return 1.0 * (first == second)

    def is_sensitive_to_near_times(self, has_exact: Array) -> Array:
        return np.ones_like(has_exact)

    def build_surface_precision_root(self) -> sparse.sparray:
        return sparse.eye_array(self.surface_count)

    def get_parents(self) -> Array:
        return np.empty((2, 0), np.int64)


class AutoregressiveField(MarkovField):
    """The correlation is rho to the power of the lag in time steps, which may be fractional."""

    kind = "evolving ar1"

    def get_temporal_search_ranges(self) -> list[SearchRange]:
        step = self.time_step
        return [SearchRange.from_positive(step / 10, 2 * step, 100 * np.ptp(self.times))]

    def compute_covariance(self, first: Array, second: Array) -> Array:
        return np.exp(-np.abs(first - second) / self.correlation_time)

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        rho = float(np.exp(-self.time_step / self.correlation_time))
        return super().summarize_parameters(scale) | {"rho": rho}


class RandomWalkField(MarkovField):
    """A random walk. Its sd is that of one step, and of the first surface."""

    kind = "evolving walk"

    def compute_covariance(self, first: Array, second: Array) -> Array:
        origin = self.times.min()
        overlap = abs(first - origin) + abs(second - origin) - abs(first - second)
        return 1 + overlap / (2 * self.time_step)


@dataclass(frozen=True, eq=False, kw_only=True)
class TemporalSplineField(SpatiotemporalField):
    """A cubic spline in time for each eigenfunction. All its surfaces form one block.

    A basis function with mean squared second derivative r has a variance proportional to 1/(1 +
    correlation_time⁴ r). Outside the observed times and in long gaps, the surface decays like a
    process with that spectrum.
    """

    kind = "evolving smooth"
    data_dependent_fields = ("times", "knots", "basis_values", "basis_roughness", "gaps")

    knots: Array
    basis_values: Array  # (knots, surfaces)
    basis_roughness: Array
    cyclic: bool
    # (gaps, 2): the start and end of each. On the knot axis, a gap is one interval long.
    gaps: Array = field(default_factory=lambda: np.empty((0, 2)))

    @property
    def surface_count(self) -> int:
        return len(self.basis_roughness)

    @property
    def width(self) -> int:
        return self.surface_count * len(self.eigenvalues)

    def get_default_rank(self) -> int:
        """Lower the rank, since the rows are dense."""
        rank = super().get_default_rank()
        return int(np.clip(5 * rank // self.surface_count, 20, rank))

    def get_temporal_search_ranges(self) -> list[SearchRange]:
        spacing, span = np.diff(self.knots).min(), np.ptp(self.knots)
        initial = spacing * (len(self.knots) - 1) / 8
        return [SearchRange.from_positive(spacing / 20, initial, 10 * span)]

    def _compute_variance_fractions(self) -> Array:
        variances = 1 / (1 + self.correlation_time**4 * self.basis_roughness)
        return variances / variances.sum()

    def build_surface_precision_root(self) -> sparse.sparray:
        return sparse.diags_array(self._compute_variance_fractions() ** -0.5)

    def compute_loadings(self, term_inputs: Array) -> list[TermColumns]:
        t = np.nan_to_num(term_inputs, nan=self.times.min())
        ends = "periodic" if self.cyclic else "natural"
        spline = CubicSpline(self.knots, self.basis_values, bc_type=ends)

        def extrapolate_from(edges: Array) -> Array:
            lengths = np.ptp(self.gaps, axis=1) - np.diff(self.knots).min()
            on_axis = edges - (edges[:, None] >= self.gaps.max(axis=1)) @ lengths
            if np.array_equal(edges, t):
                return spline(on_axis)
            value_weight, slope_weight = self._compute_decay((t - edges)[:, None])
            slope = spline(on_axis, 1)
            return value_weight * spline(on_axis) + slope_weight * self.correlation_time * slope

        before, after = self._find_gap_bounds(t)
        values = extrapolate_from(before)
        if (in_gap := after > before).any():
            fraction = (t - before) / np.where(in_gap, after - before, np.inf)
            values += fraction[:, None] * (extrapolate_from(after) - values)
        return [TermColumns(np.where(np.isnan(term_inputs), -1, 0), values)]

    def _find_gap_bounds(self, t: Array) -> tuple[Array, Array]:
        """Return the ends of each time's gap or, outside gaps, the nearest covered time twice."""
        before = after = t if self.cyclic else np.clip(t, self.times.min(), self.times.max())
        for first, last in self.gaps:
            in_gap = (first < t) & (t < last)
            before, after = np.where(in_gap, first, before), np.where(in_gap, last, after)
        return before, after

    def _compute_decay(self, lags: Array) -> tuple[Array, Array]:
        """Return the weights at ``lags`` of the last value and of ``correlation_time`` times its
        slope. The process is a damped oscillator, and the first weight is its correlation."""
        phase = lags / (np.sqrt(2) * self.correlation_time)
        decay = np.exp(-abs(phase))
        return decay * (np.cos(phase) + np.sin(abs(phase))), decay * np.sqrt(2) * np.sin(phase)

    def compute_innovation(self, observations: Observations) -> InnovationCovariance | None:
        t = np.nan_to_num(observations.term_inputs[:, self.input_index], nan=self.times.min())
        before, after = self._find_gap_bounds(t)
        edges = np.where(t - before <= after - t, before, after)
        if np.array_equal(edges, t):
            return None
        is_covered = edges == t  # these form one group, with no innovation
        pairs = np.where(is_covered[:, None], 0, np.column_stack([edges, t - edges]))
        distinct, inverse = np.unique(pairs, axis=0, return_inverse=True)
        edge, lag = distinct.T
        value_weight, slope_weight = self._compute_decay(lag)

        def compute_conditional_covariance(i: Array, j: Array) -> Array:
            correlation, _ = self._compute_decay(lag[i] - lag[j])
            explained = value_weight[i] * value_weight[j] + slope_weight[i] * slope_weight[j]
            return (correlation - explained) * ((edge[i] == edge[j]) & (lag[i] * lag[j] > 0))

        values = self.evaluate_eigenfunctions(observations.operator) * self.compute_prior_sds()
        return InnovationCovariance(inverse, values, compute_conditional_covariance)

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        """rho is the correlation between adjacent knots."""
        scaled = self.basis_values * np.sqrt(self._compute_variance_fractions())
        before, after = scaled[:-1], scaled[1:]
        rho = np.vdot(before, after) / np.linalg.norm(before) / np.linalg.norm(after)
        return super().summarize_parameters(scale) | {"rho": float(rho)}


def _find_knots_and_gaps(times: Array, count: int) -> tuple[Array, Array]:
    """Return equally spaced knots. If an interval would be empty, shorten each longer gap to one
    interval, since the spline would be unconstrained there and short of knots elsewhere."""
    knots = np.linspace(times.min(), times.max(), count)
    counts, _ = np.histogram(times, knots)
    if counts.all():
        return knots, np.empty((0, 2))
    # With the j longest gaps at one interval each, the others fill the remaining intervals.
    lengths = np.diff(times)
    longest_first = np.sort(lengths)[::-1]
    j = np.arange(count - 1)
    spacing = (np.cumsum(longest_first[::-1])[::-1][j] / (count - 1 - j)).min()
    is_gap = lengths > spacing * (1 + 1e-9)
    return times.min() + spacing * np.arange(count), np.column_stack([times[:-1], times[1:]])[
        is_gap
    ]


def _build_temporal_basis(times: Array, count: int, period: float | None) -> dict[str, Any]:
    """Return the fields of :class:`TemporalSplineField`: splines on ``count`` knots with orthogonal
    values and second derivatives. They have mean zero, so g holds the static part."""
    gaps = np.empty((0, 2))
    if period is None:
        knots, gaps = _find_knots_and_gaps(times, min(count, len(times)))
        values = np.eye(len(knots))
    else:  # the last knot repeats the first
        knots = times.min() + np.linspace(0, period, count + 1)
        values = np.eye(count)[np.r_[:count, 0]]
    spline = CubicSpline(knots, values, bc_type="natural" if period is None else "periodic")
    grid = knots.min() + np.ptp(knots) * (np.arange(2000) + 0.5) / 2000
    means = spline(grid).mean(axis=0)
    centred = spline(grid) - means
    eigenvalues, eigenvectors = np.linalg.eigh(centred.T @ centred / len(grid))
    # The least eigenvalue is that of the constant, which centring has removed.
    orthonormal = eigenvectors[:, 1:] / np.sqrt(eigenvalues[1:])
    second = spline(grid, 2) @ orthonormal
    roughness, rotation = np.linalg.eigh(second.T @ second / len(grid))
    return {
        "knots": knots,
        "basis_values": (values - means) @ orthonormal @ rotation,
        "basis_roughness": np.maximum(roughness, 0),
        "cyclic": period is not None,
        "gaps": gaps,
    }

"""The interface of penalized terms.

The coefficient vector covers the dense columns Z and then the *sparse* terms, whose columns are
never formed. Each term owns a slice u and penalizes uᵀQ(θ)u, a normal prior of precision Q/φ. It
supplies a triangular root of Q, which gives the determinant. Derivatives in θ are numerical.

A new term needs the class attributes, :meth:`Term.from_call` and :meth:`Term.build_columns`. The
other methods default to independent coefficients of equal variance.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from inspect import signature
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._checks.errors import FormulaError
from ..._types import Array, SearchRange
from ...spline._space import SplineSpace
from ..boundary_conditions import DirichletCondition
from ..observations import CHUNK_SIZE, Observations, ObservationTable
from ..sampling_design import SamplingDesign

_MAX_CHUNK_VALUES = 10_000_000  # entries of the terms' columns in one chunk
_SEARCH_RADIUS = 16.0  # in log λ, about where data and penalty balance; edf reaches 1e-7 a column
_SMALL_CURVE_SIZE = 8  # the penalized columns of ten knots


class TermInputType(Enum):
    """How a term's input is derived from the data."""

    NUMBER = auto()  # the value of an expression
    COVARIATE = auto()  # a number or a level, which is also an ordinary covariate
    LEVELS = auto()  # a level index; −1 if it is new
    TIME = auto()  # a number, or a date in days
    CURVE = auto()  # no input: its columns are in Z


class TermCall(NamedTuple):
    """A term's call in a formula, and its input data."""

    function: str
    name: str  # the whole call, as text
    start: int  # of its coefficients
    stop: int  # the same as ``start``, unless its columns are in Z
    unpenalized_count: int = 0
    input_index: int = -1  # its column of term_inputs, if any
    values: Array = np.empty(0)  # (n,): that column
    level_count: int = 0  # if the input is a factor
    slope_index: int = -1  # the column of term_inputs for ``slope=``, if any
    slope_values: Array = np.empty(0)  # (n,): that column
    covariates: Array = np.empty((0, 0))  # (n, p): the columns of Z
    arguments: tuple[object, ...] = ()  # after the first
    keywords: Mapping[str, object] = {}

    def get_common_fields(self, size: int | None = None) -> dict[str, Any]:
        """Return the fields of :class:`Term`, for ``size`` coefficients."""
        names = "name", "start", "unpenalized_count", "input_index"
        stop = self.stop if size is None else self.start + size
        return {name: getattr(self, name) for name in names} | {"stop": stop}

    def bind_options(self, declared: Callable[..., None], usage: str) -> dict[str, Any]:
        """Bind the remaining arguments to the signature of ``declared``, with its defaults."""
        try:
            bound = signature(declared).bind(*self.arguments, **self.keywords)
        except TypeError:
            message = f"Invalid arguments in {self.name}. Use literals, as in {usage}."
            raise FormulaError(message) from None
        bound.apply_defaults()
        return bound.arguments


class TermColumns(NamedTuple):
    """A term's columns. Each row is nonzero in at most one block of coefficients."""

    block: Array  # (n,): the block index, or −1 for none
    values: Array  # (n, width)

    @classmethod
    def from_levels(cls, levels: Array) -> TermColumns:
        """Return the indicators of level indices. NaN selects no block."""
        return cls(np.nan_to_num(levels, nan=-1).astype(np.int64), np.ones((len(levels), 1)))


class InnovationCovariance(NamedTuple):
    """The part of a term at new observations that is independent of the data, at unit scale:
    ``values`` times a random vector for each group."""

    group: Array  # (n,)
    values: Array  # (n, k)
    covariance: Callable[[Array, Array], Array]  # of one entry of that vector, between groups

    def compute_variances(self) -> Array:
        return self.covariance(self.group, self.group) * (self.values**2).sum(axis=1)

    def compute_root(self) -> Array:
        """Return a square root of the covariance between groups."""
        groups = np.arange(self.group.max() + 1)
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance(groups[:, None], groups))
        return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """Coefficients ``start:stop``, of which the first ``unpenalized_count`` are not penalized.

    A subclass adds what it needs as fields that are numbers or arrays. List them under its
    ``kind`` in ``TERM_PARTS`` of ``io/_schema.py``, so that they are saved.
    """

    kind: ClassVar[str]  # its name in a saved fit
    function: ClassVar[str] = ""  # its name in a formula, if any
    input_type: ClassVar[TermInputType] = TermInputType.NUMBER
    is_error: ClassVar[bool] = False  # it is a correlated error, and no part of predictions
    #: Whether a coefficient couples distant triangles, and so spans cross-validation blocks.
    is_nonlocal: ClassVar[bool] = False
    biases_totals: ClassVar[bool] = False  # under a nonlinear link, correct totals by default

    name: str
    start: int
    stop: int
    unpenalized_count: int = 0
    input_index: int = -1  # its column of term_inputs, if any
    theta: tuple[float, ...] = ()  # log λ first; empty until selected
    #: Whether prediction intervals allow for :meth:`get_variance_df`; not before format 6.
    has_uncertain_variance: bool = False

    @classmethod
    def from_call(cls, call: TermCall, link: str) -> Term:
        """Build the term from a formula call, for a model with this ``link``."""
        return cls(**call.get_common_fields())

    def bind_to_space(
        self, space: SplineSpace, dirichlet: DirichletCondition | None, active: Array, start: int
    ) -> Self:
        """Prepare the term for a mesh with ``active`` cells, with coefficients from ``start``."""
        return replace(self, start=start, stop=start + self.size)

    def replace_theta(self, theta: Sequence[float] | Array) -> Self:
        return replace(self, theta=tuple(map(float, theta)))

    def scale_penalty(self, log_factor: float) -> Self:
        """Multiply the penalty by exp(``log_factor``)."""
        log_lam, *others = self.theta
        return self.replace_theta([log_lam + log_factor, *others])

    def copy_fitted_state(self, fitted: Self, start: int) -> Self:
        """Reuse the state of ``fitted`` for new data, in place of :meth:`bind_to_space`."""
        return replace(self, start=start, stop=start + self.size, theta=fitted.theta)

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def coefficient_slice(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def penalized_slice(self) -> slice:
        return slice(self.start + self.unpenalized_count, self.stop)

    @property
    def is_sparse(self) -> bool:
        """Whether its columns come from :meth:`build_columns`. Otherwise they are in Z."""
        return self.input_type is not TermInputType.CURVE

    @property
    def has_effects(self) -> bool:
        """Whether it has one coefficient for each level of a factor."""
        return self.input_type is TermInputType.LEVELS

    @property
    def width(self) -> int:
        """The number of coefficients in a block."""
        return 1

    def build_columns(self, observations: Observations) -> TermColumns:
        """Return the columns at ``observations``. An input of NaN must select no block."""
        raise NotImplementedError

    def build_second_columns(self, observations: Observations) -> TermColumns | None:
        """Return a second block for new observations, such as those between two fitted times."""
        return None

    @property
    def lam(self) -> float:
        log_lam, *_ = self.theta
        return float(np.exp(log_lam))

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        """Return the range of each θ. ``information`` is the term's diagonal of AᵀWA."""
        balance = float(np.log(information.mean() + 1e-300))
        return [SearchRange(balance - _SEARCH_RADIUS, balance, balance + _SEARCH_RADIUS)]

    def build_precision_root(self) -> sparse.csr_array:
        """Return a lower triangular R with Q = RᵀR, whose off-diagonal pattern is
        :meth:`get_parents`. Q must be proportional to the exponential of the first θ."""
        return sparse.eye_array(self.size - self.unpenalized_count, format="csr") * self.lam**0.5

    @cached_property
    def precision_entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the lower triangle of Q, among all p + q coefficients."""
        root, start = self.build_precision_root(), self.penalized_slice.start
        lower = sparse.tril(root.T @ root, format="coo")
        return lower.row + start, lower.col + start, lower.data

    def get_parents(self) -> Array:
        """Return (2, k) indices: coefficients, and the earlier one on which each depends."""
        return np.empty((2, 0), np.int64)

    def compute_innovation(self, observations: Observations) -> InnovationCovariance | None:
        """Return the innovation covariance at new observations, or None."""
        return None

    def compute_unobserved_variance(self, observations: Observations) -> Array | float:
        """Return the variance over φ that unfitted effects add to a new observation."""
        return 0.0

    def compute_spectral_variance(self, wave_number: float) -> float:
        """For an error term, return the variance over φ that it adds to the fitted amplitude of a
        wave of unit mean square."""
        return 0.0

    def compute_effective_size(self) -> float:
        """For an error term, return the effective sample size of the mean of its coefficients."""
        return float(self.size)

    def get_variance_df(self) -> float:
        """Return the degrees of freedom of its variance. If finite, intervals use Student's t."""
        return np.inf

    def get_subject_indices(self, observations: Observations) -> Array | None:
        """Return each observation's subject, if the term has a surface for each subject."""
        return None

    def multiply_excess_covariance(
        self, vectors: Array, coefficients: Array, variances: Array
    ) -> Array:
        """Return Q(C − Q⁻¹)Q times ``vectors`` (size, k) at unit scale, where C is the empirical
        covariance of replicated coefficients. In a sandwich, it corrects a misspecified prior."""
        return np.zeros_like(vectors)

    def assign_clusters(self, points: Array) -> Array:
        """For an error term, label ``points`` so that the clusters are nearly independent."""
        raise NotImplementedError

    def rebuild_for_observations(
        self, sampling_design: SamplingDesign, table: ObservationTable, start: int
    ) -> Self:
        """For an error term, return errors of the same variance for other observations."""
        raise NotImplementedError

    def format_description(self, scale: float) -> str:
        """For an error term, describe its structure and size."""
        raise NotImplementedError

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        """Return the parameters that the summary reports besides edf and λ."""
        return {}

    def compute_aic_correction(self, coefficients: Array, information: Array, edf: float) -> float:
        """Return the addition to −2 log likelihood + 2 edf for estimating θ. ``coefficients`` are
        the penalized ones over √φ, and ``information`` is their diagonal of AᵀWA."""
        return 2.0 * len(self.theta)

    def is_valid(self, shape: tuple[int, int]) -> bool:
        """Check loaded fields against the block ``shape`` (N, m); kernels do not check bounds."""
        return True


class SmoothTerm(Term):
    """``s(z)``. Its columns are in Z, scaled so that its roughness is a sum of squares."""

    kind = function = "s"
    input_type = TermInputType.CURVE

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        """The edf grows as λ^(−1/4), so a larger basis starts with the same fraction of it in use.
        From a smooth start, an oscillating curve would pass for noise."""
        (lower, initial, upper), *_ = super().get_search_ranges(information)
        shift = 4 * np.log(max(len(information) / _SMALL_CURVE_SIZE, 1))
        return [SearchRange(lower - shift, initial - shift, upper)]


def get_curve_sizes(terms: Sequence[Term]) -> dict[str, int]:
    """Return the number of columns of each curve, by name."""
    return {term.name: term.size for term in terms if not term.is_sparse}


def find_unpenalized_columns(terms: Sequence[Term], p: int) -> Array:
    """Return the mask of the columns of Z that no term penalizes."""
    free = np.ones(p, bool)
    for term in (term for term in terms if not term.is_sparse):
        free[term.penalized_slice] = False
    return free


def compute_log_determinant(term: Term) -> float:
    """log |Q|."""
    return float(2 * np.log(term.build_precision_root().diagonal()).sum())


def compute_error_variance(terms: Sequence[Term], scale: float) -> float:
    """Return τ², the variance of the correlated errors, or zero."""
    return scale * sum(1 / term.lam for term in terms if term.is_error)


def compute_chunk_size(terms: Sequence[Term]) -> int:
    """Return the number of observations in a chunk that bounds the memory of the terms' columns."""
    return min(CHUNK_SIZE, _MAX_CHUNK_VALUES // max(sum(term.width for term in terms), 1))

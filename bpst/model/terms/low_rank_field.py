"""Matérn fields in a truncated basis of Laplacian eigenfunctions.

These fields are smoother than g and have many replicates, so a low rank suffices. Their precision
is diagonal: eigenvalue μ has a variance proportional to (1 + μ/κ²)⁻² (Solin and Särkkä, 2020,
Statistics and Computing).
"""

import weakref
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from ..._checks import validate_integer
from ..._types import Array, SearchRange
from ...mesh._triangulation import get_mesh_arrays
from ...spline._modes import compute_eigenfunctions
from ...spline._penalties import compute_energy_blocks
from ...spline._space import SplineSpace
from ..boundary_conditions import DirichletCondition
from ..observations import Observations
from ..operators import PointOperator
from .term import Term, TermCall, TermColumns

_DEFAULT_RANK, _MIN_RANK, _MAX_DEFAULT_RANK, _MAX_RANK = 100, 30, 400, 1000
_COEFFICIENT_BUDGET = 6000  # lowers the default rank of a term with many surfaces
_EVALUATION_CACHE: dict[tuple[int, int], Array] = {}


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankField(Term):
    """Several surfaces on the same K eigenfunctions, which :meth:`compute_loadings` combines. θ is
    log φ/sd² and the log range."""

    data_dependent_fields: ClassVar[tuple[str, ...]] = ()  # not copied from a fitted term

    requested_rank: int = 0  # zero selects the default
    max_range: float = 2.0  # in diagonals of the domain

    # Set by bind_to_space. The eigenfunctions are Bernstein coefficients (N, m, K).
    eigenfunctions: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    eigenvalues: Array = field(default_factory=lambda: np.empty(0))
    domain_size: float = 0.0  # the square root of the domain's area
    diagonal: float = 0.0

    @property
    def surface_count(self) -> int:
        return 1

    @property
    def rank(self) -> int:
        """K, or the requested rank until there is a mesh."""
        return len(self.eigenvalues) or self.requested_rank or self.get_default_rank()

    def get_default_rank(self) -> int:
        return int(np.clip(_COEFFICIENT_BUDGET // self.surface_count, _MIN_RANK, _DEFAULT_RANK))

    def get_larger_rank(self) -> int:
        """Return twice the rank, as far as the cost allows a default to grow."""
        return min(2 * self.rank, _COEFFICIENT_BUDGET // self.surface_count, _MAX_DEFAULT_RANK)

    @property
    def width(self) -> int:
        return len(self.eigenvalues)

    def bind_to_space(
        self, space: SplineSpace, dirichlet: DirichletCondition | None, active: Array, start: int
    ) -> Self:
        return self._attach_eigenfunctions(space, active, start, centred=False, dirichlet=dirichlet)

    def copy_fitted_state(self, fitted: Self, start: int) -> Self:
        """Keep the eigenfunctions and θ of ``fitted``, with the times or levels of this term."""
        data_fields = {name: getattr(self, name) for name in self.data_dependent_fields}
        term = replace(fitted, name=self.name, input_index=self.input_index, **data_fields)
        return replace(term, start=start, stop=start + term.surface_count * len(term.eigenvalues))

    def _attach_eigenfunctions(
        self,
        space: SplineSpace,
        active: Array,
        start: int,
        centred: bool,
        dirichlet: DirichletCondition | None,
    ) -> Self:
        """Use eigenfunctions that vanish on ``dirichlet`` and, if ``centred``, have mean zero."""
        blocks, mesh, arrays = None, space.split, get_mesh_arrays(space.split)
        if dirichlet is not None:
            blocks = np.zeros_like(energy := compute_energy_blocks(mesh, space.degree, 1))
            dirichlet.add_penalty_blocks(blocks, space.degree, np.trace(energy, axis1=1, axis2=2))
        rank = self.requested_rank or self.get_default_rank()
        eigenfunctions, eigenvalues = compute_eigenfunctions(space, rank, centred, blocks, active)
        vertices = mesh.vertices if active.all() else arrays.corners[active].reshape(-1, 2)
        return replace(
            self,
            start=start,
            stop=start + self.surface_count * len(eigenvalues),
            eigenfunctions=eigenfunctions,
            eigenvalues=eigenvalues,
            domain_size=float(arrays.areas[active].sum()) ** 0.5,
            diagonal=float(np.hypot(*np.ptp(vertices, axis=0))),
        )

    def compute_loadings(self, term_inputs: Array) -> list[TermColumns]:
        """Return each input's block and its weights on the surfaces there; then any second."""
        raise NotImplementedError

    def build_columns(self, observations: Observations) -> TermColumns:
        first, *_ = self.compute_loadings(observations.term_inputs[:, self.input_index])
        return self._expand_loadings(first, observations)

    def build_second_columns(self, observations: Observations) -> TermColumns | None:
        if not observations.is_new:
            return None
        _, *others = self.compute_loadings(observations.term_inputs[:, self.input_index])
        for loadings in others:
            if (loadings.block >= 0).any():
                return self._expand_loadings(loadings, observations)
        return None

    def _expand_loadings(self, loadings: TermColumns, observations: Observations) -> TermColumns:
        (block, weights), values = loadings, self.evaluate_eigenfunctions(observations.operator)
        if weights.shape[1] > 1 or (weights != 1).any():
            values = (weights[:, :, None] * values[:, None]).reshape(len(values), self.width)
        return TermColumns(block, values)

    def evaluate_eigenfunctions(self, operator: PointOperator) -> Array:
        """Return the values (n, K), cached while the operator and the eigenfunctions exist."""
        key = id(self.eigenfunctions), id(operator.barycentric)
        if (values := _EVALUATION_CACHE.get(key)) is None:
            values = operator.evaluate(self.eigenfunctions)
            values[operator.triangle < 0] = 0
            _EVALUATION_CACHE[key] = values
            owners = (self.eigenfunctions, operator.barycentric)
            finalizers = [
                weakref.finalize(owner, _EVALUATION_CACHE.pop, key, None) for owner in owners
            ]
            weakref.finalize(values, lambda: [finalizer.detach() for finalizer in finalizers])
        return values

    @property
    def range(self) -> float:
        _, log_range, *_ = self.theta
        return float(np.exp(log_range))

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        """The range runs from the length scale of the last eigenfunction to ``max_range``."""
        finest = min(self.eigenvalues.max() + 1e-300, 1e8 / self.domain_size**2) ** -0.5
        longest = self.diagonal * self.max_range
        first = min(self.domain_size / 3, 0.8 * longest)
        ranges = SearchRange.from_positive(min(finest, first / 2), first, longest)
        return [*super().get_search_ranges(information / self.rank), ranges]

    def compute_prior_sds(self) -> Array:
        """Return each eigenfunction's prior standard deviation at unit scale, (K,)."""
        weights = self.compute_relative_variances()
        return np.sqrt(weights / weights.sum() / self.lam)

    def compute_relative_variances(self) -> Array:
        return (1 + self.eigenvalues * self.range**2 / 8) ** -2.0

    def build_precision_root(self) -> sparse.csr_array:
        spatial_root = sparse.diags_array(1 / self.compute_prior_sds())
        root = sparse.kron(self.build_surface_precision_root(), spatial_root, "csr")
        return sparse.csr_array(root)

    def build_surface_precision_root(self) -> sparse.sparray:
        """Return the root of the precision across surfaces, at unit variance."""
        return sparse.eye_array(self.surface_count)

    def compute_spline(self, key: float, coefficients: Array) -> Array:
        """Return the Bernstein coefficients (N, m) of the term's surface at the input ``key``."""
        rank = self.rank
        blocks = coefficients[self.coefficient_slice].reshape(-1, self.width // rank, rank)
        total = 0.0
        for (block,), (weights,) in self.compute_loadings(np.array([key], float)):
            total = total + weights @ blocks[block] * (block >= 0)
        return self.eigenfunctions @ total

    @property
    def reference_input(self) -> float:
        """The input at which ``res.surface`` includes the term. NaN excludes it."""
        return np.nan

    def get_fitted_times(self) -> Array | None:
        """Return the observed times of a spatiotemporal field."""
        return None

    def is_sensitive_to_near_times(self, has_exact: Array) -> Array:
        """Return which times that nearly equal a fitted time are probably consequential mistakes.
        ``has_exact`` marks those whose fitted time was also requested."""
        return np.zeros_like(has_exact)

    def get_coefficient_scale(self) -> float | None:
        """For a varying coefficient, return the factor that converts to the covariate's units."""
        return None

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        return {"sd": (scale / self.lam) ** 0.5, "range": self.range}

    def is_valid(self, shape: tuple[int, int]) -> bool:
        k = len(self.eigenvalues)
        return self.eigenfunctions.shape == (*shape, k) and self.size == self.surface_count * k


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorField(LowRankField):
    """One surface for each level of a factor. The input is the level index."""

    data_dependent_fields: ClassVar[tuple[str, ...]] = ("level_count",)

    level_count: int

    @property
    def surface_count(self) -> int:
        return self.level_count

    def compute_loadings(self, term_inputs: Array) -> list[TermColumns]:
        return [TermColumns.from_levels(term_inputs)]

    def get_coefficient_scale(self) -> float:
        return 1.0


def validate_rank(size: object, name: str) -> int:
    """Convert the ``size=`` of the term ``name`` to a ``requested_rank``."""
    return (
        0 if size is None else validate_integer(size, f"In {name}, size", 2, _MAX_RANK, "formula")
    )


def parse_rank(call: TermCall, usage: str) -> int:
    """Return the ``requested_rank`` of a call whose only option is ``size=``."""
    return validate_rank(call.bind_options(lambda *, size=None: None, usage)["size"], call.name)

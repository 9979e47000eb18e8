"""``replicate(subject)``: a subject-specific deviation from g."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..._checks.errors import FormulaError
from ..._types import Array, SearchRange
from ..observations import Observations
from .low_rank_field import FactorField, parse_rank
from .term import Term, TermCall, TermInputType

_MAX_GROUPS, _MIN_GROUP_SIZE = 6, 3  # each group of subjects adds a hyperparameter
_MAX_LOG_VARIANCE_RATIO = 8.0


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectField(FactorField):
    """Independent surfaces with a common range. A new subject gets g alone.

    Discrete covariates that are constant within subjects define *groups*, each with its own
    variance. θ ends with the log variance of each further group relative to the first.
    """

    kind = function = "replicate"
    input_type, biases_totals = TermInputType.LEVELS, True
    data_dependent_fields = ("level_count", "group_columns", "subject_values")

    group_columns: Array = field(default_factory=lambda: np.empty(0, np.int64))  # (c,), of Z
    subject_values: Array = field(default_factory=lambda: np.empty((0, 0)))  # (subjects, c)

    @classmethod
    def from_call(cls, call: TermCall, link: str) -> Term:
        rank = parse_rank(call, "replicate(subject) or replicate(subject, size=50)")
        if call.slope_index >= 0:
            raise FormulaError(f"{call.name} takes no slope. Add the term re(subject, slope=a).")
        columns, values = _select_group_columns(call.values, call.covariates)
        return cls(
            **call.get_common_fields(),
            level_count=call.level_count,
            requested_rank=rank,
            has_uncertain_variance=True,
            group_columns=columns,
            subject_values=values,
        )

    def copy_fitted_state(self, fitted: Self, start: int) -> Self:
        """Use the pooled variance if these subjects do not have the groups of ``fitted``."""
        term = super().copy_fitted_state(fitted, start)
        pairs = (term.group_columns, fitted.group_columns), (term.groups, fitted.groups)
        if all(np.array_equal(*pair) for pair in pairs):
            return term
        return replace(term, group_columns=term.group_columns[:0], theta=term.theta[:2])

    @property
    def groups(self) -> Array:
        """The values of the grouping columns in each group, (groups, c)."""
        return np.unique(self._get_subject_values(), axis=0)

    def _get_subject_values(self) -> Array:
        return self.subject_values if len(self.group_columns) else np.empty((self.level_count, 0))

    def _match_groups(self, values: Array) -> Array:
        """Return whether each row of ``values`` (n, c) is in each group, (n, groups)."""
        return (values[:, None] == self.groups).all(axis=2)

    def _compute_group_variances(self) -> tuple[Array, Array]:
        """Return the membership (subjects, groups), and variances with mean one over subjects."""
        membership = self._match_groups(self._get_subject_values())
        variances = np.exp([0, *self.theta[2:]])
        return membership, variances / (membership @ variances).mean()

    def get_search_ranges(self, information: Array) -> list[SearchRange]:
        ratio = SearchRange(-_MAX_LOG_VARIANCE_RATIO, 0.0, _MAX_LOG_VARIANCE_RATIO)
        return [*super().get_search_ranges(information), *[ratio] * (len(self.groups) - 1)]

    def compute_subject_variances(self) -> Array:
        """Return each subject's variance, relative to their mean."""
        return np.matmul(*self._compute_group_variances())

    def build_surface_precision_root(self) -> sparse.sparray:
        return sparse.diags_array(self.compute_subject_variances() ** -0.5)

    def compute_unobserved_variance(self, observations: Observations) -> Array | float:
        if not (is_new := ~(observations.term_inputs[:, self.input_index] >= 0)).any():
            return 0.0
        _, variances = self._compute_group_variances()
        relative = 1 + self._match_groups(observations.z[:, self.group_columns]) @ (variances - 1)
        values = self.evaluate_eigenfunctions(observations.operator)
        return is_new * relative * (values**2 @ self.compute_prior_sds() ** 2)

    def get_variance_df(self) -> float:
        """Those of Welch (1947), for a contrast of the means of all groups."""
        membership, variances = self._compute_group_variances()
        sizes = membership.sum(axis=0)
        parts = variances / sizes
        return float(parts.sum() ** 2 / (parts**2 / (sizes - 1)).sum())

    @property
    def has_effects(self) -> bool:
        return False

    def get_subject_indices(self, observations: Observations) -> Array:
        return observations.term_inputs[:, self.input_index].astype(np.int64)

    def multiply_excess_covariance(
        self, vectors: Array, coefficients: Array, variances: Array
    ) -> Array:
        """C is the posterior second moment of the standardized coefficients, averaged over
        subjects. Real subjects often vary in only a few modes, unlike a Matérn field."""
        prior, sds = self.compute_prior_sds() ** 2, self.compute_subject_variances()[:, None] ** 0.5
        effects = coefficients.reshape(self.level_count, -1) / sds
        excess = effects.T @ effects / self.level_count
        excess += np.diag((variances.reshape(effects.shape) / sds**2).mean(axis=0) - prior)
        by_subject = vectors.reshape(*effects.shape, -1) / sds[..., None] ** 2
        return (excess / np.outer(prior, prior) @ by_subject).reshape(vectors.shape)

    def is_valid(self, shape: tuple[int, int]) -> bool:
        expected = self.level_count, len(self.group_columns)
        return (
            super().is_valid(shape)
            and self._get_subject_values().shape == expected
            and len(self.theta) == len(self.groups) + 1
        )


def _select_group_columns(subjects: Array, covariates: Array) -> tuple[Array, Array]:
    """Return the columns that divide the subjects into a few groups, and each subject's values."""
    _, first, inverse = np.unique(subjects, return_index=True, return_inverse=True)
    values, columns = covariates[first], list[int]()
    for column in np.flatnonzero((values[inverse] == covariates).all(axis=0)).tolist():
        _, sizes = np.unique(values[:, [*columns, column]], axis=0, return_counts=True)
        if len(sizes) <= _MAX_GROUPS and sizes.min() >= _MIN_GROUP_SIZE:
            columns.append(column)
    return np.array(columns, np.int64), values[:, columns]

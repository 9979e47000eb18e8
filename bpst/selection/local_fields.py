"""A field of log precisions x, one for each cell, and its Newton step.

The slope of the restricted log likelihood in xₜ is (eₜ − qₜ)/2, where qₜ is the sum of squares that
the precision multiplies and eₜ is its expectation. With the curvature (e + q)/4, a Newton step is a
local version of the update of Wood and Fasiolo (2017, Biometrics).

One cell carries little information, so the field has the prior exp(−k/2 ∫|∇x|²). In two dimensions
that integral is dimensionless, so the same values of k serve on every domain and mesh. The marginal
likelihood selects k, where k = ∞ is a constant field.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._cholesky import compute_graph_ranks
from ..linalg._pattern import SymmetricPattern, build_pattern
from ..mesh._triangulation import Triangulation, get_mesh_arrays

STATIONARY_MARGIN = 4.0  # in −2 log marginal likelihood, by which a varying field must be better
_MAX_STEP_LENGTH = 1.5  # in a log precision; the quadratic model fails beyond it


class FieldStatistics(NamedTuple):
    """The sufficient statistics of a field, each (N,)."""

    expected: Array  # e
    observed: Array  # q


class FieldStep(NamedTuple):
    """The field after a Newton step, under a prior of finite precision."""

    field: Array
    precision: float  # k
    gain: float  # predicted, in −2 log posterior
    variance: Array  # of the field's posterior
    edf: float


class FieldPrior(SymmetricPattern):
    """R, for which xᵀRx is ∫|∇x|² plus the mean of x² on each connected component.

    On equilateral triangles the integral is √3 times the sum of the squared differences across
    edges. The mean shrinks a component with few observations towards the others.
    """

    def __init__(self, mesh: Triangulation) -> None:
        super().__init__()
        first, second = get_mesh_arrays(mesh).interior.T // 3
        cells = np.arange(len(mesh.components))
        diagonal = np.sqrt(3) * np.bincount(np.r_[first, second], minlength=len(cells))
        diagonal += 1 / np.bincount(mesh.components)[mesh.components]
        values = np.r_[diagonal, np.full(2 * len(first), -np.sqrt(3))]
        rows, columns = np.array(
            [np.r_[cells, first, second], np.r_[cells, second, first]], np.int32
        )
        self.position = compute_graph_ranks(sparse.csc_array((values, (rows, columns))), False)
        rows, columns = self.position[rows], self.position[columns]
        is_lower = rows >= columns
        lower = sparse.csc_array((values[is_lower], (rows[is_lower], columns[is_lower])))
        self.pattern, self._values = build_pattern(lower.indices, lower.indptr, 0), lower.data
        self._diagonal, self._factor = lower.indptr[self.position], self.create_factor()
        self._log_determinant = self._factor.factorize(self._values)

    def evaluate(self, field: Array) -> float:
        """Return xᵀRx."""
        return float(field @ self.multiply(self._values, field[:, None]).ravel())

    def compute_step(
        self,
        field: Array,
        statistics: FieldStatistics,
        precisions: Sequence[float],
        margin: float = STATIONARY_MARGIN,
    ) -> FieldStep | None:
        """Return the step under the best of the decreasing ``precisions``, or None unless it beats
        a constant field by ``margin``. The field's level belongs to λ or φ, so it is left out."""
        expected, observed = statistics
        observed = observed * expected.sum() / (observed.sum() + 1e-300)
        information = (expected + observed) / 4
        level = information @ field / (information.sum() + 1e-300)
        right = (expected - observed) / 2 + information * (field - level)

        def compute_evidence(k: float) -> tuple[float, Array]:
            values = k * self._values
            values[self._diagonal] += information
            log_ratio = (
                self._factor.factorize(values) - self._log_determinant - len(field) * np.log(k)
            )
            mean = self._factor.solve(right[:, None]).ravel()
            # The level has a flat prior under every k, so its determinant is left out.
            return right @ mean - log_ratio + np.log1p(information.sum() / k), mean

        best = -np.inf
        for k in precisions:
            evidence, mean = compute_evidence(k)
            if evidence < best:
                break
            best, precision = evidence, k
        if best < margin:
            return None
        if k != precision:
            _, mean = compute_evidence(precision)
        variance, change = self._factor.invert()[self._diagonal], mean - (field - level)
        gain = information @ change**2 + precision * self.evaluate(change - change.mean())
        new = field + change.clip(-_MAX_STEP_LENGTH, _MAX_STEP_LENGTH)
        return FieldStep(new, precision, float(gain), variance, float(information @ variance))

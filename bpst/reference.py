"""The estimator exactly as Section 2.3 and Theorem 1 write it, in dense matrices.

Its cost is cubic in the number of coefficients. Use it to read the paper and to test against;
:func:`bpst.fit` gives the same results.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ._runtime import require_memory
from ._types import Array, Numbers, Points
from .spline._space import SplineSpace
from .table._sample import read_observation_data

__all__ = ["DenseFit", "dense_fit", "qr_null_basis"]


@dataclass(frozen=True, eq=False)
class DenseFit:
    """The result of :func:`dense_fit`."""

    params: Array
    """β̂."""

    coefficients: Array
    """γ̂ = Q2 θ̂."""

    hat: Array
    """S(λ), which maps y to the fitted values."""

    edf: float
    """tr S(λ)."""

    sigma2: float
    """The estimate of the noise variance."""

    gcv: float
    """The criterion of Section 2.4."""

    cov_params: Array
    """(nΣₙ)⁻¹ of Theorem 1."""


def qr_null_basis(space: SplineSpace) -> Array:
    """Return Q2 of Lemma 1: a dense orthonormal basis of the null space of H for ``space``.

    It comes from Hᵀ = (Q1 Q2) R, with pivoting because H is rank deficient.
    """
    H = space.smoothness_matrix()
    require_memory(32.0 * H.shape[1] ** 2, "The dense estimator", "Use bpst.fit.")
    H = H.toarray()
    Q, R, _ = linalg.qr(H.T / np.linalg.norm(H, axis=1), pivoting=True)
    return Q[:, np.count_nonzero(np.abs(R.diagonal()) > 1e-10) :]


def dense_fit(
    space: SplineSpace,
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    *,
    lam: float,
    order: int = 2,
) -> DenseFit:
    """Minimize ‖y − Zβ − BQ2θ‖² + λ θᵀQ2ᵀPQ2θ over ``space``, using the paper's matrix V.

    ``points``, ``y`` and ``covariates`` are as for :func:`bpst.fit`. ``lam`` is λ, and ``order`` is
    the order of the penalized derivatives.
    """
    data = read_observation_data(points, y, covariates, None, None)
    Z, y = data.z, data.y
    n, p = Z.shape
    require_memory(24.0 * n**2, "The dense estimator", "Use bpst.fit.")
    Q2 = qr_null_basis(space)
    BQ2 = space.basis_matrix(data.points) @ Q2
    X = np.hstack([Z, BQ2])
    V = X.T @ X
    V[p:, p:] += lam * Q2.T @ (space.penalty_matrix(order) @ Q2)

    solution = np.linalg.solve(V, X.T)
    beta, theta = np.split(solution @ y, [p])
    S = X @ solution
    rss, edf = float(np.sum((y - S @ y) ** 2)), float(np.trace(S))
    sigma2 = rss / (n - edf)
    Z_hat = BQ2 @ np.linalg.solve(V[p:, p:], BQ2.T @ Z)
    covariance = sigma2 * np.linalg.inv((Z - Z_hat).T @ (Z - Z_hat))
    return DenseFit(beta, Q2 @ theta, S, edf, sigma2, n * rss / (n - edf) ** 2, covariance)

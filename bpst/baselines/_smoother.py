"""The algebra that all four methods share.

Each estimates g(x) = t(x)ᵀa + k(x)ᵀc, for trend functions t and a kernel k, by minimizing
‖y − Zβ − Ta − Kc‖² + λ cᵀKc.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from .._checks import validate_positive
from .._checks.errors import DataError
from .._types import Array, Floats, Numbers, Points
from ..coordinates._crs import transform
from ..coordinates._points import read_points
from ..table._sample import ObservationData, match_covariates

Basis = Callable[[Array], Array]


class Spectrum:
    """The eigendecomposition of K on the complement of the independent columns F = [Z, T].

    It serves every λ: the smoother shrinks y along an eigenvector of eigenvalue d by d/(d + λ).
    """

    def __init__(self, kernel: Array, fixed: Array, y: Array) -> None:
        basis = np.linalg.qr(fixed).Q
        across = kernel @ basis
        # Project, and push the directions of F to the bottom of the spectrum, where they are cut.
        inner = basis.T @ across - np.abs(kernel).max() * np.eye(basis.shape[1])
        half = (across - basis @ inner / 2) @ basis.T
        values, vectors = linalg.eigh(kernel - half - half.T, driver="evd", check_finite=False)
        self.values, self.vectors = np.maximum(values[len(inner) :], 0), vectors[:, len(inner) :]
        self.scores = (y - basis @ (y @ basis)) @ self.vectors

    def select_lambda(self, criterion: str) -> tuple[float, float]:
        """Return the λ, short of interpolation, that minimizes GCV or REML, and the minimum."""
        size = len(self.values)

        def compute_score(log_lam: Array) -> Array:
            lam = np.exp(log_lam)[..., None]
            left = lam / (self.values + lam)
            if criterion == "gcv":
                return left**2 @ self.scores**2 / left.sum(axis=-1) ** 2
            log_determinant = np.log(self.values + lam).sum(axis=-1)
            return size * (np.log(left @ self.scores**2) - log_lam) + log_determinant

        grid = self.values.max() * np.logspace(-12, 3, 121)
        grid = np.log([lam for lam in grid if np.mean(lam / (self.values + lam)) > 0.1])
        k = int(np.clip(compute_score(grid).argmin(), 1, len(grid) - 2))
        optimum = optimize.minimize_scalar(compute_score, bounds=grid[[k - 1, k + 1]])
        return float(np.exp(optimum.x)), float(optimum.fun)


def build_fixed_design(data: ObservationData, trend: Basis) -> tuple[Array, Array]:
    """Return [Z, T] with columns scaled to unit norm, and their original norms."""
    fixed = np.hstack([data.z, trend(data.points)])
    scale = np.linalg.norm(fixed, axis=0) + 1e-300
    if len(fixed) <= len(scale) or np.linalg.matrix_rank(fixed / scale, 1e-10) < len(scale):
        raise DataError(
            "The covariates and the trend are collinear, or there are too few rows. Remove any "
            "covariate that is constant or linear in the coordinates."
        )
    return fixed / scale, scale


class BaselineFit:
    """A comparison method's fit, with the part of :class:`bpst.Results` that all methods share.

    It has ``params``, ``bse`` (the exact standard errors at this λ), ``fittedvalues``, ``resid``,
    ``leverage``, ``loo_resid``, ``edf``, ``sigma2``, ``gcv`` and ``lam``.
    """

    def __init__(
        self, data: ObservationData, crs: str | None, trend: Basis, kernel: Basis, lam: float | None
    ) -> None:
        self._data, self._crs, self._trend, self._kernel = data, crs, trend, kernel
        y, p, matrix = data.y, len(data.names), kernel(data.points)
        columns, scale = build_fixed_design(data, trend)
        spectrum = Spectrum(matrix, columns, y)
        lam = spectrum.select_lambda("gcv")[0] if lam is None else lam
        self.lam = validate_positive(lam, "lam")
        inverse = spectrum.vectors / (spectrum.values + self.lam) @ spectrum.vectors.T
        fixed = np.linalg.pinv(columns) / scale[:, None]
        estimator = fixed - fixed @ matrix @ inverse
        self._weights = inverse @ y
        self._params, self._trend_params = np.split(estimator @ y, [p])

        resid, leverage = self.lam * self._weights, 1 - self.lam * inverse.diagonal()
        self.edf = float(leverage.sum())
        self.sigma2 = float(resid @ resid / (len(y) - self.edf))
        self.gcv = self.sigma2 * len(y) / (len(y) - self.edf)
        self.params = data.label_by_covariate(self._params)
        bse = np.sqrt(self.sigma2) * np.linalg.norm(estimator[:p], axis=1)
        self.bse = data.label_by_covariate(bse)
        self.fittedvalues, self.resid = data.label_by_row(y - resid), data.label_by_row(resid)
        self.leverage = data.label_by_row(leverage)
        self.loo_resid = data.label_by_row(resid / (1 - leverage))

    def surface(self, points: Points) -> Floats:
        """Return the fitted ĝ at ``points``, which are given as those of the fit were.

        Kriging and thin plate splines ignore the boundary, and have values outside it too.
        """
        xy, crs = read_points(points)
        return self._surface(transform(xy, crs or self._data.crs, self._crs))

    def predict(self, points: Points, covariates: Numbers | None = None) -> Floats:
        """Return the mean response Zβ̂ + ĝ at ``points``, where Z is ``covariates``."""
        g = self.surface(points)
        return g + match_covariates(self._data, covariates, len(g)) @ self._params

    def _surface(self, xy: Array) -> Array:
        parts = np.array_split(xy, 1 + len(xy) * len(self._weights) // 4_000_000)
        return np.concatenate(
            [self._trend(p) @ self._trend_params + self._kernel(p) @ self._weights for p in parts]
        )

    def __repr__(self) -> str:
        return f"<BaselineFit: n = {len(self._weights):,}, edf = {self.edf:.1f}>"


def evaluate_projected(fit: BaselineFit, xy: Array) -> Array:
    """Return ĝ at points in mesh coordinates."""
    return fit._surface(xy)  # noqa: SLF001


def replace_input_crs(fit: BaselineFit, crs: str | None) -> BaselineFit:
    """Return a copy of ``fit`` that takes points in ``crs``."""
    other = copy(fit)
    other._data = replace(fit._data, crs=crs)  # noqa: SLF001
    return other

"""The scikit-learn estimator."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from .._checks import import_optional, warn
from .._checks.errors import ParameterError
from .._types import Floats, Numbers
from ..inference.linear_predictor import NewData, project_points
from ..mesh._outside import find_nearest_boundary_points
from ..table._sample import read_vector
from .fit import fit
from .options import Domain, Options
from .results import Results, get_predictor, get_reference_model

import_optional("sklearn", "sklearn")
from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


@dataclass(eq=False, repr=False)
class BPSTRegressor(RegressorMixin, BaseEstimator, Options):
    """:func:`fit` as a scikit-learn regressor. Two columns of X are the location; the rest are Z.

    ``coords`` gives those two columns by index or name, and a pipeline must leave them in the units
    of ``domain``. ``offset`` is the name or index of another column of X. So is ``censored``,
    unless it holds the censoring codes themselves. ``degree``, ``smoothness``, ``lam``,
    ``criterion``, ``penalty``, ``order``, ``n_triangles``, ``outside``, ``snap``, ``family``,
    ``barriers``, ``boundary_value``, ``boundary_where``, ``shared_errors``, ``element``,
    ``adaptive``, ``bounds`` and ``model`` are as for :func:`fit`.

    After fitting, ``results_`` is the :class:`Results` and ``coef_`` is β̂. With too few
    observations for a surface, a warning is issued, ``results_`` is None, and the fit is a plane. A
    prediction outside the domain is NaN, unless it is within ``snap`` or no domain was given: then
    the nearest boundary point is used.

    Examples
    --------
    >>> from bpst import datasets
    >>> data = datasets.horseshoe().sample(seed=0)
    >>> X, y = data[["x", "y", "z1", "z2"]], data.response
    >>> BPSTRegressor(datasets.horseshoe().domain).fit(X, y).score(X, y) > 0.9
    True
    """

    domain: Domain = None
    coords: Sequence[int | str] = field(default=(0, 1), kw_only=True)

    def fit(self, X: Numbers, y: Numbers, sample_weight: Numbers | None = None) -> BPSTRegressor:
        """Fit ``y`` to ``X`` and return the estimator. ``sample_weight`` holds precisions."""
        table, y = validate_data(self, X, y, y_numeric=True, ensure_min_features=2, dtype=float)
        names, column_count = list(getattr(self, "feature_names_in_", [])), table.shape[1]
        axes = [names.index(c) if c in names else c for c in self.coords]
        if len(set(axes) & set(range(column_count))) != 2 or len(axes) != 2:
            message = f"coords must be two different columns of X, not {self.coords!r}."
            raise ParameterError(message, "coords")
        self._axes = np.array(axes, int)
        options = {key: value for key, value in self.get_params().items() if key != "coords"}

        def find_column(parameter: str, used: list[int]) -> list[int]:
            value = getattr(self, parameter)
            index = names.index(value) if isinstance(value, str) and value in names else value
            if not isinstance(index, Integral) or index not in {*range(column_count)} - {*used}:
                raise ParameterError(
                    f"{parameter} must be the name or index of a further column of X, not "
                    f"{reprlib.repr(value)}. Add its values to X as a column.",
                    parameter,
                )
            return [int(index)]

        used = self._axes.tolist()
        self._offset = np.array([] if self.offset is None else find_column("offset", used), int)
        self._codes = np.empty(0, int)
        if isinstance(self.censored, str | Integral):
            self._codes = np.array(find_column("censored", [*used, *self._offset]))
            options["censored"] = table[:, self._codes.item()]
        z, options["offset"] = self._split_covariates(table)
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = read_vector(sample_weight, "weights", len(y))
        self._plane: Floats | None = None
        if (
            0 < np.count_nonzero(weights) <= column_count + 1
            and (weights >= 0).all()
            and self.family == "gaussian"
            and self.offset is None
            and self.censored is self.model is None
        ):
            return self._fit_plane(table[weights > 0], np.asarray(y)[weights > 0])
        points = table[:, self._axes]
        self.results_: Results | None = fit(points, y, z, weights=sample_weight, **options)
        self.coef_ = self.results_.params
        return self

    def _split_covariates(self, table: Floats) -> tuple[Floats, Floats | None]:
        z = np.delete(table, np.r_[self._axes, self._offset, self._codes], axis=1)
        return z, table[:, self._offset.item()] if len(self._offset) else None

    def _fit_plane(self, table: Floats, y: Floats) -> BPSTRegressor:
        """Fit the minimum-norm plane, as scikit-learn's linear models do when underdetermined."""
        message = f"{len(y)} row(s) are too few for a surface. The fit is a minimum-norm plane."
        warn(message, "too_few_observations")
        plane, *_ = np.linalg.lstsq(_append_intercept(table), y)
        self._plane, self.results_ = plane.astype(float), None
        self.coef_ = np.delete(plane, [*self._axes, table.shape[1]])
        return self

    def predict(self, X: Numbers) -> Floats:
        """Return the mean response for each row of ``X``, which has the fitted columns."""
        check_is_fitted(self)
        table = validate_data(self, X, reset=False, dtype=float)
        if self._plane is not None:
            return _append_intercept(table) @ self._plane
        assert self.results_ is not None
        points, (z, offset) = table[:, self._axes], self._split_covariates(table)
        values = self.results_.predict(points, z, offset)
        max_distance = np.inf if self.domain is self.model is None else self.snap
        if max_distance and len(rows := np.flatnonzero(np.isnan(values))):
            fitted = get_reference_model(self.results_)
            xy = project_points(fitted, points[rows])
            nearest, distance = find_nearest_boundary_points(fitted.mesh, xy)
            snapped = NewData(nearest, z[rows], 0 if offset is None else offset[rows])
            mean = get_predictor(self.results_)(lambda _: snapped).compute_mean()
            values[rows] = np.where(distance <= max_distance, mean, np.nan)
        return values


def _append_intercept(table: Floats) -> Floats:
    return np.column_stack([table, np.ones(len(table))])

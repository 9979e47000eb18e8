"""The methods that a single model and a hurdle share, all of which go through a predictor."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import deduplicate_warnings, warn
from .._checks.errors import ParameterError
from .._checks.messages import Option
from .._files import PathLike
from .._types import Array, Floats, Frame, GeoDataFrame, Labelled, Numbers, Points, Shape
from ..inference import draws, fields, linear_predictor, maps
from ..inference import totals as _totals
from ..inference.distribution import Distribution
from ..inference.linear_predictor import broadcast_covariates, read_new_data
from ..inference.prediction import Prediction
from ..inference.predictor import Predictor
from ..inference.totals import Total
from ..inference.transforms import is_transformed
from ..mesh._triangulation import Triangulation
from ..spline._space import Spline, SplineSpace
lazy from ..inference.regions import build_group_quadrature, format_integral_units
lazy from ..io import _fits


class BaseResults:
    """Predictions, totals, draws and saving, for any fit."""

    space: SplineSpace
    _predictor: Predictor
    _saved: _fits.Saved

    @property
    def mesh(self) -> Triangulation:
        """The triangulation."""
        return self.space.mesh

    def predict(
        self,
        points: Points | Frame,
        covariates: Numbers | None = None,
        offset: Numbers | None = None,
        *,
        weights: Numbers | str | None = None,
        original_scale: bool = False,
    ) -> Labelled:
        """Return the mean response at new points, which for least squares is Zβ̂ + ĝ.

        After :func:`fit_formula`, ``points`` is one table with the coordinates and covariates.
        After :func:`fit`, it has shape (n, 2), and ``covariates`` is Z. ``offset`` is the known
        part of the linear predictor; the default is the formula's. ``original_scale`` inverts the
        formula's response transform, such as ``log``. Only then do ``weights`` matter; see
        :meth:`distribution`.

        Under a nonlinear link the result is the posterior mean, which also averages over random
        effects whose level is new or not given. If the fit was given ``lam`` or ``criterion``, and
        has no ``re()`` or ``evolving()``, it is the mean at the fitted η.

        The result is an array, or a Series with the table's index. It is NaN outside the domain.
        """
        prediction = self._predict_rows(points, covariates, offset, weights, original_scale)
        return prediction.new_data.attach_labels(prediction.compute_mean())

    @deduplicate_warnings()
    def predict_interval(
        self,
        points: Points | Frame,
        covariates: Numbers | None = None,
        alpha: float = 0.05,
        weights: Numbers | str | None = None,
        offset: Numbers | None = None,
        *,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Return a DataFrame of predictions with intervals at the significance level ``alpha``.

        Its columns are the ``mean``, its standard error ``se``, its confidence limits ``lower`` and
        ``upper``, and the prediction limits ``obs_lower`` and ``obs_upper``. The last two include
        correlated errors, and the variance of a random effect whose level is new or not given.

        ``points``, ``covariates``, ``offset`` and ``original_scale`` are as for :meth:`predict`,
        and ``weights`` as for :meth:`distribution`.

        Examples
        --------
        >>> import bpst
        >>> data = bpst.datasets.square().sample()
        >>> res = bpst.fit_formula("response ~ z1 + z2", data, domain=bpst.datasets.square().domain)
        >>> res.predict_interval(data[:1]).round(1)
           mean   se  lower  upper  obs_lower  obs_upper
        0   2.3  0.1    2.2    2.4        1.4        3.2
        """
        prediction = self._predict_rows(points, covariates, offset, weights, original_scale)
        return prediction.tabulate_intervals(alpha)

    def distribution(
        self,
        points: Points | Frame,
        covariates: Numbers | None = None,
        *,
        offset: Numbers | None = None,
        weights: Numbers | str | None = None,
        original_scale: bool = False,
    ) -> Distribution:
        """Return the predictive distribution at each point, with the methods of a frozen SciPy one.

        It includes both the noise and the uncertainty of the fit. Predictions, intervals and maps
        derive from it. ``points``, ``covariates``, ``offset`` and ``original_scale`` are as for
        :meth:`predict`.

        ``weights`` holds the precision of each new observation or, for the binomial, its number of
        trials; or it names their column. The default is the fit's weight column or, if the table
        lacks it, the typical weight of the fitted observations.

        Examples
        --------
        >>> import bpst
        >>> square = bpst.datasets.square()
        >>> res = bpst.fit_formula("response ~ z1 + z2", square.sample(), domain=square.domain)
        >>> new = square.sample(seed=1)
        >>> score = res.distribution(new).logpdf(new.response).mean()
        >>> bool(-1 < score < 0)
        True
        """
        return Distribution(self._predict_rows(points, covariates, offset, weights, original_scale))

    def exceedance(
        self,
        points: Points | Frame,
        limit: Numbers,
        covariates: Numbers | None = None,
        *,
        weights: Numbers | str | None = None,
        offset: Numbers | None = None,
    ) -> Labelled:
        """Return the probability that a new observation exceeds ``limit``, as a Series or array.

        It includes both the noise and the uncertainty of the fit. ``limit`` is one number or one
        for each point, on the original scale even if the formula transforms the response.
        ``points``, ``covariates`` and ``offset`` are as for :meth:`predict`, and ``weights`` as for
        :meth:`distribution`.
        """
        prediction = self._predict_rows(points, covariates, offset, weights, original_scale=False)
        return prediction.new_data.attach_labels(prediction.compute_exceedance(limit))

    @deduplicate_warnings()
    def contours(
        self,
        levels: Numbers,
        covariates: Frame | Mapping[str, object] | None = None,
        *,
        offset: float | None = None,
        weights: float | None = None,
        original_scale: bool = False,
        term: str | None = None,
    ) -> GeoDataFrame:
        """Return the contour lines of :meth:`predict` at ``levels``, clipped to the exact boundary.

        The GeoDataFrame has a row for each line, with its ``level``, in the coordinates of the
        data. A level that is not attained has no line. ``covariates`` holds one value for each of
        the formula's columns. It applies to the whole map, as do ``offset`` and ``weights``. With
        ``original_scale``, the levels are in the units of the response column. ``term`` names one
        of :attr:`surfaces` to contour instead.
        """
        if term is not None:
            fit = self._predictor.get_single_fit()
            fields.validate_term_arguments(
                covariates=covariates, offset=offset, weights=weights, original_scale=original_scale
            )
            coefficient = fields.find_coefficient(fit, term)
            coefficients = fields.compute_coefficient_surface(fit, coefficient)
            return Spline(self.space, coefficients, crs=fit.data.crs).contours(levels)
        predictor = self._predictor.configure(weights, original_scale)
        return maps.compute_contours(predictor, levels, covariates, offset)

    @deduplicate_warnings()
    def total(
        self,
        points: Points | Frame | None = None,
        covariates: Numbers | None = None,
        areas: Numbers = 1.0,
        *,
        region: Shape | None = None,
        alpha: float = 0.05,
        by: str | Numbers | None = None,
        bias_correct: bool | None = None,
        original_scale: bool | None = None,
    ) -> Total | pd.DataFrame:
        """Return the sum of area × mean response over a grid, or its integral over a region.

        For a grid, ``points`` and ``covariates`` are as for :meth:`predict`, and ``areas`` is one
        cell area or one for each point. If the table lacks the offset's columns, the mean is per
        unit of exposure. Without ``points``, the result is the integral, in the units of the mesh,
        over the domain or the polygon ``region``. ``covariates`` is then one row that applies
        everywhere.

        The :class:`Total` has the ``estimate``, its ``se``, and its ``lower`` and ``upper`` limits
        at significance level ``alpha``. With ``by``, those are the columns of a DataFrame with a
        row for each group, and ``region`` is a layer or a list of polygons. ``by`` names a column
        of the table or layer, or has a label for each point or polygon.

        By default the total is the sum of :meth:`predict`. Under a nonlinear link, ``bias_correct``
        selects posterior means (True) or the means at the fitted η (False). A response that the
        formula transforms nonlinearly is totalled on its original scale, unless ``original_scale``
        is False.

        Examples
        --------
        >>> import bpst
        >>> square = bpst.datasets.square()
        >>> data = square.sample()
        >>> res = bpst.fit_formula("response ~ z1 + z2", data, domain=square.domain)
        >>> volume = res.total(covariates={"z1": 0, "z2": 0})  # of the bowl, which is truly 5/3
        >>> round(volume.estimate, 1), round(volume.se, 2)
        (1.6, 0.03)
        """
        if not isinstance(bias_correct, bool | np.bool_ | None):
            message = f"bias_correct must be True, False or None, not {bias_correct!r}."
            raise ParameterError(message, "bias_correct")
        fit, predictor = self._predictor.fit, self._configure_sums(original_scale, bias_correct)
        if points is not None and region is None:
            prediction, cell_areas = _predict_cells(predictor, points, covariates, areas)
            units = None
            groups, labels = linear_predictor.encode_groups(points, by, len(cell_areas))
        elif points is not None or np.ndim(areas) or areas != 1:
            raise ParameterError("Give points and areas, or a region, but not both.", "region")
        else:
            xy, cell_areas, groups, labels = build_group_quadrature(fit, region, by)
            prediction = predictor(lambda part: broadcast_covariates(part, covariates, xy))
            units = format_integral_units(fit, prediction.name)
        present, groups = np.unique(groups, return_inverse=True)
        totals = predictor.estimate_totals(prediction, cell_areas, groups, alpha)
        if by is None:
            return replace(totals.pop(), units=units)
        return pd.DataFrame(totals, labels[present]).reindex(labels)

    @deduplicate_warnings()
    def centre(
        self,
        points: Points | Frame,
        areas: Numbers = 1.0,
        *,
        covariates: Numbers | None = None,
        by: str | Numbers | None = None,
        alpha: float = 0.05,
        original_scale: bool | None = None,
    ) -> pd.DataFrame:
        """Return the centre of gravity of the mean response, such as that of a fish stock.

        The DataFrame has a row for each label of ``by``, with the estimate, standard error and
        confidence limits of both of the data's coordinates. ``points``, ``areas``, ``covariates``,
        ``by``, ``alpha`` and ``original_scale`` are as for a :meth:`total` over a grid.
        """
        predictor = self._configure_sums(original_scale)
        prediction, cell_areas = _predict_cells(predictor, points, covariates, areas)
        groups, labels = linear_predictor.encode_groups(points, by, len(cell_areas))
        return predictor.estimate_centers(prediction, cell_areas, groups, alpha).set_axis(labels)

    def draw(
        self,
        points: Points | Frame,
        covariates: Numbers | None = None,
        size: int = 1000,
        seed: int | None = None,
        *,
        observations: bool = False,
        offset: Numbers | None = None,
        weights: Numbers | str | None = None,
        original_scale: bool = False,
        term: str | None = None,
    ) -> Floats:
        """Return ``size`` joint posterior draws of the mean response, with a column for each point.

        Each column has the posterior that :meth:`predict_interval` summarizes, at the selected λ.
        Compute a statistic from each draw to estimate its uncertainty.

        ``points`` and ``covariates`` are as for :meth:`total`; ``offset``, ``weights`` and
        ``original_scale`` as for :meth:`distribution`. ``observations`` adds the noise of a new
        observation. ``term`` names one of :attr:`surfaces` to draw instead, and only locations are
        then read. Without a ``seed``, one fit always gives the same draws, and two fits give
        independent ones.
        """
        if term is None:
            prediction = self._predict_rows(
                points, covariates, offset, weights, original_scale, True
            )
            rng = draws.create_generator(prediction.fit, size, len(prediction.new_data.xy), seed)
            return self._predictor.draw(prediction, size, rng, observations)
        fit = self._predictor.get_single_fit()
        fields.validate_term_arguments(
            covariates=covariates,
            observations=observations,
            offset=offset,
            weights=weights,
            original_scale=original_scale,
        )
        coefficient = fields.CoefficientMap(fit, term)
        xy = linear_predictor.read_locations(fit, points)
        return coefficient.draw(xy, size, draws.create_generator(fit, size, len(xy), seed))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the fit and its data to the file ``path``, which :func:`load` reads.

        The usual suffix is ``.bpst``. An existing file is replaced only if ``overwrite`` is true.
        """
        _fits.save(self._saved, path, overwrite)

    def _configure_sums(
        self, original_scale: bool | None, bias_correct: bool | None = None
    ) -> Predictor:
        """A sum of transformed values does not transform back, so the default inverts first."""
        if original_scale is None:
            fit = self._predictor.fit
            original_scale = fit.model.family.link_name == "identity" and is_transformed(fit)
            if original_scale and fit.model.normal_marginals:
                warn(
                    t"This fit was saved by an earlier release, so it sums {fit.data.response}. "
                    t"For the quantity itself, pass {Option('original_scale', True)}.",
                    "transformed_total",
                )
                original_scale = False
        return self._predictor.configure(None, original_scale, bias_correct)

    def _predict_rows(
        self,
        points: Points | Frame,
        covariates: Numbers | None,
        offset: Numbers | None,
        weights: Numbers | str | None,
        original_scale: bool,
        per_unit: bool = False,
    ) -> Prediction:
        predictor = self._predictor.configure(weights, original_scale)
        return predictor(
            lambda fit: read_new_data(fit, points, covariates, offset, per_unit).exclude_land(fit)
        )


def _predict_cells(
    predictor: Predictor, points: Points | Frame, covariates: Numbers | None, areas: Numbers
) -> tuple[Prediction, Array]:
    """Return the prediction for the cells of a grid, and their validated areas."""
    prediction = predictor(lambda fit: read_new_data(fit, points, covariates, per_unit=True))
    cell_areas = _totals.validate_areas(prediction.new_data, areas)
    if not prediction.fit.is_point_process:  # whose offset is a density, not an area
        _totals.validate_area_offset(prediction.fit, prediction.new_data, cell_areas)
    return prediction, cell_areas

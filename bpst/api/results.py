"""The results of a single model: coefficients, surfaces, residuals and reports."""

from abc import ABCMeta
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import Dataset, Floats, Labelled, Numbers, Points
from ..diagnostics import residuals
from ..diagnostics.checks import CheckReport, check_fit
from ..diagnostics.cross_validation import CrossValidation, cross_validate
from ..diagnostics.summary import ReportText, format_summary
from ..families import Family
from ..inference import (
    bands,
    covariance,
    fields,
    grids,
    lambda_path,
    linear_predictor,
    maps,
    term_table,
    term_tests,
)
from ..inference.confounding import tabulate_debiased
from ..inference.covariance import WaldTest
from ..inference.events import compute_event_intensity
from ..inference.fields import Time
from ..inference.fitted_model import FittedModel
from ..inference.predictor import ModelPredictor, Predictor
from ..model.hurdle import HurdleParts
from ..model.model import Model
from ..selection.report import Decision
from ..spline._space import Spline, SplineSpace
from .base_results import BaseResults


class Results(BaseResults, metaclass=ABCMeta):
    """What :func:`fit`, :func:`fit_formula`, :func:`fit_events` and :func:`load` return.

    Coefficients are pandas objects when the covariates had names. Values for each row are pandas
    Series when the data had an index or rows were dropped, and then say which rows were used.
    Intervals and p-values use Student's t, or the normal distribution if the family's scale is
    known. The summary gives the degrees of freedom.
    """

    model: Model
    """The fitted model, without the observations. Pass it to another fit as ``model=``."""
    space: SplineSpace
    """The spline space; pass it to another fit as the domain to reuse its work."""

    lam: float
    """λ, in the units of the mesh. For a sum of components, it is the weight of the first."""

    edf: float
    """Effective degrees of freedom, the exact trace of the hat matrix, covariates included."""

    nobs: int
    """n, the number of fitted observations."""

    sigma2: float
    """The estimate of the noise variance, RSS / (n − edf); for another family, the scale φ."""

    deviance: float
    """The deviance, which for least squares is RSS."""

    loglik: float
    """The log likelihood at the fitted means and ``sigma2``; it is conditional on the terms."""

    aic: float
    """−2 ``loglik`` + 2 × (edf, and one for an estimated scale, θ or power, and for each parameter
    of a term). Correlated errors are integrated out of the likelihood, and not counted in the edf.
    It compares fits to the same data, across families if both are discrete or both continuous."""

    family: Family
    """The family, with its θ, power or degrees of freedom as estimated."""

    gcv: float
    """n × deviance / (n − edf)²."""

    criterion: str | None
    """Which of ``"gcv"``, ``"reml"`` and ``"blocks"`` chose λ, or None if λ was fixed."""

    penalty: str
    """The name of the penalty in use, as ``penalty=`` takes it."""

    order: int
    """The order of that penalty's derivatives."""

    solver: str
    """``"CHOLMOD"``, ``"SuperLU"`` or ``"nested dissection"``."""

    notes: tuple[str, ...]
    """What was repaired, projected, assumed or dropped."""

    parts: HurdleParts[Results] | None = None
    """For a hurdle family, the fits of ``presence`` and of the ``amount``; otherwise None."""

    def __init__(self, fitted: FittedModel) -> None:
        self._fit, statistics = fitted, fitted.statistics
        self._predictor, self._saved, self.model = ModelPredictor(fitted), fitted, fitted.model
        self.space, self.notes, self.nobs = fitted.space, fitted.notes, fitted.nobs
        self.family, self.sigma2 = statistics.family, fitted.scale
        self.penalty, self.order = statistics.penalty.name, statistics.penalty.order
        self.lam, self.criterion = statistics.lam, statistics.selection.criterion
        self.edf, self.gcv, self.deviance = statistics.edf, statistics.gcv, statistics.deviance
        self.loglik, self.aic, self.solver = statistics.loglik, fitted.aic, statistics.solver

    @cached_property
    def surface(self) -> Spline:
        """ĝ on the link scale, intercept included. It takes points in the data's coordinates."""
        data = linear_predictor.build_reference_data(self._fit, np.empty((0, 2)))
        return self._build_surface(data.term_inputs)

    def surface_at(self, time: Time) -> Spline:
        """Return ĝ plus its change at ``time``, as a spline on the link scale, without covariates.

        ``time`` is a number or date, and need not have been observed. With ``evolving`` terms in
        several columns it is a mapping, such as ``{"year": 2011, "day": 90}``.
        """
        data = fields.build_data_at_time(self._fit, np.empty((0, 2)), time)
        return self._build_surface(data.term_inputs)

    def _build_surface(self, term_inputs: Floats | None) -> Spline:
        spline_type = maps.PartialSurface if self._fit.data.names else Spline
        coefficients = fields.compute_combined_surface(self._fit, term_inputs)
        return spline_type(self.space, coefficients, crs=self._fit.data.crs)

    @property
    def surfaces(self) -> dict[str, Spline]:
        """The full coefficient of each ``varying(z)``. For a factor, ``"varying(C(g))[level]"`` is
        the level's total deviation from ĝ, and likewise for each subject of ``replicate``.
        """
        fit, crs = self._fit, self._fit.data.crs
        return {
            name: Spline(self.space, fields.compute_coefficient_surface(fit, coefficient), crs=crs)
            for name, coefficient in fields.get_field_coefficients(fit).items()
        }

    def to_xarray(
        self, resolution: float, times: Iterable[Time] | None = None, *, term: str | None = None
    ) -> Dataset:
        """Return the variables ``surface`` and ``se`` on a pixel grid, as an ``xarray.Dataset``.

        Its coordinates, and the pixel size ``resolution``, are in the units of the mesh. Save it
        with ``to_netcdf``. With ``evolving()``, ``times`` lists times as for :meth:`surface_at`;
        the default is those that were fitted. ``term`` names one of :attr:`surfaces` to map instead
        of ĝ.
        """
        return grids.to_xarray(self._fit, resolution, times, term)

    @property
    def params(self) -> Labelled:
        """The estimated coefficients β̂, adjusted for spatial confounding; see :meth:`debiased`."""
        return self._fit.label_by_covariate(self._fit.params.copy())

    @property
    def bse(self) -> Labelled:
        """Standard errors of β̂, of the default kind; see :meth:`cov_params`."""
        return self._fit.label_by_covariate(covariance.compute_standard_errors(self._fit))

    @property
    def pvalues(self) -> Labelled:
        """Two-sided p-values for each βⱼ = 0."""
        return self._fit.label_by_covariate(covariance.compute_pvalues(self._fit))

    def cov_params(self, kind: str | None = None) -> pd.DataFrame | Floats:
        """Return the p × p covariance of β̂, as a DataFrame if the covariates had names.

        The ``kind`` ``"bayesian"`` treats the penalty as a prior, and is the default for a sum of
        penalty components. ``"asymptotic"``, the default otherwise, is that of Theorem 1 or, with a
        non-Gaussian family or penalized terms, the Bayesian one. ``"sandwich"`` is the exact
        variance at this λ, from the theorem's proof. ``"robust"`` also allows heteroscedasticity
        (HC3). ``"blocks"`` allows spatially correlated errors, as within a station or along a
        track; its first use costs five fits.
        """
        matrix, names = covariance.compute_covariance(self._fit, kind), self._fit.names
        return pd.DataFrame(matrix, names, names) if self._fit.data.has_names else matrix

    def conf_int(self, alpha: float = 0.05, kind: str | None = None) -> pd.DataFrame | Floats:
        """Return the lower and upper confidence limits of β, in a row for each coefficient.

        ``alpha`` is the significance level, so 0.05 gives 95 % intervals. ``kind`` and the type of
        the result are as for :meth:`cov_params`.
        """
        limits = covariance.compute_confidence_intervals(self._fit, alpha, kind)
        return pd.DataFrame(limits, self._fit.names) if self._fit.data.has_names else limits

    def debiased(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return coefficients adjusted for spatial confounding, at significance level ``alpha``.

        These are :attr:`params`, unless ``lam``, ``criterion`` or ``order`` requested the paper's
        estimator. In that, a covariate that resembles the surface absorbs part of it. These
        estimates use only the part of each covariate that location does not explain.

        The DataFrame has each covariate's ``coef``, ``se``, ``lower`` and ``upper``, and the
        fraction ``explained`` by location. If location determines a covariate, the first four are
        NaN and a warning is issued.
        """
        return tabulate_debiased(self._fit, alpha)

    def wald_test(
        self, hypothesis: str | Numbers, value: Numbers | None = None, kind: str | None = None
    ) -> WaldTest:
        """Return the F test of a joint linear hypothesis on β, or of a whole term.

        ``hypothesis`` holds equations such as ``"z1 + z2 = -1, z3 = z4 = 0"``, in which any name
        may be quoted with backticks. Or it is a matrix R, for Rβ = ``value``, which defaults to
        zero. Or it names a term: ``"C(soil)"`` or ``"s(depth)"`` tests for any effect,
        ``"varying(z)"`` for spatial variation, and ``"surface"`` whether ĝ is constant. ``kind`` is
        as for :meth:`cov_params`.

        Examples
        --------
        >>> import bpst
        >>> data = bpst.datasets.square().sample()
        >>> res = bpst.fit_formula("response ~ z1 + z2", data, domain=bpst.datasets.square().domain)
        >>> res.wald_test("z1 + z2 = 0").pvalue > 0.05
        True
        """
        return term_tests.run_hypothesis_test(self._fit, hypothesis, value, kind)

    @property
    def fittedvalues(self) -> Labelled:
        """The mean response at each row's fitted η. It excludes correlated errors."""
        if (fit := self._fit).is_point_process:
            return fit.data.take(fit.data.y > 0).label_by_row(compute_event_intensity(fit))
        return fit.data.label_by_row(fit.statistics.per_observation.fitted)

    @property
    def resid(self) -> Labelled:
        """y minus the fitted value."""
        self._fit.require_responses("residuals")
        return self._fit.data.label_by_row(self._fit.statistics.per_observation.residual)

    @property
    def leverage(self) -> Labelled:
        """The diagonal of the hat matrix."""
        self._fit.require_responses("leverages")
        return self._fit.data.label_by_row(self._fit.statistics.per_observation.leverage)

    @property
    def loo_resid(self) -> Labelled:
        """y minus its prediction from all other rows, at this λ; exact for least squares."""
        self._fit.require_responses("residuals")
        if self._fit.correlated_variance or not self._fit.model.family.is_quadratic:
            return self._fit.data.label_by_row(residuals.compute_loo_residuals(self._fit))
        return self.resid / (1 - self.leverage)

    @property
    def resid_deviance(self) -> Labelled:
        """The signed square root of each observation's deviance."""
        return self._fit.data.label_by_row(residuals.compute_deviance_residuals(self._fit))

    @property
    def resid_quantile(self) -> Labelled:
        """Randomized quantile residuals (fixed seed), which are standard normal under the model."""
        return self._fit.data.label_by_row(residuals.compute_quantile_residuals(self._fit, 0))

    @property
    def terms(self) -> pd.DataFrame:
        """The ``edf`` and ``lam`` of each penalized term, and any ``sd``, ``range`` and ``rho``.

        A Matérn or tension surface is the row ``surface``; for tension, ``bends`` and ``range`` are
        the length scales a and b. Anisotropy adds a ``direction`` and a ``ratio``. Correlated
        errors are the row ``shared errors``. For ``varying``, ``p`` tests for spatial variation.
        """
        return term_table.tabulate_terms(self._fit)

    @property
    def decisions(self) -> pd.DataFrame:
        """A row for each automatic decision, with the ``choice``, the ``evidence``, and the
        ``option`` that fixes it. If a larger model was compared, ``gain`` is its reduction in −2
        log likelihood.
        """
        decisions = list(self._fit.statistics.selection.decisions)
        return pd.DataFrame(decisions, columns=Decision._fields).set_index("subject")

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """For each ``re()`` term, every level's ``effect`` and its ``se``, on the link's scale."""
        return term_table.tabulate_effects(self._fit)

    @property
    def lam_path(self) -> pd.DataFrame:
        """The evaluated values of λ, with edf, GCV and the REML deviance above its minimum.

        They are exact on a grid; in a continuous search, edf and GCV are interpolated. After block
        cross-validation, the column ``blocks`` has the held-out mean squared error, and the others
        are NaN at those λ. If REML also selected other parameters, the path is computed on first
        access, around the selected λ and with those parameters fixed.
        """
        table = pd.DataFrame(lambda_path.compute_lam_path(self._fit)._asdict())
        held_out = table.pop("held_out")
        if held_out.notna().any():
            table[self.criterion] = held_out
        return table.assign(reml=table["reml"] - table["reml"].min())

    @property
    def mesh_path(self) -> pd.DataFrame:
        """The candidate meshes, each with its λ, edf and GCV, and its AIC if that was the
        criterion. For a refined mesh, all rows but the last are pilot fits.
        """
        table = pd.DataFrame(list(self._fit.mesh_trials))
        by_aic = len(table) > 1 and not self.family.is_quadratic and table.aic.notna().all()
        return (table if by_aic else table.drop(columns="aic")).astype({"triangles": int})

    def noise_sd(self, points: Points) -> Labelled:
        """Return the standard deviation of the noise for a unit weight, as a Series or array.

        ``points`` are locations, given as those of the fit were. The result varies where the fit
        has a local variance, and excludes correlated errors. For gamma and Tweedie it is √φ, that
        at a mean of one. For Student's family it is the scale σ, which outliers do not raise; the
        standard deviation is σ √{df/(df − 2)}.
        """
        xy = linear_predictor.to_mesh_coordinates(self._fit, points)
        sd = linear_predictor.compute_noise_sd(self._fit, xy)
        labels = linear_predictor.get_labels(points)
        return sd if labels is None else pd.Series(sd, labels)

    def surface_interval(
        self,
        points: Points,
        alpha: float = 0.05,
        *,
        term: str | None = None,
        time: Time = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the ``mean``, ``se``, ``lower`` and ``upper`` of ĝ at ``points``, on the link
        scale.

        These are the Bayesian intervals of penalized splines, at significance level ``alpha``. They
        include smoothing bias and the error in β̂, and attain their coverage on average over the
        domain. With ``simultaneous``, they cover all the points at once; pass a fine grid for a
        band over the whole domain.

        ``term`` names one of :attr:`surfaces` to use instead of ĝ; for the difference of two
        levels, put a minus between their names. ``time`` is as for :meth:`surface_at`.
        """
        fit, xy = self._fit, linear_predictor.to_mesh_coordinates(self._fit, points)
        table = bands.compute_surface_band(fit, xy, alpha, term, time, simultaneous)
        labels = linear_predictor.get_labels(points)
        return table if labels is None else table.set_axis(labels)

    def curve(
        self,
        term: str | None = None,
        at: Numbers | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return a curve's ``mean``, ``se``, ``lower`` and ``upper``, indexed by its covariate.

        The curve is on the link scale, and averages zero over the fitted rows. ``term`` is its name
        in :attr:`terms`, such as ``"s(depth)"``; the default is the first curve. ``at`` has values
        of the covariate; the default is 100 that span the observed range. ``alpha`` is the
        significance level. With ``simultaneous``, the band covers all those values at once.
        """
        return bands.compute_curve_band(self._fit, term, at, alpha, simultaneous)

    def cross_validate(self, folds: int | str | Numbers = 10, seed: int = 0) -> CrossValidation:
        """Refit without each fold, selecting λ again on the same mesh; return the held-out errors.

        ``folds`` is a number of random folds, drawn with ``seed``; a label for each row of
        :attr:`resid`; or ``"blocks"``, for five folds of square cells, which hold rows out at the
        distance over which the surface must interpolate.
        """
        return cross_validate(self._fit, folds, seed)

    def check(self, by: str | Numbers | None = None) -> CheckReport:
        """Return a report of diagnostics, including the paper's conditions C2–C6, with advice.

        It covers the sampling design, residual autocorrelation, extrapolation beyond the range of
        the data, spatial confounding, and interactions of location with the model's columns. With
        covariates, it costs about five fits. ``by`` is a further grouping, such as the cruise, as a
        column name or a label for each row. It is tested for a spatial interaction and for a group
        effect.

        The report is a string, in which advice starts with an arrow. Its ``codes`` attribute is the
        set of diagnostic codes that have advice.
        """
        return check_fit(self._fit, by)

    def summary(self, kind: str | None = None) -> ReportText:
        """Return a printable report of the coefficients, the fitted model and any notes.

        ``kind`` selects the covariance, as in :meth:`cov_params`.
        """
        return format_summary(self._fit, covariance.validate_covariance_type(self._fit, kind))

    def __repr__(self) -> str:
        return f"<Results: n = {self.nobs:,}, edf = {self.edf:.1f}, lam = {self.lam:.3g}>"


def get_fitted_model(res: Results) -> FittedModel:
    """Return the fitted model behind ``res``. A hurdle has two, and raises ValueError."""
    return get_predictor(res).get_single_fit()


def get_reference_model(res: Results) -> FittedModel:
    """Return the fitted model whose mesh and coordinates the maps of ``res`` use."""
    return get_predictor(res).fit


def get_predictor(res: Results) -> Predictor:
    """Return the predictor of ``res``, for default weights and the fitted scale."""
    return res._predictor  # noqa: SLF001

"""The results of a hurdle model."""

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks.errors import BPSTError, ParameterError
from .._types import Labelled, Numbers
from ..diagnostics.checks import CheckReport, format_report, format_verdict, run_diagnostics
from ..diagnostics.summary import REPORT_WIDTH, ReportText
from ..inference.corrections import build_fitted_rows
from ..inference.hurdle import (
    SINGLE_PART_MESSAGE,
    HurdlePredictor,
    compute_presence_ratios,
    has_effort_in_presence,
)
from ..inference.transforms import get_transform
from ..model.hurdle import HurdleParts
from .results import Results, get_fitted_model

if TYPE_CHECKING:  # type checkers do not follow ABCMeta.register
    from .results import Results as BaseResults
else:
    from .base_results import BaseResults

_TITLES = HurdleParts(
    "Presence: whether the response is above zero", "Amount: its size where it is"
)


@Results.register
class HurdleResults(BaseResults):
    """The results of a hurdle family. Attributes of a single model are in ``parts``."""

    parts: HurdleParts[Results]

    def __init__(self, parts: HurdleParts[Results], family: str) -> None:
        (presence, amount), self.parts = parts, parts
        fits = HurdleParts(*map(get_fitted_model, parts))
        self._predictor, self._saved = HurdlePredictor(fits, family), (fits, family)
        self.model, self.family = HurdleParts(presence.model, amount.model), family  # type: ignore[assignment]
        self.nobs, self.edf, self.space = presence.nobs, presence.edf + amount.edf, presence.space
        self.notes = tuple(dict.fromkeys(presence.notes + amount.notes))
        # A lognormal amount is fitted as its logarithm, whose density needs the Jacobian 1/y.
        data = fits.amount.data
        fitted = (data.weights > 0) & ~np.isnan(fits.amount.statistics.per_observation.fitted)
        jacobian = -data.y[fitted].sum() if get_transform(fits.amount) else 0.0
        if has_effort_in_presence(fits.presence) and not amount.family.has_known_scale:
            ratios = compute_presence_ratios(fits.presence, build_fitted_rows(fits.presence))
            jacobian += fits.presence.data.weights * fits.presence.data.y @ np.log(ratios)
        self.loglik = presence.loglik + amount.loglik + jacobian
        self.aic = presence.aic + amount.aic - 2 * jacobian

    def __getattr__(self, name: str) -> Any:
        """Point to ``parts`` when an attribute of a single model is requested."""
        if name in inspect.get_annotations(Results):
            raise AttributeError(SINGLE_PART_MESSAGE)
        if name.startswith("_") or name not in vars(Results):
            raise AttributeError(f"A fit has no attribute {name!r}.")
        if inspect.isfunction(vars(Results)[name]):
            return lambda *args, **kwargs: self._predictor.get_single_fit()
        raise BPSTError(SINGLE_PART_MESSAGE)

    @property
    def params(self) -> Labelled:
        return _stack_parts([part.params for part in self.parts])

    @property
    def bse(self) -> Labelled:
        return _stack_parts([part.bse for part in self.parts])

    @property
    def pvalues(self) -> Labelled:
        return _stack_parts([part.pvalues for part in self.parts])

    def conf_int(self, alpha: float = 0.05, kind: str | None = None) -> pd.DataFrame:
        return _stack_parts([part.conf_int(alpha, kind) for part in self.parts])

    def summary(self, kind: str | None = None) -> ReportText:
        header = (
            f"Family {self.family}: {self.nobs:,} rows, of which {self.parts.amount.nobs:,} are "
            f"above zero.\nLog likelihood {self.loglik:.1f}, AIC {self.aic:.1f}, for the two parts "
            "together."
        )
        return _join_sections(header, [part.summary(kind) for part in self.parts])

    def check(self, by: str | Numbers | None = None) -> CheckReport:
        if not isinstance(by, str | pd.Series | None):
            raise ParameterError("For a hurdle fit, by must be a column name or a Series.", "by")
        fits = list(map(get_fitted_model, self.parts))
        reports = [format_report(fit, run_diagnostics(fit, by)) for fit in fits]
        diagnostics = [diagnostic for report in reports for diagnostic in report.findings]
        return CheckReport(_join_sections(format_verdict(diagnostics), reports), diagnostics)

    def __repr__(self) -> str:
        return f"<Results: {self.family}, n = {self.nobs:,}, edf = {self.edf:.1f}>"


def _stack_parts(values: list[Any]) -> Any:
    """Concatenate the parts' Series or tables under an outer index level that names the part."""
    labelled = (v if hasattr(v, "index") else pd.DataFrame(v).squeeze(axis=1) for v in values)
    return pd.concat(labelled, keys=HurdleParts._fields)


def _join_sections(header: str, texts: Sequence[ReportText]) -> ReportText:
    sections = (
        f"{title}\n{'-' * REPORT_WIDTH}\n{text!s}"
        for title, text in zip(_TITLES, texts, strict=True)
    )
    return ReportText("\n\n".join([header, *sections]))

"""The registry of terms. Other modules use only :class:`Term` and :class:`LowRankField`."""

from collections.abc import Sequence

from .correlated_errors import CorrelatedErrors, SiteErrors
from .low_rank_field import LowRankField
from .random_effects import RandomIntercepts, RandomSlopes
from .site_controls import ControlledIntercepts, ControlledSiteErrors
from .spatiotemporal import (
    AutoregressiveField,
    IndependentField,
    RandomWalkField,
    TemporalSplineField,
)
from .subject_field import SubjectField
from .term import SmoothTerm, Term, TermCall, TermInputType
from .varying_coefficient import FactorVaryingCoefficient, VaryingCoefficient

_CLASSES = (
    SmoothTerm,
    RandomIntercepts,
    RandomSlopes,
    CorrelatedErrors,
    SiteErrors,
    ControlledSiteErrors,
    ControlledIntercepts,
    VaryingCoefficient,
    FactorVaryingCoefficient,
    IndependentField,
    AutoregressiveField,
    RandomWalkField,
    TemporalSplineField,
    SubjectField,
)
TERMS: dict[str, type[Term]] = {term.kind: term for term in _CLASSES}
"""Each class, by the name under which it is saved."""

# Model selection adds these terms; a formula cannot.
build_track_errors = CorrelatedErrors.from_sampling_design
build_site_errors = SiteErrors.from_sampling_design


def get_formula_functions() -> dict[str, type[Term]]:
    """Map each formula function to the class that parses its calls."""
    return {term.function: term for term in TERMS.values() if term.function}


def filter_fields(terms: Sequence[Term]) -> list[LowRankField]:
    return [term for term in terms if isinstance(term, LowRankField)]


__all__ = [
    "TERMS",
    "LowRankField",
    "Term",
    "TermCall",
    "TermInputType",
    "build_site_errors",
    "build_track_errors",
    "filter_fields",
    "get_formula_functions",
]

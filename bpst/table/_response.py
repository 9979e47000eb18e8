"""Validation of a response against its family."""

import numpy as np
import pandas as pd
lazy from scipy.spatial import KDTree

from .._checks import format_list
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Message, Option
from .._types import Array, Numbers
from ..families import Family
from ..families._measured import CensoredGaussian
from ._cells import MISSING_NUMBER, TRUTH, validate_missing_codes
from ._sample import ObservationData

_MIN_GAUSSIAN_MEAN = 5  # counts with a lower mean are too skewed for least squares
_NEIGHBOURHOOD_SIZE = 10  # symmetric noise puts this many rows beyond a bound once in 1,000 times
_MAX_VIOLATED_VARIANCE = 0.1  # the fraction of the response's variance that bounds may remove


def get_censored_family(data: ObservationData) -> Family:
    """Return the censored Gaussian family, provided that some response is observed."""
    assert data.censored is not None
    if data.censored[data.weights > 0].all():
        raise DataError(
            t"Every value of {data.response} is censored, so the scale is unidentified. Fit "
            t"threshold exceedance with {Option('family', 'binomial')}.",
            "censored",
        )
    return CensoredGaussian()


def check_response(data: ObservationData, family: Family) -> list[str]:
    """Reject responses outside the family's support, and return notes on a doubtful family."""
    if not data.in_memory:
        return []
    y, name = data.y, data.response
    if len(rows := np.flatnonzero(family.is_outside_support(y))):
        labels = format_list(rows if data.index is None else data.index[rows])
        message = f"A {family.name} response must be {family.support_description}"
        raise DataError(f"{message}. {name} is not in {len(rows):,} row(s): {labels}.", "y")
    if family.is_heavy_tailed and not np.ptp(y[data.weights > 0]):
        raise DataError(f"{name} has one value in every row, so there is nothing to fit.", "y")
    for index, label in enumerate((*data.names, name)):
        validate_measurements(data, family, data.columns[:, index], label, index == len(data.names))
    if family.name == "poisson" and _is_event_quadrature(data):
        raise DataError(
            "Every nonzero count has less exposure than every zero, as when events are listed with "
            "quadrature points. Pass the events alone to fit_events, or to `bpst events`.",
            "offset",
            "events_as_counts",
        )
    if family.name == "binomial" and (data.weights == 1).all() and (y % 1).any():
        raise DataError(
            t"{name} has proportions, so the binomial family needs each row's number of trials as "
            t"{Option('weights')}. If there are no trials, as for a fraction of cover, fit "
            t"arcsin(sqrt({name})) with {Option('family', 'gaussian')}.",
            "weights",
            "missing_trials",
        )
    # Testing a prefix first avoids a full pass over a continuous response.
    if family.name != "gaussian" or (y[:100] % 1).any() or (y % 1).any():
        return []
    if y.min() < 0 or not np.ptp(y) or y.mean() >= _MIN_GAUSSIAN_MEAN:
        return []
    binomial, poisson = Option("family", "binomial"), Option("family", "poisson")
    note = t"{name} looks like small counts, and this fit can go below zero. Try {poisson}."
    if y.max() == 1:
        note = t"{name} is 0 or 1, and this fit can predict beyond those. Try {binomial}."
    return [Message(note)]


def validate_measurements(
    data: ObservationData, family: Family, values: Array, name: str, is_response: bool
) -> None:
    """Reject codes such as −9999 in a column. In the response, a censored value is a limit, and
    Student's t discounts outliers."""
    is_used = data.weights > 0
    if is_response and data.censored is not None:
        is_used &= data.censored == 0
    if not (is_response and family.is_heavy_tailed):
        parameter = "y" if is_response else "covariates"
        validate_missing_codes(values, name, parameter, data.index, is_used)


def validate_response_bounds(data: ObservationData, bounds: tuple[float, float] | None) -> None:
    """Reject ``bounds`` that the response violates over whole neighbourhoods. Noise around a
    surface that lies on a bound violates it too, but only at scattered rows."""
    if bounds is None or not data.in_memory:
        return
    is_used = data.weights > 0
    y, xy = data.y[is_used], data.points[is_used]
    excess = y - np.clip(y, *bounds)
    if data.censored is not None:
        excess *= excess * data.censored[is_used] >= 0  # the true value may be within the bounds
    max_violation = _MAX_VIOLATED_VARIANCE * len(y) * y.var()
    if excess @ excess <= max_violation:
        return
    rows = np.flatnonzero(excess)
    _, neighbours = KDTree(xy).query(xy[rows], range(1, min(_NEIGHBOURHOOD_SIZE, len(y)) + 1))
    rows = rows[(excess[neighbours] * excess[rows, None] > 0).all(axis=1)]
    if excess[rows] @ excess[rows] > max_violation:
        raise ParameterError(
            t"{Option('bounds')} of {bounds[0]:g} and {bounds[1]:g} exclude "
            t"{np.mean(excess != 0):.0%} of {data.response}, which is {y.min():.4g} to "
            t"{y.max():.4g}, and noise does not explain that. Give them on the scale of "
            t"{data.response}, or omit them.",
            "bounds",
            "bounds_exclude_data",
        )


def _is_event_quadrature(data: ObservationData) -> bool:
    """Return whether all nonzero counts have less exposure than all zeros. With ten rows of each,
    that has a probability below 1e-5 for real counts."""
    if data.offset is None:
        return False
    with_counts, without = data.offset[data.y > 0], data.offset[data.y == 0]
    return min(len(with_counts), len(without)) >= 10 and bool(with_counts.max() < without.min())


def find_success_label(column: pd.Series) -> str | None:
    """Return the success level of a response with two text levels, or None for any other.

    As in R, it is the second category, or the later in the alphabet: "yes", "present" or "dead".
    """
    if pd.api.types.is_numeric_dtype(column):
        return None
    labels = list(pd.Categorical(column).remove_unused_categories().categories)
    if len(labels) != 2 or not all(isinstance(label, str) for label in labels):
        return None
    reserved = {label.strip().lower() for label in labels} & {*TRUTH, *MISSING_NUMBER}
    if reserved or pd.to_numeric(pd.Series(labels), errors="coerce").notna().any():
        return None
    _, second = labels if column.dtype == "category" else sorted(labels, key=str.lower)
    return " ".join(second.split())


def encode_binary_labels(y: Numbers, notes: list[str]) -> Numbers:
    """Encode a response with two text levels as 0 and 1. Return any other unchanged."""
    if np.ndim(y) != 1 or not (label := find_success_label(column := pd.Series(y))):
        return y
    notes.append(f"The fit is of the chance of {label!r}.")
    outcomes = (1.0 * (column.str.split().str.join(" ") == label)).where(column.notna())
    return outcomes if isinstance(y, pd.Series) else outcomes.to_numpy()

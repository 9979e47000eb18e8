"""Exact duplicate observations.

Identical responses at one location would imply zero noise, so the surface would interpolate the
data. A duplicated record is far more likely.
"""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..families import Family
from ..selection.report import MODEL_OPTION, Decision
from ..table._placement import ProjectedObservations


def drop_duplicates(
    projected: ProjectedObservations, family: Family
) -> tuple[ProjectedObservations, list[Decision]]:
    """Set the weight of each exact duplicate to zero."""
    data = projected.data
    if family.has_known_scale or not data.in_memory:
        return projected, []
    parts = (data.points, data.weights, data.z, data.offset, data.term_inputs)
    predictors = [part for part in parts if part is not None]
    # One sort finds the repeated locations; most data have none.
    keys = data.points @ [1, np.pi]
    _, location, counts = np.unique(keys, return_inverse=True, return_counts=True)
    rows = np.flatnonzero((counts[location] > 1) & (data.weights > 0))
    response, extra = data.y[rows], data.response_extra[rows]
    continuous = ((response > 0) | (family.link_name == "identity")) & ~extra.any(axis=1)
    copies = np.zeros(len(location), bool)
    if continuous.any():
        repeated = np.column_stack([part[rows] for part in predictors])
        copies[rows] = _find_duplicates(repeated, np.column_stack([response, extra]), continuous)
    if not copies.any():
        return projected, []
    evidence = (
        f"{copies.sum():,} row(s) are exact copies of others, and were given no weight: as "
        "separate readings they would say that there is no noise. If they are separate, give one "
        "row for each with their number as its weight."
    )
    decision = Decision("copies", "counted once", np.nan, evidence, MODEL_OPTION)
    return projected._replace(data=replace(data, weights=data.weights * ~copies)), [decision]


def _find_duplicates(predictors: Array, response: Array, continuous: Array) -> Array:
    """Mask the exact repeats of earlier rows, if most rows with equal predictors are exact repeats.

    ``predictors`` (n, k) holds every input of the mean. Rounded responses can tie by chance; most
    repeated predictors then have different responses, and no row is marked.

    Only a ``continuous`` response identifies a duplicate, since zeros and censored values tie
    legitimately. Those are assumed to have the median multiplicity of the continuous rows.
    """
    records = np.hstack([predictors, response])
    _, group, counts = np.unique(records, return_inverse=True, return_counts=True, axis=0)
    order = np.argsort(group := group.ravel(), kind="stable")
    occurrence = np.empty(len(group), int)  # the number of identical preceding rows
    occurrence[order] = np.arange(len(group)) - (np.cumsum(counts) - counts)[group[order]]
    copies = continuous & (occurrence > 0)
    repeats = continuous.sum() - len(np.unique(predictors[continuous], axis=0))
    if copies.sum() <= repeats / 2:
        return np.zeros_like(copies)
    multiplicity = int(np.median(counts[group[continuous]]))
    return copies | (~continuous & (occurrence % multiplicity > 0))

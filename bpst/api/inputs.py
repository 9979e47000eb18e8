"""The records that pass from an entry point to the readers, and from a reader to the engine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from .._types import Array, Crs
from ..model.sampling_design import Layout
from ..model.spec import ModelSpec
from ..table._placement import ProjectedObservations

if TYPE_CHECKING:  # a lazy import would be resolved by the annotation, and load formulaic
    from ..table._design import Design


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The user's observations, unvalidated: arrays, a formula and its table, or events."""

    points: Any = None
    response: Any = None
    covariates: Any = None  # for events, a map for each name in the formula
    weights: Any = None  # these three may name a column of the table
    offset: Any = None
    censored: Any = None
    crs: Crs | None = None
    formula: str = ""
    presence: str | None = None
    table: pd.DataFrame | None = None
    coords: Sequence[str] | None = None
    is_events: bool = False
    survey_layout: Layout | None = None  # if the observations are a subset of a survey
    # These two enlarge the model after a first fit.
    term_sizes: Mapping[str, int] = field(default_factory=dict)  # a curve's columns; a field's rank
    has_common_mean: bool = True

    @property
    def is_dask(self) -> bool:
        arrays = self.points, self.response, self.covariates, self.weights, self.offset
        is_array_input = self.table is None and not self.is_events
        return is_array_input and any(type(a).__module__.startswith("dask") for a in arrays)


class ValidatedInputs(NamedTuple):
    """Observations in the coordinates of the domain, and the specification that they complete."""

    spec: ModelSpec
    projected: ProjectedObservations
    design: Design | None = None
    source: tuple[pd.DataFrame, Array] | None = None  # the table, and the indices of fitted rows
    covariate_maps: Callable[[Array], pd.DataFrame] | None = None

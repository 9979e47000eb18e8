"""``re(g)``: a normally distributed intercept or slope for each level of a factor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._types import Array
from ..observations import Observations
from .term import Term, TermCall, TermColumns, TermInputType


class RandomIntercepts(Term):
    """The input is the level index: −1 for a new level, and NaN if omitted."""

    kind = function = "re"
    input_type = TermInputType.LEVELS
    is_nonlocal = biases_totals = True

    @classmethod
    def from_call(cls, call: TermCall, link: str) -> Term:
        call.bind_options(lambda: None, "re(g), re(a:b) or re(g, slope=a)")
        common = call.get_common_fields(size=call.level_count)
        common["has_uncertain_variance"] = True
        if call.slope_index >= 0:
            centre = float(call.slope_values.mean())
            return RandomSlopes(**common, slope_index=call.slope_index, centre=centre)
        return RandomIntercepts(**common)

    def build_columns(self, observations: Observations) -> TermColumns:
        return TermColumns.from_levels(observations.term_inputs[:, self.input_index])

    def compute_unobserved_variance(self, observations: Observations) -> Array | float:
        levels, values = self.build_columns(observations)
        return (levels < 0) * values.ravel() ** 2 / self.lam

    def get_variance_df(self) -> float:
        return self.size - 1 if self.has_uncertain_variance else np.inf

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        return {"sd": (scale / self.lam) ** 0.5}


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomSlopes(RandomIntercepts):
    """``re(g, slope=a)``, whose second input is a. The lines of all levels meet at ``centre``, the
    mean of a, so that the fit does not depend on the origin of a."""

    kind = "random slopes"

    slope_index: int
    centre: float = 0.0  # which fits saved in format 5 or earlier keep

    def copy_fitted_state(self, fitted: Self, start: int) -> Self:
        return replace(super().copy_fitted_state(fitted, start), centre=fitted.centre)

    def build_columns(self, observations: Observations) -> TermColumns:
        values = np.nan_to_num(observations.term_inputs[:, [self.slope_index]] - self.centre)
        return super().build_columns(observations)._replace(values=values)

    def get_variance_df(self) -> float:
        return self.size - 1

"""``varying(z)``: a spatially varying coefficient, whose mean is an ordinary coefficient."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._types import Array
from ...spline._space import SplineSpace
from ..boundary_conditions import DirichletCondition
from .low_rank_field import FactorField, LowRankField, parse_rank
from .term import Term, TermCall, TermColumns, TermInputType


class _VaryingField(LowRankField):
    function, input_type = "varying", TermInputType.COVARIATE

    @classmethod
    def from_call(cls, call: TermCall, link: str) -> Term:
        common = call.get_common_fields()
        common["requested_rank"] = parse_rank(call, "varying(z) or varying(z, size=150)")
        if call.level_count:
            return FactorVaryingCoefficient(**common, level_count=call.level_count)
        centre, sd = float(call.values.mean()), float(call.values.std() + 1e-300)
        return VaryingCoefficient(**common, centre=centre, covariate_sd=sd)


@dataclass(frozen=True, eq=False, kw_only=True)
class VaryingCoefficient(_VaryingField):
    """Centring the input z separates the term from g, so the fit is invariant to shifts in z."""

    kind = "varying"

    centre: float
    covariate_sd: float

    def bind_to_space(
        self, space: SplineSpace, dirichlet: DirichletCondition | None, active: Array, start: int
    ) -> Self:
        term = self._attach_eigenfunctions(space, active, start, centred=True, dirichlet=None)
        return term if dirichlet is None else replace(term, centre=0.0)  # g is constrained at z = 0

    def compute_loadings(self, term_inputs: Array) -> list[TermColumns]:
        standardized = np.nan_to_num(term_inputs - self.centre) / self.covariate_sd
        return [TermColumns(np.where(np.isnan(term_inputs), -1, 0), standardized[:, None])]

    @property
    def reference_input(self) -> float:
        return 0.0

    def get_coefficient_scale(self) -> float:
        return 1 / self.covariate_sd

    def summarize_parameters(self, scale: float) -> dict[str, float]:
        parameters = super().summarize_parameters(scale)
        return parameters | {"sd": parameters["sd"] / self.covariate_sd}


class FactorVaryingCoefficient(FactorField, _VaryingField):
    kind = "varying by level"

    def bind_to_space(
        self, space: SplineSpace, dirichlet: DirichletCondition | None, active: Array, start: int
    ) -> Self:
        centred = dirichlet is None
        return self._attach_eigenfunctions(space, active, start, centred, dirichlet)

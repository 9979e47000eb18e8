"""Site effects that are correlated with the covariates (Mundlak, 1978, Econometrica).

Site j has the effect uⱼ ~ N(sⱼᵀδ, τ²), where sⱼ holds the site's mean of each covariate, less its
spatial smooth. δ has a vague prior, so β is estimated from the variation within sites.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ..._types import Array
from ..observations import ObservationTable
from ..sampling_design import SamplingDesign
from .correlated_errors import SiteErrors
from .random_effects import RandomIntercepts
from .term import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlledTerm(Term):
    """The coefficients are u and then δ. No observation has a column for δ."""

    base_type: ClassVar[type[Term]]  # the same term without controls

    site_means: Array  # (sites, k): s, with unit mean square
    slope_precision: float  # of the prior of δ
    total_variance: float = 1.0  # of u over φ, including sᵀδ; it does not affect the fit

    def remove_controls(self) -> Term:
        term = self.base_type(**_get_fields(self, self.base_type))
        return replace(term, stop=self.start + len(self.site_means))

    @property
    def lam(self) -> float:
        return 1 / self.total_variance

    def get_parents(self) -> Array:
        """Each δ is coupled to every site and to the other δ."""
        site_count, control_count = self.site_means.shape
        slopes, others = np.tril_indices(control_count, site_count - 1, self.size)
        return np.array([site_count + slopes, others])

    def build_precision_root(self) -> sparse.csr_array:
        """Row j is (uⱼ − sⱼᵀδ)/τ. The root is upper triangular."""
        (site_count, control_count), root = self.site_means.shape, self.remove_controls().lam ** 0.5
        of_slopes = self.slope_precision**0.5 * sparse.eye_array(control_count)
        of_sites = [root * sparse.eye_array(site_count), -root * self.site_means]
        return sparse.block_array([of_sites, [None, of_slopes]], format="csr")

    def get_variance_df(self) -> float:
        return self.remove_controls().get_variance_df()

    def compute_aic_correction(self, coefficients: Array, information: Array, edf: float) -> float:
        """Return that of the residual effects, so that each δ counts as one parameter."""
        site_count, control_count = self.site_means.shape
        effects, slopes = np.split(coefficients, [site_count])
        return self.remove_controls().compute_aic_correction(
            effects - self.site_means @ slopes, information[:site_count], edf - control_count
        )

    def is_valid(self, shape: tuple[int, int]) -> bool:
        has_size = self.site_means.ndim == 2 and sum(self.site_means.shape) == self.size
        return has_size and self.remove_controls().is_valid(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlledSiteErrors(ControlledTerm, SiteErrors):
    kind, base_type = "shared by place, controlled", SiteErrors

    def rebuild_for_observations(
        self, design: SamplingDesign, table: ObservationTable, start: int
    ) -> Any:
        """The site means belong to the fitted observations, so they are removed."""
        return self.remove_controls().rebuild_for_observations(design, table, start)


class ControlledIntercepts(ControlledTerm, RandomIntercepts):
    """``re(g)``, where each level is a site."""

    kind, function, base_type = "re, controlled", "", RandomIntercepts


def add_site_controls(
    terms: tuple[Term, ...], index: int, site_means: Array, slope_precision: float
) -> tuple[Term, ...]:
    """Return ``terms`` with controls in the one at ``index``."""
    term = terms[index]
    controlled_type = ControlledSiteErrors if term.is_error else ControlledIntercepts
    arguments = _get_fields(term, type(term)) | {"stop": term.stop + site_means.shape[1]}
    term = controlled_type(**arguments, site_means=site_means, slope_precision=slope_precision)
    return _renumber([*terms[:index], term, *terms[index + 1 :]])


def remove_site_controls(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    return _renumber(t.remove_controls() if isinstance(t, ControlledTerm) else t for t in terms)


def _renumber(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Make the coefficient ranges consecutive."""
    numbered: list[Term] = []
    for term in terms:
        start = numbered[-1].stop if numbered else term.start
        numbered.append(replace(term, start=start, stop=start + term.size))
    return tuple(numbered)


def _get_fields(term: Term, term_type: type[Term]) -> dict[str, Any]:
    return {field.name: getattr(term, field.name) for field in fields(term_type)}

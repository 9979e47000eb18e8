"""Tables of a fit's penalized terms."""

import numpy as np
import pandas as pd

from ..model.terms.site_controls import ControlledTerm
from .fitted_model import FittedModel
from .term_tests import run_variation_tests


def tabulate_terms(fit: FittedModel) -> pd.DataFrame:
    """Return a row for each term, and one for the surface if its penalty has parameters."""
    statistics = fit.statistics
    rows = [
        {"edf": edf, "lam": term.lam, **term.summarize_parameters(fit.scale)}
        for term, edf in zip(statistics.terms, statistics.term_edfs, strict=True)
    ]
    names = [term.name for term in statistics.terms]
    # By Weyl's law, the fit resolves wavenumbers up to about this.
    wavenumber = (4 * np.pi * max(statistics.surface_edf, 1) / fit.mesh.area) ** 0.5
    parameters = statistics.penalty.summarize_parameters(statistics.lam, fit.scale)
    if parameters := parameters | statistics.penalty.compute_anisotropy(wavenumber):
        rows.append({"edf": statistics.surface_edf, "lam": statistics.lam, **parameters})
        names.append("surface")
    table = pd.DataFrame(rows, names, dtype=float)
    if tests := run_variation_tests(fit):
        table["p"] = pd.Series({name: test.pvalue for name, test in tests.items()})
    return table if rows else pd.DataFrame(columns=["edf", "lam"], dtype=float)


def tabulate_effects(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """Return the effect of each level with its standard error, for each term that has levels."""
    statistics, tables = fit.statistics, {}
    groups = getattr(fit.design, "groups", {})
    for term in (term for term in statistics.terms if term.has_effects):
        index = (
            term.remove_controls() if isinstance(term, ControlledTerm) else term
        ).coefficient_slice
        se = np.sqrt(fit.scale * statistics.coefficient_variances[index])
        columns = {"effect": statistics.coefficients[index], "se": se}
        tables[term.name] = pd.DataFrame(columns, groups[term.name].levels if groups else None)
    return tables

"""Regression over awkward 2-D domains by penalized Bernstein splines on a triangulation."""

from ._checks.errors import (
    BPSTError,
    BPSTWarning,
    ConvergenceError,
    DataError,
    FormulaError,
    ParameterError,
    UnsupportedCombinationError,
)
from ._version import __version__
from .api.fit import fit, fit_events, fit_formula
from .api.interpolate import interpolate
from .api.results import Results
from .diagnostics.cross_validation import CrossValidation
from .inference.covariance import WaldTest
from .inference.distribution import Distribution
from .inference.totals import Total
from .mesh._triangulation import MeshQuality, Triangulation
from .model.model import Model
from .selection.scalar_search import PAPER_GRID
from .spline._space import Spline, SplineSpace

# These load Shapely, formulaic, Matplotlib or scikit-learn, so they are imported on first use.
lazy from . import baselines, course, datasets, families, io, penalties, plotting, reference  # noqa: F401
lazy from .api.load import load
lazy from .api.regressor import BPSTRegressor as BPSTRegressor
lazy from .meshing._generate import triangulate

# BPSTRegressor is left out so that a star import does not need scikit-learn.
__all__ = [
    "PAPER_GRID",
    "BPSTError",
    "BPSTWarning",
    "ConvergenceError",
    "CrossValidation",
    "DataError",
    "Distribution",
    "FormulaError",
    "MeshQuality",
    "Model",
    "ParameterError",
    "Results",
    "Spline",
    "SplineSpace",
    "Total",
    "Triangulation",
    "UnsupportedCombinationError",
    "WaldTest",
    "__version__",
    "fit",
    "fit_events",
    "fit_formula",
    "interpolate",
    "load",
    "triangulate",
]


def __dir__() -> list[str]:
    """Omit BPSTRegressor: help() and inspect.getmembers() resolve every listed name."""
    return sorted(globals().keys() - {"BPSTRegressor"})

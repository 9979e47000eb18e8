"""Quadrature size, covariate lookup and fitted intensity for a fit of events."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._checks import warn
from .._types import Array
from ..coordinates._crs import transform
from ..mesh._triangulation import Triangulation
from ..spline._kernels import evaluate_at
from ..table._frames import has_column
from .fitted_model import FittedModel

# Covariates may be rough, and the quadrature error should be below the sampling error.
_CELLS_PER_EVENT, _MIN_CELLS, _MAX_SUBDIVISIONS = 2, 10_000, 20
_MIN_SUBDIVISIONS = 6  # which gives 36 cells, well over a quintic's 21 coefficients


def choose_subdivisions(mesh: Triangulation, events: int) -> int:
    """Return the subdivisions per edge for quadrature. ``events`` is 0 without covariates."""
    target_count = max(_CELLS_PER_EVENT * events, _MIN_CELLS * bool(events)) / len(mesh.triangles)
    return int(np.clip(np.ceil(target_count**0.5), _MIN_SUBDIVISIONS, _MAX_SUBDIVISIONS))


def sample_covariates(
    fit: FittedModel, xy: Array, supplied: pd.DataFrame | None, quiet: bool = False
) -> pd.DataFrame:
    """Return the formula's columns at ``xy``, keeping those that are ``supplied``.

    A saved fit has no covariate maps, and uses the nearest quadrature point.
    """
    design = fit.built_design
    table = pd.DataFrame(index=pd.RangeIndex(len(xy))) if supplied is None else supplied
    if not (missing := [name for name in design.columns if not has_column(table.columns, name)]):
        return table
    if fit.covariate_maps is not None:
        sampled = fit.covariate_maps(xy)
    else:
        _, nearest = KDTree(fit.data.points).query(np.nan_to_num(xy, posinf=0, neginf=0))
        data_xy = transform(xy, fit.mesh.crs, fit.data.crs).T
        sampled = design.data.iloc[nearest].assign(**dict(zip(fit.data.axes, data_xy, strict=True)))
        if not quiet and set(missing) - set(fit.data.axes):
            warn(
                "A saved fit does not hold its covariates' maps, so each value is that of the "
                "nearest quadrature point. For exact values, give the covariates as columns.",
                "approximate_covariates",
            )
    return table.assign(**{name: sampled[name].to_numpy() for name in missing})


def compute_event_intensity(fit: FittedModel) -> Array:
    """Return the intensity at each event; the fit used the center of the event's cell."""
    assert fit.data.events is not None
    is_event, surface = fit.data.y > 0, fit.statistics.surface[..., None]
    at_event, at_center = (
        evaluate_at(surface, fit.space.degree, fit.space.split, xy).ravel()
        for xy in (fit.data.events, fit.data.points[is_event])
    )
    return fit.statistics.per_observation.fitted[is_event] * np.exp(at_event - at_center)

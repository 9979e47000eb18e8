"""Rows spread evenly over a unit square, on a smooth surface and on a rough one."""

import numpy as np
import surveys
from scipy.spatial.distance import cdist


def smooth(seed=0, n=250):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    return points, surveys.truth(points) + rng.normal(0, 0.2, n)


def rough(seed=0, n=300):
    """A field with an exponential correlation, as soil has."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    field = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.1)) @ rng.normal(size=n)
    return points, field + rng.normal(0, 0.3, n)

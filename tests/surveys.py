"""Small surveys of a unit square as they are really sampled, with the true surface."""

import numpy as np
from scipy.signal import lfilter

GRID = np.mgrid[0.02:1:0.04, 0.02:1:0.04].reshape(2, -1).T


def truth(points):
    return np.sin(3 * points[:, 0]) + points[:, 1]


def error(res):
    return np.sqrt(np.mean((res.surface(GRID) - truth(GRID)) ** 2))


def stations(seed=0, count=30, visits=8, offset=0.4):
    """Each station keeps its own offset at every visit."""
    rng = np.random.default_rng(seed)
    points = np.repeat(rng.random((count, 2)), visits, axis=0)
    lasting = np.repeat(rng.normal(0, offset, count), visits)
    return points, truth(points) + lasting + rng.normal(0, 0.1, len(points))


def tracks(seed=0, drift=0.05):
    """Errors drift along each of seven wavy lines."""
    rng, x = np.random.default_rng(seed), np.linspace(0.01, 0.99, 250)
    points = np.vstack(
        [np.c_[x, c + 0.02 * np.sin(9 * x + 40 * c)] for c in np.linspace(0.06, 0.94, 7)]
    )
    return points, truth(points) + lfilter([drift], [1, -0.95], rng.normal(size=len(points)))


def drifting(seed, n, spread, memory):
    fresh = np.random.default_rng(seed).normal(0, spread * (1 - memory**2) ** 0.5, n)
    return lfilter([1], [1, -memory], fresh)

"""Surveys of a unit square as they are really sampled, with their errors and true surfaces."""

import numpy as np
from scipy.signal import lfilter


def basin(xy):
    return 8 * np.sin(np.pi * xy[:, 0]) * np.sin(np.pi * xy[:, 1])


def slope(xy):
    return np.sin(4.4 * xy[:, 0]) + xy[:, 1]


def hills(xy):
    return 2 * np.sin(7 * xy[:, 0] + 3 * xy[:, 1]) * np.cos(5 * xy[:, 1])


def drift(rng, n, spread, memory):
    return lfilter([spread * (1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=n))


def at_stations(rng, count, visits, wander=0.0):
    """Locations, and errors of which most lasts from visit to visit."""
    xy = np.repeat(rng.random((count, 2)), visits, 0) + rng.normal(0, wander, (count * visits, 2))
    return xy.clip(0, 1), np.repeat(rng.normal(0, 0.4, count), visits) + rng.normal(0, 0.2, len(xy))


def design(name, rng):
    """Locations, errors and the true surface."""
    t = np.linspace(0, 1, 4000)
    if name == "crossing tracks":
        x = t[10:-10:7]
        lines = [np.c_[x, c + 0.015 * np.sin(10 * x + 400 * c)] for c in np.arange(0.04, 1, 0.075)]
        xy = np.vstack(lines + [line[:, ::-1] for line in lines])
        return xy, drift(rng, len(xy), 0.25, 0.97), basin
    if name == "40 stations, 30 visits":
        return *at_stations(rng, 40, 30), slope
    if name == "40 rows, each entered twice":
        return *(np.repeat(part, 2, axis=0) for part in at_stations(rng, 40, 1)), slope
    if name == "a spiral":
        xy = 0.5 + 0.49 * t[:, None] ** 0.5 * np.c_[np.cos(38 * t**0.5), np.sin(38 * t**0.5)]
        return xy, drift(rng, len(t), 0.3, 0.98), hills
    if name == "a zigzag":
        return np.c_[t, 2 * np.abs(5 * t % 1 - 0.5)], drift(rng, len(t), 0.2, 0.9), hills
    if name == "a tagged animal's path":
        steps = np.cumsum(np.c_[drift(rng, 4000, 0.004, 0.97), drift(rng, 4000, 0.004, 0.97)], 0)
        return np.abs((steps + 0.5) % 2 - 1), drift(rng, 4000, 0.3, 0.95), hills
    if name == "80 stations, positions that wander":
        return *at_stations(rng, 80, 6, 0.003), hills
    assert name == "a zigzag, independent errors"
    return design("a zigzag", rng)[0], rng.normal(0, 0.3, len(t)), hills

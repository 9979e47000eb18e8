"""One narrow feature on a plain, with and without adapting."""

import numpy as np
from common import SQUARE, machine, markdown, timed

import bpst

SIZES = ((3000, 0.03, 0.2), (100_000, 0.006, 0.1))  # rows, the feature's width, the noise
SETTINGS = {"default": {}, "stationary": {"adaptive": False}}


def surface(name, points, width):
    x, y = points.T
    if name == "mound":
        return x + 3 * np.exp(-(np.hypot(x - 0.3, y - 0.6) ** 2) / (3.6 * width**2))
    if name == "channel":
        off_course = y - 0.5 - 0.2 * np.sin(5 * x)
        return y / 2 - 2 * np.exp(-0.5 * (off_course / width) ** 2)
    if name == "scarp":
        return np.tanh(1.5 * (x + 0.3 * y - 0.6) / width)
    return np.sin(4 * x) * np.cos(3 * y)


def scores(name, n, width, noise, options):
    rng, grid = np.random.default_rng(0), (np.mgrid[:300, :300].reshape(2, -1).T + 0.5) / 300
    points = rng.random((n, 2))
    y = rng.normal(surface(name, points, width), noise)
    seconds, res = timed(lambda: bpst.fit(points, y, domain=SQUARE, **options))
    band = res.surface_interval(grid)
    truth = surface(name, grid, width)
    around = [surface(name, grid + step, width) for step in 1e-3 * np.r_[np.eye(2), -np.eye(2)]]
    bend = abs(np.mean(around, axis=0) - truth)
    held = ((band.lower < truth) & (truth < band.upper))[bend >= np.quantile(bend, 0.98)].mean()
    error = np.sqrt(np.mean((band["mean"] - truth) ** 2))
    return [f"{error:.2g}", f"{held:.0%}", f"{len(res.mesh.triangles):,}", f"{seconds:.1f} s"]


def table():
    rows = [
        [name, f"{n:,}", fit, *scores(name, n, width, noise, options)]
        for n, width, noise in SIZES
        for name in ("mound", "channel", "scarp", "smooth")
        for fit, options in SETTINGS.items()
    ]
    header = ["surface", "rows", "fit", "error", "limits hold at the bends", "triangles", "time"]
    return f"{markdown(header, rows)}\nMeasured on {machine()}.\n"

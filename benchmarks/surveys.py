"""Surveys as they are really sampled: tracks, contours, stations and gaps."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from common import in_parallel, markdown, timed
from designs import design
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

import bpst

SETTINGS = {"GCV": {"criterion": "gcv"}, "default": {}}
LAKE = shapely.box(0, 0, 1, 1)
GRID = np.mgrid[0.01:1:0.02, 0.01:1:0.02].reshape(2, -1).T


def linear(xy, y, at):
    found = LinearNDInterpolator(xy, y)(at)
    return np.where(np.isnan(found), NearestNDInterpolator(xy, y)(at), found)


def rmse(found, truth):
    return np.sqrt(np.nanmean((found - truth) ** 2))


def simulated(name, seed):
    xy, errors, g = design(name, np.random.default_rng([5, seed]))
    y = g(xy) + errors
    maps = [bpst.fit(xy, y, domain=LAKE, **options).surface(GRID) for options in SETTINGS.values()]
    return [rmse(found, g(GRID)) for found in (*maps, linear(xy, y, GRID))]


def designs(runs):
    tuned = ["crossing tracks", "40 stations, 30 visits", "40 rows, each entered twice"]
    tuned += ["a zigzag", "a tagged animal's path", "80 stations, positions that wander"]
    fresh = ["a spiral"]
    rows = []
    for name in (*tuned, *fresh, "a zigzag, independent errors"):
        found = in_parallel(simulated, runs, name).T
        cells = [f"{np.median(errors):.2f} ({errors.max():.2f})" for errors in found]
        rows.append([name, "yes" if name in tuned else "no", *cells])
    return markdown(["design", "used to tune the default", *SETTINGS, "linear interpolation"], rows)


def real(folder):
    import pyproj

    rows, soundings = [], pd.read_csv(Path(folder, "rotoma", "soundings.csv"))
    to_map = pyproj.Transformer.from_crs(4326, 2193, always_xy=True).transform
    at = np.column_stack(to_map(soundings.lon, soundings.lat))
    for name, file, column in (
        ("rotoma", "contours.csv.gz", "depth"),
        ("slough", "samples.csv", "elevation"),
    ):
        data = pd.read_csv(Path(folder, name, file))
        domain = bpst.io.read_boundary(Path(folder, name, "boundary.csv"))
        fit = partial(bpst.fit_formula, f"{column} ~ 1", data, domain=domain, outside="drop")
        for setting, options in SETTINGS.items():
            seconds, res = timed(partial(fit, **options))
            corners = res.mesh.vertices[res.mesh.triangles]
            values = res.surface(
                (np.random.default_rng(0).dirichlet([0.5] * 3, 50) @ corners).reshape(-1, 2)
            )
            error = f"{rmse(res.surface(at), soundings.depth):.1f}" if name == "rotoma" else ""
            ranges = [f"{np.nanmin(v):.1f} to {np.nanmax(v):.1f}" for v in (data[column], values)]
            rows.append([name.capitalize(), setting, *ranges, error, f"{seconds:.1f} s"])
    header = ["survey", "fit", "range of the data", "range of the map", "error at soundings"]
    return markdown([*header, "time"], rows)


def bowl(seed):
    disc, rng = shapely.Point(0, 0).buffer(1, quad_segs=10), np.random.default_rng([8, seed])
    xy, grid = (
        p[shapely.contains_xy(disc, p)] for p in (rng.uniform(-1, 1, (300, 2)), 2 * GRID - 1)
    )
    g, y = ((1 - (p**2).sum(axis=1)) * (3 + p[:, 0]) for p in (grid, xy[:100]))
    y += rng.normal(0, 0.3, 100)
    fits = [bpst.fit(xy[:100], y, domain=disc, boundary_value=value) for value in (None, 0)]
    edge = shapely.get_coordinates(disc.exterior.segmentize(0.01)) * (1 - 1e-9)
    return [
        *(rmse(res.surface(grid), g) for res in fits),
        *(abs(res.surface(edge)).max() for res in fits),
    ]


def shore(runs):
    found = [f"{v:.3f}" for v in in_parallel(bowl, runs).mean(axis=0)]
    rows = [["error of g", *found[:2]], ["largest error on the shore", *found[2:]]]
    return markdown(["mean of", "free", "`boundary_value=0`"], rows)

"""Known currents, anisotropy, bounds and Poisson's equation. The truth is known."""

from functools import partial

import numpy as np
import sympy
from common import SQUARE, in_parallel, markdown, timed
from sympy.abc import x, y

import bpst
from bpst import penalties

GRID = (np.mgrid[:40, :40].reshape(2, -1).T + 0.5) / 40
STREAM = sympy.sin(sympy.pi * x) * sympy.sin(sympy.pi * y)


def scores(res, truth):
    """The error of the map, and the share of it that its limits hold."""
    band = res.surface_interval(GRID)
    held = (band.lower <= truth) & (truth <= band.upper)
    return np.sqrt(np.mean((band["mean"] - truth) ** 2)), held.mean()


def tracer(p):
    """It is level along the streamlines of a gyre."""
    return np.sin(7 * np.sin(np.pi * p).prod(axis=1))


def ridges(p):
    """They run 50° clockwise from north."""
    along, across = (p @ [np.sin(a), np.cos(a)] for a in np.radians([50, 140]))
    return np.sin(18 * across + np.sin(2 * along))


def plume(p):
    return 5 * np.exp(-((p - [0.3, 0.5]) ** 2) @ [15, 60])


ISOTROPIC = "plate + curvature + shore + membrane + channel + bed"
CASES = {  # the truth, the rows, the noise, and the option
    "a tracer in a gyre, 60 rows; `along`": (
        tracer,
        60,
        0.1,
        {"penalty": penalties.default() + penalties.along(STREAM.diff(y), -STREAM.diff(x))},
    ),
    "ridges, 100 rows; no `anisotropy`": (ridges, 100, 0.2, {"penalty": ISOTROPIC}),
    "a plume, 200 rows; `bounds=(0, None)`": (plume, 200, 0.1, {"bounds": (0, None)}),
}


def compared(name, seed):
    (truth, n, noise, option), rng = CASES[name], np.random.default_rng([12, seed])
    points = rng.random((n, 2))
    fit = partial(bpst.fit, points, rng.normal(truth(points), noise), domain=SQUARE)
    (usual_time, usual), (time, res) = timed(fit), timed(partial(fit, **option))
    total, wanted = res.total(GRID, areas=1 / len(GRID)), truth(GRID)
    held = total.lower <= wanted.mean() <= total.upper
    return [scores(usual, wanted)[0], *scores(res, wanted), held, time / usual_time]


def table(runs):
    rows = []
    for name in CASES:
        found = in_parallel(compared, runs, name)
        usual, error, held, total, _ = found.mean(axis=0)
        figures = f"{usual:.3f}", f"{error:.3f}", f"{held:.0%}", f"{total:.0%}"
        rows.append([name, *figures, f"{np.median(found[:, -1]):.1f}"])
    header = ["problem and option", "error by default", "with the option", "limits hold the map"]
    return markdown([*header, "and its total", "time over the default's"], rows)

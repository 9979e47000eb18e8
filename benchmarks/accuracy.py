"""Coverage of intervals, and the penalties compared on simulated and real data."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from common import in_parallel, markdown, read_horseshoe_mesh, with_error
from paper_tables import BETA, space

import bpst
from bpst import baselines, datasets

SETTINGS = {
    "default": {},
    "the paper's": {"criterion": "gcv"},
    "Laplacian, REML": {"criterion": "reml", "penalty": "laplacian"},
}


def to_shore(domain, xy):
    return shapely.distance(domain.boundary, shapely.points(xy))


def rough_field(xy):
    rng = np.random.default_rng(0)
    waves = (
        3 * rng.standard_normal((2, 300)) / np.abs(rng.standard_normal(300))
    )  # exponential covariance
    return np.cos(xy @ waves + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 150**0.5


@cache
def problem(name, folder=None):
    """A space, the points where errors are measured and samples drawn, and g there."""
    if name in ("horseshoe", "square"):
        simulation = getattr(datasets, name)()
        used = bpst.SplineSpace(read_horseshoe_mesh(folder)) if folder else space(name, 2)
        grid = simulation.grid[used.mesh.locate(simulation.grid) >= 0]
        return used, grid, simulation.surface(grid)
    ring = shapely.Point(0, 0).buffer(1, quad_segs=8) - shapely.Point(0.2, 0).buffer(
        0.4, quad_segs=4
    )
    t = np.linspace(-1, 1, 30)
    river = shapely.LineString(np.column_stack([t, 0.6 * np.sin(5 * t)])).buffer(
        0.15, cap_style="flat"
    )
    ell = shapely.box(-1, -1, 1, 1) - shapely.box(-0.2, -0.2, 1, 1)
    domain, g = {
        "ring, a bump": (ring, lambda xy: 3 * np.exp(-6 * ((xy - [-0.6, 0.2]) ** 2).sum(axis=1))),
        "ring, steep at the shore": (ring, lambda xy: 3 * np.exp(-to_shore(ring, xy) / 0.1)),
        "river, a trend downstream": (river, lambda xy: 3 * xy[:, 0] + np.sin(3 * xy[:, 0])),
        "river, steep at the banks": (river, lambda xy: 2 * (1 - to_shore(river, xy) / 0.15) ** 2),
        "L shape, a tilted plane": (ell, lambda xy: xy @ [2, 1]),
        "L shape, steep at one shore": (ell, lambda xy: 4 * np.exp(-5 * (xy[:, 0] + 1))),
        "L shape, a rough field": (ell, rough_field),
    }[name]
    mesh, grid = (
        bpst.triangulate(domain, n_triangles=250),
        np.mgrid[-1:1:90j, -1:1:90j].reshape(2, -1).T,
    )
    grid = grid[mesh.locate(grid) >= 0]
    return bpst.SplineSpace(mesh), grid, g(grid)


def simulated(name, folder, seed):
    used, grid, g = problem(name, folder)
    rng = np.random.default_rng([4, seed])
    rows = rng.permutation(len(grid))[:200]
    z = np.column_stack([rng.uniform(-1, 1, 200), np.cos(4 * np.pi * rng.uniform(-1, 1, 200))])
    data = (grid[rows], g[rows] + z @ BETA + rng.normal(0, 0.5, 200), z)
    fits = [bpst.fit(*data, used, **options) for options in SETTINGS.values()]
    fits.append(baselines.finite_elements(*data, used.mesh))
    return [np.sqrt(np.mean((res.surface(grid) - g) ** 2)) for res in fits]


def real(folder):
    """Every choice is made again in each fold."""
    for name, formula, title in (
        ("meuse", "log(zinc) ~ elev + sqrt(dist)", "Meuse, leave one out"),
        ("aral", "chl ~ 1", "Aral Sea, 10 folds"),
    ):
        data, domain = (
            pd.read_csv(Path(folder, name, "samples.csv")),
            bpst.io.read_boundary(Path(folder, name, "boundary.csv")),
        )
        fits = [bpst.fit_formula(formula, data, domain=domain, **o) for o in SETTINGS.values()]
        folds = np.arange(fits[0].nobs) % (10 if name == "aral" else fits[0].nobs)
        yield [title, *(f"{res.cross_validate(folds).rmse:.3f}" for res in fits), ""]


def penalties(runs, folder):
    """The problems that shaped the default, and then problems that did not."""

    def row(title, name, count, mesh=None):
        return [title, *map(with_error, in_parallel(simulated, count, name, mesh).T)]

    tuned = [row(name, name, runs) for name in ("horseshoe", "square")]
    if folder:
        tuned.insert(
            1,
            row("horseshoe, the authors' mesh 2", "horseshoe", runs, Path(folder, "horseshoe")),
        )
        tuned += real(folder)
    names = (
        "ring, a bump; ring, steep at the shore; river, a trend downstream; river, "
        "steep at the banks; "
        "L shape, a tilted plane; L shape, steep at one shore; L shape, a rough field"
    )
    header = ["problem", *SETTINGS, "finite elements"]
    return markdown(header, tuned), markdown(header, [row(n, n, runs) for n in names.split("; ")])

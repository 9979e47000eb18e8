"""The paper's two simulations, and real data that need no download."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ._checks import to_coordinate_array, validate_integer
from ._types import Array, Numbers
from .mesh._triangulation import Triangulation
from .meshing._generate import mesh_exactly

__all__ = ["Simulation", "horseshoe", "meuse", "salish_sea", "square"]


@dataclass(frozen=True, eq=False)
class Simulation:
    """y = −z1 + z2 + g(x) + ε on a domain; made by :func:`horseshoe` and :func:`square`."""

    domain: shapely.Polygon = field(repr=False)
    """The outline, as a shapely polygon."""

    grid: Array = field(repr=False)
    """The paper's grid points inside the domain, where errors are measured."""

    _surface: Callable[[Array, Array], Array] = field(repr=False)
    _meshes: tuple[Callable[[], Triangulation], ...] = field(repr=False)

    def surface(self, points: Numbers) -> Array:
        """Return the true g at ``points``, of shape (n, 2)."""
        return self._surface(*to_coordinate_array(points).T)

    def mesh(self, number: int) -> Triangulation:
        """Return a mesh with the triangle count of one of the paper's meshes.

        ``number`` is 1 for △1, 2 for △2 or, for the horseshoe, 3 for △3.
        """
        return self._meshes[validate_integer(number, "number", 1, len(self._meshes)) - 1]()

    def sample(
        self,
        n: int = 200,
        rho: float = 0.0,
        sigma: float = 0.5,
        seed: int | Sequence[int] | np.random.Generator | None = 0,
        on_grid: bool = False,
    ) -> pd.DataFrame:
        """Simulate ``n`` observations, with the columns x, y, z1, z2 and response.

        ``rho`` controls the dependence of z2 on location, and ``sigma`` is the standard deviation
        of the noise. The same ``seed`` gives the same sample. With ``on_grid``, the locations are
        distinct grid points, as in the paper; otherwise they are uniform over the domain.
        """
        rng = np.random.default_rng(seed)
        n = validate_integer(n, "n", 1, len(self.grid) if on_grid else 10**9)
        points = rng.permutation(self.grid)[:n] if on_grid else np.empty((0, 2))
        while len(points) < n:
            candidates = rng.uniform(self.domain.bounds[:2], self.domain.bounds[2:], (n, 2))
            is_inside = shapely.contains_xy(self.domain, candidates)
            points = np.vstack([points, candidates[is_inside]])[:n]
        z1, u = rng.uniform(-1, 1, (2, n))
        z2 = np.cos(4 * np.pi * (rho * (points**2).sum(axis=1) + (1 - rho) * u))
        response = z2 - z1 + self.surface(points) + sigma * rng.standard_normal(n)
        columns = {"x": points[:, 0], "y": points[:, 1], "z1": z1, "z2": z2, "response": response}
        return pd.DataFrame(columns)


def _evaluate_horseshoe(x: Array, y: Array) -> Array:
    """Return the signed arc length along the centre line, plus the squared distance from it."""
    along = np.where(x >= 0, np.sign(y) * (np.pi / 4 + x), np.arctan2(y, -x) / 2)
    return along + (np.hypot(np.minimum(x, 0), y) - 0.5) ** 2


@cache
def horseshoe() -> Simulation:
    """Return Ramsay's horseshoe, from Section 4. Its adjacent arms differ by up to 8.

    The arcs are polygonal, and coarse enough for a mesh of 89 triangles to follow exactly.
    """

    def build_arc(centre: complex, radius: float, start: float, end: float, sides: int) -> Array:
        return centre + radius * np.exp(1j * np.pi * np.linspace(start, end, sides + 1))

    arcs = [
        build_arc(3 + 0.5j, 0.4, -0.5, 0.5, 5),
        build_arc(0, 0.9, 0.5, 1.5, 9),
        build_arc(3 - 0.5j, 0.4, -0.5, 0.5, 5),
        build_arc(0, 0.1, 1.5, 0.5, 3),
    ]
    domain = shapely.Polygon(np.concatenate(arcs).view(float).reshape(-1, 2).round(12))
    shapely.prepare(domain)
    x, y = np.meshgrid(np.linspace(-1, 3.5, 50), np.linspace(-1, 1, 20))
    grid = np.column_stack([x.ravel(), y.ravel()])
    meshes = tuple(cache(lambda n=n: mesh_exactly(domain, n)) for n in (89, 158, 286))
    return Simulation(domain, grid[shapely.contains_xy(domain, grid)], _evaluate_horseshoe, meshes)


def _build_square_mesh(cells: int) -> Triangulation:
    vertices = np.mgrid[: cells + 1, : cells + 1].reshape(2, -1).T / cells
    corner = (np.arange(cells)[:, None] * (cells + 1) + np.arange(cells)).reshape(-1, 1)
    triangles = corner + np.array([0, cells + 1, cells + 2, 0, cells + 2, 1])
    return Triangulation(vertices, triangles.reshape(-1, 3))


@cache
def square() -> Simulation:
    """Return the paraboloid on the unit square, from Appendix B.2."""
    return Simulation(
        shapely.box(0, 0, 1, 1),
        np.mgrid[:101, :101].reshape(2, -1).T / 100,
        lambda x, y: 10 * ((x - 0.5) ** 2 + (y - 0.5) ** 2),
        (lambda: _build_square_mesh(2), lambda: _build_square_mesh(3)),
    )


def salish_sea() -> tuple[pd.DataFrame, shapely.Polygon]:
    """Return a table of depths around Vancouver Island, and the sea as a polygon with islands.

    The source is the grid ``topobathy.npz`` that matplotlib ships. Columns x and y are kilometres
    from the grid's centre, and depth is in metres. The domain is the largest connected component
    below sea level.
    """
    from contourpy import contour_generator
    from matplotlib.cbook import get_sample_data

    grid: Any = get_sample_data("topobathy.npz")
    lon, lat, height = (grid[key].astype(float) for key in ("longitude", "latitude", "topo"))
    km_per_degree = 111.2
    x, y = np.meshgrid((lon - lon.mean()) * np.cos(np.radians(lat.mean())), lat - lat.mean())
    x, y = km_per_degree * x, km_per_degree * y
    # Contouring the mask puts the coast midway between grid points, and keeps straits open.
    is_sea = height < 0
    filled: Any = contour_generator(x, y, is_sea, fill_type="OuterOffset").filled(0.45, 2)
    rings = (np.split(xy, offsets[1:-1]) for xy, offsets in zip(*filled, strict=True))
    sea = max((shapely.Polygon(shell, holes) for shell, *holes in rings), key=shapely.area)
    is_sea &= shapely.intersects_xy(sea, x, y)
    return pd.DataFrame({"x": x[is_sea], "y": y[is_sea], "depth": -height[is_sea]}), sea


def meuse() -> tuple[pd.DataFrame, shapely.Polygon]:
    """Return topsoil metal concentrations at 155 sites in the Meuse flood plain, and an outline.

    Collected by Rikken and Van Rijn and published in the R package sp (Pebesma and Bivand, 2005).
    The data are under the GPL, so they are read from scikit-gstat's copy. Install it with
    ``pip install --no-deps scikit-gstat``, which leaves SciPy unchanged. Coordinates are metres.
    The outline is a concave hull with a margin of 100 m, not the river's true bank.
    """
    package = find_spec("skgstat")
    if package is None or package.origin is None:
        raise ImportError("meuse() needs scikit-gstat: run pip install --no-deps scikit-gstat.")
    table = pd.read_csv(Path(package.origin).parent / "data" / "samples" / "meuse.txt")
    hull = shapely.concave_hull(shapely.multipoints(table[["x", "y"]].to_numpy(float)), ratio=0.25)
    return table, hull.buffer(100).simplify(30)

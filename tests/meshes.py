"""Meshes, samples and independent formulas that many tests use."""

import os
from math import comb
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay

import bpst

DATA = Path(os.environ.get("BPST_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.exists(), reason="needs the real data: set BPST_DATA")


def table(name):
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)


def shared_mesh(name):
    return bpst.Triangulation(table(f"{name}_vertices.csv"), table(f"{name}_triangles.csv") - 1)


def _squares(k):
    vertices = np.mgrid[: k + 1, : k + 1].reshape(2, -1).T / k
    corner = (np.arange(k)[:, None] * (k + 1) + np.arange(k)).ravel()
    return vertices, corner[:, None] + [0, k + 1, k + 2, 1]


def regular(k=3):
    vertices, squares = _squares(k)
    return bpst.Triangulation(vertices, squares[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))


def criss_cross(k=2, shake=0.0):
    """Both diagonals of each square: every centre is a singular vertex unless shaken."""
    vertices, squares = _squares(k)
    centres = vertices[squares].mean(axis=1) + shake * np.array([1, 0.4]) / k
    nodes = np.column_stack([squares, len(vertices) + np.arange(k * k)])
    triangles = nodes[:, [0, 1, 4, 1, 2, 4, 2, 3, 4, 3, 0, 4]].reshape(-1, 3)
    return bpst.Triangulation(np.vstack([vertices, centres]), triangles)


def random_mesh(seed, k=3):
    """Delaunay triangles of the unit square on jittered points, with corners in random order."""
    rng = np.random.default_rng(seed)
    vertices, _ = _squares(k)
    vertices += rng.uniform(-0.35, 0.35, vertices.shape) / k * (vertices % 1 != 0)
    return bpst.Triangulation(vertices, rng.permuted(Delaunay(vertices).simplices, axis=1))


def with_hole():
    mesh = regular(4)
    centres = mesh.vertices[mesh.triangles].mean(axis=1)
    return bpst.Triangulation(mesh.vertices, mesh.triangles[np.abs(centres - 0.375).max(1) > 0.125])


def two_pieces():
    """Two unit squares that touch at the vertex (1, 1)."""
    mesh = regular(2)
    vertices = np.vstack([mesh.vertices, mesh.vertices + 1])
    second = np.where(mesh.triangles == 0, 8, mesh.triangles + 9)
    return bpst.Triangulation(vertices, np.vstack([mesh.triangles, second]))


def inside(mesh, n, rng):
    corners = mesh.vertices[mesh.triangles[rng.integers(len(mesh.triangles), size=n)]]
    return np.einsum("nk,nkx->nx", rng.dirichlet([1, 1, 1], n), corners)


def sample(mesh, n=120, seed=0):
    rng = np.random.default_rng(seed)
    points, z = inside(mesh, n, rng), rng.normal(size=(n, 2)) + np.array([3, 0])
    g = np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])
    return points, g + z @ [1, -0.5] + 0.2 * rng.normal(size=n), z


def schumaker(mesh, d, r):
    """Schumaker's dimension formula, counted one vertex at a time."""
    sides = np.sort(mesh.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, uses = np.unique(sides, axis=0, return_counts=True)
    total = len(mesh.triangles) * comb(d + 2, 2)
    total -= (uses == 2).sum() * (comb(d + 2, 2) - comb(d - r + 1, 2))
    for v in np.setdiff1d(edges, edges[uses == 1]):
        u = np.diff(mesh.vertices[edges[(edges == v).any(axis=1)]], axis=1)[:, 0] @ [1, 1j]
        u /= abs(u)
        slopes = sum(all(abs((a / b).imag) > 1e-8 for b in u[:i]) for i, a in enumerate(u))
        total += comb(r + 2, 2) + sum(max(r + j + 1 - j * slopes, 0) for j in range(1, d - r + 1))
    return total

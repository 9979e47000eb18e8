"""The classification of the sampling design, from the locations alone."""

import numpy as np
import pandas as pd
import pytest
import shapely

import bpst
from bpst._checks import capture_warnings
from bpst.model.observations import Observations
from bpst.model.sampling_design import SamplingDesign
from bpst.selection.component_weights import has_channel_transects
from bpst.selection.defaults import error_structure

SQUARE = shapely.box(0, 0, 1, 1)


def build_design(points, domain, triangle_count):
    mesh = bpst.triangulate(domain, n_triangles=triangle_count)
    n = len(points)
    observations = Observations.from_points(mesh, points, np.zeros((n, 1)), np.ones(n))
    return SamplingDesign(mesh, observations, np.ones(len(mesh.triangles), bool), n)


def make_transects(line_count, station_count):
    x, y = np.meshgrid(np.linspace(0, 1, station_count), (np.arange(line_count) + 0.5) / line_count)
    return np.column_stack([x.ravel(), y.ravel()])


def make_winding_track(rng, step=0.01, turn=0.2):
    """A correlated random walk, reflected at the boundary."""
    path = np.cumsum(step * np.exp(1j * np.cumsum(rng.normal(0, turn, 1500))))
    return abs((np.column_stack([path.real, path.imag]) + 1.5) % 2 - 1)


def make_clumps(rng):
    points = rng.random((12, 1, 2)) + rng.normal(0, 0.04, (12, 60, 2))
    return abs((points.reshape(-1, 2) + 1) % 2 - 1)


DESIGNS = {
    "scattered": (lambda rng: rng.random((1000, 2)), "area"),
    "clumps": (make_clumps, "area"),
    "stations on transects": (lambda rng: make_transects(8, 24) * [0.6, 0.5], "area"),
    "revisited transects": (lambda rng: np.repeat(make_transects(6, 15), 4, axis=0), "places"),
    "parallel tracks": (lambda rng: make_transects(8, 150), "lines"),
    "tracks with stops": (lambda rng: np.repeat(make_transects(8, 150), 2, axis=0), "lines"),
    "winding track": (make_winding_track, "lines"),
    "tangled track": (lambda rng: make_winding_track(rng, 0.015, 0.6), "lines"),
    "hexagonal patch": (lambda _: make_transects(20, 20) @ [[0.57, 0], [0.3, 0.52]], "area"),
}


@pytest.mark.parametrize("triangle_count", [8, 60, 1000])
@pytest.mark.parametrize("name", DESIGNS)
def test_layout_is_independent_of_the_mesh(name, triangle_count):
    make_points, expected = DESIGNS[name]
    points = make_points(np.random.default_rng(0))
    assert build_design(points, SQUARE, triangle_count).layout == expected


@pytest.mark.parametrize(("station_count", "expected"), [(6, "area"), (60, "lines")])
def test_river_cross_sections_are_transects_at_any_spacing(station_count, expected):
    points = make_transects(15, station_count) * [200, 9000]
    design = build_design(points, shapely.box(0, 0, 200, 9000), 150)
    assert design.layout == expected and has_channel_transects(design)


def test_scattered_points_in_a_river_are_not_transects():
    points = np.random.default_rng(0).random((300, 2)) * [200, 9000]
    assert not has_channel_transects(build_design(points, shapely.box(0, 0, 200, 9000), 150))


@pytest.mark.slow
@pytest.mark.parametrize("site_sd", [0, 0.4])
def test_costly_site_errors_are_fitted_if_the_residuals_show_them(site_sd, monkeypatch):
    monkeypatch.setattr(error_structure, "_NEGLIGIBLE_WORK", 0)
    monkeypatch.setattr(error_structure, "_MAX_WORK_RATIO", 0)
    rng, site = np.random.default_rng(0), np.repeat(np.arange(300), 6)
    data = pd.DataFrame(rng.random((300, 2))[site], columns=["x", "y"])
    data["t"] = np.arange(len(data)) % 6
    data["v"] = data.x + rng.normal(0, site_sd, 300)[site] + rng.normal(0, 0.3, len(data))
    with capture_warnings():
        results = bpst.fit_formula(
            "v ~ evolving(t, size=8)", data, domain=bpst.triangulate(SQUARE, n_triangles=8)
        )
    assert results.terms.sd.get("shared errors", 0) == pytest.approx(site_sd, rel=0.2)

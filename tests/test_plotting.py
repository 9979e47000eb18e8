from itertools import combinations, pairwise

import matplotlib.pyplot as plt
import meshes
import numpy as np
import pyproj
import pytest
import shapely

import bpst
from bpst import baselines, plotting

MESH = meshes.with_hole()
POINTS, Y, Z = meshes.sample(MESH)


def get_colour_at(ax, point):
    ax.figure.canvas.draw()
    pixels, (x, y) = np.asarray(ax.figure.canvas.buffer_rgba()), ax.transData.transform(point)
    return pixels[len(pixels) - int(y), int(x), :3] / 255


def test_surface_colours_and_boundary_clipping():
    res, ax = bpst.fit(POINTS, POINTS[:, 0], domain=MESH), plt.subplots()[1]
    assert plotting.surface(res, ax, contours=0, vmin=0, vmax=1) is ax
    np.testing.assert_allclose(get_colour_at(ax, (0.8, 0.6)), plt.get_cmap()(0.8)[:3], atol=0.02)
    np.testing.assert_array_equal(get_colour_at(ax, (0.26, 0.4)), 1)
    assert (ax.get_aspect(), ax.images[0].colorbar.ax.get_ylabel()) == (1, "y")


def test_residual_colours_diverge_from_zero():
    res = bpst.fit(POINTS, Y, Z, MESH)
    dots = plotting.residual_map(res).collections[0]
    np.testing.assert_array_equal(dots.get_array(), res.resid)
    assert dots.norm(0) == 0.5


@pytest.mark.parametrize(("n", "lam", "panels"), [(120, None, 7), (30_000, 1.0, 6)])
def test_report(n, lam, panels):
    figure = plotting.report(bpst.fit(*meshes.sample(MESH, n), MESH, lam=lam))
    figure.canvas.draw()
    assert sum(bool(ax.get_title()) for ax in figure.axes) == panels


@pytest.mark.slow
def test_comparison():
    result = baselines.compare(POINTS, Y, Z, MESH)
    assert [ax.get_title() for ax in plotting.comparison(result).axes][-2:] == ["bpst", "data"]
    assert len(plotting.comparison(result, residuals=True).axes) == 5


@pytest.mark.parametrize(
    ("box", "crs"),
    [
        ((1_500_320, 5e6, 1_500_500, 5_000_230), None),
        ((1_500_320, 5e6, 1_512_000, 5_001_000), None),
        ((-71.31, -33.2, -71.29, -33.05), 4326),
        ((179.8, -17, 180.2, -16.6), 4326),
    ],
)
def test_the_report_leads_with_its_largest_map_and_nothing_overlaps(box, crs):
    low, high = np.reshape(box, (2, 2))
    res = bpst.fit(low + POINTS * (high - low), Y, Z, shapely.box(*box), crs=crs, lam=1e9)
    (figure := plotting.report(res)).canvas.draw()
    lead, *others = figure.axes
    assert all(ax.bbox.width <= lead.bbox.width + 1 for ax in others if ax.images)
    frames = [ax.get_tightbbox() for ax in figure.axes]
    assert not any(a.overlaps(b) for a, b in combinations(frames, 2))
    assert all(figure.bbox.contains(*corner) for frame in frames for corner in frame.corners())
    labels = [label.get_window_extent() for label in lead.get_xticklabels()]
    assert labels and not any(a.overlaps(b) for a, b in pairwise(labels))
    for label in lead.get_yticklabels() if crs else ():
        to_degrees = pyproj.Transformer.from_crs(res.mesh.crs, crs, always_xy=True)
        _, latitude = to_degrees.transform(lead.get_xlim()[0], label.get_position()[1])
        assert label.get_text() == f"{-round(latitude, 3):g}°S"


def test_the_mean_is_drawn_on_the_scale_of_the_response():
    counts = np.random.default_rng(0).poisson(np.exp(2 + POINTS[:, 0] + Z[:, 0] / 2))
    res = bpst.fit(POINTS, counts, Z, MESH, family="poisson", lam=1)
    ax = plotting.mean(res, vmin=0, vmax=40)
    (expected,) = res.predict([(0.8, 0.6)], [Z.mean(axis=0)])
    np.testing.assert_allclose(
        get_colour_at(ax, (0.8, 0.6)), plt.get_cmap()(expected / 40)[:3], atol=0.02
    )


def test_plots_of_adaptive_and_evolving_fits():
    square = bpst.datasets.square()
    data = square.sample().assign(year=[2020, 2021] * 100)
    res = bpst.fit_formula("response ~ z1 + z2", data, domain=square.mesh(2), adaptive=True)
    assert plotting.roughness(res).images
    assert plotting.noise(res, cmap="Greys").images[0].get_cmap().name == "Greys"
    assert plotting.criterion(res).get_xscale() == "log"
    assert plotting.differences(res, level=2).get_legend().get_texts()[0].get_text() == "above 2"
    formula = "response ~ s(z1) + z2 + evolving(year, size=5)"
    res = bpst.fit_formula(formula, data, domain=square.mesh(1))
    assert [ax.get_title() for ax in plotting.surfaces(res).axes[:2]] == ["2020", "2021"]
    assert plotting.index(res.total(data, by="year")).get_xlabel() == "year"
    assert plotting.term(res, "s(z1)").get_xlabel() == "z1"

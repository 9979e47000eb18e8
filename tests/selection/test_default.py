"""The default model: each of its branches, and what its decisions must not depend on."""

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
import surveys
from fields import rough, smooth
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

import bpst
from bpst import datasets, penalties
from bpst.api.results import get_fitted_model

SMALL, SPACE = (bpst.SplineSpace(meshes.regular(k)) for k in (2, 5))
SUM = penalties.default().name
quiet = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


def choices(res):
    return [res.penalty, *res.decisions.choice[["errors", "criterion"]]]


def test_a_very_smooth_surface_is_fitted_better_than_by_the_papers_estimator():
    square, errors = datasets.square(), []
    for seed in range(6):
        model = {"data": square.sample(seed=seed), "domain": square.mesh(2)}
        fits = [bpst.fit_formula("response ~ z1 + z2", **model, criterion=c) for c in (None, "gcv")]
        errors.append([np.std(f.surface(square.grid) - square.surface(square.grid)) for f in fits])
    default, papers = fits
    assert choices(default) == [SUM, "independent", "reml"] and papers.decisions.empty
    assert (default.space.element.name, papers.space.element) == ("argyris", None)
    assert np.divide(*np.mean(errors, axis=0)) < 0.8


@pytest.mark.parametrize("name", ["degree", "smoothness"])
def test_naming_the_default_degree_or_smoothness_gives_the_papers_space(name):
    res = bpst.fit(*smooth(), domain=SMALL.mesh, **{name: {"degree": 5, "smoothness": 1}[name]})
    assert (res.space.element, res.space.dimension, res.penalty) == (None, SMALL.dimension, SUM)


def test_exact_data_are_followed():
    points, _ = smooth()
    assert surveys.error(bpst.fit(points, surveys.truth(points), domain=SPACE)) < 0.005


def test_summary_lists_every_weight(tmp_path):
    res = bpst.fit(*rough(), domain=SPACE)
    assert choices(res) == [SUM, "independent", "reml"]
    weights = res.lam * res.model.penalty.compute_weights()
    assert all(f"{weight:.2g}" in res.summary() for weight in weights)
    assert res.lam_path.lam[res.lam_path.reml.idxmin()] == res.lam
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(bpst.load(tmp_path / "fit").decisions, res.decisions)


def test_the_shore_carries_the_horseshoe():
    shoe, errors = datasets.horseshoe(), []
    for seed in range(8):
        res = bpst.fit_formula("response ~ z1 + z2", shoe.sample(seed=seed), domain=shoe.mesh(1))
        errors.append(np.std(res.surface(shoe.grid) - shoe.surface(shoe.grid)))
    assert np.mean(errors) < 0.125
    forms, fractions = res.model.penalty.forms, get_fitted_model(res).statistics.roughness_fractions
    assert forms[fractions.argmax()].name in ("shore", "channel")


@quiet
@pytest.mark.parametrize("angle", [0, 2])
def test_a_channel_is_carried_between_cross_sections(angle):
    rng, across = np.random.default_rng(0), np.arange(-48, 49, 2.0)
    profile = -4 * np.exp(-(((across + 10) / 18) ** 2))

    def section(x, offsets=across):
        turned = (x + 1j * (120 * np.sin(x / 400) + offsets)) * np.exp(1j * angle)
        return np.c_[turned.real, turned.imag]

    along, at = np.linspace(0, 3000, 100), np.arange(150, 3000, 300)
    river = shapely.Polygon(np.r_[section(along, -50), section(along, 50)[::-1]])
    depths = np.tile(profile, len(at)) + rng.normal(0, 0.2, len(at) * len(across))
    res = bpst.fit(np.vstack([section(x) for x in at]), depths, domain=river)
    between = [res.surface(section(x + 150)) for x in at[:-1]]
    assert np.sqrt(np.mean((between - profile) ** 2)) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_islands_with_few_counts_borrow_from_the_mainland(seed):
    corners, rng = np.c_[np.full(5, 1.2), 0.2 * np.arange(5)], np.random.default_rng(seed)
    land = shapely.union_all([shapely.box(0, 0, 1, 1), *shapely.box(*corners.T, *corners.T + 0.12)])
    points = np.r_[rng.random((200, 2)), np.repeat(corners, 3, 0) + 0.12 * rng.random((15, 2))]
    counts = rng.poisson(np.exp(np.sin(5 * points[:, 0]) * (points[:, 0] < 1)))
    res = bpst.fit(points, counts, domain=land, family="poisson", n_triangles=100)
    assert 0.1 < res.predict(corners + 0.001).min() <= res.predict(corners + 0.119).max() < 6


def test_a_component_with_one_observation_is_fitted():
    (points, y), middle = smooth(), [(1.5, 1.5)]
    res = bpst.fit(np.r_[points, middle], np.append(y, 3), domain=meshes.two_pieces())
    assert 2 < res.predict(middle).item() < 3.1


@quiet
def test_two_high_wells_do_not_drag_the_map_below_the_rest():
    rng = np.random.default_rng(1)
    wells, level = rng.uniform(0.05, 0.95, (20, 2)), np.r_[30, 40, rng.normal(3.5, 0.4, 18)]
    y = np.repeat(level, 10) + rng.normal(0, 0.4, 200)
    assert bpst.fit(np.repeat(wells, 10, 0), y, domain=SPACE).surface(surveys.GRID).min() > 0


def test_rows_at_one_spot_give_wide_limits_far_away():
    rng = np.random.default_rng(0)
    res = bpst.fit(0.5 + 0.01 * rng.random((60, 2)), rng.normal(size=60), domain=SPACE)
    far = res.surface_interval([(0.1, 0.1)])
    assert far.lower.item() < -1 and far.upper.item() > 1


def layouts():
    rng = np.random.default_rng(0)
    grid, spread = np.mgrid[0.01:1:0.02, 0.01:1:0.02].reshape(2, -1).T, rng.random((150, 2))
    nodes = np.mgrid[0.05:0.96:0.09, 0.05:0.96:0.09].reshape(2, -1).T
    turns = np.exp(2j * np.pi * rng.random((30, 4))) * [0.002, 0.005, 0.012, 0.03]
    nests = (nodes[::4][:30, None] + np.stack([turns.real, turns.imag], -1)).reshape(-1, 2)
    stations = np.repeat(0.02 + 0.96 * spread[:40], 6, axis=0)
    return {
        "spread": (spread, "an area"),
        "a grid with a hole": (grid[np.hypot(*(grid - 0.5).T) > 0.3], "an area"),
        "a town": (np.r_[0.1 + 0.15 * rng.random((1500, 2)), spread[:30]], "an area"),
        "nests": (np.r_[nodes, nests], "an area"),
        "stations": (stations, "revisited"),
        "stations in a corner": (stations / 10, "revisited"),
        "stations that wander": (stations + rng.normal(0, 0.003, stations.shape), "revisited"),
        "a few stations among single rows": (np.r_[spread[40:], stations[:36]], "revisited"),
        "tracks": (surveys.tracks()[0], "along tracks"),
    }


@quiet
@pytest.mark.parametrize("name", layouts())
def test_the_errors_follow_the_design(name):
    points, words = layouts()[name]
    y = surveys.truth(points) + np.random.default_rng(1).normal(0, 0.2, len(points))
    errors = bpst.fit(points, y, domain=SMALL).decisions.loc["errors"]
    assert words in errors.evidence and (errors.choice == "shared") == (words == "revisited")


def test_independent_errors_at_stations_draw_no_warning():
    res = bpst.fit(*surveys.stations(offset=0), domain=SPACE)
    assert res.terms.sd["shared errors"] < 0.04


@quiet
@pytest.mark.parametrize(("make", "errors"), [(rough, "independent"), (surveys.stations, "shared")])
def test_decisions_ignore_order_units_and_axes(make, errors):
    (points, y), rng = make(), np.random.default_rng(0)
    first, order = bpst.fit(points, y, domain=SPACE), rng.permutation(len(y))
    turn = 700 * np.array([[1, 3**0.5], [-(3**0.5), 1]]) / 2  # the directions are 30° apart
    mesh = bpst.Triangulation(
        SPACE.mesh.vertices @ turn + 5e5, rng.permutation(SPACE.mesh.triangles)
    )
    moved = bpst.fit(points[order] @ turn + 5e5, 3 * y[order] + 100, domain=bpst.SplineSpace(mesh))
    assert choices(first) == choices(moved) == [SUM, errors, "reml"]
    np.testing.assert_allclose(moved.decisions.gain, first.decisions.gain, atol=0.1)
    np.testing.assert_allclose(moved.resid / 3, first.resid[order], atol=0.01)


@quiet
def test_a_file_pasted_twice_counts_once_with_its_limits():
    points, y = smooth(n=60)
    limited = {"points": points, "y": np.maximum(y, 1.0), "censored": y < 1}
    once = bpst.fit(**limited, domain=SMALL)
    doubled = {name: np.concatenate([part, part]) for name, part in limited.items()}
    twice = bpst.fit(**doubled, domain=SMALL, shared_errors=False)
    assert twice.nobs == 60 and twice.sigma2 == pytest.approx(once.sigma2, rel=0.02)


@pytest.mark.parametrize("step", [0.1, 0.015])
def test_contours_are_recognized_however_far_apart_their_vertices(step, expect_warning):
    radii = [0.45, 0.33, 0.21, 0.1]
    rings = [r * np.exp(1j * np.arange(0, 2 * np.pi, step / r)) + 0.5 + 0.5j for r in radii]
    at, depth = np.concatenate(rings), np.repeat(range(4), [len(ring) for ring in rings])
    with expect_warning("contour_data"):
        assert bpst.fit(np.c_[at.real, at.imag], depth, domain=SPACE).criterion == "blocks"


@pytest.mark.parametrize("name", ["spread", "a grid with a hole", "tracks"])
@quiet
def test_rounded_readings_are_no_contours(name):
    points, _ = layouts()[name]
    y = np.rint(5 * surveys.truth(points))
    assert bpst.fit(points, y, domain=SMALL).criterion != "blocks"


@pytest.mark.parametrize(
    "named", [{"criterion": "reml"}, {"lam": 0.1}, {"order": 2}, {"penalty": "thin_plate"}]
)
def test_naming_a_setting_keeps_the_thin_plate(named):
    assert bpst.fit(*rough(), domain=SPACE, **named).penalty == "thin_plate"


def test_exact_copies_count_once_and_honest_ties_do_not(expect_warning):
    points, y = smooth(n=40)
    with expect_warning("duplicate_observations", "40 "):
        twice = bpst.fit(np.tile(points, (2, 1)), np.tile(y, 2), domain=SPACE)
    once = bpst.fit(points, y, domain=SPACE)
    np.testing.assert_allclose(twice.fittedvalues, np.tile(once.fittedvalues, 2), atol=1e-8)
    assert twice.decisions.choice["copies"] == "counted once"
    points, y = surveys.stations(offset=0, visits=3)
    assert bpst.fit(points, y.round(1), domain=SPACE).nobs == len(y)
    assert bpst.fit(points, np.rint(abs(y)), domain=SPACE, family="poisson").nobs == len(y)


@quiet
@pytest.mark.parametrize("options", [{}, {"penalty": "matern"}, {"lam": 9, "shared_errors": True}])
def test_means_average_the_data_when_shared_errors_are_far_from_normal(options):
    rng = np.random.default_rng(0)
    wells = np.repeat(rng.random((24, 2)), 8, axis=0)
    y = np.repeat(rng.choice([1, 1e4], 24), 8) * rng.gamma(3, 1 / 3, len(wells))
    res = bpst.fit(wells, y, domain=SPACE, family="gamma", **options)
    assert res.predict(wells).mean() == pytest.approx(y.mean(), rel=0.05)
    grid = np.mgrid[0:1:51j, 0:1:51j].reshape(2, -1).T
    at_mode = res.total(grid, by=np.arange(len(grid)), bias_correct=False).estimate
    highest = at_mode.max() / y.max()
    said = " ".join(res.check().split()).split("highest mean is ")[1]
    assert float(said.split()[0]) == pytest.approx(highest, rel=0.05)


@quiet
def test_heavy_tails_become_an_error_for_each_row_and_honest_counts_do_not():
    (points, _), rng = smooth(n=400), np.random.default_rng(1)
    mean = 5 * np.exp(surveys.truth(points))
    honest, heavy = (
        bpst.fit(points, rng.poisson(mean * factor), domain=SPACE, family="poisson")
        for factor in (1, rng.lognormal(-0.5, 1, 400))
    )
    assert (choices(honest)[1], choices(heavy)[1]) == ("independent", "shared")
    # The total at the rows is the sum of their counts, whose variance is known.
    spread = np.sum(mean + mean**2 * (np.e - 1)) ** 0.5 / mean.sum()
    total = heavy.total(points)
    assert total.se / total.estimate == pytest.approx(spread, rel=0.25)


@quiet
def test_aic_with_shared_errors_sees_a_real_covariate_and_not_noise():
    points, y = (part[::2] for part in surveys.tracks())
    z = np.random.default_rng(1).normal(size=len(y))
    without, useless, real = (
        bpst.fit(points, *data, SPACE, shared_errors=True).aic
        for data in ((y, None), (y, z), (y + 0.02 * z, z))
    )
    assert abs(useless - without) < 5 and abs(real - useless) < 0.5
    assert bpst.fit(points, y + 0.02 * z, None, SPACE, shared_errors=True).aic > real + 50


def test_aic_is_the_marginal_likelihood_of_the_errors():
    points, y = surveys.stations(count=20, visits=4)
    res = bpst.fit(points, y, domain=SMALL, shared_errors=True, lam=1)
    term = res.terms.loc["shared errors"]
    along_tree = csgraph.shortest_path(
        csgraph.minimum_spanning_tree(cdist(*[points[::4]] * 2)), directed=False
    )
    shared = term.sd**2 * np.exp(-along_tree / term.range)
    spread = res.sigma2 * np.eye(80) + np.kron(shared, np.ones((4, 4)))
    deviance = res.resid @ np.linalg.solve(spread, res.resid)
    deviance += np.linalg.slogdet(2 * np.pi * spread)[1]
    assert res.aic == pytest.approx(deviance + 2 * (res.edf - term.edf + 3), abs=0.05)


def test_the_usual_error_is_bayesian_under_a_random_field():
    points, y = rough()
    z = np.sin(3 * points[:, 0]) * points[:, 1]
    for penalty, kind in (("thin_plate", "asymptotic"), ("matern", "bayesian")):
        res = bpst.fit(points, y + z, z, SPACE, penalty=penalty)
        assert res.bse[0] ** 2 == pytest.approx(res.cov_params(kind)[0, 0])
        assert kind in res.summary()
        assert res.cov_params("bayesian")[0, 0] < res.cov_params("asymptotic")[0, 0]


@quiet
def test_tiny_samples_keep_their_noise_and_are_not_taken_for_stations():
    for seed in range(20):
        points, y = smooth(seed, n=10 + seed // 2)
        res = bpst.fit(points, y, domain=SMALL)
        band = res.surface_interval(surveys.GRID)
        assert choices(res)[1] == "independent" and np.median(band.upper - band.lower) < 5


def test_a_profile_that_every_section_shares_draws_no_warning():
    def at(along, across):
        return np.c_[along, np.sin(along) + 0.3 * across]

    bank = np.linspace(0, 10, 60)
    river = shapely.Polygon(np.r_[at(bank, 1), at(bank, -1)[::-1]])
    along, across = np.mgrid[0.3:9.7:10j, -0.9:0.9:12j].reshape(2, -1)
    y = 3 * (1 - across**2) + 0.1 * along + np.random.default_rng(0).normal(0, 0.1, 120)
    assert bpst.fit(at(along, across), y, domain=river).decisions.gain["errors"] < 10

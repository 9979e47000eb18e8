"""Events, two-part families and polygons, each beside what users would otherwise do."""

import subprocess
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from common import SQUARE, in_parallel, in_turn, markdown, mgcv, ratio, with_error
from responses import cod_survey
from scipy import special, stats
from scipy.spatial import KDTree

import bpst

BOX = shapely.Polygon(SQUARE)
FINE = (np.mgrid[:200, :200].reshape(2, -1).T + 0.5) / 200
PATTERNS = {"gorillas": "gorillas' nests", "chorley": "cancer cases", "clmfires": "forest fires"}


def events_of(intensity, most, domain, rng):
    """A Poisson process, by thinning one of the intensity ``most``."""
    low, high = np.reshape(domain.bounds, (2, 2))
    points = rng.uniform(low, high, (rng.poisson(most * np.prod(high - low)), 2))
    points = points[shapely.contains_xy(domain, *points.T)]
    return points[rng.random(len(points)) * most < intensity(points)]


def _in_r(folder, *arguments):
    subprocess.check_call(["Rscript", Path(__file__).with_name("events.R"), *arguments], cwd=folder)


def _cells(domain, count):
    """The parts of the domain in about so many square cells."""
    (left, bottom, right, top), step = domain.bounds, (domain.area / count) ** 0.5
    x, y = np.mgrid[left:right:step, bottom:top:step].reshape(2, -1)
    cells = shapely.intersection(shapely.box(x, y, x + step, y + step), domain)
    return cells[shapely.area(cells) > 0]


def _inner(shapes):
    return shapely.get_coordinates(shapely.point_on_surface(shapes))


def event_scores(seen, held_out, domain, copies=1):
    """The log likelihood of each held-out event, less that under an even intensity, for bpst, the
    kernel and gam. ``held_out`` may be several ``copies`` of the process."""
    cells, nodes = _cells(domain, 2500), _cells(domain, 40_000)
    new = np.vstack([held_out, _inner(nodes)])
    _, own = shapely.STRtree(cells).query_nearest(shapely.points(seen), all_matches=False)
    counts = {"count": np.bincount(own, minlength=len(cells)), "area": shapely.area(cells)}
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(domain)))
    outline = [np.column_stack([r.coords, [k] * len(r.coords)])[:-1] for k, r in enumerate(rings)]
    tables = {
        "events": pd.DataFrame(seen, columns=["x", "y"]),
        "new": pd.DataFrame(new, columns=["x", "y"]),
        "cells": pd.DataFrame(_inner(cells), columns=["x", "y"]).assign(**counts),
        "rings": pd.DataFrame(np.vstack(outline), columns=["x", "y", "ring"]),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, name))
        _in_r(folder, "fit")
        theirs = pd.read_csv(Path(folder, "found"))
    found = np.array([bpst.fit_events(seen, domain).predict(new), theirs.kernel, theirs.gam])
    found[:, np.isnan(found).any(axis=0)] = (
        len(seen) / domain.area
    )  # scraps of shore with no surface
    at_events, at_nodes = np.split(found, [len(held_out)], axis=1)
    excess = copies * (at_nodes @ shapely.area(nodes) - len(seen))
    return (np.log(at_events * domain.area / len(seen)).sum(axis=1) - excess) / len(held_out)


def on_horseshoe(seed):
    shoe, rng = bpst.datasets.horseshoe(), np.random.default_rng([21, seed])
    seen, held_out = (
        events_of(lambda p, k=k: 40 * k * np.exp(shoe.surface(p) / 2), 400 * k, shoe.domain, rng)
        for k in (1, 20)
    )
    return event_scores(seen, held_out, shoe.domain, 20)


def on_public_pattern(name, seed):
    """Half the addresses are held out, with all their events."""
    with tempfile.TemporaryDirectory() as folder:
        _in_r(folder, "export", name)
        events, rings = (pd.read_csv(Path(folder, f))[["x", "y"]] for f in ("events", "rings"))
    domain = shapely.Polygon(rings)
    events = events[shapely.contains_xy(domain, events.x, events.y)].to_numpy()
    _, address = np.unique(events, axis=0, return_inverse=True)
    is_seen = (np.random.default_rng([22, seed]).random(len(events)) < 0.5)[address]
    return event_scores(events[is_seen], events[~is_seen], domain)


def events_table(runs):
    jobs = {"the horseshoe, simulated": (on_horseshoe, runs)}
    for name, what in PATTERNS.items():
        jobs[f"{what} (`{name}`)"] = on_public_pattern, runs // 2, name
    rows = [[name, *map(with_error, in_parallel(*job).T)] for name, job in jobs.items()]
    return markdown(["pattern", "bpst", "spatstat's kernel", "`gam` on a grid"], rows)


def cod_table(folder):
    """The mean log density of held-out tows, with row i in fold i mod 5. The default is scored by
    its own distribution. gam is scored at its fitted values, as is a fit with no shared errors."""
    (cod, _, area), scores = cod_survey(folder), []
    terms = "log(depth) + I(log(depth)^2)"
    formula, hurdle = f"density ~ C(year) + {terms}", {"family": "hurdle_gamma"}
    for fold in range(5):
        seen, new = (cod[(np.arange(len(cod)) % 5 == fold) == side] for side in (False, True))
        res = bpst.fit_formula(formula, seen, domain=area, **hurdle)
        plain = bpst.fit_formula(formula, seen, domain=area, shared_errors=False, **hurdle)
        theirs = []
        for response, family, rows in (
            ("present", "binomial", seen),
            ("density", "Gamma('log')", seen[seen.density > 0]),
        ):
            call = f"gam({response} ~ factor(year) + {terms} + s(X, Y, k = 100), {family}, data"
            theirs.append(mgcv(f"{call}, method = 'REML')", rows, pd.concat([new, rows]))[1])
        (presence, amount), n = theirs, len(new)
        # The gamma's shape is the one that is most likely at each method's own fitted means.
        own_shape, shape = (
            stats.gamma.fit(rows.density / means, floc=0)[0]
            for means in (plain.parts.amount.fittedvalues, np.exp(amount[n:]))
        )
        ours = (
            *(part.predict(new).to_numpy() for part in plain.parts),
            own_shape,
        )
        scores.append(
            [
                res.distribution(new).logpdf(new.density),
                _hurdle_score(new.density, *ours),
                _hurdle_score(new.density, special.expit(presence[:n]), np.exp(amount[:n]), shape),
            ]
        )
    header = ["bpst by default", "bpst with `shared_errors=False`", "`gam`, two fits"]
    return markdown(header, [[f"{score:.4f}" for score in np.hstack(scores).mean(axis=1)]])


def _hurdle_score(y, chance, mean, shape):
    density = stats.gamma.logpdf(np.where(y > 0, y, 1), shape, scale=mean / shape)
    return np.where(y > 0, np.log(chance) + density, np.log1p(-chance))


def tracts(count, rng):
    """Voronoi cells of the square, and a function that averages any function over each."""
    seeds = rng.random((count, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=BOX, ordered=True)
    _, owner = KDTree(seeds).query(np.vstack([FINE, seeds]))

    def means(function):
        return np.bincount(owner, function(np.vstack([FINE, seeds]))) / np.bincount(owner)

    return geopandas.GeoDataFrame(geometry=shapely.intersection(cells.geoms, BOX)), means


def waves(p, frequency=5):
    return np.sin(frequency * p[:, 0]) * np.cos(0.8 * frequency * p[:, 1])


def polygons_against_centroids(frequency, noise, seed):
    rng = np.random.default_rng([23, seed])
    table, means = tracts(30, rng)
    truth = partial(waves, frequency=frequency)
    y, grid = rng.normal(means(truth), noise), FINE[::7]
    fits = (bpst.fit(places, y, domain=BOX) for places in (table.geometry, table.centroid))
    return [np.sqrt(np.mean((res.predict(grid) - truth(grid)) ** 2)) for res in fits]


def polygons_table(runs):
    rows = []
    for frequency, noise in product((5, 8), (0.01, 0.03, 0.1)):
        ours, theirs = in_parallel(polygons_against_centroids, runs, frequency, noise).mean(axis=0)
        rows.append([frequency, noise, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"])
    return markdown(
        ["frequency", "sd of the noise", "error from polygons", "from centroids", "ratio"], rows
    )


def times():
    """Rows for the benchmark's table of models."""
    rng = np.random.default_rng(24)
    events = events_of(lambda p: 9e4 * np.exp(waves(p)), 2.5e5, BOX, rng)[:100_000]
    points = rng.random((len(events), 2))
    counts = rng.poisson(np.exp(waves(points)))
    ours, plain = in_turn(
        [
            partial(bpst.fit_events, events, BOX),
            partial(bpst.fit, points, counts, domain=BOX, family="poisson"),
        ],
        3,
    )
    yield (
        f"{len(events):,} events",
        f"{ours:.2f} s",
        f"as many counts, {plain:.2f} s",
        ratio(ours, plain),
    )
    table, means = tracts(3000, rng)
    responses = {
        "gaussian": rng.normal(means(waves), 0.3),
        "poisson": rng.poisson(3e4 * table.area * means(lambda p: np.exp(waves(p)))),
    }
    for family, y in responses.items():
        offset = np.log(table.area) if family == "poisson" else None
        fit = partial(bpst.fit, y=y, domain=BOX, family=family, offset=offset)
        ours, plain = in_turn([partial(fit, table.geometry), partial(fit, table.centroid)], 3)
        yield (
            f"3,000 tracts, {family}",
            f"{ours:.2f} s",
            f"centroids, {plain:.2f} s",
            ratio(ours, plain),
        )

"""Jobs of the benchmark that have terms, each beside its peer. Each returns rows of the table."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import SQUARE, in_turn, mgcv, peak_gb, ratio, steps_of, timed, timed_steps
from designs import design

import bpst


def rmse(found, truth):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2))


def with_levels(n, levels):
    """Rows whose levels are scattered over the square, which is the hardest case."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "z"])
    level = rng.integers(levels, size=n)
    d["eta"] = np.sin(5 * d.x) * np.cos(4 * d.y) + np.sin(6 * d.z) / 2
    d["eta"] += rng.normal(0, 0.5, levels)[level]
    d["g"] = [f"g{k}" for k in level]
    return d.assign(n=rng.poisson(np.exp(d.eta)), v=rng.normal(d.eta))


def curve_and_intercepts():
    d = with_levels(6000, 400)
    ours, res = timed(
        lambda: bpst.fit_formula("n ~ s(z) + re(g)", d, domain=SQUARE, family="poisson"), 3
    )
    call = 'bam(n ~ s(x, y, k = 100) + s(z) + s(g, bs = "re"), poisson, data, discrete = TRUE)'
    theirs, eta = mgcv(call, d, d, 2)
    yield (
        "Poisson, n = 6,000, a curve, 400 intercepts",
        f"{ours:.2f} s, error {rmse(np.log(res.fittedvalues), d.eta):.3f}",
        f"bam, {theirs:.2f} s, error {rmse(eta, d.eta):.3f}",
        ratio(ours, theirs),
    )


def many_levels():
    bpst.fit_formula("v ~ re(g)", with_levels(500, 50), domain=SQUARE)
    d = with_levels(150_000, 30_000)
    ours, _ = timed(lambda: bpst.fit_formula("v ~ re(g)", d, domain=SQUARE))
    yield (
        "n = 150,000, 30,000 intercepts",
        f"{ours:.0f} s, {peak_gb():.1f} GB",
        "",
        "",
    )


def shared_errors():
    """The default fit beside GCV's, which looks for nothing."""
    for name in ("crossing tracks", "40 stations, 30 visits", None):
        rng = np.random.default_rng(0)
        xy, errors = (
            design(name, rng)[:2] if name else (rng.random((4000, 2)), rng.normal(size=4000))
        )
        y = np.sin(5 * xy[:, 0]) * np.cos(4 * xy[:, 1]) + errors
        with warnings.catch_warnings(action="ignore"):
            fits = [partial(bpst.fit, xy, y, domain=SQUARE, criterion=c) for c in (None, "gcv")]
            ours, plain = in_turn(fits, 3)
            (our_steps, _), (plain_steps, _) = map(steps_of, fits)
        yield (
            f"{name or 'even rows, independent errors'}, n = {len(y):,}, by default",
            f"{ours:.2f} s, {our_steps}",
            f"GCV alone, {plain:.2f} s, {plain_steps}",
            ratio(ours, plain),
        )


def papers_simulations():
    """What the default costs where the paper's model is right."""
    for name in ("horseshoe", "square"):
        simulation, times = getattr(bpst.datasets, name)(), []
        mesh = simulation.mesh(2)
        for seed in range(30):
            d = simulation.sample(seed=seed)

            def fit(criterion, d=d, mesh=mesh):
                fresh = bpst.Triangulation(mesh.vertices, mesh.triangles)
                return bpst.fit(
                    d[["x", "y"]], d.response, d[["z1", "z2"]], fresh, criterion=criterion
                )

            times.append(in_turn([partial(fit, c) for c in (None, "gcv")], 1))
        ours, plain = np.mean(times[1:], axis=0)
        yield (
            f"{name}, n = 200, by default",
            f"{1000 * ours:.0f} ms",
            f"GCV alone, {1000 * plain:.0f} ms",
            ratio(ours, plain),
        )


def smooth_field(d):
    return np.sin(5 * d.x) * np.cos(4 * d.y)


def rough_field(d):
    """Waves whose frequencies have heavy tails, which give detail at every scale."""
    rng = np.random.default_rng(2)
    frequencies, phases = 6 * rng.standard_t(3, (2, 200)), rng.uniform(0, 2 * np.pi, 200)
    return np.cos(d[["x", "y"]].to_numpy() @ frequencies + phases).sum(axis=1) / 10


def clumped_counts():
    for name, field in (("smooth", smooth_field), ("rough", rough_field)):
        d = with_levels(4500, 2)
        mean = np.exp(1 + field(d) + np.sin(6 * d.z) / 2)
        d["n"] = (rng := np.random.default_rng(1)).poisson(rng.gamma(2, mean / 2))
        seen, new = d[:1500], d[1500:]
        fit = partial(bpst.fit_formula, "n ~ s(z)", seen, domain=SQUARE, family="negative_binomial")
        ours, steps, res = timed_steps(fit, 3)
        call = 'gam(n ~ s(x, y, k = 100) + s(z), nb(), data, method = "REML")'
        theirs, eta = mgcv(call, seen, new, 3)
        with warnings.catch_warnings(action="ignore"):  # the curve is extended a little
            scores = [res.family.deviance(new.n, m).mean() for m in (res.predict(new), np.exp(eta))]
        yield (
            f"negative binomial, n = 1,500, a curve, a {name} field",
            f"{ours:.2f} s, {steps}, held-out deviance {scores[0]:.3f}",
            f"gam, {theirs:.2f} s, deviance {scores[1]:.3f}",
            ratio(ours, theirs),
        )


def few_counts_on_a_fine_mesh():
    """Many islands need many triangles, however few the rows are."""
    d, mesh = with_levels(200, 2), bpst.triangulate(SQUARE, n_triangles=1500)
    counts = np.random.default_rng(1).poisson(np.exp(1 + np.sin(3 * d.x)))
    fit = partial(bpst.fit, d[["x", "y"]], counts, domain=mesh, family="poisson")
    ours, steps, _ = timed_steps(fit, 3)
    yield f"200 counts on {len(mesh.triangles):,} triangles", f"{ours:.2f} s, {steps}", "", ""


def heavy_tails():
    d = with_levels(5000, 2)
    y = smooth_field(d) + 0.3 * np.random.default_rng(1).standard_t(3, len(d))
    (ours, steps, _), (plain, plain_steps, _) = (
        timed_steps(partial(bpst.fit, d[["x", "y"]], y, domain=SQUARE, family=family), 3)
        for family in ("student", "gaussian")
    )
    yield (
        "Student's t, n = 5,000",
        f"{ours:.2f} s, {steps}",
        f"Gaussian, {plain:.2f} s, {plain_steps}",
        ratio(ours, plain),
    )


JOBS = [
    papers_simulations,
    clumped_counts,
    few_counts_on_a_fine_mesh,
    heavy_tails,
    curve_and_intercepts,
    many_levels,
    shared_errors,
]

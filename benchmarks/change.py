"""Jobs of the benchmark on surfaces that change. Those on real data need its folder."""

import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import SQUARE, in_parallel, in_turn, markdown, mgcv, peak_gb, ratio, timed, timed_steps
from models import rmse
from responses import cod_survey

import bpst


def drifting(steps, rows=200):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((steps * rows, 2)), columns=["x", "y"])
    d["t"] = np.repeat(np.arange(steps), rows)
    return d.assign(v=np.sin(5 * d.x + d.t / 3) * np.cos(4 * d.y) + rng.normal(0, 0.5, len(d)))


def warm_up(family="gaussian"):
    d = drifting(3).assign(v=lambda d: np.exp(d.v))
    warnings.simplefilter("ignore")
    bpst.fit_formula("v ~ evolving(t)", d, domain=SQUARE, family=family, penalty="matern").total(d)


def peak_of_arrays(function):
    """The most that its arrays take at once, in GB. Tracing slows it, so this run is not timed."""
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e9


def many_steps():
    warm_up()
    formula = "v ~ evolving(t, size=40)"
    fits = [
        partial(bpst.fit_formula, formula, drifting(steps), domain=SQUARE, n_triangles=80)
        for steps in (20, 200)
    ]
    few_seconds, many_seconds = in_turn(fits, 3)
    few_gb, many_gb = map(peak_of_arrays, fits)
    yield (
        "200 time steps of 200 rows",
        f"{many_seconds:.1f} s, arrays of {many_gb:.2f} GB",
        f"20 steps, {few_seconds:.1f} s, arrays of {few_gb:.2f} GB",
        f"{many_seconds / few_seconds:.1f}× as long, {many_gb / few_gb:.1f}× as large",
    )


def many_answers():
    """How the summary grows with a factor's levels, and totals with the number of times."""
    warm_up()
    cells = pd.DataFrame(np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1).T, columns=["x", "y"])
    rounds = 5

    def summary(levels):
        d = drifting(levels, 40)
        fits = [  # A fit keeps what its first summary worked out, so each round needs a new one.
            bpst.fit_formula("v ~ varying(C(t), size=30)", d, domain=SQUARE, n_triangles=40)
            for _ in range(rounds)
        ]
        return lambda: fits.pop().summary()

    def totals(times):
        d = drifting(times, 20)
        res = bpst.fit_formula("v ~ evolving(t, size=30)", d, domain=SQUARE, n_triangles=40)
        grid = cells.merge(pd.DataFrame({"t": range(times)}), how="cross")
        return partial(res.total, grid, by="t")

    for job, name, size in (
        (summary, "summary(), 200 levels", 20),
        (totals, "totals at 1,000 times", 100),
    ):
        few, many = in_turn([job(size), job(10 * size)], rounds)
        yield name, f"{many:.2f} s", f"a tenth as many, {few:.2f} s", ratio(many, few)


def cod(folder):
    warm_up("tweedie")
    tows, grid, area = cod_survey(folder)
    formula = "density ~ C(year) + log(depth) + I(log(depth)^2) + evolving(year, 'independent')"

    def index():
        res = bpst.fit_formula(formula, tows, domain=area, family="tweedie", penalty="matern")
        return res.total(grid, areas=4, by="year")

    seconds, steps, _ = timed_steps(index, 2)
    yield "cod, yearly surfaces and the corrected index", f"{seconds:.1f} s, {steps}", "", ""


def clouded_lake(folder):
    """Lake Victoria, with a disc of 0.5° held out in each month."""
    wide = pd.read_csv(Path(folder, "victoria", "temperature.csv.gz"))
    d = wide.melt(["lon", "lat"], var_name="date", value_name="v").dropna()
    centres = d.groupby("date").sample(1, random_state=0).set_index("date").loc[d.date]
    hidden = np.hypot(d.lon - centres.lon.to_numpy(), d.lat - centres.lat.to_numpy()) < 0.5
    d["t"] = (pd.to_datetime(d.date) - pd.Timestamp(0)).dt.days
    return (
        d[~hidden],
        d[hidden],
        bpst.io.read_boundary(Path(folder, "victoria", "boundary.geojson")),
    )


def victoria(folder):
    warm_up()
    seen, hidden, lake = clouded_lake(folder)
    ours, res = timed(
        lambda: bpst.fit_formula("v ~ evolving(date)", seen, domain=lake, crs=4326, snap=5000)
    )
    size, error = peak_gb(), rmse(res.predict(hidden), hidden.v)
    tensor = 'te(lon, lat, t, d = c(2, 1), bs = c("tp", "cr"), k = c(20, 100))'
    theirs, eta = mgcv(f"bam(v ~ {tensor}, data = data, discrete = TRUE)", seen, hidden)
    yield (
        f"Lake Victoria, {len(seen):,} rows, 195 months, clouds held out",
        f"{ours:.0f} s, {size:.1f} GB, error {error:.3f}",
        f"bam with 20 × 100 functions, {theirs:.0f} s, error {rmse(eta, hidden.v):.3f}",
        ratio(ours, theirs),
    )


def yellowtail(folder):
    warm_up("tweedie")
    d = pd.read_csv(Path(folder, "yellowtail", "samples.csv"))
    formula = "weight ~ C(year) + varying(C(season)) + evolving(year) + offset(log(swept))"
    ours, _ = timed(
        lambda: bpst.fit_formula(formula, d, crs=4326, family="tweedie", penalty="matern"), 3
    )
    yield "yellowtail, 33 years of three surveys", f"{ours:.0f} s", "", ""


def moving_stock(seed):
    """A stock of one size moves east while the effort moves west: each year's index over the truth,
    and whether its interval holds."""
    rng, year = np.random.default_rng(seed), np.repeat(np.arange(6), 250)
    d = pd.DataFrame(
        {"year": year, "x": rng.beta(3 - 0.4 * year, 1 + 0.4 * year), "y": rng.random(1500)}
    )
    grid = pd.DataFrame((np.mgrid[:30, :30].reshape(2, -1).T + 0.5) / 30, columns=["x", "y"])
    grid = grid.merge(d[["year"]].drop_duplicates(), how="cross")

    def mean(d):
        return 0.5 + 30 * np.exp(-(((d.x - 0.25 - 0.1 * d.year) / 0.1) ** 2))

    res = bpst.fit_formula(
        "n ~ C(year) + evolving(year)",
        d.assign(n=rng.poisson(mean(d))),
        domain=SQUARE,
        family="poisson",
        n_triangles=100,
    )
    index, truth = res.total(grid, areas=1 / 900, by="year"), mean(grid).groupby(grid.year).mean()
    return [index.estimate / truth, (index.lower < truth) & (truth < index.upper)]


def moving_stocks(runs):
    ratios, held = in_parallel(moving_stock, runs).swapaxes(0, 1)
    rows = [
        ["median of index / truth", *(f"{v:.2f}" for v in np.median(ratios, axis=0))],
        ["within 15 %", *(f"{v:.0%}" for v in (abs(ratios - 1) < 0.15).mean(axis=0))],
        ["inside its interval", *(f"{v:.0%}" for v in held.mean(axis=0))],
    ]
    return markdown([f"{runs} surveys, in year", *range(6)], rows)


JOBS = [many_steps, many_answers]
REAL_JOBS = [cod, victoria, yellowtail]

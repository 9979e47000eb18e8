"""Studies of non-detects, spikes, exceedance and the tests of whole terms."""

import numpy as np
import pandas as pd
from common import SQUARE, in_parallel, markdown

import bpst

GRID = pd.DataFrame((np.mgrid[:20, :20].reshape(2, -1).T + 0.5) / 20, columns=["x", "y"])


def surface(d):
    return np.sin(5 * d.x) * np.cos(4 * d.y)


def rows(rng, n, sd):
    d = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]).assign(z=rng.normal(size=n))
    return d.assign(v=surface(d) + d.z / 2 + rng.normal(0, sd, n))


def fit(formula, d, **options):
    return bpst.fit_formula(formula, d, domain=SQUARE, **options)


def with_limits(seed):
    d = rows(rng := np.random.default_rng(seed), 400, 0.5)
    limit = rng.choice([-0.3, 0.3], len(d))
    res = fit("v ~ z", d.assign(v=np.maximum(d.v, limit)), censored=d.v < limit)
    (low, high), band = res.conf_int().loc["z"], res.surface_interval(GRID)
    held = (band.lower < surface(GRID)) & (surface(GRID) < band.upper)
    return (d.v < limit).mean(), 2 * res.params.z, low < 0.5 < high, held.mean()


def with_spikes(seed):
    d = rows(np.random.default_rng(seed), 500, 0.2)
    spiked = d.assign(v=d.v + 10 * (d.index < 15))
    fits = fit("v ~ z", d), fit("v ~ z", spiked), fit("v ~ z", spiked, family="student")
    errors = [np.sqrt(np.mean((res.surface(GRID) - surface(GRID)) ** 2)) for res in fits]
    return *errors, *("student" in res.check() for res in fits[:2])


def exceeding(seed):
    """For each tenth: the new rows, their chances, and how many exceed. Then whether a total
    holds."""
    rng = np.random.default_rng(seed)
    d, new = (part.assign(c=np.exp(part.v)) for part in (rows(rng, 300, 0.5), rows(rng, 1000, 0.5)))
    res = fit("log(c) ~ z", d)
    chance, total = res.exceedance(new, 1.2), res.total(GRID.assign(z=0), original_scale=True)
    tenth, truth = np.minimum(10 * chance, 9).astype(int), np.exp(surface(GRID) + 0.125).sum()
    sums = [np.bincount(tenth, w, 10) for w in (None, chance, new.c > 1.2)]
    return *np.ravel(sums), total.estimate / truth, total.lower < truth < total.upper


def without_effect(seed):
    d = rows(rng := np.random.default_rng(seed), 300, 0.5)
    d = d.assign(
        soil=rng.integers(4, size=300), u=rng.random(300), n=rng.poisson(np.exp(surface(d)))
    )
    fits = fit("v ~ z + C(soil) + s(u)", d), fit("n ~ C(soil) + s(u)", d, family="poisson")
    return [res.wald_test(term).pvalue < 0.05 for res in fits for term in ("C(soil)", "s(u)")]


def at_meuse():
    """How far each treatment of the values under 200 is from the fit to the true ones."""
    soil, plain = bpst.datasets.meuse()
    low = soil.zinc < 200
    columns = (
        soil.zinc,
        soil.zinc.astype(str).mask(low, "<200"),
        soil.zinc.mask(low, 100),
        soil.zinc.mask(low),
    )
    true, *others = (
        bpst.fit_formula(
            "log(zinc) ~ sqrt(dist) + C(ffreq)", soil.assign(zinc=zinc), domain=plain
        ).predict(soil)
        for zinc in columns
    )
    return [np.sqrt(np.mean((other - true) ** 2)) for other in others]


def table(runs):
    share, ratio, beta, held = in_parallel(with_limits, 2 * runs).mean(axis=0)
    clean, bent, robust, false_alarm, advised = in_parallel(with_spikes, runs // 2).mean(axis=0)
    *sums, total, total_held = in_parallel(exceeding, runs).mean(axis=0)
    count, chances, exceeded = np.reshape(sums, (3, 10))
    rejected = [f"{rate:.1%}" for rate in in_parallel(without_effect, 3 * runs).mean(axis=0)]
    limits, half, blank = at_meuse()
    return markdown(
        ["case", "runs", "result"],
        [
            [
                f"{share:.0%} of 400 rows under one of two limits",
                2 * runs,
                f"β is {ratio:.3f} of the truth; it is held in {beta:.0%}, and the surface at "
                f"{held:.0%} of points",
            ],
            [
                "Meuse, with zinc under 200 hidden",
                1,
                f"distance from the fit to the true values: {limits:.3f} by likelihood, "
                f"{half:.3f} with half the limit, {blank:.3f} if blanked",
            ],
            [
                "3% of 500 rows raised by 50 sd",
                runs // 2,
                f"error {robust:.3f} with `student`, {bent:.3f} by default, and {clean:.3f} with "
                f"no spikes; `check()` advises it in {advised:.0%}, and in {false_alarm:.0%} with "
                "no spikes",
            ],
            [
                "chance of exceeding, after `log`",
                runs,
                f"within {np.abs((chances - exceeded) / count).max():.3f} of the observed share "
                "in each tenth",
            ],
            [
                "total on the original scale",
                runs,
                f"{total:.3f} of the truth, held in {total_held:.0%}",
            ],
            [
                "tests at 5% of a factor and a curve with no effect",
                3 * runs,
                "reject in {} and {}; with Poisson counts, {} and {}".format(*rejected),
            ],
        ],
    )

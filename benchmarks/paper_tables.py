"""Tables 4.1, 4.2, B.1 and B.2 rerun, and two explanations for where they differ from the print."""

from functools import cache

import numpy as np
from common import in_parallel, markdown, with_error

import bpst
from bpst import baselines, datasets

BETA, SIGMA = np.array([-1, 1]), 0.5


class RescaledThinPlate:
    """The paper used R's fields with its defaults, which scale each coordinate to a unit range."""

    def __init__(self, points, y, z, mesh):
        self.span = np.ptp(points, axis=0)
        self.fit = baselines.thin_plate(points / self.span, y, z)
        self.params, self.bse, self.sigma2 = self.fit.params, self.fit.bse, self.fit.sigma2

    def surface(self, points):
        return self.fit.surface(points / self.span)

    def predict(self, points, z):
        return self.fit.predict(points / self.span, z)


OTHERS = {
    "KRIG": baselines.kriging,
    "TPS": RescaledThinPlate,
    "GLTPS": baselines.geodesic_thin_plate,
    "FEM": baselines.finite_elements,
}
# As published: RMSE of β1, β2, σ and g, and then CV-RMSPE, for ρ = 0 and for ρ = 0.7.
PRINTED = {
    "horseshoe": {
        "KRIG": ".0582 .0433 .0455 .3972 .6728 / .0586 .0440 .0460 .3973 .6728",
        "TPS": ".0543 .0426 .0365 .3013 .6037 / .0547 .0402 .0363 .3010 .6038",
        "GLTPS": ".0625 .0544 .0233 .1565 .5326 / .0612 .0411 .0220 .1553 .5326",
        "FEM": ".0560 .0480 .0348 .1558 .5333 / .0562 .0597 .0352 .1567 .5336",
        "BPST △1": ".0526 .0498 .0209 .1473 .5299 / .0521 .0563 .0209 .1473 .5294",
        "BPST △2": ".0483 .0489 .0220 .1483 .5210 / .0481 .0502 .0222 .1479 .5209",
        "BPST △3": ".0544 .0544 .0222 .1458 .5248 / .0543 .0479 .0220 .1457 .5251",
    },
    "square": {
        "KRIG": ".0640 .0557 .0369 .1797 / .0647 .0530 .0365 .1800",
        "TPS": ".0647 .0551 .0286 .1640 / .0653 .0515 .0281 .1640",
        "FEM": ".0772 .0604 .0669 .2978 / .0769 .0607 .0668 .2978",
        "BPST △1": ".0642 .0546 .0266 .1495 / .0645 .0513 .0263 .1497",
        "BPST △2": ".0640 .0556 .0273 .1395 / .0644 .0512 .0265 .1476",
    },
}
# The spread of the estimates, then the mean, median and spread of the standard errors.
PRINTED_ERRORS = {
    ("horseshoe", 0): (".0479 .0651 .0654 .0031", ".0446 .0532 .0530 .0028"),
    ("horseshoe", 0.7): (".0477 .0651 .0653 .0029", ".0420 .0518 .0522 .0024"),
    ("square", 0): (".0643 .0622 .0621 .0032", ".0546 .0517 .0516 .0028"),
    ("square", 0.7): (".0645 .0621 .0622 .0030", ".0515 .0519 .0518 .0026"),
}


def methods(name):
    return [*OTHERS, "BPST △1", "BPST △2", *["BPST △3"] * (name == "horseshoe")]


@cache
def space(name, number):
    return bpst.SplineSpace(getattr(datasets, name)().mesh(number))


def fit(name, method, data):
    rows = (data[["x", "y"]].to_numpy(), data.response.to_numpy(), data[["z1", "z2"]].to_numpy())
    if method in OTHERS:
        return OTHERS[method](*rows, space(name, 2).mesh)
    options = {} if "default" in method else {"lam": bpst.PAPER_GRID}
    return bpst.fit(*rows, space(name, int(method[-1])), **options)


def surface_error(simulation, res):
    return np.sqrt(
        np.mean((res.surface(simulation.grid) - simulation.surface(simulation.grid)) ** 2)
    )


def replicate(name, rho, method, seed):
    """Errors of β1, β2, σ and g, the cross-validated error, and the two standard errors."""
    simulation = getattr(datasets, name)()
    data = simulation.sample(rho=rho, seed=seed, on_grid=True)
    res, missed = fit(name, method, data), [np.nan]
    if name == "horseshoe":  # the rows are in random order, so these folds are random
        folds = [(data.drop(data.index[k::10]), data[k::10]) for k in range(10)]
        missed = [
            held.response - fit(name, method, rest).predict(held[["x", "y"]], held[["z1", "z2"]])
            for rest, held in folds
        ]
    errors = [*(res.params - BETA), res.sigma2**0.5 - SIGMA, surface_error(simulation, res)]
    return [*errors, np.sqrt(np.mean(np.square(missed))), *res.bse]


def root_mean_square(errors):
    value = np.sqrt(np.mean(errors**2))
    return f"{value:.3f} ± {np.std(errors**2) / (2 * value * len(errors) ** 0.5):.3f}"


def beside(ours, printed):
    return [f"{a} [0{b}]" for a, b in zip(ours, printed.split(), strict=True)] if printed else ours


def tables(name, runs):
    """The table of errors, and the table of standard errors."""
    columns = ["β₁", "β₂", "σ", "g", *["CV-RMSPE"] * (name == "horseshoe")]
    errors, spreads = [], []
    for side, rho in enumerate((0, 0.7)):
        for method in methods(name):
            found = in_parallel(replicate, runs, name, rho, method)
            ours = [
                *map(root_mean_square, found.T[:3]),
                *map(with_error, found.T[3 : len(columns)]),
            ]
            errors.append(
                [rho, method, *beside(ours, PRINTED[name].get(method, "/").split("/")[side])]
            )
            for j in range(2 * (method == ("BPST △2" if name == "horseshoe" else "BPST △1"))):
                spread, se = found[:, j].std(ddof=1), found[:, 5 + j]
                robust = np.subtract(*np.percentile(se, [75, 25])) / 1.349
                ours = [
                    f"{spread:.4f} ± {spread / (2 * runs) ** 0.5:.4f}",
                    *(f"{v:.4f}" for v in (se.mean(), np.median(se), robust)),
                ]
                spreads.append([rho, columns[j], *beside(ours, PRINTED_ERRORS[name, rho][j])])
    heads = ["spread of estimates", "mean SE", "median SE", "spread of SE"]
    return markdown(["ρ", "method", *columns], errors), markdown(["ρ", "", *heads], spreads)


def from_population(population, seed):
    """Errors of β1 and g; noise and covariates are drawn once for the whole grid, or afresh."""
    shoe = datasets.horseshoe()
    if population is None:
        data = shoe.sample(seed=seed, on_grid=True)
    else:
        data = shoe.sample(len(shoe.grid), seed=[1, population], on_grid=True).sample(
            200, random_state=seed
        )
    res = fit("horseshoe", "BPST △2", data)
    return res.params[0] + 1, surface_error(shoe, res)


def explanations(runs, populations=20):
    share = (len(datasets.horseshoe().grid) / 1000) ** 0.5
    beta, g = in_parallel(from_population, 10 * runs, None).T
    fixed = np.array([in_parallel(from_population, runs, k) for k in range(populations)])
    spreads, means = fixed[..., 0].std(axis=1, ddof=1), fixed[..., 1].mean(axis=1)

    def span(values):
        return f"{values.mean():.3f} (from {values.min():.3f} to {values.max():.3f})"

    rows = [
        ["printed", "0.048", "0.148"],
        [f"fresh noise in each of {10 * runs:,} runs", root_mean_square(beta), with_error(g)],
        [
            f"the same, dividing by 1,000 grid points when {share**2 * 1000:.0f} are inside",
            "as above",
            with_error(g * share),
        ],
        [
            f"one noisy population for {runs} runs; over {populations} populations",
            span(spreads),
            span(means),
        ],
    ]
    return markdown(["BPST △2, ρ = 0", "spread of β̂₁", "RMSE of g"], rows)

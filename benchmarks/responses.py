"""Other families: held-out deviance on real surveys."""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from common import markdown

import bpst
from bpst import families

YEARLY = " + evolving(year, 'independent')"


def held_out(folder):
    """Every choice is made again in each fold."""
    cod = pd.read_csv(Path(folder, "cod", "samples.csv"))
    eggs = pd.read_csv(Path(folder, "mackerel", "samples.csv"))
    depth = "~ C(year) + log(depth) + I(log(depth)^2)"
    counts = "egg.count ~ sqrt(b.depth) + temp.20m + offset(log(net.area))"
    jobs = [
        ("cod presence", cod, f"present {depth}", "binomial", families.Binomial(), 0.911),
        (
            "cod density",
            cod,
            f"density {depth}",
            families.Tweedie(1.5),
            families.Tweedie(1.5),
            21.42,
        ),
        ("mackerel eggs", eggs, counts, "negative_binomial", families.NegativeBinomial(1), 0.971),
    ]
    rows = []
    for name, data, formula, family, scoring, theirs in jobs:
        cells = []
        for penalty in (None, "matern"):
            res = bpst.fit_formula(formula, data, family=family, penalty=penalty)
            y = (res.fittedvalues + res.resid).round(9).to_numpy().clip(0)
            predicted = y - res.cross_validate(np.arange(len(y)) % 5).resid.to_numpy()
            cells.append(f"{scoring.deviance(y, predicted).mean():.4g}")
        rows.append([name, *cells, theirs])
    return markdown(["survey", "default", "Matérn", "mgcv"], rows)


def cod_survey(folder):
    """The tows, the grid once for each year, and the area that they cover."""
    tows, grid = (pd.read_csv(Path(folder, "cod", f"{name}.csv")) for name in ("samples", "grid"))
    area = shapely.union_all(shapely.box(grid.X - 1, grid.Y - 1, grid.X + 1, grid.Y + 1))
    return tows, grid.merge(tows[["year"]].drop_duplicates(), how="cross"), area.buffer(5)


def cod_index(folder):
    """Our index beside sdmTMB's, in its standard errors of the logarithm."""
    (tows, grid, area), rows = cod_survey(folder), []
    theirs = pd.read_csv(Path(folder, "cod", "index.csv")).set_index(["model", "year"])
    for model, term, size in (("static", "", None), ("static", "", 200), ("yearly", YEARLY, None)):
        formula = f"density ~ C(year) + log(depth) + I(log(depth)^2){term}"
        res = bpst.fit_formula(
            formula, tows, domain=area, family="tweedie", penalty="matern", n_triangles=size
        )
        ours, own = res.total(grid, areas=4, by="year", bias_correct=True), theirs.loc[model]
        apart = np.log(ours.estimate / own["index"]) / own.log_se
        mean = tows.density - res.cross_validate(np.arange(len(tows)) % 5).resid
        deviance = families.Tweedie(1.5).deviance(tows.density, mean).mean()
        rows.append(
            [model, len(res.mesh.triangles), *(f"{v:+.1f}" for v in apart), f"{deviance:.2f}"]
        )
    return markdown(["model", "triangles", *ours.index, "held-out deviance"], rows)

"""Rerun the paper's simulations and ours, and rewrite docs/results. Takes an hour or two."""

import argparse
import warnings

import accuracy
import calibration
import change
import contests
import effects
import forms
import gallery
import kinds
import laboratory
import matplotlib.pyplot as plt
import numpy as np
import paper_tables
import responses
import sharp
import surveys
from common import RESULTS, publish

from bpst import datasets


def contours(methods, file, columns):
    """The true surface and each method's estimate, from one sample."""
    shoe = datasets.horseshoe()
    data, rows = shoe.sample(seed=1, on_grid=True), -(-len(methods) // columns)
    x, y = np.meshgrid(np.linspace(-1, 3.5, 500), np.linspace(-1, 1, 200))
    grid = np.column_stack([x.ravel(), y.ravel()])
    inside = shoe.mesh(2).locate(grid) >= 0
    figure, axes = plt.subplots(rows, columns, figsize=(11, 1.95 * rows), layout="constrained")
    for ax, (method, title) in zip(axes.flat, methods.items(), strict=True):
        res = shoe if method == "truth" else paper_tables.fit("horseshoe", method, data)
        values = np.full(len(grid), np.nan)
        values[inside] = res.surface(grid[inside])
        levels = np.arange(-4.5, 4.6, 0.5)
        filled = ax.contourf(x, y, values.reshape(x.shape), levels, extend="both")
        ax.contour(filled, colors="k", linewidths=0.3, linestyles="-")
        ax.plot(*shoe.domain.exterior.xy, "k", linewidth=0.8)
        if method == "truth":
            ax.plot(data.x, data.y, "w.", markersize=2)
        else:
            title += f": error {paper_tables.surface_error(shoe, res):.2f}"
        ax.set(title=title, aspect="equal")
        ax.set_axis_off()
    figure.colorbar(
        filled, ax=axes, label="g", shrink=0.8, aspect=10 * rows, ticks=[-4, -2, 0, 2, 4]
    )
    figure.savefig(RESULTS / file, dpi=110)


def main():
    parts = (
        "pictures",
        "tables",
        "explanations",
        "calibration",
        "penalties",
        "contests",
        "sharp",
        "laboratory",
        "surveys",
        "effects",
        "forms",
        "kinds",
        "families",
        "change",
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="some studies use a multiple")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--data", metavar="FOLDER", help="holds the real data: see docs/studies.md")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    RESULTS.mkdir(exist_ok=True)
    if "pictures" in args.only:
        contours(
            {name: name for name in ["truth", *paper_tables.methods("horseshoe"), "default △2"]},
            "contours.png",
            3,
        )
        titles = {
            "truth": "truth and 200 sites",
            "TPS": "thin plate spline",
            "default △2": "bpst",
        }
        contours(titles, "leakage.png", 3)
        effects.picture(RESULTS / "differences.png")
        gallery.draw()
    for name in ("horseshoe", "square") if "tables" in args.only else ():
        errors, spreads = paper_tables.tables(name, args.runs)
        publish(f"{name}-errors", errors)
        publish(f"{name}-standard-errors", spreads)
    if "explanations" in args.only:
        publish("explanations", paper_tables.explanations(args.runs))
    if "calibration" in args.only:
        publish("calibration", calibration.table(args.runs))
    if "penalties" in args.only:
        tuned, fresh = accuracy.penalties(args.runs, args.data)
        publish("penalties", tuned)
        publish("penalties-fresh", fresh)
    if "contests" in args.only and args.data:
        publish("contests", contests.table(args.data))
    if "sharp" in args.only:
        publish("sharp", sharp.table())
    if "laboratory" in args.only:
        publish("laboratory", laboratory.table(args.runs))
    if "surveys" in args.only:
        publish("surveys", surveys.designs(args.runs // 10))
        publish("shore", surveys.shore(args.runs // 2))
        if args.data:
            publish("surveys-real", surveys.real(args.data))
    if "effects" in args.only:
        publish("confounding", effects.confounding(4 * args.runs))
        publish("bands", effects.bands(4 * args.runs))
        publish("null-tests", effects.null_tests(4 * args.runs))
    if "forms" in args.only:
        publish("forms", forms.table(args.runs // 2))
    if "kinds" in args.only:
        publish("polygons", kinds.polygons_table(args.runs))
        if args.data:
            publish("cod-hurdle", kinds.cod_table(args.data))
        publish("events", kinds.events_table(args.runs // 10))
    if "change" in args.only:
        publish("moving-stock", change.moving_stocks(2 * args.runs // 5))
    if "families" in args.only and args.data:
        publish("families-real", responses.held_out(args.data))
        publish("cod-index", responses.cod_index(args.data))


if __name__ == "__main__":
    main()

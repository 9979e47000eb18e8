"""The commands and their flags."""

import argparse
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from .._version import __version__
from ..api.options import Options
from ..inference.covariance import COVARIANCE_TYPES

_Group = argparse._ArgumentGroup  # noqa: SLF001

_UNSUPPORTED_FOR_EVENTS = ("family", "offset", "censored", "adaptive", "bounds")
_REPEATED: dict[str, Any] = {"nargs": "+", "action": "extend"}
_ORIGINAL_SCALE_HELP = "undo the transform of the response, such as log"
_PLOT_KINDS = (
    "report mean surface surfaces differences standard-error mesh roughness noise residual-map "
    "residuals quantiles criterion term"
).split()


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bpst",
        description="Regression over awkward 2-D domains, without smoothing across boundaries.",
    )
    parser.add_argument("--version", action="version", version=f"bpst {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        child = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            epilog=f"Example: bpst {name} {example}",
            allow_abbrev=False,
        )
        child.add_argument("--overwrite", action="store_true", help="replace existing output files")
        return child

    fit = add_command(
        "fit",
        "fit a model and print its summary",
        'samples.csv --boundary lake.shp --formula "log(zinc) ~ elev" --out model.bpst',
    )
    fit.add_argument("table", help="CSV, Excel or Parquet, or points or polygons in a GIS file")
    fit.add_argument("--formula", required=True, help='such as "log(zinc) ~ elev", or "chl ~ 1"')
    fit.add_argument("--presence", metavar="FORMULA", help="a hurdle's terms for presence")
    fit.add_argument("--check-by", metavar="COLUMN", help="--check, with this grouping too")
    table = _add_fit_options(fit, (), "by default the points' hull")
    table.add_argument(
        "--weights", metavar="COLUMN", help="each row's precision or, for the binomial, its trials"
    )

    events = add_command(
        "events",
        "fit the intensity of point events",
        'fires.csv --boundary park.shp --formula "~ slope" --covariates slope=slope.tif',
    )
    events.add_argument("table", help="a row for each event")
    events.add_argument("--formula", default="~ 1", help='such as "~ slope" (default: "~ 1")')
    purpose = "a map for each name in the formula"
    events.add_argument("--covariates", metavar="NAME=RASTER", help=purpose, **_REPEATED)
    _add_fit_options(events, _UNSUPPORTED_FOR_EVENTS, "needed unless --mesh or --model is given")

    predict = add_command(
        "predict", "predict at new rows, or on a raster", "model.bpst sites.csv --out predicted.csv"
    )
    predict.add_argument("model", help="a saved fit")
    predict.add_argument("table", nargs="?", help="new rows, with the columns that were fitted")
    predict.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help=".csv, .tsv, .xlsx or .parquet for a table; .tif or .nc for a raster; "
        "any GIS format for contours",
    )
    predict.add_argument("--resolution", type=float, help="side of a pixel, in the mesh's units")
    predict.add_argument("--times", nargs="+", help="a raster's times; by default those fitted")
    predict.add_argument("--weights", metavar="COLUMN", help="the new rows' weights or trials")
    purpose = "for a map: a table on a grid, or NAME=RASTER and NAME=VALUE for each"
    predict.add_argument("--covariates", metavar="SOURCE", help=purpose, **_REPEATED)
    predict.add_argument("--exceedance", type=float, metavar="LIMIT", help="add P(new y > LIMIT)")
    purpose = "write contour lines instead"
    predict.add_argument("--contours", type=float, nargs="+", metavar="LEVEL", help=purpose)
    purpose = "map 'surface' alone, or a coefficient such as 'varying(depth)'"
    predict.add_argument("--term", metavar="NAME", help=purpose)
    predict.add_argument("--original-scale", action="store_true", help=_ORIGINAL_SCALE_HELP)
    _add_table_options(predict, has_coordinates=False)

    total = add_command(
        "total", "sum the mean response, with an interval", "model.bpst grid.csv --area 4 --by year"
    )
    total.add_argument("model", help="a saved fit")
    total.add_argument("table", nargs="?", help="a grid of cells; by default the whole domain")
    total.add_argument("--area", default="1", help="cell area: a number or a column (default: 1)")
    total.add_argument("--by", metavar="COLUMN", help="group by this column of the grid or region")
    total.add_argument("--region", metavar="FILE", help="integrate over this polygon instead")
    purpose = "sum posterior means; the default unless the fit was given --lam or --criterion"
    total.add_argument("--bias-correct", action=argparse.BooleanOptionalAction, help=purpose)
    purpose = f"{_ORIGINAL_SCALE_HELP} (the default)"
    total.add_argument("--original-scale", action=argparse.BooleanOptionalAction, help=purpose)
    total.add_argument("--centre", action="store_true", help="give the centre of gravity instead")
    total.add_argument("--out", metavar="FILE", help="also write the totals as a table")
    total.add_argument("--plot", metavar="FILE", help="with --by, save a plot of them")
    _add_table_options(total, has_coordinates=False)

    mesh = add_command(
        "mesh", "triangulate a boundary", "lake.shp --n-triangles 2000 --out lake.vtu"
    )
    mesh.add_argument("boundary", help="shapefile, GeoJSON, GeoPackage or table of rings")
    mesh.add_argument("--out", nargs="+", metavar="FILE", help="meshio file, or V and Tr tables")
    mesh.add_argument("--plot", metavar="FILE", help="save a plot of the mesh")
    group = _add_domain_options(mesh)
    group.add_argument("--n-triangles", type=int, metavar="N", help="about how many triangles")
    group.add_argument("--barriers", nargs="+", metavar="FILE", help="land and lines to cut out")
    group.add_argument("--max-edge", type=float, metavar="LENGTH", help="the longest edge allowed")
    _add_table_options(mesh).add_argument("--table", metavar="FILE", help="samples to keep covered")

    plot = add_command("plot", "draw a saved fit", "model.bpst --kind surface --out map.png")
    plot.add_argument("model", help="a saved fit")
    plot.add_argument("--out", required=True, metavar="FILE", help=".png, .pdf or .svg")
    purpose = "the plot (default: report, a page of several)"
    plot.add_argument("--kind", choices=_PLOT_KINDS, default="report", help=purpose)

    demo = add_command("demo", "fit two examples that need no download", "--out maps")
    notebooks = add_command("notebooks", "write the course as notebooks", "--out lessons")
    for command, directory in ((demo, "bpst-demo"), (notebooks, "bpst-lessons")):
        purpose = f"output directory (default: {directory})"
        command.add_argument("--out", default=directory, metavar="DIR", help=purpose)
    notebooks.add_argument("--solutions", action="store_true", help="include the solutions")
    return parser


def _add_fit_options(
    parser: argparse.ArgumentParser, excluded: Collection[str], boundary_default: str
) -> _Group:
    """Add the flags that ``fit`` and ``events`` share, and return the group of table flags."""
    parser.add_argument("--out", metavar="FILE", help="save the fit here")
    parser.add_argument("--plot", metavar="FILE", help="save a page of maps (.png, .pdf, .svg)")
    parser.add_argument("--check", action="store_true", help="also print diagnostics and advice")
    default = "bayesian for a sum of penalty components, and otherwise asymptotic"
    purpose = f"the covariance type (default: {default})"
    parser.add_argument("--errors", choices=COVARIANCE_TYPES, help=purpose)
    domain = _add_domain_options(parser)
    source = domain.add_mutually_exclusive_group()
    formats = "shapefile, GeoJSON, GeoPackage or table of rings"
    source.add_argument("--boundary", metavar="FILE", help=f"{formats}; {boundary_default}")
    source.add_argument("--mesh", nargs="+", metavar="FILE", help="meshio file, or V and Tr tables")
    table, model = _add_table_options(parser), parser.add_argument_group("model")
    for option in (option for option in fields(Options) if option.name not in excluded):
        flag = {**option.metadata["flag"], "default": option.default}
        flag["help"] += "" if option.default is None else f" (default: {option.default})"
        group = model if option.metadata["group"] == "model" else domain
        group.add_argument(f"--{option.name.replace('_', '-')}", **flag)
    purpose = "add a known current: its east and north components, each a raster or a number"
    model.add_argument("--along", nargs=2, metavar=("U", "V"), help=purpose)
    model.add_argument("--anisotropy", action="store_true", help="estimate geometric anisotropy")
    if "family" not in excluded:
        for name, meaning in (
            ("--theta", "theta of the negative binomial"),
            ("--power", "the power of the Tweedie"),
            ("--df", "the degrees of freedom of Student's t"),
        ):
            model.add_argument(name, type=float, help=f"{meaning}; by default estimated")
    return table


def _add_domain_options(parser: argparse.ArgumentParser) -> _Group:
    group = parser.add_argument_group("domain")
    purpose = "an island to cut out; may be repeated"
    group.add_argument("--hole", action="append", default=[], metavar="FILE", help=purpose)
    group.add_argument("--layer", help="the layer to read from the boundary's file")
    group.add_argument("--boundary-crs", metavar="CRS", help="the CRS of the boundary or mesh")
    return group


def _add_table_options(parser: argparse.ArgumentParser, *, has_coordinates: bool = True) -> _Group:
    group = parser.add_argument_group("table")
    if has_coordinates:
        purpose = "columns of the location; by default x and y, or lon and lat"
        group.add_argument("--coords", nargs=2, metavar=("X", "Y"), help=purpose)
        group.add_argument("--crs", help="their coordinate system, such as EPSG:4326 for degrees")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="decimal point or comma, if ambiguous"
    )
    group.add_argument("--encoding", help="the code page, such as cp1250, if not UTF-8 or UTF-16")
    group.add_argument("--sheet", help="the sheet of a workbook, or the layer of a GIS file")
    return group

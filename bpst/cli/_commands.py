"""The subcommands. Each validates its output paths before any expensive work."""

from argparse import Namespace
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely

from .. import datasets, io, penalties
from .._checks import format_list, validate_choice, warn
from .._checks.errors import ParameterError
from .._checks.messages import render_message
from .._files import validate_output_path, write_atomically
from .._types import Array, Layer
from ..api.fit import fit_events, fit_formula
from ..api.load import load
from ..api.options import OPTION_NAMES
from ..api.results import Results, get_fitted_model, get_reference_model
from ..coordinates import _crs
from ..course._lessons import list_lessons, write_notebooks
from ..families import NegativeBinomial, Student, Tweedie
from ..inference.fitted_model import FittedModel
from ..inference.totals import Total
from ..io._boundaries import read_shapes
from ..io._tables import has_column_types, read_table_file, read_unconverted, write_derived_table
from ..mesh._triangulation import Triangulation
from ..meshing._domain import Outline, read_outline
from ..meshing._generate import mesh_outline
from ..model.penalties import parse_penalty
from ..table._design import Design, extract_locations, select_columns
from ..table._frames import find_column, has_column, resolve_coords
from ..table._placement import Region, project_observations
from ..table._sample import read_observation_data
lazy from ..spline._contours import write_lines

_INPUT_ARGUMENTS = "table model boundary hole mesh barriers boundary_where region along".split()


def run_fit(args: Namespace) -> None:
    domain, options = _read_domain_and_options(args)
    for name, kind in (("theta", NegativeBinomial), ("power", Tweedie), ("df", Student)):
        if (value := getattr(args, name)) is not None:
            if args.family != kind.name:
                raise ParameterError(f"--{name} needs --family {kind.name}.", name)
            options["family"] = kind(value)
    options |= {"weights": args.weights, "presence": args.presence}
    res = fit_formula(args.formula, _read_table(args), args.coords, domain, **options)
    _write_report(res, args, args.check_by)


def run_events(args: Namespace) -> None:
    domain, options = _read_domain_and_options(args)
    if not all("=" in source for source in args.covariates or ()):
        raise ParameterError("--covariates takes NAME=RASTER for each map.", "covariates")
    maps = {k: Path(v) for k, v in (source.split("=", 1) for source in args.covariates or ())}
    res = fit_events(_read_table(args), domain, args.formula, maps, coords=args.coords, **options)
    _write_report(res, args, None)


def _read_domain_and_options(args: Namespace) -> tuple[Region | None, dict[str, Any]]:
    _check_outputs(args, args.out, figure_path=args.plot)
    if args.hole and not args.boundary:
        raise ParameterError("--hole needs --boundary.", "hole")
    domain: Region | None
    if args.mesh:
        domain = io.read_mesh(*_validate_mesh_paths(args.mesh, "--mesh"), crs=args.boundary_crs)
    else:
        domain = _read_outline(args) if args.boundary else None
    options = {name: getattr(args, name) for name in (*OPTION_NAMES, "crs") if name in args}
    if args.lam and len(args.lam) == 1:  # one value fixes λ, and is not a grid
        options["lam"] = args.lam[0]
    for name in ("barriers", "boundary_where"):
        options[name] = _read_shapes(args, options[name])
    added = [penalties.along(*map(_parse_number_or_path, args.along))] if args.along else []
    if added := added + [penalties.anisotropy()] * args.anisotropy:
        options["penalty"] = sum(added, parse_penalty(args.penalty or "auto"))
    options["model"] = args.model and load(args.model).model
    return domain, options


def _write_report(res: Results, args: Namespace, by: str | None) -> None:
    print(res.summary(args.errors))
    if args.check or by:
        print(f"\n{res.check(by)}")
    if args.out:
        res.save(args.out, args.overwrite)
        print(f"Wrote {args.out}")
    if args.plot:
        _save_figure("report", res, args.plot, args.overwrite)


def _parse_number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def run_predict(args: Namespace) -> None:
    _check_outputs(args, args.out)
    is_raster = Path(args.out).suffix.lower() in (".tif", ".tiff", ".nc")
    if args.term and args.table:
        raise ParameterError("--term needs a raster output or --contours.", "term")
    if args.times and not is_raster:
        raise ParameterError("--times needs a raster output. A table has its own times.", "times")
    if args.weights and not args.table:
        raise ParameterError("--weights needs a table; a raster uses a typical weight.", "weights")
    has_grid = args.resolution is not None or args.covariates is not None
    if args.contours:
        if args.table or is_raster or args.resolution is not None or args.exceedance is not None:
            raise ParameterError(
                "--contours needs a vector output, and no table, --resolution or --exceedance."
            )
        if (layer := _compute_contours(load(args.model), args)).empty:
            raise ParameterError("No level is attained. Check the scale of --contours.", "contours")
        write_lines(layer, args.out, args.overwrite)
    elif (args.table is None, has_grid) != (is_raster, is_raster):
        raise ParameterError(
            "Give a table and write a table, or give --resolution or --covariates and write a .tif."
        )
    elif is_raster:
        options = {n: getattr(args, n) for n in ("times", "original_scale", "exceedance", "term")}
        res, options["covariates"] = load(args.model), _read_covariates(args)
        io.write_raster(res, args.out, args.resolution, args.overwrite, **options)
    else:
        _write_predictions(load(args.model), args)
    print(f"Wrote {args.out}")


def _compute_contours(res: Results, args: Namespace) -> Layer:
    """Without covariates, return the contours of the surface alone, as for a raster."""
    is_plain_fit = res.parts is None and not get_fitted_model(res).is_point_process
    is_surface = is_plain_fit and args.term is None and not get_fitted_model(res).data.names
    is_prediction = args.original_scale or args.covariates is not None
    if (is_surface or args.term == "surface") and not is_prediction:
        return res.surface.contours(args.contours)
    options = {"original_scale": args.original_scale, "term": args.term}
    return res.contours(args.contours, _read_covariates(args), **options)


def _read_covariates(args: Namespace) -> pd.DataFrame | dict[str, object] | None:
    """Return a table with any constants added, or a raster or constant for each name."""
    if args.covariates is None:
        return None
    tables = [source for source in args.covariates if "=" not in source or Path(source).is_file()]
    named: dict[str, Any] = dict(s.split("=", 1) for s in args.covariates if s not in tables)
    if len(tables) > 1 or (tables and any(Path(value).is_file() for value in named.values())):
        raise ParameterError("--covariates takes one table, or NAME=RASTER pairs, but not both.")
    options = {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}
    return io.read_table(*tables, **options).assign(**named) if tables else named


def run_total(args: Namespace) -> None:
    _check_outputs(args, args.out, figure_path=args.plot)
    if args.centre and (args.plot or args.bias_correct is not None):
        raise ParameterError("--centre supports neither --plot nor --bias-correct.", "centre")
    if args.plot and not args.by:
        raise ParameterError("--plot needs --by.", "plot")
    res = load(args.model)
    if args.table is None:
        if (args.by and not args.region) or args.area != "1" or args.centre:
            raise ParameterError("--area and --centre need a table, and --by a table or --region.")
        read = io.read_table if args.by else io.read_boundary  # a table keeps the polygons' names
        region = args.region and read(args.region, decimal=args.decimal)
        options = {"bias_correct": args.bias_correct, "original_scale": args.original_scale}
        totals = res.total(region=region, by=args.by, **options)
    elif args.region:
        raise ParameterError("Give a table or --region, not both.", "region")
    else:
        totals = _compute_grid_totals(res, args)
    table = totals
    if isinstance(table, Total):
        table = pd.DataFrame([table], pd.Index(["all"], name="total"))
    print((table := table.reset_index()).to_string(index=False))
    if isinstance(totals, Total) and totals.units:
        print(f"Units: {totals.units}")
    if args.out:
        io.write_table(table, args.out, args.overwrite)
        print(f"Wrote {args.out}")
    if args.plot:
        _save_figure("index", totals, args.plot, args.overwrite)


def run_mesh(args: Namespace) -> None:
    _check_outputs(args, *_validate_mesh_paths(args.out or [None], "--out"), figure_path=args.plot)
    notes: list[str] = []
    boundary, barriers = _read_outline(args), _read_shapes(args, args.barriers)
    outline, sites, crs = boundary.planar(barriers=barriers), np.empty((0, 2)), boundary.crs
    if args.table:
        table = _read_table(args)
        points = extract_locations(table, resolve_coords(table, args.coords)).dropna()
        data = read_observation_data(points, np.zeros(len(points)), None, None, args.crs)
        projected = project_observations(data, boundary, "drop", 0, notes, barriers)
        data, outline = projected.data, cast(Outline, projected.region)
        sites, crs = data.points, crs or data.crs
    mesh = mesh_outline(outline, sites, args.n_triangles, args.max_edge)
    quality = mesh.quality()
    print(
        f"{len(mesh.triangles):,} triangles, longest edge {quality.size:.4g}, angles from "
        f"{quality.min_angle:.1f} to {quality.max_angle:.1f} degrees, delta {quality.delta:.1f}"
    )
    for note in (*mesh.notes, *notes):
        print(f"Note: {render_message(note)}")
    if args.out:  # mesh files hold no coordinate system, so they stay in the boundary's
        vertices = _crs.transform(mesh.vertices, mesh.crs, crs)
        triangle_path = args.out[1] if len(args.out) == 2 else None
        output = Triangulation(vertices, mesh.triangles)
        io.write_mesh(output, args.out[0], triangle_path, args.overwrite)
        print(f"Wrote {' and '.join(args.out)}")
    if args.plot:
        _save_figure("mesh", mesh, args.plot, args.overwrite, sites)


def run_plot(args: Namespace) -> None:
    _check_outputs(args, figure_path=args.out)
    _save_figure(args.kind.replace("-", "_"), load(args.model), args.out, args.overwrite)


def run_notebooks(args: Namespace) -> None:
    write_notebooks(Path(args.out), args.solutions, args.overwrite)
    print(f"Wrote {len(list_lessons())} notebooks in {args.out}")


def _validate_mesh_paths(files: list[Any], flag: str) -> list[Any]:
    if len(files) > 2:
        raise ParameterError(f"{flag} takes one mesh file, or two tables: vertices and triangles.")
    return files


def _check_outputs(args: Namespace, *files: str | None, figure_path: str | None = None) -> None:
    paths = [validate_output_path(f, args.overwrite).resolve() for f in (*files, figure_path) if f]
    if len(set(paths)) < len(paths):
        raise ParameterError("Two outputs have the same name. Rename one.", "out")
    # The output of predict repeats its table, which it may therefore replace.
    names = ["model"] if args.command == "predict" else _INPUT_ARGUMENTS
    inputs = [Path(file) for name in names for file in np.ravel(getattr(args, name, None) or [])]
    inputs += [Path(s.split("=", 1)[-1]) for s in getattr(args, "covariates", None) or ()]
    shapefiles = [file for file in inputs if file.suffix == ".shp"]
    inputs += [file.with_suffix(s) for file in shapefiles for s in (".shx", ".dbf", ".prj")]
    for path in paths:
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise ParameterError(f"The input {path.name} would be lost. Rename the output.", "out")
    if figure_path:
        suffix = Path(figure_path).suffix.lower()
        validate_choice(suffix, "A figure's suffix", (".png", ".pdf", ".svg", ".jpg"))


def _read_table(args: Namespace) -> pd.DataFrame:
    return io.read_table(args.table, encoding=args.encoding, decimal=args.decimal, sheet=args.sheet)


def _read_outline(args: Namespace) -> Outline:
    options = {"crs": args.boundary_crs, "decimal": args.decimal}
    holes = [io.read_boundary(file, **options) for file in args.hole]
    boundary = io.read_boundary(args.boundary, layer=args.layer, **options)
    return read_outline(boundary, holes, _crs.to_wkt(args.crs))


def _read_shapes(args: Namespace, files: list[str] | None) -> list[object] | None:
    if files is None:
        return None
    crs = _crs.to_wkt(args.crs)
    options = (args.boundary_crs, args.decimal, crs if _crs.is_geographic(crs) else None)
    return [shape for file in files for shape in read_shapes(file, *options)]


def _import_plotting() -> ModuleType:
    import matplotlib

    matplotlib.use("agg")
    from .. import plotting

    return plotting


def _save_figure(kind: str, source: object, file: str, overwrite: bool, *args: object) -> None:
    figure = getattr(_import_plotting(), kind)(source, *args).figure
    with write_atomically(file, overwrite) as temporary_path:
        figure.savefig(temporary_path, dpi=150, bbox_inches="tight")
    print(f"Wrote {file}")


def run_demo(args: Namespace) -> None:
    """Fit two examples that need no download."""
    directory, overwrite, plotting = Path(args.out), args.overwrite, _import_plotting()
    directory.mkdir(parents=True, exist_ok=True)
    depths, sea = datasets.salish_sea()
    horseshoe = datasets.horseshoe()
    sea_options = {"data": depths, "domain": sea, "adaptive": True, "bounds": (0, None)}
    examples: dict[str, tuple[str, str, dict[str, Any]]] = {  # title, formula and arguments
        "salish-sea.png": ("Depths of the Salish Sea (metres)", "depth ~ 1", sea_options),
        "horseshoe.png": (
            "The paper's horseshoe, where the true coefficients are -1 and 1",
            "response ~ z1 + z2",
            {"data": horseshoe.sample(rho=0.7, seed=1), "domain": horseshoe.domain},
        ),
    }
    rings = (pd.DataFrame(ring.coords, columns=["x", "y"]) for ring in shapely.get_rings(sea))
    tables = {  # for the manual's examples
        "soundings.csv": depths.sample(600, random_state=0),
        "sea.csv": pd.concat(ring.assign(ring=k) for k, ring in enumerate(rings)),
    }
    for name in (*examples, *tables):
        validate_output_path(directory / name, overwrite)
    for name, table in tables.items():
        io.write_table(table, directory / name, overwrite)
        print(f"Wrote {directory / name}")
    for name, (title, formula, arguments) in examples.items():
        print(f"\n{title}\n", flush=True)
        res = fit_formula(formula, **arguments)
        print(res.summary())
        with write_atomically(directory / name, overwrite) as temporary_path:
            plotting.report(res).savefig(temporary_path, dpi=130)
        print(f"Wrote {directory / name}")


def _write_predictions(res: Results, args: Namespace) -> None:
    file, out = Path(args.table), Path(args.out)
    source = read_table_file(file, args.encoding, args.decimal, args.sheet)
    fit, table, raw = _get_offset_model(res), source.table, read_unconverted(source, args.sheet)
    if out.suffix.lower() == ".xlsx" and out.exists() and out.samefile(file):
        raise ParameterError(f"Overwriting {file} would lose its formatting. Change --out.", "out")
    points, z = _read_prediction_arguments(res, table, raw)
    weights = None if args.weights is None else _read_numbers(table, args.weights)
    offset = 0.0 if _check_missing_offset(fit, table) else None
    options: dict[str, Any] = {"weights": weights, "offset": offset}
    predictions = res.predict_interval(points, z, original_scale=args.original_scale, **options)
    if args.exceedance is not None:
        predictions["exceedance"] = res.exceedance(points, args.exceedance, z, **options)
    predictions.columns = ["predicted" if c == "mean" else f"predicted_{c}" for c in predictions]
    if conflicts := [name for name in predictions if name in table]:
        message = f"The table already has the column(s) {format_list(conflicts)}. Rename them."
        raise ParameterError(message, "table")
    if len(missing := table.index[predictions["predicted"].isna()]):
        warn(
            f"No prediction for {len(missing):,} row(s), which are outside the domain, incomplete, "
            f"or make a term infinite: {format_list(missing)}.",
            "missing_predictions",
        )
    if out.suffix.lower() not in (".csv", ".tsv") and not has_column_types(file):
        for name in table:
            raw[name] = _convert_column(raw[name], table[name])
    raw = raw.assign(**{name: predictions[name].to_numpy() for name in predictions})
    write_derived_table(raw, out, args.overwrite, source)


def _compute_grid_totals(res: Results, args: Namespace) -> Total | pd.DataFrame:
    source = read_table_file(args.table, args.encoding, args.decimal, args.sheet)
    table, raw = source.table, read_unconverted(source, args.sheet)
    points, z = _read_prediction_arguments(res, table, raw)
    _check_missing_offset(_get_offset_model(res), table)
    try:
        areas = np.full(len(table), float(args.area))
    except ValueError:
        areas = _read_numbers(table, args.area)
    by = table[find_column(table.columns, args.by)].rename(args.by) if args.by else None
    if args.centre:
        return res.centre(points, areas, covariates=z, by=by, original_scale=args.original_scale)
    return res.total(
        points, z, areas, by=by, bias_correct=args.bias_correct, original_scale=args.original_scale
    )


def _get_offset_model(res: Results) -> FittedModel:
    """Return the model that has the offset, which for a hurdle is the amount's."""
    return get_fitted_model(res.parts.amount if res.parts else res)


def _read_numbers(table: pd.DataFrame, column: str) -> Array:
    return select_columns(table, {column: "number"})[column].to_numpy()


def _check_missing_offset(fit: FittedModel, table: pd.DataFrame) -> bool:
    """Warn and return True if ``table`` has none of the offset's columns."""
    columns = sorted(fit.design.offset_columns) if isinstance(fit.design, Design) else []
    is_missing = bool(columns) and not any(has_column(table.columns, name) for name in columns)
    if fit.is_point_process or not is_missing:
        return False
    message = f"The table has no {format_list(columns)}, so the offset is zero"
    warn(f"{message}: means are per unit of effort.", "missing_offset")
    return True


def _read_prediction_arguments(
    res: Results, table: pd.DataFrame, raw: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the ``points`` and ``covariates`` for the methods of ``res``."""
    if (fit := get_reference_model(res)).design is None:
        z = select_columns(table, dict.fromkeys(fit.data.names, "number")).set_axis(table.index)
        return extract_locations(table, fit.data.axes), z
    new_data, fits = table.copy(), map(get_fitted_model, res.parts or [res])
    designs = [part.design for part in fits if isinstance(part.design, Design)]
    factors = {n: d.data[n] for d in designs for n, role in d.columns.items() if role == "factor"}
    for name in (name for name in factors if has_column(table.columns, name)):
        label = find_column(table.columns, name)
        if pd.api.types.is_numeric_dtype(table[label]):  # 1.10 may be a level, and 1.1 another
            is_present = table[label].notna() | raw[label].isin(factors[name])
            new_data[label] = raw[label].where(is_present)
    return new_data, None


def _convert_column(raw: pd.Series, converted: pd.Series) -> pd.Series:
    """Type a column for a workbook or Parquet. Text that only resembles numbers stays text."""
    if raw.dtype.kind != "O":
        return raw
    text = raw.fillna("").astype(str)
    is_plain = text.str.fullmatch(r"|NA|-?(0|[1-9][0-9]*)([.,][0-9]+)?(e-[0-9]+)?").all()
    if pd.api.types.is_numeric_dtype(converted):
        is_lossless = is_plain and converted.nunique() == text[converted.notna()].nunique()
        return converted if is_lossless else text
    return raw.infer_objects() if raw.map(type).nunique() == 1 else text

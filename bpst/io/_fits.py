"""Saved fits. ``docs/format.md`` specifies the file.

Every name in the file is a string literal here or a key in ``_schema.py``, so renaming an attribute
cannot change the file.
"""

import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from .._checks.errors import DataError
from .._files import PathLike, validate_input_path, write_atomically
from .._types import Array
from .._version import __version__
from ..families._family import SiteParameters
from ..inference.estimate import FitStatistics
from ..inference.fitted_model import FittedModel
from ..mesh._arrays import BoundaryTolerance, MeshArrays
from ..mesh._triangulation import from_arrays, get_mesh_arrays
from ..model.adaptive_weights import AdaptiveWeights
from ..model.boundary_conditions import DirichletCondition
from ..model.hurdle import HurdleParts
from ..model.model import Model
from ..model.observations import ObservationResults
from ..model.penalties import Penalty, ThinPlate, parse_penalty
from ..model.penalties.components import PenaltyComponent
from ..model.penalties.user_components import TabulatedComponent, UserPenalty
from ..model.spec import ModelSpec, validate_bounds, validate_lam
from ..model.terms import TERMS, Term
from ..model.terms.site_controls import remove_site_controls
from ..model.terms.term import get_curve_sizes
from ..selection.report import Decision, LambdaPath, MeshTrial, SelectionReport
from ..spline._space import SplineSpace, get_block_shape
from ..symbolic._element import decode_element, encode_element
from ..table._sample import ObservationData
from ..table._times import TimeEncoder
from . import _schema as schema
from ._archive import Archive, decode_labels, encode_labels, write_archive
from ._migrations import migrate_header
from ._schema import (
    decode_columns,
    decode_family,
    decode_fields,
    encode_columns,
    encode_family,
    encode_fields,
    encode_shape_name,
)
lazy from ..table._design import Design, SavedTimes, UnavailableDesign
lazy from ..table._grammar import NotAllowed

FORMAT, VERSION = "bpst-fit", 6


# A fitted model, or the two parts of a hurdle fit and the name of its family.
Saved = FittedModel | tuple[HurdleParts[FittedModel], str]
Entry = dict[str, Any]
Arrays = dict[str, Array]


def save(fit: Saved, path: PathLike, overwrite: bool) -> None:
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    if isinstance(fit, FittedModel):
        entries, arrays = _encode_fit(fit)
    else:
        parts, family = fit
        entries, arrays = {"family": family}, {}
        for name, part in encode_fields(schema.HURDLE_PARTS, parts).items():
            entries[name], part_arrays = _encode_fit(part)
            arrays |= {f"{name}/{key}": array for key, array in part_arrays.items()}
    with write_atomically(path, overwrite, zipfile.is_zipfile) as temporary:
        write_archive(temporary, header | entries, arrays)


def _encode_fit(fitted: FittedModel) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entries and the arrays of one fit."""
    data, fit = fitted.data, fitted.statistics
    if not data.in_memory:
        no_columns = np.empty((0, len(data.names) + 1))
        data = replace(data, points=np.empty((0, 2)), columns=no_columns)
        data = replace(data, weights=np.empty(0), offset=None)
        fit = replace(fit, per_observation=ObservationResults(*np.empty((3, 0))))
    meshes = [list(encode_fields(schema.MESH_COLUMNS, row).values()) for row in fitted.mesh_trials]
    arrays: dict[str, Array] = {
        "params": fit.params,
        "smooths": fit.smooths,
        "variance": fit.variance,
        "bread": fit.bread,
        "spread": fit.homoscedastic_meat,
        "meat": fit.meat,
        "counts": fit.counts,
        "effects": fit.effects,
        "term_edfs": fit.term_edfs,
        "shares": fit.roughness_fractions,
        "variances": fit.coefficient_variances,
        "path": encode_columns(schema.PATH_COLUMNS, fit.selection.path),
        "by_row": encode_columns(schema.BY_ROW_COLUMNS, fit.per_observation),
        "keys": data.points[:, :0] if data.term_inputs is None else data.term_inputs,
        "meshes": np.array(meshes),
        "points": data.points,
        "columns": data.columns,
        "weights": data.weights,
    }
    header: dict[str, Any] = {
        "model": _encode_model(fitted.model, arrays),
        "given": _encode_spec(fitted.spec, arrays),
        "estimate": encode_fields(schema.ESTIMATE, fit),
        "choice": {"criterion": fit.selection.criterion, "limit": fit.selection.boundary},
        "decisions": [encode_fields(schema.DECISION, row) for row in fit.selection.decisions],
        "sample": {
            "names": data.names,
            "named": data.has_names,
            "response": data.response,
            "crs": data.crs,
            "axes": data.axes,
            "weight_column": data.weight_column,
        },
        "index": None if data.index is None else encode_labels(data.index, "index", arrays),
        "notes": fitted.notes,
        "formula": None,
        "offset": data.offset is not None,
        "censored": data.censored is not None,
        "stand_ins": fit.sites is not None,
    }
    if fit.sites is not None:
        arrays["stand_ins"] = encode_columns(schema.STAND_IN_COLUMNS, fit.sites)
    if data.offset is not None:
        arrays["offset"] = data.offset
    if data.censored is not None:
        arrays["censored"] = data.censored
    if (design := fitted.design) is not None:
        table = design.data
        columns = [encode_labels(table[name], f"data{k}", arrays) for k, name in enumerate(table)]
        formula = {"text": design.formula, "coords": design.coords, "data": columns}
        header["formula"] = formula | _encode_times(design)
    if data.events is not None:
        header["events"], arrays["events"] = True, data.events
    if data.polygons is not None:
        header["polygons"] = {"by_area": data.has_area_offset}
        encoded = shapely.to_wkb(data.polygons)
        arrays["polygons"] = np.frombuffer(b"".join(encoded), np.uint8)
        arrays["polygon_ends"] = np.cumsum(list(map(len, encoded)))
    return header, arrays


def _encode_times(design: Design | UnavailableDesign) -> dict[str, Any]:
    """Return the entries of ``formula`` that describe its time columns."""
    if isinstance(design, UnavailableDesign):
        return {"dated": [], "clocks": {}}
    clocks = {name: encode_fields(schema.CLOCK, encoder) for name, encoder in design.clocks.items()}
    return {"dated": design.dated, "clocks": clocks}


def read(path: PathLike) -> Saved:
    file = validate_input_path(path)
    with file.open("rb") as handle:
        start = handle.read(41)
    if not (start.startswith(b"PK") and start.endswith(b"header.json")):
        raise DataError(f"{file} is not a fit saved by bpst.", "path", "not_a_fit")
    try:
        with zipfile.ZipFile(file) as zipped:
            header = (archive := Archive(zipped)).read_header()
            is_bpst_file = header["format"] == FORMAT
            if is_bpst_file and (version := header["version"]) in range(1, VERSION + 1):
                if "presence" not in header:
                    return _decode_fit(migrate_header(header, archive, version), archive)
                parts = {}
                for key in schema.HURDLE_PARTS:
                    archive = Archive(zipped, f"{key}/")
                    parts[key] = _decode_fit(migrate_header(header[key], archive, version), archive)
                fields = decode_fields(schema.HURDLE_PARTS, parts)
                return HurdleParts(**fields), str(header["family"])
    except ImportError, MemoryError:
        raise
    except Exception as error:
        message = f"{file} is truncated or damaged ({error}). Copy or save it again."
        raise DataError(message, "path", "damaged_file") from error
    if not is_bpst_file:
        raise DataError(f"{file} is not a fit saved by bpst.", "path", "not_a_fit")
    raise DataError(
        f"{file} has format version {header['version']}, from a newer bpst; this one "
        f"({__version__}) reads up to version {VERSION}. Upgrade bpst.",
        "path",
        "newer_format",
    )


def _decode_fit(header: dict[str, Any], archive: Archive) -> FittedModel:
    model = _decode_model(header["model"], archive)
    space, terms, (triangle_count, _) = model.space, model.terms, get_block_shape(model.space)
    sample, points = header["sample"], archive.array("points", None, 2)
    n, p, d = len(points), len(sample["names"]), space.degree
    data = ObservationData(
        points=points,
        columns=archive.array("columns", n, p + 1),
        weights=archive.array("weights", n),
        names=tuple(sample["names"]),
        has_names=sample["named"],
        response=sample["response"],
        index=None if header["index"] is None else decode_labels(header["index"], archive),
        crs=sample["crs"],
        axes=tuple(sample["axes"]),
        offset=archive.array("offset", n) if header["offset"] else None,
        term_inputs=archive.array("keys", n, None),
        censored=archive.array("censored", n) if header.get("censored") else None,
        weight_column=sample.get("weight_column"),
    )
    if not all(np.isfinite(array).all() for array in (points, data.columns, data.weights)):
        raise DataError("the observations are not finite")
    if not all(isinstance(name, str) for name in (*data.names, *data.axes, data.response)):
        raise DataError("a column name is not text")
    if header.get("events"):
        data = replace(data, events=archive.array("events", int(np.count_nonzero(data.y)), 2))
    if polygons := header.get("polygons"):
        ends = archive.array("polygon_ends", n, kinds="i")
        encoded = archive.array("polygons", None, kinds="u")
        shapes = shapely.from_wkb([part.tobytes() for part in np.split(encoded, ends[:-1])])
        data = replace(data, polygons=shapes, has_area_offset=bool(polygons["by_area"]))
    sites = None
    if header.get("stand_ins"):
        columns = archive.array("stand_ins", n, 3)
        sites = SiteParameters(**decode_columns(schema.STAND_IN_COLUMNS, columns))
    size, choice = max([p, *(term.stop for term in terms)]), header["choice"]
    path = LambdaPath(**decode_columns(schema.PATH_COLUMNS, archive.array("path", None, 5)))
    decisions = tuple(Decision(**decode_fields(schema.DECISION, d)) for d in header["decisions"])
    fit = FitStatistics(
        model=model,
        roughness_fractions=archive.array("shares", len(model.penalty.forms)),
        selection=SelectionReport(
            criterion=choice["criterion"], path=path, boundary=choice["limit"], decisions=decisions
        ),
        effects=archive.array("effects", size - p, p + 1),
        coefficient_variances=archive.array("variances", size),
        term_edfs=archive.array("term_edfs", len(terms)),
        params=archive.array("params", p),
        smooths=archive.array("smooths", *get_block_shape(space), p + 1),
        variance=archive.array("variance", triangle_count, (2 * d + 1) * (d + 1)),
        bread=archive.array("bread", p, p),
        homoscedastic_meat=archive.array("spread", p, p),
        meat=archive.array("meat", p, p),
        per_observation=ObservationResults(
            **decode_columns(schema.BY_ROW_COLUMNS, archive.array("by_row", n, 3))
        ),
        sites=sites,
        counts=archive.array("counts", triangle_count, kinds="i"),
        **decode_fields(schema.ESTIMATE, header["estimate"]),
    )
    meshes = tuple(
        MeshTrial(**dict(zip(schema.MESH_COLUMNS.values(), (int(size), *rest), strict=True)))
        for size, *rest in archive.array("meshes", None, 5)
    )
    design = header["formula"] and _decode_design(header["formula"], data, model, archive)
    spec = _decode_spec(header["given"], model, archive)
    return FittedModel(fit, data, spec, tuple(header["notes"]), meshes, design)


def _decode_design(
    formula: dict[str, Any], data: ObservationData, model: Model, archive: Archive
) -> Design | UnavailableDesign:
    """Evaluate the formula on the stored rows, which recreates levels and stateful transforms."""
    columns = [decode_labels(entry, archive) for entry in formula["data"]]
    text, coords = formula["text"], formula["coords"]
    if coords is not None and list(map(type, coords)) != [str, str]:
        raise DataError(f"coords is {coords!r}; expected two names")
    table = pd.DataFrame({c.name: c.array for c in columns})
    clocks = {
        name: TimeEncoder(**decode_fields(schema.CLOCK, entry))
        for name, entry in formula.get("clocks", {}).items()
    }
    assert data.term_inputs is not None
    try:
        times = SavedTimes(clocks, formula["dated"], data.term_inputs)
        design = Design(text, table, coords, times, get_curve_sizes(model.terms))
        rebuilt, stored = design.covariates.to_numpy(float), data.z
        is_same_shape = rebuilt.shape == stored.shape
        if not (is_same_shape and (abs(rebuilt - stored) <= 1e-9 * abs(stored).max(axis=0)).all()):
            raise DataError("it gives other covariates than those that were fitted")
    except NotAllowed:  # no release would have saved it
        raise
    except Exception as error:  # a later formulaic or pandas may fail in any way
        return UnavailableDesign(text, coords, table, str(error))
    design.covariates.columns = list(data.names)
    return design


def _encode_model(model: Model, arrays: dict[str, Array]) -> Entry:
    """Return the model's header entry, and add its arrays to ``arrays``."""
    space, mesh, family, penalty = model.space, model.space.mesh, model.family, model.penalty
    arrays |= {"vertices": mesh.vertices, "triangles": mesh.triangles}
    if boundary_tolerance := get_mesh_arrays(mesh).boundary_tolerance:
        arrays["outline"] = np.frombuffer(shapely.to_wkb(boundary_tolerance.outline), np.uint8)
    if adaptive_weights := penalty.unevenness:
        arrays |= encode_fields(schema.ADAPTIVE_ARRAYS, adaptive_weights)
    if (dirichlet := model.shore) is not None:
        arrays |= {"shore_triangle": dirichlet.triangle, "shore_values": dirichlet.values}
        arrays["shore_barycentric"] = dirichlet.barycentric
        if dirichlet.boundary_mode is not None:
            arrays["shore_bowl"] = dirichlet.boundary_mode
    if model.controls is not None:
        arrays["controls"] = model.controls
    return encode_fields(schema.MODEL, model) | {
        "controls": model.controls is not None,
        "is_determined": dict(model.is_determined),
        "degree": space.degree,
        "smoothness": space.smoothness,
        "element": space.element and encode_element(space.element),
        "mesh": {
            "crs": mesh.crs,
            "notes": mesh.notes,
            "reach": boundary_tolerance and float(boundary_tolerance.distance),
        },
        "penalty": _encode_penalty(penalty, arrays),
        "bounds": model.bounds and [None if np.isinf(b) else b for b in model.bounds],
        "unevenness": adaptive_weights and {"edf": adaptive_weights.edf},
        "family": encode_family(family),
        "estimated_shapes": [encode_shape_name(name) for name in model.estimated_shapes],
        "shore": dirichlet is not None,
        "bowl": dirichlet is not None and dirichlet.boundary_mode is not None,
        "terms": [_encode_term(term, k, arrays) for k, term in enumerate(model.terms)],
    }


def _decode_model(entry: Entry, archive: Archive) -> Model:
    triangles, boundary_tolerance = archive.array("triangles", None, 3, kinds="i"), None
    if entry["mesh"]["reach"] is not None:
        outline = shapely.from_wkb(archive.array("outline", None, kinds="u").tobytes())
        boundary_tolerance = BoundaryTolerance(outline, float(entry["mesh"]["reach"]))
    geometry = MeshArrays(archive.array("vertices", None, 2), triangles, boundary_tolerance)
    mesh = from_arrays(geometry, entry["mesh"]["crs"], tuple(entry["mesh"]["notes"]))
    element = entry["element"] and decode_element(entry["element"])
    space = SplineSpace(mesh, entry["degree"], entry["smoothness"], element=element)
    triangle_count, _ = get_block_shape(space)
    penalty = _decode_penalty(entry["penalty"], archive, space)
    dirichlet = None
    if len(penalty.theta) != (expected := penalty.get_weight_exponents().shape[1]):
        raise DataError(f"penalty.theta has length {len(penalty.theta)}; expected {expected}")
    if entry["unevenness"]:
        fields: dict[str, Any] = {
            name: archive.array(key, triangle_count) for key, name in schema.ADAPTIVE_ARRAYS.items()
        }
        weights = AdaptiveWeights(**fields, roughness_edf=entry["unevenness"]["edf"])
        penalty = replace(penalty, unevenness=weights)
    if entry["shore"]:
        mode = archive.array("shore_bowl", *get_block_shape(space)) if entry["bowl"] else None
        dirichlet = replace(_decode_dirichlet(archive, triangle_count), boundary_mode=mode)
    return Model(
        space=space,
        penalty=penalty,
        family=decode_family(entry["family"]["name"], entry["family"]["shapes"]),
        estimated_shapes=tuple(schema.FAMILY_SHAPES[key] for key in entry["estimated_shapes"]),
        terms=tuple(_decode_term(t, k, archive, space) for k, t in enumerate(entry["terms"])),
        shore=dirichlet,
        controls=archive.array("controls", *get_block_shape(space), None)
        if entry["controls"]
        else None,
        bounds=entry.get("bounds") and validate_bounds(entry["bounds"]),
        is_determined={name: bool(flag) for name, flag in entry["is_determined"].items()},
        **decode_fields(schema.MODEL, entry),
    )


def _encode_spec(spec: ModelSpec, arrays: dict[str, Array]) -> Entry | None:
    """Return the header entry of ``spec``, or None if it specifies a complete model."""
    if spec.model is not None:
        return None
    fields = encode_fields(schema.GIVEN, spec)
    return fields | {"lam": spec.lam, "penalty": _encode_penalty(spec.penalty, arrays)}


def _decode_spec(entry: Entry | None, model: Model, archive: Archive) -> ModelSpec:
    terms = tuple(term for term in remove_site_controls(model.terms) if not term.is_error)
    if entry is None:
        return replace(ModelSpec.from_model(model), terms=terms)
    return ModelSpec(
        penalty=_decode_penalty(entry["penalty"], archive, model.space),
        lam=validate_lam(entry["lam"]),
        family=replace(model.family, **dict.fromkeys(model.estimated_shapes)),
        terms=tuple(term.replace_theta(()) for term in terms),
        dirichlet=model.shore,
        bounds=model.bounds,
        adjusts_confounding=model.controls is not None,
        **decode_fields(schema.GIVEN, entry),
    )


def _encode_penalty(penalty: Penalty, arrays: dict[str, Array]) -> Entry:
    entry = {"name": penalty.name, "order": penalty.order, "theta": penalty.theta}
    if any(isinstance(component, TabulatedComponent) for component in penalty.forms):
        forms = enumerate(penalty.forms)
        entry["forms"] = [_encode_component(form, f"form{k}", arrays) for k, form in forms]
        entry["as_written"] = isinstance(penalty, UserPenalty)
    return entry | {"held": penalty.held, "one_mean": penalty.has_shared_null_space}


def _encode_component(component: PenaltyComponent, key: str, arrays: Arrays) -> Entry | str:
    """Encode a user-defined component as arrays, and a built-in one by name."""
    if not isinstance(component, TabulatedComponent):
        return component.name
    arrays |= {
        f"{key}.blocks": component.blocks,
        f"{key}.load": component.source,
        f"{key}.charges": component.spectral_coefficients,
    }
    return encode_fields(schema.USER_FORM, component)


def _decode_components(entry: Entry, archive: Archive, space: SplineSpace) -> Penalty:
    components: list[Any] = []
    count, size = get_block_shape(space)
    for k, component in enumerate(entry["forms"]):
        if isinstance(component, str):
            components += parse_penalty(component).forms
            continue
        parts: dict[str, Any] = {
            "blocks": archive.array(f"form{k}.blocks", count, size, size),
            "source": archive.array(f"form{k}.load", count, size),
            "spectral_coefficients": archive.array(f"form{k}.charges", None),
        }
        components.append(TabulatedComponent(**decode_fields(schema.USER_FORM, component), **parts))
    return (UserPenalty if entry["as_written"] else Penalty)(tuple(dict.fromkeys(components)))


def _decode_penalty(entry: Entry, archive: Archive, space: SplineSpace) -> Penalty:
    if "forms" in entry:
        penalty = _decode_components(entry, archive, space)
    else:
        penalty = parse_penalty(entry["name"])
    if penalty == ThinPlate():
        penalty = ThinPlate.from_order(entry["order"])
    penalty = replace(penalty, held=entry["held"], has_common_mean=entry["one_mean"])
    return penalty.replace_theta(entry["theta"])


def _encode_term(term: Term, index: int, arrays: dict[str, Array]) -> Entry:
    parts = encode_fields(schema.TERM_PARTS[term.kind], term)
    arrays |= {f"term{index}.{key}": np.asarray(part) for key, part in parts.items()}
    dimensions = {key: np.ndim(part) for key, part in parts.items()}
    return {"kind": term.kind, "parts": dimensions} | encode_fields(schema.TERM, term)


def _decode_term(entry: Entry, index: int, archive: Archive, space: SplineSpace) -> Term:
    """A part that an earlier format lacks keeps the default of its field."""
    arguments, attributes = decode_fields(schema.TERM, entry), schema.TERM_PARTS[entry["kind"]]
    for key, ndim in entry["parts"].items():
        part = archive.array(f"term{index}.{key}", *[None] * ndim, kinds="bfi")
        arguments[attributes[key]] = part if ndim else part.item()
    term = TERMS[entry["kind"]](**arguments).replace_theta(entry["theta"])
    if not term.is_valid(get_block_shape(space)):
        raise DataError(f"the arrays of term {term.name} are inconsistent")
    return term


def _decode_dirichlet(archive: Archive, n_triangles: int) -> DirichletCondition:
    triangle = archive.array("shore_triangle", None, kinds="i")
    if not (len(triangle) and ((triangle >= 0) & (triangle < n_triangles)).all()):
        raise DataError(f"shore_triangle is empty or has an index outside [0, {n_triangles})")
    barycentric = archive.array("shore_barycentric", len(triangle), 3)
    return DirichletCondition(triangle, barycentric, archive.array("shore_values", len(triangle)))

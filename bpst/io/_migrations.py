"""Migrations of earlier file formats, one version at a time."""

from typing import Any

import numpy as np

from .._types import Array
from ..symbolic import _templates
from ._archive import Archive
from ._schema import decode_family

Header = dict[str, Any]


def migrate_header(header: Header, archive: Archive, version: int) -> Header:
    """Convert the entries of one fit from ``version`` to the current format."""
    for step in (_migrate_v1, _migrate_v2, _migrate_v3, _migrate_v4, _migrate_v5)[version - 1 :]:
        header = step(header, archive)
    return header


def _migrate_v1(header: Header, archive: Archive) -> Header:
    """Format 1 had only Gaussian fits, and its criterion must be inferred from the settings."""
    settings, estimate = header["settings"], header["estimate"]
    criterion = settings["criterion"]
    is_thin_plate = (estimate["penalty"], estimate["order"]) == ("thin_plate", 2)
    if settings["penalty"] == "auto" and not is_thin_plate:
        criterion = "reml"  # as for every alternative penalty under auto
    if (settings["penalty"], settings["criterion"]) == ("auto", "gcv"):
        settings = settings | {"criterion": None}  # gcv did not apply to the alternatives
    if isinstance(settings["lam"], int | float):
        criterion = None
    return header | {
        "settings": settings,
        "estimate": estimate | {"criterion": criterion, "scale": None},
        "family": {"name": "gaussian", "asked": {}, "found": {}},
        "terms": [],
        "offset": False,
        "shore": False,
    }


def _migrate_v2(header: Header, archive: Archive) -> Header:
    """In format 2 every term was dense, with one λ, and the likelihood was not stored."""
    estimate = header["estimate"]
    bread = archive.array("bread", None, None)
    rows = archive.array("by_row", None, 3)
    n, scale = archive.array("counts", None, kinds="i").sum(), estimate["scale"]
    terms, edfs = [], []
    if scale is None:
        scale = estimate["rss"] / (n - estimate["edf"]) if n > estimate["edf"] else np.nan
    for name, start, stop, free, lam in header["terms"]:
        entry = {"name": name, "start": start, "stop": stop, "free": free, "key": -1, "parts": {}}
        terms.append(entry | {"kind": name.partition("(")[0], "theta": [np.log(lam)]})
        edfs.append(stop - start - lam * bread.diagonal()[start + free : stop].sum())
    y = archive.array("columns", len(rows), None)[:, -1]
    weights = archive.array("weights", len(rows))
    used = (weights > 0) & ~np.isnan(rows[:, 0])
    family = decode_family(header["family"]["name"], header["family"]["found"])
    saturated = np.nan
    if used.any():
        saturated = family.sum_saturated_logpdf(y[used], weights[used], scale + 1e-300)
    meshes = archive.array("meshes", None, 4)
    archive.added |= {
        "effects": np.empty((0, len(bread) + 1)),
        "variances": bread.diagonal().copy(),
        "term_edfs": np.array(edfs, float),
        "keys": np.empty((len(rows), 0)),
        "meshes": np.pad(meshes, [(0, 0), (0, 1)], constant_values=np.nan),
    }
    return header | {
        "estimate": estimate
        | {"deviance": estimate["rss"], "scale": float(scale), "saturated": saturated},
        "choice": {"criterion": estimate["criterion"], "limit": estimate["limit"]},
        "penalty": {"name": estimate["penalty"], "order": estimate["order"], "theta": []},
        "settings": header["settings"] | {"shared_errors": None},
        "terms": terms,
        "formula": header["formula"] and header["formula"] | {"dated": []},
    }


def _migrate_v3(header: Header, archive: Archive) -> Header:
    """In format 3, means were marginal over Gaussian shared errors, AIC treated the terms as known,
    a Matérn surface had a mean per connected component, no boundary mode was unpenalized, and
    decisions were not stored. The fit is unchanged.
    """
    estimate, variance = header["estimate"], 0.0
    for k, term in enumerate(header["terms"]):
        if term["kind"] == "shared":
            log_precision, log_range = term["theta"]
            step = np.median(archive.array(f"term{k}.lengths", None)) / np.exp(log_range)
            variance = estimate["scale"] * (1 / float(np.exp(log_precision) * -np.expm1(-2 * step)))
    path = archive.array("path", None, None)
    archive.added["path"] = np.pad(path, [(0, 0), (0, 5 - path.shape[1])], constant_values=np.nan)
    header = sparsify_intercepts(header, archive)
    mean_option = {"one_mean": False} if header["penalty"]["name"] == "matern" else {}
    return header | {
        "estimate": estimate | {"averaged_over": variance, "aic_correction": 0.0},
        "penalty": header["penalty"] | mean_option,
        "terms": [_unpack_term_parts(term, archive, k) for k, term in enumerate(header["terms"])],
        "decisions": [],
        "bowl": False,
    }


# The names of the scalars that format 3 packed into each array of a term.
_SCALAR_NAMES = {
    "size": ["shapes_asked"],
    "longest": ["longest"],
    "lengths": ["side", "diagonal"],
    "scaling": ["centre", "spread"],
    "levels": ["levels"],
    "cyclic": ["cyclic"],
}
_TYPES = {"shapes_asked": int, "levels": int, "cyclic": bool}
_SHARED_PART_NAMES = {
    "keys": "cell_keys",
    "numbers": "cell_numbers",
    "parents": "parent",
    "lengths": "distance",
}


def _unpack_term_parts(term: Header, archive: Archive, number: int) -> Header:
    """Format 3 packed a term's numbers into small arrays."""
    parts: dict[str, Any] = {}
    for name, ndim in term["parts"].items():
        values = archive.array(f"term{number}.{name}", *[None] * ndim, kinds="fi")
        if term["kind"] == "shared" and name == "grid":
            x, y, parts["side"], parts["gap"], parts["cluster_side"] = values
            parts["origin"] = [x, y]
        elif term["kind"] == "shared":
            parts[_SHARED_PART_NAMES[name]] = values
        elif name in _SCALAR_NAMES:
            pairs = zip(_SCALAR_NAMES[name], values, strict=True)
            parts |= {new: _TYPES.get(new, float)(value) for new, value in pairs}
        else:
            parts[name] = values
    archive.added |= {f"term{number}.{name}": np.asarray(part) for name, part in parts.items()}
    return term | {"parts": {name: np.ndim(part) for name, part in parts.items()}}


def _migrate_v4(header: Header, archive: Archive) -> Header:
    """Format 4 had no model entry, and inferred from the other entries how to report a fit.

    Its default selected among models that are no longer candidates. Whatever it selected is
    therefore treated as specified, so that cross-validation still tests the model that was saved.
    """
    settings, penalty, family = header["settings"], header["penalty"], header["family"]
    kinds = [term["kind"] for term in header["terms"]]
    fitted_penalty = {"name": penalty["name"], "order": penalty["order"], "held": False}
    if penalty.get("unevenness"):
        archive.added["log_precision_variance"] = archive.array("doubt", None)
    component_count = {"matern": 4, "tension": 3}.get(penalty["name"], 1)
    archive.added["shares"] = np.full(component_count, 1.0 if component_count == 1 else np.nan)
    keeps_duplicates = (
        settings["criterion"] or settings["lam"] is not None or settings["shared_errors"] is False
    )
    kept = ("degree", "smoothness", "mesh", "shore", "bowl", "terms")
    model = {name: header[name] for name in kept} | {
        "element": header.get("element"),
        "lam": header["estimate"]["lam"],
        "penalty": fitted_penalty
        | {"theta": penalty["theta"], "one_mean": penalty.get("one_mean", True)},
        "unevenness": penalty.get("unevenness"),
        "family": {"name": family["name"], "shapes": family["found"]},
        "estimated_shapes": [name for name, value in family["asked"].items() if value is None],
        "copies_count_once": any(row["subject"] == "copies" for row in header["decisions"]),
        "covariance": "bayesian" if component_count > 1 else "asymptotic",
        "corrects_totals": any(kind == "re" or kind.startswith("evolving") for kind in kinds),
        "crs": header["sample"]["crs"],
        "within_outline": any(row["subject"] == "mesh" for row in header["decisions"]),
    }
    given = {
        "penalty": fitted_penalty | {"theta": [], "one_mean": True},
        "lam": settings["lam"],
        "criterion": settings["criterion"] or header["choice"]["criterion"],
        "shared_errors": "shared" in kinds,
        "copies_count_once": not keeps_duplicates,
        "adaptive": bool(penalty.get("unevenness")),
    }
    return header | {"model": model, "given": given}


def _migrate_v5(header: Header, archive: Archive) -> Header:
    """Supply the entries that format 6 added, with the values that leave the fit unchanged."""
    model = {key: value for key, value in header["model"].items() if key != "smears"}
    weights = archive.array("weights", None)
    model |= {
        "normal_marginals": True,
        "controls": False,
        "is_determined": {},
        "has_selected_lam": header["choice"]["criterion"] is not None,
        "has_error_model": True,
        "mean_weight": float(weights[weights > 0].mean()) if weights.any() else np.nan,
        "reference_deviance": header["estimate"]["deviance"],
        "copies_count_once": bool(model["copies_count_once"] and not weights.all()),
    }
    return header | {"model": model}


def sparsify_intercepts(header: dict[str, Any], archive: Archive) -> dict[str, Any]:
    """Return the header without the random intercepts that format 3 could hold as columns of Z, and
    add changed arrays to ``archive``. The fit is the same; only the elimination order differs."""
    names, terms = header["sample"]["names"], header["terms"]
    p, intercepts = len(names), [term for term in terms if term["kind"] == "re"]
    dense = [term for term in intercepts if term["start"] < p]
    if not dense:
        return header
    removed = np.concatenate([np.arange(term["start"], term["stop"]) for term in dense])
    kept = np.setdiff1d(np.arange(p), removed)
    _eliminate_columns(archive, header["degree"], kept, removed)

    # Curves come first now. No term that has arrays of its own changes its number.
    curves = [term for term in terms if term["kind"] == "s"]
    order = [*curves, *dense, *(term for term in terms if term["start"] >= p)]
    edfs = archive.array("term_edfs", len(terms))
    archive.added["term_edfs"] = edfs[[terms.index(term) for term in order]]

    # Format 3 had a key for every random intercept, and format 2 for none.
    columns = archive.array("columns", None, p + 1)
    keys = archive.array("keys", len(columns), None)
    if not keys.shape[1]:
        levels = [columns[:, term["start"] : term["stop"]].argmax(axis=1) for term in dense]
        archive.added["keys"] = np.column_stack(levels).astype(float)
    used_keys = {term["key"] for term in intercepts}
    free_keys = (key for key in range(len(intercepts)) if key not in used_keys)
    archive.added["columns"] = np.ascontiguousarray(columns[:, np.append(kept, p)])

    moved, start = [], min(term["start"] for term in terms)
    for term in order:
        stop = start + term["stop"] - term["start"]
        key = next(free_keys) if term in dense else term["key"]
        moved.append(term | {"start": start, "stop": stop, "key": key})
        start = stop
    sample = header["sample"] | {"names": [names[k] for k in kept]}
    return header | {"terms": moved, "sample": sample}


def _eliminate_columns(archive: Archive, degree: int, kept: Array, removed: Array) -> None:
    """Let S be the Schur complement of [Z, y] that the file's bread inverts, R the intercepts'
    columns and K the others. Regressing K on R gives T = S_RR⁻¹ S_RK, the intercepts' coefficients
    in the new smooths. All else follows by taking R T from K."""
    p = len(kept) + len(removed)
    bread, params = archive.array("bread", p, p), archive.array("params", p)
    schur = np.linalg.inv(bread)
    with_y = np.column_stack([schur, schur @ params])
    removed_inverse = np.linalg.inv(schur[np.ix_(removed, removed)])
    regression = removed_inverse @ with_y[np.ix_(removed, np.append(kept, p))]
    change = np.eye(p + 1)[:, np.append(kept, p)]  # from the old columns to the new ones less R T
    change[removed] = -regression
    z_change = change[:p, : len(kept)]

    smooths = archive.array("smooths", None, None, p + 1)
    variances = archive.array("variances", None)
    roots = smooths[..., removed] @ np.linalg.cholesky(removed_inverse)
    added_variance = (roots @ roots.mT).reshape(len(roots), -1) @ _templates.product(degree, degree)
    archive.added |= {
        "params": params[kept],
        "bread": bread[np.ix_(kept, kept)],
        "spread": z_change.T @ archive.array("spread", p, p) @ z_change,
        "meat": z_change.T @ archive.array("meat", p, p) @ z_change,
        "smooths": smooths @ change,
        "effects": np.vstack([regression, archive.array("effects", None, p + 1) @ change]),
        "variance": archive.array("variance", *added_variance.shape) + added_variance,
        "variances": np.concatenate([variances[kept], variances[removed], variances[p:]]),
    }

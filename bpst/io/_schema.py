"""The names in a saved fit, and the Python attribute that each one stores.

Each table maps a name in the file to an attribute. The keys are the format, which
``docs/format.md`` specifies, and never change. When an attribute is renamed, change only the value.
Keys that are not listed here are string literals in ``_fits.py`` and ``_archive.py``.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from .._checks.errors import BPSTError, DataError
from .._types import Array
from ..families._family import Family
from ..families._names import SAVED_FAMILIES

type Schema = Mapping[str, str]


def _build_schema(same: str, /, **renamed: str) -> dict[str, str]:
    """``same`` lists the keys that equal their attributes, and ``renamed`` maps the others."""
    return {key: key for key in same.split()} | renamed


# Objects in the header

ESTIMATE = _build_schema(
    "edf deviance press solver scale aic_correction",
    saturated="saturated_loglik",
    averaged_over="smearing_variance",
)
DECISION = _build_schema("subject choice gain evidence option")
CLOCK = _build_schema("dates zone day_first")
MODEL = _build_schema(
    "lam copies_count_once covariance corrects_totals normal_marginals has_selected_lam "
    "has_error_model mean_weight reference_deviance crs within_outline"
)
GIVEN = _build_schema(
    "criterion adaptive", shared_errors="correlated_errors", copies_count_once="drop_duplicates"
)
USER_FORM = _build_schema(
    "name order effect is_isotropic",
    lowest="min_order",
    sourced="has_source_term",
    is_grounded="is_regularized",
)
TERM = _build_schema("name start stop theta", free="unpenalized_count", key="input_index")
FAMILY_SHAPES = _build_schema("theta power sigma df")
HURDLE_PARTS = _build_schema("presence amount")
_NUMBER_KEYS = {*ESTIMATE.keys() - {"solver"}, "lam", "gain", "mean_weight", "reference_deviance"}

# The columns of two-dimensional arrays, in the order of the file

PATH_COLUMNS = _build_schema("lam edf gcv reml held_out")
MESH_COLUMNS = _build_schema("triangles lam edf gcv aic")
BY_ROW_COLUMNS = _build_schema("fitted residual leverage")
STAND_IN_COLUMNS = {"value": "value", "excess": "excess_variance", "constant": "constant"}

# Arrays

ADAPTIVE_ARRAYS = _build_schema("log_stiffness log_precision log_precision_variance")
_FIELD_PARTS = {
    "shapes_asked": "requested_rank",
    "longest": "max_range",
    "shapes": "eigenfunctions",
    "spectrum": "eigenvalues",
    "side": "domain_size",
    "diagonal": "diagonal",
}
_EVOLVING_PARTS = _FIELD_PARTS | {"times": "times", "basins": "basin_mode_count"}
_CORRELATED_ERROR_PARTS = _build_schema(
    "origin cell_keys parent distance",
    side="cell_size",
    gap="fill_distance",
    cluster_side="cluster_size",
    cell_numbers="cell_indices",
    longest="max_range",
)
_CONTROL_PARTS = _build_schema("site_means slope_precision total_variance")
_PARTS_BY_KIND: dict[str, dict[str, str]] = {
    "s": {},
    "re": {},
    "random slopes": {"slope_key": "slope_index", "centre": "centre"},
    "shared": _CORRELATED_ERROR_PARTS,
    "shared by place": _CORRELATED_ERROR_PARTS,
    "shared by place, controlled": _CORRELATED_ERROR_PARTS | _CONTROL_PARTS,
    "re, controlled": _CONTROL_PARTS,
    "varying": _FIELD_PARTS | {"centre": "centre", "spread": "covariate_sd"},
    "varying by level": _FIELD_PARTS | {"levels": "level_count"},
    "replicate": _FIELD_PARTS
    | {"levels": "level_count", "group_columns": "group_columns", "group_values": "subject_values"},
    "evolving independent": _EVOLVING_PARTS,
    "evolving ar1": _EVOLVING_PARTS,
    "evolving walk": _EVOLVING_PARTS,
    "evolving smooth": _EVOLVING_PARTS
    | _build_schema("knots cyclic gaps", curves="basis_values", bends="basis_roughness"),
}
#: For each ``Term.kind``, the arrays ``term<index>.<key>``.
TERM_PARTS: dict[str, Schema] = {
    kind: parts | {"uncertain_variance": "has_uncertain_variance"}
    for kind, parts in _PARTS_BY_KIND.items()
}


def encode_fields(schema: Schema, source: object) -> dict[str, Any]:
    """Return the attributes of ``source`` under their file keys."""
    return {key: getattr(source, attribute) for key, attribute in schema.items()}


def decode_fields(schema: Schema, entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of ``entry`` under their attribute names, as keyword arguments."""
    for key in schema.keys() & _NUMBER_KEYS:
        if not isinstance(entry[key], int | float):
            raise DataError(f"{key} is {entry[key]!r}; expected a number")
    return {attribute: entry[key] for key, attribute in schema.items()}


def encode_columns(schema: Schema, source: object) -> Array:
    """Stack the attributes of ``source`` as the columns of one array."""
    return np.column_stack(list(encode_fields(schema, source).values()))


def decode_columns(schema: Schema, array: Array) -> dict[str, Any]:
    """Return the columns of ``array`` under their attribute names, as keyword arguments."""
    return dict(zip(schema.values(), array.T, strict=True))


def encode_shape_name(attribute: str) -> str:
    """Return the file key of a family's shape parameter."""
    return {name: key for key, name in FAMILY_SHAPES.items()}[attribute]


def encode_family(family: Family) -> dict[str, Any]:
    if SAVED_FAMILIES.get(family.name) is not type(family):
        raise BPSTError(f"Cannot save the user-defined family {family.name}.", "family")
    shapes = {encode_shape_name(f.name): getattr(family, f.name) for f in fields(family)}
    return {"name": family.name, "shapes": shapes}


def decode_family(name: str, shapes: Mapping[str, float]) -> Family:
    return SAVED_FAMILIES[name](**{FAMILY_SHAPES[key]: value for key, value in shapes.items()})

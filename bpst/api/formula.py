"""The reader for a formula and its table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import format_list
from .._checks.errors import DataError, FormulaError
from .._checks.messages import Option
from .._types import Array
from ..coordinates._points import read_points
from ..model.spec import ModelSpec
from ..model.terms.term import get_curve_sizes
from ..table._censoring import parse_censored_column
from ..table._design import Design, extract_locations, select_columns
from ..table._frames import explode_vertices, find_column, has_lines, resolve_coords
from ..table._grammar import ParsedFormula
from ..table._levels import check_column, validate_column_type, validate_grouping
from ..table._response import find_success_label, validate_measurements
from ..table._sample import read_observation_data, read_row_values
from ..table._times import has_labels
from .inputs import Inputs, ValidatedInputs
from .placement import place_observations
from .polygons import read_polygons


def read_table_inputs(inputs: Inputs, spec: ModelSpec, notes: list[str]) -> ValidatedInputs:
    """Evaluate the formula on the complete rows that lie in the domain."""
    assert inputs.table is not None
    frame, formula, weights, offset = inputs.table, inputs.formula, inputs.weights, inputs.offset
    if inputs.coords is None and has_lines(frame):
        for name in ("weights", "offset", "censored"):
            if pd.api.types.is_list_like(getattr(inputs, name)):
                raise DataError(t"For lines, {Option(name)} must name a column.", name)
        frame = explode_vertices(frame)
    coords = resolve_coords(frame, inputs.coords)
    if isinstance(offset, str):  # as a term, it is also read from the tables to predict
        formula, offset = f"{formula} + offset(`{offset}`)", None
    if spec.family.name == "binomial":
        formula = _encode_binary_response(formula, frame, notes)
    (parsed := ParsedFormula(formula)).validate_semantics()
    _validate_time_columns(parsed, frame)
    numeric_frame, cell_codes, censored_column = _extract_censoring(frame, parsed)
    censored, weight_column = inputs.censored, weights if isinstance(weights, str) else None
    if isinstance(censored, str):
        censored = frame[find_column(frame.columns, censored)]
    if weight_column is not None:
        weights = select_columns(frame, {weight_column: "number"})[weight_column].to_numpy()
    weights, offset, codes = read_row_values(
        len(frame), frame.index, weights, offset, censored, cell_codes
    )
    columns = select_columns(numeric_frame, parsed.roles)
    spec, points, shapes = read_polygons(spec, extract_locations(frame, coords), inputs.crs, notes)
    if codes is not None and censored_column:
        is_blank = (codes != 0) & columns[censored_column].isna()
        if is_blank.any():
            raise DataError(
                f"Row(s) {format_list(frame.index[is_blank])} are censored but have no value. Put "
                f"their censoring thresholds in {censored_column!r}.",
                "censored",
            )

    # Locate the rows first, so that only the retained ones define factor levels and transforms.
    rows = _find_complete_rows(columns, read_points(points)[0], weights, offset, notes)
    data = read_observation_data(
        points.iloc[rows], np.zeros(len(rows)), None, weights[rows], inputs.crs
    )
    data = replace(data, polygons=None if shapes is None else shapes[rows])
    projected = place_observations(spec, data, notes)
    data, rows = projected.data, rows[projected.inside]
    sizes = inputs.term_sizes if spec.model is None else get_curve_sizes(spec.model.terms)
    design = _build_design(formula, parsed, frame, columns.iloc[rows], coords, rows, sizes, notes)
    if offset is not None:
        offset = offset[rows] + (0 if design.offset is None else design.offset)
    response, z = (part.set_axis(data.index) for part in (design.response, design.covariates))
    values = read_observation_data(
        data.points, response, z, None, None, design.offset if offset is None else offset
    )
    if codes is not None:
        codes = codes[rows]
        if censored_column is None and (censored_column := design.get_censored_column(codes)):
            notes.append(f"The codes in censored are read as limits of {censored_column}.")
        codes = design.to_response_censoring(codes, censored_column)
    data = replace(
        data,
        columns=values.columns,
        names=values.names,
        has_names=True,
        offset=values.offset,
        response=values.response,
        term_inputs=design.term_inputs,
        censored=codes,
        weight_column=weight_column,
    )
    for name in columns.select_dtypes(float):  # a transform would disguise a missing-value code
        cells = columns[name].to_numpy()[rows]
        validate_measurements(data, spec.family, cells, name, name not in parsed.needs)
    source = frame.copy(deep=False), rows
    return ValidatedInputs(spec, projected._replace(data=data), design, source)


def _find_complete_rows(
    columns: pd.DataFrame, points: Array, weights: Array, offset: Array | None, notes: list[str]
) -> Array:
    """Return the indices of the rows without missing values."""
    missing = columns.isna()
    missing["the location"] = np.isnan(points).any(axis=1)
    missing["the weight"] = np.isnan(weights)
    missing["the offset"] = offset is not None and np.isnan(offset)
    is_complete = ~missing.any(axis=1).to_numpy()
    if not is_complete.all():
        reason = f"missing values in {format_list(missing.columns[missing.any()])}"
        if not is_complete.any():
            raise DataError(f"Every row has {reason}. Check those columns.", "data")
        notes.append(f"Dropped {(~is_complete).sum():,} row(s) with {reason}.")
    return np.flatnonzero(is_complete)


def _build_design(
    formula: str,
    parsed: ParsedFormula,
    frame: pd.DataFrame,
    columns: pd.DataFrame,
    coords: Sequence[str] | None,
    rows: Array,
    term_sizes: Mapping[str, int],
    notes: list[str],
) -> Design:
    """Build the design from ``columns``, and check their types against the original cells."""
    for name, role in parsed.needs.items():
        cells = frame[find_column(frame.columns, name)]
        validate_column_type(cells, columns[name], role)
        notes += check_column(columns[name], role)
    design = Design(formula, columns, coords, frame.iloc[rows], term_sizes)
    design.validate_cyclic_ends()
    for name, groups in design.groups.items():
        validate_grouping(name, [frame[find_column(frame.columns, c)] for c in groups.columns])
    return design


def _validate_time_columns(parsed: ParsedFormula, frame: pd.DataFrame) -> None:
    """Raise if the time argument of ``evolving`` holds labels, such as the names of subjects."""
    for name, role in parsed.needs.items():
        if role == "time" and has_labels(frame[find_column(frame.columns, name)]):
            raise FormulaError(
                f"evolving() needs numbers or dates, but column {name!r} holds labels. For an "
                f"independent surface per label, write replicate({name})."
            )


def _encode_binary_response(formula: str, frame: pd.DataFrame, notes: list[str]) -> str:
    """Rewrite a response with two text levels as a comparison with the success level."""
    name = ParsedFormula(formula).response_column
    left, _, right = (side.strip() for side in formula.partition("~"))
    if name != left.strip("`"):
        return formula
    if not (label := find_success_label(frame[find_column(frame.columns, name)])):
        return formula
    notes.append(f"The fit is of the chance that {name} is {label!r}.")
    return f"I({left} == {label!r}) ~ {right}"


def _extract_censoring(
    frame: pd.DataFrame, parsed: ParsedFormula
) -> tuple[pd.DataFrame, Array, str | None]:
    """Parse cells such as ``"<0.5"``. Return the numeric table, the censoring codes, and the name
    of the censored column if it is known."""
    cell_codes, censored_column = np.zeros(len(frame)), parsed.response_column
    for name in (name for name in parsed.on_left if name not in parsed.needs):
        label = find_column(frame.columns, name)
        column, codes = parse_censored_column(frame[label])
        if codes.any() and cell_codes.any():
            raise DataError(
                f"Both {censored_column} and {name} have censored values. Compute the response in "
                "one column.",
                "data",
            )
        if codes.any():
            frame, cell_codes, censored_column = frame.copy(deep=False), codes, name
            frame[label] = column
    return frame, cell_codes, censored_column

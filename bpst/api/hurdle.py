"""Hurdle families: splitting the inputs into a presence fit and a positive-response fit."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import capture_warnings, format_list, to_float_array, warn
from .._checks.errors import BPSTError, DataError, FormulaError, ParameterError
from .._checks.messages import Message, Option, get_message
from .._types import Array
from ..coordinates._points import read_points
from ..families import Binomial, Family, Gamma
from ..families._counts import CloglogBinomial
from ..families._names import HURDLES
from ..inference.cluster_covariance import build_sampling_design
from ..inference.corrections import build_fitted_rows
from ..inference.fitted_model import FittedModel
from ..inference.hurdle import compute_presence_ratios, has_effort_in_presence, snap_to_mesh
from ..inference.linear_predictor import read_new_data
from ..model.hurdle import HurdleParts
from ..selection.report import MODEL_OPTION, Decision
from ..table._frames import find_column, resolve_coords
from ..table._placement import ProjectedObservations
from ..table._sample import ObservationData, read_row_values
from .duplicates import drop_duplicates
from .hurdle_results import HurdleResults
from .inputs import Inputs
from .model_size import FitFunction
from .options import Domain, Options
from .results import Results, get_fitted_model
from .specification import build_spec
lazy from ..table._design import extract_locations, select_columns
lazy from ..table._grammar import OFFSET, ParsedFormula

_EFFORT_MARGIN = 4.0  # in AIC, by which presence must fit better without the offset


def fit_hurdle(fit_part: FitFunction, inputs: Inputs, domain: Domain, options: Options) -> Results:
    """Fit both parts of a hurdle model with ``fit_part``."""
    name = options.family_name
    if options.family not in (name, Options.family):
        raise ParameterError(t"{Option('family')} conflicts with {Option('model')}.", "family")
    values = _read_response(inputs, name)
    models: Any = options.model or (None, None)  # the combination table rules out a single Model
    presence_model, amount_model = models
    amount_options = replace(options, family=HURDLES[name], model=amount_model)
    weights = _weight_duplicates(inputs, values.to_numpy(), domain, amount_options)
    presence_options = replace(options, model=presence_model)
    presence = _fit_presence(
        fit_part, replace(inputs, weights=weights), values, domain, presence_options
    )
    presence_fit = get_fitted_model(presence)
    if has_effort_in_presence(presence_fit) and not HURDLES[name].has_known_scale:
        values = values * _compute_input_ratios(presence_fit, inputs, len(values))
    inputs = replace(inputs, survey_layout=build_sampling_design(presence_fit).layout)
    if domain is amount_model is None:  # the hull of the positive observations is too small
        domain = presence.mesh
        amount_options = replace(amount_options, n_triangles=None, barriers=None)
    amount_inputs = _build_amount_inputs(inputs, values, name)
    amount = _fit_labelled("the amount", fit_part, amount_inputs, domain, amount_options)
    return HurdleResults(HurdleParts(presence, amount), name)


def _read_response(inputs: Inputs, family: str) -> pd.Series:
    """Validate the response, and return it with its name and its row labels."""
    if inputs.table is None:
        y = inputs.response
        index, title = y.index if isinstance(y, pd.Series) else None, str(getattr(y, "name", "y"))
        values = pd.Series(to_float_array(y, "y").ravel(), index, name=title)
    else:
        column, (left, _) = ParsedFormula(inputs.formula).response_column, _split_formula(inputs)
        if column is None or left.strip("`") != column:
            raise FormulaError(
                t"With {Option('family', family)} the response must be a column name, not {left}."
            )
        numbers = select_columns(inputs.table, {column: "number"})[column].to_numpy()
        values = pd.Series(numbers, inputs.table.index, name=column)
    if len(labels := values.index[values < 0]):
        raise DataError(
            f"A {family} response must be nonnegative; row(s) {format_list(labels)} are not.", "y"
        )
    if not (values == 0).any():
        raise DataError(t"{Option('family', family)} requires some zero responses.", "y")
    return values


def _split_formula(inputs: Inputs) -> tuple[str, str]:
    left, _, right = inputs.formula.partition("~")
    return left.strip(), right.strip()


def _weight_duplicates(
    inputs: Inputs, values: Array, domain: Domain, options: Options
) -> Array | None:
    """Return zero weights for the rows that the amount's fit would take for duplicates, or None.

    Zeros and ones cannot show a duplicate, so the presence fit could not find them itself.
    """
    with suppress(ValueError):  # the fits report invalid input, with the name of their part
        spec = build_spec(domain, options)
        if not spec.drop_duplicates or spec.family.has_known_scale:
            return None
        if (table := inputs.table) is None:
            points = inputs.points
            z = np.zeros(len(values)) if inputs.covariates is None else inputs.covariates
            columns = pd.DataFrame(to_float_array(z, "covariates"))
        else:
            points = extract_locations(table, resolve_coords(table, inputs.coords))
            columns = table[
                [find_column(table.columns, n) for n in ParsedFormula(inputs.formula).needs]
            ]
        offset = inputs.offset
        if isinstance(offset, str) and table is not None:
            offset = select_columns(table, {offset: "number"})[offset]
        columns = columns.assign(**{"offset()": np.asarray(0 if offset is None else offset)})
        keys, _ = pd.factorize(pd.util.hash_pandas_object(columns, index=False))
        (xy, _), weights = read_points(points), 1.0 * ~np.isnan(values)
        if len(xy) == len(values):
            data = ObservationData(xy, np.column_stack([keys, values]), weights, ("key",))
            projected = ProjectedObservations(data, None)  # type: ignore[arg-type]
            projected, duplicates = drop_duplicates(projected, Gamma())
            return projected.data.weights if duplicates else None
    return None


def _fit_presence(
    fit_part: FitFunction, inputs: Inputs, values: pd.Series, domain: Domain, options: Options
) -> Results:
    """Fit presence with the amount's offset, unless the data reject that or ``model`` lacks it."""
    plain, with_effort = _build_presence_inputs(inputs, values)

    def fit(candidate: Inputs, family: Family) -> Results:
        return _fit_labelled(
            "presence", fit_part, candidate, domain, replace(options, family=family)
        )

    if (model := options.model) is not None:
        family = model.family
        if isinstance(family, CloglogBinomial) and with_effort is None:
            raise ParameterError(
                t"{Option('model')} was fitted with an offset. Give one.", "offset"
            )
        return fit((isinstance(family, CloglogBinomial) and with_effort) or plain, family)
    if with_effort is None:
        return fit(plain, Binomial())
    with capture_warnings() as effort_messages:
        effort_fit = fit(with_effort, CloglogBinomial())
    with capture_warnings() as plain_messages:
        plain_fit = fit(plain, Binomial())
    selected, messages, choice = effort_fit, effort_messages, "in both parts"
    evidence = "The probability of presence rises with the offset, as for a Poisson count."
    if (gain := plain_fit.aic - effort_fit.aic) < -_EFFORT_MARGIN:
        selected, messages, choice = plain_fit, plain_messages, "in the amount only"
        evidence = "Presence is fitted better without the offset."
    for message in messages:
        warn(message)
    fitted = get_fitted_model(selected)
    decision = Decision("offset", choice, gain, evidence, MODEL_OPTION)
    return Results(replace(fitted, statistics=fitted.statistics.add_decisions(decision)))


def _build_presence_inputs(inputs: Inputs, values: pd.Series) -> tuple[Inputs, Inputs | None]:
    """Return the inputs without the amount's offset, and with it. The second are None if there is
    no offset, or if the formula ``presence`` models the effort itself."""
    if inputs.table is None:
        presence = np.sign(values).rename(f"presence of {values.name}")
        is_labelled = isinstance(inputs.response, pd.Series)
        inputs = replace(inputs, response=presence if is_labelled else presence.to_numpy())
        return replace(inputs, offset=None), None if inputs.offset is None else inputs
    left, right = _split_formula(inputs)
    terms, offsets = _extract_offsets(right)
    if inputs.presence is not None:
        presence_left, _, terms = str(inputs.presence).rpartition("~")
        if presence_left.strip():
            raise FormulaError(
                t"{Option('presence')} must be a right-hand side, such as '~ s(depth)'.", "presence"
            )
    plain = replace(inputs, formula=f"I({left} > 0) ~ {terms.strip()}", offset=None)
    if not offsets and inputs.offset is None:
        return plain, None
    efforts = ParsedFormula(inputs.formula).find_columns_only_in(OFFSET)
    efforts |= {inputs.offset} if isinstance(inputs.offset, str) else set()
    if _extract_offsets(terms)[1] or efforts & set(ParsedFormula(plain.formula).needs):
        return plain, None
    return plain, replace(inputs, formula=" + ".join([plain.formula, *offsets]))


def _compute_input_ratios(presence: FittedModel, inputs: Inputs, row_count: int) -> Array:
    """Return :func:`compute_presence_ratios` for every input row, fitted or not."""
    if presence.source is None:
        rows = read_new_data(presence, inputs.points, inputs.covariates, inputs.offset)
        xy = snap_to_mesh(presence, rows.xy, np.isfinite(rows.xy).all(axis=1))
        return compute_presence_ratios(presence, rows._replace(xy=xy))
    (_, fitted_rows), ratios = presence.source, np.ones(row_count)
    ratios[fitted_rows] = compute_presence_ratios(presence, build_fitted_rows(presence))
    return ratios


def _build_amount_inputs(inputs: Inputs, values: pd.Series, family: str) -> Inputs:
    """Return the rows with positive ``values``, which replace the response."""
    is_positive, offset, title = (values > 0).to_numpy(), inputs.offset, str(values.name)
    if not (offset is None or isinstance(offset, str)):
        is_labelled = inputs.table is not None or isinstance(inputs.response, pd.Series)
        _, offset, _ = read_row_values(
            len(values), values.index if is_labelled else None, offset=offset
        )
        offset = np.asarray(offset)[is_positive]
    amount = values[is_positive]
    if inputs.table is not None:
        (left, right), table = _split_formula(inputs), inputs.table[is_positive].copy(deep=False)
        table[find_column(table.columns, title)] = amount.to_numpy()
        left = f"log({left})" if family == "hurdle_lognormal" else left
        return replace(inputs, formula=f"{left} ~ {right}", table=table, offset=offset)
    if family == "hurdle_lognormal":  # the name identifies the transform to invert
        amount = np.log(amount).rename(f"log({title if title.isidentifier() else 'y'})")
    # A length mismatch is reported by the presence fit, which runs first.
    points, z = (_take_rows(a, is_positive) for a in (inputs.points, inputs.covariates))
    labels = next((a.index for a in (points, z) if hasattr(a, "iloc")), amount.index)
    return replace(
        inputs, points=points, response=amount.set_axis(labels), covariates=z, offset=offset
    )


def _take_rows(values: Any, mask: Array) -> Any:
    if values is None or np.shape(values)[:1] != mask.shape:
        return None
    if hasattr(values, "get_column"):  # Polars
        return values.filter(mask)
    return values.iloc[mask] if hasattr(values, "iloc") else np.asarray(values)[mask]


def _extract_offsets(terms: str) -> tuple[str, list[str]]:
    """Return the right side of a formula without its ``offset(...)`` terms, and those terms."""
    offsets = []
    while call := re.search(r"(?<![\w`.])offset\s*\(", terms):
        depths = np.cumsum([(c == "(") - (c == ")") for c in terms[call.end() :]] or [0])
        offsets.append(terms[call.start() : (end := call.end() + int(depths.argmin()) + 1)])
        terms = re.sub(r"\+\s*$", "", terms[: call.start()]) + terms[end:]
    return terms.strip().removeprefix("+").strip() or "1", offsets


def _fit_labelled(
    label: str, fit_part: FitFunction, inputs: Inputs, domain: Domain, options: Options
) -> Results:
    """Fit one part, and prefix its warnings and errors with ``label``."""
    try:
        with capture_warnings() as messages:
            return fit_part(inputs, domain, options)
    except ValueError as error:
        message = Message(t"In the fit of {label}: {get_message(error)}")
        if not isinstance(error, BPSTError):
            raise BPSTError(message) from error
        error.args = (message,)
        raise
    finally:
        for message in messages:
            warn(t"In the fit of {label}: {message}", message.code)

"""A formula bound to its training data, which fix the factor levels and stateful transforms.

formulaic evaluates the parametric terms, smooth terms and offsets into one model matrix, from which
the columns of Z are selected. Every other penalized term gets one column of *term inputs* (level
codes, times or covariate values), and a ``TermCall`` from which its class builds it.
"""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from .._checks import format_list, import_optional, warn
from .._checks.errors import BPSTError, DataError, FormulaError
from .._runtime import require_memory
from .._types import Array, Frame
from ..model.terms import TermCall, TermInputType
from . import _frames
from ._cells import convert_column, mask_missing_codes
from ._censoring import is_censoring_reversed
from ._frames import get_column
from ._grammar import (
    BY,
    CONTEXT,
    OFFSET,
    SLOPE,
    ParsedFormula,
    find_functions_by_input,
    get_input_type,
    get_term_function,
    parse_call,
)
from ._levels import Groups, match_levels
from ._smooths import BASES, SIZES, Basis, build_spline_transforms, format_level_suffix
from ._times import TimeEncoder, has_dates, merge_close_times, snap_to_fitted_times

_MAX_LEVELS = 1000
_WHOLE_TURNS = (1, 2 * np.pi, 12, 24, 360)
_TIME_ROLES = ("date", "time")  # the roles of the columns that have a TimeEncoder


class NewColumns(NamedTuple):
    """The formula evaluated on new data."""

    covariates: pd.DataFrame
    offset: Array
    term_inputs: Array


class CurveSource(NamedTuple):
    """The covariate and basis of one smooth term."""

    code: str  # the covariate's expression, with aliases
    basis: Basis
    by: str | None  # the factor, if each of its levels has a curve
    level: Hashable
    has_fixed_size: bool  # the formula gives k


class SavedTimes(NamedTuple):
    """The time encoding of a saved fit."""

    encoders: dict[str, TimeEncoder]  # by column; empty in older files
    dated: list[str]  # the terms whose times were dates
    term_inputs: Array


def select_columns(frame: pd.DataFrame, roles: dict[str, str]) -> pd.DataFrame:
    """Return the named columns, converted for their roles, with a RangeIndex."""
    columns = {name: convert_column(get_column(frame, name), roles[name]).array for name in roles}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame)))


def extract_locations(frame: pd.DataFrame, coords: Sequence[str] | None) -> pd.DataFrame:
    """Return the columns ``coords``, or the geometry of a GeoDataFrame if ``coords`` is None."""
    if coords is None:
        return frame.geometry
    roles = dict(zip(coords, ("east", "north"), strict=True))
    return select_columns(frame, roles).set_axis(frame.index)


@dataclass(frozen=True, eq=False)
class UnavailableDesign:
    """The formula of a saved fit that no longer reproduces its stored covariates."""

    formula: str
    coords: Sequence[str] | None
    data: pd.DataFrame
    reason: str

    def evaluate_new_data(self, data: Frame, per_unit: bool = False) -> NoReturn:
        raise DataError(
            f"This saved fit's formula cannot be rebuilt here ({self.reason}), so it cannot "
            "predict from a table. Pass points and covariates to predict, or refit.",
            "data",
        )

    evaluate_covariates = evaluate_new_data


class Design:
    """``data`` holds the formula's columns, converted and without missing values. ``source`` holds
    the same rows unconverted, from which times are parsed, or the time encoding of a saved fit.
    ``term_sizes`` gives, by name, a curve's number of columns or a field's rank."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        coords: Sequence[str] | None,
        source: pd.DataFrame | SavedTimes,
        term_sizes: Mapping[str, int] | None = None,
    ) -> None:
        self.formula, self.coords = formula, coords
        #: Factor levels that are absent because all their responses were zero, as in the amount
        #: part of a hurdle model. New rows at such a level get the offset −∞.
        self.empty_levels: dict[str, pd.Index] = {}
        self._parsed = parsed = ParsedFormula(formula)
        self.data = data = data.reset_index(drop=True)
        for name in data:
            if parsed.roles[name] == "factor" or data[name].dtype != float:
                data[name] = data[name].astype("category").cat.remove_unused_categories()
                if parsed.roles[name] != "factor":
                    _validate_level_count(name, data[name])
        if "1" not in parsed.rhs:
            raise FormulaError("The surface's intercept cannot be removed: drop -1 or 0.")
        # As a main effect, a cubic spline would span the constant, which the surface includes.
        self._centred = any(re.fullmatch(r"c[rcs]\([^:]*\)", str(term)) for term in parsed.rhs)
        self._validate_interaction_size()
        in_matrix = (None, TermInputType.CURVE, TermInputType.NUMBER)
        matrix_terms = [term for term in parsed.rhs if get_input_type(term) in in_matrix]
        state = self._build_curve_state(term_sizes or {})
        rhs = ModelSpec(Formula(matrix_terms), na_action="ignore", transform_state=state)
        sides = [self._evaluate(side, data) for side in (parsed.lhs, rhs)]
        self._response_spec, self._spec = (side.model_spec for side in sides)
        response, matrix = (pd.DataFrame(m).rename(columns=parsed.aliases.restore) for m in sides)
        if response.shape[1] != 1:
            names = format_list(response.columns)
            raise FormulaError(f"The response must be one numeric column, not {names}.")
        self.response = response.squeeze(axis="columns")
        self._width, values = matrix.shape[1], matrix.to_numpy(float)
        #: The penalized terms, smooth terms first.
        self.calls: list[TermCall] = []
        self._partition_columns()
        self.covariates = matrix.iloc[:, self._in_z].astype(float)
        self.offset = values[:, self._in_offset].sum(axis=1) if self._in_offset else None
        self._add_input_terms(values, source, term_sizes or {})

    def get_censored_column(self, codes: Array) -> str | None:
        """Return the column that the censoring ``codes`` describe, or None for the whole response.

        With several columns on the left they describe the response, unless they contradict it and
        agree with one column, as ">" for the depth of a dry well does in ``ground - depth``.
        """
        column = self._parsed.response_column
        if column or not is_censoring_reversed(self.response.to_numpy(), codes):
            return column
        candidates = [
            name
            for name in self._parsed.on_left
            if self.data[name].dtype == float
            and is_censoring_reversed(values := self.data[name].to_numpy(), -codes)
            and not is_censoring_reversed(values, codes)
        ]
        return candidates.pop() if len(candidates) == 1 else None

    def to_response_censoring(self, codes: Array, name: str | None) -> Array:
        """Convert the censoring codes of column ``name`` to codes of the response. A decreasing
        transform, such as 1/y, reverses them."""
        if name is None or (column := self.data[name]).dtype != float:
            return codes
        perturbed = self.data.assign(**{name: column + 1e-6 * (abs(column) + 1e-30)})
        response = np.asarray(self._evaluate(self._response_spec, perturbed), float).ravel()
        change = response - self.response.to_numpy()
        signs = np.unique(np.sign(change[(codes != 0) & (abs(change) > 0)]))
        if len(signs) > 1 or (codes.any() and not change.any()):
            message = f"A censored response must be monotonic in {name}, as log({name}) is."
            raise DataError(message, "censored")
        return codes * (signs.item() if len(signs) else 1) + 0.0

    def _format_term(self, term: Term) -> str:
        """Return a term that is a single call, as the user wrote it."""
        (factor,) = term.factors
        name = self._parsed.aliases.restore(factor.expr)
        is_grouping = get_input_type(term) is TermInputType.LEVELS
        return re.sub(r", (?!\w+=)", ":", name) if is_grouping else name

    def _build_curve_state(self, sizes: Mapping[str, int]) -> dict[str, Any]:
        """Return the initial state of formulaic's transforms, which passes ``sizes`` to ``s``."""
        state = {}
        for term in self._parsed.find_terms(TermInputType.CURVE):
            prefix = self._format_term(term)
            by_suffix = {name.removeprefix(prefix): size for name, size in sizes.items()}
            state[ast.unparse(parse_call(term))] = {SIZES: by_suffix}
        return state

    def _partition_columns(self) -> None:
        """Assign the columns of the model matrix to the offset and to Z, which has the parametric
        terms without the intercept, and then the smooth terms."""
        indices = self._spec.term_indices
        self._in_offset = [k for t in indices if get_term_function(t) == OFFSET for k in indices[t]]
        _, *parametric = (term for term in indices if not get_term_function(term))
        self._in_z: list[int] = [k for term in parametric for k in indices[term]]
        #: The indices in Z of each parametric term, by its name as written.
        self.term_columns: dict[str, list[int]] = {
            self._parsed.aliases.restore(term): [self._in_z.index(k) for k in indices[term]]
            for term in parametric
        }
        self.curves: dict[str, CurveSource] = {}
        for term in self._parsed.find_terms(TermInputType.CURVE):
            start, call, function = len(self._in_z), parse_call(term), str(get_term_function(term))
            self._in_z += indices[term]
            by, code = self._parsed.get_keyword_column(term, BY), ast.unparse(call.args[0])
            has_k = len(call.args) > 1 or any(keyword.arg == "k" for keyword in call.keywords)
            for level, basis in self._spec.transform_state[ast.unparse(call)][BASES].items():
                name = self._format_term(term) + format_level_suffix(level)
                stop = start + len(basis.labels)
                self.calls.append(TermCall(function, name, start, stop, int(not basis.cyclic)))
                self.curves[name] = CurveSource(code, basis, by, level, has_k)
                start = stop

    def _add_input_terms(
        self, matrix: Array, source: pd.DataFrame | SavedTimes, sizes: Mapping[str, int]
    ) -> None:
        """Add the penalized terms that have no columns in Z, and compute their inputs."""
        #: By term name, the source of its input: levels, a time column or a model matrix column.
        self.groups: dict[str, Groups] = {}
        self.time_columns: dict[str, str] = {}
        self._number_columns: dict[str, int] = {}
        #: For each varying coefficient, the indices in Z of its main effect.
        self.means: dict[str, list[int]] = {}
        #: The column of each ``slope=``, by term name. These inputs follow all others.
        self._slopes: dict[str, str] = {}
        terms = self._parsed.find_terms(*set(TermInputType) - {TermInputType.CURVE})
        # Random effects come first in saved fits.
        terms.sort(key=lambda term: get_input_type(term) is not TermInputType.LEVELS)
        self._input_names = [self._format_term(term) for term in terms]
        for term in terms:
            self._register_input(term)
        times = self._fit_time_encoders(source)
        self.term_inputs = inputs = self._build_term_inputs(matrix, self.data, times)
        p, covariates = len(self._in_z), self.covariates.to_numpy()
        for index, (term, name) in enumerate(zip(terms, self._input_names, strict=True)):
            function, values = str(get_term_function(term)), inputs[:, index]
            call = TermCall(function, name, p, p, input_index=index, values=values)
            call = call._replace(level_count=len(self.groups.get(name, ())), covariates=covariates)
            if name in self._slopes:
                column = len(terms) + list(self._slopes).index(name)
                call = call._replace(slope_index=column, slope_values=inputs[:, column])
            call = _add_literal_arguments(call, term)
            size = {"size": sizes[name]} if name in sizes else {}
            self.calls.append(call._replace(keywords={**call.keywords, **size}))

    def _register_input(self, term: Term) -> None:
        name, columns = self._format_term(term), self._parsed.aliases.columns
        arguments, input_type = list(map(ast.unparse, parse_call(term).args)), get_input_type(term)
        if input_type is TermInputType.LEVELS:
            self.groups[name] = Groups(self.data, [columns[alias] for alias in arguments])
            if slope := self._parsed.get_keyword_column(term, SLOPE):
                self._slopes[name] = slope
        elif input_type is TermInputType.TIME:
            alias = re.sub(r"^days\((\w+)\)$", r"\1", arguments[0])
            if alias not in columns:
                raise FormulaError(f"In {name}, time must be a plain column of numbers or dates.")
            self.time_columns[name] = columns[alias]
        else:
            main_effect = self._parsed.means.get(term, term)
            indices = self._spec.term_indices[main_effect]
            if input_type is TermInputType.COVARIATE:
                self.means[name] = [self._in_z.index(k) for k in indices]
            match = re.fullmatch(r"(?P<call>C\()?(?P<alias>_col\d+_)(?:[,)].*)?", str(main_effect))
            if match and (match["call"] or self.data[columns[match["alias"]]].dtype != float):
                self.groups[name] = Groups(self.data, [columns[match["alias"]]])
            elif len(indices) == 1:
                (self._number_columns[name],) = indices
            else:
                raise FormulaError(f"{name} needs one number for each row, or a factor as in C(g).")

    def _fit_time_encoders(self, source: pd.DataFrame | SavedTimes) -> dict[str, Array]:
        """Set ``clocks``, the encoder of each time column, and return the times of each term."""
        roles = self._parsed.needs
        in_days = {name: role == "date" for name, role in roles.items() if role in _TIME_ROLES}
        in_days |= dict.fromkeys(self.time_columns.values(), False)
        if isinstance(source, SavedTimes):
            dated = {self.time_columns[name] for name in source.dated}
            self.clocks = {name: TimeEncoder(name in dated) for name in in_days} | source.encoders
            return dict(zip(self._input_names, source.term_inputs.T, strict=False))
        cells = {name: get_column(source, name) for name in in_days}
        self.clocks = {name: TimeEncoder.from_column(cells[name], in_days[name]) for name in cells}
        return {
            name: merge_close_times(self.clocks[column].encode(cells[column]))
            for name, column in self.time_columns.items()
        }

    @property
    def dated(self) -> list[str]:
        """The terms whose times are dates."""
        return [name for name, column in self.time_columns.items() if self.clocks[column].dates]

    def _build_term_inputs(self, matrix: Array, data: pd.DataFrame, times: dict) -> Array:
        """Stack the term inputs (n, k) from the model matrix, converted columns and times."""
        inputs = np.empty((len(matrix), len(self._input_names) + len(self._slopes)))
        for index, name in enumerate(self._input_names):
            if groups := self.groups.get(name):
                inputs[:, index] = groups.codes if data is self.data else groups.encode(data)
            elif name in self.time_columns:
                inputs[:, index] = times[name]
            else:
                inputs[:, index] = matrix[:, self._number_columns[name]]
        for index, (name, column) in enumerate(self._slopes.items(), len(self._input_names)):
            if data[column].dtype != float or np.isinf(data[column]).any():
                raise DataError(f"In {name}, {column} must hold finite numbers.", "data")
            inputs[:, index] = data[column]
        return inputs

    def encode_times(self, term: str, column: pd.Series) -> Array:
        """Encode new times for ``term``. A year is not a count of days, so numbers and dates cannot
        be mixed."""
        encoder = self.clocks[self.time_columns[term]]
        if has_dates(column) != encoder.dates and column.notna().any():
            kind = "dates" if encoder.dates else "numbers"
            raise DataError(f"{term} was fitted to {kind}. Give its times as {kind}.", "data")
        return snap_to_fitted_times(encoder.encode(column), self._fitted_times[term])

    @cached_property
    def _fitted_times(self) -> dict[str, Array]:
        inputs = zip(self._input_names, self.term_inputs.T, strict=False)
        return {name: np.unique(values) for name, values in inputs if name in self.time_columns}

    def get_curve_argument(self, term: str) -> pd.Series:
        """Return the training values of a smooth term's covariate, NaN at other levels of by."""
        code, _, by, level, _ = self.curves[term]
        values = np.asarray(self._evaluate(Formula(f"0 + I({code})"), self.data), float).ravel()
        column = pd.Series(values, name=self._parsed.aliases.restore(code))
        return column if by is None else column.where(self.data[by] == level)

    def validate_cyclic_ends(self) -> None:
        """Reject a cyclic term that would identify the ends of a regular grid, such as months 1 and
        12, unless they are a whole turn apart."""
        for name in self.curves:
            if re.search(r"cyclic=True|bs='c[cp]'", name) and "period=" not in name:
                values = np.unique(self.get_curve_argument(name).dropna())
                first, step, span = values.min(), np.diff(values).min(), np.ptp(values)
                steps = (values - first) / step
                is_grid = np.allclose(steps, np.rint(steps)) and span < _MAX_LEVELS * step
                if is_grid and not np.isclose(span, _WHOLE_TURNS).any():
                    raise FormulaError(
                        f"{name} needs the length of its cycle, such as period={span + step:g} if "
                        f"{first:g} follows {first + span:g}, or period={span:g} if they coincide.",
                        code="cyclic_endpoints",
                    )

    @property
    def columns(self) -> dict[str, str]:
        """The role of each column that prediction needs."""
        needs = self._parsed.needs
        roles = {name: role if role in _TIME_ROLES else "number" for name, role in needs.items()}
        return roles | {name: "factor" for name in roles if self.data[name].dtype != float}

    @property
    def offset_columns(self) -> set[str]:
        """The columns that only the offset needs."""
        return self._parsed.find_columns_only_in(OFFSET)

    def _validate_interaction_size(self) -> None:
        """Count the columns of the interactions before allocating them."""
        total = 0
        for term in self._parsed.rhs:
            if len(term.factors) > 1:
                matrices = (self._evaluate(Formula([Term([f])]), self.data) for f in term.factors)
                total += prod(max(matrix.shape[1] - 1, 1) for matrix in matrices)
        if total >= len(self.data):
            raise DataError(
                f"The interactions in {self.formula!r} have {total:,} columns, for "
                f"{len(self.data):,} rows. Remove one, or merge levels.",
                "formula",
            )
        _require_matrix_memory(len(self.data), total)

    def _evaluate(
        self, spec: Any, data: pd.DataFrame, extrapolated: list[int] | None = None
    ) -> Any:
        """Return formulaic's model matrix. For new data, pass ``extrapolated``, which receives the
        indices of the rows outside the range of a spline."""
        aliases = self._parsed.aliases
        columns = {alias: data[name] for alias, name in aliases.columns.items() if name in data}
        table = pd.DataFrame(columns, data.index)
        options = {} if hasattr(spec, "na_action") else {"na_action": "ignore"}

        def encode_factor(values: pd.Series, *args: object, **kwargs: object) -> object:
            if extrapolated is None:  # new data may have any subset of the levels
                name = aliases.columns.get(getattr(values, "name", ""), "in C()")
                _validate_level_count(name, values)
            _require_known_levels(values, kwargs.get("levels"))
            return TRANSFORMS["C"](values, *args, **kwargs)

        identities = [OFFSET, *find_functions_by_input(TermInputType.NUMBER)]
        context = CONTEXT | {"days": lambda x: x} | dict.fromkeys(identities, lambda x, *_, **__: x)
        context |= build_spline_transforms(self._centred, extrapolated) | {"C": encode_factor}
        try:
            with np.errstate(all="ignore"):
                _validate_computed_levels(spec, {**TRANSFORMS, **context, **table})
                return spec.get_model_matrix(table, context=context, **options)
        except BPSTError:
            raise
        except (FormulaicError, TypeError, LookupError, ValueError) as error:
            reason = aliases.restore(error.__cause__ or error)
            message = f"Cannot evaluate the formula {self.formula!r}: {reason}"
            raise DataError(message, "formula") from None

    def evaluate_new_data(
        self, data: Frame, per_unit: bool = False
    ) -> tuple[pd.DataFrame, NewColumns]:
        """Return the locations of a table's rows, and the result of :meth:`evaluate_covariates`."""
        frame = _frames.to_frame(data)
        return self.extract_locations(frame), self.evaluate_covariates(frame, per_unit)

    def evaluate_covariates(self, frame: pd.DataFrame, per_unit: bool) -> NewColumns:
        """Evaluate the right side on new rows; a row with a missing value gives NaN.

        A random effect is zero for an unseen level, or if its column is absent. If ``per_unit``,
        the offset's columns may all be absent too, and it is then zero.
        """
        random = self._parsed.find_columns_only_in(*find_functions_by_input(TermInputType.LEVELS))
        offsets = self.offset_columns
        absent = {name for name in random | offsets if not _frames.has_column(frame.columns, name)}
        if absent & offsets and not (per_unit and offsets <= absent):
            remedy = "leave out all the offset's columns" if per_unit else "pass offset=0"
            raise DataError(
                f"The offset needs the column(s) {format_list(sorted(absent & offsets))}. Add them "
                f"or, for the mean per unit of effort, {remedy}.",
                "data",
            )
        times = {
            name: self.encode_times(name, get_column(frame, column))
            for name, column in self.time_columns.items()
        }
        new = self._convert_new_columns(frame, absent)
        new = new.assign(**{n: np.nan if n in random else next(iter(self.data[n])) for n in absent})
        at_empty_level = np.zeros(len(new), bool)
        for name in (n for n, role in self.columns.items() if role == "factor" and n not in random):
            fitted = self.data[name].cat.categories
            empty = self.empty_levels.get(name, pd.Index([]))
            new[name] = match_levels(new[name], fitted.append(empty) if len(empty) else fitted)
            if len(empty):
                is_empty = new[name].isin(empty).to_numpy()
                new[name] = new[name].mask(is_empty, fitted.min()).cat.set_categories(fitted)
                at_empty_level |= is_empty
        complete = new.drop(columns=list(random)).notna().all(axis=1).to_numpy()
        matrix = np.full((len(new), self._width), np.nan)
        extrapolated: list[int] = []
        if complete.any() and matrix.shape[1] > 1:
            values = self._evaluate(self._spec, new[complete], extrapolated)
            matrix[complete] = np.asarray(values, float)
        matrix[~np.isfinite(matrix).all(axis=1)] = np.nan  # as for log(0)
        offset = matrix[:, [] if absent & offsets else self._in_offset].sum(axis=1)
        offset[at_empty_level] = -np.inf
        offset[~complete] = np.nan  # there may be no covariate to carry the NaN
        if extrapolated:
            rows = format_list(frame.index[np.flatnonzero(complete)[np.unique(extrapolated)]])
            message = f"A spline was extended beyond its fitted range in row(s) {rows}."
            warn(message, "curve_extrapolated")
        z = pd.DataFrame(matrix[:, self._in_z], frame.index, self.covariates.columns)
        return NewColumns(z, offset, self._build_term_inputs(matrix, new, times))

    def _convert_new_columns(self, frame: pd.DataFrame, absent: set[str]) -> pd.DataFrame:
        """Convert the columns of new data, with the fitted encoders for times."""
        roles = {name: role for name, role in self.columns.items() if name not in absent}
        times = {name: roles.pop(name) for name in list(roles) if roles[name] in _TIME_ROLES}
        new = select_columns(frame, roles)
        for name in (name for name in roles if roles[name] == "number"):
            new[name] = mask_missing_codes(new[name].to_numpy(), self.data[name].to_numpy())
        for name, role in times.items():
            column, encoder = get_column(frame, name), self.clocks[name]
            new[name] = encoder.encode(column, role == "date")
            if encoder.dates and not has_dates(column, True) and column.notna().any():
                raise DataError(
                    f"{name} was fitted as dates, but holds numbers here, whose origin is unknown. "
                    "Write them as dates, such as 2021-03-04. In a spreadsheet, format the column "
                    "as dates.",
                    "data",
                    "numbers_as_dates",
                )
        return new

    def extract_locations(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Use the fitted coordinate columns, the frame's geometry, or conventional column names."""
        is_geo, coords = _frames.is_geopandas(frame), self.coords
        if is_geo and (coords is None or (frame.crs and set(coords) - set(frame.columns))):
            return frame.geometry
        if coords is not None:
            return extract_locations(frame, coords)
        if (names := _frames.find_coordinate_columns(frame.columns)) is None:
            raise DataError("The fit was to a GeoDataFrame: give one, or lon and lat.", "data")
        points = extract_locations(frame, names)
        if str(names[0]).strip().lower() not in _frames.LONGITUDE:
            return points
        geopandas = import_optional("geopandas", "gis")
        return geopandas.GeoSeries.from_xy(*points.T.to_numpy(), index=frame.index, crs=4326)


def _add_literal_arguments(call: TermCall, term: Term) -> TermCall:
    """Return ``call`` with the term's arguments other than columns, which must be literals."""
    node = parse_call(term)
    positional, named = node.args[1:], node.keywords
    if get_input_type(term) is TermInputType.LEVELS:  # all its positional arguments are columns
        positional, named = [], [k for k in named if k.arg != SLOPE]
    try:
        keywords = {str(k.arg): ast.literal_eval(k.value) for k in named}
        return call._replace(arguments=tuple(map(ast.literal_eval, positional)), keywords=keywords)
    except ValueError:  # the term's class rejects this keyword, and reports its usage
        return call._replace(keywords={"not a plain value": None})


def _validate_computed_levels(spec: Any, namespace: dict[str, object]) -> None:
    """Raise on an unseen level of a computed factor, which formulaic would treat as the first."""
    try:
        from formulaic.utils.stateful_transforms import stateful_eval
    except ImportError:  # it is not public API; without it, formulaic still warns
        return
    for code, (_, state) in getattr(spec, "encoder_state", {}).items():
        if "categories" in state and code not in namespace:
            values = stateful_eval(code, namespace, {}, deepcopy(spec.transform_state), spec)
            _require_known_levels(getattr(values, "__wrapped__", values), state["categories"])


def _require_known_levels(values: Any, levels: Any) -> None:
    if levels is not None and (unseen := set(pd.unique(np.asarray(values))) - set(levels)):
        names = format_list(sorted(map(str, unseen)))
        raise FormulaicError(f"it has categories outside its levels: {names}.")


def _validate_level_count(name: str, values: pd.Series) -> None:
    if not 2 <= (count := len(pd.unique(values))) <= _MAX_LEVELS:
        remedy = f", write re({name}) or, for a measurement, make it numeric" if count > 1 else ""
        message = f"The factor {name!r} has {count:,} level(s), and needs 2 to {_MAX_LEVELS:,}."
        raise DataError(f"{message} Remove it{remedy}.", "formula")
    _require_matrix_memory(len(values), count)


def _require_matrix_memory(row_count: int, column_count: int) -> None:
    task = f"A design of {row_count:,} rows and {column_count:,} columns"
    require_memory(48.0 * row_count * column_count, task, "Merge levels, or remove an interaction.")

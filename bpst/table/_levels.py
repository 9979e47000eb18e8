"""Factor levels: their codes, matching between tables, and validation of ambiguous columns."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._checks import format_list, warn
from .._checks.errors import DataError
from .._types import Array
from ._cells import TRUTH

_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|(\d\d?[- ][A-Za-z]{3,9}|[A-Za-z]{3,9} \d\d?,)[- ]\d{4}\b"
)
_WITH_UNIT = r"^[-+]?\d[\d.,]*\s*([^\W\d]?[^\d\s.,][^\d\s]{0,5}\d?)$"
_MAX_CODE_COUNT = 12  # an integer column with at most this many values may be a factor
_MAX_GROUPS = 1_000_000
_MAX_DISCRETE_VALUES = 20  # a fractional column with more distinct values is continuous


def _canonicalize(level: object) -> object:
    """Return a key that is equal for 10, 10.0 and "010", or for True and "TRUE"."""
    text = " ".join(str(level).split())
    try:
        return TRUTH[text.lower()] if text.lower() in TRUTH else float(text.replace(",", "."))
    except ValueError:
        return text


def match_levels(column: pd.Series, levels: pd.Index, allow_unseen: bool = False) -> pd.Categorical:
    """Map each value to its level, or else to the only equivalent one. With ``allow_unseen``, as
    for a random effect, any other value becomes missing."""
    name, (codes, values) = column.name, pd.factorize(column.astype(object))
    exact, similar = {level: k for k, level in enumerate(levels)}, defaultdict(list)
    for k, level in enumerate(levels if any(value not in exact for value in values) else ()):
        similar[_canonicalize(level)].append(k)
    matches = [[exact[v]] if v in exact else similar[_canonicalize(v)] for v in values]
    if unseen := format_list([repr(v) for v, ks in zip(values, matches, strict=True) if not ks]):
        if not allow_unseen:
            raise DataError(
                f"The factor {name!r} has level(s) {unseen} that the fit has not seen; it knows "
                f"{format_list(list(map(repr, levels.tolist())), 20)}.",
                "data",
            )
        message = f"{name} has new level(s) {unseen}, whose random effect is taken as zero."
        warn(message, "unseen_levels")
        matches = [ks or [-1] for ks in matches]
    for value, ks in zip(values, matches, strict=True):
        if len(ks) > 1:
            options = " or ".join(repr(levels[k]) for k in ks)
            raise DataError(f"In {name!r}, {value!r} could be {options}. Give it as text.", "data")
    return pd.Categorical.from_codes(pd.Index([*(k for (k,) in matches), -1])[codes], levels)


def check_column(column: pd.Series, role: str) -> list[str]:
    """Reject a converted column whose type or levels are ambiguous, or return notes on its type."""
    name, values = column.name, pd.Series(column.dropna().unique())
    if column.dtype == float:
        codes = 2 < len(values) <= min(_MAX_CODE_COUNT, len(column) / 5) and (values % 1 == 0).all()
        note = f"{name} has few, whole values and gets one slope. For a factor, write C({name})."
        return [note] if codes and role == "bare" else []
    texts = values.astype(str)
    normalized = texts.str.normalize("NFKC").str.casefold().str.rstrip(".,;: ")
    if len(variants := texts[normalized.duplicated(keep=False)]):
        raise DataError(
            f"{name} has levels that differ only in case, form or punctuation: "
            f"{format_list(list(map(repr, variants)))}. Spell them alike if they are the same, and "
            "otherwise give them distinct names.",
            "data",
            "ambiguous_levels",
        )
    if role != "bare" or isinstance(column.dtype, pd.CategoricalDtype):
        return []
    unit_counts = texts.str.extract(_WITH_UNIT, expand=False).value_counts()
    if texts.str.match(_DATE).mean() > 0.5:
        contents, remedy = "dates", f"write days({name})"
    elif unit_counts.max() > len(values) / 2:
        contents, remedy = f"numbers with the suffix {unit_counts.idxmax()!r}", "remove the suffix"
    else:
        return []
    note = f"{name} holds {contents}, which make a factor of {len(values):,} levels."
    if len(values) <= _MAX_CODE_COUNT:
        return [f"{note} For one slope, {remedy}."]
    message = f"{note} For one slope, {remedy}. For the factor, write C({name})."
    raise DataError(message, "data", "ambiguous_cells")


def validate_column_type(cells: pd.Series, converted: pd.Series, role: str) -> None:
    """Reject dates written as YYYYMMDD numbers, and text that could be numbers or levels."""
    name, values = cells.name, pd.Series(converted.dropna().unique())
    if converted.dtype != float or not (values % 1 == 0).all():
        return
    if role in ("date", "time") and pd.api.types.is_numeric_dtype(cells):
        dates = pd.to_datetime(values.astype("int64").astype(str), format="%Y%m%d", errors="coerce")
        if (values >= 1e7).all() and dates.notna().all():
            raise DataError(
                f"Column {name!r} has numbers such as {values[0]:.0f}, which look like dates but "
                "do not count days. Convert it with pd.to_datetime(column, format='%Y%m%d').",
                "data",
            )
    is_text = role == "bare" and len(values) > 2 and pd.api.types.is_string_dtype(cells.dropna())
    if is_text and (len(values) <= _MAX_CODE_COUNT or cells.str.match(r"\s*0\d").any()):
        raise DataError(
            f"{name} holds integers as text, which could be numbers or codes. Write I({name}) for "
            f"one slope, or C({name}) for a factor.",
            "data",
            "text_as_numbers",
        )


def format_level(level: Hashable) -> str:
    """Format a level for use in a term name, so that 2.0 is 2."""
    if isinstance(level, tuple):
        return ":".join(map(format_level, level))
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def validate_grouping(term: str, columns: Sequence[pd.Series]) -> None:
    """Reject a factor crossed with a continuous column: in mgcv that is a random slope, but here it
    gives nearly every row an intercept. Continuous columns alone may identify a site."""
    is_continuous = [
        pd.api.types.is_float_dtype(c) and (c % 1 > 0).any() and c.nunique() > _MAX_DISCRETE_VALUES
        for c in columns
    ]
    if any(is_continuous) and not all(is_continuous):
        number, factor = (columns[is_continuous.index(flag)].name for flag in (True, False))
        raise DataError(
            f"In {term}, {number} is continuous, so each value would be a level. For a random "
            f"slope, write re({factor}, slope={number}). For labels, make it categorical.",
            "formula",
        )


class Groups:
    """The combinations of levels of ``columns`` that occur in the training data."""

    def __init__(self, data: pd.DataFrame, columns: Sequence[str]) -> None:
        factors = [data[name].astype("category").cat for name in columns]
        self.columns, self._categories = columns, [factor.categories for factor in factors]
        combined = self._combine_codes([factor.codes for factor in factors])
        self._combinations, self.codes = np.unique(combined, return_inverse=True)
        if not 2 <= len(self) <= _MAX_GROUPS:
            raise DataError(
                f"The factor {':'.join(columns)!r} has {len(self):,} level(s), and its term needs "
                f"2 to {_MAX_GROUPS:,}. Remove it, or merge levels.",
                "formula",
            )

    def _combine_codes(self, codes: Sequence[Array]) -> Array:
        """Return a flat index for each combination of codes, or −1 if any code is missing."""
        flat_index = np.ravel_multi_index(codes, list(map(len, self._categories)), mode="clip")
        return np.where(np.min(codes, axis=0) < 0, -1, flat_index)

    def __len__(self) -> int:
        return len(self._combinations)

    @property
    def levels(self) -> pd.Index:
        """The labels, in the order of their codes."""
        codes = np.unravel_index(self._combinations, list(map(len, self._categories)))
        levels = pd.MultiIndex(self._categories, codes, names=self.columns)
        return levels if len(self.columns) > 1 else levels.get_level_values(0)

    def encode(self, new: pd.DataFrame) -> Array:
        """Return the code of each new row, or −1 if its level is missing or unseen."""
        pairs = zip(self.columns, self._categories, strict=True)
        codes = [match_levels(new[name], values, allow_unseen=True).codes for name, values in pairs]
        return pd.Index(self._combinations).get_indexer(self._combine_codes(codes))

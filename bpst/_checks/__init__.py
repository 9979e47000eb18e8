"""Input validators and warning delivery, shared by every layer."""

import contextlib
import importlib
import inspect
import operator
import os
import warnings
from annotationlib import Format
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import numpy as np

from .._types import Array
from .errors import BPSTError, BPSTWarning, DataError, ParameterError
from .messages import Message, MessageLike, Option

MAX_DEGREE = 20
MAX_TRIANGLES = 5_000_000
PACKAGE_PREFIX = os.path.dirname(os.path.dirname(__file__)) + os.sep
_INTERNAL_FILE_PREFIXES = (PACKAGE_PREFIX, contextlib.__file__)
_CAPTURED_WARNINGS: ContextVar[list[Message] | None] = ContextVar("captured_warnings", default=None)


@contextmanager
def capture_warnings() -> Iterator[list[Message]]:
    """Collect this thread's warnings as values. Warning filters are process-wide, so the library
    never modifies them."""
    messages: list[Message] = []
    token = _CAPTURED_WARNINGS.set(messages)
    try:
        yield messages
    finally:
        _CAPTURED_WARNINGS.reset(token)


@contextmanager
def deduplicate_warnings() -> Iterator[None]:
    """Defer warnings to the end of the block, and emit each distinct one once."""
    try:
        with capture_warnings() as messages:
            yield
    finally:
        for message in dict.fromkeys(messages):
            warn(message)


def warn(message: MessageLike, code: str | None = None) -> str:
    """Emit a `BPSTWarning` at the first caller outside this package, and return its message."""
    message = Message(message, code)
    if (captured := _CAPTURED_WARNINGS.get()) is not None:
        captured.append(message)
    else:
        warnings.warn(BPSTWarning(message), skip_file_prefixes=_INTERNAL_FILE_PREFIXES)
    return message


def _build_error(
    error_type: type[BPSTError], name: str, problem: str, parameter: str | None = None
) -> BPSTError:
    """Build a validator's exception. ``name`` is a parameter, or else a description of a value."""
    if name.isidentifier():
        return error_type(t"{Option(name)} {problem}", name)
    return error_type(f"{name} {problem}", parameter)


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names its extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with bpst's '{extra}' extra: "
            f'run pip install ".[{extra}]" in the bpst checkout.'
        ) from error


def format_list(items: Sequence[object] | Array, max_items: int = 8) -> str:
    """Join the first ``max_items`` items with commas, and count the rest."""
    text = ", ".join(str(item) for item in items[:max_items])
    return text + (f" and {len(items) - max_items:,} more" if len(items) > max_items else "")


def validate_integer(
    value: Any, name: str, low: int, high: int, parameter: str | None = None
) -> int:
    """Return ``value`` as an int in [low, high]."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not low <= number <= high:
        problem = f"must be an integer from {low:,} to {high:,}, not {value!r}."
        raise _build_error(ParameterError, name, problem, parameter)
    return number


def validate_positive(value: object, name: str) -> float:
    """Return ``value`` as a finite float above zero."""
    if not isinstance(value, int | float | np.number) or not 0 < float(value) < np.inf:
        problem = f"must be a positive, finite number, not {value!r}."
        raise _build_error(ParameterError, name, problem)
    return float(value)


def validate_choice(value: object, name: str, options: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        problem = f"must be one of {', '.join(map(repr, options))}, not {value!r}."
        raise _build_error(ParameterError, name, problem)
    return value


def validate_degree_and_smoothness(degree: int, smoothness: int) -> tuple[int, int]:
    """Return (d, r) with 0 ≤ r < d."""
    d = validate_integer(degree, "degree", 1, MAX_DEGREE)
    return d, validate_integer(smoothness, f"For degree {d}, smoothness", 0, d - 1, "smoothness")


def to_float_array(values: Any, name: str) -> Array:
    """Return ``values`` as the writable, contiguous float array that compiled kernels take."""
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        elif type(values).__module__.startswith("pandas"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if np.asarray(values).dtype.kind == "c":
            raise TypeError("complex values")
        return np.require(np.asarray(values, dtype=float), requirements=["C", "W"])
    except (TypeError, ValueError) as error:
        raise _build_error(DataError, name, f"must hold real numbers only ({error}).") from error


def to_coordinate_array(points: object, name: str = "points") -> Array:
    """Return ``points`` as an (n, 2) float array. Shape (2,) is a single point."""
    xy = to_float_array(points, name)
    if xy.shape == (2,):
        return xy[None]
    if xy.ndim != 2 or xy.shape[1] != 2:
        problem = f"must have shape (n, 2), one row of x, y each, not {xy.shape}."
        raise _build_error(DataError, name, problem)
    return xy


def validate_finite(
    values: Array, name: str, labels: Array | None = None, parameter: str | None = None
) -> None:
    """Raise if ``values`` contains NaN or infinity, and list those rows."""
    is_finite = np.isfinite(values)
    if not is_finite.all():
        rows = np.flatnonzero(~is_finite.reshape(len(values), -1).all(axis=1))
        listed = format_list(rows if labels is None else labels[rows])
        problem = f"has NaN or infinity in {len(rows):,} row(s): {listed}. Remove or correct them."
        raise _build_error(DataError, name, problem, parameter)


def make_read_only(array: Array) -> Array:
    """Return a read-only view of ``array``."""
    view = array.view()
    view.flags.writeable = False
    return view


def wrap_point_function(function: Callable[..., object], name: str) -> Callable[[Array], Array]:
    """Adapt a function of points (n, 2), or of x and y, to take points and return n floats."""
    try:
        inspect.signature(function, annotation_format=Format.FORWARDREF).bind(None)
        takes_points = True
    except TypeError, ValueError:
        takes_points = False

    def evaluate_function(xy: Array) -> Array:
        values = to_float_array(function(xy) if takes_points else function(*xy.T), name)
        if values.size not in (1, len(xy)):
            problem = f"must give one number for each point ({len(xy):,}), not {values.shape}."
            raise _build_error(ParameterError, name, problem)
        return values.ravel() + np.zeros(len(xy))

    return evaluate_function

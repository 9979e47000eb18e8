"""Read the lessons, which are MyST Markdown, to check answers and to write notebooks.

An exercise is three cells, tagged "starter", "solution" and "self-check". A self-check is a series
of assertions about ``answer``, whose messages are hints; notebooks do not show them. The marking
scheme of a problem is in an ``{only} solutions`` block, and its code in a cell tagged "solution".
"""

import json
import re
from collections.abc import Iterator, Mapping, ValuesView
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._checks import validate_integer
from .._files import validate_output_path, write_atomically
from .._types import Array

_CELL = re.compile(r"^```\{code-cell\}\n(?::tags: \[(.*?)\]\n)?(.*?)^```\n", re.S | re.M)
_ONLY_IN_MANUAL = re.compile(r"\A---\n(?s:.*?)\n---\n|\{download\}`.*\n")
_MANUAL_LINK = re.compile(r"\[([^\]]+)\]\((?!http)[^)]*\.md[^)]*\)")
_MARKING_SCHEME = re.compile(r"^```\{only\} solutions\n(.*?)^```\n", re.S | re.M)
_CHECK = "# Self-check\nfrom bpst.course import check\n\ncheck({}, {}, globals())"


class Cell(NamedTuple):
    role: str  # "prose", a code cell's first tag, or empty for code that has none
    text: str


def list_lessons() -> list[Path]:
    """Return the lesson files, from the installed package or from the root of a checkout."""
    package = Path(__file__).parents[1]
    directory = next(f for f in (package / "lessons", package.parent / "tutorials") if f.is_dir())
    return sorted(directory.glob("[0-9]*.md"))


def get_lesson_number(lesson: Path) -> int:
    return int(lesson.stem.partition("-")[0])


def read_cells(lesson: Path) -> list[Cell]:
    text, cells, start = lesson.read_text("utf-8"), [], 0
    for match in _CELL.finditer(text):
        tags, code = match.groups(default="")
        cells += [Cell("prose", text[start : match.start()]), Cell(tags.partition(",")[0], code)]
        start = match.end()
    return [*cells, Cell("prose", text[start:])]


def check(lesson: int, exercise: int, variables: Mapping[str, object]) -> None:
    """Check the answer to an ``exercise`` of a ``lesson``, both by number, and print the verdict.

    ``variables`` is the notebook's ``globals()``, which contains ``answer``. Numbers may be floats,
    fractions or SymPy numbers, in any list, array or table; three significant digits are enough. A
    wrong answer raises AssertionError, whose message is a hint.

    >>> check(2, 1, {"answer": None})
    Not answered yet.
    >>> check(2, 1, {"answer": (0.5, 0.5, 0.5)})
    Traceback (most recent call last):
    AssertionError: Barycentric coordinates sum to one.
    """
    files = {get_lesson_number(file): file for file in list_lessons()}
    cells = read_cells(files[validate_integer(lesson, "lesson", min(files), max(files))])
    checks = [cell.text for cell in cells if cell.role == "self-check"]
    assertions = checks[validate_integer(exercise, "exercise", 1, len(checks)) - 1]
    if variables.get("answer") is None:
        print("Not answered yet.")
        return
    names = {**variables, "np": np, "close": _is_close, "numbers": _flatten_numbers}
    if isinstance(answer := variables["answer"], Iterator):  # it can be read only once
        names["answer"] = list(answer)
    try:
        exec(compile(assertions, "<self-check>", "exec", optimize=0), names)
    except AssertionError as hint:
        raise AssertionError(str(hint)) from None
    except NameError as error:
        raise NameError(f"Run the notebook's earlier cells first: {error}.") from None
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise AssertionError(
            f"The check could not use this {type(answer).__name__} ({error}). The comment beside "
            "`answer` says what it wants. If you have reused one of the lesson's names, run its "
            "cells again."
        ) from None
    print("Correct.")


def _flatten_numbers(answer: object) -> Array:
    """Return any collection of numbers as a flat array."""
    if isinstance(answer, Mapping):
        answer = answer.values()
    if isinstance(answer, ValuesView):
        answer = list(answer)
    if isinstance(answer, list | tuple):
        return np.concatenate([np.empty(0), *map(_flatten_numbers, answer)])
    if isinstance(answer, sparse.sparray | sparse.spmatrix):
        answer = answer.toarray()
    return np.array(answer).astype(float).ravel()


def _is_close(answer: object, expected: object, rtol: float = 0.02, atol: float = 1e-8) -> bool:
    """Return whether two collections have the same numbers in the same order."""
    actual, reference = _flatten_numbers(answer), _flatten_numbers(expected)
    return actual.shape == reference.shape and np.allclose(actual, reference, rtol, atol)


def build_notebook(lesson: Path, solutions: bool) -> str:
    """Return the notebook as JSON, without the markup that only the manual can resolve."""
    cells: list[dict[str, object]] = []
    exercise = 0
    for role, text in read_cells(lesson):
        if role == "prose":
            text = _MANUAL_LINK.sub(r"\1 (in the bpst manual)", _ONLY_IN_MANUAL.sub("", text))
            # Prose and marking schemes alternate, and each gets a cell.
            for k, part in enumerate(_MARKING_SCHEME.split(text)):
                part = "*Write your answer here.*" if k % 2 and not solutions else part.strip()
                cells += [{"cell_type": "markdown", "source": part}] * bool(part)
        elif role == "self-check":
            exercise += 1
            cells.append(_build_code_cell(_CHECK.format(get_lesson_number(lesson), exercise)))
        elif role != "solution":
            cells.append(_build_code_cell(text.strip()))
        elif solutions:
            cells.append(_build_code_cell(f"# Solution\n{text.strip()}"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    numbered = [{"id": f"cell-{k}", "metadata": {}, **cell} for k, cell in enumerate(cells)]
    version = {"nbformat": 4, "nbformat_minor": 5}
    return json.dumps({"cells": numbered, "metadata": {"kernelspec": kernel}, **version}, indent=1)


def _build_code_cell(source: str) -> dict[str, object]:
    return {"cell_type": "code", "source": source, "outputs": [], "execution_count": None}


def write_notebooks(directory: Path, solutions: bool, overwrite: bool) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    files = {
        validate_output_path(directory / f"{lesson.stem}.ipynb", overwrite): lesson
        for lesson in list_lessons()
    }
    for file, lesson in files.items():
        with write_atomically(file, overwrite) as temporary:
            temporary.write_text(build_notebook(lesson, solutions), "utf-8")

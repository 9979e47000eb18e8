"""The notebooks that a class gets: they run, and each self-check tells right from wrong."""

import ast
import json
import os
import re
import subprocess
import sys

import pytest

from bpst.cli import main
from bpst.course import check
from bpst.course._lessons import list_lessons, read_cells

LESSONS = {lesson.stem: lesson for lesson in list_lessons()}
WRONG = {  # for each exercise, plausible wrong answers
    "01-first-fit": [
        ["-answer", "answer - 0.5"],
        ["answer**2", "np.sqrt(np.mean(errors['bpst']**2))"],
    ],
    "02-triangles": [["(1, 1, -1)", "(0, 1, 1)"], ["(0.25, 1)", "(0.5, 0.5)"], ["1", "0"]],
    "03-bernstein": [["[0, 0]"], ["c.sum()", "p.integral()"]],
    "04-smoothness": [
        ["12"],
        ["given", "given + y**2", "given + (x + 2 * y - 2) ** 3"],
        ["squares + products", "net[2, 1, 0]"],
    ],
    "05-matrices": [["answer - 1", "answer.reshape(-1, 10).T"], ["5", "4"]],
    "06-null-space": [["1 / answer", "1e4"], ["[0, 1, 3]", "[-5, 0.6, 1000]"]],
    "07-penalized": [
        ["fits[2].resid[i]", "fits[2].resid[i] / (1 - fits[2].edf / 200)", "-answer"],
        ["(3, 1)"],
        ["np.exp(best.x)", "np.log(answer)"],
    ],
    "08-inference": [["1", "fooled.params[0]", "fooled.debiased().coef.iloc[0]"], ["answer**2"]],
    "09-convergence": [["6", "1", "1.8"], ["0.95", "100 * answer"]],
    "10-large": [["space.dimension - answer"], ["answer / 2", "here @ here.T"]],
    "11-exact": [
        ["45 - 27"],
        ["answer[:6]", "[*answer, (0, 1)]"],
        [
            "element",
            "symbolic.named_element('bell')",
            "symbolic.Element(4, 1, symbolic.clough_tocher, on_vertex=at_vertex)",
        ],
    ],
    "12-surveys": [["1 / answer", "answer**2"], ["error(fits['GCV'])"]],
    "13-counts": [["0.5", "1 - answer"], ["np.log(answer)"]],
    "14-study": [
        ["res.sigma2**0.5", "res.resid.std()"],
        ["np.exp(prediction['mean'])", "np.exp(prediction['mean'] + logged.sigma2 / 2)"],
    ],
    "15-change": [["answer**2", "np.exp(later).std()"], ["0.5"]],
    "16-adaptive": [["answer[::-1]", "np.divide(answer, lam)"], ["even.edf", "adaptive.edf"]],
    "17-forms": [["1 / 6", "5 / 6"], ["0.0737", "4 / np.pi**2"]],
}
# After each solution: the wrong answers get a hint, and other forms of the right one pass.
TRIAL = """
import contextlib, numpy, pandas, sympy
_right = answer
for _wrong in [*{wrong!r}, "'some words'", "[]"]:
    answer = _right
    answer = eval(_wrong)
    try:
        exec({check!r})
    except AssertionError as _error:
        assert len(str(_error)) > 20, "no hint"
    else:
        raise SystemExit(f"accepted {{_wrong}}")
if isinstance(_right, (int, float, tuple, list, numpy.ndarray)):
    _rounded = [float(f"{{_number:.3g}}") for _number in numpy.ravel(_right)]
    for answer in (_rounded, pandas.Series(_rounded), sympy.Matrix(_rounded), map(str, _rounded)):
        with contextlib.redirect_stdout(None):
            exec({check!r})
answer = _right
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    assert main(["notebooks", "--out", str(folder / "handout")]) == 0
    assert main(["notebooks", "--out", str(folder / "solved"), "--solutions"]) == 0
    assert main(["notebooks", "--out", str(folder / "handout")]) == 1  # a student's work is safe
    return folder


def sources(file, kind):
    return [c["source"] for c in json.loads(file.read_text())["cells"] if c["cell_type"] == kind]


@pytest.mark.parametrize("name", LESSONS)
def test_a_handout_gives_no_answer_away(name, folder):
    handout, cells = folder / "handout" / f"{name}.ipynb", read_cells(LESSONS[name])
    pytest.importorskip("nbformat").validate(json.loads(handout.read_text()))
    prose, code = ("\n".join(sources(handout, kind)) for kind in ("markdown", "code"))
    assert not re.search(r"download\}|\.md|:tags:|\{only\}|Solution|marks?\]", prose + code)
    count = len(WRONG[name])
    assert code.count("answer = None") == code.count("# Self-check") == count
    assert prose.count("*Hint.*") == count == len(re.findall(r"\banswer\b", code))
    hidden = [cell.text.strip() for cell in cells if cell.role in ("solution", "self-check")]
    assert len(hidden) >= 2 * count and not [text for text in hidden if text in code]


def test_every_lesson_ends_with_problems_whose_marks_add_up(folder):
    proofs = 0
    for name in LESSONS:
        text = "\n".join(sources(folder / "solved" / f"{name}.ipynb", "markdown"))
        _, *problems = text.rpartition("\n## Problems")[2].split("**Problem ")
        assert len(problems) >= 2
        for problem in problems:
            kind, marks = re.match(r"[\d.]+\*\* \((proof, )?(\d+) marks\)", problem).groups()
            assert sum(map(int, re.findall(r"\[(\d) marks?\]", problem))) == int(marks)
            proofs += bool(kind)
    assert proofs >= 10


@pytest.mark.parametrize("name", LESSONS)
def test_folded_code_defines_nothing_that_the_reader_needs(name):
    only_folded, seen = set(), set()
    for role, text in (cell for cell in read_cells(LESSONS[name]) if cell.role != "prose"):
        nodes = list(ast.walk(ast.parse(text)))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        defined = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.alias)}
        defined |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        if role == "hide-input":
            only_folded |= defined - seen
        else:
            seen |= defined
            assert not {node.id for node in names} & only_folded - seen


def test_a_check_changes_nothing_and_names_what_is_missing(capsys):
    check(2, 1, variables := {"answer": (-1.0, 1.0, 1.0)})
    assert capsys.readouterr().out == "Correct.\n" and list(variables) == ["answer"]
    with pytest.raises(NameError, match="earlier cells"):
        check(1, 1, {"answer": 1})
    with pytest.raises(ValueError, match="exercise"):
        check(1, 9, {"answer": 1})


@pytest.mark.parametrize("name", LESSONS)
@pytest.mark.slow
def test_a_lesson_runs_and_its_checks_tell_right_from_wrong(name, folder, tmp_path):
    solved = folder / "solved" / f"{name}.ipynb"
    script, wrong, cells = [], iter(WRONG[name]), sources(solved, "code")
    for cell in cells:
        if cell.startswith("# Self-check"):
            script.append(TRIAL.format(wrong=next(wrong), check=cell))
        script.append(cell)
    (tmp_path / "lesson.py").write_text("\n".join(script), "utf-8")
    run = subprocess.run(
        [sys.executable, "-I", "-X", "utf8", "lesson.py"],
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "Agg"},
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Correct.") == len(WRONG[name])

"""Run the checks on the theory pages, and the examples of two pages of the manual."""

import operator
import re
import shutil
from pathlib import Path

import meshes
import pytest

import bpst

ROOT = Path(__file__).parents[1]
PAGES = sorted({page.stem for page in (ROOT / "theory").glob("*.md")} - {"index", "misprints"})
MAP = re.findall(r"\| `([\w.]+)` \| `([\w-]+)` \|", (ROOT / "theory/index.md").read_text("utf-8"))


def doubled(real, *args, **options):
    return 2 * real(*args, **options)


# A plausible mistake in each function. The first argument is the function as it should be.
BROKEN = {
    "symbolic.bernstein": doubled,
    "symbolic.directional_derivative": lambda f, *a, **k: {i: -c for i, c in f(*a, **k).items()},
    "symbolic.edge_conditions": lambda f, *a, **k: f(*a, **k)[:-1],
    "SplineSpace.penalty_matrix": doubled,
    "symbolic.energy_matrix": lambda f, *a, **k: f(*a, **k).applyfunc(lambda entry: entry + 1),
    "reference.qr_null_basis": lambda f, *a: f(*a)[:, 1:],
    "fit": lambda f, *a, lam: f(*a, lam=2 * lam),
    "SplineSpace.dimension": lambda f, space: f(space) + 1,
    "SplineSpace": lambda f, mesh, degree, smoothness: f(mesh, degree, smoothness + 1),
    "Results.bse": doubled,
    "Results.surface": lambda f, res: lambda points: f(res)(points) + 0.01,
    "Triangulation.quality": lambda f, mesh: f(mesh.refine()),
    "Results.check": lambda f, res: "Nothing to change.",
    "Results.cov_params": doubled,
}


@pytest.mark.parametrize("name", PAGES)
@pytest.mark.slow
def test_page(name):
    text = (ROOT / "theory" / f"{name}.md").read_text("utf-8")
    code = "\n".join(re.findall(r"```\{code-cell\}\n(?::tags:.*?\n)?(.*?)```", text, re.S))
    assert "assert " in code
    exec(compile(code, f"theory/{name}.md", "exec"), {})


def test_the_map_names_real_functions_and_every_page():
    assert sorted(page for _, page in MAP) == PAGES
    assert dict(MAP).keys() == BROKEN.keys()


@pytest.mark.parametrize(("function", "page"), MAP)
@pytest.mark.slow
def test_a_page_fails_when_its_function_is_broken(function, page, monkeypatch):
    real = operator.attrgetter(function)(bpst)
    is_attribute = not callable(real)

    def broken(*args, **options):
        return BROKEN[function](real.__get__ if is_attribute else real, *args, **options)

    monkeypatch.setattr(f"bpst.{function}", property(broken) if is_attribute else broken)
    with pytest.raises(AssertionError):
        test_page(page)


def test_the_researchers_file():
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/exact.md").read_text("utf-8"), re.S)
    exec("\n".join(code), scope := {})
    tests = [test for name, test in scope.items() if name.startswith("test_")]
    assert len(tests) == 5
    for test in tests:
        test()


@meshes.needs_data
@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
@pytest.mark.slow
def test_the_cod_index(tmp_path, monkeypatch):
    page = (ROOT / "docs/counts.md").read_text("utf-8")
    code, two_parts = re.findall(r"```python\n(.*?)```", page, re.S)
    shutil.copytree(
        meshes.DATA / "cod", tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile
    )
    tmp_path.chmod(0o700)
    monkeypatch.chdir(tmp_path)
    exec(code, scope := {})
    index, tows = scope["index"], scope["tows"]
    expanded = tows.groupby("year").density.mean() * 4 * len(scope["grid"])
    assert len(code.splitlines()) <= 15
    exec(two_parts, scope)
    hurdle = scope["res"].total(scope["every_year"], areas=4, by="year")
    assert (hurdle.estimate / expanded).between(0.5, 2).all()
    assert (index.lower < index.estimate).all() and (index.estimate / expanded).between(
        0.5, 2
    ).all()

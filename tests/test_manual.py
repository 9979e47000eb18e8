"""The manual's examples run as printed, and it explains every label."""

import re
import shlex
from pathlib import Path

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely

import bpst
from bpst.cli import main
from bpst.diagnostics.result import DiagnosticCode

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


@pytest.fixture(scope="module")
def demo_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("manual")
    assert main(["demo", "--out", str(directory / "bpst-demo")]) == 0
    return directory


def assert_unseen_depths_are_covered(scope):
    res, depths = scope["res"], scope["depths"]
    unseen = depths.drop(res.resid.index)
    limits = res.predict_interval(unseen)
    assert unseen.depth.between(limits.obs_lower, limits.obs_upper).mean() > 0.88
    assert limits["mean"].max() < 1.5 * depths.depth.max()


def assert_channel_is_continuous(scope):
    """The true depth is 8 along the whole line 40 m to the left of the centre."""
    channel = scope["centre"].offset_curve(40)
    points = shapely.line_interpolate_point(channel, np.linspace(0.02, 0.98, 200), normalized=True)
    errors = scope["res"].surface(shapely.get_coordinates(points)) - 8
    assert np.sqrt(np.mean(errors**2)) < 0.8


PAGE_ASSERTIONS = {
    "docs/sharp": assert_unseen_depths_are_covered,
    "docs/gallery/sea": assert_unseen_depths_are_covered,
    "docs/gallery/river": assert_channel_is_continuous,
}


@pytest.mark.parametrize(
    "page",
    [
        "README",
        "docs/cli",
        "docs/own-data",
        "docs/surveys",
        "docs/change",
        "docs/effects",
        "docs/equations",
        "docs/events",
        "docs/maps",
        "docs/polygons",
        "docs/settings",
        "docs/sharp",
        "docs/laboratory",
        "docs/predictions",
        *(f"docs/gallery/{file.stem}" for file in sorted(ROOT.glob("docs/gallery/*.png"))),
    ],
)
@pytest.mark.slow
def test_examples_run(page, demo_directory, tmp_path, monkeypatch):
    (tmp_path / "bpst-demo").symlink_to(demo_directory / "bpst-demo")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```(python|sh)\n(.*?)```", (ROOT / f"{page}.md").read_text("utf-8"), re.S)
    assert blocks
    scope = {}
    for language, code in blocks:
        if language == "python":
            exec(code, scope)
        for line in re.findall(r"^bpst (?!demo)(.*)", code, re.M):
            assert main(shlex.split(line, comments=True)) == 0, line
    for name, own_test in scope.items():
        if name.startswith("test_"):
            own_test()
    if page in PAGE_ASSERTIONS:
        PAGE_ASSERTIONS[page](scope)


@pytest.mark.slow
def test_the_readme_shows_what_its_first_fit_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readme = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", readme, re.S).groups()
    exec(code, {})
    found, expected = (re.findall(r"[\d.]+", text) for text in (capsys.readouterr().out, shown))
    assert list(map(float, found)) == pytest.approx(list(map(float, expected)), abs=1)


def get_documented_labels():
    """Return the labels in the first column of the tables of docs/output.md."""
    lines = (ROOT / "docs/output.md").read_text("utf-8").splitlines()
    cells = [line.split("|")[1].strip() for line in lines if line.startswith("|")]
    labels = [label for cell in cells for label in cell.split("; ")]
    return {*labels, *(part for label in labels for part in label.split(", "))}


def test_every_check_label_is_explained():
    assert {code.heading for code in DiagnosticCode} <= get_documented_labels()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "poisson"},
        {"family": "student"},
        {"adaptive": True},
        {"element": "argyris"},
        None,
    ],
    ids=str,
)
def test_every_summary_label_is_explained(options):
    rng, mesh = np.random.default_rng(0), meshes.regular(2)
    data = pd.DataFrame(rng.random((200, 3)), columns=["x", "y", "a"])
    data["v"] = rng.poisson(np.exp(1 + data.x + data.a))
    if options is None:
        res = bpst.fit_events(data[["x", "y"]], domain=mesh)
    else:
        res = bpst.fit_formula("v ~ a", data, domain=mesh, **options)
    _, tables, paragraphs = res.summary().split("=" * 78)
    statistics = tables.split("-" * 78)[-1].strip().splitlines()
    labels = {cell.strip() for line in statistics for cell in (line[:18], line[39:51])}
    labels |= {line.partition(":")[0] for line in paragraphs.splitlines() if line[:1].isalpha()}
    assert len(labels) >= 12 and labels <= get_documented_labels()


def find_numbers(text):
    return set(re.findall(r"\d+(?:[.,]\d+)*", text))


def test_the_readme_quotes_its_figures_from_the_results():
    """A figure is a link to its table, and the link's title is how its row begins."""
    readme, link = (ROOT / "README.md").read_text("utf-8"), r'\[([^]]+)\]\((\S+) "([^"]+)"\)'
    quoted = re.findall(link, readme)
    assert len(quoted) > 15
    for figures, file, start in quoted:
        rows = (ROOT / file).read_text("utf-8").replace(" | ", "; ").splitlines()
        chosen = [row for row in rows if row.startswith(f"| {start}")]
        assert file.startswith("docs/results/") and find_numbers(figures)
        assert any(find_numbers(figures) <= find_numbers(row) for row in chosen), (figures, chosen)
    # No measurement stands outside such a link. A table's first column names the job.
    rest = re.sub(r"```.*?```", "", re.sub(link, "", readme), flags=re.S)
    assert not re.search(r"^\|[^|]*\|.*\d", rest.partition("## Documentation")[0], re.M)
    assert not find_numbers(rest.partition("## Limits")[2].partition("## ")[0])

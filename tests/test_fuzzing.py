"""Seeded mutation fuzzing of the parsers. Bad input may raise only one of bpst's own errors.

``BPST_FUZZ_FACTOR`` multiplies the number of mutants, and ``BPST_FUZZ_SEED`` selects others.
"""

import io
import json
import os
import random
import re
import traceback
import zipfile

import meshes
import numpy as np
import pandas as pd
import pytest
from expectations import expect_error

import bpst
from bpst._checks.errors import BPSTError

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.uniform(0.1, 0.9, (36, 5)), columns=["x", "y", "a", "b", "v"]).assign(
    g=list("pqr") * 12, t=np.repeat(pd.date_range("2020", periods=4), 9)
)
SPACE = bpst.SplineSpace(meshes.regular(1), 2, 0)
TOKENS = [
    *"\n\r\t ,;|\"'`.-+*/^%&=<>~:()[]{}#\\_0179\0−≤°²٣µ\ufeff\u00a0\u2028",
    *"NA nan inf 1e999 1e-999 1e308 True None ND e ** == '' 0.5 -1 1j Total sep= ...".split(),
    "9" * 25,
]
TABLES = [
    'x,y,v,note\n1,2,3.5,a\n2,3,<0.5,"b, c"\n3,1,NA,\n4,5,1e3,007\n5,4,2,d\n15,15,,Total\n',
    "Survey\n\nlon;lat;v\ndeg;deg;m\n1,5;2;1.234,5\n3;4;0,25\n5;6;-\n* checked\n",
    "sep=\t\nring\tx\ty\n1\t0\t0\n1\t4\t0\n1\t0\t4\n2\t1\t1\n2\t2\t1\n2\t1\t2\n",
    "0 0\n4 0\n0 4\nNA NA\n1 1\n2 1\n1 2\n",
]
CELLS = ["<0.5", "< 0,5", "ND(2.5)", "2.5U", ">200", "ND<1", "≤1e-3", "<1,234.5"]
FORMULAS = [
    "log(v) ~ a * g + I(b^2) + offset(b)",
    "v ~ s(a, k=5, by=g) + days(t)",
    "v ~ re(g, slope=a) + poly(b, 2)",
    "I(v / a) ~ C(g, Treatment('q')) + bs(b, df=4)",
    "v ~ evolving(t, 'walk', size=3) + {a > 0.5}",
    "`v` ~ varying(a, size=3) + s(b, cyclic=True, period=1)",
    "sqrt(v) ~ cr(a, df=3) + where(g == 'p', b, 0):scale(a)",
]
HYPOTHESES = ["a = b = 0", "2 * a - b / 3 = -1e-3, g[T.q] = g[T.r]", "(`a` + 2^2) == b"]
JSON_VALUES = [None, True, -1, 0, 2, 10**12, 0.5, float("nan"), "", "x", [], [0], {}, {"a": 1}]


def mutate_text(seeds, rng):
    """Return a seed after up to three insertions, deletions, replacements or splices of tokens."""
    tokens = re.findall(r"\w+|\W", rng.choice(seeds))
    for _ in range(rng.choice([1, 1, 2, 3])):
        start, donor = rng.randrange(len(tokens) + 1), re.findall(r"\w+|\W", rng.choice(seeds))
        splice = donor[(first := rng.randrange(len(donor))) : first + rng.choice([1, 1, 4])]
        tokens[start : start + rng.choice([0, 1, 1, 3])] = rng.choice(
            [[], splice, [rng.choice(TOKENS)], [rng.choice(TOKENS)]]
        )
    return "".join(tokens)


def mutate_json(node, rng):
    """Replace or delete one random descendant of ``node``, in place."""
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        mutate_json(node[key], rng)
    elif rng.random() < 0.2:
        del node[key]
    else:
        node[key] = rng.choice(JSON_VALUES)


def mutate_member(name, content, rng):
    """Return a changed header or array of a saved fit."""
    if rng.random() < 0.15:
        index = rng.randrange(min(len(content), 128))
        return content[:index] + rng.randbytes(1) + content[index + 1 :]
    if name.endswith(".json"):
        mutate_json(header := json.loads(content), rng)
        return json.dumps(header).encode()
    array, output = np.load(io.BytesIO(content)), io.BytesIO()
    if array.size and array.dtype.kind in "if" and rng.random() < 0.6:
        values = [-2, 0, 100] if array.dtype.kind == "i" else [np.nan, np.inf, -1, 0]
        array.flat[rng.randrange(array.size)] = rng.choice(values)
    else:
        array = rng.choice([array.ravel()[1:], array.T, array[None], np.zeros(array.shape, int)])
    np.save(output, array)
    return output.getvalue()


def run_fuzzer(generate, parse, count):
    """Require each mutant to be accepted or rejected with a BPSTError, and both to occur."""
    rng, failures, outcomes = random.Random(os.environ.get("BPST_FUZZ_SEED", "0")), {}, set()
    for _ in range(count * int(os.environ.get("BPST_FUZZ_FACTOR", 1))):
        mutant = generate(rng)
        try:
            parse(mutant)
            outcomes.add("accepted")
        except BPSTError:
            outcomes.add("rejected")
        except Exception as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if "bpst" in f.filename]
            location = f"{frames[-1].filename}:{frames[-1].lineno}"
            failures.setdefault(location, f"{location} {error!r:.150} for {mutant!r:.200}")
    assert not failures, "\n".join(failures.values())
    assert outcomes == {"accepted", "rejected"}


def fit(formula, table=ROWS):
    return bpst.fit_formula(formula, table, domain=SPACE, lam=1, order=1)


@pytest.mark.parametrize("read", [bpst.io.read_table, bpst.io.read_boundary])
def test_tables(read, tmp_path):
    def parse(text):
        (tmp_path / "t.csv").write_bytes(text.encode())
        read(tmp_path / "t.csv")

    run_fuzzer(lambda rng: mutate_text(TABLES, rng), parse, 20)


def test_censored_values():
    def parse(cell):
        bpst.fit(ROWS[["x", "y"]], [cell, *ROWS.v[1:]], domain=SPACE, lam=1, order=1)

    run_fuzzer(lambda rng: mutate_text(CELLS, rng), parse, 30)


def test_formulas():
    run_fuzzer(lambda rng: mutate_text(FORMULAS, rng), fit, 50)


def test_hypotheses():
    run_fuzzer(lambda rng: mutate_text(HYPOTHESES, rng), fit("v ~ a + b + g").wald_test, 200)


def test_overflow_and_invalid_contrasts_are_rejected():
    res = fit("v ~ a + b")
    for hypothesis in ("a = 1e308", "2 * 1e308 * a", "1e-200 * a", "-" * 10_000 + "a"):
        with expect_error(bpst.ParameterError, "hypothesis"):
            res.wald_test(hypothesis)
    with expect_error(bpst.DataError, "y", "overflow"):
        fit("I(1e200 * v) ~ a")
    for contrast in ("I('q')", "Treatment('absent')"):
        with expect_error(bpst.DataError, "formula"):
            fit(f"v ~ C(g, {contrast})")


def test_saved_fits(tmp_path):
    fit("log(v) ~ g + days(t) + s(a, k=4) + re(t)").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def generate(rng):
        name = rng.choice(["header.json", rng.choice(list(members))])
        return name, mutate_member(name, members[name], rng)

    def parse(mutant):
        with zipfile.ZipFile(tmp_path / "mutant", "w") as archive:
            for name, content in (members | dict([mutant])).items():
                archive.writestr(name, content)
        bpst.load(tmp_path / "mutant")

    run_fuzzer(generate, parse, 30)

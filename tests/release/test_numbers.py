"""A program gets the numbers that it got from a release. Never edit a release's record."""

import json
from pathlib import Path

import numpy as np
import programs
import pytest

RECORDS = {f.stem: json.loads(f.read_text()) for f in Path(__file__).parent.glob("numbers-*.json")}
# The releases stopped their eigensolver after five iterations, which moves this program's numbers.
# Its record is from commit a15393b, with that iteration continued to convergence.
for record in ("numbers-332cb5b", "numbers-a5cc9af"):
    del RECORDS[record]["varying"]


def compute_smearing_ratio(formula, options):
    """Duan's smearing factor over exp(τ²/2), which the releases used at a given λ."""
    res, table = programs.fit(formula, options | {"lam": 0.02}), programs.table()
    eta = res.surface(table[["x", "y"]]) + res.params["a"] * table.a
    return table.n.sum() / np.exp(eta).sum() / np.exp(res.terms.sd.item() ** 2 / 2)


@pytest.mark.parametrize(
    ("record", "name"), [(record, name) for record in sorted(RECORDS) for name in RECORDS[record]]
)
def test_the_numbers_are_the_released_ones(record, name):
    tolerance = 1e-6 if name in programs.GIVEN else 5e-3 if name in programs.TUNED else 0.05
    for key, found in programs.answers(name).items():
        if name == "n ~ a, poisson, gcv":  # a searched λ may move further to a better value
            (formula, options), lams = programs.SEARCHED[name], found + RECORDS[record][name][key]
            now, then = (programs.fit(formula, options | {"lam": lam}).aic for lam in lams)
            assert now <= then + 1e-9  # the two may be the same λ, but for round-off
            continue
        expected = np.array(RECORDS[record][name][key])
        if name == "counts with shared errors" and key == "held out":
            continue  # each fold has its own smearing factor, which the record does not determine
        if name == "counts with shared errors" and key in ("predicted", "total"):
            expected *= compute_smearing_ratio(*programs.TUNED[name])
        np.testing.assert_allclose(found, expected, tolerance, err_msg=key)

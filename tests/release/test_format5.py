"""Format-5 files written by commit a15393b, compared with the outputs of that commit."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from release import format5_fixtures as fixtures

import bpst

DIRECTORY = Path(__file__).parent / "format5"
SLOW_CASES = {"user_element_powell_sabin"}  # loading proves the element
CASES = [
    pytest.param(case, marks=[pytest.mark.slow] * (case in SLOW_CASES)) for case in fixtures.CASES
]
# Relative tolerances. A refit iterates again, and cross-validation also
# repeats the search for the smoothing parameters.
TOLERANCES = {"refit": 1e-5, "cross_validate": 5e-3}
DEFAULT_TOLERANCE = 1e-7
# Each fold selects the default model again, and the rules for that have changed.
RESELECTED_CASES = {"adaptive", "correlated_sites", "default_duplicates", "student_anisotropy"}
RESELECTED_CASES |= {"hurdle_gamma", "hurdle_lognormal", "hurdle_negative_binomial"}

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


def read_archive(file):
    """The header without ``written_by``, and the arrays by name."""
    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read("header.json"))
        arrays = {name: np.load(archive.open(name)) for name in archive.namelist()[1:]}
    del header["written_by"]
    return header, arrays


def list_entries(value, path=""):
    """Yield the path and the JSON text of each scalar in ``value``."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from list_entries(item, f"{path}/{key}")
    else:
        yield path, json.dumps(value)


def test_every_case_has_a_fixture():
    assert {file.stem for file in DIRECTORY.glob("*.bpst")} == set(fixtures.CASES)


@pytest.mark.parametrize("case", CASES)
def test_loaded_fit_gives_the_released_outputs(case):
    result = bpst.load(DIRECTORY / f"{case}.bpst")
    record = json.loads((DIRECTORY / f"{case}.json").read_text("utf-8"))
    assert fixtures.get_labels(result) == record.pop("labels")
    if case == "correlated_fixed_lambda":
        # The release multiplied its means by exp(τ²/2). The loaded fit keeps that factor, but a
        # new fit takes the smearing factor, which makes the means add up to the responses.
        del record["cross_validate"]
        ratio = fixtures.SITES["count"].sum() / result.predict(fixtures.SITES).sum()
        record["refit"][1:] = [ratio * value for value in record["refit"][1:]]
    if case == "polygon_counts":
        # These probabilities are within 1e-3 of one, where the release's quadrature was truncated.
        del record["exceedance"]
    if case in RESELECTED_CASES:
        record = {name: value for name, value in record.items() if "cross_validate" not in name}
    outputs = fixtures.list_outputs(result, case)
    for name, expected in record.items():
        tolerance = TOLERANCES.get(name.rpartition(".")[2], DEFAULT_TOLERANCE)
        actual = fixtures.flatten_numbers(outputs[name]())
        # The path holds differences of REML deviances, which are in the thousands.
        absolute = 1e-8 if name.endswith("lam_path") else 1e-10
        np.testing.assert_allclose(actual, expected, tolerance, absolute, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_migration_keeps_every_entry_and_array(case, tmp_path):
    bpst.load(DIRECTORY / f"{case}.bpst").save(tmp_path / "fit")
    header, arrays = read_archive(tmp_path / "fit")
    expected_header, expected_arrays = read_archive(DIRECTORY / f"{case}.bpst")
    assert (expected_header["version"], header["version"]) == (5, 6)
    entries = dict(list_entries(header))
    for path, expected in list_entries(expected_header):
        if path.rpartition("/")[2] not in ("version", "smears", "copies_count_once"):
            assert entries[path] == expected, path
    for name, expected in expected_arrays.items():
        np.testing.assert_array_equal(arrays[name], expected, err_msg=name, strict=True)

    bpst.load(tmp_path / "fit").save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "fit").read_bytes()


@pytest.mark.parametrize("case", CASES)
def test_new_fit_is_unchanged_by_saving_and_loading(case, tmp_path):
    fixtures.CASES[case]().save(tmp_path / "fit")
    bpst.load(tmp_path / "fit").save(tmp_path / "again")
    header, arrays = read_archive(tmp_path / "again")
    expected_header, expected_arrays = read_archive(tmp_path / "fit")
    assert dict(list_entries(header)) == dict(list_entries(expected_header))
    assert arrays.keys() == expected_arrays.keys()
    for name, expected in expected_arrays.items():
        np.testing.assert_array_equal(arrays[name], expected, err_msg=name, strict=True)

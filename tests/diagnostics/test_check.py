"""The diagnostics of check() for sampling designs and covariates."""

import pickle
import re

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
import surveys

import bpst
from bpst._checks.messages import use_flag_syntax
from bpst.diagnostics.result import DiagnosticCode

pytestmark = pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")


def format_report(res):
    return " ".join(res.check().split())


def test_repeated_locations_and_autocorrelation_are_reported():
    points, y = surveys.stations()
    repeated = bpst.fit(points, y, domain=meshes.regular(), lam=1)
    assert "100% of rows repeat a location (30 different ones)" in format_report(repeated)
    assert DiagnosticCode.REPEATED_LOCATIONS in repeated.check().codes
    assert DiagnosticCode.DUPLICATE_ROWS not in repeated.check().codes
    twice = np.tile(points, (2, 1)), np.tile(y, 2)
    assert (
        DiagnosticCode.DUPLICATE_ROWS
        in bpst.fit(*twice, domain=meshes.regular(), lam=1).check().codes
    )
    points, y = surveys.tracks()
    res = bpst.fit(points, y, domain=meshes.regular(), lam=1)
    along = np.corrcoef(res.resid[1:], res.resid[:-1])[0, 1]
    assert float(re.search(r"neighbour's is (\S+)\.", format_report(res))[1]) == pytest.approx(
        along, abs=0.03
    )
    assert DiagnosticCode.AUTOCORRELATION in res.check().codes


@pytest.mark.parametrize("formula", ["v ~ y", "v ~ a + I(a + x)"])
@pytest.mark.parametrize("options", [{"snap": 1}, {"crs": 4326, "outside": "drop"}])
def test_coordinate_covariate_is_rejected_after_snapping_or_projection(formula, options):
    data = pd.DataFrame(np.random.default_rng(0).random((80, 4)), columns=list("xyav"))
    data.loc[0, "y"] = 1.01
    with pytest.raises(bpst.DataError, check=lambda error: error.parameter == "covariates"):
        bpst.fit_formula(formula, data, domain=shapely.box(0, 0, 1, 1), **options)


def test_equal_values_at_different_times_are_not_duplicates():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.random((60, 2)), columns=["x", "y"])
    d = sites.merge(pd.DataFrame({"t": range(6)}), how="cross")
    d["v"] = np.round(3 * d.x + rng.normal(0, 0.5, len(d)))

    def get_codes(rows):
        options = {"domain": bpst.datasets.square().domain, "criterion": "reml"}
        return bpst.fit_formula("v ~ evolving(t, size=10)", rows, **options).check().codes

    assert DiagnosticCode.DUPLICATE_ROWS not in get_codes(d)
    assert DiagnosticCode.DUPLICATE_ROWS in get_codes(pd.concat([d, d], ignore_index=True))


def test_report_keeps_its_codes_when_pickled():
    report = bpst.fit(*surveys.stations(), domain=meshes.regular(), lam=1).check()
    restored = pickle.loads(pickle.dumps(report))
    assert restored == report and restored.codes == report.codes
    assert "repeated_locations" in restored.codes


def test_advice_uses_the_syntax_of_the_caller():
    res = bpst.fit(*surveys.stations(), domain=meshes.regular(), lam=1)
    assert "shared_errors=True" in res.check()
    with use_flag_syntax({"shared_errors"}):
        assert "--shared-errors" in res.check()

"""Fits saved by releases, each beside the numbers that release gave. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bpst

FITS = sorted(Path(__file__).parent.glob("format[1-4]/*.bpst"))
# A new fit of these models is not the released one: a Matérn surface now has one mean for all
# pieces, a mean over shared errors no longer takes them for normal, and limits are fitted by
# expectation propagation.
CORRECTED = {"matern", "shared_counts", "limits"}
# These left the model open, and the release chose another in some folds. Now every fold refits the
# model that was saved.
LEFT_OPEN = {"auto", "revisits"}


def answers(res, rows):
    """A number from every part of a fit. Fits to arrays have the covariates a and b."""
    new = pd.DataFrame(rows["frame"])
    given = (new,) if rows["formula"] else (new[["x", "y"]], new[["a", "b"]].to_numpy())
    return {
        "params": res.params,
        "errors": [np.diag(res.cov_params(k)) for k in ("asymptotic", "sandwich", "robust")],
        "figures": [res.lam, res.edf, res.sigma2, res.gcv, res.nobs, res.order],
        "loo_resid": res.loo_resid,
        "lam_path": res.lam_path[["lam", "edf", "gcv", "reml"]],
        "mesh_path": res.mesh_path,
        # The releases gave a new row the weight one, whatever the units of the fitted weights.
        "predicted": res.predict_interval(*given, weights=1),
        "integral": res.surface.integral(),
        "refitted": res.cross_validate(3).rmse,
    }


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("file", FITS, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_released_fit_opens_whole(file, saved_again, tmp_path):
    res, known = bpst.load(file), json.loads(file.with_suffix(".json").read_text("utf-8"))
    if saved_again:
        res.save(tmp_path / "again")
        res = bpst.load(tmp_path / "again")
    assert [res.penalty, list(res.notes)] == [known["penalty"], known["notes"]]
    assert list(getattr(res.params, "index", [])) == known["names"]
    for name, found in answers(res, known["rows"]).items():
        expected = np.array(known[name], float)
        # Cross-validation searches for λ again, which may move a little.
        tolerance = 5e-3 if name == "refitted" else 1e-8
        if (name, file.stem) == ("predicted", "counts"):
            # A level's error is worked out anew, at the final weights. Format 2 kept it from the
            # step before, which differs in the eighth digit.
            tolerance = 1e-7
        if name == "refitted" and file.stem in CORRECTED | LEFT_OPEN:
            continue
        np.testing.assert_allclose(np.ravel(found), expected, tolerance, 1e-12, err_msg=name)
    if "total" in known:  # recorded from format 3 on
        total = res.total(pd.DataFrame(known["rows"]["frame"]), areas=2)
        found = [total.estimate, total.se, total.lower, total.upper]
        np.testing.assert_allclose(found, known["total"], 1e-6)
        np.testing.assert_allclose([res.loglik, res.aic], known["likelihood"], 1e-8)
        terms = pd.DataFrame(np.reshape(known["terms"], res.terms.shape), columns=res.terms.columns)
        # The released test of ``varying`` was wrong under unequal noise, and has been corrected.
        same = terms.columns.difference(["p"])
        np.testing.assert_allclose(res.terms[same], terms[same].astype(float), 1e-6)
        if "p" in terms:
            assert list(res.terms.p.notna()) == list(terms.p.notna())


def test_the_fits_are_there():
    names = "auto factors low_degree projected weights counts shore matern stations dates held"
    names += " bowl revisits"
    assert set(names.split()) <= {f.stem for f in FITS}

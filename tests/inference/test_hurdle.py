"""The results of a hurdle are a Results without the methods of a single model."""

import meshes
import numpy as np
import pytest

import bpst


def test_hurdle_refers_single_model_attributes_to_its_parts():
    rng = np.random.default_rng(0)
    points, y = rng.random((200, 2)), rng.gamma(20, 0.1, 200) * rng.integers(2, size=200)
    result = bpst.fit(points, y, domain=meshes.regular(2), lam=1, family="hurdle_gamma")
    assert isinstance(result, bpst.Results) and not hasattr(type(result), "cov_params")
    for access, error in (
        (lambda: result.lam, AttributeError),
        (lambda: result.resid, ValueError),
        (result.cov_params, ValueError),
    ):
        with pytest.raises(error, match=r"res\.parts\.presence"):
            access()

"""The scale of a heavily censored fit."""

import meshes
import numpy as np
import pytest

import bpst


@pytest.mark.slow
def test_scale_is_nearly_unbiased_when_most_values_are_censored():
    rng, space, scales = np.random.default_rng(0), bpst.SplineSpace(meshes.regular(1)), []
    for _ in range(20):
        points, covariates = rng.random((300, 2)), rng.normal(size=(300, 6))
        values = covariates[:, 0] / 2 + rng.normal(size=300)
        limit = np.quantile(values, 0.9)
        res = bpst.fit(
            points, values.clip(limit), covariates, space, lam=1e6, censored=values < limit
        )
        scales.append(np.sqrt(res.sigma2))
    assert np.mean(scales) == pytest.approx(1, abs=0.1)

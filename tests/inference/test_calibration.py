"""A quick part of the calibration study. Sixteen surveys can show only a gross failure."""

import calibration
import numpy as np
import pytest


@pytest.mark.parametrize(
    "case",
    [
        ("stations", "gaussian", ""),
        ("a zigzag †", "gaussian", ""),
        ("even", "poisson", "re(g), 40 levels"),
        ("even, scarp, uneven noise, adaptive †", "gaussian", ""),
    ],
    ids=" ".join,
)
@pytest.mark.slow
def test_intervals_reach_nominal_coverage(case):
    runs = [calibration.run(*case, seed) for seed in range(16)]
    beta, surface, total, new, found, _ = np.mean(runs, axis=0)
    assert min(beta, total) >= 13 / 16 and min(surface, new) > 0.88
    assert found > 0.8 if case[0] in ("stations", "a zigzag †") else not found

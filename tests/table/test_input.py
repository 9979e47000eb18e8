"""Errors for invalid input, and handling of valid edge cases."""

import os
import signal
import subprocess
import sys

import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_diagnostic, expect_error

import bpst
from bpst import BPSTError, DataError, ParameterError, _runtime

MESH = meshes.regular()
POINTS, Y, Z = meshes.sample(MESH)
LINE = np.linspace(0, 1, len(Y))[:, None] * [1, 0.5]


def corrupt_rows(array, value):
    array = array.copy()
    array[[3, 7]] = value
    return array


@pytest.mark.parametrize(
    ("change", "error_type", "parameter"),
    [
        ({"y": Y[1:]}, bpst.DataError, "y"),
        ({"covariates": Z[1:]}, bpst.DataError, "covariates"),
        ({"weights": [1, 2]}, bpst.DataError, "weights"),
        ({"points": POINTS.T}, bpst.DataError, "points"),
        ({"y": np.ma.masked_less(Y, 1)}, bpst.DataError, "y"),
        ({"y": ["a"] * 120}, bpst.DataError, "y"),
        ({"points": corrupt_rows(POINTS, np.inf)}, bpst.DataError, "points"),
        ({"covariates": corrupt_rows(Z, [0, np.nan])}, bpst.DataError, "covariates"),
        ({"weights": np.zeros(120)}, bpst.DataError, "weights"),
        ({"y": pd.Series(Y), "weights": pd.Series(Y**2)[::-1]}, bpst.DataError, "weights"),
        ({"lam": -1}, bpst.ParameterError, "lam"),
        ({"lam": np.inf}, bpst.ParameterError, "lam"),
        ({"lam": []}, bpst.ParameterError, "lam"),
        ({"degree": 1, "smoothness": 0, "lam": 1}, bpst.ParameterError, "order"),
        ({"criterion": "aic"}, bpst.ParameterError, "criterion"),
        ({"n_triangles": 50}, bpst.UnsupportedCombinationError, "n_triangles"),
        ({"domain": bpst.SplineSpace(MESH), "degree": 3}, bpst.ParameterError, "degree"),
    ],
)
def test_invalid_input_names_its_parameter(change, error_type, parameter):
    with pytest.raises(error_type, check=lambda error: error.parameter == parameter):
        bpst.fit(**{"points": POINTS, "y": Y, "covariates": Z, "domain": MESH, **change})


@pytest.mark.parametrize(
    ("change", "expectation"),
    [
        ({"y": corrupt_rows(Y, np.nan)}, expect_error(DataError, "y", match=r"2 row\(s\): 3, 7")),
        (
            {"weights": corrupt_rows(np.ones(120), -1)},
            expect_error(DataError, "weights", match="row.s. 3, 7"),
        ),
        (
            {"points": corrupt_rows(POINTS, [[1.25, 0], [0, 3]])},
            expect_error(
                DataError, "points", "outside_domain", match=r"2 of 120 .* 0.25 to 2: row\(s\) 3, 7"
            ),
        ),
        (
            {"covariates": np.column_stack([Z, np.full(120, 0.1)])},
            expect_error(DataError, code="collinear_covariate", match="z3"),
        ),
        (
            {"covariates": pd.DataFrame({"a": Z[:, 0], "b": Z[:, 1], "c": 2 * Z[:, 0]})},
            expect_error(DataError, code="collinear_covariate", match=r"\bc\b.* a,"),
        ),
        (
            {"covariates": np.column_stack([POINTS @ [1, 2] + 7, Z])},
            expect_error(DataError, "covariates", match="z1"),
        ),
        ({"points": LINE, "criterion": "gcv"}, expect_error(DataError, "points", match=r"\b0\b")),
        ({"points": LINE, "domain": None}, expect_error(DataError, "points")),
        (
            {"points": POINTS[:5], "y": Y[:5], "covariates": Z[:5]},
            expect_error(DataError, "points", match=r"\b5\b"),
        ),
        ({"lam": 0}, expect_error(ParameterError, "lam")),
        ({"lam": 1e-25}, expect_error(ParameterError, "lam")),
        ({"penalty": "plate + chanel"}, expect_error(ParameterError, "penalty", match="chanel")),
        (
            {"degree": 2, "smoothness": 0, "domain": meshes.regular(12), "order": 2},
            expect_error(ParameterError, "order", match="order=1"),
        ),
        (
            {"smoothness": 0, "penalty": "laplacian"},
            expect_error(
                ParameterError, "penalty", "insufficient_smoothness", match="smoothness ≥ 1"
            ),
        ),
    ],
)
def test_bad_input(change, expectation, solver):
    with expectation:
        bpst.fit(**{"points": POINTS, "y": Y, "covariates": Z, "domain": MESH, **change})


def test_repeated_locations_and_constant_response():
    points = np.repeat(POINTS[:4], 30, axis=0)
    assert bpst.fit(points, Y, domain=MESH).edf < 4.001
    np.testing.assert_allclose(bpst.fit(POINTS, np.full(120, 3.0), Z, MESH).surface(POINTS), 3)


@pytest.mark.parametrize("options", [{}, {"degree": 3}], ids=str)
@pytest.mark.parametrize("point_count", [0, 2])
def test_unidentified_connected_component_is_nan(point_count, options):
    options = options | {"penalty": "thin_plate"}
    points = np.vstack([POINTS, POINTS[:point_count] + 1])
    with pytest.warns(
        bpst.BPSTWarning, match=rf"piece 1 near \(1.5, 1.5\) has {point_count} point"
    ):
        res = bpst.fit(
            points,
            np.r_[Y, Y[:point_count]],
            np.r_[Z, Z[:point_count]],
            meshes.two_pieces(),
            **options,
        )
    alone = bpst.fit(POINTS, Y, Z, meshes.regular(2), **options)
    np.testing.assert_allclose(res.fittedvalues[:120], alone.fittedvalues, atol=1e-4)
    np.testing.assert_allclose(res.bse, alone.bse, rtol=1e-4)
    assert res.nobs == 120
    assert np.isnan([*res.fittedvalues[120:], *res.surface([(1.5, 1.5)])]).all()


@pytest.mark.parametrize("domain", [MESH, shapely.box(0, 0, 1, 1)])
def test_snapping_and_dropping(domain):
    points = corrupt_rows(POINTS, [[1.01, 0.5], [0.5, 3]])
    with pytest.raises(ValueError, match=r"1 of 120 points .* row\(s\) 7"):
        bpst.fit(points, Y, Z, domain, snap=0.02)
    res = bpst.fit(points, Y, Z, domain, snap=0.02, outside="drop")
    points[3, 0], kept = 1, np.arange(120) != 7
    np.testing.assert_allclose(res.params, bpst.fit(points[kept], Y[kept], Z[kept], domain).params)
    assert list(res.resid.index) == list(np.flatnonzero(kept))
    assert "Snapped 1 point" in res.summary()
    assert "Dropped 1 point" in res.summary()


def test_default_domain_is_the_convex_hull():
    with pytest.warns(bpst.BPSTWarning) as caught:
        res = bpst.fit(POINTS, Y, Z)
    assert "convex_hull_domain" in [warning.message.code for warning in caught]
    assert 1 <= res.mesh.area / shapely.multipoints(POINTS).convex_hull.area < 1.1


def test_gcv_chooses_the_mesh():
    points, _, _ = meshes.sample(MESH, 3000)
    y = np.sin(20 * points[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 3000)
    res = bpst.fit(points, y, domain=shapely.box(0, 0, 1, 1), n_triangles=[4, 100, 10])
    assert len(res.mesh.triangles) == res.mesh_path.triangles[1]
    assert res.gcv == res.mesh_path.gcv.min() < res.mesh_path.gcv[0] / 10


def test_low_space_dimension_warns():
    with pytest.warns(bpst.BPSTWarning) as caught:
        bpst.fit(POINTS, Y, Z, meshes.random_mesh(0, 6), degree=2)
    assert "low_space_dimension" in [warning.message.code for warning in caught]


def test_memory_limit_is_checked_before_allocation(monkeypatch):
    monkeypatch.setattr(_runtime, "get_available_memory", lambda: 5e8)
    with expect_error(BPSTError, code="out_of_memory", match=r"\d+.\d GB.*0.5 GB"):
        bpst.fit(POINTS, Y, Z, meshes.regular(100))


def test_superlu_suggests_cholmod_once(monkeypatch):
    from bpst.inference import estimation

    monkeypatch.setenv("BPST_SOLVER", "superlu")
    monkeypatch.setattr(estimation, "_MIN_SIZE_FOR_SOLVER_HINT", 10)
    estimation._suggest_faster_solver.cache_clear()
    with expect_diagnostic("slow_solver", "libsuitesparse-dev"):
        bpst.fit(POINTS, Y, Z, MESH)
    assert "SuperLU" in bpst.fit(POINTS, Y, Z, MESH).summary()


def test_thread_settings_are_restored():
    from threadpoolctl import threadpool_info

    bpst.fit(POINTS, Y, Z, MESH)
    before = threadpool_info()
    with expect_error(ParameterError, "lam"):
        bpst.fit(POINTS, Y, Z, MESH, lam=0)
    assert threadpool_info() == before


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_long_task_shows_progress_and_stops_on_sigint():
    script = (
        "import time; from bpst._runtime import run_parallel;"
        "run_parallel(lambda lo, hi: time.sleep(0.05), 100_000, 1, 'Working')"
    )
    reader, terminal = os.openpty()
    import termios

    termios.tcsetwinsize(terminal, (24, 80))
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=terminal, preexec_fn=restore
    ) as child:
        try:
            os.close(terminal)
            seen = b""
            while b"Working" not in seen:
                seen += os.read(reader, 1000)
            child.send_signal(signal.SIGINT)
            assert child.wait(120) == -signal.SIGINT
        finally:
            child.kill()
            os.close(reader)

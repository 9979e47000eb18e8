"""Interrupts, odd machines and limits on memory."""

import os
import re
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import meshes
import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
from expectations import expect_diagnostic, expect_error

import bpst
from bpst import BPSTError, DataError, ParameterError, _runtime
from bpst._checks import capture_warnings

POINTS, Y, Z = meshes.sample(meshes.regular())


def test_no_kernel_returns_a_tuple_of_arrays():
    """Numba crashes if Ctrl-C comes while it builds one."""
    modules = [module for name, module in sys.modules.items() if name.startswith("bpst.")]
    kernels = {f.py_func for m in modules for f in vars(m).values() if hasattr(f, "py_func")}
    returns = [str(function.__annotations__["return"]) for function in kernels]
    assert len(kernels) > 15
    assert not [kind for kind in returns if kind.startswith("tuple[") and "ndarray" in kind.lower()]


def test_kernels_compile_with_nowhere_to_keep_them(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert _runtime.kernel(lambda a: a + 1)(1) == 2


@pytest.mark.slow
def test_reports_print_on_a_narrow_stream():
    script = (
        "import bpst; d = bpst.datasets.square().sample().rename(columns={'z1': 'δ¹⁵N'});"
        "r = bpst.fit_formula('response ~ `δ¹⁵N`', d, lam=1); print(r, r.summary(), r.check())"
    )
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    assert b"lambda" in subprocess.check_output(
        [sys.executable, "-Wignore", "-c", script], env=environment
    )


def test_a_limit_on_any_enclosing_group_counts(tmp_path, monkeypatch):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "slurm/job/step/memory.max").write_text("max\n")
    (tmp_path / "slurm/job/memory.max").write_text("1000\n")
    (tmp_path / "own").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(_runtime, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_runtime, "_PROCESS_CGROUPS", tmp_path / "own")
    assert _runtime.get_available_memory() == 0


def test_a_huge_mesh_is_refused_before_meshing(monkeypatch):
    monkeypatch.setattr(_runtime, "get_available_memory", lambda: 1e10)
    monkeypatch.setattr("bpst.meshing._generate.mesh_outline", None)
    with expect_error(BPSTError, code="out_of_memory", match="5,000,000"):
        bpst.fit(POINTS, Y, domain=[(0, 0), (1, 0), (1, 1), (0, 1)], n_triangles=5_000_000)


def test_running_out_of_memory_is_our_error(monkeypatch):
    def exhausted(*args):
        raise MemoryError

    monkeypatch.setattr("bpst.linalg._pattern.SparseFactor.factorize", exhausted)
    with expect_error(ParameterError, "n_triangles", "out_of_memory"):
        bpst.fit(POINTS, Y, domain=meshes.regular())


def test_a_wide_design_holds_no_square_for_each_triangle():
    mesh, rng = meshes.regular(10), np.random.default_rng(0)
    data = (rng.random((900, 2)), rng.normal(size=900), rng.normal(size=(900, 400)), mesh)
    tracemalloc.start()
    bpst.fit(*data, degree=1, smoothness=0, order=1, lam=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200 * 400**2 / 2


def test_polars_structs_and_masked_dask_arrays():
    frame = pl.from_pandas(pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "v": Y}))
    expected = bpst.fit_formula(
        "v ~ 1", frame.with_columns(s=pl.struct("x", "y")), domain=meshes.regular()
    )
    for hidden in (0, 1):
        masked = da.from_array(np.ma.array(Y, mask=np.arange(120) < hidden), 50)
        if hidden:
            with expect_error(DataError, match=r"\b0\b.*NaN"):
                bpst.fit(da.from_array(POINTS), masked, domain=meshes.regular())
        else:
            assert bpst.fit(
                da.from_array(POINTS), masked, domain=meshes.regular()
            ).edf == pytest.approx(expected.edf)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_scikit_learns_own_checks():
    from sklearn.utils.estimator_checks import check_estimator

    outcomes = check_estimator(bpst.BPSTRegressor(), on_fail=None)
    assert {o["check_name"]: o["exception"] for o in outcomes if o["status"] == "failed"} == {}


def run(script, **environment):
    command = [sys.executable, "-Wignore", "-c", script]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=240)


def test_the_library_never_touches_the_warning_filters():
    """They belong to the process, and two threads that each restore them undo each other."""
    package = Path(bpst.__file__).parent
    for file in set(package.rglob("*.py")) - {package / "cli" / "__init__.py"}:
        assert not re.search("catch_warnings|filterwarnings|simplefilter", file.read_text("utf-8"))
    with capture_warnings() as held, ThreadPoolExecutor(1) as pool:
        with expect_diagnostic("convex_hull_domain"):
            pool.submit(bpst.fit, POINTS, Y).result()
        assert not held


def test_kernels_are_cached_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double_value(value):
        return 2 * value

    first, second = _runtime.kernel(double_value), _runtime.kernel(double_value)
    assert first(4) == second(4) == 8
    assert not first.stats.cache_hits and second.stats.cache_hits


def test_warnings_name_the_callers_file():
    with expect_diagnostic("convex_hull_domain") as records:
        bpst.fit(POINTS, Y, lam=1)
    assert {record.filename for record in records} == {__file__}


def test_user_function_may_have_unresolvable_annotations():
    def get_easting(points: UndefinedName) -> UndefinedName:  # noqa: F821
        return points[:, 0]

    result, expected = (
        bpst.fit_events(POINTS, meshes.regular(), "~ easting", {"easting": function}, lam=1)
        for function in (get_easting, lambda x, y: x)
    )
    np.testing.assert_allclose(result.params, expected.params)


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals and limits")
@pytest.mark.slow
def test_a_tight_address_space_ends_in_a_fit_or_a_refusal():
    script = """
import resource, numpy as np, psutil, bpst
xy, square = np.random.default_rng(0).random((500, 2)), [(0, 0), (1, 0), (1, 1), (0, 1)]
mesh = bpst.triangulate(square, n_triangles=7000)
bpst.fit(xy, xy[:, 0] ** 2, None, square, n_triangles=1500, lam=0.1)
for spare in (300, 400, 550, 2000):
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + spare * 10**6, -1))
    try:
        print(bpst.fit(xy, xy[:, 0] ** 2, None, mesh, lam=0.1).nobs)
    except ValueError as error:
        assert "memory" in str(error)
try:
    bpst.triangulate(square, n_triangles=5_000_000)
except ValueError as error:
    print(error)
"""
    done = run(script)
    assert done.returncode == 0 and b"500\nA mesh of 5,000,000" in done.stdout, done.stderr


def test_a_dask_response_beside_pandas_columns():
    mesh, z = meshes.regular(), pd.DataFrame(Z).add_prefix("a")
    lazy = bpst.fit(pd.DataFrame(POINTS), da.from_array(Y, 100), z, mesh, weights=[2] * len(Y))
    pd.testing.assert_series_equal(lazy.params, bpst.fit(POINTS, Y, z, mesh).params, rtol=1e-4)

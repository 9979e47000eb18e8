"""Loading CHOLMOD, and its interaction with signals and thread pools."""

import os
import signal
import subprocess
import sys
from ctypes.util import find_library

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info

from bpst.linalg import _cholesky, _native, _threads

IS_CHOLMOD_REQUIRED = bool(os.environ.get("BPST_REQUIRE_CHOLMOD"))
requires_cholmod = pytest.mark.skipif(
    not (IS_CHOLMOD_REQUIRED or _native.load_cholmod()), reason="CHOLMOD is not installed"
)


def run_python(script):
    command, environment = [sys.executable, "-c", script], os.environ | {"BPST_SOLVER": ""}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)


@pytest.mark.skipif(
    not (IS_CHOLMOD_REQUIRED or find_library("cholmod")), reason="no system CHOLMOD"
)
@pytest.mark.slow
def test_system_library_is_used_without_scikit_sparse():
    process = run_python("""
import sys
sys.modules["sksparse"] = None
import bpst
square = bpst.datasets.square()
result = bpst.fit_formula("response ~ z1", square.sample(), domain=square.domain, lam=1)
print(result.summary())
""")
    assert "CHOLMOD" in process.stdout, process.stderr


def test_missing_cholmod_selects_superlu_unless_requested(monkeypatch):
    monkeypatch.setattr(_cholesky, "load_cholmod", lambda: None)
    monkeypatch.delenv("BPST_SOLVER", raising=False)
    assert _cholesky.get_solver_name() == "SuperLU"
    monkeypatch.setenv("BPST_SOLVER", "cholmod")
    with pytest.raises(ImportError, match="SuiteSparse"):
        _cholesky.get_solver_name()
    monkeypatch.setenv("BPST_SOLVER", "cvxopt")
    with pytest.raises(ValueError, match="BPST_SOLVER must be one of 'cholmod', 'superlu'"):
        _cholesky.get_solver_name()


@pytest.mark.parametrize("path", [find_library("m"), "no-such-library"])
def test_open_library_rejects_other_files(path):
    assert _native.open_library(path) is None


@pytest.mark.parametrize("dissect", [True, False])
def test_ordering_reduces_fill(dissect, solver):
    path = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(40, 40))
    grid = sparse.csc_array(sparse.kronsum(path, path))
    order = np.argsort(_cholesky.compute_graph_ranks(grid, dissect))
    natural_count, reordered_count = (
        np.count_nonzero(np.linalg.cholesky(matrix.toarray()))
        for matrix in (grid, grid[order][:, order])
    )
    assert reordered_count < natural_count / 2


@requires_cholmod
@pytest.mark.skipif(sys.platform != "linux", reason="needs POSIX signals")
@pytest.mark.slow
def test_sigterm_terminates_the_process_during_ordering():
    process = run_python("""
import os, signal, threading, numpy as np
from bpst.linalg import _cholesky
from scipy.spatial import Delaunay
triangles = Delaunay(np.random.default_rng(0).random((100_000, 2))).simplices
original = _cholesky.call_preserving_sigterm
def order_with_sigterm(order):
    threading.Timer(0.15, os.kill, (os.getpid(), signal.SIGTERM)).start()
    return original(order)
_cholesky.call_preserving_sigterm = order_with_sigterm
_cholesky.compute_fill_reducing_ranks(triangles)
""")
    assert process.returncode == -signal.SIGTERM, process.stderr


def test_openmp_blas_is_limited_to_one_thread(monkeypatch):
    """Its jobs would deadlock, because a fit disables OpenMP teams."""
    for pool in _threads._get_controller().select(user_api="blas").lib_controllers:
        monkeypatch.setattr(pool, "threading_layer", "openmp", raising=False)
    monkeypatch.setattr(_threads, "THREAD_COUNT", 2)
    with _threads.limit_blas_threads(), _threads.use_all_cores():
        paths = {pool.filepath for pool in _threads._get_controller().lib_controllers}
        counts = {pool["num_threads"] for pool in threadpool_info() if pool["filepath"] in paths}
    assert counts == {1}


@pytest.mark.parametrize(
    ("layer", "symbols", "is_locked"),
    [
        ("disabled", b"malloc", True),
        ("disabled", b"pthread_mutex_lock", False),
        ("pthreads", b"", False),
    ],
)
def test_thread_unsafe_blas_is_locked(layer, symbols, is_locked, tmp_path, monkeypatch):
    (file := tmp_path / "libopenblas.so").write_bytes(symbols)
    pools = [{"threading_layer": layer, "filepath": str(file)}]
    monkeypatch.setattr(_native, "threadpool_info", lambda: pools)
    assert hasattr(_native._get_blas_lock(object()), "acquire") == is_locked

"""Solver selection and fill-reducing orderings: CHOLMOD if it is installed, otherwise SuperLU."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._checks import validate_choice
from .._checks.errors import ParameterError
from .._types import Array
from ._factor import CHOLMOD_INSTALL_HINT, Cholesky, SingularError
from ._native import AMD, METIS, NativeCholesky, load_cholmod

_SOLVER_NAMES = {"cholmod": "CHOLMOD", "superlu": "SuperLU"}
_MIN_METIS_NODES = 500  # on smaller graphs, minimum degree gives as little fill and is faster
_lock = threading.Lock()  # otherwise a concurrent call would save METIS's handler as the original
_POLL_INTERVAL = 2e-4  # seconds
_SigAction = ctypes.c_size_t * 64  # larger than any struct sigaction; the handler is first


def select_solver() -> str:
    """Return "cholmod" or "superlu". The environment variable BPST_SOLVER overrides the default."""
    requested = os.environ.get("BPST_SOLVER", "").lower()
    solver = requested or ("cholmod" if load_cholmod() else "superlu")
    if validate_choice(solver, "BPST_SOLVER", list(_SOLVER_NAMES)) == "cholmod":
        _require_cholmod()
    return solver


def _require_cholmod() -> ctypes.CDLL:
    if (library := load_cholmod()) is None:
        raise ImportError(f"BPST_SOLVER is 'cholmod', which was not found: {CHOLMOD_INSTALL_HINT}.")
    return library


def get_solver_name() -> str:
    return _SOLVER_NAMES[select_solver()]


def analyse_pattern(pattern: sparse.csc_array, package: str) -> Cholesky:
    """Run the symbolic factorization of ``pattern``, with "cholmod" or "superlu"."""
    return SuperLU(pattern) if package == "superlu" else NativeCholesky(_require_cholmod(), pattern)


def compute_fill_reducing_ranks(cliques: Array) -> Array:
    """Return each node's elimination rank, for the graph whose cliques are these rows."""
    width, nodes = cliques.shape[1], cliques.astype(np.int32)
    links = (np.repeat(nodes, width, axis=1).ravel(), np.tile(nodes, width).ravel())
    return compute_graph_ranks(sparse.csc_array((1.0 + (links[0] == links[1]), links)))


def compute_graph_ranks(matrix: sparse.csc_array, dissect: bool = True) -> Array:
    """Return each node's elimination rank, for the graph of a positive definite ``matrix``.

    The ordering is METIS's if ``dissect`` is set and CHOLMOD includes it, else minimum degree.
    """
    if select_solver() == "superlu":
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).perm_c
    library = _require_cholmod()
    if dissect and matrix.shape[0] > _MIN_METIS_NODES and hasattr(library, "cholmod_metis"):
        analysis = call_preserving_sigterm(partial(NativeCholesky, library, matrix, METIS))
        return np.argsort(analysis.get_order())
    return np.argsort(NativeCholesky(library, matrix, AMD).get_order())


class SuperLU(Cholesky):
    """LU without pivoting, which for a positive definite matrix is L D Lᵀ."""

    def factorize(self, lower: sparse.csc_array) -> float:
        self._lu = None
        whole = sparse.csc_array(lower + sparse.triu(lower.T, 1))
        try:
            lu = splu(whole, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except (RuntimeError, MemoryError) as error:
            if "singular" in str(error):
                raise SingularError from error
            message = f"The mesh is too large for SuperLU. Coarsen it, or {CHOLMOD_INSTALL_HINT}."
            raise ParameterError(message, "n_triangles") from error
        self._pivots = lu.U.diagonal()
        if not (self._pivots > 0).all() or (np.diff(lu.perm_r) != 1).any():
            raise SingularError
        self._lu = lu
        return float(np.log(self._pivots).sum())

    def solve(self, right: Array) -> Array:
        assert self._lu is not None
        return self._lu.solve(right)

    def get_lower_factor(self) -> sparse.csc_array:
        assert self._lu is not None
        unit = self._lu.L
        values = unit.data * np.repeat(np.sqrt(self._pivots), np.diff(unit.indptr))
        return sparse.csc_array((values, unit.indices, unit.indptr), unit.shape)


def call_preserving_sigterm[T](order: Callable[[], T]) -> T:
    """METIS installs its own handler and treats SIGTERM as an internal error, so the process would
    not terminate. So ``order``, which must release the GIL, runs on a worker thread while this one
    restores the original handler."""
    if os.name != "posix":
        return order()
    sigaction, original, current = ctypes.CDLL(None).sigaction, _SigAction(), _SigAction()
    with _lock:
        sigaction(signal.SIGTERM, None, original)
        try:
            with ThreadPoolExecutor(1) as pool:
                job, current[0] = pool.submit(order), original[0]
                while current[0] == original[0] and wait([job], _POLL_INTERVAL).not_done:
                    sigaction(signal.SIGTERM, original, current)
                return job.result()
        finally:
            sigaction(signal.SIGTERM, original, None)  # METIS restores the handler, not its flags

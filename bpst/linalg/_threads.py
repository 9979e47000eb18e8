"""Keep the numerical libraries' thread pools out of each other's way during a fit.

NumPy, SciPy and CHOLMOD each bring a BLAS whose idle threads spin, and CHOLMOD starts four OpenMP
threads however many cores there are. Most matrices here are too small to gain from any of them, so
only the large dense steps get the cores. Every setting is put back afterwards.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from math import inf

from threadpoolctl import ThreadpoolController

from .._runtime import THREAD_COUNT, get_free_address_space
from ._cholesky import select_solver

_BLAS_BUFFER_SIZE = 136e6  # bytes, in the largest of the usual builds
_lock, _restore = threading.Lock(), ExitStack()
_owners: list[int] = []  # the thread of each open limit_blas_threads


def _get_controller() -> ThreadpoolController:
    return _create_controller(select_solver())  # which first loads CHOLMOD's libraries


@cache
def _create_controller(_solver: str) -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _reserve_buffers(_solver: str) -> None:
    """OpenBLAS maps a buffer for each thread that calls it, and keeps it. If the mapping fails it
    tries again indefinitely and ignores Ctrl-C. So under a limit they are all mapped first."""
    for pool in _get_controller().select(internal_api="openblas").lib_controllers:
        if not hasattr(pool.dynlib, "blas_memory_alloc"):
            continue
        claim, held = pool.dynlib.blas_memory_alloc, []
        claim.restype = ctypes.c_void_p
        try:
            for _ in range(THREAD_COUNT):
                if get_free_address_space() < _BLAS_BUFFER_SIZE:
                    raise MemoryError("the limit on address space (ulimit) leaves BLAS no room")
                held.append(claim(0))
        finally:
            for buffer in held:
                pool.dynlib.blas_memory_free(ctypes.c_void_p(buffer))


@contextmanager
def _disable_openmp_teams() -> Iterator[None]:
    """No OpenMP teams in the calling thread: the setting is each thread's own."""
    with ExitStack() as stack:
        for pool in _get_controller().select(user_api="openmp").lib_controllers:
            # A limit on threads does not bind loops that ask for a fixed number, as CHOLMOD's do.
            if hasattr(pool.dynlib, "omp_set_max_active_levels"):
                levels = pool.dynlib.omp_get_max_active_levels()
                stack.callback(pool.dynlib.omp_set_max_active_levels, levels)
                pool.dynlib.omp_set_max_active_levels(0)
            # A BLAS that is built on OpenMP counts its threads by this, whichever fit came first.
            stack.callback(pool.set_num_threads, pool.get_num_threads())
            pool.set_num_threads(1)
        yield


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """One BLAS thread and no OpenMP teams. Nests, and may be entered from several threads."""
    with _disable_openmp_teams():
        with _lock:
            if not _owners:
                if get_free_address_space() < inf:
                    _reserve_buffers(select_solver())
                _restore.enter_context(_get_controller().limit(limits=1, user_api="blas"))
            _owners.append(threading.get_ident())
        try:
            yield
        finally:
            with _lock:
                _owners.remove(threading.get_ident())
                if not _owners:
                    _restore.close()


@contextmanager
def use_all_cores() -> Iterator[None]:
    """Within :func:`limit_blas_threads`, give BLAS the cores, unless other fits are running too."""
    with _lock:
        # Its threads need buffers too.
        is_only_fit = len(set(_owners)) == 1 and get_free_address_space() == inf
    # A BLAS that is built on OpenMP would split a product into jobs that wait for each other. With
    # no teams they run one after another, and wait for ever.
    blas = _get_controller().select(user_api="blas").lib_controllers
    paths = [pool.filepath for pool in blas if getattr(pool, "threading_layer", "") != "openmp"]
    pools = _get_controller().select(filepath=paths)
    with pools.limit(limits=THREAD_COUNT) if is_only_fit else nullcontext():
        yield

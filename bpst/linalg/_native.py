"""A ctypes binding to the CHOLMOD that scikit-sparse loaded, or else to the system's.

scikit-sparse's own interface holds the GIL, and returns the factor only as a copy twice its size.
This binding uses the factor in place. The structures below are the leading fields of those in
CHOLMOD's header; :func:`open_library` validates them against the library's default settings.
"""

import ctypes
import threading
import weakref
from contextlib import AbstractContextManager, nullcontext, suppress
from ctypes import POINTER, Structure, byref, c_char, c_double, c_int, c_size_t, c_void_p
from ctypes.util import find_library
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_info

from .._types import Array
from ._factor import Cholesky, SingularError
from ._panels import Panels, Supernodes, find_diagonal_indices, split_supernodes, to_triangle

NATURAL, AMD, METIS = 0, 2, 3  # orderings
_SOLVE_A = 0  # to solve with the whole matrix, and not with one triangle
_ALWAYS_SUPERNODAL, _LOWER, _PATTERN, _REAL, _LONG = 2, -1, 0, 1, 2
_MAX_RELAXED_SIZE = 10_000  # unknowns


def _declare(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Method(Structure):
    """CHOLMOD's settings for one method of ordering, as its header lays them out."""

    _fields_ = _declare(
        (c_double, "lnz fl prune_dense prune_dense2 nd_oksep"),
        (c_double * 4, "other_1"),
        (c_size_t, "nd_small"),
        (c_size_t * 4, "other_2"),
        (c_int, "aggressive order_for_lu nd_compress nd_camd nd_components ordering"),
        (c_size_t * 4, "other_3"),
    )


class _Common(Structure):
    """The start of ``cholmod_common``, its settings and status."""

    _fields_ = _declare(
        (c_double, "dbound grow0 grow1"),
        (c_size_t, "grow2 maxrank"),
        (c_double, "supernodal_switch"),
        (c_int, "supernodal final_asis final_super final_ll final_pack final_monotonic resymbol"),
        (c_double * 3, "zrelax"),
        (c_size_t * 3, "nrelax"),
        (c_int, "prefer_zomplex prefer_upper quick_return prefer_binary print precise try_catch"),
        (c_void_p, "error_handler"),
        (c_int, "nmethods current selected"),
        (_Method * 10, "method"),
        (c_int, "postorder"),
        (c_char * 16384, "rest"),  # several times what any version has
    )


class _Sparse(Structure):
    _fields_ = _declare(
        (c_size_t, "nrow ncol nzmax"),
        (c_void_p, "p i nz x z"),
        (c_int, "stype itype xtype dtype sorted packed"),
    )


class _Dense(Structure):
    _fields_ = _declare((c_size_t, "nrow ncol nzmax d"), (c_void_p, "x z"), (c_int, "xtype dtype"))


class _Factor(Structure):
    """The start of ``cholmod_factor``."""

    _fields_ = _declare(
        (c_size_t, "n minor"),
        (c_void_p, "Perm ColCount IPerm"),
        (c_size_t, "nzmax"),
        (c_void_p, "p i x z nz next prev"),
        (c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        (c_void_p, "super pi px s"),
    )


@cache
def load_cholmod() -> ctypes.CDLL | None:
    """Return scikit-sparse's CHOLMOD, else the system's, or None if neither is usable."""
    with suppress(ImportError, ValueError):  # ValueError: built against another NumPy ABI
        if library := open_library(str(import_module("sksparse.cholmod").__file__)):
            return library
    return open_library(path) if (path := find_library("cholmod")) else None


def open_library(path: str) -> ctypes.CDLL | None:
    """Open CHOLMOD, or a library linked to it. Return None if its structure layout is unknown."""
    try:
        library, common, version = ctypes.CDLL(path), _Common(), (c_int * 3)()
        library.cholmod_version(version)
        library.cholmod_start(byref(common))
        library.cholmod_finish(byref(common))
        for prefix in ("cholmod_", "cholmod_l_"):
            getattr(library, prefix + "analyze").restype = POINTER(_Factor)
            getattr(library, prefix + "solve").restype = POINTER(_Dense)
            getattr(library, prefix + "realloc").restype = c_void_p
    except OSError, AttributeError:  # on Windows, an extension module re-exports no symbols
        return None
    layout = (common.grow2, common.maxrank, list(common.nrelax), common.print, common.postorder)
    orderings = [method.ordering for method in common.method[1:3]]
    has_defaults = layout == (5, 8, [4, 16, 48], 3, 1) and orderings == [AMD, METIS]
    return library if 3 <= version[0] <= 5 and has_defaults else None


@cache
def _get_blas_lock(_library: ctypes.CDLL) -> AbstractContextManager[object]:
    """A lock on all calls, if a BLAS that is loaded cannot be entered by two threads at once.

    OpenBLAS built without threads gives wrong numbers then, in silence, unless it was also built
    with USE_LOCKING. It does not report that option, but only with it does it import a mutex.
    """
    serial = (pool for pool in threadpool_info() if pool.get("threading_layer") == "disabled")
    safe = all(b"pthread_mutex_lock" in Path(pool["filepath"]).read_bytes() for pool in serial)
    return nullcontext() if safe else threading.RLock()


def _view_array(address: int, count: int, dtype: Any) -> Array:
    return np.frombuffer((c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype)


class NativeCholesky(Cholesky):
    """Arrays that it hands out point into the factor, and last no longer than it does."""

    def __init__(
        self, library: ctypes.CDLL, pattern: sparse.csc_array, ordering: int = NATURAL
    ) -> None:
        super().__init__(pattern)
        self._integer, self._common = pattern.indices.dtype, _Common()
        prefix, common = "cholmod_l_" if self._integer == np.int64 else "cholmod_", self._common
        lock = _get_blas_lock(library)

        def call(name: str, *args: object) -> Any:
            with lock:
                return getattr(library, prefix + name)(*args, byref(common))

        call("start")
        common.print, common.supernodal, common.quick_return = 0, _ALWAYS_SUPERNODAL, 1
        if pattern.shape[0] < _MAX_RELAXED_SIZE:  # BLAS calls then cost more than padding zeros
            common.nrelax[:], common.zrelax[:] = (8, 32, 64), (0.8, 0.3, 0.05)
        common.nmethods, common.postorder = 1, ordering != NATURAL
        common.method[0].ordering = ordering
        factor = call("analyze", self._wrap_matrix(pattern, with_values=False))
        self._call, self._factor = call, factor
        weakref.finalize(self, lambda: (call("free_factor", byref(factor)), call("finish")))
        if not factor:
            raise MemoryError("CHOLMOD could not analyse the matrix")
        if ordering == NATURAL:  # with any other, only the order is read
            self._split_wide_supernodes()

    def _read_supernodes(self) -> Supernodes:
        own = self._factor[0]
        first, starts = (_view_array(a, own.nsuper + 1, self._integer) for a in (own.super, own.pi))
        return Supernodes(first, starts, _view_array(own.s, starts[-1], self._integer))

    def _split_wide_supernodes(self) -> None:
        """A supernode stores its diagonal block as a full square. Narrower ones waste less of it,
        and need smaller workspaces. The factorization accepts any such partition."""
        own, old = self._factor[0], self._read_supernodes()
        if (new := split_supernodes(old)) is old:
            return
        widths, heights = np.diff(new.first), np.diff(new.starts)
        arrays = {"super": new.first, "pi": new.starts, "px": new.compute_offsets(), "s": new.rows}
        for name, array in arrays.items():
            length = c_size_t(own.ssize if name == "s" else own.nsuper + 1)
            sizes = c_size_t(len(array)), c_size_t(self._integer.itemsize)
            address = self._call("realloc", *sizes, c_void_p(getattr(own, name)), byref(length))
            setattr(own, name, address)
            if length.value != len(array):
                raise MemoryError("CHOLMOD could not analyse the matrix")
            _view_array(address, len(array), self._integer)[:] = array
        own.nsuper, own.ssize, own.xsize = len(widths), len(new.rows), int(widths @ heights)
        own.maxcsize, own.maxesize = int(widths.max() * heights.max()), int(heights.max())

    def _wrap_matrix(self, lower: sparse.csc_array, with_values: bool = True) -> object:
        """A lower triangle as a ``cholmod_sparse`` that shares its arrays."""
        assert lower.indptr.dtype == lower.indices.dtype == self._integer
        pointers = lower.indptr.ctypes.data, lower.indices.ctypes.data
        matrix = _Sparse(*lower.shape, lower.nnz, *pointers)
        matrix.stype, matrix.sorted, matrix.packed = _LOWER, 1, 1
        matrix.itype = _LONG * (self._integer == np.int64)
        if with_values:
            matrix.x, matrix.xtype = lower.data.ctypes.data, _REAL
        return byref(matrix)

    def get_order(self) -> Array:
        return _view_array(self._factor[0].Perm, self._factor[0].n, self._integer).copy()

    def factorize(self, lower: sparse.csc_array) -> float:
        if not self._call("factorize", self._wrap_matrix(lower), self._factor):
            raise MemoryError("CHOLMOD could not hold the factor")
        if self._factor[0].minor < self._factor[0].n:
            raise SingularError
        logdet = 2 * np.log(self._get_values()[self._diagonal]).sum()
        if not np.isfinite(logdet):
            raise SingularError
        return float(logdet)

    def solve(self, right: Array) -> Array:
        right = np.asfortranarray(right, float)
        given = _Dense(*right.shape, right.size, len(right), right.ctypes.data, None, _REAL)
        if not (solved := self._call("solve", _SOLVE_A, self._factor, byref(given))):
            raise MemoryError("CHOLMOD could not hold the solution")
        try:
            values = _view_array(solved[0].x, right.size, float)
            return values.reshape(right.shape, order="F").copy("F")
        finally:
            self._call("free_dense", byref(solved))

    def get_lower_factor(self) -> sparse.csc_array:
        return to_triangle(self._panels, self._get_values())

    def release(self) -> None:
        flags = 1, 1, 1, 1  # LLᵀ, supernodal, packed and monotonic, as it is
        self._call("change_factor", _PATTERN, *flags, self._factor)

    def _get_values(self) -> Array:
        return _view_array(self._factor[0].x, self._factor[0].xsize, float)

    @cached_property
    def _panels(self) -> Panels:
        return self._read_supernodes().to_panels()

    @cached_property
    def _diagonal(self) -> Array:
        return find_diagonal_indices(self._panels)

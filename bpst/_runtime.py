"""Compiled kernels, threads, progress bars and the memory check.

Kernels release the GIL and take a range ``lo, hi``; :func:`run_parallel` runs them on plain
threads. Unlike Numba's own parallel loops this is safe under ``fork`` and inside Dask's threads,
and Ctrl-C is handled between ranges.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import product
from math import inf
from pathlib import Path
from typing import Any

import joblib
import numba
import psutil
from numba.core import event
lazy from tqdm import tqdm

from ._checks.errors import BPSTError
from ._checks.messages import MessageLike

THREAD_COUNT = int(os.environ.get("NUMBA_NUM_THREADS") or joblib.cpu_count())
# Bytes of address space that a thread reserves for its stack and heap. Thread.start() deadlocks if
# the new thread runs out of memory during start-up.
_THREAD_ADDRESS_SPACE = 150e6
_CGROUP_ROOT, _PROCESS_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")  # cgroup v2 and v1


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the machine code if a cache directory is writable.

    A kernel returns at most one array. Numba crashes if Ctrl-C comes while it builds a tuple of
    them. Plain loops compile several times faster than sorting, fancy indexing or array arithmetic.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options["no_cfunc_wrapper"] = True  # unused, and slow to compile
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**options)(function)


@cache
def _print_compilation_notice() -> None:
    notice = "bpst is compiling this step, for the first time only. It takes some seconds."
    print(notice, file=sys.stderr)


class _CompilationListener(event.Listener):
    """Explain the delay when Numba first compiles one of this package's kernels."""

    def on_start(self, compilation: Any) -> None:
        if str(compilation.data["dispatcher"].py_func.__module__).startswith("bpst."):
            _print_compilation_notice()

    def on_end(self, compilation: Any) -> None:
        """Required by the abstract base class."""


event.register("numba:compile", _CompilationListener())


def show_progress[T](steps: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Show a bar once ``steps`` has run for two seconds, on a terminal or in a notebook."""
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return steps
    return tqdm(steps, desc=label, total=total, delay=2, leave=False)


def map_parallel[T, R](function: Callable[[T], R], items: Sequence[T], label: str) -> Iterator[R]:
    """Yield ``function(item)`` in order, computed on threads a few items ahead of the consumer."""
    if len(items) < 2 or get_free_address_space() < THREAD_COUNT * _THREAD_ADDRESS_SPACE:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(THREAD_COUNT)
    try:
        results = pool.map(function, items, buffersize=2 * THREAD_COUNT)
        yield from show_progress(results, label, len(items))
    except RuntimeError as error:
        if "start new thread" in str(error):
            raise MemoryError("cannot allocate a thread's stack") from error
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def run_parallel(
    function: Callable[..., Any], count: int, chunk_size: int, label: str, *args: Any
) -> None:
    """Call ``function(lo, hi, *args)`` over ``range(count)`` on threads, in chunks of that size."""
    chunk_size = max(chunk_size, 1)
    if count <= chunk_size:
        function(0, count, *args)
        return
    ranges = [(lo, min(lo + chunk_size, count)) for lo in range(0, count, chunk_size)]
    list(map_parallel(lambda bounds: function(*bounds, *args), ranges, label))


def get_available_memory() -> float:
    """Return the bytes that this process can still allocate, within its cgroup and ulimit."""
    in_cgroup = _read_cgroup_memory_limit() - psutil.Process().memory_info().rss
    return max(min(psutil.virtual_memory().available, in_cgroup, get_free_address_space()), 0)


def release_free_heap() -> None:
    """Return the freed memory that glibc retains for reuse. A large allocation cannot reuse it."""
    if psutil.LINUX and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(ctypes.c_size_t(0))


def get_free_address_space() -> float:
    """Return the bytes left under ``ulimit -v`` and ``ulimit -d``, which count reserved memory."""
    if not psutil.LINUX:
        return inf
    process, remaining = psutil.Process(), inf
    for resource, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        soft_limit, _ = process.rlimit(resource)
        if soft_limit != psutil.RLIM_INFINITY:
            remaining = min(remaining, soft_limit - getattr(process.memory_info(), field))
    return remaining


def _read_cgroup_memory_limit() -> float:
    """Return the lowest limit of this process's cgroups and their ancestors. psutil omits it."""
    limits = [inf]
    with suppress(OSError, ValueError):  # cgroups exist only on Linux
        for line in _PROCESS_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for directory, name in product((group, *group.parents), _CGROUP_LIMIT_FILES):
                if (file := _CGROUP_ROOT / controllers / directory / name).is_file():
                    limits.append(float(file.read_text().replace("max", "inf")))
    return min(limits)


def require_memory(required_bytes: float, task: MessageLike, remedy: MessageLike) -> None:
    """Raise if ``required_bytes`` exceeds the available memory."""
    if required_bytes > 1e8 and required_bytes > (available := get_available_memory()):
        raise BPSTError(
            t"{task} needs about {required_bytes / 1e9:,.1f} GB of memory and "
            t"{available / 1e9:,.1f} GB is available. {remedy}",
            code="out_of_memory",
        )

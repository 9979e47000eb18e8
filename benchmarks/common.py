"""What the benchmarks share: worker processes, the machine's description and Markdown tables."""

import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import bpst

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results"
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def timed(function, repeats=1):
    """The best time, and the last answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return min(times), answer


def steps_of(function):
    """How many factorizations and inversions a call takes, which no machine changes."""
    from bpst.linalg._pattern import SparseFactor

    counts = Counter()

    def counting(name):
        original = getattr(SparseFactor, name)

        def counted(self, *args):
            counts[name] += 1
            return original(self, *args)

        return patch.object(SparseFactor, name, counted)

    with counting("factorize"), counting("_invert_panels"):
        answer = function()
    nouns = {"factorize": "factorization", "_invert_panels": "inversion"}
    steps = [f"{counts[name]} {noun}{'s' * (counts[name] != 1)}" for name, noun in nouns.items()]
    return " and ".join(steps) if counts else "a solver of its own", answer


def timed_steps(function, repeats=1):
    """The best time, the factorizations and inversions in words, and the last answer."""
    seconds, (steps, answer) = timed(partial(steps_of, function), repeats)
    return seconds, steps, answer


def in_turn(functions, rounds):
    """The best time of each. They take turns, so that a slow spell of the machine falls on all."""
    return np.min([[timed(function)[0] for function in functions] for _ in range(rounds)], axis=0)


def alone(function, *args, **environment):
    """Call it in a new process, whose peak memory is then its own."""
    with patch.dict(os.environ, environment), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_gb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def has_mgcv():
    check = ["Rscript", "-e", "library(mgcv)"]
    return shutil.which("Rscript") and not subprocess.call(check, stderr=subprocess.DEVNULL)


def mgcv(call, data, new, repeats=1):
    """The best time of a call in R on ``data``, and η at new rows; NaN without mgcv."""
    if not has_mgcv():
        return np.nan, np.full(len(new), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "rows"))
        new.to_csv(Path(folder, "new"))
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), "rows", call, "new", "eta"]
        times = [float(subprocess.check_output(command, cwd=folder)) for _ in range(repeats)]
        return min(times), np.loadtxt(Path(folder, "eta"))


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), None)
    names = ("numpy", "scipy", "pandas", "numba")
    packages = ", ".join(f"{name} {version(name)}" for name in names)
    return (
        f"{os.cpu_count()} cores of {cpu or platform.processor()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}, {packages}"
    )


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def with_error(values):
    """A mean and its Monte Carlo standard error."""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.3f}"


def _one_thread():
    warnings.simplefilter("ignore")
    threadpool_limits(1)


@cache
def _workers():
    os.environ["NUMBA_NUM_THREADS"] = "1"  # fits that each take every core slow one another badly
    return ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_one_thread)


def in_parallel(function, runs, *args):
    """``function(*args, seed)`` for each seed, as the rows of an array."""
    return np.array(list(_workers().map(partial(function, *args), range(runs), chunksize=5)), float)


def ratio(ours, theirs):
    """One time beside another, in words."""
    if abs(ours / theirs - 1) < 0.05:
        return "as fast"
    return f"{theirs / ours:.1f}× faster" if ours < theirs else f"{ours / theirs:.1f}× as long"


def publish(name, text):
    """Print a result and write it where the manual includes it."""
    print(text, flush=True)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text, "utf-8")


def read_horseshoe_mesh(folder):
    """The authors' own second mesh, from a folder with their V and Tr tables."""
    return bpst.io.read_mesh(
        Path(folder, "mesh2_vertices.csv"), Path(folder, "mesh2_triangles.csv")
    )

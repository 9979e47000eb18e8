"""Jobs of the benchmark on memory: its estimate, and rows that outgrow the workers."""

import tempfile
import threading
import warnings
from pathlib import Path
from unittest.mock import patch

import change
import models
import numpy as np
import pandas as pd
import psutil
from common import SQUARE, peak_gb, timed

import bpst

CASES = {  # formula, rows, options
    "degree 3": ("v ~ z", 10**5, {"n_triangles": 6000, "degree": 3, "lam": 1}),
    "degree 8": ("v ~ z", 10**5, {"n_triangles": 6000, "degree": 8, "smoothness": 2, "lam": 1}),
    "reduced_hct": ("v ~ z", 10**5, {"n_triangles": 60_000, "element": "reduced_hct", "lam": 1}),
    "powell_sabin": ("v ~ z", 10**5, {"n_triangles": 60_000, "element": "powell_sabin", "lam": 1}),
    "Poisson": ("n ~ z", 10**5, {"n_triangles": 10_000, "family": "poisson", "lam": 1}),
    "Matérn": ("v ~ z", 10**5, {"n_triangles": 8000, "penalty": "matern", "lam": 0.01}),
    "re": ("v ~ re(g)", 10**5, {"n_triangles": 600, "lam": 1}),
    "evolving": ("v ~ evolving(t)", 10**5, {"n_triangles": 200, "lam": 1}),
}


def estimate_and_peak(case):
    """The most that any check expected the process to gain, and the most that it did, in GB."""
    formula, n, options = CASES[case]
    change.warm_up()
    d, process, expected = (
        models.with_levels(n, 2000).assign(t=np.arange(n) % 100),
        psutil.Process(),
        [],
    )
    bpst.fit_formula(
        formula, d[:600].assign(t=d.t % 3), domain=SQUARE, **options | {"n_triangles": 50}
    )
    base = process.memory_info().rss

    def record(needed, *_):
        expected.append(process.memory_info().rss + needed)

    with (
        patch("bpst.spline._memory.require_memory", record),
        patch("bpst.solver.design.require_memory", record),
    ):
        bpst.fit_formula(formula, d, domain=SQUARE, **options)
    return (max(expected) - base) / 1e9, peak_gb() - base / 1e9


def write_part(file, seed, rows):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.random((rows, 3)), columns=["x", "y", "z"])
    d["v"] = np.sin(9 * d.x) * np.cos(7 * d.y) + d.z + rng.normal(0, 0.5, rows)
    d.to_parquet(file, compression=None, use_dictionary=False)


def read_part(file):
    return pd.read_parquet(file).to_numpy()


def from_parquet(parts=200, rows=500_000):
    """The second fit has a worker killed a third of the way through."""
    import dask
    import dask.array as da
    from distributed import Client

    warnings.simplefilter("ignore")
    mesh = bpst.triangulate(SQUARE, n_triangles=1000)
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as client,
    ):
        files = [Path(folder, f"{k}.parquet") for k in range(parts)]
        client.gather(client.map(write_part, files, range(parts), rows=rows))
        table = da.concatenate(
            [da.from_delayed(dask.delayed(read_part)(f), (rows, 4), float) for f in files]
        )

        def fit():
            return bpst.fit(table[:, :2], table[:, 3], table[:, 2], mesh, criterion="gcv")

        seconds, first = timed(fit)
        victim = psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values())))
        threading.Timer(seconds / 3, victim.kill).start()
        again = fit()
        assert not victim.is_running()
    moved = np.abs(again.surface.coefficients - first.surface.coefficients).max()
    yield (
        f"n = {first.nobs:,} from Parquet ({parts * rows * 32 / 1e9:.1f} GB), two workers of 1 GB",
        f"{seconds:.0f} s, client {peak_gb():.1f} GB",
        "with a worker killed",
        f"coefficients within {max(moved, np.abs(again.params - first.params).max()):.0e}",
    )

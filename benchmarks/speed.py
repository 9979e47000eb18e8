"""Time bpst beside its peers, and rewrite its tables in docs/results. Takes about 40 minutes.

Each job runs in a process of its own, so that its peak memory is its own. Times count everything
from the mesh's arrays to standard errors, after a small fit has loaded the compiled kernels. Short
jobs, ours and the peers', are repeated in turn and the best time of each is kept.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import change
import contests
import elements
import exact
import kinds
import models
import numpy as np
import scale
from common import (
    SQUARE,
    alone,
    has_mgcv,
    in_turn,
    machine,
    markdown,
    peak_gb,
    publish,
    ratio,
    read_horseshoe_mesh,
    timed,
    timed_steps,
)

import bpst
from bpst import datasets


def seconds(function, repeats=1):
    return timed(function, repeats)[0]


def whole_job(mesh, points, y, z, **options):
    res = bpst.fit(points, y, z, bpst.Triangulation(mesh.vertices, mesh.triangles), **options)
    assert np.isfinite(res.bse).all()
    return res


def horseshoe_rows(mesh, n):
    data = datasets.horseshoe().sample(2 * n, seed=0)
    data = data[mesh.locate(data[["x", "y"]]) >= 0]
    data = data[np.hypot(data.x.clip(upper=0), data.y) > 0.101]  # inside mgcv's outline too
    return data[:n]


def against_soap(mesh, n, repeats, family, criterion):
    """Our best time, and that of the faster of gam and bam, in rounds that alternate."""
    data = horseshoe_rows(mesh, n)
    if family == "poisson":
        eta = datasets.horseshoe().surface(data[["x", "y"]]) / 3 + (data.z2 - data.z1) / 2
        data = data.assign(response=np.random.default_rng(0).poisson(np.exp(eta)))
    arrays = [data[c].to_numpy() for c in (["x", "y"], "response", ["z1", "z2"])]
    options = {"family": family, "criterion": criterion}
    whole_job(mesh, *arrays, **options)
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "rows.csv"))
        for _ in range(repeats):
            ours.append(seconds(lambda: whole_job(mesh, *arrays, **options), 9))
            for fitter in ("gam", "bam") if has_mgcv() else ():
                script = Path(__file__).with_name("soap.R")
                runs = "3" if n < 10_000 else "1"  # R's first small fit warms it up
                output = subprocess.check_output(["Rscript", script, file, runs, family, fitter])
                theirs += [(float(time), fitter) for time in output.split()]
    return min(ours), min(theirs, default=None)


def against_matplotlib(mesh):
    from matplotlib import tri

    data = horseshoe_rows(mesh, 200)
    surface = bpst.fit(data[["x", "y"]], data.response, domain=mesh).surface
    x, y = (a.ravel() for a in np.meshgrid(np.linspace(-1, 3.5, 2500), np.linspace(-1, 1, 1000)))
    grid = np.column_stack([x, y])
    linear = tri.LinearTriInterpolator(
        tri.Triangulation(*mesh.vertices.T, mesh.triangles), surface(mesh.vertices)
    )
    return in_turn([partial(surface, grid), partial(linear, x, y)], 11)


def square_rows(n, family="gaussian"):
    rng = np.random.default_rng(0)
    points, z = rng.random((n, 2)), rng.normal(size=(n, 2))
    g = np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1])
    if family == "poisson":
        return points, rng.poisson(np.exp(g + z @ [-0.5, 0.5])), z
    return points, g + z @ [-1, 1] + rng.normal(0, 0.5, n), z


def bare_factorization(space):
    """CHOLMOD's numeric factorization alone, with the fit's ordering, on one thread."""
    from bpst.linalg._threads import limit_blas_threads
    from bpst.spline._penalties import compute_energy_blocks
    from bpst.spline._space import get_basis

    mass, energy = (compute_energy_blocks(space.mesh, space.degree, order) for order in (0, 2))
    with limit_blas_threads():
        basis = get_basis(space)
        factor, values = basis.create_factor(), basis.restrict(mass + 1e-8 * energy)
        return seconds(lambda: factor.factorize(values), 4)


def large(triangles, n, options, bare=False, waves=False):
    family = options.get("family", "gaussian")
    options = {"criterion": "gcv" if family == "gaussian" else "reml", **options}
    whole_job(bpst.triangulate(SQUARE), *square_rows(500, family), **options)
    mesh = bpst.triangulate(SQUARE, n_triangles=triangles)
    rows = elements.waves(n, 2) if waves else square_rows(n, family)
    time, steps, res = timed_steps(lambda: whole_job(mesh, *rows, **options))
    found = {"time": time, "steps": steps, "GB": peak_gb()}
    found |= {"solver": res.solver, "size": len(mesh.triangles)}
    if triangles <= 20_000:  # short enough to repeat, as the bare factorization is
        found["time"] = min(time, seconds(lambda: whole_job(mesh, *rows, **options)))
    if bare:
        found["bare"] = bare_factorization(res.space)
    return found


def linear_limit(triangles, n):
    mesh, (points, _, z) = bpst.triangulate(SQUARE, n_triangles=triangles), square_rows(n)
    res = bpst.fit(points, 1 + points @ [2, -3] + z @ [-1, 1], z, mesh, lam=1e14)
    return np.abs(res.surface(mesh.vertices) - 1 - mesh.vertices @ [2, -3]).max(), abs(res.edf - 5)


def against_read_csv():
    """A clean million rows: five columns of measurements, a year and a word."""
    import pandas as pd

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(10**6, 5)).round(5), columns=list("xyabv"))
    table = table.assign(
        year=rng.integers(2000, 2020, 10**6), bed=rng.choice(["mud", "sand"], 10**6)
    )
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "rows.csv"), index=False)
        readers = (partial(bpst.io.read_table, file), partial(pd.read_csv, file))
        return in_turn(readers, 9)


def new_process(mesh):
    data = horseshoe_rows(mesh, 200)
    arrays = [data[c].to_numpy() for c in (["x", "y"], "response", ["z1", "z2"])]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job").write_bytes(
            pickle.dumps((np.array(mesh.vertices), np.array(mesh.triangles), arrays))
        )
        job = (
            "import bpst, pickle; v, t, rows = pickle.load(open('job', 'rb'));"
            "bpst.fit(*rows, bpst.Triangulation(v, t)).bse"
        )
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}

        def run(code):
            subprocess.check_call([sys.executable, "-c", code], cwd=folder, env=environment)

        ours, peer = partial(run, job), partial(run, "import scipy.sparse.linalg, pandas, numba")
        with_compiling = seconds(ours)
        return with_compiling, *in_turn([ours, peer], 9)


def small_fits(args):
    mesh = read_horseshoe_mesh(args.horseshoe) if args.horseshoe else datasets.horseshoe().mesh(2)
    for name, family, criterion, n, repeats in (
        ("by default", "gaussian", None, 200, 3),
        ("GCV", "gaussian", "gcv", 200, 3),
        ("GCV", "gaussian", "gcv", 100_000, 1),
        ("Poisson", "poisson", None, 500, 3),
        ("Poisson", "poisson", None, 100_000, 1),
    ):
        ours, soap = alone(against_soap, mesh, n, repeats, family, criterion)
        peer = ("no mgcv", "")
        if soap:
            peer = (f"soap film by {soap[1]}, {soap[0]:.2f} s", ratio(ours, soap[0]))
        job = f"horseshoe, n = {n:,}, {name}"
        yield job, f"{1000 * ours:.0f} ms", *peer
    ours, peer = alone(against_matplotlib, mesh)
    beside = f"matplotlib, {1000 * peer:.0f} ms", ratio(ours, peer)
    yield "predict on 2,500 × 1,000 points", f"{1000 * ours:.0f} ms", *beside
    ours, peer = alone(against_read_csv)
    beside = f"pandas.read_csv, {peer:.2f} s", ratio(ours, peer)
    yield "read_table, a million rows", f"{ours:.2f} s", *beside
    first, ours, peer = new_process(mesh)
    beside = f"importing SciPy, pandas, Numba, {peer:.2f} s", ratio(ours, peer)
    yield "new process: import and first job", f"{ours:.2f} s", *beside
    yield "the same on the very first run, which compiles", f"{first:.0f} s", "", ""


def large_fits(_):
    def cost(found):
        return f"{found['time']:.1f} s, {found['steps']}, {found['GB']:.1f} GB"

    def beside_bare(found):
        peer = f"one {found['solver']} factorization, {found['bare']:.2f} s"
        return cost(found), peer, ratio(found["time"], found["bare"])

    usual = alone(large, 20_000, 10**6, {}, True)
    job = f"{usual['size']:,} triangles, n = 1,000,000"
    yield f"{job}, GCV", *beside_bare(usual)
    yield (
        "the first with a finer surface, sin 25x cos 19y",
        *beside_bare(alone(large, 20_000, 10**6, {}, True, True)),
    )
    for name, options, environment in (
        ("the first on one core", {}, {"NUMBA_NUM_THREADS": "1"}),
        ("the first with Poisson counts", {"family": "poisson"}, {}),
    ):
        found = alone(large, 20_000, 10**6, options, **environment)
        yield name, cost(found), "the first", ratio(found["time"], usual["time"])
    found = alone(large, 100_000, 10**7, {"lam": 0.5})
    yield f"{found['size']:,} triangles, n = 10,000,000, fixed λ", cost(found), "", ""
    for degree, smoothness in ((3, 1), (8, 2)):
        found = alone(large, 5000, 200_000, {"degree": degree, "smoothness": smoothness})
        job = f"d = {degree}, r = {smoothness}, {found['size']:,} triangles, n = 200,000, GCV"
        yield job, cost(found), "", ""
    surface, edf = alone(linear_limit, 20_000, 10**6)
    yield (
        "a plane at λ = 1e14, 20,000 triangles",
        f"recovered to within {surface:.0e}",
        f"edf within {edf:.0e} of p + 3",
        "",
    )


def memory(_):
    for case in scale.CASES:
        expected, peak = alone(scale.estimate_and_peak, case)
        beside = (
            f"estimated beforehand, {expected:.2f} GB",
            f"{peak / expected:.0%} of the estimate",
        )
        yield f"what a fit adds, {case}", f"{peak:.2f} GB", *beside
    yield from alone(rows_of, scale.from_parquet)


def rows_of(job, *args):
    return list(job(*args))


def each_alone(jobs, *args):
    return [row for job in jobs for row in alone(rows_of, job, *args)]


REAL_JOBS = [contests.satellite_beside_gpboost, *change.REAL_JOBS]
PARTS = {
    "small": small_fits,
    "large": large_fits,
    "elements": lambda _: elements.a_million_triangles(),
    "models": lambda _: each_alone([*models.JOBS, *change.JOBS, kinds.times]),
    "real": lambda args: each_alone(REAL_JOBS if args.data else (), args.data),
    "memory": memory,
    "exact": lambda _: each_alone([exact.exact_spaces]),
}


def table_of(rows):
    """Lay the rows out in Markdown, and leave out any column that all of them leave blank."""
    header = ["job", "bpst", "compared with", "ratio"]
    filled = [k for k in range(len(header)) if any(row[k] for row in rows)]
    return markdown([header[k] for k in filled], [[row[k] for k in filled] for row in rows])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    parser.add_argument("--horseshoe", metavar="FOLDER", help="use the authors' mesh 2 from here")
    parser.add_argument("--data", metavar="FOLDER", help="holds the real data: see docs/studies.md")
    args = parser.parse_args()
    for name in args.only:
        if rows := list(PARTS[name](args)):
            publish(f"speed-{name}", table_of(rows))
    publish("speed-machine", f"Measured on {machine()}.\n")


if __name__ == "__main__":
    main()

"""Jobs of the benchmark on the largest meshes. Each fit runs in a process of its own."""

import numpy as np
from common import SQUARE, alone, peak_gb, ratio, timed

import bpst


def waves(n, covariates=0):
    """Rows of sin 25x cos 19y, which takes over a thousand degrees of freedom."""
    rng = np.random.default_rng(0)
    points, z = rng.random((n, 2)), rng.normal(size=(n, covariates))
    g = np.sin(25 * points[:, 0]) * np.cos(19 * points[:, 1])
    return points, g + z.sum(axis=1) + rng.normal(0, 0.5, n), z


def fit_and_map(vertices, triangles, options):
    """Seconds and gigabytes, from the mesh's arrays to the standard errors of a map."""
    bpst.fit(*waves(500), SQUARE, **options)
    points, y, z = waves(10**6)

    def job():
        res = bpst.fit(points, y, z, bpst.Triangulation(vertices, triangles), **options)
        assert np.isfinite(res.predict_interval(points[:100_000]).se).all()

    return timed(job)[0], peak_gb()


def a_million_triangles():
    usual, fine = (bpst.triangulate(SQUARE, n_triangles=n) for n in (100_000, 10**6))
    usual, fine = ((np.array(mesh.vertices), np.array(mesh.triangles)) for mesh in (usual, fine))
    peer, peer_gb = alone(fit_and_map, *usual, {"lam": 0.01})
    fixed, gb = alone(fit_and_map, *fine, {"lam": 0.01, "element": "reduced_hct"})
    job = f"`reduced_hct`, {len(fine[1]):,} triangles, n = 1,000,000"
    yield (
        f"{job}, fixed λ",
        f"{fixed:.0f} s, {gb:.1f} GB",
        f"degree 5 on {len(usual[1]):,} triangles, {peer:.0f} s, {peer_gb:.1f} GB",
        ratio(fixed, peer),
    )
    time, gb = alone(fit_and_map, *fine, {"criterion": "gcv", "element": "reduced_hct"})
    yield (
        f"{job}, GCV",
        f"{time:.0f} s, {gb:.1f} GB",
        f"fixed λ, {fixed:.0f} s",
        ratio(time, fixed),
    )

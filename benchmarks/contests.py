"""Three public tests of mapping, each with its own held-out rows."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from common import markdown, ratio, timed, timed_steps
from scipy.stats import norm

import bpst

FILES = {"rainfall": "rainfall.csv", "cobalt": "cobalt.csv", "satellite": "satellite.csv.gz"}
SETTINGS = {"the paper's": {"criterion": "gcv"}, "default": {}, "stationary": {"adaptive": False}}


def read(file):
    """The rows to fit, those held out, and a domain that holds both."""
    rows = pd.read_csv(file)
    hull = shapely.MultiPoint(rows[["x", "y"]].to_numpy()).convex_hull
    return rows[rows.held_out == 0], rows[rows.held_out == 1], hull.buffer(0.01 * hull.area**0.5)


def scores(file, options):
    """RMSE, the continuous ranked probability score, and the share inside the 95 % limits."""
    seen, new, domain = read(file)
    seconds, res = timed(lambda: bpst.fit(seen[["x", "y"]], seen.v, domain=domain, **options))
    band = res.predict_interval(new[["x", "y"]])
    error, sd = new.v - band["mean"], (band.obs_upper - band.obs_lower) / 3.92
    z = error / sd
    crps = np.mean(sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    held = new.v.between(band.obs_lower, band.obs_upper).mean()
    return [f"{np.mean(error**2) ** 0.5:.3g}", f"{crps:.3g}", f"{held:.0%}", f"{seconds:.2g} s"]


def table(folder):
    rows = [
        [name, setting, *scores(Path(folder, "contests", file), options)]
        for name, file in FILES.items()
        for setting, options in SETTINGS.items()
    ]
    return markdown(["contest", "fit", "RMSE", "CRPS", "inside the limits", "time"], rows)


def by_gpboost(seen, new):
    """Vecchia's approximation with 10 neighbours, an exponential covariance and a linear trend."""
    import gpboost

    def trend(rows):
        return np.column_stack([np.ones(len(rows)), rows.x, rows.y])

    model = gpboost.GPModel(
        gp_coords=seen[["x", "y"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=10,
    )
    model.fit(y=seen.v.to_numpy(), X=trend(seen))
    places = new[["x", "y"]].to_numpy()
    return model.predict(gp_coords_pred=places, X_pred=trend(new), predict_var=True)["mu"]


def satellite_beside_gpboost(folder):
    """A job of the speed benchmark. Both times include the held-out rows' standard errors."""
    seen, new, domain = read(Path(folder, "contests", FILES["satellite"]))

    def by_bpst(rows):
        res = bpst.fit(rows[["x", "y"]], rows.v, domain=domain)
        return res.predict_interval(new[["x", "y"]])["mean"]

    def error(found):
        return f"error {np.mean((new.v - found) ** 2) ** 0.5:.2f}"

    by_bpst(seen[::200])
    ours, steps, found = timed_steps(lambda: by_bpst(seen))
    peer = ("no GPBoost", "")
    if find_spec("gpboost"):
        theirs, their_map = timed(lambda: by_gpboost(seen, new))
        peer = (f"GPBoost, {theirs:.0f} s, {error(their_map)}", ratio(ours, theirs))
    yield (
        f"the satellite image, {len(seen):,} rows",
        f"{ours:.0f} s, {steps}, {error(found)}",
        *peer,
    )

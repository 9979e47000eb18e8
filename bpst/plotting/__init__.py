"""Plots of meshes and fits. Each function draws on ``ax``, or on new axes, and returns them.

``style`` holds further arguments for matplotlib's ``imshow``, such as ``cmap`` and ``vmin``. Maps
use the coordinates of the mesh. If bpst projected those from longitude and latitude, the ticks are
labelled in degrees.

>>> import bpst
>>> shoe = bpst.datasets.horseshoe()
>>> res = bpst.fit_formula("response ~ z1 + z2", shoe.sample(), domain=shoe.domain)
>>> ax = mesh(res, ax=surface(res))
>>> ax.figure.savefig(tmp_path / "horseshoe.png")
"""

from ._charts import criterion, index, quantiles, residuals, term
from ._domain_points import domain_points
from ._maps import (
    comparison,
    differences,
    mean,
    mesh,
    noise,
    residual_map,
    roughness,
    standard_error,
    surface,
    surfaces,
)
from ._report import report

__all__ = [
    "comparison",
    "criterion",
    "differences",
    "domain_points",
    "index",
    "mean",
    "mesh",
    "noise",
    "quantiles",
    "report",
    "residual_map",
    "residuals",
    "roughness",
    "standard_error",
    "surface",
    "surfaces",
    "term",
]

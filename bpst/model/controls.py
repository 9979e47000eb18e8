"""Control functions: the spatial smooths of the covariates, as unpenalized parts of the surface.

They are further columns of the null space of the penalty. So the fitted surface, its variance and
every posterior query include them, and new data need only their own covariates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .gram import Gram
from .null_space import NullSpace, sum_by_group

_MIN_ROWS_PER_COLUMN = 4  # a group with fewer observations gets no controls
_MIN_VARIANCE_RATIO = 1e-6  # of a combination of standardized controls, given the polynomials


@dataclass(frozen=True, eq=False)
class ControlledNullSpace(NullSpace):
    """The columns of ``base``, followed by combinations of the controls."""

    base: NullSpace
    controls: Array  # (N, m, k)
    transform: Array  # (groups, t + k, k): from all t + k functions to the last k columns

    def compute_columns(self, cells: slice = slice(None)) -> Array:
        columns = self.base.compute_columns(cells)
        functions = np.dstack([columns, self.controls[cells]])
        return np.dstack([columns, functions @ self.transform[self.group[cells]]])


def add_controls(base: NullSpace, controls: Array, gram: Gram, counts: Array) -> NullSpace:
    """Extend ``base`` by the combinations of ``controls`` that the observations determine.

    In each group they are made orthonormal, and orthogonal to the columns of ``base``.
    """
    if not (control_count := controls.shape[-1]):
        return base
    t, functions = base.width, np.dstack([base.compute_columns(), controls])
    products = sum_by_group(base.group, functions.mT @ gram.multiply(functions))
    products /= np.bincount(base.group, gram.cell_weights)[:, None, None] + 1e-300
    slopes = np.linalg.pinv(products[:, :t, :t], hermitian=True) @ products[:, :t, t:]
    variances, directions = np.linalg.eigh(products[:, t:, t:] - products[:, t:, :t] @ slopes)
    has_rows = np.bincount(base.group, counts) >= _MIN_ROWS_PER_COLUMN * (t + control_count)
    free = (variances > _MIN_VARIANCE_RATIO) & (has_rows & base.active_groups)[:, None]
    directions *= (free / np.sqrt(np.maximum(variances, _MIN_VARIANCE_RATIO)))[:, None]
    masks: dict[str, Any] = {
        "free": np.hstack([base.free, free]),
        "redundant": np.hstack([base.redundant, np.zeros_like(free)]),
    }
    transform = np.concatenate([-slopes @ directions, directions], axis=1)
    return ControlledNullSpace(
        **vars(base) | masks, base=base, controls=controls, transform=transform
    )

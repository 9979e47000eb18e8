"""What every sparse Cholesky solver offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

from scipy import sparse

from .._types import Array
from ._panels import Panels, find_panels, scatter

CHOLMOD_INSTALL_HINT = (
    "install SuiteSparse and OpenBLAS (Debian: apt install libsuitesparse-dev libopenblas0), or "
    "bpst's 'cholmod' extra"
)


class SingularError(ValueError):
    """The matrix is not positive definite in floating point."""


class PanelMatrix(NamedTuple):
    """L, or the entries of the inverse that lie on its pattern, in dense panels."""

    panels: Panels
    values: Array


class Cholesky(ABC):
    """Factors of matrices that share one pattern: a lower triangle in CSC form, in a good order."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self._pattern = pattern

    @abstractmethod
    def factorize(self, lower: sparse.csc_array) -> float:
        """Factor, and return the log-determinant."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Solve for each column."""

    @abstractmethod
    def get_lower_factor(self) -> sparse.csc_array:
        """L, with L Lᵀ the matrix. Zeros may or may not be stored."""

    def release_factor_storage(self) -> PanelMatrix:
        """L in panels, for the caller to overwrite. Factor again before any other use."""
        return PanelMatrix(self._panels, self._get_values())

    def release(self) -> None:  # noqa: B027
        """Free the values of the factor, and keep its analysis."""

    def _get_values(self) -> Array:
        return scatter(self._panels, self.get_lower_factor())

    @cached_property
    def _panels(self) -> Panels:
        return find_panels(self._pattern)

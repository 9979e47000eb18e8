"""The report of a search: its criterion, the path of λ, and each automatic decision."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._types import Array

MODEL_OPTION = "model=res.model"  # the option for a choice that has no smaller one of its own


class Decision(NamedTuple):
    """An automatic modelling choice."""

    subject: str
    choice: str
    gain: float  # of the richer model, in −2 log likelihood; NaN if none was compared
    evidence: str
    option: str  # what the user would pass to make the same choice


class LambdaPath(NamedTuple):
    """The criteria at each λ that was evaluated, with NaN for those not computed."""

    lam: Array
    edf: Array
    gcv: Array
    reml: Array
    held_out: Array  # the mean square on blocks

    @classmethod
    def from_lam(cls, lam: Array, **known: Array) -> LambdaPath:
        unknown = (np.full(len(lam), np.nan) for _ in cls._fields)
        return cls(*unknown)._replace(lam=lam, **known)

    def take(self, index: Array) -> LambdaPath:
        return LambdaPath(*(column[index] for column in self))


@dataclass(frozen=True)
class SelectionReport:
    """How the hyperparameters and the model's structure were selected."""

    criterion: str | None = None  # None if λ was fixed
    path: LambdaPath = field(default_factory=lambda: LambdaPath.from_lam(np.empty(0)))
    boundary: str = ""  # "smooth" or "rough" if λ is at that end of its range
    warnings: tuple[str, ...] = ()  # a saved fit has these among its notes
    decisions: tuple[Decision, ...] = ()

    def add_notes(
        self, decisions: Sequence[Decision] = (), warnings: Sequence[str] = ()
    ) -> SelectionReport:
        return replace(
            self, decisions=(*self.decisions, *decisions), warnings=(*self.warnings, *warnings)
        )


class MeshTrial(NamedTuple):
    """The fit on one candidate mesh."""

    triangles: int
    lam: float
    edf: float
    gcv: float
    aic: float

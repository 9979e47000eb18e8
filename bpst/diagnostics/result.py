"""The result of one diagnostic check."""

from enum import StrEnum, auto
from typing import NamedTuple

from .._checks.messages import Message, MessageLike


class DiagnosticCode(StrEnum):
    """The stable identifier of a check. Its value is its lowercase name."""

    heading: str  # in the printed report

    def __new__(cls, value: str, heading: str = "") -> DiagnosticCode:
        member = str.__new__(cls, value)
        member._value_, member.heading = value, heading
        return member

    COVERAGE = auto(), "C2 coverage"
    CROWDING = auto(), "C3 crowding"
    MESH_SIZE = auto(), "C4 mesh size"
    SMOOTHING = auto(), "C5 smoothing"
    MESH_QUALITY = auto(), "C6 shape"
    CONFOUNDING = auto(), "Confounding"
    CLUSTER_VARIANCE = auto(), "Crossings"
    OVERDISPERSION = auto(), "Dispersion"
    ZERO_INFLATION = auto(), "Zeros"
    OUTLIERS = auto(), "Tails"
    POINT_MASS = auto(), "Ties"
    REPEATED_LOCATIONS = auto(), "Spacing"
    DUPLICATE_ROWS = auto(), "Spacing"
    AUTOCORRELATION = auto(), "Neighbours"
    EXTRAPOLATION = auto(), "Range"
    GROUP_EFFECT = auto(), "Groups"
    INTERACTION = auto(), "Change"
    FIELD_BASIS = auto(), "Shapes"
    EVENT_OVERDISPERSION = auto(), "Counts"
    EVENT_CLUSTERING = auto(), "Clusters"

    def report(self, observed: str, advice: MessageLike, failed: object = True) -> DiagnosticResult:
        """Return the result of this check, which has the ``advice`` only if ``failed`` is true."""
        return DiagnosticResult(self, observed, Message(advice) if failed else "")


class DiagnosticResult(NamedTuple):
    """One paragraph of ``check()``."""

    code: DiagnosticCode
    observed: str
    advice: str = ""  # empty if the check passed

"""The self-checks of the course's notebooks."""

from ._lessons import check

__all__ = ["check"]

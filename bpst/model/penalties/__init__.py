"""Roughness penalties, each a weighted sum of quadratic forms."""

from .named import (
    COMPONENTS,
    DEFAULT,
    NAMED_PENALTIES,
    ThinPlate,
    get_default_penalty,
    parse_penalty,
)
from .penalty import Penalty

__all__ = [
    "COMPONENTS",
    "DEFAULT",
    "NAMED_PENALTIES",
    "Penalty",
    "ThinPlate",
    "get_default_penalty",
    "parse_penalty",
]

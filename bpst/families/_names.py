"""The registry of families by name."""

from collections import ChainMap

from .._checks import validate_choice
from ._counts import (
    Binomial,
    CloglogBinomial,
    NegativeBinomial,
    Poisson,
    PoissonProcess,
    TruncatedNegativeBinomial,
)
from ._family import Family, Gaussian
from ._measured import CensoredGaussian, Student
from ._positive import Gamma, Tweedie

FAMILIES: dict[str, type[Family]] = {
    cls.name: cls
    for cls in (Gaussian, Poisson, Binomial, NegativeBinomial, Gamma, Tweedie, Student)
}
# Censoring, events and hurdles select these implicitly.
_IMPLICIT = CensoredGaussian, CloglogBinomial, PoissonProcess, TruncatedNegativeBinomial
SAVED_FAMILIES = ChainMap[str, type[Family]](FAMILIES, {cls.name: cls for cls in _IMPLICIT})
#: The family of each hurdle's positive part. The lognormal is fitted on the log scale.
HURDLES: dict[str, Family] = {
    "hurdle_gamma": Gamma(),
    "hurdle_lognormal": Gaussian(),
    "hurdle_negative_binomial": TruncatedNegativeBinomial(),
}


def to_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    return FAMILIES[validate_choice(family, "family", [*FAMILIES, *HURDLES])]()

"""Response distributions. Pass an instance or its name as ``family=``.

The link is the identity for Gaussian and Student, the logit for Binomial, and otherwise the log.
"""

from ._counts import Binomial, NegativeBinomial, Poisson
from ._family import Family, Gaussian
from ._measured import Student
from ._positive import Gamma, Tweedie

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "Student",
    "Tweedie",
]

"""The paper's four comparison methods, and Section 5's analysis as one call.

Each method takes ``(points, y, covariates, domain)`` as :func:`bpst.fit` does, estimates β too,
and chooses λ by GCV unless ``lam`` is given. They use dense algebra and take up to 5,000 rows.
"""

from ._methods import Comparison, compare, finite_elements, geodesic_thin_plate, kriging, thin_plate
from ._smoother import BaselineFit

__all__ = [
    "BaselineFit",
    "Comparison",
    "compare",
    "finite_elements",
    "geodesic_thin_plate",
    "kriging",
    "thin_plate",
]

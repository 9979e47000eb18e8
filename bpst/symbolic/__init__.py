"""Exact derivations in SymPy: Bernstein polynomials, smoothness conditions and energies.

The matrices H and P of every fit are filled in from what is derived here.
"""

from ._bernstein import Condition, directional_derivative, edge_conditions, multi_indices
from ._bform import barycentric, bcoefficients, bernstein, bform
from ._element import Element, named_element
from ._energy import energy_matrix, form_matrix, laplacian_matrix, normal_derivative_matrix
from ._functionals import (
    Derivative,
    DirectionalDerivative,
    EdgeIntegral,
    Functional,
    NormalDerivative,
    TriangleIntegral,
)
from ._macro import Proof
from ._requirements import Membership
from ._space import DimensionTable, ExactSpace, dimension_table
from ._splits import (
    clough_tocher,
    morgan_scott,
    powell_sabin,
    powell_sabin_12,
    type1_mesh,
    type2_mesh,
)
from ._verify import ExactSpline, SmoothnessFailure, SmoothnessReport, check_smoothness

__all__ = [
    "Condition",
    "Derivative",
    "DimensionTable",
    "DirectionalDerivative",
    "EdgeIntegral",
    "Element",
    "ExactSpace",
    "ExactSpline",
    "Functional",
    "Membership",
    "NormalDerivative",
    "Proof",
    "SmoothnessFailure",
    "SmoothnessReport",
    "TriangleIntegral",
    "barycentric",
    "bcoefficients",
    "bernstein",
    "bform",
    "check_smoothness",
    "clough_tocher",
    "dimension_table",
    "directional_derivative",
    "edge_conditions",
    "energy_matrix",
    "form_matrix",
    "laplacian_matrix",
    "morgan_scott",
    "multi_indices",
    "named_element",
    "normal_derivative_matrix",
    "powell_sabin",
    "powell_sabin_12",
    "type1_mesh",
    "type2_mesh",
]

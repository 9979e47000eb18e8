"""Roughness penalties, for ``penalty=``.

A penalty is a weighted sum of components, or *forms*, each an integral of squared derivatives. Add
them with ``+``, or in text such as ``"plate + channel"``. REML selects one weight for each, which
is near zero if the component does not help. A sum leaves only one mean unpenalized, which all
connected components of the domain share. One without observations is not fitted.

:func:`thin_plate`, :func:`laplacian`, :func:`tension` and :func:`matern` constrain their weights
and define their own null spaces. In a sum, they contribute their components unconstrained:

>>> matern() + channel()
<Penalty: plate + membrane + bed + channel>
"""

import sympy

from ._checks import MAX_DEGREE, validate_integer
from .model.penalties import DEFAULT, Penalty, ThinPlate, parse_penalty
from .model.penalties.user_components import SymbolicComponent, UserPenalty

__all__ = [
    "Form",
    "Penalty",
    "along",
    "anisotropy",
    "bed",
    "channel",
    "curvature",
    "default",
    "laplacian",
    "matern",
    "membrane",
    "plate",
    "shore",
    "tension",
    "thin_plate",
]


def default() -> Penalty:
    """Return ``plate + curvature + shore + channel + bed + anisotropy``, which is ``"auto"``.

    A space of smoothness 0 omits the first three, and one of degree 2 omits ``curvature``.
    """
    return DEFAULT


def plate() -> Penalty:
    """Penalize the squares of all second derivatives, so that the surface bends smoothly."""
    return parse_penalty("plate")


def curvature() -> Penalty:
    """Penalize the squares of all third derivatives in each triangle, which suits a very smooth
    surface. In the default space it ignores only quadratics."""
    return parse_penalty("curvature")


def shore() -> Penalty:
    """Penalize the squared Laplacian and the squared normal derivative on the boundary. The surface
    can follow a bend of the domain at little cost."""
    return parse_penalty("shore")


def membrane() -> Penalty:
    """Penalize the squared gradient, which allows a rough surface without overshoot."""
    return parse_penalty("membrane")


def channel() -> Penalty:
    """Penalize the squared derivative along the channel, whose direction is derived from the shape
    of the domain. This interpolates between cross-sections."""
    return parse_penalty("channel")


def bed() -> Penalty:
    """Penalize the squared deviation from the mean, to which the surface reverts far from data."""
    return parse_penalty("bed")


def Form(expression: sympy.Expr) -> Penalty:
    """Penalize the integral of ``expression``, a sum of squares linear in g and its derivatives.

    Coefficients may depend on x and y, and there may be a source term, such as f in ``(g.diff(x, 2)
    + g.diff(y, 2) - f)**2``. x and y are mesh coordinates. For data in degrees, they are metres
    east and north of the centre of the projection that the summary names.

    Alone, it is used exactly as written, and λ is selected as for the thin plate. In a sum, REML
    selects its weight. If g itself occurs in it, the mean is penalized too.

    >>> from sympy.abc import x, y
    >>> g = sympy.Function("g")(x, y)
    >>> plate() + Form((g.diff(x, 2) + g.diff(y, 2) - 5 * g.diff(x)) ** 2)
    <Penalty: plate + form>
    """
    return UserPenalty((SymbolicComponent.from_expression(expression),))


def along(u: object, v: object) -> Penalty:
    """Penalize the squared derivative along a known velocity field. Add it to another penalty.

    ``u`` and ``v`` are the x (east) and y (north) components, in the same units. Each is a number,
    a SymPy expression in x and y, a function of points, or a raster (a file or an
    ``xarray.DataArray``), which is interpolated. Expressions and functions take the coordinates of
    the data, which may be degrees.

    >>> from sympy.abc import x, y
    >>> plate() + along(-y, x)
    <Penalty: plate + along>
    """
    return Penalty((SymbolicComponent.from_velocity(u, v).regularize(),))


def anisotropy() -> Penalty:
    """Penalize the squared derivatives in six directions. Add it to another penalty.

    The row ``surface`` of the summary and of ``res.terms`` then has the ``direction`` in which
    features are longest, in degrees clockwise from north, and their length-to-width ``ratio``.
    """
    return parse_penalty("anisotropy")


def thin_plate(order: int = 2) -> Penalty:
    """Return the paper's penalty, on the squared derivatives of this ``order``. Polynomials of
    lower degree are unpenalized on each connected component."""
    return ThinPlate.from_order(validate_integer(order, "order", 1, MAX_DEGREE))


def laplacian() -> Penalty:
    """Return :func:`shore` alone, with an unpenalized constant on each connected component."""
    return parse_penalty("laplacian")


def matern() -> Penalty:
    """Return plate, membrane and bed, weighted as in a Matérn field whose range is estimated."""
    return parse_penalty("matern")


def tension() -> Penalty:
    """Return plate, membrane and bed, with an unpenalized plane on each connected component. The
    surface reverts to that plane far from data."""
    return parse_penalty("tension")

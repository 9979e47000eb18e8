"""The options of a fit, declared once.

``fit_formula`` and the regressor take these fields directly, and the command line makes a flag
of each. ``fit`` spells them out for its help, and a test compares it with this list.
"""

import difflib
from argparse import BooleanOptionalAction
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

from .._types import Numbers, Shape
from ..families import Family
from ..families._names import FAMILIES, HURDLES
from ..mesh._triangulation import Triangulation
from ..model.hurdle import HurdleParts
from ..model.model import Model
from ..model.penalties import DEFAULT, NAMED_PENALTIES, Penalty
from ..model.spec import BoundaryValue
from ..selection.criteria import CRITERIA
from ..spline._space import SplineSpace
from ..symbolic._element import ELEMENTS, Element

type Domain = Shape | Triangulation | SplineSpace | None

OUTSIDE_CHOICES = ("error", "drop")


def _declare_option[T](default: T, group: str, help: str, **flag: object) -> T:
    """Return a field, with its group on the command line and what argparse needs for its flag."""
    return field(default=default, metadata={"group": group, "flag": {"help": help, **flag}})


def _parse_bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


@dataclass(kw_only=True, eq=False, repr=False)
class Options:
    """The unvalidated options; ``build_spec`` converts them to the model specification."""

    degree: int | None = _declare_option(
        None, "model", "the degree of the polynomials; by default 5", type=int
    )
    smoothness: int | None = _declare_option(
        None, "model", "how many derivatives are continuous; by default 1", type=int
    )
    lam: Numbers | None = _declare_option(
        None, "model", "one value or a grid; by default searched", type=float, nargs="+"
    )
    criterion: str | None = _declare_option(
        None,
        "model",
        "chooses lambda; given alone, gcv is the paper's estimator",
        choices=tuple(CRITERIA),
    )
    penalty: str | Penalty | None = _declare_option(
        None,
        "model",
        f"the measure of roughness: {', '.join(NAMED_PENALTIES)}, or a sum such as "
        f"plate+channel; by default auto, which is {DEFAULT.name.replace(' ', '')}",
    )
    order: int | None = _declare_option(
        None, "model", "the order of the penalized derivatives; by default 2", type=int
    )
    n_triangles: int | Sequence[int] | None = _declare_option(
        None,
        "domain",
        "about how many triangles; given several numbers, the best is kept",
        type=int,
        nargs="+",
        metavar="N",
    )
    outside: str = _declare_option(
        "error", "domain", "what to do with points outside the domain", choices=OUTSIDE_CHOICES
    )
    snap: float | None = _declare_option(
        None, "domain", "move points this close onto the boundary", type=float, metavar="DISTANCE"
    )
    family: str | Family = _declare_option(
        "gaussian", "model", "the distribution of the response", choices=(*FAMILIES, *HURDLES)
    )
    offset: str | Numbers | None = _declare_option(
        None, "model", "a known part of the linear predictor, such as log effort", metavar="COLUMN"
    )
    censored: str | Numbers | None = _declare_option(
        None,
        "model",
        "censoring codes: -1 or < for left, 1 or > for right",
        metavar="COLUMN",
    )
    barriers: Shape | None = _declare_option(
        None, "domain", "land to cut out, and lines not to smooth across", nargs="+", metavar="FILE"
    )
    boundary_value: BoundaryValue | None = _declare_option(
        None,
        "domain",
        "the surface's known value on the boundary, on the link's scale",
        type=float,
        metavar="VALUE",
    )
    boundary_where: Shape | None = _declare_option(
        None, "domain", "the part of the boundary where it is known", nargs="+", metavar="FILE"
    )
    shared_errors: bool | None = _declare_option(
        None,
        "model",
        "model correlated errors; by default decided from the sampling design",
        action=BooleanOptionalAction,
    )
    element: str | Element | None = _declare_option(
        None,
        "model",
        "a finite element in place of degree and smoothness, for very large meshes",
        choices=tuple(ELEMENTS),
    )
    adaptive: bool | None = _declare_option(
        None,
        "model",
        "let the roughness and the noise vary in space; by default where the data show it",
        action=BooleanOptionalAction,
    )
    bounds: Sequence[float | None] | None = _declare_option(
        None,
        "model",
        "lower and upper bounds on the surface; none for no bound",
        type=_parse_bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
    )
    model: Model | None = _declare_option(
        None, "model", "a saved fit, whose mesh, penalty and weights are used again", metavar="FIT"
    )

    @property
    def family_name(self) -> str:
        """The name of the family, which a hurdle ``model`` determines if one is given."""
        if isinstance(self.model, HurdleParts):
            amount_type = type(self.model.amount.family)
            return next(name for name, family in HURDLES.items() if type(family) is amount_type)
        return str(getattr(self.family, "name", self.family))

    @property
    def is_hurdle(self) -> bool:
        return self.family_name in HURDLES


OPTION_NAMES = tuple(option.name for option in fields(Options))


def extract_options(values: Mapping[str, object]) -> Options:
    """Extract the options from ``values``, ignoring other names."""
    return Options(**{name: values[name] for name in OPTION_NAMES if name in values})  # type: ignore[arg-type]


def validate_option_names(arguments: Mapping[str, object]) -> None:
    """Raise TypeError for an unknown option, and suggest the closest valid name."""
    valid_names = sorted([*OPTION_NAMES, "crs", "domain", "weights"])
    for name in arguments:
        if name in valid_names and name not in OPTION_NAMES:
            raise TypeError(f"This kind of fit takes no {name}. Leave that out.")
        if name not in OPTION_NAMES:
            closest = difflib.get_close_matches(name, valid_names, n=1)
            hint = "".join(f" Did you mean {other!r}?" for other in closest)
            raise TypeError(
                f"A fit has no option {name!r}.{hint} The options are {', '.join(valid_names)}."
            )

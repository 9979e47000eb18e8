"""Finite elements: a split, a spline space on it, and the data that determine a spline."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import sympy
lazy from sympy.printing.latex import LatexPrinter

from .._checks import validate_choice, validate_degree_and_smoothness
from .._checks.errors import ParameterError
from ._bform import Point
from ._field import to_ordered_list
from ._functionals import Derivative, Functional, NormalDerivative, Simple, renumber_vertices
from ._macro import (
    SIDES,
    Conditions,
    GenericElement,
    Proof,
    Split,
    Splitter,
    compute_reproduced_degree,
    prove,
)
from ._mesh import Edge, read_vertices
from ._space import ExactSpace
from ._splits import clough_tocher, powell_sabin

type Functionals = tuple[Functional, ...]
_DEFAULT_TRIANGLE = ((0, 0), (6, 0), (3, 5))
_GENERIC_CACHE: dict[Hashable, GenericElement] = {}
# The built-in C¹ elements (Lai and Schumaker, chapter 6; Ciarlet, chapter 6). The tests prove them
# and derive the degrees that they reproduce, so that a fit need not.
_SLOPES = [Derivative(0), Derivative(0, dx=1), Derivative(0, dy=1)]
_CURVATURES = [*_SLOPES, Derivative(0, dx=2), Derivative(0, dx=1, dy=1), Derivative(0, dy=2)]

ELEMENTS: dict[str, Callable[[], Element]] = {
    "reduced_hct": lambda: Element(3, 1, clough_tocher, on_vertex=_SLOPES, normal_degree=1),
    "powell_sabin": lambda: Element(2, 1, powell_sabin, on_vertex=_SLOPES),
    "bell": lambda: Element(5, 1, on_vertex=_CURVATURES, normal_degree=3),
    "argyris": lambda: Element(5, 1, on_vertex=_CURVATURES, on_edge=[NormalDerivative((0, 1))]),
}
_REPRODUCED_DEGREES = {"reduced_hct": 2, "powell_sabin": 2, "bell": 4, "argyris": 5}
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in Simple.__subclasses__()}
_OWNERS = ("on_vertex", "on_edge", "on_triangle")


class Element:
    """A finite element: a spline on one triangle, determined by data shared with its neighbours.

    Give it as ``element=`` to :func:`bpst.fit` or :class:`bpst.SplineSpace`, which require that
    :meth:`prove` succeeds. The triangle has the vertices 0, 1 and 2, and then those of its split.

    Parameters
    ----------
    degree : int
        d, the degree on each piece of the split.
    smoothness : int
        r, both within the split and between neighbours.
    split : callable
        :func:`clough_tocher`, :func:`powell_sabin`, or any function like them that puts its points
        at fixed barycentric coordinates. By default the triangle stays whole.
    on_vertex : sequence of Functional
        The functionals of vertex 0, which are repeated at every vertex.
    on_edge : sequence of Functional
        Those of the edge from vertex 0 to vertex 1, which are repeated on every edge, directed from
        its lower vertex index to its higher.
    on_triangle : sequence of Functional
        Those that the triangle shares with no other.
    normal_degree : int
        The maximum degree of the normal derivative along each side.
    at_vertices : mapping
        Extra smoothness at vertices of the split, as for :class:`ExactSpace`.
    at_edges : mapping
        The smoothness across inner edges of the split, in place of r.
    conditions : sequence of Functional
        Functionals that must be zero.
    name : str
        The name in summaries and plots.

    Examples
    --------
    >>> from bpst.symbolic import Derivative, NormalDerivative, clough_tocher
    >>> slopes = [Derivative(0), Derivative(0, dx=1), Derivative(0, dy=1)]
    >>> across = [NormalDerivative((0, 1))]
    >>> full = Element(3, 1, clough_tocher, on_vertex=slopes, on_edge=across, name="HCT")
    >>> full.prove()
    proved: the data determine it on every triangle, and neighbours join C^1
    >>> len(full.functionals), full.reproduces
    (12, 3)
    """

    name: str
    """The name in summaries and plots."""

    def __init__(
        self,
        degree: int,
        smoothness: int,
        split: Splitter | None = None,
        *,
        on_vertex: Sequence[Functional] = (),
        on_edge: Sequence[Functional] = (),
        on_triangle: Sequence[Functional] = (),
        normal_degree: int | None = None,
        at_vertices: Mapping[int, int] | None = None,
        at_edges: Mapping[Edge, int] | None = None,
        conditions: Sequence[Functional] = (),
        name: str = "own element",
    ) -> None:
        self.name, self._split = str(name), Split.from_function(split)
        self._owned = (
            _validate_functionals(on_vertex, "on_vertex", 1),
            _validate_functionals(on_edge, "on_edge", 2),
            _validate_functionals(on_triangle, "on_triangle", len(self._split.nodes)),
        )
        if not isinstance(at_vertices, Mapping | None) or not isinstance(at_edges, Mapping | None):
            raise ParameterError("at_vertices and at_edges must be mappings, such as {3: 2}.")
        self._space = Conditions(
            *validate_degree_and_smoothness(degree, smoothness),
            at_vertices=dict(at_vertices or {}),
            at_edges=dict(at_edges or {}),
            normal_degree={} if normal_degree is None else dict.fromkeys(SIDES, normal_degree),
            conditions=_validate_functionals(conditions, "conditions", len(self._split.nodes)),
        )
        self.space()  # which checks the conditions
        if min(self._space.at_edges.values(), default=smoothness) < smoothness:
            message = f"With at_edges below {smoothness}, the element is not C^{smoothness} inside."
            raise ParameterError(message, "at_edges")

    @property
    def degree(self) -> int:
        """The degree d."""
        return self._space.degree

    @property
    def smoothness(self) -> int:
        """The smoothness r."""
        return self._space.smoothness

    @property
    def functionals(self) -> list[Functional]:
        """Its data, for each vertex, the edges (0, 1), (0, 2) and (1, 2), and the interior."""
        on_vertex, on_edge, on_triangle = self._owned
        repeated = [renumber_vertices(f, [vertex]) for vertex in range(3) for f in on_vertex]
        repeated += [renumber_vertices(f, side) for side in SIDES for f in on_edge]
        return [*repeated, *on_triangle]

    @cached_property
    def reproduces(self) -> int:
        """The highest degree k of which it contains every polynomial. Its interpolant of a smooth
        function then has an error of order h^(k + 1)."""
        return compute_reproduced_degree(self._generic)

    def prove(self) -> Proof:
        """Decide, for all valid meshes at once, whether its data determine it and neighbours join.

        The proof is true if both hold. Otherwise it prints what fails, and its ``positions`` are
        the triangles on which the data are not unisolvent.

        Examples
        --------
        >>> from bpst.symbolic import Derivative
        >>> Element(1, 0, on_edge=[Derivative({0: 1, 1: 1})]).prove()  # Crouzeix and Raviart's
        not proved: it is unisolvent, as the data determine it on every triangle, but
          neighbours need not join C^0: the value on side (0, 1) depends on Derivative({0: 1/2, 2:
          1/2}), which the neighbour lacks
        """
        on_vertex, on_edge, _ = self._owned
        return prove(self._generic, len(on_vertex), len(on_edge))

    def space(self, triangle: Sequence[Point] = _DEFAULT_TRIANGLE) -> ExactSpace:
        """Return its space on the three vertices of ``triangle``, which :attr:`functionals` should
        determine. A Powell–Sabin split is made at the centroid and the midpoints of the sides."""
        if len(corners := read_vertices(triangle)) != 3:
            raise ParameterError(f"triangle must have 3 vertices, not {len(corners)}.", "triangle")
        return ExactSpace(self._split.map_to(corners), self._split.pieces, **self._space._asdict())

    @cached_property
    def _generic(self) -> GenericElement:
        """Equal definitions share their derivation and proof, whatever their names."""
        structure = [
            [[(weight, type(part), part.arguments) for weight, part in own.terms] for own in group]
            for group in (*self._owned, self._space.conditions)
        ]
        if (key := (self._split, repr(self._space), repr(structure))) not in _GENERIC_CACHE:
            _GENERIC_CACHE[key] = GenericElement(self._split, self._space, self.functionals)
        return _GENERIC_CACHE[key]

    def __getstate__(self) -> dict[str, object]:
        """SymPy's fields do not survive pickling, and can be derived again."""
        return {name: value for name, value in vars(self).items() if name != "_generic"}

    def _latex(self, printer: LatexPrinter) -> str:
        space, mesh = self._space, "T" if len(self._split.pieces) == 1 else r"T_{\mathrm{split}}"
        constraints = [rf"s \in C^{{{r}}}(v_{{{v}}})" for v, r in space.at_vertices.items()]
        for (v, w), r in space.at_edges.items():
            constraints.append(rf"s \in C^{{{r}}}(\langle v_{{{v}}}, v_{{{w}}} \rangle)")
        for k in set(space.normal_degree.values()):
            constraints.append(rf"\deg D_n s \le {k} \text{{ on each side}}")
        constraints += [f"{printer.doprint(functional)} = 0" for functional in space.conditions]
        whole = f"S^{{{self.smoothness}}}_{{{self.degree}}}({mesh})"
        subspace = rf"\{{ s \in {whole} : {', '.join(constraints)} \}}"
        rows = {"space": subspace if constraints else whole}
        for label, owned in zip(("each vertex", "each edge", "inside"), self._owned, strict=True):
            rows |= {label: r",\ ".join(map(printer.doprint, owned))} if owned else {}
        lines = (rf"\text{{{label}}}\quad & {row}" for label, row in rows.items())
        return r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${sympy.latex(self)}$$"

    def __repr__(self) -> str:
        return (
            f"<Element {self.name}: degree {self.degree}, smoothness {self.smoothness}, "
            f"{len(self._split.pieces)} piece(s), {len(self.functionals)} data>"
        )


def get_split(element: Element) -> Split:
    return element._split  # noqa: SLF001


def get_definition(element: Element) -> tuple[Conditions, tuple[Functionals, ...]]:
    """Return its space, and the functionals of a vertex, of an edge and of the triangle."""
    return element._space, element._owned  # noqa: SLF001


def get_generic_element(element: Element) -> GenericElement:
    """Return the element on the generic triangle, which is derived on first use."""
    return element._generic  # noqa: SLF001


def _validate_functionals(given: Sequence[Functional], name: str, count: int) -> Functionals:
    """Require functionals that move with the triangle, and use its first ``count`` vertices."""
    if isinstance(given, Functional):
        raise ParameterError(f"{name} is a list of functionals: write [{given}].", name)
    for functional in to_ordered_list(given, name):
        if problem := _find_definition_error(functional, count):
            raise ParameterError(f"In {name}, {functional!r} {problem}", name)
    return tuple(given)


def _find_definition_error(functional: object, vertex_count: int) -> str | None:
    if not isinstance(functional, Functional):
        return "is not a functional such as Derivative(0)."
    try:
        renumber_vertices(functional, range(vertex_count))
    except IndexError:
        return (
            f"may name no vertex above {vertex_count - 1}. Those of the other vertices and edges "
            "follow from the first."
        )
    for weight, part in functional.terms:
        point, named = part.arguments.get("point"), "triangle" in part.arguments
        if isinstance(point, tuple) or (named and vertex_count < 3):
            return (
                "is tied to coordinates or to one piece. Give its location by vertices, as in "
                "Derivative(0) or Derivative({0: 1, 1: 1})."
            )
        numbers = [weight, getattr(part, "at", weight), *sympy.flatten(getattr(part, "along", ()))]
        numbers += point.values() if isinstance(point, dict) else []
        if not all(number.is_Rational for number in numbers):
            return "may hold only rational numbers."
    return None


def named_element(name: str) -> Element:
    """Return the built-in element with this ``name``.

    The names are ``"reduced_hct"``, ``"powell_sabin"``, ``"bell"`` and ``"argyris"``. Each gives
    the same object every time, so that it is derived only once.
    """
    return _build_element(validate_choice(name, "element", list(ELEMENTS)))


@cache
def _build_element(name: str) -> Element:
    element = ELEMENTS[name]()
    element.name, element.reproduces = name, _REPRODUCED_DEGREES[name]
    return element


def is_named(element: Element) -> bool:
    """Whether it is one of these itself, and not another of the same name."""
    return element.name in ELEMENTS and element is _build_element(element.name)


def resolve_element(element: str | Element) -> Element:
    """Resolve the ``element`` argument of a fit, and require that its proof succeeds."""
    if not isinstance(element, Element):
        return named_element(element)
    if not (is_named(element) or element.prove()):
        message = f"The element cannot be used, since it is {element.prove()}"
        raise ParameterError(message, "element", "unproved_element")
    return element


def encode_element(element: Element) -> str | dict[str, Any]:
    """Return JSON data: the name of a built-in element, and otherwise the full definition. Its keys
    are part of the file format. Loading it runs none of the code that defined the element."""
    if is_named(element):
        return element.name
    (space, owned), split = get_definition(element), get_split(element)
    arguments = space._asdict() | dict(zip(_OWNERS, owned, strict=True))
    arguments["normal_degree"] = max(space.normal_degree.values(), default=None)
    # On the unit triangle, a point's coordinates are its last two barycentric ones.
    fixed = _encode(([node[1:] for node in split.nodes], split.pieces))
    return {
        "name": element.name,
        "split": None if split.follows_neighbours else fixed,
        "arguments": {name: _encode(value) for name, value in arguments.items()},
    }


def decode_element(data: str | dict[str, Any]) -> Element:
    """The reverse of :func:`encode_element`."""
    if isinstance(data, str):
        return named_element(data)
    split = powell_sabin if data["split"] is None else lambda *_: _decode(data["split"])
    arguments = {name: _decode(value) for name, value in data["arguments"].items()}
    return Element(split=split, name=data["name"], **arguments)


def _encode(value: Any) -> Any:
    """Encode for JSON. A fraction becomes a string, and a mapping a list of pairs."""
    if isinstance(value, Functional):
        terms = [
            [str(weight), type(part).__name__, {k: _encode(v) for k, v in part.arguments.items()}]
            for weight, part in value.terms
        ]
        return {"terms": terms}
    if isinstance(value, dict):
        return {"pairs": _encode(list(value.items()))}
    if isinstance(value, list | tuple):
        return list(map(_encode, value))
    if isinstance(value, sympy.Rational):
        return str(value)
    return None if value is None else int(value)


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and "pairs" in value:
        return dict(_decode(value["pairs"]))
    if isinstance(value, dict):
        return sum(
            _decode(weight) * _KINDS[kind](**{name: _decode(v) for name, v in given.items()})
            for weight, kind, given in value["terms"]
        )
    if isinstance(value, list):
        return tuple(map(_decode, value))
    return sympy.Rational(Fraction(value)) if isinstance(value, str) else value

"""Elements are proved or refuted as the literature has them, and no generic answer is silent."""

from functools import partial

import pytest
import sympy
from expectations import expect_diagnostic, expect_error
from sympy import Rational
from sympy.abc import x, y

import bpst
from bpst import plotting, symbolic
from bpst._checks.errors import ParameterError
from bpst.symbolic import (
    Derivative,
    DirectionalDerivative,
    EdgeIntegral,
    Element,
    ExactSpace,
    ExactSpline,
    NormalDerivative,
    TriangleIntegral,
    clough_tocher,
)

TRIANGLE = [(0, 0), (4, 0), (1, 3)], [(0, 1, 2)]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
VALUE, SLOPES = [Derivative(0)], [Derivative(0), Derivative(0, dx=1), Derivative(0, dy=1)]
MIDDLE = {0: 1, 1: 1}
p, q = sympy.symbols("p q", positive=True)


@pytest.mark.parametrize(
    ("name", "data", "reproduces"),
    [
        ("reduced_hct", 9, 2),
        pytest.param("powell_sabin", 9, 2, marks=pytest.mark.slow),
        ("bell", 18, 4),
        ("argyris", 21, 5),
    ],
)
def test_the_named_elements_are_proved(name, data, reproduces):
    element = symbolic.named_element(name)
    assert element.prove() and not element.prove().positions
    assert (len(element.functionals), element.reproduces) == (data, reproduces)
    assert element.space().is_determining(element.functionals) is True


def test_known_failures_are_found():
    hermite = {"on_vertex": SLOPES, "on_triangle": [TriangleIntegral((0, 1, 2))]}
    assert Element(3, 0, **hermite).prove()
    assert "order 1 across" in repr(Element(3, 1, **hermite).prove())
    morley = Element(2, 0, on_vertex=VALUE, on_edge=[NormalDerivative((0, 1))])
    assert "the value on side" in repr(morley.prove())
    assert "9 data for a space of dimension 12" in repr(
        Element(3, 1, clough_tocher, on_vertex=SLOPES).prove()
    )
    assert "on every triangle" in repr(Element(2, 0, on_vertex=VALUE * 2).prove())
    with pytest.raises(ParameterError, check=lambda error: error.code == "unproved_element"):
        bpst.SplineSpace(bpst.Triangulation(*SQUARE), element=morley)


def test_powell_sabin_split_must_depend_on_neighbours():
    fixed = Element(2, 1, partial(symbolic.powell_sabin, at=(1, 1, 1)), on_vertex=SLOPES)
    assert "rest of the triangle's shape" in repr(fixed.prove())


def test_proof_reports_singular_triangles():
    """The slope in y is a slope across every edge but a vertical one."""
    element = Element(3, 1, clough_tocher, on_vertex=SLOPES, on_edge=[Derivative(MIDDLE, dy=1)])
    proof = element.prove()
    assert not proof and {str(abs(position)) for position in proof.positions} == {
        "Abs(a)",
        "Abs(c)",
        "Abs(a - c)",
    }
    assert not element.space([(0, 0), (0, 2), (3, 1)]).is_determining(element.functionals)
    assert element.space([(0, 0), (1, 2), (3, 1)]).is_determining(element.functionals)


def test_sides_that_differ_do_not_join():
    """Each side's quadratic is fixed by its ends, but not by the same rule."""
    bent = [Derivative(MIDDLE) - Derivative(0), Derivative({0: 1, 2: 1}) - Derivative(0)]
    bent.append(Derivative({1: 1, 2: 1}) - Derivative(2))
    assert "three sides" in repr(Element(2, 0, on_vertex=VALUE, conditions=bent).prove())


@pytest.mark.parametrize(
    ("options", "expectation"),
    [
        ({"on_vertex": [Derivative(1)]}, expect_error(ParameterError, "on_vertex", match=r"\b0\b")),
        (
            {"on_edge": [DirectionalDerivative(0, towards=[2])]},
            expect_error(ParameterError, "on_edge", match=r"\b1\b"),
        ),
        ({"on_triangle": [Derivative((1, 1))]}, expect_error(ParameterError, "on_triangle")),
        ({"on_vertex": [p * Derivative(0)]}, expect_error(ParameterError, "on_vertex")),
        ({"on_vertex": Derivative(0)}, expect_error(ParameterError, "on_vertex")),
        ({"split": "clough_tocher"}, expect_error(ParameterError, "split")),
        (
            {"split": lambda v, t: ([*v, (0.5, 0)], [(0, 3, 2), (3, 1, 2)])},
            expect_error(ParameterError, "split"),
        ),
    ],
)
def test_invalid_definitions_raise(options, expectation):
    with expectation:
        Element(2, 0, **options)


def test_generic_result_is_flagged():
    pair = clough_tocher([(0, 0), (6, 0), (3, 5), (p, -q)], [(0, 1, 2), (0, 3, 1)])
    linear = dict.fromkeys([(1, 0), (2, 1), (0, 2), (0, 3), (3, 1)], 1)
    both = ExactSpace(*pair, 3, 1, normal_degree=linear)
    data = [Derivative(v, *order) for v in range(4) for order in [(0, 0), (1, 0), (0, 1)]]
    assert both.is_determining(data) is True
    with expect_diagnostic("generic_result", "p - 6 = 0"):
        answer = both.is_determining([*data[:-1], NormalDerivative((3, 1), at=0)])
    assert answer.positions == (p - 6,) and "generically" in repr(answer)
    weighted = [Derivative(0), Derivative(1), Derivative(0, dx=1) + (p - 1) * Derivative(0, dy=1)]
    with expect_diagnostic("generic_result", "p - 1 = 0"):
        assert ExactSpace(*TRIANGLE, 1, 0).vanishing_spline(weighted) is None
    fan = [(0, 0), (2, 0), (2, 2), (0, 2), (p, q)], [(4, k, (k + 1) % 4) for k in range(4)]
    table, plain = (symbolic.dimension_table(*mesh, 2, 1) for mesh in (fan, SQUARE))
    assert table.generic and "generic" in repr(table) and "generic" in sympy.latex(table)
    assert not plain.generic and "generic" not in repr(plain)


def test_integrals_and_directional_derivatives_against_calculus():
    f, t = x**3 * y - 2 * y**2 + x, sympy.Symbol("t")
    spline = ExactSpline(*symbolic.powell_sabin(*TRIANGLE), [f] * 6, 4)
    on_side = {x: 4 - 3 * t, y: 3 * t}  # from vertex 1 to vertex 2, of length 3√2
    across = (f.diff(x) + f.diff(y)) / sympy.sqrt(2)
    twice = (f.diff(x, 2) + 2 * f.diff(x, y) + f.diff(y, 2)) / 2

    def along(g):
        return sympy.integrate(g.subs(on_side) * 3 * sympy.sqrt(2), (t, 0, 1))

    inside = sympy.integrate(f * y / 3, (x, y / 3, 4 - y), (y, 0, 3))
    slanted = (f.diff(x) + 2 * f.diff(y)).diff(x, 2) * 9
    expected = {
        EdgeIntegral((1, 2)): along(f),
        EdgeIntegral((1, 2), normal=1, powers=(2, 1)): along(across * (1 - t) ** 2 * t),
        TriangleIntegral((1, 0, 2), powers=(0, 0, 1)): inside,
        NormalDerivative((1, 2), order=2): twice.subs(on_side).subs(t, Rational(1, 2)),
        DirectionalDerivative((1, 0), [(1, 2)], towards=[1, 1]): slanted.subs({x: 1, y: 0}),
    }
    assert [sympy.simplify(f(spline) - value) for f, value in expected.items()] == [0] * 5
    step = ExactSpline(*SQUARE, [1, 3], 1)
    assert TriangleIntegral((0, 2, 3))(step) == Rational(3, 2)
    with expect_error(ParameterError, code="unaligned_region"):
        EdgeIntegral((1, 3))(step)
    with pytest.raises(ParameterError, check=lambda error: error.code == "ambiguous_functional"):
        EdgeIntegral((0, 2))(step)


def test_conditions_on_a_whole_side():
    twelve, sides = symbolic.powell_sabin_12(*TRIANGLE), [(0, 1), (1, 2), (0, 2)]
    assert ExactSpace(*twelve, 2, 1, normal_degree=dict.fromkeys(sides, 1)).dimension == 9
    halves = ExactSpace(*twelve, 2, 1, vanish={(0, 3): 0, (3, 1): 0})
    assert ExactSpace(*twelve, 2, 1, vanish={(0, 1): 0}).dimension == halves.dimension == 8
    with expect_error(ParameterError, "vanish"):
        ExactSpace(*SQUARE, 2, 1, vanish={(1, 3): 0})


def test_exact_splines_can_be_called_added_and_differentiated():
    bent, flat = ExactSpline(*SQUARE, [(x - y) ** 3, 0], 3), ExactSpline(*SQUARE, [y, y], 1)
    total = 1 - p * bent + flat / 2
    assert total(1, Rational(1, 2)).expand() == 1 - p / 8 + Rational(1, 4) and total(
        (0, 1)
    ) == Rational(3, 2)
    assert bent.derivative(dx=1, dy=1).polynomial(0) == 6 * y - 6 * x
    assert bent.derivative(dx=1).edge_smoothness() == {(0, 2): 1}
    assert bent not in ExactSpace(*SQUARE, 2, 1) and [x**3, x**3] not in ExactSpace(*SQUARE, 2, 1)
    for refused, expectation in (
        (
            lambda: bent + ExactSpline(*TRIANGLE, [1], 1),
            expect_error(ParameterError, code="mesh_mismatch"),
        ),
        (lambda: bent * x, expect_error(ParameterError, code="not_constant")),
        (lambda: bent(2, 2), expect_error(ParameterError, code="point_outside_mesh")),
        (
            lambda: Derivative((1, 0))(x**2),
            expect_error(ParameterError, "spline", match="ExactSpline"),
        ),
    ):
        with expectation:
            refused()


def test_element_latex_and_plot():
    normals = [NormalDerivative((0, 1)), NormalDerivative((1, 0))]
    normals += [NormalDerivative((0, 1), triangle=t) for t in (0, 1)]
    assert len(set(map(sympy.latex, normals))) == 4
    assert r"\deg D_n s \le 3" in sympy.latex(symbolic.named_element("bell"))
    ax = plotting.domain_points(symbolic.named_element("argyris"))
    assert (len(ax.collections), len(ax.patches)) == (6, 3)  # circles and arrows


@pytest.mark.slow
def test_wangs_quintic_is_proved_and_interpolates_quintics():
    import exact
    from sympy.abc import x, y

    import bpst

    element = exact.wang()
    assert element.prove() and element.reproduces == 5
    assert exact.wang().prove() is element.prove()  # the same definition is not proved again
    mesh = bpst.Triangulation([(0, 0), (3, 1), (2, 3), (-1, 2)], [(0, 1, 2), (0, 2, 3)])
    spline = bpst.SplineSpace(mesh, element=element).interpolate(x**3 * y**2)
    assert spline([(1.5, 2)]) == pytest.approx(13.5)


def test_proof_reports_unisolvence_separately():
    from bpst.symbolic import Derivative, Element, NormalDerivative

    morley = Element(2, 0, on_vertex=[Derivative(0)], on_edge=[NormalDerivative((0, 1))]).prove()
    assert morley.unisolvent and not morley and "which the neighbour lacks" in str(morley)
    assert not Element(2, 0, on_vertex=[Derivative(0)]).prove().unisolvent


def test_element_may_constrain_coefficients_to_zero():
    import bpst
    from bpst.symbolic import Derivative, Element

    middles, corners = [Derivative({0: 1, 1: 1})], [Derivative(k) for k in range(3)]
    mesh = bpst.Triangulation([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
    space = bpst.SplineSpace(mesh, element=Element(2, 0, on_edge=middles, conditions=corners))
    assert (
        space.dimension == 5 and abs(space.smoothness_matrix() @ space.null_basis()).max() < 1e-12
    )

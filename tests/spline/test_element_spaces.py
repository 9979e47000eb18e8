"""Elements on whole meshes: against H, against dense algebra, and against their known orders."""

import pickle

import meshes
import numpy as np
import pytest
import sympy
from dense import Dense
from expectations import expect_error
from sympy.abc import x, y

import bpst
from bpst import DataError, symbolic
from bpst._checks.errors import BPSTError, ParameterError
from bpst.spline import _kind
from bpst.symbolic import Derivative, EdgeIntegral, Element, TriangleIntegral

SLOPES = [Derivative(0), Derivative(0, dx=1), Derivative(0, dy=1)]
OWN = Element(3, 1, symbolic.clough_tocher, on_vertex=SLOPES, on_edge=[EdgeIntegral((0, 1), 1)])
LOPSIDED = Element(  # its edges' data depend on their direction
    3,
    0,
    on_vertex=[Derivative(0)],
    on_edge=[Derivative({0: 3, 1: 1}), EdgeIntegral((0, 1), powers=(0, 1))],
    on_triangle=[TriangleIntegral((0, 1, 2))],
)
ORDERS = {"reduced_hct": 3, "powell_sabin": 3, "bell": 5, "argyris": 6, OWN: 4, LOPSIDED: 4}
each_element = pytest.mark.parametrize("element", ORDERS, ids=[*list(ORDERS)[:4], "own", "C0"])


@each_element
@pytest.mark.parametrize("mesh", [meshes.random_mesh(0, 2), meshes.two_pieces()])
def test_q_spans_the_null_space_of_h(element, mesh):
    space = bpst.SplineSpace(mesh, element=element)
    h, q = space.smoothness_matrix().toarray(), space.null_basis().toarray()
    assert space.mesh is mesh and np.abs(h @ q).max() < 1e-12
    assert np.linalg.matrix_rank(q) == space.dimension == len(q) - np.linalg.matrix_rank(h, 1e-9)
    spline = bpst.Spline(space, q @ np.random.default_rng(0).normal(size=space.dimension))
    assert spline.check_smoothness(space.smoothness)


@each_element
@pytest.mark.parametrize(("stretch", "shift"), [((1, 1e-3), 0), ((1, 1), 6e6), ((3e4, 1e2), 6e6)])
def test_thin_triangles_far_from_the_origin(element, stretch, shift):
    mesh, turn = meshes.random_mesh(1, 4), np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh = bpst.Triangulation(mesh.vertices * stretch @ turn + shift, mesh.triangles)
    space = bpst.SplineSpace(mesh, element=element)
    h, q = space.smoothness_matrix(), space.null_basis()
    assert (abs(h @ q).max(axis=1).toarray() / abs(h).sum(axis=1)).max() < 1e-9


@each_element
def test_the_interpolant_converges_at_its_order(element):
    f, rng = sympy.sin(3 * x + 1) * sympy.exp(x * y), np.random.default_rng(0)
    points, mesh = rng.random((3000, 2)), meshes.random_mesh(2, 4)
    errors = [
        bpst.SplineSpace(each, element=element).interpolate(f)(points)
        - sympy.lambdify((x, y), f)(*points.T)
        for each in (mesh.refine(), mesh.refine(2))
    ]
    assert np.log2(np.divide(*np.linalg.norm(errors, axis=1))) == pytest.approx(
        ORDERS[element], abs=0.3
    )
    space = bpst.SplineSpace(mesh, element=element)
    k = ORDERS[element] - 1
    assert space.element.reproduces == k
    exact = (points @ [1, -2] + 1) ** k
    assert space.interpolate((x - 2 * y + 1) ** k)(points) == pytest.approx(exact, abs=1e-11)


@each_element
def test_fit_matches_dense_reference_and_round_trips(element, tmp_path):
    mesh, order = meshes.random_mesh(3, 2), 1 if element is LOPSIDED else 2
    points, response, z = meshes.sample(mesh)
    res = bpst.fit(points, response, z, mesh, lam=0.01, order=order, element=element)
    dense = Dense(res.space, points, z)
    c, _, edf = dense.solve(response, dense.penalty(0.01 * dense.energy(order)))
    assert res.fittedvalues == pytest.approx(dense.x @ c, abs=1e-8)
    assert res.edf == pytest.approx(edf.sum()) and res.mesh is mesh
    res.save(tmp_path / "fit")
    for again in (bpst.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary()) and again.space.element.name in repr(
            res.space
        )
        assert again.predict(points, z) == pytest.approx(res.fittedvalues)
        assert again.draw(points[:3], z[:3], seed=1) == pytest.approx(
            res.draw(points[:3], z[:3], seed=1)
        )


@pytest.mark.parametrize("element", ["reduced_hct", "powell_sabin", "bell"])
def test_dirichlet_condition_does_not_lock(element):
    import shapely

    rng = np.random.default_rng(0)
    points = (xy := rng.uniform(-1, 1, (300, 2)))[np.hypot(*xy.T) < 0.98]
    depth, lake = 1 - (points**2).sum(axis=1), shapely.Point(0, 0).buffer(1, 16)
    noisy = depth + rng.normal(0, 0.05, len(depth))
    res = bpst.fit(points, noisy, domain=lake, boundary_value=0, element=element)
    assert res.surface.integral() == pytest.approx(np.pi / 2, rel=0.02)
    assert np.sqrt(np.mean((res.fittedvalues - depth) ** 2)) < 0.015


def test_invalid_arguments_raise(monkeypatch):
    mesh = meshes.regular(2)
    points, response, _ = meshes.sample(mesh)
    for options, expectation in (
        ({"element": "hct"}, expect_error(ParameterError, "element", match="reduced_hct")),
        ({"element": "bell", "degree": 3}, expect_error(ParameterError, "element", match="degree")),
        ({"element": "bell", "order": 3}, expect_error(ParameterError, "order", match="order ≤ 2")),
        (
            {"element": "bell", "domain": bpst.SplineSpace(mesh)},
            expect_error(ParameterError, "element"),
        ),
    ):
        with expectation:
            bpst.fit(points, response, **{"domain": mesh, **options})
    with pytest.raises(ParameterError, check=lambda error: error.parameter == "element"):
        bpst.SplineSpace(mesh).interpolate(x)
    for formula, expectation in (
        (1 / x, expect_error(DataError, "expression")),
        (x * sympy.Symbol("k"), expect_error(ParameterError, code="free_symbol", match=r"\bk\b")),
        ("x", expect_error(ParameterError, code="not_expression")),
    ):
        with expectation:
            bpst.SplineSpace(mesh, element="bell").interpolate(formula)
    for module in (_kind, bpst._runtime):
        monkeypatch.setattr(module, "get_available_memory", lambda: 22e9)
    with expect_error(BPSTError, code="out_of_memory", match="element='reduced_hct'"):
        bpst.fit(points, response, domain=mesh.polygon(), n_triangles=10**6, lam=1)

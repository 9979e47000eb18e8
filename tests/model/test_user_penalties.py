"""Penalties that users write, against dense quadrature and known truths."""

import forms
import meshes
import numpy as np
import pytest
import sympy
import xarray
from expectations import expect_error
from sympy.abc import x, y

import bpst
from bpst import ParameterError, penalties, symbolic
from bpst.api.results import get_fitted_model
from bpst.cli import main
from bpst.selection.hyperparameters import Hyperparameters
from bpst.selection.reml import differentiate_reml, evaluate_reml
from bpst.solver.pirls import fit_pirls

g = sympy.Function("g")(x, y)
LAPLACIAN = g.diff(x, 2) + g.diff(y, 2)
PLATE = g.diff(x, 2) ** 2 + 2 * g.diff(x, y) ** 2 + g.diff(y, 2) ** 2
SPACE = bpst.SplineSpace(meshes.regular(2))
RNG = np.random.default_rng(0)
POINTS, Z = RNG.random((200, 2)), RNG.normal(3, 1, 200)
V = 2 + np.sin(4 * POINTS[:, 0]) * POINTS[:, 1] + RNG.normal(0, 0.1, 200)


@pytest.mark.parametrize(
    ("operator", "source"),
    [
        ({(2, 0): 1 + x**2, (0, 2): 1, (1, 0): y}, 3 * x - y),
        ({(2, 0): sympy.exp(x), (0, 2): 1, (0, 1): sympy.cos(2 * y), (0, 0): -2}, sympy.sin(3 * x)),
        ({(2, 0): 1, (0, 2): 1}, -4),
        ({(1, 0): 1 + y, (0, 1): x}, sympy.sqrt(1 + x)),
    ],
)
def test_a_form_with_a_source_is_the_dense_quadrature_solve(operator, source, tmp_path):
    nodes, weights = SPACE.quadrature(30)

    def at(expression):
        return sympy.lambdify([x, y], expression)(*nodes.T) + np.zeros(len(nodes))

    q = SPACE.null_basis().toarray()
    applied = sum(at(c)[:, None] * (SPACE.basis_matrix(nodes, *k) @ q) for k, c in operator.items())
    root = np.sqrt(0.01 * weights)
    design = np.block(
        [[Z[:, None], SPACE.basis_matrix(POINTS) @ q], [0 * root[:, None], root[:, None] * applied]]
    )
    solution = np.linalg.lstsq(design, np.r_[V + Z, root * at(source)])[0]
    form = penalties.Form(
        (sum(c * g.diff((x, i), (y, j)) for (i, j), c in operator.items()) - source) ** 2
    )
    res = bpst.fit(POINTS, V + Z, Z, SPACE, penalty=form, lam=0.01)
    np.testing.assert_allclose(res.surface.coefficients, q @ solution[1:], atol=1e-8)
    res.save(tmp_path / "fit")
    again = bpst.fit(POINTS, V + Z, Z, model=bpst.load(tmp_path / "fit").model)
    np.testing.assert_allclose(again.surface.coefficients, res.surface.coefficients, atol=1e-9)


@pytest.mark.parametrize("options", [{"lam": 0.01}, {}, {"family": "gamma"}, {"criterion": "reml"}])
def test_symbolic_plate_matches_thin_plate(options):
    expected = bpst.fit(POINTS, V, domain=SPACE, penalty="thin_plate", **options)
    for penalty in (penalties.Form(PLATE), PLATE, SPACE.penalty_matrix()):
        res = bpst.fit(POINTS, V, domain=SPACE, penalty=penalty, **options)
        np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues, rtol=1e-6)


def test_the_squared_laplacian_leaves_the_harmonic_quintics_free():
    res = bpst.fit(POINTS, V, domain=SPACE, penalty=penalties.Form(LAPLACIAN**2), lam=1e3)
    with get_fitted_model(res).resume_pirls() as state:
        assert state.problem.nullity == 11 == round(res.edf)


@pytest.mark.parametrize("options", [{}, {"family": "gamma"}, {"boundary_value": 2}])
@pytest.mark.filterwarnings("ignore::bpst.BPSTWarning")
def test_the_gradient_of_reml_allows_for_a_source(options):
    penalty = penalties.membrane() + penalties.Form((LAPLACIAN + g - 9 * x) ** 2)
    res = bpst.fit(POINTS, V, domain=SPACE, penalty=penalty, lam=0.1, **options)
    with get_fitted_model(res).resume_pirls() as state:
        fit = fit_pirls(state, state.model, 1e-9)
        parameters = Hyperparameters.from_fit(fit, True)
        here = parameters.to_vector(fit.model)
        actual = differentiate_reml(evaluate_reml(fit)).gradient
        for slope, step in zip(actual, 1e-2 * np.eye(2), strict=True):
            low, high = (
                evaluate_reml(
                    fit_pirls(fit, parameters.to_model(here + k * step, fit.model), 1e-9)
                ).deviance
                for k in (-1, 1)
            )
            assert slope == pytest.approx((high - low) / 2e-2, abs=0.01)


def test_true_equation_gets_a_large_weight():
    truth = np.sin(9 * forms.GRID[:, 0]) * np.cos(7 * forms.GRID[:, 1])
    rows = np.random.default_rng(1).choice(len(truth), 50, replace=False)
    data = forms.GRID[rows], truth[rows] + np.random.default_rng(2).normal(0, 0.05, 50)
    equation = penalties.Form((LAPLACIAN + 130 * sympy.sin(9 * x) * sympy.cos(7 * y)) ** 2)
    usual, known = (
        forms.scores(bpst.fit(*data, domain=forms.SQUARE, penalty=penalty), truth)
        for penalty in (None, penalties.default() + equation)
    )
    assert known[0] < usual[0] / 3 and known[1] > 0.85


@pytest.mark.parametrize(
    ("expression", "expectation"),
    [
        (g**3, expect_error(ParameterError, code="not_quadratic")),
        (abs(g.diff(x)), expect_error(ParameterError, code="not_quadratic")),
        (
            g.diff(x) ** 2 - g.diff(y) ** 2,
            expect_error(ParameterError, "penalty", "indefinite_form"),
        ),
        (
            (x - 0.5) * g.diff(x) ** 2 + PLATE,
            expect_error(ParameterError, "penalty", "indefinite_form"),
        ),
        (
            g.diff(x, 3) ** 2,
            expect_error(
                ParameterError, "penalty", "insufficient_smoothness", match="smoothness ≥ 2"
            ),
        ),
        (
            sympy.Symbol("k") * g**2,
            expect_error(ParameterError, code="free_symbol", match=r"\bk\b"),
        ),
        (x**2, expect_error(ParameterError, code="unknown_function_count")),
        (sympy.sqrt(x - 0.5) * PLATE, expect_error(ParameterError, code="nonfinite_coefficient")),
    ],
)
def test_invalid_form_raises(expression, expectation):
    with expectation:
        bpst.fit(POINTS, V, domain=SPACE, penalty=penalties.Form(expression))


def test_the_exact_matrix_is_the_integral_and_the_numerical_one():
    triangle, form = [(1, 0), (3, 1), (0, 2)], (x * g.diff(x, 2) + y**2 * g.diff(y) - g) ** 2
    f, (s, t) = x**3 - 2 * x * y, sympy.symbols("s t")
    integrand = form.subs(g, f).doit().subs({x: 1 + 2 * s - t, y: s + 2 * t}, simultaneous=True)
    matrix = symbolic.form_matrix(3, triangle, form)
    c = sympy.Matrix(symbolic.bcoefficients(f, triangle, 3))
    assert c.dot(matrix * c) == 5 * sympy.Poly(
        integrand.expand().integrate((t, 0, 1 - s)), s
    ).integrate().eval(1)
    actual = bpst.SplineSpace(bpst.Triangulation(triangle, [(0, 1, 2)]), 3, 1).form_matrix(form)
    np.testing.assert_allclose(actual.toarray(), np.array(matrix, float), atol=1e-12)


def test_a_known_current_cuts_the_error_to_a_third():
    usual, error, held, *_ = np.mean(
        [forms.compared(next(iter(forms.CASES)), s) for s in (100, 101)], axis=0
    )
    assert error < usual / 3 and held > 0.85


def test_a_current_is_the_same_from_an_expression_a_function_and_a_raster(tmp_path):
    """In degrees, so the mesh's axes are not the data's."""
    lon, lat = np.linspace(9, 13, 81), np.linspace(59, 62, 61)
    east = xarray.DataArray(np.add.outer(0 * lon, 60.5 - lat), {"lon": lon, "lat": lat})
    north = xarray.DataArray(np.add.outer(lon - 11, 0 * lat), {"lon": lon, "lat": lat})
    options = {"domain": [(10, 60), (12, 60), (12, 61), (10, 61)], "crs": 4326, "n_triangles": 20}
    points = POINTS * [2, 1] + [10, 60]
    currents = [(60.5 - y, x - 11), (lambda p: 60.5 - p[:, 1], lambda a, b: a - 11), (east, north)]
    first, *others = (
        bpst.fit(points, V, penalty=penalties.default() + penalties.along(*own), **options)
        for own in currents
    )
    for other in others:
        np.testing.assert_allclose(other.fittedvalues, first.fittedvalues, rtol=1e-5)
    east.to_netcdf(u := tmp_path / "u.nc")
    np.savetxt(
        rows := tmp_path / "rows.csv",
        np.c_[np.add(POINTS, (10, 60)), V],
        delimiter=",",
        header="x,y,v",
        comments="",
    )
    flags = f"--formula v~1 --n-triangles 20 --along {u} 0.5 --anisotropy --bounds 0 none"
    assert main(["fit", str(rows), *flags.split(), "--out", str(tmp_path / "fit")]) == 0
    loaded = bpst.load(tmp_path / "fit")
    assert loaded.penalty.endswith("anisotropy + along") and loaded.model.bounds == (0, np.inf)


def test_anisotropy_finds_the_direction():
    values = np.random.default_rng(1).normal(forms.ridges(POINTS), 0.2)
    res = bpst.fit(POINTS, values, domain=forms.SQUARE)
    direction, ratio = res.terms.loc["surface", ["direction", "ratio"]]
    assert abs(direction - 50) < 12 and ratio > 2


def test_poissons_equation_converges_at_order_six():
    errors, truth = [], sympy.sin(sympy.pi * x) * sympy.sin(sympy.pi * y)
    for count in (4, 8):
        space = bpst.SplineSpace(meshes.regular(count))
        (points, weights), q = space.quadrature(), space.null_basis()
        u, basis = sympy.lambdify([x, y], truth)(*points.T), space.basis_matrix(points) @ q
        start, end = space.mesh.vertices[space.mesh.boundary_edges.T]
        held = (
            space.basis_matrix(np.vstack([start + t * (end - start) for t in np.linspace(0, 1, 6)]))
            @ q
        )
        stiffness = (
            q.T @ space.form_matrix(g.diff(x) ** 2 + g.diff(y) ** 2) @ q + 1e7 * held.T @ held
        )
        actual = np.linalg.solve(stiffness.toarray(), basis.T @ (weights * 2 * np.pi**2 * u))
        errors.append(np.sqrt(weights @ (basis @ actual - u) ** 2))
    assert np.log2(errors[0] / errors[1]) > 5.7

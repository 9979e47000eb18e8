"""The paths that save memory on large systems give the same results as the others."""

import gc
import weakref

import meshes
import numpy as np
import pytest

import bpst
from bpst.linalg import _pattern
from bpst.solver import normal_equations
from bpst.solver.least_squares import Workspace
from bpst.spline._space import get_basis

MESH = meshes.regular(3)


def treat_as_large(monkeypatch):
    monkeypatch.setattr(_pattern, "_MAX_COPIED_ENTRIES", 0)
    for module in (_pattern, normal_equations):
        monkeypatch.setattr(module, "MAX_CACHED_ENTRIES", 0)


@pytest.mark.parametrize("options", [{"lam": 0.1}, {"penalty": "tension"}], ids=str)
def test_fit_is_unchanged(options, solver, monkeypatch):
    def compute_results():
        result = bpst.fit(*meshes.sample(MESH), MESH, **options)
        return [result.edf, result.lam, *result.bse, *result.fittedvalues]

    expected = compute_results()
    treat_as_large(monkeypatch)
    np.testing.assert_array_equal(compute_results(), expected)


@pytest.mark.parametrize(("available_bytes", "expected_count"), [(1e12, 1), (0, 3)])
def test_factor_is_kept_once_needed_after_inversion(available_bytes, expected_count, monkeypatch):
    treat_as_large(monkeypatch)
    monkeypatch.setattr(_pattern, "get_available_memory", lambda: available_bytes)
    basis = get_basis(bpst.SplineSpace(MESH, element="argyris"))
    count, size = basis.block_shape
    values, repeats = basis.restrict(np.tile(np.eye(size), (count, 1, 1))), []
    factor, expected = basis.create_factor(), np.ones((basis.size, 1))
    for _ in range(3):
        factor.factorize(values, lambda: repeats.append(1) or values)
        assert basis.compute_trace(factor.invert(), values) == pytest.approx(basis.size)
        np.testing.assert_allclose(factor.solve(basis.multiply(values, expected)), expected)
    assert len(repeats) == expected_count


def test_factor_does_not_keep_its_workspace_alive():
    gc.disable()
    try:
        result = bpst.fit(*meshes.sample(MESH), MESH, penalty="tension")
        workspaces = [weakref.ref(o) for o in gc.get_objects() if type(o) is Workspace]
        alive_count = len(workspaces)
        del result
        assert sum(workspace() is not None for workspace in workspaces) < alive_count
    finally:
        gc.enable()

"""Products with a sparse basis Q, against dense algebra."""

import meshes
import numpy as np
import pytest
from scipy import linalg, sparse

import bpst
from bpst.linalg._pattern import replace_values
from bpst.linalg._widened import ArealBasis
from bpst.spline._space import get_basis

SPACES = [{"element": name} for name in ("argyris", "reduced_hct", "powell_sabin")]
SPACES += [{}, {"degree": 1, "smoothness": 0}, {"degree": 3}]


@pytest.fixture(params=SPACES, ids=str)
def plain_basis(request):
    return get_basis(bpst.SplineSpace(meshes.regular(3), **request.param))


@pytest.fixture(params=["points", "polygons"])
def basis(request, plain_basis):
    basis = plain_basis.to_explicit()
    if request.param == "points":
        return basis
    spans = np.random.default_rng(0).random((4, basis.support.shape[0])) < 0.2
    return ArealBasis(basis, sparse.csr_array(spans))


def to_dense(basis, values):
    lower = replace_values(basis.pattern, values).toarray()
    return lower + np.tril(lower, -1).T


def test_restriction_of_unsorted_and_repeated_cells(basis):
    (count, size), matrix = basis.block_shape, basis.to_matrix().toarray()
    rng = np.random.default_rng(1)
    cells = np.r_[np.arange(count), rng.integers(count, size=count), 2, 2]
    blocks = rng.normal(size=(len(cells), size, size))
    blocks += blocks.mT
    totals = np.zeros((count, size, size))
    np.add.at(totals, cells, blocks)
    expected = matrix.T @ linalg.block_diag(*totals) @ matrix
    for values in (basis.restrict(blocks, cells), basis.restrict(totals)):
        np.testing.assert_allclose(to_dense(basis, values), expected, atol=1e-11)


def test_expansion_of_a_run_that_cuts_triangles(basis):
    (count, size), matrix = basis.block_shape, basis.to_matrix().toarray()
    values = np.random.default_rng(2).normal(size=basis.pattern.nnz)
    rows = matrix.reshape(count, size, -1)[1:-1]
    expected = rows @ to_dense(basis, values) @ rows.mT
    np.testing.assert_allclose(basis.expand(values, slice(1, -1)), expected, atol=1e-11)


@pytest.mark.parametrize("column_count", [0, 1, 5])
def test_vector_products_on_a_run_that_cuts_triangles(basis, column_count):
    count, size = basis.block_shape
    rows, rng = basis.to_matrix().toarray().reshape(count, size, -1)[1:-1], np.random.default_rng(3)
    coordinates = rng.normal(size=(basis.size, column_count))
    expanded = basis.expand_vectors(coordinates, slice(1, -1))
    np.testing.assert_allclose(expanded, rows @ coordinates, atol=1e-12)
    expected = (rows.mT @ expanded).sum(axis=0)
    np.testing.assert_allclose(basis.restrict_vectors(expanded, 1), expected, atol=1e-11)

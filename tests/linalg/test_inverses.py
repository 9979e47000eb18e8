"""Factorization and the inverses built on it, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bpst.linalg import _cholesky, _selected
from bpst.linalg._factor import SingularError
from bpst.linalg._native import NativeCholesky
from bpst.mesh._arrays import label_equivalence_classes

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def definite(size, density, seed):
    part = sparse.random_array((size, size), density=density, rng=np.random.default_rng(seed))
    return (part @ part.T + sparse.eye_array(size)).tocsc()


@pytest.mark.parametrize(
    ("size", "density"),
    [(1, 1), (40, 0.01), (200, 0.01), pytest.param(1800, 0.002, marks=pytest.mark.slow)],
)
def test_against_the_dense_inverse(size, density, solver):
    matrix = definite(size, density, seed=size)
    lower, inverse = sparse.tril(matrix, format="csc"), np.linalg.inv(matrix.toarray())
    cholesky = _cholesky.analyse_pattern(lower, _cholesky.select_solver())
    assert isinstance(cholesky, NativeCholesky) == (solver == "CHOLMOD")
    assert cholesky.factorize(lower) == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])

    _selected.invert_in_place(factor := cholesky.release_factor_storage())
    (nodes, values), work = factor, np.empty(size**2)
    for s in range(0, len(nodes.starts), 1 + len(nodes.starts) // 8):
        rows = nodes.rows[nodes.starts[s] : nodes.ends[s]]
        np.testing.assert_allclose(
            _selected.gather(nodes, values, rows, work), inverse[np.ix_(rows, rows)], atol=1e-12
        )

    cholesky.factorize(lower)
    np.testing.assert_allclose(cholesky.solve(np.eye(size)[:, :2]), inverse[:, :2], atol=1e-12)
    with pytest.raises(SingularError):
        cholesky.factorize(-lower)


@pytest.mark.parametrize("seed", range(5))
def test_classes_are_connected_components(seed):
    first, second = np.random.default_rng(seed).integers(300, size=(2, 60 * seed))
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (300, 300))
    np.testing.assert_array_equal(
        label_equivalence_classes(300, first, second), connected_components(graph, False)[1]
    )


@pytest.mark.parametrize("integer", [np.int32, np.int64])
def test_supernodes_wider_than_a_panel(integer, solver):
    """Two dense blocks of 300 columns meet only in the last 280."""
    root = np.random.default_rng(0).normal(size=(880, 880)) / 100
    root[300:600, :300] = 0
    root = np.tril(root, -1) + np.eye(880)
    matrix, right = root @ root.T, np.ones((880, 2))
    lower = sparse.csc_array(np.tril(matrix))
    lower.indices, lower.indptr = lower.indices.astype(integer), lower.indptr.astype(integer)
    cholesky = _cholesky.analyse_pattern(lower, _cholesky.select_solver())
    for _ in range(2):  # the second time after its storage was freed
        assert cholesky.factorize(lower) == pytest.approx(0, abs=1e-9)
        np.testing.assert_allclose(cholesky.get_lower_factor().toarray(), root, atol=1e-12)
        np.testing.assert_allclose(matrix @ cholesky.solve(right), right)
        _selected.invert_in_place(inverse := cholesky.release_factor_storage())
        block = _selected.gather(*inverse, np.arange(300, 880), np.empty(580**2))
        np.testing.assert_allclose(block, np.linalg.inv(matrix)[300:, 300:], atol=1e-12)
        cholesky.release()

"""The channel direction, and the penalty on the gradient along it.

No centre line is needed. The first eigenfunctions φ of the domain's Laplacian vary along a channel
and hardly across it. So with their eigenvalues μ, the matrix K = Σ ∇φ∇φᵀ/μ² has its leading
eigenvector t along the channel. The coherence m, the difference of its two eigenvalues over their
sum, is one in a river and falls to zero in open water.
"""

from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from .._types import Array
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import _templates
from ..symbolic._templates import TemplateSum
from ._penalties import compute_energy_blocks
from ._smoothness import label_vertex_fans

_EIGENFUNCTION_COUNT = 8  # enough for the arms of a branching lake; later ones have tiny weights
_MIN_COHERENCE = 0.9  # the mean of m is 1 in a river, 0.8 in a flood plain and 0.5 in a square
_MAX_DENSE_SIZE = 200  # nodes, up to which a dense eigensolver is faster
_SIGN_TOLERANCE = 1e-6
_FACTOR_PAIRS = np.triu_indices(6)
_DIRECTION_CACHE: WeakKeyDictionary[Triangulation, Array] = WeakKeyDictionary()


def compute_channel_energy(
    mesh: Triangulation, degree: int, cells: slice = slice(None)
) -> TemplateSum:
    """∫ m²(t · ∇g)², with mt linear on each triangle.

    A piecewise constant direction would be discontinuous at edges, and no smooth surface could
    follow it with zero penalty.
    """
    arrays = get_mesh_arrays(mesh)
    factors = (directions(mesh)[cells] @ arrays.get_gradients(cells)[:, :2].mT).reshape(-1, 6)
    products = factors[:, _FACTOR_PAIRS[0]] * factors[:, _FACTOR_PAIRS[1]]
    return TemplateSum(products, _build_channel_template(degree)).scale(arrays.areas[cells])


@cache
def _build_channel_template(degree: int) -> Array:
    """mt · ∇g is a polynomial of the same degree: the sum over the corners i and the directions j
    of bᵢ ∂ⱼg, times mt at corner i dotted with ∇bⱼ."""
    size = len(_templates.indices(degree))
    times_b = _templates.product(1, degree - 1).toarray().reshape(3, -1, size)
    maps = np.einsum("ikp,jkq->ijpq", times_b, _templates.derivatives(degree))
    mean_square = _templates.get_energy_template(degree, 0).matrices.sum(axis=0)
    pairs = np.einsum("ijpq,pr,klrs->ijklqs", maps, mean_square, maps, optimize=True)
    pairs, (first, second) = pairs.reshape(6, 6, -1), _FACTOR_PAIRS
    return pairs[first, second] + (first != second)[:, None] * pairs[second, first]


def is_channel(mesh: Triangulation) -> bool:
    """Whether most of the domain has a clear direction."""
    coherence = np.linalg.norm(directions(mesh), axis=2).mean(axis=1)
    return bool(np.average(coherence, weights=get_mesh_arrays(mesh).areas) > _MIN_COHERENCE)


def directions(mesh: Triangulation) -> Array:
    """mt at the corners of each triangle, (N, 3, 2). Those of one triangle point the same way."""
    if mesh not in _DIRECTION_CACHE:
        arrays = get_mesh_arrays(mesh)
        nodes = label_vertex_fans(mesh)
        # A symmetric 2 × 2 matrix is its trace and one complex number, whose argument is twice the
        # angle of its leading eigenvector and whose modulus is the difference of its eigenvalues.
        gradients = _compute_weighted_modes(mesh, nodes)[nodes].mT @ arrays.gradients @ [1, 1j]
        parts = np.column_stack([(gradients**2).sum(axis=1), (abs(gradients) ** 2).sum(axis=1)])
        at_nodes = np.zeros((nodes.max() + 1, 2), complex)
        np.add.at(at_nodes, nodes, (arrays.areas[:, None] * parts)[:, None])
        doubled, trace = at_nodes.T
        along = (abs(doubled) / (trace.real + 1e-300) * np.exp(0.5j * np.angle(doubled)))[nodes]
        typical = np.sqrt((along**2).sum(axis=1, keepdims=True))
        # A steep ramp in place of the sign, which round-off would decide on a symmetric mesh.
        along *= np.clip((along * typical.conj()).real / _SIGN_TOLERANCE, -1, 1)
        _DIRECTION_CACHE[mesh] = np.stack([along.real, along.imag], axis=-1)
    return _DIRECTION_CACHE[mesh]


def _compute_weighted_modes(mesh: Triangulation, nodes: Array) -> Array:
    """Return φ/μ at the nodes for each connected component, by linear finite elements.

    The squared weight of the first omitted eigenfunction is subtracted from each squared weight,
    so that the result does not depend on the order of eigenfunctions with equal μ.
    """
    indices = np.repeat(nodes, 3, axis=1).ravel(), np.tile(nodes, 3).ravel()
    blocks = (compute_energy_blocks(mesh, 1, order) for order in (0, 1))
    mass, stiffness = (sparse.csr_array((part.ravel(), indices)) for part in blocks)
    component = np.empty(nodes.max() + 1, int)
    component[nodes] = mesh.components[:, None]
    modes = np.zeros((len(component), _EIGENFUNCTION_COUNT))
    ends = np.cumsum(np.bincount(component))[:-1]
    for members in np.split(np.argsort(component, kind="stable"), ends):
        own = (matrix[members][:, members] for matrix in (stiffness, mass))
        spectrum, vectors = _find_eigenpairs(*own)
        weights = np.sqrt(np.maximum(spectrum[1:-1] ** -2.0 - spectrum[-1] ** -2.0, 0))
        modes[members, : len(weights)] = vectors[:, 1:-1] * weights
    return modes


def _find_eigenpairs(stiffness: sparse.csr_array, mass: sparse.csr_array) -> tuple[Array, Array]:
    """Return the smallest eigenpairs of one component, starting with the constant."""
    size, count = mass.shape[0], _EIGENFUNCTION_COUNT + 2
    if size <= _MAX_DENSE_SIZE:
        indices = [0, min(count, size) - 1]
        return linalg.eigh(stiffness.toarray(), mass.toarray(), subset_by_index=indices)
    first = np.random.default_rng(0).random(size)
    shift = -0.1 / mass.sum()
    spectrum, vectors = eigsh(stiffness.tocsc(), count, mass, sigma=shift, v0=first, tol=1e-10)
    return np.sort(spectrum), vectors[:, np.argsort(spectrum)]

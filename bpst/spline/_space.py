"""The space S^r_d(△) of Section 2.2, with its matrices B, H, P and Q2; and its members."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from .._checks import (
    make_read_only,
    to_coordinate_array,
    to_float_array,
    validate_finite,
    validate_integer,
    validate_positive,
)
from .._checks.errors import DataError, ParameterError
from .._types import Array, Crs, Floats, GeoDataFrame, Numbers, Points
from ..coordinates._crs import to_wkt
from ..coordinates._points import read_points_in_crs
from ..linalg._basis import SparseBasis
from ..linalg._dissection import DissectedBasis
from ..linalg._threads import limit_blas_threads
from ..mesh._grid import MeshLocations
from ..mesh._outside import make_outside_error, mask_land
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..symbolic import ExactSpline, SmoothnessReport, _templates, bform
from ..symbolic._bform import Variables
from ..symbolic._element import Element
from ..symbolic._energy import Integrand
from ._element_mesh import ElementMesh, NodalBasis, build_element_conditions, build_nodal_basis
from ._forms import build_block_diagonal, build_derivative_maps, build_triangle_quadrature, tabulate
from ._interpolation import evaluate_element_data
from ._kernels import evaluate, evaluate_at
from ._kind import SplineSpaceSpec, check_fit_memory
from ._local_basis import build_local_basis, has_local_basis
from ._penalties import compute_energy_blocks
from ._smoothness import assemble_rows, build_smoothness_matrix, check_jumps
lazy from ._contours import build_contour_layer

_RANK_TOLERANCE = 1e-10  # for d < 3r + 2: smaller singular values of H, with unit rows, are zero


class SplineSpace:
    """Piecewise polynomials of one degree that join with ``smoothness`` continuous derivatives.

    A coefficient vector γ holds the triangles' B-coefficients end to end, each triangle's in the
    order of :func:`bpst.symbolic.multi_indices`. Pass a space to :func:`fit` as the domain to
    reuse its basis and symbolic factorization over many fits.

    On each triangle of ``mesh`` a spline has this ``degree``. In place of degree and smoothness,
    ``element`` gives the space that an element spans: ``"reduced_hct"``, ``"powell_sabin"``,
    ``"bell"``, ``"argyris"``, or a :class:`bpst.symbolic.Element` whose proof holds. If it splits
    the triangles, γ has the coefficients of the triangles of :attr:`split`.

    Examples
    --------
    >>> mesh = Triangulation([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
    >>> space = SplineSpace(mesh, degree=5, smoothness=1)
    >>> space.smoothness_matrix().shape, space.dimension
    ((11, 42), 31)
    >>> SplineSpace(mesh, element="reduced_hct").dimension  # three for each vertex
    12
    """

    def __init__(
        self,
        mesh: Triangulation,
        degree: int = 5,
        smoothness: int = 1,
        *,
        element: str | Element | None = None,
    ) -> None:
        if not isinstance(mesh, Triangulation):
            message = f"mesh must be a Triangulation, not {type(mesh).__name__}"
            raise ParameterError(f"{message}: see bpst.triangulate.", "mesh")
        self._mesh, self._spec = mesh, SplineSpaceSpec.from_arguments(degree, smoothness, element)
        self._elements = ElementMesh(mesh, self._spec.element) if self._spec.element else None

    @property
    def mesh(self) -> Triangulation:
        """The triangulation △."""
        return self._mesh

    @cached_property
    def split(self) -> Triangulation:
        """The triangles on which a spline is one polynomial. That is the mesh itself, unless an
        element splits each triangle. The cells then follow the order of their triangles."""
        return self._elements.split() if self._elements else self._mesh

    @property
    def element(self) -> Element | None:
        """The element, if the space is made of one."""
        return self._spec.element

    @property
    def degree(self) -> int:
        """The degree d."""
        return self._spec.degree

    @property
    def smoothness(self) -> int:
        """The smoothness r."""
        return self._spec.smoothness

    @property
    def dimension(self) -> int:
        """The number of free parameters, dim ker H."""
        return int(self._subspace.dimension)

    def basis_matrix(self, points: Numbers, dx: int = 0, dy: int = 0) -> sparse.csr_array:
        """Return the basis matrix B, so that Bγ holds a spline's values at ``points``.

        The points have shape (n, 2) and lie inside the mesh, in its coordinates. Row i holds the
        Bernstein polynomials of the triangle of point i. With ``dx`` and ``dy``, Bγ holds the
        partial derivative of those orders.
        """
        xy = to_coordinate_array(points)
        validate_finite(xy, "points")
        triangle, b = get_mesh_arrays(self.split).grid.locate(xy)
        if (triangle < 0).any():
            raise make_outside_error(self.mesh, xy, triangle < 0, "Remove them.")
        count, size = get_block_shape(self)
        values = _templates.evaluate_basis(self.degree, np.column_stack([b, 1 - b.sum(axis=1)]))
        columns = triangle[:, None] * size + np.arange(size)
        basis = assemble_rows(np.zeros(size), columns, values, count * size)
        orders = validate_integer(dx, "dx", 0, 100), validate_integer(dy, "dy", 0, 100)
        if not any(orders):
            return basis
        maps = build_derivative_maps(get_mesh_arrays(self.split).gradients, self.degree, *orders)
        return basis @ build_block_diagonal(maps)

    def quadrature(self, degree: int | None = None) -> tuple[Floats, Floats]:
        """Return points (n, 2), strictly inside their triangles, and positive quadrature weights.

        The rule is exact for piecewise polynomials up to ``degree``. The default is two more than
        twice the space's degree, which covers any product of two of its splines.
        """
        if degree is None:
            degree = 2 * self.degree + 2
        degree = validate_integer(degree, "degree", 0, 100)
        return build_triangle_quadrature(get_mesh_arrays(self.split).corners, degree // 2 + 1)

    def form_matrix(self, expression: sympy.Expr) -> sparse.csr_array:
        """Return P such that γᵀPγ is the integral of the terms of ``expression`` quadratic in g.

        The integrand is written in ``g = sympy.Function("g")(x, y)`` and its derivatives, where x
        and y are the coordinates of the mesh. It need not be positive. Derivatives are taken
        triangle by triangle. For a linear term, use :meth:`quadrature` and :meth:`basis_matrix`.
        """
        integrand = Integrand.from_expression(expression)
        orders, coefficient_degree = integrand.derivatives, integrand.polynomial_degree
        form = tabulate(self.split, self.degree, orders, integrand.evaluate, coefficient_degree)
        return build_block_diagonal(form.blocks)

    def smoothness_matrix(self) -> sparse.csr_array:
        """Return the smoothness matrix H. A vector γ is a spline exactly when Hγ = 0.

        Its rows are :func:`bpst.symbolic.edge_conditions` for each interior edge, in the order of
        ``split.edges``. For an element, its own conditions follow, and then the equality of the
        data that triangles share.
        """
        if self._elements:
            return build_element_conditions(self._elements)
        return build_smoothness_matrix(self.mesh, self.degree, self.smoothness)

    def penalty_matrix(self, order: int = 2) -> sparse.csr_array:
        """Return the block-diagonal matrix P, so that γᵀPγ is a spline's energy.

        ``order`` is that of the derivatives. Order 0 gives the Gram matrix.
        """
        order = validate_integer(order, "order", 0, self.degree)
        return build_block_diagonal(compute_energy_blocks(self.split, self.degree, order))

    def null_basis(self) -> sparse.csr_array:
        """Return the paper's Q2, whose independent columns span the null space of H.

        For an element, for r = 0, and for d ≥ 3r + 2 with r ≤ 3, each column is supported on the
        triangles around one vertex. Otherwise the columns are orthonormal and some have wide
        support, which limits this method, but not fitting, to moderate meshes.
        """
        return self._subspace.to_matrix()

    def interpolate(
        self, expression: sympy.Expr | Callable[..., Numbers] | Numbers | tuple[Numbers, ...]
    ) -> Spline:
        """Return the element's interpolant: the spline with the same data as ``expression``.

        That is a SymPy expression in symbols named x and y, the coordinates of the mesh; another
        spline; or a Python function of points, which is differentiated numerically. It may also be
        the data themselves, with a row per vertex and a column per functional. If edges or
        triangles have data too, give a tuple of such arrays. Polynomials of degree up to
        ``element.reproduces`` are reproduced exactly.

        Examples
        --------
        >>> from sympy.abc import x, y
        >>> mesh = Triangulation([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
        >>> SplineSpace(mesh, element="bell").interpolate(x**3 * y)([(0.5, 0.8)])
        array([0.1])
        """
        if self._elements is None:
            raise ParameterError(
                "Only an element has data to interpolate. Make the space with element=, such as "
                "'argyris'. For values at scattered points, see bpst.interpolate.",
                "element",
            )
        data = evaluate_element_data(expression, self._elements)
        subspace, sizes = self._nodal_basis
        return Spline(self, subspace.expand_vectors((data * sizes)[:, None]).ravel())

    @cached_property
    def _nodal_basis(self) -> NodalBasis:
        assert self._elements is not None
        return build_nodal_basis(self._elements)

    @cached_property
    def _subspace(self) -> SparseBasis:
        check_fit_memory(len(self.mesh.triangles), self._spec)
        with limit_blas_threads():
            if self._elements:
                return self._nodal_basis.subspace
            if has_local_basis(self.degree, self.smoothness):
                return build_local_basis(self.mesh, self.degree, self.smoothness)
            mesh = get_mesh_arrays(self.mesh)
            rows = len(_templates.get_edge_template(self.degree, self.smoothness).orders)
            pairs = np.repeat(mesh.interior // 3, rows, axis=0)
            # Far from the origin, rounded coordinates perturb a singular value by this much.
            rounding_error = 4 * mesh.rounding / mesh.lengths.min()
            tolerance = float(np.clip(rounding_error, _RANK_TOLERANCE, 1e-6))
            centres = mesh.corners.mean(axis=1)
            conditions = self.smoothness_matrix()
            return DissectedBasis(conditions, pairs, centres, mesh.components, tolerance)

    def __repr__(self) -> str:
        return f"<SplineSpace: {self._spec}, {len(self.mesh.triangles):,} triangles>"


class Spline:
    """A surface given by its B-coefficients. Call it with points; it is NaN outside the domain.

    Where :func:`triangulate` generalized the boundary, a point between the mesh and the true
    boundary takes the value at the nearest point of the mesh.

    ``coefficients`` is γ in ``space``, flat or with one row per triangle; its smoothness is not
    checked. ``crs`` is the coordinate system of the points that it will be called with, if not that
    of the mesh. Derivatives and integrals are always in the units of the mesh.

    Examples
    --------
    >>> import bpst
    >>> mesh = bpst.Triangulation([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    >>> bowl = Spline(SplineSpace(mesh, 2, 1), [0, 0, 0, 1, 0, 1])  # x² + y²
    >>> bowl([(0.5, 0.25), (2, 2)])
    array([0.3125,    nan])
    >>> bowl.derivative([(0.5, 0.25)], dx=1), round(bowl.integral(), 4)
    (array([1.]), 0.1667)
    """

    space: SplineSpace
    """The space, and through it the mesh."""

    crs: str | None
    """The coordinate system of the points it takes, as WKT, if known."""

    def __init__(
        self, space: SplineSpace, coefficients: Numbers, *, crs: Crs | None = None
    ) -> None:
        values = to_float_array(coefficients, "coefficients")
        count, size = get_block_shape(space)
        if values.shape not in ((count, size), (count * size,)):
            raise DataError(
                f"This space takes {count * size:,} coefficients, {size} for each triangle, not "
                f"shape {values.shape}. For reduced coordinates θ pass space.null_basis() @ θ.",
                "coefficients",
            )
        self.space, self.crs = space, to_wkt(crs) or space.split.crs
        self._blocks = values.reshape(count, size, 1).copy()

    @property
    def coefficients(self) -> Floats:
        """γ, as one flat vector."""
        return make_read_only(self._blocks.ravel())

    def __call__(self, points: Points) -> Floats:
        """Evaluate at ``points``, an (n, 2) array or GeoPandas points; NaN outside the domain."""
        return self._evaluate(self._blocks, self.space.degree, points)

    def derivative(self, points: Points, dx: int = 0, dy: int = 0) -> Floats:
        """Evaluate the partial derivative of orders ``dx`` and ``dy`` at ``points``.

        The result is in the units of the mesh, and is NaN outside the domain.
        """
        degree, blocks = self.space.degree, self._blocks
        dx, dy = validate_integer(dx, "dx", 0, 100), validate_integer(dy, "dy", 0, 100)
        for axis in [0] * dx + [1] * dy:
            if degree == 0:
                blocks = 0 * blocks
                break
            steps = get_mesh_arrays(self.space.split).gradients[:, :2, axis]
            maps = _templates.derivatives(degree)
            blocks = np.einsum("tp,pij,tjk->tik", steps, maps, blocks, optimize=True)
            degree -= 1
        return self._evaluate(blocks, degree, points)

    def integral(self) -> float:
        """Return the integral over the whole mesh. Divide it by ``mesh.area`` for the mean."""
        means = self._blocks[..., 0] @ _templates.means(self.space.degree)
        return float(means @ get_mesh_arrays(self.space.split).areas)

    def contours(self, levels: Numbers) -> GeoDataFrame:
        """Return the contour lines at ``levels``, clipped to the true boundary.

        Each row is one line, with its ``level``, in the spline's :attr:`crs`. A level that the
        surface does not reach has no row. The frame's ``to_file`` writes any GIS format.
        """

        def evaluate_located(_: Array, locations: MeshLocations) -> Array:
            return evaluate(self._blocks, self.space.degree, locations).ravel()

        return build_contour_layer(self.space.split, evaluate_located, levels, self.crs)

    def check_smoothness(self, r: int, tolerance: float = 1e-8) -> SmoothnessReport:
        """Check that the spline is C^r within round-off, for ``r`` from 0 to the degree.

        A derivative may jump by ``tolerance`` times its local size, or that of a surface which
        traverses its range once across the domain; and by what rounding of the coefficients and
        vertices explains. So the result depends on neither units nor the size of the triangles.
        The report is true if every edge passes. If round-off could hide a jump, it is false, and
        lists the edges as ``undecided``.
        """
        degree = self.space.degree
        r = validate_integer(r, f"For degree {degree}, r", 0, degree, "r")
        tolerance = validate_positive(tolerance, "tolerance")
        return check_jumps(self.space.split, self._blocks[..., 0], degree, r, tolerance)

    def polynomial(self, triangle: int, *, variables: Variables = None) -> sympy.Expr:
        """Return the polynomial on the ``triangle`` of ``space.split``, in the mesh's coordinates.

        ``variables`` are the two coordinate symbols, if they are not named x and y. Each float is
        converted to its exact rational value, since the terms cancel far from the origin.
        """
        t, mesh = validate_integer(triangle, "triangle", 0, len(self._blocks) - 1), self.space.split
        if not np.isfinite(self._blocks[t]).all():
            raise DataError(f"The surface is NaN on triangle {t}.", "triangle")
        corners = [list(map(Fraction, corner)) for corner in mesh.vertices[mesh.triangles[t]]]
        return bform(list(map(Fraction, self._blocks[t, :, 0])), corners, variables=variables)

    @classmethod
    def from_exact(cls, spline: ExactSpline) -> Spline:
        """Round an exact ``spline`` with no free symbols to floats, in its smoothest space."""
        orders = [*spline.edge_smoothness().values(), spline.degree - 1]
        if min(orders) < 0:
            raise DataError("The spline is not continuous: see its check_smoothness(0).", "spline")
        try:
            vertices, values = (np.array(a, float) for a in (spline.vertices, spline.coefficients))
        except TypeError:
            message = "The spline has symbols or complex numbers. Give it real values first."
            raise DataError(message, "spline") from None
        mesh = Triangulation(vertices, np.array(spline.triangles))
        return cls(SplineSpace(mesh, spline.degree, min(orders)), values)

    def _evaluate(self, blocks: Array, degree: int, points: Points) -> Floats:
        xy = mask_land(self.space.mesh, read_points_in_crs(self.space.split.crs, points, self.crs))
        return evaluate_at(blocks, degree, self.space.split, xy)[:, 0]

    def __repr__(self) -> str:
        return f"<Spline in {self.space!r}>"


def get_basis(space: SplineSpace) -> SparseBasis:
    """ker H as the solvers take it. It is built on first use, and kept with the space."""
    return space._subspace  # noqa: SLF001


def factorize_blocks(space: SplineSpace, blocks: Array) -> Callable[[Array], Array]:
    """Factor QᵀPQ, where P has these positive definite blocks (N, m, m). Return the function from b
    of shape (N, m, k) to Q(QᵀPQ)⁻¹Qᵀb."""
    basis = get_basis(space)
    (factor := basis.create_factor()).factorize(basis.restrict(blocks))
    return lambda right: basis.expand_vectors(factor.solve(basis.restrict_vectors(right)))


def get_space_spec(space: SplineSpace) -> SplineSpaceSpec:
    return space._spec  # noqa: SLF001


def build_space(mesh: Triangulation, space_spec: SplineSpaceSpec) -> SplineSpace:
    return SplineSpace(mesh, space_spec.degree, space_spec.smoothness, element=space_spec.element)


def get_block_shape(space: SplineSpace) -> tuple[int, int]:
    """(N, m): the number of triangles, and of B-coefficients on each."""
    cell_count = len(space.mesh.triangles) * get_space_spec(space).cells_per_triangle
    return cell_count, len(_templates.indices(space.degree))

"""Meshes as the R packages' two tables, or in any of meshio's formats."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

from .._checks import format_list, import_optional, validate_choice
from .._checks.errors import DataError, ParameterError
from .._files import PathLike, validate_input_path, validate_output_path, write_atomically
from .._types import Crs
from ..mesh._cutting import subdivide_triangle
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..spline._forms import build_derivative_maps
from ..spline._space import Spline
from ..symbolic._templates import evaluate_basis
from ._boundaries import read_numeric_columns, read_xy
from ._tables import prefix_errors, read_table_file, write_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_TWO_FILES = "As tables, a mesh is two files: give the vertices and then the triangles."


def read_mesh(
    path: PathLike, triangles: PathLike | None = None, *, crs: Crs | None = None
) -> Triangulation:
    """Read and validate a mesh from ``path``, a file that meshio reads, or from two tables.

    The tables are V (``path``) and Tr (``triangles``) of the R packages BPST and Triangulation,
    with or without headers, and with vertices numbered from 1. ``crs`` is the coordinate system of
    the vertices.
    """
    file = validate_input_path(path)
    if triangles is not None:
        tables = [read_table_file(name, require_header=False).table for name in (file, triangles)]
        with prefix_errors(f"{file} and {triangles}", f" {_TWO_FILES}"):
            vertices = read_xy(tables[0])
            corners = read_numeric_columns(tables[1], (3,), "three columns")
        if (is_invalid := ~np.isin(corners, np.arange(len(vertices)) + 1).all(axis=1)).any():
            raise DataError(
                f"{triangles}, line(s) {format_list(tables[1].index[is_invalid])}: vertices must "
                f"be whole numbers from 1 to {len(vertices)}. If the table counts from 0, add 1.",
                "triangles",
            )
        return Triangulation(vertices, corners - 1, crs=crs)
    if file.suffix.lower() in _TABLE_SUFFIXES:
        raise ParameterError(_TWO_FILES, "triangles")
    meshio = import_optional("meshio", "files")
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            mesh = meshio.read(file)
    except (Exception, SystemExit) as error:  # meshio exits on some files
        reason = "" if isinstance(error, SystemExit) else f": {error}"
        raise DataError(f"{file} is not a mesh that meshio can read{reason}") from None
    cell_types = set(mesh.cells_dict) - {"vertex", "line"}
    if cell_types != {"triangle"}:
        raise DataError(f"{file} must hold only triangles, not {format_list(sorted(cell_types))}.")
    if np.ptp(mesh.points[:, 2:], axis=0).any():
        raise DataError(f"{file} is not flat: its vertices differ in z. Set z to zero.")
    return Triangulation(mesh.points[:, :2], mesh.cells_dict["triangle"], crs=crs)


def write_mesh(
    mesh: Triangulation, path: PathLike, triangles: PathLike | None = None, overwrite: bool = False
) -> None:
    """Write ``mesh`` to ``path``, such as a .vtu, .msh or .obj file, for :func:`read_mesh`.

    With ``triangles``, the two paths get tables of vertices and of triangles, numbered from 1. No
    coordinate system is recorded. An existing file is replaced only with ``overwrite``.
    """
    file = validate_output_path(path, overwrite)
    if triangles is not None:
        # Both are written before either replaces anything.
        with (
            write_atomically(file, overwrite) as vertex_file,
            write_atomically(triangles, overwrite) as triangle_file,
        ):
            write_table(pd.DataFrame(mesh.vertices, columns=["x", "y"]), vertex_file)
            corners = pd.DataFrame(mesh.triangles + 1, columns=["v1", "v2", "v3"])
            write_table(corners, triangle_file)
        return
    if file.suffix.lower() in _TABLE_SUFFIXES:
        raise ParameterError(_TWO_FILES, "triangles")
    meshio = import_optional("meshio", "files")
    points = np.pad(mesh.vertices, [(0, 0), (0, 1)])
    flat = meshio.Mesh(points, [("triangle", get_mesh_arrays(mesh).triangles)])
    is_gmsh, log = file.suffix == ".msh", io.StringIO()
    with write_atomically(file, overwrite) as temporary, redirect_stdout(log), redirect_stderr(log):
        try:
            flat.write(temporary, file_format="gmsh22" if is_gmsh else None)
            if file.suffix.lower() != ".svg":  # for which meshio has no reader
                cells = meshio.read(temporary, "gmsh" if is_gmsh else None).cells
                if sum(map(len, cells)) != len(mesh.triangles):
                    raise DataError("the format loses triangles")
        except OSError, ImportError:
            raise
        except (Exception, SystemExit) as error:  # meshio's formats share no exception class
            message = f"Cannot write a mesh as {file.name}. Try .vtu, .msh or .obj."
            raise ParameterError(message, "path") from error


def write_vtk(spline: Spline, path: PathLike, overwrite: bool = False) -> None:
    """Write ``spline``, such as ``res.surface``, to ``path``, a .vtu or .vtk file for ParaView.

    Each triangle is cut into d² similar ones, whose corners determine its polynomial. The point
    data are ``value`` and ``gradient``, in mesh coordinates. An existing file is replaced only with
    ``overwrite``.
    """
    validate_choice(Path(path).suffix.lower(), "A VTK file's suffix", (".vtu", ".vtk"))
    meshio = import_optional("meshio", "files")
    degree = spline.space.degree
    mesh = get_mesh_arrays(spline.space.split)
    nodes, subtriangles = subdivide_triangle(degree)
    blocks = spline.coefficients.reshape(len(mesh.areas), -1, 1)
    basis = evaluate_basis(degree, nodes)
    value, *slopes = (
        (basis @ build_derivative_maps(mesh.gradients, degree, *orders) @ blocks).ravel()
        for orders in ((0, 0), (1, 0), (0, 1))
    )
    cells = subtriangles + len(nodes) * np.arange(len(blocks))[:, None, None]
    points = np.pad((nodes @ mesh.corners).reshape(-1, 2), [(0, 0), (0, 1)])
    data = {"value": value, "gradient": np.column_stack([*slopes, np.zeros(len(value))])}
    with write_atomically(path, overwrite) as temporary:
        meshio.Mesh(points, [("triangle", cells.reshape(-1, 3))], data).write(temporary)

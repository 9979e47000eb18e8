"""Tables, boundaries, meshes and rasters. Writers never replace a file unless told to."""

from ._boundaries import read_boundary
from ._meshes import read_mesh, write_mesh, write_vtk
from ._rasters import write_raster
from ._tables import read_table, write_table

__all__ = [
    "read_boundary",
    "read_mesh",
    "read_table",
    "write_mesh",
    "write_raster",
    "write_table",
    "write_vtk",
]

"""The formats: how each is recognised, and which classes read and write it. Those are imported on first use."""

import os
import re
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from .arrays.zarr.folder import is_zarr
from .solvers.openfoam.folders import is_openfoam

HEAD_BYTES = 4096
NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGICS = b"PK\x03\x04", b"PK\x05\x06"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_USER_BLOCKS = tuple(512 << doubling for doubling in range(12))  # the usual sizes of what may precede the magic
_NETCDF3_MAGICS = b"CDF\x01", b"CDF\x02", b"CDF\x05"
_EXODUS_SUFFIXES = {"e", "exo", "ex2", "exii"}
_MATLAB_VERSION = slice(124, 128)  # of the header; the byte order's mark is part of it
_MATLAB_5 = b"\x00\x01IM", b"\x01\x00MI"
_MATRIX_MARKET_BANNER = rb"(?i)(\xef\xbb\xbf)?\s*(%%matrixmarket|%+ ?matrixmarket\s+matrix\s+(coordinate|array))"
_PROBES_START = rb"(\xef\xbb\xbf)?#\s*(Probe\s+\d+\s*\(|x( +[-+.\de]+)+\s*(\n#\s*y\s|\Z))"
_TECPLOT_START = rb"(?i)(\xef\xbb\xbf)?(\s*#.*\n)*+\s*(TITLE|FILETYPE|VARIABLES)\s*="
_BEFORE_XML = b"\xef\xbb\xbf \t\r\n"  # a byte order mark, and white space


class Probe:
    """What a format is recognised by: a path, and the first bytes of its file. A folder has none."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self.is_folder = os.path.isdir(path)
        self.head = b""
        if not self.is_folder:
            with open(path, "rb") as stream:
                self.head = stream.read(HEAD_BYTES)


Test = Callable[[Probe], bool]


class Format(NamedTuple):
    """A file format. `reader` and `writer` name classes as `module:Class`, or are empty if there is none."""

    recognises: Test
    reader: str = ""
    writer: str = ""
    suffixes: tuple[str, ...] = ()  # of the outputs that get this format
    container: bool = False  # it holds named arrays


@cache
def imported(name: str) -> Any:
    """Import `module:Class`, where the module is named from this package."""
    module, _, attribute = name.partition(":")
    return getattr(import_module(f".{module}", __package__), attribute)


def _starts_with(*magics: bytes) -> Test:
    """Make the test for a format whose files start with one of these."""
    return lambda probe: probe.head.startswith(magics)


def _never(probe: Probe) -> bool:
    return False


def _is_file(probe: Probe) -> bool:
    return not probe.is_folder


def _has_hdf5_magic(probe: Probe) -> bool:
    """Look for HDF5's signature at the start, and after a user block of any usual size."""
    if probe.is_folder:
        return False
    if probe.head.startswith(_HDF5_MAGIC):
        return True
    with open(probe.path, "rb") as stream:
        return any(os.pread(stream.fileno(), len(_HDF5_MAGIC), offset) == _HDF5_MAGIC for offset in _HDF5_USER_BLOCKS)


def _is_hdf5(probe: Probe) -> bool:
    return not probe.head.startswith(b"MATLAB") and _has_hdf5_magic(probe)


def _is_matlab_73(probe: Probe) -> bool:
    return probe.head.startswith(b"MATLAB") and _has_hdf5_magic(probe)


def _may_be_exodus(probe: Probe) -> bool:
    """Tell whether a NetCDF file is worth a second look by the Exodus reader.

    NetCDF 4 may keep its names anywhere in the file, so a suffix counts too, as in `run.e` or `run.e-s002`.
    """
    if not probe.head.startswith((*_NETCDF3_MAGICS, _HDF5_MAGIC)):
        return False
    if b"num_nodes" in probe.head or b"floating_point_word_size" in probe.head:
        return True
    suffixes = str(probe.path).replace("-", ".").split(".")[1:]
    return not _EXODUS_SUFFIXES.isdisjoint(suffixes)


def _is_xml(probe: Probe) -> bool:
    return probe.head.lstrip(_BEFORE_XML).startswith(b"<")


def _is_xdmf(probe: Probe) -> bool:
    return _is_xml(probe) and (b"<Xdmf" in probe.head or b"DOCTYPE Xdmf" in probe.head)


def _is_matlab_5(probe: Probe) -> bool:
    return probe.head[_MATLAB_VERSION] in _MATLAB_5


def _is_matrix_market(probe: Probe) -> bool:
    return bool(re.match(_MATRIX_MARKET_BANNER, probe.head))


def _is_probes(probe: Probe) -> bool:
    return b"#" in probe.head[:4] and bool(re.match(_PROBES_START, probe.head))


def _may_be_tecplot(probe: Probe) -> bool:
    return b"variables" in probe.head.lower() and bool(re.match(_TECPLOT_START, probe.head))


def _is_zarr(probe: Probe) -> bool:
    return is_zarr(probe.path)


def _is_openfoam(probe: Probe) -> bool:
    return is_openfoam(str(probe.path), probe.is_folder, probe.head)


def _is_vtk_xml(probe: Probe) -> bool:
    return _is_xml(probe) and b"<VTKFile" in probe.head


def _is_vtkhdf(probe: Probe) -> bool:
    """Tell whether an HDF5 file is worth a second look. The names at its top are usually among its first bytes."""
    is_named_so = b"VTKHDF" in probe.head or str(probe.path).lower().endswith((".vtkhdf", ".hdf"))
    return is_named_so and _is_hdf5(probe)


def _is_file_series(probe: Probe) -> bool:
    if not probe.head.lstrip(_BEFORE_XML).startswith(b"{"):
        return False
    return b'"file-series-version"' in probe.head or str(probe.path).endswith(".series")


class _MeshSignature(NamedTuple):
    meshio_name: str
    start: bytes  # a regular expression


# meshio's formats that hold fields. Both the suffix and the start must fit, so that a table of any name stays one.
_MESHES = {
    ".msh": _MeshSignature("gmsh", rb"\s*\$(MeshFormat|Comments)"),
    ".ply": _MeshSignature("ply", rb"ply\s"),
    ".avs": _MeshSignature("avsucd", rb"(#.*\n)*\s*(\d+ +){4}\d+\s*\n\s*\d+( +\S+){3}\s*\n"),
    ".tec": _MeshSignature("tecplot", rb"(?is).*\b(ZONETYPE|F) *= *FE"),
    ".med": _MeshSignature("med", _HDF5_MAGIC),
    ".h5m": _MeshSignature("h5m", _HDF5_MAGIC),
    ".hmf": _MeshSignature("hmf", _HDF5_MAGIC),
}


def mesh_format(probe: Probe) -> str:
    """Return meshio's name for the file's format, or "" if it is no mesh."""
    _, suffix = os.path.splitext(str(probe.path).lower().removesuffix(".gz"))
    signature = _MESHES.get(suffix)
    if signature and re.match(signature.start, probe.head):
        return signature.meshio_name
    return ""


def _is_mesh(probe: Probe) -> bool:
    return bool(mesh_format(probe))


NPY = Format(_starts_with(NPY_MAGIC), "arrays.npy:Npy", "arrays.npy:NpyWriter", (".npy",))
TEXT = Format(_is_file, "tables.reader:TextTable", "tables.writer:TextWriter", (".txt", ".csv", ".tsv", ".dat"))
NETCDF = Format(_never, writer="arrays.netcdf4:NetcdfWriter")  # for results with a layout; it is read as HDF5
TIME_TABLE = Format(_never, writer="tables.time_writer:TimeTableWriter")  # it is read as TEXT
OPAQUE = Format(_never, writer="output.writer:Writer")  # plots and other files that hold no array

_VTK_FORMATS = (
    Format(_is_vtk_xml, "solvers.vtk.reader:Vtk"),
    Format(_starts_with(b"# vtk DataFile Version"), "solvers.vtk.legacy:LegacyVtk"),
    Format(_is_vtkhdf, "solvers.vtk.hdf:VtkHdf"),
)
_MESHIO = Format(_is_mesh, "solvers.meshes:MeshioFile")
STEP_FORMATS = (*_VTK_FORMATS, _MESHIO)  # of the files that a ParaView series may list

# The first format that recognises an input, and whose reader accepts it, reads it.
FORMATS = (
    NPY,
    Format(_starts_with(*ZIP_MAGICS), "arrays.npz:Npz", "arrays.npz:NpzWriter", (".npz",), container=True),
    Format(_is_xdmf, "solvers.xdmf.reader:Xdmf"),
    Format(_may_be_exodus, "solvers.exodus:Exodus"),
    Format(_starts_with(*_NETCDF3_MAGICS), "arrays.netcdf3.reader:Netcdf3"),
    *_VTK_FORMATS,
    Format(_may_be_tecplot, "tables.tecplot.reader:Tecplot"),
    _MESHIO,
    Format(_is_file_series, "solvers.file_series:FileSeries"),
    Format(_is_matlab_73, "arrays.matlab.reader_v73:MatlabHdf5"),
    Format(_is_hdf5, "arrays.librom:Librom"),
    Format(_is_hdf5, "arrays.hdf5.reader:Hdf5", "arrays.hdf5.writer:Hdf5Writer", (".h5", ".hdf5"), container=True),
    Format(_is_matlab_5, "arrays.matlab.reader:Matlab", "arrays.matlab.writer:MatlabWriter", (".mat",), container=True),
    Format(_is_zarr, "arrays.zarr.reader:Zarr", "arrays.zarr.writer:ZarrWriter", (".zarr",), container=True),
    Format(_is_openfoam, "solvers.openfoam.reader:OpenFoam"),
    Format(_is_matrix_market, "arrays.market:MatrixMarket"),
    Format(_is_probes, "tables.probes:Probes"),
    TEXT,
)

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


class Probe:
    """A file and its first bytes, or a folder and none."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.is_folder, self.head = path, os.path.isdir(path), b""
        if not self.is_folder:
            with open(path, "rb") as stream:
                self.head = stream.read(HEAD_BYTES)


Test = Callable[[Probe], bool]


class Format(NamedTuple):
    """`reader` and `writer` are `module:Class`. The first format that recognises an input reads it."""

    recognises: Test
    reader: str = ""
    writer: str = ""
    suffixes: tuple[str, ...] = ()  # of the outputs that get this format
    container: bool = False  # it holds named arrays


@cache
def imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(f".{module}", __package__), attribute)


def _starts(*magics: bytes) -> Test:
    return lambda probe: probe.head.startswith(magics)


def _hdf5(matlab: bool) -> Test:
    def test(probe: Probe) -> bool:
        if probe.is_folder or probe.head.startswith(b"MATLAB") != matlab:
            return False
        if probe.head.startswith(_HDF5_MAGIC):
            return True
        with open(probe.path, "rb") as stream:  # the signature follows a user block of any usual size
            offsets = (512 << doubling for doubling in range(12))
            return any(os.pread(stream.fileno(), len(_HDF5_MAGIC), offset) == _HDF5_MAGIC for offset in offsets)

    return test


def _exodus(probe: Probe) -> bool:
    """Its reader takes a second look. NetCDF 4 may keep its names anywhere, so there the suffix counts too."""
    named = any(suffix in ("e", "exo", "ex2", "exii") for suffix in str(probe.path).replace("-", ".").split(".")[1:])
    marked = b"num_nodes" in probe.head or b"floating_point_word_size" in probe.head
    return probe.head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5_MAGIC)) and (named or marked)


def _xdmf(probe: Probe) -> bool:
    is_markup = probe.head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
    return is_markup and (b"<Xdmf" in probe.head or b"DOCTYPE Xdmf" in probe.head)


def _matlab(probe: Probe) -> bool:
    return probe.head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def _vtk_xml(probe: Probe) -> bool:
    return probe.head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and b"<VTKFile" in probe.head


# meshio's formats that hold fields. Both the suffix and the start must fit, so that a table of any name stays one.
_MESHES = {
    ".msh": ("gmsh", rb"\s*\$(MeshFormat|Comments)"),
    ".ply": ("ply", rb"ply\s"),
    ".avs": ("avsucd", rb"(#.*\n)*\s*(\d+ +){4}\d+\s*\n\s*\d+( +\S+){3}\s*\n"),
    ".tec": ("tecplot", rb"(?is).*\b(ZONETYPE|F) *= *FE"),
    **{f".{name}": (name, _HDF5_MAGIC) for name in ("med", "h5m", "hmf")},
}


def mesh_format(probe: Probe) -> str:
    """meshio's name for it, or nothing."""
    if probe.head.startswith(b"# vtk DataFile Version"):
        return "vtk"
    name, start = _MESHES.get(os.path.splitext(str(probe.path).lower().removesuffix(".gz"))[1], ("", b""))
    return name if re.match(start, probe.head) else ""


NPY = Format(_starts(NPY_MAGIC), "arrays.npy:Npy", "arrays.npy:NpyWriter", (".npy",))
TEXT = Format(
    lambda probe: not probe.is_folder,
    "tables.reader:TextTable",
    "tables.writer:TextWriter",
    (".txt", ".csv", ".tsv", ".dat"),
)
NETCDF = Format(
    lambda probe: False, writer="arrays.netcdf4:NetcdfWriter"
)  # for results with a layout; it is read as HDF5
OPAQUE = Format(lambda probe: False, writer="output.writer:Writer")  # plots and other files that hold no array
FORMATS = (
    NPY,
    Format(_starts(*ZIP_MAGICS), "arrays.npz:Npz", "arrays.npz:NpzWriter", (".npz",), True),
    Format(_xdmf, "solvers.xdmf.reader:Xdmf"),
    Format(_exodus, "solvers.exodus:Exodus"),
    Format(_starts(b"CDF\x01", b"CDF\x02", b"CDF\x05"), "arrays.netcdf3.reader:Netcdf3"),
    Format(_vtk_xml, "solvers.vtk.reader:Vtk"),
    Format(lambda probe: bool(mesh_format(probe)), "solvers.meshes:MeshioFile"),
    Format(_hdf5(matlab=True), "arrays.matlab.reader_v73:MatlabHdf5"),
    Format(_hdf5(matlab=False), "arrays.librom:Librom"),
    Format(_hdf5(matlab=False), "arrays.hdf5.reader:Hdf5", "arrays.hdf5.writer:Hdf5Writer", (".h5", ".hdf5"), True),
    Format(_matlab, "arrays.matlab.reader:Matlab", "arrays.matlab.writer:MatlabWriter", (".mat",), True),
    Format(
        lambda probe: is_zarr(probe.path), "arrays.zarr.reader:Zarr", "arrays.zarr.writer:ZarrWriter", (".zarr",), True
    ),
    Format(lambda probe: is_openfoam(str(probe.path), probe.is_folder, probe.head), "solvers.openfoam.reader:OpenFoam"),
    Format(lambda probe: probe.head[:14].lower() == b"%%matrixmarket", "arrays.market:MatrixMarket"),
    TEXT,
)

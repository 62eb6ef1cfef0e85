"""Exodus II: a naming scheme on NetCDF.

Fields are *nodal* or *element* variables. Elements come in *blocks*, and an element variable may be defined on some
blocks only. Variables and blocks are numbered from 1, in the file's order.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...engine.matrix import Array
from ...engine.rawfile import RawArray
from ...errors import QdeimError
from ..arrays.netcdf3.reader import Netcdf3
from ..attributes import NETCDF_FILLS
from ..catalogue import Probe, imported
from ..entry import Entry, Reader, whole
from .field_runs import FieldRuns
from .geometry import as_indices, average_vertices, pad_to_3d
from .run import FieldSpec, Run

_LARGEST_TABLE = 1 << 24  # of names, of times, or of the blocks that define each variable
_MESH_BYTES_PER_VALUE = 32
_BLOCK_VALUES = re.compile(r".*var\d+eb(?P<block>\d+)")
_RANK_SUFFIX = re.compile(r"\.(?!0*1\.)\d+\.\d+$")  # .RANKS.RANK, unless there is only one rank


class Exodus(FieldRuns):
    """An Exodus II file. NetCDF's own names and patterns, such as `vals_nod_var1`, give the plain arrays."""

    format = "Exodus II"

    @cached_property
    def netcdf(self) -> Any:
        """The same file as plain NetCDF 3 or 4."""
        if Probe(self.path).head.startswith(b"CDF"):
            return Netcdf3(self.path, self.files)
        return imported("arrays.hdf5.reader:Hdf5")(self.path, self.files)

    @cached_property
    def arrays(self) -> dict[str, Entry]:
        """The plain arrays, by their NetCDF names."""
        return {entry.name: entry for entry in self.netcdf.entries()}

    def accepts(self) -> bool:
        if not self.netcdf.find("time_whole"):
            return False
        return bool(self._read_names("nod") or self._read_names("elem"))

    def find(self, name: str) -> list[Entry]:
        if name:
            plain_arrays = self.netcdf.find(name)
            if plain_arrays:
                return plain_arrays
        return super().find(name)

    def entries_for_patterns(self) -> list[Entry]:
        return list(self.arrays.values())

    def attributes(self) -> Mapping[str, Any]:
        return dict(self.netcdf.attributes())

    def labels(self, group: str) -> list[Entry]:
        return list(self.netcdf.labels(group))

    def make_runs(self) -> dict[str, Run]:
        runs: dict[str, Run] = {}
        for number, name in enumerate(self._read_names("nod"), 1):
            runs[name] = _ExodusField(self, name, number, blocks=[])

        all_blocks = self._list_blocks()
        # The truth table is blocks x variables, and says which are defined. An array may exist that is not.
        truth_table = self.read_table("elem_var_tab") if "elem_var_tab" in self.arrays else None
        for number, name in enumerate(self._read_names("elem"), 1):
            blocks = [block for block in all_blocks if f"vals_elem_var{number}eb{block}" in self.arrays]
            if truth_table is not None:
                blocks = [block for block in blocks if truth_table[block - 1, number - 1]]
            if blocks:
                label = f"{name}_cell" if name in runs else name
                runs[label] = _ExodusField(self, label, number, blocks)
        return runs

    def read_table(self, name: str) -> Array:
        """Read all of an array that ought to be small."""
        entry = self.arrays[name]
        if entry.size > _LARGEST_TABLE:
            raise ValueError(f"{name} is impossibly large")
        return whole(entry)

    def read_mesh_array(self, name: str) -> Array:
        """Read all of an array of the mesh, if the memory allows."""
        entry = self.arrays[name]
        self.files.require_room(self.path, _MESH_BYTES_PER_VALUE * entry.size, "its mesh is read whole")
        return whole(entry)

    def _list_blocks(self) -> list[int]:
        """List the numbers of the blocks that hold any values."""
        matches = map(_BLOCK_VALUES.fullmatch, self.arrays)
        return sorted({int(match["block"]) for match in matches if match})

    def _read_names(self, kind: str) -> list[str]:
        """Read the names of the variables of a kind, `nod` or `elem`. A blank name is replaced."""
        names = []
        for number, characters in enumerate(self._read_characters(f"name_{kind}_var"), 1):
            # Whatever was in the writer's memory may follow a name's terminator.
            text, _, _ = characters.tobytes().partition(b"\0")
            name = text.decode(errors="replace").strip()
            names.append(name or f"{kind}_var{number}")
        return names

    def _read_characters(self, name: str) -> Array:
        """Read a names x characters array, which is not among the numeric `arrays`. An absent one is empty."""
        if isinstance(self.netcdf, Netcdf3):
            variable = self.netcdf.header.variables.get(name)
            if variable is None:
                return np.empty(0)
            read = RawArray(self.path, self.files.opener(self.path), variable.offset, variable.dtype, variable.strides)
            return read(tuple(slice(0, extent) for extent in variable.shape))
        with self.netcdf.open() as file:
            if name not in file or file[name].nbytes > _LARGEST_TABLE:
                return np.empty(0)
            return file[name][()]


class _ExodusField(Run):
    """One variable. `blocks` are those on which an element variable is defined, and a nodal one has none."""

    def __init__(self, file: Exodus, name: str, number: int, blocks: list[int]) -> None:
        super().__init__(file.path, file.files)
        self.file = file
        self.name = name
        self.number = number
        self.blocks = blocks

    @cached_property
    def _parts(self) -> list[Entry]:
        """The steps x sites arrays whose sites are stacked. Old files have one of steps x variables x nodes."""
        arrays = self.file.arrays
        if self.blocks:
            return [arrays[f"vals_elem_var{self.number}eb{block}"] for block in self.blocks]
        for name in (f"vals_nod_var{self.number}", "vals_nod_var"):
            if name in arrays:
                return [arrays[name]]
        raise QdeimError(f"{self.path}: names the field '{self.name}', but holds no values of it; choose another")

    @cached_property
    def _readers(self) -> list[Reader]:
        return [part.load() for part in self._parts]

    def read_times(self) -> Sequence[float]:
        if not self.file.arrays["time_whole"].size:
            return []
        return list(self.file.read_table("time_whole"))

    def describe_fields(self) -> dict[str, FieldSpec]:
        if _RANK_SUFFIX.search(str(self.path)):
            self.files.warn_once(self.path, "is named as one rank's part of a mesh; join the parts with epu first")
        spec = FieldSpec(
            location="cell" if self.blocks else "point",
            sites=sum(part.shape[-1] for part in self._parts),
            components=1,
            dtype=self._parts[0].dtype.newbyteorder("="),
        )
        return {self.name: spec}

    def read_step(self, name: str, step: int) -> Array | None:
        pieces = []
        for part, read in zip(self._parts, self._readers, strict=True):
            if step >= part.shape[0]:
                return None
            box = [slice(step, step + 1), slice(0, part.shape[-1])]
            if len(part.shape) == 3:  # all variables share this array
                box.insert(1, slice(self.number - 1, self.number))
            values = read(tuple(box)).ravel()
            fill_value = part.attributes.get("_FillValue", NETCDF_FILLS.get(part.dtype.str[1:]))
            if (values == fill_value).any():
                return None  # it was never written
            pieces.append(values)
        return np.concatenate(pieces)

    def has_positions(self, location: str) -> bool:
        arrays = self.file.arrays
        has_points = "coord" in arrays or "coordx" in arrays
        return has_points and all(f"connect{block}" in arrays for block in self.blocks)

    def read_positions(self, location: str) -> Array:
        points = self._read_points()
        if not self.blocks:
            return points
        return np.concatenate([self._read_centres(points, block) for block in self.blocks])

    def _read_points(self) -> Array:
        """Read the nodes x 3 positions. New files have an array for each axis, and old ones have one for all."""
        names = [name for name in ("coordx", "coordy", "coordz") if name in self.file.arrays]
        if names:
            return pad_to_3d(np.column_stack([self.file.read_mesh_array(name) for name in names]))
        return pad_to_3d(self.file.read_mesh_array("coord").T)

    def _read_centres(self, points: Array, block: int) -> Array:
        """Compute the elements x 3 centres of a block."""
        nodes = as_indices(self.file.read_mesh_array(f"connect{block}")) - 1
        if nodes.ndim == 1:  # polygons, each with its own number of nodes
            counts = self.file.read_mesh_array(f"ebepecnt{block}")
        else:
            counts = np.full(len(nodes), nodes.shape[1])
        return average_vertices(points, nodes.ravel(), np.cumsum(counts))

"""Exodus II: a naming scheme on NetCDF. Variables and element blocks are numbered from 1, in the file's order."""

import glob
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
from .run import Quantity, Run, cell_centres, in_space

_LARGEST_TABLE = 1 << 24  # of names, times or truths


class Exodus(FieldRuns):
    """NetCDF's own names and patterns, such as `vals_nod_var1`, give the plain arrays."""

    format = "Exodus II"
    _matching = False  # the last name was a pattern, which `look_up` then matches against `entries`

    @cached_property
    def netcdf(self) -> Any:
        classic = Probe(self.path).head.startswith(b"CDF")
        return (Netcdf3 if classic else imported("arrays.hdf5.reader:Hdf5"))(self.path, self.files)

    @cached_property
    def arrays(self) -> dict[str, Entry]:
        return {entry.name: entry for entry in self.netcdf.entries()}

    def accepts(self) -> bool:
        return bool(self.netcdf.find("time_whole") and (self._names("nod") or self._names("elem")))

    def find(self, name: str) -> list[Entry]:
        self._matching = glob.has_magic(name)
        return (self.netcdf.find(name) if name else []) or super().find(name)

    def entries(self) -> list[Entry]:
        return list(self.arrays.values()) if self._matching else super().entries()

    def attributes(self) -> Mapping[str, Any]:
        return dict(self.netcdf.attributes())

    def labels(self, group: str) -> list[Entry]:
        return list(self.netcdf.labels(group))

    def runs(self) -> dict[str, Run]:
        found: dict[str, Run] = {}
        for number, name in enumerate(self._names("nod"), 1):
            found[name] = _Variable(self, name, number, None)
        blocks = sorted({int(match[1]) for key in self.arrays if (match := re.fullmatch(r".*var\d+eb(\d+)", key))})
        truth = self.table("elem_var_tab") if "elem_var_tab" in self.arrays else None
        for number, name in enumerate(self._names("elem"), 1):
            own = [block for block in blocks if f"vals_elem_var{number}eb{block}" in self.arrays]
            if own := [block for block in own if truth is None or truth[block - 1, number - 1]]:
                name += "_cell" * (name in found)
                found[name] = _Variable(self, name, number, own)
        return found

    def table(self, name: str) -> Array:
        if self.arrays[name].size > _LARGEST_TABLE:
            raise ValueError(f"{name} is impossibly large")
        return whole(self.arrays[name])

    def mesh_array(self, name: str) -> Array:
        entry = self.arrays[name]
        self.files.require_room(self.path, 32 * entry.size, "its mesh is read whole")
        return whole(entry)

    def _names(self, kind: str) -> list[str]:
        key = f"name_{kind}_var"
        if isinstance(self.netcdf, Netcdf3):
            if (item := self.netcdf.header.variables.get(key)) is None:
                return []
            read = RawArray(self.path, self.files.opener(self.path), item.offset, item.dtype, item.strides)
            rows = read(tuple(slice(0, extent) for extent in item.shape))
        else:
            with self.netcdf.open() as file:
                rows = file[key][()] if key in file and file[key].nbytes <= _LARGEST_TABLE else np.empty(0)
        # Whatever was in the writer's memory may follow a name's terminator.
        names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
        return [name or f"{kind}_var{number}" for number, name in enumerate(names, 1)]


class _Variable(Run):
    """`blocks` are those on which an element variable is defined; None for a nodal one."""

    def __init__(self, file: Exodus, name: str, number: int, blocks: list[int] | None) -> None:
        super().__init__(file.path, file.files)
        self.file, self.name, self.number, self.blocks = file, name, number, blocks

    @cached_property
    def _parts(self) -> list[Entry]:
        arrays, nodal = self.file.arrays, f"vals_nod_var{self.number}"
        if self.blocks:
            return [arrays[f"vals_elem_var{self.number}eb{block}"] for block in self.blocks]
        if (entry := arrays.get(nodal, arrays.get("vals_nod_var"))) is None:
            raise QdeimError(f"{self.path}: names the field '{self.name}', but holds no values of it; choose another")
        return [entry]

    @cached_property
    def _readers(self) -> list[Reader]:
        return [part.load() for part in self._parts]

    def times(self) -> Sequence[float]:
        return list(self.file.table("time_whole")) if self.file.arrays["time_whole"].size else []

    def quantities(self) -> dict[str, Quantity]:
        if re.search(r"\.(?!0*1\.)\d+\.\d+$", str(self.path)):
            self.files.warn_once(self.path, "is named as one rank's part of a mesh; join the parts with epu first")
        sites, dtype = sum(part.shape[-1] for part in self._parts), self._parts[0].dtype.newbyteorder("=")
        return {self.name: Quantity("cell" if self.blocks else "point", sites, 1, dtype)}

    def step_values(self, name: str, step: int) -> Array | None:
        pieces = []
        for part, read in zip(self._parts, self._readers, strict=True):
            if step >= part.shape[0]:
                return None
            among_all = (slice(self.number - 1, self.number),) * (len(part.shape) == 3)  # old files have one array
            values = read((slice(step, step + 1), *among_all, slice(0, part.shape[-1]))).ravel()
            if (values == part.attributes.get("_FillValue", NETCDF_FILLS.get(part.dtype.str[1:]))).any():
                return None  # it was never written
            pieces.append(values)
        return np.concatenate(pieces)

    def has_positions(self, location: str) -> bool:
        arrays = self.file.arrays
        return bool({"coord", "coordx"} & arrays.keys()) and all(f"connect{n}" in arrays for n in self.blocks or ())

    def positions(self, location: str) -> Array:
        arrays, read = self.file.arrays, self.file.mesh_array
        axes = [read(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in arrays]
        points = in_space(np.column_stack(axes) if axes else read("coord").T)
        centres = []
        for block in self.blocks or ():
            nodes = read(f"connect{block}").astype(np.int64) - 1
            counts = read(f"ebepecnt{block}") if nodes.ndim == 1 else np.full(len(nodes), nodes.shape[1])  # polygons
            centres.append(cell_centres(points, nodes.ravel(), np.cumsum(counts)))
        return np.concatenate(centres) if centres else points

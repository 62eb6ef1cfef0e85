"""An OpenFOAM case: a folder for each time, with a file for each field."""

import os
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...address import Address
from ...entry import Entry, reading
from ...files import Files
from ..run import Quantity, Run
from .field import FieldFile, Kind, kind_of
from .folders import MARKERS, parts_of, time_folders
from .mesh import Mesh
from .syntax import stored

_BACKUPS = ("~", ".orig", ".bak", ".BAK", ".old", ".save")
_NOT_REGIONS = ("uniform", "polyMesh", "lagrangian", "include")


class OpenFoam(Run):
    """The fields of one `region`. The default one, which has no name, also offers the others' as `region/field`."""

    format = "OpenFOAM"

    def __init__(self, path: str, files: Files, region: str = "") -> None:
        super().__init__(path, files)
        self.region = region
        self.case = os.path.dirname(str(path)) or "." if os.path.isfile(path) else path
        self._sizes: dict[str, list[int]] = {}  # of each field that was found, in each part
        self._found: dict[str, Quantity] = {}

    def accepts(self) -> bool:
        if os.path.isfile(self.path) and not str(self.path).endswith(MARKERS):
            time, name = os.path.split(str(self.path).removesuffix(".gz"))
            case = os.path.normpath(os.path.join(time, ".."))
            raise QdeimError(f"{self.path}: is one file of an OpenFOAM case; name the case: {case} --variable {name}")
        return os.path.isfile(self.path) or bool(self.names())

    @cached_property
    def _parts(self) -> list[str]:
        parts, unjoined = parts_of(self.case)
        if unjoined:
            self.files.warn_once(self.path, f"left out {unjoined} steps that only processors have; run reconstructPar")
        return parts

    @cached_property
    def _times(self) -> list[str]:
        return time_folders(*self._parts)

    @cached_property
    def _meshes(self) -> list[Mesh]:
        homes = [*self._times[:1], "constant"]
        return [Mesh([os.path.join(part, home, self.region) for home in homes], self.files) for part in self._parts]

    @cached_property
    def _contents(self) -> tuple[dict[str, Kind], list["OpenFoam"]]:
        """The fields that any step has, and the other regions."""
        fields: dict[str, Kind] = {}
        regions = set()
        for time in self._times:
            folder = os.path.join(self._parts[0], time, self.region)
            for item in list(os.scandir(folder)) if os.path.isdir(folder) else ():
                name = os.path.join(self.region, item.name.removesuffix(".gz"))
                if item.is_dir() and not self.region and name not in _NOT_REGIONS:
                    regions.add(name)
                elif name not in fields and not name.endswith(_BACKUPS) and (kind := kind_of(item.path, self.files)):
                    fields[name] = kind
        return dict(sorted(fields.items())), [OpenFoam(self.path, self.files, name) for name in sorted(regions)]

    def names(self) -> list[str]:
        fields, regions = self._contents
        return [*fields, *(name for region in regions for name in region.names())]

    def entries(self) -> list[Entry]:
        return [*super().entries(), *(entry for region in self._contents[1] for entry in region.entries())]

    def find(self, name: str) -> list[Entry]:
        """Only the named field is looked into, so a fault in another does not matter."""
        fields, regions = self._contents
        if not name:
            return self.find(self.names()[0]) if len(self.names()) == 1 else super().find(name)
        if name not in fields:
            return [entry for region in regions for entry in region.find(name)]
        paths = [file.path for part in self._parts for file in self._steps(name, part)]
        for path in filter(None, paths + [path for mesh in self._meshes for path in mesh.paths.values()]):
            self.files.opened(Address(path))
        return [self._entry(name, self._quantity(name))]

    def times(self) -> list[float]:
        return list(map(float, self._times))

    def quantities(self) -> dict[str, Quantity]:
        found = {}
        for name in self._contents[0]:
            try:
                found[name] = self._quantity(name)
            except QdeimError as error:
                self.files.warn(str(error))
        return found

    def _quantity(self, name: str) -> Quantity:
        if name not in self._found:
            kind = self._contents[0][name]
            sizes, types = zip(*(self._extent(name, part) for part in range(len(self._parts))), strict=True)
            self.files.require_room(self.path, 8 * sum(sizes) * kind.components, "each step is read whole")
            self._sizes[name] = list(sizes)
            self._found[name] = Quantity(kind.location, sum(sizes), kind.components, np.dtype(types[0].name))
        return self._found[name]

    def _extent(self, name: str, part: int) -> tuple[int, np.dtype]:
        """A uniform step has no size. A later one may tell it, or else the mesh, or else another field."""
        fields, folder, mesh = self._contents[0], self._parts[part], self._meshes[part]
        location = fields[name].location
        if found := self._first_extent(name, folder):
            return found
        if mesh.exists:
            with reading(folder):
                return mesh.count(location), np.dtype(float)
        for other, kind in fields.items():
            if kind.location == location and (found := self._first_extent(other, folder)):
                return found
        for file in self._steps(name, folder):
            file.values()  # its own fault is the better explanation
        raise QdeimError(f"{folder}: no step tells the size of '{name}', and there is no mesh; add constant/polyMesh")

    def _first_extent(self, name: str, part: str) -> tuple[int, np.dtype] | None:
        for file in self._steps(name, part):
            with suppress(QdeimError):  # it is reported if that step is read
                if (extent := file.extent())[0] is not None:
                    return extent[0], extent[1]
        return None

    def _file(self, name: str, part: str, time: str) -> FieldFile | None:
        path = stored(os.path.join(part, time, name))
        return FieldFile(path, self._contents[0][name], self.case, self.files) if path else None

    def _steps(self, name: str, part: str) -> Iterator[FieldFile]:
        return filter(None, (self._file(name, part, time) for time in self._times))

    def step_name(self, step: int) -> str:
        return os.path.join(self.case, "processor*" if self._parts != [self.case] else "", self._times[step])

    def step_values(self, name: str, step: int) -> Array | None:
        time, pieces = self._times[step], []
        files = [self._file(name, part, time) for part in self._parts]
        if not any(files):
            return None
        for part, file, size in zip(self._parts, files, self._sizes[name], strict=True):
            if file is None:
                raise QdeimError(f"{os.path.join(part, time, name)}: is missing; leave that step out with --slice")
            values = file.values()
            if values.ndim == 2 and len(values) != size:
                raise QdeimError(
                    f"{file.path}: has {len(values):,} sites, but {size:,} at first; the mesh changes, so resample "
                    "the steps onto one mesh"
                )
            pieces.append(np.broadcast_to(values, (size, file.kind.components)))
        dtype = self._found[name].dtype
        if any(
            piece.itemsize > dtype.itemsize and file and file.extent()[0]
            for piece, file in zip(pieces, files, strict=True)
        ):
            self.files.warn_once(self.step_name(step), "is rounded to single precision, which the first steps have")
        return pieces[0].astype(dtype, copy=False) if len(pieces) == 1 else np.concatenate(pieces, dtype=dtype)

    def has_positions(self, location: str) -> bool:
        return all(mesh.exists for mesh in self._meshes)

    def mesh_identity(self, location: str) -> Hashable:
        return location, *(os.path.realpath(path) for mesh in self._meshes for path in mesh.paths.values())

    def positions(self, location: str) -> Array:
        return np.concatenate([mesh.positions(location) for mesh in self._meshes])

"""An OpenFOAM case: a folder for each time, with a file for each field.

The *parts* of a case are the folders whose rows are stacked: the case itself, or its processors. A *region*, such as
a solid beside a fluid, has its own mesh, and its own subfolder in each time.
"""

import os
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...address import Address
from ...entry import Entry, reading
from ...files import Files
from ..renumbering import StepMesh
from ..run import FieldSpec, Run
from .field import FieldClass, FieldFile, FieldSize, read_field_class
from .folders import MARKERS, find_file, find_parts, list_times
from .mesh import PolyMesh

_BACKUP_SUFFIXES = ("~", ".orig", ".bak", ".BAK", ".old", ".save")
_NOT_REGIONS = ("uniform", "polyMesh", "lagrangian", "include")


class _CaseContents(NamedTuple):
    fields: dict[str, FieldClass]  # that any step has
    regions: list["OpenFoam"]  # other than the default one


class _MeasuredField(NamedTuple):
    spec: FieldSpec
    sites_of_parts: list[int]


class OpenFoam(Run):
    """The fields of one `region`. The default one, which has no name, also offers the others' as `region/field`."""

    format = "OpenFOAM"

    def __init__(self, path: str, files: Files, region: str = "") -> None:
        super().__init__(path, files)
        self.region = region
        self.case = path
        if os.path.isfile(path):
            self.case = os.path.dirname(str(path)) or "."
        self._measured: dict[str, _MeasuredField] = {}
        self._cell_identities: dict[tuple[str, str], Hashable] = {}  # by the paths of `owner` and `neighbour`

    def accepts(self) -> bool:
        if not os.path.isfile(self.path):
            return bool(self.names())
        if not str(self.path).endswith(MARKERS):
            time_folder, name = os.path.split(str(self.path).removesuffix(".gz"))
            case = os.path.normpath(os.path.join(time_folder, ".."))
            raise QdeimError(f"{self.path}: is one file of an OpenFOAM case; name the case: {case} --variable {name}")
        return True

    def names(self) -> list[str]:
        names = list(self._contents.fields)
        for region in self._contents.regions:
            names += region.names()
        return names

    def entries(self) -> list[Entry]:
        entries = list(super().entries())
        for region in self._contents.regions:
            entries += region.entries()
        return entries

    def find(self, name: str) -> list[Entry]:
        """Find a field without looking into the others, so that a fault in one of those does not matter."""
        if not name:
            names = self.names()
            return self.find(names[0]) if len(names) == 1 else super().find(name)
        if name not in self._contents.fields:
            return [entry for region in self._contents.regions for entry in region.find(name)]
        self._protect(name)
        return [self._make_entry(name, self._measure(name).spec)]

    def read_times(self) -> list[float]:
        return [float(time) for time in self._times]

    def describe_fields(self) -> dict[str, FieldSpec]:
        """Describe the fields that can be read, and warn of the others."""
        specs = {}
        for name in self._contents.fields:
            try:
                specs[name] = self._measure(name).spec
            except QdeimError as error:
                self.files.warn(str(error))
        return specs

    def name_step(self, step: int) -> str:
        if self._parts == [self.case]:
            return os.path.join(self.case, self._times[step])
        return os.path.join(self.case, "processor*", self._times[step])

    def read_step(self, name: str, step: int) -> Array | None:
        time = self._times[step]
        files = [self._find_field_file(name, part, time) for part in self._parts]
        if not any(files):
            return None
        field = self._measured[name]
        dtype = field.spec.dtype
        pieces = []
        is_rounded = False
        for part, file, sites in zip(self._parts, files, field.sites_of_parts, strict=True):
            if file is None:
                raise QdeimError(f"{os.path.join(part, time, name)}: is missing; leave that step out with --slice")
            piece = _read_part(file, sites)
            pieces.append(piece)
            is_rounded = is_rounded or _loses_precision(file, piece, dtype)
        if is_rounded:
            self.files.warn_once(self.name_step(step), "is rounded to single precision, which the first steps have")
        with np.errstate(over="ignore", invalid="ignore"):  # rounding may overflow, and damaged bytes may be NaN
            if len(pieces) == 1:
                return pieces[0].astype(dtype, copy=False)
            return np.concatenate(pieces, dtype=dtype)

    def has_positions(self, location: str) -> bool:
        return all(mesh.exists for mesh in self._meshes)

    def identify_mesh(self, location: str) -> Hashable:
        return location, *map(os.path.realpath, self._list_mesh_paths())

    def read_positions(self, location: str) -> Array:
        return _read_joined_positions(self._meshes, location)

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        meshes = self._meshes_of_steps[step]
        if not all(mesh.exists for mesh in meshes):
            return None
        paths = tuple(path for mesh in meshes for path in mesh.paths.values())
        return StepMesh(
            identify_points=lambda: paths,  # their headers make even equal files differ
            identify_cells=partial(self._identify_cells, meshes),
            read_positions=partial(_read_joined_positions, meshes, location),
            source=paths,
        )

    def _identify_cells(self, meshes: list[PolyMesh]) -> Hashable:
        identities = []
        for mesh in meshes:
            paths = mesh.paths["owner"], mesh.paths["neighbour"]
            if paths not in self._cell_identities:
                self._cell_identities[paths] = mesh.identify_cells()
            identities.append(self._cell_identities[paths])
        return tuple(identities)

    @cached_property
    def _parts(self) -> list[str]:
        parts = find_parts(self.case)
        if parts.unjoined_steps:
            message = f"left out {parts.unjoined_steps} steps that only processors have; run reconstructPar"
            self.files.warn_once(self.path, message)
        return parts.folders

    @cached_property
    def _times(self) -> list[str]:
        """The names of the time folders."""
        return list_times(*self._parts)

    @cached_property
    def _meshes(self) -> list[PolyMesh]:
        """Each part's mesh. Files in the first time folder replace those in `constant`."""
        homes = [self._times[0], "constant"] if self._times else ["constant"]
        meshes = []
        for part in self._parts:
            folders = [os.path.join(part, home, self.region) for home in homes]
            meshes.append(PolyMesh(folders, self.files))
        return meshes

    @cached_property
    def _meshes_of_steps(self) -> list[list[PolyMesh]]:
        """Each step's mesh of each part. A file in a time folder holds until a later one replaces it."""
        meshes_of_steps = [self._meshes]
        for time in self._times[1:]:
            folders = [os.path.join(part, time, self.region) for part in self._parts]
            earlier_meshes = zip(meshes_of_steps[-1], folders, strict=True)
            meshes_of_steps.append([mesh.update_from(folder) for mesh, folder in earlier_meshes])
        return meshes_of_steps

    def _list_mesh_paths(self) -> list[str]:
        return [path for mesh in self._meshes for path in mesh.paths.values()]

    @cached_property
    def _contents(self) -> _CaseContents:
        fields: dict[str, FieldClass] = {}
        region_names = set()
        for item in self._list_time_contents():
            name = os.path.join(self.region, item.name.removesuffix(".gz"))
            if item.is_dir() and not self.region and name not in _NOT_REGIONS:
                region_names.add(name)
            elif name not in fields and not name.endswith(_BACKUP_SUFFIXES):
                field_class = read_field_class(item.path, self.files)
                if field_class is not None:
                    fields[name] = field_class
        regions = [OpenFoam(self.path, self.files, name) for name in sorted(region_names)]
        return _CaseContents(dict(sorted(fields.items())), regions)

    def _list_time_contents(self) -> Iterator[os.DirEntry[str]]:
        """Yield the files and folders that this region has at any time, in the first part."""
        for time in self._times:
            folder = os.path.join(self._parts[0], time, self.region)
            if os.path.isdir(folder):
                yield from list(os.scandir(folder))

    def _find_field_file(self, name: str, part: str, time: str) -> FieldFile | None:
        path = find_file(os.path.join(part, time, name))
        if path is None:
            return None
        return FieldFile(path, self._contents.fields[name], self.case, self.files)

    def _list_field_files(self, name: str, part: str) -> Iterator[FieldFile]:
        """Yield the files that a field has in a part, in the order of time."""
        for time in self._times:
            file = self._find_field_file(name, part, time)
            if file is not None:
                yield file

    def _protect(self, name: str) -> None:
        """Count a field's files and the mesh as inputs, so that no output replaces one even if it is not read."""
        for part in self._parts:
            for file in self._list_field_files(name, part):
                self.files.opened(Address(file.path))
        for path in {path for meshes in self._meshes_of_steps for mesh in meshes for path in mesh.paths.values()}:
            if path:
                self.files.opened(Address(path))

    def _measure(self, name: str) -> _MeasuredField:
        """Find a field's size in each part, once."""
        if name not in self._measured:
            field_class = self._contents.fields[name]
            sizes = [self._measure_part(name, part, mesh) for part, mesh in zip(self._parts, self._meshes, strict=True)]
            sites_of_parts = [size.sites for size in sizes]
            dtype = np.dtype(sizes[0].dtype.name)  # in this machine's byte order
            spec = FieldSpec(field_class.location, sum(sites_of_parts), field_class.components, dtype)
            self.files.require_room(self.path, 8 * spec.sites * spec.components, "each step is read whole")
            self._measured[name] = _MeasuredField(spec, sites_of_parts)
        return self._measured[name]

    def _measure_part(self, name: str, part: str, mesh: PolyMesh) -> FieldSize:
        """Find a field's size in a part: from a step that is not uniform, or else the mesh, or else another field."""
        size = self._read_first_size(name, part)
        if size is not None:
            return size
        location = self._contents.fields[name].location
        if mesh.exists:
            with reading(part):
                return FieldSize(mesh.count_sites(location), np.dtype(float))
        for other_name, other_class in self._contents.fields.items():
            if other_class.location == location:
                size = self._read_first_size(other_name, part)
                if size is not None:
                    return size
        for file in self._list_field_files(name, part):
            file.read_values()  # its own fault is the better explanation
        raise QdeimError(f"{part}: no step tells the size of '{name}', and there is no mesh; add constant/polyMesh")

    def _read_first_size(self, name: str, part: str) -> FieldSize | None:
        """Read the size of the first step that tells one."""
        for file in self._list_field_files(name, part):
            with suppress(QdeimError):  # it is reported if that step is read
                size = file.read_size()
                if size is not None:
                    return size
        return None


def _read_joined_positions(meshes: list[PolyMesh], location: str) -> Array:
    return np.concatenate([mesh.read_positions(location) for mesh in meshes])


def _read_part(file: FieldFile, sites: int) -> Array:
    """Read a file as `sites` x components, repeating a uniform value."""
    values = file.read_values()
    if values.ndim == 2 and len(values) != sites:
        raise QdeimError(
            f"{file.path}: has {len(values):,} sites, but {sites:,} at first; the mesh changes, so resample "
            "the steps onto one mesh"
        )
    return np.broadcast_to(values, (sites, file.field_class.components))


def _loses_precision(file: FieldFile, values: Array, dtype: np.dtype) -> bool:
    """Tell whether a file's list is wider than `dtype`. A uniform value does not count, since it is always text."""
    if values.itemsize <= dtype.itemsize:
        return False
    size = file.read_size()
    return size is not None and size.sites > 0

"""What the solvers' formats share: named fields on a mesh, read one step at a time.

A *run* is a series of time *steps*. A *field* is one quantity of the run, such as the pressure. Its *location* is
`point`, `cell` or `face`, and its *sites* are the mesh's points, cells or faces. It has some *components* at each site.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..entry import Container, Entry, Reader, held, reading
from ..lookup import listing
from .renumbering import SiteTracker, StepMesh

_MESH_BYTES_PER_SITE = 100  # while its positions are computed


class FieldSpec(NamedTuple):
    """The location, size and type of a field, as its first step has them."""

    location: str
    sites: int
    components: int
    dtype: np.dtype


class Run(Container):
    """A run that offers each field as an entry of steps x sites x components, in the order of time.

    A subclass only reads steps and meshes. It numbers the steps in the file's order.
    """

    @abstractmethod
    def read_times(self) -> Sequence[float]:
        """Return the time of each step, or NaN where it has none."""

    @abstractmethod
    def describe_fields(self) -> dict[str, FieldSpec]:
        """Describe each field, under the solver's name for it."""

    @abstractmethod
    def read_step(self, name: str, step: int) -> Array | None:
        """Read a field's sites x components values, in any shape. Return None if the step lacks the field.

        Threads call this at the same time.
        """

    @abstractmethod
    def read_positions(self, location: str) -> Array:
        """Read the first step's sites x 3 positions. This is called only if they exist and are needed."""

    def has_positions(self, location: str) -> bool:
        """Tell whether the run has a mesh that places these sites."""
        return True

    def identify_mesh(self, location: str) -> Hashable:
        """Return something cheap that is equal for files on the same mesh, or None. It spares comparing positions."""
        return None

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        """Open a step's mesh, to tell whether it renumbers the sites. Return None if the format has only one mesh."""
        return None

    def find_first_step(self) -> int:
        """Find the step that gives the mesh, and so the order of the rows."""
        return 0

    def name_step(self, step: int) -> str:
        """Name a step in a message, by its own file if it has one."""
        return f"{self.path} (step {step})"

    def entries(self) -> list[Entry]:
        return self._entries

    def find(self, name: str) -> list[Entry]:
        entries = self.entries()
        if name:
            return [entry for entry in entries if entry.name == name]
        if len(entries) > 1:
            raise ambiguous_field_error(self)
        return list(entries)

    @cached_property
    def _entries(self) -> list[Entry]:
        return [self._make_entry(name, spec) for name, spec in self.describe_fields().items()]

    def _forget_entries(self) -> None:
        """Have the entries made anew, since more fields were found."""
        vars(self).pop("_entries", None)

    @cached_property
    def _steps_by_time(self) -> Array:
        """The steps' numbers in the order of time, or in the file's order if any step lacks a time."""
        times = np.array(self.read_times(), float)
        if not len(times):
            raise QdeimError(f"{self.path}: holds no steps")
        if np.isnan(times).any():
            return np.arange(len(times))
        order = np.argsort(times, kind="stable")
        ascending = times[order]
        with np.errstate(invalid="ignore", over="ignore"):  # a damaged time may be infinite
            repeated = ascending[1:][np.diff(ascending) == 0]
        if repeated.size:
            message = f"has the time {repeated[0]:g} twice, as after a restart; both steps are read"
            self.files.warn_once(self.path, message)
        return order

    def _make_entry(self, name: str, spec: FieldSpec) -> Entry:
        """Describe a field as an array. A scalar field has no axis of components."""
        step_shape = [spec.sites]
        dimensions = ["time", spec.location]
        if spec.components != 1:
            step_shape.append(spec.components)
            dimensions.append("component")
        steps = range(self.find_first_step(), len(self._steps_by_time))
        tracker = SiteTracker(spec.location, partial(self._open_checked_mesh, spec), steps)
        read = partial(self._read_box, name, spec, tracker)
        return Entry(
            name,
            shape=(len(self._steps_by_time), *step_shape),
            dtype=spec.dtype,
            load=lambda: read,
            dimensions=tuple(dimensions),
            chunks=(1, *step_shape),
            companions=cache(partial(self._make_coordinates, spec)),
            snapshot_axes=(0,),
            title=name,
        )

    def _read_box(self, name: str, spec: FieldSpec, tracker: SiteTracker, box: Box) -> Array:
        """Read a box of a field's entry. Each step in it is read whole, and then cut."""
        steps = self._steps_by_time[box[0]]
        parts = [self._read_checked_step(name, spec, tracker, int(step))[box[1:]] for step in steps]
        if len(parts) == 1:
            return parts[0][np.newaxis]  # spares a copy
        return np.stack(parts)

    def _read_checked_step(self, name: str, spec: FieldSpec, tracker: SiteTracker, step: int) -> Array:
        """Read a step as sites x components, or as a vector for a scalar field. Refuse one of another size."""
        place = self.name_step(step)
        with reading(place):
            values = self.read_step(name, step)
        if values is None:
            raise QdeimError(f"{place}: lacks the field '{name}'; leave such steps out with --slice")
        expected = spec.sites * spec.components
        if values.size != expected:
            raise QdeimError(
                f"{place}: '{name}' has {values.size:,} values, but {expected:,} at first; "
                "the mesh changes, so resample the steps onto one mesh, or keep some with --slice"
            )
        if spec.dtype.kind != "f" and values.dtype.kind == "f" and np.isnan(values).any():
            raise QdeimError(f"{place}: '{name}' has gaps or hidden sites, but integers at first; save it as reals")
        values = values.reshape(spec.sites, spec.components)
        with reading(place), np.errstate(invalid="ignore", over="ignore"):  # a damaged point may be infinite
            values = tracker.restore_order(values, step, place)
        return values.reshape(-1) if spec.components == 1 else values

    def _open_checked_mesh(self, spec: FieldSpec, step: int) -> StepMesh | None:
        """Open a step's mesh, whose positions are read only if the memory allows."""
        mesh = self.open_mesh(spec.location, step)
        if mesh is None:
            return None
        return mesh._replace(read_positions=partial(self._read_checked_positions, spec, mesh.read_positions))

    def _make_coordinates(self, spec: FieldSpec) -> list[Entry]:
        """Describe a field's `time`, `x`, `y` and `z`, as far as the run has them. The mesh is not read yet."""
        coordinates = []
        times = np.array(self.read_times(), float)[self._steps_by_time]
        if not np.isnan(times).any():
            coordinates.append(held("time", times, ("time",)))
        if not self.has_positions(spec.location):
            return coordinates

        read_first = partial(self.read_positions, spec.location)
        read_positions = cache(partial(self._read_checked_positions, spec, read_first))  # once for the three axes
        mesh = self.identify_mesh(spec.location)
        for axis, name in enumerate("xyz"):
            coordinate = Entry(
                name,
                shape=(spec.sites,),
                dtype=np.dtype(float),
                load=partial(_load_axis, read_positions, axis),
                dimensions=(spec.location,),
                identity=None if mesh is None else (mesh, name),
            )
            coordinates.append(coordinate)
        return coordinates

    def _read_checked_positions(self, spec: FieldSpec, read: Callable[[], Array]) -> Array:
        """Read a field's sites x 3 positions. Refuse a mesh of another size."""
        positions = self._read_mesh_whole(spec.sites, read)
        if positions.shape != (spec.sites, 3):
            raise QdeimError(f"{self.path}: its mesh does not have the {spec.sites:,} {spec.location}s of its fields")
        return np.asarray(positions, float)

    def _read_mesh_whole(self, sites: int, read_positions: Callable[[], Array]) -> Array:
        """Read sites x 3 positions, if the memory allows."""
        self.files.require_room(self.path, _MESH_BYTES_PER_SITE * sites, "its mesh is read whole")
        with reading(self.path), np.errstate(invalid="ignore", over="ignore"):  # a damaged point may be infinite
            return read_positions()


def _load_axis(read_positions: Callable[[], Array], axis: int) -> Reader:
    return read_positions()[:, axis].__getitem__


def ambiguous_field_error(file: Container) -> QdeimError:
    """Make the error for a file with several fields, of which the user named none."""
    return QdeimError(f"{file.path}: holds several fields; choose with --variable from {listing(file.names())}")

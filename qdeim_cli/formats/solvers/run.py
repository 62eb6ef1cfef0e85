"""What the solvers' formats share: named fields on a mesh, read one step at a time."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array, length
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..entry import Container, Entry, Reader, held, reading
from ..lookup import listing


class Quantity(NamedTuple):
    """A field, as its first step has it. `location` is `point`, `cell` or `face`."""

    location: str
    sites: int
    components: int
    dtype: np.dtype


class Run(Container):
    """Each field is one entry of steps x sites x components. A subclass only reads steps and meshes."""

    @abstractmethod
    def times(self) -> Sequence[float]:
        """Of each step, in the file's order. NaN where it has none."""

    @abstractmethod
    def quantities(self) -> dict[str, Quantity]:
        """The fields by the solver's names."""

    @abstractmethod
    def step_values(self, name: str, step: int) -> Array | None:
        """sites x components, in any shape; None if the step lacks the field. Threads call it at the same time."""

    @abstractmethod
    def positions(self, location: str) -> Array | None:
        """The first step's sites x 3; None without a mesh. It is called only if they are needed."""

    def mesh_identity(self, location: str) -> Hashable:
        """Something cheap that is equal for files on the same mesh, or None. It spares comparing their positions."""
        return None

    def has_positions(self, location: str) -> bool:
        return True

    def step_name(self, step: int) -> str:
        """For messages: the step's own file, if it has one."""
        return f"{self.path} (step {step})"

    @cached_property
    def _order(self) -> Array:
        times = np.array(self.times(), float)
        if not len(times):
            raise QdeimError(f"{self.path}: holds no steps")
        if np.isnan(times).any():
            return np.arange(len(times))
        order = np.argsort(times, kind="stable")
        for repeated in times[order][1:][np.diff(times[order]) == 0][:1]:
            self.files.warn_once(self.path, f"has the time {repeated:g} twice, as after a restart; both steps are read")
        return order

    @cached_property
    def _entries(self) -> list[Entry]:
        return [self._entry(name, quantity) for name, quantity in self.quantities().items()]

    def entries(self) -> list[Entry]:
        return self._entries

    def find(self, name: str) -> list[Entry]:
        if not name and len(self.entries()) > 1:
            raise QdeimError(f"{self.path}: holds several fields; choose with --variable from {listing(self.names())}")
        return [entry for entry in self.entries() if name in ("", entry.name)]

    def _entry(self, name: str, quantity: Quantity) -> Entry:
        axes = 2 + (quantity.components != 1)
        shape = (len(self._order), quantity.sites, quantity.components)[:axes]
        return Entry(
            name,
            shape,
            quantity.dtype,
            partial(self._reader, name, quantity),
            dimensions=("time", quantity.location, "component")[:axes],
            chunks=(1, *shape[1:]),
            companions=cache(partial(self._companions, quantity)),
            snapshot_axes=(0,),
            title=name,
        )

    def _reader(self, name: str, quantity: Quantity) -> Reader:
        def whole_step(step: int) -> Array:
            with reading(place := self.step_name(step)):
                values = self.step_values(name, step)
            if values is None:
                raise QdeimError(f"{place}: lacks the field '{name}'; leave such steps out with --slice")
            if values.size != quantity.sites * quantity.components:
                raise QdeimError(
                    f"{place}: '{name}' has {values.size:,} values, but {quantity.sites * quantity.components:,} at "
                    "first; the mesh changes, so resample the steps onto one mesh, or keep some with --slice"
                )
            return values.reshape(quantity.sites, -1) if quantity.components != 1 else values.reshape(-1)

        def read(box: Box) -> Array:
            steps = [whole_step(int(step))[box[1:]] for step in self._order[box[0]]]
            return steps[0][None] if length(box[0]) == 1 else np.stack(steps)

        return read

    def _companions(self, quantity: Quantity) -> list[Entry]:
        times, location = np.array(self.times(), float)[self._order], quantity.location
        found = [] if np.isnan(times).any() else [held("time", times, ("time",))]
        if not self.has_positions(location):
            return found

        @cache
        def positions() -> Array:
            self.files.require_room(self.path, 100 * quantity.sites, "its mesh is read whole")
            with reading(self.path):
                values = self.positions(location)
            if values is None or values.shape != (quantity.sites, 3):
                raise QdeimError(
                    f"{self.path}: its mesh does not have the {quantity.sites:,} {location}s of its fields"
                )
            return np.asarray(values, float)

        def axis(number: int) -> Reader:
            return positions()[:, number].__getitem__

        mesh = self.mesh_identity(location)
        return found + [
            Entry(
                name,
                (quantity.sites,),
                np.dtype(float),
                partial(axis, number),
                {},
                (location,),
                identity=mesh and (mesh, name),
            )
            for number, name in enumerate("xyz")
        ]


def cell_centres(points: Array, vertices: Array, ends: Array) -> Array:
    """The mean of each cell's vertices. Cell i has `vertices[ends[i - 1] : ends[i]]`, which are rows of `points`."""
    counts = np.diff(ends, prepend=0)
    if (
        (counts < 0).any()
        or ends[-1:].sum() != len(vertices)
        or not (0 <= vertices.min(initial=0) <= vertices.max(initial=0) < max(len(points), 1))
    ):
        raise ValueError("its cells do not fit its points")
    cells = np.repeat(np.arange(len(ends)), counts)
    return (
        np.column_stack([np.bincount(cells, axis[vertices], len(ends)) for axis in points.T])
        / np.maximum(counts, 1)[:, None]
    )


def in_space(points: Array) -> Array:
    """n x 1, 2 or 3 as n x 3."""
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

"""Apply --where, and the region that a model remembers, to the arrays of snapshots.

A condition cuts a grid axis, masks any other sites, or picks snapshots. Its coordinate decides which.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.views import Rearranged
from ..errors import QdeimError
from ..formats.cf import find_coordinates
from ..formats.entry import Entry
from .axes import Axes, matrix_shape
from .conditions import Condition, describe_values, find_coordinate, meets, parse_conditions
from .cutting import cut_entry, describe_region, find_cuts, is_grid_axis, list_site_coordinates, require_some
from .inputs import Named
from .layout import Coordinate, Variable, variable_of
from .series import Step, find_series


class SiteCutter:
    """Brings the arrays of one variable to the region of the user's conditions, and to that of a model.

    `variable` describes the rows that are left, and `applied` holds the conditions that have met a coordinate of sites.
    """

    def __init__(self, name: str, variable: Variable, given: Sequence[Condition], is_of_model: bool) -> None:
        remembered = parse_conditions(variable.region.where) if variable.region else []
        self._name = name
        self._conditions = list(dict.fromkeys([*remembered, *given]))
        self.applied = set(remembered)
        self.variable = variable if is_of_model else self._cut_variable(variable)
        self._outside = self._find_outside()

    def _cut_variable(self, whole: Variable) -> Variable:
        coordinates = list_site_coordinates(whole)
        conditions = [condition for condition in self._conditions if find_coordinate(condition.name, coordinates)]
        if not conditions:
            return whole
        cuts = find_cuts(self._name, whole, conditions)
        grid = Entry(whole.name, whole.shape, np.dtype(float), list, dimensions=whole.dimensions)
        grid = cut_entry(replace(grid, companions=whole.companions), cuts)
        region = describe_region(whole, conditions, cuts)
        return replace(whole, shape=grid.shape, companions=grid.companions or list, region=region)

    def _find_outside(self) -> Array | None:
        """Flag the variable's rows that are to be masked. Return None if there are none."""
        variable = self.variable
        masking = {}
        for condition in self._conditions:
            coordinate = find_coordinate(condition.name, variable.coordinates)
            if coordinate and not is_grid_axis(variable, coordinate):
                masking[condition] = coordinate
        if not masking:
            return None
        inside = np.ones(variable.shape, bool)
        for condition, coordinate in masking.items():
            inside &= _spread(meets(condition, coordinate), coordinate, variable.dimensions)
        require_some(self._name, inside, list(masking), list(masking.values()))
        self.applied.update(masking)
        return None if inside.all() else ~inside.ravel()

    def cut(self, array: Named, axes: Axes) -> Entry:
        """Cut an array's grid axes by its own coordinates, which may run another way than the variable's."""
        own = variable_of(array.entry, axes, "")
        coordinates = list_site_coordinates(own)
        for condition in self._conditions:
            coordinate = find_coordinate(condition.name, coordinates)
            if coordinate is None:
                continue
            if not coordinate.dimensions:
                require_some(array.name, meets(condition, coordinate), [condition], [coordinate])
            if not coordinate.dimensions or is_grid_axis(own, coordinate):
                self.applied.add(condition)
        return cut_entry(array.entry, find_cuts(array.name, own, self._conditions))

    def mask(self, matrix: Matrix) -> Matrix:
        """Mask the sites outside the region, in a matrix that has the variable's rows."""
        if self._outside is None or matrix.shape[0] != len(self._outside):
            return matrix  # other rows are refused where the inputs are joined
        return _MaskedOutside(matrix, self._outside)


def _spread(flags: Array, coordinate: Coordinate, dimensions: Sequence[str]) -> Array:
    """Shape a flag for each value of a coordinate so that it broadcasts over these dimensions."""
    own = coordinate.dimensions
    flags = flags.reshape(coordinate.entry.shape).transpose([own.index(name) for name in dimensions if name in own])
    return np.expand_dims(flags, [axis for axis, name in enumerate(dimensions) if name not in own])


class _MaskedOutside(Rearranged):
    """The source with NaN in the flagged rows. Rows before the first other one and after the last are not read."""

    def __init__(self, source: Matrix, outside: Array) -> None:
        super().__init__(source)
        self._outside = outside

    def read_stored(self, rows: slice, columns: slice) -> Array:
        outside = self._outside[rows]
        if not outside.any():
            return self.source.read_stored(rows, columns)
        shape = (len(outside), columns.stop - columns.start)
        values = np.full(shape, np.nan, self.stored_dtype, "F" if self.storage.by_column else "C")
        inside = np.flatnonzero(~outside)
        if len(inside):
            first = int(inside[0])
            stop = int(inside[-1]) + 1
            tile = self.source.read_stored(slice(rows.start + first, rows.start + stop), columns)
            np.copyto(values[first:stop], tile, where=~outside[first:stop, None])
        return values


def find_snapshots(
    name: str, steps: Sequence[Step], conditions: Sequence[Condition], variables: Sequence[Variable]
) -> Array:
    """Find the columns of the joined steps that meet the conditions, none of which is one of the variables' sites."""
    kept = [np.ones(matrix_shape(*step)[1], bool) for step in steps]
    descriptions = []
    for condition in conditions:
        parts: list[Coordinate] = []
        for flags, step in zip(kept, steps, strict=True):
            coordinate = _find_snapshot_coordinate(condition.name, step)
            if coordinate is None:
                raise _unknown_name(name, condition, step, variables, others_have_it=bool(parts))
            flags &= _flag_columns(condition, coordinate, step)
            parts.append(coordinate)
        descriptions.append(parts)

    columns = np.flatnonzero(np.concatenate(kept))
    if not len(columns):
        asked = " ".join(f"--where {condition}" for condition in conditions)
        values = "; ".join(dict.fromkeys(map(describe_values, descriptions)))
        raise QdeimError(f"{name}: {asked} leaves no snapshot; {values}")
    return columns


def _list_snapshot_coordinates(step: Step) -> list[Coordinate]:
    entry, axes = step
    dimensions = {entry.dimensions[axis] for axis in axes if axis < len(entry.dimensions)}
    companions = find_coordinates(entry, entry.companions()) if entry.companions else []
    along = [other for other in companions if other.dimensions and dimensions.issuperset(other.dimensions)]
    series = find_series(entry, axes)
    if series:
        along.append(series)
    return list(map(Coordinate, along))


def _find_snapshot_coordinate(name: str, step: Step) -> Coordinate | None:
    """Find a coordinate of a step's snapshots. `time` stands for their times, whatever the file calls those."""
    coordinates = _list_snapshot_coordinates(step)
    found = find_coordinate(name, coordinates)
    times = [coordinate for coordinate in coordinates if coordinate.kind == "time"]
    if found is None and name == "time" and times:
        return times[-1]  # the series, if that is one of them
    return found


def _flag_columns(condition: Condition, coordinate: Coordinate, step: Step) -> Array:
    entry, axes = step
    flags = meets(condition, coordinate)
    if len(axes) < 2:
        return flags
    order = axes[::-1] if entry.matlab else axes
    flags = _spread(flags, coordinate, [entry.dimensions[axis] for axis in order])
    return np.broadcast_to(flags, [entry.shape[axis] for axis in order]).ravel()


def _unknown_name(
    name: str, condition: Condition, step: Step, variables: Sequence[Variable], others_have_it: bool
) -> QdeimError:
    if others_have_it:
        return QdeimError(f"{name}: only some of the inputs have '{condition.name}', which --where {condition} needs")
    coordinates = _list_snapshot_coordinates(step)
    for variable in variables:
        coordinates += list_site_coordinates(variable)
    names = ", ".join(dict.fromkeys(coordinate.name for coordinate in coordinates))
    available = f"it has {names}" if names else "it has no coordinates at all, but --slice picks snapshots by number"
    return QdeimError(f"{name}: has no coordinate '{condition.name}' for --where; {available}")

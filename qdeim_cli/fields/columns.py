"""Arrays with a value for each row: means, weights, masks, noise and costs. They broadcast over a layout."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.matrix import Array, Matrix, length
from ..engine.staging import stage
from ..engine.views import View
from ..errors import QdeimError
from ..formats.cf import base_name
from ..formats.entry import KEYS, Entry
from ..formats.files import Files
from ..formats.lookup import listing
from .aligning import align, order_by_labels, shown, take_along
from .axes import as_matrix
from .cutting import RegionOfColumn, cut_by_coordinates, find_whole_grid, is_cut
from .inputs import Named, Opened, Source, find_only_array, open_sources
from .joining import ROWS, joined
from .labels import (
    find_site_names,
    is_meant_as_names,
    list_headings,
    list_labelled_axes,
    list_site_names,
    parse_heading,
    read_labels,
)
from .layout import Layout, Variable


class Computed(Matrix):
    """A column whose values are a function of the row numbers."""

    def __init__(self, name: str, rows: int, function: Callable[[Array], Array]) -> None:
        super().__init__(name, (rows, 1), float)
        self._function = function

    def read(self, rows: slice, columns: slice) -> Array:
        return self.take(np.arange(rows.start, rows.stop)).reshape(length(rows), 1)

    def take(self, rows: Array) -> Array:
        return np.asarray(self._function(rows), float).reshape(-1, 1)


def per_variable(name: str, layout: Layout, values: Sequence[float]) -> Matrix:
    """Make an n x 1 matrix that has one of the values in all rows of each variable."""

    def look_up(rows: Array) -> Array:
        variables = np.searchsorted(layout.starts, rows, "right") - 1
        return np.take(values, variables)

    return Computed(name, layout.rows, look_up)


def read_column(files: Files, source: Source, role: str, layout: Layout) -> Matrix:
    """Open an input as an n x 1 matrix on the layout."""
    inputs = open_sources(files, source, role)
    return column_of(files, arrays_for(inputs, role, layout), layout)


def find_labelled_table(inputs: list[Opened], layout: Layout) -> Named | None:
    """Read the input as sites x columns, if it is one text table that names some of the layout's sites."""
    opened = inputs[0]
    if len(inputs) > 1 or opened.container.format != "text" or not any(map(find_site_names, layout.variables)):
        return None
    from .labelled_tables import read_labelled_table

    return read_labelled_table(opened, opened.read_top(), [list_site_names(layout)])


def arrays_for(inputs: list[Opened], role: str, layout: Layout) -> list[Named]:
    """Find an array for each variable, if the input has one for each by name. Else find its one array."""
    table = find_labelled_table(inputs, layout)
    if table:
        arrays = _pick_columns(table, role, layout, inputs[0].address.name)
    else:
        arrays = _find_arrays(inputs, role, layout)
        if len(arrays) == 1 and inputs[0].container.format == "array":
            arrays = _pick_columns(arrays[0], role, layout, picked="")
    if len(layout.variables) == 1 and arrays[0].entry.shape == (layout.rows, layout.rows):
        return [_order_square(inputs[0].container.files, arrays[0], layout.variables[0])]
    return arrays


def _pick_columns(table: Named, role: str, layout: Layout, picked: str) -> list[Named]:
    """Pick from a table the column that the address names, else each variable's, else that named as the role.

    Failing those, keep all but the coordinates.
    """
    name, entry = table
    headings = list_headings(entry)
    parsed = [parse_heading(heading) for heading in headings]
    places = {heading.name: place for place, heading in enumerate(parsed)}
    places |= {heading: place for place, heading in enumerate(headings)}
    if picked and picked not in places:
        raise QdeimError(f"{name}: has no column of numbers named '{picked}'; it has {listing(headings)}")
    choices = [[picked]] if picked else []
    choices += [[variable.name for variable in layout.variables], [role], [role.removesuffix("s")]]
    for choice in choices:
        if all(heading in places for heading in choice):
            return [Named(name, take_along(entry, 1, np.array([places[heading]]))) for heading in choice]
    of_values = [place for place, heading in enumerate(parsed) if not heading.role]
    if len(of_values) == 1:
        return [Named(name, take_along(entry, 1, np.array(of_values)))]
    return [table]


def _order_square(files: Files, array: Named, variable: Variable) -> Named:
    """Bring both axes of an n x n array, such as a mass matrix, into the order of the sites that they name."""
    name, entry = array
    for axis in (0, 1):
        ordered = order_by_labels(Named(name, entry), variable, partial(files.warn_once, name), (axis,))
        if ordered:
            entry = replace(ordered, dimensions=entry.dimensions)
    return Named(name, entry)


def _find_arrays(inputs: list[Opened], role: str, layout: Layout) -> list[Named]:
    """Find an array for each variable, if the file has them all as `NAME_role` or `NAME`. Else find its one array."""
    opened = inputs[0]
    if len(inputs) == 1 and not opened.address.name and opened.container.format != "text":
        endings = [f"_{role}"]
        if len(layout.variables) > 1:
            endings.append("")
        for ending in endings:
            found = [opened.if_present(netcdf_name(variable.name) + ending) for variable in layout.variables]
            if all(len(steps) == 1 for steps in found):
                return [steps[0] for steps in found]
    return [find_only_array(inputs, role)]


def column_of(files: Files, arrays: list[Named], layout: Layout) -> Matrix:
    """Make an n x 1 matrix from an array for each variable, or from one that holds every row or serves them all.

    Where the layout is a region, the arrays may be on that or on the whole grid.
    """
    try:
        return _fit_column(files, arrays, layout)
    except QdeimError as error:
        if not any(map(is_cut, layout.variables)):
            raise
        whole = find_whole_grid(layout)
        try:
            column = _fit_column(files, arrays, whole.layout)
        except QdeimError:
            raise error from None
    return stage(files.engine, RegionOfColumn(column, whole.kept_rows))


def _fit_column(files: Files, arrays: list[Named], layout: Layout) -> Matrix:
    if len(arrays) < len(layout.variables):
        name, entry = arrays[0]
        if entry.size == layout.rows and follows_rows(entry, layout):
            return stage(files.engine, View(as_matrix(name, entry, ())))
        arrays = [arrays[0] for _ in layout.variables]
    parts = [
        _broadcast(files, array, variable, layout.rows)
        for array, variable in zip(arrays, layout.variables, strict=True)
    ]
    return stage(files.engine, View(joined(parts, ROWS)))


def follows_rows(entry: Entry, layout: Layout) -> bool:
    """Tell whether an array can be taken row by row: it names none of the sites, or names that of each row in turn."""
    site_names = set(list_site_names(layout))
    if not site_names:
        return True
    given = [axis.labels for axis in list_labelled_axes(entry) if site_names.intersection(axis.labels)]
    if not given:
        return True
    by_row = []
    for variable in layout.variables:
        names = find_site_names(variable)
        if names:
            labels = read_labels(names)
            by_row += [labels[place] for place in variable.places(np.arange(variable.size), names.dimensions)]
    return by_row in given


def order_sites(files: Files, array: Named, variable: Variable) -> Entry | None:
    """Bring an array's sites into the variable's order by their labels.

    Return None if it must be taken by position, and warn if it has labels all the same.
    """
    name, entry = array
    warn = partial(files.warn_once, name)
    ordered = order_by_labels(array, variable, warn)
    if ordered:
        return ordered
    if entry.dimensions[:1] == (KEYS,):
        raise QdeimError(f"{name}: none of the dict's keys is the label of a site of '{variable.name}'")
    names = variable.coordinate("label")
    for axis in list_labelled_axes(entry) if names else []:
        if names and is_meant_as_names(axis) and len(axis.labels) == names.entry.size:
            warn(f"no site has any of its labels, such as '{axis.labels[0]}'; rows are matched by position")
            break
    return None


def _broadcast(files: Files, array: Named, variable: Variable, rows: int) -> Matrix:
    """Make a column over one variable's rows, repeating the array as needed. `rows` counts those of all variables."""
    array = Named(array.name, cut_by_coordinates(array, variable))
    name, entry = array
    is_by_row = entry.long_axes == 1 and entry.size == variable.size and len(variable.shape) > 1
    if not (is_by_row and follows_rows(entry, Layout((variable,)))):
        entry = order_sites(files, array, variable) or entry
    is_cut_to_one = variable.region is not None and bool(set(entry.dimensions) & set(variable.dimensions))
    if entry.shape == () or (entry.size == 1 and variable.size > 1 and not is_cut_to_one):
        raise QdeimError(f"{name}: has 1 value, but there are {rows} rows")
    if _is_flat_list_of_sites(entry, variable):
        by_site = as_matrix(name, entry, ())

        def look_up(own_rows: Array) -> Array:
            return by_site.take(variable.places(own_rows, variable.site_dimensions)).real

        return Computed(name, variable.size, look_up)

    if len(entry.shape) == 1 and not entry.dimensions and base_name(entry) in variable.dimensions:
        entry = replace(entry, dimensions=(base_name(entry),))  # a vector that is named as a dimension lies along it
    warn = partial(files.warn_once, name)
    fitted, _ = align(Named(name, entry), (), variable, f"'{variable.name}'", warn, repeat=True)
    if fitted.size != variable.size:
        grid = "" if len(variable.shape) == 1 else f", on {shown(variable)}"
        raise QdeimError(f"{name}: has {entry.size} values (shape {entry.shape}), but there are {rows} rows{grid}")
    return as_matrix(name, fitted, ())


def _is_flat_list_of_sites(entry: Entry, variable: Variable) -> bool:
    """Tell whether a vector has a value for each site of a grid, where the variable has several components."""
    extents = [
        extent
        for dimension, extent in zip(variable.dimensions, variable.shape, strict=True)
        if dimension in variable.site_dimensions
    ]
    sites = math.prod(extents)
    has_components = sites < variable.size
    return entry.long_axes == 1 and entry.size == sites and len(extents) > 1 and has_components


def netcdf_name(name: str) -> str:
    """Replace what NetCDF refuses in a name, and what would split it in a list of names."""
    cleaned = "".join(letter if letter.isprintable() and letter not in "/ " else "_" for letter in name)
    if cleaned[:1].isalnum() or cleaned.startswith("_"):
        return cleaned
    return f"_{cleaned}"

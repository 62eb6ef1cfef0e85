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
from ..formats.entry import Entry
from ..formats.files import Files
from .aligning import align, shown
from .axes import as_matrix
from .inputs import Named, Opened, Source, find_only_array, open_sources
from .joining import ROWS, joined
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


def arrays_for(inputs: list[Opened], role: str, layout: Layout) -> list[Named]:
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
    """Make an n x 1 matrix from an array for each variable, or from one that holds every row or serves them all."""
    if len(arrays) < len(layout.variables):
        name, entry = arrays[0]
        if entry.size == layout.rows:
            return stage(files.engine, View(as_matrix(name, entry, ())))
        arrays = [arrays[0] for _ in layout.variables]
    parts = [
        _broadcast(files, array, variable, layout.rows)
        for array, variable in zip(arrays, layout.variables, strict=True)
    ]
    return stage(files.engine, View(joined(parts, ROWS)))


def _broadcast(files: Files, array: Named, variable: Variable, rows: int) -> Matrix:
    """Make a column over one variable's rows, repeating the array as needed. `rows` counts those of all variables."""
    name, entry = array
    if entry.shape == () or (entry.size == 1 and variable.size > 1):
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

"""Inputs as one matrix of snapshots, with its layout.

Each input holds one or more *variables*, which are stacked as rows. A variable is one array, or a series of arrays
called *steps*. The steps, and then the inputs, stand side by side as columns.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse, precision_of
from ..errors import QdeimError, UsageError, require_choice
from ..formats.cf import attribute
from ..formats.entry import Entry, text_of
from ..formats.files import Files
from ..option import Option
from .aligning import align, shown
from .axes import Axes, AxisChoice, as_matrix, matrix_shape, parse_axes, snapshot_axes, time_axis, warning_about_axis
from .conditions import Where, parse_conditions
from .cutting import cut_by_position, is_cut, on_whole_grid
from .decoding import refuse_marks, with_missing
from .inputs import Named, Opened, Source, open_sources
from .joining import COLUMNS, ROWS, joined
from .layout import Layout, Variable, variable_of
from .regions import SiteCutter, find_snapshots
from .screening import SuspectJudge
from .series import (
    PickedSnapshots,
    drop_gaps,
    have_other_dates,
    join_series,
    name_snapshot_dimension,
    parse_slice,
    picked_series,
    warning_about_dates,
)
from .split_records import explain_split_record

Steps = list[Named]  # the arrays of one variable in one input
Placer = Callable[[Variable], Variable]  # gives the sites positions from elsewhere

_DATASET_FORMATS = ("NetCDF", "HDF5", "Zarr")
_WILDCARD = re.compile(r"[*?]")


@dataclass(frozen=True)
class Reading:
    """How arrays become snapshots."""

    heading = "Reading snapshots"  # in the help

    variables: Annotated[
        Sequence[str],
        Option("--variable NAME...", "An array, field or column of every input. Several are stacked as rows."),
    ] = ()
    snapshot_axis: Annotated[
        AxisChoice,
        Option(
            "--snapshot-axis A", "The axis that counts snapshots: a name, 0, 0,1 or none. Default: time, else the last."
        ),
    ] = None
    slice: Annotated[
        str | slice | None, Option("--slice A:B[:STEP]", "Keep only these snapshots, counted as Python does.")
    ] = None
    missing: Annotated[float | Sequence[float], Option("--missing VALUE...", "A fill value, such as -9999.")] = ()
    gaps: Annotated[
        str | None,
        Option("--gaps HOW", "For missing values: drop leaves their snapshots out; in pod, fill estimates them."),
    ] = None
    sites: Annotated[
        str | None, Option("--sites COLUMN", "In a long table, the column that names each line's site.")
    ] = None
    where: Annotated[
        Where,
        Option("--where NAME=A:B...", "Keep the sites or snapshots whose coordinate is from A to B, or is one value."),
    ] = ()

    def __post_init__(self) -> None:
        require_choice("--gaps", self.gaps or "drop", ("drop", "fill"))
        # Refuse what cannot be parsed before any file is opened.
        parse_slice(self.slice)
        parse_axes(self.snapshot_axis)
        parse_conditions(self.where)
        if len(set(self.names)) < len(self.names):
            raise UsageError(f"--variable names an array twice: {', '.join(self.names)}")

    @property
    def names(self) -> list[str]:
        """The variables as a list, though Python callers may give a single name."""
        return [str(name) for name in np.atleast_1d(np.array(self.variables, object))]

    def refuse_where(self) -> None:
        """Refuse --where in a run that reads no snapshots, lest its result pass for that of the region."""
        if parse_conditions(self.where):
            raise UsageError("--where cuts snapshots, and none are read here; for a model of a region, give it to pod")


@dataclass(frozen=True)
class Field:
    """An n x N matrix, and what its rows and columns are."""

    matrix: Matrix
    layout: Layout
    dropped: int = 0  # snapshots with gaps


def read_field(
    files: Files, sources: Source | Sequence[Source], how: Reading, role: str = "snapshots", like: Layout | None = None
) -> Field:
    """Open the sources as one matrix of snapshots. With `like`, a model's layout, bring the rows into its order."""
    return field_of(open_sources(files, sources, role), how, like)


def read_matrix(files: Files, source: Source, role: str) -> Matrix:
    """Open an operator or another plain matrix, whose last axis counts columns."""
    return field_of(open_sources(files, source, role, plain=True), Reading()).matrix


def field_of(
    inputs: list[Opened],
    how: Reading,
    like: Layout | None = None,
    warn_of_axis: bool = False,
    placer: Placer | None = None,
) -> Field:
    """Join the arrays of open inputs into one n x N matrix, and describe its rows and columns.

    The rows are in the order of `like`, a model's layout, or else in that of the first input.
    With `warn_of_axis`, warn if the default snapshot axis looks like the wrong one.
    Without `like`, each variable goes through `placer` before --where is applied.
    """
    files = inputs[0].container.files
    names = _names_in_order(how, like)
    contents = [_find_variables(opened, how, names, like) for opened in inputs]
    if len({len(variables) for variables in contents}) > 1:
        raise QdeimError(f"{inputs[0].address}: the inputs hold different variables, so they cannot be joined")

    first_input = contents[0]
    first_steps = first_input[0]
    first_array = first_steps[0]
    uses_default_axis = how.snapshot_axis is None
    if len(inputs) > 1 and uses_default_axis:
        _require_one_column(first_array)
    if like and len(like.variables) != len(first_input):
        like = None  # one array stands for all of the model's variables, so its rows are taken as they are

    readers = []
    for place, steps in enumerate(first_input):
        name = names[place] if names else ""
        in_model = like.variables[place] if like else None
        readers.append(_VariableReader(inputs[0], how, steps, name, in_model, placer))
    matrix = _join_inputs(readers, contents)

    if warn_of_axis and uses_default_axis:
        warning = warning_about_axis(first_array.entry, matrix.shape, len(inputs), len(first_steps))
        if warning:
            files.warn(f"{first_array.name}: {warning}")
    layout = _describe_field(readers, contents, like)
    files.explainers_of_gaps.append(partial(explain_split_record, matrix, layout))
    columns = _find_columns(matrix, readers, contents, how)
    field = _pick_snapshots(files, Field(matrix, layout), how, columns)
    # Such a file may have been joined by another program. A table's dates may repeat rightly, beside a column of hours.
    may_be_joined = warn_of_axis and inputs[0].container.format.startswith(_DATASET_FORMATS)
    is_joined = len(inputs) > 1 or len(first_steps) > 1
    _warn_of_dates(files, readers, first_input, field, check_series=is_joined or may_be_joined)
    return field


def _warn_of_dates(
    files: Files, readers: list["_VariableReader"], variables: list[Steps], field: Field, check_series: bool
) -> None:
    """Warn of stacked variables whose dates differ, and with `check_series` of dates that repeat or do not fit."""
    arrays = [steps[0] for steps in variables]
    first, *others = [(array.entry, reader.find_axes(array)) for reader, array in zip(readers, arrays, strict=True)]
    for array, other in zip(arrays[1:], others, strict=True):
        if have_other_dates(other, first):
            files.warn(f"{array.name}: has other times than {arrays[0].name}; snapshots are matched by position")
    if check_series:
        warning = warning_about_dates(first, field.layout.series)
        if warning:
            files.warn(f"{field.matrix.name}: {warning}")


class _VariableReader:
    """Opens the arrays of one variable, from any of the inputs, as matrices that have the same rows.

    `variable` describes those rows. It is the model's if there is one, and else that of the first array.
    """

    def __init__(
        self,
        first_input: Opened,
        how: Reading,
        first_steps: Steps,
        name: str,
        in_model: Variable | None,
        placer: Placer | None,
    ) -> None:
        self._files = first_input.container.files
        self._plain = first_input.container.plain
        self._given_axes = parse_axes(how.snapshot_axis)
        self._missing = how.missing
        self._first = first_steps[0]
        self._in_model = in_model
        self._judge = SuspectJudge(self._files.warn)
        self.variable = in_model or self._describe(first_steps, name, first_input.address.name)
        if placer and not in_model:
            self.variable = placer(self.variable)
        self.cutter = None
        conditions = parse_conditions(how.where)
        if conditions or self.variable.region:
            self.cutter = SiteCutter(self._first.name, self.variable, conditions, is_of_model=bool(in_model))
            self.variable = self.cutter.variable

    def _describe(self, steps: Steps, name: str, group: str) -> Variable:
        """Describe the variable from its first array. A series is named by what its steps' names have in common."""
        entry = self._first.entry
        source = name or (entry.name if len(steps) == 1 else group)
        fixed_parts = [part for part in source.split("/") if not _WILDCARD.search(part)]
        short_name = fixed_parts[-1] if fixed_parts and not entry.title else ""
        return variable_of(entry, self.find_axes(self._first), short_name, source)

    def find_axes(self, step: Named) -> Axes:
        """Find the axes that count an array's snapshots: the user's, else the model's, else the default."""
        if self._in_model and self._given_axes is None:
            axes = _axes_as_in_model(step.entry, self._in_model)
            if axes is not None:
                return axes
        return snapshot_axes(step.name, step.entry, self._given_axes, self._plain)

    def open(self, step: Named) -> Matrix:
        """Open an array as a matrix whose rows are those of `variable`."""
        name, entry = step
        axes = self.find_axes(step)
        if self.cutter:
            entry = self.cutter.cut(step, axes)
        if self._in_model or step is not self._first:
            reference = "the model" if self._in_model else self._first.name
            self._warn_of_units(step, reference)
            entry, axes = self._align(Named(name, entry), axes, reference)

        matrix = as_matrix(name, with_missing(entry, self._missing), axes, self._judge)
        if isinstance(matrix, Sparse):
            refuse_marks(matrix, self._missing)
        if self._in_model and matrix.shape[0] != self.variable.size:
            hint = "; --snapshot-axis 0 may be meant" if matrix.shape[1] == self.variable.size else ""
            if self.variable.region:
                hint += f"; the model was made with --where {' --where '.join(self.variable.region.where)}"
            found = shown(variable_of(entry, axes, ""))
            raise QdeimError(f"{name}: is on another grid than the model: {found}, not {shown(self.variable)}{hint}")
        return self.cutter.mask(matrix) if self.cutter else matrix

    def _align(self, array: Named, axes: Axes, reference: str) -> tuple[Entry, Axes]:
        """Bring an array's rows into the variable's order. One that is still on the whole grid is cut by position."""
        warn = partial(self._files.warn_once, array.name)
        if is_cut(self.variable) and not array.entry.sparse:
            whole = on_whole_grid(self.variable)
            if matrix_shape(array.entry, axes)[0] == whole.size:
                entry, axes = align(array, axes, whole, reference, warn)
                if variable_of(array.entry, self.find_axes(array), "").coordinates:
                    warn(f"lacks the coordinates by which {reference} was cut; rows are matched by position")
                return cut_by_position(entry, axes, self.variable), axes
        return align(array, axes, self.variable, reference, warn)

    def _warn_of_units(self, step: Named, reference: str) -> None:
        units = attribute(step.entry, "units")
        expected = text_of(self.variable.attributes.get("units", "")).strip()
        if units and expected and units != expected:
            self._files.warn_once(
                step.name, f"has the units {units}, but {reference} has {expected}; no values are converted"
            )


def _names_in_order(how: Reading, like: Layout | None) -> list[str]:
    """List the variables that the user picked. If they are the model's, list them in its order."""
    names = how.names
    if like:
        in_model = [variable.source for variable in like.variables]
        if sorted(names) == sorted(in_model):
            return in_model
    return names


def _find_variables(opened: Opened, how: Reading, names: list[str], like: Layout | None) -> list[Steps]:
    """Find the steps of each variable in one input: those named, else the model's, else the input's default."""
    container = opened.container
    container.sites = how.sites
    if how.sites and container.format != "text":
        container.files.warn_once(str(opened.address), "--sites has no effect, as it reads long tables from text only")
    if names:
        if container.format == "array" and not container.names():
            raise UsageError(
                f"{opened.address}: variables can be picked from files and datasets only, not from an array"
            )
        return [opened.arrays(name) for name in names]
    if like and all(variable.source for variable in like.variables):
        return opened.find_model_variables([variable.source for variable in like.variables])
    return [opened.arrays()]


def _require_one_column(table: Named) -> None:
    """Refuse a table of sites that has several columns of values, where each table must be one snapshot."""
    name, entry = table
    if entry.dimensions != ("site", "column") or entry.shape[1] <= 1:
        return
    variable = variable_of(entry, (1,), "")
    if any(coordinate.kind != "label" for coordinate in variable.coordinates):
        raise QdeimError(
            f"{name}: each of several tables is one snapshot, but this has {entry.shape[1]} columns beside its "
            "coordinates; choose with --variable, or take them all as snapshots with --snapshot-axis 1"
        )


def _axes_as_in_model(entry: Entry, like: Variable) -> Axes | None:
    """Find the snapshot axes that leave the rows of the model's variable. Return None if the default must decide."""
    names_every_axis = len(entry.dimensions) == len(entry.shape)
    if like.named and names_every_axis and set(like.dimensions) <= set(entry.dimensions):
        return tuple(axis for axis, name in enumerate(entry.dimensions) if name not in like.dimensions)
    if time_axis(entry) is not None:
        return None
    # Try the axes that the model's own snapshots had, and then the whole array as one snapshot.
    for axes in (like.snapshot_axes, ()):
        if axes is None or any(axis >= len(entry.shape) for axis in axes):
            continue
        if variable_of(entry, axes, "").shape in (like.shape, on_whole_grid(like).shape):
            return axes
    return None


def _join_inputs(readers: list[_VariableReader], contents: list[list[Steps]]) -> Matrix:
    """Join all arrays into one matrix. `contents` holds, for each input, the steps of each variable."""
    inputs = []
    precisions = []
    for variables in contents:
        stack = []
        for reader, steps in zip(readers, variables, strict=True):
            stack.append(joined([reader.open(step) for step in steps], COLUMNS))
            precisions += [precision_of(step.entry.dtype) for step in steps]
        inputs.append(joined(stack, ROWS))
    matrix = joined(inputs, COLUMNS)
    matrix.precision = max(precisions)
    return matrix


def _describe_field(readers: list[_VariableReader], contents: list[list[Steps]], like: Layout | None) -> Layout:
    """Make the layout of the joined matrix. The first variable gives the snapshots their times."""
    variables = like.variables if like else _with_distinct_names([reader.variable for reader in readers])
    steps = [step for first_variable, *_ in contents for step in first_variable]
    steps_and_axes = [(step.entry, readers[0].find_axes(step)) for step in steps]
    dimension = name_snapshot_dimension(*steps_and_axes[0])
    cell_methods = tuple(attribute(steps[0].entry, "cell_methods") for steps in contents[0])
    return Layout(variables, dimension, join_series(dimension, steps_and_axes), cell_methods)


def _with_distinct_names(variables: list[Variable]) -> tuple[Variable, ...]:
    """Give their full names to variables from different groups that share a short one."""
    names = [variable.name for variable in variables]
    return tuple(
        replace(variable, name=variable.source) if names.count(variable.name) > 1 else variable
        for variable in variables
    )


def _find_columns(
    matrix: Matrix, readers: list[_VariableReader], contents: list[list[Steps]], how: Reading
) -> Array | None:
    """Find the snapshots that meet those conditions of --where that are not about sites. Return None if all are."""
    conditions = parse_conditions(how.where)
    for reader in readers:
        if reader.cutter:
            conditions = [condition for condition in conditions if condition not in reader.cutter.applied]
    if not conditions:
        return None
    steps = [(step.entry, readers[0].find_axes(step)) for first_variable, *_ in contents for step in first_variable]
    variables = [
        variable_of(own[0].entry, reader.find_axes(own[0]), "")
        for reader, own in zip(readers, contents[0], strict=True)
    ]
    return find_snapshots(matrix.name, steps, conditions, variables)


def _pick_snapshots(files: Files, field: Field, how: Reading, columns: Array | None) -> Field:
    """Keep the snapshots that --slice and --gaps leave of these columns, or with None of all."""
    span = parse_slice(how.slice)
    if columns is None and span is None and how.gaps != "drop":
        return field
    matrix = field.matrix
    if columns is None:
        columns = np.arange(matrix.shape[1])
    count = len(columns)
    columns = columns[span or slice(None)]
    if not len(columns):
        raise QdeimError(f"{matrix.name}: --slice {how.slice} leaves none of its {count} snapshots")
    matrix = PickedSnapshots(matrix, columns)

    dropped = 0
    if how.gaps == "drop":
        matrix, complete = drop_gaps(files.engine, matrix)
        dropped = len(columns) - len(complete)
        if dropped:
            files.warn(f"{matrix.name}: left out {dropped:,} of {len(columns):,} snapshots, which have gaps")
        columns = columns[complete]
    series = partial(picked_series, field.layout.series, columns)
    return Field(matrix, replace(field.layout, series=series), dropped)

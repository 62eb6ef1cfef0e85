"""Inputs as one matrix of snapshots, with its layout."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np

from ..engine.matrix import Matrix, precision_of
from ..errors import QdeimError, UsageError, require_choice
from ..formats.entry import Entry, text_of
from ..formats.files import Files
from ..option import Option
from .aligning import aligned, shown
from .axes import Axes, AxisChoice, as_matrix, parse_axes, snapshot_axes, time_axis
from .decoding import with_missing
from .inputs import Named, Opened, Source, open_sources
from .joining import COLUMNS, ROWS, joined
from .layout import Layout, Variable, variable_of
from .screening import SuspectJudge
from .series import PickedSnapshots, drop_gaps, join_series, name_snapshot_dimension, parse_slice, picked_series

_SPACE = re.compile(r"n?_?([xyz]|lon\w*|lat\w*|lev\w*|depth|cells?|nodes?|points?|dofs?)", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """How arrays become snapshots."""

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
    gaps: Annotated[str | None, Option("--gaps drop", "Leave out the snapshots that have missing values.")] = None
    sites: Annotated[
        str | None, Option("--sites COLUMN", "In a long table, the column that names each line's site.")
    ] = None

    def __post_init__(self) -> None:
        require_choice("--gaps", self.gaps or "drop", ("drop",))
        parse_slice(self.slice)
        parse_axes(self.snapshot_axis)
        if len(set(self.names)) < len(self.names):
            raise UsageError(f"--variable names an array twice: {', '.join(self.names)}")

    @property
    def names(self) -> list[str]:
        return list(map(str, np.atleast_1d(np.array(self.variables, object))))


@dataclass(frozen=True)
class Field:
    """An n x N matrix, and what its rows and columns are."""

    matrix: Matrix
    layout: Layout
    dropped: int = 0  # snapshots with gaps


def read_field(
    files: Files, sources: Source | Sequence[Source], how: Reading, role: str = "snapshots", like: Layout | None = None
) -> Field:
    """With `like`, a model's layout, the rows are brought into its order."""
    return field_of(open_sources(files, sources, role), how, like)


def read_matrix(files: Files, source: Source, role: str) -> Matrix:
    """An operator or the like, whose last axis counts columns."""
    return field_of(open_sources(files, source, role, plain=True), Reading()).matrix


def field_of(inputs: list[Opened], how: Reading, like: Layout | None = None, warn_of_axis: bool = False) -> Field:
    files, plain, given = inputs[0].container.files, inputs[0].container.plain, parse_axes(how.snapshot_axis)
    names = how.names
    if like and sorted(names) == sorted(expected := [variable.source for variable in like.variables]):
        names = expected
    arrays = [_arrays(opened, how, names, like) for opened in inputs]  # for each file, for each variable, the steps
    if len({len(file) for file in arrays}) > 1:
        raise QdeimError(f"{inputs[0].address}: the inputs hold different variables, so they cannot be joined")
    if len(inputs) > 1 and given is None:
        _require_one_column(*arrays[0][0][0])
    model = like if like and len(like.variables) == len(arrays[0]) else None

    def axes_of(named: Named, place: int) -> Axes:
        known = _model_axes(named[1], model.variables[place]) if model and given is None else None
        return snapshot_axes(*named, given, plain) if known is None else known

    own = [
        _variable(steps, axes_of(steps[0], place), names[place] if names else "", inputs[0].address.name)
        for place, steps in enumerate(arrays[0])
    ]
    screens = [SuspectJudge(files.warn) for _ in own]

    def matrix_of(named: Named, place: int) -> Matrix:
        (name, entry), axes, first = named, axes_of(named, place), arrays[0][place][0]
        reference, other = (model.variables[place], "the model") if model else (own[place], first[0])
        if model or named is not first:
            _compare_units(files, name, entry, reference, other)
            entry, axes = aligned(name, entry, axes, reference, other, partial(files.warn_once, name))
        matrix = as_matrix(name, with_missing(entry, how.missing), axes, screens[place])
        if model and matrix.shape[0] != reference.size:
            hint = "; --snapshot-axis 0 may be meant" if matrix.shape[1] == reference.size else ""
            found = shown(variable_of(entry, axes, ""))
            raise QdeimError(f"{name}: is on another grid than the model: {found}, not {shown(reference)}{hint}")
        return matrix

    def stacked(file: list[list[Named]]) -> Matrix:
        return joined(
            [joined([matrix_of(step, place) for step in steps], COLUMNS) for place, steps in enumerate(file)], ROWS
        )

    matrix = joined(list(map(stacked, arrays)), COLUMNS)
    matrix.precision = max(precision_of(entry.dtype) for file in arrays for steps in file for _, entry in steps)
    name, first = arrays[0][0][0]
    if warn_of_axis and given is None and (doubt := _doubt(first, matrix.shape, len(inputs), len(arrays[0][0]))):
        files.warn(f"{name}: {doubt}")
    steps = [(named[1], axes_of(named, 0)) for file in arrays for named in file[0]]
    dimension = name_snapshot_dimension(*steps[0])
    layout = Layout(model.variables if model else _distinct(own), dimension, join_series(dimension, steps))
    return _picked(files, Field(matrix, layout), how)


def _arrays(opened: Opened, how: Reading, names: list[str], like: Layout | None) -> list[list[Named]]:
    opened.container.sites = how.sites
    if names and opened.container.format == "array" and not opened.container.names():
        raise UsageError(f"{opened.address}: variables can be picked from files and datasets only, not from an array")
    if not names and like and all(expected := [variable.source for variable in like.variables]):
        return opened.expected(expected)
    return [opened.arrays(name) for name in names or [""]]


def _variable(steps: list[Named], axes: Axes, picked: str, group: str) -> Variable:
    """A series is named by what its steps' names have in common."""
    entry = steps[0][1]
    source = picked or (entry.name if len(steps) == 1 else group)
    words = [word for word in source.split("/") if not re.search(r"[*?]", word)]
    return variable_of(entry, axes, words[-1] if words and not entry.title else "", source)


def _distinct(variables: list[Variable]) -> tuple[Variable, ...]:
    """Variables from different groups may share a name."""
    names = [variable.name for variable in variables]
    return tuple(replace(item, name=item.source) if names.count(item.name) > 1 else item for item in variables)


def _model_axes(entry: Entry, like: Variable) -> Axes | None:
    """Those that the model's own snapshots had, if they leave the right rows here."""
    if like.named and set(like.dimensions) <= set(entry.dimensions) and len(entry.dimensions) == len(entry.shape):
        return tuple(axis for axis, name in enumerate(entry.dimensions) if name not in like.dimensions)
    for axes in (like.snapshot_axes, ()) if time_axis(entry) is None else ():
        fits = axes is not None and all(axis < len(entry.shape) for axis in axes)
        if fits and axes is not None and variable_of(entry, axes, "").shape == like.shape:
            return axes
    return None


def _require_one_column(name: str, entry: Entry) -> None:
    if entry.dimensions == ("site", "column") and entry.shape[1] > 1:
        variable = variable_of(entry, (1,), "")
        if any(coordinate.kind != "label" for coordinate in variable.coordinates):
            raise QdeimError(
                f"{name}: each of several tables is one snapshot, but this has {entry.shape[1]} columns beside its "
                "coordinates; choose with --variable, or take them all as snapshots with --snapshot-axis 1"
            )


def _compare_units(files: Files, name: str, entry: Entry, reference: Variable, other: str) -> None:
    mine, theirs = (text_of(item.get("units", "")).strip() for item in (entry.attributes, reference.attributes))
    if mine and theirs and mine != theirs:
        files.warn_once(name, f"has the units {mine}, but {other} has {theirs}; no values are converted")


def _picked(files: Files, field: Field, how: Reading) -> Field:
    """The snapshots that --slice and --gaps leave."""
    matrix, span, dropped = field.matrix, parse_slice(how.slice), 0
    if span is None and not how.gaps:
        return field
    columns = np.arange(matrix.shape[1])[span or slice(None)]
    if not len(columns):
        raise QdeimError(f"{matrix.name}: --slice {how.slice} leaves none of its {matrix.shape[1]} snapshots")
    matrix = PickedSnapshots(matrix, columns)
    if how.gaps:
        matrix, complete = drop_gaps(files.engine, matrix)
        if dropped := len(columns) - len(complete):
            files.warn(f"{matrix.name}: left out {dropped:,} of {len(columns):,} snapshots, which have gaps")
        columns = columns[complete]
    return Field(matrix, replace(field.layout, series=partial(picked_series, field.layout.series, columns)), dropped)


def _doubt(first: Entry, shape: tuple[int, int], files: int, steps: int) -> str | None:
    """Why the last axis, which counts snapshots by default, may not be the one meant."""
    rows, count = shape
    if (first.snapshot_axes is None and time_axis(first) is not None) or first.snapshot_axes in ((), (0,)):
        return None
    if first.long_axes > 1 and first.dimensions and _SPACE.fullmatch(first.dimensions[-1]):
        return f"the last of ({', '.join(first.dimensions)}) counts snapshots; --snapshot-axis picks another, or none"
    if len(first.shape) > 2 and not any(first.dimensions) and 1 < first.shape[-1] <= 3:
        return (
            f"the last axis of {first.shape} counts snapshots, but may hold components; --snapshot-axis picks another"
        )
    if first.long_axes > 1 and steps > 1:
        return "the last axis counts snapshots; if each array is one, use --snapshot-axis none"
    if count > rows:
        each = ", or none if each file is one snapshot" if files > 1 and first.long_axes > 1 else ""
        return f"{count} snapshots of only {rows} rows; --snapshot-axis 0 may be meant{each}"
    return None

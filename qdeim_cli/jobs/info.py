"""The `info` job: what a file holds, and how `pod` would read it."""

import glob
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

from ..errors import QdeimError
from ..fields.axes import (
    Axes,
    AxisChoice,
    matrix_shape,
    parse_axes,
    require_within_limits,
    snapshot_axes,
    warning_about_axis,
)
from ..fields.inputs import Opened
from ..formats.address import Address, by_numbers, expand_address, series_of
from ..formats.catalogue import FORMATS, Probe
from ..formats.companions import with_companions
from ..formats.detect import open_container
from ..formats.entry import Container, Entry, is_complex_pair, reading
from ..formats.lookup import SeveralArraysError, look_up
from ..formats.output.outputs import Destination
from ..model.stored import is_model
from ..option import Option
from .job import job
from .session import Session

_LONG_SERIES = 10  # from this many steps on, a series is listed as one array
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


@dataclass(frozen=True)
class ArrayInfo:
    """An array, or a series of `steps` numbered arrays alike. `rows` and `snapshots` are what `pod` would see."""

    name: str
    steps: int
    shape: tuple[int, ...]
    dtype: str
    sparse: bool
    chunks: tuple[int, ...] | None
    dimensions: tuple[str, ...]
    attributes: list[str]
    snapshot_axis: Axes | None
    rows: int | None
    snapshots: int | None
    location: str | None = None
    """For a solver's field: point, cell or face."""
    components: int | None = None


@dataclass(frozen=True)
class InfoResult:
    """The contents of the file at `path`, which is the first of the `files` that the address stands for."""

    path: str
    format: str
    files: int
    arrays: list[ArrayInfo]
    columns: list[str]
    """A text table's header."""
    default: ArrayInfo | None
    """What `pod` reads from this address; if nothing, `problem` says why."""
    problem: str | None
    problem_summary: str | None = None
    """The `problem`, without any list of the arrays."""
    axis_warning: str | None = None
    """Why `pod` would doubt the default snapshot axis."""
    convention: str | None = None
    """`NetCDF 4`, for a file of that kind. Its `format` is HDF5, as which it is stored."""


class _AsMatrix(NamedTuple):
    """How `pod` would read an array. All is None if it could not."""

    snapshot_axis: Axes | None = None
    rows: int | None = None
    snapshots: int | None = None


class _Default(NamedTuple):
    array: ArrayInfo
    axis_warning: str | None


@job
def info(
    run: Session,
    address: Annotated[Destination, Option("ADDRESS", "A file, PATH:NAME, a folder of files, or a quoted pattern.")],
    *,
    snapshot_axis: Annotated[AxisChoice, Option("--snapshot-axis A", "The axis that would count snapshots.")] = None,
) -> InfoResult:
    """List the arrays in a file, and how `pod` would read them.

    Returns
    -------
    InfoResult
        With the `format`, the `arrays`, and the `default` one that the address stands for.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> np.save("run.npy", np.ones((200, 30)))
    >>> qdeim.info("run.npy").default.snapshots
    30
    """
    axes = parse_axes(snapshot_axis)
    addresses = _list_files(os.fspath(address))
    first = addresses[0]
    with reading(str(first)):
        container = open_container(first.path, run.files)
        entries = _list_entries(container, first.name)
        default = None
        problem = None
        summary = None
        axis_warning = None
        try:
            default, axis_warning = _describe_default(container, first, axes, len(addresses))
        except QdeimError as error:
            problem = str(error)
            summary = error.summary if isinstance(error, SeveralArraysError) else problem
        convention = _find_convention(container)
        columns = []
        if container.format == "text":
            columns = [name for name in container.names() if name]

    arrays = [_describe(name, steps, axes) for name, steps in _group_series(entries).items()]
    arrays.sort(key=_count_values, reverse=True)
    return InfoResult(
        path=first.path,
        format="qdeim model" if is_model(Opened(first, container)) else container.format,
        files=len(addresses),
        arrays=arrays,
        columns=columns,
        default=default,
        problem=problem,
        problem_summary=summary,
        axis_warning=axis_warning,
        convention=convention,
    )


def _find_convention(container: Container) -> str | None:
    if container.format != "HDF5":
        return None
    from ..formats.arrays.hdf5.netcdf_marks import is_netcdf  # only now, since it loads h5py

    return "NetCDF 4" if is_netcdf(container) else None


def _list_files(source: str) -> list[Address]:
    """List the files that an address stands for. A folder that is no format of its own stands for all in it."""
    if os.path.isdir(source) and not any(kind.recognises(Probe(source)) for kind in FORMATS):
        source = os.path.join(glob.escape(source), "*")
    return list(expand_address(source))


def _list_entries(container: Container, name: str) -> list[Entry]:
    """List the arrays that go by this name, or without a name all of them."""
    entries = container.find(name) if name else container.entries()
    if not entries:
        entries = look_up(container, name)  # which says why, if it finds none either
    return [with_companions(container, entry) for entry in entries]


def _count_values(array: ArrayInfo) -> int:
    return (array.rows or 0) * (array.snapshots or 0)


def _describe_default(container: Container, address: Address, axes: Sequence[int | str] | None, files: int) -> _Default:
    """Describe what `pod` reads from this address, which is the first of `files`. Raise the error that it would."""
    steps = [with_companions(container, entry) for entry in look_up(container, address.name)]
    first = steps[0]
    label = str(Address(address.path, first.name))
    require_within_limits(label, matrix_shape(first, snapshot_axes(label, first, axes)))
    array = _describe(first.name if len(steps) == 1 else address.name, steps, axes)
    if axes is not None or array.rows is None or array.snapshots is None:
        return _Default(array, axis_warning=None)
    return _Default(array, warning_about_axis(first, (array.rows, files * array.snapshots), files, len(steps)))


def _group_series(entries: list[Entry]) -> dict[str, list[Entry]]:
    """Put each long series of arrays of one shape under its pattern, and every other array under its own name."""
    alike = defaultdict(list)
    for entry in entries:
        pattern = entry.title or series_of(entry.name) or entry.name
        alike[pattern, entry.shape].append(entry)
    groups = {}
    for (pattern, _), steps in alike.items():
        if len(steps) >= _LONG_SERIES and pattern not in groups:
            groups[pattern] = sorted(steps, key=lambda entry: by_numbers(entry.name))
        else:
            for entry in steps:
                groups[entry.name] = [entry]
    return groups


def _measure_matrix(name: str, steps: list[Entry], axes: Sequence[int | str] | None) -> _AsMatrix:
    """Find the shape of the matrix that has these arrays side by side."""
    try:
        shapes = [matrix_shape(step, snapshot_axes(name, step, axes)) for step in steps]
    except QdeimError:
        return _AsMatrix()
    rows, _ = shapes[0]
    return _AsMatrix(snapshot_axes(name, steps[0], axes), rows, sum(columns for _, columns in shapes))


def _describe(name: str, steps: list[Entry], axes: Sequence[int | str] | None) -> ArrayInfo:
    """Describe an array, or a series of arrays by its first."""
    first = steps[0]
    matrix = _measure_matrix(name, steps, axes)
    array = ArrayInfo(
        name=name,
        steps=len(steps),
        shape=first.shape,
        dtype=f"complex{8 * first.dtype.itemsize}" if is_complex_pair(first.dtype) else first.dtype.name,
        sparse=first.sparse,
        chunks=first.chunks,
        dimensions=first.dimensions,
        attributes=[key for key in _PACKING if key in first.attributes],
        snapshot_axis=matrix.snapshot_axis,
        rows=matrix.rows,
        snapshots=matrix.snapshots,
    )
    is_solver_field = first.title == name and first.dimensions[:1] == ("time",) and bool(first.chunks)
    if not is_solver_field:
        return array
    # Its axes are time, the sites and perhaps the components.
    components = first.shape[2] if len(first.shape) > 2 else 1
    return replace(array, steps=first.shape[0], location=first.dimensions[1], components=components)

import glob
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from ..errors import QdeimError
from ..fields.axes import Axes, AxisChoice, matrix_shape, parse_axes, require_within_limits, snapshot_axes
from ..fields.inputs import Opened
from ..formats.address import Address, by_numbers, existing, series_of
from ..formats.catalogue import FORMATS, Probe
from ..formats.cf import described
from ..formats.detect import open_container
from ..formats.entry import Container, Entry, is_complex_pair, reading
from ..formats.lookup import look_up
from ..formats.output.outputs import Destination
from ..model.model import is_model
from ..option import Option
from .job import job
from .session import Session

_LONG_SERIES = 10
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
    path: str
    format: str
    files: int
    arrays: list[ArrayInfo]
    columns: list[str]
    """A text table's header."""
    default: ArrayInfo | None
    """What `pod` reads from this address; if nothing, `problem` says why."""
    problem: str | None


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
    source, axes = os.fspath(address), parse_axes(snapshot_axis)
    is_folder = os.path.isdir(source) and not any(kind.recognises(Probe(source)) for kind in FORMATS)
    first, *others = existing(os.path.join(glob.escape(source), "*") if is_folder else source)
    with reading(str(first)):
        container = open_container(first.path, run.files)
        entries = container.find(first.name) if first.name else container.entries()
        entries = [described(container, entry) for entry in entries or look_up(container, first.name)]
        default, problem = _default(container, first, axes)
        columns = list(filter(None, container.names())) if container.format == "text" else []
    arrays = [_describe(name, steps, axes) for name, steps in _grouped(entries).items()]
    arrays.sort(key=lambda array: -(array.rows or 0) * (array.snapshots or 0))
    kind = "qdeim model" if is_model(Opened(first, container)) else container.format
    return InfoResult(first.path, kind, 1 + len(others), arrays, columns, default, problem)


def _default(
    container: Container, address: Address, axes: Sequence[int | str] | None
) -> tuple[ArrayInfo | None, str | None]:
    try:
        steps = [described(container, entry) for entry in look_up(container, address.name)]
        label = str(Address(address.path, steps[0].name))
        require_within_limits(label, matrix_shape(steps[0], snapshot_axes(label, steps[0], axes)))
    except QdeimError as error:
        return None, str(error)
    return _describe(steps[0].name if len(steps) == 1 else address.name, steps, axes), None


def _grouped(entries: list[Entry]) -> dict[str, list[Entry]]:
    """Long series of steps go under their pattern."""
    alike = defaultdict(list)
    for entry in entries:
        alike[entry.title or series_of(entry.name) or entry.name, entry.shape].append(entry)
    groups = {}
    for (pattern, _), steps in alike.items():
        if len(steps) >= _LONG_SERIES and pattern not in groups:
            groups[pattern] = sorted(steps, key=lambda entry: by_numbers(entry.name))
        else:
            groups |= {entry.name: [entry] for entry in steps}
    return groups


def _describe(name: str, steps: list[Entry], given: Sequence[int | str] | None) -> ArrayInfo:
    first = steps[0]
    try:
        shapes = [matrix_shape(step, snapshot_axes(name, step, given)) for step in steps]
        reading_as = snapshot_axes(name, first, given), shapes[0][0], sum(count for _, count in shapes)
    except QdeimError:
        reading_as = None, None, None  # type: ignore[assignment]
    dtype = f"complex{8 * first.dtype.itemsize}" if is_complex_pair(first.dtype) else first.dtype.name
    packing = [key for key in _PACKING if key in first.attributes]
    found = ArrayInfo(
        name, len(steps), first.shape, dtype, first.sparse, first.chunks, first.dimensions, packing, *reading_as
    )
    if first.title == name and first.dimensions[:1] == ("time",) and first.chunks:  # a solver's field
        return replace(found, steps=first.shape[0], location=first.dimensions[1], components=(*first.shape, 1)[2])
    return found

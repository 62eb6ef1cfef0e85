"""The `info` command: its help and its listing."""

from ..jobs.info import ArrayInfo, InfoResult, info
from .console import counted, format_shape, printable, table
from .running import Command, Lines, Options

_HELP = """List the arrays in a file, and how pod would read them.

\b
Example:
  qdeim info snapshots.h5
"""
_MAIN_FLAGS = ("--snapshot-axis",)
_HEADINGS = ("name", "shape", "type", "chunks", "as pod reads it", "")
_MOST_LISTED = 20  # arrays, or columns of a table


def _describe_matrix(array: ArrayInfo) -> str:
    """Say how `pod` would read the array."""
    if array.rows is None or array.snapshots is None or array.snapshot_axis is None:
        return "-"
    axes = ",".join(map(str, array.snapshot_axis)) or "none"
    return f"{counted(array.rows, 'row')} x {counted(array.snapshots, 'snapshot')} (axis {axes})"


def _write_notes(array: ArrayInfo) -> str:
    """Word what else is known of the array, for the last column."""
    if array.location:
        return f"on {array.location}s, {counted(array.components or 1, 'component')}, {counted(array.steps, 'step')}"
    notes = []
    if array.steps > 1:
        notes.append(f"{array.steps} steps")
    if array.sparse:
        notes.append("sparse")
    if array.dimensions:
        notes.append(f"({', '.join(array.dimensions)})")
    return " ".join(notes + array.attributes)


def _make_row(array: ArrayInfo) -> tuple[str, ...]:
    shape = format_shape(array.shape) if array.shape else "-"
    chunks = format_shape(array.chunks) if array.chunks else "-"
    return array.name or "-", shape, array.dtype, chunks, _describe_matrix(array), _write_notes(array)


def _write_title(result: InfoResult) -> str:
    # The steps of a solver's field lie in one array; those of a series are an array each.
    count = sum(1 if array.location else array.steps for array in result.arrays)
    kind = result.convention or result.format
    title = f"{result.path}: {kind}, {counted(count, 'numeric array')}"
    if result.files > 1:
        title += f"; the first of {result.files:,} files, which pod joins when given a pattern"
    return title


def _advise(result: InfoResult) -> list[str]:
    """Say what `pod` would make of the address."""
    lines = []
    default = result.default
    if result.format == "qdeim model":
        lines.append("Give it as the basis to select, project or reduce; pod merges it with its other inputs.")
    elif default is None:
        lines.append(f"For pod, the address needs more: {result.problem_summary}")
    elif len(result.arrays) > 1:
        lines.append(f"pod reads {default.name}: {_describe_matrix(default)}")
    if result.axis_warning and result.format != "qdeim model":
        lines.append(f"pod would warn: {result.axis_warning}.")
    return lines


def _list_arrays(result: InfoResult, options: Options) -> Lines:
    """List the largest arrays and a table's columns, and end with advice."""
    rows = [_make_row(array) for array in result.arrays[:_MOST_LISTED]]
    lines = [_write_title(result), *table([_HEADINGS, *rows])]
    unlisted = result.arrays[_MOST_LISTED:]
    if unlisted:
        count = sum(array.steps for array in unlisted)
        lines.append(f"... and {count:,} smaller ones; see PATH:GROUP, or --json for all")
    if result.columns:
        columns = result.columns[:_MOST_LISTED]
        if len(result.columns) > _MOST_LISTED:
            columns.append("...")
        lines.append(f"Columns for --variable: {', '.join(columns)}")
    lines += _advise(result)
    return [printable(line) for line in lines]


COMMAND = Command(info, _HELP, _MAIN_FLAGS, product=_list_arrays)

"""The `compare` command: its help and its table."""

from ..jobs.compare import CompareResult, compare
from .console import table
from .running import Command, Lines, Options

_HELP = """Compare selection methods across ranks.

Tabulates the constant and the time, and the error on snapshots, which are best held out from the basis.

\b
Example:
  qdeim compare basis.npy held_out.zarr --ranks 5,10,30 --plot compare.png
  qdeim compare basis.npy --methods qdeim,minnorm --ranks 1:20 -o table.csv
"""
_MAIN_FLAGS = ("--methods", "--ranks", "--output", "--plot")
# For each heading, the field of a result and its format.
_COLUMNS = {
    "method": ("method", ""),
    "rank": ("rank", ""),
    "points": ("points", ""),
    "constant": ("constant", ".6g"),
    "error": ("relative_error", ".3e"),
    "best": ("best_relative_error", ".3e"),
    "of anomaly": ("anomaly_error", ".3g"),
    "expected": ("expected_error", ".3g"),
    "seconds": ("seconds", ".3f"),
}


def _tabulate(result: CompareResult, options: Options) -> Lines:
    """Make a line for each method and rank. Columns that would be empty are left out."""
    if options.get("output") == "-":
        return []
    columns = []
    for heading, (field, style) in _COLUMNS.items():
        values = [getattr(line, field) for line in result.results]
        if values and all(value is None for value in values):
            continue
        cells = ["-" if value is None else format(value, style) for value in values]
        columns.append([heading, *cells])
    rows = list(zip(*columns, strict=True))
    return table(rows)


COMMAND = Command(compare, _HELP, _MAIN_FLAGS, product=_tabulate)

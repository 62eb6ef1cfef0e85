"""The `compare` command: its help and its table."""

from collections.abc import Callable
from typing import Any

from ..jobs.compare import CompareResult, compare
from .console import percent, table
from .running import Command, Lines, Options
from .validation import explain_absence

_HELP = """Compare selection methods across ranks.

Tabulates the constant and the time, and the error on snapshots, which are best held out from the basis.

\b
Example:
  qdeim compare basis.npy held_out.zarr --ranks 5,10,30 --plot compare.png
  qdeim compare basis.npy --methods qdeim,minnorm --ranks 1:20 -o table.csv
"""
_MAIN_FLAGS = ("--methods", "--ranks", "--output", "--plot")
# For each heading, the field of a result and what words its value.
_Columns = dict[str, tuple[str, Callable[[Any], str]]]
_SELECTION_COLUMNS: _Columns = {
    "method": ("method", str),
    "rank": ("rank", str),
    "points": ("points", str),
    "constant": ("constant", "{:.6g}".format),
}
_UNCENTRED_COLUMNS: _Columns = {
    "error": ("relative_error", "{:.3e}".format),
    "best": ("best_relative_error", "{:.3e}".format),
}
_CENTRED_COLUMNS: _Columns = {
    "of anomaly": ("anomaly_error", percent),
    "best": ("best_anomaly_error", percent),
}
_LAST_COLUMNS: _Columns = {
    "rmse": ("rmse", "{:.4g}".format),
    "no sensor": ("baseline_rmse", "{:.4g}".format),
    "validated": ("validated_error", percent),
    "expected": ("expected_error", percent),
    "seconds": ("seconds", "{:.3f}".format),
}


def _tabulate(result: CompareResult, options: Options) -> Lines:
    """Make a line for each method and rank. Columns that would be empty are left out."""
    if options.get("output") == "-":
        return []
    is_centred = any(line.anomaly_error is not None for line in result.results)
    error_columns = _CENTRED_COLUMNS if is_centred else _UNCENTRED_COLUMNS
    columns = []
    for heading, (field, word) in (_SELECTION_COLUMNS | error_columns | _LAST_COLUMNS).items():
        values = [getattr(line, field) for line in result.results]
        if values and all(value is None for value in values):
            continue
        cells = ["-" if value is None else word(value) for value in values]
        columns.append([heading, *cells])
    rows = list(zip(*columns, strict=True))
    return table(rows)


def _summarize(result: CompareResult, options: Options) -> Lines:
    return explain_absence(result.why_not_validated)


COMMAND = Command(compare, _HELP, _MAIN_FLAGS, product=_tabulate, summary=_summarize)

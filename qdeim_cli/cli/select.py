"""The `select` command: its help and its summary."""

from ..jobs.select import SelectResult, select
from .console import counted, percent
from .running import Command, Lines, Options, Terminal
from .validation import explain_absence, list_validated

_HELP = """Select interpolation rows of a basis.

The constant that it reports is the factor by which the interpolation error can exceed the best possible.

\b
Example:
  qdeim select basis.npy -o points.txt --interpolation M.npy
  qdeim select basis.npy -m minnorm --points 60 --exclude walls.txt
"""
_MAIN_FLAGS = ("--method", "--output", "--table", "--points", "--noise", "--plot")
_LONG_SEARCH = 15  # rows visited per mode


def _drop_dash_output(options: Options, terminal: Terminal) -> None:
    """Take `-o -` for no output, since the indices then go to stdout anyway."""
    if options.get("output") == "-":
        del options["output"]


def _list_indices(result: SelectResult, options: Options) -> Lines:
    """List the indices, unless they went to a file or stdout carries the interpolation matrix."""
    if "output" in options or options.get("interpolation") == "-":
        return []
    return [str(index) for index in result.indices]


def _list_figures(result: SelectResult) -> list[str]:
    """Word each of the figures that the method has."""
    figures = list_validated(result)
    if result.baseline_rmse is not None:
        figures.append(f"rmse {result.baseline_rmse:.4g} with no sensor")
    if result.expected_error is not None:
        figures.append(f"expected error {percent(result.expected_error)} of the anomaly on the training snapshots")
    if result.cost is not None:
        figures.append(f"cost {result.cost:.6g}")
    if result.constant is not None:
        figures.append(f"constant {result.constant:.6g}")
    return figures


def _describe_sampling(result: SelectResult, rows_visited: int, options: Options) -> list[str]:
    """Say how many rows Q-DEIMr looked at, and how it might look at fewer."""
    opening = "Sampling gave up, and Q-DEIM visited all" if result.full_search else "Visited"
    sentence = f"{opening} {counted(rows_visited, 'row')} (threshold {result.max_constant:.6g})"
    if result.orthonormal is None:
        sentence += "; the basis is assumed orthonormal, not checked"
    lines = [f"{sentence}."]
    ran_long = result.full_search or rows_visited > _LONG_SEARCH * result.rank * options["searches"]
    if options["sampling"] == "uniform" and ran_long:
        lines.append("Uniform draws ran long; --sampling leverage finds rare, large rows sooner.")
    return lines


def _summarize(result: SelectResult, options: Options) -> Lines:
    sizes = f"{len(result.indices):,} of {counted(result.rows, 'row')} for {counted(result.rank, 'mode')}"
    figures = [*_list_figures(result), counted(result.passes, "sweep")]
    lines = [f"{result.method}: {sizes}; {', '.join(figures)}"]
    lines += explain_absence(result.why_not_validated)
    if result.certified_bound:
        lines.append(f"No swap adds 1% to the volume, so the constant is at most {result.certified_bound:.6g}.")
    if result.rows_visited is not None:
        lines += _describe_sampling(result, result.rows_visited, options)
    return lines


COMMAND = Command(
    select,
    _HELP,
    _MAIN_FLAGS,
    summary=_summarize,
    product=_list_indices,
    prepare=_drop_dash_output,
    product_is_output=True,
)

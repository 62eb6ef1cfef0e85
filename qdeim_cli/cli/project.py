"""The `project` command: its help and its summary."""

from ..errors import UsageError
from ..jobs.project import ProjectResult, project
from .console import counted, percent
from .running import Command, Lines, Options, Terminal
from .validation import explain_absence, list_validated

_HELP = """Rebuild snapshots from their values at the indices.

Writes M X[S], and reports its error beside that of the best approximation in the basis.

\b
Example:
  qdeim project basis.npy points.txt held_out.zarr -o approx.npy
  qdeim project basis.npy points.txt --values sensors.csv -o field.npy
"""
_MAIN_FLAGS = ("--output", "--table", "--values", "--noise", "--plot")


def _require_something_to_show(options: Options, terminal: Terminal) -> None:
    """Refuse a run on readings alone that would neither write nor report anything."""
    has_output = any(name in options for name in ("output", "table", "coefficients", "interpolation"))
    if "values" in options and not has_output and not terminal.as_json:
        raise UsageError("--values gives no error to report; name an output, such as -o field.npy or -o -")


def _word_rmse(rmse: float, baseline: float | None) -> str:
    if baseline is None:
        return f"rmse {rmse:.4g}"
    return f"rmse {rmse:.4g} ({baseline:.4g} with no sensor)"


def _list_figures(result: ProjectResult) -> list[str]:
    """Word each of the overall figures that the run has."""
    figures = []
    if result.rmse is not None:
        figures.append(_word_rmse(result.rmse, result.baseline_rmse))
    if result.anomaly_error is not None:
        figures.append(f"{percent(result.anomaly_error)} of the anomaly")
    figures += list_validated(result)
    if result.expected_error is not None:
        expected = f"expected {percent(result.expected_error)}"
        if result.anomaly_error is None:
            expected += " of the anomaly"
        figures.append(expected)
    if result.relative_error is not None:
        relative = f"relative error {result.relative_error:.4g}"
        if result.best_relative_error is not None:
            relative += f" (best {result.best_relative_error:.4g})"
        figures.append(relative)
    if result.constant is not None:
        figures.append(f"constant {result.constant:.6g}")
    return figures


def _list_variables(result: ProjectResult) -> list[str]:
    """Make a line for each variable whose error was measured."""
    lines = []
    for name, errors in (result.variables or {}).items():
        if errors["rmse"] is None:
            continue
        line = f"  {name}: {_word_rmse(errors['rmse'], errors['baseline_rmse'])}"
        if errors["anomaly_error"] is not None:
            line += f", {percent(errors['anomaly_error'])} of its anomaly"
        lines.append(line)
    return lines


def _summarize(result: ProjectResult, options: Options) -> Lines:
    sizes = f"{counted(result.snapshots, 'snapshot')} from {result.points:,} of {counted(result.rows, 'row')}"
    figures = ", ".join(_list_figures(result))
    lines = [f"project: {sizes}; {figures}" if figures else f"project: {sizes}"]
    if result.rmse is None:  # several variables have no common unit, and so no common rmse
        lines += _list_variables(result)
    return [*lines, *explain_absence(result.why_not_validated)]


COMMAND = Command(project, _HELP, _MAIN_FLAGS, summary=_summarize, prepare=_require_something_to_show)

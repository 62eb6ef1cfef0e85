"""The `pod` command: its help and its summary."""

from ..errors import UsageError
from ..jobs.pod import PodResult, pod
from .console import counted
from .running import Command, Lines, Options, Terminal

_HELP = """Compute a POD basis from snapshots.

The basis holds the leading left singular vectors. Of several limits, the one that keeps fewest modes counts.

\b
Example:
  qdeim pod snapshots.h5:f --rank 30 -o basis.npy
  qdeim pod 'run/step*.npy' --energy 0.9999 --save-mean mean.npy -o basis.h5
"""
_MAIN_FLAGS = ("--rank", "--output", "--energy", "--center", "--weights", "--plot")


def _default_to_stdout(options: Options, terminal: Terminal) -> None:
    """Without -o or --json, send the basis down the pipe."""
    if "output" in options or terminal.as_json:
        return
    if terminal.mpi:
        raise UsageError("give -o FILE: the basis cannot be piped from ranks")
    if not terminal.can_stream:
        raise UsageError("give -o FILE: the basis cannot go to a terminal")
    options["output"] = "-"


def _describe_filling(result: PodResult) -> str:
    line = f"Filled {counted(result.filled, 'missing value')}"
    errors = {name: error for name, error in (result.fill_errors or {}).items() if error is not None}
    if result.fill_rmse is not None:
        return f"{line}; rmse {result.fill_rmse:.4g} on values hidden as a test."
    if errors:
        listed = ", ".join(f"{error:.4g} for {name}" for name, error in errors.items())
        return f"{line}; rmse {listed} on values hidden as a test."
    return f"{line}."


def _summarize(result: PodResult, options: Options) -> Lines:
    source = f"{counted(result.snapshots, 'snapshot')} of {counted(result.rows, 'row')}"
    if result.masked_rows:
        source += f" ({result.masked_rows:,} masked)"
    if result.variables != ["field"]:
        source += f" in {', '.join(result.variables)}"
    largest = result.singular_values[0]
    smallest = result.singular_values[result.rank - 1]
    fit = f"energy {result.energy:.10g}" if result.residual is None else f"residual {result.residual:.4g}"
    lines = [f"pod: {counted(result.rank, 'mode')} from {source}; sigma {largest:.4g} to {smallest:.4g}, {fit}"]
    if result.filled:
        lines.append(_describe_filling(result))
    if result.suggested_cycle:
        unit = result.suggested_cycle
        lines.append(
            f"A mean for each {unit} explains {result.cycle_share:.0%} of the variance, and needs no sensor; "
            f"--cycle {unit} subtracts it."
        )
    if "output" not in options:
        lines.append("No basis was written: with --json, that needs -o FILE.")
    return lines


COMMAND = Command(pod, _HELP, _MAIN_FLAGS, summary=_summarize, prepare=_default_to_stdout)

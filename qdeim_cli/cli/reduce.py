"""The `reduce` command: its help and its summary."""

from ..jobs.reduce import ReduceResult, reduce
from .console import counted, format_shape
from .running import Command, Lines, Options

_HELP = """Build the operators of a POD-DEIM reduced model.

E x' = A x + f(x) + B u becomes E y' = A y + lift f(sampled_basis y) + B u, with nothing of size n.
A centred basis adds arrays named ..._offset to the right side; docs/reduced-models.md lists them all.

\b
Example:
  qdeim reduce V.npy --operator A=A.mtx --input B=B.npy --basis U.npy --indices points.txt -o rom.npz
"""
_MAIN_FLAGS = ("--output", "--operator", "--input", "--basis", "--indices")


def _summarize(result: ReduceResult, options: Options) -> Lines:
    arrays = ", ".join(f"{name} ({format_shape(shape)})" for name, shape in result.arrays.items())
    return [f"reduce: {counted(result.rows, 'unknown')} to {result.rank}; wrote {arrays}"]


COMMAND = Command(reduce, _HELP, _MAIN_FLAGS, summary=_summarize)

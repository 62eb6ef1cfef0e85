"""The `cur` command: its help and its summary."""

from ..jobs.cur import CurResult, cur
from .running import Command, Lines, Options

_HELP = """Factor a matrix as C U R, from its own columns and rows.

They are selected from its singular vectors. The error is reported beside its bound.

\b
Example:
  qdeim cur snapshots.h5:f --rank 20 -o cur.npz
"""
_MAIN_FLAGS = ("--rank", "--output", "--method")


def _summarize(result: CurResult, options: Options) -> Lines:
    rows, columns = result.shape
    return [
        f"cur: rank {result.rank} of {rows:,} x {columns:,}; error {result.error:.4g} in the 2-norm "
        f"(bound {result.bound:.4g}, best {result.next_singular_value:.4g}); relative error {result.relative_error:.4g}"
    ]


COMMAND = Command(cur, _HELP, _MAIN_FLAGS, summary=_summarize)

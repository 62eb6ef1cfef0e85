"""The `bound` command: its help and its table."""

from ..jobs.bound import BoundResult, bound
from .console import table
from .running import Command, Lines, Options

_HELP = """Report the error constant and its bounds.

With snapshots, also the actual error beside its bound, the constant times the best error.

\b
Example:
  qdeim bound basis.npy points.txt held_out.zarr --max-constant 200
  qdeim bound --rows 1000000 --rank 100
"""
_MAIN_FLAGS = ("--rows", "--rank", "--max-constant", "--plot")
_SOURCES = {
    "deim": "DEIM's rows (Lemma 1.1)",
    "qdeim": "Q-DEIM's rows (Theorem 2.1)",
    "maxvol": "rows of maximum volume",
}
_LARGEST_EXPONENT = 300


def _format_power_of_ten(exponent: float) -> str:
    """Write 10 ** exponent, even where that is too large for a float."""
    if exponent < _LARGEST_EXPONENT:
        return f"{10**exponent:.6g}"
    return f"{10 ** (exponent % 1):.5f}e+{int(exponent)}"


def _format_known(figures: dict[str, float | None]) -> list[tuple[str, str]]:
    """Make a row of the table for each figure that there is."""
    return [(label, f"{value:.6g}") for label, value in figures.items() if value is not None]


def _tabulate(result: BoundResult, options: Options) -> Lines:
    """List the constant, its a priori bounds, and the errors on any snapshots."""
    is_orthonormal = result.log10_bounds == result.log10_bounds_orthonormal
    figures = {
        "constant ||M||": result.constant,
        "||(S'U)^-1||": result.inverse_norm,
        "1 / |T_mm|": result.inverse_last_pivot,
        "sigma_min(U)": None if is_orthonormal else result.sigma_min,
    }
    errors = {
        "best relative error": result.best_relative_error,
        "relative error": result.relative_error,
        "its bound, constant x best": result.relative_error_bound,
    }
    rows = [("rows x modes", f"{result.rows} x {result.rank}")]
    rows += _format_known(figures)
    for method, source in _SOURCES.items():
        text = _format_power_of_ten(result.log10_bounds[method])
        if not is_orthonormal:
            text += f" ({_format_power_of_ten(result.log10_bounds_orthonormal[method])} if orthonormal)"
        rows.append((f"a priori, for {source}", text))
    rows += _format_known(errors)
    return table(rows)


COMMAND = Command(bound, _HELP, _MAIN_FLAGS, product=_tabulate)

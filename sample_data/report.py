"""Set the results in a build folder beside the paper's.

Usage: python report.py BUILD TARGET, where TARGET is named results.md, random_bases.png or rc_ladder.png
"""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.figure import Figure

METHODS = {"deim": "DEIM", "qdeim": "Q-DEIM"}
STYLES = {"deim": {"marker": "x"}, "qdeim": {"marker": "o", "fillstyle": "none"}}

# As printed in the paper; pairs are DEIM, Q-DEIM.
RC_LADDER = {
    (10, "state"): (8.603826e-3, 6.07172e-3),
    (10, "first"): (1.28183e-4, 7.783045e-5),
    (20, "state"): (1.970500e-4, 1.931018e-4),
    (20, "first"): (3.209967e-5, 3.238549e-5),
}
FITZHUGH_NAGUMO = {
    (4, "state"): (4.291788e-2, 3.446203e-2),
    (5, "state"): (3.500673e-2, 3.467286e-2),
    (6, "state"): (3.300680e-2, 3.260097e-2),
    (7, "state"): (2.998979e-2, 3.010827e-2),
}
# For each threshold, the rows visited and the constant.
QDEIMR = {"116.4": (220, 103.1), "582.1": (113, 181.45), "3394": (53, 2532.9)}


def read_reports(path: Path) -> list[Any]:
    """Read a file with a JSON report on each line."""
    return [json.loads(line) for line in path.read_text().splitlines()]


def read_constants(path: Path, method: str) -> list[float]:
    """Collect one method's constants from reports of `qdeim compare`."""
    return [row["constant"] for report in read_reports(path) for row in report["results"] if row["method"] == method]


def read_error(build: Path, model: str, method: str, rank: int, key: str) -> float:
    """Read one of a reduced model's errors."""
    return read_reports(build / f"{model}_{method}-{rank}.json")[0][key]


def format_table(title: str, header: str, rows: Iterable[Iterable[object]]) -> str:
    """Write a Markdown section with one table. The header's cells are separated by ` | `."""
    rule = " | ".join("---" for _ in header.split(" | "))
    body = [" | ".join(map(str, row)) for row in rows]
    return f"## {title}\n\n" + "".join(f"| {line} |\n" for line in [header, rule, *body])


def model_rows(build: Path, model: str, printed: dict[tuple[int, str], tuple[float, float]]) -> Iterator[list[object]]:
    """Yield a row for each printed error, with each method's error here and in the paper."""
    for (rank, key), paper_errors in printed.items():
        row: list[object] = [rank, key]
        for method, theirs in zip(METHODS, paper_errors, strict=True):
            ours = read_error(build, model, method, rank, key)
            row += [f"{ours:.6e}", f"{theirs:.6e}"]
        yield row


def comparison_rows(path: Path) -> Iterator[list[object]]:
    """Yield a row for each method and rank in a report of `qdeim compare`."""
    for row in read_reports(path)[0]["results"]:
        figures = [row[key] for key in ("constant", "relative_error", "best_relative_error")]
        cells = ["singular" if value is None else f"{value:.5g}" for value in figures]
        yield [row["method"], row["rank"], *cells]


def qdeimr_rows(build: Path) -> Iterator[list[object]]:
    """Yield a row for each threshold, with the spread over the seeds beside the paper's single run."""
    for threshold, printed in QDEIMR.items():
        runs = read_reports(build / f"qdeimr_{threshold}.jsonl")
        row: list[object] = [threshold]
        for key, theirs in zip(("rows_visited", "constant"), printed, strict=True):
            values = [run[key] for run in runs]
            row += [f"{median(values):.0f} ({min(values):.0f} to {max(values):.0f})", theirs]
        yield row


def spread_rows(path: Path) -> Iterator[list[object]]:
    """Yield a row for each method, with the spread of its constants over the trials."""
    for method, name in METHODS.items():
        values = read_constants(path, method)
        spread = [f"{value:.6g}" for value in (min(values), median(values), max(values))]
        large = sum(value > 100 for value in values)
        yield [name, *spread, f"{large} of {len(values)}"]


def format_results(build: Path) -> str:
    """Write all the tables."""
    errors = "r = m | error | DEIM | paper | Q-DEIM | paper"
    methods = "method | m | constant | error | best error"
    spread = "method | least constant | median | greatest | above 100"
    return "\n".join(
        [
            format_table("RC ladder", errors, model_rows(build, "rc", RC_LADDER)),
            format_table("FitzHugh-Nagumo", errors, model_rows(build, "fn", FITZHUGH_NAGUMO)),
            format_table("Damped oscillation", methods, comparison_rows(build / "oscillation.json")),
            format_table("Q-DEIMr", "threshold | rows: median (range) | paper | constant | paper", qdeimr_rows(build)),
            format_table("Random bases", spread, spread_rows(build / "random_bases.jsonl")),
            format_table("Rotations", spread, spread_rows(build / "rotations.jsonl")),
            format_table("sinh", methods, comparison_rows(build / "sinh.json")),
        ]
    )


def draw_random_bases(build: Path, figure: Figure) -> None:
    """Draw each trial's constants."""
    panels = {"random_bases": "Random 10,000 x 100 bases", "rotations": "Rotations of the FitzHugh-Nagumo basis"}
    for axes, (name, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for method, label in METHODS.items():
            axes.plot(read_constants(build / f"{name}.jsonl", method), linestyle="", label=label, **STYLES[method])
        axes.set(title=title, xlabel="trial", ylabel="constant")
        axes.legend()


def draw_rc_ladder(build: Path, figure: Figure) -> None:
    """Draw the reduced ladder's errors against the rank."""
    ranks = sorted(int(path.stem.split("-")[1]) for path in build.glob("rc_deim-*.json"))
    panels = {"state": "state", "first": "first node"}
    for axes, (key, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for method, label in METHODS.items():
            errors = [read_error(build, "rc", method, rank, key) for rank in ranks]
            axes.semilogy(ranks, errors, label=label, **STYLES[method])
        axes.set(title=f"RC ladder: {title}", xlabel="r = m", ylabel="relative error", xticks=ranks)
        axes.legend()


DRAWINGS = {"random_bases": draw_random_bases, "rc_ladder": draw_rc_ladder}


def main(build: Path, target: Path) -> None:
    if target.suffix == ".md":
        target.write_text(format_results(build))
        return
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    draw = DRAWINGS[target.stem]
    draw(build, figure)
    figure.savefig(target, dpi=100)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

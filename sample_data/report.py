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
QDEIMR = {"116.4": (220, 103.1), "582.1": (113, 181.45), "3394": (53, 2532.9)}


def records(path: Path) -> list[Any]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def constants(path: Path, method: str) -> list[float]:
    return [row["constant"] for report in records(path) for row in report["results"] if row["method"] == method]


def table(title: str, header: str, rows: Iterable[Iterable[object]]) -> str:
    lines = [header, " | ".join("---" for _ in header.split(" | ")), *(" | ".join(map(str, row)) for row in rows)]
    return f"## {title}\n\n" + "".join(f"| {line} |\n" for line in lines)


def model_rows(build: Path, model: str, printed: dict[tuple[int, str], tuple[float, float]]) -> Iterator[list[object]]:
    for (rank, key), theirs in printed.items():
        ours = [records(build / f"{model}_{method}-{rank}.json")[0][key] for method in METHODS]
        yield [rank, key, *(f"{value:.6e}" for pair in zip(ours, theirs, strict=True) for value in pair)]


def comparison_rows(path: Path) -> Iterator[list[object]]:
    for row in records(path)[0]["results"]:
        figures = (row[key] for key in ("constant", "relative_error", "best_relative_error"))
        yield [row["method"], row["rank"], *("singular" if value is None else f"{value:.5g}" for value in figures)]


def qdeimr_rows(build: Path) -> Iterator[list[object]]:
    for threshold, printed in QDEIMR.items():
        runs = records(build / f"qdeimr_{threshold}.jsonl")
        row: list[object] = [threshold]
        for key, theirs in zip(("rows_visited", "constant"), printed, strict=True):
            values = [run[key] for run in runs]
            row += [f"{median(values):.0f} ({min(values):.0f} to {max(values):.0f})", theirs]
        yield row


def spread_rows(path: Path) -> Iterator[list[object]]:
    for method, name in METHODS.items():
        values = constants(path, method)
        extremes = (f"{pick(values):.6g}" for pick in (min, median, max))
        yield [name, *extremes, f"{sum(value > 100 for value in values)} of {len(values)}"]


def results(build: Path) -> str:
    errors = "r = m | error | DEIM | paper | Q-DEIM | paper"
    methods = "method | m | constant | error | best error"
    spread = "method | least constant | median | greatest | above 100"
    return "\n".join(
        [
            table("RC ladder", errors, model_rows(build, "rc", RC_LADDER)),
            table("FitzHugh-Nagumo", errors, model_rows(build, "fn", FITZHUGH_NAGUMO)),
            table("Damped oscillation", methods, comparison_rows(build / "oscillation.json")),
            table("Q-DEIMr", "threshold | rows: median (range) | paper | constant | paper", qdeimr_rows(build)),
            table("Random bases", spread, spread_rows(build / "random_bases.jsonl")),
            table("Rotations", spread, spread_rows(build / "rotations.jsonl")),
            table("sinh", methods, comparison_rows(build / "sinh.json")),
        ]
    )


def random_bases(build: Path, figure: Figure) -> None:
    panels = {"random_bases": "Random 10,000 x 100 bases", "rotations": "Rotations of the FitzHugh-Nagumo basis"}
    for axes, (name, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for method, label in METHODS.items():
            axes.plot(constants(build / f"{name}.jsonl", method), linestyle="", label=label, **STYLES[method])
        axes.set(title=title, xlabel="trial", ylabel="constant")
        axes.legend()


def rc_ladder(build: Path, figure: Figure) -> None:
    ranks = sorted(int(path.stem.split("-")[1]) for path in build.glob("rc_deim-*.json"))
    for axes, (key, title) in zip(
        figure.subplots(1, 2), {"state": "state", "first": "first node"}.items(), strict=True
    ):
        for method, label in METHODS.items():
            errors = [records(build / f"rc_{method}-{rank}.json")[0][key] for rank in ranks]
            axes.semilogy(ranks, errors, label=label, **STYLES[method])
        axes.set(title=f"RC ladder: {title}", xlabel="r = m", ylabel="relative error", xticks=ranks)
        axes.legend()


def main(build: Path, target: Path) -> None:
    if target.suffix == ".md":
        target.write_text(results(build))
        return
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    {"random_bases": random_bases, "rc_ladder": rc_ladder}[target.stem](build, figure)
    figure.savefig(target, dpi=100)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

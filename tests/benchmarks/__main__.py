"""Run the benchmarks, on a quiet machine: `make bench`, or `make bench ARGS="select pod-wide"` for some."""

import argparse
import os
import platform
import tempfile
import warnings
from functools import partial

from qdeim_cli import QdeimWarning

from . import decomposition, gaps, growing, quality, scale, selection, sensors, shapes, solvers
from .inputs import Folder

RACES = {shapes.shapes: shapes.SHAPES, shapes.budget: shapes.BUDGET, shapes.tables: shapes.TABLES}
SCALABLE = (*RACES, shapes.snapshots, shapes.minerror)
SUITES = {
    suite.__name__: suite
    for suite in (
        *SCALABLE,
        *(selection.select, selection.hard, selection.writing, selection.startup),
        *(decomposition.pod, decomposition.formats, decomposition.randomized),
        *(sensors.models, sensors.sensors, solvers.solvers, growing.update, growing.nonzeros),
        *(gaps.gaps, gaps.validation),
        *(quality.quality, scale.memory, scale.growth, scale.ranks),
    )
}
SUITE_OF_JOB = {job: suite for suite, jobs in RACES.items() for job in jobs}


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    names = f"suites ({', '.join(SUITES)}) or single jobs ({', '.join(SUITE_OF_JOB)}); default: all"
    scalable = ", ".join(suite.__name__ for suite in SCALABLE)
    parser.add_argument("names", nargs="*", help=names)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each command; the median counts")
    parser.add_argument("--scale", type=float, default=1, help=f"for {scalable}: the inputs' size, such as 0.01")
    parser.add_argument("--data", help="keep the inputs in this folder; default: in TMPDIR, removed after each suite")
    parser.add_argument("--set", action="append", default=[], metavar="ADDRESS,K[,AXIS]", help="a file for `sensors`")
    parser.add_argument("--record", action="append", default=[], metavar="ADDRESS", help="for `gaps` and `validation`")
    options = parser.parse_args()
    unknown = set(options.names) - set(SUITES) - set(SUITE_OF_JOB)
    if unknown:
        parser.error(f"no such suite or job: {', '.join(sorted(unknown))}")
    if not options.scale > 0:
        parser.error("--scale must be positive")
    return options


def with_options(suite, options):
    """Give a suite the options that only some take."""
    if suite is sensors.sensors:
        return partial(suite, sets=options.set)
    if suite in (gaps.gaps, gaps.validation):
        return partial(suite, records=options.record)
    if suite in RACES:
        whole = not options.names or suite.__name__ in options.names
        return partial(suite, scale=options.scale, only=() if whole else options.names)
    if suite in SCALABLE:
        return partial(suite, scale=options.scale)
    return suite


def main():
    options = parse_options()
    warnings.simplefilter("ignore", QdeimWarning)
    print(f"# Benchmarks\n\n{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    suites = [SUITES.get(name) or SUITE_OF_JOB[name] for name in options.names or SUITES]
    for suite in dict.fromkeys(suites):
        with tempfile.TemporaryDirectory(prefix="qdeim-bench-") as temporary:
            with_options(suite, options)(Folder(options.data or temporary), options.repeats)


main()

"""Time whole processes, side by side, and print tables."""

import compileall
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median

BIN = Path(sys.executable).parent
ENV = shutil.which("env")
FIRST_RELEASE = "2a0de8e"
SECOND_RELEASE = "d1021f4"
# A child inherits its parent's peak memory, so a fresh, small process starts and measures it.
MEASURE = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss, file=open(sys.argv[1], "w"))
sys.exit(status != 0)
"""


@dataclass
class Timing:
    seconds: float
    mebibytes: float
    output: str
    each: tuple = ()  # the seconds of every run

    @property
    def report(self):
        return json.loads(self.output)


def qdeim(*arguments):
    return [BIN / "qdeim", *arguments, "--json", "-q"]


def python(code, *arguments):
    return [sys.executable, "-c", code, *arguments]


class Peer(list):
    """A command that gets the faster of NumPy's two settings for huge pages, which its first turn decides."""

    setting = None

    def run(self):
        runs = {value: run_once([ENV, f"NUMPY_MADVISE_HUGEPAGE={value}", *self]) for value in self.setting or "01"}
        self.setting = min(runs, key=lambda value: runs[value].seconds)
        return runs[self.setting]


def peer(code, *arguments):
    return Peer(python(code, *arguments))


def plain(*arguments):
    """qdeim without its compiled kernel."""
    return [ENV, "QDEIM_KERNEL=numpy", *qdeim(*arguments)]


def released(folder, *arguments, commit=FIRST_RELEASE):
    """Make the command of a release, taken from git."""
    copy = folder.path / f"release_{commit}"
    if not copy.exists():
        copy.mkdir()
        archive = subprocess.run(["git", "archive", commit, "qdeim_cli"], capture_output=True, check=True).stdout
        subprocess.run(["tar", "x", "-C", copy], input=archive, check=True)
        compileall.compile_dir(copy, quiet=1)
    return [ENV, f"PYTHONPATH={copy}", *qdeim(*arguments)]


def warm(path):
    """Every run starts with its input in the page cache."""
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with open(file, "rb", buffering=0) as stream:
            while stream.read(1 << 20):
                pass


def run_once(command):
    with tempfile.NamedTemporaryFile("r") as record:
        launcher = [sys.executable, "-S", "-c", MEASURE, record.name]
        output = subprocess.run([*launcher, *map(str, command)], stdout=subprocess.PIPE, text=True, check=True).stdout
        seconds, peak = map(float, record.read().split())
    return Timing(seconds, peak / (1 << 20 if sys.platform == "darwin" else 1 << 10), output)


def side_by_side(commands, inputs, repeats, remove=None):
    """The commands in turn, `repeats` times; for each, its median time and its highest peak.

    `remove` is an output, or one for each command, to delete before each run.
    A run otherwise pays for deleting the last one's.
    """
    os.sync()
    rounds = []
    for _ in range(repeats):
        timings = []
        for place, command in enumerate(commands):
            if remove:
                (remove[place] if isinstance(remove, list) else remove).unlink(missing_ok=True)
                os.sync()
            for path in inputs:
                warm(path)
            timings.append(command.run() if isinstance(command, Peer) else run_once(command))
        rounds.append(timings)
    return [summary(runs) for runs in zip(*rounds, strict=True)]


def summary(runs):
    each = tuple(run.seconds for run in runs)
    return Timing(median(each), max(run.mebibytes for run in runs), runs[-1].output, each)


class Table:
    """Markdown, printed row by row."""

    def __init__(self, title, *header):
        print(f"\n## {title}\n")
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells):
        print("| " + " | ".join(spelled(cell) for cell in cells) + " |", flush=True)


def spelled(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:.2e}" if 0 < value < 0.01 else f"{value:.{max(0, 2 - int(math.log10(max(value, 1))))}f}"


def require_agreement(agree, what):
    if not agree:
        raise SystemExit(f"the answers differ: {what}")

"""Everyday jobs of many shapes, each beside the fastest short script that does it."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from subprocess import CalledProcessError

import numpy as np

import qdeim_cli

from . import records, shape_peers
from .timing import SECOND_RELEASE, Table, peer, qdeim, released, require_agreement, run_once, side_by_side

DAILY_CELLS = 29_040
TEN_YEARS = 3_650
BY_RANK = ("PROPACK", "ARPACK", "Gram matrix")
SMALL_GRAM = ("Gram matrix", "Gram matrix, NumPy alone")


@dataclass
class Job:
    """A command and its peers by name. `answer` takes our timing to what the peers print, to within `tolerance`."""

    shape: tuple
    command: list
    peers: dict
    source: Path
    answer: Callable
    tolerance: float
    outputs: list | None = None  # ours and the peers'


def scaled(scale, *sides):
    """Shrink a matrix to `scale` of its entries. No side falls below 100 that way, which leaves room for the ranks."""
    return [max(round(side * math.sqrt(scale)), min(side, 100)) for side in sides]


def whole_grid(cells):
    return math.prod(records.grid_of(cells))


def reported(key):
    return lambda timing: timing.report[key]


def pod_job(folder, source, shape, loader, limit, solvers, options=()):
    """Make a job of `pod`. `limit` is a rank, or a share of the energy. All but bare arrays are centred."""
    ours, theirs = folder.path / "out.nc", folder.path / "peer.npy"
    if loader == "array":
        ours = folder.path / "out.npy"
    else:
        options = ["--center", *options]
    command = qdeim("pod", source, "--energy" if limit < 1 else "--rank", limit, "-o", ours, *options)
    peers = {solver: peer(shape_peers.pod(loader, solver), source, theirs, limit) for solver in solvers}

    def kept_values(timing):
        return timing.report["singular_values"][: timing.report["rank"]]

    return Job(shape, command, peers, source, kept_values, 1e-3, [ours, theirs])


def pod_of_maps(folder, scale, limit=20, solvers=BY_RANK, compressed=False, options=()):
    cells, days = scaled(scale, DAILY_CELLS, TEN_YEARS)
    source = records.netcdf_file(folder, cells, days, compressed)
    return pod_job(folder, source, (whole_grid(cells), days), "netcdf", limit, solvers, options)


def pod_of_array(folder, scale, shape, dtype, rank, solvers=BY_RANK, smoothness=1.5):
    cells, days = scaled(scale, *shape)
    source = records.matrix_file(folder, cells, days, dtype, smoothness)
    return pod_job(folder, source, (whole_grid(cells), days), "array", rank, solvers, ["--snapshot-axis", 1])


def pod_of_wide_table(folder, scale):
    stations, hours = scaled(scale, 512, 43_800)
    source = records.wide_table(folder, stations, hours)
    return pod_job(folder, source, (whole_grid(stations), hours), "wide table", 20, SMALL_GRAM)


def pod_of_long_table(folder, scale):
    stations, hours = scaled(scale, 200, 5_000)
    source = records.long_table(folder, stations, hours)
    shape = whole_grid(stations), hours
    return pod_job(folder, source, shape, "long table", 10, SMALL_GRAM, ["--sites", "station"])


def project_maps(folder, scale):
    cells, days = scaled(scale, DAILY_CELLS, TEN_YEARS)
    source = records.netcdf_file(folder, cells, days)
    model, basis, points, ours, theirs = (
        folder.path / name for name in ("model.nc", "basis.npy", "points.txt", "out.nc", "peer.nc")
    )
    for output in (model, basis):
        qdeim_cli.pod(source, 40, slice=":365", output=output)
    qdeim_cli.select(model, output=points)

    command = qdeim("project", model, points, source, "-o", ours)
    peers = {"NumPy": peer(shape_peers.PROJECT, basis, points, source, theirs)}
    return Job((whole_grid(cells), days), command, peers, source, reported("rmse"), 1e-6, [ours, theirs])


def project_readings(folder, scale):
    """Rebuild a year of maps from a table with a column for each of 3,000 sensors."""
    cells, sensors, hours = scaled(scale, 5_000, 3_000, 365)
    readings = records.station_frame(cells, hours)
    model, basis, points, source, ours, theirs = (
        folder.path / name for name in ("model.nc", "basis.npy", "points.txt", "readings.csv", "out.npy", "peer.npy")
    )
    for output in (model, basis):
        qdeim_cli.pod(readings.to_numpy().T, 30, output=output)
    rows = np.random.default_rng(0).permutation(readings.shape[1])[:sensors]
    np.savetxt(points, rows, "%d")
    readings.iloc[:, rows].set_axis(rows, axis=1).to_csv(source)

    def last_norm(timing):
        return np.linalg.norm(np.load(ours)[:, -1])

    command = qdeim("project", model, points, "--values", source, "-o", ours)
    peers = {"pandas": peer(shape_peers.READINGS, basis, source, theirs)}
    return Job((len(rows), hours), command, peers, source, last_norm, 1e-9, [ours, theirs])


def select_rows(folder, scale, shape, dtype="float64"):
    cells, modes = scaled(scale, *shape)
    source = records.basis_file(folder, cells, modes, dtype)
    peers = {name: peer(code, source) for name, code in shape_peers.SELECTORS.items()}
    return Job((whole_grid(cells), modes), qdeim("select", source), peers, source, reported("indices"), 0)


SHAPES = {
    "pod-netcdf-compressed": partial(pod_of_maps, compressed=True),
    "pod-netcdf": pod_of_maps,
    "pod-netcdf-energy": partial(pod_of_maps, limit=0.9, solvers=["Gram matrix, all eigenvalues"]),
    "pod-tall-single": partial(pod_of_array, shape=(200_000, 1_000), dtype="float32", rank=50),
    "pod-squarish-double": partial(pod_of_array, shape=(40_000, 2_500), dtype="float64", rank=50, smoothness=2.5),
    "pod-wide": partial(pod_of_array, shape=(2_048, 50_000), dtype="float32", rank=30),
    "pod-both-long": partial(pod_of_array, shape=(24_200, 21_900), dtype="float32", rank=10, solvers=BY_RANK[:2]),
    "pod-csv": pod_of_wide_table,
    "project-netcdf": project_maps,
    "select-mid-size": partial(select_rows, shape=(DAILY_CELLS, 200)),
    "select-many-modes": partial(select_rows, shape=(10_000, 1_000)),
    "select-single": partial(select_rows, shape=(500_000, 60), dtype="float32"),
}
BUDGET = {"pod-netcdf-128MiB": partial(pod_of_maps, options=["--memory", "128MiB"])}
TABLES = {"pod-long-table": pod_of_long_table, "project-readings": project_readings}


def difference(ours, theirs):
    """Give the largest relative difference. Rounding may move the cut of --energy, so a length may be off by one."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    if abs(len(ours) - len(theirs)) > 1:
        return math.inf
    common = min(len(ours), len(theirs))
    return float(np.max(np.abs(ours[:common] - theirs[:common]) / np.maximum(np.abs(ours[:common]), 1e-300)))


def fastest_peer(job):
    """Try each peer once, and name the fastest of those that finish with the right answer."""
    if len(job.peers) == 1:
        return next(iter(job.peers))
    answer = job.answer(run_once(job.command))
    seconds = {}
    for name, command in job.peers.items():
        try:
            (timing,) = side_by_side([command], [job.source], 1, job.outputs and job.outputs[1])
        except CalledProcessError:  # an iterative solver may give up
            print(f"{name} fails on {job.source.name}", file=sys.stderr)
            continue
        if difference(answer, timing.report) <= job.tolerance:
            seconds[name] = timing.seconds
        else:
            print(f"{name} gives another answer on {job.source.name}", file=sys.stderr)
    require_agreement(bool(seconds), job.source.name)
    return min(seconds, key=seconds.get)


def race(title, jobs, folder, repeats, scale, only):
    """Print a table of the jobs, or of those that `only` names. Speed is the peer's time over ours."""
    names = [name for name in jobs if name in only or not only]
    table = Table(title, "job", "shape", "s", "MiB", "fastest peer", "its s", "its MiB", "answers differ by", "speed")
    speeds = []
    for name in names:
        job = jobs[name](folder, scale)
        rival = fastest_peer(job)
        ours, theirs = side_by_side([job.command, job.peers[rival]], [job.source], repeats, job.outputs)
        apart = difference(job.answer(ours), theirs.report)
        require_agreement(apart <= job.tolerance, f"{name}, by {apart:.1e}")
        speeds.append(theirs.seconds / ours.seconds)
        shape = " x ".join(f"{side:,}" for side in job.shape)
        their_figures = rival, theirs.seconds, theirs.mebibytes, f"{apart:.0e}" if apart else "0"
        table.row(name, shape, ours.seconds, ours.mebibytes, *their_figures, speeds[-1])
    if len(speeds) > 1:
        table.row("geometric mean", *[""] * 7, geometric_mean(speeds))


def shapes(folder, repeats, scale, only):
    race("By shape (goal: a speed of 2 on every job)", SHAPES, folder, repeats, scale, only)


def budget(folder, repeats, scale, only):
    race("Daily maps with --memory 128MiB (goal: a speed of 0.5)", BUDGET, folder, repeats, scale, only)


def tables(folder, repeats, scale, only):
    race("Tables, beside pandas (goal: a speed of 0.5)", TABLES, folder, repeats, scale, only)


def snapshots(folder, repeats, scale):
    title = "pod --center -r 20 on 1, 10 and 100 years of daily maps (goal: at most 15 times for each step)"
    table = Table(title, "shape", "s", "MiB", "sweeps", "over the line above")
    cells, year = scaled(scale, DAILY_CELLS, 365)
    output = folder.path / "out.nc"
    before = None
    for days in (year, 10 * year, 100 * year):
        source = records.netcdf_file(folder, cells, days)
        (timing,) = side_by_side([qdeim("pod", source, "--center", "-r", 20, "-o", output)], [source], repeats, output)
        growth = timing.seconds / before.seconds if before else ""
        table.row(
            f"{whole_grid(cells):,} x {days:,}", timing.seconds, timing.mebibytes, timing.report["passes"], growth
        )
        before = timing


def minerror(folder, repeats, scale):
    title = "Small jobs of minerror, beside the second release (goal: a speed of 5, and no larger error)"
    table = Table(title, "model", "sensors", "noise", "s", "the release, s", "expected error", "speed")
    model = folder.path / "model.nc"
    for rows, modes, sensors in ((338, 338, 5), (3_000, 30, 184), (3_000, 30, 20)):
        rows, modes, sensors = scaled(scale, rows, modes, sensors)
        qdeim_cli.pod(records.anomalies(rows, 4 * modes, "float64"), min(modes, whole_grid(rows)), output=model)
        for noise in (0, 0.5):
            line = "select", model, "-m", "minerror", "-k", sensors, "--noise", noise
            commands = [qdeim(*line), released(folder, *line, commit=SECOND_RELEASE)]
            ours, theirs = side_by_side(commands, [model], repeats)
            error = ours.report["expected_error"]
            require_agreement(error <= theirs.report["expected_error"] * (1 + 1e-9), f"{sensors} sensors")
            shape = f"{ours.report['rows']:,} x {ours.report['rank']}"
            table.row(shape, sensors, noise, ours.seconds, theirs.seconds, error, theirs.seconds / ours.seconds)

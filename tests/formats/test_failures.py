"""Real processes, stopped in mid-write."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.bases import orthonormal

from .test_writing import CONTAINERS, load, write_container

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr format 3 specification")

# Sends the process a signal just after the given call of a function returns.
SIGNAL_AFTER = """
import os, pkgutil, sys, time
module, name = sys.argv.pop(1).rsplit(".", 1)
count = int(sys.argv.pop(1))
number = int(sys.argv.pop(1))
owner = pkgutil.resolve_name(module)
original = getattr(owner, name)
calls = []
def signalling(*arguments, **options):
    result = original(*arguments, **options)
    calls.append(None)
    if len(calls) == count:
        os.kill(os.getpid(), number)
        time.sleep(0.2)
    return result
setattr(owner, name, signalling)
from qdeim_cli.cli.main import run
run()
"""
MOMENTS = {"writing": ("os.pwrite", 3), "flushing": ("os.fsync", 1), "renaming": ("os.utime", 1)}
OLD = np.ones((3, 2))


@pytest.fixture
def prepared(qdeim, rng, tmp_path_factory, monkeypatch):
    """Set up an old output beside a neighbour, and return the command that replaces it."""
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setenv("TMPDIR", str(scratch))
    np.save("U.npy", orthonormal(rng, 30_000, 8))

    def prepare(suffix):
        if suffix == "npy":
            output = "out.npy"
            np.save(output, OLD)
        else:
            output = f"out.{suffix}:M"
            write_container(f"out.{suffix}", M=OLD, other=2 * OLD)
        return ["select", "U.npy", "--memory", "1M", "--interpolation", output]

    yield prepare
    assert not os.listdir(scratch)


def state_of(suffix):
    if suffix != "npy":
        np.testing.assert_array_equal(load(f"out.{suffix}", "other"), 2 * OLD)
    matrix = load(f"out.{suffix}", "M")
    if matrix.shape == OLD.shape:
        np.testing.assert_array_equal(matrix, OLD)
        return "old"
    basis = np.load("U.npy")
    np.testing.assert_allclose(matrix @ np.linalg.lstsq(matrix, basis)[0], basis, atol=1e-14)
    return "new"


def signalled(moment, number, arguments):
    command = [sys.executable, "-c", SIGNAL_AFTER, *map(str, MOMENTS[moment]), str(int(number)), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("suffix", ["npy", *CONTAINERS])
def test_a_kill_leaves_the_old_output_and_the_next_run_clears_up(qdeim, prepared, suffix):
    arguments = prepared(suffix)
    for moment in MOMENTS:
        assert signalled(moment, signal.SIGKILL, arguments).returncode == -signal.SIGKILL
        assert state_of(suffix) == "old"
        assert len(os.listdir()) > 2
    qdeim(*arguments)
    assert state_of(suffix) == "new"
    assert sorted(os.listdir()) == ["U.npy", f"out.{suffix}"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("suffix", ["npy", "h5", "zarr"])
def test_catchable_signals_leave_nothing_behind(prepared, suffix, number):
    arguments = prepared(suffix)
    for moment in MOMENTS:
        finished = signalled(moment, number, arguments)
        assert finished.returncode == 128 + number
        assert "Traceback" not in finished.stderr
        assert state_of(suffix) == ("new" if moment == "renaming" else "old")
        assert sorted(os.listdir()) == ["U.npy", f"out.{suffix}"]


@pytest.mark.parametrize("limit", [100, 200_000])
@pytest.mark.parametrize("suffix", ["npy", *CONTAINERS])
def test_a_full_disk_changes_nothing(prepared, suffix, limit):
    finished = subprocess.run(
        ["qdeim", *prepared(suffix)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 1
    assert finished.stderr.startswith(f"qdeim: error: out.{suffix}")
    assert len(finished.stderr.splitlines()) == 1
    assert state_of(suffix) == "old"
    assert sorted(os.listdir()) == ["U.npy", f"out.{suffix}"]


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_parallel_jobs_add_to_one_container(qdeim, rng, suffix):
    np.save("X.npy", rng.standard_normal((20_000, 6)))
    ranks = range(1, 6)
    jobs = [subprocess.Popen(["qdeim", "pod", "X.npy", "-q", "-r", f"{r}", "-o", f"all.{suffix}:U{r}"]) for r in ranks]
    assert [job.wait(120) for job in jobs] == [0] * 5
    assert [load(f"all.{suffix}", f"U{rank}").shape[1] for rank in ranks] == list(ranks)
    assert sorted(os.listdir()) == ["X.npy", f"all.{suffix}"]


def test_head_ends_quietly(prepared):
    finished = subprocess.run(
        "set -o pipefail; qdeim pod U.npy | head -c 6", shell=True, executable="bash", capture_output=True
    )
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, b"\x93NUMPY", b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_stdout_is_an_error(prepared):
    finished = subprocess.run("qdeim select U.npy -q > /dev/full", shell=True, capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (1, "qdeim: error: No space left on device\n")

"""Real ranks under mpiexec, against one process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import sparse

from qdeim_cli.selection.methods import METHODS
from tests.bases import orthonormal, with_spectrum
from tests.formats.test_writing import load

# Many commands in one launch, since starting ranks is slow.
RUN_ALL = """
import sys
from qdeim_cli.cli.main import main
sys.exit(max(main([*line.split(), "--mpi"]) for line in sys.argv[1:]))
"""
# Rank 1 does something else in place of its third read or write of a named file, or else of a nameless scratch file.
FAULTY = """
import os, signal, sys
name = sys.argv.pop(1)
fault = sys.argv.pop(1)
original = getattr(os, name)
calls = []
def faulty(descriptor, *rest):
    is_scratch = os.fstat(descriptor).st_nlink == 0
    if is_scratch != (fault == "scratch"):
        return original(descriptor, *rest)
    calls.append(None)
    if len(calls) == 3 and os.environ["PMI_RANK"] == "1":
        if fault == "scratch":
            os.write(2, b"injected")
        if fault in ("error", "scratch"):
            raise OSError(5, "Input/output error")
        os.kill(os.getpid(), getattr(signal, fault))
    return original(descriptor, *rest)
setattr(os, name, faulty)
from qdeim_cli.cli.main import run
run()
"""
# The ranks hold uneven parts of one table, in places that overlap those where the parts belong.
SHARE_ROWS = """
import sys, numpy as np
from qdeim_cli.engine.mpi import Ranks
team = Ranks()
whole = np.arange(27000).reshape(-1, 3) * (1 + 2j)
own = [slice(5, 1005), slice(7, 7), slice(0, 8000)][team.rank]
part = [whole[:1000], whole[:0], whole[1000:]][team.rank]
table = np.zeros((9010, 3), complex)
table[own] = part
keys = np.zeros(9010, np.int64)
keys[own] = part[:, 0].real
assert team.share_rows(own, keys, table) == 9000
assert np.array_equal(table[:9000], whole) and np.array_equal(keys[:9000], whole[:, 0].real)

# A message longer than one piece arrives whole, and in rank order.
sys.modules["qdeim_cli.engine.mpi"]._PIECE_BYTES = 1000
assert np.array_equal(team.combine(part, lambda *both: np.vstack(both)), whole)
"""
PLAIN = [name for name, method in METHODS.items() if name != "exhaustive" and not method.weighs_modes]
COMMANDS = [
    "pod X.npy -r 8 --save-mean {0}mean.npy -o {0}a.npy",
    "pod X.zarr -r 8 --weights w.npy -o {0}b.zarr",
    "pod X.h5 -r 8 --weights mass.npz -o {0}c.h5:x",
    "pod X.npy -r 8 -m randomized -o {0}d.npz:x",
    "pod X.h5 --snapshot-axis 0 -r 3 -o {0}e.npy",
    "pod tiny.npy -o {0}f.npy",
    *(f"select U.npy -m {method} -k {points}" for method in PLAIN for points in (6, 9)),
    "select tiny.npy -m exhaustive",
    "select U.npy -m qdeimr --searches 5",
    "select U.npy -m qdeimr --searches 2 --sampling leverage",
    "select U.zarr -m qdeimr",
    "select U.zarr --exclude S.txt --weights w.npy --interpolation {0}g.zarr",
    "project U.npy S.txt X.zarr -o {0}h.h5:x",
    "bound U.npy S.txt X.npy",
    "compare U.npy X.h5 --ranks 3,6",
    "reduce U.npy --operator x=mass.npz -o {0}i.npz",
    "cur X.npy -r 4 -o {0}j.npz",
    "pod X.zarr -r 8 --center --standardize row --slice 1: -o {0}k.nc",
    "pod X.h5 --snapshot-axis 0 --center -r 3 -o {0}l.nc",
    "select {0}k.nc -m minerror -k 3 --noise 0.001 --costs w.npy --budget 3",
    "project {0}k.nc S.txt X.npy --noise 0.001 -o {0}m.nc",
]


def launch(ranks, *command):
    return subprocess.run(
        ["mpiexec", "-n", str(ranks), *command], capture_output=True, text=True, timeout=300, input=""
    )


@pytest.fixture
def files(qdeim, rng):
    snapshots = with_spectrum(rng, (3001, 14), 0.4 ** np.arange(14))
    snapshots[:1100] = np.nan  # the whole slab of the first of three ranks
    np.save("X.npy", snapshots)
    zarr.create_array("X.zarr", data=snapshots, chunks=(1600, 5))  # fewer row blocks than ranks
    with h5py.File("X.h5", "w") as file:
        file.create_dataset("x", data=np.nan_to_num(snapshots), chunks=(3001, 1), compression="gzip")
    np.save("w.npy", rng.uniform(0.5, 2, 3001))
    sparse.save_npz("mass.npz", sparse.diags_array([1.0, 4.0, 1.0], offsets=[-7, 0, 7], shape=(3001, 3001)).tocsr())
    np.save("tiny.npy", orthonormal(rng, 2, 2) * [2, 1])
    qdeim("pod", "X.npy", "-r", 6, "-o", "U.npy")
    qdeim("select", "U.npy", "-o", "S.txt")
    zarr.create_array("U.zarr", data=np.load("U.npy"), chunks=(100, 6))


def assert_alike(first, second, context):
    if isinstance(first, dict):
        assert first.keys() == second.keys(), context
        for key in first.keys() - {"seconds"}:
            assert_alike(first[key], second[key], f"{context}: {key}")
    elif isinstance(first, list):
        for pair in zip(first, second, strict=True):
            assert_alike(*pair, context)
    elif isinstance(second, float):
        assert first == pytest.approx(second, rel=1e-8), context
    else:
        assert first == second, context


def assert_reports_agree(qdeim, ranks, lines):
    """Run the lines on ranks and in one process. In their outputs' names, {0} stands for `many_` and for `one_`."""
    finished = launch(ranks, sys.executable, "-c", RUN_ALL, *(line.format("many_") for line in lines))
    assert finished.returncode == 0, finished.stderr
    for line, report in zip(lines, finished.stdout.splitlines(), strict=True):
        alone = qdeim(*line.format("one_").split()).out
        assert_alike(json.loads(report), json.loads(alone), line)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_agree_with_one_process(qdeim, files, ranks):
    lines = [f"{command} --memory 256K --json" for command in COMMANDS]
    assert_reports_agree(qdeim, ranks, lines)
    outputs = sorted(Path().glob("one_*"))
    assert len(outputs) == 14
    for path in outputs:
        if path.suffix == ".nc":
            xr.testing.assert_allclose(xr.load_dataset(path.name.replace("one", "many")), xr.load_dataset(path))
            continue
        name = "C" if path.stem == "one_j" else "x"
        np.testing.assert_allclose(load(path.name.replace("one", "many"), name), load(path, name), atol=1e-10)
    assert not list(Path().glob(".*"))


def test_ranks_agree_where_their_blocks_are_smaller(qdeim, rng):
    """With ample memory the cache sets the size of a block, and ranks on one node share the cache."""
    np.save("X.npy", with_spectrum(rng, (90_001, 24), 0.7 ** np.arange(24)))
    commands = ["pod X.npy -r 12 -o {0}U.npy", "pod X.npy -r 12 -m randomized -o {0}R.npy"]
    commands += ["select {0}U.npy -m " + method for method in PLAIN]
    assert_reports_agree(qdeim, 2, [f"{command} --threads 1 --json" for command in commands])
    for name in "UR":
        np.testing.assert_allclose(np.load(f"many_{name}.npy"), np.load(f"one_{name}.npy"), atol=1e-12)


def test_rows_are_shared_in_place():
    finished = launch(3, sys.executable, "-c", SHARE_ROWS)
    assert finished.returncode == 0, finished.stderr


def assert_fails_once(finished, before, cause, code=1):
    assert finished.returncode == code
    assert (finished.stdout, len(finished.stderr.splitlines())) == ("", 1), finished.stderr
    assert cause in finished.stderr
    assert sorted(os.listdir()) == before


def test_bad_data_on_one_rank_ends_all(files):
    snapshots = np.load("X.npy")
    snapshots[2900, 3] = np.inf
    np.save("X.npy", snapshots)
    before = sorted(os.listdir())
    for arguments, cause, code in [
        ("pod X.npy -o out.zarr", "row 2900, snapshot 3", 1),
        ("pod X.npy -o missing/out.npy", "does not exist", 1),
        ("pod - -o out.npy", "save the data to a file", 2),
        ("pod X.npy", "give -o FILE", 2),
    ]:
        assert_fails_once(launch(3, "qdeim", *arguments.split(), "--mpi"), before, cause, code)


def faulty_run(call, fault):
    arguments = ["select", "U.npy", "--interpolation", "out.zarr", "--memory", "64K", "--threads", "1", "--mpi"]
    return launch(3, sys.executable, "-c", FAULTY, call, fault, *arguments)


@pytest.mark.parametrize(
    ("call", "fault", "cause", "code"),
    [
        ("preadv", "error", "cannot read", 1),
        ("pwrite", "error", "cannot write", 1),
        ("pwrite", "SIGTERM", "terminated", 143),
    ],
)
def test_a_fault_on_one_rank_ends_all(files, call, fault, cause, code):
    before = sorted(os.listdir())
    assert_fails_once(faulty_run(call, fault), before, cause, code)


def test_a_rank_that_cannot_keep_its_packed_copy_goes_on_without(files):
    finished = faulty_run("pwrite", "scratch")
    assert (finished.returncode, finished.stdout) == (0, Path("S.txt").read_text())
    assert "injected" in finished.stderr
    basis, rows = np.nan_to_num(np.load("U.npy")), np.loadtxt("S.txt", int)
    np.testing.assert_allclose(np.nan_to_num(zarr.load("out.zarr")) @ basis[rows], basis, atol=1e-12)


def test_a_killed_rank_leaves_no_output(qdeim, files):
    assert faulty_run("pwrite", "SIGKILL").returncode != 0
    assert not Path("out.zarr").exists()
    qdeim("select", "U.npy", "--interpolation", "out.zarr")
    assert not list(Path().glob(".*"))


def test_a_missed_limit_is_reported_once(files):
    finished = launch(2, "qdeim", "select", "U.npy", "--max-constant", "1", "--json", "--mpi")
    assert finished.returncode == 3
    assert json.loads(finished.stdout)["constant"] > 1


def test_ranks_without_the_flag_get_a_warning(files):
    assert launch(2, "qdeim", "select", "U.npy", "-q").stderr.count("without --mpi") == 1


def test_without_mpi4py_the_remedy_is_named(qdeim, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "pip install mpi4py" in qdeim.refuses("select", "U.npy", "--mpi")


def test_updates_on_ranks_take_turns(qdeim, rng):
    values = 1e6 + rng.standard_normal((3001, 2)) @ rng.standard_normal((2, 12))
    values[:1600] = np.nan
    np.savez("X.npz", p=values, u=2 * values)
    words = ["pod", "X.npz", "--variable", "p", "--variable", "u", "--center", "-o", "m.nc"]
    qdeim(*words, "--slice", ":4")
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "qdeim_cli", *words, "--update", "m.nc", "--mpi"]
    jobs = [subprocess.Popen([*command, "--slice", span], stdin=subprocess.DEVNULL) for span in ("4:8", "8:")]
    assert [job.wait(300) for job in jobs] == [0, 0]
    anomalies = values[1600:] - values[1600:].mean(axis=1, keepdims=True)
    expected = np.sqrt(5) * np.linalg.svd(anomalies, compute_uv=False)[:2]
    np.testing.assert_allclose(xr.load_dataset("m.nc").singular_values, expected)

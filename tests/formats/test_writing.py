import errno
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from qdeim_cli import __version__
from qdeim_cli.formats.output import atomic, locks, sinks
from qdeim_cli.jobs.session import session
from tests.bases import orthonormal

from .test_reading import read

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("ignore:.*Zarr format 3 specification")]

CONTAINERS = ["h5", "zarr", "npz", "mat"]


def load(path, name=None):
    """Through the format's usual reader."""
    match Path(path).suffix:
        case ".npy":
            return np.load(path)
        case ".npz":
            with np.load(path) as archive:
                return archive[name]
        case ".mat":
            return scipy.io.loadmat(path)[name]
        case ".h5":
            with h5py.File(path) as file:
                return file[name][()]
        case ".zarr":
            node = zarr.open(path, mode="r")
            return (node if isinstance(node, zarr.Array) else node[name])[...]
    return np.loadtxt(path, complex, delimiter={".csv": ",", ".tsv": "\t"}.get(Path(path).suffix), ndmin=2)


def write_container(path, zarr_format=3, **contents):
    match Path(path).suffix:
        case ".npz":
            np.savez_compressed(path, **contents)
        case ".mat":
            scipy.io.savemat(path, contents, do_compression=True)
        case ".h5":
            with h5py.File(path, "w") as file:
                file.update(contents)
        case ".zarr":
            group = zarr.open_group(path, zarr_format=zarr_format)
            for name, values in contents.items():
                group.create_array(name, data=values)
            zarr.consolidate_metadata(path)


@pytest.fixture
def basis(qdeim, rng):
    values = orthonormal(rng, 60, 4)
    np.save("U.npy", values)
    return values


matrices = st.sampled_from([float, complex]).flatmap(
    lambda kind: arrays(
        kind, st.tuples(st.integers(1, 9), st.integers(1, 4)), elements={"allow_nan": False, "allow_infinity": False}
    )
)


@pytest.mark.parametrize("suffix", ["npy", *CONTAINERS, "txt", "csv", "tsv"])
@given(matrices)
def test_every_format_round_trips(suffix, values):
    with session() as run:
        sink = run.outputs.array(f"out.{suffix}", "x").create(values.shape, values.dtype)
        for row in reversed(range(len(values))):
            sink.write(row, values[row : row + 1])
    np.testing.assert_array_equal(load(f"out.{suffix}", "x"), values)
    np.testing.assert_array_equal(read(f"out.{suffix}", 1), values)


@pytest.mark.parametrize("suffix", ["npy", *CONTAINERS])
def test_outputs_larger_than_a_block_or_a_chunk(qdeim, rng, suffix):
    values = orthonormal(rng, 50_001, 3, complex_values=True)
    np.save("U.npy", values)
    report = qdeim.json("select", "U.npy", "--interpolation", f"M.{suffix}", "-o", f"S.{suffix}", "--memory", "1M")
    rows = report["indices"]
    np.testing.assert_allclose(load(f"M.{suffix}", "interpolation") @ values[rows], values, atol=1e-15)
    assert load(f"S.{suffix}", "indices").dtype == np.int64
    assert load(f"S.{suffix}", "indices").ravel().tolist() == rows
    assert qdeim.json("bound", "U.npy", f"S.{suffix}")["points"] == 3


@pytest.mark.parametrize("suffix", ["npy", "h5", "zarr"])
def test_most_of_a_large_output_sets_off_for_the_disk_before_the_end(rng, monkeypatch, suffix):
    values = rng.standard_normal((400_000, 4))
    started = set()

    def start_flush(descriptor, offset, size):
        atomic.start_flush(descriptor, offset, size)
        started.update((os.fstat(descriptor).st_ino, page) for page in range(offset // 4096, (offset + size) // 4096))

    monkeypatch.setattr(sinks, "start_flush", start_flush)
    monkeypatch.setattr(sinks, "_WRITEBACK_BYTES", 1 << 20)
    with session() as run:
        sink = run.outputs.array(f"out.{suffix}", "x").create(values.shape, values.dtype)
        for start in range(0, len(values), 5000):
            sink.write(start, values[start : start + 5000])
        assert 0.9 < 4096 * len(started) / values.nbytes <= 1
    np.testing.assert_array_equal(load(f"out.{suffix}", "x"), values)


@pytest.mark.parametrize("suffix", ["npy", *CONTAINERS, "txt"])
def test_an_error_that_only_the_flush_reports_loses_nothing(qdeim, basis, monkeypatch, suffix):
    def failing(descriptor):
        raise OSError(errno.EIO, "lost")

    command = "pod", "U.npy", "-o", f"out.{suffix}"
    descriptors = len(os.listdir("/dev/fd"))
    qdeim(*command, "-r", 2)
    monkeypatch.setattr(os, "fsync", failing)
    assert f"out.{suffix}: cannot write: Input/output error" in qdeim.refuses(*command, "-r", 3)
    assert load(f"out.{suffix}", "basis").shape == (60, 2)
    assert sorted(os.listdir()) == ["U.npy", f"out.{suffix}"]
    event_loop_descriptors = 3 if suffix == "zarr" else 0
    assert len(os.listdir("/dev/fd")) <= descriptors + event_loop_descriptors


def test_hdf5_and_zarr_record_the_command(qdeim, basis):
    qdeim("select", "U.npy", "-o", "S.h5", "--interpolation", "M.zarr")
    expected = {"command": "qdeim select U.npy -o S.h5 --interpolation M.zarr", "version": __version__}
    with h5py.File("S.h5") as file:
        assert dict(file["indices"].attrs) == dict(zarr.open("M.zarr").attrs) == expected


@pytest.mark.parametrize(("suffix", "zarr_format"), [*((suffix, 3) for suffix in CONTAINERS), ("zarr", 2)])
def test_adding_to_a_container_keeps_the_rest(qdeim, basis, suffix, zarr_format):
    path = f"all.{suffix}"
    write_container(path, zarr_format, U=basis, M=np.ones((2, 2)))
    os.utime(path, (0, 0))
    rows = qdeim.json("select", f"{path}:U", "-o", f"{path}:S", "--interpolation", f"{path}:M")["indices"]
    qdeim("pod", "U.npy", "-r", 2, "-o", path)
    np.testing.assert_array_equal(load(path, "U"), basis)
    np.testing.assert_array_equal(load(path, "M")[rows], np.eye(4))
    assert load(path, "S").ravel().tolist() == rows
    assert load(path, "basis").shape == (60, 2)
    assert os.path.getmtime(path) > 0
    assert sorted(os.listdir()) == ["U.npy", path]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_added_zarr_array_has_what_xarray_needs(qdeim, basis, zarr_format):
    zarr.create_group("all.zarr", zarr_format=zarr_format)
    qdeim("pod", "U.npy", "-o", "all.zarr:time")
    array = zarr.open("all.zarr/time")
    names = array.attrs["_ARRAY_DIMENSIONS"] if zarr_format == 2 else array.metadata.dimension_names
    assert len(set(names)) == 2
    assert zarr_format == 3 or array.metadata.fill_value is None
    assert qdeim.json("info", "all.zarr")["default"]["rows"] == len(basis)


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_nested_names(qdeim, basis, suffix):
    for name in ("a/b/U", "a/c/U", "a/b/U"):
        qdeim("pod", "U.npy", "-r", 2, "-o", f"all.{suffix}:{name}")
    assert load(f"all.{suffix}", "a/b/U").shape == load(f"all.{suffix}", "a/c/U").shape == (60, 2)
    assert "is a group" in qdeim.refuses("pod", "U.npy", "-o", f"all.{suffix}:a")
    assert "cannot hold" in qdeim.refuses("pod", "U.npy", "-o", f"all.{suffix}:a/b/U/x")


def test_clashes_are_refused_before_the_work(qdeim, basis):
    np.save("bad.npy", np.full((9, 2), np.inf))
    write_container("in.h5", U=basis)
    write_container("in.zarr", U=basis)
    os.symlink("U.npy", "link.npy")
    os.makedirs("papers.zarr/drafts")
    Path("notes.h5").write_text("not HDF5")
    for arguments, cause in [
        (["U.npy", "-o", "./U.npy"], "replace the input"),
        (["U.npy", "-o", "link.npy"], "replace the input"),
        (["in.h5", "-o", "in.h5:U"], "replace the input"),
        (["in.h5:U", "-o", "in.h5"], "replace the input"),
        (["in.zarr/U", "-o", "in.zarr:U"], "replace the input"),
        (["bad.npy", "-o", "a.npy", "--save-mean", "a.npy"], "clashes"),
        (["bad.npy", "--save-mean", "-"], "standard output can take only one"),
        (["bad.npy", "-o", "missing/a.npy"], "does not exist"),
        (["bad.npy", "-o", "papers.zarr"], "not a Zarr store"),
        (["bad.npy", "-o", "notes.h5:U"], "can be added"),
        (["bad.npy", "-o", "a.mat:2x"], "not a MATLAB name"),
    ]:
        assert cause in qdeim.refuses("pod", *arguments)
    assert "extension" in qdeim.refuses("pod", "bad.npy", "-o", "a.xyz", code=2)


def test_links_modes_and_devices_survive(qdeim, basis):
    Path("real.txt").write_text("old")
    os.chmod("real.txt", 0o640)
    os.symlink("real.txt", "link.txt")
    qdeim("select", "U.npy", "-o", "link.txt", "--interpolation", os.devnull)
    assert len(np.loadtxt("real.txt")) == 4
    assert os.path.islink("link.txt")
    assert stat.S_IMODE(os.stat("real.txt").st_mode) == 0o640
    assert stat.S_ISCHR(os.stat(os.devnull).st_mode)


def test_a_file_system_without_locks_or_exchanges(qdeim, basis, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(locks.fcntl, "flock", no_locks)
    monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    for rank in (2, 3):
        qdeim("pod", "U.npy", "-r", rank, "-o", "V.zarr")
    assert load("V.zarr").shape == (60, 3)
    assert sorted(os.listdir()) == ["U.npy", "V.zarr"]


def test_a_swap_that_was_cut_between_its_renames_is_undone(qdeim, basis):
    qdeim("pod", "U.npy", "-r", 2, "-o", "V.zarr")
    dead = Path(".V.zarr.qdeim-draft-0-1-0")
    dead.mkdir()
    (dead / "origin").symlink_to(Path("V.zarr").absolute())
    shutil.move("V.zarr", dead / "displaced")
    assert qdeim.run("pod", "U.npy", "-r", 9, "-o", "V.zarr").code == 1
    assert load("V.zarr").shape == (60, 2)
    assert not dead.exists()


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 2), st.integers(1, 9)), min_size=1, max_size=30))
def test_rows_stored_by_column_arrive_in_any_pieces(pieces):
    """Each piece goes to one of two arrays in a file, from one of three threads, and has some rows."""
    rows = sum(count for _, _, count in pieces)
    matrices = np.arange(1.0, 6 * rows + 1).reshape(2, rows, 3)
    written = [0, 0]
    Path("columns.bin").write_bytes(bytes(matrices.nbytes))
    batches = {}
    placements = (sinks.Placement("columns.bin", offset, column_rows=rows) for offset in (0, matrices[0].nbytes))
    both = [sinks.file_sink("columns.bin", placement, matrices.dtype, False, batches) for placement in placements]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second, ThreadPoolExecutor(1) as third:
        for which, thread, count in pieces:
            start = written[which]
            executor = (first, second, third)[thread]
            executor.submit(both[which].write, start, matrices[which, start : start + count]).result()
            written[which] += count
    assert len(batches) <= 3
    for sink, values, count in zip(both, matrices, written, strict=True):
        sink.finish()
        values[count:] = 0
    assert np.array_equal(np.fromfile("columns.bin").reshape(2, 3, rows), matrices.swapaxes(1, 2))


@pytest.mark.parametrize("support", ["as it is", "none", "short writes"])
def test_an_uncached_sink_writes_the_same_bytes(tmp_path, rng, monkeypatch, support):
    def refusing(*arguments):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    def short(descriptor, buffers, offset, flags):
        return os.pwrite(descriptor, buffers[0][:1001], offset)

    if support != "as it is":
        monkeypatch.setattr(os, "pwritev", refusing if support == "none" else short)
    values = rng.standard_normal((700, 500))
    path = tmp_path / "rows.bin"
    path.touch()
    sink = sinks.file_sink("rows", sinks.Placement(str(path), 24), values.dtype, True, {}, cached=False)
    for rows in (slice(300, 690), slice(0, 300), slice(690, 700)):
        sink.write(rows.start, values[rows])
    sink.finish()
    np.testing.assert_array_equal(np.fromfile(path, offset=24), values.ravel())

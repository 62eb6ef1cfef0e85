"""Every format through pipes, compressors and zip archives."""

import bz2
import gzip
import lzma
import os
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import numcodecs
import numpy as np
import pyarrow
import pytest
import scipy.io
import xarray as xr
import zarr
from scipy import sparse

from tests.formats.test_reading import read, write_hdf5

VALUES = np.random.default_rng(0).standard_normal((400, 5))
FORMATS = {
    "npy": lambda path: np.save(path, VALUES),
    "npz": lambda path: np.savez(path, u=VALUES),
    "h5": lambda path: write_hdf5(path, {"u": VALUES}, chunks=(50, 5)),
    "nc": lambda path: xr.DataArray(VALUES, name="u").to_netcdf(path, format="NETCDF3_CLASSIC"),
    "mat": lambda path: scipy.io.savemat(path, {"u": VALUES}),
    "mtx": lambda path: scipy.io.mmwrite(path, sparse.coo_array(VALUES)),
    "txt": lambda path: np.savetxt(path, VALUES),
    "zip": lambda path: zipped_zarr(path),
}
PACKERS = {"plain": bytes, "gzip": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
PACKERS["zstd"] = lambda data: bytes(numcodecs.Zstd().encode(data))
PACKERS["twice"] = lambda data: gzip.compress(bz2.compress(data))


def zipped_zarr(path):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=VALUES, chunks=(90, 2))


@pytest.fixture(autouse=True)
def nothing_is_left_in_tmpdir(qdeim, tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not os.listdir(folder)


def content(kind):
    FORMATS[kind](f"x.{kind}")
    return Path(f"x.{kind}").read_bytes()


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kind", FORMATS)
def test_any_format_however_it_arrives(qdeim, kind, packer):
    data = PACKERS[packer](content(kind))
    Path("data").write_bytes(data)
    np.testing.assert_array_equal(read("data"), VALUES)
    report = qdeim.json("pod", "-", "-o", "U.npy", stdin=data)
    np.testing.assert_allclose(report["singular_values"], np.linalg.svd(VALUES, compute_uv=False))


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kind", sorted(set(FORMATS) - {"txt"}))
def test_errors_keep_the_name_of_the_input(qdeim, kind, packer):
    whole, pack = content(kind), PACKERS[packer]
    for data in (pack(whole[:2000]), pack(whole)[:2000]):
        Path("data").write_bytes(data)
        for address, name in (("data", "data"), ("-", "stdin")):
            message = qdeim.refuses("pod", address, "-o", "U.npy", stdin=data)
            assert f"error: {name}" in message
            assert tempfile.gettempdir() not in message


def test_zstandard_as_a_stream_of_frames_without_sizes():
    data = content("npy")
    frames = [b"\x50\x2a\x4d\x18\x04\0\0\0skip"]
    for part in (data[:5000], data[5000:]):
        sink = pyarrow.BufferOutputStream()
        with pyarrow.CompressedOutputStream(sink, "zstd") as stream:
            stream.write(part)
        frames.append(sink.getvalue().to_pybytes())
    Path("data").write_bytes(b"".join(frames))
    np.testing.assert_array_equal(read("data"), VALUES)


def test_an_array_is_named_in_a_real_pipe():
    write_hdf5("run.h5", {"u": np.eye(5, 2), "v": np.ones((5, 2))})
    for line in ("gzip < run.h5 | qdeim select /dev/stdin:u", "qdeim select <(cat run.h5):u"):
        assert subprocess.run(["bash", "-c", line], capture_output=True).stdout.split() == [b"0", b"1"]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inside", [("run.zarr", "."), (".", "run.zarr")])
def test_a_zarr_folder_zipped_by_hand(version, inside):
    zarr.open_group("run.zarr", zarr_format=version).create_array("fields/u", data=VALUES, chunks=(90, 2))
    shutil.make_archive("run", "zip", *inside)
    np.testing.assert_array_equal(read("run.zip"), VALUES)
    np.testing.assert_array_equal(read("run.zip:fields/u"), VALUES)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_the_last_version_of_a_zipped_chunk_counts():
    with zarr.storage.ZipStore("run.zip", mode="w") as store:
        zarr.create_array(store, data=VALUES + 1)[:] = VALUES
    np.testing.assert_array_equal(read("run.zip"), VALUES)


def test_a_single_zipped_file():
    with zipfile.ZipFile("table.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.txt", content("txt"))
    np.testing.assert_array_equal(read("table.zip"), VALUES)


def test_one_rank_of_librom_gets_a_warning(qdeim):
    shape = {"snapshot_matrix_num_rows": [400], "snapshot_matrix_num_cols": [5]}
    write_hdf5("run.000000", {"snapshot_matrix": VALUES.ravel(), **shape})
    assert "stdin: only this rank's rows" in qdeim("pod", "-", "-o", "U.npy", stdin=Path("run.000000").read_bytes()).err


def test_the_copy_of_a_killed_run_is_cleared_but_not_that_of_a_live_one(qdeim):
    scratch, table = tempfile.gettempdir(), content("txt")
    command = ["qdeim", "pod", "-", "-o", "V.npy"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | {"TMPDIR": scratch}) as waiting:
        waiting.stdin.write(table * 60)  # more than a pipe holds, so the copy has begun when this returns
        qdeim("pod", "-", "-o", "U.npy", stdin=table)
        assert len(os.listdir(scratch)) == 1
        waiting.stdin.flush()
        waiting.kill()
    qdeim("pod", "-", "-o", "U.npy", stdin=table)
    assert not os.listdir(scratch)

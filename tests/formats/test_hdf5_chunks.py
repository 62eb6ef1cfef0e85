"""Chunked datasets, which are read without the HDF5 library. They are compared with what was written."""

import ctypes
import os
import zlib
from contextlib import contextmanager

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest

from qdeim_cli.errors import QdeimError
from qdeim_cli.formats import files
from qdeim_cli.formats.arrays.hdf5 import chunks
from qdeim_cli.formats.arrays.hdf5.reader import Hdf5
from qdeim_cli.formats.entry import whole
from qdeim_cli.jobs.session import session

pytestmark = pytest.mark.usefixtures("qdeim")
VALUES = np.random.default_rng(0).integers(0, 100, (13, 10, 17))
FILTERS = [
    {},
    {"compression": "gzip"},
    {"compression": "gzip", "shuffle": True},
    {"compression": "gzip", "shuffle": True, "fletcher32": True},
    {"fletcher32": True},
    {"shuffle": True, **hdf5plugin.Zstd()},
]


@contextmanager
def opened(path="a.h5"):
    with session() as run:
        yield Hdf5(path, run.files).find("u")[0]


def write(values=VALUES, file_options=None, **options):
    with h5py.File("a.h5", "w", **file_options or {}) as file:
        file.create_dataset("u", data=values, **options)


def assert_reads(expected, by_position=True, path="a.h5"):
    rng = np.random.default_rng(1)
    with opened(path) as entry:
        read = entry.load()
        assert isinstance(read, chunks.ChunkedArray) or not by_position
        np.testing.assert_array_equal(whole(entry), expected)
        for _ in range(25):
            box = tuple(slice(*sorted(rng.integers(0, extent + 1, 2).tolist())) for extent in expected.shape)
            np.testing.assert_array_equal(read(box), expected[box])


@pytest.mark.parametrize("filters", FILTERS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1, 10, 17), "<f4"), ((13, 2, 1), ">f8"), ((3, 4, 5), ">i2"), ((13, 10, 17), "c16"), ((3, 3, 3), "u1")],
)
def test_any_box_of_any_chunking(monkeypatch, filters, shape, dtype):
    monkeypatch.setattr(chunks, "_BRICK_BYTES", 1500)
    monkeypatch.setattr(chunks, "_PLAIN_BRICK_BYTES", 1500)
    write(VALUES.astype(dtype), chunks=shape, **filters)
    assert_reads(VALUES, by_position=dtype != "u1")  # a tiny chunk can compress to exactly its own size
    with opened() as entry:
        assert entry.plain_chunks == (not filters)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("userblock_size", [0, 512])
@pytest.mark.parametrize(
    "maxshape", [None, (20, 30, 40), (None, 20, 17), (13, None, 17), (13, 10, None), (None, None, 17)]
)
def test_every_kind_of_index(libver, userblock_size, maxshape):
    write(VALUES, {"libver": libver, "userblock_size": userblock_size}, chunks=(3, 4, 5), maxshape=maxshape)
    assert_reads(VALUES, by_position=False)


@pytest.mark.filterwarnings("ignore:.*never written")
def test_a_partly_written_dataset_that_grows_along_its_last_axis():
    values = np.zeros((3, 20))
    values[:, :2] = VALUES[0, :3, :2]
    with h5py.File("a.h5", "w", libver="latest") as file:
        file.create_dataset("u", values.shape, "f8", chunks=(1, 1), maxshape=(3, None))[:, :2] = values[:, :2]
    assert_reads(values, by_position=False)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_netcdf_sums_before_it_shuffles(dtype):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in zip("tyx", (None, 10, 17), strict=True):
            file.createDimension(name, size)
        file.createVariable("u", dtype, tuple("tyx"), zlib=True, fletcher32=True, chunksizes=(2, 7, 17))[:] = VALUES
    assert_reads(VALUES, path="a.nc")


@pytest.mark.parametrize("value", [0, 255])
def test_checksums_of_long_chunks(rng, value):
    values = np.stack([np.full(70_001, value), rng.integers(0, 256, 70_001)]).astype("u1")
    write(values, chunks=(1, 70_001), fletcher32=True)
    assert_reads(values)


def test_skipped_filters_and_unwritten_chunks():
    values = VALUES.astype("f4")
    with h5py.File("a.h5", "w") as file:
        options = {"chunks": (1, 10, 17), "compression": "gzip", "shuffle": True, "fillvalue": 7}
        dataset = file.create_dataset("u", values.shape, "f4", **options)
        dataset[3:11] = values[3:11]
        dataset.id.write_direct_chunk((0, 0, 0), values[0].tobytes(), 0b11)
        dataset.id.write_direct_chunk((1, 0, 0), zlib.compress(values[1].tobytes()), 0b01)
        dataset.id.write_direct_chunk((2, 0, 0), values[2].view("u1").reshape(-1, 4).T.tobytes(), 0b10)
    values[11:] = 7
    with pytest.warns(match="2 of 13 chunks were never written"):
        assert_reads(values)


@pytest.mark.parametrize("filters", [{"shuffle": True}, {"compression": "gzip"}])
def test_edge_chunks_that_were_left_unfiltered(filters):
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk((3, 4, 5))
    library = ctypes.CDLL(h5py.h5p.__file__)  # h5py lacks this option
    assert library.H5Pset_chunk_opts(ctypes.c_int64(properties.id), 2) == 0
    write(VALUES, {"libver": "latest"}, chunks=(3, 4, 5), dcpl=properties, **filters)
    assert_reads(VALUES, by_position=False)


@pytest.mark.parametrize("filters", [{"compression": "lzf"}, {"scaleoffset": 0}])
def test_other_filters_are_left_to_the_library(filters):
    write(chunks=(3, 4, 5), **filters)
    assert_reads(VALUES, by_position=False)


def test_too_many_chunks_are_left_to_the_library(monkeypatch):
    monkeypatch.setattr(files, "_INDEX_BYTES", 100)
    write(chunks=(3, 4, 5))
    with opened() as entry:
        assert not isinstance(entry.load(), chunks.ChunkedArray)


@pytest.mark.parametrize("filters", FILTERS[1:5])
def test_a_damaged_chunk_is_named(filters):
    write(chunks=(3, 4, 5), **filters)
    with h5py.File("a.h5") as file:
        chunk = file["u"].id.get_chunk_info_by_coord((6, 4, 5))
    with open("a.h5", "r+b") as stream:
        stream.seek(chunk.byte_offset + chunk.size // 2)
        stream.write(b"\x55\xaa\x55")
    with opened() as entry, pytest.raises(QdeimError, match=r"a.h5:u: the chunk at \[6, 4, 5\] cannot be read"):
        whole(entry)


@pytest.mark.parametrize("size", [479, 481])
def test_a_chunk_of_the_wrong_size_is_refused(size):
    write(chunks=(3, 4, 5), compression="gzip")
    with h5py.File("a.h5", "a") as file:
        file["u"].id.write_direct_chunk((3, 0, 0), zlib.compress(bytes(size)))
    with opened() as entry, pytest.raises(QdeimError, match=r"the chunk at \[3, 0, 0\] cannot be read"):
        whole(entry)


def test_part_of_a_plain_chunk_costs_only_that_part(rng, monkeypatch):
    values = rng.standard_normal((6, 40, 3000))
    write(values, chunks=(2, 40, 3000))
    counts = []
    preadv = os.preadv

    def counting(*arguments):
        count = preadv(*arguments)
        counts.append(count)
        return count

    monkeypatch.setattr(os, "preadv", counting)
    with opened() as entry:
        read = entry.load()
        for box in [np.s_[0:6, 3:5, 0:3000], np.s_[1:2, 0:40, 10:20], np.s_[0:6, 7:8, 9:10]]:
            counts.clear()
            np.testing.assert_array_equal(read(box), values[box])
            assert sum(counts) == values[box].nbytes

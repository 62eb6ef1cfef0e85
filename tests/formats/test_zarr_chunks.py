"""Zarr arrays that are read without the library. They are compared with what was written."""

import os

import numcodecs
import numpy as np
import pytest
import zarr
from zarr import codecs

from qdeim_cli.formats.arrays.zarr.direct import ChunkFiles, array_reader

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("ignore::UserWarning")]
DIRECT = [
    {},
    {"compressors": None},
    {"compressors": codecs.BloscCodec(), "chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"compressors": codecs.GzipCodec(), "serializer": codecs.BytesCodec(endian="big")},
    {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    {"zarr_format": 2, "compressors": numcodecs.Zlib(), "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    {"zarr_format": 2, "compressors": numcodecs.LZ4()},
]
BY_LIBRARY = [
    {"shards": (6, 8)},
    {"filters": codecs.TransposeCodec(order=(1, 0))},
    {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
    {"zarr_format": 2, "order": "F"},
]


@pytest.mark.parametrize("dtype", ["<f4", ">i2", "c16"])
@pytest.mark.parametrize("options", DIRECT + BY_LIBRARY)
def test_any_box_with_any_codecs(rng, options, dtype):
    values = rng.integers(0, 100, (13, 10)).astype(dtype)
    values[3:6, :8] = 7  # the fill value, so these chunks are absent
    zarr.create_array("a.zarr", data=values, chunks=(3, 4), fill_value=7, **options)
    read = array_reader("a.zarr", "a.zarr", zarr.open("a.zarr", mode="r"))
    assert isinstance(read, ChunkFiles) == (options in DIRECT)
    boxes = [tuple(slice(*sorted(rng.integers(0, size + 1, 2).tolist())) for size in values.shape) for _ in range(8)]
    for box in [np.s_[0:13, 0:10], *boxes]:
        np.testing.assert_array_equal(read(box), values[box])


@pytest.mark.parametrize("compressors", [None, codecs.ZstdCodec(), codecs.BloscCodec(), codecs.GzipCodec()])
def test_a_chunk_that_was_cut_short_is_named(qdeim, rng, compressors):
    zarr.create_array("a.zarr", data=rng.standard_normal((40, 6)), chunks=(20, 6), compressors=compressors)
    os.truncate("a.zarr/c/1/0", 480)
    assert "the chunk c/1/0: cannot be read" in qdeim.refuses("pod", "a.zarr", "-o", "U.npy")

"""Datasets whose values lie elsewhere, or partly nowhere. Sound ones are compared with what h5py reads."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t

from qdeim_cli.fields.snapshots import Reading, read_field
from qdeim_cli.formats.arrays.hdf5 import links
from qdeim_cli.jobs.session import session

pytestmark = pytest.mark.usefixtures("qdeim")
VALUES = np.random.default_rng(0).standard_normal((12, 6))


def read(source):
    with session("40K") as run:
        matrix = read_field(run.files, source, Reading()).matrix
        rows = matrix.shape[0]
        return np.vstack([matrix.read_rows(slice(start, min(rows, start + 5))) for start in range(0, rows, 5)])


def write(path, values=VALUES, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", data=values, **options)


def space(shape, *slabs, endless=False):
    """Each slab is a start, count, stride and block."""
    selected = h5s.create_simple(shape, (shape[0], h5s.UNLIMITED) if endless else None)
    for number, slab in enumerate(slabs):
        selected.select_hyperslab(*slab, op=h5s.SELECT_OR if number else h5s.SELECT_SET)
    return selected


def virtual(path, whole, *mappings):
    properties = h5p.create(h5p.DATASET_CREATE)
    for placed, source, taken in mappings:
        properties.set_virtual(placed, source.encode(), b"u", taken)
    with h5py.File(path, "w") as file:
        h5d.create(file.id, b"u", h5t.IEEE_F64LE, whole, dcpl=properties)


def test_more_virtual_sources_than_descriptors(rng):
    values = rng.standard_normal((90, 80))
    layout = h5py.VirtualLayout(values.shape, "f8")
    for step in range(80):
        write(f"s{step}.h5", values[:, step])
        layout[:, step] = h5py.VirtualSource(f"s{step}.h5", "u", (90,))
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    subprocess.run("ulimit -n 40; qdeim pod all.h5 -q -o U.npy --singular-values s.npy", shell=True, check=True)
    np.testing.assert_allclose(np.load("s.npy"), np.linalg.svd(values)[1])


@pytest.mark.filterwarnings("ignore:.*have no source")
@pytest.mark.parametrize(
    ("placed", "taken"),
    [
        ([((0, 0), (12, 6))], []),
        ([((1, 0), (4, 2), (3, 4), (1, 2))], [((2, 1), (4, 4))]),
        ([((3, 1), (6, 4))], [((0, 0), (4, 3), (3, 2), (2, 1))]),
        ([((0, 0), (2, 3)), ((1, 2), (5, 2))], [((4, 4), (3, 1)), ((6, 0), (2, 6)), ((11, 0), (1, 1))]),
    ],
)
def test_any_mapping_reads_as_in_the_library(placed, taken):
    write("a.h5", VALUES.astype(">f4"))
    virtual("inner.h5", space((12, 6)), (space((12, 6), *placed), "a.h5", space((12, 6), *taken)))
    virtual("outer.h5", space((18, 4)), (space((18, 4)), "inner.h5", space((12, 6))))
    with h5py.File("inner.h5") as file:
        expected = file["u"][()]
    assert expected.any()
    np.testing.assert_array_equal(read("inner.h5"), expected)
    np.testing.assert_array_equal(read("outer.h5"), expected.reshape(18, 4))


@pytest.mark.parametrize("slabs", [[], [((0, 0), (12, 6))]])
def test_a_source_smaller_than_its_mapping_is_named(qdeim, slabs):
    write("short.h5", VALUES[:9])
    virtual("all.h5", space((12, 6)), (space((12, 6)), "short.h5", space((12, 6), *slabs)))
    assert "short.h5:u, whose shape (9, 6)" in qdeim.refuses("pod", "all.h5", "-o", "U.npy")


def test_a_gap_behind_overlapping_sources_is_reported(qdeim):
    write("a.h5", VALUES[:, :3])
    mappings = [(space((12, 6), ((0, start), (12, 3))), "a.h5", space((12, 3))) for start in (0, 1)]
    virtual("all.h5", space((12, 6)), *mappings)
    assert "have no source" in qdeim("pod", "all.h5", "-o", "U.npy").err


def test_numbered_sources(qdeim):
    for step in range(3):
        write(f"s%{step}.h5", VALUES[:, 2 * step : 2 * step + 2])
    placed = space((12, 0), ((0, 0), (1, h5s.UNLIMITED), (1, 2), (12, 2)), endless=True)
    virtual("all.h5", space((12, 0), endless=True), (placed, "s%%%b.h5", space((12, 2))))
    np.testing.assert_array_equal(read("all.h5"), VALUES)
    assert "replace the input" in qdeim.refuses("pod", "all.h5", "-o", "s%2.h5:u")
    os.remove("s%1.h5")
    assert "s%1.h5:u, which is missing" in qdeim.refuses("pod", "all.h5", "-o", "U.npy")


def test_growing_sources(qdeim):
    def endless(start, stride):
        return space((12, 0), ((0, start), (1, h5s.UNLIMITED), (1, stride), (12, 1)), endless=True)

    for turn in (0, 1):
        write(f"s{turn}.h5", VALUES[:, turn::2], maxshape=(12, None))
    virtual("all.h5", space((12, 0), endless=True), *((endless(t, 2), f"s{t}.h5", endless(0, 1)) for t in (0, 1)))
    np.testing.assert_array_equal(read("all.h5"), VALUES)
    write("s0.h5", VALUES[:, :1], maxshape=(12, None))
    assert "24 values have no source" in qdeim("pod", "all.h5", "-o", "U.npy").err


def test_external_storage_is_found_protected_and_measured(qdeim):
    os.mkdir("run")
    np.save("run/first.npy", VALUES[:5])
    VALUES[5:].tofile("run/rest.dat")
    with h5py.File("run/view.h5", "w") as file:
        segments = [("first.npy", 128, VALUES[:5].nbytes), ("rest.dat", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("u", VALUES.shape, "f8", external=segments)
    np.testing.assert_array_equal(read("run/view.h5"), VALUES)
    assert "replace the input" in qdeim.refuses("pod", "run/view.h5", "-o", "run/rest.dat")
    os.truncate("run/rest.dat", VALUES[5:].nbytes - 1)
    assert "rest.dat, which is cut short" in qdeim.refuses("pod", "run/view.h5", "-o", "U.npy")
    os.remove("run/rest.dat")
    assert "rest.dat, which is missing" in qdeim.refuses("pod", "run/view.h5", "-o", "U.npy")


def test_links_and_sources_behind_a_symlink():
    os.mkdir("run")
    write("run/steps.h5")
    virtual("run/all.h5", space((12, 6)), (space((12, 6)), "steps.h5", space((12, 6))))
    with h5py.File("run/all.h5", "a") as file:
        file["root"] = h5py.ExternalLink("steps.h5", "/")
        file["loop"] = h5py.SoftLink("loop")
    os.symlink("run/all.h5", "latest.h5")
    for name in ("u", "root", "root/u"):
        np.testing.assert_array_equal(read(f"latest.h5:{name}"), VALUES)


LIVE_WRITER = """
import h5py, numpy as np
file = h5py.File("live.h5", "w", libver="latest")
dataset = file.create_dataset("u", (12, 0), "f8", maxshape=(12, None), chunks=(12, 1))
file.swmr_mode = True
dataset.resize((12, 6))
dataset[:] = np.load("values.npy")
dataset.flush()
print(flush=True)
input()
"""


def test_a_live_file_is_read_but_not_replaced(qdeim):
    np.save("values.npy", VALUES)
    with h5py.File("link.h5", "w") as file:
        file["u"] = h5py.ExternalLink("live.h5", "u")
    with subprocess.Popen([sys.executable, "-c", LIVE_WRITER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        for path in ("live.h5", "link.h5"):
            np.testing.assert_array_equal(read(path), VALUES)
        assert "open for writing" in qdeim.refuses("pod", "values.npy", "-o", "live.h5")
        Path("cut.h5").write_bytes(Path("live.h5").read_bytes()[:-50])
        assert "cut short" in qdeim.refuses("pod", "cut.h5", "-o", "U.npy")
        writer.communicate(b"\n")


def test_an_undefined_fill_value(qdeim):
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_chunk((12, 1))
    library = ctypes.CDLL(h5p.__file__)  # h5py cannot pass the null that leaves it undefined
    assert library.H5Pset_fill_value(ctypes.c_int64(properties.id), ctypes.c_int64(h5t.IEEE_F64LE.id), None) == 0
    with h5py.File("a.h5", "w") as file:
        for name, columns in ((b"whole", 6), (b"part", 4)):
            dataset = h5py.Dataset(h5d.create(file.id, name, h5t.IEEE_F64LE, space((12, 6)), dcpl=properties))
            dataset[:, :columns] = VALUES[:, :columns]
    np.testing.assert_array_equal(read("a.h5:whole"), VALUES)
    assert "2 of 6 chunks were never written" in qdeim.refuses("pod", "a.h5:part", "-o", "U.npy")


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}])
def test_array_types_add_axes(options):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (4,), np.dtype(("f8", (3, 6))), **options)[...] = VALUES.reshape(4, 3, 6)
    np.testing.assert_array_equal(read("a.h5"), VALUES)


def test_oddities_beside_the_matrix():
    write("a.h5")
    with h5py.File("a.h5", "a") as file:
        file["u"].attrs["scale_factor"] = h5py.Empty("f8")
        file[b"temp\xe9rature"] = np.ones(3)
        h5d.create(file.id, b"when", h5t.UNIX_D32LE, space((2, 2)))
    np.testing.assert_array_equal(read("a.h5"), VALUES)


def test_each_of_many_small_files_is_opened_once(qdeim, rng, monkeypatch):
    opened = []
    has_swmr_writer = links.has_swmr_writer

    def noting(path):
        opened.append(path)
        return has_swmr_writer(path)

    values = rng.standard_normal((70, 60))
    for step, column in enumerate(values.T):
        with h5py.File(f"s{step}.h5", "w") as file:
            file["flow/u"] = column
    monkeypatch.setattr(links, "has_swmr_writer", noting)
    found = qdeim.json("pod", "s*.h5", "-r", 5, "-o", "U.npy")["singular_values"]
    np.testing.assert_allclose(found[:5], np.linalg.svd(values)[1][:5])
    assert len(opened) == 60

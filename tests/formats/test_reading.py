"""Small files from each format's usual writer, with the traits of real ones."""

import fcntl
import os
import pickle
import resource
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from qdeim_cli import QdeimError
from qdeim_cli.engine.matrix import split
from qdeim_cli.engine.staging import stage
from qdeim_cli.fields.snapshots import Reading, read_field
from qdeim_cli.formats.arrays.hdf5.chunks import ChunkedArray
from qdeim_cli.jobs.session import session
from tests.bases import gaussian

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("ignore:.*Zarr format 3 specification")]


def read(source, axis=None, variables=(), memory="40K"):
    """The matrix that every command sees: directly in uneven pieces, and as it is staged for sweeps."""
    with session(memory) as run:
        matrix = read_field(run.files, source, Reading(variables, axis)).matrix
        whole = slice(0, matrix.shape[0])
        direct = np.vstack([matrix.read_rows(rows) for rows in split(whole, 1 + matrix.shape[0] // 7)])
        np.testing.assert_array_equal(stage(run.engine, matrix).read_rows(whole), direct)
        some = np.array([matrix.shape[0] - 1, 0, matrix.shape[0] // 2])
        np.testing.assert_array_equal(matrix.take(some), direct[some])
        return direct


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)


def write_matlab_hdf5(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_npy(path, values):
    with open(path, "wb") as stream:
        np.save(stream, values)


WRITERS = {
    "npy": write_npy,
    "npy-fortran": lambda path, values: write_npy(path, np.asfortranarray(values)),
    "npy-big-endian": lambda path, values: write_npy(path, values.astype(values.dtype.newbyteorder(">"))),
    "npz": lambda path, values: np.savez_compressed(open(path, "wb"), x=np.asfortranarray(values), t=[1, 2]),  # noqa: SIM115
    "hdf5": lambda path, values: write_hdf5(path, {"a/b": values, "time": np.arange(9)}),
    "hdf5-gzip": lambda path, values: write_hdf5(path, {"x": values}, chunks=(3, 2, 2), compression="gzip"),
    "zarr2": lambda path, values: zarr.create_array(path, data=values, chunks=(4, 3, 1), zarr_format=2),
    "zarr3": lambda path, values: zarr.open_group(path).create_array("x", data=values, chunks=(1, 5, 2)),
    "zarr-sharded": lambda path, values: zarr.create_array(path, data=values, chunks=(2, 5, 2), shards=(4, 10, 4)),
}


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "c16"])
@pytest.mark.parametrize("writer", WRITERS)
def test_any_axis_of_any_format_by_content(rng, writer, dtype):
    values = (100 * gaussian(rng, (11, 10, 4), dtype == "c16")).astype(dtype)
    WRITERS[writer]("data", values)
    np.testing.assert_array_equal(read("data"), values.reshape(-1, 4))
    np.testing.assert_array_equal(read("data", 0), values.reshape(11, -1).T)
    np.testing.assert_array_equal(read("data", "1"), values.transpose(0, 2, 1).reshape(-1, 10))
    np.testing.assert_array_equal(read("data", "0,1"), values.reshape(-1, 4).T)
    np.testing.assert_array_equal(read("data", "none"), values.reshape(-1, 1))


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.randoms(), st.booleans())
def test_any_choice_of_axes(shape, random, fortran):
    values = np.arange(np.prod(shape)).reshape(shape)
    np.save("x.npy", np.asfortranarray(values) if fortran else values)
    axes = random.sample(range(len(shape)), random.randint(0, len(shape)))
    moved = np.moveaxis(values, axes, range(-len(axes), 0))
    expected = moved.reshape(-1, np.prod([shape[axis] for axis in axes], dtype=int))
    np.testing.assert_array_equal(read("x.npy", ",".join(map(str, axes)) or "none"), expected)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_netcdf_with_time_packing_and_land(qdeim, rng, kind):
    packed = rng.integers(-3000, 3000, (6, 5, 3), np.int16)
    packed[:, 1, 2] = -9999
    with netCDF4.Dataset("sea.nc", "w", format=kind) as file:
        for name, size in {"time": None, "lat": 5, "lon": 3, "ends": 2}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", ["time"]).bounds = "time_bounds"
        file.createVariable("time_bounds", "f8", ["time", "ends"])[:] = np.ones((6, 2))
        variable = file.createVariable("sst", "i2", ["time", "lat", "lon"])
        variable[:] = packed
        variable.setncatts({"scale_factor": 0.01, "add_offset": 280.0, "missing_value": np.int16(-9999)})
    with netCDF4.Dataset("sea.nc") as file:
        np.testing.assert_array_equal(read("sea.nc"), file["sst"][:].filled(np.nan).reshape(6, -1).T)
    assert qdeim.json("pod", "sea.nc", "-o", "U.npy")["masked_rows"] == 1
    assert not np.load("U.npy")[5].any()


def test_fill_values(rng):
    values = rng.integers(1, 9, (3, 8)).astype("f4")
    values[:, 0], values[:, 1] = 0, -9.96921e36
    expected = np.where(values < 0, np.nan, values).T
    zarr.create_array("v2", data=values, fill_value=-9.96921e36, zarr_format=2).attrs["_ARRAY_DIMENSIONS"] = [
        "time",
        "x",
    ]
    coded = {"_FillValue": "AAAAAAAAnsc="}  # as xarray writes -9.96921e36
    zarr.create_array("v3", data=values, fill_value=0, dimension_names=["t", "x"], attributes=coded)
    with h5py.File("plain.h5", "w") as file:
        dataset = file.create_dataset("x", data=values, fillvalue=0)
        dataset.attrs.update(_FillValue=np.nan, missing_value=-9.96921e36, Dimensions=[b"time", b"locus"])
    for path in ("v2", "v3", "plain.h5"):
        np.testing.assert_array_equal(read(path), expected)


def test_matlab_version_5(rng):
    field = gaussian(rng, (4, 3, 5), True)
    scipy.io.savemat(
        "run.mat", {"u": field, "x": np.ones((12, 1)), "t": np.arange(5.0), "title": "a run"}, do_compression=True
    )
    np.testing.assert_array_equal(read("run.mat"), field.reshape(12, 5, order="F"))
    np.testing.assert_array_equal(read("run.mat:t"), np.arange(5.0)[:, None])


def test_matlab_version_7_3(rng):
    field, matrix = (
        gaussian(rng, (4, 3, 5), True),
        sparse.random_array((6, 4), density=0.4, format="csc", random_state=rng),
    )

    def fill(file):
        file["u"] = np.ascontiguousarray(field.T).view([("real", "f8"), ("imag", "f8")])
        file["title"], file["nothing"] = np.ones((9, 4), "u2"), np.zeros(2, "u8")
        file["s/A/data"], file["s/A/ir"], file["s/A/jc"] = matrix.data, matrix.indices, matrix.indptr
        for name, kind in {"u": b"double", "title": b"char", "nothing": b"double", "s/A": b"double"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        file["nothing"].attrs["MATLAB_empty"], file["s/A"].attrs["MATLAB_sparse"] = 1, 6

    write_matlab_hdf5("run.mat", fill)
    np.testing.assert_array_equal(read("run.mat:u"), field.reshape(12, 5, order="F"))
    np.testing.assert_array_equal(read("run.mat:s/A"), matrix.toarray())
    with pytest.raises(QdeimError, match=r"There are u \(4 x 3 x 5\), s/A \(6 x 4\)$"):
        read("run.mat")


def test_sparse_and_matrix_market(rng):
    matrix = sparse.random_array((30, 8), density=0.2, random_state=rng)
    sparse.save_npz("a.npz", matrix)
    scipy.io.savemat("a.mat", {"A": matrix.tocsc()})
    scipy.io.mmwrite("a.mtx", matrix)
    scipy.io.mmwrite("dense.mtx", matrix.toarray())
    for path in ("a.npz", "a.mat", "a.mtx", "dense.mtx"):
        np.testing.assert_array_equal(read(path), matrix.toarray())


@pytest.mark.parametrize("suffix", ["", "_000000"])
def test_librom_ranks_are_stacked(rng, suffix):
    values = rng.standard_normal((23, 3))
    for rank, part in enumerate(np.split(values, [9, 10])):
        shape = {"snapshot_matrix_num_rows": [len(part)], "snapshot_matrix_num_cols": [3]}
        arrays = {"snapshot_matrix": part.astype(">f8").ravel(), **shape}
        write_hdf5(f"run_snapshot.{rank:06d}", {name + suffix: data for name, data in arrays.items()})
    np.testing.assert_array_equal(read("run_snapshot.000000"), values)
    with pytest.raises(QdeimError, match=r"name run_snapshot\.000000"):
        read("run_snapshot.000002")
    os.remove("run_snapshot.000001")
    with pytest.raises(QdeimError, match="000001: this rank's file is missing"):
        read("run_snapshot.000000")


@pytest.mark.parametrize(
    "names",
    [
        ["s2", "s10", "s100"],
        ["0_25", "0_5", "1"],
        ["t0.25", "t0.5", "t10"],
        ["t=-2", "t=-1", "t=1e-05", "t=0.1"],
        ["run-2", "run-10"],
    ],
)
def test_patterns_follow_the_numbers(names):
    for number, name in enumerate(names):
        np.save(f"{name}.npy", np.full(4, number))
    assert read("*.npy")[0].tolist() == list(range(len(names)))
    assert read([f"{name}.npy" for name in names[::-1]])[0].tolist() == list(range(len(names)))[::-1]


def test_groups_of_steps_and_variables():
    times = ["0", "1_0000000000000001e-05", "0_040000000000000001", "0_1", "0_5", "2", "10_5"]
    arrays = {
        f"Function/{name}/{time}": np.full((6, 1), sign * step)
        for step, time in enumerate(times)
        for name, sign in (("u", 1), ("p", -1))
    }
    arrays |= {
        f"step_{step}/{name}": np.full(6, sign * step) for step in range(7) for name, sign in (("u", 1), ("p", -1))
    }
    write_hdf5("run.h5", arrays | {"Mesh/topology": np.ones((50, 3))})
    stacked = np.repeat([np.arange(7), -np.arange(7)], 6, axis=0)
    np.testing.assert_array_equal(read("run.h5:Function/u"), stacked[:6])
    np.testing.assert_array_equal(read("run.h5:step_*/p"), stacked[6:])
    np.testing.assert_array_equal(read("run.h5:Function", variables=["u", "p"]), stacked)
    np.testing.assert_array_equal(read("run.h5", variables=["u", "p"]), stacked)
    with pytest.raises(QdeimError, match="several series"):
        read("run.h5:Function")


def test_an_existing_path_wins_over_a_colon_or_a_pattern():
    write_hdf5("a.h5", {"Raw[0]/x": np.ones((3, 2)), "y": np.zeros((3, 2))})
    write_npy("a.h5:y", np.full((3, 2), 2))
    write_npy("b[1]", np.full((3, 2), 3))
    assert [read(address)[0, 0] for address in ("a.h5:Raw[0]/x", "a.h5:y", "b[1]")] == [1, 2, 3]


def test_the_odd_file_is_named(qdeim):
    for step in range(4):
        np.save(f"s{step}.npy", np.ones(7 if step else 6))
        np.save(f"g{step}.npy", np.ones((2, 3) if step != 2 else (3, 2)))
    assert "error: s0.npy: has 6 rows" in qdeim.refuses("pod", "s*.npy", "-o", "U.npy")
    assert "error: g2.npy: has shape" in qdeim.refuses("pod", "g*.npy", "--snapshot-axis", "none", "-o", "U.npy")
    np.save("s0.npy", np.ones(7))
    np.save("s2.npy", np.r_[np.ones(5), np.nan, 1])
    assert "s2.npy: row 5, snapshot 0 (snapshot 2 of the whole)" in qdeim.refuses("pod", "s*.npy", "-o", "U.npy")


def test_grids_in_another_order_are_aligned_by_name_or_refused(qdeim, rng):
    np.save("run.npy", rng.random((4, 6, 3)))
    scipy.io.savemat("run.mat", {"u": np.load("run.npy")})
    np.save("across.npy", np.ones((6, 4)))
    np.save("along.npy", np.ones((4, 6)))
    for snapshots, good, bad in (("run.npy", "along.npy", "across.npy"), ("run.mat", "across.npy", "along.npy")):
        qdeim("pod", snapshots, "--weights", good, "-o", "U.npy")
        assert "not in the same order" in qdeim.refuses("pod", snapshots, "--weights", bad, "-o", "U.npy")
    steps = rng.random((4, 5, 5))
    zarr.create_array("txy.zarr", data=steps[:2], dimension_names=list("txy"))
    zarr.create_array("tyx.zarr", data=steps[2:].transpose(0, 2, 1), dimension_names=list("tyx"))
    qdeim("pod", "txy.zarr", "tyx.zarr", "-o", "U.npy")
    expected = np.linalg.svd(steps.reshape(4, 25).T, full_matrices=False).U
    np.testing.assert_allclose(abs(expected.T @ np.load("U.npy")), np.eye(4), atol=1e-12)


def test_doubtful_readings_get_a_warning(qdeim, rng):
    steps = {f"u{step}": rng.random(30) for step in range(5)}
    write_hdf5("mesh.h5", steps | {"mesh": rng.random((30, 3))})
    write_hdf5("gap.h5", {f"{name}/p": u for name, u in steps.items()} | {"u5/q": np.ones(30)})
    with h5py.File("cut.h5", "w") as file:
        file.create_dataset("u", (30, 4), "f8", chunks=(30, 1))[:, :3] = rng.random((30, 3))
        file["steps/0"], file["steps/1"], file["steps/2"] = np.ones(9), h5py.ExternalLink("gone.h5", "u"), np.ones(9)
        layout = h5py.VirtualLayout((30, 2), "f8")
        layout[:, 0] = h5py.VirtualSource("mesh.h5", "u0", (30,))
        file.create_virtual_dataset("half", layout)
    assert "link to gone.h5:u, which is missing" in qdeim.refuses("pod", "cut.h5:steps/1", "-o", "U.npy")
    zarr.create_array("member.zarr", data=rng.random((9, 8, 5)), dimension_names=["member", "y", "x"])
    for step in range(3):
        np.save(f"field{step}.npy", rng.random((6, 5)))
    for address, doubt in {
        "mesh.h5": "not the 5 arrays named 'u*'",
        "gap.h5:u*/p": "left out u5",
        "cut.h5:steps": "link to gone.h5:u, which is missing",
        "cut.h5:half": "30 values have no source",
        "cut.h5:u": "1 of 4 chunks were never written",
        "member.zarr": "the last of (member, y, x) counts snapshots",
        "field*.npy": "none if each file is one snapshot",
    }.items():
        assert doubt in qdeim("pod", address, "-o", "U.npy").err


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4"])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_what_netcdf_never_wrote_is_missing(kind, dtype):
    with netCDF4.Dataset("run.nc", "w", format=kind) as file:
        file.createDimension("nt", 2), file.createDimension("x", 3)
        file.createVariable("u", dtype, ["nt", "x"])[:, 1:] = 7
    np.testing.assert_array_equal(read("run.nc"), [[np.nan, np.nan], [7, 7], [7, 7]])


def test_links_and_virtual_datasets_are_followed_and_protected(qdeim, rng):
    values = rng.random((12, 3))
    os.mkdir("run")
    write_hdf5("run/data.h5", {"g/u": values})
    with h5py.File("run/data.h5", "a") as file, h5py.File("run/view.h5", "w") as view:
        file["soft"], view["external"] = h5py.SoftLink("g"), h5py.ExternalLink("data.h5", "/soft/u")
        for name, source in {"virtual": "g/u", "broken": "g/absent"}.items():
            layout = h5py.VirtualLayout(values.shape, "f8")
            layout[:] = h5py.VirtualSource("data.h5", source, values.shape)
            view.create_virtual_dataset(name, layout)
    for address in ("run/data.h5:soft/u", "run/view.h5:external", "run/view.h5:virtual"):
        np.testing.assert_array_equal(read(address), values)
        assert "replace the input" in qdeim.refuses("pod", address, "-o", "run/data.h5:g/u")
    assert "a link" in qdeim.refuses("pod", "run/data.h5:g/u", "-o", "run/data.h5:soft/u")
    assert "data.h5:g/absent, which is missing" in qdeim.refuses("pod", "run/view.h5:broken", "-o", "U.npy")


def test_a_damaged_matlab_type_is_refused_and_does_not_crash():
    scipy.io.savemat("run.mat", {"x": np.ones((4, 3))})
    data = bytearray(Path("run.mat").read_bytes())
    data[176] = 74
    Path("run.mat").write_bytes(data)
    finished = subprocess.run(["qdeim", "pod", "run.mat", "-o", "U.npy"], capture_output=True, text=True)
    assert finished.returncode == 1
    assert "byte 176 names no known type" in finished.stderr


@pytest.mark.parametrize(("count", "suffix"), [(5000, "npy"), (400, "h5"), (400, "txt")])
def test_thousands_of_files_need_few_descriptors(rng, count, suffix):
    values = rng.standard_normal((20, count))
    save = {"npy": np.save, "txt": np.savetxt, "h5": lambda path, column: write_hdf5(path, {"u": column})}[suffix]
    for step, column in enumerate(values.T):
        save(f"s{step}.{suffix}", column)
    subprocess.run(
        ["qdeim", "pod", f"s*.{suffix}", "-o", "U.npy", "--singular-values", "sigma.txt"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)),
        check=True,
    )
    np.testing.assert_allclose(np.loadtxt("sigma.txt"), np.linalg.svd(values, compute_uv=False))


def test_a_chunk_per_snapshot_is_decoded_once(qdeim, rng, monkeypatch):
    values = rng.standard_normal((12, 100, 100))
    write_hdf5("run.h5", {"u": values}, chunks=(1, 100, 100), compression="gzip")
    decoded = Counter()
    read_box = ChunkedArray.__call__

    def counting(self, box, **options):
        decoded.update(range(box[0].start, box[0].stop))
        return read_box(self, box, **options)

    monkeypatch.setattr(ChunkedArray, "__call__", counting)
    report = qdeim.json("pod", "run.h5", "--snapshot-axis", 0, "--memory", "256K", "-o", "U.npy")
    assert decoded == Counter(range(12))
    assert report["passes"] < 5
    np.testing.assert_allclose(report["singular_values"], np.linalg.svd(values.reshape(12, -1), compute_uv=False))


def test_hdf5_reads_while_another_program_holds_the_lock():
    os.mkdir("results")
    write_hdf5("results/run.h5", {"u": np.eye(5, 2)})
    with open("results/run.h5") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        os.chmod("results", 0o555)
        environment = os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"}
        finished = subprocess.run(["qdeim", "select", "results/run.h5"], capture_output=True, env=environment)
        os.chmod("results", 0o755)
    assert finished.stdout.split() == [b"0", b"1"]


def test_a_plugin_filter_works_or_is_named(monkeypatch):
    import hdf5plugin

    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # netCDF4 points it at its own filters
    write_hdf5("run.h5", {"u": np.eye(500, 2)}, **hdf5plugin.Zstd())
    assert subprocess.run(["qdeim", "select", "run.h5"], capture_output=True).stdout.split() == [b"0", b"1"]
    without = "import sys; sys.modules['hdf5plugin'] = None; from qdeim_cli.cli.main import run; run()"
    finished = subprocess.run([sys.executable, "-c", without, "select", "run.h5"], capture_output=True, text=True)
    assert finished.returncode == 1
    assert "filter 32015" in finished.stderr
    assert "pip install hdf5plugin" in finished.stderr


@pytest.mark.parametrize("kind", ["npy", "npz", "hdf5", "hdf5-gzip", "mat", "netcdf", "zarr2"])
def test_a_cut_file_is_refused(qdeim, rng, kind):
    values = rng.standard_normal((40, 9, 4))
    if kind == "mat":
        scipy.io.savemat("data", {"x": values}, appendmat=False)
    elif kind == "netcdf":
        with scipy.io.netcdf_file("data", "w") as file:
            file.createDimension("x", 40)
            file.createVariable("u", "d", ("x", "x"))[:] = 1
    else:
        WRITERS[kind]("data", values)
    victim = Path("data/1.1.1" if kind == "zarr2" else "data")
    victim.write_bytes(victim.read_bytes()[:-40])
    assert "cut short" in qdeim.refuses("pod", "data", "-o", "U.npy")


def test_claims_past_the_file_or_the_limits_are_refused_at_once(qdeim):
    with open("big.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 900)})
    with zipfile.ZipFile("big.npz", "w") as archive:
        archive.write("big.npy")
    Path("big.mtx").write_text("%%MatrixMarket matrix array real general\n1000000000 900\n1.0\n")
    for path in ("big.npy", "big.npz", "big.mtx"):
        assert "header claims" in qdeim.refuses("pod", path, "-o", "U.npy")
    assert "header claims" in qdeim.refuses("pod", "-", "-o", "U.npy", stdin=Path("big.npy").read_bytes())
    with h5py.File("big.h5", "w") as file:
        for name, shape in {"long": (10**10 + 1, 2), "empty": (10**9, 9)}.items():
            file.create_dataset(name, shape, "f8", chunks=True)
    zarr.create_array("big.zarr", shape=(10**9, 9), dtype="f8")
    for address, cause in {
        "h5:long": "limit",
        "h5:empty": "ever written",
        "zarr": "ever written",
    }.items():
        assert cause in qdeim.refuses("pod", f"big.{address}", "-o", "U.npy")


def test_a_variable_too_large_to_load_gets_the_remedy(qdeim):
    scipy.io.savemat("big.mat", {"x": np.zeros((40_000, 100))}, do_compression=True)
    assert "-v7.3" in qdeim.refuses("pod", "big.mat", "--memory", "8M", "-o", "U.npy")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled(qdeim):
    import numcodecs

    Path("x.pkl").write_bytes(pickle.dumps(Trap()))
    np.save("x.npy", np.array([Trap()]))
    np.savez("x.npz", x=np.array([Trap()]))
    zarr.create_array("x.zarr", shape=(4, 2), dtype="f8", zarr_format=2, compressors=None, filters=[numcodecs.Pickle()])
    Path("x.zarr/0.0").write_bytes(pickle.dumps(Trap()))
    for suffix in ("pkl", "npy", "npz", "zarr"):
        assert "pickle" in qdeim.refuses("pod", f"x.{suffix}", "-o", "U.npy")


def test_info_is_short_and_says_what_pod_reads(qdeim):
    write_hdf5(
        "run.h5",
        {f"steps/{step}": np.ones(8) for step in range(300)}
        | {f"[bold]{c}": [1] for c in "abcdefghijklmnopqrstuvwxyz"},
    )
    listing = qdeim("info", "run.h5").out
    assert len(listing.splitlines()) < 26
    assert "8 rows x 300 snapshots" in listing
    assert "[bold]a" in listing
    assert qdeim.json("info", "run.h5:steps")["default"]["snapshots"] == 300


def test_a_rank_of_librom_with_counts_but_no_matrix():
    counts = {"snapshot_matrix_num_rows": [2], "snapshot_matrix_num_cols": [3]}
    write_hdf5("run.000000", {"snapshot_matrix": np.arange(6.0), **counts})
    write_hdf5("run.000001", counts)
    with pytest.raises(QdeimError, match=r"run\.000001: lacks the array 'snapshot_matrix'"):
        read("run.000000")

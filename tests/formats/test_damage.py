"""Any cut or changed byte of a small file gives a result or a clear error, in each parser of ours."""

import os
import random
import warnings
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from qdeim_cli import QdeimError, QdeimWarning
from qdeim_cli.fields.snapshots import Reading, read_field
from qdeim_cli.jobs.session import session

from .test_reading import write_hdf5

pytestmark = pytest.mark.usefixtures("qdeim")

TRIALS = int(os.environ.get("QDEIM_DAMAGE_TRIALS", 100))  # for each file, of cuts and of changes
VALUES = np.arange(12).reshape(4, 3) / 4 + 1
TELLING_BYTES = b'\0\x01\x7f\x80\xff\n ,"#-.09e('
TEXTS = {
    "numbers": "1.5 2 3e1\n4 5.5 6\n7 8 9.5\n",
    "header": "t05,u\n1,2.5\n2,3.5\n",
    "stations": 'date;"a b";c\n;m;m\n31.01.2024 10:00;1,5;2\n01.02.2024 11:00;3;4,5\n',
    "sites": "name,lat,lon,u,notes\na,1,2,3.5,\nb,2,3,4.5,wet\n",
    "comsol": "% x y T (K) @ t=0 T (K) @ t=1\n0 0 1.5 2\n1 0 2.5 3\n",
    "probes": "# Probe 0 (0 0 1)\n# Probe 1 (1 0 1)\n# Time 0 1\n0.1 (1 2 3) (4 5 6)\n0.2 (2 3 4) (5 6 7)\n",
    "tecplot": 'VARIABLES="x","u"\nZONE I=2 SOLUTIONTIME=1\n0 1.5\n1 2\n'
    "ZONE I=2 F=BLOCK SOLUTIONTIME=2 VARSHARELIST=([1]=1)\n2*3.5\n",
    "market": "%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n1 1 1.5\n3 2 2.5\n3 3 3e-1\n",
    "dense market": "%%MatrixMarket matrix array complex hermitian\n2 2\n1 0\n2 1.5\n3 0\n",
}


def write_netcdf3(path, kind):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("time", "f8", ("time",))[:] = np.arange(4)
        variable = file.createVariable("u", "i2", ("time", "x"), fill_value=-999)
        variable.scale_factor = 0.25
        variable[:] = VALUES


BINARIES = {
    "classic.nc": lambda path: write_netcdf3(path, "NETCDF3_CLASSIC"),
    "cdf5.nc": lambda path: write_netcdf3(path, "NETCDF3_64BIT_DATA"),
    "dense.mat": lambda path: scipy.io.savemat(path, {"u": VALUES + 1j}),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"u": sparse.csc_array(VALUES)}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"s": {"u": VALUES.astype("i4"), "name": "a"}}),
    "packed.mat": lambda path: scipy.io.savemat(path, {"u": VALUES}, do_compression=True),
    "u.npy": lambda path: np.save(path, VALUES),
    "u.npz": lambda path: np.savez(path, u=VALUES),
    "packed.npz": lambda path: np.savez_compressed(path, u=VALUES),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(VALUES), compressed=False),
}


def read_all(path):
    with warnings.catch_warnings(), session("64M") as run:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", QdeimWarning)
        matrix = read_field(run.files, path, Reading()).matrix
        return matrix.read_rows(slice(0, min(matrix.shape[0], 100)))


def damaged_copies(data, places):
    """Yield the data cut at some of the places, and with a byte changed at some."""
    generator = random.Random(0)
    for place in generator.sample(places, min(TRIALS, len(places))):
        yield data[:place]
    for place in generator.choices(places, k=TRIALS):
        flipped = data[place] ^ (1 << generator.randrange(8))
        byte = generator.choice([flipped, generator.choice(TELLING_BYTES)])
        yield data[:place] + bytes([byte]) + data[place + 1 :]


def require_results_or_errors(path, copies, may_stumble=True):
    """Read each copy. An error must name the file, and may come from a stumble in our code only if that is allowed."""
    assert read_all(path).size
    for data in copies:
        Path(path).write_bytes(data)
        try:
            read_all(path)
        except QdeimError as error:
            assert str(error).startswith(path), data
            assert not isinstance(error.__cause__, Warning), data
            if not may_stumble:
                assert not isinstance(error.__cause__, LookupError | TypeError | StopIteration), data


@pytest.mark.parametrize("kind", TEXTS)
def test_text(kind):
    data = TEXTS[kind].encode()
    Path("text").write_bytes(data)
    require_results_or_errors("text", damaged_copies(data, range(len(data))), may_stumble=False)


@pytest.mark.parametrize("name", BINARIES)
def test_binary_files(name):
    BINARIES[name](name)
    data = Path(name).read_bytes()
    require_results_or_errors(name, damaged_copies(data, range(len(data))))


@pytest.mark.parametrize("filters", [{"compression": "gzip", "shuffle": True}, {"fletcher32": True}, hdf5plugin.Zstd()])
def test_hdf5_chunks(filters):
    """Only the chunks are damaged, since the HDF5 library parses the rest."""
    write_hdf5("u.h5", {"u": np.tile(VALUES, (8, 2))}, chunks=(16, 6), **filters)
    with h5py.File("u.h5") as file:
        chunks = [file["u"].id.get_chunk_info(number) for number in range(2)]
    places = [chunk.byte_offset + byte for chunk in chunks for byte in range(chunk.size)]
    require_results_or_errors("u.h5", damaged_copies(Path("u.h5").read_bytes(), places))


def test_a_zstandard_chunk_that_claims_any_size():
    write_hdf5("u.h5", {"u": np.tile(VALUES, (8, 2))}, chunks=(32, 6), **hdf5plugin.Zstd())
    with h5py.File("u.h5") as file:
        place = file["u"].id.get_chunk_info(0).byte_offset + 4  # the frame's descriptor
    data = Path("u.h5").read_bytes()
    claims = [b"\xe0" + (1 << power).to_bytes(8, "little") for power in (3, 30, 50, 62, 63)]
    require_results_or_errors("u.h5", [data[:place] + claim + data[place + len(claim) :] for claim in claims])


def test_rows_that_end_in_a_separator_keep_their_first_column():
    Path("text").write_text("a,b\n1,5.5,\n2,6.5,\n")
    np.testing.assert_array_equal(read_all("text"), [[1, 5.5], [2, 6.5]])
    Path("text").write_text("t05\n1,")
    np.testing.assert_array_equal(read_all("text"), [[1]])


def test_matlab_values_that_do_not_fit_their_class():
    scipy.io.savemat("u.mat", {"u": np.array([[np.nan, 1e300], [1, 2]])})
    data = bytearray(Path("u.mat").read_bytes())
    data[144] = 12  # the class, from double to int32
    Path("u.mat").write_bytes(data)
    with pytest.raises(QdeimError, match="do not fit their type"):
        read_all("u.mat")

"""MATLAB's structs, cells and objects, from two independent writers."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from qdeim_cli import QdeimError, QdeimWarning
from qdeim_cli.fields.snapshots import Reading, read_field
from qdeim_cli.formats.detect import open_container
from qdeim_cli.jobs.session import session

from .test_reading import read

pytestmark = pytest.mark.usefixtures("qdeim")

U = np.arange(24.0).reshape(8, 3) ** 1.5


@pytest.fixture(params=["v6", "v7", "v7.3"])
def save(request):
    if request.param == "v7.3":
        return lambda **variables: pytest.importorskip("matio").save_to_mat("run.mat", variables, version="v7.3")
    return lambda **variables: scipy.io.savemat("run.mat", variables, do_compression=request.param == "v7")


def objects(items, dtype=object):
    array = np.empty((1, len(items)), dtype)
    for place, item in enumerate(items):
        array[0, place] = item
    return array


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_objects_beside_the_matrix(qdeim, version):
    others = {
        "when": np.array(["2020-01-01", "2020-01-02"], "datetime64[s]"),
        "label": np.array(["one", "two"], np.dtypes.StringDType()),
        "table": pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}),
    }
    for variables, name in ((others | {"U": U}, "U"), ({"sol": others | {"U": U}}, "sol/U")):
        pytest.importorskip("matio").save_to_mat("run.mat", variables, version=version)
        np.testing.assert_array_equal(read("run.mat"), U)
        assert [array["name"] for array in qdeim.json("info", "run.mat")["arrays"]] == [name]


def test_fields(save):
    save(sol={"name": "run", "U": U, "deep": {"Z": U * (1 + 2j), "S": sparse.csc_array(U * 1j)}})
    for name, values in {"sol/U": U, "sol.U": U, "sol.deep.Z": U * (1 + 2j), "sol/deep/S": U * 1j}.items():
        np.testing.assert_array_equal(read(f"run.mat:{name}"), values)
    with pytest.raises(QdeimError, match=r"several arrays.*sol/deep/Z"):
        read("run.mat")


def test_a_field_is_a_candidate_but_a_plain_matrix_goes_first(save):
    save(dt=np.array([[0.1]]), sol={"t": U[:1], "U": U})
    np.testing.assert_array_equal(read("run.mat"), U)
    save(X=U[:4], old=objects([U]))
    with pytest.warns(QdeimWarning, match="reading X, not the larger old/1"):
        np.testing.assert_array_equal(read("run.mat"), U[:4])


def test_cells_and_struct_arrays_are_steps(save):
    columns = list(np.tile(U, 4).T[:, :, None] + np.arange(12)[:, None, None])
    save(steps=objects(columns), runs=objects([(u, -u) for u in columns], [("u", object), ("v", object)]))
    np.testing.assert_array_equal(read("run.mat:steps"), np.hstack(columns))
    np.testing.assert_array_equal(read("run.mat:runs", variables=["v"]), -np.hstack(columns))
    np.testing.assert_array_equal(read("run.mat:runs(11).u"), columns[10])
    np.testing.assert_array_equal(read("run.mat:steps{2}"), columns[1])


def test_an_empty_step_is_named(save):
    save(steps=objects([U, np.zeros((0, 0)), U]))
    with pytest.raises(QdeimError, match="steps/2: is empty"):
        read("run.mat:steps")


def load_with_scipy(path, name):
    """Load the array that a name such as `runs/2/U` leads to, as a dense one."""
    variable, *members = name.split("/")
    value = scipy.io.loadmat(path)[variable]
    for member in members:
        if member.isdigit():
            value = value.ravel("F")[int(member) - 1]
            continue
        value = value[member]
        if value.dtype == object and value.shape == (1, 1):
            value = value[0, 0]
    return value.toarray() if sparse.issparse(value) else value


def test_files_from_matlab_itself_agree_with_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [path for path in sorted(folder.glob("*_[5-8].*.mat")) if "hdf5" not in path.name]
    if not paths:
        pytest.skip("this SciPy comes without its sample files")
    compared = 0
    for path in paths:
        with session() as run:
            for entry in open_container(str(path), run.files).entries():
                if entry.size:
                    values = entry.load().toarray() if entry.sparse else entry.load()((slice(None),))
                    np.testing.assert_array_equal(values, load_with_scipy(path, entry.name))
                    compared += 1
    assert compared >= len(paths)


@pytest.mark.parametrize("compressed", [False, True])
def test_damage_anywhere_gives_a_clean_error_and_a_checksum_catches_all(compressed):
    scipy.io.savemat("run.mat", {"s": {"U": sparse.csc_array(U[:3])}}, do_compression=compressed)
    sound = Path("run.mat").read_bytes()
    refused = 0
    for place in range(128, len(sound)):
        Path("run.mat").write_bytes(sound[:place] + bytes([sound[place] ^ 0x4A]) + sound[place + 1 :])
        try:
            with warnings.catch_warnings(action="ignore"), session() as run:
                values = read_field(run.files, "run.mat", Reading()).matrix.read_rows(slice(0, 3))
        except QdeimError:
            refused += 1
        else:
            assert not compressed or np.array_equal(values, U[:3])
    assert refused > 50

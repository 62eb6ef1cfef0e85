"""An output destroys nothing that it was not asked to replace."""

import os
import stat
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from scipy import sparse

from qdeim_cli import QdeimError
from qdeim_cli.jobs.session import session

from .test_writing import load, write_container

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr format 3 specification")


@pytest.fixture(autouse=True)
def snapshots(qdeim, rng):
    np.save("X.npy", rng.standard_normal((20, 4)))


def test_containers_that_cannot_be_extended_are_kept(qdeim):
    h5py.File("v73.mat", "w", userblock_size=512).close()
    with open("v73.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    scipy.io.savemat("v4.mat", {"a": np.eye(2)}, format="4")
    scipy.io.savemat("struct.mat", {"indices": {"a": np.eye(2)}})
    scipy.io.netcdf_file("classic.h5", "w").close()
    sparse.save_npz("sparse.npz", sparse.eye_array(3, format="csr"))
    Path("file.zarr").write_text("notes")
    with h5py.File("scale.h5", "w") as file:
        file["indices"] = np.arange(3)
        file["u"] = np.ones(3)
        file["u"].dims[0].attach_scale(file["indices"])
    for path in sorted(set(os.listdir()) - {"X.npy"}):
        before = Path(path).read_bytes()
        assert path in qdeim.refuses("select", "X.npy", "-o", path)
        assert Path(path).read_bytes() == before


def test_what_appears_during_the_run_is_kept():
    with session() as run:
        run.outputs.array("all.zarr", "x").save(np.ones(3))
        write_container("all.zarr", other=np.eye(2))
    np.testing.assert_array_equal(load("all.zarr", "x"), np.ones(3))
    np.testing.assert_array_equal(load("all.zarr", "other"), np.eye(2))
    with pytest.raises(QdeimError, match="can be added"), session() as run:
        run.outputs.array("all.h5", "x").save(np.ones(3))
        Path("all.h5").write_text("notes")
    assert Path("all.h5").read_text() == "notes"


def test_inputs_by_other_routes(qdeim):
    os.link("X.npy", "hard.npy")
    zarr.create_array("real.zarr", data=np.load("X.npy"))
    zarr.create_group("view.zarr")
    os.symlink("../real.zarr", "view.zarr/u")
    assert "replace the input" in qdeim.refuses("pod", "X.npy", "-o", "hard.npy")
    assert "replace the input" in qdeim.refuses("pod", "view.zarr:u", "-o", "real.zarr")
    assert "part of a Zarr store" in qdeim.refuses("select", "view.zarr:u", "-o", "view.zarr/zarr.json")
    redirected = subprocess.run("qdeim pod - -o X.npy < X.npy", shell=True, capture_output=True)
    assert b"replace the input" in redirected.stderr


def test_the_given_name_decides_the_text_format(qdeim):
    os.symlink("blob.tsv", "U.csv")
    qdeim("pod", "X.npy", "-r", 2, "-o", "U.csv")
    assert np.loadtxt("blob.tsv", delimiter=",").shape == (20, 2)


@pytest.mark.parametrize("output", ["U.npy", "U.h5", "U.zarr", "U.zarr:a/b"])
def test_permissions_are_handed_on(qdeim, output):
    def everything():
        top = Path(output.split(":")[0])
        return [top, *top.rglob("*")]

    group = 4321 if os.geteuid() == 0 else max(os.getgroups(), default=os.getegid())
    qdeim("pod", "X.npy", "-r", 2, "-o", output)
    for path in everything():
        os.chown(path, -1, group)
        path.chmod(0o750 if path.is_dir() else 0o640)
    qdeim("pod", "X.npy", "-r", 3, "-o", output)
    for path in everything():
        assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (0o750 if path.is_dir() else 0o640, group)


def test_extended_attributes_are_handed_on(qdeim):
    Path("U.npy").touch()
    try:
        os.setxattr("U.npy", "user.project", b"wing")
    except (AttributeError, OSError):
        pytest.skip("needs extended attributes")
    qdeim("pod", "X.npy", "-o", "U.npy")
    assert os.getxattr("U.npy", "user.project") == b"wing"


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "outputs", [["all.zarr:a.zarr/b/U"], ["all.zarr/a.zarr:b/U"], ["all.zarr:a.zarr/b/U", "all.zarr:new/deep/s"]]
)
def test_consolidated_metadata_follow_at_every_level(qdeim, zarr_format, outputs):
    def shapes(path, consolidated):
        members = zarr.open_group(path, mode="r", use_consolidated=consolidated).members(max_depth=None)
        return {name: getattr(member, "shape", None) for name, member in members}

    root = zarr.create_group("all.zarr", zarr_format=zarr_format)
    for name in ("a.zarr/b/U", "a.zarr/b/other", "z/other"):
        root.create_array(name, data=np.eye(2))
    levels = ["all.zarr/a.zarr/b", "all.zarr/a.zarr", "all.zarr"]
    for level in levels:
        zarr.consolidate_metadata(level)
    qdeim("pod", "X.npy", "-r", 3, "-o", outputs[0], *(f"--singular-values={other}" for other in outputs[1:]))
    assert shapes(levels[0], True)["U"] == (20, 3)
    for level in levels:
        assert shapes(level, True) == shapes(level, False)


def test_every_librom_rank_file_is_an_input(qdeim):
    for rank, rows in enumerate(np.split(np.load("X.npy"), 2)):
        with h5py.File(f"basis.{rank:06d}", "w") as file:
            file.update(spatial_basis=rows.ravel(), spatial_basis_num_rows=[10], spatial_basis_num_cols=[4])
    os.symlink("basis.000001", "second.h5")
    for output in ("basis.000001", "second.h5:spatial_basis_num_rows"):
        assert "replace the input" in qdeim.refuses("select", "basis.000000", "-o", output)

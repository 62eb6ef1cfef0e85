"""An output that is an input, or another output, under a second name."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

VALUES = np.random.default_rng(0).standard_normal((12, 5))


@pytest.fixture
def linked(qdeim):
    with h5py.File("data.h5", "w") as file:
        file["g/a"] = VALUES
        file["g/twice"] = VALUES
        file["other/a"] = 2 * VALUES
        file["h"] = file["g"]
        file["root"] = file["/"]
        file["hard"] = file["g/twice"]
        file["soft"] = h5py.SoftLink("/g/a")
        file["soft_group"] = h5py.SoftLink("/g")
        layout = h5py.VirtualLayout(VALUES.shape, float)
        layout[:] = h5py.VirtualSource(".", "g/a", VALUES.shape)
        file.create_virtual_dataset("virtual", layout)
    with h5py.File("links.h5", "w") as file:
        file["far"] = h5py.ExternalLink("data.h5", "/g/a")
    os.link("data.h5", "same.h5")


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("data.h5:g/a", "data.h5:h/a"),
        ("data.h5:g/a", "data.h5:root/root/g/a"),
        ("data.h5:g/twice", "data.h5:hard"),
        ("data.h5:g/a", "data.h5:soft"),
        ("data.h5:soft", "data.h5:h/a"),
        ("data.h5:soft_group/a", "data.h5:h/a"),
        ("data.h5:virtual", "data.h5:h/a"),
        ("links.h5:far", "data.h5:h/a"),
        ("data.h5:g/a", "links.h5:far"),
        ("same.h5:g/a", "data.h5:h/a"),
    ],
)
def test_an_hdf5_input_is_known_by_any_name(qdeim, linked, source, output):
    before = Path("data.h5").read_bytes()
    assert "could replace the input" in qdeim.refuses("pod", source, "-r", 2, "-o", output)
    assert Path("data.h5").read_bytes() == before


@pytest.mark.parametrize("name", ["other/a", "h/new"])
def test_another_object_may_be_written(qdeim, linked, name):
    qdeim("pod", "data.h5:g/a", "-r", 2, "-o", f"data.h5:{name}")
    with h5py.File("data.h5") as file:
        np.testing.assert_array_equal(file["g/a"], VALUES)
        assert file[name].shape == (12, 2)


@pytest.mark.parametrize("name", ["h/new", "h/new/mean"])
def test_two_outputs_in_one_group_of_two_names_clash(qdeim, linked, name):
    assert "clashes" in qdeim.refuses("pod", "data.h5:g/a", "-o", "data.h5:g/new", "--save-mean", f"data.h5:{name}")


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("s.zarr:g/a", "s.zarr:h/a"),
        ("s.zarr:h/a", "s.zarr:g/a"),
        ("alone.zarr", "s.zarr:h/a"),
        ("s.zarr:h/a", "alone.zarr"),
    ],
)
def test_a_zarr_input_is_known_through_symbolic_links(qdeim, source, output):
    zarr.open_group("s.zarr").create_group("g").create_array("a", data=VALUES)
    os.symlink("g", "s.zarr/h")
    os.symlink("s.zarr/g/a", "alone.zarr")
    assert "could replace the input" in qdeim.refuses("pod", source, "-r", 2, "-o", output)


@pytest.mark.parametrize(("source", "output"), [("s.a", "s"), ("s/a", "s"), ("s.a", "s/a"), ("s/a", "s.a")])
def test_a_struct_that_holds_the_input_stays(qdeim, source, output):
    scipy.io.savemat("x.mat", {"s": {"a": VALUES}})
    assert qdeim.run("pod", f"x.mat:{source}", "-r", 2, "-o", f"x.mat:{output}").code != 0
    np.testing.assert_array_equal(scipy.io.loadmat("x.mat", simplify_cells=True)["s"]["a"], VALUES)

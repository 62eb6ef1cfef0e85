import netCDF4
import numpy as np
import pytest

from qdeim_cli.formats.solvers.exodus import Exodus

from .test_xdmf import POINTS, TRIANGLES, assert_reads, assert_survives_damage

BLOCKS = [np.roll(TRIANGLES, block, axis=0)[:2] for block in range(10)] + [np.array([[0, 1, 4, 5], [2, 3, 4, 5]])]
CENTRES = np.array([POINTS[nodes].mean(axis=1) for nodes in BLOCKS])
KINDS = ["NETCDF3_64BIT_OFFSET", "NETCDF4"]


def write(rng, kind, old=False, path="run.e"):
    """Write a file, and return its steps x variables x nodes and steps x variables x blocks x elements values.

    `damage` is defined on blocks 2 and 11 only. Block 3 has an array for it, which the truth table rules out.
    """
    nodal = rng.random((4, 2, 6))
    elemental = rng.random((4, 2, 11, 2))
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time_step", None)
        file.createDimension("num_nodes", 6)

        def put(name, values):
            axes = ["num_nodes" if extent == 6 else f"n{extent}" for extent in values.shape]
            axes[0] = "time_step" if name.startswith(("vals", "time")) else axes[0]
            for axis, extent in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, extent)
            file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, axes)[:] = values

        put("time_whole", np.arange(4.0))
        put("name_nod_var", np.array([b"T\0junk", b"disp x "], "S33").view("S1").reshape(2, -1))
        put("name_elem_var", np.array([b"stress", b"damage"], "S33").view("S1").reshape(2, -1))
        separate = {f"coord{axis}": POINTS[:, k] for k, axis in enumerate("xyz")}
        separate |= {f"vals_nod_var{k + 1}": nodal[:, k] for k in range(2)}
        for name, values in ({"coord": POINTS.T, "vals_nod_var": nodal} if old else separate).items():
            put(name, values)
        put("elem_var_tab", np.array([[1, block in (1, 10)] for block in range(11)]))
        for block, nodes in enumerate(BLOCKS):
            put(f"connect{block + 1}", nodes + 1)
            put(f"vals_elem_var1eb{block + 1}", elemental[:, 0, block])
            if block in (1, 2, 10):
                put(f"vals_elem_var2eb{block + 1}", elemental[:, 1, block])
    return nodal, elemental


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_variables_by_their_names(qdeim, rng, kind, old):
    nodal, elemental = write(rng, kind, old)
    assert_reads(qdeim, "run.e:disp x", nodal[:, 1].T, POINTS)
    assert_reads(qdeim, "run.e", elemental[:, 0].reshape(4, -1).T, CENTRES.reshape(-1, 3), "--variable", "stress")
    assert_reads(qdeim, "run.e:damage", elemental[:, 1, [1, 10]].reshape(4, -1).T, CENTRES[[1, 10]].reshape(-1, 3))
    assert {array["name"] for array in qdeim.json("info", "run.e")["arrays"]} == {"T", "disp x", "stress", "damage"}
    assert "T, disp x, stress, damage" in qdeim.refuses("pod", "run.e", "-r", 1, "-o", "out.npy")


@pytest.mark.parametrize("kind", KINDS)
def test_netcdf_names_and_patterns(qdeim, rng, kind):
    nodal, _ = write(rng, kind)
    assert_reads(qdeim, "run.e:vals_nod_var1", nodal[:, 0].T)
    assert_reads(qdeim, "run.e:vals_nod_var*", nodal.reshape(8, 6).T)


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_that_was_never_written(qdeim, rng, kind):
    nodal, _ = write(rng, kind)
    with netCDF4.Dataset("run.e", "a") as file:
        file["time_whole"][4] = 4
    assert "(step 4): lacks the field 'T'" in qdeim.refuses("pod", "run.e:T", "-r", 1, "-o", "out.npy")
    assert_reads(qdeim, "run.e:T", nodal[:, 0].T, POINTS, "--slice", ":4")


def test_a_part_of_a_mesh(qdeim, rng):
    write(rng, KINDS[0], path="run.e.4.0")
    assert "epu" in qdeim("pod", "run.e.4.0:T", "-r", 1, "-o", "out.npy").err


@pytest.mark.parametrize("field", ["T", "damage"])
def test_damaged_files(qdeim, rng, field):
    write(rng, KINDS[0])
    assert_survives_damage(qdeim, rng, "run.e", f"run.e:{field}")


def test_a_pattern_does_not_change_what_is_listed(qdeim, rng, monkeypatch):
    write(rng, KINDS[0])
    find = Exodus.find
    listings = []

    def find_and_list(file, name):
        found = find(file, name)
        listings.append([entry.name for entry in file.entries()] == file.names())
        return found

    monkeypatch.setattr(Exodus, "find", find_and_list)
    qdeim("pod", "run.e:vals_nod_var*", "-r", 1)
    assert set(listings) == {True}

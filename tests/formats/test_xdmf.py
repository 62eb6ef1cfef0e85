import csv
import os
from pathlib import Path

import h5py
import meshio
import netCDF4
import numpy as np
import pytest

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 1], [3, 1, 0], [4, 5, 6.0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [1, 4, 2]])


def assert_reads(qdeim, address, snapshots, positions=None, *options):
    """`snapshots` is rows x steps, and `positions` has a line for each row."""
    left, sigma, _ = np.linalg.svd(snapshots, full_matrices=False)
    found = qdeim.json("pod", address, "-r", 2, "-o", "modes.npy", *options)
    np.testing.assert_allclose(found["singular_values"][:2], sigma[:2], rtol=1e-6)
    np.testing.assert_allclose(abs(np.load("modes.npy")), abs(left[:, :2]), atol=1e-6)
    if positions is not None:
        qdeim("pod", address, "-r", 2, "-o", "model.nc", *options)
        rows = qdeim.json("select", "model.nc", "--table", "points.csv")["indices"]
        lines = csv.DictReader(Path("points.csv").read_text().splitlines())
        table = [[float(line[axis]) for axis in "xyz"] for line in lines]
        np.testing.assert_allclose(table, positions[rows])
        with netCDF4.Dataset("model.nc") as model:
            sites = np.column_stack([model[axis][:] for axis in "xyz"])
        np.testing.assert_allclose(np.repeat(sites, len(positions) // len(sites), axis=0), positions)


def assert_survives_damage(qdeim, rng, path, address, span=None):
    data = Path(path).read_bytes()
    for trial in range(60):
        damaged = bytearray(data[: rng.integers(len(data))] if trial % 6 == 0 else data)
        for place in rng.integers(len(damaged[:span]), size=2):
            damaged[place] = rng.choice(list(b"0199- ")) if chr(damaged[place]).isdigit() else rng.integers(256)
        Path(path).write_bytes(damaged)
        finished = qdeim.run("pod", address, "-r", 1, "-o", "model.nc", "--memory", "200M")
        assert finished.code in (0, 1) and "internal error" not in finished.err, finished.err


def inline(values, extra=""):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" {extra}>{" ".join(map(str, np.ravel(values)))}</DataItem>'


def stored(name, values):
    with h5py.File("run.h5", "a") as file:
        file[name] = values
    return f'<DataItem Format="HDF" Dimensions="{" ".join(map(str, values.shape))}">run.h5:/{name}</DataItem>'


def mesh(points=POINTS, cells=TRIANGLES):
    return f'<Topology TopologyType="Triangle">{inline(cells)}</Topology><Geometry>{inline(points)}</Geometry>'


def grid(item, shape=None, time=None, extra="", name="u"):
    time = "" if time is None else f'<Time Value="{time}"/>'
    return f'<Grid>{shape or mesh()}{time}<Attribute Name="{name}" {extra}>{item}</Attribute></Grid>'


def collection(grids, kind="Temporal"):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def write(*parts):
    Path("run.xmf").write_text(f"<Xdmf><Domain>{''.join(parts)}</Domain></Xdmf>")


@pytest.fixture
def steps(qdeim, rng):
    return rng.standard_normal((4, 6))


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
@pytest.mark.parametrize("mixed", [False, True])
def test_meshio_series(qdeim, rng, storage, mixed):
    cells = [("triangle", TRIANGLES)]
    if mixed:
        cells.append(("quad", np.array([[0, 1, 4, 5]])))
    block_ends = np.cumsum([len(nodes) for _, nodes in cells])
    u = rng.random((4, 6, 3))
    p = rng.random((4, block_ends[-1]))
    with meshio.xdmf.TimeSeriesWriter("run.xdmf", data_format=storage) as writer:
        writer.write_points_cells(POINTS, cells)
        for step in (2, 0, 1, 3):
            writer.write_data(step / 4, {"u": u[step]}, {"p": np.split(p[step], block_ends[:-1])})
    assert_reads(qdeim, "run.xdmf:u", u.reshape(4, -1).T, POINTS.repeat(3, axis=0))
    assert_reads(qdeim, "run.xdmf:p", p.T, np.concatenate([POINTS[nodes].mean(axis=1) for _, nodes in cells]))
    assert_reads(qdeim, "run.xdmf:p", p[1:3].T, None, "--slice", "1:3")
    assert "u, p" in qdeim.refuses("pod", "run.xdmf", "-r", 1, "-o", "out.npy")


@pytest.mark.parametrize("style", ["hyperslab", "suffix", "flat source"])
def test_selections_with_a_time_list(qdeim, rng, style):
    values = rng.random((4, 13))
    source = stored("all", values.ravel() if style == "flat source" else values).replace('"52"', '"4 13"')
    slab = '<DataItem ItemType="HyperSlab" Dimensions="6">{}' + source + "</DataItem>"
    items = [slab.format(inline([[step, 1], [1, 2], [1, 6]])) for step in range(4)]
    if style == "suffix":
        items = [f'<DataItem Format="HDF" Dimensions="6">run.h5:all|{k} 1:1 2:1 6:4 13</DataItem>' for k in range(4)]
    write(collection([f'<Time TimeType="List">{inline([3, 2, 1, 0])}</Time>', *map(grid, items)]))
    assert_reads(qdeim, "run.xmf", values[:0:-1, 1::2].T, POINTS, "--slice", ":3")


@pytest.mark.parametrize("outer", ["Temporal", "Spatial"])
def test_pieces_are_stacked(qdeim, rng, outer):
    values = rng.random((4, 2, 6))
    grids = np.array([[grid(inline(values[t, k]), mesh(POINTS + k), t) for k in range(2)] for t in range(4)])
    inner = [collection(row, "Spatial") for row in grids] if outer == "Temporal" else map(collection, grids.T)
    write(collection(inner, outer))
    assert_reads(qdeim, "run.xmf", values.reshape(4, -1).T, np.vstack([POINTS, POINTS + 1]))


@pytest.mark.parametrize(
    "shape",
    [
        '<Topology Reference="/Xdmf/Domain/Grid[2]/Topology"/>'
        '<Geometry Reference="XML">//Grid[@Name="m"]/Geometry</Geometry>',
        "<xi:include xpointer=\"xpointer(//Grid[@Name='m'][1]/*[self::Topology or self::Geometry])\"/>",
        '<xi:include xpointer="element(/1/1/2/1)"/><xi:include xpointer="element(/1/1/2/2)"/>',
    ],
)
def test_shared_meshes(qdeim, steps, shape):
    series = collection(grid(inline(values), shape) for values in steps)
    write(f'<Grid>{mesh(-POINTS)}</Grid><Grid Name="m">{mesh()}</Grid>', series)
    assert_reads(qdeim, "run.xmf", steps.T, POINTS)


def test_steps_in_included_files_are_inputs(qdeim, steps):
    for time, values in enumerate(steps):
        write(grid(stored(f"u{time}", values), time=time))
        os.rename("run.xmf", f"{time}.xmf")
    write(collection(f'<xi:include href="{k}.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>' for k in range(4)))
    assert_reads(qdeim, "run.xmf", steps.T, POINTS)
    assert_reads(qdeim, "[0-3].xmf", steps.T, POINTS)
    for output in ("run.h5", "3.xmf"):
        before = Path(output).read_bytes()
        assert qdeim.run("pod", "run.xmf", "-r", 1, "-o", output).code
        assert Path(output).read_bytes() == before


def test_fields_keep_their_own_times(qdeim, steps):
    often = collection(grid(inline(values), time=time) for time, values in enumerate(steps))
    write(often, collection(grid(inline(steps[time]), mesh(-POINTS), time, name="p") for time in (1, 3)))
    assert_reads(qdeim, "run.xmf:p", steps[1::2].T, -POINTS)


@pytest.mark.parametrize("centre", ["Node", "Cell"])
@pytest.mark.parametrize("kind", ["3DCoRectMesh", "3DRectMesh", "3DSMesh"])
def test_structured_meshes(qdeim, rng, kind, centre):
    axes = [1 + 0.5 * np.arange(4), 2 + 2.0 * np.arange(3), 3.0 * np.arange(2)]
    points = np.array([[x, y, z] for z in axes[2] for y in axes[1] for x in axes[0]])
    layout, arrays = {
        "3DCoRectMesh": ("ORIGIN_DXDYDZ", [[0, 2, 1], [3, 2, 0.5]]),
        "3DRectMesh": ("VXVYVZ", axes),
        "3DSMesh": ("X_Y_Z", points.T),
    }[kind]
    shape = f'<Topology Type="{kind}" Dimensions="2 3 4"/><Geometry Type="{layout}">{"".join(map(inline, arrays))}'
    if centre == "Cell":
        points = np.array([[x, y, 1.5] for y in (3, 5) for x in (1.25, 1.75, 2.25)])
    values = rng.random((3, len(points)))
    write(collection(grid(inline(step), shape + "</Geometry>", extra=f'Center="{centre}"') for step in values))
    assert_reads(qdeim, "run.xmf", values.T, points)


def test_mixed_cells_with_a_polygon_and_a_polyhedron(qdeim, rng):
    polygon = [3, 5, 0, 1, 2, 3, 4]
    tetrahedron_by_faces = [16, 4, 3, 0, 1, 2, 3, 0, 1, 5, 3, 0, 2, 5, 3, 1, 2, 5]
    triangle = [4, 1, 4, 2]
    topology = f'<Topology TopologyType="Mixed">{inline(polygon + tetrahedron_by_faces + triangle)}</Topology>'
    shape = f"{topology}<Geometry>{inline(POINTS)}</Geometry>"
    values = rng.random((3, 3))
    write(collection(grid(inline(step), shape, extra='Center="Cell"') for step in values))
    centres = [POINTS[vertices].mean(axis=0) for vertices in ([0, 1, 2, 3, 4], [0, 1, 2, 5], [1, 4, 2])]
    assert_reads(qdeim, "run.xmf", values.T, np.array(centres))


@pytest.mark.parametrize("degree", [0, 1])
def test_discontinuous_checkpoints(qdeim, rng, degree):
    corners = POINTS[TRIANGLES]
    nodes = corners.mean(axis=1) if degree == 0 else corners.reshape(-1, 3)
    freedoms = rng.permutation(len(nodes))
    values = rng.random((3, len(nodes)))
    extra = f'ItemType="FiniteElementFunction" ElementFamily="DG" ElementDegree="{degree}" ElementCell="triangle"'
    write(collection(grid(inline(freedoms) + inline(step), extra=extra) for step in values))
    assert_reads(qdeim, "run.xmf", values.T, nodes[np.argsort(freedoms)])


def test_joined_components(qdeim, steps):
    join = '<DataItem ItemType="Function" Function="JOIN($0, $1)">{}{}</DataItem>'
    write(collection(grid(join.format(inline(step), inline(step**2))) for step in steps))
    assert_reads(qdeim, "run.xmf", np.dstack([steps, steps**2]).reshape(4, -1).T, POINTS.repeat(2, axis=0))


def test_checkpoints(qdeim, steps):
    extra = 'ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="2" ElementCell="triangle"'
    freedoms, shape = np.array([4, 2, 0, 5, 1, 3]), mesh(POINTS[:3], TRIANGLES[:1])
    grids = [grid(inline(freedoms) + inline(step) + inline([0, 6]) + inline([0]), shape, None, extra) for step in steps]
    write(collection(grids))
    nodes = np.vstack([POINTS[:3], [1, 1, 0], [0.5, 1, 0], [0.5, 0, 0]])
    assert_reads(qdeim, "run.xmf", steps.T, nodes[np.argsort(freedoms)])
    write(collection([*grids, grids[0].replace("4 2 0", "0 2 4")]))
    assert "anew" in qdeim.refuses("pod", "run.xmf", "-r", 1, "-o", "out.npy")


@pytest.mark.parametrize("place", [0, 4])
@pytest.mark.parametrize(
    ("item", "message"),
    [
        ('<DataItem Format="HDF">gone.h5:/u</DataItem>', "gone.h5, which is missing"),
        ('<DataItem Format="HDF">pipe:/u</DataItem>', "no regular file"),
        ('<DataItem Format="HDF">run.h5:/gone</DataItem>', "lacks the array 'gone'"),
        ('<DataItem Format="HDF">run.h5:/empty</DataItem>', "no data were ever written"),
        ('<DataItem Format="HDF" Dimensions="7">run.h5:/u0</DataItem>', "Dimensions say 7"),
        ('<DataItem Format="HDF">run.h5:/u0|3:1:6:6</DataItem>', "does not fit"),
        ('<DataItem Format="Binary" Dimensions="99999999999">run.h5</DataItem>', "cut short"),
        ('<DataItem ItemType="Function" Function="$0 + 1"/>', "not evaluated"),
        (None, "lacks the field 'u'"),
    ],
)
def test_bad_steps_can_be_left_out(qdeim, steps, item, message, place):
    os.mkfifo("pipe")
    grids = [grid(stored(f"u{time}", values)) for time, values in enumerate(steps)]
    with h5py.File("run.h5", "a") as file:
        file.create_dataset("empty", (6,), float)
    grids.insert(place, grid(item) if item else "<Grid/>")
    write(collection(grids))
    assert message in qdeim.refuses("pod", "run.xmf", "-r", 1, "-o", "out.npy")
    assert_reads(qdeim, "run.xmf", steps.T, None, "--slice", ":4" if place else "1:")


@pytest.mark.parametrize("virtual", [False, True])
def test_a_step_with_an_unwritten_chunk_is_refused_and_can_be_left_out(qdeim, steps, virtual):
    with h5py.File("run.h5", "w") as file:
        allocated = file.create_dataset("all", (5, 6), float, chunks=(1, 4))
        allocated[:4], allocated[4, :4] = steps, 1
        layout = h5py.VirtualLayout((5, 6), float)
        layout[:] = h5py.VirtualSource(".", "all", (5, 6))
        file.create_virtual_dataset("view", layout)
    item = '<DataItem Format="HDF" Dimensions="6">run.h5:{}|{} 0:1 1:1 6:5 6</DataItem>'
    write(collection([grid(item.format("view" if virtual else "all", step)) for step in range(5)]))
    assert "[4, 4] was never written" in qdeim.refuses("pod", "run.xmf", "-r", 1, "-o", "out.npy")
    assert_reads(qdeim, "run.xmf", steps.T, None, "--slice", ":4")


def test_a_mesh_that_changes(qdeim, steps):
    write(collection([grid(inline(steps[0])), grid(inline(steps[1, :5]), mesh(POINTS[:5]))]))
    assert "mesh changes" in qdeim.refuses("pod", "run.xmf", "-r", 1, "-o", "out.npy")


@pytest.mark.parametrize(
    "body",
    [
        '<xi:include xpointer="xpointer(/Xdmf/Domain/*)"/>' * 3,
        '<Grid><xi:include href="run.xmf" xpointer="xpointer(/Xdmf/Domain/Grid)"/></Grid>',
        '<Grid Reference="/Xdmf/Domain/Grid"/>',
        "<Grid/>" + "".join(collection([f'<Grid Reference="/Xdmf/Domain/Grid[{k}]"/>'] * 9) for k in range(1, 20)),
    ],
    ids=["includes", "file", "reference", "multiplying"],
)
def test_cycles(qdeim, body):
    write(body)
    assert "cycle" in qdeim.refuses("pod", "run.xmf", "-r", 1, "-o", "out.npy")


def test_damaged_files(qdeim, rng, steps):
    write(collection(grid(stored(f"u{time}", values), time=time) for time, values in enumerate(steps)))
    assert_survives_damage(qdeim, rng, "run.xmf", "run.xmf:u")

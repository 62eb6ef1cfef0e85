import base64
import lzma
import os
import sys
import tracemalloc
import zlib
from pathlib import Path

import meshio
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest

from qdeim_cli.formats.solvers.vtk.pieces import VtkPiece


def compress_lz4(data):
    return numcodecs.LZ4().encode(data)[4:]  # VTK does not put the size in front


POINTS = np.random.default_rng(1).random((8, 3))
CELLS = [("triangle", np.array([[0, 1, 2], [2, 3, 4]])), ("quad", np.array([[4, 5, 6, 7]]))]
CENTRES = np.vstack([POINTS[block].mean(axis=1) for _, block in CELLS])
COMPRESSORS = {"ZLib": zlib.compress, "LZMA": lzma.compress, "LZ4": compress_lz4, "Other": bytes}


class Writer:
    """The variants that meshio does not write."""

    def __init__(self, form="ascii", compressor=None, header="UInt32", order="<"):
        self.form = form
        self.compressor = compressor
        self.header = header
        self.order = order
        self.appended = b""

    def array(self, name, values):
        values = np.asarray(values)
        type_name = values.dtype.name.title().replace("Uint", "UInt")
        tag = f'<DataArray Name="{name}" type="{type_name}" NumberOfComponents="{values[0].size}"'
        key = '<InformationKey name="range"><Value index="0">7</Value></InformationKey>'
        if self.form == "ascii":
            return f'{tag} format="ascii">{" ".join(map(str, values.flat))}<!-- 1 > 0 -->{key}</DataArray>'
        data = values.astype(values.dtype.newbyteorder(self.order)).tobytes()
        sizes = [len(data)]
        if self.compressor:
            blocks = [COMPRESSORS[self.compressor](data[at : at + 64]) for at in range(0, len(data), 64)]
            sizes = [len(blocks), 64, len(data) % 64, *map(len, blocks)]
            data = b"".join(blocks)
        parts = np.array(sizes, np.dtype(self.header.lower()).newbyteorder(self.order)).tobytes(), data
        data = b"".join(parts if self.form == "raw" else map(base64.b64encode, parts))
        if self.form == "binary":
            return f'{tag} format="binary">{key}\n {data.decode()}\n</DataArray>'
        self.appended += data
        return f'{tag} format="appended" offset="{len(self.appended) - len(data)}"/>'

    def group(self, tag, **arrays):
        return f"<{tag}>{''.join(self.array(*item) for item in arrays.items())}</{tag}>"

    def cloud(self, points, **fields):
        groups = self.group("PointData", **fields) + self.group("Points", points=points)
        return f'<Piece NumberOfPoints="{len(points)}">{groups}</Piece>'

    def save(self, path, body, kind="UnstructuredGrid", attributes=""):
        order = "Big" if self.order == ">" else "Little"
        compressor = f'compressor="vtk{self.compressor}DataCompressor"' if self.compressor else ""
        text = f'<VTKFile type="{kind}" byte_order="{order}Endian" header_type="{self.header}" {compressor}>'
        data = f"{text}<{kind} {attributes}>{body}</{kind}>".encode()
        if self.appended:
            data += b'<AppendedData encoding="%s">\n _%s\n</AppendedData>' % (self.form.encode(), self.appended)
        Path(path).write_bytes(data + b"</VTKFile>")
        self.appended = b""


def collect(*items):
    listed = "".join(f'<DataSet timestep="{time}" part="{part}" file="{name}"/>' for time, part, name in items)
    Writer().save("run.pvd", listed, "Collection")


def cloud_run(values, *variant):
    writer = Writer(*variant)
    for step, column in enumerate(values):
        writer.save(f"s{step}.vtu", writer.cloud(POINTS, u=column))
    collect(*((step, 0, f"s{step}.vtu") for step in range(len(values))))


def check(qdeim, address, steps, positions, *options):
    """Assert that the real commands see these steps, on these sites."""
    matrix = np.reshape(steps, (len(steps), -1)).T
    rank = min(len(steps), 2)
    left, sigma, _ = np.linalg.svd(matrix)
    report = qdeim.json("pod", address, "-r", rank, "-o", "U.npy", *options)
    np.testing.assert_allclose(report["singular_values"][:rank], sigma[:rank], rtol=1e-8)
    np.testing.assert_allclose(abs(np.load("U.npy")), abs(left[:, :rank]), atol=1e-8)
    qdeim("pod", address, "-r", rank, "-o", "model.nc", *options)
    rows = np.array(qdeim.json("select", "model.nc", "--table", "points.csv")["indices"])
    expected = positions[rows // (len(matrix) // len(positions))]
    np.testing.assert_allclose(pd.read_csv("points.csv")[["x", "y", "z"]], expected, atol=1e-6)
    with netCDF4.Dataset("model.nc") as model:
        all_sites = np.column_stack([model[axis][:] for axis in "xyz"])
    np.testing.assert_allclose(all_sites, positions, atol=1e-6)


def write_mesh(path, u, p=None, **options):
    """Write the point field `u`. With a cell field `p`, the mesh has cells of two types."""
    if p is None:
        mesh = meshio.Mesh(POINTS, CELLS[:1], {"u": u})
    else:
        mesh = meshio.Mesh(POINTS, CELLS, {"u": u}, {"p": [p[:2], p[2:]]})
    meshio.write(path, mesh, **options)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("vtu", {"binary": False}),
        ("vtu", {"compression": None}),
        ("vtu", {"compression": "lzma"}),
        ("vtu", {"header_type": "UInt64"}),
        ("vtk", {"binary": False}),
        ("vtk", {"file_format": "vtk42"}),
        ("msh", {"file_format": "gmsh22", "binary": True}),
    ],
)
def test_point_and_cell_fields_from_meshio(qdeim, rng, suffix, options):
    u, p = rng.random((3, 8, 3)), rng.random((3, 3))
    for step in range(3):
        write_mesh(f"s{step}.{suffix}", u[step], p[step], **options)
    check(qdeim, f"s*.{suffix}:u", u, POINTS)
    check(qdeim, f"s*.{suffix}:p", p, CENTRES)


@pytest.mark.parametrize("suffix", ["ply", "avs", "tec", "med", "h5m", "hmf"])
def test_other_formats_of_meshio(qdeim, rng, suffix):
    u = rng.random((2, 8))
    for step in range(2):
        write_mesh(f"s{step}.{suffix}", u[step])
    check(qdeim, f"s*.{suffix}:u", u, POINTS)


@pytest.mark.parametrize("form", ["binary", "base64", "raw"])
@pytest.mark.parametrize(
    "variant",
    [
        (None, "UInt32", ">"),
        (None, "UInt64", "<"),
        ("ZLib", "UInt64", ">"),
        ("LZMA", "UInt32", "<"),
        ("LZ4", "UInt64", "<"),
    ],
)
def test_encodings(qdeim, rng, form, variant):
    u = rng.random((3, 8, 2))
    cloud_run(u, form, *variant)
    check(qdeim, "run.pvd", u, POINTS)


def test_pieces_and_parts_join_and_steps_follow_time(qdeim, rng):
    u = rng.random((3, 8))
    writer = Writer()
    for step, row in enumerate(u):
        writer.save(f"a{step}.vtu", writer.cloud(POINTS[:2], u=row[:2]) + writer.cloud(POINTS[2:5], u=row[2:5]))
        writer.save(f"b{step}.vtu", writer.cloud(POINTS[5:], u=row[5:]))
        writer.save("empty.vtu", '<Piece NumberOfPoints="0" NumberOfCells="0"/>')
        writer.save(f"a{step}.pvtu", f'<Piece Source="empty.vtu"/><Piece Source="a{step}.vtu"/>', "PUnstructuredGrid")
    collect(*[(-n, 1, f"b{n}.vtu") for n in range(3)], *[(-n, 0, f"a{n}.pvtu") for n in range(3)])
    check(qdeim, "run.pvd", u[1:], POINTS, "--slice", ":2")
    before = Path("a0.vtu").read_bytes()
    assert qdeim.run("pod", "run.pvd", "--slice", ":2", "-r", 1, "-o", "a0.vtu").code
    assert Path("a0.vtu").read_bytes() == before


@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "StructuredGrid"])
@pytest.mark.parametrize("cuts", [[(0, 3)], [(0, 1), (1, 3)]])
def test_grids_are_put_together(qdeim, rng, kind, cuts):
    x, y = 1 + 0.5 * np.arange(4), 2 + 2.0 * np.arange(3)
    points = np.array([[[a, b, 3] for a in x] for b in y])
    u = rng.random((2, 3, 4))
    p = rng.random((2, 2, 3))
    writer = Writer("raw")
    for step in range(2):
        for low, high in cuts:
            own = slice(low, high + 1)
            body = writer.group("PointData", u=u[step, :, own].ravel())
            body += writer.group("CellData", u=p[step, :, low:high].ravel())
            if kind == "RectilinearGrid":
                body += writer.group("Coordinates", x=x[own], y=y, z=[3.0])
            if kind == "StructuredGrid":
                body += writer.group("Points", points=points[:, own].reshape(-1, 3))
            piece = f'<Piece Extent="{low} {high} 0 2 0 0">{body}</Piece>'
            writer.save(f"{step}_{low}.xml", piece, kind, 'Origin="1 2 3" Spacing="0.5 2 1"')
        writer.save(f"s{step}.pvt", "".join(f'<Piece Source="{step}_{low}.xml"/>' for low, _ in cuts), f"P{kind}")
    check(qdeim, "s*.pvt:u", u, points.reshape(-1, 3))
    check(qdeim, "s*.pvt:u@cell", p, points[:-1, :-1].reshape(-1, 3) + np.array([0.25, 1, 0]))


def test_polydata_with_times_and_one_decoded_mesh(qdeim, rng, monkeypatch):
    p = rng.random((9, 2))
    writer = Writer("binary")
    for step, values in enumerate(p):
        body = writer.group("CellData", p=values) + writer.group("Points", points=POINTS)
        body += writer.group("Polys", connectivity=[2, 3, 4], offsets=[3])
        body += writer.group("Lines", connectivity=[0, 1], offsets=[2])
        piece = f'<Piece NumberOfPoints="8" NumberOfLines="1" NumberOfPolys="1">{body}</Piece>'
        writer.save(f"s{step}.vtp", writer.group("FieldData", TimeValue=[step / 4]) + piece, "PolyData")
    check(qdeim, "s*.vtp", p, np.array([POINTS[:2].mean(axis=0), POINTS[2:5].mean(axis=0)]))
    decoded = []
    read_positions = VtkPiece.read_positions

    def count_and_read(piece, location):
        decoded.append(location)
        return read_positions(piece, location)

    monkeypatch.setattr(VtkPiece, "read_positions", count_and_read)
    qdeim("pod", "s*.vtp", "-r", 1, "-o", "model.nc")
    assert decoded == ["cell"]
    with netCDF4.Dataset("model.nc") as model:
        assert model["time"][:].tolist() == [step / 4 for step in range(9)]


def test_a_field_of_some_steps(qdeim, rng):
    cloud_run(rng.random((5, 8)))
    Writer().save("s2.vtu", Writer().cloud(POINTS, late=POINTS))
    assert "s0.vtu: lacks the field 'late'" in qdeim.refuses("pod", "run.pvd:late", "-r", 1)
    check(qdeim, "run.pvd:late", [POINTS], POINTS, "--slice", "2:3")


def replace_with_pipe(path):
    os.remove(path)
    os.mkfifo(path)


def save_with_unknown_compressor(path):
    writer = Writer("raw", "Other")
    writer.save(path, writer.cloud(POINTS, u=np.ones(8)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: os.remove("s2.vtu"), "no such file"),
        (lambda: os.truncate("s2.vtu", 500), "cut short"),
        (lambda: replace_with_pipe("s2.vtu"), "not a regular file"),
        (lambda: Writer().save("s2.vtu", Writer().cloud(POINTS[:3], u=np.ones(3))), "the mesh changes"),
        (lambda: save_with_unknown_compressor("s2.vtu"), "save it with zlib"),
        (lambda: Writer().save("s2.vtu", '<Piece Source="s2.vtu"/>', "PUnstructuredGrid"), "not a single mesh"),
        (lambda: Path("s2.vtu").write_text('<!DOCTYPE a [<!ENTITY b SYSTEM "s0.vtu">]><VTKFile/>'), "entity"),
    ],
)
def test_a_bad_step_is_named_and_can_be_left_out(qdeim, rng, damage, message):
    u = rng.random((3, 8))
    cloud_run(u, "raw")
    damage()
    error = qdeim.refuses("pod", "run.pvd", "-r", 1)
    assert "s2.vtu" in error and message in error
    check(qdeim, "run.pvd", u[:2], POINTS, "--slice", ":2")


def test_a_block_larger_than_claimed(qdeim, rng, monkeypatch):
    bomb = zlib.compress(bytes(1 << 24))
    monkeypatch.setitem(COMPRESSORS, "ZLib", lambda data: bomb)
    cloud_run(rng.random((1, 8)), "raw", "ZLib")
    assert "bytes that its header claims" in qdeim.refuses("pod", "run.pvd", "-r", 1)


def test_what_meshio_would_misread_is_refused(qdeim, rng):
    write_mesh("s.msh", rng.random(8), file_format="gmsh22", binary=False)
    text = Path("s.msh").read_text()
    Path("s.msh").write_text(text + text[text.index("$NodeData") :])
    assert "several steps" in qdeim.refuses("pod", "s.msh:u", "-r", 1)


@pytest.mark.parametrize("tags", ["99999999999\n", '1\n"u"\n99999999999\n'], ids=["strings", "reals"])
def test_gmsh_tags_beyond_the_end_are_refused(qdeim, rng, tags):
    write_mesh("s.msh", rng.random(8), file_format="gmsh22", binary=False)
    mesh, heading, _ = Path("s.msh").read_text().partition("$NodeData\n")
    Path("s.msh").write_text(mesh + heading + tags)
    assert "ends too soon" in qdeim.refuses("pod", "s.msh:u", "-r", 1)


def test_a_restart_is_warned_of(qdeim, rng):
    cloud_run(rng.random((3, 8)))
    collect((0, 0, "s0.vtu"), (1, 0, "s1.vtu"), (1, 0, "s2.vtu"))
    assert "restart" in qdeim("pod", "run.pvd", "-r", 3).err


def test_without_meshio_the_extra_is_named_and_tables_stay_tables(qdeim, rng, monkeypatch):
    write_mesh("s.ply", rng.random(8))
    monkeypatch.setitem(sys.modules, "meshio", None)
    assert "qdeim-cli[mesh]" in qdeim.refuses("pod", "s.ply", "-r", 1)
    for suffix in ("vtk", "msh", "tec", "avs", "med"):
        np.savetxt(f"table.{suffix}", np.eye(5), "%d")
        assert qdeim.json("pod", f"table.{suffix}", "-r", 1)["rows"] == 5


@pytest.mark.parametrize("variant", ["ascii", "binary", "raw", "s.vtk", "s.msh", "s.ply", "s.tec", "s.avs"])
def test_damage_gives_an_error_or_a_matrix(qdeim, rng, variant):
    if variant == "s.msh":
        path = Path(variant)
        write_mesh(path, rng.random(8), file_format="gmsh22", binary=True)
    elif variant.startswith("s."):
        path = Path(variant)
        write_mesh(path, rng.random(8))
    else:
        path = Path("s0.vtu")
        cloud_run(rng.random((1, 8)), variant, "ZLib")
    original = path.read_bytes()
    qdeim("pod", f"{path}:u", "-r", 1, "-o", "model.nc")
    tracemalloc.start()
    try:
        for trial, place in enumerate(rng.integers(len(original), size=24)):
            with_random_byte = rng.bytes(1) + original[place + 1 :]
            with_huge_number = b"99999999999" + original[place:]
            rest = [b"", with_random_byte, with_huge_number][trial % 3]
            path.write_bytes(original[:place] + rest)
            finished = qdeim.run("pod", f"{path}:u", "-r", 1, "-o", "model.nc")
            assert finished.code in (0, 1) and "internal error" not in finished.err, finished.err
        assert tracemalloc.get_traced_memory()[1] < 1 << 26
    finally:
        tracemalloc.stop()

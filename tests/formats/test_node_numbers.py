"""The numbers that Gmsh and AVS give their nodes."""

from pathlib import Path

import meshio
import numpy as np
import pytest

from .test_vtk import POINTS, check, write_mesh

CORNERS = np.eye(3)


def write_gmsh(version, tags, field_tags):
    """Write a triangle, and a field whose value is the remainder of its node's tag."""
    names = " ".join(map(str, tags))
    lines = [" ".join(map(str, corner)) for corner in CORNERS]
    tagged = "\n".join(f"{tag} {line}" for tag, line in zip(tags, lines, strict=True))
    nodes, elements = {
        "2.2": (f"3\n{tagged}", f"1\n1 2 0 {names}"),
        "4.0": (f"1 3\n1 2 0 3\n{tagged}", f"1 1\n1 2 2 1\n1 {names}"),
        "4.1": ("\n".join(["1 3 1 3", "2 1 0 3", names, *lines]), f"1 1 1 1\n2 1 2 1\n1 {names}"),
    }[version]
    field = '1\n"u"\n1\n0\n3\n0\n1\n3\n' + "\n".join(f"{tag} {tag % 10}" for tag in field_tags)
    sections = {"MeshFormat": f"{version} 0 8", "Nodes": nodes, "Elements": elements, "NodeData": field}
    Path("s.msh").write_text("".join(f"${name}\n{text}\n$End{name}\n" for name, text in sections.items()))


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_gmsh_fields_follow_the_tags(qdeim, version):
    write_gmsh(version, [1007, 2, 5], [2, 5, 1007])
    check(qdeim, "s.msh:u", [[7, 2, 5]], CORNERS)
    write_gmsh(version, [1, 2, 3], [1, 2, 2])
    assert "one line for each node" in qdeim.refuses("pod", "s.msh:u", "-r", 1)


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
@pytest.mark.parametrize("tag", [2 * 10**9, 10**15])
def test_a_huge_gmsh_tag_is_refused(qdeim, version, tag):
    write_gmsh(version, [1, 2, tag], [1, 2, tag])
    assert "renumber the nodes" in qdeim.refuses("pod", "s.msh:u", "-r", 1, "--memory", "500M")


@pytest.mark.parametrize("version", ["4.0", "4.1"])
def test_binary_gmsh(qdeim, rng, version):
    u = rng.random(8)
    mesh = meshio.Mesh(POINTS, [("triangle", np.array([[0, 1, 2]]))], {"u": u})
    meshio.gmsh.write("s.msh", mesh, version, binary=True)
    check(qdeim, "s.msh:u", [u], POINTS)


def test_a_repeated_avs_node_is_refused(qdeim, rng):
    write_mesh("s.avs", rng.random(8))
    start, _, end = Path("s.avs").read_text().rpartition("\n8 ")
    Path("s.avs").write_text(f"{start}\n7 {end}")
    assert "same number" in qdeim.refuses("pod", "s.avs:u", "-r", 1)

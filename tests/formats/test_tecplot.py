"""Tecplot's text files with several zones, or with values in blocks."""

import numpy as np
import pytest

from qdeim_cli import QdeimError, QdeimWarning

from .test_tables import Read

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("error")]
same = np.testing.assert_array_equal

TOP = '# by a solver\nTITLE = "a ZONE, VARIABLES = none"\nVARIABLES = "x", "y"\n"u m/s"\nDATASETAUXDATA a="1"\n'
X = np.array([0.0, 1, 2, 0, 1, 2])
Y = np.array([0.0, 0, 0, 4, 4, 4])
U = np.arange(18).reshape(3, 6) + 0.5


def zone(settings, *variables, block=False, width=None):
    numbers = np.concatenate(variables) if block else np.column_stack(variables).ravel()
    width = width or (5 if block else len(variables))
    lines = [" ".join(map(str, numbers[start : start + width])) for start in range(0, len(numbers), width)]
    return f'ZONE T="I=9 zone"\n {settings}\n' + "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ("I=6", {}),
        ("", {}),
        ("i = 3, j = 2, f=point", {"width": 2}),
        ("I=3, J=2, K=1, ZONETYPE=Ordered\n DATAPACKING=BLOCK\n DT=(SINGLE SINGLE SINGLE)", {"block": True}),
    ],
)
@pytest.mark.parametrize("variable", ["", "u", "u m/s"])
def test_a_zone_for_each_step(settings, options, variable):
    zones = [zone(f"{settings} SOLUTIONTIME={step / 2}", X, Y, U[step], **options) for step in (1, 0, 2)]
    found = Read(TOP + "".join(zones), variable)
    same(found.values, U)
    assert found.beside == {"time": [0, 0.5, 1], "x": X.tolist(), "y": Y.tolist(), "z": [0] * 6}
    assert found.entry.attributes == {"units": "m/s"}


@pytest.mark.parametrize("time", ["", "STRANDID=0, SOLUTIONTIME=0"])
def test_zones_on_the_same_points_are_steps_in_any_order_of_points(time):
    turned = [2, 0, 1, 5, 3, 4]
    text = zone(f"I=6 {time}", X, Y, U[0]) + zone(f"I=6 {time}", X[turned], Y[turned], U[1, turned])
    found = Read(TOP + text + "GEOMETRY T=LINE\n1\n2\n0 0\n1 1\n")
    same(found.values, U[:2])
    assert "time" not in found.beside


def test_zones_of_one_time_are_parts_of_a_step():
    parts = [slice(0, 2), slice(2, 6)]
    zones = [zone(f"SOLUTIONTIME={step}", X[part], Y[part], U[step, part]) for part in parts for step in range(3)]
    same(Read(TOP + "".join(zones)).values, U)


def test_other_points_are_another_part_unless_the_time_differs():
    with pytest.warns(QdeimWarning, match="parts of one snapshot"):
        same(Read(TOP + zone("I=6", X, Y, U[0]) + zone("I=6", X + 9, Y, U[1])).values, [U[:2].ravel()])
    moving = zone("SOLUTIONTIME=1", X, Y, U[0]) + zone("SOLUTIONTIME=2", X + 9, Y, U[1])
    same(Read(TOP + moving).values, U[:2])


@pytest.mark.parametrize("sharing", ["VARSHARELIST=([1-2]=1)", "VARSHARELIST=([1,2])", "D=(1,2)"])
def test_shared_coordinates(sharing):
    same(Read(TOP + zone("I=6", X, Y, U[0]) + zone(f"I=6 {sharing}", U[1])).values, U[:2])


def test_one_zone_in_blocks_with_repetitions_and_values_at_cells():
    header = "VARIABLES = X, Y, P ZONE I=3, J=2, F=BLOCK, VARLOCATION=([3]=CELLCENTERED)\n"
    found = Read(header + "0,1,2,0,1,2\n3*0 3*4.0\n1.5D+01 7\n")
    same(found.values, [[15, 7]])
    assert (found.beside["x"], found.beside["y"]) == ([0.5, 1.5], [2, 2])


def test_a_mesh_whose_steps_share_its_vertices():
    settings = "N=6, E=2, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED)"
    first = zone(settings, X, Y, [1, 2], block=True) + "1 2 5 4\n2 3 6 5\n"
    second = zone(f"{settings} VARSHARELIST=([1,2]=1) CONNECTIVITYSHAREZONE=1", [3, 4], block=True)
    found = Read(TOP + first + second)
    same(found.values, [[1, 2], [3, 4]])
    assert found.beside["x"] == [0.5, 1.5]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (zone("I=7", X, Y, U[1]), "zone 2: has 18 numbers, but its header calls for 21"),
        (zone("I=6", X, Y, U[1], block=True), "give it DATAPACKING"),
        (zone("I=6", X, Y, U[1]).replace("7.5", "7.5.1"), "'7.5.1', which is not a number"),
        (zone("I=6 VARSHARELIST=([1,2]=5)", U[1]), "zone 5, which does not come before it"),
        ("ZONE I=6 F=BLOCK\n99999999999*1\n", "more values than its header calls for"),
    ],
)
def test_faults_are_named(second, message):
    with pytest.raises(QdeimError, match=message):
        Read(TOP + zone("I=6", X, Y, U[0]) + second)
